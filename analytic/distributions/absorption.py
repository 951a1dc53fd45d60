"""Distributions given by an absorbing Markov chain with rewards.

With A the subgenerator, the density at x is proportional to start·exp(Ax)·rewards, the expected reward rate at time x.
Where the rewards are the exit rates, this is the time to absorption. Moments come from linear systems in A.

A periodic chain also jumps by a matrix J once a period. With E = exp(A·period), the density at k·period + t is then
proportional to start·(EJ)ᵏ·exp(At)·rewards, for a start just after a jump. Any other start is an integral of such
terms.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import Floats, Integers
from analytic.distributions.exact import ExactDistribution, float_or_array
from analytic.errors import InfiniteAge
from analytic.markov.chains import OUT_OF_RANGE, AbsorbingChain, largest, reachable_part
from analytic.markov.elimination import SparseRates, eliminate, sparse_rates
from analytic.markov.periodic_chain import (
    EmbeddedChain,
    PeriodRewards,
    Rewards,
    Snapshot,
    StartAtJump,
    StartInPeriod,
    points_at_once,
)
from analytic.markov.transient import Transient
from analytic.markov.transition_function import AccumulatedReward, shifted_moments
from analytic.quadrature import integrals

_MAX_KINKS = 4096


class Absorption(ExactDistribution):
    """A phase-type distribution, given by a sparse Markov chain: its density is proportional to start·exp(Ax)·rewards.

    Args:
        chain: Holds the subgenerator A.
        start: The initial vector, which need not sum to 1.
        rewards: A non-negative rate for each state.
        atom: The mass at zero, on the same scale as the density's integral.
    """

    def __init__(self, chain: AbsorbingChain, start: Floats, rewards: Floats, atom: float = 0.0) -> None:
        self._chain, self._start, self._rewards = chain, start, rewards
        self._to_go = chain.solve(rewards)  # from each state, the expected reward until absorption
        self._mass = float(start.dot(self._to_go))
        if not 1e-280 * largest(start) < self._mass + atom < np.inf:
            raise InfiniteAge(OUT_OF_RANGE)
        self._atom, self._positive = atom / (self._mass + atom), self._mass / (self._mass + atom)
        self._ratios: list[float] = []
        self._iterate = self._to_go

    def moment_ratios(self, order: int) -> list[float]:
        if self._mass == 0:
            return [0.0] * order
        while (k := len(self._ratios) + 1) <= order:
            previous = self._iterate / largest(self._iterate)
            self._iterate = self._chain.solve(previous)
            ratio = float(self._start.dot(self._iterate)) / float(self._start.dot(previous))
            self._ratios.append(ratio * (self._positive if k == 1 else k))
        return self._ratios[:order]

    def curves(self, x: Floats) -> Floats:
        result = self._positive * self._transient.at(x) if self._mass else np.zeros((3, len(x)))
        result[0] += self._atom
        return result

    def exponential_moment(self, rate: float) -> float:
        # The factor exp(rate·x) lowers every exit rate by `rate`. The mean is finite just if all pivots are positive.
        start, transitions, exits, _ = self._phase_type
        with np.errstate(all="ignore"):
            factors = eliminate(*reachable_part(transitions, exits - rate, start), affordable=True)
            if not factors.pivots.min() > 0:
                return math.inf
            return self._positive * float(start @ factors.solve(exits))

    @cached_property
    def _transient(self) -> Transient:
        return Transient(*self._phase_type)

    @cached_property
    def _phase_type(self) -> tuple[Floats, SparseRates, Floats, float]:
        """The distribution's phase-type representation: the chain conditioned on its reward (Doob's h-transform).

        Returns its initial vector, off-diagonal rates and exit rates, and the longest mean time from any state.
        """
        scale, transitions = self._to_go.max(), self._chain.transitions
        kept = self._to_go > 1e-300 * scale
        to_go, renumbered = self._to_go[kept], np.cumsum(kept) - 1
        origins = transitions.origins()
        inside = kept[origins] & kept[transitions.targets]
        origins, targets = renumbered[origins[inside]], renumbered[transitions.targets[inside]]
        rates = transitions.rates[inside] * (to_go[targets] / to_go[origins])
        chain = sparse_rates(len(to_go), origins, targets, rates)
        longest = (self._chain.solve(self._to_go / scale)[kept] / (to_go / scale)).max()
        return self._start[kept] * to_go / self._mass, chain, self._rewards[kept] / to_go, float(longest)


class RewardToGo:
    """The reward to go of a periodic chain: from each state, the expected reward until absorption.

    A state earns at its rate in `rewards`, and earns its entry of `at_jump` whenever the chain jumps from it.
    """

    def __init__(
        self, periods: EmbeddedChain, chain: AbsorbingChain, rewards: Floats, at_jump: Floats | None = None
    ) -> None:
        self._flow = flow = periods.flow
        self.within = AccumulatedReward(flow, rewards)
        self.per_period = self.within.total(np.array([flow.period]))[0]
        at_jump = np.zeros(flow.states) if at_jump is None else at_jump
        self.after_jump = chain.solve(self.per_period + flow.matrix @ at_jump)
        self._before_jump = at_jump + periods.jump @ self.after_jump

    def at(self, until: Floats) -> Floats:
        """The reward to go, with a row for each time until the next jump."""
        return self.within.total(until) + self._flow.backward(self._before_jump, until)

    def of(self, rows: Floats, until: Floats) -> Floats:
        """The reward to go of each row vector, at its time until the next jump."""
        return np.vecdot(rows, self.at(until))[:, None]


class PeriodicAbsorption(ExactDistribution):
    """A distribution given by a Markov chain that jumps once a period. Its density has a kink each period.

    Args:
        periods: The periodic chain.
        chain: Its embedded chain just after the jumps, factorised.
        start: Where and when in the period it starts.
        rewards: A rate for each state. The density is proportional to the expected reward rate.
    """

    def __init__(
        self, periods: EmbeddedChain, chain: AbsorbingChain, start: StartAtJump | StartInPeriod, rewards: Floats
    ) -> None:
        self._periods, self._flow, self._chain, self._start = periods, periods.flow, chain, start
        self._rewards, self._to_go = rewards, RewardToGo(periods, chain, rewards)
        self._mass = float(start.average(self._to_go.of)[0])
        if not 1e-280 < self._mass < np.inf:
            raise InfiniteAge(OUT_OF_RANGE)
        self._scale = max(self._mass, self._to_go.after_jump.max())  # keeps the states' moments in range
        self._earned = Rewards(self._to_go.within, PeriodRewards(periods, self._to_go.per_period))
        self._ratios: list[float] = []

    def curves(self, x: Floats) -> Floats:
        return self._start.after(x, self._earned, self._curves).T / self._mass if len(x) else np.zeros((3, 0))

    def _curves(self, later: Snapshot) -> Floats:
        return np.column_stack([later.accumulated, self._to_go.of(later.rows, later.until), self._density(later)])

    def _density(self, later: Snapshot) -> Floats:
        return later.rows @ self._rewards[:, None]

    def pdf(self, x: ArrayLike) -> Any:
        # The density alone costs a fraction of all three curves.
        points = validation.points(x)
        inside, values = (points >= 0) & (points < np.inf), np.zeros(points.shape)
        if inside.any():
            values[inside] = self._start.after(points[inside], self._earned._replace(within=None), self._density)[:, 0]
        return float_or_array(values / self._mass)

    def kinks(self, end: float) -> Floats:
        # The multiples of the period, as far as the tail is not negligible.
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
        # The digits of a short delay would cancel against a long period. So where the variance is relatively small,
        # the moments are taken about the last multiple of the period below the mean.
        first, second = self.moment_ratios(2)
        period = self._flow.period
        if not isinstance(self._start, StartAtJump) or second - first > 1e-3 * first or not 1 <= first / period < 100:
            return first * (second - first)
        within, total = self._from_period_start(2, period)
        row, moments = self._start.row, np.zeros(3)
        for offset in range(-int(first / period), 0):
            moments += shifted_moments(row @ within, float(offset))
            row = row @ self._periods.matrix
        moments = (moments + row @ total) * (self._scale / self._mass)
        return float(moments[2] - moments[1] ** 2) * period**2

    def std(self) -> float:
        first, second = self.moment_ratios(2)
        return self.var() ** 0.5 if first < 1e150 else first**0.5 * (second - first) ** 0.5

    def _until_jump(self, times: Floats, order: int, unit: float) -> Floats:
        """From each state, the reward in these times before a jump, weighted by powers of the time up to `order`."""
        return self._to_go.within.moments(times, order, unit)

    def _from_period_start(self, order: int, unit: float) -> tuple[Floats, Floats]:
        """Those moments from just after a jump: over the first period, and over all time."""
        within = self._until_jump(np.array([self._flow.period]), order, unit)[0] / self._scale
        total = np.zeros(within.shape)
        for power in range(order + 1):
            lower = shifted_moments(total[:, : power + 1], self._flow.period / unit)[:, power]
            total[:, power] = self._chain.solve(within[:, power] + self._periods.matrix @ lower)
        return within, total

    def _moments(self, order: int, unit: float) -> Floats:
        total = self._from_period_start(order, unit)[1]
        if isinstance(self._start, StartAtJump):
            return self._start.row @ total
        before_jump = self._periods.jump @ total

        def values(rows: Floats, until: Floats) -> Floats:
            first = np.einsum("ps,psk->pk", rows, self._until_jump(until, order, unit)) / self._scale
            return first + shifted_moments(self._flow.forward(rows, until) @ before_jump, until[:, None] / unit)

        return self._start.average(values)


class PeriodicPassage(PeriodicAbsorption):
    """The first passage time of a periodic chain to the `marked` states, weighted by the reward to go on entering them.

    The marked states are never left for others, and no jump may lead into them.
    """

    def __init__(
        self,
        periods: EmbeddedChain,
        chain: AbsorbingChain,
        start: StartAtJump | StartInPeriod,
        rewards: Floats,
        marked: Floats,
    ) -> None:
        super().__init__(periods, chain, start, rewards)
        self._marked = marked

    def curves(self, x: Floats) -> Floats:
        return np.repeat([[1.0], [0.0], [0.0]], len(x), axis=1) if self._marked.all() else super().curves(x)

    def _entry(self, to_go: Floats) -> Floats:
        """From each state, the rate of entering the marked states, weighted by the reward to go there."""
        return (self._flow.transitions @ (to_go * self._marked).T).T * (1 - self._marked)

    def _curves(self, later: Snapshot) -> Floats:
        to_go = self._to_go.at(later.until)
        ahead = later.rows * to_go
        density = np.vecdot(later.rows, self._entry(to_go))
        return np.column_stack([later.accumulated + ahead @ self._marked, ahead @ (1 - self._marked), density])

    def _density(self, later: Snapshot) -> Floats:
        entry = self._entry(self._to_go.at(later.until)) if self._constant_entry is None else self._constant_entry
        return np.vecdot(later.rows, entry)[:, None]

    @cached_property
    def _constant_entry(self) -> Floats | None:
        """`_entry` if it is the same all through the period, as it is where jumps do not affect the marked states."""
        entries = self._entry(self._to_go.at(self._flow.period * np.array([0, 0.01, 0.38, 1])))
        return entries[0] if np.allclose(entries, entries[0], rtol=1e-12, atol=0) else None

    def _until_jump(self, times: Floats, order: int, unit: float) -> Floats:
        if self._constant_entry is not None:
            return AccumulatedReward(self._flow, self._constant_entry).moments(times, order, unit)

        def integrand(_: Integers, since: Floats, until: Floats) -> Floats:
            columns = self._flow.backward(self._entry(self._to_go.at(until)), since)
            return columns[:, :, None] * (since[:, None, None] / unit) ** np.arange(order + 1)

        parts = np.array_split(times, len(times) * self._flow.states // 5000 + 1)
        at_once = points_at_once(self._flow)
        found = [integrals(integrand, part, self._flow.rate, at_once) for part in parts if len(part)]
        return np.concatenate(found).reshape(len(times), self._flow.states, order + 1)
