"""An adaptive histogram with a bound on its own error.

Bins are placed at quantiles of the data, so their widths follow its spread, and atoms get bins of their own. They do
not overlap and need not touch: a value that falls between them is handed back to the caller.

A bin has a count and a sum for each batch, which give the confidence intervals. It is also divided into equal cells
with one count for the whole run, which give the resolution. An answer is uncertain only about where values lie within
their cells, so the cells' counts give a strict bound on the error.
"""

from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.jit import kernel
from simulate.statistics.estimates import BATCHES, SEGMENTS_PER_BATCH, tail_sums

_CELLS = 64  # equal parts of a bin
_MIN_BIN_COUNT = 8  # fewer values than this are kept individually
_WIDE_GAP = 16  # a gap this many times the local mean spacing separates two bins
_LOOKUPS_PER_BIN = 16  # entries of the lookup table
_CELLS_PER_CACHE_LINE = 16


class Storage(NamedTuple):
    """The memory limits for one quantity of one source."""

    kept: float  # values kept individually
    quantiles: int  # bins made from that many values
    bins: int  # past this number, bins are merged
    integer: bool = False  # the values are integers, so each can have a cell of its own


def storage_for(sources: int, integer: bool) -> Storage:
    """Divides the memory among this many sources."""

    def per_source(total: int, least: int, most: int) -> int:
        return min(max(total // sources, least), most)

    # Integers lose nothing in bins, so fewer need be kept and sorted.
    kept = per_source(2**20, 2**12, 2**14 if integer else 2**17)
    return Storage(kept, per_source(2**15, 64, 512), per_source(2**17, 512, 2**14), integer)


class _Points(NamedTuple):
    """The binned values as points: `counts` of them lie within `uncertainty` of each place, in these `bins`."""

    places: Floats
    counts: Floats
    uncertainty: Floats
    bins: Integers


class Bins:
    """The histogram. Bin k holds the values from `low[k]` to `high[k]`, both included.

    Attributes:
        tallies: By batch and bin, the count of its values and the sum of their distances from `low`.
        cells: By bin and cell, the count. A bin that came from a merger has only its later values here.
    """

    def __init__(self, low: Floats, high: Floats, integer: bool) -> None:
        self.low, self.high, self._integer = low, high, integer
        self.tallies = np.zeros((BATCHES, len(low), 2))
        self.cells = np.zeros((len(low), _CELLS), np.uint32)
        one_each = integer & (high - low < _CELLS) & (high > low)
        self._width = np.where(one_each, 1, (high - low) / _CELLS * (1 + 1e-12))
        self._uncertainty = np.where(one_each, 0, self._width)
        self._scale = np.divide(1, self._width, out=np.zeros(len(low)), where=self._width > 1e-300)
        # An empty sentinel bin comes first, so that the search finds a bin for every value.
        self._bounds = np.concatenate([[-np.inf], low, [np.inf]]), np.append(-np.inf, high)
        self._lookup = _lookup_table(self._bounds[0])

    def absorb(self, values: Floats, segments: Integers) -> tuple[Floats, Integers]:
        """Counts the values that fall in a bin. Returns the others, with their segments."""
        if len(values) > self.cells.size // _CELLS_PER_CACHE_LINE:
            self.cells.max()  # a sequential pass loads the cache far faster than scattered accesses do
        found = np.empty(len(values), np.uint32)
        _locate(values, values.view(np.int64), *self._lookup, self._bounds[0], found)
        values, segments = self._fill(values, segments, found)
        if not len(values):
            return values, segments
        return self._fill(values, segments, self.low.searchsorted(values, side="right").astype(np.uint32))

    def extended(self, low: Floats, high: Floats) -> "Bins":
        """A copy with further, empty bins."""
        order = np.argsort(np.append(self.low, low))
        bins = Bins(np.append(self.low, low)[order], np.append(self.high, high)[order], self._integer)
        old = order < len(self.low)
        bins.tallies[:, old] = self.tallies
        bins.cells[old] = self.cells
        return bins

    def coarsened(self) -> "Bins":
        """A copy with a quarter fewer bins: the pairs of neighbours with the fewest values are merged."""
        counts = self.tallies[..., 0].sum(axis=0)
        pairs = len(counts) // 2
        lightest = np.argsort(counts[: 2 * pairs].reshape(pairs, 2).sum(axis=1), kind="stable")
        left = 2 * lightest[: pairs // 2]
        right = left + 1
        high, tallies, cells = self.high.copy(), self.tallies.copy(), self.cells.copy()
        high[left] = high[right]
        tallies[:, left] += tallies[:, right]
        tallies[:, left, 1] += tallies[:, right, 0] * (self.low[right] - self.low[left])
        cells[left] = 0
        bins = Bins(np.delete(self.low, right), np.delete(high, right), self._integer)
        bins.tallies[:] = np.delete(tallies, right, axis=1)
        bins.cells[:] = np.delete(cells, right, axis=0)
        return bins

    def above(self, x: Floats, excess: bool) -> tuple[Floats, Floats]:
        """As `Values.above`, for the binned values."""
        firsts = self.low.searchsorted(x, side="right")  # of the bins that lie wholly above
        skipped = firsts.min(initial=len(self.low))
        counts, sums = self.tallies[:, skipped:].T
        amounts = tail_sums(np.vstack([counts, np.zeros(BATCHES)]))
        if excess:
            low = np.append(self.low[skipped:], self.low[-1])
            beyond = tail_sums(np.vstack([sums + amounts[1:] * np.diff(low)[:, None], np.zeros(BATCHES)]))
            amounts = beyond[firsts - skipped] + amounts[firsts - skipped] * (low[firsts - skipped] - x)[:, None]
        else:
            amounts = amounts[firsts - skipped]
        error = np.zeros(len(x))
        if (inside := (firsts > 0) & (x < self.high[firsts - 1])).any():
            parts, error[inside] = self._within(x[inside], firsts[inside] - 1, excess)
            amounts[inside] += parts
        return amounts, error

    def _fill(self, values: Floats, segments: Integers, found: Integers) -> tuple[Floats, Integers]:
        missed = np.empty(len(values), np.int64)
        counters = self.tallies.reshape(-1), self.cells.reshape(-1)
        count = _accumulate(values, segments, found, *self._bounds, self._scale, *counters, missed)
        return values[missed[:count]], segments[missed[:count]]

    def _within(self, x: Floats, index: Integers, excess: bool) -> tuple[Floats, Floats]:
        """The part of `above` that comes from the bin in which each x lies."""
        counts, sums = self.tallies[:, index].T
        cells, total = self.cells[index].astype(float), counts.sum(axis=1)
        unplaced, room = total - cells.sum(axis=1), self.high[index] - x
        width, uncertainty = self._width[index], self._uncertainty[index]

        # How far each cell's lower end lies above x, in cells.
        ahead = np.arange(_CELLS) - ((x - self.low[index]) * self._scale[index])[:, None]
        is_inexact = (uncertainty > 0)[:, None]
        part = np.where(is_inexact, (ahead + 1).clip(0, 1), ahead > 0)
        unplaced_above = unplaced * room / (self.high[index] - self.low[index])
        fraction = ((cells * part).sum(axis=1) + unplaced_above) / total
        if not excess:
            divided = (cells * (is_inexact & (ahead > -1) & (ahead <= 0))).sum(axis=1)
            return counts * fraction[:, None], divided + unplaced
        distance = np.where(is_inexact, ahead + 1 - part / 2, ahead)
        mean = ((cells * part * distance).sum(axis=1) * width + unplaced_above * room / 2) / total
        deviation = sums - counts * (sums.sum(axis=1) / total)[:, None]
        error = (cells * (ahead > -1)).sum(axis=1) * uncertainty + unplaced * room
        return counts * mean[:, None] + deviation * fraction[:, None], error

    def points(self) -> _Points:
        """A point for each occupied cell, and one for the values of each merged bin that are in no cell."""
        bins, cell = np.divmod(np.flatnonzero(self.cells), _CELLS)
        half = self._uncertainty[bins] / 2
        places = self.low[bins] + cell * self._width[bins] + half
        counts = self.cells[bins, cell].astype(float)
        unplaced = self.tallies[..., 0].sum(axis=0) - np.bincount(bins, counts, len(self.low))
        merged = np.flatnonzero(unplaced)
        radius = (self.high - self.low)[merged] / 2
        columns = (places, self.low[merged] + radius), (counts, unplaced[merged]), (half, radius), (bins, merged)
        return _Points(*map(np.concatenate, columns))


def new_edges(ordered: Floats, taken: Floats, fraction: float, storage: Storage) -> tuple[Floats, Floats]:
    """The least and greatest value of each new bin.

    Args:
        ordered: The values that lie in no bin yet, in increasing order.
        taken: A point in each existing bin. No new bin may span one.
        fraction: The fraction of all values so far that `ordered` makes up.
        storage: The limits on the number of bins.
    """
    quantiles = _quantile_splits(ordered, max(int(storage.quantiles * fraction**0.5), 4))
    breaks = [
        np.array([len(ordered)]),
        ordered.searchsorted(taken),
        _gap_splits(ordered, quantiles, storage.bins // 4),
        _atom_splits(ordered, len(ordered) // storage.quantiles if storage.integer else 2, storage.bins // 2),
    ]
    if storage.integer:
        breaks.append(_block_splits(ordered, storage.bins))
    is_break = np.zeros(len(ordered) + 1, bool)
    is_break[np.concatenate(breaks)] = True
    splits = np.union1d(quantiles, np.flatnonzero(is_break))
    firsts, ends = splits[:-1], splits[1:]
    low, high = ordered[firsts], ordered[ends - 1]

    # Between two quantiles the data go on without a break, so the bins must touch.
    following = ordered[np.minimum(ends, len(ordered) - 1)]
    touching = np.minimum(following - 1, low + _CELLS - 1) if storage.integer else np.nextafter(following, 0)
    high = np.where(is_break[ends], high, np.maximum(high, touching))

    members = ends - firsts
    is_dense = members >= _MIN_BIN_COUNT
    if members[is_dense].sum() < len(ordered) / 2:
        return low, high
    return low[is_dense], high[is_dense]


def _quantile_splits(ordered: Floats, count: int) -> Integers:
    """Indices from 0 to the length. A bin at level p holds a fraction ∝ √(p(1 − p)), as the sampling error is."""
    levels = np.sin(np.linspace(0, np.pi / 2, count, endpoint=False)) ** 2
    firsts = ordered.searchsorted(ordered[(levels * len(ordered)).astype(int)])
    return np.append(np.unique(firsts), len(ordered))


def _gap_splits(ordered: Floats, quantiles: Integers, most: int) -> Integers:
    """Indices between clusters, such as the peak ages after one, two and three periods."""
    members = np.diff(quantiles)
    spans = np.diff(ordered[np.minimum(quantiles, len(ordered) - 1)])
    usual = np.repeat(spans / members, members)[:-1]
    gaps = np.diff(ordered)
    wide = np.flatnonzero(gaps > _WIDE_GAP * usual)
    return wide[np.argsort(usual[wide] / gaps[wide])[:most]] + 1


def _atom_splits(ordered: Floats, repeats: int, most: int) -> Integers:
    """Indices on both sides of the most frequent values, among those that occur at least `repeats` times."""
    repeated = ordered[repeats - 1 :] == ordered[: 1 - repeats]
    repeated[1:] &= ordered[1 : len(repeated)] != ordered[: len(repeated) - 1]
    firsts = np.flatnonzero(repeated)
    ends = ordered.searchsorted(ordered[firsts], side="right")
    chosen = np.argsort(firsts - ends, kind="stable")[:most]
    return np.append(firsts[chosen], ends[chosen])


def _block_splits(ordered: Floats, most: int) -> Integers:
    """Indices that leave no bin with more integers than cells, unless that takes too many bins."""
    splits = np.flatnonzero(np.diff(ordered // _CELLS)) + 1
    return splits if len(splits) <= most else splits[:0]


def _lookup_table(lows: Floats) -> tuple[Integers, int, int]:
    """A table from a float's leading bits to the last bin that begins at or before all values with those bits.

    The bits of a positive float increase with its value, so this replaces a binary search. Returns the table, and the
    base and shift that turn bits into its index.
    """
    positive = lows[(lows > 0) & (lows < np.inf)].view(np.int64)
    least, greatest = (int(positive[0]), int(positive[-1])) if len(positive) else (1, 1)
    shift = ((greatest - least) // (_LOOKUPS_PER_BIN * len(lows))).bit_length()
    base = (least >> shift) - 1
    starts = (np.arange(base, (greatest >> shift) + 2).clip(0) << shift).view(float)
    starts[0] = 0
    return (lows.searchsorted(starts, side="right") - 1).astype(np.uint32), base, shift


@kernel(lambda values, *_: len(values))
def _locate(
    values: Floats, bits: Integers, lookup: Integers, base: int, shift: int, lows: Floats, found: Integers
) -> None:
    """Finds each value's bin, or an earlier one where bins are crowded. Unsigned indices avoid a sign check."""
    for k in range(len(values)):
        entry = min(max((bits[k] >> shift) - base, 0), len(lookup) - 1)
        index = np.uint64(lookup[np.uint64(entry)])
        found[k] = index + np.uint64(values[k] >= lows[index + np.uint64(1)])


@kernel(lambda values, *_: 3 * len(values))
def _accumulate(
    values: Floats,
    segments: Integers,
    found: Integers,
    lows: Floats,
    highs: Floats,
    scale: Floats,
    tallies: Floats,
    cells: Integers,
    missed: Integers,
) -> int:
    """Adds each value to the bin `found`. Lists those that lie past it in `missed`, and returns their number.

    `tallies` and `cells` are flattened.
    """
    one, two, count = np.uint64(1), np.uint64(2), 0
    bins = np.uint64(len(scale))
    for k in range(len(values)):
        value, index = values[k], np.uint64(found[k])
        if value > highs[index]:
            missed[count] = k
            count += 1
            continue
        distance = value - lows[index]
        index -= one
        place = two * (np.uint64(segments[k]) // np.uint64(SEGMENTS_PER_BATCH) * bins + index)
        tallies[place] += 1
        tallies[place + one] += distance
        cells[index * np.uint64(_CELLS) + np.uint64(np.int64(distance * scale[index]))] += 1
    return count
