"""What an engine takes in and gives out. Both engines read the same `Traffic`, so one seed gives one history.

Every packet is born with its service time, its coin for the decision and its fate on the channel, for every hop, used
or not. Queues that differ only in their rules therefore meet the very same packets: common random numbers.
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

# A packet's attempts at one hop.
#
# A packet keeps its server through its retries, and nothing that a policy or discipline sees tells them apart. So they
# are drawn here and added up: the engines meet one service time, and the fate of the last attempt.

MAX_MEAN_ATTEMPTS = 10_000
_ALIGNED = 3  # retries that are drawn for every packet, so that queues with another loss meet the same times in them
_AT_ONCE = 2**16  # later retries drawn together, on average


class Attempts:
    """The service times and fates of one source's packets at one hop."""

    def __init__(self, service: Sampler, loss: float, attempts: float, times: Seed, channel: Seed) -> None:
        self._loss, self._attempts = loss, attempts
        self._first = service(times)
        self._channel = channel.generator() if loss else None
        streams = int(min(attempts - 1, _ALIGNED + 1)) if loss else 0
        self._retries = [service(times.child(2 + retry)) for retry in range(streams)]

    def fill(self, service: Floats, lost: np.ndarray) -> None:
        """Draw the next packets. Where none can be lost, `lost` is left as it is."""
        if self._loss == 1 and self._attempts == math.inf:
            service.fill(math.inf)
            return
        self._first(service)
        if self._channel is None:
            return
        luck = self._channel.random(len(service))
        if self._retries:
            failures = self._failures(luck)
            self._add_retries(service, np.minimum(failures, self._attempts - 1).astype(np.int64))
            np.greater_equal(failures, self._attempts, out=lost)
        else:
            np.less(luck, self._loss, out=lost)

    def _failures(self, luck: Floats) -> Floats:
        """How many attempts in a row would fail: k or more where luck < loss**k."""
        if self._loss == 1:
            return np.full(len(luck), math.inf)
        powers = np.log(np.maximum(luck, 2.0**-54)) / math.log(self._loss)
        return np.where(luck < self._loss, np.maximum(np.floor(powers), 1), 0)

    def _add_retries(self, service: Floats, retries: np.ndarray) -> None:
        times = np.empty(len(service))
        for done, stream in enumerate(self._retries[:_ALIGNED]):
            stream(times)
            service += np.where(retries > done, times, 0)
        later = np.maximum(retries - _ALIGNED, 0)
        if not later.any():
            return
        group = math.ceil(_AT_ONCE / later.mean())
        for start in range(0, len(service), group):
            counts = later[start : start + group]
            owners = np.repeat(np.arange(len(counts)), counts)
            times = np.empty(len(owners))
            self._retries[_ALIGNED](times)
            service[start : start + group] += np.bincount(owners, times, len(counts))


MAX_BACKLOG = 2**22
MAX_CARRIED = 2**24  # packets held times hops: each carries its numbers for the whole line
STUCK = "no packet can be sent any more: every source is at_will, and with loss=1 and attempts=inf no server comes free"
_FIRST_DRAWN = 2**17  # packets over all sources, at most: about a default run, which then wastes few
_MAX_OFFSET = 10**12  # periods
_GAPS, _SERVICE, _COINS, _CHANNEL = range(4)  # children of a source's seed; the later hops' follow


class Contenders(IntEnum):
    """The waiting packets among which a discipline's choice is sure to be. Only they need to be ranked."""

    FIRST = 0
    LAST = 1
    FIRST_OF_EACH_SOURCE = 2
    ALL = 3


class Limits(NamedTuple):
    """A hop as the engines count: whole numbers, and time in ticks."""

    servers: int
    capacity: int
    deadline: float
    contenders: Contenders


class Block(NamedTuple):
    """The next packets of each source. `gap` is indexed by source and packet; the others by hop, source and packet."""

    gap: Floats  # to the source's next packet
    service: Floats
    coin: Floats
    lost: np.ndarray


class Traffic:
    """A queue's packets for one seed. Times are in ticks, `rate` of them to the unit.

    It keeps no state: every engine that is built on it meets the same packets, from the first.
    """

    def __init__(self, queue: Queue, seed: SeedSequence) -> None:
        _check(queue)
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

    def supply(self, source: int, block: Block) -> "Supply":
        """The source's packets, to be drawn into its part of the block."""
        return Supply(self, source, Seed(self._seed).child(source), block)

    def rules(self, hop: int) -> dict[str, Rule]:
        """The hop's "policy" and "discipline", where it has them, each with a fresh copy of any memory."""
        functions = self.queue.hops[hop].functions.items()
        return {role: begin(function, self._seed, hop, int(role == "discipline")) for role, function in functions}

    def sampler(self, distribution: Arrivals) -> Sampler:
        if id(distribution) not in self._samplers:
            self._samplers[id(distribution)] = sampler(distribution, self.rate, len(self.at_will))
        return self._samplers[id(distribution)]

    def check_held(self, in_service: int, waiting: int) -> None:
        """Raise before the packets that an engine holds fill the memory."""
        if in_service > MAX_BACKLOG:
            raise ValueError(f"more than {MAX_BACKLOG:,} packets are in service at once, which is too many to simulate")
        hops = len(self.limits)
        if (in_service + waiting) * hops > MAX_CARRIED:
            raise ValueError(
                f"the queue is unstable or too large: its {hops} hops hold more than {MAX_CARRIED // hops:,} packets"
            )


