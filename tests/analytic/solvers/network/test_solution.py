"""The exact ages of slotted networks, against reference values, formulas and the simulator."""

import json
import math
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import analytic
from analytic import (
    AccuracyWarning,
    Network,
    NoExactSolution,
    PolicyError,
    each,
    highest,
    markov_channel,
    one_of,
    solve,
)
from analytic import schedulers as ready
from analytic.rules import Slot
from analytic.solvers.truncation import WorkLimit
from simulate import run

CASES = json.loads((Path(__file__).parents[3] / "reference" / "slotted.json").read_text())
REFERENCE = [case for case in CASES if "aoi" in case]


def means(network):
    exact = solve(network)
    return [exact.for_source(source).aoi.mean() for source in range(len(network.success))]


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["model"])
def test_reference_values(case):
    exact = solve(eval(case["model"], {**vars(analytic), "partial": partial}))
    for source, expected in enumerate(case["aoi"]):
        aoi = exact.for_source(source).aoi
        assert aoi.mean() == pytest.approx(expected["mean"], rel=1e-8)
        for x, tail in expected["tail"]:
            assert aoi.sf(x) == pytest.approx(tail, rel=5e-7)


def test_one_source_is_geometric():
    exact = solve(Network([0.25]))
    for age in exact.aoi, exact.peak:
        assert age.pmf([0, 1, 1.5, 3, math.inf]) == pytest.approx([0, 0.25, 0, 0.25 * 0.75**2, 0])
        assert age.cdf([-1, 0.5, 2.5, math.inf]) == pytest.approx([0, 0, 1 - 0.75**2, 1])
        assert age.sf([-1, 2, math.inf]) == pytest.approx([1, 0.75**2, 0])
        assert age.ppf([0, 0.25, 0.26, 0.99, 1]).tolist() == [1, 1, 2, 17, math.inf]
        assert age.isf(0.75**5) == 5
        assert (age.var(), age.std(), *age.moment([0, 1, 2])) == pytest.approx((12, math.sqrt(12), 1, 4, 28), rel=1e-7)
    assert exact.shares == pytest.approx({"delivered": 0.25, "dropped": 0.75, "sending": 1})
    assert exact.delay is None
    assert exact.wait is None


@pytest.mark.parametrize(("buffer", "mean"), [(True, 1 / 0.4 + 1 / 0.6 - 1), (False, 1 / 0.24)])
def test_random_arrivals(buffer, mean):
    assert means(Network([0.6], arrivals=0.4, buffer=buffer)) == pytest.approx([mean], rel=1e-8)


@pytest.mark.parametrize("switch", [0.3, 1e-5, 1e-11, 1e-15])
def test_a_markov_channel_however_slow(switch):
    transitions = np.array([[1 - switch, switch], [2 * switch, 1 - 2 * switch]])
    failing = np.diag([0.1, 0.7]) @ transitions
    mean = (np.array([2, 1]) / 3 @ np.linalg.inv(np.eye(2) - failing)).sum()
    assert means(Network([markov_channel(transitions, [0.9, 0.3])])) == pytest.approx([mean], rel=1e-8)


def test_policies_that_ignore_the_ages_serve_many_sources():
    assert solve(Network([1] * 10, partial(ready.aloha, chance=0.1))).aoi.mean() == pytest.approx(
        25.811747917, rel=1e-8
    )
    two_channels = Network([0.8] * 6, lambda slot: each(0.5), channels=2)
    assert solve(two_channels).aoi.mean() == pytest.approx(1 / (0.8 * 0.5 * 6 / 32), rel=1e-8)
    success = np.linspace(0.5, 1, 6)
    exact = solve(Network(success, ready.randomized), source="all")
    assert exact.aoi.mean() == pytest.approx((success**-0.5).sum() ** 2 / 6, rel=1e-8)


def test_turns_whose_order_hardly_ever_changes():
    # The order of the turns does not matter: a source waits for a sum of three geometric times.
    success = np.array([0.9, 0.9, 0.8])
    wait, variance = (1 / success).sum(), ((1 - success) / success**2).sum()
    assert solve(Network(success)).aoi.mean() == pytest.approx((variance / wait + wait + 1) / 2, rel=1e-8)


