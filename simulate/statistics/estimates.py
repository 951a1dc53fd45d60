"""Estimates with 95 % intervals by batch means."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from analytic.arrays import Floats, Integers
from analytic.results import facts_table

# How a sample path is cut up, and the sums from which its means and variances follow.
#
# A path has 32 batches, whose scatter gives every interval. Each has 8 segments, which serve only to measure how long
# the path remembers. Every recorded value carries the number of its segment, in one byte.

BATCHES = 32
SEGMENTS_A_BATCH = 8
SEGMENTS = BATCHES * SEGMENTS_A_BATCH


def halved(rows: np.ndarray) -> np.ndarray:
    """Neighbouring rows added up, which frees the second half for a run that doubles."""
    return np.concatenate([rows[::2] + rows[1::2], np.zeros_like(rows[::2])])


def from_the_end(rows: np.ndarray) -> Floats:
    """Each row plus all that follow it."""
    return rows[::-1].cumsum(axis=0, dtype=float)[::-1]


class Moments(NamedTuple):
    """For each segment, the weight and the weighted sums of x − `origin` and of its square.

    An origin among the data keeps a small variance beside a large mean.
    """

    origin: float
    sums: Floats

    def by_batch(self) -> Floats:
        """The three sums as rows."""
        return self.sums.reshape(BATCHES, SEGMENTS_A_BATCH, 3).sum(axis=1).T


# An estimate as text, with only the digits that its interval supports.

_LOPSIDED = 1.3  # one side of the interval is this many times the other
_ROUNDING = 1e-11


def estimate_text(value: float, low: float, high: float) -> str:
    """`6.115 ± 0.045`; a lopsided or open interval as `6.1 [5.8, 9.4]`; a missing one as `6.115 (no interval)`."""
    if math.isnan(value):
        return "no estimate"
    if math.isnan(low) or math.isnan(high):
        return f"{value:.4g} (no interval)"
    sides = [side for side in (value - low, high - value) if _ROUNDING * abs(value) < side < math.inf]
    if not sides:
        return f"{value:.10g}" if math.isfinite(high - low) else f"{value:.4g} [{low:.4g}, {high:.4g}]"
    is_symmetric = len(sides) == 2 and max(sides) <= _LOPSIDED * min(sides)
    width = max(sides) if is_symmetric else max(min(sides), max(sides) / 100)
    place = _exponent(width, 2) - 1  # of the width's second digit
    if is_symmetric:
        return f"{_rounded(value, place)} ± {_rounded(width, place)}"
    return f"{_rounded(value, place)} [{_rounded(low, place)}, {_rounded(high, place)}]"


def _exponent(number: float, digits: int) -> int:
    """The power of ten of the first digit, after rounding to so many."""
    return int(f"{number:.{digits - 1}e}".partition("e")[2])


def _rounded(number: float, place: int) -> str:
    """The number down to the digit that counts 10 to the power `place`."""
    if number == 0 or math.isinf(number):
        return f"{number + 0:g}"
    rounded = round(number, -place) + 0.0  # without the sign of a negative zero
    if rounded == 0:
        return f"{0:.{-place}f}" if -6 <= place < 0 else "0"
    first = _exponent(rounded, 15)
    if first >= -4 and place <= 3:
        return f"{rounded:.{max(-place, 0)}f}"
    return f"{rounded:.{first - place}e}"


_FEW_BATCHES = 10
UNSEEN = 3.689  # a Poisson count of 0 has a mean below this, at 97.5 %


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A value and its 95 % interval: floats, or arrays of one shape. The bounds are NaN where data are too few.

    The last axis of `noise` holds each batch's part in the error; its norm is the standard error. Runs with common
    random numbers are paired by subtracting their estimates, which subtracts these parts. Whatever an interval has
    beyond Student's, for rare events or for `bias`, passes into the interval of the difference. Sums, products and
    quotients, with estimates or with numbers, work alike.

    `bias` bounds the error that more replications would not average away, such as that of binning.
    """

    value: Any
    low: Any
    high: Any
    noise: Floats
    bias: Any = 0.0

    def __float__(self) -> float:
        return float(self.value)

    def __getitem__(self, index: Any) -> "Estimate":
        bias = self.bias[index] if np.ndim(self.bias) else self.bias
        return estimate(self.value[index], self.low[index], self.high[index], self.noise[index], bias)

    def __add__(self, other: Any) -> "Estimate":
        return _linearised(self.value + _value(other), (self, 1), (other, 1))

    def __sub__(self, other: Any) -> "Estimate":
        return _linearised(self.value - _value(other), (self, 1), (other, -1))

    def __mul__(self, other: Any) -> "Estimate":
        return _linearised(self.value * _value(other), (self, _value(other)), (other, self.value))

    def __truediv__(self, other: Any) -> "Estimate":
        quotient = self.value / _value(other)
        return _linearised(quotient, (self, 1 / _value(other)), (other, -quotient / _value(other)))

    def __rtruediv__(self, other: Any) -> "Estimate":
        return _linearised(other / self.value, (self, -other / self.value / self.value))

    def __rsub__(self, other: Any) -> "Estimate":
        return _linearised(other - self.value, (self, -1))

    def __neg__(self) -> "Estimate":
        return 0 - self

    __radd__, __rmul__ = __add__, __mul__
    __array_priority__ = 1  # so that an array on the left leaves the operation to us

    def __repr__(self) -> str:
        texts = np.vectorize(estimate_text, otypes=[object])
        with np.errstate(invalid="ignore"):
            return np.array2string(texts(self.value, self.low, self.high), separator=", ", formatter={"all": str})

    def _repr_html_(self) -> str:
        places = np.ndindex(np.shape(self.value))
        rows = {", ".join(map(str, place)) or "value": self[place] if place else self for place in places}
        return facts_table("estimate, with its 95 % interval", rows)

    def margins(self) -> tuple[Any, Any]:
        """How far the interval reaches past Student's, below and above."""
        half = _half_width(self.value, self.noise)
        with np.errstate(invalid="ignore"):
            return np.maximum(self.value - self.low - half, 0), np.maximum(self.high - self.value - half, 0)

    def reshaped(self, shape: tuple[int, ...]) -> "Estimate":
        value, low, high = (np.reshape(part, shape) for part in (self.value, self.low, self.high))
        bias = np.reshape(self.bias, shape) if np.ndim(self.bias) else self.bias
        return estimate(value, low, high, self.noise.reshape(*shape, self.noise.shape[-1]), bias)

    def clipped(self, least: ArrayLike, most: ArrayLike = np.inf) -> "Estimate":
        return estimate(self.value, np.maximum(self.low, least), np.minimum(self.high, most), self.noise, self.bias)


