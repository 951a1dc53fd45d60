"""The transition function exp(At) of a subgenerator A, for any t up to a period, with relative accuracy in every entry.

With `rate` the largest rate out of a state and P = I + A/rate, uniformisation gives exp(At) = Σ Poisson(k; rate·t)·Pᵏ,
in which no term is negative. A large sparse chain sums that series for the whole time. Other chains use scaling and
squaring: they keep the dense matrices for the period, its half, its quarter and so on down to a base interval, and
need the series only for the remainder.

`transient.Squaring` is a separate, simpler case: one start, any large time, no integrals, and entries of either sign.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import comb

from analytic.arrays import Floats, Integers
from analytic.errors import NoExactSolution
from analytic.jit import kernel
from analytic.markov.elimination import MAX_TRANSITIONS, SparseRates
from analytic.markov.transient import NEGLIGIBLE

MAX_DENSE_STATES = 3000
_ALWAYS_DENSE = 1000  # states, up to which a sparse matrix is not tried
_MAX_PRODUCTS = 5_000_000_000  # for the sparse matrix of a period
_MAX_VECTOR_PRODUCTS = 200_000_000  # for one vector over a period
_SAMPLED_ROWS = 8
_DENSE_GAIN = 4  # all the squarings take as long as states³ sparse products, divided by this
_SHORT_SERIES = 25  # terms, for a time of at most one base interval
# From this many base intervals on, no likely path crowds its transitions into one, so the short series is enough.
_LONG_TIME = 16


class TransitionFunction:
    """The transition function of a continuous-time chain between two jumps, which are a period apart.

    Attributes:
        matrix: exp(A·period), dense or sparse.
        leaving: From each state, the probability of absorption within a period.
        step: P, the uniformised chain.
    """

    def __init__(self, transitions: SparseRates, exits: Floats, period: float) -> None:
        from scipy.sparse import csr_array, diags_array

        self.period, self.states = period, len(exits)
        self.transitions = csr_array(
            (transitions.rates, transitions.targets, transitions.first), shape=(self.states,) * 2
        )
        outflow = exits + self.transitions.sum(axis=1)
        self.rate = float(outflow.max()) or 1 / period
        self.step = csr_array((self.transitions + diags_array(self.rate - outflow)) / self.rate)
        self.powers: list[Floats] = []  # exp(A·base_interval·2ᵏ)
        self.base_interval = period
        self.matrix: Any = self._by_rows() if self.states > _ALWAYS_DENSE else None
        if self.matrix is not None:
            self.leaving = AccumulatedReward(self, exits).total(np.array([period]))[0]
        elif self.states <= MAX_DENSE_STATES:
            self._by_squaring(exits)
        else:
            raise NoExactSolution(
                f"the chain's {self.states:,} states reach too many others within a period to solve exactly; "
                "lower the capacity or the phase-type orders, or simulate the queue"
            )

    def _by_rows(self) -> Any:
        """The sparse matrix of a period, or None where a sample of its rows shows it to be too slow or too large."""
        step, mean_steps = self.step, self.rate * self.period
        if (terms := _series_length(mean_steps, self.states)) * step.nnz > _MAX_VECTOR_PRODUCTS:
            return None
        weights = _poisson_weights(np.array([mean_steps]), terms)[0]
        rows = (np.arange(_SAMPLED_ROWS) * 0.618 % 1 * self.states).astype(np.int64)
        sample, products = _sparse_series(step, weights, rows, _SAMPLED_ROWS * self.states)
        scale = self.states / _SAMPLED_ROWS
        if (
            products * scale > min(_MAX_PRODUCTS, self.states**3 / _DENSE_GAIN)
            or sample.nnz * scale > MAX_TRANSITIONS / 2
        ):
            return None
        return _sparse_series(step, weights, np.arange(self.states), min(self.states**2, MAX_TRANSITIONS))[0]

    def _by_squaring(self, exits: Floats) -> None:
        mean_steps = self.rate * self.period
        halvings = math.ceil(math.log2(mean_steps + min(self.states, _series_length(mean_steps, self.states)) / 3 + 1))
        self.base_interval = math.ldexp(self.period, -halvings)
        matrix, term = np.zeros((self.states,) * 2), np.eye(self.states)
        for weight in _poisson_weights(np.array([self.base_interval * self.rate]), _SHORT_SERIES)[0]:
            matrix += weight * term
            term = self.step @ term
        matrix, leaving = renormalised(matrix, AccumulatedReward(self, exits).total(np.array([self.base_interval]))[0])
        self.powers.append(matrix)
        for _ in range(halvings):
            matrix, leaving = renormalised(matrix @ matrix, leaving + matrix @ leaving)
            self.powers.append(matrix)
        self.matrix, self.leaving = matrix, leaving

    def split(self, times: Floats) -> tuple[Floats, Floats]:
        """Each time as a number of base intervals and a remainder. A short time is all remainder."""
        steps, rest = np.divmod(times, self.base_interval)
        return np.where(steps < _LONG_TIME, 0, steps), np.where(steps < _LONG_TIME, times, rest)

    def series(self, steps: Floats, rest: Floats) -> Iterator[tuple[Floats, int]]:
        """Masks of the split times, each with the number of terms that their remainders need."""
        if (short := steps == 0).any():
            yield short, _series_length(self.rate * rest[short].max(), self.states)
        if not short.all():
            yield ~short, _SHORT_SERIES

    def binary_digits(self, steps: Floats) -> Iterator[tuple[int, Floats]]:
        """The index of each of `powers` that is needed, with a mask of the `steps` in which that binary digit is 1."""
        for level in range(len(self.powers)):
            steps, odd = np.divmod(steps, 2)
            if odd.any():
                yield level, odd > 0

    def forward(self, rows: Floats, times: Floats) -> Floats:
        """row · exp(At) for each row and its time."""
        return self._propagate(rows, times, transposed=True)

    def backward(self, columns: Floats, times: Floats) -> Floats:
        """exp(At) · column for each column, given as a row, and its time."""
        return self._propagate(columns, times, transposed=False)

    def time_spent(self, row: Floats) -> Floats:
        """The expected time in each state during a period: ∫ row · exp(At) dt."""
        terms = _series_length(self.rate * self.base_interval, self.states)
        at_least = _poisson_weights(np.array([self.rate * self.base_interval]), terms + 1)[0, ::-1].cumsum()[::-1]
        total, step = np.zeros(self.states), self.step.T
        for weight in at_least[1:]:
            total += weight / self.rate * row
            row = step @ row
        for power in self.powers[:-1]:
            total += total @ power
        return total

    def _propagate(self, vectors: Floats, times: Floats, transposed: bool) -> Floats:
        steps, rest = self.split(times)
        vectors = np.broadcast_to(vectors, (len(times), self.states))
        result, step = np.empty(vectors.shape), self.step.T if transposed else self.step
        for chosen, terms in self.series(steps, rest):
            term = vectors[chosen].T.copy()
            total = np.zeros(term.shape)
            for weights in _poisson_weights(self.rate * rest[chosen], terms).T:
                total += weights * term
                term = step @ term
            result[chosen] = total.T
        for level, chosen in self.binary_digits(steps):
            result[chosen] = result[chosen] @ (self.powers[level] if transposed else self.powers[level].T)
        return result


class AccumulatedReward:
    """From each state, the expected reward accumulated by time t: ∫ exp(As)·rewards ds, from 0 to t."""

    def __init__(self, flow: TransitionFunction, rewards: Floats) -> None:
        self._flow = flow
        self._iterates = rewards[None, :]  # row k is Pᵏ·rewards
        self._cache: dict[tuple[int, float], list[Floats]] = {}

    def total(self, times: Floats) -> Floats:
        """A row for each time, a column for each state."""
        return self.moments(times, 0, 1.0)[..., 0]

    def moments(self, times: Floats, order: int, unit: float) -> Floats:
        """The same with (s/unit)ʲ under the integral. The axes are the time, the state, and j up to `order`."""
        flow = self._flow
        steps, rest = flow.split(times)
        result = np.empty((len(times), flow.states, order + 1))
        for chosen, terms in flow.series(steps, rest):
            result[chosen] = self._by_series(rest[chosen], terms, order, unit)
        for level, chosen in flow.binary_digits(steps):
            result[chosen] = self._over_power(level, order, unit) + self._after_power(level, result[chosen], unit)
        return result

    def _after_power(self, level: int, moments: Floats, unit: float) -> Floats:
        later = shifted_moments(moments, math.ldexp(self._flow.base_interval, level) / unit)
        return np.tensordot(later, self._flow.powers[level], (1, 1)).transpose(0, 2, 1)

    def _over_power(self, level: int, order: int, unit: float) -> Floats:
        cached = self._cache.setdefault((order, unit), [])
        if not cached:
            cached.append(self._by_series(np.array([self._flow.base_interval]), _SHORT_SERIES, order, unit))
        while len(cached) <= level:
            cached.append(cached[-1] + self._after_power(len(cached) - 1, cached[-1], unit))
        return cached[level]

    def _by_series(self, times: Floats, terms: int, order: int, unit: float) -> Floats:
        if terms > len(self._iterates):
            iterates = list(self._iterates)
            while len(iterates) < terms:
                iterates.append(self._flow.step @ iterates[-1])
            self._iterates = np.array(iterates)
        rate, counts = self._flow.rate, np.arange(terms)
        result, scale = np.empty((len(times), self._flow.states, order + 1)), np.full(terms, 1 / rate)
        at_least = _poisson_weights(rate * times, terms + order + 1)[:, ::-1].cumsum(axis=1)[:, ::-1]
        for power in range(order + 1):
            result[..., power] = (scale * at_least[:, power + 1 : power + 1 + terms]) @ self._iterates[:terms]
            scale = scale * (counts + power + 1) / (rate * unit)
        return result


def shifted_moments(moments: Floats, delay: Floats | float) -> Floats:
    """The moments of X + delay from those of X, by the binomial theorem. The last axis has the orders 0, 1, …"""
    orders = np.arange(moments.shape[-1])
    result = moments.copy()
    for power in orders[1:]:
        result[..., power:] += comb(orders[power:], power) * delay**power * moments[..., :-power]
    return result


def renormalised(matrix: Floats, absorbed: Floats) -> tuple[Floats, Floats]:
    """Rescales each row and its probability of absorption to sum to 1, lest rounding swamp a tiny such probability."""
    matrix[matrix < NEGLIGIBLE] = 0
    total = matrix.sum(axis=1) + absorbed
    matrix /= total[:, None]
    return matrix, absorbed / total


def _series_length(mean: float, states: int) -> int:
    """Terms enough for relative accuracy in every entry: the longest path plus a margin, or until they underflow."""
    terms = int(mean) + 1
    while mean > 0 and terms * math.log(mean) - mean - math.lgamma(terms + 1) > math.log(NEGLIGIBLE):
        terms += 1 + terms // 16
    return min(terms + 1, states + int(mean + 9 * math.sqrt(mean)) + 15)


def _poisson_weights(means: Floats, terms: int) -> Floats:
    """A row of Poisson probabilities for each mean, computed outwards from the mode, which keeps the digits."""
    if len(means) > terms and means.max() < 50:  # for many short rows, this recurrence is several times as fast
        weights = np.empty((terms, len(means)))
        weights[0] = np.exp(-means)
        for count in range(1, terms):
            weights[count] = weights[count - 1] * means / count
        return weights.T
    counts, means = np.arange(terms), means[:, None]
    above = np.divide(means, counts, out=np.ones((len(means), terms)), where=counts > means)
    below = np.divide(counts + 1, means, out=np.ones((len(means), terms)), where=counts + 1 <= means)
    weights = above.cumprod(axis=1) * below[:, ::-1].cumprod(axis=1)[:, ::-1]
    return weights / weights.sum(axis=1, keepdims=True)


def _sparse_series(step: Any, weights: Floats, rows: Integers, capacity: int) -> tuple[Any, int]:
    """Those rows of Σ weights[k]·stepᵏ as a sparse matrix, and the products spent. None past `capacity` entries."""
    from scipy.sparse import csr_array

    first, targets, values = np.zeros(len(rows) + 1, np.int64), np.empty(capacity, np.int64), np.empty(capacity)
    source = step.indptr.astype(np.int64), step.indices.astype(np.int64), step.data
    products = _fill_rows(*source, weights, rows, first, targets, values)
    if products < 0:
        return None, 0
    return csr_array((values[: first[-1]], targets[: first[-1]], first), shape=(len(rows), step.shape[0])), products


@kernel(lambda *arguments: math.inf)  # only large chains come here, so always compile
def _fill_rows(
    step_first: Integers,
    step_targets: Integers,
    step_values: Floats,
    weights: Floats,
    rows: Integers,
    first: Integers,
    targets: Integers,
    values: Floats,
) -> int:
    """Sums the series from each row's state, visiting only states with mass. Returns the products, or −1 if full."""
    n = len(step_first) - 1
    mass, moved, total = np.zeros(n), np.zeros(n), np.zeros(n)
    support, reached = np.empty(n, np.int64), np.empty(n, np.int64)
    products = written = 0
    for row in range(len(rows)):
        support[0], mass[rows[row]], support_size = rows[row], 1.0, 1
        for weight in weights:
            count = 0
            for i in support[:support_size]:
                if weight * mass[i] > NEGLIGIBLE:
                    if total[i] == 0:
                        if written == len(targets):
                            return -1
                        targets[written] = i
                        written += 1
                    total[i] += weight * mass[i]
                for e in range(step_first[i], step_first[i + 1]):
                    j, part = step_targets[e], mass[i] * step_values[e]
                    if part > NEGLIGIBLE:
                        if moved[j] == 0:
                            reached[count] = j
                            count += 1
                        moved[j] += part
                products += 2 + step_first[i + 1] - step_first[i]
                mass[i] = 0
            mass, moved, support, reached, support_size = moved, mass, reached, support, count
            if support_size == 0:
                break
        mass[support[:support_size]] = 0
        for e in range(first[row], written):
            values[e], total[targets[e]] = total[targets[e]], 0.0
        first[row + 1] = written
    return products
