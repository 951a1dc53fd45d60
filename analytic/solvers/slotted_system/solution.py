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
from analytic.solvers.discrete_time.age_distribution import SlotDistribution, Table, mixed
from analytic.solvers.discrete_time.stationary import long_run
from analytic.solvers.slotted_system.state_space import Chain, Listing
from analytic.solvers.slotted_system.truncation import STARVING_LIMIT, can_fall, deeper_cuts
from analytic.solvers.solution import Solution, Sources
from analytic.solvers.truncation import FAINT, Budget, Cuts, OutOfReach, Reading, confirm

# Where a cut chain spends its time under a policy, and how much it meets the cut.

_SECONDS_A_MOVE = 2e-6
_OFTEN = 1e-3  # a cut that the classes meet so often is too low, whatever happens on the way


class Occupancy:
    """The long run from the start, if each choice is made in its state with the chance that `policy` has for it.

    Attributes:
        endings: The chance of ending in each closed class.
        within: A sparse matrix of the shares of slots, by [class, choice].
        shares: The mean share of slots of each choice.
        missed: For each field, the chance that it is held on the way to a class.
        held: That, plus the share of slots in which it may be held in the class where this is greatest.
    """

    def __init__(self, chain: Chain, policy: Floats, budget: Budget) -> None:
        self.chain, self.policy = chain, policy
        made = np.flatnonzero(policy)
        choosing = csr_array((policy[made], (chain.origins[made], made)), (len(chain.states), len(policy)))
        matrix = choosing @ chain.moves
        budget.plan(_SECONDS_A_MOVE * matrix.nnz, 0, "its chain takes too long to solve")
        classes = long_run(matrix, chain.ages, budget).classes
        states = np.concatenate([each.states for each in classes])
        chances = np.concatenate([each.chances for each in classes])
        ends = np.cumsum([0, *(len(each.states) for each in classes)])
        self.endings = np.array([each.share for each in classes])
        self.within = csr_array((chances, states, ends), (len(classes), len(chain.states))) @ choosing
        self.shares = self.endings @ self.within

        self.held = (self.within @ chain.holds).max(axis=0)
        self.missed = np.zeros(len(self.held))
        holds = choosing @ chain.holds > 0
        holds[states] = False
        if self.held.max() < _OFTEN and 0 not in states and (is_open := holds.any(axis=1)).any():
            self.missed = long_run(csr_array(matrix * ~is_open[:, None]), chain.ages, budget, is_open).lost @ holds
            self.held += self.missed

    @cached_property
    def starved(self) -> Any:
        """By [class, source], whether the age grows and never falls."""
        return (self.within @ self.chain.rises > 0) & (self.within @ self.chain.falls == 0)


ACCURACY = 1e-6
MAX_AGE = 10_000_000


class Readings(NamedTuple):
    """All that is kept of one cut: a table for each source, and the means of the measures."""

    aoi: list[Table]
    peak: list[Table]
    measures: Reading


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

    def __init__(self, system: SlottedSystem, cuts: Cuts[Readings], source: Source) -> None:
        self.source = source
        weights = (
            {k: weight for k, weight in enumerate(system.source_weights) if weight} if source == ALL else {source: 1}
        )
        try:
            self.aoi = SlotDistribution(functools.partial(_mixed_table, cuts, "aoi", weights))
            self.peak = SlotDistribution(functools.partial(_mixed_table, cuts, "peak", weights))
            means = confirm(lambda depth: cuts.at(depth).measures, ACCURACY).or_warn("a measure")
        except OutOfReach as cause:
            raise NoExactSolution(f"the system is too large to solve exactly: {cause}; simulate it instead") from None
        self.measures = dict(zip(system.measures, means.tolist(), strict=True))
        self.shares = {}


def solve_system(system: SlottedSystem, source: Source, starving_limit: int = STARVING_LIMIT) -> Solution:
    """The long run from the system's start, under its policy."""
    cuts = Cuts(_readings(system, starving_limit))
    return Sources(system, functools.partial(SystemSolution, system, cuts)).solution(source)


def _readings(system: SlottedSystem, starving_limit: int) -> Iterator[Readings]:
    """Of ever deeper cuts."""
    listing = Listing(system, is_free=False)
    cuts = deeper_cuts(listing, functools.partial(_OwnPolicy, listing), starving_limit)
    for depth, (run, endless) in enumerate(cuts):
        if run.chain.ages.max() > MAX_AGE:
            raise OutOfReach(f"it has ages past the limit of {MAX_AGE:,}")
        finite = [field for field in range(len(listing.names)) if field not in endless]
        is_cut = run.chain.holds[:, finite].any(axis=1)
        # A chance that underflows must not pass for a proof that nothing is cut.
        missed = max(float(run.missed[finite].sum()), FAINT / 2 if is_cut.any() else 0)
        caveat = _caveat(listing, endless)
        aoi, peak = zip(
            *(_tables(run, source, is_cut, missed, caveat) for source in range(system.sources)), strict=True
        )
        sizes = np.abs(run.chain.measures)
        unseen = run.shares @ is_cut + missed
        greatest = sizes[run.shares > 0].max(axis=0)
        measures = Reading(run.shares @ run.chain.measures, unseen * greatest, run.shares @ sizes, is_proved=not unseen)
        yield Readings(list(aoi), list(peak), measures)
        if depth and unseen <= FAINT:
            raise OutOfReach(f"its further states have chances below {FAINT:g}")


def _caveat(listing: Listing, endless: Mapping[int, float]) -> str:
    reached = ", ".join(f"{listing.names[field]} = {limit:,}" for field, limit in endless.items())
    return reached and f"a source is taken to starve, as its age never falls in the states up to {reached}"


class _OwnPolicy(Occupancy):
    def __init__(self, listing: Listing, chain: Chain) -> None:
        super().__init__(chain, chain.chances, listing.budget)
        self._listing = listing

    def starves(self) -> bool:
        """Holding a field, such as a count of the slots, can starve a source too. So some true steps must agree."""
        examples = np.argwhere(self.starved)[:20].tolist()
        return bool(examples) and not any(self._recovers(number, source) for number, source in examples)

    def _recovers(self, closed_class: int, source: int) -> bool:
        state = self.chain.states[self.chain.origins[self.within[[closed_class]].indices[0]]]
        return can_fall(self._listing, state, lambda later: self._listing.calls.ages(later)[source])


def _tables(run: Occupancy, source: int, is_cut: Any, missed: float, caveat: str) -> tuple[Table, Table]:
    """Of the age and of its peaks: the mean over the closed classes of what a long run gives in each."""
    starved = run.starved[:, source]
    caveat = caveat if starved.any() else ""
    endings, infinite = run.endings * ~starved, float(run.endings @ starved)
    peaks = run.chain.peaks[:, source]
    per_peak = endings / np.where(starved, 1, run.within @ peaks)
    ages = run.chain.ages[run.chain.origins, source]
    shares = endings @ run.within
    beyond = np.bincount(ages, shares * is_cut)
    beyond[-1] += missed
    aoi = Table(np.bincount(ages, shares), beyond, infinite, caveat=caveat)
    peak = Table(np.bincount(ages, per_peak @ run.within * peaks), beyond, infinite, caveat=caveat)
    return aoi, peak


def _mixed_table(cuts: Cuts[Readings], quantity: str, weights: Mapping[int, float], depth: int) -> Table:
    tables = getattr(cuts.at(depth), quantity)
    return mixed([tables[source] for source in weights], list(weights.values()))
