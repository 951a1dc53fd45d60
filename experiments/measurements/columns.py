"""The columns that the user has not named. One is taken only if it is beyond doubt; otherwise the user is asked."""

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

# A sheet's columns by name or formula, its rows by `--where`, and the question to ask where a choice is open.

ANY_COLUMN = "COLUMN"  # in a command to copy, where nothing speaks for any one
_AHEAD = 4  # blocks
_LISTED = 40  # columns


class Request(NamedTuple):
    """What the user has asked for. `command` is empty for a DataFrame."""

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

    def to_copy(self, **changes: str) -> str:
        options = {name: text for name, text in (self._asdict() | changes).items() if text and name != "command"}
        if not self.command:
            return f"trace(..., {', '.join(f'{name}={text!r}' for name, text in options.items())})"
        return shlex.join([*self.command, *(word for name, text in options.items() for word in (f"--{name}", text))])


class NoSuchColumn(BadFormula):
    pass


class Table:
    def __init__(self, sheet: Sheet, request: Request) -> None:
        self.sheet = sheet
        self.request = request
        sheet.decimal = request.decimal and validation.one_of("decimal mark", request.decimal, ("point", "comma"))
        self.condition: Condition | None = None
        self._look(f"the table{sheet.of_file} has no rows")

    def keep(self, where: str | None, if_it_fits: bool = False) -> None:
        """Only these rows from now on. `if_it_fits` does nothing where the table lacks one of the columns."""
        if where is None:
            return
        try:
            self.condition = Condition(where, self._named)
            self._look(f"no row{self.sheet.of_file} meets --where {where!r}. {self._listing()}")
        except NoSuchColumn as error:
            if not if_it_fits:
                raise ValueError(f"--where: {error}; text goes in quotes. {self._listing()}") from None
        except BadFormula as error:
            raise ValueError(f"--where: {error}. {self._listing()}") from None

    def column(self, name: str, option: str) -> Column:
        try:
            return self._named(name)
        except BadFormula as error:
            raise self.undecided(str(error), **{option: ANY_COLUMN}) from None

    def optional(self, name: str | None) -> Column | None:
        found = self._called(name) if name else []
        return found[0] if len(found) == 1 else None

    def values(self, text: str, option: str) -> Column:
        """A column of just that name, or else a formula, or else a column of nearly that name."""
        if not self._called(text, strictly=True):
            try:
                expression = ParsedFormula(text, self._named)
                if isinstance(expression.tree, ast.Name):
                    return expression.columns[expression.tree.id]
                return Formula(expression, self.columns[0].head)
            except BadFormula as error:
                if re.search(r"[+*<>=]|^-|-$| [-/]", text) or not self._called(text):
                    raise self.undecided(str(error), **{option: ANY_COLUMN}) from None
        return self.column(text, option)

    def read(self, wanted: Sequence[Column]) -> Iterator[list[Cells]]:
        """The one pass over all rows, which counts and tells what it leaves out."""
        count = 0
        told: set[str] = set()
        for block in _ahead(self._blocks([*wanted, self.condition] if self.condition else wanted)):
            count += len(block.lines)
            check_rows(count)
            for doubt in set(block.doubts) - told:
                told.add(doubt)
                warnings.warn(doubt, stacklevel=2)
            picked = self._picked(block)
            self.sheet.skipped.update({**block.skipped, "by --where": len(block.lines) - len(picked.lines)})
            if len(picked.lines):
                yield [column.cells(picked) for column in wanted]

    def at(self, lines: Integers, wanted: Sequence[Column]) -> list[pa.StringArray]:
        """These columns on these lines, which are in order. It reads the file again up to the last."""
        parts = []
        for block in self._blocks(wanted):
            parts.append(block.some(np.isin(block.lines, lines)))
            if block.lines.max(initial=0) >= lines[-1]:
                break
        return [pa.concat_arrays([column.raw(part).text for part in parts]) for column in wanted]

    def cell(self, line: int, column: Column) -> str:
        """For a message."""
        return self.at(np.array([line]), [column])[0][0].as_py()

    def undecided(self, problem: str, **suggested: str) -> ValueError:
        return ValueError(f"{problem}. {self._listing()}. Try: {self.request.to_copy(**suggested)}")

    def _look(self, if_empty: str) -> None:
        """At the first rows that are picked, by which the columns are known."""
        blocks = map(self._picked, self.sheet.blocks(range(len(self.sheet.names)))) if self.sheet.names else ()
        head = next((block for block in blocks if len(block.lines)), None)
        if head is None:
            raise ValueError(if_empty)
        self.columns = [Column(name, [index], self.sheet, head) for index, name in enumerate(self.sheet.names)]

    def _blocks(self, wanted: Sequence[Column | Condition]) -> Iterator[Block]:
        return self.sheet.blocks(sorted({index for column in wanted for index in column.inputs}))

    def _picked(self, block: Block) -> Block:
        return block.some(self.condition.picks(block)) if self.condition else block

    def _called(self, name: str, strictly: bool = False) -> list[Column]:
        """By name in any letter case, or by number from 1. Unless `strictly`, "rx time" is also `rxTime`."""
        return (
            [column for column in self.columns if column.name == name]
            or [column for column in self.columns if column.name.lower() == name.lower()]
            or [column for column in self.columns if not strictly and words(column.name) == words(name)]
            or [column for number, column in enumerate(self.columns, 1) if str(number) == name]
        )

    def _named(self, name: str) -> Column:
        found = self._called(name)
        if not found:
            raise NoSuchColumn(f"there is no column {name!r:.60}")
        if len(found) > 1:
            raise BadFormula(f"several columns are called {name!r}; give a number, such as {found[0].inputs[0] + 1}")
        return found[0]

    def _listing(self) -> str:
        shown = [f"{column.name!r:.60} ({next(iter(column.first), 'empty'):.40})" for column in self.columns[:_LISTED]]
        shown += [f"and {len(self.columns) - _LISTED:,} more"] if len(self.columns) > _LISTED else []
        title = f"The columns{self.sheet.of_file}{'' if self.sheet.has_header else ' have no header, and'} are"
        return f"{title}, with a value each: {', '.join(shown)}"


