"""Runs studies, for users and for the paper's figures.

It builds every model, and plans a job for each method and replication. A job's key is a digest of all that its outcome
depends on: the model with its code, the request and the software versions. So equal jobs run once, and stored outcomes
are safe to reuse. The other jobs go to the workers, and the replications of each cell are then pooled.
"""

import hashlib
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from analytic.models.base import ALL, Model
from analytic.user_code.copying import CannotCopy, pack
from analytic.user_code.fingerprint import Inspection
from experiments.errors import Crash
from experiments.storage import numerical_versions
from experiments.studies.definition import BEST, SIMULATE, Point, Setting, Study
from experiments.studies.jobs import Job, Key, Outcome, Status, canonical, caught_warnings, error_text, perform_all
from experiments.studies.store import Store
from experiments.workers import ProgressCallback, run_tasks
from simulate.statistics.estimates import Estimate, pooled
from simulate.user_functions.errors import SlowFunction

_NO_ESTIMATES = Estimate(np.empty(0), np.empty(0), np.empty(0), np.empty((0, 2)))


class Cell(NamedTuple):
    """One model, by one method, at one point of the grid."""

    model: str
    method: str
    point: int  # its index in the grid


class Summary(NamedTuple):
    """A cell's pooled replications. `rows` gives each statistic's index in the array `estimates`."""

    status: Status
    note: str
    rows: Mapping[Key, int]
    estimates: Estimate

    def get(self, key: Key) -> Estimate | None:
        """None if the cell lacks this statistic, or had too few data to estimate it."""
        index = self.rows.get(key)
        return None if index is None or math.isnan(self.estimates.value[index]) else self.estimates[index]


class Results(NamedTuple):
    summaries: dict[Cell, Summary]
    fingerprints: dict[str, str | None]


def run_studies(
    studies: Sequence[Study],
    workers: int | None = None,
    scheduler: str | None = None,
    store: Store | None = None,
    advance: ProgressCallback = lambda done, total: None,
) -> list[Results]:
    """The results of each study. Jobs that the store holds are not run, and new outcomes are added as they finish."""
    plan = _Plan(studies)
    outcomes: dict[str, Outcome] = {}
    if store:
        outcomes = store.outcomes(plan.jobs)
        for notice in plan.notices.values():
            warnings.warn(notice, stacklevel=4)

    batches = _batches({key: job for key, job in plan.jobs.items() if key not in outcomes})
    tasks = [[plan.jobs[key] for key in keys] for keys in batches]
    slow_notices: set[str] = set()
    advance(len(outcomes), len(plan.jobs))
    for index, results in run_tasks(perform_all, tasks, workers, scheduler):
        if isinstance(results, Crash):
            results = [Outcome(Status.FAILED, notes=[str(results)])] * len(batches[index])
        slow_notices |= {notice for outcome in results for notice in outcome.speed_warnings}
        finished = dict(zip(batches[index], results, strict=True))
        if store:
            keys = [key for key in finished if finished[key].status is not Status.FAILED and key not in plan.unstored]
            store.add({key: finished[key] for key in keys})
        outcomes |= finished
        advance(len(outcomes), len(plan.jobs))
    for notice in sorted(slow_notices):
        warnings.warn(notice, SlowFunction, stacklevel=4)
    return [_results(study, outcomes) for study in plan.studies]


def summarise(replications: Sequence[Outcome], notes: Sequence[str] = ()) -> Summary:
    """Pool a cell's outcomes. A single run keeps its batch-means intervals; several are independent replications."""
    if missing := [outcome for outcome in replications if not outcome.rows]:
        replications, notes = missing[:1], ()
    first = replications[0]
    note = "; ".join(dict.fromkeys([*(note for outcome in replications for note in outcome.notes), *notes]))
    if first.status is not Status.DONE:
        note = f"{first.status}: {note}"
    if missing:
        return Summary(first.status, note, {}, _NO_ESTIMATES)
    keys = [row.key for row in first.rows]
    least = [-math.inf if key.can_be_negative else 0 for key in keys]
    most = [1 if key.is_probability else math.inf for key in keys]
    estimates = pooled([[row.numbers() for row in outcome.rows] for outcome in replications], least, most)
    return Summary(first.status, note, {key: index for index, key in enumerate(keys)}, estimates)


class _CellPlan(NamedTuple):
    """The job keys of a cell's replications, and the warnings from building its model. If that failed, the error."""

    keys: Sequence[str]
    notes: Sequence[str]


class _StudyPlan(NamedTuple):
    cells: dict[Cell, _CellPlan]
    fingerprints: dict[str, str | None]  # a digest of each model at all its points; None if it cannot be inspected


class _Built(NamedTuple):
    """A model at one setting. `model` is None if building it failed, and `notes` then holds the error."""

    model: Model | None
    inspection: Inspection
    budget: Mapping[str, float]
    notes: Sequence[str]


