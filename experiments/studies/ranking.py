"""Which model has the lowest mean, by how much, and how surely.

The axes along which all models change are the conditions: each combination of them is a contest of its own. Any other
axis is for the models that use it to tune, so each stands at its best point. A lone model tunes its last axis.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from analytic.models.base import ALL, Source
from analytic.results import TIMES
from experiments.studies.definition import BEST, SIMULATE, SOLVERS, Point, Study, point_text
from experiments.studies.jobs import Key, Status
from experiments.studies.runner import Cell, Summary
from simulate.statistics.estimates import Estimate, estimate_text

BY_TRUST = (*SOLVERS, SIMULATE)  # of several methods at one point, the first with a value counts


class Entry(NamedTuple):
    """A model's mean at one point."""

    cell: Cell
    mean: Estimate


class Standing(NamedTuple):
    """A model's place in one contest.

    Attributes:
        best: Its lowest mean; None if it has no result under these conditions, or none within the budget.
        difference: That minus the baseline's lowest mean. The bounds are NaN if both are exact.
        paired: Where one of the two is exact, the difference between the simulations of the same two points.
        optimum: The best policy's mean in the model at which the model stands.
    """

    conditions: Point
    source: Source
    model: str
    best: Entry | None
    difference: Estimate | None = None
    paired: Estimate | None = None
    optimum: Entry | None = None


def ranked_quantity(study: Study) -> str:
    return next((name for name in TIMES if name in study.request.quantities), "")


def condition_axes(study: Study) -> list[str]:
    used = [study.axes_of(model) for model in study.models]
    common = [axis for axis in study.grid.axes if all(axis in own for own in used)]
    return common[:-1] if len(used) == 1 else common


def contests(study: Study, summaries: Mapping[Cell, Summary]) -> Iterator[list[Standing]]:
    """The standings of each contest, the lowest mean first. If there are rows for source "all", only they count."""
    axes = condition_axes(study)
    points_under: dict[tuple[float, ...], list[int]] = defaultdict(list)
    for index, point in enumerate(study.grid.points):
        points_under[tuple(point[axis] for axis in axes)].append(index)
    sources = dict.fromkeys(key.source for summary in summaries.values() for key in summary.rows)
    for source in [ALL] if ALL in sources else sources:
        means = _Means(study, summaries, Key(source, ranked_quantity(study), "mean"))
        for values, points in points_under.items():
            yield means.standings(dict(zip(axes, values, strict=True)), points)


class _Means:
    """The one statistic by which a contest is decided."""

    def __init__(self, study: Study, summaries: Mapping[Cell, Summary], key: Key) -> None:
        self._study, self._summaries, self._key = study, summaries, key
        self._methods = [method for method in BY_TRUST if method in study.methods] or [BEST]
        self._settings = {model: study.settings_of(model) for model in study.models}

    def standings(self, conditions: Point, points: Sequence[int]) -> list[Standing]:
        entries = {model: self._entries(model, points) for model in self._study.models}
        baseline = entries.get(self._study.baseline or "")
        standings = []
        for model, own in entries.items():
            best = _lowest(own) if own else None
            standing = Standing(conditions, self._key.source, model, best)
            if best and best.cell.method != BEST:
                standing = standing._replace(optimum=self._entry(best.cell._replace(method=BEST)))
                if baseline and model != self._study.baseline:
                    paired = self._paired(best.cell, _lowest(baseline).cell)
                    standing = standing._replace(difference=_between_lowest(own, baseline), paired=paired)
            standings.append(standing)
        return sorted(standings, key=lambda each: (each.best is None, each.best.mean.value if each.best else 0))

    def _entries(self, model: str, points: Sequence[int]) -> list[Entry]:
        """One for each distinct setting of the model that keeps the budget."""
        distinct = {self._settings[model][index]: index for index in points}
        entries = []
        for point in distinct.values():
            found = filter(None, (self._entry(Cell(model, method, point)) for method in self._methods))
            if (entry := next(found, None)) and not self._is_over_budget(entry.cell):
                entries.append(entry)
        return entries

    def _is_over_budget(self, cell: Cell) -> bool:
        """Beyond doubt: a simulated measure must lie above its limit with its whole interval."""
        for measure, limit in self._study.budget_at(self._study.grid.points[cell.point]).items():
            spent = self._summaries[cell].get(Key(self._key.source, "measure", measure))
            most = limit + 1e-6 * abs(limit)  # an exact value is good to that
            if spent is not None and (spent.low if cell.method == SIMULATE else spent.value) > most:
                return True
        return False

    def _entry(self, cell: Cell) -> Entry | None:
        mean = self._summaries[cell].get(self._key) if cell in self._summaries else None
        return None if mean is None else Entry(cell, mean)

    def _paired(self, ours: Cell, theirs: Cell) -> Estimate | None:
        if (ours.method == SIMULATE) == (theirs.method == SIMULATE):
            return None
        first, second = (self._entry(cell._replace(method=SIMULATE)) for cell in (ours, theirs))
        return first.mean - second.mean if first and second else None


