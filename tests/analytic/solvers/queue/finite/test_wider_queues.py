"""Servers, hops, disciplines, attempts and heterogeneous sources, against reference values, theory and simulation."""

import functools
import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import analytic
from analytic import (
    DROP,
    JOIN,
    PREEMPT,
    REFRESH,
    REPLACE,
    Hop,
    NoExactSolution,
    Queue,
    chance,
    deterministic,
    disciplines,
    erlang,
    exponential,
    markov_arrivals,
    policies,
    solve,
    two_moment,
)
from analytic.errors import InfiniteAge
from analytic.solvers.queue.finite import configurations, state_space
from analytic.solvers.queue.finite.configurations import DELIVERED, FRESH, OVERTAKEN, STALE, Plan
from simulate import run

M = exponential(1)
WIDER = json.loads((Path(__file__).parents[4] / "reference" / "wider.json").read_text())
CASES = [case for case in WIDER if case["group"] != "unlimited"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["group"])
def test_reference_values(case):
    solution = solve(eval(case["model"], {**vars(analytic), "inf": math.inf}), source=case["source"])
    for name in ("aoi", "peak"):
        found, known = getattr(solution, name), case[name]
        assert_allclose(found.moment([1, 2]), [known["mean"], known["second_moment"]], rtol=1e-10)
        x, tail = np.transpose(known["tail"])
        assert_allclose(found.sf(x), tail, rtol=1e-8)


@pytest.mark.parametrize(("load", "servers"), [(1e-6, 2), (2, 3), (1e6, 5), (30, 40)])
def test_preemptive_servers(load, servers):
    products = np.cumprod(load / (np.arange(1, servers) + load))
    mean = products[-1] / servers + (1 + products.sum()) / load
    assert_allclose(solve(Queue(exponential(load), M, servers=servers, preempt=1)).aoi.mean(), mean, rtol=1e-12)


def test_a_stiff_tandem_of_preemptive_hops_adds_exponential_times():
    rates = np.array([1e-3, 1e6, 1, 1e-7])
    hops = [Hop(exponential(rate), preempt=1) for rate in rates[2:]]
    aoi = solve(Queue(exponential(rates[0]), exponential(rates[1]), preempt=1, then=hops)).aoi
    assert_allclose([aoi.mean(), aoi.var()], [(1 / rates).sum(), (rates**-2.0).sum()], rtol=1e-12)
    assert_allclose(aoi.sf(1e9), np.exp(-100) / np.prod(1 - rates[-1] / rates[:-1]), rtol=1e-9)


@pytest.mark.parametrize("attempts", [math.inf, 10**9])
def test_unlimited_retries(attempts):
    solution = solve(Queue(exponential(2), M, preempt=1, loss=0.3, attempts=attempts))
    assert_allclose(solution.aoi.mean(), 1 / 2 + 1 / 0.7, rtol=1e-12)
    assert solution.shares == pytest.approx({"delivered": 0.7 / 2.7, "stale": 0, "dropped": 2 / 2.7, "lost": 0})


def test_erlangs_loss_formula_holds_for_any_service():
    terms = [2.0**k / math.factorial(k) for k in range(5)]
    solution = solve(Queue(exponential(2), two_moment(1, 0.4), servers=4))
    assert_allclose(solution.shares["dropped"], terms[-1] / sum(terms), rtol=1e-11)
    assert_allclose(solution.delay.moment([1, 2]), [1, 1.4], rtol=1e-11)


def test_a_source_that_holds_the_server_for_ever_starves_the_others():
    with pytest.raises(InfiniteAge):
        solve(Queue([M, M], M, loss=[0, 1], attempts=math.inf))


def test_a_packet_that_only_preemption_removes():
    solution = solve(Queue([exponential(2), M], M, loss=[0, 1], attempts=math.inf, policy=policies.priority))
    assert_allclose(solution.aoi.mean(), 1 / 2 + 1, rtol=1e-12)


def test_several_recurrent_classes_are_refused():
    """The second hop ends up holding source 1 or source 2 for ever, so source 0 starves either way."""
    with pytest.raises(NoExactSolution):
        solve(Queue([M] * 3, M, then=[Hop([M, M, exponential(2)], loss=[0, 1, 1], attempts=math.inf)]))


