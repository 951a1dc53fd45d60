"""Periodic and at-will sources, and the checks that turn a user's input into a distribution or an arrival process."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from analytic import validation
from analytic.arrays import EqualByKey
from analytic.distributions.general import Empirical, ScipyDistribution, is_scipy
from analytic.distributions.phase_type import MAX_ORDER, MarkovArrivals, PhaseType, erlang


@dataclass(frozen=True, eq=False)
class AtWill(EqualByKey):
    """A generate-at-will source. `at_will` builds one.

    Attributes:
        threshold: The least time between two of its packets.

    Examples:
        >>> at_will(0.5).threshold
        0.5
    """

    threshold: float

    def key(self) -> tuple[Any, ...]:
        return "at_will", self.threshold

    def __repr__(self) -> str:
        return f"at_will(threshold={self.threshold:g})"


@dataclass(frozen=True, eq=False)
class Periodic(EqualByKey):
    """A strictly periodic source. `periodic` builds one.

    Attributes:
        period: The time between two packets.
        offset: The time of the first packet.

    Examples:
        >>> source = periodic(4, offset=1)
        >>> source.mean(), source.moment(2)
        (4.0, 16.0)
    """

    period: float
    offset: float

    def key(self) -> tuple[Any, ...]:
        return "periodic", self.period, self.offset

    def moment(self, order: int) -> float:
        """The raw moment of the interarrival time, period^order."""
        return self.period**order

    def mean(self) -> float:
        """The mean interarrival time, which is the period."""
        return self.period

    def __repr__(self) -> str:
        return f"periodic(period={self.period:g}, offset={self.offset:g})"


Distribution = PhaseType | Empirical | ScipyDistribution
Arrivals = Distribution | MarkovArrivals | Periodic | AtWill


def at_will(threshold: float = 0) -> AtWill:
    """A generate-at-will source: it makes a fresh packet when a server of the first hop is free for it.

    Its packets never wait at that hop. `run` simulates such a source, but `solve` does not take it.

    Args:
        threshold: It also waits until its last packet is this old. 0 is the zero-wait policy.

    Returns:
        A source, to give as a queue's `arrivals`.

    Examples:
        >>> queue = Queue(at_will(), deterministic(1))
        >>> round(run(queue, packets=1000, engine="simpy", seed=1).aoi.mean().value, 2)
        1.5
    """
    return AtWill(validation.non_negative("threshold", threshold))


def periodic(period: float, offset: float = 0) -> Periodic:
    """A source that sends at offset, offset + period, offset + 2·period, …

    `solve` takes a queue with one such source.

    Args:
        period: The time between two packets.
        offset: The time of the first packet. Sources of equal period stay in step, so their offsets matter.

    Returns:
        A source, to give as a queue's `arrivals`.

    Examples:
        >>> round(solve(Queue(periodic(4), exponential(1), preempt=1)).aoi.mean(), 6)
        3.0
    """
    return Periodic(validation.positive("period", period), validation.non_negative("offset", offset))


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
    """The period of a strictly periodic source, or the value of a constant time. None for anything else."""
    if isinstance(arrivals, Periodic):
        return arrivals.period
    if isinstance(arrivals, Empirical) and np.ptp(arrivals.values) == 0:
        return float(arrivals.values[0])
    return None


def as_phase_type(given: Any) -> Any:
    """The Erlang distribution that equals a SciPy one, such as gamma(1, 1/3). Anything else is returned as it is."""
    if not isinstance(given, ScipyDistribution) or tuple(given.support()) != (0, math.inf) or given.is_discrete:
        return given
    shape = given.mean() / given.var() * given.mean() if given.var() > 0 else 0
    if not 1 <= round(shape) <= MAX_ORDER or abs(shape - round(shape)) > 1e-11 * shape:
        return given
    candidate = erlang(given.mean(), round(shape))
    x = given.mean() * np.exp(np.linspace(-4, 4, 33) / math.sqrt(shape))
    return candidate if np.allclose(given.pdf(x), candidate.pdf(x), rtol=1e-9, atol=0) else given
