"""The steady work in an unlimited one-server queue, together with the phase of its arrivals.

The work is a fluid. It falls at unit rate while the arrivals' phase moves. At an arrival that phase stands still, and
the fluid rises through the phases of the packet's service. Ψ gives the falling phase in which a rise returns to its
level. Nothing is subtracted but the load from 1, so stiffness costs no accuracy.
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

# A queue's sources and services as small dense matrices.


class Process(NamedTuple):
    """Arrivals: `hidden` moves bring none. An arrival leaves a phase by `fire`, and `resume` then gives the next.

    Their product is the matrix of arrivals. A renewal process has one row in `resume`, which keeps the fluid small.
    """

    hidden: Floats
    fire: Floats
    resume: Floats

    @property
    def arriving(self) -> Floats:
        return self.fire @ self.resume


def process_of(arrivals: Arrivals) -> Process:
    if isinstance(arrivals, MarkovArrivals):
        return Process(off_diagonal(arrivals.d0), arrivals.d1, np.eye(arrivals.order))
    assert isinstance(arrivals, PhaseType)
    return Process(off_diagonal(arrivals.matrix), arrivals.exits[:, None], arrivals.alpha[None, :])


class Outcome(NamedTuple):
    """One fate of a packet: its chance, and given that, the packet's time on the server over all its attempts."""

    chance: float
    service: PhaseType


def outcomes(hop: Hop, source: int) -> tuple[Outcome, Outcome]:
    """For a packet that is delivered, and for one that is lost. If both can be, their times differ only in `alpha`."""
    service, loss, attempts = hop.service_of(source), hop.loss_of(source), hop.attempts
    assert isinstance(service, PhaseType)
    if attempts == 1 or loss == 0:
        return Outcome(1 - loss, service), Outcome(loss, service)
    again = np.outer(service.exits, service.alpha)
    if loss**attempts == 0:
        endless = PhaseType(service.alpha, service.matrix + loss * again, (1 - loss) * service.exits)
        return Outcome(1.0, endless), Outcome(0.0, service)
    if attempts * service.order > MAX_ORDER:
        raise NoExactSolution(
            f"{attempts} attempts at a service of order {service.order} pass the limit of {MAX_ORDER:,} phases; "
            "simulate the queue"
        )
    # Block k holds the packets that have k attempts to go after this one.
    count = int(attempts)
    matrix = np.kron(np.eye(count), service.matrix) + np.kron(np.eye(count, k=-1), again)
    exits = np.kron(np.eye(count)[0], service.exits)
    needed = loss ** np.arange(count)
    delivered = PhaseType(np.kron(needed / needed.sum(), service.alpha), matrix, exits)
    lost = PhaseType(np.kron(np.eye(count)[-1], service.alpha), matrix, exits)
    return Outcome(-math.expm1(count * math.log(loss)), delivered), Outcome(loss**count, lost)


def mixed(weights: list[float], parts: list[PhaseType]) -> PhaseType:
    """One of the parts, drawn in proportion to the weights."""
    if len(parts) == 1:
        return parts[0]
    alpha = np.concatenate([weight / sum(weights) * part.alpha for weight, part in zip(weights, parts, strict=True)])
    matrix = block_diag(*(part.matrix for part in parts))
    return PhaseType(alpha, matrix, np.concatenate([part.exits for part in parts]))


MAX_PHASES = 800
_MAX_DOUBLINGS = 200


class Stream(NamedTuple):
    """Arrivals of one kind on the joint phase of all sources, as in `Process`, and the work that each brings."""

    fire: Floats
    resume: Floats
    service: PhaseType


class Workload(NamedTuple):
    """With chance `idle[i]` there is no work and the arrivals are in phase i. With chance `start[j, i]` they are in
    phase i and the work lasts as long as a chain from phase j, with rates `moves` and `exits`."""

    idle: Floats
    start: Floats
    moves: Floats
    exits: Floats


def fluid_blocks(streams: Sequence[Stream]) -> tuple[Floats, Floats, Floats]:
    """The rates among the rising phases, from them to the falling ones, and back."""
    rising = [np.kron(np.eye(len(stream.resume)), off_diagonal(stream.service.matrix)) for stream in streams]
    to_falling = [np.kron(stream.resume, stream.service.exits[:, None]) for stream in streams]
    to_rising = [np.kron(stream.fire, stream.service.alpha) for stream in streams]
    return block_diag(*rising), np.vstack(to_falling), np.hstack(to_rising)


def steady_workload(hidden: Floats, streams: Sequence[Stream], load: float) -> Workload:
    """`hidden` holds the arrivals' changes of phase that bring no packet."""
    check_phases(len(hidden) + sum(len(stream.resume) * stream.service.order for stream in streams))
    rising, to_falling, to_rising = fluid_blocks(streams)
    returns = first_returns(np.block([[rising, to_falling], [to_rising, hidden]]), len(rising))
    idle = (1 - load) * stationary(sparse_rates_of(hidden + to_rising @ returns))
    # The density of the work at x is idle·to_rising·exp(Kx)·Ψ. Reversed in x, that is a phase-type distribution,
    # in which each phase weighs as much as the server's time in it.
    time_rising = to_rising @ inverse(rising, to_falling.sum(axis=1))
    mass = stationary(sparse_rates_of(hidden + time_rising @ to_falling)) @ time_rising
    used = mass > 0
    K = off_diagonal(rising + returns @ to_rising)[np.ix_(used, used)]
    mass = mass[used]
    return Workload(idle, mass[:, None] * returns[used], K.T * mass / mass[:, None], (idle @ to_rising)[used] / mass)


def check_phases(count: int) -> None:
    if count > MAX_PHASES:
        raise NoExactSolution(
            f"the unlimited queue has {count:,} phases of arrivals and service, past the limit of {MAX_PHASES:,}; "
            "lower the phase-type orders, or simulate the queue"
        )


def first_returns(rates: Floats, rising: int) -> Floats:
    """Ψ, by the doubling algorithm. `rates` has the rising phases first, and may be a stack of complex matrices.

    E, G, H and F are the blocks of a stochastic matrix: from a rising phase to cross a band of levels (E) or to return
    (G), and from a falling one to return (H) or to cross (F). Each pass doubles the band.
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
