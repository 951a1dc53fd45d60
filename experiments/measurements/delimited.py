"""A table in text: CSV and its relatives."""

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
from experiments.measurements.sheet import MISSING, TIME, UNIT, Block, Sheet, cut_short, is_time_of_day, unit_of, words

# Where the table is in a text file, told from its first lines: delimiter, title, header.

SPACES = " "  # as a delimiter: any run of blanks
BLANK_BEFORE_UNIT = rf"(?<=\d) (?=(?:{UNIT})(?:\s|$))"  # which parts no cells
LINES = 500  # that tell the layout
_ONE_NUMBER = re.compile(r"[+-]?(\d+|\d{1,3}(\.\d{3})+)(,\d+)?(e[+-]?\d+)?|\d{1,3}(,\d{3})+(\.\d+)?", re.I)

Row = list[str]


class Layout(NamedTuple):
    delimiter: str  # empty for a single column
    names: list[str]  # empty without a header
    width: int
    first_line: int  # of the data, counted from 0
    titles: int  # lines with text above the header


def cells(line: str, delimiter: str) -> Row:
    """As in CSV. Python's own reader takes no long cell, unless its limit is raised for the whole process."""
    if delimiter == SPACES:
        return re.sub(BLANK_BEFORE_UNIT, "", line).split()
    mark = delimiter or "\0"
    cell = rf'{re.escape(mark)} *(?:"((?:[^"]++|"")*+)"?)?([^{re.escape(mark)}]*)'  # its quoted start, and the rest
    found = re.findall(cell, mark + line) if line else []
    return [(quoted.replace('""', '"') + rest).strip() for quoted, rest in found]


def find_layout(start: bytes, single_column: bool | None, delimiter: str | None = None) -> Layout:
    """`single_column` says whether lines such as 12,5 are one number or two; None leaves that to the header."""
    lines = start.decode().split("\n")
    delimiter = delimiter or _delimiter(lines, single_column)
    rows = [cells(line, delimiter) for line in lines]
    timed = [row for row, line in zip(rows, lines, strict=True) if _has_time(row) and not line.startswith("# ")]
    if not timed:
        if not any(map(any, rows)):
            raise ValueError("the file is empty: it has no numbers or dates")
        if sum(map(any, rows)) == 1:
            raise ValueError("the file has no rows below its header")
        raise ValueError(f"no numbers or dates were found in the first {LINES} lines")
    widths = Counter(map(len, timed))
    width = max(widths, key=lambda width: (widths[width], width))
    numeric = _numeric_columns(timed)
    first = _first_data(rows, timed, numeric, width)
    above = [k for k, row in enumerate(rows[:first]) if any(cell.lower() not in MISSING for cell in row)]
    if not above:
        return Layout(delimiter, [], width, 0, 0)

    units = above.pop() if len(above) > 1 and _is_units(rows[above[-1]]) else None
    headers = [k for k in above if _could_be_header(rows[k], width, len(numeric))]
    if not headers:
        return Layout(delimiter, [], width, first, len(above))
    header = headers[-1]
    names = cells(lines[header].lstrip("#%"), delimiter)
    if units:
        names = [f"{name} {unit}".strip() for name, unit in zip_longest(names, rows[units], fillvalue="")]
    if len(names) == width - 1 and not any(row[-1] == "" for row in timed):
        names = ["", *names]  # R leaves the column of row names without a name
    return Layout(delimiter, names, max(width, len(names)), (units or header) + 1, above.index(header))


def _has_time(row: Row) -> bool:
    return any(map(TIME.fullmatch, row))


def _numeric_columns(timed: list[Row]) -> list[int]:
    votes = Counter(k for row in timed for k, cell in enumerate(row) if TIME.fullmatch(cell))
    return [k for k, count in votes.items() if 2 * count > len(timed)] or list(votes)


def _first_data(rows: list[Row], timed: list[Row], numeric: list[int], width: int) -> int:
    # A title may give the time of day, above columns that hold none.
    has_times_of_day = 2 * sum(any(map(is_time_of_day, row)) for row in timed) > len(timed)
    for index, row in enumerate(rows):
        held = [row[k] for k in numeric if k < len(row) and row[k].lower() not in MISSING]
        is_title = (len(row) == 1 and width > 1) or (not has_times_of_day and any(map(is_time_of_day, held)))
        if held and all(map(TIME.fullmatch, held)) and not is_title:
            return index
    return len(rows)


