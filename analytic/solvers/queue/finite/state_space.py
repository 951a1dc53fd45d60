"""The search for all contents that can be reached, within limits that are enforced as early as they can be seen."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats
from analytic.solvers.queue.finite import configurations
from analytic.solvers.queue.finite.configurations import SHOWN, Change, Content, Rules
from analytic.solvers.queue.finite.shape import (
    MAX_CONTENTS,
    MAX_STATES,
    MAX_UNTAGGED_CONTENTS,
    Shape,
    check_growth,
    check_shape,
    is_affordable,
    too_large,
)
from analytic.solvers.queue.finite.station import TAGGED, Turnovers
from analytic.solvers.queue.finite.transitions import (
    Blocks,
    Layout,
    Pattern,
    Processes,
    change_pattern,
    inner_patterns,
)
from analytic.solvers.truncation import collector_paused


class Moves(NamedTuple):
    """Transitions at a rate, and those that a periodic source's arrival makes with a chance."""

    flows: Blocks
    jumps: Blocks


def _numbered(patterns: list[Pattern], pattern: Pattern) -> int:
    patterns.append(pattern)
    return len(patterns) - 1


class _Kind:
    """What contents with the same services in progress share: their number of states, and their patterns."""

    def __init__(self, streams: Processes, layout: Layout, patterns: list[Pattern]) -> None:
        self.layout = layout
        self.states = math.prod([process.order for processes in (streams, *layout) for process in processes])
        self.inner = [_numbered(patterns, pattern) for pattern in inner_patterns(streams, layout)]
        self.patterns: dict[tuple[int | None, Turnovers, bool], int] = {}


class Space:
    """The contents reached so far, each with the number of its block's first state."""

    def __init__(self, rules: Rules, max_contents: int) -> None:
        self._stations, self._max_contents = rules.stations, max_contents
        self._periodic = next((number for number, stream in enumerate(rules.shape.streams) if stream.periodic), -1)
        self._patterns: list[Pattern] = []
        self._streams = tuple(stream.process for stream in rules.shape.streams)
        self.contents: list[Content] = []
        self._blocks: list[tuple[int, _Kind]] = []  # of each content, its first state and its kind
        self._first: dict[Content, int] = {}
        self._kinds: dict[object, _Kind] = {}
        self.states = 0

    def add(self, content: Content) -> int:
        kind, first = self._kind(content), self.states
        self._first[content] = first
        self.contents.append(content)
        self._blocks.append((first, kind))
        self.states += kind.states
        if self.states > MAX_STATES:
            raise too_large(f"at least {self.states:,}", MAX_STATES, "states")
        if len(self.contents) > (most := self._max_contents):
            raise too_large(f"over {self.states:,} states in over {most:,}", most, "buffer contents")
        return first

    def where(self, test: Callable[[Content], bool]) -> Floats:
        """1 on the states of the contents that pass the test, else 0."""
        sizes = [kind.states for _, kind in self._blocks]
        return np.array(list(map(test, self.contents)), float).repeat(sizes)

    def explore(self, changes: Callable[[Content], Iterable[Change]]) -> Moves:
        """All moves among the contents that can be reached from those known."""
        return self.enter(self, changes)

    @collector_paused()
    def enter(self, origin: "Space", changes: Callable[[Content], Iterable[Change]]) -> Moves:
        """The moves from a space's states into this one's."""
        flows, jumps = Blocks(self._patterns), Blocks(self._patterns)
        for done, content in enumerate(origin.contents):  # grows meanwhile, where the origin is this space
            first, kind = origin._blocks[done]
            kind = kind if origin is self else self._kind(content)
            for target, stream, turnovers, chance in changes(content):
                if isinstance(target, int):
                    to = target
                elif (to := self._first.get(target, -1)) < 0:
                    to = self.add(target)
                event = stream, turnovers, to < 0
                if (pattern := kind.patterns.get(event)) is None:
                    pattern = _numbered(self._patterns, change_pattern(self._streams, kind.layout, *event))
                    kind.patterns[event] = pattern
                (jumps if stream == self._periodic else flows).add(first, to, pattern, chance)
            if origin is self:
                for pattern in kind.inner:
                    flows.add(first, first, pattern, 1.0)
                if done % 64 == 63:
                    check_growth(len(flows) / done, len(self.contents), self.states)
        return Moves(flows, jumps)

    def _kind(self, content: Content) -> _Kind:
        serving = tuple([held.serving for held in content.hops])
        if (kind := self._kinds.get(serving)) is None:
            hops = zip(self._stations, serving, strict=True)
            layout = tuple(tuple([station.services[label] for label, _ in each]) for station, each in hops)
            kind = self._kinds.get(layout) or _Kind(self._streams, layout, self._patterns)
            self._kinds[serving] = self._kinds[layout] = kind
        return kind


