"""Sparse Gaussian elimination of a Markov chain, without subtraction.

A chain is its off-diagonal rates and each state's rate of exit. Removing state k sends what entered k on to where k
leads. Each pivot is the sum of the rates that leave the state (Grassmann, Taksar and Heyman), never a difference, so
every result keeps its relative accuracy however stiff the chain.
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
    NO_ROOM,
    Storage,
    Work,
    balance,
    new_storage,
    remove_densely,
    remove_sparsely,
    substitute,
    with_room,
    work_in,
)

# Elimination of a chain of a few states in plain Python, so that no number of small solves has to load Numba.

SMALL = 16  # states


class Inverse(NamedTuple):
    """(−A)⁻¹, with the methods of `Factors`. Where the last pivot is zero, the last row is the stationary mass."""

    matrix: Floats
    pivots: Floats

    def solve(self, weights: Floats) -> Floats:
        return self.matrix.dot(weights)

    def stationary(self) -> Floats:
        return self.matrix[-1] / np.add.reduce(self.matrix[-1])


def inverted(first: Integers, targets: Integers, rates: Floats, exits: Floats) -> Inverse | None:
    """By Gauss and Jordan, without subtraction. None if a pivot before the last is zero, or a number overflows.

    A row has a state's rates to the others, its rate of exit, and its row of the inverse.
    """
    n, moves = len(exits), zip(targets.tolist(), rates.tolist(), strict=True)
    rows = [[0.0] * n + [rate] + [0.0] * n for rate in exits.tolist()]
    for k, (start, end) in enumerate(pairwise(first.tolist())):
        rows[k][n + 1 + k] = 1.0
        for target, rate in islice(moves, end - start):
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
    return Inverse(np.array(inverse), np.array(pivots))


MAX_TRANSITIONS = 60_000_000
_MAX_DENSE_STATES = 10_000
_MAX_WIDTH, _MAX_VOLUME = 4000, 8e12  # the latter is the states times the square of the width
_FEW_LINKS = 1_500_000
_MAX_OPERATIONS = 50_000_000_000
_TRIAL_OPERATIONS = 50_000_000


class SparseRates(NamedTuple):
    """Off-diagonal rates in compressed rows: state i leads to targets[first[i]:first[i + 1]]."""

    first: Integers
    targets: Integers
    rates: Floats

    def origins(self) -> Integers:
        return np.arange(len(self.first) - 1).repeat(self.first[1:] - self.first[:-1])


def sparse_rates(states: int, origins: Integers, targets: Integers, rates: Floats) -> SparseRates:
    """Compress transitions: repeats are added; self-loops, zeros and negative targets are left out."""
    if states > SMALL:
        return SparseRates(*_compress(states, origins, targets, rates))
    summed = np.bincount(origins * states + np.maximum(targets, 0), rates * (targets >= 0), states * states)
    summed[:: states + 1] = 0
    cells = summed.nonzero()[0]
    first = cells.searchsorted(np.arange(0, states * states + 1, states))
    return SparseRates(first, cells % states, summed[cells].astype(float, copy=False))


def sparse_rates_of(matrix: Any) -> SparseRates:
    """Those of a dense or sparse matrix. Its diagonal is left out."""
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
    for e in range(len(rates)):  # sorts by origin, and moves each of `ends` from its state's first entry to its end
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


class Factors:
    """The eliminated chain. With A its subgenerator, `solve` applies (−A)⁻¹."""

    def __init__(self, storage: Storage) -> None:
        self._storage, self.pivots = storage, storage.pivots

    def solve(self, weights: Floats) -> Floats:
        """From each state, the expected integral of `weights` until exit. Every pivot must be positive."""
        return substitute(*self._storage, weights)

    def stationary(self) -> Floats:
        """The stationary distribution of a chain without exits. Exactly one pivot must be zero."""
        return balance(*self._storage)


def eliminate(chain: SparseRates, exits: Floats, affordable: bool = False) -> Factors | Inverse:
    """A chain that the caller knows to be `affordable` is spared the trial, which errs on the side of refusing."""
    if len(exits) <= SMALL and (inverse := inverted(*chain, exits)):
        return inverse
    return Factors(_removed(chain, exits, affordable))


def stationary(chain: SparseRates, affordable: bool = False) -> Floats:
    """The stationary distribution, where there is just one."""
    states = len(chain.first) - 1
    factors = eliminate(chain, np.zeros(states), affordable)
    if np.count_nonzero(factors.pivots) != states - 1:
        raise NoExactSolution(
            "the queue has no single steady state: some of its states are never left, or so rarely that floating "
            "point cannot weigh them; simulate the queue"
        )
    return factors.stationary()


def too_dense(states: int) -> NoExactSolution:
    return NoExactSolution(
        f"the chain's {states:,} states or more are too densely linked to solve exactly; simulate the queue instead"
    )


def _removed(chain: SparseRates, exits: Floats, affordable: bool) -> Storage:
    """Whether to go on is decided after a short trial, so that a refusal comes early.

    It goes on where the links are few or falling in number, or the chain is narrow.
    """
    storage = new_storage(exits, len(chain.rates))
    budget = _MAX_OPERATIONS if affordable else _TRIAL_OPERATIONS // 2
    spent = live_links = 0
    while True:
        status, operations = remove_sparsely(*storage, *chain, budget - spent)
        spent += operations
        if status == DONE:
            return storage
        work = work_in(*storage)
        remaining = work.remaining()
        if status == NO_ROOM and (room := len(work.leaving.states)) < 3 * MAX_TRANSITIONS:
            storage = with_room(storage, min(4 * room, 3 * MAX_TRANSITIONS))
        elif status in (DENSE, NO_ROOM) or budget == _MAX_OPERATIONS:
            break
        elif budget < _TRIAL_OPERATIONS:
            budget, live_links = _TRIAL_OPERATIONS, work.leaving.size[remaining].sum()
        elif work.leaving.size[remaining].sum() < max(live_links, _FEW_LINKS) or _is_narrow(work, remaining):
            budget = _MAX_OPERATIONS
        else:
            break
    if len(remaining) > _MAX_DENSE_STATES:
        raise too_dense(len(exits))
    return remove_densely(storage)


def _is_narrow(work: Work, remaining: Integers) -> bool:
    width = _width(work, remaining)
    return width <= _MAX_WIDTH and len(work.exits) * width**2 <= _MAX_VOLUME


def _width(work: Work, states: Integers) -> int:
    """The most states at one distance from a far one. About so many end up all linked to one another."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components, dijkstra

    origins, targets, _ = work.sparse_rates_of(states)
    graph = coo_array((np.ones(len(origins)), (origins, targets)), shape=(len(states),) * 2).tocsr()
    _, component = connected_components(graph, connection="strong")
    largest = np.flatnonzero(component == np.bincount(component).argmax())
    graph = graph[largest][:, largest]
    far = dijkstra(graph, directed=False, unweighted=True, indices=0).argmax()
    return int(np.bincount(dijkstra(graph, directed=False, unweighted=True, indices=far).astype(int)).max())
