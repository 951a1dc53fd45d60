"""A log's packets, as times that still know where in the file they stand."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from analytic.arrays import Integers
from experiments.measurements import numerals
from experiments.measurements.clock import Clock, GrowingColumn
from experiments.measurements.columns import (
    ANY_COLUMN,
    Table,
    sequence_column,
    source_column,
    time_column,
    time_columns,
)
from experiments.measurements.files import MAX_SOURCES
from experiments.measurements.formulas import Column
from experiments.measurements.sheet import Cells, Mask, as_it_looks

# The sources that a column names.

Label = int | str


class Labels:
    """Gives each label a code. Labels that look the same, such as with another kind of space, are the same."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self._codes)

    def codes(self, cells: Cells) -> Integers:
        encoded = cells.text.dictionary_encode()
        codes = []
        for label in encoded.dictionary.to_pylist():
            codes.append(self._codes.setdefault(as_it_looks(label), len(self._codes)))
            if len(self._codes) > MAX_SOURCES:
                problem = f"column {cells.name!r} names more sources than the limit of {MAX_SOURCES:,}"
                raise ValueError(f"{problem}; give --source another column, or pick some with --where")
        return np.array(codes, np.int16)[encoded.indices.to_numpy()]

    def in_order(self, counts: Integers) -> list[tuple[Label, int]]:
        """The labels that have rows by these counts, with their codes. Whole labels become numbers if all are."""
        used = {label: code for label, code in self._codes.items() if counts[code]}
        if "" in used and len(used) > 1:
            warnings.warn("some rows name no source; they are taken as a source of their own", stacklevel=2)
        are_whole = all(label.isdecimal() and len(label) < 16 and str(int(label)) == label for label in used)
        return sorted((int(label) if are_whole else label, code) for label, code in used.items())


class Stamps(NamedTuple):
    """One column of times, with an entry for each packet."""

    ticks: Integers
    known: Mask
    lines: Integers
    table: Table
    column: Column

    def place(self, row: int) -> str:
        return self.table.sheet.place(self.lines[row])

    def cell(self, row: int) -> str:
        return self.table.cell(self.lines[row], self.column)

    def extent(self, where: Mask) -> tuple[int, int]:
        some = self.ticks[where.argmax()]
        return int(self.ticks.min(where=where, initial=some)), int(self.ticks.max(where=where, initial=some))


@dataclass
class Packets:
    """A packet without a reception time is lost. One without a generation time is left out."""

    generated: Stamps
    received: Stamps
    clock: Clock
    labels: Labels
    source: Column | None
    codes: Integers  # of each packet's label; 0 without a source
    skipped: Counter[str]
    joined_on: Sequence[Column] = ()

    def arrived(self) -> Mask:
        return self.generated.known & self.received.known

    def early(self) -> Integers:
        """The rows that are received before they are generated."""
        return np.flatnonzero((self.received.ticks < self.generated.ticks) & self.arrived())

    def by_source(self) -> Iterator[tuple[Label, Integers, int]]:
        """Each label, the rows that arrived, and the number that were lost."""
        lost = np.bincount(self.codes[self.generated.known & ~self.received.known], minlength=MAX_SOURCES)
        arrived = np.bincount(self.codes[self.arrived()], minlength=MAX_SOURCES)
        order = np.argsort(np.where(self.arrived(), self.codes, MAX_SOURCES), kind="stable").astype(np.int32)
        rows = np.split(order, arrived.cumsum())
        for label, code in self.labels.in_order(arrived + lost) if self.source else [(0, 0)]:
            yield label, rows[code], int(lost[code])

    def time(self, ticks: float) -> str:
        return f"{ticks / self.clock.rate:.4g}"


