"""Takes a value apart, one level deep, into the values that decide how it behaves.

`fingerprint` repeats this step until only numbers and strings are left, and `copying` divides values in the same way.
The parts are mostly what a pickle holds. But a pickle omits some attributes, whose changes would then go unnoticed, and
includes caches, which would make a pure function seem to keep state. This module corrects both.
"""

import copy
import dataclasses
import enum
import functools
import sys
import types
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from analytic.arrays import EqualByKey
from analytic.distributions.general import ScipyDistribution
from analytic.models.base import Function
from analytic.models.memory import WithMemory
from analytic.user_code import libraries

CACHED_FUNCTION = type(functools.cache(abs))
_DISPATCH_CODE = functools.singledispatch(abs).__code__  # type: ignore[attr-defined]
# What Python stores in a class for its own use, and what is needed only while classes are created.
_BOOKKEEPING = """__module__ __doc__ __dict__ __weakref__ __annotations__ __annotate_func__ __annotations_cache__
__orig_bases__ __parameters__ __type_params__ __slotnames__ __firstlineno__ __abstractmethods__ __classdictcell__
__init_subclass__"""
_SLOTS = (types.MemberDescriptorType, types.GetSetDescriptorType)


class Parts(NamedTuple):
    content: Iterable[Any]  # which always matters
    attributes: Mapping[str, Any] = {}  # which matter only to code that names them
    caches: Mapping[str, Any] = {}  # the values of cached properties, which appear as they are read


def parts_of(value: Any) -> Parts | None:
    """None if the value is opaque: it cannot be taken apart. The caller handles functions and libraries' members."""
    kind = type(value)
    if kind in (tuple, list):
        return Parts(value)
    if kind is dict:
        return Parts([*value, *value.values()])
    if kind in (set, frozenset):
        return Parts(sorted(value, key=repr))
    if kind in (np.ndarray, np.memmap) or isinstance(value, np.generic):
        return Parts([value.shape, str(value.dtype), value.tolist() if value.dtype.hasobject else value.tobytes()])
    if isinstance(value, types.CodeType):
        arguments = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount, value.co_flags
        names = value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars
        return Parts([value.co_code, value.co_exceptiontable, value.co_consts, repr((arguments, names))])
    if isinstance(value, types.ModuleType):
        return Parts([], members_of(value))
    if isinstance(value, type):
        return Parts([value.__name__, kind, bases_of(value), _enum_values(value)], members_of(value))
    if isinstance(value, dataclasses.Field):
        return Parts([value.name, value.default, value.default_factory, value.metadata])
    if isinstance(value, enum.Enum):
        return Parts([value.name], attributes_of_enum_member(value))
    if is_ours(value):
        return Parts(_of_ours(value))
    if recipe := recipe_for(value):
        return Parts(recipe[1])
    return _of_instance(value)


def is_ours(value: Any) -> bool:
    """Whether this is one of aoilab's models, distributions or penalties, and not of a user's subclass."""
    return issubclass(type(value), EqualByKey) and libraries.name_of(type(value)) is not None


def is_foreign_wrapper(value: Any) -> bool:
    """Whether this is a function that a library has wrapped, as Numba does when it compiles one."""
    name = libraries.name_of(type(value))
    return name is not None and not libraries.is_pure(*name) and "__wrapped__" in getattr(value, "__dict__", ())


def members_of(owner: type | types.ModuleType) -> dict[str, Any]:
    """What the user has put into a class or a module."""
    members = dict(sorted(vars(owner).items()))
    if isinstance(owner, types.ModuleType):
        return {name: member for name, member in members.items() if not name.startswith("__")}
    if issubclass(owner, enum.Enum):
        return {
            name: member
            for name, member in members.items()
            if name not in owner.__members__ and (not name.startswith("_") or is_written_in(owner, member))
        }
    return {
        name: member
        for name, member in members.items()
        if name not in _BOOKKEEPING.split() and not name.startswith("_abc_") and not isinstance(member, _SLOTS)
    }


def is_written_in(owner: type, member: Any) -> bool:
    """Whether a member of a class is a method or property that the user wrote, not one that Python has added."""
    function = getattr(member, "fget", None) or getattr(member, "__func__", member)
    return isinstance(function, types.FunctionType) and function.__module__ == owner.__module__


def bases_of(owner: type) -> tuple[type, ...]:
    """A class's bases, except `Generic`, which only serves type checkers."""
    return tuple(base for base in owner.__bases__ if libraries.name_of(base) != ("typing", "Generic")) or (object,)


def attributes_of_enum_member(member: enum.Enum) -> dict[str, Any]:
    """Its attributes, except those that `enum` keeps for itself, such as `_value_`."""
    return {name: part for name, part in vars(member).items() if not name[0] == name[-1] == "_"}


