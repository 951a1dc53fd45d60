"""How a compiled engine calls a user's function, which runs either in Python or as compiled code.

An engine takes seconds to compile, and is cached on disk. If it called the function directly, it would have to be
compiled again for every policy, and could not run one that Numba rejects. So it calls through addresses, which it reads
from a `CALL` record: it writes the arguments (the question) into arrays, runs `invoke(record)`, and reads the answer
from other arrays.

A `Call` fills in that record. It starts with the function in Python and times it, and switches to compiled code if
`choice` finds that worthwhile. From then on it spot-checks the compiled answers against Python's, at growing intervals.
"""

import hashlib
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, register_jitable

from analytic.jit import Function, compiled, source_digest
from analytic.models.memory import Rule
from simulate.user_functions.choice import Choice
from simulate.user_functions.pipeline import renamed

CALL = np.dtype(
    [
        ("countdown", np.int64),  # calls until Python next times or checks one
        ("code", np.int64),  # the address of the compiled code, or 0
        ("data", np.int64),  # and of its arguments
        ("rounds", np.bool_),  # whether its answers may differ from Python's by rounding
        ("ask", np.int64),  # the id of the Python function that answers
        ("review", np.int64),  # of the one that answers, and also times or checks the call
        ("fall_back", np.int64),  # and of the one that answers after a trap
    ],
    align=True,
)
_TIMED_CALLS = 16  # calls that are timed in Python before anything is compiled
_LONGEST_INTERVAL = 100_003  # between checks; a prime, so as not to fall in step with a periodic policy
_MAX_TRAPS = 10_000  # in a run: each leaks the arrays that the compiled code had allocated
_INT64 = ir.IntType(64)

# A built-in rule's code is cached on disk. It depends on these modules, and on the one that holds its `Convention`.
_BUILT_IN_SOURCES = (
    *(f"analytic.{name}" for name in ("rules", "policies", "schedulers", "disciplines")),
    *(f"{__package__}.{name}" for name in ("call", "guard", "known", "pipeline")),
)
_function: Any = None  # `_Entry` gives each copy of `_raising` and `_catching` its own values of these two
_kind: Any = None


@register_jitable(forceinline=True, _nrt=False)
def invoke(call: Any) -> None:
    """From compiled code, call the function of that `CALL` record."""
    call.countdown -= 1
    if call.countdown < 0:
        call_python(call.review)
    elif not call.code:
        call_python(call.ask)
    elif _call_code(call.code, call.data):
        call_python(call.fall_back)


class Convention(NamedTuple):
    """The calling convention of one kind of function, such as a scheduler. It is defined beside its engine.

    Both `in_python` and `in_numba` read the arrays of `question` and write those of `answer`. For an invalid answer,
    the compiled code only raises a Trap. Python is then called, and raises an error that explains the fault.
    """

    role: str
    rule: Rule
    question: tuple[Any, ...]
    answer: tuple[np.ndarray, ...]
    in_python: Callable[[], None]
    # Given the Numba function, it returns the plain function of (given, question, memories, answer) to be compiled.
    in_numba: Callable[[Function], Function]
    may_round: bool  # whether the engine tolerates answers that differ from Python's by rounding


def calls_of(conventions: Iterable[tuple[np.void, Convention]], expected: int) -> list["Call"]:
    """Fill in a `CALL` record for each of a model's functions. Keep the result alive while the records are in use.

    `expected` is about how many calls will come. With 0 nothing is compiled, but code compiled earlier is used.

    The user's functions run compiled all together or not at all. Compiled code changes nothing but its memory, so none
    of them can then change a global that another has frozen, and a run that restarts repeats no side effect.
    """
    calls = [Call(record, convention, expected) for record, convention in conventions]
    own = [call for call in calls if not call.choice.is_built_in]
    for call in calls:
        call.begin(own if call in own else [call])
    return calls


