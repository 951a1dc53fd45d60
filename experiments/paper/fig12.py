"""Figure 12: the mean age against the interarrival time's squared coefficient of variation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.paper.setting import (
    ARRIVAL_SCOV,
    BUFFERLESS,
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
from experiments.paper.verdicts import Verdict, claim, finding, of_readings, percent_range
from experiments.plots import style
from experiments.studies.definition import Study, product

_CAPTION = """Mean AoI against the arrival scov at load 1. The service scovs 0.25, 0.5, 1 and 4 and the range are
*chosen*, and the simulations are added."""

_SETTINGS = {"rho": [1.0], "scov": [0.25, 0.5, 1, 4]}
_CHOSEN = f"the service scovs {', '.join(map(str, _SETTINGS['scov']))}, and the range of arrival scov, 1/8 to 8"


def _studies(effort: Effort) -> list[Study]:
    return [
        effort.lines(BUFFERLESS, product(**_SETTINGS, arrival_scov=np.geomspace(1 / 8, 8, effort.points(24)))),
        effort.markers(BUFFERLESS, product(**_SETTINGS, arrival_scov=[0.25, 1, 2, 4])),
    ]


def _claims(data: pd.DataFrame) -> Iterator[Verdict]:
    means = solved_means(data, "arrival_scov", ["queue", "scov"])
    steps = means.pct_change().iloc[1:]
    evidence = f"{(steps > 0).all().sum()} of {len(steps.columns)} curves rise throughout; "
    evidence += f"from end to end they rise by {percent_range(means.iloc[-1] / means.iloc[0] - 1)}"
    yield claim("Both queues suffer as the arrival scov rises", steps, evidence, _CHOSEN)

    last = means.index[-1]
    readings = {
        f"has the higher mean AoI at arrival scov {last:g}": means.loc[last].unstack("queue"),
        f"its mean AoI rises more from arrival scov 1 to {last:g}": (means.loc[last] - means.loc[1]).unstack("queue"),
    }
    findings, texts = [], []
    for reading, values in readings.items():
        margins = values["PH/PH/1/1"] / values["PH/PH/1/1*"] - 1
        pairs = (f"{plain:.2f} against {starred:.2f} at scov {scov:g}" for scov, (plain, starred) in values.iterrows())
        findings.append(finding(margins))
        texts.append(
            f"Read as “{reading}”, it is so for {(margins > 0).sum()} of {len(margins)} service scovs: "
            + ", ".join(pairs)
        )
    subject = "At high arrival scov PH/PH/1/1 suffers more than PH/PH/1/1*"
    yield Verdict(subject, of_readings(*findings), ". ".join(texts), _CHOSEN)


def _draw(data: pd.DataFrame) -> Figure:
    figure, axes = style.panels(2, 2, size=(4.2, 2.8), sharex=True, sharey=True)
    for k, (ax, (scov, panel)) in enumerate(zip(axes, data.groupby("scov"), strict=True)):
        for j, queue in enumerate(BUFFERLESS):
            curve(ax, j, queue, "arrival_scov", where(panel, queue=queue))
        name_panel(ax, k, f"{SCOV} = {scov:g}")
        scov_axis(ax)
        ax.set(xlabel=f"arrival scov {ARRIVAL_SCOV}", ylabel=MEAN["aoi"])
        ax.label_outer()
    style.legend(figure)
    return figure


FIGURE = PaperFigure(_CAPTION, _draw, _studies, curves_by=["queue", "scov"], claims=_claims)
