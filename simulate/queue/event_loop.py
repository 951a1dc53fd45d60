"""The compiled event loop for any queue: a next-event simulation on the arrays of `tables`.

It makes the same transitions as the SimPy model in `reference`, in the same order and from the same random numbers.
`_arrive`, `_serve`, `_depart`, `_take_next` and `_expire` correspond to the methods of its hop.

The future event list has three parts: a heap of service completions, a tournament tree of the sources' next arrivals,
and a sorted list of the at-will sources. Deadlines are not events; expired packets are dropped before a line is read.
"""

import numpy as np

from simulate.queue.containers import append, heap_push, heap_remove, insert_after, replay, step, unlink
from simulate.queue.tables import BLOCK_USED, NO_EVENT, POOL_USED, RUNNING, Tables, draw_of, row_of
from simulate.queue.traffic import Candidates
from simulate.user_functions.call import invoke

_NONE = -1  # in place of a packet or a source
_MAX_TURNS = 2**55  # more services than a hop ever starts


@step
def advance(tables: Tables) -> None:
    """Run until `run.remaining` packets have been generated, or `run.status` needs Python's attention."""
    run = tables.run[0]
    while run.remaining and run.status == RUNNING:
        source, due = _next_source(tables)
        completion = tables.completions[0]
        if completion.time <= due:
            if completion.time == np.inf:
                run.status = NO_EVENT
                return
            run.now = completion.time
            hop = 0 if tables.plain else tables.packets[completion.packet].hop
            _depart(tables, hop, completion.packet)
            if not _has_work(tables, hop):
                continue
        else:
            run.now = due
            hop = 0
            if tables.plain or not tables.sources[source].at_will:
                _arrive(tables, hop, _generate(tables, source))
                continue
        _take_next(tables, hop)  # a server has come free, or an at-will source has found one


@step
def _arrive(tables: Tables, hop: int, packet: int) -> None:
    """Serve the packet if a server is free, and otherwise carry out the policy's decision."""
    station, now = tables.hops[hop], tables.run[0].now
    tables.packets[packet].entered = now
    if station.busy < station.servers:
        _serve(tables, hop, packet)
        return
    _expire(tables, hop, this_instant=True)
    if tables.policies[hop].ask:
        _ask(tables, hop, packet)
    decision = tables.decisions[hop]
    uniform = draw_of(tables, packet, hop).uniform
    # The actions take consecutive parts of [0, 1), in the order preempt, replace, join, refresh, drop.
    past_join = uniform - (decision.preempt + decision.replace + decision.join)
    has_room = station.servers + station.waiting < station.capacity
    if uniform < decision.preempt:
        longest = tables.serving[hop].after
        _release(tables, hop, longest)
        _drop(tables, longest)
        _serve(tables, hop, packet)
        return
    old = _NONE
    if uniform < decision.preempt + decision.replace and not has_room and station.waiting:
        old = tables.line[hop].before
    elif 0 <= past_join < decision.refresh:
        old = _last_of(tables, hop, tables.packets[packet].source)
    if old != _NONE:
        _take_place(tables, hop, old, packet)
        _drop(tables, old)
    elif has_room and past_join < decision.refresh:
        _join(tables, hop, packet)
    else:
        _drop(tables, packet)


@step
def _ask(tables: Tables, hop: int, packet: int) -> None:
    """Call the hop's policy, which writes its decision into `tables.decisions`."""
    run, station, state = tables.run[0], tables.hops[hop], tables.states[hop]
    source = tables.packets[packet].source
    longest = tables.packets[tables.serving[hop].after]
    state.source = source
    state.serving = longest.source
    state.newest = tables.packets[tables.line[hop].before].source if station.waiting else -1
    state.count = station.servers + station.waiting
    state.capacity = station.capacity
    state.elapsed = (run.now - longest.started) / run.rate
    state.age = (run.now - tables.newest_born[row_of(tables, hop, source)]) / run.rate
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
    # Of simultaneous completions, those of the last hop go first, and within a hop the longest in service.
    order = station.turn - _MAX_TURNS * hop
    heap_push(tables.completions, tables.positions, 0 if tables.plain else run.busy, run.now + service, order, packet)
    run.busy += 1
    station.busy += 1
    station.turn += 1


@step
def _release(tables: Tables, hop: int, packet: int) -> None:
    """Take the packet off its server."""
    run, station = tables.run[0], tables.hops[hop]
    if station.keeps_serving:
        unlink(tables.serving, packet)
    heap_remove(tables.completions, tables.positions, 1 if tables.plain else run.busy, packet)
    run.busy -= 1
    station.busy -= 1


