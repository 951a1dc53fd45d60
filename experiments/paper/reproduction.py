"""`aoi reproduce`: runs all figures' studies together, then writes data, pictures, a README and a manifest."""

import io
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from analytic import validation
from experiments.checks import comparisons
from experiments.paper import fig2, fig6_fig7, fig8, fig9, fig10, fig11, fig12, table1, verdicts
from experiments.paper.setting import Effort, markdown_table
from experiments.paper.verdicts import SLIGHT, Finding, Verdict, check, percent, read_verdict
from experiments.plots import style
from experiments.storage import document_text, load_document, versions, write_text
from experiments.studies.runner import run_studies
from experiments.studies.study import tabulate
from experiments.tables import csv_text
from experiments.workers import ProgressCallback, run_tasks

FIGURES = {
    "table1": table1.FIGURE,
    "fig2": fig2.FIGURE,
    "fig6": fig6_fig7.FIGURE_6,
    "fig7": fig6_fig7.FIGURE_7,
    "fig8": fig8.FIGURE,
    "fig9": fig9.FIGURE,
    "fig10": fig10.FIGURE,
    "fig11": fig11.FIGURE,
    "fig12": fig12.FIGURE,
}

_INTRODUCTION = """# The paper, reproduced

N. Akar, O. Doğan and E. Ü. Atay, *Finding the Exact Distribution of (Peak) Age of Information for Queues of PH/PH/1/1
and M/PH/1/2 Type*. `aoi reproduce` wrote this page; [manifest.json](manifest.json) has seeds, run lengths and versions.

**{headline}**

Lines are the paper's fluid-queue method (`mfq`); markers are simulations, with 95 % intervals that the markers mostly
hide. The mean service time is 1 unless stated. A setting marked *chosen* is one that the paper's text does
not give. Each simulated point is tested against the solver, with a Bonferroni limit that a right solver exceeds in
about {false_alarm:.1%} of reproductions; probabilities too near 0 or 1 for the run's length are drawn but not tested.
"""
_CLAIMS = f"""## The paper's claims in words

We had the paper's text but not its pictures, so the last column gives the ranges and limits that are ours. The paper's
own may differ, and its claim may hold there. An exception is slight if it is under {percent(SLIGHT)} of the value. A
claim does not hold only if it is missed in most cases, by more than that in some, however it is read.
"""


class _Record(NamedTuple):
    """A figure's entry in the manifest: the settings with which it was last made, and its verdicts."""

    settings: Mapping[str, Any]
    verdicts: Sequence[Verdict]


class Reproduction:
    """One run of the command, whose options are validated on construction.

    Figures that are not asked for keep their files, and their entries in the README and the manifest.
    """

    def __init__(self, out: Path, only: str | None, quick: bool, seed: int, engine: str) -> None:
        names = tuple(FIGURES)
        wanted = names if only is None else [validation.one_of("figure", one.strip(), names) for one in only.split(",")]
        self._names, self._out = [name for name in names if name in wanted], out
        seed = validation.integer("seed", seed, 0)
        self._effort = Effort(quick, seed, validation.one_of("engine", engine, ("simpy", "compiled")))
        self._records: dict[str, _Record] = {}
        if (out / "manifest.json").exists():
            self._records = _read_records(out / "manifest.json")
        elif (out / "README.md").exists():
            raise ValueError(f"{out / 'README.md'} was not written by aoi reproduce; choose another --out")
        out.mkdir(parents=True, exist_ok=True)

    def run(self, workers: int | None, advance: ProgressCallback) -> list[Verdict]:
        data: dict[str, pd.DataFrame] = {}
        found: list[Verdict] = []
        for name, tables in self._tables(workers, advance).items():
            if errors := [note for table in tables for note in table.note[table.value.isna()]]:
                found.append(check("every run has a result", False, errors[0])._replace(figure=name))
                continue
            text = csv_text(FIGURES[name].tabulate(_joined(tables)))
            write_text(self._out / f"{name}.csv", text)
            data[name] = pd.read_csv(io.StringIO(text))  # so the verdicts and pictures follow from the CSV file
            claims = FIGURES[name].claims(data[name])
            found += [verdict._replace(figure=name) for verdict in (*claims, *verdicts.compare_solvers(data[name]))]
        curves = {name: (rows, FIGURES[name].curves_by) for name, rows in data.items()}
        found += verdicts.compare_simulations(curves, self._effort.packets)
        list(run_tasks(_draw, [(name, rows, self._out) for name, rows in data.items()], workers))
        self._record(found)
        return found

    def _tables(self, workers: int | None, advance: ProgressCallback) -> dict[str, list[pd.DataFrame]]:
        """The table of each study of each figure. All studies run together, because figures share many runs."""
        studies = {name: FIGURES[name].studies(self._effort) for name in self._names}
        results = iter(run_studies([study for own in studies.values() for study in own], workers, advance=advance))
        return {name: [tabulate(study, next(results).summaries) for study in own] for name, own in studies.items()}

    def _record(self, found: list[Verdict]) -> None:
        """Write the manifest and the README."""
        settings = {**vars(self._effort), "packets": self._effort.packets, "versions": versions()}
        for name in self._names:
            self._records[name] = _Record(settings, [verdict for verdict in found if verdict.figure == name])
        records = {name: self._records[name] for name in FIGURES if name in self._records}
        figures = {
            name: {**record.settings, "verdicts": [verdict._asdict() for verdict in record.verdicts]}
            for name, record in records.items()
        }
        write_text(self._out / "manifest.json", document_text("reproduction", {**settings, "figures": figures}))
        write_text(self._out / "README.md", _readme(records))


