"""E[f(X)] for a user's function f. One that diverges is infinite or an error, never a finite number.

The expectation is integrated or summed as far as probabilities can be computed, and the remainder is extrapolated.
There is an entry point for each way in which a distribution is known: `by_density`, `by_quantiles`, `on_lattice` and
`weighted`. Since f can only be called, its jumps and its growth rate are read from its values.

The result is infinite without a warning only where that is shown: f is infinite where X can be, f grows at least at
the decay rate of the tail, or the integrand ends as a power of x that is not integrable.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from analytic.arrays import Floats
from analytic.errors import AccuracyWarning
from analytic.quadrature import Curve, integral, resolving_edges

Function = Callable[[Any], Any]

_NEGLIGIBLE = 1e-8  # relative to the result, for what lies past the last point that can be computed
_MIN_PROBABILITY = 1e-270  # below it, densities lose their accuracy
_FAR_TAIL = 1e-6  # past this tail probability, SciPy's quantiles are less reliable than its densities
_MAX_LATTICE = 2**24  # values of a discrete distribution
_JUMP_RESOLUTION = 1 / 4096  # relative to x: the narrowest window of a function that is sure to be seen
_HUGE = 1e30  # a function that passes from less than this to infinity has not overflowed, but is infinite
_RATE_ROUNDING = 4e-15  # the relative error of a growth rate that is read from a function's values
# The logarithms of a grid's points, relative to the bulk of the distribution: close steps first, then ever wider ones.
_LOG_GRID = np.concatenate([np.arange(0, 8, 0.125), np.geomspace(8, 400, 40)])


class _Density(Protocol):
    """The methods of `ExactDistribution` that `by_density` needs."""

    def pdf(self, x: Any) -> Any: ...
    def sf(self, x: Any) -> Any: ...
    def kinks(self, end: float) -> Floats: ...
    def exponential_moment(self, rate: float) -> float: ...


class _Growth(NamedTuple):
    """How a function grows shortly before it overflows: its `value` at `x`, and the slopes of its logarithm.

    The slopes are over three doublings, of which the last ends at x.
    """

    x: float
    value: float
    slopes: Floats

    @property
    def rate(self) -> float:
        return float(self.slopes[-1])

    @property
    def is_exponential(self) -> bool:
        return bool(np.ptp(self.slopes) <= 1e-13 * self.rate)

    @property
    def is_superexponential(self) -> bool:
        """Whether the growth is faster than exponential."""
        return bool((self.slopes[1:] > 1.035 * self.slopes[:-1]).all())

    @property
    def least_rate(self) -> float:
        """An s for which the function grows at least as fast as exp(sx), with a margin for a factor such as 1/x."""
        return (
            self.rate if self.is_exponential or self.is_superexponential else self.rate - 4 * float(np.ptp(self.slopes))
        )

    def exponential(self, x: Floats) -> Floats:
        """The exponential function with this value and growth rate, at any x."""
        return math.copysign(1, self.value) * np.exp(math.log(abs(self.value)) + self.rate * (x - self.x))


# What the values of a function show of it.


def values_of(function: Function, x: Floats) -> Floats:
    """A user's function at each x, whether it is written for arrays or for single numbers."""
    if not callable(function):
        raise ValueError(f"expect needs a function of the age, such as lambda x: x**2, got {function!r:.60}")
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(function(x.copy()), dtype=float)
        except (TypeError, ValueError, OverflowError, IndexError):
            values = np.zeros(())
        if values.shape != x.shape:
            values = np.array([_value_of(function, point) for point in x.ravel().tolist()]).reshape(x.shape)
    if np.isnan(values).any():
        raise ValueError(f"the function has no value at x = {x[np.isnan(values)][0]:g}")
    return values


def _value_of(function: Function, x: float) -> float:
    try:
        return float(function(x))
    except (OverflowError, ZeroDivisionError):
        return math.inf


def growth_of(function: Curve, scale: float) -> _Growth | None:
    """How the function grows. None unless it overflows within 30 powers of ten above `scale`."""
    # At round numbers, a staircase such as exp(floor(x)) would pass for the exponential that it touches.
    x, values = scale * math.e / 2 * 2.0 ** np.arange(-20, 100), np.zeros(0)
    while len(values) < len(x) and not np.isinf(values).any():
        try:
            values = np.append(values, function(x[len(values) :][:5]))
        except ValueError:  # so far out, a function need not have a value
            return None
    last = int(np.isinf(values).argmax()) - 1
    if last < 3 or abs(values[last]) < _HUGE or not values[last - 3 : last].all():
        return None
    window = slice(last - 3, last + 1)
    slopes = np.diff(np.log(np.abs(values[window]))) / np.diff(x[window])
    return _Growth(float(x[last]), float(values[last]), slopes)


def _jumps(function: Curve, low: float, high: float) -> Floats:
    """Pairs of close points between `low` and `high`, around each discontinuity of the function."""
    x = np.exp(np.arange(math.log(low), math.log(high), _JUMP_RESOLUTION))
    values = function(x)
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(values))
        usual = 4 * np.minimum(steps[:-2], steps[2:]) + 1e-9 * np.abs(values[1:-2])
    cells = np.flatnonzero(steps[1:-1] > usual) + 1
    return np.append(x[cells], x[cells + 1])


