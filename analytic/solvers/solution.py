"""What `solve` returns, and how the solutions for the sources of one model are kept and mixed."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

from analytic.distributions.exact import ExactDistribution, Mixture
from analytic.models.base import ALL, Model, Source, check_source
from analytic.results import Result, append_docstring


class Solution(Result):
    """The exact stationary results for one source of a model.

    The distributions have SciPy's methods, such as `mean`, `var`, `cdf`, `sf` and `ppf`, and `expect(function)`.

    Attributes:
        source: The source's number, or "all".
        aoi: The distribution of the age at a random time.
        peak: The distribution of the age just before a delivery lowers it.
        delay: For a queue, the system time of a delivered packet, stale packets included; otherwise None.
        wait: For a queue, the part of `delay` before the first service; otherwise None.
        shares: Fractions of the source's packets. `delivered`, `dropped` and `lost` sum to 1, and `stale` is part of
            `delivered`. A network has `delivered`, `dropped` and `sending`, the fraction of slots in which the source
            transmits. A slotted or hybrid system has none.
        measures: For a slotted system, the time average of each of its measures, by name.

    Examples:
        >>> result = solve(Queue(exponential(rate=1), exponential(rate=1)))
        >>> round(result.aoi.mean(), 4), round(result.peak.mean(), 4), round(result.shares["dropped"], 4)
        (2.5, 3.0, 0.5)
    """

    aoi: ExactDistribution
    peak: ExactDistribution
    delay: ExactDistribution
    wait: ExactDistribution
    shares: Mapping[str, float]

    _solve_source: Callable[[Source], "Solution"]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        append_docstring(cls, Solution)

    def for_source(self, source: Source) -> "Solution":
        """The results for another source of the same model.

        Args:
            source: Its number, or "all" for a source picked at random in proportion to the weights.

        Returns:
            That source's `Solution`.

        Examples:
            >>> result = solve(Network([0.9, 0.3]))
            >>> [round(result.for_source(source).aoi.mean(), 3) for source in (0, 1, "all")]
            [2.316, 4.298, 3.307]
        """
        return self._solve_source(source)

    def packet_rows(self) -> Mapping[str, float]:
        return {"generated": 1.0, **self.shares} if self.shares else {}

    def __repr__(self) -> str:
        return f"<Solution for source {self.source}: mean AoI {self.aoi.mean():.6g}, mean peak {self.peak.mean():.6g}>"


class Sources:
    """The solutions of one model. Each source is solved once, when it is first asked for.

    Args:
        solve: Solves one source.
        mixture: From the model to the sources, with their weights, whose solutions make up source "all". Without it,
            `solve` is given "all" too: a truncated chain must judge the error of the mixture as a whole.
    """

    def __init__(
        self,
        model: Model,
        solve: Callable[[Any], Solution],
        mixture: Callable[[Any], Mapping[int, float]] | None = None,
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
                weights = self._mixture(self._model)
                self._solved[ALL] = _Mixed(list(map(self._cached, weights)), list(weights.values()))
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
