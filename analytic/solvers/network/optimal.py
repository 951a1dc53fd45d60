"""The optimal scheduling policy of a slotted network.

The MDP of `mdp` is solved at rising truncation levels until its value is confirmed. Truncation can only lower the cost,
so `low` is a proved bound. `high` adds an estimate of the truncation error.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from analytic import schedulers
from analytic.arrays import Floats
from analytic.errors import AccuracyWarning, NoExactSolution, OnlyBounded
from analytic.models.base import positive_weights
from analytic.models.network import Network
from analytic.rules import Scheduler
from analytic.solvers.discrete_time.age_distribution import tail_decay
from analytic.solvers.network.bound import lower_bound
from analytic.solvers.network.dynamics import can_deliver
from analytic.solvers.network.mdp import (
    BYTES_PER_STATE,
    Levels,
    Sender,
    SenderStates,
    TruncatedMdp,
    seconds_per_sweep,
    sender,
    state_count,
)
from analytic.solvers.optimal import MAX_RELATIVE_ERROR, Best, Cost
from analytic.solvers.truncation import Approximation, OutOfReach, Truncations, WorkLimit, confirm

_TOLERANCE = 1e-6  # the distance between `low` and `high`, relative to the value
_MAX_AGE = 5000
_MAX_SENDERS = 12
_TRIAL_STATES = 300_000  # so many are solved in about a second, and give a good forecast of how many are needed
_SWEEPS_PER_AGE = 5  # the forecast of value iteration's sweeps, as a multiple of the highest truncation level
_STARVING_DECAY = 1 - 1e-4  # a tail that falls more slowly than by this factor each slot is taken never to fall
_TAIL_END = 1e-200  # a geometric tail is summed under a penalty until it has fallen by this factor


def best_for_network(network: Network, cost: Cost) -> Best:
    """The policy that minimises the weighted mean cost.

    Raises:
        NoExactSolution: The MDP is out of reach. For the mean age this is an OnlyBounded, with the lower bound.
    """
    try:
        return _best(network, cost)
    except NoExactSolution as reason:
        bound = lower_bound(network)
        message = f"the best policy is out of reach: {reason}"
        if cost.penalty:
            raise NoExactSolution(message) from None
        message += f". No policy's mean age is below lower_bound(network) = {bound:.8g}"
        raise OnlyBounded(message, bound) from None


def _best(network: Network, cost: Cost) -> Best:
    weights = positive_weights(network)
    senders = [sender(network, number) for number in weights if can_deliver(network, number)]
    silent = sum(weight * cost.at_infinity() for number, weight in weights.items() if not can_deliver(network, number))
    reach = [len(network.success) + 1] * len(network.success)
    if not senders or silent == math.inf or any(cost.diverges(each.decay) for each in senders):
        value = math.inf if senders else silent
        model = dataclasses.replace(network, policy=schedulers.max_weight)  # as good as any
        return Best(value, value, value, model, tuple(reach), cost.objective)

    solved, bracket = _confirmed(_Schedule(network, senders, cost))
    for each, error in zip(senders, solved.errors, strict=True):
        reach[each.number] = error.reach
    value, low, high = (each + silent for each in bracket)
    return Best(value, low, high, dataclasses.replace(network, policy=solved.policy), tuple(reach), cost.objective)


class _ErrorEstimate:
    """An estimate of the cost that one sender's truncation leaves out, from its stationary distribution.

    It chooses the next levels, and shows when a level is too low for the penalty to take effect. It is no part of the
    value.

    Like `TruncatedPmf.truncation_error`, it continues the tail geometrically. But here the cost never falls and is
    already counted up to the level, so only its increase is summed. That is done for every higher level, so that the
    next can be read off.

    Attributes:
        excess: The estimate, weighted.
        mean: The sender's weighted mean cost in the truncated MDP, to two digits.
        reach: The 0.999 quantile of its age.
        is_reached: Whether a truncation level may be reached. If not, there is no error.
        starves: Its age stays at the level, so the tail does not tell how high a level it needs.
    """

    def __init__(self, states: SenderStates, probabilities: Floats, cost: Cost) -> None:
        self._levels, self._sender = states.levels, states.sender
        ages = np.bincount(states.age, probabilities)
        self.mean = self._sender.weight * float(cost(states.age) @ probabilities)
        self.reach = int(np.searchsorted(ages.cumsum(), 0.999))
        self.is_reached = bool(ages[-1]) or self._sender.keeps_packets
        decay = max(tail_decay(ages[-1], ages[-2:-1]), self._sender.decay)
        self.starves = decay > _STARVING_DECAY
        self._by_ages = _excess_costs(cost, self._levels.age, self._sender.weight * ages[-1], decay)
        self._by_packets = self._packet_decay = 0.0
        if self._sender.keeps_packets:
            # Each slot that a packet's age spends at its level understates the age by one, from that packet's delivery
            # to the next.
            held = np.bincount(states.held + 1, probabilities)
            peak = self._levels.age + math.ceil(2 * ages @ np.arange(len(ages)))
            self._by_packets = self._sender.weight * held[-1] * cost.increase(self._levels.held, peak)
            self._packet_decay = min(tail_decay(held[-1], held[-2:-1]), 1 - self._sender.arrival)
        self.excess = float(self._by_ages[0]) + self._by_packets

    def needed(self, allowed: float) -> Levels:
        """Higher levels, whose error should be at most `allowed`. If the tail gives none, the age's level doubles."""
        held = self._levels.held + self._sender.keeps_packets
        if self._sender.keeps_packets:
            allowed /= 2
            if self._by_packets > allowed:
                slots = math.log(max(allowed / self._by_packets, _TAIL_END)) / math.log(self._packet_decay)
                held = self._levels.held + math.ceil(slots)
        age = self._levels.age + _rise_needed(self._by_ages, allowed, default=self._levels.age)
        return Levels(max(age, self._levels.age + 1, held + 1), int(held))


