"""The formulas against the solver and the simulator, away from the settings of docs/literature.md."""

import dataclasses
import math
from functools import partial

import pytest
from scipy import stats

from analytic import (
    Hop,
    Network,
    Queue,
    at_will,
    closed_form,
    deterministic,
    disciplines,
    empirical,
    erlang,
    exponential,
    gamma,
    lognormal,
    pareto,
    periodic,
    schedulers,
    solve,
    two_moment,
    uniform,
    weibull,
)
from simulate import run

inf = math.inf
M, FAST, VARIED = exponential(1), exponential(2.5), two_moment(0.6, 3)
TWO = [exponential(0.4), exponential(0.3)]


def asked(result, name):
    quantity, _, statistic = name.partition("_")
    return getattr(result, quantity).moment(1 if statistic == "mean" else 2)


@pytest.mark.parametrize(
    "model",
    [
        Queue(TWO, [VARIED, erlang(1, 3)], preempt=1, loss=[0.2, 0.5], attempts=3),
        Queue(exponential(2), VARIED, preempt=1, loss=0.3, attempts=inf),
        Queue(periodic(0.7), FAST, preempt=1),
        Queue(exponential(3), FAST, servers=4, preempt=1),
        Queue(exponential(3), FAST, preempt=1, then=[Hop(M, preempt=1)]),
        Queue(M, VARIED),
        Queue(TWO, [VARIED, erlang(1, 3)]),
        Queue(TWO, [VARIED, erlang(1, 3)], inf),
        Queue(TWO, FAST, inf, weights=[1, 3]),
        Queue(VARIED, FAST, inf),
        Queue(exponential(3), VARIED, servers=inf, loss=0.2),
        Network([0.9, 0.6], schedulers.randomized, weights=[1, 2]),
        Network([0.9, 0.8], partial(schedulers.aloha, chance=0.4)),
    ],
    ids=repr,
)
def test_against_the_solver(model):
    exact, accuracy = solve(model), 1e-10 if isinstance(model, Queue) else 1e-7
    for source in model.reported_sources:
        known = closed_form(model, source)
        assert known
        assert {name: asked(exact.for_source(source), name) for name in known} == pytest.approx(known, rel=accuracy)


@pytest.mark.parametrize(
    "queue",
    [
        Queue(at_will(0.8), uniform(0.2, 2)),
        Queue(at_will(), gamma(2, 0.4), loss=0.3),
        Queue([at_will()] * 2, [uniform(0, 1), VARIED], loss=[0.4, 0.1], discipline=disciplines.max_age_first),
        Queue([at_will()] * 3, [M, deterministic(2), VARIED]),
        Queue([at_will()] * 3, [M, deterministic(2), VARIED], discipline=disciplines.cyclic([2, 0, 1, 0, 0])),
        Queue(exponential(0.3), uniform(1, 3), inf, discipline=disciplines.newest_first),
        Queue(uniform(0.5, 1), FAST, inf),
        Queue(exponential(2), uniform(1, 3), servers=inf),
        Queue(exponential(2), empirical([0.1, 1, 1, 4]), servers=inf, loss=0.5),
        Queue(exponential(2), stats.poisson(2, loc=0.5), servers=inf),
    ],
    ids=repr,
)
def test_against_the_simulator(queue):
    """Within 2.6 half-widths of the interval: a false alarm once in 100,000."""
    sample = run(queue, 600_000, seed=1)
    for source in queue.reported_sources:
        known = closed_form(queue, source)
        assert known
        for name, value in known.items():
            estimate = asked(sample.for_source(source), name)
            assert abs(estimate.value - value) <= 1.3 * (estimate.high - estimate.low), name


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e6])
@pytest.mark.parametrize("family", [gamma, lognormal, weibull, pareto])
def test_the_unit_of_time_does_not_matter(family, unit):
    for rules in ({"preempt": 1}, {"capacity": 2, "replace": 1}, {"capacity": inf}, {"servers": inf}):
        scaled, plain = (closed_form(Queue(exponential(0.7 / u), family(u, 0.013), **rules)) for u in (unit, 1))
        assert scaled["aoi_mean"] == pytest.approx(unit * plain["aoi_mean"], rel=1e-10, abs=0)


@pytest.mark.parametrize(("load", "scov"), [(1, 0.01), (1, 0.013), (300, 0.013), (1e4, 30), (1e-6, 0.7)])
def test_gamma_service_against_its_transform(load, scov):
    found = closed_form(Queue(exponential(1000 * load), gamma(1e-3, scov), preempt=1))["aoi_mean"]
    assert found == pytest.approx((1 + load * scov) ** (1 / scov) / (1000 * load), rel=1e-10)


def test_a_diverging_moment_is_infinite():
    assert closed_form(Queue(pareto(1, 1), M, preempt=1)) == {"aoi_mean": pytest.approx(2), "aoi_second_moment": inf}
    heavy = Queue(exponential(0.1), stats.invweibull(1.5))
    for rules in ({}, {"capacity": 2, "replace": 1}, {"capacity": inf}, {"arrivals": at_will(1)}):
        assert closed_form(dataclasses.replace(heavy, **rules))["aoi_mean"] == inf
    assert closed_form(Queue(exponential(1e4), deterministic(1), preempt=1))["aoi_mean"] == inf


@pytest.mark.parametrize(
    "queue",
    [
        Queue(M, M, inf),
        Queue(M, M, servers=2),
        Queue(M, M, then=[Hop(M)]),
        Queue(M, M, loss=0.1),
        Queue(exponential(0.5), M, inf, discipline=disciplines.by_source, deadline=2),
        Queue([at_will(), M], M),
    ],
)
def test_no_formula_is_applied_outside_its_assumptions(queue):
    assert closed_form(queue) == {}
