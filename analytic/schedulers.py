"""Ready-made scheduling policies for a `Network`. Pass one as `policy=`, and fix a parameter with `functools.partial`.

Below, w is a source's weight and p its success probability in this slot. Its gain g = `ages - held` is the amount by
which a delivery would lower its age.
"""

import numpy as np

from analytic.rules import Access, Slot, each, highest, one_of


def max_age(slot: Slot) -> Access:
    """Maximum age first, also known as the greedy policy.

    Args:
        slot: The network in this slot.

    Returns:
        The decision to schedule the sources with the highest ages.

    Examples:
        >>> round(solve(Network([0.9, 0.3], schedulers.max_age), source="all").aoi.mean(), 4)
        3.6111
    """
    return highest(slot.ages)


def max_weight(slot: Slot) -> Access:
    """The max-weight policy, and a network's default.

    Args:
        slot: The network in this slot.

    Returns:
        The decision to schedule the sources with the highest √(weight · success) · (age − age of the packet held).

    Examples:
        >>> round(solve(Network([0.9, 0.3], schedulers.max_weight), source="all").aoi.mean(), 4)
        3.3068
    """
    return highest(np.sqrt(slot.weights * slot.success) * (slot.ages - slot.held))


def whittle(slot: Slot) -> Access:
    """The Whittle index policy (Kadota and others, 2018).

    A source with weight w, success probability p and g = `ages - held` has the score w·p·g·(g + 2/p − 1).

    Args:
        slot: The network in this slot.

    Returns:
        The decision to schedule the sources with the highest scores. A source with p = 0 never transmits.

    Examples:
        >>> round(solve(Network([0.9, 0.3], schedulers.whittle), source="all").aoi.mean(), 4)
        3.3284
    """
    gain = slot.ages - slot.held
    success = np.where(slot.success > 0, slot.success, 1.0)
    return highest(slot.weights * slot.success * gain * (gain + 2 / success - 1))


def randomized(slot: Slot) -> Access:
    """The stationary randomised policy. It is the best of its kind for generate-at-will sources on i.i.d. channels.

    Args:
        slot: The network in this slot.

    Returns:
        The decision to schedule one source, with probability proportional to √(weight / success), or 0 if success is 0.

    Examples:
        >>> round(solve(Network([0.9, 0.3], schedulers.randomized), source="all").aoi.mean(), 4)
        4.1467
    """
    return one_of(np.sqrt(slot.weights / np.where(slot.success > 0, slot.success, np.inf)))


def round_robin(slot: Slot) -> Access:
    """Each source in turn, for one slot. It reads the time, so it can only be simulated.

    Args:
        slot: The network in this slot.

    Returns:
        The decision to schedule the source whose turn it is. One without a packet leaves its turn to the next.

    Examples:
        >>> network = Network([1, 1, 1], schedulers.round_robin)
        >>> round(run(network, slots=3000, seed=1).aoi.mean().value, 2)
        2.0
    """
    count = len(slot.ages)
    return highest(count - (np.arange(count) - slot.time) % count)


def aloha(slot: Slot, chance: float, limit: float = 1) -> Access:
    """Slotted ALOHA. With a `limit` above 1 it is threshold ALOHA.

    Args:
        slot: The network in this slot.
        chance: The probability that a source transmits.
        limit: The least age at which a source may transmit.

    Returns:
        The decision that each source whose age has reached `limit` transmits independently.

    Examples:
        >>> from functools import partial
        >>> round(solve(Network([1, 1], partial(schedulers.aloha, chance=0.5))).aoi.mean(), 4)
        4.0
    """
    return each(chance * (slot.ages >= limit))
