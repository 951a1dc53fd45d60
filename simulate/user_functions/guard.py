"""A compiler pass that keeps a function's Python meaning when Numba compiles it.

Numba differs from Python without a warning: `2 ** -1` is 0, integers overflow, `math.log(-1)` is NaN instead of an
error, and a sum of NumPy's truth values is not NumPy's. A policy compiled as it stands could thus take other decisions
than it does in Python. Yet left in Python, users' functions have been measured as 14 to 82 times as slow.

This pass reads Numba's intermediate representation after type inference. If the types alone show a possible difference,
it raises `Declined`, and the function stays in Python. If the difference depends on the values, it inserts a trap: a
run-time check from `known`, which hands that one call to Python.
"""

import math
import operator
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import ir
from numba.core.compiler_machinery import FunctionPass, register_pass

from simulate.user_functions import known
from simulate.user_functions.errors import Declined

_NUMBER_TYPES = (types.boolean, types.int64, types.float64)  # each can represent those before it
_NARROW_TYPES = (types.int8, types.uint8, types.int16, types.uint16, types.int32, types.uint32, types.float32)
_CALLABLE_TYPES = (types.Function, types.BoundFunction, types.Dispatcher, types.NamedTupleClass, types.NumberClass)
_HARMLESS_TYPES = (
    *_CALLABLE_TYPES,
    types.Module,
    types.NoneType,
    types.StringLiteral,
    types.DType,
    types.SliceType,
    types.RangeType,
    types.IteratorType,
    types.Pair,
    types.ExceptionClass,
    types.ExceptionInstance,
    types.NumPyRandomGeneratorType,
    types.Phantom,
    types.UndefVar,  # from Python 3.12 on, a comprehension puts its variable aside, set or not
)
_INTEGER_TRAPS = {
    operator.add: known.integer_sum,
    operator.sub: known.integer_difference,
    operator.mul: known.integer_product,
    operator.lshift: known.left_shift,
    operator.rshift: known.right_shift,
    **dict.fromkeys(known.POWERS, known.integer_power),
}
# From Python 3.12 on, Numba sees a `try` in such a comprehension.
_CATCHES_EXCEPTIONS = "catches exceptions, or has a comprehension with a filter"
_COMPREHENSION_CALLS = ("length_of_iterator", "empty_inferred")  # Numba's own calls in np.array([... for ...])

_Check = tuple[Any, ...]  # a trap, then its arguments


class _Value(NamedTuple):
    """A variable of the intermediate representation, with its inferred type."""

    variable: ir.Var
    type: types.Type

    @property
    def number(self) -> types.Type:
        """The type of a number, or of those in an array or a list."""
        return getattr(self.type, "dtype", self.type)

    @property
    def is_array(self) -> bool:
        return isinstance(self.type, types.Array)

    @property
    def is_narrow(self) -> bool:
        """Whether its numbers have fewer than 64 bits. Numba widens those in arithmetic, and NumPy does not."""
        return self.number in _NARROW_TYPES


@register_pass(mutates_CFG=False, analysis_only=False)
class Guard(FunctionPass):
    _name = "aoilab_guard"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            in_order = _in_order(state, block.body)
            block.body = [part for statement in in_order for part in _guarded(state, statement)]
        for kind in state.typemap.values():
            _check_type(kind)
        return True


def _in_order(state: Any, statements: list[Any]) -> Iterator[Any]:
    """The statements, with Python's order of evaluation enforced.

    Numba fuses array expressions, and so computes all of `(a + 1) * f(a)` after the call, which may change `a`. An
    extra assignment keeps `a + 1` out of the fused expression.
    """
    pinned = set()
    needed_later: set[str] = set()
    needed_after_write: set[str] = set()
    for statement in reversed(statements):
        if isinstance(statement, ir.Assign) and statement.target.name in needed_after_write:
            pinned.add(id(statement))
        if _may_write(state, statement):
            needed_after_write = set(needed_later)
        needed_later |= {variable.name for variable in statement.list_vars() if variable.is_temp}
    for statement in statements:
        if id(statement) in pinned and isinstance(state.typemap[statement.target.name], types.Array):
            part = statement.target.scope.redefine("$part", statement.loc)
            state.typemap[part.name] = state.typemap[statement.target.name]
            yield ir.Assign(statement.value, part, statement.loc)
            yield ir.Assign(part, statement.target, statement.loc)
        else:
            yield statement


def _may_write(state: Any, statement: Any) -> bool:
    if _form(statement) == "call":
        return isinstance(state.typemap[statement.value.func.name], types.Dispatcher)
    return _form(statement) == "inplace_binop" or isinstance(statement, (ir.SetItem, ir.StaticSetItem))


