"""The absorbing-chain method: the distributions of the age, peak, delay and wait in a queue of finite capacity.

With phase-type times the queue is a continuous-time Markov chain. The age is no part of its state.

1. Find the stationary distribution π of this untagged chain, by GTH elimination.
2. Tag an arrival of the source. Let α be the distribution of the state just after it, which is proportional to π times
   the matrix of the rates of such arrivals.
3. Follow the chain from there, and record which packets are newer than the tagged one. It is absorbed when the tagged
   packet is dropped or lost, or a newer one is delivered. Let A be the subgenerator of this age chain.

The monitor's age is x exactly when the packet generated x ago is the newest that it has. So the age has the density

    f(x) = α·exp(Ax)·h / (α·(−A)⁻¹·h),

where h is 1 in the states in which the tagged packet is the monitor's newest, and 0 elsewhere. The same formula gives
the peak, with h the rate at which a newer packet is delivered in those states.

The sojourn chain follows the tagged packet until it leaves, even if it is stale. With h the rate of its delivery, the
formula gives the delay. The wait is a first-passage time of that chain, and the shares are absorption probabilities.

One source may be periodic, with period d. The chain then evolves by exp(At) between that source's arrivals, and jumps
by a matrix J at each. For a packet of that source, exp(Ax) at x = kd + t becomes (exp(Ad)·J)ᵏ·exp(At). For a packet of
another source, the result is also averaged over the time in the period at which it arrives.

This generalises the fluid queues of the paper's Theorems 2 and 4 (see `theorems`). Their level rises at unit rate in
every state but one, so it is the time elapsed in an absorbing chain.
"""

from functools import cached_property
from typing import Any

import numpy as np

from analytic.arrays import Floats
from analytic.distributions.absorption import Absorption, PeriodicAbsorption, PeriodicPassage, RewardToGo
from analytic.distributions.exact import ExactDistribution
from analytic.errors import InfiniteAge
from analytic.markov.chains import AbsorbingChain, reachable_part
from analytic.markov.elimination import sparse_rates, sparse_rates_of, stationary
from analytic.markov.periodic_chain import EmbeddedChain, StartAtJump, StartInPeriod
from analytic.markov.transition_function import AccumulatedReward, TransitionFunction
from analytic.models.queue import Queue
from analytic.solvers.queue.finite.configurations import ABSORBING, DROPPED, FRESH, LOST, STALE, SUPERSEDED
from analytic.solvers.queue.finite.shape import Parameters, split
from analytic.solvers.queue.finite.state_space import Structure, TaggedChain, structure_of
from analytic.solvers.queue.finite.transitions import Entries
from analytic.solvers.solution import Solution

_ROWS = len(ABSORBING) + 1  # of `_absorption_rates`


class ChainSolution(Solution):
    """The exact ages of one source in a queue of finite capacity, by the absorbing-chain method.

    Services are phase-type, and arrivals are Markovian but for at most one periodic source. `delay`, `wait` and
    `shares` need a further chain, which is built when one of them is first read.
    """

    def __init__(self, queue: Queue, source: int) -> None:
        self.source = source
        shape, parameters = split(queue, source)
        self._structure = structure_of(shape)
        age_chain = self._structure.age_chain  # before any elimination, so that too large a model is refused early
        self._untagged = _UntaggedChain(self._structure, parameters)
        packet = self._untagged.follow(age_chain)
        self.chain = packet.chain
        self.aoi = packet.time(age_chain.marked)
        self.peak = packet.time(packet.rate_into[SUPERSEDED])

    @cached_property
    def _sojourn(self) -> "_MarkovianPacket | _PeriodicPacket":
        return self._untagged.follow(self._structure.sojourn_chain)

    @property
    def _delivery_rate(self) -> Floats:
        return self._sojourn.rate_into[FRESH] + self._sojourn.rate_into[STALE]

    @cached_property
    def delay(self) -> ExactDistribution:  # type: ignore[override]
        return self._sojourn.time(self._delivery_rate)

    @cached_property
    def wait(self) -> ExactDistribution:  # type: ignore[override]
        return self._sojourn.time_to_reach(self._structure.sojourn_chain.marked, self._delivery_rate)

    @cached_property
    def shares(self) -> dict[str, float]:  # type: ignore[override]
        fresh, stale, dropped, lost = map(self._sojourn.probability_of, (FRESH, STALE, DROPPED, LOST))
        dropped += self._sojourn.blocked
        return {"delivered": min(fresh + stale, 1.0), "stale": stale, "dropped": min(dropped, 1.0), "lost": lost}


