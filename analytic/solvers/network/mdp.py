"""The scheduling of a network as an average-cost Markov decision process, with truncated ages.

A state s has each source's age, packet age and channel state. An action a is the set of sources that transmit, and the
cost c(s) is the weighted sum of the costs of the ages. Relative value iteration solves the Bellman equation

    g + h(s) = c(s) + minₐ Σₜ P(t | s, a)·h(t)

for the optimal mean cost g and the relative values h. The least and the greatest change in h during a sweep bound g.
Given the action, the sources move independently, so P is applied one source at a time and never stored.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.errors import NoExactSolution
from analytic.markov.chains import closed_classes
from analytic.markov.elimination import SparseRates
from analytic.models.network import MarkovChannel, Network
from analytic.rules import Scheduler
from analytic.solvers.network import mdp_kernels
from analytic.solvers.network.dynamics import least_decay
from analytic.solvers.optimal import Cost, best_schedule
from analytic.solvers.truncation import WorkLimit

BYTES_PER_STATE = 42
_SWEEPS_PER_FORECAST = 250  # between two forecasts of how many sweeps are still needed


class Levels(NamedTuple):
    """One source's truncation levels: for its age, and for the age of the packet that it holds."""

    age: int
    held: int


@dataclass(frozen=True)
class Sender:
    """A source that the MDP schedules.

    Attributes:
        number: Its number in the network.
        weight: Its fraction of the total weight.
        arrival: The probability of an arrival in a slot.
        channel: Its channel, in which each state has a different success probability.
        decay: The factor by which the tail of its age falls each slot if it always transmits.
    """

    number: int
    weight: float
    arrival: float
    buffer: bool
    channel: MarkovChannel
    decay: float

    @property
    def keeps_packets(self) -> bool:
        return self.buffer and self.arrival < 1

    def count(self, levels: Levels) -> int:
        """How many states it has."""
        packets = (levels.held + 1) * (2 * levels.age - levels.held) // 2
        return (packets + (levels.age if self.arrival < 1 else 0)) * len(self.channel.success)


def sender(network: Network, number: int) -> Sender:
    channel = _observable(network.links[number], number)
    weight, arrival = network.source_weights[number], network.arrival_probabilities[number]
    return Sender(number, weight, arrival, network.buffer, channel, least_decay(network, number))


def _observable(channel: MarkovChannel, number: int) -> MarkovChannel:
    """The channel's recurrent states, lumped by their success probability, which is all that a policy sees."""
    recurrent = closed_classes(channel.transitions)[0]
    success, first, group = np.unique(channel.success[recurrent], return_index=True, return_inverse=True)
    transitions = channel.transitions[np.ix_(recurrent, recurrent)] @ np.eye(len(success))[group]
    if not np.allclose(transitions, transitions[first][group], rtol=1e-12, atol=0):
        raise NoExactSolution(
            f"source {number}'s channel has states with equal success probabilities, which a policy cannot tell apart"
        )
    return MarkovChannel(transitions[first], success)


class SenderStates:
    """One sender's states up to its truncation levels. The arrays `age`, `held` and `channel` describe each.

    Attributes:
        index: The state's number, by [age, held + 1, channel].
        success: The probability that a transmission delivers.
        kept: The state after a slot without a delivery, before the next arrival and channel transition.
        sent: The same after a delivery.
    """

    def __init__(self, sender: Sender, levels: Levels) -> None:
        self.sender, self.levels = sender, levels
        age, held, channel = np.indices((levels.age + 1, levels.held + 2, len(sender.channel.success)))
        held -= 1
        possible = (age >= 1) & (held < age) & ((held >= 0) | (sender.arrival < 1))
        self.age, self.held, self.channel = age[possible], held[possible], channel[possible]
        self.is_truncated = self.age == levels.age
        self.index = np.maximum(possible.cumsum().reshape(possible.shape) - 1, 0)

        none = np.full(len(self.age), -1 if sender.arrival < 1 else 0)
        older = np.where(self.held >= 0, self.held + 1, -1) if sender.keeps_packets else none
        self.success = sender.channel.success[self.channel] * (self.held >= 0)
        self.kept = self.find(self.age + 1, older, self.channel)
        self.sent = self.find(np.maximum(self.held, 0) + 1, none, self.channel)

    def find(self, age: Integers, held: Integers, channel: Integers) -> Integers:
        """The numbers of these states. An age above its truncation level counts as at the level."""
        return self.index[np.minimum(age, self.levels.age), np.minimum(held, self.levels.held) + 1, channel]

    @property
    def start(self) -> Floats:
        """The probability of each state in the first slot."""
        packet = np.where(self.held == 0, self.sender.arrival, 1 - self.sender.arrival)
        return (self.age == 1) * packet * self.sender.channel.stationary[self.channel]

    @cached_property
    def exogenous(self) -> SparseRates | None:
        """The transition matrix of a slot's arrival and channel transition, or None if it is the identity."""
        arrival, transitions = self.sender.arrival, self.sender.channel.transitions
        if arrival == 1 and len(transitions) == 1:
            return None
        packets = (np.zeros_like(self.held), arrival), (self.held, 1 - arrival)
        branches = [
            (self.find(self.age, held, np.full_like(self.channel, channel)), probability * into[self.channel])
            for held, probability in packets
            for channel, into in enumerate(transitions.T)
        ]
        targets, probabilities = (np.column_stack(part) for part in zip(*branches, strict=True))
        first = np.append(0, (probabilities > 0).sum(axis=1).cumsum())
        return SparseRates(first, targets[probabilities > 0], probabilities[probabilities > 0])


