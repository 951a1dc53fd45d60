"""The reference engine for a stochastic hybrid system: a SimPy model that the compiled engine must match.

The discrete state is a continuous-time Markov chain, simulated by its holding times and its jump chain. Every age grows
at rate 1, so it is stored as `born`, the time at which it was 0. An event's reset map sets an age to 0 or to the least
of some ages, which sets its `born` to the present or to the latest of theirs.
"""

from bisect import bisect_right
from collections.abc import Generator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import simpy

from analytic.arrays import Floats, Integers
from analytic.models.hybrid_system import EventTable


class JumpChain(NamedTuple):
    """How the next event is drawn.

    The holding time is a unit exponential variate divided by the state's total rate. The event is drawn by inversion:
    it is the first of the state's events whose cumulative probability exceeds a uniform variate.

    Attributes:
        first: State k has the events from first[k] up to, but not including, first[k + 1].
        total_rates: For each state, the sum of its events' rates.
        cumulative: For each event, the probability of it or an earlier event of its state.
    """

    first: Integers
    total_rates: Floats
    cumulative: Floats


def jump_chain(table: EventTable) -> JumpChain:
    rates = table.numeric_rates()
    first = np.searchsorted(table.origins, np.arange(len(table.states) + 1))
    sums = [np.cumsum(rates[low:high]) for low, high in pairwise(first)]
    return JumpChain(first, np.array([row[-1] for row in sums]), np.concatenate([row / row[-1] for row in sums]))


class MonitorResets(NamedTuple):
    """Each reset of a monitor's age, in order of time: from `time` on, the source's age counts from `born`."""

    source: Integers
    born: Floats
    time: Floats


class SimpyHybrid:
    """The first `sources` ages are the monitors. `visits` counts the events that occurred in each state."""

    def __init__(self, table: EventTable, sources: int) -> None:
        self._table, self._sources, self._chain = table, sources, jump_chain(table)
        self._environment = simpy.Environment()
        self._state, self._born = 0, [0.0] * len(table.names)
        self.visits = np.zeros(len(table.states), np.int64)

    @property
    def now(self) -> float:
        return self._environment.now

    def advance(self, exponentials: Floats, uniforms: Floats) -> MonitorResets:
        """Simulate one event for each pair of a unit exponential and a uniform variate."""
        resets: list[tuple[int, float, float]] = []
        self._environment.run(self._environment.process(self._events(exponentials, uniforms, resets)))
        source, born, time = np.reshape(resets, (-1, 3)).T.copy()
        return MonitorResets(source.astype(np.int64), born, time)

    def _events(self, exponentials: Floats, uniforms: Floats, resets: list[Any]) -> Generator[simpy.Event, None, None]:
        first, total_rates, cumulative = self._chain
        for exponential, uniform in zip(exponentials, uniforms, strict=True):
            yield self._environment.timeout(exponential / total_rates[self._state])
            event = bisect_right(cumulative, uniform, first[self._state], first[self._state + 1])
            born = {
                age: max((self._born[other] for other in others), default=self.now)
                for age, others in self._table.updates[event]
            }
            for age, time in born.items():
                self._born[age] = time
                if age < self._sources:
                    resets.append((age, time, self.now))
            self.visits[self._state] += 1
            self._state = self._table.targets[event]
