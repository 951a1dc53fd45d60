"""Minimises an objective over one parameter of a model.

A grid search finds the best of 17 points. Its two neighbours form a bracket, which finer grids then narrow. Where the
objective can be solved exactly, Brent's method finishes the search. Otherwise all points are simulated with common
random numbers, and the optimum is estimated again with another seed, since the lowest of many estimates is biased low.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from analytic import AccuracyWarning, NoExactSolution, PolicyError, closed_form, solve, validation
from analytic.errors import InfiniteAge
from analytic.models.base import Model, Source, check_source
from analytic.results import Result, bounds, facts_table
from analytic.user_code.copying import CannotCopy, private_model
from experiments.specs.penalties import Objective, Penalty, parse_objective
from experiments.studies.jobs import run_copy
from experiments.workers import ProgressCallback
from simulate import Estimate
from simulate.run import run_length

_DEFAULT_LENGTH = 1_000_000  # packets or slots in a run
_GRID_POINTS = 17  # over the whole range
_REFINEMENT_POINTS = 7  # inside the bracket, which makes it four times narrower
_SIMULATED_REFINEMENTS = 2
_MAX_REFINEMENTS = 10  # spent where the minimum lies at the edge of the feasible values
_MAX_INTEGERS = 200
_TICKS = 100  # units of progress in one trial
_CLOSED_FORMS = {("aoi", "mean"): "aoi_mean", ("peak", "mean"): "peak_mean"}  # objectives that `closed_form` may know


@dataclass(frozen=True, repr=False)
class Optimum:
    """The result of `optimize`.

    Attributes:
        best: The parameter value with the lowest objective.
        value: The objective at `best`: a float if it is exact, and otherwise an `Estimate` from an independent run.
        method: How `value` was found: "exact" or "simulate".

    Examples:
        >>> found = optimize(lambda p: Queue(exponential(2), erlang(1, 2), preempt=p), 0, 1)
        >>> round(found.best, 3), round(found.value, 3), found.method
        (0.414, 1.914, 'exact')
    """

    best: float
    value: float | Estimate
    method: str

    def _texts(self) -> dict[str, str]:
        value = str(self.value) if isinstance(self.value, Estimate) else f"{self.value:.9g}"
        return {"best": f"{self.best:.6g}", "value": value, "method": self.method}

    def __repr__(self) -> str:
        return f"Optimum({', '.join(f'{name}={text}' for name, text in self._texts().items())})"

    def _repr_html_(self) -> str:
        return facts_table("Optimum", self._texts())


def optimize(
    queue: Callable[[Any], Model],
    low: float,
    high: float,
    objective: str | Callable[[Any], Any] = "mean",
    *,
    source: Source = 0,
    whole: bool = False,
    packets: float | None = None,
    seed: int = 0,
    slots: float | None = None,
    progress: ProgressCallback | None = None,
) -> Optimum:
    """Find the value of one parameter that minimises the mean age, or another objective.

    It evaluates 17 points, on a logarithmic scale if high ≥ 100 × low > 0, and refines around the best. So it can miss
    a narrow minimum. Each point is solved exactly if possible, and otherwise simulated with common random numbers.
    Points at which the queue is unstable, the source starves or the model is invalid are skipped.

    Args:
        queue: A function that builds the model, of any kind, from the parameter's value.
        low: The lower end of the range. Both ends must give a valid model.
        high: The upper end.
        objective: "mean" (the mean age), "peak" (the mean peak age), "tail:X" (the violation probability P(age > X)),
            "quantile:Q" or "penalty:FORMULA". With "peak-" in front, the last three are of the peak age. Or a
            function that takes the result of `solve` or `run`, and returns a number or an `Estimate`.
        source: Whose age to minimise: a source's number, or "all".
        whole: Whether the parameter is an integer. Every integer in the range is then tried, at most 200.
        packets: The length of each run of a queue or a hybrid system. By default a million.
        seed: The seed of all runs of the search. The final run, at the optimum, uses seed + 1.
        slots: The length of each run of a network or a slotted system. By default a million.
        progress: A function that is called with the work done and its total.

    Returns:
        An `Optimum`, with the `best` parameter value, the objective's `value` there, and the `method`.

    Raises:
        ValueError: An argument is invalid, or the objective is finite at none of the points tried.

    Examples:
        The arrival rate with the lowest mean age in the M/M/1 FCFS queue:

        >>> found = optimize(lambda rate: Queue(exponential(rate), exponential(1), float("inf")), 0.1, 0.9)
        >>> round(found.best, 3), round(found.value, 3)
        (0.531, 3.484)
    """
    grid = _initial_grid(low, high, whole)
    queue(grid[0])  # an invalid end of the range is an error, not a value to skip
    last = queue(grid[-1])
    source = check_source(last, source)
    function, length = _as_function(objective), run_length(last, packets, slots, _DEFAULT_LENGTH)
    planned = len(grid) + (0 if whole else _REFINEMENT_POINTS * _SIMULATED_REFINEMENTS) + 1
    search = _Search(queue, function, source, length, validation.integer("seed", seed, 0), planned, progress)
    for x in grid:
        search.evaluate(x)
    if not whole:
        _refine_exactly(search)
    if not search.best_is_exact:
        _compare_by_simulation(search, whole)
    _warn_if_unreliable(search)
    try:
        return Optimum(search.best, float(search.exact_value(search.best)), "exact")
    except NoExactSolution:
        pass  # simulate outside this block, so that an error there is not chained to this one
    return Optimum(search.best, search.simulated_value(search.best, search.seed + 1), "simulate")


def _as_function(objective: Any) -> Callable[[Any], Any]:
    if isinstance(objective, str | Penalty):
        return parse_objective(objective if isinstance(objective, str) else f"penalty:{objective.text}")
    if not callable(objective):
        raise ValueError(
            f'the objective must be text such as "mean", or a function of the result, got {objective!r:.60}'
        )
    return objective


def _initial_grid(low: float, high: float, integers: bool) -> list[float]:
    if not -math.inf < validation.number("low", low) < validation.number("high", high) < math.inf:
        raise ValueError(f"the range must be finite with low below high, got {low} and {high}")
    if integers:
        validation.integer("the number of values in the range", math.floor(high) - math.ceil(low) + 1, 1, _MAX_INTEGERS)
        return list(range(math.ceil(low), math.floor(high) + 1))
    spacing = np.geomspace if high >= 100 * low > 0 else np.linspace
    return spacing(low, high, _GRID_POINTS).tolist()


class _ObjectiveError(ValueError):
    """The objective returned something other than one number."""


class _Kind(Enum):
    EXACT = auto()
    SIMULATED = auto()
    INFINITE = auto()  # as for an unstable queue or a starved source; it needs no simulation
    INVALID = auto()  # building, solving or simulating the model raised a ValueError


class _Trial(NamedTuple):
    """The objective at one value of the parameter. `reason` explains an infinite value."""

    kind: _Kind
    value: float = math.inf
    low: float = math.inf  # the lower confidence limit; without one, the value itself
    reason: str = "the objective is infinite"


@dataclass
class _Search:
    """The problem, and the trials so far by their parameter values.

    All runs use one seed (common random numbers), so their differences have less variance than their values.
    `planned` and `done` count trials, for the progress callback.
    """

    build: Callable[[Any], Any]
    objective: Callable[[Result], Any]
    source: Source
    length: int
    seed: int
    planned: int
    progress: ProgressCallback | None
    trials: dict[float, _Trial] = field(default_factory=dict)
    done: int = 0

    def exact_value(self, x: float) -> Any:
        """The objective at x from the solver or else a closed form. Raises NoExactSolution if neither applies."""
        model = self.build(x)
        try:
            return self._objective_of(solve(model, source=self.source))
        except InfiniteAge:
            raise
        except NoExactSolution:
            key = (self.objective.quantity, self.objective.statistic) if isinstance(self.objective, Objective) else None
            if key not in _CLOSED_FORMS or (value := closed_form(model, self.source).get(_CLOSED_FORMS[key])) is None:
                raise
            return value

    def simulated_value(self, x: float, seed: int) -> Any:
        """Runs a copy of the model, so that a policy that learns starts each trial untrained."""
        try:
            model = private_model(self.build(x))
        except CannotCopy as error:
            raise CannotCopy(f"each trial needs its own copy of the model, but a function {error}") from None
        result = run_copy(
            model, seed=seed, source=self.source, progress=self._report_progress, **{model.unit: self.length}
        )
        return self._objective_of(result)

    def _objective_of(self, result: Result) -> Any:
        answer = self.objective(result)
        value = np.asarray(getattr(answer, "value", answer))
        if value.ndim or value.dtype.kind not in "iuf":
            raise _ObjectiveError(f"the objective must give one number or estimate, got {answer!r:.60}")
        return answer

    def evaluate(self, x: float) -> float:
        """Record a trial at x, exact if possible and otherwise simulated, and return its value."""
        if x not in self.trials:
            try:
                self._record(x, _Kind.EXACT, self.exact_value)
            except NoExactSolution:
                self.evaluate_by_simulation(x)
        return self.trials[x].value

    def evaluate_by_simulation(self, x: float) -> None:
        if x not in self.trials or self.trials[x].kind is _Kind.EXACT:
            self._record(x, _Kind.SIMULATED, lambda x: self.simulated_value(x, self.seed))

    def _record(self, x: float, kind: _Kind, compute: Callable[[float], Any]) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):  # the optimum is evaluated again, with its warnings
                value, low, _ = bounds(compute(x))
        except (PolicyError, _ObjectiveError, CannotCopy):  # a fault in the user's code, whatever x is
            raise
        except InfiniteAge as error:
            self.trials[x] = _Trial(_Kind.INFINITE, reason=str(error))
        except ValueError as error:
            if kind is _Kind.EXACT and isinstance(error, NoExactSolution):
                raise
            self.trials[x] = _Trial(_Kind.INVALID, reason=str(error))
        else:
            if math.isnan(value):
                self.trials[x] = _Trial(_Kind.INFINITE, reason="the source has too few deliveries to have an age")
            elif value == math.inf:
                self.trials[x] = _Trial(_Kind.INFINITE)
            else:
                self.trials[x] = _Trial(kind, value, value if math.isnan(low) else low)
        self._report_progress(1, 1)
        self.done += 1

    def _report_progress(self, done: int, total: int) -> None:
        """Report the progress of the search, given that of the current trial."""
        if self.progress:
            self.progress(_TICKS * self.done + _TICKS * done // total, _TICKS * max(self.planned, self.done + 1))

    @property
    def best(self) -> float:
        """The parameter value with the lowest objective; in a tie, the smallest."""
        best = min(sorted(self.trials), key=lambda x: self.trials[x].value)
        if self.trials[best].value == math.inf:
            raise ValueError(f"the objective is finite nowhere in the range; at {best:g}, {self.trials[best].reason}")
        return best

    @property
    def bracket(self) -> tuple[float, float]:
        """The two neighbours of the best point. At an end of the range, one of them is the best point itself."""
        ordered = sorted(self.trials)
        k = ordered.index(self.best)
        return ordered[max(k - 1, 0)], ordered[min(k + 1, len(ordered) - 1)]

    @property
    def best_is_exact(self) -> bool:
        """Whether the best point is exact, and lies below the confidence interval of every simulated one."""
        best = self.trials[self.best]
        simulated = (trial for trial in self.trials.values() if trial.kind is _Kind.SIMULATED)
        return best.kind is _Kind.EXACT and all(best.value < trial.low for trial in simulated)


def _finer_grid(search: _Search) -> list[float]:
    low, high = search.bracket
    best = search.best
    # A point within rounding error of the best would become an end of the bracket, and exclude that whole side.
    return [
        x for x in np.linspace(low, high, _REFINEMENT_POINTS + 2)[1:-1].tolist() if abs(x - best) > 1e-6 * (high - low)
    ]


def _refine_exactly(search: _Search) -> None:
    """Narrow the bracket until both its ends are exact too, and then use Brent's method."""
    for _ in range(_MAX_REFINEMENTS):
        if not search.best_is_exact:
            return
        low, high = search.bracket
        if search.trials[low].kind is search.trials[high].kind is _Kind.EXACT:
            _brent(search, low, high)
            return
        for x in _finer_grid(search):
            search.evaluate(x)


