"""All that the compiled loop remembers, as arrays of records with named fields.

A packet is a number: its row in `packets` and the arrays that follow it. The first rows are no packets but the lists'
anchors: row h for the lists of hop h, and row h·sources + s for source s at that hop.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.rules import Decision, Packet, State
from simulate.queue.containers import ENDING, LINK, Record, Records, empty_lists, record, step, tournament
from simulate.queue.traffic import Block, Contenders, Traffic
from simulate.user_functions.call import CALL

# A run's status. All but the first end the loop.
RUNNING, BLOCK_USED, POOL_USED, NO_EVENT = range(4)

RUN = record(
    now=float,
    rate=float,
    remaining=int,  # arrivals until this advance is over
    departed=int,  # packets that have left in it
    spare=int,  # packets in `spares`
    busy=int,  # packets in `endings`
    status=int,
    culprit=int,  # the source whose block is used up
)
HOP = record(
    servers=int,
    capacity=int,
    deadline=float,
    contenders=int,
    busy=int,
    waiting=int,
    turn=int,
    tickets=int,
    # A list is kept only where something reads it.
    keeps_serving=bool,
    keeps_of_source=bool,
    keeps_by_entry=bool,
)
SOURCE = record(
    cursor=int,  # its next packet in a plane of the block
    end=int,  # of its part of that plane
    at_will=bool,
    due=float,  # when it is ready, if at will
)
PACKET = record(source=int, hop=int, born=float, entered=float, started=float, wait=float, service=float, ticket=int)
DRAW = record(service=float, coin=float, lost=bool)
DEPARTURE = record(source=int, born=float, wait=float, service=float, lost=bool)
STATE = record(**State.__annotations__)
DECISION = record(**Decision.__annotations__)
VIEW = record(**Packet.__annotations__)


class Tables(NamedTuple):
    source_count: int
    leaves: int  # of the tournament
    plane: int  # packets in the block, over all sources
    run: Records  # just one
    hops: Records
    # For each hop, the calls of its two functions, each with its question and its answer.
    policies: Records
    states: Records
    decisions: Records  # without a policy it is fixed
    disciplines: Records
    views: Records
    ranks: Floats
    shown: Floats  # birth of the newest packet passed on, by hop and source
    sources: Records
    scheduled: Records  # a tournament of the sources that are not at will
    senders: Records  # a list of the others, in the order in which they become ready; its anchor follows the sources
    # The `Block`.
    gaps: Floats
    services: Floats
    coins: Floats
    losses: np.ndarray
    # The `Departures`.
    departed: Records
    generated: Integers
    dropped: Integers
    # What grows with the number of packets held.
    packets: Records
    draws: Records  # by packet and hop
    spares: Integers  # a stack of the rows not in use
    endings: Records  # a heap of the packets in service, at all hops
    slots: Integers  # where each packet is in that heap
    serving: Records  # lists of the packets in service, the longest first
    line: Records  # lists of the waiting packets, in line
    of_source: Records  # the same, for each source
    by_entry: Records  # the same, the longest waiting first
    # The loop is compiled a second time with these two as constants, which removes what a plain queue does not need.
    hop_count: int
    plain: bool  # one hop, one server, no discipline and no at-will source


@step
def row_of(tables: Tables, hop: int, source: int) -> int:
    """Of `shown`, and the anchor in `of_source`."""
    return hop * tables.source_count + source


@step
def draw_of(tables: Tables, packet: int, hop: int) -> Record:
    return tables.draws[packet * tables.hop_count + hop]


def initial(traffic: Traffic, block: Block) -> Tables:
    """An empty queue at time 0, with no room for packets yet."""
    queue = traffic.queue
    sources, hops = len(queue.sources), len(queue.hops)
    run = np.zeros(1, RUN)
    run["rate"] = traffic.rate
    dues = [math.inf if at_will else offset for at_will, offset in zip(traffic.at_will, traffic.offsets, strict=True)]
    scheduled = tournament(dues)
    return Tables(
        source_count=sources,
        leaves=len(scheduled) // 2,
        plane=block.gap.size,
        run=run,
        hops=_hops(traffic),
        policies=np.zeros(hops, CALL),
        states=np.zeros(hops, STATE),
        decisions=np.array([tuple(hop.rule) for hop in queue.hops], DECISION),
        disciplines=np.zeros(hops, CALL),
        views=np.zeros(hops, VIEW),
        ranks=np.zeros(hops),
        shown=np.zeros(hops * sources),
        sources=_sources(traffic.at_will, block.gap.shape[1]),
        scheduled=scheduled,
        senders=_senders(traffic.at_will),
        gaps=block.gap,
        services=block.service,
        coins=block.coin,
        losses=block.lost,
        departed=np.empty(0, DEPARTURE),
        generated=np.zeros(sources, np.int64),
        dropped=np.zeros(sources, np.int64),
        **_pool(hops * sources, hops),
        hop_count=hops,
        plain=hops == 1 and queue.servers == 1 and queue.discipline is None and not any(traffic.at_will),
    )


def with_more_packets(tables: Tables) -> Tables:
    """The same state with spare packets, where there are none."""
    rows = len(tables.packets)
    added = max(64, rows - len(tables.shown))
    pool = _pool(rows + added, tables.hop_count)
    for name, array in pool.items():
        array[:rows] = getattr(tables, name)
    pool["spares"][:added] = np.arange(rows, rows + added)[::-1]
    tables.run["spare"] = added
    return tables._replace(**pool)


def _pool(rows: int, hops: int) -> dict[str, Any]:
    endings = np.zeros(rows, ENDING)
    endings["time"] = math.inf
    return {
        "packets": np.zeros(rows, PACKET),
        "draws": np.zeros((rows, hops), DRAW),
        "spares": np.zeros(rows, np.int64),
        "endings": endings,
        "slots": np.zeros(rows, np.int64),
        **{name: empty_lists(rows) for name in ("serving", "line", "of_source", "by_entry")},
    }


def _hops(traffic: Traffic) -> Records:
    records = np.zeros(len(traffic.limits), HOP)
    for station, limits, hop in zip(records, traffic.limits, traffic.queue.hops, strict=True):
        for name, value in limits._asdict().items():
            station[name] = value
        station["keeps_serving"] = hop.policy is not None or hop.preempt > 0
        station["keeps_of_source"] = hop.policy is not None or limits.contenders == Contenders.FIRST_OF_EACH_SOURCE
        station["keeps_by_entry"] = hop.deadline < math.inf
    return records


def _sources(at_will: list[bool], block_size: int) -> Records:
    records = np.zeros(len(at_will) + 1, SOURCE)
    records["end"] = block_size * np.arange(1, len(records) + 1)
    records["at_will"][:-1] = at_will
    records["due"][-1] = math.inf  # for the anchor of `senders`, so that an empty list is never ready
    return records


def _senders(at_will: list[bool]) -> Records:
    ring = [*np.flatnonzero(at_will), len(at_will)]
    links = np.zeros(len(at_will) + 1, LINK)
    links["after"][ring] = ring[1:] + ring[:1]
    links["before"][ring] = ring[-1:] + ring[:-1]
    return links
