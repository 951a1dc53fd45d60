"""Many integrals at once, of smooth functions that are never negative, each to a relative accuracy."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss

from analytic.arrays import Floats, Integers
from analytic.errors import NoExactSolution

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
