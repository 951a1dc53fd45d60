"""Where Numba differs from Python, guarded code is declined or raises. Elsewhere it gives Python's answer."""

import functools
import math
import random
from types import ModuleType

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulate.user_functions.errors import Declined, Trap
from simulate.user_functions.known import Rounding
from simulate.user_functions.pipeline import unwrapped, with_given

BYTES, SINGLE, TABLE = np.array([200, 100], np.uint8), np.ones(2, np.float32), np.arange(300.0)
AGES = np.array([1, 2, 3])


def guarded(function, rounding=None):
    inner, given = unwrapped(function)
    call = with_given(inner, 0, "test", rounding or Rounding())
    return functools.partial(numba.njit(lambda given, *arguments: call(given, *arguments)), (given,))


def function_of(body, parameters="k, ages"):
    scope = globals() | {"math": math, "random": random}
    exec(f"def function({parameters}):\n {body}", scope)
    return scope["function"]


def is_old(ages, k):
    if k > 5:
        return 0
    return ages[0] > 0


def factorial(k):
    return 1 if k < 2 else k * factorial(k - 1)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("return (ages[0] > 0) + (ages[1] > 0)", "truth values alone"),
        ("return ((ages > 0) + (ages > 1)) * k", "truth values alone"),
        ("return ~(k > 1)", "truth values alone"),
        ("return (ages[0] > 0 if k else 0) + (ages[1] > 0)", "sometimes a truth value"),
        ("return is_old(ages, k) + is_old(ages, k)", "sometimes a truth value"),
        ("x = [ages[0] > 0, 0]\n return x[0] + x[0]", "sometimes a truth value"),
        ("x = [0]\n x.append(ages[0] > 0)\n return x[1] + x[1]", "sometimes a truth value"),
        ("return max(ages[0] > 0, 0) + max(ages[1] > 0, 0)", "sometimes a truth value"),
        ("x = [1]\n x += [k / 4]\n return x[1]", "stores float64"),
        ("return ages.flat[-k]", "flat"),
        ("return BYTES[0] + BYTES[1]", "uint8"),
        ("return [BYTES[0], 1][0] + 100", "uint8"),
        ("return SINGLE[0] * 0.7", "float32"),
        ("return np.argsort(ages)", "argsort"),
        ("return ages.argsort()", "argsort"),
        ("if k > 5: x = 1\n return x", "x before it is set"),
        ("for x in range(k - 2): pass\n return x", "x before it is set"),
        ("return random.random()", "random"),
        ("return np.random.rand()", "rand"),
        ("return round(k * 1.3375, 2)", "further argument"),
        ("x = [0, 0]\n x[0] = k / 4\n return x[0]", "stores float64"),
        ("try: return 2**-k\n except Exception: return 0", "catches exceptions"),
        ("return max(range(k), key=lambda i: 2**-i)", "hands a function"),
        ("return factorial(k)", "calls itself"),
        ("return (k + 1, 0.5) is (k + 1, 0.5)", "`is`"),
        ("return np.eye(3)[ages, ages]", "several axes"),
    ],
)
def test_declined(body, reason):
    with pytest.raises(Declined, match=reason):
        guarded(function_of(body))(2, AGES)


def test_a_count_in_a_closure_is_declined():
    calls = 0

    def count(k):
        nonlocal calls
        calls += k
        return calls

    with pytest.raises(Declined, match="keeps calls"):
        guarded(count)(1)


# Each is trapped for k = 2, and is Python's for k = 0.
TRAPPED = [
    "2**-k",
    "10 ** (10 * k)",
    "1 << 40 * k",
    "2**40 * k * 2**40",
    "ages[2 * k]",
    "ages[ages * k][0]",
    "ages[ages[k:] > 0][0]",
    "(ages**-k)[0]",
    "math.log(1 - k)",
    "math.exp(1000.0 * k)",
    "(1.0 - k) ** 0.5",
    "int(1e308 * k)",
    "ages[0] / (k - 2)",
    "max(math.nan if k else 0.0, 1.0)",
    "np.clip(ages * 1.0, math.nan if k else 0.0, 2.0)[0]",
    "shifted(ages.copy(), k)",
]


