"""What `guard` knows of library functions: which may be compiled, which round differently, and their traps.

Numba has its own version of each function of NumPy and `math`, and some differ: `np.argsort` breaks ties in another
way. So only the functions listed here are compiled. Each means what it means in Python, given the guard's checks.

A trap is a check that the guard inserts into compiled code. It takes an operation's operands or its result, and raises
`Trap` where Python may give another value or an error.
"""

import builtins
import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from analytic.jit import compiled
from simulate.user_functions.errors import Declined, Trap

NOT_LISTED = "which is not on the list in simulate/user_functions/known.py"
_MAX_EXACT = 2.0**53  # up to here an integer is the same in Python, in 64 bits and as a float


def _named(module: Any, names: str) -> set[Any]:
    return {getattr(module, name) for name in names.split()}


MATH = _named(math, "sqrt exp expm1 log log1p log2 log10 pow sin cos tan atan tanh erf erfc hypot fabs")
TO_INTEGER = {int, round, np.int64} | _named(math, "floor ceil trunc")
POWERS = {operator.pow, pow, np.power}

# On truth values alone these differ: True + True is 2 to Python and Numba, and True to NumPy.
ARITHMETIC = (
    POWERS
    | _named(operator, "add sub mul truediv floordiv mod neg pos lshift rshift matmul")
    | _named(np, "add subtract multiply divide floor_divide mod negative abs sign square sqrt floor ceil rint")
    | _named(np, "exp expm1 log log1p log2 log10 logaddexp sin cos tanh minimum maximum dot diff")
)

FUNCTIONS = (
    MATH
    | TO_INTEGER
    | ARITHMETIC
    | _named(builtins, "abs all any bool enumerate float len list max min range slice sum zip")
    | _named(operator, "lt le eq ne ge gt and_ or_ xor not_ invert contains is_ is_not")
    | _named(math, "isnan isinf isfinite")
    | _named(np, "float64 isnan isinf isfinite logical_and logical_or logical_not")
    | _named(np, "array asarray copy arange eye zeros ones empty full zeros_like ones_like empty_like full_like")
    | _named(np, "sum prod mean std var min max amin amax argmin argmax any all cumsum cumprod count_nonzero")
    | _named(np, "where nonzero flatnonzero clip concatenate repeat roll sort searchsorted interp outer")
)

# Each distribution, with the position of its first parameter that must be positive.
DISTRIBUTIONS = {"normal": 1, "exponential": 0, "gamma": 0, "beta": 0, "poisson": 0}

# These may differ in the last bit. NumPy does not use the C library for the first, and sums in another order.
INEXACT = {math.hypot} | _named(np, "exp expm1 log log1p log2 log10 logaddexp sin cos tanh power arange")
SUMMING = ("sum", "prod", "mean", "dot", "matmul")
# These map floats to floats, but can magnify a difference in the last bit.
_DISCONTINUOUS = ("floordiv", "floor_divide", "mod", "remainder", "floor", "ceil", "rint", "sign")
# These take floats and give something else, but do not depend on their values.
_STRUCTURAL = ("len", "enumerate", "zip", "append", "length_of_iterator")

ATTRIBUTES = ("shape", "size", "ndim", "dtype", "T")  # of an array

METHODS = {
    types.Array: "sum prod mean std var min max argmin argmax any all cumsum copy astype reshape ravel nonzero",
    types.List: "append",
    types.NumPyRandomGeneratorType: f"random integers standard_normal standard_exponential {' '.join(DISTRIBUTIONS)}",
}


@dataclass
class Rounding:
    """Whether a compiled function may differ from Python by rounding, and whether that could change a decision.

    When a function is compiled depends on measured times, so a seed's result must not depend on it. The guard reports
    every operation of the function and its helpers to `note`. This is conservative: it does not follow the data flow.
    """

    operation: str = ""  # the first whose last bit may differ
    decides: bool = False  # whether any float is compared, or made into a truth value or an integer

    def note(self, function: Any, operands: list[types.Type], result: types.Type) -> None:
        name = getattr(function, "__name__", function)
        takes_floats, gives_floats = any(map(_has_floats, operands)), _has_floats(result)
        if gives_floats and _may_differ(function, name, operands, takes_floats):
            self.operation = self.operation or {"pow": "** on an array", "matmul": "@"}.get(name, name)
        if takes_floats and (name in _DISCONTINUOUS or not (gives_floats or name in _STRUCTURAL)):
            self.decides = True

    def check(self, is_harmless: bool) -> None:
        """Raise `Declined` if rounding could matter. `is_harmless`: the engine tolerates it in an answer."""
        if self.operation and (self.decides or not is_harmless):
            raise Declined(
                f"uses {self.operation}, whose last bit differs when compiled and might decide a tie; "
                "a loop over single numbers, with `math`, compiles"
            )


