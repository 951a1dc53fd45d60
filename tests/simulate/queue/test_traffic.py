"""The clock's ticks, and common random numbers."""

import dataclasses
import math
from functools import partial

import numpy as np
import pytest
from numpy.random import SeedSequence
from numpy.testing import assert_array_equal
from scipy import stats

from analytic import (
    DROP,
    PREEMPT,
    Hop,
    Queue,
    at_will,
    deterministic,
    disciplines,
    empirical,
    erlang,
    exponential,
    markov_arrivals,
    periodic,
    two_moment,
)
from analytic.distributions.arrivals import as_arrivals
from simulate import run
from simulate.queue.compiled import compiled_engine
from simulate.queue.traffic import Traffic
from simulate.queue.variates import Seed, sampler, ticks_per_unit

M = exponential(1)


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
@pytest.mark.parametrize("period", [1, 0.1, 1 / 3, 0.7, math.pi, 1e-9, 1.234567891e9])
@pytest.mark.parametrize("periods", [1, 3])
def test_rounding_does_not_decide_ties(engine, period, periods):
    service = float(f"{periods * period:.16g}") if periods > 1 else period
    sample = run(Queue(deterministic(period), deterministic(service)), 3000, 0, engine)
    assert sample.delay.sf(service).value == 0
    assert sample.counts["dropped"] == 3000 - 3000 // periods
    assert (sample.aoi.mean().value, sample.peak.mean().value) == pytest.approx(
        (1.5 * service, 2 * service), rel=1e-12, abs=0
    )


def test_a_policy_sees_round_times():
    policy = partial(lambda state, limit: PREEMPT if state.elapsed > limit else DROP, limit=0.3)
    assert run(Queue(deterministic(0.1), deterministic(0.35), policy=policy), 4000, 0).counts["delivered"] == 1000


@pytest.mark.parametrize(
    ("queue", "rate"),
    [
        (Queue(M, M), 1),
        (Queue(periodic(0.5, 0.2), M), 10),
        (Queue([M, at_will(0.5)], [M, deterministic(1 / 3)]), 6),
        (Queue(M, M, then=[Hop(empirical([0.5, 1])), Hop(M, 2, deadline=0.2)]), 10),
        (Queue(M, stats.poisson(2, loc=0.1)), 10),
        (Queue(periodic(0.1, math.e), deterministic(0.3)), 10),
    ],
)
def test_every_constant_is_an_integer_number_of_ticks(queue, rate):
    assert ticks_per_unit(queue) == rate


def test_an_incommensurable_offset_leaves_the_ties_exact():
    departures = compiled_engine(Traffic(Queue(periodic(0.1, math.e), deterministic(0.3)), SeedSequence(0))).advance(
        30_000
    )
    assert departures.dropped[0] == pytest.approx(20_000, abs=2)


@pytest.mark.parametrize(
    "distribution",
    [
        erlang(1, 3),
        two_moment(1, 0.3),
        two_moment(1, 4),
        empirical([1, 2, 4]),
        markov_arrivals([[-3, 1], [1, -1.5]], [[2, 0], [0, 0.5]]),
        stats.fatiguelife(1),
        stats.recipinvgauss(1),
    ],
)
def test_a_stream_does_not_depend_on_its_blocks(distribution):
    at_once, pieces = np.empty((2, 3000))
    start_stream = sampler(as_arrivals(distribution), 1, sources=20)
    start_stream(Seed(SeedSequence(5)))(at_once)
    fill = start_stream(Seed(SeedSequence(5)))
    for piece in np.split(pieces, [1, 8, 1500]):
        fill(piece)
    assert_array_equal(pieces, at_once)


def service_and_loss(queue):
    """Each packet's time in service and whether it is lost, by source and generation time."""
    departures = compiled_engine(Traffic(queue, SeedSequence(3))).advance(20_000)
    packets = zip(departures.source.tolist(), departures.born.tolist(), strict=True)
    return dict(zip(packets, zip(departures.service.tolist(), departures.lost.tolist(), strict=True), strict=True))


RETRYING = Queue([M, M], erlang(0.2, 2), loss=0.7, attempts=8, then=[Hop(M, loss=0.1, attempts=2, servers=9)])


@pytest.mark.parametrize(
    "rules", [{"preempt": 0.5}, {"capacity": 5, "discipline": disciplines.newest_first}, {"servers": 2, "capacity": 2}]
)
def test_queues_with_other_rules_get_common_random_numbers(rules):
    first, second = service_and_loss(RETRYING), service_and_loss(dataclasses.replace(RETRYING, **rules))
    both = first.keys() & second.keys()
    assert 1000 < len(both) < len(second)
    assert all(first[packet] == second[packet] for packet in both)


@pytest.mark.parametrize("change", [{"attempts": 2}, {"attempts": 4}, {"loss": 0.7, "attempts": 3}])
def test_more_attempts_or_more_loss_only_add_to_a_service(change):
    queue = Queue(M, M, loss=0.5, servers=math.inf, attempts=2 if "loss" in change else 1)
    first, second = service_and_loss(queue), service_and_loss(dataclasses.replace(queue, **change))
    added = np.array([second[packet][0] - first[packet][0] for packet in first.keys() & second.keys()])
    assert added.min() == 0 and added.max() > 0


@pytest.mark.parametrize(("loss", "attempts"), [(0.5, 2), (0.8, 6), (0.95, math.inf), (1, 7)])
def test_attempts_are_geometric_and_each_has_a_new_time(loss, attempts):
    service, lost = np.array(
        list(service_and_loss(Queue(M, M, loss=loss, attempts=attempts, servers=math.inf)).values())
    ).T
    counts = np.arange(1, min(attempts, 500) + 1)
    probabilities = -np.diff(loss ** (counts - 1.0), append=0)
    assert stats.kstest(service[:4000], lambda x: probabilities @ stats.gamma.cdf(x, counts[:, None])).pvalue > 1e-4
    assert stats.binomtest(int(lost.sum()), len(lost), loss**attempts).pvalue > 1e-4
