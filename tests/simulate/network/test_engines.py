"""The slotted network's engines: scripted timelines, the two engines against each other, and theory."""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import SeedSequence

from analytic import Network, PolicyError, each, highest, markov_channel, one_of, schedulers
from simulate import run
from simulate.network.compiled import CompiledNetwork
from simulate.network.reference import SimpyNetwork
from simulate.network.traffic import NetworkTraffic
from simulate.splitmix import splitmix, uniform

both = pytest.mark.parametrize("engine", [SimpyNetwork, CompiledNetwork])
CASES = json.loads((Path(__file__).parents[2] / "reference" / "slotted.json").read_text())
REFERENCE = [case for case in CASES if "aoi" in case]
BURSTY = markov_channel([[0.9, 0.1], [0.3, 0.7]], [1, 0])


def history(engine, network, *lengths, seed=1):
    simulator = engine(network, SeedSequence(seed))
    return [[np.array(part).tolist() for part in simulator.advance(length)] for length in lengths]


def scripted(slot, decide, script):
    return decide(script[slot.time])


@both
@pytest.mark.parametrize(
    ("decide", "channels", "script", "deliveries", "sending"),
    [
        (highest, 1, [(1, 2, 0), (3, 3, 3), (0, -1, 0), (0, 1, 9)], [(1, 0), (0, 1)], [1, 1, 1]),
        (highest, 2, [(1, 2, 1), (1, 1, 1), (0, 5, 0), (1, 1, 2)],
         [(0, 0), (1, 0), (0, 1), (1, 1), (1, 2), (0, 3)], [3, 3, 1]),
        (each, 1, [(1, 0, 0), (1, 1, 0), (0, 1, 1), (0, 1, 0)], [(0, 0), (1, 3)], [2, 3, 1]),
        (each, 2, [(1, 1, 0), (1, 1, 1), (0, 1, 1), (0, 0, 0)], [(0, 0), (1, 0), (1, 2)], [2, 3, 2]),
        (one_of, 2, [(0, 7, 0), (0, 0, 0), (0, 0, 1), (2, 0, 0)], [(1, 0), (0, 3)], [1, 1, 1]),
    ],
)  # fmt: skip
def test_who_transmits(engine, decide, channels, script, deliveries, sending):
    network = Network([1, 1, 0], partial(scripted, decide=decide, script=np.array(script)), channels=channels)
    done = engine(network, SeedSequence(0)).advance(4)
    assert list(zip(done.source, done.slot, strict=True)) == deliveries
    assert done.sending.tolist() == sending and (done.delay == 1).all()


