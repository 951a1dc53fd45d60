"""What the whole line of hops holds, and how that changes while one source is followed.

A content is a stage and what each hop holds. The stage says what has become of the tagged packet.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from analytic.solvers.queue.finite.shape import Chance, Shape
from analytic.solvers.queue.finite.station import EMPTY, FORGOTTEN, NEWER, TAGGED, Held, Line, Station, Turnovers

# Stages: no packet is tagged; the tagged one is held; it is the monitor's newest; it is held, but can only be stale.
UNTAGGED, PENDING, SHOWN, OVERTAKEN = range(4)
# Ways for a chain to end, as negative indices. REFRESHED is a newer delivery after the tagged packet's own.
ENDS = FRESH, STALE, DROPPED, LOST, REFRESHED = range(-1, -6, -1)


class Content(NamedTuple):
    stage: int
    hops: tuple[Held, ...]


Target = Content | int
# Where to, the number of the stream whose arrival causes it (None for the end of a service), the turnovers of services,
# and the chance of this outcome of that event.
Change = tuple[Target, int | None, Turnovers, Chance]
Shortcut: TypeAlias = "_Behind | _NewestFirst | None"


class Rules:
    """The changes out of any content."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        last = len(shape.hops) - 1
        self.stations = [Station(hop, number, shape.followed, number == last) for number, hop in enumerate(shape.hops)]
        self.empty = Content(UNTAGGED, (EMPTY,) * len(shape.hops))
        self._own = next(number for number, stream in enumerate(shape.streams) if stream.source == shape.followed)
        self._labels = [shape.hops[0].alike[stream.source] for stream in shape.streams]
        self._later_labels = [NEWER if stream == self._own else label for stream, label in enumerate(self._labels)]
        self._ends: Mapping[int, int] = {}
        self._shortcut: Shortcut = None

    def until(self, ends: Mapping[int, int], shortcut: Shortcut, unlost: Iterable[int] = ()) -> "Rules":
        """Rules that end the chain on reaching a stage in `ends`. The last hop loses no packet labelled `unlost`."""
        rules = copy.copy(self)
        rules._ends, rules._shortcut = ends, shortcut
        last = copy.copy(self.stations[-1])
        last.losses = last.losses.copy()
        for label in [*unlost, NEWER] if shortcut and shortcut.foretold_loss else unlost:
            last.losses[label] = 0.0
        rules.stations = [*self.stations[:-1], last]
        return rules

    def changes(self, content: Content) -> list[Change]:
        stage, hops = content
        changes: list[Change] = []
        for stream, label in enumerate(self._labels if stage == UNTAGGED else self._later_labels):
            changes += self._arrive(stage, hops, 0, label, stream)
        for number, station in enumerate(self.stations):
            before, behind = hops[:number], hops[number + 1 :]
            for held, leaving, lost, turnover, chance in station.depart(hops[number]):
                after = (*before, held, *behind)
                if lost or leaving is None:
                    changes.append((LOST if leaving == TAGGED else Content(stage, after), None, turnover, chance))
                elif not behind:
                    changes.append((self._deliver(stage, after, leaving), None, turnover, chance))
                else:
                    label = leaving if leaving < 0 else self.shape.hops[number + 1].alike[leaving]
                    for target, _, onward, share in self._arrive(stage, after, number + 1, label, None):
                        changes.append((target, None, turnover + onward, chance * share))
        return changes

    def taggings(self, content: Content) -> list[Change]:
        return self._arrive(PENDING, content.hops, 0, TAGGED, self._own)

    def _arrive(self, stage: int, hops: tuple[Held, ...], number: int, label: int, stream: int | None) -> list[Change]:
        before, behind = hops[:number], hops[number + 1 :]
        shortcut = None if behind else self._shortcut
        fates: list[tuple[int, Chance]] = [(label, 1.0)]
        if shortcut and shortcut.foretold_loss and label == NEWER:
            # One that will be lost does no more than any packet that is not newer.
            doomed = self.shape.hops[number].alike[self.shape.followed]
            fates = [(NEWER, 1 - shortcut.foretold_loss), (doomed, shortcut.foretold_loss)]
        changes: list[Change] = []
        for fate, share in fates:
            for held, discarded, turnover, chance in self.stations[number].arrive(hops[number], fate):
                target: Target = DROPPED
                if discarded != TAGGED:
                    content = Content(stage, (*before, held, *behind))
                    target = shortcut.shortened(content) if shortcut else content
                changes.append((target, stream, turnover, share * chance))
        return changes

    def _deliver(self, stage: int, hops: tuple[Held, ...], label: int) -> Target:
        if label == TAGGED:
            if stage == OVERTAKEN:
                return STALE
            stage = SHOWN
        elif label == NEWER:
            if stage == SHOWN:
                return REFRESHED
            stage = OVERTAKEN
        return self._ends.get(stage) or Content(stage, hops)


