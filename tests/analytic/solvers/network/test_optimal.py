"""The best schedule and the lower bound, against reference values, the exact solver and the simulator."""

import dataclasses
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
    best_policy,
    lower_bound,
    markov_channel,
    schedulers,
    solve,
)
from analytic.rules import Slot
from analytic.solvers.truncation import WorkLimit
from simulate import run

CASES = json.loads((Path(__file__).parents[3] / "reference" / "slotted.json").read_text())
REFERENCE = [case for case in CASES if "best" in case and case["model"].startswith("Network")]
FADING = markov_channel([[0.8, 0.2], [0.7, 0.3]], [1, 0.2])
ON_OFF = markov_channel([[0.5, 0.5], [0.9, 0.1]], [1, 0])


def mean_age(network):
    return solve(network, source="all").aoi.mean()


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["model"])
def test_reference_values(case):
    best = best_policy(eval(case["model"], vars(analytic).copy()))
    assert best.low - 5e-9 <= case["best"] <= best.high + 5e-9  # the reference has eight decimals
    assert best.low <= best.value <= best.high <= best.low * (1 + 1e-6)


@pytest.mark.parametrize(("sources", "success"), [(1, 0.3), (4, 0.8), (5, 1)])
def test_equal_sources_are_best_served_in_turn(sources, success):
    best = best_policy(Network([success] * sources))
    assert best.low <= (sources + 1) / (2 * success) <= best.high


@settings(max_examples=10)
@given(
    st.lists(st.sampled_from([1, 0.9, 0.6, FADING, ON_OFF]), min_size=2, max_size=2),
    st.sampled_from([1, [1, 0.8], [0.9, 0.8]]),
    st.sampled_from([1, [1, 4], [0, 1]]),
    st.sampled_from([1, 1, 2]),
    st.booleans(),
)
def test_the_best_lies_between_the_bound_and_every_policy(success, arrivals, weights, channels, buffer):
    network = Network(success, arrivals=arrivals, weights=weights, channels=channels, buffer=buffer)
    best = best_policy(network)
    assert lower_bound(network) <= best.high
    assert best.low * (1 - 1e-8) <= mean_age(best.model) <= best.high * (1 + 1e-8)
    for policy in schedulers.max_age, schedulers.max_weight, schedulers.whittle, schedulers.randomized:
        assert best.low <= mean_age(dataclasses.replace(network, policy=policy)) * (1 + 1e-8)


@pytest.mark.parametrize("penalty", [np.square, np.log, lambda x: math.exp(0.3 * x), lambda x: x > 4])
def test_the_policy_reaches_the_least_penalty(penalty):
    network = Network([0.9, 0.6, 0.8], weights=[1, 3, 2], channels=2)
    best = best_policy(network, penalty)
    assert solve(best.model, source="all").aoi.expect(penalty) == pytest.approx(best.value, rel=1e-6)
    assert best.value <= solve(network, source="all").aoi.expect(penalty)


def test_the_policy_pickles_runs_compiled_and_serves_ages_past_its_table():
    best = best_policy(Network([0.9, FADING], arrivals=[0.8, 1]))
    policy = pickle.loads(pickle.dumps(best.policy))
    assert isinstance(policy, partial)
    mean = run(
        dataclasses.replace(best.model, policy=policy), slots=400_000, seed=1, source="all", engine="compiled"
    ).aoi.mean()
    assert abs(mean.value - best.value) <= mean.high - mean.low < 0.02
    for ages, chosen in ([10**6, 1], [1, 0]), ([1, 10**6], [0, 1]):
        slot = Slot(np.array(ages), np.zeros(2, int), np.ones(2), np.array([0.9, 1]), 0)
        assert policy(slot).values.tolist() == chosen
    assert f"mean AoI {best.value:.8g}" in repr(best)


