"""Chooses the exact solver for a queue, or says why there is none.

The first case that applies decides:

    method "mfq"                  `theorems`
    every capacity finite         `finite`
    infinitely many servers       `pure_delay`
    any other unlimited capacity  `infinite_buffer`

All but `finite` are imported on first use, to keep start-up short.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Hashable
from functools import partial
from typing import Any

from analytic import policies
from analytic.distributions.arrivals import Arrivals, AtWill, as_phase_type, describe, period_of
from analytic.distributions.general import Empirical, ScipyDistribution
from analytic.distributions.phase_type import MarkovArrivals, PhaseType
from analytic.errors import InfiniteAge, NoExactSolution
from analytic.models.base import Source
from analytic.models.queue import Hop, Queue
from analytic.solvers.queue.finite.solution import ChainSolution
from analytic.solvers.solution import Solution, Sources


def solve_queue(queue: Queue, method: str, source: Source) -> Solution:
    """The solution for one source or for "all". Other sources are solved when `for_source` asks for them."""
    queue = _solvable(queue)
    return Sources(queue, partial(_solve_one, queue, method), _distinct_sources).solution(source)


def _solve_one(queue: Queue, method: str, source: int) -> Solution:
    if any(hop.loss_of(source) == 1 for hop in queue.hops):
        raise InfiniteAge("with loss = 1 no packet is ever delivered, so the age is infinite")
    if method == "mfq":
        from analytic.solvers.queue.theorems import FluidQueueSolution

        return FluidQueueSolution(queue, source)
    is_finite = all(hop.capacity < math.inf for hop in queue.hops)
    if queue.then and not is_finite:
        raise NoExactSolution(
            "a line of hops with unlimited capacity has no exact solution; limit it, or simulate the queue"
        )
    if queue.servers == math.inf:
        from analytic.solvers.queue.pure_delay import PureDelaySolution

        return PureDelaySolution(queue, source)
    if sum(period_of(arrivals) is not None for arrivals in queue.sources) > 1:
        raise NoExactSolution("only one periodic source can be solved exactly; simulate the queue")
    if is_finite:
        return ChainSolution(queue, source)
    from analytic.solvers.queue.infinite_buffer.solution import solve_unlimited_buffer

    return solve_unlimited_buffer(queue, source)


def _distinct_sources(queue: Queue) -> dict[int, float]:
    """The mixture for source "all": the sources of positive weight, with identical ones merged into the first.

    A policy or a discipline can read a source's number, so with either no sources are merged.
    """
    has_functions = any(hop.policy is not None or hop.discipline is not None for hop in queue.hops)
    firsts: dict[Hashable, int] = {}
    weights: dict[int, float] = defaultdict(float)
    for source, weight in enumerate(queue.source_weights):
        if weight > 0:
            traits = queue.sources[source], *((hop.service_of(source), hop.loss_of(source)) for hop in queue.hops)
            weights[source if has_functions else firsts.setdefault(traits, source)] += weight
    return weights


def _solvable(queue: Queue) -> Queue:
    """An equivalent queue with phase-type times, in which an unlimited capacity that cannot fill is made finite."""
    first, *rest = (_solvable_hop(hop, len(queue.sources)) for hop in queue.hops)
    arrivals = [_solvable_arrivals(arrivals) for arrivals in queue.sources]
    if all(new is old for new, old in zip((first, *rest, *arrivals), (*queue.hops, *queue.sources), strict=True)):
        return queue
    return dataclasses.replace(queue, arrivals=arrivals, service=first.service, capacity=first.capacity, then=rest)


def _solvable_hop(hop: Hop, sources: int) -> Hop:
    changes: dict[str, Any] = {}
    services = hop.service if isinstance(hop.service, tuple) else (hop.service,)
    if not all(isinstance(service, PhaseType) for service in services):
        converted = [_phase_type(service) for service in services]
        changes["service"] = converted if isinstance(hop.service, tuple) else converted[0]
    if hop.capacity == math.inf and hop.servers < math.inf:
        if hop.preempt == 1:  # no packet ever waits
            changes["capacity"] = hop.servers
        elif hop.policy is policies.freshest:  # at most one packet of each source waits
            changes["capacity"] = hop.servers + sources
    if hop.deadline < math.inf and changes.get("capacity", hop.capacity) > hop.servers:
        raise NoExactSolution("a deadline has no exact solution; simulate the queue")
    return dataclasses.replace(hop, **changes) if changes else hop


def _solvable_arrivals(arrivals: Arrivals) -> Arrivals:
    if isinstance(arrivals, AtWill):
        raise NoExactSolution("an at_will source has no exact solution; simulate the queue")
    if isinstance(arrivals, (PhaseType, MarkovArrivals)) or period_of(arrivals):
        return arrivals
    return _phase_type(arrivals)


def _phase_type(distribution: Any) -> PhaseType:
    converted = as_phase_type(distribution) if isinstance(distribution, ScipyDistribution) else distribution
    if isinstance(converted, PhaseType):
        return converted
    constant = isinstance(distribution, Empirical) and period_of(distribution)
    stand_in = f"erlang(mean={distribution.mean():g}, order=100)" if constant else "two_moment(mean, scov)"
    raise NoExactSolution(
        f"{describe(distribution)} is not phase-type; use approximate(distribution, order) or {stand_in} in its place, "
        "or simulate the queue"
    )
