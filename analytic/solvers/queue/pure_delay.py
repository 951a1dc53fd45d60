"""A pure delay: with unlimited servers no packet waits, so the sources do not interact.

Let F(x) be the probability that a packet has been delivered by age x, and G(x) the probability that by then no later
packet of its source has been. The packet is the monitor's newest if both hold, and the two are independent. So the
density of the age is proportional to F(x)·G(x), and that of the peak age to F(x)·g(x), where g = −G′.

For a periodic source G is a product over the later packets. For a Markovian one it solves a linear differential
equation. `Tabulated` then integrates the density numerically.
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

_NEGLIGIBLE = 1e-14  # relative size of a tail that may be left out
_MAX_PANELS = 300_000
_MAX_PERIODS = 30_000
_MAX_FACTORS = 15_000_000  # of a periodic source: packets in transit times points evaluated at once
_MAX_EVALUATIONS = 30_000  # of the differential equation's right-hand side

_Points = Callable[[float], Floats]


class Tabulated(ExactDistribution):
    """A distribution of which only the density has a formula. All else is integrated from it by adaptive quadrature.

    The panels are extended into the tail as far as each answer needs.

    Args:
        density: The density, up to a constant factor.
        scale: A point past which no gap in the support is as wide as its distance from zero.
        kinks: Gives the points up to some x at which the density is not smooth.
        detail: Gives further points up to some x, near which the density has fine features.

    Attributes:
        mass: The integral of the density as given.
    """

    def __init__(self, density: Callable[[Floats], Floats], scale: float, kinks: _Points, detail: _Points) -> None:
        self._density, self._kinks, self._detail = density, kinks, detail
        self._edges = np.zeros(1)
        self._nodes, self._masses = np.zeros((2, 0, len(GAUSS_WEIGHTS)))  # a row for each panel
        self._add(np.append(0, scale * 2.0 ** np.arange(-60, 1)))
        while not self._covers(0.0):
            self._extend()
        self.mass = float(self._masses.sum())

    def curves(self, x: Floats) -> Floats:
        while not self._covers(x.max(initial=0)):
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
            for _ in range(order):
                terms = terms * self._nodes
                ratios.append(float(terms.sum()))
                terms /= ratios[-1]
            if terms[self._first_new :].sum() <= _NEGLIGIBLE or self._has_underflowed:
                return ratios
            self._extend()

    def kinks(self, end: float) -> Floats:
        return self._kinks(end)

    @property
    def _has_underflowed(self) -> bool:
        return bool(self._masses[self._first_new :].sum() < UNDERFLOW < self._masses.sum())

    def _covers(self, x: float) -> bool:
        """Whether the panels added last hold a negligible part of the mass above x."""
        above = self._masses[self._edges[:-1] >= x].sum()
        return self._has_underflowed or bool(self._masses[self._first_new :].sum() < _NEGLIGIBLE * above)

    def _extend(self) -> None:
        if (end := self._edges[-1]) > 1e200:
            raise InfiniteAge("deliveries are so rare that the age is in effect infinite")
        self._add(np.linspace(end, 2 * end, 5))

    def _add(self, edges: Floats) -> None:
        """Appends panels between these edges, halved until each one's error is small beside the mass at or above it."""
        extra = np.append(self._kinks(edges[-1]), self._detail(edges[-1]))
        edges = np.unique(np.append(edges, extra[(extra > edges[0]) & (extra < edges[-1])]))

        def rule(low: Floats, high: Floats, _: Integers) -> Floats:
            if len(low) // 2 + len(self._masses) > _MAX_PANELS:
                raise NoExactSolution("the distribution has too many fine features to integrate; simulate the queue")
            return self._node_masses(low, high)

        panels = Bisection(rule, edges[:-1], edges[1:])
        # The tolerance at the far end is relative to the panels' own mass, which is stricter than the whole tail.
        floor = np.cumsum(panels.value.sum(axis=1)[::-1])[::-1] / (4 * len(panels.low))
        done = []
        for error in panels:
            parent_mass = np.tile(panels.value.sum(axis=1).reshape(2, -1).sum(axis=0), 2)
            tolerance = 1e-10 * np.maximum(parent_mass, floor[panels.origin] / 1e3) + UNDERFLOW
            converged = np.abs(error.sum(axis=1)) <= tolerance
            converged |= panels.high - panels.low <= 8 * np.spacing(panels.high)
            low, high = panels.low[converged], panels.high[converged]
            done.append((high, gauss_nodes(low, high), panels.accept(converged)))
        ends, nodes, masses = map(np.concatenate, zip(*done, strict=True))
        # Halving a panel one rounding error wide leaves one of zero width, which must follow the panel with its end.
        order = np.lexsort((nodes[:, 0], ends))
        self._first_new = len(self._masses)
        self._edges = np.append(self._edges, ends[order])
        self._nodes, self._masses = np.vstack([self._nodes, nodes[order]]), np.vstack([self._masses, masses[order]])

    def _node_masses(self, low: Floats, high: Floats) -> Floats:
        """A row for each panel: the terms of the Gauss-Legendre rule, which sum to its mass."""
        nodes = gauss_nodes(low, high)
        return (high - low)[:, None] / 2 * GAUSS_WEIGHTS * self._density(nodes.ravel()).reshape(nodes.shape)


