"""The slotted system: a Markov decision process that the user writes as one step from state to state.

`SlottedSystem` is the model. The solver and the SimPy engine call its functions through `Calls`, which checks what
they return. The functions at the end take a state apart into its numbers.
"""

import copy
import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn, Self

import numpy as np

from analytic import validation
from analytic.arrays import content
from analytic.errors import NoExactSolution, PolicyError
from analytic.models.base import ALL, Function, Model, Source, is_list, normalised_weights, one_or_each
from analytic.models.memory import WithMemory
from analytic.rules import policy_name

MAX_AGE = 2**53
ROUNDING = 1e-15  # by which a coin's probability may lie outside [0, 1]
_NUMBERS: Any = (int, float, np.bool_, Real)
_COMMON_NUMBERS = frozenset([bool, int, float, np.bool_, np.int64, np.float64])
MAX_SOURCES = 1000
_ARGUMENTS = {
    "step": ("state", "action", "luck"),
    "actions": ("state",),
    "policy": ("state", "luck"),
    "age": ("state",),
    "measure": ("state", "action"),
}


@dataclass(frozen=True, eq=False, repr=False)
class SlottedSystem(Model):
    """A discrete-time model of your own, written as one step from state to state.

    In each slot the ages are read, the policy picks an action, the measures are read, and `step` gives the next state.
    Do not cap the ages: the exact solver truncates the state space itself.

    All randomness comes from the argument `luck`. `luck.coin(p)` is true with probability p, and `luck.pick(chances)`
    is an index drawn in proportion to the given values. `luck.rng` is a seeded NumPy generator for anything else; a
    system that uses it can only be simulated.

    Attributes:
        start: The initial state, a named tuple of numbers and tuples. With arrays in it, it can only be simulated.
        step: `step(state, action, luck)` returns the next state, of the same shape.
        actions: A list, or a function from the state to the actions that it allows.
        policy: `policy(state, luck)` returns an action. It is not needed with one action, nor for `best_policy`.
        age: A function from the state to an integer from 0 up, or to one for each source; by default `state.age`.
            A peak is an age after which the next is no greater.
        weights: One for each source, for source "all" and for `best_policy`.
        measures: A dictionary of functions of `(state, action)`. A result's `measures` has their time averages.

    Examples:
        A link that succeeds with probability 0.5, and is used from age 3 on:

        >>> from collections import namedtuple
        >>> Link = namedtuple("Link", "age")
        >>> def step(state, send, luck):
        ...     return Link(1 if send and luck.coin(0.5) else state.age + 1)
        >>> link = SlottedSystem(Link(1), step, actions=[False, True], policy=lambda state, luck: state.age >= 3)
        >>> round(solve(link).aoi.mean(), 4)
        2.75
    """

    start: Any
    step: Function
    actions: Any = (None,)
    policy: Function | None = None
    age: Function | None = None
    weights: Any = 1
    measures: Any = None

    noun = "slotted system"
    unit = "slots"

    def __post_init__(self) -> None:
        if not hasattr(self.start, "_fields") or not has_shape(self.start, self.start):
            raise ValueError(f"start must be a named tuple of numbers, tuples and arrays, got {self.start!r:.60}")
        self._set("start", copy.deepcopy(self.start))
        if not callable(self.actions):
            if not is_list(self.actions) or not len(self.actions):
                raise ValueError(f"actions must be a list of one or more, or a function, got {self.actions!r:.60}")
            self._set("actions", tuple(self.actions))
        measures = {} if self.measures is None else self.measures
        if not isinstance(measures, Mapping) or not all(isinstance(name, str) for name in measures):
            raise ValueError(f"measures must be a dictionary of functions by name, got {measures!r:.60}")
        self._set("measures", dict(measures))
        for role, function in self.functions():
            _check_function(role, function)
        if self.age is None and not hasattr(self.start, "age"):
            raise ValueError("the state has no field `age`, so give `age`, a function from the state to its age")
        validation.integer("the number of sources", self.sources, 1, MAX_SOURCES)
        self._set("weights", one_or_each("weights", self.weights, validation.non_negative))
        normalised_weights(self.weights, self.sources)

    @cached_property
    def sources(self) -> int:
        return len(Calls(self).first_ages)

    @property
    def source_weights(self) -> tuple[float, ...]:
        return normalised_weights(self.weights, self.sources)

    @property
    def reported_sources(self) -> tuple[Source, ...]:
        return (*range(self.sources), ALL) if self.sources > 1 else (0,)

    def functions(self) -> Iterator[tuple[str, Function]]:
        yield from self._own_functions().items()
        yield from (("measure", function) for function in self.measures.values())

    def with_functions(self, change: Callable[[Function], Function]) -> Self:
        changed = copy.copy(self)  # unchecked, as a stand-in for `age` cannot be called
        for role, function in self._own_functions().items():
            changed._set(role, change(function))
        changed._set("measures", {name: change(function) for name, function in self.measures.items()})
        return changed

    def without_rule(self) -> Self:
        return dataclasses.replace(self, policy=None)

    def key(self) -> tuple[Any, ...]:
        state = type(self.start), self.start
        rules = self.step, self.actions, self.policy, self.age
        return content((self.noun, state, rules, self.source_weights, self.measures))

    def _own_functions(self) -> dict[str, Function]:
        optional = {"actions": self.actions if callable(self.actions) else None, "policy": self.policy, "age": self.age}
        return {"step": self.step} | {role: function for role, function in optional.items() if function is not None}

    def _shown(self) -> Iterator[tuple[str, str]]:
        shown = dict(super()._shown()) | {"start": repr(self.start)}
        del shown["measures"]
        yield from shown.items()
        if self.measures:
            yield "measures", f"{{{', '.join(f'{name!r}: {policy_name(f)}' for name, f in self.measures.items())}}}"


