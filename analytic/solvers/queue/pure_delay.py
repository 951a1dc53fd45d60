"""Unlimited servers: every packet travels on its own, so the sources never meet.

With F(u) the chance that a packet has been delivered by its age u, a packet of age x is the monitor's newest if it has
been delivered and no later one has. The peak's density has the rate of the first such later delivery in its place.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.distributions.arrivals import Arrivals, period_of
from analytic.distributions.exact import CDF, PDF, SF, ExactDistribution
from analytic.distributions.matrix_exponential import MatrixExponential
from analytic.errors import InfiniteAge, NoExactSolution
from analytic.markov.chains import off_diagonal
from analytic.markov.elimination import sparse_rates_of, stationary
from analytic.models.queue import Queue
from analytic.quadrature import GAUSS_WEIGHTS, UNDERFLOW, Bisection, gauss_nodes
from analytic.solvers.queue.infinite_buffer.workload import Outcome, outcomes, process_of
from analytic.solvers.solution import Solution

# An exact distribution of which only the density has a formula. All else is integrated from it.

_NEGLIGIBLE = 1e-14
_MAX_PANELS = 300_000

Points = Callable[[float], Floats]


class Tabulated(ExactDistribution):
    """A density, up to a factor, integrated over panels that reach as far as the answers asked for need.

    Args:
        scale: The mass past this point has no gap as wide as its distance from zero.
        kinks: The points up to some x at which the density is not smooth.
        detail: Further points up to some x, near which the density has fine features.

    Attributes:
        mass: The integral of the density as given.
    """

    def __init__(self, density: Callable[[Floats], Floats], scale: float, kinks: Points, detail: Points) -> None:
        self._density, self._kinks, self._detail = density, kinks, detail
        self._edges = np.zeros(1)
        self._masses = np.zeros((0, len(GAUSS_WEIGHTS)))  # of each panel's nodes
        self._add(np.append(0, scale * 2.0 ** np.arange(-60, 1)))
        while not self._ends_beyond(0.0):
            self._extend()
        self.mass = float(self._masses.sum())

    def curves(self, x: Floats) -> Floats:
        while not self._ends_beyond(x.max(initial=0)):
            self._extend()
        x = np.minimum(x, self._edges[-1])
        panel = np.minimum(np.searchsorted(self._edges, x, side="right"), len(self._masses)) - 1
        masses = self._masses.sum(axis=1)
        before, after = np.append(0, np.cumsum(masses)), np.append(np.cumsum(masses[::-1])[::-1], 0)
        below = before[panel] + self._node_masses(self._edges[panel], x).sum(axis=1)
        above = after[panel + 1] + self._node_masses(x, self._edges[panel + 1]).sum(axis=1)
        return np.array([below, above, self._density(x)]) / self.mass

    def moment_ratios(self, order: int) -> list[float]:
        while True:
            ratios, terms = [], self._masses / self.mass
            nodes = gauss_nodes(self._edges[:-1], self._edges[1:])
            for _ in range(order):
                terms = terms * nodes
                ratios.append(float(terms.sum()))
                terms /= ratios[-1]
            if terms[self._last :].sum() <= _NEGLIGIBLE or self._has_underflowed:
                return ratios
            self._extend()

    def kinks(self, end: float) -> Floats:
        return self._kinks(end)

    @property
    def _has_underflowed(self) -> bool:
        return bool(self._masses[self._last :].sum() < UNDERFLOW < self._masses.sum())

    def _ends_beyond(self, x: float) -> bool:
        """Whether the panels added last hold next to nothing of the mass above x."""
        above = self._masses[self._edges[:-1] >= x].sum()
        return self._has_underflowed or bool(self._masses[self._last :].sum() < _NEGLIGIBLE * above)

    def _extend(self) -> None:
        if (end := self._edges[-1]) > 1e200:
            raise InfiniteAge("deliveries are so rare that the age is in effect infinite")
        self._add(np.linspace(end, 2 * end, 5))

    def _add(self, edges: Floats) -> None:
        """Cover these edges with panels, halved until each is right beside the mass that lies at or above it."""
        extra = np.append(self._kinks(edges[-1]), self._detail(edges[-1]))
        edges = np.unique(np.append(edges, extra[(extra > edges[0]) & (extra < edges[-1])]))

        def rule(low: Floats, high: Floats, _: Integers) -> Floats:
            if len(low) // 2 + len(self._masses) > _MAX_PANELS:
                raise NoExactSolution("the distribution has too many fine features to integrate; simulate the queue")
            return self._node_masses(low, high)

        panels = Bisection(rule, edges[:-1], edges[1:])
        # Panels at the far end are judged against their own mass, which is stricter than the tail past them.
        floor = np.cumsum(panels.value.sum(axis=1)[::-1])[::-1] / (4 * len(panels.low))
        done = []
        for error in panels:
            parent_mass = np.tile(panels.value.sum(axis=1).reshape(2, -1).sum(axis=0), 2)
            tolerance = 1e-10 * np.maximum(parent_mass, floor[panels.origin] / 1e3) + UNDERFLOW
            converged = np.abs(error.sum(axis=1)) <= tolerance
            converged |= panels.high - panels.low <= 8 * np.spacing(panels.high)
            done.append((panels.high[converged], panels.accept(converged)))
        ends, masses = map(np.concatenate, zip(*done, strict=True))
        order = np.argsort(ends, kind="stable")
        self._last = len(self._masses)
        self._edges, self._masses = np.append(self._edges, ends[order]), np.vstack([self._masses, masses[order]])

    def _node_masses(self, low: Floats, high: Floats) -> Floats:
        """A row for each panel: the terms of the Gauss-Legendre rule, which sum to its mass."""
        nodes = gauss_nodes(low, high)
        return (high - low)[:, None] / 2 * GAUSS_WEIGHTS * self._density(nodes.ravel()).reshape(nodes.shape)


_MAX_FACTORS = 15_000_000
_MAX_SLOPES = 30_000
_MAX_PERIODS = 30_000


class _Later(NamedTuple):
    """At each age of a packet: the chance that no later one has been delivered, and the density of the first."""

    none: Floats
    first: Floats


class PureDelaySolution(Solution):
    def __init__(self, queue: Queue, source: int) -> None:
        self.source = source
        self._delivered, self._lost = outcomes(queue.hops[0], source)
        arrivals = queue.sources[source]
        period = period_of(arrivals)
        sender = _Periodic(period, self._delivered, self._lost) if period else _Markovian(arrivals, self._delivered)
        self.delay = service = self._delivered.service
        self.wait = MatrixExponential([0], [[-1]], [1], atom=1)

        def with_own_delivery(later: Callable[[Floats], Floats]) -> Tabulated:
            return Tabulated(lambda x: service.curves(x)[CDF] * later(x), sender.scale, sender.kinks, sender.detail)

        self.aoi = with_own_delivery(lambda x: sender.later(x).none)
        self.peak = peak = with_own_delivery(lambda x: sender.later(x).first)
        stale = 1 - peak.mass
        self.shares = {
            "delivered": self._delivered.chance,
            "stale": self._delivered.chance * stale if stale > 1e-11 else 0.0,
            "dropped": 0.0,
            "lost": self._lost.chance,
        }


def _too_long(cause: str) -> NoExactSolution:
    return NoExactSolution(f"this pure delay is too costly to solve exactly, as {cause}; simulate the queue")


class _Periodic:
    """Later packets are one period apart, and independent: `none` is a product."""

    def __init__(self, period: float, delivered: Outcome, lost: Outcome) -> None:
        self.scale = self._period = period
        self._delivered, self._loss = delivered, lost.chance
        # Past this many periods a packet that is still missing is a lost one, to the last digit.
        reach = delivered.service.isf(max(1e-18 * lost.chance, 1e-280))
        self._reach = math.ceil(reach / period)
        fastest = -delivered.service.matrix.diagonal().min()
        self._offsets = period / 4.0 ** np.arange(max(math.log(period * fastest, 4), 0.5))

    def kinks(self, end: float) -> Floats:
        if end > _MAX_PERIODS * self._period:
            raise _too_long(f"its ages reach past {_MAX_PERIODS:,} periods")
        return self._period * np.arange(math.floor(end / self._period) + 1)

    def detail(self, end: float) -> Floats:
        """After each packet the density has features as fine as the service time's."""
        return np.add.outer(self.kinks(end), self._offsets).ravel()

    def later(self, x: Floats) -> _Later:
        count, youngest = np.divmod(x, self._period)
        under_way = int(min(count.max(initial=0), self._reach))
        if under_way * len(x) > _MAX_FACTORS:
            raise _too_long("too many packets are under way at once")
        none, first = self._loss ** np.maximum(count - under_way, 0), np.zeros(len(x))
        for k in range(under_way):
            sent = (count > k) & (none > 0)
            curves = self._delivered.chance * self._delivered.service.curves(youngest[sent] + k * self._period)
            missing = self._loss + curves[SF]
            first[sent] = first[sent] * missing + none[sent] * curves[PDF]
            none[sent] *= missing
        return _Later(none, first)


