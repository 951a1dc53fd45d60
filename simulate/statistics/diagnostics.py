"""What every diagnostic looks at, and what it reports."""

import math
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from statistics import NormalDist
from typing import Any, NamedTuple, NoReturn

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.distributions.phase_type import MarkovArrivals
from analytic.markov.chains import stationary
from analytic.models.network import MarkovChannel
from simulate.statistics.estimates import BATCHES, SEGMENTS
from simulate.statistics.recorder import Recording
from simulate.statistics.sample import ENOUGH_PEAKS

SHORTEST = 1000  # no run is called too short for a need below this
_NAMED = 4
_MARGIN = 2  # a run of just the length needed would often warn again


Check = Callable[["Observed"], Iterable["Doubt"]]


class NotPickled:
    """Stands for a memory that could not be pickled with its result."""


@dataclass(frozen=True)
class Observed:
    """A run so far: `length` packets or slots took `duration` units of time, of `rate` ticks each.

    The warm-up ended at the time `began`. `memory` is that of the model's policy. Where transmissions can collide,
    `fork(seed)` gives a copy of the network's engine and policy, which `restart(ages, held)` sets to another state.
    A hybrid system has `visits`, the number of events that happened in each state.
    """

    model: Any  # of the kind that the diagnostic is for
    seed: int
    engine: str
    recorder: Recording
    length: int
    duration: float
    rate: float
    backlog: int
    began: float = 0.0
    checks: Sequence[Check] = ()
    find_long_times: Callable[["Observed", bool], Sequence[Any]] | None = None
    memory: Any = None
    fork: Callable[..., Any] | None = None
    visits: Any = None
    never_reset: np.ndarray | np.bool_ = np.False_
    _sums: dict[str, Floats] = field(default_factory=dict)
    _long_times: dict[bool, Sequence[Any]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """A user's function may not pickle, or not be there on loading. A result needs only to know that it had one."""
        state = vars(self) | {"doubts": self.doubts, "fork": None, "_long_times": {}}
        state["model"] = self.model.with_functions(lambda function: _left_out)
        try:
            pickle.dumps(self.memory)
        except Exception:  # a user's object may raise anything
            state["memory"] = NotPickled
        return state

    @cached_property
    def doubts(self) -> list["Doubt"]:
        found: list[Doubt] = []
        for check in self.checks:
            # Correlation is a symptom, which needs no mention where its cause is known.
            if not (check is long_memory and any(doubt.explains_correlation for doubt in found)):
                found += check(self)
        return found

    @cached_property
    def starved(self) -> np.ndarray:
        peaks, window = _peaks(self), self.sums("aoi")[..., 0].sum(axis=1) / self.rate
        return ~peaks.any(axis=1) | ((window < self.duration / 2) & ~_trusted(peaks)) | self.never_reset

    def long_times(self, light: bool) -> Sequence[Any]:
        if self.find_long_times and light not in self._long_times:
            self._long_times[light] = self.find_long_times(self, light)
        return self._long_times.get(light, ())

    def total(self, name: str) -> Integers:
        """One of the recorder's counts, for each source."""
        return self.recorder.counts[name].sum(axis=0)

    @cached_property
    def packets(self) -> int:
        return int(self.recorder.counts["generated"].sum())

    @cached_property
    def delivered(self) -> Floats:
        return self.sums("delay")[..., 0].sum(axis=1)

    def sums(self, quantity: str) -> Floats:
        """The sums of `Moments`, by source and segment."""
        if quantity not in self._sums:
            self._sums[quantity] = np.array([sawtooth.moments(quantity).sums for sawtooth in self.recorder.sawtooths])
        return self._sums[quantity]

    def means(self, quantity: str) -> Floats:
        """Of each source in ticks, or 0 where it has no values."""
        weights, firsts, _ = self.sums(quantity).sum(axis=1).T
        return self.origins(quantity) + firsts / np.maximum(weights, 1e-300)

    def origins(self, quantity: str) -> Floats:
        return np.array([sawtooth.moments(quantity).origin for sawtooth in self.recorder.sawtooths])


def _left_out(*question: Any) -> NoReturn:
    raise TypeError("a pickled result does not keep its model's functions")


class Doubt(NamedTuple):
    """A sign that a run is too short: it takes `needed` packets or slots, where that is known."""

    text: str
    needed: float = math.nan
    sources: Sequence[int] | None = None  # whose run is too short; None for all
    explains_correlation: bool = False

    def message(self, unit: str) -> str:
        if not math.isfinite(self.needed):
            return self.text
        advised = _MARGIN * self.needed
        step = 10 ** math.floor(math.log10(advised))
        rounded = math.ceil(advised / step) * step
        number = f"{rounded:,}" if rounded < 10**15 else f"{rounded:.0e}"
        return f"{self.text}; about {number} {unit} would do"


def named(sources: Sequence[int]) -> str:
    """Such as "source 3", or "sources 0, 1, 2 and 97 more"."""
    if len(sources) == 1:
        return f"source {sources[0]}"
    if len(sources) <= _NAMED:
        return f"sources {', '.join(map(str, sources[:-1]))} and {sources[-1]}"
    return f"sources {', '.join(map(str, sources[: _NAMED - 1]))} and {len(sources) - _NAMED + 1} more"


# Doubts that the sample path itself raises: too few peaks, and a memory that outlasts the batches.

# Between neighbouring segments. It is reached where a run is about 200 times as long as its memory.
_CORRELATION = 0.6
_FALSE_ALARM = 1e-4
_STEADY = 3e-5  # a standard error below this share of the mean is too small to matter
_MEMORIES = 500  # a run this many times its memory is long enough
_FALLS = 100


def ageless(observed: Observed) -> Iterator[Doubt]:
    if sources := np.flatnonzero(observed.never_reset).tolist():
        text = f"the age of {named(sources)} is never reset, or takes the value of one that is not: it is starved"
        yield Doubt(text, sources=sources)
    if sources := np.flatnonzero(observed.starved & ~observed.never_reset).tolist():
        too_few = f"{named(sources)} had too few {observed.recorder.cycle_ends}"
        yield Doubt(f"{too_few} to have an age: it is starved, or the run is too short", sources=sources)


def few_peaks(observed: Observed) -> Iterator[Doubt]:
    peaks = _peaks(observed)
    trusted = _trusted(peaks)
    counts, too_few = peaks.sum(axis=1), f"had too few {observed.recorder.cycle_ends}"
    if sources := np.flatnonzero(~observed.starved & (counts < ENOUGH_PEAKS)).tolist():
        fewest = int(counts[sources].min())
        text = f"{named(sources)} {too_few} for an interval: {fewest} whole cycles of the age, of {ENOUGH_PEAKS}"
        yield Doubt(text, observed.length * ENOUGH_PEAKS / fewest, sources)
    if sources := np.flatnonzero(~observed.starved & ~trusted & (counts >= ENOUGH_PEAKS)).tolist():
        text = f"{named(sources)} {too_few} for an interval: none in long parts of the run"
        yield Doubt(text, 5 * observed.length * (peaks[sources] == 0).sum(axis=1).max(), sources)


def few_falls(observed: Observed) -> Iterator[Doubt]:
    """An age that mostly stays has many peaks, yet its mean rests on the few times that it rose and fell."""
    falls = np.array([sawtooth.falls for sawtooth in observed.recorder.sawtooths])
    if sources := np.flatnonzero((falls > 0) & (falls < _FALLS) & _trusted(_peaks(observed))).tolist():
        fewest = int(falls[sources].min())
        text = f"the age of {named(sources)} fell too seldom for a sure interval: {fewest} times, of {_FALLS}"
        yield Doubt(text, observed.length * _FALLS / fewest, sources, explains_correlation=True)


def long_memory(observed: Observed) -> Iterator[Doubt]:
    """In each source's age, in their mixture, which shows what they share, in the delays and in the measures."""
    judged = np.flatnonzero(_trusted(_peaks(observed)) & ~observed.starved)
    noises, means = _noises(observed.sums("aoi"), observed.origins("aoi"))
    weights = np.array(observed.model.source_weights) * ~observed.starved
    delay_noise, delay_mean = _delay_noise(observed)
    measures = np.reshape([measure.sums for measure in observed.recorder.measures.values()], (-1, SEGMENTS, 2))
    measure_noises, measure_means = _noises(measures, np.zeros(len(measures)))
    paths = np.vstack([noises[judged], np.einsum("s,sk", weights, noises), delay_noise, measure_noises])
    memories = _memories(paths, np.hstack([means[judged], weights @ means, delay_mean, np.abs(measure_means)]))
    own, shared = np.split(memories, [len(judged)])
    if not memories.any() or max(observed.delivered.sum(), _peaks(observed).sum()) < ENOUGH_PEAKS:
        return
    sources = None if shared.any() else judged[own > 0].tolist()
    subject = "the run's batches" if sources is None else f"the batches of {named(sources)}"
    text = f"{subject} are correlated, so the intervals are too narrow: the run is too short, or has no steady state"
    yield Doubt(text, max(_MEMORIES * memories.max(), 2) * observed.length, sources)


COMMON: tuple[Check, ...] = (long_memory, ageless, few_peaks)


def delay_correlation(observed: Observed) -> float:
    """Between the mean delays of neighbouring segments."""
    noise, mean = _delay_noise(observed)
    return float(_correlation(noise[None])[0]) if np.hypot.reduce(noise) > _STEADY * mean else 0.0


def _peaks(observed: Observed) -> Floats:
    """By source and batch."""
    return observed.sums("peak")[..., 0].reshape(-1, BATCHES, SEGMENTS // BATCHES).sum(axis=2)


def _trusted(peaks: Floats) -> np.ndarray:
    return (peaks.sum(axis=1) >= ENOUGH_PEAKS) & peaks.all(axis=1)


def _noises(sums: Floats, origins: Floats) -> tuple[Floats, Floats]:
    """Each segment's part in the error of each source's mean, and those means."""
    weights, firsts = sums[..., 0], sums[..., 1]
    totals = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    offsets = firsts.sum(axis=1, keepdims=True) / totals
    return (firsts - offsets * weights) / totals, origins + offsets[:, 0]


def _delay_noise(observed: Observed) -> tuple[Floats, float]:
    noises, means = _noises(observed.sums("delay"), observed.origins("delay"))
    shares = observed.delivered / max(observed.delivered.sum(), 1)
    return np.einsum("s,sk", shares, noises), float(shares @ means)


def _correlation(noises: Floats) -> Floats:
    return (noises[:, 1:] * noises[:, :-1]).sum(axis=1) / np.maximum((noises * noises).sum(axis=1), 1e-300)


def _memories(noises: Floats, means: Floats) -> Floats:
    """For each path the time over which it forgets, as a share of the run, or 0 if that is short enough.

    A slow change that fast noise hides in short parts of the run shows in longer ones.
    """
    memories = np.zeros(len(noises))
    beyond_chance = -NormalDist().inv_cdf(_FALSE_ALARM / len(noises))
    while (parts := noises.shape[1]) >= BATCHES:
        correlation = _correlation(noises).clip(0.01, 0.999)
        limit = max(_CORRELATION * math.sqrt(parts / SEGMENTS), beyond_chance / math.sqrt(parts))
        suspect = (correlation > limit) & (np.hypot.reduce(noises, axis=1) > _STEADY * means)
        memories = np.maximum(memories, suspect * (2 / 3) / parts / -np.log(correlation))
        noises = noises[:, ::2] + noises[:, 1::2]
    return memories


# Doubts from Markov arrivals and channels that change their state too seldom for a run to average over it.

_RELAXATIONS = 150  # times that a run must forget the chain's state
_VISITS = 50  # to each state that matters
_MATTERS = 0.3  # of an ordinary standard error, which is the mean over the root of the run's length


class Pace(NamedTuple):
    """Of a chain: the time in which it forgets, and for each state the time between visits and its pull on a mean."""

    relaxation: float
    returns: Floats
    pulls: Floats


def slow_switching(processes: Sequence[Any], kind: str, rate: float, observed: Observed) -> Iterator[Doubt]:
    """`rate` is the packets or slots in a unit of time."""
    slow: list[int] = []
    most = 0.0
    for process, indices in by_distribution(processes):
        if not isinstance(process, (MarkovArrivals, MarkovChannel)):
            continue
        pace = _pace(process)
        returns = pace.returns[pace.pulls > _MATTERS / math.sqrt(observed.length)]
        time = max(_RELAXATIONS * pace.relaxation, _VISITS * returns.max(initial=0))
        needed = time * rate
        if needed > max(observed.length, SHORTEST):
            slow += indices
            most = max(most, needed)
    if slow:
        text = (
            f"the {kind} of {named(sorted(slow))} switches too seldom for this run to see each state in its true "
            "share, so means and intervals may be far off"
        )
        yield Doubt(text, most, explains_correlation=True)


def by_distribution(distributions: Sequence[Any]) -> Iterator[tuple[Any, list[int]]]:
    sources: dict[int, list[int]] = defaultdict(list)
    first_alike: dict[Any, int] = {}
    first_of: dict[int, int] = {}  # by identity, which spares hashing the same samples for every source
    for index, distribution in enumerate(distributions):
        if id(distribution) not in first_of:
            first_of[id(distribution)] = first_alike.setdefault(distribution, index)
        sources[first_of[id(distribution)]].append(index)
    return ((distributions[first], indices) for first, indices in sources.items())


@lru_cache(maxsize=256)
def _pace(process: MarkovArrivals | MarkovChannel) -> Pace:
    if isinstance(process, MarkovArrivals):
        generator, rates = process.d0 + process.d1, process.d1.sum(axis=1)
    else:
        generator, rates = process.transitions, process.success
    moves = generator - np.diag(generator.diagonal())
    leaving = moves.sum(axis=1)
    generator = moves - np.diag(leaving)
    steady = stationary(generator)
    used = steady > 0
    if np.ptp(rates[used]) == 0:
        return Pace(0.0, np.zeros(0), np.zeros(0))
    slowest = np.sort(np.abs(np.linalg.eigvals(generator[np.ix_(used, used)])))[1]
    steady, leaving, rates = steady[used], leaving[used], rates[used]
    # The age in a state is about the time to the next packet or move.
    ratios = (rates + leaving) / (steady @ (rates + leaving))
    pulls = steady * (np.maximum(ratios, 1 / ratios) - 1)
    return Pace(1 / max(slowest, 1e-300), 1 / (steady * leaving), pulls)