class Reading:
    """One pass over a table's times, and over its sources and sequence numbers where they are given."""

    def __init__(self, table: Table, times: Sequence[Column], source: Column | None, sequence: Column | None) -> None:
        self.table, self.times, self.source, self.sequence = table, times, source, sequence
        self.numbers: list[pa.StringArray] = []
        self._growing = [GrowingColumn() for _ in times]
        self._lines, self._codes = bytearray(), bytearray()

    def run(self, clock: Clock, labels: Labels) -> None:
        for cells in self.table.read([*self.times, *filter(None, [self.sequence, self.source])]):
            for growing, part in zip(self._growing, clock.read(cells[: len(self.times)]), strict=True):
                growing.extend(*part)
            self._lines.extend(cells[0].lines.astype(np.uint32).data)
            codes = labels.codes(cells[-1]) if self.source else np.zeros(len(cells[0].lines), np.int16)
            self._codes.extend(codes.data)
            if self.sequence:
                numbers = cells[len(self.times)]
                if (text := numbers.present()).null_count:
                    raise numbers.bad(text.is_null().index(True).as_py(), "is no sequence number")
                self.numbers.append(text)

    def codes(self) -> Integers:
        return np.frombuffer(self._codes, np.int16)

    def stamps(self, clock: Clock) -> list[Stamps]:
        """Once the clock has read all its columns."""
        lines = np.frombuffer(self._lines, np.uint32)
        columns = zip(self._growing, self.times, strict=True)
        return [Stamps(*clock.finished(growing), lines, self.table, column) for growing, column in columns]


def read_packets(table: Table) -> Packets:
    """From a log with a row for each packet."""
    table.keep(table.request.where)
    times = time_columns(table)
    name = table.request.source
    source = table.column(name, "source") if name else source_column(table, times)
    clock, labels, reading = clock_for(times), Labels(), Reading(table, times, source, None)
    reading.run(clock, labels)
    generated, received = reading.stamps(clock)
    if clock.kind is numerals.Kind.TIMES_OF_DAY:
        received.ticks[:] = generated.ticks + numerals.nearest_day(received.ticks - generated.ticks)
    return Packets(generated, received, clock, labels, source, reading.codes(), table.sheet.skipped)


def clock_for(times: Sequence[Column]) -> Clock:
    units = {column.unit for column in times if column.unit}
    if len(units) > 1 and all(column.kind is numerals.Kind.NUMBERS for column in times):
        names = " and ".join(repr(column.name) for column in times)
        raise ValueError(f"by their names, {names} are in different units; convert one, as in 'rx_ms / 1000'")
    return Clock(next(iter(units), None))


# A sender's log and a receiver's, joined on their sequence numbers.

_NONE = -1


def join_packets(sender: Table, receiver: Table) -> Packets:
    """Where both logs name the source, each source has numbers of its own."""
    request = sender.request
    receiver.keep(request.where, if_it_fits=True)
    sender.keep(request.where, if_it_fits=receiver.condition is not None)
    for option, name in (("sequence", request.sequence), ("source", request.source)):
        if name and not sender.optional(name):
            receiver.column(name, option)  # one log may lack it or call it something else, but not both
    sequences = [table.optional(request.sequence) or sequence_column(table) for table in (sender, receiver)]
    near, far = _one_end(sender, "generated", sequences[0]), _one_end(receiver, "received", sequences[1])
    clock, labels = clock_for([*near.times, *far.times]), Labels()
    near.run(clock, labels)
    far.run(clock, labels)
    if near.source is None and len(labels) > 1:
        raise sender.undecided("the receiver's log names several sources, and the sender's must too", source=ANY_COLUMN)
    sent, got = *near.stamps(clock), *far.stamps(clock)
    if clock.kind is numerals.Kind.TIMES_OF_DAY and got.known.any():
        gap = got.ticks[got.known.argmax()] - sent.ticks[sent.known.argmax()]
        got.ticks[:] += numerals.nearest_day(gap) - gap

    keys = _keys(near.numbers + far.numbers)
    if near.source and far.source:
        keys = keys * len(labels) + np.concatenate([near.codes(), far.codes()])
    skipped = sender.sheet.skipped + receiver.sheet.skipped
    sends, receptions = _matches(sent, keys[: len(sent.ticks)], got, keys[len(sent.ticks) :], sequences[0], skipped)
    reception_of = np.full(len(sent.ticks), _NONE)
    reception_of[sends] = receptions
    received = got._replace(ticks=got.ticks[reception_of], known=reception_of != _NONE, lines=got.lines[reception_of])
    return Packets(sent, received, clock, labels, near.source, near.codes(), skipped, sequences)


def _one_end(table: Table, role: str, sequence: Column) -> Reading:
    source = table.optional(table.request.source) or source_column(table, [sequence])
    time = time_column(table, role, [sequence, source])
    if time is sequence:
        raise table.undecided("the times and the sequence numbers are the same column", sequence=ANY_COLUMN)
    return Reading(table, [time], source or source_column(table, [sequence, time]), sequence)


