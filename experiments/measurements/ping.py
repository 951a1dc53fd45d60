"""Round-trip times and the loss rate from the output of ping or fping.

The lines, which `ping_lines` classifies, are grouped into runs: one invocation of ping for one host. Runs may follow
one another, or those of several hosts may interleave. A run's requests are counted from its summary, or else from its
sequence numbers, or else from its lines.
"""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from analytic.arrays import Floats
from experiments.measurements.ping_lines import (
    EXCERPT_START,
    Failure,
    Header,
    Line,
    Notice,
    Remark,
    Reply,
    Summary,
    ping_lines,
)
from experiments.measurements.sheet import tally

_WRAP = 2**16  # sequence numbers have 16 bits
# In sequence numbers. No reply is assumed to be later than this, and a longer gap across a wrap suggests a new run.
_MAX_GAP = 1000
_FIRST_FEW = 3  # after a run with a header, only a sequence number up to this can begin a new one
_LATE_MS = 200  # the shortest interval that ping allows its ordinary users

_LOOK_AHEAD = 8  # lines

_HOSTS_SHOWN = 10


# Runs


@dataclass
class _Run:
    """One run of ping: the requests that it sent, and those that were answered.

    Sequence numbers wrap around, so they are stored unwrapped, as positions.
    """

    hosts: list[str]
    header: Header | None = None
    first: int | None = None  # position of the first request
    has_known_start: bool = False
    replies: list[Reply] = field(default_factory=list)
    duplicates: int = 0
    failures: int = 0
    unreachable: int = 0
    summary: Summary | None = None
    unclear_line: int | None = None  # a line since the last summary that may stand for a request
    has_own_reply: bool = False  # from the header's address; a broadcast has none
    _positions: set[int] = field(default_factory=set)
    _highest: int | None = None
    _answered_before: int = 0  # at the last summary
    _replies_before: int = 0
    _failures_before: int = 0

    def start_at(self, number: int) -> None:
        self.first = number
        self.has_known_start = True

    def position(self, number: int) -> int:
        """The unwrapped sequence number: up to `_MAX_GAP` behind the highest so far, and otherwise ahead of it."""
        if self._highest is None:
            return number
        back = (self._highest - number) % _WRAP
        return self._highest - back if back < min(_MAX_GAP, self._highest + 1) else self._highest - back + _WRAP

    def see_number(self, number: int) -> None:
        position = self.position(number)
        self._highest = position if self._highest is None else max(self._highest, position)
        self.first = position if self.first is None else min(self.first, position)

    def add_reply(self, reply: Reply) -> None:
        if reply.number is not None:
            if self.position(reply.number) in self._positions:
                self.duplicates += 1
                return
            self._positions.add(self.position(reply.number))
            self.see_number(reply.number)
        self.replies.append(reply)

    def add_failure(self, failure: Failure) -> None:
        self.failures += 1
        self.unreachable += failure.has_address

    def add_summary(self, summary: Summary) -> None:
        """A summary covers the run from its start, and so replaces an interim one."""
        self.summary = summary
        self.unclear_line = None
        self._replies_before = len(self.replies)
        self._failures_before = self.failures
        has_gaps = self.is_numbered or len(self.replies) + self.failures < summary.sent
        received = summary.received - (0 if self.is_numbered else self.unreachable)
        # With a line for every request, the replies are counted: Windows takes "unreachable" for received.
        self._answered_before = max(received, len(self.replies)) if has_gaps else len(self.replies)

    def remove_lines_since_summary(self) -> tuple[list[Reply], int]:
        """Returns the replies that it removes, and the number of failures that it removes."""
        removed = self.replies[self._replies_before :], self.failures - self._failures_before
        del self.replies[self._replies_before :]
        self.failures = self._failures_before
        return removed

    @property
    def is_numbered(self) -> bool:
        return self._highest is not None

    @property
    def accepts_other_hosts(self) -> bool:
        """Whether other addresses may answer it, as for a broadcast or a host with several addresses."""
        is_open = self.header is not None and self.summary is None
        return not self.hosts or (is_open and not (self.has_own_reply and self.is_numbered))

    @property
    def lines_since_summary(self) -> int:
        return len(self.replies) - self._replies_before + self.failures - self._failures_before

    @property
    def is_summarised(self) -> bool:
        return self.summary is not None and not self.lines_since_summary

    @property
    def sent(self) -> int:
        stated = self.summary.sent if self.summary else 0
        if self._highest is not None and self.first is not None:
            return max(stated, self._highest - self.first + 1, self.answered)
        return max(stated + self.lines_since_summary, self.answered)

    @property
    def answered(self) -> int:
        return self._answered_before + len(self.replies) - self._replies_before

    def is_over_at(self, reply: Reply, following: Iterable[int]) -> bool:
        """Whether this reply begins a new run that has no header. `following` gives the next few numbers."""
        if reply.number is None or self._highest is None or not self.replies:
            return False
        step = self.position(reply.number) - self._highest
        if step > 0:
            has_wrapped = reply.number < self._highest % _WRAP
            return has_wrapped and step > _MAX_GAP and (self.header is None or reply.number <= _FIRST_FEW)
        if self.is_summarised:
            return True
        if step == 0 or (self.header and reply.number > _FIRST_FEW):
            return False
        # A late reply or duplicate was sent before the last reply and came after it, so it took longer.
        if (reply.time or 0) > (self.replies[-1].time or 0) + _LATE_MS:
            return False
        return self._repeats([reply.number, *following]) >= 2

    def _repeats(self, numbers: list[int]) -> int:
        """How many of these numbers were answered before, counting as long as they rise and stay within the run."""
        repeats = 0
        for before, number in zip([-1, *numbers], numbers, strict=False):
            if number <= before or self.position(number) > (self._highest or 0):
                break
            repeats += self.position(number) in self._positions
        return repeats


