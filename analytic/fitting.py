"""Phase-type distributions fitted to samples, or to distributions that are not phase-type.

The fit is a hyper-Erlang distribution: branch b has the probability w_b, the order r_b and the rate λ_b. It is found
by the expectation-maximisation (EM) algorithm, with a limit on the total number of phases Σ r_b.

- The E-step gives each sample x its responsibilities: the probability that it comes from each branch.
- The M-step sets w_b to the mean responsibility, and λ_b = r_b / m_b, where m_b is the branch's weighted mean of x.
  It chooses the orders too. A branch's expected log-likelihood is concave in r_b, so it is optimal to hand out the
  phases one at a time, each to the branch that gains most.

Branches are added one by one, from several starting points, as long as Akaike's information criterion improves.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from analytic import validation
from analytic.arrays import Floats, Integers
from analytic.distributions.arrivals import Distribution, as_distribution
from analytic.distributions.general import Empirical
from analytic.distributions.phase_type import MAX_ORDER, Branch, ErlangMixture, PhaseType, erlang, two_moment
from analytic.errors import AccuracyWarning
from analytic.jit import kernel

METHODS = ("em", "moments")
_KS_POINTS = 100_000
_ASSUMED_SAMPLES = 10_000
MAX_BRANCHES = 10
_GAIN_PER_BRANCH = 3  # Akaike: a weight, an order and a rate
_MAX_GROUPS = 600
_ORDERS = np.arange(1.0, MAX_ORDER + 1)
# One more phase at order r raises a sample's expected log-likelihood by this, less log(mean of x) − (mean of log x).
_GAIN_OF_PHASE = np.append(np.inf, (_ORDERS + 1) * np.log1p(1 / _ORDERS) - 1)


class Fit(ErlangMixture):
    """A fitted hyper-Erlang distribution, with its goodness of fit. Use it wherever a model takes a distribution.

    Attributes:
        log_likelihood: Of all the samples, each counted as often as its weight says.
        ks_distance: The Kolmogorov-Smirnov distance to the samples' cdf, taken at up to 100,000 evenly spaced ranks.
        correlation: The lag-1 autocorrelation of the samples or of their logarithms, whichever is stronger. It is NaN
            for weighted samples, which have no order in time.

    Examples:
        >>> fitted = fit([0.5, 1, 1.5, 1, 2, 0.8], method="moments")
        >>> round(fitted.mean(), 4), round(fitted.ks_distance, 2)
        (1.1333, 0.22)
    """

    def __init__(self, branches: Sequence[Branch], samples: Floats, weights: Floats | None = None) -> None:
        super().__init__(branches)
        if weights is None:
            self.log_likelihood = float(self.log_density(samples).sum())
            self.correlation = max((_lag_one(series) for series in (samples, np.log(samples))), key=abs)
            self.ks_distance = self._ks_distance(np.sort(samples), np.ones(len(samples)))
        else:
            self.log_likelihood = float(self.log_density(samples) @ weights)
            self.correlation = math.nan
            order = np.argsort(samples)
            self.ks_distance = self._ks_distance(samples[order], weights[order])

    def _ks_distance(self, ordered: Floats, weights: Floats) -> float:
        steps = np.append(0, np.cumsum(weights)) / weights.sum()
        ranks = np.linspace(0, len(ordered) - 1, min(len(ordered), _KS_POINTS)).round().astype(int)
        model = self.cdf(ordered[ranks])
        return float(max((model - steps[ranks]).max(), (steps[ranks + 1] - model).max()))


def fit(samples: ArrayLike, order: int | None = None, method: str = "em", *, weights: ArrayLike | None = None) -> Fit:
    """A phase-type distribution fitted to independent samples of a positive time. It has the samples' mean.

    An AccuracyWarning says if successive samples are strongly correlated, or if the fit's variance is far off.

    Args:
        samples: At least two positive numbers.
        order: The most phases to use. By default 50, or up to 1,000 where the bulk of the samples is nearly constant.
        method: "em" for maximum likelihood by expectation-maximisation, "moments" to match only mean and variance.
        weights: For a histogram, the count or the relative frequency of each sample.

    Returns:
        A mixture of Erlang distributions, which also has `log_likelihood`, `ks_distance` and `correlation`.

    Examples:
        >>> import numpy as np
        >>> service = fit(np.random.default_rng(1).gamma(shape=4, scale=0.25, size=2000))
        >>> round(solve(Queue(exponential(rate=1), service)).aoi.mean(), 2)
        2.31
    """
    values = _times(validation.array("samples", samples, 1))
    given = None if weights is None else _weights(weights, len(values))
    if given is not None:
        values, given = values[given > 0], given[given > 0]
    counts = np.ones(len(values)) if given is None else _as_counts(given)
    if counts.sum() < 2:
        raise ValueError("a fit needs at least 2 samples")
    max_phases = _default_order(values, given) if order is None else validation.integer("order", order, 1, MAX_ORDER)
    mean = float(np.average(values, weights=counts))
    scov = float(np.average((values / mean - 1) ** 2, weights=counts)) if np.ptp(values) else 0.0
    if validation.one_of("method", method, METHODS) == "em":
        result = Fit(_maximum_likelihood(_grouped(values, counts), max_phases), values, given)
    else:
        matched = two_moment(mean, max(scov, 1 / max_phases) if max_phases > 1 else 1)
        assert isinstance(matched, ErlangMixture)
        result = Fit(matched.branches, values, given)
    if abs(result.correlation) > max(0.3, 3 / math.sqrt(len(values))):
        warnings.warn(
            f"neighbouring samples are strongly correlated ({result.correlation:.2f}), but the model takes them to be "
            "independent, so its ages may be far from the measured ones",
            AccuracyWarning,
            stacklevel=2,
        )
    _compare_scov(result, scov, "samples'")
    return result


def approximate(distribution: Distribution, order: int = 50) -> PhaseType:
    """A phase-type approximation of any distribution, so that a queue with it can be solved exactly.

    An AccuracyWarning says if the variance is far off, as it may be for a heavy tail or too low an order.

    Args:
        distribution: The distribution of a positive time.
        order: The most phases to use.

    Returns:
        The mixture of Erlang distributions of greatest likelihood, scaled to the same mean.

    Examples:
        >>> service = approximate(uniform(0.5, 1.5), order=20)
        >>> round(solve(Queue(exponential(rate=1), service)).aoi.mean(), 2)
        2.27
    """
    distribution = as_distribution("the distribution to approximate", distribution)
    max_phases, mean = validation.integer("order", order, 1, MAX_ORDER), float(distribution.mean())
    if distribution.var() == 0:
        return erlang(mean, max_phases)
    if isinstance(distribution, Empirical):
        values, weights = _times(distribution.values), np.ones(len(distribution.values))
    else:
        # Quantiles evenly spaced on the logit scale reach far into both tails.
        logits = np.linspace(-25, 25, 2000)
        below, above = expit(logits), expit(-logits)
        values = np.concatenate([distribution.ppf(below[:1000]), distribution.isf(above[1000:])])
        values, weights = np.clip(values, 1e-9 * mean, 1e15 * mean), below * above
    branches = _maximum_likelihood(_grouped(values, weights * (1e5 / weights.sum())), max_phases)
    scale = ErlangMixture(branches).mean() / mean
    result = ErlangMixture([branch._replace(rate=branch.rate * scale) for branch in branches])
    _compare_scov(result, distribution.var() / mean**2, "distribution's")
    return result


def _times(values: Floats) -> Floats:
    if (wrong := np.count_nonzero(values <= 0)) > 0:
        first = np.argmax(values <= 0)
        raise ValueError(
            f"a phase-type distribution fits positive times only, but {wrong:,} of the samples are not "
            f"(the first is number {first + 1}: {values[first]:g})"
        )
    return values


def _weights(weights: ArrayLike, count: int) -> Floats:
    result = validation.array("weights", weights, 1)
    if len(result) != count:
        raise ValueError(f"there are {count:,} samples but {len(result):,} weights")
    if result.min() < 0 or not 0 < result.sum() < 1e100:
        raise ValueError("weights must not be negative, and their sum must lie above 0 and below 1e100")
    return result


def _as_counts(weights: Floats) -> Floats:
    """The number of samples decides how many branches are justified. Weights that are fractions do not give it."""
    return weights if (weights == np.rint(weights)).all() else weights / weights.sum() * _ASSUMED_SAMPLES


def _default_order(values: Floats, weights: Floats | None) -> int:
    """Twice what an Erlang as narrow as the middle four fifths of the samples would need."""
    method: Literal["linear", "inverted_cdf"] = "linear" if weights is None else "inverted_cdf"
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], method=method, weights=weights)
    return int(np.clip(2 / max(((high - low) / (2.56 * middle)) ** 2, 1e-9), 50, MAX_ORDER))


def _lag_one(series: Floats) -> float:
    offset = series - series.mean()
    return float(offset[1:] @ offset[:-1] / (offset @ offset)) if np.ptp(series) > 0 else 0.0


def _compare_scov(result: PhaseType, scov: float, whose: str) -> None:
    """Warns of a poor second moment, on which the mean age depends, or a poor variance, on which its tail does."""
    fitted = result.var() / result.mean() ** 2
    if abs((1 + fitted) / (1 + scov) - 1) > 0.05 or (scov > 0 and abs(fitted / scov - 1) > 0.25):
        advice = "a higher order may come closer" if result.order < MAX_ORDER else "no higher order is allowed"
        message = f"the fit's scov is {fitted:.3g} but the {whose} is {scov:.3g}; {advice}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)


class _Groups(NamedTuple):
    """Samples in ascending groups. An Erlang likelihood needs only each group's size, mean and mean logarithm."""

    size: Floats
    mean: Floats
    log: Floats


