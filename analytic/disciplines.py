"""Ready-made disciplines. Each ranks a waiting packet: the highest is served, and of equals the first in line."""

from collections.abc import Iterable
from functools import partial

from analytic import validation
from analytic.rules import Discipline, Packet


def newest_first(packet: Packet) -> float:
    """Last come, first served."""
    return packet.place


def by_source(packet: Packet) -> float:
    """The source with the lowest number first."""
    return -packet.source


def max_age_first(packet: Packet) -> float:
    """The source of which the monitor's view is oldest first."""
    return packet.age


def cyclic(pattern: Iterable[int]) -> Discipline:
    """Sources take turns as in the pattern, such as [0, 0, 1]. An unused turn goes to the first in line."""
    if not isinstance(pattern, Iterable) or not (sources := tuple(pattern)):
        raise ValueError(f"a pattern is a list of sources, such as [0, 0, 1], got {pattern!r:.60}")
    return partial(
        in_turn, pattern=tuple(validation.integer("a source in the pattern", source, 0) for source in sources)
    )


def in_turn(packet: Packet, pattern: tuple[int, ...]) -> float:
    """What `cyclic` ranks by."""
    return 1 if packet.source == pattern[packet.turn % len(pattern)] else 0
