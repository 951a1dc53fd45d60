"""The curves of a time to absorption, each point by the cheapest method that is accurate there."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import factorial

from analytic.arrays import Floats
from analytic.errors import NoExactSolution
from analytic.jit import kernel
from analytic.markov.elimination import SparseRates, eliminate

# The series exp(At) = Σ Poisson(k; rate·t)·Pᵏ, with P = I + A/rate. No term is negative.

NEGLIGIBLE = 1e-300


# cdf, tail and density of a time to absorption, as Poisson mixtures over one pass of sparse products.

_UNSEEN = 1e-19  # of a sum, for a term that cannot change it


class Uniformization:
    """The chain seen at the ticks of a Poisson clock of the given rate. Ticks already walked are kept."""

    def __init__(self, start: Floats, chain: SparseRates, exits: Floats, outflow: Floats, rate: float) -> None:
        self._rate = rate
        self._moves = chain._replace(rates=chain.rates / rate)
        self._leave, self._stay = exits / rate, (rate - outflow) / rate
        self.mass = start.copy()
        self._ticks = np.array([[0.0, start.sum(), start @ self._leave]])  # absorbed, left, absorbed next

    def walk(self, ticks: int) -> bool:
        """Walk up to that many ticks in all. Returns whether any mass is left."""
        done = len(self._ticks)
        if ticks > done and self._ticks[-1, 1] > 0:
            table = np.empty((ticks, 3))
            table[:done] = self._ticks
            reached = _walk(self.mass, np.zeros(len(self.mass)), self._moves, self._stay, self._leave, table, done)
            self._ticks = table[:reached]
        return bool(self._ticks[-1, 1] > 0)

    def at(self, x: Floats) -> Floats:
        """Rows cdf, tail and density."""
        means = x * self._rate
        most = means.max(initial=0)
        result = np.zeros((3, len(x)))
        # Most values need the near ticks only. Poisson weights past the far ones underflow.
        for ticks in (most + 11 * np.sqrt(most) + 30, most + 38 * np.sqrt(most) + 300):
            self.walk(int(ticks))
            if _mix(means, self._ticks, result):
                break
        result[2] *= self._rate
        return result


@kernel(lambda mass, moved, moves, stay, leave, table, done: (len(table) - done) * (len(mass) + len(moves.rates)))
def _walk(
    mass: Floats, moved: Floats, moves: SparseRates, stay: Floats, leave: Floats, table: Floats, done: int
) -> int:
    for tick in range(done, len(table)):
        for i in range(len(mass)):
            here = mass[i]
            if here > 0:
                moved[i] += here * stay[i]
                for e in range(moves.first[i], moves.first[i + 1]):
                    moved[np.uint64(moves.targets[e])] += here * moves.rates[e]
        left = leaving = 0.0
        for i in range(len(mass)):
            here = moved[i] if moved[i] > NEGLIGIBLE else 0.0
            mass[i], moved[i] = here, 0.0
            left += here
            leaving += here * leave[i]
        table[tick, 0], table[tick, 1], table[tick, 2] = table[tick - 1, 0] + table[tick - 1, 2], left, leaving
        if left == 0:
            return tick + 1
    return len(table)


@kernel(lambda means, table, result: (30 + 20 * np.sqrt(means)).sum())
def _mix(means: Floats, table: Floats, result: Floats) -> bool:
    """Sums outwards from each mean's tick. Returns whether the table was long enough."""
    last, enough = len(table) - 1, True
    for point in range(len(means)):
        mean = means[point]
        total = absorbed = left = leaving = 0.0
        for direction in (1, -1):
            tick, weight = int(mean), 1.0
            if direction == -1:
                tick, weight = tick - 1, tick / mean if tick else 0.0
            # No entry of the table is above 1, so no term is above its weight.
            while weight > max(NEGLIGIBLE, _UNSEEN * min(absorbed, left, leaving)):
                if tick > last and table[last, 1] > 0:
                    enough = False
                row = min(tick, last)
                total += weight
                absorbed += weight * table[row, 0]
                left += weight * table[row, 1]
                leaving += weight * table[row, 2]
                weight *= mean / (tick + 1) if direction == 1 else tick / mean
                tick += direction
        result[0, point], result[1, point], result[2, point] = absorbed / total, left / total, leaving / total
    return enough


# start · exp(Gx) · columns at any x, from the dense matrices exp(G·2ᵏ/rate).
#
# The series is in P = I + G/rate, which has no negative entry where G is a generator. SciPy's `expm` is not used: it is
# silently wrong on triangular matrices with nearly equal diagonals, which Erlang blocks are.

_TERMS = 28
_CACHED_BYTES = 2**30
_POINTS_AT_ONCE = 4096


