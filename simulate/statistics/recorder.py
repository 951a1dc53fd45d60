"""Passes an engine's output, a chunk at a time, to each source's sawtooth.

A chunk lies within one batch. Its `start` and `end` are measured in batches, so that batch k reaches from k to k + 1.
Its items are spread evenly over the segments between them.
"""

import math
from collections.abc import Sequence

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.jit import kernel
from simulate.statistics.bins import storage_for
from simulate.statistics.estimates import (
    BATCHES,
    SEGMENTS,
    SEGMENTS_PER_BATCH,
    Estimate,
    RatioEstimator,
    estimate,
    merged_pairs,
)
from simulate.statistics.sawtooth import Sawtooth, SlottedAge

_ENOUGH_SLOTS = 10 * BATCHES  # for the interval of a measure
_BORN, _DELAY, _WAIT = range(3)  # the rows of a staging array
_MIN_DIRECT = 4096  # this many deliveries of a single source go to its sawtooth without staging


class Recorder:
    """What is kept of a run of any kind.

    Attributes:
        sawtooths: One for each source.
        measures: A slotted system's measures, by name.
        counts: By name, batch and source: packets `generated`, `dropped` and `lost`, and slots spent `sending`.
        lengths: Each batch's number of arrivals, events or slots.
        durations: Each batch's duration in ticks.
    """

    cycle_ends = "peaks"  # what messages call the events that end a cycle

    def __init__(self, sawtooths: Sequence[Sawtooth], measures: Sequence[str] = ()) -> None:
        self.sawtooths = sawtooths
        self.measures = {name: _Measure() for name in measures}
        names = "generated", "dropped", "lost", "sending"
        self.counts = {name: np.zeros((BATCHES, len(sawtooths)), np.int64) for name in names}
        self.lengths, self.durations = np.zeros(BATCHES, np.int64), np.zeros(BATCHES)

    def count(self, batch: int, **counts: Integers) -> None:
        for name, of_each_source in counts.items():
            self.counts[name][batch] += of_each_source

    def finish(self) -> None:
        """Brings the sawtooths up to date."""

    def merge_batches(self) -> None:
        """Merges the batches in pairs, for a run that doubles. Call `finish` first."""
        self.counts = {name: merged_pairs(counts) for name, counts in self.counts.items()}
        self.lengths, self.durations = merged_pairs(self.lengths), merged_pairs(self.durations)
        for sawtooth in self.sawtooths:
            sawtooth.merge_batches()
        for measure in self.measures.values():
            measure.merge_batches()


