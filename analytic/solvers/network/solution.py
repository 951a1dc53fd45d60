"""The exact ages of a slotted network under its own policy.

The chain has infinitely many states, and is truncated by exploring only the likely ones. Each round solves the explored
part, and then expands the frontier states into which the most probability flows. The total flow into the frontier is
the *leak*. Each truncation has a smaller leak than the one before, and `solvers.truncation` has the rule for accepting
an answer.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats
from analytic.errors import NoExactSolution
from analytic.models.base import Source
from analytic.models.network import Network
from analytic.solvers.discrete_time.age_distribution import SlotDistribution, TruncatedPmf, mixture
from analytic.solvers.discrete_time.stationary import LimitingDistribution, RecurrentClass, limiting_distribution
from analytic.solvers.network.dynamics import (
    AGE,
    LUMPED,
    Dynamics,
    least_decay,
    max_access_probabilities,
    reads_ages,
    representatives,
)
from analytic.solvers.network.state_space import StateSpace
from analytic.solvers.solution import Solution, Sources
from analytic.solvers.truncation import NEGLIGIBLE, Approximation, OutOfReach, Truncations, WorkLimit, confirm

_ACCURACY = 1e-8  # of the means and of `shares`
_DIGITS_FACTOR = 1.1  # each truncation has this many times the correct digits of the one before
_MIN_TARGET = 1e-10 * NEGLIGIBLE
_SECONDS_BEFORE_FORECAST = 0.3


def solve_network(network: Network, source: Source = 0) -> Solution:
    """Solves a network that starts with every age 1 and no packet held.

    Raises:
        NoExactSolution: The policy reads the time or is not a pure function, or the chain needs too many states.
    """
    return Sources(network, functools.partial(NetworkSolution, _Chains(network))).solution(source)


class _SourceAges(NamedTuple):
    """One source's results from one truncation. `sending` and `delivering` are fractions of the slots."""

    aoi: TruncatedPmf
    peak: TruncatedPmf
    sending: float
    delivering: float


