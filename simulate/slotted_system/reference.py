"""The reference engine of a slotted system, in SimPy, and the random stream that its functions draw from.

It is written to be read against the manual. The compiled engine must give the same sample path, and uses `SystemState`
for the slots that it runs in Python.
"""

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
from simulate.splitmix import splitmix, uniform

COIN_GRID = 1000  # a step's coins are told apart by their probability, rounded to a multiple of 1 / COIN_GRID
SUBSTREAMS = 2048  # those up to COIN_GRID are for coins, and the rest for picks


class RandomStream:
    """What a simulated step or policy gets as `luck`. Call `begin` before each slot.

    It gives common random numbers: a draw is fixed by the seed and its slot, whatever happened in earlier slots.

    How often a step draws may depend on the action: `sent and luck.coin(0.8)`, and then `luck.coin(0.3)` for an energy
    harvest. If draws were identified by their order, two policies would see different harvests. So a slot's draws are
    divided into substreams: a coin by its probability, rounded to a multiple of 1 / `grid`, and a pick by its number of
    options. Order matters only within a substream. The policy has a stream of its own with `grid` 0. All its coins then
    share a substream, so that close probabilities give mostly the same decisions.
    """

    def __init__(self, key: int, grid: int) -> None:
        self.key, self.grid = key, grid
        self.begin(0)

    def begin(self, slot: int) -> None:
        self._bits = splitmix(self.key, slot)
        self._drawn: dict[int, int] = {}
        self._is_seeded = False

    def coin(self, p: float) -> bool:
        """True with probability p."""
        if not 0 <= p <= 1:
            check_probability(p)
        p = float(p)
        return self._uniform(int(p * self.grid + 0.5)) < p

    def pick(self, chances: Any) -> int:
        """An index, drawn with probabilities proportional to `chances`."""
        sums = running_sums(chances)
        return bisect.bisect_right(sums, self._uniform(min(COIN_GRID + len(sums), SUBSTREAMS - 1)) * sums[-1])

    @property
    def rng(self) -> np.random.Generator:
        """A NumPy generator, which is seeded anew in each slot."""
        if not self._is_seeded:
            words = {"state": self._bits << 64 | splitmix(self._bits, -1), "inc": self.key << 1 | 1}
            self._rng.bit_generator.state = {"bit_generator": "PCG64", "state": words, "has_uint32": 0, "uinteger": 0}
            self._is_seeded = True
        return self._rng

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(self.key))

    def _uniform(self, substream: int) -> float:
        count = self._drawn[substream] = self._drawn.get(substream, 0) + 1
        return uniform(self._bits, count * SUBSTREAMS + substream)


def random_streams(seed: SeedSequence) -> tuple[RandomStream, RandomStream]:
    """The policy's stream and the step's."""
    of_policy, of_step = seed.generate_state(2, np.uint64).tolist()
    return RandomStream(of_policy, 0), RandomStream(of_step, COIN_GRID)


class SlotReadings(NamedTuple):
    """What is recorded of some consecutive slots."""

    ages: Integers  # by [source, slot]
    measures: Floats  # by [measure, slot]


class SystemState:
    """Runs a system slot by slot in Python. `state` is its state at the beginning of slot `now`."""

    def __init__(self, system: SlottedSystem, seed: SeedSequence) -> None:
        self._sources, self._calls = system.sources, Calls(system)
        self.purity = Purity(system.without_rule().functions(), system.start)  # a simulated policy may learn
        self.policy_stream, self.step_stream = random_streams(seed)
        self.state, self.now = copy.deepcopy(system.start), 0  # a step may change its arrays in place
        self._ages: list[int] = []
        self._measures: list[float] = []

    def slot(self) -> None:
        self.policy_stream.begin(self.now)
        self.step_stream.begin(self.now)
        self._ages += self._calls.ages(self.state)
        action = self._calls.action(self.state, self.policy_stream)
        self._measures += self._calls.measures(self.state, action)
        after = self._calls.step(self.state, action, self.step_stream)
        self._calls.check_shape(after, self.state, action)
        if self.now < FIRST_CALLS:
            self.purity.check(self.state)
        self.state, self.now = after, self.now + 1

    def readings(self) -> SlotReadings:
        """The ages and measures since the last call. At least one slot must have been run."""
        ages = np.array(self._ages, np.int64).reshape(-1, self._sources)
        measures = np.array(self._measures, float).reshape(len(ages), -1)
        self._ages, self._measures = [], []
        return SlotReadings(ages.T, measures.T)


class SimpySystem:
    """The engine: one SimPy process, which takes one time unit for each slot."""

    def __init__(self, system: SlottedSystem, seed: SeedSequence) -> None:
        self.path = SystemState(system, seed)
        self._clock = simpy.Environment()
        self._clock.process(self._slots())

    def advance(self, slots: int) -> SlotReadings:
        self._clock.run(until=self.path.now + slots)
        return self.path.readings()

    def finish(self) -> None:
        """Call this before the slots so far become a result. It raises if a function has kept state."""
        self.path.purity.check(self.path.state)

    def _slots(self) -> Generator[simpy.Event, None, None]:
        while True:
            self.path.slot()
            yield self._clock.timeout(1)
