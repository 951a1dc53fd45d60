"""A continuous-time chain that also jumps, by a matrix J, at the end of every period.

With E = exp(A·period), the chain embedded just after the jumps has the transition matrix EJ. From a row vector α just
after a jump, the state at time k·period + t is α·(EJ)ᵏ·exp(At). `StartAtJump` is such a start. `StartInPeriod` is a
start at a random time within the period, and integrates over that time numerically. Both also track the reward that the
chain accumulates, at a rate that depends on its state.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.errors import NoExactSolution
from analytic.markov.transient import NEGLIGIBLE
from analytic.markov.transition_function import MAX_DENSE_STATES, AccumulatedReward, TransitionFunction, renormalised
from analytic.quadrature import integrals

_MAX_PRODUCTS = 30_000_000_000
_CACHED_BYTES = 2**30

# From row vectors of the chain's state and each one's time until the next jump, to a row of values for each.
_Values = Callable[[Floats, Floats], Floats]


class EmbeddedChain:
    """The embedded chain, from just after one jump to just after the next.

    Attributes:
        matrix: EJ, dense or sparse.
        leaving: From each state, the probability of absorption within a period or at its jump.
    """

    def __init__(self, flow: TransitionFunction, jump: Any, jump_exits: Floats) -> None:
        self.flow, self.jump = flow, jump
        self.matrix, self.leaving = flow.matrix @ jump, flow.leaving + flow.matrix @ jump_exits
        self.can_square = flow.states <= MAX_DENSE_STATES
        self._powers: list[tuple[Floats, Floats]] = []

    def powers(self) -> Iterator[Floats]:
        """The dense transition matrices of 1, 2, 4, … periods, by repeated squaring."""
        if not self._powers:
            dense = self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()
            self._powers.append((dense, self.leaving))
        yield from (matrix for matrix, _ in self._powers)
        matrix, leaving = self._powers[-1]
        while True:
            matrix, leaving = renormalised(matrix @ matrix, leaving + matrix @ leaving)
            if (len(self._powers) + 1) * matrix.nbytes <= _CACHED_BYTES:
                self._powers.append((matrix, leaving))
            yield matrix


class PeriodRewards:
    """Advances row vectors by full periods. `reward` is the expected reward of one period, from each state."""

    def __init__(self, periods: EmbeddedChain, reward: Floats) -> None:
        self._periods, self._reward = periods, reward

    def advance(self, rows: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """Each row after its number of periods, and the reward that it has accumulated."""
        return (self._by_powers if self._periods.can_square else self._by_steps)(rows.copy(), counts)

    def advance_from(self, start: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """The same from one common row, which lets the counts share their work."""
        distinct, position = np.unique(counts, return_inverse=True)
        if self._periods.can_square:
            rows, accumulated = self._by_powers(np.tile(start, (len(distinct), 1)), distinct)
        else:
            rows, accumulated = map(np.array, zip(*self._trajectory(start, distinct), strict=True))
        return rows[position], accumulated[position]

    def _by_powers(self, rows: Floats, counts: Floats) -> tuple[Floats, Floats]:
        accumulated, reward, powers = np.zeros(len(rows)), self._reward, self._periods.powers()
        while counts.any():
            power = next(powers)
            counts, odd = np.divmod(counts, 2)
            chosen = odd > 0 if power.any() else (odd > 0) | (counts > 0)
            accumulated[chosen] += rows[chosen] @ reward
            rows[chosen] = rows[chosen] @ power
            counts, reward = counts * rows.any(axis=1), reward + power @ reward
        return rows, accumulated

    def _by_steps(self, rows: Floats, counts: Floats) -> tuple[Floats, Floats]:
        accumulated, done = np.zeros(len(rows)), 0
        while (chosen := (counts > done) & rows.any(axis=1)).any():
            accumulated[chosen] += rows[chosen] @ self._reward
            rows[chosen], done = self._step(rows[chosen], done), done + 1
        return rows, accumulated

    def _trajectory(self, row: Floats, sorted_counts: Floats) -> Iterator[tuple[Floats, float]]:
        accumulated, done = 0.0, 0
        for count in sorted_counts:
            while done < count and row.any():
                accumulated += row @ self._reward
                row, done = self._step(row, done), done + 1
            yield row, accumulated

    def _step(self, rows: Floats, done: int) -> Floats:
        flow, matrix = self._periods.flow, self._periods.matrix
        if done * matrix.nnz * (rows.size // flow.states) > _MAX_PRODUCTS:
            raise NoExactSolution(
                f"a periodic chain of {flow.states:,} states has exact moments, but tails only up to x = "
                f"{done * flow.period:.3g}; lower the capacity or the phase-type orders, or simulate the queue"
            )
        rows = rows @ matrix
        rows[rows < NEGLIGIBLE] = 0
        return rows


class Rewards(NamedTuple):
    """The same reward rates, accumulated within a period and across full periods."""

    within: AccumulatedReward | None  # None where the accumulated reward will not be used
    across: PeriodRewards


class Snapshot(NamedTuple):
    """The chain at several times after its start, with a row or an entry for each."""

    rows: Floats  # the mass in each state
    accumulated: Floats  # the reward accumulated so far
    until: Floats  # the time until the next jump


class StartAtJump:
    """A start from the vector `row`, just after a jump."""

    def __init__(self, periods: EmbeddedChain, row: Floats) -> None:
        self._flow, self.row = periods.flow, row

    def average(self, values: _Values) -> Floats:
        """The average of `values` at the start."""
        return values(self.row[None, :], np.array([self._flow.period]))[0]

    def after(self, x: Floats, rewards: Rewards, values: Callable[[Snapshot], Floats]) -> Floats:
        """The average of `values` at each time x after the start."""
        results = []
        for part in np.array_split(x, len(x) // points_at_once(self._flow) + 1):
            counts, times = _in_periods(part, self._flow.period)
            rows, before = rewards.across.advance_from(self.row, counts)
            rows, accumulated = _within_period(self._flow, rewards, rows, times)
            results.append(values(Snapshot(rows, before + accumulated, self._flow.period - times)))
        return np.concatenate(results)


class StartInPeriod:
    """A start within the period, when another chain makes one of the transitions in the rate matrix `entering`.

    That chain has the transition function `outer`, and the distribution `row` just after a jump.
    """

    def __init__(self, periods: EmbeddedChain, outer: TransitionFunction, row: Floats, entering: Any) -> None:
        self._periods, self._flow = periods, periods.flow
        self._outer, self._row, self._entering = outer, row, entering
        self._rate = max(outer.rate, self._flow.rate)

    def _rows(self, since: Floats) -> Floats:
        return self._outer.forward(self._row, since) @ self._entering

    def average(self, values: _Values) -> Floats:
        """The integral of `values` at the start, over the starting time."""

        def integrand(_: Integers, since: Floats, until: Floats) -> Floats:
            return values(self._rows(since), until)

        return integrals(integrand, np.array([self._flow.period]), self._rate, points_at_once(self._flow))[0]

    def after(self, x: Floats, rewards: Rewards, values: Callable[[Snapshot], Floats]) -> Floats:
        """The integral of `values` at each time x after the start, over the starting time.

        An early start passes as many jumps as x has full periods, and a late one passes one more. The integrand is
        smooth within each of the two ranges, so they are integrated apart.
        """
        flow = self._flow
        counts, times = _in_periods(x, flow.period)
        rests, zeros = flow.period - times, np.zeros(len(x))
        jumps, lengths = np.append(counts, counts + 1), np.append(rests, times)
        # The parts of the period before and after each range of starting times, and likewise for the end times.
        before_start, after_start = np.append(zeros, rests), np.append(times, zeros)
        before_end, after_end = np.append(times, zeros), np.append(zeros, rests)

        def integrand(piece: Integers, since: Floats, until: Floats) -> Floats:
            rows, accumulated = self._rows(before_start[piece] + since), np.zeros(len(piece))
            if (jumping := jumps[piece] > 0).any():
                ending, first = _within_period(flow, rewards, rows[jumping], (until + after_start[piece])[jumping])
                rows[jumping], middle = rewards.across.advance(ending @ self._periods.jump, jumps[piece][jumping] - 1)
                accumulated[jumping] = first + middle
            rows, last = _within_period(flow, rewards, rows, before_end[piece] + since * jumping)
            return values(Snapshot(rows, accumulated + last, until + after_end[piece]))

        early, late = np.split(integrals(integrand, lengths, self._rate, points_at_once(flow)), 2)
        return early + late


def points_at_once(flow: TransitionFunction) -> int:
    """How many times to evaluate together, with a row of the chain's states in memory for each."""
    return max(12, 200_000 // flow.states)


def _within_period(flow: TransitionFunction, rewards: Rewards, rows: Floats, times: Floats) -> tuple[Floats, Floats]:
    accumulated = np.vecdot(rows, rewards.within.total(times)) if rewards.within else np.zeros(len(times))
    return flow.forward(rows, times), accumulated


def _in_periods(x: Floats, period: float) -> tuple[Floats, Floats]:
    return np.divmod(np.minimum(x, 1e307 * min(period, 1)), period)
