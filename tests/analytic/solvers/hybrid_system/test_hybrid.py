"""Hybrid systems: the numbers, the formulas and both engines, against references and one another."""

import json
import pickle
import threading
import warnings
from fractions import Fraction
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from analytic import AccuracyWarning, Event, HybridSystem, NoExactSolution, Queue, exponential, formula, solve
from analytic.errors import InfiniteAge
from simulate import run
from simulate.hybrid_system.diagnostics import never_reset

REFERENCE = json.loads((Path(__file__).parents[3] / "reference" / "hybrid.json").read_text())
lam, mu, eta = sympy.symbols("lambda mu eta", positive=True)


def bufferless(arrival, service, preempt):
    def events(busy):
        yield Event(arrival * preempt if busy else arrival, True, {"packet": 0})
        yield Event(service if busy else 0, False, {"monitor": "packet"})

    return HybridSystem(False, events)


def single_buffer(arrival, service, replace):
    rows = [
        [Event(arrival, 1, {"first": 0})],
        [Event(arrival, 2, {"second": 0}), Event(service, 0, {"monitor": "first"})],
        [Event(arrival * replace, 2, {"second": 0}), Event(service, 1, {"first": "second", "monitor": "first"})],
    ]
    return HybridSystem(0, rows.__getitem__)


def battery(arrival, harvest, service, size):
    def events(state):
        busy, charge = state
        yield Event(service if busy else 0, (False, charge - 1), {"monitor": "packet"})
        yield Event(arrival * (charge > 0 and not busy), (True, charge), {"packet": 0})
        yield Event(harvest * (charge < size and not busy), (False, charge + 1))

    return HybridSystem((False, 0), events)


def gossip(nodes, ring):
    pairs = [
        (i, j) for i in range(nodes) for j in range(nodes) if i != j and (not ring or abs(i - j) in (1, nodes - 1))
    ]
    pushes = [Event(1 / nodes, None, {str(i): 0}) for i in range(nodes)]
    talks = [Event(nodes / len(pairs), None, {str(j): (str(i), str(j))}) for i, j in pairs]
    return HybridSystem(None, lambda _: pushes + talks, [str(i) for i in range(nodes)])


def carrier_sense(backoffs, holdings, weights=1):
    def events(link):
        if link is None:
            return [Event(rate, k, {"packet": 0}) for k, rate in enumerate(backoffs)]
        return [Event(holdings[link], None, {str(link): "packet"})]

    return HybridSystem(None, events, [str(k) for k in range(len(backoffs))], weights)


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["model"])
def test_reference_values(case):
    system, expected = eval(case["model"]), case["aoi"]
    aoi = solve(system, source=case["source"]).aoi
    moments = pytest.approx([expected["mean"], expected["second_moment"]], rel=1e-12)
    assert aoi.moment([1, 2]) == moments
    assert [float(formula(system, moment=k)) for k in (1, 2)] == moments
    x, tails = np.transpose(expected["tail"])
    assert aoi.sf(x) == pytest.approx(tails, rel=1e-10)


@pytest.mark.parametrize(("arrival", "service"), [(0.7, 1), (1e-9, 1), (1e9, 1), (1e-30, 1e-24), (1e15, 1e25)])
@pytest.mark.parametrize(("build", "rule"), [(bufferless, "preempt"), (single_buffer, "replace")])
def test_the_papers_queues_agree_with_the_queue_solver_and_their_formula(build, rule, arrival, service):
    queue = Queue(exponential(rate=arrival), exponential(rate=service), 1 + (rule == "replace"), **{rule: 0.3})
    ours, theirs = solve(build(arrival, service, 0.3)), solve(queue)
    for found, expected in (ours.aoi, theirs.aoi), (ours.peak, theirs.peak):
        x = expected.mean() * np.array([1e-3, 1, 10, 100])
        assert found.moment([1, 2, 3]) == pytest.approx(expected.moment([1, 2, 3]), rel=1e-11, abs=0)
        assert found.sf(x) == pytest.approx(expected.sf(x), rel=1e-9, abs=0)
    mean = formula(build(lam, mu, eta)).subs({lam: arrival, mu: service, eta: 0.3})
    assert float(mean) == pytest.approx(ours.aoi.mean(), rel=1e-12, abs=0)


