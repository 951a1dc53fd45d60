"""E[f(X)] for a user's function f. One that diverges is infinite or an error, never a finite number.

It is infinite without a warning only where that is shown: f is infinite where X can be, f grows at the rate at which
the tail decays or faster, or the integrand ends as a power of x that has no integral.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from analytic.arrays import Floats
from analytic.errors import AccuracyWarning
from analytic.quadrature import Curve, integral, resolving

# What calling a function shows of it: where it jumps, and how fast it grows.

_RESOLUTION = 1 / 4096  # of x: the narrowest window that is sure to be seen
_HUGE = 1e30  # a function that passes from less than this to infinity has not overflowed, but is infinite


def jumps(function: Curve, low: float, high: float) -> Floats:
    """Pairs of close points between `low` and `high`, around each place where the function jumps."""
    x = np.exp(np.arange(math.log(low), math.log(high), _RESOLUTION))
    values = function(x)
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(values))
        usual = 4 * np.minimum(steps[:-2], steps[2:]) + 1e-9 * np.abs(values[1:-2])
    cells = np.flatnonzero(steps[1:-1] > usual) + 1
    return np.append(x[cells], x[cells + 1])


class Growth(NamedTuple):
    """A function shortly before it overflows: its `value` at `x`, and the slopes of its logarithm.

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
    def speeds_up(self) -> bool:
        return bool((self.slopes[1:] > 1.035 * self.slopes[:-1]).all())

    @property
    def least_rate(self) -> float:
        """An s for which the function keeps up with exp(sx). A factor that is a power of x only bends the slopes."""
        return self.rate if self.is_exponential or self.speeds_up else self.rate - 4 * float(np.ptp(self.slopes))

    def exponential(self, x: Floats) -> Floats:
        """The exponential that goes on from here, at any x."""
        return math.copysign(1, self.value) * np.exp(math.log(abs(self.value)) + self.rate * (x - self.x))


def growth_of(function: Curve, scale: float) -> Growth | None:
    """None unless the function overflows, within 30 powers of ten above `scale`."""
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
    return Growth(float(x[last]), float(values[last]), slopes)


class _Density(Protocol):
    """The methods of `ExactDistribution` that `by_density` needs."""

    def pdf(self, x: Any) -> Any: ...
    def sf(self, x: Any) -> Any: ...
    def kinks(self, end: float) -> Floats: ...
    def exponential_moment(self, rate: float) -> float: ...


Function = Callable[[Any], Any]

_NEGLIGIBLE = 1e-8  # of the whole, for what lies past the last point that can be computed
_FAINT = 1e-270  # a probability below which densities lose their accuracy
_RATE_ROUNDING = 4e-15  # of a function's rate of growth, as read from its values
_MAX_LATTICE = 2**24
_FAR_TAIL = 1e-6  # past this chance, SciPy's quantiles are less sure than its densities
# Logarithms of distances from the bulk: close steps first, then ever wider ones.
_STEPS = np.concatenate([np.arange(0, 8, 0.125), np.geomspace(8, 400, 40)])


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


def weighted(function: Function, values: Floats, chances: Floats) -> float:
    """Over finitely many values."""
    possible = chances > 0
    return float(values_of(function, np.asarray(values, dtype=float)[possible]) @ chances[possible])


def by_density(function: Function, times: _Density, scale: float) -> float:
    """∫ function · density over x > 0, for a distribution with its bulk near `scale` and an exponential tail."""
    growth = growth_of(partial(values_of, function), scale)
    moment = math.nan
    if growth and growth.least_rate > 0:
        moment = times.exponential_moment(growth.least_rate * (1 + _RATE_ROUNDING))
        if moment == math.inf:
            return math.copysign(math.inf, growth.value)
    exponential = growth if growth and growth.is_exponential and math.isfinite(moment) else None

    edges = _edges(function, times, scale, exponential.x if exponential else math.inf)
    total = _over(function, times.pdf, edges)
    if not math.isfinite(total):
        return _seemingly(total, f"the function overflows past x = {growth.x:.3g}") if growth else total
    near_zero = edges[2::-1]
    total += _remainder(function, near_zero, near_zero * times.pdf(near_zero), total)
    if exponential and (rest := _exponential_rest(exponential, moment, times, edges)):
        return total + rest

    def mass(x: Floats) -> Floats:
        """x·density for an exponential tail, without any ripple of the density itself."""
        return (beyond := times.sf(x)) * (1 - np.log(beyond))

    return total + _past_the_end(function, mass, edges, total)


