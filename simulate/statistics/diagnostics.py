"""Diagnostics of a run: the signs that it is too short for its confidence intervals to hold.

A check is a function that reads a `SamplePath` and yields a `Diagnostic` for each problem that it finds. Each kind's
driver lists its checks, and `run` turns their findings into warnings. This file has the checks that need only the
recorded ages, and one for slowly switching Markov chains, which queues and networks share.
"""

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
from simulate.statistics.recorder import Recorder
from simulate.statistics.sample import ENOUGH_PEAKS

Check = Callable[["SamplePath"], Iterable["Diagnostic"]]

MIN_NEEDED = 1000  # a check on the model's time scales does not warn if it needs no more packets or slots than this
_MAX_NAMED = 4  # sources that a message lists
_ADVICE_MARGIN = 2  # a run of just the length needed would often warn again
_ENOUGH_FALLS = 100

# Correlated batches.
_MAX_CORRELATION = 0.6  # of neighbouring segments; it is reached in a run of about 200 correlation times
_FALSE_ALARM = 1e-4  # the significance level, for all series together
_NEGLIGIBLE_ERROR = 3e-5  # a standard error below this fraction of the mean is too small to matter
_CORRELATION_TIMES = 500  # a run this many correlation times long is long enough

# Slowly switching Markov arrivals and channels.
_RELAXATION_TIMES = 150  # that a run must last
_ENOUGH_VISITS = 50  # to each state that matters
_MIN_EFFECT = 0.3  # for a state to matter, in typical standard errors: the mean over the root of the run's length


class Diagnostic(NamedTuple):
    """What a check found.

    Attributes:
        text: The warning.
        needed: The length of run that would be enough, where that is known.
        sources: The sources for which the run is too short. None means all. An empty list makes it a warning only,
            which does not prolong a run with `precision`.
        explains_correlation: Whether this is a known cause of correlated batches, which are then not reported too.
    """

    text: str
    needed: float = math.nan
    sources: Sequence[int] | None = None
    explains_correlation: bool = False

    def message(self, unit: str) -> str:
        """The text, with the advised length rounded up to one significant digit."""
        if not math.isfinite(self.needed):
            return self.text
        advised = _ADVICE_MARGIN * self.needed
        step = 10 ** math.floor(math.log10(advised))
        rounded = math.ceil(advised / step) * step
        number = f"{rounded:,}" if rounded < 10**15 else f"{rounded:.0e}"
        return f"{self.text}; about {number} {unit} should suffice"


class NotPickled:
    """Takes the place of a policy's memory that could not be pickled with its result."""


