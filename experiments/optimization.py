"""The best value of one parameter: exactly where possible, else by simulation with common random numbers."""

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
from experiments.workers import Advance
from simulate import Estimate
from simulate.run import run_length

# The objective at the values of a parameter that a search tries: solved where that can be done, else simulated.

_TICKS = 100  # of progress, to a trial
_FORMULAS = {("aoi", "mean"): "aoi_mean", ("peak", "mean"): "peak_mean"}  # objectives that `closed_form` may know


class ObjectiveError(ValueError):
    """The objective gave something that is no number."""


class Kind(Enum):
    EXACT = auto()
    SIMULATED = auto()
    INFINITE = auto()  # unstable or starved, so that no simulation is needed
    REFUSED = auto()


class Trial(NamedTuple):
    kind: Kind
    value: float = math.inf
    low: float = math.inf  # the least that the true value may well be
    reason: str = "the objective is infinite"


@dataclass
class Search:
    model: Callable[[Any], Any]
    objective: Callable[[Result], Any]
    source: Source
    length: int
    seed: int
    planned: int
    progress: Advance | None
    trials: dict[float, Trial] = field(default_factory=dict)
    done: int = 0

    def solved(self, x: float) -> Any:
        model = self.model(x)
        try:
            return self._measure(solve(model, source=self.source))
        except InfiniteAge:
            raise
        except NoExactSolution:
            aim = self.objective
            name = _FORMULAS.get((aim.quantity, aim.statistic)) if isinstance(aim, Objective) else None
            if name is None or (value := closed_form(model, self.source).get(name)) is None:
                raise
            return value

    def simulated(self, x: float, seed: int) -> Any:
        """On a copy, so that no trial starts from what another has learnt."""
        try:
            model = private_model(self.model(x))
        except CannotCopy as error:
            raise CannotCopy(f"each trial needs its own copy of the model, but a function {error}") from None
        result = run_copy(model, seed=seed, source=self.source, progress=self._advance, **{model.unit: self.length})
        return self._measure(result)

    def _measure(self, result: Result) -> Any:
        answer = self.objective(result)
        value = np.asarray(getattr(answer, "value", answer))
        if value.ndim or value.dtype.kind not in "iuf":
            raise ObjectiveError(f"the objective must give one number or estimate, got {answer!r:.60}")
        return answer

    def solve(self, x: float) -> float:
        """Try x exactly, or failing that by simulation."""
        if x not in self.trials:
            try:
                self._record(x, Kind.EXACT, self.solved)
            except NoExactSolution:
                self.simulate(x)
        return self.trials[x].value

    def simulate(self, x: float) -> None:
        if x not in self.trials or self.trials[x].kind is Kind.EXACT:
            self._record(x, Kind.SIMULATED, lambda x: self.simulated(x, self.seed))

    def _record(self, x: float, kind: Kind, work: Callable[[float], Any]) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):  # the best value is worked out again, with its warnings
                value, low, _ = bounds(work(x))
        except (PolicyError, ObjectiveError, CannotCopy):  # a fault in the user's code, not in this value
            raise
        except InfiniteAge as error:
            self.trials[x] = Trial(Kind.INFINITE, reason=str(error))
        except ValueError as error:
            if kind is Kind.EXACT and isinstance(error, NoExactSolution):
                raise
            self.trials[x] = Trial(Kind.REFUSED, reason=str(error))
        else:
            if math.isnan(value):
                self.trials[x] = Trial(Kind.INFINITE, reason="the source has too few deliveries to have an age")
            elif value == math.inf:
                self.trials[x] = Trial(Kind.INFINITE)
            else:
                self.trials[x] = Trial(kind, value, value if math.isnan(low) else low)
        self._advance(1, 1)
        self.done += 1

    def _advance(self, done: int, total: int) -> None:
        """Tell the progress of the whole search, given that of the present trial."""
        if self.progress:
            self.progress(_TICKS * self.done + _TICKS * done // total, _TICKS * max(self.planned, self.done + 1))

    @property
    def best(self) -> float:
        """Of equals, the lowest."""
        best = min(sorted(self.trials), key=lambda x: self.trials[x].value)
        if self.trials[best].value == math.inf:
            raise ValueError(f"the objective is finite nowhere in the range; at {best:g}, {self.trials[best].reason}")
        return best

    @property
    def bracket(self) -> tuple[float, float]:
        """The neighbours of the best, which stands in for one that it lacks."""
        ordered = sorted(self.trials)
        k = ordered.index(self.best)
        return ordered[max(k - 1, 0)], ordered[min(k + 1, len(ordered) - 1)]

    @property
    def best_is_exact(self) -> bool:
        """Whether it was solved, and lies below the interval of every simulated value."""
        best = self.trials[self.best]
        simulated = (trial for trial in self.trials.values() if trial.kind is Kind.SIMULATED)
        return best.kind is Kind.EXACT and all(best.value < trial.low for trial in simulated)


_LENGTH = 1_000_000  # of a run, by default
_SCAN = 17  # values over the whole range
_ZOOM = 7  # values between the neighbours of the best, which brings them four times closer
_SIMULATED_ZOOMS = 2
_MAX_ZOOMS = 10  # towards the edge of the values that have a result
_MAX_WHOLE = 200


@dataclass(frozen=True, repr=False)
class Optimum:
    """`value` is the objective at `best`. If `method` is "simulate", it is from a fresh run."""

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
    progress: Advance | None = None,
) -> Optimum:
    """Minimise over [low, high]: scan 17 values, then refine around the best. A dip between two of them can be missed.

    Values at which the model is unstable, starved or refused are passed over. Both ends must give a valid model.

    Args:
        queue: Builds the model, of any kind, from the parameter's value.
        objective: A function of the source's result, or "mean", "peak", "tail:X", "quantile:Q" or "penalty:FORMULA".
            The last three are of the peak with "peak-" in front.
        source: A number, or "all".
        whole: Try each whole number in the range instead.
        packets: The length of each run, if the model must be simulated. By default a million.
        slots: The same for a network or a slotted system.
        progress: Called with (done, total).
    """
    scan = _scan(low, high, whole)
    queue(scan[0])
    last = queue(scan[-1])
    source = check_source(last, source)
    function, length = _as_function(objective), run_length(last, packets, slots, _LENGTH)
    planned = len(scan) + (0 if whole else _ZOOM * _SIMULATED_ZOOMS) + 1
    search = Search(queue, function, source, length, validation.integer("seed", seed, 0), planned, progress)
    for x in scan:
        search.solve(x)
    if not whole:
        _refine_exactly(search)
    if not search.best_is_exact:
        _compare_by_simulation(search, whole)
    _warn_of_doubts(search)
    try:
        return Optimum(search.best, float(search.solved(search.best)), "exact")
    except NoExactSolution:
        pass  # simulated outside this block, so that an error there does not seem to come from this one
    return Optimum(search.best, search.simulated(search.best, search.seed + 1), "simulate")


