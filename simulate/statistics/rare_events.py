"""Rare long gaps, services and outages: the mean age goes with their square, and its variance with their cube."""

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
from simulate.statistics.diagnostics import SHORTEST, Doubt, Observed, by_distribution
from simulate.statistics.penalty_means import MISSED, Unseen, excess

# The far tail of any distribution of times, or of a channel's outages, as a table.

_STEP = 2 ** (1 / 8)
_FARTHEST = 1e12  # means
_LIGHT = 21  # E[X⁶]/E[X³]², which is 20 for an exponential


class Tail(NamedTuple):
    """Rising times, with the chance of each. Unless they are `bounded`, they go on as the last ones do."""

    times: Floats
    chances: Floats
    bounded: bool

    def beyond(self, chance: float) -> "Tail":
        """From the last time that is reached with that chance."""
        first = max(np.count_nonzero(self.chances[::-1].cumsum() >= chance) - 1, 0)
        return Tail(self.times[first:], self.chances[first:], self.bounded)

    def of_all_servers(self, servers: int, rate: float) -> "Tail":
        """Of a time that holds up a hop, which takes one as long at every server. Services start at that rate."""
        if servers == 1:
            return self
        above = self.chances[::-1].cumsum()[::-1]
        longer = rate * np.append((above[1:] * np.diff(self.times))[::-1].cumsum()[::-1], 0)  # under way at any moment
        with np.errstate(divide="ignore"):
            others = np.exp(np.minimum((servers - 1) * np.log(longer) - math.lgamma(servers), 0))
        # The table's end cuts the integral short, and so would bend the last entries down.
        kept = (self.chances * others > 0) & (self.bounded | (self.times < self.times[-1] / 1e3))
        return Tail(self.times[kept], (self.chances * others)[kept], self.bounded)

    def fourth_moment(self, unit: float) -> float:
        terms = self.chances * (self.times / unit) ** 4
        diverges = not self.bounded and len(terms) > 1 and terms[-1] > terms[-2] * (1 - 1e-6)
        return math.inf if diverges else float(terms.sum())


@lru_cache(maxsize=1024)
def tail_of(distribution: Arrivals, light: bool) -> Tail | None:
    """None where there are no long times; without `light`, also where they are no heavier than exponential ones."""
    if isinstance(distribution, Empirical):
        times, counts = np.unique(distribution.values, return_counts=True)
        return Tail(times, counts / counts.sum(), bounded=True) if len(times) > 1 else None
    if isinstance(distribution, ScipyDistribution):
        with np.errstate(all="ignore"):
            return _by_scipy(distribution)
    if isinstance(distribution, (PhaseType, MarkovArrivals)):
        return _by_phases(distribution, light)
    return None


@lru_cache(maxsize=1024)
def outages_of(channel: MarkovChannel) -> Tail | None:
    """The gaps between the slots in which a transmission would get through. The chances are for one slot."""
    used = channel.stationary > 0
    success, transitions = channel.success[used], channel.transitions[np.ix_(used, used)]
    failing = (1 - success)[:, None] * transitions
    decay = np.abs(np.linalg.eigvals(failing)).max()
    if decay >= 1:  # none ever would
        return None
    slowest = -1 / math.log(decay) if decay else 0
    edges = np.unique(_grid(1, 100 * slowest + len(success) + 1)[0].round()).astype(int)
    after_success = (channel.stationary[used] * success) @ transitions
    at_least = np.array([(after_success @ np.linalg.matrix_power(failing, edge - 1)).sum() for edge in edges])
    chances, times = -np.diff(at_least), (edges[:-1] + edges[1:] - 1) / 2
    return Tail(times[chances > 0], chances[chances > 0], bounded=not decay)


def _grid(least: float, greatest: float) -> tuple[Floats, Floats]:
    """Edges, and the middles between them."""
    edges = least * _STEP ** np.arange(math.ceil(math.log(greatest / least, _STEP)) + 2)
    return edges, edges[:-1] * math.sqrt(_STEP)


