"""Verdicts, and those that every figure gets: solver against simulation, and solver against solver."""

from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from experiments.checks import comparisons

_SOLVERS_AGREE = 1e-8


class Finding(StrEnum):
    """The first two are for numerical checks, the others for claims in words. The values are stored."""

    AGREES = "agrees"
    DISAGREES = "DISAGREES"
    HOLDS = "holds"
    NEARLY = "holds but for a slight exception"
    IN_PART = "holds in part"
    AMBIGUOUS = "depends on the reading"
    FAILS = "does not hold"


class Verdict(NamedTuple):
    """A numerical check that disagrees is our fault or a misprint; a verdict on a claim in words is a result.

    Attributes:
        evidence: Computed from the data, with the size of the effect.
        chosen: The settings and limits that the verdict rests on and that the paper's text does not give.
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
        """Whether it does so without any reservation."""
        return self.finding in (Finding.AGREES, Finding.HOLDS)

    def __str__(self) -> str:
        chosen = f"; it rests on what we chose: {self.chosen}" if self.chosen else ""
        return f"{self.figure}: {self.finding}: {self.subject} ({self.evidence}{chosen})"


def check(subject: str, agrees: bool | np.bool_, evidence: str) -> Verdict:
    return Verdict(subject, Finding.AGREES if agrees else Finding.DISAGREES, evidence)


def read_verdict(fields: Mapping[str, Any], version: int) -> Verdict:
    """From a reproduction's manifest. Version 1 has two flags in place of the finding."""
    fields = dict(fields)
    if version == 1:
        yes, no = (Finding.AGREES, Finding.DISAGREES) if fields.pop("numerical") else (Finding.HOLDS, Finding.FAILS)
        fields["finding"] = yes if fields.pop("holds") else no
    fields["finding"] = Finding(fields["finding"])
    return Verdict(**fields)


def _beside(data: pd.DataFrame, method: str, references: Sequence[str]) -> pd.DataFrame:
    """The method's rows, with the reference's value as `known`; NaN where there is none."""
    keys = [column for column in data if column not in ("method", "value", "low", "high")]
    known = (
        data[data.method.isin(references)].drop_duplicates(keys)[[*keys, "value"]].rename(columns={"value": "known"})
    )
    return data[data.method == method].merge(known, how="left")


def solvers(data: pd.DataFrame) -> Iterator[Verdict]:
    if len(both := _beside(data, "exact", ["mfq"])):
        gaps = (both.value - both.known).abs() / both.value.where(both.statistic != "tail", 1)
        worst = gaps.max(skipna=False)
        evidence = f"largest difference {worst:.1e} in {len(gaps):,} values (relative; absolute for probabilities)"
        yield check("`mfq` against `chain`", worst <= _SOLVERS_AGREE, evidence)._replace(solver_gap=float(worst))


def simulations(figures: Mapping[str, tuple[pd.DataFrame, Sequence[str]]], packets: int) -> Iterator[Verdict]:
    """A verdict for each curve, given each figure's data and the columns that tell its curves apart."""
    tested = {}
    for name, (data, _) in figures.items():
        rows = _beside(data, "simulate", ["mfq", "formula"])
        rows = rows[(rows.statistic != "tail") | comparisons.is_testable(rows.known.fillna(0.5), packets)]
        tested[name] = rows.assign(distance=comparisons.standard_errors(rows.known, rows.value, rows.low, rows.high))
    limit = comparisons.bonferroni_limit(sum(map(len, tested.values())))
    for name, rows in tested.items():
        columns = list(figures[name][1])
        for values, curve in rows.groupby(columns, sort=False) if len(rows) else ():
            parts = (v if isinstance(v, str) else f"{c} = {v:g}" for c, v in zip(columns, values, strict=True))
            worst = np.max(curve.distance)
            evidence = f"{len(curve)} points, at most {worst:.1f} standard errors apart (limit {limit:.1f})"
            yield check(f"solver against simulation: {', '.join(parts)}", worst <= limit, evidence)._replace(
                figure=name
            )


# Judging what the paper says in words, by the size of the effect.

SLIGHT = 0.01  # an exception under this share of the value could hardly be seen in the paper's figures


def claim(subject: str, margins: ArrayLike, evidence: str, chosen: str = "") -> Verdict:
    """`margins` has an entry for each case tried: by what share the claim is met there, or missed if negative."""
    return Verdict(subject, finding(margins), evidence, chosen=chosen)


def finding(margins: ArrayLike) -> Finding:
    """A claim does not hold only if it is missed in most cases, and clearly so in some."""
    each = np.asarray(margins, dtype=float)
    if (each > 0).all():
        return Finding.HOLDS
    if each.min() > -SLIGHT:
        return Finding.NEARLY
    return Finding.IN_PART if (each > 0).mean() >= 0.5 else Finding.FAILS


def of_readings(*findings: Finding) -> Finding:
    """The finding for a claim that can be read in several ways."""
    return findings[0] if len(set(findings)) == 1 else Finding.AMBIGUOUS


def percent(share: float) -> str:
    """With two digits, or to the whole per cent where that is more."""
    return f"{100 * share:.2g} %" if abs(share) < 0.1 else f"{100 * share:.0f} %"


def percent_range(shares: ArrayLike) -> str:
    values = np.asarray(shares, dtype=float)
    least, most = percent(float(values.min())), percent(float(values.max()))
    return most if least == most else f"{least} to {most}"
