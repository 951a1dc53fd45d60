"""Ranks a study's models by their mean age, and compares each with the baseline and with the optimal policy.

An axis that all models use is a *condition*, such as the load: each combination of conditions has its own ranking. Any
other axis is a tuning parameter of the models that use it, and each model is ranked at its best point. In a study of
one model, the last axis is the tuning parameter.

The minimum of several estimates is biased low, so the confidence interval against the baseline is widened by
Bonferroni's correction. `rankings` gives the numbers, and `ranking_table` formats them for the terminal and the report.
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

METHOD_PRIORITY = (*SOLVERS, SIMULATE)  # at each point, the first of these methods that has a value counts
_EXACT_TOLERANCE = 1e-8  # the relative error of the least accurate exact solver


class _Entry(NamedTuple):
    """A model's mean at one point."""

    cell: Cell
    mean: Estimate


class _Standing(NamedTuple):
    """A model's row in one ranking.

    Attributes:
        best: Its lowest mean; None if it has no result under these conditions, or none within the budget.
        difference: That minus the baseline's lowest mean. The bounds are NaN if no simulated point is involved.
        paired: If just one of the two is exact, the paired difference between the simulations of the same two points.
        optimum: The optimal policy's mean at the model's best point.
    """

    conditions: Point
    source: Source
    model: str
    best: _Entry | None
    difference: Estimate | None = None
    paired: Estimate | None = None
    optimum: _Entry | None = None


def ranked_quantity(study: Study) -> str:
    """The first of aoi, peak, delay and wait that the study asks for. Empty if there is none."""
    return next((name for name in TIMES if name in study.request.quantities), "")


def _condition_axes(study: Study) -> list[str]:
    used = [study.axes_of(model) for model in study.models]
    common = [axis for axis in study.grid.axes if all(axis in own for own in used)]
    return common[:-1] if len(used) == 1 else common


def rankings(study: Study, summaries: Mapping[Cell, Summary]) -> Iterator[list[_Standing]]:
    """The ranking for each source and condition, lowest mean first. If there is a source "all", only it is ranked."""
    axes = _condition_axes(study)
    points_by_condition: dict[tuple[float, ...], list[int]] = defaultdict(list)
    for index, point in enumerate(study.grid.points):
        points_by_condition[tuple(point[axis] for axis in axes)].append(index)
    sources = dict.fromkeys(key.source for summary in summaries.values() for key in summary.rows)
    for source in [ALL] if ALL in sources else sources:
        ranker = _Ranker(study, summaries, Key(source, ranked_quantity(study), "mean"))
        for values, points in points_by_condition.items():
            yield ranker.standings(dict(zip(axes, values, strict=True)), points)


class _Ranker:
    """Ranks the models by one statistic, which is the mean of one quantity for one source."""

    def __init__(self, study: Study, summaries: Mapping[Cell, Summary], key: Key) -> None:
        self._study, self._summaries, self._key = study, summaries, key
        self._methods = [method for method in METHOD_PRIORITY if method in study.methods] or [BEST]
        self._settings = {model: study.settings_of(model) for model in study.models}

    def standings(self, conditions: Point, points: Sequence[int]) -> list[_Standing]:
        entries = {model: self._entries(model, points) for model in self._study.models}
        baseline = entries.get(self._study.baseline or "")
        standings = []
        for model, own in entries.items():
            best = _lowest(own) if own else None
            standing = _Standing(conditions, self._key.source, model, best)
            if best and best.cell.method != BEST:
                standing = standing._replace(optimum=self._entry(best.cell._replace(method=BEST)))
                if baseline and model != self._study.baseline:
                    paired = self._paired(best.cell, _lowest(baseline).cell)
                    standing = standing._replace(difference=_difference_of_minima(own, baseline), paired=paired)
            standings.append(standing)
        return sorted(standings, key=lambda each: (each.best is None, each.best.mean.value if each.best else 0))

    def _entries(self, model: str, points: Sequence[int]) -> list[_Entry]:
        """One for each distinct setting of the model that has a value and satisfies the budget."""
        distinct = {self._settings[model][index]: index for index in points}
        entries = []
        for point in distinct.values():
            found = filter(None, (self._entry(Cell(model, method, point)) for method in self._methods))
            if (entry := next(found, None)) and not self._is_over_budget(entry.cell):
                entries.append(entry)
        return entries

    def _is_over_budget(self, cell: Cell) -> bool:
        """A simulated measure exceeds its limit only if its entire confidence interval does."""
        for measure, limit in self._study.budget_at(self._study.grid.points[cell.point]).items():
            mean = self._summaries[cell].get(Key(self._key.source, "measure", measure))
            tolerated = limit + 1e-6 * abs(limit)  # allows for the numerical error of an exact value
            if mean is not None and (mean.low if cell.method == SIMULATE else mean.value) > tolerated:
                return True
        return False

    def _entry(self, cell: Cell) -> _Entry | None:
        mean = self._summaries[cell].get(self._key) if cell in self._summaries else None
        return None if mean is None else _Entry(cell, mean)

    def _paired(self, ours: Cell, theirs: Cell) -> Estimate | None:
        if (ours.method == SIMULATE) == (theirs.method == SIMULATE):
            return None
        first, second = (self._entry(cell._replace(method=SIMULATE)) for cell in (ours, theirs))
        return first.mean - second.mean if first and second else None


def _lowest(entries: Sequence[_Entry]) -> _Entry:
    return min(entries, key=lambda entry: entry.mean.value)


