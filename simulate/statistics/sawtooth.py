"""The age of one source along a sample path. Every kind of model, and every log, is recorded through this file.

A delivery is *fresh* if its packet is newer than the monitor's, and *stale* otherwise. Between two fresh deliveries the
age rises at unit slope from a *start*, which is the first one's delay, to a *peak*. That is one *cycle* of the
sawtooth. Times are in ticks and only their differences are used, so integer ticks stay exact however late the clock.

A hybrid system supplies its cycles directly. A slotted system's age need not rise by 1, so it is recorded slot by slot.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.jit import kernel, step
from analytic.results import TIMES
from simulate.statistics.bins import Storage
from simulate.statistics.collection import Values
from simulate.statistics.estimates import SEGMENTS, Moments, merged_pairs

_AGE, _PEAK, _DELAY, _WAIT = range(len(TIMES))
_Sums = tuple[float, float, float]  # a row of `Moments`


class Record(NamedTuple):
    """The data on one quantity. Its values are those of `plus`, and come from `count` cycles or packets.

    A sawtooth spends the time Σ(peak − x)⁺ − Σ(start − x)⁺ above x, so it has the peaks for `plus` and the starts for
    `minus`.
    """

    moments: Moments
    count: int  # type: ignore[assignment]
    plus: tuple[Values, ...]
    minus: Values | None = None
    peaks: Values | None = None  # given for any age, whether it is recorded as cycles or slot by slot

    def terms(self) -> list[tuple[Values, int]]:
        """The collections with their signs."""
        return [(values, 1) for values in self.plus] + ([(self.minus, -1)] if self.minus else [])


class Sawtooth:
    """Accumulates one source's age, peak age, delay and wait from its deliveries, in order of reception.

    With `repeats`, a delivery with the same generation time as the monitor's newest packet is a duplicate, and stale.
    Without, it is another packet, and fresh.
    """

    falls = 0  # how often the age decreased; counted only by `SlottedAge`, where that differs from the peaks

    def __init__(self, storage: Storage, repeats: bool = False) -> None:
        self._storage, self._repeats = storage, repeats
        self.starts, self.peaks, self.stale, self.waits = (Values(storage) for _ in range(4))
        self._origins = np.full(len(TIMES), np.nan)
        self._sums = np.zeros((SEGMENTS, len(TIMES), 3))
        self._newest: tuple[Any, float] | None = None  # generation time and delay of the monitor's newest packet
        self._segment = 0

    def extend(self, born: np.ndarray, delay: Floats, segments: Integers, wait: Floats | None = None) -> None:
        """Adds deliveries, generated at `born`. `segments` must not decrease, and is the only array that is kept."""
        if not len(born):
            return
        if wait is None:
            wait = delay  # a placeholder, whose sums are never read
        else:
            self.waits.add(wait.copy(), segments)
        if self._newest is None:
            self._origins[[_AGE, _DELAY, _WAIT]] = delay[0], delay[0], wait[0]
            self._sums[segments[0], [_DELAY, _WAIT], 0] = 1
            self._newest, self._segment = (born[0], delay[0]), int(segments[0])
            born, delay, wait, segments = born[1:], delay[1:], wait[1:], segments[1:]

        starts, peaks, fresh = np.empty(len(born)), np.empty(len(born)), np.ones(len(born), bool)
        state = self._repeats, *self._newest, self._origins, self._sums
        count, newest_born, newest_delay = _follow_deliveries(born, delay, wait, segments, *state, starts, peaks, fresh)
        self._newest = newest_born, newest_delay
        if count < len(born):
            self.stale.add(delay[~fresh], segments[~fresh])
            starts, peaks, segments = starts[:count].copy(), peaks[:count].copy(), segments[fresh]
        if count:
            self.starts.add(starts, segments)
            self.peaks.add(peaks, segments)
            self._segment = int(segments[-1])

    def add_cycles(self, starts: Floats, peaks: Floats, segments: Integers) -> None:
        """Adds cycles in place of deliveries. The arrays are kept."""
        if not self.peaks.count:
            self._origins[_AGE] = starts[0]
        _sum_cycles(starts, peaks, segments, self._origins[_AGE], self._sums[:, _AGE])
        self.starts.add(starts, segments)
        self._add(_PEAK, self.peaks, peaks, segments)

    def merge_batches(self) -> None:
        """Merges the batches in pairs, for a run that doubles."""
        for values in (self.starts, self.peaks, self.stale, self.waits):
            values.merge_batches()
        self._sums = merged_pairs(self._sums)
        self._segment //= 2

    def moments(self, quantity: str) -> Moments:
        index = TIMES.index(quantity)
        origin = float(self._origins[index])
        return Moments(0.0 if math.isnan(origin) else origin, self._sums[:, index])

    def record(self, quantity: str) -> Record:
        moments = self.moments(quantity)
        if quantity == "wait":
            return Record(moments, self.waits.count, (self.waits,))
        if quantity == "delay":
            # The delay of every fresh delivery except the last is already stored, as the start of a cycle.
            last = Values(self._storage)
            if self._newest:
                last.add(np.array([self._newest[1]]), np.array([self._segment], np.uint8))
            parts = tuple(values for values in (self.starts, self.stale, last) if values.count)
            return Record(moments, sum(values.count for values in parts), parts)
        if quantity == "peak":
            return Record(moments, self.falls or self.peaks.count, (self.peaks,))
        return Record(moments, self.peaks.count, (self.peaks,), self.starts, self.peaks)

    def _add(self, quantity: int, collection: Values, values: Floats, segments: Integers) -> None:
        if not len(values):
            return
        if not collection.count:
            self._origins[quantity] = values[0]
        _sum_values(values, segments, self._origins[quantity], self._sums[:, quantity])
        collection.add(values, segments)


class SlottedAge(Sawtooth):
    """An age that is read once in each slot. A peak is a reading after which the age does not grow.

    A constant age has a peak in every slot, so only `falls` gives the number of cycles.
    """

    def __init__(self, storage: Storage) -> None:
        super().__init__(storage)
        self._readings = Values(storage)
        self._last = -1.0  # below any age, so it is no peak

    def read(self, ages: Integers, segments: Integers) -> None:
        """Adds the ages of one or more further slots. `segments` is kept."""
        readings = np.concatenate([[self._last], ages])
        before, after = readings[:-1], readings[1:]
        (ends,) = (after <= before).nonzero()
        self._add(_AGE, self._readings, after, segments)
        self._add(_PEAK, self.peaks, before[ends], segments[ends])
        self.falls += int(np.count_nonzero(after < before))
        self._last = after[-1]

    def merge_batches(self) -> None:
        super().merge_batches()
        self._readings.merge_batches()

    def record(self, quantity: str) -> Record:
        if quantity != "aoi":
            return super().record(quantity)
        return Record(self.moments(quantity), self.falls or self.peaks.count, (self._readings,), peaks=self.peaks)


@kernel(lambda born, *_: 4 * len(born))
def _follow_deliveries(
    born: np.ndarray,
    delay: Floats,
    wait: Floats,
    segments: Integers,
    repeats: bool,
    newest_born: Any,
    newest_delay: float,
    origins: Floats,
    sums: Floats,
    starts: Floats,
    peaks: Floats,
    fresh: np.ndarray,
) -> tuple[int, Any, float]:
    """Fills `starts`, `peaks` and `fresh`, and adds each segment's moments to `sums`.

    Returns the number of cycles completed, and the generation time and delay of the monitor's newest packet.
    """
    count, k = 0, np.uint64(0)
    age_origin, peak_origin, delay_origin, wait_origin = origins[_AGE], origins[_PEAK], origins[_DELAY], origins[_WAIT]
    while k < np.uint64(len(born)):
        segment = segments[k]
        of_age = of_peak = of_delay = of_wait = (0.0, 0.0, 0.0)
        while k < np.uint64(len(born)) and segments[k] == segment:
            of_delay = _with_value(of_delay, delay[k] - delay_origin)
            of_wait = _with_value(of_wait, wait[k] - wait_origin)
            if born[k] > newest_born or (born[k] == newest_born and not repeats):
                peak = born[k] - newest_born + delay[k]
                if math.isnan(peak_origin):
                    origins[_PEAK] = peak_origin = peak
                of_peak = _with_value(of_peak, peak - peak_origin)
                of_age = _with_cycle(of_age, newest_delay - age_origin, peak - newest_delay)
                starts[np.uint64(count)] = newest_delay
                peaks[np.uint64(count)] = peak
                count += 1
                newest_born, newest_delay = born[k], delay[k]
            else:
                fresh[k] = False
            k += np.uint64(1)
        for quantity, totals in enumerate((of_age, of_peak, of_delay, of_wait)):
            for power, total in enumerate(totals):
                sums[segment, quantity, power] += total
    return count, newest_born, newest_delay


@kernel(lambda values, *_: len(values))
def _sum_values(values: Floats, segments: Integers, origin: float, sums: Floats) -> None:
    k = np.uint64(0)
    while k < np.uint64(len(values)):
        segment, totals = segments[k], (0.0, 0.0, 0.0)
        while k < np.uint64(len(values)) and segments[k] == segment:
            totals = _with_value(totals, values[k] - origin)
            k += np.uint64(1)
        for power, total in enumerate(totals):
            sums[segment, power] += total


@kernel(lambda starts, *_: 2 * len(starts))
def _sum_cycles(starts: Floats, peaks: Floats, segments: Integers, origin: float, sums: Floats) -> None:
    for k in range(len(starts)):
        totals = _with_cycle((0.0, 0.0, 0.0), starts[k] - origin, peaks[k] - starts[k])
        for power, total in enumerate(totals):
            sums[segments[k], power] += total


@step
def _with_value(sums: _Sums, offset: float) -> _Sums:
    count, total, squares = sums
    return count + 1, total + offset, squares + offset * offset


@step
def _with_cycle(sums: _Sums, start: float, length: float) -> _Sums:
    """Adds the exact integrals of 1, the age and its square: over a cycle the age is uniform from start to peak."""
    time, area, squares = sums
    middle = start + length / 2
    return time + length, area + length * middle, squares + length * (middle * middle + length * length * (1 / 12))
