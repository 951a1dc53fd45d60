"""Splits a queue into its shape and its parameters, and limits the size of its chain.

The `Shape` determines the states and which transitions can occur. The `Parameters` are the numbers that give those
transitions their rates. The probabilities of preemption, replacement and loss enter the shape only as symbols, so a
sweep over them, or over the rates, can reuse one enumeration of the states.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from analytic import disciplines
from analytic.arrays import Floats, Integers
from analytic.distributions.arrivals import period_of
from analytic.distributions.phase_type import MAX_ORDER, MarkovArrivals, PhaseType
from analytic.errors import NoExactSolution
from analytic.markov.elimination import MAX_TRANSITIONS, too_dense
from analytic.models.base import for_each_source
from analytic.models.queue import Hop, Queue
from analytic.rules import UNLIMITED, Discipline, Policy

# Limits on a chain's size. Each is applied to the earliest estimate available, so that a refusal comes early.
MAX_STATES = 1_000_000
MAX_CONFIGURATIONS = 200_000
MAX_UNTAGGED = 100_000  # configurations of the untagged chain
_MAX_IN_TANDEM = 60_000  # configurations; lower, since in a tandem most have Kronecker patterns of their own
_MAX_SERVERS = 200
# A chain with this many changes is slow to enumerate, and with this many transitions too it would prove too dense.
_SLOW_CHANGES, _SLOW_TRANSITIONS = 5_000_000, 25_000_000
_MAX_GRID_OPERATIONS = 1.5e10
_FEW_CONFIGURATIONS = 50

_ONES = np.ones(MAX_ORDER)


@dataclass(frozen=True)
class _Formula:
    """A symbolic probability: an operation on two others or, with no operation, `Parameters.probabilities[left]`.

    It is always true in a test such as `if loss:`, since probabilities of exactly 0 and 1 stay plain numbers.
    """

    operation: Callable[[float, float], float] | None
    left: Any
    right: Any = None

    def __add__(self, other: "Probability") -> "_Formula":
        return self if other == 0 else _Formula(operator.add, self, other)

    def __mul__(self, other: "Probability") -> "_Formula":
        return self if other == 1 else _Formula(operator.mul, self, other)

    def __rsub__(self, other: float) -> "_Formula":
        return _Formula(operator.sub, other, self)

    __radd__ = __add__
    __rmul__ = __mul__


Probability = float | _Formula


def value_of(probability: Probability, given: Sequence[float]) -> float:
    """Evaluates a symbolic probability, where `given` is `Parameters.probabilities`."""
    if not isinstance(probability, _Formula):
        return probability
    if probability.operation is None:
        return given[probability.left]
    return probability.operation(value_of(probability.left, given), value_of(probability.right, given))


class Process(NamedTuple):
    """A phase-type time or a Markovian arrival process (MAP). Fields after `order` index `Parameters.parts`."""

    order: int
    ones: int  # a vector of ones
    hidden: int  # the matrix of phase transitions without an arrival or completion: T, or a MAP's D₀
    events: int  # the vector of exit rates or, if there is no `initial`, the matrix D₁
    initial: int | None  # the distribution of the first phase, if the process is phase-type


class Stream(NamedTuple):
    """The arrivals of one source, or the superposition of Poisson sources that share a label."""

    source: int
    process: Process
    periodic: bool


class SymbolicDecision(NamedTuple):
    """A `Decision` whose probabilities may be symbolic."""

    preempt: Probability
    replace: Probability
    join: Probability
    drop: Probability
    refresh: Probability = 0.0


class HopShape(NamedTuple):
    """A `Hop` without its rates and probabilities. The last three fields have an entry for each source.

    `decision` applies to an arrival that finds all servers busy, unless there is a `policy`.
    """

    servers: int
    capacity: int
    attempts: float
    decision: SymbolicDecision
    policy: Policy | None
    discipline: Discipline | None
    services: tuple[Process, ...]
    losses: tuple[Probability, ...]
    label_of: tuple[int, ...]  # the first source whose packets are treated the same at this hop and all later ones


class Shape(NamedTuple):
    """All that determines the chains of one source of a queue. It is the key under which they are cached."""

    tagged_source: int
    streams: tuple[Stream, ...]
    hops: tuple[HopShape, ...]


class Parameters:
    """The numbers of a queue, collected while its shape is built.

    Attributes:
        parts: The vectors and matrices of its distributions. Part 0 is the number 1.
        probabilities: The values of its symbolic probabilities.
        period: That of its periodic source, or 0 if it has none.
    """

    def __init__(self) -> None:
        self.parts: list[Floats] = [_ONES[:1]]
        self.probabilities: list[float] = []
        self.period = 0.0

    @cached_property
    def values(self) -> Floats:
        """The entries of all parts in one vector. Read it only once the parts are complete."""
        return np.concatenate(self.parts, axis=None)

    @cached_property
    def positive(self) -> Integers:
        """The indices of the positive `values`."""
        return (self.values > 0).nonzero()[0]

    def probability(self, value: float) -> Probability:
        """A new symbol for the value. Only 0 and 1 affect which transitions exist, so they stay numbers."""
        if value in (0, 1):
            return value
        self.probabilities.append(value)
        return _Formula(None, len(self.probabilities) - 1)

    def services(self, service: Any, sources: int) -> tuple[Process, ...]:
        """A hop's service process for each source. Equal distributions share one."""
        if not isinstance(service, tuple):
            return (self._phase_type(service),) * sources
        processes = {distribution: self._phase_type(distribution) for distribution in dict.fromkeys(service)}
        return tuple(processes[distribution] for distribution in service)

    def stream(self, source: int, arrivals: Any) -> Stream:
        """A periodic source has one phase, and its D₁ = 1 is a probability, not a rate."""
        if isinstance(arrivals, PhaseType):
            return Stream(source, self._phase_type(arrivals), False)
        if isinstance(arrivals, MarkovArrivals):
            return Stream(source, self._process(arrivals.d0, arrivals.d1), False)
        self.period = period_of(arrivals) or 0.0
        return Stream(source, self._process(np.zeros((1, 1)), np.ones((1, 1))), True)

    def poisson(self, source: int, rate: float) -> Stream:
        return Stream(source, self._process(np.zeros((1, 1)), np.full((1, 1), rate)), False)

    def _phase_type(self, distribution: PhaseType) -> Process:
        return self._process(distribution.matrix, distribution.exits, distribution.alpha)

    def _process(self, hidden: Floats, events: Floats, *initial: Floats) -> Process:
        first = len(self.parts)
        self.parts += _ONES[: len(hidden)], hidden, events, *initial
        return Process(len(hidden), first, first + 1, first + 2, first + 3 if initial else None)


