"""The distinct jobs of some studies, each under a digest of all that its outcome depends on."""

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
from experiments.studies.jobs import Job, Key, Outcome, Status, caught_warnings, perform_all, reason, reduced
from experiments.studies.store import Store
from experiments.workers import Advance, spread
from simulate.statistics.estimates import Estimate, pooled
from simulate.user_functions.errors import SlowFunction

# The replications of one model, by one method, at one point, taken together.

_NOTHING = Estimate(np.empty(0), np.empty(0), np.empty(0), np.empty((0, 2)))


class Cell(NamedTuple):
    model: str
    method: str
    point: int  # its place in the grid


class Summary(NamedTuple):
    """A cell's replications taken together. `estimates` has a value for each row, at the place that `rows` gives."""

    status: Status
    note: str
    rows: Mapping[Key, int]
    estimates: Estimate

    def get(self, key: Key) -> Estimate | None:
        """None where there is no such row, or data were too few for a value."""
        place = self.rows.get(key)
        return None if place is None or math.isnan(self.estimates.value[place]) else self.estimates[place]


def summarise(replications: Sequence[Outcome], notes: Sequence[str] = ()) -> Summary:
    """One replication keeps its own intervals; several are independent values of each statistic."""
    if missing := [outcome for outcome in replications if not outcome.rows]:
        replications, notes = missing[:1], ()
    first = replications[0]
    note = "; ".join(dict.fromkeys([*(note for outcome in replications for note in outcome.notes), *notes]))
    if first.status is not Status.DONE:
        note = f"{first.status}: {note}"
    if missing:
        return Summary(first.status, note, {}, _NOTHING)
    keys = [row.key for row in first.rows]
    least = [-math.inf if key.can_be_negative else 0 for key in keys]
    most = [1 if key.is_probability else math.inf for key in keys]
    estimates = pooled([[row.numbers() for row in outcome.rows] for outcome in replications], least, most)
    return Summary(first.status, note, {key: place for place, key in enumerate(keys)}, estimates)


class Planned(NamedTuple):
    """The keys of a cell's replications, and the warnings of building its model; or no keys, and why there is none."""

    keys: Sequence[str]
    notes: Sequence[str]


class StudyPlan(NamedTuple):
    cells: dict[Cell, Planned]
    fingerprints: dict[str, str | None]  # of each model at all its points; None if it cannot be fully seen


class _Built(NamedTuple):
    model: Model | None
    seen: Inspection
    budget: Mapping[str, float]
    notes: Sequence[str]


class Plan:
    """Equal models share their jobs, under whatever names and in whatever studies they stand.

    Attributes:
        jobs: By their keys.
        unkept: The keys that hold only for now, as their jobs use something that cannot be fully seen.
        notices: What that is, for each model that has such jobs.
    """

    def __init__(self, studies: Sequence[Study]) -> None:
        self.jobs: dict[str, Job] = {}
        self.unkept: set[str] = set()
        self.notices: dict[str, str] = {}
        self._software = numerical_versions()
        self.studies = [self._add_study(study) for study in studies]

    def _add_study(self, study: Study) -> StudyPlan:
        models = _built_models(study)
        every = [built.model for own in models.values() for built in own.values() if built.model]
        with_all = any(ALL in model.reported_sources for model in every)  # then all have it, so that they compare
        penalties = Inspection(tuple(study.request.penalty))
        plan = StudyPlan({}, {})
        for name, own in models.items():
            settings = study.settings_of(name)
            for method in study.methods:
                planned = {
                    setting: self._add(study, name, method, built, with_all, penalties)
                    for setting, built in own.items()
                }
                plan.cells.update((Cell(name, method, k), planned[setting]) for k, setting in enumerate(settings))
            digests = [built.seen.digest for built in own.values()]
            plan.fingerprints[name] = None if any(built.seen.unseen for built in own.values()) else _digest(digests)
        return plan

    def _add(
        self, study: Study, name: str, method: str, built: _Built, with_all: bool, penalties: Inspection
    ) -> Planned:
        if built.model is None:
            return Planned([], built.notes)
        sources = (*range(len(built.model.source_weights)), *([ALL] if with_all else []))
        paired = study.replications == 1 and study.baseline is not None
        job = Job(built.model, method, sources, study.request, paired, built.budget)
        jobs = [reduced(job, k) for k in range(study.replications if method == SIMULATE else 1)]
        model = built.seen if jobs[0].model is built.model else Inspection(jobs[0].model)
        keys = [self._key(job, model, penalties) for job in jobs]
        self.jobs.update(zip(keys, jobs, strict=True))
        for owner, seen in (f"{built.model.noun} {name}", model), ("a penalty", penalties):
            if seen.unseen:
                self.unkept.update(keys)
                self._give_notice(owner, seen)
        return Planned(keys, built.notes)

    def _key(self, job: Job, model: Inspection, penalties: Inspection) -> str:
        # Where something is unseen, only the very same objects are known to behave alike.
        identities = [id(seen.value) if seen.unseen else seen.digest for seen in (model, penalties)]
        described = job._asdict() | {"model": identities, "request": vars(job.request) | {"penalty": None}}
        return _digest([self._software, described])

    def _give_notice(self, owner: str, seen: Inspection) -> None:
        if owner in self.notices:
            return
        try:
            pack(seen.value)  # to refuse it by its name, and before any work
        except CannotCopy as error:
            raise ValueError(f"{owner} {error}, so it cannot be sent to a worker") from None
        self.notices[owner] = (
            f"{owner} uses {seen.unseen}, which cannot be checked for changes; "
            "its runs are not kept, and are run again each time"
        )


