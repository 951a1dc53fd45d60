"""All that can be said against a run."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from analytic.arrays import Floats
from simulate.statistics import diagnostics, rare_events
from simulate.statistics.diagnostics import Doubt, Observed
from simulate.statistics.penalty_means import Unseen


class Review:
    """What the path alone shows, for a model of any kind. Ask it before the run goes on."""

    def __init__(self, observed: Observed) -> None:
        self.observed = observed

    def __getstate__(self) -> dict[str, Any]:
        """Only the doubts need the model's functions, which are not pickled."""
        return {"observed": self.observed, "doubts": self.doubts}

    @cached_property
    def starved(self) -> np.ndarray:
        return diagnostics.starved(self.observed)

    @cached_property
    def doubts(self) -> list[Doubt]:
        """The signs that the run is too short."""
        observed, causes = self.observed, list(self._causes())
        # Correlation is a symptom, which needs no mention where its cause is known.
        slowness = causes or diagnostics.long_memory(observed, self.starved)
        return [*slowness, *self._starving(), *diagnostics.few_peaks(observed, self.starved)]

    def is_too_short(self, sources: np.ndarray) -> bool:
        """For any of the sources that are marked."""
        return any(doubt.sources is None or sources[doubt.sources].any() for doubt in self.doubts)

    def messages(self) -> Iterator[str]:
        yield from (doubt.message(self.observed.unit) for doubt in self.doubts)

    def unseen(self, quantity: str, weights: Floats, light: bool) -> list[Unseen]:
        """The long times that the model is known to have; with `light`, also those that only a penalty can feel."""
        found = self._long_times(light)
        return list(rare_events.unseen(found, self.observed, quantity, weights)) if found else []

    def _starving(self) -> Iterator[Doubt]:
        return diagnostics.ageless(self.observed, self.starved)

    def _causes(self) -> Iterator[Doubt]:
        """The doubts that need to know the kind of model."""
        yield from ()

    def _long_times(self, light: bool) -> list[rare_events.LongTimes]:
        return []
