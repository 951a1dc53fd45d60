"""The optimal policy of a slotted system, within a budget on its measures if there is one.

The MDP is solved at rising truncation levels until its value is confirmed. The policy is returned as an ordinary
function, which looks the state up in a table. Under a budget, or if a source starves, that function is solved again in
the user's system, to check its value and its budget.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from analytic import validation
from analytic.arrays import Floats, Integers
from analytic.errors import AccuracyWarning, NoExactSolution
from analytic.models.base import Function
from analytic.models.slotted_system import SlottedSystem, numbers_in
from analytic.solvers.optimal import MAX_RELATIVE_ERROR, Best, Cost
from analytic.solvers.slotted_system.mdp import ColumnGeneration, units_of
from analytic.solvers.slotted_system.solution import ACCURACY, OccupationMeasure, solve_system
from analytic.solvers.slotted_system.state_space import Chain, StateSpace
from analytic.solvers.slotted_system.truncation import STARVING_LEVEL, truncations_of
from analytic.solvers.truncation import Approximation, OutOfReach, Truncations, confirm

_TOLERANCE = 2e-7  # the relative difference allowed between the values of two truncations
_MARGIN = 1e-9  # the fraction of a budget that is left unspent, so that rounding cannot violate it
_STATES_FOR_INFEASIBLE = 2000  # above so many, two truncations with the same violation show a budget to be infeasible
_UNWEIGHTED_LEVEL = 500  # a source of weight 0 is expected to starve, so its age is truncated lower


def best_for_system(system: SlottedSystem, cost: Cost, budget: Mapping[str, float]) -> Best:
    """The policy that minimises the weighted mean cost, while the mean of each measure in `budget` is at most its
    limit.
    """
    for name, limit in budget.items():
        validation.one_of("measure", name, system.measures)
        if not limit > -math.inf:
            raise ValueError(f"the budget on {name} must be a number, got {limit}")
    budget = {name: limit for name, limit in budget.items() if limit < math.inf}
    truncations = Truncations(_best_policies(system.without_rule(), cost, budget))
    try:
        result = confirm(lambda depth: truncations.at(depth)[1], _TOLERANCE)
        if max(result.change, result.error) > MAX_RELATIVE_ERROR:
            raise OutOfReach(f"its value does not converge, and may be infinite; {result.obstacle}")
    except OutOfReach as cause:
        raise NoExactSolution(f"the best policy of this system is out of reach: {cause}") from None
    best, answer, starves = truncations.at(result.depth)

    value = best.value
    if budget or starves:
        value = _solved_value(dataclasses.replace(system, policy=best.policy), cost, budget)
    error = (result.change + result.error + _MARGIN) * answer.scale
    low, high = min(best.low, value) - error, max(best.value, value) + error
    if not high - low <= ACCURACY * answer.scale:
        message = f"the best value is only known to lie between {low:.8g} and {high:.8g}"
        if math.isinf(value):
            message = f"the best policy found starves a source; if any policy does not, its value is above {low:.6g}"
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return dataclasses.replace(best, value=value, low=low, high=high)


def _best_policies(
    system: SlottedSystem, cost: Cost, budget: Mapping[str, float]
) -> Iterator[tuple[Best, Approximation, bool]]:
    """At depth 0, 1, 2, …: the optimal policy, its value for `confirm`, and whether a field grows for ever."""
    space = StateSpace(system, all_actions=True)
    excess = math.inf

    def optimum_of(chain: Chain) -> _Optimum:
        """Detects an infeasible budget early, as the policy of least violation may stay at the level for ever."""
        nonlocal excess
        optimum = _Optimum(space, cost, budget, chain)
        if optimum.excess and math.isclose(optimum.excess, excess) and len(chain.states) > _STATES_FOR_INFEASIBLE:
            raise _infeasible(budget, optimum.means)
        excess = optimum.excess
        return optimum

    for optimum, starving in truncations_of(space, optimum_of, _starving_level(system)):
        if optimum.excess:
            raise _infeasible(budget, optimum.means)
        occupation, chain = optimum.occupation, optimum.occupation.chain
        finite = [field for field in range(len(space.names)) if field not in starving]
        youngest, oldest = int(chain.ages.min()), int(chain.ages.max()) + 1
        rise = cost.increase(youngest, oldest) or cost.first_increase(oldest)
        error, is_exact = optimum.at_level[finite].sum() * rise, not chain.truncates[:, finite].any()
        answer = Approximation(optimum.value, error, max(abs(optimum.value), 1e-7 * cost.first_increase(1)), is_exact)
        model = dataclasses.replace(system, policy=_as_function(system, chain, occupation.policy))
        best = Best(optimum.value, optimum.low, optimum.value, model, _reach(occupation), cost.objective)
        yield best, answer, bool(starving)


class _Optimum:
    """The optimal policy of one truncated chain. If the budget is infeasible, it is the policy of least violation.

    Attributes:
        occupation: Its occupation measure.
        at_level: Each field's greatest truncation probability, under it or any policy that it mixes.
        value: Its mean cost.
        low: A lower bound on the cost of any policy that satisfies the budget in this chain.
        means: The means of the measures that have a budget.
        excess: The sum of their relative violations of it.
    """

    def __init__(self, space: StateSpace, cost: Cost, budget: Mapping[str, float], chain: Chain) -> None:
        ages, places = np.unique(chain.ages, return_inverse=True)
        costs = (cost.rising(ages)[places.reshape(chain.ages.shape)] @ space.system.source_weights)[chain.origins]
        if not np.abs(costs).max() < 1e100:
            raise OutOfReach("the penalty is infinite at ages that can be reached, or grows too fast")
        measures = chain.measures[:, [list(space.system.measures).index(name) for name in budget]]
        limits = np.array(list(budget.values()))
        margin = _MARGIN * units_of(limits)

        solver = ColumnGeneration(chain, costs, space.work)
        mixture, self.excess = solver.unconstrained, 0.0
        self.low = mixture.low
        if (mixture.fractions @ measures > limits).any():
            mixture = solver.least_violation(measures, limits - margin)
            violations = (mixture.fractions @ measures - limits) / units_of(limits)
            self.excess = float(np.maximum(violations - _MARGIN, 0).sum())
            if not self.excess:
                targets = np.maximum(limits - margin, mixture.fractions @ measures)
                mixture = solver.minimise(costs, measures, targets)
                self.low = mixture.low - float(mixture.multipliers @ (limits - targets))
                if cost.penalty and any(column.starved.any() for column in mixture.columns):
                    # A bounded penalty leaves ties, which include policies that stop transmitting for very long. They
                    # are broken by the least mean age.
                    least = mixture.fractions @ costs
                    ages = chain.ages.mean(axis=1)[chain.origins]
                    targets = np.append(targets, least + _MARGIN * abs(least))
                    mixture = solver.minimise(ages, np.column_stack([measures, costs]), targets)

        self._columns = columns = mixture.columns
        self.occupation = OccupationMeasure(chain, mixture.policy(), space.work) if len(columns) > 1 else columns[0]
        self.at_level: Floats = np.max([each.at_level for each in (self.occupation, *columns)], axis=0)
        self.value, self.means = float(self.occupation.fractions @ costs), mixture.fractions @ measures

    def starves(self) -> bool:
        return all(column.starved.any() for column in self._columns)


def _starving_level(system: SlottedSystem) -> int:
    return STARVING_LEVEL if all(system.source_weights) else _UNWEIGHTED_LEVEL


def _infeasible(budget: Mapping[str, float], means: Floats) -> ValueError:
    least = {name: float(f"{max(mean, budget[name]):.9g}") for name, mean in zip(budget, means, strict=True)}
    return ValueError(f"no policy satisfies the budget {budget}; the least possible one is {least}")


def _solved_value(system: SlottedSystem, cost: Cost, budget: Mapping[str, float]) -> float:
    """The mean cost of the system's policy, from `solve_system`. The policy must satisfy the budget there too.

    In a multichain model the constrained optimum may randomise once between recurrent classes. No stationary policy
    does that, so the one derived from the mixture may violate the budget.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken to starve")
        solved = solve_system(system, "all", _starving_level(system))
        for name, limit in budget.items():
            if solved.measures[name] > limit + _TOLERANCE * (abs(limit) or 1):
                raise NoExactSolution(
                    f"the budget on {name} is best met by randomising once between recurrent classes, "
                    f"which no stationary policy does: the nearest has a mean of {solved.measures[name]:.6g}"
                )
        return solved.aoi.mean() if cost.penalty is None else solved.aoi.expect(cost.penalty)


