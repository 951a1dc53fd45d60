"""Signs in a result that the file means something else than it was read as."""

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
    SEQUENCE,
    Table,
    asking_about_delay,
    calendar_unit,
    may_be_delay,
    unused,
)
from experiments.measurements.formulas import Column, Formula
from experiments.measurements.numerals import Kind
from experiments.measurements.packets import Label, Packets
from experiments.measurements.sheet import NANOSECONDS, cut_short, in_formula
from simulate.statistics.sample import Measured

# Values in a log that stand where a time should be, and are none.

_PLACEHOLDERS = (0, -1, -9, -99, -999, -9999)


def clear_placeholders(packets: Packets) -> None:
    """Marks them as unknown, counts them and warns. What is left out is in `packets.skipped` afterwards."""
    generated = packets.generated
    if not generated.known.any():
        raise generated.table.undecided(f"column {generated.column.name!r} has no times", generated=ANY_COLUMN)
    if missing := int(np.count_nonzero(~generated.known)):
        first = generated.place(int(generated.known.argmin()))
        warnings.warn(f"rows without a generation time are left out: {missing:,}, from {first}", stacklevel=2)
        packets.skipped["without a generation time"] = missing
    if packets.clock.kind is Kind.TIMES_OF_DAY:
        return
    _leave_out_cut_row(packets)
    _mark_losses(packets)
    _leave_out_unset(packets)


def _placeholder_ticks(packets: Packets) -> list[int]:
    ticks = map(packets.clock.ticks_of, _PLACEHOLDERS)
    return [tick for tick in ticks if abs(tick) < 2**63]


def _leave_out_cut_row(packets: Packets) -> None:
    """The last reception time is the start of a longer one, and lies before its packet's generation."""
    generated, received = packets.generated, packets.received
    if packets.joined_on or isinstance(received.column, Formula):
        return
    row = len(received.ticks) - 1
    if not (generated.known[row] and received.known[row] and received.ticks[row] < generated.ticks[row]):
        return
    stump, whole = received.cell(row), generated.cell(row)
    if stump.isdecimal() and stump != "0" and len(stump) < len(whole) - 1 and whole.startswith(stump[:-1] or stump):
        warnings.warn(cut_short(received.place(row)), stacklevel=2)
        generated.known[row] = False
        packets.skipped["cut short"] += 1


def _mark_losses(packets: Packets) -> None:
    """A placeholder is a loss if it alone comes before a generation, and all real receptions come after it."""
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
    """The earliest generation time is a placeholder, and lies far from all else in the log."""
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


# Whether a log's two columns make sense as times on one clock. What cannot be is an error; what is odd, a warning.

_FAR = 1000  # times the span of the log

Doubts = Iterator[tuple[str, str]]  # each one's kind, of which the user is told once, and its message


class Deliveries(NamedTuple):
    """Those packets of one source that arrived, at first in the order of the file."""

    rows: Integers
    born: Integers
    seen: Integers


def check_order(packets: Packets) -> None:
    if not len(early := packets.early()):
        return
    generated, received, row, arrived = packets.generated, packets.received, early[0], packets.arrived()
    sent_at = "" if generated.table is received.table else f", {generated.place(row)}"
    problem = (
        f"{received.place(row)} is received ({received.cell(row)}) before it is generated "
        f"({generated.cell(row)}{sent_at}); {len(early):,} of {len(generated.ticks):,} rows are so"
    )
    lead = int(generated.ticks[row]) - int(received.ticks[row])
    spans = [int(np.ptp(stamps.ticks[arrived])) for stamps in (generated, received)]
    total = np.count_nonzero(arrived)
    if 2 * len(early) > total > 2 and (lead > max(min(spans), 1) or _ratio(*spans) > 3):
        raise _mismatch(packets, f"{problem}. That is too much for clock skew", *spans)
    if 2 * len(early) <= total and lead > 10 * spans[0] > 0:
        raise ValueError(f"{problem}. That reception time is probably damaged; an empty cell marks a lost packet")
    swapped = ", or are the two swapped?" if len(early) == total > 2 else ""
    raise ValueError(f"{problem}. This is probably clock skew: correct the offset, as in 'received + 0.5'{swapped}")


