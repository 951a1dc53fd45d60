"""State-space truncation: when an answer from finitely many of a model's states is accepted.

A solver produces a sequence of truncations with ever higher levels. A truncation's index in it is its *depth*. An
answer is *confirmed* at the first depth where two conditions hold to the required accuracy:

1. The answer agrees with that of the depth before.
2. The solver's estimate of the truncation error is small. Agreement alone is not enough: two truncations both give 0
for a tail that lies above both levels. The estimate is never added to the answer.

`confirm` applies this rule, `Truncations` caches the sequence, and `WorkLimit` ends it.

Each solver chooses its own levels, because each truncates something different. An infinite buffer has one `Level`, and
a slotted system one for each field. A network's chain has none: it is explored in order of probability flow. A
network's MDP needs a small error in the cost rather than a small probability, and reads its levels from the cost.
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

NEGLIGIBLE = 1e-280  # a probability below this counts as 0

_Solved = TypeVar("_Solved")


class OutOfReach(NoExactSolution):
    """The truncation level cannot be raised. The message is a clause that names the cause."""


class WorkLimit:
    """The time and memory that all the truncations of one model may take together.

    Time is estimated from counts of operations and never read from a clock, so that no answer depends on the machine or
    its load. A second is what a core of 2025 does in about one.

    Every method takes the `seconds` of some work, the total `memory` in bytes that would then be held, and the `cause`
    with which it raises OutOfReach if either is too much.
    """

    TRIAL_SECONDS = 3.5  # for work that may not lead to an answer
    MAX_SECONDS = 60.0  # for work that is forecast to give the answer
    MAX_BYTES = 1.7e9

    def __init__(self) -> None:
        self.spent = 0.0
        self._allowed = self.TRIAL_SECONDS

    def plan(self, seconds: float, memory: float, cause: str) -> None:
        """Takes a forecast of all the work still needed. If it fits, that much is allowed, plus `TRIAL_SECONDS`."""
        if not (self.spent + seconds <= self.MAX_SECONDS and memory <= self.MAX_BYTES):
            raise OutOfReach(cause)
        self._allowed = min(max(self._allowed, self.spent + seconds + self.TRIAL_SECONDS), self.MAX_SECONDS)

    def check(self, seconds: float, memory: float, cause: str) -> None:
        """Checks that some work fits in the time already allowed, without counting it."""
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


class Truncations(Generic[_Solved]):
    """The solved truncations of one model, by depth.

    Each is solved when first needed and then kept, so that no answer depends on what was asked before.
    """

    def __init__(self, sequence: Iterator[_Solved]) -> None:
        self._sequence = sequence
        self._solved: list[_Solved] = []
        self._obstacle = "the result is a copy, or its computation was interrupted"

    def at(self, depth: int) -> _Solved:
        """The truncation at this depth. Raises the NoExactSolution that ended the sequence, if it ends before."""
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


class Approximation(NamedTuple):
    """The answer from one truncation. The numbers may be arrays of one shape.

    Attributes:
        value: The answer.
        error: An estimate of its absolute truncation error. For a tail it is at least the truncation probability.
        scale: The size to which the accuracy is relative, if not that of the value.
        is_exact: No higher level could change the value, as when no state is left out.
    """

    value: Any
    error: Any
    scale: Any = None
    is_exact: bool = False


class Convergence(NamedTuple):
    """The value at the first depth that confirms it, or else at the last depth within reach.

    Attributes:
        change: The greatest difference from the value at the depth before, relative to the scale.
        error: The greatest estimated truncation error, relative to the scale.
        obstacle: Why the level could not be raised further. It is None if the value is confirmed.
    """

    value: Any
    depth: int
    change: float
    error: float
    obstacle: NoExactSolution | None = None

    def or_warn(self, what: str) -> Any:
        """The value. Unless it is confirmed, it comes with an AccuracyWarning about `what`, such as "this tail"."""
        if self.obstacle:
            details = f"the last two truncations differ by {self.change:.1g} of its value"
            if self.error > self.change:
                amount = f"{self.error:.1g} of it" if self.error < 1 else "more than all of it"
                details += f", and the states left out may hold {amount}"
            message = f"{what} is not confirmed: {details}. No higher truncation level is tried, as {self.obstacle}"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return self.value

    def or_refuse(self) -> Any:
        """The value if it is confirmed. Otherwise the obstacle is raised."""
        if self.obstacle:
            raise self.obstacle
        return self.value


def confirm(read: Callable[[int], Approximation], accuracy: float) -> Convergence:
    """Calls `read` at the depths 0, 1, 2, … until its answer is confirmed to this relative accuracy.

    Each truncation must leave out at most about a tenth of what the one before did. Where a depth is out of reach,
    `read` raises NoExactSolution, as a `WorkLimit` does. That is passed on if there are not even two answers to
    compare.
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


def _relative_errors(before: Approximation, answer: Approximation) -> tuple[float, float]:
    """The change between two answers, and the truncation error of the second, both relative to its scale."""
    scale = np.abs(answer.value if answer.scale is None else answer.scale)

    def relative(amount: Any) -> float:
        ratios = np.where(amount <= NEGLIGIBLE, 0, amount / scale)
        return float(np.max(np.where(np.isnan(ratios), np.inf, ratios), initial=0))

    with np.errstate(all="ignore"):
        change = np.where(answer.value == before.value, 0, np.abs(np.subtract(answer.value, before.value)))
        return relative(change), relative(np.asarray(answer.error))


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pauses Python's garbage collector while states without reference cycles are enumerated.

    It would scan all the states again and again, which takes up to a quarter of the time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
