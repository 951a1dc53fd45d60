"""A hybrid system in one compiled loop over flat tables. It follows the path of the SimPy model to the last bit."""

from itertools import pairwise

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.jit import compiled
from analytic.models.hybrid_system import EventTable
from simulate.hybrid_system.reference import Race, Settings, race_of


class CompiledHybrid:
    def __init__(self, table: EventTable, sources: int) -> None:
        self._sources, race = sources, race_of(table)
        self._selection = *race, _guide(race), table.targets.astype(np.uint32)
        assignments = [assignment for update in table.updates for assignment in update]
        self._assignments = (
            _offsets([len(update) for update in table.updates]),
            np.array([age for age, _ in assignments], np.uint32),
            _offsets([len(others) for _, others in assignments]),
            np.array([other for _, others in assignments for other in others], np.uint32),
        )
        self._most = max(sum(age < sources for age, _ in update) for update in table.updates)
        self._state, self._born = 0, np.zeros(len(table.names))
        self.now, self.visits = 0.0, np.zeros(len(table.states), np.int64)

    def advance(self, waits: Floats, picks: Floats) -> Settings:
        room = len(waits) * self._most
        settings = np.empty(room, np.int64), np.empty(room), np.empty(room)
        model = self._selection, self._assignments, self._sources
        self._state, self.now, count = _advance(
            waits, picks, *model, self._state, self.now, self._born, self.visits, settings
        )
        return Settings(*(column[:count] for column in settings))


def _offsets(sizes: list[int]) -> Integers:
    return np.cumsum([0, *sizes]).astype(np.uint32)


def _guide(race: Race) -> Integers:
    """A state with n events has n entries. Entry k is where to start looking for a uniform number from k/n up."""
    entries = []
    for low, high in pairwise(race.first):
        lowest = np.arange(high - low) / (high - low) - 1e-15  # less what rounding may add to a number times n
        entries.append(low + np.searchsorted(race.bounds[low:high], lowest))
    return np.concatenate(entries).astype(np.uint32)


@compiled(error_model="numpy")
def _advance(
    waits: Floats,
    picks: Floats,
    selection: tuple[np.ndarray, ...],
    reset_maps: tuple[Integers, ...],
    sources: int,
    state: int,
    now: float,
    born: Floats,
    visits: Integers,
    settings: tuple[np.ndarray, ...],
) -> tuple[int, float, int]:
    first, outflows, bounds, guide, targets = selection
    first_assignment, ages, first_read, reads = reset_maps
    set_source, set_born, set_time = settings
    count, new = 0, np.empty(len(born))
    for k in range(len(waits)):
        now += waits[k] / outflows[state]
        event = guide[first[state] + int(picks[k] * (first[state + 1] - first[state]))]
        event += bounds[event] <= picks[k]  # the usual step, without a branch to mispredict
        while bounds[event] <= picks[k]:
            event += 1
        assignments = range(first_assignment[event], first_assignment[event + 1])
        for j in assignments:
            latest = now if first_read[j] == first_read[j + 1] else 0.0
            for read in range(first_read[j], first_read[j + 1]):
                latest = max(latest, born[reads[read]])
            new[ages[j]] = latest
        for j in assignments:
            age = ages[j]
            born[age] = new[age]
            if age < sources:
                set_source[count], set_born[count], set_time[count] = age, new[age], now
                count += 1
        visits[state] += 1
        state = targets[event]
    return state, now, count
