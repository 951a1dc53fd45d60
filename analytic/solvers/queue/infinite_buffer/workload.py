"""The stationary workload of an FCFS queue with one server and unlimited capacity, jointly with the arrivals' phase.

Arrivals are Markovian and services phase-type. The workload becomes a Markov fluid queue with drifts ±1 if each of its
jumps is replaced by a rise of the same height. The level falls while the arrivals' phase evolves. At an arrival that
phase is frozen, and the level rises while the packet's service runs through its phases. Censoring the rises gives back
the workload.

Let T₊₊, T₊₋, T₋₊ and T₋₋ be the blocks of the generator, by rising (+) and falling (−) phases. Ψᵢⱼ is the probability
that the fluid, from the rising phase i, first returns to its level in the falling phase j. It is the minimal
non-negative solution of the Riccati equation

    T₊₋ + T₊₊·Ψ + Ψ·T₋₋ + Ψ·T₋₊·Ψ = 0,

and is found by the doubling algorithm. With the load ρ, the row of probabilities of an empty queue and the density of
the workload are

    idle = (1 − ρ)·(the stationary distribution of T₋₋ + T₋₊·Ψ),
    f(x) = idle·T₋₊·exp(Kx)·Ψ,  where K = T₊₊ + Ψ·T₋₊.

Matrices are held without their diagonals, and inverted as in GTH elimination. No cancellation occurs but in 1 − ρ, so a
stiff queue loses no accuracy.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from analytic.arrays import Floats
from analytic.distributions.arrivals import Arrivals
from analytic.distributions.phase_type import MAX_ORDER, MarkovArrivals, PhaseType
from analytic.errors import NoExactSolution
from analytic.markov.chains import inverse, off_diagonal
from analytic.markov.elimination import sparse_rates_of, stationary
from analytic.models.queue import Hop

_MAX_PHASES = 800
_MAX_DOUBLINGS = 200


class Process(NamedTuple):
    """A Markovian arrival process (D₀, D₁), with D₁ factored as `fire @ resume`.

    Attributes:
        hidden: The off-diagonal part of D₀: the phase transitions without an arrival.
        fire: The rates at which an arrival leaves each phase.
        resume: The distribution of the next phase. A renewal process has one row, which keeps the fluid queue small.
    """

    hidden: Floats
    fire: Floats
    resume: Floats

    @property
    def arriving(self) -> Floats:
        """D₁."""
        return self.fire @ self.resume


def process_of(arrivals: Arrivals) -> Process:
    if isinstance(arrivals, MarkovArrivals):
        return Process(off_diagonal(arrivals.d0), arrivals.d1, np.eye(arrivals.order))
    assert isinstance(arrivals, PhaseType)
    return Process(off_diagonal(arrivals.matrix), arrivals.exits[:, None], arrivals.alpha[None, :])


class Outcome(NamedTuple):
    """Delivery or loss: its probability, and the packet's total service time over all attempts, given that outcome."""

    probability: float
    service: PhaseType


def outcomes(hop: Hop, source: int) -> tuple[Outcome, Outcome]:
    """The outcomes (delivered, lost) of a source's packet. If both can occur, their times differ only in `alpha`."""
    service, loss, attempts = hop.service_of(source), hop.loss_of(source), hop.attempts
    assert isinstance(service, PhaseType)
    if attempts == 1 or loss == 0:
        return Outcome(1 - loss, service), Outcome(loss, service)
    again = np.outer(service.exits, service.alpha)
    if loss**attempts == 0:  # unlimited attempts, or so many that the probability of losing all underflows
        until_success = PhaseType(service.alpha, service.matrix + loss * again, (1 - loss) * service.exits)
        return Outcome(1.0, until_success), Outcome(0.0, service)
    if attempts * service.order > MAX_ORDER:
        raise NoExactSolution(
            f"{attempts} attempts at a service of order {service.order} pass the limit of {MAX_ORDER:,} phases; "
            "simulate the queue"
        )
    # In block k, the packet has k more attempts to make after this one.
    count = int(attempts)
    matrix = np.kron(np.eye(count), service.matrix) + np.kron(np.eye(count, k=-1), again)
    exits = np.kron(np.eye(count)[0], service.exits)
    needed = loss ** np.arange(count)
    delivered = PhaseType(np.kron(needed / needed.sum(), service.alpha), matrix, exits)
    lost = PhaseType(np.kron(np.eye(count)[-1], service.alpha), matrix, exits)
    return Outcome(-math.expm1(count * math.log(loss)), delivered), Outcome(loss**count, lost)


