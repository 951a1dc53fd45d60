"""The reference engine for queues: a SimPy model of sources that send through hops in tandem.

The compiled engines must give the same departures, to the last bit. Read this file first: `_Hop` says what happens at
an arrival, at a service completion, and when a server is free. Times are in ticks (see `variates`).

Simultaneous events are ordered by their SimPy priority, lowest first. A service completion at hop h has priority −h,
and source s has 1 + s. So services end before sources send, and those of the last hop first.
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
from simulate.queue.traffic import DEADLOCK_MESSAGE, Block, Candidates, Departures, Traffic

_Draws = Sequence[tuple[float, float, bool]]  # a packet's service time, uniform number and loss at each hop
_Packets = Iterator[tuple[float, _Draws]]  # of one source: each packet's time to the next, and its random numbers


class SimpyEngine:
    """The `Engine` that builds the model and steps through its events."""

    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self._env = simpy.Environment(0.0)
        self._counters = _Counters(generated=[], dropped=[])
        self._hops = [_Hop(self._env, traffic, index, self._counters) for index in range(len(traffic.limits))]
        for hop, next_hop in pairwise(self._hops):
            hop.next_hop = next_hop
        block = traffic.empty_block()
        for source, at_will in enumerate(traffic.at_will):
            packets = chain.from_iterable(self._blocks(source, block))
            kind = _AtWillSource if at_will else _Source
            kind(self._env, source, packets, self._hops[0], self._counters).start(traffic.offsets[source])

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
        counters, step = self._counters, self._env.step
        counters.remaining = arrivals
        counters.departed = []
        counters.generated = [0] * len(self._traffic.at_will)
        counters.dropped = [0] * len(self._traffic.at_will)
        try:
            while counters.remaining:
                step()
        except EmptySchedule:
            raise ValueError(DEADLOCK_MESSAGE) from None
        self._traffic.check_size(sum(len(hop.serving) for hop in self._hops), self.backlog)
        source, born, wait, service, lost = np.fromiter(counters.departed, float).reshape(-1, 5).T
        counts = np.array(counters.generated), np.array(counters.dropped)
        return Departures(source.astype(np.int64), born, wait, service, lost.astype(bool), *counts)

    def _blocks(self, source: int, block: Block) -> Iterator[_Packets]:
        """The source's packets, a block at a time, as Python numbers."""
        supply = self._traffic.supply(source, block)
        while True:
            start = supply.refill()
            gaps, *per_hop = (part[..., source, start:].tolist() for part in block)
            draws = [zip(service, uniform, lost, strict=True) for service, uniform, lost in zip(*per_hop, strict=True)]
            yield zip(gaps, zip(*draws, strict=True), strict=True)


class _Update(simpy.Event):
    """A status update: one packet. While it is in service, it is also the event of its service completion."""

    __slots__ = "born", "callbacks", "draws", "entered", "sequence", "service", "source", "started", "wait"
    _ok, _value = True, None  # triggered from the start, like SimPy's own Timeout
    entered: float  # when it arrived at its current hop
    sequence: int  # its sequence number while it waits; a lower one is further ahead in line
    started: float  # when its service at that hop started
    wait: float  # until its service started at the first hop
    service: float  # the rest of its delay, up to the end of the current service

    def __init__(self, source: int, born: float, draws: _Draws) -> None:
        self.source = source
        self.born = born
        self.draws = draws


class _WaitingLine:
    """The packets that wait at one hop. Adding, removing or finding one takes constant time.

    `packets` is the line itself, keyed by sequence number. Only an `indexed` line can find packets by source or by time
    of arrival.
    """

    def __init__(self, indexed: bool) -> None:
        self._indexed = indexed
        self.packets: OrderedDict[int, _Update] = OrderedDict()
        self._of_source: defaultdict[int, OrderedDict[int, _Update]] = defaultdict(OrderedDict)
        self._by_entry: OrderedDict[int, _Update] = OrderedDict()  # by arrival; differs from the line after a REFRESH
        self._sequences = count()

    def append(self, packet: _Update) -> None:
        sequence = packet.sequence = next(self._sequences)
        self.packets[sequence] = packet
        if self._indexed:
            self._of_source[packet.source][sequence] = self._by_entry[sequence] = packet

    def overwrite(self, old: _Update, new: _Update) -> None:
        """Give `new` the place of `old`, which is the last in line or the last of the same source."""
        sequence = new.sequence = old.sequence
        self.packets[sequence] = new
        if self._indexed:
            del self._of_source[old.source][sequence], self._by_entry[sequence]
            self._of_source[new.source][sequence] = self._by_entry[sequence] = new

    def remove(self, packet: _Update) -> None:
        del self.packets[packet.sequence]
        if self._indexed:
            del self._of_source[packet.source][packet.sequence], self._by_entry[packet.sequence]

    def pop_first(self) -> _Update:
        """Remove and return the head of the line, for FCFS."""
        sequence, packet = self.packets.popitem(False)
        if self._indexed:
            del self._of_source[packet.source][sequence], self._by_entry[sequence]
        return packet

    def last(self) -> _Update:
        return next(reversed(self.packets.values()))

    def last_of(self, source: int) -> _Update | None:
        return next(reversed(self._of_source[source].values()), None)

    def longest_waiting(self) -> _Update:
        return next(iter(self._by_entry.values()))

    def candidates(self, which: Candidates) -> Iterable[tuple[int, _Update]]:
        """The packets to rank, each with its place, in the order of the line."""
        if which == Candidates.LAST and self.packets:
            return [(len(self.packets) - 1, self.last())]
        if which == Candidates.FIRST_OF_EACH_SOURCE:
            firsts = [next(iter(own.values())) for own in self._of_source.values() if own]
            return enumerate(sorted(firsts, key=lambda packet: packet.sequence))  # their ranks ignore the place
        return enumerate(self.packets.values())


