"""The state of the compiled event loop, as arrays of records with named fields.

A packet is an integer: its row in `packets` and in the other arrays of the pool. The first rows are not packets but the
sentinels of the linked lists: row h for the lists of hop h, and row h·sources + s for the list of source s at that hop.
A packet's fields mean what those of `reference._Update` do.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.rules import Decision, Packet, State
from simulate.queue.containers import COMPLETION, LINK, Record, Records, empty_lists, record, step, tournament
from simulate.queue.traffic import Block, Candidates, Traffic
from simulate.user_functions.call import CALL

# The loop's status. It returns to Python when a source has used up its random numbers, when the pool has no spare row,
# or when no event is left.
RUNNING, BLOCK_USED, POOL_USED, NO_EVENT = range(4)

_RUN = record(
    now=float,
    rate=float,  # ticks per unit of time
    remaining=int,  # packets still to generate in this advance
    departed=int,  # packets that have left in this advance
    spare=int,  # rows in `spares`
    busy=int,  # packets in `completions`
    status=int,
    exhausted_source=int,  # with BLOCK_USED, the source that needs new random numbers
)
_HOP = record(
    servers=int,
    capacity=int,
    deadline=float,
    candidates=int,
    busy=int,
    waiting=int,
    turn=int,  # services started so far
    next_sequence=int,  # the sequence number of the next packet to join the line
    # Each of these lists is maintained only if the hop's rules read it.
    keeps_serving=bool,
    keeps_of_source=bool,
    keeps_by_entry=bool,
)
_SOURCE = record(
    cursor=int,  # the index of its next packet in the flattened `gaps`
    end=int,  # the index after its last packet there
    at_will=bool,
    due=float,  # when it is ready, if at will
)
_PACKET = record(source=int, hop=int, born=float, entered=float, started=float, wait=float, service=float, sequence=int)
_DRAW = record(service=float, uniform=float, lost=bool)
DEPARTURE = record(source=int, born=float, wait=float, service=float, lost=bool)
_STATE = record(**State.__annotations__)
_DECISION = record(**Decision.__annotations__)
_VIEW = record(**Packet.__annotations__)


class Tables(NamedTuple):
    """Everything that the loop reads or writes. Times are in ticks."""

    source_count: int
    leaves: int  # of the tournament tree `scheduled`
    hop_stride: int  # packets in the block over all sources: the distance between two hops' numbers for a packet
    run: Records  # a single record
    hops: Records
    # By hop: how to call its policy, with its argument and its result, and then the same for its discipline.
    policies: Records
    states: Records
    decisions: Records  # constant at a hop without a policy
    disciplines: Records
    views: Records  # the `Packet` that the discipline sees
    ranks: Floats
    newest_born: Floats  # by hop and source: generation time of the newest packet passed on
    sources: Records
    scheduled: Records  # a tournament tree of the sources that are not at will
    at_will_order: Records  # a list of the others, in the order in which they become ready; its sentinel is last
    # The `Block`.
    gaps: Floats
    services: Floats
    uniforms: Floats
    losses: np.ndarray
    # The `Departures`.
    departed: Records
    generated: Integers
    dropped: Integers
    # The pool, which grows with the number of packets in the system.
    packets: Records
    draws: Records  # random numbers, by packet and hop
    spares: Integers  # a stack of the rows not in use
    completions: Records  # a heap of the packets in service, at all hops
    positions: Integers  # where each packet is in that heap
    serving: Records  # for each hop, a list of the packets in service, the longest in service first
    line: Records  # for each hop, the waiting line
    of_source: Records  # the same packets, in a list for each hop and source
    by_entry: Records  # the same packets, in a list for each hop, by time of arrival
    # These two must come last. The loop is compiled a second time with them as constants, which removes the code that
    # a plain queue does not need.
    hop_count: int
    plain: bool  # one hop, one server, no discipline and no at-will source


@step
def row_of(tables: Tables, hop: int, source: int) -> int:
    """The row of a hop and source in `newest_born`, which is also their sentinel in `of_source`."""
    return hop * tables.source_count + source


@step
def draw_of(tables: Tables, packet: int, hop: int) -> Record:
    """A packet's random numbers for a hop."""
    return tables.draws[packet * tables.hop_count + hop]


