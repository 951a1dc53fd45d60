"""Transient analysis: the cdf, survival function and density of a chain's time to absorption.

All three are of the form start·exp(Ax)·column, where A is the subgenerator. With `rate` the largest rate out of a
state, P = I + A/rate has no negative entry, and exp(Ax) = Σ Poisson(k; rate·x)·Pᵏ. `Transient` takes each x by the
fastest of three methods that is accurate there:

- uniformisation sums that series, at one sparse product a term;
- scaling and squaring reaches large x through the dense matrices exp(A·2ᵏ/rate);
- a large chain that has converged to its quasi-stationary distribution has an exponential tail from then on.

SciPy's `expm` is not used: it is silently wrong on triangular matrices with nearly equal diagonals, such as those of
Erlang distributions.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import factorial

from analytic.arrays import Floats
from analytic.errors import NoExactSolution
from analytic.jit import kernel
from analytic.markov.elimination import SparseRates, eliminate

NEGLIGIBLE = 1e-300  # a smaller probability is set to 0

_SMALL_STATES = 300  # up to here no quasi-stationary tail is sought
_MAX_SQUARING_STATES = 4000
_MAX_STEPS = 10_000_000  # of uniformisation: each costs up to 1e-16 of a tail's relative accuracy
_MAX_PRODUCTS = 30_000_000_000
_BELOW_ROUNDING = 1e-19  # relative size of a term that cannot change a sum

_TAYLOR_TERMS = 28
_CACHED_BYTES = 2**30
_POINTS_AT_ONCE = 4096


class _Uniformisation:
    """The chain observed at the events of a Poisson process of the given rate. Steps already computed are kept."""

    def __init__(self, start: Floats, chain: SparseRates, exits: Floats, outflow: Floats, rate: float) -> None:
        self._rate = rate
        self._jumps = chain._replace(rates=chain.rates / rate)
        self._absorb, self._stay = exits / rate, (rate - outflow) / rate
        self.mass = start.copy()
        # A row for each step: the mass absorbed so far, surviving, and absorbed at the next step.
        self._table = np.array([[0.0, start.sum(), start @ self._absorb]])

    def advance(self, steps: int) -> bool:
        """Computes up to that many steps in all. Returns whether any mass survives."""
        done = len(self._table)
        if steps > done and self._table[-1, 1] > 0:
            table = np.empty((steps, 3))
            table[:done] = self._table
            reached = _advance(self.mass, np.zeros(len(self.mass)), self._jumps, self._stay, self._absorb, table, done)
            self._table = table[:reached]
        return bool(self._table[-1, 1] > 0)

    def at(self, x: Floats) -> Floats:
        """Three rows: the cdf, the survival function and the density."""
        means = x * self._rate
        most = means.max(initial=0)
        result = np.zeros((3, len(x)))
        # The first truncation point is enough for most values. Poisson weights past the second underflow.
        for steps in (most + 11 * np.sqrt(most) + 30, most + 38 * np.sqrt(most) + 300):
            self.advance(int(steps))
            if _poisson_mixture(means, self._table, result):
                break
        result[2] *= self._rate
        return result


@kernel(lambda mass, moved, jumps, stay, absorb, table, done: (len(table) - done) * (len(mass) + len(jumps.rates)))
def _advance(
    mass: Floats, moved: Floats, jumps: SparseRates, stay: Floats, absorb: Floats, table: Floats, done: int
) -> int:
    """Fills the table from row `done` on. Returns its length, which is shorter if all the mass is absorbed."""
    for step in range(done, len(table)):
        for i in range(len(mass)):
            here = mass[i]
            if here > 0:
                moved[i] += here * stay[i]
                for e in range(jumps.first[i], jumps.first[i + 1]):
                    moved[np.uint64(jumps.targets[e])] += here * jumps.rates[e]
        surviving = absorbing = 0.0
        for i in range(len(mass)):
            here = moved[i] if moved[i] > NEGLIGIBLE else 0.0
            mass[i], moved[i] = here, 0.0
            surviving += here
            absorbing += here * absorb[i]
        table[step, 0], table[step, 1], table[step, 2] = table[step - 1, 0] + table[step - 1, 2], surviving, absorbing
        if surviving == 0:
            return step + 1
    return len(table)


@kernel(lambda means, table, result: (30 + 20 * np.sqrt(means)).sum())
def _poisson_mixture(means: Floats, table: Floats, result: Floats) -> bool:
    """Averages the table's rows with Poisson weights, outwards from each mode. Returns whether it had enough rows."""
    last, enough = len(table) - 1, True
    for point in range(len(means)):
        mean = means[point]
        total = absorbed = surviving = absorbing = 0.0
        for direction in (1, -1):
            step, weight = int(mean), 1.0
            if direction == -1:
                step, weight = step - 1, step / mean if step else 0.0
            # No entry of the table is above 1, so no term is above its weight.
            while weight > max(NEGLIGIBLE, _BELOW_ROUNDING * min(absorbed, surviving, absorbing)):
                if step > last and table[last, 1] > 0:
                    enough = False
                row = min(step, last)
                total += weight
                absorbed += weight * table[row, 0]
                surviving += weight * table[row, 1]
                absorbing += weight * table[row, 2]
                weight *= mean / (step + 1) if direction == 1 else step / mean
                step += direction
        result[0, point], result[1, point], result[2, point] = absorbed / total, surviving / total, absorbing / total
    return enough


