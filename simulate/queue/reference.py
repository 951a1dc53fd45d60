"""One hop of the SimPy model: what happens when a packet arrives, when a service ends, and when a server is free.

Of the events of one instant, SimPy takes the lowest priority first: a service at hop h has −h, and source s has 1 + s.
"""

import math
from bisect import insort
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, count, pairwise, takewhile
from typing import Any

import numpy as np
import simpy
from simpy.core import EmptySchedule

from analytic.models.memory import Rule
from analytic.rules import Decision, Packet, State, ask, rank
from simulate.queue.traffic import STUCK, Block, Contenders, Departures, Traffic

# The packets that wait at one hop of the SimPy model. No step costs more when the line is long.

Draws = Sequence[tuple[float, float, bool]]  # a packet's service time, coin and loss at each hop


class Update(simpy.Event):
    """A packet on its way. While it is in service, it is also the event of that service's end."""

    __slots__ = "born", "callbacks", "draws", "entered", "service", "source", "started", "ticket", "wait"
    _ok, _value = True, None  # born triggered, as SimPy's own Timeout is
    entered: float  # when it came to the hop where it is
    ticket: int  # while it waits; lower is further ahead in line
    started: float  # its service at that hop
    wait: float  # before its first service
    service: float  # all the rest of its delay, up to the end of this service

    def __init__(self, source: int, born: float, draws: Draws) -> None:
        self.source = source
        self.born = born
        self.draws = draws


class WaitingLine:
    """`packets` is the line itself, by ticket. Only an `indexed` line can tell packets by source or by entry."""

    def __init__(self, indexed: bool) -> None:
        self._indexed = indexed
        self.packets: OrderedDict[int, Update] = OrderedDict()
        self._of_source: defaultdict[int, OrderedDict[int, Update]] = defaultdict(OrderedDict)
        self._by_entry: OrderedDict[int, Update] = OrderedDict()  # differs from the line after a REFRESH
        self._tickets = count()

    def append(self, packet: Update) -> None:
        ticket = packet.ticket = next(self._tickets)
        self.packets[ticket] = packet
        if self._indexed:
            self._of_source[packet.source][ticket] = self._by_entry[ticket] = packet

    def overwrite(self, old: Update, new: Update) -> None:
        """Give `new` the place of `old`, which is the last in line or the last of the same source."""
        ticket = new.ticket = old.ticket
        self.packets[ticket] = new
        if self._indexed:
            del self._of_source[old.source][ticket], self._by_entry[ticket]
            self._of_source[new.source][ticket] = self._by_entry[ticket] = new

    def remove(self, packet: Update) -> None:
        del self.packets[packet.ticket]
        if self._indexed:
            del self._of_source[packet.source][packet.ticket], self._by_entry[packet.ticket]

    def pop_first(self) -> Update:
        ticket, packet = self.packets.popitem(False)
        if self._indexed:
            del self._of_source[packet.source][ticket], self._by_entry[ticket]
        return packet

    def last(self) -> Update:
        return next(reversed(self.packets.values()))

    def last_of(self, source: int) -> Update | None:
        return next(reversed(self._of_source[source].values()), None)

    def longest_waiting(self) -> Update:
        return next(iter(self._by_entry.values()))

    def contenders(self, which: Contenders) -> Iterable[tuple[int, Update]]:
        """Places and packets, in the order of the line."""
        if which == Contenders.LAST and self.packets:
            return [(len(self.packets) - 1, self.last())]
        if which == Contenders.FIRST_OF_EACH_SOURCE:
            firsts = [next(iter(own.values())) for own in self._of_source.values() if own]
            return enumerate(sorted(firsts, key=lambda packet: packet.ticket))  # such disciplines read no place
        return enumerate(self.packets.values())


@dataclass(slots=True)
class Ledger:
    """What has happened in this `advance`."""

    generated: list[int]
    dropped: list[int]
    remaining: int = 0  # arrivals until it is over
    departed: list[float] = field(default_factory=list)  # five numbers for each packet, as in `Departures`


