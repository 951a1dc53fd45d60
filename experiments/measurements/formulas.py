"""A table's columns, formulas of columns such as `sec + nanosec / 1e9`, and the conditions of `--where`.

Formulas are computed in 36-digit decimal arithmetic, so that a timestamp loses no digit. A date counts in seconds.
"""

import ast
import copy
import decimal
import re
import warnings
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from experiments.measurements.numerals import DAY, SECOND, Kind, Numerals, arrow_type, kind_of, nanoseconds
from experiments.measurements.sheet import (
    LIST_CELL,
    SENTINELS,
    TIME,
    Block,
    Cells,
    Mask,
    Sheet,
    as_text,
    normalised_label,
    unit_of,
    words,
)
from experiments.specs.syntax import ARITHMETIC, INEQUALITIES, Expression, Input, Operation, Reader, parse_columns

_Decimals = NDArray[np.object_]  # NaN is a missing value

_CONTEXT = decimal.Context(prec=36, traps=[])

_BOOLEANS = {True: ["true", "yes", "1"], False: ["false", "no", "0"]}


class Column:
    """A column of a sheet, with what its name and first values show.

    `head` is the first block of selected rows, and `inputs` are the indices of the sheet's columns that it is read
    from.
    """

    def __init__(self, name: str, inputs: list[int], sheet: Sheet, head: Block) -> None:
        self.name, self.inputs, self.sheet, self.head = name, inputs, sheet, head
        self.unit = unit_of(name)
        self.words = set(words(name))

    def raw(self, block: Block) -> Cells:
        """The cells in a block, which may be sentinels."""
        return Cells(block.columns[self.inputs[0]], block.lines, self.name, self.sheet)

    def cells(self, block: Block) -> Cells:
        """The cells in a block. A sentinel for an unreadable value is an error."""
        cells = self.raw(block)
        for sentinel, problem in SENTINELS.items():
            if self.sheet.has_sentinels and (row := pc.index(cells.text, sentinel).as_py()) >= 0:
                raise cells.error(row, problem)
        return cells

    @cached_property
    def first(self) -> list[str]:
        """The first values that are not missing."""
        return self.raw(self.head).first()

    @cached_property
    def kind(self) -> Kind:
        return kind_of(self.first) or Kind.NUMBERS

    @property
    def is_filled(self) -> bool:
        return pc.max(pc.binary_length(self.raw(self.head).text)).as_py() > 0

    @property
    def is_numeric(self) -> bool:
        """Whether it starts with numbers or dates. An empty column with a header counts: its packets may be lost."""
        if not self.first:
            return self.sheet.has_header
        return any(map(TIME.fullmatch, self.first)) or LIST_CELL in self.first


class BadFormula(ValueError):
    """An error in what the user wrote, as opposed to one in a cell."""


class ParsedFormula(Reader):
    """The syntax tree of a formula, and the columns that it names. `find` looks up a column by name."""

    example = "'sec + nanosec / 1e9'"
    allowed = "columns, numbers and + - * /"
    operators = ARITHMETIC

    def __init__(self, text: str, find: Callable[[str], Column]) -> None:
        self.name = text.strip()
        try:
            self.tree = parse_columns(text, f"{self.example}, with an unusual column name in backquotes")
        except ValueError as error:
            raise BadFormula(str(error)) from None
        if any(isinstance(node, ast.Call | ast.Subscript) for node in ast.walk(self.tree)):
            raise self.refusal(self.tree)
        self.columns = {node.id: find(node.id) for node in ast.walk(self.tree) if isinstance(node, ast.Name)}
        if not self.columns:
            raise BadFormula(f"there is no column {text!r:.60}; in a formula, a column's number goes in backquotes")
        self.inputs = [index for column in self.columns.values() for index in column.inputs]
        self.kinds = {column.kind for column in self.columns.values()}
        if {Kind.ZONED, Kind.LOCAL} <= self.kinds:
            raise BadFormula(f"{text!r:.60} mixes dates with a time zone and without one")
        self.sheet = next(iter(self.columns.values())).sheet
        self._numerals = {name: Numerals(_unit(column)) for name, column in self.columns.items()}

    def refusal(self, node: ast.expr) -> BadFormula:
        return BadFormula(f"{self.name!r:.80} may hold only {self.allowed}; an unusual column name goes in backquotes")

    def value(self, node: ast.expr, rows: Block) -> _Decimals:
        """The value of a part of the tree in each row. Call it within the decimal context `_CONTEXT`."""
        return self.read(node).compute(rows)

    def read(self, node: ast.expr) -> Expression:
        match node:
            case ast.Name(name):
                return Input(partial(self._column_values, name))
            case ast.Constant(Decimal() as number):
                return Input(lambda rows: np.full(len(rows.lines), number))
            case ast.BinOp(ast.Constant() as base, ast.Pow(), exponent) if base.value:  # as in 10**9
                return self.operation(node, np.power, base, exponent)
            case ast.BinOp(left, ast.Div(), right):
                return Operation(self._divided, [self.read(left), self.read(right), Input()])
        return super().read(node)

    def _divided(self, values: _Decimals, divisors: _Decimals, rows: Block) -> _Decimals:
        """Division by zero is an error, since 0 / 0 would otherwise pass for a missing value."""
        for row in np.flatnonzero(divisors == 0):
            if not values[row].is_nan():
                raise ValueError(f"{self.sheet.place(rows.lines[row])}: {self.name!r} divides by 0")
        return values / divisors

    def _column_values(self, name: str, rows: Block) -> _Decimals:
        column = self.columns[name]
        cells = column.cells(rows)
        if column.kind is not Kind.NUMBERS:
            return _seconds(cells, column.kind)
        numerals = self._numerals[name]
        (numbers,) = numerals.read([cells])
        if numerals.has_converted and not column.unit:  # the unit is then that of whichever cell comes first
            problem = f"column {name!r} has cells in several units, and counts in {numerals.unit}"
            warnings.warn(f"{problem} in {self.name!r}", stacklevel=2)
        return _decimals(numbers.text)


