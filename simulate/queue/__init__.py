"""How a queue is simulated."""

from typing import Any

import numpy as np
from numpy.random import SeedSequence

from analytic.models.queue import Queue
from simulate.driver import Driver
from simulate.queue.diagnostics import heavy_load, instability, locked_sources, slow_arrivals
from simulate.results import Run
from simulate.statistics import rare_events
from simulate.statistics.diagnostics import COMMON
from simulate.statistics.recorder import Recorder


class QueueDriver(Driver[Queue]):
    checks = (slow_arrivals, heavy_load, *COMMON, rare_events.rare_long_times, locked_sources)
    result = Run
    instability = staticmethod(instability)
    long_times = staticmethod(rare_events.long_times)
    _recorder: Recorder

    def _start(self, queue: Queue, seed: SeedSequence, compiled: bool) -> None:
        from simulate.queue.traffic import MAX_BACKLOG, Engine, Traffic

        traffic = Traffic(queue, seed)
        self._engine: Engine
        if compiled:
            from simulate.queue.compiled import compiled_engine

            self._engine = engine = compiled_engine(traffic, self._callbacks.expected)
            self._calls = engine.calls
        else:
            from simulate.queue.reference import SimpyEngine

            self._engine = SimpyEngine(traffic)
        self._max_backlog, self._rate = MAX_BACKLOG, traffic.rate
        self._recorder = Recorder(len(queue.sources), slotted=False)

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
