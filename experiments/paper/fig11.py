"""Figure 11: the queue with the lowest mean age, as a map over the load and the service scov."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from experiments.paper.setting import FOUR_QUEUES, SCOV, Effort, PaperFigure, name_panel, scov_axis, solved_means
from experiments.paper.verdicts import SLIGHT, Verdict, claim, finding, of_readings, percent, percent_range
from experiments.plots import style
from experiments.studies.definition import Study, product

_CAPTION = """The queue with the lowest mean AoI, of all four (a) and without M/PH/1/1\\* (b). The ranges are *chosen*.
Borders are interpolated between grid points. Each queue is also simulated at the four corners."""

_LOADS, _SCOVS = (0.1, 3.1), (1 / 8, 8)
_CHOSEN = "the ranges of ρ, 0.1 to 3.1, and of scov, 1/8 to 8"


def _studies(effort: Effort) -> list[Study]:
    grid = product(rho=np.linspace(*_LOADS, effort.points(30)), scov=np.geomspace(*_SCOVS, effort.points(30)))
    return [effort.lines(FOUR_QUEUES, grid), effort.markers(FOUR_QUEUES, product(rho=_LOADS, scov=_SCOVS))]


def _panel_means(data: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each panel's title, the mean age of each queue that it compares."""
    means = solved_means(data, ["scov", "rho"], "queue")
    return {"all four queues": means, "without M/PH/1/1*": means.drop(columns="M/PH/1/1*")}


def _lead(means: pd.DataFrame, queue: str) -> pd.DataFrame:
    """The fraction by which the queue's mean age is below the best of the others, by scov and load."""
    return (1 - means[queue] / means.drop(columns=queue).min(axis=1)).unstack()


def _claims(data: pd.DataFrame) -> Iterator[Verdict]:
    four, three = _panel_means(data).values()
    lead = _lead(four, "M/PH/1/1*")
    lead = lead[lead.index > 1]
    evidence = f"best at {(lead > 0).sum(axis=None)} of {lead.size} points with scov above 1, "
    evidence += f"where it is {percent_range(lead)} below the next"
    yield claim("At high scov M/PH/1/1* is best, whatever the load", lead, evidence, _CHOSEN)

    for load, place, queue in (("high", -1, "M/PH/1/1"), ("low", 0, "M/PH/1/2*")):
        lead = _lead(four, queue).iloc[0]
        best_at = lead.index[lead > 0]
        evidence = f"at scov {lead.name:g} and ρ = {_LOADS[place]} it leads the others by {percent(lead.iloc[place])}"
        if len(best_at):
            evidence += f"; at that scov it is best from ρ = {best_at.min():.2g} to {best_at.max():.2g}"
        yield claim(f"At low scov and {load} load {queue} is best", lead.iloc[place], evidence, _CHOSEN)

    yield _border_claim(_lead(three, "M/PH/1/1").apply(_border, axis=1).dropna())

    excess = -_lead(three, "M/PH/1/2")
    evidence = f"best at {(excess <= 0).sum(axis=None)} of {excess.size} points, even without M/PH/1/1*; "
    evidence += f"it is {percent_range(excess)} above the best"
    yield claim("M/PH/1/2 is never best", excess, evidence, _CHOSEN)


def _border(lead: pd.Series) -> float:
    """The load from which a queue is the best, by linear interpolation. NaN if that is outside the map."""
    first = int(np.argmax(lead > 0))
    near = lead.iloc[first - 1 : first + 1]
    return float(np.interp(0, near, near.index)) if first else np.nan


def _border_claim(borders: pd.Series) -> Verdict:
    sides = {"above": borders[borders.index > 1], "up to": borders[borders.index <= 1]}
    above, below = (1 - side.min() / side.max() for side in sides.values())
    loads = (f"ρ = {side.min():.2f} to {side.max():.2f} for scov {name} 1" for name, side in sides.items())
    plain, exclusive = finding(above - SLIGHT), finding([above - SLIGHT, above / 2 - below])
    return Verdict(
        "Without preemption, the border depends on scov above 1",
        of_readings(plain, exclusive),
        f"M/PH/1/1 wins from {', and from '.join(loads)}. Read as “it moves above 1”, the claim {plain}: "
        f"it moves by {percent(above)}. Read as “it moves mainly there”, it {exclusive}: "
        f"up to 1 it moves by {percent(below)}",
        f"{_CHOSEN}; “mainly” is twice as much",
    )


def _interpolated(grid: pd.DataFrame, scovs: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Load × mean age on a finer grid. That product is smooth at low loads, and ranks the queues as the mean does.

    The interpolation is linear, because a spline's overshoot can create a region for a queue that is never the best.
    """
    from scipy.interpolate import RectBivariateSpline  # slow to import, and no other figure needs it

    return RectBivariateSpline(np.log(grid.index), grid.columns, grid * grid.columns, kx=1, ky=1)(np.log(scovs), loads)


def _draw(data: pd.DataFrame) -> Figure:
    figure, axes = style.panels(1, 2, size=(4.4, 3.6), sharey=True)
    patches, loads, scovs = {}, np.linspace(*_LOADS, 400), np.geomspace(*_SCOVS, 400)
    for k, (ax, (title, means)) in enumerate(zip(axes, _panel_means(data).items(), strict=True)):
        smooth = {queue: _interpolated(means[queue].unstack(), scovs, loads) for queue in means}
        for j, (queue, hatch) in enumerate(zip(FOUR_QUEUES, ["", "//", "xx", ".."], strict=True)):
            best_other = np.min([values for name, values in smooth.items() if name != queue], axis=0)
            if queue in smooth and (lead := best_other - smooth[queue]).max() > 0:
                ax.contourf(loads, scovs, lead, [0, np.inf], colors=[style.colour(j)], hatches=[hatch], alpha=0.6)
                ax.contour(loads, scovs, lead, [0], colors="black", linewidths=0.8)
                patches[queue] = Patch(facecolor=style.colour(j), hatch=hatch, alpha=0.6, label=queue)
        name_panel(ax, k, title)
        scov_axis(ax, "y")
        ax.grid(False)
        ax.set(xlabel=r"load $\rho$", ylabel="" if k else f"service scov {SCOV}")
    figure.legend(handles=list(patches.values()), loc="outside upper center", ncols=4, frameon=False, handleheight=1.5)
    return figure


FIGURE = PaperFigure(_CAPTION, _draw, _studies, curves_by=["queue"], claims=_claims)
