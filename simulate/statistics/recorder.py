"""From what an engine gives, a chunk at a time, to each source's sawtooth.

A chunk lies between two places `start` and `end` in one batch, where batch k reaches from k to k + 1.
"""

import math
from collections.abc import Sequence

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.jit import kernel
from simulate.statistics.bins import budget_for
from simulate.statistics.estimates import BATCHES, SEGMENTS, SEGMENTS_A_BATCH, Estimate, Pooling, estimate, halved
from simulate.statistics.sawtooth import Readings, Sawtooth

# The long-run mean of a number that a slotted system gives in each slot.

_ENOUGH_SLOTS = 10 * BATCHES


class Measure:
    """`sums` holds each segment's number of slots, and the total of their values."""

    def __init__(self) -> None:
        self.sums = np.zeros((SEGMENTS, 2))
        self._least = self._most = 0.0

    def add(self, values: Floats, segments: Integers) -> None:
        numbers = np.arange(int(segments[0]), int(segments[-1]) + 1, dtype=np.uint8)
        firsts = segments.searchsorted(numbers)
        slots = np.diff(firsts, append=len(values))
        self.sums[numbers, 0] += slots
        self.sums[numbers, 1] += np.where(slots, np.add.reduceat(values, firsts), 0)
        self._least, self._most = min(self._least, values.min()), max(self._most, values.max())

    def halve(self) -> None:
        """Make room for as many batches again."""
        self.sums = halved(self.sums)

    def mean(self) -> Estimate:
        """Taken as a share of the range of the values and 0, so that a rare cost gets the interval of a rare event."""
        slots, totals = self.sums.reshape(BATCHES, SEGMENTS_A_BATCH, 2).sum(axis=1).T
        least, span = self._least, self._most - self._least or 1.0
        pooling = Pooling(np.ones(1), slots.sum(keepdims=True), trusted=slots.sum() >= _ENOUGH_SLOTS)
        share = pooling.proportion((totals - least * slots)[None, None] / span, slots[None])[0]
        value, low, high = least + span * np.array([share.value, share.low, share.high])
        return estimate(value, low, high, span * share.noise)


_BORN, _DELAY, _WAIT = range(3)
_WORTH_A_CALL = 4096  # so many deliveries of a lone source need no tray


class Recording:
    """What is kept of a run of any kind.

    `counts[name][batch, source]` are the packets `generated`, `dropped` and `lost`, and the slots spent `sending`.
    `lengths` are each batch's arrivals, events or slots, and `durations` its ticks.
    """

    cycle_ends = "peaks"  # as messages call them

    def __init__(self, sawtooths: Sequence[Sawtooth], measures: Sequence[str] = ()) -> None:
        self.sawtooths = sawtooths
        self.measures = {name: Measure() for name in measures}
        names = "generated", "dropped", "lost", "sending"
        self.counts = {name: np.zeros((BATCHES, len(sawtooths)), np.int64) for name in names}
        self.lengths, self.durations = np.zeros(BATCHES, np.int64), np.zeros(BATCHES)

    def count(self, batch: int, **counts: Integers) -> None:
        for name, of_each_source in counts.items():
            self.counts[name][batch] += of_each_source

    def finish(self) -> None:
        """Bring the sawtooths up to date."""

    def halve(self) -> None:
        """After `finish`, make room for as many batches again."""
        self.counts = {name: halved(counts) for name, counts in self.counts.items()}
        self.lengths, self.durations = halved(self.lengths), halved(self.durations)
        for sawtooth in self.sawtooths:
            sawtooth.halve()
        for measure in self.measures.values():
            measure.halve()


class SlotRecorder(Recording):
    """Of a slotted system, with the names of its measures."""

    sawtooths: Sequence[Readings]

    def __init__(self, sources: int, measures: Sequence[str] = ()) -> None:
        super().__init__([Readings(budget_for(sources, whole=True)) for _ in range(sources)], measures)

    def add(self, ages: Integers, measures: Floats, start: float, end: float) -> None:
        """The readings of one or more slots, by source or measure and then by slot. Neither array is kept."""
        slots = ages.shape[1]
        segments = _segments(*_spacing(start, end, slots), slots)
        for readings, row in zip(self.sawtooths, ages, strict=True):
            readings.read(row, segments)
        for measure, row in zip(self.measures.values(), measures, strict=True):
            measure.add(row, segments)


