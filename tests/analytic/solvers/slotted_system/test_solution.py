"""`solve` on slotted systems, against reference values, networks and theory."""

import json
import math
import pickle
import random
import runpy
from collections import namedtuple
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from analytic import (
    AccuracyWarning,
    Network,
    NoExactSolution,
    PolicyError,
    SlottedSystem,
    best_policy,
    highest,
    solve,
    with_memory,
)
from analytic.solvers.slotted_system import state_space, truncation
from simulate import run

FOLDER = Path(__file__).parents[3] / "reference"
MODELS = runpy.run_path(str(FOLDER / "systems.py"))
Age, arq = MODELS["Age"], MODELS["arq"]
Pair = namedtuple("Pair", "age other")


def renewing(state, _, luck):
    return Age(1 if luck.coin(0.5) else state.age + 1)


@pytest.mark.parametrize("case", json.loads((FOLDER / "systems.json").read_text())["slotted"], ids=lambda c: c["model"])
def test_reference_values(case):
    result, (expected,) = solve(eval(case["model"], MODELS)), case["aoi"]
    assert result.aoi.moment([1, 2]) == approx([expected["mean"], expected["second_moment"]], rel=1e-7)
    assert [[x, result.aoi.sf(x)] for x, _ in expected["tail"]] == approx(np.array(expected["tail"]), rel=1e-7)
    assert result.measures == approx(case["measures"], rel=1e-7)
    assert set(result.table().quantity) == {"aoi", "peak", *["measure"] * len(case["measures"])}


def test_a_network_written_as_a_system():
    ours = solve(MODELS["two_sources"]((0.9, 0.7), weights=[1, 3]))
    theirs = solve(Network([0.9, 0.7], lambda slot: highest(slot.ages), weights=[1, 3]))
    for source in 0, 1, "all":
        one, other = ours.for_source(source), theirs.for_source(source)
        assert [one.aoi.var(), one.peak.mean(), one.peak.sf(9)] == approx(
            [other.aoi.var(), other.peak.mean(), other.peak.sf(9)], rel=1e-6
        )


def test_far_tails_and_penalties_raise_the_truncation_level():
    result = solve(SlottedSystem(Age(1), renewing))
    assert result.aoi.sf(200) == approx(0.5**200, rel=1e-6, abs=0)
    assert result.peak.expect(lambda x: 1.8**x) == approx(9, rel=1e-6)
    with pytest.warns(AccuracyWarning, match="infinite"):
        assert result.aoi.expect(lambda x: 2.5**x) == math.inf
    assert result.aoi.sf(5000) == 0
    with pytest.warns(AccuracyWarning, match="quantile is not confirmed"):
        result.aoi.ppf(1)
    assert pickle.loads(pickle.dumps(solve(SlottedSystem(Age(1), renewing)).aoi)).mean() == approx(2)


def test_an_age_of_zero_is_a_peak_if_it_stays():
    result = solve(SlottedSystem(Age(0), lambda state, _, luck: Age(int(not state.age and luck.coin(0.25)))))
    assert (result.aoi.pmf(0), result.peak.pmf(0)) == approx((0.8, 0.75))


def test_a_long_period_is_not_truncated():
    result = solve(arq(1, threshold=700))
    assert (result.aoi.mean(), result.peak.mean(), result.aoi.sf(700)) == approx((350.5, 700, 0))


@pytest.mark.parametrize(("success", "threshold"), [(0.8, 625), (0.9999, 130)])
def test_a_first_level_that_is_far_higher_than_needed(success, threshold):
    result = solve(arq(success, threshold))
    assert result.peak.mean() == approx(threshold - 1 + 1 / success)
    with pytest.warns(AccuracyWarning, match="quantile is not confirmed"):
        result.aoi.ppf(1)  # the age has no bound, though the probabilities underflow


