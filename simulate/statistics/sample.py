"""Results that are estimated from a sample path: `Sample`, the base of a run's result, and `Measured`, for a log.

Logs and simulations go through the same code, so their statistics are defined alike.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from analytic.arrays import Floats
from analytic.results import FATES, Result
from simulate.statistics.bins import Storage, storage_for
from simulate.statistics.distribution import SampledDistribution
from simulate.statistics.estimates import BATCHES, SEGMENTS_PER_BATCH, Estimate, RatioEstimator
from simulate.statistics.penalty_means import MissedTail
from simulate.statistics.sawtooth import Sawtooth

ENOUGH_PEAKS = 10 * BATCHES  # for a confidence interval
_ENOUGH_IN_A_MIXTURE = BATCHES  # peaks of each source
_FINAL_FATES = ("delivered", "dropped", "lost")  # a packet that has left has exactly one
_NO_BINS = Storage(math.inf, 0, 0)
_PIECE = 2**20  # deliveries of a log at a time, which keeps the working arrays small


class Sample(Result):
    """The simulated or measured ages of one source, or the mixture of several sources by their weights.

    Attributes:
        aoi: The distribution of the age at a random time.
        peak: The distribution of the age just before a fresh delivery.
        delay: The distribution of the time from generation to delivery, or None if the model has none.
        wait: The distribution of the time before the first service, or None likewise.
        counts: Packets `generated`, `delivered`, `dropped` and `lost`; `stale` is part of `delivered`.
        peaks: The number of peaks; in a mixture, the least of any source.
        window: The time from the first fresh delivery to the last; in a mixture, the least of any source.
        has_interval: Whether there were enough peaks, and some in every batch, to give confidence intervals.
    """

    _sampled_type = SampledDistribution

    def __init__(self, source: int | str, sawtooths: Sequence[Sawtooth], weights: Floats, rate: float) -> None:
        self.source, self._sawtooths, self._weights, self._rate = source, sawtooths, weights, rate
        peaks = np.array([sawtooth.moments("peak").by_batch()[0] for sawtooth in sawtooths])
        self.peaks = int(peaks.sum(axis=1).min())
        self.window = min(float(sawtooth.moments("aoi").sums[:, 0].sum()) for sawtooth in sawtooths) / rate
        self.has_interval = bool(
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
        """Estimates of the fraction of packets with each fate, among those that were delivered, dropped or lost."""
        counts = self._counts()
        fates = [fate for fate in FATES if fate in counts]
        departed = np.sum([counts[fate] for fate in _FINAL_FATES if fate in counts], axis=0)
        amounts = np.stack([counts[fate] for fate in fates], axis=1)
        estimates = RatioEstimator(self._weights, departed.sum(axis=1), self.has_interval).proportion(amounts, departed)
        return {fate: estimates[k] for k, fate in enumerate(fates)}

    def packet_rows(self) -> Mapping[str, int]:
        return self.counts

    def __repr__(self) -> str:
        return f"<{self._title()}: mean AoI {self.aoi.mean()}, mean peak {self.peak.mean()}>"

    def _title(self) -> str:
        return f"sample of source {self.source}"

    @abstractmethod
    def _counts(self) -> dict[str, Floats]:
        """The packet counts by name, source and batch."""

    def _received(self) -> dict[str, Floats]:
        return {
            "delivered": np.array([sawtooth.moments("delay").by_batch()[0] for sawtooth in self._sawtooths]),
            "stale": np.array([sawtooth.stale.by_batch() for sawtooth in self._sawtooths]),
        }

    def _has_age(self) -> bool:
        return True

    def _missed(self, quantity: str, light_tails: bool) -> Sequence[MissedTail]:
        """The long times that the sample may have missed. Only a model can supply them."""
        return ()

    def _distribution(self, quantity: str) -> SampledDistribution:
        sawtooths = self._sawtooths
        if quantity in ("aoi", "peak") and not self._has_age():
            sawtooths = [Sawtooth(storage_for(1, integer=False))] * len(sawtooths)
        records = [sawtooth.record(quantity) for sawtooth in sawtooths]
        missed = partial(self._missed, quantity)
        return self._sampled_type(records, self._weights, self._rate, self.has_interval, missed)


class Measured(Sample):
    """The ages of one source in a log of packets.

    The age is followed from the first fresh delivery to the last. Of packets received at one instant, the newest is the
    fresh one. Every value is kept, so nothing is binned.

    Args:
        source: Its label.
        born: The generation times of its delivered packets, in ticks and in any order.
        received: Their reception times.
        lost: The number of its packets that were not delivered.
        rate: Ticks per unit of time.

    Attributes:
        aoi: The distribution of the age at a random time. Its methods, such as `mean`, return an `Estimate`.
        peak: The distribution of the age just before a fresh delivery.
        delay: The distribution of the time from generation to reception.
        wait: None, as a log does not show it.
        counts: Packets `generated`, `delivered` and `lost`; `stale` is part of `delivered`.
        shares: Estimates of the fraction of packets with each fate.
        window: The time from the first fresh delivery to the last.

    Examples:
        >>> import pandas as pd
        >>> log = trace(pd.DataFrame({"sent": [0, 2, 4], "received": [1, 3, 6]}))
        >>> log.sources[0].peak.mean()
        3.5 (no interval)
    """

    wait = None

    def __init__(
        self, source: int | str, born: np.ndarray, received: np.ndarray, lost: int = 0, rate: float = 1
    ) -> None:
        if not _is_sorted(born, received):
            born, received = born.copy(), received.copy()
            sort_by_reception(born, received)
        sizes = np.diff(np.arange(BATCHES + 1) * len(born) // BATCHES)
        segments = np.repeat(np.arange(BATCHES, dtype=np.uint8) * SEGMENTS_PER_BATCH, sizes)
        sawtooth = Sawtooth(_NO_BINS, repeats=True)
        for start in range(0, len(born), _PIECE):
            piece = slice(start, start + _PIECE)
            delays = (received[piece] - born[piece]).astype(float)
            sawtooth.extend(np.ascontiguousarray(born[piece]), delays, segments[piece])
        super().__init__(source, [sawtooth], np.ones(1), rate)
        self._lost = lost
        self._first = received[0] / rate if len(received) else 0.0

    def path(self) -> tuple[Floats, Floats]:
        """The corners of the sawtooth, as an array of times and an array of ages."""
        starts, peaks = (values.kept()[0] for values in (self._sawtooths[0].starts, self._sawtooths[0].peaks))
        lengths = (peaks - starts) / self._rate
        ends = self._first + np.cumsum(lengths)
        return np.column_stack([ends - lengths, ends]).ravel(), np.column_stack([starts, peaks]).ravel() / self._rate

    @cached_property
    def counts(self) -> dict[str, int]:
        counts = {name: int(counts.sum()) for name, counts in self._received().items()}
        return {"generated": counts["delivered"] + self._lost, **counts, "lost": self._lost}

    def _counts(self) -> dict[str, Floats]:
        # A log does not say when a packet was lost, so all losses are put in the first batch.
        lost = np.zeros((1, BATCHES))
        lost[0, 0] = self._lost
        return {**self._received(), "dropped": np.zeros((1, BATCHES)), "lost": lost}


def sort_by_reception(born: np.ndarray, received: np.ndarray, *others: np.ndarray) -> None:
    """Sorts all the arrays in place by reception time, with the newest packet first among those that tie."""
    if (received[1:] < received[:-1]).any():
        order = np.argsort(received, kind="stable")
        for values in (born, received, *others):
            values[:] = values[order]
        del order  # frees memory, which a long log needs below
    tie = received[1:] == received[:-1]
    if tie.any():
        tied = np.flatnonzero(np.append(tie, False) | np.append(False, tie))
        order = tied[np.lexsort((-born[tied], received[tied]))]
        for values in (born, *others):
            values[tied] = values[order]


def _is_sorted(born: np.ndarray, received: np.ndarray) -> bool:
    is_newest_first = (received[1:] == received[:-1]) & (born[1:] <= born[:-1])
    return bool(((received[1:] > received[:-1]) | is_newest_first).all())