def _guarded(state: Any, statement: Any) -> Iterator[Any]:
    """The statement with its traps. Those on its operands come before it, and those on its result after it."""
    for variable in statement.list_vars():
        if _value(state, variable).is_narrow and not _only_looks_up(state, statement):
            raise Declined(f"computes with {_value(state, variable).number}, where only 64-bit numbers compile")
    if isinstance(statement, (ir.Print, ir.SetAttr, ir.DelItem)):
        raise Declined("prints, sets an attribute or deletes an item")
    if _form(statement) in ("binop", "inplace_binop", "unary", "call"):
        yield from _guarded_operation(state, statement)
        return
    for check in _checks(state, statement):
        yield from _call(state, statement.loc, *check)
    yield statement


def _checks(state: Any, statement: Any) -> Iterator[_Check]:
    """The traps for a statement that computes nothing: indexing, an attribute, or a merge of values."""
    value, form = partial(_value, state), _form(statement)
    if isinstance(statement, (ir.SetItem, ir.StaticSetItem)):
        index = statement.index if isinstance(statement, ir.SetItem) else statement.index_var
        _check_store(value(statement.target), value(statement.value))
        yield from _index_traps(value(statement.target), value(index))
    elif form == "getitem":
        yield from _index_traps(value(statement.value.value), value(statement.value.index))
    elif form == "getattr":
        _check_attribute(value(statement.value.value), statement.value.attr, value(statement.target))
    elif form in ("phi", "cast", "build_list"):  # where branches meet, before a `return`, and `[a, b]`
        _check_merge(value(statement.target), [value(part) for part in statement.value.list_vars()])


def _guarded_operation(state: Any, statement: ir.Assign) -> Iterator[Any]:
    function, variables = _operation(state, statement.value)
    result, operands = _value(state, statement.target), [_value(state, variable) for variable in variables]
    _check_operation(function, operands, result)
    state.metadata["rounding"].note(function, [state.typemap[variable.name] for variable in variables], result.type)
    if _form(statement) == "inplace_binop" and isinstance(result.type, (types.Array, types.List)):
        _check_store(*operands)
        if all(operand.is_array for operand in operands):
            yield from _call(state, statement.loc, known.in_place, *operands)
    for check in _operand_traps(function, operands, result):
        yield from _call(state, statement.loc, *check)
    if function in (operator.pow, pow, math.pow) and result.type == types.float64:
        yield from _call(state, statement.loc, known.power, *operands, target=statement.target)
    else:
        yield statement
    for check in _result_traps(function, result):
        yield from _call(state, statement.loc, *check)


def _value(state: Any, variable: ir.Var) -> _Value:
    return _Value(variable, types.unliteral(state.typemap[variable.name]))


def _form(statement: Any) -> str:
    """Numba's name for the kind of expression that is assigned, if any is."""
    return getattr(statement.value, "op", "") if isinstance(statement, ir.Assign) else ""


def _only_looks_up(state: Any, statement: Any) -> bool:
    """Whether it only reads narrow numbers from a table, uses them as an index or converts them, which is safe."""
    if not isinstance(statement, ir.Assign):
        return False
    expression = statement.value
    if not isinstance(expression, ir.Expr):
        return True
    if expression.op == "call":
        return _operation(state, expression)[0] in (int, float, np.int64, len)
    return expression.op in ("getitem", "static_getitem") or (expression.op == "getattr" and expression.attr == "shape")


def _operation(state: Any, expression: ir.Expr) -> tuple[Any, list[ir.Var]]:
    """The function, or None if it needs no guard, and its operands. A method is its name, with its owner first."""
    if expression.op == "unary":
        return expression.fn, [expression.value]
    if expression.op != "call":
        return expression.fn if expression.op == "binop" else expression.immutable_fn, [expression.lhs, expression.rhs]
    called = state.typemap[expression.func.name]
    if isinstance(called, (types.Dispatcher, types.NamedTupleClass, types.ExceptionClass)):
        return None, []  # a helper has its own guard, and a function under `numba.njit` is Numba's in Python too
    operands = [*expression.args, *(operand for _, operand in expression.kws)]
    if isinstance(called, types.BoundFunction):
        if _is_ours(called.this):
            return None, []
        method = state.func_ir.get_definition(expression.func)
        function = name = method.attr
        operands.insert(0, method.value)
        is_known = any(isinstance(called.this, kind) and name in names.split() for kind, names in known.METHODS.items())
    else:
        function = getattr(np, called.dtype.name) if isinstance(called, types.NumberClass) else called.typing_key
        name = getattr(function, "__name__", function)
        is_known = function in known.FUNCTIONS or name in _COMPREHENSION_CALLS
    if not is_known:
        is_try = "try" in name or "exception" in name
        raise Declined(_CATCHES_EXCEPTIONS if is_try else f"calls {name}, {known.NOT_LISTED}")
    if expression.vararg is not None or (expression.kws and function in known.DISTRIBUTIONS):
        raise Declined(f"does not give {name} its arguments one by one, in order")
    return function, operands


def _is_ours(kind: types.Type) -> bool:
    """Whether this is one of aoilab's named tuples, whose methods and fields need no guard."""
    module = kind.instance_class.__module__ if isinstance(kind, types.BaseNamedTuple) else ""
    return module.startswith(("analytic.", "simulate."))


