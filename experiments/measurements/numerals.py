"""Parsing cells: numbers with any decimal mark, thousands marks and unit, and dates and times of day.

Numbers are rewritten as plain numerals, such as -1234.5, so that they keep all their digits. Dates and times of day
become integer nanoseconds.
"""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from enum import Enum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from analytic.arrays import Floats, Integers
from experiments.measurements.sheet import (
    COMPOUND,
    DATE,
    NANOSECONDS,
    TIME_OF_DAY,
    UNIT,
    UNITS,
    Cells,
    Mask,
    Sheet,
    is_time_of_day,
)

SECOND = 10**9
_HOUR = 3600 * SECOND
DAY = 24 * _HOUR
_NO_DATE = ["0", "-1"]  # among dates, these can only mean a missing value

_WITH_THOUSANDS = r"^[+-]?[1-9]\d{{0,2}}(\{0}\d{{3}})+(\{1}\d*)?$"
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # the mark may be decimal or group thousands
_WITH_UNIT = rf"(?i)^(?P<number>.*?\d)[ {chr(0xA0)}{chr(0x202F)}]*(?P<unit>{UNIT})$"


class Kind(Enum):
    """What a column of times holds. The values are for messages."""

    ZONED = "dates with a zone"
    LOCAL = "dates without a zone"
    TIMES_OF_DAY = "times of day"
    NUMBERS = "numbers"


def kind_of(first: list[str]) -> Kind | None:
    """The kind of a column, from its first values. None if there are none but 0 and -1, which any kind may have."""
    if date := next((cell for cell in first if re.match(DATE, cell)), None):
        return Kind.ZONED if re.search(r":\d\d([.,]\d+)? ?(z|utc|[+-]\d\d(:?\d\d)?)$", date, re.I) else Kind.LOCAL
    if any(map(is_time_of_day, first)):
        return Kind.TIMES_OF_DAY
    return Kind.NUMBERS if set(first).difference(_NO_DATE) else None


# Numbers


class Numbers(NamedTuple):
    """The same values as plain numerals and as floats. A missing one is null and NaN."""

    text: pa.StringArray
    floats: Floats


class Numerals:
    """Parses columns that share a unit, block by block. The first block that shows a decimal mark fixes it for the
    file.

    `unit` is the one given, or else the commonest in the first block whose cells have units, or None.
    """

    def __init__(self, unit: str | None) -> None:
        self.unit = unit
        self.has_converted = False  # whether any cell was in another unit
        self._is_unit_given = bool(unit)

    def read(self, columns: list[Cells]) -> list[Numbers]:
        """Parses columns of the same block."""
        texts = [cells.present() for cells in columns]
        if all(allows_decimal_point(cells.sheet) for cells in columns):
            with suppress(pa.ArrowInvalid):  # fast path: most files need none of the searches below
                return list(map(_plain, columns, texts))
        texts, units = map(list, zip(*map(_without_units, texts), strict=True))
        if unknown := [(cells, text) for cells, text in zip(columns, texts, strict=True) if not cells.sheet.decimal]:
            unknown[0][0].sheet.decimal = _decimal_mark(*zip(*unknown, strict=True))
        result = []
        for cells, text, cell_units in zip(columns, texts, units, strict=True):
            mark = cells.sheet.decimal or "point"
            text = _with_point(text, mark)
            if cell_units is not None:
                text = self._in_one_unit(cells, text, cell_units)
            floats = cells.cast(text, pa.float64(), f"a number with a decimal {mark}, nor an ISO date")
            result.append(_finite(cells, text, floats))
        return result

    def _in_one_unit(self, cells: Cells, text: pa.StringArray, units: list[str | None]) -> pa.StringArray:
        counts = Counter(filter(None, units))
        self.unit = self.unit or counts.most_common(1)[0][0]
        if counts.keys() == {self.unit}:
            return text
        self.has_converted = True
        numerals = text.to_pylist()
        for row, (numeral, unit) in enumerate(zip(numerals, units, strict=True)):
            if unit:
                with suppress(ArithmeticError):  # the cast that follows names the cell
                    numerals[row] = str(Decimal(numeral) * NANOSECONDS[unit] / NANOSECONDS[self.unit])
            elif numeral not in (None, "0", "-1") and not self._is_unit_given:
                raise cells.error(row, f"has no unit, among cells in {' and '.join(counts)}")
        return pa.array(numerals, pa.string())