# The expectation, for each way in which a distribution is known.


def weighted(function: Function, values: Floats, probabilities: Floats) -> float:
    """For a distribution on finitely many values. The function is not called where the probability is 0."""
    possible = probabilities > 0
    return float(values_of(function, np.asarray(values, dtype=float)[possible]) @ probabilities[possible])


def by_density(function: Function, distribution: _Density, scale: float) -> float:
    """∫ function · density over x > 0, for a distribution with its bulk near `scale` and an exponential tail."""
    growth = growth_of(partial(values_of, function), scale)
    moment = math.nan
    if growth and growth.least_rate > 0:
        moment = distribution.exponential_moment(growth.least_rate * (1 + _RATE_ROUNDING))
        if moment == math.inf:
            return math.copysign(math.inf, growth.value)
    exponential = growth if growth and growth.is_exponential and math.isfinite(moment) else None

    edges = _edges(function, distribution, scale, exponential.x if exponential else math.inf)
    total = _integral_over(function, distribution.pdf, edges)
    if not math.isfinite(total):
        return _unproved(total, f"the function overflows past x = {growth.x:.3g}") if growth else total
    near_zero = edges[2::-1]
    total += _extrapolated(function, near_zero, near_zero * distribution.pdf(near_zero), total)
    if exponential and (rest := _exponential_remainder(exponential, moment, distribution, edges)):
        return total + rest

    def mass(x: Floats) -> Floats:
        """About x·density if the tail is exponential, but without any oscillation of the density itself."""
        return (beyond := distribution.sf(x)) * (1 - np.log(beyond))

    return total + _tail_remainder(function, mass, edges, total)


def _edges(function: Function, distribution: _Density, scale: float, end: float) -> Floats:
    """Panels in which no feature of the density or the function can hide, up to `end` or the tail's underflow."""
    upper = np.unique(np.minimum(_tail_grid(distribution.sf, scale), end))
    lower = upper[0] * np.exp(-_LOG_GRID[:0:-1])
    edges = np.unique(np.concatenate([lower, upper, distribution.kinks(upper[-1])]))
    edges = edges[edges > 0]
    # Spikes and jumps are sought only as far out as the tail, times the function, can affect the result.
    heights = np.abs(values_of(function, np.append(upper[1:], upper[-1])))
    weights = distribution.sf(upper) * np.maximum.accumulate(heights)
    last_relevant = np.flatnonzero(weights >= 1e-14 * weights.max())[-1]
    near = edges[edges <= upper[min(last_relevant + 1, len(upper) - 1)]]
    discontinuities = _jumps(partial(values_of, function), 1e-4 * upper[0], near[-1])
    return np.unique(np.concatenate([edges, resolving_edges(distribution.pdf, distribution.sf, near), discontinuities]))


def by_quantiles(function: Function, distribution: Any) -> float:
    """For a continuous SciPy distribution: ∫ function(quantile(u)) du, which does not depend on the unit of time."""

    def over_levels(quantile: Curve, levels: Floats) -> float:
        def integrand(log_level: Floats) -> Floats:
            level = np.exp(log_level)
            return level * values_of(function, np.maximum(quantile(level), 5e-324))

        return integral(integrand, np.log(levels[::-1]))

    def mass(x: Floats) -> Floats:
        density = np.exp(distribution.logpdf(x))
        return np.where(density * distribution.mean() > _MIN_PROBABILITY, x * density, 0)

    levels = 0.5 * np.exp(-_LOG_GRID[::4])
    bounded = distribution.support()[1] < math.inf
    with warnings.catch_warnings(action="ignore", category=UserWarning), np.errstate(all="ignore"):
        total = over_levels(distribution.ppf, levels)
        total += over_levels(distribution.isf, levels if bounded else np.geomspace(0.5, _FAR_TAIL, 16))
        if math.isfinite(total):
            least = levels[-3:]
            total += _extrapolated(function, np.maximum(distribution.ppf(least), 5e-324), least, total, least)
        if bounded or not math.isfinite(total):
            return total
        upper = _tail_grid(mass, float(distribution.isf(_FAR_TAIL)))
        total += _integral_over(function, distribution.pdf, upper)
        return total + _tail_remainder(function, mass, upper, total) if math.isfinite(total) else total