def _edges(function: Function, times: _Density, scale: float, end: float) -> Floats:
    """Panels up to `end` or to a faint tail, in which no feature of the density or the function can hide."""
    upper = np.unique(np.minimum(_reach(times.sf, scale), end))
    lower = upper[0] * np.exp(-_STEPS[:0:-1])
    edges = np.unique(np.concatenate([lower, upper, times.kinks(upper[-1])]))
    edges = edges[edges > 0]
    # Features are sought only as far as the function can make them count.
    weights = times.sf(upper) * np.maximum.accumulate(np.abs(values_of(function, np.append(upper[1:], upper[-1]))))
    counting = np.flatnonzero(weights >= 1e-14 * weights.max())[-1]
    near = edges[edges <= upper[min(counting + 1, len(upper) - 1)]]
    sudden = jumps(partial(values_of, function), 1e-4 * upper[0], near[-1])
    return np.unique(np.concatenate([edges, resolving(times.pdf, times.sf, near), sudden]))


def _exponential_rest(growth: Growth, moment: float, times: _Density, edges: Floats) -> float:
    """What an exponential function adds above the last edge: its whole mean, less the part below. 0 if next to none."""
    whole = float(growth.exponential(np.zeros(1))[0]) * moment
    if abs(growth.exponential(edges[-1:])[0]) * times.sf(edges[-1]) < 1e-20 * abs(whole):
        return 0.0
    if moment > (1 + _NEGLIGIBLE) * times.exponential_moment(growth.rate):
        raise ValueError("the expectation diverges, or is so near to it that rounding would decide its value")
    rest = whole - _over(growth.exponential, times.pdf, edges)
    return rest if abs(rest) > 1e-11 * abs(whole) else 0.0


def _seemingly(infinity: float, sign: str) -> float:
    warnings.warn(f"the expectation is given as infinite, which is not proved: {sign}", AccuracyWarning, stacklevel=2)
    return infinity


def by_quantiles(function: Function, distribution: Any) -> float:
    """For a continuous SciPy distribution: ∫ function(quantile) over the levels, which no unit of time enters."""

    def over_levels(quantile: Curve, levels: Floats) -> float:
        def integrand(log_level: Floats) -> Floats:
            level = np.exp(log_level)
            return level * values_of(function, np.maximum(quantile(level), 5e-324))

        return integral(integrand, np.log(levels[::-1]))

    def mass(x: Floats) -> Floats:
        density = np.exp(distribution.logpdf(x))
        return np.where(density * distribution.mean() > _FAINT, x * density, 0)

    levels = 0.5 * np.exp(-_STEPS[::4])
    bounded = distribution.support()[1] < math.inf
    with warnings.catch_warnings(action="ignore", category=UserWarning), np.errstate(all="ignore"):
        total = over_levels(distribution.ppf, levels)
        total += over_levels(distribution.isf, levels if bounded else np.geomspace(0.5, _FAR_TAIL, 16))
        if math.isfinite(total):
            total += _remainder(
                function, np.maximum(distribution.ppf(levels[-3:]), 5e-324), levels[-3:], total, levels[-3:]
            )
        if bounded or not math.isfinite(total):
            return total
        upper = _reach(mass, float(distribution.isf(_FAR_TAIL)))
        total += _over(function, distribution.pdf, upper)
        return total + _past_the_end(function, mass, upper, total) if math.isfinite(total) else total


