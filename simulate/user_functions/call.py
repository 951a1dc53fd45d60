"""A user's function behind one record, through which a compiled engine asks it in either way.

The engine puts its question into arrays, runs `invoke(record)`, and reads the answer from other arrays.
"""

import functools
import hashlib
import inspect
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, register_jitable

from analytic.jit import compiled
from analytic.models.memory import Rule
from simulate.user_functions.choice import Choice
from simulate.user_functions.pipeline import Function, renamed

# How a compiled engine calls Python, or code that was compiled after it, and how such code finds its arguments.
#
# All go by addresses, so that the engine is compiled once for every function. Numba's cache of an engine does not
# notice
# a change here.

_WORD = ir.IntType(64)


@intrinsic
def call_python(_: Any, address: Any) -> Any:
    """Call the Python function with that `id`. What it raises, Ctrl-C too, comes out of the engine as it is."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        python = context.get_python_api(builder)
        result = python.call_function_objargs(builder.inttoptr(arguments[0], python.pyobj), [])
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)
        python.decref(result)

    return types.none(types.int64), emit


@intrinsic
def call_code(_: Any, address: Any, data: Any) -> Any:
    """Call a `numba.cfunc` from a whole number to a whole number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = builder.inttoptr(arguments[0], ir.FunctionType(_WORD, [_WORD]).as_pointer())
        return builder.call(function, [arguments[1]])

    return types.int64(types.int64, types.int64), emit


