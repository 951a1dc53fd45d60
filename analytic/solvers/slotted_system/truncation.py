"""Chooses a truncation level for each field of a slotted system, and raises it until it is hardly ever reached.

A look-ahead, by short best-first searches of the untruncated system, shows which fields are bounded and which never
fall. Those are left untruncated if that is cheap. The other levels start low, and rise until each field's truncation
probability is below 1e-8. That is depth 0, and each further depth has a smaller target.

Behaviour that starts above both the levels and the look-ahead is not detected.
"""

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

STARVING_LEVEL, _STARVING_STATES = 10_000, 100_000  # past either, an age that has never fallen is taken to starve

_FIRST_LEVEL = 4
_MAX_LEVEL = 2**53
_FIRST_TARGET = 1e-8  # the truncation probability that each field may have at depth 0
_DIGITS_FACTOR = 1.2  # each later truncation has this many times the correct digits
_UNTRUNCATED_COMBINATIONS = 5000  # of the values of the fields that are left untruncated from the start
_FEW_STATES, _TRIAL_STATES = 10_000, 200_000  # a forecast is trusted above the first, and not needed up to the second

_LOOK_AHEAD_POLICY, _LOOK_AHEAD_ALL_ACTIONS = 2000, 8000  # transitions in one search
_FEW_SUCCESSORS = 100  # a search that finds fewer states is taken to have found all
_PATIENCE = 500  # a search ends after so many states without a new maximum, beyond as many as it took to find the last

_Found = TypeVar("_Found", bound="_Analysis")


class _Analysis(Protocol):
    """What a solver finds on one truncated chain."""

    at_level: Floats  # for each field, its truncation probability

    def starves(self) -> bool:
        """Whether some age grows for ever, as far as this chain shows."""


@dataclass
class _Field(Level):
    """The truncation level of one field.

    Attributes:
        bound: The field's greatest magnitude, if it seems to have one.
        is_reached: Some choice may take it above the level.
        is_starving: It grows with the age of a source that starves, so its level is raised no further.
        is_stuck: The last rise did not even halve the truncation probability.
    """

    bound: float = math.inf
    is_reached: bool = False
    is_starving: bool = False
    is_stuck: bool = False

    def observe(self, probability: float) -> None:
        self.is_stuck = self.rise > 0 and probability > max(self.probability / 2, _FIRST_TARGET)
        super().observe(probability)

    def needed(self, target: float) -> float:
        """A forecast of the level whose truncation probability is `target`."""
        if self.probability <= target:
            return self.value
        needed = self.value + self.rise_for(3 * self.probability / target)
        return min(needed, self.bound) if self.value < self.bound else needed

    def raise_towards(self, value: float, most: float) -> None:
        """Raises the level by at least a tenth, and by at most the factor `most`."""
        self.raise_to(math.ceil(max(min(value, most * self.value), 1.1 * self.value)))


def truncations_of(
    space: StateSpace, analyse: Callable[[Chain], _Found], starving_level: int
) -> Iterator[tuple[_Found, dict[int, float]]]:
    """The analyses of the chains at depth 0, 1, 2, … The sequence ends if nothing is left to truncate.

    Each comes with the levels, by field, of the fields that grow for ever because a source starves.
    """
    fields = _first_fields(space)
    target, states, log_growth = _FIRST_TARGET, 1, math.inf
    while True:
        chain = space.truncated([field.value for field in fields])
        found = analyse(chain)
        power = math.log(len(chain.states) / states) / log_growth  # the states grow as (Π levels)^power
        states = len(chain.states)
        for field, probability, reached in zip(fields, found.at_level, chain.truncates.any(axis=0), strict=True):
            field.observe(float(probability))
            field.is_reached = reached
        _mark_starving(fields, states, found, starving_level)

        truncated = [field for field in fields if field.is_reached and not field.is_starving]
        rising = [field for field in truncated if field.probability > target]
        # A field may not yet have taken a value that the look-ahead saw, such as a failure's flag. That may need higher
        # levels for the other fields.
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
    """The factor by which so many levels may rise at once: at most 2 for each, and 8 for their product."""
    return 2 ** min(3 / rising, 1)


def _mark_starving(fields: list[_Field], states: int, found: _Analysis, starving_level: int) -> None:
    """If a source starves even at high levels, marks the fields that grow with its age."""
    stuck = [field for field in fields if field.is_stuck]
    is_deep = states > _STARVING_STATES or any(field.value > starving_level for field in stuck)
    if stuck and is_deep and found.starves():
        for field in stuck:
            field.is_starving = True


def _first_fields(space: StateSpace) -> list[_Field]:
    """The first levels. Distant values of a bounded or monotone field may be decisive, so they are kept if cheap."""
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


class _Extent(NamedTuple):
    """What the look-ahead shows of one field.

    Attributes:
        size: The greatest magnitude found.
        values: The number of distinct magnitudes found.
        is_bounded: It seems to grow no further.
        is_monotone: It keeps growing, and from its greatest value seems never to fall.
    """

    size: float
    values: int
    is_bounded: bool
    is_monotone: bool


def _extents(space: StateSpace) -> list[_Extent]:
    """Looks ahead for each field. One field's search serves the others too, as a flag may be set only at a high age."""
    sizes = [_magnitude_of(space, field) for field in range(len(space.names))]
    paths = [_search_upwards(space, size) for size in sizes]
    found = []
    for size, path in zip(sizes, paths, strict=True):
        top = max(path, key=size)
        is_bounded = len(path) < _FEW_SUCCESSORS or path.index(top) < len(path) / 2
        magnitudes = set(map(size, itertools.chain(*paths) if is_bounded else path))
        is_monotone = not is_bounded and not can_fall(space, top, size)
        found.append(_Extent(max(magnitudes), len(magnitudes), is_bounded, is_monotone))
    return found


def can_fall(space: StateSpace, state: Any, size: Callable[[Any], float]) -> bool:
    """Whether a short search from this state finds one of a smaller size."""
    first = size(state)
    return any(size(later) < first for later in _best_first(space, state, size, upwards=False))


def _search_upwards(space: StateSpace, size: Callable[[Any], float]) -> list[Any]:
    """The states that a search for ever greater sizes finds from the start."""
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
    """This state and some that it leads to, by always expanding the one of greatest size, or else of least."""
    yield state
    found, waiting = {state}, [(0.0, 0, state)]
    transitions_left = _LOOK_AHEAD_ALL_ACTIONS if space.all_actions else _LOOK_AHEAD_POLICY
    with contextlib.suppress(PolicyError):  # a fault is reported only in a state that the chain needs
        while waiting and transitions_left > 0:
            for after in space.successors(heapq.heappop(waiting)[-1]):
                transitions_left -= 1
                if after not in found:
                    found.add(after)
                    heapq.heappush(waiting, (-size(after) if upwards else size(after), len(found), after))
                    yield after
