"""Timestamps as 64-bit integer ticks from a common origin.

A float cannot hold nanoseconds since 1970, so times are converted from their text in fixed point.
"""

import math
import warnings
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from analytic.arrays import Integers
from analytic.jit import kernel
from experiments.measurements import numerals
from experiments.measurements.numerals import Kind, Numbers, Numerals, allows_decimal_point
from experiments.measurements.sheet import UNKNOWN_UNIT, Cells, Mask

_Part = tuple[Integers, Mask, int]  # a block's ticks, the mask of known ones, and their decimal places

_PLACES = 18
_POWERS = 10 ** np.arange(_PLACES + 1)
_MAX_BEFORE_A_DIGIT = 2**63 // 10 - 1
_ZERO, _POINT, _MINUS = b"0.-"
_NOT_PLAIN = -1

_MAX_TICKS = 4e18  # in a clock's span; under half the largest 64-bit integer
_DECIMAL_DIGITS = 38  # of Arrow's decimal type


@dataclass
class GrowingColumn:
    """The blocks of a column read so far. It grows in place, since concatenating a list would double the memory."""

    ticks: bytearray = field(default_factory=bytearray)
    known: bytearray = field(default_factory=bytearray)
    places: list[tuple[slice, int]] = field(default_factory=list)

    def extend(self, ticks: Integers, known: Mask, places: int) -> None:
        self.places.append((slice(len(self.known), len(self.known) + len(known)), places))
        self.ticks.extend(ticks.data)
        self.known.extend(known.data)


class Clock:
    """Reads the columns of timestamps that share one clock, block by block.

    Dates are counted in nanoseconds. Numbers keep 18 digits of the span that they cover, however large they are. The
    span is known only at the end, so each block keeps all the decimal places that fit so far, and `finished` drops
    those that no longer fit.
    """

    def __init__(self, unit: str | None) -> None:
        self.kind: Kind | None = None
        self._numerals = Numerals(unit)
        self._origin: int | None = None
        self._min = math.inf
        self._max = -math.inf
        self._max_places = 0  # the most places of any part

    @property
    def unit(self) -> str:
        return (self._numerals.unit or UNKNOWN_UNIT) if self.kind is Kind.NUMBERS else "s"

    @property
    def places(self) -> int:
        """The decimal places of the unit that a tick resolves."""
        return min(self._max_places, self._fitting_places()) if self.kind is Kind.NUMBERS else 9

    @property
    def rate(self) -> float:
        """The number of ticks in one unit of time."""
        return 10.0**self.places

    def ticks_of(self, number: int) -> int:
        """The tick of a number as the file writes it. For dates, 0 is the start of 1970."""
        return (number - (self._origin or 0)) * 10**self.places

    def read(self, columns: list[Cells]) -> list[_Part]:
        if (kind := self._common_kind(columns)) is not Kind.NUMBERS:
            return [(*numerals.nanoseconds(cells, kind), 9) for cells in columns]
        parts = [part for cells in columns if (part := self._plain_part(cells))]
        if len(parts) < len(columns):
            parts = list(map(self._part, columns, self._numerals.read(columns)))
        self._max_places = max(self._max_places, *(places for _, _, places in parts))
        return parts

    def finished(self, growing: GrowingColumn) -> tuple[Integers, Mask]:
        """A column's ticks, at the final resolution, and the mask of known ones. Call it after all columns are read."""
        ticks, known = np.frombuffer(growing.ticks, np.int64), np.frombuffer(growing.known, bool)
        for rows, places in growing.places:
            if places > self.places:
                ticks[rows] //= 10 ** min(places - self.places, 18)
            elif places < self.places:
                ticks[rows] *= 10 ** min(self.places - places, 18)
        if self.kind is Kind.TIMES_OF_DAY:
            ticks[known] = numerals.across_midnight(ticks[known])
        return ticks, known

    def _common_kind(self, columns: list[Cells]) -> Kind:
        kinds = [kind for cells in columns if (kind := numerals.kind_of(cells.first()))]
        if self.kind is None:
            self.kind = next(iter(kinds), Kind.NUMBERS)
            if self.kind is Kind.LOCAL:
                assumption = "they are taken as one clock that never changes to summer time"
                warnings.warn(f"the dates have no time zone; {assumption}", stacklevel=2)
        if others := [kind.value for kind in kinds if kind is not self.kind]:
            raise ValueError(f"one time column holds {self.kind.value} and the other {others[0]}; use two of one kind")
        return self.kind

    def _extend_range(self, low: float, high: float, first: int) -> bool:
        """Extends the range to these values; False if it would be too wide. The first call sets the origin."""
        origin = first if self._origin is None else self._origin
        low = min(self._min, low, origin)
        high = max(self._max, high, origin)
        if max(high, -low) > 1e30 or high - low > _MAX_TICKS:
            return False
        self._min, self._max, self._origin = low, high, origin
        return True

    def _fitting_places(self) -> int:
        """The most decimal places at which the span so far fits in `_MAX_TICKS`."""
        span = max(self._max - self._min, 1e-15 * max(self._max, -self._min))  # floats have about 15 digits
        return int(min(math.log10(_MAX_TICKS) - math.log10(span or 1), 36)) if self._origin is not None else 0

    def _plain_part(self, cells: Cells) -> _Part | None:
        text = cells.present()
        known = np.array(text.is_valid())
        if not (allows_decimal_point(cells.sheet) and known.any() and (plain := read_plain(text, known))):
            return None
        integer = plain.integer[known]
        if not self._extend_range(int(integer.min()) - 1, int(integer.max()) + 1, int(integer[0])):
            return None
        if plain.places:
            cells.sheet.decimal = "point"
        places = min(plain.places, self._fitting_places())
        return plain.ticks(self._origin or 0, places), known, places

    def _part(self, cells: Cells, numbers: Numbers) -> _Part:
        known = ~np.isnan(numbers.floats)
        if not known.any():
            return np.zeros(len(known), np.int64), known, 0
        floats = numbers.floats[known]
        if not self._extend_range(floats.min(), floats.max(), int(Decimal(numbers.text[int(known.argmax())].as_py()))):
            problem = "is too far from the other times: the span is too large for one clock"
            raise cells.error(int(np.nanargmax(np.abs(numbers.floats))), problem)
        places = self._fitting_places()
        # Both terms are computed modulo 2^64. Their difference fits in 64 bits, and so is exact.
        origin = np.uint64((self._origin or 0) * 10**places % 2**64).astype(np.int64)
        return _from_text(numbers, places) - origin, known, places


