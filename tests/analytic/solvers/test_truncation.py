"""The rule for cut models, on a geometric distribution that is cut at 10, 20, 30, …"""

import math
import pickle

import numpy as np
import pytest

from analytic import AccuracyWarning, NoExactSolution
from analytic.solvers.truncation import Budget, Cuts, Reading, confirm


def geometric(seconds_each=0.1):
    budget = Budget()
    for size in range(10, 10_000, 10):
        budget.spend(seconds_each, 0, f"{size} values are too many")
        yield 0.5 ** np.arange(1, size + 1)


def answer(cuts, question):
    return confirm(lambda depth: question(cuts.at(depth)), 1e-6).or_warn("the mean")


def mean(chances):
    return Reading(chances @ np.arange(1, len(chances) + 1), chances[-1])


def tail_at_100(chances):
    return Reading(chances[100:].sum(), chances[-1])


def test_an_answer_is_confirmed_and_does_not_depend_on_earlier_ones():
    cuts = Cuts(geometric())
    first = answer(cuts, mean)
    assert first == pytest.approx(2, rel=1e-8)
    assert answer(cuts, tail_at_100) == pytest.approx(0.5**100, rel=1e-6, abs=0)
    assert answer(cuts, mean) == first


def test_past_the_budget_an_answer_warns_or_is_refused():
    with pytest.warns(AccuracyWarning, match="the mean is not confirmed.* differ by 0.006 .* 30 values are too many"):
        answer(Cuts(geometric(1.5)), mean)
    with pytest.warns(AccuracyWarning, match="differ by 0 .* more than all of it"):
        answer(Cuts(geometric(1.5)), tail_at_100)
    with pytest.raises(NoExactSolution, match="20 values are too many"):
        answer(Cuts(geometric(3)), mean)


def test_only_a_proved_answer_needs_no_second_cut():
    assert answer(Cuts(geometric(3)), lambda _: Reading(math.inf, 0, is_proved=True)) == math.inf
    with pytest.warns(AccuracyWarning):
        answer(Cuts(geometric(1)), lambda _: Reading(math.inf, math.inf))


def test_a_copy_keeps_its_cuts_and_warns_past_them():
    cuts = Cuts(geometric())
    value = answer(cuts, mean)
    copy = pickle.loads(pickle.dumps(cuts))
    assert answer(copy, mean) == value
    with pytest.warns(AccuracyWarning, match="a copy"):
        answer(copy, tail_at_100)


def test_long_work_needs_a_forecast_that_fits():
    budget = Budget()
    for seconds, memory in (Budget.MOST + 1, 0), (1, 2 * Budget.MEMORY), (math.nan, 0):
        with pytest.raises(NoExactSolution, match="too much"):
            budget.plan(seconds, memory, "too much")
    with pytest.raises(NoExactSolution, match="unplanned"):
        budget.spend(20, 0, "unplanned")
    budget.plan(20, 0, "too much")
    budget.spend(20, 0, "unplanned")
    assert budget.spent == 20