class PacketRecorder(Recorder):
    """Records a queue or a network. Each source's deliveries are staged in an array, and go to its sawtooth in bulk."""

    cycle_ends = "deliveries"

    def __init__(self, sources: int, slotted: bool = False) -> None:
        super().__init__([Sawtooth(storage_for(sources, integer=slotted)) for _ in range(sources)])
        self._slotted = slotted
        # With a size that is a power of two, the arrays' ends would compete for one set of the processor's cache.
        size = min(max(2**20 // sources, 2**10), 2**14) + 24
        self._staged = np.empty((sources, 3, size))
        self._segments = np.empty((sources, size), np.uint8)
        self._filled = np.zeros(sources, np.int64)

    def add(
        self, source: Integers, born: Floats, wait: Floats, service: Floats, lost: np.ndarray, start: float, end: float
    ) -> None:
        """Distributes a chunk's departures to their sources in one pass, whatever the number of sources."""
        first, stride = _spacing(start, end, len(source))
        if len(self.sawtooths) == 1 and len(source) >= _MIN_DIRECT and not lost.any():
            self.finish()
            self._extend(0, born, wait + service, wait, _segments(first, stride, len(source)))
            return
        staged = self._staged, self._segments, self._filled, self.counts["lost"][int(start)]
        done = 0
        while (done := _distribute(source, born, wait, service, lost, done, first, stride, *staged)) < len(source):
            self._flush(int(source[done]))

    def finish(self) -> None:
        for source in np.flatnonzero(self._filled).tolist():
            self._flush(source)

    def _flush(self, source: int) -> None:
        born, delay, wait = self._staged[source, :, : self._filled[source]]
        self._extend(source, born, delay, wait, self._segments[source, : len(born)].copy())
        self._filled[source] = 0

    def _extend(self, source: int, born: Floats, delay: Floats, wait: Floats, segments: Integers) -> None:
        self.sawtooths[source].extend(born, delay, segments, None if self._slotted else wait)


class CycleRecorder(PacketRecorder):
    """Records a hybrid system. A cycle is staged like a packet, with its peak as `born` and its start as `delay`."""

    cycle_ends = "peaks"

    def add_cycles(self, source: Integers, starts: Floats, peaks: Floats, start: float, end: float) -> None:
        """Adds the cycles that ended, in order of time. No array is kept."""
        self.add(source, peaks, np.zeros(len(source)), starts, np.zeros(len(source), bool), start, end)

    def _extend(self, source: int, born: Floats, delay: Floats, wait: Floats, segments: Integers) -> None:
        self.sawtooths[source].add_cycles(delay.copy(), born.copy(), segments)


class SlotRecorder(Recorder):
    """Records a slotted system, whose measures have these names."""

    sawtooths: Sequence[SlottedAge]

    def __init__(self, sources: int, measures: Sequence[str] = ()) -> None:
        super().__init__([SlottedAge(storage_for(sources, integer=True)) for _ in range(sources)], measures)

    def add(self, ages: Integers, measures: Floats, start: float, end: float) -> None:
        """Adds one or more slots, indexed by source or measure and then by slot. Neither array is kept."""
        slots = ages.shape[1]
        segments = _segments(*_spacing(start, end, slots), slots)
        for readings, row in zip(self.sawtooths, ages, strict=True):
            readings.read(row, segments)
        for measure, row in zip(self.measures.values(), measures, strict=True):
            measure.add(row, segments)


class _Measure:
    """One of a slotted system's measures. `sums` holds each segment's number of slots and the sum of its values."""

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

    def merge_batches(self) -> None:
        """Merges the batches in pairs, for a run that doubles."""
        self.sums = merged_pairs(self.sums)

    def mean(self) -> Estimate:
        """The time average.

        It is estimated as a proportion of the range that spans the values and 0, so that a rare cost gets the interval
        of a rare event.
        """
        slots, totals = self.sums.reshape(BATCHES, SEGMENTS_PER_BATCH, 2).sum(axis=1).T
        least, span = self._least, self._most - self._least or 1.0
        estimator = RatioEstimator(np.ones(1), slots.sum(keepdims=True), has_interval=slots.sum() >= _ENOUGH_SLOTS)
        fraction = estimator.proportion((totals - least * slots)[None, None] / span, slots[None])[0]
        value, low, high = least + span * np.array([fraction.value, fraction.low, fraction.high])
        return estimate(value, low, high, span * fraction.noise)


def _spacing(start: float, end: float, count: int) -> tuple[float, float]:
    """The position of the first of `count` items, measured in segments, and the stride from each to the next."""
    return start * SEGMENTS_PER_BATCH, (end - start) * SEGMENTS_PER_BATCH / max(count, 1) * (1 - 1e-6)


def _segments(first: float, stride: float, count: int) -> Integers:
    """The integer part of first + stride · k, for each k below `count`."""
    numbers = range(int(first), int(first + stride * (count - 1)) + 1)
    edges = [0, *(min(math.ceil((number - first) / stride), count) for number in numbers[1:]), count]
    return np.array(numbers, np.uint8).repeat(np.diff(edges))


@kernel(lambda source, *_: 2 * len(source))
def _distribute(
    source: Integers,
    born: Floats,
    wait: Floats,
    service: Floats,
    lost: np.ndarray,
    done: int,
    first: float,
    stride: float,
    staged: Floats,
    segments: Integers,
    filled: Integers,
    losses: Integers,
) -> int:
    """Stages the departures from index `done` on. Returns where it stopped: at a full array, or at the end."""
    for k in range(np.uint64(done), np.uint64(len(source))):
        owner = np.uint64(source[k])
        place = np.uint64(filled[owner])
        if np.int64(place) == staged.shape[2]:
            return np.int64(k).item()
        if lost[k]:
            losses[owner] += 1
            continue
        staged[owner, _BORN, place] = born[k]
        staged[owner, _DELAY, place] = wait[k] + service[k]
        staged[owner, _WAIT, place] = wait[k]
        segments[owner, place] = int(first + stride * np.int64(k))
        filled[owner] = np.int64(place) + 1
    return len(source)
