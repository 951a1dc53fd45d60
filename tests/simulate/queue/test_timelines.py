"""Scripted timelines: each rule of the queue, on both engines, against the deliveries that it implies."""

import math
from functools import partial

import numpy as np
import pytest
from numpy.random import SeedSequence

from analytic import (
    DROP,
    JOIN,
    PREEMPT,
    REFRESH,
    REPLACE,
    Hop,
    Queue,
    at_will,
    deterministic,
    disciplines,
    exponential,
    periodic,
    policies,
)
from simulate.queue.compiled import compiled_engine
from simulate.queue.reference import SimpyEngine
from simulate.queue.traffic import Traffic

M = exponential(1)
D = deterministic
INF = math.inf
END = 1000


@pytest.fixture(params=[SimpyEngine, compiled_engine])
def engine(request):
    return request.param


class Script(Traffic):
    """Source s sends at the times `arrival_times[s]`, and then at END. `services` replaces the first hop's times."""

    def __init__(self, queue, arrival_times, services):
        super().__init__(queue, SeedSequence(0))
        assert self.rate == 1
        self.arrival_times, self.services = arrival_times, services
        self.offsets = [float(times[0]) for times in arrival_times]

    def supply(self, source, block):
        supply = super().supply(source, block)
        draw, count = supply.refill, len(self.arrival_times[source])

        def refill():
            assert draw() == 0
            block.gap[source, :count] = np.diff([*self.arrival_times[source], END])
            if self.services:
                block.service[0, source, :count] = self.services
            return 0

        supply.refill = refill
        return supply


def deliveries_of(engine, arrival_times, service=10, **fields):
    """(generation time, reception time) of each delivery. Every other packet must count as dropped or lost."""
    arrival_times = arrival_times if isinstance(arrival_times[0], list) else [arrival_times]
    scripted = isinstance(service, tuple)
    times = M if scripted else [D(time) for time in service] if isinstance(service, list) else D(service)
    queue = Queue([M] * len(arrival_times), times, **fields)
    departures = engine(Script(queue, arrival_times, service if scripted else None)).advance(
        sum(map(len, arrival_times)) + 1
    )
    for source, own in enumerate(arrival_times):
        assert departures.dropped[source] + (departures.source == source).sum() == len(own)
    received = departures.born + departures.wait + departures.service
    return list(zip(departures.born[~departures.lost].tolist(), received[~departures.lost].tolist(), strict=True))


@pytest.mark.parametrize(
    ("fields", "arrival_times", "deliveries"),
    [
        ({"preempt": 1}, [0, 1], [(1, 11)]),
        ({}, [0, 1], [(0, 10)]),
        ({"preempt": 1}, [0, 10], [(0, 10), (10, 20)]),
        ({"capacity": 2}, [0, 1, 2], [(0, 10), (1, 20)]),
        ({"capacity": 2, "replace": 1}, [0, 1, 2], [(0, 10), (2, 20)]),
        ({"capacity": 3, "replace": 1}, [0, 1, 2, 3], [(0, 10), (1, 20), (3, 30)]),
        ({"capacity": 2, "deadline": 8}, [0, 1], [(0, 10)]),
        ({"capacity": 2, "deadline": 9}, [0, 1], [(0, 10), (1, 20)]),
        ({"capacity": 2, "deadline": 5}, [0, 1, 6], [(0, 10), (6, 20)]),
        ({"capacity": 2, "policy": lambda s: PREEMPT if s.newest == 0 else JOIN}, [0, 1, 2], [(2, 12), (1, 22)]),
        ({"policy": partial(policies.elapsed_threshold, limit=2)}, [0, 1, 4], [(1, 11)]),
        ({"policy": lambda s: PREEMPT if s.age == 13 else DROP}, [0, 11, 12, 13], [(0, 10), (13, 23)]),
        ({"capacity": INF}, list(range(9)), [(k, 10 * k + 10) for k in range(9)]),
    ],
)
def test_one_server(engine, fields, arrival_times, deliveries):
    assert deliveries_of(engine, arrival_times, **fields) == deliveries


def test_service_and_loss_for_each_source(engine):
    arrival_times = [[0, 3], [1], [2]]
    assert deliveries_of(engine, arrival_times, [1, 10, 100], capacity=4, loss=[0, 1, 0]) == [
        (0, 1),
        (2, 111),
        (3, 112),
    ]