class _Mixture(NamedTuple):
    likelihood: float
    responsibilities: Floats  # of each group, for each branch
    weights: Floats
    orders: Integers
    rates: Floats


def _grouped(samples: Floats, weights: Floats) -> _Groups:
    """_Groups of equal relative width, so that the cost of EM does not grow with the number of samples."""
    logs = np.log(samples)
    index = ((logs - logs.min()) / max(np.ptp(logs) / _MAX_GROUPS, 1e-3)).astype(np.int64)
    count, total, total_log = (np.bincount(index, weights * column) for column in (1, samples, logs))
    used = count > 0
    return _Groups(count[used], total[used] / count[used], total_log[used] / count[used])


def _maximum_likelihood(groups: _Groups, max_phases: int) -> list[Branch]:
    best = latest = _run_em(groups, np.ones((len(groups.size), 1)), max_phases, 2)
    for branches in range(2, min(MAX_BRANCHES, max_phases, len(groups.size)) + 1):
        trials = sorted(
            (_run_em(groups, start, max_phases, 25) for start in _starting_points(groups, latest)),
            key=_negative_likelihood,
        )
        latest = min((_polish(groups, trial, max_phases) for trial in trials[:2]), key=_negative_likelihood)
        if latest.likelihood > best.likelihood + _GAIN_PER_BRANCH * (branches - len(best.weights)):
            best = latest
        elif branches > len(best.weights) + 1:
            break
    return [
        Branch(*fields) for fields in zip(best.weights.tolist(), best.orders.tolist(), best.rates.tolist(), strict=True)
    ]


