"""Closed forms for the mean age, its second moment and the mean peak age of particular queues.

They share no model building with the exact solvers, so each checks the other. Many hold for general distributions,
which the solvers do not take. A function returns only the values that it has a formula for, and {} if it has none.

Queues are named in Kendall's notation, arrivals/service/servers/capacity, where no capacity means an unlimited one. M
is exponential, D constant, Eₖ Erlang, G general and GI general renewal. A star means that an arrival at a full queue
preempts the packet in service (capacity equal to the servers) or replaces the waiting one (capacity 2).

    Δ     the age
    λ, μ  the rates of Poisson arrivals and of exponential service
    X, S  an interarrival time and a service time; m1, m2 and m3 are the first moments of one of them
    ρ     the load, λ·E[S]
    L     the Laplace transform of S at λ, E[exp(−λS)]; L′ is its derivative there

Each function names the source of its formula, where it has one. docs/literature.md works through examples.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincc

from analytic import disciplines
from analytic.arrays import Floats
from analytic.distributions.arrivals import Arrivals, AtWill, Distribution, Periodic, as_phase_type
from analytic.distributions.general import Empirical
from analytic.distributions.phase_type import ErlangMixture, MarkovArrivals, PhaseType
from analytic.models.queue import Hop, Queue

_MAX_ATOMS = 1_000_000  # of a discrete delay
_MAX_EXPONENT = 50  # a violation probability below exp(−50) adds nothing to a mean

Means = dict[str, float]  # some of aoi_mean, aoi_second_moment and peak_mean


class _Laplace(NamedTuple):
    """A Laplace transform at one point s."""

    value: float  # E[exp(−sX)]
    slope: float  # its derivative in s


def queue_means(queue: Queue, source: int) -> Means:
    """The closed forms that apply to this source of the queue."""
    if any(hop.policy or hop.deadline < math.inf or hop.loss_of(source) == 1 for hop in queue.hops):
        return {}
    if any(isinstance(arrivals, AtWill) for arrivals in queue.sources):
        return _at_will(queue, source)
    if queue.then:
        return _preemptive_tandem(queue, source)
    if queue.servers == math.inf:
        return _infinite_server(queue, source)
    if queue.preempt == 1:
        return _preemptive(queue, source) if queue.servers == 1 else _preemptive_servers(queue)
    return _non_preemptive(queue, source)


# Queues in which every arrival preempts.


def _preemptive(queue: Queue, source: int) -> Means:
    """M/G/1/1* and GI/M/1/1* (Inoue, Masuyama, Takine and Tanaka, 2019).

        M/G/1/1*   E[Δ] = 1/(λL),               E[Δ²] = 2(1 + λL′)/(λL)²
        GI/M/1/1*  E[Δ] = E[X²]/(2E[X]) + 1/μ,  E[Δ²] = E[X³]/(3E[X]) + E[X²]/(μE[X]) + 2/μ²

    The first extends to several sources, with L taken at their total rate, and to loss and retries, with S the time
    until an attempt succeeds. Chen and Huang (2016) treat unlimited retries with exponential service.
    """
    hop, rates = queue.hops[0], [_rate(arrivals) for arrivals in queue.sources]
    if all(rates):
        λ = rates[source]
        L = _with_retries(_transform(hop.service_of(source), sum(rates)), hop.loss_of(source), hop.attempts)
        mean = _reciprocal(λ * L.value)
        return {"aoi_mean": mean, "aoi_second_moment": 2 * (1 + λ * L.slope) * mean * mean}
    arrivals, μ = queue.sources[source], _rate(hop.service_of(source))
    if len(rates) > 1 or not μ or hop.loss_of(source) or isinstance(arrivals, MarkovArrivals):
        return {}
    m1, m2, m3 = (_moment(arrivals, order) for order in (1, 2, 3))
    return {"aoi_mean": m2 / (2 * m1) + 1 / μ, "aoi_second_moment": m3 / (3 * m1) + m2 / (μ * m1) + 2 / μ**2}


def _with_retries(once: _Laplace, loss: float, attempts: float) -> _Laplace:
    """The transform of the time until an attempt succeeds, a time that is infinite if all attempts fail."""
    again = loss * once.value
    beyond = 0.0 if attempts == math.inf else attempts * again**attempts
    series = (1 - again**attempts) / (1 - again)
    return _Laplace((1 - loss) * once.value * series, (1 - loss) * once.slope * (series - beyond) / (1 - again))


def _preemptive_servers(queue: Queue) -> Means:
    """M/M/c/c* with one source, where an arrival preempts the oldest packet (Yates, 2018).

    μ·E[Δ] = Π(c − 1)/c + (1 + Π(1) + … + Π(c − 1))/ρ, where Π(l) is the product of ρ/(i + ρ) over i = 1 … l.
    """
    hop = queue.hops[0]
    λ, μ = _rate(queue.sources[0]), _rate(hop.service_of(0))
    if len(queue.sources) > 1 or not (λ and μ) or hop.loss_of(0):
        return {}
    ρ = λ / μ
    products = np.cumprod(ρ / (np.arange(1, hop.servers) + ρ))
    return {"aoi_mean": (products[-1] / hop.servers + (1 + products.sum()) / ρ) / μ}


def _preemptive_tandem(queue: Queue, source: int) -> Means:
    """M/M/1/1* hops in tandem (Yates, 2018). Δ is a sum of independent exponentials of rates λ, μ₁, μ₂, …"""
    rates = [_rate(queue.sources[source]), *(_rate(hop.service_of(source)) for hop in queue.hops)]
    plain = all(hop.preempt == 1 and hop.servers == 1 and not hop.loss_of(source) for hop in queue.hops)
    if len(queue.sources) > 1 or not (plain and all(rates)):
        return {}
    mean = sum(1 / rate for rate in rates)
    return {"aoi_mean": mean, "aoi_second_moment": mean**2 + sum(1 / rate**2 for rate in rates)}


# One server without preemption.


def _non_preemptive(queue: Queue, source: int) -> Means:
    """Chooses among the formulas for one server without preemption or loss."""
    hop, sources = queue.hops[0], range(len(queue.sources))
    if hop.preempt or hop.servers > 1 or any(map(hop.loss_of, sources)):
        return {}
    rates, services = [_rate(arrivals) for arrivals in queue.sources], [hop.service_of(k) for k in sources]
    discipline = hop.discipline if hop.capacity > 2 else None  # irrelevant with one waiting place
    if len(rates) > 1:
        return _several_sources(rates, services, hop.capacity, source) if all(rates) and not discipline else {}
    λ, service = rates[0], services[0]
    if hop.capacity < math.inf:
        return _small_buffer(λ, service, hop.capacity, hop.replace) if λ else {}
    if λ:
        return _mg1(λ, service, discipline)
    return {} if discipline else _gm1(queue.sources[0], _rate(service))


def _small_buffer(λ: float, service: Distribution, capacity: float, replace: float) -> Means:
    """One Poisson source and capacity 1 or 2.

    M/G/1/1 is a renewal-reward argument: E[Δ] = E[S] + E[Y²]/(2E[Y]), where Y = X + S is the time between deliveries.
    M/G/1/2* is from Inoue and others (2019). M/M/1/1 and M/M/1/2 are treated by Costa and others (2016).
    """
    m1, m2, μ = _moment(service, 1), _moment(service, 2), _rate(service)
    if capacity == 1:
        cycle, cycle_squared = m1 + 1 / λ, m2 + 2 * m1 / λ + 2 / λ**2
        return {"aoi_mean": m1 + cycle_squared / (2 * cycle), "peak_mean": m1 + cycle}
    if capacity == 2 and replace == 1:
        L, slope = _transform(service, λ)
        return {"aoi_mean": (λ * m2 / 2 + L / λ - slope) / (λ * m1 + L) + (1 - L) / λ + slope + m1}
    if capacity == 2 and μ and not replace:
        mean = 1 / λ + 3 / μ - 2 * (λ + μ) / (λ**2 + λ * μ + μ**2)
        return {"aoi_mean": mean, "peak_mean": 1 / λ + 3 / μ - 2 / (λ + μ)}
    return {}


def _mg1(λ: float, service: Distribution, discipline: Any) -> Means:
    """M/G/1 under FCFS or non-preemptive LCFS (Inoue and others, 2019).

        FCFS  E[Δ] = E[S] + λE[S²]/(2(1 − ρ)) + (1 − ρ)/(λL)
        LCFS  E[Δ] = λE[S²]/2 + 2E[S] + (1 − ρ)²/(λL)

    The first two terms under FCFS are the mean delay, by the Pollaczek–Khinchine formula.
    """
    m1, m2 = _moment(service, 1), _moment(service, 2)
    ρ = λ * m1
    if ρ >= 1 or discipline not in (None, disciplines.newest_first):
        return {}
    L = _transform(service, λ).value
    if discipline:
        return {"aoi_mean": λ * m2 / 2 + 2 * m1 + (1 - ρ) ** 2 * _reciprocal(λ * L)}
    delay = m1 + λ * m2 / (2 * (1 - ρ))
    return {"aoi_mean": delay + (1 - ρ) * _reciprocal(λ * L), "peak_mean": delay + 1 / λ}


def _gm1(arrivals: Any, μ: float) -> Means:
    """GI/M/1 under FCFS. Kaul, Yates and Gruteser (2012) treat M/M/1 and D/M/1.

    An arrival finds the server idle with the probability `idle`, the positive root of 1 − idle = E[exp(−μ·idle·X)]. Its
    delay is exponential with rate μ·idle.
    """
    from scipy.optimize import brentq

    if not μ or isinstance(arrivals, MarkovArrivals):
        return {}
    m1, m2 = _moment(arrivals, 1), _moment(arrivals, 2)
    if μ * m1 <= 1 + 1e-3:  # nearer to load 1 the root is lost in rounding
        return {}

    def excess(idle: float) -> float:
        return (1 - _transform(arrivals, μ * idle).value) / idle - 1

    if excess(1e-6) <= 0:
        return {}
    idle = brentq(excess, 1e-6, 1, xtol=1e-300, rtol=1e-15)
    slope = _transform(arrivals, μ * idle).slope
    return {"aoi_mean": m2 / (2 * m1) + 1 / μ - slope / (μ * m1 * idle), "peak_mean": m1 + 1 / (μ * idle)}


def _several_sources(rates: list[float], services: list[Distribution], capacity: float, source: int) -> Means:
    """M/G/1/1 and FCFS M/G/1 with several sources, each with its own service time. ρ is the total load.

    The mean peaks are from Huang and Modiano (2015). The mean age, for a common exponential service, is from Yates and
    Kaul.
    """
    λ, own = rates[source], _moment(services[source], 1)
    ρ, squares = (math.fsum(rate * _moment(S, k) for rate, S in zip(rates, services, strict=True)) for k in (1, 2))
    if capacity == 1:
        return {"peak_mean": own + (1 + ρ) / λ}
    if capacity < math.inf or ρ >= 1:
        return {}
    known = {"peak_mean": 1 / λ + own + squares / (2 * (1 - ρ))}
    μ = _rate(services[0])
    if μ and all(_rate(service) == μ for service in services):
        own_load, other_load = λ / μ, math.fsum(rates[:source] + rates[source + 1 :]) / μ
        E = 2 / (1 + ρ + math.sqrt((1 - ρ) ** 2 + 4 * own_load))
        first = (1 - ρ) / ((ρ - other_load * E) * (1 - ρ * E))  # as Yates and Kaul corrected it
        known["aoi_mean"] = (first + 1 / (1 - ρ) + other_load / own_load) / μ
    return known


# Generate-at-will sources.


def _at_will(queue: Queue, source: int) -> Means:
    """Chooses among the formulas for generate-at-will sources at one server.

    A packet is generated as its service starts, so its delay is its service time. Each mean age is a renewal-reward
    ratio, E[Δ] = E[S] + E[Y²]/(2E[Y]), and the mean peak is E[S] + E[Y]. Without a threshold, Y is the time between the
    source's deliveries.
    """
    hop, sources = queue.hops[0], range(len(queue.sources))
    thresholds = [arrivals.threshold if isinstance(arrivals, AtWill) else math.inf for arrivals in queue.sources]
    losses = [hop.loss_of(k) for k in sources]
    if queue.then or hop.servers > 1 or (any(losses) and hop.attempts > 1):
        return {}
    if len(sources) == 1 and not losses[0]:
        return _with_threshold(hop.service_of(0), thresholds[0])
    # Services of length zero would make ties, which the position in line breaks.
    if any(thresholds) or 1 in losses or any(_can_be_zero(hop.service_of(k)) for k in sources):
        return {}
    if hop.discipline is disciplines.max_age_first or len(sources) == 1:
        return _max_age_first(hop, sources, source)
    if any(losses):
        return {}
    if hop.discipline is None:
        return _cyclic(hop, sources, source)
    if getattr(hop.discipline, "func", None) is disciplines.in_turn:
        return _cyclic(hop, hop.discipline.keywords["pattern"], source)  # type: ignore[attr-defined]
    return {}


def _can_be_zero(service: Distribution) -> bool:
    return bool(service.values.min() == 0 if hasattr(service, "values") else service.cdf(0) > 0)


def _with_threshold(service: Distribution, h: float) -> Means:
    """One source with the threshold h, whose packets are sent Y = max(S, h) apart (see Sun and Cyr, 2019)."""
    m1, m2, m3 = (_moment(service, order) for order in (1, 2, 3))
    if μ := _rate(service):  # exact, where the general case integrates numerically
        tail = math.exp(-μ * h)
        y1 = h + tail / μ
        y2 = h**2 + 2 * tail * (h + 1 / μ) / μ
        y3 = h**3 + 3 * tail * (h**2 + 2 * h / μ + 2 / μ**2) / μ
    else:
        y1, y2, y3 = (raw + _shortfall(service, h, order) for order, raw in enumerate((m1, m2, m3), 1))
    second_moment = (y3 + 3 * y2 * m1 + 3 * y1 * m2) / (3 * y1)
    return {"aoi_mean": m1 + y2 / (2 * y1), "aoi_second_moment": second_moment, "peak_mean": m1 + y1}


def _shortfall(service: Distribution, h: float, order: int) -> float:
    """E[max(S, h)^order] − E[S^order]."""
    return service.expect(lambda x: h**order - np.minimum(x, h) ** order) if h else 0.0


def _max_age_first(hop: Hop, sources: range, source: int) -> Means:
    """Maximum age first (Bedewy, Sun, Kompella and others): each source in turn sends until it succeeds."""
    mean = variance = 0.0
    for k in sources:
        m1, m2, success = _moment(hop.service_of(k), 1), _moment(hop.service_of(k), 2), 1 - hop.loss_of(k)
        mean += m1 / success
        variance += (m2 - m1 * m1) / success + hop.loss_of(k) * (m1 / success) ** 2
    own = _moment(hop.service_of(source), 1)
    return {"aoi_mean": own + (variance + mean * mean) / (2 * mean), "peak_mean": own + mean}


def _cyclic(hop: Hop, pattern: Sequence[int], source: int) -> Means:
    """A cyclic schedule (Gamgam, Akar and Ulukus, 2024). Y is averaged over the source's gaps in one cycle."""
    if source not in pattern:
        return {"aoi_mean": math.inf}
    start = list(pattern).index(source) + 1
    gaps, squares = [], []
    mean = variance = 0.0
    for k in (*pattern[start:], *pattern[:start]):
        m1, m2 = _moment(hop.service_of(k), 1), _moment(hop.service_of(k), 2)
        mean += m1
        variance += m2 - m1 * m1
        if k == source:
            gaps.append(mean)
            squares.append(variance + mean * mean)
            mean = variance = 0.0
    own = _moment(hop.service_of(source), 1)
    return {"aoi_mean": own + sum(squares) / (2 * sum(gaps)), "peak_mean": own + sum(gaps) / len(gaps)}


