"""Estimates with 95 % confidence intervals, by the method of batch means.

A sample path is divided into 32 batches, which are taken to be independent. Batch b contributes an amount Y_b, such as
the area under the age, and a total T_b, such as its duration. The ratio estimator and the batches' residuals are

    value = Σ Y_b / Σ T_b,    noise_b = (Y_b − value · T_b) / Σ T_b · √(32/31).

The norm of `noise` is the standard error, and Student's t with 31 degrees of freedom gives the interval. Functions of
estimates follow by the delta method.

Each batch has 8 segments, which serve only to measure autocorrelation. Every recorded value carries its segment's
number. The file ends with the pooling of independent replications, and the printing of an estimate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from analytic.arrays import Floats, Integers
from analytic.results import facts_table

BATCHES = 32
SEGMENTS_PER_BATCH = 8
SEGMENTS = BATCHES * SEGMENTS_PER_BATCH  # 256, so that a segment's number fits in a byte

ZERO_COUNT_BOUND = 3.689  # the 97.5 % upper confidence bound on a Poisson mean, given a count of 0
_FEW_BATCHES = 10  # an event that occurred in fewer batches gets a Poisson interval
_NOISE_AT = 6  # where the batches' residuals begin in the numbers that `stored` gives
_MAX_ASYMMETRY = 1.3  # of an interval that is printed with ±: the ratio of its two sides
_ROUNDING = 1e-11  # a side shorter than this fraction of the value is rounding error, and is not printed


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A simulated or measured value with its 95 % confidence interval: floats, or arrays of one shape.

    Results create these. An estimate prints only the digits that its interval supports, `float` gives its value, and an
    array of estimates can be indexed.

    Estimates can be added, subtracted, multiplied and divided, with each other or with numbers. This is done batch by
    batch, so subtracting those of two runs with the same seed and length gives the paired difference under common
    random numbers. Any widening beyond Student's interval, for rare events or for `bias`, is carried along.

    Attributes:
        value: The point estimate.
        low: The lower end of the interval, or NaN where the data are too few.
        high: The upper end, likewise. It is infinite where the data give no upper bound.
        noise: Along its last axis, each batch's residual, scaled so that their norm is the standard error.
        bias: A bound on the error that more replications would not average out, such as that of binning.

    Examples:
        >>> blocking = run(Queue(exponential(1), exponential(1)), seed=1).aoi.mean()
        >>> blocking
        2.501 ± 0.021
        >>> blocking.low < 2.5 < blocking.high
        True
        >>> run(Queue(exponential(1), exponential(1), preempt=1), seed=1).aoi.mean() - blocking
        -0.497 ± 0.022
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
    __array_priority__ = 1  # so that an array on the left defers to these methods

    def __repr__(self) -> str:
        texts = np.vectorize(estimate_text, otypes=[object])
        with np.errstate(invalid="ignore"):
            return np.array2string(texts(self.value, self.low, self.high), separator=", ", formatter={"all": str})

    def _repr_html_(self) -> str:
        places = np.ndindex(np.shape(self.value))
        rows = {", ".join(map(str, place)) or "value": self[place] if place else self for place in places}
        return facts_table("estimate, with its 95 % interval", rows)

    def margins(self) -> tuple[Any, Any]:
        """How far the interval extends beyond Student's, below and above."""
        half = _half_width(self.value, self.noise)
        with np.errstate(invalid="ignore"):
            return np.maximum(self.value - self.low - half, 0), np.maximum(self.high - self.value - half, 0)

    def reshaped(self, shape: tuple[int, ...]) -> "Estimate":
        value, low, high = (np.reshape(part, shape) for part in (self.value, self.low, self.high))
        bias = np.reshape(self.bias, shape) if np.ndim(self.bias) else self.bias
        return estimate(value, low, high, self.noise.reshape(*shape, self.noise.shape[-1]), bias)

    def clipped(self, least: ArrayLike, most: ArrayLike = np.inf) -> "Estimate":
        """The same estimate, with `low` at least `least` and `high` at most `most`."""
        return estimate(self.value, np.maximum(self.low, least), np.minimum(self.high, most), self.noise, self.bias)


