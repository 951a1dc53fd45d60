"""Networks in which a source is delivered with the same probability q in every slot, independently of the past.

Its age and peak age are then geometric on 1, 2, …, with mean 1/q and second moment (2 − q)/q².
"""

import math

import numpy as np

from analytic import schedulers
from analytic.models.network import Network


def random_access(network: Network, source: int) -> dict[str, float]:
    """For generate-at-will sources on i.i.d. channels, under `randomized`, or plain `aloha` on one channel."""
    if network.arrival_probabilities.min() < 1 or any(len(link.success) > 1 for link in network.links):
        return {}
    success = np.array([link.success[0] for link in network.links])
    settings = getattr(network.policy, "keywords", {})
    is_aloha = getattr(network.policy, "func", None) is schedulers.aloha
    if network.policy is schedulers.randomized:
        roots = np.sqrt(network.given_weights / np.where(success > 0, success, math.inf))
        alone = roots[source] / (roots.sum() or 1)
    elif is_aloha and network.channels == 1 and np.all(np.asarray(settings.get("limit", 1)) <= 1):
        attempts = np.broadcast_to(np.asarray(settings["chance"], dtype=float), success.shape)
        if not 0 <= attempts.min() <= attempts.max() <= 1:
            return {}
        alone = attempts[source] * np.delete(1 - attempts, source).prod()
    else:
        return {}
    delivery = float(alone * success[source])
    mean = 1 / delivery if delivery else math.inf
    return {"aoi_mean": mean, "aoi_second_moment": mean * (2 * mean - 1), "peak_mean": mean}
