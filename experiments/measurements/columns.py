"""Choosing a table's columns, and reading the rows that `--where` selects.

The user may give a column by name, by number or as a formula. Otherwise heuristics look at the columns' names and first
values. They accept a column only if the choice is clear; if not, the error lists the columns and suggests a command.
"""

import ast
import re
import shlex
import warnings
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from analytic import validation
from analytic.arrays import Integers
from experiments.measurements.files import check_rows
from experiments.measurements.formulas import BadFormula, Column, Condition, Formula, ParsedFormula
from experiments.measurements.numerals import Kind
from experiments.measurements.sheet import NANOSECONDS, UNITS, Block, Cells, Sheet, in_formula, words

ANY_COLUMN = "COLUMN"  # stands in a suggested command where no column is likely
_PREFETCHED_BLOCKS = 4
_SHOWN = 40  # columns, in an error

# The words of column names that the heuristics look for.
_ROLES = {
    "generated": {"generated", "generation", "gen", "created", "creation", "born", "sampled"}
    | {"sent", "send", "tx", "published"},
    "received": {"received", "reception", "receive", "recv", "rcv", "rx"}
    | {"delivered", "delivery", "arrived", "arrival"},
}
_EITHER_ROLE = _ROLES["generated"] | _ROLES["received"]
_TIME_WORDS = {"time", "times", "timestamp", "timestamps", "stamp", "ts", "t", "date", "datetime", "epoch"}
_TIME_UNITS = {*UNITS, "mins", "minutes", "hours", "days", "slot", "slots", "ticks", "steps", "cycles", "jiffies"}
_EPOCH_UNITS = {10: "s", 13: "ms", 16: "µs", 19: "ns"}  # of a Unix timestamp, by its number of digits
_AMOUNTS = {"count", "total", "num", "size", "byte", "kb", "mb", "bps", "pps", "fps"}
_PLURAL = re.compile(r"\w{2,}[^su]s")  # bits and packets, but not gps, status or process
_SOURCE_WORDS = {"source", "src", "device", "sensor", "node", "sender", "client", "flow", "topic"}
_PACKET_WORDS = {"packet", "pkt", "message", "msg", "frame"}
SEQUENCE_WORDS = {"seq", "sequence", "seqno", "seqnum", "seqnr", "sn", "fcnt"}
_TIME_QUALIFIERS = _EITHER_ROLE | _TIME_UNITS | _SOURCE_WORDS | _PACKET_WORDS | {"at", "on", "utc", "local", "clock"}
_NUMBERING = _PACKET_WORDS | {"id", "counter", "index", "number", "no", "nr", "n"}
_DELAY_WORDS = {"delay", "delays", "latency", "rtt", "duration", "service"}
_MAYBE_DELAY = _DELAY_WORDS | {"elapsed", "lag", "wait", "response"}
_DELAY_SUFFIXES = {*UNITS, "time", "times", "value", "avg", "mean", "average", "total", "e2e"}


class Request(NamedTuple):
    """The user's options. `command` is the start of the command line, and is empty for a DataFrame."""

    command: Sequence[str] = ()
    column: str | None = None
    weights: str | None = None
    generated: str | None = None
    received: str | None = None
    source: str | None = None
    sequence: str | None = None
    where: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def command_with(self, **changes: str) -> str:
        """The command line or the call of `trace` with these options changed, for the user to copy."""
        options = {name: text for name, text in (self._asdict() | changes).items() if text and name != "command"}
        if not self.command:
            return f"trace(..., {', '.join(f'{name}={text!r}' for name, text in options.items())})"
        return shlex.join([*self.command, *(word for name, text in options.items() for word in (f"--{name}", text))])


class _NoSuchColumn(BadFormula):
    """A name matches no column."""


