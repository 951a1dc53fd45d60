"""The policy of least mean cost in a cut chain: sweeps of value iteration while they are quick, then policy iteration.

Both solve g + h = min(c + P h) for the mean cost g and the states' values h, with h = 0 at the start. P returns to the
start with a tiny chance, so that this has one solution even where a policy has several closed classes. So g looks
some 10¹⁰ slots ahead, and falls short of the long-run mean of a policy that takes a still rarer risk.
"""

import numpy as np
from scipy.sparse import csc_array, eye_array, hstack
from scipy.sparse.linalg import splu

from analytic.arrays import Floats, Integers
from analytic.solvers.deepening import Budget, OutOfReach
from analytic.solvers.slotted_system.listing import Chain

_RESTART = 1e-10
_COST_TOLERANCE = 1e-9  # of the mean cost
_ROUNDING = 1e-14  # of a state's value
_DAMPING = 0.85  # the share of each sweep's change that is taken; all of it could swing for ever in a periodic chain
_FEW_STATES = 3000  # policy iteration is quicker for these from the start
_SWEEPS, _SWEEPS_A_CHOICE, _POLICIES = 600, 15, 2000
_SECONDS_A_SWEEP, _SECONDS_A_POLICY = 5e-9, 5e-7  # for each move
_TOO_SLOW = "the search for the best policy settles too slowly"


def cheapest(chain: Chain, costs: Floats, budget: Budget) -> tuple[Floats, float]:
    """For each choice, 1 if the policy makes it and else 0; and a floor under every policy's mean cost."""
    counts = np.bincount(chain.origins)
    # By [place, state]. A state with fewer choices than others has its last one several times.
    choices = counts.cumsum() - counts + np.minimum(np.arange(counts.max())[:, None], counts - 1)
    states, moves = np.arange(len(counts)), chain.moves * (1 - _RESTART)
    values = np.zeros(len(states))

    # A sweep carries news one slot further, so it takes at least as many as there are ages.
    for _ in range(_SWEEPS // _SWEEPS_A_CHOICE if len(states) > _FEW_STATES and chain.ages.max() < _SWEEPS / 2 else 0):
        totals = (costs + moves @ values)[choices]
        chosen, gains = choices[totals.argmin(axis=0), states], totals.min(axis=0) - values
        if np.ptp(gains) <= _COST_TOLERANCE * abs(gains[0]):
            return _as_policy(chosen, len(costs)), float(gains.min())
        chosen_moves, chosen_costs = moves[chosen], costs[chosen]
        _spend(budget, (2 * moves.nnz + _SWEEPS_A_CHOICE * chosen_moves.nnz) * _SECONDS_A_SWEEP)
        for _ in range(_SWEEPS_A_CHOICE):
            gains = chosen_costs + chosen_moves @ values - values
            values += _DAMPING * (gains - gains[0])

    chosen = choices[(costs + moves @ values)[choices].argmin(axis=0), states]
    for _ in range(_POLICIES):
        _spend(budget, moves.nnz * _SECONDS_A_POLICY)
        values = _values_under(moves[chosen], costs[chosen])
        totals = costs + moves @ values
        best = choices[totals[choices].argmin(axis=0), states]
        savings = totals[chosen] - totals[best] - _ROUNDING * np.abs(values)
        is_better = savings > _COST_TOLERANCE * abs(totals[chosen[0]])
        if not is_better.any():
            return _as_policy(chosen, len(costs)), float(totals[chosen[0]] - max(savings.max(), 0))
        chosen = np.where(is_better, best, chosen)
    raise OutOfReach(_TOO_SLOW)


def _spend(budget: Budget, seconds: float) -> None:
    budget.plan(seconds, 0, _TOO_SLOW)
    budget.spend(seconds, 0, _TOO_SLOW)


def _as_policy(chosen: Integers, choices: int) -> Floats:
    return np.bincount(chosen, minlength=choices).astype(float)


def _values_under(moves: csc_array, costs: Floats) -> Floats:
    """The start's value is known, so the mean cost takes its place among the unknowns."""
    equations = csc_array(eye_array(len(costs)) - moves)
    values = splu(hstack([csc_array(np.ones((len(costs), 1))), equations[:, 1:]], format="csc")).solve(costs)
    values[0] = 0
    return values