@dataclass(slots=True)
class _Counters:
    """What has happened in the current `advance`. `generated` and `dropped` are by source."""

    generated: list[int]
    dropped: list[int]
    remaining: int = 0  # packets still to generate
    departed: list[float] = field(default_factory=list)  # five numbers for each packet, as in `Departures`


class _Hop:
    """One station of the tandem: its servers, its waiting line, its policy and its discipline."""

    def __init__(self, env: Any, traffic: Traffic, index: int, counters: _Counters) -> None:
        self._env, self._index, self._counters, self._rate = env, index, counters, traffic.rate
        self.next_hop: _Hop | None = None
        self._servers, self._capacity, self._deadline, self._candidates = traffic.limits[index]
        hop = traffic.queue.hops[index]
        rules = traffic.rules(index)
        self.policy, self._discipline = rules.get("policy"), rules.get("discipline")
        self._fixed_decision = tuple(hop.rule)  # without a policy
        self.serving: OrderedDict[_Update, None] = OrderedDict()  # the longest in service first
        self._has_deadline = hop.deadline < math.inf
        self.line = _WaitingLine(indexed=self._has_deadline or hop.policy is not None or hop.discipline is not None)
        self.at_will_sources: list[_AtWillSource] = []  # in the order in which they become ready
        self._newest_born = [0.0] * len(traffic.at_will)  # by source: generation time of the newest packet passed on
        self._turn = 0  # services started so far
        self._on_completion: list[Any] = [self._depart]

    @property
    def has_free_server(self) -> bool:
        return len(self.serving) < self._servers

    def arrive(self, packet: _Update, now: float) -> None:
        """Serve the packet if a server is free, and otherwise carry out the policy's decision."""
        packet.entered = now
        if len(self.serving) < self._servers:  # `has_free_server`, written out to save a call for each packet
            self._serve(packet, now)
            return
        if self._has_deadline:
            self._expire(now)
        decision = self._fixed_decision if self.policy is None else self._ask(self.policy, packet, now)
        preempt, replace, join, _, refresh = decision
        _, uniform, _ = packet.draws[self._index]
        # The actions take consecutive parts of [0, 1), in the order preempt, replace, join, refresh, drop.
        past_join = uniform - (preempt + replace + join)
        line = self.line
        has_room = self._servers + len(line.packets) < self._capacity
        if uniform < preempt:
            longest, _ = self.serving.popitem(last=False)
            longest.callbacks = []  # SimPy cannot cancel its completion, which instead does nothing
            self._counters.dropped[longest.source] += 1
            self._serve(packet, now)
        elif uniform < preempt + replace and not has_room and line.packets:
            self._overwrite(line.last(), packet)
        elif 0 <= past_join < refresh and (own := line.last_of(packet.source)):
            self._overwrite(own, packet)
        elif has_room and past_join < refresh:
            line.append(packet)
        else:
            self._counters.dropped[packet.source] += 1

    def take_next(self, now: float) -> None:
        """Give a free server to a waiting packet or a ready at-will source. There must be one."""
        if self._discipline is None and self.line.packets:
            self._serve(self.line.pop_first(), now)
            return
        choice = self.at_will_sources[0] if self._discipline is None else self._choose(self._discipline, now)
        if isinstance(choice, _Update):
            self.line.remove(choice)
            self._serve(choice, now)
        else:
            choice.send(now)

    def _serve(self, packet: _Update, now: float) -> None:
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
            packet.callbacks = self._on_completion
            self._env.schedule(packet, -self._index, service)

    def _depart(self, packet: Any) -> None:
        """A service completion: pass the packet on, and give its server to the next."""
        service, _, lost = packet.draws[self._index]
        now = packet.started + service
        del self.serving[packet]
        if not lost and packet.born > self._newest_born[packet.source]:
            self._newest_born[packet.source] = packet.born
        if lost or self.next_hop is None:
            self._counters.departed += packet.source, packet.born, packet.wait, packet.service, lost
        else:
            self.next_hop.arrive(packet, now)

        if self._has_deadline:
            self._expire(math.nextafter(now, -math.inf))  # a packet whose deadline is this instant is still served
        if self.line.packets or (self.at_will_sources and self.at_will_sources[0].due < now):
            self.take_next(now)
        elif self.at_will_sources:
            for sender in self._ready(now):  # ready only now, so it sends in order with this instant's arrivals
                sender.wake_after(0)

    def _expire(self, until: float) -> None:
        """Drop the waiting packets whose deadline is at or before `until`. Deadlines are not events of their own."""
        line = self.line
        while line.packets and (packet := line.longest_waiting()).entered + self._deadline <= until:
            line.remove(packet)
            self._counters.dropped[packet.source] += 1

    def _overwrite(self, old: _Update, new: _Update) -> None:
        self._counters.dropped[old.source] += 1
        self.line.overwrite(old, new)

    def _ask(self, policy: Rule, packet: _Update, now: float) -> Decision:
        longest = next(iter(self.serving))
        state = State(
            source=packet.source,
            serving=longest.source,
            newest=self.line.last().source if self.line.packets else -1,
            count=self._servers + len(self.line.packets),
            capacity=self._capacity,
            elapsed=(now - longest.started) / self._rate,
            age=(now - self._newest_born[packet.source]) / self._rate,
        )
        return ask(policy.function, state, policy.memories)

    def _choose(self, discipline: Rule, now: float) -> "_Update | _AtWillSource":
        """The candidate that the discipline ranks highest. Ready at-will sources stand behind the waiting packets."""
        ranks: dict[_Update | _AtWillSource, float] = {}
        for place, packet in self.line.candidates(self._candidates):
            ranks[packet] = self._rank(discipline, packet.source, place, now - packet.entered, now)
        for place, sender in enumerate(self._ready(now), len(self.line.packets)):
            ranks[sender] = self._rank(discipline, sender.source, place, 0.0, now)
        return max(ranks, key=ranks.__getitem__)  # a tie goes to the first in line

    def _rank(self, discipline: Rule, source: int, place: int, waited: float, now: float) -> float:
        age = now - self._newest_born[source]
        packet = Packet(source, place, waited / self._rate, age / self._rate, self._turn)
        return rank(discipline.function, packet, discipline.memories)

    def _ready(self, now: float) -> list["_AtWillSource"]:
        return list(takewhile(lambda sender: sender.due <= now, self.at_will_sources))


