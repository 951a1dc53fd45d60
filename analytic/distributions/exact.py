"""SciPy's frozen vocabulary for an exactly known distribution on [0, ∞), which may have an atom at zero."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import Floats
from analytic.distributions import expectation
from analytic.distributions.expectation import Function
from analytic.results import moments_table

CDF, SF, PDF = range(3)


def plain(values: Floats) -> Any:
    """A float for a scalar call, the array otherwise."""
    return float(values) if values.ndim == 0 else values


class ExactDistribution(ABC):
    """Every method takes a scalar or an array and returns the same shape."""

    @abstractmethod
    def curves(self, x: Floats) -> Floats:
        """Rows CDF, SF and PDF at a vector of finite x ≥ 0."""

    @abstractmethod
    def moment_ratios(self, order: int) -> list[float]:
        """E[Xᵏ]/E[Xᵏ⁻¹] for k = 1 … order. Ratios stay finite where the moments overflow."""

    def pdf(self, x: ArrayLike) -> Any:
        """The density, without any atom at zero."""
        return plain(self._curve(PDF, validation.points(x)))

    def cdf(self, x: ArrayLike) -> Any:
        """P(X ≤ x)."""
        return plain(self._curve(CDF, validation.points(x)))

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), the violation probability."""
        return plain(self._curve(SF, validation.points(x)))

    def ppf(self, q: ArrayLike) -> Any:
        """The least x with P(X ≤ x) ≥ q."""
        level = validation.levels(q)
        return plain(self._quantile(level, 1 - level))

    def isf(self, q: ArrayLike) -> Any:
        """The least x with P(X > x) ≤ q."""
        level = validation.levels(q)
        return plain(self._quantile(1 - level, level))

    def moment(self, order: ArrayLike) -> Any:
        """E[X^order], for whole orders."""
        given = np.asarray(order)
        orders = [validation.integer("a moment's order", k, 0, 1000) for k in given.ravel().tolist()]
        ratios = self.moment_ratios(max(orders, default=0))
        return plain(np.reshape([math.prod(ratios[:k], start=1.0) for k in orders], given.shape))

    def mean(self) -> float:
        return float(self.moment_ratios(1)[0])

    def var(self) -> float:
        first, second = self.moment_ratios(2)
        return float(first * (second - first))

    def std(self) -> float:
        first, second = self.moment_ratios(2)
        return math.sqrt(first) * math.sqrt(second - first)

    def expect(self, function: expectation.Function) -> float:
        """E[function(X)], to about ten digits. One that diverges is infinite or a ValueError."""
        atom, rest, _ = self.curves(np.zeros(1))[:, 0]
        at_zero = expectation.weighted(function, np.zeros(1), np.array([atom]))
        if rest <= 0:
            return at_zero
        return at_zero + expectation.by_density(function, self, self.mean() / rest)

    def exponential_moment(self, rate: float) -> float:
        """E[exp(rate·X); X > 0]. It is infinite from the tail's rate of decay on, and NaN where that is not known."""
        return math.nan

    def kinks(self, end: float) -> Floats:
        """The points up to `end` at which the density is not smooth."""
        return np.zeros(0)

    def __repr__(self) -> str:
        return f"<exact distribution: mean {self.mean():.9g}, standard deviation {self.std():.9g}>"

    def _repr_html_(self) -> str:
        return moments_table("exact distribution", self)

    def _curve(self, row: int, x: Floats) -> Floats:
        values = np.zeros(x.shape)
        if row != PDF:
            values[x < 0 if row == SF else x == np.inf] = 1
        inside = (x >= 0) & (x < np.inf)
        ordered, position = np.unique(x[inside], return_inverse=True)
        curves = np.maximum(self.curves(ordered), 0)
        found = curves[row]
        if row != PDF:
            # The smaller of cdf and sf has the relative accuracy; the other follows from it.
            other = curves[SF if row == CDF else CDF]
            found = np.clip(np.where(found <= other, found, 1 - other), 0, 1)
            found = (np.maximum if row == CDF else np.minimum).accumulate(found)
        values[inside] = found[position]
        return values

    def _quantile(self, below: Floats, above: Floats) -> Floats:
        atom, rest, _ = self.curves(np.zeros(1))[:, 0]
        past_atom = np.where(below < 0.5, below > atom, above < rest)
        result = np.where(past_atom, np.inf, 0.0)
        sought = past_atom & (above > 0)
        if not sought.any():
            return result
        mean = self.mean() / rest  # of the part past the atom

        def excess(log_x: Floats, levels: Floats) -> tuple[Floats, Floats]:
            """How far x is past each level, in the logarithm of the smaller of cdf and tail, and the slope of that."""
            x = mean * np.exp(log_x)
            cdf, sf, pdf = np.maximum(self.curves(x), 5e-324)
            lower = levels[0] < 0.5
            with np.errstate(over="ignore"):
                slope = x * pdf / np.where(lower, cdf, sf)
            return np.where(lower, np.log(cdf) - np.log(levels[0]), np.log(levels[1]) - np.log(sf)), slope

        levels = np.array([below[sought], above[sought]])
        low, high = np.zeros(levels.shape)
        # Upwards the steps are small, because far tails cost time; downwards they are free.
        while (short := (excess(high, levels)[0] < 0) & (high < 100)).any():
            low[short] = high[short]
            high[short] += 0.5
        while (past := (excess(low, levels)[0] >= 0) & (low > -1000)).any():
            high[past] = low[past]
            low[past] = 2 * low[past] - 1
        roots = _rising_roots(excess, levels, low, high)
        result[sought] = np.where(high < 100, mean * np.exp(roots), np.nan)
        return result


