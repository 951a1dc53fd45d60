"""Simulation of a slotted `Network`. This file holds its driver.

- `traffic` has the random streams that both engines read, and their common interface.
- `reference` is the SimPy engine, and the place to start reading.
- `compiled` is the same model as one Numba loop.
- `diagnostics` checks for slowly switching channels, and for a run stuck in one mode of a bistable network.
"""

from typing import Any

import numpy as np
from numpy.random import SeedSequence

from analytic.models.network import Network
from simulate.driver import CHUNK, Driver
from simulate.network.diagnostics import slow_channels, stuck_in_one_mode
from simulate.results import NetworkRun
from simulate.statistics import rare_events
from simulate.statistics.diagnostics import COMMON_CHECKS
from simulate.statistics.recorder import PacketRecorder

_DELIVERIES_PER_CHUNK = 2**18  # at most; a slot has up to one for each channel


class NetworkDriver(Driver[Network]):
    """Runs a network. Its length is counted in slots."""

    checks = (stuck_in_one_mode, slow_channels, *COMMON_CHECKS)
    result = NetworkRun
    long_times = staticmethod(rare_events.outages)
    _recorder: PacketRecorder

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
        self._chunk = min(CHUNK, _DELIVERIES_PER_CHUNK // network.channels)
        self._recorder = PacketRecorder(len(network.success), slotted=True)

    def _advance(self, length: int, span: tuple[float, float] | None) -> None:
        output = self._engine.advance(length)
        self._contended |= output.contended
        if span is None:
            return
        # The recorded age is continuous and starts at `held`. Rounded up, it is the age that is read in each slot.
        held = output.delay - 1.0  # the packet's age in the slot of its transmission
        born = output.slot - held
        self._recorder.add(output.source, born, np.zeros(len(born)), held, np.zeros(len(born), bool), *span)
        self._recorder.count(int(span[0]), generated=output.generated, dropped=output.dropped, sending=output.sending)
        if self._callbacks.is_logging:
            self._callbacks.log(output.source.astype(int), born, output.slot + 1.0)

    def _kind_fields(self) -> dict[str, Any]:
        can_collide = self._contended and self._has_more_sources
        return {"memory": self._engine.memory, "fork": self._engine.fork if can_collide else None}

    def _clock(self) -> tuple[float, int]:
        return self._engine.now, 0
