"""The exact distributions of a hybrid system: its history, at the rates of the chain of states reversed in time."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from analytic.distributions.absorption import Absorption
from analytic.distributions.exact import ExactDistribution
from analytic.errors import InfiniteAge, NoExactSolution
from analytic.markov.chains import AbsorbingChain
from analytic.markov.elimination import sparse_rates, stationary
from analytic.models.base import Source
from analytic.models.hybrid_system import EventTable, HybridSystem
from analytic.solvers.solution import Solution, Sources

# Where an age comes from, found by going back through the events.
#
# Going back in time, a monitor's age is always the least of some set of ages, plus the time gone back. An event that
# sets one of them puts those that it read in its place. Once an event has set one of them to 0, the time gone back is
# the age. So the age is the time to absorption of a chain whose places are a state and a set of ages.

MAX_PLACES = 300_000
MAX_STEPS = 9_000_000  # places, each times the events that lead to its state
RESET = -1

Place = tuple[int, int]  # a state, and a set of ages as the bits of a number


class Step(NamedTuple):
    """Events of `rate` in all lead from the place `before`, whose state is `earlier`, to the place `later`."""

    later: int
    before: int  # or RESET
    earlier: int
    rate: Any


class History(NamedTuple):
    """The places of one source, by number. Place k below the number of states is state k with the monitor alone."""

    states: list[int]  # of each place
    steps: list[Step]


class Histories:
    """The sources share what is known of each place. `rates` are the table's, as anything that can be added."""

    def __init__(self, table: EventTable, rates: Sequence[Any]) -> None:
        self._names = table.names
        self._known: dict[Place, dict[Place, Any]] = {}
        # For each state, the events that lead to it: origin, rate, the ages named, and the ages read for each of them.
        self._entering: list[list[tuple[int, Any, int, dict[int, int]]]] = [[] for _ in table.states]
        for origin, target, rate, update in zip(
            table.origins.tolist(), table.targets.tolist(), rates, table.updates, strict=True
        ):
            reads = {1 << age: sum(1 << other for other in set(others)) for age, others in update}
            self._entering[target].append((origin, rate, sum(reads), reads))

    def of(self, source: int) -> History:
        places = [(state, 1 << source) for state in range(len(self._entering))]
        numbers = {place: k for k, place in enumerate(places)}
        steps, work = [], 0
        for later, place in enumerate(places):
            for before, rate in self._before(place).items():
                earlier, ages = before
                if ages and before not in numbers:
                    numbers[before] = len(places)
                    places.append(before)
                    work += len(self._entering[earlier])
                steps.append(Step(later, numbers[before] if ages else RESET, earlier, rate))
            if len(places) > MAX_PLACES or work > MAX_STEPS:
                raise NoExactSolution(
                    f"age {self._names[source]!r} can come about in too many ways to solve exactly "
                    f"({len(places):,} pairs of a state and a set of ages so far); simulate the system"
                )
        if not _all_lead_to_a_reset(len(places), steps):
            raise InfiniteAge(
                f"age {self._names[source]!r} is never reset in the long run, or takes the value of an age that is "
                "not, so it is infinite"
            )
        return History([state for state, _ in places], steps)

    def _before(self, place: Place) -> dict[Place, Any]:
        """The places one event earlier, with those events' rates. The empty set stands for a reset."""
        if place not in self._known:
            state, ages = place
            rates: dict[Place, Any] = {}
            for origin, rate, named, reads in self._entering[state]:
                before = origin, _read_by(ages, named, reads) if ages & named else ages
                rates[before] = rates[before] + rate if before in rates else rate
            self._known[place] = rates
        return self._known[place]


def _read_by(ages: int, named: int, reads: dict[int, int]) -> int:
    """The set whose least was, before an event, what the least of `ages` is after it; empty if that is 0."""
    changed = ages & named
    before = ages ^ changed
    while changed:
        lowest = changed & -changed
        if not reads[lowest]:
            return 0
        before |= reads[lowest]
        changed ^= lowest
    return before


def _all_lead_to_a_reset(places: int, steps: Sequence[Step]) -> bool:
    laters = defaultdict(list)
    for step in steps:
        laters[step.before].append(step.later)
    reached: set[int] = set()
    waiting = [RESET]
    while waiting:
        new = set(laters[waiting.pop()]) - reached
        reached |= new
        waiting += new
    return len(reached) == places


_NEGLIGIBLE = 1e-290  # a share of the time that has lost its digits, or is about to


class HybridSolution(Solution):
    """A hybrid system has ages, but no packets to follow."""

    delay = wait = None  # type: ignore[assignment]

    def __init__(self, source: Source, aoi: ExactDistribution, peak: ExactDistribution) -> None:
        self.source, self.aoi, self.peak, self.shares = source, aoi, peak, {}


def solve_hybrid_system(system: HybridSystem, source: Source) -> Solution:
    weights = {number: weight for number, weight in enumerate(system.source_weights) if weight}
    without_events = system.with_functions(lambda events: repr)  # a result pickles, though a closure does not
    return Sources(without_events, _StationaryChain(system).solve, weights).solution(source)


class _StationaryChain:
    def __init__(self, system: HybridSystem) -> None:
        self._table = table = system.table
        rates = table.numeric_rates()
        self._shares = stationary(sparse_rates(len(table.states), table.origins, table.targets, rates))
        self._frequencies = self._shares[table.origins] * rates
        self._histories = Histories(table, rates.tolist())

    def solve(self, source: int) -> Solution:
        """A random time finds each state by its share, and a peak finds it by how often it names the monitor."""
        chain, table = self._reversed_chain(source), self._table
        places = len(chain.exits)
        at_random = np.pad(self._shares, (0, places - len(self._shares)))
        is_peak = np.array([any(age == source for age, _ in update) for update in table.updates])
        at_peak = np.bincount(table.origins[is_peak], self._frequencies[is_peak], places)
        aoi, peak = (Absorption(chain, start, chain.exits) for start in (at_random, at_peak))
        return HybridSolution(source, aoi, peak)

    def _reversed_chain(self, source: int) -> AbsorbingChain:
        """Backwards, an event's rate is its frequency over the share of the state that it leads to."""
        history = self._histories.of(source)
        later, before, earlier, rates = map(np.array, zip(*history.steps, strict=True))
        shares = self._shares[history.states]
        matters = shares > _NEGLIGIBLE
        backward = np.zeros(len(rates))
        np.divide(self._shares[earlier], shares[later], out=backward, where=matters[later])
        backward *= rates
        exits = np.bincount(later, backward * (before == RESET), len(shares))
        exits[~matters] = backward.max()  # any rate will do, if it leaves no trap
        return AbsorbingChain(sparse_rates(len(shares), later, before, backward), exits)
