import itertools
import math
import pickle

import pytest
import sympy

from analytic import Event, HybridSystem, solve
from analytic.models import hybrid_system
from simulate import run

RESET = {"monitor": 0}


def listed(*rows, **fields):
    """State k has the events of row k."""
    return HybridSystem(0, lambda state: [Event(*event) for event in rows[state]], **fields)


@pytest.mark.parametrize("rate", [-1, math.nan, math.inf, "1", None, 1e-200, -sympy.Symbol("x"), sympy.nan, sympy.I])
def test_a_bad_rate_is_refused_with_its_state(rate):
    with pytest.raises(ValueError, match=r"in state 1: .*rate must"):
        listed([(1, 1, RESET)], [(rate, 0)])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: listed([(1, 0, {"monitr": 0})]), "'monitor' is watched.*did you mean 'monitr'"),
        (lambda: listed([(1, 0, {"packet": 0, "monitor": "pakcet"})]), "'pakcet' is read.*did you mean 'packet'"),
        (lambda: listed([(1, 0, {"monitor": ("monitor", "other")})]), "'other' is read"),
        (lambda: listed([(1, 0, {"monitr": 0}), (0, 7)]), "'monitor' is watched"),
        (lambda: HybridSystem(0, lambda n: [Event(1, 0, {"monitr": 0}), Event(0, n + 1)]), "'monitor' is watched"),
        (lambda: listed([(1, 1, RESET)], []), "state 1 has no events"),
        (lambda: listed([(1, 1, RESET)], [(0, 0)]), "state 1 has no events"),
        (lambda: HybridSystem(0, lambda state: None), "state 0 has no events"),
        (lambda: listed([(1, 1), (1, 2)], [(1, 1, RESET)], [(2, 2, RESET)]), "no unique stationary distribution"),
        (lambda: listed([(1, 0, {"monitor": 1})]), "to 0, a name or a tuple"),
        (lambda: listed([(1, 0, {"monitor": ()})]), "to 0, a name or a tuple"),
        (lambda: listed([(1, 0, {3: 0})]), "must be text"),
        (lambda: listed([(1, 0, "monitor")]), "must be a dictionary"),
        (lambda: listed([(1, [0], RESET)]), "`to` must be hashable"),
        (lambda: listed([(1, 1, RESET)]), "events failed in state 1: IndexError"),
        (lambda: HybridSystem([], list), "start must be hashable"),
        (lambda: HybridSystem(0, lambda state: [(1, 0)]), "must yield Event"),
        (lambda: HybridSystem(0, []), "events must be a function"),
        (lambda: listed([(1, 0, RESET)], monitors=[]), "number of monitors"),
        (lambda: listed([(1, 0, RESET)], monitors=["monitor"] * 2), "more than once"),
        (lambda: listed([(1, 0, RESET)], weights=[1, 2]), "one for each source"),
    ],
)
def test_errors_name_their_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "events",
    [
        lambda n: [Event(1, n + 1, RESET)],
        lambda n: [Event(1, 2 * n + 1, RESET), Event(1, 2 * n + 2)],
        lambda n: itertools.repeat(Event(1, 0, RESET)),
    ],
    ids=["deep", "wide", "events"],
)
def test_a_system_without_end_is_refused(events, monkeypatch):
    monkeypatch.setattr(hybrid_system, "MAX_ENTRIES", 30_000)
    monkeypatch.setattr(hybrid_system, "MAX_STATES", 12_000)
    with pytest.raises(ValueError, match="no end"):
        HybridSystem(0, events)


def test_a_rate_of_zero_leads_nowhere():
    for zero in 0, sympy.Symbol("x") * 0:
        assert listed([(2, 0, RESET), (zero, 1, {"monitor": "unknown"})]) == listed([(2, 0, RESET)])


def test_states_that_are_left_for_good_do_not_count():
    system = listed([(1e-9, 1), (5, 0, RESET)], [(2, 1, RESET)])
    assert solve(system).aoi.mean() == 0.5
    assert run(system, seed=1).aoi.mean().value == pytest.approx(0.5, rel=0.02)


def test_later_values_of_a_closure_are_not_seen():
    rates, ages = [2, 4], {"second": 0}

    def events(state):
        return [Event(rates[0], state, {"first": 0}), Event(rates[1], state, ages)]

    system = HybridSystem(None, events, ["first", "second"])
    result = solve(system)
    rates[1], ages["second"] = 100, "first"
    assert result.for_source(1).aoi.mean() == solve(system, source=1).aoi.mean() == 0.25
    assert pickle.loads(pickle.dumps(result)).for_source(1).aoi.mean() == 0.25
    assert system != HybridSystem(None, events, ["first", "second"])
