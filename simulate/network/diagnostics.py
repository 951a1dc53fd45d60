"""A network whose transmissions can collide may have a free and a congested mode, and a run may stay in one.

So a copy of the network is set to opposite extremes, and must soon come to the run's level. The level is the mean
over the sources of the age as a share of its mean in the run. With one steady state, it keeps passing through 1.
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
from simulate.statistics.diagnostics import Doubt, Observed, slow_switching
from simulate.statistics.sample import ENOUGH_PEAKS

_STARTS = 8  # from each side
_SHARE = 1 / 8  # of the run's slots, for the starts of one side together
_LOOKS = 100  # at the level in that time, at most
_NEAR = 0.05  # a level so close to 1 has come to it
_OLDEST = 4  # times the mean peak
_HIGH = 4  # slots above this level count in proportion to it: a short stay there would move the run's mean
_UNTESTED = "the run was not tested for a congested mode"
_SLOW = (
    "the network is slow to come to this run's ages: it may have a free and a congested mode, and the ages may be "
    "those of one alone; if a longer run warns too, lower the chance of sending"
)


class Start(NamedTuple):
    ages: Integers
    held: Integers


def slow_channels(observed: Observed) -> Iterator[Doubt]:
    return slow_switching(observed.model.success, "channel", 1.0, observed)


def stuck(observed: Observed) -> Iterator[Doubt]:
    """Leaves the run, the user's policy and the process's random numbers as they are."""
    starved = observed.starved
    if observed.fork is None or starved.all():
        return
    # A source with few peaks has a warning of its own, and would be slow to come back from anywhere.
    well_known = ~starved & (observed.sums("peak")[..., 0].sum(axis=1) >= ENOUGH_PEAKS)
    judged = well_known if well_known.any() else ~starved
    shares = judged / np.count_nonzero(judged) / (observed.means("aoi") + 1 / 2)  # a continuous age is 1/2 lower
    peaks = np.where(starved, observed.length, observed.means("peak"))
    seed = SeedSequence([observed.packets, int(observed.delivered.sum())])
    try:
        with _random_numbers_restored():
            probe = _Probe(observed.fork(seed), shares, int(_SHARE * observed.length), np.random.default_rng(seed))
            if not probe.comes_back(_empty(peaks), side=-1):
                yield Doubt(f"started empty, with its ages spread out, {_SLOW}")
            elif not probe.comes_back(_backlogged(peaks), side=1):
                yield Doubt(f"started backlogged and old, {_SLOW}")
    except PolicyError as error:  # the run stands: a policy need only serve the ages that occur
        yield Doubt(f"{_UNTESTED}, as a copy of the policy failed from another start: {error}", sources=[])
    except CannotCopy as error:
        yield Doubt(f"{_UNTESTED}, as the policy {error}", sources=[])


def _backlogged(peaks: Floats) -> Iterator[Start]:
    """Every source has a packet, and is at least as old as it usually gets."""
    for factor in np.geomspace(1, _OLDEST, _STARTS):
        yield Start(np.ceil(factor * peaks).astype(int), np.zeros(len(peaks), int))


def _empty(peaks: Floats) -> Iterator[Start]:
    """The spacing that frees a network is not known, so it goes from one slot up to that of the run's own cycle."""
    sources = len(peaks)
    for spacing in np.geomspace(1, max(np.median(peaks) / sources, 1), _STARTS):
        yield Start(1 + (spacing * np.arange(sources)).astype(int), np.full(sources, -1))


class _Probe(NamedTuple):
    """A copy of the network. Its level is `shares` times its ages."""

    engine: Any
    shares: Floats
    slots: int  # for the starts of one side together
    rng: np.random.Generator

    def comes_back(self, starts: Iterator[Start], side: int) -> bool:
        """From every start, in time: from above if `side` is 1, and from below if it is −1."""
        spent = 0.0
        for start in starts:
            for slots, level in self._looks(start):
                spent += slots * max(level / _HIGH, 1)
                if side * (level - 1) < _NEAR:
                    break
                if spent >= self.slots:
                    return False
        return True

    def _looks(self, start: Start) -> Iterator[tuple[int, float]]:
        """The slots since the last look, and the level."""
        engine = self.engine
        engine.restart(*start)
        began, born = engine.now, engine.now - start.ages
        while True:
            step = max(self.slots / _LOOKS, (engine.now - began) / 4, 1)
            slots = math.ceil(step * self.rng.uniform(0.5, 1.5))  # so that a periodic level is seen in several phases
            left = engine.advance(slots)
            np.maximum.at(born, left.source, left.slot + 1 - left.delay)
            yield slots, self.shares @ (engine.now - born)


@contextmanager
def _random_numbers_restored() -> Iterator[None]:
    """A copy of a policy still shares the process's generators with the original."""
    python, numpy = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
