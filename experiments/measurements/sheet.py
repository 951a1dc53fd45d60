"""The form that every file format is read into: named columns of text, delivered in blocks of rows.

Cells stay text until their column's meaning is known, so that no digit is lost. The patterns that classify a cell or a
column's name are here too.
"""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from analytic.arrays import Integers

Mask = NDArray[np.bool_]

UNKNOWN_UNIT = "the file's own unit"
MISSING = ("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", r"\n")
# Each in lower, upper and title case.
_MISSING = pa.array(sorted({form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN", "NaT"}))
_LONGEST_MISSING = max(map(len, MISSING))

_UNIT_SPELLINGS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec msecs millis millisec milliseconds",
    "µs": "us µs μs usec usecs micros microsec microseconds",
    "ns": "ns nsec nsecs nanos nanosec nanoseconds",
}
UNITS = {spelling: unit for unit, spellings in _UNIT_SPELLINGS.items() for spelling in spellings.split()}
NANOSECONDS = {"ns": 1, "µs": 10**3, "ms": 10**6, "s": 10**9, "m": 60 * 10**9, "min": 60 * 10**9, "h": 3600 * 10**9}

# The label of a truncated last line among the skipped ones. Stored fit reports contain it.
TRUNCATED = "cut short"

# What a reader writes for a value that it cannot read, and the error if such a cell is used.
LIST_CELL = "(a list)"
UNSTORED_FORMULA = "=?"
SENTINELS = {
    LIST_CELL: "is unusable: lists are not read; in Python, pass the values to analytic.fit, or a DataFrame to trace",
    UNSTORED_FORMULA: "is a formula with no stored value; open the workbook in a spreadsheet program and save it",
}

# These patterns are valid for both Python's and Arrow's regular expressions.
UNIT = "|".join(sorted([*UNITS, "min"], key=len, reverse=True))
COMPOUND = rf"(?:[\d.]+(?:h|m|{UNIT}))+[\d.]+(?:{UNIT})"  # 1m30s, 21ms345us
DATE = r"\d{4}[-/]\d\d[-/]\d\d"
TIME_OF_DAY = (
    r"(?P<hour>\d{1,3}):(?P<minute>[0-5]\d):(?P<second>[0-5]\d)(?P<fraction>[.,]\d+|:\d{3})?(?: ?(?P<half>[ap])m|z)?"
)
_NUMBER = r"[+\-−]?[.,]?\d[\d.,'’ \u00a0\u202f]*(e[+-]?\d+)?"
_ANY_DATE = rf"{DATE}([t ].*)?|\d+[./]\d+[./]\d+.*"
_ANY_TIME = rf"<?{_NUMBER} ?({UNIT})?|{COMPOUND}|{_ANY_DATE}|{TIME_OF_DAY}|{re.escape(UNSTORED_FORMULA)}"
# Any number, duration, date or time of day. Cells of 1,000 characters are excluded, as they would be slow to rule out.
TIME = re.compile(rf"(?!.{{1000}})(?:{_ANY_TIME})", re.I)

_LONGEST_CELL = 1000  # characters or bytes kept of a dictionary's or a binary cell
_DURATION_SUFFIXES = {"s": "s", "ms": "e-3s", "us": "e-6s", "ns": "e-9s"}


class Block(NamedTuple):
    """Consecutive rows: their trimmed cells, their line numbers, and the skipped lines and warnings among them."""

    columns: dict[int, pa.StringArray]  # by their index in the sheet
    lines: Integers
    skipped: Mapping[str, int] = {}
    warnings: Sequence[str] = ()

    def filter(self, rows: Mask) -> "Block":
        columns = {index: text.filter(rows) for index, text in self.columns.items()}
        return self._replace(columns=columns, lines=self.lines[rows])


class Sheet(ABC):
    """A table of text that can be read in blocks. `skipped` counts the lines that gave no row, by reason."""

    delimiter = ","  # a hint to the decimal mark
    decimal: str | None = None  # "point" or "comma", once the user or a cell has determined it
    line_word = "line"  # what messages call a row
    of_file = ""  # appended to a line number in messages, where two files are read
    has_sentinels = False  # whether cells may hold one of the `SENTINELS`

    def __init__(self, names: list[str], has_header: bool) -> None:
        self.names = names
        self.has_header = has_header
        self.skipped: Counter[str] = Counter()

    @abstractmethod
    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        """These columns, from the first row on. It may be called again, and has no side effects."""

    def place(self, line: int) -> str:
        """A line as messages name it."""
        return f"{self.line_word} {line}{self.of_file}"


class Cells(NamedTuple):
    """One column of a block."""

    text: pa.StringArray
    lines: Integers
    name: str
    sheet: Sheet

    def present(self) -> pa.StringArray:
        """The text, with null for each missing value."""
        short = np.flatnonzero(pc.binary_length(self.text).to_numpy() <= _LONGEST_MISSING)
        if not len(short):
            return self.text
        known = np.ones(self.text.offset + len(self.text), bool)
        known[self.text.offset + short] = ~pc.is_in(self.text.take(short), _MISSING).to_numpy(zero_copy_only=False)
        buffers = [pa.py_buffer(np.packbits(known, bitorder="little")), *self.text.buffers()[1:]]  # shares the text
        return pa.Array.from_buffers(pa.string(), len(self.text), buffers, offset=self.text.offset)

    def first(self) -> list[str]:
        """The first values that are not missing."""
        top = self._replace(text=self.text[:100]).present().drop_null()
        return (top or self.present().drop_null())[:20].to_pylist()

    def error(self, row: int, problem: str) -> ValueError:
        """An error that names the cell's line and column, and quotes it."""
        place = f"{self.sheet.place(self.lines[row])}, column {self.name!r}"
        return ValueError(f"{place}: {self.text[row].as_py()!r:.60} {problem}")

    def cast(self, text: pa.StringArray, kind: pa.DataType, expected: str) -> pa.Array:
        """Casts `text`, a cleaned copy of these cells. If that fails, bisection finds the first cell at fault."""
        try:
            return text.cast(kind)
        except pa.ArrowInvalid:
            row = 0
        while len(text) > 1:
            half = len(text) // 2
            try:
                text[:half].cast(kind)
                text = text[half:]
                row += half
            except pa.ArrowInvalid:
                text = text[:half]
        raise self.error(row, f"is not {expected}")


def tally(counts: Mapping[str, int]) -> str:
    """The non-zero counts as text, such as "2 missing, 1 lost"."""
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count) or "none"


def truncation_warning(place: str) -> str:
    return f"{place}, the last, is truncated, and is left out"


# Column names and single cells


def words(name: str) -> list[str]:
    """The lower-case words of a column's name: `rxTime_ms` has rx, time and ms."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def unit_of(name: str) -> str | None:
    """The unit in a name's last word: `rx_ms` is in ms, but `S.Time` need not be in seconds."""
    return UNITS.get(words(name)[-1]) if words(name) else None


def in_formula(name: str) -> str:
    """A column's name as a formula writes it."""
    return name if re.fullmatch(r"[^\W\d]\w*(\.\w+)*", name) else f"`{name}`"


def normalised_label(label: str) -> str:
    """The label in NFC form, without invisible characters, and with every kind of space as an ordinary one."""
    visible = re.sub("[\u200b\u200e\u200f\u2060\ufeff]", "", unicodedata.normalize("NFC", label))
    return re.sub("[\u00a0\u2000-\u200a\u202f\u3000]", " ", visible).strip()


def is_time_of_day(cell: str) -> bool:
    return bool(re.fullmatch(TIME_OF_DAY, cell, re.I))


def as_text(column: pa.Array) -> pa.StringArray:
    """An Arrow column of any type as text, with all its digits. A null becomes an empty cell."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        text = pc.utf8_slice_codeunits(as_text(column.dictionary), 0, _LONGEST_CELL).take(column.indices)
    elif pa.types.is_nested(kind):
        text = pc.if_else(column.is_valid(), LIST_CELL, "")
    elif pa.types.is_timestamp(kind) and kind.tz:
        text = pc.binary_join_element_wise(column.cast(pa.timestamp(kind.unit)).cast(pa.string()), "Z", "")
    elif pa.types.is_duration(kind):
        counts = column.cast(pa.int64()).cast(pa.string())
        text = pc.binary_join_element_wise(counts, _DURATION_SUFFIXES[kind.unit], "")
    elif isinstance(kind, pa.BaseExtensionType) or "binary" in str(kind) or pa.types.is_interval(kind):
        text = pa.array([None if value is None else value_as_text(value) for value in column.to_pylist()], pa.string())
    else:
        try:
            text = pc.utf8_trim_whitespace(column.cast(pa.string()))
        except pa.ArrowInvalid:  # text that is not UTF-8
            text = as_text(column.cast(pa.binary()))
    return text.fill_null("")


def value_as_text(value: Any) -> str:
    """Distinct values stay distinct: bytes that are not printable text are written in hexadecimal."""
    if not isinstance(value, bytes):
        return str(value).encode(errors="backslashreplace").decode()
    text = value[:_LONGEST_CELL].decode(errors="surrogateescape")
    return text.strip() if text.isprintable() else f"0x{value[:_LONGEST_CELL].hex()}"
