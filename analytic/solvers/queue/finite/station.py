"""What one hop holds, and how an arrival or the end of a service changes that. Phases play no part here."""

import math
from bisect import bisect
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from analytic.rules import Packet, State, ask, rank
from analytic.solvers.queue.finite.shape import Chance, HopShape, Process, Rule
from analytic.user_code.purity import Questions

# A waiting line as runs of equal labels, so that a long line of one source takes no more room than a short one.
#
# A packet's label is its source. Once a packet of the followed source is tagged, its label is TAGGED and later packets
# of
# that source are NEWER, so those that still carry a source's number are the older ones and the other sources'.

TAGGED, NEWER = -1, -2

Line = tuple[tuple[int, int], ...]  # (label, packets), the first in line first


def joined(front: Line, back: Line) -> Line:
    if front and back and front[-1][0] == back[0][0]:
        return (*front[:-1], (back[0][0], front[-1][1] + back[0][1]), *back[1:])
    return front + back


def without(line: Line, run: int) -> Line:
    """The line less one packet of a run."""
    label, packets = line[run]
    if packets > 1:
        return (*line[:run], (label, packets - 1), *line[run + 1 :])
    return joined(line[:run], line[run + 1 :])


def overwritten(line: Line, run: int, label: int) -> Line:
    """The line with a new label for the last packet of a run."""
    if line[run][0] == label:
        return line
    return joined(joined(without(line[: run + 1], run), ((label, 1),)), line[run + 1 :])


# What a hop's policy and discipline answer. Each question is asked once, and what all answers share is noted.

_STATE_CLOCKS = {"elapsed": (1e-9, 1e9), "age": (2e-9, 2e9)}
_PACKET_CLOCKS = {"waited": (1e-9, 1e9), "age": (2e-9, 2e9), "turn": (1, 1_000_002)}


def _is_spot_checked(number: int) -> bool:
    return number < 500 or number % 17 == 0


@dataclass
class _Ranks:
    """One source's rank at each place."""

    values: list[float] = field(default_factory=list)
    never_rise: bool = True
    always_rise: bool = True

    def add(self, value: float) -> None:
        if self.values:
            self.always_rise &= value > self.values[-1]
            self.never_rise &= value <= self.values[-1]
        self.values.append(value)

    def highest(self, first: int, end: int) -> float:
        if self.never_rise or self.always_rise:
            return self.values[first if self.never_rise else end - 1]
        return max(self.values[first:end])


class Answers:
    """`sources` gives the source of each label."""

    def __init__(self, hop: HopShape, sources: list[int]) -> None:
        self._hop, self._sources = hop, sources
        self._policy = None if hop.policy is None else Questions("policy", hop.policy, ask, _STATE_CLOCKS)
        self._discipline = (
            None if hop.discipline is None else Questions("discipline", hop.discipline, rank, _PACKET_CLOCKS)
        )
        self._decisions: dict[tuple[int, int, int, int], Rule] = {}
        self._ranks: dict[int, _Ranks] = defaultdict(_Ranks)

    def decision(self, arriving: int, serving: int, line: Line, count: int) -> Rule:
        """For an arrival at busy servers. The first two arguments are labels."""
        if self._policy is None:
            return self._hop.rule
        sources = self._sources
        seen = sources[arriving], sources[serving], sources[line[-1][0]] if line else -1, count
        if seen not in self._decisions:
            state = State(*seen, self._hop.capacity, 0.0, 0.0)
            self._decisions[seen] = Rule(*self._policy.answer(state, confirm=_is_spot_checked(len(self._decisions))))
        return self._decisions[seen]

    def chosen(self, line: Line) -> int:
        """The run of the line from which a free server takes a packet."""
        if self._discipline is None:
            return 0
        highest, first = [], 0
        for label, packets in line:
            source = self._sources[label]
            ranks = self._ranks[source]
            for place in range(len(ranks.values), first + packets):
                ranks.add(self._discipline.answer(Packet(source, place, 0.0, 0.0, 0), confirm=_is_spot_checked(place)))
            highest.append(ranks.highest(first, first + packets))
            first += packets
        return highest.index(max(highest))

    def finish(self) -> None:
        for questions in self._policy, self._discipline:
            if questions is not None:
                questions.finish()

    @property
    def decisions(self) -> set[Rule]:
        """All that were given so far."""
        return {self._hop.rule} if self._policy is None else set(self._decisions.values())

    @property
    def takes_first(self) -> bool:
        """Whether the answers so far show that the first in line is always served."""
        if self._hop.capacity <= self._hop.servers + 1:
            return True
        return len(self._ranks) <= 1 and all(ranks.never_rise for ranks in self._ranks.values())

    @property
    def takes_last(self) -> bool:
        return len(self._ranks) == 1 and all(ranks.always_rise for ranks in self._ranks.values())


# The services in progress at a hop.

Serving = tuple[tuple[int, int], ...]  # (label, attempts failed), the longest in service first where that matters


class Turnover(NamedTuple):
    """How a hop's list of services changes: first one may leave it, then one may enter."""

    hop: int
    left: int | None
    finished: bool  # the one that left; otherwise it was preempted
    entered: int | None
    service: Process | None  # of the one that entered


Turnovers = tuple[Turnover, ...]