class Table:
    """A sheet together with the user's options: it finds `columns`, and reads the rows that `condition` selects."""

    def __init__(self, sheet: Sheet, request: Request) -> None:
        self.sheet = sheet
        self.request = request
        sheet.decimal = request.decimal and validation.one_of("decimal mark", request.decimal, ("point", "comma"))
        self.condition: Condition | None = None
        self._read_head(f"the table{sheet.of_file} has no rows")

    def filter_rows(self, where: str | None, optional: bool = False) -> None:
        """Selects only these rows from here on. If `optional`, a condition on a missing column is ignored."""
        if where is None:
            return
        try:
            self.condition = Condition(where, self._named)
            self._read_head(f"no row{self.sheet.of_file} satisfies --where {where!r}. {self._column_list()}")
        except _NoSuchColumn as error:
            if not optional:
                raise ValueError(f"--where: {error}; text goes in quotes. {self._column_list()}") from None
        except BadFormula as error:
            raise ValueError(f"--where: {error}. {self._column_list()}") from None

    def column(self, name: str, option: str) -> Column:
        """The column of that name or number. `option` is the option that an error suggests."""
        try:
            return self._named(name)
        except BadFormula as error:
            raise self.choice_error(str(error), **{option: ANY_COLUMN}) from None

    def optional(self, name: str | None) -> Column | None:
        """The same, or None unless exactly one column matches."""
        found = self._matching(name) if name else []
        return found[0] if len(found) == 1 else None

    def values(self, text: str, option: str) -> Column:
        """The column of exactly that name, or else a formula, or else the column of a similar name."""
        if not self._matching(text, strictly=True):
            try:
                expression = ParsedFormula(text, self._named)
                if isinstance(expression.tree, ast.Name):
                    return expression.columns[expression.tree.id]
                return Formula(expression, self.columns[0].head)
            except BadFormula as error:
                if re.search(r"[+*<>=]|^-|-$| [-/]", text) or not self._matching(text):
                    raise self.choice_error(str(error), **{option: ANY_COLUMN}) from None
        return self.column(text, option)

    def read(self, wanted: Sequence[Column]) -> Iterator[list[Cells]]:
        """The main pass over the selected rows, block by block. It counts skipped lines, and issues warnings."""
        count = 0
        warned: set[str] = set()
        for block in _prefetched(self._blocks([*wanted, self.condition] if self.condition else wanted)):
            count += len(block.lines)
            check_rows(count)
            for message in set(block.warnings) - warned:
                warned.add(message)
                warnings.warn(message, stacklevel=2)
            selected = self._selected(block)
            self.sheet.skipped.update({**block.skipped, "by --where": len(block.lines) - len(selected.lines)})
            if len(selected.lines):
                yield [column.cells(selected) for column in wanted]

    def at(self, lines: Integers, wanted: Sequence[Column]) -> list[pa.StringArray]:
        """These columns at these line numbers, which must be ascending. It reads the file again up to the last."""
        parts = []
        for block in self._blocks(wanted):
            parts.append(block.filter(np.isin(block.lines, lines)))
            if block.lines.max(initial=0) >= lines[-1]:
                break
        return [pa.concat_arrays([column.raw(part).text for part in parts]) for column in wanted]

    def cell(self, line: int, column: Column) -> str:
        """The text of one cell, for a message."""
        return self.at(np.array([line]), [column])[0][0].as_py()

    def choice_error(self, problem: str, **suggested: str) -> ValueError:
        """An error that lists the columns, and suggests a command with these options."""
        return ValueError(f"{problem}. {self._column_list()}. Try: {self.request.command_with(**suggested)}")

    def _read_head(self, if_empty: str) -> None:
        """Makes `columns` from the first block that has selected rows."""
        blocks = map(self._selected, self.sheet.blocks(range(len(self.sheet.names)))) if self.sheet.names else ()
        head = next((block for block in blocks if len(block.lines)), None)
        if head is None:
            raise ValueError(if_empty)
        self.columns = [Column(name, [index], self.sheet, head) for index, name in enumerate(self.sheet.names)]

    def _blocks(self, wanted: Sequence[Column | Condition]) -> Iterator[Block]:
        return self.sheet.blocks(sorted({index for column in wanted for index in column.inputs}))

    def _selected(self, block: Block) -> Block:
        return block.filter(self.condition.selects(block)) if self.condition else block

    def _matching(self, name: str, strictly: bool = False) -> list[Column]:
        """Columns by name in any letter case, or by number from 1. Unless `strictly`, "rx time" matches `rxTime`."""
        return (
            [column for column in self.columns if column.name == name]
            or [column for column in self.columns if column.name.lower() == name.lower()]
            or [column for column in self.columns if not strictly and words(column.name) == words(name)]
            or [column for number, column in enumerate(self.columns, 1) if str(number) == name]
        )

    def _named(self, name: str) -> Column:
        found = self._matching(name)
        if not found:
            raise _NoSuchColumn(f"there is no column {name!r:.60}")
        if len(found) > 1:
            raise BadFormula(f"several columns are called {name!r}; give a number, such as {found[0].inputs[0] + 1}")
        return found[0]

    def _column_list(self) -> str:
        shown = [f"{column.name!r:.60} ({next(iter(column.first), 'empty'):.40})" for column in self.columns[:_SHOWN]]
        shown += [f"and {len(self.columns) - _SHOWN:,} more"] if len(self.columns) > _SHOWN else []
        title = f"The columns{self.sheet.of_file}{'' if self.sheet.has_header else ' have no header, and'} are"
        return f"{title}, with a value each: {', '.join(shown)}"


