"""Turns a user's plain function into a Numba function that means what it means in Python.

`numba.njit` alone would not do. It takes no `partial`, needs a decorator on every helper, keeps only the address of a
large global array, and reads an unset variable as 0. This module deals with those, and runs `guard` on the function
and on each of its helpers.
"""

import copy
import inspect
import sys
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import analysis, ir, ir_utils
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonTypeInference
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import is_jitted

from analytic.jit import Function
from analytic.rules import chance, policy_name
from simulate.user_functions import known
from simulate.user_functions.errors import Declined
from simulate.user_functions.guard import Guard
from simulate.user_functions.known import Rounding

_LIBRARIES = {"numpy", "scipy", "numba", *sys.stdlib_module_names} - {"__main__"}
# Copies of the globals in compiled code. Of a large array Numba keeps only the address, and the code outlives a run.
_FROZEN: list[Any] = []


def unwrapped(function: Any) -> tuple[Function, tuple[Any, ...]]:
    """The function inside any `partial`, and the values that go before and after the arguments of a call."""
    before: tuple[Any, ...] = ()
    keywords: dict[str, Any] = {}
    while type(function) is partial:
        function, before, keywords = function.func, function.args + before, function.keywords | keywords
    if not (isinstance(function, FunctionType) or is_jitted(function)):
        raise Declined(f"is a {type(function).__name__}, where only a plain function or its `partial` compiles")
    parameters = inspect.signature(getattr(function, "py_func", function), follow_wrapped=False).parameters
    defaults = {name: part.default for name, part in parameters.items() if part.default is not part.empty}
    values = defaults | keywords
    if not keywords.keys() <= parameters.keys():
        raise Declined("takes **keywords")
    if values and any(part.kind is part.VAR_POSITIONAL for part in parameters.values()):
        raise Declined("takes *arguments")
    after = tuple(values[name] for name in list(parameters)[len(before) :] if name in values)
    return function, (as_data(before, writable=False), as_data(after, writable=False))


def as_data(value: Any, writable: bool) -> Any:
    """A value as compiled code gets it. Unless it is `writable`, as a memory is, it may hold no generator."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(as_data(part, writable) for part in value)
    if type(value) is np.ndarray and not writable:
        value = value.view()
        value.flags.writeable = False
    is_number = value is None or isinstance(value, (int, float, np.number, np.bool_))
    if is_number or type(value) is np.ndarray or (writable and type(value) is np.random.Generator):
        return value
    raise Declined(f"uses a {type(value).__name__}, where only numbers, arrays and tuples compile")


def with_given(function: Any, place: int, name: str, rounding: Rounding) -> Function:
    """The Numba function `f(given, *arguments)`. `given[place]` must be the values that `unwrapped` gave.

    `rounding` is filled in as it is compiled.
    """
    inner = function if is_jitted(function) else _guarded(function, (), rounding)

    def call(given: tuple[Any, ...], *arguments: Any) -> Any:
        before, after = given[place]
        return inner(*(before + arguments + after))

    return numba.njit(renamed(call, name), inline="never", forceinline=True, no_cpython_wrapper=True)


def renamed(function: Any, name: str, **names: Any) -> Function:
    """A copy with a suffix to its name, and further globals. Numba's disk cache identifies code by its name."""
    clone = FunctionType(function.__code__, function.__globals__ | names, function.__name__, None, function.__closure__)
    clone.__qualname__ = f"{function.__name__}_{name}"
    return clone


def _guarded(function: FunctionType, callers: tuple[FunctionType, ...], rounding: Rounding) -> Function:
    if function in callers:
        raise Declined("calls itself")

    class Pipeline(CompilerBase):
        def define_pipelines(self) -> list[Any]:
            self.state.metadata["callers"] = (*callers, function)
            # `chance` compares its probability only to check its range, which decides no tie.
            self.state.metadata["rounding"] = Rounding() if function is chance else rounding
            passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_UntypedPass, InlineClosureLikes)
            passes.add_pass_after(Guard, NopythonTypeInference)
            passes.finalize()
            return [passes]

    return numba.njit(function, pipeline_class=Pipeline, boundscheck=True, no_cpython_wrapper=True)


@register_pass(mutates_CFG=False, analysis_only=False)
class _UntypedPass(FunctionPass):
    """A pass before type inference. It checks the variables, freezes global arrays, and guards each helper."""

    _name = "aoilab_untyped"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        code, rounding = state.func_ir, state.metadata["rounding"]
        helpers: dict[FunctionType, Function] = {}
        for block in code.blocks.values():
            for statement in block.find_insts(ir.Assign):
                if statement.target.unversioned_name in state.func_id.code.co_freevars:
                    raise Declined(f"keeps {statement.target.unversioned_name} between calls")
                if getattr(statement.value, "op", None) == "make_function":
                    raise Declined("hands a function to another, as with `key=`")
                if _is_helper(value := _constant(code, statement.value)):
                    helpers.setdefault(value, _guarded(value, state.metadata["callers"], rounding))
                    statement.value = ir.Global(value.__name__, helpers[value], statement.loc)
                elif isinstance(value, (np.ndarray, tuple)):
                    _FROZEN.append(as_data(copy.deepcopy(value), writable=False))
                    statement.value = ir.Global(statement.target.name, _FROZEN[-1], statement.loc)
                elif is_jitted(value):
                    rounding.decides = True  # it may, and the guard cannot see into it
                else:
                    _check_constant(value)
        code._definitions = ir_utils.build_definitions(code.blocks)
        _check_variables_are_set(code.blocks)
        return True


def _constant(code: Any, value: Any) -> Any:
    """What a global, a closure's variable or a module's attribute holds. Anything else gives None."""
    if isinstance(value, (ir.Global, ir.FreeVar)):
        return value.value
    if getattr(value, "op", None) == "getattr":
        owner = _constant(code, ir_utils.guard(ir_utils.get_definition, code, value.value))
        return getattr(owner, value.attr, None) if isinstance(owner, ModuleType) else None
    return None


def _is_helper(value: Any) -> bool:
    """Whether to compile this function too. Numba has its own versions of libraries' functions, or none."""
    return isinstance(value, FunctionType) and str(value.__module__).partition(".")[0] not in _LIBRARIES


def _check_constant(value: Any) -> None:
    """Decline an unsupported global early: Numba could spend seconds on it, and then give an obscure error."""
    if isinstance(value, (type, ModuleType, str, slice)) or type(value).__module__.startswith("numba"):
        return
    if not callable(value):
        as_data(value, writable=False)
    elif value not in known.FUNCTIONS and not str(getattr(value, "__module__", "")).startswith("numba"):
        raise Declined(f"calls {policy_name(value)}, {known.NOT_LISTED}")


def _check_variables_are_set(blocks: dict[int, Any]) -> None:
    """Liveness analysis: decline code that may read a variable before it is set, which Numba takes as 0."""
    uses = analysis.compute_use_defs(blocks)
    needed = {label: set(names) for label, names in uses.usemap.items()}  # set by the time that the block begins
    for _ in blocks:
        for label, block in blocks.items():
            for following in block.terminator.get_targets():
                needed[label] |= needed[following] - uses.defmap[label]
    if unset := needed[min(blocks)]:
        raise Declined(f"may use {min(unset)} before it is set")
