"""Random variates for the queue simulators, and the unit of time in which they are given.

Time is counted in *ticks*. In floating point 0.1 + 0.1 + 0.1 is not 0.3, so rounding would decide the order of events
that should coincide. A tick is therefore chosen so that each of the queue's constant times is an integer number of
ticks. Sums of integers are exact, and so are their ties. Throughout, `rate` is the number of ticks per unit of time.

A stream gives the same variates however it is split into blocks, so the size of a block never changes a run.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

import numpy as np
from numpy.random import PCG64, Generator, SeedSequence

from analytic.arrays import Floats
from analytic.distributions.arrivals import Arrivals, AtWill, Periodic
from analytic.distributions.general import Empirical, ScipyDistribution
from analytic.distributions.phase_type import ErlangMixture, MarkovArrivals, PhaseType
from analytic.jit import compiled
from analytic.models.queue import Queue

Stream = Callable[[Floats], None]  # fills the array with the next variates
Sampler = Callable[["Seed"], Stream]  # starts an independent stream, which uses the seed's children 0 and 1

_MAX_TICKS = 2**26  # in a typical constant time; the clock then stays exact for over 1e8 such times


def ticks_per_unit(queue: Queue) -> float:
    """The `rate` of the queue's clock. It is 1 if there are no constant times, or they are incommensurable."""
    services = [hop.service_of(source) for hop in queue.hops for source in range(len(queue.sources))]
    distributions = {id(distribution): distribution for distribution in (*queue.sources, *services)}.values()
    constants = np.concatenate([[hop.deadline for hop in queue.hops], *map(_constants, distributions)])
    atoms = np.concatenate([_atoms(distribution) for distribution in distributions])
    offsets = np.array([source.offset for source in queue.sources if isinstance(source, Periodic)])
    # An offset drawn at random is incommensurable with every other time. Leaving it out keeps the others' ties exact.
    for parts in ((constants, atoms, offsets), (constants, atoms), (constants,)):
        if rate := _common_rate(np.concatenate(parts)):
            return rate
    return 1.0


def _constants(distribution: Arrivals) -> Floats:
    match distribution:
        case Empirical(values=values):
            return values
        case AtWill(threshold=gap) | Periodic(period=gap):
            return np.array([gap])
    return np.empty(0)


def _atoms(distribution: Arrivals) -> Floats:
    """Typical values of a discrete SciPy distribution: its quantiles from 1 % to 90 %."""
    if isinstance(distribution, ScipyDistribution) and distribution.is_discrete:
        return distribution.ppf(np.linspace(0.01, 0.9, 32))
    return np.empty(0)


def _common_rate(times: Floats) -> float | None:
    """A number of ticks per unit that makes every time an integer, or None if none is found within `_MAX_TICKS`."""
    times = np.unique(times[(times > 0) & (times < math.inf)])
    if len(times) == 0:
        return 1.0
    # An integer rate is tried first, because dividing by it gives decimal times back exactly.
    for rate in (1.0, 1 / float(times[0])):
        while rate * times[0] <= _MAX_TICKS:
            is_integer = _is_integer(times * rate)
            if is_integer.all():
                return rate
            rate *= _denominator(times[is_integer.argmin()] * rate)
    return None


def in_ticks(constants: Floats, rate: float) -> Floats:
    """The times in ticks. A value within rounding error of an integer becomes that integer."""
    ticks = constants * rate
    return np.where(_is_integer(ticks), np.rint(ticks), ticks)


def _is_integer(ticks: Floats) -> np.ndarray:
    nearest = np.rint(ticks)
    with np.errstate(invalid="ignore"):  # infinity is not an integer
        return np.abs(ticks - nearest) <= 2e-15 * nearest


def _denominator(value: float) -> float:
    """A factor that makes the value an integer: a denominator up to 10⁶, else a power of ten, else infinity."""
    simplest = Fraction(value).limit_denominator(10**6).denominator
    for factor in (simplest, *(10.0**k for k in range(7, 23))):
        if _is_integer(value * np.array(factor)):
            return factor
    return math.inf


class Seed:
    """A node of the tree of seeds that `SeedSequence.spawn` would make, reached without making the other nodes."""

    def __init__(self, root: SeedSequence, path: tuple[int, ...] = ()) -> None:
        self._root, self._path = root, path

    def child(self, number: int) -> "Seed":
        return Seed(self._root, (*self._path, number))

    def generator(self) -> Generator:
        root = self._root
        sequence = SeedSequence(root.entropy, spawn_key=(*root.spawn_key, *self._path), pool_size=root.pool_size)
        return Generator(PCG64(sequence))


