"""Independent copies of a user's functions, with all the variables, objects, classes and modules that they reach.

A policy may learn: it may keep counts in a global, a closure or a class. Without a copy for each run, a replication
would start from what the one before had learnt, and the confidence interval, which takes them as independent, would be
wrong. And `solve` computes some results on demand, by when the user may have changed a variable.

A copy is made by pickling the code by value. `copy.deepcopy` does not copy functions, and cloudpickle alone would not
do: it leaves to an import whatever can be imported, gives back the very class that it was given, and separates
functions that share a variable of their closures. Libraries and built-in rules are never copied.

Even rare things are copied rather than shared, such as two views of one array, `functools.singledispatch` and the
globals that `eval` reads. A script has no way to share an object with a worker process, so a study could not run them.
"""

import abc
import builtins
import contextlib
import dataclasses
import enum
import functools
import importlib
import io
import pickle
import random
import sys
import types
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from analytic.errors import AccuracyWarning
from analytic.models.base import Model
from analytic.user_code import libraries, parts
from analytic.user_code.fingerprint import Inspection, described, is_consumed_by_use, is_copyable_file
from analytic.user_code.references import Reference, import_key, looks_up_by_name, references

Value = TypeVar("Value")
AnyModel = TypeVar("AnyModel", bound=Model)
_Recipe = tuple[Any, ...]  # how to rebuild an object, in the form that `__reduce__` returns

_MEMBERS_NEEDED_EARLY = ("__new__", "__hash__", "__eq__", "__setstate__")
_FUNCTION_FIELDS = ("__name__", "__qualname__", "__module__", "__doc__", "__defaults__", "__kwdefaults__", "__dict__")


class CannotCopy(ValueError):
    """Its text follows the function's name, as in "uses an open file (in DATA), which cannot be copied"."""


def private_copy(value: Value, *, lenient: bool = False) -> Value:
    """A copy that later changes to the original do not affect, and whose calls do not affect the original.

    Functions that are copied together, as in a tuple, share among their copies what they share now. A copy has the
    same code objects and the same digest. Enums and named tuples without methods keep their classes. Locks and
    write-only files are shared: like a logger, they cannot affect a function's answers.

    Args:
        value: A function, or anything that holds functions.
        lenient: If true, logs (lists and sets that are only appended to) and objects that cannot be copied are shared
            with the original. If even so there is no copy, the original is returned with a warning. If false, the
            copy's logs start empty.

    Raises:
        CannotCopy: Only if `lenient` is false.
    """
    inspection = Inspection(value)
    if inspection.uncopyable and not lenient:
        raise CannotCopy(f"uses {inspection.uncopyable}, which cannot be copied")
    return _copy(value, inspection, lenient)


def private_model(model: AnyModel, *, lenient: bool = False) -> AnyModel:
    """The model with private copies of its functions, and of the states and actions whose classes these use.

    Unlike `private_copy`, it does not refuse what `Inspection.uncopyable` names, but leaves that shared.
    """
    functions = tuple(function for _, function in model.functions())
    return model if all(map(libraries.name_of, functions)) else _copy(model, Inspection(functions), lenient)


def pack(value: Any) -> bytes:
    """A private copy for another process, which needs the libraries but none of the user's files.

    Each `pickle.loads` gives a fresh copy. What cannot be copied, such as a lock, is imported from its module there.
    """
    return _Packer(Inspection(value), lenient=False).packed(value)


def reseed(copy: Any, number: int) -> None:
    """Seed each random number generator of a copy anew, from its present state and a replication's number."""
    for generator in Inspection(copy).generators:
        if isinstance(generator, random.Random):
            generator.seed(f"{generator.getrandbits(128)} {number}")
        else:
            generator.state = type(generator)([*generator.random_raw(4).tolist(), number]).state


def _copy(value: Value, inspection: Inspection, lenient: bool) -> Value:
    try:
        return _LocalPacker(inspection, lenient).copied(value)
    except CannotCopy as error:
        if not lenient:
            raise
        message = f"a function {error}; change nothing that it reads for as long as you use the result"
        warnings.warn(message, AccuracyWarning, stacklevel=4)
        return value


@contextlib.contextmanager
def _as_cannot_copy() -> Iterator[None]:
    try:
        yield
    except (CannotCopy, MemoryError):
        raise
    except Exception as error:
        raise CannotCopy(f"uses something that cannot be copied ({error!r})") from error


