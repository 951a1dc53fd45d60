"""Unlimited buffers and pure delays, against reference values, formulas and large finite queues."""

import dataclasses
import json
import math
import pickle
from pathlib import Path

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import analytic
from analytic import (
    AccuracyWarning,
    Hop,
    NoExactSolution,
    Queue,
    closed_form,
    deterministic,
    disciplines,
    erlang,
    exponential,
    markov_arrivals,
    periodic,
    phase_type,
    policies,
    solve,
    two_moment,
)
from analytic.results import TIMES
from analytic.solvers.truncation import WorkLimit

inf = math.inf
M = exponential(1)
BURSTY = markov_arrivals([[-0.95, 0.25], [0.125, -0.225]], [[0.6, 0.1], [0, 0.1]])
WIDER = json.loads((Path(__file__).parents[4] / "reference" / "wider.json").read_text())
CASES = [case for case in WIDER if case["group"] == "unlimited"]


def assert_same(found, known, x):
    for quantity in TIMES:
        ours, theirs = getattr(found, quantity), getattr(known, quantity)
        assert ours.moment([1, 2]) == pytest.approx(theirs.moment([1, 2]), rel=1e-10, abs=0), quantity
        assert ours.sf(x) == pytest.approx(theirs.sf(x), rel=1e-8, abs=0), quantity
    assert found.shares == pytest.approx(known.shares, abs=1e-11)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["model"])
def test_reference_values(case):
    exact = solve(eval(case["model"], {**vars(analytic), "inf": inf}), source=case["source"])
    for quantity in ("aoi", "peak"):
        times, known = getattr(exact, quantity), case[quantity]
        assert times.moment([1, 2]) == pytest.approx([known["mean"], known["second_moment"]], rel=1e-10)
        x, tail = np.transpose(known["tail"])
        assert times.sf(x) == pytest.approx(tail, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("queue", "capacity"),
    [
        (Queue(BURSTY, erlang(0.7, 2), inf, loss=0.3), 70),
        (Queue(erlang(3, 3), two_moment(0.7, 2), inf, loss=0.4, attempts=3), 90),
        (Queue(erlang(3, 2), erlang(0.7, 2), inf, loss=0.4, attempts=inf), 50),
        (Queue([erlang(30, 2), exponential(0.02)], [M, erlang(0.5, 2)], inf, loss=[0.3, 0.1]), 9),
        (Queue([exponential(0.01), erlang(40, 2)], [M, erlang(0.5, 2)], inf, loss=0.2, attempts=2), 9),
        (Queue(deterministic(2), erlang(1, 2), inf, loss=0.2), 45),
        (Queue(deterministic(3), two_moment(0.7, 2), inf, loss=0.4, attempts=2), 30),
        (Queue(deterministic(3), erlang(0.7, 3), inf, loss=0.4, attempts=inf), 20),
        (Queue(deterministic(9), erlang(1, 21), inf, loss=0.2, attempts=2), 5),
        (Queue([deterministic(9), exponential(0.02)], M, inf), 14),
    ],
)
def test_it_is_the_limit_of_large_buffers(queue, capacity):
    assert_same(solve(queue), solve(dataclasses.replace(queue, capacity=capacity)), [0.5, 2, 4])