@step
def _depart(tables: Tables, hop: int, packet: int) -> None:
    """A service completion: pass the packet to the next hop, or record its departure."""
    run, record = tables.run[0], tables.packets[packet]
    _release(tables, hop, packet)
    lost = draw_of(tables, packet, hop).lost
    if not lost:
        row = row_of(tables, hop, record.source)
        tables.newest_born[row] = max(tables.newest_born[row], record.born)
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
    """Whether a server that has just come free starts a new service at once, before this instant's arrivals."""
    _expire(tables, hop, this_instant=False)
    _, due = _first_at_will(tables, hop)
    return tables.hops[hop].waiting > 0 or due < tables.run[0].now


@step
def _take_next(tables: Tables, hop: int) -> None:
    """Give a free server to a waiting packet or a ready at-will source. There must be one."""
    packet, sender = _choose(tables, hop)
    if sender != _NONE:
        packet = _generate(tables, sender)
        tables.packets[packet].entered = tables.run[0].now
    else:
        _leave(tables, hop, packet)
    _serve(tables, hop, packet)


@step
def _expire(tables: Tables, hop: int, this_instant: bool) -> None:
    """Drop the waiting packets whose deadline has passed. `this_instant` includes those whose deadline is now."""
    station, now = tables.hops[hop], tables.run[0].now
    while station.keeps_by_entry and station.waiting:
        packet = tables.by_entry[hop].after
        expiry = tables.packets[packet].entered + station.deadline
        if expiry > now or (expiry == now and not this_instant):
            return
        _leave(tables, hop, packet)
        _drop(tables, packet)


@step
def _drop(tables: Tables, packet: int) -> None:
    tables.dropped[tables.packets[packet].source] += 1
    _recycle(tables, packet)


@step
def _recycle(tables: Tables, packet: int) -> None:
    """Return the packet's row to the pool."""
    run = tables.run[0]
    tables.spares[run.spare] = packet
    run.spare += 1


# The sources: which sends next, and the packet that it generates.


@step
def _next_source(tables: Tables) -> tuple[int, float]:
    """The source to send next, and when. An at-will source needs a free server."""
    scheduled, first_hop = tables.scheduled[1], tables.hops[0]
    sender, due = _first_at_will(tables, 0)
    is_sooner = due < scheduled.due or (due == scheduled.due and sender < scheduled.source)
    if not tables.plain and is_sooner and first_hop.busy < first_hop.servers:
        return sender, due
    return scheduled.source, scheduled.due


@step
def _first_at_will(tables: Tables, hop: int) -> tuple[int, float]:
    """The at-will source that is ready first to send to this hop, and when. Without one, the time is infinite."""
    sentinel = tables.source_count
    if tables.plain or hop > 0:
        return sentinel, np.inf
    sender = tables.at_will_order[sentinel].after
    return sender, tables.sources[sender].due


@step
def _generate(tables: Tables, source: int) -> int:
    """Generate the source's next packet, and return its row."""
    run = tables.run[0]
    run.remaining -= 1
    tables.generated[source] += 1
    run.spare -= 1
    packet = tables.spares[run.spare]
    tables.packets[packet].source = source
    tables.packets[packet].born = run.now
    cursor = tables.sources[source].cursor
    for hop in range(tables.hop_count):
        draw, drawn = draw_of(tables, packet, hop), hop * tables.hop_stride + cursor
        draw.service = tables.services[drawn]
        draw.uniform = tables.uniforms[drawn]
        draw.lost = tables.losses[drawn]
    _schedule(tables, source, run.now + tables.gaps[cursor])
    tables.sources[source].cursor = cursor + 1
    if cursor + 1 == tables.sources[source].end:
        run.status = BLOCK_USED
        run.exhausted_source = source
    elif run.spare == 0:
        run.status = POOL_USED
    return packet


@step
def _schedule(tables: Tables, source: int, due: float) -> None:
    """Set when the source sends next or, if it is at will, when it is next ready."""
    sources, at_will_order = tables.sources, tables.at_will_order
    if tables.plain or not sources[source].at_will:
        replay(tables.scheduled, tables.leaves, source, due)
        return
    sources[source].due = due
    unlink(at_will_order, source)
    sentinel = tables.source_count
    before = at_will_order[sentinel].before
    while before != sentinel and (sources[before].due > due or (sources[before].due == due and before > source)):
        before = at_will_order[before].before
    insert_after(at_will_order, before, source)


