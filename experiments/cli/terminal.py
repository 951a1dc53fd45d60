"""What the commands put out: tables on standard output, messages and progress bars on standard error, and plots."""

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
from rich.table import Table
from rich.text import Text

from analytic import validation
from analytic.results import COLUMNS, Result
from experiments.specs.penalties import Penalty
from experiments.tables import cell_text, csv_text, json_text, printable

_PIPE_WIDTH = 1000  # characters in a line that goes to a file or a pipe, so that tables do not wrap
_BAR_DELAY = 1.0  # seconds of work before a progress bar appears


def print_table(table: pd.DataFrame, form: str = "table", title: str = "") -> None:
    """Print as a table, CSV or JSON. CSV and JSON keep all digits, and their title goes to standard error."""
    if form != "table":
        print_message(title)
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
    Console(width=None if sys.stdout.isatty() else _PIPE_WIDTH).print(view)


def _with_intervals_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Merge final columns value, low and high into one, rounded to the digits that the interval supports."""
    if list(table.columns[-3:]) != ["value", "low", "high"]:
        return table
    from simulate.statistics.estimates import estimate_text

    texts = [
        cell_text(value) if math.isnan(low) and value.is_integer() else estimate_text(value, low, high)
        for value, low, high in table.iloc[:, -3:].astype(float).itertuples(index=False)
    ]
    return table.iloc[:, :-3].assign(value=texts)


def print_message(message: str) -> None:
    if message:
        print(printable(message), file=sys.stderr)


@contextmanager
def progress_bar(description: str, counted: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Yields a progress callback. The bar appears only for long work on a terminal, and is erased at the end.

    `counted` adds "done/total" to the percentage.
    """
    from rich.progress import MofNCompleteColumn, Progress  # `aoi solve` has no use for it

    columns = [*Progress.get_default_columns(), *([MofNCompleteColumn()] if counted else [])]
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(description, total=None)
    due = time.monotonic() + _BAR_DELAY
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


class Output:
    """The table and the plot that a command was asked for. Create it first, so that a bad option wastes no work."""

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
        print_table(pd.concat(tables, ignore_index=True), self._form, title)

    def show_row(self, leading: Mapping[str, Any], row: Sequence[Any], title: str) -> None:
        """Print one row of the result table, preceded by the columns in `leading`."""
        print_table(pd.DataFrame([[*leading.values(), *row]], columns=[*leading, *COLUMNS]), self._form, title)

    def draw(self, result: Any, **options: Any) -> None:
        """Save the figure of `experiments.plot`, if --plot was given."""
        if self._plot:
            from experiments.plots.results import plot

            plot(result, self._plot, **options)
