"""Enumerates the states and transitions of a queue's three chains, by breadth-first search over configurations.

The untagged chain is the queue's own Markov chain. The age chain and the sojourn chain are absorbing, and start at a
tagged arrival. All three depend only on the queue's shape. The limits on their size are checked during the search.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats
from analytic.solvers.queue.finite import configurations
from analytic.solvers.queue.finite.configurations import DELIVERED, Change, Configuration, Dynamics
from analytic.solvers.queue.finite.shape import (
    MAX_CONFIGURATIONS,
    MAX_STATES,
    MAX_UNTAGGED,
    Shape,
    check_growth,
    check_shape,
    is_affordable,
    too_large,
)
from analytic.solvers.queue.finite.station import TAGGED, ServiceEdits
from analytic.solvers.queue.finite.transitions import (
    Blocks,
    Pattern,
    Processes,
    Services,
    change_pattern,
    phase_patterns,
)
from analytic.solvers.truncation import collector_paused

_MAX_CACHED_SHAPES, _MAX_CACHED_STATES = 64, 2000
_cache: dict[Shape, "Structure"] = {}


class Transitions(NamedTuple):
    """`flows` occur at a rate, in continuous time. `jumps` occur with a probability, at a periodic arrival."""

    flows: Blocks
    jumps: Blocks


class TaggedChain(NamedTuple):
    """An absorbing chain that starts at a tagged arrival."""

    states: int
    entering: Transitions  # the tagged arrival, from the states of the untagged chain
    transitions: Transitions
    marked: Floats  # an indicator of states; see `Structure`
    affordable: bool  # whether its elimination is known to be feasible


class Structure:
    """The untagged chain's `states` and `transitions`, and the two tagged chains, each built on first use."""

    def __init__(self, shape: Shape) -> None:
        check_shape(shape)
        self._dynamics = Dynamics(shape)
        self._untagged = _StateSpace(self._dynamics, MAX_UNTAGGED)
        self._untagged.add(self._dynamics.empty)
        self.transitions = self._untagged.explore(self._dynamics.changes)
        self.states = self._untagged.states
        for station in self._dynamics.stations:
            station.answers.finish()

    def __reduce__(self) -> tuple[object, tuple[Shape]]:
        """Its caches cannot be pickled, so it is rebuilt from the shape."""
        return structure_of, (self._dynamics.shape,)

    @cached_property
    def age_chain(self) -> TaggedChain:
        """Marks the states in which the tagged packet is the monitor's newest."""
        return self._follow(configurations.age_plan(self._dynamics), lambda config: config.stage == DELIVERED)

    @cached_property
    def sojourn_chain(self) -> TaggedChain:
        """Marks the states in which the tagged packet's first service has begun."""
        return self._follow(configurations.sojourn_plan(self._dynamics), _has_started)

    def _follow(self, plan: configurations.Plan, marked: Callable[[Configuration], bool]) -> TaggedChain:
        if not plan.linear and (least := self._waiting_packets()) > MAX_CONFIGURATIONS:
            raise too_large(f"over {least:,} states in as many", MAX_CONFIGURATIONS, "configurations")
        space = _StateSpace(self._dynamics, MAX_CONFIGURATIONS)
        entering = space.enter(self._untagged, plan.dynamics.taggings)
        transitions = space.explore(plan.dynamics.changes)
        affordable = is_affordable(self._dynamics.shape, len(space.configs), space.states)
        return TaggedChain(space.states, entering, transitions, space.indicator(marked), affordable)

    def _waiting_packets(self) -> int:
        """A lower bound on the configurations without lumping: any waiting packet of the source may be tagged."""
        shape = self._dynamics.shape
        own = [hop.label_of[shape.tagged_source] for hop in shape.hops]
        return sum(
            sum(packets for label, packets in occupancy.line if label == source)
            for config in self._untagged.configs
            for occupancy, source in zip(config.hops, own, strict=True)
        )


def structure_of(shape: Shape) -> Structure:
    """Small structures are cached, but none with a policy or discipline, whose answers may change between solves."""
    if any(hop.policy is not None or hop.discipline is not None for hop in shape.hops):
        return Structure(shape)
    if (structure := _cache.get(shape)) is None:
        structure = Structure(shape)
        if structure.age_chain.states <= _MAX_CACHED_STATES:
            if len(_cache) >= _MAX_CACHED_SHAPES:
                _cache.clear()
            _cache[shape] = structure
    return structure


