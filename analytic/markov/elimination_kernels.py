"""The steps of elimination: removing states one by one while links are few, and by matrix products once they are many.

Both leave each state's pivot, the chances of where it leads and the rates at which it is entered, as at its removal.
A state that leads nowhere has a zero pivot, and what enters it counts as leaving the chain.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.jit import kernel, step

DONE, NO_ROOM, DENSE, PAUSED = range(4)
_PANEL = 64
_REMOVED = -1


class Lists(NamedTuple):
    """One growing list of (state, value) for each state, all in one pool. The last `start` is that of the free part."""

    start: Integers
    size: Integers
    room: Integers
    states: Integers
    values: Floats


class Work(NamedTuple):
    """An elimination, finished or not."""

    leaving: Lists
    entering: Lists
    exits: Floats
    pivots: Floats
    order: Integers  # of removal
    fan_in: Integers  # from states not yet removed, or _REMOVED

    def remaining(self) -> Integers:
        return np.flatnonzero(self.fan_in != _REMOVED)

    def sparse_rates_of(self, states: Integers) -> tuple[Integers, Integers, Floats]:
        """Origins, targets and rates of the links among the remaining states, by their places in `states`."""
        sizes = self.leaving.size[states]
        entries = np.repeat(self.leaving.start[states] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        place = np.zeros(len(self.exits), np.int64)
        place[states] = np.arange(len(states))
        return np.repeat(place[states], sizes), place[self.leaving.states[entries]], self.leaving.values[entries]


class Storage(NamedTuple):
    """`Work` in few arrays, since each costs time at every call of a kernel."""

    counts: Integers
    states: Integers
    values: Floats
    exits: Floats
    pivots: Floats


def new_storage(exits: Floats, links: int) -> Storage:
    states = len(exits)
    pools = 2, 4 * links + 16 * states
    counts = np.zeros((8, states + 1), np.int64)
    return Storage(counts, np.empty(pools, np.int64), np.empty(pools), exits.copy(), np.zeros(states))


def with_room(storage: Storage, room: int) -> Storage:
    used = _used(*storage)
    states, values = np.empty((2, room), np.int64), np.empty((2, room))
    states[:, :used], values[:, :used] = storage.states[:, :used], storage.values[:, :used]
    return storage._replace(states=states, values=values)


def _used(*arguments: Any) -> int:
    work = work_in(*arguments[: len(Storage._fields)])
    return max(work.leaving.start[-1], work.entering.start[-1])


@step
def work_in(counts: Integers, states: Integers, values: Floats, exits: Floats, pivots: Floats) -> Work:
    leaving = Lists(counts[0], counts[1], counts[2], states[0], values[0])
    entering = Lists(counts[3], counts[4], counts[5], states[1], values[1])
    return Work(leaving, entering, exits, pivots, counts[6][:-1], counts[7][:-1])


@step
def _reserve(lists: Lists, owner: int, room: int) -> None:
    """Moves a list to the free part of the pool."""
    old, new = lists.start[owner], lists.start[-1]
    for offset in range(lists.size[owner]):
        lists.states[new + offset] = lists.states[old + offset]
        lists.values[new + offset] = lists.values[old + offset]
    lists.start[owner], lists.room[owner] = new, room
    lists.start[-1] += room


@step
def _append(lists: Lists, owner: int, state: int, value: float) -> None:
    size = lists.size[owner]
    if size == lists.room[owner]:
        _reserve(lists, owner, 2 * size + 4)
    entry = lists.start[owner] + size
    lists.states[entry], lists.values[entry] = state, value
    lists.size[owner] = size + 1


@step
def _load(first: Integers, targets: Integers, rates: Floats, work: Work) -> None:
    for j in targets:
        work.fan_in[j] += 1
    for i in range(len(work.exits)):
        _reserve(work.leaving, i, first[i + 1] - first[i] + 2)
        _reserve(work.entering, i, work.fan_in[i] + 2)
    for i in range(len(work.exits)):
        for e in range(first[i], first[i + 1]):
            _append(work.leaving, i, targets[e], rates[e])
            _append(work.entering, targets[e], i, rates[e])


@step
def _has_room(growing: Lists, others: Lists, k: int, added: int) -> bool:
    """Whether each state in k's list of `others` can add so many to its own in `growing`."""
    needed = 0
    for e in range(others.start[k], others.start[k] + others.size[k]):
        needed += 4 * (growing.size[others.states[e]] + added) + 8
    return growing.start[-1] + needed <= len(growing.states)