def estimate(value: ArrayLike, low: ArrayLike, high: ArrayLike, noise: Floats, bias: ArrayLike = 0.0) -> Estimate:
    """An `Estimate` with floats in place of arrays without a shape."""
    return Estimate(_plain(value), _plain(low), _plain(high), noise, _plain(bias))


def _plain(part: Any) -> Any:
    return part if getattr(part, "ndim", 0) else float(part)


def around(value: Any, noise: Floats, bias: Any = 0.0) -> Estimate:
    """Student's interval, widened by `bias` on either side."""
    half = _half_width(value, noise) + bias
    return estimate(value, value - half, value + half, noise, bias)


def _value(operand: Any) -> Any:
    return operand.value if isinstance(operand, Estimate) else operand


def _linearised(value: Any, *terms: tuple[Any, Any]) -> Estimate:
    """Of a function with this value, given each operand and the function's slope in it."""
    noise: Any = np.zeros((*np.shape(value), 1))
    below = above = bias = np.zeros(np.shape(value))
    with np.errstate(invalid="ignore"):
        for operand, slope in terms:
            if isinstance(operand, Estimate):
                down, up = operand.margins()
                noise = noise + operand.noise * np.expand_dims(slope, -1)
                below = below + np.where(slope > 0, slope * down, np.where(slope < 0, -slope * up, 0))
                above = above + np.where(slope > 0, slope * up, np.where(slope < 0, -slope * down, 0))
                bias = bias + np.abs(slope) * operand.bias
        student = around(value, noise)
        return estimate(value, student.low - below, student.high + above, noise, bias)


def _half_width(value: Any, noise: Floats) -> Any:
    rounding = 1e-13 * np.abs(value)  # all the error there is where nothing is random
    return _student(noise.shape[-1]) * np.hypot.reduce(noise, axis=-1) + rounding


@cache
def _student(batches: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(batches - 1, 0.975))


