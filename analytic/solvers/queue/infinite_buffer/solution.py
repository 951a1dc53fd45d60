"""An unlimited first-come-first-served buffer with one server."""

import dataclasses
import math
from collections import defaultdict
from functools import cached_property, partial

import numpy as np

from analytic.arrays import Floats
from analytic.distributions.absorption import Absorption
from analytic.distributions.arrivals import period_of
from analytic.distributions.exact import ExactDistribution
from analytic.distributions.phase_type import PhaseType
from analytic.errors import InfiniteAge, NoExactSolution
from analytic.markov.chains import AbsorbingChain, off_diagonal
from analytic.markov.elimination import sparse_rates_of, stationary
from analytic.models.queue import Queue
from analytic.results import TIMES
from analytic.solvers.queue.finite.solution import ChainSolution
from analytic.solvers.queue.infinite_buffer.laplace import by_transform
from analytic.solvers.queue.infinite_buffer.next_delivery import by_chain
from analytic.solvers.queue.infinite_buffer.periodic_source import exact_ages, ladder_heights, truncated_ages
from analytic.solvers.queue.infinite_buffer.truncation import Confirmed, TruncatedQueue, Versions
from analytic.solvers.queue.infinite_buffer.workload import (
    Process,
    Stream,
    Workload,
    check_phases,
    mixed,
    outcomes,
    process_of,
    steady_workload,
)
from analytic.solvers.solution import Solution
from analytic.solvers.truncation import WorkLimit

_MAX_LOAD = 1 - 1e-5  # nearer to 1, rounding in the load itself would cost the tenth digit
_MAX_COUNTED_PHASES = 40  # with more, finite buffers are the cheaper route, as their chains are sparse


def solve_unlimited_buffer(queue: Queue, source: int) -> Solution:
    if queue.servers > 1 or queue.preempt or queue.policy or queue.discipline:
        raise NoExactSolution(
            "unlimited capacity is solved exactly only with one server and no preemption, policy or discipline; "
            "give a finite capacity, or simulate the queue"
        )
    load = _load(queue)
    if load > 1 - 1e-14:
        raise InfiniteAge(
            f"the queue is unstable: with unlimited capacity and load {load:.6g} the age is infinite; "
            "give a finite capacity, or simulate the queue to see the age grow"
        )
    if load > _MAX_LOAD:
        raise NoExactSolution(f"the load {load:.12g} is past the limit of {_MAX_LOAD} for unlimited capacity")
    periods = list(filter(None, map(period_of, queue.sources)))
    if not periods:
        return _MarkovianSolution(queue, source, load)
    if len(queue.sources) == 1 and _counted_phases(queue) <= _MAX_COUNTED_PHASES:
        return _PeriodicSolution(queue, periods[0], load)
    return _LimitOfFiniteBuffers(queue, source)


def _load(queue: Queue) -> float:
    hop, loads = queue.hops[0], []
    for source, arrivals in enumerate(queue.sources):
        if hop.loss_of(source) == 1 and hop.attempts == math.inf:
            return math.inf
        work = sum(probability * service.mean() for probability, service in outcomes(hop, source))
        if period := period_of(arrivals):
            loads.append(work / period)
        else:
            process = process_of(arrivals)
            loads.append(work * (stationary(sparse_rates_of(process.hidden + process.arriving)) @ process.fire).sum())
    return math.fsum(loads)


def _counted_phases(queue: Queue) -> int:
    """Those of a lone source's lost packets if they take longer than its good ones, and so must be counted; else 0."""
    delivered, lost = outcomes(queue.hops[0], 0)
    return lost.service.order if lost.chance and lost.service != delivered.service else 0


class _InfiniteBufferSolution(Solution):
    def __init__(self, queue: Queue, source: int) -> None:
        self.source = source
        delivered, lost = outcomes(queue.hops[0], source)
        self.shares = {"delivered": delivered.chance, "stale": 0.0, "dropped": 0.0, "lost": lost.chance}


class _PeriodicSolution(_InfiniteBufferSolution):
    """A periodic source alone."""

    def __init__(self, queue: Queue, period: float, load: float) -> None:
        super().__init__(queue, 0)
        delivered, lost = outcomes(queue.hops[0], 0)
        ladder = ladder_heights(period, load, delivered, lost)
        self.wait, self.delay = ladder.time_from(ladder.start, ladder.idle), ladder.time_from(delivered.service.alpha)
        if _counted_phases(queue):
            versions = Versions(partial(truncated_ages, period, ladder, delivered, lost), WorkLimit())
            self.aoi, self.peak = Confirmed(versions, "aoi"), Confirmed(versions, "peak")
        else:
            self.aoi, self.peak = exact_ages(period, ladder, delivered, lost)


