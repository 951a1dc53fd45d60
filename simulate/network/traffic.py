"""What the two engines of a network share: their random numbers, their output and their interface.

For every slot, the seed fixes each source's arrival, channel state, transmission outcome and access decision, whether
they are used or not. So both engines give the same sample path, and networks that differ only in their policy are
compared on common random numbers.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import SeedSequence

from analytic.arrays import Floats, Integers
from analytic.models.memory import WithMemory, begin
from analytic.models.network import Network
from analytic.user_code.copying import private_copy
from simulate.splitmix import uniform


class Streams(NamedTuple):
    """For each source, the keys of its four random streams. A stream's number in a slot is `uniform(key, slot)`."""

    arrival: Integers  # a packet arrives if the number is below the source's arrival probability
    transition: Integers  # picks the channel's next state
    success: Integers  # a transmission succeeds if the number is below the channel's success probability
    access: Integers  # for the random choice of `each`; `one_of` uses the first source's


class Channels(NamedTuple):
    """The states of all sources' Markov channels, in one numbering. Equal channels are listed once."""

    success: Floats  # by state
    first: Integers  # by source: its channel's first state
    thresholds: Floats  # by state: cumulative transition probabilities, for inverse transform sampling


class NetworkTraffic:
    """A network's random input for one seed.

    Attributes:
        start: The state of each source's channel in slot 0, drawn from its stationary distribution.
        time_varying: Whether any channel has several states.
    """

    def __init__(self, network: Network, seed: SeedSequence) -> None:
        keys = seed.generate_state(len(network.success) * len(Streams._fields), np.uint64)
        self.streams = Streams(*keys.reshape(len(network.success), -1).T.copy())
        self.channels = _channels(network)
        self.time_varying = any(len(link.success) > 1 for link in network.links)
        stationary = {link: _thresholds(link.stationary) for link in set(network.links)}
        draws = zip(network.links, uniform(self.streams.transition, 0), strict=True)
        self.start = self.channels.first + [stationary[link].searchsorted(draw, "right") for link, draw in draws]


def _channels(network: Network) -> Channels:
    links = list(dict.fromkeys(network.links))
    sizes = [len(link.success) for link in links]
    first = dict(zip(links, np.cumsum([0, *sizes[:-1]]), strict=True))
    thresholds = np.ones((sum(sizes), max(sizes)))
    for link, size in zip(links, sizes, strict=True):
        thresholds[first[link] : first[link] + size, :size] = _thresholds(link.transitions)
    success = np.concatenate([link.success for link in links])
    return Channels(success, np.array([first[link] for link in network.links]), thresholds)


def _thresholds(probabilities: Floats) -> Floats:
    """Cumulative sums that end at exactly 1, which no draw reaches."""
    sums = probabilities.cumsum(axis=-1)
    return sums / sums[..., -1:]


class SlotDepartures(NamedTuple):
    """The outcome of some slots: three arrays with an entry for each delivery, in order, then counts by source."""

    source: Integers
    slot: Integers  # of the transmission
    delay: Integers  # the source's next age: the packet's age plus 1
    generated: Integers
    dropped: Integers
    sending: Integers  # slots in which the source transmitted
    contended: bool  # whether the policy has answered `each`, so that transmissions can collide


class NetworkEngine(ABC):
    """What the two engines have in common. `now` is the number of the next slot."""

    def __init__(self, network: Network, seed: SeedSequence, time: int = 0) -> None:
        self._network, self._policy, self.now = network, begin(network.policy, seed), time

    @property
    def memory(self) -> Any:
        """The policy's memory, or None."""
        return self._policy.memory

    def fork(self, seed: SeedSequence) -> "NetworkEngine":
        """A new engine at the same slot, with other random numbers and a copy of the policy as it is now.

        Raises:
            CannotCopy: The policy cannot be copied, so running the fork might change this engine's policy.
        """
        function = private_copy(self._policy.function)
        policy = WithMemory(function, self.memory) if self._policy.memories else function
        return type(self)(replace(self._network, policy=policy), seed, self.now)

    @abstractmethod
    def restart(self, ages: Integers, held: Integers) -> None:
        """Set the sources' ages and the ages of their packets, as they are before the next slot's arrivals."""

    @abstractmethod
    def advance(self, slots: int) -> SlotDepartures:
        """Run for that many more slots."""