def _prefetched(blocks: Iterator[Block]) -> Iterator[Block]:
    """Parses the next blocks in a second thread while the caller converts the earlier ones."""
    pool = ThreadPoolExecutor(1)
    try:
        pending = deque(pool.submit(next, blocks, None) for _ in range(_PREFETCHED_BLOCKS))
        while (block := pending.popleft().result()) is not None:
            pending.append(pool.submit(next, blocks, None))
            yield block
    finally:
        pool.shutdown(cancel_futures=True)


# Heuristics for the columns that the user has not named


def time_columns(table: Table) -> tuple[Column, Column]:
    """The columns of generation and reception times, in a log that has both."""
    given = {"generated": table.request.generated, "received": table.request.received}
    numeric = [column for column in table.columns if column.is_numeric]
    if not (table.sheet.has_header or any(given.values())) and len(numeric) == 2 and len(table.columns) <= 3:
        return numeric[0], numeric[1]  # taken in order, so `plausibility` checks them more strictly
    chosen = {role: table.values(text, role) for role, text in given.items() if text}
    for role, other in (("generated", "received"), ("received", "generated")):
        if role not in chosen:
            candidates = _named_with(table, _ROLES[role])
            partners = [chosen[other]] if other in chosen else _named_with(table, _ROLES[other])
            if len(partners) == 1:
                candidates = [column for column in candidates if column is not partners[0]]
            if len(partners) == 1 and len(candidates) > 1:
                candidates = [column for column in candidates if column.kind is partners[0].kind]
            if len(candidates) != 1 or not _is_time(table, candidates[0]):
                raise _time_column_error(table, role)
            chosen[role] = candidates[0]
    if chosen["generated"] is chosen["received"]:
        raise table.choice_error("generated and received are the same column", received=ANY_COLUMN)
    return chosen["generated"], chosen["received"]


def time_column(table: Table, role: str, taken: Collection[Column | None]) -> Column:
    """The column of times in a sender's or a receiver's log. `role` is "generated" or "received"."""
    if text := getattr(table.request, role):
        return table.values(text, role)
    free = [column for column in table.columns if column not in taken and column.is_numeric]
    for candidates in (_named_with(table, _ROLES[role]), _named_with(table, _TIME_WORDS), free):
        found = [column for column in candidates if column in free]
        if len(found) == 1 and (len(free) == 1 or _is_time(table, found[0])):
            return found[0]
    raise table.choice_error(f"cannot tell which column has the {role} times", **{role: _likeliest(table, role)})


