"""Converting an xlsx workbook to CSV, so that its titles, header and totals are found as in any other table."""

import csv
import datetime
import io
import warnings
import zlib
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from typing import Any
from zipfile import BadZipFile, ZipFile

import openpyxl
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

from experiments.measurements import files
from experiments.measurements.files import MAX_FIELDS, File, check_size
from experiments.measurements.sheet import TIME, UNSTORED_FORMULA

_Row = dict[int, str]  # by the number of the column

_EXCEL_ROWS = 2**20
_MAX_MERGED = 10_000_000
_SECONDS_PER_DAY = 86400
# What openpyxl, and the XML and zip readers under it, raise on a damaged file.
_ERRORS = (BadZipFile, zlib.error, EOFError, LookupError, TypeError, SyntaxError, RuntimeError, OSError, AttributeError)


def workbook_as_csv(file: File) -> File:
    """The first visible worksheet that holds numbers or dates."""
    try:
        _check_archive(file)
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which do not matter here
            book = openpyxl.load_workbook(file.stream, read_only=True, keep_links=False)
            filled = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible" and _holds_numbers(sheet)]
            if not filled:
                raise ValueError(f"no worksheet of {file.name} has numbers or dates in its first 500 rows")
            content = _csv(_with_merged_cells(_Parser(filled[0])))
    except _ERRORS as error:
        raise ValueError(f"{file.name} is a damaged spreadsheet or archive: {error!s:.200}") from None
    if len(filled) > 1:
        others = ", ".join(repr(sheet.title) for sheet in filled[1:10])
        warnings.warn(f"only worksheet {filled[0].title!r} is read, and not {others}", stacklevel=2)
    return File.of(file.name, content)


class _Parser(WorkSheetParser):
    """openpyxl's public readers round times to milliseconds, and show a formula with no value as an empty cell."""

    def __init__(self, sheet: Any) -> None:
        book = sheet.parent
        formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
        super().__init__(sheet._get_source(), sheet._shared_strings, data_only=True, epoch=book.epoch, **formats)

    def rows(self) -> Iterator[tuple[int, _Row]]:
        for number, cells in self.parse():
            yield number, {cell["column"]: str(cell["value"]) for cell in cells if cell["value"] is not None}

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell = super().parse_cell(element)
        stored = element.findtext(VALUE_TAG)
        is_empty_text = stored == "" and element.get("t") == "str"
        if not stored and not is_empty_text and element.find(FORMULA_TAG) is not None:
            cell["value"] = UNSTORED_FORMULA
        elif isinstance(cell["value"], datetime.timedelta):
            cell["value"] = f"{_seconds(stored)}s"
        elif cell["data_type"] == "d" and element.get("t") != "d":
            moment = self.epoch + datetime.timedelta(microseconds=round(_seconds(stored) * 10**6))
            cell["value"] = moment.time() if isinstance(cell["value"], datetime.time) else moment
        return cell


def _seconds(stored: str) -> Decimal:
    """A stored time in seconds. Spreadsheets store days to 15 digits; within that error, it rounds to milliseconds."""
    days = Decimal(stored)
    seconds = days * _SECONDS_PER_DAY
    rounding_error = Decimal("0.6").scaleb(days.adjusted() - 14) * _SECONDS_PER_DAY
    return round(seconds, 3 if abs(round(seconds, 3) - seconds) <= rounding_error else 9)


def _check_archive(file: File) -> None:
    with ZipFile(file.stream) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())  # zipfile reads no further than this
        check_size(f"the unpacked size of {file.name}", unpacked, files.MAX_WORKBOOK)
        if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
            raise ValueError(
                f"{file.name} is an archive but not an xlsx spreadsheet; unpack it, or save it as xlsx or CSV"
            )


def _holds_numbers(sheet: Any) -> bool:
    return any(TIME.fullmatch(cell) for _, row in islice(_Parser(sheet).rows(), 500) for cell in row.values())


def _with_merged_cells(parser: _Parser) -> dict[int, _Row]:
    """All rows. The value of a vertically merged cell is copied to each of its rows that holds a number."""
    rows = dict(parser.rows())
    merges = parser.merged_cells.mergeCell if parser.merged_cells else []
    if sum(merge.size["rows"] for merge in merges) > _MAX_MERGED:
        raise ValueError(f"the worksheet merges more cells than the limit of {_MAX_MERGED:,}")
    for merge in merges:
        value = rows.get(merge.min_row, {}).get(merge.min_col, "")
        for number in range(merge.min_row + 1, merge.max_row + 1):
            if any(map(TIME.fullmatch, rows.get(number, {}).values())):
                rows[number][merge.min_col] = value
    return rows


def _csv(rows: dict[int, _Row]) -> bytes:
    width = max(max(row, default=0) for row in rows.values())
    if width > MAX_FIELDS or max(rows) > _EXCEL_ROWS:
        raise ValueError(f"the worksheet is past the limit of {MAX_FIELDS:,} columns or {_EXCEL_ROWS:,} rows")
    content = io.StringIO()
    writer = csv.writer(content, lineterminator="\n")
    for number in range(1, max(rows) + 1):
        row = rows.get(number, {})
        writer.writerow(" ".join(row.get(column, "").splitlines()) for column in range(1, width + 1))
        check_size("the text of the worksheet", content.tell(), files.MAX_WORKBOOK)
    return content.getvalue().encode()
