"""How a hybrid system is simulated."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.jit import kernel
from analytic.models.hybrid_system import HybridSystem
from simulate.driver import CHUNK, Callbacks, Driver
from simulate.hybrid_system.diagnostics import missed_states, never_reset
from simulate.hybrid_system.reference import SimpyHybrid
from simulate.results import SystemRun
from simulate.statistics import diagnostics
from simulate.statistics.diagnostics import Doubt, named
from simulate.statistics.recorder import CycleRecorder
from simulate.statistics.review import Review

_CHUNK_OF_SETTINGS = 2**18


class HybridReview(Review):
    @cached_property
    def starved(self) -> np.ndarray:
        return super().starved | self._never_reset

    def _starving(self) -> Iterator[Doubt]:
        if sources := np.flatnonzero(self._never_reset).tolist():
            text = f"the age of {named(sources)} is never reset, or takes the value of one that is not: it is starved"
            yield Doubt(text, sources=sources)
        yield from diagnostics.ageless(self.observed, self.starved & ~self._never_reset)

    def _causes(self) -> Iterator[Doubt]:
        yield from missed_states(self.observed.model.table, self.observed)

    @cached_property
    def _never_reset(self) -> np.ndarray:
        return never_reset(self.observed.model.table, len(self.observed.model.monitors))


class HybridDriver(Driver):
    """The run starts with every age 0, in the first state that belongs to the long run."""

    review = HybridReview
    result = SystemRun

    def __init__(self, system: HybridSystem, seed: int, compiled: bool, callbacks: Callbacks) -> None:
        table, sources = system.table, len(system.monitors)
        self._engine: Any
        if compiled:
            from simulate.hybrid_system.compiled import CompiledHybrid

            self._engine = CompiledHybrid(table, sources)
        else:
            self._engine = SimpyHybrid(table, sources)
        self._waits, self._picks = np.random.default_rng(seed).spawn(2)
        self._last_born, self._last_time = np.zeros((2, sources))
        chunk = min(CHUNK, _CHUNK_OF_SETTINGS // min(max(1, *map(len, table.updates)), sources))
        super().__init__(system, 1.0, chunk, callbacks, CycleRecorder(sources))

    def _advance(self, length: int, span: tuple[float, float] | None) -> None:
        settings = self._engine.advance(self._waits.standard_exponential(length), self._picks.random(length))
        starts, peaks = _cycles(*settings, self._last_born, self._last_time)
        if span is None:
            return
        self._recorder.add_cycles(settings.source, starts, peaks, *span)
        if self._callbacks.is_logging:
            self._callbacks.log(*settings)

    def _extras(self) -> dict[str, Any]:
        return {"visits": self._engine.visits}

    def _clock(self) -> tuple[float, int]:
        return self._engine.now, 0


@kernel(lambda source, *_: 2 * len(source))
def _cycles(
    source: Integers, born: Floats, time: Floats, last_born: Floats, last_time: Floats
) -> tuple[Floats, Floats]:
    """The start and the peak of the cycle that each setting ends."""
    starts, peaks = np.empty(len(source)), np.empty(len(source))
    for k, owner in enumerate(source):
        starts[k], peaks[k] = last_time[owner] - last_born[owner], time[k] - last_born[owner]
        last_born[owner], last_time[owner] = born[k], time[k]
    return starts, peaks
