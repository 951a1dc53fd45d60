"""Sampled distributions against theory, and against the packets of their own run."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from analytic import AccuracyWarning, Queue, deterministic, erlang, exponential, lognormal, pareto, solve
from analytic.models.network import Network
from analytic.schedulers import randomized
from simulate import run
from simulate.statistics.sample import Measured

M = exponential(1)


def agrees(estimate, truth):
    """Within twice the interval, which a correct estimate misses 3 times in 10,000."""
    return np.all((2 * estimate.low - estimate.value <= truth) & (truth <= 2 * estimate.high - estimate.value))


def logged(model, **options):
    parts = []
    result = run(model, seed=0, log=lambda *columns: parts.append(np.array(columns)), **options)
    return result, np.hstack(parts)


@pytest.mark.parametrize(("period", "loss"), [(1000, 0), (1e6, 0.5)])
def test_a_long_period_with_short_delays_has_narrow_intervals(period, loss):
    result = run(Queue(deterministic(period), M, loss=loss), 3_000_000, 0)
    tail, quantile = result.peak.sf(period + 3), result.peak.ppf(0.99 * (1 - loss))
    assert agrees(tail, loss + (1 - loss) * math.exp(-3)) and tail.high - tail.low < 0.003
    assert agrees(quantile, period + math.log(100)) and quantile.high - quantile.low < 0.4
    assert tail.bias < (tail.high - tail.low) / 5


def test_a_long_run_keeps_its_atoms():
    peak = run(Queue(deterministic(1 / 30), deterministic(0.005), loss=0.01), 3_000_000, 0).peak
    assert agrees(peak.sf(0.03834), 0.01) and peak.sf(0.03834).value == peak.sf(1 / 30 + 0.005).value
    assert_allclose(peak.ppf([0.5, 0.995, 0.99995]).value, np.array([1, 2, 3]) / 30 + 0.005, rtol=1e-14)


def test_bins_change_no_answer_by_more_than_its_bias():
    result, (_, born, received) = logged(Queue(M, erlang(1, 2), 3, preempt=0.3), packets=600_000)
    exact = Measured(0, born, received)
    for quantity in ("aoi", "peak", "delay"):
        for name, argument in (("sf", [0.5, 2.2, 9.1]), ("ppf", [0.02, 0.6, 0.999]), ("expect", np.log1p)):
            binned, unbinned = (getattr(getattr(each, quantity), name)(argument) for each in (result, exact))
            assert np.all(np.abs(binned.value - unbinned.value) <= binned.bias + 1e-9), (quantity, name)
            assert_allclose(binned.high - binned.low, unbinned.high - unbinned.low, rtol=0.5)


def test_all_is_the_mixture_by_weight_and_its_interval_allows_for_correlated_sources():
    queue = Queue([exponential(0.3), exponential(0.5)], M, 30, weights=[1, 3])
    result = run(queue, 400_000, 0, source="all")
    first, second = (result.for_source(k).aoi for k in (0, 1))
    mean = result.aoi.mean()
    assert mean.value == pytest.approx((first.mean().value + 3 * second.mean().value) / 4)
    widths = [weight * (aoi.mean().high - aoi.mean().low) for weight, aoi in ((1 / 4, first), (3 / 4, second))]
    assert 1.15 * math.hypot(*widths) < mean.high - mean.low < 1.05 * sum(widths)
    exact = solve(Queue(queue.arrivals, M, 3, weights=[1, 3]), source="all")
    result = run(Queue(queue.arrivals, M, 3, weights=[1, 3]), 400_000, 0).for_source("all")
    for name, arguments in (("var", ()), ("sf", ([2, 9],)), ("ppf", ([0.1, 0.99],)), ("expect", (np.sqrt,))):
        for quantity in ("aoi", "peak", "delay", "wait"):
            found, truth = (getattr(getattr(each, quantity), name)(*arguments) for each in (result, exact))
            assert agrees(found, truth), (quantity, name)
    assert agrees(result.shares["dropped"], exact.shares["dropped"])


def test_all_of_many_sources_allows_for_the_bias_of_their_short_paths():
    queue = Queue([exponential(1 / 250)] * 250, exponential(100), preempt=1)
    with pytest.warns(AccuracyWarning, match="sources 0, 1, 2 and 247 more had too few"):
        mean = run(queue, 20_000, 0, source="all").aoi.mean()
    assert mean.low < 250 * 1.01 < mean.high and mean.bias > 250 / 80  # one part in the number of peaks


def test_expect_integrates_along_the_sawtooth():
    aoi = run(Queue(deterministic(2), deterministic(1)), 1000, 0).aoi
    assert aoi.expect(math.exp).value == pytest.approx((math.exp(3) - math.e) / 2, rel=1e-10)
    assert aoi.expect(lambda x: x > 2.345).value == pytest.approx(0.655 / 2, rel=1e-9)
    aoi = run(Queue(exponential(0.5), M, math.inf), seed=0).aoi
    assert agrees(aoi.expect(lambda x: np.exp(0.1 * x) - 1), 0.466049383)
    assert aoi.expect(np.square).value == pytest.approx(aoi.moment(2).value, rel=1e-10)
    assert aoi.expect(lambda x: x > 60).high > 0


@pytest.mark.parametrize(
    ("queue", "quantity", "function"),
    [
        (Queue(exponential(0.5), M), "aoi", lambda x: np.exp(0.5 * x)),
        (Queue(M, M), "peak", lambda x: np.exp(x * x / 500)),
        (Queue(M, M), "delay", lambda x: 1 / x),
        (Queue(M, lognormal(1, 0.5)), "aoi", lambda x: np.exp(0.01 * x)),
        (Queue(M, pareto(1, 0.05)), "aoi", lambda x: x**5),
        (Queue(M, M), "aoi", lambda x: np.exp(200 * x)),
    ],
)
def test_a_diverging_expectation_is_never_a_plain_number(queue, quantity, function):
    distribution = getattr(run(queue, seed=0), quantity)
    with pytest.warns(AccuracyWarning, match="expectation"):
        assert distribution.expect(function).high == math.inf


def test_a_networks_ages_are_those_read_slot_by_slot():
    network = Network([0.9, 0.3], randomized, arrivals=[0.8, 1])
    result, (source, born, received) = logged(network, slots=300_000)
    born, received = born[source == 0], received[source == 0].astype(int)
    slots = np.arange(received[0], received[-1])
    ages = slots - born[received.searchsorted(slots, side="right") - 1]
    peaks = received[1:] - 1 - born[:-1]
    for distribution, values in ((result.aoi, ages), (result.peak, peaks)):
        k, levels = np.array([-1, 0, 1, 2, 2.5, 7, 30]), [0, 0.3, 0.5, 0.999, 1]
        assert_allclose([distribution.mean().value, distribution.var().value], [values.mean(), values.var()])
        assert_allclose(distribution.pmf(k).value, (values == k[:, None]).mean(axis=1), atol=1e-12)
        assert_allclose(distribution.sf(k).value, (values > k[:, None]).mean(axis=1), atol=1e-12)
        assert distribution.ppf(levels).value.tolist() == np.quantile(values, levels, method="inverted_cdf").tolist()
        assert distribution.expect(np.log).value == pytest.approx(np.log(values).mean())
    assert (result.delay, result.wait, result.slots) == (None, None, 300_000)


def test_a_network_against_its_formula():
    result = run(Network([0.9, 0.3], randomized), slots=30_000, seed=0, source="all")
    assert agrees(result.aoi.mean(), 4.146723120)
    assert list(result.shares) == ["delivered", "dropped", "sending"]
    assert result.shares["sending"].value == pytest.approx(0.5)
    assert agrees(result.for_source(1).shares["sending"], 1 / (1 + math.sqrt(1 / 3)))
