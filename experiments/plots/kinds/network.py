"""Who transmits under the best policy of a network."""

from typing import cast

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from analytic import Network
from analytic.arrays import Integers
from analytic.choices.slots import Slot
from analytic.solvers.best.result import Best
from experiments.plots import style
from experiments.plots.regions import legend, regions

_MAX_AGES = 60  # along an axis; a longer one has cells of several ages


def network_map(best: Best) -> Figure:
    """Over the ages of sources 0 and 1. With more sources there is a panel for each of a few ages of the others."""
    network = cast(Network, best.model)
    count = len(network.success)
    across = _ages(best.reach[0])
    upward = _ages(best.reach[1]) if count > 1 else np.ones(1, int)
    others = np.unique(np.geomspace(1, max(min(best.reach[2:]) / 2, 1), 3).round().astype(int)) if count > 2 else [1]
    success = np.array([link.success.max() for link in network.links])

    def senders(*ages: int) -> tuple[int, ...]:
        slot = Slot(np.array(ages[:count]), np.zeros(count, int), network.given_weights, success, time=0)
        return tuple(np.flatnonzero(best.policy(slot).values > 0).tolist())

    maps = [[[senders(x, y, *[other] * count) for x in across] for y in upward] for other in others]
    choices = sorted({cell for rows in maps for row in rows for cell in row})
    labels = [_transmitting(choice) for choice in choices]
    figure, axes = style.panels(1, len(maps), size=(5.2, 4.2) if len(maps) == 1 else (3.6, 3.4), sharey=True)
    for ax, rows, other in zip(axes, maps, others, strict=True):
        regions(ax, across, upward, np.array([[choices.index(cell) for cell in row] for row in rows]), labels)
        ax.set_xlabel("age of source 0 (slots)")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        if count > 2:
            ax.set_title(f"{'source 2' if count == 3 else 'each other source'} at age {other}", fontsize=10)
    axes[0].set_ylabel("age of source 1 (slots)")
    axes[0].yaxis.set_visible(count > 1)
    figure.supxlabel(_conditions(network), fontsize=9)
    legend(figure, labels)
    return figure


def _ages(reach: float) -> Integers:
    return np.unique(np.linspace(1, max(reach, 2), _MAX_AGES).round().astype(int))


def _transmitting(sources: tuple[int, ...]) -> str:
    if len(sources) > 1:
        return f"sources {', '.join(map(str, sources))} transmit"
    return f"source {sources[0]} transmits" if sources else "none transmits"


def _conditions(network: Network) -> str:
    markov = any(len(link.success) > 1 for link in network.links)
    return "when every source has a new packet" + (" and its channel is at its best" if markov else "")