class _Namespace:
    """Stands for a module of the user's. It is loaded as a new module, which gets only the variables that are used."""

    def __init__(self, scope: dict[str, Any]) -> None:
        self.scope = scope
        self.start = {name: scope[name] for name in scope.keys() & {"__name__", "__package__", "__file__"}}

    def is_importable(self) -> bool:
        name = self.scope.get("__name__", "")
        return name != "__main__" and getattr(sys.modules.get(name), "__dict__", None) is self.scope

    def __reduce__(self) -> _Recipe:
        return _new_module, (self.start,)


@dataclasses.dataclass
class _Assignment:
    """A `setattr` that is carried out when the pickle is loaded."""

    target: Any
    name: str
    value: Any

    def __reduce__(self) -> _Recipe:
        return setattr, (self.target, self.name, self.value)


def _in_steps(make: Callable[..., Any], arguments: tuple[Any, ...], steps: list[Any]) -> _Recipe:
    """The recipe for an object that is made empty and then filled, so that its parts may refer back to it."""
    return make, arguments, steps, None, None, _done


class _Packer(cloudpickle.Pickler):
    """Pickles the user's code by value, for another process."""

    def __init__(self, inspection: Inspection, lenient: bool) -> None:
        self._buffer = io.BytesIO()
        super().__init__(self._buffer)
        self._inspection, self._lenient = inspection, lenient
        self._namespaces: dict[int, _Namespace] = {}

    def packed(self, value: Any) -> bytes:
        with _as_cannot_copy():
            self.dump(value)
        return self._buffer.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if libraries.name_of(value):
            return super().reducer_override(value)
        if recipe := _as_library_constant(value) or parts.recipe_for(value):
            return recipe
        if id(value) in self._inspection.opaque:
            return self._opaque(*self._inspection.opaque[id(value)])
        if type(value) is types.FunctionType:
            return self._function(value)
        if type(value) is types.CellType:
            return types.CellType, ()  # empty: each function that reads it fills it
        if isinstance(value, types.ModuleType) and not libraries.is_library(value):
            return self._whole_module(value)
        if isinstance(value, type):
            return _class(value)
        if type(value) is np.ndarray:
            return _view(value) or NotImplemented
        if parts.is_ours(value) and dataclasses.is_dataclass(value):
            return _without_caches(value)
        if self._needs_attributes(value):
            return _with_attributes(value)
        return NotImplemented

    def _needs_attributes(self, value: Any) -> bool:
        """A class that defines its own pickling may have a reason not to send an attribute to another process."""
        return _is_users_object(value) and not parts.pickles_itself(type(value))

    def _opaque(self, variable: str, value: Any) -> Any:
        """The other process may be able to import an object that cannot be taken apart."""
        if is_copyable_file(value):
            return NotImplemented
        for namespace in () if is_consumed_by_use(value) else self._namespaces.values():
            if namespace.is_importable() and variable in namespace.scope:
                held = list(Inspection(namespace.scope[variable]).opaque)
                if id(value) in held:
                    return _imported, (namespace.scope["__name__"], variable, held.index(id(value)))
        raise CannotCopy(f"uses {described(value, variable)}, which cannot be copied")

    def _whole_module(self, module: types.ModuleType) -> _Recipe:
        namespace = self._namespace(vars(module))
        steps = [_Assignment(namespace, *pair) for pair in parts.members_of(module).items()]
        return _in_steps(_same, (namespace,), steps)

    def _function(self, function: types.FunctionType) -> _Recipe:
        module = libraries.module_of(function) or self._namespace(function.__globals__)
        steps: list[Any] = [_Assignment(function, name, getattr(function, name)) for name in _FUNCTION_FIELDS]
        if looks_up_by_name(function):
            if self._lenient:  # the caller can do without a copy, which could lack a variable
                raise CannotCopy("looks up variables by name, as `eval` does, so it cannot be copied")
            steps += [_Assignment(module, *pair) for pair in _immutable_globals(function.__globals__)]
        for reference in references(function):
            steps += self._variables(reference)
        return _in_steps(_new_function, (function.__code__, module, function.__closure__), steps)

    def _variables(self, reference: Reference) -> Iterator[_Assignment | types.ModuleType]:
        """The steps that set a variable, and the members of the user's modules that it leads through."""
        owner = None
        for place, (holder, name, value) in enumerate(reference.links, start=1):
            is_in_library, owner = libraries.is_library(owner), value
            if place < len(reference.links) and not libraries.is_library(value):
                value = self._namespace(vars(value))
            elif id(value) in self._inspection.logs and not self._lenient:
                value = type(value)()
            if isinstance(holder, types.CellType):
                yield _Assignment(holder, "cell_contents", value)
            elif holder is not None and not is_in_library:
                yield _Assignment(self._namespace(holder), name, value)
            elif libraries.is_library(value):
                yield value  # a submodule, which is imported as it is loaded

    def _namespace(self, scope: dict[str, Any]) -> _Namespace:
        return self._namespaces.setdefault(id(scope), _Namespace(scope))


