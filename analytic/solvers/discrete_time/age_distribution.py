"""The exact distribution of an age in slots, computed from a sequence of truncated chains.

A solver supplies a `TruncatedPmf` for each truncation. `SlotDistribution` answers each question from the first
truncation that confirms the answer, by the rule of `solvers.truncation`.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import Floats, Integers
from analytic.distributions.exact import float_or_array
from analytic.distributions.expectation import Function, growth_of, values_of, weighted
from analytic.errors import AccuracyWarning
from analytic.results import moments_table
from analytic.solvers.truncation import NEGLIGIBLE, Approximation, Convergence, confirm

_ACCURACY = 1e-6  # relative; a solver may ask for more in the mean
_MAX_ERROR = 0.05  # an expectation with a greater relative error is refused
_INTEGER_SCALE = 2**20  # at this scale, `growth_of` calls a function at integers only
_ROUNDING = 2e-16  # the rounding error in a probability near 1


class TruncatedPmf(NamedTuple):
    """The probability mass function of an age X on 0, 1, 2, … and infinity, from one truncated chain.

    Attributes:
        probabilities: Of each age, up to the oldest in the chain.
        overflow: By age, the probability of a transition that the truncation alters. The sum is the truncation
            probability.
        infinite: The probability that the source starves, so that its age is infinite.
        least_decay: A proved lower bound on the factor by which the tail falls in each slot.
        caveat: A warning to go with each answer, such as that starvation is not proved.
    """

    probabilities: Floats
    overflow: Floats
    infinite: float = 0.0
    least_decay: float = 0.0
    caveat: str = ""

    @property
    def is_exact(self) -> bool:
        return not self.overflow.any()

    def cdf(self, ages: Floats) -> Floats:
        """P(X ≤ age), for integer ages from −1."""
        return np.append(0, self.probabilities.cumsum())[self._indices(ages)]

    def sf(self, ages: Floats) -> Floats:
        """P(X > age), for integer ages from −1."""
        head = self.cdf(ages)
        finite = np.append(self.probabilities[::-1].cumsum()[::-1], 0)[self._indices(ages)]
        return np.where(head < 0.5, 1 - head, finite + self.infinite)

    def truncation_error(self, function: Function) -> float:
        """An estimate of how much of E|function(X)| the truncation leaves out.

        It has three terms: for a geometric continuation of the tail, for a further mode of the tail, and for a jump of
        the function far out. It tells whether the level is high enough, and is never added to an answer.
        """
        if self.is_exact:
            return 0.0
        ages, leak = np.arange(len(self.probabilities)), self.overflow.sum()
        oldest = ages[3 * len(ages) // 4 :]
        decay = tail_decay(self.overflow[oldest].sum(), self.probabilities[oldest], self.infinite + NEGLIGIBLE)
        decay = min(max(decay, leak ** (1 / len(oldest)), self.least_decay), 1 - 1e-9)
        if divergence(function, decay):
            return math.inf
        # A tail may have many modes, of which the next lies well past the oldest age seen. It is taken to be negligible
        # if the last one is, or if the function is still small that far out.
        last_mode = _mean_abs(function, oldest, self.probabilities[oldest])
        next_mode = leak * np.abs(values_of(function, len(ages) * np.arange(1.0, 5.0))).max()
        distant_jump = leak * _distant_maximum(function, len(ages))
        return _mean_abs(function, *self._extrapolated(decay)) + min(last_mode, next_mode) + distant_jump

    def _extrapolated(self, decay: float) -> tuple[Floats, Floats]:
        """Ages and their probabilities, if the overflow kept ageing and shrank by the factor `decay` each slot."""
        ages, rate = np.arange(len(self.probabilities)), -math.log(decay)
        with np.errstate(divide="ignore"):
            inside = np.logaddexp.accumulate(np.log(self.overflow) + rate * ages) - rate * ages
        steps = np.unique(np.rint(np.geomspace(1, max((inside[-1] - math.log(NEGLIGIBLE)) / rate, 1), 1000)))
        outside = np.exp(inside[-1] - rate * steps) * np.diff(steps, prepend=0)
        return np.append(ages, ages[-1] + steps), np.append(np.exp(inside), outside)

    def _indices(self, ages: Floats) -> Integers:
        return np.minimum(ages + 1, len(self.probabilities)).astype(int)


def mixture(pmfs: Sequence[TruncatedPmf], weights: Sequence[float]) -> TruncatedPmf:
    """The mixture with these weights, which are positive and sum to 1."""
    probabilities, overflow = np.zeros((2, max(len(pmf.probabilities) for pmf in pmfs)))
    for pmf, weight in zip(pmfs, weights, strict=True):
        probabilities[: len(pmf.probabilities)] += weight * pmf.probabilities
        overflow[: len(pmf.overflow)] += weight * pmf.overflow
    infinite = float(np.dot(weights, [pmf.infinite for pmf in pmfs]))
    least_decay = max(pmf.least_decay for pmf in pmfs)
    return TruncatedPmf(probabilities, overflow, infinite, least_decay, max(pmf.caveat for pmf in pmfs))


def tail_decay(overflow: float, last: Floats, elsewhere: float = 0.0) -> float:
    """Estimates the factor by which a tail falls in each slot, by fitting a geometric tail to its end.

    Args:
        overflow: The probability of the ages that the truncation does not resolve.
        last: The probabilities of the ages just below those.
        elsewhere: Any further probability that has reached the first of these ages, but is in neither.
    """
    return float(overflow / (overflow + last.sum() + elsewhere)) ** (1 / len(last)) if overflow else 0.0


def divergence(function: Function, decay: float) -> float:
    """±∞ if the function outgrows a tail that falls by the factor `decay` each slot, and otherwise 0."""
    growth = growth_of(partial(values_of, function), _INTEGER_SCALE) if decay else None
    if growth is None:
        return 0.0
    is_superexponential = growth.slopes[0] > 0 and growth.is_superexponential
    outgrows = is_superexponential or growth.least_rate >= -math.log(decay) * (1 - 1e-13)
    return math.copysign(math.inf, growth.value) if outgrows else 0.0


def _distant_maximum(function: Function, start: int) -> float:
    """The maximum of |function| from `start` to 10¹², with its growth as a power divided out. It shows a jump."""
    if growth_of(partial(values_of, function), _INTEGER_SCALE):
        return 0.0  # it grows faster than a power
    ages = np.rint(np.geomspace(start, 1e12, 200))
    try:
        magnitudes = np.abs(values_of(function, ages))
    except ValueError:  # so far out, a function need not have a value
        return 0.0
    if np.isinf(magnitudes).any():
        return math.inf
    power = math.log(magnitudes[-1] / magnitudes[-2], ages[-1] / ages[-2]) if magnitudes[-1] > magnitudes[-2] > 0 else 0
    return float((magnitudes * (start / ages) ** power).max())


def _mean_abs(function: Function, ages: ArrayLike, probabilities: Floats) -> float:
    """The mean of |function|, which is called only at ages of positive probability."""
    occur = probabilities > 0
    return float(np.abs(values_of(function, np.asarray(ages, dtype=float)[occur])) @ probabilities[occur])


class SlotDistribution:
    """The exact distribution of an age X in slots: the `aoi` or `peak` of a solved network or slotted system.

    A method that takes ages, probabilities or orders accepts a number or an array, and returns the same shape. The age
    of a source that starves is infinite.

    The model's chain is truncated. Each answer raises the truncation level until a higher one confirms it to a relative
    1e-6, where `pmf` and `cdf` are judged relative to the tail at x. If that takes too much time or memory, the answer
    comes with an AccuracyWarning.

    Examples:
        >>> aoi = solve(Network([0.25])).aoi
        >>> round(aoi.mean(), 6)
        4.0
        >>> aoi.sf([1, 2]).round(6).tolist()
        [0.75, 0.5625]
    """

    def __init__(self, pmf_at: Callable[[int], TruncatedPmf], accuracy_of_mean: float = _ACCURACY) -> None:
        """Raises NoExactSolution unless the mean is confirmed. `pmf_at(depth)` does so if a depth is out of reach."""
        self._pmf_at, self._first_depth = pmf_at, 0
        result = self._confirm(_finite_mean, accuracy_of_mean)
        self._finite_mean = float(result.or_refuse())
        self._pmf = pmf_at(result.depth)
        self._first_depth = result.depth if self._pmf.is_exact else result.depth - 1

    def pmf(self, x: ArrayLike) -> Any:
        """The probability mass function.

        Args:
            x: Ages, in slots. At `inf` it gives the probability that the source starves.

        Returns:
            P(X = x).

        Examples:
            >>> round(solve(Network([0.25])).aoi.pmf(2), 5)
            0.1875
        """
        points = validation.points(x)
        is_integer = (points == np.floor(points)) & (points >= 0) & (points < np.inf)
        ages = np.where(is_integer, points, 0)

        def evaluate(pmf: TruncatedPmf) -> Approximation:
            probabilities = np.append(pmf.probabilities, 0)[np.minimum(ages, len(pmf.probabilities)).astype(int)]
            probabilities = np.where(is_integer, probabilities, pmf.infinite * (points == np.inf))
            return Approximation(probabilities, pmf.overflow.sum(), pmf.sf(ages - 1))

        return float_or_array(self._confirm(evaluate).or_warn("this probability"))

    def cdf(self, x: ArrayLike) -> Any:
        """The cumulative distribution function.

        Args:
            x: Ages, in slots.

        Returns:
            P(X ≤ x).

        Examples:
            >>> round(solve(Network([0.25])).aoi.cdf(2), 5)
            0.4375
        """
        points = validation.points(x)
        ages = _floor(points)

        def evaluate(pmf: TruncatedPmf, least_scale: float) -> Approximation:
            head, tail = pmf.cdf(ages), pmf.sf(ages)
            value = np.where(head < 0.5, head, 1 - tail)
            return Approximation(value, pmf.overflow.sum(), np.maximum(tail, least_scale))

        # `ppf` needs the last digits to find x again. Where they are out of reach, eight will do.
        result = self._confirm(lambda pmf: evaluate(pmf, 1e-9))
        if result.obstacle:
            result = self._confirm(lambda pmf: evaluate(pmf, 1e-2))
        return float_or_array(np.where(points == np.inf, 1, result.or_warn("this probability")))

    def sf(self, x: ArrayLike) -> Any:
        """The survival function: the violation probability, or tail.

        Args:
            x: Ages, in slots.

        Returns:
            P(X > x), with a small relative error even far out.

        Examples:
            >>> round(solve(Network([0.25])).aoi.sf(2), 5)
            0.5625
        """
        points = validation.points(x)
        result = self._confirm(lambda pmf: Approximation(pmf.sf(_floor(points)), pmf.overflow.sum()))
        return float_or_array(np.where(points == np.inf, 0, result.or_warn("this tail")))

    def ppf(self, q: ArrayLike) -> Any:
        """The quantile function.

        Args:
            q: Probabilities from 0 to 1.

        Returns:
            The least x with P(X ≤ x) ≥ q.

        Examples:
            >>> round(solve(Network([0.25])).aoi.ppf(0.99), 5)
            17.0
        """
        level = validation.levels(q)
        return self._quantile(level, 1 - level + _ROUNDING * (level < 1))

    def isf(self, q: ArrayLike) -> Any:
        """The inverse survival function. It reaches further into the tail than `ppf(1 - q)`.

        Args:
            q: Violation probabilities from 0 to 1.

        Returns:
            The least x with P(X > x) ≤ q.

        Examples:
            >>> round(solve(Network([0.25])).aoi.isf(1e-6), 5)
            49.0
        """
        level = validation.levels(q)
        return self._quantile(1 - level, level)

    def moment(self, order: ArrayLike) -> Any:
        """A raw moment.

        Args:
            order: Integers from 0 to 1,000.

        Returns:
            E[X^order].

        Examples:
            >>> round(solve(Network([0.25])).aoi.moment(2), 5)
            28.0
        """
        given = np.asarray(order)
        orders = [validation.integer("a moment's order", k, 0, 1000) for k in given.ravel().tolist()]
        return float_or_array(np.reshape([self._moment(k) for k in orders], given.shape))

    def mean(self) -> float:
        """The mean age.

        Returns:
            E[X] in slots, which is infinite if the source may starve.

        Examples:
            >>> round(solve(Network([0.25])).aoi.mean(), 5)
            4.0
        """
        _warn_of(self._pmf.caveat)
        return math.inf if self._pmf.infinite else self._finite_mean

    def var(self) -> float:
        """The variance.

        Returns:
            E[(X − E[X])²], which is infinite if the mean is.

        Examples:
            >>> round(solve(Network([0.25])).aoi.var(), 5)
            12.0
        """
        mean = self.mean()
        # A variance of 0 cannot be confirmed to any relative accuracy, hence the least scale.
        return mean if mean == math.inf else self._expect(lambda x: (x - mean) ** 2, least_scale=1e-3)

    def std(self) -> float:
        """The standard deviation.

        Returns:
            The square root of the variance, in slots.

        Examples:
            >>> round(solve(Network([0.25])).aoi.std(), 5)
            3.4641
        """
        return math.sqrt(self.var())

    def expect(self, function: Function) -> float:
        """The mean of a function of the age, such as a penalty.

        Args:
            function: Takes an age, or an array of ages.

        Returns:
            E[function(X)]. It is infinite if it is proved to diverge, or with a warning if the function overflows.

        Raises:
            ValueError: It diverges without a proof, or converges too slowly to compute.

        Examples:
            >>> round(solve(Network([0.25])).aoi.expect(lambda x: 1.1**x), 5)
            1.57143
        """
        if not self._pmf.infinite and (infinite := divergence(function, self._pmf.least_decay)):
            return infinite
        return self._expect(function)

    def __repr__(self) -> str:
        return f"<exact distribution in slots: mean {self.mean():.9g}>"

    def _repr_html_(self) -> str:
        return moments_table("exact distribution in slots", self)

    def _moment(self, order: int) -> float:
        return (1.0, self.mean())[order] if order < 2 else self.expect(lambda x: x**order)

    def _expect(self, function: Function, least_scale: float = 0.0) -> float:
        def evaluate(pmf: TruncatedPmf) -> Approximation:
            ages = np.append(np.arange(len(pmf.probabilities)), np.inf)
            probabilities = np.append(pmf.probabilities, pmf.infinite)
            value = weighted(function, ages, probabilities)
            if math.isinf(value):
                return Approximation(value, 0.0, is_exact=True)
            scale = max(_mean_abs(function, ages, probabilities), least_scale)
            # A function that is 0 up to the truncation level, such as x > 100, may be anything above it.
            return Approximation(value, pmf.truncation_error(function) + (0 if scale else pmf.overflow.sum()), scale)

        result = self._confirm(evaluate)
        error = max(result.change, result.error)
        # The indicator of ages that are out of reach has no correct digits either, but their probability bounds it.
        if error > _MAX_ERROR and not self._at(result.depth).truncation_error(function) < _ACCURACY:
            raise ValueError(f"the expectation diverges, or converges too slowly to compute: {result.obstacle}")
        if math.isinf(result.value) and not self._pmf.infinite and growth_of(partial(values_of, function), 1):
            _warn_of("the expectation is taken to be infinite, as the function overflows at ages that occur")
        return float(result.or_warn("this expectation"))

    def _quantile(self, below: Floats, above: Floats) -> Any:
        def evaluate(pmf: TruncatedPmf) -> Approximation:
            ages = np.arange(len(pmf.probabilities))
            # A probability that equals q to within its accuracy is taken to reach it.
            from_below = np.searchsorted(pmf.cdf(ages), np.maximum(below * (1 - _ACCURACY), 5e-324))
            from_above = np.searchsorted(-pmf.sf(ages), -above * (1 + _ACCURACY))
            found = np.where(below < 0.5, from_below, from_above)
            infinite = (found == len(ages)) | ((above == 0) & (pmf.least_decay > 0))
            with np.errstate(divide="ignore", invalid="ignore"):
                error = np.where(infinite, 0, (found + 1) * pmf.overflow.sum() / above)
            return Approximation(np.where(infinite, np.inf, found), error, found + 1)

        return float_or_array(self._confirm(evaluate).or_warn("this quantile"))

    def _at(self, depth: int) -> TruncatedPmf:
        """Depths count from the pair of truncations that confirmed the mean."""
        return self._pmf_at(self._first_depth + depth)

    def _confirm(self, evaluate: Callable[[TruncatedPmf], Approximation], accuracy: float = _ACCURACY) -> Convergence:
        def read(depth: int) -> Approximation:
            pmf = self._at(depth)
            answer = evaluate(pmf)
            return answer._replace(is_exact=answer.is_exact or pmf.is_exact)

        result = confirm(read, accuracy)
        if evaluate is not _finite_mean:
            _warn_of(self._at(result.depth).caveat)
        return result


def _finite_mean(pmf: TruncatedPmf) -> Approximation:
    """The contribution of the finite ages to the mean."""
    mean = pmf.probabilities @ np.arange(len(pmf.probabilities))
    return Approximation(mean, pmf.truncation_error(np.abs), max(mean, pmf.infinite, 1e-3))


def _floor(points: Floats) -> Floats:
    """Integer ages from −1. Infinity counts as −1 too, since the answer there needs no higher level."""
    return np.where((points >= 0) & (points < np.inf), np.floor(points), -1)


def _warn_of(caveat: str) -> None:
    if caveat:
        warnings.warn(caveat, AccuracyWarning, stacklevel=3)
