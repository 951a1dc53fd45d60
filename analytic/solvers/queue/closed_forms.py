"""Queues with one server that finishes every service that it starts, and no loss."""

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

# Moments and Laplace transforms of any distribution, in any unit of time.

Means = dict[str, float]  # some of aoi_mean, aoi_second_moment and peak_mean


class Laplace(NamedTuple):
    value: float  # E[exp(−sX)]
    slope: float  # its derivative in s


def rate_of(given: Arrivals) -> float:
    """The rate of an exponential distribution, and 0 for any other."""
    distribution = as_phase_type(given)
    return float(distribution.exits[0]) if isinstance(distribution, PhaseType) and distribution.order == 1 else 0.0


def moment(distribution: Any, order: int) -> float:
    if isinstance(distribution, PhaseType) and not isinstance(distribution, ErlangMixture):
        # The class's own moments come from the chain method's elimination, which these formulas are to check.
        powers = np.linalg.matrix_power(np.linalg.inv(-distribution.matrix), order)
        return float(math.factorial(order) * distribution.alpha @ powers.sum(axis=1))
    return float(distribution.moment(order))


def laplace(distribution: Distribution | Periodic, s: float) -> Laplace:
    if isinstance(distribution, Periodic):
        value = math.exp(-s * distribution.period)
        return Laplace(value, -distribution.period * value)
    if isinstance(distribution, PhaseType):
        resolvent = s * np.eye(distribution.order) - distribution.matrix
        once = np.linalg.solve(resolvent, distribution.exits)
        return Laplace(float(distribution.alpha @ once), float(-distribution.alpha @ np.linalg.solve(resolvent, once)))
    return Laplace(distribution.expect(lambda x: np.exp(-s * x)), -distribution.expect(lambda x: x * np.exp(-s * x)))


def inverse(value: float) -> float:
    """1 / value, where a value that has underflowed stands for an age past all bounds."""
    return 1 / value if value else math.inf


# Which formula fits a queue.


def queue_means(model: Queue, source: int) -> Means:
    if any(hop.policy or hop.deadline < math.inf or hop.loss_of(source) == 1 for hop in model.hops):
        return {}
    if any(isinstance(arrivals, AtWill) for arrivals in model.sources):
        return at_will_means(model, source)
    if model.then:
        return line(model, source)
    if model.servers == math.inf:
        return pure_delay(model, source)
    if model.preempt == 1:
        return one_server(model, source) if model.servers == 1 else parallel_servers(model)
    return waiting_means(model, source)


# Queues in which every arrival is served at once.


def one_server(queue: Queue, source: int) -> Means:
    """Poisson sources with any service, loss and retries; or one renewal source with exponential service."""
    hop, rates = queue.hops[0], [rate_of(arrivals) for arrivals in queue.sources]
    if all(rates):
        λ = rates[source]
        L = _with_retries(laplace(hop.service_of(source), sum(rates)), hop.loss_of(source), hop.attempts)
        mean = inverse(λ * L.value)
        return {"aoi_mean": mean, "aoi_second_moment": 2 * (1 + λ * L.slope) * mean * mean}
    arrivals, μ = queue.sources[source], rate_of(hop.service_of(source))
    if len(rates) > 1 or not μ or hop.loss_of(source) or isinstance(arrivals, MarkovArrivals):
        return {}
    m1, m2, m3 = (moment(arrivals, order) for order in (1, 2, 3))
    return {"aoi_mean": m2 / (2 * m1) + 1 / μ, "aoi_second_moment": m3 / (3 * m1) + m2 / (μ * m1) + 2 / μ**2}


def _with_retries(once: Laplace, loss: float, attempts: float) -> Laplace:
    """The transform of the time until a packet gets through, which is infinite where it never does."""
    again = loss * once.value
    beyond = 0.0 if attempts == math.inf else attempts * again**attempts
    series = (1 - again**attempts) / (1 - again)
    return Laplace((1 - loss) * once.value * series, (1 - loss) * once.slope * (series - beyond) / (1 - again))