@settings(max_examples=settings().max_examples // 2)
@given(
    st.sampled_from([1e-6, 0.3, 0.9, 0.99]),
    st.sampled_from([0.02, 0.4, 1, 1e3, 1e6]),
    st.sampled_from([1e-9, 1, 1e9]),
    st.booleans(),
)
def test_stiff_and_loaded_queues_against_their_formulas(load, scov, unit, poisson):
    if poisson:
        queue = Queue(exponential(load / unit), two_moment(unit, scov), inf)
    else:
        queue = Queue(two_moment(unit / load, min(scov, 10)), exponential(1 / unit), inf)
    exact, known = solve(queue), closed_form(queue)
    assert (exact.aoi.mean(), exact.peak.mean()) == pytest.approx((known["aoi_mean"], known["peak_mean"]), rel=1e-10)


@pytest.mark.parametrize(("load", "loss"), [(0.01, 0), (0.9, 0), (0.99, 0.3), (0.999, 0), (0.99998, 0.9)])
def test_a_periodic_source_against_d_m_1(load, loss):
    """The delay is exponential. The age adds a uniform part of a period, and a period for each loss in a row."""
    with mpmath.workdps(40):
        rate = float(1 + mpmath.lambertw(-mpmath.exp(-1 / mpmath.mpf(load)) / load) * load)
    period, exact = 1 / load, solve(Queue(periodic(1 / load), M, inf, loss=loss))
    mean = 1 / rate + period * (0.5 + loss / (1 - loss))
    variance = 1 / rate**2 + period**2 * (1 / 12 + loss / (1 - loss) ** 2)
    assert (exact.aoi.mean(), exact.aoi.var()) == pytest.approx((mean, variance), rel=1e-10)
    assert exact.peak.mean() == pytest.approx(mean + period / 2, rel=1e-10)
    assert exact.wait.sf(0) == pytest.approx(math.exp(-rate * period), rel=1e-10, abs=0)
    assert exact.delay.sf(90 / rate) == pytest.approx(math.exp(-90), rel=1e-8, abs=0)
    if load == 0.9:
        assert exact.aoi.expect(lambda x: x**2) == pytest.approx(variance + mean**2, rel=1e-9)


@pytest.mark.parametrize(("loss", "decay"), [(0, 0.79681213002002), (0.5, math.log(2) / 2)])
def test_the_delay_or_the_losses_decide_an_exponential_penalty_of_a_periodic_source(loss, decay):
    exact, rate, s = solve(Queue(periodic(2), M, inf, loss=loss)), 0.79681213002002, 0.998 * decay
    known = rate / (rate - s) * (1 - loss) / (1 - loss * math.exp(2 * s))
    assert exact.aoi.expect(lambda x: np.exp(s * x)) == pytest.approx(known * math.expm1(2 * s) / (2 * s), rel=1e-9)
    assert exact.peak.expect(lambda x: np.exp(s * x)) == pytest.approx(known * math.exp(2 * s), rel=1e-9)
    assert exact.aoi.expect(lambda x: np.exp(1.001 * decay * x)) == inf


@pytest.mark.parametrize("load", [0.01, 0.5, 0.999])
def test_a_periodic_source_with_a_stiff_service(load):
    """With two phases the delay has two rates of decay: the roots of E[exp(sS)] = exp(s·period)."""
    service = two_moment(1, 1e6)
    with mpmath.workdps(60):
        (rare, _, slow), (_, _, fast) = (map(mpmath.mpf, branch) for branch in sorted(service.branches))

        def excess(s):
            numerator = rare * slow * (fast - s) + (1 - rare) * fast * (slow - s)
            return numerator * mpmath.exp(-s / load) - (slow - s) * (fast - s)

        roots = [mpmath.findroot(excess, ends, "bisect", maxsteps=300) for ends in ((slow / 1e6, slow), (slow, fast))]
        wait = float(1 / roots[0] + 1 / roots[1] - 1 / slow - 1 / fast)
    exact = solve(Queue(periodic(1 / load), service, inf))
    assert (exact.wait.mean(), exact.aoi.mean()) == pytest.approx((wait, wait + 1 + 0.5 / load), rel=1e-10)


def test_an_answer_that_no_higher_truncation_level_confirms_warns(monkeypatch):
    aoi = solve(Queue([periodic(9), exponential(0.02)], M, inf)).aoi
    monkeypatch.setattr(WorkLimit, "MAX_BYTES", 0)
    assert aoi.expect(lambda x: x**2) == pytest.approx(aoi.moment(2), rel=1e-9)
    with pytest.warns(AccuracyWarning, match="this tail is not confirmed"):
        aoi.sf(60)


def test_a_copy_of_a_result_still_raises_its_truncation_level():
    aoi = solve(Queue(exponential(0.6), M, inf, loss=0.5)).aoi
    assert pickle.loads(pickle.dumps(aoi)).sf(400) == aoi.sf(400) > 0


@pytest.mark.parametrize("rates", [[0.3, 0.3], [0.495, 0.495], [0.01, 0.98], [0.003] * 250])
def test_poisson_sources_against_their_formula(rates):
    queue = Queue([exponential(rate) for rate in rates], M, inf)
    assert solve(queue).aoi.mean() == pytest.approx(closed_form(queue)["aoi_mean"], rel=1e-10)


def test_loss_is_a_second_source_and_far_tails_raise_the_truncation_level():
    lossy, split = solve(Queue(exponential(0.6), M, inf, loss=0.5)), solve(Queue([exponential(0.3)] * 2, M, inf))
    finite = solve(Queue(exponential(0.6), M, 200, loss=0.5))
    for aoi in (lossy.aoi, split.aoi):
        assert aoi.sf([10, 150]) == pytest.approx(finite.aoi.sf([10, 150]), rel=1e-8, abs=0)


@pytest.mark.parametrize("load", [0.3, 0.95])
def test_the_transform_agrees_with_the_chain(load):
    """One distribution spelled in two ways counts as two kinds of service, and so takes the other route."""
    arrivals, service = [BURSTY, erlang(3, 2)], erlang(load / 0.633333, 2)
    respelled = phase_type(service.alpha, service.matrix)
    by_chain, by_transform = (solve(Queue(arrivals, [service, other], inf, loss=0.2)) for other in (service, respelled))
    assert type(by_chain.aoi) is not type(by_transform.aoi)
    assert_same(by_transform, by_chain, by_chain.aoi.mean() * np.array([1e-9, 0.1, 1, 15]))
    assert by_transform.aoi.ppf(0.99) == pytest.approx(by_chain.aoi.ppf(0.99), rel=1e-9)


def test_the_transform_serves_a_penalty_and_says_when_it_is_too_stiff():
    aoi = solve(Queue([erlang(3, 2), exponential(0.2)], [M, exponential(2)], inf, loss=0.2)).aoi
    assert aoi.expect(lambda x: x**2) == pytest.approx(aoi.moment(2), rel=1e-9)
    stiff = Queue([erlang(3, 2), exponential(0.002)], [M, two_moment(1, 1e9)], inf, loss=0.2)
    with pytest.raises((AccuracyWarning, NoExactSolution), match="stiff"):
        solve(stiff).aoi.sf(1e9)


def test_the_delay_of_m_m_1_is_exponential_far_out():
    assert solve(Queue(exponential(0.99), M, inf)).delay.sf(9000) == pytest.approx(math.exp(-90), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("queue", "same"),
    [
        (Queue(exponential(3), M, inf, preempt=1), Queue(exponential(3), M, preempt=1)),
        (Queue(exponential(3), M, inf, policy=policies.freshest), Queue(exponential(3), M, 2, replace=1)),
    ],
)
def test_capacity_that_is_never_used_is_no_obstacle(queue, same):
    assert_same(solve(queue), solve(same), [1])


@pytest.mark.parametrize(
    ("queue", "message"),
    [
        (Queue(M, M, inf), "unstable"),
        (Queue(exponential(0.6), M, inf, loss=0.5, attempts=inf), "unstable"),
        (Queue(deterministic(0.9), M, inf), "unstable"),
        (Queue(exponential(1 - 1e-9), M, inf), "past the limit"),
        (Queue(M, M, inf, servers=2), "one server.*simulate"),
        (Queue(exponential(0.5), M, inf, discipline=disciplines.newest_first), "discipline.*simulate"),
        (Queue(exponential(0.5), M, then=[Hop(M, inf)]), "line of hops.*simulate"),
        (Queue([erlang(9, 40)] * 3, M, inf), "phases.*simulate"),
        (Queue([periodic(2.5), exponential(0.4)], M, inf), "too much time or memory.*simulate"),
        (Queue([deterministic(3), deterministic(4)], M, 2), "one periodic source.*simulate"),
        (Queue(deterministic(1e-7), erlang(1, 50), servers=inf), "too costly.*simulate"),
    ],
)
def test_what_is_refused_says_why(queue, message):
    with pytest.raises(NoExactSolution, match=message):
        solve(queue).aoi.mean()


def test_a_poisson_pure_delay_against_its_tail():
    aoi, x = solve(Queue(exponential(2), M, servers=inf, loss=0.5)).aoi, np.array([0.01, 1, 10, 200])
    assert aoi.mean() == pytest.approx(math.e - 1, rel=1e-10)
    assert aoi.sf(x) == pytest.approx(np.exp(-x - np.expm1(-x)), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("queue", "servers"),
    [
        (Queue(BURSTY, exponential(4), servers=inf, loss=0.2), 10),
        (Queue(erlang(1, 3), exponential(2), servers=inf, loss=0.3, attempts=inf), 11),
        (Queue(deterministic(1), erlang(0.8, 2), servers=inf, loss=0.1), 6),
    ],
)
def test_a_pure_delay_is_the_limit_of_many_servers(queue, servers):
    assert_same(solve(queue), solve(dataclasses.replace(queue, servers=servers, capacity=servers)), [0.5, 1.7, 4])


def test_a_sensor_whose_packets_never_overlap():
    """The age is the delay, a uniform part of a period, and a period for each loss in a row."""
    exact = solve(Queue(deterministic(1000), erlang(1, 100), servers=inf, loss=0.1))
    assert exact.aoi.mean() == pytest.approx(1 + 500 + 1000 / 9, rel=1e-10)
    assert exact.peak.sf(3001.1) == pytest.approx(1e-3 + 9e-3 * erlang(1, 100).sf(1.1), rel=1e-8)
    assert exact.peak.expect(lambda x: x * x) == pytest.approx(exact.peak.moment(2), rel=1e-9)
    assert exact.shares["stale"] == 0
