"""The transitions of a network in one slot, for a batch of states at once, and what is known about its policy.

A state is what the policy sees. It is an array by [field, source], whose fields are the AGE at the monitor, the age of
the packet HELD (−1 if none), and the state of the CHANNEL. A slot has three steps: the policy decides who transmits
(`PolicyCaller`), some transmissions succeed (`Dynamics.outcomes`), and then the ages grow, packets arrive and the
channels change (`Dynamics.successors`).

All of a source's ages from its truncation level on are *lumped* into one. It is stored as LUMPED plus its rank among
the lumped ages, where the one that was lumped last has rank 0. `state_space` decides when lumping is valid.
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
from analytic.user_code.purity import CheckedFunction

AGE, HELD, CHANNEL = range(3)  # the fields of a state
LUMPED = 2**30
HUGE_AGE = 2**50  # stands in for an infinite age when a policy is called

# These schedulers are vectorised over states, so one call serves a whole batch.
_BATCHED = schedulers.max_age, schedulers.max_weight, schedulers.whittle, schedulers.randomized, schedulers.aloha
_ARBITRARY_TIME = 1_000_003
_ALWAYS_RECHECKED = 4000  # states; calling a policy again doubles the time, so later states are only sampled
_MAX_CHANNEL_STATES = 1024
_MAX_ENTRIES = 10_000_000  # successors × sources, in one batch


class Sending(NamedTuple):
    """A policy's decisions in a batch of states.

    Attributes:
        probabilities: By [state, source], the probability that the source is scheduled.
        exclusive: By state, whether at most one source is scheduled. Otherwise each is, independently.
    """

    probabilities: Floats
    exclusive: NDArray[np.bool_]


class _Outcomes(NamedTuple):
    """For each outcome of the transmissions: the state's index in the batch, who delivers, and the probability."""

    origins: Integers
    delivered: Mask
    probabilities: Floats


class _Successors(NamedTuple):
    """For each transition: the state's index in the batch, the next state, and the probability."""

    origins: Integers
    states: Integers
    probabilities: Floats


class Dynamics:
    """The transition law of a network, given its policy's decisions.

    Only the `tracked` sources have ages. For the others, a state records only the channel and whether a packet is held.
    Either all sources are tracked, or one `alone`, which needs a policy that ignores the ages.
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
        """The distribution of the state in the first slot."""
        states = np.zeros((1, 3, len(self.tracked)), np.int32)
        states[:, AGE], states[:, HELD] = 1, -1
        found = self._with_arrivals(_Successors(np.zeros(1, int), states, np.ones(1)))
        for source in self._fading:
            stationary = self.network.links[source].stationary
            found = _with_channel(found, source, np.tile(stationary, (len(found.probabilities), 1)))
        return found

    def outcomes(self, states: Integers, sending: Sending) -> _Outcomes:
        """The possible sets of sources that deliver, in each of these states."""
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
        """The next states after these outcomes. An age that reaches its source's entry in `levels` is lumped."""
        after = states[outcomes.origins]
        ages, held = after[:, AGE], after[:, HELD]
        grown = np.where(ages >= LUMPED, ages, np.where(outcomes.delivered, held, ages) + 1)
        if (newly_lumped := (grown >= levels) & (grown < LUMPED)).any():
            grown += (grown >= LUMPED) & newly_lumped.any(axis=1, keepdims=True)
            grown[newly_lumped] = LUMPED
        after[:, AGE] = np.where(self.tracked, grown, 1)
        # Nothing reads the packet age of a starving source that is tracked alone. Without it the states are finite.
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
    """A copy of each successor for each column in which its row of `probabilities` is positive, and those columns."""
    rows, columns = np.nonzero(probabilities)
    _check_size(len(rows) * found.states.shape[2])
    joint = found.probabilities[rows] * probabilities[rows, columns]
    return _Successors(found.origins[rows], found.states[rows], joint), columns


def _one_sender(origins: Integers, chosen: Floats, success: Floats) -> _Outcomes:
    # The failure probabilities are summed: 1 minus the successes could leave a rounding error where none can fail.
    nobody = (chosen * (1 - success)).sum(axis=1) + ~chosen.any(axis=1)
    probabilities = np.column_stack([chosen * success, nobody])
    rows, columns = np.nonzero(probabilities)
    return _Outcomes(origins[rows], columns[:, None] == np.arange(chosen.shape[1]), probabilities[rows, columns])


def _many_senders(origins: Integers, sending: Floats, success: Floats, channels: int) -> list[_Outcomes]:
    """The outcomes when sources transmit independently, and all collide if there are more than `channels`.

    It adds one source at a time, and keeps the joint distribution of who delivers and how many transmit.
    """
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
        raise OutOfReach("one slot has too many outcomes")


