"""`aoi check`: runs the battery through one solver, and reports how its values compare with the other methods'.

A *baseline* is a file of a solver's values, against which a later version is compared. It holds its models too, so it
stays valid when the battery changes. Version 2 of its format added networks, the wider queues, the `shares`, and each
case's source, which is 0 in version 1.
"""

import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from analytic import validation
from analytic.models.base import check_source
from analytic.results import FATES, TIMES
from experiments.checks import comparisons
from experiments.checks.battery import WIDER, Case, battery
from experiments.checks.comparisons import (
    BASELINE,
    SIMULATION,
    Difference,
    Outcome,
    Task,
    examine,
    run_length,
)
from experiments.checks.questions import SHARES, Answers, Question, Solver
from experiments.checks.queue import MFQ
from experiments.specs.fields import UserFile
from experiments.specs.templates import Template
from experiments.storage import check_replaceable, document_text, load_document, versions, write_text
from experiments.workers import ProgressCallback, run_tasks

_SHOWN = 3  # cases listed for the crashes, and for each comparison that fails


class Report(NamedTuple):
    lines: list[str]
    failed: bool


class Check:
    """One run of the command, whose options are validated on construction.

    A user's solver gets the wider models, from the battery or from a baseline, only if `wider` is set.
    """

    def __init__(
        self, solver: str | None, save: Path | None, against: Path | None, quick: bool, case: int | None, wider: bool
    ) -> None:
        self._solver = solver
        self._save = save
        self._against = against
        wider = wider or not solver
        if case is not None and validation.integer("case", case, 0, WIDER[-1]) in WIDER and not wider:
            raise ValueError(f"case {case} is one of the wider models; add --wider if your solver knows their fields")
        function = _load_solver(solver) if solver else None
        if save:
            check_replaceable(save, "baseline")
        tasks = [Task(entry, function) for entry in battery(wider, quick and case is None)]
        if against:
            tasks += [Task(entry, function, values) for entry, values in _load_baseline(against)]
        self._tasks = [task for task in tasks if case in (None, task.case.number) and (wider or not task.case.wider)]

    def run(self, workers: int | None, advance: ProgressCallback) -> Report:
        results: dict[int, Outcome] = {}
        for index, outcome in run_tasks(examine, self._tasks, workers):
            results[index] = outcome
            advance(len(results), len(self._tasks))
        done = [(task, results[index]) for index, task in enumerate(self._tasks)]
        from_battery = [(task.case, outcome) for task, outcome in done if not task.stored]
        solved = [(case, outcome.answers) for case, outcome in from_battery if outcome.answers]
        declined = [case for case, outcome in from_battery if not outcome.answers and not outcome.error]
        crashes = [(task.case, outcome.error) for task, outcome in done if outcome.error]
        if not self._solver:
            crashes += [(case, "no solution") for case in declined]

        solver = self._solver or "chain"
        lines = [f"{solver} solved {len(solved)} of {len(from_battery)} models and declined {len(declined)}."]
        for case, error in crashes[:_SHOWN]:
            lines += ["", f"FAIL case {case.number}: {error}", f"       {self._recheck_command(case)}"]
        failed = bool(crashes) or not solved
        for method, differences in _by_comparison([outcome for _, outcome in done]).items():
            lines += ["", *self._section(method, differences)]
            failed |= any(difference.excess > 1 for difference in differences)
        if self._save and failed:
            lines += ["", f"{self._save} was not written, because the check failed."]
        elif self._save:
            _save_baseline(self._save, solved)
        return Report([*lines, "", "The check FAILED." if failed else "The check passed."], failed)

    def _section(self, method: str, differences: list[Difference]) -> list[str]:
        """The verdict of one comparison, and the worst value in each of its worst cases."""
        wrong = sum(difference.excess > 1 for difference in differences)
        lines = [f"{'FAIL' if wrong else 'ok  '} {method}: {wrong:,} of {len(differences):,} values are off"]
        worst: dict[int, Difference] = {}
        for difference in sorted(differences, key=lambda difference: -difference.excess):
            worst.setdefault(difference.case.number, difference)
        for difference in list(worst.values())[: _SHOWN if wrong else 1]:
            lines += self._describe(difference)
        return lines

    def _describe(self, difference: Difference) -> list[str]:
        unit = "standard errors" if difference.is_simulated else "relative"
        size = f"{difference.size:.2g} {unit}, limit {difference.limit:.2g}"
        return [
            f"     worst: {difference.question} = {difference.found:.12g} against {difference.expected:.12g} ({size})",
            f"       {_reference_command(difference)}",
            f"       {self._recheck_command(difference.case, difference.compared_with == BASELINE)}",
        ]

    def _recheck_command(self, case: Case, with_baseline: bool = False) -> str:
        words = ["aoi", "check", "--case", str(case.number)]
        if self._solver:
            words += ["--solver", self._solver, *(["--wider"] if case.wider else [])]
        if with_baseline:
            words += ["--against", str(self._against)]
        return shlex.join(words)


