"""The exact ages of an FCFS queue with one server and an infinite buffer.

The method depends on the sources:

    Markovian sources             `workload`, then `next_delivery`, or `laplace` for several service distributions
    a periodic source alone       `periodic_source`
    a periodic source and others  finite buffers of growing capacity

The *tagged* source is the one whose age is asked for, and a *good* packet is one of its packets that will not be lost.
Where a method counts packets, the count is truncated. `_Schedule` raises the level, and `_Confirmed` accepts an answer
by the rule of `solvers.truncation`.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from analytic.arrays import Floats
from analytic.distributions.absorption import Absorption
from analytic.distributions.arrivals import period_of
from analytic.distributions.exact import SF, ExactDistribution
from analytic.distributions.expectation import Function, values_of
from analytic.distributions.phase_type import PhaseType
from analytic.errors import InfiniteAge, NoExactSolution
from analytic.markov.chains import AbsorbingChain, off_diagonal
from analytic.markov.elimination import sparse_rates_of, stationary
from analytic.models.queue import Queue
from analytic.results import TIMES
from analytic.solvers.queue.finite.solution import ChainSolution
from analytic.solvers.queue.infinite_buffer.laplace import by_transform
from analytic.solvers.queue.infinite_buffer.next_delivery import TruncatedQueue, by_chain
from analytic.solvers.queue.infinite_buffer.periodic_source import exact_ages, truncated_ages, waiting_time
from analytic.solvers.queue.infinite_buffer.workload import (
    Process,
    Stream,
    Workload,
    check_phases,
    mixture,
    outcomes,
    process_of,
    stationary_workload,
)
from analytic.solvers.solution import Solution
from analytic.solvers.truncation import NEGLIGIBLE, Approximation, Level, Truncations, WorkLimit, confirm

_MAX_LOAD = 1 - 1e-5  # nearer to 1, rounding in the load itself would cost the tenth digit
_MAX_COUNTED_PHASES = 40  # with more, finite buffers are quicker, as their chains are sparse

# The truncation probability at each depth. The first two confirm most moments; the others are for far tails.
_TARGETS = 1e-13, 1e-15, 1e-19, 1e-27, 1e-43, 1e-75, 1e-139, 1e-210, 1e-290, 1e-295
_FIRST_LEVELS = 2, 4
_SECONDS_PER_ENTRY, _BYTES_PER_ENTRY = 2e-6, 160  # an entry is a state or a transition


def solve_unlimited_buffer(queue: Queue, source: int) -> Solution:
    """Solves one source of a queue with infinite capacity.

    Raises:
        InfiniteAge: The queue is unstable.
        NoExactSolution: It is not a plain FCFS queue with one server, or it is too large.
    """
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
    """The work that arrives in a unit of time, including that of retransmissions."""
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
    """The service phases of a lone source's lost packets, if those must be counted; otherwise 0.

    They must be counted if they take longer than good packets.
    """
    delivered, lost = outcomes(queue.hops[0], 0)
    return lost.service.order if lost.probability and lost.service != delivered.service else 0


class _InfiniteBufferSolution(Solution):
    def __init__(self, queue: Queue, source: int) -> None:
        self.source = source
        delivered, lost = outcomes(queue.hops[0], source)
        self.shares = {"delivered": delivered.probability, "stale": 0.0, "dropped": 0.0, "lost": lost.probability}


class _PeriodicSolution(_InfiniteBufferSolution):
    """A periodic source alone."""

    def __init__(self, queue: Queue, period: float, load: float) -> None:
        super().__init__(queue, 0)
        delivered, lost = outcomes(queue.hops[0], 0)
        waiting = waiting_time(period, load, delivered, lost)
        self.wait, self.delay = (
            waiting.time_from(waiting.start, waiting.idle),
            waiting.time_from(delivered.service.alpha),
        )
        if _counted_phases(queue):
            build = partial(truncated_ages, period, waiting, delivered, lost)
            self.aoi, self.peak = _truncated(build, WorkLimit(), ["aoi", "peak"])
        else:
            self.aoi, self.peak = exact_ages(period, waiting, delivered, lost)


class _LimitOfFiniteBuffers(_InfiniteBufferSolution):
    """A periodic source among others, or with many attempts at a service of high order."""

    def __init__(self, queue: Queue, source: int) -> None:
        super().__init__(queue, source)
        build = partial(_finite_buffer, queue, source)
        self.aoi, self.peak, self.delay, self.wait = _truncated(build, WorkLimit(), TIMES)


def _finite_buffer(queue: Queue, source: int, capacity: int) -> TruncatedQueue:
    finite = ChainSolution(dataclasses.replace(queue, capacity=capacity, replace=0), source)
    return TruncatedQueue({name: getattr(finite, name) for name in TIMES}, finite.shares["dropped"], finite.chain)


class _MarkovianSolution(_InfiniteBufferSolution):
    """Sources whose arrivals are Markovian arrival processes, which include phase-type renewal processes."""

    def __init__(self, queue: Queue, source: int, load: float) -> None:
        super().__init__(queue, source)
        self._hidden, self._good, self._others = _streams(queue, source)
        self._work = stationary_workload(self._hidden, [self._good, *self._others], load)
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
        return _truncated(build, self._work_limit, [name])[0] if self._others else build(0).times[name]

    @cached_property
    def _before_good_arrival(self) -> Workload:
        """The workload that a good packet finds, jointly with the arrival phase just after it."""
        arriving = self._good.fire @ self._good.resume
        idle, start = self._work.idle @ arriving, self._work.start @ arriving
        total = idle.sum() + start.sum()
        return self._work._replace(idle=idle / total, start=start / total)

    @cached_property
    def _after_good_arrival(self) -> Workload:
        """That workload, plus the packet's own service time."""
        found, own = self._before_good_arrival, self._good.service
        own_rows = [np.zeros((own.order, len(found.exits))), off_diagonal(own.matrix)]
        rates = np.block([[found.transitions, np.outer(found.exits, own.alpha)], own_rows])
        start = np.vstack([found.start, np.outer(own.alpha, found.idle)])
        return Workload(0 * found.idle, start, rates, np.append(0 * found.exits, own.exits))


