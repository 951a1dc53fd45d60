"""`plot`, which also serves `--plot`: age distributions, a fit beside its samples, and the sample paths of a log."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import Floats
from analytic.fitting import Fit
from analytic.results import AGES, Result, bounds
from analytic.solvers.optimal import Best
from analytic.solvers.solution import Solution
from experiments.measurements.logs import Trace
from experiments.plots import style
from experiments.plots.decision_maps import decision_map
from simulate.statistics.sample import Measured

_MAX_CURVES = 12  # results or sources in one figure
_LEAST_TAIL = 1e-4  # the smallest tail probability drawn, unless a fit's samples set it
_CURVE_POINTS = 400
_MAX_CORNERS = 800  # of a sawtooth; more could not be told apart


def plot(
    result: Any,
    file: str | os.PathLike[str] | None = None,
    *,
    samples: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    unit: str = "",
) -> Figure:
    """Draw a result, as the commands' `--plot` does.

    A result of `solve` or `run` shows the cdf of the age and the peak age, and beside it the violation probability
    P(age > x) on a logarithmic scale, with a confidence band if it is simulated. A fit shows its cdf and tail likewise.
    A trace shows each source's age over time, and a best policy shows its action in each state.

    Args:
        result: A result of `solve` or `run`, a list of them, or a dictionary of them by label; at most 12 are drawn.
            Or the result of `fit`, `trace` or `best_policy`.
        file: Where to save the figure as well: a name that ends in .png, .pdf or .svg.
        samples: For a fit, the measured delays to draw beside it.
        weights: The count or fraction of each sample, if the samples are the bins of a histogram.
        unit: For a fit, the unit of time in the axis label, such as "ms".

    Returns:
        The Matplotlib figure. It shows in a notebook, and is not registered with pyplot.

    Raises:
        ValueError: The result cannot be drawn, or the file type is unknown.

    Examples:
        >>> figure = plot(solve(Queue(exponential(2), erlang(1, 2))))
        >>> [ax.get_ylabel() for ax in figure.axes]
        ['P(age ≤ x)', 'P(age > x)']
    """
    path = None if file is None else Path(file)
    style.check_picture_path(path)
    if isinstance(result, Fit):
        figure = _fit_and_samples(result, *_checked_samples(samples, weights), unit)
    elif isinstance(result, Trace):
        figure = _sample_paths(list(result.sources.values()), result.unit)
    elif isinstance(result, Best):
        figure = decision_map(result)
    else:
        figure = _distributions(_labelled(result))
    if path:
        style.save(figure, path)
    return figure


def _labelled(given: Any) -> dict[str, Result]:
    """The results by their labels in the legend."""
    results = given.values() if isinstance(given, Mapping) else given if isinstance(given, (list, tuple)) else [given]
    if not results or not all(isinstance(result, Result) for result in results):
        raise ValueError(f"plot takes results of solve or run, a fit, a trace or a best policy, got {given!r:.60}")
    if isinstance(given, Mapping):
        return {str(label): result for label, result in given.items()}
    labels = ["all sources" if result.source == "all" else f"source {result.source}" for result in results]
    if len(set(labels)) < len(labels):
        methods = ["exact" if isinstance(result, Solution) else "estimated" for result in results]
        labels = [f"{k + 1}: {label}, {method}" for k, (label, method) in enumerate(zip(labels, methods, strict=True))]
    return dict(zip(labels, results, strict=True))


def _distributions(results: Mapping[str, Result]) -> Figure:
    """The cdf on the left and the tail on the right. Several results get a row each for the age and the peak age."""
    labels = list(results)
    shown = labels if len(labels) <= _MAX_CURVES else [*labels[: _MAX_CURVES - 1], labels[-1]]  # "all" comes last
    several = len(shown) > 1
    figure, axes = style.panels(2 if several else 1, 2, size=(4.6, 3.0 if several else 3.4))
    notes = [f"{len(labels) - len(shown)} more are not drawn"] if shown != labels else []
    infinite = []
    for row, quantity in enumerate(AGES):
        left, right = axes[2 * row : 2 * row + 2] if several else axes
        name = style.NAMES[quantity] if several else "age"
        for k, label in enumerate(shown):
            distribution = getattr(results[label], quantity)
            entry = label if several else style.NAMES[quantity]
            if not _draw_cdf_and_tail(left, right, distribution, entry, k if several else row):
                infinite.append(label)
            unit = " (slots)" if hasattr(distribution, "pmf") else ""
        left.set(xlabel=f"age x{unit}", ylabel=f"P({name} ≤ x)")
        right.set(xlabel=f"age x{unit}", ylabel=f"P({name} > x)", yscale="log", ylim=(_LEAST_TAIL / 2, 1.3))
    if infinite:
        notes.append(f"no finite age: {', '.join(dict.fromkeys(infinite))}")
    if notes:
        figure.supxlabel(style.literal("; ".join(notes)), fontsize=9, wrap=True)
    style.legend(figure)
    return figure


def _draw_cdf_and_tail(left: Axes, right: Axes, distribution: Any, label: str, k: int) -> bool:
    """Returns False if there is no finite age to draw. A confidence interval is a band; a discrete age makes steps."""
    end = 1.02 * bounds(distribution.isf(_LEAST_TAIL))[0]
    if not math.isfinite(end):
        return False
    discrete = hasattr(distribution, "pmf")
    x = np.unique(np.linspace(0, end + 1, _CURVE_POINTS).round()) if discrete else np.linspace(0, end, _CURVE_POINTS)
    tail = distribution.sf(x)
    if hasattr(tail, "low"):
        band: dict[str, Any] = {"color": style.colour(k), "alpha": 0.2, "linewidth": 0}
        right.fill_between(x, tail.low, tail.high, step="post" if discrete else None, **band)
        tail = tail.value
    options = {**style.stroke(k), "drawstyle": "steps-post" if discrete else "default"}
    left.plot(x, 1 - tail, label=label, **options)
    right.plot(x, tail, **options)
    return True


def _checked_samples(samples: ArrayLike | None, weights: ArrayLike | None) -> tuple[Floats | None, Floats | None]:
    if samples is None:
        return None, None
    delays = validation.array("samples", samples, 1)
    if weights is None:
        return delays, None
    counts = validation.array("weights", weights, 1)
    if len(counts) != len(delays) or counts.min() < 0 or not counts.any():
        raise ValueError("weights must be one for each sample, none negative and not all zero")
    return delays, counts


def _fit_and_samples(fit: Fit, samples: Floats | None, weights: Floats | None, unit: str) -> Figure:
    """The fit's cdf and tail, and those of the samples if there are any."""
    figure, (left, right) = style.panels(1, 2, size=(4.6, 3.4))
    first, last, least_tail = fit.ppf(0.001), 0.0, _LEAST_TAIL
    if samples is not None:
        weights = np.ones(len(samples)) if weights is None else weights
        samples, weights = samples[weights > 0], weights[weights > 0]
        _draw_empirical(left, right, samples, weights)
        first = min(first, samples[samples > 0].min())
        last = 1.02 * samples.max()
        least_tail = 0.3 * weights.min() / weights.sum()
    last = max(last, fit.isf(least_tail))
    x = np.geomspace(first, last, 1000)
    left.plot(x, fit.cdf(x), label=f"fit of order {fit.order}", **style.stroke(1))
    right.plot(x, fit.sf(x), **style.stroke(1))
    axis = {"xlabel": f"delay x{_unit_suffix(unit)}", "xscale": "log" if last > 30 * first else "linear"}
    left.set(ylabel="P(delay ≤ x)", **axis)
    right.set(ylabel="P(delay > x)", yscale="log", ylim=(least_tail, 1.3), **axis)
    style.legend(figure)
    return figure


