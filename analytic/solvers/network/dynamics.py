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
_SOME_TIME = 1_000_003
_ALL_CONFIRMED = 4000  # states; asking again doubles the time, so later ones are only sampled
_MAX_CHANNEL_STATES = 1024


class Sending(NamedTuple):
    """By state: the chance that each source is given the word, and whether it goes to one at most."""

    chances: Floats
    exclusive: NDArray[np.bool_]


class Decider:
    """Asks the policy. One that reads the time, keeps state or draws its own random numbers is refused."""

    def __init__(self, network: Network) -> None:
        self._network, self._weights = network, network.given_weights
        self._questions = Questions("policy", network.policy, ask_access, {"time": [_SOME_TIME]}, _same)
        parameters = getattr(network.policy, "keywords", {}).values()
        self.is_batched = _function(network.policy) in _BATCHED and all(np.ndim(value) < 2 for value in parameters)
        self._asked = 0

    def sending(self, ages: Integers, held: Integers, success: Floats) -> Sending:
        """The arrays are by [state, source]."""
        kinds, values = self._access(ages.astype(np.int64), held.astype(np.int64), success)
        chances = np.where(kinds[:, None] == EACH, values, 0.0)
        if (drawn := kinds == ONE_OF).any():
            totals = values[drawn].sum(axis=1, keepdims=True)
            chances[drawn] = values[drawn] / np.where(totals > 0, totals, 1)
        if (ranked := kinds == HIGHEST).any():
            scores = np.where(held[ranked] >= 0, values[ranked], 0)
            places = np.argsort(-scores, axis=1, kind="stable").argsort(axis=1)
            chances[ranked] = (places < self._network.channels) & (scores > 0)
        return Sending(chances, drawn | (ranked & (self._network.channels == 1)))

    def finish(self) -> None:
        self._questions.finish()

    def _access(self, ages: Integers, held: Integers, success: Floats) -> tuple[Integers, Floats]:
        if self.is_batched and self._asked:  # the first answers have checked its parameters
            kind, values = self._network.policy(Slot(ages, held, self._weights, success, 0))
            is_faulty = np.isnan(values).any() or (kind == EACH and not 0 <= values.min() <= values.max() <= 1)
            if not is_faulty:  # else asking state by state gives the message
                return np.full(len(ages), kind), np.broadcast_to(values, ages.shape)
        kinds, values = np.empty(len(ages), int), np.empty(ages.shape)
        for row, (own_ages, own_held, own_success) in enumerate(zip(ages, held, success, strict=True)):
            slot = Slot(own_ages, own_held, self._weights, own_success, 0)
            self._asked += 1
            confirm = self._asked < _ALL_CONFIRMED or self._asked % 16 == 0
            kinds[row], values[row] = self._questions.answer(slot, confirm)
        return kinds, values


def reads_ages(network: Network) -> bool:
    """Whether the policy may look at `ages` or `held`. If it does not, each source's age can be followed alone."""
    if _function(network.policy) is schedulers.aloha and not network.policy.args:  # type: ignore[attr-defined]
        return bool(np.any(np.greater(network.policy.keywords.get("limit", 1), 1)))  # type: ignore[attr-defined]
    if math.prod(len(link.success) for link in network.links) > _MAX_CHANNEL_STATES:
        return True
    ones = np.ones(len(network.links), np.int64)
    hidden: dict[str, list[Any]] = {"ages": [ones], "held": [0 * ones], "time": [_SOME_TIME]}
    try:
        questions = Questions("policy", network.policy, _ask_unchecked, hidden, _same)
        for success in itertools.product(*(link.success for link in network.links)):
            questions.answer(Slot(ones, 0 * ones, network.given_weights, np.array(success), 0))
    except Exception:  # a fault of the policy shows again, with its proper message, when the chain asks
        return True
    return False


