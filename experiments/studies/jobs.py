"""A job, which is one model by one method in one replication, and its outcome.

A worker process imports this module to run jobs, so it must not import pandas, Matplotlib or the store.
"""

import dataclasses
import inspect
import math
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import StrEnum
from typing import Any, NamedTuple

import analytic
from analytic import AccuracyWarning, NoExactSolution, solve
from analytic.errors import OnlyBounded
from analytic.models.base import ALL, Model, Source
from analytic.results import TIMES, bounds, penalty_statistic
from analytic.user_code.copying import CannotCopy, reseed
from analytic.user_code.fingerprint import Inspection
from analytic.user_code.parts import members_of
from experiments.errors import MachineFailure, is_full_disk
from experiments.studies.definition import BEST, SIMULATE, SOLVERS, Request
from simulate import Estimate, run
from simulate.statistics.estimates import stored
from simulate.user_functions.errors import KeptState, SlowFunction

_SEED_STRIDE = 10**6  # replication k runs with seed × _SEED_STRIDE + k
_HIDDEN_WARNINGS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)


class Status(StrEnum):
    """How a job ended. The values are stored, and each except DONE is the prefix of the note in a study's table."""

    DONE = "done"
    BOUND = "lower bound"  # given where the optimal policy is too costly to compute
    NOT_EXACT = "no exact solution"
    FAILED = "failed"


class Key(NamedTuple):
    """Identifies a statistic. `at` is the x of a violation probability ("tail"), or the level of a quantile."""

    source: Source
    quantity: str
    statistic: str
    at: float | None = None

    @property
    def is_probability(self) -> bool:
        return self.quantity == "packets" or (self.statistic == "tail" and self.quantity != "measure")

    @property
    def can_be_negative(self) -> bool:
        return self.quantity == "measure" or self.statistic.startswith("penalty:")


class Row(NamedTuple):
    """A statistic's value and, unless it is exact, its confidence interval.

    Attributes:
        bias: A bound on the error that more replications would not average away, such as that of binning.
        below: How far the interval extends below Student's t interval, to allow for the bias and for rare events.
        above: The same above.
        noise: Each batch's contribution to the sampling error, if it is needed to pair two single runs.
    """

    key: Key
    value: float
    low: float
    high: float
    bias: float = 0.0
    below: float = 0.0
    above: float = 0.0
    noise: Sequence[float] = ()

    @classmethod
    def from_numbers(cls, key: Key, numbers: Sequence[float]) -> "Row":
        """From the flat list that `stored`, `restored` and `pooled` use in `simulate.statistics.estimates`."""
        value, low, high, bias, below, above, *noise = numbers
        return cls(key, value, low, high, bias, below, above, noise)

    def numbers(self) -> list[float]:
        return [self.value, self.low, self.high, self.bias, self.below, self.above, *self.noise]


class Outcome(NamedTuple):
    """The result of a job.

    Attributes:
        notes: The job's warnings. If the status is not DONE, the first says why.
        speed_warnings: Its warnings about slow functions. They depend on timing and on the worker, so they are kept out
            of the table and the store.
    """

    status: Status
    rows: Sequence[Row] = ()
    notes: Sequence[str] = ()
    speed_warnings: Sequence[str] = ()


class Job(NamedTuple):
    model: Model
    method: str
    sources: Sequence[Source]
    request: Request
    paired: bool = False  # whether to keep `Row.noise`, for a paired difference from a single replication
    budget: Mapping[str, float] | None = None
    replication: int = 0


def canonical(job: Job, replication: int) -> Job:
    """The job of one replication, with all that its method ignores reset, so that equivalent jobs are equal."""
    model, request = job.model, job.request
    if job.method == BEST:
        sources = (ALL,) if ALL in model.reported_sources else job.sources
        return Job(model.without_rule(), BEST, sources, Request(penalty=request.penalty), budget=job.budget)
    if job.method != SIMULATE:
        return Job(model, job.method, job.sources, dataclasses.replace(request, seed=0, packets=0, slots=0, engine=""))
    lengths = {"packets": 0, "slots": 0, model.unit: getattr(request, model.unit)}
    request = dataclasses.replace(request, seed=request.seed * _SEED_STRIDE + replication, **lengths)
    return Job(model, SIMULATE, job.sources, request, job.paired, replication=replication)


@contextmanager
def caught_warnings() -> Iterator[list[Any]]:
    """Yields a list that receives the block's warnings when it ends, except those that Python hides by default."""
    shown: list[Any] = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield shown
    shown += [warning.message for warning in caught or () if not issubclass(warning.category, _HIDDEN_WARNINGS)]


def error_text(error: BaseException) -> str:
    """The message of a ValueError is written for the user. Any other error needs its type as well."""
    return str(error) if isinstance(error, ValueError) else repr(error)


def perform_all(jobs: list[Job]) -> list[Outcome]:
    """Run a batch of jobs. They come from a deserialised task, so their functions are private copies."""
    return [_perform(job) for job in jobs]