class SimpyHop:
    def __init__(self, env: Any, traffic: Traffic, index: int, ledger: Ledger) -> None:
        self._env, self._index, self._ledger, self._rate = env, index, ledger, traffic.rate
        self.next_hop: SimpyHop | None = None
        self._servers, self._capacity, self._deadline, self._contenders = traffic.limits[index]
        hop = traffic.queue.hops[index]
        rules = traffic.rules(index)
        self._rule, self.policy, self._discipline = tuple(hop.rule), rules.get("policy"), rules.get("discipline")
        self.serving: OrderedDict[Update, None] = OrderedDict()  # the longest in service first
        self._expiring = hop.deadline < math.inf
        self.line = WaitingLine(indexed=self._expiring or hop.policy is not None or hop.discipline is not None)
        self.senders: list[_AtWillSource] = []  # in the order in which they become ready
        self._shown = [0.0] * len(traffic.at_will)  # birth of the newest packet passed on, for each source
        self._turn = 0
        self._at_end: list[Any] = [self._depart]

    @property
    def has_free_server(self) -> bool:
        return len(self.serving) < self._servers

    def arrive(self, packet: Update, now: float) -> None:
        packet.entered = now
        if len(self.serving) < self._servers:
            self._serve(packet, now)
            return
        if self._expiring:
            self._expire(now)
        decision = self._rule if self.policy is None else self._ask(self.policy, packet, now)
        preempt, replace, join, _, refresh = decision
        _, coin, _ = packet.draws[self._index]
        past_join = coin - (preempt + replace + join)
        line = self.line
        has_room = self._servers + len(line.packets) < self._capacity
        if coin < preempt:
            longest, _ = self.serving.popitem(last=False)
            longest.callbacks = []  # the end of its service passes unheeded
            self._ledger.dropped[longest.source] += 1
            self._serve(packet, now)
        elif coin < preempt + replace and not has_room and line.packets:
            self._overwrite(line.last(), packet)
        elif 0 <= past_join < refresh and (own := line.last_of(packet.source)):
            self._overwrite(own, packet)
        elif has_room and past_join < refresh:
            line.append(packet)
        else:
            self._ledger.dropped[packet.source] += 1

    def take_next(self, now: float) -> None:
        """Give a free server to a waiting packet or a ready at-will source. There must be one."""
        if self._discipline is None and self.line.packets:
            self._serve(self.line.pop_first(), now)
            return
        choice = self.senders[0] if self._discipline is None else self._choose(self._discipline, now)
        if isinstance(choice, Update):
            self.line.remove(choice)
            self._serve(choice, now)
        else:
            choice.send(now)

    def _serve(self, packet: Update, now: float) -> None:
        service, _, _ = packet.draws[self._index]
        if self._index == 0:
            packet.wait = now - packet.entered
            packet.service = service
        else:
            packet.service += now - packet.entered
            packet.service += service
        packet.started = now
        self.serving[packet] = None
        self._turn += 1
        if service < math.inf:
            packet.callbacks = self._at_end
            self._env.schedule(packet, -self._index, service)

    def _depart(self, packet: Any) -> None:
        service, _, lost = packet.draws[self._index]
        now = packet.started + service
        del self.serving[packet]
        if not lost and packet.born > self._shown[packet.source]:
            self._shown[packet.source] = packet.born
        if lost or self.next_hop is None:
            self._ledger.departed += packet.source, packet.born, packet.wait, packet.service, lost
        else:
            self.next_hop.arrive(packet, now)

        if self._expiring:
            self._expire(math.nextafter(now, -math.inf))  # a packet whose deadline is this instant is still served
        if self.line.packets or (self.senders and self.senders[0].due < now):
            self.take_next(now)
        elif self.senders:
            for sender in self._ready(now):  # ready only now, so it takes its turn among this instant's arrivals
                sender.wake_after(0)

    def _expire(self, until: float) -> None:
        line = self.line
        while line.packets and (packet := line.longest_waiting()).entered + self._deadline <= until:
            line.remove(packet)
            self._ledger.dropped[packet.source] += 1

    def _overwrite(self, old: Update, new: Update) -> None:
        self._ledger.dropped[old.source] += 1
        self.line.overwrite(old, new)

    def _ask(self, policy: Rule, packet: Update, now: float) -> Decision:
        longest = next(iter(self.serving))
        state = State(
            source=packet.source,
            serving=longest.source,
            newest=self.line.last().source if self.line.packets else -1,
            count=self._servers + len(self.line.packets),
            capacity=self._capacity,
            elapsed=(now - longest.started) / self._rate,
            age=(now - self._shown[packet.source]) / self._rate,
        )
        return ask(policy.function, state, policy.memories)

    def _choose(self, discipline: Rule, now: float) -> "Update | _AtWillSource":
        ranks: dict[Update | _AtWillSource, float] = {}
        for place, packet in self.line.contenders(self._contenders):
            ranks[packet] = self._rank(discipline, packet.source, place, now - packet.entered, now)
        for place, sender in enumerate(self._ready(now), len(self.line.packets)):
            ranks[sender] = self._rank(discipline, sender.source, place, 0.0, now)
        return max(ranks, key=ranks.__getitem__)  # the first of equals

    def _rank(self, discipline: Rule, source: int, place: int, waited: float, now: float) -> float:
        age = now - self._shown[source]
        packet = Packet(source, place, waited / self._rate, age / self._rate, self._turn)
        return rank(discipline.function, packet, discipline.memories)

    def _ready(self, now: float) -> list["_AtWillSource"]:
        return list(takewhile(lambda sender: sender.due <= now, self.senders))


