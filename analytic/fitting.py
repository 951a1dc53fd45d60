"""Phase-type distributions from samples, or in place of distributions that are not phase-type."""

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

# Maximum likelihood over mixtures of Erlangs, with the branches and their orders chosen within a budget of phases.
#
# The M-step chooses whole orders too. A branch's expected log-likelihood is concave in its order, so handing out the
# budget one phase at a time, each to the branch that gains most, is optimal. Branches are added one by one, from
# several starts, for as long as Akaike's criterion improves.

MAX_BRANCHES = 10
_GAIN_PER_BRANCH = 3  # Akaike: a weight, an order and a rate
_MAX_GROUPS = 600
_ORDERS = np.arange(1.0, MAX_ORDER + 1)
_GROWTH = np.append(np.inf, (_ORDERS + 1) * np.log1p(1 / _ORDERS) - 1)


class Groups(NamedTuple):
    """Samples in rising groups. An Erlang likelihood needs only each group's size, mean and mean logarithm."""

    size: Floats
    mean: Floats
    log: Floats


class _Mixture(NamedTuple):
    likelihood: float
    shares: Floats  # of each group, for each branch
    weights: Floats
    orders: Integers
    rates: Floats


def grouped(samples: Floats, weights: Floats) -> Groups:
    """Groups of equal relative width, so that the cost of EM does not grow with the number of samples."""
    logs = np.log(samples)
    index = ((logs - logs.min()) / max(np.ptp(logs) / _MAX_GROUPS, 1e-3)).astype(np.int64)
    count, total, total_log = (np.bincount(index, weights * column) for column in (1, samples, logs))
    used = count > 0
    return Groups(count[used], total[used] / count[used], total_log[used] / count[used])


def maximum_likelihood(groups: Groups, budget: int) -> list[Branch]:
    best = latest = _climb(groups, np.ones((len(groups.size), 1)), budget, 2)
    for branches in range(2, min(MAX_BRANCHES, budget, len(groups.size)) + 1):
        trials = sorted((_climb(groups, start, budget, 25) for start in _starts(groups, latest)), key=_badness)
        latest = min((_polish(groups, trial, budget) for trial in trials[:2]), key=_badness)
        if latest.likelihood > best.likelihood + _GAIN_PER_BRANCH * (branches - len(best.weights)):
            best = latest
        elif branches > len(best.weights) + 1:
            break
    return [
        Branch(*fields) for fields in zip(best.weights.tolist(), best.orders.tolist(), best.rates.tolist(), strict=True)
    ]


def _badness(mixture: _Mixture) -> float:
    return -mixture.likelihood


def _starts(groups: Groups, mixture: _Mixture) -> Iterator[Floats]:
    """Ways to share the groups among one more branch."""
    branches = len(mixture.weights) + 1

    def ranks(count: Floats) -> Floats:
        return (np.cumsum(count) - count / 2) / count.sum()

    for position in (ranks(groups.size), (groups.log - groups.log[0]) / np.ptp(groups.log)):
        yield np.eye(branches)[np.minimum((position * branches).astype(int), branches - 1)]
    for k, share in enumerate(mixture.shares.T):
        rank = ranks(groups.size * share + 1e-300)
        for taken in (rank < 0.15, rank < 0.5, rank > 0.9, 0.9 * (abs(rank - 0.5) < 0.3)):
            start = np.column_stack([mixture.shares, share * taken])
            start[:, k] -= start[:, -1]
            yield start


def _polish(groups: Groups, mixture: _Mixture, budget: int) -> _Mixture:
    """EM alone stalls at low orders, where one phase is a big step, so single phases are also moved by trial."""
    mixture = _climb(groups, mixture.shares, budget, 300)
    for _ in range(12):
        trials = (_climb(groups, mixture.shares, budget, 20, orders) for orders in _neighbours(mixture.orders, budget))
        trial = min(trials, key=_badness, default=mixture)
        if trial.likelihood < mixture.likelihood + 1e-3 + 1e-6 * groups.size.sum():
            break
        mixture = _climb(groups, trial.shares, budget, 100)
    return _climb(groups, mixture.shares, budget, 1000)


def _neighbours(orders: Integers, budget: int) -> Iterator[Integers]:
    one = np.eye(len(orders), dtype=np.int64)
    small = np.flatnonzero(orders < 12)
    moves = [
        *-one[small],
        *one[small],
        *(one[i] - one[j] for i, j in permutations(range(len(orders)), 2) if i in small and orders.sum() == budget),
    ]
    return (orders + move for move in moves if (orders + move).min() > 0 and (orders + move).sum() <= budget)


def _climb(groups: Groups, shares: Floats, budget: int, steps: int, fixed: Integers | None = None) -> _Mixture:
    shares, branches = np.array(shares, order="C"), shares.shape[1]
    weights, rates = np.zeros((2, branches))
    orders = np.ones(branches, np.int64) if fixed is None else fixed
    likelihood = _em(
        groups, shares, budget if fixed is None else 0, steps, weights, orders, rates, np.zeros((4, branches))
    )
    return _Mixture(likelihood, shares, weights, orders, rates)


