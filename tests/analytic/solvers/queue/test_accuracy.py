"""Stiff queues beyond the reference file, against the paper's blocks in 120-digit arithmetic."""

import math
import warnings

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from analytic import AccuracyWarning, NoExactSolution, Queue, closed_form, erlang, exponential, solve, two_moment
from analytic.markov import transient


def decades(low, high):
    return st.integers(10 * low, 10 * high).map(lambda tenths: 10 ** (tenths / 10))


def precise_age(rate, service, p):
    """(start, A, v) of M/PH/1/1/P(p): P(age > x) = start·exp(Ax)·v."""
    m, rate, p = service.order, mpmath.mpf(rate), mpmath.mpf(p)
    A, start = mpmath.zeros(2 * m + 1), mpmath.zeros(1, 2 * m + 1)
    sigma = [mpmath.mpf(a) / mpmath.fsum(service.alpha.tolist()) for a in service.alpha.tolist()]
    A[m, m] = -rate
    for i in range(m):
        start[i], A[m, m + 1 + i] = sigma[i], rate * sigma[i]
        A[i, m] = service.exits[i]
        for j in range(m):
            A[i, j] = service.matrix[i, j] - p * rate * (i == j)
            A[m + 1 + i, m + 1 + j] = A[i, j] + p * rate * sigma[j]
    v = mpmath.lu_solve(-A, mpmath.matrix([0] * m + [1] * (m + 1)))
    return start / (start * v)[0], A, v


@settings(max_examples=settings().max_examples // 2)
@given(
    decades(-6, 4), st.sampled_from([0.25, 0.4, 1, 30, 1e3, 1e6]), decades(-9, 9), st.sampled_from([0, 1e-4, 0.5, 1])
)
def test_chain_keeps_its_digits_at_any_load_and_unit(load, scov, unit, p):
    queue = Queue(exponential(rate=load / unit), two_moment(unit, scov), preempt=p)
    aoi = solve(queue).aoi
    with mpmath.workdps(120):
        start, A, v = precise_age(load / unit, queue.service, p)
        assert_allclose(aoi.mean(), float((start * mpmath.lu_solve(-A, v))[0]), rtol=1e-10)
        for level in (0.3, 1e-40):
            assert_allclose(float((start * mpmath.expm(A * aoi.isf(level)) * v)[0]), level, rtol=1e-8)


@settings(max_examples=3 * settings().max_examples)
@given(
    decades(-6, 4),
    st.sampled_from([0.05, 0.3, 1, 4, 1e3, 1e6]),
    st.sampled_from([0.2, 1, 1, 1e4]),
    decades(-9, 9),
    st.sampled_from([0, 0.3, 1]),
    st.booleans(),
)
def test_mfq_is_never_silently_wrong(load, scov, arrival_scov, unit, probability, buffered):
    if buffered:
        queue = Queue(exponential(rate=load / unit), two_moment(unit, scov), 2, replace=probability)
    else:
        queue = Queue(two_moment(unit / load, arrival_scov), two_moment(unit, scov), preempt=probability)
    chain = solve(queue)
    for name in ("aoi", "peak", "delay", "wait"):
        exact = getattr(chain, name)
        questions = [("mean",), ("var",), ("isf", 1e-3), *(("sf", k * exact.mean()) for k in (0.5, 5, 40))]
        try:
            with warnings.catch_warnings(action="error"):
                fluid = getattr(solve(queue, "mfq"), name)
                for method, *arguments in questions:
                    assert_allclose(getattr(fluid, method)(*arguments), getattr(exact, method)(*arguments), rtol=1e-6)
        except (AccuracyWarning, NoExactSolution) as error:
            assert "chain" in str(error)


@given(decades(-6, 4), st.sampled_from([0.02, 0.3, 1, 5, 1e6]), st.sampled_from([(1, 1, 0), (2, 0, 1)]))
def test_chain_matches_closed_forms(load, scov, rule):
    queue = Queue(exponential(load), two_moment(1, scov), *rule)
    assert_allclose(solve(queue).aoi.mean(), closed_form(queue)["aoi_mean"], rtol=1e-10)


@pytest.mark.parametrize("load", [1e-6, 1e4])
def test_a_long_buffer_neither_overflows_nor_underflows(load):
    exact = solve(Queue(exponential(load), exponential(1), capacity=120))
    delay = 1 / (1 - load) if load < 1 else 120 - 1 / (load - 1)
    assert_allclose(exact.delay.mean(), delay, rtol=1e-10)


def test_the_three_methods_for_a_tail_agree(monkeypatch):
    queue = Queue(erlang(0.1, 10), erlang(1, 16), preempt=1)
    settled = solve(queue).aoi
    x = settled.mean() * np.array([1e-3, 1, 90])
    tails = settled.sf(x)
    assert settled._transient._quasi_stationary
    monkeypatch.setattr(transient, "_SMALL_STATES", math.inf)
    assert_allclose(tails, solve(queue).aoi.sf(x), rtol=1e-10)


def test_an_age_past_floating_point_is_refused():
    assert solve(Queue(exponential(1e4), erlang(1, 100), preempt=1)).aoi.std() == pytest.approx(101.0**100 / 1e4)
    with pytest.raises(NoExactSolution, match="infinite"):
        solve(Queue(exponential(1e4), erlang(1, 1000), preempt=1))
