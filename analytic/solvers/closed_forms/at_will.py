"""At-will sources at one server. Each packet is fresh when it starts, so its delay is its service time."""

import math
from collections.abc import Sequence

import numpy as np

from analytic import disciplines
from analytic.distributions.kinds import Distribution
from analytic.distributions.senders import AtWill
from analytic.model.hop import Hop
from analytic.model.queue import Queue
from analytic.solvers.closed_forms.transforms import Means, moment, rate_of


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
