"""What the models share: checks of their fields, equality, printing, and the names of their sources."""

import dataclasses
import functools
import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Literal, Self, TypeVar

import numpy as np

from analytic import validation
from analytic.arrays import EqualByKey
from analytic.results import facts_table
from analytic.rules import policy_name

ALL: Literal["all"] = "all"
Source = int | Literal["all"]
Function = Callable[..., Any]
Value = TypeVar("Value")


class Fields(EqualByKey):
    """A frozen dataclass that prints the fields that differ from their defaults, as a table in a notebook."""

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _shown(self) -> Iterator[tuple[str, str]]:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            default = getattr(self, "servers", None) if field.name == "capacity" else field.default
            if value != default:
                yield field.name, _text(value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={text}' for name, text in self._shown())})"

    def _repr_html_(self) -> str:
        return facts_table(type(self).__name__, dict(self._shown()))


class Model(Fields):
    """The interface that every kind of model has, on which the commands, studies and `optimize` rely."""

    noun: ClassVar[str]  # what messages call it
    unit: ClassVar[str]  # the argument of `run` that gives a run's length: "packets" or "slots"

    @property
    @abstractmethod
    def source_weights(self) -> tuple[float, ...]:
        """The probability with which source "all" picks each source: the weights, scaled to sum to 1."""

    @property
    @abstractmethod
    def reported_sources(self) -> tuple[Source, ...]:
        """The sources that a table of the whole model lists."""

    @abstractmethod
    def functions(self) -> Iterator[tuple[str, Function]]:
        """The functions that it holds, each with its role, such as "policy"."""

    @abstractmethod
    def with_functions(self, change: Callable[[Function], Function]) -> Self:
        """The same model with `change(function)` in place of each of those."""

    @abstractmethod
    def without_rule(self) -> Self:
        """The same model without its own policy, which `best_policy` ignores."""


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        texts = list(map(_text, value))
        return f"[{texts[0]}] * {len(texts)}" if len(texts) > 2 and len(set(texts)) == 1 else f"[{', '.join(texts)}]"
    if isinstance(value, functools.partial):
        given = [
            *map(repr, value.args),
            *(f"{name}={' '.join(repr(item).split()):.40}" for name, item in value.keywords.items()),
        ]
        return f"partial({', '.join([policy_name(value), *given])})"
    if isinstance(value, float):
        return f"{value:.12g}"
    return policy_name(value) if inspect.isfunction(value) else repr(value)


def is_list(value: Any) -> bool:
    return isinstance(value, (list, tuple, range)) or (isinstance(value, np.ndarray) and value.ndim > 0)


def one_or_each(name: str, given: Any, check: Callable[[str, Any], Value]) -> Value | tuple[Value, ...]:
    """A field that is one value or a list with one for each source, checked."""
    return tuple(check(name, value) for value in given) if is_list(given) else check(name, given)


def for_each_source(name: str, value: Value | tuple[Value, ...], sources: int) -> tuple[Value, ...]:
    """The value for every source of a field that is one value or a tuple of them."""
    if not isinstance(value, tuple):
        return (value,) * sources
    if len(value) != sources:
        raise ValueError(f"{name} is a list of {len(value)}, but needs one value, or one for each source: {sources}")
    return value


def normalised_weights(weights: float | tuple[float, ...], sources: int) -> tuple[float, ...]:
    each = for_each_source("weights", weights, sources)
    if not 0 < (total := math.fsum(each)) < math.inf:
        raise ValueError("weights must have a positive, finite sum")
    return tuple(weight / total for weight in each)


def positive_weights(model: Model) -> dict[int, float]:
    """The sources that make up source "all", each with its normalised weight."""
    return {source: weight for source, weight in enumerate(model.source_weights) if weight}


def check_function(role: str, function: Any, argument: str) -> None:
    """Raise unless a policy or discipline can be called with its one argument."""
    if not callable(function):
        raise ValueError(f"{role} must be a function of the {argument}, got {function!r:.60}")
    try:
        inspect.signature(function).bind(None)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{role} {policy_name(function)} cannot be called with the {argument} alone: {error}"
        ) from None


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"expected a Queue or a Network, a SlottedSystem or a HybridSystem, got {model!r:.60}")


def check_source(model: Any, source: Any) -> Source:
    check_model(model)
    if isinstance(source, str):
        if source != ALL:
            raise ValueError(f'source must be a number or "all", got {source!r:.60}')
        return ALL
    index, count = validation.integer("source", source, 0), len(model.source_weights)
    if index >= count:
        raise ValueError(f"there is no source {source}: the {model.noun} has {count}, numbered from 0")
    return index
