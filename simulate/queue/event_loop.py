"""The loop that makes the SimPy model's moves, in the same order and on the same numbers."""

import numpy as np

from simulate.queue.containers import append, insert_after, pull, push, replay, step, unlink
from simulate.queue.tables import BLOCK_USED, NO_EVENT, POOL_USED, RUNNING, Tables, draw_of, row_of
from simulate.queue.traffic import Contenders
from simulate.user_functions.call import invoke

# Which source sends next, and the packet that it sends.


@step
def next_source(tables: Tables) -> tuple[int, float]:
    """The source to send next, and when. An at-will source needs a free server."""
    scheduled, first_hop = tables.scheduled[1], tables.hops[0]
    sender, due = first_sender(tables, 0)
    is_sooner = due < scheduled.due or (due == scheduled.due and sender < scheduled.source)
    if not tables.plain and is_sooner and first_hop.busy < first_hop.servers:
        return sender, due
    return scheduled.source, scheduled.due


@step
def first_sender(tables: Tables, hop: int) -> tuple[int, float]:
    """The at-will source that is ready first to send to this hop, and when. Without one, that is never."""
    anchor = tables.source_count
    if tables.plain or hop > 0:
        return anchor, np.inf
    sender = tables.senders[anchor].after
    return sender, tables.sources[sender].due


@step
def generate(tables: Tables, source: int) -> int:
    """The source's next packet, born now."""
    run = tables.run[0]
    run.remaining -= 1
    tables.generated[source] += 1
    run.spare -= 1
    packet = tables.spares[run.spare]
    tables.packets[packet].source = source
    tables.packets[packet].born = run.now
    cursor = tables.sources[source].cursor
    for hop in range(tables.hop_count):
        draw, drawn = draw_of(tables, packet, hop), hop * tables.plane + cursor
        draw.service = tables.services[drawn]
        draw.coin = tables.coins[drawn]
        draw.lost = tables.losses[drawn]
    _schedule(tables, source, run.now + tables.gaps[cursor])
    tables.sources[source].cursor = cursor + 1
    if cursor + 1 == tables.sources[source].end:
        run.status = BLOCK_USED
        run.culprit = source
    elif run.spare == 0:
        run.status = POOL_USED
    return packet


@step
def _schedule(tables: Tables, source: int, due: float) -> None:
    sources, senders = tables.sources, tables.senders
    if tables.plain or not sources[source].at_will:
        replay(tables.scheduled, tables.leaves, source, due)
        return
    sources[source].due = due
    unlink(senders, source)
    anchor = tables.source_count
    before = senders[anchor].before
    while before != anchor and (sources[before].due > due or (sources[before].due == due and before > source)):
        before = senders[before].before
    insert_after(senders, before, source)


# The packets that wait at a hop, and the discipline's choice among them.

NONE = -1


@step
def join(tables: Tables, hop: int, packet: int) -> None:
    station = tables.hops[hop]
    tables.packets[packet].ticket = station.tickets
    station.tickets += 1
    _enter(tables, hop, packet, tables.line[hop].before)


@step
def take_place(tables: Tables, hop: int, old: int, new: int) -> None:
    """Give `new` the place of `old`, which is the last in line or the last of the same source."""
    tables.packets[new].ticket = tables.packets[old].ticket
    _enter(tables, hop, new, old)
    leave(tables, hop, old)


@step
def leave(tables: Tables, hop: int, packet: int) -> None:
    station = tables.hops[hop]
    station.waiting -= 1
    unlink(tables.line, packet)
    if station.keeps_of_source:
        unlink(tables.of_source, packet)
    if station.keeps_by_entry:
        unlink(tables.by_entry, packet)


@step
def _enter(tables: Tables, hop: int, packet: int, behind: int) -> None:
    station = tables.hops[hop]
    station.waiting += 1
    insert_after(tables.line, behind, packet)
    if station.keeps_of_source:
        append(tables.of_source, row_of(tables, hop, tables.packets[packet].source), packet)
    if station.keeps_by_entry:
        append(tables.by_entry, hop, packet)


@step
def last_of(tables: Tables, hop: int, source: int) -> int:
    """The source's last waiting packet, or NONE."""
    anchor = row_of(tables, hop, source)
    last = tables.of_source[anchor].before
    return NONE if last == anchor else last


