"""Drives an engine a chunk at a time, and hands what leaves it to the recorder and to the user's callbacks."""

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
from simulate.statistics.diagnostics import Check, Observed
from simulate.statistics.estimates import BATCHES
from simulate.statistics.rare_events import LongTimes
from simulate.statistics.recorder import Recording

Log = Callable[[Integers, Floats, Floats], None]
Progress = Callable[[int, int], None]
Kind = TypeVar("Kind", bound=Model)

CHUNK = 2**16  # arrivals or slots at a time: enough that Python's work between chunks hardly counts


class Callbacks:
    """A run that starts again repeats its first chunks, which the user's functions must not get twice.

    `expected` is the run's planned length, with its warm-up.
    """

    def __init__(self, log: Log | None, progress: Progress | None, expected: int = 0) -> None:
        self._log, self._progress, self.expected = log, progress, expected
        self.is_logging = log is not None
        self.are_any = self.is_logging or progress is not None
        self._chunks = self._given = self._done = 0
        self._checksum = self._given_checksum = 0

    def start_again(self) -> None:
        """With nothing expected, nothing more is compiled, so a run cannot start again for ever."""
        self._chunks = self._checksum = self.expected = 0

    def log(self, source: Integers, generated: Floats, received: Floats) -> None:
        self._chunks += 1
        for column in (source, generated, received):
            self._checksum = zlib.crc32(column.data, self._checksum)
        if self._chunks == self._given and self._checksum != self._given_checksum:
            raise PolicyError('compiled code gave `log` other packets than Python gives; run again with engine="simpy"')
        if self._log and self._chunks > self._given:
            self._given, self._given_checksum = self._chunks, self._checksum
            self._log(source, generated, received)

    def progress(self, done: int, total: int) -> None:
        if self._progress and done > self._done:
            self._done = done
            self._progress(done, total)


class Driver(ABC, Generic[Kind]):
    """A run's length counts a queue's arrivals or a network's slots."""

    checks: ClassVar[Sequence[Check]]
    result: ClassVar[type[Run]]
    long_times: Callable[[Observed, bool], Sequence[LongTimes]] | None = None

    _recorder: Recording
    _rate = 1.0
    _chunk = CHUNK
    _calls: Sequence[Any] = ()  # a compiled engine's `Call`s of the model's functions

    def __init__(self, model: Kind, seed: int, engine: str, callbacks: Callbacks) -> None:
        self._model, self._seed, self._engine_name, self._callbacks = model, seed, engine, callbacks
        self._length, self._began = 0, 0.0
        self._start(model, SeedSequence(seed), engine == "compiled")

    @staticmethod
    def instability(model: Kind, /) -> Iterator[str]:
        """Why the model has no stationary distribution, if that is known before the run."""
        return iter(())

    def warm_up(self, length: int) -> None:
        for first, end in self._chunks(length):
            self._advance(end - first, None)
        self._began = self._clock()[0]

    def record(self, length: int) -> Observed:
        """Go on for so long. Every call after the first must double the run.

        Batches are cut by arrivals or slots, so they line up across runs with common random numbers.
        """
        batches = range(BATCHES // 2 if self._length else 0, BATCHES)
        if self._length:
            self._recorder.halve()
        total = self._length + length
        for k, batch in enumerate(batches):
            size = length * (k + 1) // len(batches) - length * k // len(batches)
            self._recorder.lengths[batch] = size
            before, _ = self._clock()
            for first, end in self._chunks(size):
                self._advance(end - first, (batch + first / size, batch + end / size))
                self._length += end - first
                self._callbacks.progress(self._length, total)
                if self._callbacks.are_any or self._length == total:
                    for call in self._calls:
                        call.heed_globals()
            self._recorder.durations[batch] = self._clock()[0] - before
        self._recorder.finish()
        now, backlog = self._clock()
        began, duration = self._began / self._rate, (now - self._began) / self._rate
        run = self._model, self._seed, self._engine_name, self._recorder, total, duration, self._rate, backlog, began
        return Observed(*run, self.checks, self.long_times, **self._extras())

    def _chunks(self, length: int) -> Iterator[tuple[int, int]]:
        count = -(-length // self._chunk)
        return pairwise(length * k // max(count, 1) for k in range(count + 1))

    @abstractmethod
    def _start(self, model: Kind, seed: SeedSequence, compiled: bool, /) -> None:
        """Make the engine and the recorder."""

    @abstractmethod
    def _advance(self, length: int, span: tuple[float, float] | None) -> None:
        """`span` is the chunk's place among the batches, or None in the warm-up."""

    @abstractmethod
    def _extras(self) -> dict[str, Any]:
        """The fields of `Observed` that only some kinds of model have."""

    @abstractmethod
    def _clock(self) -> tuple[float, int]:
        """The time in ticks, and the packets waiting."""
