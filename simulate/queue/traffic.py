"""The input and output of a queue's engines: `Traffic` goes in, and `Departures` come out.

Every engine reads the same `Traffic`, so one seed gives the same sample path in all of them.

All of a packet's random numbers are drawn before it is generated, whether it uses them or not: for every hop its
service time, its loss, and a uniform number for a randomised decision. Queues that differ only in their policy,
discipline, capacity or servers therefore see the very same packets. This is the method of common random numbers.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.random import SeedSequence

from analytic import disciplines
from analytic.arrays import Floats, Integers
from analytic.distributions.arrivals import Arrivals, AtWill, Periodic
from analytic.models.memory import Rule, begin
from analytic.models.queue import Hop, Queue
from analytic.rules import UNLIMITED, Discipline
from simulate.queue.variates import Sampler, Seed, in_ticks, sampler, ticks_per_unit

MAX_BACKLOG = 2**22  # packets waiting, and likewise packets in service
MAX_PACKET_HOPS = 2**24  # packets in the system times hops, as each packet stores its random numbers for every hop
DEADLOCK_MESSAGE = (
    "no packet can be sent any more: every source is at_will, and with loss=1 and attempts=inf no server comes free"
)

_MAX_MEAN_ATTEMPTS = 10_000
_MAX_OFFSET = 10**12  # in periods
_FIRST_REFILL = 2**17  # packets over all sources, at most: about a default run, so that few are drawn in vain
_COMMON_RETRIES = 3  # drawn for every packet, so that they take the same times whatever the loss probability
_RETRY_BATCH = 2**16  # later retries drawn at a time, on average
_GAPS, _SERVICE, _UNIFORMS, _CHANNEL = range(4)  # children of a source's seed; those for the later hops follow


class Candidates(IntEnum):
    """Which waiting packets a discipline can choose. Only these need to be ranked."""

    FIRST = 0  # FCFS
    LAST = 1  # LCFS
    FIRST_OF_EACH_SOURCE = 2  # the rank depends on the source alone, so each source is served FCFS
    ALL = 3


class Limits(NamedTuple):
    """A hop's parameters as the engines use them: `UNLIMITED` for an infinite count, and the deadline in ticks."""

    servers: int
    capacity: int
    deadline: float
    candidates: Candidates


class Block(NamedTuple):
    """The random numbers of each source's next packets.

    `gap` is indexed by source and packet, and the others by hop, source and packet.
    """

    gap: Floats  # the time to the source's next packet; for an at-will source, its threshold
    service: Floats  # of all attempts together
    uniform: Floats  # on [0, 1); it picks the action of a randomised decision
    lost: np.ndarray  # whether the last attempt fails


