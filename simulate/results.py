"""What `run` returns: `Run` for a queue, and a subclass of it for each other kind of model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from analytic.arrays import Floats
from analytic.models.base import ALL, Source, check_source
from analytic.results import append_docstring
from simulate.statistics.diagnostics import NotPickled, SamplePath
from simulate.statistics.distribution import IntegerDistribution
from simulate.statistics.estimates import Estimate, RatioEstimator
from simulate.statistics.penalty_means import MissedTail
from simulate.statistics.rare_events import missed_tails
from simulate.statistics.sample import Sample

if TYPE_CHECKING:
    import pandas as pd


class Run(Sample):
    """The result of `run` for one source, or for "all": a source picked at random in proportion to the weights.

    The distributions have `mean`, `var`, `std`, `moment`, `sf`, `cdf`, `ppf`, `isf` and `expect`, each of which returns
    an `Estimate` with a 95 % confidence interval. `table` collects them in a DataFrame. A result can be pickled,
    without the model's functions.

    Attributes:
        aoi: The distribution of the age at a random time.
        peak: The distribution of the peak age, which is the age just before a fresh delivery.
        delay: The distribution of the time from a packet's generation to its delivery. None except for a queue.
        wait: The distribution of the part of `delay` before the first service. None except for a queue.
        counts: The numbers of packets by name. A queue has `generated`, `delivered`, `stale`, `dropped` and `lost`,
            where `stale` is part of `delivered`. For "all" they are sums over the sources with a positive weight.
        shares: Estimates of the fractions of packets that were delivered, stale, dropped or lost.
        measures: Estimates of the means of a slotted system's measures, by name. Empty for other models.
        memory: What a `with_memory` policy remembered when the run ended, or None.
        source: The source's number, or "all".
        seed: The seed that repeats this run.
        engine: "simpy" or "compiled".
        packets: The packets generated after the warm-up by all sources, or a hybrid system's events. None for a
            slotted system.
        slots: The slots after the warm-up. None for a model in continuous time.

    Examples:
        >>> result = run(Queue(exponential(1), exponential(1)), seed=1)
        >>> result.peak.mean()
        3.004 ± 0.018
        >>> result.shares["dropped"]
        0.5001 ± 0.0030
        >>> result.packets, result.seed
        (100000, 1)
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        append_docstring(cls, Run)

    def __init__(self, source: Source, path: SamplePath) -> None:
        self._path = path
        weights = np.array(self._path.model.source_weights)
        self._mixture = weights if source == ALL else (np.arange(len(weights)) == source) * 1.0
        self._members = np.flatnonzero(self._mixture)
        sawtooths = [self._path.recorder.sawtooths[member] for member in self._members.tolist()]
        super().__init__(source, sawtooths, self._mixture[self._members], self._path.rate)
        self.seed, self.engine = path.seed, path.engine
        self.packets: int | None = self._path.packets
        self.slots = path.length if path.model.unit == "slots" else None
        self.measures = {name: measure.mean() for name, measure in path.recorder.measures.items()}
        if not self._has_age():
            self.peaks, self.has_interval = 0, False

    def for_source(self, source: Source) -> "Run":
        """The result for another source of the same run. Nothing is simulated again.

        Args:
            source: A source's number, or "all" for a source picked at random in proportion to the weights.

        Returns:
            A result of the same class.

        Raises:
            ValueError: The model has no such source.

        Examples:
            >>> result = run(Queue([exponential(0.2), exponential(0.8)], exponential(1)), seed=1)
            >>> result.aoi.mean(), result.for_source(1).aoi.mean()
            (10.64 ± 0.30, 3.005 ± 0.026)
        """
        return type(self)(check_source(self._path.model, source), self._path)

    @property
    def memory(self) -> Any:
        """What the model's policy remembered when the run ended; None unless it was made by `with_memory`."""
        if self._path.memory is NotPickled:
            raise AttributeError("the policy's memory cannot be pickled, so this copy of the result is without it")
        return self._path.memory

    def over_time(self) -> "pd.DataFrame":
        """The mean age in each of the run's 32 batches.

        The warm-up is left out, so a learning curve needs `warmup=0`. The age between two peaks counts in the batch of
        the later peak, and its mean also stands for any batch that lies wholly between them. After a source's last peak
        the mean is NaN. A slotted system's ages each count in the batch of their own slot.

        Returns:
            A DataFrame with a row for each batch that is not empty: its `start` and `end` on the model's clock, and
            the mean `aoi`.

        Examples:
            >>> run(Network([0.5]), slots=3200, warmup=0, seed=1).over_time().head(2).round(2)
               start  end   aoi
            0      0  100  2.56
            1    100  200  2.24
        """
        import pandas as pd

        recorder = self._path.recorder
        times = self._path.began + np.append(0, recorder.durations.cumsum()) / self._rate
        if self.slots:
            times = np.rint(times).astype(int)
        # Not from `self.aoi`: that is empty for a source that starves midway, and this table shows when it did.
        records = [sawtooth.record("aoi") for sawtooth in self._sawtooths]
        means = self._sampled_type(records, self._weights, self._rate, has_interval=False).batch_means()
        batches = pd.DataFrame({"start": times[:-1], "end": times[1:], "aoi": means})
        return batches[recorder.lengths > 0].reset_index(drop=True)

    def is_too_short(self) -> bool:
        """Whether a diagnostic finds the run too short for this source."""
        return any(found.sources is None or self._mixture[found.sources].any() for found in self._path.diagnostics)

    def _title(self) -> str:
        length = f"{self._path.length:,} {self._path.model.unit}"
        return f"run of {length}, seed {self.seed}, source {self.source}"

    def _recorded(self, name: str) -> Floats:
        return self._path.recorder.counts[name].T[self._members]

    def _counts(self) -> dict[str, Floats]:
        discarded = {name: self._recorded(name) for name in ("dropped", "lost")}
        return {"generated": self._recorded("generated"), **self._received(), **discarded}

    def _has_age(self) -> bool:
        return not self._path.starved[self._members].any()

    def _missed(self, quantity: str, light_tails: bool) -> Sequence[MissedTail]:
        return list(missed_tails(self._path.long_times(light_tails), self._path, quantity, self._mixture))