def parallel_servers(queue: Queue) -> Means:
    """One Poisson source and exponential servers, of which an arrival takes the one with the oldest packet."""
    hop = queue.hops[0]
    λ, μ = rate_of(queue.sources[0]), rate_of(hop.service_of(0))
    if len(queue.sources) > 1 or not (λ and μ) or hop.loss_of(0):
        return {}
    ρ = λ / μ
    products = np.cumprod(ρ / (np.arange(1, hop.servers) + ρ))
    return {"aoi_mean": (products[-1] / hop.servers + (1 + products.sum()) / ρ) / μ}


def line(queue: Queue, source: int) -> Means:
    """One Poisson source through exponential hops: the age is a sum of independent exponentials."""
    rates = [rate_of(queue.sources[source]), *(rate_of(hop.service_of(source)) for hop in queue.hops)]
    plain = all(hop.preempt == 1 and hop.servers == 1 and not hop.loss_of(source) for hop in queue.hops)
    if len(queue.sources) > 1 or not (plain and all(rates)):
        return {}
    mean = sum(1 / rate for rate in rates)
    return {"aoi_mean": mean, "aoi_second_moment": mean**2 + sum(1 / rate**2 for rate in rates)}


def waiting_means(queue: Queue, source: int) -> Means:
    hop, sources = queue.hops[0], range(len(queue.sources))
    if hop.preempt or hop.servers > 1 or any(map(hop.loss_of, sources)):
        return {}
    rates, services = [rate_of(arrivals) for arrivals in queue.sources], [hop.service_of(k) for k in sources]
    discipline = hop.discipline if hop.capacity > 2 else None  # one waiting packet leaves no choice
    if len(rates) > 1:
        return _several_sources(rates, services, hop.capacity, source) if all(rates) and not discipline else {}
    λ, service = rates[0], services[0]
    if hop.capacity < math.inf:
        return _small_buffer(λ, service, hop.capacity, hop.replace) if λ else {}
    if λ:
        return _unlimited(λ, service, discipline)
    return {} if discipline else _renewal_arrivals(queue.sources[0], rate_of(service))


def _small_buffer(λ: float, service: Distribution, capacity: float, replace: float) -> Means:
    m1, m2, μ = moment(service, 1), moment(service, 2), rate_of(service)
    if capacity == 1:
        cycle, cycle_squared = m1 + 1 / λ, m2 + 2 * m1 / λ + 2 / λ**2
        return {"aoi_mean": m1 + cycle_squared / (2 * cycle), "peak_mean": m1 + cycle}
    if capacity == 2 and replace == 1:
        L, slope = laplace(service, λ)
        return {"aoi_mean": (λ * m2 / 2 + L / λ - slope) / (λ * m1 + L) + (1 - L) / λ + slope + m1}
    if capacity == 2 and μ and not replace:
        mean = 1 / λ + 3 / μ - 2 * (λ + μ) / (λ**2 + λ * μ + μ**2)
        return {"aoi_mean": mean, "peak_mean": 1 / λ + 3 / μ - 2 / (λ + μ)}
    return {}


def _unlimited(λ: float, service: Distribution, discipline: Any) -> Means:
    """M/G/1, oldest or newest first."""
    m1, m2 = moment(service, 1), moment(service, 2)
    ρ = λ * m1
    if ρ >= 1 or discipline not in (None, disciplines.newest_first):
        return {}
    L = laplace(service, λ).value
    if discipline:
        return {"aoi_mean": λ * m2 / 2 + 2 * m1 + (1 - ρ) ** 2 * inverse(λ * L)}
    delay = m1 + λ * m2 / (2 * (1 - ρ))
    return {"aoi_mean": delay + (1 - ρ) * inverse(λ * L), "peak_mean": delay + 1 / λ}


def _renewal_arrivals(arrivals: Any, μ: float) -> Means:
    """G/M/1. An arrival finds the server idle with chance `idle`, and its delay is exponential."""
    from scipy.optimize import brentq

    if not μ or isinstance(arrivals, MarkovArrivals):
        return {}
    m1, m2 = moment(arrivals, 1), moment(arrivals, 2)
    if μ * m1 <= 1 + 1e-3:  # nearer to load 1 the root is lost in rounding
        return {}

    def excess(idle: float) -> float:
        return (1 - laplace(arrivals, μ * idle).value) / idle - 1

    if excess(1e-6) <= 0:
        return {}
    idle = brentq(excess, 1e-6, 1, xtol=1e-300, rtol=1e-15)
    slope = laplace(arrivals, μ * idle).slope
    return {"aoi_mean": m2 / (2 * m1) + 1 / μ - slope / (μ * m1 * idle), "peak_mean": m1 + 1 / (μ * idle)}


