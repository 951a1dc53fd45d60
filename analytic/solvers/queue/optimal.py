"""`best_policy` for a queue: the optimal preemption policy of M/G/1/1, with an estimate of the error.

`mdp` states the decision process and solves it on one grid. This file chooses the grids.

1. On the coarsest grid, raise the truncation level of the age until capping the cost at half of it hardly changes the
   average cost g.
2. Halve the step h at least twice, each time starting policy iteration from the last values.
3. The error of g(h) is of the order of h², so Richardson extrapolation gives the value g(h) + (g(h) − g(2h))/3.

`low` and `high` allow for twice the last change in g, and for the effect of the cap. That is an estimate, not a proof.
"""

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
from analytic.solvers.queue.mdp import Grid, PolicyTable, Problem, ServiceTimes, Values

_TOLERANCE = 1e-3  # the relative distance from the value to `low` and `high`, past which a warning is given
_LEAST_ERROR = 1e-5  # relative; allows for the errors that a finer step does not reduce
_STEPS = 0.08, 0.04, 0.02, 0.01
_MAX_CELLS = 5_000_000
_MAX_GROWTH = 1e30  # of the cost, over the second half of the grid
_MAX_EXTENSIONS = 60


def best_for_queue(queue: Queue, cost: Cost) -> Best:
    """The least average cost over all preemption policies, and a policy that attains it."""
    problem = Problem(_arrival_rate(queue), ServiceTimes(queue.hops[0].service_of(0)), queue.hops[0].loss_of(0), cost)
    if (value := _unavoidable_cost(problem)) is not None:
        reach = 4 * (1 / problem.rate + problem.service.mean), 4 * problem.service.mean
        policy = functools.partial(best_preemption, ages=np.zeros(0), times=np.zeros(0), table=np.zeros((1, 1), bool))
        return Best(value, value, value, _with_policy(queue, policy), reach, cost.objective)

    end, values = _truncation_level(problem)
    means = [values.mean]
    for step in _STEPS[1:]:
        grid = _grid(problem, end, step)
        values, preempts = grid.solve(values)
        means.append(values.mean)
        # Convergence is of second order in a smooth problem. This estimate also covers first order.
        changes = np.abs(np.diff(means))
        error = float(2 * max(changes[-1], changes[-2:][0] / 4))
        error += abs(values.mean - values.capped_mean) + _LEAST_ERROR * abs(values.mean) + grid.rounding
        if len(means) > 2 and (error <= _TOLERANCE / 2 * abs(values.mean) or 4 * preempts.size > _MAX_CELLS):
            break
    if error > _TOLERANCE * abs(values.mean) + 10 * grid.rounding:
        message = f"the best policy's {cost.objective} is known only to within {error:.2g}; see low and high"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    longest = float(problem.service.quantiles(np.array([0.99]))[0]) or problem.service.mean
    reach = end / 8, min(longest, end / 8)
    value = means[-1] + (means[-1] - means[-2]) / 3  # Richardson extrapolation to a step of 0
    model = _with_policy(queue, _policy(grid, preempts))
    return Best(value, value - error, value + error, model, reach, cost.objective)


def _arrival_rate(queue: Queue) -> float:
    """λ. Raises NoExactSolution unless the queue is M/G/1/1 with one source and no retries."""
    arrivals = as_phase_type(queue.sources[0])
    obstacles = {
        f"{len(queue.sources)} sources": len(queue.sources) > 1,
        f"arrivals {describe(queue.sources[0])}": not isinstance(arrivals, PhaseType) or arrivals.order > 1,
        f"{queue.servers} servers": queue.servers > 1,
        f"capacity {queue.capacity}": queue.capacity > 1,
        "further hops": bool(queue.then),
        "repeated attempts": queue.attempts > 1 and queue.hops[0].loss_of(0) > 0,
    }
    for obstacle, found in obstacles.items():
        if found:
            raise NoExactSolution(
                f"the best policy needs a queue with one Poisson source and capacity 1, but this one has {obstacle}; "
                "compare policies by optimize or a study"
            )
    return 1 / arrivals.mean()


def _unavoidable_cost(problem: Problem) -> float | None:
    """The average cost if no policy can change it, because all packets are lost or it is infinite; else None.

    The age is at least the time since the arrival of the last packet that would not be lost, which is exponential.
    """
    if problem.loss == 1:
        return problem.cost.at_infinity()
    if problem.cost.penalty and exponential(rate=problem.rate * (1 - problem.loss)).expect(problem.cost) == math.inf:
        return math.inf
    return None


def _short_service(problem: Problem) -> float:
    """The 1 % quantile of the service time. Preemption can select services that are about this short."""
    return float(problem.service.quantiles(np.array([0.01]))[0])


def _grid(problem: Problem, end: float, step: float) -> Grid:
    shortest = min(1 / problem.rate, problem.service.mean)
    return Grid(problem, (shortest + _short_service(problem)) / 2, shortest / 4, end, step)


def _truncation_level(problem: Problem) -> tuple[float, Values]:
    """An end for the grid such that ages past half of it are negligible, and the values on the coarsest grid."""
    least_age = 1 / (problem.rate * (1 - problem.loss)) + _short_service(problem)
    end = max(16 * least_age, 4 * problem.cost.first_rise(least_age))
    values = None
    for _ in range(_MAX_EXTENSIONS):
        first, half, last = problem.cost.rising([least_age, end / 2, end])
        if not last - first <= _MAX_GROWTH * (half - first) or last > 1e200:
            break
        grid = _grid(problem, end, _STEPS[0])
        values, _ = grid.solve(values)
        if abs(values.mean - values.capped_mean) <= _TOLERANCE / 100 * abs(values.mean) + grid.rounding:
            return end, values
        end *= 1.6
    raise NoExactSolution("the mean penalty diverges under every policy, or converges too slowly to compute")


def _policy(grid: Grid, preempts: PolicyTable) -> Policy:
    """The table as a policy, up to where the truncation starts to distort it. A longer service is preempted."""
    end = 0.4 * grid.ages[-1]
    rows = int(np.searchsorted(grid.ages, end))
    times = grid.cells.edges[1:][grid.cells.edges[1:] <= end]
    table = np.ones((rows, len(times) + 1), bool)
    table[:, :-1] = preempts[: len(times), :rows].T
    ages = (grid.ages[: rows - 1] + grid.ages[1:rows]) / 2
    return functools.partial(best_preemption, ages=ages, times=times, table=table)


def _with_policy(queue: Queue, policy: Policy) -> Queue:
    return dataclasses.replace(queue, preempt=0, replace=0, policy=policy)
