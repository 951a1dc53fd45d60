"""What `solve` returns for a slotted system."""

import functools
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from analytic.arrays import Floats
from analytic.errors import NoExactSolution
from analytic.models.base import ALL, Source
from analytic.models.slotted_system import SlottedSystem
from analytic.solvers.discrete_time.age_distribution import SlotDistribution, TruncatedPmf, mixture
from analytic.solvers.discrete_time.stationary import limiting_distribution
from analytic.solvers.slotted_system.state_space import Chain, StateSpace
from analytic.solvers.slotted_system.truncation import STARVING_LEVEL, can_fall, truncations_of
from analytic.solvers.solution import Solution, Sources
from analytic.solvers.truncation import NEGLIGIBLE, Approximation, OutOfReach, Truncations, WorkLimit, confirm

# Where a cut chain spends its time under a policy, and how much it meets the cut.

_SECONDS_PER_TRANSITION = 2e-6
_LEVEL_TOO_LOW = 1e-3  # a cut that the classes meet so often is too low, whatever happens on the way


class OccupationMeasure:
    """The long run from the start, if each choice is made in its state with the chance that `policy` has for it.

    Attributes:
        endings: The chance of ending in each closed class.
        within: A sparse matrix of the shares of slots, by [class, choice].
        shares: The mean share of slots of each choice.
        missed: For each field, the chance that it is held on the way to a class.
        held: That, plus the share of slots in which it may be held in the class where this is greatest.
    """

    def __init__(self, chain: Chain, policy: Floats, work: WorkLimit) -> None:
        self.chain, self.policy = chain, policy
        made = np.flatnonzero(policy)
        choosing = csr_array((policy[made], (chain.origins[made], made)), (len(chain.states), len(policy)))
        matrix = choosing @ chain.transitions
        work.plan(_SECONDS_PER_TRANSITION * matrix.nnz, 0, "its chain takes too long to solve")
        classes = limiting_distribution(matrix, chain.ages, work).classes
        states = np.concatenate([each.states for each in classes])
        probabilities = np.concatenate([each.distribution for each in classes])
        ends = np.cumsum([0, *(len(each.states) for each in classes)])
        self.absorption = np.array([each.probability for each in classes])
        self.within = csr_array((probabilities, states, ends), (len(classes), len(chain.states))) @ choosing
        self.fractions = self.absorption @ self.within

        self.at_level = (self.within @ chain.truncates).max(axis=0)
        self.in_transient = np.zeros(len(self.at_level))
        truncates = choosing @ chain.truncates > 0
        truncates[states] = False
        if self.at_level.max() < _LEVEL_TOO_LOW and 0 not in states and (is_frontier := truncates.any(axis=1)).any():
            self.in_transient = (
                limiting_distribution(csr_array(matrix * ~is_frontier[:, None]), chain.ages, work, is_frontier).escaped
                @ truncates
            )
            self.at_level += self.in_transient

    @cached_property
    def starved(self) -> Any:
        """By [class, source], whether the age grows and never falls."""
        return (self.within @ self.chain.rises > 0) & (self.within @ self.chain.falls == 0)


ACCURACY = 1e-6
_MAX_AGE = 10_000_000


class _Summary(NamedTuple):
    """All that is kept of one cut: a table for each source, and the means of the measures."""

    aoi: list[TruncatedPmf]
    peak: list[TruncatedPmf]
    measures: Approximation


class SystemSolution(Solution):
    """The exact ages of one source of a slotted system, in whole slots. They are infinite if it starves.

    Attributes:
        aoi: The age in a random slot.
        peak: An age after which the next is no greater.
        measures: The long-run mean of each of the system's measures, by name.
    """

    aoi: SlotDistribution  # type: ignore[assignment]
    peak: SlotDistribution  # type: ignore[assignment]
    delay = wait = None  # type: ignore[assignment]

    def __init__(self, system: SlottedSystem, truncations: Truncations[_Summary], source: Source) -> None:
        self.source = source
        weights = (
            {k: weight for k, weight in enumerate(system.source_weights) if weight} if source == ALL else {source: 1}
        )
        try:
            self.aoi = SlotDistribution(functools.partial(_mixed_pmf, truncations, "aoi", weights))
            self.peak = SlotDistribution(functools.partial(_mixed_pmf, truncations, "peak", weights))
            means = confirm(lambda depth: truncations.at(depth).measures, ACCURACY).or_warn("a measure")
        except OutOfReach as cause:
            raise NoExactSolution(f"the system is too large to solve exactly: {cause}; simulate it instead") from None
        self.measures = dict(zip(system.measures, means.tolist(), strict=True))
        self.shares = {}