class PolicyCaller:
    """Calls the network's policy. One that reads the time, keeps state or draws its own random numbers is refused."""

    def __init__(self, network: Network) -> None:
        self._network, self._weights = network, network.given_weights
        self._policy = CheckedFunction("policy", network.policy, ask_access, {"time": [_ARBITRARY_TIME]}, _same)
        parameters = getattr(network.policy, "keywords", {}).values()
        self.is_batched = _function(network.policy) in _BATCHED and all(np.ndim(value) < 2 for value in parameters)
        self._calls = 0

    def sending(self, ages: Integers, held: Integers, success: Floats) -> Sending:
        """The decisions in a batch of states. The arrays are by [state, source]."""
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
        """Raises NoExactSolution if the calls so far have changed any state of the policy's own."""
        self._policy.finish()

    def _access(self, ages: Integers, held: Integers, success: Floats) -> tuple[Integers, Floats]:
        if self.is_batched and self._calls:  # the first calls have checked its parameters
            kind, values = self._network.policy(Slot(ages, held, self._weights, success, 0))
            is_faulty = np.isnan(values).any() or (kind == EACH and not 0 <= values.min() <= values.max() <= 1)
            if not is_faulty:  # otherwise the calls state by state raise the error
                return np.full(len(ages), kind), np.broadcast_to(values, ages.shape)
        kinds, values = np.empty(len(ages), int), np.empty(ages.shape)
        for row, (own_ages, own_held, own_success) in enumerate(zip(ages, held, success, strict=True)):
            slot = Slot(own_ages, own_held, self._weights, own_success, 0)
            self._calls += 1
            recheck = self._calls < _ALWAYS_RECHECKED or self._calls % 16 == 0
            kinds[row], values[row] = self._policy.answer(slot, recheck)
        return kinds, values


def reads_ages(network: Network) -> bool:
    """Whether the policy may read `ages` or `held`. If it does not, each source's age can be tracked alone."""
    if _function(network.policy) is schedulers.aloha and not network.policy.args:  # type: ignore[attr-defined]
        return bool(np.any(np.greater(network.policy.keywords.get("limit", 1), 1)))  # type: ignore[attr-defined]
    if math.prod(len(link.success) for link in network.links) > _MAX_CHANNEL_STATES:
        return True
    fresh = _constant_slot(network, age=1)
    withheld: dict[str, list[Any]] = {"ages": [fresh.ages], "held": [fresh.held], "time": [_ARBITRARY_TIME]}
    try:
        checked = CheckedFunction("policy", network.policy, _ask_unchecked, withheld, _same)
        for success in itertools.product(*(link.success for link in network.links)):
            checked.answer(_constant_slot(network, age=1)._replace(success=np.array(success)))
    except Exception:  # a fault of the policy is raised again, with its proper message, during the exploration
        return True
    return False


def representatives(network: Network) -> list[int]:
    """For each source, the first that is known to have the same age distribution. The policy must ignore the ages."""
    slot = _constant_slot(network, age=1)
    # Under `highest`, ties go to the lower number, so equal sources are not treated alike.
    if _fades(network) or (access := ask_access(network.policy, slot)).kind == HIGHEST:
        return list(range(len(network.links)))
    firsts: dict[tuple[float, ...], int] = {}
    parameters = zip(access.values, slot.success, network.arrival_probabilities, strict=True)
    return [firsts.setdefault(own, source) for source, own in enumerate(parameters)]


def max_access_probabilities(network: Network, ignores_ages: bool) -> Floats:
    """For each source, an upper bound on the probability that the policy schedules it in a slot."""
    if (ignores_ages or _function(network.policy) is schedulers.aloha) and not _fades(network):
        kind, values = ask_access(network.policy, _constant_slot(network, age=HUGE_AGE))
        if kind != HIGHEST:
            return values if kind == EACH else values / (values.sum() or 1)
    return np.ones(len(network.links))


def is_monotone(network: Network, source: int) -> bool:
    """Whether the policy is known to be monotone in this source's age.

    That is, if it decides alike at two ages, it decides so at all ages between them.
    """
    function = _function(network.policy)
    if function is best_schedule:
        return source not in network.policy.keywords["sources"]  # type: ignore[attr-defined]
    return function in _BATCHED


def least_decay(network: Network, source: int, probability: float = 1.0) -> float:
    """The factor by which the tail of the age falls each slot, if the source always transmits with this probability.

    No policy that stays within the probability makes it fall faster. It is the spectral radius of the channel's
    transition matrix restricted to failures, or the probability of no arrival if that is greater.
    """
    channel, arrival = network.links[source], network.arrival_probabilities[source]
    recurrent = closed_classes(channel.transitions)[0]
    success = channel.success[recurrent] * probability * (1 if network.buffer else arrival)
    failing = (1 - success)[:, None] * channel.transitions[np.ix_(recurrent, recurrent)]
    return float(max(np.abs(np.linalg.eigvals(failing)).max(), 1 - arrival))


def can_deliver(network: Network, source: int) -> bool:
    """Whether the source has arrivals, and a channel that can succeed in the long run."""
    channel = network.links[source]
    return bool(network.arrival_probabilities[source] and channel.success[closed_classes(channel.transitions)[0]].any())


def _constant_slot(network: Network, age: int) -> Slot:
    """A slot in which every source has this age, a fresh packet, and a channel in its first state."""
    ages, success = np.full(len(network.links), age, np.int64), np.array([link.success[0] for link in network.links])
    return Slot(ages, 0 * ages, network.given_weights, success, 0)


def _fades(network: Network) -> bool:
    """Whether some channel has more than one state."""
    return any(len(link.success) > 1 for link in network.links)


def _ask_unchecked(policy: Scheduler, slot: Slot) -> Access:
    """Calls the policy without the usual checks, which would themselves read the ages."""
    return policy(slot)


def _function(policy: Any) -> Any:
    return policy.func if type(policy) is functools.partial else policy


def _same(one: Access, other: Access) -> bool:
    return one.kind == other.kind and one.values.tobytes() == other.values.tobytes()