def split(queue: Queue, tagged_source: int) -> tuple[Shape, Parameters]:
    """The queue's shape and parameters, for the ages of `tagged_source`."""
    parameters = Parameters()
    hops: tuple[HopShape, ...] = ()
    for hop in reversed(queue.hops):
        hops = _hop_shape(hop, len(queue.sources), parameters, hops[0] if hops else None), *hops
    streams = []
    poisson: dict[int, list[tuple[int, float]]] = {}
    for source, arrivals in enumerate(queue.sources):
        if source != tagged_source and isinstance(arrivals, PhaseType) and arrivals.order == 1:
            poisson.setdefault(hops[0].label_of[source], []).append((source, arrivals.exits[0]))
        else:
            streams.append(parameters.stream(source, arrivals))
    # A superposition of Poisson sources is Poisson, so those that share a label are one stream.
    for group in poisson.values():
        streams.append(parameters.poisson(group[0][0], math.fsum(rate for _, rate in group)))
    return Shape(tagged_source, tuple(streams), hops), parameters


def _hop_shape(hop: Hop, sources: int, parameters: Parameters, following: HopShape | None) -> HopShape:
    """`following` is the next hop. Sources are lumped under one label where no hop can distinguish them."""
    services = parameters.services(hop.service, sources)
    losses = for_each_source("loss", hop.loss, sources)
    # If the probability that all attempts fail underflows, they need not be counted.
    attempts = math.inf if hop.attempts > 1 and max(losses) ** hop.attempts == 0 else hop.attempts
    if sources == 1 or hop.policy is not None or hop.discipline not in (None, disciplines.newest_first):
        label_of = tuple(range(sources))
    else:
        onward = following.label_of if following else [0] * sources
        # At the last hop, without retries, the loss of another source's packet changes nothing.
        relevant_losses = losses if following or attempts > 1 else onward
        traits = list(zip(services, relevant_losses, onward, strict=True))
        label_of = tuple(map(traits.index, traits))
    servers, capacity = int(min(hop.servers, UNLIMITED)), int(min(hop.capacity, UNLIMITED))
    decision = SymbolicDecision(*map(parameters.probability, hop.rule))
    losses = tuple(map(parameters.probability, losses))
    return HopShape(servers, capacity, attempts, decision, hop.policy, hop.discipline, services, losses, label_of)