class _UntaggedChain:
    """The queue's own Markov chain, with its rates filled in."""

    def __init__(self, structure: Structure, parameters: Parameters) -> None:
        self._structure, self.parameters = structure, parameters

    @cached_property
    def periods(self) -> EmbeddedChain:
        """The chain over one period of the periodic source."""
        flows, jumps = (blocks.entries(self.parameters) for blocks in self._structure.transitions)
        return _periods(flows, jumps, self._structure.states, self.parameters.period)

    @cached_property
    def stationary(self) -> Floats:
        """π. With a periodic source, that of the chain embedded just after its arrivals."""
        if self.parameters.period:
            return stationary(sparse_rates_of(self.periods.matrix))
        transitions = sparse_rates(self._structure.states, *self._structure.transitions.flows.entries(self.parameters))
        return stationary(transitions, self._structure.age_chain.affordable)

    def follow(self, tagged: TaggedChain) -> "_MarkovianPacket | _PeriodicPacket":
        return (_PeriodicPacket if self.parameters.period else _MarkovianPacket)(self, tagged)


class _MarkovianPacket:
    """A tagged chain with its rates filled in, in a queue without a periodic source.

    Attributes:
        chain: The subgenerator A.
        rate_into: For each absorbing state, the rate into it from each state.
        blocked: The probability that the tagged packet is dropped on arrival, by which α sums to less than 1.
    """

    def __init__(self, untagged: _UntaggedChain, tagged: TaggedChain) -> None:
        flows = tagged.transitions.flows.entries(untagged.parameters)
        transitions = sparse_rates(tagged.states, *flows)
        self.rate_into = _absorption_rates(flows, tagged.states)
        try:  # before the stationary distribution, since this larger chain is the likelier to be refused
            chain = AbsorbingChain(transitions, self.rate_into[0], tagged.affordable)
        except InfiniteAge:  # some state is never absorbed, which is harmless if it is never reached
            chain = None
        origins, targets, rates = tagged.entering.flows.entries(untagged.parameters)
        # The stationary flow of tagged arrivals: first those that are blocked, then those into each state.
        flow = np.bincount(np.maximum(targets + 1, 0), untagged.stationary[origins] * rates, tagged.states + 1)
        fractions = flow / np.add.reduce(flow)
        self._start, self.blocked = fractions[1:], float(fractions[0])
        self.chain = chain or AbsorbingChain(*reachable_part(transitions, self.rate_into[0], self._start))

    def probability_of(self, absorbing: int) -> float:
        """The probability of ending in this absorbing state, without the packets blocked on arrival."""
        return float(self._start @ self.chain.solve(self.rate_into[absorbing]))

    def time(self, weights: Floats) -> Absorption:
        """The distribution with density proportional to α·exp(Ax)·weights."""
        return Absorption(self.chain, self._start, weights)

    def time_to_reach(self, marked: Floats, weights: Floats) -> Absorption:
        """The first-passage time to the marked states, which are left only by absorption.

        Each path is weighted by the integral of `weights` from then on. For rates of delivery, that conditions on
        delivery.
        """
        success = self.chain.solve(weights) * marked
        sparse = self.chain.transitions
        entry = np.bincount(sparse.origins(), sparse.rates * success[sparse.targets], len(marked)) * (1 - marked)
        return Absorption(self.chain, self._start, entry, atom=float(self._start @ success))