def room_for(kind: types.Type) -> np.ndarray:
    """Memory into which a value of that Numba type can be stored."""
    context = cpu_target.target_context
    return np.zeros(1 + context.get_abi_sizeof(context.get_value_type(kind)) // 8, np.int64)


@intrinsic
def store(_: Any, address: Any, value: Any) -> Any:
    """Python must keep the value's arrays and generators alive for as long as it is loaded from there."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[1], builder.inttoptr(arguments[0], arguments[1].type.as_pointer()))

    return types.none(types.int64, value), emit


@intrinsic
def load(_: Any, address: Any, kind: Any) -> Any:
    """The stored value, of that type."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], context.get_value_type(signature.return_type).as_pointer())
        return _borrowed(context, builder, signature.return_type, builder.load(pointer))

    return kind.instance_type(types.int64, kind), emit


def _borrowed(context: Any, builder: Any, kind: types.Type, value: Any) -> Any:
    """The value without Numba's counts of references, since Python owns it."""
    if isinstance(kind, types.BaseTuple):
        members = zip(kind.types, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return context.make_tuple(builder, kind, [_borrowed(context, builder, *member) for member in members])
    if isinstance(kind, (types.Array, types.NumPyRandomGeneratorType)):
        model = context.data_model_manager[kind]
        return model.set(builder, value, model.get(builder, value, "meminfo").type(None), "meminfo")
    return value


# The way into compiled code for an engine that knows only its address. That of a built-in rule is kept on disk.

# All that goes into the code of a built-in rule, besides the engine's own function.
_SOURCES = (
    *(f"analytic.{name}" for name in ("rules", "policies", "schedulers", "disciplines")),
    *(f"{__package__}.{name}" for name in ("call", "guard", "known", "pipeline")),
)
_function: Any = None  # each copy of the two functions below has its own
_kind: Any = None


class Entry:
    """`function` compiled for arguments of the Numba type `kind`. `name` tells what it calls."""

    def __init__(self, function: Function, kind: Any, name: str, on_disk: bool) -> None:
        sources = source_digest(*_SOURCES, function.__module__) if on_disk else ""
        name = hashlib.sha256(f"{sources}{function.__qualname__}{kind}{name}".encode()).hexdigest()[:16]
        inner = numba.njit(renamed(function, name), forceinline=True, no_cpython_wrapper=True)
        self._kind = kind
        self.raising = numba.njit(renamed(_raising, name, _function=inner, _kind=kind))
        self.code = _cfunc(renamed(_catching, name, _function=inner, _kind=kind), on_disk)
        self._store = (compiled if on_disk else numba.njit)(renamed(_store, name))

    def data(self, arguments: tuple[Any, ...]) -> np.ndarray:
        """What the code needs the address of. The caller keeps it and the arguments alive."""
        data = room_for(self._kind)
        self._store(data.ctypes.data, arguments)
        return data


def _store(address: int, arguments: tuple[Any, ...]) -> None:
    store(address, arguments)


def _raising(address: int) -> None:
    _function(*load(address, _kind))


def _catching(address: int) -> int:
    """It is 1 if the function has raised."""
    try:
        _function(*load(address, _kind))
    except Exception:
        return 1
    return 0


def _cfunc(function: Function, on_disk: bool) -> Any:
    if on_disk:
        with suppress(RuntimeError):  # a read-only installation without a writable home
            return numba.cfunc("int64(int64)", cache=True)(function)
    return numba.cfunc("int64(int64)")(function)


@functools.cache
def source_digest(*modules: str) -> str:
    """A digest of those modules' source, for the name of a function that is cached on disk and calls into them.

    Numba's cache notices edits to the function's own file only, so without this it would load outdated code.
    """
    source = "".join(inspect.getsource(import_module(module)) for module in modules)
    return hashlib.sha256(source.encode()).hexdigest()[:16]


CALL = np.dtype(
    [
        ("countdown", np.int64),  # questions until the next review
        ("code", np.int64),  # the address of the compiled code, or 0
        ("data", np.int64),  # and of its arguments
        ("rounds", np.bool_),  # whether the last bit of its answers may differ from Python's
        ("ask", np.int64),  # the ids of three Python functions
        ("review", np.int64),
        ("rescue", np.int64),
    ],
    align=True,
)
_TIMINGS = 16  # answers that Python gives, and that are timed, before any compiling
_LONGEST_INTERVAL = 100_003  # between reviews; a prime, lest it fall in step with a cycle of the policy's
_MAX_TRAPS = 10_000  # in a run: each leaks the arrays that the compiled code had made


@register_jitable(forceinline=True, _nrt=False)
def invoke(call: Any) -> None:
    """In compiled code, have the record's question answered."""
    call.countdown -= 1
    if call.countdown < 0:
        call_python(call.review)
    elif not call.code:
        call_python(call.ask)
    elif call_code(call.code, call.data):
        call_python(call.rescue)


class Convention(NamedTuple):
    """How one sort of function is asked. Both ways read the arrays of `question` and write those of `answer`."""

    role: str
    rule: Rule
    question: tuple[Any, ...]
    answer: tuple[np.ndarray, ...]
    in_python: Callable[[], None]
    # Given the Numba function, it returns the plain function of (given, question, memories, answer) to be compiled.
    in_numba: Callable[[Function], Function]
    may_round: bool  # whether the engine can bear an answer whose last bit differs from Python's


def calls_of(conventions: Iterable[tuple[np.void, Convention]], expected: int) -> list["Call"]:
    """Fills in a record of CALL for each of a model's functions. Keep the result for as long as they are in use.

    `expected` is about how many questions will come. With 0 nothing is compiled, but code that is there is used.

    The user's functions run compiled all together or not at all. Compiled code changes nothing but its memory, so none
    of them can then change what another has frozen, and a run that starts again repeats no side effect.
    """
    calls = [Call(record, convention, expected) for record, convention in conventions]
    own = [call for call in calls if not call.choice.is_built_in]
    for call in calls:
        call.begin(own if call in own else [call])
    return calls


class Call:
    """One function in one run."""

    def __init__(self, record: np.void, convention: Convention, expected: int) -> None:
        function, self._memories = convention.rule
        self._record, self._convention, self._expected = record, convention, expected
        self._arguments = convention.question, self._memories, convention.answer
        may_round = convention.may_round and not self._memories  # which could not be put back for Python to answer
        self.choice = Choice([(convention.role, function)], self._arguments, may_round)
        self._callbacks = convention.in_python, self._review, self._rescue
        record["ask"], record["review"], record["rescue"] = map(id, self._callbacks)
        self._asked = self._traps = 0
        self._interval = 1
        self._seconds: list[float] = []

    def begin(self, together: list["Call"]) -> None:
        self._together = together
        self._use_code()

    def _review(self) -> None:
        """Answer the first questions, and then ever fewer."""
        self._asked += self._interval
        if self._record["code"]:
            self._check()
        else:
            self._time()
        self._interval = min(1 + self._asked // 8, _LONGEST_INTERVAL)
        self._record["countdown"] = self._interval - 1

    def _time(self) -> None:
        start = time.perf_counter()
        self._convention.in_python()
        self._seconds = [*self._seconds[-_TIMINGS:], time.perf_counter() - start]
        if self._expected and len(self._seconds) >= _TIMINGS:
            each = statistics.median(self._seconds)
            for call in self._together:
                call.choice.compiled(call._build, each * self._interval, each * (self._expected - self._asked))
            self._use_code()

    def _use_code(self) -> None:
        if not all(call.choice.code for call in self._together):
            return
        self._expected, self._asked = self._expected - self._asked, 0  # so that the reviews begin anew
        self._entry = entry = self.choice.code
        self._data = entry.data((self.choice.given, *self._arguments))
        self._record["rounds"] = self.choice.rounds
        self._record["code"], self._record["data"] = entry.code.address, self._data.ctypes.data

    def _build(self, function: Function) -> Entry:
        kind = numba.typeof((self.choice.given, *self._arguments))
        return Entry(self._convention.in_numba(function), kind, function.__qualname__, self.choice.is_built_in)

    def _check(self) -> None:
        """Put the question to both from the same memory, and keep Python's answer."""
        outputs = list(_leaves((self._memories, self._convention.answer)))
        before = _states(outputs)
        is_trapped = self._entry.code.ctypes(self._data.ctypes.data)
        of_numba = _states(outputs)
        _restore(outputs, before)
        self._convention.in_python()
        if not is_trapped:
            self.choice.compare(of_numba, _states(outputs))

    def heed_globals(self) -> None:
        """After other code of the user's has run. If it has changed what the function reads, Python goes on."""
        if self.choice.code and (reason := self.choice.change()):
            self._leave_code(reason)

    def _rescue(self) -> None:
        """Python answers what the compiled code could not, unless that may have changed a memory half way."""
        self._traps += 1
        if self._memories:
            self.choice.restart(self._cause())
        if self._traps == _MAX_TRAPS:
            self._leave_code(self._cause())
        self._convention.in_python()

    def _cause(self) -> str | Exception:
        try:
            self._entry.raising(self._data.ctypes.data)
        except Exception as error:
            return error
        return "met a case in which Numba may differ from Python"

    def _leave_code(self, cause: str | Exception) -> None:
        self.choice.give_up(cause)
        self._record["code"], self._record["rounds"] = 0, False


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        for part in value:
            yield from _leaves(part)
    elif isinstance(value, (np.ndarray, np.random.Generator)):
        yield value


def _states(leaves: list[Any]) -> list[Any]:
    return [leaf.copy() if isinstance(leaf, np.ndarray) else leaf.bit_generator.state for leaf in leaves]


def _restore(leaves: list[Any], states: list[Any]) -> None:
    for leaf, state in zip(leaves, states, strict=True):
        if isinstance(leaf, np.ndarray):
            leaf[...] = state
        else:
            leaf.bit_generator.state = state