def _ahead(blocks: Iterator[Block]) -> Iterator[Block]:
    """Blocks are cut into cells on a second core while the caller converts those before."""
    pool = ThreadPoolExecutor(1)
    try:
        coming = deque(pool.submit(next, blocks, None) for _ in range(_AHEAD))
        while (block := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, blocks, None))
            yield block
    finally:
        pool.shutdown(cancel_futures=True)


_ROLES = {
    "generated": {"generated", "generation", "gen", "created", "creation", "born", "sampled"}
    | {"sent", "send", "tx", "published"},
    "received": {"received", "reception", "receive", "recv", "rcv", "rx"}
    | {"delivered", "delivery", "arrived", "arrival"},
}
_EITHER_ROLE = _ROLES["generated"] | _ROLES["received"]
_TIME = {"time", "times", "timestamp", "timestamps", "stamp", "ts", "t", "date", "datetime", "epoch"}
_TIME_UNITS = {*UNITS, "mins", "minutes", "hours", "days", "slot", "slots", "ticks", "steps", "cycles", "jiffies"}
_SINCE_1970 = {10: "s", 13: "ms", 16: "µs", 19: "ns"}  # by the number of digits
_AMOUNTS = {"count", "total", "num", "size", "byte", "kb", "mb", "bps", "pps", "fps"}
_PLURAL = re.compile(r"\w{2,}[^su]s")  # bits and packets, but not gps, status or process
_SOURCE = {"source", "src", "device", "sensor", "node", "sender", "client", "flow", "topic"}
_PACKET = {"packet", "pkt", "message", "msg", "frame"}
SEQUENCE = {"seq", "sequence", "seqno", "seqnum", "seqnr", "sn", "fcnt"}
_STILL_A_TIME = _EITHER_ROLE | _TIME_UNITS | _SOURCE | _PACKET | {"at", "on", "utc", "local", "clock"}
_NUMBERING = _PACKET | {"id", "counter", "index", "number", "no", "nr", "n"}
_DELAY = {"delay", "delays", "latency", "rtt", "duration", "service"}
_MAYBE_DELAY = _DELAY | {"elapsed", "lag", "wait", "response"}
_STILL_A_DELAY = {*UNITS, "time", "times", "value", "avg", "mean", "average", "total", "e2e"}


