"""Adaptive integration of a function that takes arrays, and may jump."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from numpy.polynomial.legendre import leggauss

from analytic.arrays import Floats, Integers
from analytic.errors import NoExactSolution

Curve = Callable[[Floats], Floats]

_TOLERANCE = 1e-13  # of the whole integral, for one panel
_ROUGH = 1e-8  # of the whole integral, for what halving cannot settle
_MAX_PANELS = 20_000

# Lobatto's rule has nodes at a panel's very ends, so no jump of the function can hide beside them.
_POLYNOMIAL = legendre.Legendre.basis(8)
_NODES = np.concatenate([[-1], _POLYNOMIAL.deriv().roots().real, [1]])  # complex in type from NumPy 2.5 on
_WEIGHTS = 2 / (9 * 8 * _POLYNOMIAL(_NODES) ** 2)


def integral(integrand: Curve, edges: Floats) -> float:
    """From the first edge to the last. The panels between edges are halved until that changes nothing."""
    low, high = edges[:-1], edges[1:]
    total = size = 0.0
    rough = _lobatto(integrand, low, high)
    while len(low) and np.isfinite(rough).all():
        middle = (low + high) / 2
        low, high = np.append(low, middle), np.append(middle, high)
        fine = _lobatto(integrand, low, high)
        if not np.isfinite(fine).all():
            return float(fine.sum())
        whole_size = size + np.abs(fine).sum()
        change = np.tile(np.abs(fine.reshape(2, -1).sum(axis=0) - rough), 2)
        stuck = (high - low <= 2 * np.spacing(np.abs(high))) | (len(low) > _MAX_PANELS + 4 * len(edges))
        if change[stuck].sum() > _ROUGH * whole_size:
            raise ValueError("the expectation diverges, or the function is too rough to integrate")
        settled = stuck | (change <= _TOLERANCE * whole_size)
        total += fine[settled].sum()
        size += np.abs(fine[settled]).sum()
        low, high, rough = low[~settled], high[~settled], fine[~settled]
    return float(total + rough.sum())


def resolving(density: Curve, tail: Curve, edges: Floats) -> Floats:
    """These edges and more, until the density's integral over each panel is the fall of the tail there.

    A spike that lies between all nodes would otherwise be missed without a trace.
    """
    low, high = edges[:-1], edges[1:]
    while len(low):
        above_low, above_high = np.split(tail(np.append(low, high)), 2)
        missed = np.abs(_lobatto(density, low, high) - (above_low - above_high)) / np.maximum(above_low, 1e-300)
        if len(low) > 10 * _MAX_PANELS or (high - low <= 8 * np.spacing(high)).any():
            if missed.max() > 1e-6:
                raise ValueError("the density has features too fine to integrate")
            break
        low, high = low[missed > 1e-9], high[missed > 1e-9]
        middle = (low + high) / 2
        edges = np.append(edges, middle)
        low, high = np.append(low, middle), np.append(middle, high)
    return np.sort(edges)


def _lobatto(integrand: Curve, low: Floats, high: Floats) -> Floats:
    half = (high - low) / 2
    points = (low + half)[:, None] + half[:, None] * _NODES * (1 - 1e-13)
    with np.errstate(all="ignore"):
        return half * (integrand(points.ravel()).reshape(points.shape) @ _WEIGHTS)


# Many integrals at once, of smooth functions that are never negative, each to a relative accuracy.

# From which integral each point is for, and its distances from the two ends, to a row of values for each point.
Integrand = Callable[[Integers, Floats, Floats], Floats]

_GAUSS_NODES, _GAUSS_WEIGHTS = leggauss(12)
_GAUSS_TOLERANCE = 1e-11  # for the rule on a whole panel. What is kept, the rule on its halves, is far better.
_FAINT = 1e-290
_GAUSS_MAX_HALVINGS = 12


def integrals(integrand: Integrand, lengths: Floats, rate: float, points_at_once: int) -> Floats:
    """A row of integrals for each interval. No integrand may change much faster than `rate`.

    Each half of a long interval is measured from its own end, where its panels are finest, so that no fast change
    there is stepped over or rounded away.
    """
    grades = int(np.ceil(np.log2(max(lengths.max() * rate / 16, 1)) / 2))
    edges = np.append(0, 0.5 * 4.0 ** np.arange(-grades, 1)) if grades else np.array([0.0, 1.0])
    owner, from_end, panel = (grid.ravel() for grid in np.indices((len(lengths), 2 if grades else 1, grades + 1)))
    low, high = edges[panel] * lengths[owner], edges[panel + 1] * lengths[owner]

    def rule(owner: Integers, from_end: Integers, low: Floats, high: Floats) -> Floats:
        half = (high - low)[:, None] / 2
        near = low[:, None] + half * (1 + _GAUSS_NODES)
        far = lengths[owner, None] - near
        since, until = np.where(from_end[:, None], [far, near], [near, far]).reshape(2, -1)
        owners = np.repeat(owner, len(_GAUSS_NODES))
        parts = [slice(first, first + points_at_once) for first in range(0, len(owners), points_at_once)]
        values = np.concatenate([integrand(owners[part], since[part], until[part]) for part in parts])
        return half * (_GAUSS_WEIGHTS @ values.reshape(len(owner), len(_GAUSS_NODES), -1))

    whole = rule(owner, from_end, low, high)
    settled = np.zeros((len(lengths), whole.shape[1]))
    for _ in range(_GAUSS_MAX_HALVINGS):
        middle = (low + high) / 2
        owner, from_end = np.tile(owner, 2), np.tile(from_end, 2)
        low, high = np.append(low, middle), np.append(middle, high)
        halves = rule(owner, from_end, low, high)
        totals = settled.copy()
        np.add.at(totals, owner, halves)
        change = np.abs(halves[: len(whole)] + halves[len(whole) :] - whole)
        rough = np.tile((change > _GAUSS_TOLERANCE * totals[owner[: len(whole)]] + _FAINT).any(axis=1), 2)
        if not rough.any():
            return totals
        np.add.at(settled, owner[~rough], halves[~rough])
        owner, from_end, low, high, whole = owner[rough], from_end[rough], low[rough], high[rough], halves[rough]
    raise NoExactSolution("an integral over the period does not settle; simulate the queue")


# The integral of a user's function up to each of very many points, at a few calls for each.

_KNOTS = 1024
_MAX_KNOTS = 2**20
_MAX_HALVINGS = 60
_TABLE_TOLERANCE = 1e-13  # of the whole integral, for one panel
_TABLE_ROUGH = 1e-6  # of the whole integral, for what halving cannot settle


class Antiderivative:
    """From the middle of these rising points to any x among them, so that a pole at an end cannot swamp the rest.

    Knots are placed so closely, around jumps too, that Simpson's rule is exact from one to the next.
    """

    def __init__(self, function: Curve, points: Floats) -> None:
        self._function = function
        ranks = np.linspace(0, len(points) - 1, _KNOTS).astype(int)
        self._knots = self._refined(np.union1d(points[ranks], np.linspace(points[0], points[-1], _KNOTS)))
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
        low, high = knots[:-1], knots[1:]
        rough = self._simpson(low, high)
        size = np.abs(rough[np.isfinite(rough)]).sum()
        for _ in range(_MAX_HALVINGS):
            middle = (low + high) / 2
            left, right = self._simpson(low, middle), self._simpson(middle, high)
            change = np.abs(left + right - rough)
            unsettled = np.isfinite(change) & (change > _TABLE_TOLERANCE * size)
            if not unsettled.any() or len(knots) > _MAX_KNOTS:
                break
            knots = np.append(knots, middle[unsettled])
            low, high = np.append(low[unsettled], middle[unsettled]), np.append(middle[unsettled], high[unsettled])
            rough = np.append(left[unsettled], right[unsettled])
        if change[unsettled].sum() > _TABLE_ROUGH * size:
            raise ValueError("the expectation diverges, or the function is too rough to integrate")
        return np.unique(knots)

    def _simpson(self, low: Floats, high: Floats) -> Floats:
        width = high - low
        inset = width * 1e-13  # a function such as log has no value at 0 itself
        ends = self._function(low + inset) + self._function(high - inset)
        return width * (ends + 4 * self._function(low + width / 2)) / 6