def on_lattice(function: Function, chances: Curve, least: float, mean: float, greatest: float = math.inf) -> float:
    """Over whole steps from `least`. `chances` gives the probability of each number of steps."""
    total, first, end = 0.0, 0, 64
    while True:
        steps = np.arange(first, end, dtype=float)
        block = chances(steps)
        total += weighted(function, least + steps, np.where(block > _FAINT, block, 0))
        faint = least + end > mean and block[len(block) // 2 :].max() <= _FAINT
        if faint or end >= _MAX_LATTICE or not math.isfinite(total):
            break
        first, end = end, 2 * end
    if not math.isfinite(total) or least + end > greatest:
        return total
    if least + end < mean:
        raise ValueError(f"the distribution spreads over more than {_MAX_LATTICE:,} values, too many to sum")

    def mass(x: Floats) -> Floats:
        return x * chances(np.rint(x - least))

    upper = _reach(mass, max(mean, 1.0))
    return total + _past_the_end(function, mass, upper[upper <= least + end], total)


def _reach(tail: Curve, start: float) -> Floats:
    """Rising points from `start`, up to the last at which the tail is not faint."""
    points = start * np.exp(_STEPS)
    for count in range(2, len(points), 2):
        if not (alive := tail(points[count - 1 : count + 1]) > _FAINT).all():
            break
    known = points[: count - 1 + int(alive[0])]
    finer = np.geomspace(known[-1], points[len(known)], 18)[1:-1]
    return np.append(known, finer[np.logical_and.accumulate(tail(finer) > _FAINT)])


def _over(function: Function, density: Curve, edges: Floats) -> float:
    def integrand(log_ratio: Floats) -> Floats:
        x = middle * np.exp(log_ratio)
        product = x * density(x)
        product[product > 0] *= values_of(function, x[product > 0])
        return product

    middle = np.median(edges)
    return integral(integrand, np.log(edges / middle))


def _past_the_end(function: Function, tail: Curve, points: Floats, total: float) -> float:
    """What lies above the last point."""
    if len(points) < 3:
        return 0.0
    _check_growth(function, tail, points[-1])
    last = points[-1] * np.array([0.25, 0.5, 1])
    return _remainder(function, last, tail(last), total)


def _remainder(function: Function, x: Floats, mass: Floats, total: float, places: Floats | None = None) -> float:
    """The integral past three last points, with `mass` to a unit of log(places), where it goes on as a power."""
    with np.errstate(all="ignore"):
        terms = np.where(mass > 0, values_of(function, x) * mass, 0)
        decay = -np.diff(np.log(np.abs(terms))) / np.abs(np.diff(np.log(x if places is None else places)))
    if np.abs(terms).max() <= 1e-30 * abs(total):
        return 0.0
    if not decay[-1] > 1e-9 and terms[-2]:
        if not terms[-1]:
            return 0.0
        infinity = math.copysign(math.inf, terms[-1])
        is_power = math.isclose(decay[0], decay[1], rel_tol=1e-6, abs_tol=1e-6)
        return infinity if is_power else _seemingly(infinity, f"its terms still rise at x = {x[-1]:.3g}")
    rest = float(terms[-1] / decay[-1]) if terms[-2] else math.nan
    doubt = min(100 * abs(decay[0] / decay[1] - 1), 1)  # next to none for a true power
    if not doubt * abs(rest) <= _NEGLIGIBLE * abs(total + rest):
        raise ValueError("the expectation diverges, or converges too slowly to compute")
    return rest


def _check_growth(function: Function, tail: Curve, end: float) -> None:
    """exp(x²/1e6) outgrows an exponential tail, though only after that has underflowed. Their exponents tell."""
    if (growth := growth_of(partial(values_of, function), end)) is None:
        return
    with np.errstate(all="ignore"):
        falls = -np.diff(np.log(tail(end * np.array([0.25, 0.5, 1]))))
        outgrows = 2 * growth.slopes[2] / growth.slopes[1] > 1.035 * max(falls[1] / falls[0], 1) and falls[0] > 0
    if outgrows:
        raise ValueError("the expectation diverges: the function grows faster than the tail falls")
