"""The optimal preemption policy, against reference values, formulas and the simulator."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

from analytic import (
    Hop,
    NoExactSolution,
    Queue,
    best_policy,
    deterministic,
    empirical,
    erlang,
    exponential,
    lognormal,
    pareto,
)
from simulate import run


@pytest.mark.parametrize(
    ("rate", "service", "value"),
    [(2, erlang(1, 2), 1.8155), (2e6, erlang(1e-6, 4), 1.8812e-6), (1.5, lognormal(1, 0.5), 1.9286)],
)
def test_reference_values_in_any_unit(rate, service, value):
    best = best_policy(Queue(exponential(rate), service, preempt=0.3))
    assert best.value == pytest.approx(value, rel=5e-5)
    assert best.high - best.low <= 1e-3 * value


@pytest.mark.parametrize(
    ("rate", "service", "loss", "penalty", "value"),
    [
        # Exponential services are best always preempted: the age is then the sum of two exponential times.
        (0.01, exponential(1), 0, None, 101),
        (2, exponential(1), 0, lambda x: math.exp(x / 2), 8 / 3),
        (2, exponential(1), 0.5, None, 3),
        # Constant ones are best never preempted.
        (1000, deterministic(1), 0, None, 1 + (1.001**2 + 1e-6) / 2.002),
        (2, deterministic(1), 0, lambda x: x > 0.5, 1),
    ],
)
def test_the_interval_contains_a_known_optimum(rate, service, loss, penalty, value):
    best = best_policy(Queue(exponential(rate), service, loss=loss), penalty)
    assert best.low <= value <= best.high <= best.low + 2e-3 * value


@pytest.mark.parametrize(
    ("rate", "service", "loss"),
    [(2, pareto(1, 10), 0.3), (20, empirical([0, 0.3, 0.3, 5]), 0), (2, stats.poisson(2, loc=0.5), 0)],
)
def test_simulating_the_policy_confirms_its_value(rate, service, loss):
    best = best_policy(Queue(exponential(rate), service, loss=loss))
    mean = run(pickle.loads(pickle.dumps(best.model)), 1_000_000, seed=1, engine="compiled").aoi.mean()
    assert abs(mean.value - best.value) <= mean.high - mean.low < 0.02 * best.value


def test_a_diverging_penalty_is_never_finite():
    queue = Queue(exponential(2), exponential(1))
    assert best_policy(queue, lambda x: np.exp(2.5 * x)).value == math.inf
    with pytest.raises(NoExactSolution, match="diverges"):
        best_policy(queue, lambda x: np.exp(1.05 * x))
    assert best_policy(Queue(exponential(2), exponential(1), loss=1)).value == math.inf


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"capacity": 2}, "capacity 2"),
        ({"servers": 2}, "2 servers"),
        ({"arrivals": erlang(1, 2)}, "arrivals erlang"),
        ({"arrivals": [exponential(1)] * 2}, "2 sources"),
        ({"then": [Hop(exponential(1))]}, "further hops"),
        ({"attempts": 2, "loss": 0.1}, "attempts"),
    ],
)
def test_other_queues_get_a_reason(fields, reason):
    with pytest.raises(NoExactSolution, match=reason):
        best_policy(Queue(**{"arrivals": exponential(1), "service": exponential(1), **fields}))