class _PeriodicPacket:
    """The counterpart of `_MarkovianPacket` with a periodic source. `chain` is embedded just after its arrivals."""

    def __init__(self, untagged: _UntaggedChain, tagged: TaggedChain) -> None:
        self._states = tagged.states
        flows, jumps = (blocks.entries(untagged.parameters) for blocks in tagged.transitions)
        self.rate_into, self._jump_into = (_absorption_rates(entries, tagged.states) for entries in (flows, jumps))
        self._periods = _periods(flows, jumps, tagged.states, untagged.parameters.period)
        transitions = sparse_rates_of(self._periods.matrix)
        try:
            chain = AbsorbingChain(transitions, self._periods.leaving)
        except InfiniteAge:
            chain = None
        first = self._enter(untagged, tagged)
        self.chain = chain or AbsorbingChain(*reachable_part(transitions, self._periods.leaving, first))

    def _enter(self, untagged: _UntaggedChain, tagged: TaggedChain) -> Floats:
        """Sets the start and `blocked`. Returns a row that is positive where the first full period can begin."""
        by_flow, by_jump = (blocks.entries(untagged.parameters) for blocks in tagged.entering)
        outer = untagged.periods.flow
        self._start: StartAtJump | StartInPeriod
        if len(by_jump.rates):  # the tagged source is the periodic one
            found = untagged.stationary @ outer.matrix
            self._start = StartAtJump(self._periods, found @ _matrix(by_jump, outer.states, self._states))
            self.blocked = float(found @ _absorption_rates(by_jump, outer.states)[0])
            return self._start.row

        def in_a_period(rates: Floats) -> float:
            return float(untagged.stationary @ AccumulatedReward(outer, rates).total(np.array([outer.period]))[0])

        arrivals = in_a_period(np.bincount(by_flow.origins, by_flow.rates, outer.states))
        self.blocked = in_a_period(_absorption_rates(by_flow, outer.states)[0]) / arrivals
        entering = _matrix(by_flow, outer.states, self._states) / arrivals
        self._start = StartInPeriod(self._periods, outer, untagged.stationary, entering)
        return (untagged.stationary + untagged.stationary @ outer.matrix) @ entering @ self._periods.matrix

    def probability_of(self, absorbing: int) -> float:
        rates, at_jump = self.rate_into[absorbing], self._jump_into[absorbing]
        if not (rates.any() or at_jump.any()):
            return 0.0
        return float(self._start.average(RewardToGo(self._periods, self.chain, rates, at_jump).of)[0])

    def time(self, weights: Floats) -> PeriodicAbsorption:
        return PeriodicAbsorption(self._periods, self.chain, self._start, weights)

    def time_to_reach(self, marked: Floats, weights: Floats) -> PeriodicPassage:
        return PeriodicPassage(self._periods, self.chain, self._start, weights, marked)


def _absorption_rates(entries: Entries, states: int) -> Floats:
    """Each state's rate into each absorbing state, whose negative index selects the row. Row 0 is the total."""
    origins, targets, rates = entries
    cells = np.minimum(targets, 0) % _ROWS * states + origins
    into = np.bincount(cells, rates, _ROWS * states).astype(float, copy=False).reshape(_ROWS, states)
    into[0] = np.add.reduce(into[1:])
    return into


def _matrix(entries: Entries, rows: int, columns: int) -> Any:
    """The sparse matrix of the entries, without those into absorbing states."""
    from scipy.sparse import csr_array

    inside = entries.targets >= 0
    return csr_array((entries.rates[inside], (entries.origins[inside], entries.targets[inside])), shape=(rows, columns))


def _periods(flows: Entries, jumps: Entries, states: int, period: float) -> EmbeddedChain:
    flow = TransitionFunction(sparse_rates(states, *flows), _absorption_rates(flows, states)[0], period)
    return EmbeddedChain(flow, _matrix(jumps, states, states), _absorption_rates(jumps, states)[0])