def test_a_periodic_chain():
    exact = solve(Network([1] * 40, ready.max_age))
    assert exact.aoi.pmf([1, 40, 41]) == pytest.approx([1 / 40, 1 / 40, 0])
    assert exact.aoi.ppf([0.5, 1]).tolist() == [20, 40]
    assert (exact.peak.mean(), exact.peak.var()) == pytest.approx((40, 0))


def test_all_sources_mix_by_weight():
    exact = solve(Network([0.9, 0.4], weights=[1, 3]), source="all")
    first, second = exact.for_source(0), exact.for_source(1)
    assert exact.aoi.sf(4) == pytest.approx(0.25 * first.aoi.sf(4) + 0.75 * second.aoi.sf(4))
    assert exact.peak.mean() == pytest.approx(0.25 * first.peak.mean() + 0.75 * second.peak.mean())
    assert exact.shares["sending"] == pytest.approx(0.25 * first.shares["sending"] + 0.75 * second.shares["sending"])
    assert set(exact.table(tail=[3], quantile=[0.9]).quantity) == {"aoi", "peak", "packets"}
    assert pickle.loads(pickle.dumps(exact)).aoi.mean() == exact.aoi.mean()


@pytest.mark.parametrize(
    ("network", "expected"),
    [
        (Network([0.9, 0.3], lambda slot: highest([2, 1])), [1 / 0.9, math.inf]),
        (Network([0.9, 0.3, 0.5], weights=[1, 1, 0]), [2.31590856, 4.29766829, math.inf]),
        (Network([0.5, 1], arrivals=[1, 0]), [2, math.inf]),
        (Network([0.9, 0], ready.max_age), [math.inf, math.inf]),
        (Network([1, 1], partial(ready.aloha, chance=1, limit=3)), [math.inf, math.inf]),
    ],
)
def test_a_starved_source_has_an_infinite_age(network, expected):
    assert means(network) == pytest.approx(expected, rel=1e-8)
    starved = solve(network, source=len(expected) - 1)
    assert (starved.aoi.sf(1e9), starved.aoi.ppf(0.5), starved.aoi.var()) == (1, math.inf, math.inf)
    assert starved.aoi.expect(lambda x: 1 - np.exp(-x)) == 1


def test_several_recurrent_classes_count_by_their_absorption_probabilities():
    def winner_keeps_it(slot):
        return one_of([1, 3]) if slot.ages[0] == slot.ages[1] else highest(1 / slot.ages)

    exact = solve(Network([1, 1], winner_keeps_it))
    with pytest.warns(AccuracyWarning, match="not proved"):
        assert exact.aoi.pmf([1, math.inf]) == pytest.approx([0.25, 0.75])
    assert exact.for_source(1).shares["sending"] == pytest.approx(0.75)


@pytest.mark.parametrize("waits", [lambda age: age < 300, lambda age: age != 77])
def test_a_threshold_above_the_truncation_level_is_not_starvation(waits):
    period = next(age for age in range(1, 1000) if not waits(age))
    network = Network([1, 1], lambda slot: highest([1, 0 if waits(slot.ages[1]) else 2]))
    assert means(network) == pytest.approx([1 + 1 / period, (period + 1) / 2], rel=1e-10)


def test_far_tails_and_steep_penalties_are_right_in_any_order():
    aoi = solve(Network([0.5, 0.5], ready.max_age)).aoi
    before = aoi.sf(5), aoi.mean()
    # The time between deliveries is the sum of two geometric times.
    assert aoi.sf([60, 150]) == pytest.approx([(x + 2) / 2 * 0.5**x for x in (60, 150)], rel=1e-6, abs=0)
    assert aoi.expect(lambda x: x > 100) == pytest.approx(51 * 0.5**100, rel=1e-6, abs=0)
    assert aoi.isf(1e-30) == next(x for x in range(1, 200) if (x + 2) / 2 * 0.5**x <= 1e-30)
    assert aoi.expect(lambda x: 1.6**x) == pytest.approx(0.5 * 0.8 / 0.2**2, rel=1e-6)
    assert (aoi.sf(5), aoi.mean()) == before
    assert aoi.expect(lambda x: 2.01**x) == math.inf
    assert solve(Network([0.5])).aoi.expect(lambda x: -(2.0**x)) == -math.inf


def test_a_tail_out_of_reach_warns(monkeypatch):
    monkeypatch.setattr(WorkLimit, "TRIAL_SECONDS", 0.1)
    aoi = solve(Network([0.9, 0.8])).aoi
    with pytest.warns(AccuracyWarning, match="the states left out may hold"):
        aoi.sf(150)