def _could_be_header(row: Row, width: int, numeric: int) -> bool:
    """It is about as wide as the data, and holds no number."""
    return len(row) >= width - 1 and sum(map(bool, row)) >= min(numeric, 2) and not _has_time(row)


def _is_units(row: Row) -> bool:
    return any(row) and all(not words(cell) or (len(words(cell)) == 1 and unit_of(cell)) for cell in row)


def _delimiter(lines: list[str], single_column: bool | None) -> str:
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.I):
        return stated[1]

    def score(delimiter: str) -> int:
        rows = (cells(line, delimiter) for line in lines)
        return sum(len(row) > bool(delimiter) and _has_time(row) for row in rows)

    scores = {delimiter: score(delimiter) for delimiter in ("\t", ";", "|", ",", SPACES, "")}
    if any(re.fullmatch(r"\S+\s+units?", line.strip(), re.I) for line in lines):  # a header of two columns
        scores[SPACES] = scores[""]
    if scores["\t"] and _has_blanks_between_numbers(lines):
        scores["\t"] = 0
    if single_column is None and scores[","] and _is_decimal_column(lines):
        if scores[","] == scores[""]:
            warnings.warn("commas are read as decimal marks; if they part two columns, give --column 2", stacklevel=2)
        single_column = True
    if single_column:
        scores[","] = 0
    # A decimal comma also looks like a delimiter, so the others win unless they are rare.
    return next(delimiter for delimiter, count in scores.items() if 2 * count > max(scores.values()) or not delimiter)


def _has_blanks_between_numbers(lines: list[str]) -> bool:
    """Whether the lines with tabs are equally many numbers, some parted by a blank that groups no thousands."""
    tabbed = [line for line in lines if "\t" in line and not line.startswith("#")]
    are_numbers = all(re.fullmatch(r"[\d\s.,eE+-]*", line) for line in tabbed)
    is_parted = any(re.search(r"\d +(?!\d{3}\b)\d", line) for line in tabbed)
    return are_numbers and is_parted and len({len(line.split()) for line in tabbed}) == 1


def _is_decimal_column(lines: list[str]) -> bool:
    """Lines such as 12,5 under a header of one word are one column."""
    texts = [re.sub(rf"(?<=\d) ?({UNIT})$", "", line.strip()) for line in lines if line.strip().lower() not in MISSING]
    first = next((k for k, text in enumerate(texts) if TIME.fullmatch(text)), 0)
    return first > 0 and "," not in texts[first - 1] and all(map(_ONE_NUMBER.fullmatch, texts[first:]))


_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_NO_DELIMITER = "\x1f"
_ROWS_COMPARED = 8  # with a last line that may be cut short


