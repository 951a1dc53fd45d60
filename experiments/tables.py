"""Tables as CSV and JSON, and cells as text. A user's text is escaped, so no spreadsheet or terminal runs it."""

import json
import math
from typing import Any

import pandas as pd


def csv_text(table: pd.DataFrame) -> str:
    """A cell that a spreadsheet would evaluate as a formula gets an apostrophe in front (against CSV injection)."""

    def escaped(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    texts = {name: table[name].map(escaped) for name in table if not pd.api.types.is_numeric_dtype(table[name])}
    return table.assign(**texts).to_csv(index=False, lineterminator="\n")


def json_text(table: pd.DataFrame) -> str:
    """A list with an object for each row. JSON has neither NaN nor infinity, so both become null."""
    rows = [
        {key: None if isinstance(cell, float) and not math.isfinite(cell) else cell for key, cell in row.items()}
        for row in table.to_dict("records")
    ]
    return "[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n"


def cell_text(cell: Any, digits: int = 9) -> str:
    """Floats have `digits` significant digits, or 15 if they are integers. NaN and None are empty."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:.{15 if cell.is_integer() else digits}g}"
    return printable("" if cell is None else str(cell))


def printable(text: str) -> str:
    """The text with its unprintable characters escaped as in a Python string."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)
