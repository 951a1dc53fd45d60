"""Where the user's code ends and a library's begins, and which library functions are pure.

Without this boundary, inspecting or copying a policy that calls NumPy would go on through all of NumPy. The user's code
is inspected and copied. A library's function is identified by its name alone, and counts as pure (a function of its
arguments only) just if it is listed here: any other may read a file, the environment or the clock.
"""

import abc
import builtins
import functools
import inspect
import os
import pkgutil
import random
import sys
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import numpy as np

_STANDARD_FOLDER = os.path.dirname(os.__file__) + os.sep  # noqa: PTH120
_OURS = ("analytic", "simulate", "experiments")
_KNOWN = (*_OURS, "numpy", "scipy", "pandas", "numba", "cloudpickle", "typing_extensions")  # wherever installed

# Every member of these is pure, so a function may pass the whole module around.
WHOLLY_PURE = ("math", "cmath", "operator", "itertools", "bisect", "heapq")
_PURE_STANDARD = """abc collections copy copyreg dataclasses enum fractions functools numbers reprlib statistics types
typing _bisect _collections _functools _heapq _operator"""
_PURE_SCIPY = "_lib integrate interpolate linalg optimize special stats"
_PURE = ("analytic", "numpy", *WHOLLY_PURE, *_PURE_STANDARD.split(), *(f"scipy.{name}" for name in _PURE_SCIPY.split()))
_IMPURE_NUMPY_PARTS = ("numpy.random", "numpy.ctypeslib", "numpy.f2py", "numpy.lib", "numpy.rec", "numpy.testing")
_NUMPY_READERS = ("DataSource", "datetime64", "fromfile", "fromregex", "genfromtxt", "load", "loadtxt", "memmap")
_IMPURE_BUILTINS = "__import__ breakpoint compile dir eval exec globals hash help id input locals open vars"

_RANDOM = ("random", "secrets", "numpy.random")
GENERATORS = (random.Random, np.random.BitGenerator)  # NumPy's Generator and RandomState each hold a BitGenerator
DRAWING_METHODS = {"rvs", "randn", "rand"}  # SciPy's, and those of machine learning libraries
# Functions whose results differ from call to call, though they change no object that could be inspected.
_CLOCKS = "time monotonic perf_counter process_time"
_ENTROPY = """urandom getrandom uuid1 uuid4 randbelow token_bytes token_hex token_urlsafe
Random SystemRandom default_rng Generator RandomState"""


def is_library(value: Any) -> bool:
    """Whether this is a module of Python, of a library or of aoilab."""
    return issubclass(type(value), ModuleType) and _is_library(value)


@functools.lru_cache(1024)
def _is_library(module: ModuleType) -> bool:
    """An installed package still counts as the user's if it has no subpackages, or if it imports `analytic`."""
    if module.__name__ == "__main__" or sys.modules.get(module.__name__) is not module:
        return False
    package, file = module.__name__.partition(".")[0], vars(module).get("__file__")
    if file is None:
        return package in (*_KNOWN, *sys.stdlib_module_names)
    if package in _KNOWN or not file.endswith((".py", ".pyc")):
        return True
    if "site-packages" in file or "dist-packages" in file:
        return _has_subpackages(package) and not _builds_on_aoilab(package)
    return file.startswith(_STANDARD_FOLDER)


def _has_subpackages(package: str) -> bool:
    return any(found.ispkg for found in pkgutil.iter_modules(getattr(sys.modules.get(package), "__path__", [])))


def _builds_on_aoilab(package: str) -> bool:
    modules = [module for name, module in list(sys.modules.items()) if within(name, package)]
    members = (member for module in modules for member in list(getattr(module, "__dict__", {}).values()))
    return any(within(_origin(member), "analytic") for member in members)


def _origin(value: Any) -> str:
    kind = type(value)
    if kind is ModuleType:
        return value.__name__
    return str((value if kind is FunctionType or issubclass(kind, type) else kind).__module__)


def module_of(function: FunctionType) -> ModuleType | None:
    """The library's module whose globals a function uses, or None. `functools.wraps` makes `__module__` unreliable."""
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    return module if is_library(module) and vars(module) is function.__globals__ else None


def name_of(value: Any) -> tuple[str, str] | None:
    """The module and the name of a library's function or class. None for any other value."""
    if type(value) in (type, abc.ABCMeta):
        return _name_of_class(value)
    return _name_of(value) if callable(value) else None


def _name_of(value: Any) -> tuple[str, str] | None:
    if isinstance(value, np.ufunc):
        modules, name = ["numpy", "scipy.special"], value.__name__
    elif isinstance(value, type) and "__module__" not in vars(value):  # written in C
        return value.__module__, value.__name__
    elif isinstance(value, (type, FunctionType, BuiltinFunctionType)):
        modules, name = [value.__module__], value.__qualname__
    elif isinstance(name := inspect.getattr_static(value, "__qualname__", None), str):
        modules = [getattr(value, "__module__", "")]
    else:
        return None
    for module in modules:
        found = sys.modules.get(module)
        if is_library(found):
            for step in name.split("."):
                found = getattr(found, step, None)
            if found is value:
                return module, name
    return None


_name_of_class = functools.lru_cache(256)(_name_of)


@functools.cache
def is_pure(module: str, name: str) -> bool:
    """Whether this member of a library depends on nothing but its arguments."""
    if module == builtins.__name__:
        return name not in _IMPURE_BUILTINS.split()
    if within(module, *_IMPURE_NUMPY_PARTS) or (within(module, "numpy") and name in _NUMPY_READERS):
        return False
    return within(module, *_PURE)


def is_unknown(module: str) -> bool:
    """Whether this is a loaded module of a library other than Python's own and those that aoilab builds on."""
    package = module.partition(".")[0]
    return module in sys.modules and package not in _KNOWN and package not in sys.stdlib_module_names


def is_random(module: str) -> bool:
    return within(module, *_RANDOM)


def is_clock(module: str, name: str) -> bool:
    return module == "time" and name.removesuffix("_ns") in _CLOCKS.split()


def uses_entropy(module: str, name: str) -> bool:
    """Whether this member makes a new generator, or takes random bits from the operating system."""
    return within(module, *_RANDOM, "posix", "nt", "uuid") and name in _ENTROPY.split()


def process_generators() -> tuple[Any, Any]:
    """The global generators behind `random.random` and `np.random.random`."""
    return random.random.__self__, np.random.random.__self__  # type: ignore[attr-defined]


def is_process_generator(value: Any) -> bool:
    numpy_core = np.random.get_bit_generator()  # type: ignore[attr-defined]
    return id(value) in map(id, (*process_generators(), numpy_core))


def within(module: str, *packages: str) -> bool:
    """Whether a module is one of these packages, or lies inside one."""
    return any(module == package or module.startswith(f"{package}.") for package in packages)