def attributes_of(value: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """An object's `__dict__` and its slots. A pickle may omit them, as it does for a subclass of `ndarray`."""
    state: Any = object.__getstate__(value)
    dictionary, slots = state if isinstance(state, tuple) else (state, None)
    return dictionary or {}, slots or {}


def own_classes(kind: type) -> list[type]:
    """The user's classes among a class and its bases."""
    unnamed = [base for base in kind.__mro__ if not libraries.name_of(base) and isinstance(base.__module__, str)]
    return [base for base in unnamed if not libraries.is_library(sys.modules.get(base.__module__))]


def pickles_itself(kind: type) -> bool:
    return any(vars(base).keys() & {"__getstate__", "__reduce__", "__reduce_ex__"} for base in own_classes(kind))


def is_of_scipy(kind: type) -> bool:
    """Whether this is one of SciPy's distributions, which rebuild some attributes when they are unpickled."""
    return any(libraries.within(str(base.__module__), "scipy.stats") for base in kind.__mro__)


def _enum_values(owner: type) -> dict[str, Any]:
    return {name: (member, member.value) for name, member in getattr(owner, "__members__", {}).items()}


def _of_ours(value: Any) -> Iterable[Any]:
    if isinstance(value, ScipyDistribution):
        # Its key omits the attributes of a user's subclass, and has only some quantiles of SciPy's newer classes.
        family = getattr(value.original, "dist", None)
        return (value.key(), family) if hasattr(family, "freeze") else [value.original]
    if isinstance(value, WithMemory):
        return value.function, _without_generators(value.memory)
    if dataclasses.is_dataclass(value):  # a model's key knows some functions only by their identity
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return value.key()


def _without_generators(memory: Any) -> Any:
    """Each run reseeds a memory's generators, so only their types matter. `deepcopy`'s memo finds and replaces them."""
    copies: dict[int, Any] = {}
    copy.deepcopy(memory, copies)
    generators = {key: part for key, part in copies.items() if isinstance(part, np.random.Generator)}
    return copy.deepcopy(memory, {key: [type(part.bit_generator).__name__] for key, part in generators.items()})


def _of_instance(value: Any) -> Parts | None:
    kind = type(value)
    if hasattr(kind, "__del__"):  # it owns something outside, such as a file
        return None
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of itertools' objects
            reduce = cloudpickle.Pickler.dispatch_table.get(kind)
            recipe = reduce(value) if reduce else value.__reduce_ex__(2)
    except Exception:
        return None
    if isinstance(recipe, str):  # a constant of some module
        return Parts([recipe]) if libraries.name_of(kind) and not callable(value) else None
    arguments, state, items, pairs = [*list(recipe), None, None, None][1:5]
    content = [arguments, list(items or ()), list(pairs or ())]
    if isinstance(state, tuple) and len(state) == 2 and all(isinstance(part, dict | None) for part in state):
        state = (state[0] or {}) | (state[1] or {})  # its dictionary, and its slots
    if type(state) is not dict or not all(type(name) is str for name in state):
        content, state = [*content, state], {}
    is_users = bool(own_classes(kind))
    if pickles_itself(kind) or (is_users and not is_of_scipy(kind)):
        dictionary, slots = attributes_of(value)
        state = state | dictionary | slots
    if is_of_scipy(kind):
        state = {name: part for name, part in state.items() if not _is_scipy_scratch(name, part)}
    cached = {name for name in state if isinstance(getattr(kind, name, None), functools.cached_property)}
    attributes = {name: part for name, part in sorted(state.items()) if name not in cached}
    caches = {name: state[name] for name in sorted(cached)}
    return Parts(content, attributes, caches) if is_users else Parts([*content, attributes], {}, caches)


def _is_scipy_scratch(name: str, part: Any) -> bool:
    """Whether this is one of SciPy's caches, or the process's generator, which every distribution holds."""
    return name == "__doc__" or name.endswith("_cache") or part is libraries.process_generators()[1]


def recipe_for(value: Any) -> tuple[Function, tuple[Any, ...]] | None:
    """How to rebuild a wrapper that cannot be pickled: (function, arguments). Its cache, maybe stale, is omitted."""
    if isinstance(value, CACHED_FUNCTION):
        return _cached, (value.__wrapped__, value.cache_parameters())
    if type(value) is functools.cached_property:
        return _cached_property, (value.func, value.attrname)
    if type(value) is types.FunctionType and value.__code__ is _DISPATCH_CODE:
        return _dispatching, (dict(vars(value)["registry"]),)
    if type(value) is types.MethodType and type(value.__func__).__name__.startswith("cython"):
        return getattr, (value.__self__, value.__name__)
    if type(value) is np.vectorize and value.otypes is not None:
        return np.vectorize, (value.pyfunc, value.otypes, None, value.excluded, value.cache, value.signature)
    return None


def _cached(function: Function, parameters: Mapping[str, Any]) -> Function:
    return functools.lru_cache(**parameters)(function)


def _cached_property(function: Function, name: str) -> "functools.cached_property[Any]":
    descriptor = functools.cached_property(function)
    descriptor.attrname = name
    return descriptor


def _dispatching(registry: Mapping[type, Function]) -> Function:
    dispatcher = functools.singledispatch(registry[object])
    for kind, function in registry.items():
        dispatcher.register(kind, function)
    return dispatcher