def _several_sources(rates: list[float], services: list[Distribution], capacity: float, source: int) -> Means:
    """Poisson sources, each with its own service."""
    λ, own = rates[source], moment(services[source], 1)
    ρ, squares = (math.fsum(rate * moment(S, k) for rate, S in zip(rates, services, strict=True)) for k in (1, 2))
    if capacity == 1:
        return {"peak_mean": own + (1 + ρ) / λ}
    if capacity < math.inf or ρ >= 1:
        return {}
    known = {"peak_mean": 1 / λ + own + squares / (2 * (1 - ρ))}
    μ = rate_of(services[0])
    if μ and all(rate_of(service) == μ for service in services):
        mine, others = λ / μ, math.fsum(rates[:source] + rates[source + 1 :]) / μ
        E = 2 / (1 + ρ + math.sqrt((1 - ρ) ** 2 + 4 * mine))
        first = (1 - ρ) / ((ρ - others * E) * (1 - ρ * E))  # as Yates and Kaul corrected it
        known["aoi_mean"] = (first + 1 / (1 - ρ) + others / mine) / μ
    return known


# At-will sources at one server. Each packet is fresh when it starts, so its delay is its service time.


def at_will_means(queue: Queue, source: int) -> Means:
    hop, sources = queue.hops[0], range(len(queue.sources))
    thresholds = [arrivals.threshold if isinstance(arrivals, AtWill) else math.inf for arrivals in queue.sources]
    losses = [hop.loss_of(k) for k in sources]
    if queue.then or hop.servers > 1 or (any(losses) and hop.attempts > 1):
        return {}
    if len(sources) == 1 and not losses[0]:
        return _with_threshold(hop.service_of(0), thresholds[0])
    # Services of no length would make ties, which the order in line decides.
    if any(thresholds) or 1 in losses or any(_can_be_zero(hop.service_of(k)) for k in sources):
        return {}
    if hop.discipline is disciplines.max_age_first or len(sources) == 1:
        return _until_success(hop, sources, source)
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
    """One source, whose packets are sent Y = max(S, h) apart."""
    m1, m2, m3 = (moment(service, order) for order in (1, 2, 3))
    if μ := rate_of(service):
        tail = math.exp(-μ * h)
        y1 = h + tail / μ
        y2 = h**2 + 2 * tail * (h + 1 / μ) / μ
        y3 = h**3 + 3 * tail * (h**2 + 2 * h / μ + 2 / μ**2) / μ
    else:
        y1, y2, y3 = (whole + _shortfall(service, h, order) for order, whole in enumerate((m1, m2, m3), 1))
    second_moment = (y3 + 3 * y2 * m1 + 3 * y1 * m2) / (3 * y1)
    return {"aoi_mean": m1 + y2 / (2 * y1), "aoi_second_moment": second_moment, "peak_mean": m1 + y1}


def _shortfall(service: Distribution, h: float, order: int) -> float:
    return service.expect(lambda x: h**order - np.minimum(x, h) ** order) if h else 0.0


def _until_success(hop: Hop, sources: range, source: int) -> Means:
    """Each source in turn sends fresh packets until one gets through."""
    mean = variance = 0.0
    for k in sources:
        m1, m2, success = moment(hop.service_of(k), 1), moment(hop.service_of(k), 2), 1 - hop.loss_of(k)
        mean += m1 / success
        variance += (m2 - m1 * m1) / success + hop.loss_of(k) * (m1 / success) ** 2
    own = moment(hop.service_of(source), 1)
    return {"aoi_mean": own + (variance + mean * mean) / (2 * mean), "peak_mean": own + mean}


def _cyclic(hop: Hop, pattern: Sequence[int], source: int) -> Means:
    """The pattern parts into gaps, each from one of the source's deliveries to its next."""
    if source not in pattern:
        return {"aoi_mean": math.inf}
    start = list(pattern).index(source) + 1
    gaps, squares = [], []
    mean = variance = 0.0
    for k in (*pattern[start:], *pattern[:start]):
        m1, m2 = moment(hop.service_of(k), 1), moment(hop.service_of(k), 2)
        mean += m1
        variance += m2 - m1 * m1
        if k == source:
            gaps.append(mean)
            squares.append(variance + mean * mean)
            mean = variance = 0.0
    own = moment(hop.service_of(source), 1)
    return {"aoi_mean": own + sum(squares) / (2 * sum(gaps)), "peak_mean": own + sum(gaps) / len(gaps)}


