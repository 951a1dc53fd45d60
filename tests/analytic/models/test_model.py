import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from analytic import (
    DROP,
    PREEMPT,
    Queue,
    at_will,
    chance,
    deterministic,
    empirical,
    erlang,
    exponential,
    gamma,
    lognormal,
    markov_arrivals,
    pareto,
    phase_type,
    policies,
    solve,
    two_moment,
    uniform,
    weibull,
)

M = exponential(1)


@given(st.sampled_from([two_moment, gamma, lognormal, weibull, pareto]), st.floats(1e-9, 1e9), st.floats(0.002, 1e4))
def test_families_have_their_mean_and_scov(family, mean, scov):
    law = family(mean, scov)
    assert_allclose([law.mean(), law.var()], [mean, scov * mean**2], rtol=1e-8)


@pytest.mark.parametrize("scov", [1 / 49, 0.1 + 0.2, 1 / 3, 0.5, 0.9999999, 1, 1 + 1e-12, 4, 1e6])
def test_an_erlang_mixture_equals_its_matrix_form(scov):
    law = two_moment(2, scov)
    general, x = phase_type(law.alpha, law.matrix), [0, 0.1, 2, 30]
    assert law.order == (2 if scov > 1 else math.ceil(1 / scov - 1e-9))
    assert_allclose(general.moment([0, 1, 2, 5]), law.moment([0, 1, 2, 5]), rtol=1e-12)
    for method in ("pdf", "cdf", "sf"):
        assert_allclose(getattr(general, method)(x), getattr(law, method)(x), rtol=1e-10)


def test_vocabulary_matches_scipy():
    ours, theirs = erlang(2, 3), stats.gamma(3, scale=2 / 3)
    grid = np.array([[0, 1e-9], [0.7, 1]])
    for method in ("pdf", "cdf", "sf", "ppf", "isf"):
        assert_allclose(getattr(ours, method)(grid), getattr(theirs, method)(grid), rtol=1e-11)
        assert isinstance(getattr(ours, method)(0.5), float) and getattr(ours, method)([]).shape == (0,)
    assert ours.std() == pytest.approx(theirs.std())


def test_rounding_is_no_error():
    law = phase_type([0.7, 0.2, 0.1], [[-0.3, 0.1, 0.2], [0, -1, 0], [0, 0, -1]])
    assert law.exits[0] == 0 and law.mean() == pytest.approx(0.7 / 0.3 + 1)


def test_a_queue_and_its_laws_are_immutable():
    alpha, sources = np.array([1.0]), [M]
    queue = Queue(sources, phase_type(alpha, [[-1]]))
    alpha[0] = 5
    sources.append(M)
    assert queue.service.alpha[0] == 1 and len(queue.sources) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        queue.capacity = 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: exponential(-1), "rate must be positive"),
        (lambda: exponential(math.nan), "rate must be positive"),
        (lambda: exponential("1"), "rate must be a number"),
        (lambda: exponential(1, 1), "either rate or mean"),
        (lambda: erlang(1, 2.5), "must be an integer"),
        (lambda: erlang(1, 10**9), "limit of 1,000"),
        (lambda: two_moment(1, 1e-9), "limit of 1,000"),
        (lambda: phase_type([0.5, 0.4], -np.eye(2)), "sum to 1"),
        (lambda: phase_type([1], -np.eye(2)), "1 entries"),
        (lambda: phase_type([1, 0], [[-1, 2], [0, -1]]), "row 0 sums to more"),
        (lambda: phase_type([1, 0], [[-1, 0], [-1, -1]]), "row 1 has a negative entry"),
        (lambda: phase_type([1, 0], [[-1, 1], [1, -1]]), "no way to exit"),
        (lambda: phase_type([1, 0], [[-1, 1], [1]]), "square"),
        (lambda: phase_type([1], [[math.nan]]), "NaN"),
        (lambda: markov_arrivals([[-1]], [[2]]), "sum to 0"),
        (lambda: markov_arrivals(-np.eye(2), np.eye(2)), "closed classes"),
        (lambda: deterministic(0), "positive"),
        (lambda: empirical([1, -1]), "none negative"),
        (lambda: uniform(2, 1), "below"),
        (lambda: chance(1.5, PREEMPT, DROP), "probability"),
        (lambda: Queue(M, M, preempt=1.1), "preempt must be a probability"),
        (lambda: Queue(M, M, loss=math.nan), "loss must be a probability"),
        (lambda: Queue(M, M, capacity=0), "capacity"),
        (lambda: Queue(M, M, deadline=-1), "deadline"),
        (lambda: Queue([], M), "number of sources"),
        (lambda: Queue(0.5, M), "must be a distribution"),
        (lambda: Queue(M, stats.gamma), "needs its parameters"),
        (lambda: Queue(M, stats.norm(5)), "never negative"),
        (lambda: Queue(M, stats.pareto(0.5)), "finite positive mean"),
        (lambda: Queue(M, at_will()), "describes arrivals"),
        (lambda: Queue(M, M, preempt=1, policy=policies.priority), "one or the other"),
        (lambda: Queue(M, M, policy=policies.elapsed_threshold), "limit"),
        (lambda: solve(Queue(M, M), "chian"), "did you mean 'chain'"),
        (lambda: solve(Queue(M, M), source=1), "no source 1"),
        (lambda: M.ppf(1.5), "level"),
        (lambda: M.sf(math.nan), "NaN"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