def _reach(occupation: OccupationMeasure) -> tuple[float, ...]:
    """For each field, the 0.999 quantile of its magnitude."""
    sizes, fractions = np.abs(occupation.chain.fields), np.bincount(occupation.chain.origins, occupation.fractions)
    return tuple(np.quantile(sizes, 0.999, axis=0, weights=fractions, method="inverted_cdf").tolist())


def _as_function(system: SlottedSystem, chain: Chain, policy: Floats) -> Function:
    """The policy as a function of the state and `luck`. `policy` has the probability of each choice in its state."""
    places = np.arange(len(policy)) - np.searchsorted(chain.origins, chain.origins)
    by_state = np.zeros((len(chain.states), places.max() + 1))
    by_state[chain.origins, places] = policy
    order = np.lexsort(chain.fields.T[::-1])
    is_plain = not callable(system.actions) and numbers_in(system.start) == list(system.start)
    by_state = by_state[order]
    certain = np.where(by_state.max(axis=1) == 1, by_state.argmax(axis=1), -1)
    table = {"fields": np.ascontiguousarray(chain.fields[order].T), "certain": certain, "probabilities": by_state}
    return functools.partial(best_action if is_plain else best_allowed_action, actions=system.actions, **table)


def best_action(state: Any, luck: Any, actions: Any, fields: Floats, certain: Integers, probabilities: Floats) -> Any:
    """Looks up the action, for a fixed list of actions and a state without nested tuples. This form compiles."""
    return actions[_look_up(state, luck, fields, certain, probabilities)]


