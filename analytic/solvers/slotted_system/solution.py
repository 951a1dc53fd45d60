"""The exact ages and measures of a slotted system under its own policy.

Each truncated chain is solved for its occupation measure: the long-run fraction of slots spent in each state–action
pair. The distributions of the ages and the means of the measures are sums over it.
"""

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

ACCURACY = 1e-6
_MAX_AGE = 10_000_000
_SECONDS_PER_TRANSITION = 2e-6
_LEVEL_TOO_LOW = 1e-3  # at this truncation probability in a recurrent class, the transient states need no check


def solve_system(system: SlottedSystem, source: Source, starving_level: int = STARVING_LEVEL) -> Solution:
    """Solves the system from its start. An age that has never fallen up to `starving_level` is taken to starve."""
    truncations = Truncations(_summaries(system, starving_level))
    return Sources(system, functools.partial(SystemSolution, system, truncations)).solution(source)


class _Summary(NamedTuple):
    """All that is kept of one truncation: each source's distributions, and the means of the measures."""

    aoi: list[TruncatedPmf]
    peak: list[TruncatedPmf]
    measures: Approximation


class SystemSolution(Solution):
    """The exact ages of one source of a slotted system, in slots. They are infinite if the source starves.

    Here `aoi` is the age in a random slot, and `peak` an age after which the next is no greater. Both have `pmf` in
    place of `pdf`. `measures` has the long-run mean of each of the system's measures, by name. The system has no
    packets, so `delay` and `wait` are None, and `shares` is empty.
    """

    aoi: SlotDistribution  # type: ignore[assignment]
    peak: SlotDistribution  # type: ignore[assignment]
    delay = wait = None  # type: ignore[assignment]

    def __init__(self, system: SlottedSystem, truncations: Truncations[_Summary], source: Source) -> None:
        self.source = source
        given = dict(enumerate(system.source_weights)) if source == ALL else {source: 1.0}
        weights = {number: weight for number, weight in given.items() if weight}
        try:
            self.aoi = SlotDistribution(functools.partial(_mixed_pmf, truncations, "aoi", weights))
            self.peak = SlotDistribution(functools.partial(_mixed_pmf, truncations, "peak", weights))
            means = confirm(lambda depth: truncations.at(depth).measures, ACCURACY).or_warn("a measure")
        except OutOfReach as cause:
            raise NoExactSolution(f"the system is too large to solve exactly: {cause}; simulate it instead") from None
        self.measures = dict(zip(system.measures, means.tolist(), strict=True))
        self.shares = {}


class OccupationMeasure:
    """The long-run fraction of slots of each choice, from the start, under a stationary policy.

    Attributes:
        policy: The probability of each choice in its state.
        absorption: The probability of absorption in each recurrent class.
        within: The occupation measure of each class, as a sparse matrix by [class, choice].
        fractions: The occupation measure by choice, averaged over the classes.
        in_transient: For each field, the probability that it may be clipped before a class is reached.
        at_level: For each field, its truncation probability. That is `in_transient`, plus the fraction of slots in
            which it may be clipped, in the class where this is greatest.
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
        clips = choosing @ chain.truncates > 0
        clips[states] = False
        if self.at_level.max() < _LEVEL_TOO_LOW and 0 not in states and (is_frontier := clips.any(axis=1)).any():
            stopped = csr_array(matrix * ~is_frontier[:, None])
            self.in_transient = limiting_distribution(stopped, chain.ages, work, is_frontier).escaped @ clips
            self.at_level += self.in_transient

    @cached_property
    def starved(self) -> Any:
        """By [class, source], whether the age grows and never falls."""
        return (self.within @ self.chain.rises > 0) & (self.within @ self.chain.falls == 0)


class _OwnPolicy(OccupationMeasure):
    """The occupation measure of the system's own policy."""

    def __init__(self, space: StateSpace, chain: Chain) -> None:
        super().__init__(chain, chain.policy, space.work)
        self._space = space

    def starves(self) -> bool:
        """Clipping a field, such as a slot counter, can itself starve a source. So an untruncated search must agree."""
        examples = np.argwhere(self.starved)[:20].tolist()
        return bool(examples) and not any(self._recovers(number, source) for number, source in examples)

    def _recovers(self, recurrent_class: int, source: int) -> bool:
        state = self.chain.states[self.chain.origins[self.within[[recurrent_class]].indices[0]]]
        return can_fall(self._space, state, lambda later: self._space.calls.ages(later)[source])


def _summaries(system: SlottedSystem, starving_level: int) -> Iterator[_Summary]:
    """The results at depth 0, 1, 2, …"""
    space = StateSpace(system, all_actions=False)
    truncations = truncations_of(space, functools.partial(_OwnPolicy, space), starving_level)
    for depth, (occupation, starving) in enumerate(truncations):
        if occupation.chain.ages.max() > _MAX_AGE:
            raise OutOfReach(f"it has ages past the limit of {_MAX_AGE:,}")
        finite = [field for field in range(len(space.names)) if field not in starving]
        is_truncated = occupation.chain.truncates[:, finite].any(axis=1)
        # A probability that underflows to 0 must not pass for a proof that nothing is truncated.
        in_transient = max(float(occupation.in_transient[finite].sum()), NEGLIGIBLE / 2 if is_truncated.any() else 0)
        caveat = _caveat(space, starving)
        pmfs = [_pmfs(occupation, source, is_truncated, in_transient, caveat) for source in range(system.sources)]
        sizes = np.abs(occupation.chain.measures)
        error = occupation.fractions @ is_truncated + in_transient
        greatest = sizes[occupation.fractions > 0].max(axis=0)
        means, scales = occupation.fractions @ occupation.chain.measures, occupation.fractions @ sizes
        measures = Approximation(means, error * greatest, scales, is_exact=not error)
        yield _Summary([aoi for aoi, _ in pmfs], [peak for _, peak in pmfs], measures)
        if depth and error <= NEGLIGIBLE:
            raise OutOfReach(f"its further states have probabilities below {NEGLIGIBLE:g}")


def _caveat(space: StateSpace, starving: Mapping[int, float]) -> str:
    reached = ", ".join(f"{space.names[field]} = {level:,}" for field, level in starving.items())
    return reached and f"a source is taken to starve, as its age never falls in the states up to {reached}"


def _pmfs(
    occupation: OccupationMeasure, source: int, is_truncated: Any, in_transient: float, caveat: str
) -> tuple[TruncatedPmf, TruncatedPmf]:
    """The distributions of the age and of its peaks, averaged over the recurrent classes."""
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


def _mixed_pmf(truncations: Truncations[_Summary], name: str, weights: Mapping[int, float], depth: int) -> TruncatedPmf:
    pmfs = getattr(truncations.at(depth), name)
    return mixture([pmfs[source] for source in weights], list(weights.values()))
