"""Sparse rate matrices, and their linear systems by GTH elimination (Grassmann, Taksar and Heyman).

A chain is given by its off-diagonal rates q(i, j) and each state's exit rate. Eliminating state k redirects the flow
into k to where k leads: q(i, j) grows by q(i, k)·q(k, j)/pivot. This is Gaussian elimination, except that the pivot is
the sum of the rates out of k, never a difference. Nothing is subtracted, so every result keeps its relative accuracy
however stiff the chain.
"""

from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.errors import NoExactSolution
from analytic.jit import kernel
from analytic.markov.elimination_kernels import (
    DENSE,
    DONE,
    POOL_FULL,
    Storage,
    Workspace,
    eliminate_dense,
    eliminate_sparse,
    new_storage,
    solve_balance,
    substitute,
    with_capacity,
    workspace_in,
)

MAX_TRANSITIONS = 60_000_000

# Chains of up to this many states are inverted in plain Python, so that no number of small solves has to load Numba.
_SMALL_STATES = 16
_MAX_DENSE_STATES = 10_000  # that may be left for dense elimination
_MAX_OPERATIONS = 50_000_000_000  # of sparse elimination

# The trial of `_factorised`, and what lets a chain pass it.
_TRIAL_OPERATIONS = 50_000_000
_FEW_TRANSITIONS = 1_500_000
_MAX_WIDTH = 4000
_MAX_BAND_OPERATIONS = 8e12  # the states times the square of the width


class SparseRates(NamedTuple):
    """Off-diagonal rates in compressed sparse rows: state i leads to targets[first[i]:first[i + 1]]."""

    first: Integers
    targets: Integers
    rates: Floats

    def origins(self) -> Integers:
        """The state that each transition leaves."""
        return np.arange(len(self.first) - 1).repeat(self.first[1:] - self.first[:-1])


def sparse_rates(states: int, origins: Integers, targets: Integers, rates: Floats) -> SparseRates:
    """From a list of transitions. Repeats are added up; self-loops, zeros and negative targets are left out."""
    if states > _SMALL_STATES:
        return SparseRates(*_compress(states, origins, targets, rates))
    summed = np.bincount(origins * states + np.maximum(targets, 0), rates * (targets >= 0), states * states)
    summed[:: states + 1] = 0
    cells = summed.nonzero()[0]
    first = cells.searchsorted(np.arange(0, states * states + 1, states))
    return SparseRates(first, cells % states, summed[cells].astype(float, copy=False))


def sparse_rates_of(matrix: Any) -> SparseRates:
    """From a dense or sparse matrix. Its diagonal is left out."""
    if isinstance(matrix, np.ndarray):
        origins, targets = matrix.nonzero()
        rates = matrix[origins, targets]
    else:
        entries = matrix.tocoo()
        origins, targets, rates = entries.row, entries.col, entries.data
    return sparse_rates(matrix.shape[0], origins.astype(np.int64), targets.astype(np.int64), rates)


@kernel(lambda states, origins, *rest: 3 * len(origins) + 2 * states)
def _compress(states: int, origins: Integers, targets: Integers, rates: Floats) -> tuple[Integers, Integers, Floats]:
    ends = np.zeros(states + 1, np.int64)
    for i in origins:
        ends[i + 1] += 1
    for i in range(states):
        ends[i + 1] += ends[i]
    kept_targets, kept_rates = np.empty(len(rates), np.int64), np.empty(len(rates))
    for e in range(len(rates)):  # a counting sort by origin; each of `ends` advances from its row's start to its end
        kept_targets[ends[origins[e]]], kept_rates[ends[origins[e]]] = targets[e], rates[e]
        ends[origins[e]] += 1
    first, slot = np.zeros(states + 1, np.int64), np.full(states, -1)
    written = 0
    for i in range(states):
        for e in range(ends[i - 1] if i else 0, ends[i]):
            j, rate = kept_targets[e], kept_rates[e]
            if j < 0 or j == i or rate == 0:
                continue
            if slot[j] < first[i]:
                slot[j], kept_targets[written], kept_rates[written] = written, j, 0.0
                written += 1
            kept_rates[slot[j]] += rate
        first[i + 1] = written
    return first, kept_targets[:written], kept_rates[:written]


class _Factors:
    """The LU factors of −A, where A is the chain's subgenerator."""

    def __init__(self, storage: Storage) -> None:
        self._storage, self.pivots = storage, storage.pivots

    def solve(self, rewards: Floats) -> Floats:
        """(−A)⁻¹·rewards: from each state, the expected reward until exit. Every pivot must be positive."""
        return substitute(*self._storage, rewards)

    def stationary(self) -> Floats:
        """The stationary distribution of a chain without exits. Exactly one pivot must be zero."""
        return solve_balance(*self._storage)


class _Inverse(NamedTuple):
    """(−A)⁻¹ as a dense matrix, with the methods of `_Factors`.

    Where the last pivot is zero, the last row is proportional to the stationary distribution.
    """

    matrix: Floats
    pivots: Floats

    def solve(self, rewards: Floats) -> Floats:
        return self.matrix.dot(rewards)

    def stationary(self) -> Floats:
        return self.matrix[-1] / np.add.reduce(self.matrix[-1])


