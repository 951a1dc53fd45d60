"""A penalty's interval allows for the tail beyond the data. An unexpected warning fails any test."""

import math

import numpy as np
import pytest

from analytic import AccuracyWarning, Network, Queue, exponential, markov_channel, phase_type
from simulate import run
from simulate.statistics.rare_events import outages_of

OUTAGES = markov_channel([[0.999, 0.001], [0.1, 0.9]], [0.6, 0])


def growing(rate):
    return lambda x: np.exp(rate * x)


@pytest.mark.filterwarnings("ignore::analytic.AccuracyWarning")
def test_intervals_allow_for_a_channels_outages():
    ages = [run(Network([OUTAGES]), seed=seed).aoi for seed in range(20)]
    for rate, truth in (0.06, 1.124), (0.09, 1.245), (0.11, math.inf):
        estimates = [age.expect(growing(rate)) for age in ages]
        assert sum(not found.low <= truth <= found.high for found in estimates) <= 2
    assert np.median([age.expect(growing(0.06)).high for age in ages]) < 1.2


@pytest.mark.parametrize(
    "model",
    [
        Network([markov_channel([[1 - 1e-11, 1e-11], [0.02, 0.98]], [0.5, 0])]),
        Queue(exponential(5), phase_type([1 - 1e-12, 1e-12], [[-5, 0], [0, -0.02]])),
    ],
)
def test_a_slow_tail_that_the_run_never_observed_still_diverges(model):
    age = run(model, seed=0).aoi
    assert age.expect(growing(0.01)).high < 1.03
    with pytest.warns(AccuracyWarning, match="may be infinite"):
        assert age.expect(growing(0.05)).high == math.inf


def test_a_penalty_well_short_of_diverging_has_a_narrow_interval():
    found = run(Queue(exponential(1), exponential(1)), seed=0).aoi.expect(growing(0.4))
    assert 3.5 < found.low < 100 / 27 < found.high < 4.2


def test_the_outages_of_known_channels():
    tail = outages_of(markov_channel([[0.5, 0.5], [0.5, 0.5]], [0.5, 0]))
    assert tail.probabilities[:3] == pytest.approx(0.25**2 * 0.75 ** np.arange(3)) and not tail.bounded
    cycle = outages_of(markov_channel(np.roll(np.eye(4), 1, axis=1), [1, 0, 0, 0]))
    assert (cycle.times.tolist(), cycle.probabilities.tolist(), cycle.bounded) == ([4], [0.25], True)
    assert outages_of(markov_channel([[0.5, 0.5], [0, 1]], [1, 0])) is None
