"""The checks that are particular to a queue: instability, heavy traffic, slow arrivals, and sources locked in phase.

In heavy traffic, the backlog of a deep buffer is close to a reflected Brownian motion. Its drift follows from the load,
and its variance from the squared coefficients of variation (scov) of the interarrival and service times. A run must be
many times as long as that motion's relaxation time.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats
from analytic.distributions.arrivals import Arrivals, AtWill, Periodic
from analytic.distributions.general import Empirical, ScipyDistribution
from analytic.distributions.phase_type import MarkovArrivals
from analytic.markov.chains import stationary
from analytic.models.queue import Hop, Queue
from simulate.statistics.diagnostics import (
    MIN_NEEDED,
    Diagnostic,
    SamplePath,
    delay_correlation,
    name_sources,
    slow_switching,
)

# The run length needed, in multiples of a time scale of the Brownian motion. Tuned so that about 9 intervals in 10
# cover the true value.
_EXCURSIONS = 500  # variability · (load / (1 − load))²
_CROSSINGS = 40  # room² / variability
_FILLINGS = 20  # arrivals until an overloaded buffer is full
_WAIT_VARIANCES = 1500  # variance of the wait, in mean service times, / variability

_DEEP_BUFFER = 8  # with fewer waiting places, the backlog relaxes quickly at any load
_MIN_DELAY_CORRELATION = 0.25  # of neighbouring segments, below which the variance of the wait is not examined
_CONSEQUENCE = "so the run's batches are correlated, and its means and intervals may be too low"
_RARE_TIES = 1000  # ties of fewer than one packet in this many change nothing that a run could detect


def instability(queue: Queue) -> Iterator[str]:
    """Warns of each hop whose unlimited buffer is overloaded, where its load is known before the run."""
    for offered in _loads(queue, np.array([_arrival_rate(source) for source in queue.sources]), nothing_dropped=False):
        limit = 1 - 1e-12 if offered.variability else 1 + 1e-12
        if offered.is_exact and offered.hop.capacity == offered.hop.deadline == math.inf and offered.load > limit:
            grows = "the age grows" if offered.hop.discipline is None else "the backlog and the delays grow"
            yield (
                f"the queue is unstable: with unlimited capacity and load {offered.load:.4g}{offered.place} "
                f"{grows} with the run"
            )


def heavy_traffic(path: SamplePath) -> Iterator[Diagnostic]:
    """Finds buffers that fill and drain too slowly for this run, and a final backlog that suggests instability."""
    queue: Queue = path.model
    is_unlimited = any(hop.capacity == hop.deadline == math.inf for hop in queue.hops)
    if is_unlimited and path.backlog > 10 * math.sqrt(path.length):
        text = f"the queue looks unstable: {path.backlog:,} packets were waiting when the run ended"
        yield Diagnostic(text, explains_correlation=True)
    if not path.duration or not any(hop.capacity > hop.servers for hop in queue.hops):
        return
    measured = path.total("generated") / path.duration
    rates = np.array([_arrival_rate(source) or rate for source, rate in zip(queue.sources, measured, strict=True)])
    for offered in _loads(queue, rates, nothing_dropped=not path.total("dropped").any()):
        if offered.is_exact:
            needed, cause = _needed_by_load(offered), f"the load{offered.place} is {offered.load:.3g}"
        else:
            needed, cause = _needed_by_waits(offered, path), f"the backlog{offered.place} fluctuates widely"
        if needed > max(path.length, MIN_NEEDED):
            yield Diagnostic(
                f"{cause}: the buffer fills and drains slowly, {_CONSEQUENCE}", needed, explains_correlation=True
            )


def slow_arrivals(path: SamplePath) -> Iterator[Diagnostic]:
    """Finds Markov arrivals that change state too seldom for this run."""
    # For Markov arrivals, the measured rate would be that of the states that the run happened to visit.
    measured = path.total("generated") / (path.duration or math.inf)
    sources = zip(path.model.sources, measured, strict=True)
    rate = sum(1 / source.mean() if isinstance(source, MarkovArrivals) else rate for source, rate in sources)
    return slow_switching(path.model.sources, "arrival process", rate, path)


def phase_locking(path: SamplePath) -> Iterator[Diagnostic]:
    """Finds sources whose packets keep arriving at the same instants, so that their numbering decides who goes first.

    The estimates are right for such a model, so this is a warning only.
    """
    queue: Queue = path.model
    if len(queue.sources) == 1 or not _sources_interact(queue, path):
        return
    members: dict[tuple[_Lattice, bool], list[int]] = {}
    for index, source in enumerate(queue.sources):
        if lattice := _lattice(queue, index):
            members.setdefault((lattice, isinstance(source, AtWill)), []).append(index)
    # Sources that send at will take turns, so they tie only with those that send at fixed times.
    tied = {key for key, sources in members.items() if len(sources) > 1 and not key[1]}
    for first, second in combinations(members, 2):
        if not ((first[1] and second[1]) or {first, second} <= tied) and _tie(first[0], second[0]):
            tied |= {first, second}
    if tied:
        sources = sorted(source for key in tied for source in members[key])
        text = (
            f"{name_sources(sources)} are locked in phase: their packets tie and the lower number goes first, so their "
            "numbering and common start decide their ages; set them apart with periodic(period, offset), or give "
            "their gaps some continuous jitter"
        )
        yield Diagnostic(text, sources=[])


class _Load(NamedTuple):
    """The traffic offered to a hop. `variability` is the sum of the scovs of the interarrival and service times."""

    place: str  # names the hop in a message
    hop: Hop
    load: float
    variability: float
    service: float  # the mean time between departures from busy servers
    fraction: float  # of all packets generated, those offered to this hop
    is_exact: bool  # no policy, preemption or earlier hop discards packets, so `load` is the true load

    @property
    def room(self) -> float:
        """How many packets can wait, given the capacity and the deadline."""
        return min(self.hop.capacity - self.hop.servers, self.hop.deadline / self.service)


def _loads(queue: Queue, rates: Floats, nothing_dropped: bool) -> Iterator[_Load]:
    """The load at each hop that has finitely many servers, if the sources send at these rates."""
    generated = rates.sum()
    scovs = np.array([_scov(source) for source in queue.sources])
    is_exact = True
    for index, hop in enumerate(queue.hops):
        # A source that sends at will takes only a server that is free, and never queues for it.
        queueing = rates * [bool(index) or not isinstance(source, AtWill) for source in queue.sources]
        means, squares, passing = np.array([_holding_time(hop, source) for source in range(len(rates))]).T
        is_exact &= nothing_dropped or not (hop.policy or hop.preempt) or hop.servers == math.inf
        if hop.servers < math.inf and queueing.any():
            fractions = queueing[queueing > 0] / queueing.sum()
            mean, square = float(fractions @ means[queueing > 0]), float(fractions @ squares[queueing > 0])
            variability = float(fractions @ scovs[queueing > 0]) + square / mean / mean - 1
            service = mean / hop.servers
            place = f" at hop {index}" if queue.then else ""
            load, fraction = float(queueing.sum() * service), float(queueing.sum() / generated)
            yield _Load(place, hop, load, variability * (variability > 1e-12), service, fraction, is_exact)
        is_exact &= nothing_dropped or hop.capacity == hop.deadline == math.inf
        rates, scovs = rates * passing, passing * scovs + 1 - passing


def _needed_by_load(offered: _Load) -> float:
    """The run length that the heavy-traffic approximation calls for."""
    load, room, variability = offered.load, offered.room, offered.variability
    if not (room and load and 0 < variability < math.inf):
        return 0.0
    # The relaxation rates due to the drift and to the two reflecting barriers add up.
    relaxation_rate = (1 - 1 / load) ** 2 / (_EXCURSIONS * variability) + variability / (_CROSSINGS * room * room)
    needed = 1 / relaxation_rate if relaxation_rate else math.inf
    if load > 1:
        needed += _FILLINGS * min(room * load / (load - 1), room * room / variability)
    return needed / offered.fraction


def _needed_by_waits(offered: _Load, path: SamplePath) -> float:
    """The same where the true load is unknown: the variance of the observed waits gives the range of the motion."""
    if offered.room < _DEEP_BUFFER or not offered.variability or delay_correlation(path) < _MIN_DELAY_CORRELATION:
        return 0.0
    counts, firsts, seconds = path.sums("delay" if offered.place else "wait").sum(axis=1).T
    variance = (seconds - firsts * firsts / np.maximum(counts, 1)).sum() / counts.sum() / path.rate**2
    return _WAIT_VARIANCES * variance / offered.service**2 / offered.variability


def _holding_time(hop: Hop, source: int) -> tuple[float, float, float]:
    """The mean and second moment of the time for which a packet holds a server, and its probability of success.

    Both include its retransmissions.
    """
    service, loss, most = hop.service_of(source), hop.loss_of(source), hop.attempts
    failing = loss**most
    if loss == 1:
        attempts, squares = most, most * most
    else:
        attempts = (1 - failing) / (1 - loss)
        squares = (attempts * (1 + loss) - (2 * most * failing if failing else 0)) / (1 - loss)
    mean, variance = service.mean(), service.var()
    return attempts * mean, (attempts * variance if variance else 0) + squares * mean * mean, 1 - failing


def _arrival_rate(source: Arrivals) -> float:
    """0 for a source that sends at will, whose rate only a run shows."""
    return 0.0 if isinstance(source, AtWill) else 1 / source.mean()


def _scov(source: Arrivals) -> float:
    """The asymptotic index of dispersion of the arrivals, which for a renewal process is its scov."""
    if isinstance(source, MarkovArrivals):
        return dispersion(source)
    if isinstance(source, Periodic):
        return 0.0
    return 1.0 if isinstance(source, AtWill) else source.var() / source.mean() ** 2


@lru_cache(maxsize=256)
def dispersion(arrivals: MarkovArrivals) -> float:
    """The asymptotic index of dispersion: the variance of the number of arrivals in a long time, over its mean."""
    generator = arrivals.d0 + arrivals.d1
    probabilities, rates = stationary(generator), arrivals.d1.sum(axis=1)
    rate = probabilities @ rates
    # The expected number of arrivals to come from each state, beyond the stationary number.
    surplus = np.linalg.solve(rate * probabilities - generator, rates - rate)
    return float(1 + 2 * arrivals.arrival_flow @ surplus / rate)


class _Lattice(NamedTuple):
    """A source sends only at `offset` plus multiples of `step`. Its mean interarrival time is about `gap`."""

    step: float
    offset: float
    gap: float


def _sources_interact(queue: Queue, path: SamplePath) -> bool:
    """Whether the order of simultaneous packets can have mattered in this run."""
    if all(hop.servers == math.inf for hop in queue.hops):
        return False
    has_waits = path.sums("wait")[..., 2].any() or path.origins("wait").any()
    return bool(queue.then or has_waits or path.total("dropped").any())


def _lattice(queue: Queue, index: int) -> _Lattice | None:
    source = queue.sources[index]
    if isinstance(source, Periodic):
        return _Lattice(source.period, source.offset, source.period)
    if not isinstance(source, AtWill):
        step = _step(source)
        return _Lattice(step, 0.0, source.mean()) if step else None
    service = queue.hops[0].service_of(index)
    gap = max(service.mean(), source.threshold)
    step = 0.0 if queue.discipline else _step(service)
    step = step and _common_divisor(step, source.threshold, gap / _RARE_TIES)
    return _Lattice(step, 0.0, gap) if step else None


def _step(distribution: Arrivals) -> float:
    """The span of a lattice distribution: the greatest time that divides all its values. 0 if none, or negligible."""
    if isinstance(distribution, Empirical):
        values = np.unique(distribution.values)
    elif isinstance(distribution, ScipyDistribution) and distribution.is_discrete:
        values = np.unique(distribution.ppf(np.linspace(0.0005, 0.9995, _RARE_TIES)))
    else:
        return 0.0
    step, least = float(values[-1]), distribution.mean() / _RARE_TIES
    for value in values.tolist():
        if not (step := _common_divisor(step, value, least)):
            break
    return step


def _common_divisor(first: float, second: float, least: float) -> float:
    """The greatest time of which both are integer multiples, or 0 if it is below `least`."""
    ratio = second / first
    fraction = Fraction(ratio).limit_denominator(max(int(first / least * (1 + 1e-9)), 1))
    return first / fraction.denominator if math.isclose(fraction, ratio, rel_tol=1e-12) else 0.0


def _tie(first: _Lattice, second: _Lattice) -> bool:
    """Whether the two lattices have points in common, often enough to matter."""
    step = _common_divisor(first.step, second.step, min(first.gap, second.gap) / _RARE_TIES)
    return bool(step) and abs(math.remainder(first.offset - second.offset, step)) <= 1e-9 * step
