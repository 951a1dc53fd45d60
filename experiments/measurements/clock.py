"""Columns of times as whole ticks from a common origin, without losing a digit."""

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
from experiments.measurements.numerals import Kind, Numbers, Numerals, may_be_plain
from experiments.measurements.sheet import UNKNOWN_UNIT, Cells, Mask

# Plain decimal numerals, read exactly in one pass. Nearly all large logs have these, and general casts are slow.

_PLACES = 18
_POWERS = 10 ** np.arange(_PLACES + 1)
_MOST_BEFORE_A_DIGIT = 2**63 // 10 - 1
_ZERO, _POINT, _MINUS = b"0.-"
_NOT_PLAIN = -1


class Plain(NamedTuple):
    """Each value is whole + fraction / 10^18, both with its sign. A missing one is 0."""

    whole: Integers
    fraction: Integers
    places: int  # the most that any numeral has

    def ticks(self, origin: int, places: int) -> Integers:
        return (self.whole - origin) * 10**places + self.fraction // 10 ** (_PLACES - places)


def read_plain(text: pa.StringArray, known: Integers) -> Plain | None:
    """None unless each known cell is digits, with at most a minus sign and a decimal point."""
    _, offsets, characters = text.buffers()
    starts = np.frombuffer(offsets, np.uint32)[text.offset : text.offset + len(text) + 1]
    whole, fraction = np.zeros((2, len(text)), np.int64)
    places = _scan(np.frombuffer(characters or b"", np.uint8), starts, known, whole, fraction)
    return None if places == _NOT_PLAIN else Plain(whole, fraction, places)


@kernel(lambda characters, *_: len(characters))
def _scan(characters: Integers, starts: Integers, known: Integers, whole: Integers, fraction: Integers) -> int:
    most_places = 0
    for row in range(len(known)):
        if not known[row]:
            continue
        start, end = np.uint64(starts[row]), np.uint64(starts[row + 1])  # unsigned indices spare a check of each
        sign = -1 if characters[start] == _MINUS else 1
        value = 0
        digits = 0
        point = -1  # the number of digits before it
        for place in range(start + np.uint64(sign < 0), end):
            character = characters[place]
            digit = int(character) - _ZERO
            if 0 <= digit <= 9 and value <= _MOST_BEFORE_A_DIGIT:
                value = 10 * value + digit
                digits += 1
            elif character == _POINT and point < 0:
                whole[row] = sign * value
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
            whole[row] = sign * value
        most_places = max(most_places, places)
    return most_places


_MOST_TICKS = 4e18
_DECIMAL_DIGITS = 38  # of Arrow's decimal type

Part = tuple[Integers, Mask, int]  # a block's ticks, where they are known, and their decimal places


@dataclass
class GrowingColumn:
    """One column so far. It grows in place, where a list of blocks would need twice the memory when it is joined."""

    ticks: bytearray = field(default_factory=bytearray)
    known: bytearray = field(default_factory=bytearray)
    places: list[tuple[slice, int]] = field(default_factory=list)

    def extend(self, ticks: Integers, known: Mask, places: int) -> None:
        self.places.append((slice(len(self.known), len(self.known) + len(known)), places))
        self.ticks.extend(ticks.data)
        self.known.extend(known.data)


