"""The cheapest policy that keeps limits on some means, by column generation (Dantzig and Wolfe).

The long-run shares of any policy are a mix of those of policies that toss no coins. A small linear programme finds the
best mix of the ones known, and a price for each limit. The cheapest policy at those prices is the next to be known.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csc_array, eye_array, hstack
from scipy.sparse.linalg import splu

from analytic.arrays import Floats, Integers
from analytic.solvers.slotted_system.solution import Occupancy
from analytic.solvers.slotted_system.state_space import Chain
from analytic.solvers.truncation import Budget, OutOfReach

# The policy of least mean cost in a cut chain: sweeps of value iteration while they are quick, then policy iteration.
#
# Both solve g + h = min(c + P h) for the mean cost g and the states' values h, with h = 0 at the start. P returns to
# the
# start with a tiny chance, so that this has one solution even where a policy has several closed classes. So g looks
# some 10¹⁰ slots ahead, and falls short of the long-run mean of a policy that takes a still rarer risk.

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


_TOLERANCE = 1e-9
_ROUNDS = 200
_DEAREST = 1e9
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Mix(NamedTuple):
    """Policies without coins, each with its part of the slots.

    Attributes:
        prices: By how much the least mean cost falls with a unit more of each limit.
        low: No policy that keeps the limits has a lower mean cost.
    """

    runs: list[Occupancy]
    parts: Floats
    prices: Floats
    low: float

    @property
    def shares(self) -> Floats:
        return self.parts @ np.array([run.shares for run in self.runs])

    def policy(self) -> Floats:
        """The chance of each choice in its state that gives these shares."""
        shares, main = self.shares, self.runs[self.parts.argmax()]
        totals = np.bincount(main.chain.origins, shares)[main.chain.origins]
        return np.divide(shares, totals, out=main.policy.copy(), where=totals > 0)


class Mixer:
    """`amounts` is by [choice, limit]. The policies found for one question serve the next."""

    def __init__(self, chain: Chain, costs: Floats, budget: Budget) -> None:
        self._chain, self._budget = chain, budget
        run, low = self._cheapest(costs)
        self._known = [run]
        self.without_limits = Mix([run], np.ones(1), np.zeros(0), low)

    def nearest(self, amounts: Floats, limits: Floats) -> Mix:
        """A mix that exceeds the limits by as little as can be, each as a share of itself."""
        return self._mix(np.zeros(len(amounts)), amounts, limits, may_exceed=True)

    def cheapest(self, costs: Floats, amounts: Floats, limits: Floats) -> Mix:
        """Some mix found before must keep the limits."""
        return self._mix(costs, amounts, limits, may_exceed=False)

    def _cheapest(self, costs: Floats) -> tuple[Occupancy, float]:
        """A policy's long run, and a floor under every policy's mean cost."""
        policy, floor = cheapest(self._chain, costs, self._budget)
        run = Occupancy(self._chain, policy, self._budget)
        return run, min(floor, float(run.shares @ costs))

    def _mix(self, costs: Floats, amounts: Floats, limits: Floats, may_exceed: bool) -> Mix:
        units = units_of(limits)
        for _ in range(_ROUNDS):
            means = np.array([run.shares @ amounts for run in self._known]).T
            totals = np.array([run.shares @ costs for run in self._known])
            # Under a steep penalty, silence costs more than the programme has digits for. Its price need only be high.
            totals = np.minimum(totals, _DEAREST * (1 + np.abs(totals).min()))
            # The unknowns are each policy's part, then each limit's excess.
            found = linprog(
                np.append(totals, np.ones(len(limits))),
                A_ub=np.hstack([means / units[:, None], -np.eye(len(limits))]),
                b_ub=limits / units,
                A_eq=[[1] * len(totals) + [0] * len(limits)],
                b_eq=[1],
                bounds=[(0, None)] * len(totals) + [(0, None if may_exceed else 0)] * len(limits),
                options=_TIGHT,
            )
            if not found.success:
                break
            prices = -found.ineqlin.marginals / units
            low = found.fun
            if not (may_exceed and found.fun <= 0):
                priced = costs + amounts @ prices
                run, floor = self._cheapest(priced)
                saving = found.fun - (run.shares @ priced - prices @ limits)
                is_new = not any(np.array_equal(run.policy, known.policy) for known in self._known)
                if is_new and saving > _TOLERANCE * abs(found.fun):
                    self._known.append(run)
                    continue
                low = floor - prices @ limits
            used = np.flatnonzero(found.x[: len(totals)] > 0)
            return Mix([self._known[k] for k in used], found.x[used], prices, float(min(low, found.fun)))
        raise OutOfReach("the search for the budget's prices does not settle")


def units_of(limits: Floats) -> Floats:
    """The sizes to which errors in these limits are relative."""
    return np.where(limits == 0, 1, np.abs(limits))
