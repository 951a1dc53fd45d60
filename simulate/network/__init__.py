"""How a slotted network is simulated."""

from typing import Any

import numpy as np
from numpy.random import SeedSequence

from analytic.models.network import Network
from simulate.driver import CHUNK, Driver
from simulate.network.diagnostics import slow_channels, stuck
from simulate.results import NetworkRun
from simulate.statistics import rare_events
from simulate.statistics.diagnostics import COMMON
from simulate.statistics.recorder import Recorder

_CHUNK_OF_CHANNELS = 2**18


class NetworkDriver(Driver[Network]):
    checks = (stuck, slow_channels, *COMMON)
    result = NetworkRun
    long_times = staticmethod(rare_events.outages)
    _recorder: Recorder

    def _start(self, network: Network, seed: SeedSequence, compiled: bool) -> None:
        from simulate.network.traffic import NetworkEngine

        self._engine: NetworkEngine
        if compiled:
            from simulate.network.compiled import CompiledNetwork

            self._engine = CompiledNetwork(network, seed, expected=self._callbacks.expected)
            self._calls = self._engine.calls
        else:
            from simulate.network.reference import SimpyNetwork

            self._engine = SimpyNetwork(network, seed)
        self._contended, self._has_more_sources = False, len(network.success) > network.channels
        self._chunk = min(CHUNK, _CHUNK_OF_CHANNELS // network.channels)
        self._recorder = Recorder(len(network.success), slotted=True)

    def _advance(self, length: int, span: tuple[float, float] | None) -> None:
        left = self._engine.advance(length)
        self._contended |= left.contended
        if span is None:
            return
        held = left.delay - 1.0  # the packet's age in the slot of its transmission
        born = left.slot - held
        self._recorder.add(left.source, born, np.zeros(len(born)), held, np.zeros(len(born), bool), *span)
        self._recorder.count(int(span[0]), generated=left.generated, dropped=left.dropped, sending=left.sending)
        if self._callbacks.is_logging:
            self._callbacks.log(left.source.astype(int), born, left.slot + 1.0)

    def _extras(self) -> dict[str, Any]:
        can_collide = self._contended and self._has_more_sources
        return {"memory": self._engine.memory, "fork": self._engine.fork if can_collide else None}

    def _clock(self) -> tuple[float, int]:
        return self._engine.now, 0
