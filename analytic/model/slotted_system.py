"""A slotted system that the user writes as one step from state to state."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from analytic import validation
from analytic.choices.decisions import policy_name
from analytic.distributions.identity import content
from analytic.model.fields import ALL, Function, Model, Source, is_list, one_or_each, shares_of
from analytic.model.system_calls import Calls, has_shape
from analytic.model.with_memory import WithMemory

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
    """In each slot the ages are read, the policy picks an action, the measures are read, and `step` moves on.

    All chance comes from `luck`: `luck.coin(p)` is true with chance p, and `luck.pick(chances)` is an index drawn in
    proportion. `luck.rng` is a seeded NumPy generator for anything else; a system that uses it can only be simulated.

    Attributes:
        start: The first state, a named tuple of numbers and tuples. With arrays in it, it can only be simulated.
        step: `step(state, action, luck)` gives the next state, of the same shape.
        actions: A list, or a function from the state to the actions that it allows.
        policy: `policy(state, luck)` gives an action. It is not needed with one action, nor for `best_policy`.
        age: A function from the state to a whole number from 0 up, or to one for each source; by default `state.age`.
            A peak is a reading after which it does not grow.
        weights: One for each source, for source "all" and for `best_policy`.
        measures: Named functions of `(state, action)`. A result's `measures` has their long-run means.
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
        validation.whole("the number of sources", self.sources, 1, MAX_SOURCES)
        self._set("weights", one_or_each("weights", self.weights, validation.non_negative))
        shares_of(self.weights, self.sources)

    @cached_property
    def sources(self) -> int:
        return len(Calls(self).first_ages)

    @property
    def source_weights(self) -> tuple[float, ...]:
        return shares_of(self.weights, self.sources)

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
        pass  # a built-in, such as max, may not tell its arguments
