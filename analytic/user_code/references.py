"""The values that a function finds in its globals, its closure and the modules that it imports."""

import dis
import functools
import itertools
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from analytic.user_code import libraries

# The names from outside that a function's code uses. This is the only module that reads bytecode.
#
# It asks `dis` which instructions carry a name, and knows few of them itself. Where a new Python has another one, or
# orders them otherwise, the code counts as using more than it does, or as unseen.

_ON_VARIABLES = {*dis.haslocal, *dis.hasfree}


class Import(NamedTuple):
    """The arguments that an import statement gives to `__import__`."""

    module: str
    members: tuple[str, ...] | None
    level: int


class Use(NamedTuple):
    """A variable, and the attributes that are read from it at once, as in `np.linalg.norm`."""

    origin: str | int | Import  # a global's name, a place in the closure, or an import statement
    path: tuple[str, ...] = ()


class Names(NamedTuple):
    """Of some code, its inner functions included."""

    uses: list[Use]
    assigned: set[str]  # globals, and variables of the closure
    attributes: set[str]
    words: set[str]  # within its texts, where they may name attributes or variables
    unknown: set[str]  # instructions


@functools.lru_cache(1024)
def names_in(code: CodeType) -> Names:
    names = Names([], set(), set(), set(), set())
    _read(code, {name: [Use(place)] for place, name in enumerate(code.co_freevars)}, names)
    used = {use.origin for use in names.uses}
    names.uses.extend(Use(place) for place in range(len(code.co_freevars)) if place not in used)
    return names._replace(uses=list(dict.fromkeys(names.uses)))


def _read(code: CodeType, enclosing: Mapping[str, list[Use]], names: Names) -> None:
    """`enclosing` has the variables of the surrounding code that hold something from outside."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    variables = {name: enclosing[name] for name in code.co_freevars if name in enclosing}
    imports = list(_imports(steps, names))
    for name, use in imports:
        variables[name] = [*variables.get(name, []), use]
    for place, step in enumerate(steps):
        if step.opcode in dis.hasname:
            _read_name(step, _path(steps, place), names)
        elif step.opcode in _ON_VARIABLES:
            _read_variable(code, step, _path(steps, place), variables, names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            _read(constant, variables, names)
        elif isinstance(constant, (str, tuple)):
            names.words.update(re.findall(r"\w+", str(constant)))
    used = {use.origin for use in names.uses}
    names.uses.extend(use for _, use in imports if use.origin not in used)


def _read_name(step: dis.Instruction, path: tuple[str, ...], names: Names) -> None:
    if any(word in step.opname for word in ("ATTR", "METHOD", "IMPORT")):
        names.attributes.add(step.argval)
    elif step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL"):
        names.assigned.add(step.argval)
    elif step.opname.startswith("LOAD"):
        names.uses.append(Use(step.argval, path))
    elif step.opname not in ("STORE_NAME", "DELETE_NAME"):  # these fill the body of a class
        names.uses.append(Use(step.argval))
        names.unknown.add(step.opname)


def _read_variable(
    code: CodeType, step: dis.Instruction, path: tuple[str, ...], variables: Mapping[str, list[Use]], names: Names
) -> None:
    *earlier, last = _operands(step)
    if "LOAD" not in step.opname:
        if "DEREF" in step.opname and any(isinstance(use.origin, int) for use in variables.get(last, [])):
            names.assigned.add(last)
        return
    for name in (*earlier, last):
        is_passed_inwards = name in (*code.co_cellvars, *code.co_freevars) and "DEREF" not in step.opname
        for use in [] if is_passed_inwards else variables.get(name, []):
            names.uses.append(Use(use.origin, use.path + path) if name == last else use)


def _operands(step: dis.Instruction) -> tuple[str, ...]:
    return step.argval if isinstance(step.argval, tuple) else (step.argval,)


def _path(steps: Sequence[dis.Instruction], place: int) -> tuple[str, ...]:
    following = (steps[k] for k in range(place + 1, len(steps)))
    reads = itertools.takewhile(lambda step: step.opname in ("LOAD_ATTR", "LOAD_METHOD"), following)
    return tuple(step.argval for step in reads)


def _imports(steps: Sequence[dis.Instruction], names: Names) -> Iterator[tuple[str, Use]]:
    """Each variable that an import statement sets, and to what."""
    path: tuple[str, ...] = ()
    statement, is_open = Import("", None, 0), False
    for place, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            level, members = steps[place - 2].argval, steps[place - 1].argval
            if not (isinstance(level, int) and isinstance(members, tuple | None)):
                names.unknown.add(step.opname)
                return
            statement, path, is_open = Import(step.argval, members, level), (), True
        elif step.opname == "IMPORT_FROM":
            path, is_open = (*(() if statement.members else path), step.argval), True
        elif is_open and step.opname.startswith("STORE"):
            yield _operands(step)[0], Use(statement, path)
            is_open = False


class Link(NamedTuple):
    """A variable and its value. The holder is a cell, a module's dictionary, or None for Python's built-ins."""

    holder: CellType | dict[str, Any] | None
    name: str
    value: Any


class Reference(NamedTuple):
    """A variable, followed through modules: `np.linalg.norm` is three links. `rest` is what is read from the last."""

    links: list[Link]
    rest: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.links[-1].name

    @property
    def value(self) -> Any:
        return self.links[-1].value

    @property
    def only_appends(self) -> bool:
        return type(self.value) in (list, set, deque) and self.rest[:1] in (("append",), ("add",))


def references(function: FunctionType) -> Iterator[Reference]:
    """Those that have a value now. Of a function that a library has made, only its closure."""
    names = names_in(function.__code__)
    uses = names.uses
    if libraries.module_of(function):
        uses = [Use(place) for place in range(len(function.__code__.co_freevars))]
    elif looks_up_by_text(function):
        uses = [*uses, *map(Use, sorted(names.words))]
    for origin, path in uses:
        if first := _first_link(function, origin):
            yield _followed(first, path)


def looks_up_by_text(function: FunctionType) -> bool:
    """Whether it may read variables that its code does not name."""
    is_users = not libraries.module_of(function)
    return is_users and any(use.origin in ("eval", "exec", "globals") for use in names_in(function.__code__).uses)


def import_key(module: str, members: Any, level: int) -> str:
    """The name under which a copy's globals hold what an import statement gives."""
    return f"{'from' if members else 'import'} {'.' * level}{module}"


def _first_link(function: FunctionType, origin: str | int | Import) -> Link | None:
    scope, built_in = function.__globals__, function.__builtins__
    if isinstance(origin, Import):
        try:  # it is loaded now, lest the first call seem to change something
            module = built_in["__import__"](origin.module, scope, None, origin.members, origin.level)
        except ImportError:
            return None
        return Link(scope, import_key(*origin), module)
    if isinstance(origin, int):
        cell = (function.__closure__ or ())[origin]
        try:
            return Link(cell, function.__code__.co_freevars[origin], cell.cell_contents)
        except ValueError:  # not yet set
            return None
    if origin in scope:
        return Link(scope, origin, scope[origin])
    return Link(None, origin, built_in[origin]) if origin in built_in else None


def _followed(first: Link, path: tuple[str, ...]) -> Reference:
    links = [first]
    while path and isinstance(module := links[-1].value, ModuleType) and hasattr(module, path[0]):
        links.append(Link(vars(module), path[0], getattr(module, path[0])))
        path = path[1:]
    return Reference(links, path)
