"""A lower bound on the weighted mean age of a network of any size, by Lagrangian relaxation.

A source with throughput q, in deliveries per slot, has a mean age of at least 1/(2q) + 1/2. Its deliveries take the
fewest transmissions if the channel's best states are used first. Let the limit of `channels` transmissions a slot
hold only on average, with a Lagrange multiplier. The sources can then be optimised one by one, every multiplier gives
a bound, and bisection finds the greatest.

For constant success probabilities p, weights w, generate-at-will sources and one channel, this is the bound
R²/(2W) + 1/2, with R = Σ√(w/p) and W = Σw (Kadota and others, 2018).
"""

import math

import numpy as np

from analytic.arrays import Floats
from analytic.models.network import Network


def lower_bound(network: Network) -> float:
    """A weighted mean age that no scheduling policy can beat, for a network of any size.

    It lets the limit on channels hold only on average (Kadota and others, 2018).

    Args:
        network: Its own policy is ignored.

    Returns:
        The bound, in slots. It is infinite if a source of positive weight can never deliver.

    Examples:
        >>> round(lower_bound(Network([0.9, 0.3])), 3)
        2.573
    """
    if not isinstance(network, Network):
        raise ValueError(f"lower_bound needs a Network, got {network!r:.60}")
    weights = np.array(network.source_weights)
    success, deliveries = (table[weights > 0] for table in _channel_states(network))
    weights = weights[weights > 0]
    if not deliveries.any(axis=1).all():
        return math.inf
    in_better_states = deliveries.cumsum(axis=1) - deliveries

    def dual(multiplier: float) -> tuple[float, float]:
        """The bound that this multiplier gives, and the mean number of transmissions a slot under it."""
        wanted = np.sqrt(weights[:, None] / 2) * np.sqrt(success) / math.sqrt(multiplier)
        rates = np.clip(wanted - in_better_states, 0, deliveries)
        sending = float((rates[rates > 0] / success[rates > 0]).sum())
        age = float(weights @ (0.5 / rates.sum(axis=1))) + 0.5
        return age + multiplier * (sending - network.channels), sending

    low, high = -300.0, 300.0  # decimal logarithms of the multiplier
    for _ in range(64):
        middle = (low + high) / 2
        if dual(10**middle)[1] > network.channels:
            low = middle
        else:
            high = middle
    return dual(10**high)[0]


def _channel_states(network: Network) -> tuple[Floats, Floats]:
    """By source and state of its channel, best first: the success probability, and the most useful throughput."""
    shape = len(network.links), max(len(link.success) for link in network.links)
    success, deliveries = np.zeros(shape), np.zeros(shape)
    for source, (link, arrival) in enumerate(zip(network.links, network.arrival_probabilities, strict=True)):
        order = np.argsort(-link.success)
        possible = (link.stationary * link.success)[order] * (1 if network.buffer else arrival)
        # The mean age is also at least 1/arrival, which 1/(2q) + 1/2 reaches at this q. More deliveries gain nothing.
        useful = arrival / (2 - arrival)
        success[source, : len(order)] = link.success[order]
        deliveries[source, : len(order)] = np.diff(np.minimum(possible.cumsum(), useful), prepend=0)
    return success, deliveries
