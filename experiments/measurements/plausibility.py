"""Heuristic checks for data that were read without error, but probably mean something else.

Placeholders for missing times are cleared first. Timestamps that cannot come from one clock are an error. Results that
are merely unlikely get a warning: outliers, long gaps, and a column that splits the rows into very different groups.
"""

import json
import math
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from analytic.arrays import Floats, Integers
from experiments.measurements.columns import (
    ANY_COLUMN,
    SEQUENCE_WORDS,
    Table,
    calendar_unit,
    may_be_delay,
    time_and_delay_error,
    unused,
)
from experiments.measurements.formulas import Column, Formula
from experiments.measurements.numerals import Kind
from experiments.measurements.packets import Label, Packets
from experiments.measurements.sheet import NANOSECONDS, TRUNCATED, in_formula, truncation_warning
from simulate.statistics.sample import Measured

_Warnings = Iterator[tuple[str, str]]  # each one's kind and message; only the first of a kind is shown
_Groups = dict[str, Integers]  # the positions that have each label

_PLACEHOLDERS = (0, -1, -9, -99, -999, -9999)  # what loggers write for a missing time

_MAX_DELAY_IN_SPANS = 1000  # delays that all exceed so many spans of the log are an error

_MIN_SAMPLES = 5  # fewer are not checked
_MAX_GROUPS = 50
_MAX_ROWS_GROUPED = 250_000  # the rows in which groups are sought
_COARSE = "too coarse; if a timestamp has a second part, add it, as in 'sec + nanosec / 1e9'"


class Deliveries(NamedTuple):
    """The packets of one source that arrived. They are in the file's order until `sort_by_reception` sorts them."""

    rows: Integers
    generated: Integers
    received: Integers


# Placeholders for missing times


def clear_placeholders(packets: Packets) -> None:
    """Marks placeholder times as missing, with a warning. Rows that are left out are counted in `packets.skipped`."""
    generated = packets.generated
    if not generated.known.any():
        raise generated.table.choice_error(f"column {generated.column.name!r} has no times", generated=ANY_COLUMN)
    if missing := int(np.count_nonzero(~generated.known)):
        first = generated.place(int(generated.known.argmin()))
        warnings.warn(f"rows without a generation time are left out: {missing:,}, from {first}", stacklevel=2)
        packets.skipped["without a generation time"] = missing
    if packets.clock.kind is Kind.TIMES_OF_DAY:
        return
    _leave_out_truncated_row(packets)
    _mark_losses(packets)
    _leave_out_unset(packets)


def _placeholder_ticks(packets: Packets) -> list[int]:
    ticks = map(packets.clock.ticks_of, _PLACEHOLDERS)
    return [tick for tick in ticks if abs(tick) < 2**63]


def _leave_out_truncated_row(packets: Packets) -> None:
    """Leaves out the last row if its reception time looks truncated: shorter than, and before, its generation time."""
    generated, received = packets.generated, packets.received
    if packets.joined_on or isinstance(received.column, Formula):
        return
    row = len(received.ticks) - 1
    if not (generated.known[row] and received.known[row] and received.ticks[row] < generated.ticks[row]):
        return
    last, full = received.cell(row), generated.cell(row)
    if last.isdecimal() and last != "0" and len(last) < len(full) - 1 and full.startswith(last[:-1] or last):
        warnings.warn(truncation_warning(received.place(row)), stacklevel=2)
        generated.known[row] = False
        packets.skipped[TRUNCATED] += 1


def _mark_losses(packets: Packets) -> None:
    """A placeholder marks losses if every reception before its generation has that value, and none is earlier."""
    received = packets.received
    if not len(early := packets.early()):
        return
    value = received.ticks[early[0]]
    if value not in _placeholder_ticks(packets) or (received.ticks[early] != value).any():
        return
    if (received.ticks[received.known] < value).any():
        return
    received.known[early] = False
    warnings.warn(
        f"a reception time of {received.cell(early[0])} is taken to mean a lost packet: {len(early):,} such, "
        f"from {received.place(early[0])}",
        stacklevel=2,
    )


