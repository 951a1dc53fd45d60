"""Tables as text: CSV, JSON and single cells. A user's text stays text in each."""

import json
import math
from typing import Any

import pandas as pd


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
