"""exp(At) for a subgenerator A and any t up to a period, with relative accuracy in every entry.

A small chain keeps the dense matrices for the period, its half, its quarter and so on, and needs Poisson's series only
for the short time that is left. A large one uses the series for the whole time.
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
_ALWAYS_DENSE = 1000
_MAX_PRODUCTS, _MAX_WALK = 5_000_000_000, 200_000_000
_SHORT_SERIES = 25
_LONG_TIME = 16  # of the shortest kept times. From there on no likely path crowds its steps into one of them.
_SAMPLED_ROWS = 8
_DENSE_GAIN = 4  # all the squarings take as long as states³ sparse products, divided by this


def delayed(moments: Floats, delay: Floats | float) -> Floats:
    """Moments of orders 0, 1, … along the last axis, of times that are so much longer."""
    orders = np.arange(moments.shape[-1])
    result = moments.copy()
    for power in orders[1:]:
        result[..., power:] += comb(orders[power:], power) * delay**power * moments[..., :-power]
    return result


def renormalised(matrix: Floats, leaving: Floats) -> tuple[Floats, Floats]:
    """Chances of moving and of leaving that sum to 1, which stops rounding from swamping a tiny chance of leaving."""
    matrix[matrix < NEGLIGIBLE] = 0
    total = matrix.sum(axis=1) + leaving
    matrix /= total[:, None]
    return matrix, leaving / total


class Flow:
    """A chain between two jumps. Over a whole period it moves by `matrix`, or exits with chance `leaving`."""

    def __init__(self, moves: SparseRates, exits: Floats, period: float) -> None:
        from scipy.sparse import csr_array, diags_array

        self.period, self.states = period, len(exits)
        self.moves = csr_array((moves.rates, moves.targets, moves.first), shape=(self.states,) * 2)
        outflow = exits + self.moves.sum(axis=1)
        self.rate = float(outflow.max()) or 1 / period
        self.step = csr_array((self.moves + diags_array(self.rate - outflow)) / self.rate)
        self.powers: list[Floats] = []  # exp(A·shortest·2ᵏ)
        self.shortest = period
        self.matrix: Any = self._by_rows() if self.states > _ALWAYS_DENSE else None
        if self.matrix is not None:
            self.leaving = Gathering(self, exits).total(np.array([period]))[0]
        elif self.states <= MAX_DENSE_STATES:
            self._by_squaring(exits)
        else:
            raise NoExactSolution(
                f"the chain's {self.states:,} states reach too many others within a period to solve exactly; "
                "lower the capacity or the phase-type orders, or simulate the queue"
            )

    def _by_rows(self) -> Any:
        """The sparse matrix of a period, or None where a sample of its rows shows it to be too dear."""
        step, ticks = self.step, self.rate * self.period
        if (terms := series_length(ticks, self.states)) * step.nnz > _MAX_WALK:
            return None
        weights = poisson_weights(np.array([ticks]), terms)[0]
        rows = (np.arange(_SAMPLED_ROWS) * 0.618 % 1 * self.states).astype(np.int64)
        sample, products = summed_rows(step, weights, rows, _SAMPLED_ROWS * self.states)
        scale = self.states / _SAMPLED_ROWS
        if (
            products * scale > min(_MAX_PRODUCTS, self.states**3 / _DENSE_GAIN)
            or sample.nnz * scale > MAX_TRANSITIONS / 2
        ):
            return None
        return summed_rows(step, weights, np.arange(self.states), min(self.states**2, MAX_TRANSITIONS))[0]

    def _by_squaring(self, exits: Floats) -> None:
        ticks = self.rate * self.period
        halvings = math.ceil(math.log2(ticks + min(self.states, series_length(ticks, self.states)) / 3 + 1))
        self.shortest = math.ldexp(self.period, -halvings)
        matrix, term = np.zeros((self.states,) * 2), np.eye(self.states)
        for weight in poisson_weights(np.array([self.shortest * self.rate]), _SHORT_SERIES)[0]:
            matrix += weight * term
            term = self.step @ term
        matrix, leaving = renormalised(matrix, Gathering(self, exits).total(np.array([self.shortest]))[0])
        self.powers.append(matrix)
        for _ in range(halvings):
            matrix, leaving = renormalised(matrix @ matrix, leaving + matrix @ leaving)
            self.powers.append(matrix)
        self.matrix, self.leaving = matrix, leaving

    def split(self, times: Floats) -> tuple[Floats, Floats]:
        """Each time as a number of the shortest kept times, and the rest."""
        steps, rest = np.divmod(times, self.shortest)
        return np.where(steps < _LONG_TIME, 0, steps), np.where(steps < _LONG_TIME, times, rest)

    def series(self, steps: Floats, rest: Floats) -> Iterator[tuple[Floats, int]]:
        """Masks of the split times, each with the terms that their rests need."""
        if (short := steps == 0).any():
            yield short, series_length(self.rate * rest[short].max(), self.states)
        if not short.all():
            yield ~short, _SHORT_SERIES

    def levels(self, steps: Floats) -> Iterator[tuple[int, Floats]]:
        """For each of `powers` that is needed, a mask of the numbers of steps that have it as a binary digit."""
        for level in range(len(self.powers)):
            steps, odd = np.divmod(steps, 2)
            if odd.any():
                yield level, odd > 0

    def forward(self, rows: Floats, times: Floats) -> Floats:
        """row · exp(At) for each row and its time."""
        return self._carry(rows, times, transposed=True)

    def backward(self, columns: Floats, times: Floats) -> Floats:
        """exp(At) · column for each column, given as a row, and its time."""
        return self._carry(columns, times, transposed=False)

    def time_spent(self, row: Floats) -> Floats:
        """∫ row · exp(At) dt over a period."""
        terms = series_length(self.rate * self.shortest, self.states)
        at_least = poisson_weights(np.array([self.rate * self.shortest]), terms + 1)[0, ::-1].cumsum()[::-1]
        total, step = np.zeros(self.states), self.step.T
        for weight in at_least[1:]:
            total += weight / self.rate * row
            row = step @ row
        for power in self.powers[:-1]:
            total += total @ power
        return total

    def _carry(self, vectors: Floats, times: Floats, transposed: bool) -> Floats:
        steps, rest = self.split(times)
        vectors = np.broadcast_to(vectors, (len(times), self.states))
        result, step = np.empty(vectors.shape), self.step.T if transposed else self.step
        for chosen, terms in self.series(steps, rest):
            term = vectors[chosen].T.copy()
            total = np.zeros(term.shape)
            for weights in poisson_weights(self.rate * rest[chosen], terms).T:
                total += weights * term
                term = step @ term
            result[chosen] = total.T
        for level, chosen in self.levels(steps):
            result[chosen] = result[chosen] @ (self.powers[level] if transposed else self.powers[level].T)
        return result


class Gathering:
    """The weight that a flow gathers from each state within a time t: ∫ exp(As)·weights ds, from 0 to t."""

    def __init__(self, flow: Flow, weights: Floats) -> None:
        self._flow = flow
        self._walk = weights[None, :]  # Pᵏ·weights
        self._kept: dict[tuple[int, float], list[Floats]] = {}

    def total(self, times: Floats) -> Floats:
        return self.moments(times, 0, 1.0)[..., 0]

    def moments(self, times: Floats, order: int, unit: float) -> Floats:
        """With (s/unit)ʲ under the integral. The axes are the time, the state, and j up to `order`."""
        flow = self._flow
        steps, rest = flow.split(times)
        result = np.empty((len(times), flow.states, order + 1))
        for chosen, terms in flow.series(steps, rest):
            result[chosen] = self._by_series(rest[chosen], terms, order, unit)
        for level, chosen in flow.levels(steps):
            result[chosen] = self._over_power(level, order, unit) + self._after_power(level, result[chosen], unit)
        return result

    def _after_power(self, level: int, moments: Floats, unit: float) -> Floats:
        later = delayed(moments, math.ldexp(self._flow.shortest, level) / unit)
        return np.tensordot(later, self._flow.powers[level], (1, 1)).transpose(0, 2, 1)

    def _over_power(self, level: int, order: int, unit: float) -> Floats:
        kept = self._kept.setdefault((order, unit), [])
        if not kept:
            kept.append(self._by_series(np.array([self._flow.shortest]), _SHORT_SERIES, order, unit))
        while len(kept) <= level:
            kept.append(kept[-1] + self._after_power(len(kept) - 1, kept[-1], unit))
        return kept[level]

    def _by_series(self, times: Floats, terms: int, order: int, unit: float) -> Floats:
        if terms > len(self._walk):
            walk = list(self._walk)
            while len(walk) < terms:
                walk.append(self._flow.step @ walk[-1])
            self._walk = np.array(walk)
        rate, counts = self._flow.rate, np.arange(terms)
        result, scale = np.empty((len(times), self._flow.states, order + 1)), np.full(terms, 1 / rate)
        at_least = poisson_weights(rate * times, terms + order + 1)[:, ::-1].cumsum(axis=1)[:, ::-1]
        for power in range(order + 1):
            result[..., power] = (scale * at_least[:, power + 1 : power + 1 + terms]) @ self._walk[:terms]
            scale = scale * (counts + power + 1) / (rate * unit)
        return result


def series_length(mean: float, states: int) -> int:
    """Terms enough for every entry's relative accuracy: for the longest path and then some, or until they underflow."""
    terms = int(mean) + 1
    while mean > 0 and terms * math.log(mean) - mean - math.lgamma(terms + 1) > math.log(NEGLIGIBLE):
        terms += 1 + terms // 16
    return min(terms + 1, states + int(mean + 9 * math.sqrt(mean)) + 15)


