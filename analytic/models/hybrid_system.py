"""The stochastic hybrid system (SHS): a continuous-time Markov chain whose transitions reset ages.

The user gives a function that yields each state's `Event`s. When a `HybridSystem` is built, `_tabulate_events`
enumerates the reachable states once. The solvers and the simulator read only the resulting `EventTable`.
"""

import copy
import difflib
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import chain, islice
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from analytic import validation
from analytic.arrays import Floats, Integers, content
from analytic.errors import NoExactSolution
from analytic.models.base import ALL, Function, Model, Source, is_list, normalised_weights, one_or_each

MAX_MONITORS = 1000
MAX_STATES = 100_000
MAX_DISTANCE = 10_000  # in events from the start. States that grow as they go would fill the memory before their limit.
MAX_ENTRIES = 1_000_000  # events, and the ages that they name
_MAX_PAST_ZERO_RATES = 2000  # events


@dataclass(frozen=True)
class Event:
    """A transition of a `HybridSystem`: after an exponential time the state changes, and some ages are reset.

    Attributes:
        rate: A number or, for `formula`, a SymPy expression. At rate 0 the event never happens.
        to: The next state, which may be anything hashable.
        ages: The new value of each age that the event resets: 0, the name of another age, or a tuple of names for their
            minimum. All are read before any is set, and ages that are not named keep growing.

    Examples:
        A service ends at rate 1, and the monitor takes the age of the packet:

        >>> Event(1, to="idle", ages={"monitor": "packet"})
        Event(rate=1.0, to='idle', ages={'monitor': 'packet'})
    """

    rate: Any
    to: Hashable
    ages: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", _checked_rate(self.rate))
        _check_state("an event's `to`", self.to)
        ages = {} if self.ages is None else self.ages
        if not isinstance(ages, (dict, Mapping)):
            raise ValueError(f'an event\'s ages must be a dictionary such as {{"packet": 0}}, got {ages!r:.60}')
        object.__setattr__(self, "ages", {name: _checked_value(name, value) for name, value in ages.items()})


Events = Callable[[Any], Iterable[Event]]
_EventsByState = dict[Hashable, list[Event]]
# An event's reset map: each age that it sets, with the ages of which that becomes the minimum. With none it becomes 0.
Update = tuple[tuple[int, tuple[int, ...]], ...]


class EventTable(NamedTuple):
    """The events of the recurrent states, sorted by origin. States and ages are numbered; age k is source k's."""

    states: tuple[str, ...]  # as they print
    names: tuple[str, ...]
    origins: Integers
    targets: Integers
    rates: tuple[Any, ...]
    updates: tuple[Update, ...]

    def numeric_rates(self) -> Floats:
        symbols = {str(symbol) for rate in self.rates for symbol in getattr(rate, "free_symbols", ())}
        if symbols:
            raise NoExactSolution(
                f"the rates hold symbols ({', '.join(sorted(symbols))}); use formula(system), or give numbers"
            )
        return np.array([validation.positive("an event's rate", float(rate)) for rate in self.rates])


