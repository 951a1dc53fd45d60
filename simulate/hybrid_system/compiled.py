"""The compiled engine for a stochastic hybrid system. It gives the sample path of `reference`, to the last bit.

The reset maps are stored in flat arrays, like the rows of a sparse matrix. Event e makes the assignments j from
first_assignment[e] up to first_assignment[e + 1]. Assignment j sets the age ages[j] to the least of the ages
reads[first_read[j] : first_read[j + 1]], or to 0 if there are none.
"""

from itertools import pairwise

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.jit import compiled
from analytic.models.hybrid_system import EventTable
from simulate.hybrid_system.reference import JumpChain, MonitorResets, jump_chain


class CompiledHybrid:
    """It has the interface of `SimpyHybrid`."""

    def __init__(self, table: EventTable, sources: int) -> None:
        self._sources, chain = sources, jump_chain(table)
        self._selection = *chain, _guide_table(chain), table.targets.astype(np.uint32)
        assignments = [assignment for update in table.updates for assignment in update]
        self._reset_maps = (
            _offsets([len(update) for update in table.updates]),
            np.array([age for age, _ in assignments], np.uint32),
            _offsets([len(others) for _, others in assignments]),
            np.array([other for _, others in assignments for other in others], np.uint32),
        )
        self._max_resets = max(sum(age < sources for age, _ in update) for update in table.updates)
        self._state, self._born = 0, np.zeros(len(table.names))
        self.now, self.visits = 0.0, np.zeros(len(table.states), np.int64)

    def advance(self, exponentials: Floats, uniforms: Floats) -> MonitorResets:
        size = len(exponentials) * self._max_resets
        resets = np.empty(size, np.int64), np.empty(size), np.empty(size)
        model = self._selection, self._reset_maps, self._sources
        self._state, self.now, count = _advance(
            exponentials, uniforms, *model, self._state, self.now, self._born, self.visits, resets
        )
        return MonitorResets(*(column[:count] for column in resets))


def _offsets(sizes: list[int]) -> Integers:
    return np.cumsum([0, *sizes]).astype(np.uint32)


def _guide_table(chain: JumpChain) -> Integers:
    """The guide table method, which finds the next event in constant expected time.

    A state with n events has n entries. Entry k is the event at which to start the search for a uniform variate from
    k/n up to (k + 1)/n.
    """
    entries = []
    for low, high in pairwise(chain.first):
        lowest = np.arange(high - low) / (high - low) - 1e-15  # less the rounding error of a uniform number times n
        entries.append(low + np.searchsorted(chain.cumulative[low:high], lowest))
    return np.concatenate(entries).astype(np.uint32)


@compiled(error_model="numpy")
def _advance(
    exponentials: Floats,
    uniforms: Floats,
    selection: tuple[np.ndarray, ...],
    reset_maps: tuple[Integers, ...],
    sources: int,
    state: int,
    now: float,
    born: Floats,
    visits: Integers,
    resets: tuple[np.ndarray, ...],
) -> tuple[int, float, int]:
    """Update `born` and `visits`, and fill `resets`. Return the new state, the time, and the number of resets."""
    first, total_rates, cumulative, guide, targets = selection
    first_assignment, ages, first_read, reads = reset_maps
    reset_source, reset_born, reset_time = resets
    count, new_born = 0, np.empty(len(born))
    for k in range(len(exponentials)):
        now += exponentials[k] / total_rates[state]
        event = guide[first[state] + int(uniforms[k] * (first[state + 1] - first[state]))]
        event += cumulative[event] <= uniforms[k]  # the usual single step, without a branch to mispredict
        while cumulative[event] <= uniforms[k]:
            event += 1
        assignments = range(first_assignment[event], first_assignment[event + 1])
        # Two passes, because an event's assignments are simultaneous: each reads the ages from before the event.
        for j in assignments:
            newest = now if first_read[j] == first_read[j + 1] else 0.0
            for read in range(first_read[j], first_read[j + 1]):
                newest = max(newest, born[reads[read]])
            new_born[ages[j]] = newest
        for j in assignments:
            age = ages[j]
            born[age] = new_born[age]
            if age < sources:
                reset_source[count], reset_born[count], reset_time[count] = age, new_born[age], now
                count += 1
        visits[state] += 1
        state = targets[event]
    return state, now, count
