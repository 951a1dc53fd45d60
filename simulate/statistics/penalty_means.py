"""A user's function summed along a sample path, and whether its average can be believed."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats
from analytic.distributions.expectation import Function, values_of
from analytic.errors import AccuracyWarning
from analytic.quadrature import Antiderivative
from simulate.statistics.collection import Ranked, ranked
from simulate.statistics.estimates import BATCHES, Estimate, estimate
from simulate.statistics.sawtooth import Record

# What long times that a run may not have met would add to an average.
#
# A run that misses its share of them has both a low value and a narrow interval, so its own scatter cannot tell.

MISSED = 6  # a run may fall short of so many of its longest times
_COVERED = 0.2  # of the half-width: Student's interval has room for that much


class Unseen(NamedTuple):
    """Rising times, from the longest that a run surely meets, and how often each comes in a unit of weight.

    Unless they are `bounded`, the times go on as the last ones do.
    """

    times: Floats
    rates: Floats
    bounded: bool


def excess(unseen: Unseen, function: Function, is_age: bool) -> float:
    """What these times add to the function's average, beyond what the least of them would. Infinite if it diverges."""
    heights = values_of(function, unseen.times)
    if not (finite := np.isfinite(heights)).all():
        return math.copysign(math.inf, heights[finite.argmin()])
    with np.errstate(over="ignore", invalid="ignore"):
        rises = np.diff(unseen.times) * (heights[1:] + heights[:-1]) / 2 if is_age else np.diff(heights)
        terms = rises.cumsum() * unseen.rates[1:]
    if not unseen.bounded and len(terms) > 2 and abs(terms[-1]) > abs(terms[-2]) * (1 - 1e-6):
        return math.copysign(math.inf, terms[-1])
    return float(terms.sum())


def widened(average: Estimate, missing: float) -> Estimate:
    """With room for what may be missing, which has either sign."""
    margin = abs(missing) - _COVERED * (average.high - average.low) / 2
    if not margin > 0:
        return average
    low = average.low - margin if missing < 0 else average.low
    high = average.high + margin if missing > 0 else average.high
    return estimate(average.value, low, high, average.noise, average.bias)


_LARGEST_FEW, _LARGEST_MANY = 10, 100
_ENOUGH_FOR_A_SHAPE = 5000
_HEAVY_SHAPE = 0.75  # of a Pareto tail: the variance is infinite from 0.5, and the mean from 1
_SAFETY = 1.3  # on the length over which the tail falls by e, which is measured roughly
_FARTHEST, _CLEARLY = 30, 1.5  # by chance, so many values have a mean that much too high once in 140 times
_ONWARD = np.arange(0, 520, 0.25)  # in such lengths


class Penalty:
    """For counted values it sums the function f. An age's cycle adds F(peak) − F(start), where F is f's integral."""

    def __init__(self, function: Function, records: Sequence[Record], rate: float, whole: bool) -> None:
        self._given, self._records, self._rate, self._whole = function, records, rate, whole
        self._is_age, self._by_cycles = records[0].peaks is not None, records[0].minus is not None
        self._all = ranked([(values, 1) for record in records for values, _ in record.terms()])
        self._term: Callable[[Floats], Floats] = self._at
        if self._by_cycles:
            self._term = self._sums() if whole else Antiderivative(self._at, self._all.places)

    def totals(self) -> tuple[Floats, Floats]:
        """Each source's sum in each batch, and a bound on the error of binning in their total."""
        amounts, errors = np.zeros((len(self._records), BATCHES)), np.zeros(len(self._records))
        for k, record in enumerate(self._records):
            for values, sign in record.terms():
                total, error = values.total(self._term)
                amounts[k] += sign * total
                errors[k] += error
        return amounts, errors

    def judged(self, average: Estimate, shares: Floats, unseen: Sequence[Unseen]) -> Estimate:
        """The average with room for what the run did not see. `shares` are each source's weight for one value."""
        if not math.isfinite(average.value):
            self._warn("is infinite, or too large for a floating-point number, at values that occurred")
            side = self._dominant_side() or 1.0
            return estimate(side * math.inf, -math.inf, math.inf, average.noise * np.nan)
        if math.isnan(average.low):
            return average
        missing = max(map(self._excess, (self._continued_tail(shares), *unseen)), key=abs)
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
        return values_of(self._given, np.rint(x) if self._whole else x) if x.size else x

    def _at(self, ticks: Floats) -> Floats:
        return self._function(ticks / self._rate)

    def _sums(self) -> Callable[[Floats], Floats]:
        ages = np.arange(np.floor(self._all.places[0]), np.ceil(self._all.places[-1]) + 1)
        sums = np.append(0, self._function(ages[1:]).cumsum())
        return lambda ticks: np.interp(ticks, ages, sums)

    def _excess(self, unseen: Unseen) -> float:
        try:
            return excess(unseen, self._function, self._is_age)
        except (ValueError, LookupError):  # such as a table that ends: it need only serve the values that occur
            return 0.0

    def _continued_tail(self, shares: Floats) -> Unseen:
        """The tail of the data, carried on as an exponential one."""
        parts = [
            (values, share)
            for record, share in zip(self._records, shares, strict=True)
            for values in ([record.peaks] if record.peaks else record.plus)
        ]
        values, count = ranked(parts), sum(values.count for values, _ in parts)
        length = _SAFETY * _tail_length(values, count)
        level = min(MISSED / count, 1.0)
        start = values.inverse(level * values.weights[:1])[0]
        rates = values.weights[0] * level * -np.diff(np.exp(-_ONWARD), prepend=1)
        # An age's weight is time, and its rates are for one unit of that.
        return Unseen((start + length * _ONWARD) / self._rate, rates * (self._rate if self._is_age else 1), not length)

    def _dominant_side(self) -> float:
        """The sign of the largest terms if a few of them decide the sum, or they fall off as slowly as a power."""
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
        share = largest[:_LARGEST_FEW].sum() / (sizes @ counts or 1)
        heavy = counts.sum() >= _ENOUGH_FOR_A_SHAPE and largest[-1] > 0 and _shape(largest) > _HEAVY_SHAPE
        return side if share > (0.05 if heavy else 0.5) else 0.0


def _shape(largest: Floats) -> float:
    """Hill's estimate from falling values."""
    return float(np.log(largest[:-1] / largest[-1]).mean())


def _tail_length(values: Ranked, count: int) -> float:
    """Over which the tail falls by e. The very largest values tell it roughly, so they count only if clearly slower."""
    length = max(_mean_excess(values, level) for level in (min(200 / count, 0.1), 0.01))
    farthest = _mean_excess(values, min(_FARTHEST / count, 0.1))
    return farthest if farthest > _CLEARLY * length else length


def _mean_excess(values: Ranked, level: float) -> float:
    """The mean distance of that share of the largest values from the next one."""
    start = values.inverse(level * values.weights[:1])[0]
    first = values.places.searchsorted(start)
    return float((values.places[first:] - start) @ -np.diff(values.weights[first:]) / (level * values.weights[0]))
