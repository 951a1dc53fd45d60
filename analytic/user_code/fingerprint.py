"""What a value reaches, whether that has changed, and what cannot be seen. Nothing of the user's is called."""

import hashlib
import io
import random
import sys
import threading
import zlib
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from analytic.user_code import libraries
from analytic.user_code.parts import Parts, is_foreign_wrapper, parts_of, recipe_for
from analytic.user_code.references import Reference, names_in, references

_PLAIN = {type(None), bool, int, float, complex, str, bytes, type(...), type(NotImplemented)}
_ROOT, _CACHES, _PROCESS = "itself", "its caches", "the process's random numbers"  # in place of a variable
_CONSTRUCTORS = ("__init__", "__post_init__")
# Other special attributes, such as __globals__, lead to things that the code does not name.
_PLAIN_SPECIALS = "__call__ __class__ __delattr__ __getitem__ __name__ __new__ __qualname__ __setattr__"
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_IMPORTS_BY_TEXT = ("importlib.import_module", "__import__", "sys.modules")


class _Attribute(NamedTuple):
    variable: str
    owner: str
    name: str
    value: Any


class Inspection:
    """A function, a model or any other value, with all that it reaches, as it is now.

    The texts name the first such thing that was met, and are empty if there is none.

    Attributes:
        value: What was inspected.
        digest: Equal for values that are built alike, such as a function and its copy, in any process. It vouches for
            equal behaviour only if nothing is unseen.
        unseen: Something whose behaviour cannot be read off, such as "open".
        draws: Where random numbers of its own come from.
        varies: Why its answers may differ from call to call, whatever `changed` says, as "calls time.time".
        shares: Something that it reads and that no copy can have for itself, such as a connection.
        functions: The user's functions among what it reaches.
        generators: The generators of random numbers among it, but for the process's own.
        logs: By their ids, the lists and sets that it only appends to. They count as no part of it.
        opaque: By their ids, the objects that cannot be taken apart, such as open files, each after its variable.
        found_by_text: If it finds modules by their names, as `import_module` does, those of the user's that it names.
        installed: The names of the modules that it uses of libraries that aoilab knows nothing of.
    """

    def __init__(self, value: Any) -> None:
        self.unseen = self.draws = self.varies = self.shares = ""
        self.functions: list[FunctionType] = []
        self.generators: list[Any] = []
        self.logs: dict[int, Any] = {}
        self.opaque: dict[int, tuple[str, Any]] = {}
        self.installed: set[str] = set()
        self.value = value
        self._hashes: dict[str, Any] = defaultdict(hashlib.sha256)  # by the variable through which things are reached
        self._counts: dict[str, int] = defaultdict(int)
        self._met: dict[int, tuple[str, Any]] = {}  # holds each object, so that no id is used twice
        self._pending: deque[tuple[str, str, Any]] = deque()
        self._attributes: list[_Attribute] = []
        self._caches: list[_Attribute] = []
        self._mentioned: set[str] = set()
        self._texts: set[str] = set()
        self._imports_by_text = False
        self._is_in_use = True
        self._walk()
        modules = [sys.modules.get(name) for name in sorted(self._texts)] if self._imports_by_text else []
        self.found_by_text = [module for module in modules if module and not libraries.is_library(module)]
        self.logs = {key: log for key, log in self.logs.items() if key not in self._met}
        self._met.clear()
        self._digests = {variable: each.hexdigest() for variable, each in self._hashes.items()}
        self.digest = hashlib.sha256(repr(self._digests).encode()).hexdigest()

    def changed(self, *, with_process: bool = True) -> str:
        """The variable in which something has changed since, or "". Filling a cache is no change.

        Args:
            with_process: Whether it counts that the process's generators have moved on, if it draws from them.
        """
        then, now = self._digests, Inspection(self.value)._digests
        ignored = {_CACHES} if with_process else {_CACHES, _PROCESS}
        return next((name for name in (*then, *now) if name not in ignored and then.get(name) != now.get(name)), "")

    def _walk(self) -> None:
        """Attributes that no code names come last, so that a generator that served only `__init__` draws nothing."""
        self._note(_ROOT, "root", [self.value])
        while self._pending:
            self._visit_pending()
            named = [each for each in self._attributes if self._is_named(each.name)]
            self._attributes = [each for each in self._attributes if not self._is_named(each.name)]
            self._note_attributes(named)
        self._is_in_use = False
        while self._attributes or self._caches:
            if self._attributes:
                rest, self._attributes = self._attributes, []
            else:
                rest, self._caches = self._caches, []
            self._note_attributes(rest)
            self._visit_pending()

    def _is_named(self, attribute: str) -> bool:
        return attribute in self._mentioned or (attribute.startswith("__") and attribute not in _CONSTRUCTORS)

    def _note_attributes(self, attributes: Iterable[_Attribute]) -> None:
        for variable, owner, name, value in attributes:
            self._note(variable, f"{name} of {owner}", [value])

    def _note(self, variable: str, heading: str, values: Iterable[Any]) -> None:
        labels = [self._label(variable, value) for value in values]
        self._hashes[variable].update(repr((heading, labels)).encode())

    def _label(self, variable: str, value: Any) -> str:
        """A plain value's text. Anything else gets a number, and is visited later."""
        if type(value) is str:
            self._texts.add(value)
        if type(value) in _PLAIN:
            return _text(value)
        if type(value) is tuple and _PLAIN.issuperset(map(type, value)):  # a table may have a great many as keys
            return f"({', '.join(map(_text, value))})"
        if id(value) in self._met:
            return self._met[id(value)][0]
        self._counts[variable] += 1
        label = f"{variable} {self._counts[variable]}"
        if type(value) not in (tuple, frozenset, CodeType):  # Python shares equal ones as it pleases
            self._met[id(value)] = label, value
        self._pending.append((variable, label, value))
        return label

    def _visit_pending(self) -> None:
        while self._pending:
            variable, label, value = self._pending.popleft()
            variable = _PROCESS if libraries.is_process_generator(value) else variable
            parts = self._parts(variable, label, value)
            self._note(variable, label, parts.content)
            self._attributes += (_Attribute(variable, label, *pair) for pair in parts.attributes.items())
            self._caches += (_Attribute(_CACHES, label, *pair) for pair in parts.caches.items())

    def _parts(self, variable: str, label: str, value: Any) -> Parts:
        if name := libraries.name_of(value):
            self._meet_library(*name)
            return Parts(name)
        if libraries.is_library(value):
            return self._library_as_a_whole(value.__name__)
        if type(value) is FunctionType and not recipe_for(value):
            return self._function(variable, label, value)
        kind = libraries.name_of(type(value))
        if kind and not libraries.is_pure(*kind):
            self._cannot_see(_dotted(*kind))
        if kind and libraries.is_unknown(kind[0]):
            self.installed.add(kind[0])
        if isinstance(value, libraries.GENERATORS):
            self._meet_generator(value)
        if is_foreign_wrapper(value):
            return Parts([kind, value.__wrapped__])
        parts = parts_of(value) or self._meet_opaque(variable, value)
        return parts._replace(content=[_dotted(*kind) if kind else type(value), *parts.content])

    def _function(self, variable: str, label: str, function: FunctionType) -> Parts:
        for reference in references(function):
            if function.__name__ == "__hash__" and reference.value is hash:
                continue  # it differs between processes, but here only finds a slot
            self._follow(_CACHES if variable == _CACHES else reference.name, label, reference)
        if module := libraries.module_of(function):  # made by a library, as the methods of a named tuple are
            self._meet_library(module.__name__, function.__name__)
        else:
            self.functions.append(function)
            self._meet_code(function.__code__)
        defaults = function.__defaults__, function.__kwdefaults__ or None
        return Parts([function.__name__, function.__code__, defaults, vars(function)])

    def _meet_code(self, code: CodeType) -> None:
        names = names_in(code)
        specials = {name for name in names.attributes if name.startswith("__")}
        for what in sorted(names.unknown | specials - {*_PLAIN_SPECIALS.split(), *_CONSTRUCTORS}):
            self._cannot_see(what)
        self._mentioned |= names.attributes | names.words
        self._texts |= names.words
        for name in sorted(names.assigned):
            self._vary(f"keeps state between calls, in {name}")
        for name in sorted(names.attributes & libraries.DRAWING_METHODS):
            if "random_state" not in (*names.words, *code.co_varnames):  # it is given a generator
                self._draw_from_process(name)

    def _follow(self, variable: str, label: str, reference: Reference) -> None:
        value = reference.value
        if reference.only_appends:
            self.logs[id(value)] = value
            return
        if isinstance(value, type) and not reference.rest and not libraries.name_of(value):
            self._mentioned.update(_CONSTRUCTORS)
        owner = reference.links[-2].value if len(reference.links) > 1 else None
        if owner and libraries.is_library(owner) and not isinstance(value, ModuleType):
            self._meet_library(owner.__name__, reference.name)
            if not callable(value) and not libraries.is_pure(owner.__name__, reference.name):
                return  # such as os.environ
        self._note(variable, f"{reference.name} of {label}", [value])

    def _meet_library(self, module: str, name: str) -> None:
        dotted = _dotted(module, name)
        if not libraries.is_pure(module, name):
            self._cannot_see(dotted)
        if libraries.is_unknown(module):
            self.installed.add(module)
        if dotted in _IMPORTS_BY_TEXT and self._is_in_use:
            self._imports_by_text = True
            self.shares = self.shares or f"what it finds through {dotted}"
        if libraries.is_clock(module, name) or libraries.brings_entropy(module, name):
            self._vary(f"calls {name}, which brings in the time or random numbers of its own")
        if libraries.is_random(module) or libraries.brings_entropy(module, name):
            self._draw(dotted)

    def _library_as_a_whole(self, name: str) -> Parts:
        """It is passed around, so that any of its members may be used."""
        if name not in libraries.WHOLLY_PURE:
            self._cannot_see(f"the module {name}")
        if libraries.is_random(name):
            self._draw_from_process(name)
        return Parts([name])

    def _meet_generator(self, generator: Any) -> None:
        self._draw(f"a generator of type {type(generator).__name__}")
        if isinstance(generator, random.SystemRandom):
            self._vary("draws on a SystemRandom")
        elif not libraries.is_process_generator(generator):
            self.generators.append(generator)

    def _meet_opaque(self, variable: str, value: Any) -> Parts:
        self.opaque[id(value)] = variable, value
        self._cannot_see(f"an object of type {type(value).__name__}")
        if is_used_up(value):
            self._vary(f"draws on a {type(value).__name__}")
        if not (_tells_nothing(value) or is_stream_to_copy(value)):
            self.shares = self.shares or described(value, variable)
        # It may still have the user's attributes and methods.
        return Parts([], {} if libraries.name_of(type(value)) else getattr(value, "__dict__", {}))

    def _draw_from_process(self, what: str) -> None:
        self._cannot_see(what)
        self._draw(what)
        self._note(_PROCESS, what, libraries.process_generators())

    def _cannot_see(self, what: str) -> None:
        self.unseen = self.unseen or what

    def _draw(self, what: str) -> None:
        if self._is_in_use:
            self.draws = self.draws or what

    def _vary(self, why: str) -> None:
        if self._is_in_use:
            self.varies = self.varies or why