@step
def choose(tables: Tables, hop: int) -> tuple[int, int]:
    """A waiting packet and NONE, or NONE and a ready at-will source. There must be one or the other."""
    station = tables.hops[hop]
    sender, _ = first_sender(tables, hop)
    if tables.plain or station.contenders == Contenders.FIRST:
        return (tables.line[hop].after, NONE) if tables.plain or station.waiting else (NONE, sender)

    if station.contenders == Contenders.FIRST_OF_EACH_SOURCE:
        packet, highest = _highest_of_sources(tables, hop)
    else:
        packet, highest = _highest_in_line(tables, hop)
    source = NONE
    place = station.waiting
    while tables.sources[sender].due <= tables.run[0].now:
        rank = _rank(tables, hop, sender, place, 0.0)
        if rank > highest or place == 0:
            packet, source, highest = NONE, sender, rank
        sender = tables.senders[sender].after
        place += 1
    return packet, source


@step
def _highest_in_line(tables: Tables, hop: int) -> tuple[int, float]:
    station = tables.hops[hop]
    packet, start = tables.line[hop].after, 0
    if station.contenders == Contenders.LAST and station.waiting:
        packet, start = tables.line[hop].before, station.waiting - 1
    best, highest = NONE, -np.inf
    for place in range(start, station.waiting):
        record = tables.packets[packet]
        rank = _rank(tables, hop, record.source, place, tables.run[0].now - record.entered)
        if best == NONE or rank > highest:
            best, highest = packet, rank
        packet = tables.line[packet].after
    return best, highest


@step
def _highest_of_sources(tables: Tables, hop: int) -> tuple[int, float]:
    best, highest = NONE, -np.inf
    for source in range(tables.source_count):
        anchor = row_of(tables, hop, source)
        packet = tables.of_source[anchor].after
        if packet == anchor:
            continue
        rank = _rank(tables, hop, source, 0, 0.0)  # such disciplines read neither place nor wait
        is_ahead = best == NONE or tables.packets[packet].ticket < tables.packets[best].ticket
        if rank > highest or (rank == highest and is_ahead):
            best, highest = packet, rank
    return best, highest


@step
def _rank(tables: Tables, hop: int, source: int, place: int, waited: float) -> float:
    run, view = tables.run[0], tables.views[hop]
    view.source = source
    view.place = place
    view.waited = waited / run.rate
    view.age = (run.now - tables.shown[row_of(tables, hop, source)]) / run.rate
    view.turn = tables.hops[hop].turn
    invoke(tables.disciplines[hop])
    return tables.ranks[hop]


_TURNS = 2**55  # more than a hop ever starts


@step
def advance(tables: Tables) -> None:
    """Run until no arrivals remain, or the status calls for Python."""
    run = tables.run[0]
    while run.remaining and run.status == RUNNING:
        source, due = next_source(tables)
        ending = tables.endings[0]
        if ending.time <= due:
            if ending.time == np.inf:
                run.status = NO_EVENT
                return
            run.now = ending.time
            hop = 0 if tables.plain else tables.packets[ending.packet].hop
            _depart(tables, hop, ending.packet)
            if not _has_work(tables, hop):
                continue
        else:
            run.now = due
            hop = 0
            if tables.plain or not tables.sources[source].at_will:
                _arrive(tables, hop, generate(tables, source))
                continue
        _take_next(tables, hop)  # a server has come free, or an at-will source has found one


@step
def _arrive(tables: Tables, hop: int, packet: int) -> None:
    station, now = tables.hops[hop], tables.run[0].now
    tables.packets[packet].entered = now
    if station.busy < station.servers:
        _serve(tables, hop, packet)
        return
    _expire(tables, hop, this_instant=True)
    if tables.policies[hop].ask:
        _ask(tables, hop, packet)
    decision = tables.decisions[hop]
    coin = draw_of(tables, packet, hop).coin
    past_join = coin - (decision.preempt + decision.replace + decision.join)
    has_room = station.servers + station.waiting < station.capacity
    if coin < decision.preempt:
        longest = tables.serving[hop].after
        _release(tables, hop, longest)
        _drop(tables, longest)
        _serve(tables, hop, packet)
        return
    old = NONE
    if coin < decision.preempt + decision.replace and not has_room and station.waiting:
        old = tables.line[hop].before
    elif 0 <= past_join < decision.refresh:
        old = last_of(tables, hop, tables.packets[packet].source)
    if old != NONE:
        take_place(tables, hop, old, packet)
        _drop(tables, old)
    elif has_room and past_join < decision.refresh:
        join(tables, hop, packet)
    else:
        _drop(tables, packet)


