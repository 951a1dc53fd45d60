"""mdpsolver's side: at-will sources whose ages are truncated, as a general Markov decision process."""

import time
from typing import Any

import numpy as np


def best_schedule(success: list[float], weights: list[float], level: int, tolerance: float, algorithm: str) -> Any:
    """Seconds to solve, without those to build and load the model, and the least weighted mean age."""
    import mdpsolver

    shape = (level,) * len(success)
    ages = np.indices(shape).reshape(len(success), -1)  # less 1
    older = np.minimum(ages + 1, level - 1)
    failed = np.ravel_multi_index(older, shape)
    delivered = [
        np.ravel_multi_index(older * (np.arange(len(success)) != k)[:, None], shape) for k in range(len(success))
    ]
    columns = np.array([[targets, failed] for targets in delivered]).transpose(2, 0, 1)
    probabilities = np.broadcast_to([[p, 1 - p] for p in success], columns.shape)
    rewards = np.repeat(-np.average(ages + 1, axis=0, weights=weights)[:, None], len(success), axis=1)

    model = mdpsolver.model()
    model.mdp(rewards=rewards.tolist(), tranMatProbs=probabilities.tolist(), tranMatColumns=columns.tolist())
    start = time.perf_counter()
    model.solve(algorithm=algorithm, tolerance=tolerance, criterion="average")
    seconds = time.perf_counter() - start

    # It returns relative values, and one more step of its equations gives the mean.
    values = np.array(model.getValueVector())
    gains = (rewards + (probabilities * values[columns]).sum(axis=2)).max(axis=1) - values
    return seconds, -float(gains.min() + gains.max()) / 2
