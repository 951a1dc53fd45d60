"""What `solve` returns."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

from analytic.distributions.exact import ExactDistribution, Mixture
from analytic.models.base import ALL, Model, Source, check_source
from analytic.results import Result


class Solution(Result):
    """The exact ages of one source.

    Attributes:
        aoi: The age at a random time.
        peak: The age just before a fresh delivery.
        delay: The time from a packet's arrival to its delivery, over all delivered packets, stale ones included.
        wait: The part of `delay` before service starts.
        shares: Of the source's packets: `delivered`, `dropped` and `lost`, which sum to 1, and `stale`, which is part
            of `delivered`.
    """

    aoi: ExactDistribution
    peak: ExactDistribution
    delay: ExactDistribution
    wait: ExactDistribution
    shares: Mapping[str, float]

    _solve_source: Callable[[Source], "Solution"]

    def for_source(self, source: Source) -> "Solution":
        """Another source's result in the same model, or that of "all"."""
        return self._solve_source(source)

    def packet_rows(self) -> Mapping[str, float]:
        return {"generated": 1.0, **self.shares} if self.shares else {}

    def __repr__(self) -> str:
        return f"<Solution for source {self.source}: mean AoI {self.aoi.mean():.6g}, mean peak {self.peak.mean():.6g}>"


class Sources:
    """The solutions of one model. Each source is solved once, when it is first asked for.

    Args:
        solve: Solves one source.
        mixture: The sources, with their weights, whose solutions make up source "all". Without it, `solve` is given
            "all" too: a truncated chain must judge the error of the mixture as a whole.
    """

    def __init__(
        self, model: Model, solve: Callable[[Any], Solution], mixture: Mapping[int, float] | None = None
    ) -> None:
        self._model, self._solve, self._mixture = model, solve, mixture
        self._solved: dict[Source, Solution] = {}

    def solution(self, source: Source) -> Solution:
        # The copy refers to this object, and this object to no copy, so a large chain is freed with its last user.
        result = copy.copy(self._cached(check_source(self._model, source)))
        result._solve_source = self.solution
        return result

    def _cached(self, source: Source) -> Solution:
        if source not in self._solved:
            if source == ALL and self._mixture:
                self._solved[ALL] = _Mixed(list(map(self._cached, self._mixture)), list(self._mixture.values()))
            else:
                self._solved[source] = self._solve(source)
        return self._solved[source]


class _Mixed(Solution):
    """The ages of a source that is picked at random in proportion to its weight."""

    def __init__(self, parts: Sequence[Solution], weights: Sequence[float]) -> None:
        self.source = ALL
        self._parts, self._weights = parts, weights
        self.aoi = Mixture([part.aoi for part in parts], weights)
        self.peak = Mixture([part.peak for part in parts], weights)

    @cached_property
    def delay(self) -> ExactDistribution:  # type: ignore[override]
        return self._parts[0].delay and Mixture([part.delay for part in self._parts], self._weights)

    @cached_property
    def wait(self) -> ExactDistribution:  # type: ignore[override]
        return self._parts[0].wait and Mixture([part.wait for part in self._parts], self._weights)

    @cached_property
    def shares(self) -> dict[str, float]:  # type: ignore[override]
        weighted = list(zip(self._weights, self._parts, strict=True))
        return {fate: sum(weight * part.shares[fate] for weight, part in weighted) for fate in self._parts[0].shares}