def test_a_rare_outage_above_the_first_levels_is_found():
    def step(state, _, luck):
        if not state.other and luck.coin(0.8):
            return Pair(1, 0)
        return Pair(state.age + 1, not luck.coin(0.05) if state.other else state.age == 20)

    ages = np.arange(1, 2000)
    lasting = 0.95 ** (ages[20:] - 21)
    ended = 0.05 * (lasting - 0.2 ** (ages[20:] - 21)) / 0.75  # and no update has come since
    weights = np.append(0.2 ** (ages[:20] - 1), 0.2**20 * (lasting + ended))
    assert solve(SlottedSystem(Pair(1, 0), step)).aoi.moment(6) == approx(np.average(ages**6.0, weights=weights))


@pytest.mark.parametrize(
    "step",
    [
        lambda state, _, luck: Pair(1 if state.age < 60 and luck.coin(0.8) else state.age + 1, 0),
        lambda state, _, luck: (
            Pair(1, 0) if not state.other and luck.coin(0.8) else Pair(state.age + 1, state.age > 19)
        ),
    ],
)
def test_a_final_failure_above_the_first_levels_is_found(step):
    with pytest.warns(AccuracyWarning, match="starve"):
        assert solve(SlottedSystem(Pair(1, 0), step)).aoi.mean() == math.inf


def test_infinity_may_stand_for_no_packet():
    def step(state, _, luck):
        packet = 0 if luck.coin(0.4) else state.other
        return Pair(packet + 1, math.inf) if packet < math.inf and luck.coin(0.7) else Pair(state.age + 1, packet + 1)

    assert solve(SlottedSystem(Pair(1, math.inf), step)).aoi.mean() == approx(1 / 0.4 + 1 / 0.7 - 1)


def test_recurrent_classes_count_by_their_absorption_probabilities():
    def step(state, _, luck):
        period = state.other or (2, 5)[luck.pick([1, 3])]
        return Pair(state.age % period + 1, period)

    result = solve(SlottedSystem(Pair(1, 0), step))
    assert (result.aoi.mean(), result.peak.mean()) == approx((1.5 / 4 + 3 * 3 / 4, 2 / 4 + 5 * 3 / 4))


def test_a_level_reached_only_in_transient_states_is_raised_too():
    def step(state, _, luck):
        if 0 <= state.other < 3000:
            return Pair(1, -1 if luck.coin(0.0005) else state.other + 1)
        return Pair(1 if state.other < 0 else 2, state.other)

    assert solve(SlottedSystem(Pair(1, 0), step)).aoi.mean() == approx(1 + 0.9995**3000)


def test_starving_is_infinite_with_a_warning():
    system = replace(MODELS["two_sources"]((1, 1)), policy=lambda state, luck: 0)
    result = solve(system)
    assert result.aoi.mean() == approx(1)
    with pytest.warns(AccuracyWarning, match=r"starve.*age\[1\]"):
        assert result.for_source(1).peak.mean() == math.inf


@pytest.fixture
def few_states(monkeypatch):
    for module, name in (state_space, "MAX_STATES"), (truncation, "MAX_STATES"), (truncation, "_TRIAL_STATES"):
        monkeypatch.setattr(module, name, 5000)
    monkeypatch.setattr(truncation, "_FEW_STATES", 100)
    monkeypatch.setattr(truncation, "_STARVING_STATES", 100)


@pytest.mark.parametrize(
    "step",
    [
        lambda state, _, luck: Pair(1 if luck.coin(0.9) else state.age + 1, state.other + 1),
        lambda state, _, luck: Pair(1 if state.other % 7 == 6 else state.age + 1, state.other + 1),
        lambda state, _, luck: Pair(1, state.other / 2 + luck.coin(0.5)),
    ],
)
def test_too_many_states_name_the_field(step, few_states):
    with pytest.raises(NoExactSolution, match=r"5,000 states, and its field.* other grow"):
        solve(SlottedSystem(Pair(1, 0), step))


def test_a_real_valued_field_is_refused_early(monkeypatch):
    monkeypatch.setattr(state_space, "_MAX_REAL_VALUES", 1000)
    with pytest.raises(NoExactSolution, match="1,000 real values, and its field other grows"):
        solve(SlottedSystem(Pair(1, 0), lambda state, _, luck: Pair(1, state.other / 2 + luck.coin(0.5))))


