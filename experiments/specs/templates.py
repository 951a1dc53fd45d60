"""A model as the command line or a study file gives it: text that may name variables and files."""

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
    WithParameters,
    field_names,
    names_a_function,
)
from experiments.specs.syntax import Expression, Operation, parse_syntax

# TOML files as editors and shells save them.

MAX_BYTES = 2**26


def read_toml(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_BYTES // 2**20} MB for a TOML file")
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 text; save it as that") from None
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_look_alike(text, str(error))}") from None


def _look_alike(text: str, error: str) -> str:
    """Text that is pasted from a page or a word processor may hold a space, quote or dash that only looks right."""
    if not (place := re.search(r"at line (\d+), column (\d+)", error)):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    character = line[int(place[2]) - 1 :][:1]
    if character.isascii() or character.isalnum():
        return ""
    name = unicodedata.name(character, "control character").lower()
    return f"; there stands a {name} (U+{ord(character):04X}), so type it anew as a plain character"


# The fields that the command line has an option for.
FLAGS = ("arrivals", "service", "capacity", "preempt", "replace", "loss", "policy", "deadline")
_NUMERIC = {
    "Queue": ("capacity", "preempt", "replace", "loss", "deadline", "servers", "attempts"),
    "Network": ("arrivals", "channels"),
}
_SHORT = {"p": "preempt", "r": "replace"}
_WHOLE = ("capacity", "order", "servers", "attempts", "channels")


class Template:
    """Builds a model for any values of its variables.

    The one field `model` is a function that returns a model of any kind. Otherwise the fields are a Network's if
    `success` is among them, else a Queue's. A field is a spec, a ready value or a list of those; a hop in `then` may be
    a table of fields. A parameter that a user's function still lacks is a variable of that name. Files are read once,
    relative to `folder`; if that is None, no file may be named.
    """

    def __init__(self, fields: Mapping[str, Any], folder: Path | None = Path()) -> None:
        self.fields = dict(fields)
        reader = FieldReader(folder)
        self._model = _function(reader, fields) if "model" in fields else _construction(reader, fields)

    @property
    def variables(self) -> set[str]:
        return variables_in(self._model)

    def build(self, variables: Mapping[str, Any] | None = None) -> Any:
        return evaluate(self._model, variables or {})

    def vary(self, name: str) -> None:
        """Make `name` a variable, unless it is one: a rule's parameter, a field, or a distribution's parameter."""
        name = normal_name(name)
        if name in self.variables:
            return
        places = self._places(name)
        if len(places) > 1:
            key = places[0][1]
            raise ValueError(f"several parts of the model have a {key}; write {key}={name} in the one to vary")
        if not places:
            known = {key for call in self._inner_calls() for key in _parameters(call)}
            validation.one_of("parameter", name, sorted({*self.variables, *self._numeric_fields(), *known}))
        call, key = places[0]
        call.arguments[key] = Variable(name)

    def _places(self, name: str) -> list[tuple[Call, str]]:
        """The arguments that a name may mean."""
        inner = self._inner_calls()
        if rules := [call for call in inner if isinstance(call, WithParameters) and name in _parameters(call)]:
            return [(rule, name) for rule in rules]
        if (field := _SHORT.get(name, name)) in self._numeric_fields():
            hops = [call for call in inner if isinstance(call, Construction) and field in call.arguments]
            return [(call, field) for call in (self._model, *([] if field in self._model.arguments else hops))]
        calls = [call for call in inner if name in call.arguments]
        return [(call, name) for call in [call for call in calls if name not in call.unnamed] or calls]

    def _calls(self) -> list[Call]:
        return [part for part in self._model.walk() if isinstance(part, Call)]

    def _inner_calls(self) -> list[Call]:
        """All but that of the Queue or the Network itself."""
        return [call for call in self._calls() if call is not self._model or isinstance(call, ModelFunction)]

    def _numeric_fields(self) -> tuple[str, ...]:
        return _NUMERIC[self._model.name] if isinstance(self._model, Construction) else ()

    def is_whole(self, name: str) -> bool:
        """Whether a variable counts something: servers, say, or the copies of a list."""
        counts = [call.arguments[key] for call in self._calls() for key in call.arguments if _is_count(call, key)]
        for part in self._model.walk():
            if isinstance(part, Operation) and any(isinstance(operand, Items) for operand in part.operands):
                counts += [operand for operand in part.operands if not _holds_list(operand)]
        return name in _WHOLE or any(normal_name(name) in variables_in(count) for count in counts)

    def options(self) -> str:
        """The model as a command takes it: as options where there are some for all its fields, else as one spec."""
        if "model" in self.fields:
            return shlex.quote(str(self.fields["model"]))
        lists = [key for key, value in self.fields.items() if isinstance(value, (list, tuple))]
        if not set(self.fields) <= set(FLAGS) or lists not in ([], ["arrivals"]):
            return shlex.quote(_spec(self.fields, self._model.name))
        pairs = [(key, item) for key, value in self.fields.items() for item in (value if key in lists else [value])]
        return " ".join(f"--{key} {shlex.quote(str(value))}" for key, value in pairs)


def _function(reader: FieldReader, fields: Mapping[str, Any]) -> Call:
    if others := [key for key in fields if key != "model"]:
        raise ValueError(f"{others[0]} cannot stand beside model; pass it on, as in FILE.py:function({others[0]}=1)")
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


def _is_count(call: Call, key: str) -> bool:
    """A user's function says so by the annotation `int`."""
    parameter = call.parameters.get(key) if isinstance(call, WithParameters) else None
    return key in _WHOLE or (parameter is not None and parameter.annotation in (int, "int"))


def _parameters(call: Call) -> set[str]:
    return {*call.arguments, *(call.parameters if isinstance(call, WithParameters) else ())}


def _holds_list(expression: Expression) -> bool:
    return any(isinstance(part, Items) for part in expression.walk())


def _spec(value: Any, kind: str = "Hop") -> str:
    if isinstance(value, Mapping):
        return f"{kind}({', '.join(f'{key}={_spec(field)}' for key, field in value.items())})"
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(_spec, value))}]"
    return str(value)


# A command's MODEL: one spec, a function in a Python file, or a TOML file of fields.

_KINDS = {"Queue": Queue, "Network": Network}
_CALL = re.compile(r"\s*[\w.]+\s*\(")  # how a spec begins
_EXAMPLE = "'Queue(exponential(rate=1), erlang(mean=1, order=2))' or 'Network(success=[0.9, 0.3])'"


def read_model(text: str) -> Template:
    """A file's own files are found beside it."""
    if names_a_function(text) and not _CALL.match(text):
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
