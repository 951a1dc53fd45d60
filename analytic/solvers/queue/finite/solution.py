"""The absorbing-chain method.

Solve the queue's own Markov chain. Tag an arrival, and follow the chain from there: the time since is that packet's
age. The monitor's age is that time while the packet is the monitor's newest, so its density is proportional to the
chance of being in those states. The peak weighs them by the rate of a newer delivery instead.
"""

from functools import cached_property
from typing import Any

import numpy as np

from analytic.arrays import Floats
from analytic.distributions.absorption import Absorption, PeriodicAbsorption, PeriodicPassage, Prospect
from analytic.distributions.exact import ExactDistribution
from analytic.errors import InfiniteAge
from analytic.markov.chains import AbsorbingChain, reachable_part
from analytic.markov.elimination import sparse_rates, sparse_rates_of, stationary
from analytic.markov.periodic_chain import Anywhere, AtJump, Periods
from analytic.markov.transition_function import Flow, Gathering
from analytic.models.queue import Queue
from analytic.solvers.queue.finite.configurations import DROPPED, ENDS, FRESH, LOST, REFRESHED, STALE
from analytic.solvers.queue.finite.shape import Rates, split
from analytic.solvers.queue.finite.state_space import Structure, Tagged, structure_of
from analytic.solvers.queue.finite.transitions import Entries
from analytic.solvers.solution import Solution

# The chains of a queue whose sources are all Markovian.

_ROWS = len(ENDS) + 1


def rates_into_ends(entries: Entries, states: int) -> Floats:
    """Row 0 is each state's rate into any end. The row of an end, counted from the back, is that into it alone."""
    origins, targets, rates = entries
    cells = np.minimum(targets, 0) % _ROWS * states + origins
    into = np.bincount(cells, rates, _ROWS * states).astype(float, copy=False).reshape(_ROWS, states)
    into[0] = np.add.reduce(into[1:])
    return into


class UntaggedQueue:
    """The untagged queue in its steady state."""

    def __init__(self, structure: Structure, table: Rates) -> None:
        self._structure, self.table = structure, table

    @cached_property
    def periods(self) -> Periods:
        flows, jumps = (blocks.entries(self.table) for blocks in self._structure.moves)
        return _periods(flows, jumps, self._structure.states, self.table.period)

    @cached_property
    def stationary(self) -> Floats:
        if self.table.period:
            return stationary(sparse_rates_of(self.periods.matrix))
        moves = sparse_rates(self._structure.states, *self._structure.moves.flows.entries(self.table))
        return stationary(moves, self._structure.ages.affordable)

    def follow(self, tagged: Tagged) -> "MarkovianPacket | PeriodicPacket":
        return (PeriodicPacket if self.table.period else MarkovianPacket)(self, tagged)


class MarkovianPacket:
    """The chain from a tagged arrival on. `refused` is the chance that the packet is dropped as it arrives."""

    def __init__(self, queue: UntaggedQueue, tagged: Tagged) -> None:
        flows = tagged.moves.flows.entries(queue.table)
        moves = sparse_rates(tagged.states, *flows)
        self.rate_into = rates_into_ends(flows, tagged.states)
        try:  # before the steady state, as the larger chain is the one to be refused
            chain = AbsorbingChain(moves, self.rate_into[0], tagged.affordable)
        except InfiniteAge:
            chain = None
        origins, targets, rates = tagged.entering.flows.entries(queue.table)
        flow = np.bincount(np.maximum(targets + 1, 0), queue.stationary[origins] * rates, tagged.states + 1)
        flow /= np.add.reduce(flow)
        self._start, self.refused = flow[1:], float(flow[0])
        self.chain = chain or AbsorbingChain(*reachable_part(moves, self.rate_into[0], self._start))

    def chance_of(self, end: int) -> float:
        return float(self._start @ self.chain.solve(self.rate_into[end]))

    def time(self, weights: Floats) -> Absorption:
        """The time since the arrival, with a density in proportion to the expected weight of the state then."""
        return Absorption(self.chain, self._start, weights)

    def time_to_reach(self, marked: Floats, weights: Floats) -> Absorption:
        """The time to reach the marked states, which are never left, weighed by all the weight gathered there."""
        success = self.chain.solve(weights) * marked
        moves = self.chain.moves
        entry = np.bincount(moves.origins(), moves.rates * success[moves.targets], len(marked)) * (1 - marked)
        return Absorption(self.chain, self._start, entry, atom=float(self._start @ success))


# The chains of a queue with one strictly periodic source, whose arrivals are jumps.