# The waiting line of a hop, and the discipline's choice from it.


@step
def _join(tables: Tables, hop: int, packet: int) -> None:
    station = tables.hops[hop]
    tables.packets[packet].sequence = station.next_sequence
    station.next_sequence += 1
    _insert(tables, hop, packet, tables.line[hop].before)


@step
def _take_place(tables: Tables, hop: int, old: int, new: int) -> None:
    """Give `new` the place of `old`, which is the last in line or the last of the same source."""
    tables.packets[new].sequence = tables.packets[old].sequence
    _insert(tables, hop, new, old)
    _leave(tables, hop, old)


@step
def _leave(tables: Tables, hop: int, packet: int) -> None:
    station = tables.hops[hop]
    station.waiting -= 1
    unlink(tables.line, packet)
    if station.keeps_of_source:
        unlink(tables.of_source, packet)
    if station.keeps_by_entry:
        unlink(tables.by_entry, packet)


@step
def _insert(tables: Tables, hop: int, packet: int, behind: int) -> None:
    station = tables.hops[hop]
    station.waiting += 1
    insert_after(tables.line, behind, packet)
    if station.keeps_of_source:
        append(tables.of_source, row_of(tables, hop, tables.packets[packet].source), packet)
    if station.keeps_by_entry:
        append(tables.by_entry, hop, packet)


@step
def _last_of(tables: Tables, hop: int, source: int) -> int:
    """The source's last waiting packet, or _NONE."""
    sentinel = row_of(tables, hop, source)
    last = tables.of_source[sentinel].before
    return _NONE if last == sentinel else last


@step
def _choose(tables: Tables, hop: int) -> tuple[int, int]:
    """The discipline's choice: (waiting packet, _NONE) or (_NONE, ready at-will source). There must be one."""
    station = tables.hops[hop]
    sender, _ = _first_at_will(tables, hop)
    if tables.plain or station.candidates == Candidates.FIRST:
        return (tables.line[hop].after, _NONE) if tables.plain or station.waiting else (_NONE, sender)

    if station.candidates == Candidates.FIRST_OF_EACH_SOURCE:
        packet, highest = _highest_of_sources(tables, hop)
    else:
        packet, highest = _highest_in_line(tables, hop)
    source = _NONE
    place = station.waiting
    while tables.sources[sender].due <= tables.run[0].now:
        rank = _rank(tables, hop, sender, place, 0.0)
        if rank > highest or place == 0:
            packet, source, highest = _NONE, sender, rank
        sender = tables.at_will_order[sender].after
        place += 1
    return packet, source


@step
def _highest_in_line(tables: Tables, hop: int) -> tuple[int, float]:
    """The waiting packet of highest rank, and that rank. A tie goes to the first in line."""
    station = tables.hops[hop]
    packet, start = tables.line[hop].after, 0
    if station.candidates == Candidates.LAST and station.waiting:
        packet, start = tables.line[hop].before, station.waiting - 1
    best, highest = _NONE, -np.inf
    for place in range(start, station.waiting):
        record = tables.packets[packet]
        rank = _rank(tables, hop, record.source, place, tables.run[0].now - record.entered)
        if best == _NONE or rank > highest:
            best, highest = packet, rank
        packet = tables.line[packet].after
    return best, highest


@step
def _highest_of_sources(tables: Tables, hop: int) -> tuple[int, float]:
    """The same, where only the first waiting packet of each source is a candidate."""
    best, highest = _NONE, -np.inf
    for source in range(tables.source_count):
        sentinel = row_of(tables, hop, source)
        packet = tables.of_source[sentinel].after
        if packet == sentinel:
            continue
        rank = _rank(tables, hop, source, 0, 0.0)  # these disciplines ignore the place and the waiting time
        is_ahead = best == _NONE or tables.packets[packet].sequence < tables.packets[best].sequence
        if rank > highest or (rank == highest and is_ahead):
            best, highest = packet, rank
    return best, highest


@step
def _rank(tables: Tables, hop: int, source: int, place: int, waited: float) -> float:
    """Call the hop's discipline on one candidate."""
    run, view = tables.run[0], tables.views[hop]
    view.source = source
    view.place = place
    view.waited = waited / run.rate
    view.age = (run.now - tables.newest_born[row_of(tables, hop, source)]) / run.rate
    view.turn = tables.hops[hop].turn
    invoke(tables.disciplines[hop])
    return tables.ranks[hop]