def solve_system(system: SlottedSystem, source: Source, starving_level: int = STARVING_LEVEL) -> Solution:
    """The long run from the system's start, under its policy."""
    truncations = Truncations(_summaries(system, starving_level))
    return Sources(system, functools.partial(SystemSolution, system, truncations)).solution(source)


def _summaries(system: SlottedSystem, starving_level: int) -> Iterator[_Summary]:
    """Of ever deeper cuts."""
    space = StateSpace(system, all_actions=False)
    truncations = truncations_of(space, functools.partial(_OwnPolicy, space), starving_level)
    for depth, (occupation, starving) in enumerate(truncations):
        if occupation.chain.ages.max() > _MAX_AGE:
            raise OutOfReach(f"it has ages past the limit of {_MAX_AGE:,}")
        finite = [field for field in range(len(space.names)) if field not in starving]
        is_truncated = occupation.chain.truncates[:, finite].any(axis=1)
        # A chance that underflows must not pass for a proof that nothing is cut.
        in_transient = max(float(occupation.in_transient[finite].sum()), NEGLIGIBLE / 2 if is_truncated.any() else 0)
        caveat = _caveat(space, starving)
        aoi, peak = zip(
            *(_pmfs(occupation, source, is_truncated, in_transient, caveat) for source in range(system.sources)),
            strict=True,
        )
        sizes = np.abs(occupation.chain.measures)
        error = occupation.fractions @ is_truncated + in_transient
        greatest = sizes[occupation.fractions > 0].max(axis=0)
        measures = Approximation(
            occupation.fractions @ occupation.chain.measures,
            error * greatest,
            occupation.fractions @ sizes,
            is_exact=not error,
        )
        yield _Summary(list(aoi), list(peak), measures)
        if depth and error <= NEGLIGIBLE:
            raise OutOfReach(f"its further states have chances below {NEGLIGIBLE:g}")


def _caveat(space: StateSpace, starving: Mapping[int, float]) -> str:
    reached = ", ".join(f"{space.names[field]} = {level:,}" for field, level in starving.items())
    return reached and f"a source is taken to starve, as its age never falls in the states up to {reached}"


class _OwnPolicy(OccupationMeasure):
    def __init__(self, space: StateSpace, chain: Chain) -> None:
        super().__init__(chain, chain.policy, space.work)
        self._space = space

    def starves(self) -> bool:
        """Holding a field, such as a count of the slots, can starve a source too. So some true steps must agree."""
        examples = np.argwhere(self.starved)[:20].tolist()
        return bool(examples) and not any(self._recovers(number, source) for number, source in examples)

    def _recovers(self, recurrent_class: int, source: int) -> bool:
        state = self.chain.states[self.chain.origins[self.within[[recurrent_class]].indices[0]]]
        return can_fall(self._space, state, lambda later: self._space.calls.ages(later)[source])


def _pmfs(
    occupation: OccupationMeasure, source: int, is_truncated: Any, in_transient: float, caveat: str
) -> tuple[TruncatedPmf, TruncatedPmf]:
    """Of the age and of its peaks: the mean over the closed classes of what a long run gives in each."""
    starved = occupation.starved[:, source]
    caveat = caveat if starved.any() else ""
    absorption, infinite = occupation.absorption * ~starved, float(occupation.absorption @ starved)
    peaks = occupation.chain.peaks[:, source]
    per_peak = absorption / np.where(starved, 1, occupation.within @ peaks)
    ages = occupation.chain.ages[occupation.chain.origins, source]
    fractions = absorption @ occupation.within
    overflow = np.bincount(ages, fractions * is_truncated)
    overflow[-1] += in_transient
    aoi = TruncatedPmf(np.bincount(ages, fractions), overflow, infinite, caveat=caveat)
    peak = TruncatedPmf(np.bincount(ages, per_peak @ occupation.within * peaks), overflow, infinite, caveat=caveat)
    return aoi, peak


def _mixed_pmf(
    truncations: Truncations[_Summary], quantity: str, weights: Mapping[int, float], depth: int
) -> TruncatedPmf:
    pmfs = getattr(truncations.at(depth), quantity)
    return mixture([pmfs[source] for source in weights], list(weights.values()))