def _from_text(numbers: Numbers, places: int) -> Integers:
    """The lowest 64 bits of each numeral × 10^places."""
    text = numbers.text
    if (below_a_tick := np.abs(numbers.floats) < 10.0**-places).any():
        text = pc.if_else(below_a_tick, "0", text)
    if pc.max(pc.binary_length(text)).as_py() >= _DECIMAL_DIGITS:
        text = pc.replace_substring_regex(text, rf"^([\d.+-]{{{_DECIMAL_DIGITS - 1}}})\d+", r"\1")
    exact = pc.cast(text, options=pc.CastOptions(pa.decimal128(_DECIMAL_DIGITS, places), allow_decimal_truncate=True))
    return np.frombuffer(exact.buffers()[1], np.int64)[::2][: len(exact)]


# The fast path for plain decimal numerals


class _FixedPoint(NamedTuple):
    """Each value is integer + fraction / 10^18, where both parts carry the sign. A missing value is 0."""

    integer: Integers
    fraction: Integers
    places: int  # the most decimal places of any numeral

    def ticks(self, origin: int, places: int) -> Integers:
        return (self.integer - origin) * 10**places + self.fraction // 10 ** (_PLACES - places)


def read_plain(text: pa.StringArray, known: Integers) -> _FixedPoint | None:
    """Parses numerals exactly, in one pass. None unless each known cell is digits, with at most a minus and a point.

    Nearly all large logs are written so, and Arrow's general casts are slow.
    """
    _, offsets, characters = text.buffers()
    starts = np.frombuffer(offsets, np.uint32)[text.offset : text.offset + len(text) + 1]
    integer, fraction = np.zeros((2, len(text)), np.int64)
    places = _scan(np.frombuffer(characters or b"", np.uint8), starts, known, integer, fraction)
    return None if places == _NOT_PLAIN else _FixedPoint(integer, fraction, places)


@kernel(lambda characters, *_: len(characters))
def _scan(characters: Integers, starts: Integers, known: Integers, integer: Integers, fraction: Integers) -> int:
    """Fills in `integer` and `fraction`. Returns the most decimal places of any cell, or `_NOT_PLAIN`."""
    max_places = 0
    for row in range(len(known)):
        if not known[row]:
            continue
        start, end = np.uint64(starts[row]), np.uint64(starts[row + 1])  # unsigned indices need no sign check
        sign = -1 if characters[start] == _MINUS else 1
        value = 0
        digits = 0
        point = -1  # the number of digits before it
        for place in range(start + np.uint64(sign < 0), end):
            character = characters[place]
            digit = int(character) - _ZERO
            if 0 <= digit <= 9 and value <= _MAX_BEFORE_A_DIGIT:
                value = 10 * value + digit
                digits += 1
            elif character == _POINT and point < 0:
                integer[row] = sign * value
                value = 0
                point = digits
            else:
                return _NOT_PLAIN
        places = digits - point if point >= 0 else 0
        if digits == 0 or places > _PLACES:
            return _NOT_PLAIN
        if point >= 0:
            fraction[row] = sign * value * _POWERS[_PLACES - places]
        else:
            integer[row] = sign * value
        max_places = max(max_places, places)
    return max_places