class _LocalPacker(_Packer):
    """Pickles for a copy in this process, which can share objects with the original."""

    def __init__(self, inspection: Inspection, lenient: bool) -> None:
        super().__init__(inspection, lenient)
        self._kept: list[Any] = []
        self._shared = {*inspection.logs, *inspection.opaque}  # the ids of what a lenient copy shares

    def copied(self, value: Any) -> Any:
        packed = self.packed(value)
        with _as_cannot_copy():
            return _LocalUnpacker(packed, self._kept).load()

    def persistent_id(self, value: Any) -> int | None:
        if type(value) in (int, float, str, tuple) or not (self._is_shared(value) or _is_immutable(value)):
            return None
        self._kept.append(value)
        return len(self._kept) - 1

    def _needs_attributes(self, value: Any) -> bool:
        return _is_users_object(value)

    def _is_shared(self, value: Any) -> bool:
        if self._lenient:
            return id(value) in self._shared or parts.is_foreign_wrapper(value)
        return id(value) in self._inspection.opaque and not (is_consumed_by_use(value) or is_copyable_file(value))


class _LocalUnpacker(pickle.Unpickler):
    def __init__(self, packed: bytes, kept: list[Any]) -> None:
        super().__init__(io.BytesIO(packed))
        self._kept = kept

    def persistent_load(self, place: int) -> Any:
        return self._kept[place]


