"""One periodic source alone at an infinite FCFS buffer: the D/PH/1 queue.

Let the service time be phase-type, with initial vector α, subgenerator T and exit rates t. The waiting time is the
maximum of a random walk, and so a sum of ascending ladder heights, each of which is a residual service time. With β the
defective initial vector of a ladder height, the wait and the delay are phase-type with the subgenerator Q = T + tβ, the
wait from β and the delay from α. By Lindley's recursion a packet waits for what is left of the delay before it, so β =
α·exp(Q·period).

A *good* packet is one that will not be lost.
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
from analytic.markov.periodic_chain import EmbeddedChain, StartAtJump
from analytic.markov.transition_function import TransitionFunction
from analytic.solvers.queue.infinite_buffer.next_delivery import TruncatedQueue, WorkAhead, kron
from analytic.solvers.queue.infinite_buffer.workload import Outcome, check_phases

_MAX_ITERATIONS = 200  # about 30 are needed


class WaitingTime(NamedTuple):
    """The phase-type representation of the waiting time, as a sum of ladder heights.

    Attributes:
        start: β.
        idle: The probability 1 − β·1 that a packet does not wait.
        rates: Q without its diagonal.
        exits: The exit rates of Q.
    """

    start: Floats
    idle: float
    rates: Floats
    exits: Floats

    def time_from(self, start: Floats, atom: float = 0.0) -> Absorption:
        """The wait if `start` is β, or a delay if it is the initial vector of a service."""
        return Absorption(AbsorbingChain(sparse_rates_of(self.rates), self.exits), start, self.exits, atom)


def waiting_time(period: float, load: float, delivered: Outcome, lost: Outcome) -> WaitingTime:
    """Solves β = α·exp(Q·period) by fixed-point iteration, which subtracts nothing but the load from 1.

    That alone would be slow near load 1, or where a phase is much longer than the period. But the mean time that the
    server spends idle, and in each phase, during a period is known. So each iteration also scales every probability by
    the ratio of the known time to the present one.
    """
    service = delivered.service
    check_phases(service.order)
    alpha = (
        delivered.probability * service.alpha + lost.probability * lost.service.alpha
        if lost.probability
        else service.alpha
    )
    known = np.append(alpha @ inverse(service.matrix, service.exits), (1 - load) * period)
    alpha = np.append(alpha, 0)  # a last state stands for the end of the delay
    beta, last_change = np.eye(len(alpha))[-1], np.inf
    for _ in range(_MAX_ITERATIONS):
        rates = np.pad(service.matrix, (0, 1))
        rates[:-1] += np.outer(service.exits, beta)
        flow = TransitionFunction(sparse_rates_of(rates), np.zeros(len(rates)), period)
        spent = flow.time_spent(alpha)
        found = alpha @ flow.matrix * known / np.maximum(spent, 1e-300)
        found /= found.sum()
        change = (np.abs(found - beta) / np.maximum(found, 1e-280)).max()
        only_rounding = change < 1e-15 or last_change <= change < 1e-12
        if only_rounding and np.allclose(spent, known, rtol=1e-11, atol=1e-280):
            return WaitingTime(found[:-1], found[-1], off_diagonal(rates)[:-1, :-1], rates[:-1, -1])
        beta, last_change = found, change
    raise NoExactSolution("the wait in the unlimited queue does not converge; simulate the queue")


class _Passage(NamedTuple):
    """The chain from one good packet's arrival to the delivery of the next.

    Attributes:
        chain: The arguments of `PeriodicAbsorption`, except its weights.
        age_weights: The weights that give the age.
        exits: Those that give the peak age.
        blocked: By state, the probability that an arrival is blocked at the truncation level.
    """

    chain: tuple[EmbeddedChain, AbsorbingChain, StartAtJump]
    age_weights: Floats
    exits: Floats
    blocked: Floats


class _GeometricSum(PeriodicAbsorption):
    """A delay, plus a period for each consecutive loss, plus one more period or, for the age, a uniform part of one."""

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


def exact_ages(period: float, waiting: WaitingTime, delivered: Outcome, lost: Outcome) -> tuple[_GeometricSum, ...]:
    """The age and the peak age, if a lost packet takes as long as a good one. Nothing is truncated."""
    passage, delay = _passage(period, waiting, delivered, lost, 0), waiting.time_from(delivered.service.alpha)
    aoi = _GeometricSum(passage, delay, lost.probability, is_age=True)
    return aoi, _GeometricSum(passage, delay, lost.probability, is_age=False)


def truncated_ages(
    period: float, waiting: WaitingTime, delivered: Outcome, lost: Outcome, level: int
) -> TruncatedQueue:
    """The age and the peak age, if a lost packet takes longer because it uses up its attempts."""
    (periods, chain, start), age_weights, exits, blocked = _passage(period, waiting, delivered, lost, level)
    aoi, peak = (PeriodicAbsorption(periods, chain, start, weights) for weights in (age_weights, exits))
    probability = float(start.row @ chain.solve(periods.flow.matrix @ blocked))
    return TruncatedQueue({"aoi": aoi, "peak": peak}, probability, chain)


def _passage(period: float, waiting: WaitingTime, delivered: Outcome, lost: Outcome, level: int) -> _Passage:
    """Builds the chain from the arrival of a good packet to the delivery of the next.

    The initial workload is the first packet's delay. Until the next good packet arrives, the server is busy or idle.
    Then it clears the work ahead of that packet, and serves it. Lost packets between the two are counted up to `level`.

    With a `level` of 0, a lost packet must take as long as a good one, and nothing is counted. Each lost packet then
    just adds a period to the ages of the queue without loss. The chain spends those periods first, in a state of its
    own.
    """
    good, bad = (delivered.probability, lost.probability) if level else (1.0, 0.0)
    go, stay = (1.0, 0.0) if level else (delivered.probability, lost.probability)
    ahead = WorkAhead(waiting.rates, waiting.exits, lost.service if level else None, level)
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

    periods = EmbeddedChain(TransitionFunction(sparse_rates_of(rates), exits, period), jump, np.zeros(len(exits)))
    chain = AbsorbingChain(sparse_rates_of(periods.matrix), periods.leaving)
    return _Passage((periods, chain, StartAtJump(periods, jump[[0]].toarray()[0])), age_weights, exits, blocked)