@kernel(lambda *arguments: math.inf)  # far too slow as plain Python
def _em(
    groups: Groups,
    shares: Floats,
    budget: int,
    steps: int,
    weights: Floats,
    orders: Integers,
    rates: Floats,
    scratch: Floats,
) -> float:
    """A budget of 0 keeps the orders as they are."""
    means, spreads, constants, terms = scratch[0], scratch[1], scratch[2], scratch[3]
    branches, total, likelihood = len(weights), groups.size.sum(), -np.inf
    for _ in range(steps):
        for b in range(branches):
            weight = mean = log = 0.0
            for g in range(len(shares)):
                part = groups.size[g] * (shares[g, b] + 1e-200)  # a branch that has lost all its samples stays valid
                weight += part
                mean += part * groups.mean[g]
                log += part * groups.log[g]
            weights[b], means[b] = weight / total, mean / weight
            spreads[b] = math.log(mean / weight) - log / weight
            if budget:
                orders[b] = 1
        for _ in range(budget - branches):
            chosen, most = -1, 0.0
            for b in range(branches):
                gain = weights[b] * (_GROWTH[orders[b]] - spreads[b])
                if gain > most:
                    chosen, most = b, gain
            if chosen < 0:
                break
            orders[chosen] += 1
        for b in range(branches):
            rates[b] = orders[b] / means[b]
            constants[b] = math.log(weights[b]) + orders[b] * math.log(rates[b]) - math.lgamma(float(orders[b]))

        before, likelihood = likelihood, 0.0
        for g in range(len(shares)):
            largest, density = -np.inf, 0.0
            for b in range(branches):
                terms[b] = constants[b] + (orders[b] - 1) * groups.log[g] - rates[b] * groups.mean[g]
                largest = max(largest, terms[b])
            for b in range(branches):
                terms[b] = math.exp(terms[b] - largest) if terms[b] > largest - 40 else 0.0
                density += terms[b]
            for b in range(branches):
                shares[g, b] = terms[b] / density
            likelihood += groups.size[g] * (largest + math.log(density))
        if likelihood - before < 1e-9 * total:
            break
    return likelihood


METHODS = ("em", "moments")
_KS_POINTS = 100_000
_SAMPLES_BEHIND_SHARES = 10_000


class Fit(ErlangMixture):
    """A fitted mixture of Erlangs, with how well it fits its samples.

    Attributes:
        log_likelihood: Of all the samples, each as often as its weight says.
        ks_distance: The largest gap between the two cdfs, taken at up to 100,000 evenly spaced ranks.
        correlation: Between neighbouring samples or their logarithms, whichever is stronger. Weighted samples have
            lost their order, so theirs is NaN.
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
    """A phase-type distribution for independent samples of a positive time. Its mean is theirs.

    Args:
        order: The most phases to use. By default 50, or up to 1,000 where the bulk of the samples is nearly constant.
        method: "em" for maximum likelihood, "moments" for the quick match of mean and variance.
        weights: How often each sample was seen, as in a histogram, or its share.
    """
    values = _times(validation.array("samples", samples, 1))
    given = None if weights is None else _weights(weights, len(values))
    if given is not None:
        values, given = values[given > 0], given[given > 0]
    counts = np.ones(len(values)) if given is None else _as_counts(given)
    if counts.sum() < 2:
        raise ValueError("a fit needs at least 2 samples")
    budget = _default_order(values, given) if order is None else validation.integer("order", order, 1, MAX_ORDER)
    mean = float(np.average(values, weights=counts))
    scov = float(np.average((values / mean - 1) ** 2, weights=counts)) if np.ptp(values) else 0.0
    if validation.one_of("method", method, METHODS) == "em":
        result = Fit(maximum_likelihood(grouped(values, counts), budget), values, given)
    else:
        matched = two_moment(mean, max(scov, 1 / budget) if budget > 1 else 1)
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
    """The nearest mixture of Erlangs, by likelihood, with at most `order` phases and the same mean."""
    distribution = as_distribution("the distribution to approximate", distribution)
    budget, mean = validation.integer("order", order, 1, MAX_ORDER), float(distribution.mean())
    if distribution.var() == 0:
        return erlang(mean, budget)
    if isinstance(distribution, Empirical):
        values, weights = _times(distribution.values), np.ones(len(distribution.values))
    else:
        # Quantiles evenly spaced in log-odds reach far into both tails.
        odds = np.linspace(-25, 25, 2000)
        below, above = expit(odds), expit(-odds)
        values = np.concatenate([distribution.ppf(below[:1000]), distribution.isf(above[1000:])])
        values, weights = np.clip(values, 1e-9 * mean, 1e15 * mean), below * above
    branches = maximum_likelihood(grouped(values, weights * (1e5 / weights.sum())), budget)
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
    """The number of samples decides how many branches are justified. Shares do not tell it."""
    return weights if (weights == np.rint(weights)).all() else weights / weights.sum() * _SAMPLES_BEHIND_SHARES


def _default_order(values: Floats, weights: Floats | None) -> int:
    """Twice what an Erlang as narrow as the middle four fifths of the samples would need."""
    method: Literal["linear", "inverted_cdf"] = "linear" if weights is None else "inverted_cdf"
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], method=method, weights=weights)
    return int(np.clip(2 / max(((high - low) / (2.56 * middle)) ** 2, 1e-9), 50, MAX_ORDER))


def _lag_one(series: Floats) -> float:
    offset = series - series.mean()
    return float(offset[1:] @ offset[:-1] / (offset @ offset)) if np.ptp(series) > 0 else 0.0


def _compare_scov(result: PhaseType, scov: float, whose: str) -> None:
    """The mean age goes with the second moment, so that must be close. Its tail goes with the spread."""
    fitted = result.var() / result.mean() ** 2
    if abs((1 + fitted) / (1 + scov) - 1) > 0.05 or (scov > 0 and abs(fitted / scov - 1) > 0.25):
        advice = "a higher order may come closer" if result.order < MAX_ORDER else "no higher order is allowed"
        message = f"the fit's scov is {fitted:.3g} but the {whose} is {scov:.3g}; {advice}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