def best_allowed_action(
    state: Any, luck: Any, actions: Any, fields: Floats, certain: Integers, probabilities: Floats
) -> Any:
    """Looks up the action, for any system."""
    allowed = tuple(actions(state) if callable(actions) else actions)
    return allowed[min(_look_up(numbers_in(state), luck, fields, certain, probabilities), len(allowed) - 1)]


def _look_up(numbers: Any, luck: Any, fields: Floats, certain: Integers, probabilities: Floats) -> int:
    """The action's index among those allowed. A field above its truncation level counts as at the level.

    Args:
        fields: By [field, state], with the states in lexicographic order.
        certain: For each state, the action's index, or -1 where the policy randomises.
        probabilities: The probabilities, by [state, action's index].
    """
    first, end = 0, len(probabilities)
    for field, number in enumerate(numbers):
        end = _bisect(fields[field], first + 1, end, number, True)
        first = _bisect(fields[field], first, end, fields[field, end - 1], False)
    return certain[first] if certain[first] >= 0 else luck.pick(probabilities[first])


def _bisect(values: Floats, first: int, end: int, number: float, to_the_right: bool) -> int:
    """Binary search. The module `bisect` does not compile, and NumPy's search takes seconds to compile."""
    while first < end:
        middle = (first + end) // 2
        if values[middle] < number or (to_the_right and values[middle] == number):
            first = middle + 1
        else:
            end = middle
    return first