def _digest(described: Any) -> str:
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _built_models(study: Study) -> dict[str, dict[Setting, _Built]]:
    models = {
        name: {setting: _build(study, name, point) for setting, point in study.points_of(name).items()}
        for name in study.models
    }
    if any("model" in template.fields for template in study.models.values()):  # the user's code has built some
        for name, own in models.items():
            for variable in filter(None, (built.seen.changed(with_process=False) for built in own.values())):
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
            return _Built(None, Inspection(None), {}, [reason(error)])
    return _Built(model, Inspection(model), study.budget_at(point), list(map(str, caught)))


# The grid runner, which serves users' studies and the paper's figures alike.


class Results(NamedTuple):
    summaries: dict[Cell, Summary]
    fingerprints: dict[str, str | None]


def run_studies(
    studies: Sequence[Study],
    workers: int | None = None,
    scheduler: str | None = None,
    store: Store | None = None,
    advance: Advance = lambda done, total: None,
) -> list[Results]:
    """The results of each study. Equal jobs run once, and those that the store holds do not run."""
    plan = Plan(studies)
    outcomes: dict[str, Outcome] = {}
    if store:
        outcomes = store.outcomes(plan.jobs)
        for notice in plan.notices.values():
            warnings.warn(notice, stacklevel=4)

    bundles = _bundles({key: job for key, job in plan.jobs.items() if key not in outcomes})
    pieces = [[plan.jobs[key] for key in keys] for keys in bundles]
    slow: set[str] = set()
    advance(len(outcomes), len(plan.jobs))
    for index, results in spread(perform_all, pieces, workers, scheduler):
        if isinstance(results, Crash):
            results = [Outcome(Status.FAILED, notes=[str(results)])] * len(bundles[index])
        slow |= {notice for outcome in results for notice in outcome.on_speed}
        finished = dict(zip(bundles[index], results, strict=True))
        if store:
            kept = [key for key in finished if finished[key].status is not Status.FAILED and key not in plan.unkept]
            store.add({key: finished[key] for key in kept})
        outcomes |= finished
        advance(len(outcomes), len(plan.jobs))
    for notice in sorted(slow):
        warnings.warn(notice, SlowFunction, stacklevel=4)
    return [_results(study, outcomes) for study in plan.studies]


def _results(plan: StudyPlan, outcomes: Mapping[str, Outcome]) -> Results:
    summaries = {}
    for cell, (keys, notes) in plan.cells.items():
        replications = [outcomes[key] for key in keys] or [Outcome(Status.FAILED, notes=notes)]
        summaries[cell] = summarise(replications, notes)
    return Results(summaries, plan.fingerprints)


def _bundles(jobs: Mapping[str, Job]) -> list[list[str]]:
    """The keys of the jobs that travel together. An exact job may take a millisecond, less than sending it does."""
    slow = [[key] for method in (BEST, SIMULATE) for key, job in jobs.items() if job.method == method]
    exact = [key for key, job in jobs.items() if job.method not in (BEST, SIMULATE)]
    size = min(len(exact) // 64 + 1, 32)
    quick = [exact[first : first + size] for first in range(0, len(exact), size)]
    return quick[:1] + slow + quick[1:]  # on a first run, one worker compiles the solver while the others simulate
