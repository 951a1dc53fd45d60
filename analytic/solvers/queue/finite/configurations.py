"""The configurations of all hops in tandem, the changes between them, and their exact lumping.

A configuration is the `Occupancy` of each hop together with a stage, which says what has become of the tagged packet.
A change is a step from one configuration to another, or into an absorbing state, at an arrival or a service completion.
It knows nothing of phases.

A configuration records how many packets are ahead of the tagged one and how many are behind it, so their number grows
as the square of the capacity. Often the back of the line cannot affect the tagged packet before absorption. States that
differ only there are then lumped, which is exact, and with one source can make the growth linear. Lumping applies to
the last hop only. Its conditions are checked on the answers that the policy and the discipline gave in every
configuration of the untagged chain.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from analytic.solvers.queue.finite.shape import Probability, Shape
from analytic.solvers.queue.finite.station import EMPTY, LUMPED, NEWER, TAGGED, Line, Occupancy, ServiceEdits, Station

# The stages. _PENDING: the tagged packet is in the queue. DELIVERED: it is the monitor's newest. OVERTAKEN: it is in
# the queue, but a newer one has been delivered.
_UNTAGGED, _PENDING, DELIVERED, OVERTAKEN = range(4)
# Two more, of `_TagPassing`. _PASSING: the tag is yet to be passed on. _PASSED: it marks a position in line, whichever
# packet takes that position.
_PASSING, _PASSED = range(OVERTAKEN + 1, OVERTAKEN + 3)
# The absorbing states, as negative indices. The first four are fates of the tagged packet. SUPERSEDED is the delivery
# of a newer packet after its own.
ABSORBING = FRESH, STALE, DROPPED, LOST, SUPERSEDED = range(-1, -6, -1)

_Hops = tuple[Occupancy, ...]


class Configuration(NamedTuple):
    stage: int
    hops: _Hops


_Target = Configuration | int
# The target, the stream whose arrival causes the change (None for a service completion), the edits to the services in
# progress, and the probability of this outcome, multiplied by the number of equal servers at which it can occur.
Change = tuple[_Target, int | None, ServiceEdits, Probability]
_Lumping: TypeAlias = "_LumpBehind | _LumpLcfs | None"


class Dynamics:
    """The changes out of any configuration."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        source, last = shape.tagged_source, len(shape.hops) - 1
        self.stations = [Station(hop, number, source, number == last) for number, hop in enumerate(shape.hops)]
        self.empty = Configuration(_UNTAGGED, (EMPTY,) * len(shape.hops))
        self._own = next(number for number, stream in enumerate(shape.streams) if stream.source == source)
        self._labels = [shape.hops[0].label_of[stream.source] for stream in shape.streams]
        self._later_labels = [NEWER if stream == self._own else label for stream, label in enumerate(self._labels)]
        self._absorbing: Mapping[int, int] = {}
        self._lumping: _Lumping = None

    def until(self, absorbing: Mapping[int, int], lumping: _Lumping, lossless: Iterable[int] = ()) -> "Dynamics":
        """A copy in which each stage in `absorbing` is replaced by its absorbing state.

        The copy applies `lumping`, and its last hop loses no packet whose label is in `lossless`.
        """
        dynamics = copy.copy(self)
        dynamics._absorbing, dynamics._lumping = absorbing, lumping
        last = copy.copy(self.stations[-1])
        last.losses = last.losses.copy()
        for label in [*lossless, NEWER] if lumping and lumping.presampled_loss else lossless:
            last.losses[label] = 0.0
        dynamics.stations = [*self.stations[:-1], last]
        return dynamics

    def changes(self, config: Configuration) -> list[Change]:
        """The outcomes of an arrival of each stream and of a service completion at each hop."""
        stage, hops = config
        changes: list[Change] = []
        for stream, label in enumerate(self._labels if stage == _UNTAGGED else self._later_labels):
            changes += self._arrive(stage, hops, 0, label, stream)
        for number, station in enumerate(self.stations):
            before, behind = hops[:number], hops[number + 1 :]
            for occupancy, leaving, lost, edit, probability in station.depart(hops[number]):
                after = (*before, occupancy, *behind)
                if lost or leaving is None:
                    target: _Target = LOST if leaving == TAGGED else Configuration(stage, after)
                    changes.append((target, None, edit, probability))
                elif not behind:
                    changes.append((self._deliver(stage, after, leaving), None, edit, probability))
                else:
                    label = leaving if leaving < 0 else self.shape.hops[number + 1].label_of[leaving]
                    for target, _, onward, weight in self._arrive(stage, after, number + 1, label, None):
                        changes.append((target, None, edit + onward, probability * weight))
        return changes

    def taggings(self, config: Configuration) -> list[Change]:
        """The outcomes of an arrival of the tagged source that becomes the tagged packet."""
        return self._arrive(_PENDING, config.hops, 0, TAGGED, self._own)

    def _arrive(self, stage: int, hops: _Hops, number: int, label: int, stream: int | None) -> list[Change]:
        """The outcomes of a packet's arrival at hop `number`. `stream` is None if it comes from the hop before."""
        before, behind = hops[:number], hops[number + 1 :]
        lumping = None if behind else self._lumping
        labels: list[tuple[int, Probability]] = [(label, 1.0)]
        if lumping and lumping.presampled_loss and label == NEWER:
            # A newer packet that will be lost affects the tagged one just as an older packet does.
            older = self.shape.hops[number].label_of[self.shape.tagged_source]
            labels = [(NEWER, 1 - lumping.presampled_loss), (older, lumping.presampled_loss)]
        changes: list[Change] = []
        for arriving, weight in labels:
            for occupancy, discarded, edit, probability in self.stations[number].arrive(hops[number], arriving):
                target: _Target = DROPPED
                if discarded != TAGGED:
                    config = Configuration(stage, (*before, occupancy, *behind))
                    target = lumping.lumped(config) if lumping else config
                changes.append((target, stream, edit, weight * probability))
        return changes

    def _deliver(self, stage: int, hops: _Hops, label: int) -> _Target:
        """Where the delivery of a packet with this label leads."""
        if label == TAGGED:
            if stage == OVERTAKEN:
                return STALE
            stage = DELIVERED
        elif label == NEWER:
            if stage == DELIVERED:
                return SUPERSEDED
            stage = OVERTAKEN
        return self._absorbing.get(stage) or Configuration(stage, hops)


