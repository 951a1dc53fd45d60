"""What the figures share: the paper's queues, the run lengths and grids, and helpers for their data and panels.

Queues are named in Kendall's notation. A star means that an arrival always preempts the packet in service (capacity 1)
or replaces the waiting one (capacity 2). The mean service time is 1, so the load `rho` is the arrival rate. `scov` and
`arrival_scov` are the squared coefficients of variation of the service time Θ and the interarrival time Λ.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.paper.verdicts import Verdict
from experiments.plots import style
from experiments.specs.templates import Template
from experiments.studies.definition import Grid, Point, Request, Study

_SERVICE = "two_moment(mean=1, scov=scov)"
SCOV, ARRIVAL_SCOV = r"$c_\Theta^2$", r"$c_\Lambda^2$"
MEAN = {"aoi": r"mean AoI $E[\Delta]$", "peak": r"mean peak AoI $E[\Phi]$"}


def poisson(**rules: Any) -> Template:
    """An M/PH/1 queue with these further fields."""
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
    """The options that set how long the runs and how fine the grids are. Manifests store these fields by name."""

    quick: bool
    seed: int
    engine: str

    @property
    def packets(self) -> int:
        return (10_000 if self.quick else 300_000) * (30 if self.engine == "compiled" else 1)

    def points(self, intervals: int) -> int:
        """The number of points on a grid of that many intervals. A quick run takes a quarter of the intervals."""
        return intervals // (4 if self.quick else 1) + 1

    def lines(
        self, queues: Mapping[str, Template], points: Sequence[Point], quantities: Sequence[str] = ("aoi",), **more: Any
    ) -> Study:
        """A study by both exact methods, for a figure's lines. `more` has further fields of its `Request`."""
        request = Request(self.seed, self.packets, self.engine, quantities=quantities, **more)
        return Study(queues, Grid(points), ("mfq", "exact"), request=request)

    def markers(self, queues: Mapping[str, Template], points: Sequence[Point], **more: Any) -> Study:
        """The same study with simulations too, for a figure's markers."""
        return replace(self.lines(queues, points, **more), methods=("mfq", "exact", "simulate"))


class PaperFigure(NamedTuple):
    """How one of the paper's figures, or its table, is reproduced.

    Attributes:
        caption: What it shows, in Markdown.
        draw: Draws it from its data, which are the rows of its CSV file.
        studies: The studies to run for it.
        curves_by: The columns of its data that identify a curve.
        claims: Verdicts on what the paper says about it, from its data.
        tabulate: Its data, from the results of its studies.
        texts: Further files to write, by suffix, from its data.
    """

    caption: str
    draw: Callable[[pd.DataFrame], Figure]
    studies: Callable[[Effort], list[Study]] = lambda effort: []
    curves_by: Sequence[str] = ()
    claims: Callable[[pd.DataFrame], Iterable[Verdict]] = lambda data: ()
    tabulate: Callable[[pd.DataFrame], pd.DataFrame] = lambda results: results
    texts: Callable[[pd.DataFrame], dict[str, str]] = lambda data: {}


def where(data: pd.DataFrame, **equal: Any) -> pd.DataFrame:
    """The rows in which these columns have these values."""
    for column, value in equal.items():
        data = data[data[column] == value]
    return data


def solved_means(data: pd.DataFrame, index: str | list[str], columns: str | list[str], **equal: Any) -> pd.DataFrame:
    """The values of the paper's method, `mfq`, as a pivot table."""
    return where(data, method="mfq", **equal).pivot(index=index, columns=columns, values="value")


def markdown_table(head: Sequence[str], rows: Sequence[Sequence[str]], alignments: Sequence[str] = ()) -> str:
    text = "".join(f"| {' | '.join(row)} |\n" for row in [head, alignments or ["---"] * len(head), *rows])
    return text.replace("/1*", "/1\\*").replace("/2*", "/2\\*")  # or the star in a queue's name would start italics


def curve(ax: Axes, k: int, label: str, x: str, rows: pd.DataFrame) -> None:
    """Draw curve k of a panel: the solver's rows as a line, and the simulated rows as markers."""
    style.series(ax, k, label, x, where(rows, method="mfq"), where(rows, method="simulate"))


def name_panel(ax: Axes, k: int, text: str) -> None:
    ax.set_title(f"({'abcdefgh'[k]}) {text}", loc="left", fontsize=11)


def scov_axis(ax: Axes, axis: str = "x") -> None:
    """A logarithmic axis with ticks at the powers of two, written as fractions."""
    ticks = {1 / 8: "1/8", 1 / 4: "1/4", 1 / 2: "1/2", 1: "1", 2: "2", 4: "4", 8: "8"}
    ax.set(**{f"{axis}scale": "log", f"{axis}ticks": list(ticks), f"{axis}ticklabels": list(ticks.values())})
    ax.minorticks_off()
