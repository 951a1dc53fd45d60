"""What is asked of a solver's result, and how."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from analytic import AccuracyWarning, NoExactSolution
from analytic.arrays import Floats
from analytic.distributions.expectation import values_of
from analytic.models.base import Model, Source
from analytic.results import TIMES
from analytic.solvers.solution import Solution

SHARES = "shares"

Solver = Callable[[Any], Any]


class Question(NamedTuple):
    """Such as aoi.sf(3). For the quantity "shares", `method` names the share."""

    quantity: str
    method: str
    at: float | None = None

    def ask(self, result: Any) -> Any:
        subject = getattr(result, self.quantity)
        if self.quantity == SHARES:
            return subject[self.method]
        method = getattr(subject, self.method)
        return method() if self.at is None else method(self.at)

    def is_offered(self, result: Any) -> bool:
        subject = getattr(result, self.quantity, None)
        return self.method in (subject or ()) if self.quantity == SHARES else hasattr(subject, self.method)

    def __str__(self) -> str:
        if self.quantity == SHARES:
            return f"shares[{self.method!r}]"
        if self.at is None and self.method in ("pdf", "pmf"):
            return f"the total of {self.quantity}.{self.method}"
        return f"{self.quantity}.{self.method}({'' if self.at is None else f'{self.at:g}'})"


MEAN_AGE = Question("aoi", "mean")
Answers = dict[Question, float]


def questions_for(exact: Solution, with_shares: bool) -> Iterator[Question]:
    """The exact solution only sets the scale of the tails."""
    for quantity in TIMES:
        if (distribution := getattr(exact, quantity)) is None:
            continue
        yield Question(quantity, "mean")
        yield Question(quantity, "var")
        if mean := distribution.mean():
            yield from (Question(quantity, "sf", float(f"{k * mean:.2g}")) for k in (0.5, 1, 2.5, 6))
    yield Question("aoi", "ppf", 0.9)
    if with_shares:
        yield from (Question(SHARES, name) for name in exact.shares)


@contextmanager
def declining() -> Iterator[None]:
    """Leaves the block if the solver declines, or doubts its own accuracy."""
    declined = suppress(NoExactSolution, NotImplementedError, AccuracyWarning)
    with warnings.catch_warnings(action="error", category=AccuracyWarning), declined:
        yield


def result_of(solver: Solver, model: Any, source: Source) -> Any:
    """None if the solver declines or complains, or has no `for_source` where that is needed."""
    with declining():
        result = solver(model)
        if source == 0:
            return result
        if hasattr(result, "for_source"):
            return result.for_source(source)
    return None


def answers_of(result: Any, questions: Iterable[Question]) -> Answers:
    """What the result offers without complaint. Only the mean age is required of it."""
    answers = {}
    for question in () if result is None else questions:
        if question == MEAN_AGE or question.is_offered(result):
            with declining():
                answers[question] = float(question.ask(result))
    return answers


class Subject(NamedTuple):
    """A model, and what the solver under test made of it."""

    model: Any
    source: Source
    stiff: bool
    solver: Solver
    result: Any
    answers: Answers
    mean_age: float  # by the chain method, as a scale


class Comparison(NamedTuple):
    name: str
    found: Answers
    expected: Answers
    is_rough: bool = False  # the other side is a dense method, which does not reach the chain method's accuracy


class KindChecks(NamedTuple):
    """What differs between the checks of a queue and those of a network.

    Attributes:
        comparisons: The comparisons that only this kind of model allows.
        as_system: The same model as a user's hybrid or slotted system, or None. That is both solved and simulated.
        system_run_length: The length of that simulation.
        min_tolerance: No comparison requires a smaller relative error than this.
        has_integer_ages: Whether time is slotted.
    """

    comparisons: Callable[[Subject], Iterator[Comparison]]
    as_system: Callable[[Any], Model | None]
    system_run_length: int
    min_tolerance: float
    has_integer_ages: bool


# The age exceeds 0, and its probabilities sum to 1.

_NAME = "unit mass"


def above_zero(result: Any) -> Comparison:
    question = Question("aoi", "sf", 0.0)
    return Comparison(_NAME, answers_of(result, [question]), {question: 1.0})


def total(result: Any, method: str, x: Floats, weights: Floats) -> Comparison:
    """The weighted sum of the "pdf" or the "pmf" at these ages."""
    question = Question("aoi", method)
    found = {}
    if question.is_offered(result):
        with declining():
            found[question] = float(weights @ values_of(getattr(result.aoi, method), x))
    return Comparison(_NAME, found, {question: 1.0})
