"""The chain method beside LINE, and how it grows."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from analytic import Hop, Queue, closed_form, deterministic, erlang, exponential, policies, solve, two_moment
from benchmarks.harness import Bench, fresh, middle, table
from benchmarks.timing import timed

_SWEEP = 3000


def moments(arrival_order: int, service_order: int, buffered: bool = False, probability: float = 0.5) -> float:
    rules = {"capacity": 2, "replace": probability} if buffered else {"preempt": probability}
    exact = solve(Queue(erlang(1, arrival_order), erlang(1, service_order), **rules))
    exact.aoi.var(), exact.peak.mean(), exact.peak.var()
    return exact.aoi.mean()


def sweep() -> list[float]:
    return [moments(1, 2, probability=p) for p in np.linspace(0, 1, _SWEEP).tolist()]


def _sweep_beside_line(bench: Bench) -> list[Any]:
    """Each side in a fresh process, after its imports."""
    rounds = []
    for _ in range(5):
        theirs, means = bench.peer("line.line_sweep", _SWEEP)
        rounds.append((fresh("from benchmarks.solver import sweep", "sweep()")[0], theirs))
    np.testing.assert_allclose(sweep(), means, atol=1e-8)
    return [f"{_SWEEP:,} values of p at order 1 × 2", *np.median(rounds, axis=0), middle(b / a for a, b in rounds)]


def _beside_line(bench: Bench) -> Iterator[tuple[Any, ...]]:
    def row(name: str, ours: tuple[float, Any], theirs: tuple[float, Any]) -> tuple[Any, ...]:
        np.testing.assert_allclose(ours[1], theirs[1], atol=1e-8)
        return name, 1000 * ours[0], 1000 * theirs[0], theirs[0] / ours[0]

    for case in (1, 2, True), (2, 100, False), (30, 30, False):
        name = "M/E2/1/2" if case[2] else f"order {case[0]} × {case[1]}"
        yield row(name, timed(partial(moments, *case)), bench.peer("line.line_moments", *case))
    x = np.linspace(0.05, 10, 200)
    ours = timed(lambda: solve(Queue(erlang(1, 2), erlang(1, 100), preempt=0.5)).aoi.cdf(x))
    yield row("200-point cdf at 2 × 100", ours, bench.peer("line.line_cdf", x.tolist()))


def _seconds(queue: Queue) -> tuple[float, float]:
    """For the mean age, and for the whole table with a tail."""
    return timed(lambda: solve(queue).aoi.mean(), 0.5)[0], timed(lambda: solve(queue).table(tail=5), 0.5)[0]


def _by_capacity() -> Iterator[tuple[Any, ...]]:
    for capacity in (100, 1000, 10_000):
        yield f"{capacity:,}", *_seconds(Queue(exponential(1), exponential(1), capacity))


def _wide_queues() -> Iterator[tuple[Any, ...]]:
    poisson, service = exponential(1), erlang(1, 2)
    queues = {
        "3 servers and 2 places, then a hop of capacity 2": Queue(
            poisson, service, 5, servers=3, then=[Hop(erlang(0.5, 2), 2, replace=1)]
        ),
        "4 sources with a place each, and 3 attempts": Queue(
            [exponential(0.25)] * 4, service, 5, policy=policies.freshest, loss=0.2, attempts=3
        ),
        "a periodic source, and a service of order 50": Queue(deterministic(1.5), two_moment(1, 1 / 49.5), loss=0.03),
        "the same of order 300": Queue(deterministic(1.5), two_moment(1, 1 / 299.5), loss=0.03),
        "an unlimited buffer at load 0.99, two sources": Queue([exponential(0.495)] * 2, service, math.inf, loss=0.1),
        "the same with a periodic source, and loss": Queue(deterministic(1 / 0.99), service, math.inf, loss=0.1),
        "a Poisson source beside a periodic one": Queue([poisson, deterministic(1.5)], service, 2, replace=1),
    }
    for name, queue in queues.items():
        yield name, *_seconds(queue)


def _fast_paths() -> Iterator[tuple[Any, ...]]:
    """For each fast path that the other tables do not show, a question that is 1.5 to 40 times as slow without it."""
    poisson = exponential(1)
    beside = Queue([poisson, deterministic(1.5)], poisson, 2, replace=1)
    seldom = Queue([poisson, deterministic(300)], erlang(0.5, 4), 3)
    lossy = Queue(deterministic(1.5), erlang(1, 200), loss=0.95)
    rare, stiff = Queue(erlang(0.3, 25), erlang(1, 25), preempt=1), Queue(erlang(1, 12), two_moment(1, 1e6), 4)
    servers = Queue(exponential(50), poisson, servers=100)
    questions = {
        ("a penalty beside a periodic source", "the density alone; short Poisson series"): (
            lambda: solve(beside).aoi.expect(np.square)
        ),
        ("the wait beside a long period", "a steady rate of entry"): lambda: solve(seldom).wait.var(),
        ("a quantile after many periods", "kept powers and integrals"): lambda: solve(lossy).aoi.ppf(0.99),
        ("a quantile where deliveries are rare", "the settled decay"): lambda: solve(rare).aoi.ppf(0.99),
        ("a quantile of a stiff queue", "kept squares"): lambda: solve(stiff).aoi.ppf(0.99),
        ("the mean age with 100 servers", "services without phases"): lambda: solve(servers).aoi.mean(),
    }
    for names, question in questions.items():
        yield *names, timed(question, 0.5)[0]
    small = "list(solve(Queue(exponential(1), erlang(1, 4), 2)).statistics(tail=5, quantile=0.99))"
    yield "a small table in a fresh process", "near ticks first; own roots", fresh("from analytic import *", small)[0]


def main(bench: Bench) -> None:
    table(["sweep", "aoilab (s)", "LINE (s)", "times as fast"], [_sweep_beside_line(bench)])
    table(["work", "aoilab (ms)", "LINE (ms)", "times as fast"], _beside_line(bench))
    stiff = Queue(exponential(100), erlang(1, 20), preempt=1)
    means = closed_form(stiff)["aoi_mean"], solve(stiff).aoi.mean(), bench.peer("line.line_stiff")
    table(
        ["mean AoI", "closed form", "aoilab", "LINE"],
        [["M/E20/1/1\\* at load 100", *(f"{mean:.12g}" for mean in means)]],
    )
    setup = "from benchmarks.solver import moments; moments(2, 2)"
    sizes = ((f"{k} × {k}", f"{k * (2 * k + 1):,}", *fresh(setup, f"moments({k}, {k})")) for k in (2, 32, 100, 316))
    table(["order", "states", "seconds", "peak memory (MB)"], sizes)
    table(["capacity of M/M/1 at load 1", "mean age (s)", "whole table (s)"], _by_capacity())
    table(["queue", "mean age (s)", "whole table (s)"], _wide_queues())
    table(["question", "fast path", "seconds"], _fast_paths())
