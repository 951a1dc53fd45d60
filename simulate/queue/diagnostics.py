"""Doubts from the load at each hop. A deep buffer near load 1 fills and drains like a slow Brownian motion."""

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
from simulate.statistics.diagnostics import SHORTEST, Doubt, Observed, delay_correlation, named, slow_switching

# Each is the run's length in units of one of the motion's times, set so that intervals cover about 9 times in 10.
_EXCURSIONS = 500  # variability · (load / (1 − load))²
_CROSSINGS = 40  # room² / variability
_FILLINGS = 20  # arrivals until an overloaded buffer is full
_SPREADS = 1500  # variance of the wait in services / variability
_DEEP = 8  # waiting places below which a buffer forgets quickly at any load
_SOME_CORRELATION = 0.25
_CONSEQUENCE = "so the run's batches are correlated, and its means and intervals may be too low"


class Load(NamedTuple):
    """What is offered to a hop. `variability` is the sum of the scovs of gaps and of service."""

    place: str
    hop: Hop
    load: float
    variability: float
    service: float  # the mean time between departures from busy servers
    share: float  # of the packets generated, those that come here
    is_plain: bool  # no rule and no earlier hop takes packets away, so the load is the true one

    @property
    def room(self) -> float:
        """How many packets can usefully wait."""
        return min(self.hop.capacity - self.hop.servers, self.hop.deadline / self.service)


def instability(queue: Queue) -> Iterator[str]:
    """Where it can be told before the run."""
    for offered in _loads(queue, np.array([_rate(source) for source in queue.sources]), nothing_dropped=False):
        limit = 1 - 1e-12 if offered.variability else 1 + 1e-12
        if offered.is_plain and offered.hop.capacity == offered.hop.deadline == math.inf and offered.load > limit:
            grows = "the age grows" if offered.hop.discipline is None else "the backlog and the delays grow"
            yield (
                f"the queue is unstable: with unlimited capacity and load {offered.load:.4g}{offered.place} "
                f"{grows} with the run"
            )


def slow_arrivals(observed: Observed) -> Iterator[Doubt]:
    # The run's own rate would be that of the states that it happened to see.
    measured = observed.total("generated") / (observed.duration or math.inf)
    sources = zip(observed.model.sources, measured, strict=True)
    rate = sum(1 / source.mean() if isinstance(source, MarkovArrivals) else rate for source, rate in sources)
    return slow_switching(observed.model.sources, "arrival process", rate, observed)


def heavy_load(observed: Observed) -> Iterator[Doubt]:
    queue: Queue = observed.model
    is_unlimited = any(hop.capacity == hop.deadline == math.inf for hop in queue.hops)
    if is_unlimited and observed.backlog > 10 * math.sqrt(observed.length):
        text = f"the queue looks unstable: {observed.backlog:,} packets were waiting when the run ended"
        yield Doubt(text, explains_correlation=True)
    if not observed.duration or not any(hop.capacity > hop.servers for hop in queue.hops):
        return
    measured = observed.total("generated") / observed.duration
    rates = np.array([_rate(source) or rate for source, rate in zip(queue.sources, measured, strict=True)])
    for offered in _loads(queue, rates, nothing_dropped=not observed.total("dropped").any()):
        if offered.is_plain:
            needed, cause = _by_load(offered), f"the load{offered.place} is {offered.load:.3g}"
        else:
            needed, cause = _by_spread(offered, observed), f"the backlog{offered.place} wanders widely"
        if needed > max(observed.length, SHORTEST):
            yield Doubt(
                f"{cause}: the buffer fills and drains slowly, {_CONSEQUENCE}", needed, explains_correlation=True
            )


def _by_load(offered: Load) -> float:
    load, room, variability = offered.load, offered.room, offered.variability
    if not (room and load and 0 < variability < math.inf):
        return 0.0
    # The rates at which the drift and the two walls each make the motion forget add up.
    forgetting = (1 - 1 / load) ** 2 / (_EXCURSIONS * variability) + variability / (_CROSSINGS * room * room)
    needed = 1 / forgetting if forgetting else math.inf
    if load > 1:
        needed += _FILLINGS * min(room * load / (load - 1), room * room / variability)
    return needed / offered.share


def _by_spread(offered: Load, observed: Observed) -> float:
    """Where a rule decides who stays, the motion's range can only be seen in the run."""
    if offered.room < _DEEP or not offered.variability or delay_correlation(observed) < _SOME_CORRELATION:
        return 0.0
    counts, firsts, seconds = observed.sums("delay" if offered.place else "wait").sum(axis=1).T
    variance = (seconds - firsts * firsts / np.maximum(counts, 1)).sum() / counts.sum() / observed.rate**2
    return _SPREADS * variance / offered.service**2 / offered.variability


def _loads(queue: Queue, rates: Floats, nothing_dropped: bool) -> Iterator[Load]:
    """Of each hop with a limit on its servers, where sources send at these rates."""
    generated = rates.sum()
    scovs = np.array([_scov(source) for source in queue.sources])
    is_plain = True
    for index, hop in enumerate(queue.hops):
        # A source that sends at will takes only a server that is free, and never queues for it.
        queueing = rates * [bool(index) or not isinstance(source, AtWill) for source in queue.sources]
        means, squares, passing = np.array([_holding(hop, source) for source in range(len(rates))]).T
        is_plain &= nothing_dropped or not (hop.policy or hop.preempt) or hop.servers == math.inf
        if hop.servers < math.inf and queueing.any():
            shares = queueing[queueing > 0] / queueing.sum()
            mean, square = float(shares @ means[queueing > 0]), float(shares @ squares[queueing > 0])
            variability = float(shares @ scovs[queueing > 0]) + square / mean / mean - 1
            service = mean / hop.servers
            place = f" at hop {index}" if queue.then else ""
            load, share = float(queueing.sum() * service), float(queueing.sum() / generated)
            yield Load(place, hop, load, variability * (variability > 1e-12), service, share, is_plain)
        is_plain &= nothing_dropped or hop.capacity == hop.deadline == math.inf
        rates, scovs = rates * passing, passing * scovs + 1 - passing


