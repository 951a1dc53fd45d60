"""The ranking, against a plain reading of results.csv and against the truth."""

import csv
import io
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.studies.definition import define
from experiments.studies.jobs import Key, Outcome, Row, Status
from experiments.studies.ranking import rankings
from experiments.studies.report import plots
from experiments.studies.runner import Cell, summarise
from experiments.studies.study import run_study, tabulate
from experiments.tables import csv_text

MEAN = Key(0, "aoi", "mean")
AXES = ["rank", "µ", "points"]
UNDERLYING_AXES = {**{axis: {axis} for axis in AXES}, "place": {"rank"}, "total": {"rank", "µ"}}
GRID = {"total": "place + µ", "place": "2 * rank", "rank": [1, 2], "µ": [1, 2, 3], "points": [1, 2]}
LINK = {"arrivals": "exponential(1)", "service": "erlang(1, 4)"}


def summary(*values):
    """Made up: one value is exact, several are replications, and none is no result."""
    outcomes = [Outcome(Status.DONE, [Row(MEAN, value, math.nan, math.nan)]) for value in values]
    return summarise(outcomes or [Outcome(Status.NOT_EXACT, notes=["none"])])


@pytest.mark.filterwarnings("ignore:grid.* is used by no model")
@given(
    st.lists(st.sets(st.sampled_from(list(UNDERLYING_AXES))), min_size=1, max_size=4),
    st.integers(0, 3),
    st.integers(0, 999),
)
def test_the_ranking_agrees_with_the_table(uses, baseline, seed):
    uses = {f"q{k}": sorted(names) for k, names in enumerate(uses)}
    queues = {name: {**LINK, "deadline": " + ".join(["1", *names])} for name, names in uses.items()}
    study = define({"grid": GRID, "queues": queues, "baseline": f"q{baseline % len(uses)}"}, Path())
    rng, made_up, summaries = np.random.default_rng(seed), {}, {}
    for queue, names in uses.items():
        for method, count, probability in ("exact", 1, 0.5), ("simulate", 3, 0.8):
            for index, point in enumerate(study.grid.points):
                values = rng.uniform(1, 2, count if rng.random() < probability else 0)
                values = made_up.setdefault((queue, method, *(point[name] for name in names)), values)
                summaries[Cell(queue, method, index)] = summary(*values)

    rows = [row for row in csv.DictReader(io.StringIO(csv_text(tabulate(study, summaries)))) if row["value"]]
    moved = [set().union(*(UNDERLYING_AXES[name] for name in names)) for names in uses.values()]
    common = [axis for axis in AXES if all(axis in own for own in moved)][: -1 if len(uses) == 1 else None]
    solved = {(row["queue"], *(row[axis] for axis in AXES)) for row in rows if row["method"] == "exact"}
    expected = {}
    for row in rows:
        if row["method"] == "exact" or (row["queue"], *(row[axis] for axis in AXES)) not in solved:
            lowest = expected.setdefault(tuple(float(row[axis]) for axis in common), {})
            lowest[row["queue"]] = min(lowest.get(row["queue"], math.inf), float(row["value"]))

    for standings in rankings(study, summaries):
        assert list(standings[0].conditions) == common and len(standings) == len(uses)
        lowest = expected.pop(tuple(standings[0].conditions.values()), {})
        ranked = standings[: len(lowest)]
        assert [(each.model, each.best.mean.value) for each in ranked] == sorted(lowest.items(), key=lambda x: x[1])
        for each in ranked:
            assert summaries[each.best.cell].get(MEAN).value == lowest[each.model]
            assert each.conditions.items() <= study.grid.points[each.best.cell.point].items()
            if each.model == study.baseline or study.baseline not in lowest:
                assert each.difference is None
            else:
                assert each.difference.value == pytest.approx(lowest[each.model] - lowest[study.baseline])
                assert not each.difference.low > each.difference.value
                assert not each.difference.high < each.difference.value
    assert not expected


@pytest.mark.parametrize("tuning", ["baseline", "other"])
def test_the_selection_bias_of_a_minimum_is_not_taken_for_a_difference(tuning):
    """Twelve settings all have the mean of the exact queue. An interval for the selected one alone misses 26 in 100."""
    queues = {"baseline": LINK, "other": LINK, tuning: {**LINK, "deadline": "d"}}
    study = define({"grid": {"d": range(12)}, "queues": queues}, Path())
    rng, misses = np.random.default_rng(1), 0
    for _ in range(100):
        summaries = {
            Cell(queue, "simulate" if queue == tuning else "exact", point): (
                summary(*rng.normal(2, 0.1, 8)) if queue == tuning else summary(2.0)
            )
            for queue in queues
            for point in range(12)
        }
        (standings,) = rankings(study, summaries)
        (difference,) = (each.difference for each in standings if each.model == "other")
        misses += not difference.low <= 0 <= difference.high
    assert misses <= 9


def test_simulated_points_compete_with_exact_ones():
    queues = {"a": LINK, "_old": {**LINK, "capacity": 2, "deadline": "d"}}
    settings = {"quantities": "aoi", "grid": {"d": [0.1, 0.5, 2, math.inf]}, "queues": queues}
    table, ranking, _ = run_study(settings, None, 1, None)
    winner = ranking.iloc[0]
    assert (winner.model, winner["best at"], winner.method) == ("_old", "d = 0.5", "simulate")
    assert winner["against the baseline"].startswith("lower (-0.0") and winner["in paired runs"].startswith("lower")
    (plot,) = plots(define(settings, Path()), table)
    assert [text.get_text() for text in plot.figure.legends[0].get_texts()] == ["a", "_old"]
    assert plot.figure.axes[0].get_xticklabels()[-1].get_text() == "inf"


def test_the_baseline_is_ranked_at_its_own_best():
    """Preempting gives 1/λ + 1/μ. The third queue does not use rho, so the other two may each choose theirs."""
    base = {"arrivals": "exponential(rho)", "service": "exponential(1)", "preempt": 1}
    queues = {"a": base, "b": {**base, "arrivals": "exponential(1 / rho)"}, "c": {**base, "arrivals": "exponential(1)"}}
    ranking = run_study({"methods": "exact", "grid": {"rho": [0.1, 2]}, "queues": queues}, None, 1, None).ranking
    assert ranking["mean aoi"].tolist() == ["1.1", "1.5", "2"]
    assert ranking["against the baseline"].tolist() == ["lower (-0.4)", "is the baseline", "higher (+0.5)"]


def test_variables_may_be_named_like_columns(tmp_path):
    base = {"arrivals": "exponential(rank)", "service": "exponential(µ)", "preempt": 1}
    queues = {"a": base, "b": {**base, "service": "exponential(1 / place)"}}
    grid = {"rank": [4, 5], "µ": [1, 2], "place": "1 / µ"}
    table, ranking, _ = run_study(
        {"methods": "exact", "quantities": "aoi", "grid": grid, "queues": queues}, tmp_path, 1, None
    )
    assert ranking["grid.rank"].tolist() == [4] * 4 + [5] * 4 and ranking["rank"].tolist() == [1, 2] * 4
    assert ranking["µ"].tolist() == [1, 1, 2, 2] * 2 and "µ" in table
    assert set(ranking["against the baseline"]) == {"is the baseline", "the same"}