class _Splitter:
    """Assigns each line to a run. The result is `runs`."""

    def __init__(self, lines: list[tuple[int, Line]]) -> None:
        self._lines = _without_constant_numbers(lines)
        self._all: list[_Run] = []
        self._open: dict[str, _Run] = {}
        self._current: _Run | None = None
        self._unclear: int | None = None
        for index, (number, line) in enumerate(self._lines):
            self._take(index, number, line)
        self.runs = [run for run in self._all if run.header or run.replies or run.summary or run.is_numbered]

    def _take(self, index: int, number: int, line: Line) -> None:
        if isinstance(line, Reply):
            self._take_reply(index, line)
        elif isinstance(line, Summary):
            self._take_summary(index, line)
        elif isinstance(line, Notice):
            self._run_for(line.host).see_number(line.number)
        elif self._is_title(index):
            return
        elif isinstance(line, Header):
            self._start(line.hosts, line)
        elif isinstance(line, Failure):
            if not self._is_between_runs(index) and not self._run_for(None).is_numbered:
                self._run_for(None).add_failure(line)
        elif not line.is_expected and self._current and not self._current.is_summarised:
            self._unclear = self._unclear or number

    def _take_reply(self, index: int, reply: Reply) -> None:
        if reply.is_duplicate:
            (self._current or self._run_for(reply.host)).duplicates += 1
            return
        run = self._run_for(reply.host)
        if run.is_over_at(reply, self._numbers_after(index, reply.host)):
            counts_from_0 = run.first == 0
            run = self._start(run.hosts)
            run.start_at(0 if counts_from_0 else 1)
        elif reply.first_number is not None and not run.is_numbered:
            run.start_at(reply.first_number)
        run.has_own_reply |= reply.host in run.hosts
        run.unclear_line = run.unclear_line or self._unclear
        self._unclear = None
        run.add_reply(reply)

    def _take_summary(self, index: int, summary: Summary) -> None:
        title = self._lines[index - 1][1] if index else None
        named = [host for host in title.hosts if host in self._open] if isinstance(title, Remark) else []
        run = self._run_for(summary.host or next(iter(named), None))
        if run.is_summarised and summary.host:  # fping, with nothing but summaries
            run = self._start(run.hosts)
        elif run.summary and summary.sent < run.summary.sent + run.lines_since_summary and not run.is_numbered:
            run = self._split(run)
        if not run.replies:
            run.replies += [Reply(summary.host, None, time or 0.001, not time) for time in summary.times]
        run.add_summary(summary)

    def _split(self, run: _Run) -> _Run:
        """A summary that does not include the one before it belongs to a new run, whose header is missing."""
        later = self._start(run.hosts)
        later.replies, later.failures = run.remove_lines_since_summary()
        return later

    def _is_title(self, index: int) -> bool:
        """Whether this is the line above a summary. It names the host, and may look like any other kind of line."""
        line = self._lines[index][1]
        is_above_summary = index + 1 < len(self._lines) and isinstance(self._lines[index + 1][1], Summary)
        return is_above_summary and not (isinstance(line, Failure) and not line.has_address)

    def _is_between_runs(self, index: int) -> bool:
        """Whether this line follows a summary and no request follows it. It then stands for no request itself."""
        if not (self._current and self._current.is_summarised):
            return False
        return index + 1 < len(self._lines) and not isinstance(self._lines[index + 1][1], Reply | Failure)

    def _numbers_after(self, index: int, host: str | None) -> Iterator[int]:
        for _, line in self._lines[index + 1 : index + 1 + _LOOK_AHEAD]:
            if isinstance(line, Header | Summary):
                return
            if isinstance(line, Reply) and line.host == host and line.number is not None and not line.is_duplicate:
                yield line.number

    def _run_for(self, host: str | None) -> _Run:
        run = self._current
        if run is not None and host not in self._open and (host is None or run.accepts_other_hosts):
            if host and not run.hosts:
                run.hosts = [host]
                self._open[host] = run
            return run
        self._current = self._open[host] if host in self._open else self._start([host] if host else [])
        return self._current

    def _start(self, hosts: list[str], header: Header | None = None) -> _Run:
        self._current = _Run(hosts, header)
        if header:
            self._current.start_at(header.first_number)
        self._all.append(self._current)
        self._open.update(dict.fromkeys(hosts, self._current))
        self._unclear = None
        return self._current


