"""How a user's slotted system is simulated."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from analytic.models.slotted_system import SlottedSystem
from simulate.driver import CHUNK, Callbacks, Driver
from simulate.results import SlottedRun
from simulate.slotted_system.reference import SimpySystem
from simulate.statistics import diagnostics
from simulate.statistics.diagnostics import Doubt
from simulate.statistics.recorder import SlotRecorder
from simulate.statistics.review import Review

_CHUNK_OF_READINGS = 2**20


class SlottedReview(Review):
    def _causes(self) -> Iterator[Doubt]:
        yield from diagnostics.few_falls(
            np.array([ages.falls for ages in self.observed.recorder.sawtooths]), self.observed
        )


class SystemDriver(Driver):
    review = SlottedReview
    result = SlottedRun

    def __init__(self, system: SlottedSystem, seed: int, compiled: bool, callbacks: Callbacks) -> None:
        if callbacks.is_logging:
            raise ValueError("a slotted system has no packets to log; read what you need by its measures")
        self._engine: Any
        if compiled:
            from simulate.slotted_system.compiled import CompiledSystem

            self._engine = CompiledSystem(system, SeedSequence(seed), callbacks.expected)
        else:
            self._engine = SimpySystem(system, SeedSequence(seed))
        chunk = min(CHUNK, _CHUNK_OF_READINGS // system.sources)
        super().__init__(system, 1.0, chunk, callbacks, SlotRecorder(system.sources, list(system.measures)))

    def _advance(self, length: int, span: tuple[float, float] | None) -> None:
        readings = self._engine.advance(length)
        if span is not None:
            self._recorder.add(*readings, *span)

    def _extras(self) -> dict[str, Any]:
        """None; but this is asked before the slots so far become a result."""
        self._engine.finish()
        return {}

    def _clock(self) -> tuple[float, int]:
        return self._engine.path.now, 0