def _difference_of_minima(ours: Sequence[_Entry], theirs: Sequence[_Entry]) -> Estimate:
    """Our lowest mean minus their lowest, with a confidence interval that allows for the selection of both.

    The true difference is at least the true mean at our truly best point minus that at their selected point. We do not
    know which of ours is truly best, so the lower limit is the minimum over all our points. Their point was selected by
    its estimate, so each comparison has a Bonferroni correction for the number of their simulated points. The upper
    limit is symmetric.
    """
    our_best, their_best = _lowest(ours), _lowest(theirs)
    difference = _minus(our_best, their_best)
    our_count, their_count = (sum(entry.cell.method == SIMULATE for entry in side) for side in (ours, theirs))
    if our_count + their_count == 0 or math.isnan(difference.low + difference.high):
        return Estimate(difference.value, math.nan, math.nan, difference.noise)
    lows = [each.low - _bonferroni_margin(each, their_count) for each in (_minus(entry, their_best) for entry in ours)]
    highs = [each.high + _bonferroni_margin(each, our_count) for each in (_minus(our_best, entry) for entry in theirs)]
    return Estimate(difference.value, float(np.nanmin(lows)), float(np.nanmax(highs)), difference.noise)


def _minus(first: _Entry, second: _Entry) -> Estimate:
    """The paired difference. An exact value counts as an estimate without error."""
    simulated = [entry.mean for entry in (first, second) if entry.cell.method == SIMULATE]
    no_noise = np.zeros_like(simulated[0].noise if simulated else first.mean.noise)

    def as_estimate(entry: _Entry) -> Estimate:
        value = entry.mean.value
        return entry.mean if entry.cell.method == SIMULATE else Estimate(value, value, value, no_noise)

    return as_estimate(first) - as_estimate(second)


def _bonferroni_margin(difference: Estimate, comparisons: int) -> float:
    """What Bonferroni's correction adds to one side of a 95 % interval."""
    degrees = len(difference.noise) - 1
    extra = stdtrit(degrees, 1 - 0.025 / max(comparisons, 1)) - stdtrit(degrees, 0.975)
    return float(extra * np.linalg.norm(difference.noise))


def ranking_table(study: Study, summaries: Mapping[Cell, Summary]) -> pd.DataFrame:
    """A row for each model in each ranking. Columns that would be empty are left out."""
    rows = []
    for standings in rankings(study, summaries) if ranked_quantity(study) else ():
        for rank, standing in enumerate(standings, 1):
            own = {"source": standing.source, "rank": rank if standing.best else None, "model": standing.model}
            own |= _text_columns(study, summaries, standing)
            conditions = {f"grid.{name}" if name in own else name: value for name, value in standing.conditions.items()}
            rows.append(conditions | own)
    return pd.DataFrame(rows).dropna(axis=1, how="all")


def _text_columns(study: Study, summaries: Mapping[Cell, Summary], standing: _Standing) -> dict[str, Any]:
    best = standing.best
    is_baseline = standing.model == study.baseline
    nothing = "no result within the budget" if study.budget else "no result"
    return {
        "best at": _best_at(study, best.cell) if best else None,
        "method": best.cell.method if best else None,
        f"mean {ranked_quantity(study)}": _mean_text(best, summaries[best.cell]) if best else nothing,
        "against the baseline": "is the baseline" if is_baseline else _difference_text(standing.difference, best),
        "in paired runs": _difference_text(standing.paired, best),
        "gap to the best": _gap_text(best, standing.optimum, summaries),
    }


def _best_at(study: Study, cell: Cell) -> str | None:
    """The values of the model's tuning parameters, and of the formulas through which it uses them."""
    tuned = set(study.axes_of(cell.model)) - set(_condition_axes(study))
    used = study.variables_of(cell.model)
    formulas = [name for name in used if tuned.intersection(study.grid.underlying_axes([name]))]
    point = study.grid.points[cell.point]
    return point_text({name: value for name, value in point.items() if name in tuned or name in formulas}) or None


def _mean_text(entry: _Entry, summary: Summary) -> str:
    mean = entry.mean
    if summary.status is Status.BOUND:
        return f"at least {mean.value:.6g}"
    text = f"{mean.value:.6g}" if entry.cell.method in SOLVERS else estimate_text(mean.value, mean.low, mean.high)
    return f"{text} (see its note)" if summary.note else text


def _difference_text(difference: Estimate | None, best: _Entry | None) -> str | None:
    """Says "lower" or "higher" only if the confidence interval excludes 0."""
    if difference is None or best is None or math.isnan(difference.value):
        return None
    value, low, high = difference.value, difference.low, difference.high
    direction = "lower" if value < 0 else "higher"
    tolerance = _EXACT_TOLERANCE * best.mean.value
    if math.isinf(value):
        return f"{direction} (infinitely)"
    if math.isnan(low) or math.isnan(high):
        if math.isnan(difference.noise[0]):
            return f"too few data to tell ({value:+.2g})"
        low = high = value
    if max(abs(low), abs(high)) <= tolerance:
        return "the same"
    size = f"{value:.4g}" if high - low <= tolerance else estimate_text(value, low, high)
    size = size if size.startswith("-") else f"+{size}"
    if value == 0 and not difference.noise.any():  # identical runs, though longer ones may differ
        return f"the same in these runs (± {max(-low, high):.2g})"
    return f"no clear difference ({size})" if low <= 0 <= high else f"{direction} ({size})"


def _gap_text(best: _Entry | None, optimum: _Entry | None, summaries: Mapping[Cell, Summary]) -> str | None:
    """The optimality gap: how far the mean lies above the optimal policy's, in per cent, with the errors of both."""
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