def mixture(weights: list[float], parts: list[PhaseType]) -> PhaseType:
    """The mixture of the parts, in proportion to the weights."""
    if len(parts) == 1:
        return parts[0]
    alpha = np.concatenate([weight / sum(weights) * part.alpha for weight, part in zip(weights, parts, strict=True)])
    matrix = block_diag(*(part.matrix for part in parts))
    return PhaseType(alpha, matrix, np.concatenate([part.exits for part in parts]))


class Stream(NamedTuple):
    """One class of packets: its D₁ on the joint phase of all sources, factored as in `Process`, and its service."""

    fire: Floats
    resume: Floats
    service: PhaseType


class Workload(NamedTuple):
    """The joint distribution of a phase-type workload and the arrivals' phase.

    Attributes:
        idle: The probability that the workload is zero and the arrivals are in phase i.
        start: At [j, i], the probability that the workload starts in its phase j and the arrivals are in phase i.
        transitions: The off-diagonal rates among the workload's phases.
        exits: Their exit rates.
    """

    idle: Floats
    start: Floats
    transitions: Floats
    exits: Floats


def stationary_workload(hidden: Floats, streams: Sequence[Stream], load: float) -> Workload:
    """The stationary workload. `hidden` holds the transitions of the joint arrival phase without an arrival."""
    check_phases(len(hidden) + sum(len(stream.resume) * stream.service.order for stream in streams))
    rising, to_falling, to_rising = fluid_blocks(streams)
    returns = first_returns(np.block([[rising, to_falling], [to_rising, hidden]]), len(rising))
    idle = (1 - load) * stationary(sparse_rates_of(hidden + to_rising @ returns))
    # K need not be a subgenerator, but its time reversal is one. The reversal is with respect to `mass`, the fraction
    # of time that the server spends in each rising phase.
    time_rising = to_rising @ inverse(rising, to_falling.sum(axis=1))
    mass = stationary(sparse_rates_of(hidden + time_rising @ to_falling)) @ time_rising
    used = mass > 0
    K = off_diagonal(rising + returns @ to_rising)[np.ix_(used, used)]
    mass = mass[used]
    return Workload(idle, mass[:, None] * returns[used], K.T * mass / mass[:, None], (idle @ to_rising)[used] / mass)


def fluid_blocks(streams: Sequence[Stream]) -> tuple[Floats, Floats, Floats]:
    """T₊₊ without its diagonal, T₊₋ and T₋₊."""
    rising = [np.kron(np.eye(len(stream.resume)), off_diagonal(stream.service.matrix)) for stream in streams]
    to_falling = [np.kron(stream.resume, stream.service.exits[:, None]) for stream in streams]
    to_rising = [np.kron(stream.fire, stream.service.alpha) for stream in streams]
    return block_diag(*rising), np.vstack(to_falling), np.hstack(to_rising)


def first_returns(rates: Floats, rising: int) -> Floats:
    """Ψ, by the doubling algorithm.

    `rates` is the generator without its diagonal, with its `rising` phases first. It may be a stack of complex
    matrices.

    The iteration starts from the generator's Cayley transform, a stochastic matrix. Its blocks are the probabilities of
    crossing a band of levels or of returning to the side of entry: from a rising phase E crosses and G returns, and
    from a falling phase F crosses and H returns. Each step doubles the band, so E tends to 0 and G to Ψ.
    """
    outflow = rates.sum(axis=-1)
    speed = 2 * np.abs(outflow).max(axis=-1, keepdims=True) * np.ones(outflow.shape)
    P = inverse(rates, speed) @ (rates + (speed - outflow)[..., None] * np.eye(rates.shape[-1]))
    for _ in range(_MAX_DOUBLINGS):
        P /= P.sum(axis=-1, keepdims=True)
        P[np.abs(P) < 1e-150] = 0
        E, G = P[..., :rising, :rising], P[..., :rising, rising:]
        H, F = P[..., rising:, :rising], P[..., rising:, rising:]
        if np.abs(E).max() < 1e-40:
            return G
        bounces = inverse(H @ G, F.sum(axis=-1) + (H @ E).sum(axis=-1))
        up, down = E + E @ G @ bounces @ H, F @ bounces
        P = np.block([[up @ E, G + up @ G @ F], [H + down @ H @ E, down @ F]])
    raise NoExactSolution("the unlimited queue is too near to instability to solve; give a finite capacity")


def check_phases(count: int) -> None:
    if count > _MAX_PHASES:
        raise NoExactSolution(
            f"the unlimited queue has {count:,} phases of arrivals and service, past the limit of {_MAX_PHASES:,}; "
            "lower the phase-type orders, or simulate the queue"
        )
