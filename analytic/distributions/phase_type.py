"""Phase-type (PH) distributions and Markovian arrival processes (MAP): what the exact solvers accept.

PH(α, T) is the time to absorption of a Markov chain that starts in its phases by α and has the subgenerator T. Its
density is α·exp(Tx)·t, where t = −T·1 holds the exit rates. In MAP(D₀, D₁), the transitions in D₁ bring an arrival and
those in D₀ do not.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainc, gammaincc, xlogy

from analytic import validation
from analytic.arrays import EqualByKey, Floats, content
from analytic.distributions.absorption import Absorption
from analytic.distributions.exact import ExactDistribution
from analytic.markov.chains import AbsorbingChain, closed_classes, stationary
from analytic.markov.elimination import sparse_rates_of
from analytic.results import moments_table
from analytic.validation import ROUNDING

MAX_ORDER = 1000


class Branch(NamedTuple):
    """An Erlang distribution of `order` phases, each of the given rate, taken with probability `weight`."""

    weight: float
    order: int
    rate: float


class PhaseType(ExactDistribution, EqualByKey):
    """A phase-type distribution: the time to absorption of a continuous-time Markov chain. `phase_type` builds one.

    Attributes:
        alpha: The initial probability of each phase.
        matrix: The subgenerator.
        exits: Each phase's rate of absorption, −matrix·1.
        order: The number of phases.
    """

    def __init__(self, alpha: Floats, matrix: Floats, exits: Floats) -> None:
        self._representation = _frozen(alpha), _frozen(matrix), _frozen(exits)

    @property
    def alpha(self) -> Floats:
        return self._representation[0]

    @property
    def matrix(self) -> Floats:
        return self._representation[1]

    @property
    def exits(self) -> Floats:
        return self._representation[2]

    @property
    def order(self) -> int:
        return len(self.alpha)

    def key(self) -> tuple[Any, ...]:
        return "phase_type", content(self.alpha), content(self.matrix)

    def curves(self, x: Floats) -> Floats:
        return self._absorption.curves(x)

    def moment_ratios(self, order: int) -> list[float]:
        return self._absorption.moment_ratios(order)

    def exponential_moment(self, rate: float) -> float:
        return self._absorption.exponential_moment(rate)

    @cached_property
    def _absorption(self) -> Absorption:
        return Absorption(AbsorbingChain(sparse_rates_of(self.matrix), self.exits), self.alpha, self.exits)

    def __repr__(self) -> str:
        return f"phase_type(alpha={self.alpha.tolist()}, matrix={self.matrix.tolist()})"

    def _repr_html_(self) -> str:
        return moments_table(repr(self), self)


class ErlangMixture(PhaseType):
    """A phase-type distribution that is a mixture of Erlang distributions, perhaps of just one.

    `exponential`, `erlang` and `two_moment` build one.

    Attributes:
        branches: The `weight`, `order` and `rate` of each Erlang distribution. Those of equal rate share their phases.
        alpha: The initial probability of each phase.
        matrix: The subgenerator.
        exits: Each phase's rate of absorption, −matrix·1.
        order: The number of phases.
    """

    def __init__(self, branches: Sequence[Branch]) -> None:
        self.branches = tuple(branch for branch in branches if branch.weight > 0)

    @cached_property
    def _representation(self) -> tuple[Floats, Floats, Floats]:  # type: ignore[override]
        lengths = {branch.rate: branch.order for branch in sorted(self.branches, key=lambda branch: branch.order)}
        order = sum(lengths.values())
        alpha, matrix, exits = np.zeros(order), np.zeros((order, order)), np.zeros(order)
        cells, end = matrix.reshape(-1), 0
        for rate, length in lengths.items():
            first, end = end, end + length
            cells[first * (order + 1) : end * (order + 1) : order + 1] = -rate
            cells[first * (order + 1) + 1 : (end - 1) * (order + 1) : order + 1] = rate
            exits[end - 1] = rate
            for branch in self.branches:
                if branch.rate == rate:
                    alpha[end - branch.order] += branch.weight
        return _frozen(alpha), _frozen(matrix), _frozen(exits)

    def curves(self, x: Floats) -> Floats:
        result, x = np.zeros((3, len(x))), np.minimum(x, 1e180)
        for weight, order, rate in self.branches:
            result[:2] += weight * np.array([gammainc(order, rate * x), gammaincc(order, rate * x)])
        result[2] = np.exp(self.log_density(x))
        return result

    def key(self) -> tuple[Any, ...]:
        return "erlang_mixture", content(self.branches)

    def log_density(self, x: Floats) -> Floats:
        """The logarithm of the density at each x ≥ 0, which stays finite where the density underflows."""
        terms = (
            math.log(w * rate) + xlogy(k - 1, rate * x) - rate * x - math.lgamma(k) for w, k, rate in self.branches
        )
        return reduce(np.logaddexp, terms)

    def moment_ratios(self, order: int) -> list[float]:
        terms = [branch.weight for branch in self.branches]
        ratios = []
        for k in range(order):
            terms = [term * (b.order + k) / b.rate for term, b in zip(terms, self.branches, strict=True)]
            ratios.append(sum(terms))
            terms = [term / ratios[-1] for term in terms]
        return ratios

    def __repr__(self) -> str:
        parts = [
            f"erlang(mean={order / rate:.6g}, order={order})" if order > 1 else f"exponential(rate={rate:.6g})"
            for _, order, rate in self.branches
        ]
        if len(parts) == 1:
            return parts[0]
        return " + ".join(f"{branch.weight:.6g} × {part}" for branch, part in zip(self.branches, parts, strict=True))


class MarkovArrivals(EqualByKey):
    """A Markovian arrival process (MAP). `markov_arrivals` builds one.

    Attributes:
        d0: The rates of the phase transitions without an arrival. Its diagonal makes the rows of d0 + d1 sum to 0.
        d1: The rates of the transitions with an arrival.
        order: The number of phases.

    Examples:
        >>> poisson = markov_arrivals([[-2]], [[2]])
        >>> poisson.mean(), poisson.moment(2)
        (0.5, 0.5)
    """

    def __init__(self, d0: Floats, d1: Floats) -> None:
        self.d0, self.d1, self.order = _frozen(d0), _frozen(d1), len(d0)

    def key(self) -> tuple[Any, ...]:
        return "markov_arrivals", content(self.d0), content(self.d1)

    @cached_property
    def arrival_flow(self) -> Floats:
        """For each phase, the stationary rate of the arrivals after which the process is in that phase."""
        return stationary(self.d0 + self.d1) @ self.d1

    def moment(self, order: int) -> float:
        """The raw moment of that order of the stationary interarrival time."""
        vector = np.ones(self.order)
        for k in range(1, order + 1):
            vector = k * np.linalg.solve(-self.d0, vector)
        return float(self.arrival_flow @ vector / self.arrival_flow.sum())

    def mean(self) -> float:
        """The mean interarrival time, which is 1 over the arrival rate."""
        return self.moment(1)

    def __repr__(self) -> str:
        return f"markov_arrivals(d0={self.d0.tolist()}, d1={self.d1.tolist()})"


def exponential(rate: float | None = None, mean: float | None = None) -> PhaseType:
    """The exponential distribution: M in Kendall's notation. As a queue's `arrivals` it is a Poisson process.

    Args:
        rate: The rate, 1/mean.
        mean: The mean, in place of `rate`.

    Returns:
        A phase-type distribution of one phase.

    Raises:
        ValueError: Unless exactly one of the two is given, and is positive.

    Examples:
        >>> exponential(4).mean(), exponential(mean=4).mean()
        (0.25, 4.0)
    """
    if (rate is None) == (mean is None):
        raise ValueError("exponential takes either rate or mean")
    rate = validation.positive("rate", rate) if mean is None else 1 / validation.positive("mean", mean)
    return ErlangMixture([Branch(1.0, 1, rate)])


def erlang(mean: float, order: int) -> PhaseType:
    """The Erlang distribution: the sum of `order` independent exponential times of equal rate.

    Its squared coefficient of variation is 1/order, so a high order approximates a constant time.

    Args:
        mean: The mean of the sum.
        order: The number of phases, from 1 to 1,000.

    Returns:
        A phase-type distribution.

    Examples:
        >>> time = erlang(mean=2, order=4)
        >>> time.var(), round(time.sf(3), 4)
        (1.0, 0.1512)
    """
    order = validation.integer("order", order, 1, MAX_ORDER)
    return ErlangMixture([Branch(1.0, order, order / validation.positive("mean", mean))])


def two_moment(mean: float, scov: float) -> PhaseType:
    """A phase-type distribution with the given mean and variability: the two-moment fit of Akar, Doğan and Atay.

    It is an Erlang distribution where 1/scov is an integer, and a mixture of two Erlangs of neighbouring orders for any
    other scov below 1. Above 1 it is a hyperexponential distribution of two phases with balanced means.

    Args:
        mean: The mean.
        scov: The squared coefficient of variation, variance/mean². At least 0.001, which takes 1,000 phases.

    Returns:
        A phase-type distribution.

    Examples:
        >>> time = two_moment(mean=1, scov=0.4)
        >>> time.order, round(time.var(), 6)
        (3, 0.4)
    """
    mean, scov = validation.positive("mean", mean), validation.positive("scov", scov)
    order = math.ceil((1 - 1e-13) / scov)
    if order > MAX_ORDER:
        raise ValueError(f"scov {scov:g} needs order {order:,}, past the limit of {MAX_ORDER:,}")
    if abs(order * scov - 1) < 1e-13:
        return erlang(mean, order)
    if scov > 1:
        rare = 1 / ((scov + 1) * (1 + math.sqrt((scov - 1) / (scov + 1))))  # (1 − root)/2, without the subtraction
        return ErlangMixture([Branch(weight, 1, 2 * weight / mean) for weight in (1 - rare, rare)])
    shorter = (order * scov - math.sqrt(order * (1 - (order - 1) * scov))) / (1 + scov)
    rate = (order - shorter) / mean
    return ErlangMixture([Branch(shorter, order - 1, rate), Branch(1 - shorter, order, rate)])


def phase_type(alpha: ArrayLike, matrix: ArrayLike) -> PhaseType:
    """The phase-type distribution PH(alpha, matrix): the time to absorption of a continuous-time Markov chain.

    Args:
        alpha: The initial probability of each phase. They sum to 1, and there are at most 1,000.
        matrix: The subgenerator: the transition rates between phases, and on the diagonal minus the total rate out of
            each phase, absorption included. Absorption must be reachable from every phase.

    Returns:
        A phase-type distribution.

    Raises:
        ValueError: If `alpha` is not a probability vector, or `matrix` is not a subgenerator of the same size.

    Examples:
        >>> round(phase_type([1, 0], [[-1, 1], [0, -2]]).mean(), 6)  # two phases in series
        1.5
    """
    start = validation.array("alpha", alpha, 1)
    validation.integer("order", len(start), 1, MAX_ORDER)
    rates, exits = _subgenerator("matrix", matrix)
    if len(rates) != len(start):
        raise ValueError(f"alpha has {len(start)} entries, but matrix has {len(rates)} rows")
    if start.min() < -1e-15 or abs(start.sum() - 1) > ROUNDING:
        raise ValueError(
            f"alpha must be probabilities that sum to 1; its least is {start.min():g}, sum {start.sum():.10g}"
        )
    start = np.maximum(start, 0)
    return PhaseType(start / start.sum(), rates, exits)


def markov_arrivals(d0: ArrayLike, d1: ArrayLike) -> MarkovArrivals:
    """A Markovian arrival process (MAP), for correlated or bursty arrivals.

    Args:
        d0: The rates of the phase transitions without an arrival. Its diagonal makes the rows of d0 + d1 sum to 0.
        d1: The rates of the transitions with an arrival. Those on its diagonal keep the phase.

    Returns:
        An arrival process, to give as a queue's `arrivals`.

    Raises:
        ValueError: If d0 is not a subgenerator, or d0 + d1 is not a generator with one closed class.

    Examples:
        >>> on_off = markov_arrivals([[-5, 1], [1, -1]], [[4, 0], [0, 0]])  # at rate 4 for half of the time
        >>> round(on_off.mean(), 6)
        0.5
    """
    hidden, _ = _subgenerator("d0", d0)
    arriving = validation.array("d1", d1, 2)
    if arriving.shape != hidden.shape or arriving.min() < 0:
        raise ValueError("d1 must have the shape of d0 and no negative entry")
    sums = (hidden + arriving).sum(axis=1)
    if (wrong := np.abs(sums) > -ROUNDING * hidden.diagonal()).any():
        raise ValueError(f"rows of d0 + d1 must sum to 0, but row {wrong.argmax()} sums to {sums[wrong.argmax()]:g}")
    if len(closed_classes(hidden + arriving)) > 1:
        raise ValueError("d0 + d1 has several closed classes of phases, so it has no unique stationary distribution")
    return MarkovArrivals(hidden, arriving)


def _subgenerator(name: str, matrix: ArrayLike) -> tuple[Floats, Floats]:
    """A user's subgenerator, checked, and its exit rates."""
    rates = validation.array(name, matrix, 2)
    validation.integer("order", len(rates), 1, MAX_ORDER)
    outflow = -rates.diagonal()
    exits = np.array([-math.fsum(row) for row in rates.tolist()])
    for wrong, fault in (
        (outflow <= 0, "has a diagonal entry that is not negative"),
        ((rates < 0).sum(axis=1) > 1, "has a negative entry off the diagonal"),
        (exits < -ROUNDING * outflow, "sums to more than 0"),
    ):
        if wrong.any():
            raise ValueError(f"{name} is no subgenerator: row {wrong.argmax()} {fault}")
    exits[exits < 1e-15 * outflow] = 0
    for members in closed_classes(rates):
        if not exits[members].any():
            raise ValueError(f"{name} is no subgenerator: from phase {members.argmax()} there is no way to exit")
    return rates, exits


def _frozen(values: Floats) -> Floats:
    values.flags.writeable = False
    return values
