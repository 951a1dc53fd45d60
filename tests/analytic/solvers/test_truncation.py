"""The rule for confirming an answer, on a geometric distribution that is truncated at 10, 20, 30, …"""

import math
import pickle

import numpy as np
import pytest

from analytic import AccuracyWarning, NoExactSolution
from analytic.solvers.truncation import Approximation, Level, Truncations, WorkLimit, confirm


def geometric(seconds_each=0.1):
    work = WorkLimit()
    for size in range(10, 10_000, 10):
        work.spend(seconds_each, 0, f"{size} values are too many")
        yield 0.5 ** np.arange(1, size + 1)


def answer(truncations, question):
    return confirm(lambda depth: question(truncations.at(depth)), 1e-6).or_warn("the mean")


def mean(probabilities):
    return Approximation(probabilities @ np.arange(1, len(probabilities) + 1), probabilities[-1])


def tail_at_100(probabilities):
    return Approximation(probabilities[100:].sum(), probabilities[-1])


def test_an_answer_is_confirmed_and_does_not_depend_on_earlier_ones():
    truncations = Truncations(geometric())
    first = answer(truncations, mean)
    assert first == pytest.approx(2, rel=1e-8)
    assert answer(truncations, tail_at_100) == pytest.approx(0.5**100, rel=1e-6, abs=0)
    assert answer(truncations, mean) == first


def test_past_the_work_limit_an_answer_warns_or_is_refused():
    with pytest.warns(AccuracyWarning, match="the mean is not confirmed.* differ by 0.006 .* 30 values are too many"):
        answer(Truncations(geometric(1.5)), mean)
    with pytest.warns(AccuracyWarning, match="differ by 0 .* more than all of it"):
        answer(Truncations(geometric(1.5)), tail_at_100)
    with pytest.raises(NoExactSolution, match="20 values are too many"):
        answer(Truncations(geometric(3)), mean)


def test_only_an_exact_answer_needs_no_second_truncation():
    assert answer(Truncations(geometric(3)), lambda _: Approximation(math.inf, 0, is_exact=True)) == math.inf
    with pytest.warns(AccuracyWarning):
        answer(Truncations(geometric(1)), lambda _: Approximation(math.inf, math.inf))


def test_a_copy_keeps_its_truncations_and_warns_past_them():
    truncations = Truncations(geometric())
    value = answer(truncations, mean)
    copy = pickle.loads(pickle.dumps(truncations))
    assert answer(copy, mean) == value
    with pytest.warns(AccuracyWarning, match="a copy"):
        answer(copy, tail_at_100)


def test_a_level_is_forecast_from_its_last_rise():
    level = Level(10)
    level.observe(0.5**10)
    assert level.rise_for(8) == math.inf
    level.raise_to(14)
    level.observe(0.5**14)
    assert level.rise_for(8) == pytest.approx(3)
    level.raise_to(20)
    level.observe(0.5**14)
    assert (level.rise_for(8), level.rise_for(math.e, least_rate=0.1)) == pytest.approx((math.inf, 10))


def test_long_work_needs_a_forecast_that_fits():
    work = WorkLimit()
    for seconds, memory in (WorkLimit.MAX_SECONDS + 1, 0), (1, 2 * WorkLimit.MAX_BYTES), (math.nan, 0):
        with pytest.raises(NoExactSolution, match="too much"):
            work.plan(seconds, memory, "too much")
    with pytest.raises(NoExactSolution, match="unplanned"):
        work.spend(20, 0, "unplanned")
    work.plan(20, 0, "too much")
    work.spend(20, 0, "unplanned")
    assert work.spent == 20
