"""The compiled engine of a slotted network: one Numba loop, which gives the same sample path as `reference`.

The loop is compiled once for all policies, and calls the policy through `user_functions.call`. The last part of this
file is the scheduler's calling convention: how it gets its `Slot` and hands back its answer, in Python and in Numba.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.random import SeedSequence

from analytic.arrays import Floats, Integers
from analytic.jit import Function, compiled, source_digest
from analytic.models.memory import Rule
from analytic.models.network import Network
from analytic.rules import EACH, HIGHEST, Access, Slot, SlotWithFeedback, checked_access, slot_error
from simulate.network.traffic import Channels, NetworkEngine, NetworkTraffic, SlotDepartures, Streams
from simulate.splitmix import splitmix, uniform
from simulate.user_functions.call import CALL, Convention, call_python, calls_of, invoke
from simulate.user_functions.choice import ROUNDING
from simulate.user_functions.errors import Trap
from simulate.user_functions.pipeline import renamed

_FAILED = -1  # in place of a count, after an invalid answer of the policy

# The steps allocate nothing, and counting references to their arrays would cost more than their work.
_step = compiled(_nrt=False, inline="always")
register_jitable(forceinline=True, _nrt=False)(splitmix)
register_jitable(forceinline=True, _nrt=False)(uniform)


class _Setting(NamedTuple):
    arrivals: Floats
    at_will: bool  # whether all those probabilities are 1
    channels: int
    buffer: bool
    time_varying: bool  # whether any channel has several states
    feedback: bool  # whether the policy sees `sent` and `delivered`


class _Sources(NamedTuple):
    """Each array has an entry for each source. The first six are the arrays of a `SlotWithFeedback`, in order."""

    ages: Integers
    held: Integers
    weights: Floats
    success: Floats
    sent: np.ndarray
    delivered: np.ndarray
    state: Integers  # of its channel
    values: Floats  # the policy's scores or probabilities
    senders: Integers  # the first few entries list this slot's
    heap: Floats  # workspace for finding the highest scores


class CompiledNetwork(NetworkEngine):
    """The engine. `expected` is the planned number of slots, which decides whether the policy is compiled."""

    def __init__(self, network: Network, seed: SeedSequence, time: int = 0, expected: int = 0) -> None:
        super().__init__(network, seed, time)
        count = len(network.success)
        self._traffic = traffic = NetworkTraffic(network, seed)
        arrivals, channels = network.arrival_probabilities, min(network.channels, count)
        at_will, feedback = bool(arrivals.min() == 1), bool(self._policy.memories)
        self._setting = _Setting(arrivals, at_will, channels, network.buffer, traffic.time_varying, feedback)
        self._sources = sources = _Sources(
            ages=np.ones(count, np.int64),
            held=np.full(count, -1),
            weights=network.given_weights.copy(),
            success=traffic.channels.success[traffic.start],
            sent=np.zeros(count, bool),
            delivered=np.zeros(count, bool),
            state=traffic.start.copy(),
            values=np.zeros(count),
            senders=np.zeros(count, np.int64),
            heap=np.zeros(count),
        )
        self._clock, self._kind = np.zeros((2, 1), np.int64)
        self._calls = np.zeros(1, CALL)
        convention = _convention(self._policy, sources, self._clock, self._kind)
        self.calls = calls_of([(self._calls[0], convention)], expected)

    def restart(self, ages: Integers, held: Integers) -> None:
        self._sources.ages[:], self._sources.held[:] = ages, held

    def advance(self, slots: int) -> SlotDepartures:
        traffic, sources = self._traffic, self._sources
        deliveries = np.empty((3, slots * self._setting.channels), np.int64)
        counts = np.zeros((3, len(sources.ages)), np.int64)
        out = SlotDepartures._make([*deliveries, *counts, False])  # for the loop to fill
        held_before = sources.held >= 0
        self._clock[0] = self.now
        delivered, contended = _run(
            self._setting, traffic.channels, traffic.streams, sources, self._calls, self._clock, self._kind, out, slots
        )
        if delivered == _FAILED:  # this raises an error that says what is wrong with the answer
            seen = Slot(*sources[:4], self._clock.item())
            checked_access(self._policy.function, Access(self._kind.item(), sources.values), seen, in_a_run=True)
        self.now += slots
        source, slot, delay = deliveries[:, :delivered]
        gone = out.generated + held_before - (sources.held >= 0)
        dropped = gone - np.bincount(source, minlength=len(gone))
        return SlotDepartures(source, slot, delay, out.generated, dropped, out.sending, contended)


def _run_slots(
    setting: _Setting, channels: Channels, streams: Streams, sources: _Sources, calls: Any, clock: Integers,
    kind: Integers, departures: SlotDepartures, slots: int,
) -> tuple[int, bool]:  # fmt: skip
    """Returns the number of deliveries, or _FAILED; and whether the policy has answered `each`."""
    delivered, contended = 0, False
    for time in range(clock[0], clock[0] + slots):
        _arrive(setting, streams.arrival, time, sources, departures)
        clock[0] = time
        invoke(calls[0])
        if kind[0] == HIGHEST:
            if calls[0].rounds and _nearly_ties(sources, setting.channels):
                call_python(calls[0].ask)
            count = _best(sources) if setting.channels == 1 else _highest(sources, setting.channels)
        elif kind[0] == EACH:
            count, contended = _each(sources, streams.access, time), True
        else:
            count = _one_of(sources, _uniform(streams.access[0], time))
        if count == _FAILED:
            return _FAILED, contended
        if setting.feedback:
            sources.sent[:] = False
            sources.delivered[:] = False
        for source in sources.senders[:count]:
            departures.sending[source] += 1
            sources.sent[source] = True
            if count <= setting.channels and _uniform(streams.success[source], time) < sources.success[source]:
                departures.source[delivered] = source
                departures.slot[delivered] = time
                departures.delay[delivered] = sources.held[source] + 1
                delivered += 1
                sources.delivered[source] = True
                sources.ages[source] = sources.held[source]
                sources.held[source] = -1
        _increment_ages(setting, sources)
        if setting.time_varying:
            _step_channels(channels, streams.transition, time + 1, sources)
    return delivered, contended


@_step
def _uniform(key: np.uint64, time: int) -> float:
    return uniform(key, np.uint64(time))


@_step
def _arrive(setting: _Setting, keys: Integers, time: int, sources: _Sources, departures: SlotDepartures) -> None:
    if setting.at_will:
        for source in range(len(keys)):
            departures.generated[source] += 1
            sources.held[source] = 0
        return
    for source in range(len(keys)):
        arrived = _uniform(keys[source], time) < setting.arrivals[source]
        departures.generated[source] += arrived
        sources.held[source] *= not arrived


@compiled(_nrt=False)
def _nearly_ties(sources: _Sources, channels: int) -> bool:
    """Whether rounding could change who is chosen: two scores, or one and 0, are close to the lowest chosen score."""
    last, margin = _last_chosen(sources, channels), 0.0
    for score in sources.values:
        margin = max(margin, ROUNDING * score if score < np.inf else 0.0)
    close = int(last <= margin)
    for source in range(len(sources.values)):
        close += sources.held[source] >= 0 and abs(sources.values[source] - last) <= margin
    return close > 1


@_step
def _best(sources: _Sources) -> int:
    """A faster `_highest` for one channel.

    Like `_highest`, `_each` and `_one_of`, it lists the senders in order, and returns their number or _FAILED.
    """
    scores = sources.values
    best, top, invalid = -1, 0.0, False
    for source in range(len(scores)):
        invalid |= np.isnan(scores[source])
        score = scores[source] if sources.held[source] >= 0 else 0.0
        if score > top:
            best, top = source, score
    sources.senders[0] = best
    return _FAILED if invalid else int(best >= 0)


@_step
def _highest(sources: _Sources, channels: int) -> int:
    scores = sources.values
    for score in scores:
        if np.isnan(score):
            return _FAILED
    # Of the candidates that tie with the last to be chosen, those with the lowest numbers are taken.
    last = _last_chosen(sources, channels)
    ties = channels
    for source in range(len(scores)):
        ties -= sources.held[source] >= 0 and scores[source] > last
    count = 0
    for source in range(len(scores)):
        score = scores[source]
        if sources.held[source] >= 0 and score > 0 and (score > last or (score == last and ties > 0)):
            ties -= score == last
            sources.senders[count] = source
            count += 1
    return count


@compiled(_nrt=False)
def _last_chosen(sources: _Sources, channels: int) -> float:
    """The lowest of the `channels` highest scores, or 0. They are kept in a binary min-heap."""
    scores, heap = sources.values, sources.heap
    heap[:channels] = 0.0
    for source in range(len(scores)):
        score, place = scores[source], 0
        if sources.held[source] < 0 or score <= heap[0]:
            continue
        while 2 * place + 1 < channels:
            child = 2 * place + 1
            if child + 1 < channels and heap[child + 1] < heap[child]:
                child += 1
            if score <= heap[child]:
                break
            heap[place] = heap[child]
            place = child
        heap[place] = score
    return heap[0]


@_step
def _each(sources: _Sources, keys: Integers, time: int) -> int:
    count = 0
    for source in range(len(keys)):
        if not 0 <= sources.values[source] <= 1:
            return _FAILED
        sources.senders[count] = source
        count += (sources.held[source] >= 0) & (_uniform(keys[source], time) < sources.values[source])
    return count


@_step
def _one_of(sources: _Sources, draw: float) -> int:
    total = 0.0
    for weight in sources.values:
        if not weight >= 0:
            return _FAILED
        total += weight
    if total == np.inf:
        return _FAILED
    so_far = 0.0
    for source in range(len(sources.values)):
        so_far += sources.values[source]
        if draw * total < so_far:
            sources.senders[0] = source
            return 1 if sources.held[source] >= 0 else 0
    return 0


@_step
def _increment_ages(setting: _Setting, sources: _Sources) -> None:
    for source in range(len(sources.ages)):
        held = sources.held[source]
        sources.ages[source] += 1
        sources.held[source] = held + 1 if setting.buffer and held >= 0 else -1


@_step
def _step_channels(channels: Channels, keys: Integers, time: int, sources: _Sources) -> None:
    for source in range(len(keys)):
        thresholds, step = channels.thresholds[sources.state[source]], 0
        draw = _uniform(keys[source], time)
        while thresholds[step] <= draw:
            step += 1
        sources.state[source] = channels.first[source] + step
        sources.success[source] = channels.success[sources.state[source]]


# The modules whose functions and constants are compiled into the loop.
_CALLED_MODULES = "analytic.rules", uniform.__module__, invoke.__module__, "simulate.user_functions.choice"
_run = compiled(renamed(_run_slots, source_digest(*_CALLED_MODULES)), _nrt=False)


# The scheduler's calling convention.


def _convention(rule: Rule, live: _Sources, clock: Integers, kind: Integers) -> Convention:
    """The scheduler gets copies of the engine's arrays, and its answer goes into `kind` and `live.values`.

    Its scores may differ by rounding when compiled, since the loop calls Python for a slot in which they nearly tie.
    """
    policy, memories = rule
    ages, held, weights, success, sent, delivered = live[:6]
    values = live.values

    def in_python() -> None:
        fields = ages.copy(), held.copy(), weights.copy(), success.copy(), clock.item()
        slot = SlotWithFeedback(*fields, sent.copy(), delivered.copy()) if memories else Slot._make(fields)
        try:
            access = policy(slot, *memories)
        except Exception as error:
            raise slot_error(policy, f"raised {error!r}", slot._replace(ages=ages, held=held), True) from error
        if type(access) is not Access or access.values.shape != values.shape:
            access = checked_access(policy, access, slot._replace(ages=ages, held=held), True)
        kind[0], values[...] = access

    copies = _Sources._make(array.copy() for array in live)
    return Convention("policy", rule, (live, copies, clock), (kind, values), in_python, _in_numba, may_round=True)


def _in_numba(policy: Function) -> Function:
    def schedule(given: Any, question: Any, memories: Any, answer: Any) -> None:
        live, own, clock = question
        _copy_slot(live, own)
        fields = own.ages, own.held, own.weights, own.success, clock[0]
        if len(memories) == 0:
            access = policy(given, Slot(*fields))
        else:
            access = policy(given, SlotWithFeedback(*(fields + (own.sent, own.delivered))), memories[0])  # noqa: RUF005
        kind, values = answer
        kind[0] = access.kind
        _copy_values(access.kind, access.values, values)

    return schedule


@compiled(forceinline=True, _nrt=False)
def _copy_slot(live: _Sources, own: _Sources) -> None:
    for source in range(len(live.ages)):
        own.ages[source] = live.ages[source]
        own.held[source] = live.held[source]
        own.weights[source] = live.weights[source]
        own.success[source] = live.success[source]
        own.sent[source] = live.sent[source]
        own.delivered[source] = live.delivered[source]


@compiled(forceinline=True, _nrt=False)
def _copy_values(kind: int, given: Floats, values: Floats) -> None:
    """The loop checks the range too, but its failure is final. After a Trap, Python's answer may still be valid."""
    if given.ndim > 1 or (given.ndim == 1 and given.size != values.size):
        raise Trap("gave a wrong number of values")
    least, most = -np.inf if kind == HIGHEST else 0.0, 1.0 if kind == EACH else np.inf
    allowed = True
    for source in range(len(values)):
        values[source] = given.item() if given.ndim == 0 else given[source]
        allowed &= (least <= values[source]) & (values[source] <= most)
    if not allowed:
        raise Trap("gave a score or a probability that is out of range")
