"""The integral of a user's function up to each of very many points, at a few calls for each."""

import numpy as np

from analytic.arrays import Floats
from analytic.distributions.quadrature import Curve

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
