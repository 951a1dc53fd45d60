"""Ready-made service disciplines for a `Queue`. Pass one as `discipline=`; without one, service is FCFS.

A discipline ranks each waiting packet. A free server takes the highest rank, and of equal ranks the first in line.
"""

from collections.abc import Iterable
from functools import partial

from analytic import validation
from analytic.rules import Discipline, Packet


def newest_first(packet: Packet) -> float:
    """Last come, first served (LCFS), without preemption.

    Args:
        packet: A waiting packet.

    Returns:
        Its place in line.

    Examples:
        >>> queue = Queue(exponential(rate=1), exponential(rate=1), capacity=4, discipline=disciplines.newest_first)
        >>> round(solve(queue).aoi.mean(), 3)
        2.8
    """
    return packet.place


def by_source(packet: Packet) -> float:
    """Non-preemptive priority, in which source 0 has the highest priority.

    Args:
        packet: A waiting packet.

    Returns:
        Minus the number of its source.

    Examples:
        >>> sources = [exponential(rate=1)] * 2
        >>> queue = Queue(sources, exponential(rate=2), capacity=3, discipline=disciplines.by_source)
        >>> [round(solve(queue, source=k).aoi.mean(), 3) for k in (0, 1)]
        [2.06, 2.274]
    """
    return -packet.source


def max_age_first(packet: Packet) -> float:
    """Maximum age first: serve the source whose age is highest. It reads a clock, so it can only be simulated.

    Args:
        packet: A waiting packet.

    Returns:
        The age of its source.

    Examples:
        >>> sources = [exponential(rate=1)] * 2
        >>> queue = Queue(sources, exponential(rate=2), capacity=3, discipline=disciplines.max_age_first)
        >>> run(queue, packets=20_000, seed=1).aoi.mean()
        2.173 ± 0.051
    """
    return packet.age


def cyclic(pattern: Iterable[int]) -> Discipline:
    """Cyclic scheduling: the sources are served in a repeating pattern. It can only be simulated.

    If the source whose turn it is has no waiting packet, the first packet in line is served.

    Args:
        pattern: The source for each service of one cycle, such as [0, 0, 1].

    Returns:
        The discipline.

    Examples:
        >>> sources = [exponential(rate=1)] * 2
        >>> queue = Queue(sources, exponential(rate=2), capacity=3, discipline=disciplines.cyclic([0, 0, 1]))
        >>> run(queue, packets=20_000, seed=1).aoi.mean()
        2.183 ± 0.060
    """
    if not isinstance(pattern, Iterable) or not (sources := tuple(pattern)):
        raise ValueError(f"a pattern is a list of sources, such as [0, 0, 1], got {pattern!r:.60}")
    return partial(
        in_turn, pattern=tuple(validation.integer("a source in the pattern", source, 0) for source in sources)
    )


def in_turn(packet: Packet, pattern: tuple[int, ...]) -> float:
    """The rank that `cyclic` gives: 1 for the source whose turn it is, and otherwise 0."""
    return 1 if packet.source == pattern[packet.turn % len(pattern)] else 0
