"""Which formula fits a queue."""

import math

from analytic.distributions.senders import AtWill
from analytic.model.queue import Queue
from analytic.solvers.closed_forms import at_will, preemptive, waiting
from analytic.solvers.closed_forms.pure_delay import pure_delay
from analytic.solvers.closed_forms.transforms import Means


def queue_means(model: Queue, source: int) -> Means:
    if any(hop.policy or hop.deadline < math.inf or hop.loss_of(source) == 1 for hop in model.hops):
        return {}
    if any(isinstance(arrivals, AtWill) for arrivals in model.sources):
        return at_will.at_will_means(model, source)
    if model.then:
        return preemptive.line(model, source)
    if model.servers == math.inf:
        return pure_delay(model, source)
    if model.preempt == 1:
        return preemptive.one_server(model, source) if model.servers == 1 else preemptive.parallel_servers(model)
    return waiting.waiting_means(model, source)
