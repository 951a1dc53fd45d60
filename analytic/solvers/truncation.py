"""The one rule for a model that has too many states, and is cut: an answer counts only if a deeper cut confirms it.

Two cuts also agree if neither reaches what was asked, such as a tail past both. So a solver says with each answer how
much its cut could hide of it, and that must be small too. It never adds this estimate to the answer.
"""

import gc
import math
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from analytic.errors import AccuracyWarning, NoExactSolution

NEGLIGIBLE = 1e-280  # chances below this are not told from 0

_Solved = TypeVar("Cut")


class OutOfReach(NoExactSolution):
    """No deeper cut can be made. The message is a clause that names the cause."""


class WorkLimit:
    """The time and memory for all the cuts of one model.

    Time is counted work, never read from a clock, so that no answer depends on the machine or its load. The unit is
    what a core of 2025 does in about a second. `memory` is all the bytes that would then be held, and `cause` the
    message of the OutOfReach that is raised if the work is too much.
    """

    TRIAL_SECONDS = 3.5  # seconds, for work that may come to nothing
    MAX_SECONDS = 60.0  # seconds, for work that is forecast to give the answer
    MAX_BYTES = 1.7e9

    def __init__(self) -> None:
        self.spent = 0.0
        self._allowed = self.TRIAL_SECONDS

    def plan(self, seconds: float, memory: float, cause: str) -> None:
        """Takes a forecast of all that the answer still needs. If it fits, that much is allowed, and a trial more."""
        if not (self.spent + seconds <= self.MAX_SECONDS and memory <= self.MAX_BYTES):
            raise OutOfReach(cause)
        self._allowed = min(max(self._allowed, self.spent + seconds + self.TRIAL_SECONDS), self.MAX_SECONDS)

    def check(self, seconds: float, memory: float, cause: str) -> None:
        """Takes a forecast of work that is not worth beginning unless it can be finished."""
        if not (self.spent + seconds <= self._allowed and memory <= self.MAX_BYTES):
            raise OutOfReach(cause)

    def spend(self, seconds: float, memory: float, cause: str) -> None:
        """Counts work that is about to be done."""
        self.check(seconds, memory, cause)
        self.spent += seconds

    def plan_and_spend(self, seconds: float, memory: float, cause: str) -> None:
        """Counts work that is needed in any case, so that only `MAX_SECONDS` and `MAX_BYTES` limit it."""
        self.plan(seconds, memory, cause)
        self.spend(seconds, memory, cause)


@dataclass
class Level:
    """A truncation level, with a forecast of how far to raise it.

    The truncation probability is taken to fall geometrically with the level, at the rate seen over the last rise.

    Attributes:
        value: The level.
        probability: The truncation probability that was last observed.
        rate: The fall in its logarithm for each unit of the last observed rise.
        rise: How much the level has been raised since that observation.
    """

    value: float
    probability: float = 1.0
    rate: float = 0.0
    rise: float = 0.0

    def raise_to(self, value: float) -> None:
        self.value, self.rise = value, value - self.value

    def observe(self, probability: float) -> None:
        """Records the truncation probability at this level."""
        if self.rise:
            is_positive = probability and self.probability
            self.rate = math.log(self.probability / probability) / self.rise if is_positive else 0.0
        self.probability, self.rise = probability, 0

    def rise_for(self, factor: float, least_rate: float = 0.0) -> float:
        """The rise that should divide the probability by `factor`. It is infinite if the probability does not fall."""
        rate = max(self.rate, least_rate)
        return math.log(factor) / rate if rate > 0 else math.inf


class Approximation(NamedTuple):
    """What one cut answers. The numbers may be arrays of one shape.

    Attributes:
        unseen: By how much the states past the cut could change the value. For a tail it is at least their chance.
        scale: The size to which the accuracy is relative, if not the value's own.
        is_proved: No cut could change the value, as when this one leaves nothing out.
    """

    value: Any
    error: Any
    scale: Any = None
    is_exact: bool = False


