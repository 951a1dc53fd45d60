"""What `solve` returns for a slotted network."""

import functools
import math
from collections import defaultdict

import numpy as np

from analytic.errors import NoExactSolution
from analytic.model.fields import Source
from analytic.model.network import Network
from analytic.solvers.deepening import Cuts, OutOfReach, Reading, confirm
from analytic.solvers.slotted.access import first_twins, reads_ages
from analytic.solvers.slotted.age_table import Table, mixed
from analytic.solvers.slotted.depths import ever_deeper
from analytic.solvers.slotted.dynamics import Dynamics
from analytic.solvers.slotted.slot_distribution import SlotDistribution
from analytic.solvers.slotted.source_run import SourceRun
from analytic.solvers.solution import Solution, Sources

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
        arrival = self.network.arrival_chances[source]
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
