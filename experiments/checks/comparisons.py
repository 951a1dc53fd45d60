"""Compares the solver under test with every independent method, on one model.

An exact value is judged by its relative error. A simulated one is judged by its distance in standard errors, which
come from batch means and follow Student's t. The limit on that distance has a Bonferroni correction for the number of
comparisons. `aoi reproduce` uses the same test.
"""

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
    SolvedCase,
    Solver,
    answers_of,
    questions_for,
    result_of,
)
from experiments.specs.templates import Template
from simulate import run
from simulate.statistics.estimates import BATCHES

FALSE_ALARM = 0.001  # bounds the probability that a correct solver fails any comparison with a simulation
_MIN_EVENTS = 200  # Student's t does not hold for an event that is seen only a few times

BASIC_RUN = 1_000_000  # the length of a simulation, in packets or slots
WIDER_RUN = 400_000
SIMULATION = "simulation"
BASELINE = "baseline"
_FORMULAS = {
    "aoi_mean": MEAN_AGE,
    "aoi_second_moment": Question("aoi", "moment", 2),
    "peak_mean": Question("peak", "mean"),
}


class Task(NamedTuple):
    """The work for one case."""

    case: Case
    solver: Solver | None  # None is the chain method
    stored: Answers | None = None  # a baseline's values; if given, only these are compared


class Difference(NamedTuple):
    """One value of the solver, `found`, against that of another method, `expected`.

    `size` is the relative error or, for a simulation, the distance in standard errors. A simulation's `limit` is NaN
    until the number of such comparisons is known.
    """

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
        """The size as a multiple of the limit. Above 1 the comparison fails."""
        return self.size / self.limit


class Outcome(NamedTuple):
    answers: Answers  # empty if the solver declined
    differences: list[Difference]
    error: str = ""


def examine(task: Task) -> Outcome:
    """Solve a case and make all its comparisons."""
    try:
        examination = _Examination(task)
        return examination.against_baseline(task.stored) if task.stored else examination.against_all()
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:  # a crash is reported as a failed case
        return Outcome({}, [], repr(error))


def run_length(case: Case) -> int:
    return WIDER_RUN if case.wider else BASIC_RUN


def checks_of(model: Model) -> KindChecks:
    """The checks that are specific to the model's kind."""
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

    def against_baseline(self, stored: Answers) -> Outcome:
        answers = answers_of(self._result, stored)
        found = dict.fromkeys(stored, math.nan) | answers
        return Outcome(answers, list(self._compare(BASELINE, found, stored, strict=True)))

    def against_all(self) -> Outcome:
        if self._result is None:
            return Outcome({}, [])
        exact = self._result if self._is_chain else solve(self._model, source=self._case.source)
        answers = answers_of(self._result, questions_for(exact, with_shares=self._case.wider))
        return Outcome(answers, list(self._differences(answers, exact)) if answers else [])

    def _differences(self, answers: Answers, exact: Any) -> Iterator[Difference]:
        """Every comparison, in the order of the report. `exact` is the chain method's solution."""
        model, source, strict = self._model, self._case.source, self._is_chain
        if not self._is_chain:
            yield from self._compare("chain", answers, answers_of(exact, answers), strict=False)
        formulas = {_FORMULAS[name]: value for name, value in closed_form(model, source).items() if name in _FORMULAS}
        yield from self._compare("closed forms", answers_of(self._result, formulas), formulas, strict)
        solved = SolvedCase(model, source, self._case.stiff, self._solver, self._result, answers, exact.aoi.mean())
        for name, found, expected, is_dense in self._checks.comparisons(solved):
            yield from self._compare(name, found, expected, strict and not is_dense)
        yield from self._simulated(SIMULATION, model, run_length(self._case), answers)
        if system := self._checks.as_system(model):
            expected = answers_of(result_of(solve, system, source), answers)
            yield from self._compare(system.noun, answers, expected, strict)
            name = f"{SIMULATION} of the {system.noun}"
            yield from self._simulated(name, system, self._checks.system_run_length, answers)

    def _compare(self, method: str, found: Answers, expected: Answers, strict: bool) -> Iterator[Difference]:
        for question in (question for question in found if question in expected):
            # A fraction of packets that should be 0 may be computed as 1 minus the others, with their rounding error.
            floor = 1e-3 if question.quantity == SHARES else 1e-250
            size = abs(found[question] - expected[question]) / max(abs(expected[question]), floor)
            size = math.inf if math.isnan(size) else size
            limit = max(self._tolerance(question, strict), self._checks.min_tolerance)
            yield Difference(method, self._case, question, found[question], expected[question], size, limit)

    def _tolerance(self, question: Question, strict: bool) -> float:
        """If `strict`, the accuracy that the chain method promises. Otherwise what a dense method can reach."""
        moment = question.method in ("mean", "var", "moment")
        if strict:
            return 1e-10 if moment else 1e-8
        if self._case.stiff:
            return 1e-6
        return 1e-8 if moment else 1e-7

    def _simulated(self, name: str, model: Model, length: int, answers: Answers) -> Iterator[Difference]:
        """The comparisons with one simulation. A stiff case has none."""
        if self._case.stiff:
            return
        arguments: dict[str, Any] = {model.unit: length, "seed": self._case.number, "source": self._case.source}
        with warnings.catch_warnings(action="ignore"):
            sample = run(model, **arguments)
        for question, exact in answers.items():
            if not question.is_offered(sample):
                continue
            # Student's t holds neither for a variance, whose estimate is too skewed, nor for a quantile of integers.
            if question.method == "var" or (question.method == "ppf" and self._checks.has_integer_ages):
                continue
            value, low, high = np.array(bounds(question.ask(sample)))
            is_probability = question.method == "sf" or question.quantity == SHARES
            if not is_probability or is_testable(np.array([exact, value]), sample.peaks).any():
                size = float(standard_errors(exact, value, low, high))
                yield Difference(name, self._case, question, exact, value, size, limit=math.nan)


def is_testable(probability: Floats, packets: int) -> np.ndarray:
    """Whether a run of that many packets sees both the event and its complement often enough for the t test."""
    return np.minimum(probability, 1 - probability) * packets >= _MIN_EVENTS


def standard_errors(exact: ArrayLike, value: Floats, low: Floats, high: Floats) -> Floats:
    """The distance of each estimate from its exact value, in standard errors. Infinite where it has no interval.

    `low` and `high` are the ends of the 95 % confidence interval. A run that happens to have too few long ages gives
    both a low estimate and a low variance. So the standard error of an estimate below the exact value is scaled up by
    the ratio of the two.
    """
    exact = np.asarray(exact)
    with np.errstate(all="ignore"):
        half_width = np.where(exact > value, (high - value) * exact / np.where(value > 0, value, exact), value - low)
        distance = np.abs(value - exact) / half_width * stdtrit(BATCHES - 1, 0.975)
    return np.where(value == exact, 0, np.where(np.isnan(distance), np.inf, distance))


def bonferroni_limit(comparisons: int) -> float:
    """The distance that any of so many correct estimates exceeds with probability ≤ `FALSE_ALARM`."""
    return float(-stdtrit(BATCHES - 1, FALSE_ALARM / (2 * max(comparisons, 1))))
