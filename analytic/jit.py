"""Just-in-time compilation of the project's own loops. Numba is slow to load, so it is imported on first use."""

import hashlib
import inspect
import time
import types
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from importlib import import_module
from typing import Any

import numpy as np

# Loading Numba and its cached code takes about this long, and compiling afresh far longer.
_LOADING_SECONDS = 0.3
_SECONDS_PER_STEP = 2e-6

Function = Callable[..., Any]


def compiled(function: Function | None = None, **options: Any) -> Any:
    """`numba.njit`, cached on disk where there is a folder to write to. Use it bare or with Numba's options."""
    if function is None:
        return lambda function: compiled(function, **options)
    from numba import njit

    import analytic.compiling  # noqa: F401  # which registers its listener

    try:
        return njit(function, cache=True, **options)
    except RuntimeError:  # a read-only installation without a writable home
        return njit(function, **options)


def step(function: Function) -> Function:
    """Marks a plain function that a kernel calls, to be compiled into it."""
    vars(function)["is_step"] = True
    return function


class Kernel:
    """A loop that runs as plain Python until the process has spent as long on such loops as loading Numba takes."""

    spent = 0.0  # seconds, by all kernels

    def __init__(self, function: Function, steps: Callable[..., float]) -> None:
        self._function, self._steps = function, steps
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if Kernel.spent < _LOADING_SECONDS:
            if self._steps(*arguments) * _SECONDS_PER_STEP < _LOADING_SECONDS:
                return self._interpret(arguments)
            Kernel.spent = _LOADING_SECONDS
        return self._compiled(*arguments)

    def _interpret(self, arguments: tuple[Any, ...]) -> Any:
        start = time.perf_counter()
        with np.errstate(all="ignore"):  # compiled code overflows silently too
            result = self._function(*arguments)
        Kernel.spent += time.perf_counter() - start
        return result

    @cached_property
    def _compiled(self) -> Any:
        return compiled(_with_compiled_steps(self._function), error_model="numpy", nogil=True)


def kernel(steps: Callable[..., float]) -> Callable[[Function], Kernel]:
    """Makes a function a `Kernel`. `steps` takes the same arguments, and roughly bounds its inner iterations."""
    return lambda function: Kernel(function, steps)


def _with_compiled_steps(function: Any) -> Function:
    from numba import njit

    scope = dict(function.__globals__)
    for name in function.__code__.co_names:
        if getattr(scope.get(name), "is_step", False):
            scope[name] = njit(_with_compiled_steps(scope[name]), inline="always")
    copy = types.FunctionType(function.__code__, scope, function.__name__, function.__defaults__)
    copy.__qualname__ = function.__qualname__
    return copy


@cache
def source_digest(*modules: str) -> str:
    """A digest of those modules' source, for the name of a function that is cached on disk and calls into them.

    Numba's cache notices edits to the function's own file only, so without this it would load outdated code.
    """
    source = "".join(inspect.getsource(import_module(module)) for module in modules)
    return hashlib.sha256(source.encode()).hexdigest()[:16]
