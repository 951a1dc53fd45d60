"""GTH elimination against dense linear algebra, and on stiff or reducible chains."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from analytic.errors import InfiniteAge, NoExactSolution
from analytic.jit import Kernel
from analytic.markov import elimination
from analytic.markov.chains import AbsorbingChain, reachable_part
from analytic.markov.elimination import eliminate, sparse_rates, stationary


def chain_of(rates):
    origins, targets = (index.copy() for index in rates.nonzero())
    return sparse_rates(len(rates), origins, targets, rates[origins, targets])


def random_rates(n, density, seed):
    rng = np.random.default_rng(seed)
    rates = rng.random((n, n)) * (rng.random((n, n)) < density) + np.roll(np.eye(n), 1, axis=1)
    np.fill_diagonal(rates, 0)
    return rates


def compare_with_dense_algebra(rates):
    exits, weights = np.eye(len(rates))[0], np.linspace(1, 2, len(rates))
    generator = rates - np.diag(rates.sum(axis=1))
    known = np.linalg.solve(np.diag(exits) - generator, weights)
    assert_allclose(eliminate(chain_of(rates), exits).solve(weights), known, rtol=1e-9)
    mass = stationary(chain_of(rates))
    assert_allclose([*mass @ generator, mass.sum() - 1], 0, atol=1e-13)


@given(st.integers(1, 100), st.floats(0.02, 1), st.integers(0, 1000))
def test_elimination_matches_dense_algebra(n, density, seed):
    compare_with_dense_algebra(random_rates(n, density, seed))


@pytest.mark.parametrize("spent", [-math.inf, math.inf], ids=["plain", "compiled"])
def test_plain_and_compiled_kernels_are_both_right(monkeypatch, spent):
    monkeypatch.setattr(Kernel, "spent", spent)
    compare_with_dense_algebra(random_rates(40, 0.1, 0))


def test_elimination_goes_on_after_its_trial_and_in_a_larger_pool(monkeypatch):
    monkeypatch.setattr(elimination, "_TRIAL_OPERATIONS", 1000)
    monkeypatch.setattr(elimination, "_FEW_TRANSITIONS", 0)
    compare_with_dense_algebra(random_rates(900, 0.004, 0))
    monkeypatch.setattr(elimination, "_MAX_WIDTH", 10)
    monkeypatch.setattr(elimination, "_MAX_DENSE_STATES", 100)
    with pytest.raises(NoExactSolution, match="densely linked"):
        stationary(chain_of(random_rates(900, 0.01, 0)))


def test_dense_elimination_keeps_the_digits_of_a_stiff_chain():
    """With the rate w[j] into j from every state, the stationary vector is w. Here it spans 200 powers of ten."""
    weights = np.geomspace(1, 1e-200, 100)
    assert_allclose(stationary(chain_of(np.tile(weights, (100, 1)))), weights / weights.sum(), rtol=1e-12)


def test_a_small_chain_whose_inverse_overflows_still_has_its_stationary_distribution():
    rates = 1e-90 * np.eye(6, k=1) + np.eye(6, k=-1)
    assert_allclose(stationary(chain_of(rates))[:4], [1, 1e-90, 1e-180, 1e-270], rtol=1e-12)


def test_transient_states_get_no_mass_and_two_closed_classes_are_refused():
    rates = np.zeros((5, 5))
    rates[0, 1] = rates[1, 2] = rates[3, 4] = rates[4, 3] = 1
    rates[2, 1] = 3
    with pytest.raises(NoExactSolution, match="no unique stationary distribution"):
        stationary(chain_of(rates))
    rates[4, 0] = 1
    assert_allclose(stationary(chain_of(rates)), [0, 0.75, 0.25, 0, 0])


def test_a_closed_class_matters_only_if_it_can_be_reached():
    transitions, exits = chain_of(np.array([[0, 1.0, 1], [0, 0, 0], [0, 0, 0]])), np.array([0, 4.0, 0])
    assert AbsorbingChain(*reachable_part(transitions, exits, np.array([0, 1.0, 0]))).solve(np.ones(3))[1] == 0.25
    with pytest.raises(InfiniteAge):
        AbsorbingChain(*reachable_part(transitions, exits, np.array([1e-9, 1, 0])))


def test_an_affordable_chain_skips_the_trial(monkeypatch):
    for name in "_TRIAL_OPERATIONS", "_FEW_TRANSITIONS", "_MAX_WIDTH":
        monkeypatch.setattr(elimination, name, 10)
    monkeypatch.setattr(elimination, "_MAX_DENSE_STATES", 500)
    chain = chain_of(random_rates(600, 0.01, 0))
    with pytest.raises(NoExactSolution, match="densely linked"):
        stationary(chain)
    assert stationary(chain, affordable=True).min() > 0