class _LimitOfFiniteBuffers(_InfiniteBufferSolution):
    """A periodic source among others, or with many attempts at a service of high order."""

    def __init__(self, queue: Queue, source: int) -> None:
        super().__init__(queue, source)
        versions = Versions(partial(_finite_buffer, queue, source), WorkLimit())
        self.aoi, self.peak, self.delay, self.wait = (Confirmed(versions, name) for name in TIMES)


def _finite_buffer(queue: Queue, source: int, capacity: int) -> TruncatedQueue:
    finite = ChainSolution(dataclasses.replace(queue, capacity=capacity, replace=0), source)
    return TruncatedQueue({name: getattr(finite, name) for name in TIMES}, finite.shares["dropped"], finite.chain)


class _MarkovianSolution(_InfiniteBufferSolution):
    def __init__(self, queue: Queue, source: int, load: float) -> None:
        super().__init__(queue, source)
        self._hidden, self._good, self._others = _streams(queue, source)
        self._work = steady_workload(self._hidden, [self._good, *self._others], load)
        self._work_limit = WorkLimit()
        self.aoi = self._next_delivery("aoi", self._work)

    @cached_property
    def peak(self) -> ExactDistribution:  # type: ignore[override]
        return self._next_delivery("peak", self._after_good_arrival)

    @cached_property
    def delay(self) -> ExactDistribution:  # type: ignore[override]
        return _duration(self._after_good_arrival)

    @cached_property
    def wait(self) -> ExactDistribution:  # type: ignore[override]
        return _duration(self._before_good_arrival)

    def _next_delivery(self, name: str, work: Workload) -> ExactDistribution:
        if len({stream.service for stream in self._others}) > 1:
            return by_transform(self._hidden, self._good, self._others, work)
        build = partial(by_chain, name, self._hidden, self._good, self._others, work)
        return Confirmed(Versions(build, self._work_limit), name) if self._others else build(0).times[name]

    @cached_property
    def _before_good_arrival(self) -> Workload:
        """The work that a good packet finds, with the phase in which it leaves the arrivals."""
        arriving = self._good.fire @ self._good.resume
        idle, start = self._work.idle @ arriving, self._work.start @ arriving
        total = idle.sum() + start.sum()
        return self._work._replace(idle=idle / total, start=start / total)

    @cached_property
    def _after_good_arrival(self) -> Workload:
        """That work, and then the packet's own."""
        found, own = self._before_good_arrival, self._good.service
        rates = np.block(
            [
                [found.moves, np.outer(found.exits, own.alpha)],
                [np.zeros((own.order, len(found.exits))), off_diagonal(own.matrix)],
            ]
        )
        start = np.vstack([found.start, np.outer(own.alpha, found.idle)])
        return Workload(0 * found.idle, start, rates, np.append(0 * found.exits, own.exits))


def _duration(work: Workload) -> Absorption:
    chain = AbsorbingChain(sparse_rates_of(work.moves), work.exits)
    return Absorption(chain, work.start.sum(axis=1), work.exits, atom=float(work.idle.sum()))


def _streams(queue: Queue, tagged: int) -> tuple[Floats, Stream, list[Stream]]:
    """The moves of the joint arrival phase that bring no packet, the good packets, and all the others."""
    processes = [process_of(arrivals) for arrivals in queue.sources]
    orders = [len(process.hidden) for process in processes]
    check_phases(phases := math.prod(orders))
    hidden = np.zeros((phases, phases))
    others: list[Stream] = []
    poisson: dict[PhaseType, float] = defaultdict(float)
    for source, process in enumerate(processes):
        before, after = np.eye(math.prod(orders[:source])), np.eye(math.prod(orders[source + 1 :]))
        joint = Process(*(np.kron(np.kron(before, matrix), after) for matrix in process))
        hidden += joint.hidden
        delivered, lost = outcomes(queue.hops[0], source)
        if source == tagged:
            good = Stream(delivered.chance * joint.fire, joint.resume, delivered.service)
        rest = [lost] if source == tagged else [delivered, lost]
        fractions: dict[PhaseType, float] = defaultdict(float)
        for probability, service in rest:
            if probability and orders[source] == 1:
                poisson[service] += probability * process.fire.item()
            elif probability:
                fractions[service] += probability
        if fractions:
            service = mixed(list(fractions.values()), list(fractions))
            others.append(Stream(sum(fractions.values()) * joint.fire, joint.resume, service))
    if poisson:  # the kind of a Poisson arrival can as well be drawn when its service starts
        service = mixed(list(poisson.values()), list(poisson))
        others.append(Stream(sum(poisson.values()) * np.eye(phases), np.eye(phases), service))
    return hidden, good, others