def _duration(work: Workload) -> Absorption:
    """The time that the server takes to clear this workload."""
    chain = AbsorbingChain(sparse_rates_of(work.transitions), work.exits)
    return Absorption(chain, work.start.sum(axis=1), work.exits, atom=float(work.idle.sum()))


def _streams(queue: Queue, tagged: int) -> tuple[Floats, Stream, list[Stream]]:
    """The rates of the joint arrival phase that bring no packet, the stream of good packets, and the other streams."""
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
            good = Stream(delivered.probability * joint.fire, joint.resume, delivered.service)
        rest = [lost] if source == tagged else [delivered, lost]
        fractions: dict[PhaseType, float] = defaultdict(float)
        for probability, service in rest:
            if probability and orders[source] == 1:
                poisson[service] += probability * process.fire.item()
            elif probability:
                fractions[service] += probability
        if fractions:
            service = mixture(list(fractions.values()), list(fractions))
            others.append(Stream(sum(fractions.values()) * joint.fire, joint.resume, service))
    if poisson:  # the class of a Poisson arrival can as well be drawn when its service starts
        service = mixture(list(poisson.values()), list(poisson))
        others.append(Stream(sum(poisson.values()) * np.eye(phases), np.eye(phases), service))
    return hidden, good, others


def _truncated(build: Callable[[int], TruncatedQueue], limit: WorkLimit, names: Sequence[str]) -> list["_Confirmed"]:
    """The named distributions of the queue without truncation, given `build(level)`, which solves it with one.

    Raises:
        NoExactSolution: The first two truncations, which every answer needs, are out of reach.
    """
    schedule = _Schedule(build, limit)
    truncations = Truncations(schedule)
    truncations.at(1)
    return [_Confirmed(schedule, truncations, name) for name in names]


