"""Named columns of text, read a block of rows at a time. Every format becomes this first."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
from numpy.typing import NDArray

from analytic.arrays import Integers

# What a column's name or a cell's spelling says.

UNKNOWN_UNIT = "the file's own unit"
MISSING = ("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", r"\n")
_SPELLINGS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec msecs millis millisec milliseconds",
    "µs": "us µs μs usec usecs micros microsec microseconds",
    "ns": "ns nsec nsecs nanos nanosec nanoseconds",
}
UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
NANOSECONDS = {"ns": 1, "µs": 10**3, "ms": 10**6, "s": 10**9, "m": 60 * 10**9, "min": 60 * 10**9, "h": 3600 * 10**9}

# What a reader writes in place of a value that it cannot give, and the error if that cell is then used.
LIST = "(a list)"
UNSTORED = "=?"
STAND_INS = {
    LIST: "is of no use, as lists are not read; in Python, pass the values to analytic.fit, or a DataFrame to trace",
    UNSTORED: "is a formula with no stored value; open the workbook in a spreadsheet program and save it from there",
}

# These patterns serve both Python's and Arrow's regular expressions.
UNIT = "|".join(sorted([*UNITS, "min"], key=len, reverse=True))
COMPOUND = rf"(?:[\d.]+(?:h|m|{UNIT}))+[\d.]+(?:{UNIT})"  # 1m30s, 21ms345us
DATE = r"\d{4}[-/]\d\d[-/]\d\d"
TIME_OF_DAY = (
    r"(?P<hour>\d{1,3}):(?P<minute>[0-5]\d):(?P<second>[0-5]\d)(?P<fraction>[.,]\d+|:\d{3})?(?: ?(?P<half>[ap])m|z)?"
)
_NUMBER = r"[+\-−]?[.,]?\d[\d.,'’ \u00a0\u202f]*(e[+-]?\d+)?"
_ANY_DATE = rf"{DATE}([t ].*)?|\d+[./]\d+[./]\d+.*"
_ANY_TIME = rf"<?{_NUMBER} ?({UNIT})?|{COMPOUND}|{_ANY_DATE}|{TIME_OF_DAY}|{re.escape(UNSTORED)}"
TIME = re.compile(rf"(?!.{{1000}})(?:{_ANY_TIME})", re.I)  # a longer cell is none, and would be slow to rule out


def words(name: str) -> list[str]:
    """The lower-case words of a column's name: `rxTime_ms` has rx, time and ms."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def unit_of(name: str) -> str | None:
    """By the name's last word: `rx_ms` is in ms, but `S.Time` need not be in seconds."""
    return UNITS.get(words(name)[-1]) if words(name) else None


def as_it_looks(label: str) -> str:
    """Without invisible characters, and with one kind of space and one spelling of each letter."""
    visible = re.sub("[\u200b\u200e\u200f\u2060\ufeff]", "", unicodedata.normalize("NFC", label))
    return re.sub("[\u00a0\u2000-\u200a\u202f\u3000]", " ", visible).strip()


def in_formula(name: str) -> str:
    """A column's name as a formula writes it."""
    return name if re.fullmatch(r"[^\W\d]\w*(\.\w+)*", name) else f"`{name}`"


def is_time_of_day(cell: str) -> bool:
    return bool(re.fullmatch(TIME_OF_DAY, cell, re.I))


Mask = NDArray[np.bool_]
_MISSING = pa.array(sorted({form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN", "NaT"}))
_LONGEST_MISSING = max(map(len, MISSING))


class Block(NamedTuple):
    """Some rows: their trimmed cells, their lines in the file, and what was left out among them."""

    columns: dict[int, pa.StringArray]  # by their index in the sheet
    lines: Integers
    skipped: Mapping[str, int] = {}
    doubts: Sequence[str] = ()

    def some(self, rows: Mask) -> "Block":
        columns = {index: text.filter(rows) for index, text in self.columns.items()}
        return self._replace(columns=columns, lines=self.lines[rows])


class Sheet(ABC):
    """`skipped` counts the lines that hold no row, by kind."""

    delimiter = ","  # which hints at the decimal mark
    decimal: str | None = None  # "point" or "comma", once the user or a cell has settled it
    line_word = "line"
    of_file = ""  # follows a line's number where two files are read
    has_stand_ins = False  # for values that cannot be read; see names.STAND_INS

    def __init__(self, names: list[str], has_header: bool) -> None:
        self.names = names
        self.has_header = has_header
        self.skipped: Counter[str] = Counter()

    @abstractmethod
    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        """These columns, from the first row. It may be called again, and changes nothing."""

    def place(self, line: int) -> str:
        return f"{self.line_word} {line}{self.of_file}"


class Cells(NamedTuple):
    """One column of a block."""

    text: pa.StringArray
    lines: Integers
    name: str
    sheet: Sheet

    def present(self) -> pa.StringArray:
        """The text, null where it says that the value is missing."""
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

    def bad(self, row: int, problem: str) -> ValueError:
        place = f"{self.sheet.place(self.lines[row])}, column {self.name!r}"
        return ValueError(f"{place}: {self.text[row].as_py()!r:.60} {problem}")

    def cast(self, text: pa.StringArray, kind: pa.DataType, expected: str) -> pa.Array:
        """`text`, which stands for these cells, as that kind. The error names the first cell that fails."""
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
        raise self.bad(row, f"is not {expected}")


def tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count) or "none"


def cut_short(place: str) -> str:
    return f"{place}, the last, is cut short, and is left out"


# Tables whose columns have types: Parquet files and data frames.

_LONGEST_CELL = 1000
_IN_SECONDS = {"s": "s", "ms": "e-3s", "us": "e-6s", "ns": "e-9s"}


def as_text(column: pa.Array) -> pa.StringArray:
    """As a text file would spell it, to the last digit."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        text = pc.utf8_slice_codeunits(as_text(column.dictionary), 0, _LONGEST_CELL).take(column.indices)
    elif pa.types.is_nested(kind):
        text = pc.if_else(column.is_valid(), LIST, "")
    elif pa.types.is_timestamp(kind) and kind.tz:
        text = pc.binary_join_element_wise(column.cast(pa.timestamp(kind.unit)).cast(pa.string()), "Z", "")
    elif pa.types.is_duration(kind):
        counts = column.cast(pa.int64()).cast(pa.string())
        text = pc.binary_join_element_wise(counts, _IN_SECONDS[kind.unit], "")
    elif isinstance(kind, pa.BaseExtensionType) or "binary" in str(kind) or pa.types.is_interval(kind):
        text = pa.array([None if value is None else value_as_text(value) for value in column.to_pylist()], pa.string())
    else:
        try:
            text = pc.utf8_trim_whitespace(column.cast(pa.string()))
        except pa.ArrowInvalid:  # text that is not UTF-8
            text = as_text(column.cast(pa.binary()))
    return text.fill_null("")


def value_as_text(value: Any) -> str:
    """Values that differ stay different: bytes that are not plain text are written in hexadecimal."""
    if not isinstance(value, bytes):
        return str(value).encode(errors="backslashreplace").decode()
    text = value[:_LONGEST_CELL].decode(errors="surrogateescape")
    return text.strip() if text.isprintable() else f"0x{value[:_LONGEST_CELL].hex()}"
