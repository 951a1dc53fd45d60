"""A network's tails, penalties and starvation, where a low truncation level would mislead."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse

from analytic import AccuracyWarning, Network, NoExactSolution, best_policy, highest, markov_channel, schedulers, solve
from analytic.solvers.truncation import WorkLimit

RARE_OUTAGE = markov_channel([[1 - 1e-11, 1e-11], [0.02, 0.98]], [0.5, 0])


def truncated_chain(success, weights, cap):
    """Each source's probabilities of the ages 1 to `cap`, under max_weight with both ages truncated there."""
    first, second = np.indices((cap, cap)).reshape(2, -1)
    gains = np.sqrt(np.multiply(weights, success))
    serves_first = gains[0] * (first + 1) >= gains[1] * (second + 1)
    delivers = np.where(serves_first, *success)
    first, second = np.minimum(first + 1, cap - 1), np.minimum(second + 1, cap - 1)
    targets = np.append(np.where(serves_first, second, first * cap), first * cap + second)
    transitions = sparse.csr_array((np.append(delivers, 1 - delivers), (targets, np.tile(np.arange(cap**2), 2))))
    probabilities = np.eye(1, cap**2)[0]
    for _ in range(3 * cap):
        probabilities = 0.2 * probabilities + 0.8 * (transitions @ probabilities)
    return probabilities.reshape(cap, cap).sum(axis=1), probabilities.reshape(cap, cap).sum(axis=0)


@settings(max_examples=12)
@given(
    success=st.tuples(st.sampled_from([1, 0.95, 0.8, 0.6]), st.sampled_from([0.9, 0.7, 0.5])),
    weights=st.sampled_from([(1, 1), (1, 3), (5, 1)]),
    x=st.integers(1, 30),
    rate=st.floats(0.01, 0.3),
)
@example(success=(1, 0.5), weights=(1, 1), x=30, rate=0.3)
def test_tails_and_penalties_are_those_of_a_plain_truncated_chain(success, weights, x, rate):
    exact, ages = solve(Network(success, weights=weights)), np.arange(1, 161)
    for source, probabilities in enumerate(truncated_chain(success, weights, len(ages))):
        aoi = exact.for_source(source).aoi
        assert aoi.sf(x) == pytest.approx(probabilities[x:].sum(), rel=1e-6, abs=0)
        for penalty in lambda age: np.exp(rate * age), lambda age: age + 1e9 * (age > x), lambda age: age**4.0:
            assert aoi.expect(penalty) == pytest.approx(probabilities @ penalty(ages), rel=1e-6)


def test_a_tail_with_many_modes_is_not_taken_for_bounded():
    aoi = solve(Network([1, 0.3])).aoi
    assert aoi.expect(lambda x: np.exp(0.6 * x)) == pytest.approx(10.852388762, rel=1e-6)
    with pytest.raises(ValueError, match="diverges"):
        aoi.expect(lambda x: np.exp(0.66 * x))
    with pytest.warns(AccuracyWarning, match="overflows"):
        assert aoi.expect(lambda x: np.exp(0.8 * x)) == math.inf
    aoi = solve(Network([1, 0.1])).aoi
    assert aoi.sf(60) == pytest.approx(1.180781752e-11, rel=1e-6, abs=0)
    assert aoi.expect(lambda x: x + 1e15 * (x > 100)) == pytest.approx(aoi.mean() + 1e15 * aoi.sf(100), rel=1e-6)


def test_a_bounded_age_has_its_moments_but_no_proved_end():
    aoi = solve(Network([1, 0.5], lambda slot: highest([2 * (slot.ages[0] >= 3), 1]))).aoi
    assert (aoi.var(), aoi.expect(np.exp), aoi.sf(3)) == pytest.approx((2 / 3, np.exp([1, 2, 3]).mean(), 0))
    with pytest.warns(AccuracyWarning, match="quantile is not confirmed"):
        assert aoi.ppf(1) == 3


