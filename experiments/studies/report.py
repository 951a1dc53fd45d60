"""The plots of a study's report: a statistic of each model against the grid's axes."""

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
from experiments.studies.ranking import BY_TRUST, ranked_quantity
from experiments.studies.runner import Cell, Summary
from experiments.tables import cell_text
from simulate.statistics.estimates import estimate_text

# A study's statistics in words, for a reader who has the report and nothing else.

QUANTITIES = {
    "aoi": "age of information",
    "peak": "peak age",
    "delay": "delay",
    "wait": "wait before service",
}


def _describe(key: Key) -> tuple[str, str]:
    """A statistic as an axis label and in words, such as "P(AoI > 5)" and "the chance that the age ... exceeds 5"."""
    if key.quantity == "measure":
        return f"mean {key.statistic}", f"the long-run mean of the measure “{key.statistic}”"
    if key.quantity == "packets":
        counted = "slots spent" if key.statistic == "sending" else "packets that are"
        return f"{key.statistic} packets", f"the share of {counted} {key.statistic}"
    name, quantity = style.NAMES.get(key.quantity, key.quantity), QUANTITIES[key.quantity]
    if key.statistic == "tail":
        return f"P({name} > {key.at:g})", f"the chance that the {quantity} exceeds {key.at:g}"
    if key.statistic == "quantile":
        return f"{key.at:g} quantile of {name}", f"the {key.at:g} quantile of the {quantity}"
    if key.statistic.startswith("penalty:"):
        penalty = key.statistic.removeprefix("penalty:")
        return f"mean of {penalty} for x = {name}", f"the mean of the penalty {penalty} of the {quantity}"
    return f"{key.statistic} {name}", f"the {key.statistic} {quantity}"


MAX_PANELS, MAX_PLOTS = 12, 12
_PLACE = "place on the axis"  # a column; with its spaces it can be no variable's name
_STATISTIC = ["source", "quantity", "statistic", "at"]


class Picture(NamedTuple):
    caption: str
    figure: Figure


def pictures(study: Study, table: pd.DataFrame) -> Iterator[Picture]:
    """The means, tails, quantiles and penalties of AoI and peak, and the measures. Those of source "all" come first."""
    has_several_sources = table.source.isin([1]).any()
    for names, rows in _shown(table).groupby(_STATISTIC, sort=False, dropna=False):
        key = Key(*names)
        label, what = _describe(key)
        if has_several_sources and key.quantity != "measure":
            what += " (the weighted average over all sources)" if key.source == "all" else f" (source {key.source})"
        yield _picture(study, rows, label, what[0].upper() + what[1:])
        if len(gaps := _gaps(study, rows)):
            reference = _best_name(rows[rows.method == BEST])
            caption = f"By how many per cent {what} lies above the {reference}"
            yield _picture(study, gaps, f"gap to the {reference} (%)", caption)


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    """The rows to draw. What is the same for several sources is drawn once."""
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
    """Each row in per cent above the best policy of its own model."""
    place = [MODEL, *study.grid.axes]
    best = rows[(rows.method == BEST) & (rows.value > 0)][[*place, "value"]].rename(columns={"value": "the best"})
    gaps = rows[rows.method != BEST].merge(best, on=place)
    return gaps.assign(**{name: 100 * (gaps[name] / gaps["the best"] - 1) for name in ("value", "low", "high")})


def _best_name(rows: pd.DataFrame) -> str:
    is_bound = rows.note.str.startswith(Status.BOUND)
    if not is_bound.any():
        return "best policy"
    return "lower bound" if is_bound.all() else "best policy or lower bound"


def _picture(study: Study, rows: pd.DataFrame, label: str, caption: str) -> Picture:
    """Axes that all models use make the rows of panels; each other axis has a column of its own."""
    used = [study.axes_of(model) for model in study.models]
    varying = [axis for axis in study.grid.axes if rows[axis].nunique() > 1 and any(axis in own for own in used)]
    tuned = [axis for axis in varying if any(axis not in own for own in used)]
    across = tuned or sorted(varying, key=lambda axis: -rows[axis].nunique())[:1]
    conditions = [axis for axis in varying if axis not in across]
    groups = list(rows.groupby(conditions, sort=False)) if conditions else [((), rows)]
    panels = [(axis, values, group) for values, group in groups for axis in across or [""]]
    shown = panels[:MAX_PANELS]
    columns = min(len(shown), len(across) if len(across) > 1 else 3)
    figure, frames = style.panels(math.ceil(len(shown) / columns), columns, size=(4.2, 3.2) if columns > 1 else (7, 4))
    for spare in frames[len(shown) :]:
        spare.remove()
    for ax, (axis, values, group) in zip(frames, shown, strict=False):
        _draw_panel(ax, study, group, axis)
        ax.set(ylabel=style.literal(label), title=point_text(dict(zip(conditions, values, strict=True))))
    style.legend(figure)
    caption += _layout_in_words(across, conditions, tuned)
    if omitted := len(panels) - len(shown):
        caption += f" {omitted} more panels are left out; see results.csv."
    return Picture(caption, figure)


def _layout_in_words(across: list[str], conditions: list[str], tuned: list[str]) -> str:
    text = f", against {' and against '.join(across)}" if across else ", for each model"
    if conditions:
        text += f", with a panel for each value of {' and '.join(conditions)}"
    if tuned:
        text += ". A dotted level is the lowest value of a model that does not use the variable"
    return f"{text}."


