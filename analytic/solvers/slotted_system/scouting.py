"""Short walks through the uncut system. They see what a low cut cannot: where a field ends, and whether it returns."""

import contextlib
import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from analytic.errors import PolicyError
from analytic.solvers.slotted_system.listing import Listing, size_of

_MOVES_OF_A_POLICY, _MOVES_OF_ALL_ACTIONS = 2000, 8000  # in one walk
_FEW_SUCCESSORS = 100
_PATIENCE = 500  # states in which a field has not risen, beyond as many as it took to rise


class Extent(NamedTuple):
    """What the walks show of one field.

    Attributes:
        size: The greatest that they met.
        values: How many different sizes they met.
        has_end: It seems to grow no further.
        is_one_way: It grows, and from there seems never to fall.
    """

    size: float
    values: int
    has_end: bool
    is_one_way: bool


def extents(listing: Listing) -> list[Extent]:
    """For each field. One walk's states serve the others too, as a flag may be set only at a high age."""
    sizes = [_size_of_field(listing, field) for field in range(len(listing.names))]
    climbs = [_climb(listing, size) for size in sizes]
    found = []
    for size, climb in zip(sizes, climbs, strict=True):
        top = max(climb, key=size)
        has_end = len(climb) < _FEW_SUCCESSORS or climb.index(top) < len(climb) / 2
        met = set(map(size, itertools.chain(*climbs) if has_end else climb))
        found.append(Extent(max(met), len(met), has_end, not has_end and not can_fall(listing, top, size)))
    return found


def can_fall(listing: Listing, state: Any, size: Callable[[Any], float]) -> bool:
    """Whether a walk from this state finds one of a smaller size."""
    first = size(state)
    return any(size(later) < first for later in _walk(listing, state, size, upwards=False))


def _climb(listing: Listing, size: Callable[[Any], float]) -> list[Any]:
    states, greatest, enough = [], -1.0, _PATIENCE
    for state in _walk(listing, listing.system.start, size, upwards=True):
        states.append(state)
        if size(state) > greatest:
            greatest, enough = size(state), 2 * len(states) + _PATIENCE
        if len(states) > enough:
            break
    return states


def _size_of_field(listing: Listing, field: int) -> Callable[[Any], float]:
    return lambda state: size_of(listing.calls.numbers(state)[field])


def _walk(listing: Listing, state: Any, size: Callable[[Any], float], upwards: bool) -> Iterator[Any]:
    """This state and some that follow from it, found by always going on from the greatest so far, or the least."""
    yield state
    found, waiting = {state}, [(0.0, 0, state)]
    moves_left = _MOVES_OF_ALL_ACTIONS if listing.is_free else _MOVES_OF_A_POLICY
    with contextlib.suppress(PolicyError):  # a fault counts only in a state that the chain needs
        while waiting and moves_left > 0:
            for after in listing.successors(heapq.heappop(waiting)[-1]):
                moves_left -= 1
                if after not in found:
                    found.add(after)
                    heapq.heappush(waiting, (-size(after) if upwards else size(after), len(found), after))
                    yield after