class Squaring:
    """`step` is P, dense or sparse, with rows of absolute sum near 1 at most.

    A stochastic P has its powers' rows renormalised, which stops rounding from swamping a tiny chance of leaving.
    """

    def __init__(self, start: Floats, step: Any, rate: float, columns: Floats, stochastic: bool) -> None:
        self._step, self._rate, self._columns, self._stochastic = step, rate, columns, stochastic
        self._cached: list[Floats] = []
        walk = [start]
        for _ in range(_TERMS - 1):
            walk.append(walk[-1] @ step)
        self._series = np.array(walk) / factorial(np.arange(_TERMS))[:, None]

    def at(self, x: Floats) -> Floats:
        """One row for each of `columns`, one column for each x."""
        parts = np.array_split(x, len(x) // _POINTS_AT_ONCE + 1)
        return np.concatenate([self._evolve(part) @ self._columns for part in parts]).T

    def _evolve(self, x: Floats) -> Floats:
        fraction, steps = np.modf(np.minimum(x, 1e307 / max(self._rate, 1)) * self._rate)
        rows = (np.exp(-fraction)[:, None] * fraction[:, None] ** np.arange(_TERMS)) @ self._series
        powers = self._powers()
        while steps.any():
            steps, odd = np.divmod(steps, 2)
            rows[odd > 0] = rows[odd > 0] @ next(powers)
        return rows

    def _powers(self) -> Iterator[Floats]:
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
        for k in range(_TERMS, 0, -1):
            power = identity + (self._step @ power) / k
        return power / np.e


MAX_DENSE_STATES = 4000
_SMALL_STATES = 300
_MAX_TICKS = 10_000_000  # each tick costs up to 1e-16 of a tail's relative accuracy
_MAX_PRODUCTS = 30_000_000_000


class Transient:
    """Near x are uniformized. Far x take the exponential tail where the chain settles into one, else squaring.

    `longest` is the longest mean time to absorption from any state.
    """

    def __init__(self, start: Floats, chain: SparseRates, exits: Floats, longest: float) -> None:
        self._start, self._chain, self._exits = start, chain, exits
        states = len(start)
        self._outflow = exits + np.bincount(chain.origins(), chain.rates, states)
        self._rate = float(self._outflow.max())
        self._near = Uniformization(start, chain, exits, self._outflow, self._rate)
        products = 2 * states**3 if states <= MAX_DENSE_STATES else _MAX_PRODUCTS
        self._ticks = int(np.clip(min(products, _MAX_PRODUCTS) / (states + len(chain.rates)), 4096, _MAX_TICKS))
        # By Markov's inequality each span of e × longest leaves at most 1/e of the mass.
        self._underflow = 750 * np.e * longest

    def at(self, x: Floats) -> Floats:
        """Rows cdf, tail and density."""
        result = np.zeros((3, len(x)))
        result[0] = 1
        pending = x < self._underflow
        if len(self._start) > _SMALL_STATES and (x[pending] > 20_000 / self._rate).any() and self._settled:
            since, decay = self._settled
            far = pending & (x > since)
            absorbed, left, _ = self._near.at(np.array([since]))[:, 0]
            exponent = -decay * (x[far] - since)
            result[:, far] = absorbed - left * np.expm1(exponent), *np.outer([left, left * decay], np.exp(exponent))
            pending &= ~far
        near = pending & (x <= self._ticks / self._rate)
        result[:, near] = self._near.at(x[near])
        if (far := pending & ~near).any() and self._outlasts_uniformization:
            result[:, far] = self._squaring.at(x[far])
        return result

    @cached_property
    def _outlasts_uniformization(self) -> bool:
        """False where the chain is too large to square, but all its mass underflows within reach of the walk."""
        if len(self._start) <= MAX_DENSE_STATES:
            return True
        return self._underflow > 2000 * self._ticks / self._rate or self._near.walk(self._ticks // 2)

    @cached_property
    def _settled(self) -> tuple[float, float] | None:
        """When the surviving mass has taken its final shape, and its rate of decay from then on.

        The shape u is final if u·A = −decay·u. That alone cannot see a flow far slower than the fastest rate, so the
        first two moments of the time left, which are exact, must also be those of the exponential.
        """
        factors = eliminate(self._chain, self._exits, affordable=True)  # its like was eliminated for the moments
        means = factors.solve(np.ones(len(self._start)))
        if self._start @ means < 0.99 * means.max():
            return None
        # At the chain's own rate, Erlang phases would move in lockstep and never settle.
        probe = Uniformization(self._start, self._chain, self._exits, self._outflow, 2 * self._rate)
        before, shape, ticks = np.zeros(len(means)), self._start, 512
        while not np.allclose(before, shape, rtol=1e-12, atol=1e-280):
            if (ticks := 2 * ticks) > self._ticks // 2 or not probe.walk(ticks):
                return None
            before, shape = shape, probe.mass / probe.mass.sum()
        decay = float(shape @ self._exits)
        first = decay * means
        if abs(shape @ first - 1) > 1e-12 or abs(shape @ factors.solve(first * decay) - 1) > 1e-12:
            return None
        # A slower mode, however light, would take over the far tail. It would show as a state that lasts longer.
        return (ticks / self._rate, decay) if first.max() < 1.005 else None

    @cached_property
    def _squaring(self) -> Squaring:
        from scipy.sparse import coo_array

        states = len(self._start)
        if states > MAX_DENSE_STATES:
            raise NoExactSolution(
                f"a chain of {states:,} states this stiff has exact moments, but tails only up to x = "
                f"{self._ticks / self._rate:.3g}; lower the phase-type orders, or simulate the queue"
            )
        own = np.arange(states)
        origins = np.concatenate([self._chain.origins(), own, own, [states]])
        targets = np.concatenate([self._chain.targets, own, np.full(states + 1, states)])
        rates = np.concatenate([self._chain.rates, self._rate - self._outflow, self._exits, [self._rate]])
        step = coo_array((rates / self._rate, (origins, targets))).tocsr()
        columns = np.zeros((states + 1, 3))
        columns[-1, 0], columns[:-1, 1], columns[:-1, 2] = 1, 1, self._exits
        return Squaring(np.append(self._start, 0), step, self._rate, columns, stochastic=True)