class NetworkRun(Run):
    """A simulated network.

    Its ages are integer numbers of slots, so the distributions also have `pmf`. Its `counts` are `generated`,
    `delivered`, `dropped` and `sending`, which is the number of slots in which the source transmitted.
    """

    _sampled_type = IntegerDistribution
    delay = wait = None

    @property
    def shares(self) -> dict[str, Estimate]:
        """`delivered` and `dropped` as fractions of the source's packets, and `sending` as a fraction of the slots."""
        slots = np.tile(self._path.recorder.lengths, (len(self._members), 1))
        estimator = RatioEstimator(self._weights, slots.sum(axis=1), self.has_interval)
        return {**super().shares, "sending": estimator.proportion(self._recorded("sending")[:, None], slots)[0]}

    def _counts(self) -> dict[str, Floats]:
        counts = {"generated": self._recorded("generated"), "delivered": self._received()["delivered"]}
        return counts | {name: self._recorded(name) for name in ("dropped", "sending")}


class SystemRun(Run):
    """A simulated hybrid system.

    It has ages but no packets to follow, so `counts` and `shares` are empty, and `packets` counts its events.
    """

    delay = wait = None

    def __init__(self, source: Source, path: SamplePath) -> None:
        super().__init__(source, path)
        self.packets = None if self.slots else path.length

    @property
    def shares(self) -> dict[str, Estimate]:
        """Empty, as a system has no packets to follow."""
        return {}

    def _counts(self) -> dict[str, Floats]:
        return {}


class SlottedRun(SystemRun):
    """A simulated slotted system.

    Its ages are integers, so the distributions also have `pmf`. A peak is an age after which the next slot's is no
    greater. It has no packets to follow, so `counts` and `shares` are empty.
    """

    _sampled_type = IntegerDistribution
