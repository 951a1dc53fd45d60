"""The mean of a user's function along a sample path, with an allowance for the tail that the run did not observe.

A run that has too few of the longest times gives a low value and a narrow interval together, so batch means cannot
detect it. The function is therefore also evaluated on tails beyond the data: an exponential extrapolation of the
largest values, and those that `rare_events` derives from the model. The interval is widened by the most that one of
them would add. Means and variances use the same allowance for the model's heavy tails.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats
from analytic.distributions.expectation import Function, values_of
from analytic.errors import AccuracyWarning
from analytic.quadrature import Antiderivative
from simulate.statistics.collection import SortedValues, sorted_values
from simulate.statistics.estimates import BATCHES, Estimate, estimate
from simulate.statistics.sawtooth import Record

MAY_BE_MISSED = 6  # a run may miss the longest times of which it expects only this many
_ALREADY_COVERED = 0.2  # Student's interval has room for an omission of this fraction of its half-width

# The test for an average that a few terms dominate.
_LARGEST_FEW, _LARGEST_MANY = 10, 100  # terms whose fraction of the sum is taken, and terms in Hill's estimator
_ENOUGH_FOR_HILL = 5000  # terms in all
_HEAVY_SHAPE = 0.75  # of a Pareto tail: the variance is infinite from 0.5, and the mean from 1

# The exponential extrapolation of the observed tail. Its scale is the length over which it falls by a factor e.
_SCALE_MARGIN = 1.3  # as the scale is estimated only roughly
_EXTREME_COUNT, _EXTREME_RATIO = 30, 1.5  # the mean of 30 exponential values is 1.5 times too high once in 140 samples
_TAIL_GRID = np.arange(0, 520, 0.25)  # in scales


class MissedTail(NamedTuple):
    """Long times that a run may have missed.

    Attributes:
        times: Increasing, from the longest time that the run is sure to contain.
        rates: How often each occurs: per unit of time for the age, and otherwise per peak or packet.
        bounded: If false, the tail continues as its last entries do.
    """

    times: Floats
    rates: Floats
    bounded: bool


def tail_contribution(missed: MissedTail, function: Function, is_age: bool) -> float:
    """What these times add to the function's mean, beyond what the least of them would. Infinite if it diverges.

    An age passes through every lower value on its way up, so for it the function is integrated (trapezoidal rule).
    """
    heights = values_of(function, missed.times)
    if not (finite := np.isfinite(heights)).all():
        return math.copysign(math.inf, heights[finite.argmin()])
    with np.errstate(over="ignore", invalid="ignore"):
        rises = np.diff(missed.times) * (heights[1:] + heights[:-1]) / 2 if is_age else np.diff(heights)
        terms = rises.cumsum() * missed.rates[1:]
    if not missed.bounded and len(terms) > 2 and abs(terms[-1]) > abs(terms[-2]) * (1 - 1e-6):
        return math.copysign(math.inf, terms[-1])
    return float(terms.sum())


def widened(average: Estimate, missing: float) -> Estimate:
    """Extends the interval on one side for a contribution that may be missing, which has either sign."""
    margin = abs(missing) - _ALREADY_COVERED * (average.high - average.low) / 2
    if not margin > 0:
        return average
    low = average.low - margin if missing < 0 else average.low
    high = average.high + margin if missing > 0 else average.high
    return estimate(average.value, low, high, average.noise, average.bias)


class PenaltySums:
    """Sums a function f over the stored values of each source.

    A peak, a delay, a wait or a slotted system's age adds f(value). A cycle of an age adds F(peak) − F(start), where F
    is an antiderivative of f, or for a network its partial sums.
    """

    def __init__(self, function: Function, records: Sequence[Record], rate: float, integer: bool) -> None:
        self._given, self._records, self._rate, self._integer = function, records, rate, integer
        self._is_age, self._by_cycles = records[0].peaks is not None, records[0].minus is not None
        self._all = sorted_values([(values, 1) for record in records for values, _ in record.terms()])
        self._term: Callable[[Floats], Floats] = self._at
        if self._by_cycles:
            self._term = self._partial_sums() if integer else Antiderivative(self._at, self._all.places)

    def totals(self) -> tuple[Floats, Floats]:
        """Each source's sum in each batch, and a bound on the binning error of their total."""
        amounts, errors = np.zeros((len(self._records), BATCHES)), np.zeros(len(self._records))
        for k, record in enumerate(self._records):
            for values, sign in record.terms():
                total, error = values.total(self._term)
                amounts[k] += sign * total
                errors[k] += error
        return amounts, errors

    def with_tail_allowance(self, average: Estimate, weights: Floats, missed: Sequence[MissedTail]) -> Estimate:
        """Widens the average's interval for what the run did not observe, and warns if that makes it unbounded.

        `weights` are each source's weight for one value.
        """
        if not math.isfinite(average.value):
            self._warn("is infinite, or too large for a floating-point number, at values that occurred")
            side = self._dominant_side() or 1.0
            return estimate(side * math.inf, -math.inf, math.inf, average.noise * np.nan)
        if math.isnan(average.low):
            return average
        missing = max(map(self._tail_contribution, (self._extrapolated_tail(weights), *missed)), key=abs)
        if math.isinf(missing):
            self._warn("may be infinite: the function grows about as fast as the tail falls, or faster")
        elif side := self._dominant_side():
            self._warn("is dominated by a few rare values, so it may be far off, or infinite")
            missing = side * math.inf
        return widened(average, missing)

    def _warn(self, fault: str) -> None:
        name = getattr(self._given, "__name__", "the function").replace("<lambda>", "the function")
        warnings.warn(f"the expectation of {name} {fault}", AccuracyWarning, stacklevel=4)

    def _function(self, x: Floats) -> Floats:
        return values_of(self._given, np.rint(x) if self._integer else x) if x.size else x

    def _at(self, ticks: Floats) -> Floats:
        return self._function(ticks / self._rate)

    def _partial_sums(self) -> Callable[[Floats], Floats]:
        ages = np.arange(np.floor(self._all.places[0]), np.ceil(self._all.places[-1]) + 1)
        sums = np.append(0, self._function(ages[1:]).cumsum())
        return lambda ticks: np.interp(ticks, ages, sums)

    def _tail_contribution(self, missed: MissedTail) -> float:
        try:
            return tail_contribution(missed, self._function, self._is_age)
        except (ValueError, LookupError):  # such as a finite table: a function need only handle the values that occur
            return 0.0

    def _extrapolated_tail(self, weights: Floats) -> MissedTail:
        """The tail of the data, continued as an exponential one."""
        parts = [
            (values, weight)
            for record, weight in zip(self._records, weights, strict=True)
            for values in ([record.peaks] if record.peaks else record.plus)
        ]
        values, count = sorted_values(parts), sum(values.count for values, _ in parts)
        scale = _SCALE_MARGIN * _tail_scale(values, count)
        level = min(MAY_BE_MISSED / count, 1.0)
        start = values.inverse(level * values.weights[:1])[0]
        rates = values.weights[0] * level * -np.diff(np.exp(-_TAIL_GRID), prepend=1)
        per_unit = self._rate if self._is_age else 1  # an age's rates are per tick so far
        return MissedTail((start + scale * _TAIL_GRID) / self._rate, rates * per_unit, not scale)

    def _dominant_side(self) -> float:
        """The sign of the largest terms if a few of them decide the sum or they have a heavy tail, and otherwise 0."""
        places, counts = self._all.places, -np.diff(self._all.weights)
        terms = self._term(places)
        terms = np.nan_to_num(terms - terms[len(terms) // 2], nan=0, posinf=np.inf, neginf=-np.inf)
        order = np.argsort(-np.abs(terms))
        sizes, counts = np.abs(terms[order]), counts[order]
        top = order[0]
        side = float(np.sign(self._at(places[top : top + 1])[0] if self._by_cycles else terms[top]))
        if math.isinf(sizes[0]):
            return side
        largest = sizes[counts.cumsum().searchsorted(np.arange(min(_LARGEST_MANY, counts.sum())), side="right")]
        fraction = largest[:_LARGEST_FEW].sum() / (sizes @ counts or 1)
        heavy = counts.sum() >= _ENOUGH_FOR_HILL and largest[-1] > 0 and _hill_estimate(largest) > _HEAVY_SHAPE
        return side if fraction > (0.05 if heavy else 0.5) else 0.0


def _hill_estimate(largest: Floats) -> float:
    """Hill's estimator of the shape of a Pareto tail, from the largest values in decreasing order."""
    return float(np.log(largest[:-1] / largest[-1]).mean())


def _tail_scale(values: SortedValues, count: int) -> float:
    """The length over which the tail falls by a factor e, from the mean excess of the largest values.

    The most extreme values give a noisy estimate, which is used only if it is clearly greater.
    """
    scale = max(_mean_excess(values, level) for level in (min(200 / count, 0.1), 0.01))
    extreme = _mean_excess(values, min(_EXTREME_COUNT / count, 0.1))
    return extreme if extreme > _EXTREME_RATIO * scale else scale


def _mean_excess(values: SortedValues, level: float) -> float:
    """The mean excess of the largest values, a fraction `level` of all, over the next one."""
    start = values.inverse(level * values.weights[:1])[0]
    first = values.places.searchsorted(start)
    return float((values.places[first:] - start) @ -np.diff(values.weights[first:]) / (level * values.weights[0]))
