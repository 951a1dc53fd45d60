"""The exact distributions of a hybrid system: its history, at the rates of the chain of states reversed in time."""

import numpy as np

from analytic.distributions.absorption import Absorption
from analytic.distributions.exact import ExactDistribution
from analytic.markov.absorbing import AbsorbingChain
from analytic.markov.elimination import links, stationary
from analytic.model.fields import Source
from analytic.model.hybrid_system import HybridSystem
from analytic.solvers.hybrid.history import RESET, Histories
from analytic.solvers.solution import Solution, Sources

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
        self._shares = stationary(links(len(table.states), table.origins, table.targets, rates))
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
        return AbsorbingChain(links(len(shares), later, before, backward), exits)
