"""Both engines beside Ciw on M/E4/1/2 at load 1, statistics included, and the memory of a long run."""

import dataclasses
from functools import partial

import numpy as np

from analytic import Queue, erlang, exponential, policies
from benchmarks.harness import Bench, fresh, table
from benchmarks.timing import timed
from simulate import run

QUEUE = Queue(exponential(1), erlang(1, 4), capacity=2)
_BLOCK = 2**14


def simulate(queue: Queue, packets: int, engine: str) -> None:
    aoi = run(queue, packets, 1, engine, warmup=0).aoi
    aoi.mean(), aoi.sf(5), aoi.ppf(0.99)


def _draw(packets: int) -> None:
    rng = np.random.default_rng(1)
    for _ in range(packets // _BLOCK):
        rng.standard_exponential(_BLOCK), rng.standard_gamma(4, _BLOCK)


def main(bench: Bench) -> None:
    clocked = dataclasses.replace(QUEUE, policy=partial(policies.elapsed_threshold, limit=0.2))
    long = 1200 * _BLOCK
    rates = {
        "Ciw": bench.peer("ciw_rate", 30_000),
        "SimPy engine": 300_000 / timed(partial(simulate, QUEUE, 300_000, "simpy"), 6)[0],
        "compiled engine": long / timed(partial(simulate, QUEUE, long, "compiled"), 8)[0],
        "compiled, clock-reading policy": long / timed(partial(simulate, clocked, long, "compiled"), 8)[0],
        "the limit: drawing the times alone": (limit := long / timed(partial(_draw, long), 4)[0]),
    }
    rows = ((name, rate, rate / rates["Ciw"], f"{rate / limit:.1%}") for name, rate in rates.items())
    table(["simulator", "arrivals a second", "times Ciw", "share of the limit"], rows)
    setup = "from benchmarks.simulator import *"
    runs = ((f"{10**k:,}", *fresh(setup, f"simulate(QUEUE, {10**k}, 'compiled')")) for k in (6, 7, 8))
    table(["packets", "seconds", "peak memory (MB)"], runs)
