"""Text to an expression tree. Formulas are written as in Python, but are parsed and never evaluated.

There are two steps. `parse_syntax` or `parse_columns` gives Python's syntax tree, of limited depth. A `Reader` then
turns it into an `Expression`, using only the operators and functions in its tables. There is a reader for specs
(`expressions`), one for penalties (`penalties`) and one for formulas of columns (`measurements.formulas`).

Beyond Python's syntax, a name in a spec may be a fit file, `link.json`, or a function in a file, `mine.py:rule`.
"""

import ast
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, ClassVar

import numpy as np

from analytic import validation

Operators = Mapping[type, Callable[..., Any]]  # by the class of the operator's `ast` node

ARITHMETIC: Operators = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
INEQUALITIES: Operators = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}

_MAX_DEPTH = 100
_PATH_CHARACTER = r"""[^\s,()\[\]='"]"""
_QUOTED_OR_FILE = re.compile(
    rf"""'[^']*'|"[^"]*"|(?<!{_PATH_CHARACTER})(?P<file>{_PATH_CHARACTER}+?\.(?:py:\w+|(?i:json)\b))"""
)
_QUOTED_OR_OPERAND = re.compile(
    r"""'[^']*'|"[^"]*"|\b(?:and|or|not|in)(?![\w.])"""
    r"|`(?P<backquoted>[^`]*)`|(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.]))|(?P<name>\w+(?:\.\w+)*)"
)
_IMPLIED_MODULES = ("analytic", "functools", "math", "np", "numpy")  # `math.inf` is read as `inf`


def parse_syntax(text: str, example: str = "erlang(mean=1, order=4)") -> ast.expr:
    """The syntax tree, in which a file or a dotted name is one `ast.Name`. A syntax error shows the `example`."""
    return _parse(text, example, _QUOTED_OR_FILE, lambda found: ast.Name(found["file"], ast.Load()))


def parse_columns(text: str, example: str) -> ast.expr:
    """The same for a formula of columns: a dotted or backquoted name is one `ast.Name`, and a number is a `Decimal`."""
    return _parse(text, example, _QUOTED_OR_OPERAND, _operand)


def _operand(found: re.Match[str]) -> ast.expr:
    if found.lastgroup == "number":
        return ast.Constant(Decimal(found[0]))  # type: ignore[arg-type]
    if found[0].lower() in ("true", "false"):
        return ast.Constant(found[0].lower() == "true")
    return ast.Name(found["name"] or found["backquoted"], ast.Load())


def _parse(text: str, example: str, pattern: re.Pattern[str], leaf: Callable[[re.Match[str]], ast.expr]) -> ast.expr:
    """Each match of a named group of `pattern` is hidden from Python's parser by a placeholder, and becomes a leaf."""
    leaves: dict[str, ast.expr] = {}

    def placeholder(found: re.Match[str]) -> str:
        if not found.lastgroup:
            return found[0]
        name = f"_aoi_leaf_{len(leaves)}_"
        leaves[name] = leaf(found)
        return name

    try:
        with warnings.catch_warnings(action="ignore"):  # such as for a backslash in a quoted path
            tree = ast.parse(pattern.sub(placeholder, text.strip()), mode="eval").body
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
        raise ValueError(f"cannot read {text!r:.80}; write it as in Python, such as {example}") from None
    _check_depth(tree)
    return _RestoreLeaves(leaves).visit(tree)


def _check_depth(tree: ast.AST) -> None:
    level = [tree]
    for _ in range(_MAX_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise ValueError(f"the expression is nested too deeply, past the limit of {_MAX_DEPTH} levels")


class _RestoreLeaves(ast.NodeTransformer):
    """Replaces the placeholders by their leaves, and joins each dotted name into one `ast.Name`."""

    def __init__(self, leaves: dict[str, ast.expr]) -> None:
        self._leaves = leaves

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._leaves.get(node.id, node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        node.value = self.visit(node.value)
        if not isinstance(node.value, ast.Name):
            return node
        module = node.value.id
        return ast.Name(node.attr if module in _IMPLIED_MODULES else f"{module}.{node.attr}", ast.Load())


class Expression:
    """A node of an expression tree. It is built once, and can then be computed for any input."""

    def parts(self) -> list["Expression"]:
        return []

    def compute(self, given: Any, /) -> Any:
        """The value for this input: a spec's variables, a penalty's ages, or a block of a table's rows."""
        raise NotImplementedError

    def walk(self) -> Iterator["Expression"]:
        """This node and all nodes below it."""
        yield self
        for part in self.parts():
            yield from part.walk()


@dataclass
class Constant(Expression):
    """A leaf with a fixed value."""

    value: Any

    def compute(self, given: Any) -> Any:
        return self.value


@dataclass
class Input(Expression):
    """A leaf that is a function of the input; by default, the input itself."""

    function: Callable[[Any], Any] = lambda given: given

    def compute(self, given: Any) -> Any:
        return self.function(given)


@dataclass
class Operation(Expression):
    """A function applied to the values of its operands."""

    function: Callable[..., Any]
    operands: list[Expression]

    def parts(self) -> list[Expression]:
        return self.operands

    def compute(self, given: Any) -> Any:
        return self.function(*[operand.compute(given) for operand in self.operands])


class Reader:
    """Turns a syntax tree into an `Expression`, and refuses whatever is not in its tables.

    Each kind of formula is a subclass. It fills in the tables, and extends `read` with its own names and literals.
    """

    allowed: ClassVar[str]  # what the error for anything else says is allowed
    operators: ClassVar[Operators]
    functions: ClassVar[Mapping[str, Callable[..., Any]]] = {}
    call_noun = "function"  # in the error for an unknown name

    def read(self, node: ast.expr) -> Expression:
        match node:
            case ast.UnaryOp(sign, operand) if type(sign) in self.operators:
                return self.operation(node, self.operators[type(sign)], operand)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in self.operators:
                return self.operation(node, self.operators[type(op)], left, right)
            case ast.Call(ast.Name(name)):
                return self.call(node, name, self.functions[validation.one_of(self.call_noun, name, self.functions)])
        raise self.refusal(node)

    def operation(self, node: ast.expr, function: Callable[..., Any], *operands: ast.expr) -> Expression:
        return Operation(function, [self.read(operand) for operand in operands])

    def call(self, node: ast.Call, name: str, function: Any) -> Expression:
        """A call of a NumPy ufunc, with positional arguments only."""
        if node.keywords:
            raise self.refusal(node)
        if len(node.args) != function.nin:
            raise ValueError(f"{name} takes {'one argument' if function.nin == 1 else 'two arguments'}")
        return self.operation(node, function, *node.args)

    def refusal(self, node: ast.expr) -> ValueError:
        """The error for Python syntax that has no meaning in this kind of formula."""
        hint = "write a power as **" if isinstance(getattr(node, "op", None), ast.BitXor) else f"only {self.allowed}"
        return ValueError(f"{ast.unparse(node)!r:.60} is not allowed here: {hint}")
