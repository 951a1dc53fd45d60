"""Inspects a user's function, and all that it can reach, without calling it.

A function's arguments do not say what its answer depends on: it may read globals, closures, objects and other
functions. Without this module, a study would reuse stored runs after an edit to a constant, an exact solver would build
a Markov chain from a policy that counts its calls, and compiled code would go on with an outdated global.

One breadth-first walk (`_Walk`) visits everything that can be reached. Four readers then evaluate what it has recorded:

- `_digests`: hashes, which change when anything that was reached does.
- `_unseen`: what the hashes cannot cover, such as a file that the function reads.
- `_draws` and `_varies`: why two calls with the same argument may give different answers.
- `_shared`: what a copy of the function cannot have for itself.
"""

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

_PLAIN_TYPES = {type(None), bool, int, float, complex, str, bytes, type(...), type(NotImplemented)}
# These stand in for the name of a variable, in digests and in messages.
_ROOT, _CACHES, _PROCESS = "itself", "its caches", "the process's random numbers"
_CONSTRUCTORS = ("__init__", "__post_init__")
# Other special attributes, such as __globals__, lead to things that the code does not name.
_HARMLESS_SPECIALS = "__call__ __class__ __delattr__ __getitem__ __name__ __new__ __qualname__ __setattr__"
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_DYNAMIC_IMPORTS = ("importlib.import_module", "__import__", "sys.modules")

# Something that the walk has found, as one of:
#   ("function", function)       a function of the user's
#   ("member", module, name)     a library's function, class or variable
#   ("instance", module, name)   an object of a library's class, unless that class is pure
#   ("module", name)             a library's module that is passed around, so that any of its members may be used
#   ("draw", name)               a method or module that may draw from the process's random number generators
#   ("generator", generator)     a random number generator
#   ("opaque", variable, value)  an object that cannot be taken apart, such as an open file
_Finding = tuple[Any, ...]


class Inspection:
    """A snapshot of a function, a model or any other value, with all that it reaches.

    `unseen`, `draws`, `varies` and `uncopyable` each name the first such thing that was found, or are "".

    Attributes:
        value: What was inspected.
        digest: Equal for values that are built alike, such as a function and its copy, in any process. It guarantees
            equal behaviour only if nothing is unseen.
        unseen: Something whose behaviour the digest does not cover, such as "open".
        draws: A source of random numbers that it uses.
        varies: Why its answers may differ from call to call, whatever `changed` says, such as a call to `time.time`.
        uncopyable: Something that it reads and that cannot be copied, such as a database connection.
        generators: The random number generators that it reaches, except the process's.
        logs: By id, the lists and sets that it only appends to. They cannot affect it, so the digest omits them.
        opaque: By id, each object that cannot be taken apart, as (the variable that leads to it, the object).
        dynamic_imports: The user's modules that it names in strings, if it imports dynamically, as by `import_module`.
        installed: The names of the modules that it uses from libraries other than Python's and aoilab's dependencies.
    """

    def __init__(self, value: Any) -> None:
        walk = _Walk(value)
        found, used = walk.findings, walk.findings_in_use
        self.value, self.logs = value, walk.logs
        self._digests = _digests(walk)
        self.digest = hashlib.sha256(repr(self._digests).encode()).hexdigest()
        self.unseen = next(_unseen(found), "")
        self.draws, self.varies = next(_draws(used), ""), next(_varies(used), "")
        self.uncopyable = next(_shared(walk), "")
        self.generators = [each for (each,) in _of_kind(found, "generator") if not libraries.is_process_generator(each)]
        self.opaque = {id(each): (variable, each) for variable, each in _of_kind(found, "opaque")}
        self.installed = {name for name, _ in _of_kind(found, "member", "instance") if libraries.is_unknown(name)}
        imports = any(_dotted(*member) in _DYNAMIC_IMPORTS for member in _of_kind(used, "member"))
        modules = [sys.modules.get(name) for name in sorted(walk.strings)] if imports else []
        self.dynamic_imports = [module for module in modules if module and not libraries.is_library(module)]

    def changed(self, *, with_process: bool = True) -> str:
        """The first variable under which something has changed since the snapshot, or "". Caches do not count.

        Args:
            with_process: Whether a draw from the process's generators counts, if the value uses them.
        """
        then, now = self._digests, _digests(_Walk(self.value))
        ignored = {_CACHES} if with_process else {_CACHES, _PROCESS}
        return next((name for name in (*then, *now) if name not in ignored and then.get(name) != now.get(name)), "")


class _Attribute(NamedTuple):
    variable: str  # through which its owner was reached
    owner: str  # the owner's label
    name: str
    value: Any


