"""The optimal policy of one truncated chain: an average-cost Markov decision process, with or without constraints.

Without constraints, modified policy iteration runs while it is quick, and then policy iteration with a sparse LU
factorisation. With c the costs and P the transition matrix of a policy, both solve the Bellman equation

    g + h = min(c + P·h)

for the mean cost g and the relative values h, with h = 0 in the start state. P restarts there with probability 1e-10 a
slot, so that the solution is unique even if a policy has several recurrent classes. Thus g looks some 10¹⁰ slots ahead,
and understates the long-run cost of a policy that takes a still rarer risk.

Constraints on the means of measures are met by column generation (Dantzig and Wolfe). The occupation measure of any
policy is a mixture of those of deterministic policies. A small linear programme finds the best mixture of the known
ones, and a Lagrange multiplier λ for each constraint. The policy that is optimal for the costs c + λ·measures is the
next column.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csc_array, eye_array, hstack
from scipy.sparse.linalg import splu

from analytic.arrays import Floats, Integers
from analytic.solvers.slotted_system.solution import OccupationMeasure
from analytic.solvers.slotted_system.state_space import Chain
from analytic.solvers.truncation import OutOfReach, WorkLimit

# Policy iteration.
_RESTART = 1e-10
_COST_TOLERANCE = 1e-9  # relative to the mean cost
_ROUNDING = 1e-14  # relative to a state's value
_DAMPING = 0.85  # the fraction of each sweep's change that is taken; undamped, a periodic chain could oscillate
_FEW_STATES = 3000  # up to so many, exact policy iteration is quicker from the start
_MAX_SWEEPS, _EVALUATION_SWEEPS, _MAX_POLICIES = 600, 15, 2000
_SECONDS_PER_SWEEP, _SECONDS_PER_POLICY = 5e-9, 5e-7  # for each transition
_TOO_SLOW = "policy iteration converges too slowly"

# Column generation.
_COLUMN_TOLERANCE = 1e-9  # the relative saving below which a policy is not added
_MAX_COLUMN_ROUNDS = 200
_MAX_COST_RATIO = 1e9
_LP_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def _optimal_policy(chain: Chain, costs: Floats, work: WorkLimit) -> tuple[Floats, float]:
    """An optimal deterministic policy, as 1 or 0 for each choice, and a lower bound on every policy's mean cost."""
    counts = np.bincount(chain.origins)
    # By [action, state]. A state with fewer actions than others repeats its last.
    choices = counts.cumsum() - counts + np.minimum(np.arange(counts.max())[:, None], counts - 1)
    states, transitions = np.arange(len(counts)), chain.transitions * (1 - _RESTART)
    values = np.zeros(len(states))

    # Modified policy iteration. A sweep looks one slot further ahead, so it takes at least as many sweeps as there are
    # ages.
    use_sweeps = len(states) > _FEW_STATES and chain.ages.max() < _MAX_SWEEPS / 2
    for _ in range(_MAX_SWEEPS // _EVALUATION_SWEEPS if use_sweeps else 0):
        totals = (costs + transitions @ values)[choices]
        chosen, gains = choices[totals.argmin(axis=0), states], totals.min(axis=0) - values
        if np.ptp(gains) <= _COST_TOLERANCE * abs(gains[0]):
            return _as_policy(chosen, len(costs)), float(gains.min())
        rows, chosen_costs = transitions[chosen], costs[chosen]
        work.plan_and_spend((2 * transitions.nnz + _EVALUATION_SWEEPS * rows.nnz) * _SECONDS_PER_SWEEP, 0, _TOO_SLOW)
        for _ in range(_EVALUATION_SWEEPS):
            gains = chosen_costs + rows @ values - values
            values += _DAMPING * (gains - gains[0])

    chosen = choices[(costs + transitions @ values)[choices].argmin(axis=0), states]
    for _ in range(_MAX_POLICIES):
        work.plan_and_spend(transitions.nnz * _SECONDS_PER_POLICY, 0, _TOO_SLOW)
        values = _relative_values(transitions[chosen], costs[chosen])
        totals = costs + transitions @ values
        best = choices[totals[choices].argmin(axis=0), states]
        savings = totals[chosen] - totals[best] - _ROUNDING * np.abs(values)
        is_better = savings > _COST_TOLERANCE * abs(totals[chosen[0]])
        if not is_better.any():
            return _as_policy(chosen, len(costs)), float(totals[chosen[0]] - max(savings.max(), 0))
        chosen = np.where(is_better, best, chosen)
    raise OutOfReach(_TOO_SLOW)


def _as_policy(chosen: Integers, choices: int) -> Floats:
    return np.bincount(chosen, minlength=choices).astype(float)


def _relative_values(transitions: csc_array, costs: Floats) -> Floats:
    """Policy evaluation. The start's value is 0, so the mean cost takes its place among the unknowns."""
    equations = csc_array(eye_array(len(costs)) - transitions)
    values = splu(hstack([csc_array(np.ones((len(costs), 1))), equations[:, 1:]], format="csc")).solve(costs)
    values[0] = 0
    return values


class _Mixture(NamedTuple):
    """A mixture of the occupation measures of deterministic policies.

    Attributes:
        columns: Those occupation measures.
        weights: The weight of each.
        multipliers: The Lagrange multipliers: how much the optimal cost falls for each unit more of each limit.
        low: A lower bound on the mean cost of any policy that satisfies the constraints.
    """

    columns: list[OccupationMeasure]
    weights: Floats
    multipliers: Floats
    low: float

    @property
    def fractions(self) -> Floats:
        return self.weights @ np.array([column.fractions for column in self.columns])

    def policy(self) -> Floats:
        """The randomised stationary policy that makes each state's choices in the proportions of this mixture."""
        fractions, main = self.fractions, self.columns[self.weights.argmax()]
        totals = np.bincount(main.chain.origins, fractions)[main.chain.origins]
        return np.divide(fractions, totals, out=main.policy.copy(), where=totals > 0)


class ColumnGeneration:
    """Solves constrained problems on one chain. The policies found for one problem are reused for the next.

    A problem's constraints are that the mean of each column of `measures`, which is by [choice, constraint], is at most
    its entry in `limits`.

    Attributes:
        unconstrained: The optimum for the given costs without constraints.
    """

    def __init__(self, chain: Chain, costs: Floats, work: WorkLimit) -> None:
        self._chain, self._work = chain, work
        column, low = self._solve_mdp(costs)
        self._known = [column]
        self.unconstrained = _Mixture([column], np.ones(1), np.zeros(0), low)

    def least_violation(self, measures: Floats, limits: Floats) -> _Mixture:
        """The mixture with the least sum of relative violations of the limits. It is feasible if any is."""
        return self._solve_master(np.zeros(len(measures)), measures, limits, may_exceed=True)

    def minimise(self, costs: Floats, measures: Floats, limits: Floats) -> _Mixture:
        """The feasible mixture of least mean cost. Some mixture of the policies found before must be feasible."""
        return self._solve_master(costs, measures, limits, may_exceed=False)

    def _solve_mdp(self, costs: Floats) -> tuple[OccupationMeasure, float]:
        """The occupation measure of an optimal policy, and a lower bound on every policy's mean cost."""
        policy, bound = _optimal_policy(self._chain, costs, self._work)
        column = OccupationMeasure(self._chain, policy, self._work)
        return column, min(bound, float(column.fractions @ costs))

    def _solve_master(self, costs: Floats, measures: Floats, limits: Floats, may_exceed: bool) -> _Mixture:
        """Solves the linear programme, and adds columns until none lowers its value."""
        units = units_of(limits)
        for _ in range(_MAX_COLUMN_ROUNDS):
            means = np.array([column.fractions @ measures for column in self._known]).T
            totals = np.array([column.fractions @ costs for column in self._known])
            # Under a steep penalty, a policy that never transmits costs more than the linear programme has digits for.
            # Its cost need only be high.
            totals = np.minimum(totals, _MAX_COST_RATIO * (1 + np.abs(totals).min()))
            # The unknowns are each policy's weight, then each limit's violation.
            found = linprog(
                np.append(totals, np.ones(len(limits))),
                A_ub=np.hstack([means / units[:, None], -np.eye(len(limits))]),
                b_ub=limits / units,
                A_eq=[[1] * len(totals) + [0] * len(limits)],
                b_eq=[1],
                bounds=[(0, None)] * len(totals) + [(0, None if may_exceed else 0)] * len(limits),
                options=_LP_OPTIONS,
            )
            if not found.success:
                break
            multipliers = -found.ineqlin.marginals / units
            low = found.fun
            if not (may_exceed and found.fun <= 0):
                lagrangian = costs + measures @ multipliers
                column, bound = self._solve_mdp(lagrangian)
                saving = found.fun - (column.fractions @ lagrangian - multipliers @ limits)
                is_new = not any(np.array_equal(column.policy, known.policy) for known in self._known)
                if is_new and saving > _COLUMN_TOLERANCE * abs(found.fun):
                    self._known.append(column)
                    continue
                low = bound - multipliers @ limits
            used = np.flatnonzero(found.x[: len(totals)] > 0)
            return _Mixture([self._known[k] for k in used], found.x[used], multipliers, float(min(low, found.fun)))
        raise OutOfReach("the Lagrange multipliers of the budget do not converge")


def units_of(limits: Floats) -> Floats:
    """The sizes to which errors in these limits are relative."""
    return np.where(limits == 0, 1, np.abs(limits))