@step
def _ask(tables: Tables, hop: int, packet: int) -> None:
    """Put the state to the hop's policy."""
    run, station, state = tables.run[0], tables.hops[hop], tables.states[hop]
    source = tables.packets[packet].source
    longest = tables.packets[tables.serving[hop].after]
    state.source = source
    state.serving = longest.source
    state.newest = tables.packets[tables.line[hop].before].source if station.waiting else -1
    state.count = station.servers + station.waiting
    state.capacity = station.capacity
    state.elapsed = (run.now - longest.started) / run.rate
    state.age = (run.now - tables.shown[row_of(tables, hop, source)]) / run.rate
    invoke(tables.policies[hop])


@step
def _serve(tables: Tables, hop: int, packet: int) -> None:
    run, station = tables.run[0], tables.hops[hop]
    record = tables.packets[packet]
    service = draw_of(tables, packet, hop).service
    if hop == 0:
        record.wait = run.now - record.entered
        record.service = service
    else:
        record.service += run.now - record.entered
        record.service += service
    record.hop = hop
    if station.keeps_serving:
        record.started = run.now
        append(tables.serving, hop, packet)
    order = station.turn - _TURNS * hop  # at one instant the last hop goes first, and in it the longest in service
    push(tables.endings, tables.slots, 0 if tables.plain else run.busy, run.now + service, order, packet)
    run.busy += 1
    station.busy += 1
    station.turn += 1


@step
def _release(tables: Tables, hop: int, packet: int) -> None:
    """Take the packet off its server."""
    run, station = tables.run[0], tables.hops[hop]
    if station.keeps_serving:
        unlink(tables.serving, packet)
    pull(tables.endings, tables.slots, 1 if tables.plain else run.busy, packet)
    run.busy -= 1
    station.busy -= 1


@step
def _depart(tables: Tables, hop: int, packet: int) -> None:
    run, record = tables.run[0], tables.packets[packet]
    _release(tables, hop, packet)
    lost = draw_of(tables, packet, hop).lost
    if not lost:
        row = row_of(tables, hop, record.source)
        tables.shown[row] = max(tables.shown[row], record.born)
        if hop + 1 < tables.hop_count:
            _arrive(tables, hop + 1, packet)
            return
    departure = tables.departed[run.departed]
    departure.source = record.source
    departure.born = record.born
    departure.wait = record.wait
    departure.service = record.service
    departure.lost = lost
    run.departed += 1
    _recycle(tables, packet)


@step
def _has_work(tables: Tables, hop: int) -> bool:
    """Whether a server that has just come free is taken at once, before this instant's arrivals."""
    _expire(tables, hop, this_instant=False)
    _, due = first_sender(tables, hop)
    return tables.hops[hop].waiting > 0 or due < tables.run[0].now


@step
def _take_next(tables: Tables, hop: int) -> None:
    packet, sender = choose(tables, hop)
    if sender != NONE:
        packet = generate(tables, sender)
        tables.packets[packet].entered = tables.run[0].now
    else:
        leave(tables, hop, packet)
    _serve(tables, hop, packet)


@step
def _expire(tables: Tables, hop: int, this_instant: bool) -> None:
    station, now = tables.hops[hop], tables.run[0].now
    while station.keeps_by_entry and station.waiting:
        packet = tables.by_entry[hop].after
        expiry = tables.packets[packet].entered + station.deadline
        if expiry > now or (expiry == now and not this_instant):
            return
        leave(tables, hop, packet)
        _drop(tables, packet)


@step
def _drop(tables: Tables, packet: int) -> None:
    tables.dropped[tables.packets[packet].source] += 1
    _recycle(tables, packet)


@step
def _recycle(tables: Tables, packet: int) -> None:
    run = tables.run[0]
    tables.spares[run.spare] = packet
    run.spare += 1
