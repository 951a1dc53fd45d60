"""A hybrid system as it reads in the manual: the reference that the compiled engine must match."""

from bisect import bisect_right
from collections.abc import Generator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import simpy

from analytic.arrays import Floats, Integers
from analytic.models.hybrid_system import EventTable


class Race(NamedTuple):
    """How the next event is drawn. State k has the events from first[k] up to first[k + 1].

    The wait is a unit exponential number over the state's outflow. The event is the first of the state's whose bound
    is above a uniform number.
    """

    first: Integers
    outflows: Floats
    bounds: Floats


def race_of(table: EventTable) -> Race:
    rates = table.numeric_rates()
    first = np.searchsorted(table.origins, np.arange(len(table.states) + 1))
    sums = [np.cumsum(rates[low:high]) for low, high in pairwise(first)]
    return Race(first, np.array([row[-1] for row in sums]), np.concatenate([row / row[-1] for row in sums]))


class Settings(NamedTuple):
    """Each setting of a monitor, in order of time: from `time` on, the source's age counts from `born`."""

    source: Integers
    born: Floats
    time: Floats


class SimpyHybrid:
    """An age is kept as the time at which it was 0. `visits` counts the events that happened in each state."""

    def __init__(self, table: EventTable, sources: int) -> None:
        self._table, self._sources, self._race = table, sources, race_of(table)
        self._environment = simpy.Environment()
        self._state, self._born = 0, [0.0] * len(table.names)
        self.visits = np.zeros(len(table.states), np.int64)

    @property
    def now(self) -> float:
        return self._environment.now

    def advance(self, waits: Floats, picks: Floats) -> Settings:
        """One event for each unit exponential and uniform number."""
        settings: list[tuple[int, float, float]] = []
        self._environment.run(self._environment.process(self._events(waits, picks, settings)))
        source, born, time = np.reshape(settings, (-1, 3)).T.copy()
        return Settings(source.astype(np.int64), born, time)

    def _events(self, waits: Floats, picks: Floats, settings: list[Any]) -> Generator[simpy.Event, None, None]:
        first, outflows, bounds = self._race
        for wait, pick in zip(waits, picks, strict=True):
            yield self._environment.timeout(wait / outflows[self._state])
            event = bisect_right(bounds, pick, first[self._state], first[self._state + 1])
            born = {
                age: max((self._born[other] for other in others), default=self.now)
                for age, others in self._table.updates[event]
            }
            for age, time in born.items():
                self._born[age] = time
                if age < self._sources:
                    settings.append((age, time, self.now))
            self.visits[self._state] += 1
            self._state = self._table.targets[event]