class _Plan:
    """The distinct jobs of some studies. Equal models share their jobs, whatever their names and studies.

    Attributes:
        jobs: By their keys.
        unstored: The keys that are valid only in this process, because their jobs use code that cannot be inspected.
        notices: A warning that names such code, for each model or penalty that uses some.
        studies: The plan of each study.
    """

    def __init__(self, studies: Sequence[Study]) -> None:
        self.jobs: dict[str, Job] = {}
        self.unstored: set[str] = set()
        self.notices: dict[str, str] = {}
        self._software = numerical_versions()
        self.studies = [self._add_study(study) for study in studies]

    def _add_study(self, study: Study) -> _StudyPlan:
        models = _built_models(study)
        valid = [built.model for own in models.values() for built in own.values() if built.model]
        with_all = any(ALL in model.reported_sources for model in valid)  # then every model gets source "all"
        penalties = Inspection(tuple(study.request.penalty))
        plan = _StudyPlan({}, {})
        for name, own in models.items():
            settings = study.settings_of(name)
            for method in study.methods:
                planned = {
                    setting: self._add(study, name, method, built, with_all, penalties)
                    for setting, built in own.items()
                }
                plan.cells.update((Cell(name, method, k), planned[setting]) for k, setting in enumerate(settings))
            parts = [built.inspection for built in own.values()]
            is_unseen = any(part.unseen for part in parts)
            plan.fingerprints[name] = None if is_unseen else _digest([part.digest for part in parts])
        return plan

    def _add(
        self, study: Study, name: str, method: str, built: _Built, with_all: bool, penalties: Inspection
    ) -> _CellPlan:
        if built.model is None:
            return _CellPlan([], built.notes)
        sources = (*range(len(built.model.source_weights)), *([ALL] if with_all else []))
        paired = study.replications == 1 and study.baseline is not None
        job = Job(built.model, method, sources, study.request, paired, built.budget)
        jobs = [canonical(job, k) for k in range(study.replications if method == SIMULATE else 1)]
        model = built.inspection if jobs[0].model is built.model else Inspection(jobs[0].model)
        keys = [self._key(job, model, penalties) for job in jobs]
        self.jobs.update(zip(keys, jobs, strict=True))
        for owner, inspection in (f"{built.model.noun} {name}", model), ("a penalty", penalties):
            if inspection.unseen:
                self.unstored.update(keys)
                self._add_notice(owner, inspection)
        return _CellPlan(keys, built.notes)

    def _key(self, job: Job, model: Inspection, penalties: Inspection) -> str:
        # If part of a value cannot be inspected, only the identical object is known to behave the same.
        identities = [id(part.value) if part.unseen else part.digest for part in (model, penalties)]
        described = job._asdict() | {"model": identities, "request": vars(job.request) | {"penalty": None}}
        return _digest([self._software, described])

    def _add_notice(self, owner: str, inspection: Inspection) -> None:
        if owner in self.notices:
            return
        try:
            pack(inspection.value)  # fails before any work, with a message that names the owner
        except CannotCopy as error:
            raise ValueError(f"{owner} {error}, so it cannot be sent to a worker") from None
        self.notices[owner] = (
            f"{owner} uses {inspection.unseen}, which cannot be checked for changes; "
            "its runs are not stored, and are run again each time"
        )


def _digest(described: Any) -> str:
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _built_models(study: Study) -> dict[str, dict[Setting, _Built]]:
    models = {
        name: {setting: _build(study, name, point) for setting, point in study.points_of(name).items()}
        for name in study.models
    }
    if any("model" in template.fields for template in study.models.values()):  # some were built by the user's code
        for name, own in models.items():
            for variable in filter(None, (built.inspection.changed(with_process=False) for built in own.values())):
                raise ValueError(
                    f"model {name} reads {variable}, which changes as further models are built; "
                    "give each model its own, as a local variable of the function that builds it"
                )
    return models


def _build(study: Study, name: str, point: Point) -> _Built:
    with caught_warnings() as caught:
        try:
            model = study.models[name].build(point)
        except Exception as error:
            return _Built(None, Inspection(None), {}, [error_text(error)])
    return _Built(model, Inspection(model), study.budget_at(point), list(map(str, caught)))


def _batches(jobs: Mapping[str, Job]) -> list[list[str]]:
    """The keys of the jobs in each task. Exact jobs are batched: one may take a millisecond, less than sending it."""
    slow = [[key] for method in (BEST, SIMULATE) for key, job in jobs.items() if job.method == method]
    exact = [key for key, job in jobs.items() if job.method not in (BEST, SIMULATE)]
    size = min(len(exact) // 64 + 1, 32)
    quick = [exact[first : first + size] for first in range(0, len(exact), size)]
    return quick[:1] + slow + quick[1:]  # on a first run, one worker compiles the solver while the others simulate


def _results(plan: _StudyPlan, outcomes: Mapping[str, Outcome]) -> Results:
    summaries = {}
    for cell, (keys, notes) in plan.cells.items():
        replications = [outcomes[key] for key in keys] or [Outcome(Status.FAILED, notes=notes)]
        summaries[cell] = summarise(replications, notes)
    return Results(summaries, plan.fingerprints)
