"""The exact age distributions of a stochastic hybrid system, by time reversal.

The system's state is a Markov chain with rates q(i, j) and stationary distribution π, found by GTH elimination.
Reversed in time it is again a Markov chain, with the rates π(i)·q(i, j)/π(j) from j to i.

Go back in time from a random moment. The monitor's age is the time gone back, plus the minimum of some set of ages at
that earlier time. At first the set holds the monitor alone. An event that resets a member to other ages puts those in
its place. Once an event resets a member to 0, the time gone back is the age.

So the age is the time to absorption of a chain whose *nodes* are pairs of a state and a set of ages. It is phase-type:
with A the reversed rates between nodes, P(age > x) = α·exp(Ax)·1. For the age, α is π. For the peak age, α is
proportional to the frequency of the events that name the monitor. Nothing is subtracted, so stiff rates lose no digits.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from analytic.distributions.absorption import Absorption
from analytic.distributions.exact import ExactDistribution
from analytic.errors import InfiniteAge, NoExactSolution
from analytic.markov.chains import AbsorbingChain
from analytic.markov.elimination import sparse_rates, stationary
from analytic.models.base import Source, positive_weights
from analytic.models.hybrid_system import EventTable, HybridSystem
from analytic.solvers.solution import Solution, Sources

MAX_NODES = 300_000
MAX_STEPS = 9_000_000  # nodes, each times the events that lead to its state
RESET = -1  # the absorbing node
_NEGLIGIBLE = 1e-290  # a stationary probability below this is about to underflow

Node = tuple[int, int]  # a state, and a set of ages as a bit mask


class HybridSolution(Solution):
    """A hybrid system has ages but no packets, so it has no delay, waiting time or fractions of packets."""

    delay = wait = None  # type: ignore[assignment]

    def __init__(self, source: Source, aoi: ExactDistribution, peak: ExactDistribution) -> None:
        self.source, self.aoi, self.peak, self.shares = source, aoi, peak, {}


def solve_hybrid_system(system: HybridSystem, source: Source) -> Solution:
    without_events = system.with_functions(lambda events: repr)  # a result pickles, though a closure does not
    return Sources(without_events, _StationaryChain(system).solve, positive_weights).solution(source)


class _StationaryChain:
    def __init__(self, system: HybridSystem) -> None:
        self._table = table = system.table
        rates = table.numeric_rates()
        self._stationary = stationary(sparse_rates(len(table.states), table.origins, table.targets, rates))
        self._frequencies = self._stationary[table.origins] * rates
        self._histories = Histories(table, rates.tolist())

    def solve(self, source: int) -> Solution:
        """The age and the peak age are times to absorption of one chain, from two initial distributions."""
        chain, table = self._reversed_chain(source), self._table
        nodes = len(chain.exits)
        at_random = np.pad(self._stationary, (0, nodes - len(self._stationary)))
        is_peak = np.array([any(age == source for age, _ in update) for update in table.updates])
        at_peak = np.bincount(table.origins[is_peak], self._frequencies[is_peak], nodes)
        aoi, peak = (Absorption(chain, start, chain.exits) for start in (at_random, at_peak))
        return HybridSolution(source, aoi, peak)

    def _reversed_chain(self, source: int) -> AbsorbingChain:
        """In reversed time, an event's rate is its frequency over the probability of the state that it leads to."""
        history = self._histories.of(source)
        later, before, earlier, rates = map(np.array, zip(*history.steps, strict=True))
        probabilities = self._stationary[history.states]
        matters = probabilities > _NEGLIGIBLE
        backward = np.zeros(len(rates))
        np.divide(self._stationary[earlier], probabilities[later], out=backward, where=matters[later])
        backward *= rates
        exits = np.bincount(later, backward * (before == RESET), len(probabilities))
        exits[~matters] = backward.max()  # any positive rate will do, as long as absorption is certain
        return AbsorbingChain(sparse_rates(len(probabilities), later, before, backward), exits)


class Step(NamedTuple):
    """Events of total `rate` lead from the node `before`, whose state is `earlier`, to the node `later`."""

    later: int
    before: int  # or RESET
    earlier: int
    rate: Any


class History(NamedTuple):
    """The nodes of one source, by number. Node k below the number of states is state k with the monitor alone."""

    states: list[int]  # of each node
    steps: list[Step]


class Histories:
    """Enumerates the nodes of each source, sharing the work. `rates` are the table's, as numbers or as formulas."""

    def __init__(self, table: EventTable, rates: Sequence[Any]) -> None:
        self._names = table.names
        self._known: dict[Node, dict[Node, Any]] = {}
        # For each state, the events that lead to it: origin, rate, the ages named, and the ages read for each of them.
        self._entering: list[list[tuple[int, Any, int, dict[int, int]]]] = [[] for _ in table.states]
        for origin, target, rate, update in zip(
            table.origins.tolist(), table.targets.tolist(), rates, table.updates, strict=True
        ):
            reads = {1 << age: sum(1 << other for other in set(others)) for age, others in update}
            self._entering[target].append((origin, rate, sum(reads), reads))

    def of(self, source: int) -> History:
        nodes = [(state, 1 << source) for state in range(len(self._entering))]
        numbers = {node: k for k, node in enumerate(nodes)}
        steps, work = [], 0
        for later, node in enumerate(nodes):
            for before, rate in self._before(node).items():
                earlier, ages = before
                if ages and before not in numbers:
                    numbers[before] = len(nodes)
                    nodes.append(before)
                    work += len(self._entering[earlier])
                steps.append(Step(later, numbers[before] if ages else RESET, earlier, rate))
            if len(nodes) > MAX_NODES or work > MAX_STEPS:
                raise NoExactSolution(
                    f"age {self._names[source]!r} depends on too many sets of other ages to solve exactly "
                    f"({len(nodes):,} pairs of a state and a set of ages so far); simulate the system"
                )
        if not _all_lead_to_a_reset(len(nodes), steps):
            raise InfiniteAge(
                f"age {self._names[source]!r} is never reset in the long run, or takes the value of an age that is "
                "not, so it is infinite"
            )
        return History([state for state, _ in nodes], steps)

    def _before(self, node: Node) -> dict[Node, Any]:
        """The nodes one event earlier, with those events' rates. The empty set stands for a reset."""
        if node not in self._known:
            state, ages = node
            rates: dict[Node, Any] = {}
            for origin, rate, named, reads in self._entering[state]:
                before = origin, _read_by(ages, named, reads) if ages & named else ages
                rates[before] = rates[before] + rate if before in rates else rate
            self._known[node] = rates
        return self._known[node]


def _read_by(ages: int, named: int, reads: dict[int, int]) -> int:
    """The set whose minimum before an event equals the minimum of `ages` after it; empty if that is 0."""
    changed = ages & named
    before = ages ^ changed
    while changed:
        lowest = changed & -changed
        if not reads[lowest]:
            return 0
        before |= reads[lowest]
        changed ^= lowest
    return before


def _all_lead_to_a_reset(nodes: int, steps: Sequence[Step]) -> bool:
    laters = defaultdict(list)
    for step in steps:
        laters[step.before].append(step.later)
    reached: set[int] = set()
    waiting = [RESET]
    while waiting:
        new = set(laters[waiting.pop()]) - reached
        reached |= new
        waiting += new
    return len(reached) == nodes
