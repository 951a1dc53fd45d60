"""Ready-made policies for a slotted network. Fix a parameter with `functools.partial`."""

import numpy as np

from analytic.rules import Access, Slot, each, highest, one_of


def max_age(slot: Slot) -> Access:
    """The source with the highest age."""
    return highest(slot.ages)


def max_weight(slot: Slot) -> Access:
    """The source whose delivery gains most, weighted by the root of its weight and its chance."""
    return highest(np.sqrt(slot.weights * slot.success) * (slot.ages - slot.held))


def whittle(slot: Slot) -> Access:
    """The source with the highest Whittle index, of those that have a chance."""
    gain = slot.ages - slot.held
    chance = np.where(slot.success > 0, slot.success, 1.0)
    return highest(slot.weights * slot.success * gain * (gain + 2 / chance - 1))


def randomized(slot: Slot) -> Access:
    """A source at random, in proportion to √(weight / chance), of those that have a chance."""
    return one_of(np.sqrt(slot.weights / np.where(slot.success > 0, slot.success, np.inf)))


def round_robin(slot: Slot) -> Access:
    """Each source in turn, a slot at a time. One without a packet leaves its turn to the next."""
    count = len(slot.ages)
    return highest(count - (np.arange(count) - slot.time) % count)


def aloha(slot: Slot, chance: float, limit: float = 1) -> Access:
    """Each source whose age has reached `limit` transmits with that chance."""
    return each(chance * (slot.ages >= limit))
