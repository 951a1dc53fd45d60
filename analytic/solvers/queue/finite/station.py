"""How an arrival or a service completion changes the packets at one hop. Phases play no part here.

A packet is recorded only by its label. That is the number of its source, or of an equivalent source (see
`HopShape.label_of`). The tagged packet has the label TAGGED, and later packets of its source have NEWER. So a packet
that is labelled by a number is older than the tagged one, or belongs to another source.

The waiting line is run-length encoded, so a long line of one label takes no more memory than a short one.
"""

import math
from bisect import bisect
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from analytic.rules import Packet, State, ask, rank
from analytic.solvers.queue.finite.shape import HopShape, Probability, Process, SymbolicDecision
from analytic.user_code.purity import CheckedFunction

TAGGED, NEWER = -1, -2  # labels
LUMPED = -1  # in place of a number of packets

# The fields that no exact solver follows, each with two far-apart values for the spot checks.
_STATE_CLOCKS = {"elapsed": (1e-9, 1e9), "age": (2e-9, 2e9)}
_PACKET_CLOCKS = {"waited": (1e-9, 1e9), "age": (2e-9, 2e9), "turn": (1, 1_000_002)}

Line = tuple[tuple[int, int], ...]  # runs of (label, number of packets), from the head of the line
_Serving = tuple[tuple[int, int], ...]  # (label, failed attempts); by start of service if preemption is possible


class Occupancy(NamedTuple):
    """The packets at one hop."""

    serving: _Serving
    line: Line
    packets: int  # in service and waiting, or LUMPED if the back of the line is not recorded


EMPTY = Occupancy((), (), 0)


class ServiceEdit(NamedTuple):
    """An edit to a hop's list of services in progress: a removal, then an insertion. Either position may be None."""

    hop: int
    removed: int | None
    completed: bool  # whether the removed service completed; otherwise it was preempted
    inserted: int | None
    service: Process | None  # the inserted one


ServiceEdits = tuple[ServiceEdit, ...]
# The outcome of an arrival: the new occupancy, the label of any discarded packet, the edits, and the probability.
_Arrival = tuple[Occupancy, int | None, ServiceEdits, Probability]
# The same for a service completion, with the label of any packet that leaves and whether it is lost.
_Departure = tuple[Occupancy, int | None, bool, ServiceEdits, Probability]


