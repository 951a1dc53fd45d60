"""The SimPy model, the event loop and Lindley's recursion against each other, and the queues that they refuse."""

import dataclasses
import math
from functools import partial

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.random import SeedSequence
from numpy.testing import assert_array_equal

from analytic import (
    DROP,
    JOIN,
    PREEMPT,
    REFRESH,
    REPLACE,
    Hop,
    PolicyError,
    Queue,
    at_will,
    chance,
    deterministic,
    disciplines,
    empirical,
    exponential,
    markov_arrivals,
    periodic,
    policies,
    two_moment,
)
from simulate import run
from simulate.queue import traffic
from simulate.queue.compiled import EventEngine, compiled_engine
from simulate.queue.lindley import RecursionEngine, follows_recursion
from simulate.queue.reference import SimpyEngine
from simulate.queue.traffic import Traffic

M = exponential(1)
ENGINES = SimpyEngine, compiled_engine


def assert_same_departures(first, second, lengths=(1, 400, 200)):
    for arrivals in lengths:
        for one, other in zip(first.advance(arrivals), second.advance(arrivals), strict=True):
            assert_array_equal(one, other, strict=True)
        assert (first.now, first.backlog) == (second.now, second.backlog)


def reads_all_the_state(state, limit):
    if state.elapsed < limit and state.newest != state.source:
        return chance(0.5, PREEMPT, chance(0.5, REFRESH, DROP))
    if state.age > 2 * state.count or state.capacity == 2 + state.serving:
        return chance(0.7, REPLACE, REFRESH)
    return JOIN


def reads_all_the_packet(packet):
    return (packet.source + packet.place + packet.turn) % 3 + (packet.waited > 1) - (packet.age > 4)


times = st.sampled_from(
    [M, two_moment(0.7, 0.3), two_moment(2, 5), deterministic(0.3), deterministic(1), empirical([0, 0.1, 0.2, 1.5])]
)
integer_times = st.sampled_from([deterministic(1), deterministic(2), empirical([0, 1]), empirical([0, 0, 1, 2, 5])])
periodic_or_at_will = st.sampled_from([at_will(), at_will(1), at_will(2), periodic(2, 1), periodic(3)])
BURSTY = markov_arrivals([[-3, 1], [1, -1.5]], [[2, 0], [0, 0.5]])
probabilities = st.sampled_from([0, 0.4, 1])
POLICIES = [policies.priority, policies.freshest, partial(reads_all_the_state, limit=0.3)]
rules = st.fixed_dictionaries({"preempt": probabilities, "replace": probabilities}) | st.fixed_dictionaries(
    {"policy": st.sampled_from(POLICIES)}
)
BUILT_IN = [disciplines.newest_first, disciplines.by_source, disciplines.max_age_first]


@st.composite
def hop_fields(draw, sources, times):
    def one_or_each(values):
        return draw(values | st.lists(values, min_size=sources, max_size=sources))

    servers = draw(st.sampled_from([1, 1, 2, 5, math.inf]))
    cyclic = disciplines.cyclic([sources - 1, 0, 0])
    discipline = draw(st.none() | st.sampled_from([*BUILT_IN, cyclic, reads_all_the_packet]))
    return {
        "service": one_or_each(times),
        "loss": one_or_each(st.sampled_from([0, 0.3, 0.7])),
        "servers": servers,
        "capacity": servers + draw(st.sampled_from([0, 1, 2, 8, 20 if discipline else math.inf])),
        "deadline": draw(st.sampled_from([math.inf, math.inf, 0, 0.6, 2])),
        "attempts": draw(st.sampled_from([1, 1, 2, math.inf])),
        "discipline": discipline,
        **draw(rules),
    }


@st.composite
def queues(draw):
    """Half of them have only integer times, so that most events tie."""
    kind = draw(st.sampled_from([times, integer_times]))
    others = periodic_or_at_will if kind is integer_times else periodic_or_at_will | st.just(BURSTY)
    sources = draw(st.lists(kind | others, min_size=1, max_size=5))
    own, *later = draw(st.lists(hop_fields(len(sources), kind), min_size=1, max_size=3))
    assume(own["servers"] < math.inf or at_will() not in sources)
    return Queue(sources, **own, then=[Hop(**fields) for fields in later])


@settings(max_examples=4 * settings().max_examples)
@given(queues(), st.integers(0, 99))
def test_both_engines_give_the_same_deliveries(queue, seed):
    packets = Traffic(queue, SeedSequence(seed))
    assert_same_departures(SimpyEngine(packets), EventEngine(packets))


@settings(max_examples=2 * settings().max_examples)
@given(st.data(), st.sampled_from([times, integer_times]), st.integers(0, 99))
def test_lindleys_recursion_gives_the_same_deliveries(data, kind, seed):
    at_will_sources = st.lists(st.sampled_from([at_will(), at_will(1), at_will(2)]), min_size=1, max_size=3)
    sources = data.draw(st.lists(kind | st.just(periodic(2, 1)), min_size=1, max_size=5) | at_will_sources)
    fields = data.draw(hop_fields(len(sources), kind))
    capacity = data.draw(st.sampled_from([1, 2, 3, 9, math.inf]))
    rule = data.draw(probabilities), data.draw(probabilities)
    queue = Queue(sources, fields["service"], capacity, *rule, fields["loss"], attempts=fields["attempts"])
    packets = Traffic(queue, SeedSequence(seed))
    assume(follows_recursion(packets))
    assert_same_departures(SimpyEngine(packets), RecursionEngine(packets), (1, 2, 300, 1, 0, 100, 50, 50, 50))


