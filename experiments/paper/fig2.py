"""Figure 2: a sample path of the age."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.paper.setting import PaperFigure, where
from experiments.paper.verdicts import Verdict, check
from experiments.plots import style
from simulate.statistics.sample import Measured

_CAPTION = """The age along the paper's sample path, from the code that measures simulations and logs. Packets arrive at
3, 5, 9, 11 and 20; the third preempts the second."""

# Generation and reception times. A packet that is generated and received at 0 sets Δ(0) = 0.
_BORN, _RECEIVED, _PREEMPTED = [0, 3, 9, 11, 20], [0, 7, 13, 17, 22], 5
_PRINTED_PEAKS = [7, 10, 8, 11]
_MARKERS = [("peak", "o", "peak AoI"), ("arrival", "^", "arrival"), ("preempted", "X", "arrival, later preempted")]


def _tabulate(results: pd.DataFrame) -> pd.DataFrame:
    times, ages = Measured(0, np.array(_BORN), np.array(_RECEIVED)).path()
    rows = [*zip(["start", "peak"] * 4, times, ages, strict=True), ("start", _RECEIVED[-1], _RECEIVED[-1] - _BORN[-1])]
    rows += [*(("arrival", time, 0) for time in _BORN[1:]), ("preempted", _PREEMPTED, 0)]
    return pd.DataFrame(rows, columns=["statistic", "at", "value"]).assign(method="path", low=np.nan, high=np.nan)


def _claims(data: pd.DataFrame) -> Iterator[Verdict]:
    peaks = where(data, statistic="peak").value.tolist()
    yield check(f"the peaks are {_PRINTED_PEAKS}", peaks == _PRINTED_PEAKS, f"found {peaks}")


def _draw(data: pd.DataFrame) -> Figure:
    figure, (ax,) = style.panels(1, 1, size=(7.5, 3.4))
    path = data[data.statistic.isin(["start", "peak"])]
    times, ages = path["at"].tolist(), path.value.tolist()
    ax.plot([*times, times[-1] + 2], [*ages, ages[-1] + 2], label="AoI", **style.stroke(0))
    for k, (kind, marker, label) in enumerate(_MARKERS, 1):
        rows = where(data, statistic=kind)
        ax.plot(
            rows["at"], rows.value, marker, color=style.colour(k), label=label, clip_on=False, zorder=3, markersize=7
        )
    starts, peaks = where(data, statistic="start").iloc[1:], where(data, statistic="peak")
    for j, (start, peak) in enumerate(zip(starts.itertuples(), peaks.itertuples(), strict=True), 1):
        ax.plot([start.at - start.value, start.at], [0, start.value], color="0.6", linestyle=":", linewidth=1)
        ax.annotate(rf"$\Phi_{j}$", (peak.at, peak.value), (0, 7), textcoords="offset points", ha="center")
        ax.annotate(f"$D_{j}$", (start.at, start.value), (5, -9), textcoords="offset points")
    ax.set(xlabel="time $t$", ylabel=r"age $\Delta(t)$", xlim=(0, 24), ylim=(0, 12.5), xticks=sorted(set(data["at"])))
    style.legend(figure)
    return figure


FIGURE = PaperFigure(_CAPTION, _draw, claims=_claims, tabulate=_tabulate)
