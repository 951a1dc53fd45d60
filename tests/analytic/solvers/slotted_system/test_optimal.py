"""`best_policy` on slotted systems, against reference values, a linear programme and the simulator."""

import itertools
import json
import math
import runpy
from collections import namedtuple
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog

from analytic import AccuracyWarning, NoExactSolution, SlottedSystem, best_policy, solve
from analytic.solvers.slotted_system import mdp, truncation
from experiments.plots.decision_maps import decision_map
from simulate import run
from simulate.user_functions import choice

FOLDER = Path(__file__).parents[3] / "reference"
MODELS = runpy.run_path(str(FOLDER / "systems.py"))
Age, Sensor, arq = MODELS["Age"], MODELS["Sensor"], MODELS["arq"]


@pytest.mark.parametrize("case", json.loads((FOLDER / "systems.json").read_text())["best"], ids=lambda c: c["model"])
def test_reference_values(case):
    best = best_policy(eval(case["model"], MODELS), budget=case["budget"])
    assert best.value == approx(case["best"], rel=1e-7)
    assert best.low <= best.value <= best.high < best.low + 1e-6
    solved = solve(best.model)
    assert solved.aoi.mean() == approx(best.value, rel=1e-8)
    assert all(solved.measures[name] <= limit for name, limit in case["budget"].items())


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.integers(2, 5), st.integers(0, 2))
def test_random_systems_against_a_linear_programme_and_both_engines(seed, size, budgets):
    rng = np.random.default_rng(seed)
    transitions, costs = rng.dirichlet(np.ones(size), (size, 3)), rng.random((2, size, 3))
    measures = {"a": lambda state, k: costs[0, state.age, k], "b": lambda state, k: costs[1, state.age, k]}
    system = SlottedSystem(
        Age(0), lambda state, k, luck: Age(luck.pick(transitions[state.age, k])), range(3), measures=measures
    )
    anyhow = solve(replace(system, policy=lambda state, luck: luck.pick([1, 1, 1])))
    budget = dict(itertools.islice(anyhow.measures.items(), budgets))
    best = best_policy(system, budget=budget)

    balance = np.eye(size).repeat(3, axis=0) - transitions.reshape(-1, size)
    equal = {"A_eq": [*balance.T, np.ones(3 * size)], "b_eq": [0] * size + [1]}
    limits = [budget.get(name, 1) for name in measures]
    assert best.value == approx(linprog(np.arange(size).repeat(3), costs.reshape(2, -1), limits, **equal).fun, rel=1e-6)

    exact = solve(best.model)
    assert all(exact.measures[name] <= limit for name, limit in budget.items())
    with mock.patch.object(choice, "COMPILING_SECONDS", math.inf):  # else a busy machine compiles each system
        simpy, compiled = (run(best.model, slots=3000, seed=seed, engine=engine) for engine in ("simpy", "compiled"))
    assert simpy.table().equals(compiled.table())
    for value, sample in (best.value, simpy.aoi.mean()), (exact.peak.mean(), simpy.peak.mean()):
        assert abs(sample.value - value) < 2.5 * (sample.high - sample.value)  # five standard errors


def test_exact_and_modified_policy_iteration_agree(monkeypatch):
    system = MODELS["two_sources"]((0.9, 0.8), weights=[1, 2])
    by_policies = best_policy(system)
    monkeypatch.setattr(mdp, "_FEW_STATES", 0)
    assert best_policy(system).value == approx(by_policies.value, rel=1e-8)


def test_the_policy_meets_its_budget_in_a_run_and_above_the_truncation_level():
    best = best_policy(arq(0.7), budget={"sending": 0.3})
    assert best.value == approx(2.968571429)
    assert [best.policy(Age(age), None) for age in (3, 5, 10**9)] == [False, True, True]
    sending = run(best.model, slots=10_000, seed=1, engine="simpy").measures["sending"]
    assert sending.value == approx(0.3, abs=2 * (sending.high - sending.value))


@pytest.mark.parametrize("success", [0.7, 1])
def test_a_bounded_penalty_does_not_fall_silent(success):
    best = best_policy(arq(success), lambda x: x > 5, budget={"sending": 0.1})
    assert best.value == approx(1 - 5 * 0.1 * success)  # each delivery buys five good slots
    assert solve(best.model).aoi.mean() < 10


def test_steep_penalties():
    assert best_policy(arq(0.5), lambda x: 1.6**x).value == approx(4)
    with pytest.raises(NoExactSolution, match="may be infinite"):
        best_policy(arq(0.5), lambda x: 3.0**x)


def test_a_far_value_of_a_bounded_field_is_not_missed():
    """Forty units buy 40 slots of certain deliveries, which no truncation level below 40 would show."""

    def step(state, action, luck):
        if state.battery < 0:
            return Sensor(1, state.battery + 1)
        battery = -40 if state.battery == 40 else state.battery + action
        return Sensor(1 if luck.coin(0.8) else state.age + 1, battery)

    assert best_policy(SlottedSystem(Sensor(1, 0), step, [0, 1])).value < 1.15  # never charging gives 1.25


def test_a_counter_without_end_is_followed_far(monkeypatch):
    """From 20 on every update arrives, which no low truncation level would show."""

    def step(state, action, luck):
        return Sensor(1 if state.battery >= 20 else state.age % 2 + 1, state.battery + action)

    monkeypatch.setattr(truncation, "_LOOK_AHEAD_ALL_ACTIONS", 200)
    assert best_policy(SlottedSystem(Sensor(1, 0), step, [0, 1])).value == approx(1)


def test_a_risk_too_rare_to_see_shows_in_the_range():
    def step(state, hurry, luck):
        is_broken = state.battery or (hurry and luck.coin(1e-12))
        return Sensor(1 if luck.coin(0.2 if is_broken else 0.5 + 0.1 * hurry) else state.age + 1, is_broken)

    with pytest.warns(AccuracyWarning, match="only known to lie between"):
        best = best_policy(SlottedSystem(Sensor(1, False), step, [False, True]))
    assert best.low <= 2 <= best.high  # never to hurry gives 2


def test_a_source_of_weight_zero_may_starve():
    best = best_policy(MODELS["two_sources"]((0.99, 0.6), weights=[1, 0]))
    assert (best.low, best.high) == approx((1 / 0.99, 1 / 0.99))


def test_infeasible_and_unknown_budgets():
    system = replace(arq(0.5), measures={"energy": lambda state, send: 0.25 + send})
    with pytest.raises(ValueError, match=r"least possible one is \{'energy': 0.25\}"):
        best_policy(system, budget={"energy": 0.2})
    with pytest.raises(ValueError, match="did you mean 'energy'"):
        best_policy(system, budget={"enery": 0.5})


def test_the_picture():
    figure = decision_map(best_policy(arq(0.7), budget={"sending": 0.3}))
    assert figure.axes[0].collections[0].get_array()[0, :5].tolist() == [0, 0, 0, 1, 1]
    assert "P(True) = 0.667" in figure.legends[0].get_texts()[-1].get_text()
    wide = SlottedSystem(namedtuple("Wide", "age b c")(1, 0, 0), lambda state, _, luck: state)
    with pytest.raises(ValueError, match="one or two fields"):
        decision_map(best_policy(wide))
