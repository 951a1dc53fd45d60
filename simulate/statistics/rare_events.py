"""Rare long interarrival times, service times and channel outages, which a run may have missed.

A long time X adds about X²/2 to the area under the age, so the mean age depends on E[X²], the variance of the age on
E[X³], and the standard error of the mean on E[X⁴]. The model gives the distribution of X, whose tail is tabulated
here. The table has two uses: `rare_long_times` warns if the run is too short for the tail, and `missed_tails` gives
the part of it for which `penalty_means` widens the intervals.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats
from analytic.distributions.arrivals import Arrivals, describe
from analytic.distributions.general import Empirical, ScipyDistribution
from analytic.distributions.phase_type import ErlangMixture, MarkovArrivals, PhaseType
from analytic.models.network import MarkovChannel
from analytic.models.queue import Hop, Queue
from analytic.results import AGES
from simulate.statistics.diagnostics import MIN_NEEDED, Diagnostic, SamplePath, by_distribution
from simulate.statistics.penalty_means import MAY_BE_MISSED, MissedTail, tail_contribution

# The tables of tails.
_GRID_RATIO = 2 ** (1 / 8)  # of neighbouring times
_GRID_END = 1e12  # in means
_LIGHT_TAIL_RATIO = 21  # a tail is light below this E[X⁶]/E[X³]², which is 20 for an exponential

# To estimate the variance of X², a run needs these multiples of E[X⁴]/E[X²]²: in packets, and in draws of X.
_PACKETS_NEEDED, _DRAWS_NEEDED = 100, 10
_EXPONENTIAL_RATIO = 6  # E[X⁴]/E[X²]² of an exponential
_NEGLIGIBLE = 0.1  # in typical standard errors: the mean over the root of the number of peaks

_HIGHEST_LOAD = 0.9  # nearer 1, a finite buffer's capacity limits the backlog, and an unlimited one has its own warning
# The long delays expected without preemption, and the fewest that random variation would explain.
_EXPECTED_LONG, _FEWEST_LONG = 20, 6


class _Tail(NamedTuple):
    """A table of increasing times and their probabilities. Unless `bounded`, it continues as its last entries do."""

    times: Floats
    probabilities: Floats
    bounded: bool

    def beyond(self, probability: float) -> "_Tail":
        """The part from the last time that is reached with at least this probability."""
        first = max(np.count_nonzero(self.probabilities[::-1].cumsum() >= probability) - 1, 0)
        return _Tail(self.times[first:], self.probabilities[first:], self.bounded)

    def of_all_servers(self, servers: int, rate: float) -> "_Tail":
        """The tail of the services that block a whole hop, as every other server has one that lasts as long.

        Services start at `rate`.
        """
        if servers == 1:
            return self
        above = self.probabilities[::-1].cumsum()[::-1]
        longer = rate * np.append((above[1:] * np.diff(self.times))[::-1].cumsum()[::-1], 0)  # in service at once
        with np.errstate(divide="ignore"):
            others = np.exp(np.minimum((servers - 1) * np.log(longer) - math.lgamma(servers), 0))
        # The end of the table truncates that integral, which would make the last entries too small.
        kept = (self.probabilities * others > 0) & (self.bounded | (self.times < self.times[-1] / 1e3))
        return _Tail(self.times[kept], (self.probabilities * others)[kept], self.bounded)

    def fourth_moment(self, unit: float) -> float:
        """E[(X/unit)⁴], which is infinite if the last terms of an unbounded tail do not decrease."""
        terms = self.probabilities * (self.times / unit) ** 4
        diverges = not self.bounded and len(terms) > 1 and terms[-1] > terms[-2] * (1 - 1e-6)
        return math.inf if diverges else float(terms.sum())


class LongTimes(NamedTuple):
    """A distribution or channel of the model that can give long times.

    Attributes:
        sources: The sources that draw from it.
        draws: How many times each of them did so in the run.
        hop: Where it is the service time; None for interarrival times and outages.
    """

    distribution: Any
    tail: _Tail
    sources: Sequence[int]
    draws: Floats
    hop: Hop | None


def long_times(path: SamplePath, light_tails: bool) -> list[LongTimes]:
    """A queue's heavy-tailed interarrival and service times, and with `light_tails` the others too.

    Service times are left out if preemption ends the long ones.
    """
    queue: Queue = path.model
    found = []
    generated, served = path.total("generated"), path.delivered + path.total("lost")
    for distribution, sources in by_distribution(queue.sources):
        if tail := _tail_of(distribution, light_tails):
            found.append(LongTimes(distribution, tail, sources, np.maximum(generated[sources], 1), None))
    for hop in queue.hops:
        for distribution, sources in by_distribution([hop.service_of(k) for k in range(len(queue.sources))]):
            if (tail := _tail_of(distribution, light_tails)) and not _is_preempted(tail, hop, sources, path):
                found.append(LongTimes(distribution, tail, sources, np.maximum(served[sources], 1), hop))
    return found


def outages(path: SamplePath, light_tails: bool) -> list[LongTimes]:
    """A network's channel outages, during which no policy delivers. They are listed whatever `light_tails` is.

    Each is lengthened by the usual wait for a packet or for the source's turn.
    """
    found: list[LongTimes] = []
    peaks = path.means("peak")
    for channel, sources in by_distribution(path.model.success):
        if isinstance(channel, MarkovChannel) and (tail := outages_of(channel)):
            waiting = max(peaks[sources].mean() - 1 / (channel.stationary @ channel.success), 0)
            tail = tail._replace(times=tail.times + waiting)
            found.append(LongTimes(channel, tail, sources, np.full(len(sources), path.length), None))
    return found


def rare_long_times(path: SamplePath) -> Iterator[Diagnostic]:
    """A check for queues: finds distributions whose fourth moment is too large for a run of this length."""
    for times in path.long_times(light_tails=False):
        tail = times.tail if times.hop is None else _blocking(times, path)
        if tail is None:
            continue
        root = math.sqrt(times.distribution.moment(2))
        ratio = tail.fourth_moment(root) if root < math.inf else math.inf
        draws = times.draws.min() if times.hop is None else times.draws.sum()
        needed = ratio * max(_PACKETS_NEEDED, _DRAWS_NEEDED * path.length / draws)
        if ratio > 2 * _EXPONENTIAL_RATIO and needed > max(path.length, MIN_NEEDED) and _matters(times, path):
            text = f"{describe(times.distribution)} has rare long times, so the mean age may be too low"
            if needed == math.inf:
                text += ": with an infinite fourth moment, no number of packets gives a reliable interval"
            yield Diagnostic(text, needed, times.sources if times.hop is None else None)


def missed_tails(found: Sequence[LongTimes], path: SamplePath, quantity: str, weights: Floats) -> Iterator[MissedTail]:
    """How the long times that the run may have missed would enter a quantity, for sources mixed by `weights`."""
    if not found:
        return
    totals = path.sums(quantity)[..., 0].sum(axis=1) / (path.rate if quantity == "aoi" else 1)
    unit_weights = np.divide(weights, totals, out=np.zeros(len(totals)), where=totals > 0)
    for times in found:
        own = unit_weights[times.sources]
        if times.hop is None:
            if quantity in AGES and own.any():
                tail = times.tail.beyond(MAY_BE_MISSED / times.draws[own > 0].sum())
                yield MissedTail(tail.times, tail.probabilities * (own @ times.draws), tail.bounded)
            continue
        draws = times.draws.sum()
        if quantity == "delay":
            tail = times.tail.beyond(MAY_BE_MISSED / draws)
            yield MissedTail(tail.times, tail.probabilities * (own @ times.draws), tail.bounded)
        if blocking := _blocking(times, path):
            tail = blocking.beyond(MAY_BE_MISSED / draws)
            rates = tail.probabilities * draws * _affected_weight(times.hop, tail.times, quantity, unit_weights, path)
            rates *= _backlog_factor(times.hop, tail.times, path)
            if rates.any():
                yield MissedTail(tail.times, rates, tail.bounded)


def _is_preempted(tail: _Tail, hop: Hop, sources: Sequence[int], path: SamplePath) -> bool:
    """Whether preemption ends the long services. Only the run can show it: the long delays are then missing."""
    if not (hop.preempt or hop.policy):
        return False
    delivered = path.delivered[sources].sum()
    long = tail.beyond(_EXPECTED_LONG / max(delivered, 1))
    if delivered * long.probabilities.sum() < _EXPECTED_LONG:
        return delivered < _EXPECTED_LONG
    records = (path.recorder.sawtooths[source].record("delay") for source in sources)
    just_below = long.times[:1] * path.rate * (1 - 1e-9)
    found = sum(values.above(just_below, excess=False)[0].sum() for record in records for values in record.plus)
    return found < _FEWEST_LONG / _EXPECTED_LONG * delivered * long.probabilities.sum()


def _blocking(times: LongTimes, path: SamplePath) -> _Tail | None:
    """The tail of the services that block their whole hop, or None if none can."""
    if times.hop is None or times.hop.servers == math.inf or not path.duration:
        return None
    tail = times.tail.of_all_servers(int(times.hop.servers), times.draws.sum() / path.duration)
    return tail if len(tail.times) else None


def _affected_weight(hop: Hop, times: Floats, quantity: str, unit_weights: Floats, path: SamplePath) -> Floats | float:
    """The total weight of the values that a blocking service of each length prolongs."""
    if quantity in AGES:
        return float(unit_weights.sum())
    # The packets that wait through it arrive at their usual rate, and see half of it on average.
    waiting = np.minimum(times * path.delivered.sum() / path.duration / 2, hop.capacity - hop.servers)
    return waiting * (times < hop.deadline) * float(unit_weights @ path.delivered / path.delivered.sum())


def _backlog_factor(hop: Hop, times: Floats, path: SamplePath) -> Floats | float:
    """The factor by which a blocking service's effect grows, as it leaves a FCFS backlog that drains slowly."""
    if hop.capacity == hop.servers or hop.discipline or hop.policy or hop.preempt:
        return 1.0
    rates = (path.delivered + path.total("lost")) / path.duration
    load = min(sum(rate * hop.service_of(k).mean() for k, rate in enumerate(rates)) / hop.servers, _HIGHEST_LOAD)
    # The backlog grows only until the buffer is full or the deadline passes.
    filling = min((hop.capacity - hop.servers) / (rates.sum() or 1), hop.deadline)
    return 1 + load / (1 - load) * (np.minimum(times, filling) / np.maximum(times, 1e-300)) ** 2