@step
def _bypass(work: Work, i: int, k: int, place: Integers, seen: Integers, visit: int) -> float:
    """Sends what goes from i to k on to where k leads. Returns that rate."""
    leaving = work.leaving
    last = leaving.start[i] + leaving.size[i] - 1
    link = last
    while leaving.states[link] != k:
        link -= 1
    rate = leaving.values[link]
    leaving.states[link], leaving.values[link] = leaving.states[last], leaving.values[last]
    leaving.size[i] -= 1
    work.exits[i] += rate * work.exits[k]
    seen[i] = visit
    for e in range(leaving.start[i], last):
        j = leaving.states[e]
        if place[j]:
            leaving.values[e] += rate * leaving.values[place[j] - 1]
            seen[j] = visit
    for e in range(leaving.start[k], leaving.start[k] + leaving.size[k]):
        j = leaving.states[e]
        if seen[j] != visit:
            _append(leaving, i, j, rate * leaving.values[e])
            _append(work.entering, j, i, rate)
            work.fan_in[j] += 1
    return rate


@kernel(lambda counts, states, *rest: 2 * states.size + counts.shape[1] ** 2)
def remove_sparsely(
    counts: Integers,
    states: Integers,
    values: Floats,
    exits: Floats,
    pivots: Floats,
    first: Integers,
    targets: Integers,
    rates: Floats,
    budget: int,
) -> tuple[int, int]:
    """Removes the state with the fewest entering times leaving links (Markowitz), again and again.

    Takes a `Storage` and the chain's `SparseRates`. Returns why it stopped, and the operations spent.
    """
    work = work_in(counts, states, values, exits, pivots)
    leaving, entering, fan_in = work.leaving, work.entering, work.fan_in
    n = len(fan_in)
    if leaving.start[-1] == 0:
        _load(first, targets, rates, work)
    queued = np.zeros(n, np.int64)
    heap = list(queued[:0])
    for k in range(n):  # after a comprehension, Numba would take the stores into `work` for dead code and drop them
        if fan_in[k] != _REMOVED:
            queued[k] = fan_in[k] * leaving.size[k] * n + k
            heap.append(queued[k])
    heapq.heapify(heap)
    place, seen = np.zeros(n, np.int64), np.zeros(n, np.int64)
    left, operations, visit = len(heap), 0, 0
    while left:
        key = heapq.heappop(heap)
        cost, k = divmod(key, n)
        if key != queued[k] or fan_in[k] == _REMOVED:
            continue
        if cost > 2000 and 400 * cost > left * left:
            return DENSE, operations
        if operations > budget:
            return PAUSED, operations
        if not (_has_room(leaving, entering, k, leaving.size[k]) and _has_room(entering, leaving, k, fan_in[k])):
            return NO_ROOM, operations

        work.order[n - left], fan_in[k] = k, _REMOVED
        left -= 1
        own = range(leaving.start[k], leaving.start[k] + leaving.size[k])
        pivot = work.exits[k]
        for e in own:
            pivot += leaving.values[e]
        work.pivots[k] = pivot
        work.exits[k] = work.exits[k] / pivot if pivot else 1.0
        for e in own:
            leaving.values[e] /= pivot if pivot else 1.0
            place[leaving.states[e]] = e + 1
            fan_in[leaving.states[e]] -= 1
        kept = entering.start[k]
        for e in range(entering.start[k], entering.start[k] + entering.size[k]):
            i = entering.states[e]
            if fan_in[i] != _REMOVED:
                visit += 1
                entering.states[kept], entering.values[kept] = i, _bypass(work, i, k, place, seen, visit)
                kept += 1
                operations += leaving.size[i] + leaving.size[k]
        entering.size[k] = kept - entering.start[k]

        for lists in (leaving, entering):
            for j in lists.states[lists.start[k] : lists.start[k] + lists.size[k]]:
                place[j] = 0
                key = fan_in[j] * leaving.size[j] * n + j
                if queued[j] != key:
                    queued[j] = key
                    heapq.heappush(heap, key)
    return DONE, operations