def _check_function(role: str, function: Any) -> None:
    arguments = _ARGUMENTS[role]
    wanted = f"{role} must be a function of ({', '.join(arguments)})"
    if not callable(function):
        raise ValueError(f"{wanted}, got {function!r:.60}")
    if isinstance(function, WithMemory):
        raise ValueError(f"{wanted}; a system keeps all its memory in its state, so it takes no with_memory")
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError as error:
        raise ValueError(f"{wanted}, but {policy_name(function)} is not: {error}") from None
    except ValueError:
        pass  # a built-in, such as max, may have no signature


class Calls:
    """Calls a system's functions. Each method returns a checked value, or raises a PolicyError with the state."""

    def __init__(self, system: "SlottedSystem") -> None:
        self._system = system
        self._is_flat = all(isinstance(field, _NUMBERS) for field in system.start)
        self.first_ages = self._any_ages(system.start)

    def ages(self, state: Any) -> tuple[int, ...]:
        """The age of each source."""
        ages = self._any_ages(state)
        if len(ages) != len(self.first_ages):
            self._refuse("age", f"gave {len(ages)} ages, not {len(self.first_ages)} as at the start,", state)
        return ages

    def numbers(self, state: Any) -> Sequence[Any]:
        """`numbers_in(state)`, but quicker."""
        return state if self._is_flat else numbers_in(state)

    def allowed(self, state: Any) -> Sequence[Any]:
        actions = self._system.actions
        if not callable(actions):
            return actions
        try:
            answer = actions(state)
            allowed = tuple(answer) if isinstance(answer, Iterable) else ()
        except Exception as error:
            self._raised("actions", error, state)
        if not allowed:
            self._refuse("actions", f"returned {answer!r:.60}, not a list of one or more actions,", state)
        return allowed

    def action(self, state: Any, stream: Any) -> Any:
        """The action that the policy takes."""
        allowed, policy = self.allowed(state), self._system.policy
        if policy is None:
            if len(allowed) > 1:
                raise ValueError(f"the system has no policy to choose among {list(allowed)!r:.60} at {state!r:.200}")
            return allowed[0]
        try:
            action = policy(state, stream)
        except Exception as error:
            self._raised("policy", error, state)
        try:
            is_allowed = action in allowed
        except ValueError:  # arrays compare entry by entry
            is_allowed = any(np.array_equal(action, other) for other in allowed)
        if not is_allowed:
            self._refuse("policy", f"chose {action!r:.60}, but only {list(allowed)!r:.60} are allowed", state)
        return action

    def measures(self, state: Any, action: Any) -> list[float]:
        values = []
        for name, measure in self._system.measures.items():
            try:
                value = measure(state, action)
                is_finite = isinstance(value, _NUMBERS) and math.isfinite(value)
            except Exception as error:
                raise PolicyError(f"measure {name!r} raised {error!r} at {_place(state, action)}") from error
            if not is_finite:
                fault = f"returned {value!r:.60}, not a finite number,"
                raise PolicyError(f"measure {name!r} {fault} at {_place(state, action)}")
            values.append(float(value))
        return values

    def step(self, state: Any, action: Any, stream: Any) -> Any:
        """The next state. The caller passes it to `check_shape`, unless it has met that state before."""
        try:
            return self._system.step(state, action, stream)
        except Exception as error:
            self._raised("step", error, state, action)

    def check_shape(self, after: Any, state: Any, action: Any) -> None:
        if not has_shape(after, self._system.start):
            fault = f"returned {after!r:.100}, which has another shape than the start, {self._system.start!r:.100},"
            self._refuse("step", fault, state, action)

    def _refuse(self, role: str, fault: str, state: Any, *action: Any) -> NoReturn:
        raise PolicyError(f"{self._title(role)} {fault} at {_place(state, *action)}")

    def _raised(self, role: str, error: Exception, state: Any, *action: Any) -> NoReturn:
        if isinstance(error, NoExactSolution):  # from the solver's stand-in for `luck`
            raise NoExactSolution(f"{self._title(role)} {error} at {_place(state, *action)}; simulate it") from None
        raise PolicyError(f"{self._title(role)} raised {error!r} at {_place(state, *action)}") from error

    def _title(self, role: str) -> str:
        function = getattr(self._system, role)
        return f"state.{role}" if function is None else f"{role} {policy_name(function)}"

    def _any_ages(self, state: Any) -> tuple[int, ...]:
        try:
            answer = state.age if self._system.age is None else self._system.age(state)
        except Exception as error:
            self._raised("age", error, state)
        if type(answer) is int and 0 <= answer < MAX_AGE:
            return (answer,)
        if isinstance(answer, tuple):
            for age in answer:
                if not (type(age) is int and 0 <= age < MAX_AGE):
                    break
            else:
                return answer
        ages = answer.tolist() if isinstance(answer, np.ndarray) else answer
        ages = ages if is_list(ages) else [ages]
        for age in ages:
            if not (isinstance(age, _NUMBERS) and 0 <= age < MAX_AGE and age == int(age)):
                self._refuse("age", f"gave {answer!r:.60}, but an age is an integer from 0 up,", state)
        return tuple(map(int, ages))


