"""Markov fluid queues and matrix-exponential distributions, against known solutions and the balance equations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from analytic import matrix_exponential, solve_fluid

ON_OFF = np.array([[-2.0, 2.0], [1.0, -1.0]])


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_on_off_source(order):
    """Anick, Mitra and Sondhi with one source: P(level > x) = load·exp(−decay·x)."""
    rise, fall = 1.5, 2.0
    Q = ON_OFF[np.ix_(order, order)]
    fluid = solve_fluid(Q, Q, np.array([rise, -fall])[order])
    load, decay = (rise + fall) / 3 / fall, 2 / rise - 1 / fall
    x = np.array([0, 1, 5])
    assert_allclose(fluid.level().sf(x), load * np.exp(-decay * x))
    assert fluid.level_before([order[0]], [order[1]]).mean() == pytest.approx(1 / decay)


@given(st.integers(2, 8), st.integers(0, 1000))
def test_any_drifts_satisfy_the_balance_equations(n, seed):
    rng = np.random.default_rng(seed)
    Q, boundary = (rates - np.diag(rates.sum(axis=1)) for rates in rng.random((2, n, n)))
    stationary = np.linalg.matrix_power(np.eye(n) + Q / (2 * n), 2**16)[0]
    drifts = rng.normal(size=n)
    drifts -= stationary @ drifts + 0.1
    fluid = solve_fluid(Q, boundary, np.diag(drifts))
    slope = (fluid.density(1 + 1e-6) - fluid.density(1 - 1e-6)) / 2e-6
    assert_allclose(slope * drifts, fluid.density(1) @ Q, atol=1e-7)
    assert_allclose(fluid.density(0) * drifts, fluid.c @ boundary, atol=1e-10)
    assert (fluid.c > -1e-12).all() and not fluid.c[drifts > 0].any() and fluid.density(1e4).max() < 1e-12
    assert fluid.level().cdf(0) == pytest.approx(fluid.c.sum())


def test_all_drifts_negative_puts_all_mass_at_zero():
    fluid = solve_fluid(ON_OFF, [[-1, 1], [3, -3]], [-1, -2])
    assert_allclose(fluid.c, [0.75, 0.25])
    assert (fluid.level().mean(), fluid.level().sf(0), fluid.density(1).tolist()) == (0, 0, [0, 0])


@pytest.mark.parametrize(
    ("generator", "drifts", "message"),
    [
        (ON_OFF, [3, -1], "unstable"),
        (ON_OFF, [2, -1], "unstable"),
        (ON_OFF, [1, 1], "unstable"),
        (ON_OFF, [0, -1], "non-zero"),
        (ON_OFF, [1, -1, -1], "3 drifts"),
        ([[-1, 2], [1, -1]], [1, -2], "sum to 0"),
        ([[1, -1], [1, -1]], [1, -2], "negative entry"),
    ],
)
def test_refusals(generator, drifts, message):
    with pytest.raises(ValueError, match=message):
        solve_fluid(generator, generator, drifts)


def test_lemma_1_on_a_density_that_is_not_phase_type():
    """exp(−x)·(1 − cos 2πx) touches zero."""
    w = 2 * np.pi
    law = matrix_exponential([1, -1, 0], [[-1, 0, 0], [0, -1, w], [0, -w, -1]], [1, 1, 0])
    sigma, S = law.representation()
    x = np.linspace(0, 3, 13)
    expected = np.exp(-x) * (1 - np.cos(w * x)) * (1 + w * w) / (w * w)
    assert sigma.sum() == pytest.approx(1)
    assert_allclose(matrix_exponential(sigma, S, -S.sum(axis=1)).pdf(x), expected, atol=1e-13)


def test_triangular_matrix_with_nearly_equal_diagonals():
    law = matrix_exponential([1, 0], [[-0.3, 0.3], [0, -(0.1 + 0.2)]], [0, 0.3])
    assert law.sf(30) == pytest.approx(10 * np.exp(-9), rel=1e-12)
