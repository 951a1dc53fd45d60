"""One run of a study: one model, by one method, in one replication. This is all that a worker has to import."""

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
from simulate.user_functions.errors import ChangedItself, SlowFunction

# A run of a private copy, as each replication of a study and each trial of `optimize` is.


def run_copy(copy: Model, **options: Any) -> Any:
    """Warns of whatever this run may pass on to the next: an object that all copies share, or a library's variables.

    Raises:
        CannotCopy: The copies share something, and the run has changed a function.
    """
    seen = Inspection(tuple(function for _, function in copy.functions()))
    watched = Inspection((seen.value, seen.found_by_text) if seen.shares else None)
    before = {name: _digest_of_variables(name) for name in sorted(seen.installed)}
    with warnings.catch_warnings(action="ignore", category=ChangedItself):  # the copy is thrown away
        result = run(copy, **options)

    if watched.changed(with_process=False):
        raise CannotCopy(f"a function keeps state and uses {seen.shares}, which cannot be copied for each run")
    causes = [f"a function uses {seen.shares}, which cannot be copied"] if seen.shares else []
    changed = [name for name, digest in before.items() if _digest_of_variables(name) != digest]
    causes += [f"the run has changed a variable of the library {name}, which is not copied" for name in changed]
    for cause in causes:
        message = f"{cause}; runs share it, so the result holds only if no run learns from another through it"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


def _digest_of_variables(module: str) -> str:
    members = members_of(sys.modules[module]).values()
    return Inspection([member for member in members if not (callable(member) or inspect.ismodule(member))]).digest


# What one run of a study leaves behind.


class Status(StrEnum):
    """The values are stored, and but for DONE each begins the note in a study's table."""

    DONE = "done"
    BOUND = "lower bound"  # in place of a best policy that is out of reach
    NOT_EXACT = "no exact solution"
    FAILED = "failed"


class Key(NamedTuple):
    """Which number a row holds."""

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
    """A value and, unless it is exact, its interval.

    Attributes:
        bias: The error that more replications would not average away, such as that of binning.
        below, above: How far the interval reaches past Student's: for the bias, and for events that were rarely seen.
        noise: Each batch's part in the sampling error, where it is needed to pair two single runs.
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
        """From the flat list that `simulate.statistics.replications` works with."""
        value, low, high, bias, below, above, *noise = numbers
        return cls(key, value, low, high, bias, below, above, noise)

    def numbers(self) -> list[float]:
        return [self.value, self.low, self.high, self.bias, self.below, self.above, *self.noise]


class Outcome(NamedTuple):
    """What a job has found.

    Attributes:
        notes: The run's warnings. If the status is not DONE, the first says why.
        on_speed: Its warnings of slow functions. They depend on the clock and the worker, so no table has them.
    """

    status: Status
    rows: Sequence[Row] = ()
    notes: Sequence[str] = ()
    on_speed: Sequence[str] = ()


SEED_STRIDE = 10**6  # replication k runs with seed × SEED_STRIDE + k
_HIDDEN = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)


class Job(NamedTuple):
    model: Model
    method: str
    sources: Sequence[Source]
    request: Request
    paired: bool = False  # whether each batch's part in the error is needed, to pair a single replication
    budget: Mapping[str, float] | None = None
    replication: int = 0


def reduced(job: Job, replication: int) -> Job:
    """One replication, without what its method ignores, so that jobs that must give one result are equal."""
    model, request = job.model, job.request
    if job.method == BEST:
        sources = (ALL,) if ALL in model.reported_sources else job.sources
        return Job(model.without_rule(), BEST, sources, Request(penalty=request.penalty), budget=job.budget)
    if job.method != SIMULATE:
        return Job(model, job.method, job.sources, dataclasses.replace(request, seed=0, packets=0, slots=0, engine=""))
    lengths = {"packets": 0, "slots": 0, model.unit: getattr(request, model.unit)}
    request = dataclasses.replace(request, seed=request.seed * SEED_STRIDE + replication, **lengths)
    return Job(model, SIMULATE, job.sources, request, job.paired, replication=replication)


@contextmanager
def caught_warnings() -> Iterator[list[Any]]:
    """A list that holds the block's warnings once it has ended, but for those that Python hides from users."""
    shown: list[Any] = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield shown
    shown += [warning.message for warning in caught or () if not issubclass(warning.category, _HIDDEN)]


def reason(error: BaseException) -> str:
    """A ValueError is written for the user; any other needs its name."""
    return str(error) if isinstance(error, ValueError) else repr(error)


def perform_all(jobs: list[Job]) -> list[Outcome]:
    """Their functions are private copies, fresh from a parcel."""
    return [_perform(job) for job in jobs]


def _perform(job: Job) -> Outcome:
    with caught_warnings() as caught:
        try:
            outcome = _best(job) if job.method == BEST else _solved_or_simulated(job)
        except NoExactSolution as error:
            return Outcome(Status.NOT_EXACT, notes=[str(error)])
        except (Exception, SystemExit) as error:  # one bad point must not cost the others
            if is_full_disk(error):
                raise MachineFailure(f"a worker's disk is full ({error})") from None
            return Outcome(Status.FAILED, notes=[reason(error)])
    notes = [str(warning) for warning in caught if not isinstance(warning, SlowFunction)]
    on_speed = [str(warning) for warning in caught if isinstance(warning, SlowFunction)]
    return outcome._replace(notes=list(dict.fromkeys([*outcome.notes, *notes])), on_speed=on_speed)


def _solved_or_simulated(job: Job) -> Outcome:
    whole = _simulated(job) if job.method == SIMULATE else solve(job.model, SOLVERS[job.method])
    rows = [
        _row(Key(source, quantity, statistic, None if math.isnan(at) else at), value, job.paired)
        for source in job.sources
        for quantity, statistic, at, value in _statistics(whole.for_source(source), job.request)
    ]
    if not rows:
        raise ValueError(f"this {job.model.noun} has no {' or '.join(job.request.quantities)}; add aoi to quantities")
    return Outcome(Status.DONE, rows)


def _simulated(job: Job) -> Any:
    model, request = job.model, job.request
    if job.replication:
        reseed(model, job.replication)
    return run_copy(model, seed=request.seed, engine=request.engine, **{model.unit: getattr(request, model.unit)})


def _statistics(result: Any, request: Request) -> Iterator[tuple[str, str, float, Any]]:
    """Those of the result's own table, but with the packets' fates as shares, so that runs of any length compare."""
    times = [name for name in TIMES if name in request.quantities and getattr(result, name) is not None]
    yield from result.statistics(request.tail, request.quantile, times, request.penalty)
    if request.second_moment:
        yield from ((name, "second_moment", math.nan, getattr(result, name).moment(2)) for name in times)
    if "packets" in request.quantities:
        yield from (("packets", fate, math.nan, share) for fate, share in result.shares.items())
    if "measure" in request.quantities:
        yield from result.statistics(quantities=["measure"])


def _row(key: Key, value: Estimate | float, paired: bool) -> Row:
    return Row.from_numbers(key, stored(value, paired)) if isinstance(value, Estimate) else Row(key, *bounds(value))


def _best(job: Job) -> Outcome:
    """The least mean age, and the least mean of each penalty. Each has its own policy."""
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
