"""Reading delimited text: CSV and its variants.

The delimiter, title lines and header are inferred by heuristics from the first lines. Arrow's CSV reader then parses
the rest, a piece at a time. Repeated headers, comments, a final row of totals and a truncated last line are skipped.
"""

import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise, zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from experiments.measurements import files
from experiments.measurements.files import Text
from experiments.measurements.sheet import (
    MISSING,
    TIME,
    TRUNCATED,
    UNIT,
    Block,
    Sheet,
    is_time_of_day,
    truncation_warning,
    unit_of,
    words,
)

_Row = list[str]

_BLANKS = " "  # as a delimiter: any run of blanks
_BLANK_BEFORE_UNIT = rf"(?<=\d) (?=(?:{UNIT})(?:\s|$))"  # as in 21 ms, which is one cell
_LAYOUT_LINES = 500  # from which the layout is inferred
_ONE_NUMBER = re.compile(r"[+-]?(\d+|\d{1,3}(\.\d{3})+)(,\d+)?(e[+-]?\d+)?|\d{1,3}(,\d{3})+(\.\d+)?", re.I)

_SUMMARY_LABELS = ("total", "totals", "sum", "mean", "average")
_NO_DELIMITER = "\x1f"  # Arrow needs one even for a single column
_ROWS_COMPARED = 8  # with a last line that may be truncated