class Plan(NamedTuple):
    """The dynamics of a tagged chain, with whatever lumping is exact for it."""

    dynamics: "Dynamics | _TagPassing"
    linear: bool  # whether the number of configurations is linear in the last hop's capacity


def age_plan(dynamics: Dynamics) -> Plan:
    """For the age and the peak: follows the tagged packet until it is dropped or lost, or a newer one is delivered."""
    last, absorbing = dynamics.stations[-1], {OVERTAKEN: STALE}
    if last.hop.capacity <= last.hop.servers + 1:
        return Plan(dynamics.until(absorbing, None), False)
    known = _invariants(dynamics)
    alone = len(dynamics.stations) == len(dynamics.shape.streams) == last.hop.servers == 1
    if alone and known.loses and last.hop.attempts == 1 and known.preempt == 0 and last.answers.is_fcfs:
        lossless = dynamics.until(absorbing, _LumpBehind(NEWER, 1, guarded=False), lossless=(TAGGED, NEWER))
        return Plan(_TagPassing(lossless, last.losses[TAGGED]), True)
    lumping: _Lumping = _lump_behind_deliveries(dynamics, known)
    certain = known.only_newer and not known.loses and known.preempt is not None
    if lumping is None and certain and last.hop.servers == 1 and last.answers.is_lcfs:
        lumping = _LumpLcfs()
    return Plan(dynamics.until(absorbing, lumping), lumping is not None and len(dynamics.shape.streams) == 1)