def test_a_rare_outage_counts(monkeypatch):
    aoi = solve(Network([RARE_OUTAGE])).aoi
    assert aoi.expect(lambda x: np.exp(0.05 * x)) == math.inf
    assert aoi.sf(500) == pytest.approx(1e-11 / 0.02 * 0.98**500, rel=0.1, abs=0)
    monkeypatch.setattr(WorkLimit, "TRIAL_SECONDS", 0.5)
    held_up = solve(Network([0.9, RARE_OUTAGE], schedulers.max_age)).aoi
    with pytest.raises(ValueError, match="diverges"):
        held_up.expect(lambda x: np.exp(0.05 * x))


def test_a_long_outage_fills_the_tail_however_rare():
    channel = markov_channel([[1 - 1e-15, 1e-15], [0.001, 0.999]], [0.5, 0.1])
    failing = np.diag([0.5, 0.9]) @ channel.transitions
    tails = [channel.stationary @ np.linalg.matrix_power(failing, x).sum(axis=1) for x in (30, 200)]
    assert solve(Network([channel])).aoi.sf([30, 200]) == pytest.approx(tails, rel=1e-6, abs=0)


def test_a_function_that_outgrows_every_exponential_diverges():
    assert solve(Network([0.5])).aoi.expect(lambda x: np.exp(x**2 / 1e6)) == math.inf


def test_a_source_that_is_served_at_few_ages_does_not_starve():
    assert solve(Network([1], lambda slot: highest(slot.ages % 1000 == 0))).aoi.mean() == pytest.approx(500.5)
    network = Network([0.9, 0.9], lambda slot: highest([1, 2 * (slot.ages[1] % 50 == 0)]), arrivals=[0.9, 1])
    assert solve(network, source=1).aoi.mean() == pytest.approx(31.055555556, rel=1e-8)


@pytest.mark.parametrize("serves", [lambda age: age < 12, lambda age: age == 123_457])
def test_starving_under_a_users_policy_warns(serves):
    aoi = solve(Network([0.5], lambda slot: highest(serves(slot.ages)))).aoi
    with pytest.warns(AccuracyWarning, match="taken to starve, which is not proved"):
        assert (aoi.mean(), aoi.sf(10)) == (math.inf, 1)


def test_the_other_sources_warn_too():
    aoi = solve(Network([1, 1], lambda slot: highest([1, 2 * (slot.ages[1] % 20_011 == 0)]))).aoi
    with pytest.warns(AccuracyWarning, match="source 1 is taken to starve"):
        assert aoi.mean() == pytest.approx(1 + 1 / 20_011, rel=1e-4)


def test_starving_that_is_proved_does_not_warn():
    assert solve(Network([0.5, 0], lambda slot: highest(slot.ages * slot.success)), source=1).aoi.mean() == math.inf
    assert solve(best_policy(Network([0.5, 0.5], weights=[1, 0])).model, source=1).aoi.mean() == math.inf
    assert solve(Network([1, 1], lambda slot: highest([1, 2]), arrivals=[0.5, 1])).aoi.mean() == math.inf
    assert solve(Network([1, 1], partial(schedulers.aloha, chance=0.5))).aoi.ppf(1) == math.inf


def test_a_quantile_undoes_the_cdf():
    aoi = solve(Network([0.3])).aoi
    assert [aoi.ppf(aoi.cdf(x)) for x in range(1, 80)] == list(range(1, 80))


def test_a_poor_channel_is_geometric():
    aoi = solve(Network([0.001])).aoi
    assert (aoi.mean(), aoi.sf(5000)) == pytest.approx((1000, 0.999**5000), rel=1e-8)


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        (Network([0.92] * 5, arrivals=0.4), "states matter"),
        (Network([1], lambda slot: highest(slot.ages > 1e6)), "ages spread"),
        (Network([0.5], arrivals=1e-12), "too large"),
        (Network([1] * 4, lambda slot: highest([1, 2, 3, 4]), arrivals=0.9999, buffer=False), "too large"),
    ],
)
def test_a_refusal_names_its_cause(network, cause, monkeypatch):
    monkeypatch.setattr(WorkLimit, "TRIAL_SECONDS", 0.3)
    with pytest.raises(NoExactSolution, match=cause):
        solve(network)