def _lowest(entries: Sequence[Entry]) -> Entry:
    return min(entries, key=lambda entry: entry.mean.value)


def _between_lowest(ours: Sequence[Entry], theirs: Sequence[Entry]) -> Estimate:
    """The lowest of our means minus the lowest of theirs, with an interval that allows for how each was picked.

    The true difference is no less than our truly best point minus the point that we picked of theirs. We do not know
    which that is, so the lower bound is the least over all our points. Their pick may owe to luck, so each of those
    comparisons is made at a level that holds for all their simulated points at once. The upper bound is the mirror.
    """
    our_best, their_best = _lowest(ours), _lowest(theirs)
    difference = _minus(our_best, their_best)
    our_count, their_count = (sum(entry.cell.method == SIMULATE for entry in side) for side in (ours, theirs))
    if our_count + their_count == 0 or math.isnan(difference.low + difference.high):
        return Estimate(difference.value, math.nan, math.nan, difference.noise)
    lows = [each.low - _widening(each, their_count) for each in (_minus(entry, their_best) for entry in ours)]
    highs = [each.high + _widening(each, our_count) for each in (_minus(our_best, entry) for entry in theirs)]
    return Estimate(difference.value, float(np.nanmin(lows)), float(np.nanmax(highs)), difference.noise)


def _minus(first: Entry, second: Entry) -> Estimate:
    """An exact value counts as an estimate without error."""
    simulated = [entry.mean for entry in (first, second) if entry.cell.method == SIMULATE]
    silence = np.zeros_like(simulated[0].noise if simulated else first.mean.noise)

    def as_estimate(entry: Entry) -> Estimate:
        value = entry.mean.value
        return entry.mean if entry.cell.method == SIMULATE else Estimate(value, value, value, silence)

    return as_estimate(first) - as_estimate(second)


def _widening(difference: Estimate, comparisons: int) -> float:
    """What Bonferroni's correction adds to one side of a 95 % interval."""
    freedom = len(difference.noise) - 1
    extra = stdtrit(freedom, 1 - 0.025 / max(comparisons, 1)) - stdtrit(freedom, 0.975)
    return float(extra * np.linalg.norm(difference.noise))


# A study's ranking in words, for the terminal and the report.

_ROUNDING = 1e-8  # the least accurate exact solver's relative error


def ranking_table(study: Study, summaries: Mapping[Cell, Summary]) -> pd.DataFrame:
    """A row for each model in each contest. Columns that would be empty are left out."""
    rows = []
    for standings in contests(study, summaries) if ranked_quantity(study) else ():
        for rank, standing in enumerate(standings, 1):
            own = {"source": standing.source, "rank": rank if standing.best else None, "model": standing.model}
            own |= _described(study, summaries, standing)
            conditions = {f"grid.{name}" if name in own else name: value for name, value in standing.conditions.items()}
            rows.append(conditions | own)
    return pd.DataFrame(rows).dropna(axis=1, how="all")


