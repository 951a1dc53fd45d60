"""The two engines of a slotted system, and its random stream."""

import pickle
import runpy
from collections import namedtuple
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.random import SeedSequence
from pytest import approx
from scipy.stats import chisquare

from analytic import PolicyError, SlottedSystem, best_policy
from examples.harvesting import sensor
from simulate import run
from simulate.slotted_system.compiled import CompiledSystem
from simulate.slotted_system.reference import SimpySystem, random_streams
from simulate.user_functions import choice

MODELS = runpy.run_path(str(Path(__file__).parents[2] / "reference" / "systems.py"))
Age = MODELS["Age"]
Field = namedtuple("Field", "age coin")  # a field may have the name of a method of the random stream
Weather = namedtuple("Weather", "age sunny noise")


def in_place(state, source, luck):
    for each in range(3):
        state.age[each] += 1
    if luck.coin(0.5) or luck.coin(0.5):
        state.age[source] = luck.pick(np.array([0.0, 3.0, 1.0]))
    return Field(state.age, 0.5 * state.coin + luck.coin(state.coin / 4 + 0.2))


ARRAYS = SlottedSystem(
    Field(np.ones(3, int), 0),
    in_place,
    range(3),
    lambda state, luck: state.age.argmax() if luck.coin(0.9) else 0,
    measures={"level": lambda state, source: state.coin, "first": lambda state, source: source == 0},
)


@pytest.fixture
def always_compiling(monkeypatch):
    monkeypatch.setattr(choice, "COMPILING_SECONDS", 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "system", [lambda: ARRAYS, lambda: best_policy(MODELS["arq"](0.7), budget={"sending": 0.3}).model]
)
def test_compiled_code_takes_the_same_path(system, always_compiling):
    system = system()
    reference, compiled = SimpySystem(system, SeedSequence(5)), CompiledSystem(system, SeedSequence(5), 3000)
    for slots in 10, 1000, 1, 2000:
        np.testing.assert_equal(compiled.advance(slots), reference.advance(slots))
    assert compiled._choice.code


def test_compiled_code_hands_a_late_fault_to_python(always_compiling):
    system = SlottedSystem(Age(1), lambda state, _, luck: Age(state.age + luck.coin(1 + (state.age == 5000))))
    with pytest.raises(PolicyError, match=r"\[0, 1\].*Age\(age=5000\)"):
        run(system, slots=10_000, seed=1)


def test_an_array_that_grows_late_is_refused_where_it_does(always_compiling):
    def step(state, _, luck):
        return Field(state.age + 1, np.zeros(3) if state.age == 5000 else state.coin)

    with pytest.raises(PolicyError, match=r"another shape.* at Field\(age=5000,"):
        run(SlottedSystem(Field(1, np.zeros(2)), step), slots=10_000, seed=1)


def test_two_policies_get_common_random_numbers_however_often_they_draw():
    def step(state, send, luck):
        noise = luck.rng.normal(size=1 + send)[0]
        age = 1 if send and luck.coin(0.8) else state.age + 1
        return Weather(age, luck.coin(0.3) + luck.pick([1, 1]), noise)

    measures = {"sunny": lambda state, send: state.sunny, "noise": lambda state, send: state.noise}
    eager = SlottedSystem(Weather(1, 0, 0.0), step, [False, True], lambda state, luck: True, measures=measures)
    randomized = replace(eager, policy=lambda state, luck: luck.coin(0.3))
    one, other = (SimpySystem(system, SeedSequence(1)).advance(2000) for system in (eager, randomized))
    np.testing.assert_equal(one.measures, other.measures)
    assert (one.ages[other.ages == 1] == 1).all()
    assert (one.measures[0].mean(), one.measures[1].std()) == approx((0.8, 1), abs=0.07)


def test_draws_are_independent():
    of_policy, of_step = random_streams(SeedSequence(1))
    counts = np.zeros((2,) * 5)
    for slot in range(10_000):
        of_policy.begin(slot)
        of_step.begin(slot)
        coins = of_policy.coin(0.5), of_step.coin(0.5), of_step.coin(0.5), of_step.rng.random() < 0.5
        counts[(*map(int, coins), of_step.pick([1, 1]))] += 1
    assert chisquare(counts.ravel()).pvalue > 0.001


def test_coins_are_independent_where_a_probability_depends_on_a_draw():
    """The second coin sometimes shares the first one's substream. The third always does, with another probability."""
    luck, counts = random_streams(SeedSequence(1))[1], np.zeros((2, 2, 2))
    for slot in range(10_000):
        luck.begin(slot)
        first = luck.coin(0.5)
        counts[int(first), int(luck.coin(0.5 if first else 0.2)), int(luck.coin(0.5004))] += 1
    expected = np.outer([0.5 * 0.8, 0.5 * 0.2, 0.25, 0.25], [0.4996, 0.5004])
    assert chisquare(counts.ravel(), 10_000 * expected.ravel()).pvalue > 0.001


def test_a_run_with_a_function_for_its_ages_can_be_pickled():
    system = replace(sensor(), age=lambda state: (state.age, 2 * state.age))
    result = run(system, slots=2000, seed=1, engine="simpy")
    copied = pickle.loads(pickle.dumps(result))
    assert copied.for_source(1).aoi.mean().value == approx(2 * result.aoi.mean().value)


def test_a_run_has_measures_and_leaves_the_start_alone():
    result = run(MODELS["harvesting"](0.3, 0.8, 3, 2), slots=5000, seed=1, precision=0.04)
    for sample, exact in (result.aoi.mean(), 3.9090585), (result.measures["battery"], 0.4519792):
        assert sample.value == approx(exact, abs=2 * (sample.high - sample.value))
    assert result.slots > 5000 and len(result.over_time())
    SimpySystem(ARRAYS, SeedSequence(1)).advance(5)
    assert ARRAYS.start.age.tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="no packets to log"):
        run(ARRAYS, log=print)
