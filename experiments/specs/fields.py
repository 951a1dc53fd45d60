"""The fields of a queue, a hop or a network as expressions, with the files that they name."""

import ast
import dataclasses
import functools
import inspect
import re
import sys
import traceback
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from analytic import Hop, Network, disciplines, policies, schedulers, validation
from analytic.models.base import Model
from analytic.rules import policy_name
from experiments.specs.expressions import (
    Call,
    Items,
    SpecReader,
    Variable,
    Variables,
    at_key,
    named_arguments,
)
from experiments.specs.syntax import Constant, Expression, parse_syntax

# Functions from a user's own Python file: policies, disciplines and solvers.


class UserFile:
    """A file that has been run."""

    def __init__(self, path: Path) -> None:
        self._name = path.name
        self._functions = {key: value for key, value in vars(_run(path)).items() if callable(value)}

    def function(self, name: str) -> Callable[..., Any]:
        return self._functions[validation.one_of(f"function of {self._name}", name, self._functions)]


def _run(path: Path) -> types.ModuleType:
    """The file as a module.

    The file and its neighbours that it imports are run anew and left out of `sys.modules`. That way an edit is always
    seen, and cloudpickle sends their code itself to workers, which need no copy of the files.
    """
    source = path.read_bytes()
    folder = path.resolve().parent
    module = types.ModuleType("aoi_user_file")
    module.__file__ = str(path.resolve())
    known, caching = set(sys.modules), sys.dont_write_bytecode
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
        sys.dont_write_bytecode = caching
        for key in set(sys.modules) - known:
            top = key.partition(".")[0]
            file = Path(getattr(sys.modules[key], "__file__", None) or "")
            if top not in known and (file.parent == folder or file.is_relative_to(folder / top)):
                del sys.modules[key]
    return module


# Policies and disciplines in a spec: built in or from a user's file, with values for their parameters.

_ROLES = {policies: "a queue's policy", disciplines: "a discipline", schedulers: "a network's policy"}


class WithParameters(Call):
    """A function with values for its parameters. A parameter that is left open is a variable of that name."""

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        given = inspect.signature(self.function).parameters
        return {name: parameter for name, parameter in given.items() if parameter.kind is not parameter.VAR_POSITIONAL}

    def open_parameters(self) -> None:
        for parameter in self.parameters.values():
            if parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD:
                self.arguments.setdefault(parameter.name, Variable(parameter.name))

    def values(self, variables: Variables) -> dict[str, Any]:
        for key, argument in self.arguments.items():
            if argument == Variable(key) and key not in variables:
                raise ValueError(f"its parameter {key} needs a value, as in {self.name}({key}=1)")
        return {key: argument.compute(variables) for key, argument in self.arguments.items()}


class Rule(WithParameters):
    """A policy or a discipline. Its parameters are fixed, and the model calls it."""

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """All but the first, which is the state, the packet or the slot."""
        first = next(iter(inspect.signature(self.function).parameters), None)
        return {name: parameter for name, parameter in super().parameters.items() if name != first}

    def compute(self, variables: Variables) -> Callable[..., Any]:
        values = self.values(variables)
        return functools.partial(self.function, **values) if values else self.function


def built_in_rule(name: str, module: ModuleType) -> Callable[..., Any]:
    """The function of that module, named as `freshest` or as `policies.freshest`."""
    if name.endswith(".py"):
        raise ValueError(f"name the function too, as in {name}:function")
    for other, role in _ROLES.items():
        if other is not module and _short(name, other) in _functions(other).keys() - _functions(module).keys():
            raise ValueError(f"{name} is {role}, where {_ROLES[module]} is needed")
    kind = "discipline" if module is disciplines else "policy"
    return _functions(module)[validation.one_of(kind, _short(name, module), _functions(module))]


def _short(name: str, module: ModuleType) -> str:
    return name.removeprefix(module.__name__.removeprefix("analytic.") + ".")


def _functions(module: ModuleType) -> dict[str, Callable[..., Any]]:
    members = inspect.getmembers(module, inspect.isfunction)
    return {name: member for name, member in members if member.__module__ == module.__name__ and name[0] != "_"}


# A user's function that builds a model of any kind, with values for its parameters.


class ModelFunction(WithParameters):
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


# A field that is nothing but a file may have any characters in its path.
_FUNCTION_IN_FILE = re.compile(r"(?s)(?!(?:functools\.)?partial\()(?P<name>.+?\.py:\w+)\s*(?P<arguments>\(.*\))?")
_EXAMPLE = "FILE.py:function(parameter=value)"


