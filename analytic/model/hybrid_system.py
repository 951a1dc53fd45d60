"""A continuous-time system of the user's own: a stochastic hybrid system."""

import copy
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from analytic import validation
from analytic.distributions.identity import content
from analytic.model.event import check_state
from analytic.model.event_table import Events, EventTable, list_events
from analytic.model.fields import ALL, Function, Model, Source, is_list, one_or_each, shares_of

MAX_MONITORS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class HybridSystem(Model):
    """Finitely many states that change by events of exponential times, while named ages grow at unit rate.

    Attributes:
        start: A state, which is anything hashable.
        events: A function that yields the `Event`s of a state. It is called once for each state, when the system is
            built, and never again.
        monitors: The name of each source's age. A peak is its value just before an event that names it.
        weights: One for each source, for source "all".
    """

    noun: ClassVar[str] = "hybrid system"
    unit: ClassVar[str] = "packets"

    start: Hashable
    events: Events
    monitors: Any = ("monitor",)
    weights: Any = 1

    def __post_init__(self) -> None:
        check_state("start", self.start)
        if not callable(self.events):
            raise ValueError(f"events must be a function of the state, got {self.events!r:.60}")
        self._set("monitors", _checked_monitors(self.monitors))
        self._set("weights", one_or_each("weights", self.weights, validation.non_negative))
        shares_of(self.weights, len(self.monitors))
        self._set("_table", list_events(self.start, self.events, self.monitors))

    @property
    def table(self) -> EventTable:
        """All that the solvers and the simulator know of the events."""
        return vars(self)["_table"]

    @property
    def source_weights(self) -> tuple[float, ...]:
        return shares_of(self.weights, len(self.monitors))

    @property
    def reported_sources(self) -> tuple[Source, ...]:
        sources = tuple(range(len(self.monitors)))
        return (*sources, ALL) if len(sources) > 1 else sources

    def key(self) -> tuple[Any, ...]:
        table = self.table
        return self.noun, table.rates, table.updates, *content((table.origins, table.targets, self.source_weights))

    def functions(self) -> Iterator[tuple[str, Function]]:
        """None needs watching or copying, since `events` is never called again."""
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
    validation.whole("the number of monitors", len(names), 1, MAX_MONITORS)
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"monitors lists {name!r} more than once")
    return tuple(map(str, names))