def time_columns(table: Table) -> tuple[Column, Column]:
    """Of generation and reception, in a log that has both."""
    given = {"generated": table.request.generated, "received": table.request.received}
    numeric = [column for column in table.columns if column.is_numeric]
    if not (table.sheet.has_header or any(given.values())) and len(numeric) == 2 and len(table.columns) <= 3:
        return numeric[0], numeric[1]  # only the order can tell, so the times are checked more strictly
    chosen = {role: table.values(text, role) for role, text in given.items() if text}
    for role, other in (("generated", "received"), ("received", "generated")):
        if role not in chosen:
            candidates = _mentioning(table, _ROLES[role])
            partners = [chosen[other]] if other in chosen else _mentioning(table, _ROLES[other])
            if len(partners) == 1:
                candidates = [column for column in candidates if column is not partners[0]]
            if len(partners) == 1 and len(candidates) > 1:
                candidates = [column for column in candidates if column.kind is partners[0].kind]
            if len(candidates) != 1 or not _is_time(table, candidates[0]):
                raise _asking_for_times(table, role)
            chosen[role] = candidates[0]
    if chosen["generated"] is chosen["received"]:
        raise table.undecided("generated and received are the same column", received=ANY_COLUMN)
    return chosen["generated"], chosen["received"]


def time_column(table: Table, role: str, taken: Collection[Column | None]) -> Column:
    """The time in a log that has only one end of each packet's journey."""
    if text := getattr(table.request, role):
        return table.values(text, role)
    free = [column for column in table.columns if column not in taken and column.is_numeric]
    for candidates in (_mentioning(table, _ROLES[role]), _mentioning(table, _TIME), free):
        found = [column for column in candidates if column in free]
        if len(found) == 1 and (len(free) == 1 or _is_time(table, found[0])):
            return found[0]
    raise table.undecided(f"cannot tell which column has the {role} times", **{role: _likeliest(table, role)})


def source_column(table: Table, taken: Collection[Column]) -> Column | None:
    others = [column for column in unused(table, taken) if column.is_filled]
    if not table.sheet.has_header:
        return others[0] if len(others) == 1 and not others[0].is_numeric else None
    named = [column for column in others if _ends_with(column, _SOURCE, {"id", "name", "label"})]
    if len(named) > 1:
        raise table.undecided("several columns could name the source", source=named[0].name)
    return named[0] if named else None


def sequence_column(table: Table) -> Column:
    if not table.sheet.has_header:
        return next((column for column in table.columns if column.is_numeric), table.columns[0])
    named = [column for column in table.columns if column.words & SEQUENCE]
    numbering = [column for column in table.columns if column.words and column.words <= _NUMBERING]
    for found in (named, numbering):
        if len(found) == 1:
            return found[0]
    if len(table.columns) == 2 and not table.columns[0].words & (_TIME | _EITHER_ROLE):
        return table.columns[0]
    raise table.undecided("cannot tell which column has the sequence numbers", sequence=ANY_COLUMN)


def delay_column(table: Table, taken: Collection[Column]) -> Column:
    """The one with a delay's name, even if it is empty, and else the only one that is not."""
    free = unused(table, taken)
    filled = [column for column in free if column.is_filled]
    named = [column for column in _mentioning(table, _DELAY) if column in free]
    found = [column for column in named if column.is_filled] or named or filled
    if len(found) != 1:
        raise _asking_for_delays(table)
    (column,) = found
    others = [other for other in free if other is not column]
    if not named:
        rivals = [other for other in others if not other.name.isdecimal()]  # which are empty
        is_open = _is_in_order(column)
    elif column.unit or _ends_with(column, _DELAY, _STILL_A_DELAY):
        rivals = [other for other in _possible_delays(table) if other in others]
        is_open = False
    else:  # `rtt_raw` is likely, and `service_port` or `delay_count` is not
        rivals = [other for other in others if other.is_numeric and may_be_delay(other)]
        is_open = bool(column.words & {"service", *_AMOUNTS, *_NUMBERING})
    if rivals and is_open:
        raise _asking_for_delays(table)
    if rivals:
        problem = f"column {column.name!r} is read, but {rivals[0].name!r} could be the delays too"
        warnings.warn(f"{problem}; say which with --column", stacklevel=2)
    return column


def unused(table: Table, taken: Collection[Column]) -> list[Column]:
    return [column for column in table.columns if not any(column.inputs[0] in other.inputs for other in taken)]


def may_be_delay(column: Column) -> bool:
    """It holds numbers that do not run like a clock's."""
    return bool(column.first) and not (calendar_unit(column) or _is_in_order(column))