def _perform(job: Job) -> Outcome:
    with caught_warnings() as caught:
        try:
            outcome = _best(job) if job.method == BEST else _solved_or_simulated(job)
        except NoExactSolution as error:
            return Outcome(Status.NOT_EXACT, notes=[str(error)])
        except (Exception, SystemExit) as error:  # one failed point must not stop the others
            if is_full_disk(error):
                raise MachineFailure(f"a worker's disk is full ({error})") from None
            return Outcome(Status.FAILED, notes=[error_text(error)])
    notes = [str(warning) for warning in caught if not isinstance(warning, SlowFunction)]
    speed_warnings = [str(warning) for warning in caught if isinstance(warning, SlowFunction)]
    return outcome._replace(notes=list(dict.fromkeys([*outcome.notes, *notes])), speed_warnings=speed_warnings)


def _solved_or_simulated(job: Job) -> Outcome:
    result = _simulated(job) if job.method == SIMULATE else solve(job.model, SOLVERS[job.method])
    rows = [
        _row(Key(source, quantity, statistic, None if math.isnan(at) else at), value, job.paired)
        for source in job.sources
        for quantity, statistic, at, value in _statistics(result.for_source(source), job.request)
    ]
    if not rows:
        raise ValueError(f"this {job.model.noun} has no {' or '.join(job.request.quantities)}; add aoi to quantities")
    return Outcome(Status.DONE, rows)


def _simulated(job: Job) -> Any:
    model, request = job.model, job.request
    if job.replication:
        reseed(model, job.replication)
    return run_copy(model, seed=request.seed, engine=request.engine, **{model.unit: getattr(request, model.unit)})


def run_copy(copy: Model, **options: Any) -> Any:
    """Simulate a private copy of a model, as each replication of a study and each trial of `optimize` does.

    Warns if state may leak from this run into the next: through an object that all copies share, or through the
    variables of a library.

    Raises:
        CannotCopy: The copies share an object, and the run has changed the state of a function.
    """
    inspection = Inspection(tuple(function for _, function in copy.functions()))
    watched = Inspection((inspection.value, inspection.dynamic_imports) if inspection.uncopyable else None)
    before = {name: _digest_of_variables(name) for name in sorted(inspection.installed)}
    with warnings.catch_warnings(action="ignore", category=KeptState):  # the copy is thrown away
        result = run(copy, **options)

    if watched.changed(with_process=False):
        raise CannotCopy(
            f"a function keeps state and uses {inspection.uncopyable}, which cannot be copied for each run"
        )
    causes = [f"a function uses {inspection.uncopyable}, which cannot be copied"] if inspection.uncopyable else []
    changed = [name for name, digest in before.items() if _digest_of_variables(name) != digest]
    causes += [f"the run has changed a variable of the library {name}, which is not copied" for name in changed]
    for cause in causes:
        message = f"{cause}; runs share it, so the result holds only if no run learns from another through it"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


def _digest_of_variables(module: str) -> str:
    members = members_of(sys.modules[module]).values()
    return Inspection([member for member in members if not (callable(member) or inspect.ismodule(member))]).digest


def _statistics(result: Any, request: Request) -> Iterator[tuple[str, str, float, Any]]:
    """The statistics of the result's own table, but with packet counts as fractions, so that run lengths cancel."""
    times = [name for name in TIMES if name in request.quantities and getattr(result, name) is not None]
    yield from result.statistics(request.tail, request.quantile, times, request.penalty)
    if request.second_moment:
        yield from ((name, "second_moment", math.nan, getattr(result, name).moment(2)) for name in times)
    if "packets" in request.quantities:
        yield from (("packets", fate, math.nan, fraction) for fate, fraction in result.shares.items())
    if "measure" in request.quantities:
        yield from result.statistics(quantities=["measure"])


def _row(key: Key, value: Estimate | float, paired: bool) -> Row:
    return Row.from_numbers(key, stored(value, paired)) if isinstance(value, Estimate) else Row(key, *bounds(value))


def _best(job: Job) -> Outcome:
    """The optimal mean age, and the optimal mean of each penalty. Each has its own optimal policy."""
    try:
        best = analytic.best_policy(job.model, budget=job.budget)
    except OnlyBounded as error:
        return Outcome(Status.BOUND, [Row(Key(ALL, "aoi", "mean"), error.bound, error.bound, math.inf)], [str(error)])
    found = {"mean": best}
    notes = []
    for penalty in job.request.penalty:
        try:
            found[penalty_statistic(penalty)] = analytic.best_policy(job.model, penalty, budget=job.budget)
        except ValueError as error:
            notes.append(f"no best policy for {penalty_statistic(penalty)}: {error}")
    rows = [
        Row(Key(source, "aoi", statistic), *bounds(best)) for source in job.sources for statistic, best in found.items()
    ]
    return Outcome(Status.DONE, rows, notes)
