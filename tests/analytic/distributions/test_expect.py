"""E[f(X)] against known integrals, and those that diverge."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from analytic import (
    AccuracyWarning,
    Queue,
    deterministic,
    erlang,
    exponential,
    gamma,
    lognormal,
    pareto,
    solve,
    two_moment,
)
from analytic.distributions.arrivals import as_distribution
from analytic.distributions.expectation import growth_of, values_of

M = exponential(1)


@pytest.mark.parametrize(
    ("distribution", "function", "value"),
    [
        (M, lambda x: x**2, 2),
        (M, lambda x: 3, 3),
        (M, math.log, -np.euler_gamma),
        (M, lambda x: x**-0.5, math.sqrt(math.pi)),
        (M, lambda x: math.exp(0.9 * x), 10),
        (M, lambda x: 1 if x > 2.5 else 0, math.exp(-2.5)),
        (M, lambda x: x > 300, math.exp(-300)),
        (M, lambda x: max(x - 1, 0), 1 / math.e),
        (M, np.floor, 1 / (math.e - 1)),
        (M, np.cos, 0.5),
        (M, lambda x: 5 - 2 * np.exp(0.999 * x), -1995),
        (M, lambda x: np.exp(0.9 * x) * (x > 300), 10 * math.exp(-30)),
        (M, lambda x: x * np.exp(0.9 * x), 100),
        (erlang(200 / 1.5, 200), np.exp, 3.0**200),
        (M, lambda x: x - 1 - 5 * np.exp(-x), -2.5),
        (erlang(1, 1000), lambda x: (x - 1) ** 2, 1e-3),
        (two_moment(1, 1e6), lambda x: x**2, 1e6 + 1),
        (pareto(1, 1), lambda x: x**2, 2),
        (pareto(1, 100), lambda x: x**2, 101),
        (lognormal(1, 4), lambda x: x**3, 125),
        (gamma(1, 50), lambda x: np.exp(-x), 51**-0.02),
        (stats.geom(0.01), lambda x: x**2, 1.99e4),
    ],
)
def test_known_values(distribution, function, value):
    assert as_distribution("it", distribution).expect(function) == pytest.approx(value, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("distribution", "function"),
    [
        (M, np.exp),
        (M, lambda x: math.exp(1.001 * x)),
        (M, lambda x: np.exp(x) / (1 + x)),
        (M, lambda x: np.exp(x * x / 1e6)),
        (M, lambda x: np.exp(x) / np.maximum(x, 1)),
        (M, lambda x: 1 / x),
        (M, lambda x: 1 / abs(x - 1.3)),
        (M, lambda x: math.inf if x > 5 else x),
        (erlang(1, 3), lambda x: np.exp(3 * x)),
        (two_moment(1, 100), lambda x: np.exp(0.1 * x)),
        (pareto(1, 1), lambda x: x**3),
        (stats.pareto(3), lambda x: x**3),
        (lognormal(1, 0.01), lambda x: np.exp(0.1 * x)),
        (stats.uniform(), lambda x: 1 / x),
        (stats.geom(0.5), lambda x: 2.0**x),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not proved")
def test_a_diverging_expectation_is_never_finite(distribution, function):
    try:
        assert as_distribution("it", distribution).expect(function) == math.inf
    except ValueError as error:
        assert "diverges" in str(error)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("arrivals", [0.5, 1])
def test_the_rate_of_decay_decides_an_exponential_penalty(arrivals, unit):
    """With preemption the age is an interarrival time plus a service time."""
    aoi = solve(Queue(exponential(arrivals / unit), exponential(1 / unit), preempt=1)).aoi
    s = 0.998 * arrivals
    assert aoi.expect(lambda x: np.exp(s * x / unit)) == pytest.approx(arrivals / (arrivals - s) / (1 - s), rel=1e-10)
    for s in (arrivals, 1.001 * arrivals, 900):
        assert aoi.expect(lambda x, s=s: np.exp(s * x / unit)) == math.inf
    assert aoi.expect(lambda x: -x * np.exp(1.2 * x / unit)) == -math.inf


def test_a_slow_phase_that_does_not_affect_a_time_does_not_make_it_diverge():
    delay = solve(Queue([exponential(0.01), M], [exponential(2), exponential(0.1)])).delay
    assert delay.expect(lambda x: np.exp(1.999 * x)) == pytest.approx(2000, rel=1e-10)


@pytest.mark.parametrize(
    ("times", "function"),
    [(M, lambda x: x**2 * np.exp(0.999 * x)), (solve(Queue(deterministic(1), M)).aoi, lambda x: np.exp(3 * x))],
)
def test_an_infinity_that_is_not_proved_comes_with_a_warning(times, function):
    with pytest.warns(AccuracyWarning, match="not proved"):
        assert times.expect(function) == math.inf


@pytest.mark.parametrize(("low", "high"), [(5, 5.02), (5, 5.002), (0.01, 0.01001), (200, 200.1)])
def test_a_narrow_window_is_found(low, high):
    aoi = solve(Queue(exponential(0.5), M, preempt=1)).aoi
    probability = 2 * (math.exp(-low / 2) - math.exp(-high / 2)) - math.exp(-low) + math.exp(-high)
    assert aoi.expect(lambda x: (x > low) & (x < high)) == pytest.approx(probability, rel=1e-7, abs=0)


@pytest.mark.parametrize("servers", [1, math.inf])
def test_no_narrow_spike_of_the_density_is_missed(servers):
    peak = solve(Queue(deterministic(300), erlang(1, 20), loss=0.01, servers=servers)).peak
    assert peak.expect(lambda x: x * x) == pytest.approx(peak.moment(2), rel=1e-9)


def test_a_function_without_a_value_is_named():
    with pytest.raises(ValueError, match="no value at x"):
        M.expect(lambda x: np.sqrt(x - 1))


@settings(max_examples=settings().max_examples // 4)
@given(st.integers(-9, 9), st.sampled_from([0.1, 1, 5]), st.sampled_from([0.05, 1, 300]), st.sampled_from([1, 3]))
def test_it_agrees_with_moments_and_tails_in_any_unit(decade, load, scov, capacity):
    unit = 10.0**decade
    exact = solve(Queue(exponential(load / unit), two_moment(unit, scov), capacity, preempt=0.3))
    for times in (exact.aoi, exact.wait):
        assert times.expect(lambda x: x**2) == pytest.approx(times.moment(2), rel=1e-9, abs=0)
        assert times.expect(lambda x: x <= 2 * unit) == pytest.approx(times.cdf(2 * unit), rel=1e-9)


def test_a_table_lists_penalties_of_the_ages():
    def square(x):
        return x * x

    exact = solve(Queue(M, M, preempt=1))
    rows = exact.table(penalty=square).query("statistic == 'penalty:square'")
    assert rows.quantity.tolist() == ["aoi", "peak"]
    assert rows.value.tolist() == pytest.approx([6, exact.peak.moment(2)])


def test_a_staircase_is_not_taken_for_the_exponential_that_it_touches():
    age = solve(Queue(exponential(0.5), exponential(1), preempt=1)).aoi  # its mean is 3, a round number
    growth = growth_of(lambda x: values_of(lambda x: np.exp(0.499 * np.floor(x)), x), age.mean())
    assert growth.rate == pytest.approx(0.499, rel=0.01)
    assert not growth.is_exponential
