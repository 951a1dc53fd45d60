"""Stores a growing sample of times in bounded memory, and gives its tails, sums and quantiles.

Values are kept individually up to a limit. Bins are then fitted to those that lie densely. Later values go into these
bins; those that fit none are again kept individually, and may get bins in turn. So rare values stay exact.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from simulate.statistics.bins import Bins, Storage, new_edges
from simulate.statistics.estimates import BATCHES, SEGMENTS, SEGMENTS_PER_BATCH, merged_pairs, tail_sums

_Weighted = Sequence[tuple["Values", float]]  # collections, each with the weight of one of its values

_MAX_PIECES = 64  # arrays of kept values, past which they are concatenated
_FEW_POINTS = 4  # up to this many x, one pass over the values for each is faster than a search for each value
_LAST_SEGMENTS = np.arange(SEGMENTS_PER_BATCH - 1, SEGMENTS, SEGMENTS_PER_BATCH).astype(np.uint8)  # of each batch

# Quantiles.
_ROUNDING = 1e-12  # relative tolerance on a level, so that a step of the tail that equals it counts as reaching it
_TOP_FRACTION = 1 / 16  # of the values, which is sorted at first
_SUBSAMPLE = 512  # values from which the start of that fraction is estimated
_SEARCH_GRID, _SEARCH_ROUNDS = np.linspace(0, 1, 129), 7  # each round narrows an age's quantile 128-fold


class Values:
    """A sample of `count` nonnegative values, each with its segment. It keeps the given arrays, unchanged."""

    def __init__(self, storage: Storage) -> None:
        self.count = 0
        self.bins: Bins | None = None
        self._storage = storage
        self._pieces: list[tuple[Floats, Integers]] = []
        self._kept = 0

    def add(self, values: Floats, segments: Integers) -> None:
        self.count += len(values)
        self._keep(values, segments)
        if self._kept > self._storage.kept:
            self._make_bins()
        elif len(self._pieces) > _MAX_PIECES:
            self.kept()

    def merge_batches(self) -> None:
        """Merges the batches in pairs, for a run that doubles."""
        self._pieces = [(values, segments // 2) for values, segments in self._pieces]
        if self.bins:
            self.bins.tallies = merged_pairs(self.bins.tallies)

    def kept(self) -> tuple[Floats, Integers]:
        """The values that are in no bin, in the order of their arrival, and their segments."""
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
        """The number of values above each of the increasing x, by batch, and a bound on the error of their total.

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
        """The values above `floor`, and the count of each, or None if all are 1. A cell counts as one value."""
        values = self.kept()[0]
        values = values[values > floor] if floor >= 0 else values
        if not self.bins:
            return values, None
        places, counts, *_ = self.bins.points()
        chosen = places > floor
        return np.append(places[chosen], values), np.append(counts[chosen], np.ones(len(values)))

    def total(self, function: Callable[[Floats], Floats]) -> tuple[Floats, float]:
        """Each batch's sum of a function of its values, and a bound on the error if it is monotone within each cell."""
        values, segments = self.kept()
        totals = np.bincount(segments // SEGMENTS_PER_BATCH, function(values), BATCHES).astype(float)
        if not self.bins:
            return totals, 0.0
        places, counts, uncertainty, index = self.bins.points()
        low, high = self.bins.low[index], self.bins.high[index]
        heights = function(places)
        under = function(np.maximum(places - uncertainty, low))
        over = function(np.minimum(places + uncertainty, high))
        numbers, distances = self.bins.tallies.T

        def mean(of: Floats) -> Floats:
            return np.bincount(index, counts * of, len(numbers)) / numbers.sum(axis=1)

        # Regress the function on the value within each bin, so that the batches' exact sums correct the total.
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

    def _rebin(self) -> None:
        values, segments = self.kept()
        self._pieces, self._kept = [], 0
        self._keep(values, segments)

    def _make_bins(self) -> None:
        while self.bins and len(self.bins.low) > self._storage.bins:
            self.bins = self.bins.coarsened()
            self._rebin()
        if self._kept > self._storage.kept / 2:
            taken = self.bins.low if self.bins else np.zeros(0)
            edges = new_edges(np.sort(self.kept()[0]), taken, self._kept / self.count, self._storage)
            self.bins = self.bins.extended(*edges) if self.bins else Bins(*edges, self._storage.integer)
            self._rebin()


def _above_each(values: Floats, segments: Integers, x: Floats, excess: bool) -> Floats:
    """`Values.above` by one pass over the values for each x."""
    amounts = np.zeros((len(x), BATCHES))
    for row, point in zip(amounts, x, strict=True):
        (chosen,) = (values > point).nonzero()
        batches = segments[chosen] // SEGMENTS_PER_BATCH
        row[:] = np.bincount(batches, values[chosen] - point if excess else None, BATCHES)
    return amounts


def _above_all(values: Floats, segments: Integers, x: Floats, excess: bool) -> Floats:
    """`Values.above` by one binary search among the x for each value."""
    rows = x.searchsorted(values)  # a value lies above the x before its row
    places = rows * BATCHES + segments // SEGMENTS_PER_BATCH
    size = (len(x) + 1) * BATCHES
    amounts = tail_sums(np.bincount(places, minlength=size)[BATCHES:].reshape(-1, BATCHES))
    if not excess:
        return amounts
    sums = np.bincount(places, values - x[rows - 1], size)[BATCHES:].reshape(-1, BATCHES)
    sums[:-1] += amounts[1:] * np.diff(x)[:, None]
    return tail_sums(sums)


class SortedValues(NamedTuple):
    """Values in increasing order as `places`, with the total weight from each on. `weights` ends with an extra 0."""

    places: Floats
    weights: Floats

    def inverse(self, allowed: Floats) -> Floats:
        """The least place that has at most the `allowed` weight above it."""
        within = self.weights[:0:-1].searchsorted(allowed * (1 + _ROUNDING), side="right")
        return self.places[len(self.places) - within]

    def excess(self, floor: float) -> tuple[Floats, Floats]:
        """The breakpoints of the piecewise linear function Σ weight · (value − x)⁺, for x from `floor` on."""
        corners = np.append(floor, self.places)
        drops = np.diff(corners) * self.weights[:-1]
        return corners, np.append(drops[::-1].cumsum()[::-1], 0)


def sorted_values(parts: _Weighted, floor: float = -1) -> SortedValues:
    """Merges and sorts the values above `floor`."""
    points = [values.points(floor) for values, _ in parts]
    places = np.concatenate([places for places, _ in points])
    if all(counts is None for _, counts in points) and len({weight for _, weight in parts}) == 1:
        places.sort()
        return SortedValues(places, np.arange(len(places), -1, -1.0) * parts[0][1])
    weights = [
        np.full(len(places), weight) if counts is None else counts * weight
        for (places, counts), (_, weight) in zip(points, parts, strict=True)
    ]
    order = np.argsort(places, kind="stable")  # fast on the cells of bins, which are sorted already
    return SortedValues(places[order], np.append(np.concatenate(weights)[order[::-1]].cumsum()[::-1], 0))


def _floor(parts: _Weighted) -> float:
    """Roughly where the top fraction of the values begins, or −1 where sorting only those would gain little."""
    if any(values.bins for values, _ in parts) or (count := sum(values.count for values, _ in parts)) < 8 * _SUBSAMPLE:
        return -1
    subsample = np.sort(np.concatenate([values.kept()[0][:: count // _SUBSAMPLE] for values, _ in parts]))
    return float(subsample[-int(len(subsample) * _TOP_FRACTION)])


class Quantiles:
    """The quantiles of the values in `plus`, whose weights sum to 1; or, given `starts`, of the age with those peaks.

    Sorting is most of the cost, so only the largest values are sorted until a level needs the others.
    """

    def __init__(self, plus: _Weighted, starts: _Weighted) -> None:
        self._plus, self._starts = plus, starts
        self._tabulate(_floor(plus))

    def inverse(self, levels: Floats) -> Floats:
        """The least x at which the tail probability is at most each level."""
        levels = levels.clip(0, 1)
        if self._floor >= 0 and (levels * (1 + 2 * _ROUNDING) >= self._tail_at_floor).any():
            self._tabulate(-1)
        return self._search(levels) if self._starts else self._values.inverse(levels)

    def _tabulate(self, floor: float) -> None:
        self._floor, self._values = floor, sorted_values(self._plus, floor)
        self._tail_at_floor = self._values.weights[0]
        if self._starts:
            starts = sorted_values(self._starts, floor)
            self._least = floor if floor >= 0 else starts.places[0]
            self._peak_excess, self._start_excess = self._values.excess(self._least), starts.excess(self._least)
            self._tail_at_floor = self._age_tail(np.array(self._least))

    def _age_tail(self, x: Floats) -> Floats:
        return np.interp(x, *self._peak_excess) - np.interp(x, *self._start_excess)

    def _search(self, levels: Floats) -> Floats:
        """Inverts the age's tail, which is continuous, on ever finer grids."""
        greatest = self._peak_excess[0][-1]
        low, width = np.full(len(levels), self._least), greatest - self._least
        allowed = levels[:, None] * (1 + _ROUNDING)
        for _ in range(_SEARCH_ROUNDS):
            too_high = self._age_tail(low[:, None] + width * _SEARCH_GRID[1:-1]) > allowed
            width *= _SEARCH_GRID[1]
            low += width * too_high.sum(axis=1)
        return np.where(levels == 0, greatest, np.where(levels == 1, self._least, low + width))
