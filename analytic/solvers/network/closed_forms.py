"""Networks in which each source is delivered in each slot with one fixed chance, so that its age is geometric."""

import math

import numpy as np

from analytic import schedulers
from analytic.models.network import Network


def random_access(network: Network, source: int) -> dict[str, float]:
    """At-will sources on memoryless channels, under `randomized`, or `aloha` without a threshold on one channel."""
    if network.arrival_probabilities.min() < 1 or any(len(link.success) > 1 for link in network.links):
        return {}
    success = np.array([link.success[0] for link in network.links])
    settings = getattr(network.policy, "keywords", {})
    is_aloha = getattr(network.policy, "func", None) is schedulers.aloha
    if network.policy is schedulers.randomized:
        shares = np.sqrt(network.given_weights / np.where(success > 0, success, math.inf))
        heard = shares[source] / (shares.sum() or 1)
    elif is_aloha and network.channels == 1 and np.all(np.asarray(settings.get("limit", 1)) <= 1):
        chances = np.broadcast_to(np.asarray(settings["chance"], dtype=float), success.shape)
        if not 0 <= chances.min() <= chances.max() <= 1:
            return {}
        heard = chances[source] * np.delete(1 - chances, source).prod()
    else:
        return {}
    delivery = float(heard * success[source])
    mean = 1 / delivery if delivery else math.inf
    return {"aoi_mean": mean, "aoi_second_moment": mean * (2 * mean - 1), "peak_mean": mean}
