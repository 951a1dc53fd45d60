"""One model through the solver under test and through every independent method."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from analytic import Network, Queue, closed_form, solve
from analytic.arrays import Floats
from analytic.models.base import Model
from analytic.results import bounds
from experiments.checks.battery import Case
from experiments.checks.questions import (
    MEAN_AGE,
    SHARES,
    Answers,
    KindChecks,
    Question,
    Solver,
    Subject,
    answers_of,
    questions_for,
    result_of,
)
from experiments.specs.templates import Template
from simulate import run
from simulate.statistics.estimates import BATCHES

# Whether simulations disagree with exact values, allowing for the number of comparisons.

FALSE_ALARM = 0.001
# Student's t does not hold for an event seen only a few times.
_LEAST_EVENTS = 200


def testable(tail: Floats, packets: int) -> np.ndarray:
    return np.minimum(tail, 1 - tail) * packets >= _LEAST_EVENTS


def standard_errors(exact: ArrayLike, value: Floats, low: Floats, high: Floats) -> Floats:
    """How far each estimate of one run is from its exact value. Infinite where it has no interval.

    A run that misses its share of long ages has both a low value and a low variance, so the standard error of an
    estimate that falls short is scaled up to the exact value's size.
    """
    exact = np.asarray(exact)
    with np.errstate(all="ignore"):
        half = np.where(exact > value, (high - value) * exact / np.where(value > 0, value, exact), value - low)
        distance = np.abs(value - exact) / half * stdtrit(BATCHES - 1, 0.975)
    return np.where(value == exact, 0, np.where(np.isnan(distance), np.inf, distance))


def limit(comparisons: int) -> float:
    """The distance that so many right estimates all stay within, but for `FALSE_ALARM` of the time (Bonferroni)."""
    return float(-stdtrit(BATCHES - 1, FALSE_ALARM / (2 * max(comparisons, 1))))


BASIC_RUN = 1_000_000
WIDER_RUN = 400_000
SIMULATION = "simulation"
BASELINE = "baseline"
_FORMULAS = {
    "aoi_mean": MEAN_AGE,
    "aoi_second_moment": Question("aoi", "moment", 2),
    "peak_mean": Question("peak", "mean"),
}


class Task(NamedTuple):
    case: Case
    solver: Solver | None  # None is the chain method
    stored: Answers | None = None  # given, only these are compared


class Difference(NamedTuple):
    """`size` is relative, or for a simulation in standard errors, whose limit depends on their number."""

    compared_with: str
    case: Case
    question: Question
    found: float
    expected: float
    size: float
    limit: float

    @property
    def is_simulated(self) -> bool:
        return self.compared_with.startswith(SIMULATION)

    @property
    def excess(self) -> float:
        """Above 1 it is a failure."""
        return self.size / self.limit


class Examined(NamedTuple):
    answers: Answers  # empty if the solver declined
    differences: list[Difference]
    error: str = ""


def examine(task: Task) -> Examined:
    try:
        examination = _Examination(task)
        return examination.against_baseline(task.stored) if task.stored else examination.against_all()
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:  # a crash is a finding like any other
        return Examined({}, [], repr(error))


def run_length(case: Case) -> int:
    return WIDER_RUN if case.wider else BASIC_RUN


def checks_of(model: Model) -> KindChecks:
    match model:
        case Queue():
            from experiments.checks import queue

            return queue.CHECKS
        case Network():
            from experiments.checks import network

            return network.CHECKS
    raise TypeError(f"aoi check has no checks for a {model.noun}")


class _Examination:
    def __init__(self, task: Task) -> None:
        self._case = task.case
        self._is_chain = task.solver is None
        self._solver = task.solver or solve
        self._model = Template(task.case.fields, folder=None).build()
        self._checks = checks_of(self._model)
        self._result = result_of(self._solver, self._model, task.case.source)

    def against_baseline(self, stored: Answers) -> Examined:
        answers = answers_of(self._result, stored)
        found = dict.fromkeys(stored, math.nan) | answers
        return Examined(answers, list(self._compare(BASELINE, found, stored, strict=True)))

    def against_all(self) -> Examined:
        if self._result is None:
            return Examined({}, [])
        exact = self._result if self._is_chain else solve(self._model, source=self._case.source)
        answers = answers_of(self._result, questions_for(exact, with_shares=self._case.wider))
        return Examined(answers, list(self._differences(answers, exact)) if answers else [])

    def _differences(self, answers: Answers, exact: Any) -> Iterator[Difference]:
        model, source, strict = self._model, self._case.source, self._is_chain
        if not self._is_chain:
            yield from self._compare("chain", answers, answers_of(exact, answers), strict=False)
        formulas = {_FORMULAS[name]: value for name, value in closed_form(model, source).items() if name in _FORMULAS}
        yield from self._compare("closed forms", answers_of(self._result, formulas), formulas, strict)
        subject = Subject(model, source, self._case.stiff, self._solver, self._result, answers, exact.aoi.mean())
        for name, found, expected, is_rough in self._checks.comparisons(subject):
            yield from self._compare(name, found, expected, strict and not is_rough)
        yield from self._simulated(SIMULATION, model, run_length(self._case), answers)
        if system := self._checks.as_system(model):
            expected = answers_of(result_of(solve, system, source), answers)
            yield from self._compare(system.noun, answers, expected, strict)
            yield from self._simulated(
                f"{SIMULATION} of the {system.noun}", system, self._checks.system_run_length, answers
            )

    def _compare(self, method: str, found: Answers, expected: Answers, strict: bool) -> Iterator[Difference]:
        for question in (question for question in found if question in expected):
            least = 1e-3 if question.quantity == SHARES else 1e-250  # a share that is 0 may be one less the others
            size = abs(found[question] - expected[question]) / max(abs(expected[question]), least)
            size = math.inf if math.isnan(size) else size
            limit = max(self._limit(question, strict), self._checks.min_tolerance)
            yield Difference(method, self._case, question, found[question], expected[question], size, limit)

    def _limit(self, question: Question, strict: bool) -> float:
        """Strictly, the accuracy that the chain method promises; otherwise what a dense method can reach."""
        moment = question.method in ("mean", "var", "moment")
        if strict:
            return 1e-10 if moment else 1e-8
        if self._case.stiff:
            return 1e-6
        return 1e-8 if moment else 1e-7

    def _simulated(self, name: str, model: Model, length: int, answers: Answers) -> Iterator[Difference]:
        if self._case.stiff:
            return
        arguments: dict[str, Any] = {model.unit: length, "seed": self._case.number, "source": self._case.source}
        with warnings.catch_warnings(action="ignore"):
            sample = run(model, **arguments)
        for question, exact in answers.items():
            if not question.is_offered(sample):
                continue
            # Student's t holds neither for a variance, which is too skewed, nor for a quantile of whole numbers.
            if question.method == "var" or (question.method == "ppf" and self._checks.has_integer_ages):
                continue
            value, low, high = np.array(bounds(question.ask(sample)))
            is_chance = question.method == "sf" or question.quantity == SHARES
            if not is_chance or testable(np.array([exact, value]), sample.peaks).any():
                size = float(standard_errors(exact, value, low, high))
                yield Difference(name, self._case, question, exact, value, size, limit=math.nan)