def _draw_panel(ax: Axes, study: Study, rows: pd.DataFrame, axis: str) -> None:
    rows = rows.assign(**{_PLACE: _lay_out_axis(ax, study, rows, axis)})
    for k, model in enumerate(study.models):
        own = _at_best(study, rows[(rows[MODEL] == model) & (rows.method != BEST)])
        if own.empty:
            continue
        if axis and axis not in study.axes_of(model):
            ax.axhline(own.value.iloc[0], color=style.colour(k), linestyle=":", label=model)
        else:
            exact = own[own.method != SIMULATE].drop_duplicates(_PLACE)
            style.series(ax, k, model, _PLACE, exact, own[own.method == SIMULATE])
    _draw_best(ax, study, rows[rows.method == BEST], axis)


def _draw_best(ax: Axes, study: Study, rows: pd.DataFrame, axis: str) -> None:
    """Models that differ only in their policy share a curve."""
    owners: dict[tuple[tuple[float, float], ...], list[str]] = {}
    for model in rows[MODEL].unique():
        best = _at_best(study, rows[rows[MODEL] == model]).sort_values(_PLACE)
        owners.setdefault(tuple(zip(best[_PLACE], best.value, strict=True)), []).append(model)
    for curve, models in owners.items():
        label = _best_name(rows[rows[MODEL].isin(models)])
        is_everyones = len(models) == len(study.models)
        if axis and not is_everyones:
            label += f" for {', '.join(models)}"
        has_own_colour = axis and len(owners) > 1
        colour = style.colour(list(study.models).index(models[0])) if has_own_colour else "0.35"
        ax.plot(*zip(*curve, strict=True), color=colour, linewidth=0.9, marker="x", markersize=4, label=label)


def _lay_out_axis(ax: Axes, study: Study, rows: pd.DataFrame, axis: str) -> pd.Series:
    """Label the horizontal axis, and return each row's place on it. Without an axis, the models stand side by side."""
    if not axis:
        ax.set_xticks(range(len(study.models)), [style.literal(model) for model in study.models])
        ax.set_xlim(-0.5, len(study.models) - 0.5)
        return rows[MODEL].map({model: k for k, model in enumerate(study.models)})
    ax.set_xlabel(axis)
    values = sorted(rows[axis].unique())
    if not all(map(math.isfinite, values)):  # evenly spaced, so that infinity has a place
        ax.set_xticks(range(len(values)), [f"{value:g}" for value in values])
        return rows[axis].map({value: k for k, value in enumerate(values)})
    if 0 < 50 * values[0] < values[-1]:
        ax.set_xscale("log")
    return rows[axis]


def _at_best(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """At each place, the rows of the point at which one model is lowest, the most trusted method first."""
    rows = rows.sort_values("method", key=lambda methods: methods.map([*BY_TRUST, BEST].index), kind="stable")
    point = [MODEL, *study.grid.axes]
    lowest = rows.drop_duplicates(point).sort_values("value", kind="stable").drop_duplicates(_PLACE)
    return rows.merge(lowest[point], on=point)


# A study's report: one HTML file that needs no other.

_MAX_ROWS = 200


def report(
    title: str,
    study: Study,
    summaries: Mapping[Cell, Summary],
    table: pd.DataFrame,
    ranking: pd.DataFrame,
    manifest: dict[str, Any],
) -> str:
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__ or "", "."), autoescape=True, trim_blocks=True)
    pages.filters["cell"] = lambda cell: cell_text(cell, 6)
    pages.filters["png"] = lambda figure: base64.b64encode(style.png(figure, dpi=110)).decode()
    return pages.get_template("report.html").render(
        title=title,
        study=study,
        lengths=" or ".join(f"{getattr(study.request, unit):,} {unit}" for unit in study.units),
        ranked=QUANTITIES.get(ranked_quantity(study)),
        ranking=ranking.rename(columns={f"mean {name}": f"mean {words}" for name, words in QUANTITIES.items()}),
        pictures=itertools.islice(pictures(study, table), MAX_PLOTS),
        agreement=_agreement(study, summaries),
        notes=_notes(summaries),
        manifest=manifest,
        max_rows=_MAX_ROWS,
    )


def _notes(summaries: Mapping[Cell, Summary]) -> pd.DataFrame:
    rows = [(cell.model, cell.method, summary.note) for cell, summary in summaries.items() if summary.note]
    notes = pd.DataFrame(rows, columns=["model", "method", "note"])
    return notes.value_counts(sort=False).reset_index(name="settings")


def _agreement(study: Study, summaries: Mapping[Cell, Summary]) -> pd.DataFrame:
    """The exact values of AoI and peak beside the simulated ones, the furthest apart first."""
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
            known, found = exact.get(key), simulated.get(key)
            if key.quantity not in AGES or key.statistic == "variance" or known is None or found is None:
                continue
            if found.low <= found.high:
                rows.append(
                    {
                        "model": cell.model,
                        "setting": point_text(point) or None,
                        "source": key.source,
                        "statistic": _describe(key)[1].removeprefix("the "),
                        "exact": known.value,
                        "simulated": estimate_text(found.value, found.low, found.high),
                        "within the interval": "yes" if found.low <= known.value <= found.high else "no",
                        "distance": abs(found.value - known.value) / (found.high - found.low or 1),
                    }
                )
    rows.sort(key=lambda row: -row["distance"])
    return pd.DataFrame(rows).drop(columns="distance", errors="ignore").dropna(axis=1, how="all")
