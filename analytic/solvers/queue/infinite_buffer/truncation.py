"""Distributions from a chain whose line of packets is cut, under the rule of `deepening`."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats
from analytic.distributions.exact import SF, ExactDistribution
from analytic.distributions.expectation import Function, values_of
from analytic.errors import NoExactSolution
from analytic.markov.chains import AbsorbingChain
from analytic.solvers.truncation import NEGLIGIBLE, Approximation, WorkLimit, confirm

# The chance of meeting the cut, at each depth. The first two confirm most moments; the others are for far tails.
_CHANCES = 1e-13, 1e-15, 1e-19, 1e-27, 1e-43, 1e-75, 1e-139, 1e-210, 1e-290, 1e-295
_FIRST_CUTS = 2, 4
_SECONDS_A_LINK, _BYTES_A_LINK = 2e-6, 160


class TruncatedQueue(NamedTuple):
    """What one cut gives: distributions by name, the chance that the cut is met, and the largest chain."""

    times: Mapping[str, ExactDistribution]
    chance: float
    chain: AbsorbingChain

    @property
    def links(self) -> int:
        """The measure of its cost, in which a state counts as one too."""
        return len(self.chain.exits) + len(self.chain.moves.rates)


class _Trial(NamedTuple):
    level: int
    chance: float
    links: int


class Versions:
    """A version for each depth, from `build(cut)`. The last two cuts tell how far the next must go, and its cost.

    Raises NoExactSolution at once if the first two depths are out of reach.
    """

    def __init__(self, build: Callable[[int], TruncatedQueue], budget: WorkLimit) -> None:
        self._build, self._budget = build, budget
        self._trials: list[_Trial] = []
        self._versions: list[TruncatedQueue] = []
        self._obstacle = ""
        for level in _FIRST_CUTS:
            self._try(level)
        while self._latest.chance > _CHANCES[0]:
            self._plan(*_CHANCES[:2])
            self._step_towards(_CHANCES[0])
        self._versions.append(self._latest)
        self.at(1)

    def at(self, depth: int, needed: float = 1.0) -> TruncatedQueue:
        """`needed` is the chance that an answer seems to call for. If that is out of reach, only a trial is spent."""
        if depth < len(self._versions):
            return self._versions[depth]
        if self._obstacle or depth == len(_CHANCES):
            raise NoExactSolution(self._obstacle or "its chance would be past the range of floating point")
        wanted = min(_CHANCES[depth], self._latest.chance / 10)  # a cut cannot confirm itself
        while self._latest.chance > wanted:
            with suppress(NoExactSolution):
                self._plan(min(wanted, needed))
            try:
                self._step_towards(wanted)
            except NoExactSolution as obstacle:
                self._obstacle = str(obstacle)
                raise
        self._versions.append(self._latest)
        return self._latest

    def _plan(self, *chances: float) -> None:
        self._budget.plan(*self._cost([self._cut_for(chance) for chance in chances]))

    def _step_towards(self, chance: float) -> None:
        level = min(self._cut_for(chance), 3 * self._trials[-1].level)  # a forecast is not trusted further
        self._budget.spend(*self._cost([level]))
        self._try(level)

    def _cost(self, cuts: list[int]) -> tuple[float, float, str]:
        """As a `Budget` takes it."""
        links, held = sum(map(self._links_at, cuts)), sum(version.links for version in self._versions)
        cause = (
            f"the unlimited queue would have to be followed to a line of about {cuts[-1]:,} packets, which takes too "
            "much time or memory; give a finite capacity, or simulate the queue"
        )
        return _SECONDS_A_LINK * links, _BYTES_A_LINK * (held + links), cause

    def _try(self, level: int) -> None:
        self._latest = self._build(level)
        self._trials.append(_Trial(level, self._latest.chance, self._latest.links))

    def _cut_for(self, chance: float) -> int:
        """The chance falls about geometrically with the cut."""
        before, last = self._trials[-2:]
        fall = max(math.log(before.chance / last.chance) / (last.level - before.level), 1e-6)
        return last.level + math.ceil(1.05 * math.log(last.chance / max(chance, 1e-310)) / fall)

    def _links_at(self, level: int) -> float:
        """The chain grows about as a power of the cut."""
        before, last = self._trials[-2:]
        power = math.log(last.links / before.links) / math.log(last.level / before.level)
        return last.links * (level / last.level) ** min(max(power, 1), 20)


class Confirmed(ExactDistribution):
    """One of the versions' distributions. Each answer is from the first depth that confirms it."""

    def __init__(self, versions: Versions, name: str) -> None:
        self._versions, self._name = versions, name

    def moment_ratios(self, order: int) -> list[float]:
        def read(times: ExactDistribution, chance: float) -> Approximation:
            ratios = np.array(times.moment_ratios(order))
            return Approximation(ratios, chance * ratios)

        return self._confirmed("this moment", read, 1e-10).tolist()

    def curves(self, x: Floats) -> Floats:
        def read(times: ExactDistribution, chance: float) -> Approximation:
            curves, error = times.curves(x), np.zeros((3, len(x)))
            error[SF] = chance
            return Approximation(curves, error)

        return self._confirmed("this tail", read, 1e-8)

    def expect(self, function: Function) -> float:
        def read(times: ExactDistribution, chance: float) -> Approximation:
            value = times.expect(function)
            if math.isinf(value) or chance <= NEGLIGIBLE:
                return Approximation(value, 0.0)
            # Past where the tail is as rare as the cut, it is taken to go on falling at the same rate.
            stretches = np.geomspace(1, math.log(NEGLIGIBLE) / math.log(chance), 32)
            sizes = np.abs(values_of(function, times.isf(chance) * stretches))
            return Approximation(value, (sizes * chance**stretches).max())

        return self._confirmed("this expectation", read, 1e-9)

    def _confirmed(self, what: str, read: Callable[[ExactDistribution, float], Approximation], accuracy: float) -> Any:
        needed = 1.0

        def at(depth: int) -> Approximation:
            nonlocal needed
            version = self._versions.at(depth, needed)
            answer = read(version.times[self._name], version.chance)
            with np.errstate(all="ignore"):
                room = np.where(answer.error > 0, np.divide(np.abs(answer.value), answer.error), np.inf)
            needed = accuracy * version.chance * float(np.min(room, initial=1e300))
            return answer

        return confirm(at, accuracy).or_warn(what)