def _negative_likelihood(mixture: _Mixture) -> float:
    return -mixture.likelihood


def _starting_points(groups: _Groups, mixture: _Mixture) -> Iterator[Floats]:
    """Initial responsibilities for a mixture with one more branch."""
    branches = len(mixture.weights) + 1

    def ranks(count: Floats) -> Floats:
        return (np.cumsum(count) - count / 2) / count.sum()

    for position in (ranks(groups.size), (groups.log - groups.log[0]) / np.ptp(groups.log)):
        yield np.eye(branches)[np.minimum((position * branches).astype(int), branches - 1)]
    for k, column in enumerate(mixture.responsibilities.T):
        rank = ranks(groups.size * column + 1e-300)
        for taken in (rank < 0.15, rank < 0.5, rank > 0.9, 0.9 * (abs(rank - 0.5) < 0.3)):
            start = np.column_stack([mixture.responsibilities, column * taken])
            start[:, k] -= start[:, -1]
            yield start


def _polish(groups: _Groups, mixture: _Mixture, max_phases: int) -> _Mixture:
    """EM stalls at low orders, where one phase is a big step. So a local search also moves single phases."""
    mixture = _run_em(groups, mixture.responsibilities, max_phases, 300)
    for _ in range(12):
        trials = (
            _run_em(groups, mixture.responsibilities, max_phases, 20, orders)
            for orders in _neighbours(mixture.orders, max_phases)
        )
        trial = min(trials, key=_negative_likelihood, default=mixture)
        if trial.likelihood < mixture.likelihood + 1e-3 + 1e-6 * groups.size.sum():
            break
        mixture = _run_em(groups, trial.responsibilities, max_phases, 100)
    return _run_em(groups, mixture.responsibilities, max_phases, 1000)