class _Markovian:
    """`none` and `first` for each phase at the packet's birth follow a differential equation in its age.

    The state is the logarithm of a common factor, then both vectors without it, so that nothing underflows.
    """

    def __init__(self, arrivals: Arrivals, delivered: Outcome) -> None:
        process = process_of(arrivals)
        self._delivered, self._arriving = delivered, process.arriving
        moves = off_diagonal(process.hidden + process.arriving)
        self._generator = moves - np.diag(moves.sum(axis=1))
        self._steady = stationary(sparse_rates_of(moves))
        self._at_birth = self._steady @ self._arriving / (self._steady @ self._arriving).sum()
        outflow = np.diag(process.hidden.sum(axis=1) + process.fire.sum(axis=1))
        self.scale = float(np.linalg.solve(outflow - process.hidden, np.ones(len(moves))).max())
        self._end, self._state = 0.0, np.concatenate([[0], np.ones(len(moves)), np.zeros(len(moves))])
        self._pieces: list[Any] = []
        self._slopes = 0

    def kinks(self, end: float) -> Floats:
        return np.zeros(0)

    detail = kinks

    def later(self, x: Floats) -> _Later:
        while self._end <= x.max(initial=0) and self._state[0] > -800:
            self._extend()
        state = np.zeros((len(self._state), len(x)))
        for piece in self._pieces:
            if (inside := (piece.t_min <= x) & (x <= piece.t_max)).any():
                state[:, inside] = piece(x[inside])
        none, first = np.split(np.maximum(state[1:], 0) * np.exp(state[0]), 2)
        return _Later(self._at_birth @ none, self._at_birth @ first)

    def _extend(self) -> None:
        from scipy.integrate import solve_ivp

        # Each piece doubles the age, so no step can pass over a feature of the service time.
        fastest = max(-self._delivered.service.matrix.diagonal().min(), self._arriving.sum(axis=1).max())
        end = 2 * self._end or 1 / fastest
        solved = solve_ivp(
            self._slope, (self._end, end), self._state, "DOP853", dense_output=True, rtol=1e-13, atol=1e-16
        )
        if not solved.success:
            raise _too_long("its rates lie too far apart")
        self._end, self._state = end, solved.y[:, -1]
        self._pieces.append(solved.sol)

    def _slope(self, age: float, state: Floats) -> Floats:
        self._slopes += 1
        if self._slopes > _MAX_SLOPES:
            raise _too_long("its rates lie too far apart")
        curves = self._delivered.chance * self._delivered.service.curves(np.array([age]))[:, 0]
        vectors = state[1:].reshape(2, -1)
        arriving = vectors @ self._arriving.T
        decay = curves[CDF] * (self._steady @ arriving[0]) / (self._steady @ vectors[0])
        change = vectors @ self._generator.T - curves[CDF] * arriving + decay * vectors
        change[1] += curves[PDF] * arriving[0]
        return np.append(-decay, change)