def odd_clocks(packets: Packets, deliveries: Deliveries, log_span: int) -> Doubts:
    """Each source is checked, since it may have a clock of its own. `log_span` is that of all receptions."""
    rows, born, seen = deliveries
    if len(rows) < 2:
        return
    delays = seen - born
    least = int(delays.min())
    spans = int(np.ptp(born)), int(np.ptp(seen))
    span = max(spans[0], log_span)
    table = packets.generated.table
    is_by_order = not (table.sheet.has_header or table.request.generated or table.request.received or packets.joined_on)
    if least > span > 0:
        problem = (
            f"the delays, of {packets.time(least)} and more ({packets.received.place(rows[delays.argmin()])}), "
            f"{'dwarf' if least > _FAR * span else 'exceed'} the log's span of {packets.time(span)}"
        )
        if least > _FAR * span:
            raise _mismatch(packets, problem, *spans)
        yield "span", f"{problem}: perhaps the clocks or their units differ"
    elif len(rows) >= 4 and _ratio(*spans) > (3 if is_by_order else 100):
        problem = f"the generation times span {packets.time(spans[0])}, but the receptions {packets.time(spans[1])}"
        if is_by_order and _ratio(*spans) > 8:
            raise _mismatch(packets, problem, *spans)
        yield "pace", f"{problem}: perhaps one of the columns holds no times, or their units differ"
    else:
        seconds = NANOSECONDS.get(packets.clock.unit, 0) / 1e9 / packets.clock.rate
        hours = round(least * seconds / 1800) / 2
        if 1 <= hours <= 14 and all(abs(delay * seconds - 3600 * hours) < 30 for delay in (least, np.median(delays))):
            yield "zone", f"the delays are all near {hours:g} h: perhaps the clocks are in different time zones"
    if restart := _restart(born, seen):
        problem = f"the times start again on {packets.generated.place(rows[restart])}"
        yield "restart", f"{problem}; if a clock was reset, or another source begins there, split the log"


def _restart(born: Integers, seen: Integers) -> int | None:
    """Where, in a log that is otherwise in order, both times jump back over ground that they have covered."""
    back = np.flatnonzero((born[1:] < born[:-1]) & (seen[1:] < seen[:-1])) + 1
    if not 0 < len(back) <= len(born) // 6:
        return None
    jumps = born[back - 1] - born[back]
    at = back[jumps.argmax()]
    is_overlap = born[at:].max() >= born[:at].min() and min(at, len(born) - at) >= 3
    return at if 2 * int(jumps.max()) > np.ptp(born) and is_overlap else None


def _mismatch(packets: Packets, problem: str, born_span: int, seen_span: int) -> ValueError:
    """The two columns do not go together, and the ratio of their spans hints at why."""
    table, generated, received = packets.generated.table, packets.generated.column, packets.received.column
    names = f"columns {generated.name!r} and {received.name!r}"
    ratio = _ratio(born_span, seen_span)
    longer, shorter = (generated, received) if born_span > seen_span else (received, generated)
    if ratio >= 3 and may_be_delay(shorter) and not packets.joined_on:
        return asking_about_delay(table, f"{problem}: one of {names} holds no times", longer, shorter)
    cause = f"{names} are on different clocks or in different units, or one holds no times and is a counter"
    if 500 < ratio < math.inf and abs(math.remainder(math.log10(ratio), 3)) < 0.2:
        cause = f"{names} are in different units, a factor {1000 ** round(math.log10(ratio) / 3):,} apart"
    return table.undecided(f"{problem}: {cause}", generated=ANY_COLUMN, received=ANY_COLUMN)


def _ratio(one: int, other: int) -> float:
    """The larger over the smaller."""
    if one == other:
        return 1
    return max(one, other) / min(one, other) if min(one, other) else math.inf


_ENOUGH = 5  # values, to judge by
_MOST_GROUPS = 50
_COMPARED = 250_000  # rows, at most, in which groups are sought
_COARSE = "too coarse; if a stamp has a second part, add it, as in 'sec + nanosec / 1e9'"

Groups = dict[str, Integers]  # the positions that have each label