@both
@pytest.mark.parametrize("buffer", [True, False])
def test_a_packet_ages_while_it_is_held(engine, buffer):
    network = Network([1], lambda slot: highest(slot.time % 5 == 4), arrivals=0.3, buffer=buffer)
    key = NetworkTraffic(network, SeedSequence(2)).streams.arrival.item(0)
    births = [time for time in range(200) if uniform(key, time) < 0.3]
    newest = {time // 5 * 5 + 4: time for time in births if buffer or time % 5 == 4}
    done = engine(network, SeedSequence(2)).advance(200)
    assert dict(zip(done.slot, done.slot + 1 - done.delay, strict=True)) == newest
    assert (done.generated[0], done.dropped[0]) == (len(births), len(births) - len(newest))


def test_what_a_policy_sees():
    seen = []

    def watching(slot):
        seen.append((slot.time, slot.ages.tolist(), slot.held.tolist(), slot.weights.tolist()))
        return highest([slot.time == 1, 1])

    SimpyNetwork(Network([1, 1], watching, arrivals=[1, 0], weights=[3, 1]), SeedSequence(0)).advance(3)
    assert seen == [(time, ages, [0, -1], [3, 1]) for time, ages in enumerate([[1, 1], [2, 2], [1, 3]])]


def overwriting(slot):
    scores = slot.ages * slot.weights
    for array in slot[:4]:
        array[:] = 0
    return highest(scores)


def soft(slot):
    scores = np.exp(slot.ages / slot.ages.mean()) * slot.success**1.5
    return one_of(scores / (scores.sum() + 1)) if slot.time % 3 else each(scores / (1 + scores))


POLICIES = [
    *(getattr(schedulers, name) for name in ("max_age", "max_weight", "whittle", "randomized", "round_robin")),
    partial(schedulers.aloha, chance=0.3, limit=3),
    soft,
]


@given(
    st.sampled_from([2, 5]).flatmap(lambda n: st.lists(st.sampled_from([0, 0.5, 1, BURSTY]), min_size=n, max_size=n)),
    st.sampled_from(POLICIES),
    st.sampled_from([1, 0.4]),
    st.integers(1, 4),
    st.booleans(),
    st.integers(0, 99),
)
def test_one_seed_gives_one_sample_path(success, policy, arrivals, channels, buffer, seed):
    network = Network(success, policy, arrivals, channels=channels, buffer=buffer)
    ours, reference = (history(engine, network, 0, 7, 100, seed=seed) for engine in (CompiledNetwork, SimpyNetwork))
    assert ours == reference


@both
def test_a_policy_cannot_change_the_network(engine):
    assert history(engine, Network([0.5, 0.8], overwriting), 50) == history(
        engine, Network([0.5, 0.8], schedulers.max_age), 50
    )


def test_policies_get_common_random_numbers():
    def slots_of_delivery(policy):
        done = CompiledNetwork(Network([0.5, BURSTY], policy, 0.5, channels=2, buffer=False), SeedSequence(3)).advance(
            500
        )
        return set(zip(done.source, done.slot, strict=True))

    always = slots_of_delivery(schedulers.max_age)
    assert slots_of_delivery(lambda slot: highest(slot.time % 2)) == {pair for pair in always if pair[1] % 2}


def test_the_generator_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    for key in 1234567, np.array([1234567], np.uint64):
        assert [splitmix(key, time) for time in (1, 2, 3)] == published
        assert [uniform(key, time) for time in (1, 2, 3)] == [(bits >> 11) / 2**53 for bits in published]


def test_channels_start_in_their_stationary_distribution():
    network = Network([BURSTY] * 1000, partial(schedulers.aloha, chance=1), channels=1000)
    good = len(SimpyNetwork(network, SeedSequence(0)).advance(1).source)
    assert scipy.stats.binomtest(good, 1000, 0.75).pvalue > 1e-4


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
@pytest.mark.parametrize(
    ("policy", "fault"),
    [
        (lambda slot: highest(slot.ages[:1]), "1 values for 2 sources"),
        (lambda slot: highest(np.where(slot.ages > 1, np.nan, 1)), "a NaN"),
        (lambda slot: each(0.6 * slot.ages), r"outside \[0, 1\]"),
        (lambda slot: one_of(1.5 - slot.ages), "negative"),
        (lambda slot: slot.ages, "not highest"),
        (lambda slot: highest(slot.ages * slot.ages[slot.ages[0]]), "raised IndexError"),
    ],
)
def test_a_wrong_policy_is_named_with_its_slot(engine, policy, fault):
    with pytest.raises(PolicyError, match=rf"policy <lambda> .*{fault}.* at ages \[\d, \d\]"):
        run(Network([0.5, 0.5], policy), slots=100, seed=0, engine=engine)


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
def test_the_message_gives_the_slots_number(engine):
    network = Network([0.5, 0.5], lambda slot: highest(slot.ages * (np.nan if slot.time == 77 else 1.0)))
    with pytest.raises(PolicyError, match=r"gave a NaN at .*, in slot 77$"):
        run(network, slots=100, seed=0, engine=engine)


def covers(estimate, truth):
    """Twice the 95 % interval is about 99.97 %."""
    return abs(estimate.value - truth) <= 2 * (estimate.high - estimate.value)


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: row["model"])
def test_reference_values(row):
    network = eval(row["model"], {"Network": Network, "schedulers": schedulers, "partial": partial})
    result = run(network, slots=1_000_000, seed=0, engine="compiled")
    for source, expected in enumerate(row["aoi"]):
        aoi = result.for_source(source).aoi
        assert covers(aoi.mean(), expected["mean"])
        assert all(covers(aoi.sf(age), tail) for age, tail in expected["tail"])


@pytest.mark.parametrize(
    ("network", "mean"),
    [
        (Network([0.9, 0.3], schedulers.randomized), 4.146723120),
        (Network([1] * 10, partial(schedulers.aloha, chance=0.1)), 25.811747917),
        # One age in a good slot, and in a bad one 1 more than the mean time since the last good one.
        (Network([BURSTY]), 0.75 + 0.25 * (1 + 1 / 0.3)),
        (Network([0.5], arrivals=0.25), 1 / 0.25 + 1 / 0.5 - 1),
    ],
)
def test_published_means(network, mean):
    with warnings.catch_warnings(action="error"):
        assert covers(run(network, slots=1_000_000, seed=0, source="all").aoi.mean(), mean)


@both
def test_a_fork_goes_on_from_other_ages_and_leaves_the_engine_alone(engine):
    network = Network([1, 1], lambda slot: highest(slot.ages * (slot.time >= 3)), arrivals=0)
    simulator = engine(network, SeedSequence(0))
    simulator.advance(3)
    fork = simulator.fork(SeedSequence(1))
    fork.restart(np.array([5, 9]), np.array([2, 4]))
    done = fork.advance(3)
    assert list(zip(done.source, done.slot, done.delay, strict=True)) == [(1, 3, 5), (0, 4, 4)]
    assert simulator.now == 3 and not len(simulator.advance(3).source)
