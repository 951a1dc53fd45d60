"""The inner loops of GTH elimination: state by state while the matrix is sparse, and in blocks once it has filled in.

Both record, as at each state's elimination, its pivot, its jump probabilities and the rates into it. These are the LU
factors. A state that leads nowhere has a zero pivot, and the flow into it counts as leaving the chain.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.jit import kernel, step

DONE, POOL_FULL, DENSE, PAUSED = range(4)  # why `eliminate_sparse` stopped
_BLOCK_SIZE = 64  # of dense elimination
_ELIMINATED = -1


class _Lists(NamedTuple):
    """Adjacency lists: a growing list of (state, value) for each state, all in one pool.

    The last entry of `start` is where the free part of the pool begins.
    """

    start: Integers
    size: Integers
    capacity: Integers
    states: Integers
    values: Floats


class Workspace(NamedTuple):
    """The state of an elimination, finished or not."""

    outgoing: _Lists
    incoming: _Lists
    exits: Floats
    pivots: Floats
    order: Integers  # of elimination
    in_degree: Integers  # from states not yet eliminated, or _ELIMINATED

    def remaining(self) -> Integers:
        return np.flatnonzero(self.in_degree != _ELIMINATED)

    def transitions_among(self, states: Integers) -> tuple[Integers, Integers, Floats]:
        """Origins, targets and rates of the transitions among the remaining `states`, numbered by position there."""
        sizes = self.outgoing.size[states]
        entries = np.repeat(self.outgoing.start[states] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        place = np.zeros(len(self.exits), np.int64)
        place[states] = np.arange(len(states))
        return np.repeat(place[states], sizes), place[self.outgoing.states[entries]], self.outgoing.values[entries]


class Storage(NamedTuple):
    """A `Workspace` packed into few arrays, since each argument costs time at every call of a kernel."""

    counts: Integers
    states: Integers
    values: Floats
    exits: Floats
    pivots: Floats


def new_storage(exits: Floats, transitions: int) -> Storage:
    states = len(exits)
    pools = 2, 4 * transitions + 16 * states
    counts = np.zeros((8, states + 1), np.int64)
    return Storage(counts, np.empty(pools, np.int64), np.empty(pools), exits.copy(), np.zeros(states))


def with_capacity(storage: Storage, capacity: int) -> Storage:
    used = _used(*storage)
    states, values = np.empty((2, capacity), np.int64), np.empty((2, capacity))
    states[:, :used], values[:, :used] = storage.states[:, :used], storage.values[:, :used]
    return storage._replace(states=states, values=values)


def _used(*arguments: Any) -> int:
    work = workspace_in(*arguments[: len(Storage._fields)])
    return max(work.outgoing.start[-1], work.incoming.start[-1])


@step
def workspace_in(counts: Integers, states: Integers, values: Floats, exits: Floats, pivots: Floats) -> Workspace:
    """Named views of the arrays of a `Storage`."""
    outgoing = _Lists(counts[0], counts[1], counts[2], states[0], values[0])
    incoming = _Lists(counts[3], counts[4], counts[5], states[1], values[1])
    return Workspace(outgoing, incoming, exits, pivots, counts[6][:-1], counts[7][:-1])


@step
def _reserve(lists: _Lists, owner: int, capacity: int) -> None:
    """Moves a list to the free part of the pool."""
    old, new = lists.start[owner], lists.start[-1]
    for offset in range(lists.size[owner]):
        lists.states[new + offset] = lists.states[old + offset]
        lists.values[new + offset] = lists.values[old + offset]
    lists.start[owner], lists.capacity[owner] = new, capacity
    lists.start[-1] += capacity


@step
def _append(lists: _Lists, owner: int, state: int, value: float) -> None:
    size = lists.size[owner]
    if size == lists.capacity[owner]:
        _reserve(lists, owner, 2 * size + 4)
    entry = lists.start[owner] + size
    lists.states[entry], lists.values[entry] = state, value
    lists.size[owner] = size + 1


@step
def _load(first: Integers, targets: Integers, rates: Floats, work: Workspace) -> None:
    for j in targets:
        work.in_degree[j] += 1
    for i in range(len(work.exits)):
        _reserve(work.outgoing, i, first[i + 1] - first[i] + 2)
        _reserve(work.incoming, i, work.in_degree[i] + 2)
    for i in range(len(work.exits)):
        for e in range(first[i], first[i + 1]):
            _append(work.outgoing, i, targets[e], rates[e])
            _append(work.incoming, targets[e], i, rates[e])


@step
def _fits(growing: _Lists, others: _Lists, k: int, added: int) -> bool:
    """Whether the pool of `growing` lets each state in k's list of `others` add that many entries to its own list."""
    needed = 0
    for e in range(others.start[k], others.start[k] + others.size[k]):
        needed += 4 * (growing.size[others.states[e]] + added) + 8
    return growing.start[-1] + needed <= len(growing.states)