# A Poisson source with unlimited servers: P(age > x) = exp(−λ·∫₀ˣ F), where F is the cdf of the delay.

_MAX_ATOMS = 1_000_000
_LAST_EXPONENT = 50


def pure_delay(queue: Queue, source: int) -> Means:
    hop = queue.hops[0]
    λ = rate_of(queue.sources[source]) * (1 - hop.loss_of(source))
    if not λ or (hop.loss_of(source) and hop.attempts > 1):
        return {}
    delay: Any = hop.service_of(source)
    if isinstance(delay, Empirical):
        values = np.sort(delay.values)
        return {"aoi_mean": _over_steps(λ, values, np.arange(1, len(values) + 1) / len(values))}
    if getattr(delay, "is_discrete", False):
        values = delay.atoms(_MAX_ATOMS)
        if delay.sf(values[-1]) > 1e-15 and λ * (values[-1] - delay.mean()) < _LAST_EXPONENT:
            return {}
        return {"aoi_mean": _over_steps(λ, values, delay.cdf((values + np.append(values[1:], values[-1] + 1)) / 2))}
    return {"aoi_mean": _over_curve(λ, delay)}


def _over_steps(λ: float, values: Floats, cdf: Floats) -> float:
    """Between two values of the delay, the tail of the age is an exponential."""
    from scipy.special import exprel

    widths = np.diff(values)
    falls = λ * cdf[:-1] * widths
    tails = np.exp(-np.append(0, np.cumsum(falls)))
    return float(values[0] + tails[:-1] @ (widths * exprel(-falls)) + tails[-1] / (λ * cdf[-1]))


def _over_curve(λ: float, delay: Any) -> float:
    """Both integrals as one differential equation, in the unit 1/λ, from each of the delay's quantiles to the next."""
    from scipy.integrate import solve_ivp

    def slope(x: float, state: Floats) -> list[float]:
        return [float(delay.cdf(x / λ)), math.exp(-min(max(state[0], 0), 700))]

    landmarks = (λ * np.asarray(delay.ppf([0, 1e-12, 1e-6, 0.01, 0.25, 0.5, 0.75, 0.99, 1 - 1e-6]))).tolist()
    x = landmarks.pop(0)
    exponent, mean = 0.0, x
    while exponent < _LAST_EXPONENT:
        end = min(landmarks[0] if landmarks else math.inf, 2 * x + 1)
        landmarks = [point for point in landmarks if point > end]
        if end > x:
            exponent, mean = solve_ivp(slope, (x, end), [exponent, mean], "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
        x = end
    return mean / λ


# The exact line and the upper bound of the paper's Figure 9.


def constant_service_tail(rate: float, order: int, service: float, x: float) -> float:
    """P(AoI > x) in Eₖ/D/1/1, exactly. The idle time is Erlang, of the phases that the next arrival has left."""
    phase_rate = rate * order
    ticks = np.arange(int(phase_rate * service + 40 * math.sqrt(phase_rate * service) + 40))
    poisson = np.exp([n * math.log(phase_rate * service) - phase_rate * service - math.lgamma(n + 1) for n in ticks])
    left = order - ticks % order
    return float(poisson @ _time_above(left, phase_rate, service, x) / (service + poisson @ left / phase_rate))


def constant_service_bound(rate: float, order: int, service: float, x: float) -> float:
    """An upper bound on `constant_service_tail`: a whole interarrival time for the idle time, min(λ, μ) deliveries."""
    return float(min(rate, 1 / service) * _time_above(np.array(order), rate * order, service, x))


def _time_above(phases: np.ndarray, rate: float, d: float, x: float) -> np.ndarray:
    """E[min((2d + I − x)⁺, d + I)] for I Erlang with that many phases of that rate."""
    y = max(x - 2 * d, 0)
    excess = phases / rate * gammaincc(phases + 1, rate * y) - y * gammaincc(phases, rate * y)
    return excess + min(max(2 * d - x, 0), d)
