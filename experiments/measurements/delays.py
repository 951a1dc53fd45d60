"""Delay samples for `aoi fit`, from the output of ping, a table's column, a histogram or bare numbers."""

import math
import os
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.fitting import Fit
from experiments.measurements.columns import ANY_COLUMN, Request, Table, delay_column
from experiments.measurements.files import File, Text, opened
from experiments.measurements.formats import file_sheet, is_json, is_text
from experiments.measurements.formulas import Column, Formula
from experiments.measurements.numerals import Numerals
from experiments.measurements.ping import is_ping, read_ping
from experiments.measurements.plausibility import mixture_warnings, outlier_warnings
from experiments.measurements.sheet import UNKNOWN_UNIT, Sheet, tally

_COUNT_WORDS = {"count", "counts", "frequency", "freq", "weight", "weights", "occurrences"}
_LOST = -1  # a delay that marks a lost packet


class Delays(NamedTuple):
    samples: Floats
    unit: str
    facts: dict[str, Any]  # how the file was read, for the report
    weights: Floats | None = None  # of a histogram's bins


def read_delays(
    path: str | os.PathLike[str],
    column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    host: str | None = None,
    where: str | None = None,
    weights: str | None = None,
) -> Delays:
    """Reads the delays in a file. The arguments are the options of `aoi fit`.

    A delay of 0 counts as half the file's resolution, and one of -1 as a lost packet. Both give a warning.
    """
    if weights is not None and host is not None:
        raise ValueError("--weights is for a histogram and --host for the output of ping; give only one")
    request = Request(["aoi", "fit", os.fspath(path)], column, weights, where=where, decimal=decimal, encoding=encoding)
    with opened(path) as file:
        if column is None and weights is None and is_text(file):
            text = Text(file, encoding, quiet=True)  # ping is read alike in every code page
            if not is_json(start := text.start()) and is_ping(start):
                if where is not None:
                    raise ValueError(f"--where selects rows of a table, but {file.name} is the output of ping")
                return _from_ping(text.whole().decode(), host)
        if host is not None:
            raise ValueError(f"--host selects a host in the output of ping, but {file.name} is read as a table")
        return _from_table(Table(_sheet(file, request), request))


def _from_ping(text: str, host: str | None) -> Delays:
    times, facts = read_ping(text, host)
    for message in outlier_warnings(times, lambda row: f"reply {row + 1}"):
        warnings.warn(message, stacklevel=2)
    return Delays(times, "ms", facts)


def _sheet(file: File, request: Request) -> Sheet:
    """The file as a sheet. The options decide whether a line such as 12,5 is one number or two."""
    if request.weights is not None:
        return file_sheet(file, request.encoding)
    if request.column is not None:
        is_by_number = re.search(r"^\d+$|`\d+`", request.column)
        return file_sheet(file, request.encoding, single_column=False if is_by_number else None)
    sheet = file_sheet(file, request.encoding, single_column=True if request.decimal == "comma" else None)
    if not sheet.has_header and sheet.names:
        first = next(sheet.blocks(range(len(sheet.names))), None)
        if first is not None and len(first.lines) == 1:  # bare numbers on one line
            lines = "\n".join(cells[0].as_py() for cells in first.columns.values()) + "\n"
            return file_sheet(File.of(file.name, lines.encode()), None, single_column=True)
    return sheet


