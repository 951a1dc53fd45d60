"""Policies and disciplines that keep state. The model holds the initial memory, and each run changes its own copy."""

import copy
import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

from numpy.random import Generator, SeedSequence

from analytic.arrays import EqualByKey, content
from analytic.errors import NoExactSolution
from analytic.rules import policy_name

_STREAM = 2**31  # the memories' random stream among those of the run's seed, far from the sources' streams


class WithMemory(EqualByKey):
    """What `with_memory` returns. It is only a description: an engine runs it through `begin`."""

    def __init__(self, function: Callable[..., Any], memory: Any) -> None:
        self.function, self.memory = function, memory
        self.__name__ = policy_name(function)

    def __call__(self, observation: Any, **parameters: Any) -> Any:
        raise NoExactSolution(f"{self.__name__} has a memory, so only a simulation can ask it; use run")

    @property
    def __signature__(self) -> inspect.Signature:
        """The function's, less the memory. Specs and studies read the parameters from it."""
        signature = inspect.signature(self.function)
        parameters = list(signature.parameters.values())
        return signature.replace(parameters=parameters[:1] + parameters[2:])

    def key(self) -> tuple[Any, ...]:
        return "with_memory", content(self.function), content(self.memory)

    def __repr__(self) -> str:
        return f"with_memory({self.__name__}, {' '.join(repr(self.memory).split()):.40})"


def with_memory(function: Callable[..., Any], memory: Any) -> WithMemory:
    """A policy or discipline that keeps state between calls, such as a learning algorithm. It can only be simulated.

    Every run starts from its own deep copy of the memory, in which each `numpy.random.Generator` is seeded from the
    run's seed. For a model's `policy`, the result's `memory` is that copy at the end of the run.

    Args:
        function: Called with the usual state, packet or slot, and then the memory, which it changes in place. A
            network's slot also has `sent` and `delivered`, which say what each source did in the slot before.
        memory: The initial memory: anything that can be copied and changed in place, such as an array.

    Returns:
        The rule, for a network's `policy` or a queue's `policy` or `discipline`.

    Examples:
        >>> import numpy as np
        >>> def least_served(slot, deliveries):
        ...     deliveries += slot.delivered
        ...     return highest(1 / (1 + deliveries))
        >>> network = Network([0.9, 0.3], with_memory(least_served, np.zeros(2)))
        >>> run(network, slots=5000, seed=1).memory
        array([1150., 1149.])
    """
    if not callable(function) or isinstance(function, WithMemory):
        raise ValueError(
            f"with_memory needs a function of the state, packet or slot and the memory, got {function!r:.60}"
        )
    try:
        inspect.signature(function).bind_partial(None, None)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{policy_name(function)} must take the memory as its second argument: {error}") from None
    if isinstance(memory, (int, float, str)):
        raise ValueError(f"the memory {memory!r:.60} cannot be changed in place; put it in an array or a list")
    try:
        return WithMemory(function, copy.deepcopy(memory))
    except Exception as error:
        raise ValueError(f"each run needs its own copy of the memory, which cannot be copied: {error}") from error


def refuse_memory(functions: Iterable[tuple[str, Any]]) -> None:
    """For the exact methods: raise if any of a model's functions has a memory."""
    for role, function in functions:
        if isinstance(function, WithMemory):
            raise NoExactSolution(f"{role} {function.__name__} has a memory, which no exact method follows; use run")


def parameters_inside(rule: Any) -> Any:
    """`partial(with_memory(f, memory), x=1)` as `with_memory(partial(f, x=1), memory)`. Other rules pass through."""
    if isinstance(rule, partial) and isinstance(rule.func, WithMemory):
        return WithMemory(partial(rule.func.function, *rule.args, **rule.keywords), rule.func.memory)
    return rule


class Rule(NamedTuple):
    """A policy or discipline in one run, to be called as `function(observation, *memories)`."""

    function: Callable[..., Any]
    memories: tuple[Any, ...]  # one or none

    @property
    def memory(self) -> Any:
        return self.memories[0] if self.memories else None


def begin(rule: Callable[..., Any], seed: SeedSequence, *place: int) -> Rule:
    """The rule at the start of a run. `place` identifies it in the model, so that it has its own random stream."""
    if not isinstance(rule, WithMemory):
        return Rule(rule, ())
    own_seed = SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, _STREAM, *place))
    return Rule(rule.function, (_reseeded_copy(rule.memory, own_seed),))


def _reseeded_copy(memory: Any, seed: SeedSequence) -> Any:
    # `deepcopy` records each copy under the original's id, and uses any copy that is recorded there already.
    copies: dict[int, Any] = {}
    plain = copy.deepcopy(memory, copies)
    kinds = {key: type(part.bit_generator) for key, part in copies.items() if isinstance(part, Generator)}
    fresh = {key: Generator(kind(seed.spawn(1)[0])) for key, kind in kinds.items()}
    return copy.deepcopy(memory, fresh) if fresh else plain
