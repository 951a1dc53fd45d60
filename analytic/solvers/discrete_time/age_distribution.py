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
from analytic.solvers.truncation import FAINT, Reading, Verdict, confirm

# The chances of one source's ages in a cut chain, and what the cut could hide. Any slotted model's chain will do.


class Table(NamedTuple):
    """A distribution on 0, 1, 2, … and infinity.

    Attributes:
        chances: Of each age up to the oldest in the cut.
        beyond: By age, the chance of meeting the cut. It is all 0 if nothing is cut.
        infinite: The chance of starving.
        least_decay: A factor by which the tail is proved to fall no faster, each slot.
        caveat: What each answer must warn of, such as starving that is not proved.
    """

    chances: Floats
    beyond: Floats
    infinite: float = 0.0
    least_decay: float = 0.0
    caveat: str = ""

    @property
    def is_whole(self) -> bool:
        return not self.beyond.any()

    def head(self, ages: Floats) -> Floats:
        """P(X ≤ age), for whole ages from −1."""
        return np.append(0, self.chances.cumsum())[self._places(ages)]

    def tail(self, ages: Floats) -> Floats:
        """P(X > age), likewise."""
        head = self.head(ages)
        finite = np.append(self.chances[::-1].cumsum()[::-1], 0)[self._places(ages)]
        return np.where(head < 0.5, 1 - head, finite + self.infinite)

    def hidden(self, function: Function) -> float:
        """How much of the mean of |function| the cut could hide.

        It tells whether the cut reaches far enough for this function, and is never part of an answer.
        """
        if self.is_whole:
            return 0.0
        ages, leak = np.arange(len(self.chances)), self.beyond.sum()
        oldest = ages[3 * len(ages) // 4 :]
        passing = self.beyond[oldest].sum()
        fall = passing / (passing + self.chances[oldest].sum() + self.infinite + FAINT)
        decay = min(max(max(fall, leak) ** (1 / len(oldest)), self.least_decay), 1 - 1e-9)
        if divergence(function, decay):
            return math.inf
        # A tail may come in lumps, of which the next lies well past the oldest age seen. It is taken not to matter if
        # the last does not, or if the function is still small that far out.
        last_lump = mean_size(function, oldest, self.chances[oldest])
        next_lump = leak * np.abs(values_of(function, len(ages) * np.arange(1.0, 5.0))).max()
        far_jump = leak * _far_rise(function, len(ages))
        return mean_size(function, *self._ageing(decay)) + min(last_lump, next_lump) + far_jump

    def _ageing(self, decay: float) -> tuple[Floats, Floats]:
        """Ages and their chances, if all that meets the cut went on ageing and thinned out by `decay` each slot."""
        ages, rate = np.arange(len(self.chances)), -math.log(decay)
        with np.errstate(divide="ignore"):
            inside = np.logaddexp.accumulate(np.log(self.beyond) + rate * ages) - rate * ages
        steps = np.unique(np.rint(np.geomspace(1, max((inside[-1] - math.log(FAINT)) / rate, 1), 1000)))
        outside = np.exp(inside[-1] - rate * steps) * np.diff(steps, prepend=0)
        return np.append(ages, ages[-1] + steps), np.append(np.exp(inside), outside)

    def _places(self, ages: Floats) -> Integers:
        return np.minimum(ages + 1, len(self.chances)).astype(int)


def mean_size(function: Function, ages: ArrayLike, chances: Floats) -> float:
    """The mean of |function|, which is called only at ages that have a chance."""
    return float(np.abs(values_of(function, np.asarray(ages, dtype=float)[chances > 0])) @ chances[chances > 0])


def divergence(function: Function, decay: float) -> float:
    """±∞ if the function outgrows a tail that falls by this factor each slot, and otherwise 0."""
    growth = growth_of(partial(values_of, function), 2**20) if decay else None  # from this scale, at whole ages only
    if growth is None:
        return 0.0
    speeds_up = growth.slopes[0] > 0 and growth.speeds_up
    outgrows = speeds_up or growth.least_rate >= -math.log(decay) * (1 - 1e-13)
    return math.copysign(math.inf, growth.value) if outgrows else 0.0


def _far_rise(function: Function, start: int) -> float:
    """The most that |function| reaches past `start`, less its growth as a power. This sees a jump however far out."""
    if growth_of(partial(values_of, function), 2**20):
        return 0.0  # it is no power
    ages = np.rint(np.geomspace(start, 1e12, 200))
    try:
        sizes = np.abs(values_of(function, ages))
    except ValueError:  # so far out, a function need not have a value
        return 0.0
    if np.isinf(sizes).any():
        return math.inf
    power = math.log(sizes[-1] / sizes[-2], ages[-1] / ages[-2]) if sizes[-1] > sizes[-2] > 0 else 0
    return float((sizes * (start / ages) ** power).max())


def mixed(tables: Sequence[Table], weights: Sequence[float]) -> Table:
    """The weights are positive, and sum to 1."""
    chances, beyond = np.zeros((2, max(len(table.chances) for table in tables)))
    for table, weight in zip(tables, weights, strict=True):
        chances[: len(table.chances)] += weight * table.chances
        beyond[: len(table.beyond)] += weight * table.beyond
    infinite = float(np.dot(weights, [table.infinite for table in tables]))
    least_decay = max(table.least_decay for table in tables)
    return Table(chances, beyond, infinite, least_decay, max(table.caveat for table in tables))


ACCURACY = 1e-6  # relative, of all but the mean
_HOPELESS = 0.05  # an expectation that is in this much doubt is refused
_ROUNDING = 2e-16  # of a chance near 1


class SlotDistribution:
    """Every method takes a scalar or an array and returns the same shape. A starved source's mass is at infinity.

    Each answer is read from ever deeper cuts, until one confirms it. If none in reach does, it warns.

    Args:
        table_at: The table at depth 0, 1, 2, … It raises NoExactSolution where a depth is out of reach.

    Raises:
        NoExactSolution: Not even the mean is confirmed.
    """

    def __init__(self, table_at: Callable[[int], Table], accuracy_of_mean: float = ACCURACY) -> None:
        self._table_at, self._first_depth = table_at, 0
        verdict = self._confirm(_finite_mean, accuracy_of_mean)
        self._finite_mean = float(verdict.or_refuse())
        self._table = table_at(verdict.depth)
        self._first_depth = verdict.depth if self._table.is_whole else verdict.depth - 1

    def pmf(self, x: ArrayLike) -> Any:
        """P(X = x)."""
        points = validation.points(x)
        whole = (points == np.floor(points)) & (points >= 0) & (points < np.inf)
        ages = np.where(whole, points, 0)

        def question(table: Table) -> Reading:
            chances = np.append(table.chances, 0)[np.minimum(ages, len(table.chances)).astype(int)]
            chances = np.where(whole, chances, table.infinite * (points == np.inf))
            return Reading(chances, table.beyond.sum(), table.tail(ages - 1))

        return plain(self._confirm(question).or_warn("this chance"))

    def cdf(self, x: ArrayLike) -> Any:
        """P(X ≤ x)."""
        points = validation.points(x)
        ages = _floor(points)

        def question(table: Table, least_scale: float) -> Reading:
            head, tail = table.head(ages), table.tail(ages)
            return Reading(np.where(head < 0.5, head, 1 - tail), table.beyond.sum(), np.maximum(tail, least_scale))

        # `ppf` needs the last digits to find x again. Where they are out of reach, eight will do.
        verdict = self._confirm(lambda table: question(table, 1e-9))
        if verdict.obstacle:
            verdict = self._confirm(lambda table: question(table, 1e-2))
        return plain(np.where(points == np.inf, 1, verdict.or_warn("this chance")))

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), the violation probability."""
        points = validation.points(x)
        verdict = self._confirm(lambda table: Reading(table.tail(_floor(points)), table.beyond.sum()))
        return plain(np.where(points == np.inf, 0, verdict.or_warn("this tail")))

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
        _warn_of(self._table.caveat)
        return math.inf if self._table.infinite else self._finite_mean

    def var(self) -> float:
        mean = self.mean()
        # That an age never varies cannot be confirmed to any share of 0, hence the least scale.
        return mean if mean == math.inf else self._expect(lambda x: (x - mean) ** 2, least_scale=1e-3)

    def std(self) -> float:
        return math.sqrt(self.var())

    def expect(self, function: Function) -> float:
        """E[function(X)]. One that diverges is infinite where that is proved, and otherwise a ValueError."""
        if not self._table.infinite and (endless := divergence(function, self._table.least_decay)):
            return endless
        return self._expect(function)

    def __repr__(self) -> str:
        return f"<exact distribution of whole slots: mean {self.mean():.9g}>"

    def _repr_html_(self) -> str:
        return moments_table("exact distribution of whole slots", self)

    def _moment(self, order: int) -> float:
        return (1.0, self.mean())[order] if order < 2 else self.expect(lambda x: x**order)

    def _expect(self, function: Function, least_scale: float = 0.0) -> float:
        def question(table: Table) -> Reading:
            ages = np.append(np.arange(len(table.chances)), np.inf)
            chances = np.append(table.chances, table.infinite)
            value = weighted(function, ages, chances)
            if math.isinf(value):
                return Reading(value, 0.0, is_proved=True)
            scale = max(mean_size(function, ages, chances), least_scale)
            # A function that is 0 throughout the cut, such as x > 100, may be anything past it.
            return Reading(value, table.hidden(function) + (0 if scale else table.beyond.sum()), scale)

        verdict = self._confirm(question)
        doubt = max(verdict.change, verdict.unseen)
        # An indicator of ages out of reach has no digits either, but it is bounded by their chance.
        if doubt > _HOPELESS and not self._table_at(self._first_depth + verdict.depth).hidden(function) < ACCURACY:
            raise ValueError(f"the expectation diverges, or converges too slowly to compute: {verdict.obstacle}")
        if math.isinf(verdict.value) and not self._table.infinite and growth_of(partial(values_of, function), 1):
            _warn_of("the expectation is taken to be infinite, as the function overflows at ages that occur")
        return float(verdict.or_warn("this expectation"))

    def _quantile(self, below: Floats, above: Floats) -> Any:
        def question(table: Table) -> Reading:
            ages = np.arange(len(table.chances))
            # A chance that equals the level as far as it is known is taken to reach it.
            from_below = np.searchsorted(table.head(ages), np.maximum(below * (1 - ACCURACY), 5e-324))
            from_above = np.searchsorted(-table.tail(ages), -above * (1 + ACCURACY))
            found = np.where(below < 0.5, from_below, from_above)
            endless = (found == len(ages)) | ((above == 0) & (table.least_decay > 0))
            with np.errstate(divide="ignore", invalid="ignore"):
                unseen = np.where(endless, 0, (found + 1) * table.beyond.sum() / above)
            return Reading(np.where(endless, np.inf, found), unseen, found + 1)

        return plain(self._confirm(question).or_warn("this quantile"))

    def _confirm(self, question: Callable[[Table], Reading], accuracy: float = ACCURACY) -> Verdict:
        def read(depth: int) -> Reading:
            table = self._table_at(self._first_depth + depth)
            reading = question(table)
            return reading._replace(is_proved=reading.is_proved or table.is_whole)

        verdict = confirm(read, accuracy)
        if question is not _finite_mean:
            _warn_of(self._table_at(self._first_depth + verdict.depth).caveat)
        return verdict


def _finite_mean(table: Table) -> Reading:
    """What the finite ages add to the mean."""
    mean = table.chances @ np.arange(len(table.chances))
    return Reading(mean, table.hidden(np.abs), max(mean, table.infinite, 1e-3))


def _floor(points: Floats) -> Floats:
    """Whole ages from −1. Infinity, at which no cut is needed, counts as −1 too."""
    return np.where((points >= 0) & (points < np.inf), np.floor(points), -1)


def _warn_of(caveat: str) -> None:
    if caveat:
        warnings.warn(caveat, AccuracyWarning, stacklevel=3)