@dataclass(frozen=True, eq=False, repr=False)
class HybridSystem(Model):
    """A continuous-time model of your own, as a stochastic hybrid system (SHS).

    It has finitely many states, which change by events with exponential times, and named ages, which grow at unit rate
    until an event resets them.

    Attributes:
        start: The initial state, which may be anything hashable.
        events: A function that yields the `Event`s of a state. It is called once for each state, when the system is
            built, and never again.
        monitors: The name of each source's age. A peak is its value just before an event that names it.
        weights: One for each source. Source "all" is a source picked at random in proportion to them.

    Examples:
        M/M/1/1 with preemption, whose mean age is 1/λ + 1/μ:

        >>> def events(busy):
        ...     yield Event(2, to=True, ages={"packet": 0})
        ...     if busy:
        ...         yield Event(1, to=False, ages={"monitor": "packet"})
        >>> round(solve(HybridSystem(start=False, events=events)).aoi.mean(), 4)
        1.5
    """

    noun: ClassVar[str] = "hybrid system"
    unit: ClassVar[str] = "packets"

    start: Hashable
    events: Events
    monitors: Any = ("monitor",)
    weights: Any = 1

    def __post_init__(self) -> None:
        _check_state("start", self.start)
        if not callable(self.events):
            raise ValueError(f"events must be a function of the state, got {self.events!r:.60}")
        self._set("monitors", _checked_monitors(self.monitors))
        self._set("weights", one_or_each("weights", self.weights, validation.non_negative))
        normalised_weights(self.weights, len(self.monitors))
        self._set("_table", _tabulate_events(self.start, self.events, self.monitors))

    @property
    def table(self) -> EventTable:
        """All that the solvers and the simulator know of the events."""
        return vars(self)["_table"]

    @property
    def source_weights(self) -> tuple[float, ...]:
        return normalised_weights(self.weights, len(self.monitors))

    @property
    def reported_sources(self) -> tuple[Source, ...]:
        sources = tuple(range(len(self.monitors)))
        return (*sources, ALL) if len(sources) > 1 else sources

    def key(self) -> tuple[Any, ...]:
        table = self.table
        return self.noun, table.rates, table.updates, *content((table.origins, table.targets, self.source_weights))

    def functions(self) -> Iterator[tuple[str, Function]]:
        """None has to be inspected or copied, since `events` is never called again."""
        yield from ()

    def with_functions(self, change: Callable[[Function], Function]) -> Self:
        """The copy keeps the table. This lets a result pickle where `events` does not."""
        changed = copy.copy(self)
        changed._set("events", change(self.events))
        return changed

    def without_rule(self) -> Self:
        return self


def _checked_monitors(given: Any) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else given
    if not is_list(names) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"monitors must be a list of the names of ages, got {given!r:.60}")
    validation.integer("the number of monitors", len(names), 1, MAX_MONITORS)
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"monitors lists {name!r} more than once")
    return tuple(map(str, names))


def _check_state(role: str, state: Any) -> None:
    try:
        hash(state)
    except TypeError:
        raise ValueError(f"{role} must be hashable, such as a number or a tuple, got {state!r:.60}") from None


def _checked_rate(rate: Any) -> Any:
    """A float; or a fraction or SymPy expression as it is, for `formula`."""
    if hasattr(rate, "free_symbols") and isinstance(rate, Hashable):
        return _checked_expression(rate)
    number = validation.non_negative("an event's rate", rate)
    number = validation.positive("an event's rate", number) if number else 0.0
    return rate if type(rate) is Fraction else number


@lru_cache(maxsize=256)  # SymPy is slow, and a large system has the same few rates throughout
def _checked_expression(rate: Any) -> Any:
    """A symbol counts as positive unless it says otherwise."""
    import sympy

    plain = sympy.posify(rate)[0].expand()
    if not isinstance(plain, sympy.Expr) or plain.is_nonnegative is False or plain.has(sympy.nan, sympy.oo, sympy.zoo):
        raise ValueError(f"an event's rate must be zero or positive, and finite, got {rate}")
    return 0.0 if plain.is_zero else rate


def _checked_value(name: Any, value: Any) -> Any:
    if not isinstance(name, str):
        raise ValueError(f"the name of an age must be text, got {name!r:.60}")
    if isinstance(value, str):
        return value
    if isinstance(value, (tuple, list)) and value and all(isinstance(other, str) for other in value):
        return tuple(value)
    if isinstance(value, Real) and value == 0:
        return 0
    raise ValueError(f"an event can set age {name!r} to 0, a name or a tuple of names, not to {value!r:.60}")


def _tabulate_events(start: Hashable, events: Events, monitors: Sequence[str]) -> EventTable:
    """Transient states do not affect the stationary distribution, and are left out."""
    by_state = _explore(start, events)
    ages = {name: k for k, name in enumerate(_names(by_state, events, monitors))}
    states = {state: k for k, state in enumerate(_recurrent_class(by_state))}
    kept = [(states[state], event) for state in states for event in by_state[state] if event.rate != 0]
    return EventTable(
        states=tuple(f"{state!r:.60}" for state in states),
        names=tuple(ages),
        origins=np.array([origin for origin, _ in kept]),
        targets=np.array([states[event.to] for _, event in kept]),
        rates=tuple(event.rate for _, event in kept),
        updates=tuple(
            tuple((ages[name], tuple(ages[other] for other in read)) for name, read in _assignments(event))
            for _, event in kept
        ),
    )