class _Chains:
    """The truncated chains of a network.

    One joint chain serves all the sources. If the policy ignores the ages, each source has a far smaller chain of its
    own, which is built when first needed.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._is_joint = reads_ages(network)
        self.representatives = list(range(len(network.links))) if self._is_joint else representatives(network)
        self._truncations: dict[int | None, Truncations[dict[int, _SourceAges]]] = {}

    def pmf(self, quantity: str, weights: dict[int, float], depth: int) -> TruncatedPmf:
        return mixture([getattr(self._ages(source, depth), quantity) for source in weights], list(weights.values()))

    def shares(self, weights: dict[int, float]) -> dict[str, float]:
        sending, delivered = np.dot(list(weights.values()), [self._shares(source) for source in weights]).tolist()
        return {"delivered": delivered, "dropped": 1 - delivered, "sending": sending}

    def _shares(self, source: int) -> tuple[float, float]:
        def read(depth: int) -> Approximation:
            ages = self._ages(source, depth)
            fractions = np.array([ages.sending, ages.delivering])
            return Approximation(fractions, ages.aoi.overflow.sum(), 1, ages.aoi.is_exact)

        sending, delivering = confirm(read, _ACCURACY).or_warn("this fraction")
        arrival = self.network.arrival_probabilities[source]
        return sending, min(delivering / arrival, 1.0) if arrival else math.nan

    def _ages(self, source: int, depth: int) -> _SourceAges:
        alone = None if self._is_joint else source
        if alone not in self._truncations:
            self._truncations[alone] = Truncations(_truncations(Dynamics(self.network, alone), _ACCURACY))
        return self._truncations[alone].at(depth)[source]


class NetworkSolution(Solution):
    """The exact ages of one source of a network, in slots. They are infinite if the source starves.

    Here `aoi` is the age in a random slot, and `peak` the last age before a delivery takes effect. Both have `pmf` in
    place of `pdf`. `delay` and `wait` are None. `shares` has `delivered` and `dropped`, which are fractions of the
    source's packets, and `sending`, the fraction of slots in which it transmits.
    """

    aoi: SlotDistribution  # type: ignore[assignment]
    peak: SlotDistribution  # type: ignore[assignment]
    delay = wait = None  # type: ignore[assignment]

    def __init__(self, chains: _Chains, source: Source) -> None:
        self.source = source
        given = {source: 1.0} if isinstance(source, int) else dict(enumerate(chains.network.source_weights))
        weights: dict[int, float] = defaultdict(float)
        for number, weight in given.items():
            if weight:
                weights[chains.representatives[number]] += weight
        try:
            self.aoi = SlotDistribution(functools.partial(chains.pmf, "aoi", weights), _ACCURACY)
            self.peak = SlotDistribution(functools.partial(chains.pmf, "peak", weights), _ACCURACY)
        except OutOfReach as cause:
            raise NoExactSolution(f"the network is too large to solve exactly: {cause}; simulate it instead") from None
        self.shares = chains.shares(weights)


def _truncations(dynamics: Dynamics, accuracy: float) -> Iterator[dict[int, _SourceAges]]:
    """Each tracked source's results at depth 0, 1, 2, … The first two should confirm the means to this accuracy."""
    work = WorkLimit()
    exploration = _Exploration(dynamics, work)
    # Two truncations that both leave out a rare outage or a rare packet would agree, so the first must include them.
    network = dynamics.network
    laws = [network.arrival_probabilities, *(link.transitions for link in network.links)]
    rarest = min(law[law > 0].min(initial=1) for law in laws)
    target = max(min(2 * accuracy, rarest / 100), _MIN_TARGET)
    needed = target**_DIGITS_FACTOR / 4  # about the second truncation's error; only the work up to there may be long
    for depth in itertools.count():
        while exploration.error > target:
            if depth < 2:
                exploration.forecast(min(target, needed), work.plan)
            else:
                exploration.forecast(target, work.check)
            exploration.explore(target)
        yield exploration.ages()
        if exploration.error == 0:
            yield from itertools.repeat(exploration.ages())
        if exploration.error <= _MIN_TARGET:
            raise OutOfReach(f"probabilities below {NEGLIGIBLE:g} cannot be computed")
        target = max(exploration.error**_DIGITS_FACTOR, _MIN_TARGET)


class _Exploration:
    """Explores a chain in rounds, and solves it after each.

    Attributes:
        error: The leak times the oldest age, which is about the error that the leak causes in a mean age.
    """

    def __init__(self, dynamics: Dynamics, work: WorkLimit) -> None:
        self._dynamics, self._work = dynamics, work
        self._space = StateSpace(dynamics, self._work)
        self._rounds: list[tuple[float, int]] = []  # the error and the number of states before each round
        network = dynamics.network
        probabilities = max_access_probabilities(network, dynamics.alone is not None)
        self._decays = {k: least_decay(network, k, probabilities[k]) for k in np.flatnonzero(dynamics.tracked).tolist()}
        self._solve()

    def explore(self, target: float) -> None:
        """One round. It aims at an error of half of `target`, or a step towards that if it is far."""
        self._rounds.append((self.error, self._space.expanded))
        inflow = self._inflow()
        stride = min(1e-3, self.error**0.3)
        self._space.grow(inflow, _median_inflow(inflow) * max(target / self.error / 2, stride))
        self._solve()

    def ages(self) -> dict[int, _SourceAges]:
        return {source: _source_ages(self._space, self._limit, source, decay) for source, decay in self._decays.items()}

    def _solve(self) -> None:
        space = self._space
        ages = space.states[:, AGE]
        near = np.where(ages < LUMPED, ages, 0)
        self._limit = limiting_distribution(space.matrix(), near, self._work, space.is_frontier)
        classes = [each for each in self._limit.classes if each.probability > 0]
        if any(map(space.refutes_starvation, classes)):
            self._solve()
        else:
            leak = max((each.outflow.sum() for each in classes), default=0) + self._limit.escaped.sum()
            self.error = float(leak * max(near.max(), 1))
            # A starving source that is tracked alone has finitely many states, and the proof needs them all.
            starves = [each for each in classes if ages[each.states[0]].max() >= LUMPED]
            if self._dynamics.alone is not None and any(each.outflow.any() for each in starves):
                self.error = 1.0

    def _inflow(self) -> Floats:
        """By state, the probability flow into the frontier."""
        inflow = np.zeros(len(self._limit.escaped))
        for each in self._limit.classes:
            inflow[each.exits] += each.outflow
        # A class that leaks much may be a small part of a larger one, whose other states still look transient. So its
        # own frontier is explored first.
        is_premature = inflow.sum() > 1e-4 and self._limit.escaped.sum() > 0.5
        return inflow if is_premature else inflow + self._limit.escaped

    def forecast(self, target: float, submit: Callable[[float, float, str], None]) -> None:
        """Forecasts the work to reach `target`, and passes it to `submit`, a method of the `WorkLimit`.

        With d ages in a state, the number of states grows as the d-th power of the number of correct digits.
        """
        states, spent = self._space.expanded, self._work.spent
        earlier = [(error, fewer) for error, fewer in self._rounds if error > 5 * self.error and 6 * fewer > states]
        if self.error > 1:  # not even the first digit is known, and the rest take far more states
            self._work.check(0, 15 * self._space.memory, f"more than {15 * states:,} of its states matter")
        if spent < _SECONDS_BEFORE_FORECAST or self.error > 1 or not earlier:
            return
        error, fewer = earlier[0]
        power = self._dynamics.age_count
        gain = 1 - (fewer / states) ** (1 / power)
        growth = (1 + gain * math.log(self.error / target) / math.log(error / self.error)) ** power
        cause = f"about {growth * states:.1g} of its states matter"
        submit((growth - 1) * spent, growth * self._space.memory, cause)


