"""Checks that a user's function is pure: that its answer depends on the discrete state alone.

An exact solver calls the function for each state, and builds the answers into a Markov chain. If the function keeps
state of its own, draws random numbers or reads a clock, the process is not that chain, and the solver would return the
exact solution of another model. So such a function is refused.

`CheckedFunction` checks the policy or discipline of a queue or a network, and `Purity` the functions of a slotted
system.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Generic, NoReturn, TypeVar

from analytic.errors import NoExactSolution, PolicyError
from analytic.models.base import Function
from analytic.rules import policy_name
from analytic.user_code.fingerprint import Inspection
from analytic.user_code.parts import CACHED_FUNCTION

Answer = TypeVar("Answer")

# So many first calls are each checked. Periodic state, such as a toggle, may be back at its start at a later check.
FIRST_CALLS = 4

_SPECIAL_METHODS = (
    "add sub mul truediv floordiv mod divmod pow matmul and or xor lshift rshift "
    "radd rsub rmul rtruediv rfloordiv rmod rdivmod rpow rmatmul rand ror rxor rlshift rrshift "
    "lt le eq ne gt ge hash bool int float complex index neg pos abs invert round trunc floor ceil "
    "format str repr bytes len iter getitem contains call getattribute array array_ufunc array_function"
)


class Purity:
    """Checks that a slotted system's functions keep all memory in the state, and draw only from the random stream.

    It raises a PolicyError at once for what their code shows, and in `check` for what the calls so far have changed.
    """

    def __init__(self, functions: Iterable[tuple[str, Function]], start: Any) -> None:
        self._inspections = [(f"{role} {policy_name(function)}", Inspection(function)) for role, function in functions]
        for title, inspection in self._inspections:
            if inspection.draws:
                _refuse(title, f"draws its own random numbers, from {inspection.draws}", start)
            if inspection.varies:
                _refuse(title, inspection.varies, start)

    def check(self, state: Any) -> None:
        for title, inspection in self._inspections:
            if variable := inspection.changed():
                _refuse(title, f"keeps state between calls, in {variable}", state)


def _refuse(title: str, fault: str, state: Any) -> NoReturn:
    raise PolicyError(f"{title} {fault}, at {state!r:.200}; keep all memory in the state, and draw only from `luck`")


class VaryingAnswers(NoExactSolution, PolicyError):
    """A function's answer depends on more than its argument."""


class _ClockRead(BaseException):
    """Not an Exception, so that the function's own `except Exception` does not catch it."""


def _unusable(name: str, reads: list[str]) -> object:
    """A stand-in for a clock field. It adds its name to `reads` and raises at every use, `isinstance` included."""

    def use(*arguments: object, **keywords: object) -> NoReturn:
        reads.append(name)
        raise _ClockRead

    return type("Clock", (), {f"__{method}__": use for method in _SPECIAL_METHODS.split()})()


def _uncached(function: Any) -> Any:
    """The function without its cache, which would hash the clock fields even if no answer depends on them."""
    if type(function) is functools.partial:
        return functools.partial(_uncached(function.func), *function.args, **function.keywords)
    return function.__wrapped__ if isinstance(function, CACHED_FUNCTION) else function


class CheckedFunction(Generic[Answer]):
    """Calls one policy or discipline for an exact solver. Call `finish` after the last `answer`.

    A clock field, such as `age` or `elapsed`, is no part of the chain's state. The function gets a real `State`,
    `Packet` or `Slot`, but its clock fields hold stand-ins that raise at any use.

    Args:
        role: What messages call the function, such as "policy".
        function: The user's function.
        ask: Calls the function with a record, and validates the answer.
        clocks: For each clock field, some real values that it could have; equally many for all.
        same: Whether two answers are equal.
    """

    def __init__(
        self,
        role: str,
        function: Any,
        ask: Callable[[Any, Any], Answer],
        clocks: Mapping[str, Sequence[Any]],
        same: Callable[[Answer, Answer], bool] = operator.eq,
    ) -> None:
        self._title = f"{role} {policy_name(function)}"
        self._function, self._ask, self._same = _uncached(function), ask, same
        self._reads: list[str] = []
        self._unusable = {name: _unusable(name, self._reads) for name in clocks}
        self._readings = [dict(zip(clocks, values, strict=True)) for values in zip(*clocks.values(), strict=True)]
        self._asked = 0
        self._inspection = Inspection(self._function)
        if self._inspection.varies:
            self._refuse(self._inspection.varies)

    def answer(self, record: Any, confirm: bool = True) -> Answer:
        """The answer for a record, whose clock fields are ignored. `confirm` checks it with real clock values too."""
        answers = [self._without_clocks(record)]
        self._asked += 1
        if self._asked <= 8 or self._asked.bit_count() == 1:  # and then at powers of 2
            self.finish()
        real = [record._replace(**reading) for reading in self._readings if confirm]
        answers += [self._ask(self._function, each) for each in real]
        if confirm and not all(self._same(answers[0], other) for other in answers[1:]):
            self._refuse(f"gives varying answers at {real[0]}")
        return answers[0]

    def finish(self) -> None:
        """Raise if the calls so far have changed anything that the function can read."""
        if variable := self._inspection.changed():
            self._refuse(f"keeps state between calls, in {variable}")

    def _without_clocks(self, record: Any) -> Answer:
        stand_in = record._make(map(self._unusable.get, record._fields, record))
        try:
            answer = self._ask(self._function, stand_in)
        except (_ClockRead, PolicyError):
            # The clock may have been used only by the message about another fault. Real values raise that again.
            self._reads.clear()
            with contextlib.suppress(_ClockRead, Exception):
                returned = self._function(stand_in)
                self._reads += [name for name, clock in self._unusable.items() if clock is returned]
            if not self._reads:
                self._ask(self._function, record._replace(**self._readings[0]))
                self._reads.append(" or ".join(self._unusable))  # C code rejected a stand-in by its type
        if self._reads:
            raise NoExactSolution(
                f"{self._title} reads {type(record).__name__.lower()}.{self._reads[0]}, a clock, "
                "which no exact solver follows; simulate instead"
            )
        return answer

    def _refuse(self, reason: str) -> NoReturn:
        raise VaryingAnswers(
            f"{self._title} {reason}, so it has no exact solution; simulate instead, "
            "or leave a random choice to the decision, as in chance(p, a, b)"
        ) from None