class Servers:
    """How a hop's list of services changes. The same few lists come up again and again, so the results are kept."""

    def __init__(self, hop: HopShape, number: int, services: list[Process]) -> None:
        self._hop, self._number, self._services = hop, number, services
        self._keeps_order = hop.policy is not None or hop.rule.preempt != 0
        self._phaseless = len(set(services)) == 1 and services[0].order == 1
        self.changed, self.distinct = cache(self._changed), cache(self._distinct)

    def _changed(
        self, serving: Serving, left: int | None, finished: bool, label: int | None, failed: int | None
    ) -> tuple[Serving, Turnovers]:
        """After the service at `left` ends and one for `label` begins, if any. Only a retry has a number `failed`."""
        others = serving if left is None else serving[:left] + serving[left + 1 :]
        entered, process = None, None
        if label is not None:
            service, process = (label, failed or 0), self._services[label]
            if not self._keeps_order:
                entered = bisect(others, service)  # one order stands for all
            elif failed is None:
                entered = len(others)
            else:
                entered = left
            others = (*others[:entered], service, *others[entered:])
        if self._phaseless:  # any place is as good as the first, and many servers then share a few patterns
            left, entered = left and 0, entered and 0
        return others, (Turnover(self._number, left, finished, entered, process),)

    def _distinct(self, serving: Serving) -> list[tuple[int, int]]:
        """The place and number of copies of each service: equal neighbours without phases end alike."""
        distinct: list[tuple[int, int]] = []
        for server, service in enumerate(serving):
            alike = server and service == serving[server - 1] and self._services[service[0]].order == 1
            if alike and self._hop.attempts in (1, math.inf):
                first, copies = distinct.pop()
                distinct.append((first, copies + 1))
            else:
                distinct.append((server, 1))
        return distinct


FORGOTTEN = -1


class Held(NamedTuple):
    serving: Serving
    line: Line
    packets: int  # in all, or FORGOTTEN where the back of the line is left out


EMPTY = Held((), (), 0)


# What the hop then holds, the label of any packet that is discarded, any turnover, and the chance of this outcome.
Arrival = tuple[Held, int | None, Turnovers, Chance]
# The same for the end of a service, with the label of any packet that leaves and whether it is lost.
Departure = tuple[Held, int | None, bool, Turnovers, Chance]


class Station:
    """The hop of the given number. Its lists have an entry for each label: the sources, then NEWER and TAGGED."""

    def __init__(self, hop: HopShape, number: int, followed: int, last: bool) -> None:
        self.hop = hop
        self._sources = [*range(len(hop.services)), followed, followed]
        self.services = [hop.services[source] for source in self._sources]
        self.losses = [hop.losses[source] for source in self._sources]
        if last and hop.attempts == 1:  # what becomes of the others as they leave the line changes nothing
            self.losses[:NEWER] = [0.0] * len(hop.services)
        self.answers = Answers(hop, self._sources)
        self._servers = Servers(hop, number, self.services)
        self._when_forgotten = Rule(0.0, 0.0, 0.0, 1.0)

    def expect_preemption(self, preempt: Chance) -> None:
        """Sets the chance with which an arrival preempts once the back of the line is forgotten."""
        self._when_forgotten = Rule(preempt, 0.0, 0.0, 1 - preempt)

    def arrive(self, held: Held, label: int) -> list[Arrival]:
        serving, line, packets = held
        if packets == FORGOTTEN:
            decision = self._when_forgotten
        elif packets < self.hop.servers:
            started, turnover = self._servers.changed(serving, None, False, label, None)
            return [(Held(started, line, packets + 1), None, turnover, 1.0)]
        else:
            decision = self.answers.decision(label, serving[0][0], line, packets)
        preempt, replace, join, drop, refresh = decision
        outcomes: list[Arrival] = []
        if preempt:
            started, turnover = self._servers.changed(serving, 0, False, label, None)
            outcomes.append((Held(started, line, packets), serving[0][0], turnover, preempt))
        if refresh:
            own = [run for run, (other, _) in enumerate(line) if self._sources[other] == self._sources[label]]
            if own:
                outcomes.append(_overwrite(held, own[-1], label, refresh))
            else:
                join += refresh
        if packets < self.hop.capacity:
            if replace or join:
                outcomes.append((Held(serving, joined(line, ((label, 1),)), packets + 1), None, (), replace + join))
        elif line and replace:
            outcomes.append(_overwrite(held, len(line) - 1, label, replace))
            drop += join
        else:
            drop += join + replace
        if drop:
            outcomes.append((held, label, (), drop))
        return outcomes

    def depart(self, held: Held) -> list[Departure]:
        serving, line, packets = held
        following, rest = None, line
        if line:
            run = 0 if packets == FORGOTTEN else self.answers.chosen(line)
            following, rest = line[run][0], without(line, run)
        outcomes: list[Departure] = []
        for server, copies in self._servers.distinct(serving):
            label, failed = serving[server]
            loss = self.losses[label]
            refilled, turnover = self._servers.changed(serving, server, True, following, None)
            after = Held(refilled, rest, packets if packets == FORGOTTEN else packets - 1)
            if loss != 1:
                outcomes.append((after, label, False, turnover, copies * (1 - loss)))
            if loss and failed + 1 == self.hop.attempts:
                outcomes.append((after, label, True, turnover, copies * loss))
            elif loss:
                counted = failed + 1 if self.hop.attempts < math.inf else 0
                again, turnover = self._servers.changed(serving, server, True, label, counted)
                outcomes.append((Held(again, line, packets), None, False, turnover, copies * loss))
        return outcomes


def _overwrite(held: Held, run: int, label: int, share: Chance) -> Arrival:
    serving, line, packets = held
    return Held(serving, overwritten(line, run, label), packets), line[run][0], (), share
