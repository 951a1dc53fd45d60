"""Where each field of a system is held: at a low limit first, which rises until the chain hardly meets it."""

import contextlib
import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from analytic.arrays import Floats
from analytic.errors import PolicyError
from analytic.solvers.slotted_system.state_space import MAX_STATES, Chain, Listing, size_of

# Short walks through the uncut system. They see what a low cut cannot: where a field ends, and whether it returns.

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


_FIRST_LIMIT = 4
_MAX_LIMIT = 2**53
_RARELY = 1e-8  # the share of slots in which the first cut that counts may be met
_DEEPER = 1.2  # each later cut has this many times the digits
_WHOLE = 5000  # combinations of the fields that are kept whole from the first cut on
_FEW_STATES, _TRIAL_STATES = 10_000, 200_000  # from which forecasts count, and up to which none is needed
STARVING_LIMIT, _STARVING_STATES = 10_000, 100_000  # at either, an age that has never fallen is taken to starve


class Analysis(Protocol):
    """What is found on one cut."""

    held: Floats  # for each field, the share of slots in which it is held

    def starves(self) -> bool:
        """Whether some age grows for ever, as far as this cut shows."""


Found = TypeVar("Found", bound=Analysis)


@dataclass
class _Field:
    limit: float
    end: float = math.inf  # its greatest size, if it seems to have one
    is_met: bool = False  # by some choice
    is_endless: bool = False  # it grows with an age that starves, so its limit stays
    is_stuck: bool = False  # the last rise did not even halve `held`
    held: float = 1.0
    decay: float = 0.0  # by how much the logarithm of `held` fell with each unit of the last rise
    risen: float = 0.0

    def observe(self, held: float, is_met: bool) -> None:
        self.is_stuck = self.risen > 0 and held > max(self.held / 2, _RARELY)
        if self.risen:
            self.decay = math.log(self.held / held) / self.risen if held and self.held else 0.0
        self.held, self.is_met, self.risen = held, is_met, 0

    def needed(self, rarely: float) -> float:
        """A forecast of the limit that is met so rarely."""
        if self.held <= rarely:
            return self.limit
        needed = self.limit + math.log(3 * self.held / rarely) / self.decay if self.decay > 0 else math.inf
        return min(needed, self.end) if self.limit < self.end else needed

    def raise_towards(self, limit: float, most: float) -> None:
        """By a tenth at least, and by the factor `most` at most."""
        higher = math.ceil(max(min(limit, most * self.limit), 1.1 * self.limit))
        self.limit, self.risen = higher, higher - self.limit


def deeper_cuts(
    listing: Listing, analyse: Callable[[Chain], Found], starving_limit: int
) -> Iterator[tuple[Found, dict[int, float]]]:
    """The analyses of ever deeper cuts that are hardly met, each with the limits of the fields that grow for ever."""
    fields = _first_fields(listing)
    rarely, states, stretch = _RARELY, 1, math.inf
    while True:
        chain = listing.cut([field.limit for field in fields])
        found = analyse(chain)
        power = math.log(len(chain.states) / states) / stretch  # of the limits' product, as which the states grow
        states = len(chain.states)
        for field, held, is_met in zip(fields, found.held.tolist(), chain.holds.any(axis=0), strict=True):
            field.observe(held, is_met)
        _mark_endless(fields, states, found, starving_limit)

        cut = [field for field in fields if field.is_met and not field.is_endless]
        rising = [field for field in cut if field.held > rarely]
        # A value that a field truly takes, such as a failure's flag, may need the others to go further first.
        sizes = zip(fields, np.abs(chain.fields).max(axis=0), strict=True)
        is_short = any(size < field.end <= field.limit for field, size in sizes)
        if cut and not rising and is_short and states < _FEW_STATES:
            for field in cut:
                field.raise_towards(math.inf, most=_step(len(cut)))
            stretch = math.inf
            continue
        if not rising:
            yield found, {k: field.limit for k, field in enumerate(fields) if field.is_endless}
            if not cut:
                return
            rising, rarely = cut, max(field.held for field in cut) ** _DEEPER or rarely

        del chain, found  # to make room for the next
        needed = sum(math.log(field.needed(rarely) / field.limit) for field in rising)
        for field in rising:
            field.raise_towards(field.needed(rarely), most=_step(len(rising)))
        stretch = sum(math.log(field.limit / (field.limit - field.risen)) for field in rising)
        is_costly = states > _FEW_STATES and power * stretch > math.log(_TRIAL_STATES / states)
        is_hopeless = is_costly and power * needed > math.log(MAX_STATES / states)
        if is_hopeless or any(field.limit > _MAX_LIMIT for field in rising):
            growing = [k for k, field in enumerate(fields) if field.risen]
            raise listing.too_large(f"would need more than {MAX_STATES:,} states", growing)


def _step(rising: int) -> float:
    """The factor by which each of so many limits may rise at once: to twice itself, and eight times the states."""
    return 2 ** min(3 / rising, 1)


def _mark_endless(fields: list[_Field], states: int, found: Analysis, starving_limit: int) -> None:
    """Where an age starves even in a deep cut, the fields that grow with it are followed no further."""
    stuck = [field for field in fields if field.is_stuck]
    is_deep = states > _STARVING_STATES or any(field.limit > starving_limit for field in stuck)
    if stuck and is_deep and found.starves():
        for field in stuck:
            field.is_endless = True


def _first_fields(listing: Listing) -> list[_Field]:
    """The far values of a field that ends or never returns may be decisive, so they are kept if that is cheap."""
    seen = extents(listing)
    fields = [
        _Field(max(size_of(value), _FIRST_LIMIT), extent.size if extent.has_end else math.inf)
        for value, extent in zip(listing.calls.numbers(listing.system.start), seen, strict=True)
    ]
    is_small = math.prod(extent.values if extent.has_end else math.inf for extent in seen) <= _TRIAL_STATES
    combinations = 1
    for field, extent in sorted(zip(fields, seen, strict=True), key=lambda pair: pair[1].values):
        room = _WHOLE / (combinations * extent.values)
        if extent.has_end and (is_small or room >= 1):
            field.limit = max(field.limit, extent.size)
        elif extent.is_one_way:
            field.limit = max(field.limit, int(extent.size * min(room, 1)))
        if extent.has_end or extent.is_one_way:
            combinations *= extent.values
    return fields