def _load_solver(text: str) -> Solver:
    file, _, name = text.rpartition(":")
    if not file:
        raise ValueError(f"write the solver as FILE.py:FUNCTION, not {text!r}")
    return UserFile(Path(file)).function(name)


def _by_comparison(results: list[Outcome]) -> dict[str, list[Difference]]:
    """The differences, grouped. Those from simulations get their limit here, where their number is known."""
    differences = [difference for outcome in results for difference in outcome.differences]
    limit = comparisons.bonferroni_limit(sum(difference.is_simulated for difference in differences))
    groups: dict[str, list[Difference]] = {}
    for difference in differences:
        judged = difference._replace(limit=limit) if difference.is_simulated else difference
        groups.setdefault(difference.compared_with, []).append(judged)
    return groups


def _reference_command(difference: Difference) -> str:
    """A command that prints the value that the solver was compared with."""
    case, question = difference.case, difference.question
    template = Template(case.fields, folder=None)
    options = template.options()
    if case.source != 0:
        options += f" --source {case.source}"
    if flag := {"sf": "--tail", "ppf": "--quantile"}.get(question.method):
        options += f" {flag} {question.at}"
    if difference.compared_with == SIMULATION:
        return f"aoi simulate {options} --{template.build().unit} {run_length(case)} --seed {case.number}"
    return f"aoi solve {options}" + (" --method mfq" if difference.compared_with == MFQ else "")


def _save_baseline(path: Path, solved: Iterable[tuple[Case, Answers]]) -> None:
    cases = [
        {**case._asdict(), "values": [[*question, value] for question, value in answers.items()]}
        for case, answers in solved
    ]
    write_text(path, document_text("baseline", {"versions": versions(), "cases": cases}))


def _load_baseline(path: Path) -> list[tuple[Case, Answers]]:
    content = load_document(path, "baseline")
    try:
        stored = [(_stored_case(entry), _stored_answers(entry["values"])) for entry in content["cases"]]
        if not stored or not all(answers for _, answers in stored):
            raise ValueError("values are missing")
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return stored


def _stored_case(entry: dict[str, Any]) -> Case:
    model = Template(entry["fields"], folder=None).build()  # without a folder, it can name no file of code
    number = validation.integer("a case's number", entry["number"], 0)
    return Case(number, entry["fields"], bool(entry["stiff"]), check_source(model, entry.get("source", 0)))


def _stored_answers(rows: list[list[Any]]) -> Answers:
    answers = {}
    for quantity, method, at, value in rows:
        validation.one_of("quantity", quantity, (*TIMES, SHARES))
        validation.one_of("method", method, (*FATES, "sending") if quantity == SHARES else ("mean", "var", "sf", "ppf"))
        at = None if at is None else validation.number("a method's argument", at)
        answers[Question(quantity, method, at)] = float(value)
    return answers
