"""How a queue is simulated."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from analytic.models.queue import Queue
from simulate.driver import CHUNK, Callbacks, Driver
from simulate.queue.diagnostics import heavy_load, instability, locked_sources
from simulate.results import Run
from simulate.statistics import diagnostics, rare_events
from simulate.statistics.diagnostics import Doubt
from simulate.statistics.recorder import Recorder
from simulate.statistics.review import Review


class QueueReview(Review):
    @cached_property
    def doubts(self) -> list[Doubt]:
        return [*super().doubts, *rare_events.rare_long_times(self._heavy_times, self.observed)]

    def messages(self) -> Iterator[str]:
        yield from super().messages()
        yield from locked_sources(self.observed.model, self.observed)

    def _causes(self) -> Iterator[Doubt]:
        yield from diagnostics.slow_arrivals(self.observed.model, self.observed)
        yield from heavy_load(self.observed.model, self.observed)

    def _long_times(self, light: bool) -> list[rare_events.LongTimes]:
        return rare_events.long_times(self.observed.model, self.observed, light=True) if light else self._heavy_times

    @cached_property
    def _heavy_times(self) -> list[rare_events.LongTimes]:
        return rare_events.long_times(self.observed.model, self.observed, light=False)


class QueueDriver(Driver):
    review = QueueReview
    result = Run
    instability = staticmethod(instability)

    def __init__(self, queue: Queue, seed: int, compiled: bool, callbacks: Callbacks) -> None:
        from simulate.queue.traffic import MAX_BACKLOG, Engine, Traffic

        traffic = Traffic(queue, SeedSequence(seed))
        self._engine: Engine
        if compiled:
            from simulate.queue.compiled import compiled_engine

            self._engine = engine = compiled_engine(traffic, callbacks.expected)
            self._calls = engine.calls
        else:
            from simulate.queue.reference import SimpyEngine

            self._engine = SimpyEngine(traffic)
        self._max_backlog = MAX_BACKLOG
        super().__init__(queue, traffic.rate, CHUNK, callbacks, Recorder(len(queue.sources), slotted=False))

    def _advance(self, length: int, span: tuple[float, float] | None) -> None:
        left = self._engine.advance(length)
        if self._engine.backlog > self._max_backlog:
            raise ValueError(f"the queue is unstable: more than {self._max_backlog:,} packets are waiting")
        if span is None:
            return
        self._recorder.add(left.source, left.born, left.wait, left.service, left.lost, *span)
        self._recorder.count(int(span[0]), generated=left.generated, dropped=left.dropped)
        if self._callbacks.is_logging:
            received = np.where(left.lost, np.nan, (left.born + (left.wait + left.service)) / self._rate)
            self._callbacks.log(left.source.astype(int), left.born / self._rate, received)

    def _extras(self) -> dict[str, Any]:
        return {"memory": self._engine.memory}

    def _clock(self) -> tuple[float, int]:
        return self._engine.now, self._engine.backlog