@dataclass(frozen=True)
class SamplePath:
    """The record of a run since its warm-up. It shares the driver's recorder, so it is valid until the run continues.

    Attributes:
        length: The arrivals, events or slots recorded.
        duration: The time that they took, in the model's unit.
        rate: Ticks per unit of time.
        backlog: The packets waiting at the end.
        began: The time at which the warm-up ended.
        checks: The kind's diagnostic functions.
        find_long_times: The kind's function behind `long_times`, if it has one.
        memory: The memory of the model's policy.
        fork: For a network whose transmissions can collide, a function from a seed to a copy of its engine and policy.
        visits: For a hybrid system, the number of events that occurred in each state.
        never_reset: For a hybrid system, which sources have no mean age, as its events show before any run.
    """

    model: Any
    seed: int
    engine: str
    recorder: Recorder
    length: int
    duration: float
    rate: float
    backlog: int
    began: float = 0.0
    checks: Sequence[Check] = ()
    find_long_times: Callable[["SamplePath", bool], Sequence[Any]] | None = None
    memory: Any = None
    fork: Callable[..., Any] | None = None
    visits: Any = None
    never_reset: np.ndarray | np.bool_ = np.False_
    _sums: dict[str, Floats] = field(default_factory=dict)
    _long_times: dict[bool, Sequence[Any]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the user's functions, which may not pickle or may be missing on loading.

        Only the checks call them, so those are evaluated first. The rest needs to know only that there was a function.
        """
        state: dict[str, Any] = vars(self) | {"diagnostics": self.diagnostics, "fork": None, "_long_times": {}}
        state["model"] = self.model.with_functions(lambda function: _left_out)
        try:
            pickle.dumps(self.memory)
        except Exception:  # a user's object may raise anything
            state["memory"] = NotPickled
        return state

    @cached_property
    def diagnostics(self) -> list[Diagnostic]:
        """What the checks find. They run on first use, as some are costly."""
        found: list[Diagnostic] = []
        for check in self.checks:
            # Correlation is a symptom, which needs no mention where its cause is known.
            if not (check is correlated_batches and any(diagnostic.explains_correlation for diagnostic in found)):
                found += check(self)
        return found

    @cached_property
    def starved(self) -> np.ndarray:
        """Which sources have no age. That includes one that starves midway, whose estimate would be too low."""
        peaks, window = _peaks(self), self.sums("aoi")[..., 0].sum(axis=1) / self.rate
        return ~peaks.any(axis=1) | ((window < self.duration / 2) & ~_has_interval(peaks)) | self.never_reset

    def long_times(self, light_tails: bool) -> Sequence[Any]:
        """The model's `rare_events.LongTimes`: those with heavy tails, and with `light_tails` the others too."""
        if self.find_long_times and light_tails not in self._long_times:
            self._long_times[light_tails] = self.find_long_times(self, light_tails)
        return self._long_times.get(light_tails, ())

    def total(self, name: str) -> Integers:
        """One of the recorder's counts, summed over the batches, for each source."""
        return self.recorder.counts[name].sum(axis=0)

    @cached_property
    def packets(self) -> int:
        return int(self.recorder.counts["generated"].sum())

    @cached_property
    def delivered(self) -> Floats:
        return self.sums("delay")[..., 0].sum(axis=1)

    def sums(self, quantity: str) -> Floats:
        """The `Moments.sums` of a quantity, by source and segment."""
        if quantity not in self._sums:
            self._sums[quantity] = np.array([sawtooth.moments(quantity).sums for sawtooth in self.recorder.sawtooths])
        return self._sums[quantity]

    def means(self, quantity: str) -> Floats:
        """Each source's mean of a quantity in ticks, or 0 where it has no values."""
        weights, firsts, _ = self.sums(quantity).sum(axis=1).T
        return self.origins(quantity) + firsts / np.maximum(weights, 1e-300)

    def origins(self, quantity: str) -> Floats:
        """Each source's `Moments.origin` of a quantity."""
        return np.array([sawtooth.moments(quantity).origin for sawtooth in self.recorder.sawtooths])


def _left_out(*arguments: Any) -> NoReturn:
    raise TypeError("a pickled result does not keep its model's functions")


def correlated_batches(path: SamplePath) -> Iterator[Diagnostic]:
    """Tests the lag-1 autocorrelation of segment means, since batch means must be nearly independent.

    The series tested are each source's age, their weighted mean (which shows a slow change that they share), the delay,
    and a slotted system's measures.
    """
    tested = np.flatnonzero(_has_interval(_peaks(path)) & ~path.starved)
    residuals, means = _residuals(path.sums("aoi"), path.origins("aoi"))
    weights = np.array(path.model.source_weights) * ~path.starved
    delay_residuals, delay_mean = _delay_residuals(path)
    measures = np.reshape([measure.sums for measure in path.recorder.measures.values()], (-1, SEGMENTS, 2))
    measure_residuals, measure_means = _residuals(measures, np.zeros(len(measures)))
    series = np.vstack([residuals[tested], np.einsum("s,sk", weights, residuals), delay_residuals, measure_residuals])
    times = _correlation_times(series, np.hstack([means[tested], weights @ means, delay_mean, np.abs(measure_means)]))
    own, shared = np.split(times, [len(tested)])
    if not times.any() or max(path.delivered.sum(), _peaks(path).sum()) < ENOUGH_PEAKS:
        return
    sources = None if shared.any() else tested[own > 0].tolist()
    subject = "the run's batches" if sources is None else f"the batches of {name_sources(sources)}"
    text = f"{subject} are correlated, so the intervals are too narrow: the run is too short, or is not stationary"
    yield Diagnostic(text, max(_CORRELATION_TIMES * times.max(), 2) * path.length, sources)


def starved_sources(path: SamplePath) -> Iterator[Diagnostic]:
    """Reports the sources that have no age."""
    if sources := np.flatnonzero(path.never_reset).tolist():
        text = "is never reset, or takes the value of one that is not: it is starved"
        yield Diagnostic(f"the age of {name_sources(sources)} {text}", sources=sources)
    if sources := np.flatnonzero(path.starved & ~path.never_reset).tolist():
        too_few = f"{name_sources(sources)} had too few {path.recorder.cycle_ends}"
        yield Diagnostic(f"{too_few} to have an age: it is starved, or the run is too short", sources=sources)


def few_peaks(path: SamplePath) -> Iterator[Diagnostic]:
    """An interval needs enough peaks in all, and some in every batch."""
    peaks = _peaks(path)
    has_interval = _has_interval(peaks)
    counts, too_few = peaks.sum(axis=1), f"had too few {path.recorder.cycle_ends}"
    if sources := np.flatnonzero(~path.starved & (counts < ENOUGH_PEAKS)).tolist():
        fewest = int(counts[sources].min())
        text = f"{name_sources(sources)} {too_few} for an interval: {fewest} of the {ENOUGH_PEAKS} age cycles needed"
        yield Diagnostic(text, path.length * ENOUGH_PEAKS / fewest, sources)
    if sources := np.flatnonzero(~path.starved & ~has_interval & (counts >= ENOUGH_PEAKS)).tolist():
        text = f"{name_sources(sources)} {too_few} for an interval: none in long parts of the run"
        yield Diagnostic(text, 5 * path.length * (peaks[sources] == 0).sum(axis=1).max(), sources)


# For every kind of model. A check that can explain correlated batches goes before these in the kind's list.
COMMON_CHECKS: tuple[Check, ...] = (correlated_batches, starved_sources, few_peaks)


def few_falls(path: SamplePath) -> Iterator[Diagnostic]:
    """For a slotted system: an age that is mostly constant has many peaks, but its mean rests on its few excursions."""
    falls = np.array([sawtooth.falls for sawtooth in path.recorder.sawtooths])
    if sources := np.flatnonzero((falls > 0) & (falls < _ENOUGH_FALLS) & _has_interval(_peaks(path))).tolist():
        fewest = int(falls[sources].min())
        text = f"fell too seldom for a reliable interval: {fewest} of the {_ENOUGH_FALLS} times needed"
        needed = path.length * _ENOUGH_FALLS / fewest
        yield Diagnostic(f"the age of {name_sources(sources)} {text}", needed, sources, explains_correlation=True)


def slow_switching(processes: Sequence[Any], kind: str, rate: float, path: SamplePath) -> Iterator[Diagnostic]:
    """Finds Markov arrivals or channels that change state too seldom for the run to average over their states.

    A run that stays in one state looks stationary, so this is judged from the transition rates.

    Args:
        processes: Each source's arrivals or channel. Those that are not Markov-modulated are ignored.
        kind: What the message calls them.
        rate: Packets or slots per unit of time.
        path: The run.
    """
    slow: list[int] = []
    most = 0.0
    for process, indices in by_distribution(processes):
        if not isinstance(process, (MarkovArrivals, MarkovChannel)):
            continue
        scales = _time_scales(process)
        return_times = scales.return_times[scales.effects > _MIN_EFFECT / math.sqrt(path.length)]
        time = max(_RELAXATION_TIMES * scales.relaxation, _ENOUGH_VISITS * return_times.max(initial=0))
        needed = time * rate
        if needed > max(path.length, MIN_NEEDED):
            slow += indices
            most = max(most, needed)
    if slow:
        text = (
            f"the {kind} of {name_sources(sorted(slow))} switches too seldom for this run to spend the "
            "stationary fraction of time in each state, so means and intervals may be far off"
        )
        yield Diagnostic(text, most, explains_correlation=True)


def name_sources(sources: Sequence[int]) -> str:
    """Such as "source 3", or "sources 0, 1, 2 and 97 more"."""
    if len(sources) == 1:
        return f"source {sources[0]}"
    if len(sources) <= _MAX_NAMED:
        return f"sources {', '.join(map(str, sources[:-1]))} and {sources[-1]}"
    return f"sources {', '.join(map(str, sources[: _MAX_NAMED - 1]))} and {len(sources) - _MAX_NAMED + 1} more"


def by_distribution(distributions: Sequence[Any]) -> Iterator[tuple[Any, list[int]]]:
    """Each distinct distribution, with the sources that have it."""
    sources: dict[int, list[int]] = defaultdict(list)
    first_equal: dict[Any, int] = {}
    first_of: dict[int, int] = {}  # by identity, which avoids hashing the same samples for every source
    for index, distribution in enumerate(distributions):
        if id(distribution) not in first_of:
            first_of[id(distribution)] = first_equal.setdefault(distribution, index)
        sources[first_of[id(distribution)]].append(index)
    return ((distributions[first], indices) for first, indices in sources.items())


def delay_correlation(path: SamplePath) -> float:
    """The correlation of the mean delays in neighbouring segments, or 0 if the delay hardly varies."""
    residuals, mean = _delay_residuals(path)
    return float(_autocorrelation(residuals[None])[0]) if np.hypot.reduce(residuals) > _NEGLIGIBLE_ERROR * mean else 0.0


def _peaks(path: SamplePath) -> Floats:
    """The number of peaks, by source and batch."""
    return path.sums("peak")[..., 0].reshape(-1, BATCHES, SEGMENTS // BATCHES).sum(axis=2)


def _has_interval(peaks: Floats) -> np.ndarray:
    return (peaks.sum(axis=1) >= ENOUGH_PEAKS) & peaks.all(axis=1)


def _residuals(sums: Floats, origins: Floats) -> tuple[Floats, Floats]:
    """Each segment's contribution to the error of each source's mean, and those means."""
    weights, firsts = sums[..., 0], sums[..., 1]
    totals = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    offsets = firsts.sum(axis=1, keepdims=True) / totals
    return (firsts - offsets * weights) / totals, origins + offsets[:, 0]


def _delay_residuals(path: SamplePath) -> tuple[Floats, float]:
    """The same for the delay over the packets of all sources."""
    residuals, means = _residuals(path.sums("delay"), path.origins("delay"))
    fractions = path.delivered / max(path.delivered.sum(), 1)
    return np.einsum("s,sk", fractions, residuals), float(fractions @ means)


def _autocorrelation(residuals: Floats) -> Floats:
    """Of each row, at lag 1."""
    return (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1) / np.maximum((residuals * residuals).sum(axis=1), 1e-300)


def _correlation_times(residuals: Floats, means: Floats) -> Floats:
    """Each series' correlation time as a fraction of the run, or 0 if its autocorrelation is acceptable.

    Fast noise can hide a slow change in short segments, so the test is repeated on merged pairs, up to the batches. Its
    critical value has Bonferroni's correction for the number of series.
    """
    times = np.zeros(len(residuals))
    critical_value = -NormalDist().inv_cdf(_FALSE_ALARM / len(residuals))
    while (parts := residuals.shape[1]) >= BATCHES:
        correlation = _autocorrelation(residuals).clip(0.01, 0.999)
        limit = max(_MAX_CORRELATION * math.sqrt(parts / SEGMENTS), critical_value / math.sqrt(parts))
        suspect = (correlation > limit) & (np.hypot.reduce(residuals, axis=1) > _NEGLIGIBLE_ERROR * means)
        times = np.maximum(times, suspect * (2 / 3) / parts / -np.log(correlation))
        residuals = residuals[:, ::2] + residuals[:, 1::2]
    return times


class _TimeScales(NamedTuple):
    """The time scales of a Markov chain that modulates arrivals or a channel.

    Attributes:
        relaxation: The relaxation time: 1 over the least modulus of the generator's nonzero eigenvalues.
        return_times: For each recurrent state, the mean time between visits.
        effects: For each recurrent state, roughly its relative effect on the mean age.
    """

    relaxation: float
    return_times: Floats
    effects: Floats


@lru_cache(maxsize=256)
def _time_scales(process: MarkovArrivals | MarkovChannel) -> _TimeScales:
    if isinstance(process, MarkovArrivals):
        generator, rates = process.d0 + process.d1, process.d1.sum(axis=1)
    else:
        generator, rates = process.transitions, process.success
    off_diagonal = generator - np.diag(generator.diagonal())
    outflows = off_diagonal.sum(axis=1)
    generator = off_diagonal - np.diag(outflows)
    probabilities = stationary(generator)
    recurrent = probabilities > 0
    if np.ptp(rates[recurrent]) == 0:
        return _TimeScales(0.0, np.zeros(0), np.zeros(0))
    slowest = np.sort(np.abs(np.linalg.eigvals(generator[np.ix_(recurrent, recurrent)])))[1]
    probabilities, outflows, rates = probabilities[recurrent], outflows[recurrent], rates[recurrent]
    # The age in a state is about the time to the next packet or transition.
    ratios = (rates + outflows) / (probabilities @ (rates + outflows))
    effects = probabilities * (np.maximum(ratios, 1 / ratios) - 1)
    return _TimeScales(1 / max(slowest, 1e-300), 1 / (probabilities * outflows), effects)