def _matrix(entries: Entries, rows: int, columns: int) -> Any:
    """Sparse, without what leads to an end."""
    from scipy.sparse import csr_array

    inside = entries.targets >= 0
    return csr_array((entries.rates[inside], (entries.origins[inside], entries.targets[inside])), shape=(rows, columns))


def _periods(flows: Entries, jumps: Entries, states: int, period: float) -> Periods:
    flow = Flow(sparse_rates(states, *flows), rates_into_ends(flows, states)[0], period)
    return Periods(flow, _matrix(jumps, states, states), rates_into_ends(jumps, states)[0])


class PeriodicPacket:
    """The chain from a tagged arrival on. `refused` is the chance that the packet is dropped as it arrives."""

    def __init__(self, queue: UntaggedQueue, tagged: Tagged) -> None:
        self._states = tagged.states
        flows, jumps = (blocks.entries(queue.table) for blocks in tagged.moves)
        self.rate_into, self._jump_into = (rates_into_ends(entries, tagged.states) for entries in (flows, jumps))
        self._periods = _periods(flows, jumps, tagged.states, queue.table.period)
        moves = sparse_rates_of(self._periods.matrix)
        try:
            chain = AbsorbingChain(moves, self._periods.leaving)
        except InfiniteAge:
            chain = None
        first = self._enter(queue, tagged)
        self.chain = chain or AbsorbingChain(*reachable_part(moves, self._periods.leaving, first))

    def _enter(self, queue: UntaggedQueue, tagged: Tagged) -> Floats:
        """Sets the start. Returns a row that is positive wherever the chain can be as its first whole period begins."""
        by_flow, by_jump = (blocks.entries(queue.table) for blocks in tagged.entering)
        outer = queue.periods.flow
        self._start: AtJump | Anywhere
        if len(by_jump.rates):
            found = queue.stationary @ outer.matrix
            self._start = AtJump(self._periods, found @ _matrix(by_jump, outer.states, self._states))
            self.refused = float(found @ rates_into_ends(by_jump, outer.states)[0])
            return self._start.row

        def in_a_period(rates: Floats) -> float:
            return float(queue.stationary @ Gathering(outer, rates).total(np.array([outer.period]))[0])

        arrivals = in_a_period(np.bincount(by_flow.origins, by_flow.rates, outer.states))
        self.refused = in_a_period(rates_into_ends(by_flow, outer.states)[0]) / arrivals
        entering = _matrix(by_flow, outer.states, self._states) / arrivals
        self._start = Anywhere(self._periods, outer, queue.stationary, entering)
        return (queue.stationary + queue.stationary @ outer.matrix) @ entering @ self._periods.matrix

    def chance_of(self, end: int) -> float:
        rates, at_jump = self.rate_into[end], self._jump_into[end]
        if not (rates.any() or at_jump.any()):
            return 0.0
        return float(self._start.average(Prospect(self._periods, self.chain, rates, at_jump).of)[0])

    def time(self, weights: Floats) -> PeriodicAbsorption:
        return PeriodicAbsorption(self._periods, self.chain, self._start, weights)

    def time_to_reach(self, marked: Floats, weights: Floats) -> PeriodicPassage:
        return PeriodicPassage(self._periods, self.chain, self._start, weights, marked)


class ChainSolution(Solution):
    """For a queue with phase-type services, and arrivals that are Markovian but for at most one periodic source."""

    def __init__(self, queue: Queue, source: int) -> None:
        self.source = source
        shape, rates = split(queue, source)
        self._structure = structure_of(shape)
        ages = self._structure.ages  # before any elimination, so that too large a model is refused at once
        self._queue = UntaggedQueue(self._structure, rates)
        packet = self._queue.follow(ages)
        self.chain = packet.chain
        self.aoi = packet.time(ages.marked)
        self.peak = packet.time(packet.rate_into[REFRESHED])

    @cached_property
    def _journey(self) -> MarkovianPacket | PeriodicPacket:
        return self._queue.follow(self._structure.journey)

    @property
    def _delivery_rate(self) -> Floats:
        return self._journey.rate_into[FRESH] + self._journey.rate_into[STALE]

    @cached_property
    def delay(self) -> ExactDistribution:  # type: ignore[override]
        return self._journey.time(self._delivery_rate)

    @cached_property
    def wait(self) -> ExactDistribution:  # type: ignore[override]
        return self._journey.time_to_reach(self._structure.journey.marked, self._delivery_rate)

    @cached_property
    def shares(self) -> dict[str, float]:  # type: ignore[override]
        fresh, stale, dropped, lost = map(self._journey.chance_of, (FRESH, STALE, DROPPED, LOST))
        dropped += self._journey.refused
        return {"delivered": min(fresh + stale, 1.0), "stale": stale, "dropped": min(dropped, 1.0), "lost": lost}