class _Entry:
    """`function`, compiled behind a C entry point whose only argument is the address of its real arguments.

    `kind` is their Numba type, and `name` identifies the user's function that it calls. `code` is that entry point, and
    `raising` a version for Python that lets exceptions through.
    """

    def __init__(self, function: Function, kind: Any, name: str, on_disk: bool) -> None:
        sources = source_digest(*_BUILT_IN_SOURCES, function.__module__) if on_disk else ""
        name = hashlib.sha256(f"{sources}{function.__qualname__}{kind}{name}".encode()).hexdigest()[:16]
        inner = numba.njit(renamed(function, name), forceinline=True, no_cpython_wrapper=True)
        self._kind = kind
        self.raising = numba.njit(renamed(_raising, name, _function=inner, _kind=kind))
        self.code = _cfunc(renamed(_catching, name, _function=inner, _kind=kind), on_disk)
        self._store = (compiled if on_disk else numba.njit)(renamed(_store_arguments, name))

    def data(self, arguments: tuple[Any, ...]) -> np.ndarray:
        """The memory whose address the code takes. The caller must keep it and the arguments alive."""
        data = _buffer_for(self._kind)
        self._store(data.ctypes.data, arguments)
        return data


def _store_arguments(address: int, arguments: tuple[Any, ...]) -> None:
    _store(address, arguments)


def _raising(address: int) -> None:
    _function(*_load(address, _kind))


def _catching(address: int) -> int:
    """Returns 1 if the function has raised, and else 0."""
    try:
        _function(*_load(address, _kind))
    except Exception:
        return 1
    return 0


def _cfunc(function: Function, on_disk: bool) -> Any:
    if on_disk:
        with suppress(RuntimeError):  # a read-only installation without a writable home
            return numba.cfunc("int64(int64)", cache=True)(function)
    return numba.cfunc("int64(int64)")(function)