def _leave_out_unset(packets: Packets) -> None:
    """Leaves out the rows with the earliest generation time, if that is a placeholder far before all other times."""
    generated, received = packets.generated, packets.received
    least, _ = generated.extent(generated.known)
    if least not in _placeholder_ticks(packets):
        return
    unset = generated.known & (generated.ticks == least)
    others = generated.known & ~unset
    if not others.any():
        return
    start, end = generated.extent(others)
    gap, span = start - least, end - start
    if not 0 < span < gap:
        return
    arrived = unset & received.known & (received.ticks != least)
    if arrived.any():
        longest = int((received.ticks - generated.ticks).max(where=others & received.known, initial=0))
        is_unset = received.extent(arrived)[0] >= start - span and gap > max(100 * longest, 2 * span)
    else:
        is_unset = gap > 1000 * span
    if is_unset:
        row = int(unset.argmax())
        warnings.warn(
            f"{generated.place(row)} has the generation time {generated.cell(row)}, far before all others; such rows "
            f"are left out as unset: {np.count_nonzero(unset):,}",
            stacklevel=2,
        )
        generated.known[unset] = False
        packets.skipped["with an unset generation time"] = int(np.count_nonzero(unset))


# Whether the two columns are times on one clock


def check_order(packets: Packets) -> None:
    """Raises an error, with the likely cause, if any packet is received before it is generated."""
    if not len(early := packets.early()):
        return
    generated, received, row, arrived = packets.generated, packets.received, early[0], packets.arrived()
    sent_at = "" if generated.table is received.table else f", {generated.place(row)}"
    problem = (
        f"{received.place(row)} is received ({received.cell(row)}) before it is generated "
        f"({generated.cell(row)}{sent_at}); {len(early):,} of {len(generated.ticks):,} rows are like this"
    )
    lead = int(generated.ticks[row]) - int(received.ticks[row])
    spans = [int(np.ptp(timestamps.ticks[arrived])) for timestamps in (generated, received)]
    total = np.count_nonzero(arrived)
    if 2 * len(early) > total > 2 and (lead > max(min(spans), 1) or _ratio(*spans) > 3):
        raise _mismatch(packets, f"{problem}. That is too much for clock skew", *spans)
    if 2 * len(early) <= total and lead > 10 * spans[0] > 0:
        raise ValueError(f"{problem}. That reception time is probably damaged; an empty cell marks a lost packet")
    swapped = ", or are the two swapped?" if len(early) == total > 2 else ""
    raise ValueError(f"{problem}. This is probably clock skew: correct the offset, as in 'received + 0.5'{swapped}")


def clock_warnings(packets: Packets, deliveries: Deliveries, log_span: int) -> _Warnings:
    """Checks the two clocks of one source, since each source may have its own. `log_span` is that of all receptions."""
    rows, generated, received = deliveries
    if len(rows) < 2:
        return
    delays = received - generated
    least = int(delays.min())
    spans = int(np.ptp(generated)), int(np.ptp(received))
    span = max(spans[0], log_span)
    table = packets.generated.table
    by_position = not (table.sheet.has_header or table.request.generated or table.request.received or packets.joined_on)
    if least > span > 0:
        problem = (
            f"the delays, of {packets.time(least)} and more ({packets.received.place(rows[delays.argmin()])}), "
            f"{'far exceed' if least > _MAX_DELAY_IN_SPANS * span else 'exceed'} the log's span of {packets.time(span)}"
        )
        if least > _MAX_DELAY_IN_SPANS * span:
            raise _mismatch(packets, problem, *spans)
        yield "span", f"{problem}: perhaps the clocks or their units differ"
    elif len(rows) >= 4 and _ratio(*spans) > (3 if by_position else 100):
        problem = f"the generation times span {packets.time(spans[0])}, but the receptions {packets.time(spans[1])}"
        if by_position and _ratio(*spans) > 8:
            raise _mismatch(packets, problem, *spans)
        yield "rate", f"{problem}: perhaps one of the columns holds no times, or their units differ"
    else:
        seconds = NANOSECONDS.get(packets.clock.unit, 0) / 1e9 / packets.clock.rate
        hours = round(least * seconds / 1800) / 2
        if 1 <= hours <= 14 and all(abs(delay * seconds - 3600 * hours) < 30 for delay in (least, np.median(delays))):
            yield "zone", f"the delays are all near {hours:g} h: perhaps the clocks are in different time zones"
    if restart := _restart(generated, received):
        problem = f"the times start again on {packets.generated.place(rows[restart])}"
        yield "restart", f"{problem}; if a clock was reset, or another source begins there, split the log"


