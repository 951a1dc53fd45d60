import json
import math

import pytest

from analytic import (
    DROP,
    AccuracyWarning,
    Network,
    PolicyError,
    Queue,
    at_will,
    closed_form,
    deterministic,
    erlang,
    exponential,
    gamma,
    solve,
)
from experiments import optimize
from experiments.specs.penalties import Penalty

QUEUE = "--arrivals 'exponential(rate=2)' --service 'erlang(mean=1, order=2)'"


def best(aoi, options):
    return json.loads(aoi(f"optimize {options} --format json").stdout)[0]


def test_optimize_exactly(aoi):
    found = best(aoi, f"{QUEUE} --over p=0:1")
    assert (found["p"], found["value"]) == pytest.approx((math.sqrt(2) - 1, math.sqrt(2) + 0.5), abs=1e-6)
    assert best(aoi, f"{QUEUE} --capacity 2 --over r=0:1 --objective quantile:0.99")["r"] == 1
    assert best(aoi, f"{QUEUE} --over capacity=1:4 --objective peak")["capacity"] == 1
    # The mean age of M/E2/1/1* is (1 + λ/2)²/λ.
    assert best(aoi, f"{QUEUE} --preempt 1 --over rate=0.01:100")["rate"] == pytest.approx(2, abs=1e-5)


def test_optimize_a_tail_from_python():
    def queue(p):
        return Queue(exponential(2), erlang(1, 2), preempt=p)

    found = optimize(queue, 0, 1, "tail:3")
    assert all(found.value <= solve(queue(k / 50)).aoi.sf(3) for k in range(51))


def test_optimize_by_a_closed_form(aoi):
    found = best(aoi, "--arrivals 'at_will(threshold=0)' --service 'exponential(1)' --over threshold=0:3")
    assert found["method"] == "exact"
    assert (found["threshold"], found["value"]) == pytest.approx((0.901201, 1.901201), abs=1e-6)


def test_optimize_by_simulation():
    """No closed form applies to an objective that is a function."""
    found = optimize(lambda h: Queue(at_will(h), exponential(1)), 0, 3, lambda result: result.aoi.mean(), packets=3e5)
    assert found.method == "simulate" and found.best == pytest.approx(0.901201, abs=0.05)
    assert abs(found.value.value - 1.901201) < 2.6 * (found.value.high - found.value.value)


def link(p):
    return Queue(exponential(2), erlang(1, 2), preempt=p)


@pytest.mark.parametrize(("low", "high"), [(0.1, 10), (0.2, 15), (0.5, 45)])
def test_unstable_values_are_skipped(low, high):
    found = optimize(lambda rate: Queue(exponential(rate), exponential(1), math.inf), low, high)
    assert (found.best, found.method) == (pytest.approx(0.531010, abs=1e-6), "exact")


def test_unstable_values_are_skipped_in_a_simulation():
    """The mean age of M/D/1, 1/2 + 1/(2 − 2ρ) + (1/ρ − 1)·exp(ρ), is least at ρ = 0.6291."""

    def queue(rate):
        return Queue(exponential(rate), deterministic(1), math.inf)

    by_formula = optimize(queue, 0.1, 10, packets=10_000)
    assert (by_formula.best, by_formula.method) == (pytest.approx(0.6291, abs=5e-5), "exact")
    found = optimize(queue, 0.1, 10, lambda result: result.aoi.mean(), packets=100_000)
    assert (found.best, found.method) == (pytest.approx(0.6291, abs=0.04), "simulate")
    assert found.value.value == pytest.approx(closed_form(queue(found.best))["aoi_mean"], rel=0.03)


def test_an_invalid_neighbour_of_the_best_gives_a_warning():
    def queue(p):
        if 0.4 < p < 0.9:
            raise ValueError("not this one")
        return link(p)

    with pytest.warns(AccuracyWarning, match="skipped 0.4.*not this one"):
        assert optimize(queue, 0, 1).best == pytest.approx(0.4, abs=1e-5)


def test_a_range_without_any_finite_value():
    with pytest.raises(ValueError, match=r"finite nowhere.*unstable"):
        optimize(lambda rate: Queue(exponential(rate), exponential(1), math.inf), 2, 3)


def test_a_faulty_policy_or_objective_is_not_skipped():
    def queue(p):
        return Queue(exponential(2), erlang(1, 2), policy=lambda state: DROP if p != 0.5 else None)

    with pytest.raises(PolicyError):
        optimize(queue, 0, 1)
    with pytest.raises(ValueError, match="one number"):
        optimize(link, 0, 1, lambda result: result.aoi)


@pytest.mark.parametrize(("solvable_below", "method"), [(0.7, "exact"), (0.2, "simulate")])
def test_a_range_in_which_only_some_values_are_exact(solvable_below, method):
    def queue(p):
        return Queue(exponential(2), gamma(1, 0.5 if p < solvable_below else 0.500001), preempt=p)

    found = optimize(queue, 0, 1, lambda result: result.aoi.mean(), packets=100_000)
    assert found.method == method
    assert found.best == pytest.approx(math.sqrt(2) - 1, abs=1e-5 if method == "exact" else 0.15)


def test_the_objective_as_text_a_penalty_or_a_function():
    objectives = "penalty:x**2", Penalty("x**2"), lambda result: result.aoi.moment(2)
    first, *others = (optimize(link, 0, 1, objective) for objective in objectives)
    assert 0 < first.best < 1
    for other in others:
        assert (other.best, other.value) == pytest.approx((first.best, first.value), abs=1e-4)


def test_an_integer_against_its_cost():
    """With preemption at load 1, one, two and three servers have mean ages 2, 7/4 and 31/18."""
    found = optimize(
        lambda servers: Queue(exponential(1), exponential(1), preempt=1, servers=servers),
        1,
        3,
        lambda result: abs(result.aoi.mean() - 1.75),
        whole=True,
    )
    assert (found.best, found.value) == pytest.approx((2, 0))


def test_a_network_for_all_its_sources(aoi):
    """Two ALOHA sources have the age 1/(τ(1 − τ)), and none at either end of the range."""
    found = best(aoi, "'Network([1, 1], aloha)' --over chance=0:1 --source all --slots 2e4")
    assert (found["chance"], found["value"]) == pytest.approx((0.5, 4), abs=1e-3)
    assert optimize(lambda n: Network([1, 1], channels=n), 1, 2, source="all", whole=True).best == 2


def test_progress_and_printing():
    calls = []
    found = optimize(link, 0, 1, progress=lambda done, total: calls.append((done, total)))
    assert calls == sorted(calls)
    assert len(calls) > 17
    assert all(done <= total for done, total in calls)
    assert repr(found) == "Optimum(best=0.414214, value=1.91421356, method=exact)"
