"""The queue that the solvers and simulators take."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from analytic import disciplines, validation
from analytic.arrays import content
from analytic.distributions.arrivals import Arrivals, Distribution, as_arrivals, as_distribution
from analytic.models.base import (
    ALL,
    Fields,
    Function,
    Model,
    Source,
    check_function,
    for_each_source,
    is_list,
    one_or_each,
    shares_of,
)
from analytic.models.memory import parameters_inside
from analytic.rules import JOIN, PREEMPT, REPLACE, Decision, Discipline, Policy, chance, offer_to_numba

# One station of a queue: its servers, its buffer, and the rules by which packets pass through.

MAX_SERVERS = 10_000
MAX_CAPACITY = 10**15
MAX_ATTEMPTS = 10**9


@dataclass(frozen=True, eq=False, repr=False)
class Hop(Fields):
    """Servers with a buffer in front. The fields mean what they do in a `Queue`."""

    service: Any
    capacity: float = None  # type: ignore[assignment]  # becomes `servers`
    preempt: float = 0
    replace: float = 0
    loss: Any = 0
    policy: Policy | None = None
    deadline: float = math.inf
    servers: float = 1
    discipline: Discipline | None = None
    attempts: float = 1

    def __post_init__(self) -> None:
        self._set("service", one_or_each("service", self.service, as_distribution))
        self._set("loss", one_or_each("loss", self.loss, validation.probability))
        self._set("preempt", validation.probability("preempt", self.preempt))
        self._set("replace", validation.probability("replace", self.replace))
        self._set("servers", _count("servers", self.servers, MAX_SERVERS))
        self._set("attempts", _count("attempts", self.attempts, MAX_ATTEMPTS))
        self._set(
            "capacity", self.servers if self.capacity is None else _count("capacity", self.capacity, MAX_CAPACITY)
        )
        if self.capacity < self.servers:
            raise ValueError(
                f"capacity {self.capacity} is below servers {self.servers}: it counts the packets in service too"
            )
        if self.deadline != math.inf:
            self._set("deadline", validation.non_negative("deadline", self.deadline))
        self._set("policy", parameters_inside(self.policy))
        self._set("discipline", parameters_inside(self.discipline))
        if self.policy is not None:
            check_function("policy", self.policy, "state")
            offer_to_numba(chance)
            if self.preempt or self.replace:
                raise ValueError("a policy decides in place of preempt and replace; give one or the other")
        if self.discipline is disciplines.cyclic:
            raise ValueError("cyclic needs its pattern, as in cyclic([0, 0, 1])")
        if self.discipline is not None:
            check_function("discipline", self.discipline, "packet")

    def service_of(self, source: int) -> Distribution:
        return self.service[source] if isinstance(self.service, tuple) else self.service

    def loss_of(self, source: int) -> float:
        return self.loss[source] if isinstance(self.loss, tuple) else self.loss

    @property
    def rule(self) -> Decision:
        """What `preempt` and `replace` decide for an arrival that finds every server busy."""
        return chance(self.preempt, PREEMPT, chance(self.replace, REPLACE, JOIN))

    @property
    def functions(self) -> dict[str, Function]:
        """Its policy and discipline, where it has them."""
        given = {"policy": self.policy, "discipline": self.discipline}
        return {role: function for role, function in given.items() if function is not None}

    def key(self) -> tuple[Any, ...]:
        room = self.servers, self.capacity, self.deadline
        rules = self.preempt, self.replace, self.policy, self.discipline, self.attempts
        return content(("hop", self.service, self.loss, room, rules))


def _count(name: str, value: Any, most: int) -> float:
    """A whole number from 1, or infinity."""
    return math.inf if validation.number(name, value) == math.inf else validation.integer(name, value, 1, most)


MAX_SOURCES = 250
MAX_HOPS = 100
_HOP_FIELDS = [field.name for field in dataclasses.fields(Hop)]


@dataclass(frozen=True, eq=False, repr=False)
class Queue(Model):
    """Sources that send updates through a line of hops to a monitor. The queue's own fields are its first hop.

    Attributes:
        arrivals: An interarrival distribution or process; a list gives independent sources 0, 1, …
        service: The distribution of a service time, or a list with one for each source.
        capacity: Packets held, those in service included, or `math.inf`. By default as many as there are servers.
        preempt: The chance that an arrival at busy servers discards the packet longest in service and takes its server.
        replace: The chance that an arrival that finds no room overwrites the newest waiting packet.
        loss: The chance that a served packet is lost on its way, or a list with one for each source.
        policy: A function of a `State` that decides in place of `preempt` and `replace`.
        deadline: A packet that has waited this long without entering service is discarded.
        servers: Equal parallel servers, or `math.inf` for a pure delay.
        discipline: A function that ranks each waiting packet; a free server takes the highest. By default the first.
        attempts: How many times in all a lost packet is served, or `math.inf`.
        then: Further `Hop`s in series.
        weights: One for each source, for source "all".
    """

    noun = "queue"
    unit = "packets"

    arrivals: Any
    service: Any
    capacity: float = None  # type: ignore[assignment]  # becomes `servers`
    preempt: float = 0
    replace: float = 0
    loss: Any = 0
    policy: Policy | None = None
    deadline: float = math.inf
    servers: float = 1
    discipline: Discipline | None = None
    attempts: float = 1
    then: Sequence[Hop] = ()
    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if is_list(self.arrivals):
            validation.integer("the number of sources", len(self.arrivals), 1, MAX_SOURCES)
        self._set("arrivals", one_or_each("arrivals", self.arrivals, lambda _, given: as_arrivals(given)))
        self._set("then", tuple(self.then) if is_list(self.then) else (self.then,))
        if not all(isinstance(hop, Hop) for hop in self.then):
            raise ValueError("then must be a list of hops, such as [Hop(service=exponential(rate=2))]")
        validation.integer("the number of hops", len(self.hops), 1, MAX_HOPS)
        for name in _HOP_FIELDS:
            self._set(name, getattr(self.hops[0], name))
        for index, hop in enumerate(self.hops):
            self._check_sources(hop, f"then[{index - 1}]." if index else "")
        if self.weights is not None:
            weights = one_or_each("weights", self.weights, validation.non_negative)
            self._set("weights", for_each_source("weights", weights, len(self.sources)))
            shares_of(weights, len(self.sources))

    def _check_sources(self, hop: Hop, place: str) -> None:
        count = len(self.sources)
        for_each_source(f"{place}service", hop.service, count)
        for_each_source(f"{place}loss", hop.loss, count)
        if getattr(hop.discipline, "func", None) is disciplines.in_turn:
            highest = max(hop.discipline.keywords["pattern"])  # type: ignore[union-attr]
            if highest >= count:
                raise ValueError(
                    f"{place}discipline names source {highest}, but the queue has {count}, numbered from 0"
                )

    @property
    def sources(self) -> tuple[Arrivals, ...]:
        """The arrivals of each source."""
        return self.arrivals if isinstance(self.arrivals, tuple) else (self.arrivals,)

    @cached_property
    def hops(self) -> tuple[Hop, ...]:
        """The whole line: the queue's own fields as a hop, and those that follow."""
        return Hop(*(getattr(self, name) for name in _HOP_FIELDS)), *self.then

    @property
    def rule(self) -> Decision:
        return self.hops[0].rule

    @property
    def source_weights(self) -> tuple[float, ...]:
        return shares_of(1.0 if self.weights is None else tuple(self.weights), len(self.sources))

    @property
    def reported_sources(self) -> tuple[Source, ...]:
        numbers = tuple(range(len(self.sources)))
        return numbers if self.weights is None else (*numbers, ALL)

    def functions(self) -> Iterator[tuple[str, Function]]:
        for hop in self.hops:
            yield from hop.functions.items()

    def with_functions(self, change: Callable[[Function], Function]) -> Self:
        def changed(hop: Hop) -> dict[str, Any]:
            return {role: change(function) for role, function in hop.functions.items()}

        first = changed(self.hops[0])
        return dataclasses.replace(self, **first, then=[dataclasses.replace(hop, **changed(hop)) for hop in self.then])

    def without_rule(self) -> Self:
        return dataclasses.replace(self, preempt=0, replace=0, policy=None)

    def key(self) -> tuple[Any, ...]:
        return content(("queue", self.sources, self.hops, self.weights))