class Construction(Call):
    """A queue, a hop or a network. An error names the field that it is in."""

    def compute(self, variables: Variables) -> Any:
        values = {}
        for key, argument in self.arguments.items():
            with at_key(key):
                values[key] = argument.compute(variables)
        return self.function(**values)


def field_names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


class FieldReader(SpecReader):
    """Reads each file once, relative to `folder`. Without a folder, to name a file is an error."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._files: dict[Path, UserFile] = {}

    def construction(self, kind: type, fields: Mapping[str, Any]) -> Construction:
        """Each field is a spec, its syntax, a ready value, or a list of those. A hop may be a table of fields."""
        for key in fields:
            validation.one_of(f"field of a {kind.__name__.lower()}", key, field_names(kind))
        required = [field.name for field in dataclasses.fields(kind) if field.default is dataclasses.MISSING]
        if missing := [key for key in required if key not in fields]:
            raise ValueError(f"{' and '.join(missing)} must be given")
        modules = {"policy": schedulers if kind is Network else policies, "discipline": disciplines}
        arguments = {}
        for key, value in fields.items():
            with at_key(key):
                arguments[key] = self._rule(value, modules[key]) if key in modules else self._field(key, value)
        return Construction(kind.__name__, kind, arguments)

    def model_function(self, value: Any) -> WithParameters:
        """From `FILE.py:function(parameter=value)`, or from the function itself."""
        if callable(value):
            return self._with_parameters(ModelFunction, value)
        if not isinstance(value, str) or not names_a_function(value):
            raise ValueError(f"write it as {_EXAMPLE}, a function that returns the model; got {value!r:.60}")
        call = _call_in_file(value)
        file, _, in_file = ast.unparse(call.func).rpartition(":")
        return self._with_parameters(ModelFunction, self._file(file).function(in_file), call)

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

    def _rule(self, value: Any, module: ModuleType) -> Expression:
        match value:
            case None | ast.Constant(value=None):
                return Constant(None)
            case str(text) | ast.Constant(value=str(text)):
                return self._rule(
                    _call_in_file(text) if names_a_function(text) else parse_syntax(text, _EXAMPLE), module
                )
            case ast.Name():
                return self._rule(ast.Call(value, [], []), module)
            case ast.Call(func=ast.Name(id="partial"), args=[ast.Name() as function, *args], keywords=keywords):
                return self._rule(ast.Call(function, args, keywords), module)
            case ast.Call(func=ast.Name(id=name)):
                file, _, in_file = name.rpartition(":")
                rule = self._file(file).function(in_file) if file else built_in_rule(name, module)
                if rule is disciplines.cyclic:
                    return self.call(value, name, rule)
                return self._with_parameters(Rule, rule, value)
            case ast.expr():
                raise ValueError(f"write {ast.unparse(value)!r:.60} as {_EXAMPLE}, or name a built-in one")
        if not callable(value):
            raise ValueError(f"it must be a function, got {value!r:.60}")
        return self._with_parameters(Rule, value)

    def _with_parameters(
        self, kind: type[WithParameters], function: Callable[..., Any], call: ast.Call | None = None
    ) -> WithParameters:
        made = kind(policy_name(function), function, {})
        if call:
            names = [name for name, parameter in made.parameters.items() if parameter.kind is not parameter.VAR_KEYWORD]
            given = named_arguments(call, made.name, names, any_name=len(names) < len(made.parameters))
            made.arguments = {key: self.read(argument) for key, argument in given.items()}
        made.open_parameters()
        return made

    def _path(self, name: str) -> Path:
        if self._folder is None:
            raise ValueError(f"it may not name a file, as it does with {name!r:.60}")
        return self._folder / Path(name).expanduser()

    def _fit(self, name: str) -> Constant:
        from experiments.storage import load_fit  # the stored formats are slow to import

        return Constant(load_fit(self._path(name)))

    def _file(self, name: str) -> UserFile:
        path = self._path(name)
        if path not in self._files:
            self._files[path] = UserFile(path)
        return self._files[path]


def _is_fit(text: str) -> bool:
    return text.lower().endswith(".json")


def names_a_function(text: str) -> bool:
    """Whether all of the text is `FILE.py:function`, with or without arguments."""
    return _FUNCTION_IN_FILE.fullmatch(text.strip()) is not None


def _call_in_file(text: str) -> ast.Call:
    """The call that such a text writes. Its function is one `ast.Name`, which includes the file."""
    found = _FUNCTION_IN_FILE.fullmatch(text.strip())
    assert found
    call = parse_syntax(found["name"].rpartition(":")[2] + (found["arguments"] or "()"), _EXAMPLE)
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError(f"cannot read the parameters in {text!r:.60}")
    return ast.Call(ast.Name(found["name"], ast.Load()), call.args, call.keywords)