def _holding(hop: Hop, source: int) -> tuple[float, float, float]:
    """The mean and the mean square of the time that a packet holds a server, and its chance of getting through."""
    service, loss, most = hop.service_of(source), hop.loss_of(source), hop.attempts
    failing = loss**most
    if loss == 1:
        attempts, squares = most, most * most
    else:
        attempts = (1 - failing) / (1 - loss)
        squares = (attempts * (1 + loss) - (2 * most * failing if failing else 0)) / (1 - loss)
    mean, variance = service.mean(), service.var()
    return attempts * mean, (attempts * variance if variance else 0) + squares * mean * mean, 1 - failing


def _rate(source: Arrivals) -> float:
    return 0.0 if isinstance(source, AtWill) else 1 / source.mean()


def _scov(source: Arrivals) -> float:
    """In the long run, the variance of the number of arrivals over its mean."""
    if isinstance(source, MarkovArrivals):
        return dispersion(source)
    if isinstance(source, Periodic):
        return 0.0
    return 1.0 if isinstance(source, AtWill) else source.var() / source.mean() ** 2


@lru_cache(maxsize=256)
def dispersion(arrivals: MarkovArrivals) -> float:
    """In the long run, the variance of the number of arrivals over its mean."""
    generator = arrivals.d0 + arrivals.d1
    steady, rates = stationary(generator), arrivals.d1.sum(axis=1)
    rate = steady @ rates
    surplus = np.linalg.solve(rate * steady - generator, rates - rate)  # of arrivals to come, from each state
    return float(1 + 2 * arrivals.arrival_flow @ surplus / rate)


# Sources whose packets keep coming at the same instants, so that their numbers decide who goes first.

_RARE = 1000  # ties of fewer than one packet in so many change nothing that a run could see


class Lattice(NamedTuple):
    """A source sends only at `offset` plus multiples of `step`, and on average after `gap`."""

    step: float
    offset: float
    gap: float


def locked_sources(observed: Observed) -> Iterator[Doubt]:
    queue: Queue = observed.model
    if len(queue.sources) == 1 or not _sources_meet(queue, observed):
        return
    members: dict[tuple[Lattice, bool], list[int]] = {}
    for index, source in enumerate(queue.sources):
        if lattice := _lattice(queue, index):
            members.setdefault((lattice, isinstance(source, AtWill)), []).append(index)
    # Sources that send at will take turns, so they tie only with those that send by the clock.
    tied = {key for key, sources in members.items() if len(sources) > 1 and not key[1]}
    for first, second in combinations(members, 2):
        if not ((first[1] and second[1]) or {first, second} <= tied) and _tie(first[0], second[0]):
            tied |= {first, second}
    if tied:
        sources = sorted(source for key in tied for source in members[key])
        text = (
            f"{named(sources)} are locked in phase: their packets tie and the lower number goes first, so their "
            "numbering and common start decide their ages; set them apart with periodic(period, offset), or give "
            "their gaps some continuous jitter"
        )
        yield Doubt(text, sources=[])


def _sources_meet(queue: Queue, observed: Observed) -> bool:
    if all(hop.servers == math.inf for hop in queue.hops):
        return False
    has_waits = observed.sums("wait")[..., 2].any() or observed.origins("wait").any()
    return bool(queue.then or has_waits or observed.total("dropped").any())


def _lattice(queue: Queue, index: int) -> Lattice | None:
    source = queue.sources[index]
    if isinstance(source, Periodic):
        return Lattice(source.period, source.offset, source.period)
    if not isinstance(source, AtWill):
        step = _step(source)
        return Lattice(step, 0.0, source.mean()) if step else None
    service = queue.hops[0].service_of(index)
    gap = max(service.mean(), source.threshold)
    step = 0.0 if queue.discipline else _step(service)
    step = step and _common_measure(step, source.threshold, gap / _RARE)
    return Lattice(step, 0.0, gap) if step else None


def _step(distribution: Arrivals) -> float:
    """The greatest time of which all values are multiples, or 0 if it is negligible."""
    if isinstance(distribution, Empirical):
        values = np.unique(distribution.values)
    elif isinstance(distribution, ScipyDistribution) and distribution.is_discrete:
        values = np.unique(distribution.ppf(np.linspace(0.0005, 0.9995, _RARE)))
    else:
        return 0.0
    step, least = float(values[-1]), distribution.mean() / _RARE
    for value in values.tolist():
        if not (step := _common_measure(step, value, least)):
            break
    return step


def _common_measure(first: float, second: float, least: float) -> float:
    """The greatest time of which both are multiples, or 0 if it is below `least`."""
    ratio = second / first
    fraction = Fraction(ratio).limit_denominator(max(int(first / least * (1 + 1e-9)), 1))
    return first / fraction.denominator if math.isclose(fraction, ratio, rel_tol=1e-12) else 0.0


def _tie(first: Lattice, second: Lattice) -> bool:
    step = _common_measure(first.step, second.step, min(first.gap, second.gap) / _RARE)
    return bool(step) and abs(math.remainder(first.offset - second.offset, step)) <= 1e-9 * step
