"""A chain that moves at its rates, and jumps at the end of every period."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.errors import NoExactSolution
from analytic.markov.transient import NEGLIGIBLE
from analytic.markov.transition_function import MAX_DENSE_STATES, Flow, Gathering, renormalised
from analytic.quadrature import integrals

_MAX_PRODUCTS = 30_000_000_000
_KEPT_BYTES = 2**30


class Periods:
    """From the start of one period to that of the next, the chain moves by `matrix` or exits with chance `leaving`."""

    def __init__(self, flow: Flow, jump: Any, jump_exits: Floats) -> None:
        self.flow, self.jump = flow, jump
        self.matrix, self.leaving = flow.matrix @ jump, flow.leaving + flow.matrix @ jump_exits
        self.can_square = flow.states <= MAX_DENSE_STATES
        self._powers: list[tuple[Floats, Floats]] = []

    def powers(self) -> Iterator[Floats]:
        """The dense matrices of 1, 2, 4, … periods."""
        if not self._powers:
            dense = self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()
            self._powers.append((dense, self.leaving))
        yield from (matrix for matrix, _ in self._powers)
        matrix, leaving = self._powers[-1]
        while True:
            matrix, leaving = renormalised(matrix @ matrix, leaving + matrix @ leaving)
            if (len(self._powers) + 1) * matrix.nbytes <= _KEPT_BYTES:
                self._powers.append((matrix, leaving))
            yield matrix


class Onward:
    """Carries rows over whole periods. In each, a state gathers its entry of `gain`."""

    def __init__(self, periods: Periods, gain: Floats) -> None:
        self._periods, self._gain = periods, gain

    def rows(self, rows: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """Each row after its number of periods, and what it has gathered."""
        return (self._by_powers if self._periods.can_square else self._by_steps)(rows.copy(), counts)

    def start(self, start: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """The same where all rows are one."""
        distinct, position = np.unique(counts, return_inverse=True)
        if self._periods.can_square:
            rows, gathered = self._by_powers(np.tile(start, (len(distinct), 1)), distinct)
        else:
            rows, gathered = map(np.array, zip(*self._walk(start, distinct), strict=True))
        return rows[position], gathered[position]

    def _by_powers(self, rows: Floats, counts: Floats) -> tuple[Floats, Floats]:
        gathered, gain, powers = np.zeros(len(rows)), self._gain, self._periods.powers()
        while counts.any():
            power = next(powers)
            counts, odd = np.divmod(counts, 2)
            chosen = odd > 0 if power.any() else (odd > 0) | (counts > 0)
            gathered[chosen] += rows[chosen] @ gain
            rows[chosen] = rows[chosen] @ power
            counts, gain = counts * rows.any(axis=1), gain + power @ gain
        return rows, gathered

    def _by_steps(self, rows: Floats, counts: Floats) -> tuple[Floats, Floats]:
        gathered, done = np.zeros(len(rows)), 0
        while (chosen := (counts > done) & rows.any(axis=1)).any():
            gathered[chosen] += rows[chosen] @ self._gain
            rows[chosen], done = self._step(rows[chosen], done), done + 1
        return rows, gathered

    def _walk(self, row: Floats, rising_counts: Floats) -> Iterator[tuple[Floats, float]]:
        gathered, done = 0.0, 0
        for count in rising_counts:
            while done < count and row.any():
                gathered += row @ self._gain
                row, done = self._step(row, done), done + 1
            yield row, gathered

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


# How a time begins in a periodic chain: just after a jump, or anywhere in the period.

# From rows of the chain's mass and the time until its next jump, to a row of values for each.
Values = Callable[[Floats, Floats], Floats]


def points_at_once(flow: Flow) -> int:
    return max(12, 200_000 // flow.states)


class Gains(NamedTuple):
    """The same weights, gathered within a period and over whole ones."""

    within: Gathering | None  # None where what is gathered will not be used
    onward: Onward


class Later(NamedTuple):
    """The chain some time after its start."""

    rows: Floats
    gathered: Floats
    until: Floats  # the next jump


def _through(flow: Flow, gains: Gains, rows: Floats, times: Floats) -> tuple[Floats, Floats]:
    gathered = np.vecdot(rows, gains.within.total(times)) if gains.within else np.zeros(len(times))
    return flow.forward(rows, times), gathered


class AtJump:
    """Starts from `row` as a period begins."""

    def __init__(self, periods: Periods, row: Floats) -> None:
        self._flow, self.row = periods.flow, row

    def average(self, values: Values) -> Floats:
        return values(self.row[None, :], np.array([self._flow.period]))[0]

    def after(self, x: Floats, gains: Gains, values: Callable[[Later], Floats]) -> Floats:
        """The average of `values` at each time x after the start."""
        results = []
        for part in np.array_split(x, len(x) // points_at_once(self._flow) + 1):
            counts, times = _in_periods(part, self._flow.period)
            rows, before = gains.onward.start(self.row, counts)
            rows, gathered = _through(self._flow, gains, rows, times)
            results.append(values(Later(rows, before + gathered, self._flow.period - times)))
        return np.concatenate(results)


class Anywhere:
    """Starts at the rates `entering` from another chain, which is at `row` as a period begins and moves by `outer`."""

    def __init__(self, periods: Periods, outer: Flow, row: Floats, entering: Any) -> None:
        self._periods, self._flow = periods, periods.flow
        self._outer, self._row, self._entering = outer, row, entering
        self._rate = max(outer.rate, self._flow.rate)

    def _rows(self, since: Floats) -> Floats:
        return self._outer.forward(self._row, since) @ self._entering

    def average(self, values: Values) -> Floats:
        def integrand(_: Integers, since: Floats, until: Floats) -> Floats:
            return values(self._rows(since), until)

        return integrals(integrand, np.array([self._flow.period]), self._rate, points_at_once(self._flow))[0]

    def after(self, x: Floats, gains: Gains, values: Callable[[Later], Floats]) -> Floats:
        """An early start passes as many jumps as x has whole periods, and a late one passes one more."""
        flow = self._flow
        counts, times = _in_periods(x, flow.period)
        rests, zeros = flow.period - times, np.zeros(len(x))
        jumps, lengths = np.append(counts, counts + 1), np.append(rests, times)
        # What lies before and after the range of starts in their period, and likewise for the ends.
        before_start, after_start = np.append(zeros, rests), np.append(times, zeros)
        before_end, after_end = np.append(times, zeros), np.append(zeros, rests)

        def integrand(piece: Integers, since: Floats, until: Floats) -> Floats:
            rows, gathered = self._rows(before_start[piece] + since), np.zeros(len(piece))
            if (jumping := jumps[piece] > 0).any():
                ending, first = _through(flow, gains, rows[jumping], (until + after_start[piece])[jumping])
                rows[jumping], whole = gains.onward.rows(ending @ self._periods.jump, jumps[piece][jumping] - 1)
                gathered[jumping] = first + whole
            rows, last = _through(flow, gains, rows, before_end[piece] + since * jumping)
            return values(Later(rows, gathered + last, until + after_end[piece]))

        early, late = np.split(integrals(integrand, lengths, self._rate, points_at_once(flow)), 2)
        return early + late


def _in_periods(x: Floats, period: float) -> tuple[Floats, Floats]:
    return np.divmod(np.minimum(x, 1e307 * min(period, 1)), period)