def source_column(table: Table, taken: Collection[Column]) -> Column | None:
    """The column that labels the sources, if there is one."""
    others = [column for column in unused(table, taken) if column.is_filled]
    if not table.sheet.has_header:
        return others[0] if len(others) == 1 and not others[0].is_numeric else None
    named = [column for column in others if _ends_with(column, _SOURCE_WORDS, {"id", "name", "label"})]
    if len(named) > 1:
        raise table.choice_error("several columns could name the source", source=named[0].name)
    return named[0] if named else None


def sequence_column(table: Table) -> Column:
    if not table.sheet.has_header:
        return next((column for column in table.columns if column.is_numeric), table.columns[0])
    named = [column for column in table.columns if column.words & SEQUENCE_WORDS]
    numbering = [column for column in table.columns if column.words and column.words <= _NUMBERING]
    for found in (named, numbering):
        if len(found) == 1:
            return found[0]
    if len(table.columns) == 2 and not table.columns[0].words & (_TIME_WORDS | _EITHER_ROLE):
        return table.columns[0]
    raise table.choice_error("cannot tell which column has the sequence numbers", sequence=ANY_COLUMN)


def delay_column(table: Table, taken: Collection[Column]) -> Column:
    """The column that is named like a delay, even if it is empty, or else the only one that is not empty."""
    free = unused(table, taken)
    filled = [column for column in free if column.is_filled]
    named = [column for column in _named_with(table, _DELAY_WORDS) if column in free]
    found = [column for column in named if column.is_filled] or named or filled
    if len(found) != 1:
        raise _delay_column_error(table)
    (column,) = found
    others = [other for other in free if other is not column]
    if not named:
        alternatives = [other for other in others if not other.name.isdecimal()]  # these are empty
        is_unlikely = _is_monotone(column)
    elif column.unit or _ends_with(column, _DELAY_WORDS, _DELAY_SUFFIXES):
        alternatives = [other for other in _possible_delays(table) if other in others]
        is_unlikely = False
    else:  # `rtt_raw` is likely a delay, and `service_port` or `delay_count` is not
        alternatives = [other for other in others if other.is_numeric and may_be_delay(other)]
        is_unlikely = bool(column.words & {"service", *_AMOUNTS, *_NUMBERING})
    if alternatives and is_unlikely:
        raise _delay_column_error(table)
    if alternatives:
        problem = f"column {column.name!r} is read, but {alternatives[0].name!r} could be the delays too"
        warnings.warn(f"{problem}; choose with --column", stacklevel=2)
    return column


def unused(table: Table, taken: Collection[Column]) -> list[Column]:
    return [column for column in table.columns if not any(column.inputs[0] in other.inputs for other in taken)]


def may_be_delay(column: Column) -> bool:
    """Whether it has values, and they are neither calendar times nor monotone like a clock's."""
    return bool(column.first) and not (calendar_unit(column) or _is_monotone(column))


def calendar_unit(column: Column) -> str | None:
    """If the column holds dates or Unix timestamps, the unit in which a formula counts them."""
    if column.kind is not Kind.NUMBERS:
        return "s"
    digits = {len(found[0]) for cell in column.first if (found := re.match(r"[12]\d*\b", cell))}
    return next((unit for count, unit in _EPOCH_UNITS.items() if count in digits), None)


def _named_with(table: Table, vocabulary: set[str]) -> list[Column]:
    """The numeric columns with one of these words in their name, except sequence numbers such as `tx_seq`."""
    named = [column for column in table.columns if column.words & vocabulary and not column.words & SEQUENCE_WORDS]
    return [column for column in named if column.is_numeric]


def _possible_delays(table: Table) -> list[Column]:
    named = [column for column in _named_with(table, _MAYBE_DELAY) if _ends_with(column, _MAYBE_DELAY, _DELAY_SUFFIXES)]
    return list(filter(may_be_delay, named))


