"""Figure 10: the mean age and the mean peak age against the service time's squared coefficient of variation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.paper.setting import (
    FOUR_QUEUES,
    MEAN,
    SCOV,
    Effort,
    PaperFigure,
    curve,
    name_panel,
    scov_axis,
    solved_means,
    where,
)
from experiments.paper.verdicts import Verdict, claim, percent, percent_range
from experiments.plots import style
from experiments.studies.definition import Study, product

_CAPTION = """Mean AoI (top) and mean peak AoI (bottom) against the service scov, at three loads. The range of scov is
*chosen*, and the simulations are added."""

_LOADS = [0.5, 1, 1.5]
_PREEMPTIVE = "M/PH/1/1*"
_CHOSEN = "the range of scov, 1/8 to 8"
_ROUNDING = 1e-8  # a relative variation below this counts as none


def _studies(effort: Effort) -> list[Study]:
    return [
        effort.lines(
            FOUR_QUEUES, product(rho=_LOADS, scov=np.geomspace(1 / 8, 8, effort.points(24))), quantities=list(MEAN)
        ),
        effort.markers(FOUR_QUEUES, product(rho=_LOADS, scov=[0.25, 0.5, 1, 2, 4]), quantities=list(MEAN)),
    ]


def _claims(data: pd.DataFrame) -> Iterator[Verdict]:
    means = solved_means(data, ["quantity", "rho", "scov"], "queue")
    excess = means[_PREEMPTIVE] / means.drop(columns=_PREEMPTIVE).min(axis=1) - 1  # over the best of the others
    lead = -excess.xs(data.scov.max(), level="scov")
    evidence = f"best in {(lead > 0).sum()} of {len(lead)} panels at scov {data.scov.max():g}, "
    evidence += f"where it is {percent_range(lead)} below the best of the others"
    yield claim(f"{_PREEMPTIVE} is best in both means at high scov", lead, evidence, _CHOSEN)

    low_scov_excess = excess.xs(data.scov.min(), level="scov").unstack("quantity")
    excesses = (
        f"its mean {style.NAMES[quantity]} by "
        + ", ".join(f"{percent(fraction)} at ρ = {rho:g}" for rho, fraction in low_scov_excess[quantity].items())
        for quantity in low_scov_excess
    )
    yield claim(
        f"{_PREEMPTIVE} does poorly at low scov, more so at high load",
        pd.concat([low_scov_excess, low_scov_excess.diff().dropna()]),
        f"at scov {data.scov.min():g} it is above the best of the others: {'; '.join(excesses)}",
        _CHOSEN,
    )

    peaks = means.loc["peak", "M/PH/1/1"].groupby("rho")
    spreads = peaks.max() / peaks.min() - 1
    evidence = f"it varies by {spreads.max():.0e} of itself"
    yield claim("The mean peak of M/PH/1/1 is insensitive to scov", _ROUNDING - spreads, evidence, _CHOSEN)

    yield _rise("M/PH/1/1", "aoi", means)
    for queue in ("M/PH/1/2", "M/PH/1/2*"):
        yield from (_rise(queue, quantity, means) for quantity in MEAN)

    gain = 1 - means["M/PH/1/2*"] / means["M/PH/1/2"]
    evidence = f"lower at {(gain > 0).sum()} of {len(gain)} points, by {percent_range(gain)}"
    yield claim("M/PH/1/2* always beats M/PH/1/2", gain, evidence, _CHOSEN)


def _rise(queue: str, quantity: str, means: pd.DataFrame) -> Verdict:
    """The claim that a mean rises with scov.

    Each point is compared with the highest before it, so that a slow fall counts in full.
    """
    curves = means.loc[quantity, queue].unstack("rho")
    margins = (curves / curves.cummax().shift() - 1).iloc[1:]
    evidence = f"from end to end it rises by {percent_range(curves.iloc[-1] / curves.iloc[0] - 1)}; "
    evidence += f"it rises in {(curves.diff() > 0).sum(axis=None)} of {margins.size} steps"
    for rho in margins.columns[margins.min() <= 0]:
        bottom = margins[rho].idxmin()
        top = curves[rho].loc[:bottom].idxmax()
        evidence += f". At ρ = {rho:g} it falls by {percent(-margins[rho].min())}, "
        evidence += f"from {curves[rho][top]:.4f} at scov {top:.2g} to {curves[rho][bottom]:.4f} at scov {bottom:.2g}"
    return claim(f"The mean {style.NAMES[quantity]} of {queue} rises with scov", margins, evidence, _CHOSEN)


def _draw(data: pd.DataFrame) -> Figure:
    figure, axes = style.panels(2, 3, sharex=True)
    for k, (ax, ((quantity, rho), panel)) in enumerate(zip(axes, data.groupby(["quantity", "rho"]), strict=True)):
        for j, queue in enumerate(FOUR_QUEUES):
            curve(ax, j, queue, "scov", where(panel, queue=queue))
        name_panel(ax, k, rf"$\rho$ = {rho:g}")
        scov_axis(ax)
        ax.set(xlabel=f"service scov {SCOV}" if k > 2 else "", ylabel=MEAN[quantity] if k % 3 == 0 else "")
    style.legend(figure)
    return figure


FIGURE = PaperFigure(_CAPTION, _draw, _studies, curves_by=["queue", "quantity", "rho"], claims=_claims)