def eliminate(chain: SparseRates, exits: Floats, affordable: bool = False) -> _Factors | _Inverse:
    """Factorises a chain, or refuses one whose elimination would take too long.

    The test for that errs on the side of refusing, so it is skipped for a chain that is known to be `affordable`.
    """
    if len(exits) <= _SMALL_STATES and (inverse := _gauss_jordan(*chain, exits)):
        return inverse
    return _Factors(_factorised(chain, exits, affordable))


def stationary(chain: SparseRates, affordable: bool = False) -> Floats:
    """The stationary distribution, by GTH elimination. It must be unique."""
    states = len(chain.first) - 1
    factors = eliminate(chain, np.zeros(states), affordable)
    if np.count_nonzero(factors.pivots) != states - 1:
        raise NoExactSolution(
            "the queue has no unique stationary distribution: it has several closed classes of states, or classes "
            "that are left too rarely for floating-point numbers; simulate the queue"
        )
    return factors.stationary()


def too_dense(states: int) -> NoExactSolution:
    return NoExactSolution(
        f"the chain's {states:,} states or more are too densely linked to solve exactly; simulate the queue instead"
    )


def _gauss_jordan(first: Integers, targets: Integers, rates: Floats, exits: Floats) -> _Inverse | None:
    """Gauss-Jordan inversion with GTH pivots. None if a pivot before the last is zero, or the inverse nearly overflows.

    Each row holds a state's rates to the others, its exit rate, and its row of the inverse.
    """
    n, transitions = len(exits), zip(targets.tolist(), rates.tolist(), strict=True)
    rows = [[0.0] * n + [rate] + [0.0] * n for rate in exits.tolist()]
    for k, (start, end) in enumerate(pairwise(first.tolist())):
        rows[k][n + 1 + k] = 1.0
        for target, rate in islice(transitions, end - start):
            rows[k][target] = rate
    pivots = []
    for k, row in enumerate(rows):
        pivots.append(pivot := sum(row[k + 1 : n + 1]))
        if pivot == 0:
            break
        onward = [j for j in range(k + 1, n + 2 + k) if row[j]]
        for j in onward:
            row[j] /= pivot
        for other in rows:
            if (entering := other[k]) and other is not row:
                for j in onward:
                    other[j] += entering * row[j]
    inverse = [row[n + 1 :] for row in rows]
    if len(pivots) < n or not sum(map(sum, inverse)) < 1e200:
        return None
    return _Inverse(np.array(inverse), np.array(pivots))


def _factorised(chain: SparseRates, exits: Floats, affordable: bool) -> Storage:
    """Eliminates sparsely while that pays, and the remaining states densely.

    Whether sparse elimination goes on is decided after a short trial, so that a refusal comes early. It does if the
    remaining transitions are few or falling in number, or if the chain has a narrow bandwidth.
    """
    storage = new_storage(exits, len(chain.rates))
    max_operations = _MAX_OPERATIONS if affordable else _TRIAL_OPERATIONS // 2
    spent = before = 0
    while True:
        status, operations = eliminate_sparse(*storage, *chain, max_operations - spent)
        spent += operations
        if status == DONE:
            return storage
        work = workspace_in(*storage)
        remaining = work.remaining()
        if status == POOL_FULL and (capacity := len(work.outgoing.states)) < 3 * MAX_TRANSITIONS:
            storage = with_capacity(storage, min(4 * capacity, 3 * MAX_TRANSITIONS))
        elif status in (DENSE, POOL_FULL) or max_operations == _MAX_OPERATIONS:
            break
        elif max_operations < _TRIAL_OPERATIONS:
            max_operations, before = _TRIAL_OPERATIONS, work.outgoing.size[remaining].sum()
        elif work.outgoing.size[remaining].sum() < max(before, _FEW_TRANSITIONS) or _is_narrow(work, remaining):
            max_operations = _MAX_OPERATIONS
        else:
            break
    if len(remaining) > _MAX_DENSE_STATES:
        raise too_dense(len(exits))
    return eliminate_dense(storage)


def _is_narrow(work: Workspace, remaining: Integers) -> bool:
    width = _width(work, remaining)
    return width <= _MAX_WIDTH and len(work.exits) * width**2 <= _MAX_BAND_OPERATIONS


def _width(work: Workspace, states: Integers) -> int:
    """An estimate of the bandwidth: the largest level of a breadth-first search from a peripheral state.

    Fill-in connects about that many states all to one another.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components, dijkstra

    origins, targets, _ = work.transitions_among(states)
    graph = coo_array((np.ones(len(origins)), (origins, targets)), shape=(len(states),) * 2).tocsr()
    _, component = connected_components(graph, connection="strong")
    largest = np.flatnonzero(component == np.bincount(component).argmax())
    graph = graph[largest][:, largest]
    far = dijkstra(graph, directed=False, unweighted=True, indices=0).argmax()
    return int(np.bincount(dijkstra(graph, directed=False, unweighted=True, indices=far).astype(int)).max())