def too_large(size: str, limit: int, unit: str) -> NoExactSolution:
    return NoExactSolution(
        f"the exact chain has {size} {unit}, past the limit of {limit:,}; "
        "lower the capacity, the servers, the sources or the phase-type orders, or simulate the queue"
    )


def check_shape(shape: Shape) -> None:
    """Refuses a chain that is known to be too large before any state is enumerated."""
    for hop in shape.hops:
        if hop.servers > _MAX_SERVERS:
            raise too_large(f"states with {hop.servers:,}", _MAX_SERVERS, "busy servers")
        if hop.policy is None and hop.decision.preempt != 1 and hop.capacity > MAX_UNTAGGED:
            raise too_large(f"at least {hop.capacity:,} states in as many", MAX_UNTAGGED, "configurations")
    # The hops fill independently, and the tagged packet may be at any of them or past the last.
    least = math.prod(map(_least_configurations, shape.hops)) * (len(shape.hops) + 1)
    if len(shape.hops) > 1 and least > _MAX_IN_TANDEM:
        raise too_large(f"about {least:.3g} states or more in as many", _MAX_IN_TANDEM, "configurations of its hops")
    phases, operations = _phase_grid(shape)
    if phases > MAX_STATES:
        raise too_large(f"at least {phases:,}", MAX_STATES, "states")
    if operations > _MAX_GRID_OPERATIONS:
        raise too_dense(phases)


def check_growth(changes: float, configs: int, states: int) -> None:
    """Refuses a chain during enumeration, from the mean number of changes out of a configuration so far."""
    transitions = int(changes * states)
    limit = _SLOW_TRANSITIONS if changes * configs > _SLOW_CHANGES else MAX_TRANSITIONS
    if transitions > limit:
        raise too_large(f"over {states:,} states and {transitions:,}", limit, "transitions")


def is_affordable(shape: Shape, configs: int, states: int) -> bool:
    """Whether the chain is a few grids of phases, so that its elimination is known to be feasible."""
    phases, operations = _phase_grid(shape)
    return configs <= _FEW_CONFIGURATIONS and operations * states / phases <= _MAX_GRID_OPERATIONS


def _phase_grid(shape: Shape) -> tuple[int, int]:
    """The states of a configuration with all servers busy, and an estimate of the operations to eliminate them.

    These states form a grid with an axis for each process, and elimination fills in each cross-section completely.
    """
    orders = [stream.process.order for stream in shape.streams]
    for hop in shape.hops:
        orders += [max(service.order for service in hop.services)] * hop.servers
    phases = math.prod(orders)
    *_, second, longest = sorted(orders)
    return phases, (phases // longest) ** 3 * longest // second


def _least_configurations(hop: HopShape) -> float:
    fills = hop.policy is None and hop.decision.preempt != 1
    return 1.0 + len(set(hop.label_of)) * (hop.capacity if fills else hop.servers)