def remove_densely(storage: Storage) -> Storage:
    """Removes all remaining states, in Crout's order of operations."""
    states = work_in(*storage).remaining()
    n = len(states)
    storage = with_room(storage, _used(*storage) + n * n // 2)
    work = work_in(*storage)
    matrix = np.zeros((n, n + 1))  # the last column holds the exits
    origins, targets, rates = work.sparse_rates_of(states)
    matrix[origins, targets], matrix[:, -1] = rates, work.exits[states]
    for first in range(0, n, _PANEL):
        end = min(first + _PANEL, n)
        matrix[first:end, first:] += matrix[first:end, :first] @ matrix[:first, first:]
        matrix[end:, first:end] += matrix[end:, :first] @ matrix[:first, first:end]
        for k in range(first, end):
            row, column = matrix[k, k + 1 :], matrix[k + 1 :, k]
            row += matrix[k, first:k] @ matrix[first:k, k + 1 :]
            column += matrix[k + 1 :, first:k] @ matrix[first:k, k]
            work.pivots[states[k]] = pivot = row.sum()
            if pivot:
                row /= pivot
            else:
                row[-1] = 1
            _store(work.leaving, states[k], states[k + 1 :], row[:-1])
            _store(work.entering, states[k], states[k + 1 :], column)
    work.order[-n:] = states
    return storage


def _store(lists: Lists, owner: int, states: Integers, values: Floats) -> None:
    linked = values.nonzero()[0]
    start, end = lists.start[-1], lists.start[-1] + len(linked)
    lists.states[start:end], lists.values[start:end] = states[linked], values[linked]
    lists.start[owner], lists.size[owner], lists.start[-1] = start, len(linked), end


@kernel(lambda *arguments: 2 * _used(*arguments))
def substitute(counts: Integers, states: Integers, values: Floats, exits: Floats, pivots: Floats, x: Floats) -> Floats:
    leaving, entering, _, _, order, _ = work_in(counts, states, values, exits, pivots)
    x = x.copy()
    for k in order:
        x[k] /= pivots[k]
        for e in range(entering.start[k], entering.start[k] + entering.size[k]):
            x[entering.states[e]] += entering.values[e] * x[k]
    for k in order[::-1]:
        for e in range(leaving.start[k], leaving.start[k] + leaving.size[k]):
            x[k] += leaving.values[e] * x[leaving.states[e]]
    return x


@kernel(_used)
def balance(counts: Integers, states: Integers, values: Floats, exits: Floats, pivots: Floats) -> Floats:
    work = work_in(counts, states, values, exits, pivots)
    entering, mass = work.entering, np.zeros(len(pivots))
    for k in work.order[::-1]:
        flow = 0.0
        for e in range(entering.start[k], entering.start[k] + entering.size[k]):
            flow += entering.values[e] * mass[entering.states[e]]
        if pivots[k] == 0:
            mass[k] = 1
        elif flow > 1e100 * pivots[k]:  # a long overloaded queue would overflow
            _scale(mass, pivots[k] / flow)
            mass[k] = 1
        else:
            mass[k] = flow / pivots[k]
    _scale(mass, 1 / mass.sum())
    return mass


@step
def _scale(values: Floats, factor: float) -> None:
    for k in range(len(values)):
        values[k] *= factor