def _read_records(path: Path) -> dict[str, _Record]:
    manifest = load_document(path, "reproduction")
    records = {}
    try:
        for name, settings in manifest.get("figures", {}).items():
            stored = settings.pop("verdicts")
            records[name] = _Record(settings, [read_verdict(fields, manifest["version"]) for fields in stored])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is damaged; move it away, or choose another --out") from None
    return records


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The tables of a figure's studies as one, without variances and without the points that occur twice."""
    if not tables:
        return pd.DataFrame()
    results = pd.concat(tables, ignore_index=True).drop(columns=["source", "note"])
    results = results[results.statistic != "variance"]
    return results.drop_duplicates([column for column in results if column not in ("value", "low", "high")])


def _draw(task: tuple[str, pd.DataFrame, Path]) -> None:
    name, data, out = task
    figure = FIGURES[name].draw(data)
    for suffix in ("png", "pdf"):
        style.save(figure, out / f"{name}.{suffix}")
    for suffix, text in FIGURES[name].texts(data).items():
        write_text(out / f"{name}.{suffix}", text)


# The README of a reproduction: its verdicts, and each figure with its caption.


def headline(found: Sequence[Verdict]) -> str:
    """A summary of the verdicts, in a few sentences."""
    checks = [verdict for verdict in found if verdict.numerical]
    text = f"{sum(verdict.holds for verdict in checks)} of {len(checks)} numerical checks agree."
    if gap := max((verdict.solver_gap for verdict in checks), default=0):
        text += f" The methods mfq and chain differ by at most {gap:.1e}."
    if counts := Counter(verdict.finding for verdict in found if not verdict.numerical):
        text += f" {counts[Finding.HOLDS]} of the paper's {counts.total()} claims in words hold"
        for finding in Finding:
            if finding is not Finding.HOLDS and counts[finding]:
                text += f"; {counts[finding]} {finding if counts[finding] == 1 else _plural(finding)}"
        text += "."
    return text


def _readme(records: Mapping[str, _Record]) -> str:
    found = [verdict for record in records.values() for verdict in record.verdicts]
    parts = [_INTRODUCTION.format(headline=headline(found), false_alarm=comparisons.FALSE_ALARM)]
    if claims := [(*_cells(verdict), verdict.chosen) for verdict in found if not verdict.numerical]:
        parts += [_CLAIMS, markdown_table(["figure", "what", "verdict", "evidence", "rests on what we chose"], claims)]
    parts += [_section(name, record) for name, record in records.items()]
    checks = [_cells(verdict) for verdict in found if verdict.numerical]
    return "\n".join(
        [*parts, "## Numerical checks\n", markdown_table(["figure", "what", "verdict", "evidence"], checks)]
    )


def _plural(finding: Finding) -> str:
    """The finding with its verb in the plural: "does not hold" becomes "do not hold"."""
    verb, rest = finding.split(" ", 1)
    return f"{'do' if verb == 'does' else verb.removesuffix('s')} {rest}"


def _section(name: str, record: _Record) -> str:
    title = name.replace("table", "Table ").replace("fig", "Figure ")
    caption = " ".join(FIGURES[name].caption.split())
    if FIGURES[name].curves_by:
        caption += f" Runs of {record.settings['packets']:,} packets, seed {record.settings['seed']}."
    return f"## {title}\n\n![{title}]({name}.png)\n\n{caption} Data: [{name}.csv]({name}.csv).\n"


def _cells(verdict: Verdict) -> tuple[str, ...]:
    finding = verdict.finding if verdict.holds else f"**{verdict.finding}**"
    return verdict.figure, verdict.subject, finding, verdict.evidence
