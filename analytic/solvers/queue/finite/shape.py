"""A queue split in two: its shape, which decides the chain's states and transitions, and the rates that fill it."""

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

# Chances as formulas in p, r and the loss, so that one layout of a chain serves all their values.


@dataclass(frozen=True)
class Formula:
    """An operation on two chances or, without one, the queue's chance number `left`. Never 0 or 1."""

    operation: Callable[[float, float], float] | None
    left: Any
    right: Any = None

    def __add__(self, other: "Chance") -> "Formula":
        return self if other == 0 else Formula(operator.add, self, other)

    def __mul__(self, other: "Chance") -> "Formula":
        return self if other == 1 else Formula(operator.mul, self, other)

    def __rsub__(self, other: float) -> "Formula":
        return Formula(operator.sub, other, self)

    __radd__ = __add__
    __rmul__ = __mul__


Chance = float | Formula


def value_of(chance: Chance, given: Sequence[float]) -> float:
    """Its value where the queue's chances are those `given`."""
    if not isinstance(chance, Formula):
        return chance
    if chance.operation is None:
        return given[chance.left]
    return chance.operation(value_of(chance.left, given), value_of(chance.right, given))


_ONES = np.ones(MAX_ORDER)


class Process(NamedTuple):
    """The phases of arrivals or of a service. Each other field numbers one of the queue's `Rates.parts`."""

    order: int
    ones: int
    moves: int  # a matrix: the changes of phase that bring no event
    events: int  # a vector of rates of ending or, where there is no start, a matrix of changes of phase
    start: int | None  # a vector of chances of the first phase


class Stream(NamedTuple):
    """Arrivals of one source, or of several Poisson sources that nothing tells apart."""

    source: int
    process: Process
    periodic: bool


class Rule(NamedTuple):
    """A `Decision` whose chances may be formulas."""

    preempt: Chance
    replace: Chance
    join: Chance
    drop: Chance
    refresh: Chance = 0.0


class HopShape(NamedTuple):
    """A hop. The last three fields have an entry for each source."""

    servers: int
    capacity: int
    attempts: float
    rule: Rule
    policy: Policy | None
    discipline: Discipline | None
    services: tuple[Process, ...]
    losses: tuple[Chance, ...]
    alike: tuple[int, ...]  # the first source whose packets fare the same from here on


class Shape(NamedTuple):
    followed: int
    streams: tuple[Stream, ...]
    hops: tuple[HopShape, ...]


class Rates:
    """The vectors and matrices of a queue's distributions, its chances, and the period of its periodic source."""

    def __init__(self) -> None:
        self.parts: list[Floats] = [_ONES[:1]]
        self.chances: list[float] = []
        self.period = 0.0

    @cached_property
    def values(self) -> Floats:
        return np.concatenate(self.parts, axis=None)

    @cached_property
    def positive(self) -> Integers:
        return (self.values > 0).nonzero()[0]

    def chance(self, value: float) -> Chance:
        """Only 0 and 1 bear on which transitions there are. Any other value stays out of the shape."""
        if value in (0, 1):
            return value
        self.chances.append(value)
        return Formula(None, len(self.chances) - 1)

    def services(self, service: Any, sources: int) -> tuple[Process, ...]:
        """A hop's service for each source. Equal distributions are one process."""
        if not isinstance(service, tuple):
            return (self._phase_type(service),) * sources
        processes = {distribution: self._phase_type(distribution) for distribution in dict.fromkeys(service)}
        return tuple(processes[distribution] for distribution in service)

    def stream(self, source: int, arrivals: Any) -> Stream:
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

    def _process(self, moves: Floats, events: Floats, *start: Floats) -> Process:
        first = len(self.parts)
        self.parts += _ONES[: len(moves)], moves, events, *start
        return Process(len(moves), first, first + 1, first + 2, first + 3 if start else None)


def split(queue: Queue, followed: int) -> tuple[Shape, Rates]:
    rates = Rates()
    hops: tuple[HopShape, ...] = ()
    for hop in reversed(queue.hops):
        hops = _hop_shape(hop, len(queue.sources), rates, hops[0] if hops else None), *hops
    streams = []
    poisson: dict[int, list[tuple[int, float]]] = {}
    for source, arrivals in enumerate(queue.sources):
        if source != followed and isinstance(arrivals, PhaseType) and arrivals.order == 1:
            poisson.setdefault(hops[0].alike[source], []).append((source, arrivals.exits[0]))
        else:
            streams.append(rates.stream(source, arrivals))
    for group in poisson.values():
        streams.append(rates.poisson(group[0][0], math.fsum(rate for _, rate in group)))
    return Shape(followed, tuple(streams), hops), rates


