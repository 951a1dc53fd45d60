"""The coverage of the 95 % confidence intervals, and how often a hard case misses the true value without a warning."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import binom

from analytic import (
    DROP,
    JOIN,
    AccuracyWarning,
    Event,
    Hop,
    HybridSystem,
    Network,
    Queue,
    SlottedSystem,
    State,
    at_will,
    chance,
    deterministic,
    erlang,
    exponential,
    lognormal,
    markov_arrivals,
    markov_channel,
    pareto,
    schedulers,
    solve,
    two_moment,
)
from analytic.markov.chains import stationary
from analytic.models.base import Model
from benchmarks.harness import Bench, table
from experiments.workers import run_tasks
from simulate import run

SEEDS, HARD_SEEDS, FURTHER_SEEDS = 1000, 300, 100
_M = exponential(1)
_VARIABLE = Queue(exponential(0.75), two_moment(1, 4), capacity=2, replace=1)
CASES: dict[str, tuple[Queue, dict[str, Any]]] = {
    "M/E4/1/2, load 1": (Queue(exponential(1), erlang(1, 4), capacity=2), {}),
    "M/H2/1/1, scov 4, load 1.25": (Queue(exponential(1.25), two_moment(1, 4)), {}),
    "M/H2/1/2\\*, scov 4, load 0.75": (_VARIABLE, {}),
    "the same, 10,000 packets": (_VARIABLE, {"packets": 10_000}),
    "the same, `precision=0.01`": (_VARIABLE, {"precision": 0.01}),
    "M/M/1/20, load 0.9": (Queue(exponential(0.9), _M, capacity=20), {}),
    'three sources in M/M/1/3, `"all"`': (Queue([exponential(0.3)] * 3, _M, capacity=3), {"source": "all"}),
}


class HardCase(NamedTuple):
    """A model, and the statistic to estimate from its run. Without a `truth`, the exact solver gives the true value."""

    model: Model
    truth: float | None = None
    question: Callable[[Any], Any] = lambda result: result.aoi.mean()
    packets: int | None = None


def _mm1(load: float, packets: int | None = None) -> HardCase:
    return HardCase(Queue(exponential(load), _M, math.inf), _mm1_age(load), packets=packets)


def _mm1_age(load: float) -> float:
    return 1 + 1 / load + load**2 / (1 - load)


def _mg1(load: float, service: Any) -> HardCase:
    """The M/G/1 FCFS queue, for a mean service time of 1."""
    transform = service.expect(lambda x: np.exp(-load * x))
    truth = 1 + load * service.moment(2) / (2 * (1 - load)) + (1 - load) / (load * transform)
    return HardCase(Queue(exponential(load), service, math.inf), truth)


def _thinning(state: State) -> Any:
    return chance(0.05, DROP, JOIN)


def _bursty(switching: float) -> HardCase:
    rates = np.diag([2, 0.5])
    return HardCase(Queue(markov_arrivals(switching * np.array([[-1, 1], [1, -1]]) - rates, rates), _M))


def _fading(switching: float) -> HardCase:
    return HardCase(Network([markov_channel([[1 - switching, switching], [switching, 1 - switching]], [0.9, 0.2])]))


def _lognormal_variance(scov: float) -> HardCase:
    """In M/G/1/1 the age is a service time plus the elapsed part of a cycle: an idle time and a service time."""
    second, third = 1 + scov, (1 + scov) ** 3
    cycle = 2, 4 + second, 12 + 3 * second + third
    truth = scov + cycle[2] / (3 * cycle[0]) - (cycle[1] / (2 * cycle[0])) ** 2
    return HardCase(Queue(_M, lognormal(1, scov)), truth, lambda result: result.aoi.var())


def _aloha(sources: int, probability: float, arrivals: float) -> HardCase:
    """Slotted ALOHA, with its exact mean age from a Markov chain that follows one tagged source.

    The state, after a slot's arrivals, is whether that source holds a packet and how many of the others do.
    """
    others = np.arange(sources)
    new = binom.pmf(others - others[:, None], (sources - 1 - others)[:, None], arrivals)
    alone = probability * (1 - probability) ** others  # the source succeeds, if it holds a packet

    def without_its_delivery(holds: bool) -> Any:
        another = others * alone / (1 - probability) ** (not holds)
        return (np.diag(1 - another - holds * alone) + np.diag(another[1:], -1)) @ new

    waits, idles, delivers = without_its_delivery(True), without_its_delivery(False), alone[:, None] * new
    onward = np.kron([[1 - arrivals, arrivals], [0, 0]], idles) + np.kron([[0, 0], [0, 1]], waits)
    renewing = np.kron([[0, 0], [1 - arrivals, arrivals]], delivers)
    distribution = stationary(onward + renewing - np.eye(2 * sources))
    # The means of the held packet's age and of the monitor's, in each state times its probability.
    ageing = np.kron([[0, 0], [0, 1 - arrivals]], waits)
    held = np.linalg.solve(np.eye(2 * sources) - ageing.T, distribution @ ageing)
    ages = np.linalg.solve(np.eye(2 * sources) - onward.T, distribution + held @ renewing)
    network = Network([1] * sources, partial(schedulers.aloha, chance=probability), arrivals)
    return HardCase(network, ages.sum(), lambda result: result.for_source("all").aoi.mean())


def _exponential(model: Model, rate: float, truth: float | None = None) -> HardCase:
    return HardCase(model, truth, lambda result: result.aoi.expect(lambda x: np.exp(rate * x)))


class _Link(NamedTuple):
    age: int
    is_down: bool


def _link_step(link: _Link, action: None, luck: Any) -> _Link:
    age = 1 if not link.is_down and luck.coin(0.8) else link.age + 1
    return _Link(age, luck.coin(0.94 if link.is_down else 0.002))


def _tracking_step(link: _Link, action: None, luck: Any) -> _Link:
    """An age of incorrect information, which is mostly 0."""
    return _Link(link.age + 1 if luck.coin(0.8 if link.age else 0.004) else 0, False)


def _two_places(packets: int) -> Any:
    if packets < 2:
        yield Event(1, to=packets + 1, ages={("served", "waiting")[packets]: 0})
    if packets:
        yield Event(1, to=packets - 1, ages={"monitor": "served", "served": "waiting"})


def _further_cases() -> dict[str, HardCase]:
    """Outages end at the rate 0.0619, so the mean of exp(0.065x) is infinite."""
    outages = markov_channel([[0.998, 0.002], [0.06, 0.94]], [0.8, 0])
    alone, shared = Network([outages]), Network([outages, 0.5], schedulers.randomized)
    link = SlottedSystem(_Link(1, False), _link_step, measures={"down": lambda link, action: link.is_down})
    return {
        "stable ALOHA: 30 sources, probability 0.08, arrivals 0.008": _aloha(30, 0.08, 0.008),
        "stable ALOHA: 15 sources, probability 0.2, arrivals 0.015": _aloha(15, 0.2, 0.015),
        "stable ALOHA: 70 sources, probability 0.015, at will": _aloha(70, 0.015, 1),
        **{f"two modes: 30 sources, probability {p}, arrivals 0.006": _aloha(30, p, 0.006) for p in (0.2, 0.22, 0.25)},
        **{f"exp({rate}x), outages of 17 slots": _exponential(alone, rate) for rate in (0.02, 0.035, 0.05)},
        "exp(0.065x), the same: infinite": _exponential(alone, 0.065, math.inf),
        "exp(0.035x), the same beside a second source": _exponential(shared, 0.035),
        "exp(0.035x), the same as a slotted system": _exponential(link, 0.035),
        "its measure of the slots in an outage": HardCase(link, 0.002 / 0.062, lambda result: result.measures["down"]),
        "an age of incorrect information, 0 in 98 % of slots": HardCase(SlottedSystem(_Link(0, False), _tracking_step)),
        "M/M/1/2 as a hybrid system": HardCase(HybridSystem(0, _two_places)),
    }


def _hard_cases() -> dict[str, HardCase]:
    second_hop = Queue(exponential(0.95), deterministic(1e-9), math.inf, then=[Hop(_M, math.inf)])
    return {
        **{f"M/M/1, load {load}": _mm1(load) for load in (0.7, 0.9, 0.95, 0.98, 0.99)},
        "M/M/1, load 0.95, the 800,000 packets advised": _mm1(0.95, 800_000),
        "load 0.95 at a second hop": HardCase(second_hop, _mm1_age(0.95)),
        # A busy server is joined at rate 0.95, so an admitted packet finds it busy with probability 0.95, and
        # then has 20 packets ahead of it on average.
        "delay, load 1, unlimited, a policy drops 1 in 20": HardCase(
            Queue(_M, _M, math.inf, policy=_thinning), 1 + 0.95 * 20, lambda result: result.delay.mean()
        ),
        **{f"M/M/1/{capacity}, load 1": HardCase(Queue(_M, _M, capacity)) for capacity in (60, 200)},
        **{f"arrival rates 2 and 0.5, switching at {rate:g}": _bursty(rate) for rate in (2e-3, 1e-4, 1e-5)},
        **{f"a slotted channel that switches at {rate:g}": _fading(rate) for rate in (2e-3, 1e-4)},
        **{f"variance, lognormal service of scov {scov}": _lognormal_variance(scov) for scov in (2, 4)},
        "variance, M/M/1, load 0.9": _mm1(0.9)._replace(truth=None, question=lambda result: result.aoi.var()),
        "unlimited, load 0.7, lognormal service of scov 4": _mg1(0.7, lognormal(1, 4)),
        "at will, Pareto service of scov 10, `preempt=1`": HardCase(Queue(at_will(), pareto(1, 10), preempt=1), 6.5),
        "a peak's tail at period 1,000, 500,000 packets": HardCase(
            Queue(deterministic(1000), _M), math.exp(-3), lambda result: result.peak.sf(1003), 500_000
        ),
    }


def _covered(name: str) -> list[str]:
    queue, options = CASES[name]
    exact = solve(queue, source=options.get("source", 0)).aoi
    known = exact.mean(), 0.05, exact.ppf(0.99)
    x = exact.isf(0.05)
    hits = np.zeros(3)
    for seed in range(SEEDS):
        aoi = run(queue, seed=seed, **options).aoi
        estimates = aoi.mean(), aoi.sf(x), aoi.ppf(0.99)
        hits += [found.low <= value <= found.high for found, value in zip(estimates, known, strict=True)]
    return [name, *(_percent(count / SEEDS) for count in hits)]


def _warned(cases: Callable[[], dict[str, HardCase]], seeds: int, name: str) -> list[str]:
    model, truth, question, packets = cases()[name]
    truth = question(solve(model)) if truth is None else truth
    warned, missed = np.zeros((2, seeds), bool)
    for seed in range(seeds):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = question(run(model, packets, seed))
        warned[seed] = any(warning.category is AccuracyWarning for warning in caught or ())
        missed[seed] = not found.low <= truth <= found.high
    return [name, *(_percent(runs.mean()) for runs in (warned, missed, missed & ~warned))]


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.1f} %"


def main(bench: Bench) -> None:
    rows = (row for _, row in sorted(run_tasks(_covered, list(CASES))))
    table([f"queue ({SEEDS:,} runs of 100,000 packets unless stated)", "mean AoI", "5 % tail", "0.99 quantile"], rows)
    for cases, seeds in (_hard_cases, HARD_SEEDS), (_further_cases, FURTHER_SEEDS):
        rows = (row for _, row in sorted(run_tasks(partial(_warned, cases, seeds), list(cases()))))
        table([f"model ({seeds} runs; the mean AoI unless stated)", "warned", "missed", "missed unwarned"], rows)
