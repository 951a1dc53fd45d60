"""A module for each kind of model in the battery, with the comparisons that only that kind allows.

    comparisons(subject)   its `Comparison`s
    as_a_system(model)     the same model as a user would write it, or None; it is both solved and simulated
    SYSTEM_RUN             the length of that simulation
    LIMIT                  the least relative error that any comparison allows
    WHOLE                  whether its ages are whole numbers

Each module has all five.
"""

from typing import Any, NamedTuple

from analytic.model.fields import Source
from experiments.checks.asking import Answers, Solver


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
