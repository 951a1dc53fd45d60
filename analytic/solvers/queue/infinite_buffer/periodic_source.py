"""One periodic source alone at an unlimited buffer: the queue D/PH/1.

Let a service start in the phases α, move by T and end at the rates t. The wait is the highest point of a random walk,
so it is a sum of ladder heights, each of them the rest of a service. With β the phases in which a height starts, wait
and delay both move by Q = T + tβ, the wait from β and the delay from α. A packet waits for what is left of the delay
before it, so β = α·exp(Q·period).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from analytic.arrays import Floats
from analytic.distributions.absorption import Absorption, PeriodicAbsorption
from analytic.errors import NoExactSolution
from analytic.markov.chains import AbsorbingChain, inverse, off_diagonal
from analytic.markov.elimination import sparse_rates_of
from analytic.markov.periodic_chain import AtJump, Periods
from analytic.markov.transition_function import Flow
from analytic.solvers.queue.infinite_buffer.next_delivery import TruncatedQueue, WorkAhead, kron
from analytic.solvers.queue.infinite_buffer.workload import Outcome, check_phases

_MAX_ITERATIONS = 200  # about 30 are needed


class LadderHeights(NamedTuple):
    """β, the chance 1 − β·1 that a packet does not wait, and Q as its rates off the diagonal and its rates of exit."""

    start: Floats
    idle: float
    rates: Floats
    exits: Floats

    def time_from(self, start: Floats, atom: float = 0.0) -> Absorption:
        """The wait from β, or a delay from the phases in which a service starts."""
        return Absorption(AbsorbingChain(sparse_rates_of(self.rates), self.exits), start, self.exits, atom)


def ladder_heights(period: float, load: float, delivered: Outcome, lost: Outcome) -> LadderHeights:
    """Solves β = α·exp(Q·period) by iteration, which subtracts nothing but the load from 1.

    That alone would be slow near load 1, or where a phase is much longer than the period. But the time that the server
    spends idle, and in each phase, is known for a period. So each round also scales every chance by how far its time
    is off.
    """
    service = delivered.service
    check_phases(service.order)
    alpha = delivered.chance * service.alpha + lost.chance * lost.service.alpha if lost.chance else service.alpha
    known = np.append(alpha @ inverse(service.matrix, service.exits), (1 - load) * period)
    alpha = np.append(alpha, 0)  # a last state stands for the end of the delay
    beta, last_change = np.eye(len(alpha))[-1], np.inf
    for _ in range(_MAX_ITERATIONS):
        rates = np.pad(service.matrix, (0, 1))
        rates[:-1] += np.outer(service.exits, beta)
        flow = Flow(sparse_rates_of(rates), np.zeros(len(rates)), period)
        spent = flow.time_spent(alpha)
        found = alpha @ flow.matrix * known / np.maximum(spent, 1e-300)
        found /= found.sum()
        change = (np.abs(found - beta) / np.maximum(found, 1e-280)).max()
        only_rounding = change < 1e-15 or last_change <= change < 1e-12
        if only_rounding and np.allclose(spent, known, rtol=1e-11, atol=1e-280):
            return LadderHeights(found[:-1], found[-1], off_diagonal(rates)[:-1, :-1], rates[:-1, -1])
        beta, last_change = found, change
    raise NoExactSolution("the wait in the unlimited queue does not settle; simulate the queue")


class _Passage(NamedTuple):
    """The arguments of `PeriodicAbsorption` but its weights, those of age and peak, and where the cut is met."""

    chain: tuple[Periods, AbsorbingChain, AtJump]
    age_weights: Floats
    exits: Floats
    blocked: Floats


class _GeometricSum(PeriodicAbsorption):
    """A delay, a period for each loss in a row, and one more period or, for the age, a uniform part of it."""

    def __init__(self, passage: _Passage, delay: Absorption, loss: float, is_age: bool) -> None:
        super().__init__(*passage.chain, passage.age_weights if is_age else passage.exits)
        self._delay, self._loss, self._is_age = delay, loss, is_age

    def exponential_moment(self, rate: float) -> float:
        exponent = rate * self._flow.period
        if exponent > 700:  # past the range of floating point
            return math.nan
        if (fall := 1 - self._loss - self._loss * math.expm1(exponent)) <= 0:
            return math.inf
        last = math.expm1(exponent) / exponent if self._is_age else math.exp(exponent)
        return self._delay.exponential_moment(rate) * (1 - self._loss) / fall * last


def exact_ages(
    period: float, ladder: LadderHeights, delivered: Outcome, lost: Outcome
) -> tuple[_GeometricSum, _GeometricSum]:
    """Age and peak, where a lost packet takes as long as a good one."""
    passage, delay = _passage(period, ladder, delivered, lost, 0), ladder.time_from(delivered.service.alpha)
    return _GeometricSum(passage, delay, lost.chance, is_age=True), _GeometricSum(
        passage, delay, lost.chance, is_age=False
    )


def truncated_ages(
    period: float, ladder: LadderHeights, delivered: Outcome, lost: Outcome, level: int
) -> TruncatedQueue:
    """Age and peak, where a lost packet takes longer, as it uses up its attempts."""
    (periods, chain, start), age_weights, exits, blocked = _passage(period, ladder, delivered, lost, level)
    aoi, peak = (PeriodicAbsorption(periods, chain, start, weights) for weights in (age_weights, exits))
    return TruncatedQueue(
        {"aoi": aoi, "peak": peak}, float(start.row @ chain.solve(periods.flow.matrix @ blocked)), chain
    )


def _passage(period: float, ladder: LadderHeights, delivered: Outcome, lost: Outcome, level: int) -> _Passage:
    """The chain from the birth of a good packet to the delivery of the next.

    The first work is that packet's delay. Until the next good packet comes, the server is busy or idle; then it is
    draining the work ahead of that packet, and serving it. Lost packets between the two are counted up to `cut`.

    With a `cut` of 0, a lost packet must take as long as a good one, and nothing is counted. Each lost packet then just
    adds a period to the ages of the queue without loss. The chain spends those periods first, in a state of its own.
    """
    good, bad = (delivered.chance, lost.chance) if level else (1.0, 0.0)
    go, stay = (1.0, 0.0) if level else (delivered.chance, lost.chance)
    ahead = WorkAhead(ladder.rates, ladder.exits, lost.service if level else None, level)
    service, same_work = delivered.service, sparse.eye_array(ahead.states)
    alpha, serving, still = service.alpha[None, :], off_diagonal(service.matrix), np.zeros((1, 1))
    born = np.pad(alpha, ((0, 0), (0, ahead.states - service.order)))
    # fmt: off
    rates = sparse.block_array([
        [still, None,        None,           None,        None],
        [None,  ahead.rates, ahead.emptying, None,        None],
        [None,  None,        still,          None,        None],
        [None,  None,        None,           ahead.rates, kron(ahead.emptying, alpha)],
        [None,  None,        None,           None,        serving],
    ])
    jump = sparse.block_array([
        [still + stay, go * born,            None,  None,             None],
        [None,         bad * ahead.longer,   None,  good * same_work, None],
        [None,         bad * ahead.starting, still, None,             good * alpha],
        [None,         None,                 None,  same_work,        None],
        [None,         None,                 None,  None,             sparse.eye_array(service.order)],
    ], format="csr")
    # fmt: on
    age_weights = np.concatenate([[0], 1 - ahead.first, [1], 1 - ahead.first, np.ones(service.order)])
    exits, blocked = np.zeros((2, len(age_weights)))
    exits[-service.order :] = service.exits
    blocked[1:][: ahead.states] = bad * ahead.full

    periods = Periods(Flow(sparse_rates_of(rates), exits, period), jump, np.zeros(len(exits)))
    chain = AbsorbingChain(sparse_rates_of(periods.matrix), periods.leaving)
    return _Passage((periods, chain, AtJump(periods, jump[[0]].toarray()[0])), age_weights, exits, blocked)
