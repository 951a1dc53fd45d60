"""Simulation of a `Queue`. This file holds its driver.

- `traffic` draws the packets that every engine reads, from the random streams in `variates`.
- `reference` is the SimPy engine, and the place to start reading.
- `compiled` picks the fast engine: `lindley` where Lindley's recursion applies, and otherwise `event_loop`, which keeps
  its state in `tables` and `containers`.
- `diagnostics` checks for instability, heavy traffic, slowly switching arrivals and sources locked in phase.
"""

from typing import Any

import numpy as np
from numpy.random import SeedSequence

from analytic.models.queue import Queue
from simulate.driver import Driver
from simulate.queue.diagnostics import heavy_traffic, instability, phase_locking, slow_arrivals
from simulate.results import Run
from simulate.statistics import rare_events
from simulate.statistics.diagnostics import COMMON_CHECKS
from simulate.statistics.recorder import PacketRecorder


class QueueDriver(Driver[Queue]):
    """Runs a queue. Its length is counted in arrivals, over all sources."""

    checks = (slow_arrivals, heavy_traffic, *COMMON_CHECKS, rare_events.rare_long_times, phase_locking)
    result = Run
    instability = staticmethod(instability)
    long_times = staticmethod(rare_events.long_times)
    _recorder: PacketRecorder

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
        self._recorder = PacketRecorder(len(queue.sources), slotted=False)

    def _advance(self, length: int, span: tuple[float, float] | None) -> None:
        output = self._engine.advance(length)
        if self._engine.backlog > self._max_backlog:
            raise ValueError(f"the queue is unstable: more than {self._max_backlog:,} packets are waiting")
        if span is None:
            return
        self._recorder.add(output.source, output.born, output.wait, output.service, output.lost, *span)
        self._recorder.count(int(span[0]), generated=output.generated, dropped=output.dropped)
        if self._callbacks.is_logging:
            received = np.where(output.lost, np.nan, (output.born + (output.wait + output.service)) / self._rate)
            self._callbacks.log(output.source.astype(int), output.born / self._rate, received)

    def _kind_fields(self) -> dict[str, Any]:
        return {"memory": self._engine.memory}

    def _clock(self) -> tuple[float, int]:
        return self._engine.now, self._engine.backlog
