"""Penalties of the age, written as formulas in x, and the objectives that `optimize` minimises."""

import ast
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import EqualByKey
from analytic.results import Result, penalty_statistic
from experiments.specs.syntax import (
    ARITHMETIC,
    INEQUALITIES,
    Constant,
    Expression,
    Input,
    Operators,
    Reader,
    parse_syntax,
)

_CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10")}
_FUNCTIONS |= {"floor": np.floor, "ceil": np.ceil, "abs": np.absolute, "min": np.minimum, "max": np.maximum}
# A comparison gives the floats 0 and 1, since NumPy's booleans cannot be subtracted and add up to at most 1.
_INDICATORS: Operators = {
    op: lambda left, right, compare=compare: compare(left, right).astype(float)
    for op, compare in {**INEQUALITIES, ast.Eq: np.equal}.items()
}
_OPERATORS: Operators = {**ARITHMETIC, ast.Div: np.divide, ast.Pow: np.power, **_INDICATORS}

# The quantity and the statistic of each objective, as the result table names them.
_OBJECTIVES = {
    "mean": ("aoi", "mean"),
    "peak": ("peak", "mean"),
    "tail": ("aoi", "tail"),
    "quantile": ("aoi", "quantile"),
    "penalty": ("aoi", "penalty"),
    "peak-tail": ("peak", "tail"),
    "peak-quantile": ("peak", "quantile"),
    "peak-penalty": ("peak", "penalty"),
}


class Penalty(EqualByKey):
    """A vectorised function of the age, such as `exp(0.1*x) - 1`. A comparison, such as `x > 5`, is 1 or 0.

    It is compared and pickled by its text.
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise ValueError(f"a penalty is a formula in x, such as 'x**2', got {text!r:.60}")
        self.text = self.__name__ = text.strip()
        self._formula = _PenaltyReader().read(parse_syntax(text, "exp(0.1*x) - 1"))

    def __call__(self, x: ArrayLike) -> Any:
        ages = np.asarray(x, dtype=float)
        with np.errstate(all="ignore"):  # overflow gives inf; a NaN is reported where the mean is taken
            values = self._formula.compute(ages) + np.zeros(ages.shape)
        return values if ages.ndim else float(values)

    def key(self) -> tuple[Any, ...]:
        return "penalty", self.text

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Penalty, (self.text,)

    def __repr__(self) -> str:
        return f"Penalty({self.text!r})"


class _PenaltyReader(Reader):
    allowed = "x, numbers, + - * / **, single comparisons and functions such as exp"
    operators = _OPERATORS
    functions = _FUNCTIONS

    def read(self, node: ast.expr) -> Expression:
        match node:
            case ast.Constant(value=int(value) | float(value)):
                return Constant(validation.number("a number in a penalty", value))
            case ast.Name(id="x"):
                return Input()
            case ast.Name(id=name) if name in _CONSTANTS:
                return Constant(_CONSTANTS[name])
            case ast.Name(id=name):
                raise ValueError(f"a penalty is a formula in x, the age; it cannot use {name!r:.60}")
            case ast.IfExp(test, body, orelse):
                return self.operation(node, np.where, test, body, orelse)
        return super().read(node)


@dataclass(frozen=True)
class Objective:
    """A statistic of the age or the peak age, as a function of a result. It is one row of the result table.

    `at` is the threshold of a violation probability (`tail`), or the level of a quantile.
    """

    quantity: str
    statistic: str
    at: float = math.nan
    penalty: Penalty | None = None

    def __call__(self, result: Result) -> Any:
        distribution = getattr(result, self.quantity)
        if self.penalty:
            return distribution.expect(self.penalty)
        if self.statistic == "mean":
            return distribution.mean()
        return distribution.sf(self.at) if self.statistic == "tail" else distribution.ppf(self.at)


def parse_objective(text: str) -> Objective:
    """The objective for a text such as `mean`, `tail:5`, `peak-quantile:0.99` or `penalty:x**2`."""
    name, _, argument = (text if ":" in text else text.replace("=", ":", 1)).partition(":")
    quantity, statistic = _OBJECTIVES[validation.one_of("objective", name, _OBJECTIVES)]
    if statistic == "penalty" and argument:
        penalty = Penalty(argument)
        return Objective(quantity, penalty_statistic(penalty), penalty=penalty)
    if statistic == "mean" and not argument:
        return Objective(quantity, statistic)
    try:
        at = float(argument)
    except ValueError:
        at = math.nan
    if (statistic == "tail" and 0 <= at < math.inf) or (statistic == "quantile" and 0 < at < 1):
        return Objective(quantity, statistic, at)
    raise ValueError(f"write the objective as mean, peak, tail:5, quantile:0.99 or penalty:x**2, not {text!r:.60}")