class _LaterPackets(NamedTuple):
    """G and g at each age of a packet: the survival function and density of the time until a later one is delivered."""

    survival: Floats
    density: Floats


class _PeriodicSource:
    """Later packets are one period apart and have independent delays, so G is a product with a factor for each."""

    def __init__(self, period: float, delivered: Outcome, lost: Outcome) -> None:
        self.scale = self._period = period
        self._delivered, self._loss = delivered, lost.probability
        # After this many periods, a packet that is not yet delivered is a lost one, to machine precision.
        longest_delay = delivered.service.isf(max(1e-18 * lost.probability, 1e-280))
        self._most_in_transit = math.ceil(longest_delay / period)
        fastest = -delivered.service.matrix.diagonal().min()
        self._offsets = period / 4.0 ** np.arange(max(math.log(period * fastest, 4), 0.5))

    def kinks(self, end: float) -> Floats:
        if end > _MAX_PERIODS * self._period:
            raise _too_costly(f"its ages reach past {_MAX_PERIODS:,} periods")
        return self._period * np.arange(math.floor(end / self._period) + 1)

    def detail(self, end: float) -> Floats:
        """After each packet is sent, the density has features as fine as those of the service time."""
        return np.add.outer(self.kinks(end), self._offsets).ravel()

    def later(self, x: Floats) -> _LaterPackets:
        count, youngest = np.divmod(x, self._period)
        in_transit = int(min(count.max(initial=0), self._most_in_transit))
        if in_transit * len(x) > _MAX_FACTORS:
            raise _too_costly("too many packets are in transit at once")
        survival, density = self._loss ** np.maximum(count - in_transit, 0), np.zeros(len(x))
        for k in range(in_transit):
            sent = (count > k) & (survival > 0)
            curves = self._delivered.probability * self._delivered.service.curves(youngest[sent] + k * self._period)
            undelivered = self._loss + curves[SF]
            density[sent] = density[sent] * undelivered + survival[sent] * curves[PDF]
            survival[sent] *= undelivered
        return _LaterPackets(survival, density)