def _has_started(config: Configuration) -> bool:
    return all(label != TAGGED for label, _ in config.hops[0].line)


class _PhaseSpace:
    """What configurations with the same services in progress share: their number of states, and their patterns."""

    def __init__(self, streams: Processes, services: Services, patterns: list[Pattern]) -> None:
        self.services = services
        self.states = math.prod([process.order for processes in (streams, *services) for process in processes])
        self.within = [_numbered(patterns, pattern) for pattern in phase_patterns(streams, services)]
        self.patterns: dict[tuple[int | None, ServiceEdits, bool], int] = {}


class _StateSpace:
    """The configurations reached so far, at most `limit`, each with a block of consecutive states."""

    def __init__(self, dynamics: Dynamics, limit: int) -> None:
        self._stations, self._limit = dynamics.stations, limit
        self._periodic = next((number for number, stream in enumerate(dynamics.shape.streams) if stream.periodic), -1)
        self._patterns: list[Pattern] = []
        self._streams = tuple(stream.process for stream in dynamics.shape.streams)
        self.configs: list[Configuration] = []
        self._blocks: list[tuple[int, _PhaseSpace]] = []  # each configuration's first state, and its phases
        self._first: dict[Configuration, int] = {}
        self._phase_spaces: dict[object, _PhaseSpace] = {}  # both by labels in service and by their processes
        self.states = 0

    def add(self, config: Configuration) -> int:
        """Adds a new configuration, and returns its first state."""
        phases, first = self._phase_space(config), self.states
        self._first[config] = first
        self.configs.append(config)
        self._blocks.append((first, phases))
        self.states += phases.states
        if self.states > MAX_STATES:
            raise too_large(f"at least {self.states:,}", MAX_STATES, "states")
        if len(self.configs) > self._limit:
            raise too_large(f"over {self.states:,} states in over {self._limit:,}", self._limit, "configurations")
        return first

    def indicator(self, test: Callable[[Configuration], bool]) -> Floats:
        """1 on the states of the configurations that pass the test, else 0."""
        sizes = [phases.states for _, phases in self._blocks]
        return np.array(list(map(test, self.configs)), float).repeat(sizes)

    def explore(self, changes: Callable[[Configuration], Iterable[Change]]) -> Transitions:
        """Adds all configurations that are reachable from those known, and returns the transitions among them."""
        return self.enter(self, changes)

    @collector_paused()
    def enter(self, origin: "_StateSpace", changes: Callable[[Configuration], Iterable[Change]]) -> Transitions:
        """The transitions from the states of `origin` into this space, to which their targets are added."""
        flows, jumps = Blocks(self._patterns), Blocks(self._patterns)
        for done, config in enumerate(origin.configs):  # grows during the loop, if the origin is this space
            first, phases = origin._blocks[done]
            phases = phases if origin is self else self._phase_space(config)
            for target, stream, edits, probability in changes(config):
                if isinstance(target, int):
                    to = target
                elif (to := self._first.get(target, -1)) < 0:
                    to = self.add(target)
                event = stream, edits, to < 0
                if (pattern := phases.patterns.get(event)) is None:
                    pattern = _numbered(self._patterns, change_pattern(self._streams, phases.services, *event))
                    phases.patterns[event] = pattern
                (jumps if stream == self._periodic else flows).add(first, to, pattern, probability)
            if origin is self:
                for pattern in phases.within:
                    flows.add(first, first, pattern, 1.0)
                if done % 64 == 63:
                    check_growth(len(flows) / done, len(self.configs), self.states)
        return Transitions(flows, jumps)

    def _phase_space(self, config: Configuration) -> _PhaseSpace:
        serving = tuple([occupancy.serving for occupancy in config.hops])
        if (phases := self._phase_spaces.get(serving)) is None:
            hops = zip(self._stations, serving, strict=True)
            services = tuple(tuple([station.services[label] for label, _ in each]) for station, each in hops)
            phases = self._phase_spaces.get(services) or _PhaseSpace(self._streams, services, self._patterns)
            self._phase_spaces[serving] = self._phase_spaces[services] = phases
        return phases


def _numbered(patterns: list[Pattern], pattern: Pattern) -> int:
    """Appends the pattern, and returns its index."""
    patterns.append(pattern)
    return len(patterns) - 1