@pytest.mark.parametrize("harvest", [0.01, 100])
def test_states_whose_probabilities_underflow(harvest):
    large, small = (solve(battery(1, harvest, 1, size)) for size in (400, 20))
    assert large.aoi.mean() == pytest.approx(small.aoi.mean(), rel=1e-12)
    assert large.peak.sf(3) == pytest.approx(small.peak.sf(3), rel=1e-10)


def test_all_sources_are_mixed_by_their_weights():
    result = solve(carrier_sense([2, 3], [1, 5], weights=[1, 3]), source="all")
    assert [result.for_source(k).aoi.mean() for k in (0, 1)] == pytest.approx([43 / 18, 161 / 90])
    assert result.aoi.mean() == pytest.approx(349 / 180)
    assert set(result.table().quantity) == {"aoi", "peak"}
    assert formula(carrier_sense([2, 3], [1, 5], weights=[0.1, 0.3]), "all") == sympy.Rational(349, 180)


def test_a_formula_is_factored_and_reads_floats_as_fractions():
    printed = 2 * eta * lam**5 + (4 * eta + 3) * lam**4 + (3 * eta + 5) * lam**3 + (3 * eta + 4) * lam**2
    printed = (printed + (eta + 3) * lam + 1) / (lam * (lam + 1) * (eta * lam + 1) * (lam**2 + lam + 1))
    assert formula(single_buffer(lam, 1, eta)) == sympy.factor(printed)
    assert formula(bufferless(0.7 * lam, 1 / 3, 1)) == sympy.factor(10 / (7 * lam) + 3)
    assert formula(bufferless(1 - 0.7, 1e-9, 1)) == sympy.Rational(10, 3) + 10**9
    assert formula(bufferless(Fraction(1, 1_000_003), 1, 1)) == 1_000_004


def test_a_formula_is_in_the_users_own_symbols():
    class Rate(sympy.Symbol):
        pass

    for rate in Rate("a"), sympy.Dummy(), sympy.Function("f")(lam), sympy.IndexedBase("r")[1], sympy.sqrt(lam):
        assert sympy.simplify(formula(bufferless(rate, mu, 1)) - 1 / rate - 1 / mu) == 0


def test_what_is_refused(monkeypatch):
    for ask in solve, run:
        with pytest.raises(NoExactSolution, match=r"symbols \(lambda\); use formula"):
            ask(bufferless(lam, 1, 1))
    with pytest.raises(NoExactSolution, match="simulate the system"):
        solve(gossip(60, False))
    with pytest.raises(ValueError, match="takes a HybridSystem"):
        formula(Queue(exponential(rate=1), exponential(rate=1)))
    monkeypatch.setattr(import_module("analytic.solvers.solve"), "MAX_SECONDS", 0.2)
    threads = set(threading.enumerate())
    with pytest.raises(NoExactSolution, match="too large for a formula"):
        formula(carrier_sense(sympy.symbols("r:25"), sympy.symbols("h:25")))
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize(
    "events",
    [
        [Event(1, 0, {"monitor": "other", "other": "monitor"})],
        [Event(1, 0, {"monitor": 0}), Event(1e-9, 0, {"monitor": "old", "old": "old"})],
        [Event(1, 0), Event(0, 0, {"monitor": 0})],
    ],
    ids=["copied", "at times copied", "rate 0"],
)
def test_an_age_that_is_never_reset_starves_alone(events):
    system = HybridSystem(0, lambda _: [*events, Event(2, 0, {"fresh": 0})], ["monitor", "fresh"])
    for ask in solve, formula:
        with pytest.raises(InfiniteAge, match="'monitor' is never reset"):
            ask(system)
    assert solve(system, source=1).aoi.mean() == 0.5
    with pytest.warns(AccuracyWarning, match="source 0 is never reset.*starved"):
        sample = run(system, 20_000, seed=1)
    assert np.isnan(sample.aoi.mean().value)
    assert sample.for_source(1).aoi.mean().value == pytest.approx(0.5, rel=0.05)


def test_a_source_whose_rate_is_zero_starves_alone():
    system = carrier_sense([2, 0], [1, 5])
    assert solve(system).aoi.mean() == pytest.approx(solve(bufferless(2, 1, 0)).aoi.mean())
    with pytest.raises(InfiniteAge, match="'1' is never reset"):
        solve(system, source=1)