def state_count(senders: Sequence[Sender], truncation: Sequence[Levels]) -> int:
    return math.prod(each.count(levels) for each, levels in zip(senders, truncation, strict=True))


def seconds_per_sweep(senders: Sequence[Sender], truncation: Sequence[Levels], channels: int) -> float:
    """The time of one sweep, as a `WorkLimit` counts it."""
    actions = math.comb(len(senders), min(channels, len(senders)))
    random = sum(each.arrival < 1 or len(each.channel.success) > 1 for each in senders)
    return 3e-5 + 1e-9 * (actions + 2 + 6 * random) * state_count(senders, truncation)


class TruncatedMdp:
    """The MDP in which an age stays at its truncation level, so that its optimal cost is a lower bound on the true one.

    The cost never falls with age, so transmitting never harms, and each action uses as many channels as it can.
    """

    def __init__(
        self, senders: Sequence[Sender], truncation: Sequence[Levels], channels: int, cost: Cost, work: WorkLimit
    ) -> None:
        self.parts = [SenderStates(sender, levels) for sender, levels in zip(senders, truncation, strict=True)]
        self.shape = tuple(len(part.age) for part in self.parts)
        groups = itertools.combinations(range(len(senders)), min(channels, len(senders)))
        self._box = mdp_kernels.Box(
            sizes=np.array(self.shape),
            costs=_padded([part.sender.weight * cost(part.age) for part in self.parts]),
            success=_padded([part.success for part in self.parts]),
            # Unsigned indices spare compiled code the test for a negative one.
            kept=_padded([part.kept for part in self.parts]).astype(np.uint32),
            sent=_padded([part.sent for part in self.parts]).astype(np.uint32),
            actions=np.array([np.isin(range(len(senders)), group) for group in groups], dtype=float),
        )
        self._values = np.zeros((math.prod(self.shape[:-1]), self.shape[-1]))
        self._choices = np.zeros(self._values.shape, np.min_scalar_type(len(self._box.actions)))
        self._work, self._seconds = work, seconds_per_sweep(senders, truncation, channels)
        self._oldest = max(levels.age for levels in truncation)
        self._too_slow = f"value iteration converges too slowly with ages up to {self._oldest:,}"
        if any(len(each.channel.success) > 1 for each in senders):
            self._too_slow += ", as it does if channels switch very rarely, or cycle in step"

    def start_from(self, smaller: "TruncatedMdp") -> None:
        """Takes the relative values found at lower truncation levels as the first guess."""
        places = (old.find(new.age, new.held, new.channel) for old, new in zip(smaller.parts, self.parts, strict=True))
        self._values = smaller._values.reshape(smaller.shape)[np.ix_(*places)].reshape(self._values.shape)

    def solve(self, tolerance: float, floor: float = 0.0, is_trial: bool = False) -> tuple[float, float]:
        """Relative value iteration. Returns bounds on the optimal mean cost; the policy found attains the upper.

        Args:
            tolerance: The relative distance between the bounds at which to stop.
            floor: An absolute distance that is allowed besides.
            is_trial: The levels are not expected to suffice, so the iteration is given up if it would take long.
        """
        forecast = self._work.check if is_trial else self._work.plan
        exogenous = [part.exogenous for part in self.parts]
        improved, *spare = (np.empty_like(self._values) for _ in range(3))
        last_span = 0.0
        sweep = 0
        while True:
            sweep += 1
            self._work.spend(self._seconds, 0, self._too_slow)
            ahead = self._multiplied(exogenous, self._values, spare)
            low, high = mdp_kernels.improve(self._box, ahead, self._values, improved)
            self._values, improved = improved, self._values
            wanted = tolerance * min(abs(low), abs(high)) + floor
            if high - low <= wanted:
                mdp_kernels.choose(self._box, ahead, self._choices)
                return float(min(low, high)), float(max(low, high))
            # The effect of the truncation moves down by one age a sweep, and until it has crossed them all the bounds
            # hardly move.
            if sweep % _SWEEPS_PER_FORECAST == 0 and sweep > 4 * self._oldest:
                if last_span:
                    fall = max(math.log(last_span / (high - low)), 1e-9)
                    needed = _SWEEPS_PER_FORECAST * math.log((high - low) / wanted) / fall
                    forecast(needed * self._seconds, 0, self._too_slow)
                last_span = high - low

    def stationary_marginals(self) -> list[Floats]:
        """Each sender's stationary distribution under the policy found, by damped power iteration.

        The probabilities at the truncation levels are accurate to 1 %.
        """
        exogenous = [part.exogenous and _transposed(part.exogenous) for part in self.parts]
        mass = functools.reduce(np.multiply.outer, (part.start for part in self.parts)).reshape(self._values.shape)
        moved, *spare = (np.empty_like(mass) for _ in range(3))
        before = np.full(len(self.parts), np.inf)
        sweep = 0
        while True:
            sweep += 1
            self._work.spend(self._seconds, 0, self._too_slow)
            moved.fill(0)
            mdp_kernels.advance(self._box, self._choices, mass, moved)
            arrived = self._multiplied(exogenous, moved, spare)
            # `mass` is normalised later, so one weight is enough for the damping.
            mass *= (1 - mdp_kernels.DAMPING) / mdp_kernels.DAMPING
            mass += arrived
            if sweep % 10 == 0:
                mass /= mass.sum()
                marginals = self._marginals(mass)
                oldest = np.array([own @ part.is_truncated for own, part in zip(marginals, self.parts, strict=True)])
                late = sweep > 1.5 * self._oldest
                if late and np.allclose(oldest, before, rtol=0.003, atol=1e-40):
                    return marginals
                before = oldest

    def policy(self, sources: int) -> Scheduler:
        """The policy found, for a network of that many sources."""
        numbers = np.array([part.sender.number for part in self.parts])
        actions = np.zeros((len(self._box.actions), sources))
        actions[:, numbers] = self._box.actions
        shape = np.max([part.index.shape for part in self.parts], axis=0)
        age, held, channel = np.indices(tuple(shape))
        places, by_channel = [], np.full((len(numbers), shape[2]), -1.0)
        for k, part in enumerate(self.parts):
            success = part.sender.channel.success
            by_channel[k, : len(success)] = success
            own = part.find(age, held - 1, np.minimum(channel, len(success) - 1))
            places.append(own * math.prod(self.shape[k + 1 :]))
        return functools.partial(
            best_schedule,
            sources=numbers,
            places=np.array(places),
            levels=by_channel,
            choices=self._choices.ravel(),
            actions=actions,
        )

    def _multiplied(self, exogenous: Sequence[SparseRates | None], given: Floats, spare: list[Floats]) -> Floats:
        """Applies each sender's matrix along its axis of `given`. The spare arrays take turns to hold the result."""
        for k, matrix in enumerate(exogenous):
            if matrix is not None:
                axes = math.prod(self.shape[:k]), self.shape[k], -1
                mdp_kernels.mix(matrix, given.reshape(axes), spare[0].reshape(axes))
                given = spare[0]
                spare.reverse()
        return given

    def _marginals(self, mass: Floats) -> list[Floats]:
        marginals = []
        for size in self.shape:
            by_state = mass.reshape(size, -1)
            marginals.append(by_state.sum(axis=1))
            mass = by_state.sum(axis=0)
        return marginals


def _padded(rows: Sequence[Floats]) -> Floats:
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row))) for row in rows])


def _transposed(matrix: SparseRates) -> SparseRates:
    order = np.argsort(matrix.targets, kind="stable")
    first = np.searchsorted(matrix.targets[order], np.arange(len(matrix.first)))
    return SparseRates(first, matrix.origins()[order], matrix.rates[order])