def endless(state, _, luck):
    while luck.coin(0.5):
        pass
    return state


@pytest.mark.parametrize(
    ("start", "step", "cause"),
    [
        (Age(1), lambda state, _, luck: Age(luck.rng.integers(3)), r"luck.rng.*Age\(age=1\)"),
        (Age(np.ones(2)), lambda state, _, luck: state, "arrays"),
        (Age(1), endless, "endless has more than"),
    ],
)
def test_what_can_only_be_simulated(start, step, cause):
    system = SlottedSystem(start, step)
    with pytest.raises(NoExactSolution, match=cause):
        solve(system)
    assert run(system, slots=5000, seed=1).aoi.mean().value == approx(1, abs=0.1)


def at_three(fault):
    def faulty(state, action, luck):
        return fault(luck) if state.age == 3 else renewing(state, action, luck)

    return {"step": faulty}


def remembering(age):
    switch = [False]

    def faulty(state, action, luck):
        switch[0] ^= state.age == age
        return Age(1 if luck.coin(0.001 + 0.001 * switch[0]) else state.age + 1)

    return {"step": faulty}


AT_THREE = r".*at Age\(age=3\)"
FAULTS = [
    (at_three(lambda luck: 1 / 0), "step faulty raised ZeroDivisionError" + AT_THREE),
    (at_three(lambda luck: (1,)), "step faulty .*another shape" + AT_THREE),
    (at_three(lambda luck: Age([1])), "step faulty .*another shape" + AT_THREE),
    (at_three(lambda luck: Age(luck.coin(1.1))), r"step faulty .*\[0, 1\]" + AT_THREE),
    (at_three(lambda luck: Age(luck.coin(math.nan))), r"step faulty .*\[0, 1\]" + AT_THREE),
    (at_three(lambda luck: Age(luck.pick([2, -1]))), "step faulty .*luck.pick" + AT_THREE),
    (at_three(lambda luck: Age(random.randrange(3))), r"step faulty draws its own.*at Age"),
    (remembering(1), r"step faulty keeps state between calls, in switch, at Age"),
    (remembering(3), r"step faulty keeps state between calls, in switch, at Age"),
    ({"age": lambda state: 2 - state.age}, "age <lambda> gave -1" + AT_THREE),
    ({"actions": lambda state: [None] * (state.age != 3)}, "actions <lambda> returned" + AT_THREE),
    ({"measures": {"cost": lambda state, _: 1 / (3 - state.age)}}, "measure 'cost' raised" + AT_THREE),
]


@pytest.mark.parametrize("method", [solve, best_policy, lambda system: run(system, slots=1000, seed=1)])
@pytest.mark.parametrize(("fields", "message"), FAULTS)
@pytest.mark.filterwarnings("ignore::analytic.AccuracyWarning")
def test_a_fault_names_the_function_and_the_state(method, fields, message):
    with pytest.raises(PolicyError, match=message):
        method(SlottedSystem(**{"start": Age(1), "step": renewing, **fields}))


@pytest.mark.parametrize("method", [solve, run])
def test_an_action_must_be_chosen_and_allowed(method):
    with pytest.raises(PolicyError, match="policy <lambda> chose 2" + AT_THREE):
        method(replace(arq(0.5), policy=lambda state, luck: state.age - 1))
    with pytest.raises(ValueError, match="no policy"):
        method(arq(0.5).without_rule())


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"start": (1,)}, "named tuple"),
        ({"start": Age("old")}, "named tuple of numbers"),
        ({"start": namedtuple("Level", "level")(1)}, "no field `age`"),
        ({"step": lambda state, luck: state}, r"\(state, action, luck\)"),
        ({"policy": with_memory(lambda state, luck, memory: None, [0])}, "takes no with_memory"),
        ({"actions": []}, "one or more"),
        ({"weights": [1, 2]}, "one for each source"),
        ({"measures": [len]}, "dictionary"),
    ],
)
def test_bad_fields(fields, message):
    with pytest.raises(ValueError, match=message):
        SlottedSystem(**{"start": Age(1), "step": renewing, **fields})
