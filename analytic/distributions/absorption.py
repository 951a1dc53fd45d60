"""The distribution with density proportional to start · exp(Ax) · weights, A a sparse subgenerator."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import Floats, Integers
from analytic.distributions.exact import ExactDistribution, plain
from analytic.errors import InfiniteAge
from analytic.markov.chains import OUT_OF_RANGE, AbsorbingChain, largest, reachable_part
from analytic.markov.elimination import SparseRates, eliminate, sparse_rates
from analytic.markov.periodic_chain import Anywhere, AtJump, Gains, Later, Onward, Periods, points_at_once
from analytic.markov.transient import Transient
from analytic.markov.transition_function import Gathering, delayed
from analytic.quadrature import integrals


class Absorption(ExactDistribution):
    """`atom` is the mass at zero, on the same scale as the density's integral."""

    def __init__(self, chain: AbsorbingChain, start: Floats, weights: Floats, atom: float = 0.0) -> None:
        self._chain, self._start, self._weights = chain, start, weights
        self._reach = chain.solve(weights)
        self._mass = float(start.dot(self._reach))
        if not 1e-280 * largest(start) < self._mass + atom < np.inf:
            raise InfiniteAge(OUT_OF_RANGE)
        self._atom, self._rest = atom / (self._mass + atom), self._mass / (self._mass + atom)
        self._ratios: list[float] = []
        self._iterate = self._reach

    def moment_ratios(self, order: int) -> list[float]:
        if self._mass == 0:
            return [0.0] * order
        while (k := len(self._ratios) + 1) <= order:
            previous = self._iterate / largest(self._iterate)
            self._iterate = self._chain.solve(previous)
            ratio = float(self._start.dot(self._iterate)) / float(self._start.dot(previous))
            self._ratios.append(ratio * (self._rest if k == 1 else k))
        return self._ratios[:order]

    def curves(self, x: Floats) -> Floats:
        result = self._rest * self._transient.at(x) if self._mass else np.zeros((3, len(x)))
        result[0] += self._atom
        return result

    def exponential_moment(self, rate: float) -> float:
        """The factor exp(rate·x) acts as a negative rate of exit. The mean is finite while all pivots stay positive."""
        start, moves, exits, _ = self._phase_type
        with np.errstate(all="ignore"):
            factors = eliminate(*reachable_part(moves, exits - rate, start), affordable=True)
            if not factors.pivots.min() > 0:
                return math.inf
            return self._rest * float(start @ factors.solve(exits))

    @cached_property
    def _transient(self) -> Transient:
        return Transient(*self._phase_type)

    @cached_property
    def _phase_type(self) -> tuple[Floats, SparseRates, Floats, float]:
        """The same times as a phase-type distribution: the chain weighted by where it will end (Doob's transform).

        Returns its start, moves and exits, and the longest mean time from any state.
        """
        scale, moves = self._reach.max(), self._chain.moves
        kept = self._reach > 1e-300 * scale
        reach, renumbered = self._reach[kept], np.cumsum(kept) - 1
        origins = moves.origins()
        inside = kept[origins] & kept[moves.targets]
        origins, targets = renumbered[origins[inside]], renumbered[moves.targets[inside]]
        chain = sparse_rates(len(reach), origins, targets, moves.rates[inside] * (reach[targets] / reach[origins]))
        longest = (self._chain.solve(self._reach / scale)[kept] / (reach / scale)).max()
        return self._start[kept] * reach / self._mass, chain, self._weights[kept] / reach, float(longest)


# `Absorption` for a chain that jumps once a period.
#
# With E = exp(A·period) and J the jump, the density at k·period + t is in proportion to start·(EJ)ᵏ·exp(At)·weights,
# for
# a start just after a jump. Any other start is an integral of such terms.

_MAX_KINKS = 4096


class Prospect:
    """The weight that each state will yet gather: at the rates `weights`, and `at_jump` each time that it jumps."""

    def __init__(self, periods: Periods, chain: AbsorbingChain, weights: Floats, at_jump: Floats | None = None) -> None:
        self._flow = flow = periods.flow
        self.within = Gathering(flow, weights)
        self.gain = self.within.total(np.array([flow.period]))[0]
        at_jump = np.zeros(flow.states) if at_jump is None else at_jump
        self.after_jump = chain.solve(self.gain + flow.matrix @ at_jump)
        self._before_jump = at_jump + periods.jump @ self.after_jump

    def at(self, until: Floats) -> Floats:
        """A row for each time until the next jump."""
        return self.within.total(until) + self._flow.backward(self._before_jump, until)

    def of(self, rows: Floats, until: Floats) -> Floats:
        return np.vecdot(rows, self.at(until))[:, None]