class Squaring:
    """start·exp(Gx)·columns at any x, by scaling and squaring of a Taylor series.

    Args:
        step: P = I + G/rate, dense or sparse. The absolute sums of its rows must not be much above 1.
        stochastic: Whether P is. The rows of its powers are then renormalised, which stops rounding from swamping a
            tiny probability of absorption.
    """

    def __init__(self, start: Floats, step: Any, rate: float, columns: Floats, stochastic: bool) -> None:
        self._step, self._rate, self._columns, self._stochastic = step, rate, columns, stochastic
        self._cached: list[Floats] = []
        terms = [start]
        for _ in range(_TAYLOR_TERMS - 1):
            terms.append(terms[-1] @ step)
        self._taylor = np.array(terms) / factorial(np.arange(_TAYLOR_TERMS))[:, None]

    def at(self, x: Floats) -> Floats:
        """One row for each of `columns`, one column for each x."""
        parts = np.array_split(x, len(x) // _POINTS_AT_ONCE + 1)
        return np.concatenate([self._evolve(part) @ self._columns for part in parts]).T

    def _evolve(self, x: Floats) -> Floats:
        fraction, steps = np.modf(np.minimum(x, 1e307 / max(self._rate, 1)) * self._rate)
        rows = (np.exp(-fraction)[:, None] * fraction[:, None] ** np.arange(_TAYLOR_TERMS)) @ self._taylor
        powers = self._powers()
        while steps.any():
            steps, odd = np.divmod(steps, 2)
            rows[odd > 0] = rows[odd > 0] @ next(powers)
        return rows

    def _powers(self) -> Iterator[Floats]:
        """exp(G·2ᵏ/rate) for k = 0, 1, 2, …"""
        yield from self._cached
        power = self._cached[-1] @ self._cached[-1] if self._cached else self._first_power()
        while True:
            power[np.abs(power) < 1e-305] = 0
            if self._stochastic:
                power /= power.sum(axis=1, keepdims=True)
            if not self._cached or (len(self._cached) + 1) * power.nbytes <= _CACHED_BYTES:
                self._cached.append(power)
            yield power
            power = power @ power

    def _first_power(self) -> Floats:
        power = identity = np.eye(self._step.shape[0])
        for k in range(_TAYLOR_TERMS, 0, -1):
            power = identity + (self._step @ power) / k
        return power / np.e


class Transient:
    """The time to absorption from `start`. `longest` is the longest mean time to absorption from any state."""

    def __init__(self, start: Floats, chain: SparseRates, exits: Floats, longest: float) -> None:
        self._start, self._chain, self._exits = start, chain, exits
        states = len(start)
        self._outflow = exits + np.bincount(chain.origins(), chain.rates, states)
        self._rate = float(self._outflow.max())
        self._series = _Uniformisation(start, chain, exits, self._outflow, self._rate)
        products = 2 * states**3 if states <= _MAX_SQUARING_STATES else _MAX_PRODUCTS
        self._max_steps = int(np.clip(min(products, _MAX_PRODUCTS) / (states + len(chain.rates)), 4096, _MAX_STEPS))
        # By Markov's inequality, at most 1/e of the mass survives each span of e × longest.
        self._underflow = 750 * np.e * longest

    def at(self, x: Floats) -> Floats:
        """Three rows: the cdf, the survival function and the density."""
        result = np.zeros((3, len(x)))
        result[0] = 1
        pending = x < self._underflow
        if len(self._start) > _SMALL_STATES and (x[pending] > 20_000 / self._rate).any() and self._quasi_stationary:
            since, decay = self._quasi_stationary
            far = pending & (x > since)
            absorbed, surviving, _ = self._series.at(np.array([since]))[:, 0]
            exponent = -decay * (x[far] - since)
            tail_and_density = np.outer([surviving, surviving * decay], np.exp(exponent))
            result[:, far] = absorbed - surviving * np.expm1(exponent), *tail_and_density
            pending &= ~far
        near = pending & (x <= self._max_steps / self._rate)
        result[:, near] = self._series.at(x[near])
        if (far := pending & ~near).any() and self._outlasts_uniformisation:
            result[:, far] = self._squaring.at(x[far])
        return result

    @cached_property
    def _outlasts_uniformisation(self) -> bool:
        """False where the chain is too large to square, but all its mass underflows within uniformisation's steps."""
        if len(self._start) <= _MAX_SQUARING_STATES:
            return True
        return self._underflow > 2000 * self._max_steps / self._rate or self._series.advance(self._max_steps // 2)

    @cached_property
    def _quasi_stationary(self) -> tuple[float, float] | None:
        """The time from which the surviving mass is quasi-stationary, and its decay rate. None if that is not shown.

        A distribution u is quasi-stationary if u·A = −decay·u. A test of that alone would miss a transition far slower
        than the fastest, so the first two moments of the remaining time, which are exact, must also be exponential.
        """
        factors = eliminate(self._chain, self._exits, affordable=True)  # the moments needed the same sparsity pattern
        means = factors.solve(np.ones(len(self._start)))
        if self._start @ means < 0.99 * means.max():
            return None
        # Uniformised at the chain's own rate, Erlang phases would advance in lockstep and never converge.
        probe = _Uniformisation(self._start, self._chain, self._exits, self._outflow, 2 * self._rate)
        before, shape, steps = np.zeros(len(means)), self._start, 512
        while not np.allclose(before, shape, rtol=1e-12, atol=1e-280):
            if (steps := 2 * steps) > self._max_steps // 2 or not probe.advance(steps):
                return None
            before, shape = shape, probe.mass / probe.mass.sum()
        decay = float(shape @ self._exits)
        first = decay * means
        if abs(shape @ first - 1) > 1e-12 or abs(shape @ factors.solve(first * decay) - 1) > 1e-12:
            return None
        # A slower mode of any weight would dominate the far tail. It would show as a state with a longer mean.
        return (steps / self._rate, decay) if first.max() < 1.005 else None

    @cached_property
    def _squaring(self) -> Squaring:
        from scipy.sparse import coo_array

        states = len(self._start)
        if states > _MAX_SQUARING_STATES:
            raise NoExactSolution(
                f"a chain of {states:,} states this stiff has exact moments, but tails only up to x = "
                f"{self._max_steps / self._rate:.3g}; lower the phase-type orders, or simulate the queue"
            )
        own = np.arange(states)
        origins = np.concatenate([self._chain.origins(), own, own, [states]])
        targets = np.concatenate([self._chain.targets, own, np.full(states + 1, states)])
        rates = np.concatenate([self._chain.rates, self._rate - self._outflow, self._exits, [self._rate]])
        step = coo_array((rates / self._rate, (origins, targets))).tocsr()
        columns = np.zeros((states + 1, 3))
        columns[-1, 0], columns[:-1, 1], columns[:-1, 2] = 1, 1, self._exits
        return Squaring(np.append(self._start, 0), step, self._rate, columns, stochastic=True)