class Recorder(Recording):
    """Of packets. Deliveries collect in a tray for each source, which is emptied into its sawtooth when full."""

    cycle_ends = "deliveries"

    def __init__(self, sources: int, slotted: bool = False) -> None:
        super().__init__([Sawtooth(budget_for(sources, whole=slotted)) for _ in range(sources)])
        self._slotted = slotted
        # At a power of two, the trays' ends would compete for one place in the processor's cache.
        size = min(max(2**20 // sources, 2**10), 2**14) + 24
        self._trays = np.empty((sources, 3, size))
        self._segments = np.empty((sources, size), np.uint8)
        self._filled = np.zeros(sources, np.int64)

    def add(
        self, source: Integers, born: Floats, wait: Floats, service: Floats, lost: np.ndarray, start: float, end: float
    ) -> None:
        """Deal departures out to their sources in one pass, whatever the number of sources."""
        first, stride = _spacing(start, end, len(source))
        if len(self.sawtooths) == 1 and len(source) >= _WORTH_A_CALL and not lost.any():
            self.finish()
            self._extend(0, born, wait + service, wait, _segments(first, stride, len(source)))
            return
        trays = self._trays, self._segments, self._filled, self.counts["lost"][int(start)]
        done = 0
        while (done := _deal(source, born, wait, service, lost, done, first, stride, *trays)) < len(source):
            self._empty(int(source[done]))

    def finish(self) -> None:
        for source in np.flatnonzero(self._filled).tolist():
            self._empty(source)

    def _empty(self, source: int) -> None:
        born, delay, wait = self._trays[source, :, : self._filled[source]]
        self._extend(source, born, delay, wait, self._segments[source, : len(born)].copy())
        self._filled[source] = 0

    def _extend(self, source: int, born: Floats, delay: Floats, wait: Floats, segments: Integers) -> None:
        self.sawtooths[source].extend(born, delay, segments, None if self._slotted else wait)


class CycleRecorder(Recorder):
    """Of a hybrid system. A cycle goes through the trays as a packet born at its peak, with its start for a delay."""

    cycle_ends = "peaks"

    def add_cycles(self, source: Integers, starts: Floats, peaks: Floats, start: float, end: float) -> None:
        """The cycles that ended, in order of time. No array is kept."""
        self.add(source, peaks, np.zeros(len(source)), starts, np.zeros(len(source), bool), start, end)

    def _extend(self, source: int, born: Floats, delay: Floats, wait: Floats, segments: Integers) -> None:
        self.sawtooths[source].add_cycles(delay.copy(), born.copy(), segments)


def _spacing(start: float, end: float, count: int) -> tuple[float, float]:
    """The place of the first of so many items among the segments, and the stride from each to the next."""
    return start * SEGMENTS_A_BATCH, (end - start) * SEGMENTS_A_BATCH / max(count, 1) * (1 - 1e-6)


def _segments(first: float, stride: float, count: int) -> Integers:
    """The whole part of first + stride · k, for k below the count."""
    numbers = range(int(first), int(first + stride * (count - 1)) + 1)
    edges = [0, *(min(math.ceil((number - first) / stride), count) for number in numbers[1:]), count]
    return np.array(numbers, np.uint8).repeat(np.diff(edges))


@kernel(lambda source, *_: 2 * len(source))
def _deal(
    source: Integers,
    born: Floats,
    wait: Floats,
    service: Floats,
    lost: np.ndarray,
    done: int,
    first: float,
    stride: float,
    trays: Floats,
    segments: Integers,
    filled: Integers,
    losses: Integers,
) -> int:
    """Go on from departure `done` up to one whose tray is full."""
    for k in range(np.uint64(done), np.uint64(len(source))):
        owner = np.uint64(source[k])
        place = np.uint64(filled[owner])
        if np.int64(place) == trays.shape[2]:
            return np.int64(k).item()
        if lost[k]:
            losses[owner] += 1
            continue
        trays[owner, _BORN, place] = born[k]
        trays[owner, _DELAY, place] = wait[k] + service[k]
        trays[owner, _WAIT, place] = wait[k]
        segments[owner, place] = int(first + stride * np.int64(k))
        filled[owner] = np.int64(place) + 1
    return len(source)