def estimate(value: ArrayLike, low: ArrayLike, high: ArrayLike, noise: Floats, bias: ArrayLike = 0.0) -> Estimate:
    """An `Estimate`, with floats in place of zero-dimensional arrays."""
    return Estimate(_unwrapped(value), _unwrapped(low), _unwrapped(high), noise, _unwrapped(bias))


def _unwrapped(part: Any) -> Any:
    return part if getattr(part, "ndim", 0) else float(part)


def _value(operand: Any) -> Any:
    return operand.value if isinstance(operand, Estimate) else operand


def _linearised(value: Any, *terms: tuple[Any, Any]) -> Estimate:
    """The delta method, for a function with this value. Each term is an operand and the partial derivative in it."""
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
        student = _student_interval(value, noise)
        return estimate(value, student.low - below, student.high + above, noise, bias)


def _student_interval(value: Any, noise: Floats, bias: Any = 0.0) -> Estimate:
    """Student's interval, widened by `bias` on either side."""
    half = _half_width(value, noise) + bias
    return estimate(value, value - half, value + half, noise, bias)


def _half_width(value: Any, noise: Floats) -> Any:
    rounding = 1e-13 * np.abs(value)  # the only error of a deterministic model
    return _t_quantile(noise.shape[-1]) * np.hypot.reduce(noise, axis=-1) + rounding


@cache
def _t_quantile(batches: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(batches - 1, 0.975))


