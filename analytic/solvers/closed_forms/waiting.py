"""Queues with one server that finishes every service that it starts, and no loss."""

import math
from typing import Any

from analytic import disciplines
from analytic.distributions.kinds import Distribution
from analytic.distributions.phase_type import MarkovArrivals
from analytic.model.queue import Queue
from analytic.solvers.closed_forms.transforms import Means, inverse, laplace, moment, rate_of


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
