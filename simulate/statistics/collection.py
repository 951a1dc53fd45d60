"""A growing collection of times in bounded memory, which can say how many lie above any x in each batch.

Values are kept as they are until the budget is spent. Bins are then cut to fit those that are dense. Later values go
into these bins; those that fit none are again kept, and may in turn become bins. So rare values stay exact.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from simulate.statistics.bins import Bins, Budget, new_edges
from simulate.statistics.estimates import BATCHES, SEGMENTS, SEGMENTS_A_BATCH, from_the_end, halved

_MAX_PIECES = 64
_FEW_POINTS = 4  # for so many, a pass over the values for each is quicker than a search for each value
_LAST_SEGMENTS = np.arange(SEGMENTS_A_BATCH - 1, SEGMENTS, SEGMENTS_A_BATCH).astype(np.uint8)


class Values:
    """`count` values, none negative. It keeps the arrays that it is given, and never changes them."""

    def __init__(self, budget: Budget) -> None:
        self.count = 0
        self.bins: Bins | None = None
        self._budget = budget
        self._pieces: list[tuple[Floats, Integers]] = []
        self._kept = 0

    def add(self, values: Floats, segments: Integers) -> None:
        self.count += len(values)
        self._keep(values, segments)
        if self._kept > self._budget.kept:
            self._make_bins()
        elif len(self._pieces) > _MAX_PIECES:
            self.kept()

    def halve(self) -> None:
        """Make room for as many batches again."""
        self._pieces = [(values, segments // 2) for values, segments in self._pieces]
        if self.bins:
            self.bins.tallies = halved(self.bins.tallies)

    def kept(self) -> tuple[Floats, Integers]:
        """The values in no bin, in their order, and their segments."""
        if len(self._pieces) != 1:
            values, segments = zip((np.zeros(0), np.zeros(0, np.uint8)), *self._pieces, strict=True)
            self._pieces = [(np.concatenate(values), np.concatenate(segments))]
        return self._pieces[0]

    def by_batch(self) -> Floats:
        """The number of values in each batch."""
        ends = self.kept()[1].searchsorted(_LAST_SEGMENTS, side="right")
        counts = np.ediff1d(ends, to_begin=ends[0]).astype(float)
        return counts + self.bins.tallies[..., 0].sum(axis=1) if self.bins else counts

    def above(self, x: Floats, excess: bool) -> tuple[Floats, Floats]:
        """For each of the rising x, each batch's number of values above it, and a bound on the error of their total.

        With `excess` it is the sum of (value − x)⁺ in place of the number.
        """
        values, segments = self.kept()
        method = _above_each if len(x) <= _FEW_POINTS else _above_all
        amounts = method(values, segments, x, excess) if len(values) else np.zeros((len(x), BATCHES))
        if not self.bins:
            return amounts, np.zeros(len(x))
        binned, error = self.bins.above(x, excess)
        return amounts + binned, error

    def points(self, floor: float) -> tuple[Floats, Floats | None]:
        """The places above the floor, and the number of values at each; None if that is 1. A cell is one place."""
        values = self.kept()[0]
        values = values[values > floor] if floor >= 0 else values
        if not self.bins:
            return values, None
        places, counts, *_ = self.bins.points()
        chosen = places > floor
        return np.append(places[chosen], values), np.append(counts[chosen], np.ones(len(values)))

    def total(self, function: Callable[[Floats], Floats]) -> tuple[Floats, float]:
        """Each batch's sum of a function of its values, and a bound on the error if it is monotone within a cell."""
        values, segments = self.kept()
        totals = np.bincount(segments // SEGMENTS_A_BATCH, function(values), BATCHES).astype(float)
        if not self.bins:
            return totals, 0.0
        places, counts, blur, index = self.bins.points()
        low, high = self.bins.low[index], self.bins.high[index]
        heights = function(places)
        under = function(np.maximum(places - blur, low))
        over = function(np.minimum(places + blur, high))
        numbers, distances = self.bins.tallies.T

        def mean(of: Floats) -> Floats:
            return np.bincount(index, counts * of, len(numbers)) / numbers.sum(axis=1)

        # A straight line through each bin turns the exact sums into a correction.
        offsets = places - low - mean(places - low)[index]
        slope = mean(offsets * (heights - mean(heights)[index])) / np.maximum(mean(offsets**2), 1e-300)
        totals += mean(heights) @ numbers + slope @ (distances - numbers * mean(places - low)[:, None])
        return totals, float(counts @ np.maximum(np.abs(over - heights), np.abs(under - heights)))

    def _keep(self, values: Floats, segments: Integers) -> None:
        if self.bins:
            values, segments = self.bins.absorb(values, segments)
        if len(values):
            self._pieces.append((values, segments))
            self._kept += len(values)

    def _keep_again(self) -> None:
        values, segments = self.kept()
        self._pieces, self._kept = [], 0
        self._keep(values, segments)

    def _make_bins(self) -> None:
        while self.bins and len(self.bins.low) > self._budget.bins:
            self.bins = self.bins.thinned()
            self._keep_again()
        if self._kept > self._budget.kept / 2:
            taken = self.bins.low if self.bins else np.zeros(0)
            edges = new_edges(np.sort(self.kept()[0]), taken, self._kept / self.count, self._budget)
            self.bins = self.bins.extended(*edges) if self.bins else Bins(*edges, self._budget.whole)
            self._keep_again()


def _above_each(values: Floats, segments: Integers, x: Floats, excess: bool) -> Floats:
    """A pass over the values for each x."""
    amounts = np.zeros((len(x), BATCHES))
    for row, point in zip(amounts, x, strict=True):
        (chosen,) = (values > point).nonzero()
        batches = segments[chosen] // SEGMENTS_A_BATCH
        row[:] = np.bincount(batches, values[chosen] - point if excess else None, BATCHES)
    return amounts


def _above_all(values: Floats, segments: Integers, x: Floats, excess: bool) -> Floats:
    """One search among the x for each value."""
    rows = x.searchsorted(values)  # a value lies above the x before its row
    places = rows * BATCHES + segments // SEGMENTS_A_BATCH
    size = (len(x) + 1) * BATCHES
    amounts = from_the_end(np.bincount(places, minlength=size)[BATCHES:].reshape(-1, BATCHES))
    if not excess:
        return amounts
    sums = np.bincount(places, values - x[rows - 1], size)[BATCHES:].reshape(-1, BATCHES)
    sums[:-1] += amounts[1:] * np.diff(x)[:, None]
    return from_the_end(sums)


# The tail of a whole run as a table that can be searched for quantiles.

Weighted = Sequence[tuple[Values, float]]  # collections, each with the weight of one of its values

_ROUNDING = 1e-12  # of a level, so that one which a step of the tail just meets counts as met
_TOP = 1 / 16  # the share of the values that is sorted at first
_PROBES = 512
_CUTS, _ROUNDS = np.linspace(0, 1, 129), 7


class Ranked(NamedTuple):
    """Rising places, and the weight from each on. `weights` ends with a further 0."""

    places: Floats
    weights: Floats

    def inverse(self, allowed: Floats) -> Floats:
        """The least place above which lies at most so much weight."""
        met = self.weights[:0:-1].searchsorted(allowed * (1 + _ROUNDING), side="right")
        return self.places[len(self.places) - met]

    def excess(self, floor: float) -> tuple[Floats, Floats]:
        """The corners of the weighted sum of (value − x)⁺, from x at the floor on."""
        corners = np.append(floor, self.places)
        falls = np.diff(corners) * self.weights[:-1]
        return corners, np.append(falls[::-1].cumsum()[::-1], 0)


def ranked(parts: Weighted, floor: float = -1) -> Ranked:
    """The values above the floor."""
    points = [values.points(floor) for values, _ in parts]
    places = np.concatenate([places for places, _ in points])
    if all(counts is None for _, counts in points) and len({weight for _, weight in parts}) == 1:
        places.sort()
        return Ranked(places, np.arange(len(places), -1, -1.0) * parts[0][1])
    weights = [
        np.full(len(places), weight) if counts is None else counts * weight
        for (places, counts), (_, weight) in zip(points, parts, strict=True)
    ]
    order = np.argsort(places, kind="stable")  # quick on the cells of bins, which are in order already
    return Ranked(places[order], np.append(np.concatenate(weights)[order[::-1]].cumsum()[::-1], 0))


def _floor(parts: Weighted) -> float:
    """About where the largest values begin, or −1 where there are too few to gain by that."""
    if any(values.bins for values, _ in parts) or (count := sum(values.count for values, _ in parts)) < 8 * _PROBES:
        return -1
    probes = np.sort(np.concatenate([values.kept()[0][:: count // _PROBES] for values, _ in parts]))
    return float(probes[-int(len(probes) * _TOP)])


class Quantiles:
    """Of the values in `plus`, whose weights sum to 1; or, given `starts`, of the age that has them as its peaks.

    Sorting is most of the cost, so only the largest values are sorted until a question needs the others.
    """

    def __init__(self, plus: Weighted, starts: Weighted) -> None:
        self._plus, self._starts = plus, starts
        self._tabulate(_floor(plus))

    def inverse(self, levels: Floats) -> Floats:
        """The least x at which the tail is at most each level."""
        levels = levels.clip(0, 1)
        if self._floor >= 0 and (levels * (1 + 2 * _ROUNDING) >= self._reach).any():
            self._tabulate(-1)
        return self._search(levels) if self._starts else self._values.inverse(levels)

    def _tabulate(self, floor: float) -> None:
        self._floor, self._values = floor, ranked(self._plus, floor)
        self._reach = self._values.weights[0]
        if self._starts:
            starts = ranked(self._starts, floor)
            self._least = floor if floor >= 0 else starts.places[0]
            self._peak_excess, self._start_excess = self._values.excess(self._least), starts.excess(self._least)
            self._reach = self._age_tail(np.array(self._least))

    def _age_tail(self, x: Floats) -> Floats:
        return np.interp(x, *self._peak_excess) - np.interp(x, *self._start_excess)

    def _search(self, levels: Floats) -> Floats:
        greatest = self._peak_excess[0][-1]
        low, width = np.full(len(levels), self._least), greatest - self._least
        allowed = levels[:, None] * (1 + _ROUNDING)
        for _ in range(_ROUNDS):
            too_high = self._age_tail(low[:, None] + width * _CUTS[1:-1]) > allowed
            width *= _CUTS[1]
            low += width * too_high.sum(axis=1)
        return np.where(levels == 0, greatest, np.where(levels == 1, self._least, low + width))
