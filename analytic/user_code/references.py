"""The values that a function reads from its globals, its closure and the modules that it imports.

Without this, a function would have to be taken to depend on every variable of its module. Any unrelated edit would then
invalidate a study's stored runs, and a copy would take along all the data in a notebook.

This is the only module that reads bytecode. It asks `dis` which instructions carry a name, and knows few of them
itself. If a new Python has other instructions, or orders them differently, the error is on the safe side: the code
counts as using more than it does, or as unseen.
"""

import dis
import functools
import itertools
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from analytic.user_code import libraries

_VARIABLE_OPCODES = {*dis.haslocal, *dis.hasfree}


class _Import(NamedTuple):
    """The arguments that an import statement gives to `__import__`."""

    module: str
    members: tuple[str, ...] | None
    level: int


class _Use(NamedTuple):
    """A variable, and the attributes that are read from it at once, as in `np.linalg.norm`."""

    origin: str | int | _Import  # a global's name, a place in the closure, or an import statement
    path: tuple[str, ...] = ()


_Variables = Mapping[str, list[_Use]]  # for a variable, what it may hold from outside


class _Names(NamedTuple):
    """The names in a code object, its inner functions included."""

    uses: list[_Use]
    assigned: set[str]  # the globals and closure variables that it assigns to
    attributes: set[str]
    words: set[str]  # in its string constants, where they may name attributes or variables
    unknown: set[str]  # the instructions that this module does not understand


class _Link(NamedTuple):
    """A variable and its value. The holder is a cell, a module's dictionary, or None for Python's built-ins."""

    holder: CellType | dict[str, Any] | None
    name: str
    value: Any


class Reference(NamedTuple):
    """A variable, followed through modules: `np.linalg.norm` is three links. `rest` is what is read from the last."""

    links: list[_Link]
    rest: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.links[-1].name

    @property
    def value(self) -> Any:
        return self.links[-1].value

    @property
    def only_appends(self) -> bool:
        """Whether this use of the variable only adds to a list or a set, as to a log."""
        return type(self.value) in (list, set, deque) and self.rest[:1] in (("append",), ("add",))


def references(function: FunctionType) -> Iterator[Reference]:
    """The variables that a function uses and that are set. For a function made by a library, only its closure."""
    names = names_in(function.__code__)
    uses = names.uses
    if libraries.module_of(function):
        uses = [_Use(place) for place in range(len(function.__code__.co_freevars))]
    elif looks_up_by_name(function):
        uses = [*uses, *map(_Use, sorted(names.words))]
    for origin, path in uses:
        if first := _first_link(function, origin):
            yield _followed(first, path)


def looks_up_by_name(function: FunctionType) -> bool:
    """Whether it can look up a variable from a string, as with `eval`, and so read some that its code does not name."""
    is_users = not libraries.module_of(function)
    return is_users and any(use.origin in ("eval", "exec", "globals") for use in names_in(function.__code__).uses)


def import_key(module: str, members: Any, level: int) -> str:
    """The name under which a copy's globals hold what an import statement gives."""
    return f"{'from' if members else 'import'} {'.' * level}{module}"


def _first_link(function: FunctionType, origin: str | int | _Import) -> _Link | None:
    scope, built_in = function.__globals__, function.__builtins__
    if isinstance(origin, _Import):
        try:  # import it now, or the first call would seem to change something
            module = built_in["__import__"](origin.module, scope, None, origin.members, origin.level)
        except ImportError:
            return None
        return _Link(scope, import_key(*origin), module)
    if isinstance(origin, int):
        cell = (function.__closure__ or ())[origin]
        try:
            return _Link(cell, function.__code__.co_freevars[origin], cell.cell_contents)
        except ValueError:  # not yet set
            return None
    if origin in scope:
        return _Link(scope, origin, scope[origin])
    return _Link(None, origin, built_in[origin]) if origin in built_in else None


def _followed(first: _Link, path: tuple[str, ...]) -> Reference:
    links = [first]
    while path and isinstance(module := links[-1].value, ModuleType) and hasattr(module, path[0]):
        links.append(_Link(vars(module), path[0], getattr(module, path[0])))
        path = path[1:]
    return Reference(links, path)