def _described(study: Study, summaries: Mapping[Cell, Summary], standing: Standing) -> dict[str, Any]:
    best = standing.best
    is_baseline = standing.model == study.baseline
    nothing = "no result within the budget" if study.budget else "no result"
    return {
        "best at": _tuned(study, best.cell) if best else None,
        "method": best.cell.method if best else None,
        f"mean {ranked_quantity(study)}": _mean(best, summaries[best.cell]) if best else nothing,
        "against the baseline": "is the baseline" if is_baseline else _verdict(standing.difference, best),
        "in paired runs": _verdict(standing.paired, best),
        "gap to the best": _gap(best, standing.optimum, summaries),
    }


def _tuned(study: Study, cell: Cell) -> str | None:
    """The axes that the model has tuned, and the formulas through which it uses them."""
    free = set(study.axes_of(cell.model)) - set(condition_axes(study))
    formulas = [name for name in study.variables_of(cell.model) if free.intersection(study.grid.axes_behind([name]))]
    point = study.grid.points[cell.point]
    return point_text({name: value for name, value in point.items() if name in free or name in formulas}) or None


def _mean(entry: Entry, summary: Summary) -> str:
    mean = entry.mean
    if summary.status is Status.BOUND:
        return f"at least {mean.value:.6g}"
    text = f"{mean.value:.6g}" if entry.cell.method in SOLVERS else estimate_text(mean.value, mean.low, mean.high)
    return f"{text} (see its note)" if summary.note else text


def _verdict(difference: Estimate | None, best: Entry | None) -> str | None:
    if difference is None or best is None or math.isnan(difference.value):
        return None
    value, low, high = difference.value, difference.low, difference.high
    direction = "lower" if value < 0 else "higher"
    rounding = _ROUNDING * best.mean.value
    if math.isinf(value):
        return f"{direction} (infinitely)"
    if math.isnan(low) or math.isnan(high):
        if math.isnan(difference.noise[0]):
            return f"too few data to tell ({value:+.2g})"
        low = high = value
    if max(abs(low), abs(high)) <= rounding:
        return "the same"
    size = f"{value:.4g}" if high - low <= rounding else estimate_text(value, low, high)
    size = size if size.startswith("-") else f"+{size}"
    if value == 0 and not difference.noise.any():  # the runs were alike, though longer ones may not be
        return f"the same in these runs (± {max(-low, high):.2g})"
    return f"no clear difference ({size})" if low <= 0 <= high else f"{direction} ({size})"


def _gap(best: Entry | None, optimum: Entry | None, summaries: Mapping[Cell, Summary]) -> str | None:
    """How far the mean lies above the best policy's, in per cent. The errors of both are allowed for."""
    if best is None or optimum is None or math.isinf(best.mean.value + optimum.mean.value):
        return None
    mean, least = best.mean, optimum.mean
    if least.low <= 0:  # a system's age may be 0
        return None
    is_bound = summaries[optimum.cell].status is Status.BOUND
    low, high = (mean.low, mean.high) if best.cell.method == SIMULATE else (mean.value, mean.value)
    gap = 100 * (mean.value / least.value - 1)
    gap_low = 100 * (low / (least.value if is_bound else least.high) - 1)
    gap_high = 100 * (high / least.low - 1)
    text = f"{round(gap, 2) + 0.0:.2f}" if gap_high - gap_low < 0.005 else estimate_text(gap, gap_low, gap_high)
    if is_bound:
        return f"{text} % above the lower bound {least.value:.6g}"
    digits = math.floor(math.log10(least.value / max(least.high - least.low, 1e-6 * least.value))) + 1
    return f"{text} % above {least.value:.{min(max(digits, 2), 6)}g}"
