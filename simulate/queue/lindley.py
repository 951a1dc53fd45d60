"""The most common queues, simulated by Lindley's recursion with no event list.

At a single FCFS server, a packet starts when it arrives or when the one before it finishes:

    finish[n] = max(born[n], finish[n − 1]) + service[n].

An arrival finds a queue of capacity K full if the K-th last admitted packet has not finished. All this is known on
arrival, and stays true as long as only the last admitted packet can be preempted or replaced. The paper's two queues,
PH/PH/1/1 and M/PH/1/2 in Kendall's notation, are of this kind. The loop then has no unpredictable branch, which makes
it faster than the event loop.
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
    remaining=int,  # packets still to generate in this advance
    first=int,  # the row of the first packet that has not been reported as departed
    end=int,  # the row after the last
)
_COLUMNS = {"source": int, "born": float, "wait": float, "service": float, "lost": bool, "finish": float}


class _Tables(NamedTuple):
    capacity: int
    overwrite: float  # the probability that an arrival at a full queue takes the place of the last packet
    at_will: bool  # whether all the sources are at will, so that each waits for the server
    leaves: int
    block_size: int
    run: Records
    scheduled: Records  # a tournament tree of the sources
    cursors: Integers  # each source's next packet in its part of the block
    gaps: Floats
    services: Floats
    uniforms: Floats
    losses: np.ndarray
    generated: Integers
    dropped: Integers
    # The admitted packets, in order. The row before `run.first` is a packet that has left.
    # They are columns, not records, because the statistics read each field on its own.
    source: Integers
    born: Floats
    wait: Floats
    service: Floats
    lost: np.ndarray
    finish: Floats


def follows_recursion(traffic: Traffic) -> bool:
    """Whether `RecursionEngine` can simulate this queue."""
    queue = traffic.queue
    one_server = not queue.then and queue.servers == 1
    fixed_rules = queue.policy is None and queue.discipline is None and queue.deadline == math.inf
    only_last_discarded = queue.capacity == 1 or queue.preempt in (0, 1)
    # An at-will source would wait for ever behind retries that never succeed.
    one_kind_of_source = not any(traffic.at_will) or (all(traffic.at_will) and queue.attempts < math.inf)
    return one_server and fixed_rules and only_last_discarded and one_kind_of_source


class RecursionEngine:
    """The `Engine` for such queues. They have no user's function, so there is no memory and there are no calls.

    If every arrival at a busy server preempts, no packet ever waits, so that queue is run with capacity 1.
    """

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
            uniforms=block.uniform,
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
        while (exhausted := _advance(tables)) >= 0:
            tables.cursors[exhausted] = self._supplies[exhausted].refill()
        columns = tables.source, tables.born, tables.wait, tables.service, tables.lost
        source, born, wait, service, lost = (column[first : run["first"]] for column in columns)
        return Departures(source, born, wait, service, lost, tables.generated, tables.dropped)

    def _make_room(self, arrivals: int) -> None:
        """Make sure of a row for each arrival, by moving the rows in use to the front, of larger columns if need be."""
        run, old = self._run, self._tables
        if run["end"] + arrivals < len(old.born):
            return
        start, end = run["first"] - 1, run["end"]
        kept = end - start
        if 2 * kept + arrivals > len(old.born):
            self._tables = old._replace(**_columns(4 * kept + arrivals + 64))
        for name in _COLUMNS:
            getattr(self._tables, name)[:kept] = getattr(old, name)[start:end]
        run["first"], run["end"] = 1, kept


def _columns(rows: int) -> dict[str, Any]:
    return {name: np.zeros(rows, kind) for name, kind in _COLUMNS.items()}


def _recursion(arrays: _Tables) -> int:
    """Run until a source needs new random numbers and return its number, or until no arrivals remain and return -1."""
    tables = _Tables(*addresses(arrays))
    run, finish = tables.run[0], tables.finish
    now, remaining, first, end = run.now, run.remaining, run.first, run.end
    exhausted = -1
    while remaining and exhausted < 0:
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
            exhausted = source

        full = finish[max(end - tables.capacity, first - 1)] > now
        tables.source[end] = source  # a blocked arrival is written past the end, and counted as dropped from there
        row = end - (full & (tables.overwrite > 0 and tables.uniforms[drawn] < tables.overwrite))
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

    # The last row has not left: either it is the arrival of this instant, or the queue was full.
    while first < end - 1 and finish[first] <= now:
        first += 1
    run.now, run.remaining, run.first, run.end = now, remaining, first, end
    return exhausted


_advance = entry(_recursion, containers)
