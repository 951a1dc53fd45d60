"""What the figures share: the paper's queues, the effort to spend, and the drawing of a curve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.plots import style
from experiments.specs.templates import Template
from experiments.studies.definition import Grid, Point, Request, Study

_SERVICE = "two_moment(mean=1, scov=scov)"
SCOV, ARRIVAL_SCOV = r"$c_\Theta^2$", r"$c_\Lambda^2$"
MEAN = {"aoi": r"mean AoI $E[\Delta]$", "peak": r"mean peak AoI $E[\Phi]$"}


def poisson(**rules: Any) -> Template:
    return Template({"arrivals": "exponential(rate=rho)", "service": _SERVICE, **rules})


FOUR_QUEUES = {
    "M/PH/1/1": poisson(),
    "M/PH/1/1*": poisson(preempt=1),
    "M/PH/1/2": poisson(capacity=2),
    "M/PH/1/2*": poisson(capacity=2, replace=1),
}
BUFFERLESS = {
    name: Template({"arrivals": "two_moment(mean=1/rho, scov=arrival_scov)", "service": _SERVICE, "preempt": preempt})
    for name, preempt in (("PH/PH/1/1", 0), ("PH/PH/1/1*", 1))
}


@dataclass(frozen=True)
class Effort:
    quick: bool
    seed: int
    engine: str

    @property
    def packets(self) -> int:
        return (10_000 if self.quick else 300_000) * (30 if self.engine == "compiled" else 1)

    def points(self, intervals: int) -> int:
        """Points on a line of that many intervals, of which a quick run takes a quarter."""
        return intervals // (4 if self.quick else 1) + 1

    def lines(self, queues: Mapping[str, Template], points: Sequence[Point], **request: Any) -> Study:
        return self._study(queues, points, ("mfq", "exact"), request)

    def markers(self, queues: Mapping[str, Template], points: Sequence[Point], **request: Any) -> Study:
        return self._study(queues, points, ("mfq", "exact", "simulate"), request)

    def _study(
        self, queues: Mapping[str, Template], points: Sequence[Point], methods: Sequence[str], request: dict[str, Any]
    ) -> Study:
        request = {"quantities": ("aoi",), **request}
        return Study(queues, Grid(points), methods, request=Request(self.seed, self.packets, self.engine, **request))


def where(data: pd.DataFrame, **equal: Any) -> pd.DataFrame:
    for column, value in equal.items():
        data = data[data[column] == value]
    return data


def solved_means(data: pd.DataFrame, index: str | list[str], columns: str | list[str], **equal: Any) -> pd.DataFrame:
    """The paper's method's values as a matrix."""
    return where(data, method="mfq", **equal).pivot(index=index, columns=columns, values="value")


def curve(ax: Axes, k: int, label: str, x: str, rows: pd.DataFrame) -> None:
    style.series(ax, k, label, x, where(rows, method="mfq"), where(rows, method="simulate"))


def name_panel(ax: Axes, k: int, text: str) -> None:
    ax.set_title(f"({'abcdefgh'[k]}) {text}", loc="left", fontsize=11)


def scov_axis(ax: Axes, axis: str = "x") -> None:
    """Powers of two, written as fractions."""
    ticks = {1 / 8: "1/8", 1 / 4: "1/4", 1 / 2: "1/2", 1: "1", 2: "2", 4: "4", 8: "8"}
    ax.set(**{f"{axis}scale": "log", f"{axis}ticks": list(ticks), f"{axis}ticklabels": list(ticks.values())})
    ax.minorticks_off()


# What Figures 6 and 7 share: cdfs of AoI and peak, a column of panels for each queue.

_SYMBOLS = {"aoi": r"AoI cdf $F_\Delta(x)$", "peak": r"peak AoI cdf $F_\Phi(x)$"}


def cdf_studies(effort: Effort, queues: Mapping[str, Template], points: list[Point]) -> list[Study]:
    both = "aoi", "peak"
    return [
        effort.lines(queues, points, quantities=both, tail=(np.arange(81) / 8).tolist()),
        effort.markers(queues, points, quantities=both, tail=[float(x) for x in range(1, 11)]),
    ]


def draw_cdfs(data: pd.DataFrame, scov: str, symbol: str) -> Figure:
    tails = where(data, statistic="tail")
    cdfs = tails.assign(value=1 - tails.value, low=1 - tails.high, high=1 - tails.low)
    queues = list(data.queue.unique())
    figure, axes = style.panels(2, len(queues), size=(3.1 if len(queues) > 2 else 4.2, 2.8), sharex=True, sharey=True)
    for k, (ax, (quantity, queue)) in enumerate(zip(axes, ((a, b) for a in _SYMBOLS for b in queues), strict=True)):
        for j, ((rho, value), rows) in enumerate(where(cdfs, queue=queue, quantity=quantity).groupby(["rho", scov])):
            curve(ax, j, rf"$\rho$ = {rho:g}, {symbol} = {value:g}", "at", rows)
        name_panel(ax, k, queue)
        ax.set(xlabel="age $x$", ylabel=_SYMBOLS[quantity], ylim=(-0.02, 1.03))
        ax.label_outer()
    style.legend(figure, mathematics=True)
    return figure
