"""The queueing model: sources that send status updates through one or more hops to a monitor."""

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
    normalised_weights,
    one_or_each,
)
from analytic.models.memory import parameters_inside
from analytic.rules import JOIN, PREEMPT, REPLACE, Decision, Discipline, Policy, chance, offer_to_numba

MAX_SOURCES = 250
MAX_HOPS = 100
MAX_SERVERS = 10_000
MAX_CAPACITY = 10**15
MAX_ATTEMPTS = 10**9


@dataclass(frozen=True, eq=False, repr=False)
class Hop(Fields):
    """One station of a tandem queue: servers, with a buffer in front. Give further hops to a `Queue` as `then`.

    Attributes:
        service: The distribution of a service time, or a list with one for each source.
        capacity: The most packets held, those in service included, or `math.inf`. By default it equals `servers`.
        preempt: The probability that an arrival that finds every server busy discards the packet longest in service
            and takes its server. It is the paper's p.
        replace: The probability that an arrival that finds the buffer full overwrites the newest waiting packet. It is
            the paper's r.
        loss: The probability that a served packet is lost, or a list with one for each source.
        policy: A function from a `State` to a decision, in place of `preempt` and `replace`. See `policies`.
        deadline: A packet that has waited this long without entering service is discarded.
        servers: The number of identical parallel servers, or `math.inf` for a pure delay.
        discipline: A function that ranks each waiting packet; a free server takes the highest. By default service is
            FCFS. See `disciplines`.
        attempts: The most times that a packet is served if it keeps being lost, or `math.inf`.

    Examples:
        Two preemptive exponential servers in tandem have the mean age 1/λ + 1/μ₁ + 1/μ₂:

        >>> second = Hop(exponential(rate=4), preempt=1)
        >>> round(solve(Queue(exponential(rate=0.5), exponential(rate=1), preempt=1, then=[second])).aoi.mean(), 4)
        3.25
    """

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
    """A positive integer, or infinity."""
    return math.inf if validation.number(name, value) == math.inf else validation.integer(name, value, 1, most)


_HOP_FIELDS = [field.name for field in dataclasses.fields(Hop)]


@dataclass(frozen=True, eq=False, repr=False)
class Queue(Model):
    """Sources that send status updates through a queue to a monitor, in continuous time.

    The fields from `service` to `attempts` describe the first hop. With the defaults it is the bufferless G/G/1/1
    queue, which discards an arrival that finds the server busy. A queue is immutable; a bad value raises ValueError.

    Attributes:
        arrivals: The distribution of the interarrival time, or an arrival process. A list gives independent sources,
            numbered from 0.
        service: The distribution of a service time, or a list with one for each source.
        capacity: The most packets held, those in service included, or `math.inf`. By default it equals `servers`.
        preempt: The probability that an arrival that finds every server busy discards the packet longest in service
            and takes its server. It is the paper's p.
        replace: The probability that an arrival that finds the buffer full overwrites the newest waiting packet. It is
            the paper's r.
        loss: The probability that a served packet is lost, or a list with one for each source.
        policy: A function from a `State` to a decision, in place of `preempt` and `replace`. See `policies`.
        deadline: A packet that has waited this long without entering service is discarded.
        servers: The number of identical parallel servers, or `math.inf` for a pure delay.
        discipline: A function that ranks each waiting packet; a free server takes the highest. By default service is
            FCFS. See `disciplines`.
        attempts: The most times that a packet is served if it keeps being lost, or `math.inf`.
        then: Further `Hop`s in tandem.
        weights: One for each source. Source "all" is a source picked at random in proportion to them.

    Examples:
        M/M/1/1, and M/E₂/1/2 in which an arrival replaces the waiting packet:

        >>> round(solve(Queue(exponential(rate=1), exponential(rate=1))).aoi.mean(), 4)
        2.5
        >>> round(solve(Queue(exponential(rate=1), erlang(mean=1, order=2), capacity=2, replace=1)).aoi.mean(), 4)
        2.2913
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
            normalised_weights(weights, len(self.sources))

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
        """All hops in order: the queue's own fields as the first, and then those of `then`."""
        return Hop(*(getattr(self, name) for name in _HOP_FIELDS)), *self.then

    @property
    def rule(self) -> Decision:
        return self.hops[0].rule

    @property
    def source_weights(self) -> tuple[float, ...]:
        return normalised_weights(1.0 if self.weights is None else tuple(self.weights), len(self.sources))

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