class Station:
    """The dynamics of one hop. `services` and `losses` are indexed by label: the sources, then NEWER and TAGGED."""

    def __init__(self, hop: HopShape, number: int, tagged_source: int, last: bool) -> None:
        self.hop = hop
        self._sources = [*range(len(hop.services)), tagged_source, tagged_source]
        self.services = [hop.services[source] for source in self._sources]
        self.losses = [hop.losses[source] for source in self._sources]
        if last and hop.attempts == 1:  # whether an older or another source's packet is then lost changes nothing
            self.losses[:NEWER] = [0.0] * len(hop.services)
        self.answers = _Answers(hop, self._sources)
        self._servers = _Servers(hop, number, self.services)
        self._when_lumped = SymbolicDecision(0.0, 0.0, 0.0, 1.0)

    def expect_preemption(self, preempt: Probability) -> None:
        """Sets the probability that an arrival preempts once the back of the line is lumped."""
        self._when_lumped = SymbolicDecision(preempt, 0.0, 0.0, 1 - preempt)

    def arrive(self, occupancy: Occupancy, label: int) -> list[_Arrival]:
        """The outcomes of the arrival of a packet with this label."""
        serving, line, packets = occupancy
        if packets == LUMPED:
            decision = self._when_lumped
        elif packets < self.hop.servers:
            started, edit = self._servers.changed(serving, None, False, label, None)
            return [(Occupancy(started, line, packets + 1), None, edit, 1.0)]
        else:
            decision = self.answers.decision(label, serving[0][0], line, packets)
        preempt, replace, join, drop, refresh = decision
        outcomes: list[_Arrival] = []
        if preempt:
            started, edit = self._servers.changed(serving, 0, False, label, None)
            outcomes.append((Occupancy(started, line, packets), serving[0][0], edit, preempt))
        if refresh:
            own = [run for run, (other, _) in enumerate(line) if self._sources[other] == self._sources[label]]
            if own:
                outcomes.append(_overwrite(occupancy, own[-1], label, refresh))
            else:
                join += refresh
        if packets < self.hop.capacity:
            if replace or join:
                longer = Occupancy(serving, _joined(line, ((label, 1),)), packets + 1)
                outcomes.append((longer, None, (), replace + join))
        elif line and replace:
            outcomes.append(_overwrite(occupancy, len(line) - 1, label, replace))
            drop += join
        else:
            drop += join + replace
        if drop:
            outcomes.append((occupancy, label, (), drop))
        return outcomes

    def depart(self, occupancy: Occupancy) -> list[_Departure]:
        """The outcomes of a service completion at any server: success, loss, or a further attempt."""
        serving, line, packets = occupancy
        next_label, rest = None, line
        if line:
            run = 0 if packets == LUMPED else self.answers.chosen(line)
            next_label, rest = line[run][0], _without(line, run)
        outcomes: list[_Departure] = []
        for server, copies in self._servers.distinct(serving):
            label, failed = serving[server]
            loss = self.losses[label]
            refilled, edit = self._servers.changed(serving, server, True, next_label, None)
            after = Occupancy(refilled, rest, packets if packets == LUMPED else packets - 1)
            if loss != 1:
                outcomes.append((after, label, False, edit, copies * (1 - loss)))
            if loss and failed + 1 == self.hop.attempts:
                outcomes.append((after, label, True, edit, copies * loss))
            elif loss:
                counted = failed + 1 if self.hop.attempts < math.inf else 0
                again, edit = self._servers.changed(serving, server, True, label, counted)
                outcomes.append((Occupancy(again, line, packets), None, False, edit, copies * loss))
        return outcomes


def _overwrite(occupancy: Occupancy, run: int, label: int, probability: Probability) -> _Arrival:
    """The outcome in which the arrival replaces the last packet of a run."""
    serving, line, packets = occupancy
    return Occupancy(serving, _overwritten(line, run, label), packets), line[run][0], (), probability


def _joined(front: Line, back: Line) -> Line:
    if front and back and front[-1][0] == back[0][0]:
        return (*front[:-1], (back[0][0], front[-1][1] + back[0][1]), *back[1:])
    return front + back


def _without(line: Line, run: int) -> Line:
    """The line with one packet of a run removed."""
    label, packets = line[run]
    if packets > 1:
        return (*line[:run], (label, packets - 1), *line[run + 1 :])
    return _joined(line[:run], line[run + 1 :])


def _overwritten(line: Line, run: int, label: int) -> Line:
    """The line with the last packet of a run relabelled."""
    if line[run][0] == label:
        return line
    return _joined(_joined(_without(line[: run + 1], run), ((label, 1),)), line[run + 1 :])


