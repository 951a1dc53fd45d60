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
from analytic.solvers.slotted_system.state_space import MAX_STATES, Chain, StateSpace, magnitude
from analytic.solvers.truncation import Level

# Short walks through the uncut system. They see what a low cut cannot: where a field ends, and whether it returns.

_LOOK_AHEAD_POLICY, _LOOK_AHEAD_ALL_ACTIONS = 2000, 8000  # in one walk
_FEW_SUCCESSORS = 100
_PATIENCE = 500  # states in which a field has not risen, beyond as many as it took to rise


class _Extent(NamedTuple):
    """What the walks show of one field.

    Attributes:
        size: The greatest that they met.
        values: How many different sizes they met.
        has_end: It seems to grow no further.
        is_one_way: It grows, and from there seems never to fall.
    """

    size: float
    values: int
    is_bounded: bool
    is_monotone: bool


def _extents(space: StateSpace) -> list[_Extent]:
    """For each field. One walk's states serve the others too, as a flag may be set only at a high age."""
    sizes = [_magnitude_of(space, field) for field in range(len(space.names))]
    paths = [_search_upwards(space, size) for size in sizes]
    found = []
    for size, path in zip(sizes, paths, strict=True):
        top = max(path, key=size)
        is_bounded = len(path) < _FEW_SUCCESSORS or path.index(top) < len(path) / 2
        magnitudes = set(map(size, itertools.chain(*paths) if is_bounded else path))
        found.append(
            _Extent(max(magnitudes), len(magnitudes), is_bounded, not is_bounded and not can_fall(space, top, size))
        )
    return found


def can_fall(space: StateSpace, state: Any, size: Callable[[Any], float]) -> bool:
    """Whether a walk from this state finds one of a smaller size."""
    first = size(state)
    return any(size(later) < first for later in _best_first(space, state, size, upwards=False))


def _search_upwards(space: StateSpace, size: Callable[[Any], float]) -> list[Any]:
    states, greatest, enough = [], -1.0, _PATIENCE
    for state in _best_first(space, space.system.start, size, upwards=True):
        states.append(state)
        if size(state) > greatest:
            greatest, enough = size(state), 2 * len(states) + _PATIENCE
        if len(states) > enough:
            break
    return states


def _magnitude_of(space: StateSpace, field: int) -> Callable[[Any], float]:
    return lambda state: magnitude(space.calls.numbers(state)[field])


def _best_first(space: StateSpace, state: Any, size: Callable[[Any], float], upwards: bool) -> Iterator[Any]:
    """This state and some that follow from it, found by always going on from the greatest so far, or the least."""
    yield state
    found, waiting = {state}, [(0.0, 0, state)]
    transitions_left = _LOOK_AHEAD_ALL_ACTIONS if space.all_actions else _LOOK_AHEAD_POLICY
    with contextlib.suppress(PolicyError):  # a fault counts only in a state that the chain needs
        while waiting and transitions_left > 0:
            for after in space.successors(heapq.heappop(waiting)[-1]):
                transitions_left -= 1
                if after not in found:
                    found.add(after)
                    heapq.heappush(waiting, (-size(after) if upwards else size(after), len(found), after))
                    yield after


_FIRST_LEVEL = 4
_MAX_LEVEL = 2**53
_FIRST_TARGET = 1e-8  # the share of slots in which the first cut that counts may be met
_DIGITS_FACTOR = 1.2  # each later cut has this many times the digits
_UNTRUNCATED_COMBINATIONS = 5000  # combinations of the fields that are kept whole from the first cut on
_FEW_STATES, _TRIAL_STATES = 10_000, 200_000  # from which forecasts count, and up to which none is needed
STARVING_LEVEL, _STARVING_STATES = 10_000, 100_000  # at either, an age that has never fallen is taken to starve


class _Analysis(Protocol):
    """What is found on one cut."""

    at_level: Floats  # for each field, the share of slots in which it is held

    def starves(self) -> bool:
        """Whether some age grows for ever, as far as this cut shows."""


_Found = TypeVar("_Found", bound=_Analysis)