class Delimited(Sheet):
    """A sheet of delimited text.

    `single_column` says whether a line such as 12,5 is one number or two; with None, the header decides. The
    `delimiter` is inferred unless it is given.
    """

    def __init__(self, text: Text, single_column: bool | None = False, delimiter: str | None = None) -> None:
        start = _first_lines(text)
        layout = _find_layout(start, single_column, delimiter)
        given = layout.names + [""] * (layout.width - len(layout.names))
        super().__init__([name or str(k + 1) for k, name in enumerate(given)], bool(layout.names))
        self.delimiter = layout.delimiter
        self.skipped["above the header"] = layout.titles
        self._text = text
        self._first_line = layout.first_line
        above = start.split(b"\n", layout.first_line)[: layout.first_line]
        self._heading = [line for line in above if line.strip(b' \t,;|"')][-8:]
        self._has_units = bool(re.search(_BLANK_BEFORE_UNIT.encode(), start[:65536]))

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        for piece in self._pieces():
            block = self._block(*piece)
            yield block._replace(columns={k: block.columns[k] for k in columns})

    def _pieces(self) -> Iterator[tuple[bytes, int, bool]]:
        """The text below the header, split outside quoted cells: each piece, its first line, and whether it is last."""
        line = 1
        pending = b""
        for piece, following in pairwise(chain(self._text.pieces(), [b""])):
            pending += piece
            in_quotes = b'"' in pending and _count(pending, '"') % 2 and len(pending) < files.MAX_LINE
            if following and (in_quotes or not following.endswith(b"\n") or following.isspace()):
                continue
            while pending and line <= self._first_line:
                pending = pending.partition(b"\n")[2]
                line += 1
            if pending:
                yield pending, line, not following
            line += _count(pending, "\n")
            pending = b""

    def _block(self, data: bytes, first_line: int, is_last: bool) -> Block:
        messages: list[str] = []
        data, repeats = self._without_heading(data)
        if self.delimiter == _BLANKS:
            data = self._single_blanks(data)
        is_truncated = is_last and _is_truncated(data, self.delimiter)
        if is_truncated:
            data = data[: data.rindex(b"\n") + 1]
            messages.append(truncation_warning(self.place(first_line + _count(data, "\n"))))
        columns = self._parse(data, first_line, messages)
        lines = np.arange(first_line, first_line + len(columns[0]))
        kept = np.logical_or.reduce([pc.binary_length(column).to_numpy() > 0 for column in columns])
        skipped = {
            "repeated header": repeats,
            "empty or comment": int((~kept).sum()) - repeats,
            TRUNCATED: int(is_truncated),
        }
        if is_last and kept.any():
            last = int(np.flatnonzero(kept)[-1])
            label = columns[0][last].as_py()
            if label.lower().rstrip(":") in _SUMMARY_LABELS and pc.index(columns[0], label).as_py() == last:
                messages.append(f"{self.place(lines[last])} begins with {label!r}, and is left out as a summary")
                skipped["summary"] = 1
                kept[last] = False
        block = Block(dict(enumerate(columns)), lines, skipped, messages)
        return block if kept.all() else block.filter(kept)

    def _without_heading(self, data: bytes) -> tuple[bytes, int]:
        """Concatenated files repeat their heading. It is blanked, not removed, so that lines keep their numbers."""
        repeats = 0
        for line in self._heading:
            if line in data:
                data, count = re.subn(rb"(?m)^" + re.escape(line) + rb"$", b"", data)
                repeats += count
        return data + b"\n" * (not data), repeats

    def _single_blanks(self, data: bytes) -> bytes:
        data = data.replace(b"\t", b" ")
        while b"  " in data:
            data = data.replace(b"  ", b" ")
        data = data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ") or b"\n"
        if b"=" in data or b"#" in data:  # comments, and totals as a router prints them: sent=20 received=19
            data = re.sub(rb"(?m)^(# .*|[\w-]+=\S+( [\w-]+=\S+)*)$", b"", data) or b"\n"
        return re.sub(_BLANK_BEFORE_UNIT.encode(), b"", data) if self._has_units else data

    def _parse(self, data: bytes, first_line: int, messages: list[str]) -> list[pa.StringArray]:
        """The cells of each column. Arrow skips rows of another width, so those are padded and put back in place."""
        ragged: dict[int, str] = {}

        def set_aside(row: pyarrow.csv.InvalidRow) -> str:
            ragged[row.number - 1] = row.text
            return "skip"

        keys = [str(k) for k in range(len(self.names))]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                # Threads would hide the numbers of ragged rows.
                pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=len(data) + 1),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter or _NO_DELIMITER,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=set_aside,
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid as error:
            raise ValueError(f"cannot read the table; is a quotation mark left open? ({error})") from None
        count = len(table) + len(ragged)
        if b'"' in data and (quoted_breaks := _count(data, "\n") + (not data.endswith(b"\n")) - count) > 0:
            messages.append(f"{quoted_breaks:,} line breaks lie inside quoted cells; is a quotation mark left open?")
        if ragged:
            rows = [self._padded(text, first_line + k) for k, text in ragged.items()]
            table = pa.concat_tables([table, pa.table([list(column) for column in zip(*rows, strict=True)], keys)])
            places = np.append(np.delete(np.arange(count), list(ragged)), list(ragged))
            table = table.take(np.argsort(places))
        columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
        has_blanks = b" " in data or (b"\t" in data and self.delimiter != "\t") or not data.isascii()
        return [pc.utf8_trim_whitespace(column) for column in columns] if has_blanks else columns

    def _padded(self, text: str, line: int) -> list[str]:
        """The cells of a ragged row. A short one gets empty cells at its end, and a long one is an error."""
        width = len(self.names)
        row = [] if text.lstrip().startswith("#") else split_line(text.replace("\n", " "), self.delimiter)
        if any(row[width:]):
            raise ValueError(f"{self.place(line)} has {len(row)} cells, but the table has {width} columns")
        return (row + [""] * width)[:width]


def split_line(line: str, delimiter: str) -> _Row:
    """The cells of a CSV line. Python's own reader refuses long cells, unless its process-wide limit is raised."""
    if delimiter == _BLANKS:
        return re.sub(_BLANK_BEFORE_UNIT, "", line).split()
    mark = delimiter or "\0"
    cell = rf'{re.escape(mark)} *(?:"((?:[^"]++|"")*+)"?)?([^{re.escape(mark)}]*)'  # its quoted start, and the rest
    found = re.findall(cell, mark + line) if line else []
    return [(quoted.replace('""', '"') + rest).strip() for quoted, rest in found]


