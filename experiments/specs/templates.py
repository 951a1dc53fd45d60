"""A model as the command line or a study gives it: a spec, a TOML file of fields, or a function in a Python file.

Each becomes a `Template`, which builds the model for any values of the variables that it names.
"""

import ast
import codecs
import re
import shlex
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from analytic import Network, Queue, validation
from experiments.specs.expressions import (
    Call,
    Items,
    Variable,
    at_key,
    evaluate,
    named_arguments,
    normal_name,
    variables_in,
)
from experiments.specs.fields import (
    Construction,
    FieldReader,
    ModelFunction,
    Parameterised,
    field_names,
    is_function_in_file,
)
from experiments.specs.syntax import Expression, Operation, parse_syntax

_MAX_TOML_BYTES = 2**26

_FIELDS_WITH_OPTIONS = ("arrivals", "service", "capacity", "preempt", "replace", "loss", "policy", "deadline")
_NUMERIC_FIELDS = {
    "Queue": ("capacity", "preempt", "replace", "loss", "deadline", "servers", "attempts"),
    "Network": ("arrivals", "channels"),
}
_ABBREVIATIONS = {"p": "preempt", "r": "replace"}
_INTEGER_ARGUMENTS = ("capacity", "order", "servers", "attempts", "channels")

_KINDS = {"Queue": Queue, "Network": Network}
_SPEC_START = re.compile(r"\s*[\w.]+\s*\(")
_EXAMPLE = "'Queue(exponential(rate=1), erlang(mean=1, order=2))' or 'Network(success=[0.9, 0.3])'"


class Template:
    """Builds a model for any values of its variables.

    A single field `model` is a function that returns a model of any kind. Otherwise the fields are a Network's if
    `success` is among them, and a Queue's if not. A field is a spec, a Python value or a list of those; a hop in `then`
    may be a dict of fields. A required parameter of a user's function that has no value is a variable of that name.

    Files are read when the template is made, relative to `folder`. If that is None, naming a file is an error.
    """

    def __init__(self, fields: Mapping[str, Any], folder: Path | None = Path()) -> None:
        self.fields = dict(fields)
        reader = FieldReader(folder)
        self._model = _model_function(reader, fields) if "model" in fields else _construction(reader, fields)

    @property
    def variables(self) -> set[str]:
        return variables_in(self._model)

    def build(self, variables: Mapping[str, Any] | None = None) -> Any:
        return evaluate(self._model, variables or {})

    def vary(self, name: str) -> None:
        """Makes `name` a variable: a parameter of a user's function or a policy, a field, or any other argument."""
        name = normal_name(name)
        if name in self.variables:
            return
        arguments = self._arguments_named(name)
        if len(arguments) > 1:
            key = arguments[0][1]
            raise ValueError(f"several parts of the model have a {key}; write {key}={name} in the one to vary")
        if not arguments:
            known = {key for call in self._inner_calls() for key in _parameters(call)}
            validation.one_of("parameter", name, sorted({*self.variables, *self._numeric_fields(), *known}))
        call, key = arguments[0]
        call.arguments[key] = Variable(name)

    def _arguments_named(self, name: str) -> list[tuple[Call, str]]:
        """The arguments that `name` may refer to, in the order of preference that `vary` lists."""
        inner = self._inner_calls()
        if owners := [call for call in inner if isinstance(call, Parameterised) and name in _parameters(call)]:
            return [(owner, name) for owner in owners]
        if (field := _ABBREVIATIONS.get(name, name)) in self._numeric_fields():
            hops = [call for call in inner if isinstance(call, Construction) and field in call.arguments]
            return [(call, field) for call in (self._model, *([] if field in self._model.arguments else hops))]
        calls = [call for call in inner if name in call.arguments]
        return [(call, name) for call in [call for call in calls if name not in call.positional] or calls]

    def _calls(self) -> list[Call]:
        return [part for part in self._model.walk() if isinstance(part, Call)]

    def _inner_calls(self) -> list[Call]:
        """All calls except that of the Queue or the Network itself."""
        return [call for call in self._calls() if call is not self._model or isinstance(call, ModelFunction)]

    def _numeric_fields(self) -> tuple[str, ...]:
        return _NUMERIC_FIELDS[self._model.name] if isinstance(self._model, Construction) else ()

    def is_integer(self, name: str) -> bool:
        """Whether a variable must be an integer, such as a number of servers or of a list's copies."""
        integers = [call.arguments[key] for call in self._calls() for key in call.arguments if _is_integer(call, key)]
        for part in self._model.walk():
            if isinstance(part, Operation) and any(isinstance(operand, Items) for operand in part.operands):
                integers += [operand for operand in part.operands if not _holds_list(operand)]
        return name in _INTEGER_ARGUMENTS or any(normal_name(name) in variables_in(integer) for integer in integers)

    def options(self) -> str:
        """The model as command-line arguments: options if every field has one, and otherwise one spec."""
        if "model" in self.fields:
            return shlex.quote(str(self.fields["model"]))
        lists = [key for key, value in self.fields.items() if isinstance(value, (list, tuple))]
        if not set(self.fields) <= set(_FIELDS_WITH_OPTIONS) or lists not in ([], ["arrivals"]):
            return shlex.quote(_as_spec(self.fields, self._model.name))
        pairs = [(key, item) for key, value in self.fields.items() for item in (value if key in lists else [value])]
        return " ".join(f"--{key} {shlex.quote(str(value))}" for key, value in pairs)