def _restart(generated: Integers, received: Integers) -> int | None:
    """The position at which both times jump back into a range already covered, in a log that is otherwise in order."""
    back = np.flatnonzero((generated[1:] < generated[:-1]) & (received[1:] < received[:-1])) + 1
    if not 0 < len(back) <= len(generated) // 6:
        return None
    jumps = generated[back - 1] - generated[back]
    at = back[jumps.argmax()]
    is_overlap = generated[at:].max() >= generated[:at].min() and min(at, len(generated) - at) >= 3
    return at if 2 * int(jumps.max()) > np.ptp(generated) and is_overlap else None


def _mismatch(packets: Packets, problem: str, generated_span: int, received_span: int) -> ValueError:
    """The error for two columns that are not times on one clock. The ratio of their spans suggests the cause."""
    table, generated, received = packets.generated.table, packets.generated.column, packets.received.column
    names = f"columns {generated.name!r} and {received.name!r}"
    ratio = _ratio(generated_span, received_span)
    longer, shorter = (generated, received) if generated_span > received_span else (received, generated)
    if ratio >= 3 and may_be_delay(shorter) and not packets.joined_on:
        return time_and_delay_error(table, f"{problem}: one of {names} holds no times", longer, shorter)
    cause = f"{names} are on different clocks or in different units, or one holds no times and is a counter"
    if 500 < ratio < math.inf and abs(math.remainder(math.log10(ratio), 3)) < 0.2:
        cause = f"{names} are in different units, a factor {1000 ** round(math.log10(ratio) / 3):,} apart"
    return table.choice_error(f"{problem}: {cause}", generated=ANY_COLUMN, received=ANY_COLUMN)


def _ratio(one: int, other: int) -> float:
    """The larger over the smaller."""
    if one == other:
        return 1
    return max(one, other) / min(one, other) if min(one, other) else math.inf


# Outliers


def outlier_warnings(
    delays: Floats, place: Callable[[int], str], factor: int = 20, max_fraction: float = 0.1
) -> Iterator[str]:
    """Warns if at most `max_fraction` of the delays, each over `factor` times the median, make up over half the sum."""
    median = _median(delays)
    large = delays[delays > factor * median]
    if len(delays) < _MIN_SAMPLES or not median or not 0 < len(large) <= max(1, max_fraction * len(delays)):
        return
    if (fraction := large.sum(dtype=float) / delays.sum(dtype=float)) > 0.5:
        yield (
            f"{place(int(delays.argmax()))} has a delay {large.max() / median:.3g} times the median; {len(large):,} of "
            f"{len(delays):,} are such outliers, and make up {fraction:.0%} of the mean delay"
        )


