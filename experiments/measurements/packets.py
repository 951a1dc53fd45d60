"""A log's packets: the generation time, the reception time and the source of each.

They come from one log with a row for each packet, or from a sender's log and a receiver's, joined on their sequence
numbers. Each timestamp keeps its line number, for messages.
"""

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
from experiments.measurements.sheet import Cells, Mask, normalised_label

Label = int | str

_NO_ROW = -1


class _Labels:
    """Gives each source's label an integer code. Labels with the same `normalised_label` share one."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self._codes)

    def codes(self, cells: Cells) -> Integers:
        encoded = cells.text.dictionary_encode()
        codes = []
        for label in encoded.dictionary.to_pylist():
            codes.append(self._codes.setdefault(normalised_label(label), len(self._codes)))
            if len(self._codes) > MAX_SOURCES:
                problem = f"column {cells.name!r} names more sources than the limit of {MAX_SOURCES:,}"
                raise ValueError(f"{problem}; give --source another column, or select some with --where")
        return np.array(codes, np.int16)[encoded.indices.to_numpy()]

    def in_order(self, counts: Integers) -> list[tuple[Label, int]]:
        """The labels whose count is not 0, sorted, with their codes. They become integers if all of them are."""
        used = {label: code for label, code in self._codes.items() if counts[code]}
        if "" in used and len(used) > 1:
            warnings.warn("some rows name no source; they are taken as a source of their own", stacklevel=2)
        are_integers = all(label.isdecimal() and len(label) < 16 and str(int(label)) == label for label in used)
        return sorted((int(label) if are_integers else label, code) for label, code in used.items())


class Timestamps(NamedTuple):
    """One column of times, with an entry for each packet. `known` is False where the time is missing."""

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
        """The earliest and the latest tick among these rows."""
        any_known = self.ticks[where.argmax()]
        return int(self.ticks.min(where=where, initial=any_known)), int(self.ticks.max(where=where, initial=any_known))


@dataclass
class Packets:
    """A packet without a reception time is lost. One without a generation time is left out."""

    generated: Timestamps
    received: Timestamps
    clock: Clock
    labels: _Labels
    source: Column | None
    codes: Integers  # of each packet's label; 0 without a source
    skipped: Counter[str]  # the lines that gave no packet, by reason
    joined_on: Sequence[Column] = ()  # the columns of sequence numbers, if there are two logs

    def arrived(self) -> Mask:
        return self.generated.known & self.received.known

    def early(self) -> Integers:
        """The rows whose reception time is before their generation time."""
        return np.flatnonzero((self.received.ticks < self.generated.ticks) & self.arrived())

    def by_source(self) -> Iterator[tuple[Label, Integers, int]]:
        """For each source: its label, the rows that arrived, and the number of lost packets."""
        lost = np.bincount(self.codes[self.generated.known & ~self.received.known], minlength=MAX_SOURCES)
        arrived = np.bincount(self.codes[self.arrived()], minlength=MAX_SOURCES)
        order = np.argsort(np.where(self.arrived(), self.codes, MAX_SOURCES), kind="stable").astype(np.int32)
        rows = np.split(order, arrived.cumsum())
        for label, code in self.labels.in_order(arrived + lost) if self.source else [(0, 0)]:
            yield label, rows[code], int(lost[code])

    def time(self, ticks: float) -> str:
        """A duration in the log's unit, for a message."""
        return f"{ticks / self.clock.rate:.4g}"


class _Pass:
    """One pass over a table's times, and over its sources and sequence numbers where they are given."""

    def __init__(self, table: Table, times: Sequence[Column], source: Column | None, sequence: Column | None) -> None:
        self.table, self.times, self.source, self.sequence = table, times, source, sequence
        self.numbers: list[pa.StringArray] = []
        self._growing = [GrowingColumn() for _ in times]
        self._lines, self._codes = bytearray(), bytearray()

    def run(self, clock: Clock, labels: _Labels) -> None:
        for cells in self.table.read([*self.times, *filter(None, [self.sequence, self.source])]):
            for growing, part in zip(self._growing, clock.read(cells[: len(self.times)]), strict=True):
                growing.extend(*part)
            self._lines.extend(cells[0].lines.astype(np.uint32).data)
            codes = labels.codes(cells[-1]) if self.source else np.zeros(len(cells[0].lines), np.int16)
            self._codes.extend(codes.data)
            if self.sequence:
                numbers = cells[len(self.times)]
                if (text := numbers.present()).null_count:
                    raise numbers.error(text.is_null().index(True).as_py(), "is not a sequence number")
                self.numbers.append(text)

    def codes(self) -> Integers:
        return np.frombuffer(self._codes, np.int16)

    def timestamps(self, clock: Clock) -> list[Timestamps]:
        """The columns of times. Call it after the clock has read all its columns."""
        lines = np.frombuffer(self._lines, np.uint32)
        columns = zip(self._growing, self.times, strict=True)
        return [Timestamps(*clock.finished(growing), lines, self.table, column) for growing, column in columns]


