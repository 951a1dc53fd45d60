"""Simulation of a `HybridSystem`, a stochastic hybrid system. This file holds its driver.

- `reference` is the SimPy engine, and the place to start reading.
- `compiled` is the same model as one Numba loop.
- `diagnostics` checks for rarely entered states, and finds the ages that are never reset.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import SeedSequence

from analytic.arrays import Floats, Integers
from analytic.jit import kernel
from analytic.models.hybrid_system import HybridSystem
from simulate.driver import CHUNK, Driver
from simulate.hybrid_system.diagnostics import never_reset, rare_states
from simulate.hybrid_system.reference import SimpyHybrid
from simulate.results import SystemRun
from simulate.statistics.diagnostics import COMMON_CHECKS
from simulate.statistics.recorder import CycleRecorder

if TYPE_CHECKING:
    from simulate.hybrid_system.compiled import CompiledHybrid

_RESETS_PER_CHUNK = 2**18  # at most; an event may reset several monitors


class HybridDriver(Driver[HybridSystem]):
    """Runs a hybrid system, from its first recurrent state and with every age 0. Its length is counted in events."""

    checks = (rare_states, *COMMON_CHECKS)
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
        self._time_rng, self._event_rng = np.random.default_rng(seed).spawn(2)
        self._last_born, self._last_time = np.zeros((2, sources))
        self._chunk = min(CHUNK, _RESETS_PER_CHUNK // min(max(1, *map(len, table.updates)), sources))
        self._recorder, self._never_reset = CycleRecorder(sources), never_reset(table, sources)

    def _advance(self, length: int, span: tuple[float, float] | None) -> None:
        resets = self._engine.advance(self._time_rng.standard_exponential(length), self._event_rng.random(length))
        starts, peaks = _cycles(*resets, self._last_born, self._last_time)
        if span is None:
            return
        self._recorder.add_cycles(resets.source, starts, peaks, *span)
        if self._callbacks.is_logging:
            self._callbacks.log(*resets)

    def _kind_fields(self) -> dict[str, Any]:
        return {"visits": self._engine.visits, "never_reset": self._never_reset}

    def _clock(self) -> tuple[float, int]:
        return self._engine.now, 0


@kernel(lambda source, *_: 2 * len(source))
def _cycles(
    source: Integers, born: Floats, time: Floats, last_born: Floats, last_time: Floats
) -> tuple[Floats, Floats]:
    """For each reset of a monitor, the age at the start of the cycle that it ends, and the peak age.

    `last_born` and `last_time` describe each source's previous reset, and are updated in place.
    """
    starts, peaks = np.empty(len(source)), np.empty(len(source))
    for k, owner in enumerate(source):
        starts[k], peaks[k] = last_time[owner] - last_born[owner], time[k] - last_born[owner]
        last_born[owner], last_time[owner] = born[k], time[k]
    return starts, peaks
