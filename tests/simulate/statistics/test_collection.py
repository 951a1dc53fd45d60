"""The histogram against the values that went into it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulate.statistics.bins import Storage, storage_for
from simulate.statistics.collection import Values
from simulate.statistics.estimates import BATCHES, SEGMENTS

SMALL = Storage(kept=1000, quantiles=32, bins=128)
COUNT = 20_000
SHAPES = {
    "smooth": lambda rng: rng.gamma(3, size=COUNT),
    "heavy": lambda rng: rng.pareto(0.5, COUNT),
    "clusters": lambda rng: 1e6 * rng.geometric(0.5, COUNT) + rng.exponential(size=COUNT),
    "atoms in a continuum": lambda rng: np.choose(rng.integers(3, size=COUNT), [0, 0.7, rng.exponential(size=COUNT)]),
    "drift": lambda rng: np.arange(COUNT) + rng.exponential(50, COUNT),
    "a change midway": lambda rng: rng.random(COUNT) * np.where(np.arange(COUNT) < COUNT / 2, 1, 1e-3),
    "rounding": lambda rng: 1 + rng.integers(3, size=COUNT) * 2.0**-52,
}


def filled(data, storage=SMALL):
    values, segments = Values(storage), (np.arange(len(data)) * SEGMENTS // len(data)).astype(np.uint8)
    for first in range(0, len(data), 500):
        values.add(data[first : first + 500], segments[first : first + 500])
    return values


@given(st.sampled_from(list(SHAPES)), st.integers(0, 99), st.integers(-30, 30), st.sampled_from([3, 30]))
def test_the_error_is_within_its_bound_and_memory_within_its_limits(shape, seed, decade, points):
    rng = np.random.default_rng(seed)
    data = SHAPES[shape](rng) * 10.0**decade
    values = filled(data)
    x = np.unique(np.append(rng.choice(data, points), data.mean()))
    counts, error = values.above(x, excess=False)
    assert (np.abs(counts.sum(axis=1) - (data > x[:, None]).sum(axis=1)) <= error + 1e-6).all()
    sums, error = values.above(x, excess=True)
    assert (np.abs(sums.sum(axis=1) - (data - x[:, None]).clip(0).sum(axis=1)) <= error + 1e-12 * data.sum()).all()
    totals, error = values.total(np.sqrt)
    assert abs(totals.sum() - np.sqrt(data).sum()) <= error + 1e-12 * totals.sum()
    assert values.by_batch().tolist() == [COUNT / BATCHES] * BATCHES
    assert len(values.kept()[0]) <= SMALL.kept and len(values.bins.low) <= 3 * SMALL.bins


@pytest.mark.parametrize("shape", ["smooth", "heavy", "clusters", "atoms in a continuum"])
def test_resolution_follows_the_data(shape):
    data = SHAPES[shape](np.random.default_rng(0))
    x = np.unique(np.quantile(data, np.linspace(0.01, 0.99, 99), method="lower"))
    assert filled(data).above(x, excess=False)[1].max() < COUNT / 200


def test_atoms_are_exact_even_when_rare_and_late():
    data = SHAPES["atoms in a continuum"](np.random.default_rng(0))
    data[[-5000, -2, -1]] = 50, 50.000001, 50
    x = np.array([0, 0.7, 49.999999, 50, 50.000001])
    counts, error = filled(data).above(x, excess=False)
    assert counts.sum(axis=1).tolist() == (data > x[:, None]).sum(axis=1).tolist() and not error.any()


@pytest.mark.parametrize("mean", [2, 40, 2700])
def test_integers_are_exact_with_the_least_storage(mean):
    data = np.random.default_rng(0).geometric(1 / mean, 60_000).astype(float)
    x = np.arange(0, data.max() + 1)
    values = filled(data, storage_for(1000, integer=True))
    above = len(data) - np.bincount(data.astype(int)).cumsum()
    for excess, expected in ((False, above), (True, above[::-1].cumsum()[::-1])):
        amounts, error = values.above(x, excess)
        assert amounts.sum(axis=1) == pytest.approx(expected, rel=1e-12) and not error.any()
