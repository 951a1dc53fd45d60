"""Relative value iteration compared with mdpsolver, and the time and memory of complete `best_policy` calls."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from analytic import Network
from analytic.solvers.network.mdp import Levels, TruncatedMdp, sender
from analytic.solvers.optimal import Cost
from analytic.solvers.truncation import WorkLimit
from benchmarks.harness import Bench, fresh, middle, table
from benchmarks.timing import timed

SUCCESS, WEIGHTS, LEVEL, TOLERANCE = [0.9, 0.5, 0.6], [1, 2, 3], 50, 1e-6
SEARCHES = [
    "best_policy(Network([0.9, 0.5, 0.6], weights=[1, 2, 3]))",
    "best_policy(Network([0.3, 0.2, 0.1]))",
    "best_policy(Network([0.9, 0.7, 0.5, 0.3]))",
    "best_policy(Network([0.9, 0.5], arrivals=[0.5, 0.3]))",
    "best_policy(Queue(exponential(2), erlang(1, 2)))",
    "best_policy(Queue(exponential(50), lognormal(1, 0.5)))",
    "solve(Network([0.9, 0.5, 0.6], weights=[1, 2, 3]))",
]


def truncated_at_fifty() -> float:
    network = Network(SUCCESS, weights=WEIGHTS)
    senders = [sender(network, number) for number in range(len(SUCCESS))]
    mdp = TruncatedMdp(senders, [Levels(LEVEL, 0)] * len(senders), 1, Cost(None), WorkLimit())
    low, high = mdp.solve(0, floor=TOLERANCE)
    return (low + high) / 2


def _beside_mdpsolver(bench: Bench) -> Iterator[tuple[Any, ...]]:
    for algorithm in "mpi", "vi":
        rounds = []
        for _ in range(3):
            ours, value = timed(truncated_at_fifty, budget=0.5)
            theirs, their_value = bench.peer("mdp.best_schedule", SUCCESS, WEIGHTS, LEVEL, TOLERANCE, algorithm)
            np.testing.assert_allclose(value, their_value, atol=2 * TOLERANCE, rtol=0)
            rounds.append((ours, theirs))
        seconds = np.median(rounds, axis=0).tolist()
        yield (
            algorithm,
            *seconds,
            middle(theirs / ours for ours, theirs in rounds),
            f"{value:.6f}",
            f"{their_value:.6f}",
        )


def main(bench: Bench) -> None:
    head = ["its algorithm", "aoilab (s)", "mdpsolver (s)", "times as fast", "our value", "its value"]
    table(head, _beside_mdpsolver(bench))
    setup = "from analytic import *; best_policy(Network([0.9, 0.8, 0.7], arrivals=0.95)); solve(Network([0.9] * 3))"
    table(["work", "seconds", "peak memory (MB)"], ((f"`{work}`", *fresh(setup, work)) for work in SEARCHES))