@pytest.mark.parametrize("discipline", [*BUILT_IN, disciplines.cyclic([2, 0, 0])])
def test_a_built_in_discipline_chooses_as_if_it_ranked_every_packet(discipline):
    queue = Queue([M, deterministic(1), at_will(3)], deterministic(0.6), 12, policy=POLICIES[-1], deadline=9)
    built_in, wrapped = (
        Traffic(dataclasses.replace(queue, discipline=given), SeedSequence(1))
        for given in (discipline, lambda packet: discipline(packet))
    )
    assert_same_departures(compiled_engine(built_in), SimpyEngine(wrapped), [2000])


def test_both_engines_agree_with_a_long_waiting_line():
    """With a call of the discipline for each waiting packet, or a search along the line, this would take hours."""
    sometimes = partial(lambda state, probability: chance(probability, REFRESH, JOIN), probability=0.02)
    later = Hop(exponential(0.01), math.inf, discipline=disciplines.newest_first)
    rules = {"policy": sometimes, "deadline": 6000, "discipline": disciplines.max_age_first, "then": [later]}
    packets = Traffic(Queue([exponential(9)] * 2, M, math.inf, **rules), SeedSequence(1))
    reference = SimpyEngine(packets)
    assert_same_departures(reference, compiled_engine(packets), [115_000])
    assert reference.backlog > 100_000 and reference.now > 6000


def test_one_seed_one_table_across_engines_and_blocks():
    queue = Queue([M, two_moment(2, 4)], two_moment(0.5, 0.3), 3, 0.2, 0.5, 0.1)
    state = np.random.get_bit_generator().state["state"]["pos"]
    simpy, compiled, other = (run(queue, 40_000, *how).table(3, 0.9) for how in [(1, "simpy"), (1, "compiled"), (2,)])
    assert simpy.equals(compiled) and not simpy.equals(other)
    assert np.random.get_bit_generator().state["state"]["pos"] == state


@pytest.mark.parametrize(("servers", "preempt"), [(80, 0.2), (1, 0)])
def test_many_sources(servers, preempt):
    sources = [exponential(1 + k % 7) if k % 3 else periodic(1, k % 4 / 4) for k in range(250)]
    packets = Traffic(Queue(sources, two_moment(0.1, 3), 90, preempt, 0.5, servers=servers), SeedSequence(2))
    assert_same_departures(SimpyEngine(packets), compiled_engine(packets), [10_000])


@pytest.mark.parametrize("capacity", [3, math.inf])
def test_both_compiled_loops_agree_across_blocks_and_a_growing_line(capacity):
    packets = Traffic(Queue([M, exponential(0.2), periodic(3)], M, capacity, replace=0.5), SeedSequence(2))
    assert_same_departures(EventEngine(packets), RecursionEngine(packets), [7000] * 20 + [50_000])


def no_number(packet):
    return math.nan if packet.place == 1 else 0.0


def divides(state):
    return chance(1 / (4 - state.count), JOIN, REPLACE)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("hop", "message"),
    [(Hop(M, 9, discipline=no_number), "no_number returned nan"), (Hop(M, 9, policy=divides), "divides raised Zero")],
)
def test_a_function_that_fails_at_a_later_hop_is_named(engine, hop, message):
    with pytest.raises(PolicyError, match=message):
        engine(Traffic(Queue(exponential(3), exponential(9), then=[hop]), SeedSequence(1))).advance(1000)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("queue", "message"),
    [
        (Queue(at_will(), M, servers=math.inf), "threshold above 0"),
        (Queue(at_will(), empirical([0, 0, 1]), loss=1, attempts=math.inf, servers=2), "no server comes free"),
        (Queue(periodic(1, 1e17), M), "starts too late"),
        (Queue(M, M, loss=1, attempts=10**9), "1,000,000,000 attempts on average"),
        (Queue(M, M, loss=1, attempts=math.inf, servers=math.inf), "in service at once"),
        (Queue(M, deterministic(1e6), math.inf, then=[Hop(M)] * 9), "10 hops hold more than 100 packets"),
    ],
)
def test_a_simulation_that_would_never_end_is_refused(engine, queue, message, monkeypatch):
    monkeypatch.setattr(traffic, "MAX_BACKLOG", 100)
    monkeypatch.setattr(traffic, "MAX_PACKET_HOPS", 1000)
    with pytest.raises(ValueError, match=message):
        engine(Traffic(queue, SeedSequence(1))).advance(200)


@pytest.mark.parametrize("engine", ENGINES)
def test_unlimited_retries_of_zero_duration_do_not_stop_the_clock(engine):
    queue = Queue(M, empirical([0, 0, 1]), loss=1, attempts=math.inf, preempt=0.5)
    left = engine(Traffic(queue, SeedSequence(1))).advance(1000)
    assert (len(left.born), left.dropped[0]) == (0, 999)
