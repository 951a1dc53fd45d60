"""`study`: define, run, tabulate, rank and report."""

import math
import os
import warnings
from collections.abc import Mapping
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from analytic import AccuracyWarning
from analytic.results import COLUMNS
from experiments.specs.templates import read_toml
from experiments.storage import document_text, versions
from experiments.studies.definition import BEST, DIFFERENCES, MODEL, SIMULATE, Study, define, point_text
from experiments.studies.jobs import Status
from experiments.studies.ranking import ranking_table
from experiments.studies.runner import Cell, Results, Summary, run_studies
from experiments.studies.store import Store
from experiments.tables import csv_text
from experiments.workers import ProgressCallback

Definition = str | os.PathLike[str] | Mapping[str, Any]
_MAX_WARNINGS = 10


class Finished(NamedTuple):
    table: pd.DataFrame
    ranking: pd.DataFrame  # formatted for display, with estimates as text
    failures: int  # the number of cells that failed


def study(
    definition: Definition,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Solve and simulate several models at every point of a grid of parameters.

    All models are simulated with common random numbers, which narrows the confidence intervals of their differences.

    The definition needs at least one model, under any of its first three keys:

    - `queues`: by name, the fields of each `Queue`. A field is a value, or a spec that may use the grid's variables.
    - `networks`: the same for each `Network`.
    - `models`: by name, a function that returns a model of any kind, or "FILE.py:function(parameter=value)".
    - `grid`: by name, each variable as a list, a range such as {"from": 0.1, "to": 10, "points": 21, "log": True}, or
      a formula of other variables. Every combination of the lists and ranges is a point.
    - `methods`: any of "exact", "simulate", "mfq" (the paper's solver) and "best" (the optimal policy). By default the
      first two.
    - `quantities`: any of "aoi", "peak", "delay", "wait", "packets" and "measure". By default all.
    - `tail`, `quantile`, `penalty`: lists of the x in violation probabilities P(· > x), of quantile levels, and of
      penalties, which are formulas in the age x or functions of it. Means and variances need not be asked for.
    - `packets`, `slots`: the length of a run. By default 100,000.
    - `replications`, `seed`, `engine`: by default 1, 0 and "auto". Replication k runs with seed × 10⁶ + k.
    - `baseline`: the name of the model with which the others are compared. By default the first, if there are several.
    - `budget`: upper limits on the means of a slotted system's measures, such as {"sending": 0.3}.

    Args:
        definition: The path of a TOML file, or a dictionary of the same shape. A dictionary may also hold distributions
            and functions.
        out: A folder for results.csv, manifest.json and report.html. Finished runs are stored there and reused.
        workers: The number of local processes; by default one for each core. It does not affect the results.
        scheduler: The address of a Dask scheduler, to use in place of local processes.

    Returns:
        A table with a row for each model, method, point, source and statistic. Its columns are:

        - `queue` (the model's name, whatever its kind), `method`, and each variable of the grid;
        - `source`, `quantity`, `statistic` and `at`, as in the `table()` of a result;
        - `value`, with `low` and `high`: the 95 % confidence interval if simulated, the error bounds for "best";
        - if there is a baseline, `difference` (the value minus the baseline's), `difference_low` and `difference_high`;
        - `note`: any warnings. A point without a result has a single row, whose note says why.

    Raises:
        ValueError: The definition is invalid, or the folder cannot be used.
        OSError: The disk is full, a worker died or the cluster was lost. Finished runs stay in `out`.

    Examples:
        >>> link = {"arrivals": "exponential(rate=rho)", "service": "erlang(mean=1, order=2)"}
        >>> queues = {"dropping": link, "preempting": {**link, "preempt": 1}}
        >>> table = study({"methods": ["exact"], "grid": {"rho": [1, 4]}, "queues": queues}, workers=1)
        >>> means = table.query("quantity == 'aoi' and statistic == 'mean'")
        >>> means[["queue", "rho", "value", "difference"]].round(3).values.tolist()
        [['dropping', 1, 2.375, nan], ['dropping', 4, 1.85, nan],
         ['preempting', 1, 2.25, -0.125], ['preempting', 4, 2.25, 0.4]]
    """
    return run_study(definition, out, workers, scheduler).table


def run_study(
    definition: Definition,
    out: str | os.PathLike[str] | None,
    workers: int | None,
    scheduler: str | None,
    advance: ProgressCallback = lambda done, total: None,
) -> Finished:
    """`study`, with a progress callback, and with the ranking and the number of failures that `aoi study` prints."""
    if isinstance(definition, Mapping):
        title, settings, folder = "Study", dict(definition), Path()
    else:
        path = Path(definition)
        title, settings, folder = f"Study {path.stem}", read_toml(path), path.parent
    defined = define(settings, folder)
    with nullcontext() if out is None else closing(Store(Path(out))) as store:
        (results,) = run_studies([defined], workers, scheduler, store, advance)
        table = tabulate(defined, results.summaries)
        ranking = ranking_table(defined, results.summaries)
        failures = sum(summary.status is Status.FAILED for summary in results.summaries.values())
        if store:
            from experiments.studies.report import report  # loads Matplotlib and Jinja

            manifest = {
                **vars(defined.request),
                "penalty": [getattr(function, "__name__", repr(function)) for function in defined.request.penalty],
                "replications": defined.replications,
                "study": settings,
                "fingerprints": results.fingerprints,
                "failed_points": failures,
                "versions": versions(),
            }
            store.write("results.csv", csv_text(table))
            store.write("manifest.json", document_text("study", manifest))
            store.write("report.html", report(title, defined, results.summaries, table, ranking, manifest))
    _warn_of_notes(defined, results)
    return Finished(table, ranking, failures)


def tabulate(study: Study, summaries: Mapping[Cell, Summary]) -> pd.DataFrame:
    """A row for each statistic of each cell. A cell without a result has one row, with its note."""
    rows = []
    for cell, summary in summaries.items():
        leading = cell.model, cell.method, *study.grid.points[cell.point].values()
        if not summary.rows:
            rows.append((*leading, 0, "aoi", "mean", *[math.nan] * 7, summary.note))  # NaN in every numeric column
            continue
        own = summary.estimates
        compared = study.baseline not in (None, cell.model) and cell.method != BEST
        baseline = summaries[cell._replace(model=str(study.baseline))] if compared else None
        numbers = np.column_stack([own.value, own.low, own.high, _differences(summary, baseline, cell.method)])
        for key, row in zip(summary.rows, numbers.tolist(), strict=True):
            at = math.nan if key.at is None else key.at
            rows.append((*leading, key.source, key.quantity, key.statistic, at, *row, summary.note))
    table = pd.DataFrame(rows, columns=[MODEL, "method", *study.grid.variables, *COLUMNS, *DIFFERENCES, "note"])
    return table if study.baseline else table.drop(columns=DIFFERENCES)


def _differences(summary: Summary, baseline: Summary | None, method: str) -> np.ndarray:
    """(difference, low, high) of each row from the baseline's row with the same key; NaN where there is none."""
    differences = np.full((len(summary.rows), 3), np.nan)
    shared = [key for key in summary.rows if key in baseline.rows] if baseline else []
    if baseline and shared:
        ours = [summary.rows[key] for key in shared]
        theirs = [baseline.rows[key] for key in shared]
        with np.errstate(invalid="ignore"):  # both may be infinite
            if method == SIMULATE:
                paired = summary.estimates[ours] - baseline.estimates[theirs]
                differences[ours] = np.column_stack([paired.value, paired.low, paired.high])
            else:
                differences[ours, 0] = summary.estimates.value[ours] - baseline.estimates.value[theirs]
    return differences


def _warn_of_notes(defined: Study, results: Results) -> None:
    """Issue the first few distinct notes as warnings, failures first. "No exact solution" is normal and left out."""
    first_points: dict[tuple[str, str, str], str] = {}
    for status in (Status.FAILED, Status.DONE):
        for cell, summary in results.summaries.items():
            if summary.note and summary.status is status:
                first_points.setdefault(
                    (cell.model, cell.method, summary.note), point_text(defined.grid.points[cell.point])
                )
    for (model, method, note), point in list(first_points.items())[:_MAX_WARNINGS]:
        where = ", ".join(filter(None, [f"model {model}", method, point]))
        warnings.warn(f"{where}: {note}", AccuracyWarning, stacklevel=4)