class Formula(Column):
    """A column that is computed. A date plus seconds is a date, and a time of day plus seconds a time of day."""

    def __init__(self, expression: ParsedFormula, head: Block) -> None:
        super().__init__(expression.name, expression.inputs, copy.copy(expression.sheet), head)
        self.sheet.decimal = "point"  # whatever the file's own mark is
        self._expression = expression
        terms = [(sign, expression.columns[name]) for sign, name in _terms(expression.tree, 1)]
        remaining = (kind for kind in Kind if sum(sign for sign, column in terms if column.kind is kind) == 1)
        self.kind = next(remaining, Kind.NUMBERS)
        self.first = []  # the heuristics do not apply to a formula
        self.raw(head.filter(np.zeros(len(head.lines), bool)))  # on no rows, to refuse bad syntax at once
        units = {unit: column.name for _, column in terms if (unit := _unit(column))}
        self.unit = next(iter(units)) if len(units) == 1 else None
        if len(units) > 1:
            named = " and ".join(f"{name!r} is in {unit}" for unit, name in units.items())
            warnings.warn(f"{named}, but {self.name!r} does not convert them", stacklevel=2)

    def raw(self, block: Block) -> Cells:
        with decimal.localcontext(_CONTEXT):
            values = self._expression.value(self._expression.tree, block)
            text = pa.array(map(str, values), pa.string()) if self.kind is Kind.NUMBERS else self._dates(values)
        return Cells(text, block.lines, self.name, self.sheet)

    def _dates(self, values: _Decimals) -> pa.StringArray:
        try:
            ticks = [None if value.is_nan() else round(value * SECOND) for value in values]
            if self.kind is Kind.TIMES_OF_DAY:
                return as_text(pa.array([tick and tick % DAY for tick in ticks], pa.time64("ns")))
            return as_text(pa.array(ticks, arrow_type(self.kind)))
        except OverflowError:
            raise ValueError(f"{self.name!r} is too large for a date; what is added to one is in seconds") from None


