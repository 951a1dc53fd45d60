"""Runs that are too short say so, and ordinary ones do not: an unexpected warning fails any test."""

import math
import re
import warnings

import numpy as np
import pytest
from scipy import stats

from analytic import (
    DROP,
    JOIN,
    PREEMPT,
    AccuracyWarning,
    Queue,
    at_will,
    chance,
    deterministic,
    disciplines,
    empirical,
    erlang,
    exponential,
    lognormal,
    markov_arrivals,
    pareto,
    periodic,
    two_moment,
)
from analytic.models.network import Network, markov_channel
from analytic.models.queue import Hop
from simulate import run
from simulate.queue.diagnostics import dispersion

M, INF = exponential(1), math.inf


def bursty(up, down, rates=(2, 0.5)):
    return markov_arrivals(np.array([[-down, down], [up, -up]]) - np.diag(rates), np.diag(rates))


def thinning(state):
    return chance(0.03, DROP, JOIN)


def warnings_of(model, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(model, seed=0, **options)
    return "\n".join(str(warning.message) for warning in caught if warning.category is AccuracyWarning)


@pytest.mark.parametrize(
    ("queue", "words"),
    [
        (Queue(exponential(0.95), M, INF), "load is 0.95"),
        (Queue(exponential(2.9), M, INF, servers=3), "load is 0.967"),
        (Queue(exponential(0.48), M, INF, loss=0.5, attempts=INF), "load is 0.96"),
        (Queue(exponential(1.92), exponential(9), INF, loss=0.5, then=[Hop(M, INF)]), "load at hop 1 is 0.96"),
        (Queue(exponential(1.9), exponential(2), then=[Hop(M, INF)]), "backlog at hop 1"),
        (Queue(M, M, 200), "load is 1"),
        (Queue(M, M, INF, deadline=200), "load is 1"),
        (Queue(M, M, INF, policy=thinning), "backlog fluctuates"),
        (Queue(exponential(2), M, 20_000), "load is 2"),
        (Queue(bursty(0.01, 0.01, (1.5, 0.1)), M, INF), "load is 0.8"),
        (Queue(bursty(1e-4, 1e-4), M), "switches too seldom"),
        (Queue(bursty(1e-5, 1e-5), M), "switches too seldom"),
        (Queue(bursty(1e-2, 1e-5, (2, 0.02)), M), "switches too seldom"),
        (Queue(M, two_moment(1, 1e6)), "rare long times"),
        (Queue(lognormal(1, 20), M, preempt=1), "rare long times"),
    ],
)
def test_a_run_that_is_too_short_says_why_and_what_length_suffices(queue, words):
    assert re.search(rf"{words}.*; about [\d,]+ packets should suffice", warnings_of(queue))


@pytest.mark.parametrize(
    ("queue", "words"),
    [
        (Queue(at_will(), pareto(1, 10), preempt=1), "infinite fourth moment"),
        (Queue(exponential(2), pareto(1, 10), servers=2), "infinite fourth moment"),
        (Queue(exponential(2.1), M, INF, servers=2), "unstable.*load 1.05"),
        (Queue(exponential(0.6), exponential(9), INF, then=[Hop(M, INF, loss=0.5, attempts=INF)]), "unstable.*hop 1"),
        (Queue(exponential(1.2), M, INF, policy=thinning), "looks unstable"),
        (Queue(deterministic(1), deterministic(1.0001), 2), "correlated"),
        (Queue(M, M, loss=1), "starved"),
        (Queue(M, M, loss=0.999), "too few deliveries for an interval"),
        (Queue(M, M, INF), "unstable"),
        (Queue(exponential(3), M, INF, preempt=0.1), "unstable"),
        (Queue(exponential(1.02), M, 10**6), "correlated"),
        (Queue(at_will(), pareto(1, 1)), "fourth moment"),
    ],
)
def test_other_diagnostics(queue, words):
    assert re.search(words, warnings_of(queue))


@pytest.mark.parametrize(
    "queue",
    [
        Queue(exponential(0.7), two_moment(1, 4), INF),
        Queue(exponential(0.9), M, 20),
        Queue(exponential(3), M, 50),
        Queue(exponential(3), M, INF, deadline=5),
        Queue(exponential(3), M, INF, preempt=1),
        Queue(exponential(1.4), M, INF, servers=2, then=[Hop(exponential(2), INF)]),
        Queue(deterministic(1), deterministic(1), INF),
        Queue(M, pareto(1, 10), preempt=1),
        Queue(M, pareto(1, 10), servers=INF),
        Queue(bursty(0.1, 0.1), M),
        Queue(bursty(1e-6, 1e-6, (1, 1)), M),
        Queue([periodic(10, k) for k in range(8)], deterministic(1.2), INF),
        Queue([deterministic(1), deterministic(math.sqrt(2))], exponential(9), 2),
        Queue([deterministic(1)] * 2, M, servers=INF),
        Queue([at_will()] * 3, deterministic(1), discipline=disciplines.max_age_first),
    ],
)
def test_an_ordinary_queue_does_not_warn(queue):
    assert warnings_of(queue) == ""


def test_load_07_gives_no_false_alarm():
    for seed in range(30):
        run(Queue(exponential(0.7), M, INF), seed=seed)


def test_the_advised_length_does_not_warn_and_precision_waits_for_it():
    queue = Queue(exponential(0.95), M, INF)
    advised = int(re.search(r"about ([\d,]+)", warnings_of(queue))[1].replace(",", ""))
    assert warnings_of(queue, packets=advised) == ""
    assert run(queue, seed=0, precision=0.5).packets == 400_000
    assert "not reached" in warnings_of(queue, precision=0.5, max_packets=200_000)


@pytest.mark.parametrize(("scov", "variance"), [(2, 6.94), (4, 24.3)])
def test_a_variance_with_a_heavy_tail_has_a_wider_interval_and_no_warning(scov, variance):
    estimates = [run(Queue(M, lognormal(1, scov)), seed=seed).aoi.var() for seed in range(50)]
    assert sum(not estimate.low <= variance <= estimate.high for estimate in estimates) <= 5


@pytest.mark.parametrize(
    ("sources", "named"),
    [
        ([deterministic(10)] * 8, "sources 0, 1, 2 and 5 more"),
        ([stats.geom(0.2)] * 2, "sources 0 and 1"),
        ([M, periodic(10), periodic(5, 5), periodic(10, 0.5)], "sources 1 and 2"),
        ([deterministic(0.7), empirical([0.3, 0.5])], "sources 0 and 1"),
        ([at_will(), deterministic(3)], "sources 0 and 1"),
    ],
)
def test_sources_that_tie_are_named(sources, named):
    text = warnings_of(Queue(sources, deterministic(1), 8), packets=20_000)
    assert f"{named} are locked in phase" in text and "periodic(period, offset)" in text


def test_a_starved_source_has_no_age_and_ends():
    queue = Queue([deterministic(1), M], deterministic(1), policy=lambda state: DROP if state.source else PREEMPT)
    with pytest.warns(AccuracyWarning) as caught:
        sample = run(queue, seed=0, source=1, precision=0.01)
    assert any("starved" in str(warning.message) for warning in caught)
    assert sample.table(1, 0.5).query("quantity != 'packets'").value.isna().all()
    assert sample.for_source(0).aoi.mean().value == pytest.approx(1.5)


def test_a_source_that_starves_midway_does_not_report_its_age_until_then():
    stalls = Queue(deterministic(1), empirical([0.5] * 999 + [1e9]))
    with pytest.warns(AccuracyWarning):
        sample = run(stalls, 200_000, 0, warmup=0)
    assert sample.counts["delivered"] > 2 and math.isnan(sample.aoi.mean().value)


def test_dispersion_of_known_processes():
    assert dispersion(bursty(0.1, 0.1)) == pytest.approx(1 + 2 * 0.75**2 / 0.2 / 1.25)
    gaps = erlang(1, 4)
    assert dispersion(markov_arrivals(gaps.matrix, np.outer(gaps.exits, gaps.alpha))) == pytest.approx(0.25)


def test_networks_that_are_slow_or_starved():
    def channel(switch):
        return markov_channel([[1 - switch, switch], [switch, 1 - switch]], [0.9, 0.2])

    assert re.search(
        "channel of source 0 switches.* slots should suffice", warnings_of(Network([channel(1e-4), 0.5]), slots=5000)
    )
    assert warnings_of(Network([channel(0.1), 0.5]), slots=5000) == ""
    with pytest.warns(AccuracyWarning, match="source 1 .* starved"):
        result = run(Network([1, 0]), slots=1000, seed=0, source="all")
    assert math.isnan(result.aoi.ppf(0.5).value) and result.for_source(0).aoi.mean().value == 1
