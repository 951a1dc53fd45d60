"""What can be a distribution of times or an arrival process, and which special kind a given one is."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from analytic import validation
from analytic.arrays import EqualByKey
from analytic.distributions.general import Empirical, ScipyDistribution, is_scipy
from analytic.distributions.phase_type import MAX_ORDER, MarkovArrivals, PhaseType, erlang

# Sources that send by a rule, not after independent random gaps.


@dataclass(frozen=True, eq=False)
class AtWill(EqualByKey):
    threshold: float

    def key(self) -> tuple[Any, ...]:
        return "at_will", self.threshold

    def __repr__(self) -> str:
        return f"at_will(threshold={self.threshold:g})"


@dataclass(frozen=True, eq=False)
class Periodic(EqualByKey):
    period: float
    offset: float

    def key(self) -> tuple[Any, ...]:
        return "periodic", self.period, self.offset

    def moment(self, order: int) -> float:
        """A moment of the time between two arrivals."""
        return self.period**order

    def mean(self) -> float:
        return self.period

    def __repr__(self) -> str:
        return f"periodic(period={self.period:g}, offset={self.offset:g})"


def at_will(threshold: float = 0) -> AtWill:
    """A source that sends once a server is free for it and its last packet is at least `threshold` old."""
    return AtWill(validation.non_negative("threshold", threshold))


def periodic(period: float, offset: float = 0) -> Periodic:
    """A source that sends at offset, offset + period, offset + 2·period, …"""
    return Periodic(validation.positive("period", period), validation.non_negative("offset", offset))


Distribution = PhaseType | Empirical | ScipyDistribution
Arrivals = Distribution | MarkovArrivals | Periodic | AtWill


def as_distribution(role: str, given: Any) -> Distribution:
    """A user's distribution of times, checked. `role` names it in messages."""
    if isinstance(given, (PhaseType, Empirical)):
        return given
    if isinstance(given, (MarkovArrivals, Periodic, AtWill)):
        raise ValueError(f"{describe(given)} describes arrivals; it cannot be {role}")
    if not isinstance(given, ScipyDistribution):
        if not is_scipy(given):
            raise ValueError(f"{role} must be a distribution, such as exponential(rate=1), got {given!r:.60}")
        given = ScipyDistribution(given)
    least = given.support()[0]
    if np.ndim(least) or not least >= 0 or not 0 < given.mean() < math.inf:
        raise ValueError(f"{role} must be one distribution of times: never negative, with a finite positive mean")
    return given


def as_arrivals(given: Any) -> Arrivals:
    """A user's interarrival distribution or arrival process, checked."""
    return given if isinstance(given, (MarkovArrivals, Periodic, AtWill)) else as_distribution("arrivals", given)


def describe(arrivals: Arrivals) -> str:
    """A short name for messages."""
    text = repr(arrivals)
    return text if len(text) < 60 else text[:57] + "..."


def period_of(arrivals: Arrivals) -> float | None:
    """The gap of a strictly periodic source, or the value of a constant time."""
    if isinstance(arrivals, Periodic):
        return arrivals.period
    if isinstance(arrivals, Empirical) and np.ptp(arrivals.values) == 0:
        return float(arrivals.values[0])
    return None


def as_phase_type(given: Any) -> Any:
    """The Erlang distribution that a SciPy one is in disguise, such as gamma(1, 1/3). Anything else passes through."""
    if not isinstance(given, ScipyDistribution) or tuple(given.support()) != (0, math.inf) or given.is_discrete:
        return given
    shape = given.mean() / given.var() * given.mean() if given.var() > 0 else 0
    if not 1 <= round(shape) <= MAX_ORDER or abs(shape - round(shape)) > 1e-11 * shape:
        return given
    candidate = erlang(given.mean(), round(shape))
    x = given.mean() * np.exp(np.linspace(-4, 4, 33) / math.sqrt(shape))
    return candidate if np.allclose(given.pdf(x), candidate.pdf(x), rtol=1e-9, atol=0) else given