def allows_decimal_point(sheet: Sheet) -> bool:
    """Whether 1.234 may be read as written. In a file with semicolons, the point may group thousands."""
    return sheet.decimal == "point" or (not sheet.decimal and sheet.delimiter != ";")


def _plain(cells: Cells, text: pa.StringArray) -> Numbers:
    text[:20].cast(pa.float64())  # a cast that fails in every cell is slow
    numbers = _finite(cells, text, text.cast(pa.float64()))
    if (np.floor(numbers.floats) < numbers.floats).any():
        cells.sheet.decimal = "point"
    return numbers


def _finite(cells: Cells, text: pa.StringArray, floats: pa.Array) -> Numbers:
    if (finite := pc.is_finite(floats)).false_count:
        raise cells.error(pc.index(finite, False).as_py(), "is not a finite number")
    return Numbers(text, floats.to_numpy(zero_copy_only=False))


def _any_match(text: pa.StringArray, pattern: str) -> bool:
    return pc.match_substring_regex(text, pattern).true_count > 0


def _without_units(text: pa.StringArray) -> tuple[pa.StringArray, list[str | None] | None]:
    """The cells' numbers, and each one's unit if any has one."""
    if not (pc.ends_with(text, "s").true_count or _any_match(text[:1000], _WITH_UNIT)):
        return text, None
    if _any_match(text, rf"^({COMPOUND}$|<)"):
        text = pa.array([cell and _with_one_unit(cell) for cell in text.to_pylist()], pa.string())
    parts = pc.extract_regex(text, _WITH_UNIT)
    if parts.null_count == len(parts):
        return text, None
    spellings = pc.utf8_lower(pc.struct_field(parts, "unit")).to_pylist()
    return pc.coalesce(pc.struct_field(parts, "number"), text), [UNITS.get(unit, unit) for unit in spellings]


def _with_one_unit(cell: str) -> str:
    """Rewrites 21ms345us as a number with one unit. <1ms becomes 0, which marks a delay below the resolution."""
    if bound := re.fullmatch(rf"< ?1 ?({UNIT})", cell):
        return f"0{bound[1]}"
    if not re.fullmatch(COMPOUND, cell):
        return cell
    parts = [(number, UNITS.get(unit, unit)) for number, unit in re.findall(r"([\d.]+)([^\d.]+)", cell)]
    unit = next((unit for _, unit in parts if unit in UNITS), "s")
    try:
        return f"{sum(Decimal(number) * NANOSECONDS[own] for number, own in parts) / NANOSECONDS[unit]}{unit}"
    except InvalidOperation:
        return cell


def _with_point(text: pa.StringArray, mark: str) -> pa.StringArray:
    """Removes thousands marks and makes the decimal mark a point. A misplaced mark becomes "?", which is no number."""
    point, group = (".", ",") if mark == "point" else (",", ".")
    if _any_match(text, rf"[^0-9eE+\-{point}]"):
        text = pc.replace_substring_regex(pc.replace_substring(text, "−", "-"), "['’ \u00a0\u202f]", group)
        grouped = pc.match_substring_regex(text, _WITH_THOUSANDS.format(group, point))
        text = pc.if_else(grouped, pc.replace_substring(text, group, ""), pc.replace_substring(text, group, "?"))
    return pc.replace_substring(text, point, ".")


