"""Optimal preemption in M/G/1/1 as an average-cost semi-Markov decision process, by policy iteration on one grid.

Packets arrive at the rate λ and need a service time S, after which they may be lost. Cost accrues at the rate c(age).
An arrival at the busy server either preempts or is dropped. The policy chooses from the monitor's age d when the
service began and the elapsed service time s. An idle server takes every arrival.

The unknowns are the average cost g and two relative value functions: V(d) for a service that starts when the monitor's
age is d, and W(d) for an idle server at that age. With X an interarrival time, and τ the time at which the service
completes or is preempted, the optimality equations are

    W(d) =     E[ ∫ (c(d + t) − g) dt over [0, X]  +  V(d + X) ]
    V(d) = min E[ ∫ (c(d + t) − g) dt over [0, τ]  +  N ]

where N is W(τ) after a delivery, W(d + τ) after a loss, and V(d + τ) after a preemption.

The ages d lie on a grid, between whose points V and W are interpolated quadratically. The grid truncates the age: one
past its end counts as the last. The elapsed time s is split into cells, in each of which the action is constant. Policy
evaluation is one dense linear system for g, V and W. Policy improvement is backward induction over the cells.
`optimal` chooses the grids.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from analytic.arrays import Floats, Integers
from analytic.distributions.arrivals import Distribution
from analytic.distributions.general import Empirical
from analytic.errors import NoExactSolution
from analytic.solvers.optimal import Cost

_MAX_ITERATIONS = 60
_COST_SAMPLES = 400  # of the penalty, for each step of the grid
_NEGLIGIBLE_TAIL = 1e-150  # the cells end where P(S > time) falls below this
_ATOM_WIDTH = 1e-9  # the relative width of a cell that holds one atom

PolicyTable = NDArray[np.bool_]  # True where an arrival preempts, by [cell, age at which the service began]


class ServiceTimes:
    """One interface to a service-time distribution, whether continuous, discrete or empirical."""

    def __init__(self, distribution: Distribution) -> None:
        self.mean = distribution.mean()
        self._values = np.sort(distribution.values) if isinstance(distribution, Empirical) else None
        self._distribution: Any = distribution
        self.has_atoms = self._values is not None or getattr(distribution, "is_discrete", False)

    def quantiles(self, levels: Floats) -> Floats:
        if self._values is not None:
            return self._values[(levels * len(self._values)).astype(int)]
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(self._distribution.ppf(levels), dtype=float)

    def cdf_and_sf(self, times: Floats) -> tuple[Floats, Floats]:
        """P(S ≤ time) and P(S > time)."""
        if self._values is not None:
            count = np.searchsorted(self._values, times, side="right")
            return count / len(self._values), (len(self._values) - count) / len(self._values)
        with warnings.catch_warnings(action="ignore"):
            return self._distribution.cdf(times), self._distribution.sf(times)

    def breakpoints(self, step: float) -> Floats:
        """Quantiles that resolve the distribution wherever its mass lies. An atom gets one close on each side."""
        levels = 1 / (1 + np.exp(-np.arange(-12, 12, 6 * step)))
        times = self.quantiles(levels)
        if self._values is not None and len(atoms := np.unique(self._values)) <= len(levels):
            times = atoms
        return np.outer(times, [1 - _ATOM_WIDTH, 1 + _ATOM_WIDTH]).ravel() if self.has_atoms else times


class Problem(NamedTuple):
    """The queue and the cost function c."""

    rate: float  # λ
    service: ServiceTimes
    loss: float
    cost: Cost


class Values(NamedTuple):
    """The average cost of a policy, and its relative values at the `ages` of a grid."""

    mean: float  # g
    capped_mean: float  # g of the same policy, with the cost capped at that of half the grid's last age
    ages: Floats
    starting: Floats  # V
    idle: Floats  # W


def _graded_points(finest: float, end: float, step: float) -> Floats:
    """Points from 0 to `end`. The spacing at x is about `step` times: `finest` near 0, then x, then end / 8."""
    widest = end / 8
    ratio = min(finest / widest, 1)
    length = math.log1p(math.expm1(8) / ratio)
    even = np.linspace(0, length, math.ceil(length / step) + 1)
    return widest * np.log1p(ratio * np.expm1(even))


class _Cells:
    """The elapsed service time, split into cells. In each, the action is constant and services end at one time.

    Attributes:
        edges: From 0 on, one more than there are cells. The first cell has no width, and holds any atom at 0.
        ends: For each cell, the mean length of the services that end in it.
        hazards: The probability that a service ends in the cell, given that it reaches it and is not preempted.
    """

    def __init__(self, service: ServiceTimes, finest: float, end: float, step: float) -> None:
        points = service.breakpoints(step)
        edges = np.union1d(_graded_points(finest, end, step), points[(points > _ATOM_WIDTH * finest) & (points < end)])
        below, above = service.cdf_and_sf(edges)
        count = min(int((above > _NEGLIGIBLE_TAIL).sum()) + 1, len(edges))
        edges, below, above = edges[:count], below[:count], above[:count]
        middle_below, middle_above = service.cdf_and_sf((edges[:-1] + edges[1:]) / 2)

        # Differences are taken of the smaller of cdf and tail, which has the relative accuracy.
        early = below[1:] < 0.5
        mass = np.maximum(np.where(early, np.diff(below), -np.diff(above)), 0)
        second_half = np.where(early, below[1:] - middle_below, middle_above - above[1:])
        later = np.divide(second_half, mass, out=np.full(len(mass), 0.5), where=mass > 0).clip(0, 1)
        self.edges = np.append(0, edges)
        self.ends = np.append(0, edges[:-1] + np.diff(edges) * (1 + 4 * later) / 6)  # Simpson's rule
        self.hazards = np.append(below[0], np.minimum(mass / above[:-1], 1))


class _PerAction(NamedTuple):
    """A quantity of each cell under each of the two actions: keep the packet in service, or preempt it."""

    keep: Floats
    preempt: Floats

    def under(self, policy: PolicyTable) -> Floats:
        return np.where(policy, self.preempt, self.keep)


class _Interpolation(NamedTuple):
    """Quadratic Lagrange interpolation at some ages, each from three grid points of which `first` is the lowest."""

    first: Integers
    weights: Floats

    def of(self, values: Floats) -> Floats:
        first, second, third = (weight * values[k:][self.first] for k, weight in enumerate(self.weights))
        return first + second + third

    def matrix(self, probabilities: Floats) -> Floats:
        """The transition matrix in which state j moves to the age at [k, j] with `probabilities[k, j]`."""
        size = probabilities.shape[1]
        places = (self.first + size * np.arange(size)).ravel()
        sums = np.zeros(size**2)
        for k, weight in enumerate(self.weights):
            sums += np.bincount(places + k, (weight * probabilities).ravel(), size**2)
        return sums.reshape(size, size)


def _interpolation(grid: Floats, ages: Floats) -> _Interpolation:
    ages = np.minimum(ages, grid[-1])
    first = np.minimum(np.searchsorted(grid, ages, side="right") - 1, len(grid) - 3)
    a, b, c = grid[first], grid[first + 1], grid[first + 2]
    second = (ages - a) / (b - a) * ((c - ages) / (c - b))
    third = (ages - a) / (c - a) * ((ages - b) / (c - b))
    return _Interpolation(first, np.array([1 - second - third, second, third]))


def _until_arrival(rate: float, widths: Floats) -> tuple[Floats, Floats]:
    """The probability of a Poisson arrival within each width, and its mean time given that there is one."""
    scaled = np.clip(rate * widths, 1e-4, 700)
    return -np.expm1(-rate * widths), np.minimum(widths, 700 / rate) * (1 / scaled - 1 / np.expm1(scaled))


class Grid:
    """The decision process on one grid. Arrays are by [cell of the elapsed time, age at which the service began].

    Args:
        finest_age: With `step`, sets the spacing of the ages near 0. `finest_time` does so for the cells.
        end: The truncation level of the age.
        step: The relative spacing.
    """

    def __init__(self, problem: Problem, finest_age: float, finest_time: float, end: float, step: float) -> None:
        self._problem = problem
        self.ages = ages = _graded_points(finest_age, end, step)
        self.cells = cells = _Cells(problem.service, finest_time, end, step)
        self._fine = _graded_points(finest_age / 100, end, step / _COST_SAMPLES)
        middles = (self._fine[:-1] + self._fine[1:]) / 2
        self._costs = problem.cost.rising(middles)
        self._capped_costs = self._costs[np.minimum(np.arange(len(middles)), np.searchsorted(middles, end / 2))]
        # A typical cost: the first that is not zero, from a third of the way along the grid.
        sizes = np.abs(self._costs[len(self._costs) // 3 :])
        self._unit = float(sizes[(sizes > 0).argmax()]) or 1.0
        self.rounding = 1e-12 * self._unit  # the error in g that rounding alone can cause

        # Each cell has two spans: up to the time at which a service can end in it, and from there on.
        starts, ends, hazards = cells.edges[:-1, None], cells.ends[:, None], cells.hazards[:, None]
        before, after = ends - starts, cells.edges[1:, None] - ends
        early, early_time = _until_arrival(problem.rate, before)
        late, late_time = _until_arrival(problem.rate, after)
        unpreempted = (1 - early) * (1 - hazards)
        late = late * unpreempted
        preempted = early + late
        restart_time = np.divide(
            early * (starts + early_time) + late * (ends + late_time), preempted, out=ends.copy(), where=preempted > 0
        )
        self._preempted, self._restart = preempted, _interpolation(ages, ages + restart_time)
        self._delivery, self._loss = _interpolation(ages, ends), _interpolation(ages, ages + ends)

        # Given that a service reaches a cell: the probabilities that it ends in it and that it outlasts it.
        self._ending = _PerAction(hazards, (1 - early) * hazards)
        self._surviving = _PerAction(1 - hazards, unpreempted * np.exp(-problem.rate * after))
        kept_time = before + (1 - hazards) * after
        kept_middle = before * (starts + before / 2) + (1 - hazards) * after * (ends + after / 2)
        kept_middle = np.divide(kept_middle, kept_time, out=ends.copy(), where=kept_time > 0)
        self._time = _PerAction(kept_time, preempted / problem.rate)
        self._middle = _PerAction(kept_middle, restart_time)  # the mean elapsed time while in the cell
        self._cost = self._cell_costs(self._costs)

    def solve(self, guess: Values | None) -> tuple[Values, PolicyTable]:
        """Policy iteration, from the values on another grid or else from never preempting, until g converges."""
        policy = np.zeros(self._restart.first.shape, bool)
        if guess is not None:
            guessed = _interpolation(guess.ages, self.ages)
            policy = self._improved(guess._replace(starting=guessed.of(guess.starting), idle=guessed.of(guess.idle)))
        capped_cost = self._cell_costs(self._capped_costs)
        before = np.inf
        for _ in range(_MAX_ITERATIONS):
            values = self._evaluated(policy, capped_cost)
            policy = self._improved(values)
            if abs(before - values.mean) <= 1e-7 * abs(values.mean) + self.rounding:
                return values, policy
            before = values.mean
        raise NoExactSolution("policy iteration for the best preemption policy does not converge")

    def _average(self, costs: Floats, low: Floats, high: Floats) -> Floats:
        """The mean cost over the ages from `low` to `high`. Unlike sampling, averaging cannot miss a jump."""
        sums = np.append(0, (costs * np.diff(self._fine)).cumsum())
        low = np.minimum(low, self._fine[-2])
        high = np.clip(high, low * (1 + 1e-6) + 1e-6 * self._fine[1], self._fine[-1])
        return (np.interp(high, self._fine, sums) - np.interp(low, self._fine, sums)) / (high - low)

    def _cell_costs(self, costs: Floats) -> _PerAction:
        """The expected cost that accrues in each cell, given that the service reaches it."""
        starts = self.cells.edges[:-1, None]
        means = (self._average(costs, self.ages + starts, self.ages + 2 * middle - starts) for middle in self._middle)
        return _PerAction._make(time * mean for time, mean in zip(self._time, means, strict=True))

    def _improved(self, values: Values) -> PolicyTable:
        """Policy improvement, by backward induction from the last cell. A tie keeps the packet in service."""
        loss = self._problem.loss
        ended = (1 - loss) * self._delivery.of(values.idle) + (loss * self._loss.of(values.idle) if loss else 0)
        keep = self._cost.keep - values.mean * self._time.keep + self._ending.keep * ended
        preempt = self._cost.preempt - values.mean * self._time.preempt + self._ending.preempt * ended
        restart = self._restart.of(values.starting)
        preempt += self._preempted * restart
        policy = np.zeros(keep.shape, bool)
        ahead = restart[-1]
        for cell in reversed(range(len(policy))):
            kept = keep[cell] + self._surviving.keep[cell] * ahead
            preempted = preempt[cell] + self._surviving.preempt[cell] * ahead
            policy[cell] = preempted < kept - 1e-13 * np.abs(kept)
            ahead = np.minimum(kept, preempted)
        return policy

    def _evaluated(self, policy: PolicyTable, capped_cost: _PerAction) -> Values:
        """Policy evaluation: solves v = cost − g·time + P·v for v = (V, W), and again with the capped cost."""
        rate, loss = self._problem.rate, self._problem.loss
        size = len(self.ages)
        survived = self._surviving.under(policy).cumprod(axis=0)
        reached = np.vstack([np.ones(size), survived[:-1]])
        restarts, ending = reached * policy * self._preempted, reached * self._ending.under(policy)
        restarts[-1] += survived[-1]  # a service that outlasts the grid
        to_idle = self._delivery.matrix((1 - loss) * ending) + (self._loss.matrix(loss * ending) if loss else 0)

        # An idle server either starts a service before the grid's next age, or is idle at that age.
        arrival, wait = _until_arrival(rate, np.append(np.diff(self.ages), np.inf))
        idle_to_start = _interpolation(self.ages, (self.ages + wait)[None]).matrix(arrival[None])
        P = np.block([[self._restart.matrix(restarts), to_idle], [idle_to_start, np.diag(1 - arrival[:-1], 1)]])

        def totals(in_cells: _PerAction, while_idle: Floats | float) -> Floats:
            """The expected total until the next transition, from each starting state and then each idle state."""
            return np.append((reached * in_cells.under(policy)).sum(axis=0), arrival / rate * while_idle)

        idle_ages = self.ages, self.ages + 2 * wait
        times = totals(self._time, 1)
        costs = totals(self._cost, self._average(self._costs, *idle_ages))
        capped_costs = totals(capped_cost, self._average(self._capped_costs, *idle_ages))
        right_sides = np.column_stack([costs, capped_costs])

        # The values span as many orders of magnitude as the costs, so each unknown is scaled by the cost of its age.
        units = np.tile(self._unit + np.abs(self._average(self._costs, self.ages, self.ages)), 2)
        system = np.eye(2 * size) - P
        system[:, 0] = times / times.max()  # V(0) is fixed at 0, and g takes its place among the unknowns
        solution = units[:, None] * np.linalg.solve(system * units / units[:, None], right_sides / units[:, None])
        mean, capped_mean = solution[0] / times.max()
        solution[0] = 0
        return Values(float(mean), float(capped_mean), self.ages, solution[:size, 0], solution[size:, 0])