def mixed(state):
    waiting = chance(0.3, REFRESH, chance(0.5, REPLACE, JOIN))
    return chance(0.2 * (state.newest != state.source), PREEMPT, chance(1 / state.count, DROP, waiting))


def by_count(state, preempt=0.0):
    return chance(preempt, PREEMPT, chance(0.1 * state.count, DROP, chance(0.3, REFRESH, REPLACE)))


def second_in_line(packet):
    return packet.source / 2 - abs(packet.place - 1)


SERVICES = st.sampled_from([M, exponential(2), erlang(0.7, 2), two_moment(0.6, 2)])
RULES = st.sampled_from(
    [{}, {"replace": 1}, {"replace": 0.5}, {"preempt": 0.3}, {"preempt": 0.2, "replace": 0.7}]
    + [{"policy": each} for each in (policies.freshest, policies.self_preempt, policies.priority, mixed, by_count)]
    + [{"policy": functools.partial(by_count, preempt=0.25)}]
)
DISCIPLINES = st.sampled_from([None, None, None, disciplines.newest_first, disciplines.by_source, second_in_line])
ARRIVALS = st.sampled_from(
    [M, exponential(0.5), erlang(1, 2), markov_arrivals([[-2, 0.5], [1, -1.2]], [[1, 0.5], [0, 0.2]])]
)


@st.composite
def hops(draw, sources, places):
    def each(values):
        return draw(values | st.lists(values, min_size=sources, max_size=sources))

    servers = draw(st.sampled_from([1, 1, 2]))
    return {
        "service": each(SERVICES),
        "loss": each(st.sampled_from([0, 0.3])),
        "servers": servers,
        "capacity": servers + draw(places),
        "attempts": draw(st.sampled_from([1, 1, 2, math.inf])),
        "discipline": draw(DISCIPLINES),
        **draw(RULES),
    }


@st.composite
def queues(draw, last_places, periodic=False):
    sources = draw(st.lists(ARRIVALS, min_size=1, max_size=2))
    if periodic and draw(st.booleans()):
        sources[draw(st.integers(0, len(sources) - 1))] = deterministic(0.9)
    upstream = draw(st.lists(hops(len(sources), st.integers(0, 1)), max_size=1))
    first, *rest = *upstream, draw(hops(len(sources), last_places))
    return Queue(sources, **first, then=[Hop(**fields) for fields in rest]), draw(st.integers(0, len(sources) - 1))


def solved_if_small(queue, source, states):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(state_space, "MAX_STATES", states)
        patch.setattr(state_space, "_cache", {})
        try:
            solution = solve(queue, source=source)
            return solution, solution.shares
        except NoExactSolution as refusal:
            assert f"limit of {states:,}" in str(refusal)
            assume(False)


@settings(max_examples=settings().max_examples // 3)
@given(queues(st.integers(0, 2), periodic=True))
def test_the_simulator_agrees(case):
    queue, source = case
    exact, shares = solved_if_small(queue, source, 400)
    with warnings.catch_warnings(action="ignore"):
        sample = run(queue, 20_000, seed=1, source=source, engine="simpy")
    for name in ("aoi", "peak", "delay", "wait"):
        known, found = getattr(exact, name), getattr(sample, name)
        for value, estimate in (known.mean(), found.mean()), (known.sf(known.mean()), found.sf(known.mean())):
            # Two and a half half-widths are five standard errors.
            assert abs(estimate.value - value) <= 1.25 * (estimate.high - estimate.low) + 1e-12
    for fate, fraction in shares.items():
        assert sample.counts[fate] / sample.counts["generated"] == pytest.approx(fraction, abs=0.03)


@given(queues(st.integers(2, 4)))
def test_lumping_is_exact(case):
    def unlumped(absorbing):
        return lambda dynamics: Plan(dynamics.until(absorbing, None), False)

    def values():
        solution, shares = solved_if_small(*case, 3000)
        times = solution.aoi, solution.peak, solution.delay, solution.wait
        return [*shares.values(), *np.ravel([time.moment([1, 3]) for time in times])]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(configurations, "age_plan", unlumped({OVERTAKEN: STALE}))
        patch.setattr(configurations, "sojourn_plan", unlumped({DELIVERED: FRESH}))
        in_full = values()
    assert_allclose(values(), in_full, rtol=1e-11)