def _without_constant_numbers(lines: list[tuple[int, Line]]) -> list[tuple[int, Line]]:
    """Drops the numbers of bare replies that all have the same: they are runs of one request, not duplicates."""
    replies = [line for _, line in lines if isinstance(line, Reply) and not line.is_duplicate]
    has_runs = any(isinstance(line, Header | Summary) for _, line in lines)
    if has_runs or len({reply.number for reply in replies}) > 1:
        return lines
    return [(number, line._replace(number=None) if isinstance(line, Reply) else line) for number, line in lines]


# Times and loss


def is_ping(start: bytes) -> bool:
    """Whether a file that starts with these bytes is the output of ping or fping."""
    lines = [line for _, line in ping_lines(start[:16384].decode(errors="ignore"))]
    kinds = Counter(map(type, lines))
    replies = [line for line in lines if isinstance(line, Reply)]
    if any(reply.host or reply.number is not None for reply in replies):
        return True
    evidence = kinds[Reply] + kinds[Header] + kinds[Notice] + kinds[Summary]
    return evidence > 0 and 2 * (evidence + kinds[Failure]) >= len(lines)


def read_ping(text: str, host: str | None = None) -> tuple[Floats, dict[str, Any]]:
    """The round-trip times in ms, and the entries for the report. An entry that the log does not determine is None."""
    runs = _of_one_host(_Splitter(list(ping_lines(text))).runs, host)
    replies = [reply for run in runs for reply in run.replies if reply.time is not None]
    if not replies:
        raise ValueError("the ping output has no replies with a time")
    for message in _warnings(runs, replies):
        warnings.warn(message, stacklevel=2)
    runs = [run for run in runs if run.sent]
    sent = sum(run.sent for run in runs)
    is_known = not any(map(_why_loss_is_unknown, runs))
    facts = {
        "host": next((run.hosts[0] for run in runs if run.hosts), None),
        "runs": len(runs),
        "sent": sent if is_known else None,
        "loss": (sent - sum(run.answered for run in runs)) / sent if is_known else None,
        "loss_from": "; ".join(dict.fromkeys(map(_loss_method, runs))) if is_known else None,
    }
    if bounds := sum(reply.is_bound for reply in replies):
        facts["below_resolution"] = bounds
    return _times(replies), facts | {"skipped": tally({"duplicate": sum(run.duplicates for run in runs)})}