class Call:
    """Manages one function's `CALL` record during one run."""

    def __init__(self, record: np.void, convention: Convention, expected: int) -> None:
        function, self._memories = convention.rule
        self._record, self._convention, self._expected = record, convention, expected
        self._arguments = convention.question, self._memories, convention.answer
        may_round = convention.may_round and not self._memories  # a memory cannot be rolled back for Python
        self.choice = Choice([(convention.role, function)], self._arguments, may_round)
        self._callbacks = convention.in_python, self._review, self._fall_back
        record["ask"], record["review"], record["fall_back"] = map(id, self._callbacks)
        self._called = self._traps = 0
        self._interval = 1
        self._seconds: list[float] = []

    def begin(self, together: list["Call"]) -> None:
        """`together` has the calls, this one included, that run compiled only if all of them can."""
        self._together = together
        self._use_code()

    def _review(self) -> None:
        """Answer in Python, to time the function or to check its compiled code: each call at first, then ever fewer."""
        self._called += self._interval
        if self._record["code"]:
            self._check()
        else:
            self._time()
        self._interval = min(1 + self._called // 8, _LONGEST_INTERVAL)
        self._record["countdown"] = self._interval - 1

    def _time(self) -> None:
        start = time.perf_counter()
        self._convention.in_python()
        self._seconds = [*self._seconds[-_TIMED_CALLS:], time.perf_counter() - start]
        if self._expected and len(self._seconds) >= _TIMED_CALLS:
            each = statistics.median(self._seconds)
            for call in self._together:
                call.choice.compiled(call._build, each * self._interval, each * (self._expected - self._called))
            self._use_code()

    def _use_code(self) -> None:
        if not all(call.choice.code for call in self._together):
            return
        self._expected, self._called = self._expected - self._called, 0  # so that the first answers are all checked
        self._entry = entry = self.choice.code
        self._data = entry.data((self.choice.given, *self._arguments))
        self._record["rounds"] = self.choice.rounds
        self._record["code"], self._record["data"] = entry.code.address, self._data.ctypes.data

    def _build(self, function: Function) -> _Entry:
        kind = numba.typeof((self.choice.given, *self._arguments))
        return _Entry(self._convention.in_numba(function), kind, function.__qualname__, self.choice.is_built_in)

    def _check(self) -> None:
        """Call both versions from the same memory, compare them, and keep Python's answer."""
        outputs = list(_leaves((self._memories, self._convention.answer)))
        before = _states(outputs)
        is_trapped = self._entry.code.ctypes(self._data.ctypes.data)
        of_numba = _states(outputs)
        _restore(outputs, before)
        self._convention.in_python()
        if not is_trapped:
            self.choice.compare(of_numba, _states(outputs))

    def check_globals(self) -> None:
        """Call this after the user's callbacks. If they have changed what the function reads, go on in Python."""
        if self.choice.code and (reason := self.choice.change()):
            self._leave_code(reason)

    def _fall_back(self) -> None:
        """After a trap, answer in Python. If the compiled code may have half updated a memory, restart the run."""
        self._traps += 1
        if self._memories:
            self.choice.restart(self._cause())
        if self._traps == _MAX_TRAPS:
            self._leave_code(self._cause())
        self._convention.in_python()

    def _cause(self) -> str | Exception:
        """What the compiled code has raised. The engine's entry point only says that it did."""
        try:
            self._entry.raising(self._data.ctypes.data)
        except Exception as error:
            return error
        return "met a case in which Numba may differ from Python"

    def _leave_code(self, cause: str | Exception) -> None:
        self.choice.give_up(cause)
        self._record["code"], self._record["rounds"] = 0, False


def _leaves(value: Any) -> Iterator[Any]:
    """The arrays and generators in nested tuples."""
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


# What Numba has no syntax for: calling an address, and keeping a value at one.


@intrinsic
def call_python(_: Any, address: Any) -> Any:
    """Call the Python function with that `id`. What it raises, Ctrl-C too, propagates out of the engine."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        python = context.get_python_api(builder)
        result = python.call_function_objargs(builder.inttoptr(arguments[0], python.pyobj), [])
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)
        python.decref(result)

    return types.none(types.int64), emit


@intrinsic
def _call_code(_: Any, address: Any, data: Any) -> Any:
    """Call a `numba.cfunc` from an integer to an integer."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = builder.inttoptr(arguments[0], ir.FunctionType(_INT64, [_INT64]).as_pointer())
        return builder.call(function, [arguments[1]])

    return types.int64(types.int64, types.int64), emit


def _buffer_for(kind: types.Type) -> np.ndarray:
    """Memory into which a value of that Numba type can be stored."""
    context = cpu_target.target_context
    return np.zeros(1 + context.get_abi_sizeof(context.get_value_type(kind)) // 8, np.int64)


@intrinsic
def _store(_: Any, address: Any, value: Any) -> Any:
    """Write a value to an address. Python must keep its arrays and generators alive while it may be loaded."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[1], builder.inttoptr(arguments[0], arguments[1].type.as_pointer()))

    return types.none(types.int64, value), emit


@intrinsic
def _load(_: Any, address: Any, kind: Any) -> Any:
    """The value of that Numba type at an address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], context.get_value_type(signature.return_type).as_pointer())
        return _borrowed(context, builder, signature.return_type, builder.load(pointer))

    return kind.instance_type(types.int64, kind), emit


def _borrowed(context: Any, builder: Any, kind: types.Type, value: Any) -> Any:
    """The value without Numba's reference counts, since Python owns it."""
    if isinstance(kind, types.BaseTuple):
        members = zip(kind.types, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return context.make_tuple(builder, kind, [_borrowed(context, builder, *member) for member in members])
    if isinstance(kind, (types.Array, types.NumPyRandomGeneratorType)):
        model = context.data_model_manager[kind]
        return model.set(builder, value, model.get(builder, value, "meminfo").type(None), "meminfo")
    return value
