"""The reference engine of a slotted network, in SimPy and NumPy.

It is written to be read against the manual, and the compiled engine must give the same sample path. In each slot
packets arrive, the policy decides, the chosen sources transmit, the ages grow, and the channels change state.
"""

from collections.abc import Generator

import numpy as np
import simpy
from numpy.random import SeedSequence

from analytic.arrays import Floats, Integers
from analytic.models.network import Network
from analytic.rules import EACH, HIGHEST, Access, Slot, SlotWithFeedback, ask_access
from simulate.network.traffic import NetworkEngine, NetworkTraffic, SlotDepartures
from simulate.splitmix import uniform


class NetworkState:
    """Runs a network slot by slot. Call `begin`, and then `transmit` with the decision for the slot that it returns."""

    def __init__(self, network: Network, seed: SeedSequence, time: int = 0) -> None:
        sources = len(network.success)
        self._network, self._traffic = network, NetworkTraffic(network, seed)
        self._streams = self._traffic.streams
        self._arrivals, self._weights = network.arrival_probabilities, network.given_weights
        self.time = time
        self._ages = np.ones(sources, np.int64)
        self._held = np.full(sources, -1)  # the age of each source's packet, or -1 without one
        self.sent, self.delivered = np.zeros((2, sources), bool)  # in the slot that ended last
        self._states = self._traffic.start
        self.generated, self.dropped, self.sending = np.zeros((3, sources), np.int64)

    def restart(self, ages: Integers, held: Integers) -> None:
        self._ages[:], self._held[:] = ages, held

    def begin(self) -> Slot:
        """Let the slot's packets arrive. The returned arrays are the network's own, not copies."""
        arrived = uniform(self._streams.arrival, self.time) < self._arrivals
        self.generated += arrived
        self.dropped += arrived & (self._held >= 0)
        self._held[arrived] = 0
        return Slot(self._ages, self._held, self._weights, self._success(), self.time)

    def transmit(self, access: Access) -> tuple[Integers, Integers]:
        """End the slot. Returns the sources that delivered, in order of their numbers, and their next ages."""
        senders = self._senders(access)
        self.sent[:] = self.delivered[:] = False
        self.sent[senders] = True
        self.sending += self.sent
        if len(senders) > self._network.channels:  # a collision
            senders = senders[:0]
        delivered = senders[uniform(self._streams.success[senders], self.time) < self._success()[senders]]
        self.delivered[delivered] = True
        self._ages[delivered] = self._held[delivered]
        self._held[delivered] = -1
        self._ages += 1
        if self._network.buffer:
            self._held += self._held >= 0
        else:
            self.dropped += self._held >= 0
            self._held[:] = -1
        self.time += 1
        if self._traffic.time_varying:
            self._step_channels()
        return delivered, self._ages[delivered]

    def _success(self) -> Floats:
        return self._traffic.channels.success[self._states]

    def _senders(self, access: Access) -> Integers:
        ready = self._held >= 0
        if access.kind == HIGHEST:
            candidates = np.flatnonzero(ready & (access.values > 0))
            best_first = np.argsort(-access.values[candidates], kind="stable")
            return np.sort(candidates[best_first[: self._network.channels]])
        if access.kind == EACH:
            return np.flatnonzero(ready & (uniform(self._streams.access, self.time) < access.values))
        sums = access.values.cumsum()
        drawn = np.flatnonzero(uniform(self._streams.access.item(0), self.time) * sums[-1] < sums)[:1]
        return drawn[ready[drawn]]

    def _step_channels(self) -> None:
        channels = self._traffic.channels
        reached = channels.thresholds[self._states] <= uniform(self._streams.transition, self.time)[:, None]
        self._states = channels.first + reached.sum(axis=1)


class SimpyNetwork(NetworkEngine):
    """The engine: one SimPy process, which takes one time unit for each slot."""

    def __init__(self, network: Network, seed: SeedSequence, time: int = 0) -> None:
        super().__init__(network, seed, time)
        self._state = NetworkState(network, seed, time)
        self._deliveries: list[tuple[int, int, int]] = []
        self._contended = False
        self._clock = simpy.Environment(self.now)
        self._clock.process(self._slots())

    def restart(self, ages: Integers, held: Integers) -> None:
        self._state.restart(ages, held)

    def advance(self, slots: int) -> SlotDepartures:
        state = self._state
        self._deliveries.clear()
        self._contended = False
        state.generated, state.dropped, state.sending = np.zeros((3, len(state.generated)), np.int64)
        if slots:
            self._clock.run(until=self.now + slots)
        self.now += slots
        source, slot, delay = np.array(self._deliveries, np.int64).reshape(-1, 3).T.copy()
        return SlotDepartures(source, slot, delay, state.generated, state.dropped, state.sending, self._contended)

    def _slots(self) -> Generator[simpy.Event, None, None]:
        state, (policy, memories) = self._state, self._policy
        while True:
            slot = state.begin()
            seen = SlotWithFeedback(*slot, state.sent, state.delivered) if memories else slot
            access = ask_access(policy, seen, in_a_run=True, memories=memories)
            self._contended |= access.kind == EACH
            sources, ages = state.transmit(access)
            self._deliveries += [(source, slot.time, age) for source, age in zip(sources, ages, strict=True)]
            yield self._clock.timeout(1)