def _excess_costs(cost: Cost, start: int, mass: float, decay: float) -> Floats:
    """E[cost(X) − cost(min(X, start + k))] for k = 0, 1, …, if P(X ≥ start + k) = mass·decayᵏ."""
    if mass == 0 or decay == 0:
        return np.zeros(1)
    if decay > _STARVING_DECAY:
        return mass * (cost.at_infinity() - cost([start]))
    steps = np.arange(math.ceil(math.log(_TAIL_END if cost.penalty else 1e-20) / math.log(decay)) + 1)
    costs = cost.rising(start + steps)
    rises = np.diff(costs) if np.isfinite(costs).all() else np.array([math.inf])
    return mass * (rises * decay ** steps[1:])[::-1].cumsum()[::-1]


def _rise_needed(excess_costs: Floats, allowed: float, default: int) -> int:
    """The least k whose excess cost is at most `allowed`, or `default` if there is none."""
    enough = excess_costs <= allowed
    return int(enough.argmax()) if enough.any() else default


class _Solved(NamedTuple):
    """One solved truncation. Its optimal cost lies from `low` to `high`, and `errors` are by sender."""

    low: float
    high: float
    errors: list[_ErrorEstimate]
    policy: Scheduler

    @property
    def excess(self) -> float:
        return sum(error.excess for error in self.errors)


