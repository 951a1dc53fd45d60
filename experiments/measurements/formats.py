"""Detecting a file's format, and reading JSON, Parquet and DataFrames as sheets.

The format is detected from the content, never from the file's name. CSV is read by `delimited`, and xlsx by `workbook`.
"""

import json
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from experiments.measurements import files
from experiments.measurements.delimited import Delimited
from experiments.measurements.files import File, Text
from experiments.measurements.sheet import (
    LIST_CELL,
    TIME,
    TRUNCATED,
    Block,
    Sheet,
    as_text,
    truncation_warning,
    value_as_text,
)

# Numbers stay text, so that they lose no digit.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_JSON_START = re.compile(rb'\s*(\{\s*"|\[\s*([\[{"\]]|(null|NaN|-?\d[\d.eE+-]*)\s*(,|\]\s*\Z)))')
_JSON_TITLE = re.compile(rb"\s*\{.*\}[ \t]*\n\s*[^\s{}\[\],\"]")  # one line of JSON above a table
_COMMENTS = r"\A(?:\s*(?:#|//).*\n)+"  # above the JSON
_BETWEEN_RECORDS = re.compile(r"[\s,]*(\][\s,]*\[?\s*)*")  # a list may end, and a second be appended
_TRUNCATED_RECORD = object()
_RECORDS_PER_BATCH = 2**16
_CELLS_PER_BLOCK = 2**18

_PARQUET_MAGIC = rb"PAR1"
_ZIP_MAGIC = b"PK\x03\x04"


def is_text(file: File) -> bool:
    return file.read(0, 4) not in (_PARQUET_MAGIC, _ZIP_MAGIC)


def file_sheet(file: File, encoding: str | None, single_column: bool | None = False) -> Sheet:
    """The sheet in a file of any format. `single_column` is as for `delimited.Delimited`."""
    if file.read(0, 4) == _PARQUET_MAGIC:
        return _ParquetSheet(file)
    if file.read(0, 4) == _ZIP_MAGIC:
        from experiments.measurements.workbook import workbook_as_csv  # openpyxl is slow to load

        sheet = Delimited(Text(workbook_as_csv(file)), delimiter=",")
        sheet.line_word = "row"
        sheet.has_sentinels = True
        return sheet
    text = Text(file, encoding)
    if is_json(text.start()):
        files.check_size("the size of the JSON", file.size(), files.MAX_JSON)
        return _json_sheet(text.whole().decode())
    return Delimited(text, single_column)


def frame_sheet(frame: Any) -> Sheet:
    """The sheet of a pandas DataFrame, or of any table that Arrow can convert, such as one of Polars."""
    if not isinstance(frame, pd.DataFrame):
        return _ArrowSheet(pa.table(frame))
    has_header = not isinstance(frame.columns, pd.RangeIndex)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = [".".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name) for name in frame.columns]
    return _ArrowSheet(pa.table([_as_arrow(column) for _, column in frame.items()], names=names), has_header)


def _as_arrow(column: pd.Series) -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, UnicodeError):  # values of several types
        return pa.array(column.astype(object).map(value_as_text, na_action="ignore"), pa.string(), from_pandas=True)


# Arrow tables and Parquet