def shifted(ages, k):
    ages[1:] += ages[:-1] if k else ages[:-1].copy()
    return ages[2]


@functools.cache
def all_trapped():
    cases = "\n ".join(f"if case == {case}: return {text}" for case, text in enumerate(TRAPPED))
    function = function_of(f"{cases}\n return 0", "case, k, ages")
    return function, guarded(function)


@pytest.mark.parametrize("case", range(len(TRAPPED)), ids=TRAPPED)
def test_trapped(case):
    in_python, in_numba = all_trapped()
    assert in_numba(case, 0, AGES) == in_python(case, 0, AGES)
    with pytest.raises((Trap, IndexError, ZeroDivisionError)):
        in_numba(case, 2, AGES)


def arithmetic(case, a, b):
    if case < 4:
        return a + b if case == 0 else a - b if case == 1 else a * b if case == 2 else a // b
    return a % b if case == 4 else a ** (b % 70) if case == 5 else a << b % 70 if case == 6 else a >> b % 70 + (a > b)


compiled_arithmetic = functools.cache(lambda: guarded(arithmetic))
INTEGERS = st.integers(-9, 9) | st.integers(-(2**53), 2**53)


@given(INTEGERS, INTEGERS)
def test_integers_are_pythons_or_trapped(a, b):
    for case in range(8):
        try:
            answer = compiled_arithmetic()(case, a, b)
        except (Trap, ZeroDivisionError):
            assert b == 0 or abs(arithmetic(case, a, b)) >= 2**52 or (case > 5 and b % 70 >= 52)
        else:
            assert answer == arithmetic(case, a, b)


def test_powers_of_single_numbers_are_pythons_to_the_last_bit():
    def powers(x):
        return x**2, x**3, x**0.5, x**-1, 2**x, math.pow(10, x), np.float64(x) ** 2, (-x) ** 3

    compiled = guarded(powers)
    assert all(compiled(x) == powers(x) for x in np.linspace(0.1, 9, 10_000).tolist())


@pytest.mark.parametrize(
    ("body", "operation", "decides"),
    [
        ("return np.argmax(np.sqrt(ages) ** 2 + ages.mean() + math.exp(k))", "", True),
        ("return (ages / 2).sum() * len(ages / 2)", "sum", False),
        ("return np.exp(ages[0]) // 2", "exp", True),
        ("return 1 if ages[0] else (ages**1.5)[0] or 2", "** on an array", True),
    ],
)
def test_what_rounds_and_what_decides(body, operation, decides):
    guarded(function_of(body), rounding := Rounding())(2, AGES)
    assert rounding == Rounding(operation, decides)


def test_a_comprehension_compiles():
    assert guarded(lambda k, ages: [age * k for age in ages])(2, AGES) == [2, 4, 6]


def test_arrays_are_computed_before_a_later_call_changes_them():
    def grow(ages, by=10):
        ages += by
        return 1

    assert guarded(lambda ages: (ages + 1) * grow(ages) + ages)(AGES.copy()).tolist() == [13, 15, 17]


def test_code_keeps_the_values_of_a_large_table():
    table = np.ones(10**6)
    compiled = guarded(lambda k: table[k])
    assert compiled(5) == 1
    table[:] = 0
    assert compiled(5) == 1


def test_parameters_helpers_in_modules_and_narrow_tables_compile():
    module = ModuleType("own")
    module.halved = lambda k: 2.0**-k

    def function(first, k, second, third=3, *, fourth):
        return module.halved(k) + TABLE[BYTES[0]] + first + 10 * second + 100 * third + 1000 * fourth[1]

    given = functools.partial(functools.partial(function, 1, fourth=(0, 4)), second=2)
    assert guarded(given)(2) == given(2) == 4521.25