def on_lattice(function: Function, pmf: Curve, least: float, mean: float, greatest: float = math.inf) -> float:
    """For a distribution on least, least + 1, least + 2, … `pmf` gives the probability of least + k from k."""
    total, first, end = 0.0, 0, 64
    while True:
        steps = np.arange(first, end, dtype=float)
        block = pmf(steps)
        total += weighted(function, least + steps, np.where(block > _MIN_PROBABILITY, block, 0))
        exhausted = least + end > mean and block[len(block) // 2 :].max() <= _MIN_PROBABILITY
        if exhausted or end >= _MAX_LATTICE or not math.isfinite(total):
            break
        first, end = end, 2 * end
    if not math.isfinite(total) or least + end > greatest:
        return total
    if least + end < mean:
        raise ValueError(f"the distribution spreads over more than {_MAX_LATTICE:,} values, too many to sum")

    def mass(x: Floats) -> Floats:
        return x * pmf(np.rint(x - least))

    upper = _tail_grid(mass, max(mean, 1.0))
    return total + _tail_remainder(function, mass, upper[upper <= least + end], total)


def _tail_grid(tail: Curve, start: float) -> Floats:
    """Increasing points from `start`, up to the last at which the tail is above _MIN_PROBABILITY."""
    points = start * np.exp(_LOG_GRID)
    for count in range(2, len(points), 2):
        if not (representable := tail(points[count - 1 : count + 1]) > _MIN_PROBABILITY).all():
            break
    known = points[: count - 1 + int(representable[0])]
    finer = np.geomspace(known[-1], points[len(known)], 18)[1:-1]
    return np.append(known, finer[np.logical_and.accumulate(tail(finer) > _MIN_PROBABILITY)])


def _integral_over(function: Function, density: Curve, edges: Floats) -> float:
    """∫ function · density from the first edge to the last, in the variable log x."""

    def integrand(log_ratio: Floats) -> Floats:
        x = middle * np.exp(log_ratio)
        product = x * density(x)
        product[product > 0] *= values_of(function, x[product > 0])
        return product

    middle = np.median(edges)
    return integral(integrand, np.log(edges / middle))


# The remainder past the last point, and divergence.


def _tail_remainder(function: Function, tail: Curve, points: Floats, total: float) -> float:
    """The part of the expectation above the last point. `tail` is x·density."""
    if len(points) < 3:
        return 0.0
    _check_growth(function, tail, points[-1])
    last = points[-1] * np.array([0.25, 0.5, 1])
    return _extrapolated(function, last, tail(last), total)


def _extrapolated(function: Function, x: Floats, mass: Floats, total: float, variable: Floats | None = None) -> float:
    """The integral beyond three last points x, extrapolating the integrand as a power of `variable`, by default of x.

    `mass` is the density with respect to log(variable).
    """
    with np.errstate(all="ignore"):
        terms = np.where(mass > 0, values_of(function, x) * mass, 0)
        decay = -np.diff(np.log(np.abs(terms))) / np.abs(np.diff(np.log(x if variable is None else variable)))
    if np.abs(terms).max() <= 1e-30 * abs(total):
        return 0.0
    if not decay[-1] > 1e-9 and terms[-2]:
        if not terms[-1]:
            return 0.0
        infinity = math.copysign(math.inf, terms[-1])
        is_power = math.isclose(decay[0], decay[1], rel_tol=1e-6, abs_tol=1e-6)
        return infinity if is_power else _unproved(infinity, f"its terms still rise at x = {x[-1]:.3g}")
    rest = float(terms[-1] / decay[-1]) if terms[-2] else math.nan
    uncertainty = min(100 * abs(decay[0] / decay[1] - 1), 1)  # relative; about 0 for a true power law
    if not uncertainty * abs(rest) <= _NEGLIGIBLE * abs(total + rest):
        raise ValueError("the expectation diverges, or converges too slowly to compute")
    return rest


def _exponential_remainder(growth: _Growth, moment: float, distribution: _Density, edges: Floats) -> float:
    """What an exponential function adds above the last edge: its exact mean less the part below, or 0 if negligible."""
    mean = float(growth.exponential(np.zeros(1))[0]) * moment
    if abs(growth.exponential(edges[-1:])[0]) * distribution.sf(edges[-1]) < 1e-20 * abs(mean):
        return 0.0
    if moment > (1 + _NEGLIGIBLE) * distribution.exponential_moment(growth.rate):
        raise ValueError("the expectation diverges, or is so near to it that rounding would decide its value")
    rest = mean - _integral_over(growth.exponential, distribution.pdf, edges)
    return rest if abs(rest) > 1e-11 * abs(mean) else 0.0


def _check_growth(function: Function, tail: Curve, end: float) -> None:
    """Compares how fast the logarithms of the function and of the tail change, and raises if the function wins.

    For example, exp(x²/1e6) outgrows an exponential tail, though only after the tail has underflowed.
    """
    if (growth := growth_of(partial(values_of, function), end)) is None:
        return
    with np.errstate(all="ignore"):
        falls = -np.diff(np.log(tail(end * np.array([0.25, 0.5, 1]))))
        outgrows = 2 * growth.slopes[2] / growth.slopes[1] > 1.035 * max(falls[1] / falls[0], 1) and falls[0] > 0
    if outgrows:
        raise ValueError("the expectation diverges: the function grows faster than the tail falls")


def _unproved(infinity: float, evidence: str) -> float:
    warnings.warn(
        f"the expectation is given as infinite, which is not proved: {evidence}", AccuracyWarning, stacklevel=2
    )
    return infinity
