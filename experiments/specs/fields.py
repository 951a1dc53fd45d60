"""The fields of a queue, a hop or a network as expressions.

Beyond what `expressions` reads, a field may name a fit file, a built-in policy or discipline, or a function in a user's
Python file. Such a file is the only thing here that is run as code.
"""

import ast
import dataclasses
import functools
import inspect
import re
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from analytic import Hop, Network, disciplines, policies, schedulers, validation
from analytic.models.base import Model
from analytic.rules import policy_name
from experiments.specs.expressions import Call, Items, SpecReader, Variable, Variables, at_key, named_arguments
from experiments.specs.syntax import Constant, Expression, parse_syntax

_BUILT_IN_ROLES = {policies: "a queue's policy", disciplines: "a discipline", schedulers: "a network's policy"}

# Where `FILE.py:function` is the whole field, its path may contain any characters.
_FUNCTION_IN_FILE = re.compile(r"(?s)(?!(?:functools\.)?partial\()(?P<name>.+?\.py:\w+)\s*(?P<arguments>\(.*\))?")
_EXAMPLE = "FILE.py:function(parameter=value)"


# Functions in a user's file


class UserFile:
    """A user's Python file, with policies, disciplines, models or solvers. Constructing this runs the file."""

    def __init__(self, path: Path) -> None:
        self._name = path.name
        self._functions = {key: value for key, value in vars(_run(path)).items() if callable(value)}

    def function(self, name: str) -> Callable[..., Any]:
        return self._functions[validation.one_of(f"function of {self._name}", name, self._functions)]


