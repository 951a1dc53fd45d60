"""The absorbing-chain method with one server: known results, refusals, policies, and the cache of state spaces."""

import functools
import math
import pickle
import random
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from analytic import (
    DROP,
    JOIN,
    PREEMPT,
    REPLACE,
    Hop,
    NoExactSolution,
    PolicyError,
    Queue,
    State,
    at_will,
    chance,
    closed_form,
    deterministic,
    disciplines,
    erlang,
    exponential,
    lognormal,
    markov_arrivals,
    policies,
    solve,
    two_moment,
)
from analytic.solvers.queue.closed_forms import constant_service_bound, constant_service_tail
from analytic.solvers.queue.finite import state_space
from analytic.solvers.queue.finite.shape import split

M = exponential(1)


@pytest.mark.parametrize(
    "queue",
    [
        Queue(exponential(0.7), exponential(1.3)),
        Queue(exponential(0.7), exponential(1.3), capacity=2),
        Queue(two_moment(1, 3), exponential(1.3), preempt=1),
        Queue(exponential(0.7), erlang(1, 3), preempt=1),
        Queue([exponential(0.3), exponential(0.9), exponential(2)], exponential(1.3), preempt=1),
    ],
)
def test_closed_forms(queue):
    exact, known = solve(queue), closed_form(queue)
    found = {"aoi_mean": exact.aoi.mean(), "aoi_second_moment": exact.aoi.moment(2), "peak_mean": exact.peak.mean()}
    assert known and known == pytest.approx({name: found[name] for name in known}, rel=1e-12)


def test_constant_service_formulas():
    assert constant_service_tail(0.45, 2, 1, 5) == pytest.approx(0.0854278, abs=5e-8)
    assert constant_service_bound(0.45, 2, 1, 5) == pytest.approx(0.158, abs=5e-4)
    nearly = solve(Queue(erlang(1 / 0.45, 2), erlang(1, 1000))).aoi
    for x in (0.5, 1.5, 3):
        assert constant_service_tail(0.45, 2, 1, x) == pytest.approx(nearly.sf(x), abs=1e-3)


def test_delay_wait_and_shares_of_mm1k():
    load, capacity = 0.8, 4
    found = load ** np.arange(capacity + 1) / (load ** np.arange(capacity + 1)).sum()
    admitted = found[:-1] / found[:-1].sum()
    exact = solve(Queue(exponential(load), M, capacity, loss=0.25))
    assert exact.delay.sf(2) == pytest.approx(admitted @ stats.gamma.sf(2, np.arange(1, 5)))
    assert exact.wait.cdf(0) == pytest.approx(admitted[0])
    assert exact.wait.moment(2) == pytest.approx(admitted @ [0, 2, 6, 12])
    assert exact.wait.ppf(admitted[0] / 2) == 0
    served = 1 - found[-1]
    assert exact.shares == pytest.approx(
        {"delivered": 0.75 * served, "stale": 0, "dropped": found[-1], "lost": served / 4}
    )


def test_no_buffer_means_no_wait():
    for method in ("chain", "mfq"):
        wait = solve(Queue(M, M), method).wait
        assert (wait.mean(), wait.var(), wait.cdf(0), wait.sf(1), wait.ppf(1), wait.isf(0.1)) == (0, 0, 1, 0, 0, 0)


