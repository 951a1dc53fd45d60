"""Verdicts on the paper's figures, which are of two kinds.

A *numerical check* compares two values that should agree. Every figure gets those of the two exact methods against each
other, and of the solver against simulation. A *claim* is a qualitative statement in the paper's text, and is judged by
the size of the effect in the figure's data.
"""

from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from experiments.checks import comparisons

SLIGHT = 0.01  # an exception below this fraction of the value could hardly be seen in the paper's figures
_SOLVER_TOLERANCE = 1e-8


class Finding(StrEnum):
    """The first two are for numerical checks, and the others for claims. Manifests store the values."""

    AGREES = "agrees"
    DISAGREES = "DISAGREES"
    HOLDS = "holds"
    NEARLY = "holds but for a slight exception"
    IN_PART = "holds in part"
    AMBIGUOUS = "depends on the reading"
    FAILS = "does not hold"


class Verdict(NamedTuple):
    """The outcome of a numerical check or of a claim. Manifests store these fields by name.

    A check that disagrees means a bug here or a misprint in the paper. Any verdict on a claim is a result.

    Attributes:
        subject: What was checked or claimed.
        finding: Whether it agrees, or how far it holds.
        evidence: Computed from the data, with the size of the effect.
        chosen: The settings and thresholds that the verdict rests on and that the paper's text does not give.
        figure: The name of the figure.
        solver_gap: For the check of `mfq` against `chain`, their largest difference.
    """

    subject: str
    finding: Finding
    evidence: str
    chosen: str = ""
    figure: str = ""
    solver_gap: float = 0.0

    @property
    def numerical(self) -> bool:
        return self.finding in (Finding.AGREES, Finding.DISAGREES)

    @property
    def holds(self) -> bool:
        """Whether it agrees or holds without any reservation."""
        return self.finding in (Finding.AGREES, Finding.HOLDS)

    def __str__(self) -> str:
        chosen = f"; it rests on what we chose: {self.chosen}" if self.chosen else ""
        return f"{self.figure}: {self.finding}: {self.subject} ({self.evidence}{chosen})"


def check(subject: str, agrees: bool | np.bool_, evidence: str) -> Verdict:
    """The verdict of a numerical check."""
    return Verdict(subject, Finding.AGREES if agrees else Finding.DISAGREES, evidence)


def read_verdict(fields: Mapping[str, Any], version: int) -> Verdict:
    """A verdict from a manifest of that version. Version 1 has two flags in place of the finding."""
    fields = dict(fields)
    if version == 1:
        yes, no = (Finding.AGREES, Finding.DISAGREES) if fields.pop("numerical") else (Finding.HOLDS, Finding.FAILS)
        fields["finding"] = yes if fields.pop("holds") else no
    fields["finding"] = Finding(fields["finding"])
    return Verdict(**fields)


def _with_reference(data: pd.DataFrame, method: str, references: Sequence[str]) -> pd.DataFrame:
    """The method's rows, with a reference method's value in the column `known`; NaN where there is none."""
    keys = [column for column in data if column not in ("method", "value", "low", "high")]
    known = (
        data[data.method.isin(references)].drop_duplicates(keys)[[*keys, "value"]].rename(columns={"value": "known"})
    )
    return data[data.method == method].merge(known, how="left")


def compare_solvers(data: pd.DataFrame) -> Iterator[Verdict]:
    """The check of the chain method against the paper's method, if the figure has both."""
    if len(both := _with_reference(data, "exact", ["mfq"])):
        gaps = (both.value - both.known).abs() / both.value.where(both.statistic != "tail", 1)
        worst = gaps.max(skipna=False)
        evidence = f"largest difference {worst:.1e} in {len(gaps):,} values (relative; absolute for probabilities)"
        yield check("`mfq` against `chain`", worst <= _SOLVER_TOLERANCE, evidence)._replace(solver_gap=float(worst))


def compare_simulations(figures: Mapping[str, tuple[pd.DataFrame, Sequence[str]]], packets: int) -> Iterator[Verdict]:
    """A check for each simulated curve, with one Bonferroni limit for the points of all figures together.

    `figures` has each figure's data, and the columns that identify a curve.
    """
    tested = {}
    for name, (data, _) in figures.items():
        rows = _with_reference(data, "simulate", ["mfq", "formula"])
        rows = rows[(rows.statistic != "tail") | comparisons.is_testable(rows.known.fillna(0.5), packets)]
        tested[name] = rows.assign(distance=comparisons.standard_errors(rows.known, rows.value, rows.low, rows.high))
    limit = comparisons.bonferroni_limit(sum(map(len, tested.values())))
    for name, rows in tested.items():
        columns = list(figures[name][1])
        for values, curve in rows.groupby(columns, sort=False) if len(rows) else ():
            parts = (v if isinstance(v, str) else f"{c} = {v:g}" for c, v in zip(columns, values, strict=True))
            worst = np.max(curve.distance)
            evidence = f"{len(curve)} points, at most {worst:.1f} standard errors apart (limit {limit:.1f})"
            subject = f"solver against simulation: {', '.join(parts)}"
            yield check(subject, worst <= limit, evidence)._replace(figure=name)


def claim(subject: str, margins: ArrayLike, evidence: str, chosen: str = "") -> Verdict:
    """The verdict on a claim.

    `margins` has, for each case tried, the relative amount by which the claim holds there, or fails if negative.
    """
    return Verdict(subject, finding(margins), evidence, chosen=chosen)


def finding(margins: ArrayLike) -> Finding:
    """A claim fails only if most margins are not positive, and some are negative by `SLIGHT` or more."""
    each = np.asarray(margins, dtype=float)
    if (each > 0).all():
        return Finding.HOLDS
    if each.min() > -SLIGHT:
        return Finding.NEARLY
    return Finding.IN_PART if (each > 0).mean() >= 0.5 else Finding.FAILS


def of_readings(*findings: Finding) -> Finding:
    """The finding for a claim that can be read in several ways."""
    return findings[0] if len(set(findings)) == 1 else Finding.AMBIGUOUS


def percent(fraction: float) -> str:
    """As a percentage: with two significant digits below 10 %, and as an integer from there on."""
    return f"{100 * fraction:.2g} %" if abs(fraction) < 0.1 else f"{100 * fraction:.0f} %"


def percent_range(fractions: ArrayLike) -> str:
    values = np.asarray(fractions, dtype=float)
    least, most = percent(float(values.min())), percent(float(values.max()))
    return most if least == most else f"{least} to {most}"
