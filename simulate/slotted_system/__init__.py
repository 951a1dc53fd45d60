"""Simulation of a user's `SlottedSystem`. This file holds its driver.

- `reference` is the SimPy engine, and the place to start reading.
- `compiled` runs the same slots through Numba, where compiling the user's functions is possible and pays.

Its checks need only the recorded ages, so they are all in `simulate.statistics.diagnostics`.
"""

from typing import TYPE_CHECKING, Any

from numpy.random import SeedSequence

from analytic.models.slotted_system import SlottedSystem
from simulate.driver import CHUNK, Driver
from simulate.results import SlottedRun
from simulate.slotted_system.reference import SimpySystem
from simulate.statistics.diagnostics import COMMON_CHECKS, few_falls
from simulate.statistics.recorder import SlotRecorder

if TYPE_CHECKING:
    from simulate.slotted_system.compiled import CompiledSystem

_AGES_PER_CHUNK = 2**20  # at most; a slot has one for each source


class SlottedDriver(Driver[SlottedSystem]):
    """Runs a slotted system. Its length is counted in slots."""

    checks = (few_falls, *COMMON_CHECKS)
    result = SlottedRun
    _engine: "CompiledSystem | SimpySystem"
    _recorder: SlotRecorder

    def _start(self, system: SlottedSystem, seed: SeedSequence, compiled: bool) -> None:
        if self._callbacks.is_logging:
            raise ValueError("a slotted system has no packets to log; record what you need as its measures")
        if compiled:
            from simulate.slotted_system.compiled import CompiledSystem

            self._engine = CompiledSystem(system, seed, self._callbacks.expected)
        else:
            self._engine = SimpySystem(system, seed)
        self._chunk = min(CHUNK, _AGES_PER_CHUNK // system.sources)
        self._recorder = SlotRecorder(system.sources, list(system.measures))

    def _advance(self, length: int, span: tuple[float, float] | None) -> None:
        readings = self._engine.advance(length)
        if span is not None:
            self._recorder.add(*readings, *span)

    def _kind_fields(self) -> dict[str, Any]:
        """There are none, but the engine must verify the user's functions before the slots so far become a result."""
        self._engine.finish()
        return {}

    def _clock(self) -> tuple[float, int]:
        return self._engine.path.now, 0
