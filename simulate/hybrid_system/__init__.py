"""How a hybrid system is simulated."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import SeedSequence

from analytic.arrays import Floats, Integers
from analytic.jit import kernel
from analytic.models.hybrid_system import HybridSystem
from simulate.driver import CHUNK, Driver
from simulate.hybrid_system.diagnostics import missed_states, never_reset
from simulate.hybrid_system.reference import SimpyHybrid
from simulate.results import SystemRun
from simulate.statistics.diagnostics import COMMON
from simulate.statistics.recorder import CycleRecorder

if TYPE_CHECKING:
    from simulate.hybrid_system.compiled import CompiledHybrid

_CHUNK_OF_SETTINGS = 2**18


class HybridDriver(Driver[HybridSystem]):
    """The run starts with every age 0, in the first state that belongs to the long run."""

    checks = (missed_states, *COMMON)
    result = SystemRun
    _engine: "CompiledHybrid | SimpyHybrid"
    _recorder: CycleRecorder

    def _start(self, system: HybridSystem, seed: SeedSequence, compiled: bool) -> None:
        table, sources = system.table, len(system.monitors)
        if compiled:
            from simulate.hybrid_system.compiled import CompiledHybrid

            self._engine = CompiledHybrid(table, sources)
        else:
            self._engine = SimpyHybrid(table, sources)
        self._waits, self._picks = np.random.default_rng(seed).spawn(2)
        self._last_born, self._last_time = np.zeros((2, sources))
        self._chunk = min(CHUNK, _CHUNK_OF_SETTINGS // min(max(1, *map(len, table.updates)), sources))
        self._recorder, self._never_reset = CycleRecorder(sources), never_reset(table, sources)

    def _advance(self, length: int, span: tuple[float, float] | None) -> None:
        settings = self._engine.advance(self._waits.standard_exponential(length), self._picks.random(length))
        starts, peaks = _cycles(*settings, self._last_born, self._last_time)
        if span is None:
            return
        self._recorder.add_cycles(settings.source, starts, peaks, *span)
        if self._callbacks.is_logging:
            self._callbacks.log(*settings)

    def _extras(self) -> dict[str, Any]:
        return {"visits": self._engine.visits, "never_reset": self._never_reset}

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