@step
def _redirect(work: Workspace, i: int, k: int, place: Integers, seen: Integers, visit: int) -> float:
    """Redirects the transition from i to k to where k leads, and returns its rate.

    `place[j]` is one more than the position of j in k's list, or 0. `seen[j]` is set to `visit` where i leads to j.
    """
    outgoing = work.outgoing
    last = outgoing.start[i] + outgoing.size[i] - 1
    entry = last
    while outgoing.states[entry] != k:
        entry -= 1
    rate = outgoing.values[entry]
    outgoing.states[entry], outgoing.values[entry] = outgoing.states[last], outgoing.values[last]
    outgoing.size[i] -= 1
    work.exits[i] += rate * work.exits[k]
    seen[i] = visit
    for e in range(outgoing.start[i], last):
        j = outgoing.states[e]
        if place[j]:
            outgoing.values[e] += rate * outgoing.values[place[j] - 1]
            seen[j] = visit
    for e in range(outgoing.start[k], outgoing.start[k] + outgoing.size[k]):
        j = outgoing.states[e]
        if seen[j] != visit:
            _append(outgoing, i, j, rate * outgoing.values[e])
            _append(work.incoming, j, i, rate)
            work.in_degree[j] += 1
    return rate


@kernel(lambda counts, states, *rest: 2 * states.size + counts.shape[1] ** 2)
def eliminate_sparse(
    counts: Integers,
    states: Integers,
    values: Floats,
    exits: Floats,
    pivots: Floats,
    first: Integers,
    targets: Integers,
    rates: Floats,
    max_operations: int,
) -> tuple[int, int]:
    """Eliminates states in Markowitz order: next is the one with the least in-degree times out-degree.

    Takes a `Storage` and the chain's `SparseRates`. Returns why it stopped, and the operations spent. A later call
    resumes from there.
    """
    work = workspace_in(counts, states, values, exits, pivots)
    outgoing, incoming, in_degree = work.outgoing, work.incoming, work.in_degree
    n = len(in_degree)
    if outgoing.start[-1] == 0:
        _load(first, targets, rates, work)
    queued = np.zeros(n, np.int64)
    heap = list(queued[:0])
    for k in range(n):  # after a comprehension, Numba would take the stores into `work` for dead code and drop them
        if in_degree[k] != _ELIMINATED:
            queued[k] = in_degree[k] * outgoing.size[k] * n + k  # the Markowitz cost and the state, in one integer
            heap.append(queued[k])
    heapq.heapify(heap)
    place, seen = np.zeros(n, np.int64), np.zeros(n, np.int64)
    left, operations, visit = len(heap), 0, 0
    while left:
        key = heapq.heappop(heap)
        cost, k = divmod(key, n)
        if key != queued[k] or in_degree[k] == _ELIMINATED:
            continue
        if cost > 2000 and 400 * cost > left * left:
            return DENSE, operations
        if operations > max_operations:
            return PAUSED, operations
        if not (_fits(outgoing, incoming, k, outgoing.size[k]) and _fits(incoming, outgoing, k, in_degree[k])):
            return POOL_FULL, operations

        work.order[n - left], in_degree[k] = k, _ELIMINATED
        left -= 1
        own = range(outgoing.start[k], outgoing.start[k] + outgoing.size[k])
        pivot = work.exits[k]
        for e in own:
            pivot += outgoing.values[e]
        work.pivots[k] = pivot
        work.exits[k] = work.exits[k] / pivot if pivot else 1.0
        for e in own:
            outgoing.values[e] /= pivot if pivot else 1.0
            place[outgoing.states[e]] = e + 1
            in_degree[outgoing.states[e]] -= 1
        kept = incoming.start[k]
        for e in range(incoming.start[k], incoming.start[k] + incoming.size[k]):
            i = incoming.states[e]
            if in_degree[i] != _ELIMINATED:
                visit += 1
                incoming.states[kept], incoming.values[kept] = i, _redirect(work, i, k, place, seen, visit)
                kept += 1
                operations += outgoing.size[i] + outgoing.size[k]
        incoming.size[k] = kept - incoming.start[k]

        for lists in (outgoing, incoming):
            for j in lists.states[lists.start[k] : lists.start[k] + lists.size[k]]:
                place[j] = 0
                key = in_degree[j] * outgoing.size[j] * n + j
                if queued[j] != key:
                    queued[j] = key
                    heapq.heappush(heap, key)
    return DONE, operations