def sampler(distribution: Arrivals, rate: float, sources: int) -> Sampler:
    """The sampler of a distribution's times in ticks, for a queue with that many sources."""
    match distribution:
        case ErlangMixture(branches=branches):
            weights, orders, rates = np.array(branches, dtype=float).T
            return partial(_erlang_stream, weights.cumsum()[:-1], orders, rate / rates)
        case PhaseType(matrix=matrix, exits=exits, alpha=alpha):
            return partial(_markov_stream, _cumulative_rates(matrix, np.outer(exits, alpha)), alpha, rate)
        case MarkovArrivals(d0=d0, d1=d1, arrival_flow=flow):
            return partial(_markov_stream, _cumulative_rates(d0, d1), flow, rate)
        case Empirical(values=values):
            return partial(_empirical_stream, in_ticks(values, rate))
        case AtWill(threshold=gap) | Periodic(period=gap):
            return partial(_empirical_stream, in_ticks(np.array([gap]), rate))
    # Some of SciPy's variates depend on how many are drawn at once, so another batch size would change a seed's run.
    return partial(_scipy_stream, distribution, rate, max(1024, 16384 // sources))


def _erlang_stream(cumulative_weights: Floats, orders: Floats, scales: Floats, seed: Seed) -> Stream:
    """A mixture of Erlang distributions, by the composition method. The last cumulative weight, 1, is left out."""
    rng = seed.child(0).generator()
    branch_rng = seed.child(1).generator() if len(cumulative_weights) else None
    is_exponential = orders.max() == 1

    def fill(times: Floats) -> None:
        branch = cumulative_weights.searchsorted(branch_rng.random(len(times)), side="right") if branch_rng else 0
        if is_exponential:
            rng.standard_exponential(out=times)
        else:
            rng.standard_gamma(orders[branch], out=times)
        times *= scales[branch]

    return fill


def _empirical_stream(values: Floats, seed: Seed) -> Stream:
    """Equally likely values. A constant needs no generator."""
    if len(values) == 1:
        return lambda times: times.fill(values[0])
    rng = seed.child(0).generator()
    return lambda times: np.copyto(times, values[rng.integers(len(values), size=len(times))])


def _scipy_stream(distribution: ScipyDistribution, rate: float, batch_size: int, seed: Seed) -> Stream:
    """Draws in batches of a fixed size, and keeps the unused variates for the next block."""
    rng = seed.child(0).generator()
    unused = np.empty(0)

    def fill(times: Floats) -> None:
        nonlocal unused
        while len(unused) < len(times):
            values = distribution.draw(batch_size, rng)
            if not values.min() >= 0:  # the clock would run backwards, or stop at a NaN
                raise ValueError(f"{distribution!r:.60} drew {values.min()}, which is not a valid time")
            unused = np.concatenate([unused, in_ticks(values, rate) if distribution.is_discrete else values * rate])
        times[:] = unused[: len(times)]
        unused = unused[len(times) :]

    return fill


def _cumulative_rates(d0: Floats, d1: Floats) -> Floats:
    """For each phase, the running sum of its transition rates: those of D0 off the diagonal, then those of D1."""
    return np.hstack([d0 - np.diag(d0.diagonal()), d1]).cumsum(axis=1)


def _markov_stream(cumulative: Floats, initial: Floats, rate: float, seed: Seed) -> Stream:
    """The interarrival times of a Markovian arrival process, whose first phase is drawn in proportion to `initial`.

    A phase-type distribution is the special case that restarts from `alpha` after each absorption.
    """
    rng = seed.child(0).generator()
    phase = int(rng.choice(len(initial), p=initial / initial.sum()))

    def fill(times: Floats) -> None:
        nonlocal phase
        times.fill(0)
        phase = _simulate_phases(rng, cumulative, phase, times)
        times *= rate

    return fill


@compiled
def _simulate_phases(rng: Generator, cumulative: Floats, phase: int, times: Floats) -> int:
    """Add the next interarrival times to `times`, one transition at a time, and return the phase reached."""
    order = len(cumulative)
    done = 0
    while done < len(times):
        total_rate = cumulative[phase, -1]
        times[done] += rng.standard_exponential() / total_rate
        transition = np.searchsorted(cumulative[phase], (1 - rng.random()) * total_rate)
        done += transition >= order
        phase = int(transition % order)
    return phase