# The states and transitions of a queue's three chains, which depend on its shape but not on its rates.

_KEPT_SHAPES, _KEPT_STATES = 64, 2000


class Tagged(NamedTuple):
    """The chain from a tagged arrival on."""

    states: int
    entering: Moves  # from the states of the untagged queue
    moves: Moves
    marked: Floats  # 1 on the states that a distribution singles out, else 0
    affordable: bool


class Structure:
    """The untagged queue's chain, and the two that follow a tagged packet."""

    def __init__(self, shape: Shape) -> None:
        check_shape(shape)
        self._rules = Rules(shape)
        self._untagged = Space(self._rules, MAX_UNTAGGED_CONTENTS)
        self._untagged.add(self._rules.empty)
        self.moves = self._untagged.explore(self._rules.changes)
        self.states = self._untagged.states
        for station in self._rules.stations:
            station.answers.finish()

    def __reduce__(self) -> tuple[object, tuple[Shape]]:
        """Its caches cannot be pickled, but it can be built again."""
        return structure_of, (self._rules.shape,)

    @cached_property
    def ages(self) -> Tagged:
        """Marks the states in which the tagged packet is the monitor's newest."""
        return self._follow(configurations.for_ages(self._rules), lambda content: content.stage == SHOWN)

    @cached_property
    def journey(self) -> Tagged:
        """Marks the states in which the tagged packet's first service has begun."""
        return self._follow(configurations.for_journeys(self._rules), _has_started)

    def _follow(self, plan: configurations.Plan, marked: Callable[[Content], bool]) -> Tagged:
        if not plan.linear and (least := self._places()) > MAX_CONTENTS:
            raise too_large(f"over {least:,} states in as many", MAX_CONTENTS, "buffer contents")
        space = Space(self._rules, MAX_CONTENTS)
        entering = space.enter(self._untagged, plan.rules.taggings)
        moves = space.explore(plan.rules.changes)
        affordable = is_affordable(self._rules.shape, len(space.contents), space.states)
        return Tagged(space.states, entering, moves, space.where(marked), affordable)

    def _places(self) -> int:
        """The tagged packet can be any of its source's in any content, so each makes a content of its own."""
        shape = self._rules.shape
        own = [hop.alike[shape.followed] for hop in shape.hops]
        return sum(
            sum(packets for label, packets in held.line if label == source)
            for content in self._untagged.contents
            for held, source in zip(content.hops, own, strict=True)
        )


def _has_started(content: Content) -> bool:
    return all(label != TAGGED for label, _ in content.hops[0].line)


_known: dict[Shape, Structure] = {}


def structure_of(shape: Shape) -> Structure:
    """Small structures are kept, but never with a user's function, which may answer otherwise next time."""
    if any(hop.policy is not None or hop.discipline is not None for hop in shape.hops):
        return Structure(shape)
    if (structure := _known.get(shape)) is None:
        structure = Structure(shape)
        if structure.ages.states <= _KEPT_STATES:
            if len(_known) >= _KEPT_SHAPES:
                _known.clear()
            _known[shape] = structure
    return structure
