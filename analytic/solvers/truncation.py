"""The one rule for a model that has too many states, and is cut: an answer counts only if a deeper cut confirms it.

Two cuts also agree if neither reaches what was asked, such as a tail past both. So a solver says with each answer how
much its cut could hide of it, and that must be small too. It never adds this estimate to the answer.
"""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from analytic.errors import AccuracyWarning, NoExactSolution

FAINT = 1e-280  # chances below this are not told from 0

Cut = TypeVar("Cut")


class OutOfReach(NoExactSolution):
    """No deeper cut can be made. The message is a clause that names the cause."""


class Budget:
    """The time and memory for all the cuts of one model.

    Time is counted work, never read from a clock, so that no answer depends on the machine or its load. The unit is
    what a core of 2025 does in about a second. `memory` is all the bytes that would then be held, and `cause` the
    message of the OutOfReach that is raised if the work is too much.
    """

    TRIAL = 3.5  # seconds, for work that may come to nothing
    MOST = 60.0  # seconds, for work that is forecast to give the answer
    MEMORY = 1.7e9

    def __init__(self) -> None:
        self.spent = 0.0
        self._allowed = self.TRIAL

    def plan(self, seconds: float, memory: float, cause: str) -> None:
        """Takes a forecast of all that the answer still needs. If it fits, that much is allowed, and a trial more."""
        if not (self.spent + seconds <= self.MOST and memory <= self.MEMORY):
            raise OutOfReach(cause)
        self._allowed = min(max(self._allowed, self.spent + seconds + self.TRIAL), self.MOST)

    def check(self, seconds: float, memory: float, cause: str) -> None:
        """Takes a forecast of work that is not worth beginning unless it can be finished."""
        if not (self.spent + seconds <= self._allowed and memory <= self.MEMORY):
            raise OutOfReach(cause)

    def spend(self, seconds: float, memory: float, cause: str) -> None:
        """Counts work that is about to be done."""
        self.check(seconds, memory, cause)
        self.spent += seconds


class Reading(NamedTuple):
    """What one cut answers. The numbers may be arrays of one shape.

    Attributes:
        unseen: By how much the states past the cut could change the value. For a tail it is at least their chance.
        scale: The size to which the accuracy is relative, if not the value's own.
        is_proved: No cut could change the value, as when this one leaves nothing out.
    """

    value: Any
    unseen: Any
    scale: Any = None
    is_proved: bool = False


class Verdict(NamedTuple):
    """The value at the first depth that confirms the one before, or else at the last in reach.

    Attributes:
        change: The greatest difference from the value before, as a share of the scale.
        unseen: Likewise, the most that the cut could hide.
        obstacle: Why no deeper cut could be made. It is None if the value is confirmed.
    """

    value: Any
    depth: int
    change: float
    unseen: float
    obstacle: NoExactSolution | None = None

    def or_warn(self, what: str) -> Any:
        """The value. Unless it is confirmed, it comes with an AccuracyWarning about `what`, such as "this tail"."""
        if self.obstacle:
            doubt = f"the two deepest cuts differ by {self.change:.1g} of its value"
            if self.unseen > self.change:
                hidden = f"{self.unseen:.1g} of it" if self.unseen < 1 else "more than all of it"
                doubt += f", and states too rare to explore may hold {hidden}"
            message = f"{what} is not confirmed: {doubt}. No deeper cut is made, as {self.obstacle}"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return self.value

    def or_refuse(self) -> Any:
        """The value if it is confirmed. Otherwise the obstacle is raised."""
        if self.obstacle:
            raise self.obstacle
        return self.value


def confirm(read: Callable[[int], Reading], accuracy: float) -> Verdict:
    """Reads the cuts at depths 0, 1, 2, … until one confirms the one before to that relative accuracy.

    Each cut must leave out at most about a tenth of what the one before did. Where a depth is out of reach, `read`
    raises NoExactSolution, as a `Budget` does. That passes through if there are not even two cuts to compare.
    """
    before = read(0)
    verdict = Verdict(before.value, 0, 0.0, 0.0)
    while not before.is_proved:
        try:
            reading = read(verdict.depth + 1)
        except NoExactSolution as obstacle:
            if verdict.depth == 0:
                raise
            return verdict._replace(obstacle=obstacle)
        change, unseen = (0.0, 0.0) if reading.is_proved else _doubts(before, reading)
        before, verdict = reading, Verdict(reading.value, verdict.depth + 1, change, unseen)
        if change <= accuracy and unseen <= accuracy:
            break
    return verdict


class Cuts(Generic[Cut]):
    """Ever deeper cuts of one model. Each is made when first needed and kept, so no answer depends on earlier ones."""

    def __init__(self, deeper: Iterator[Cut]) -> None:
        self._deeper = deeper
        self._made: list[Cut] = []
        self._obstacle = "the result is a copy, or its search was interrupted"

    def at(self, depth: int) -> Cut:
        """Raises the NoExactSolution that ended `deeper`, if that came before this depth."""
        while depth >= len(self._made):
            try:
                self._made.append(next(self._deeper))
            except StopIteration:
                raise OutOfReach(self._obstacle) from None
            except NoExactSolution as obstacle:
                self._obstacle = str(obstacle)
                raise
        return self._made[depth]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_deeper": iter(())}


def _doubts(before: Reading, reading: Reading) -> tuple[float, float]:
    """The change and what is unseen, as shares of the scale."""
    scale = np.abs(reading.value if reading.scale is None else reading.scale)

    def share(amount: Any) -> float:
        shares = np.where(amount <= FAINT, 0, amount / scale)
        return float(np.max(np.where(np.isnan(shares), np.inf, shares), initial=0))

    with np.errstate(all="ignore"):
        change = np.where(reading.value == before.value, 0, np.abs(np.subtract(reading.value, before.value)))
        return share(change), share(np.asarray(reading.unseen))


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
