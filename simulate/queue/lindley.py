"""The commonest queues without events, by Lindley's recursion.

With one server that takes packets in order, a packet starts when it arrives or when the one before it finishes. That
is known on arrival, and stays true if only the last packet taken in can ever be discarded. The paper's two queues are
of this kind. The loop then has no branch for the processor to guess, which makes it several times as fast.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from simulate.queue import containers
from simulate.queue.containers import Records, addresses, entry, record, replay, tournament
from simulate.queue.traffic import Departures, Traffic

_RUN = record(
    now=float,
    remaining=int,  # arrivals until this advance is over
    first=int,  # row of the first packet that is still held
    end=int,  # the row after the last
)
_TAKEN = {"source": int, "born": float, "wait": float, "service": float, "lost": bool, "finish": float}


class _Tables(NamedTuple):
    capacity: int
    overwrite: float  # the chance that an arrival without room takes the place of the last packet
    at_will: bool  # all the sources are, so each waits for the server
    leaves: int
    block_size: int
    run: Records
    scheduled: Records
    cursors: Integers
    gaps: Floats
    services: Floats
    coins: Floats
    losses: np.ndarray
    generated: Integers
    dropped: Integers
    # The packets taken in, in order. The row before the first held is one that has left.
    # They are columns, not records, because the statistics read each field on its own.
    source: Integers
    born: Floats
    wait: Floats
    service: Floats
    lost: np.ndarray
    finish: Floats


def follows_recursion(traffic: Traffic) -> bool:
    queue = traffic.queue
    one_server = not queue.then and queue.servers == 1
    fixed_rules = queue.policy is None and queue.discipline is None and queue.deadline == math.inf
    only_last_discarded = queue.capacity == 1 or queue.preempt in (0, 1)
    # An at-will source would wait for ever behind retries that never succeed.
    like_sources = not any(traffic.at_will) or (all(traffic.at_will) and queue.attempts < math.inf)
    return one_server and fixed_rules and only_last_discarded and like_sources


class RecursionEngine:
    memory = None
    calls = ()

    def __init__(self, traffic: Traffic) -> None:
        queue, sources = traffic.queue, len(traffic.at_will)
        bufferless = queue.capacity == 1 or queue.preempt == 1
        block = traffic.empty_block()
        scheduled = tournament(traffic.offsets)
        self._tables = _Tables(
            capacity=1 if bufferless else traffic.limits[0].capacity,
            overwrite=queue.preempt if bufferless else queue.replace,
            at_will=all(traffic.at_will),
            leaves=len(scheduled) // 2,
            block_size=block.gap.shape[1],
            run=np.zeros(1, _RUN),
            scheduled=scheduled,
            cursors=np.zeros(sources, np.int64),
            gaps=block.gap,
            services=block.service,
            coins=block.coin,
            losses=block.lost,
            generated=np.zeros(sources, np.int64),
            dropped=np.zeros(sources, np.int64),
            **_columns(1),
        )
        self._run = self._tables.run[0]
        self._run["first"] = self._run["end"] = 1
        self._supplies = [traffic.supply(source, block) for source in range(sources)]
        self._tables.cursors[:] = [supply.refill() for supply in self._supplies]

    @property
    def now(self) -> float:
        return float(self._run["now"])

    @property
    def backlog(self) -> int:
        return max(0, int(self._run["end"] - self._run["first"]) - 1)

    def advance(self, arrivals: int) -> Departures:
        self._make_room(arrivals)
        run, tables = self._run, self._tables
        first = run["first"]
        run["remaining"] = arrivals
        tables.generated.fill(0)
        tables.dropped.fill(0)
        while (used_up := _advance(tables)) >= 0:
            tables.cursors[used_up] = self._supplies[used_up].refill()
        columns = tables.source, tables.born, tables.wait, tables.service, tables.lost
        source, born, wait, service, lost = (column[first : run["first"]] for column in columns)
        return Departures(source, born, wait, service, lost, tables.generated, tables.dropped)

    def _make_room(self, arrivals: int) -> None:
        run, old = self._run, self._tables
        if run["end"] + arrivals < len(old.born):
            return
        start, end = run["first"] - 1, run["end"]
        kept = end - start
        if 2 * kept + arrivals > len(old.born):
            self._tables = old._replace(**_columns(4 * kept + arrivals + 64))
        for name in _TAKEN:
            getattr(self._tables, name)[:kept] = getattr(old, name)[start:end]
        run["first"], run["end"] = 1, kept


def _columns(rows: int) -> dict[str, Any]:
    return {name: np.zeros(rows, kind) for name, kind in _TAKEN.items()}


def _take_in(arrays: _Tables) -> int:
    """Run until a source needs more packets, and give its number, or until no arrivals remain, and give -1."""
    tables = _Tables(*addresses(arrays))
    run, finish = tables.run[0], tables.finish
    now, remaining, first, end = run.now, run.remaining, run.first, run.end
    used_up = -1
    while remaining and used_up < 0:
        source, now = tables.scheduled[1].source, tables.scheduled[1].due
        if tables.at_will:
            now = max(now, finish[end - 1])
        cursor = tables.cursors[source]
        drawn = source * tables.block_size + cursor
        replay(tables.scheduled, tables.leaves, source, now + tables.gaps[drawn])
        tables.generated[source] += 1
        remaining -= 1
        tables.cursors[source] = cursor + 1
        if cursor + 1 == tables.block_size:
            used_up = source

        full = finish[max(end - tables.capacity, first - 1)] > now
        tables.source[end] = source  # an arrival that is turned away is written past the end, and counted from there
        row = end - (full & (tables.overwrite > 0 and tables.coins[drawn] < tables.overwrite))
        tables.dropped[tables.source[row]] += full
        start = max(now, finish[row - 1])
        service = tables.services[drawn]
        tables.source[row] = source
        tables.born[row] = now
        tables.wait[row] = start - now
        tables.service[row] = service
        tables.lost[row] = tables.losses[drawn]
        finish[row] = start + service
        end += not full

    # The last row is still held: it is the arrival of this instant, or the queue was full.
    while first < end - 1 and finish[first] <= now:
        first += 1
    run.now, run.remaining, run.first, run.end = now, remaining, first, end
    return used_up


_advance = entry(_take_in, containers)
