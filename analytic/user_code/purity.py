"""Asking a user's function on behalf of an exact solver, which needs one answer for each state.

The function gets a real record (a `State`, a `Packet`, a `Slot`) whose clock fields hold objects that cannot be used.
One that uses them, remembers earlier calls or draws its own random numbers has no such answer, and is refused.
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
from analytic.user_code.parts import CACHE

# A slotted system's functions depend on their arguments alone: the state is all its memory, `luck` all its chance.

FIRST_CALLS = 4  # are each checked, as a memory that goes round, such as a switch, may not show after many


class Purity:
    """Raises a PolicyError at once for what the code shows, and in `check` for what the calls so far have changed."""

    def __init__(self, functions: Iterable[tuple[str, Function]], start: Any) -> None:
        self._seen = [(f"{role} {policy_name(function)}", Inspection(function)) for role, function in functions]
        for title, seen in self._seen:
            if seen.draws:
                _refuse(title, f"draws its own random numbers, from {seen.draws}", start)
            if seen.varies:
                _refuse(title, seen.varies, start)

    def check(self, state: Any) -> None:
        for title, seen in self._seen:
            if variable := seen.changed():
                _refuse(title, f"keeps state between calls, in {variable}", state)


def _refuse(title: str, fault: str, state: Any) -> NoReturn:
    raise PolicyError(
        f"{title} {fault}, at {state!r:.200}; keep all memory in the state, and take all chance from luck"
    )


Answer = TypeVar("Answer")

_USES = (
    "add sub mul truediv floordiv mod divmod pow matmul and or xor lshift rshift "
    "radd rsub rmul rtruediv rfloordiv rmod rdivmod rpow rmatmul rand ror rxor rlshift rrshift "
    "lt le eq ne gt ge hash bool int float complex index neg pos abs invert round trunc floor ceil "
    "format str repr bytes len iter getitem contains call getattribute array array_ufunc array_function"
)


class VaryingAnswers(NoExactSolution, PolicyError):
    """A function's answer depends on more than its argument."""


class _ClockRead(BaseException):
    """Not an Exception, so that a function's own handler lets it pass."""


def _unusable(name: str, reads: list[str]) -> object:
    """An object that notes its name and raises at every use, `isinstance` included."""

    def use(*arguments: object, **keywords: object) -> NoReturn:
        reads.append(name)
        raise _ClockRead

    return type("Clock", (), {f"__{method}__": use for method in _USES.split()})()


def _uncached(function: Any) -> Any:
    """A cache would hash the clock fields, though no answer depends on that."""
    if type(function) is functools.partial:
        return functools.partial(_uncached(function.func), *function.args, **function.keywords)
    return function.__wrapped__ if isinstance(function, CACHE) else function


class Questions(Generic[Answer]):
    """One function's answers. Call `finish` after the last question.

    Args:
        role: What messages call the function, such as "policy".
        ask: Calls the function with a record, and checks the answer.
        clocks: For each clock field, real values that it could have; equally many for all.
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
        """The answer for a named tuple, whatever its clock fields hold. `confirm` asks again with real clocks."""
        answers = [self._without_clocks(record)]
        self._asked += 1
        if self._asked <= 8 or self._asked.bit_count() == 1:
            self.finish()
        real = [record._replace(**reading) for reading in self._readings if confirm]
        answers += [self._ask(self._function, each) for each in real]
        if confirm and not all(self._same(answers[0], other) for other in answers[1:]):
            self._refuse(f"gives varying answers at {real[0]}")
        return answers[0]

    def finish(self) -> None:
        """Raise if the questions so far have changed anything that the function can read."""
        if variable := self._inspection.changed():
            self._refuse(f"keeps state between calls, in {variable}")

    def _without_clocks(self, record: Any) -> Answer:
        stand_in = record._make(map(self._unusable.get, record._fields, record))
        try:
            answer = self._ask(self._function, stand_in)
        except (_ClockRead, PolicyError):
            # The use may have been that of a message about another fault. Real values show such a fault again.
            self._reads.clear()
            with contextlib.suppress(_ClockRead, Exception):
                returned = self._function(stand_in)
                self._reads += [name for name, clock in self._unusable.items() if clock is returned]
            if not self._reads:
                self._ask(self._function, record._replace(**self._readings[0]))
                self._reads.append(" or ".join(self._unusable))  # code in C rejected the object untouched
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