def _hop_shape(hop: Hop, sources: int, rates: Rates, following: HopShape | None) -> HopShape:
    services = rates.services(hop.service, sources)
    losses = for_each_source("loss", hop.loss, sources)
    # Where using up the attempts is too unlikely for floating point, they need no counting.
    attempts = math.inf if hop.attempts > 1 and max(losses) ** hop.attempts == 0 else hop.attempts
    if sources == 1 or hop.policy is not None or hop.discipline not in (None, disciplines.newest_first):
        alike = tuple(range(sources))
    else:
        onward = following.alike if following else [0] * sources
        felt = losses if following or attempts > 1 else onward
        traits = list(zip(services, felt, onward, strict=True))
        alike = tuple(map(traits.index, traits))
    servers, capacity = int(min(hop.servers, UNLIMITED)), int(min(hop.capacity, UNLIMITED))
    rule, chances = Rule(*map(rates.chance, hop.rule)), tuple(map(rates.chance, losses))
    return HopShape(servers, capacity, attempts, rule, hop.policy, hop.discipline, services, chances, alike)


# How large a chain may be. Each limit is tried on the first estimate there is, so that a refusal comes early.

MAX_STATES = 1_000_000
MAX_CONTENTS = 200_000
MAX_UNTAGGED_CONTENTS = 100_000
MAX_SERVERS = 200
_MAX_LINE_CONTENTS = 60_000  # lower, since in a line of hops most contents have patterns of their own
# So many changes take long to list, and with so many transitions they would prove too densely linked to solve.
_SLOW_CHANGES, _SLOW_TRANSITIONS = 5_000_000, 25_000_000
_MAX_GRID_OPERATIONS = 1.5e10
_FEW_CONTENTS = 50


def too_large(size: str, limit: int, unit: str) -> NoExactSolution:
    return NoExactSolution(
        f"the exact chain has {size} {unit}, past the limit of {limit:,}; "
        "lower the capacity, the servers, the sources or the phase-type orders, or simulate the queue"
    )


def check_shape(shape: Shape) -> None:
    """What can be told before any content is listed."""
    for hop in shape.hops:
        if hop.servers > MAX_SERVERS:
            raise too_large(f"states with {hop.servers:,}", MAX_SERVERS, "busy servers")
        if hop.policy is None and hop.rule.preempt != 1 and hop.capacity > MAX_UNTAGGED_CONTENTS:
            raise too_large(f"at least {hop.capacity:,} states in as many", MAX_UNTAGGED_CONTENTS, "buffer contents")
    # The hops fill independently, and the tagged packet may be at any of them or past the last.
    least = math.prod(map(_least_contents, shape.hops)) * (len(shape.hops) + 1)
    if len(shape.hops) > 1 and least > _MAX_LINE_CONTENTS:
        raise too_large(f"about {least:.3g} states or more in as many", _MAX_LINE_CONTENTS, "contents of its hops")
    phases, operations = _grid(shape)
    if phases > MAX_STATES:
        raise too_large(f"at least {phases:,}", MAX_STATES, "states")
    if operations > _MAX_GRID_OPERATIONS:
        raise too_dense(phases)


def is_affordable(shape: Shape, contents: int, states: int) -> bool:
    """Whether a chain is a few grids of phases whose elimination is known to be within reach."""
    phases, operations = _grid(shape)
    return contents <= _FEW_CONTENTS and operations * states / phases <= _MAX_GRID_OPERATIONS


def _grid(shape: Shape) -> tuple[int, int]:
    """The phases of a content with all servers busy, and about the operations that eliminate them.

    They form a grid, and elimination links all the states of a slice across it to one another.
    """
    orders = [stream.process.order for stream in shape.streams]
    for hop in shape.hops:
        orders += [max(service.order for service in hop.services)] * hop.servers
    phases = math.prod(orders)
    *_, second, longest = sorted(orders)
    return phases, (phases // longest) ** 3 * longest // second


def _least_contents(hop: HopShape) -> float:
    fills = hop.policy is None and hop.rule.preempt != 1
    return 1.0 + len(set(hop.alike)) * (hop.capacity if fills else hop.servers)


def check_growth(changes: float, contents: int, states: int) -> None:
    """From the changes out of each content so far, and the contents and states that are known."""
    transitions = int(changes * states)
    limit = _SLOW_TRANSITIONS if changes * contents > _SLOW_CHANGES else MAX_TRANSITIONS
    if transitions > limit:
        raise too_large(f"over {states:,} states and {transitions:,}", limit, "transitions")