def _count(data: bytes, character: str) -> int:
    """Several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _is_truncated(data: bytes, delimiter: str) -> bool:
    """Whether the last line lacks a line feed, and stops before the end of the pattern that the rows above share."""
    *above, last = (line.decode() for line in data.rsplit(b"\n", _ROWS_COMPARED + 1)[-_ROWS_COMPARED - 1 :])
    rows = [split_line(line, delimiter) for line in above if line.strip()]
    row = split_line(last, delimiter)
    if (
        not last.strip(delimiter + " ")
        or len(rows) < 2
        or last.lstrip().startswith("#")
        or row[0].lower().rstrip(":") in _SUMMARY_LABELS
    ):
        return False
    if last.count('"') % 2 > max(line.count('"') % 2 for line in above) or len(row) < min(map(len, rows)):
        return True
    cell = row[-1]
    others = [other[-1] for other in rows if other[-1]]
    shapes = {re.sub(r"\d", "0", other) for other in others}
    if not cell or len(others) < 3 or len(shapes) > 1:
        return False
    shape = shapes.pop()
    is_fixed = len(shape) > 6 or re.search(r"[.,]00", shape)  # short numbers vary in length anyway
    is_prefix = len(cell) < len(shape) and shape.startswith(re.sub(r"\d", "0", cell))
    is_new = ((delimiter or "\n") + cell + "\n").encode() not in data
    return bool(is_fixed and is_prefix and is_new)


# Inferring the layout


class _Layout(NamedTuple):
    delimiter: str  # empty for a single column
    names: list[str]  # empty without a header
    width: int
    first_line: int  # of the data, counted from 0
    titles: int  # lines with text above the header


def _first_lines(text: Text) -> bytes:
    """The lines from which the layout is inferred: up to about a mebibyte, but at least a few however long."""
    lines: list[bytes] = []
    size = 0
    for line in chain.from_iterable(map(io.BytesIO, text.pieces())):
        if len(lines) == _LAYOUT_LINES or (size > 2**20 and len(lines) > 3):
            break
        lines.append(line)
        size += len(line)
    return b"".join(lines)


def _find_layout(start: bytes, single_column: bool | None, delimiter: str | None = None) -> _Layout:
    """`single_column` says whether lines such as 12,5 are one number or two; None leaves that to the header."""
    lines = start.decode().split("\n")
    delimiter = delimiter or _delimiter(lines, single_column)
    rows = [split_line(line, delimiter) for line in lines]
    data_rows = [row for row, line in zip(rows, lines, strict=True) if _has_number(row) and not line.startswith("# ")]
    if not data_rows:
        if not any(map(any, rows)):
            raise ValueError("the file is empty: it has no numbers or dates")
        if sum(map(any, rows)) == 1:
            raise ValueError("the file has no rows below its header")
        raise ValueError(f"no numbers or dates were found in the first {_LAYOUT_LINES} lines")
    widths = Counter(map(len, data_rows))
    width = max(widths, key=lambda width: (widths[width], width))
    numeric = _numeric_columns(data_rows)
    first = _first_data(rows, data_rows, numeric, width)
    above = [k for k, row in enumerate(rows[:first]) if any(cell.lower() not in MISSING for cell in row)]
    if not above:
        return _Layout(delimiter, [], width, 0, 0)

    units = above.pop() if len(above) > 1 and _is_units(rows[above[-1]]) else None
    headers = [k for k in above if _could_be_header(rows[k], width, len(numeric))]
    if not headers:
        return _Layout(delimiter, [], width, first, len(above))
    header = headers[-1]
    names = split_line(lines[header].lstrip("#%"), delimiter)
    if units:
        names = [f"{name} {unit}".strip() for name, unit in zip_longest(names, rows[units], fillvalue="")]
    if len(names) == width - 1 and not any(row[-1] == "" for row in data_rows):
        names = ["", *names]  # R leaves the column of row names without a name
    return _Layout(delimiter, names, max(width, len(names)), (units or header) + 1, above.index(header))


def _has_number(row: _Row) -> bool:
    """Whether any cell is a number, a duration, a date or a time of day."""
    return any(map(TIME.fullmatch, row))


def _numeric_columns(data_rows: list[_Row]) -> list[int]:
    votes = Counter(k for row in data_rows for k, cell in enumerate(row) if TIME.fullmatch(cell))
    return [k for k, count in votes.items() if 2 * count > len(data_rows)] or list(votes)


def _first_data(rows: list[_Row], data_rows: list[_Row], numeric: list[int], width: int) -> int:
    """The index of the first row of data, below any titles and header."""
    # A title may give the time of day, above columns that hold none.
    has_times_of_day = 2 * sum(any(map(is_time_of_day, row)) for row in data_rows) > len(data_rows)
    for index, row in enumerate(rows):
        values = [row[k] for k in numeric if k < len(row) and row[k].lower() not in MISSING]
        is_title = (len(row) == 1 and width > 1) or (not has_times_of_day and any(map(is_time_of_day, values)))
        if values and all(map(TIME.fullmatch, values)) and not is_title:
            return index
    return len(rows)


def _could_be_header(row: _Row, width: int, numeric: int) -> bool:
    """Whether the row is about as wide as the data, and holds no number."""
    return len(row) >= width - 1 and sum(map(bool, row)) >= min(numeric, 2) and not _has_number(row)


def _is_units(row: _Row) -> bool:
    return any(row) and all(not words(cell) or (len(words(cell)) == 1 and unit_of(cell)) for cell in row)


def _delimiter(lines: list[str], single_column: bool | None) -> str:
    """The delimiter that a `sep=` line states, or else one that gives the most lines a numeric cell, or nearly."""
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.I):
        return stated[1]

    def score(delimiter: str) -> int:
        rows = (split_line(line, delimiter) for line in lines)
        return sum(len(row) > bool(delimiter) and _has_number(row) for row in rows)

    scores = {delimiter: score(delimiter) for delimiter in ("\t", ";", "|", ",", _BLANKS, "")}
    if any(re.fullmatch(r"\S+\s+units?", line.strip(), re.I) for line in lines):  # a header of two columns
        scores[_BLANKS] = scores[""]
    if scores["\t"] and _has_blanks_between_numbers(lines):
        scores["\t"] = 0
    if single_column is None and scores[","] and _is_decimal_column(lines):
        if scores[","] == scores[""]:
            warnings.warn("commas are read as decimal marks; if they are delimiters, give --column 2", stacklevel=2)
        single_column = True
    if single_column:
        scores[","] = 0
    # A decimal comma also looks like a delimiter, so other delimiters are preferred unless they are rare.
    return next(delimiter for delimiter, count in scores.items() if 2 * count > max(scores.values()) or not delimiter)


def _has_blanks_between_numbers(lines: list[str]) -> bool:
    """Whether the lines with tabs hold equally many numbers, some separated by a blank that is no thousands mark."""
    tabbed = [line for line in lines if "\t" in line and not line.startswith("#")]
    are_numbers = all(re.fullmatch(r"[\d\s.,eE+-]*", line) for line in tabbed)
    is_separated = any(re.search(r"\d +(?!\d{3}\b)\d", line) for line in tabbed)
    return are_numbers and is_separated and len({len(line.split()) for line in tabbed}) == 1


def _is_decimal_column(lines: list[str]) -> bool:
    """Whether these are lines such as 12,5 under a header without a comma, and so one column."""
    texts = [re.sub(rf"(?<=\d) ?({UNIT})$", "", line.strip()) for line in lines if line.strip().lower() not in MISSING]
    first = next((k for k, text in enumerate(texts) if TIME.fullmatch(text)), 0)
    return first > 0 and "," not in texts[first - 1] and all(map(_ONE_NUMBER.fullmatch, texts[first:]))
