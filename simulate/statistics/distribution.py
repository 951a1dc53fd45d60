"""The estimated distribution of one quantity (age, peak age, delay or wait), for one source or a mixture of sources.

Means and variances come from exact running sums. Tails, quantiles and expectations come from the stored values, which
a long run keeps in a histogram; a bound on the error of that binning is included in their intervals.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import Floats
from analytic.distributions.expectation import Function
from analytic.results import moments_table
from simulate.statistics.collection import Quantiles
from simulate.statistics.estimates import BATCHES, ZERO_COUNT_BOUND, Estimate, RatioEstimator, estimate
from simulate.statistics.penalty_means import MissedTail, PenaltySums, tail_contribution, widened
from simulate.statistics.sawtooth import Record

_LARGEST = 1e290  # arguments are clipped to this many ticks, so that nothing overflows
_WIDE_INTERVAL = 0.02  # the relative half-width from which an interval is skewed upwards


class SampledDistribution:
    """A distribution estimated from a run or a log, such as `result.aoi`.

    It has the methods of an exact distribution, without `pdf`, and each returns an `Estimate` with a 95 % confidence
    interval. The age is averaged over time. The peak age, the delay and the wait are averaged over peaks or packets.

    Examples:
        >>> aoi = run(Queue(exponential(1), exponential(1)), seed=1).aoi
        >>> aoi.mean(), aoi.sf(5), aoi.ppf(0.99)
        (2.501 ± 0.021, 0.0834 ± 0.0035, 7.80 ± 0.18)
    """

    integer = False

    def __init__(
        self,
        records: Sequence[Record],
        weights: Floats,
        rate: float,
        has_interval: bool,
        missed: Callable[[bool], Sequence[MissedTail]] = lambda light_tails: (),
    ) -> None:
        """Results build their own distributions.

        Args:
            records: The data of each source in the mixture, in ticks.
            weights: Their weights in the mixture.
            rate: Ticks per unit of time.
            has_interval: Whether the data are enough for confidence intervals.
            missed: Gives the model's long times that the run may have missed. If its argument is true it includes
                light tails, which matter only to a penalty.
        """
        self._records, self._rate, self._missed = records, rate, missed
        self._is_age = records[0].minus is not None
        self._estimator = RatioEstimator(weights, np.array([record.count for record in records]), has_interval)
        self._origins = np.array([[record.moments.origin] for record in records]) / rate
        self._totals, firsts, seconds = np.array([record.moments.by_batch() for record in records]).swapaxes(0, 1)
        self._firsts, self._seconds = firsts / rate, seconds / rate / rate
        self._is_empty = not self._totals.sum(axis=1).all()

    def mean(self) -> Estimate:
        """The mean.

        Returns:
            An `Estimate`. Its interval extends upwards for rare long times that the run may have missed.

        Examples:
            >>> run(Queue(exponential(1), exponential(1)), seed=1).aoi.mean()
            2.501 ± 0.021
        """
        return self._mean

    def moment(self, order: int) -> Estimate:
        """The raw moment E[X^order].

        Args:
            order: 1 or 2. For a higher moment, use `expect`.

        Returns:
            An `Estimate`.

        Raises:
            ValueError: The order is neither.

        Examples:
            >>> run(Queue(exponential(1), exponential(1)), seed=1).aoi.moment(2)
            9.02 ± 0.19
        """
        if validation.integer("the order of a simulated moment", order, 1, 2) == 1:
            return self.mean()
        return self._average(self._squares_about(0), np.square)

    def var(self) -> Estimate:
        """The variance.

        Returns:
            An `Estimate`. Its interval extends upwards for rare long times that the run may have missed.

        Examples:
            >>> run(Queue(exponential(1), exponential(1)), seed=1).aoi.var()
            2.764 ± 0.097
        """
        return self._average(self._squares_about(self.mean().value), np.square)

    def std(self) -> Estimate:
        """The standard deviation.

        Returns:
            An `Estimate`, whose interval is the square root of the variance's.

        Examples:
            >>> run(Queue(exponential(1), exponential(1)), seed=1).aoi.std()
            1.663 ± 0.029
        """
        var = self.var()
        value = var.value**0.5
        return Estimate(value, var.low**0.5, var.high**0.5, var.noise / (2 * value or 1), var.bias / (2 * value or 1))

    def sf(self, x: ArrayLike) -> Estimate:
        """P(X > x). For the age this is the violation probability: the fraction of time for which it exceeds x.

        Args:
            x: A time, or an array of times.

        Returns:
            An `Estimate` with the shape of `x`. An event that never occurred still has a positive upper bound.

        Examples:
            >>> run(Queue(exponential(1), exponential(1)), seed=1).aoi.sf([5, 50])
            [0.0834 ± 0.0035, 0 [0, 7.4e-05]]
        """
        points = validation.points(x)
        return self._estimator.proportion(*self._above(self._ticks(points.ravel()))).reshaped(points.shape)

    def cdf(self, x: ArrayLike) -> Estimate:
        """P(X ≤ x).

        Args:
            x: A time, or an array of times.

        Returns:
            An `Estimate` with the shape of `x`.

        Examples:
            >>> run(Queue(exponential(1), exponential(1)), seed=1).aoi.cdf(5)
            0.9166 ± 0.0035
        """
        tail = self.sf(x)
        return Estimate(1 - tail.value, 1 - tail.high, 1 - tail.low, -tail.noise, tail.bias)

    def ppf(self, q: ArrayLike) -> Estimate:
        """The quantile: the least x with P(X ≤ x) ≥ q.

        Args:
            q: A probability, or an array of probabilities.

        Returns:
            An `Estimate` with the shape of `q`. Its interval is that of `isf(1 - q)`.

        Examples:
            >>> run(Queue(exponential(1), exponential(1)), seed=1).aoi.ppf([0.5, 0.99])
            [2.153 ± 0.015, 7.80 ± 0.18]
        """
        return self.isf(1 - validation.levels(q))

    def isf(self, q: ArrayLike) -> Estimate:
        """The inverse of `sf`: the least x with P(X > x) ≤ q.

        Args:
            q: A probability, or an array of probabilities.

        Returns:
            An `Estimate` with the shape of `q`. Its interval inverts that of `sf` (Woodruff's method), and is unbounded
            where the data do not reach the level.

        Examples:
            >>> run(Queue(exponential(1), exponential(1)), seed=1).aoi.isf(0.01)
            7.80 ± 0.18
        """
        levels = validation.levels(q)
        level = levels.ravel()
        inverse = self._inverse()
        value = inverse(level)
        if self._is_empty or not self._estimator.has_interval:
            unknown = np.full(len(level), np.nan)
            return Estimate(value, unknown, unknown, np.full((len(level), BATCHES), np.nan)).reshaped(levels.shape)

        tail = self.sf(value)
        # The quantile table puts each cell's values at its midpoint, which shifts an age's tail a little.
        shift = np.abs(tail.value - level) if self._is_age and not self.integer else 0
        most = level + (tail.high - tail.value) + shift
        least = level - (tail.value - tail.low) - shift
        low, high = inverse(np.append(most, least)).reshape(2, -1)
        slope = np.divide(high - low, most - least, out=np.zeros(len(level)), where=most > least)
        trials = self._estimator.trials.sum()
        beyond = (least <= 0) | (level * trials < ZERO_COUNT_BOUND)
        low[(most >= 1) | ((1 - level) * trials < ZERO_COUNT_BOUND)] = 0
        high[beyond], slope[beyond] = np.inf, np.nan
        bias = (tail.bias + shift) * slope
        return Estimate(value, low, high, tail.noise * slope[:, None], bias).reshaped(levels.shape)

    def expect(self, function: Function) -> Estimate:
        """E[function(X)]. For the age, this is the time average of a penalty.

        If a few rare values dominate the average, or if it may diverge, an `AccuracyWarning` says so and the interval
        is unbounded.

        Args:
            function: A function of one time. It is faster if it also takes arrays.

        Returns:
            An `Estimate`. Its interval allows for the tail beyond the data.

        Examples:
            >>> run(Queue(exponential(1), exponential(1)), seed=1).aoi.expect(lambda x: x**1.5)
            4.574 ± 0.064
        """
        if self._is_empty:
            return estimate(np.nan, np.nan, np.nan, np.full(BATCHES, np.nan))
        with np.errstate(all="ignore"):
            penalty = PenaltySums(function, self._records, self._rate, self.integer)
            amounts, error = penalty.totals()
            average = self._estimator.ratio(amounts[:, None], self._stored_totals, error[:, None])[0]
            weights = self._estimator.weights / self._stored_totals.sum(axis=1)
            return penalty.with_tail_allowance(average, weights, self._missed(True))

    def batch_means(self) -> Floats:
        """The mean in each batch. A cycle counts in the batch where it ends, and stands for those that it spans."""
        with np.errstate(invalid="ignore"):
            means = self._amounts() / self._totals
        for batch in reversed(range(BATCHES - 1)):
            means[:, batch] = np.where(self._totals[:, batch] > 0, means[:, batch], means[:, batch + 1])
        return self._estimator.weights @ means

    def __repr__(self) -> str:
        return f"<sampled distribution: mean {self.mean()}, standard deviation {self.std()}>"

    def _repr_html_(self) -> str:
        return moments_table("sampled distribution, with 95 % intervals", self)

    @cached_property
    def _mean(self) -> Estimate:
        return self._average(self._amounts(), np.positive)

    def _amounts(self) -> Floats:
        """Each source's sum in each batch."""
        return self._firsts + self._origins * self._totals

    def _squares_about(self, centre: float) -> Floats:
        """Each source's sum of (x − centre)² in each batch."""
        offsets = self._origins - centre
        return self._seconds + offsets * (2 * self._firsts + offsets * self._totals)

    def _average(self, amounts: Floats, growth: Function) -> Estimate:
        """The mean of a nonnegative function, from its sums. At long times it grows as `growth` does."""
        average = self._estimator.ratio(np.maximum(amounts, 0)[:, None], self._totals)[0]
        if self._estimator.has_interval:
            missing = sum(tail_contribution(times, growth, self._is_age) for times in self._missed(False))
            average = widened(_skewed_upwards(average), missing)
        return average.clipped(0)

    def _ticks(self, x: Floats) -> Floats:
        # An atom at x is not above it, whichever way it was rounded.
        return (x.clip(-1, _LARGEST / max(self._rate, 1)) * self._rate) * (1 + 1e-15)

    @cached_property
    def _stored_totals(self) -> Floats:
        """Each source's total weight in each batch, as the stored values count it.

        This can differ from `_totals`: a delay that starts a cycle is stored in the batch where that cycle ends.
        """
        if self._is_age:
            return self._totals
        counts = np.zeros(self._totals.shape)
        for row, record in zip(counts, self._records, strict=True):
            row += sum(values.by_batch() for values in record.plus)
        return counts

    def _above(self, ticks: Floats) -> tuple[Floats, Floats, Floats]:
        """The arguments of `Pooling.proportion` for the tail at each point."""
        # An age is above 0 almost always, and a negative x would only lose small times to rounding.
        x, position = np.unique(ticks.clip(0) if self._is_age else ticks, return_inverse=True)
        amounts = np.zeros((len(self._records), len(x), BATCHES))
        errors = np.zeros((len(self._records), len(x)))
        for amount, error, record in zip(amounts, errors, self._records, strict=True):
            for values, sign in record.terms():
                part, part_error = values.above(x, self._is_age)
                amount += sign * part
                error += part_error
        totals = self._stored_totals[:, None]
        if self._is_age:  # below the least age, amount and total differ only by rounding
            amounts = np.where(amounts < totals * (1 - 1e-12), amounts.clip(0), totals)
        return amounts[:, position], self._stored_totals, errors[:, position]

    def _inverse(self) -> Callable[[Floats], Floats]:
        """The function from tail probabilities to times."""
        if self._is_empty:
            return lambda levels: np.full(len(levels), np.nan)
        weights = list(zip(self._records, self._estimator.weights / self._totals.sum(axis=1), strict=True))
        plus = [(values, weight) for record, weight in weights for values in record.plus]
        quantiles = Quantiles(plus, [(record.minus, weight) for record, weight in weights if record.minus])
        return lambda levels: quantiles.inverse(levels) / self._rate


class IntegerDistribution(SampledDistribution):
    """A distribution of ages in slots, estimated from a run of a network or a slotted system.

    It has the methods of an exact distribution, with `pmf` in place of `pdf`, and each returns an `Estimate` with a
    95 % confidence interval. The age is averaged over slots, and the peak age over peaks.

    Examples:
        >>> aoi = run(Network([0.5]), slots=5000, seed=1).aoi
        >>> aoi.mean(), aoi.pmf(1), aoi.ppf(0.9)
        (2.015 ± 0.076, 0.498 ± 0.014, 4)
    """

    # A network's age is recorded as a continuous one, whose ceiling is the age in slots. That adds 1/2 to its mean,
    # and takes 1/12 from its variance.
    integer = True

    def pmf(self, k: ArrayLike) -> Estimate:
        """P(X = k).

        Args:
            k: An integer, or an array of integers.

        Returns:
            An `Estimate` with the shape of `k`.

        Examples:
            >>> run(Network([0.5]), slots=5000, seed=1).aoi.pmf([1, 2])
            [0.498 ± 0.014, 0.2494 ± 0.0058]
        """
        points = validation.points(k)
        flat = points.ravel()
        amounts, totals, errors = self._above(self._ticks(np.append(np.ceil(flat) - 1, flat)))
        before, after = np.split(amounts, 2, axis=1)
        error = sum(np.split(errors, 2, axis=1))
        return self._estimator.proportion(before - after, totals, error).reshaped(points.shape)

    def _amounts(self) -> Floats:
        return self._firsts + (self._origins + self._is_age / 2) * self._totals

    def _squares_about(self, centre: float) -> Floats:
        if not self._is_age:
            return super()._squares_about(centre)
        return super()._squares_about(centre - 1 / 2) - self._totals / 12

    def _ticks(self, x: Floats) -> Floats:
        return np.floor(x.clip(-1, 2.0**53))

    def _inverse(self) -> Callable[[Floats], Floats]:
        continuous = super()._inverse()
        if not self._is_age:
            return lambda levels: np.rint(continuous(levels))
        return lambda levels: np.ceil(continuous(np.minimum(levels, 1 - 1e-10)) * (1 - 1e-14))


def _skewed_upwards(average: Estimate) -> Estimate:
    """Raises the upper end of a wide interval.

    Times are skewed to the right, so a mean that comes out low has a low sample variance too. The true value therefore
    lies above Student's interval more often than below it.
    """
    half = average.high - average.value
    if not half > _WIDE_INTERVAL * average.value > 0:
        return average
    return replace(average, high=average.high + 2 * half * (min(half / average.value, 1) - _WIDE_INTERVAL))