class PeriodicAbsorption(ExactDistribution):
    """`chain` is that of the periods' starts."""

    def __init__(self, periods: Periods, chain: AbsorbingChain, start: AtJump | Anywhere, weights: Floats) -> None:
        self._periods, self._flow, self._chain, self._start = periods, periods.flow, chain, start
        self._weights, self._prospect = weights, Prospect(periods, chain, weights)
        self._mass = float(start.average(self._prospect.of)[0])
        if not 1e-280 < self._mass < np.inf:
            raise InfiniteAge(OUT_OF_RANGE)
        self._scale = max(self._mass, self._prospect.after_jump.max())  # keeps the states' moments in range
        self._gains = Gains(self._prospect.within, Onward(periods, self._prospect.gain))
        self._ratios: list[float] = []

    def curves(self, x: Floats) -> Floats:
        return self._start.after(x, self._gains, self._curves).T / self._mass if len(x) else np.zeros((3, 0))

    def _curves(self, later: Later) -> Floats:
        return np.column_stack([later.gathered, self._prospect.of(later.rows, later.until), self._density(later)])

    def _density(self, later: Later) -> Floats:
        return later.rows @ self._weights[:, None]

    def pdf(self, x: ArrayLike) -> Any:
        """The density, without any atom at zero. Alone it costs a fraction of all three curves."""
        points = validation.points(x)
        inside, values = (points >= 0) & (points < np.inf), np.zeros(points.shape)
        if inside.any():
            values[inside] = self._start.after(points[inside], self._gains._replace(within=None), self._density)[:, 0]
        return plain(values / self._mass)

    def kinks(self, end: float) -> Floats:
        """Those that carry any weight."""
        count = 1
        while count < _MAX_KINKS and count * self._flow.period < end and self.sf(count * self._flow.period) > 1e-14:
            count += 1 + count // 4
        kinks = self._flow.period * np.arange(1, count + 1)
        return kinks[kinks <= end]

    def moment_ratios(self, order: int) -> list[float]:
        if order > len(self._ratios):
            unit = self._flow.period if order == 1 else self.mean()
            if unit == 0:
                return [0.0] * order
            moments = self._moments(order, unit) * (self._scale / self._mass)
            moments[0] = 1
            self._ratios += (unit * moments[1:] / moments[:-1]).tolist()[len(self._ratios) :]
        return self._ratios[:order]

    def var(self) -> float:
        """About the last whole period below the mean, since a long period would cancel the digits of a short delay."""
        first, second = self.moment_ratios(2)
        period = self._flow.period
        if not isinstance(self._start, AtJump) or second - first > 1e-3 * first or not 1 <= first / period < 100:
            return first * (second - first)
        within, onward = self._from_period_start(2, period)
        row, moments = self._start.row, np.zeros(3)
        for offset in range(-int(first / period), 0):
            moments += delayed(row @ within, float(offset))
            row = row @ self._periods.matrix
        moments = (moments + row @ onward) * (self._scale / self._mass)
        return float(moments[2] - moments[1] ** 2) * period**2

    def std(self) -> float:
        first, second = self.moment_ratios(2)
        return self.var() ** 0.5 if first < 1e150 else first**0.5 * (second - first) ** 0.5

    def _until_jump(self, times: Floats, order: int, unit: float) -> Floats:
        """The moments of what each state gathers in the given times before a jump."""
        return self._prospect.within.moments(times, order, unit)

    def _from_period_start(self, order: int, unit: float) -> tuple[Floats, Floats]:
        """The moments of what each state gathers in its first period, and in all."""
        within = self._until_jump(np.array([self._flow.period]), order, unit)[0] / self._scale
        onward = np.zeros(within.shape)
        for power in range(order + 1):
            lower = delayed(onward[:, : power + 1], self._flow.period / unit)[:, power]
            onward[:, power] = self._chain.solve(within[:, power] + self._periods.matrix @ lower)
        return within, onward

    def _moments(self, order: int, unit: float) -> Floats:
        onward = self._from_period_start(order, unit)[1]
        if isinstance(self._start, AtJump):
            return self._start.row @ onward
        before_jump = self._periods.jump @ onward

        def values(rows: Floats, until: Floats) -> Floats:
            first = np.einsum("ps,psk->pk", rows, self._until_jump(until, order, unit)) / self._scale
            return first + delayed(self._flow.forward(rows, until) @ before_jump, until[:, None] / unit)

        return self._start.average(values)


class PeriodicPassage(PeriodicAbsorption):
    """The time to reach the marked states, which are never left, weighed by all the weight that is gathered there.

    No jump may lead into them.
    """

    def __init__(
        self, periods: Periods, chain: AbsorbingChain, start: AtJump | Anywhere, weights: Floats, marked: Floats
    ) -> None:
        super().__init__(periods, chain, start, weights)
        self._marked = marked

    def curves(self, x: Floats) -> Floats:
        return np.repeat([[1.0], [0.0], [0.0]], len(x), axis=1) if self._marked.all() else super().curves(x)

    def _entry(self, prospects: Floats) -> Floats:
        """The rate of entering the marked states, times the prospect there."""
        return (self._flow.moves @ (prospects * self._marked).T).T * (1 - self._marked)

    def _curves(self, later: Later) -> Floats:
        prospects = self._prospect.at(later.until)
        ahead = later.rows * prospects
        density = np.vecdot(later.rows, self._entry(prospects))
        return np.column_stack([later.gathered + ahead @ self._marked, ahead @ (1 - self._marked), density])

    def _density(self, later: Later) -> Floats:
        entry = self._entry(self._prospect.at(later.until)) if self._steady_entry is None else self._steady_entry
        return np.vecdot(later.rows, entry)[:, None]

    @cached_property
    def _steady_entry(self) -> Floats | None:
        """Unless jumps bear on the marked states, the entry's weight is the same all through the period."""
        entries = self._entry(self._prospect.at(self._flow.period * np.array([0, 0.01, 0.38, 1])))
        return entries[0] if np.allclose(entries, entries[0], rtol=1e-12, atol=0) else None

    def _until_jump(self, times: Floats, order: int, unit: float) -> Floats:
        if self._steady_entry is not None:
            return Gathering(self._flow, self._steady_entry).moments(times, order, unit)

        def integrand(_: Integers, since: Floats, until: Floats) -> Floats:
            columns = self._flow.backward(self._entry(self._prospect.at(until)), since)
            return columns[:, :, None] * (since[:, None, None] / unit) ** np.arange(order + 1)

        parts = np.array_split(times, len(times) * self._flow.states // 5000 + 1)
        at_once = points_at_once(self._flow)
        found = [integrals(integrand, part, self._flow.rate, at_once) for part in parts if len(part)]
        return np.concatenate(found).reshape(len(times), self._flow.states, order + 1)