def sojourn_plan(dynamics: Dynamics) -> Plan:
    """For the delay, the wait and the shares: follows the tagged packet until it leaves, even if it is stale."""
    last, known = dynamics.stations[-1], _invariants(dynamics)
    lumping = None
    if last.hop.capacity > last.hop.servers + 1 and last.answers.is_fcfs and known.preempt is not None:
        if last.hop.servers == 1:
            label = NEWER if known.refreshes and len(dynamics.shape.streams) > 1 else TAGGED
            lumping = _LumpBehind(label, 1, guarded=True)
        elif known.preempt == 0:
            lumping = _lump_behind_deliveries(dynamics, known)
    return Plan(dynamics.until({DELIVERED: FRESH}, lumping), lumping is not None)


class _Invariants(NamedTuple):
    """What holds at the last hop in every configuration."""

    preempt: Probability | None  # the probability of preemption, or None if it varies
    refreshes: bool  # an arrival may replace a waiting packet of its own source
    loses: bool  # a packet of the tagged source may be lost at its last attempt
    keeps_order: bool  # each source's packets reach the hop in the order of their generation
    only_newer: bool  # every packet that reaches the hop after a newer one is newer too


def _invariants(dynamics: Dynamics) -> _Invariants:
    *upstream, last = dynamics.stations
    probabilities = {decision.preempt for decision in last.answers.decisions} or {0.0}
    preempt = probabilities.pop() if len(probabilities) == 1 else None
    last.expect_preemption(preempt or 0.0)
    refreshes = any(decision.refresh for decision in last.answers.decisions)
    loses = last.losses[TAGGED] != 0 and last.hop.attempts < math.inf
    keeps_order = all(map(_keeps_order, upstream))
    return _Invariants(preempt, refreshes, loses, keeps_order, keeps_order and len(dynamics.shape.streams) == 1)


def _keeps_order(station: Station) -> bool:
    preempts = any(decision.preempt for decision in station.answers.decisions)
    return station.hop.capacity == 1 or (station.hop.servers == 1 and station.answers.is_fcfs and not preempts)


def _lump_behind_deliveries(dynamics: Dynamics, known: _Invariants) -> "_LumpBehind | None":
    """Lumps the line behind one newer packet for each server, if those are certain to be delivered.

    Under FCFS, one of them is delivered before any packet behind them starts service.
    """
    last = dynamics.stations[-1]
    if not last.answers.is_fcfs or known.preempt is None:
        return None
    if known.only_newer and not known.loses:  # a packet that discards a newer one is itself newer, and takes its role
        return _LumpBehind(NEWER, last.hop.servers, guarded=False)
    if known.preempt != 0 or (known.refreshes and (known.loses or not known.keeps_order)):
        return None
    if not known.loses:
        return _LumpBehind(NEWER, last.hop.servers, guarded=True)
    if last.hop.attempts == 1 and len(dynamics.shape.streams) > 1:
        return _LumpBehind(NEWER, last.hop.servers, guarded=True, presampled_loss=last.losses[TAGGED])
    return None


@dataclass(frozen=True)
class _LumpBehind:
    """Lumps the last hop's line behind the first `packets` packets with `label`, counted from the tagged packet on.

    Attributes:
        guarded: Lump only once a further packet has joined behind them, since the last in line can be replaced.
        presampled_loss: A newer packet's loss probability, if its loss is drawn as it reaches the last hop; else 0.
    """

    label: int
    packets: int
    guarded: bool
    presampled_loss: Probability = 0.0

    def lumped(self, config: Configuration) -> _Target:
        _, line, packets = config.hops[-1]
        if packets == LUMPED or not line:
            return config
        counting = _has_left_line(config)
        if counting and self.label == TAGGED:
            return _lumped_after(config, ())
        missing = self.packets
        for run, (label, length) in enumerate(line):
            counting = counting or label == TAGGED
            if counting and label == self.label:
                if length >= missing:
                    exposed = self.guarded and length == missing and run + 1 == len(line)
                    return config if exposed else _lumped_after(config, (*line[:run], (label, missing)))
                missing -= length
        return config


