"""Tables on a terminal, as CSV and as JSON. A user's text stays text in each."""

import json
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

Advance = Callable[[int, int], None]  # called with (done, total)


def csv_text(table: pd.DataFrame) -> str:
    """A text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    words = {name: table[name].map(inert) for name in table if not pd.api.types.is_numeric_dtype(table[name])}
    return table.assign(**words).to_csv(index=False, lineterminator="\n")


def json_text(table: pd.DataFrame) -> str:
    """JSON has neither NaN nor infinity: both are null."""
    rows = [
        {key: None if isinstance(cell, float) and not math.isfinite(cell) else cell for key, cell in row.items()}
        for row in table.to_dict("records")
    ]
    return "[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n"


def cell_text(cell: Any, digits: int = 9) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:.{15 if cell.is_integer() else digits}g}"
    return printable("" if cell is None else str(cell))


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def show(table: pd.DataFrame, form: str = "table", title: str = "") -> None:
    """Print to standard output. In CSV and JSON the title goes to standard error."""
    if form != "table":
        tell(title)
        sys.stdout.write(csv_text(table) if form == "csv" else json_text(table))
        return
    table = table.dropna(axis=1, how="all")
    view = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for name in table:
        view.add_column(
            Text(name), justify="right" if pd.api.types.is_numeric_dtype(table[name]) else "left", overflow="fold"
        )
    for row in table.itertuples(index=False):
        view.add_row(*(Text(cell_text(cell)) for cell in row))
    if title:
        print(printable(title))
    Console(width=None if sys.stdout.isatty() else 1000).print(view)


def tell(message: str) -> None:
    if message:
        print(printable(message), file=sys.stderr)


@contextmanager
def progress(description: str) -> Iterator[Advance]:
    """A bar on standard error."""
    with Progress(
        *Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True), redirect_stdout=False
    ) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
