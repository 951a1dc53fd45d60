"""One strictly periodic source, against formulas and an independent integral."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from analytic import (
    Hop,
    NoExactSolution,
    Queue,
    deterministic,
    erlang,
    exponential,
    periodic,
    policies,
    solve,
    two_moment,
)
from analytic.markov import periodic_chain, transition_function

M = exponential(1)


@pytest.mark.parametrize("period", [1e-7, 0.3, 1, 40, 1e6])
def test_a_preemptive_exponential_server(period):
    """The age is a uniform time plus an exponential one."""
    aoi = solve(Queue(deterministic(period), M, preempt=1)).aoi
    assert_allclose([aoi.mean(), aoi.var()], [period / 2 + 1, period**2 / 12 + 1], rtol=1e-11)
    x = period + np.array([0.3, 7, 500])
    assert_allclose(aoi.sf(x), np.exp(period - x) * -np.expm1(-period) / period, rtol=1e-9)
    early = 1e-9 * min(period, 1)
    assert_allclose(aoi.cdf(early), early**2 / 2 / period, rtol=1e-8)
    assert (aoi.cdf(1e250), aoi.sf(1e250)) == (1, 0)
    assert_allclose(aoi.sf(aoi.isf(1e-12)), 1e-12, rtol=1e-8)


@pytest.mark.parametrize("period", [1e3, 1e7])
def test_a_sensor_keeps_the_digits_of_its_short_delay(period):
    peak = solve(Queue(periodic(period, offset=3), M)).peak
    assert_allclose([peak.var(), peak.std(), peak.sf(period + 3)], [1, 1, math.exp(-3)], rtol=1e-10)


@pytest.mark.parametrize(("order", "period"), [(30, 0.03), (100, 0.01), (200, 1.1)])
def test_a_service_that_must_end_within_a_period(order, period):
    """However rarely it does, deliveries are a geometric number of periods apart."""
    probability = stats.gamma.cdf(period, order, scale=1 / order)
    delay = stats.gamma.cdf(period, order + 1, scale=1 / order) / probability
    solution = solve(Queue(deterministic(period), erlang(1, order), preempt=1))
    found = solution.shares["delivered"], solution.delay.mean(), solution.peak.mean(), solution.aoi.mean()
    assert_allclose(
        found, [probability, delay, period / probability + delay, period * (1 / probability - 0.5) + delay], rtol=1e-10
    )
    assert_allclose(
        solution.delay.cdf(period / 2), stats.gamma.cdf(period / 2, order, scale=1 / order) / probability, 1e-8
    )


@pytest.mark.parametrize(("capacity", "loss"), [(60, 0), (60, 0.3), (1100, 0)])
def test_a_long_buffer_is_the_d_m_1_queue(capacity, loss):
    solution = solve(Queue(deterministic(2), M, capacity, loss=loss))
    busy = optimize.brentq(lambda root: root - math.exp(2 * root - 2), 0, 0.9, xtol=1e-16)
    assert_allclose(solution.peak.mean(), 2 / (1 - loss) + 1 / (1 - busy), rtol=1e-11)
    assert_allclose(solution.aoi.mean(), 2 / (1 - loss) - 1 + 1 / (1 - busy), rtol=1e-11)
    x = np.array([0, 0.7, 9])
    assert_allclose(solution.wait.sf(x), busy * np.exp((busy - 1) * x), rtol=1e-10)
    assert_allclose(solution.wait.moment(2), 2 * busy / (1 - busy) ** 2, rtol=1e-10)


@pytest.mark.parametrize(("period", "rate"), [(1.3, 0.7), (1e4, 2), (1e-3, 1e-2)])
def test_a_poisson_source_that_a_periodic_one_preempts(period, rate):
    """With preemption by all, a packet is delivered if its service ends before any next arrival."""
    solution = solve(Queue([exponential(rate), deterministic(period)], M, preempt=1))

    def weight(x, power=0):
        return x**power * math.exp(-(1 + rate) * x) * (1 - x / period)

    def total(low, power=0):
        return integrate.quad(weight, low, min(period, low + 30), (power,), epsabs=0, epsrel=1e-13)[0]

    x = min(period / 3, 20)
    assert_allclose(solution.shares["delivered"], total(0), rtol=1e-10)
    assert_allclose(solution.delay.moment([1, 2]), np.array([total(0, 1), total(0, 2)]) / total(0), rtol=1e-10)
    assert_allclose([solution.delay.sf(x), solution.delay.pdf(x)], np.array([total(x), weight(x)]) / total(0), 1e-9)
    assert_allclose(solution.peak.mean(), 1 / (rate * total(0)) + solution.delay.mean(), rtol=1e-10)


def test_a_source_with_priority_is_unaffected_by_a_periodic_one():
    fields = {"service": erlang(1, 2), "policy": policies.priority}
    beside, alone = (solve(Queue([erlang(1, 2), *others], **fields)).aoi for others in ([deterministic(0.7)], []))
    x = np.array([1e-3, 0.7, 2, 150])
    assert_allclose(beside.moment([1, 2, 5]), alone.moment([1, 2, 5]), rtol=1e-11)
    assert_allclose([beside.cdf(x), beside.sf(x), beside.pdf(x)], [alone.cdf(x), alone.sf(x), alone.pdf(x)], rtol=1e-9)


@pytest.mark.parametrize("source", [0, 1])
def test_curves_and_moments_are_of_one_distribution(source):
    queue = Queue([deterministic(1.5), exponential(2)], exponential(3), 2, 0.4, 0.5)
    solution = solve(queue, source=source)
    for time in solution.peak, solution.wait:
        assert_allclose(time.expect(lambda x: x**2), time.moment(2), rtol=1e-9)


def test_sparse_uniformisation_agrees_with_scaling_and_squaring(monkeypatch):
    def table(source):
        queue = Queue([deterministic(2), M], two_moment(0.5, 2), 2, 0.3, then=[Hop(exponential(3))])
        return solve(queue, source=source).table(tail=[1, 45]).value

    by_squaring = table(0)
    monkeypatch.setattr(transition_function, "_ALWAYS_DENSE", 0)
    monkeypatch.setattr(transition_function, "_DENSE_GAIN", 1e-9)
    monkeypatch.setattr(periodic_chain, "MAX_DENSE_STATES", 0)
    assert_allclose(table(0), by_squaring, rtol=1e-10)


def test_a_large_stiff_chain_is_refused():
    with pytest.raises(NoExactSolution, match=r"within a period.*simulate"):
        solve(Queue(deterministic(1e6), M, 3000))


def test_a_pure_delay_whose_period_has_no_exact_binary_form():
    """Multiples of such a period fall within rounding of other edges of the quadrature's panels."""
    aoi = solve(Queue(periodic(0.3), erlang(1, 2), servers=math.inf)).aoi
    tail = integrate.quad(aoi.pdf, 1.725, 9, points=0.3 * np.arange(6, 30), limit=100, epsabs=0)[0]
    assert_allclose(aoi.sf(1.725), tail, rtol=1e-8)