class _Servers:
    """Edits a hop's list of services in progress. The same few lists recur, so the results are cached."""

    def __init__(self, hop: HopShape, number: int, services: list[Process]) -> None:
        self._hop, self._number, self._services = hop, number, services
        self._keeps_order = hop.policy is not None or hop.decision.preempt != 0
        self._memoryless = len(set(services)) == 1 and services[0].order == 1
        self.changed, self.distinct = cache(self._changed), cache(self._distinct)

    def _changed(
        self, serving: _Serving, removed: int | None, completed: bool, label: int | None, failed: int | None
    ) -> tuple[_Serving, ServiceEdits]:
        """Removes the service at `removed` and starts one for `label`, if given. `failed` is None but for a retry."""
        others = serving if removed is None else serving[:removed] + serving[removed + 1 :]
        inserted, process = None, None
        if label is not None:
            service, process = (label, failed or 0), self._services[label]
            if not self._keeps_order:
                inserted = bisect(others, service)  # the order is irrelevant, so sorting lumps all permutations
            elif failed is None:
                inserted = len(others)
            else:
                inserted = removed
            others = (*others[:inserted], service, *others[inserted:])
        if self._memoryless:  # without phases positions do not matter, and many servers then share few patterns
            removed, inserted = removed and 0, inserted and 0
        return others, (ServiceEdit(self._number, removed, completed, inserted, process),)

    def _distinct(self, serving: _Serving) -> list[tuple[int, int]]:
        """The position and multiplicity of each service. Equal exponential neighbours complete as one event."""
        distinct: list[tuple[int, int]] = []
        for server, service in enumerate(serving):
            repeats = server and service == serving[server - 1] and self._services[service[0]].order == 1
            if repeats and self._hop.attempts in (1, math.inf):
                first, copies = distinct.pop()
                distinct.append((first, copies + 1))
            else:
                distinct.append((server, 1))
        return distinct


class _Answers:
    """The answers of a hop's policy and discipline, cached by situation. `sources` gives the source of each label.

    After the untagged chain is enumerated, what holds for all the answers decides which states can be lumped.
    """

    def __init__(self, hop: HopShape, sources: list[int]) -> None:
        self._hop, self._sources = hop, sources
        self._policy = None if hop.policy is None else CheckedFunction("policy", hop.policy, ask, _STATE_CLOCKS)
        discipline = hop.discipline
        self._discipline = (
            None if discipline is None else CheckedFunction("discipline", discipline, rank, _PACKET_CLOCKS)
        )
        self._decisions: dict[tuple[int, int, int, int], SymbolicDecision] = {}
        self._ranks: dict[int, _Ranks] = defaultdict(_Ranks)

    def decision(self, arriving: int, serving: int, line: Line, count: int) -> SymbolicDecision:
        """For an arrival that finds all servers busy. `arriving` and `serving` are labels."""
        if self._policy is None:
            return self._hop.decision
        sources = self._sources
        observed = sources[arriving], sources[serving], sources[line[-1][0]] if line else -1, count
        if observed not in self._decisions:
            state = State(*observed, self._hop.capacity, 0.0, 0.0)
            answer = self._policy.answer(state, confirm=_is_spot_checked(len(self._decisions)))
            self._decisions[observed] = SymbolicDecision(*answer)
        return self._decisions[observed]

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
        """Raises if the policy or the discipline has kept state between calls."""
        for questions in self._policy, self._discipline:
            if questions is not None:
                questions.finish()

    @property
    def decisions(self) -> set[SymbolicDecision]:
        """The distinct decisions so far."""
        return {self._hop.decision} if self._policy is None else set(self._decisions.values())

    @property
    def is_fcfs(self) -> bool:
        """Whether the answers so far show that the head of the line is always served next."""
        if self._hop.capacity <= self._hop.servers + 1:
            return True
        return len(self._ranks) <= 1 and all(ranks.non_increasing for ranks in self._ranks.values())

    @property
    def is_lcfs(self) -> bool:
        """Whether the answers so far show that the last in line is always served next."""
        return len(self._ranks) == 1 and all(ranks.increasing for ranks in self._ranks.values())


@dataclass
class _Ranks:
    """The discipline's rank for one source's packet at each position in line, and whether it is monotone."""

    values: list[float] = field(default_factory=list)
    non_increasing: bool = True
    increasing: bool = True

    def add(self, value: float) -> None:
        if self.values:
            self.increasing &= value > self.values[-1]
            self.non_increasing &= value <= self.values[-1]
        self.values.append(value)

    def highest(self, first: int, end: int) -> float:
        if self.non_increasing or self.increasing:
            return self.values[first if self.non_increasing else end - 1]
        return max(self.values[first:end])


def _is_spot_checked(number: int) -> bool:
    """Whether this call is repeated with real clock values, to confirm that the answer does not vary."""
    return number < 500 or number % 17 == 0
