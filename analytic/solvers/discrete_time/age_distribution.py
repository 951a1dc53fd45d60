"""The exact distribution of an age in whole slots."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import Floats, Integers
from analytic.distributions.exact import plain
from analytic.distributions.expectation import Function, growth_of, values_of, weighted
from analytic.errors import AccuracyWarning
from analytic.results import moments_table
from analytic.solvers.truncation import NEGLIGIBLE, Approximation, Convergence, confirm

# The chances of one source's ages in a cut chain, and what the cut could hide. Any slotted model's chain will do.


class TruncatedPmf(NamedTuple):
    """A distribution on 0, 1, 2, … and infinity.

    Attributes:
        chances: Of each age up to the oldest in the cut.
        beyond: By age, the chance of meeting the cut. It is all 0 if nothing is cut.
        infinite: The chance of starving.
        least_decay: A factor by which the tail is proved to fall no faster, each slot.
        caveat: What each answer must warn of, such as starving that is not proved.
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
        """P(X ≤ age), for whole ages from −1."""
        return np.append(0, self.probabilities.cumsum())[self._indices(ages)]

    def sf(self, ages: Floats) -> Floats:
        """P(X > age), likewise."""
        head = self.cdf(ages)
        finite = np.append(self.probabilities[::-1].cumsum()[::-1], 0)[self._indices(ages)]
        return np.where(head < 0.5, 1 - head, finite + self.infinite)

    def truncation_error(self, function: Function) -> float:
        """How much of the mean of |function| the cut could hide.

        It tells whether the cut reaches far enough for this function, and is never part of an answer.
        """
        if self.is_exact:
            return 0.0
        ages, leak = np.arange(len(self.probabilities)), self.overflow.sum()
        oldest = ages[3 * len(ages) // 4 :]
        decay = tail_decay(self.overflow[oldest].sum(), self.probabilities[oldest], self.infinite + NEGLIGIBLE)
        decay = min(max(decay, leak ** (1 / len(oldest)), self.least_decay), 1 - 1e-9)
        if divergence(function, decay):
            return math.inf
        # A tail may come in lumps, of which the next lies well past the oldest age seen. It is taken not to matter if
        # the last does not, or if the function is still small that far out.
        last_mode = _mean_abs(function, oldest, self.probabilities[oldest])
        next_mode = leak * np.abs(values_of(function, len(ages) * np.arange(1.0, 5.0))).max()
        distant_jump = leak * _distant_maximum(function, len(ages))
        return _mean_abs(function, *self._extrapolated(decay)) + min(last_mode, next_mode) + distant_jump

    def _extrapolated(self, decay: float) -> tuple[Floats, Floats]:
        """Ages and their chances, if all that meets the cut went on ageing and thinned out by `decay` each slot."""
        ages, rate = np.arange(len(self.probabilities)), -math.log(decay)
        with np.errstate(divide="ignore"):
            inside = np.logaddexp.accumulate(np.log(self.overflow) + rate * ages) - rate * ages
        steps = np.unique(np.rint(np.geomspace(1, max((inside[-1] - math.log(NEGLIGIBLE)) / rate, 1), 1000)))
        outside = np.exp(inside[-1] - rate * steps) * np.diff(steps, prepend=0)
        return np.append(ages, ages[-1] + steps), np.append(np.exp(inside), outside)

    def _indices(self, ages: Floats) -> Integers:
        return np.minimum(ages + 1, len(self.probabilities)).astype(int)


def tail_decay(overflow: float, last: Floats, elsewhere: float = 0.0) -> float:
    """Estimates the factor by which a tail falls in each slot, by fitting a geometric tail to its end.

    Args:
        overflow: The probability of the ages that the truncation does not resolve.
        last: The probabilities of the ages just below those.
        elsewhere: Any further probability that has reached the first of these ages, but is in neither.
    """
    return float(overflow / (overflow + last.sum() + elsewhere)) ** (1 / len(last)) if overflow else 0.0


def _mean_abs(function: Function, ages: ArrayLike, probabilities: Floats) -> float:
    """The mean of |function|, which is called only at ages that have a chance."""
    return float(
        np.abs(values_of(function, np.asarray(ages, dtype=float)[probabilities > 0])) @ probabilities[probabilities > 0]
    )


def divergence(function: Function, decay: float) -> float:
    """±∞ if the function outgrows a tail that falls by this factor each slot, and otherwise 0."""
    growth = growth_of(partial(values_of, function), 2**20) if decay else None  # from this scale, at whole ages only
    if growth is None:
        return 0.0
    speeds_up = growth.slopes[0] > 0 and growth.speeds_up
    outgrows = speeds_up or growth.least_rate >= -math.log(decay) * (1 - 1e-13)
    return math.copysign(math.inf, growth.value) if outgrows else 0.0


def _distant_maximum(function: Function, start: int) -> float:
    """The most that |function| reaches past `start`, less its growth as a power. This sees a jump however far out."""
    if growth_of(partial(values_of, function), 2**20):
        return 0.0  # it is no power
    ages = np.rint(np.geomspace(start, 1e12, 200))
    try:
        magnitudes = np.abs(values_of(function, ages))
    except ValueError:  # so far out, a function need not have a value
        return 0.0
    if np.isinf(magnitudes).any():
        return math.inf
    power = math.log(magnitudes[-1] / magnitudes[-2], ages[-1] / ages[-2]) if magnitudes[-1] > magnitudes[-2] > 0 else 0
    return float((magnitudes * (start / ages) ** power).max())


def mixture(pmfs: Sequence[TruncatedPmf], weights: Sequence[float]) -> TruncatedPmf:
    """The weights are positive, and sum to 1."""
    probabilities, overflow = np.zeros((2, max(len(pmf.probabilities) for pmf in pmfs)))
    for pmf, weight in zip(pmfs, weights, strict=True):
        probabilities[: len(pmf.probabilities)] += weight * pmf.probabilities
        overflow[: len(pmf.overflow)] += weight * pmf.overflow
    infinite = float(np.dot(weights, [pmf.infinite for pmf in pmfs]))
    least_decay = max(pmf.least_decay for pmf in pmfs)
    return TruncatedPmf(probabilities, overflow, infinite, least_decay, max(pmf.caveat for pmf in pmfs))


_ACCURACY = 1e-6  # relative, of all but the mean
_MAX_ERROR = 0.05  # an expectation that is in this much doubt is refused
_ROUNDING = 2e-16  # of a chance near 1


class SlotDistribution:
    """Every method takes a scalar or an array and returns the same shape. A starved source's mass is at infinity.

    Each answer is read from ever deeper cuts, until one confirms it. If none in reach does, it warns.

    Args:
        table_at: The table at depth 0, 1, 2, … It raises NoExactSolution where a depth is out of reach.

    Raises:
        NoExactSolution: Not even the mean is confirmed.
    """

    def __init__(self, pmf_at: Callable[[int], TruncatedPmf], accuracy_of_mean: float = _ACCURACY) -> None:
        self._pmf_at, self._first_depth = pmf_at, 0
        result = self._confirm(_finite_mean, accuracy_of_mean)
        self._finite_mean = float(result.or_refuse())
        self._pmf = pmf_at(result.depth)
        self._first_depth = result.depth if self._pmf.is_exact else result.depth - 1

    def pmf(self, x: ArrayLike) -> Any:
        """P(X = x)."""
        points = validation.points(x)
        is_integer = (points == np.floor(points)) & (points >= 0) & (points < np.inf)
        ages = np.where(is_integer, points, 0)

        def evaluate(pmf: TruncatedPmf) -> Approximation:
            probabilities = np.append(pmf.probabilities, 0)[np.minimum(ages, len(pmf.probabilities)).astype(int)]
            probabilities = np.where(is_integer, probabilities, pmf.infinite * (points == np.inf))
            return Approximation(probabilities, pmf.overflow.sum(), pmf.sf(ages - 1))

        return plain(self._confirm(evaluate).or_warn("this chance"))

    def cdf(self, x: ArrayLike) -> Any:
        """P(X ≤ x)."""
        points = validation.points(x)
        ages = _floor(points)

        def evaluate(pmf: TruncatedPmf, least_scale: float) -> Approximation:
            head, tail = pmf.cdf(ages), pmf.sf(ages)
            return Approximation(
                np.where(head < 0.5, head, 1 - tail), pmf.overflow.sum(), np.maximum(tail, least_scale)
            )

        # `ppf` needs the last digits to find x again. Where they are out of reach, eight will do.
        result = self._confirm(lambda pmf: evaluate(pmf, 1e-9))
        if result.obstacle:
            result = self._confirm(lambda pmf: evaluate(pmf, 1e-2))
        return plain(np.where(points == np.inf, 1, result.or_warn("this chance")))

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), the violation probability."""
        points = validation.points(x)
        result = self._confirm(lambda pmf: Approximation(pmf.sf(_floor(points)), pmf.overflow.sum()))
        return plain(np.where(points == np.inf, 0, result.or_warn("this tail")))

    def ppf(self, q: ArrayLike) -> Any:
        """The least x with P(X ≤ x) ≥ q."""
        level = validation.levels(q)
        return self._quantile(level, 1 - level + _ROUNDING * (level < 1))

    def isf(self, q: ArrayLike) -> Any:
        """The least x with P(X > x) ≤ q."""
        level = validation.levels(q)
        return self._quantile(1 - level, level)

    def moment(self, order: ArrayLike) -> Any:
        """E[X^order], for whole orders."""
        given = np.asarray(order)
        orders = [validation.integer("a moment's order", k, 0, 1000) for k in given.ravel().tolist()]
        return plain(np.reshape([self._moment(k) for k in orders], given.shape))

    def mean(self) -> float:
        _warn_of(self._pmf.caveat)
        return math.inf if self._pmf.infinite else self._finite_mean

    def var(self) -> float:
        mean = self.mean()
        # That an age never varies cannot be confirmed to any share of 0, hence the least scale.
        return mean if mean == math.inf else self._expect(lambda x: (x - mean) ** 2, least_scale=1e-3)

    def std(self) -> float:
        return math.sqrt(self.var())

    def expect(self, function: Function) -> float:
        """E[function(X)]. One that diverges is infinite where that is proved, and otherwise a ValueError."""
        if not self._pmf.infinite and (infinite := divergence(function, self._pmf.least_decay)):
            return infinite
        return self._expect(function)

    def __repr__(self) -> str:
        return f"<exact distribution of whole slots: mean {self.mean():.9g}>"

    def _repr_html_(self) -> str:
        return moments_table("exact distribution of whole slots", self)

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
            # A function that is 0 throughout the cut, such as x > 100, may be anything past it.
            return Approximation(value, pmf.truncation_error(function) + (0 if scale else pmf.overflow.sum()), scale)

        result = self._confirm(evaluate)
        error = max(result.change, result.error)
        # An indicator of ages out of reach has no digits either, but it is bounded by their chance.
        if (
            error > _MAX_ERROR
            and not self._pmf_at(self._first_depth + result.depth).truncation_error(function) < _ACCURACY
        ):
            raise ValueError(f"the expectation diverges, or converges too slowly to compute: {result.obstacle}")
        if math.isinf(result.value) and not self._pmf.infinite and growth_of(partial(values_of, function), 1):
            _warn_of("the expectation is taken to be infinite, as the function overflows at ages that occur")
        return float(result.or_warn("this expectation"))

    def _quantile(self, below: Floats, above: Floats) -> Any:
        def evaluate(pmf: TruncatedPmf) -> Approximation:
            ages = np.arange(len(pmf.probabilities))
            # A chance that equals the level as far as it is known is taken to reach it.
            from_below = np.searchsorted(pmf.cdf(ages), np.maximum(below * (1 - _ACCURACY), 5e-324))
            from_above = np.searchsorted(-pmf.sf(ages), -above * (1 + _ACCURACY))
            found = np.where(below < 0.5, from_below, from_above)
            infinite = (found == len(ages)) | ((above == 0) & (pmf.least_decay > 0))
            with np.errstate(divide="ignore", invalid="ignore"):
                error = np.where(infinite, 0, (found + 1) * pmf.overflow.sum() / above)
            return Approximation(np.where(infinite, np.inf, found), error, found + 1)

        return plain(self._confirm(evaluate).or_warn("this quantile"))

    def _confirm(self, evaluate: Callable[[TruncatedPmf], Approximation], accuracy: float = _ACCURACY) -> Convergence:
        def read(depth: int) -> Approximation:
            pmf = self._pmf_at(self._first_depth + depth)
            answer = evaluate(pmf)
            return answer._replace(is_exact=answer.is_exact or pmf.is_exact)

        result = confirm(read, accuracy)
        if evaluate is not _finite_mean:
            _warn_of(self._pmf_at(self._first_depth + result.depth).caveat)
        return result


def _finite_mean(pmf: TruncatedPmf) -> Approximation:
    """What the finite ages add to the mean."""
    mean = pmf.probabilities @ np.arange(len(pmf.probabilities))
    return Approximation(mean, pmf.truncation_error(np.abs), max(mean, pmf.infinite, 1e-3))


def _floor(points: Floats) -> Floats:
    """Whole ages from −1. Infinity, at which no cut is needed, counts as −1 too."""
    return np.where((points >= 0) & (points < np.inf), np.floor(points), -1)


def _warn_of(caveat: str) -> None:
    if caveat:
        warnings.warn(caveat, AccuracyWarning, stacklevel=3)
