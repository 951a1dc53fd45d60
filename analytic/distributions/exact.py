"""The base class of exactly known distributions, and their mixtures.

A subclass supplies `curves` and `moment_ratios`. It inherits the rest, under the names of SciPy's frozen distributions.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import Floats
from analytic.distributions import expectation
from analytic.results import append_docstring, moments_table

CDF, SF, PDF = range(3)  # the rows of `curves`


class ExactDistribution(ABC):
    """An exact distribution of a time X ≥ 0, which may have an atom at zero.

    Methods:
        pdf(x), cdf(x), sf(x): The density, P(X ≤ x), and the violation probability P(X > x).
        ppf(q), isf(q): The quantiles, which invert `cdf` and `sf`.
        moment(order), mean(), var(), std(): The moments.
        expect(function): The mean of a function of X, such as a penalty.

    Each x, q or order may be a number or an array, and the result has the same shape.

    Examples:
        >>> aoi = solve(Queue(exponential(0.5), exponential(1), preempt=1)).aoi
        >>> round(aoi.mean(), 6), round(aoi.ppf(0.99), 3)
        (3.0, 10.592)
        >>> aoi.sf([5, 10]).round(4).tolist()
        [0.1574, 0.0134]
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        append_docstring(cls, ExactDistribution)

    @abstractmethod
    def curves(self, x: Floats) -> Floats:
        """For solvers: the rows CDF, SF and PDF, at a vector of finite x ≥ 0."""

    @abstractmethod
    def moment_ratios(self, order: int) -> list[float]:
        """For solvers: E[Xᵏ]/E[Xᵏ⁻¹] for k = 1 … order. Ratios stay finite where the moments overflow."""

    def pdf(self, x: ArrayLike) -> Any:
        """The density, without any atom at zero.

        Args:
            x: A time, or an array of times.

        Returns:
            A float, or an array of the same shape.

        Examples:
            >>> round(exponential(1).pdf(2), 4)
            0.1353
        """
        return float_or_array(self._curve(PDF, validation.points(x)))

    def cdf(self, x: ArrayLike) -> Any:
        """The cumulative distribution function, P(X ≤ x).

        Args:
            x: A time, or an array of times.

        Returns:
            A float, or an array of the same shape.

        Examples:
            >>> round(exponential(1).cdf(2), 4)
            0.8647
        """
        return float_or_array(self._curve(CDF, validation.points(x)))

    def sf(self, x: ArrayLike) -> Any:
        """The survival function, P(X > x). For an age, it is the violation probability of the threshold x.

        Unlike 1 − cdf(x), it keeps its relative accuracy far into the tail.

        Args:
            x: A time, or an array of times.

        Returns:
            A float, or an array of the same shape.

        Examples:
            >>> f"{exponential(1).sf(100):.4g}"
            '3.72e-44'
        """
        return float_or_array(self._curve(SF, validation.points(x)))

    def ppf(self, q: ArrayLike) -> Any:
        """The quantile: the least x with P(X ≤ x) ≥ q.

        Args:
            q: A probability, or an array of probabilities.

        Returns:
            A float, or an array of the same shape.

        Examples:
            >>> round(exponential(1).ppf(0.5), 4)
            0.6931
        """
        level = validation.levels(q)
        return float_or_array(self._quantile(level, 1 - level))

    def isf(self, q: ArrayLike) -> Any:
        """The inverse survival function: the least x with P(X > x) ≤ q. Use it in place of ppf(1 − q) for tiny q.

        Args:
            q: A probability, or an array of probabilities.

        Returns:
            A float, or an array of the same shape.

        Examples:
            >>> round(exponential(1).isf(1e-20), 4)
            46.0517
        """
        level = validation.levels(q)
        return float_or_array(self._quantile(1 - level, level))

    def moment(self, order: ArrayLike) -> Any:
        """The raw moment E[X^order].

        Args:
            order: An integer from 0 to 1,000, or an array of them.

        Returns:
            A float, or an array of the same shape.

        Examples:
            >>> exponential(1).moment([1, 2, 3]).tolist()
            [1.0, 2.0, 6.0]
        """
        given = np.asarray(order)
        orders = [validation.integer("a moment's order", k, 0, 1000) for k in given.ravel().tolist()]
        ratios = self.moment_ratios(max(orders, default=0))
        return float_or_array(np.reshape([math.prod(ratios[:k], start=1.0) for k in orders], given.shape))

    def mean(self) -> float:
        """The mean.

        Returns:
            E[X].

        Examples:
            >>> erlang(mean=2, order=4).mean()
            2.0
        """
        return float(self.moment_ratios(1)[0])

    def var(self) -> float:
        """The variance.

        Returns:
            E[X²] − E[X]².

        Examples:
            >>> erlang(mean=2, order=4).var()
            1.0
        """
        first, second = self.moment_ratios(2)
        return float(first * (second - first))

    def std(self) -> float:
        """The standard deviation.

        Returns:
            The square root of the variance.

        Examples:
            >>> round(exponential(mean=2).std(), 6)
            2.0
        """
        first, second = self.moment_ratios(2)
        return math.sqrt(first) * math.sqrt(second - first)

    def expect(self, function: expectation.Function) -> float:
        """The mean of a function of X, by numerical integration to about ten digits.

        It can miss a window of the function that is narrower than x/4,000; take a difference of `cdf` for that.

        Args:
            function: Takes a time and returns a number. It may be written for arrays or for single numbers.

        Returns:
            E[function(X)]. One that diverges may be infinite, with an `AccuracyWarning` if that is not proved.

        Raises:
            ValueError: If it diverges or converges too slowly to compute, or the function is NaN somewhere.

        Examples:
            >>> round(exponential(1).expect(lambda x: max(x - 1, 0)), 4)
            0.3679
        """
        atom, positive, _ = self.curves(np.zeros(1))[:, 0]
        at_zero = expectation.weighted(function, np.zeros(1), np.array([atom]))
        if positive <= 0:
            return at_zero
        return at_zero + expectation.by_density(function, self, self.mean() / positive)

    def exponential_moment(self, rate: float) -> float:
        """For solvers: E[exp(rate·X); X > 0]. It is infinite from the tail's decay rate on, and NaN if not known."""
        return math.nan

    def kinks(self, end: float) -> Floats:
        """For solvers: the points up to `end` at which the density is not smooth."""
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
        """The quantiles at the levels `below`. `above` is 1 − below, given apart to keep the digits of a far tail."""
        atom, positive, _ = self.curves(np.zeros(1))[:, 0]
        past_atom = np.where(below < 0.5, below > atom, above < positive)
        result = np.where(past_atom, np.inf, 0.0)
        sought = past_atom & (above > 0)
        if not sought.any():
            return result
        mean = self.mean() / positive  # conditional on X > 0

        def excess(log_x: Floats, levels: Floats) -> tuple[Floats, Floats]:
            """How far x is past each level, in the logarithm of the smaller of cdf and sf, and the derivative."""
            x = mean * np.exp(log_x)
            cdf, sf, pdf = np.maximum(self.curves(x), 5e-324)
            lower = levels[0] < 0.5
            with np.errstate(over="ignore"):
                slope = x * pdf / np.where(lower, cdf, sf)
            return np.where(lower, np.log(cdf) - np.log(levels[0]), np.log(levels[1]) - np.log(sf)), slope

        levels = np.array([below[sought], above[sought]])
        low, high = np.zeros(levels.shape)
        # Bracket each root in log(x/mean). The steps upwards are small, because far tails are slow to compute.
        while (short := (excess(high, levels)[0] < 0) & (high < 100)).any():
            low[short] = high[short]
            high[short] += 0.5
        while (past := (excess(low, levels)[0] >= 0) & (low > -1000)).any():
            high[past] = low[past]
            low[past] = 2 * low[past] - 1
        roots = _bracketed_newton(excess, levels, low, high)
        result[sought] = np.where(high < 100, mean * np.exp(roots), np.nan)
        return result