class _Walk:
    """A breadth-first search from a value. Objects are labelled in the order of discovery, never by their address.

    Attributes that no code names are visited last, and count as not in use. So an object whose generator served only
    its `__init__` is not taken to draw random numbers.

    Attributes:
        descriptions: For each variable, a text for every object that was reached through it.
        findings: In the order of discovery.
        findings_in_use: The first of these, up to where only unnamed attributes and caches were left.
        logs: As in `Inspection`.
        strings: The strings that were reached, and the words in the code's string constants.
    """

    def __init__(self, value: Any) -> None:
        self.descriptions: dict[str, list[str]] = defaultdict(list)
        self.findings: list[_Finding] = []
        self.logs: dict[int, Any] = {}
        self.strings: set[str] = set()
        self._counts: dict[str, int] = defaultdict(int)
        self._labelled: dict[int, tuple[str, Any]] = {}  # keeps each object alive, so that no id is used twice
        self._pending: deque[tuple[str, str, Any]] = deque()
        self._attributes: list[_Attribute] = []
        self._caches: list[_Attribute] = []
        self._mentioned: set[str] = set()

        self._describe(_ROOT, "root", [value])
        while self._pending:
            self._visit_pending()
            self._describe_attributes([each for each in self._attributes if self._is_named(each.name)])
            self._attributes = [each for each in self._attributes if not self._is_named(each.name)]
        self.findings_in_use = self.findings.copy()
        while rest := self._attributes or self._caches:
            self._describe_attributes(rest)
            rest.clear()
            self._visit_pending()
        self.logs = {key: log for key, log in self.logs.items() if key not in self._labelled}  # which are read too

    def _is_named(self, attribute: str) -> bool:
        return attribute in self._mentioned or (attribute.startswith("__") and attribute not in _CONSTRUCTORS)

    def _describe_attributes(self, attributes: Iterable[_Attribute]) -> None:
        for variable, owner, name, value in attributes:
            self._describe(variable, f"{name} of {owner}", [value])

    def _describe(self, variable: str, heading: str, values: Iterable[Any]) -> None:
        self.descriptions[variable].append(repr((heading, [self._label(variable, value) for value in values])))

    def _label(self, variable: str, value: Any) -> str:
        """The text of a number, a string or the like. Any other object gets a serial number, and is visited later."""
        if type(value) is str:
            self.strings.add(value)
        if type(value) in _PLAIN_TYPES:
            return _text(value)
        if type(value) is tuple and _PLAIN_TYPES.issuperset(map(type, value)):  # a table may have very many as keys
            return f"({', '.join(map(_text, value))})"
        if id(value) in self._labelled:
            return self._labelled[id(value)][0]
        self._counts[variable] += 1
        label = f"{variable} {self._counts[variable]}"
        if type(value) not in (tuple, frozenset, CodeType):  # whether equal ones are identical is up to Python
            self._labelled[id(value)] = label, value
        self._pending.append((variable, label, value))
        return label

    def _visit_pending(self) -> None:
        while self._pending:
            variable, label, value = self._pending.popleft()
            variable = _PROCESS if libraries.is_process_generator(value) else variable
            parts = self._parts(variable, label, value)
            self._describe(variable, label, parts.content)
            self._attributes += (_Attribute(variable, label, *pair) for pair in parts.attributes.items())
            self._caches += (_Attribute(_CACHES, label, *pair) for pair in parts.caches.items())

    def _parts(self, variable: str, label: str, value: Any) -> Parts:
        if name := libraries.name_of(value):
            self.findings.append(("member", *name))
            return Parts(name)
        if libraries.is_library(value):
            self.findings.append(("module", value.__name__))
            if libraries.is_random(value.__name__):
                self._add_draw(value.__name__)
            return Parts([value.__name__])
        if type(value) is FunctionType and not recipe_for(value):
            return self._function(variable, label, value)
        kind = libraries.name_of(type(value))
        if kind and not libraries.is_pure(*kind):
            self.findings.append(("instance", *kind))
        if isinstance(value, libraries.GENERATORS):
            self.findings.append(("generator", value))
        if is_foreign_wrapper(value):
            return Parts([kind, value.__wrapped__])
        if not (parts := parts_of(value)):
            self.findings.append(("opaque", variable, value))
            parts = Parts([], {} if kind else getattr(value, "__dict__", {}))  # the user's may still have attributes
        return parts._replace(content=[_dotted(*kind) if kind else type(value), *parts.content])

    def _function(self, variable: str, label: str, function: FunctionType) -> Parts:
        for reference in references(function):
            if function.__name__ == "__hash__" and reference.value is hash:
                continue  # it differs between processes, but here it only places a key in a hash table
            self._follow(_CACHES if variable == _CACHES else reference.name, label, reference)
        code = function.__code__
        if module := libraries.module_of(function):  # made by a library, as the methods of a named tuple are
            self.findings.append(("member", module.__name__, function.__name__))
        else:
            self.findings.append(("function", function))
            names = names_in(code)
            self._mentioned |= names.attributes | names.words
            self.strings |= names.words
            if "random_state" not in (*names.words, *code.co_varnames):  # else these are given a generator
                for name in sorted(names.attributes & libraries.DRAWING_METHODS):
                    self._add_draw(name)
        return Parts(
            [function.__name__, code, (function.__defaults__, function.__kwdefaults__ or None), vars(function)]
        )

    def _follow(self, variable: str, label: str, reference: Reference) -> None:
        value = reference.value
        if reference.only_appends:
            self.logs[id(value)] = value
            return
        if isinstance(value, type) and not reference.rest and not libraries.name_of(value):
            self._mentioned.update(_CONSTRUCTORS)  # the class may be called
        owner = reference.links[-2].value if len(reference.links) > 1 else None
        if owner and libraries.is_library(owner) and not isinstance(value, ModuleType):
            self.findings.append(("member", owner.__name__, reference.name))
            if not callable(value) and not libraries.is_pure(owner.__name__, reference.name):
                return  # such as os.environ
        self._describe(variable, f"{reference.name} of {label}", [value])

    def _add_draw(self, name: str) -> None:
        self.findings.append(("draw", name))
        self._describe(_PROCESS, name, libraries.process_generators())


