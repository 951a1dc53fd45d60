"""A network under a user's max-weight function, statistics included, beside the loop that researchers write."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from analytic import Network, highest, with_memory
from analytic.rules import Access, Scheduler, Slot, SlotWithFeedback
from benchmarks.harness import Bench, middle, table
from benchmarks.timing import timed
from simulate import run

_PLAIN = "plain NumPy loop"


def max_weight(slot: Slot) -> Access:
    return highest(np.sqrt(slot.weights * slot.success) * (slot.ages - slot.held))


def with_debts(slot: SlotWithFeedback, owed: np.ndarray) -> Access:
    """Max-weight that also owes each source a delivery in 50 slots."""
    owed += 0.02 - slot.delivered
    return highest(np.sqrt(slot.weights * slot.success) * (slot.ages - slot.held) + np.maximum(owed, 0))


class MaxWeight:
    """The same as `max_weight`, but Numba takes no object."""

    def __call__(self, slot: Slot) -> Access:
        return highest(np.sqrt(slot.weights * slot.success) * (slot.ages - slot.held))


def network_of(sources: int, policy: Scheduler = max_weight) -> Network:
    return Network(np.linspace(0.3, 0.9, sources), policy, weights=np.linspace(1, 2, sources))


def simulate(network: Network, slots: int, engine: str) -> float:
    with warnings.catch_warnings(action="ignore"):
        return run(network, slots=slots, seed=1, engine=engine, source="all", warmup=0).aoi.mean().value


def plain_loop(network: Network, slots: int) -> float:
    """It keeps only the sum of the ages, and uses that every source always has a new packet."""
    rng = np.random.default_rng(1)
    success, weights = np.array(network.success), network.given_weights
    ages, total = np.ones(len(success)), np.zeros(len(success))
    for _ in range(slots):
        total += ages
        chosen = np.argmax(np.sqrt(weights * success) * ages)
        ages += 1
        if rng.random() < success[chosen]:
            ages[chosen] = 1
    return float(weights @ total / weights.sum() / slots)


def _round(sources: int) -> dict[str, tuple[float, float]]:
    network, in_python = network_of(sources), network_of(sources, MaxWeight())
    remembering = network_of(sources, with_memory(with_debts, np.zeros(sources)))
    ways = {
        _PLAIN: (100_000, partial(plain_loop, network)),
        "SimPy engine": (10_000, partial(simulate, network, engine="simpy")),
        "a user's NumPy scheduler": (3_000_000, partial(simulate, network, engine="compiled")),
        "the same with a memory of arrays": (3_000_000, partial(simulate, remembering, engine="compiled")),
        "a scheduler that only Python can run": (100_000, partial(simulate, in_python, engine="compiled")),
    }
    results = {name: (slots, *timed(partial(work, slots), 0.5)) for name, (slots, work) in ways.items()}
    return {name: (slots / seconds, age) for name, (slots, seconds, age) in results.items()}


def main(bench: Bench) -> None:
    rounds = pd.DataFrame([_round(10) for _ in range(5)])
    rates = rounds.map(lambda result: result[0])
    rows = ((name, rate.median(), middle(rate / rates[_PLAIN]), rounds[name][0][1]) for name, rate in rates.items())
    table(["ten sources", "slots a second", "times the plain loop", "mean age"], rows)

    def cost(sources: int) -> tuple[int, float, float]:
        slots = 5 * 10**7 // sources
        seconds, _ = timed(partial(simulate, network_of(sources), slots, "compiled"), 1)
        return sources, slots / seconds, 1e9 * seconds / slots / sources

    table(["sources", "slots a second", "nanoseconds for a source and slot"], map(cost, (10, 30, 100, 300, 1000)))
