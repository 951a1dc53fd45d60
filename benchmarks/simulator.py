"""Both engines beside Ciw, with the full table of statistics, and the memory of a long run.

The queue is M/E4/1/2 at load 1, unless a row says otherwise.
"""

import dataclasses
import math
import warnings
from functools import partial

import numpy as np
import pandas as pd

from analytic import PREEMPT, REPLACE, Hop, Queue, erlang, exponential
from analytic.rules import Decision, State
from benchmarks.harness import Bench, fresh, middle, table
from benchmarks.timing import timed
from simulate import run


def young_only(state: State, limit: float) -> Decision:
    return PREEMPT if state.elapsed < limit else REPLACE


class YoungOnly:
    """The same, but Numba takes no object."""

    def __call__(self, state: State) -> Decision:
        return PREEMPT if state.elapsed < 0.2 else REPLACE


QUEUE = Queue(exponential(1), erlang(1, 4), capacity=2)
_WITH_POLICY = dataclasses.replace(QUEUE, policy=partial(young_only, limit=0.2))
_IN_PYTHON = dataclasses.replace(QUEUE, policy=YoungOnly())
_MANY_SOURCES = dataclasses.replace(QUEUE, arrivals=[exponential(1 / 250)] * 250)
_TWO_HOPS = Queue(exponential(2.4), erlang(1, 4), math.inf, servers=3, then=[Hop(exponential(3), math.inf)])
_BLOCK = 2**14
_LONG = 600 * _BLOCK
_DEFAULT = 100_000
_ROUNDS = 5

_COMPILED = "compiled engine"
_LIMIT = "the limit: drawing the times alone"


def simulate(queue: Queue, packets: int, engine: str, warmup: int | None = 0) -> None:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        run(queue, packets, 1, engine, warmup=warmup).table(tail=5, quantile=0.99)


def _rate(queue: Queue, packets: int, engine: str = "compiled", warmup: int | None = 0) -> float:
    seconds, _ = timed(partial(simulate, queue, packets, engine, warmup), 0.7)
    return packets / seconds


def _draw() -> None:
    rng = np.random.default_rng(1)
    for _ in range(_LONG // _BLOCK):
        rng.standard_exponential(_BLOCK)
        rng.standard_gamma(4, _BLOCK)


def _round(bench: Bench) -> dict[str, float]:
    """Arrivals a second."""
    return {
        "SimPy engine": _rate(QUEUE, _DEFAULT, "simpy"),
        "Ciw": bench.peer("ciw_networks.one_server", 30_000),
        _COMPILED: _rate(QUEUE, _LONG),
        _LIMIT: _LONG / timed(_draw, 0.7)[0],
        "compiled, clock-reading policy": _rate(_WITH_POLICY, _LONG),
        "called back": _rate(_IN_PYTHON, 3 * _DEFAULT),
        "the same on SimPy": _rate(_IN_PYTHON, _DEFAULT, "simpy"),
        "default run of 100,000, with its warm-up": _rate(QUEUE, _DEFAULT, warmup=None),
        "250 sources": _rate(_MANY_SOURCES, _LONG),
        "two hops": _rate(_TWO_HOPS, _LONG // 2),
        "Ciw, two hops": bench.peer("ciw_networks.two_hops", 15_000),
    }


def main(bench: Bench) -> None:
    rates = pd.DataFrame([_round(bench) for _ in range(_ROUNDS)])

    rows = []
    for name in ("SimPy engine", "Ciw", _COMPILED, "compiled, clock-reading policy", _LIMIT):
        share = (rates[name] / rates[_LIMIT]).median()
        rows.append((name, rates[name].median(), middle(rates[name] / rates["Ciw"]), f"{share:.1%}"))
    table(["simulator", "arrivals a second", "times Ciw", "share of the limit"], rows)

    ours, theirs = rates["called back"], rates["the same on SimPy"]
    policy = "one that only Python can run", ours.median(), theirs.median(), middle(ours / theirs)
    table(["policy", "compiled engine, arrivals a second", "SimPy engine", "times SimPy"], [policy])

    names = "default run of 100,000, with its warm-up", "250 sources"
    costs = [(name, rates[name].median(), middle(rates[_COMPILED] / rates[name])) for name in names]
    table(["compiled run", "arrivals a second", "cost of a packet beside the long run of one source"], costs)

    ours, theirs = rates["two hops"], rates["Ciw, two hops"]
    line = "three servers, then one, both at load 0.8", ours.median(), theirs.median(), middle(ours / theirs)
    table(["line", "compiled, arrivals a second", "Ciw", "times Ciw"], [line])

    setup = "from benchmarks.simulator import *"
    runs = ((f"{10**k:,}", *fresh(setup, f"simulate(QUEUE, {10**k}, 'compiled')")) for k in (6, 7, 8))
    table(["packets", "seconds", "peak memory (MB)"], runs)
