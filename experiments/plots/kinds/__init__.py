"""The best policy of each kind of model, drawn over its states."""

import math

from matplotlib.figure import Figure

from analytic import Network, Queue
from analytic.solvers.best.result import Best
from experiments.plots.kinds.network import network_map
from experiments.plots.kinds.queue import queue_map
from experiments.plots.kinds.slotted_system import slotted_system_map


def decision_map(best: Best) -> Figure:
    if not math.isfinite(best.value):
        raise ValueError("every policy has an infinite value here, so there is no decision map")
    match best.model:
        case Queue():
            return queue_map(best)
        case Network():
            return network_map(best)
    return slotted_system_map(best)
