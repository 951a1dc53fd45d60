"""What is asked of a solver's result, and the records that the comparisons share.

A user's solver need not return a full solution. It is checked on whatever it offers, and it may decline any model.
"""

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
_UNIT_MASS = "unit mass"  # the name of the comparisons that test whether the age's probabilities sum to 1

Solver = Callable[[Any], Any]


class Question(NamedTuple):
    """One value of a result, such as aoi.sf(3), the probability that the age exceeds 3.

    For the quantity "shares", `method` is the key of one of those fractions.
    """

    quantity: str
    method: str
    at: float | None = None

    def ask(self, result: Any) -> Any:
        quantity = getattr(result, self.quantity)
        if self.quantity == SHARES:
            return quantity[self.method]
        method = getattr(quantity, self.method)
        return method() if self.at is None else method(self.at)

    def is_offered(self, result: Any) -> bool:
        quantity = getattr(result, self.quantity, None)
        return self.method in (quantity or ()) if self.quantity == SHARES else hasattr(quantity, self.method)

    def __str__(self) -> str:
        if self.quantity == SHARES:
            return f"shares[{self.method!r}]"
        if self.at is None and self.method in ("pdf", "pmf"):
            return f"the total of {self.quantity}.{self.method}"
        return f"{self.quantity}.{self.method}({'' if self.at is None else f'{self.at:g}'})"


MEAN_AGE = Question("aoi", "mean")
Answers = dict[Question, float]


class SolvedCase(NamedTuple):
    """A model, with the result and the answers of the solver under test."""

    model: Any
    source: Source
    stiff: bool
    solver: Solver
    result: Any
    answers: Answers
    mean_age: float  # by the chain method; it only sets a scale


class Comparison(NamedTuple):
    """Two sets of answers that should agree. `name` is their heading in the report."""

    name: str
    found: Answers
    expected: Answers
    is_dense: bool = False  # whether `expected` comes from a dense method, which is less accurate than the chain method


class KindChecks(NamedTuple):
    """What differs between the checks of a queue and those of a network.

    Attributes:
        comparisons: The comparisons that only this kind of model allows.
        as_system: The same model as a user's hybrid or slotted system, or None. That is both solved and simulated.
        system_run_length: The length of that simulation.
        min_tolerance: No comparison requires a smaller relative error than this.
        has_integer_ages: Whether time is slotted.
    """

    comparisons: Callable[[SolvedCase], Iterator[Comparison]]
    as_system: Callable[[Any], Model | None]
    system_run_length: int
    min_tolerance: float
    has_integer_ages: bool


def questions_for(exact: Solution, with_shares: bool) -> Iterator[Question]:
    """Means, variances, tail probabilities and a quantile. The exact solution sets where the tails are evaluated."""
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
def _skip_if_declined() -> Iterator[None]:
    """Leave the block if the solver declines, or warns that it may be inaccurate."""
    declined = suppress(NoExactSolution, NotImplementedError, AccuracyWarning)
    with warnings.catch_warnings(action="error", category=AccuracyWarning), declined:
        yield


def result_of(solver: Solver, model: Any, source: Source) -> Any:
    """The source's result. None if the solver declines, warns of inaccuracy, or lacks a needed `for_source`."""
    with _skip_if_declined():
        result = solver(model)
        if source == 0:
            return result
        if hasattr(result, "for_source"):
            return result.for_source(source)
    return None


def answers_of(result: Any, questions: Iterable[Question]) -> Answers:
    """The answers that the result gives without declining or warning. Only the mean age is required of it."""
    answers = {}
    for question in () if result is None else questions:
        if question == MEAN_AGE or question.is_offered(result):
            with _skip_if_declined():
                answers[question] = float(question.ask(result))
    return answers


def mass_above_zero(result: Any) -> Comparison:
    """The age must be positive with probability 1."""
    question = Question("aoi", "sf", 0.0)
    return Comparison(_UNIT_MASS, answers_of(result, [question]), {question: 1.0})


def total_mass(result: Any, method: str, x: Floats, weights: Floats) -> Comparison:
    """The "pdf" or "pmf" of the age must sum to 1, by the quadrature rule with these nodes and weights."""
    question = Question("aoi", method)
    found = {}
    if question.is_offered(result):
        with _skip_if_declined():
            found[question] = float(weights @ values_of(getattr(result.aoi, method), x))
    return Comparison(_UNIT_MASS, found, {question: 1.0})