def dominant_delays(delays: Floats, place: Callable[[int], str], far: int = 20, few: float = 0.1) -> Iterator[str]:
    """A `few` delays, each `far` times the median or more, make over half of the sum."""
    usual = _median(delays)
    large = delays[delays > far * usual]
    if len(delays) < _ENOUGH or not usual or not 0 < len(large) <= max(1, few * len(delays)):
        return
    if (share := large.sum(dtype=float) / delays.sum(dtype=float)) > 0.5:
        yield (
            f"{place(int(delays.argmax()))} has a delay {large.max() / usual:.3g} times the median; {len(large):,} of "
            f"{len(delays):,} are so far from most, and carry {share:.0%} of the mean delay"
        )


def mixed_delays(table: Table, used: Collection[Column], lines: Integers, delays: Floats) -> Iterator[str]:
    """A column splits the rows into groups, and one's mean is half or twice the pooled one, by more than chance."""
    step = len(lines) // _COMPARED + 1
    lines, delays = lines[::step], delays[::step]
    pooled, ranks = delays.mean(), pd.Series(delays).rank().to_numpy()
    for column, groups in _groupings(table, used, lines):
        means = {label: delays[rows].mean() for label, rows in groups.items()}
        wide = [label for label, mean in means.items() if not pooled / 2 < mean < 2 * pooled]
        if odd := [label for label in wide if _stands_out(ranks[groups[label]], len(ranks))]:
            most_varied = max(groups, key=lambda label: len(np.unique(delays[groups[label]])))
            where = f"{in_formula(column.name)} == {json.dumps(most_varied, ensure_ascii=False)}"
            where = f"({table.request.where}) and {where}" if table.request.where else where
            yield (
                f"column {column.name!r} splits the rows into groups with very different mean delays: "
                f"{_listed(means, odd[0])}, but {pooled:.5g} pooled. If they are different things, pick one, as in: "
                f"{table.request.to_copy(where=where)}"
            )
            return


def _stands_out(ranks: Floats, total: int) -> bool:
    """Wilcoxon's rank-sum test, for a group that has a hundredth of the rows or more."""
    deviation = np.sqrt((total + 1) * (total - len(ranks)) / (12 * len(ranks)))
    return len(ranks) >= total / 100 and abs(ranks.mean() - (total + 1) / 2) > 3.5 * deviation


def odd_delays(packets: Packets, deliveries: Deliveries, label: Label) -> Doubts:
    rows, born, seen = deliveries
    if len(rows) < _ENOUGH:
        return
    received, delays = packets.received, seen - born
    of_source = f" of source {label}" if packets.source else ""
    if 2 * (zeros := np.count_nonzero(delays == 0)) > len(rows):
        problem = f"{zeros:,} of {len(rows):,} delays{of_source} are 0, from {received.place(rows[delays.argmin()])}"
        yield "zero", f"{problem}: perhaps the times of column {received.column.name!r} are {_COARSE}"
    for doubt in dominant_delays(delays, lambda k: received.place(rows[k]), far=100, few=0.25):
        yield "delays", f"{doubt}{of_source}; if a clock was not yet set there, leave them out with --where"


def odd_ages(packets: Packets, deliveries: Deliveries, measured: Measured) -> Doubts:
    rows, born, seen = deliveries
    if (count := len(rows)) < _ENOUGH:
        return
    of_source = f" of source {measured.source}" if packets.source else ""
    if 2 * (stale := measured.counts["stale"]) > count:
        problem = f"{stale:,} of {count:,} deliveries{of_source} are stale"
        if 2 * (distinct := len(np.unique(born))) <= count:
            cause = f"has only {distinct:,} different times, so rows are repeated or the times are {_COARSE}"
        else:
            cause = "is out of order; if the rows are of several sources, give --source"
        yield "stale", f"{problem}: column {packets.generated.column.name!r} {cause}"
    if measured.window and measured.aoi.mean().value > 1.5 * measured.peak.mean().value:  # else no cycles dominate
        times, ages = measured.path()
        ends, lengths = times[1::2], times[1::2] - times[::2]
        areas = lengths * (ages[1::2] + ages[::2])
        long = lengths > 20 * _median(lengths)
        if long.sum() <= 1 + count / 100 and (share := areas[long].sum() / areas.sum()) > 0.5:
            place = packets.received.place(rows[np.abs(seen / packets.clock.rate - ends[lengths.argmax()]).argmin()])
            problem = f"{place} ends a silence of {lengths.max():.4g}, far from most; {long.sum():,} such"
            advice = "if the log has a break or a wrong time there, pick a part with --where"
            yield "gaps", f"{problem} carry {share:.0%} of the mean age{of_source}: {advice}"


