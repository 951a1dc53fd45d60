"""Figure 9: the violation probability of E₂/D/1/1, its Erlang approximations, and an upper bound."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from analytic.solvers.queue.closed_forms import constant_service_bound, constant_service_tail
from experiments.paper.setting import Effort, PaperFigure, name_panel, where
from experiments.paper.verdicts import Verdict, check, claim, percent
from experiments.plots import style
from experiments.specs.templates import Template
from experiments.studies.definition import Study, product

_CAPTION = """The violation probability of E₂/D/1/1 against the arrival rate (a) and the age limit (b); the ranges are
*chosen*. The solver takes Erlang service of order 10 or 100; the exact line and the markers have truly constant
service. The paper cites its upper bound without the formula, so this one is a reconstruction that has not been
compared with the cited text."""

_CONSTANT, _RATE, _LIMIT = "E2/D/1/1", 0.45, 5.0
# Thresholds for the claims: the absolute error of a good approximation, and the ratio above which a bound is loose.
_CLOSE, _LOOSE = 0.02, 1.25
_RANGES = "λ from 0.2 to 1 and x from 0 to 10"


def _queue(service: str) -> Template:
    return Template({"arrivals": "erlang(mean=1/rate, order=2)", "service": service})


def _studies(effort: Effort) -> list[Study]:
    erlangs = {f"E2/E{order}/1/1": _queue(f"erlang(mean=1, order={order})") for order in (10, 100)}
    marked = [
        effort.markers(erlangs, product(rate=[0.2, 0.4, 0.6, 0.8, 1]), tail=[_LIMIT]),
        effort.markers(erlangs, product(rate=[_RATE]), tail=[float(x) for x in range(1, 11)]),
    ]
    constant = {_CONSTANT: _queue("deterministic(1)")}
    return [
        effort.lines(erlangs, product(rate=np.linspace(0.2, 1, effort.points(16))), tail=[_LIMIT]),
        effort.lines(erlangs, product(rate=[_RATE]), tail=(np.arange(81) / 8).tolist()),
        *marked,
        *(dataclasses.replace(study, models=constant, methods=["simulate"]) for study in marked),
    ]


def _tabulate(results: pd.DataFrame) -> pd.DataFrame:
    """The tail probabilities, with the exact formula and the upper bound for constant service at each point."""
    tails = where(results, statistic="tail")
    points = tails.drop_duplicates(["rate", "at"]).assign(queue=_CONSTANT, low=np.nan, high=np.nan)
    formulas = [
        points.assign(method=method, value=[formula(row.rate, 2, 1, row.at) for row in points.itertuples()])
        for method, formula in (("formula", constant_service_tail), ("bound", constant_service_bound))
    ]
    return pd.concat([tails, *formulas], ignore_index=True)


def _claims(data: pd.DataFrame) -> Iterator[Verdict]:
    def values(queue: str, method: str) -> pd.Series:
        return where(data, queue=queue, method=method).set_index(["rate", "at"]).value

    exact, bound = values(_CONSTANT, "formula"), values(_CONSTANT, "bound")
    coarse, fine = ((values(f"E2/E{order}/1/1", "mfq") - exact).abs() for order in (10, 100))
    fine_relative, coarse_relative = (fine / exact).max(), (coarse / exact).max()
    evidence = f"its largest error is {fine.max():.4f} in probability and {percent(fine_relative)} of the value; "
    evidence += f"order 10 has {coarse.max():.4f} and {percent(coarse_relative)}"
    yield claim(
        "Erlang order 100 approximates constant service well",
        1 - fine / _CLOSE,
        evidence,
        f"{_RANGES}; an error under {_CLOSE} in probability counts",
    )

    ratios = bound / exact
    least = ratios.min()
    yield check("the upper bound is never below the exact value", least > 1 - 1e-9, f"least ratio {least:.6f}")
    evidence = f"it is {ratios[_RATE, _LIMIT]:.2f} times the exact value at λ = {_RATE}, x = {_LIMIT:g}, "
    evidence += f"and from {least:.2f} to {ratios.max():.2f} times it over the figure"
    yield claim(
        "The upper bound, as reconstructed, is loose",
        ratios[_RATE, _LIMIT] / _LOOSE - 1,
        evidence,
        f"the bound's formula; {_RANGES}; over {_LOOSE} times at that point counts",
    )


def _draw(data: pd.DataFrame) -> Figure:
    figure, axes = style.panels(1, 2, size=(4.4, 3.3))
    views = [
        (where(data, at=_LIMIT), "rate", r"arrival rate $\lambda$", "$x$ = 5"),
        (where(data, rate=_RATE), "at", "age limit $x$", r"$\lambda$ = 0.45"),
    ]
    for k, (ax, (rows, x, label, title)) in enumerate(zip(axes, views, strict=True)):
        lines = {
            "constant service": where(rows, method="formula"),
            "Erlang order 10": where(rows, queue="E2/E10/1/1", method="mfq"),
            "upper bound (reconstructed)": where(rows, method="bound"),
            "Erlang order 100": where(rows, queue="E2/E100/1/1", method="mfq"),
        }
        for j, (name, line) in enumerate(lines.items()):
            style.series(ax, j, name, x, line, where(rows, queue=_CONSTANT, method="simulate" if j == 0 else ""))
        name_panel(ax, k, title)
        ax.set(xlabel=label, ylabel=r"$P(\Delta > x)$", yscale="log")
    style.legend(figure)
    return figure


FIGURE = PaperFigure(_CAPTION, _draw, _studies, curves_by=["queue"], claims=_claims, tabulate=_tabulate)
