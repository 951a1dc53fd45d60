"""The wider queue's and the network's fields: checks, equality and printing."""

import dataclasses
import math
import pickle
from functools import partial

import numpy as np
import pytest

from analytic import (
    Hop,
    Network,
    Queue,
    at_will,
    disciplines,
    empirical,
    erlang,
    exponential,
    lognormal,
    markov_arrivals,
    markov_channel,
    periodic,
    phase_type,
    policies,
    schedulers,
    solve,
)

M = exponential(1)


def queue():
    return Queue(
        [markov_arrivals([[-3, 1], [1, -2]], [[2, 0], [0, 1]]), periodic(2, 0.5), at_will(1)],
        [lognormal(1, 2), phase_type([1, 0], [[-2, 1], [0, -1]]), empirical(np.arange(100))],
        policy=partial(policies.elapsed_threshold, limit=0.5),
        discipline=disciplines.cyclic([0, 1, 2]),
        then=[Hop(erlang(1, 2), servers=2)],
        weights=np.array([1, 2, 3]),
    )


def network():
    channel = markov_channel([[0.9, 0.1], [0.2, 0.8]], [1, 0.1])
    return Network([0.5, channel], partial(schedulers.aloha, chance=np.array([0.2, 0.3])), weights=[1, 2])


@pytest.mark.parametrize("build", [queue, network])
def test_models_built_alike_are_equal(build):
    assert len({build(), build(), pickle.loads(pickle.dumps(build())), dataclasses.replace(build())}) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"arrivals": [M, periodic(2, 0.5), at_will(1)]},
        {"service": M},
        {"capacity": 2},
        {"loss": 0.1},
        {"policy": partial(policies.elapsed_threshold, limit=0.6)},
        {"deadline": 1},
        {"servers": 2, "capacity": 2},
        {"discipline": disciplines.cyclic([0, 2, 1])},
        {"attempts": 2},
        {"then": [Hop(erlang(1, 2), servers=2, preempt=1)]},
        {"weights": None},
    ],
)
def test_any_change_makes_a_queue_unequal(change):
    assert dataclasses.replace(queue(), **change) != queue()


def test_capacity_follows_the_servers():
    assert [Queue(M, M, servers=count).capacity for count in (1, 3, math.inf)] == [1, 3, math.inf]


def test_printing_shows_what_differs_from_the_defaults():
    line = Queue([M] * 3, erlang(1, 2), servers=2, policy=policies.priority, then=[Hop(M, loss=0.1)])
    assert repr(line) == (
        "Queue(arrivals=[exponential(rate=1)] * 3, service=erlang(mean=1, order=2), policy=priority, servers=2, "
        "then=[Hop(service=exponential(rate=1), loss=0.1)])"
    )
    assert "<td>&lt;lambda&gt;</td>" in Queue(M, M, discipline=lambda packet: 0)._repr_html_()
    exact = solve(Queue(M, M, preempt=1))
    assert "mean 2," in repr(exact.aoi) and "<table" in exact._repr_html_()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Queue([M, M], [M] * 3), "service is a list of 3.*each source: 2"),
        (lambda: Queue([M, M], M, then=[Hop(M, loss=[0.1])]), r"then\[0\].loss is a list of 1"),
        (lambda: Queue([M, M], M, weights=[1]), "weights is a list of 1"),
        (lambda: Queue([M, M], M, weights=[0, 0]), "positive"),
        (lambda: Queue(M, M, capacity=2, servers=3), "capacity 2 is below servers 3"),
        (lambda: Queue(M, M, servers=1.5), "servers must be an integer"),
        (lambda: Queue(M, M, attempts=0), "attempts"),
        (lambda: Queue(M, M, then=[M]), "list of hops"),
        (lambda: Queue(M, M, discipline="newest"), "function of the packet"),
        (lambda: Queue(M, M, discipline=disciplines.cyclic), "cyclic needs its pattern"),
        (lambda: Queue(M, M, discipline=disciplines.cyclic([0, 1])), "names source 1"),
        (lambda: disciplines.cyclic([]), "list of sources"),
        (lambda: Queue(M, periodic(1)), "describes arrivals"),
        (lambda: periodic(1, -1), "offset"),
        (lambda: solve(Queue(M, M), source="every"), 'number or "all"'),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