def _as_function(objective: Any) -> Callable[[Any], Any]:
    if isinstance(objective, str | Penalty):
        return parse_objective(objective if isinstance(objective, str) else f"penalty:{objective.text}")
    if not callable(objective):
        raise ValueError(
            f'the objective must be text such as "mean", or a function of the result, got {objective!r:.60}'
        )
    return objective


def _scan(low: float, high: float, whole: bool) -> list[float]:
    if not -math.inf < validation.number("low", low) < validation.number("high", high) < math.inf:
        raise ValueError(f"the range must be finite with low below high, got {low} and {high}")
    if whole:
        validation.integer("the number of values in the range", math.floor(high) - math.ceil(low) + 1, 1, _MAX_WHOLE)
        return list(range(math.ceil(low), math.floor(high) + 1))
    spaced = np.geomspace if high >= 100 * low > 0 else np.linspace
    return spaced(low, high, _SCAN).tolist()


def _zoomed(search: Search) -> list[float]:
    low, high = search.bracket
    best = search.best
    # A value within rounding of the best would become its neighbour, and shut out all on that side.
    return [x for x in np.linspace(low, high, _ZOOM + 2)[1:-1].tolist() if abs(x - best) > 1e-6 * (high - low)]


def _refine_exactly(search: Search) -> None:
    """Close in until both neighbours of the best are solved too, and then use Brent's method."""
    for _ in range(_MAX_ZOOMS):
        if not search.best_is_exact:
            return
        low, high = search.bracket
        if search.trials[low].kind is search.trials[high].kind is Kind.EXACT:
            _brent(search, low, high)
            return
        for x in _zoomed(search):
            search.solve(x)


def _brent(search: Search, low: float, high: float) -> None:
    before = dict(search.trials)
    least = search.trials[search.best].value
    with np.errstate(invalid="ignore"):  # a value between the two may yet be infinite
        options = {"xatol": 1e-10 * (high - low)}
        minimize_scalar(lambda x: search.solve(float(x)), bounds=(low, high), method="bounded", options=options)
    if search.trials[search.best].value > least - 1e-14 * abs(least):  # rounding must not move the best off an end
        search.trials = before


def _compare_by_simulation(search: Search, whole: bool) -> None:
    """Solved values are simulated too: beside an exact one, the error that all runs share would decide the winner."""
    for x in list(search.trials):
        search.simulate(x)
    zooms = 0
    for _ in range(0 if whole else _MAX_ZOOMS // 2):
        zooms += all(search.trials[end].kind is Kind.SIMULATED for end in search.bracket)
        for x in _zoomed(search):
            search.simulate(x)
        if zooms == _SIMULATED_ZOOMS:
            return


def _warn_of_doubts(search: Search) -> None:
    best = search.trials[search.best]
    if best.kind is Kind.SIMULATED and best.value == 0:
        message = "the search never saw the event, so it cannot rank the values; use longer runs"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    for x in search.bracket:
        if search.trials[x].kind is Kind.REFUSED:
            message = f"the search passed over {x:g}, which is next to the best: {search.trials[x].reason}"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
