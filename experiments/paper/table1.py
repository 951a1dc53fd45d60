"""Table 1: the first two moments of the age, compared with the printed values and with published closed forms."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from analytic import closed_form
from experiments.paper.setting import Effort, PaperFigure, markdown_table, where
from experiments.paper.verdicts import Verdict, check
from experiments.specs.templates import Template
from experiments.studies.definition import Study

_CAPTION = """The mean and second moment of the AoI: as printed, by closed form, by the solver and simulated. E(1, k) is
an Erlang time of mean 1 and order k; the rate is that of the exponential one. Also as [Markdown](table1.md) and
[LaTeX](table1.tex)."""

_ERLANG, _EXPONENTIAL = "erlang(mean=1, order=order)", "exponential(rate=rate)"
_QUEUES = {
    "M/PH/1/1*": Template({"arrivals": _EXPONENTIAL, "service": _ERLANG, "preempt": 1}),
    "PH/M/1/1*": Template({"arrivals": _ERLANG, "service": _EXPONENTIAL, "preempt": 1}),
    "M/PH/1/2*": Template({"arrivals": _EXPONENTIAL, "service": _ERLANG, "capacity": 2, "replace": 1}),
}
_PRINTED = {
    ("M/PH/1/1*", 0.5, 2): (3.1250, 14.5312),
    ("M/PH/1/1*", 0.5, 4): (3.2036, 14.8310),
    ("M/PH/1/1*", 1.5, 2): (2.0417, 6.0035),
    ("M/PH/1/1*", 1.5, 4): (2.3830, 7.8910),
    ("PH/M/1/1*", 0.5, 2): (2.7500, 12.0000),
    ("PH/M/1/1*", 1.5, 2): (1.4167, 2.8889),
    ("PH/M/1/1*", 0.5, 4): (2.6250, 11.1250),
    ("PH/M/1/1*", 1.5, 4): (1.2917, 2.3472),
    ("M/PH/1/2*", 0.5, 2): (3.1089,),
    ("M/PH/1/2*", 0.5, 4): (3.0786,),
    ("M/PH/1/2*", 1.5, 2): (2.0996,),
    ("M/PH/1/2*", 1.5, 4): (2.0226,),
}
_MOMENTS = {"mean": "E[Δ]", "second_moment": "E[Δ²]"}
_METHODS = {"printed": "printed", "formula": "closed form", "mfq": "solver", "simulate": "simulated"}
_HALF_A_DIGIT = 0.5e-4 + 1e-12  # the rounding of four decimals, ties included: 14.53125 is printed as 14.5312


def _studies(effort: Effort) -> list[Study]:
    points = [{"rate": rate, "order": order} for rate in (0.5, 1.5) for order in (2, 4)]
    return [effort.markers(_QUEUES, points, second_moment=True)]


def _tabulate(results: pd.DataFrame) -> pd.DataFrame:
    """Add the printed values and the closed forms."""
    rows = []
    for (queue, rate, order), printed in _PRINTED.items():
        known = closed_form(_QUEUES[queue].build({"rate": rate, "order": order}))
        for statistic, value in zip(_MOMENTS, printed, strict=False):
            key = {"queue": queue, "rate": rate, "order": order, "quantity": "aoi", "statistic": statistic}
            rows.append({**key, "method": "printed", "value": value})
            rows.append({**key, "method": "formula", "value": known[f"aoi_{statistic}"]})
    return pd.concat([results, pd.DataFrame(rows)], ignore_index=True)


def _setting(queue: str, rate: float, order: int) -> str:
    return f"μ = {rate}, Λ ~ E(1, {order})" if queue.startswith("PH") else f"λ = {rate}, Θ ~ E(1, {order})"


def _claims(data: pd.DataFrame) -> Iterator[Verdict]:
    for (queue, rate, order), printed in _PRINTED.items():
        for statistic in list(_MOMENTS)[: len(printed)]:
            value = where(data, queue=queue, rate=rate, order=order, statistic=statistic).set_index("method").value
            agrees = abs(value.mfq - value.printed) <= _HALF_A_DIGIT and abs(value.mfq / value.formula - 1) <= 1e-8
            evidence = f"printed {value.printed:.4f}, closed form {value.formula:.8f}, solver {value.mfq:.8f}"
            yield check(f"{_MOMENTS[statistic]} of {queue}, {_setting(queue, rate, order)}", agrees, evidence)


def _cells(data: pd.DataFrame) -> list[list[str]]:
    """The table as text, with its header first."""
    columns = [(statistic, method) for statistic in _MOMENTS for method in _METHODS]
    rows = [["queue", "setting", *(f"{_MOMENTS[statistic]} {_METHODS[method]}" for statistic, method in columns)]]
    for queue, rate, order in _PRINTED:
        own = where(data, queue=queue, rate=rate, order=order)
        cells = (_cell(where(own, statistic=statistic, method=method)) for statistic, method in columns)
        rows.append([queue, _setting(queue, rate, order), *cells])
    return rows


def _cell(found: pd.DataFrame) -> str:
    if found.empty:
        return ""
    row = next(found.itertuples())
    return (
        f"{row.value:.3f} ± {row.high - row.value:.3f}" if row.method == "simulate" else f"{round(row.value, 10):.4f}"
    )


def _texts(data: pd.DataFrame) -> dict[str, str]:
    head, *body = _cells(data)
    symbols = {
        "λ": r"\lambda",
        "μ": r"\mu",
        "Θ": r"\Theta",
        "Λ": r"\Lambda",
        "~": r"\sim",
        "±": r"\pm",
        "*": r"^\ast",
        ",": r",\,",
    }
    lines = [
        " & ".join(f"${cell.translate(str.maketrans(symbols))}$" if cell else "" for cell in row) + r" \\"
        for row in body
    ]
    latex = [
        r"\begin{tabular}{llrrrrrrrr}",
        r"\hline",
        r" & & \multicolumn{4}{c}{$E[\Delta]$} & \multicolumn{4}{c}{$E[\Delta^2]$} \\",
        " & ".join([*head[:2], *_METHODS.values(), *_METHODS.values()]) + r" \\",
        r"\hline",
        *lines,
        r"\hline",
        r"\end{tabular}",
    ]
    return {"md": markdown_table(head, body, ["---"] * 2 + ["--:"] * 8), "tex": "\n".join(latex) + "\n"}


def _draw(data: pd.DataFrame) -> Figure:
    head, *body = _cells(data)
    figure = Figure(figsize=(12, 4.2))
    ax = figure.add_axes((0.01, 0.02, 0.98, 0.96))
    ax.set_axis_off()
    labels = [*head[:2], *(label.replace(" ", "\n", 1) for label in head[2:])]
    widths = [1, 1.7, *[0.8, 1, 0.8, 1.35] * 2]
    table = ax.table(body, colLabels=labels, colWidths=widths, cellLoc="center", bbox=Bbox.unit())
    table.auto_set_font_size(False)
    for (row, _), cell in table.get_celld().items():
        cell.set(fontsize=10, linewidth=0.8, height=1.8 if row == 0 else 1)
        cell.visible_edges = "BT" if row == 0 else "B" if row % 4 == 0 else ""
    return figure


FIGURE = PaperFigure(_CAPTION, _draw, _studies, curves_by=["queue"], claims=_claims, tabulate=_tabulate, texts=_texts)
