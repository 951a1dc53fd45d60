"""Adaptive quadrature of functions that take arrays.

`Bisection` is the adaptive core: it halves panels and estimates their errors. Its users differ in their rule and in
what their tolerance is relative to, because their integrands differ.

- `integral`: a user's function, which may jump or change sign. The 9-point Gauss-Lobatto rule has nodes at a panel's
  ends, so no jump can hide beside them.
- `integrals`: many smooth, non-negative integrands at once, each to its own relative accuracy however small it is.
  The 12-point Gauss-Legendre rule.
- `Antiderivative`: a user's function up to each of very many points. Simpson's rule costs three values a point.
- `Tabulated`, in the solver of pure delays: a density, with Gauss-Legendre and relative accuracy in its far tail.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from analytic.arrays import Floats, Integers
from analytic.errors import NoExactSolution

Curve = Callable[[Floats], Floats]
# From the index of each point's interval, and its distances from that interval's ends, to a row of values for each.
_Integrand = Callable[[Integers, Floats, Floats], Floats]
# From the panels' ends and origins to the integral over each.
_Rule = Callable[[Floats, Floats, Integers], Floats]

UNDERFLOW = 1e-290  # a smaller integral is too near underflow to be held to a relative accuracy

# Both relative to the integral of the function's absolute value:
_TOLERANCE = 1e-13  # the error of one panel
_LOBATTO_MAX_ERROR, _SIMPSON_MAX_ERROR = 1e-8, 1e-6  # the total error of the panels that cannot be halved further

_LOBATTO_MAX_PANELS = 20_000
_LEGENDRE = legendre.Legendre.basis(8)
_LOBATTO_NODES = np.concatenate([[-1], _LEGENDRE.deriv().roots().real, [1]])  # complex in type from NumPy 2.5 on
_LOBATTO_WEIGHTS = 2 / (9 * 8 * _LEGENDRE(_LOBATTO_NODES) ** 2)

_GAUSS_NODES, GAUSS_WEIGHTS = legendre.leggauss(12)
_GAUSS_TOLERANCE = 1e-11  # for the rule on a panel. What is kept, the rule on its halves, is far more accurate.
_GAUSS_MAX_HALVINGS = 12

_FIRST_KNOTS, _MAX_KNOTS = 1024, 2**20
_SIMPSON_MAX_HALVINGS = 60

_NOT_INTEGRABLE = "the expectation diverges, or the function is too rough to integrate"


class Bisection:
    """The panels of an adaptive quadrature that have not converged yet.

    Iterating halves them all, round after round, until none is left. Each round yields an error estimate for each new
    panel: the rule on the two halves minus the rule on their parent. The caller then passes those that meet its
    tolerance to `accept`.

    Attributes:
        low, high: The ends of the panels. After a round, all the left halves come before all the right ones.
        origin: The index of the initial panel in which each lies.
        value: The rule's result for each: a number, or a row of numbers.
    """

    def __init__(self, rule: _Rule, low: Floats, high: Floats) -> None:
        self._rule, self.low, self.high, self.origin = rule, low, high, np.arange(len(low))
        self.value = rule(low, high, self.origin)

    def __iter__(self) -> Iterator[Floats]:
        while count := len(self.low):
            middle, coarse = (self.low + self.high) / 2, self.value
            self.low, self.high = np.append(self.low, middle), np.append(middle, self.high)
            self.origin = np.append(self.origin, self.origin)
            self.value = self._rule(self.low, self.high, self.origin)
            error = self.value[:count] + self.value[count:] - coarse
            yield np.concatenate([error, error])

    def accept(self, converged: NDArray[np.bool_]) -> Floats:
        """Removes these panels, and returns their values."""
        accepted, rest = self.value[converged], ~converged
        self.low, self.high = self.low[rest], self.high[rest]
        self.origin, self.value = self.origin[rest], self.value[rest]
        return accepted


def integral(integrand: Curve, edges: Floats) -> float:
    """The integral from the first edge to the last. The edges give the initial panels.

    It is infinite or NaN if the integrand is so at any node.
    """
    panels = Bisection(lambda low, high, _: _lobatto(integrand, low, high), edges[:-1], edges[1:])
    if not np.isfinite(panels.value).all():
        return float(panels.value.sum())
    total = accepted_size = 0.0
    for error in map(np.abs, panels):
        if not np.isfinite(panels.value).all():
            return float(panels.value.sum())
        size = accepted_size + np.abs(panels.value).sum()
        stuck = panels.high - panels.low <= 2 * np.spacing(np.abs(panels.high))
        stuck |= len(error) > _LOBATTO_MAX_PANELS + 4 * len(edges)
        if error[stuck].sum() > _LOBATTO_MAX_ERROR * size:
            raise ValueError(_NOT_INTEGRABLE)
        accepted = panels.accept(stuck | (error <= _TOLERANCE * size))
        total += accepted.sum()
        accepted_size += np.abs(accepted).sum()
    return float(total)


def resolving_edges(density: Curve, tail: Curve, edges: Floats) -> Floats:
    """These edges and more, until the density's integral over each panel equals the fall of the tail there.

    A spike between the nodes would pass the error estimate of `Bisection`, so this compares with the known integral.
    """
    low, high = edges[:-1], edges[1:]
    while len(low):
        above_low, above_high = np.split(tail(np.append(low, high)), 2)
        error = np.abs(_lobatto(density, low, high) - (above_low - above_high)) / np.maximum(above_low, 1e-300)
        if len(low) > 10 * _LOBATTO_MAX_PANELS or (high - low <= 8 * np.spacing(high)).any():
            if error.max() > 1e-6:
                raise ValueError("the density has features too fine to integrate")
            break
        low, high = low[error > 1e-9], high[error > 1e-9]
        middle = (low + high) / 2
        edges = np.append(edges, middle)
        low, high = np.append(low, middle), np.append(middle, high)
    return np.sort(edges)


def _lobatto(integrand: Curve, low: Floats, high: Floats) -> Floats:
    """The Gauss-Lobatto rule on each panel. The end nodes lie just inside, where log(x) and the like have a value."""
    half = (high - low) / 2
    points = (low + half)[:, None] + half[:, None] * _LOBATTO_NODES * (1 - 1e-13)
    with np.errstate(all="ignore"):
        return half * (integrand(points.ravel()).reshape(points.shape) @ _LOBATTO_WEIGHTS)


def integrals(integrand: _Integrand, lengths: Floats, rate: float, points_at_once: int) -> Floats:
    """A row of integrals over each of the intervals with these `lengths`.

    The integrands must be smooth and non-negative, and none may change much faster than `rate`. The initial panels are
    graded geometrically towards both ends of a long interval. Each half is measured from its own end, so that no fast
    change there is stepped over or lost to rounding.
    """
    grades = int(np.ceil(np.log2(max(lengths.max() * rate / 16, 1)) / 2))
    edges = np.append(0, 0.5 * 4.0 ** np.arange(-grades, 1)) if grades else np.array([0.0, 1.0])
    interval, from_end, panel = (grid.ravel() for grid in np.indices((len(lengths), 2 if grades else 1, grades + 1)))

    def rule(low: Floats, high: Floats, origin: Integers) -> Floats:
        near = gauss_nodes(low, high)
        far = lengths[interval[origin], None] - near
        since, until = np.where(from_end[origin, None], [far, near], [near, far]).reshape(2, -1)
        intervals = np.repeat(interval[origin], len(GAUSS_WEIGHTS))
        parts = [slice(first, first + points_at_once) for first in range(0, len(intervals), points_at_once)]
        values = np.concatenate([integrand(intervals[part], since[part], until[part]) for part in parts])
        return (high - low)[:, None] / 2 * (GAUSS_WEIGHTS @ values.reshape(*near.shape, -1))

    panels = Bisection(rule, edges[panel] * lengths[interval], edges[panel + 1] * lengths[interval])
    accepted = np.zeros((len(lengths), panels.value.shape[1]))
    for error in islice(panels, _GAUSS_MAX_HALVINGS):
        intervals, totals = interval[panels.origin], accepted.copy()
        np.add.at(totals, intervals, panels.value)
        inexact = (np.abs(error) > _GAUSS_TOLERANCE * totals[intervals] + UNDERFLOW).any(axis=1)
        if not inexact.any():
            return totals
        np.add.at(accepted, intervals[~inexact], panels.accept(~inexact))
    raise NoExactSolution("an integral over the period does not converge; simulate the queue")


def gauss_nodes(low: Floats, high: Floats) -> Floats:
    """A row of Gauss-Legendre nodes for each panel. Their weights are GAUSS_WEIGHTS times half its width."""
    return low[:, None] + (high - low)[:, None] / 2 * (1 + _GAUSS_NODES)


class Antiderivative:
    """The integral of a function from the middle one of the sorted `points` to any x in their range.

    Starting in the middle keeps a pole at an end from swamping the rest. The integral is tabulated at knots, which lie
    so closely, around jumps too, that Simpson's rule is accurate from a knot to any x before the next.
    """

    def __init__(self, function: Curve, points: Floats) -> None:
        self._function = function
        ranks = np.linspace(0, len(points) - 1, _FIRST_KNOTS).astype(int)
        self._knots = self._refined(np.union1d(points[ranks], np.linspace(points[0], points[-1], _FIRST_KNOTS)))
        panels = self._simpson(self._knots[:-1], self._knots[1:])
        middle = int(self._knots.searchsorted(points[len(points) // 2]))
        self._sums = np.concatenate([-panels[:middle][::-1].cumsum()[::-1], [0], panels[middle:].cumsum()])

    def __call__(self, x: Floats) -> Floats:
        before = (self._knots.searchsorted(x, side="right") - 1).clip(0)
        totals = self._sums[before]
        past = x != self._knots[before]
        totals[past] += self._simpson(self._knots[before[past]], x[past])
        return totals

    def _refined(self, knots: Floats) -> Floats:
        panels = Bisection(lambda low, high, _: self._simpson(low, high), knots[:-1], knots[1:])
        size = np.abs(panels.value[np.isfinite(panels.value)]).sum()
        for error in map(np.abs, islice(panels, _SIMPSON_MAX_HALVINGS)):
            inexact = np.isfinite(error) & (error > _TOLERANCE * size)
            if len(knots) > _MAX_KNOTS:
                break
            panels.accept(~inexact)
            knots = np.append(knots, panels.low[len(panels.low) // 2 :])  # the midpoints of the inexact parents
        if error[inexact].sum() / 2 > _SIMPSON_MAX_ERROR * size:  # both halves carry their parent's error
            raise ValueError(_NOT_INTEGRABLE)
        return np.unique(knots)

    def _simpson(self, low: Floats, high: Floats) -> Floats:
        width = high - low
        inset = width * 1e-13  # a function such as log has no value at 0 itself
        ends = self._function(low + inset) + self._function(high - inset)
        return width * (ends + 4 * self._function(low + width / 2)) / 6