def _matters(times: LongTimes, path: SamplePath) -> bool:
    """Whether the missed times could move a mean age. Long services among far longer interarrival times cannot."""
    means = path.means("aoi") / path.rate
    for source in times.sources if times.hop is None else range(len(means)):
        if not (peaks := path.recorder.sawtooths[source].peaks.count):
            return True
        parts = missed_tails([times], path, "aoi", np.arange(len(means)) == source)
        missing = sum(tail_contribution(part, np.positive, is_age=True) for part in parts)
        if missing > _NEGLIGIBLE * means[source] / math.sqrt(peaks):
            return True
    return False


@lru_cache(maxsize=1024)
def _tail_of(distribution: Arrivals, light_tails: bool) -> _Tail | None:
    """None if there are no long times, or without `light_tails` for a phase-type tail no heavier than exponential."""
    if isinstance(distribution, Empirical):
        times, counts = np.unique(distribution.values, return_counts=True)
        return _Tail(times, counts / counts.sum(), bounded=True) if len(times) > 1 else None
    if isinstance(distribution, ScipyDistribution):
        with np.errstate(all="ignore"):
            return _scipy_tail(distribution)
    if isinstance(distribution, (PhaseType, MarkovArrivals)):
        return _phase_type_tail(distribution, light_tails)
    return None