@dataclass
class _Field(Level):
    bound: float = math.inf
    is_reached: bool = False
    is_starving: bool = False
    is_stuck: bool = False

    def observe(self, probability: float) -> None:
        self.is_stuck = self.rise > 0 and probability > max(self.probability / 2, _FIRST_TARGET)
        super().observe(probability)

    def needed(self, target: float) -> float:
        """A forecast of the limit that is met so rarely."""
        if self.probability <= target:
            return self.value
        needed = self.value + self.rise_for(3 * self.probability / target)
        return min(needed, self.bound) if self.value < self.bound else needed

    def raise_towards(self, value: float, most: float) -> None:
        """By a tenth at least, and by the factor `most` at most."""
        self.raise_to(math.ceil(max(min(value, most * self.value), 1.1 * self.value)))


def truncations_of(
    space: StateSpace, analyse: Callable[[Chain], _Found], starving_level: int
) -> Iterator[tuple[_Found, dict[int, float]]]:
    """The analyses of ever deeper cuts that are hardly met, each with the limits of the fields that grow for ever."""
    fields = _first_fields(space)
    target, states, log_growth = _FIRST_TARGET, 1, math.inf
    while True:
        chain = space.truncated([field.value for field in fields])
        found = analyse(chain)
        power = math.log(len(chain.states) / states) / log_growth  # of the limits' product, as which the states grow
        states = len(chain.states)
        for field, probability, reached in zip(fields, found.at_level, chain.truncates.any(axis=0), strict=True):
            field.observe(float(probability))
            field.is_reached = reached
        _mark_starving(fields, states, found, starving_level)

        truncated = [field for field in fields if field.is_reached and not field.is_starving]
        rising = [field for field in truncated if field.probability > target]
        # A value that a field truly takes, such as a failure's flag, may need the others to go further first.
        sizes = zip(fields, np.abs(chain.fields).max(axis=0), strict=True)
        is_short = any(size < field.bound <= field.value for field, size in sizes)
        if truncated and not rising and is_short and states < _FEW_STATES:
            for field in truncated:
                field.raise_towards(math.inf, most=_max_factor(len(truncated)))
            log_growth = math.inf
            continue
        if not rising:
            yield found, {k: field.value for k, field in enumerate(fields) if field.is_starving}
            if not truncated:
                return
            rising, target = truncated, max(field.probability for field in truncated) ** _DIGITS_FACTOR or target

        del chain, found  # to make room for the next
        needed = sum(math.log(field.needed(target) / field.value) for field in rising)
        for field in rising:
            field.raise_towards(field.needed(target), most=_max_factor(len(rising)))
        log_growth = sum(math.log(field.value / (field.value - field.rise)) for field in rising)
        is_costly = states > _FEW_STATES and power * log_growth > math.log(_TRIAL_STATES / states)
        is_too_large = is_costly and power * needed > math.log(MAX_STATES / states)
        if is_too_large or any(field.value > _MAX_LEVEL for field in rising):
            growing = [k for k, field in enumerate(fields) if field.rise]
            raise space.too_large(f"would need more than {MAX_STATES:,} states", growing)


def _max_factor(rising: int) -> float:
    """The factor by which each of so many limits may rise at once: to twice itself, and eight times the states."""
    return 2 ** min(3 / rising, 1)


def _mark_starving(fields: list[_Field], states: int, found: _Analysis, starving_level: int) -> None:
    """Where an age starves even in a deep cut, the fields that grow with it are followed no further."""
    stuck = [field for field in fields if field.is_stuck]
    is_deep = states > _STARVING_STATES or any(field.value > starving_level for field in stuck)
    if stuck and is_deep and found.starves():
        for field in stuck:
            field.is_starving = True


def _first_fields(space: StateSpace) -> list[_Field]:
    """The far values of a field that ends or never returns may be decisive, so they are kept if that is cheap."""
    seen = _extents(space)
    fields = [
        _Field(max(magnitude(value), _FIRST_LEVEL), bound=extent.size if extent.is_bounded else math.inf)
        for value, extent in zip(space.calls.numbers(space.system.start), seen, strict=True)
    ]
    is_small = math.prod(extent.values if extent.is_bounded else math.inf for extent in seen) <= _TRIAL_STATES
    combinations = 1
    for field, extent in sorted(zip(fields, seen, strict=True), key=lambda pair: pair[1].values):
        room = _UNTRUNCATED_COMBINATIONS / (combinations * extent.values)
        if extent.is_bounded and (is_small or room >= 1):
            field.value = max(field.value, extent.size)
        elif extent.is_monotone:
            field.value = max(field.value, int(extent.size * min(room, 1)))
        if extent.is_bounded or extent.is_monotone:
            combinations *= extent.values
    return fields