def first_twins(network: Network) -> list[int]:
    """Under a policy that ignores the ages: for each source, the first one that is sure to have the same ages."""
    sources = list(range(len(network.links)))
    if any(len(link.success) > 1 for link in network.links):
        return sources
    ones, success = np.ones(len(sources), np.int64), np.array([link.success[0] for link in network.links])
    kind, values = ask_access(network.policy, Slot(ones, 0 * ones, network.given_weights, success, 0))
    if kind == HIGHEST:  # of equals the lower number wins
        return sources
    firsts: dict[tuple[float, ...], int] = {}
    traits = zip(values, success, network.arrival_probabilities, strict=True)
    return [firsts.setdefault(own, source) for source, own in enumerate(traits)]


def greatest_chances(network: Network, ignores_ages: bool) -> Floats:
    """For each source, a chance of transmitting that the policy is known never to exceed."""
    ones = np.ones(len(network.links), np.int64)
    is_known = ignores_ages or _function(network.policy) is schedulers.aloha
    if not is_known or any(len(link.success) > 1 for link in network.links):
        return ones.astype(float)
    success = np.array([link.success[0] for link in network.links])
    kind, values = ask_access(network.policy, Slot(ones << 50, 0 * ones, network.given_weights, success, 0))
    if kind == HIGHEST:
        return ones.astype(float)
    return values if kind == EACH else values / (values.sum() or 1)


def is_monotone(network: Network, source: int) -> bool:
    """Whether the policy is known to decide, between two ages of this source at which it decides alike, as at those."""
    function = _function(network.policy)
    if function is best_schedule:
        return source not in network.policy.keywords["sources"]  # type: ignore[attr-defined]
    return function in _BATCHED


def _ask_unchecked(policy: Scheduler, slot: Slot) -> Access:
    """The usual checks would read the ages themselves."""
    return policy(slot)


def _function(policy: Any) -> Any:
    return policy.func if type(policy) is functools.partial else policy


def _same(one: Access, other: Access) -> bool:
    return one.kind == other.kind and one.values.tobytes() == other.values.tobytes()


# What is proved about the tail of a source's age, whatever the policy.


def least_decay(network: Network, source: int, chance: float = 1.0) -> float:
    """The factor by which the tail falls each slot if the source always transmits with that chance.

    No policy that keeps to the chance makes it fall faster.
    """
    channel, arrival = network.links[source], network.arrival_probabilities[source]
    lasting = closed_classes(channel.transitions)[0]
    success = channel.success[lasting] * chance * (1 if network.buffer else arrival)
    failing = (1 - success)[:, None] * channel.transitions[np.ix_(lasting, lasting)]
    return float(max(np.abs(np.linalg.eigvals(failing)).max(), 1 - arrival))


def can_deliver(network: Network, source: int) -> bool:
    channel = network.links[source]
    return bool(network.arrival_probabilities[source] and channel.success[closed_classes(channel.transitions)[0]].any())


AGE, HELD, CHANNEL = range(3)
FAR = 2**30
_MAX_ENTRIES = 10_000_000  # successors × sources, in one batch


class Successors(NamedTuple):
    """For each way that a slot can go: the place in the batch of the state before, the state after, and the chance."""

    origins: Integers
    states: Integers
    chances: Floats


class Outcomes(NamedTuple):
    """Likewise, with the sources that deliver."""

    origins: Integers
    delivered: Mask
    chances: Floats