def _median_inflow(inflow: Floats) -> float:
    """Half of all the flow enters states whose inflow is at least this."""
    ordered = np.sort(inflow[inflow > 0])
    return float(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)])


def _source_ages(space: StateSpace, limit: LimitingDistribution, source: int, least_decay: float) -> _SourceAges:
    """One source's results, averaged over the recurrent classes by their absorption probabilities."""
    classes = [each for each in limit.classes if each.probability > 0]
    weights = np.array([each.probability for each in classes])
    weights /= weights.sum()
    aoi, peak, sending, delivering = zip(*(_in_class(space, each, source) for each in classes), strict=True)
    # Whether one source starves decides how many slots are left for the others, so they get the warning too.
    starved = (space.states[[each.states[0] for each in classes], AGE] >= LUMPED).any(axis=0)
    caveat = max(map(space.lumped.caveat, np.flatnonzero(starved).tolist()), default="")

    def over_classes(pmfs: tuple[TruncatedPmf, ...]) -> TruncatedPmf:
        pmf = mixture(pmfs, weights.tolist())
        pmf.overflow[-1] += limit.escaped.sum()
        return pmf._replace(least_decay=least_decay, caveat=caveat)

    return _SourceAges(over_classes(aoi), over_classes(peak), weights @ sending, weights @ delivering)


def _in_class(space: StateSpace, recurrent: RecurrentClass, source: int) -> _SourceAges:
    """One source's results in one recurrent class."""
    ages, level = space.states[:, AGE, source], space.lumped.levels[source]
    sending = float(recurrent.distribution @ space.sending[recurrent.states, source])
    if ages[recurrent.states[0]] >= LUMPED:
        starved = TruncatedPmf(np.zeros(1), np.array([recurrent.outflow.sum()]), infinite=1.0)
        return _SourceAges(starved, starved, sending, 0.0)
    inside, outside = np.minimum(ages[recurrent.states], level), np.minimum(ages[recurrent.exits], level)
    size = max(inside.max(), outside.max(initial=0)) + 1
    overflow = np.bincount(outside, recurrent.outflow, size).astype(float)
    deliveries = recurrent.distribution * space.delivering[recurrent.states, source]
    delivering = float(deliveries.sum())
    aoi = TruncatedPmf(np.bincount(inside, recurrent.distribution, size), overflow)
    peak = TruncatedPmf(np.bincount(inside, deliveries / delivering, size), overflow / delivering)
    return _SourceAges(aoi, peak, sending, delivering)
