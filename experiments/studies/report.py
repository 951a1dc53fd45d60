"""A study's report: one self-contained HTML file, filled from the template report.html.

It holds the ranking, the notes, plots of each statistic against the grid's axes, and a comparison of exact and
simulated values. Its words are for a reader who has only the report.
"""

import base64
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analytic.results import AGES
from experiments.plots import style
from experiments.studies.definition import BEST, MODEL, SIMULATE, SOLVERS, Study, point_text
from experiments.studies.jobs import Key, Status
from experiments.studies.ranking import METHOD_PRIORITY, ranked_quantity
from experiments.studies.runner import Cell, Summary
from experiments.tables import cell_text
from simulate.statistics.estimates import estimate_text

_MAX_PLOTS = 12
_MAX_PANELS = 12  # in a plot
_MAX_ROWS = 200  # in a table
_X = "position on the axis"  # a column; its spaces keep it apart from the grid's variables
_STATISTIC_COLUMNS = ["source", "quantity", "statistic", "at"]
_QUANTITY_NAMES = {
    "aoi": "age of information",
    "peak": "peak age",
    "delay": "delay",
    "wait": "waiting time",
}


class _Plot(NamedTuple):
    caption: str
    figure: Figure


def report(
    title: str,
    study: Study,
    summaries: Mapping[Cell, Summary],
    table: pd.DataFrame,
    ranking: pd.DataFrame,
    manifest: dict[str, Any],
) -> str:
    """The text of the HTML file."""
    loader = jinja2.PackageLoader(__package__ or "", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["cell"] = lambda cell: cell_text(cell, 6)
    environment.filters["png"] = lambda figure: base64.b64encode(style.png(figure, dpi=110)).decode()
    return environment.get_template("report.html").render(
        title=title,
        study=study,
        lengths=" or ".join(f"{getattr(study.request, unit):,} {unit}" for unit in study.units),
        ranked=_QUANTITY_NAMES.get(ranked_quantity(study)),
        ranking=ranking.rename(columns={f"mean {name}": f"mean {words}" for name, words in _QUANTITY_NAMES.items()}),
        plots=itertools.islice(plots(study, table), _MAX_PLOTS),
        agreement=_agreement(study, summaries),
        notes=_notes(summaries),
        manifest=manifest,
        max_rows=_MAX_ROWS,
    )


def _notes(summaries: Mapping[Cell, Summary]) -> pd.DataFrame:
    """Each distinct note, with the number of points at which it arose."""
    rows = [(cell.model, cell.method, summary.note) for cell, summary in summaries.items() if summary.note]
    notes = pd.DataFrame(rows, columns=["model", "method", "note"])
    return notes.value_counts(sort=False).reset_index(name="settings")


def _agreement(study: Study, summaries: Mapping[Cell, Summary]) -> pd.DataFrame:
    """The exact statistics of AoI and peak beside their estimates, furthest apart (in interval widths) first."""
    rows = []
    compared = set()
    used = {model: study.grid.named(template.variables) for model, template in study.models.items()}
    for cell, exact in summaries.items():
        simulated = summaries.get(cell._replace(method=SIMULATE))
        point = {name: study.grid.points[cell.point][name] for name in used[cell.model]}
        setting = cell.model, *point.values()
        if cell.method not in SOLVERS or not exact.rows or simulated is None or setting in compared:
            continue
        compared.add(setting)
        for key in exact.rows:
            solved, found = exact.get(key), simulated.get(key)
            if key.quantity not in AGES or key.statistic == "variance" or solved is None or found is None:
                continue
            if found.low <= found.high:
                rows.append(
                    {
                        "model": cell.model,
                        "setting": point_text(point) or None,
                        "source": key.source,
                        "statistic": _describe(key)[1].removeprefix("the "),
                        "exact": solved.value,
                        "simulated": estimate_text(found.value, found.low, found.high),
                        "within the interval": "yes" if found.low <= solved.value <= found.high else "no",
                        "distance": abs(found.value - solved.value) / (found.high - found.low or 1),
                    }
                )
    rows.sort(key=lambda row: -row["distance"])
    return pd.DataFrame(rows).drop(columns="distance", errors="ignore").dropna(axis=1, how="all")


def _describe(key: Key) -> tuple[str, str]:
    """A statistic as an axis label, such as "P(AoI > 5)", and in words for a caption or a table."""
    if key.quantity == "measure":
        return f"mean {key.statistic}", f"the long-run mean of the measure “{key.statistic}”"
    if key.quantity == "packets":
        counted = "slots spent" if key.statistic == "sending" else "packets that are"
        return f"{key.statistic} packets", f"the fraction of {counted} {key.statistic}"
    name, quantity = style.NAMES.get(key.quantity, key.quantity), _QUANTITY_NAMES[key.quantity]
    if key.statistic == "tail":
        return f"P({name} > {key.at:g})", f"the probability that the {quantity} exceeds {key.at:g}"
    if key.statistic == "quantile":
        return f"{key.at:g} quantile of {name}", f"the {key.at:g} quantile of the {quantity}"
    if key.statistic.startswith("penalty:"):
        penalty = key.statistic.removeprefix("penalty:")
        return f"mean of {penalty} for x = {name}", f"the mean of the penalty {penalty} of the {quantity}"
    return f"{key.statistic} {name}", f"the {key.statistic} {quantity}"


def plots(study: Study, table: pd.DataFrame) -> Iterator[_Plot]:
    """A plot of each statistic, followed by that of its optimality gap if the study has the method "best".

    These are the means, violation probabilities, quantiles and penalties of AoI and peak, and the measures. Without
    ages, the other quantities take their place. Source "all" comes first. Figures are drawn lazily.
    """
    has_several_sources = table.source.isin([1]).any()
    for names, rows in _rows_to_draw(table).groupby(_STATISTIC_COLUMNS, sort=False, dropna=False):
        key = Key(*names)
        label, what = _describe(key)
        if has_several_sources and key.quantity != "measure":
            what += " (the weighted average over all sources)" if key.source == "all" else f" (source {key.source})"
        yield _plot(study, rows, label, what[0].upper() + what[1:])
        if len(gaps := _gaps(study, rows)):
            reference = _best_name(rows[rows.method == BEST])
            caption = f"By how many per cent {what} lies above the {reference}"
            yield _plot(study, gaps, f"gap to the {reference} (%)", caption)


def _rows_to_draw(table: pd.DataFrame) -> pd.DataFrame:
    """The finite rows of the plotted statistics. Those that are the same for several sources are kept once."""
    rows = table[table.value.abs().lt(math.inf)].sort_values(
        "source", key=lambda source: source != "all", kind="stable"
    )
    if not rows.source.isin([1]).any():
        rows = rows[rows.source.isin(rows.source.head(1))]
    is_measure = rows.quantity == "measure"
    others = ~is_measure & (rows.statistic != "variance")
    ages = others & rows.quantity.isin(AGES)
    return rows[(ages if ages.any() else others) | (is_measure & rows.source.isin(rows.source.head(1)))]


def _gaps(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """Each row as a percentage above the optimal policy of its own model."""
    point = [MODEL, *study.grid.axes]
    best = rows[(rows.method == BEST) & (rows.value > 0)][[*point, "value"]].rename(columns={"value": "the best"})
    gaps = rows[rows.method != BEST].merge(best, on=point)
    return gaps.assign(**{name: 100 * (gaps[name] / gaps["the best"] - 1) for name in ("value", "low", "high")})


def _best_name(rows: pd.DataFrame) -> str:
    is_bound = rows.note.str.startswith(Status.BOUND)
    if not is_bound.any():
        return "best policy"
    return "lower bound" if is_bound.all() else "best policy or lower bound"


def _plot(study: Study, rows: pd.DataFrame, label: str, caption: str) -> _Plot:
    """A panel for each combination of the conditions, and for each axis that only some models use as its x-axis.

    If there is no such axis, the x-axis is the one with the most values.
    """
    used = [study.axes_of(model) for model in study.models]
    varying = [axis for axis in study.grid.axes if rows[axis].nunique() > 1 and any(axis in own for own in used)]
    tuned = [axis for axis in varying if any(axis not in own for own in used)]
    x_axes = tuned or sorted(varying, key=lambda axis: -rows[axis].nunique())[:1]
    conditions = [axis for axis in varying if axis not in x_axes]
    groups = list(rows.groupby(conditions, sort=False)) if conditions else [((), rows)]
    panels = [(axis, values, group) for values, group in groups for axis in x_axes or [""]]
    shown = panels[:_MAX_PANELS]
    columns = min(len(shown), len(x_axes) if len(x_axes) > 1 else 3)
    figure, axes = style.panels(math.ceil(len(shown) / columns), columns, size=(4.2, 3.2) if columns > 1 else (7, 4))
    for spare in axes[len(shown) :]:
        spare.remove()
    for ax, (axis, values, group) in zip(axes, shown, strict=False):
        _draw_panel(ax, study, group, axis)
        ax.set(ylabel=style.literal(label), title=point_text(dict(zip(conditions, values, strict=True))))
    style.legend(figure)
    caption += _layout_in_words(x_axes, conditions, tuned)
    if omitted := len(panels) - len(shown):
        caption += f" {omitted} more panels are left out; see results.csv."
    return _Plot(caption, figure)


def _layout_in_words(x_axes: list[str], conditions: list[str], tuned: list[str]) -> str:
    text = f", against {' and against '.join(x_axes)}" if x_axes else ", for each model"
    if conditions:
        text += f", with a panel for each value of {' and '.join(conditions)}"
    if tuned:
        text += ". A dotted horizontal line is the lowest value of a model that does not use the variable"
    return f"{text}."


def _draw_panel(ax: Axes, study: Study, rows: pd.DataFrame, axis: str) -> None:
    rows = rows.assign(**{_X: _lay_out_axis(ax, study, rows, axis)})
    for k, model in enumerate(study.models):
        own = _at_best_points(study, rows[(rows[MODEL] == model) & (rows.method != BEST)])
        if own.empty:
            continue
        if axis and axis not in study.axes_of(model):
            ax.axhline(own.value.iloc[0], color=style.colour(k), linestyle=":", label=model)
        else:
            exact = own[own.method != SIMULATE].drop_duplicates(_X)
            style.series(ax, k, model, _X, exact, own[own.method == SIMULATE])
    _draw_best(ax, study, rows[rows.method == BEST], axis)


def _draw_best(ax: Axes, study: Study, rows: pd.DataFrame, axis: str) -> None:
    """The optimal policy's curve. Models that differ only in their policy share one."""
    models_by_curve: dict[tuple[tuple[float, float], ...], list[str]] = {}
    for model in rows[MODEL].unique():
        best = _at_best_points(study, rows[rows[MODEL] == model]).sort_values(_X)
        models_by_curve.setdefault(tuple(zip(best[_X], best.value, strict=True)), []).append(model)
    for curve, models in models_by_curve.items():
        label = _best_name(rows[rows[MODEL].isin(models)])
        is_common = len(models) == len(study.models)
        if axis and not is_common:
            label += f" for {', '.join(models)}"
        has_own_colour = axis and len(models_by_curve) > 1
        colour = style.colour(list(study.models).index(models[0])) if has_own_colour else "0.35"
        ax.plot(*zip(*curve, strict=True), color=colour, linewidth=0.9, marker="x", markersize=4, label=label)


def _lay_out_axis(ax: Axes, study: Study, rows: pd.DataFrame, axis: str) -> pd.Series:
    """Label the x-axis, and return each row's position on it. Without a grid axis, the models are side by side."""
    if not axis:
        ax.set_xticks(range(len(study.models)), [style.literal(model) for model in study.models])
        ax.set_xlim(-0.5, len(study.models) - 0.5)
        return rows[MODEL].map({model: k for k, model in enumerate(study.models)})
    ax.set_xlabel(axis)
    values = sorted(rows[axis].unique())
    if not all(map(math.isfinite, values)):  # evenly spaced ticks, so that infinity can be shown
        ax.set_xticks(range(len(values)), [f"{value:g}" for value in values])
        return rows[axis].map({value: k for k, value in enumerate(values)})
    if 0 < 50 * values[0] < values[-1]:
        ax.set_xscale("log")
    return rows[axis]


def _at_best_points(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """At each x, one model's rows at the point where it is lowest, in the order of `METHOD_PRIORITY`."""
    rows = rows.sort_values("method", key=lambda methods: methods.map([*METHOD_PRIORITY, BEST].index), kind="stable")
    point = [MODEL, *study.grid.axes]
    lowest = rows.drop_duplicates(point).sort_values("value", kind="stable").drop_duplicates(_X)
    return rows.merge(lowest[point], on=point)