class Traffic:
    """A queue's packets for one seed. Times are in ticks, `rate` of them per unit of time.

    It holds no stream itself, so every engine that is built on it gets the same packets, starting with the first.
    """

    def __init__(self, queue: Queue, seed: SeedSequence) -> None:
        _check_supported(queue)
        self.queue = queue
        self.rate = ticks_per_unit(queue)
        self.at_will = [isinstance(source, AtWill) for source in queue.sources]
        offsets = [source.offset if isinstance(source, Periodic) else 0.0 for source in queue.sources]
        self.offsets: list[float] = in_ticks(np.array(offsets), self.rate).tolist()
        self.limits = [_limits(hop, self.rate) for hop in queue.hops]
        self._seed = seed
        self._samplers: dict[int, Sampler] = {}

    def empty_block(self) -> Block:
        sources, hops = len(self.at_will), len(self.limits)
        packets = min(max(2048, 16384 // sources), 2**22 // (sources * hops))
        shape = hops, sources, packets
        return Block(np.zeros((sources, packets)), np.zeros(shape), np.zeros(shape), np.zeros(shape, bool))

    def supply(self, source: int, block: Block) -> "SourceStreams":
        """New random streams for the source, which fill its part of the block."""
        return SourceStreams(self, source, Seed(self._seed).child(source), block)

    def rules(self, hop: int) -> dict[str, Rule]:
        """The hop's "policy" and "discipline", where it has them, each with a fresh copy of any memory."""
        functions = self.queue.hops[hop].functions.items()
        return {role: begin(function, self._seed, hop, int(role == "discipline")) for role, function in functions}

    def sampler(self, distribution: Arrivals) -> Sampler:
        if id(distribution) not in self._samplers:
            self._samplers[id(distribution)] = sampler(distribution, self.rate, len(self.at_will))
        return self._samplers[id(distribution)]

    def check_size(self, in_service: int, waiting: int) -> None:
        """Raise before the packets in the system exhaust the computer's memory."""
        if in_service > MAX_BACKLOG:
            raise ValueError(f"more than {MAX_BACKLOG:,} packets are in service at once, which is too many to simulate")
        hops = len(self.limits)
        if in_service + waiting > (most := MAX_PACKET_HOPS // hops):
            raise ValueError(f"the queue is unstable or too large: its {hops} hops hold more than {most:,} packets")


def _check_supported(queue: Queue) -> None:
    """Refuse a queue whose simulation would not end, or whose clock would be too coarse."""
    if queue.servers == math.inf and AtWill(0) in queue.sources:
        raise ValueError(
            "at_will() with servers=inf would send infinitely many packets at time 0; give it a threshold above 0"
        )
    for source in queue.sources:
        if isinstance(source, Periodic) and source.offset > _MAX_OFFSET * source.period:
            raise ValueError(f"{source} starts too late for the clock to count its periods; shift the offsets to 0")
    for hop in queue.hops:
        for loss in hop.loss if isinstance(hop.loss, tuple) else (hop.loss,):
            mean = hop.attempts if loss == 1 else (1 - loss**hop.attempts) / (1 - loss)
            if _MAX_MEAN_ATTEMPTS * (1 + 1e-9) < mean < math.inf:
                raise ValueError(
                    f"with loss={loss} a packet takes {mean:,.0f} attempts on average; "
                    f"the simulator draws each, and its limit is {_MAX_MEAN_ATTEMPTS:,}"
                )


def _limits(hop: Hop, rate: float) -> Limits:
    return Limits(
        servers=int(min(hop.servers, UNLIMITED)),
        capacity=int(min(hop.capacity, UNLIMITED)),
        deadline=float(in_ticks(np.array(hop.deadline), rate)),
        candidates=_candidates(hop.discipline),
    )


def _candidates(discipline: Discipline | None) -> Candidates:
    if discipline is None:
        return Candidates.FIRST
    if discipline is disciplines.newest_first:
        return Candidates.LAST
    is_cyclic = getattr(discipline, "func", None) is disciplines.in_turn
    if is_cyclic or discipline is disciplines.by_source or discipline is disciplines.max_age_first:
        return Candidates.FIRST_OF_EACH_SOURCE
    return Candidates.ALL


class SourceStreams:
    """One source's random streams: one for its interarrival times, and several for each hop."""

    def __init__(self, traffic: Traffic, source: int, seed: Seed, block: Block) -> None:
        self._gap = block.gap[source]
        self._size = _FIRST_REFILL // len(block.gap)
        self._gaps = traffic.sampler(traffic.queue.sources[source])(seed.child(_GAPS))
        self._attempts, self._uniforms = [], []
        for index, hop in enumerate(traffic.queue.hops):
            hop_seed = seed.child(_CHANNEL + index) if index else seed
            service = traffic.sampler(hop.service_of(source))
            attempts = _Attempts(
                service, hop.loss_of(source), hop.attempts, hop_seed.child(_SERVICE), hop_seed.child(_CHANNEL)
            )
            self._attempts.append((attempts, block.service[index, source], block.lost[index, source]))
            if hop.policy is not None or 0 < hop.preempt < 1 or 0 < hop.replace < 1:
                self._uniforms.append((hop_seed.child(_UNIFORMS).generator(), block.uniform[index, source]))

    def refill(self) -> int:
        """Draw the next packets into the end of the source's part of the block, and return the index of the first.

        Each call draws twice as many as the last, until they fill that part.
        """
        start = max(0, len(self._gap) - self._size)
        self._size = min(2 * self._size, len(self._gap))
        self._gaps(self._gap[start:])
        for attempts, service, lost in self._attempts:
            attempts.fill(service[start:], lost[start:])
        for generator, uniform in self._uniforms:
            generator.random(out=uniform[start:])
        return start


class _Attempts:
    """The service times and losses of one source's packets at one hop, with their retransmissions.

    A packet keeps its server through its retries, and no policy or discipline can tell one attempt from the next. So
    the attempts are drawn here and added up. The engines see one service time, and whether the last attempt failed.
    """

    def __init__(self, service: Sampler, loss: float, attempts: float, times: Seed, channel: Seed) -> None:
        self._loss, self._attempts = loss, attempts
        self._first = service(times)
        self._channel = channel.generator() if loss else None
        streams = int(min(attempts - 1, _COMMON_RETRIES + 1)) if loss else 0
        self._retries = [service(times.child(2 + retry)) for retry in range(streams)]

    def fill(self, service: Floats, lost: np.ndarray) -> None:
        """Draw for the next packets. If no packet can be lost, `lost` is left as it is."""
        if self._loss == 1 and self._attempts == math.inf:
            service.fill(math.inf)
            return
        self._first(service)
        if self._channel is None:
            return
        uniform = self._channel.random(len(service))
        if self._retries:
            failures = self._failures(uniform)
            self._add_retries(service, np.minimum(failures, self._attempts - 1).astype(np.int64))
            np.greater_equal(failures, self._attempts, out=lost)
        else:
            np.less(uniform, self._loss, out=lost)

    def _failures(self, uniform: Floats) -> Floats:
        """The geometric number of failures before a success, by inversion: at least k where uniform < loss**k."""
        if self._loss == 1:
            return np.full(len(uniform), math.inf)
        powers = np.log(np.maximum(uniform, 2.0**-54)) / math.log(self._loss)
        return np.where(uniform < self._loss, np.maximum(np.floor(powers), 1), 0)

    def _add_retries(self, service: Floats, retries: np.ndarray) -> None:
        """Each of the first retries has its own stream. Later ones share a stream, and are drawn only as needed."""
        times = np.empty(len(service))
        for done, stream in enumerate(self._retries[:_COMMON_RETRIES]):
            stream(times)
            service += np.where(retries > done, times, 0)
        later = np.maximum(retries - _COMMON_RETRIES, 0)
        if not later.any():
            return
        group = math.ceil(_RETRY_BATCH / later.mean())
        for start in range(0, len(service), group):
            counts = later[start : start + group]
            packets = np.repeat(np.arange(len(counts)), counts)
            times = np.empty(len(packets))
            self._retries[_COMMON_RETRIES](times)
            service[start : start + group] += np.bincount(packets, times, len(counts))


class Departures(NamedTuple):
    """The packets that were delivered or lost, in order of departure, and two counts for each source.

    The next `advance` may overwrite the arrays.
    """

    source: Integers
    born: Floats  # generation time
    wait: Floats  # until service starts at the first hop
    service: Floats  # the rest of the delay, waiting at later hops included
    lost: np.ndarray
    generated: Integers
    dropped: Integers

    @classmethod
    def of(cls, rows: np.ndarray, generated: Integers, dropped: Integers) -> "Departures":
        """From records with the fields of a packet."""
        return cls(rows["source"], rows["born"], rows["wait"], rows["service"], rows["lost"], generated, dropped)


class Engine(Protocol):
    """What the driver needs of a simulator of a queue."""

    @property
    def now(self) -> float:
        """The clock, in ticks."""

    @property
    def backlog(self) -> int:
        """Packets waiting, at all hops."""

    @property
    def memory(self) -> Any:
        """The memory of the first hop's policy, or None."""

    def advance(self, arrivals: int) -> Departures:
        """Run until that many more packets have been generated."""
