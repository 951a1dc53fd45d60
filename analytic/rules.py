"""What a queue's policy and discipline see and may answer. All are named tuples, which compiled code can hold."""

import functools
import math
import sys
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from analytic.arrays import Floats, Integers
from analytic.errors import PolicyError

UNLIMITED = 2**53  # `State.capacity` of a queue without a limit


class State(NamedTuple):
    """The queue as a packet from `source` finds it, with every server busy."""

    source: int
    serving: int  # source of the packet longest in service
    newest: int  # source of the newest waiting packet, or -1
    count: int  # type: ignore[assignment]  # packets held, those in service included
    capacity: int
    elapsed: float  # that packet's time in service so far
    age: float  # the age of what this hop has passed on from the arriving source


class Decision(NamedTuple):
    """The probability of each action."""

    preempt: float
    replace: float
    join: float
    drop: float
    refresh: float = 0.0


PREEMPT = Decision(1.0, 0.0, 0.0, 0.0)
REPLACE = Decision(0.0, 1.0, 0.0, 0.0)
JOIN = Decision(0.0, 0.0, 1.0, 0.0)
DROP = Decision(0.0, 0.0, 0.0, 1.0)
REFRESH = Decision(0.0, 0.0, 0.0, 0.0, 1.0)


class Packet(NamedTuple):
    """A waiting packet, as a discipline sees it when a server is free."""

    source: int
    place: int  # 0 is first in line
    waited: float  # at this hop
    age: float  # of its source, as in `State`
    turn: int  # services that this hop has started so far


Policy = Callable[[State], Decision]
Discipline = Callable[[Packet], float]


def chance(p: float, a: Decision, b: Decision) -> Decision:
    """Decision `a` with probability p, else `b`."""
    if not 0 <= p <= 1:
        raise ValueError("chance needs a probability in [0, 1]")
    q = 1.0 - p
    return Decision(
        p * a.preempt + q * b.preempt,
        p * a.replace + q * b.replace,
        p * a.join + q * b.join,
        p * a.drop + q * b.drop,
        p * a.refresh + q * b.refresh,
    )


def offer_to_numba(*functions: Callable[..., Any]) -> None:
    """Let a user's `numba.njit` function call these. Whoever has such a function has loaded Numba already."""
    if "numba" in sys.modules:
        for function in functions:
            _register(function)


@functools.cache
def _register(function: Callable[..., Any]) -> None:
    from numba.extending import register_jitable

    register_jitable(function)


def policy_name(policy: Any) -> str:
    while isinstance(policy, functools.partial):
        policy = policy.func
    return str(getattr(policy, "__name__", type(policy).__name__))


def ask(policy: Callable[..., Any], state: State, memories: tuple[Any, ...] = ()) -> Decision:
    """The policy's decision, or a PolicyError with its name and the state."""
    try:
        decision = policy(state, *memories)
    except Exception as error:
        raise PolicyError(f"policy {policy_name(policy)} raised {error!r} at {state}") from error
    if not isinstance(decision, Decision):
        raise PolicyError(
            f"policy {policy_name(policy)} returned {decision!r:.60} at {state}; "
            "a decision is DROP, JOIN, REPLACE, REFRESH, PREEMPT or chance(p, a, b)"
        )
    return decision


def rank(discipline: Callable[..., Any], packet: Packet, memories: tuple[Any, ...] = ()) -> float:
    """The discipline's rank for the packet, or a PolicyError with its name and the packet."""
    try:
        answer = discipline(packet, *memories)
        value = float(answer) if isinstance(answer, (float, int, Real, np.bool_)) else math.nan
    except Exception as error:
        raise PolicyError(f"discipline {policy_name(discipline)} raised {error!r} at {packet}") from error
    if math.isnan(value):
        raise PolicyError(
            f"discipline {policy_name(discipline)} returned {answer!r:.60} at {packet}; "
            "it must return a number, and the highest is served"
        )
    return value


# What a network's policy sees in a slot, and what it may answer.

HIGHEST, ONE_OF, EACH = range(3)


class Slot(NamedTuple):
    """The network after this slot's arrivals. Each array has an entry for each source."""

    ages: Integers
    held: Integers  # the age of the packet held: 0 if new, -1 if none
    weights: Floats
    success: Floats  # this slot's chances
    time: int


class SlotWithFeedback(NamedTuple):
    """What a policy with a memory sees: a `Slot`, and what became of each source in the slot before."""

    ages: Integers
    held: Integers
    weights: Floats
    success: Floats
    time: int
    sent: np.ndarray
    delivered: np.ndarray


class Access(NamedTuple):
    """Who transmits: `kind` is HIGHEST, ONE_OF or EACH, and `values` its scores or chances."""

    kind: int
    values: Floats


Scheduler = Callable[[Slot], Access]


def highest(scores: ArrayLike) -> Access:
    """Of the sources with a packet and a positive score, the `channels` highest transmit. Lower numbers win ties."""
    return Access(HIGHEST, np.asarray(scores, np.float64))


def one_of(chances: ArrayLike) -> Access:
    """One source transmits, drawn in proportion to the chances. If it has no packet the slot is idle."""
    return Access(ONE_OF, np.asarray(chances, np.float64))


def each(chances: ArrayLike) -> Access:
    """Each source transmits with its own chance. If more than `channels` do, all fail."""
    return Access(EACH, np.asarray(chances, np.float64))


def ask_access(
    policy: Callable[..., Any], slot: Slot | SlotWithFeedback, in_a_run: bool = False, memories: tuple[Any, ...] = ()
) -> Access:
    """The policy's answer, with a value for each source, or a PolicyError with its name and the slot.

    The policy gets copies of the arrays, and may change them. Only in a run does the slot have a number to tell.
    """
    fields: list[Any] = [field.copy() if type(field) is np.ndarray else field for field in slot]
    try:
        answer = policy(type(slot)(*fields), *memories)
    except Exception as error:
        raise slot_error(policy, f"raised {error!r}", slot, in_a_run) from error
    return checked_access(policy, answer, slot, in_a_run)


def checked_access(policy: Any, answer: Any, slot: Slot | SlotWithFeedback, in_a_run: bool) -> Access:
    if not isinstance(answer, Access):
        fault = f"returned {answer!r:.60}, not highest(scores), one_of(chances) or each(chances),"
    else:
        if answer.values.ndim == 0:
            answer = Access(answer.kind, np.full(len(slot.ages), answer.values))
        fault = _fault(answer, len(slot.ages))
    if fault:
        raise slot_error(policy, fault, slot, in_a_run)
    return answer


def _fault(access: Access, sources: int) -> str:
    kind, values = access
    if values.shape != (sources,):
        return f"gave {values.size} values for {sources} sources"
    if np.isnan(values).any():
        return "gave a NaN"
    if kind == EACH and not 0 <= values.min() <= values.max() <= 1:
        return "gave each() a chance outside [0, 1]"
    if kind == ONE_OF and not 0 <= values.min() <= values.sum() < np.inf:
        return "gave one_of() a negative or infinite chance"
    return ""


def slot_error(policy: Any, fault: str, slot: Slot | SlotWithFeedback, in_a_run: bool) -> PolicyError:
    place = f"ages {slot.ages.tolist()!r:.80}, held {slot.held.tolist()!r:.80}"
    number = f", in slot {slot.time}" if in_a_run else ""
    return PolicyError(f"policy {policy_name(policy)} {fault} at {place}{number}")