def test_a_run_too_short_to_see_a_reset_warns():
    system = HybridSystem(0, lambda _: [Event(1, 0, {"monitor": "packet"}), Event(1e-9, 0, {"packet": 0})])
    with pytest.warns(AccuracyWarning, match="too short"):
        assert run(system, seed=1).is_too_short()


def test_a_run_that_misses_a_long_outage_says_so():
    rows = {"up": [Event(1, "up", {"monitor": 0}), Event(1e-8, "down")], "down": [Event(1e-5, "up")]}
    with pytest.warns(AccuracyWarning, match="too little of state 'down'"):
        sample = run(HybridSystem("up", rows.get), seed=1)
    assert sample.is_too_short()


def test_a_run_of_gossip_too_large_to_solve():
    nodes, expected = 60, 1.0
    for size in range(nodes - 1, 0, -1):  # the mean of the least age of so many nodes, from that of one more
        heard = size * (nodes - size) / (nodes - 1)
        expected = (1 + heard * expected) / (size / nodes + heard)
    sample = run(gossip(nodes, False), 1_000_000, seed=1, source="all")
    mean = pickle.loads(pickle.dumps(sample)).aoi.mean()
    assert abs(mean.value - expected) < 2 * (mean.high - mean.value) < 0.05 * expected
    assert sample.packets == 1_000_000


NAMES = st.sampled_from(["monitor", "a", "b", "c"])
AGES = st.dictionaries(NAMES, st.just(0) | NAMES | st.tuples(NAMES, NAMES) | st.tuples(NAMES, NAMES, NAMES))


@st.composite
def systems(draw, rates):
    """A ring of states in which each age is reset somewhere, and any further events."""
    count = draw(st.integers(1, 4))
    states = st.integers(0, count - 1)
    rows = [[Event(draw(rates), (state + 1) % count, draw(AGES))] for state in range(count)]
    for ages in [{name: 0} for name in ("monitor", "a", "b", "c")] + draw(st.lists(AGES, max_size=5)):
        state = draw(states)
        rows[state].append(Event(draw(rates), draw(states) if 0 not in ages.values() else state, ages))
    return HybridSystem(0, rows.__getitem__, ["monitor", "a"])


@given(systems(st.integers(-8, 8).map(lambda power: 10.0**power)))
@settings(max_examples=settings().max_examples // 2)
def test_stiff_random_systems_against_exact_fractions(system):
    exact = [float(formula(system, moment=k)) for k in (1, 2)]
    assert solve(system).aoi.moment([1, 2]) == pytest.approx(exact, rel=1e-12, abs=0)


@given(systems(st.sampled_from([0.5, 1, 3])))
@settings(max_examples=settings().max_examples // 2)
def test_random_systems_on_both_engines(system):
    logs = {"simpy": [], "compiled": []}
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        for engine, log in logs.items():
            run(system, 500, seed=1, engine=engine, log=lambda *columns, log=log: log.append(np.array(columns)))
    assert np.array_equal(np.hstack(logs["simpy"]), np.hstack(logs["compiled"]))
    sample, exact = run(system, 200_000, seed=1, source="all"), solve(system, source="all")
    for found, expected in (sample.aoi, exact.aoi), (sample.peak, exact.peak):
        x = expected.mean()
        for estimate, value in (found.mean(), x), (found.sf(x), expected.sf(x)):
            assert abs(estimate.value - value) < 1.25 * (estimate.high - estimate.low)  # five standard errors


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 1), AGES), min_size=1, max_size=4))
def test_a_run_finds_every_age_that_the_solver_calls_infinite(drawn):
    names = ["monitor", "a", "b", "c"]
    rows = [[Event(1, 1 - state, {name: name for name in names})] for state in (0, 1)]
    for origin, target, ages in drawn:
        rows[origin].append(Event(1, target, ages))
    system = HybridSystem(0, rows.__getitem__, names)
    has_least = any(isinstance(value, tuple) for *_, ages in drawn for value in ages.values())
    for source, is_starved in enumerate(never_reset(system.table, len(names))):
        try:
            solve(system, source=source)
        except InfiniteAge:
            assert is_starved
        else:
            assert has_least or not is_starved