def _draw_empirical(left: Axes, right: Axes, samples: Floats, weights: Floats) -> None:
    """The empirical cdf and tail, at up to 3,000 order statistics: evenly spaced, and denser towards the largest."""
    order, n, total = np.argsort(samples), len(samples), weights.sum()
    ranks = np.concatenate([np.linspace(0, n - 1, 2000), n - np.geomspace(1, n, 1000)])
    ranks = np.unique(ranks.round().astype(int))
    x = samples[order[ranks]]
    cdf = np.cumsum(weights[order])[ranks] / total
    tail = np.cumsum(weights[order][::-1])[::-1][ranks] / total
    label = f"{total:,.0f} samples" if (weights % 1 == 0).all() else "histogram"
    left.step([x[0], *x], [0, *cdf], where="post", label=label, **style.stroke(0))
    right.step(x, tail, where="pre", **style.stroke(0))


def _sample_paths(sources: Sequence[Measured], unit: str) -> Figure:
    """The sawtooth of the age over time, in a panel for each source."""
    shown = sources[:_MAX_CURVES]
    figure, axes = style.panels(len(shown), 1, size=(9, 1.7 if len(shown) > 2 else 2.8), sharex=True)
    for ax, source in zip(axes, shown, strict=True):
        times, ages = source.path()
        title = f"source {style.literal(source.source)}"
        if len(times) > _MAX_CORNERS:
            _draw_envelope(ax, times, ages)
            title += " (minimum to maximum age)"
        else:
            ax.plot(times, ages, color=style.colour(0), linewidth=0.9)
        if len(times):
            ax.axhline(source.aoi.mean().value, label="mean AoI", **style.stroke(1))
        ax.set_ylim(bottom=0)
        ax.set_title(title, loc="left", fontsize=10)
    omitted = f"; {len(sources) - len(shown)} more sources are not drawn" if len(sources) > len(shown) else ""
    figure.supylabel(f"age{_unit_suffix(unit)}", fontsize=10)
    axes[-1].set_xlabel(f"time since the first packet{_unit_suffix(unit)}{omitted}")
    style.legend(figure)
    return figure


def _draw_envelope(ax: Axes, times: Floats, ages: Floats) -> None:
    """The minimum and the maximum age in each of many short intervals."""
    spans = np.linspace(times[0], times[-2], _MAX_CORNERS)
    first = 2 * np.unique(times[::2].searchsorted(spans))
    least = np.minimum.reduceat(ages, first)
    greatest = np.maximum.reduceat(ages, first)
    edges = np.append(times[first], times[-1])
    ax.fill_between(
        edges, [*least, least[-1]], [*greatest, greatest[-1]], step="post", color=style.colour(0), linewidth=0.3
    )


def _unit_suffix(unit: str) -> str:
    return f" ({style.literal(unit)})" if unit else ""
