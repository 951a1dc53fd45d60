"""A run that stays in one of two modes warns. An unexpected warning fails any test."""

import random
import warnings
from functools import partial

import numpy as np
import pytest

from analytic import AccuracyWarning, Network, each, schedulers, with_memory
from simulate import run


def aloha(sources, probability, limit=1, arrivals=1):
    return Network([1] * sources, partial(schedulers.aloha, chance=probability, limit=limit), arrivals)


@pytest.mark.parametrize(
    ("network", "slots", "start"),
    [
        (aloha(50, 0.14, arrivals=0.005), 100_000, "backlogged"),  # its mean age is 10,077, and a run gives 210
        (aloha(100, 0.0469, 220), 5000, ""),
        (aloha(100, 0.0469, 220), 100_000, ""),
        (aloha(10, 0.55, 50), 100_000, ""),
        (aloha(4, 1, 4, arrivals=0.01), 1000, ""),
    ],
)
def test_a_bistable_network_warns(network, slots, start):
    with pytest.warns(AccuracyWarning) as caught:
        assert run(network, slots=slots, seed=0).is_too_short()
    assert any(f"started {start}" in str(one.message) and "congested" in str(one.message) for one in caught)


def test_short_but_deep_congestion_warns():
    """It comes about once in four runs, and lifts the mean from 52.5 to about 54."""
    with warnings.catch_warnings(action="ignore"):
        assert all(run(aloha(20, 0.275, 100), seed=seed).is_too_short() for seed in range(8))


@pytest.mark.parametrize(
    ("network", "slots"),
    [(aloha(5, 0.3, 8), 8000), (aloha(50, 0.06, arrivals=0.005), 100_000), (aloha(50, 0.1, 250), 100_000)],
)
def test_a_stable_network_does_not_warn(network, slots):
    assert not any(run(network, slots=slots, seed=seed).is_too_short() for seed in range(3))


@pytest.mark.parametrize("engine", ["simpy", "auto"])
def test_a_policy_is_called_only_for_the_slots_of_its_run(engine):
    asked = []

    def noting(slot):
        asked.append(slot.time)
        return each(0.3)

    def counting(slot, calls):
        calls += 1
        return each(0.3)

    with warnings.catch_warnings(action="ignore"):
        result = run(Network([1] * 3, noting), slots=1000, warmup=0, seed=0, engine=engine, precision=0.2)
    assert result.slots > 1000 and asked == list(range(result.slots))
    result = run(Network([1] * 3, with_memory(counting, np.zeros(1))), slots=4000, warmup=0, seed=0, engine=engine)
    assert result.memory == 4000


def test_the_global_random_generators_are_used_only_by_the_run():
    def drawing(slot):
        return each(0.2 * (random.random() + np.random.random()))  # noqa: NPY002

    def seeded():
        random.seed(0)
        np.random.seed(0)  # noqa: NPY002

    seeded()
    expected = [drawing(None).values for _ in range(1001)][-1]
    seeded()
    with warnings.catch_warnings(action="ignore"):
        run(Network([1] * 3, drawing), slots=1000, warmup=0, seed=0)
    assert drawing(None).values == expected


def test_a_policy_that_cannot_be_copied_is_said_to_be_untested(tmp_path):
    with (tmp_path / "log").open("w+") as log, pytest.warns(AccuracyWarning) as caught:
        result = run(Network([1] * 2, lambda slot: each(0.5 * log.write("."))), slots=2000, warmup=0, seed=0)
    assert any("not tested for a congested mode" in str(one.message) for one in caught)
    assert len((tmp_path / "log").read_text()) == 2000 and not result.is_too_short()


def test_a_policy_that_handles_only_its_run_is_said_to_be_untested():
    def until_the_end(slot):
        return each([0.5] * 2 if slot.time < 2000 else None)

    with pytest.warns(AccuracyWarning, match="not tested for a congested mode.*until_the_end"):
        assert not run(Network([1] * 2, until_the_end), slots=2000, warmup=0, seed=0).is_too_short()