def read_packets(table: Table) -> Packets:
    """The packets of a log that has both times in each row."""
    table.filter_rows(table.request.where)
    times = time_columns(table)
    name = table.request.source
    source = table.column(name, "source") if name else source_column(table, times)
    clock, labels, one_pass = _clock_for(times), _Labels(), _Pass(table, times, source, None)
    one_pass.run(clock, labels)
    generated, received = one_pass.timestamps(clock)
    if clock.kind is numerals.Kind.TIMES_OF_DAY:
        received.ticks[:] = generated.ticks + numerals.nearest_day(received.ticks - generated.ticks)
    return Packets(generated, received, clock, labels, source, one_pass.codes(), table.sheet.skipped)


def _clock_for(times: Sequence[Column]) -> Clock:
    units = {column.unit for column in times if column.unit}
    if len(units) > 1 and all(column.kind is numerals.Kind.NUMBERS for column in times):
        names = " and ".join(repr(column.name) for column in times)
        raise ValueError(f"by their names, {names} are in different units; convert one, as in 'rx_ms / 1000'")
    return Clock(next(iter(units), None))


# Joining a sender's log and a receiver's


def join_packets(sender: Table, receiver: Table) -> Packets:
    """The packets of a sender's and a receiver's log. If both name the source, sequence numbers are per source."""
    request = sender.request
    receiver.filter_rows(request.where, optional=True)
    sender.filter_rows(request.where, optional=receiver.condition is not None)
    for option, name in (("sequence", request.sequence), ("source", request.source)):
        if name and not sender.optional(name):
            receiver.column(name, option)  # one log may lack it or call it something else, but not both
    sequences = [table.optional(request.sequence) or sequence_column(table) for table in (sender, receiver)]
    sending, receiving = _pass_for(sender, "generated", sequences[0]), _pass_for(receiver, "received", sequences[1])
    clock, labels = _clock_for([*sending.times, *receiving.times]), _Labels()
    sending.run(clock, labels)
    receiving.run(clock, labels)
    if sending.source is None and len(labels) > 1:
        raise sender.choice_error("the receiver's log has several sources; the sender's must too", source=ANY_COLUMN)
    sent, got = *sending.timestamps(clock), *receiving.timestamps(clock)
    if clock.kind is numerals.Kind.TIMES_OF_DAY and got.known.any():
        gap = got.ticks[got.known.argmax()] - sent.ticks[sent.known.argmax()]
        got.ticks[:] += numerals.nearest_day(gap) - gap

    keys = _keys(sending.numbers + receiving.numbers)
    if sending.source and receiving.source:
        keys = keys * len(labels) + np.concatenate([sending.codes(), receiving.codes()])
    skipped = sender.sheet.skipped + receiver.sheet.skipped
    sends, receptions = _matches(sent, keys[: len(sent.ticks)], got, keys[len(sent.ticks) :], sequences[0], skipped)
    reception_of = np.full(len(sent.ticks), _NO_ROW)
    reception_of[sends] = receptions
    received = got._replace(ticks=got.ticks[reception_of], known=reception_of != _NO_ROW, lines=got.lines[reception_of])
    return Packets(sent, received, clock, labels, sending.source, sending.codes(), skipped, sequences)


def _pass_for(table: Table, role: str, sequence: Column) -> _Pass:
    source = table.optional(table.request.source) or source_column(table, [sequence])
    time = time_column(table, role, [sequence, source])
    if time is sequence:
        raise table.choice_error("the times and the sequence numbers are the same column", sequence=ANY_COLUMN)
    return _Pass(table, [time], source or source_column(table, [sequence, time]), sequence)