class Delimited(Sheet):
    def __init__(self, text: Text, single_column: bool | None = False, delimiter: str | None = None) -> None:
        start = _first_lines(text)
        layout = find_layout(start, single_column, delimiter)
        given = layout.names + [""] * (layout.width - len(layout.names))
        super().__init__([name or str(k + 1) for k, name in enumerate(given)], bool(layout.names))
        self.delimiter = layout.delimiter
        self.skipped["above the header"] = layout.titles
        self._text = text
        self._first_line = layout.first_line
        above = start.split(b"\n", layout.first_line)[: layout.first_line]
        self._heading = [line for line in above if line.strip(b' \t,;|"')][-8:]
        self._has_units = bool(re.search(BLANK_BEFORE_UNIT.encode(), start[:65536]))

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        for piece in self._pieces():
            block = self._block(*piece)
            yield block._replace(columns={k: block.columns[k] for k in columns})

    def _pieces(self) -> Iterator[tuple[bytes, int, bool]]:
        """The text below the header, cut outside quoted cells, with each piece's first line and whether it is last."""
        line = 1
        held = b""
        for piece, following in pairwise(chain(self._text.pieces(), [b""])):
            held += piece
            in_quotes = b'"' in held and _count(held, '"') % 2 and len(held) < files.MAX_LINE
            if following and (in_quotes or not following.endswith(b"\n") or following.isspace()):
                continue
            while held and line <= self._first_line:
                held = held.partition(b"\n")[2]
                line += 1
            if held:
                yield held, line, not following
            line += _count(held, "\n")
            held = b""

    def _block(self, data: bytes, first_line: int, is_last: bool) -> Block:
        doubts: list[str] = []
        data, repeats = self._without_heading(data)
        if self.delimiter == SPACES:
            data = self._single_blanks(data)
        is_cut = is_last and _ends_cut_short(data, self.delimiter)
        if is_cut:
            data = data[: data.rindex(b"\n") + 1]
            doubts.append(cut_short(self.place(first_line + _count(data, "\n"))))
        columns = self._parse(data, first_line, doubts)
        lines = np.arange(first_line, first_line + len(columns[0]))
        kept = np.logical_or.reduce([pc.binary_length(column).to_numpy() > 0 for column in columns])
        skipped = {
            "repeated header": repeats,
            "empty or comment": int((~kept).sum()) - repeats,
            "cut short": int(is_cut),
        }
        if is_last and kept.any():
            last = int(np.flatnonzero(kept)[-1])
            label = columns[0][last].as_py()
            if label.lower().rstrip(":") in _SUMMARIES and pc.index(columns[0], label).as_py() == last:
                doubts.append(f"{self.place(lines[last])} begins with {label!r}, and is left out as a summary")
                skipped["summary"] = 1
                kept[last] = False
        block = Block(dict(enumerate(columns)), lines, skipped, doubts)
        return block if kept.all() else block.some(kept)

    def _without_heading(self, data: bytes) -> tuple[bytes, int]:
        """Files joined end to end repeat their heading. It is blanked, so that the lines keep their numbers."""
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
        return re.sub(BLANK_BEFORE_UNIT.encode(), b"", data) if self._has_units else data

    def _parse(self, data: bytes, first_line: int, doubts: list[str]) -> list[pa.StringArray]:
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
        if b'"' in data and (swallowed := _count(data, "\n") + (not data.endswith(b"\n")) - count) > 0:
            doubts.append(f"{swallowed:,} line breaks lie inside quoted cells; is a quotation mark left open?")
        if ragged:
            rows = [self._padded(text, first_line + k) for k, text in ragged.items()]
            table = pa.concat_tables([table, pa.table([list(column) for column in zip(*rows, strict=True)], keys)])
            places = np.append(np.delete(np.arange(count), list(ragged)), list(ragged))
            table = table.take(np.argsort(places))
        columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
        has_blanks = b" " in data or (b"\t" in data and self.delimiter != "\t") or not data.isascii()
        return [pc.utf8_trim_whitespace(column) for column in columns] if has_blanks else columns

    def _padded(self, text: str, line: int) -> list[str]:
        """A short row has empty cells at its end."""
        width = len(self.names)
        row = [] if text.lstrip().startswith("#") else cells(text.replace("\n", " "), self.delimiter)
        if any(row[width:]):
            raise ValueError(f"{self.place(line)} has {len(row)} cells, but the table has {width} columns")
        return (row + [""] * width)[:width]


def _first_lines(text: Text) -> bytes:
    """Enough to show the layout: a mebibyte of whole lines, and at least a few however long they are."""
    lines: list[bytes] = []
    size = 0
    for line in chain.from_iterable(map(io.BytesIO, text.pieces())):
        if len(lines) == LINES or (size > 2**20 and len(lines) > 3):
            break
        lines.append(line)
        size += len(line)
    return b"".join(lines)


def _count(data: bytes, character: str) -> int:
    """Several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _ends_cut_short(data: bytes, delimiter: str) -> bool:
    """Whether the last line has no line feed, and stops before the shape that the rows above it share."""
    *above, last = (line.decode() for line in data.rsplit(b"\n", _ROWS_COMPARED + 1)[-_ROWS_COMPARED - 1 :])
    rows = [cells(line, delimiter) for line in above if line.strip()]
    row = cells(last, delimiter)
    if (
        not last.strip(delimiter + " ")
        or len(rows) < 2
        or last.lstrip().startswith("#")
        or row[0].lower().rstrip(":") in _SUMMARIES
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
    is_fixed = len(shape) > 6 or re.search(r"[.,]00", shape)  # short numbers vary in length by chance
    is_prefix = len(cell) < len(shape) and shape.startswith(re.sub(r"\d", "0", cell))
    is_new = ((delimiter or "\n") + cell + "\n").encode() not in data
    return bool(is_fixed and is_prefix and is_new)