class RatioEstimator(NamedTuple):
    """Estimates a ratio for each source by batch means, and combines the sources.

    Attributes:
        weights: Each source's weight in the mixture.
        trials: Each source's number of independent observations, such as cycles or packets.
        has_interval: If false, the data are too few and the bounds are NaN.
    """

    weights: Floats
    trials: Floats
    has_interval: bool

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
        residuals = amounts - values[..., None] * totals[:, None]
        residuals *= scale[..., None] * math.sqrt(batches / (batches - 1))
        bias = error * scale
        if len(self.weights) > 1:
            # The ratio estimator's bias is negligible for one source, but does not average out over many.
            bias = bias + np.hypot.reduce(residuals, axis=2) / np.sqrt(np.maximum(self.trials, 1))[:, None]
        noise = residuals.sum(axis=0) if self.has_interval else np.full(residuals.shape[1:], np.nan)
        value = (self.weights[:, None] * values).sum(axis=0)
        return _student_interval(value, noise, bias.sum(axis=0) + np.zeros(len(noise)))

    def proportion(self, amounts: Floats, totals: Floats, error: Any = 0.0) -> Estimate:
        """A `ratio` that lies in [0, 1].

        Student's interval is too narrow for an event that occurred in few batches, and has no width if it occurred in
        none. So it is widened to the interval for a Poisson count of those batches. The complement is treated alike.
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


def _poisson_interval(probability: Floats, seen: Integers, one_trial: float) -> tuple[Floats, Floats]:
    """The exact Poisson interval for an event that occurred in `seen` batches; if they are many, just the estimate."""
    from scipy.special import gammaincinv

    each = np.where(seen > 0, probability / np.maximum(seen, 1), one_trial)
    least = each * np.nan_to_num(gammaincinv(seen, 0.025))
    most = each * gammaincinv(seen + 1, 0.975)
    few = seen < _FEW_BATCHES
    return np.where(few, least, probability), np.where(few, most, probability)


class Moments(NamedTuple):
    """For each segment, the total weight and the weighted sums of x − `origin` and of its square.

    An origin among the data avoids cancellation when the variance is small beside the mean.
    """

    origin: float
    sums: Floats

    def by_batch(self) -> Floats:
        """The three sums as rows, with a column for each batch."""
        return self.sums.reshape(BATCHES, SEGMENTS_PER_BATCH, 3).sum(axis=1).T


def merged_pairs(rows: np.ndarray) -> np.ndarray:
    """Adds neighbouring rows in pairs, which frees the second half for a run that doubles."""
    return np.concatenate([rows[::2] + rows[1::2], np.zeros_like(rows[::2])])


def tail_sums(rows: np.ndarray) -> Floats:
    """The sum of each row and all that follow it."""
    return rows[::-1].cumsum(axis=0, dtype=float)[::-1]


def stored(result: Estimate, paired: bool) -> list[float]:
    """One estimate as plain numbers: value, low, high, bias and its two margins. Some may be infinite or NaN.

    With `paired` the batches' residuals follow, which a single replication needs for a paired difference.
    """
    numbers = [result.value, result.low, result.high, result.bias, *result.margins()]
    return [*map(float, numbers), *(result.noise.tolist() if paired else ())]


def restored(value: float, low: float, high: float, noise: Sequence[float], probability: bool) -> list[float]:
    """The `stored` numbers of an estimate of which only the interval, and perhaps the noise, were kept."""
    if len(noise):
        return stored(Estimate(value, low, high, np.array(noise, dtype=float)), paired=True)
    if math.isinf(high) or (probability and value in (0, 1)):  # the variance of such replications understates the error
        return [value, low, high, 0.0, value - low, high - value]
    return [value, low, high, 0.0, 0.0, 0.0]


def pooled(replications: ArrayLike, least: ArrayLike = 0.0, most: ArrayLike = math.inf) -> Estimate:
    """Combines independent replications, given as `stored` numbers indexed by [replication][statistic].

    One replication keeps its own intervals. Several give Student's interval over their values, clipped to lie between
    `least` and `most`. Subtract two results with the same seeds to get their paired difference.
    """
    numbers = np.array(replications, dtype=float)
    count = len(numbers)
    values, lows, highs, biases, below, above = numbers[..., :_NOISE_AT].T
    if count == 1:
        noise = numbers[0, :, _NOISE_AT:] if numbers.shape[-1] > _NOISE_AT else np.full((len(values), 2), np.nan)
        return Estimate(values[:, 0], lows[:, 0], highs[:, 0], noise, biases[:, 0])
    with np.errstate(invalid="ignore"):
        mean, bias = values.mean(axis=1), np.nan_to_num(biases, posinf=np.inf).mean(axis=1)
        student = _student_interval(mean, (values - mean[:, None]) / math.sqrt(count * (count - 1)), bias)
        # A run's allowance for unobserved events shrinks in inverse proportion to the amount of data.
        down, up = (np.fmax(side - biases, 0).mean(axis=1) / count for side in (below, above))
        return estimate(mean, student.low - down, student.high + up, student.noise, bias).clipped(least, most)


def estimate_text(value: float, low: float, high: float) -> str:
    """An estimate with only the digits that its interval supports.

    The forms are `6.115 ± 0.045`, `6.1 [5.8, 9.4]` for an asymmetric or unbounded interval, and `6.115 (no interval)`.
    """
    if math.isnan(value):
        return "no estimate"
    if math.isnan(low) or math.isnan(high):
        return f"{value:.4g} (no interval)"
    sides = [side for side in (value - low, high - value) if _ROUNDING * abs(value) < side < math.inf]
    if not sides:
        return f"{value:.10g}" if math.isfinite(high - low) else f"{value:.4g} [{low:.4g}, {high:.4g}]"
    is_symmetric = len(sides) == 2 and max(sides) <= _MAX_ASYMMETRY * min(sides)
    width = max(sides) if is_symmetric else max(min(sides), max(sides) / 100)
    place = _exponent(width, 2) - 1  # of the width's second digit
    if is_symmetric:
        return f"{_rounded(value, place)} ± {_rounded(width, place)}"
    return f"{_rounded(value, place)} [{_rounded(low, place)}, {_rounded(high, place)}]"


def _exponent(number: float, digits: int) -> int:
    """The power of ten of the first digit, after rounding to `digits` significant digits."""
    return int(f"{number:.{digits - 1}e}".partition("e")[2])


def _rounded(number: float, place: int) -> str:
    """The number as text, rounded to a multiple of 10 to the power `place`."""
    if number == 0 or math.isinf(number):
        return f"{number + 0:g}"
    rounded = round(number, -place) + 0.0  # without the sign of a negative zero
    if rounded == 0:
        return f"{0:.{-place}f}" if -6 <= place < 0 else "0"
    first = _exponent(rounded, 15)
    if first >= -4 and place <= 3:
        return f"{rounded:.{max(-place, 0)}f}"
    return f"{rounded:.{first - place}e}"
