"""The best schedule of a network whose ages are cut, by relative value iteration, and the ages that it gives."""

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
from analytic.solvers.truncation import Budget

# One source of a network as the search for the best schedule sees it: its states up to a cut, and their moves.


class Cut(NamedTuple):
    """The highest age that is told from those above it, and likewise for the age of the packet held."""

    age: int
    held: int


@dataclass(frozen=True)
class Sender:
    """A source, with its share of the weights. Each state of its channel has a chance of success of its own.

    `decay` is the factor by which the tail of its age falls each slot if it always transmits.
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

    def count(self, cut: Cut) -> int:
        """How many states it has."""
        packets = (cut.held + 1) * (2 * cut.age - cut.held) // 2
        return (packets + (cut.age if self.arrival < 1 else 0)) * len(self.channel.success)


def sender(network: Network, number: int) -> Sender:
    channel = _as_seen(network.links[number], number)
    weight, arrival = network.source_weights[number], network.arrival_probabilities[number]
    return Sender(number, weight, arrival, network.buffer, channel, least_decay(network, number))


def _as_seen(channel: MarkovChannel, number: int) -> MarkovChannel:
    """The channel with a state for each chance of success that it keeps returning to, since a policy sees no more."""
    lasting = closed_classes(channel.transitions)[0]
    levels, first, level = np.unique(channel.success[lasting], return_index=True, return_inverse=True)
    moves = channel.transitions[np.ix_(lasting, lasting)] @ np.eye(len(levels))[level]
    if not np.allclose(moves, moves[first][level], rtol=1e-12, atol=0):
        raise NoExactSolution(
            f"source {number}'s channel has states with one chance of success, which a policy cannot tell apart"
        )
    return MarkovChannel(moves[first], levels)


class SenderStates:
    """A sender's states, each a value in `age`, `held` and `channel`.

    Attributes:
        index: The state's number by [age, held + 1, channel]. Ages past the cut are not told apart.
        success: The chance that a transmission delivers.
        kept: The state after a slot without a delivery, before the next slot's arrival and move of the channel.
        sent: The same after a delivery.
    """

    def __init__(self, sender: Sender, cut: Cut) -> None:
        self.sender, self.cut = sender, cut
        age, held, channel = np.indices((cut.age + 1, cut.held + 2, len(sender.channel.success)))
        held -= 1
        possible = (age >= 1) & (held < age) & ((held >= 0) | (sender.arrival < 1))
        self.age, self.held, self.channel = age[possible], held[possible], channel[possible]
        self.at_cut = self.age == cut.age
        self.index = np.maximum(possible.cumsum().reshape(possible.shape) - 1, 0)

        none = np.full(len(self.age), -1 if sender.arrival < 1 else 0)
        older = np.where(self.held >= 0, self.held + 1, -1) if sender.keeps_packets else none
        self.success = sender.channel.success[self.channel] * (self.held >= 0)
        self.kept = self.find(self.age + 1, older, self.channel)
        self.sent = self.find(np.maximum(self.held, 0) + 1, none, self.channel)

    def find(self, age: Integers, held: Integers, channel: Integers) -> Integers:
        return self.index[np.minimum(age, self.cut.age), np.minimum(held, self.cut.held) + 1, channel]

    @property
    def start(self) -> Floats:
        """The chance of each state in the first slot."""
        packet = np.where(self.held == 0, self.sender.arrival, 1 - self.sender.arrival)
        return (self.age == 1) * packet * self.sender.channel.stationary[self.channel]

    @cached_property
    def luck(self) -> SparseRates | None:
        """Where a slot's arrival and the channel's move take each state. None if they change nothing."""
        arrival, transitions = self.sender.arrival, self.sender.channel.transitions
        if arrival == 1 and len(transitions) == 1:
            return None
        packets = (np.zeros_like(self.held), arrival), (self.held, 1 - arrival)
        moves = [
            (self.find(self.age, held, np.full_like(self.channel, channel)), chance * into[self.channel])
            for held, chance in packets
            for channel, into in enumerate(transitions.T)
        ]
        targets, chances = (np.column_stack(part) for part in zip(*moves, strict=True))
        first = np.append(0, (chances > 0).sum(axis=1).cumsum())
        return SparseRates(first, targets[chances > 0], chances[chances > 0])


BYTES_A_STATE = 42
_REVIEW = 250  # sweeps between two forecasts of how many are still needed


def seconds_a_sweep(senders: Sequence[Sender], cuts: Sequence[Cut], channels: int) -> float:
    """As a `Budget` counts them."""
    actions = math.comb(len(senders), min(channels, len(senders)))
    lucky = sum(each.arrival < 1 or len(each.channel.success) > 1 for each in senders)
    return 3e-5 + 1e-9 * (actions + 2 + 6 * lucky) * state_count(senders, cuts)


def state_count(senders: Sequence[Sender], cuts: Sequence[Cut]) -> int:
    return math.prod(each.count(cut) for each, cut in zip(senders, cuts, strict=True))


class CutNetwork:
    """Senders whose ages stay at their cuts in place of growing past them, so no policy costs more than it truly does.

    Sending never harms under a cost that never falls, so an action is a set of as many senders as there are channels.
    """

    def __init__(
        self, senders: Sequence[Sender], cuts: Sequence[Cut], channels: int, cost: Cost, budget: Budget
    ) -> None:
        self.parts = [SenderStates(sender, cut) for sender, cut in zip(senders, cuts, strict=True)]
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
        self._budget, self._seconds = budget, seconds_a_sweep(senders, cuts, channels)
        self._oldest = max(cut.age for cut in cuts)
        self._too_slow = f"the search settles too slowly with ages up to {self._oldest:,}"
        if any(len(each.channel.success) > 1 for each in senders):
            self._too_slow += ", as it does if channels switch very rarely, or cycle in step"

    def start_from(self, smaller: "CutNetwork") -> None:
        """Take the values found under other cuts as a first guess."""
        places = (old.find(new.age, new.held, new.channel) for old, new in zip(smaller.parts, self.parts, strict=True))
        self._values = smaller._values.reshape(smaller.shape)[np.ix_(*places)].reshape(self._values.shape)

    def solve(self, tolerance: float, floor: float = 0.0, is_trial: bool = False) -> tuple[float, float]:
        """Bounds on the least mean cost within `tolerance` of it, plus `floor`. The policy reaches the upper.

        A trial, whose cuts are not expected to suffice, is given up if it would take long.
        """
        forecast = self._budget.check if is_trial else self._budget.plan
        luck = [part.luck for part in self.parts]
        improved, *spare = (np.empty_like(self._values) for _ in range(3))
        reviewed = 0.0
        sweep = 0
        while True:
            sweep += 1
            self._budget.spend(self._seconds, 0, self._too_slow)
            ahead = self._mixed(luck, self._values, spare)
            low, high = mdp_kernels.improve(self._box, ahead, self._values, improved)
            self._values, improved = improved, self._values
            wanted = tolerance * min(abs(low), abs(high)) + floor
            if high - low <= wanted:
                mdp_kernels.choose(self._box, ahead, self._choices)
                return float(min(low, high)), float(max(low, high))
            # News of the cut takes as many sweeps to cross the ages, and until then the bounds hardly move.
            if sweep % _REVIEW == 0 and sweep > 4 * self._oldest:
                if reviewed:
                    fall = max(math.log(reviewed / (high - low)), 1e-9)
                    needed = _REVIEW * math.log((high - low) / wanted) / fall
                    forecast(needed * self._seconds, 0, self._too_slow)
                reviewed = high - low

    def occupancy(self) -> list[Floats]:
        """Under the policy found, the long-run chance of each sender's states. Those at the cuts are good to 1 %."""
        luck = [part.luck and _reversed(part.luck) for part in self.parts]
        mass = functools.reduce(np.multiply.outer, (part.start for part in self.parts)).reshape(self._values.shape)
        moved, *spare = (np.empty_like(mass) for _ in range(3))
        before = np.full(len(self.parts), np.inf)
        sweep = 0
        while True:
            sweep += 1
            self._budget.spend(self._seconds, 0, self._too_slow)
            moved.fill(0)
            mdp_kernels.advance(self._box, self._choices, mass, moved)
            arrived = self._mixed(luck, moved, spare)
            # The scale of `mass` is free, so one weight does for damping.
            mass *= (1 - mdp_kernels.DAMPING) / mdp_kernels.DAMPING
            mass += arrived
            if sweep % 10 == 0:
                mass /= mass.sum()
                chances = self._marginals(mass)
                oldest = np.array([own @ part.at_cut for own, part in zip(chances, self.parts, strict=True)])
                late = sweep > 1.5 * self._oldest
                if late and np.allclose(oldest, before, rtol=0.003, atol=1e-40):
                    return chances
                before = oldest

    def policy(self, sources: int) -> Scheduler:
        """The policy found, for a network of that many sources."""
        numbers = np.array([part.sender.number for part in self.parts])
        actions = np.zeros((len(self._box.actions), sources))
        actions[:, numbers] = self._box.actions
        shape = np.max([part.index.shape for part in self.parts], axis=0)
        age, held, channel = np.indices(tuple(shape))
        places, levels = [], np.full((len(numbers), shape[2]), -1.0)
        for k, part in enumerate(self.parts):
            success = part.sender.channel.success
            levels[k, : len(success)] = success
            own = part.find(age, held - 1, np.minimum(channel, len(success) - 1))
            places.append(own * math.prod(self.shape[k + 1 :]))
        return functools.partial(
            best_schedule,
            sources=numbers,
            places=np.array(places),
            levels=levels,
            choices=self._choices.ravel(),
            actions=actions,
        )

    def _mixed(self, luck: Sequence[SparseRates | None], given: Floats, spare: list[Floats]) -> Floats:
        """`given` times each sender's matrix. The two spare arrays take turns to hold the result."""
        for k, matrix in enumerate(luck):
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


def _reversed(matrix: SparseRates) -> SparseRates:
    order = np.argsort(matrix.targets, kind="stable")
    first = np.searchsorted(matrix.targets[order], np.arange(len(matrix.first)))
    return SparseRates(first, matrix.origins()[order], matrix.rates[order])