class Dynamics:
    """Only the sources in `followed` have ages. Of the others, a state tells just whether they hold a packet.

    That is every source, or else the one that is followed `alone`, which needs a policy that ignores the ages.
    """

    def __init__(self, network: Network, alone: int | None = None) -> None:
        self.network, self.alone = network, alone
        self.followed = np.array([alone in (None, source) for source in range(len(network.links))])
        self._arrivals = network.arrival_probabilities
        self._keeps = network.buffer & (self._arrivals < 1)
        width = max(len(link.success) for link in network.links)
        self._success = np.array([np.pad(link.success, (0, width - len(link.success))) for link in network.links])
        self._random = np.flatnonzero((self._arrivals > 0) & (self._arrivals < 1))
        self._moving = [source for source, link in enumerate(network.links) if len(link.success) > 1]

    @property
    def clocks(self) -> int:
        """How many ages a state holds, those of packets included."""
        return int(self.followed.sum() + (self.followed & self._keeps).sum())

    def success(self, states: Integers) -> Floats:
        return self._success[np.arange(len(self._success)), states[:, CHANNEL]]

    def first(self) -> Successors:
        """The states of the first slot."""
        states = np.zeros((1, 3, len(self.followed)), np.int32)
        states[:, AGE], states[:, HELD] = 1, -1
        found = self._with_arrivals(Successors(np.zeros(1, int), states, np.ones(1)))
        for source in self._moving:
            steady = self.network.links[source].stationary
            found = _with_channel(found, source, np.tile(steady, (len(found.chances), 1)))
        return found

    def outcomes(self, states: Integers, sending: Sending) -> Outcomes:
        ready, success = states[:, HELD] >= 0, self.success(states)
        success = success * (self.followed | self._keeps)  # other deliveries change no state
        parts = []
        if (rows := np.flatnonzero(sending.exclusive)).size:
            parts.append(_one_sender(rows, sending.chances[rows], (ready * success)[rows]))
        if (rows := np.flatnonzero(~sending.exclusive)).size:
            parts += _many_senders(rows, (ready * sending.chances)[rows], success[rows], self.network.channels)
        origins, delivered, chances = map(np.concatenate, zip(*parts, strict=True))
        possible = chances > 0
        return Outcomes(origins[possible], delivered[possible], chances[possible])

    def successors(self, states: Integers, outcomes: Outcomes, cuts: Integers) -> Successors:
        after = states[outcomes.origins]
        ages, held = after[:, AGE], after[:, HELD]
        grown = np.where(ages >= FAR, ages, np.where(outcomes.delivered, held, ages) + 1)
        if (newly_far := (grown >= cuts) & (grown < FAR)).any():
            grown += (grown >= FAR) & newly_far.any(axis=1, keepdims=True)
            grown[newly_far] = FAR
        after[:, AGE] = np.where(self.followed, grown, 1)
        # Nothing reads the age of the packet of a source that starves alone, and without it the states are finite.
        ageing = self.followed & ((grown < FAR) | (self.alone is None))
        after[:, HELD] = np.where(self._keeps & (held >= 0) & ~outcomes.delivered, held + ageing, -1)
        found = self._with_arrivals(Successors(outcomes.origins, after, outcomes.chances))
        for source in self._moving:
            transitions = self.network.links[source].transitions
            found = _with_channel(found, source, transitions[found.states[:, CHANNEL, source]])
        return found

    def _with_arrivals(self, found: Successors) -> Successors:
        found.states[:, HELD, self._arrivals == 1] = 0
        for source in self._random:
            arrival = self._arrivals[source]
            found, arrived = _branched(found, np.tile([1 - arrival, arrival], (len(found.chances), 1)))
            found.states[arrived == 1, HELD, source] = 0
        return found


def _with_channel(found: Successors, source: int, chances: Floats) -> Successors:
    found, channel = _branched(found, chances)
    found.states[:, CHANNEL, source] = channel
    return found


def _branched(found: Successors, chances: Floats) -> tuple[Successors, Integers]:
    """A copy of each successor for each column of `chances` that is possible for it, and those columns."""
    rows, columns = np.nonzero(chances)
    _check_size(len(rows) * found.states.shape[2])
    return Successors(found.origins[rows], found.states[rows], found.chances[rows] * chances[rows, columns]), columns


def _one_sender(origins: Integers, chosen: Floats, success: Floats) -> Outcomes:
    # A sum of the ways to fail, since 1 minus the successes could leave a rounding error where nothing can fail.
    nobody = (chosen * (1 - success)).sum(axis=1) + ~chosen.any(axis=1)
    chances = np.column_stack([chosen * success, nobody])
    rows, columns = np.nonzero(chances)
    return Outcomes(origins[rows], columns[:, None] == np.arange(chosen.shape[1]), chances[rows, columns])


def _many_senders(origins: Integers, sending: Floats, success: Floats, channels: int) -> list[Outcomes]:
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
    return [Outcomes(origins[rows], delivered, by_senders.sum(axis=1)), Outcomes(origins, nobody, collision)]


def _check_size(entries: int) -> None:
    if entries > _MAX_ENTRIES:
        raise OutOfReach("one slot can go too many ways")
