"""What `solve` returns for a slotted network."""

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
from analytic.solvers.discrete_time.age_distribution import SlotDistribution, Table, mixed
from analytic.solvers.discrete_time.stationary import ClosedClass, LongRun, long_run
from analytic.solvers.network.dynamics import AGE, FAR, Dynamics, first_twins, greatest_chances, least_decay, reads_ages
from analytic.solvers.network.state_space import Exploration
from analytic.solvers.solution import Solution, Sources
from analytic.solvers.truncation import FAINT, Budget, Cuts, OutOfReach, Reading, confirm

# One source's long run, read from the explored part of a network's chain.


class SourceRun(NamedTuple):
    """`sending` and `delivering` are shares of the slots."""

    aoi: Table
    peak: Table
    sending: float
    delivering: float


def source_run(exploration: Exploration, run: LongRun, source: int, least_decay: float) -> SourceRun:
    """The mean over the closed classes of what a long run gives in each."""
    classes = [each for each in run.classes if each.share > 0]
    shares = np.array([each.share for each in classes])
    shares /= shares.sum()
    aoi, peak, sending, delivering = zip(*(_in_class(exploration, each, source) for each in classes), strict=True)
    # Whether one source starves decides how much is left for the others, so the doubt is theirs too.
    starved = (exploration.states[[each.states[0] for each in classes], AGE] >= FAR).any(axis=0)
    caveat = max(map(exploration.far.caveat, np.flatnonzero(starved).tolist()), default="")

    def over_classes(tables: tuple[Table, ...]) -> Table:
        table = mixed(tables, shares.tolist())
        table.beyond[-1] += run.lost.sum()
        return table._replace(least_decay=least_decay, caveat=caveat)

    return SourceRun(over_classes(aoi), over_classes(peak), shares @ sending, shares @ delivering)


def _in_class(exploration: Exploration, closed: ClosedClass, source: int) -> SourceRun:
    ages, cut = exploration.states[:, AGE, source], exploration.far.cuts[source]
    sending = float(closed.chances @ exploration.sending[closed.states, source])
    if ages[closed.states[0]] >= FAR:
        starved = Table(np.zeros(1), np.array([closed.outflow.sum()]), infinite=1.0)
        return SourceRun(starved, starved, sending, 0.0)
    inside, outside = np.minimum(ages[closed.states], cut), np.minimum(ages[closed.exits], cut)
    size = max(inside.max(), outside.max(initial=0)) + 1
    beyond = np.bincount(outside, closed.outflow, size).astype(float)
    deliveries = closed.chances * exploration.delivering[closed.states, source]
    delivering = float(deliveries.sum())
    aoi = Table(np.bincount(inside, closed.chances, size), beyond)
    peak = Table(np.bincount(inside, deliveries / delivering, size), beyond / delivering)
    return SourceRun(aoi, peak, sending, delivering)


# Ever deeper cuts of a network's chain: rounds of solving what is explored, and exploring where that leaks most.

_DEEPER = 1.1  # each cut has this many times the digits of the one before
_DEEPEST = 1e-10 * FAINT
_FORECAST_FROM = 0.3  # seconds


class _Round(NamedTuple):
    error: float
    states: int


def ever_deeper(dynamics: Dynamics, accuracy: float) -> Iterator[dict[int, SourceRun]]:
    """By followed source. The first two cuts should give the means to that accuracy."""
    budget = Budget()
    search = _Search(dynamics, budget)
    # Two cuts that both leave out a rare outage, or a rare packet, would agree.
    network = dynamics.network
    chances = np.concatenate([network.arrival_probabilities, *(link.transitions.ravel() for link in network.links)])
    rarest = chances[chances > 0].min()
    goal = max(min(2 * accuracy, rarest / 100), _DEEPEST)
    needed = goal**_DEEPER / 4  # about what the second cut reaches; only the work up to there may take long
    for depth in itertools.count():
        while search.error > goal:
            if depth < 2:
                search.forecast(min(goal, needed), budget.plan)
            else:
                search.forecast(goal, budget.check)
            search.explore(goal)
        yield search.runs()
        if search.error == 0:
            yield from itertools.repeat(search.runs())
        if search.error <= _DEEPEST:
            raise OutOfReach(f"chances below {FAINT:g} cannot be computed")
        goal = max(search.error**_DEEPER, _DEEPEST)