@settings(max_examples=settings().max_examples // 3)
@given(st.just(0) | st.floats(0, 1), st.floats(0, 1), st.integers(1, 4), st.floats(0, 0.9))
def test_the_papers_rule_as_a_policy(p, r, capacity, loss):
    laws = [erlang(1, 2), exponential(0.5), exponential(0.2)], two_moment(1, 2), capacity
    built_in = solve(Queue(*laws, p, r, loss)).table(tail=3)
    written = solve(Queue(*laws, loss=loss, policy=lambda state: chance(p, PREEMPT, chance(r, REPLACE, JOIN))))
    assert_allclose(written.table(tail=3).value, built_in.value, rtol=1e-9, atol=1e-200)
    assert sum(written.shares.values()) - written.shares["stale"] == pytest.approx(1)


def test_several_sources_in_a_long_buffer():
    """In M/M/1 a source's mean peak is its mean interarrival time plus the common mean delay."""
    exact = solve(Queue([exponential(0.1), exponential(0.15), exponential(0.05)], M, capacity=40))
    assert exact.peak.mean() == pytest.approx(10 + 1 / 0.7, rel=1e-12)


def test_markov_arrivals_that_are_poisson():
    disguised = markov_arrivals([[-3, 1], [5, -7]], [[1, 1], [0.5, 1.5]])
    assert_allclose(
        *(solve(Queue(law, erlang(1, 2), 3, 0.2)).aoi.moment([1, 3]) for law in (disguised, exponential(2)))
    )


@pytest.mark.parametrize(
    ("queue", "message"),
    [
        (Queue(M, deterministic(1)), r"approximate.*erlang\(mean=1"),
        (Queue(lognormal(1, 2), M), "approximate"),
        (Queue(at_will(), M), "simulate"),
        (Queue(M, M, math.inf), "simulate"),
        (Queue(M, M, 2, deadline=1), "simulate"),
        (Queue(M, M, loss=1), "infinite"),
        (Queue(M, M, policy=functools.partial(policies.elapsed_threshold, limit=1)), "elapsed_threshold.*simulate"),
        (Queue(M, M, 3, policy=lambda state: JOIN if state.count < 2 or state.age > 1 else DROP), "state.age"),
        (Queue(erlang(1, 1000), erlang(1, 1000)), "1,001,000 states.*simulate"),
        (Queue([erlang(1, 100)] * 5, M), "states.*simulate"),
        (Queue(M, M, 10**9), "states.*simulate"),
        (Queue([M] * 30, M, 10, policy=policies.priority), "states.*simulate"),
        (Queue([M] * 250, erlang(1, 2), 2, policy=policies.self_preempt), "transitions.*simulate"),
        (Queue([erlang(1, 20)] * 3, erlang(1, 20)), "densely linked.*simulate"),
        (Queue(M, M, servers=10_000), "busy servers.*simulate"),
        (Queue(M, M, then=[Hop(M)] * 30), "configurations of its hops.*simulate"),
        (Queue([M, M], M, 2000), "configurations.*simulate"),
        (Queue(M, M, 700, preempt=0.5, loss=0.5), "configurations.*simulate"),
        (Queue(M, M, 3, discipline=disciplines.max_age_first), r"max_age_first reads packet\.age.*simulate"),
        (Queue([M, M], M, 3, discipline=disciplines.cyclic([0, 1])), r"packet\.turn.*simulate"),
    ],
)
def test_refusals_say_what_to_do(queue, message):
    with pytest.raises(NoExactSolution, match=message):
        solve(queue)


def test_mfq_refuses_other_queues():
    for queue in (Queue(erlang(1, 2), M, 2), Queue(M, M, loss=0.1), Queue([M, M], M), Queue(M, M, 2, preempt=0.5)):
        with pytest.raises(NoExactSolution, match="chain"):
            solve(queue, "mfq")


def test_a_policy_that_draws_its_own_random_numbers_is_caught():
    coin = random.Random(0)
    with pytest.raises(PolicyError, match="chance"):
        solve(Queue(M, M, policy=lambda state: PREEMPT if coin.random() < 0.3 else DROP))


def test_a_wrong_policy_is_named_with_its_state():
    def sloppy(state):
        return "preempt"

    with pytest.raises(PolicyError, match=r"sloppy returned 'preempt' at State\(source=0"):
        solve(Queue(M, M, policy=sloppy))


def test_a_policy_gets_a_real_state():
    def first_source_preempts(state):
        match state:
            case State(source=0):
                return PREEMPT
        return DROP

    assert solve(Queue([M, M], M, policy=first_source_preempts)).aoi.mean() == pytest.approx(2, rel=1e-12)


def test_a_changed_policy_is_asked_again():
    decision = [DROP]
    queue = Queue(M, M, policy=lambda state: decision[0])
    before = solve(queue).aoi.mean()
    decision[0] = PREEMPT
    assert [before, solve(queue).aoi.mean()] == pytest.approx([2.5, 2], rel=1e-12)


def test_queues_of_one_shape_keep_their_own_parameters():
    for rate, p, loss in (1, 1, 0), (3, 1, 0), (3, 1, 0.25), (2, 1, 0.5), (2, 1, 0.75):
        queue = Queue(exponential(rate), M, preempt=p, loss=loss, attempts=math.inf)
        assert solve(queue).aoi.mean() == pytest.approx(1 / rate + 1 / (1 - loss), rel=1e-12)


@pytest.mark.parametrize("capacity", [1, 2, 4])
def test_a_cached_layout_takes_new_probabilities_and_new_zeros(capacity):
    """A policy's chain is never cached, and holds its probabilities as plain numbers."""
    shapes = set()
    for p, r, loss, scov in (0.3, 0.6, 0.1, 0.5), (0.9, 0.2, 0.7, 0.5), (1e-9, 0.999, 0.5, 0.6), (0.5, 0.5, 0.5, 3):
        queue = Queue(M, two_moment(1, scov), capacity, p, r, loss)
        ruled = Queue(M, queue.service, capacity, loss=loss, policy=lambda state, rule=queue.rule: rule)
        found, known = ([row[3] for row in solve(each).statistics(tail=2)] for each in (queue, ruled))
        assert_allclose(found, known, rtol=1e-11)
        shapes.add(split(queue, 0)[0])
    assert len(shapes) == 1


@pytest.mark.parametrize("first", [M, deterministic(1)])
def test_a_solution_can_be_sent_to_another_process(first):
    exact = solve(Queue([first, M], erlang(1, 2), 2, policy=policies.priority))
    sent = pickle.loads(pickle.dumps(exact))
    assert (sent.aoi.sf(2), sent.delay.mean()) == (exact.aoi.sf(2), exact.delay.mean())


def test_a_capacity_of_ten_thousand():
    exact = solve(Queue(exponential(0.99), M, 10_000))
    assert_allclose([exact.aoi.mean(), exact.delay.mean()], [1 + 1 / 0.99 + 0.99**2 / 0.01, 100], rtol=1e-10)
    assert_allclose(exact.wait.sf(300), 0.99 * math.exp(-3), rtol=1e-8)
    assert_allclose(exact.shares["dropped"], 0.01 * 0.99**10_000, rtol=1e-9)


def thinning(state):
    return chance(1 / state.count, REPLACE, DROP)


@pytest.mark.parametrize(
    ("fields", "chains"),
    [
        ({"replace": 0.5, "loss": 0.1}, ("age_chain", "sojourn_chain")),
        ({"preempt": 0.5, "replace": 0.5}, ("age_chain", "sojourn_chain")),
        ({"policy": thinning, "loss": 0.1}, ("age_chain", "sojourn_chain")),
        ({"servers": 3, "loss": 0.1, "attempts": math.inf}, ("age_chain", "sojourn_chain")),
        ({"discipline": disciplines.newest_first}, ("age_chain",)),
    ],
)
def test_states_grow_linearly_with_the_capacity(fields, chains):
    built = [state_space.Structure(split(Queue(M, M, capacity, **fields), 0)[0]) for capacity in (20, 40, 60)]
    for chain in chains:
        assert np.diff([getattr(each, chain).states for each in built], 2) == 0


def test_a_small_table_does_not_load_numba():
    code = (
        "import sys, analytic.jit; from analytic import *\n"
        "analytic.jit.time = type('Still', (), {'perf_counter': lambda: 0})\n"  # the estimates alone decide
        "solve(Queue(exponential(1), erlang(1, 4), 2)).table(tail=5, quantile=0.99)\n"
        "assert 'numba' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