class Pooling(NamedTuple):
    """How sources add up to one estimate: their `weights`, and each one's number of independent `trials`.

    Where not `trusted` there is no interval.
    """

    weights: Floats
    trials: Floats
    trusted: bool

    def ratio(self, amounts: Floats, totals: Floats, error: Any = 0.0) -> Estimate:
        """The weighted mean over sources of Σ amounts / Σ totals.

        Args:
            amounts: By source, statistic and batch. Sources are correlated, so they are combined batch by batch.
            totals: By source and batch.
            error: By source and statistic, a bound on the error of Σ amounts.
        """
        batches = totals.shape[-1]
        total = totals.sum(axis=1, keepdims=True)
        total = np.where(total > 0, total, np.nan)
        values = amounts.sum(axis=2) / total
        scale = self.weights[:, None] / total
        noises = amounts - values[..., None] * totals[:, None]
        noises *= scale[..., None] * math.sqrt(batches / (batches - 1))
        bias = error * scale
        if len(self.weights) > 1:
            # A ratio is off by up to this much. It is nothing beside one source's noise, but does not average away.
            bias = bias + np.hypot.reduce(noises, axis=2) / np.sqrt(np.maximum(self.trials, 1))[:, None]
        noise = noises.sum(axis=0) if self.trusted else np.full(noises.shape[1:], np.nan)
        return around((self.weights[:, None] * values).sum(axis=0), noise, bias.sum(axis=0) + np.zeros(len(noise)))

    def proportion(self, amounts: Floats, totals: Floats, error: Any = 0.0) -> Estimate:
        """A `ratio` in [0, 1].

        An event that few batches saw has too little spread for Student's interval, and none if no batch saw it. Its
        interval is widened to that of a Poisson count of those batches.
        """
        student = self.ratio(amounts, totals, error)
        value, low, high = student.value.clip(0, 1), student.low, student.high
        one_trial = (self.weights / np.maximum(self.trials, 1)).max()
        happened = np.count_nonzero(amounts.any(axis=0), axis=-1)
        if happened.min(initial=_FEW_BATCHES) < _FEW_BATCHES:
            least, most = _poisson_interval(value, happened, one_trial)
            low, high = np.minimum(low, least), np.maximum(high, most)
        failed = np.count_nonzero((amounts < totals[:, None]).any(axis=0), axis=-1)
        if failed.min(initial=_FEW_BATCHES) < _FEW_BATCHES:
            least, most = _poisson_interval(1 - value, failed, one_trial)
            low, high = np.minimum(low, 1 - most), np.maximum(high, 1 - least)
        return Estimate(value, np.maximum(low, 0), np.minimum(high, 1), student.noise, student.bias)


def _poisson_interval(chance: Floats, seen: Integers, one_trial: float) -> tuple[Floats, Floats]:
    """For an event that so many batches saw. Where they were enough, the chance itself."""
    from scipy.special import gammaincinv

    each = np.where(seen > 0, chance / np.maximum(seen, 1), one_trial)
    least = each * np.nan_to_num(gammaincinv(seen, 0.025))
    most = each * gammaincinv(seen + 1, 0.975)
    few = seen < _FEW_BATCHES
    return np.where(few, least, chance), np.where(few, most, chance)


# Estimates as plain numbers to store, and what stored replications say together.

_NOISE = 6  # where the batches' parts begin among the stored numbers


def stored(result: Estimate, paired: bool) -> list[float]:
    """One estimate as value, low, high and what `pooled` needs besides. Some may be infinite or NaN.

    With `paired` each batch's part in the error follows, which a single replication needs for a difference.
    """
    numbers = [result.value, result.low, result.high, result.bias, *result.margins()]
    return [*map(float, numbers), *(result.noise.tolist() if paired else ())]


def restored(value: float, low: float, high: float, noise: Sequence[float], probability: bool) -> list[float]:
    """The `stored` numbers of an estimate of which only the interval, and perhaps the noise, were kept."""
    if len(noise):
        return stored(Estimate(value, low, high, np.array(noise, dtype=float)), paired=True)
    if math.isinf(high) or (probability and value in (0, 1)):  # the spread of such replications says too little
        return [value, low, high, 0.0, value - low, high - value]
    return [value, low, high, 0.0, 0.0, 0.0]


def pooled(replications: ArrayLike, least: ArrayLike = 0.0, most: ArrayLike = math.inf) -> Estimate:
    """The estimates of several statistics, from `stored` numbers indexed by [replication][statistic].

    One replication keeps its own intervals; several are independent values of each statistic. Intervals are cut to lie
    between `least` and `most`. Subtract two results with the same seeds to get their paired difference.
    """
    numbers = np.array(replications, dtype=float)
    count = len(numbers)
    values, lows, highs, biases, below, above = numbers[..., :_NOISE].T
    if count == 1:
        noise = numbers[0, :, _NOISE:] if numbers.shape[-1] > _NOISE else np.full((len(values), 2), np.nan)
        return Estimate(values[:, 0], lows[:, 0], highs[:, 0], noise, biases[:, 0])
    with np.errstate(invalid="ignore"):
        mean, bias = values.mean(axis=1), np.nan_to_num(biases, posinf=np.inf).mean(axis=1)
        student = around(mean, (values - mean[:, None]) / math.sqrt(count * (count - 1)), bias)
        # What a run allows for events that it did not see falls in step with the amount of data.
        down, up = (np.fmax(side - biases, 0).mean(axis=1) / count for side in (below, above))
        return estimate(mean, student.low - down, student.high + up, student.noise, bias).clipped(least, most)