class _Schedule(Iterator[TruncatedQueue]):
    """Raises the truncation level until the truncation probability meets each of `_TARGETS` in turn.

    It is a class, not a generator, so that a pickled result can still raise its level.

    Attributes:
        needed: The truncation probability that the present question seems to need. If that is out of reach, only
            the time of a trial is spent on it.
    """

    def __init__(self, build: Callable[[int], TruncatedQueue], limit: WorkLimit) -> None:
        self._build, self._limit, self.needed = build, limit, 1.0
        self._depth = self._kept_size = 0
        self._level, self._latest = Level(_FIRST_LEVELS[0]), build(_FIRST_LEVELS[0])
        self._level.observe(self._latest.probability)
        self._solve(_FIRST_LEVELS[1])

    def __next__(self) -> TruncatedQueue:
        if self._depth == len(_TARGETS):
            raise NoExactSolution("its truncation probability would be below the range of floating point")
        # A truncation must not confirm itself, even if it already meets the next target.
        target = min(_TARGETS[self._depth], self._latest.probability / 10) if self._depth else _TARGETS[0]
        while self._latest.probability > target:
            if self._depth:
                with suppress(NoExactSolution):
                    self._limit.plan(*self._cost(self._level_for(min(target, self.needed))))
            else:
                self._limit.plan(*self._cost(*map(self._level_for, _TARGETS[:2])))
            level = min(self._level_for(target), 3 * int(self._level.value))  # the forecast is not trusted further
            self._limit.spend(*self._cost(level))
            self._solve(level)
        self._depth += 1
        self._kept_size += self._latest.size
        return self._latest

    def _solve(self, level: int) -> None:
        size, self._latest = self._latest.size, self._build(level)
        # The chain grows about as a power of the level.
        self._power = min(max(math.log(self._latest.size / size) / math.log(level / self._level.value), 1), 20)
        self._level.raise_to(level)
        self._level.observe(self._latest.probability)

    def _level_for(self, target: float) -> int:
        rise = self._level.rise_for(self._latest.probability / max(target, 1e-310), least_rate=1e-6)
        return int(self._level.value) + math.ceil(1.05 * rise)

    def _cost(self, *levels: int) -> tuple[float, float, str]:
        """A forecast for solving at these levels, as the arguments of `WorkLimit.plan`."""
        size = sum(self._latest.size * (level / self._level.value) ** self._power for level in levels)
        cause = (
            f"the unlimited queue would have to be truncated at about {levels[-1]:,} packets, which takes too "
            "much time or memory; give a finite capacity, or simulate the queue"
        )
        return _SECONDS_PER_ENTRY * size, _BYTES_PER_ENTRY * (self._kept_size + size), cause


class _Confirmed(ExactDistribution):
    """One distribution of a truncated queue. Each answer comes from the first depth that confirms it."""

    def __init__(self, schedule: _Schedule, truncations: Truncations[TruncatedQueue], name: str) -> None:
        self._schedule, self._truncations, self._name = schedule, truncations, name

    def moment_ratios(self, order: int) -> list[float]:
        def read(times: ExactDistribution, probability: float) -> Approximation:
            ratios = np.array(times.moment_ratios(order))
            return Approximation(ratios, probability * ratios)

        return self._confirmed("this moment", read, 1e-10).tolist()

    def curves(self, x: Floats) -> Floats:
        def read(times: ExactDistribution, probability: float) -> Approximation:
            curves, error = times.curves(x), np.zeros((3, len(x)))
            error[SF] = probability
            return Approximation(curves, error)

        return self._confirmed("this tail", read, 1e-8)

    def expect(self, function: Function) -> float:
        def read(times: ExactDistribution, probability: float) -> Approximation:
            value = times.expect(function)
            if math.isinf(value) or probability <= NEGLIGIBLE:
                return Approximation(value, 0.0)
            # Beyond the age at which the tail equals the truncation probability, it is taken to keep falling at the
            # same rate.
            stretches = np.geomspace(1, math.log(NEGLIGIBLE) / math.log(probability), 32)
            sizes = np.abs(values_of(function, times.isf(probability) * stretches))
            return Approximation(value, (sizes * probability**stretches).max())

        return self._confirmed("this expectation", read, 1e-9)

    def _confirmed(self, what: str, read: Callable[[ExactDistribution, float], Approximation], accuracy: float) -> Any:
        def at(depth: int) -> Approximation:
            solved = self._truncations.at(depth)
            answer = read(solved.times[self._name], solved.probability)
            with np.errstate(all="ignore"):
                room = np.where(answer.error > 0, np.divide(np.abs(answer.value), answer.error), np.inf)
            self._schedule.needed = accuracy * solved.probability * float(np.min(room, initial=1e300))
            return answer

        return confirm(at, accuracy).or_warn(what)