def _by_scipy(distribution: ScipyDistribution) -> Tail | None:
    least, greatest = map(float, distribution.support())
    mean = distribution.mean()
    edges, times = _grid(mean, min(max(greatest, mean), mean * _FARTHEST))
    if greatest < math.inf:
        chances, times = -np.diff(distribution.sf(edges)), np.minimum(times, greatest)
    elif distribution.is_discrete:
        chances = distribution.pmf(least + np.rint(times - least)) * np.diff(edges)
    else:  # far out, densities are surer than tails
        chances = np.exp(distribution.logpdf(times)) * np.diff(edges)
    possible = chances > 1e-280
    return Tail(times[possible], chances[possible], greatest < math.inf) if possible.any() else None


def _by_phases(distribution: PhaseType | MarkovArrivals, light: bool) -> Tail | None:
    if isinstance(distribution, MarkovArrivals):
        flow = distribution.arrival_flow
        distribution = PhaseType(flow / flow.sum(), distribution.d0, distribution.d1.sum(axis=1))
    ratios = distribution.moment_ratios(8)
    if not light and math.prod(ratios[k + 3] / ratios[k] for k in range(3)) < _LIGHT:
        return None
    slowest = ratios[-1] / 8  # the mean of the exponential that the tail ends in
    edges, times = _grid(ratios[0], 100 * max(slowest, ratios[0]))
    if isinstance(distribution, ErlangMixture):
        above = distribution.sf(edges)
    else:
        above = math.prod(ratio / (k * slowest) for k, ratio in enumerate(ratios, 1)) * np.exp(-edges / slowest)
    chances = -np.diff(above)
    return Tail(times[chances > 0], chances[chances > 0], bounded=False)


# Times E[X⁴]/E[X²]², so that a run learns how the square of the time varies.
_PACKETS, _DRAWS = 100, 10
_EXPONENTIAL_WEIGHT = 6
_HIGHEST_LOAD = 0.9  # nearer 1, a finite buffer's walls end the backlog, and an unlimited one warns
_NEGLIGIBLE = 0.1  # of an ordinary standard error, which is the mean over the root of the number of peaks
_EXPECTED, _FOUND = 20, 6  # long delays that uncut services would give, and the fewest that chance explains


class LongTimes(NamedTuple):
    """A distribution or channel from which these sources drew so many times: at a hop, or else for their gaps."""

    distribution: Any
    tail: Tail
    sources: Sequence[int]
    draws: Floats
    hop: Hop | None


def long_times(observed: Observed, light: bool) -> list[LongTimes]:
    """Those that can reach the monitor; with `light`, also those that have no heavy tail."""
    queue: Queue = observed.model
    found = []
    generated, served = observed.total("generated"), observed.delivered + observed.total("lost")
    for distribution, sources in by_distribution(queue.sources):
        if tail := tail_of(distribution, light):
            found.append(LongTimes(distribution, tail, sources, np.maximum(generated[sources], 1), None))
    for hop in queue.hops:
        for distribution, sources in by_distribution([hop.service_of(k) for k in range(len(queue.sources))]):
            if (tail := tail_of(distribution, light)) and not _is_cut(tail, hop, sources, observed):
                found.append(LongTimes(distribution, tail, sources, np.maximum(served[sources], 1), hop))
    return found


def outages(observed: Observed, light: bool) -> list[LongTimes]:
    """No policy delivers during one. Each is lengthened by the usual wait for a packet or a turn."""
    found: list[LongTimes] = []
    peaks = observed.means("peak")
    for channel, sources in by_distribution(observed.model.success):
        if isinstance(channel, MarkovChannel) and (tail := outages_of(channel)):
            waiting = max(peaks[sources].mean() - 1 / (channel.stationary @ channel.success), 0)
            tail = tail._replace(times=tail.times + waiting)
            found.append(LongTimes(channel, tail, sources, np.full(len(sources), observed.length), None))
    return found


def unseen(found: Sequence[LongTimes], observed: Observed, quantity: str, weights: Floats) -> Iterator[Unseen]:
    """For the quantity's distribution in a mixture of the sources by `weights`."""
    if not found:
        return
    totals = observed.sums(quantity)[..., 0].sum(axis=1) / (observed.rate if quantity == "aoi" else 1)
    shares = np.divide(weights, totals, out=np.zeros(len(totals)), where=totals > 0)
    for times in found:
        own = shares[times.sources]
        if times.hop is None:
            if quantity in AGES and own.any():
                tail = times.tail.beyond(MISSED / times.draws[own > 0].sum())
                yield Unseen(tail.times, tail.chances * (own @ times.draws), tail.bounded)
            continue
        draws = times.draws.sum()
        if quantity == "delay":
            tail = times.tail.beyond(MISSED / draws)
            yield Unseen(tail.times, tail.chances * (own @ times.draws), tail.bounded)
        if blocking := _blocking(times, observed):
            tail = blocking.beyond(MISSED / draws)
            rates = tail.chances * draws * _reach(times.hop, tail.times, quantity, shares, observed)
            rates *= _aftermath(times.hop, tail.times, observed)
            if rates.any():
                yield Unseen(tail.times, rates, tail.bounded)