@functools.lru_cache(1024)
def names_in(code: CodeType) -> _Names:
    names = _Names([], set(), set(), set(), set())
    _read(code, {name: [_Use(place)] for place, name in enumerate(code.co_freevars)}, names)
    used = {use.origin for use in names.uses}
    names.uses.extend(_Use(place) for place in range(len(code.co_freevars)) if place not in used)
    return names._replace(uses=list(dict.fromkeys(names.uses)))


def _read(code: CodeType, enclosing: _Variables, names: _Names) -> None:
    """Add to `names`. `enclosing` has the surrounding code's variables that come from the closure or an import."""
    instructions = [instruction for instruction in dis.get_instructions(code) if instruction.opname != "EXTENDED_ARG"]
    variables = {name: enclosing[name] for name in code.co_freevars if name in enclosing}
    imports = list(_imports(instructions, names))
    for name, use in imports:
        variables[name] = [*variables.get(name, []), use]
    for place, instruction in enumerate(instructions):
        if instruction.opcode in dis.hasname:
            _read_name(instruction, _path(instructions, place), names)
        elif instruction.opcode in _VARIABLE_OPCODES:
            _read_variable(code, instruction, _path(instructions, place), variables, names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            _read(constant, variables, names)
        elif isinstance(constant, (str, tuple)):
            names.words.update(re.findall(r"\w+", str(constant)))
    used = {use.origin for use in names.uses}
    names.uses.extend(use for _, use in imports if use.origin not in used)


def _read_name(instruction: dis.Instruction, path: tuple[str, ...], names: _Names) -> None:
    if any(word in instruction.opname for word in ("ATTR", "METHOD", "IMPORT")):
        names.attributes.add(instruction.argval)
    elif instruction.opname in ("STORE_GLOBAL", "DELETE_GLOBAL"):
        names.assigned.add(instruction.argval)
    elif instruction.opname.startswith("LOAD"):
        names.uses.append(_Use(instruction.argval, path))
    elif instruction.opname not in ("STORE_NAME", "DELETE_NAME"):  # these fill the body of a class
        names.uses.append(_Use(instruction.argval))
        names.unknown.add(instruction.opname)


def _read_variable(
    code: CodeType, instruction: dis.Instruction, path: tuple[str, ...], variables: _Variables, names: _Names
) -> None:
    *earlier, last = _operands(instruction)
    if "LOAD" not in instruction.opname:
        if "DEREF" in instruction.opname and any(isinstance(use.origin, int) for use in variables.get(last, [])):
            names.assigned.add(last)
        return
    for name in (*earlier, last):
        is_passed_inwards = name in (*code.co_cellvars, *code.co_freevars) and "DEREF" not in instruction.opname
        for use in [] if is_passed_inwards else variables.get(name, []):
            names.uses.append(_Use(use.origin, use.path + path) if name == last else use)


def _operands(instruction: dis.Instruction) -> tuple[str, ...]:
    return instruction.argval if isinstance(instruction.argval, tuple) else (instruction.argval,)


def _path(instructions: Sequence[dis.Instruction], place: int) -> tuple[str, ...]:
    """The chain of attributes that is read right after that instruction."""
    following = (instructions[k] for k in range(place + 1, len(instructions)))
    reads = itertools.takewhile(lambda instruction: instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"), following)
    return tuple(instruction.argval for instruction in reads)


def _imports(instructions: Sequence[dis.Instruction], names: _Names) -> Iterator[tuple[str, _Use]]:
    """Each variable that an import statement sets, and to what."""
    path: tuple[str, ...] = ()
    statement, is_open = _Import("", None, 0), False
    for place, instruction in enumerate(instructions):
        if instruction.opname == "IMPORT_NAME":
            level, members = instructions[place - 2].argval, instructions[place - 1].argval
            if not (isinstance(level, int) and isinstance(members, tuple | None)):
                names.unknown.add(instruction.opname)
                return
            statement, path, is_open = _Import(instruction.argval, members, level), (), True
        elif instruction.opname == "IMPORT_FROM":
            path, is_open = (*(() if statement.members else path), instruction.argval), True
        elif is_open and instruction.opname.startswith("STORE"):
            yield _operands(instruction)[0], _Use(statement, path)
            is_open = False