class Mixture(ExactDistribution):
    """A mixture: each of `parts` with its probability in `weights`, which are positive and sum to 1."""

    def __init__(self, parts: Sequence[ExactDistribution], weights: Sequence[float]) -> None:
        self._parts, self._weights = parts, np.array(weights)

    def curves(self, x: Floats) -> Floats:
        return np.tensordot(self._weights, [part.curves(x) for part in self._parts], 1)

    def _curve(self, row: int, x: Floats) -> Floats:
        # Through each part's own method, which may warn of lost digits.
        return np.tensordot(self._weights, [part._curve(row, x) for part in self._parts], 1)

    def moment_ratios(self, order: int) -> list[float]:
        ratios, tilted = [], self._weights
        for own_ratios in np.transpose([part.moment_ratios(order) for part in self._parts]):
            ratios.append(float(tilted @ own_ratios))
            tilted = tilted * own_ratios / (ratios[-1] or 1)
        return ratios

    def expect(self, function: expectation.Function) -> float:
        return math.fsum(
            weight * part.expect(function) for weight, part in zip(self._weights, self._parts, strict=True)
        )


def float_or_array(values: Floats) -> Any:
    """A float for an array of no dimensions, and any other array as it is."""
    return float(values) if values.ndim == 0 else values


def _bracketed_newton(
    function: Callable[[Floats, Floats], tuple[Floats, Floats]], levels: Floats, low: Floats, high: Floats
) -> Floats:
    """The roots of increasing functions by Newton's method, with bisection where it leaves its bracket or is slow.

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
        converged = usable & (np.abs(values) < 1e-9) & (last_steps[active] < 1e-9)
        active = active[~converged & (high[active] - low[active] > 1e-15 * np.maximum(np.abs(here), 1))]
    return points
