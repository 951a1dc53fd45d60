"""The paper's method: each queue as a Markov fluid queue, with its blocks laid out as printed."""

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

# A guard against lost digits: every value is computed again with other rounding errors, and the results compared.

# Six digits are promised. Errors can agree by luck, so more is asked.
_AGREEMENT = 3e-8
ADVICE = 'use method "chain", which keeps its accuracy'


def compare(name: str, versions: Sequence[ArrayLike], floor: float = 0.0) -> None:
    """Warn unless all versions agree, relatively or within `floor`."""
    values = np.array(versions)
    if not np.isfinite(values).all():
        raise NoExactSolution(f'method "mfq" has lost every digit of the {name}; {ADVICE}')
    if (np.abs(values - values[0]) > _AGREEMENT * np.abs(values[0]) + floor).any():
        message = f'method "mfq" may give fewer than 6 digits of the {name}; {ADVICE}'
        warnings.warn(message, AccuracyWarning, stacklevel=5)


def _shaken(form: MatrixExponential, rng: np.random.Generator) -> MatrixExponential:
    """The distribution with every entry moved by about the rounding error of the largest."""
    g, A, h = (part + 3e-16 * np.abs(part).max() * rng.standard_normal(part.shape) for part in (form.g, form.A, form.h))
    return MatrixExponential(g, A, h, form.atom)


class RoundingChecked(ExactDistribution):
    """The first of two computations of one distribution, each in its own unit of time.

    Some errors are the same in any unit, such as those of the Householder vector, so the copies are also shaken.
    """

    def __init__(self, name: str, twins: Sequence[MatrixExponential], units: Sequence[float]) -> None:
        self._name, self._twins, self._units = name, twins, units

    @cached_property
    def _versions(self) -> list[tuple[MatrixExponential, float]]:
        rng = np.random.default_rng(0)
        shaken = [(_shaken(twin, rng), unit) for twin, unit in zip(self._twins, self._units, strict=True)]
        return [(self._twins[0], self._units[0]), *shaken]

    def moment_ratios(self, order: int) -> list[float]:
        ratios = [[ratio * unit for ratio in form.moment_ratios(order)] for form, unit in self._versions]
        if min(ratios[0], default=0) < 0 or ratios[0] != sorted(ratios[0]):
            raise NoExactSolution(f'method "mfq" has lost every digit of the {self._name}; {ADVICE}')
        compare(f"{self._name}'s moments", np.diff(ratios, prepend=0).tolist())  # a variance is such a difference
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
        # Near zero a cdf or a density is a difference of terms of size one, so its error is judged absolutely.
        floor = {CDF: 1e-12, PDF: 1e-12 / self._units[0]}.get(row, 0.0)
        compare(f"{self._name}'s distribution at these points", versions, floor)
        return super()._curve(row, x)

    def _quantile(self, below: Floats, above: Floats) -> Floats:
        self.mean()
        with np.errstate(all="ignore"):
            versions = [form._quantile(below, above) * unit for form, unit in self._versions]
        compare(f"{self._name}'s quantiles", [version[above > 0] for version in versions])
        return versions[0]


MAX_FLUID_ORDER = 2500
_NOT_THE_PAPERS = 'method "mfq" solves only PH/PH/1/1/P(p) and M/PH/1/2/R(r); use method "chain"'


class _Ages(NamedTuple):
    aoi: MatrixExponential
    peak: MatrixExponential
    delay: MatrixExponential
    wait: MatrixExponential