# Infinitely many servers.


def _infinite_server(queue: Queue, source: int) -> Means:
    """M/G/∞, a pure delay: P(Δ > x) = exp(−λ·∫₀ˣ F), where F is the cdf of S. Loss thins the arrivals."""
    hop = queue.hops[0]
    λ = _rate(queue.sources[source]) * (1 - hop.loss_of(source))
    if not λ or (hop.loss_of(source) and hop.attempts > 1):
        return {}
    delay: Any = hop.service_of(source)
    if isinstance(delay, Empirical):
        values = np.sort(delay.values)
        return {"aoi_mean": _discrete_delay_mean(λ, values, np.arange(1, len(values) + 1) / len(values))}
    if getattr(delay, "is_discrete", False):
        values = delay.atoms(_MAX_ATOMS)
        if delay.sf(values[-1]) > 1e-15 and λ * (values[-1] - delay.mean()) < _MAX_EXPONENT:
            return {}
        midpoints = (values + np.append(values[1:], values[-1] + 1)) / 2
        return {"aoi_mean": _discrete_delay_mean(λ, values, delay.cdf(midpoints))}
    return {"aoi_mean": _continuous_delay_mean(λ, delay)}


def _discrete_delay_mean(λ: float, values: Floats, cdf: Floats) -> float:
    """∫ P(Δ > x) dx for a discrete delay. Between two of its `values` the integrand is exponential."""
    from scipy.special import exprel

    widths = np.diff(values)
    falls = λ * cdf[:-1] * widths
    tails = np.exp(-np.append(0, np.cumsum(falls)))
    return float(values[0] + tails[:-1] @ (widths * exprel(-falls)) + tails[-1] / (λ * cdf[-1]))


