"""Figure 8: the mean age against the preemption probability p and the replacement probability r."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.paper.setting import MEAN, SCOV, Effort, PaperFigure, curve, name_panel, poisson, solved_means, where
from experiments.paper.verdicts import Verdict, check, claim, percent, percent_range
from experiments.plots import style
from experiments.studies.definition import Study, product

_CAPTION = """Mean AoI against the preemption probability p (a, b) and the replacement probability r (c, d). The service
scovs 0.25, 0.5 and 2 are *chosen*."""

_PREEMPTIVE, _REPLACING = "M/PH/1/1/P(p)", "M/PH/1/2/R(r)"
# The grid variable `chance` is p or r. It names a column of fig8.csv.
_QUEUES = {_PREEMPTIVE: poisson(preempt="chance"), _REPLACING: poisson(capacity=2, replace="chance")}
_SETTINGS = {"rho": [1.0, 2.0], "scov": [0.25, 0.5, 2]}
_CHOSEN = f"the service scovs {', '.join(map(str, _SETTINGS['scov']))}"


def _studies(effort: Effort) -> list[Study]:
    return [
        effort.lines(_QUEUES, product(**_SETTINGS, chance=[*np.linspace(0, 1, effort.points(40)), math.sqrt(2) - 1])),
        effort.markers(_QUEUES, product(**_SETTINGS, chance=np.linspace(0, 1, 3 if effort.quick else 6))),
    ]


def _claims(data: pd.DataFrame) -> Iterator[Verdict]:
    by_p, by_r = (solved_means(data, "chance", ["rho", "scov"], queue=queue) for queue in _QUEUES)
    best = by_p.idxmin()
    gain = 1 - by_p.min() / by_p.loc[[0, 1]].min()
    cases = "; ".join(f"{p:.2f} at ρ = {rho:g}, scov {scov:g}" for (rho, scov), p in best.items())
    yield claim(
        "The best p can lie between 0 and 1, and depends on load and scov",
        [gain.max(), best.max() - best.min()],
        f"best p on the grid: {cases}. It gains up to {percent(gain.max())} on the better of p = 0 and p = 1",
        _CHOSEN,
    )

    p, least = best[2, 0.5], by_p[2, 0.5].min()
    yield check(
        "at ρ = 2 and scov 0.5 the best p is √2 − 1, with mean √2 + ½",
        abs(p - (math.sqrt(2) - 1)) < 1e-9 and abs(least - math.sqrt(2) - 0.5) < 1e-8,
        f"p = {p:.8f}, mean {least:.8f}",
    )

    excess = by_p.loc[1] / by_p.min() - 1
    cases = "; ".join(f"{percent(fraction)} at ρ = {rho:g}, scov {scov:g}" for (rho, scov), fraction in excess.items())
    yield claim(
        "Full preemption does worse at high load and low scov",
        excess[2, 0.25] - excess.drop((2, 0.25)),
        f"the mean AoI at p = 1 is above that at the best p by {cases}",
        _CHOSEN,
    )

    margins = by_r.drop(index=1).min() / by_r.loc[1] - 1
    evidence = f"best in {(margins > 0).sum()} of {len(margins)} settings; "
    evidence += f"the mean AoI at r = 0 is {percent_range(by_r.loc[0] / by_r.loc[1] - 1)} above that at r = 1"
    yield claim("r = 1 is always best", margins, evidence, _CHOSEN)


def _draw(data: pd.DataFrame) -> Figure:
    figure, axes = style.panels(2, 2, size=(4.2, 2.9))
    for k, (ax, ((queue, rho), panel)) in enumerate(zip(axes, data.groupby(["queue", "rho"]), strict=True)):
        for j, scov in enumerate(_SETTINGS["scov"]):
            curve(ax, j, f"{SCOV} = {scov:g}", "chance", where(panel, scov=scov))
        name_panel(ax, k, rf"{queue}, $\rho$ = {rho:g}")
        ax.set(
            xlabel="preemption probability $p$" if queue == _PREEMPTIVE else "replacement probability $r$",
            ylabel=MEAN["aoi"],
        )
    style.legend(figure, mathematics=True)
    return figure


FIGURE = PaperFigure(_CAPTION, _draw, _studies, curves_by=["queue", "rho", "scov"], claims=_claims)
