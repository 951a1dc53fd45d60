"""When the best policy of a queue preempts."""

import numpy as np
from matplotlib.figure import Figure

from analytic import State
from analytic.solvers.best.result import Best
from experiments.plots import style
from experiments.plots.regions import legend, regions

_CELLS = 200


def queue_map(best: Best) -> Figure:
    ages, times = (np.linspace(0, reach, _CELLS) for reach in best.reach)
    preempts = np.full((len(times), len(ages)), np.nan)
    for row, column in np.argwhere(times[:, None] <= ages):  # no packet is older than the monitor's
        state = State(source=0, serving=0, newest=-1, count=1, capacity=1, elapsed=times[row], age=ages[column])
        preempts[row, column] = best.policy(state).preempt > 0.5
    figure, (ax,) = style.panels(1, 1, size=(5.6, 3.8))
    labels = ["drop the arrival", "preempt"]
    regions(ax, ages, times, preempts, labels)
    ax.set(xlabel="age at the monitor", ylabel="time in service so far", xlim=(0, None), ylim=(0, None))
    legend(figure, labels)
    return figure