def asking_about_delay(table: Table, problem: str, stamp: Column, delay: Column) -> ValueError:
    """A time and a delay make two times. Only the user knows which end the time is."""
    time, added = _term(stamp, stamp), _term(delay, stamp)
    options = shlex.join(["--generated", f"{time} - {added}", "--received", stamp.name])
    problem += f"; column {delay.name!r} may be a delay, and must be in the time's unit"
    problem += f". If {stamp.name!r} is the reception, give {options}"
    return table.undecided(problem, generated=stamp.name, received=f"{time} + {added}")


def _asking_for_delays(table: Table) -> ValueError:
    problem = "cannot tell which column has the delays"
    if table.sheet.delimiter == "," and len(table.columns) == 2 and not table.sheet.has_header:
        problem += " (if its commas are decimal marks, give --decimal comma)"
    return table.undecided(problem, column=next((column.name for column in _possible_delays(table)), ANY_COLUMN))


def _asking_for_times(table: Table, role: str) -> ValueError:
    problem = f"cannot tell which column has the {role} times"
    stamps = [column for column in _mentioning(table, _TIME | _EITHER_ROLE) if _is_time(table, column)]
    stamps = [column for column in stamps if not may_be_delay(column)]
    if len(stamps) == 1 and (delays := _possible_delays(table)):
        return asking_about_delay(table, problem, stamps[0], delays[0])
    return table.undecided(problem, **{end: getattr(table.request, end) or _likeliest(table, end) for end in _ROLES})


def _likeliest(table: Table, role: str) -> str:
    """For a command to copy. Seconds beside a finer unit are the two parts of one stamp."""
    found = [column for column in _mentioning(table, _ROLES[role]) if _is_time(table, column)]
    if len(found) == 2 and found[0].unit == "s" and found[1].unit not in (None, "s") and not calendar_unit(found[1]):
        return " + ".join(_term(column, found[0]) for column in found)
    return found[0].name if found else ANY_COLUMN


def _term(column: Column, like: Column) -> str:
    """The column as a formula names it, in the unit of the other."""
    name = in_formula(column.name)
    unit = like.unit or calendar_unit(like)
    if column is like or not (column.unit and unit) or column.unit == unit:
        return name
    return f"{name} / 1e{round(np.log10(NANOSECONDS[unit] / NANOSECONDS[column.unit]))}"


def _mentioning(table: Table, vocabulary: set[str]) -> list[Column]:
    """The numeric columns with such a word in their name, apart from counters such as `tx_seq`."""
    named = [column for column in table.columns if column.words & vocabulary and not column.words & SEQUENCE]
    return [column for column in named if column.is_numeric]


def _possible_delays(table: Table) -> list[Column]:
    named = [column for column in _mentioning(table, _MAYBE_DELAY) if _ends_with(column, _MAYBE_DELAY, _STILL_A_DELAY)]
    return list(filter(may_be_delay, named))


def _is_time(table: Table, column: Column) -> bool:
    """`sent` and `gps_rx_time` are times, and `bytes_sent` is not. For such as `modem_tx`, the values decide."""
    if column.words & _TIME or column.kind is not Kind.NUMBERS:
        return True
    unknown = column.words - _STILL_A_TIME
    if unknown & _AMOUNTS or any(map(_PLURAL.fullmatch, unknown)):
        return False
    own_name = column.name.rpartition(".")[2]  # without the records around it
    if unknown.isdisjoint(words(own_name)) or calendar_unit(column):
        return True
    return _is_in_order(column) and all(other.words & _EITHER_ROLE for other in _mentioning(table, _TIME))


def calendar_unit(column: Column) -> str | None:
    """If it holds dates or times since 1970, the unit in which a formula counts them."""
    if column.kind is not Kind.NUMBERS:
        return "s"
    digits = {len(found[0]) for cell in column.first if (found := re.match(r"[12]\d*\b", cell))}
    return next((unit for count, unit in _SINCE_1970.items() if count in digits), None)


def _is_in_order(column: Column) -> bool:
    """Nearly all of its first steps go the same way."""
    numbers = pd.to_numeric(pd.Series(column.first, dtype=str).str.replace(",", "."), errors="coerce")
    steps = np.sign(numbers.astype(float).diff())
    return abs(steps.sum()) > 0.6 * steps.abs().sum()


def _ends_with(column: Column, vocabulary: set[str], suffixes: set[str]) -> bool:
    """`device` and `S.Device.ID` name a device, but `device_battery` does not."""
    stem = [word for word in words(column.name) if word not in suffixes]
    return bool(stem) and stem[-1] in vocabulary
