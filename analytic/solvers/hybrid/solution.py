"""The exact distributions of a hybrid system: its history, at the rates of the chain of states reversed in time."""

from collections.abc import Mapping

import numpy as np

from analytic.distributions.absorption import Absorption
from analytic.distributions.exact import ExactDistribution
from analytic.distributions.mixture import Mixture
from analytic.markov.absorbing import AbsorbingChain
from analytic.markov.elimination import links, stationary
from analytic.model.fields import ALL, Source, check_source
from analytic.model.hybrid_system import HybridSystem
from analytic.solvers.hybrid.history import RESET, Histories
from analytic.solvers.solution import Solution

_NEGLIGIBLE = 1e-290  # a share of the time that has lost its digits, or is about to


class HybridSolution(Solution):
    """A hybrid system has ages, but no packets to follow."""

    delay = wait = None  # type: ignore[assignment]

    def __init__(self, source: Source, aoi: ExactDistribution, peak: ExactDistribution) -> None:
        self.source, self.aoi, self.peak, self.shares = source, aoi, peak, {}

    def packet_rows(self) -> Mapping[str, float]:
        return {}


def solve_hybrid_system(system: HybridSystem, source: Source) -> Solution:
    return HybridSources(system).solution(source)


class HybridSources:
    """Solves each source of one system once, when it is first asked for."""

    def __init__(self, system: HybridSystem) -> None:
        self._system = system.with_functions(lambda events: repr)  # a result pickles, though a closure does not
        self._table = table = system.table
        rates = table.numeric_rates()
        self._shares = stationary(links(len(table.states), table.origins, table.targets, rates))
        self._frequencies = self._shares[table.origins] * rates
        self._histories = Histories(table, rates.tolist())
        self._solved: dict[Source, Solution] = {}

    def solution(self, source: Source) -> Solution:
        source = check_source(self._system, source)
        if source not in self._solved:
            self._solved[source] = self._weighted() if source == ALL else self._solve(source)
        return self._solved[source].among(self.solution)

    def _weighted(self) -> Solution:
        weights = {source: weight for source, weight in enumerate(self._system.source_weights) if weight}
        parts, shares = [self.solution(source) for source in weights], list(weights.values())
        aoi, peak = Mixture([part.aoi for part in parts], shares), Mixture([part.peak for part in parts], shares)
        return HybridSolution(ALL, aoi, peak)

    def _solve(self, source: int) -> Solution:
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
