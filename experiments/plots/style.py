"""The style of all figures: Okabe and Ito's colour-blind-safe palette, with dashes and markers to tell series apart."""

import io
import re
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from experiments.storage import atomic_write
from experiments.tables import printable

NAMES = {"aoi": "AoI", "peak": "peak AoI"}
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_DASHES: list[Any] = ["-", (0, (5, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (1.5, 1.2))]
_MARKERS = "os^Dv"
_UNLABELLED = re.compile(r"_child\d+|_container\d+|_nolegend_")  # Matplotlib's own labels


class _NotebookFigure(Figure):
    """A figure that shows in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def colour(k: int) -> str:
    return _COLOURS[k % len(_COLOURS)]


def fill(k: int) -> tuple[float, float, float]:
    """The colour of area k: paler than that of a line, and paler again each time the palette repeats."""
    strength = 0.8 / (1 + k // len(_COLOURS))
    red, green, blue = (1 - strength * (1 - part) for part in to_rgb(colour(k)))
    return red, green, blue


def stroke(k: int) -> dict[str, Any]:
    """Matplotlib's options for line k."""
    return {"color": colour(k), "linestyle": _DASHES[k % len(_DASHES)], "linewidth": 1.5}


def literal(text: Any) -> str:
    """A user's text, escaped so that Matplotlib does not read it as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def panels(rows: int, columns: int, size: tuple[float, float] = (3.6, 2.9), **shared: Any) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. `size` is that of one panel, in inches."""
    figure = _NotebookFigure(
        figsize=(size[0] * columns, size[1] * rows + 0.5), layout=ConstrainedLayoutEngine(hspace=0.06)
    )
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for ax in axes:
        ax.grid(color="0.9", linewidth=0.6)
        ax.set_axisbelow(True)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def series(ax: Axes, k: int, label: str, x: str, exact: pd.DataFrame, simulated: pd.DataFrame) -> None:
    """Draw series k: a line through the exact rows, and the simulated rows as markers with confidence intervals."""
    exact = exact.sort_values(x)
    if len(exact):
        ax.plot(exact[x], exact.value, marker="_" if len(exact) == 1 else "", markersize=24, label=label, **stroke(k))
    if len(simulated):
        errors = [(simulated.value - simulated.low).clip(lower=0), (simulated.high - simulated.value).clip(lower=0)]
        marker = _MARKERS[k % len(_MARKERS)]
        look: dict[str, Any] = {"color": colour(k), "markerfacecolor": "white", "markersize": 4, "elinewidth": 1}
        ax.errorbar(simulated[x], simulated.value, errors, fmt=marker, label=label, **look)


def legend(figure: Figure, columns: int = 4, mathematics: bool = False) -> None:
    """One legend above the panels, clear of the data. A line and markers with the same label share an entry."""
    entries: dict[str, dict[type, Any]] = {}
    for ax in figure.axes:
        artists: list[Any] = [*ax.lines, *ax.containers]
        for artist in artists:
            if not _UNLABELLED.fullmatch(label := str(artist.get_label())):
                handle = artist[0] if isinstance(artist, tuple) else artist
                kept = entries.setdefault(label, {}).setdefault(type(artist), handle)
                if kept.get_linestyle() == ":":
                    entries[label][type(artist)] = handle
    labels = [label if mathematics else literal(label) for label in entries]
    handles: list[Any] = [tuple(entry.values()) for entry in entries.values()]
    if not handles:
        return
    # Matplotlib 3.9 leaves out a label that starts with an underscore, so the texts are put in afterwards.
    blanks = ["label"] * len(handles)
    box = figure.legend(handles, blanks, loc="outside upper center", ncols=columns, frameon=False, handlelength=3)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)


def check_picture_path(path: Path | None) -> None:
    """Raise ValueError for an unknown file type. Call it first, so that a wrong name wastes no work."""
    if path and path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot draw into {path.name}; end the name with .png, .pdf or .svg")


def png(figure: Figure, dpi: int | None = None) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=dpi)
    return image.getvalue()


def save(figure: Figure, path: Path) -> None:
    # Journals refuse Type 3 fonts.
    with atomic_write(path) as temporary, matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(temporary, dpi=150)
    figure.set_layout_engine(None)  # a second save reuses the layout, which takes as long as the drawing
