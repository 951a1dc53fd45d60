"""The limiting (time-average) distribution of a large discrete-time Markov chain, which may be periodic or reducible.

The chain is split into its recurrent classes. For each, the probability of absorption from state 0 is found, and the
stationary distribution π = πP.

The chain may be explored only in part. A *frontier* state is one whose transitions are not known. What flows into one
is redirected to a likely state, which changes the result by about as much as that flow.

To solve π = πP, the states are ordered by their oldest age, so that most transitions go forward. One Gauss–Seidel sweep
follows all of those exactly. What remains is a far smaller system for the flow along the backward transitions, which
GMRES solves whether or not the chain is periodic. A chain that mixes too slowly for that, such as one with a large
battery, is solved by GTH elimination.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from analytic.arrays import Floats, Integers
from analytic.errors import NoExactSolution
from analytic.jit import kernel
from analytic.markov.elimination import SparseRates, sparse_rates, stationary
from analytic.solvers.truncation import NEGLIGIBLE, OutOfReach, WorkLimit

Mask = NDArray[np.bool_]

_MAX_CLASSES = 2000
_BYTES_PER_TRANSITION = 50
_GMRES_RESIDUAL = 1e-14
_PERTURBATION = 1e-15  # a few rounding errors
_MEAN_TOLERANCE = 1e-8  # relative, for the mean ages
_SWEEP_TOLERANCE = 1e-10  # the relative change that a sweep may still make to the probability of any age
_MAX_SWEEPS = 200
_TOO_SLOW = "its chain mixes too slowly"


class RecurrentClass(NamedTuple):
    """A recurrent class of the explored chain: states that it leaves only for the frontier.

    Attributes:
        probability: The probability of absorption in this class.
        states: Its states, including any that lead only to the frontier. The first lies on a cycle.
        distribution: The stationary probability of each.
        exits: The frontier states to which they lead.
        outflow: The stationary probability of a transition to each of those.
    """

    probability: float
    states: Integers
    distribution: Floats
    exits: Integers
    outflow: Floats


class LimitingDistribution(NamedTuple):
    """Where a chain spends its time in the long run.

    Attributes:
        escaped: By state, the probability that the chain enters the frontier there before it reaches any class.
    """

    classes: list[RecurrentClass]
    escaped: Floats


def limiting_distribution(
    matrix: Any, ages: Integers, work: WorkLimit, is_frontier: Mask | None = None
) -> LimitingDistribution:
    """The limiting distribution of the chain that starts in state 0.

    Args:
        matrix: The sparse transition matrix. The row of a frontier state is empty.
        ages: By [state, source]. They order the states, and the accuracy is checked on them.
        work: The limit on time and memory.
        is_frontier: By state. By default the whole chain is explored.
    """
    is_frontier = np.zeros(len(ages), bool) if is_frontier is None else is_frontier
    cause = f"more than {np.count_nonzero(~is_frontier):,} of its states matter"
    work.spend(1e-7 * matrix.nnz + 7e-7 * len(ages), _BYTES_PER_TRANSITION * matrix.nnz, cause)
    reachable = _reachable(matrix, 0)
    members = _recurrent_classes(matrix, reachable)
    transient = np.zeros(len(is_frontier), bool)
    transient[reachable] = ~is_frontier[reachable]
    for states in members:
        transient[states] = False
    absorbed = np.zeros(len(ages))
    if not transient[0]:
        absorbed[0] = 1
    elif len(members) == 1 and not is_frontier[reachable].any():
        absorbed[members[0][0]] = 1
    else:
        _, absorbed = _stationary_on(matrix, np.flatnonzero(transient), ages, work, cause)
        if not absorbed.any():
            raise OutOfReach(_TOO_SLOW)
        absorbed /= absorbed.sum()
    classes = []
    for states in members:
        downstream = _reachable(matrix, states[0])
        downstream = downstream[~is_frontier[downstream]]
        distribution, outflow = _stationary_on(matrix, downstream, ages, work, cause)
        exits = np.flatnonzero(outflow)
        classes.append(RecurrentClass(absorbed[states].sum(), downstream, distribution, exits, outflow[exits]))
    return LimitingDistribution(classes, absorbed * is_frontier)


def _reachable(matrix: Any, state: int) -> Integers:
    from scipy.sparse.csgraph import breadth_first_order

    return breadth_first_order(matrix, state, return_predecessors=False)


def _recurrent_classes(matrix: Any, reachable: Integers) -> list[Integers]:
    """The reachable communicating classes that contain a cycle and lead to no other cycle."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(matrix, connection="strong")
    on_cycle = (np.bincount(labels)[labels] > 1) | (matrix.diagonal() > 0)
    cyclic = np.sort(reachable[on_cycle[reachable]])
    closed = np.unique(labels[cyclic])
    if len(closed) > 1:
        origins, targets = matrix.nonzero()
        root = len(labels)  # an added state, from which the reversed graph reaches all that lead to a cycle
        ends = np.append(targets, np.full(len(cyclic), root)), np.append(origins, cyclic)
        reversed_graph = csr_array((np.ones(len(ends[0])), ends), shape=(root + 1, root + 1))
        leads_to_cycle = np.zeros(root + 1, bool)
        leads_to_cycle[_reachable(reversed_graph, root)] = True
        leaving = leads_to_cycle[targets] & (labels[origins] != labels[targets])
        closed = np.setdiff1d(closed, labels[origins[leaving]])
    if len(closed) > _MAX_CLASSES:
        raise OutOfReach(f"its chain has more than {_MAX_CLASSES:,} recurrent classes")
    return [cyclic[labels[cyclic] == label] for label in closed]