def _brent(search: _Search, low: float, high: float) -> None:
    before = dict(search.trials)
    least = search.trials[search.best].value
    with np.errstate(invalid="ignore"):  # the objective may still be infinite inside the bracket
        options = {"xatol": 1e-10 * (high - low)}
        minimize_scalar(lambda x: search.evaluate(float(x)), bounds=(low, high), method="bounded", options=options)
    if search.trials[search.best].value > least - 1e-14 * abs(least):  # a gain within rounding error
        search.trials = before  # must not move the optimum off an end of the range


def _compare_by_simulation(search: _Search, integers: bool) -> None:
    """Exact points are simulated too: the runs' common error cancels only in a comparison with another run."""
    for x in list(search.trials):
        search.evaluate_by_simulation(x)
    refinements = 0
    for _ in range(0 if integers else _MAX_REFINEMENTS // 2):
        refinements += all(search.trials[end].kind is _Kind.SIMULATED for end in search.bracket)
        for x in _finer_grid(search):
            search.evaluate_by_simulation(x)
        if refinements == _SIMULATED_REFINEMENTS:
            return


def _warn_if_unreliable(search: _Search) -> None:
    best = search.trials[search.best]
    if best.kind is _Kind.SIMULATED and best.value == 0:
        message = "the event never occurred in the best run, so the search cannot rank the values; use longer runs"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    for x in search.bracket:
        if search.trials[x].kind is _Kind.INVALID:
            message = f"the search skipped {x:g}, which is next to the best: {search.trials[x].reason}"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
