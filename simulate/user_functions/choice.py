"""Decides whether a user's functions run in Python or as compiled code, and withdraws code that proves wrong.

Compiling takes about a second. Compiling always would slow down short runs, and never compiling long ones. So functions
are compiled once the time that they have spent in Python, plus what the rest of the run would spend, exceeds that cost.
The time and the code are kept for the whole process, under the functions' digest, so many short runs compile once.
"""

import inspect
import textwrap
import traceback
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NoReturn

import numba
import numpy as np

from analytic import disciplines, policies, schedulers
from analytic.jit import Function
from analytic.rules import policy_name
from analytic.user_code.fingerprint import Inspection
from simulate.user_functions.errors import Declined, Restart, SlowFunction, Trap
from simulate.user_functions.known import Rounding
from simulate.user_functions.pipeline import as_data, unwrapped, with_given

COMPILING_SECONDS = 1.0  # about what Numba takes for a short function
_LOADING_SECONDS = 0.05  # the same for a built-in rule, which is cached on disk
ROUNDING = 1e-10  # the largest difference that is put down to rounding, relative to the largest number in an answer
_BUILT_IN = [vars(module) for module in (disciplines, policies, schedulers)]


@dataclass
class _History:
    """What the process knows of some functions from all runs so far."""

    spent: float = 0.0  # seconds in Python
    code: Any = None
    rounds: bool = False  # whether its answers may differ from Python's by rounding
    reason: str = ""  # why it stays in Python


_HISTORIES: dict[Any, _History] = {}


class Choice:
    """The choice between Python and Numba, in one run, for functions that are compiled together.

    Args:
        functions: Each with its role, such as "policy".
        arguments: An example of whatever else the code is given. Only its type matters.
        may_round: Whether the engine tolerates answers that differ from Python's by rounding.

    Attributes:
        given: The values that the functions have from `partial` and from their defaults. Compiled code calls each as
            `function(given, ...)`, so that new values need no new compilation.
        is_built_in: Whether all are aoilab's own rules.
    """

    def __init__(self, functions: Iterable[tuple[str, Function]], arguments: Any, may_round: bool = False) -> None:
        roles, wrapped = zip(*functions, strict=True)
        self._title = " or ".join(f"{role} {policy_name(each)}" for role, each in zip(roles, wrapped, strict=True))
        self._may_round, self._has_warned = may_round, False
        self.is_built_in = False
        try:
            self._functions, self.given = zip(*map(unwrapped, wrapped), strict=True)
            self._history = self._look_up(roles, _type_of((self.given, as_data(arguments, writable=True))))
        except Declined as reason:
            self._history = _History(reason=str(reason))

    def _look_up(self, roles: tuple[str, ...], kind: Any) -> _History:
        self._inspection = inspection = Inspection(self._functions)
        if inspection.draws or inspection.varies:
            raise Declined(inspection.varies or "draws its own random numbers")
        # A function under `numba.njit` counts as unseen, but Python calls the same machine code.
        if inspection.unseen and not inspection.unseen.startswith("numba"):
            raise Declined(f"uses {inspection.unseen}")
        scopes = [getattr(function, "__globals__", None) for function in self._functions]
        self.is_built_in = all(any(scope is module for module in _BUILT_IN) for scope in scopes)
        identity = self._functions if inspection.unseen else None
        return _HISTORIES.setdefault((roles, inspection.digest, identity, kind), _History())

    @property
    def code(self) -> Any:
        """What the process has compiled already, or None."""
        return self._history.code

    @property
    def rounds(self) -> bool:
        """Whether the compiled answers may differ from Python's by rounding."""
        return self._history.rounds

    def compiled(self, build: Callable[..., Any], spent: float, ahead: float) -> Any:
        """The result of `build(*numba_functions)` once compiling pays off, or None while they stay in Python.

        `spent` is the time in Python since the last call, and `ahead` what the rest of the run would take there.
        """
        history = self._history
        history.spent += spent
        pays_off = history.spent + ahead >= (_LOADING_SECONDS if self.is_built_in else COMPILING_SECONDS)
        if pays_off and history.code is None and not history.reason:
            try:
                history.code = self._build(build)
            except Exception as error:  # Numba has no one class for code that it cannot compile
                history.reason = _reason(error)
        if history.reason and ahead >= COMPILING_SECONDS:
            self._warn()
        return history.code

    def _build(self, build: Callable[..., Any]) -> Any:
        if reason := self.change():
            raise Declined(reason)
        name, rounding = self._inspection.digest[:16], Rounding()
        with warnings.catch_warnings(action="ignore"):
            code = build(*(with_given(each, place, name, rounding) for place, each in enumerate(self._functions)))
        rounding.check(self._may_round)
        self._history.rounds = bool(rounding.operation)
        return code

    def change(self) -> str:
        """Why the compiled code is outdated, or "". It has frozen the globals, and one may have changed in this run."""
        variable = "" if self.is_built_in else self._inspection.changed()
        return variable and f"reads {variable}, which changes during the run"

    def compare(self, of_numba: Iterable[Any], of_python: Iterable[Any]) -> None:
        """Restart the run unless both gave the same outputs from the same input: arrays, or states of generators."""
        if not all(_agree(*pair, self.rounds) for pair in zip(of_numba, of_python, strict=True)):
            self.restart("gave another answer when compiled")

    def restart(self, cause: str | Exception) -> NoReturn:
        """Give up, and have the run start again, since the answers so far may not be Python's."""
        self.give_up(cause)
        raise Restart

    def give_up(self, cause: str | Exception) -> None:
        """Stay in Python for the rest of the process. `cause` completes "it ...", or is what the code has raised."""
        self._history.code = None
        self._history.reason = str(cause) if isinstance(cause, (str, Trap)) else f"raised {cause!r:.120} when compiled"
        self._warn()

    def _warn(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            modules = (
                str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(inspect.currentframe())
            )
            level = 1 + sum(module.startswith("simulate.") for module in modules)  # point at the user's call
            message = f"{self._title} runs in Python, which is slower: it {self._history.reason}"
            warnings.warn(message, SlowFunction, stacklevel=level)


def _agree(one: Any, other: Any, rounds: bool) -> bool:
    if not isinstance(one, np.ndarray):
        return repr(one) == repr(other)
    margin = ROUNDING * np.abs(other[np.isfinite(other)]).max(initial=0) if rounds else 0
    return one.shape == other.shape and (one.tobytes() == other.tobytes() or np.allclose(one, other, 0, margin, True))


def _type_of(value: Any) -> Any:
    try:
        return numba.typeof(value)
    except Exception:
        raise Declined("is given a value that Numba has no type for") from None


def _reason(error: Exception) -> str:
    """Why compiling failed. Numba passes a `Declined` on unchanged; of its own long reports, one line is taken."""
    if isinstance(error, Declined):
        return str(error)
    if "setitem(readonly" in str(error):
        return "changes an array that outlives the call"
    if "'NoneType' object has no attribute 'args'" in str(error):  # all that Numba says of such a `+=`
        return "changes in place an array that outlives the call, or that cannot hold the result"
    lines = [line.strip() for line in str(error).splitlines() if line.strip() and not line.startswith("Failed in")]
    calls = [f"no {line[4:]}" for line in lines if line.startswith(">>> ")]
    cause = (calls or lines or [type(error).__name__])[0]
    return f"cannot be compiled by Numba ({textwrap.shorten(cause, 100)})"
