"""One slot of a network, for many states at once.

A state is what the policy sees: by [field, source], the age, the age of the packet held, and the state of the channel.
An age that reaches its source's cut becomes far: FAR, plus its rank among the far ones by when they became so.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from analytic import schedulers
from analytic.arrays import Floats, Integers
from analytic.markov.chains import closed_classes
from analytic.models.network import Network
from analytic.rules import EACH, HIGHEST, ONE_OF, Access, Scheduler, Slot, ask_access
from analytic.solvers.discrete_time.stationary import Mask
from analytic.solvers.optimal import best_schedule
from analytic.solvers.truncation import OutOfReach
from analytic.user_code.purity import Questions

# Who transmits in each of many states, as the network's policy decides.

# These give a row of values for each row of states, so one call serves a whole batch.
_BATCHED = schedulers.max_age, schedulers.max_weight, schedulers.whittle, schedulers.randomized, schedulers.aloha
_ARBITRARY_TIME = 1_000_003
_ALWAYS_RECHECKED = 4000  # states; asking again doubles the time, so later ones are only sampled
_MAX_CHANNEL_STATES = 1024


class Sending(NamedTuple):
    """By state: the chance that each source is given the word, and whether it goes to one at most."""

    probabilities: Floats
    exclusive: NDArray[np.bool_]


class PolicyCaller:
    """Asks the policy. One that reads the time, keeps state or draws its own random numbers is refused."""

    def __init__(self, network: Network) -> None:
        self._network, self._weights = network, network.given_weights
        self._questions = Questions("policy", network.policy, ask_access, {"time": [_ARBITRARY_TIME]}, _same)
        parameters = getattr(network.policy, "keywords", {}).values()
        self.is_batched = _function(network.policy) in _BATCHED and all(np.ndim(value) < 2 for value in parameters)
        self._calls = 0

    def sending(self, ages: Integers, held: Integers, success: Floats) -> Sending:
        """The arrays are by [state, source]."""
        kinds, values = self._access(ages.astype(np.int64), held.astype(np.int64), success)
        probabilities = np.where(kinds[:, None] == EACH, values, 0.0)
        if (drawn := kinds == ONE_OF).any():
            totals = values[drawn].sum(axis=1, keepdims=True)
            probabilities[drawn] = values[drawn] / np.where(totals > 0, totals, 1)
        if (ranked := kinds == HIGHEST).any():
            scores = np.where(held[ranked] >= 0, values[ranked], 0)
            ranks = np.argsort(-scores, axis=1, kind="stable").argsort(axis=1)
            probabilities[ranked] = (ranks < self._network.channels) & (scores > 0)
        return Sending(probabilities, drawn | (ranked & (self._network.channels == 1)))

    def finish(self) -> None:
        self._questions.finish()

    def _access(self, ages: Integers, held: Integers, success: Floats) -> tuple[Integers, Floats]:
        if self.is_batched and self._calls:  # the first answers have checked its parameters
            kind, values = self._network.policy(Slot(ages, held, self._weights, success, 0))
            is_faulty = np.isnan(values).any() or (kind == EACH and not 0 <= values.min() <= values.max() <= 1)
            if not is_faulty:  # else asking state by state gives the message
                return np.full(len(ages), kind), np.broadcast_to(values, ages.shape)
        kinds, values = np.empty(len(ages), int), np.empty(ages.shape)
        for row, (own_ages, own_held, own_success) in enumerate(zip(ages, held, success, strict=True)):
            slot = Slot(own_ages, own_held, self._weights, own_success, 0)
            self._calls += 1
            recheck = self._calls < _ALWAYS_RECHECKED or self._calls % 16 == 0
            kinds[row], values[row] = self._questions.answer(slot, recheck)
        return kinds, values


def reads_ages(network: Network) -> bool:
    """Whether the policy may look at `ages` or `held`. If it does not, each source's age can be followed alone."""
    if _function(network.policy) is schedulers.aloha and not network.policy.args:  # type: ignore[attr-defined]
        return bool(np.any(np.greater(network.policy.keywords.get("limit", 1), 1)))  # type: ignore[attr-defined]
    if math.prod(len(link.success) for link in network.links) > _MAX_CHANNEL_STATES:
        return True
    fresh = _constant_slot(network, age=1)
    withheld: dict[str, list[Any]] = {"ages": [fresh.ages], "held": [fresh.held], "time": [_ARBITRARY_TIME]}
    try:
        questions = Questions("policy", network.policy, _ask_unchecked, withheld, _same)
        for success in itertools.product(*(link.success for link in network.links)):
            questions.answer(fresh._replace(success=np.array(success)))
    except Exception:  # a fault of the policy shows again, with its proper message, when the chain asks
        return True
    return False