class _LumpLcfs:
    """Under LCFS, a newer packet at the back of the line means that the next one to start service is newer.

    So a tagged packet that is still waiting will be stale, and otherwise the rest of the line is irrelevant.
    """

    presampled_loss = 0.0

    def lumped(self, config: Configuration) -> _Target:
        line = config.hops[-1].line
        if not line or line[-1][0] != NEWER:
            return config
        return _lumped_after(config, ((NEWER, 1),)) if _has_left_line(config) else STALE


def _lumped_after(config: Configuration, line: Line) -> Configuration:
    """The configuration in which only this front part of the last hop's line is recorded."""
    return Configuration(config.stage, (*config.hops[:-1], Occupancy(config.hops[-1].serving, line, LUMPED)))


def _has_left_line(config: Configuration) -> bool:
    """Whether the tagged packet is in service at the last hop, or delivered."""
    return config.stage == DELIVERED or any(label == TAGGED for label, _ in config.hops[-1].serving)


class _TagPassing:
    """The age chain of one source with loss at one FCFS server, which avoids counting the lost packets in line.

    A delivered packet is still the monitor's newest after k further services if those k packets were all lost. So the
    queue is treated as lossless, and the tag is passed on to the k-th packet admitted after the tagged arrival, with
    probability (1 − loss)·lossᵏ for k = 0, 1, … Time still runs from the tagged arrival.
    """

    def __init__(self, lossless: Dynamics, loss: Probability) -> None:
        self._dynamics, self._loss = lossless, loss
        self._station = lossless.stations[0]

    def taggings(self, config: Configuration) -> Iterator[Change]:
        for target, stream, edits, probability in self._dynamics.taggings(config):
            yield target, stream, edits, probability * (1 - self._loss)
            passing = target if isinstance(target, int) else target._replace(stage=_PASSING)
            yield passing, stream, edits, probability * self._loss

    def changes(self, config: Configuration) -> Iterator[Change]:
        if config.stage == _PASSING:
            yield from self._passing(config.hops[0])
        elif config.stage == _PASSED:
            for target, *event in self._dynamics.changes(config._replace(stage=_PENDING)):
                yield config if target == DROPPED else _passed(target), *event  # type: ignore[misc]
        else:
            yield from self._dynamics.changes(config)

    def _passing(self, occupancy: Occupancy) -> Iterator[Change]:
        """Each admitted packet takes the tag with probability 1 − loss."""
        for after, discarded, edit, probability in self._station.arrive(occupancy, 0):
            if after.packets > occupancy.packets:
                yield Configuration(_PASSING, (_untagged(after.packets),)), 0, edit, probability * self._loss
                tagged = _tagged_last(occupancy.packets)
                yield _passed(Configuration(_PENDING, (tagged,))), 0, edit, probability * (1 - self._loss)
            else:
                yield DROPPED if discarded == TAGGED else Configuration(_PASSING, (after,)), 0, edit, probability
        for after, _, _, edit, probability in self._station.depart(occupancy):
            yield Configuration(_PASSING, (after,)), None, edit, probability


def _untagged(packets: int) -> Occupancy:
    return Occupancy(((0, 0),), ((0, packets - 1),) if packets > 1 else (), packets)


def _tagged_last(ahead: int) -> Occupancy:
    if not ahead:
        return Occupancy(((TAGGED, 0),), (), 1)
    serving, line, _ = _untagged(ahead)
    return Occupancy(serving, (*line, (TAGGED, 1)), ahead + 1)


def _passed(target: _Target) -> _Target:
    """Sets the stage _PASSED while the tag is on the last in line, the only packet that can be replaced."""
    if isinstance(target, int) or not (line := target.hops[0].line) or line[-1][0] != TAGGED:
        return target
    return target._replace(stage=_PASSED)