def _of_one_host(runs: list[_Run], host: str | None) -> list[_Run]:
    """The runs to `host`, or to the only host if it is None. Runs that share a name or an address have one host."""
    label_of: dict[str, str] = {}
    groups: dict[str, list[_Run]] = {}
    for run in runs:
        label = next((label_of[name] for name in run.hosts if name in label_of), run.hosts[0] if run.hosts else "")
        label_of.update(dict.fromkeys(run.hosts, label))
        groups.setdefault(label, []).append(run)
    if host is None and len(groups.keys() - {""}) <= 1:
        return runs
    if host is not None and host.lower() in label_of:
        return groups[label_of[host.lower()]]
    shown = []
    for label in [label for label in groups if label][:_HOSTS_SHOWN]:
        times = _times([reply for run in groups[label] for reply in run.replies])
        shown.append(f"{label} ({len(times):,} replies" + (f" of mean {times.mean():.4g} ms)" if len(times) else ")"))
    problem = f"the log has {len(groups.keys() - {''})} hosts" if host is None else f"the log has no host {host!r}"
    raise ValueError(f"{problem}; give --host one of: {', '.join(shown)}")


def _times(replies: list[Reply]) -> Floats:
    """The round-trip times. One below ping's resolution counts as half of that resolution."""
    return np.array([reply.time / (2 if reply.is_bound else 1) for reply in replies if reply.time is not None])


def _warnings(runs: list[_Run], replies: list[Reply]) -> Iterator[str]:
    if bounds := [reply.time for reply in replies if reply.is_bound]:
        yield f"{len(bounds):,} replies are below ping's resolution (time<{bounds[0]:g}ms), and count as half of it"
    if addresses := next(filter(None, map(_several_addresses, runs)), None):
        yield f"the replies of one run come from several addresses, and are pooled: {addresses}"
    if (answered := sum(run.answered for run in runs)) > len(replies):
        yield f"{answered:,} requests were answered, but the log has {len(replies):,} times"
    if empty := sum(not run.sent for run in runs):
        yield f"{empty:,} runs show nothing but their header; what they lost is unknown, and is not in the loss"
    if reason := next(filter(None, map(_why_loss_is_unknown, runs)), None):
        yield f"the loss is unknown: {reason}"


def _several_addresses(run: _Run) -> str | None:
    hosts = sorted({reply.host for reply in run.replies if reply.host})
    return ", ".join(hosts[:_HOSTS_SHOWN]) if len(hosts) > 1 else None


def _loss_method(run: _Run) -> str:
    """How the run's requests were counted, for the report."""
    if run.is_summarised:
        return "the summary"
    return "sequence numbers, up to the last one seen" if run.is_numbered else "lines without a time"


def _why_loss_is_unknown(run: _Run) -> str | None:
    if run.is_summarised or (run.summary and run.is_numbered):
        return None
    if run.is_numbered:
        if run.has_known_start or not 1 < (run.first or 0) < EXCERPT_START:
            return None
        return f"the log begins at number {run.first} without a header, so the earlier ones were lost or are not in it"
    if run.unclear_line:
        return f"no summary covers line {run.unclear_line}, which may or may not stand for a lost request"
    if not (run.header or run.summary or run.failures):
        return "the log has only replies, with no sequence numbers, header or summary"
    return None
