"""`trace`: the ages that a real system had, from its log of generation and reception times."""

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
    age_warnings,
    check_order,
    clear_placeholders,
    clock_warnings,
    delay_warnings,
    pooling_warnings,
)
from experiments.measurements.sheet import tally
from experiments.storage import atomic_write
from experiments.tables import printable
from simulate.run import Log
from simulate.statistics.sample import Measured, sort_by_reception

_LogInput: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_SOURCES_SHOWN = 20


@dataclass(frozen=True, repr=False)
class Trace:
    """The ages measured in a log, as `trace` returns them.

    Attributes:
        sources: The sample of each source, by its label; the label is 0 if the log names no source. A sample has the
            distributions `aoi`, `peak` and `delay`, and the packet `counts`.
        unit: The unit of all times, such as "ms". It is "s" for dates, and "the file's own unit" if the log names none.
        summary: How the log was read: the unit, the numbers of rows read and skipped, and the columns used.

    Examples:
        >>> log = trace("examples/split-stamp.csv", generated="sec + nanosec / 1e9")
        >>> list(log.sources), log.unit
        ([0], 's')
        >>> round(log.sources[0].aoi.mean().value, 3)
        0.303
    """

    sources: dict[Label, Measured]
    unit: str
    summary: str

    def table(self, tail: ArrayLike = (), quantile: ArrayLike = (), penalty: Penalties = ()) -> pd.DataFrame:
        """The statistics of all sources in one table.

        Args:
            tail: Thresholds x, for each of which the violation probability P(· > x) is added.
            quantile: Levels, such as 0.99, for each of which the quantile is added.
            penalty: A function of the age, or a list of them. The mean of each is added.

        Returns:
            A DataFrame with a row for each source and statistic, and the same columns as the table of a simulation.

        Examples:
            >>> import pandas as pd
            >>> log = trace(pd.DataFrame({"sent": [0, 2, 4], "received": [1, 3, 5]}))
            >>> log.table(tail=2.5).query("quantity == 'aoi' and statistic == 'tail'").value.round(3).tolist()
            [0.25]
        """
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
            | {outcome: f"{source.counts[outcome]:,}" for outcome in ("generated", "lost", "stale")}
            | {"mean AoI": source.aoi.mean(), "mean peak": source.peak.mean()}
            for label, source in list(self.sources.items())[:_SOURCES_SHOWN]
        ]
        return pd.DataFrame([{name: str(value) for name, value in row.items()} for row in rows])


def trace(
    file: _LogInput,
    generated: str | None = None,
    received: str | None = None,
    source: str | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    receiver: _LogInput | None = None,
    sequence: str | None = None,
    where: str | None = None,
) -> Trace:
    """Measures the age of information in a log of packets.

    Each row is a packet, in any order, with its generation and reception time. An empty reception time marks a lost
    packet. A source's age is measured from its first fresh delivery to its last. Columns with usual names, such as
    `sent`, `rx_time` or `device_id`, are found without being given. Data that were probably misread give a warning.

    Args:
        file: A DataFrame, a path, or "-" for standard input. A file may be CSV, JSON, Parquet or xlsx, and compressed.
        generated: The column of generation times: its name, its number from 1, or a formula of columns such as
            "sec + nanosec / 1e9".
        received: The column of reception times, given in the same way.
        source: The name or number of the column that labels the sources. Without such a column, there is one source.
        decimal: The decimal mark, "point" or "comma", for a file in which it is ambiguous.
        encoding: The encoding of a file that is neither Unicode nor Windows-1252, such as "cp1251".
        receiver: The receiver's log, if `file` is only the sender's. A packet that is not in it is lost.
        sequence: The column of sequence numbers on which those two logs are joined.
        where: A condition that selects rows, such as 'topic == "gps" and size < 100'. Like a formula, it is parsed and
            never run as code.

    Returns:
        A `Trace`, with the measured ages of each source.

    Raises:
        ValueError: If the log cannot be read, the choice of columns is ambiguous, or the times cannot come from one
            clock.

    Examples:
        >>> import pandas as pd
        >>> log = trace(pd.DataFrame({"sent_ms": [0, 100, 200, 300], "received_ms": [20, 120, None, 320]}))
        >>> round(log.sources[0].aoi.mean().value, 1), log.unit, log.sources[0].counts["lost"]
        (103.3, 'ms', 1)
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


def _table(stack: ExitStack, log: _LogInput, request: Request, role: str | None = None) -> Table:
    """Opens a log. `role` is given if it is one of two, and messages then name the log."""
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
    """Each source's label and sample. The warnings about them are issued at the end."""
    generated, received = packets.generated, packets.received
    origin, _ = generated.extent(generated.known)
    first, last = received.extent(packets.arrived())
    messages: dict[str, str] = {}  # the first warning of each kind
    for label, rows, lost in packets.by_source():
        deliveries = Deliveries(rows, generated.ticks[rows] - origin, received.ticks[rows] - origin)
        messages = dict(clock_warnings(packets, deliveries, last - first)) | messages
        messages = dict(delay_warnings(packets, deliveries, label)) | messages
        sort_by_reception(deliveries.generated, deliveries.received, rows)  # in place, so that Measured needs no copies
        measured = Measured(label, deliveries.generated, deliveries.received, lost, packets.clock.rate)
        messages = dict(age_warnings(packets, deliveries, measured)) | messages
        if not measured.window:
            message = f"source {label} has fewer than two fresh deliveries, so no age"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        yield label, measured
    for message in [*messages.values(), *islice(pooling_warnings(packets), 3)]:
        warnings.warn(message, stacklevel=3)


def _summary(packets: Packets) -> str:
    ends = {"generated": packets.generated, "received": packets.received}
    chosen = [f"{role}: {timestamps.column.name}{timestamps.table.sheet.of_file}" for role, timestamps in ends.items()]
    chosen.append(f"source: {packets.source.name}" if packets.source else "all rows are one source")
    if packets.joined_on:
        chosen.append(f"joined on: {' and '.join(dict.fromkeys(column.name for column in packets.joined_on))}")
    rows = f"Rows: {np.count_nonzero(packets.generated.known):,}; skipped: {tally(packets.skipped)}"
    return f"Unit of time: {packets.clock.unit}. {rows}. Columns: {'; '.join(chosen)}."


@contextmanager
def log_writer(path: Path) -> Iterator[Log]:
    """A `log` callback for `simulate.run`, which writes a CSV file that `trace` reads."""
    schema = pa.schema({"source": pa.int64(), "generated": pa.float64(), "received": pa.float64()})
    with atomic_write(path) as scratch, pyarrow.csv.CSVWriter(str(scratch), schema) as writer:
        yield lambda *columns: writer.write(pa.table([pa.array(c, from_pandas=True) for c in columns], schema=schema))
