"""How a user's slotted system is simulated."""

from typing import TYPE_CHECKING, Any

from numpy.random import SeedSequence

from analytic.models.slotted_system import SlottedSystem
from simulate.driver import CHUNK, Driver
from simulate.results import SlottedRun
from simulate.slotted_system.reference import SimpySystem
from simulate.statistics.diagnostics import COMMON, few_falls
from simulate.statistics.recorder import SlotRecorder

if TYPE_CHECKING:
    from simulate.slotted_system.compiled import CompiledSystem

_CHUNK_OF_READINGS = 2**20


class SystemDriver(Driver[SlottedSystem]):
    checks = (few_falls, *COMMON)
    result = SlottedRun
    _engine: "CompiledSystem | SimpySystem"
    _recorder: SlotRecorder

    def _start(self, system: SlottedSystem, seed: SeedSequence, compiled: bool) -> None:
        if self._callbacks.is_logging:
            raise ValueError("a slotted system has no packets to log; read what you need by its measures")
        if compiled:
            from simulate.slotted_system.compiled import CompiledSystem

            self._engine = CompiledSystem(system, seed, self._callbacks.expected)
        else:
            self._engine = SimpySystem(system, seed)
        self._chunk = min(CHUNK, _CHUNK_OF_READINGS // system.sources)
        self._recorder = SlotRecorder(system.sources, list(system.measures))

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
