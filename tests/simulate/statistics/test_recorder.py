"""The sample paths of user-written systems, against their definitions."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from simulate.results import SlottedRun, SystemRun
from simulate.slotted_system import SlottedDriver
from simulate.statistics.diagnostics import SamplePath
from simulate.statistics.estimates import BATCHES
from simulate.statistics.recorder import CycleRecorder, SlotRecorder


def batches(length):
    edges = pairwise(np.arange(BATCHES + 1) * length // BATCHES)
    return [(batch, slice(first, end)) for batch, (first, end) in enumerate(edges) if end > first]


def sample_path(recorder, length, duration, unit):
    sources = len(recorder.sawtooths)
    model = SimpleNamespace(source_weights=[1 / sources] * sources, unit=unit)
    recorder.finish()
    return SamplePath(model, 0, "simpy", recorder, length, duration, 1.0, 0, checks=SlottedDriver.checks)


def slotted(ages, **measures):
    recorder = SlotRecorder(1, list(measures))
    ages, values = np.array([ages]), np.reshape([*measures.values()], (-1, len(ages))).astype(float)
    for batch, part in batches(ages.size):
        recorder.add(ages[:, part], values[:, part], batch, batch + 1)
        recorder.lengths[batch] = recorder.durations[batch] = part.stop - part.start
    path = sample_path(recorder, ages.size, ages.size, "slots")
    return SlottedRun(0, path), "\n".join(found.message("slots") for found in path.diagnostics)


@given(st.lists(st.sampled_from([0, 0, 1, 2, 3, 9]), min_size=1, max_size=120))
def test_readings_may_stay_fall_and_jump(ages):
    result, _ = slotted(ages)
    peaks = np.array([age for age, following in pairwise(ages) if following <= age])
    if not len(peaks):
        assert np.isnan(result.aoi.mean().value)
        return
    for found, values in (result.aoi, np.array(ages)), (result.peak, peaks):
        assert_allclose([found.mean().value, found.var().value], [values.mean(), values.var()], atol=1e-12)
        assert_allclose(found.pmf(range(10)).value, np.bincount(values, minlength=10) / len(values), atol=1e-12)
        assert found.ppf(0.499).value == np.quantile(values, 0.499, method="inverted_cdf")


def test_many_readings_stay_exact_in_bins():
    rng = np.random.default_rng(0)
    ages = rng.geometric(0.1, 100_000) * (rng.random(100_000) < 0.3)
    result, messages = slotted(ages)
    assert_allclose(result.aoi.sf([-1, 0, 7, 60]).value, [(ages > x).mean() for x in (-1, 0, 7, 60)])
    assert result.aoi.expect(np.sqrt).value == pytest.approx(np.sqrt(ages).mean())
    assert result.aoi.mean().low < 3 < result.aoi.mean().high and not messages
    assert set(result.table().quantity) == {"aoi", "peak"}


def test_measures_have_intervals_that_pair_and_allow_for_rare_events():
    cost = np.random.default_rng(0).normal(-2, 3, 6400)
    result, messages = slotted(np.ones(6400, int), cost=cost, higher=cost + 1, never=np.zeros(6400))
    found, difference = result.measures["cost"], result.measures["higher"] - result.measures["cost"]
    assert found.value == pytest.approx(cost.mean()) and not messages
    assert found.high - found.value == pytest.approx(
        2.04 * cost.reshape(32, -1).mean(axis=1).std(ddof=1) / 32**0.5, 1e-3
    )
    assert (difference.low, difference.high) == pytest.approx((1, 1))
    assert (result.measures["never"].low, result.measures["never"].high) == pytest.approx((0, 3.689 / 6400), 1e-3)


def test_slotted_paths_that_warn():
    slots = np.arange(6400)
    assert "correlated" in slotted(slots % 2, charge=slots)[1]
    assert "fell too seldom for a reliable interval: 6 of the 100 times" in slotted(slots % 1000 == 500)[1]
    assert "too few peaks to have an age" in slotted(slots)[1]


def test_cycles_may_start_above_the_last_peak():
    rng = np.random.default_rng(0)
    source, starts, lengths = rng.integers(2, size=3000), rng.uniform(0, 9, 3000), rng.exponential(size=3000)
    recorder = CycleRecorder(2)
    for batch, part in batches(3000):
        recorder.add_cycles(source[part], starts[part], (starts + lengths)[part], batch, batch + 1)
    result = SystemRun(1, sample_path(recorder, 3000, 1500, "packets"))
    starts, lengths = starts[source == 1], lengths[source == 1]
    assert result.aoi.mean().value == pytest.approx(np.average(starts + lengths / 2, weights=lengths))
    assert result.aoi.sf(5).value == pytest.approx((starts + lengths - 5).clip(0, lengths).sum() / lengths.sum())
    assert result.peak.mean().value == pytest.approx((starts + lengths).mean())
    assert (result.packets, result.counts, result.delay) == (3000, {}, None)
