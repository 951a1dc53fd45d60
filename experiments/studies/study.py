"""Several models over a grid, exactly and by simulation."""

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
from experiments.workers import Advance

# A study's table: every number, and its difference from the baseline's.


def tabulate(study: Study, summaries: Mapping[Cell, Summary]) -> pd.DataFrame:
    """A row for each statistic of each cell. A cell without a result has one row, with its note."""
    rows = []
    for cell, summary in summaries.items():
        front = cell.model, cell.method, *study.grid.points[cell.point].values()
        if not summary.rows:
            rows.append((*front, 0, "aoi", "mean", *[math.nan] * 7, summary.note))  # at, value, difference and bounds
            continue
        own = summary.estimates
        compared = study.baseline not in (None, cell.model) and cell.method != BEST
        baseline = summaries[cell._replace(model=str(study.baseline))] if compared else None
        numbers = np.column_stack([own.value, own.low, own.high, _differences(summary, baseline, cell.method)])
        for key, row in zip(summary.rows, numbers.tolist(), strict=True):
            at = math.nan if key.at is None else key.at
            rows.append((*front, key.source, key.quantity, key.statistic, at, *row, summary.note))
    table = pd.DataFrame(rows, columns=[MODEL, "method", *study.grid.variables, *COLUMNS, *DIFFERENCES, "note"])
    return table if study.baseline else table.drop(columns=DIFFERENCES)


def _differences(summary: Summary, baseline: Summary | None, method: str) -> np.ndarray:
    """(difference, low, high) for each row, from the baseline's row of the same key; NaN where it has none."""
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


Definition = str | os.PathLike[str] | Mapping[str, Any]
_MAX_WARNINGS = 10


class Finished(NamedTuple):
    table: pd.DataFrame
    ranking: pd.DataFrame  # ready to show: its estimates are text
    failures: int  # points that failed


def study(
    definition: Definition,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Run a study and return its table. A point without a result has one row, whose `note` says why.

    Args:
        definition: A TOML file, or a dictionary of the same shape, which may also hold distributions and functions.
        out: A folder for results.csv, manifest.json and report.html. Finished work is kept there and not done again.
        workers: Local processes; by default one for each core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.

    Raises:
        OSError: The disk is full, a worker died or the cluster was lost. Finished work stays in `out`.
    """
    return run_study(definition, out, workers, scheduler).table


def run_study(
    definition: Definition,
    out: str | os.PathLike[str] | None,
    workers: int | None,
    scheduler: str | None,
    advance: Advance = lambda done, total: None,
) -> Finished:
    """All that `aoi study` does, but for printing."""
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
            from experiments.studies.report import report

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
    _repeat_notes(defined, results)
    return Finished(table, ranking, failures)


def _repeat_notes(defined: Study, results: Results) -> None:
    """Warn of the first few distinct notes, failures first. It is no surprise that a method does not apply."""
    places: dict[tuple[str, str, str], str] = {}
    for status in (Status.FAILED, Status.DONE):
        for cell, summary in results.summaries.items():
            if summary.note and summary.status is status:
                places.setdefault((cell.model, cell.method, summary.note), point_text(defined.grid.points[cell.point]))
    for (model, method, note), place in list(places.items())[:_MAX_WARNINGS]:
        where = ", ".join(filter(None, [f"model {model}", method, place]))
        warnings.warn(f"{where}: {note}", AccuracyWarning, stacklevel=4)
