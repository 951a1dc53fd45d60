"""What the commands print: tables and messages."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from analytic import validation
from analytic.results import COLUMNS, Result
from experiments.specs.penalties import Penalty
from experiments.tables import cell_text, csv_text, json_text, printable

_UNWRAPPED = 1000  # columns of a line that goes to a file or a pipe


def show(table: pd.DataFrame, form: str = "table", title: str = "") -> None:
    """Print to standard output. CSV and JSON have all digits, and their title goes to standard error."""
    if form != "table":
        tell(title)
        sys.stdout.write(csv_text(table) if form == "csv" else json_text(table))
        return
    table = _with_intervals_as_text(table.dropna(axis=1, how="all"))
    view = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for name, kind in table.dtypes.items():
        numeric = pd.api.types.is_numeric_dtype(kind)
        view.add_column(Text(name), justify="right" if numeric else "left", overflow="fold")
    for row in table.itertuples(index=False):
        view.add_row(*(Text(cell_text(cell)) for cell in row))
    if title:
        print(printable(title))
    Console(width=None if sys.stdout.isatty() else _UNWRAPPED).print(view)


def _with_intervals_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """The last three columns, if they are an estimate's, become one with only the digits that its interval supports."""
    if list(table.columns[-3:]) != ["value", "low", "high"]:
        return table
    from simulate.statistics.estimates import estimate_text

    texts = [
        cell_text(value) if math.isnan(low) and value.is_integer() else estimate_text(value, low, high)
        for value, low, high in table.iloc[:, -3:].astype(float).itertuples(index=False)
    ]
    return table.iloc[:, :-3].assign(value=texts)


def tell(message: str) -> None:
    if message:
        print(printable(message), file=sys.stderr)


# A progress bar on standard error.

PATIENCE = 1.0  # seconds of work before a bar appears


@contextmanager
def progress_bar(description: str, counted: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Only long work on a terminal gets one, and it leaves no trace. `counted` adds "done/total" to the percentage."""
    columns = [*Progress.get_default_columns(), *([MofNCompleteColumn()] if counted else [])]
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(description, total=None)
    due = time.monotonic() + PATIENCE
    on_terminal = sys.stderr.isatty()

    def advance(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        if on_terminal and done < total and time.monotonic() >= due:
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()


# The table and the picture that a command was asked for.


class Output:
    """Made before the work, so that a wrong option does not waste it."""

    def __init__(
        self,
        form: str,
        plot: Path | None = None,
        tail: Sequence[float] | None = None,
        quantile: Sequence[float] | None = None,
        penalty: Sequence[str] | None = None,
    ) -> None:
        self._form = form
        self._plot = plot
        self._tail = validation.points(tail or ())
        self._quantile = validation.levels(list(quantile or ()))
        self._penalties = [Penalty(text) for text in penalty or ()]
        if plot:
            from experiments.plots.style import check_picture_path

            check_picture_path(plot)

    def show(self, results: Sequence[Result], title: str = "") -> None:
        """Print one table with the rows of all the results."""
        tables = [result.table(self._tail, self._quantile, self._penalties) for result in results]
        show(pd.concat(tables, ignore_index=True), self._form, title)

    def show_row(self, front: Mapping[str, Any], row: Sequence[Any], title: str) -> None:
        """Print one row of the result table, with further columns in front."""
        show(pd.DataFrame([[*front.values(), *row]], columns=[*front, *COLUMNS]), self._form, title)

    def draw(self, result: Any, **options: Any) -> None:
        """Save the picture of `experiments.plot`, if one was asked for."""
        if self._plot:
            from experiments.plots.results import plot

            plot(result, self._plot, **options)