def sees_the_longest_in_service(state):
    return PREEMPT if (state.serving, state.elapsed, state.count) == (1, 4, 3) else JOIN


@pytest.mark.parametrize(
    ("fields", "arrival_times", "service", "deliveries"),
    [
        ({}, [0, 1, 2], 10, [(0, 10), (1, 11)]),
        ({"capacity": 3}, [0, 1, 2, 3], (10, 4, 1, 1), [(1, 5), (2, 6), (0, 10)]),
        ({"preempt": 1}, [0, 1, 2, 3], (50, 9, 9, 1), [(3, 4), (2, 11)]),
        ({}, [0, 1], (10, 9), [(0, 10), (1, 10)]),
        ({"servers": INF}, [0, 1, 2, 3], (9, 7, 5, 3), [(3, 6), (2, 7), (1, 8), (0, 9)]),
        ({"capacity": 3, "policy": sees_the_longest_in_service}, [[1, 2, 4], [0]], 10, [(1, 11), (4, 14), (2, 21)]),
    ],
)
def test_several_servers(engine, fields, arrival_times, service, deliveries):
    assert deliveries_of(engine, arrival_times, service, **{"servers": 2, **fields}) == deliveries


def replace_for_source_2(state):
    return REPLACE if state.source == 2 else REFRESH


@pytest.mark.parametrize(
    ("fields", "arrival_times", "deliveries"),
    [
        ({"capacity": 9}, [[0, 1, 3], [2]], [(0, 10), (3, 20), (2, 30)]),
        ({"capacity": 2}, [[0, 1, 3], [2]], [(0, 10), (3, 20)]),
        ({"capacity": 9, "deadline": 7}, [[0, 1, 3], [2]], [(0, 10), (3, 20)]),
        ({"capacity": 3, "deadline": 5}, [[0, 1, 6], [2], [8]], [(0, 10), (6, 20)]),
        ({"capacity": 3, "deadline": 15}, [[0, 1, 6], [2], [17]], [(0, 10), (6, 20), (17, 30)]),
        ({"capacity": 3, "policy": replace_for_source_2}, [[0, 1, 3], [2], [4]], [(0, 10), (3, 20), (4, 30)]),
        (
            {"capacity": 9, "policy": lambda s: REFRESH if s.count == 3 else JOIN},
            [0, 1, 2, 3],
            [(0, 10), (1, 20), (3, 30)],
        ),
    ],
)
def test_refresh(engine, fields, arrival_times, deliveries):
    assert deliveries_of(engine, arrival_times, **{"policy": policies.freshest, **fields}) == deliveries


@pytest.mark.parametrize(
    ("discipline", "order"),
    [
        (disciplines.newest_first, [0, 5, 4, 3, 2, 1]),
        (disciplines.by_source, [0, 3, 5, 2, 4, 1]),
        (disciplines.max_age_first, [0, 1, 2, 3, 4, 5]),
        (disciplines.cyclic([1, 0, 2, 2]), [0, 3, 1, 2, 4, 5]),
        (lambda packet: -abs(packet.place - 2), [0, 3, 4, 5, 2, 1]),
        (lambda packet: packet.waited == 6 or packet.turn == packet.source, [0, 2, 1, 3, 4, 5]),
        (lambda packet: -INF, [0, 1, 2, 3, 4, 5]),
    ],
)
def test_disciplines(engine, discipline, order):
    deliveries = deliveries_of(engine, [[0, 3, 5], [2, 4], [1]], capacity=9, discipline=discipline)
    assert deliveries == [(generated, 10 * k + 10) for k, generated in enumerate(order)]


def test_max_age_first_serves_the_source_with_the_highest_age(engine):
    deliveries = deliveries_of(engine, [[1, 2, 3], [4, 5]], capacity=9, discipline=disciplines.max_age_first)
    assert [generated for generated, _ in deliveries] == [1, 4, 2, 3, 5]


def test_a_retry_keeps_the_server_and_its_elapsed_time(engine):
    policy = partial(lambda state, at: PREEMPT if state.elapsed == at else JOIN, at=25)
    rules = {"capacity": 2, "loss": [1, 0], "policy": policy}
    assert deliveries_of(engine, [[0], [5]], attempts=3, **rules) == [(5, 40)]
    assert deliveries_of(engine, [[0], [5, 25]], attempts=3, **rules) == [(25, 35), (5, 45)]
    assert deliveries_of(engine, [[0], [5, 25]], attempts=INF, **rules) == [(25, 35), (5, 45)]