def poisson_weights(means: Floats, terms: int) -> Floats:
    """A row for each mean, built outwards from its largest weight, which keeps the digits."""
    if len(means) > terms and means.max() < 50:  # for many short rows, this way round is several times as fast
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


def summed_rows(step: Any, weights: Floats, rows: Integers, room: int) -> tuple[Any, int]:
    """Those rows of Σ weights[k]·stepᵏ as a sparse matrix, or None if they outgrow `room`; and the products spent."""
    from scipy.sparse import csr_array

    first, targets, values = np.zeros(len(rows) + 1, np.int64), np.empty(room, np.int64), np.empty(room)
    source = step.indptr.astype(np.int64), step.indices.astype(np.int64), step.data
    products = _sum_rows(*source, weights, rows, first, targets, values)
    if products < 0:
        return None, 0
    return csr_array((values[: first[-1]], targets[: first[-1]], first), shape=(len(rows), step.shape[0])), products


@kernel(lambda *arguments: math.inf)  # only large chains come here
def _sum_rows(
    step_first: Integers,
    step_targets: Integers,
    step_values: Floats,
    weights: Floats,
    rows: Integers,
    first: Integers,
    targets: Integers,
    values: Floats,
) -> int:
    """Walks from each row's state, touching only the states that hold any mass."""
    n = len(step_first) - 1
    mass, moved, total = np.zeros(n), np.zeros(n), np.zeros(n)
    holding, reached = np.empty(n, np.int64), np.empty(n, np.int64)
    products = written = 0
    for row in range(len(rows)):
        holding[0], mass[rows[row]], held = rows[row], 1.0, 1
        for weight in weights:
            count = 0
            for i in holding[:held]:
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
            mass, moved, holding, reached, held = moved, mass, reached, holding, count
            if held == 0:
                break
        mass[holding[:held]] = 0
        for e in range(first[row], written):
            values[e], total[targets[e]] = total[targets[e]], 0.0
        first[row + 1] = written
    return products
