"""Figures 6 and 7: the cdfs of AoI and peak AoI, with Poisson arrivals (6) and with phase-type arrivals (7)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.paper.setting import (
    ARRIVAL_SCOV,
    BUFFERLESS,
    FOUR_QUEUES,
    SCOV,
    Effort,
    PaperFigure,
    curve,
    name_panel,
    where,
)
from experiments.plots import style
from experiments.specs.templates import Template
from experiments.studies.definition import Study, product

_CAPTION = """The cdfs of AoI (top) and peak AoI (bottom) with {}, at two loads and two {} scovs. The data file holds
the tails, 1 − cdf."""
_LABELS = {"aoi": r"AoI cdf $F_\Delta(x)$", "peak": r"peak AoI cdf $F_\Phi(x)$"}


def _cdf_figure(
    caption: str, queues: Mapping[str, Template], varied: str, symbol: str, **fixed: list[float]
) -> PaperFigure:
    """A column of panels for each queue, and a curve for each load and each value of the parameter named `varied`."""
    points, quantities = product(rho=[0.75, 1.25], **{varied: [0.25, 4]}, **fixed), tuple(_LABELS)

    def studies(effort: Effort) -> list[Study]:
        return [
            effort.lines(queues, points, quantities=quantities, tail=(np.arange(81) / 8).tolist()),
            effort.markers(queues, points, quantities=quantities, tail=[float(x) for x in range(1, 11)]),
        ]

    return PaperFigure(caption, lambda data: _draw(data, varied, symbol), studies, ["queue", "quantity", "rho", varied])


def _draw(data: pd.DataFrame, varied: str, symbol: str) -> Figure:
    tails = where(data, statistic="tail")
    cdfs = tails.assign(value=1 - tails.value, low=1 - tails.high, high=1 - tails.low)
    queues = list(data.queue.unique())
    figure, axes = style.panels(2, len(queues), size=(3.1 if len(queues) > 2 else 4.2, 2.8), sharex=True, sharey=True)
    for k, (ax, (quantity, queue)) in enumerate(zip(axes, ((a, b) for a in _LABELS for b in queues), strict=True)):
        for j, ((rho, value), rows) in enumerate(where(cdfs, queue=queue, quantity=quantity).groupby(["rho", varied])):
            curve(ax, j, rf"$\rho$ = {rho:g}, {symbol} = {value:g}", "at", rows)
        name_panel(ax, k, queue)
        ax.set(xlabel="age $x$", ylabel=_LABELS[quantity], ylim=(-0.02, 1.03))
        ax.label_outer()
    style.legend(figure, mathematics=True)
    return figure


FIGURE_6 = _cdf_figure(_CAPTION.format("Poisson arrivals", "service"), FOUR_QUEUES, "scov", SCOV)
FIGURE_7 = _cdf_figure(
    _CAPTION.format("service scov 0.2", "arrival"), BUFFERLESS, "arrival_scov", ARRIVAL_SCOV, scov=[0.2]
)