def test_a_retry_is_no_turn(engine):
    rules = {"capacity": 9, "loss": [1, 0, 0], "attempts": 2, "discipline": disciplines.cyclic([0, 2, 1])}
    assert deliveries_of(engine, [[0], [1], [2]], **rules) == [(2, 30), (1, 40)]


@pytest.mark.parametrize(
    ("hop", "arrival_times", "deliveries"),
    [
        (Hop(D(10)), [0, 10], [(0, 20), (10, 30)]),  # the later hop's service ends first
        (Hop(D(15)), [0, 1, 2], [(0, 25), (2, 45)]),
        (Hop(D(15), preempt=1), [0, 1], [(1, 35)]),
        (Hop(D(15), 2), [0, 1], [(0, 25), (1, 40)]),
        (Hop(D(15), 2, deadline=5), [0, 1], [(0, 25), (1, 40)]),  # a deadline counts from the arrival at its hop
        (Hop(D(15), 2, deadline=4), [0, 1], [(0, 25)]),
        (Hop(D(15), loss=1), [0], []),
        (Hop(D(15), policy=lambda s: PREEMPT if s.age == 20 else DROP), [0, 1], [(1, 35)]),
    ],
)
def test_a_second_hop(engine, hop, arrival_times, deliveries):
    assert deliveries_of(engine, arrival_times, capacity=9, then=[hop]) == deliveries


def test_a_stale_packet_goes_on_to_the_next_hop(engine):
    assert deliveries_of(engine, [0, 1], (9, 2), servers=2, then=[Hop(D(1))]) == [(1, 4), (0, 10)]


def test_wait_ends_at_the_first_service(engine):
    departures = engine(Script(Queue(M, D(10), 2, then=[Hop(D(15), 2)]), [[0, 1]], None)).advance(3)
    assert (departures.wait.tolist(), departures.service.tolist()) == ([0, 9], [25, 30])


def first(engine, queue, count):
    """(source, generation time) of the first packets to leave."""
    traffic = Traffic(queue, SeedSequence(0))
    departures = engine(traffic).advance(count + 20)
    return list(zip(departures.source.tolist(), (departures.born / traffic.rate).tolist(), strict=True))[:count]


@pytest.mark.parametrize(
    ("queue", "packets"),
    [
        (Queue([periodic(1, 0.75), periodic(0.5, 0.1)], D(0.1)), [(1, 0.1), (1, 0.6), (0, 0.75), (1, 1.1)]),
        (
            Queue([periodic(0.3, 0.2), periodic(0.1)], D(0.1)),
            [(1, 0), (1, 0.1), (0, 0.2), (1, 0.3), (1, 0.4), (0, 0.5)],
        ),
        (Queue([at_will()] * 3, D(1), discipline=disciplines.cyclic([2, 2, 0])), [(2, 0), (2, 1), (0, 2), (2, 3)]),
        (Queue([at_will(2), at_will()], D(1), discipline=disciplines.by_source), [(0, 0), (1, 1), (0, 2), (1, 3)]),
        (Queue([at_will(), D(5)], D(2), 2), [(0, 0), (1, 0), (0, 4), (1, 5)]),
        (Queue([at_will(), D(5)], D(2), 2, discipline=disciplines.newest_first), [(0, 0), (0, 2), (0, 4), (0, 6)]),
        (Queue([D(1), at_will(1)], D(1)), [(0, 0), (1, 1), (0, 2), (1, 3)]),
        (Queue(at_will(), D(3), servers=2), [(0, 0), (0, 0), (0, 3), (0, 3)]),
        (Queue(at_will(1), D(3), servers=2), [(0, 0), (0, 1), (0, 3), (0, 4)]),
        (Queue(at_will(1), D(3), servers=INF), [(0, 0), (0, 1), (0, 2), (0, 3)]),
        (Queue(at_will(), D(1), then=[Hop(D(2))]), [(0, 0), (0, 2), (0, 4)]),
    ],
)
def test_periodic_and_at_will_sources(engine, queue, packets):
    assert first(engine, queue, len(packets)) == packets
