"""What the solvers behind `best_policy` share: the result, the cost to minimise, and two table look-up policies.

`functools.partial` binds a look-up policy to its tables. Both are written so that the simulator can compile them.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from analytic.arrays import Floats, Integers
from analytic.distributions.expectation import growth_of, values_of
from analytic.models.base import Model
from analytic.results import Penalty, facts_table
from analytic.rules import DROP, PREEMPT, Access, Decision, Slot, State, highest, policy_name
from analytic.solvers.discrete_time.age_distribution import divergence

MAX_RELATIVE_ERROR = 1e-3  # an unconfirmed optimal value is returned with a warning up to this error, and else refused
_HUGE_AGE = 1e30  # stands in for infinity, where a penalty such as x / (1 + x) has no value


@dataclass(frozen=True, eq=False, repr=False)
class Best:
    """An optimal policy, with the least weighted mean age or mean penalty. `best_policy` returns it.

    Attributes:
        value: The optimal long-run mean.
        low: The lower end of the interval in which numerical and truncation errors leave the optimal value.
        high: The upper end of that interval.
        policy: A policy that attains the value. It can be solved and simulated like any other.
        model: The given model, with that policy in place of its own rule.
        reach: The range of states that the policy commonly visits, as a plot should show it: a bound on each source's
            age, on each field of a slotted system's state, or on a queue's age and time in service.
        objective: "mean AoI", or "mean penalty" and the penalty's name.

    Examples:
        >>> best = best_policy(Network([0.9, 0.5]))
        >>> round(best.value, 4)
        2.3508
        >>> best.low <= best.value <= best.high
        True
        >>> round(solve(best.model, source="all").aoi.mean(), 4)
        2.3508
    """

    value: float
    low: float
    high: float
    model: Model
    reach: tuple[float, ...]
    objective: str

    @property
    def policy(self) -> Any:
        """A policy that attains the value. It can be solved and simulated like any other."""
        return self.model.policy  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return f"<Best policy: {self.objective} {self.value:.8g}, between {self.low:.8g} and {self.high:.8g}>"

    def _repr_html_(self) -> str:
        return facts_table("Best policy", {self.objective: self.value, "low": self.low, "high": self.high})


@dataclass(frozen=True)
class Cost:
    """The function of the age whose mean is minimised: a user's penalty, or the age itself."""

    penalty: Penalty | None

    @property
    def objective(self) -> str:
        return "mean AoI" if self.penalty is None else f"mean penalty {policy_name(self.penalty)}"

    def __call__(self, ages: ArrayLike) -> Floats:
        points = np.asarray(ages, dtype=float)
        return points if self.penalty is None else values_of(self.penalty, points)

    def rising(self, ages: ArrayLike) -> Floats:
        """The costs of ascending ages. They must not fall, or truncating the ages would give no lower bound."""
        costs = self(ages)
        falls = costs[1:] < costs[:-1] - 1e-9 * np.abs(np.nan_to_num(costs[:-1]))
        if falls.any():
            age = np.asarray(ages)[falls.argmax()]
            raise ValueError(f"the best policy needs a penalty that never falls as the age grows; it does at {age:g}")
        return costs

    def at_infinity(self) -> float:
        """The cost of a source that never delivers."""
        large, larger = self([math.sqrt(_HUGE_AGE), _HUGE_AGE])
        return float(larger) if math.isclose(large, larger, rel_tol=1e-7, abs_tol=1e-12) else math.inf

    def diverges(self, decay: float) -> bool:
        """Whether its mean is proved infinite if the age's tail falls by no more than the factor `decay` a slot."""
        if self.penalty is None or decay == 0:
            return False
        if growth_of(self, 1):
            return divergence(self, decay) > 0
        return bool(self([2**20])[0] == math.inf)

    def increase(self, younger: float, older: float) -> float:
        """How much the cost differs between two ages."""
        return float(np.ptp(self([younger, older])))

    def first_increase(self, start: float) -> float:
        """The increase from `start` to its `first_rise`. It gives the cost a scale where its mean is near 0."""
        return self.increase(start, self.first_rise(start))

    def first_rise(self, start: float) -> float:
        """The first of start, 2·start, 4·start, … that costs more than `start`; itself if none does."""
        ages = start * 2.0 ** np.arange(40)
        for age in ages[1:]:
            before, after = self.rising([start, age])
            if after > before:
                return float(age)
        return start


def best_schedule(
    slot: Slot, sources: Integers, places: Integers, levels: Floats, choices: Integers, actions: Floats
) -> Access:
    """Looks up which sources of a network transmit. An age past the end of the table counts as its last.

    Args:
        sources: The sources that the table covers. The others never transmit.
        places: What the k-th of them adds to the state's index, by [k, age, held + 1, channel state].
        levels: The success probability that identifies each channel state, by [k, channel state].
        choices: For each index, a row of `actions`.
        actions: By [action, source], 1 if the source transmits.
    """
    index = 0
    for k in range(len(sources)):
        source = sources[k]
        age = min(slot.ages[source], places.shape[1] - 1)
        held = min(slot.held[source] + 1, places.shape[2] - 1)
        channel = 0
        for state in range(levels.shape[1]):
            if levels[k, state] == slot.success[source]:
                channel = state
        index += places[k, age, held, channel]
    return highest(actions[choices[index]])


def best_preemption(state: State, ages: Floats, times: Floats, table: NDArray[np.bool_]) -> Decision:
    """Looks up whether a packet that arrives at a busy server preempts the one in service.

    The table's rows are the monitor's age when the service began, split at `ages`. Its columns are the time in service,
    split at `times`.
    """
    row = np.searchsorted(ages, state.age - state.elapsed)
    column = np.searchsorted(times, state.elapsed)
    return PREEMPT if table[row, column] else DROP