def rare_long_times(observed: Observed) -> Iterator[Doubt]:
    for times in observed.long_times(light=False):
        tail = times.tail if times.hop is None else _blocking(times, observed)
        if tail is None:
            continue
        root = math.sqrt(times.distribution.moment(2))
        weight = tail.fourth_moment(root) if root < math.inf else math.inf
        draws = times.draws.min() if times.hop is None else times.draws.sum()
        needed = weight * max(_PACKETS, _DRAWS * observed.length / draws)
        if weight > 2 * _EXPONENTIAL_WEIGHT and needed > max(observed.length, SHORTEST) and _matters(times, observed):
            text = f"{describe(times.distribution)} has rare long times, so the mean age may be too low"
            if needed == math.inf:
                text += ": with an infinite fourth moment, no number of packets gives a sure interval"
            yield Doubt(text, needed, times.sources if times.hop is None else None)


def _is_cut(tail: Tail, hop: Hop, sources: Sequence[int], observed: Observed) -> bool:
    """Whether preemption ends the long services. Only the run can tell: their delays are then missing."""
    if not (hop.preempt or hop.policy):
        return False
    delivered = observed.delivered[sources].sum()
    long = tail.beyond(_EXPECTED / max(delivered, 1))
    if delivered * long.chances.sum() < _EXPECTED:
        return delivered < _EXPECTED
    records = (observed.recorder.sawtooths[source].record("delay") for source in sources)
    just_below = long.times[:1] * observed.rate * (1 - 1e-9)
    found = sum(values.above(just_below, excess=False)[0].sum() for record in records for values in record.plus)
    return found < _FOUND / _EXPECTED * delivered * long.chances.sum()


def _blocking(times: LongTimes, observed: Observed) -> Tail | None:
    """The services that hold up their whole hop."""
    if times.hop is None or times.hop.servers == math.inf or not observed.duration:
        return None
    tail = times.tail.of_all_servers(int(times.hop.servers), times.draws.sum() / observed.duration)
    return tail if len(tail.times) else None


def _reach(hop: Hop, times: Floats, quantity: str, shares: Floats, observed: Observed) -> Floats | float:
    """The weight of the values that a block of each length prolongs."""
    if quantity in AGES:
        return float(shares.sum())
    # Those that wait through it: they come at their rate, and see half of it on average.
    waiting = np.minimum(times * observed.delivered.sum() / observed.duration / 2, hop.capacity - hop.servers)
    return waiting * (times < hop.deadline) * float(shares @ observed.delivered / observed.delivered.sum())


def _aftermath(hop: Hop, times: Floats, observed: Observed) -> Floats | float:
    """The factor by which the backlog that a block leaves behind, and which drains slowly, adds to its harm."""
    if hop.capacity == hop.servers or hop.discipline or hop.policy or hop.preempt:
        return 1.0
    rates = (observed.delivered + observed.total("lost")) / observed.duration
    load = min(sum(rate * hop.service_of(k).mean() for k, rate in enumerate(rates)) / hop.servers, _HIGHEST_LOAD)
    filling = min((hop.capacity - hop.servers) / (rates.sum() or 1), hop.deadline)  # the part of a block that counts
    return 1 + load / (1 - load) * (np.minimum(times, filling) / np.maximum(times, 1e-300)) ** 2


def _matters(times: LongTimes, observed: Observed) -> bool:
    """Not if even the long times are short beside the ages, as are services among far longer gaps."""
    means = observed.means("aoi") / observed.rate
    for source in times.sources if times.hop is None else range(len(means)):
        if not (peaks := observed.recorder.sawtooths[source].peaks.count):
            return True
        parts = unseen([times], observed, "aoi", np.arange(len(means)) == source)
        missing = sum(excess(part, np.positive, is_age=True) for part in parts)
        if missing > _NEGLIGIBLE * means[source] / math.sqrt(peaks):
            return True
    return False