def _digests(walk: _Walk) -> dict[str, str]:
    """One for each variable, so that a message can say which has changed."""
    return {name: hashlib.sha256("".join(texts).encode()).hexdigest() for name, texts in walk.descriptions.items()}


def _unseen(findings: list[_Finding]) -> Iterator[str]:
    for finding in findings:
        match finding:
            case "member" | "instance", module, name if not libraries.is_pure(module, name):
                yield _dotted(module, name)
            case "module", name if name not in libraries.WHOLLY_PURE:
                yield f"the module {name}"
            case "function", function:
                names = names_in(function.__code__)
                specials = {name for name in names.attributes if name.startswith("__")}
                yield from sorted(names.unknown | specials - {*_HARMLESS_SPECIALS.split(), *_CONSTRUCTORS})
            case "draw", name:
                yield name
            case "opaque", _, value:
                yield f"an object of type {type(value).__name__}"


def _draws(findings: list[_Finding]) -> Iterator[str]:
    for finding in findings:
        match finding:
            case "member", module, name if libraries.is_random(module) or libraries.uses_entropy(module, name):
                yield _dotted(module, name)
            case "draw", name:
                yield name
            case "generator", generator:
                yield f"a generator of type {type(generator).__name__}"


def _varies(findings: list[_Finding]) -> Iterator[str]:
    """Each text completes "it ..."."""
    for finding in findings:
        match finding:
            case "member", module, name if libraries.is_clock(module, name) or libraries.uses_entropy(module, name):
                yield f"calls {name}, which reads the time or makes random numbers of its own"
            case "function", function if assigned := names_in(function.__code__).assigned:
                yield f"keeps state between calls, in {min(assigned)}"
            case "generator", random.SystemRandom():
                yield "draws on a SystemRandom"
            case "opaque", _, value if is_consumed_by_use(value):
                yield f"draws on a {type(value).__name__}"


def _shared(walk: _Walk) -> Iterator[str]:
    for index, finding in enumerate(walk.findings):
        match finding:
            case "member", *member if _dotted(*member) in _DYNAMIC_IMPORTS and index < len(walk.findings_in_use):
                yield f"what it finds through {_dotted(*member)}"
            case "opaque", variable, value if not (_carries_no_state(value) or is_copyable_file(value)):
                yield described(value, variable)


def _of_kind(findings: list[_Finding], *kinds: str) -> list[tuple[Any, ...]]:
    return [finding[1:] for finding in findings if finding[0] in kinds]


def is_consumed_by_use(value: Any) -> bool:
    """Whether each use changes what the next one gets, as with a Python generator."""
    return isinstance(value, Iterator) and not hasattr(value, "write")


def is_copyable_file(value: Any) -> bool:
    """Whether this is a file in memory, or a read-only text file. A copy gets all that it holds."""
    if isinstance(value, (io.StringIO, io.BytesIO)):
        return not value.closed
    return isinstance(value, io.TextIOWrapper) and not value.closed and value.seekable() and not value.writable()


def described(value: Any, variable: str) -> str:
    """An opaque object, for a message."""
    what = "an open file" if isinstance(value, io.IOBase) else f"an object of type {type(value).__name__}"
    return f"{what} (in {variable})"


def _carries_no_state(value: Any) -> bool:
    """Whether this is a lock, or a file that cannot be read. Like a logger, it takes nothing from run to run."""
    return isinstance(value, _LOCKS) or (isinstance(value, io.IOBase) and (value.closed or not value.readable()))


def _dotted(module: str, name: str) -> str:
    return name if module in ("builtins", "io", "_io") else f"{module}.{name}"


def _text(value: Any) -> str:
    if type(value) is bytes:  # a large table is read many times, and a checksum is faster
        return f"bytes {zlib.crc32(value) if len(value) > 2**22 else hashlib.sha256(value).hexdigest()}"
    return hex(value) if type(value) is int else repr(value)  # repr refuses very long integers
