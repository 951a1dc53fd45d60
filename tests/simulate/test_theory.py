"""Simulations against the exact solver and closed forms.

An estimate passes within 2.6 half-widths of its interval: with 31 degrees of freedom, a false alarm once in 100,000.
"""

import functools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import analytic
from analytic import (
    AccuracyWarning,
    Hop,
    Queue,
    at_will,
    closed_form,
    deterministic,
    disciplines,
    empirical,
    erlang,
    exponential,
    gamma,
    lognormal,
    markov_arrivals,
    pareto,
    periodic,
    phase_type,
    policies,
    solve,
    two_moment,
    uniform,
    weibull,
)
from analytic.results import TIMES, bounds
from simulate import run

M = exponential(1)
CYCLIC = phase_type([0.7, 0.2, 0.1], [[-0.9, 0.3, 0.6], [1.5, -6, 1.5], [0.3, 0, -4.5]])
BURSTY = markov_arrivals([[-3.5, 0.5], [0.25, -0.45]], [[3, 0], [0, 0.2]])


def agrees(estimate, exact):
    value, low, high = bounds(estimate)
    return value - 2.6 * (value - low) <= exact + 1e-12 and exact - 1e-12 <= value + 2.6 * (high - value)


@pytest.mark.parametrize(("engine", "packets"), [("simpy", 50_000), ("compiled", 2_000_000)])
@pytest.mark.parametrize(
    "queue",
    [
        Queue(erlang(0.8, 3), two_moment(1, 0.3), preempt=0.5),
        Queue(two_moment(1, 3), CYCLIC, 2, replace=0.5),
        Queue(erlang(0.7, 3), erlang(1, 2), 3, 0.3, 0.6, 0.1),
        Queue(BURSTY, erlang(1, 2), 4, preempt=0.2),
        Queue([exponential(0.3), erlang(1.5, 2), BURSTY], M, 2, 0.3, 0.3),
        Queue([exponential(0.3), erlang(1.5, 2)], erlang(1, 2), 3, loss=0.1, policy=policies.self_preempt),
        Queue([exponential(0.3), CYCLIC], erlang(1, 2), 3, policy=policies.priority),
    ],
)
def test_every_statistic_matches_the_exact_solver(queue, engine, packets):
    simulated = run(queue, packets, 1, engine)
    for source in range(len(queue.sources)):
        sample, exact = simulated.for_source(source), solve(queue, source=source)
        for estimated, known in zip(
            *(result.statistics([1, 3.14159], 0.9, TIMES) for result in (sample, exact)), strict=True
        ):
            assert agrees(estimated[-1], known[-1]), (estimated, known)
        assert all(agrees(sample.shares[fate], fraction) for fate, fraction in exact.shares.items())


def test_the_comparison_fails_on_a_wrong_model():
    sample = run(Queue(M, erlang(1, 2), preempt=0.3), 3_000_000, 1)
    assert not agrees(sample.aoi.mean(), solve(Queue(M, erlang(1.01, 2), preempt=0.3)).aoi.mean())


@pytest.mark.parametrize(
    "distribution",
    [
        deterministic(0.7),
        gamma(1, 2),
        lognormal(1, 1),
        weibull(1, 2),
        pareto(1, 0.05),
        uniform(0.5, 1.5),
        empirical([0.2, 1, 3]),
        stats.chi(2),
    ],
)
def test_general_distributions(distribution):
    as_service = Queue(M, distribution, preempt=1), Queue(M, distribution, 2, replace=1)
    for queue in (*as_service, Queue(distribution, M, preempt=1)):
        assert agrees(run(queue, 500_000, 2).aoi.mean(), closed_form(queue)["aoi_mean"])


@pytest.mark.parametrize(
    ("queue", "mean"),
    [(Queue(at_will(), M), 2), (Queue(at_will(0.901201), M), 1.901201), (Queue(exponential(0.5), M, math.inf), 3.5)],
)
def test_at_will_and_unlimited_capacity(queue, mean):
    assert closed_form(queue)["aoi_mean"] == pytest.approx(mean, abs=1e-6)
    assert agrees(run(queue, 2_000_000, 3).aoi.mean(), mean)


WIDER = json.loads((Path(__file__).parents[1] / "reference" / "wider.json").read_text())


@pytest.mark.parametrize("case", WIDER, ids=lambda case: case["group"])
def test_reference_values_of_the_wider_queue(case):
    queue = eval(case["model"], {**vars(analytic), "inf": math.inf})
    sample = run(queue, 1_000_000, 8, source=case["source"])
    for quantity in ("aoi", "peak"):
        estimated, known = getattr(sample, quantity), case[quantity]
        assert agrees(estimated.mean(), known["mean"])
        assert agrees(estimated.moment(2), known["second_moment"])
        assert all(agrees(estimated.sf(x), tail) for x, tail in known["tail"])


TWO_SOURCES = [exponential(0.3), exponential(0.15)]
PREEMPTIVE_HOPS = [Hop(exponential(2), preempt=1), Hop(exponential(3), preempt=1)]


