"""Every kind of SciPy distribution as a time."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

from analytic import Queue, closed_form, erlang, exponential, gamma, lognormal, pareto, solve, weibull
from analytic.distributions.arrivals import as_distribution, as_phase_type
from simulate import run

M = exponential(1)
# How to build it, its mean and second moment, and E[exp(−X)].
KINDS = {
    "shifted lattice": (lambda: stats.poisson(2, loc=0.5), 2.5, 8.25, math.exp(-0.5 + 2 * math.expm1(-1))),
    "table": (lambda: stats.rv_discrete(values=([0.5, 2], [0.8, 0.2])), 0.8, 1, 0.8 / math.e**0.5 + 0.2 / math.e**2),
    "histogram": (
        lambda: stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3])),
        1.5,
        10 / 3,
        (1 - 1 / math.e) * (1 + math.e**-2) / 2,
    ),
    "list of shapes": (
        lambda: stats.poisson_binom([0.2, 0.5, 0.9], loc=1),
        2.6,
        7.26,
        math.prod(1 - p + p / math.e for p in (0.2, 0.5, 0.9)) / math.e,
    ),
    "unfrozen": (lambda: stats.expon, 1, 2, 0.5),
    "new": (lambda: stats.Uniform(a=1, b=3), 2, 13 / 3, (math.e**-1 - math.e**-3) / 2),
    "new, mixed": (
        lambda: stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=2, b=3)]),
        1.5,
        10 / 3,
        (1 - 1 / math.e) * (1 + math.e**-2) / 2,
    ),
    "new, truncated": (lambda: stats.truncate(stats.Uniform(a=-1, b=2), lb=0), 1, 4 / 3, (1 - math.e**-2) / 2),
    "new, made and scaled": (lambda: 2 * stats.make_distribution(stats.gamma)(a=2.5), 5, 35, 3**-2.5),
}
if hasattr(stats, "Binomial"):
    KINDS["new, discrete"] = (lambda: stats.Binomial(n=4, p=0.5), 2, 5, ((1 + 1 / math.e) / 2) ** 4)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_its_moments_draws_and_equals(kind):
    build, mean, second, transform = KINDS[kind]
    queue = Queue(M, build(), preempt=1)
    service = queue.service
    assert (service.mean(), service.moment(2)) == pytest.approx((mean, second), rel=1e-9)
    assert closed_form(queue)["aoi_mean"] == pytest.approx(1 / transform, rel=1e-10)
    draws = service.draw(40_000, np.random.default_rng(1))
    assert abs(draws.mean() - mean) < 4.5 * math.sqrt((second - mean**2) / len(draws))
    assert queue == Queue(M, build(), preempt=1) != Queue(M, stats.uniform(0, 2 * mean + 1), preempt=1)
    assert hash(queue) == hash(Queue(M, build(), preempt=1))


@pytest.mark.parametrize(
    ("service", "mean", "second"),
    [
        (stats.truncate(stats.Normal(mu=1, sigma=1), lb=0), *map(stats.truncnorm(-1, np.inf, loc=1).moment, (1, 2))),
        (stats.exp(stats.Normal(mu=0, sigma=0.5)), math.exp(0.125), math.exp(0.5)),
        (stats.abs(stats.Normal()), math.sqrt(2 / math.pi), 1),
        (stats.Uniform(a=0, b=2) ** 2, 4 / 3, 16 / 5),
        (stats.order_statistic(stats.Uniform(a=0, b=1), r=2, n=2), 2 / 3, 1 / 2),
        (stats.poisson_binom([0.2, 0.5, 0.9], loc=1), 2.6, 7.26),
        (stats.poisson_binom([0.2, 0.5, 0.9], 0.5), 2.1, 4.91),
    ],
)
def test_transformed_distributions_and_lists_of_shapes_simulate(service, mean, second):
    """The age of M/G/1/1 at rate 1 is the mean service time plus the mean residual life of a cycle."""
    age = run(Queue(M, service), packets=20_000, seed=1).aoi.mean()
    assert abs(age.value - mean - (second + 2 * mean + 2) / (2 * mean + 2)) < age.high - age.low


@pytest.mark.parametrize(
    ("distribution", "finite"),
    [(pareto(1, 1), 2), (stats.invweibull(1.5), 1), (stats.lomax(4), 3), (stats.zipf(3.5), 2), (stats.fisk(3), 2)],
)
def test_a_diverging_moment_is_infinite(distribution, finite):
    times = as_distribution("service", distribution)
    assert 0 < times.moment(finite) < math.inf == times.moment(finite + 1)


def test_light_tails_have_every_moment():
    assert lognormal(1, 3).moment(6) == pytest.approx(4**15)
    assert weibull(1, 1e4).moment(4) < math.inf


@pytest.mark.parametrize(
    ("equivalent", "order"),
    [
        (gamma(1, 1 / 3), 3),
        (stats.expon(), 1),
        (stats.chi2(8, scale=1 / 8), 4),
        (weibull(1, 1), 1),
        (gamma(1, 0.01), 100),
    ],
)
def test_a_distribution_that_equals_an_erlang_is_solved(equivalent, order):
    found, known = (solve(Queue(equivalent, time, preempt=0.5)) for time in (equivalent, erlang(1, order)))
    assert found.aoi.mean() == pytest.approx(known.aoi.mean(), rel=1e-10)


@pytest.mark.parametrize("other", [lognormal(1, 1 / 3), gamma(1, 0.3334), weibull(1, 0.5), pareto(1, 1)])
def test_a_distribution_with_an_erlangs_moments_is_not_taken_for_one(other):
    assert as_phase_type(other) is other


def test_a_family_is_still_a_scipy_distribution():
    times = pickle.loads(pickle.dumps(gamma(2, 0.5)))
    assert times == gamma(2, 0.5) == stats.gamma(a=2, scale=1)
    assert times.rvs(size=3, random_state=1).tolist() == stats.gamma(2).rvs(size=3, random_state=1).tolist()
    assert times.expect(lambda x: 1, lb=1) == pytest.approx(times.sf(1))
    assert repr(times) == "gamma(mean=2, scov=0.5)"