def _place(state: Any, *action: Any) -> str:
    return f"{state!r:.200}" + (f" with action {action[0]!r:.60}" if action else "")


def has_shape(value: Any, start: Any) -> bool:
    """Whether it has the same tuples as `start`, with numbers and arrays of numbers in the same places."""
    if isinstance(start, tuple):
        if type(value) is not type(start) or len(value) != len(start):
            return False
        for place, part in enumerate(value):
            if not (type(part) is type(start[place]) is int or has_shape(part, start[place])):
                return False
        return True
    if isinstance(start, np.ndarray):
        return isinstance(value, np.ndarray) and value.shape == start.shape and value.dtype.kind in "biuf"
    return isinstance(value, _NUMBERS)


def numbers_in(state: Any) -> list[Any]:
    """A state's fields, with nested tuples flattened."""
    numbers: list[Any] = []
    for part in state:
        if isinstance(part, tuple):
            numbers += part if _COMMON_NUMBERS.issuperset(map(type, part)) else numbers_in(part)
        else:
            numbers.append(part)
    return numbers


def with_numbers(state: Any, numbers: Iterator[Any]) -> Any:
    """A state of the same shape, with these in place of `numbers_in(state)`."""
    parts = [with_numbers(part, numbers) if isinstance(part, tuple) else next(numbers) for part in state]
    return getattr(state, "_make", tuple)(parts)


def names_in(state: Any, name: str = "") -> list[str]:
    """The names of `numbers_in(state)`, such as "battery" and "ages[1]"."""
    if not isinstance(state, tuple):
        return [name.removeprefix(".")]
    is_named = hasattr(state, "_fields")
    labels = [f".{state._fields[k]}" if is_named else f"[{k}]" for k in range(len(state))]  # type: ignore[attr-defined]
    return [each for label, part in zip(labels, state, strict=True) for each in names_in(part, name + label)]


def check_probability(p: Any) -> None:
    if not -ROUNDING <= p <= 1 + ROUNDING:
        raise ValueError(f"luck.coin needs a probability in [0, 1], got {p}")


def running_sums(weights: Any) -> list[float]:
    """The cumulative sums of the weights given to `luck.pick`, which are checked."""
    given = list(map(float, weights))
    sums = list(itertools.accumulate(given))
    if not (given and min(given) >= 0 and 0 < sums[-1] < math.inf):
        raise ValueError(f"luck.pick needs weights that are finite, not negative and not all 0, got {given!r:.60}")
    return sums