def delay_warnings(packets: Packets, deliveries: Deliveries, label: Label) -> _Warnings:
    """Warns if most of a source's delays are 0, or if outliers dominate their mean."""
    rows, generated, received = deliveries
    if len(rows) < _MIN_SAMPLES:
        return
    place, delays = packets.received.place, received - generated
    of_source = f" of source {label}" if packets.source else ""
    if 2 * (zeros := np.count_nonzero(delays == 0)) > len(rows):
        problem = f"{zeros:,} of {len(rows):,} delays{of_source} are 0, from {place(rows[delays.argmin()])}"
        yield "zero", f"{problem}: perhaps the times of column {packets.received.column.name!r} are {_COARSE}"
    for message in outlier_warnings(delays, lambda k: place(rows[k]), factor=100, max_fraction=0.25):
        yield "delays", f"{message}{of_source}; if a clock was not yet set there, leave them out with --where"


def age_warnings(packets: Packets, deliveries: Deliveries, measured: Measured) -> _Warnings:
    """Warns if most of a source's deliveries are stale, or if a few long gaps dominate its mean age."""
    rows, generated, received = deliveries
    if (count := len(rows)) < _MIN_SAMPLES:
        return
    of_source = f" of source {measured.source}" if packets.source else ""
    if 2 * (stale := measured.counts["stale"]) > count:
        problem = f"{stale:,} of {count:,} deliveries{of_source} are stale"
        if 2 * (distinct := len(np.unique(generated))) <= count:
            cause = f"has only {distinct:,} different times, so rows are repeated or the times are {_COARSE}"
        else:
            cause = "is out of order; if the rows are of several sources, give --source"
        yield "stale", f"{problem}: column {packets.generated.column.name!r} {cause}"
    if measured.window and measured.aoi.mean().value > 1.5 * measured.peak.mean().value:  # else no gaps dominate
        times, ages = measured.path()
        ends, lengths = times[1::2], times[1::2] - times[::2]
        areas = lengths * (ages[1::2] + ages[::2])
        long = lengths > 20 * _median(lengths)
        if long.sum() <= 1 + count / 100 and (fraction := areas[long].sum() / areas.sum()) > 0.5:
            row = rows[np.abs(received / packets.clock.rate - ends[lengths.argmax()]).argmin()]
            problem = f"{packets.received.place(row)} ends a gap of {lengths.max():.4g}, an outlier; {long.sum():,}"
            advice = "if the log has a break or a wrong time there, select a part with --where"
            yield "gaps", f"{problem} such make up {fraction:.0%} of the mean age{of_source}: {advice}"