@pytest.mark.parametrize(
    ("queue", "quantity", "means"),
    [
        (Queue(periodic(2, 0.3), M, math.inf), "aoi", [2.255000975]),
        (Queue(TWO_SOURCES, [M, deterministic(2)], math.inf), "peak", [35 / 6, 61 / 6]),
        (Queue(TWO_SOURCES, [M, deterministic(2)]), "peak", [19 / 3, 38 / 3]),
        (Queue(exponential(0.5), M, math.inf, discipline=disciplines.newest_first), "aoi", [3.25]),
        (Queue(exponential(0.5), deterministic(1), math.inf, discipline=lambda p: -p.waited), "aoi", [3.074360635]),
        (Queue(M, M, servers=2, preempt=1), "aoi", [1.75]),
        (Queue(M, M, servers=math.inf), "aoi", [math.e - 1]),
        (Queue(exponential(0.5), M, preempt=1, then=PREEMPTIVE_HOPS), "aoi", [23 / 6]),
        (Queue(exponential(2), M, preempt=1, loss=0.3, attempts=math.inf), "aoi", [1 / 2 + 1 / 0.7]),
        (Queue([at_will()] * 3, M, loss=0.5, discipline=disciplines.max_age_first), "aoi", [5, 5, 5]),
        (
            Queue([at_will()] * 2, [M, exponential(mean=4)], discipline=disciplines.cyclic([0, 0, 0, 1])),
            "aoi",
            [30 / 7, 62 / 7],
        ),
    ],
)
def test_published_means(queue, quantity, means):
    result = run(queue, 1_000_000, 9)
    assert all(agrees(getattr(result.for_source(source), quantity).mean(), mean) for source, mean in enumerate(means))


def test_a_deadline_at_a_later_hop():
    """A pure delay passes Poisson arrivals on as Poisson arrivals, so Barrer's formula holds behind it."""
    queue = Queue(exponential(0.8), M, servers=math.inf, then=[Hop(M, math.inf, deadline=1.5)])
    assert agrees(run(queue, 1_000_000, 5).shares["dropped"], barrer(0.8, 1.5))


def barrer(load, deadline):
    """The fraction of packets that miss their deadline in M/M/1."""
    decay = math.exp(-(1 - load) * deadline)
    return (1 - load) * load * decay / (1 - load**2 * decay)


def threshold(limit):
    return functools.partial(policies.elapsed_threshold, limit=limit)


@pytest.mark.parametrize(
    ("rules", "same"),
    [
        ({"capacity": 2, "policy": threshold(0)}, {"capacity": 2, "replace": 1}),
        ({"capacity": 2, "policy": threshold(math.inf)}, {"preempt": 1}),
        ({"capacity": 3, "policy": policies.self_preempt}, {"preempt": 1}),
        ({"capacity": 5, "deadline": 0}, {}),
        ({"capacity": 5, "deadline": 1e9}, {"capacity": 5}),
    ],
)
def test_limiting_cases_agree_under_common_random_numbers(rules, same):
    first, second = (run(Queue(M, erlang(1, 2), **fields), 20_000, 4).aoi.mean().value for fields in (rules, same))
    assert first == pytest.approx(second, rel=1e-9)


def test_deadline_against_barrers_formula():
    sample = run(Queue(exponential(0.8), M, math.inf, deadline=1.5), 2_000_000, 5)
    assert agrees(sample.shares["dropped"], barrer(0.8, 1.5))


def test_at_will_sources_take_turns():
    sample = run(Queue([at_will(), at_will()], deterministic(1)), 2000, 0)
    assert [sample.for_source(source).aoi.mean().value for source in (0, 1)] == pytest.approx([2, 2])


def test_the_top_priority_source_is_unaffected_by_the_others():
    sample = run(Queue([exponential(0.5), exponential(2)], M, policy=policies.priority), 1_000_000, 6)
    assert agrees(sample.aoi.mean(), 1 / 0.5 + 1)


def test_intervals_cover_at_their_stated_rate():
    """The limits are 3.3 standard deviations of a binomial about 95 %."""
    queue = Queue(exponential(0.75), two_moment(1, 4), 2, replace=1)
    exact, hits = solve(queue).aoi, np.zeros(3)
    for seed in range(200):
        aoi = run(queue, 60_000, seed).aoi
        pairs = (aoi.mean(), exact.mean()), (aoi.sf(8), exact.sf(8)), (aoi.ppf(0.9), exact.ppf(0.9))
        hits += [estimate.low <= value <= estimate.high for estimate, value in pairs]
    assert (hits >= 180).all() and (hits < 200).all()


def test_precision_and_its_cap():
    queue = Queue(M, erlang(1, 2))
    sample = run(queue, seed=7, precision=0.001)
    mean = sample.aoi.mean()
    assert mean.high - mean.value <= 0.001 * mean.value and agrees(mean, solve(queue).aoi.mean())
    assert agrees(sample.peak.sf(4), solve(queue).peak.sf(4))
    with pytest.warns(AccuracyWarning, match="not reached"):
        assert run(queue, seed=7, precision=1e-6, max_packets=500_000).packets == 400_000