def _keys(numbers: list[pa.StringArray]) -> Integers:
    """An integer key for each sequence number. 007, 7 and 7.0 have the same key, and any other text is allowed too."""
    text = pa.chunked_array(numbers)
    try:
        text[:20].cast(pa.int64())  # a cast that fails in every cell is slow
        values = text.cast(pa.int64())
    except pa.ArrowInvalid:
        values = pc.replace_substring_regex(text, r"^0*(\d+)([.,]0*)?$", r"\1")
    return values.combine_chunks().dictionary_encode().indices.to_numpy().astype(np.int64)


def _matches(
    sent: Timestamps, sent_keys: Integers, got: Timestamps, got_keys: Integers, sequence: Column, skipped: Counter[str]
) -> tuple[Integers, Integers]:
    """The sender's rows of the packets that arrived, and the receiver's rows of their first receptions.

    A reception is matched to the latest earlier packet with its number (an as-of join). If there is none, it is matched
    to the first later one, so that clock skew is detected.
    """
    sends = _in_time_order(sent, sent_keys, "send")
    if sends.empty:
        raise sent.table.choice_error(f"column {sent.column.name!r} has no times", generated=ANY_COLUMN)
    sends["earlier"] = sends.groupby("key")["send"].shift(fill_value=_NO_ROW)
    receptions = _in_time_order(got, got_keys, "reception")
    pairs = pd.merge_asof(receptions, sends, on="time", by="key")
    if (too_early := pairs["send"].isna()).any():
        firsts = sends.drop_duplicates("key").set_index("key")
        pairs.loc[too_early, "send"] = pairs["key"][too_early].map(firsts["send"])
    if (unsent := pairs["reception"][pairs["send"].isna()]).size:
        problem = f"{len(unsent):,} of {len(pairs):,} receptions, the first on {got.place(unsent.min())}, match no row"
        if sent.table.condition:
            problem += " that --where selects"
        elif 2 * len(unsent) > len(pairs):
            raise sent.table.choice_error(f"{problem} of the sender's log by number and source", sequence=ANY_COLUMN)
        warnings.warn(f"{problem} of the sender's log, and are left out", stacklevel=2)
        skipped["received but never sent"] = len(unsent)
    pairs = pairs.dropna(subset="send").fillna(_NO_ROW).astype(np.int64)
    if len(reuses := sends[sends["earlier"] != _NO_ROW]):
        _check_reuse(sent, reuses, pairs, sequence)
    skipped["received again"] = int(pairs["send"].duplicated().sum())
    pairs = pairs.drop_duplicates("send")
    return pairs["send"].to_numpy(), pairs["reception"].to_numpy()


def _in_time_order(timestamps: Timestamps, keys: Integers, role: str) -> pd.DataFrame:
    rows = np.flatnonzero(timestamps.known)
    frame = pd.DataFrame({"time": timestamps.ticks[rows], "key": keys[rows], role: rows})
    return frame.sort_values("time", kind="stable", ignore_index=True)


def _check_reuse(sent: Timestamps, reuses: pd.DataFrame, pairs: pd.DataFrame, sequence: Column) -> None:
    """Sequence numbers may wrap around, but only if no reception could belong to an earlier packet of that number."""
    periods = reuses["time"].to_numpy() - sent.ticks[reuses["earlier"]]
    delays = pairs["time"].to_numpy() - sent.ticks[pairs["send"]]
    # Delays that all exceed a period of reuse would look short, but then nothing would arrive in the first period.
    is_first_period_empty = len(pairs) > 0 and pairs["time"].iloc[0] >= reuses["time"].iloc[0]
    repeats = pairs[pairs["send"].duplicated() & (pairs["earlier"] != _NO_ROW)]
    could_be_late = not repeats["earlier"].isin(pairs["send"]).all()
    if 2 * np.abs(delays).max(initial=0) >= periods.min() or is_first_period_empty or could_be_late:
        reuse = reuses.iloc[int(periods.argmin())]
        number = sent.table.cell(sent.lines[reuse["send"]], sequence)
        raise ValueError(
            f"sequence number {number:.40} of {sent.place(reuse['earlier'])} is used again on "
            f"{sent.place(reuse['send'])}, too soon to tell which packet a reception belongs to; if several sources "
            "share the numbers, both logs need a column for --source"
        )
