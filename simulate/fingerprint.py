"""A digest of what a policy will do: its code, and every value and function that code refers to.

It is the same in every process, and changes with a global, a closure or a helper.
"""

import functools
import hashlib
import pickle
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

_LIBRARIES = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def fingerprint(value: Any) -> str:
    return hashlib.sha256(b"\0".join(_parts(value, {}))).hexdigest()


def is_users(thing: Any) -> bool:
    """Whether a function, class or module is not part of Python or of an installed library other than ours."""
    name = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__ or ""
    if name.partition(".")[0] == "analytic" or name == "__main__" or name not in sys.modules:
        return True
    file = getattr(sys.modules[name], "__file__", None)
    return file is not None and not file.startswith(_LIBRARIES)


def global_names(code: types.CodeType) -> list[str]:
    """The globals and attributes that the code, or code inside it, names."""
    inner = (global_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return sorted(set(code.co_names).union(*inner))


def _parts(value: Any, seen: dict[int, Any], names: tuple[str, ...] = ()) -> Iterator[bytes]:
    """`names` are the attributes that may be read from a module."""
    yield type(value).__name__.encode()
    value = getattr(value, "py_func", value) if callable(value) else value
    members: Any = ()
    if value is None or isinstance(value, (str, bytes, int, float)):
        yield repr(value).encode()
    elif isinstance(value, tuple):
        yield str(len(value)).encode()
        members = value
    elif isinstance(value, (set, frozenset)):
        members = sorted(map(fingerprint, value))
    elif isinstance(value, types.CodeType):
        members = value.co_code, value.co_names, value.co_consts, value.co_varnames
    elif (key := hash((id(value), names))) in seen:
        return
    else:
        seen[key] = value
        if isinstance(value, types.FunctionType) and is_users(value):
            names = tuple(global_names(value.__code__))
        members = _members(value, names)
    for member in members:
        yield from _parts(member, seen, names)


def _members(value: Any, names: tuple[str, ...]) -> Any:
    if isinstance(value, (list, dict)):
        return (len(value), *(value.items() if isinstance(value, dict) else value))
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, (staticmethod, classmethod, property)):
        return [value.fget if isinstance(value, property) else value.__func__]
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, (types.FunctionType, types.ModuleType, type)):
        if not is_users(value):
            return getattr(value, "__module__", ""), value.__name__
        if isinstance(value, types.FunctionType):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            used = {name: value.__globals__[name] for name in names if name in value.__globals__}
            return value.__code__, value.__defaults__, value.__kwdefaults__, cells, used
        if isinstance(value, type):
            own = {name: item for name, item in vars(value).items() if name == "__call__" or not name.startswith("__")}
            return own, value.__bases__
        return [(name, item) for name, item in sorted(vars(value).items()) if name in names]
    if hasattr(value, "__dict__") and is_users(type(value)):
        return type(value), vars(value)
    try:
        return [pickle.dumps(value)]
    except Exception:  # then it cannot be told from any other, and its address keeps it from being mistaken for one
        return [repr(value)]
