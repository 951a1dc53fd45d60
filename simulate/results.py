"""The result of a simulation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from analytic.arrays import Floats
from analytic.models.base import ALL, Source, check_source
from simulate.statistics.diagnostics import NotPickled, Observed
from simulate.statistics.distribution import WholeDistribution
from simulate.statistics.estimates import Estimate, Pooling
from simulate.statistics.penalty_means import Unseen
from simulate.statistics.rare_events import unseen
from simulate.statistics.sample import Sample

if TYPE_CHECKING:
    import pandas as pd


class Run(Sample):
    """The `Sample` of one source or of "all", with the run's `seed`, `engine`, and number of `packets` and `slots`.

    A queue has no `slots`. For "all", `counts` are sums over the sources that have a weight.
    """

    def __init__(self, source: Source, observed: Observed) -> None:
        self._observed = observed
        weights = np.array(self._observed.model.source_weights)
        self._mixture = weights if source == ALL else (np.arange(len(weights)) == source) * 1.0
        self._members = np.flatnonzero(self._mixture)
        sawtooths = [self._observed.recorder.sawtooths[member] for member in self._members.tolist()]
        super().__init__(source, sawtooths, self._mixture[self._members], self._observed.rate)
        self.seed, self.engine = observed.seed, observed.engine
        self.packets: int | None = self._observed.packets
        self.slots = observed.length if observed.model.unit == "slots" else None
        self.measures = {name: measure.mean() for name, measure in observed.recorder.measures.items()}
        if not self._has_age():
            self.peaks, self.trusted = 0, False

    def for_source(self, source: Source) -> "Run":
        """Another source's results from the same run, or those of "all"."""
        return type(self)(check_source(self._observed.model, source), self._observed)

    @property
    def memory(self) -> Any:
        """What the model's policy remembered when the run ended; None unless it was made by `with_memory`."""
        if self._observed.memory is NotPickled:
            raise AttributeError("the policy's memory cannot be pickled, so this copy of the result is without it")
        return self._observed.memory

    def over_time(self) -> "pd.DataFrame":
        """The mean `aoi` in each of the run's batches, from `start` to `end` on the model's clock.

        It is NaN from a source's last peak on. The warm-up is left out, so a learning curve needs `warmup=0`.
        """
        import pandas as pd

        recorder = self._observed.recorder
        times = self._observed.began + np.append(0, recorder.durations.cumsum()) / self._rate
        if self.slots:
            times = np.rint(times).astype(int)
        # A source that starves midway has no `aoi`, and this is where to see when it did.
        records = [sawtooth.record("aoi") for sawtooth in self._sawtooths]
        means = self._kind(records, self._weights, self._rate, trusted=False).batch_means()
        parts = pd.DataFrame({"start": times[:-1], "end": times[1:], "aoi": means})
        return parts[recorder.lengths > 0].reset_index(drop=True)

    def is_too_short(self) -> bool:
        """Whether a warning says so for this source."""
        return any(doubt.sources is None or self._mixture[doubt.sources].any() for doubt in self._observed.doubts)

    def _title(self) -> str:
        length = f"{self._observed.length:,} {self._observed.model.unit}"
        return f"run of {length}, seed {self.seed}, source {self.source}"

    def _recorded(self, name: str) -> Floats:
        return self._observed.recorder.counts[name].T[self._members]

    def _counts(self) -> dict[str, Floats]:
        discarded = {name: self._recorded(name) for name in ("dropped", "lost")}
        return {"generated": self._recorded("generated"), **self._received(), **discarded}

    def _has_age(self) -> bool:
        return not self._observed.starved[self._members].any()

    def _unseen(self, quantity: str, light: bool) -> Sequence[Unseen]:
        return list(unseen(self._observed.long_times(light), self._observed, quantity, self._mixture))


class NetworkRun(Run):
    """Its ages are whole numbers of slots, and `sending` counts the slots in which the source transmitted."""

    _kind = WholeDistribution
    delay = wait = None

    @property
    def shares(self) -> dict[str, Estimate]:
        """`delivered` and `dropped` as shares of the source's packets, and `sending` as a share of the slots."""
        slots = np.tile(self._observed.recorder.lengths, (len(self._members), 1))
        pooling = Pooling(self._weights, slots.sum(axis=1), self.trusted)
        return {**super().shares, "sending": pooling.proportion(self._recorded("sending")[:, None], slots)[0]}

    def _counts(self) -> dict[str, Floats]:
        counts = {"generated": self._recorded("generated"), "delivered": self._received()["delivered"]}
        return counts | {name: self._recorded(name) for name in ("dropped", "sending")}


class SystemRun(Run):
    """Of a system of the user's own, which has ages but no packets to follow. `packets` counts its events."""

    delay = wait = None

    def __init__(self, source: Source, observed: Observed) -> None:
        super().__init__(source, observed)
        self.packets = None if self.slots else observed.length

    @property
    def shares(self) -> dict[str, Estimate]:
        return {}

    def _counts(self) -> dict[str, Floats]:
        return {}


class SlottedRun(SystemRun):
    """Its ages are whole numbers, and `measures` has the long-run mean of each of the system's measures."""

    _kind = WholeDistribution
