"""How a slotted network is simulated."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from analytic.models.network import Network
from simulate.driver import CHUNK, Callbacks, Driver
from simulate.network.diagnostics import stuck
from simulate.results import NetworkRun
from simulate.statistics import diagnostics, rare_events
from simulate.statistics.diagnostics import Doubt
from simulate.statistics.recorder import Recorder
from simulate.statistics.review import Review

_CHUNK_OF_CHANNELS = 2**18


class NetworkReview(Review):
    @cached_property
    def doubts(self) -> list[Doubt]:
        return [*stuck(self.observed, self.starved), *super().doubts]

    def _causes(self) -> Iterator[Doubt]:
        yield from diagnostics.slow_channels(self.observed.model, self.observed)

    def _long_times(self, light: bool) -> list[rare_events.LongTimes]:
        return rare_events.outages(self.observed.model, self.observed)


class NetworkDriver(Driver):
    review = NetworkReview
    result = NetworkRun

    def __init__(self, network: Network, seed: int, compiled: bool, callbacks: Callbacks) -> None:
        from simulate.network.traffic import NetworkEngine

        self._engine: NetworkEngine
        if compiled:
            from simulate.network.compiled import CompiledNetwork

            self._engine = CompiledNetwork(network, SeedSequence(seed), expected=callbacks.expected)
            self._calls = self._engine.calls
        else:
            from simulate.network.reference import SimpyNetwork

            self._engine = SimpyNetwork(network, SeedSequence(seed))
        self._contended, self._has_more_sources = False, len(network.success) > network.channels
        chunk = min(CHUNK, _CHUNK_OF_CHANNELS // network.channels)
        super().__init__(network, 1.0, chunk, callbacks, Recorder(len(network.success), slotted=True))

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