# The queue as a SimPy model, and the reference engine: sources that send to a line of hops.

_Packets = Iterator[tuple[float, Draws]]  # of one source: the gap after each packet, and what the packet will meet


class SimpyEngine:
    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self._env = simpy.Environment(0.0)
        self._ledger = Ledger(generated=[], dropped=[])
        self._hops = [SimpyHop(self._env, traffic, index, self._ledger) for index in range(len(traffic.limits))]
        for hop, next_hop in pairwise(self._hops):
            hop.next_hop = next_hop
        block = traffic.empty_block()
        for source, at_will in enumerate(traffic.at_will):
            packets = chain.from_iterable(self._blocks(source, block))
            kind = _AtWillSource if at_will else _Source
            kind(self._env, source, packets, self._hops[0], self._ledger).start(traffic.offsets[source])

    @property
    def now(self) -> float:
        return self._env.now

    @property
    def backlog(self) -> int:
        return sum(len(hop.line.packets) for hop in self._hops)

    @property
    def memory(self) -> Any:
        policy = self._hops[0].policy
        return policy.memory if policy else None

    def advance(self, arrivals: int) -> Departures:
        ledger, step = self._ledger, self._env.step
        ledger.remaining = arrivals
        ledger.departed = []
        ledger.generated = [0] * len(self._traffic.at_will)
        ledger.dropped = [0] * len(self._traffic.at_will)
        try:
            while ledger.remaining:
                step()
        except EmptySchedule:
            raise ValueError(STUCK) from None
        self._traffic.check_held(sum(len(hop.serving) for hop in self._hops), self.backlog)
        source, born, wait, service, lost = np.fromiter(ledger.departed, float).reshape(-1, 5).T
        counts = np.array(ledger.generated), np.array(ledger.dropped)
        return Departures(source.astype(np.int64), born, wait, service, lost.astype(bool), *counts)

    def _blocks(self, source: int, block: Block) -> Iterator[_Packets]:
        supply = self._traffic.supply(source, block)
        while True:
            start = supply.refill()
            gaps, *of_hops = (part[..., source, start:].tolist() for part in block)
            draws = [zip(service, coin, lost, strict=True) for service, coin, lost in zip(*of_hops, strict=True)]
            yield zip(gaps, zip(*draws, strict=True), strict=True)


class _Source(simpy.Event):
    """A source is the event of its next packet, and schedules itself again. That is quicker than a process."""

    __slots__ = "_env", "_hop", "_ledger", "_packets", "_when_due", "callbacks", "due", "source"
    _ok, _value = True, None  # born triggered, as SimPy's own Timeout is

    def __init__(self, env: Any, source: int, packets: _Packets, hop: SimpyHop, ledger: Ledger) -> None:
        self._env, self._packets, self._hop, self._ledger = env, packets, hop, ledger
        self.source = source
        self._when_due: list[Any] = [self._wake]

    def start(self, offset: float) -> None:
        self.due = offset
        self.wake_after(offset)

    def wake_after(self, delay: float) -> None:
        self.callbacks = self._when_due
        self._env.schedule(self, 1 + self.source, delay)

    def _wake(self, _: simpy.Event) -> None:
        gap, draws = next(self._packets)
        now = self.due
        self._ledger.remaining -= 1
        self._ledger.generated[self.source] += 1
        self._hop.arrive(Update(self.source, now, draws), now)
        self.due = now + gap
        self.callbacks = self._when_due
        self._env.schedule(self, 1 + self.source, gap)


class _AtWillSource(_Source):
    """A source that sends when the first hop gives it a server."""

    def start(self, offset: float) -> None:
        self._hop.senders.append(self)
        super().start(offset)

    def send(self, now: float) -> None:
        threshold, draws = next(self._packets)
        self._ledger.remaining -= 1
        self._ledger.generated[self.source] += 1
        self._hop.arrive(Update(self.source, now, draws), now)
        self._hop.senders.remove(self)
        self.due = now + threshold
        insort(self._hop.senders, self, key=lambda sender: (sender.due, sender.source))
        self.wake_after(threshold)

    def _wake(self, _: simpy.Event) -> None:
        self.callbacks = self._when_due  # a second reminder may be on its way
        now = self._env.now
        if self.due <= now and self._hop.has_free_server:
            self._hop.take_next(now)
            if self.due <= now and self._hop.has_free_server:  # the discipline may have taken another source
                self.wake_after(0)
