"""A user's slotted system as it reads in the manual: the reference that the compiled engine must match."""

import bisect
import copy
from collections.abc import Generator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import simpy
from numpy.random import SeedSequence

from analytic.arrays import Floats, Integers
from analytic.models.slotted_system import Calls, SlottedSystem, check_probability, running_sums
from analytic.user_code.purity import FIRST_CALLS, Purity
from simulate.network.traffic import splitmix, uniform

# The `luck` of a simulated slotted system. Each draw is fixed by the seed and its slot, whatever happened before.
#
# How often a step draws may depend on the action: `sent and luck.coin(0.8)`, and then `luck.coin(0.3)` for the harvest.
# If draws were told apart by their order, two policies would meet different harvests. So a step's draws fall into
# streams: a coin by its chance, to the nearest thousandth, and a pick by its number of options. Order counts only
# within
# a stream. A policy has a luck of its own, with one stream for all coins, so that close chances give close decisions.

GRADES = 1000  # of a coin's chance; the streams of picks come after these
STREAMS = 2048


class Luck:
    """Call `begin` before each slot."""

    def __init__(self, key: int, grades: int) -> None:
        self.key, self.grades = key, grades
        self.begin(0)

    def begin(self, slot: int) -> None:
        self._bits = splitmix(self.key, slot)
        self._drawn: dict[int, int] = {}
        self._is_seeded = False

    def coin(self, p: float) -> bool:
        """True with chance p."""
        if not 0 <= p <= 1:
            check_probability(p)
        p = float(p)
        return self._uniform(int(p * self.grades + 0.5)) < p

    def pick(self, chances: Any) -> int:
        """An index, drawn in proportion to the chances."""
        sums = running_sums(chances)
        return bisect.bisect_right(sums, self._uniform(min(GRADES + len(sums), STREAMS - 1)) * sums[-1])

    @property
    def rng(self) -> np.random.Generator:
        """A generator that starts anew in each slot."""
        if not self._is_seeded:
            words = {"state": self._bits << 64 | splitmix(self._bits, -1), "inc": self.key << 1 | 1}
            self._rng.bit_generator.state = {"bit_generator": "PCG64", "state": words, "has_uint32": 0, "uinteger": 0}
            self._is_seeded = True
        return self._rng

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(self.key))

    def _uniform(self, stream: int) -> float:
        count = self._drawn[stream] = self._drawn.get(stream, 0) + 1
        return uniform(self._bits, count * STREAMS + stream)


def lucks(seed: SeedSequence) -> tuple[Luck, Luck]:
    """The policy's and the step's."""
    of_policy, of_step = seed.generate_state(2, np.uint64).tolist()
    return Luck(of_policy, 0), Luck(of_step, GRADES)


class SlotReadings(NamedTuple):
    ages: Integers  # by [source, slot]
    measures: Floats  # by [measure, slot]


class SystemState:
    """A system from slot to slot. `state` is its state at the beginning of slot `now`."""

    def __init__(self, system: SlottedSystem, seed: SeedSequence) -> None:
        self._sources, self._calls = system.sources, Calls(system)
        self.purity = Purity(system.without_rule().functions(), system.start)  # a simulated policy may learn
        self.policy_luck, self.step_luck = lucks(seed)
        self.state, self.now = copy.deepcopy(system.start), 0  # a step may change its arrays in place
        self._ages: list[int] = []
        self._measures: list[float] = []

    def slot(self) -> None:
        self.policy_luck.begin(self.now)
        self.step_luck.begin(self.now)
        self._ages += self._calls.ages(self.state)
        action = self._calls.action(self.state, self.policy_luck)
        self._measures += self._calls.measures(self.state, action)
        after = self._calls.step(self.state, action, self.step_luck)
        self._calls.check_shape(after, self.state, action)
        if self.now < FIRST_CALLS:
            self.purity.check(self.state)
        self.state, self.now = after, self.now + 1

    def readings(self) -> SlotReadings:
        """Of the slots, one or more, since the last call."""
        ages = np.array(self._ages, np.int64).reshape(-1, self._sources)
        measures = np.array(self._measures, float).reshape(len(ages), -1)
        self._ages, self._measures = [], []
        return SlotReadings(ages.T, measures.T)


class SimpySystem:
    def __init__(self, system: SlottedSystem, seed: SeedSequence) -> None:
        self.path = SystemState(system, seed)
        self._clock = simpy.Environment()
        self._clock.process(self._slots())

    def advance(self, slots: int) -> SlotReadings:
        self._clock.run(until=self.path.now + slots)
        return self.path.readings()

    def finish(self) -> None:
        """Before the slots so far become a result."""
        self.path.purity.check(self.path.state)

    def _slots(self) -> Generator[simpy.Event, None, None]:
        while True:
            self.path.slot()
            yield self._clock.timeout(1)