def eliminate_dense(storage: Storage) -> Storage:
    """Eliminates all remaining states, by a blocked LU factorisation in Crout's order."""
    states = workspace_in(*storage).remaining()
    n = len(states)
    storage = with_capacity(storage, _used(*storage) + n * n // 2)
    work = workspace_in(*storage)
    matrix = np.zeros((n, n + 1))  # the last column holds the exits
    origins, targets, rates = work.transitions_among(states)
    matrix[origins, targets], matrix[:, -1] = rates, work.exits[states]
    for first in range(0, n, _BLOCK_SIZE):
        end = min(first + _BLOCK_SIZE, n)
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
            _store(work.outgoing, states[k], states[k + 1 :], row[:-1])
            _store(work.incoming, states[k], states[k + 1 :], column)
    work.order[-n:] = states
    return storage


def _store(lists: _Lists, owner: int, states: Integers, values: Floats) -> None:
    nonzero = values.nonzero()[0]
    start, end = lists.start[-1], lists.start[-1] + len(nonzero)
    lists.states[start:end], lists.values[start:end] = states[nonzero], values[nonzero]
    lists.start[owner], lists.size[owner], lists.start[-1] = start, len(nonzero), end


@kernel(lambda *arguments: 2 * _used(*arguments))
def substitute(counts: Integers, states: Integers, values: Floats, exits: Floats, pivots: Floats, x: Floats) -> Floats:
    """(−A)⁻¹·x, by forward and back substitution."""
    outgoing, incoming, _, _, order, _ = workspace_in(counts, states, values, exits, pivots)
    x = x.copy()
    for k in order:
        x[k] /= pivots[k]
        for e in range(incoming.start[k], incoming.start[k] + incoming.size[k]):
            x[incoming.states[e]] += incoming.values[e] * x[k]
    for k in order[::-1]:
        for e in range(outgoing.start[k], outgoing.start[k] + outgoing.size[k]):
            x[k] += outgoing.values[e] * x[outgoing.states[e]]
    return x


@kernel(_used)
def solve_balance(counts: Integers, states: Integers, values: Floats, exits: Floats, pivots: Floats) -> Floats:
    """The stationary distribution, by back substitution in the balance equations."""
    work = workspace_in(counts, states, values, exits, pivots)
    incoming, probabilities = work.incoming, np.zeros(len(pivots))
    for k in work.order[::-1]:
        flow = 0.0
        for e in range(incoming.start[k], incoming.start[k] + incoming.size[k]):
            flow += incoming.values[e] * probabilities[incoming.states[e]]
        if pivots[k] == 0:
            probabilities[k] = 1
        elif flow > 1e100 * pivots[k]:  # a long overloaded queue would overflow
            _scale(probabilities, pivots[k] / flow)
            probabilities[k] = 1
        else:
            probabilities[k] = flow / pivots[k]
    _scale(probabilities, 1 / probabilities.sum())
    return probabilities


@step
def _scale(values: Floats, factor: float) -> None:
    for k in range(len(values)):
        values[k] *= factor