def _neighbours(orders: Integers, max_phases: int) -> Iterator[Integers]:
    one = np.eye(len(orders), dtype=np.int64)
    small = np.flatnonzero(orders < 12)
    changes = [
        *-one[small],
        *one[small],
        *(one[i] - one[j] for i, j in permutations(range(len(orders)), 2) if i in small and orders.sum() == max_phases),
    ]
    return (new for new in (orders + change for change in changes) if new.min() > 0 and new.sum() <= max_phases)


def _run_em(
    groups: _Groups, responsibilities: Floats, max_phases: int, steps: int, fixed: Integers | None = None
) -> _Mixture:
    responsibilities, branches = np.array(responsibilities, order="C"), responsibilities.shape[1]
    weights, rates = np.zeros((2, branches))
    orders = np.ones(branches, np.int64) if fixed is None else fixed
    likelihood = _em(
        groups,
        responsibilities,
        max_phases if fixed is None else 0,
        steps,
        weights,
        orders,
        rates,
        np.zeros((4, branches)),
    )
    return _Mixture(likelihood, responsibilities, weights, orders, rates)


@kernel(lambda *arguments: math.inf)  # far too slow as plain Python
def _em(
    groups: _Groups,
    responsibilities: Floats,
    max_phases: int,
    steps: int,
    weights: Floats,
    orders: Integers,
    rates: Floats,
    scratch: Floats,
) -> float:
    """Up to `steps` iterations of EM, in place. Returns the log-likelihood. With `max_phases` 0 the orders stay."""
    means, spreads, constants, terms = scratch[0], scratch[1], scratch[2], scratch[3]
    branches, total, likelihood = len(weights), groups.size.sum(), -np.inf
    for _ in range(steps):
        for b in range(branches):
            weight = mean = log = 0.0
            for g in range(len(responsibilities)):
                part = groups.size[g] * (
                    responsibilities[g, b] + 1e-200
                )  # a branch that has lost all its samples stays valid
                weight += part
                mean += part * groups.mean[g]
                log += part * groups.log[g]
            weights[b], means[b] = weight / total, mean / weight
            spreads[b] = math.log(mean / weight) - log / weight
            if max_phases:
                orders[b] = 1
        for _ in range(max_phases - branches):
            chosen, most = -1, 0.0
            for b in range(branches):
                gain = weights[b] * (_GAIN_OF_PHASE[orders[b]] - spreads[b])
                if gain > most:
                    chosen, most = b, gain
            if chosen < 0:
                break
            orders[chosen] += 1
        for b in range(branches):
            rates[b] = orders[b] / means[b]
            constants[b] = math.log(weights[b]) + orders[b] * math.log(rates[b]) - math.lgamma(float(orders[b]))

        before, likelihood = likelihood, 0.0
        for g in range(len(responsibilities)):
            largest, density = -np.inf, 0.0
            for b in range(branches):
                terms[b] = constants[b] + (orders[b] - 1) * groups.log[g] - rates[b] * groups.mean[g]
                largest = max(largest, terms[b])
            for b in range(branches):
                terms[b] = math.exp(terms[b] - largest) if terms[b] > largest - 40 else 0.0
                density += terms[b]
            for b in range(branches):
                responsibilities[g, b] = terms[b] / density
            likelihood += groups.size[g] * (largest + math.log(density))
        if likelihood - before < 1e-9 * total:
            break
    return likelihood
