"""Bins that do not overlap. A value that falls between them is handed back, so nothing is ever forced into one.

A bin has a count and a sum for each batch, which give the intervals. It is also divided into equal cells with one
count for the whole run, which give the resolution. Whatever a question leaves open lies within one cell, and that
cell's count is a sure bound on the error.
"""

from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.jit import kernel
from simulate.statistics.estimates import BATCHES, SEGMENTS_A_BATCH, from_the_end

# Where to put bins, so that their widths follow the spread of the data and atoms get bins of their own.

CELLS = 64  # equal parts of a bin
_FEWEST = 8  # values that are worth a bin; fewer are kept as they are
_WIDE_GAP = 16  # times the mean distance between its neighbours


class Budget(NamedTuple):
    """The memory for one quantity of one source."""

    kept: float  # values held as they are
    quantiles: int  # bins cut from a full store of such values
    bins: int  # past this number, bins are merged
    whole: bool = False  # the values are whole numbers, so a cell can hold exactly one


def budget_for(sources: int, whole: bool) -> Budget:
    def share(total: int, least: int, most: int) -> int:
        return min(max(total // sources, least), most)

    # Whole numbers lose nothing in bins, so fewer need be kept and sorted.
    kept = share(2**20, 2**12, 2**14 if whole else 2**17)
    return Budget(kept, share(2**15, 64, 512), share(2**17, 512, 2**14), whole)


def new_edges(ordered: Floats, taken: Floats, share: float, budget: Budget) -> tuple[Floats, Floats]:
    """The least and greatest value of each new bin.

    Args:
        ordered: Rising values that lie in no bin yet.
        taken: A point in each present bin. No new bin may reach across one.
        share: The part of all values so far that `ordered` makes up.
    """
    quantiles = _quantile_cuts(ordered, max(int(budget.quantiles * share**0.5), 4))
    breaks = [
        np.array([len(ordered)]),
        ordered.searchsorted(taken),
        _gap_cuts(ordered, quantiles, budget.bins // 4),
        _atom_cuts(ordered, len(ordered) // budget.quantiles if budget.whole else 2, budget.bins // 2),
    ]
    if budget.whole:
        breaks.append(_block_cuts(ordered, budget.bins))
    is_break = np.zeros(len(ordered) + 1, bool)
    is_break[np.concatenate(breaks)] = True
    cuts = np.union1d(quantiles, np.flatnonzero(is_break))
    firsts, ends = cuts[:-1], cuts[1:]
    low, high = ordered[firsts], ordered[ends - 1]

    # Between two quantiles the data go on without a break, so the bins must touch.
    following = ordered[np.minimum(ends, len(ordered) - 1)]
    touching = np.minimum(following - 1, low + CELLS - 1) if budget.whole else np.nextafter(following, 0)
    high = np.where(is_break[ends], high, np.maximum(high, touching))

    members = ends - firsts
    worthy = members >= _FEWEST
    if members[worthy].sum() < len(ordered) / 2:
        return low, high
    return low[worthy], high[worthy]


def _quantile_cuts(ordered: Floats, count: int) -> Integers:
    """Indices from 0 to the length. A bin at level p holds a share in step with √(p(1 − p)), as sampling error is."""
    levels = np.sin(np.linspace(0, np.pi / 2, count, endpoint=False)) ** 2
    firsts = ordered.searchsorted(ordered[(levels * len(ordered)).astype(int)])
    return np.append(np.unique(firsts), len(ordered))


def _gap_cuts(ordered: Floats, quantiles: Integers, most: int) -> Integers:
    """Between clusters, such as the peaks after one, two and three periods."""
    members = np.diff(quantiles)
    spans = np.diff(ordered[np.minimum(quantiles, len(ordered) - 1)])
    usual = np.repeat(spans / members, members)[:-1]
    gaps = np.diff(ordered)
    wide = np.flatnonzero(gaps > _WIDE_GAP * usual)
    return wide[np.argsort(usual[wide] / gaps[wide])[:most]] + 1


def _atom_cuts(ordered: Floats, repeats: int, most: int) -> Integers:
    """On both sides of the values that come most often, if so many times or more."""
    repeated = ordered[repeats - 1 :] == ordered[: 1 - repeats]
    repeated[1:] &= ordered[1 : len(repeated)] != ordered[: len(repeated) - 1]
    firsts = np.flatnonzero(repeated)
    ends = ordered.searchsorted(ordered[firsts], side="right")
    chosen = np.argsort(firsts - ends, kind="stable")[:most]
    return np.append(firsts[chosen], ends[chosen])


def _block_cuts(ordered: Floats, most: int) -> Integers:
    """So that no bin has more whole numbers than cells, unless that takes too many bins."""
    cuts = np.flatnonzero(np.diff(ordered // CELLS)) + 1
    return cuts if len(cuts) <= most else cuts[:0]


_GUIDES_A_BIN = 16
_CELLS_A_CACHE_LINE = 16


class Points(NamedTuple):
    """The values in bins, as `counts` of them within `blur` of each place."""

    places: Floats
    counts: Floats
    blur: Floats
    bins: Integers


class Bins:
    """Bin k holds the values from `low[k]` to `high[k]`, both included.

    `tallies[batch, k]` is their count, and the sum of their distances from `low[k]`. After bins were merged, the
    `cells` hold only the values that came later.
    """

    def __init__(self, low: Floats, high: Floats, whole: bool) -> None:
        self.low, self.high, self._whole = low, high, whole
        self.tallies = np.zeros((BATCHES, len(low), 2))
        self.cells = np.zeros((len(low), CELLS), np.uint32)
        one_each = whole & (high - low < CELLS) & (high > low)
        self._width = np.where(one_each, 1, (high - low) / CELLS * (1 + 1e-12))
        self._blur = np.where(one_each, 0, self._width)
        self._scale = np.divide(1, self._width, out=np.zeros(len(low)), where=self._width > 1e-300)
        # For the search, a bin that holds nothing comes first.
        self._bounds = np.concatenate([[-np.inf], low, [np.inf]]), np.append(-np.inf, high)
        self._guide = _guide(self._bounds[0])

    def absorb(self, values: Floats, segments: Integers) -> tuple[Floats, Integers]:
        """Tally the values that fall in a bin. Returns the others, with their segments."""
        if len(values) > self.cells.size // _CELLS_A_CACHE_LINE:
            self.cells.max()  # one pass in order brings them into the cache far sooner than scattered visits do
        found = np.empty(len(values), np.uint32)
        _locate(values, values.view(np.int64), *self._guide, self._bounds[0], found)
        values, segments = self._fill(values, segments, found)
        if not len(values):
            return values, segments
        return self._fill(values, segments, self.low.searchsorted(values, side="right").astype(np.uint32))

    def extended(self, low: Floats, high: Floats) -> "Bins":
        """With further, empty bins."""
        order = np.argsort(np.append(self.low, low))
        bins = Bins(np.append(self.low, low)[order], np.append(self.high, high)[order], self._whole)
        old = order < len(self.low)
        bins.tallies[:, old] = self.tallies
        bins.cells[old] = self.cells
        return bins

    def thinned(self) -> "Bins":
        """A quarter fewer bins: the pairs of neighbours with the fewest values become one."""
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
        bins = Bins(np.delete(self.low, right), np.delete(high, right), self._whole)
        bins.tallies[:] = np.delete(tallies, right, axis=1)
        bins.cells[:] = np.delete(cells, right, axis=0)
        return bins

    def above(self, x: Floats, excess: bool) -> tuple[Floats, Floats]:
        """As `Values.above`."""
        firsts = self.low.searchsorted(x, side="right")  # of the bins that lie wholly above
        skipped = firsts.min(initial=len(self.low))
        counts, sums = self.tallies[:, skipped:].T
        amounts = from_the_end(np.vstack([counts, np.zeros(BATCHES)]))
        if excess:
            low = np.append(self.low[skipped:], self.low[-1])
            beyond = from_the_end(np.vstack([sums + amounts[1:] * np.diff(low)[:, None], np.zeros(BATCHES)]))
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
        count = _tally(values, segments, found, *self._bounds, self._scale, *counters, missed)
        return values[missed[:count]], segments[missed[:count]]

    def _within(self, x: Floats, index: Integers, excess: bool) -> tuple[Floats, Floats]:
        """The same for just the bin that each x divides."""
        counts, sums = self.tallies[:, index].T
        cells, total = self.cells[index].astype(float), counts.sum(axis=1)
        unplaced, room = total - cells.sum(axis=1), self.high[index] - x
        width, blur = self._width[index], self._blur[index]

        # How far each cell's lower end lies above x, in cells.
        ahead = np.arange(CELLS) - ((x - self.low[index]) * self._scale[index])[:, None]
        blurred = (blur > 0)[:, None]
        part = np.where(blurred, (ahead + 1).clip(0, 1), ahead > 0)
        unplaced_above = unplaced * room / (self.high[index] - self.low[index])
        share = ((cells * part).sum(axis=1) + unplaced_above) / total
        if not excess:
            divided = (cells * (blurred & (ahead > -1) & (ahead <= 0))).sum(axis=1)
            return counts * share[:, None], divided + unplaced
        distance = np.where(blurred, ahead + 1 - part / 2, ahead)
        mean = ((cells * part * distance).sum(axis=1) * width + unplaced_above * room / 2) / total
        lean = sums - counts * (sums.sum(axis=1) / total)[:, None]
        error = (cells * (ahead > -1)).sum(axis=1) * blur + unplaced * room
        return counts * mean[:, None] + lean * share[:, None], error

    def points(self) -> Points:
        bins, cell = np.divmod(np.flatnonzero(self.cells), CELLS)
        half = self._blur[bins] / 2
        places = self.low[bins] + cell * self._width[bins] + half
        counts = self.cells[bins, cell].astype(float)
        unplaced = self.tallies[..., 0].sum(axis=0) - np.bincount(bins, counts, len(self.low))
        merged = np.flatnonzero(unplaced)
        reach = (self.high - self.low)[merged] / 2
        columns = (places, self.low[merged] + reach), (counts, unplaced[merged]), (half, reach), (bins, merged)
        return Points(*map(np.concatenate, columns))


def _guide(lows: Floats) -> tuple[Integers, int, int]:
    """A table from a value's leading bits, which rise with it, to the last bin that begins before all such values."""
    positive = lows[(lows > 0) & (lows < np.inf)].view(np.int64)
    least, greatest = (int(positive[0]), int(positive[-1])) if len(positive) else (1, 1)
    shift = ((greatest - least) // (_GUIDES_A_BIN * len(lows))).bit_length()
    base = (least >> shift) - 1
    starts = (np.arange(base, (greatest >> shift) + 2).clip(0) << shift).view(float)
    starts[0] = 0
    return (lows.searchsorted(starts, side="right") - 1).astype(np.uint32), base, shift


@kernel(lambda values, *_: len(values))
def _locate(
    values: Floats, bits: Integers, guide: Integers, base: int, shift: int, lows: Floats, found: Integers
) -> None:
    """For each value its bin, or in a crowded place an earlier one. Unsigned indices spare a check of each."""
    for k in range(len(values)):
        entry = min(max((bits[k] >> shift) - base, 0), len(guide) - 1)
        index = np.uint64(guide[np.uint64(entry)])
        found[k] = index + np.uint64(values[k] >= lows[index + np.uint64(1)])


@kernel(lambda values, *_: 3 * len(values))
def _tally(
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
    """Notes the values that lie past the bin `found`, and returns their number. `tallies` and `cells` are flat."""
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
        place = two * (np.uint64(segments[k]) // np.uint64(SEGMENTS_A_BATCH) * bins + index)
        tallies[place] += 1
        tallies[place + one] += distance
        cells[index * np.uint64(CELLS) + np.uint64(np.int64(distance * scale[index]))] += 1
    return count
