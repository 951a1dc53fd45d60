"""The distribution of one quantity along a sample path, for one source or a mixture of several."""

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
from simulate.statistics.estimates import BATCHES, UNSEEN, Estimate, Pooling, estimate
from simulate.statistics.penalty_means import Penalty, Unseen, excess, widened
from simulate.statistics.sawtooth import Record

_LARGEST = 1e290
_ROUGH = 0.02  # a half-width, as a share of the value


class SampledDistribution:
    """Like an exact distribution, but every answer is an `Estimate`.

    Args:
        records, weights: Of each source in the mixture. Their times are in ticks, `rate` of them to the unit.
        unseen: Gives the long times that the model has and the run may have missed; also those of light tails, which
            matter only to a penalty, if its argument is true.
    """

    whole = False

    def __init__(
        self,
        records: Sequence[Record],
        weights: Floats,
        rate: float,
        trusted: bool,
        unseen: Callable[[bool], Sequence[Unseen]] = lambda light: (),
    ) -> None:
        self._records, self._rate, self._unseen = records, rate, unseen
        self._is_age = records[0].minus is not None
        self._pooling = Pooling(weights, np.array([record.count for record in records]), trusted)
        self._origins = np.array([[record.moments.origin] for record in records]) / rate
        self._totals, firsts, seconds = np.array([record.moments.by_batch() for record in records]).swapaxes(0, 1)
        self._firsts, self._seconds = firsts / rate, seconds / rate / rate
        self._is_empty = not self._totals.sum(axis=1).all()

    def mean(self) -> Estimate:
        return self._mean

    def moment(self, order: int) -> Estimate:
        """E[X^order], for order 1 or 2."""
        if validation.integer("the order of a simulated moment", order, 1, 2) == 1:
            return self.mean()
        return self._average(self._squares_about(0), np.square)

    def var(self) -> Estimate:
        return self._average(self._squares_about(self.mean().value), np.square)

    def std(self) -> Estimate:
        var = self.var()
        value = var.value**0.5
        return Estimate(value, var.low**0.5, var.high**0.5, var.noise / (2 * value or 1), var.bias / (2 * value or 1))

    def sf(self, x: ArrayLike) -> Estimate:
        """P(X > x): for the age a share of time, for the others a share of packets."""
        points = validation.points(x)
        return self._pooling.proportion(*self._above(self._ticks(points.ravel()))).reshaped(points.shape)

    def cdf(self, x: ArrayLike) -> Estimate:
        """P(X ≤ x)."""
        tail = self.sf(x)
        return Estimate(1 - tail.value, 1 - tail.high, 1 - tail.low, -tail.noise, tail.bias)

    def ppf(self, q: ArrayLike) -> Estimate:
        """The least x with P(X ≤ x) ≥ q."""
        return self.isf(1 - validation.levels(q))

    def isf(self, q: ArrayLike) -> Estimate:
        """The least x with P(X > x) ≤ q. Its interval inverts the tail's (Woodruff), and is open past the data."""
        levels = validation.levels(q)
        level = levels.ravel()
        inverse = self._inverse()
        value = inverse(level)
        if self._is_empty or not self._pooling.trusted:
            unknown = np.full(len(level), np.nan)
            return Estimate(value, unknown, unknown, np.full((len(level), BATCHES), np.nan)).reshaped(levels.shape)

        tail = self.sf(value)
        # The table that was searched puts each cell's values at its middle, which shifts an age's tail a little.
        shift = np.abs(tail.value - level) if self._is_age and not self.whole else 0
        most = level + (tail.high - tail.value) + shift
        least = level - (tail.value - tail.low) - shift
        low, high = inverse(np.append(most, least)).reshape(2, -1)
        slope = np.divide(high - low, most - least, out=np.zeros(len(level)), where=most > least)
        trials = self._pooling.trials.sum()
        beyond = (least <= 0) | (level * trials < UNSEEN)
        low[(most >= 1) | ((1 - level) * trials < UNSEEN)] = 0
        high[beyond], slope[beyond] = np.inf, np.nan
        bias = (tail.bias + shift) * slope
        return Estimate(value, low, high, tail.noise * slope[:, None], bias).reshaped(levels.shape)

    def expect(self, function: Function) -> Estimate:
        """E[function(X)]; for the age, the function's average over time.

        Where rare values dominate it, or it may diverge, an AccuracyWarning says so and the interval is open.
        """
        if self._is_empty:
            return estimate(np.nan, np.nan, np.nan, np.full(BATCHES, np.nan))
        with np.errstate(all="ignore"):
            penalty = Penalty(function, self._records, self._rate, self.whole)
            amounts, error = penalty.totals()
            average = self._pooling.ratio(amounts[:, None], self._counted, error[:, None])[0]
            shares = self._pooling.weights / self._counted.sum(axis=1)
            return penalty.judged(average, shares, self._unseen(True))

    def batch_means(self) -> Floats:
        """The mean in each batch. A cycle counts where it ends, and stands also for the batches that it spans."""
        with np.errstate(invalid="ignore"):
            means = self._amounts() / self._totals
        for batch in reversed(range(BATCHES - 1)):
            means[:, batch] = np.where(self._totals[:, batch] > 0, means[:, batch], means[:, batch + 1])
        return self._pooling.weights @ means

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
        offsets = self._origins - centre
        return self._seconds + offsets * (2 * self._firsts + offsets * self._totals)

    def _average(self, amounts: Floats, growth: Function) -> Estimate:
        """Of a function that is never negative, and at long times grows as `growth` does."""
        average = self._pooling.ratio(np.maximum(amounts, 0)[:, None], self._totals)[0]
        if self._pooling.trusted:
            missing = sum(excess(times, growth, self._is_age) for times in self._unseen(False))
            average = widened(_leaning_up(average), missing)
        return average.clipped(0)

    def _ticks(self, x: Floats) -> Floats:
        # An atom at x is not above it, whichever way it was rounded.
        return (x.clip(-1, _LARGEST / max(self._rate, 1)) * self._rate) * (1 + 1e-15)

    @cached_property
    def _counted(self) -> Floats:
        """Each source's weight in each batch. A delay that starts a cycle is in the batch of that cycle's end."""
        if self._is_age:
            return self._totals
        counts = np.zeros(self._totals.shape)
        for row, record in zip(counts, self._records, strict=True):
            row += sum(values.by_batch() for values in record.plus)
        return counts

    def _above(self, ticks: Floats) -> tuple[Floats, Floats, Floats]:
        """The arguments of `Pooling.proportion` for the tail at each point."""
        # An age is above 0 all the time, and a lower x would only drown small times in rounding.
        x, position = np.unique(ticks.clip(0) if self._is_age else ticks, return_inverse=True)
        amounts = np.zeros((len(self._records), len(x), BATCHES))
        errors = np.zeros((len(self._records), len(x)))
        for amount, error, record in zip(amounts, errors, self._records, strict=True):
            for values, sign in record.terms():
                part, part_error = values.above(x, self._is_age)
                amount += sign * part
                error += part_error
        totals = self._counted[:, None]
        if self._is_age:  # below the least age, two sums that differ by rounding
            amounts = np.where(amounts < totals * (1 - 1e-12), amounts.clip(0), totals)
        return amounts[:, position], self._counted, errors[:, position]

    def _inverse(self) -> Callable[[Floats], Floats]:
        """From levels of the tail to times."""
        if self._is_empty:
            return lambda levels: np.full(len(levels), np.nan)
        shares = list(zip(self._records, self._pooling.weights / self._totals.sum(axis=1), strict=True))
        plus = [(values, share) for record, share in shares for values in record.plus]
        quantiles = Quantiles(plus, [(record.minus, share) for record, share in shares if record.minus])
        return lambda levels: quantiles.inverse(levels) / self._rate


def _leaning_up(average: Estimate) -> Estimate:
    """An average of times that comes out low has a low scatter too, so a rough one's truth lies more often above."""
    half = average.high - average.value
    if not half > _ROUGH * average.value > 0:
        return average
    return replace(average, high=average.high + 2 * half * (min(half / average.value, 1) - _ROUGH))


class WholeDistribution(SampledDistribution):
    """Ages in slots. A network's are recorded as a continuous age, which rounded up is the one that is read."""

    whole = True

    def pmf(self, k: ArrayLike) -> Estimate:
        """P(X = k)."""
        points = validation.points(k)
        flat = points.ravel()
        amounts, totals, errors = self._above(self._ticks(np.append(np.ceil(flat) - 1, flat)))
        before, after = np.split(amounts, 2, axis=1)
        return self._pooling.proportion(before - after, totals, sum(np.split(errors, 2, axis=1))).reshaped(points.shape)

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