def _immutable_globals(scope: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The globals for a function that uses `eval`, which may ask for any. Those that could hold state are left out."""
    for name, value in scope.items():
        if isinstance(value, (int, float, str)) or libraries.is_library(value) or libraries.name_of(value):
            yield name, value


def _is_immutable(value: Any) -> bool:
    """Whether a value cannot change, and so needs no copy in this process."""
    kind = type(value)
    if issubclass(kind, type):
        is_record = issubclass(value, enum.Enum) or (value.__bases__ == (tuple,) and hasattr(value, "_fields"))
        members = ((base, member) for base in value.__mro__ for member in parts.members_of(base).values())
        return is_record and not any(parts.is_written_in(*pair) for pair in members if not libraries.name_of(pair[0]))
    if parts.is_ours(value):
        return not (callable(value) or dataclasses.is_dataclass(value))  # these may hold the user's functions
    if libraries.within(str(kind.__module__), "numba"):  # a compiled function has frozen its variables
        return parts.is_foreign_wrapper(value)
    return kind is types.CodeType


def _as_library_constant(value: Any) -> _Recipe | None:
    """The recipe for an object whose identity matters, such as `PREEMPT`, `sys.stderr` or the process's generators."""
    for module in sys.modules.get(type(value).__module__), sys:
        if libraries.is_library(module):
            name = _names_by_id(module).get(id(value))
            if name and getattr(module, name, None) is value:
                return getattr, (module, name)
    return None


@functools.cache
def _names_by_id(module: types.ModuleType) -> dict[int, str]:
    return {id(member): name for name, member in vars(module).items() if name != "_"}


def _class(owner: type) -> _Recipe:
    """Special methods are set first, since another member may use a dictionary whose keys are instances."""
    body = {name: vars(owner)[name] for name in ("__module__", "__doc__", "__slots__") if name in vars(owner)}
    body["__qualname__"] = owner.__qualname__
    members = parts.members_of(owner)
    order = sorted(members, key=lambda name: name not in _MEMBERS_NEEDED_EARLY)
    steps = [_Assignment(owner, name, members[name]) for name in order]
    for name, member in owner.__members__.items() if issubclass(owner, enum.Enum) else ():
        body[name] = member.value
        steps += [_Assignment(member, *pair) for pair in parts.attributes_of_enum_member(member).items()]
    return _in_steps(_new_class, (owner.__name__, parts.bases_of(owner), type(owner), body), steps)


def _is_users_object(value: Any) -> bool:
    kind = type(value)
    return bool(parts.own_classes(kind)) and not issubclass(kind, enum.Enum) and not parts.is_of_scipy(kind)


def _with_attributes(value: Any) -> _Recipe | str:
    """The object's own recipe, followed by all its attributes, which that may leave out."""
    kind, recipe = type(value), value.__reduce_ex__(2)
    if isinstance(recipe, str):
        return recipe
    if all(base.__new__ is object.__new__ for base in kind.__mro__ if base not in parts.own_classes(kind)):
        recipe = object.__new__, (kind,)  # it has nothing but attributes, so no code of the user's need make it
    make, arguments, state, items, pairs = [*recipe, None, None, None][:5]
    return make, arguments, (state, *parts.attributes_of(value)), items, pairs, _fill


def _view(array: np.ndarray) -> _Recipe | None:
    """A view of another array becomes a view of that array's copy, so that a change to one still shows in the other."""
    base = array.base
    if type(base) is not np.ndarray or base.dtype.hasobject or not (base.flags.forc and array.size):
        return None
    offset = array.ctypes.data - base.ctypes.data
    return _new_view, (base, array.shape, array.dtype, offset, array.strides, array.flags.writeable)


def _without_caches(model: Any) -> _Recipe:
    kind = type(model)
    cached = {name for name in vars(model) if isinstance(getattr(kind, name, None), functools.cached_property)}
    return object.__new__, (kind,), {name: part for name, part in vars(model).items() if name not in cached}


# The functions that a pickle calls as it is loaded.


def _same(value: Any) -> Any:
    return value


def _new_module(start: Mapping[str, Any]) -> types.ModuleType:
    module = types.ModuleType(start.get("__name__", ""))
    vars(module).update(start, __builtins__=vars(builtins) | {"__import__": _import})
    return module


def _import(name: str, scope: Any = None, local: Any = None, members: Any = (), level: int = 0) -> Any:
    """Replaces `__import__` in a copy, so that an import statement gives the copy of the user's module."""
    return (scope or {}).get(import_key(name, members, level)) or __import__(name, scope, local, members, level)


def _imported(module: str, variable: str, place: int) -> Any:
    """The opaque object at that place among those that a module's variable reaches in this process."""
    held = list(Inspection(getattr(importlib.import_module(module), variable)).opaque.values())
    if place >= len(held):
        raise ValueError(f"a worker cannot find what {module}.{variable} holds; make it as the module is imported")
    return held[place][1]


def _new_function(code: types.CodeType, module: types.ModuleType, closure: Any) -> types.FunctionType:
    return types.FunctionType(code, vars(module), closure=closure)


def _new_class(name: str, bases: tuple[type, ...], metaclass: Any, body: dict[str, Any]) -> type:
    """A user's metaclass is not run again: what it has done to the class is copied with the members."""
    if issubclass(metaclass, enum.EnumType):
        return types.new_class(name, bases, {"metaclass": metaclass}, lambda namespace: namespace.update(body))
    maker = abc.ABCMeta if issubclass(metaclass, abc.ABCMeta) else type
    return maker.__new__(metaclass, name, bases, body)


def _done(target: Any, steps: Any) -> None:
    """Nothing is left to do, since loading the steps has carried them out."""


def _fill(value: Any, saved: tuple[Any, dict[str, Any], dict[str, Any]]) -> None:
    state, dictionary, slots = saved
    if state is not None and hasattr(type(value), "__setstate__"):
        value.__setstate__(state)
    if dictionary:
        object.__getattribute__(value, "__dict__").update(dictionary)
    for name, part in slots.items():
        object.__setattr__(value, name, part)


def _new_view(base: np.ndarray, shape: Any, dtype: Any, offset: int, strides: Any, writeable: bool) -> np.ndarray:
    view = np.ndarray(shape, dtype, base.ravel("K"), offset, strides)
    view.flags.writeable = writeable and base.flags.writeable
    return view