def _is_time(table: Table, column: Column) -> bool:
    """`sent` and `gps_rx_time` are times, and `bytes_sent` is not. For a name such as `modem_tx`, the values decide."""
    if column.words & _TIME_WORDS or column.kind is not Kind.NUMBERS:
        return True
    unknown = column.words - _TIME_QUALIFIERS
    if unknown & _AMOUNTS or any(map(_PLURAL.fullmatch, unknown)):
        return False
    own_name = column.name.rpartition(".")[2]  # without the names of enclosing records
    if unknown.isdisjoint(words(own_name)) or calendar_unit(column):
        return True
    return _is_monotone(column) and all(other.words & _EITHER_ROLE for other in _named_with(table, _TIME_WORDS))


def _is_monotone(column: Column) -> bool:
    """Whether over 80 % of the changes between its first values have the same sign."""
    numbers = pd.to_numeric(pd.Series(column.first, dtype=str).str.replace(",", "."), errors="coerce")
    steps = np.sign(numbers.astype(float).diff())
    return abs(steps.sum()) > 0.6 * steps.abs().sum()


def _ends_with(column: Column, vocabulary: set[str], suffixes: set[str]) -> bool:
    """Whether the name, without `suffixes`, ends in one of these words: `S.Device.ID` does, `device_battery` not."""
    stem = [word for word in words(column.name) if word not in suffixes]
    return bool(stem) and stem[-1] in vocabulary


# Errors that ask the user to choose


def time_and_delay_error(table: Table, problem: str, timestamp: Column, delay: Column) -> ValueError:
    """The error for a log with a timestamp and a delay. Only the user knows whether that is generation or reception."""
    time, added = _term(timestamp, timestamp), _term(delay, timestamp)
    options = shlex.join(["--generated", f"{time} - {added}", "--received", timestamp.name])
    problem += f"; column {delay.name!r} may be a delay, and must be in the time's unit"
    problem += f". If {timestamp.name!r} is the reception, give {options}"
    return table.choice_error(problem, generated=timestamp.name, received=f"{time} + {added}")


def _delay_column_error(table: Table) -> ValueError:
    problem = "cannot tell which column has the delays"
    if table.sheet.delimiter == "," and len(table.columns) == 2 and not table.sheet.has_header:
        problem += " (if its commas are decimal marks, give --decimal comma)"
    return table.choice_error(problem, column=next((column.name for column in _possible_delays(table)), ANY_COLUMN))


def _time_column_error(table: Table, role: str) -> ValueError:
    problem = f"cannot tell which column has the {role} times"
    timestamps = [column for column in _named_with(table, _TIME_WORDS | _EITHER_ROLE) if _is_time(table, column)]
    timestamps = [column for column in timestamps if not may_be_delay(column)]
    if len(timestamps) == 1 and (delays := _possible_delays(table)):
        return time_and_delay_error(table, problem, timestamps[0], delays[0])
    return table.choice_error(problem, **{end: getattr(table.request, end) or _likeliest(table, end) for end in _ROLES})


def _likeliest(table: Table, role: str) -> str:
    """The column to suggest for a role. Seconds beside a finer unit are taken as the two parts of one timestamp."""
    found = [column for column in _named_with(table, _ROLES[role]) if _is_time(table, column)]
    if len(found) == 2 and found[0].unit == "s" and found[1].unit not in (None, "s") and not calendar_unit(found[1]):
        return " + ".join(_term(column, found[0]) for column in found)
    return found[0].name if found else ANY_COLUMN


def _term(column: Column, like: Column) -> str:
    """The column as a term of a formula, converted to the unit of `like`."""
    name = in_formula(column.name)
    unit = like.unit or calendar_unit(like)
    if column is like or not (column.unit and unit) or column.unit == unit:
        return name
    return f"{name} / 1e{round(np.log10(NANOSECONDS[unit] / NANOSECONDS[column.unit]))}"