def test_sources_that_never_deliver_and_diverging_penalties():
    assert best_policy(Network([0.9, 0])).value == lower_bound(Network([0.9, 0])) == math.inf
    assert best_policy(Network([0.5, 0], weights=[1, 0])).value == pytest.approx(2, rel=1e-6)
    assert best_policy(Network([0.5, 0]), lambda x: x > 1).value == pytest.approx(0.75)
    assert best_policy(Network([0.9, 0.5]), lambda x: 2.0**x).value == math.inf
    assert best_policy(Network([0.9]), lambda x: math.inf if x > 9 else 0).value == math.inf


@pytest.mark.parametrize(
    "network",
    [
        Network([0.5] * 50),
        Network([0.2] * 6),
        Network([1e-7, 0.5]),
        Network([markov_channel([[1 - 1e-7, 1e-7], [1e-7, 1 - 1e-7]], [0.9, 0.5]), 0.9]),
        Network([markov_channel([[0, 1, 0], [0, 0, 1], [1, 0, 0]], [1, 1, 0]), 0.9]),
    ],
)
def test_a_refusal_gives_the_bound(network):
    with pytest.raises(NoExactSolution, match=f"lower_bound.* {lower_bound(network):.8g}".replace("+", r"\+")):
        best_policy(network)


def test_bad_input():
    with pytest.raises(ValueError, match="never falls"):
        best_policy(Network([0.9, 0.5]), lambda x: (x - 3) ** 2)
    with pytest.raises(ValueError, match="penalty must be a function"):
        best_policy(Network([0.9]), "x**2")
    with pytest.raises(ValueError, match="Network"):
        lower_bound([0.9])


def test_the_bound_has_its_published_form_and_is_tight_for_deterministic_networks():
    assert lower_bound(Network([0.9, 0.3])) == pytest.approx(2.573361560, rel=1e-9)
    success, weights = np.linspace(0.1, 1, 1000), np.linspace(5, 1, 1000)
    published = np.sqrt(weights / success).sum() ** 2 / (2 * weights.sum()) + 0.5
    assert lower_bound(Network(success, weights=weights)) == pytest.approx(published, rel=1e-12)
    assert lower_bound(Network([1] * 6, channels=2)) == pytest.approx(2)
    assert lower_bound(Network([1, 1], arrivals=0.25, channels=2)) == pytest.approx(4)
    # Each channel is good in every other slot, so sending only then loses nothing.
    assert lower_bound(Network([markov_channel([[0, 1], [1, 0]], [1, 0])] * 2)) == pytest.approx(1.5)


def test_a_value_that_rounding_hides_warns_unless_it_is_zero():
    with pytest.warns(AccuracyWarning, match="too near 0"):
        best = best_policy(Network([0.5]), lambda x: x > 100)
    assert best.value == pytest.approx(0.5**100, rel=0.01, abs=0)
    assert best.low <= 0.5**100 <= best.high
    assert best_policy(Network([1, 1]), lambda x: x > 5).value == 0


def test_a_value_that_no_truncation_in_reach_confirms_warns(monkeypatch):
    monkeypatch.setattr(WorkLimit, "TRIAL_SECONDS", 0.1)
    with pytest.warns(AccuracyWarning, match=r"truncations differ by .* ages up to \d+,?\d*$"):
        best = best_policy(Network([0.9, 0.7], weights=[10, 1]), lambda x: -1 / x)
    only_the_first = 10 / 11 * 9 * math.log(0.9)
    assert best.low <= only_the_first <= best.high <= best.low + 1e-3


def test_two_truncations_below_a_penalty_do_not_confirm_each_other():
    """The second source seems best left unserved until the level passes 40, where its penalty begins."""
    network = Network([1, 1])
    best = best_policy(network, lambda x: np.where(x > 40, 1000, np.minimum(x, 2)))
    assert solve(best.model, source="all").aoi.sf(40) == 0
    assert best.value == pytest.approx(1.5, rel=1e-6)


def test_a_deadline_that_reliable_channels_meet():
    best = best_policy(Network([1, 1]), lambda age: np.where(age > 5, np.inf, age))
    assert best.value == pytest.approx(1.5, rel=1e-6)
    with pytest.raises(NoExactSolution, match="where the penalty is infinite"):
        best_policy(Network([1, 1]), lambda age: np.where(age > 2, np.inf, age))
