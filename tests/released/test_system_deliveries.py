"""A seed gives the sample path that it gave at commit 738c1e2, which wrote system_deliveries.json."""

import json
import runpy
import warnings
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from analytic import (
    DROP,
    PREEMPT,
    Event,
    HybridSystem,
    Network,
    Queue,
    SlottedSystem,
    erlang,
    exponential,
    highest,
    one_of,
    with_memory,
)
from simulate import run

SYSTEMS = runpy.run_path(str(Path(__file__).parents[1] / "reference" / "systems.py"))
Fading = namedtuple("Fading", "age gain")


def fading(state, _, luck):
    gain = 0.5 * state.gain + luck.rng.exponential()
    return Fading(1 if luck.coin(gain / (1 + gain)) else state.age + 1, gain)


def bufferless(busy):
    yield Event(1 if busy else 2, to=True, ages={"packet": 0})
    if busy:
        yield Event(1, to=False, ages={"monitor": "packet"})


def gossip(state):
    for node, other in ("a", "b"), ("b", "c"), ("c", "a"):
        yield Event(0.3, state, {node: 0})
        yield Event(1, state, {other: (node, other)})


def repay(slot, owed):
    owed += np.array([0.5, 0.05, 0.05]) - slot.delivered
    return highest(slot.ages + np.maximum(owed, 0))


def explore(slot, rng):
    return one_of(slot.ages + rng.random(2))


def every_third(state, seen):
    seen += 1
    return PREEMPT if seen[0] % 3 == 0 else DROP


MODELS = {
    "harvesting": SYSTEMS["harvesting"](0.3, 0.8, 3, threshold=2),
    "incorrect": SYSTEMS["incorrect"](0.8, 4, 0.7),
    "harq": SYSTEMS["harq"]((0.6, 0.3, 0.1)),
    "two places": SYSTEMS["two_places"](0.4, 0.6),
    "two sources": SYSTEMS["two_sources"]((0.9, 0.4), weights=[1, 3]),
    "fading": SlottedSystem(Fading(1, 0.0), fading),
    "bufferless": HybridSystem(False, bufferless),
    "gossip": HybridSystem(0, gossip, monitors=("a", "b", "c"), weights=[1, 2, 3]),
    "debts": Network([0.9, 0.5, 0.3], with_memory(repay, np.zeros(3))),
    "generator": Network([0.9, 0.5], with_memory(explore, np.random.default_rng(0))),
    "counter": Queue(exponential(2), erlang(1, 2), policy=with_memory(every_third, np.zeros(1))),
}
RUNS = [(1, "simpy", 3000), (1, "compiled", 3000), (2, "auto", 70_000)]


def digest(model, seed, engine, length):
    """Averages that change with any age along the path."""
    unit = "slots" if isinstance(model, Network | SlottedSystem) else "packets"
    with warnings.catch_warnings(action="ignore"):
        sample = run(model, seed=seed, engine=engine, source="all", **{unit: length})
        means = [sample.aoi.mean(), sample.aoi.moment(2), sample.peak.mean()]
        if isinstance(model, SlottedSystem):
            means += sample.measures.values()
    return [mean.value for mean in means]


@pytest.mark.parametrize(("seed", "engine", "length"), RUNS)
@pytest.mark.parametrize("name", MODELS)
def test_a_seed_keeps_its_sample_path(name, seed, engine, length):
    released = json.loads(Path(__file__).with_name("system_deliveries.json").read_text())
    assert_allclose(digest(MODELS[name], seed, engine, length), released[f"{name}, seed {seed}"], rtol=1e-9)
