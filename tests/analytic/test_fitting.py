import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from analytic import (
    AccuracyWarning,
    Queue,
    approximate,
    closed_form,
    deterministic,
    exponential,
    fit,
    gamma,
    lognormal,
    solve,
    weibull,
)


def test_recovers_a_mixture_and_its_structure():
    rng = np.random.default_rng(1)
    samples = np.where(rng.random(50_000) < 0.7, rng.gamma(3, 1 / 3, 50_000), rng.gamma(8, 1, 50_000))
    fitted = fit(samples, order=20)
    assert sorted(branch.order for branch in fitted.branches) == [3, 8]
    true = np.log(0.7 * stats.gamma.pdf(samples, 3, scale=1 / 3) + 0.3 * stats.gamma.pdf(samples, 8)).sum()
    assert true <= fitted.log_likelihood < true + 10
    assert fitted.ks_distance == pytest.approx(stats.kstest(samples, fitted.cdf).statistic)


def test_tight_bulk_with_rare_stalls():
    rng = np.random.default_rng(2)
    samples = rng.normal(10, 0.5, 100_000) * np.where(rng.random(100_000) < 0.005, 100, 1)
    fitted = fit(samples)
    assert fitted.ks_distance < 0.02
    assert fitted.sf(100) == pytest.approx((samples > 100).mean(), rel=1e-6)
    assert fitted.var() == pytest.approx(samples.var(), rel=0.01)


@pytest.mark.filterwarnings("ignore::analytic.AccuracyWarning")
@given(st.lists(st.floats(1e-6, 1e6), min_size=2, max_size=40), st.integers(1, 30))
def test_keeps_mean_and_budget_and_beats_the_exponential(samples, order):
    fitted = fit(samples, order)
    assert fitted.order <= order and fitted.mean() == pytest.approx(np.mean(samples))
    assert fitted.log_likelihood >= -len(samples) * (1 + np.log(np.mean(samples))) - 1e-6


def test_moment_matching():
    samples = np.random.default_rng(3).lognormal(size=1000)
    fitted = fit(samples, method="moments")
    assert (fitted.mean(), fitted.var()) == pytest.approx((samples.mean(), samples.var()))


def test_warns_of_correlation_and_of_too_low_an_order():
    rng = np.random.default_rng(4)
    with pytest.warns(AccuracyWarning, match="correlated"):
        fit(np.repeat(rng.exponential(size=500), 10))
    with pytest.warns(AccuracyWarning, match="higher order"):
        fit(rng.normal(100, 1, 500), order=10)


@pytest.mark.parametrize(("samples", "message"), [([1], "at least 2"), ([1, 0, 2], "number 2"), ([1, np.nan], "NaN")])
def test_bad_samples(samples, message):
    with pytest.raises(ValueError, match=message):
        fit(samples)


@pytest.mark.parametrize("law", [deterministic(1), lognormal(1, 0.5), weibull(1, 0.2), gamma(1, 0.25), stats.chi(3)])
def test_an_approximation_reaches_the_exact_solver(law):
    stand_in = approximate(law, 60)
    assert stand_in.order <= 60 and stand_in.mean() == pytest.approx(law.mean())
    known = closed_form(Queue(exponential(1), law, 2, replace=1))["aoi_mean"]
    assert solve(Queue(exponential(1), stand_in, 2, replace=1)).aoi.mean() == pytest.approx(known, rel=3e-3)


@pytest.mark.filterwarnings("ignore::analytic.AccuracyWarning")
@pytest.mark.parametrize("method", ["em", "moments"])
def test_weights_stand_for_repeats(method):
    values, counts = np.array([3, 1, 2, 9, 4.5]), np.array([20, 50, 30, 0, 5])
    weighted, repeated = fit(values, 8, method, weights=counts), fit(np.repeat(values, counts), 8, method)
    for name in ("log_likelihood", "ks_distance"):
        assert getattr(weighted, name) == pytest.approx(getattr(repeated, name))
    assert (weighted.mean(), weighted.var()) == pytest.approx((repeated.mean(), repeated.var()))
    assert fit(values, 8, method, weights=counts / 105).mean() == pytest.approx(repeated.mean())


@pytest.mark.parametrize(("weights", "message"), [([1], "1 weights"), ([1, -1], "negative"), ([0, 0], "above 0")])
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        fit([1, 2], weights=weights)