def _decimal_mark(columns: Sequence[Cells], texts: Sequence[pa.StringArray]) -> str | None:
    """Infers "point" or "comma", or None if no cell has either.

    A mark before exactly three digits may group thousands, so the other cells of the columns decide.
    """
    delimiter = columns[0].sheet.delimiter
    text = pa.concat_arrays(texts).drop_null()
    has_commas, has_points = (pc.match_substring(text, mark).true_count > 0 for mark in ",.")
    if not has_commas and not has_points:
        return None
    if not has_commas and delimiter == ",":
        return "point"
    others = text.filter(pc.invert(pc.match_substring_regex(text, _AMBIGUOUS)))
    if _any_match(others, r"^[^,]*\.[^.,]*$|,.*\.[^,]*$|,.*,") and not _any_match(others, r"^[+-]?\d+(\.\d{3}){2,}$"):
        return "point"
    if _any_match(others, r",|\..*\."):
        return "comma"
    # Only integers and cells such as 1,234 or 1.234 are left. Files with semicolons usually have decimal commas.
    if not has_commas and (delimiter != ";" or len(others) == 0):
        return "point"
    if delimiter == ";" and not has_points:
        return "comma"
    for cells, text in zip(columns, texts, strict=True):
        if (row := pc.index(pc.match_substring_regex(text, _AMBIGUOUS), True).as_py()) >= 0:
            raise cells.error(row, "has a decimal or a thousands mark; give --decimal point or comma")
    return "point"


# Dates and times of day


def arrow_type(kind: Kind) -> pa.DataType:
    return pa.timestamp("ns", "UTC" if kind is Kind.ZONED else None)


def nanoseconds(cells: Cells, kind: Kind) -> tuple[Integers, Mask]:
    """Nanoseconds since 1970 or since midnight, and a mask of the cells that are not missing."""
    cells = cells._replace(text=pc.if_else(pc.is_in(cells.text, pa.array(_NO_DATE)), "", cells.text))
    ticks = _since_midnight(cells) if kind is Kind.TIMES_OF_DAY else _since_1970(cells, arrow_type(kind))
    return ticks, np.array(cells.present().is_valid())


def _since_1970(cells: Cells, kind: pa.DataType) -> Integers:
    text = cells.present()
    with suppress(pa.ArrowInvalid):
        text[:20].cast(kind)  # a cast that fails in every cell is slow
        return _integers(text.cast(kind))
    text = pc.ascii_upper(text)
    for other, plain in ((",", "."), ("UTC", "Z"), ("/", "-")):
        text = pc.replace_substring(text, other, plain)
    text = pc.replace_substring_regex(text, r" (Z|[+-][\d:]+)$", r"\1")
    return _integers(cells.cast(text, kind, f"an ISO date {'with' if kind.tz else 'without'} a zone, as the first is"))


def _since_midnight(cells: Cells) -> Integers:
    text = cells.present()
    parts = pc.extract_regex(pc.ascii_lower(text), f"^{TIME_OF_DAY}$")
    if parts.null_count > text.null_count:
        row = pc.index(pc.and_(parts.is_null(), text.is_valid()), True).as_py()
        raise cells.error(row, "is not a time of day, as the first is")
    hour, minute, second = (_integers(pc.struct_field(parts, name)) for name in ("hour", "minute", "second"))
    digits = pc.utf8_rpad(pc.utf8_slice_codeunits(pc.struct_field(parts, "fraction"), 1, 10), 9, "0")
    half = pc.struct_field(parts, "half").fill_null("").to_numpy(zero_copy_only=False)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    return hour * _HOUR + (60 * minute + second) * SECOND + _integers(digits)


def across_midnight(times: Integers) -> Integers:
    """Unwraps times of day, in row order: each is put on the day that brings it nearest to the one before."""
    steps = nearest_day(np.diff(times))
    if np.abs(steps).max(initial=0) > 6 * _HOUR:
        warnings.warn(
            "neighbouring rows are over 6 hours apart, so their days are a guess; give dates with the times",
            stacklevel=2,
        )
    return np.cumsum(np.concatenate([times[:1], steps]))


def nearest_day(differences: Integers) -> Integers:
    """Differences between times of day, reduced modulo a day to the range from -12 to 12 hours."""
    return (differences + DAY // 2) % DAY - DAY // 2


def _integers(values: pa.Array) -> Integers:
    return values.cast(pa.int64()).fill_null(0).to_numpy()
