"""The best preemption rule on one grid, by policy iteration.

The unknowns are the mean cost g and two relative values at each age d of a grid: that of starting a service while the
monitor's age is d, and that of an idle server. A service that began at age d and has run for s ends in one of three
ways: a delivery (idle, at age s), a loss (idle, at age d + s), or a preemption (a start, at age d + s). Values between
the grid's ages are read off parabolas. Ages past the last count as the last.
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

# The ages and times in service at which the search for the best preemption rule looks, in the queue's own unit.

_FAINT = 1e-150  # the chance of a longer service, past which nothing is tabulated
_THIN = 1e-9  # the relative width of a cell that holds one atom


def spread(finest: float, end: float, step: float) -> Floats:
    """Points from 0 to `end`. Gaps are `step` times about `finest` at first, then the point itself, then end / 8."""
    widest = end / 8
    ratio = min(finest / widest, 1)
    length = math.log1p(math.expm1(8) / ratio)
    even = np.linspace(0, length, math.ceil(length / step) + 1)
    return widest * np.log1p(ratio * np.expm1(even))


class ServiceTimes:
    """A distribution of service times of any kind, as chances below and above a time."""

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

    def chances(self, times: Floats) -> tuple[Floats, Floats]:
        """P(S ≤ time) and P(S > time)."""
        if self._values is not None:
            count = np.searchsorted(self._values, times, side="right")
            return count / len(self._values), (len(self._values) - count) / len(self._values)
        with warnings.catch_warnings(action="ignore"):
            return self._distribution.cdf(times), self._distribution.sf(times)

    def landmarks(self, step: float) -> Floats:
        """Times that split the distribution finely wherever its mass lies. An atom lies between two close ones."""
        levels = 1 / (1 + np.exp(-np.arange(-12, 12, 6 * step)))
        times = self.quantiles(levels)
        if self._values is not None and len(atoms := np.unique(self._values)) <= len(levels):
            times = atoms
        return np.outer(times, [1 - _THIN, 1 + _THIN]).ravel() if self.has_atoms else times


class Cells:
    """The time in service, split into cells. Within a cell the rule is fixed, and a service can end at one time.

    Attributes:
        edges: From 0 on, one more than there are cells. The first cell has no width and holds any atom at 0.
        ends: For each cell, the mean time of the services that end in it.
        hazards: The chance that a service that reaches the cell ends in it.
    """

    def __init__(self, service: ServiceTimes, finest: float, end: float, step: float) -> None:
        landmarks = service.landmarks(step)
        edges = np.union1d(spread(finest, end, step), landmarks[(landmarks > _THIN * finest) & (landmarks < end)])
        below, above = service.chances(edges)
        count = min(int((above > _FAINT).sum()) + 1, len(edges))
        edges, below, above = edges[:count], below[:count], above[:count]
        middle_below, middle_above = service.chances((edges[:-1] + edges[1:]) / 2)

        # Of two chances that sum to 1, the smaller has the digits.
        early = below[1:] < 0.5
        mass = np.maximum(np.where(early, np.diff(below), -np.diff(above)), 0)
        second_half = np.where(early, below[1:] - middle_below, middle_above - above[1:])
        later = np.divide(second_half, mass, out=np.full(len(mass), 0.5), where=mass > 0).clip(0, 1)
        self.edges = np.append(0, edges)
        self.ends = np.append(0, edges[:-1] + np.diff(edges) * (1 + 4 * later) / 6)  # Simpson's rule
        self.hazards = np.append(below[0], np.minimum(mass / above[:-1], 1))


_MAX_ITERATIONS = 60
_COSTS_A_STEP = 400

Rule = NDArray[np.bool_]


class Setting(NamedTuple):
    rate: float
    service: ServiceTimes
    loss: float
    cost: Cost


class Values(NamedTuple):
    mean: float
    capped_mean: float  # of the same rule, if ages past half the grid's end cost no more
    ages: Floats
    starting: Floats
    idle: Floats


class _Either(NamedTuple):
    """A quantity of each cell under a rule that keeps the service there, and under one that preempts it."""

    keep: Floats
    preempt: Floats

    def under(self, rule: Rule) -> Floats:
        return np.where(rule, self.preempt, self.keep)


class _Reading(NamedTuple):
    """How to read a value off the grid at some ages: from three neighbours, the first of which is given."""

    first: Integers
    weights: Floats

    def of(self, values: Floats) -> Floats:
        first, second, third = (weight * values[k:][self.first] for k, weight in enumerate(self.weights))
        return first + second + third

    def matrix(self, chances: Floats) -> Floats:
        """Rows that give the sum of these readings, by [column, row], each times its chance."""
        size = chances.shape[1]
        places = (self.first + size * np.arange(size)).ravel()
        sums = np.zeros(size**2)
        for k, weight in enumerate(self.weights):
            sums += np.bincount(places + k, (weight * chances).ravel(), size**2)
        return sums.reshape(size, size)


def _reading(grid: Floats, ages: Floats) -> _Reading:
    ages = np.minimum(ages, grid[-1])
    first = np.minimum(np.searchsorted(grid, ages, side="right") - 1, len(grid) - 3)
    a, b, c = grid[first], grid[first + 1], grid[first + 2]
    second = (ages - a) / (b - a) * ((c - ages) / (c - b))
    third = (ages - a) / (c - a) * ((ages - b) / (c - b))
    return _Reading(first, np.array([1 - second - third, second, third]))


def _until_arrival(rate: float, widths: Floats) -> tuple[Floats, Floats]:
    """The chance of an arrival within each width, and its mean time if there is one."""
    scaled = np.clip(rate * widths, 1e-4, 700)
    return -np.expm1(-rate * widths), np.minimum(widths, 700 / rate) * (1 / scaled - 1 / np.expm1(scaled))


class Grid:
    """Arrays are by [cell of the time in service, age at which the service began]."""

    def __init__(self, setting: Setting, finest_age: float, finest_time: float, end: float, step: float) -> None:
        self._setting = setting
        self.ages = ages = spread(finest_age, end, step)
        self.cells = cells = Cells(setting.service, finest_time, end, step)
        self._fine = spread(finest_age / 100, end, step / _COSTS_A_STEP)
        middles = (self._fine[:-1] + self._fine[1:]) / 2
        self._costs = setting.cost.rising(middles)
        self._capped_costs = self._costs[np.minimum(np.arange(len(middles)), np.searchsorted(middles, end / 2))]
        # A typical cost: the first that is not zero, from a third of the way along the grid.
        sizes = np.abs(self._costs[len(self._costs) // 3 :])
        self._unit = float(sizes[(sizes > 0).argmax()]) or 1.0
        self.floor = 1e-12 * self._unit

        # Each cell has two spans: up to the time at which a service can end in it, and from there on.
        starts, ends, hazards = cells.edges[:-1, None], cells.ends[:, None], cells.hazards[:, None]
        before, after = ends - starts, cells.edges[1:, None] - ends
        early, early_time = _until_arrival(setting.rate, before)
        late, late_time = _until_arrival(setting.rate, after)
        unpreempted = (1 - early) * (1 - hazards)
        late = late * unpreempted
        preempted = early + late
        moment = np.divide(
            early * (starts + early_time) + late * (ends + late_time), preempted, out=ends.copy(), where=preempted > 0
        )
        self._preempted, self._restart = preempted, _reading(ages, ages + moment)
        self._delivery, self._loss = _reading(ages, ends), _reading(ages, ages + ends)

        self._ending = _Either(hazards, (1 - early) * hazards)
        self._passing = _Either(1 - hazards, unpreempted * np.exp(-setting.rate * after))
        kept_time = before + (1 - hazards) * after
        kept_moment = before * (starts + before / 2) + (1 - hazards) * after * (ends + after / 2)
        kept_moment = np.divide(kept_moment, kept_time, out=ends.copy(), where=kept_time > 0)
        self._time = _Either(kept_time, preempted / setting.rate)
        self._middle = _Either(kept_moment, moment)  # the mean time in service, over the time spent in the cell
        self._cost = self._spent(self._costs)

    def solve(self, guess: Values | None) -> tuple[Values, Rule]:
        """The best rule, which is True where it preempts, and its values."""
        rule = np.zeros(self._restart.first.shape, bool)
        if guess is not None:
            reading = _reading(guess.ages, self.ages)
            rule = self._improved(guess._replace(starting=reading.of(guess.starting), idle=reading.of(guess.idle)))
        capped_cost = self._spent(self._capped_costs)
        before = np.inf
        for _ in range(_MAX_ITERATIONS):
            values = self._evaluated(rule, capped_cost)
            rule = self._improved(values)
            if abs(before - values.mean) <= 1e-7 * abs(values.mean) + self.floor:
                return values, rule
            before = values.mean
        raise NoExactSolution("the search for the best rule does not settle")

    def _average(self, costs: Floats, low: Floats, high: Floats) -> Floats:
        """The mean cost of the ages between. Averaging, unlike sampling, does not miss where a penalty jumps."""
        sums = np.append(0, (costs * np.diff(self._fine)).cumsum())
        low = np.minimum(low, self._fine[-2])
        high = np.clip(high, low * (1 + 1e-6) + 1e-6 * self._fine[1], self._fine[-1])
        return (np.interp(high, self._fine, sums) - np.interp(low, self._fine, sums)) / (high - low)

    def _spent(self, costs: Floats) -> _Either:
        starts = self.cells.edges[:-1, None]
        means = (self._average(costs, self.ages + starts, self.ages + 2 * middle - starts) for middle in self._middle)
        return _Either._make(time * mean for time, mean in zip(self._time, means, strict=True))

    def _improved(self, values: Values) -> Rule:
        loss = self._setting.loss
        ended = (1 - loss) * self._delivery.of(values.idle) + (loss * self._loss.of(values.idle) if loss else 0)
        keep = self._cost.keep - values.mean * self._time.keep + self._ending.keep * ended
        preempt = self._cost.preempt - values.mean * self._time.preempt + self._ending.preempt * ended
        restart = self._restart.of(values.starting)
        preempt += self._preempted * restart
        rule = np.zeros(keep.shape, bool)
        ahead = restart[-1]
        for cell in reversed(range(len(rule))):
            kept = keep[cell] + self._passing.keep[cell] * ahead
            preempted = preempt[cell] + self._passing.preempt[cell] * ahead
            rule[cell] = preempted < kept - 1e-13 * np.abs(kept)
            ahead = np.minimum(kept, preempted)
        return rule

    def _evaluated(self, rule: Rule, capped_cost: _Either) -> Values:
        rate, loss = self._setting.rate, self._setting.loss
        size = len(self.ages)
        passed = self._passing.under(rule).cumprod(axis=0)
        reached = np.vstack([np.ones(size), passed[:-1]])
        restarts, ending = reached * rule * self._preempted, reached * self._ending.under(rule)
        restarts[-1] += passed[-1]  # a service that outlasts the grid
        to_idle = self._delivery.matrix((1 - loss) * ending) + (self._loss.matrix(loss * ending) if loss else 0)

        # An idle server either starts a service before the grid's next age, or is idle at that age.
        arrival, wait = _until_arrival(rate, np.append(np.diff(self.ages), np.inf))
        idle_to_start = _reading(self.ages, (self.ages + wait)[None]).matrix(arrival[None])
        moves = np.block([[self._restart.matrix(restarts), to_idle], [idle_to_start, np.diag(1 - arrival[:-1], 1)]])

        def totals(in_cells: _Either, while_idle: Floats | float) -> Floats:
            """Until the next start of a service or idle spell, from each of the unknowns."""
            return np.append((reached * in_cells.under(rule)).sum(axis=0), arrival / rate * while_idle)

        idle_ages = self.ages, self.ages + 2 * wait
        times = totals(self._time, 1)
        costs = totals(self._cost, self._average(self._costs, *idle_ages))
        capped_costs = totals(capped_cost, self._average(self._capped_costs, *idle_ages))
        spent = np.column_stack([costs, capped_costs])

        # Values differ by as many digits as the costs do, so each is solved for in a unit of its own.
        units = np.tile(self._unit + np.abs(self._average(self._costs, self.ages, self.ages)), 2)
        system = np.eye(2 * size) - moves
        system[:, 0] = times / times.max()  # the first value is 0 by choice, and the mean takes its place
        solution = units[:, None] * np.linalg.solve(system * units / units[:, None], spent / units[:, None])
        mean, capped_mean = solution[0] / times.max()
        solution[0] = 0
        return Values(float(mean), float(capped_mean), self.ages, solution[:size, 0], solution[size:, 0])