def _model_function(reader: FieldReader, fields: Mapping[str, Any]) -> Call:
    if others := [key for key in fields if key != "model"]:
        raise ValueError(f"{others[0]} cannot be given with model; pass it as in FILE.py:function({others[0]}=1)")
    with at_key("model"):
        return reader.model_function(fields["model"])


def _construction(reader: FieldReader, fields: Mapping[str, Any]) -> Call:
    if "success" in fields:
        return reader.construction(Network, fields)
    queue = reader.construction(Queue, fields)
    arrivals = queue.arguments["arrivals"]
    if isinstance(arrivals, Items) and len(arrivals.items) == 1:
        queue.arguments["arrivals"] = arrivals.items[0]
    return queue


def _is_integer(call: Call, key: str) -> bool:
    """Whether an argument must be an integer. A user's function declares that by the annotation `int`."""
    parameter = call.parameters.get(key) if isinstance(call, Parameterised) else None
    return key in _INTEGER_ARGUMENTS or (parameter is not None and parameter.annotation in (int, "int"))


def _parameters(call: Call) -> set[str]:
    return {*call.arguments, *(call.parameters if isinstance(call, Parameterised) else ())}


def _holds_list(expression: Expression) -> bool:
    return any(isinstance(part, Items) for part in expression.walk())


def _as_spec(value: Any, kind: str = "Hop") -> str:
    if isinstance(value, Mapping):
        return f"{kind}({', '.join(f'{key}={_as_spec(field)}' for key, field in value.items())})"
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(_as_spec, value))}]"
    return str(value)


# Reading a model


def read_model(text: str) -> Template:
    """The template for a command's MODEL argument. Paths in a TOML file are relative to that file."""
    if is_function_in_file(text) and not _SPEC_START.match(text):
        return Template({"model": text})
    if text.endswith(".py"):
        raise ValueError(f"name the function that returns the model too, as in {text}:function")
    if not text.lower().endswith(".toml") and ("(" in text or not Path(text).is_file()):
        return Template(_fields_of_spec(text))
    fields = read_toml(Path(text))
    if fields.keys() & {"queues", "networks", "models", "grid"}:
        raise ValueError(f"{text} is a study, not one model; run it with aoi study")
    return Template(fields, Path(text).parent)


def _fields_of_spec(text: str) -> dict[str, str]:
    call = parse_syntax(text, _EXAMPLE)
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError(f"{text!r:.60} is neither a TOML file nor a spec such as {_EXAMPLE}")
    if call.func.id in ("SlottedSystem", "HybridSystem"):
        raise ValueError(f"write a {call.func.id} in a Python file, and give FILE.py:function for the model")
    name = validation.one_of("model", call.func.id, _KINDS)
    arguments = named_arguments(call, name, field_names(_KINDS[name]))
    if name == "Network" and "success" not in arguments:
        raise ValueError("success must be given, as in Network(success=[0.9, 0.3])")
    return {key: ast.unparse(argument) for key, argument in arguments.items()}


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file as editors and shells save it: in UTF-8, or in UTF-16 with a byte-order mark."""
    with path.open("rb") as file:
        data = file.read(_MAX_TOML_BYTES + 1)
    if len(data) > _MAX_TOML_BYTES:
        raise ValueError(f"{path} is past the limit of {_MAX_TOML_BYTES // 2**20} MB for a TOML file")
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 text; save it as that") from None
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_confusable_hint(text, str(error))}") from None


def _confusable_hint(text: str, error: str) -> str:
    """Names the character at a TOML error if it only looks like an ASCII space, quote or dash, as in pasted text."""
    if not (place := re.search(r"at line (\d+), column (\d+)", error)):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    character = line[int(place[2]) - 1 :][:1]
    if character.isascii() or character.isalnum():
        return ""
    name = unicodedata.name(character, "control character").lower()
    return f"; the character there is a {name} (U+{ord(character):04X}), so retype it in ASCII"