def _check_type(kind: types.Type) -> None:
    if isinstance(kind, types.BaseTuple):
        for member in () if _is_ours(kind) else kind.types:
            if member in _NARROW_TYPES:
                raise Declined(f"computes with {member}")
            _check_type(member)
    elif isinstance(kind, (types.Array, types.List)):
        _check_type(kind.dtype)
    elif isinstance(kind, types.Optional):
        _check_type(kind.type)
    elif isinstance(kind, types.Omitted):
        if isinstance(kind.value, (np.ndarray, tuple)):
            raise Declined("has a helper with an array or a tuple as a default value")
    elif types.unliteral(kind) not in (*_NUMBER_TYPES, *_NARROW_TYPES) and not isinstance(kind, _HARMLESS_TYPES):
        raise Declined(f"computes with {kind}")


def _check_merge(result: _Value, branches: list[_Value]) -> None:
    if result.number != types.boolean and any(branch.number == types.boolean for branch in branches):
        raise Declined("has a value that is sometimes a truth value and sometimes a number")


def _check_attribute(owner: _Value, name: str, result: _Value) -> None:
    if owner.is_array and name not in known.ATTRIBUTES and not isinstance(result.type, types.BoundFunction):
        raise Declined(f"uses an array's {name}")


def _check_store(target: _Value, stored: _Value) -> None:
    if not getattr(target.type, "mutable", True):
        raise Declined("changes an array that outlives the call")
    if not target.is_array:
        _check_merge(target, [stored])
    if stored.number in _NUMBER_TYPES and target.number in _NUMBER_TYPES[: _NUMBER_TYPES.index(stored.number)]:
        raise Declined(f"stores {stored.number} among {target.number}")


def _check_operation(function: Any, operands: list[_Value], result: _Value) -> None:
    kinds = [operand.type for operand in operands]
    only_booleans = all(operand.number == types.boolean for operand in operands)
    if (function in known.ARITHMETIC and only_booleans) or (function is operator.invert and kinds == [types.boolean]):
        raise Declined("does arithmetic on truth values alone")
    if function in (min, max):
        _check_merge(result, operands)
    if function == "append":
        _check_store(*operands)
    if function in (operator.is_, operator.is_not) and types.none not in kinds:
        raise Declined("compares with `is`")
    if function in (operator.lshift, operator.rshift) and any(operand.is_array for operand in operands):
        raise Declined("shifts an array")
    most = {round: 1, pow: 2, np.dot: 2, np.outer: 2, np.clip: 3}.get(function, getattr(function, "nin", len(kinds)))
    if len(kinds) > most:
        raise Declined(f"gives {function.__name__} a further argument")


def _operand_traps(function: Any, operands: list[_Value], result: _Value) -> Iterator[_Check]:
    if result.type == types.int64 and function in _INTEGER_TRAPS:
        yield _INTEGER_TRAPS[function], *operands
    elif result.number == types.int64 and function in known.POWERS:
        yield known.integer_exponents, operands[1]
    elif function in known.TO_INTEGER:
        yield known.exact, operands[0]
    elif function in (min, max) and result.type == types.float64:
        yield from ((known.ordered if len(operands) > 1 else known.all_ordered, operand) for operand in operands)
    elif function is np.clip:
        yield from ((known.ordered, bound) for bound in operands if bound.number == types.float64)
    elif function in known.DISTRIBUTIONS:
        yield from ((known.positive, operand) for operand in operands[1:][known.DISTRIBUTIONS[function] : 2])


def _result_traps(function: Any, result: _Value) -> Iterator[_Check]:
    if result.type == types.float64 and function in known.MATH | known.POWERS:
        yield known.finite, result
    elif result.type == types.int64 and function is sum:
        yield known.exact, result


def _index_traps(array: _Value, index: _Value) -> Iterator[_Check]:
    if index.is_array and index.type.ndim == 1 and not index.is_narrow:
        yield known.selection, array, index
    elif any(isinstance(part, (types.Array, types.List)) for part in (index.type, *getattr(index.type, "types", ()))):
        raise Declined("selects by a list, by narrow numbers, or on several axes at once; a loop compiles")


def _call(state: Any, place: ir.Loc, trap: Any, *arguments: _Value, target: Any = None) -> Iterator[ir.Assign]:
    """The typed statements of `target = trap(*arguments)`."""
    function, nothing = (arguments[0].variable.scope.redefine("$trap", place) for _ in range(2))
    call = ir.Expr.call(function, [argument.variable for argument in arguments], (), place)
    state.typemap[function.name], state.typemap[nothing.name] = types.Dispatcher(trap), types.none
    kinds = tuple(argument.type for argument in arguments)
    state.calltypes[call] = state.typingctx.resolve_function_type(types.Dispatcher(trap), kinds, {})
    yield ir.Assign(ir.Global("trap", trap, place), function, place)
    yield ir.Assign(call, target or nothing, place)