def _stationary_on(matrix: Any, states: Integers, ages: Integers, work: WorkLimit, cause: str) -> tuple[Floats, Floats]:
    """The stationary distribution on `states`, if whatever leaves them restarts at the first.

    Also returns the stationary flow into each of the other states.
    """
    ranked = np.argsort(ages[states].max(axis=1), kind="stable")  # the oldest age grows in most slots
    rows = matrix[states[ranked]]
    places = np.full(matrix.shape[0], -1, np.int32)
    places[states[ranked]] = np.arange(len(states))
    first = places[states[0]]
    transitions = SparseRates(rows.indptr.astype(np.int64), places[rows.indices], rows.data)
    transitions.targets[transitions.targets < 0] = -1 - first
    visits = _by_sweeps(transitions, first, ages[states[ranked]], work, cause)
    if visits is None:
        visits = _by_elimination(transitions, first, work)
    return visits[places[states]], np.where(places < 0, visits @ rows, 0)


def _by_sweeps(transitions: SparseRates, first: int, ages: Integers, work: WorkLimit, cause: str) -> Floats | None:
    """The stationary distribution, or None if it fails one of three checks.

    Every state leads to `first`. A target of −1 − k stands for a restart in state k. The unknowns are the flows into
    the states that a backward transition or a restart enters.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    backward = transitions.targets[(transitions.targets >= 0) & (transitions.targets <= transitions.origins())]
    entries = np.flatnonzero(np.bincount(np.append(backward, first)))

    def swept(entering: Floats) -> tuple[Floats, Floats]:
        work.spend(5e-5 + 3e-9 * len(transitions.targets) + 2e-8 * len(entries), 0, cause)
        visits, returning = np.zeros((2, len(ages)))
        visits[entries] = entering
        _sweep(transitions, visits, returning)
        return visits, returning[entries]

    def balanced(start: Floats, restarting: float) -> Floats:
        def balance(entering: Floats) -> Floats:
            return (1 + restarting) * entering - swept(entering)[1] + start * entering.sum()

        system = LinearOperator((len(entries),) * 2, balance, dtype=float)
        entering, _ = gmres(system, start, rtol=0, atol=_GMRES_RESIDUAL, restart=min(len(entries), 150), maxiter=2)
        return np.maximum(entering, 0)

    entering = balanced((entries == first).astype(float), 0)
    visits, returning = swept(entering)
    if not np.abs(returning - entering).sum() < 1000 * _GMRES_RESIDUAL * entering.sum():
        return None

    # A sweep subtracts nothing, so further sweeps give even the rare ages a small relative error, unless they belong to
    # a part of the chain that converges slowly.
    oldest = ages.max(axis=1)
    for _ in range(_MAX_SWEEPS):
        before = np.bincount(oldest, visits)
        visits, returning = swept(returning)
        if np.allclose(np.bincount(oldest, visits), before, rtol=_SWEEP_TOLERANCE, atol=NEGLIGIBLE):
            break
    else:
        return None

    # In a nearly decomposable chain, rounding decides the probabilities of the parts. So the chain is solved again from
    # a uniform start, with a restart probability as small as a rounding error. The mean ages must not change.
    perturbed, _ = swept(balanced(np.full(len(entries), 1 / len(entries)), _PERTURBATION))
    visits /= visits.sum()
    return visits if np.allclose(visits @ ages, perturbed @ ages / perturbed.sum(), rtol=_MEAN_TOLERANCE) else None


@kernel(lambda transitions, *rest: len(transitions.targets))
def _sweep(transitions: SparseRates, visits: Floats, returning: Floats) -> None:
    """Propagates `visits` along the forward transitions, and adds the flow along the others to `returning`."""
    for state in range(len(visits)):
        for k in range(transitions.first[state], transitions.first[state + 1]):
            target = transitions.targets[k]
            if target > state:
                visits[target] += visits[state] * transitions.rates[k]
            else:
                returning[target if target >= 0 else -1 - target] += visits[state] * transitions.rates[k]


def _by_elimination(transitions: SparseRates, first: int, work: WorkLimit) -> Floats:
    work.spend(2.5e-11 * len(transitions.targets) ** 2, 0, _TOO_SLOW)  # as measured with three ages; fewer cost less
    targets = np.where(transitions.targets < 0, first, transitions.targets)
    try:
        return stationary(sparse_rates(len(transitions.first) - 1, transitions.origins(), targets, transitions.rates))
    except NoExactSolution:
        raise OutOfReach(_TOO_SLOW) from None