class _Schedule:
    """Chooses the truncation levels of all senders, and solves the MDP at each choice."""

    def __init__(self, network: Network, senders: Sequence[Sender], cost: Cost) -> None:
        if len(senders) > _MAX_SENDERS:
            raise OutOfReach(f"{len(senders)} sources have far too many states")
        self._network, self._senders, self._cost, self._work = network, senders, cost, WorkLimit()
        self._least_age = math.ceil(len(senders) / network.channels) + 2
        # Rounding leaves errors of about this size, however small the mean cost.
        self._floor = 1e-14 * cost.first_increase(1) or 1e-300
        self._least_cost = sum(each.weight for each in senders) * float(cost([1])[0])

    def scale(self, value: float) -> float:
        """The size to which the tolerance is relative."""
        return max(abs(value), 10 * self._floor / _TOLERANCE)

    def solutions(self) -> Iterator[_Solved]:
        """The solutions at depth 0, 1, 2, …"""
        needed = self._first_truncation()
        truncation = self._step([Levels(self._least_age, levels.held) for levels in needed], needed)
        before, is_trial = None, False
        while True:
            self._plan(truncation)
            mdp = TruncatedMdp(self._senders, truncation, self._network.channels, self._cost, self._work)
            if before:
                mdp.start_from(before)
            before = mdp
            solved = self._solved(mdp, is_trial)
            yield solved
            is_trial = any(error.starves for error in solved.errors)
            allowed = 0.4 * _TOLERANCE * self.scale(solved.low) / len(truncation)
            needed = [error.needed(min(allowed, error.excess / 10)) for error in solved.errors]
            if state_count(self._senders, truncation) >= _TRIAL_STATES:
                truncation = needed
            else:
                pairs = zip(truncation, needed, strict=True)
                capped = [Levels(min(new.age, 3 * old.age), min(new.held, 3 * old.held)) for old, new in pairs]
                truncation = self._step(truncation, capped)

    def _solved(self, mdp: TruncatedMdp, is_trial: bool) -> _Solved:
        is_small = math.prod(mdp.shape) < _TRIAL_STATES
        low, high = mdp.solve(_TOLERANCE / (100 if is_small else 10), self._floor, is_trial)
        marginals = zip(mdp.parts, mdp.stationary_marginals(), strict=True)
        errors = [_ErrorEstimate(part, probabilities, self._cost) for part, probabilities in marginals]
        rounding = 1e-12 * abs(low)
        low = max(low, self._least_cost) - rounding
        return _Solved(low, max(high + rounding, low), errors, mdp.policy(len(self._network.success)))

    def _first_truncation(self) -> list[Levels]:
        """About the levels that each sender would need with a channel to itself.

        If even those are out of reach, it raises before anything is solved.
        """
        tails = [_excess_costs(self._cost, 1, each.weight, each.decay) for each in self._senders]
        scale = abs(self._cost([self._least_age])[0]) + sum(tail[0] for tail in tails)
        truncation = []
        for each, tail in zip(self._senders, tails, strict=True):
            rise = _rise_needed(tail, _TOLERANCE * scale, default=_MAX_AGE) if scale < math.inf else _MAX_AGE
            truncation.append(Levels(min(1 + rise, _MAX_AGE) + self._least_age, 2 if each.keeps_packets else 0))
        self._plan(truncation)
        return truncation

    def _step(self, tried: list[Levels], needed: list[Levels]) -> list[Levels]:
        """Levels as near to `needed` as are quick to solve, since a forecast from few states is unreliable."""
        for fraction in 0.9 ** np.arange(40):
            truncation = [_between(old, new, fraction) for old, new in zip(tried, needed, strict=True)]
            if state_count(self._senders, truncation) <= 2 * _TRIAL_STATES:
                break
        return truncation

    def _plan(self, truncation: Sequence[Levels]) -> None:
        oldest, states = max(levels.age for levels in truncation), state_count(self._senders, truncation)
        if self._cost([oldest])[0] == math.inf:
            raise OutOfReach("the truncation must cover ages where the penalty is infinite, or overflows")
        if oldest > _MAX_AGE:
            raise OutOfReach(f"ages past the limit of {_MAX_AGE:,} slots matter")
        seconds = _SWEEPS_PER_AGE * oldest * seconds_per_sweep(self._senders, truncation, self._network.channels)
        self._work.plan(seconds, BYTES_PER_STATE * states, f"it needs {states:.2g} states or more, past the limit")


def _between(old: Levels, new: Levels, fraction: float) -> Levels:
    age = old.age + math.ceil(fraction * (new.age - old.age))
    held = old.held + math.ceil(fraction * (new.held - old.held))
    return Levels(max(age, held + 1), held)


def _confirmed(schedule: _Schedule) -> tuple[_Solved, tuple[float, float, float]]:
    """The last truncation that was needed, and the optimal value with its `low` and `high`."""
    mdps = Truncations(schedule.solutions())

    def read(depth: int) -> Approximation:
        solved = mdps.at(depth)
        is_exact = not any(error.is_reached for error in solved.errors)  # the policy attains the bound untruncated
        return Approximation(solved.low, solved.excess, schedule.scale(solved.low), is_exact)

    result = confirm(read, 0.8 * _TOLERANCE)
    solved = mdps.at(result.depth)
    uncertainty = max(result.change, 2 * result.error if result.obstacle else result.error)
    if uncertainty > MAX_RELATIVE_ERROR:
        result.or_refuse()
    result.or_warn("the best value")
    low, high = solved.low, solved.high + uncertainty * schedule.scale(solved.low)
    if schedule.scale(low) == abs(low):
        return solved, ((solved.low + solved.high) / 2, low, high)

    # So small a value is lost to rounding in value iteration, but not in the stationary distribution of its policy.
    value = sum(error.mean for error in solved.errors)
    if value or solved.excess:
        message = f"the best value is too near 0 to be confirmed: it is known only to within {high - low:.1g}"
        warnings.warn(message, AccuracyWarning, stacklevel=5)
    return solved, (min(max(value, low), high), low, high)
