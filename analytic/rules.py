"""What a user's rule sees, what it returns, and how its answer is checked.

    rule                   sees      returns
    a queue's policy       State     Decision: DROP, JOIN, REPLACE, REFRESH, PREEMPT, or `chance` of two of them
    a queue's discipline   Packet    a number; the waiting packet with the highest is served
    a network's policy     Slot      Access: `highest`, `one_of` or `each`

These types are named tuples, so that compiled code can use them too.
"""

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
HIGHEST, ONE_OF, EACH = range(3)  # the kinds of `Access`


class State(NamedTuple):
    """What a queue's policy sees when a packet arrives and every server is busy.

    A policy that reads `elapsed` or `age` can only be simulated.

    Attributes:
        source: The source of the arriving packet.
        serving: The source of the packet that has been in service longest.
        newest: The source of the newest waiting packet, or -1 if none waits.
        count: The number of packets at this hop, those in service included.
        capacity: The most packets that this hop holds; 2**53 if it is unlimited.
        elapsed: The longest time in service so far.
        age: The age of the arriving packet's source, as measured at the exit of this hop.

    Examples:
        >>> state = State(source=0, serving=1, newest=-1, count=1, capacity=2, elapsed=0.3, age=1.5)
        >>> policies.priority(state) == PREEMPT
        True
    """

    source: int
    serving: int
    newest: int
    count: int  # type: ignore[assignment]
    capacity: int
    elapsed: float
    age: float


class Decision(NamedTuple):
    """What a queue's policy does with an arrival that finds every server busy: a probability for each action.

    Return one of the five constants, or mix them with `chance`.

        PREEMPT   discard the packet longest in service, and take its server
        REPLACE   take a free place in the buffer; if it is full, overwrite the newest waiting packet, if there is one
        JOIN      take a free place in the buffer; if it is full, be discarded
        DROP      be discarded
        REFRESH   overwrite the last waiting packet of the same source; if there is none, as JOIN

    Examples:
        >>> queue = Queue(exponential(rate=1), exponential(rate=1), policy=lambda state: PREEMPT)
        >>> round(solve(queue).aoi.mean(), 4)
        2.0
    """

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
    """A randomised decision for a queue's policy.

    Use it in place of your own random numbers. The policy can then be solved, and a run depends on its seed alone.

    Args:
        p: The probability of decision `a`.
        a: A decision, such as PREEMPT or another `chance`.
        b: The decision that is taken with probability 1 − p.

    Returns:
        The decision that mixes the two.

    Examples:
        >>> chance(0.25, PREEMPT, DROP)
        Decision(preempt=0.25, replace=0.0, join=0.0, drop=0.75, refresh=0.0)
    """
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


class Slot(NamedTuple):
    """The network after this slot's arrivals. Each array has an entry for each source."""

    ages: Integers
    held: Integers  # the age of the packet held: 0 if new, -1 if none
    weights: Floats
    success: Floats  # the success probabilities in this slot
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
    """Who transmits: `kind` is HIGHEST, ONE_OF or EACH, and `values` its scores or probabilities."""

    kind: int
    values: Floats


Scheduler = Callable[[Slot], Access]


def highest(scores: ArrayLike) -> Access:
    """The decision of a network's policy to schedule the sources with the highest scores.

    Of the sources that hold a packet and have a positive score, the `channels` highest transmit. The lower source
    number wins a tie.

    Args:
        scores: One for each source, or one for all.

    Returns:
        The decision, for the policy to return.

    Examples:
        >>> network = Network([0.9, 0.3], lambda slot: highest(slot.ages))
        >>> round(solve(network, source="all").aoi.mean(), 4)
        3.6111
    """
    return Access(HIGHEST, np.asarray(scores, np.float64))


def one_of(chances: ArrayLike) -> Access:
    """The decision of a network's policy to schedule one source at random.

    The slot is idle if that source holds no packet, or if all the values are 0.

    Args:
        chances: A value from 0 up for each source, to which its probability is proportional.

    Returns:
        The decision, for the policy to return.

    Examples:
        >>> network = Network([1, 1], lambda slot: one_of([3, 1]))
        >>> round(solve(network, source=1).aoi.mean(), 4)
        4.0
    """
    return Access(ONE_OF, np.asarray(chances, np.float64))


def each(chances: ArrayLike) -> Access:
    """The decision of a network's policy to let each source transmit independently (random access).

    If more than `channels` sources transmit, they collide and all fail.

    Args:
        chances: The probability that a source transmits if it holds a packet: one for each source, or one for all.

    Returns:
        The decision, for the policy to return.

    Examples:
        >>> network = Network([1, 1], lambda slot: each(0.5))
        >>> round(solve(network).aoi.mean(), 4)
        4.0
    """
    return Access(EACH, np.asarray(chances, np.float64))


def ask_access(
    policy: Callable[..., Any], slot: Slot | SlotWithFeedback, in_a_run: bool = False, memories: tuple[Any, ...] = ()
) -> Access:
    """The policy's answer, with a value for each source, or a PolicyError with its name and the slot.

    The policy gets copies of the arrays, and may change them. An error gives the slot's number only in a run,
    since an exact solver asks about states and not about times.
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
        return "gave each() a probability outside [0, 1]"
    if kind == ONE_OF and not 0 <= values.min() <= values.sum() < np.inf:
        return "gave one_of() a negative or infinite probability"
    return ""


def slot_error(policy: Any, fault: str, slot: Slot | SlotWithFeedback, in_a_run: bool) -> PolicyError:
    place = f"ages {slot.ages.tolist()!r:.80}, held {slot.held.tolist()!r:.80}"
    number = f", in slot {slot.time}" if in_a_run else ""
    return PolicyError(f"policy {policy_name(policy)} {fault} at {place}{number}")