def _keys(numbers: list[pa.StringArray]) -> Integers:
    """Small whole numbers that are equal where the cells are. 007, 7 and 7.0 are one number, and any text serves."""
    text = pa.chunked_array(numbers)
    try:
        text[:20].cast(pa.int64())  # a cast that fails in every cell is slow
        values = text.cast(pa.int64())
    except pa.ArrowInvalid:
        values = pc.replace_substring_regex(text, r"^0*(\d+)([.,]0*)?$", r"\1")
    return values.combine_chunks().dictionary_encode().indices.to_numpy().astype(np.int64)


def _matches(
    sent: Stamps, sent_keys: Integers, got: Stamps, got_keys: Integers, sequence: Column, skipped: dict[str, int]
) -> tuple[Integers, Integers]:
    """The rows of the packets that arrived, and of their first receptions.

    A reception belongs to the last packet sent with its number before it. If there is none it goes to the first after
    it, so that skewed clocks are found out.
    """
    sends = _in_time_order(sent, sent_keys, "send")
    if sends.empty:
        raise sent.table.undecided(f"column {sent.column.name!r} has no times", generated=ANY_COLUMN)
    sends["earlier"] = sends.groupby("key")["send"].shift(fill_value=_NONE)
    receptions = _in_time_order(got, got_keys, "reception")
    pairs = pd.merge_asof(receptions, sends, on="time", by="key")
    if (too_early := pairs["send"].isna()).any():
        firsts = sends.drop_duplicates("key").set_index("key")
        pairs.loc[too_early, "send"] = pairs["key"][too_early].map(firsts["send"])
    if (unsent := pairs["reception"][pairs["send"].isna()]).size:
        problem = f"{len(unsent):,} of {len(pairs):,} receptions, the first on {got.place(unsent.min())}, match no row"
        if sent.table.condition:
            problem += " that --where picks"
        elif 2 * len(unsent) > len(pairs):
            raise sent.table.undecided(f"{problem} of the sender's log by number and source", sequence=ANY_COLUMN)
        warnings.warn(f"{problem} of the sender's log, and are left out", stacklevel=2)
        skipped["received but never sent"] = len(unsent)
    pairs = pairs.dropna(subset="send").fillna(_NONE).astype(np.int64)
    if len(reuses := sends[sends["earlier"] != _NONE]):
        _check_reuse(sent, reuses, pairs, sequence)
    skipped["received again"] = int(pairs["send"].duplicated().sum())
    pairs = pairs.drop_duplicates("send")
    return pairs["send"].to_numpy(), pairs["reception"].to_numpy()


def _in_time_order(stamps: Stamps, keys: Integers, role: str) -> pd.DataFrame:
    rows = np.flatnonzero(stamps.known)
    frame = pd.DataFrame({"time": stamps.ticks[rows], "key": keys[rows], role: rows})
    return frame.sort_values("time", kind="stable", ignore_index=True)


def _check_reuse(sent: Stamps, reuses: pd.DataFrame, pairs: pd.DataFrame, sequence: Column) -> None:
    """A number may come round again, if the delays are so short that no reception could be an earlier packet's."""
    cycles = reuses["time"].to_numpy() - sent.ticks[reuses["earlier"]]
    delays = pairs["time"].to_numpy() - sent.ticks[pairs["send"]]
    # If all delays were longer than a cycle they would look short, but nothing would arrive within the first cycle.
    is_first_cycle_empty = len(pairs) > 0 and pairs["time"].iloc[0] >= reuses["time"].iloc[0]
    again = pairs[pairs["send"].duplicated() & (pairs["earlier"] != _NONE)]
    could_be_late = not again["earlier"].isin(pairs["send"]).all()
    if 2 * np.abs(delays).max(initial=0) >= cycles.min() or is_first_cycle_empty or could_be_late:
        reuse = reuses.iloc[int(cycles.argmin())]
        number = sent.table.cell(sent.lines[reuse["send"]], sequence)
        raise ValueError(
            f"sequence number {number:.40} of {sent.place(reuse['earlier'])} is used again on "
            f"{sent.place(reuse['send'])}, too soon to tell which packet a reception belongs to; if several sources "
            "share the numbers, both logs need a column for --source"
        )