def _run(path: Path) -> ModuleType:
    """Runs the file, and returns it as a module.

    The file, and the modules beside it that it imports, are run each time and kept out of `sys.modules`. So an edit
    always takes effect, and cloudpickle sends their code by value to workers, which need no copy of the files.
    """
    source = path.read_bytes()
    folder = path.resolve().parent
    module = ModuleType("aoi_user_file")
    module.__file__ = str(path.resolve())
    known, no_bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.modules[module.__name__], sys.dont_write_bytecode = module, True
    sys.path.append(str(folder))
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f", line {lines[-1]}" if lines else ""
        raise ValueError(f"{path}{where}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = no_bytecode
        for key in set(sys.modules) - known:
            top = key.partition(".")[0]
            file = Path(getattr(sys.modules[key], "__file__", None) or "")
            if top not in known and (file.parent == folder or file.is_relative_to(folder / top)):
                del sys.modules[key]
    return module


def is_function_in_file(text: str) -> bool:
    """Whether the whole text is `FILE.py:function`, with or without arguments."""
    return _FUNCTION_IN_FILE.fullmatch(text.strip()) is not None


def _call_in_file(text: str) -> ast.Call:
    """The syntax tree of `FILE.py:function(...)`. The file and the function together are one `ast.Name`."""
    found = _FUNCTION_IN_FILE.fullmatch(text.strip())
    assert found
    call = parse_syntax(found["name"].rpartition(":")[2] + (found["arguments"] or "()"), _EXAMPLE)
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError(f"cannot read the parameters in {text!r:.60}")
    return ast.Call(ast.Name(found["name"], ast.Load()), call.args, call.keywords)


# Built-in policies and disciplines


def _built_in(name: str, module: ModuleType) -> Callable[..., Any]:
    """The built-in function of that module, named as `freshest` or as `policies.freshest`."""
    if name.endswith(".py"):
        raise ValueError(f"name the function too, as in {name}:function")
    for other, role in _BUILT_IN_ROLES.items():
        if other is not module and _unqualified(name, other) in _functions(other).keys() - _functions(module).keys():
            raise ValueError(f"{name} is {role}, where {_BUILT_IN_ROLES[module]} is needed")
    kind = "discipline" if module is disciplines else "policy"
    return _functions(module)[validation.one_of(kind, _unqualified(name, module), _functions(module))]


def _unqualified(name: str, module: ModuleType) -> str:
    return name.removeprefix(module.__name__.removeprefix("analytic.") + ".")


def _functions(module: ModuleType) -> dict[str, Callable[..., Any]]:
    members = inspect.getmembers(module, inspect.isfunction)
    return {name: member for name, member in members if member.__module__ == module.__name__ and name[0] != "_"}


# Fields


class Construction(Call):
    """A call of `Queue`, `Hop` or `Network`. An error names the field in which it arose."""

    def compute(self, variables: Variables) -> Any:
        values = {}
        for key, argument in self.arguments.items():
            with at_key(key):
                values[key] = argument.compute(variables)
        return self.function(**values)


class Parameterised(Call):
    """A function with expressions for its parameters."""

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        given = inspect.signature(self.function).parameters
        return {name: parameter for name, parameter in given.items() if parameter.kind is not parameter.VAR_POSITIONAL}

    def add_variables(self) -> None:
        """Makes each required parameter that has no value a variable of the same name."""
        for parameter in self.parameters.values():
            if parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD:
                self.arguments.setdefault(parameter.name, Variable(parameter.name))

    def values(self, variables: Variables) -> dict[str, Any]:
        for key, argument in self.arguments.items():
            if argument == Variable(key) and key not in variables:
                raise ValueError(f"its parameter {key} needs a value, as in {self.name}({key}=1)")
        return {key: argument.compute(variables) for key, argument in self.arguments.items()}


class _DecisionFunction(Parameterised):
    """A policy or a discipline. Computing it binds its parameters, and leaves the call to the model."""

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """All but the first, which is the state, the packet or the slot."""
        first = next(iter(inspect.signature(self.function).parameters), None)
        return {name: parameter for name, parameter in super().parameters.items() if name != first}

    def compute(self, variables: Variables) -> Callable[..., Any]:
        values = self.values(variables)
        return functools.partial(self.function, **values) if values else self.function


class ModelFunction(Parameterised):
    """A user's function that builds a model of any kind. Computing it calls the function."""

    def compute(self, variables: Variables) -> Model:
        values = self.values(variables)
        try:
            model = self.function(**values)
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from error
        except (Exception, SystemExit) as error:
            raise ValueError(f"{self.name} raised {error!r}") from error
        if not isinstance(model, Model):
            raise ValueError(f"{self.name} must return a model, such as a SlottedSystem, but returned {model!r:.60}")
        return model


class FieldReader(SpecReader):
    """Reads a model's fields. Each Python file is run once.

    Paths are relative to `folder`. If that is None, naming a file is an error.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._files: dict[Path, UserFile] = {}

    def construction(self, kind: type, fields: Mapping[str, Any]) -> Construction:
        """Each field is a spec, its syntax tree, a Python value, or a list of those. A hop may be a dict of fields."""
        for key in fields:
            validation.one_of(f"field of a {kind.__name__.lower()}", key, field_names(kind))
        required = [field.name for field in dataclasses.fields(kind) if field.default is dataclasses.MISSING]
        if missing := [key for key in required if key not in fields]:
            raise ValueError(f"{' and '.join(missing)} must be given")
        modules = {"policy": schedulers if kind is Network else policies, "discipline": disciplines}
        arguments = {}
        for key, value in fields.items():
            with at_key(key):
                arguments[key] = self._decision(value, modules[key]) if key in modules else self._field(key, value)
        return Construction(kind.__name__, kind, arguments)

    def model_function(self, value: Any) -> Parameterised:
        """From `FILE.py:function(parameter=value)`, or from the function itself."""
        if callable(value):
            return self._with_parameters(ModelFunction, value)
        if not isinstance(value, str) or not is_function_in_file(value):
            raise ValueError(f"write it as {_EXAMPLE}, a function that returns the model; got {value!r:.60}")
        call = _call_in_file(value)
        file, _, function_name = ast.unparse(call.func).rpartition(":")
        return self._with_parameters(ModelFunction, self._file(file).function(function_name), call)

    def read(self, node: ast.expr) -> Expression:
        match node:
            case ast.Name(id=name) if _is_fit(name):
                return self._fit(name)
            case ast.Call(func=ast.Name(id="Hop")):
                return self.construction(Hop, named_arguments(node, "Hop", field_names(Hop)))
        return super().read(node)

    def _field(self, key: str, value: Any) -> Expression:
        match value:
            case str(text) | ast.Constant(value=str(text)):
                return self._fit(text) if _is_fit(text) else self._field(key, parse_syntax(text))
            case (list() | tuple()) as items:
                return Items([self._field(key, item) for item in items])
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return self._field(key, items)
            case ast.expr():
                return self.read(value)
            case Mapping() if key == "then":
                return self.construction(Hop, value)
        return Constant(value)

    def _decision(self, value: Any, module: ModuleType) -> Expression:
        match value:
            case None | ast.Constant(value=None):
                return Constant(None)
            case str(text) | ast.Constant(value=str(text)):
                return self._decision(
                    _call_in_file(text) if is_function_in_file(text) else parse_syntax(text, _EXAMPLE), module
                )
            case ast.Name():
                return self._decision(ast.Call(value, [], []), module)
            case ast.Call(func=ast.Name(id="partial"), args=[ast.Name() as function, *args], keywords=keywords):
                return self._decision(ast.Call(function, args, keywords), module)
            case ast.Call(func=ast.Name(id=name)):
                file, _, function_name = name.rpartition(":")
                decide = self._file(file).function(function_name) if file else _built_in(name, module)
                if decide is disciplines.cyclic:
                    return self.call(value, name, decide)
                return self._with_parameters(_DecisionFunction, decide, value)
            case ast.expr():
                raise ValueError(f"write {ast.unparse(value)!r:.60} as {_EXAMPLE}, or name a built-in one")
        if not callable(value):
            raise ValueError(f"it must be a function, got {value!r:.60}")
        return self._with_parameters(_DecisionFunction, value)

    def _with_parameters(
        self, kind: type[Parameterised], function: Callable[..., Any], call: ast.Call | None = None
    ) -> Parameterised:
        result = kind(policy_name(function), function, {})
        if call:
            names = [
                name for name, parameter in result.parameters.items() if parameter.kind is not parameter.VAR_KEYWORD
            ]
            given = named_arguments(call, result.name, names, any_name=len(names) < len(result.parameters))
            result.arguments = {key: self.read(argument) for key, argument in given.items()}
        result.add_variables()
        return result

    def _path(self, name: str) -> Path:
        if self._folder is None:
            raise ValueError(f"it may not name a file, as it does with {name!r:.60}")
        return self._folder / Path(name).expanduser()

    def _fit(self, name: str) -> Constant:
        from experiments.storage import load_fit  # only a spec that names a fit pays for this import

        return Constant(load_fit(self._path(name)))

    def _file(self, name: str) -> UserFile:
        path = self._path(name)
        if path not in self._files:
            self._files[path] = UserFile(path)
        return self._files[path]


def field_names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _is_fit(text: str) -> bool:
    return text.lower().endswith(".json")