class Supply:
    """One source's streams of random numbers."""

    def __init__(self, traffic: Traffic, source: int, seed: Seed, block: Block) -> None:
        self._gap = block.gap[source]
        self._size = _FIRST_DRAWN // len(block.gap)
        self._gaps = traffic.sampler(traffic.queue.sources[source])(seed.child(_GAPS))
        self._attempts, self._coins = [], []
        for index, hop in enumerate(traffic.queue.hops):
            own = seed.child(_CHANNEL + index) if index else seed
            service = traffic.sampler(hop.service_of(source))
            attempts = Attempts(service, hop.loss_of(source), hop.attempts, own.child(_SERVICE), own.child(_CHANNEL))
            self._attempts.append((attempts, block.service[index, source], block.lost[index, source]))
            if hop.policy is not None or 0 < hop.preempt < 1 or 0 < hop.replace < 1:
                self._coins.append((own.child(_COINS).generator(), block.coin[index, source]))

    def refill(self) -> int:
        """Draw the next packets into the end of the source's part of the block, and tell where they start."""
        start = max(0, len(self._gap) - self._size)
        self._size = min(2 * self._size, len(self._gap))
        self._gaps(self._gap[start:])
        for attempts, service, lost in self._attempts:
            attempts.fill(service[start:], lost[start:])
        for generator, coin in self._coins:
            generator.random(out=coin[start:])
        return start


def _check(queue: Queue) -> None:
    if queue.servers == math.inf and AtWill(0) in queue.sources:
        raise ValueError("at_will() with servers=inf would send without end at time 0; give it a threshold above 0")
    for source in queue.sources:
        if isinstance(source, Periodic) and source.offset > _MAX_OFFSET * source.period:
            raise ValueError(f"{source} starts too late for the clock to count its periods; shift the offsets to 0")
    for hop in queue.hops:
        for loss in hop.loss if isinstance(hop.loss, tuple) else (hop.loss,):
            mean = hop.attempts if loss == 1 else (1 - loss**hop.attempts) / (1 - loss)
            if MAX_MEAN_ATTEMPTS * (1 + 1e-9) < mean < math.inf:
                raise ValueError(
                    f"with loss={loss} a packet takes {mean:,.0f} attempts on average; "
                    f"the simulator draws each, and its limit is {MAX_MEAN_ATTEMPTS:,}"
                )


def _limits(hop: Hop, rate: float) -> Limits:
    return Limits(
        servers=int(min(hop.servers, UNLIMITED)),
        capacity=int(min(hop.capacity, UNLIMITED)),
        deadline=float(in_ticks(np.array(hop.deadline), rate)),
        contenders=_contenders(hop.discipline),
    )


def _contenders(discipline: Discipline | None) -> Contenders:
    if discipline is None:
        return Contenders.FIRST
    if discipline is disciplines.newest_first:
        return Contenders.LAST
    is_cyclic = getattr(discipline, "func", None) is disciplines.in_turn
    if is_cyclic or discipline is disciplines.by_source or discipline is disciplines.max_age_first:
        return Contenders.FIRST_OF_EACH_SOURCE
    return Contenders.ALL


class Departures(NamedTuple):
    """The packets that reached the monitor or were lost, in that order, then counts for each source.

    The next `advance` may overwrite the arrays.
    """

    source: Integers
    born: Floats
    wait: Floats  # before the first service
    service: Floats  # all the rest of the delay
    lost: np.ndarray
    generated: Integers
    dropped: Integers

    @classmethod
    def of(cls, rows: np.ndarray, generated: Integers, dropped: Integers) -> "Departures":
        """From records with the fields of a packet."""
        return cls(rows["source"], rows["born"], rows["wait"], rows["service"], rows["lost"], generated, dropped)


class Engine(Protocol):
    @property
    def now(self) -> float:
        """The clock, in ticks."""

    @property
    def backlog(self) -> int:
        """Packets waiting, at all hops."""

    @property
    def memory(self) -> Any:
        """That of the first hop's policy, or None."""

    def advance(self, arrivals: int) -> Departures:
        """Run until that many more packets have been generated."""
