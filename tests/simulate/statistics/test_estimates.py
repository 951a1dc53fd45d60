"""Printing estimates, arithmetic on them, and pooling replications."""

import json
import math

import pytest

from analytic import Queue, erlang, exponential, solve
from simulate import run
from simulate.statistics.estimates import estimate_text, pooled, restored, stored

PLAIN, PREEMPTIVE = (Queue(exponential(1), erlang(1, 2), preempt=p) for p in (0, 1))


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((6.11522274, 6.0702, 6.1602), "6.115 ± 0.045"),
        ((1004.6051, 1004.5055, 1004.7047), "1004.61 ± 0.10"),
        ((3.912e-5, 3.3e-5, 4.52e-5), "3.91e-05 ± 6.1e-06"),
        ((24.312, 20.1, 41.7), "24.3 [20.1, 41.7]"),
        ((24.312, 20.1, math.inf), "24.3 [20.1, inf]"),
        ((0, 0, 7.38e-5), "0 [0, 7.4e-05]"),
        ((1.5, 1.5, 1.5), "1.5"),
        ((1.23456, math.nan, math.nan), "1.235 (no interval)"),
        ((math.nan, math.nan, math.nan), "no estimate"),
    ],
)
def test_only_the_digits_that_the_interval_supports(numbers, text):
    assert estimate_text(*numbers) == text


def test_an_unobserved_event_has_a_positive_upper_bound():
    plain, preemptive = (run(queue, seed=0).aoi for queue in (PLAIN, PREEMPTIVE))
    assert plain.sf(100).value == 0 < plain.sf(100).high < 1e-4
    assert plain.ppf(1 - 1e-7).high == math.inf
    difference = plain.sf(18) - preemptive.sf(18)
    assert difference.low < solve(PLAIN).aoi.sf(18) - solve(PREEMPTIVE).aoi.sf(18) < 0 < difference.high


def test_arithmetic_allows_for_the_correlation_of_one_runs_estimates():
    result = run(PLAIN, seed=0)
    mean, shares = result.aoi.mean(), result.shares
    total = shares["delivered"] + shares["dropped"]
    assert (total.low, total.high) == pytest.approx((1, 1))
    transformed = 1 - 2 * mean
    assert (transformed.low, transformed.high) == pytest.approx((1 - 2 * mean.high, 1 - 2 * mean.low))
    one = -(mean * mean) / mean * (-1 / mean)
    assert (one.low, one.high) == pytest.approx((1, 1))
    assert repr(result.aoi.sf([0, 100])) == f"[{result.aoi.sf(0)}, {result.aoi.sf(100)}]"


def test_replications_pool_and_pair_from_stored_numbers():
    def numbers(queue, count):
        ages = (run(queue, 5000, seed).aoi for seed in range(count))
        return json.loads(json.dumps([[stored(e, count == 1) for e in (aoi.mean(), aoi.sf(100))] for aoi in ages]))

    one, many = (pooled(numbers(PLAIN, count)) - pooled(numbers(PREEMPTIVE, count)) for count in (1, 10))
    direct = run(PLAIN, 5000, 0).aoi.mean() - run(PREEMPTIVE, 5000, 0).aoi.mean()
    assert (one.low[0], one.high[0]) == pytest.approx((direct.low, direct.high))
    assert many.low[0] < solve(PLAIN).aoi.mean() - solve(PREEMPTIVE).aoi.mean() < many.high[0]
    assert many.high[1] == pytest.approx(one.high[1] / 10, rel=0.1) and many.low[1] < 0
    assert pooled([[restored(0, 0, 1e-3, [], probability=True)]] * 4).high == pytest.approx(2.5e-4)