def _continuous_delay_mean(λ: float, delay: Any) -> float:
    """∫ P(Δ > x) dx, with both integrals solved as one differential equation in the time unit 1/λ.

    The solver restarts at quantiles of the delay, so that it cannot step over a narrow distribution.
    """
    from scipy.integrate import solve_ivp

    def slope(x: float, state: Floats) -> list[float]:
        return [float(delay.cdf(x / λ)), math.exp(-min(max(state[0], 0), 700))]

    breakpoints = (λ * np.asarray(delay.ppf([0, 1e-12, 1e-6, 0.01, 0.25, 0.5, 0.75, 0.99, 1 - 1e-6]))).tolist()
    x = breakpoints.pop(0)
    exponent, mean = 0.0, x
    while exponent < _MAX_EXPONENT:
        end = min(breakpoints[0] if breakpoints else math.inf, 2 * x + 1)
        breakpoints = [point for point in breakpoints if point > end]
        if end > x:
            exponent, mean = solve_ivp(slope, (x, end), [exponent, mean], "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
        x = end
    return mean / λ


# Constant service.


def constant_service_tail(rate: float, order: int, service: float, x: float) -> float:
    """The exact violation probability P(Δ > x) in Eₖ/D/1/1, for the paper's Figure 9.

    With the service time d and the idle time I, it is E[min((2d + I − x)⁺, d + I)] / (d + E[I]). I is Erlang, with as
    many phases as the next arrival has left when a service ends. `rate` is λ and `order` is k.
    """
    phase_rate = rate * order
    counts = np.arange(int(phase_rate * service + 40 * math.sqrt(phase_rate * service) + 40))
    poisson = np.exp([n * math.log(phase_rate * service) - phase_rate * service - math.lgamma(n + 1) for n in counts])
    left = order - counts % order
    return float(poisson @ _time_above(left, phase_rate, service, x) / (service + poisson @ left / phase_rate))


def constant_service_bound(rate: float, order: int, service: float, x: float) -> float:
    """An upper bound on `constant_service_tail`, for the paper's Figure 9.

    It takes a full interarrival time for I, and min(λ, 1/d) for the rate of deliveries. The paper cites Champati,
    Al-Zubaidy and Gross without a formula; this is a reconstruction, which has not been compared with their text.
    """
    return float(min(rate, 1 / service) * _time_above(np.array(order), rate * order, service, x))


def _time_above(phases: np.ndarray, rate: float, d: float, x: float) -> np.ndarray:
    """E[min((2d + I − x)⁺, d + I)], the mean time with Δ > x between two deliveries. I is Erlang(phases, rate)."""
    y = max(x - 2 * d, 0)
    excess = phases / rate * gammaincc(phases + 1, rate * y) - y * gammaincc(phases, rate * y)
    return excess + min(max(2 * d - x, 0), d)


# Moments and transforms of any distribution.


def _rate(given: Arrivals) -> float:
    """The rate of an exponential distribution, and 0 for any other."""
    distribution = as_phase_type(given)
    return float(distribution.exits[0]) if isinstance(distribution, PhaseType) and distribution.order == 1 else 0.0


def _moment(distribution: Any, order: int) -> float:
    if isinstance(distribution, PhaseType) and not isinstance(distribution, ErlangMixture):
        # `PhaseType.moment` uses the same elimination as method "chain", which these formulas must check independently.
        powers = np.linalg.matrix_power(np.linalg.inv(-distribution.matrix), order)
        return float(math.factorial(order) * distribution.alpha @ powers.sum(axis=1))
    return float(distribution.moment(order))


def _transform(distribution: Distribution | Periodic, s: float) -> _Laplace:
    if isinstance(distribution, Periodic):
        value = math.exp(-s * distribution.period)
        return _Laplace(value, -distribution.period * value)
    if isinstance(distribution, PhaseType):
        resolvent = s * np.eye(distribution.order) - distribution.matrix
        once = np.linalg.solve(resolvent, distribution.exits)
        return _Laplace(float(distribution.alpha @ once), float(-distribution.alpha @ np.linalg.solve(resolvent, once)))
    return _Laplace(distribution.expect(lambda x: np.exp(-s * x)), -distribution.expect(lambda x: x * np.exp(-s * x)))


def _reciprocal(value: float) -> float:
    """1 / value. A value that has underflowed to 0 gives an infinite age."""
    return 1 / value if value else math.inf