def representatives(network: Network) -> list[int]:
    """Under a policy that ignores the ages: for each source, the first one that is sure to have the same ages."""
    slot = _constant_slot(network, age=1)
    # Under `highest`, ties go to the lower number, so equal sources are not treated alike.
    if _fades(network) or (access := ask_access(network.policy, slot)).kind == HIGHEST:
        return list(range(len(network.links)))
    firsts: dict[tuple[float, ...], int] = {}
    parameters = zip(access.values, slot.success, network.arrival_probabilities, strict=True)
    return [firsts.setdefault(own, source) for source, own in enumerate(parameters)]


def max_access_probabilities(network: Network, ignores_ages: bool) -> Floats:
    """For each source, a chance of transmitting that the policy is known never to exceed."""
    if (ignores_ages or _function(network.policy) is schedulers.aloha) and not _fades(network):
        kind, values = ask_access(network.policy, _constant_slot(network, age=HUGE_AGE))
        if kind != HIGHEST:
            return values if kind == EACH else values / (values.sum() or 1)
    return np.ones(len(network.links))


def is_monotone(network: Network, source: int) -> bool:
    """Whether the policy is known to decide, between two ages of this source at which it decides alike, as at those."""
    function = _function(network.policy)
    if function is best_schedule:
        return source not in network.policy.keywords["sources"]  # type: ignore[attr-defined]
    return function in _BATCHED


def _constant_slot(network: Network, age: int) -> Slot:
    """A slot in which every source has this age, a fresh packet, and a channel in its first state."""
    ages, success = np.full(len(network.links), age, np.int64), np.array([link.success[0] for link in network.links])
    return Slot(ages, 0 * ages, network.given_weights, success, 0)


def _fades(network: Network) -> bool:
    """Whether some channel has more than one state."""
    return any(len(link.success) > 1 for link in network.links)


def _ask_unchecked(policy: Scheduler, slot: Slot) -> Access:
    """The usual checks would read the ages themselves."""
    return policy(slot)


def _function(policy: Any) -> Any:
    return policy.func if type(policy) is functools.partial else policy


def _same(one: Access, other: Access) -> bool:
    return one.kind == other.kind and one.values.tobytes() == other.values.tobytes()


# What is proved about the tail of a source's age, whatever the policy.


def least_decay(network: Network, source: int, probability: float = 1.0) -> float:
    """The factor by which the tail falls each slot if the source always transmits with that chance.

    No policy that keeps to the chance makes it fall faster.
    """
    channel, arrival = network.links[source], network.arrival_probabilities[source]
    recurrent = closed_classes(channel.transitions)[0]
    success = channel.success[recurrent] * probability * (1 if network.buffer else arrival)
    failing = (1 - success)[:, None] * channel.transitions[np.ix_(recurrent, recurrent)]
    return float(max(np.abs(np.linalg.eigvals(failing)).max(), 1 - arrival))


def can_deliver(network: Network, source: int) -> bool:
    channel = network.links[source]
    return bool(network.arrival_probabilities[source] and channel.success[closed_classes(channel.transitions)[0]].any())


AGE, HELD, CHANNEL = range(3)
LUMPED = 2**30
HUGE_AGE = 2**50
_MAX_ENTRIES = 10_000_000  # successors × sources, in one batch


class _Successors(NamedTuple):
    """For each way that a slot can go: the place in the batch of the state before, the state after, and the chance."""

    origins: Integers
    states: Integers
    probabilities: Floats


class _Outcomes(NamedTuple):
    """Likewise, with the sources that deliver."""

    origins: Integers
    delivered: Mask
    probabilities: Floats


