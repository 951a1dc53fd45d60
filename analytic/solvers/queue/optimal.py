"""The best preemption rule of the bufferless queue: the grid of ages grows longer, then finer, until it suffices."""

import dataclasses
import functools
import math
import warnings

import numpy as np

from analytic.distributions.arrivals import as_phase_type, describe
from analytic.distributions.phase_type import PhaseType, exponential
from analytic.errors import AccuracyWarning, NoExactSolution
from analytic.models.queue import Queue
from analytic.rules import Policy
from analytic.solvers.optimal import Best, Cost, best_preemption
from analytic.solvers.queue.mdp import Grid, Rule, ServiceTimes, Setting, Values

TOLERANCE = 1e-3  # of the value, from it to `low` and to `high`
_LEAST_ERROR = 1e-5  # for what no finer step reduces
_STEPS = 0.08, 0.04, 0.02, 0.01
_MAX_CELLS = 5_000_000
_MAX_GROWTH = 1e30  # of the cost, over the second half of the grid
_MAX_EXTENSIONS = 60


def best_for_queue(queue: Queue, cost: Cost) -> Best:
    setting = Setting(_arrival_rate(queue), ServiceTimes(queue.hops[0].service_of(0)), queue.hops[0].loss_of(0), cost)
    if (value := _hopeless(setting)) is not None:
        reach = 4 * (1 / setting.rate + setting.service.mean), 4 * setting.service.mean
        policy = functools.partial(best_preemption, ages=np.zeros(0), times=np.zeros(0), table=np.zeros((1, 1), bool))
        return Best(value, value, value, _under(queue, policy), reach, cost.objective)

    end, values = _long_enough(setting)
    means = [values.mean]
    for step in _STEPS[1:]:
        grid = _grid(setting, end, step)
        values, rule = grid.solve(values)
        means.append(values.mean)
        # Halving the step quarters the error where all is smooth. The allowance holds even where it only halves it.
        changes = np.abs(np.diff(means))
        error = float(2 * max(changes[-1], changes[-2:][0] / 4))
        error += abs(values.mean - values.capped_mean) + _LEAST_ERROR * abs(values.mean) + grid.floor
        if len(means) > 2 and (error <= TOLERANCE / 2 * abs(values.mean) or 4 * rule.size > _MAX_CELLS):
            break
    if error > TOLERANCE * abs(values.mean) + 10 * grid.floor:
        message = f"the best rule's {cost.objective} is known only to within {error:.2g}; see low and high"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    longest = float(setting.service.quantiles(np.array([0.99]))[0]) or setting.service.mean
    reach = end / 8, min(longest, end / 8)
    value = means[-1] + (means[-1] - means[-2]) / 3  # Richardson's extrapolation to a step of 0
    return Best(value, value - error, value + error, _under(queue, _policy(grid, rule)), reach, cost.objective)


def _arrival_rate(queue: Queue) -> float:
    """Refuses a queue of another kind."""
    arrivals = as_phase_type(queue.sources[0])
    faults = {
        f"{len(queue.sources)} sources": len(queue.sources) > 1,
        f"arrivals {describe(queue.sources[0])}": not isinstance(arrivals, PhaseType) or arrivals.order > 1,
        f"{queue.servers} servers": queue.servers > 1,
        f"capacity {queue.capacity}": queue.capacity > 1,
        "further hops": bool(queue.then),
        "repeated attempts": queue.attempts > 1 and queue.hops[0].loss_of(0) > 0,
    }
    for fault, found in faults.items():
        if found:
            raise NoExactSolution(
                f"the best policy needs a queue with one Poisson source and capacity 1, but this one has {fault}; "
                "compare policies by optimize or a study"
            )
    return 1 / arrivals.mean()


def _hopeless(setting: Setting) -> float | None:
    """The mean cost, if no rule can change it. No age is below the time since the last packet that was not lost."""
    if setting.loss == 1:
        return setting.cost.at_infinity()
    if setting.cost.penalty and exponential(rate=setting.rate * (1 - setting.loss)).expect(setting.cost) == math.inf:
        return math.inf
    return None


def _quick_service(setting: Setting) -> float:
    return float(setting.service.quantiles(np.array([0.01]))[0])


def _grid(setting: Setting, end: float, step: float) -> Grid:
    shortest = min(1 / setting.rate, setting.service.mean)
    return Grid(setting, (shortest + _quick_service(setting)) / 2, shortest / 4, end, step)


def _long_enough(setting: Setting) -> tuple[float, Values]:
    """An end for the grid such that ages past half of it hardly count, and the values on the coarsest such grid."""
    least_age = 1 / (setting.rate * (1 - setting.loss)) + _quick_service(setting)
    end = max(16 * least_age, 4 * setting.cost.first_rise(least_age))
    values = None
    for _ in range(_MAX_EXTENSIONS):
        first, half, whole = setting.cost.rising([least_age, end / 2, end])
        if not whole - first <= _MAX_GROWTH * (half - first) or whole > 1e200:
            break
        grid = _grid(setting, end, _STEPS[0])
        values, _ = grid.solve(values)
        if abs(values.mean - values.capped_mean) <= TOLERANCE / 100 * abs(values.mean) + grid.floor:
            return end, values
        end *= 1.6
    raise NoExactSolution("the mean penalty diverges under every rule, or converges too slowly to compute")


def _policy(grid: Grid, rule: Rule) -> Policy:
    """The rule up to where the grid's end begins to bend it. A service that lasts even longer is preempted."""
    end = 0.4 * grid.ages[-1]
    rows = int(np.searchsorted(grid.ages, end))
    times = grid.cells.edges[1:][grid.cells.edges[1:] <= end]
    table = np.ones((rows, len(times) + 1), bool)
    table[:, :-1] = rule[: len(times), :rows].T
    ages = (grid.ages[: rows - 1] + grid.ages[1:rows]) / 2
    return functools.partial(best_preemption, ages=ages, times=times, table=table)


def _under(queue: Queue, policy: Policy) -> Queue:
    return dataclasses.replace(queue, preempt=0, replace=0, policy=policy)