class _ArrowSheet(Sheet):
    """An Arrow table. A nested field has a dotted name."""

    line_word = "row"
    has_sentinels = True

    def __init__(self, table: pa.Table, has_header: bool = True) -> None:
        for field in table.schema:
            _check_nesting(field.type, 1)
        self._table = _flat(table)
        super().__init__(self._table.column_names, has_header)

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        first = 1
        for table in self._tables(columns, max(_CELLS_PER_BLOCK // len(columns), 1000)):
            lines = np.arange(first, first + len(table))
            first += len(table)
            cells = {k: column.combine_chunks() for k, column in zip(columns, table.columns, strict=True)}
            messages = [
                f"column {self.names[k]!r} holds 32-bit floats, which keep only seven digits of such large times"
                for k, column in cells.items()
                if pa.types.is_float32(column.type) and (pc.max(column).as_py() or 0) > 2**24
            ]
            yield Block({k: as_text(column) for k, column in cells.items()}, lines, warnings=messages)

    def _tables(self, columns: Sequence[int], rows: int) -> Iterator[pa.Table]:
        for start in range(0, len(self._table), rows):
            yield self._table.select(columns).slice(start, rows)


class _ParquetSheet(_ArrowSheet):
    """A Parquet file, decompressed one block at a time."""

    def __init__(self, file: File) -> None:
        self._name = file.name
        try:
            metadata = pyarrow.parquet.read_metadata(file.stream)
            leaves = [metadata.schema.column(k) for k in range(metadata.num_columns)]
            # Text stays dictionary-encoded until needed, since one long value may be repeated millions of times.
            texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
            self._parquet = pyarrow.parquet.ParquetFile(file.stream, metadata=metadata, read_dictionary=texts)
            schema = self._parquet.schema_arrow
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None
        files.check_rows(metadata.num_rows)
        unpacked = sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
        files.check_size(f"the unpacked size of {file.name}", unpacked, files.MAX_UNPACKED)
        super().__init__(pa.Table.from_batches([], schema))

    def _tables(self, columns: Sequence[int], rows: int) -> Iterator[pa.Table]:
        names = [self.names[k] for k in columns]
        try:
            for group in range(self._parquet.num_row_groups):  # Arrow cannot join two groups' nested dictionaries
                for batch in self._parquet.iter_batches(rows, [group], names, use_threads=False):
                    table = _flat(pa.table(batch))
                    yield table if table.column_names == names else table.select(names)
        except (pa.ArrowException, OSError, KeyError) as error:
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> ValueError:
        return ValueError(f"{self._name} is a Parquet file that is truncated or cannot be read: {error!s:.200}")


def _check_nesting(kind: pa.DataType, depth: int) -> None:
    if depth > files.MAX_NESTING:
        raise files.too_deep()
    for k in range(kind.num_fields):
        _check_nesting(kind.field(k).type, depth + 1)


def _flat(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


# JSON


def is_json(start: bytes) -> bool:
    start = re.sub(_COMMENTS.encode(), b"", start, count=1)
    return bool(_JSON_START.match(start)) and not _JSON_TITLE.match(start)


def _json_sheet(text: str) -> _ArrowSheet:
    """The sheet in JSON Lines, a JSON list, or one object that contains the table."""
    try:
        return _parse_json(re.sub(_COMMENTS, lambda comments: "\n" * comments[0].count("\n"), text, count=1).rstrip())
    except RecursionError:
        raise files.too_deep() from None
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}, character {error.colno} is not valid JSON: {error.msg}") from None
    except UnicodeError:
        raise ValueError("the JSON holds an escape that is no Unicode character") from None


def _parse_json(text: str) -> _ArrowSheet:
    is_list = bool(re.match(r"\s*\[", text)) and not re.match(r"\s*\[[^\[\n]*\][ \t]*\n\s*\[", text)
    records = _records(text, is_list)
    first = list(islice(records, 2))
    if len(first) == 1 and not is_list:
        first = _records_in_object(first[0])
    if not first:
        raise ValueError("the JSON has no rows")
    header = first.pop(0) if _is_header(first[0]) else []
    records = chain(first, records)
    tables = [pa.table({})]
    is_truncated = False
    while batch := list(islice(records, _RECORDS_PER_BATCH)):
        if is_truncated := batch[-1] is _TRUNCATED_RECORD:
            batch.pop()
            last_line = text.count("\n") + 1
            warnings.warn(truncation_warning(f"line {last_line}"), stacklevel=2)
        tables.append(_records_as_table(batch, header))
        files.check_fields({name for table in tables for name in table.column_names})
    sheet = _ArrowSheet(pa.concat_tables(tables, promote_options="default"), bool(header) or isinstance(first[0], dict))
    sheet.line_word = "record"
    sheet.skipped[TRUNCATED] = int(is_truncated)
    return sheet


def _records(text: str, is_list: bool) -> Iterator[Any]:
    """The items of one list, or else consecutive top-level values, parsed one at a time."""
    end = start = text.index("[") + 1 if is_list else 0
    while (between := _BETWEEN_RECORDS.match(text, end)) and between.end() < len(text):
        try:
            record, end = _DECODER.raw_decode(text, between.end())
        except json.JSONDecodeError:
            if is_list or end == start or not _is_unfinished_line(text[between.end() :]):
                raise
            record, end = _TRUNCATED_RECORD, len(text)
        yield record
    if is_list and not text[end:].endswith("]"):
        raise ValueError("the JSON list has no closing bracket, so the file is truncated")


def _is_unfinished_line(text: str) -> bool:
    return "\n" not in text and text.count("{") + text.count("[") > text.count("}") + text.count("]")


def _records_in_object(document: Any) -> list[Any]:
    """The rows in a single object: its one list, or its columns of equal length, as lists or as pandas writes them."""
    if not isinstance(document, dict):
        return [document]
    if {"columns", "data"} <= document.keys() and isinstance(document["data"], list):
        return [document["columns"], *document["data"]]
    if document and all(isinstance(column, dict) and "0" in column for column in document.values()):
        rows = dict.fromkeys(row for column in document.values() for row in column)
        return [{name: column.get(row) for name, column in document.items()} for row in rows]
    lists = {name: value for name, value in _fields(document) if isinstance(value, list) and value}
    of_records = [name for name, value in lists.items() if isinstance(value[0], dict | list)]
    if len(of_records) == 1:
        return lists[of_records[0]]
    if of_records or len(set(map(len, lists.values()))) > 1:
        raise ValueError(f"the JSON holds several lists, so its rows are unclear: {', '.join(map(repr, lists)):.200}")
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)] or [document]


def _is_header(record: Any) -> bool:
    is_text = isinstance(record, list) and all(isinstance(cell, str) for cell in record)
    return is_text and bool(record) and not any(map(TIME.fullmatch, record))


def _records_as_table(records: list[Any], header: list[str]) -> pa.Table:
    columns: dict[str, list[str | None]] = {}
    for row, record in enumerate(records):
        if not isinstance(record, dict):
            items = record if isinstance(record, list) else [record]
            record = {header[k] if k < len(header) else str(k + 1): item for k, item in enumerate(items)}
        for name, value in _fields(record):
            if name not in columns:
                columns[name] = [None] * len(records)
                files.check_fields(columns)
            if isinstance(value, bool | list):
                value = LIST_CELL if isinstance(value, list) else json.dumps(value)
            columns[name][row] = value
    return pa.table({name: pa.array(column, pa.string()) for name, column in columns.items()})


def _fields(record: dict[str, Any], prefix: str = "", depth: int = 1) -> Iterator[tuple[str, Any]]:
    """Each value under its dotted name."""
    if depth > files.MAX_NESTING:
        raise files.too_deep()
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.", depth + 1)
        else:
            yield prefix + name, value