class Convergence(NamedTuple):
    """The value at the first depth that confirms the one before, or else at the last in reach.

    Attributes:
        change: The greatest difference from the value before, as a share of the scale.
        unseen: Likewise, the most that the cut could hide.
        obstacle: Why no deeper cut could be made. It is None if the value is confirmed.
    """

    value: Any
    depth: int
    change: float
    error: float
    obstacle: NoExactSolution | None = None

    def or_warn(self, what: str) -> Any:
        """The value. Unless it is confirmed, it comes with an AccuracyWarning about `what`, such as "this tail"."""
        if self.obstacle:
            details = f"the two deepest cuts differ by {self.change:.1g} of its value"
            if self.error > self.change:
                amount = f"{self.error:.1g} of it" if self.error < 1 else "more than all of it"
                details += f", and states too rare to explore may hold {amount}"
            message = f"{what} is not confirmed: {details}. No deeper cut is made, as {self.obstacle}"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return self.value

    def or_refuse(self) -> Any:
        """The value if it is confirmed. Otherwise the obstacle is raised."""
        if self.obstacle:
            raise self.obstacle
        return self.value


def confirm(read: Callable[[int], Approximation], accuracy: float) -> Convergence:
    """Reads the cuts at depths 0, 1, 2, … until one confirms the one before to that relative accuracy.

    Each cut must leave out at most about a tenth of what the one before did. Where a depth is out of reach, `read`
    raises NoExactSolution, as a `Budget` does. That passes through if there are not even two cuts to compare.
    """
    before = read(0)
    result = Convergence(before.value, 0, 0.0, 0.0)
    while not before.is_exact:
        try:
            answer = read(result.depth + 1)
        except NoExactSolution as obstacle:
            if result.depth == 0:
                raise
            return result._replace(obstacle=obstacle)
        change, error = (0.0, 0.0) if answer.is_exact else _relative_errors(before, answer)
        before, result = answer, Convergence(answer.value, result.depth + 1, change, error)
        if change <= accuracy and error <= accuracy:
            break
    return result


class Truncations(Generic[_Solved]):
    """Ever deeper cuts of one model. Each is made when first needed and kept, so no answer depends on earlier ones."""

    def __init__(self, sequence: Iterator[_Solved]) -> None:
        self._sequence = sequence
        self._solved: list[_Solved] = []
        self._obstacle = "the result is a copy, or its search was interrupted"

    def at(self, depth: int) -> _Solved:
        """Raises the NoExactSolution that ended `deeper`, if that came before this depth."""
        while depth >= len(self._solved):
            try:
                self._solved.append(next(self._sequence))
            except StopIteration:
                raise OutOfReach(self._obstacle) from None
            except NoExactSolution as obstacle:
                self._sequence, self._obstacle = iter(()), str(obstacle)
                raise
        return self._solved[depth]

    def __getstate__(self) -> dict[str, Any]:
        # A generator cannot be pickled, so a copy keeps only the truncations that are already solved.
        return {**vars(self), "_sequence": iter(())} if isinstance(self._sequence, Generator) else vars(self)


def _relative_errors(before: Approximation, answer: Approximation) -> tuple[float, float]:
    """The change and what is unseen, as shares of the scale."""
    scale = np.abs(answer.value if answer.scale is None else answer.scale)

    def relative(amount: Any) -> float:
        ratios = np.where(amount <= NEGLIGIBLE, 0, amount / scale)
        return float(np.max(np.where(np.isnan(ratios), np.inf, ratios), initial=0))

    with np.errstate(all="ignore"):
        change = np.where(answer.value == before.value, 0, np.abs(np.subtract(answer.value, before.value)))
        return relative(change), relative(np.asarray(answer.error))


# Python's garbage collector, which would go through all the states of a search again and again.


@contextmanager
def collector_paused() -> Iterator[None]:
    """For a search whose states hold no cycles. The collector's passes would take up to a quarter of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
