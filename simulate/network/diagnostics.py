"""The checks that are particular to a network: slowly switching channels, and bistability.

Under random access a network may be bistable, with a free and a congested mode. A run that stays in one of them looks
stationary. So a copy of the network is started from opposite extremes, and must soon return to the run's ages.

That is measured by the *level*: the mean over the sources of the current age divided by its mean in the run. If the
network has a single mode, the level keeps passing through 1.
"""

import math
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.random import SeedSequence

from analytic.arrays import Floats, Integers
from analytic.errors import PolicyError
from analytic.user_code.copying import CannotCopy
from simulate.statistics.diagnostics import Diagnostic, SamplePath, slow_switching
from simulate.statistics.sample import ENOUGH_PEAKS

_STARTS = 8  # initial states at each extreme
_PROBE_FRACTION = 1 / 8  # of the run's slots, allowed for all the starts from one extreme together
_MAX_OBSERVATIONS = 100  # of the level in that time, roughly
_TOLERANCE = 0.05  # a level this close to 1 has returned
_OLDEST = 4  # the greatest initial age, in mean peak ages
_HIGH_LEVEL = 4  # a slot above this level counts in proportion to it, as even a short stay there would move the mean
_UNTESTED = "the run was not tested for a congested mode"
_SLOW = (
    "the network is slow to reach this run's ages: it may have a free and a congested mode, and the ages may be "
    "those of one mode alone; if a longer run warns too, lower the transmission probability"
)


def slow_channels(path: SamplePath) -> Iterator[Diagnostic]:
    """Finds Markov channels that change state too seldom for this run."""
    return slow_switching(path.model.success, "channel", 1.0, path)


def stuck_in_one_mode(path: SamplePath) -> Iterator[Diagnostic]:
    """Tests a network whose transmissions can collide for bistability.

    The run, the user's policy and the global random generators are left unchanged.
    """
    starved = path.starved
    if path.fork is None or starved.all():
        return
    # A source with few peaks has a warning of its own, and would be slow to return from any state.
    has_enough_peaks = ~starved & (path.sums("peak")[..., 0].sum(axis=1) >= ENOUGH_PEAKS)
    tested = has_enough_peaks if has_enough_peaks.any() else ~starved
    # The recorded age is continuous, and on average 1/2 below the age in slots.
    weights = tested / np.count_nonzero(tested) / (path.means("aoi") + 1 / 2)
    peaks = np.where(starved, path.length, path.means("peak"))
    seed = SeedSequence([path.packets, int(path.delivered.sum())])
    try:
        with _random_numbers_restored():
            probe = _Probe(path.fork(seed), weights, int(_PROBE_FRACTION * path.length), np.random.default_rng(seed))
            if not probe.returns_in_time(_empty(peaks), side=-1):
                yield Diagnostic(f"started empty, with its ages spread out, {_SLOW}")
            elif not probe.returns_in_time(_backlogged(peaks), side=1):
                yield Diagnostic(f"started backlogged and old, {_SLOW}")
    except PolicyError as error:  # the run is still valid: a policy need only handle the ages that occur in it
        yield Diagnostic(f"{_UNTESTED}, as a copy of the policy failed from another start: {error}", sources=[])
    except CannotCopy as error:
        yield Diagnostic(f"{_UNTESTED}, as the policy {error}", sources=[])


class _Start(NamedTuple):
    """An initial state: each source's age, and the age of the packet that it holds, or −1 for none."""

    ages: Integers
    held: Integers


def _backlogged(peaks: Floats) -> Iterator[_Start]:
    """States in which every source holds a packet, and its age is at least its mean peak age."""
    for factor in np.geomspace(1, _OLDEST, _STARTS):
        yield _Start(np.ceil(factor * peaks).astype(int), np.zeros(len(peaks), int))


def _empty(peaks: Floats) -> Iterator[_Start]:
    """States without packets, whose ages are evenly spaced.

    The spacing that frees a network is unknown, so it ranges from one slot to that which fills a typical peak age.
    """
    sources = len(peaks)
    for spacing in np.geomspace(1, max(np.median(peaks) / sources, 1), _STARTS):
        yield _Start(1 + (spacing * np.arange(sources)).astype(int), np.full(sources, -1))


class _Probe(NamedTuple):
    """A copy of the network. Its level is the dot product of `weights` and its ages."""

    engine: Any
    weights: Floats
    slots: int  # allowed for all the starts from one extreme together
    rng: np.random.Generator

    def returns_in_time(self, starts: Iterator[_Start], side: int) -> bool:
        """Whether the level returns to 1 from every start: from above if `side` is 1, and from below if it is −1."""
        spent = 0.0
        for start in starts:
            for slots, level in self._observations(start):
                spent += slots * max(level / _HIGH_LEVEL, 1)
                if side * (level - 1) < _TOLERANCE:
                    break
                if spent >= self.slots:
                    return False
        return True

    def _observations(self, start: _Start) -> Iterator[tuple[int, float]]:
        """Runs from `start` without end. Yields the slots since the last observation, and the level."""
        engine = self.engine
        engine.restart(*start)
        began, born = engine.now, engine.now - start.ages
        while True:
            step = max(self.slots / _MAX_OBSERVATIONS, (engine.now - began) / 4, 1)
            slots = math.ceil(step * self.rng.uniform(0.5, 1.5))  # random, to see a periodic level in several phases
            departures = engine.advance(slots)
            np.maximum.at(born, departures.source, departures.slot + 1 - departures.delay)
            yield slots, self.weights @ (engine.now - born)


@contextmanager
def _random_numbers_restored() -> Iterator[None]:
    """Restores the global generators of `random` and NumPy, which a copy of a policy shares with the original."""
    python, numpy = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