class Condition(ParsedFormula):
    """The condition of `--where`. As in pandas, a comparison with a missing value is false, except by != and not in."""

    example = """'metric == "rtt" and size < 100'"""
    allowed = "comparisons of columns, numbers and quoted text, joined by and, or, not"

    def selects(self, rows: Block) -> Mask:
        """The mask of the rows that satisfy it."""
        with decimal.localcontext(_CONTEXT):
            return self._test(self.tree, rows._replace(columns={k: rows.columns[k] for k in self.inputs}))

    def read(self, node: ast.expr) -> Expression:
        match node:
            case ast.Constant(str(text)):
                kind = kind_of([text])
                if kind is None or kind not in self.kinds - {Kind.NUMBERS}:
                    raise BadFormula(f"{text!r:.60} is no date written like the column's, and other text has no order")
                cells = Cells(pa.array([text]), np.zeros(1, int), self.name, self.sheet)
                try:
                    instant = _seconds(cells, kind)
                except ValueError:
                    raise BadFormula(f"{text!r:.60} is not a valid date") from None
                return Input(lambda rows: instant.repeat(len(rows.lines)))
        return super().read(node)

    def _test(self, node: ast.expr, rows: Block) -> Mask:
        match node:
            case ast.BoolOp(operator, parts):
                # Short-circuit by row: a part sees only the undetermined rows, as the others may hold anything.
                is_and = isinstance(operator, ast.And)
                result = np.full(len(rows.lines), is_and)
                for part in parts:
                    undetermined = result == is_and
                    result[undetermined] = self._test(part, rows.filter(undetermined))
                return result
            case ast.UnaryOp(ast.Not(), operand):
                return ~self._test(operand, rows)
            case ast.Compare(first, operators, others):
                pairs = zip([first, *others], operators, others, strict=False)
                return np.logical_and.reduce([self._compared(*pair, rows) for pair in pairs])
            case ast.Name(name):
                return self._is(name, True, rows)
        raise self.refusal(node)

    def _compared(self, left: ast.expr, operator: ast.cmpop, right: ast.expr, rows: Block) -> Mask:
        match operator, right:
            case ast.Eq() | ast.NotEq(), _:
                return self._equal(left, right, rows) ^ isinstance(operator, ast.NotEq)
            case ast.In() | ast.NotIn(), ast.List(items) | ast.Tuple(items) if items:
                is_among = np.logical_or.reduce([self._equal(left, item, rows) for item in items])
                return is_among ^ isinstance(operator, ast.NotIn)
            case _ if type(operator) in INEQUALITIES:
                return INEQUALITIES[type(operator)](self.value(left, rows), self.value(right, rows))
        raise self.refusal(right)

    def _equal(self, left: ast.expr, right: ast.expr, rows: Block) -> Mask:
        match left, right:
            case _, ast.Name() if not isinstance(left, ast.Name):
                return self._equal(right, left, rows)
            case ast.Name(name), ast.Constant(bool(truth)):
                return self._is(name, truth, rows)
            case ast.Name(name), ast.Constant(str(text)):
                return np.array(pc.equal(self._text(name, rows), normalised_label(text)))
            case ast.Name(one), ast.Name(other) if not self.columns[other].is_numeric:
                return np.array(pc.equal(self._text(one, rows), self._text(other, rows)))
            case ast.Name(name), _:  # a word among numbers, such as "timeout", equals no number
                result = np.array(pc.match_substring_regex(self._text(name, rows), r"^\W?\.?\d"))
                rows = rows.filter(result)
                result[result.copy()] = self.value(left, rows) == self.value(right, rows)
                return result
        return self.value(left, rows) == self.value(right, rows)

    def _is(self, name: str, truth: bool, rows: Block) -> Mask:
        """The mask of the rows in which a boolean column has this truth value."""
        cells = self.columns[name].cells(rows)
        text = pc.utf8_lower(cells.present())
        is_boolean = pc.is_in(text, pa.array([*_BOOLEANS[True], *_BOOLEANS[False], None]))
        if is_boolean.false_count:
            raise cells.error(pc.index(is_boolean, False).as_py(), "is neither true nor false")
        return np.array(pc.is_in(text, pa.array(_BOOLEANS[truth])))

    def _text(self, name: str, rows: Block) -> pa.StringArray:
        text = self.columns[name].cells(rows).text
        if not pc.string_is_ascii(text).false_count:
            return text
        labels = text.dictionary_encode()
        return pa.array(map(normalised_label, labels.dictionary.to_pylist()), pa.string()).take(labels.indices)


def _seconds(cells: Cells, kind: Kind) -> _Decimals:
    ticks, known = nanoseconds(cells, kind)
    return _decimals(pa.array(ticks, mask=~known).cast(pa.string())) / SECOND


def _decimals(numerals: pa.StringArray) -> _Decimals:
    return np.fromiter(map(Decimal, numerals.fill_null("NaN").to_pylist()), object)


def _unit(column: Column) -> str | None:
    """A column's unit: seconds for dates, or else from its name, or else from the suffix of its first values."""
    if column.kind is not Kind.NUMBERS:
        return "s"
    return column.unit or next((unit_of(re.sub(r"\d", " ", cell)) for cell in column.first), None)


def _terms(node: ast.expr, sign: int) -> Iterator[tuple[int, str]]:
    """The columns that are added or subtracted without a factor, with their signs."""
    match node:
        case ast.Name(name):
            yield sign, name
        case ast.UnaryOp(ast.USub(), operand):
            yield from _terms(operand, -sign)
        case ast.BinOp(left, ast.Add() | ast.Sub() as operator, right):
            yield from _terms(left, sign)
            yield from _terms(right, sign if isinstance(operator, ast.Add) else -sign)
