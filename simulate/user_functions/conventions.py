"""How the compiled engines ask a scheduler, a policy and a discipline: in Python, and in Numba.

In Numba, an answer that is not allowed raises. Python is then asked, and names the fault.
"""

import struct
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.jit import Function, compiled
from analytic.models.memory import Rule
from analytic.rules import (
    EACH,
    HIGHEST,
    Access,
    Packet,
    Slot,
    SlotWithFeedback,
    State,
    ask,
    checked_access,
    rank,
    slot_error,
)
from simulate.user_functions.call import Convention
from simulate.user_functions.errors import Trap

_NOT_ALLOWED = "gave an answer that is not allowed"


class SlotArrays(NamedTuple):
    """The engine's own arrays, of which a scheduler gets copies."""

    ages: Integers
    held: Integers
    weights: Floats
    success: Floats
    clock: Integers  # one entry, the slot's number
    sent: np.ndarray
    delivered: np.ndarray


def of_scheduler(rule: Rule, live: SlotArrays, kind: Integers, values: Floats) -> Convention:
    """The engine checks the values, and asks Python where the last bit of a score might decide."""
    policy, memories = rule
    ages, held, weights, success, clock, sent, delivered = live

    def in_python() -> None:
        fields = ages.copy(), held.copy(), weights.copy(), success.copy(), clock.item()
        slot = SlotWithFeedback(*fields, sent.copy(), delivered.copy()) if memories else Slot._make(fields)
        try:
            access = policy(slot, *memories)
        except Exception as error:
            raise slot_error(policy, f"raised {error!r}", slot._replace(ages=ages, held=held), True) from error
        if type(access) is not Access or access.values.shape != values.shape:
            access = checked_access(policy, access, slot._replace(ages=ages, held=held), True)
        kind[0], values[...] = access

    copies = SlotArrays._make(array.copy() for array in live)
    return Convention("policy", rule, (live, copies), (kind, values), in_python, _scheduler, may_round=True)


def _scheduler(policy: Function) -> Function:
    def schedule(given: Any, question: Any, memories: Any, answer: Any) -> None:
        live, own = question
        _copy_slot(live, own)
        fields = own.ages, own.held, own.weights, own.success, live.clock[0]
        if len(memories) == 0:
            access = policy(given, Slot(*fields))
        else:
            access = policy(given, SlotWithFeedback(*(fields + (own.sent, own.delivered))), memories[0])  # noqa: RUF005
        kind, values = answer
        kind[0] = access.kind
        _copy_values(access.kind, access.values, values)

    return schedule


@compiled(forceinline=True, _nrt=False)
def _copy_slot(live: SlotArrays, own: SlotArrays) -> None:
    for source in range(len(live.ages)):
        own.ages[source] = live.ages[source]
        own.held[source] = live.held[source]
        own.weights[source] = live.weights[source]
        own.success[source] = live.success[source]
        own.sent[source] = live.sent[source]
        own.delivered[source] = live.delivered[source]


@compiled(forceinline=True, _nrt=False)
def _copy_values(kind: int, given: Floats, values: Floats) -> None:
    if given.ndim > 1 or (given.ndim == 1 and given.size != values.size):
        raise Trap(_NOT_ALLOWED)
    least, most = -np.inf if kind == HIGHEST else 0.0, 1.0 if kind == EACH else np.inf
    allowed = True
    for source in range(len(values)):
        values[source] = given.item() if given.ndim == 0 else given[source]
        allowed &= (least <= values[source]) & (values[source] <= most)
    if not allowed:
        raise Trap(_NOT_ALLOWED)


def of_policy(rule: Rule, state: np.ndarray, decision: Floats) -> Convention:
    """`state` has one record with the fields of a `State`."""
    policy, memories = rule
    write = struct.Struct(f"{len(decision)}d").pack_into  # several times as quick as an assignment
    buffer = decision.data

    def in_python() -> None:
        write(buffer, 0, *ask(policy, State._make(state.item()), memories))

    return Convention("policy", rule, (state,), (decision,), in_python, _policy, may_round=True)


def _policy(policy: Function) -> Function:
    def decide(given: Any, question: Any, memories: Any, answer: Any) -> None:
        seen, chances = question[0][0], answer[0]
        state = State(seen.source, seen.serving, seen.newest, seen.count, seen.capacity, seen.elapsed, seen.age)
        decision = policy(given, state, *memories)
        chances[0] = decision.preempt
        chances[1] = decision.replace
        chances[2] = decision.join
        chances[3] = decision.drop
        chances[4] = decision.refresh

    return decide


def of_discipline(rule: Rule, packet: np.ndarray, ranks: Floats) -> Convention:
    """`packet` has one record with the fields of a `Packet`, and `ranks` one entry."""
    discipline, memories = rule

    def in_python() -> None:
        ranks[0] = rank(discipline, Packet._make(packet.item()), memories)

    return Convention("discipline", rule, (packet,), (ranks,), in_python, _discipline, may_round=False)


def _discipline(discipline: Function) -> Function:
    def give_rank(given: Any, question: Any, memories: Any, answer: Any) -> None:
        seen, ranks = question[0][0], answer[0]
        ranks[0] = discipline(given, Packet(seen.source, seen.place, seen.waited, seen.age, seen.turn), *memories)
        if ranks[0] != ranks[0]:
            raise Trap(_NOT_ALLOWED)

    return give_rank