def _scipy_tail(distribution: ScipyDistribution) -> _Tail | None:
    least, greatest = map(float, distribution.support())
    mean = distribution.mean()
    edges, times = _grid(mean, min(max(greatest, mean), mean * _GRID_END))
    if greatest < math.inf:
        probabilities, times = -np.diff(distribution.sf(edges)), np.minimum(times, greatest)
    elif distribution.is_discrete:
        probabilities = distribution.pmf(least + np.rint(times - least)) * np.diff(edges)
    else:  # far out, the density is more accurate than the survival function
        probabilities = np.exp(distribution.logpdf(times)) * np.diff(edges)
    possible = probabilities > 1e-280
    return _Tail(times[possible], probabilities[possible], greatest < math.inf) if possible.any() else None


def _phase_type_tail(distribution: PhaseType | MarkovArrivals, light_tails: bool) -> _Tail | None:
    if isinstance(distribution, MarkovArrivals):
        flow = distribution.arrival_flow
        distribution = PhaseType(flow / flow.sum(), distribution.d0, distribution.d1.sum(axis=1))
    ratios = distribution.moment_ratios(8)
    if not light_tails and math.prod(ratios[k + 3] / ratios[k] for k in range(3)) < _LIGHT_TAIL_RATIO:
        return None
    slowest = ratios[-1] / 8  # the mean of the tail's slowest exponential
    edges, times = _grid(ratios[0], 100 * max(slowest, ratios[0]))
    if isinstance(distribution, ErlangMixture):
        above = distribution.sf(edges)
    else:
        above = math.prod(ratio / (k * slowest) for k, ratio in enumerate(ratios, 1)) * np.exp(-edges / slowest)
    probabilities = -np.diff(above)
    return _Tail(times[probabilities > 0], probabilities[probabilities > 0], bounded=False)


@lru_cache(maxsize=1024)
def outages_of(channel: MarkovChannel) -> _Tail | None:
    """The gaps between the slots in which a transmission would succeed, with each length's probability per slot."""
    recurrent = channel.stationary > 0
    success, transitions = channel.success[recurrent], channel.transitions[np.ix_(recurrent, recurrent)]
    failing = (1 - success)[:, None] * transitions
    decay = np.abs(np.linalg.eigvals(failing)).max()
    if decay >= 1:  # no transmission ever succeeds
        return None
    slowest = -1 / math.log(decay) if decay else 0
    edges = np.unique(_grid(1, 100 * slowest + len(success) + 1)[0].round()).astype(int)
    after_success = (channel.stationary[recurrent] * success) @ transitions
    at_least = np.array([(after_success @ np.linalg.matrix_power(failing, edge - 1)).sum() for edge in edges])
    probabilities, times = -np.diff(at_least), (edges[:-1] + edges[1:] - 1) / 2
    return _Tail(times[probabilities > 0], probabilities[probabilities > 0], bounded=not decay)


def _grid(least: float, greatest: float) -> tuple[Floats, Floats]:
    """The edges of a geometric grid, and their geometric midpoints."""
    edges = least * _GRID_RATIO ** np.arange(math.ceil(math.log(greatest / least, _GRID_RATIO)) + 2)
    return edges, edges[:-1] * math.sqrt(_GRID_RATIO)