def _median(values: Floats) -> float:
    """The median of an evenly spaced subsample of up to about 10,000 values."""
    return float(np.median(values[:: len(values) // 9973 + 1])) if len(values) else 0.0


# Groups that should not be pooled


def mixture_warnings(table: Table, used: Collection[Column], lines: Integers, delays: Floats) -> Iterator[str]:
    """Warns if an unused column has a group whose mean delay is significantly over twice or under half the mean."""
    step = len(lines) // _MAX_ROWS_GROUPED + 1
    lines, delays = lines[::step], delays[::step]
    pooled, ranks = delays.mean(), pd.Series(delays).rank().to_numpy()
    for column, groups in _groupings(table, used, lines):
        means = {label: delays[rows].mean() for label, rows in groups.items()}
        deviating = [label for label, mean in means.items() if not pooled / 2 < mean < 2 * pooled]
        if significant := [label for label in deviating if _is_significant(ranks[groups[label]], len(ranks))]:
            most_varied = max(groups, key=lambda label: len(np.unique(delays[groups[label]])))
            where = f"{in_formula(column.name)} == {json.dumps(most_varied, ensure_ascii=False)}"
            where = f"({table.request.where}) and {where}" if table.request.where else where
            yield (
                f"column {column.name!r} splits the rows into groups with very different mean delays: "
                f"{_listed(means, significant[0])}, but {pooled:.5g} pooled. If they are different things, select one, "
                f"as in: {table.request.command_with(where=where)}"
            )
            return


def _is_significant(ranks: Floats, total: int) -> bool:
    """Wilcoxon's rank-sum test at 3.5 standard deviations. A group with under 1 % of the rows never passes."""
    deviation = np.sqrt((total + 1) * (total - len(ranks)) / (12 * len(ranks)))
    return len(ranks) >= total / 100 and abs(ranks.mean() - (total + 1) / 2) > 3.5 * deviation


def pooling_warnings(packets: Packets) -> Iterator[str]:
    """Warns if an unused column may identify sources that were pooled.

    The column must split the busiest source so that a quarter of its rows lie in groups whose mean age differs from the
    pooled one by a factor of more than 1.5.
    """
    table = packets.generated.table
    rows = np.flatnonzero(packets.arrived()[:_MAX_ROWS_GROUPED])
    if len(rows) < 2 * _MIN_SAMPLES:
        return
    rows = rows[packets.codes[rows] == np.bincount(packets.codes[rows]).argmax()]
    used = [timestamps.column for timestamps in (packets.generated, packets.received) if timestamps.table is table]
    used += [*filter(None, [packets.source]), *packets.joined_on[:1]]
    generated, received, rate = packets.generated.ticks[rows], packets.received.ticks[rows], packets.clock.rate

    def age(part: Integers | slice) -> float:
        return Measured(0, generated[part], received[part], rate=rate).aoi.mean().value

    for column, groups in _groupings(table, used, packets.generated.lines[rows]):
        pooled = age(slice(None))
        ages = np.array([age(part) for part in groups.values()])
        fractions = np.array([len(part) for part in groups.values()]) / len(rows)
        if not fractions[(ages > 1.5 * pooled) | (ages < pooled / 1.5)].sum() >= 0.25:
            continue
        # Any split thins a source's updates, which raises their age. If sources are named, that alone is no evidence.
        thinning = np.ptp(received) / rate / len(rows) * (1 - fractions).sum()
        excess = fractions @ (ages - pooled) - thinning
        if len(packets.labels) > 1 and abs(excess) < thinning * (0.3 + len(rows) ** -0.5):
            continue
        yield (
            f"column {column.name!r} splits the rows{' of a source' if packets.source else ''} into groups with very "
            f"different mean ages: {_listed(dict(zip(groups, ages, strict=True)))}, but {pooled:.5g} pooled. If it "
            f"identifies the sources: {table.request.command_with(source=column.name)}"
        )


def _groupings(table: Table, used: Collection[Column], lines: Integers) -> Iterator[tuple[Column, _Groups]]:
    """The unused columns with few labels on these lines, text first, and their groups. Small groups are omitted."""
    columns = [column for column in unused(table, used) if not (column.words & SEQUENCE_WORDS or calendar_unit(column))]
    columns = [column for column in columns if _are_labels(pc.unique(column.raw(column.head).text))]
    if not columns or len(lines) < 2 * _MIN_SAMPLES:
        return
    columns.sort(key=lambda column: column.is_numeric)
    for column, text in zip(columns, table.at(lines, columns), strict=True):
        encoded = text.dictionary_encode()
        if len(encoded.dictionary) > 1 and _are_labels(encoded.dictionary):
            codes = encoded.indices.to_numpy()
            groups = {label: np.flatnonzero(codes == k) for k, label in enumerate(encoded.dictionary.to_pylist())}
            if groups := {label: rows for label, rows in groups.items() if len(rows) >= _MIN_SAMPLES}:
                yield column, groups


def _are_labels(distinct: pa.StringArray) -> bool:
    """Whether the distinct values are few, and are not measurements such as 21.5 or -70."""
    measurement = r"^-?\d*[.,]\d*[1-9]\d*$|^-\d\d"
    return len(distinct) <= _MAX_GROUPS and not pc.match_substring_regex(distinct, measurement).true_count


def _listed(results: dict[str, float], including: str | None = None) -> str:
    shown = [label for k, label in enumerate(results) if k < 4 or label == including]
    more = f" ({len(results)} groups in all)" if len(results) > len(shown) else ""
    return ", ".join(f"{results[label]:.5g} for {label!r:.40}" for label in shown) + more