def pooled_sources(packets: Packets) -> Iterator[str]:
    """A column splits the busiest source into groups, and a quarter of its rows then have a much different age."""
    table = packets.generated.table
    rows = np.flatnonzero(packets.arrived()[:_COMPARED])
    if len(rows) < 2 * _ENOUGH:
        return
    rows = rows[packets.codes[rows] == np.bincount(packets.codes[rows]).argmax()]
    used = [stamps.column for stamps in (packets.generated, packets.received) if stamps.table is table]
    used += [*filter(None, [packets.source]), *packets.joined_on[:1]]
    born, seen, rate = packets.generated.ticks[rows], packets.received.ticks[rows], packets.clock.rate

    def age(part: Integers | slice) -> float:
        return Measured(0, born[part], seen[part], rate=rate).aoi.mean().value

    for column, groups in _groupings(table, used, packets.generated.lines[rows]):
        pooled = age(slice(None))
        ages = np.array([age(part) for part in groups.values()])
        shares = np.array([len(part) for part in groups.values()]) / len(rows)
        if not shares[(ages > 1.5 * pooled) | (ages < pooled / 1.5)].sum() >= 0.25:
            continue
        # Any tag thins a source's updates, and so raises their age. Where sources are named, that alone is no sign.
        thinning = np.ptp(seen) / rate / len(rows) * (1 - shares).sum()
        if len(packets.labels) > 1 and abs(shares @ (ages - pooled) - thinning) < thinning * (0.3 + len(rows) ** -0.5):
            continue
        yield (
            f"column {column.name!r} splits the rows{' of a source' if packets.source else ''} into groups with very "
            f"different mean ages: {_listed(dict(zip(groups, ages, strict=True)))}, but {pooled:.5g} pooled. If it "
            f"tells sources apart: {table.request.to_copy(source=column.name)}"
        )


def _groupings(table: Table, used: Collection[Column], lines: Integers) -> Iterator[tuple[Column, Groups]]:
    """The unused columns that have a few labels on these lines, those of text first. Small groups are left out."""
    columns = [column for column in unused(table, used) if not (column.words & SEQUENCE or calendar_unit(column))]
    columns = [column for column in columns if _are_labels(pc.unique(column.raw(column.head).text))]
    if not columns or len(lines) < 2 * _ENOUGH:
        return
    columns.sort(key=lambda column: column.is_numeric)
    for column, text in zip(columns, table.at(lines, columns), strict=True):
        encoded = text.dictionary_encode()
        if len(encoded.dictionary) > 1 and _are_labels(encoded.dictionary):
            codes = encoded.indices.to_numpy()
            groups = {label: np.flatnonzero(codes == k) for k, label in enumerate(encoded.dictionary.to_pylist())}
            if groups := {label: rows for label, rows in groups.items() if len(rows) >= _ENOUGH}:
                yield column, groups


def _are_labels(distinct: pa.StringArray) -> bool:
    """There are few, and they are not readings such as 21.5 or -70."""
    reading = r"^-?\d*[.,]\d*[1-9]\d*$|^-\d\d"
    return len(distinct) <= _MOST_GROUPS and not pc.match_substring_regex(distinct, reading).true_count


def _median(values: Floats) -> float:
    """Of some thousands, evenly spread."""
    return float(np.median(values[:: len(values) // 9973 + 1])) if len(values) else 0.0


def _listed(results: dict[str, float], including: str | None = None) -> str:
    shown = [label for k, label in enumerate(results) if k < 4 or label == including]
    more = f" ({len(results)} groups in all)" if len(results) > len(shown) else ""
    return ", ".join(f"{results[label]:.5g} for {label!r:.40}" for label in shown) + more