# Forgetting what can no longer matter to the tagged packet, which keeps a long buffer's chain short.
#
# Without this, a content says how many packets are ahead of the tagged one and how many behind, so their number grows
# as
# the square of the capacity. Each shortcut is exact. It applies to the last hop, and rests on answers that its policy
# and
# discipline gave in every content of the untagged queue.

# Further stages, of `_Relay`: the tag is still to be passed on; it marks a place in line, whoever overwrites that.
_RELAYING, _RELAYED = range(OVERTAKEN + 1, OVERTAKEN + 3)


class Plan(NamedTuple):
    """How to follow a tagged packet."""

    rules: "Rules | _Relay"
    linear: bool  # whether the contents grow only in step with the last hop's capacity


class _Habits(NamedTuple):
    """What the last hop always does."""

    preempt: Chance | None  # None where the chance varies
    refreshes: bool
    loses: bool  # some packet of the followed source, for good
    in_order: bool  # each source's packets reach the hop in the order of their birth
    only_newer: bool  # all that reaches it after a newer packet is newer too


def _habits(rules: Rules) -> _Habits:
    *upstream, last = rules.stations
    chances = {decision.preempt for decision in last.answers.decisions} or {0.0}
    preempt = chances.pop() if len(chances) == 1 else None
    last.expect_preemption(preempt or 0.0)
    refreshes = any(decision.refresh for decision in last.answers.decisions)
    loses = last.losses[TAGGED] != 0 and last.hop.attempts < math.inf
    in_order = all(map(_keeps_order, upstream))
    return _Habits(preempt, refreshes, loses, in_order, in_order and len(rules.shape.streams) == 1)


def _keeps_order(station: Station) -> bool:
    preempts = any(decision.preempt for decision in station.answers.decisions)
    return station.hop.capacity == 1 or (station.hop.servers == 1 and station.answers.takes_first and not preempts)


def for_ages(rules: Rules) -> Plan:
    """Follows the tagged packet until a newer one is delivered."""
    last, ends = rules.stations[-1], {OVERTAKEN: STALE}
    if last.hop.capacity <= last.hop.servers + 1:
        return Plan(rules.until(ends, None), False)
    habits = _habits(rules)
    alone = len(rules.stations) == len(rules.shape.streams) == last.hop.servers == 1
    if alone and habits.loses and last.hop.attempts == 1 and habits.preempt == 0 and last.answers.takes_first:
        lossless = rules.until(ends, _Behind(NEWER, 1, shielded=False), unlost=(TAGGED, NEWER))
        return Plan(_Relay(lossless, last.losses[TAGGED]), True)
    shortcut: Shortcut = _behind_sure_deliveries(rules, habits)
    sure = habits.only_newer and not habits.loses and habits.preempt is not None
    if shortcut is None and sure and last.hop.servers == 1 and last.answers.takes_last:
        shortcut = _NewestFirst()
    return Plan(rules.until(ends, shortcut), shortcut is not None and len(rules.shape.streams) == 1)


def for_journeys(rules: Rules) -> Plan:
    """Follows the tagged packet until it leaves, even if a newer one overtakes it."""
    last, habits = rules.stations[-1], _habits(rules)
    shortcut = None
    if last.hop.capacity > last.hop.servers + 1 and last.answers.takes_first and habits.preempt is not None:
        if last.hop.servers == 1:
            guarded = habits.refreshes and len(rules.shape.streams) > 1
            shortcut = _Behind(NEWER, 1, shielded=True) if guarded else _Behind(TAGGED, 1, shielded=True)
        elif habits.preempt == 0:
            shortcut = _behind_sure_deliveries(rules, habits)
    return Plan(rules.until({SHOWN: FRESH}, shortcut), shortcut is not None)


def _behind_sure_deliveries(rules: Rules, habits: _Habits) -> "_Behind | None":
    """Once a sure newer packet waits for each server, one of them is delivered before any behind them starts."""
    last = rules.stations[-1]
    if not last.answers.takes_first or habits.preempt is None:
        return None
    if habits.only_newer and not habits.loses:  # whatever discards a newer packet is as good
        return _Behind(NEWER, last.hop.servers, shielded=False)
    if habits.preempt != 0 or (habits.refreshes and (habits.loses or not habits.in_order)):
        return None
    if not habits.loses:
        return _Behind(NEWER, last.hop.servers, shielded=True)
    if last.hop.attempts == 1 and len(rules.shape.streams) > 1:
        return _Behind(NEWER, last.hop.servers, shielded=True, foretold_loss=last.losses[TAGGED])
    return None


