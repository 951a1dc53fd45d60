"""The statistics of one source's sample path, or of a mixture of sources."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from analytic.arrays import Floats
from analytic.results import FATES, Result
from simulate.statistics.bins import Budget, budget_for
from simulate.statistics.distribution import SampledDistribution
from simulate.statistics.estimates import BATCHES, SEGMENTS_A_BATCH, Estimate, Pooling
from simulate.statistics.penalty_means import Unseen
from simulate.statistics.sawtooth import Sawtooth

ENOUGH_PEAKS = 10 * BATCHES
_ENOUGH_IN_A_MIXTURE = BATCHES  # of each source
_ENDS = ("delivered", "dropped", "lost")


class Sample(Result):
    """The simulated or measured ages of one source, or the mixture of several by their weights.

    Attributes:
        aoi, peak, delay, wait: As in an exact solution. A log has no `wait`, and a network neither `wait` nor `delay`.
        counts: Packets `generated`, `delivered`, `dropped` and `lost`; `stale` is part of `delivered`.
        peaks: The number of peaks; in a mixture, the least of any source.
        window: The time from the first fresh delivery to the last; in a mixture, the least of any source.
        trusted: Whether there were enough fresh deliveries, in every batch, to give intervals.
    """

    _kind = SampledDistribution

    def __init__(self, source: int | str, sawtooths: Sequence[Sawtooth], weights: Floats, rate: float) -> None:
        self.source, self._sawtooths, self._weights, self._rate = source, sawtooths, weights, rate
        peaks = np.array([sawtooth.moments("peak").by_batch()[0] for sawtooth in sawtooths])
        self.peaks = int(peaks.sum(axis=1).min())
        self.window = min(float(sawtooth.moments("aoi").sums[:, 0].sum()) for sawtooth in sawtooths) / rate
        self.trusted = bool(
            peaks.sum() >= ENOUGH_PEAKS and self.peaks >= _ENOUGH_IN_A_MIXTURE and peaks.sum(axis=0).all()
        )

    @cached_property
    def aoi(self) -> SampledDistribution:
        return self._distribution("aoi")

    @cached_property
    def peak(self) -> SampledDistribution:
        return self._distribution("peak")

    @cached_property
    def delay(self) -> SampledDistribution | None:
        return self._distribution("delay")

    @cached_property
    def wait(self) -> SampledDistribution | None:
        return self._distribution("wait")

    @cached_property
    def counts(self) -> dict[str, int]:
        return {name: int(counts.sum()) for name, counts in self._counts().items()}

    @property
    def shares(self) -> dict[str, Estimate]:
        """The counts as shares of the packets that left the queue."""
        counts = self._counts()
        fates = [fate for fate in FATES if fate in counts]
        left = np.sum([counts[fate] for fate in _ENDS if fate in counts], axis=0)
        amounts = np.stack([counts[fate] for fate in fates], axis=1)
        estimates = Pooling(self._weights, left.sum(axis=1), self.trusted).proportion(amounts, left)
        return {fate: estimates[k] for k, fate in enumerate(fates)}

    def packet_rows(self) -> Mapping[str, int]:
        return self.counts

    def __repr__(self) -> str:
        return f"<{self._title()}: mean AoI {self.aoi.mean()}, mean peak {self.peak.mean()}>"

    def _title(self) -> str:
        return f"sample of source {self.source}"

    @abstractmethod
    def _counts(self) -> dict[str, Floats]:
        """By source and batch."""

    def _received(self) -> dict[str, Floats]:
        return {
            "delivered": np.array([sawtooth.moments("delay").by_batch()[0] for sawtooth in self._sawtooths]),
            "stale": np.array([sawtooth.stale.by_batch() for sawtooth in self._sawtooths]),
        }

    def _has_age(self) -> bool:
        return True

    def _unseen(self, quantity: str, light: bool) -> Sequence[Unseen]:
        return ()

    def _distribution(self, quantity: str) -> SampledDistribution:
        sawtooths = self._sawtooths
        if quantity in ("aoi", "peak") and not self._has_age():
            sawtooths = [Sawtooth(budget_for(1, whole=False))] * len(sawtooths)
        records = [sawtooth.record(quantity) for sawtooth in sawtooths]
        return self._kind(records, self._weights, self._rate, self.trusted, partial(self._unseen, quantity))


# The ages in a log of packets, by the same code as a simulation's.

_NO_BINS = Budget(math.inf, 0, 0)
_PIECE = 2**20  # deliveries at a time, which keeps the working arrays small


class Measured(Sample):
    """One source's delivered packets, in any order, with times in ticks of which `rate` make a unit.

    The window runs from the first fresh delivery to the last. Of packets received at one instant, the newest counts.
    Nothing is binned.
    """

    wait = None

    def __init__(
        self, source: int | str, born: np.ndarray, received: np.ndarray, lost: int = 0, rate: float = 1
    ) -> None:
        if not _is_in_order(born, received):
            born, received = born.copy(), received.copy()
            put_in_order(born, received)
        sizes = np.diff(np.arange(BATCHES + 1) * len(born) // BATCHES)
        segments = np.repeat(np.arange(BATCHES, dtype=np.uint8) * SEGMENTS_A_BATCH, sizes)
        sawtooth = Sawtooth(_NO_BINS, repeats=True)
        for start in range(0, len(born), _PIECE):
            piece = slice(start, start + _PIECE)
            delays = (received[piece] - born[piece]).astype(float)
            sawtooth.extend(np.ascontiguousarray(born[piece]), delays, segments[piece])
        super().__init__(source, [sawtooth], np.ones(1), rate)
        self._lost = lost
        self._first = received[0] / rate if len(received) else 0.0

    def path(self) -> tuple[Floats, Floats]:
        """The corners of the sawtooth: times and ages."""
        starts, peaks = (values.kept()[0] for values in (self._sawtooths[0].starts, self._sawtooths[0].peaks))
        lengths = (peaks - starts) / self._rate
        ends = self._first + np.cumsum(lengths)
        return np.column_stack([ends - lengths, ends]).ravel(), np.column_stack([starts, peaks]).ravel() / self._rate

    @cached_property
    def counts(self) -> dict[str, int]:
        counts = {name: int(counts.sum()) for name, counts in self._received().items()}
        return {"generated": counts["delivered"] + self._lost, **counts, "lost": self._lost}

    def _counts(self) -> dict[str, Floats]:
        # A log does not say when a packet was lost, so losses are in no batch of their own.
        lost = np.zeros((1, BATCHES))
        lost[0, 0] = self._lost
        return {**self._received(), "dropped": np.zeros((1, BATCHES)), "lost": lost}


def put_in_order(born: np.ndarray, received: np.ndarray, *others: np.ndarray) -> None:
    """Sorts all these in place: by reception, and of those received at one instant the newest first."""
    if (received[1:] < received[:-1]).any():
        order = np.argsort(received, kind="stable")
        for values in (born, received, *others):
            values[:] = values[order]
        del order  # a long log has no room for it below
    tie = received[1:] == received[:-1]
    if tie.any():
        tied = np.flatnonzero(np.append(tie, False) | np.append(False, tie))
        order = tied[np.lexsort((-born[tied], received[tied]))]
        for values in (born, *others):
            values[tied] = values[order]


def _is_in_order(born: np.ndarray, received: np.ndarray) -> bool:
    is_newest_first = (received[1:] == received[:-1]) & (born[1:] <= born[:-1])
    return bool(((received[1:] > received[:-1]) | is_newest_first).all())