class _MarkovianSource:
    """Arrivals with the matrices D₀ and D₁. G and g are vectors, with an entry for each phase just after the arrival.

    They solve G′ = (D₀ + D₁ − F·D₁)·G and g′ = (D₀ + D₁ − F·D₁)·g + F′·D₁·G, from G = 1 and g = 0, by a Runge-Kutta
    method (DOP853). Its state is the logarithm of a common factor, then both vectors divided by that factor, so that
    nothing underflows.
    """

    def __init__(self, arrivals: Arrivals, delivered: Outcome) -> None:
        process = process_of(arrivals)
        self._delivered, self._arriving = delivered, process.arriving
        rates = off_diagonal(process.hidden + process.arriving)
        self._generator = rates - np.diag(rates.sum(axis=1))
        self._stationary = stationary(sparse_rates_of(rates))
        self._after_arrival = self._stationary @ self._arriving / (self._stationary @ self._arriving).sum()
        outflow = np.diag(process.hidden.sum(axis=1) + process.fire.sum(axis=1))
        self.scale = float(np.linalg.solve(outflow - process.hidden, np.ones(len(rates))).max())
        self._end, self._state = 0.0, np.concatenate([[0], np.ones(len(rates)), np.zeros(len(rates))])
        self._pieces: list[Any] = []
        self._evaluations = 0

    def kinks(self, end: float) -> Floats:
        return np.zeros(0)

    detail = kinks

    def later(self, x: Floats) -> _LaterPackets:
        while self._end <= x.max(initial=0) and self._state[0] > -800:
            self._extend()
        state = np.zeros((len(self._state), len(x)))
        for piece in self._pieces:
            if (inside := (piece.t_min <= x) & (x <= piece.t_max)).any():
                state[:, inside] = piece(x[inside])
        survival, density = np.split(np.maximum(state[1:], 0) * np.exp(state[0]), 2)
        return _LaterPackets(self._after_arrival @ survival, self._after_arrival @ density)

    def _extend(self) -> None:
        from scipy.integrate import solve_ivp

        # Each piece doubles the age, so no step of the solver can skip a feature of the service time.
        fastest = max(-self._delivered.service.matrix.diagonal().min(), self._arriving.sum(axis=1).max())
        end = 2 * self._end or 1 / fastest
        solved = solve_ivp(
            self._derivative, (self._end, end), self._state, "DOP853", dense_output=True, rtol=1e-13, atol=1e-16
        )
        if not solved.success:
            raise _too_costly("its rates lie too far apart")
        self._end, self._state = end, solved.y[:, -1]
        self._pieces.append(solved.sol)

    def _derivative(self, age: float, state: Floats) -> Floats:
        self._evaluations += 1
        if self._evaluations > _MAX_EVALUATIONS:
            raise _too_costly("its rates lie too far apart")
        curves = self._delivered.probability * self._delivered.service.curves(np.array([age]))[:, 0]
        vectors = state[1:].reshape(2, -1)
        arriving = vectors @ self._arriving.T
        decay = curves[CDF] * (self._stationary @ arriving[0]) / (self._stationary @ vectors[0])
        change = vectors @ self._generator.T - curves[CDF] * arriving + decay * vectors
        change[1] += curves[PDF] * arriving[0]
        return np.append(-decay, change)


def _too_costly(cause: str) -> NoExactSolution:
    return NoExactSolution(f"this pure delay is too costly to solve exactly, as {cause}; simulate the queue")


class PureDelaySolution(Solution):
    """The solution of a queue with unlimited servers. Its `wait` is always 0, and no packet is dropped."""

    def __init__(self, queue: Queue, source: int) -> None:
        self.source = source
        delivered, lost = outcomes(queue.hops[0], source)
        arrivals = queue.sources[source]
        period = period_of(arrivals)
        sender = _PeriodicSource(period, delivered, lost) if period else _MarkovianSource(arrivals, delivered)
        self.delay = service = delivered.service
        self.wait = MatrixExponential([0], [[-1]], [1], atom=1)  # always 0

        def tabulated(factor: Callable[[Floats], Floats]) -> Tabulated:
            return Tabulated(lambda x: service.curves(x)[CDF] * factor(x), sender.scale, sender.kinks, sender.detail)

        self.aoi = tabulated(lambda x: sender.later(x).survival)
        self.peak = peak = tabulated(lambda x: sender.later(x).density)
        stale = 1 - peak.mass  # the mass is the probability that a delivered packet is not overtaken
        self.shares = {
            "delivered": delivered.probability,
            "stale": delivered.probability * stale if stale > 1e-11 else 0.0,
            "dropped": 0.0,
            "lost": lost.probability,
        }