def _rising_roots(
    function: Callable[[Floats, Floats], tuple[Floats, Floats]], levels: Floats, low: Floats, high: Floats
) -> Floats:
    """Newton's method within brackets, which are halved where it leaves them or slows.

    SciPy has this too, but its import takes longer than a whole small solve.
    """
    low, high = low.copy(), high.copy()
    points, last_steps = (low + high) / 2, high - low
    active = np.arange(len(points))
    while len(active):
        here = points[active]
        values, slopes = function(here, levels[:, active])
        low[active] = np.where(values < 0, here, low[active])
        high[active] = np.where(values < 0, high[active], here)
        with np.errstate(all="ignore"):
            newton = here - values / slopes
        usable = (low[active] <= newton) & (newton <= high[active]) & (np.abs(newton - here) < last_steps[active] / 2)
        points[active] = np.where(usable, newton, (low[active] + high[active]) / 2)
        last_steps[active] = np.abs(points[active] - here)
        settled = usable & (np.abs(values) < 1e-9) & (last_steps[active] < 1e-9)
        active = active[~settled & (high[active] - low[active] > 1e-15 * np.maximum(np.abs(here), 1))]
    return points


# A mixture of exact distributions.


class Mixture(ExactDistribution):
    """Each of `parts` with its share of `weights`, which are positive and sum to 1."""

    def __init__(self, parts: Sequence[ExactDistribution], weights: Sequence[float]) -> None:
        self._parts, self._weights = parts, np.array(weights)

    def curves(self, x: Floats) -> Floats:
        return np.tensordot(self._weights, [part.curves(x) for part in self._parts], 1)

    def _curve(self, row: int, x: Floats) -> Floats:
        # Through each part's own method, which may warn of lost digits.
        return np.tensordot(self._weights, [part._curve(row, x) for part in self._parts], 1)

    def moment_ratios(self, order: int) -> list[float]:
        ratios, shares = [], self._weights
        for own_ratios in np.transpose([part.moment_ratios(order) for part in self._parts]):
            ratios.append(float(shares @ own_ratios))
            shares = shares * own_ratios / (ratios[-1] or 1)
        return ratios

    def expect(self, function: Function) -> float:
        return math.fsum(
            weight * part.expect(function) for weight, part in zip(self._weights, self._parts, strict=True)
        )