class Dynamics:
    """Only the sources in `followed` have ages. Of the others, a state tells just whether they hold a packet.

    That is every source, or else the one that is followed `alone`, which needs a policy that ignores the ages.
    """

    def __init__(self, network: Network, alone: int | None = None) -> None:
        self.network, self.alone = network, alone
        self.tracked = np.array([alone in (None, source) for source in range(len(network.links))])
        self._arrivals = network.arrival_probabilities
        self._buffers = network.buffer & (self._arrivals < 1)
        width = max(len(link.success) for link in network.links)
        self._success = np.array([np.pad(link.success, (0, width - len(link.success))) for link in network.links])
        self._random = np.flatnonzero((self._arrivals > 0) & (self._arrivals < 1))
        self._fading = [source for source, link in enumerate(network.links) if len(link.success) > 1]

    @property
    def age_count(self) -> int:
        """How many ages a state holds, those of packets included."""
        return int(self.tracked.sum() + (self.tracked & self._buffers).sum())

    def success(self, states: Integers) -> Floats:
        return self._success[np.arange(len(self._success)), states[:, CHANNEL]]

    def first(self) -> _Successors:
        """The states of the first slot."""
        states = np.zeros((1, 3, len(self.tracked)), np.int32)
        states[:, AGE], states[:, HELD] = 1, -1
        found = self._with_arrivals(_Successors(np.zeros(1, int), states, np.ones(1)))
        for source in self._fading:
            stationary = self.network.links[source].stationary
            found = _with_channel(found, source, np.tile(stationary, (len(found.probabilities), 1)))
        return found

    def outcomes(self, states: Integers, sending: Sending) -> _Outcomes:
        ready, success = states[:, HELD] >= 0, self.success(states)
        success = success * (self.tracked | self._buffers)  # other deliveries change no state
        parts = []
        if (rows := np.flatnonzero(sending.exclusive)).size:
            parts.append(_one_sender(rows, sending.probabilities[rows], (ready * success)[rows]))
        if (rows := np.flatnonzero(~sending.exclusive)).size:
            parts += _many_senders(rows, (ready * sending.probabilities)[rows], success[rows], self.network.channels)
        origins, delivered, probabilities = map(np.concatenate, zip(*parts, strict=True))
        possible = probabilities > 0
        return _Outcomes(origins[possible], delivered[possible], probabilities[possible])

    def successors(self, states: Integers, outcomes: _Outcomes, levels: Integers) -> _Successors:
        after = states[outcomes.origins]
        ages, held = after[:, AGE], after[:, HELD]
        grown = np.where(ages >= LUMPED, ages, np.where(outcomes.delivered, held, ages) + 1)
        if (newly_lumped := (grown >= levels) & (grown < LUMPED)).any():
            grown += (grown >= LUMPED) & newly_lumped.any(axis=1, keepdims=True)
            grown[newly_lumped] = LUMPED
        after[:, AGE] = np.where(self.tracked, grown, 1)
        # Nothing reads the age of the packet of a source that starves alone, and without it the states are finite.
        ageing = self.tracked & ((grown < LUMPED) | (self.alone is None))
        after[:, HELD] = np.where(self._buffers & (held >= 0) & ~outcomes.delivered, held + ageing, -1)
        found = self._with_arrivals(_Successors(outcomes.origins, after, outcomes.probabilities))
        for source in self._fading:
            transitions = self.network.links[source].transitions
            found = _with_channel(found, source, transitions[found.states[:, CHANNEL, source]])
        return found

    def _with_arrivals(self, found: _Successors) -> _Successors:
        found.states[:, HELD, self._arrivals == 1] = 0
        for source in self._random:
            arrival = self._arrivals[source]
            found, arrived = _branched(found, np.tile([1 - arrival, arrival], (len(found.probabilities), 1)))
            found.states[arrived == 1, HELD, source] = 0
        return found


def _with_channel(found: _Successors, source: int, probabilities: Floats) -> _Successors:
    found, channel = _branched(found, probabilities)
    found.states[:, CHANNEL, source] = channel
    return found


def _branched(found: _Successors, probabilities: Floats) -> tuple[_Successors, Integers]:
    """A copy of each successor for each column of `chances` that is possible for it, and those columns."""
    rows, columns = np.nonzero(probabilities)
    _check_size(len(rows) * found.states.shape[2])
    return _Successors(
        found.origins[rows], found.states[rows], found.probabilities[rows] * probabilities[rows, columns]
    ), columns


def _one_sender(origins: Integers, chosen: Floats, success: Floats) -> _Outcomes:
    # A sum of the ways to fail, since 1 minus the successes could leave a rounding error where nothing can fail.
    nobody = (chosen * (1 - success)).sum(axis=1) + ~chosen.any(axis=1)
    probabilities = np.column_stack([chosen * success, nobody])
    rows, columns = np.nonzero(probabilities)
    return _Outcomes(origins[rows], columns[:, None] == np.arange(chosen.shape[1]), probabilities[rows, columns])


def _many_senders(origins: Integers, sending: Floats, success: Floats, channels: int) -> list[_Outcomes]:
    """Source by source, keeping for each set of deliveries the chance of each number of senders so far."""
    count, sources = sending.shape
    nobody = np.zeros(sending.shape, bool)
    rows, delivered, collision = np.arange(count), nobody, np.zeros(count)
    by_senders = np.tile(np.eye(1, min(channels, sources) + 1), (count, 1))
    for source in np.flatnonzero(sending.any(axis=0)):
        sends, succeeds = sending[rows, source, None], success[rows, source, None]
        collision += np.bincount(rows, by_senders[:, -1] * sends[:, 0], count)
        one_more = np.zeros_like(by_senders)
        one_more[:, 1:] = by_senders[:, :-1] * sends
        by_senders = by_senders * (1 - sends) + one_more * (1 - succeeds)
        if (new := (one_more * succeeds).any(axis=1)).any():
            rows = np.append(rows, rows[new])
            _check_size(len(rows) * sources)
            delivered = np.vstack([delivered, delivered[new] | (np.arange(sources) == source)])
            by_senders = np.vstack([by_senders, (one_more * succeeds)[new]])
    return [_Outcomes(origins[rows], delivered, by_senders.sum(axis=1)), _Outcomes(origins, nobody, collision)]


def _check_size(entries: int) -> None:
    if entries > _MAX_ENTRIES:
        raise OutOfReach("one slot can go too many ways")