def _may_differ(function: Any, name: str, operands: list[types.Type], takes_floats: bool) -> bool:
    on_array = any(isinstance(operand, types.Array) for operand in operands)
    if function in (operator.pow, pow):
        return on_array and operands[1] != types.literal(2)
    if function is sum:  # from Python 3.12 on, it uses compensated summation for Python's own floats
        return not on_array
    return function in INEXACT or name in ("std", "var") or (name in SUMMING and takes_floats)


def _has_floats(kind: types.Type) -> bool:
    if isinstance(kind, types.BaseTuple):
        return any(map(_has_floats, kind.types))
    if isinstance(kind, types.Optional):
        return _has_floats(kind.type)
    return getattr(kind, "dtype", kind) == types.float64


# The traps.


@compiled
def exact(number: float) -> None:
    if not abs(np.float64(number)) <= _MAX_EXACT:
        raise Trap("met an integer beyond 2**53")


@compiled
def integer_sum(a: int, b: int) -> None:
    exact(np.float64(a) + np.float64(b))


@compiled
def integer_difference(a: int, b: int) -> None:
    exact(np.float64(a) - np.float64(b))


@compiled
def integer_product(a: int, b: int) -> None:
    exact(np.float64(a) * np.float64(b))


@compiled
def integer_power(base: int, exponent: int) -> None:
    integer_exponents(exponent)
    exact(np.float64(base) ** np.int64(exponent))


@compiled
def integer_exponents(exponents: Any) -> None:
    if np.min(exponents) < 0:
        raise Trap("raised an integer to a negative power")


@compiled
def right_shift(number: int, places: int) -> None:
    if not 0 <= places < 53:
        raise Trap("shifted a number by too many places")


@compiled
def left_shift(number: int, places: int) -> None:
    right_shift(number, places)
    exact(number * 2.0 ** np.int64(places))


@compiled
def power(base: float, exponent: float) -> float:
    """Replaces `**` by the C library's `pow`, which Python uses.

    Numba and LLVM would multiply instead where they know the exponent. Subtracting a computed zero hides it from them.
    """
    zero = np.float64(base) - np.float64(base) + (np.float64(exponent) - np.float64(exponent))
    return math.pow(base - zero, exponent - zero)


@compiled
def finite(result: float) -> None:
    """Where Numba gives NaN or infinity, `math` and `**` may raise or give a complex number."""
    if not math.isfinite(result):
        raise Trap("left the range of a mathematical function")


@compiled
def ordered(numbers: Any) -> None:
    """With a NaN in a number or an array, Numba's minimum or maximum may not be Python's."""
    if np.any(numbers != numbers):
        raise Trap("took the least or greatest of numbers with a NaN")


@compiled
def all_ordered(numbers: Any) -> None:
    for number in numbers:
        ordered(number)


@compiled
def positive(parameter: float) -> None:
    if not 0 < parameter <= _MAX_EXACT:
        raise Trap("gave a distribution a parameter that is not positive and finite")


@compiled
def selection(array: np.ndarray, index: np.ndarray) -> None:
    """Numba's bounds check leaves out an index that is itself an array."""
    length = len(array)
    if index.itemsize == 1:  # a mask
        fits = len(index) == length
    else:
        fits = index.size == 0 or -length <= index.min() <= index.max() < length
    if not fits:
        raise Trap("used an index out of range")


@compiled
def in_place(target: np.ndarray, operand: np.ndarray) -> None:
    """For `target += operand`, NumPy checks the shapes, and copies an operand that overlaps the target."""
    for axis in range(-operand.ndim, 0):
        if operand.shape[axis] != 1 and operand.shape[axis] != target.shape[axis]:
            raise Trap("combined arrays of different shapes in place")
    (first, end), (other_first, other_end) = _extent(target), _extent(operand)
    if first < other_end and other_first < end:
        raise Trap("changed an array by a part of itself")


@compiled
def _extent(array: np.ndarray) -> tuple[Any, Any]:
    """The range of addresses that an array spans."""
    first = np.int64(array.ctypes.data)
    end = first + array.itemsize
    for axis in range(array.ndim):
        reach = array.strides[axis] * (array.shape[axis] - 1)
        first, end = first + min(reach, 0), end + max(reach, 0)
    return first, end
