"""Expressions such as `erlang(mean=1/rho, order=4)`: parsed once, then evaluated for any values of their variables."""

import ast
import inspect
import math
import operator
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import analytic
from analytic import validation
from experiments.specs.syntax import Constant, Expression, Operators, Reader, parse_syntax

Variables = Mapping[str, Any]

_MAX_ITEMS = 100_000  # in a list made by + or *

_MODEL_PARTS = (
    "exponential erlang two_moment phase_type markov_arrivals deterministic gamma lognormal weibull pareto uniform "
    "empirical at_will periodic approximate markov_channel"
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(analytic, name) for name in _MODEL_PARTS.split()}
# The lambdas give these functions an argument that can be passed by name, as `Call` passes all.
_FUNCTIONS |= {"sqrt": lambda x: math.sqrt(x), "exp": lambda x: math.exp(x), "log": lambda x: math.log(x)}
CONSTANTS = {"inf": math.inf, "nan": math.nan, "pi": math.pi, "true": True, "false": False}
CONSTANTS |= {name: getattr(analytic, name) for name in ("DROP", "JOIN", "REPLACE", "REFRESH", "PREEMPT")}
# Python's own, so that integers stay integers and a division by zero is an error.
_OPERATORS: Operators = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def parse(text: str) -> Expression:
    """The expression that a text spells. It cannot name files; `fields.FieldReader` adds those."""
    return SpecReader().read(parse_syntax(text))


def evaluate(expression: Expression, variables: Variables) -> Any:
    """The expression's value for these values of its variables."""
    return expression.compute({normal_name(name): value for name, value in variables.items()})


def variables_in(expression: Expression) -> set[str]:
    """The variables that an expression depends on, each as its `normal_name`."""
    return {part.name for part in expression.walk() if isinstance(part, Variable)} - CONSTANTS.keys()


def normal_name(name: str) -> str:
    """A name in NFKC form, as Python's parser reads it: the micro sign becomes a Greek μ, for example."""
    return unicodedata.normalize("NFKC", name)


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Prefixes the message of an error with the field or option in which it arose."""
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error) if str(error).startswith(f"{key} ") else f"{key}: {error}") from None
    except OSError as error:
        raise ValueError(f"{key}: cannot read {error.filename}: {error.strerror}") from None


@dataclass
class Variable(Expression):
    """A name. It is looked up among the variables first, and then among the `CONSTANTS`."""

    name: str

    def compute(self, variables: Variables) -> Any:
        if self.name in variables:
            return variables[self.name]
        if self.name in CONSTANTS:
            return CONSTANTS[self.name]
        function = _FUNCTIONS[validation.one_of("name", self.name, [*variables, *_FUNCTIONS])]
        parameters = ", ".join(inspect.signature(function).parameters)
        raise ValueError(f"{self.name} needs its arguments: {self.name}({parameters})")


@dataclass
class Items(Expression):
    """A list. Its value is a tuple."""

    items: list[Expression]

    def parts(self) -> list[Expression]:
        return self.items

    def compute(self, variables: Variables) -> tuple[Any, ...]:
        return tuple(item.compute(variables) for item in self.items)


@dataclass
class Call(Expression):
    """A call with its arguments by name. `positional` holds the names of those that the text gave by position."""

    name: str
    function: Callable[..., Any]
    arguments: dict[str, Expression]
    positional: set[str] = field(default_factory=set)

    def parts(self) -> list[Expression]:
        return list(self.arguments.values())

    def compute(self, variables: Variables) -> Any:
        arguments = {key: argument.compute(variables) for key, argument in self.arguments.items()}
        try:
            return self.function(**arguments)
        except (ArithmeticError, TypeError, ValueError) as error:
            raise ValueError(f"{self.name}: {error}") from None


class SpecReader(Reader):
    """Reads numbers, text, lists, arithmetic, variables and calls of distributions."""

    allowed = "numbers, lists, + - * / ** and distributions"
    operators = _OPERATORS
    functions = _FUNCTIONS
    call_noun = "distribution"

    def read(self, node: ast.expr) -> Expression:
        match node:
            case ast.Constant(value=value) if value is None or isinstance(value, (int, float, str)):
                return Constant(value)
            case ast.Name(id=name):
                return Variable(name)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return Items([self.read(item) for item in items])
        return super().read(node)

    def operation(self, node: ast.expr, function: Callable[..., Any], *operands: ast.expr) -> Expression:
        return super().operation(node, partial(_apply, f"{ast.unparse(node):.60}", function), *operands)

    def call(self, node: ast.Call, name: str, function: Callable[..., Any]) -> Call:
        parameters = inspect.signature(function).parameters
        arguments = named_arguments(node, name, list(parameters))
        for key, parameter in parameters.items():
            if parameter.default is parameter.empty and key not in arguments:
                raise ValueError(f"{name} needs its argument {key}: {name}({', '.join(parameters)})")
        positional = set(list(parameters)[: len(node.args)])
        return Call(name, function, {key: self.read(argument) for key, argument in arguments.items()}, positional)


def named_arguments(call: ast.Call, name: str, parameters: list[str], any_name: bool = False) -> dict[str, ast.expr]:
    """A call's arguments, keyed by parameter name. `any_name` is for a function that takes `**kwargs`."""
    if len(call.args) > len(parameters):
        raise ValueError(f"too many arguments for {name}({', '.join(parameters)})")
    arguments = dict(zip(parameters, call.args, strict=False))
    for keyword in call.keywords:
        if keyword.arg is None:
            raise ValueError(f"{ast.unparse(call)!r:.60} is not allowed here: only arguments that are written out")
        if keyword.arg in arguments:
            raise ValueError(f"{name} is given {keyword.arg} twice")
        if not any_name:
            validation.one_of(f"argument of {name}", keyword.arg, parameters)
        arguments[keyword.arg] = keyword.value
    return arguments


def _apply(text: str, function: Callable[..., Any], *values: Any) -> Any:
    """Arithmetic on numbers. Lists can be joined with + and repeated with *. Errors quote the `text`."""
    lists = [value for value in values if type(value) is tuple]
    if function is operator.add and len(lists) == 2:
        return _repeated(lists[0] + lists[1], 1)
    if function is operator.mul and len(lists) == 1:
        times = values[1] if values[0] is lists[0] else values[0]
        return _repeated(lists[0], validation.integer("the number of a list's copies", times, 0))
    for value in values:
        validation.number(f"each term of {text}", value)
    try:
        return function(*values)
    except (ArithmeticError, ValueError) as error:
        raise ValueError(f"cannot compute {text}: {error}") from None


def _repeated(items: tuple[Any, ...], times: int) -> tuple[Any, ...]:
    validation.integer("the size of a list", _size(items) * times, 0, _MAX_ITEMS)
    return items * times


def _size(value: Any) -> int:
    """The number of items, counting those of nested lists. An empty list counts as 1, so its copies are limited too."""
    return max(sum(map(_size, value)), 1) if type(value) is tuple else 1
