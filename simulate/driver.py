"""Advances an engine through the warm-up and the batches, and passes its output to a recorder and the user's callbacks.

The engine runs a chunk of arrivals, events or slots at a time, so memory does not grow with the length of the run.
Engines count time in ticks. In a queue these may be a fraction of the model's unit of time, so that constant times are
integers and tie exactly. In the other kinds a tick is one unit.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, ClassVar, Generic, TypeVar

from numpy.random import SeedSequence

from analytic.arrays import Floats, Integers
from analytic.errors import PolicyError
from analytic.models.base import Model
from simulate.results import Run
from simulate.statistics.diagnostics import Check, SamplePath
from simulate.statistics.estimates import BATCHES
from simulate.statistics.rare_events import LongTimes
from simulate.statistics.recorder import Recorder

Log = Callable[[Integers, Floats, Floats], None]
Progress = Callable[[int, int], None]
Kind = TypeVar("Kind", bound=Model)

CHUNK = 2**16  # long enough that Python's work between chunks is negligible


class Callbacks:
    """The user's `log` and `progress`. A run that restarts repeats its first chunks, which they must not get twice.

    Attributes:
        expected: The planned length of the run with its warm-up, by which an engine decides whether compiling pays.
    """

    def __init__(self, log: Log | None, progress: Progress | None, expected: int = 0) -> None:
        self._log, self._progress, self.expected = log, progress, expected
        self.is_logging = log is not None
        self.has_callback = self.is_logging or progress is not None
        self._chunks = self._logged = self._done = 0
        self._checksum = self._logged_checksum = 0

    def start_again(self) -> None:
        """Prepares for a restart. With `expected` at 0 nothing more is compiled, so a run cannot restart for ever."""
        self._chunks = self._checksum = self.expected = 0

    def log(self, source: Integers, generated: Floats, received: Floats) -> None:
        """Passes on a chunk's packets, unless it is a repeat. A checksum verifies that the repeats were identical."""
        self._chunks += 1
        for column in (source, generated, received):
            self._checksum = zlib.crc32(column.data, self._checksum)
        if self._chunks == self._logged and self._checksum != self._logged_checksum:
            raise PolicyError('compiled code gave `log` other packets than Python gives; run again with engine="simpy"')
        if self._log and self._chunks > self._logged:
            self._logged, self._logged_checksum = self._chunks, self._checksum
            self._log(source, generated, received)

    def progress(self, done: int, total: int) -> None:
        if self._progress and done > self._done:
            self._done = done
            self._progress(done, total)


class Driver(ABC, Generic[Kind]):
    """The part of a run that is the same for every kind of model. A subclass supplies the engine and the recorder.

    Lengths are counted in a queue's arrivals, a hybrid system's events, or slots.

    Attributes:
        checks: The kind's diagnostic functions, in the order of their warnings.
        result: The class of its results.
        long_times: Lists the model's distributions that have rare long values; see `rare_events`.
    """

    checks: ClassVar[Sequence[Check]]
    result: ClassVar[type[Run]]
    long_times: Callable[[SamplePath, bool], Sequence[LongTimes]] | None = None

    _recorder: Recorder
    _rate = 1.0  # ticks per unit of time
    _chunk = CHUNK
    _calls: Sequence[Any] = ()  # a compiled engine's `Call`s of the model's functions

    def __init__(self, model: Kind, seed: int, engine: str, callbacks: Callbacks) -> None:
        self._model, self._seed, self._engine_name, self._callbacks = model, seed, engine, callbacks
        self._length, self._began = 0, 0.0
        self._start(model, SeedSequence(seed), engine == "compiled")

    @staticmethod
    def instability(model: Kind, /) -> Iterator[str]:
        """Warnings that the model has no stationary distribution, where that is known before the run."""
        return iter(())

    def warm_up(self, length: int) -> None:
        """Advances by `length` without recording."""
        for first, end in self._chunks(length):
            self._advance(end - first, None)
        self._began = self._clock()[0]

    def record(self, length: int) -> SamplePath:
        """Advances by `length`, and returns the whole sample path since the warm-up.

        Every call after the first must double the run: the batches so far are merged in pairs, and the new part fills
        the second half. Batches have equal lengths, not equal durations, so that they line up across runs with common
        random numbers.
        """
        batches = range(BATCHES // 2 if self._length else 0, BATCHES)
        if self._length:
            self._recorder.merge_batches()
        total = self._length + length
        for k, batch in enumerate(batches):
            size = length * (k + 1) // len(batches) - length * k // len(batches)
            self._recorder.lengths[batch] = size
            before, _ = self._clock()
            for first, end in self._chunks(size):
                self._advance(end - first, (batch + first / size, batch + end / size))
                self._length += end - first
                self._callbacks.progress(self._length, total)
                # A callback may have changed a global variable that a compiled function reads.
                if self._callbacks.has_callback or self._length == total:
                    for call in self._calls:
                        call.check_globals()
            self._recorder.durations[batch] = self._clock()[0] - before
        self._recorder.finish()
        now, backlog = self._clock()
        began, duration = self._began / self._rate, (now - self._began) / self._rate
        common = self._model, self._seed, self._engine_name, self._recorder, total, duration, self._rate, backlog, began
        return SamplePath(*common, self.checks, self.long_times, **self._kind_fields())

    def _chunks(self, length: int) -> Iterator[tuple[int, int]]:
        """The first and end positions of nearly equal chunks that make up `length`."""
        count = -(-length // self._chunk)
        return pairwise(length * k // max(count, 1) for k in range(count + 1))

    @abstractmethod
    def _start(self, model: Kind, seed: SeedSequence, compiled: bool, /) -> None:
        """Builds the engine and `_recorder`, and sets `_rate`, `_chunk` and `_calls` where the defaults do not fit."""

    @abstractmethod
    def _advance(self, length: int, span: tuple[float, float] | None) -> None:
        """Runs one chunk. `span` is where it starts and ends, measured in batches, or None in the warm-up."""

    @abstractmethod
    def _kind_fields(self) -> dict[str, Any]:
        """The fields of `SamplePath` that only some kinds of model have."""

    @abstractmethod
    def _clock(self) -> tuple[float, int]:
        """The time in ticks, and the number of packets waiting."""
