"""Method "mfq": Theorems 2 to 4 of the paper by Akar, Doğan and Atay, with their matrices laid out as printed.

They cover two queues with one source and one server. In Kendall's notation, extended as in the paper:

    PH/PH/1/1/P(p)  no waiting room; an arrival preempts the packet in service with probability p
    M/PH/1/2/R(r)   one waiting place; an arrival replaces the waiting packet with probability r

Each is mapped to a Markov fluid queue (see `fluid`) that runs in cycles. A cycle starts at level zero with a packet's
arrival, and the level rises at unit rate, so it is that packet's age. When the packet is preempted, or the next one is
delivered, the level drains to zero in a last state and a new cycle starts. The states are grouped into sets S1, S2, …,
one for each part of the cycle. The age is the level given that the packet is the monitor's newest, and the peak is the
level just before those states are left. The delay is the level just before they are entered.

    τ, T, κ  the interarrival time's initial row, subgenerator and exit column; its order is k
    σ, S, ν  the same for the service time; its order is m, the paper's ℓ
    β, B, ψ  the same for the wait, which is matrix-exponential
    λ        the rate of Poisson arrivals

The algorithm subtracts dense matrices, and loses digits when deliveries are rare or the rates lie far apart. So each
value is computed three times with different rounding errors, and a disagreement gives a warning or a refusal.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import eye, kron, ones, zeros
from numpy.typing import ArrayLike

from analytic.arrays import Floats
from analytic.distributions.exact import CDF, PDF, ExactDistribution
from analytic.distributions.matrix_exponential import MatrixExponential
from analytic.distributions.phase_type import PhaseType
from analytic.errors import AccuracyWarning, NoExactSolution
from analytic.models.queue import Queue
from analytic.solvers.queue.fluid import FluidSolution, steady_state
from analytic.solvers.solution import Solution

_MAX_ORDER = 2500
# Six digits are promised. Two errors can agree by coincidence, so the test is stricter.
_AGREEMENT = 3e-8
_ADVICE = 'use method "chain", which keeps its accuracy'
_UNSUPPORTED = 'method "mfq" solves only PH/PH/1/1/P(p) and M/PH/1/2/R(r); use method "chain"'


class _Times(NamedTuple):
    """The four distributions of a solution."""

    aoi: MatrixExponential
    peak: MatrixExponential
    delay: MatrixExponential
    wait: MatrixExponential


def bufferless(arrivals: PhaseType, service: PhaseType, p: float, unit: float) -> _Times:
    """Theorem 2: PH/PH/1/1/P(p), with times in multiples of `unit`.

    In S1 the cycle's packet is in service. In S2 it has been delivered and the server is idle. In S3 later packets are
    in service, until one is delivered. S4 drains the level.
    """
    (τ, T, κ), (σ, S, ν) = _in_unit(arrivals, unit), _in_unit(service, unit)
    k, m = len(T), len(S)
    Q11 = kron(eye(k), S) + kron(T, eye(m)) + (1 - p) * kron(κ @ τ, eye(m))
    Q33 = Q11 + p * kron(κ, ones((m, 1))) @ kron(τ, σ)
    # fmt: off
    Q = _blocks([k * m, k, k * m, 1], [
        [Q11, kron(eye(k), ν), 0,              p * kron(κ, ones((m, 1)))],
        [0,   T,               κ @ kron(τ, σ), 0],
        [0,   0,               Q33,            kron(ones((k, 1)), ν)],
        [0,   0,               0,              0],
    ])
    # fmt: on
    fluid = _cycles(Q, kron(τ, σ))
    S1, S2, S3, S4 = (part.tolist() for part in np.split(np.arange(len(Q)), np.cumsum([k * m, k, k * m])))
    no_wait = MatrixExponential([0], [[-1]], [1], atom=1)
    return _Times(fluid.level(S2 + S3), fluid.level_before(S3, S4), fluid.level_before(S1, S2), no_wait)


def waiting_time(λ: float, service: PhaseType, r: float, unit: float) -> MatrixExponential:
    """Theorem 3: the wait of a delivered packet in M/PH/1/2/R(r). λ and the result are in the time unit `unit`.

    The level rises by a service time in the first m states. It then falls as the residual service time, in one state
    while the waiting place is empty and in the last while it is taken. An arrival that enters with x left to wait
    escapes replacement with probability exp(−rλx).
    """
    σ, S, ν = _in_unit(service, unit)
    m = len(S)
    # fmt: off
    Q = _blocks([m, 1, 1], [
        [S,  ν, 0],
        [0, -λ, λ],
        [0,  0, 0],
    ])
    Q_tilde = _blocks([m, 1, 1], [
        [0,      0,  0],
        [λ * σ, -λ,  0],
        [σ,      0, -1],
    ])
    # fmt: on
    fluid = steady_state(Q, Q_tilde, np.append(ones(m), [-1, -1]))
    h0, h1, c0 = fluid.H[:, m], fluid.H[:, m + 1], float(fluid.c[m])
    return MatrixExponential(fluid.g, fluid.A - r * λ * eye(m), h0 + r * h1, atom=c0)


def single_buffer(arrivals: PhaseType, service: PhaseType, r: float, unit: float) -> _Times:
    """Theorem 4: M/PH/1/2/R(r), with times in multiples of `unit`.

    A cycle starts with a packet that will be delivered. In S1 it waits. It is in service in S2 while no other packet
    waits, and in S3 while one does. In S4 it has been delivered and the server is idle. In S5 the next packet is in
    service. S6 drains the level. S3 leads to S5, as in the paper's matrix; the paper's text says S4, which is a slip.
    """
    λ, (σ, S, ν) = float(arrivals.exits[0]) * unit, _in_unit(service, unit)
    m = len(S)
    wait = waiting_time(λ, service, r, unit)
    β, B = wait.representation()
    ψ = -B.sum(axis=1, keepdims=True)
    # fmt: off
    Q = _blocks([m, m, m, 1, m, 1], [
        [B, ψ @ σ,          0,          0,  0,     0],
        [0, S - λ * eye(m), λ * eye(m), ν,  0,     0],
        [0, 0,              S,          0,  ν @ σ, 0],
        [0, 0,              0,          -λ, λ * σ, 0],
        [0, 0,              0,          0,  S,     ν],
        [0, 0,              0,          0,  0,     0],
    ])
    # fmt: on
    fluid = _cycles(Q, np.append(β, wait.atom * σ))
    _, S2, S3, S4, S5, S6 = (part.tolist() for part in np.split(np.arange(len(Q)), np.cumsum([m, m, m, 1, m])))
    return _Times(fluid.level(S4 + S5), fluid.level_before(S5, S6), fluid.level_before(S2 + S3, S4 + S5), wait)


def _blocks(sizes: list[int], rows: list[list[Floats | float]]) -> Floats:
    """A square block matrix with blocks of these sizes. A scalar fills its block."""
    matrix, edges = zeros((sum(sizes), sum(sizes))), np.cumsum([0, *sizes])
    for i, row in enumerate(rows):
        for j, block in enumerate(row):
            matrix[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = block
    return matrix


def _cycles(Q: Floats, restart: Floats) -> FluidSolution:
    """Solves the fluid queue that rises in every state but the last, where it drains and restarts by `restart`."""
    Q_tilde, r = zeros(Q.shape), ones(len(Q))
    Q_tilde[-1, : restart.size], Q_tilde[-1, -1], r[-1] = restart, -1, -1
    return steady_state(Q, Q_tilde, r)


def _in_unit(distribution: PhaseType, unit: float) -> tuple[Floats, Floats, Floats]:
    """The initial row, the subgenerator and the exit column, with time in multiples of `unit`."""
    return distribution.alpha[None, :], distribution.matrix * unit, distribution.exits[:, None] * unit


class FluidQueueSolution(Solution):
    """The exact ages in PH/PH/1/1/P(p) or M/PH/1/2/R(r), by the paper's Markov fluid queues (method "mfq").

    A value that may have fewer than 6 correct digits comes with an `AccuracyWarning`.
    """

    def __init__(self, queue: Queue, source: int) -> None:
        self.source = source
        arrivals, service = queue.sources[0], queue.hops[0].service_of(0)
        extras = queue.hops[0].loss_of(0) or queue.policy or queue.discipline or queue.then or queue.servers > 1
        if extras or len(queue.sources) > 1 or not (isinstance(arrivals, PhaseType) and isinstance(service, PhaseType)):
            raise NoExactSolution(_UNSUPPORTED)
        theorem: Callable[[PhaseType, PhaseType, float, float], _Times]
        if queue.capacity == 1:
            theorem, probability, order = bufferless, queue.preempt, arrivals.order * (2 * service.order + 1) + 1
        elif queue.capacity == 2 and arrivals.order == 1 and not queue.preempt:
            theorem, probability, order = single_buffer, queue.replace, 4 * service.order + 2
        else:
            raise NoExactSolution(_UNSUPPORTED)
        if order > _MAX_ORDER:
            raise NoExactSolution(
                f'the fluid queue has order {order:,}, past the limit of {_MAX_ORDER:,}; use method "chain"'
            )

        # The algorithm mixes rates with drifts of ±1, so time is rescaled. The second unit gives other rounding errors.
        self._interarrival = arrivals.mean()
        units = [np.sqrt(self._interarrival * service.mean()) * factor for factor in (1, 0.7310585786)]
        try:
            with warnings.catch_warnings(action="error", category=RuntimeWarning):
                copies = [theorem(arrivals, service, probability, unit) for unit in units]
        except (ValueError, RuntimeWarning) as error:
            raise NoExactSolution(f'method "mfq" breaks down on this queue ({error}); {_ADVICE}') from None
        self.aoi, self.peak, self.delay, self.wait = (
            RoundingChecked(name, pair, units) for name, *pair in zip(_Times._fields, *copies, strict=True)
        )
        self._copies, self._units = copies, units
        if np.abs(copies[0].aoi.A).max() * abs(copies[0].aoi.mean()) > 1e8:
            message = f'this queue is so stiff that method "mfq" may give fewer than 6 digits; {_ADVICE}'
            warnings.warn(message, AccuracyWarning, stacklevel=3)

    @cached_property
    def shares(self) -> dict[str, float]:  # type: ignore[override]
        # No delivery is stale here, so the mean time between deliveries is the mean peak less the mean delay.
        first, second = (
            self._interarrival / (unit * (times.peak.mean() - times.delay.mean()))
            for times, unit in zip(self._copies, self._units, strict=True)
        )
        _check_agreement("shares", [[first, 1 - first], [second, 1 - second]])
        delivered = float(np.clip(first, 0, 1))
        return {"delivered": delivered, "stale": 0.0, "dropped": 1 - delivered, "lost": 0.0}


class RoundingChecked(ExactDistribution):
    """A matrix-exponential distribution whose values are checked against two perturbed recomputations.

    It is computed in two units of time, and the first is reported. Some rounding errors are the same in any unit, such
    as those of the Householder vector, so both are also perturbed at random before they are compared with it.
    """

    def __init__(self, name: str, copies: Sequence[MatrixExponential], units: Sequence[float]) -> None:
        self._name, self._copies, self._units = name, copies, units

    @cached_property
    def _versions(self) -> list[tuple[MatrixExponential, float]]:
        rng = np.random.default_rng(0)
        perturbed = [(_perturbed(form, rng), unit) for form, unit in zip(self._copies, self._units, strict=True)]
        return [(self._copies[0], self._units[0]), *perturbed]

    def moment_ratios(self, order: int) -> list[float]:
        ratios = [[ratio * unit for ratio in form.moment_ratios(order)] for form, unit in self._versions]
        if min(ratios[0], default=0) < 0 or ratios[0] != sorted(ratios[0]):
            raise NoExactSolution(f'method "mfq" has lost every digit of the {self._name}; {_ADVICE}')
        _check_agreement(f"{self._name}'s moments", np.diff(ratios, prepend=0).tolist())  # as in a variance
        return ratios[0]

    def curves(self, x: Floats) -> Floats:
        return next(self._all_curves(x))

    def _all_curves(self, x: Floats) -> Iterator[Floats]:
        for form, unit in self._versions:
            with np.errstate(all="ignore"):
                curves = form.curves(x / unit) / [[1], [1], [unit]]
            yield curves

    def _curve(self, row: int, x: Floats) -> Floats:
        versions = [curves[row] for curves in self._all_curves(x[(x >= 0) & (x < np.inf)])]
        # Near zero a cdf or a density is a difference of terms of size one, so its tolerance is absolute.
        floor = {CDF: 1e-12, PDF: 1e-12 / self._units[0]}.get(row, 0.0)
        _check_agreement(f"{self._name}'s distribution at these points", versions, floor)
        return super()._curve(row, x)

    def _quantile(self, below: Floats, above: Floats) -> Floats:
        self.mean()  # raises if every digit is lost
        with np.errstate(all="ignore"):
            versions = [form._quantile(below, above) * unit for form, unit in self._versions]
        _check_agreement(f"{self._name}'s quantiles", [version[above > 0] for version in versions])
        return versions[0]


def _perturbed(form: MatrixExponential, rng: np.random.Generator) -> MatrixExponential:
    """The distribution with each entry perturbed by about the rounding error of the largest."""
    g, A, h = (part + 3e-16 * np.abs(part).max() * rng.standard_normal(part.shape) for part in (form.g, form.A, form.h))
    return MatrixExponential(g, A, h, form.atom)


def _check_agreement(name: str, versions: Sequence[ArrayLike], floor: float = 0.0) -> None:
    """Warns unless all versions agree, relatively or within `floor`. Raises if one is not finite."""
    values = np.array(versions)
    if not np.isfinite(values).all():
        raise NoExactSolution(f'method "mfq" has lost every digit of the {name}; {_ADVICE}')
    if (np.abs(values - values[0]) > _AGREEMENT * np.abs(values[0]) + floor).any():
        message = f'method "mfq" may give fewer than 6 digits of the {name}; {_ADVICE}'
        warnings.warn(message, AccuracyWarning, stacklevel=5)