def counting():
    calls = [0]

    def policy(slot):
        calls[0] += 1
        return highest(slot.ages + np.array([calls[0] > 50, 0]))

    return policy


@pytest.mark.parametrize(
    ("network", "error", "text"),
    [
        (Network([1, 1], ready.round_robin), NoExactSolution, "slot.time"),
        (
            Network([0.5, 0.5], lambda slot: highest(slot.ages if slot.ages[0] < 9 else [1, slot[4]])),
            ValueError,
            "time",
        ),
        (Network([0.5, 0.5], counting()), NoExactSolution, "keeps state"),
        (Network([0.5, 0.5], lambda slot: highest(np.random.default_rng().random(2))), NoExactSolution, "simulate"),
        (Network([0.5, 0.5], lambda slot: highest([1, 2, 3])), PolicyError, "3 values for 2 sources"),
        (Network([0.5, 0.5], partial(ready.aloha, chance=1.5, limit=4)), PolicyError, "outside"),
        (Network([0.9] * 30, arrivals=0.5), NoExactSolution, "simulate"),
        (Network([0.9, 0.7, 0.5, 0.3, 0.2]), NoExactSolution, "too large"),
    ],
)
def test_refusals(network, error, text):
    with pytest.raises(error, match=text):
        solve(network)


def test_a_users_policy_gets_a_real_slot_and_cannot_spoil_it():
    def meddling(slot):
        match slot:
            case Slot(ages=ages, weights=weights):
                weights *= 2
                ages *= 3
                return highest(np.sqrt(weights * slot.success) * ages - weights.max() * 2.1)

    def plain(slot):
        return highest(np.sqrt(2 * slot.success) * (3 * slot.ages) - 4.2)

    assert means(Network([0.9, 0.8], meddling)) == means(Network([0.9, 0.8], plain))


CHANNELS = st.sampled_from([1, 0.9, 0.7, markov_channel([[0.8, 0.2], [0.7, 0.3]], [1, 0.6])])
POLICIES = [ready.max_age, ready.max_weight, ready.whittle, ready.randomized, partial(ready.aloha, chance=0.5, limit=2)]


@settings(max_examples=10)
@given(
    st.lists(CHANNELS, min_size=2, max_size=2),
    st.sampled_from(POLICIES),
    st.sampled_from([1, [1, 0.8], [0.99, 0.9]]),
    st.sampled_from([1, 1, 2]),
    st.booleans(),
)
def test_the_simulator_agrees(success, policy, arrivals, channels, buffer):
    network = Network(success, policy, arrivals, [1, 2], channels, buffer)
    exact, sampled = solve(network, source=1), run(network, slots=8000, seed=1, source=1, engine="simpy")
    for truth, estimate in (exact.aoi.mean(), sampled.aoi.mean()), (exact.peak.mean(), sampled.peak.mean()):
        assert abs(truth - estimate.value) <= estimate.high - estimate.low + 1e-9  # about four standard errors
    for name, fraction in exact.shares.items():
        assert float(sampled.shares[name].value) == pytest.approx(fraction, abs=0.025)


@pytest.mark.parametrize(("sources", "probability"), [(4, 0.9), (200, 0.005)])
def test_long_waits_under_aloha_are_geometric(sources, probability):
    delivery = probability * (1 - probability) ** (sources - 1)
    aoi = solve(Network([1] * sources, partial(ready.aloha, chance=probability)), source="all").aoi
    assert aoi.mean() == pytest.approx(1 / delivery, rel=1e-8)
    assert aoi.sf(3000) == pytest.approx((1 - delivery) ** 3000, rel=1e-6)


def test_only_sources_that_are_alike_share_a_solution():
    probabilities, success = np.array([0.1, 0.1, 0.2, 0.1]), np.array([0.5, 0.5, 0.5, 0.25])
    result = solve(Network(success.tolist(), partial(ready.aloha, chance=probabilities)))
    deliveries = success * probabilities / (1 - probabilities) * np.prod(1 - probabilities)
    assert [result.for_source(k).aoi.mean() for k in range(4)] == pytest.approx(1 / deliveries, rel=1e-8)
    first_wins = solve(Network([0.5, 0.5], lambda slot: highest(1)))
    assert [first_wins.for_source(k).aoi.mean() for k in range(2)] == pytest.approx([2, math.inf])