def _from_table(table: Table) -> Delays:
    request, place = table.request, table.sheet.place
    table.filter_rows(request.where)
    weight_columns = [] if request.weights is None else [table.values(request.weights, "weights")]
    column = delay_column(table, weight_columns) if request.column is None else table.values(request.column, "column")
    if column in weight_columns:
        raise table.choice_error("the delays and their weights are the same column", weights=ANY_COLUMN)
    numerals = Numerals(column.unit)
    blocks = [
        [cells[0].lines, *(numbers.floats for numbers in numerals.read(cells))]
        for cells in table.read([column, *weight_columns])
    ]
    lines, values, *weights = map(np.concatenate, zip(*blocks, strict=True))
    counts = weights[0] if weights else np.ones(len(values))
    missing = np.isnan(values)
    lost = (values == _LOST) & (not isinstance(column, Formula))  # a formula's -1 marks no loss
    if (wrong := ~(counts >= 0) & ~missing).any():
        raise ValueError(f"{place(lines[wrong.argmax()])}: the weight is missing or negative")
    if (wrong := (values < 0) & ~lost).any():
        problem = f"a delay must be positive, got {values[wrong.argmax()]:g} ({np.sum(values < 0):,} such in all)"
        raise ValueError(f"{place(lines[wrong.argmax()])}: {problem}; --where can leave such rows out")
    used = (values >= 0) & (counts > 0)
    if not values[used].any():
        lack = "values" if missing.all() else "delay above 0"
        raise table.choice_error(f"column {column.name!r} has no {lack}", column=ANY_COLUMN)

    facts: dict[str, Any] = {"column": column.name} | ({"weights": weight_columns[0].name} if weight_columns else {})
    facts |= {"where": request.where} if request.where else {}
    messages = [] if weight_columns else list(_sample_warnings(table, column, lines[used], values[used]))
    if lost.any():
        messages.append(
            f"a delay of -1 is taken to mean a lost packet: {lost.sum():,} such, from {place(lines[lost][0])}"
        )
        if not missing.any():
            facts |= {"sent": round(counts.sum()), "loss": float(counts[lost].sum() / counts.sum())}
    if (zeros := used & (values == 0)).any():
        values[zeros] = _resolution(values[used]) / 2
        facts["below_resolution"] = round(counts[zeros].sum())
        messages.append(
            f"{facts['below_resolution']:,} delays are 0, the first on {place(lines[zeros][0])}, and count as half the "
            f"file's resolution, {values[zeros][0]:g}; if they mark failures, leave them out with --where"
        )
    for message in messages:
        warnings.warn(message, stacklevel=2)
    facts["skipped"] = tally({**table.sheet.skipped, "missing": int(missing.sum()), "lost": int(lost.sum())})
    return Delays(values[used], numerals.unit or UNKNOWN_UNIT, facts, counts[used] if weight_columns else None)


def _sample_warnings(table: Table, column: Column, lines: Integers, samples: Floats) -> Iterator[str]:
    """Warnings for a column that may not be delays: bins, counters and timestamps are monotone, and delays are not."""
    steps = np.diff(samples)
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    is_evenly_spaced = len(samples) >= 4 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    is_only_column = len(table.columns) == 1  # which the user may have sorted
    counts = [other for other in table.columns if other.words & _COUNT_WORDS]
    if len(samples) >= 4 and (steps >= 0).all() and samples[0] > max(1e9, 10 * np.ptp(samples)):
        yield f"column {column.name!r} looks like the readings of a clock, not delays; aoi trace reads such logs"
    elif (
        (is_evenly_spaced and (len(samples) >= 5 or not is_only_column))
        or (is_sorted and (counts or (np.count_nonzero(steps) >= 5 and not is_only_column)))
        or column in counts
    ):
        problem = f"column {column.name!r} looks like a counter, or bins or their counts, not samples"
        yield f"{problem}; if this is a histogram, give --weights its column of counts"
    else:
        for message in outlier_warnings(samples, lambda row: table.sheet.place(lines[row])):
            yield f"{message}; if they are not measurements, leave them out with --where"
    yield from mixture_warnings(table, [column], lines, samples)


def _resolution(values: Floats) -> float:
    """The last decimal place in use, down to about a thousandth of the smallest positive value."""
    smallest = values[values > 0].min()
    step = 1.0
    while step > smallest / 1000 and (step > smallest or np.abs(values / step - np.rint(values / step)).max() > 1e-6):
        step /= 10
    return step


def fit_report(fit: Fit, delays: Delays) -> dict[str, Any]:
    """What `aoi fit` prints and stores: how the file was read, and the moments of samples and fit. None is unknown."""
    samples, weights = delays.samples, delays.weights
    mean = float(np.average(samples, weights=weights))
    return {
        "samples": len(samples) if weights is None else _count(weights),
        **delays.facts,
        "unit": delays.unit,
        "order": fit.order,
        "log_likelihood": fit.log_likelihood,
        "ks_distance": fit.ks_distance,
        "correlation": None if math.isnan(fit.correlation) else fit.correlation,
        "sample_mean": mean,
        "fit_mean": fit.mean(),
        "sample_scov": float(np.average((samples / mean - 1) ** 2, weights=weights)),
        "fit_scov": fit.var() / fit.mean() ** 2,
        "sample_third_moment": float(np.average(samples**3, weights=weights)),
        "fit_third_moment": fit.moment(3),
    }


def _count(weights: Floats) -> int | None:
    """The number of samples in a histogram, or None if its weights are fractions."""
    return int(weights.sum()) if (weights == np.rint(weights)).all() else None