def initial(traffic: Traffic, block: Block) -> Tables:
    """An empty queue at time 0. Its pool has no spare rows yet."""
    queue = traffic.queue
    sources, hops = len(queue.sources), len(queue.hops)
    run = np.zeros(1, _RUN)
    run["rate"] = traffic.rate
    dues = [math.inf if at_will else offset for at_will, offset in zip(traffic.at_will, traffic.offsets, strict=True)]
    scheduled = tournament(dues)
    return Tables(
        source_count=sources,
        leaves=len(scheduled) // 2,
        hop_stride=block.gap.size,
        run=run,
        hops=_hops(traffic),
        policies=np.zeros(hops, CALL),
        states=np.zeros(hops, _STATE),
        decisions=np.array([tuple(hop.rule) for hop in queue.hops], _DECISION),
        disciplines=np.zeros(hops, CALL),
        views=np.zeros(hops, _VIEW),
        ranks=np.zeros(hops),
        newest_born=np.zeros(hops * sources),
        sources=_sources(traffic.at_will, block.gap.shape[1]),
        scheduled=scheduled,
        at_will_order=_at_will_order(traffic.at_will),
        gaps=block.gap,
        services=block.service,
        uniforms=block.uniform,
        losses=block.lost,
        departed=np.empty(0, DEPARTURE),
        generated=np.zeros(sources, np.int64),
        dropped=np.zeros(sources, np.int64),
        **_pool(hops * sources, hops),
        hop_count=hops,
        plain=hops == 1 and queue.servers == 1 and queue.discipline is None and not any(traffic.at_will),
    )


def with_more_packets(tables: Tables) -> Tables:
    """The same state with a pool about twice as large. Call it only when no spare row is left."""
    rows = len(tables.packets)
    added = max(64, rows - len(tables.newest_born))
    pool = _pool(rows + added, tables.hop_count)
    for name, array in pool.items():
        array[:rows] = getattr(tables, name)
    pool["spares"][:added] = np.arange(rows, rows + added)[::-1]
    tables.run["spare"] = added
    return tables._replace(**pool)


def _pool(rows: int, hops: int) -> dict[str, Any]:
    completions = np.zeros(rows, COMPLETION)
    completions["time"] = math.inf
    return {
        "packets": np.zeros(rows, _PACKET),
        "draws": np.zeros((rows, hops), _DRAW),
        "spares": np.zeros(rows, np.int64),
        "completions": completions,
        "positions": np.zeros(rows, np.int64),
        **{name: empty_lists(rows) for name in ("serving", "line", "of_source", "by_entry")},
    }


def _hops(traffic: Traffic) -> Records:
    records = np.zeros(len(traffic.limits), _HOP)
    for station, limits, hop in zip(records, traffic.limits, traffic.queue.hops, strict=True):
        for name, value in limits._asdict().items():
            station[name] = value
        station["keeps_serving"] = hop.policy is not None or hop.preempt > 0
        station["keeps_of_source"] = hop.policy is not None or limits.candidates == Candidates.FIRST_OF_EACH_SOURCE
        station["keeps_by_entry"] = hop.deadline < math.inf
    return records


def _sources(at_will: list[bool], block_size: int) -> Records:
    records = np.zeros(len(at_will) + 1, _SOURCE)
    records["end"] = block_size * np.arange(1, len(records) + 1)
    records["at_will"][:-1] = at_will
    records["due"][-1] = math.inf  # for the sentinel of `at_will_order`, so that an empty list is never ready
    return records


def _at_will_order(at_will: list[bool]) -> Records:
    members = [*np.flatnonzero(at_will), len(at_will)]
    links = np.zeros(len(at_will) + 1, LINK)
    links["after"][members] = members[1:] + members[:1]
    links["before"][members] = members[-1:] + members[:-1]
    return links