def _cut(content: Content, line: Line) -> Content:
    return Content(content.stage, (*content.hops[:-1], Held(content.hops[-1].serving, line, FORGOTTEN)))


def _past_the_line(content: Content) -> bool:
    """Whether the tagged packet is in service at the last hop, or delivered."""
    return content.stage == SHOWN or any(label == TAGGED for label, _ in content.hops[-1].serving)


@dataclass(frozen=True)
class _Behind:
    """Forgets the line behind so many packets of a label, counted from the tagged one.

    If `shielded`, that waits for one more packet to join, since the last in line can be overwritten.
    """

    label: int
    packets: int
    shielded: bool
    foretold_loss: Chance = 0.0

    def shortened(self, content: Content) -> Target:
        _, line, packets = content.hops[-1]
        if packets == FORGOTTEN or not line:
            return content
        counting = _past_the_line(content)
        if counting and self.label == TAGGED:
            return _cut(content, ())
        missing = self.packets
        for run, (label, length) in enumerate(line):
            counting = counting or label == TAGGED
            if counting and label == self.label:
                if length >= missing:
                    exposed = self.shielded and length == missing and run + 1 == len(line)
                    return content if exposed else _cut(content, (*line[:run], (label, missing)))
                missing -= length
        return content


class _NewestFirst:
    """Where the last in line is served first, a newer packet there is the next to be delivered."""

    foretold_loss = 0.0

    def shortened(self, content: Content) -> Target:
        line = content.hops[-1].line
        if not line or line[-1][0] != NEWER:
            return content
        return _cut(content, ((NEWER, 1),)) if _past_the_line(content) else STALE


class _Relay:
    """One source's loss at a server that keeps the order, without counting the lost packets in line.

    The monitor shows a packet while the last one served is the k-th after it, if those k were all lost. So the queue is
    taken to lose nothing, and the tag passes on to the k-th packet admitted, with chance (1 − loss)·lossᵏ.
    """

    def __init__(self, lossless: Rules, loss: Chance) -> None:
        self._rules, self._loss = lossless, loss
        self._station = lossless.stations[0]

    def taggings(self, content: Content) -> Iterator[Change]:
        for target, stream, turnovers, chance in self._rules.taggings(content):
            yield target, stream, turnovers, chance * (1 - self._loss)
            relaying = target if isinstance(target, int) else target._replace(stage=_RELAYING)
            yield relaying, stream, turnovers, chance * self._loss

    def changes(self, content: Content) -> Iterator[Change]:
        if content.stage == _RELAYING:
            yield from self._relaying(content.hops[0])
        elif content.stage == _RELAYED:
            for target, *event in self._rules.changes(content._replace(stage=PENDING)):
                yield content if target == DROPPED else _relayed(target), *event  # type: ignore[misc]
        else:
            yield from self._rules.changes(content)

    def _relaying(self, held: Held) -> Iterator[Change]:
        for after, discarded, turnover, chance in self._station.arrive(held, 0):
            if after.packets > held.packets:
                yield Content(_RELAYING, (_unmarked(after.packets),)), 0, turnover, chance * self._loss
                tagged = _tagged_last(held.packets)
                yield _relayed(Content(PENDING, (tagged,))), 0, turnover, chance * (1 - self._loss)
            else:
                yield DROPPED if discarded == TAGGED else Content(_RELAYING, (after,)), 0, turnover, chance
        for after, _, _, turnover, chance in self._station.depart(held):
            yield Content(_RELAYING, (after,)), None, turnover, chance


def _unmarked(packets: int) -> Held:
    return Held(((0, 0),), ((0, packets - 1),) if packets > 1 else (), packets)


def _tagged_last(ahead: int) -> Held:
    if not ahead:
        return Held(((TAGGED, 0),), (), 1)
    serving, line, _ = _unmarked(ahead)
    return Held(serving, (*line, (TAGGED, 1)), ahead + 1)


def _relayed(target: Target) -> Target:
    """Only while the tag is on the last in line can it be overwritten."""
    if isinstance(target, int) or not (line := target.hops[0].line) or line[-1][0] != TAGGED:
        return target
    return target._replace(stage=_RELAYED)
