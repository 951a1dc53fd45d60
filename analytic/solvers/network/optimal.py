"""The best schedule of a slotted network: the cuts on its ages rise until higher ones confirm the value."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from analytic import schedulers
from analytic.arrays import Floats
from analytic.errors import AccuracyWarning, NoExactSolution, OnlyBounded
from analytic.models.network import Network
from analytic.rules import Scheduler
from analytic.solvers.network.bound import lower_bound
from analytic.solvers.network.dynamics import can_deliver
from analytic.solvers.network.mdp import (
    BYTES_A_STATE,
    Cut,
    CutNetwork,
    Sender,
    SenderStates,
    seconds_a_sweep,
    sender,
    state_count,
)
from analytic.solvers.optimal import Best, Cost
from analytic.solvers.truncation import Budget, Cuts, OutOfReach, Reading, confirm

# What cutting a sender's ages could hide, and how high the cut must be to hide little.
#
# These estimates choose the next cut, and tell one that is too low to see the penalty. They are no part of the value.

_STARVED = 1 - 1e-4  # a tail that falls more slowly than this each slot is taken never to fall
_FAINT = 1e-200


class Tail:
    """An age that reaches `start` or more with the chance `mass`, and each further age with `decay` times as much."""

    def __init__(self, cost: Cost, start: int, mass: float, decay: float) -> None:
        self._start = start
        if mass == 0 or decay == 0:
            self._hidden = np.zeros(1)
        elif decay > _STARVED:
            self._hidden = mass * (cost.at_infinity() - cost([start]))
        else:
            steps = np.arange(math.ceil(math.log(_FAINT if cost.penalty else 1e-20) / math.log(decay)) + 1)
            costs = cost.rising(start + steps)
            rises = np.diff(costs) if np.isfinite(costs).all() else np.array([math.inf])
            self._hidden = mass * (rises * decay ** steps[1:])[::-1].cumsum()[::-1]

    @property
    def hidden(self) -> float:
        """The mean cost above that of `start`."""
        return float(self._hidden[0])

    def cut_hiding(self, allowed: float) -> float:
        """The least cut that hides no more than that. It is infinite if the tail does not tell."""
        enough = self._hidden <= allowed
        return self._start + int(enough.argmax()) if enough.any() else math.inf


class CutError:
    """What one sender's cuts hide of its weighted cost, judged from the chances of its states under a policy.

    `mean` is that cost within the cuts, to two digits, and `reach` an age that it seldom passes. If it `starves` at
    its cut, nothing tells how high a cut it needs. A cut hides nothing unless it `is_met`.
    """

    def __init__(self, states: SenderStates, chances: Floats, cost: Cost) -> None:
        self._cut, self._sender = states.cut, states.sender
        ages = np.bincount(states.age, chances)
        self.mean = self._sender.weight * float(cost(states.age) @ chances)
        self.reach = int(np.searchsorted(ages.cumsum(), 0.999))
        self.is_met = bool(ages[-1]) or self._sender.keeps_packets
        decay = max(_decay(ages), self._sender.decay)
        self.starves = decay > _STARVED
        self._ages = Tail(cost, self._cut.age, self._sender.weight * ages[-1], decay)
        self._by_packets = self._packet_decay = 0.0
        if self._sender.keeps_packets:
            # Each slot that a packet spends at its cut hides one slot of age, from its delivery to the next.
            held = np.bincount(states.held + 1, chances)
            peak = self._cut.age + math.ceil(2 * ages @ np.arange(len(ages)))
            self._by_packets = self._sender.weight * held[-1] * float(np.ptp(cost([self._cut.held, peak])))
            self._packet_decay = min(_decay(held), 1 - self._sender.arrival)

    @property
    def hidden(self) -> float:
        return self._ages.hidden + self._by_packets

    def wanted(self, allowed: float) -> Cut:
        """Higher cuts, which should hide no more than `allowed`. Where the tail does not tell, twice as high."""
        held = self._cut.held + self._sender.keeps_packets
        if self._sender.keeps_packets:
            allowed /= 2
            if self._by_packets > allowed:
                slots = math.log(max(allowed / self._by_packets, _FAINT)) / math.log(self._packet_decay)
                held = self._cut.held + math.ceil(slots)
        age = self._ages.cut_hiding(allowed)
        age = 2 * self._cut.age if age == math.inf else age
        return Cut(int(max(age, self._cut.age + 1, held + 1)), int(held))


def _decay(chances: Floats) -> float:
    """Of a geometric tail whose last chance is that of all the values from there on."""
    return float(chances[-1] / (chances[-1] + chances[-2])) if chances[-1] else 0.0


TOLERANCE = 1e-6  # of the value, between `low` and `high`
MAX_AGE = 5000
_HOPELESS = 1e-3  # a value that is in this much doubt is refused
_MAX_SENDERS = 12
_TRIAL_STATES = 300_000  # so many solve in about a second, and tell well how many are needed
_SWEEPS_AN_AGE = 5  # of the highest cut


class _Solved(NamedTuple):
    """The least cost under some cuts lies from `low` to `high`. `errors` are by sender."""

    low: float
    high: float
    errors: list[CutError]
    policy: Scheduler

    @property
    def hidden(self) -> float:
        return sum(error.hidden for error in self.errors)


def best_for_network(network: Network, cost: Cost) -> Best:
    try:
        return _best(network, cost)
    except NoExactSolution as reason:
        bound = lower_bound(network)
        message = f"the best policy is out of reach: {reason}"
        if cost.penalty:
            raise NoExactSolution(message) from None
        raise OnlyBounded(
            f"{message}. No policy's mean age is below lower_bound(network) = {bound:.8g}", bound
        ) from None


def _best(network: Network, cost: Cost) -> Best:
    weights = {number: weight for number, weight in enumerate(network.source_weights) if weight}
    senders = [sender(network, number) for number in weights if can_deliver(network, number)]
    silent = sum(weight * cost.at_infinity() for number, weight in weights.items() if not can_deliver(network, number))
    reach = [len(network.success) + 1] * len(network.success)
    if not senders or silent == math.inf or any(cost.diverges(each.decay) for each in senders):
        value = math.inf if senders else silent
        model = dataclasses.replace(network, policy=schedulers.max_weight)  # as good as any
        return Best(value, value, value, model, tuple(reach), cost.objective)

    solved, bracket = _confirmed(_Search(network, senders, cost))
    for each, error in zip(senders, solved.errors, strict=True):
        reach[each.number] = error.reach
    value, low, high = (each + silent for each in bracket)
    return Best(value, low, high, dataclasses.replace(network, policy=solved.policy), tuple(reach), cost.objective)


def _confirmed(search: "_Search") -> tuple[_Solved, tuple[float, float, float]]:
    """The deepest cut that was needed, and the value with its `low` and `high`."""
    cuts = Cuts(search.ever_deeper())

    def read(depth: int) -> Reading:
        solved = cuts.at(depth)
        is_proved = not any(error.is_met for error in solved.errors)  # its policy reaches the bound without a cut
        return Reading(solved.low, solved.hidden, search.scale(solved.low), is_proved)

    verdict = confirm(read, 0.8 * TOLERANCE)
    solved = cuts.at(verdict.depth)
    doubt = max(verdict.change, 2 * verdict.unseen if verdict.obstacle else verdict.unseen)
    if doubt > _HOPELESS:
        verdict.or_refuse()
    verdict.or_warn("the best value")
    low, high = solved.low, solved.high + doubt * search.scale(solved.low)
    if search.scale(low) == abs(low):
        return solved, ((solved.low + solved.high) / 2, low, high)

    # Rounding hides so small a value from the search, but not from the chances of the states under its policy.
    value = sum(error.mean for error in solved.errors)
    if value or solved.hidden:
        message = f"the best value is too near 0 to be confirmed: it is known only to within {high - low:.1g}"
        warnings.warn(message, AccuracyWarning, stacklevel=5)
    return solved, (min(max(value, low), high), low, high)


class _Search:
    def __init__(self, network: Network, senders: Sequence[Sender], cost: Cost) -> None:
        if len(senders) > _MAX_SENDERS:
            raise OutOfReach(f"{len(senders)} sources have far too many states")
        self._network, self._senders, self._cost, self._budget = network, senders, cost, Budget()
        self._least_age = math.ceil(len(senders) / network.channels) + 2
        # Rounding leaves errors of about this size, however small the mean cost.
        self._floor = 1e-14 * float(np.ptp(cost([1, cost.first_rise(1)]))) or 1e-300
        self._least_cost = sum(each.weight for each in senders) * float(cost([1])[0])

    def scale(self, value: float) -> float:
        """The size to which the tolerance is relative."""
        return max(abs(value), 10 * self._floor / TOLERANCE)

    def ever_deeper(self) -> Iterator[_Solved]:
        wanted = self._first_cuts()
        cuts = self._step([Cut(self._least_age, cut.held) for cut in wanted], wanted)
        before, is_trial = None, False
        while True:
            self._plan(cuts)
            network = CutNetwork(self._senders, cuts, self._network.channels, self._cost, self._budget)
            if before:
                network.start_from(before)
            before = network
            solved = self._solved(network, is_trial)
            yield solved
            is_trial = any(error.starves for error in solved.errors)
            allowed = 0.4 * TOLERANCE * self.scale(solved.low) / len(cuts)
            wanted = [error.wanted(min(allowed, error.hidden / 10)) for error in solved.errors]
            if self._states(cuts) >= _TRIAL_STATES:
                cuts = wanted
            else:
                pairs = zip(cuts, wanted, strict=True)
                cuts = self._step(
                    cuts, [Cut(min(new.age, 3 * old.age), min(new.held, 3 * old.held)) for old, new in pairs]
                )

    def _solved(self, network: CutNetwork, is_trial: bool) -> _Solved:
        is_cheap = math.prod(network.shape) < _TRIAL_STATES
        low, high = network.solve(TOLERANCE / (100 if is_cheap else 10), self._floor, is_trial)
        occupancy = zip(network.parts, network.occupancy(), strict=True)
        errors = [CutError(part, chances, self._cost) for part, chances in occupancy]
        rounding = 1e-12 * abs(low)
        low = max(low, self._least_cost) - rounding
        return _Solved(low, max(high + rounding, low), errors, network.policy(len(self._network.success)))

    def _first_cuts(self) -> list[Cut]:
        """About what each sender would need with a channel to itself. If that is too much, nothing need be tried."""
        tails = [Tail(self._cost, 1, each.weight, each.decay) for each in self._senders]
        scale = abs(self._cost([self._least_age])[0]) + sum(tail.hidden for tail in tails)
        cuts = []
        for each, tail in zip(self._senders, tails, strict=True):
            age = min(tail.cut_hiding(TOLERANCE * scale) if scale < math.inf else math.inf, MAX_AGE) + self._least_age
            cuts.append(Cut(int(age), 2 if each.keeps_packets else 0))
        self._plan(cuts)
        return cuts

    def _step(self, tried: list[Cut], wanted: list[Cut]) -> list[Cut]:
        """As far towards the wanted cuts as is cheap, since their forecast rests on few states."""
        for share in 0.9 ** np.arange(40):
            cuts = [_between(old, new, share) for old, new in zip(tried, wanted, strict=True)]
            if self._states(cuts) <= 2 * _TRIAL_STATES:
                break
        return cuts

    def _states(self, cuts: Sequence[Cut]) -> int:
        return state_count(self._senders, cuts)

    def _plan(self, cuts: Sequence[Cut]) -> None:
        oldest, states = max(cut.age for cut in cuts), self._states(cuts)
        if self._cost([oldest])[0] == math.inf:
            raise OutOfReach("the search must cover ages where the penalty is infinite, or overflows")
        if oldest > MAX_AGE:
            raise OutOfReach(f"ages past the limit of {MAX_AGE:,} slots matter")
        seconds = _SWEEPS_AN_AGE * oldest * seconds_a_sweep(self._senders, cuts, self._network.channels)
        self._budget.plan(seconds, BYTES_A_STATE * states, f"it needs {states:.2g} states or more, past the limit")


def _between(old: Cut, new: Cut, share: float) -> Cut:
    age = old.age + math.ceil(share * (new.age - old.age))
    held = old.held + math.ceil(share * (new.held - old.held))
    return Cut(max(age, held + 1), held)
