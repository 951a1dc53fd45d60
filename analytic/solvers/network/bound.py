"""A mean age that no policy beats, for a network of any size.

A source that delivers in a share q of the slots has a mean age of at least 1/(2q) + 1/2. Deliveries cost
transmissions, the fewest if the channel's best states are used first, and only `channels` transmissions fit in a slot.
With a price on each transmission the sources can be taken one by one, and every price gives a bound (Lagrange's dual).
For fixed channels, at-will sources and one transmission a slot, the best price gives R²/(2W) + 1/2, with R = Σ√(w/p)
and W = Σw.
"""

import math

import numpy as np

from analytic.arrays import Floats
from analytic.models.network import Network


def lower_bound(network: Network) -> float:
    """A weighted mean age that no policy beats. It is infinite if a source that has weight can never deliver."""
    if not isinstance(network, Network):
        raise ValueError(f"lower_bound needs a Network, got {network!r:.60}")
    weights = np.array(network.source_weights)
    success, deliveries = (table[weights > 0] for table in _channel_states(network))
    weights = weights[weights > 0]
    if not deliveries.any(axis=1).all():
        return math.inf
    in_better_states = deliveries.cumsum(axis=1) - deliveries

    def priced(price: float) -> tuple[float, float]:
        """The bound that this price gives, and the transmissions a slot that the sources then make."""
        wanted = np.sqrt(weights[:, None] / 2) * np.sqrt(success) / math.sqrt(price)
        rates = np.clip(wanted - in_better_states, 0, deliveries)
        sending = float((rates[rates > 0] / success[rates > 0]).sum())
        age = float(weights @ (0.5 / rates.sum(axis=1))) + 0.5
        return age + price * (sending - network.channels), sending

    low, high = -300.0, 300.0  # decimal logarithms of the price
    for _ in range(64):
        middle = (low + high) / 2
        if priced(10**middle)[1] > network.channels:
            low = middle
        else:
            high = middle
    return priced(10**high)[0]


def _channel_states(network: Network) -> tuple[Floats, Floats]:
    """By source and state of its channel, best first: the chance of success, and the most useful deliveries a slot."""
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