def _blocks(sizes: list[int], rows: list[list[Floats | float]]) -> Floats:
    """A block matrix. A number fills its block."""
    matrix, edges = zeros((sum(sizes), sum(sizes))), np.cumsum([0, *sizes])
    for i, row in enumerate(rows):
        for j, block in enumerate(row):
            matrix[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = block
    return matrix


def _cycles(Q: Floats, restart: Floats) -> FluidSolution:
    """The fluid queue that rises in every state but the last, where it falls to zero and restarts."""
    Q_tilde, r = zeros(Q.shape), ones(len(Q))
    Q_tilde[-1, : restart.size], Q_tilde[-1, -1], r[-1] = restart, -1, -1
    return steady_state(Q, Q_tilde, r)


def _in_unit(distribution: PhaseType, unit: float) -> tuple[Floats, Floats, Floats]:
    """The start row, the subgenerator and the exit column."""
    return distribution.alpha[None, :], distribution.matrix * unit, distribution.exits[:, None] * unit


def bufferless(arrivals: PhaseType, service: PhaseType, p: float, unit: float) -> _Ages:
    """Theorem 2: PH/PH/1/1/P(p), with times in multiples of `unit`."""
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
    return _Ages(fluid.level(S2 + S3), fluid.level_before(S3, S4), fluid.level_before(S1, S2), no_wait)


def waiting_time(λ: float, service: PhaseType, r: float, unit: float) -> MatrixExponential:
    """Theorem 3: the wait of a delivered packet in M/PH/1/2/R(r). λ is in the same unit of time as the result."""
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


def single_buffer(arrivals: PhaseType, service: PhaseType, r: float, unit: float) -> _Ages:
    """Theorem 4: M/PH/1/2/R(r), with times in multiples of `unit`."""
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
    return _Ages(fluid.level(S4 + S5), fluid.level_before(S5, S6), fluid.level_before(S2 + S3, S4 + S5), wait)


class FluidQueueSolution(Solution):
    def __init__(self, queue: Queue, source: int) -> None:
        self.source = source
        arrivals, service = queue.sources[0], queue.hops[0].service_of(0)
        extras = queue.hops[0].loss_of(0) or queue.policy or queue.discipline or queue.then or queue.servers > 1
        if extras or len(queue.sources) > 1 or not (isinstance(arrivals, PhaseType) and isinstance(service, PhaseType)):
            raise NoExactSolution(_NOT_THE_PAPERS)
        theorem: Callable[[PhaseType, PhaseType, float, float], _Ages]
        if queue.capacity == 1:
            theorem, chance, order = bufferless, queue.preempt, arrivals.order * (2 * service.order + 1) + 1
        elif queue.capacity == 2 and arrivals.order == 1 and not queue.preempt:
            theorem, chance, order = single_buffer, queue.replace, 4 * service.order + 2
        else:
            raise NoExactSolution(_NOT_THE_PAPERS)
        if order > MAX_FLUID_ORDER:
            raise NoExactSolution(
                f'the fluid queue has order {order:,}, past the limit of {MAX_FLUID_ORDER:,}; use method "chain"'
            )

        # The algorithm mixes rates with drifts of ±1, so time is rescaled. A second, odd unit rounds differently.
        self._gap = arrivals.mean()
        units = [np.sqrt(self._gap * service.mean()) * factor for factor in (1, 0.7310585786)]
        try:
            with warnings.catch_warnings(action="error", category=RuntimeWarning):
                twins = [theorem(arrivals, service, chance, unit) for unit in units]
        except (ValueError, RuntimeWarning) as error:
            raise NoExactSolution(f'method "mfq" breaks down on this queue ({error}); {ADVICE}') from None
        self.aoi, self.peak, self.delay, self.wait = (
            RoundingChecked(name, pair, units) for name, *pair in zip(_Ages._fields, *twins, strict=True)
        )
        self._twins, self._units = twins, units
        if np.abs(twins[0].aoi.A).max() * abs(twins[0].aoi.mean()) > 1e8:
            message = f'this queue is so stiff that method "mfq" may give fewer than 6 digits; {ADVICE}'
            warnings.warn(message, AccuracyWarning, stacklevel=3)

    @cached_property
    def shares(self) -> dict[str, float]:  # type: ignore[override]
        # Every delivery is fresh here, so a peak is a delay plus the time to the next delivery.
        first, second = (
            self._gap / (unit * (ages.peak.mean() - ages.delay.mean()))
            for ages, unit in zip(self._twins, self._units, strict=True)
        )
        compare("shares", [[first, 1 - first], [second, 1 - second]])
        delivered = float(np.clip(first, 0, 1))
        return {"delivered": delivered, "stale": 0.0, "dropped": 1 - delivered, "lost": 0.0}