class _Source(simpy.Event):
    """A source with an arrival process. `due` is the time of its next packet.

    It is itself the event of that arrival, and schedules itself again. That is faster than a SimPy process.
    """

    __slots__ = "_counters", "_env", "_hop", "_on_wake", "_packets", "callbacks", "due", "source"
    _ok, _value = True, None  # triggered from the start, like SimPy's own Timeout

    def __init__(self, env: Any, source: int, packets: _Packets, hop: _Hop, counters: _Counters) -> None:
        self._env, self._packets, self._hop, self._counters = env, packets, hop, counters
        self.source = source
        self._on_wake: list[Any] = [self._wake]

    def start(self, offset: float) -> None:
        self.due = offset
        self.wake_after(offset)

    def wake_after(self, delay: float) -> None:
        self.callbacks = self._on_wake
        self._env.schedule(self, 1 + self.source, delay)

    def _wake(self, _: simpy.Event) -> None:
        gap, draws = next(self._packets)
        now = self.due
        self._counters.remaining -= 1
        self._counters.generated[self.source] += 1
        self._hop.arrive(_Update(self.source, now, draws), now)
        self.due = now + gap
        self.callbacks = self._on_wake  # `wake_after`, written out to save a call for each packet
        self._env.schedule(self, 1 + self.source, gap)


class _AtWillSource(_Source):
    """A generate-at-will source. From `due` on it is ready, and sends when the first hop gives it a server."""

    def start(self, offset: float) -> None:
        self._hop.at_will_sources.append(self)
        super().start(offset)

    def send(self, now: float) -> None:
        """Generate a packet for the free server."""
        threshold, draws = next(self._packets)
        self._counters.remaining -= 1
        self._counters.generated[self.source] += 1
        self._hop.arrive(_Update(self.source, now, draws), now)
        self._hop.at_will_sources.remove(self)
        self.due = now + threshold
        insort(self._hop.at_will_sources, self, key=lambda sender: (sender.due, sender.source))
        self.wake_after(threshold)

    def _wake(self, _: simpy.Event) -> None:
        """If this source is ready and a server is free, let the hop choose who gets it."""
        self.callbacks = self._on_wake  # SimPy has cleared them, and a second wake-up may be scheduled
        now = self._env.now
        if self.due <= now and self._hop.has_free_server:
            self._hop.take_next(now)
            if self.due <= now and self._hop.has_free_server:  # the discipline may have chosen another source
                self.wake_after(0)
