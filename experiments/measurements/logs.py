"""Logs of generation and reception times."""

import html
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from numpy.typing import ArrayLike

from analytic import AccuracyWarning
from analytic.results import Penalties
from experiments.measurements.columns import Request, Table
from experiments.measurements.files import STANDARD_INPUT, opened
from experiments.measurements.formats import file_sheet, frame_sheet
from experiments.measurements.packets import Label, Packets, join_packets, read_packets
from experiments.measurements.plausibility import (
    Deliveries,
    check_order,
    clear_placeholders,
    odd_ages,
    odd_clocks,
    odd_delays,
    pooled_sources,
)
from experiments.measurements.sheet import tally
from experiments.storage import replacing
from experiments.tables import printable
from simulate.run import Log
from simulate.statistics.sample import Measured, put_in_order

Given: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_SOURCES_SHOWN = 20


@dataclass(frozen=True, repr=False)
class Trace:
    """The ages in a log: a sample for each source's label, their `unit`, and a sentence on how the file was read."""

    sources: dict[Label, Measured]
    unit: str
    summary: str

    def table(self, tail: ArrayLike = (), quantile: ArrayLike = (), penalty: Penalties = ()) -> pd.DataFrame:
        tables = [source.table(tail, quantile, penalty) for source in self.sources.values()]
        return pd.concat(tables, ignore_index=True)

    def __repr__(self) -> str:
        return f"{printable(self._title())}\n{self._overview().map(printable).to_string(index=False)}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._title())}</p>\n{self._overview().to_html(index=False)}"

    def _title(self) -> str:
        more = f" The first {_SOURCES_SHOWN} of {len(self.sources):,} sources:"
        return self.summary + (more if len(self.sources) > _SOURCES_SHOWN else "")

    def _overview(self) -> pd.DataFrame:
        rows = [
            {"source": label}
            | {fate: f"{source.counts[fate]:,}" for fate in ("generated", "lost", "stale")}
            | {"mean AoI": source.aoi.mean(), "mean peak": source.peak.mean()}
            for label, source in list(self.sources.items())[:_SOURCES_SHOWN]
        ]
        return pd.DataFrame([{name: str(value) for name, value in row.items()} for row in rows])


def trace(
    file: Given,
    generated: str | None = None,
    received: str | None = None,
    source: str | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    receiver: Given | None = None,
    sequence: str | None = None,
    where: str | None = None,
) -> Trace:
    """Read a log, in which a row is a packet and an empty reception cell a lost one.

    Args:
        file: A path, "-" for standard input, or a DataFrame.
        generated, received, source: Columns, by name or by number from 1. Obvious names need not be given.
            A time may be a formula of columns, such as "sec + nanosec / 1e9".
        decimal: "point" or "comma", where the file leaves that open.
        encoding: The code page of a file that is not Unicode or Windows-1252.
        receiver: The receiver's log, if `file` is only the sender's. A packet that is not in it is lost.
        sequence: The column on which those two are joined.
        where: The rows to read, such as 'topic == "gps" and size < 100'. Like a formula, it is parsed, never run.
    """
    logs = [file] if receiver is None else [file, receiver]
    paths = [os.fspath(log) for log in logs if isinstance(log, str | os.PathLike)]
    if paths == [STANDARD_INPUT] * 2:
        raise ValueError("only one of the two logs can come from standard input")
    if sequence is not None and receiver is None:
        raise ValueError("--sequence joins a sender's log to a receiver's, but only one log is given")
    texts = {"generated": generated, "received": received, "source": source, "sequence": sequence, "where": where}
    request = Request(
        ["aoi", "trace", *paths] if len(paths) == len(logs) else [],
        **{option: str(text) for option, text in texts.items() if text is not None},
        decimal=decimal,
        encoding=encoding,
    )
    with ExitStack() as stack:
        if receiver is None:
            packets = read_packets(_table(stack, file, request))
        else:
            packets = join_packets(_table(stack, file, request, "sender"), _table(stack, receiver, request, "receiver"))
        pa.default_memory_pool().release_unused()  # Arrow would hold on to the blocks' memory
        clear_placeholders(packets)
        check_order(packets)
        sources = dict(_measured(packets))
    return Trace(sources, packets.clock.unit, _summary(packets))


def _table(stack: ExitStack, log: Given, request: Request, role: str | None = None) -> Table:
    """With a `role` it is one of two logs, and messages say which."""
    name = f"the {role}'s log"
    try:
        if isinstance(log, str | os.PathLike):
            name = "standard input" if os.fspath(log) == STANDARD_INPUT else os.fspath(log)
            sheet = file_sheet(stack.enter_context(opened(log)), request.encoding)
        elif isinstance(log, pd.DataFrame) or hasattr(log, "__arrow_c_stream__"):
            sheet = frame_sheet(log)
        else:
            raise ValueError(f"a log must be a path or a DataFrame, got {log!r:.60}")
        sheet.of_file = f" of {name}" if role else ""
        return Table(sheet, request)
    except ValueError as error:
        raise ValueError(f"{name}: {error}" if role and name not in str(error) else str(error)) from None


def _measured(packets: Packets) -> Iterator[tuple[Label, Measured]]:
    generated, received = packets.generated, packets.received
    origin, _ = generated.extent(generated.known)
    first, last = received.extent(packets.arrived())
    doubts: dict[str, str] = {}
    for label, rows, lost in packets.by_source():
        deliveries = Deliveries(rows, generated.ticks[rows] - origin, received.ticks[rows] - origin)
        doubts = dict(odd_clocks(packets, deliveries, last - first)) | doubts
        doubts = dict(odd_delays(packets, deliveries, label)) | doubts
        put_in_order(deliveries.born, deliveries.seen, rows)  # which spares Measured its copies
        measured = Measured(label, deliveries.born, deliveries.seen, lost, packets.clock.rate)
        doubts = dict(odd_ages(packets, deliveries, measured)) | doubts
        if not measured.window:
            message = f"source {label} has fewer than two fresh deliveries, so no age"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        yield label, measured
    for doubt in [*doubts.values(), *islice(pooled_sources(packets), 3)]:
        warnings.warn(doubt, stacklevel=3)


def _summary(packets: Packets) -> str:
    ends = {"generated": packets.generated, "received": packets.received}
    chosen = [f"{role}: {stamps.column.name}{stamps.table.sheet.of_file}" for role, stamps in ends.items()]
    chosen.append(f"source: {packets.source.name}" if packets.source else "all rows are one source")
    if packets.joined_on:
        chosen.append(f"joined on: {' and '.join(dict.fromkeys(column.name for column in packets.joined_on))}")
    rows = f"Rows: {np.count_nonzero(packets.generated.known):,}; skipped: {tally(packets.skipped)}"
    return f"Unit of time: {packets.clock.unit}. {rows}. Columns: {'; '.join(chosen)}."


@contextmanager
def log_writer(path: Path) -> Iterator[Log]:
    """A `log` for `simulate.run` that writes what `trace` reads."""
    schema = pa.schema({"source": pa.int64(), "generated": pa.float64(), "received": pa.float64()})
    with replacing(path) as scratch, pyarrow.csv.CSVWriter(str(scratch), schema) as writer:
        yield lambda *columns: writer.write(pa.table([pa.array(c, from_pandas=True) for c in columns], schema=schema))
