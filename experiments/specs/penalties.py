"""A penalty of the age, written as a formula in x."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import EqualByKey, Floats
from analytic.results import Result, penalty_statistic
from experiments.specs.syntax import parse_syntax, refusal

_CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
_FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "floor", "ceil")},
    "abs": np.absolute,
    "min": np.minimum,
    "max": np.maximum,
}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
}

Formula = Callable[[Floats], Any]


class Penalty(EqualByKey):
    """A function of a number or an array, such as `exp(0.1*x) - 1`. A comparison, such as `x > 5`, is 1 or 0."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise ValueError(f"a penalty is a formula in x, such as 'x**2', got {text!r:.60}")
        self.text = self.__name__ = text.strip()
        self._formula = _formula(parse_syntax(text, "exp(0.1*x) - 1"))

    def __call__(self, x: ArrayLike) -> Any:
        ages = np.asarray(x, dtype=float)
        with np.errstate(all="ignore"):  # an overflow is infinite, and whoever takes the mean reports a NaN
            values = self._formula(ages) + np.zeros(ages.shape)
        return values if ages.ndim else float(values)

    def key(self) -> tuple[Any, ...]:
        return "penalty", self.text

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Penalty, (self.text,)

    def __repr__(self) -> str:
        return f"Penalty({self.text!r})"


def _formula(node: ast.expr) -> Formula:
    match node:
        case ast.Constant(value=int(value) | float(value)):
            return _constant(validation.number("a number in a penalty", value))
        case ast.Name(id="x"):
            return lambda x: x
        case ast.Name(id=name) if name in _CONSTANTS:
            return _constant(_CONSTANTS[name])
        case ast.Name(id=name):
            raise ValueError(f"a penalty is a formula in x, the age; it cannot use {name!r:.60}")
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _applied(_OPERATORS[type(op)], operand)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _applied(_OPERATORS[type(op)], left, right)
        case ast.Compare(left, [comparison], [right]) if type(comparison) in _OPERATORS:
            return _applied(_OPERATORS[type(comparison)], left, right)
        case ast.IfExp(test, body, orelse):
            return _applied(np.where, test, body, orelse)
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
            function = _FUNCTIONS[validation.one_of("function", name, _FUNCTIONS)]
            if len(args) != function.nin:
                raise ValueError(f"{name} takes {'one argument' if function.nin == 1 else 'two arguments'}")
            return _applied(function, *args)
    raise refusal(node, "x, numbers, + - * / **, single comparisons and functions such as exp")


def _constant(value: float) -> Formula:
    return lambda x: value


def _applied(function: Callable[..., Any], *operands: ast.expr) -> Formula:
    formulas = [_formula(operand) for operand in operands]
    return lambda x: np.asarray(function(*(formula(x) for formula in formulas)), dtype=float)


# What `optimize` minimises, as text: `mean`, `tail:5`, `penalty:x**2`.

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


@dataclass(frozen=True)
class Objective:
    """One row of the result table, as a function of the result."""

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
