"""The exact result for source "all": a source picked at random in proportion to its weight."""

from collections import defaultdict
from collections.abc import Hashable

from analytic.model.queue import Queue


def distinct_sources(queue: Queue) -> dict[int, float]:
    """The sources that count, with their weights. Of those that nothing tells apart, the first stands for all."""
    reads_numbers = any(hop.policy is not None or hop.discipline is not None for hop in queue.hops)
    firsts: dict[Hashable, int] = {}
    weights: dict[int, float] = defaultdict(float)
    for source, weight in enumerate(queue.source_weights):
        if weight > 0:
            traits = queue.sources[source], *((hop.service_of(source), hop.loss_of(source)) for hop in queue.hops)
            weights[source if reads_numbers else firsts.setdefault(traits, source)] += weight
    return weights