class _Search:
    """`error` is the leak times the oldest age, which is about what the leak does to a mean."""

    def __init__(self, dynamics: Dynamics, budget: Budget) -> None:
        self._dynamics, self._budget = dynamics, budget
        self._exploration = Exploration(dynamics, self._budget)
        self._rounds: list[_Round] = []
        network = dynamics.network
        chances = greatest_chances(network, dynamics.alone is not None)
        self._decays = {k: least_decay(network, k, chances[k]) for k in np.flatnonzero(dynamics.followed).tolist()}
        self._solve()

    def explore(self, goal: float) -> None:
        """One round, which brings the error to about half of `goal`, or a stride towards that."""
        self._rounds.append(_Round(self.error, self._exploration.asked))
        inflow = self._inflow()
        stride = min(1e-3, self.error**0.3)
        self._exploration.grow(inflow, _typical(inflow) * max(goal / self.error / 2, stride))
        self._solve()

    def runs(self) -> dict[int, SourceRun]:
        return {
            source: source_run(self._exploration, self._run, source, decay) for source, decay in self._decays.items()
        }

    def _solve(self) -> None:
        exploration = self._exploration
        ages = exploration.states[:, AGE]
        near = np.where(ages < FAR, ages, 0)
        self._run = long_run(exploration.matrix(), near, self._budget, exploration.is_open)
        classes = [each for each in self._run.classes if each.share > 0]
        if any(map(exploration.finds_service, classes)):
            self._solve()
        else:
            leak = max((each.outflow.sum() for each in classes), default=0) + self._run.lost.sum()
            self.error = float(leak * max(near.max(), 1))
            # A source that starves alone has finitely many states, and the proof needs them all.
            starves = [each for each in classes if ages[each.states[0]].max() >= FAR]
            if self._dynamics.alone is not None and any(each.outflow.any() for each in starves):
                self.error = 1.0

    def _inflow(self) -> Floats:
        """What flows into each open state."""
        inflow = np.zeros(len(self._run.lost))
        for each in self._run.classes:
            inflow[each.exits] += each.outflow
        # A class that leaks much may be a mere corner of the states that seem to lead to it, so it comes first.
        is_corner = inflow.sum() > 1e-4 and self._run.lost.sum() > 0.5
        return inflow if is_corner else inflow + self._run.lost

    def forecast(self, goal: float, tell: Callable[[float, float, str], None]) -> None:
        """Tells the budget what the goal will cost. The states grow as a power of the digits, one for each age."""
        states, spent = self._exploration.asked, self._budget.spent
        earlier = [each for each in self._rounds if each.error > 5 * self.error and 6 * each.states > states]
        if self.error > 1:  # not even the first digit is known, and the rest take far more states
            self._budget.check(0, 15 * self._exploration.memory, f"more than {15 * states:,} of its states matter")
        if spent < _FORECAST_FROM or self.error > 1 or not earlier:
            return
        error, fewer = earlier[0]
        power = self._dynamics.clocks
        gain = 1 - (fewer / states) ** (1 / power)
        growth = (1 + gain * math.log(self.error / goal) / math.log(error / self.error)) ** power
        cause = f"about {growth * states:.1g} of its states matter"
        tell((growth - 1) * spent, growth * self._exploration.memory, cause)


def _typical(inflow: Floats) -> float:
    """Half of all the flow enters states that get this much or more."""
    ordered = np.sort(inflow[inflow > 0])
    return float(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)])


ACCURACY = 1e-8  # of the means and the shares


class _Chains:
    """One chain for all the sources; or, where the policy ignores the ages, a far smaller one for each when asked."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._is_joint = reads_ages(network)
        self.twins = list(range(len(network.links))) if self._is_joint else first_twins(network)
        self._cuts: dict[int | None, Cuts[dict[int, SourceRun]]] = {}

    def table(self, quantity: str, weights: dict[int, float], depth: int) -> Table:
        return mixed([getattr(self._run(source, depth), quantity) for source in weights], list(weights.values()))

    def shares(self, weights: dict[int, float]) -> dict[str, float]:
        sending, delivered = np.dot(list(weights.values()), [self._shares(source) for source in weights]).tolist()
        return {"delivered": delivered, "dropped": 1 - delivered, "sending": sending}

    def _shares(self, source: int) -> tuple[float, float]:
        def read(depth: int) -> Reading:
            run = self._run(source, depth)
            return Reading(np.array([run.sending, run.delivering]), run.aoi.beyond.sum(), 1, run.aoi.is_whole)

        sending, delivering = confirm(read, ACCURACY).or_warn("this share")
        arrival = self.network.arrival_probabilities[source]
        return sending, min(delivering / arrival, 1.0) if arrival else math.nan

    def _run(self, source: int, depth: int) -> SourceRun:
        alone = None if self._is_joint else source
        if alone not in self._cuts:
            self._cuts[alone] = Cuts(ever_deeper(Dynamics(self.network, alone), ACCURACY))
        return self._cuts[alone].at(depth)[source]


class NetworkSolution(Solution):
    """The exact ages of one source of a network, in whole slots. They are infinite if it starves.

    Attributes:
        aoi: The age in a random slot.
        peak: The last age before a delivery takes effect.
        shares: `delivered` and `dropped`, of the source's packets; and `sending`, of the slots.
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
                weights[chains.twins[number]] += weight
        try:
            self.aoi = SlotDistribution(functools.partial(chains.table, "aoi", weights), ACCURACY)
            self.peak = SlotDistribution(functools.partial(chains.table, "peak", weights), ACCURACY)
        except OutOfReach as cause:
            raise NoExactSolution(f"the network is too large to solve exactly: {cause}; simulate it instead") from None
        self.shares = chains.shares(weights)


def solve_network(network: Network, source: Source = 0) -> Solution:
    """The long run of a network that starts with every age 1 and nothing held.

    Raises:
        NoExactSolution: The policy reads the time or is no pure function, or too many states matter.
    """
    return Sources(network, functools.partial(NetworkSolution, _Chains(network))).solution(source)