def is_used_up(value: Any) -> bool:
    """Whether each use takes something from it, as from a Python generator."""
    return isinstance(value, Iterator) and not hasattr(value, "write")


def is_stream_to_copy(value: Any) -> bool:
    """A file in memory, or a text file that is only read. A copy gets all its contents."""
    if isinstance(value, (io.StringIO, io.BytesIO)):
        return not value.closed
    return isinstance(value, io.TextIOWrapper) and not value.closed and value.seekable() and not value.writable()


def described(value: Any, variable: str) -> str:
    what = "an open file" if isinstance(value, io.IOBase) else f"an object of type {type(value).__name__}"
    return f"{what} (in {variable})"


def _tells_nothing(value: Any) -> bool:
    """A lock, or a file that is only written. Like a logger, it carries nothing from one run to the next."""
    return isinstance(value, _LOCKS) or (isinstance(value, io.IOBase) and (value.closed or not value.readable()))


def _dotted(module: str, name: str) -> str:
    return name if module in ("builtins", "io", "_io") else f"{module}.{name}"


def _text(value: Any) -> str:
    if type(value) is bytes:  # a large table is read many times, and a checksum is faster
        return f"bytes {zlib.crc32(value) if len(value) > 2**22 else hashlib.sha256(value).hexdigest()}"
    return hex(value) if type(value) is int else repr(value)  # repr refuses very long integers