class Clock:
    """Reads the columns of one clock block by block.

    Dates count in nanoseconds. Numbers keep 18 digits of the span that they cover, however large they are. The span is
    known only at the end, so a part keeps all the places that fit so far, and `finished` drops those that no longer do.
    """

    def __init__(self, unit: str | None) -> None:
        self.kind: Kind | None = None
        self._numerals = Numerals(unit)
        self._origin: int | None = None
        self._least = math.inf
        self._most = -math.inf
        self._finest = 0  # the most places of any part

    @property
    def unit(self) -> str:
        return (self._numerals.unit or UNKNOWN_UNIT) if self.kind is Kind.NUMBERS else "s"

    @property
    def places(self) -> int:
        return min(self._finest, self._fitting_places()) if self.kind is Kind.NUMBERS else 9

    @property
    def rate(self) -> float:
        """The ticks in a unit."""
        return 10.0**self.places

    def ticks_of(self, number: int) -> int:
        """Where that number lies among the ticks. For dates, 0 is the start of 1970."""
        return (number - (self._origin or 0)) * 10**self.places

    def read(self, columns: list[Cells]) -> list[Part]:
        if (kind := self._settled_kind(columns)) is not Kind.NUMBERS:
            return [(*numerals.nanoseconds(cells, kind), 9) for cells in columns]
        parts = [part for cells in columns if (part := self._plain_part(cells))]
        if len(parts) < len(columns):
            parts = list(map(self._part, columns, self._numerals.read(columns)))
        self._finest = max(self._finest, *(places for _, _, places in parts))
        return parts

    def finished(self, growing: GrowingColumn) -> tuple[Integers, Mask]:
        """A whole column and where it is known, once all columns are read."""
        ticks, known = np.frombuffer(growing.ticks, np.int64), np.frombuffer(growing.known, bool)
        for rows, places in growing.places:
            if places > self.places:
                ticks[rows] //= 10 ** min(places - self.places, 18)
            elif places < self.places:
                ticks[rows] *= 10 ** min(self.places - places, 18)
        if self.kind is Kind.TIMES_OF_DAY:
            ticks[known] = numerals.across_midnight(ticks[known])
        return ticks, known

    def _settled_kind(self, columns: list[Cells]) -> Kind:
        kinds = [kind for cells in columns if (kind := numerals.kind_of(cells.first()))]
        if self.kind is None:
            self.kind = next(iter(kinds), Kind.NUMBERS)
            if self.kind is Kind.LOCAL:
                assumption = "they are taken as one clock that never changes to summer time"
                warnings.warn(f"the dates have no time zone; {assumption}", stacklevel=2)
        if others := [kind.value for kind in kinds if kind is not self.kind]:
            raise ValueError(f"one time column holds {self.kind.value} and the other {others[0]}; choose two of a kind")
        return self.kind

    def _widen(self, least: float, most: float, first: int) -> bool:
        """Takes in these values, unless they are too far apart. The very first becomes the origin."""
        origin = first if self._origin is None else self._origin
        least = min(self._least, least, origin)
        most = max(self._most, most, origin)
        if max(most, -least) > 1e30 or most - least > _MOST_TICKS:
            return False
        self._least, self._most, self._origin = least, most, origin
        return True

    def _fitting_places(self) -> int:
        span = max(self._most - self._least, 1e-15 * max(self._most, -self._least))  # the floats are only so exact
        return int(min(math.log10(_MOST_TICKS) - math.log10(span or 1), 36)) if self._origin is not None else 0

    def _plain_part(self, cells: Cells) -> Part | None:
        text = cells.present()
        known = np.array(text.is_valid())
        if not (may_be_plain(cells.sheet) and known.any() and (plain := read_plain(text, known))):
            return None
        whole = plain.whole[known]
        if not self._widen(int(whole.min()) - 1, int(whole.max()) + 1, int(whole[0])):
            return None
        if plain.places:
            cells.sheet.decimal = "point"
        places = min(plain.places, self._fitting_places())
        return plain.ticks(self._origin or 0, places), known, places

    def _part(self, cells: Cells, numbers: Numbers) -> Part:
        known = ~np.isnan(numbers.floats)
        if not known.any():
            return np.zeros(len(known), np.int64), known, 0
        floats = numbers.floats[known]
        if not self._widen(floats.min(), floats.max(), int(Decimal(numbers.text[int(known.argmax())].as_py()))):
            problem = "is too far from the other times: the span is too much to be one clock's"
            raise cells.bad(int(np.nanargmax(np.abs(numbers.floats))), problem)
        places = self._fitting_places()
        # Both terms are right in their lowest 64 bits only, and so is their difference, which needs no more.
        origin = np.uint64((self._origin or 0) * 10**places % 2**64).astype(np.int64)
        return _from_text(numbers, places) - origin, known, places


def _from_text(numbers: Numbers, places: int) -> Integers:
    """The lowest 64 bits of each numeral × 10^places."""
    text = numbers.text
    if (invisible := np.abs(numbers.floats) < 10.0**-places).any():
        text = pc.if_else(invisible, "0", text)
    if pc.max(pc.binary_length(text)).as_py() >= _DECIMAL_DIGITS:
        text = pc.replace_substring_regex(text, rf"^([\d.+-]{{{_DECIMAL_DIGITS - 1}}})\d+", r"\1")
    exact = pc.cast(text, options=pc.CastOptions(pa.decimal128(_DECIMAL_DIGITS, places), allow_decimal_truncate=True))
    return np.frombuffer(exact.buffers()[1], np.int64)[::2][: len(exact)]
