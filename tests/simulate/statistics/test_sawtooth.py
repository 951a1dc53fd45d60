"""The age of a log of packets, against its definition."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from simulate.statistics.sample import Measured


def test_a_path_with_known_values():
    sample = Measured(0, np.array([0, 2, 1, 4]), np.array([1, 3, 4, 7]))
    assert (sample.aoi.mean().value, sample.peak.mean().value, sample.counts["stale"]) == (pytest.approx(8 / 3), 4, 1)
    assert sample.aoi.var().value == pytest.approx((26 + 124) / 18 - 64 / 9)
    assert_allclose(sample.aoi.sf([0, 1, 2, 3, 4.5, 5, np.inf]).value, [1, 1, 4 / 6, 2 / 6, 1 / 12, 0, 0])
    assert sample.aoi.ppf(0.5).value == pytest.approx(2.5)
    assert sample.peak.ppf([0, 0.5, 0.51, 1]).value.tolist() == [3, 3, 5, 5]
    assert math.isnan(sample.aoi.mean().low)


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 15)), min_size=1, max_size=80))
def test_the_sawtooth_against_the_definition_of_age(packets):
    born, delay = np.array(packets).T
    received = born + delay
    sample = Measured(0, born, received)
    times = np.arange(received.min(), received[born == born.max()].min()) + 0.5
    ages = np.array([t - born[received <= t].max() for t in times])
    if len(ages):
        assert sample.aoi.mean().value == pytest.approx(ages.mean())
        assert sample.aoi.sf(6).value == pytest.approx((ages > 6).mean())
    else:
        assert math.isnan(sample.aoi.mean().value)


def test_late_clocks_and_large_means_lose_no_digits():
    born = 4 * 10**18 + 10**9 * np.arange(1000)
    sample = Measured(0, born, born + 5 + np.arange(1000) % 2, lost=3, rate=1e9)
    assert sample.peak.var().value == pytest.approx(0.25e-18, rel=1e-5)
    assert sample.delay.ppf([0.5, 0.6]).value.tolist() == [5e-9, 6e-9]
    assert Measured(0, born, born + 5, rate=1e40).aoi.sf(-1).value == 1
    assert sample.counts == {"generated": 1003, "delivered": 1000, "stale": 0, "lost": 3}


@pytest.mark.parametrize("level", [0.001, 0.5, 0.95, 0.999])
def test_a_large_log_has_exact_quantiles(level):
    rng = np.random.default_rng(0)
    born = rng.exponential(size=200_000).cumsum()
    delay = (born + rng.exponential(0.5, len(born))) - born
    sample = Measured(0, born, born + delay)
    assert sample.delay.ppf(level).value == pytest.approx(np.quantile(delay, level, method="inverted_cdf"), abs=1e-9)
    assert sample.aoi.cdf(sample.aoi.ppf(level).value).value == pytest.approx(level, abs=1e-9)