def _explore(start: Hashable, events: Events) -> _EventsByState:
    """The events of every state that can be reached, those of rate 0 included."""
    by_state: _EventsByState = {start: []}
    waiting, entries = [(start, 0)], 0
    for state, distance in waiting:
        for event in _events_of(state, events):
            by_state[state].append(event)
            entries += 1 + len(event.ages or ())
            if event.rate != 0 and event.to not in by_state:
                by_state[event.to] = []
                waiting.append((event.to, distance + 1))
            if len(by_state) > MAX_STATES or distance > MAX_DISTANCE or entries > MAX_ENTRIES:
                raise ValueError(
                    f"the system's states or events seem to have no end, as in state {state!r:.60}: it may have "
                    f"{MAX_STATES:,} states within {MAX_DISTANCE:,} events of the start, and {MAX_ENTRIES:,} events "
                    "and settings of ages in all; put a limit on whatever grows"
                )
        if all(event.rate == 0 for event in by_state[state]):
            raise ValueError(f"state {state!r:.60} has no events with a rate above 0, so the system would stop there")
    return by_state


def _events_of(state: Hashable, events: Events) -> Iterator[Event]:
    try:
        for event in events(state) or ():
            if not isinstance(event, Event):
                raise TypeError(f"it must yield Event objects, got {event!r:.60}")
            yield event
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"events failed in state {state!r:.60}: {type(error).__name__}: {error}") from error


def _assignments(event: Event) -> Iterator[tuple[str, tuple[str, ...]]]:
    for name, value in (event.ages or {}).items():
        yield name, (value,) if isinstance(value, str) else value or ()


def _names(by_state: _EventsByState, events: Events, monitors: Sequence[str]) -> list[str]:
    """The name of every age, the monitors first. A name that no event sets is taken for a spelling mistake.

    A name that is set only in states behind an event of rate 0 is no mistake, although that age is never reset.
    """
    found = list(chain.from_iterable(by_state.values()))
    known = dict.fromkeys(name for event in found for name in event.ages or ())
    read = [other for event in found if event.rate != 0 for _, others in _assignments(event) for other in others]
    if not known.keys() >= {*monitors, *read}:
        known |= dict.fromkeys(name for event in _events_past_zero_rates(by_state, events) for name in event.ages or ())
    for use, names in ("watched by a monitor", monitors), ("read by an event", read):
        for name in names:
            if name not in known:
                nearest = difflib.get_close_matches(name, known, n=1)
                hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
                raise ValueError(f"age {name!r} is {use}, but never set in any state that can be reached{hint}")
    return list(dict.fromkeys([*monitors, *known]))


def _events_past_zero_rates(by_state: _EventsByState, events: Events) -> list[Event]:
    """Some events of the states behind an event of rate 0. Such states may be invalid, or infinitely many."""
    seen = set(by_state)
    found = [event for row in by_state.values() for event in row if event.to not in seen]
    most = len(found) + _MAX_PAST_ZERO_RATES
    for event in found:
        if event.to not in seen:
            seen.add(event.to)
            with suppress(ValueError):
                found += islice(_events_of(event.to, events), most - len(found))
    return found


def _recurrent_class(by_state: _EventsByState) -> list[Hashable]:
    """The states of the chain's one recurrent class. Several such classes are an error."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    states = list(by_state)
    numbers = {state: k for k, state in enumerate(states)}
    transitions = {
        (numbers[state], numbers[event.to]) for state in states for event in by_state[state] if event.rate != 0
    }
    origins, targets = np.array(list(transitions)).T
    graph = coo_array((np.ones(len(transitions)), (origins, targets)), shape=(len(states),) * 2)
    _, classes = connected_components(graph, connection="strong")
    closed = np.setdiff1d(classes, classes[origins][classes[origins] != classes[targets]])
    if len(closed) > 1:
        first, second = (states[np.argmax(classes == label)] for label in closed[:2])
        raise ValueError(
            f"the system has no unique stationary distribution: states {first!r:.60} and {second!r:.60} are in "
            "different recurrent classes; start it in one of them"
        )
    return [states[k] for k in np.flatnonzero(classes == closed[0])]
