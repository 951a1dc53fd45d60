"""The compiled engine of a slotted system: one Numba loop, compiled together with the user's functions.

Here all the work of a slot is the user's code, so nothing can be compiled beforehand, and calling it back from a
compiled loop would gain nothing. The engine therefore runs whole chunks of slots either in the loop, or in Python by
`reference.SystemState`. `user_functions.choice` decides which.

The loop mirrors `SystemState.slot` and `RandomStream`, and gives the same sample path. Where those raise an error that
explains a fault, the loop only raises a Trap, and Python then runs the same slots again.
"""

import copy
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import carray, njit, types
from numba.extending import intrinsic, models, overload, overload_method, register_jitable, register_model
from numpy.random import SeedSequence

from analytic.arrays import Floats, Integers
from analytic.models.base import Function
from analytic.models.slotted_system import MAX_AGE, ROUNDING, SlottedSystem, has_shape, numbers_in
from simulate.slotted_system.reference import COIN_GRID, SUBSTREAMS, SlotReadings, SystemState
from simulate.splitmix import splitmix, uniform
from simulate.user_functions.choice import Choice
from simulate.user_functions.errors import Trap

_FIRST_SLOTS = 64  # run in Python, to time a slot there and to let the types of the state's fields settle
_CHECKED_SLOTS = 4  # at the beginning of each chunk, run in both ways and compared
_SLOT, _COUNT = range(2)  # the columns of `_SlotStream.drawn`

register_jitable(forceinline=True, _nrt=False)(splitmix)
register_jitable(forceinline=True, _nrt=False)(uniform)


class CompiledSystem:
    """The engine. `expected` is about how many slots will be run, which decides whether compiling pays off."""

    def __init__(self, system: SlottedSystem, seed: SeedSequence, expected: int) -> None:
        self.path = SystemState(system, seed)
        self._system, self._expected = system, expected
        self._listed = () if callable(system.actions) else system.actions
        self._keys = np.array([self.path.policy_stream.key, self.path.step_stream.key], np.uint64)
        self._choice: Any = None
        self._spent = self._seconds_per_slot = 0.0

    def advance(self, slots: int) -> SlotReadings:
        first = _FIRST_SLOTS - self.path.now
        if first >= slots:
            return self._in_python(slots)
        if first > 0:
            return SlotReadings(*map(np.hstack, zip(self._in_python(first), self.advance(slots - first), strict=True)))
        self._choice = self._choice or Choice(self._system.functions(), (self.path.state, self._listed))
        ahead = self._seconds_per_slot * (self._expected - self.path.now)
        loop = self._choice.compiled(self._build, self._spent, ahead)
        self._spent = 0.0
        return self._compiled(loop, slots) if loop else self._in_python(slots)

    def finish(self) -> None:
        """Call this before the slots so far become a result. It checks that nothing the functions read has changed."""
        self.path.purity.check(self.path.state)
        if self._choice and self._choice.code and (reason := self._choice.change()):
            self._choice.restart(reason)

    def _in_python(self, slots: int) -> SlotReadings:
        self.path.slot()  # not timed, since a run's first slot takes far longer than the others
        start = time.perf_counter()
        for _ in range(slots - 1):
            self.path.slot()
        seconds = time.perf_counter() - start
        self._spent, self._seconds_per_slot = self._spent + seconds, seconds / max(slots - 1, 1)
        return self.path.readings()

    def _build(self, *functions: Function) -> Function:
        loop = _slot_loop([role for role, _ in self._system.functions()], functions)
        self._in_numba(loop, 0)  # Numba compiles at the first call
        return loop

    def _compiled(self, loop: Function, slots: int) -> SlotReadings:
        checked, end = min(slots, _CHECKED_SLOTS), self.path.now + slots
        try:
            of_numba = self._in_numba(loop, checked)
            readings, state = self._in_numba(loop, slots)
            if not has_shape(state, self._system.start):  # Numba's types leave an array's length open
                raise Trap("returned another shape")
        except Exception as error:
            readings = self._in_python(slots)  # a fault of the user's is raised here, with its state
            self._choice.give_up(error)
            return readings
        self._choice.compare([_flat(*of_numba)], [_flat(self._in_python(checked), self.path.state)])
        self.path.state, self.path.now = state, end
        return readings

    def _in_numba(self, loop: Function, slots: int) -> tuple[SlotReadings, Any]:
        """The readings of the next slots, and the state after them. `self.path` is not advanced."""
        ages = np.empty((self._system.sources, slots), np.int64)
        measures = np.empty((len(self._system.measures), slots))
        drawn = np.full((2, SUBSTREAMS, 2), -1, np.int64)  # `_SlotStream.drawn` for the policy and for the step
        state = copy.deepcopy(self.path.state)
        state = loop(self._choice.given, state, self._listed, self.path.now, self._keys, drawn, ages, measures)
        return SlotReadings(ages, measures), state


def _flat(readings: SlotReadings, state: Any) -> Floats:
    """All their numbers as floats, since Numba may hold as a float what Python holds as an int."""
    return np.concatenate(numbers_in((readings, state)), axis=None, dtype=float)


def _slot_loop(roles: Sequence[str], functions: Sequence[Function]) -> Function:
    """The loop for a system's Numba functions. It fills `ages` and `measures`, and returns the next state."""
    by_role = dict(zip(roles, functions, strict=True))
    step, actions, policy, age = by_role["step"], by_role.get("actions"), by_role.get("policy"), by_role.get("age")
    measure = _no_measures
    for function in functions[len(roles) - roles.count("measure") :]:
        measure = _with_measure(measure, function)

    @njit("int64[:, ::1](CPointer(int64))")
    def borrowed(address: Any) -> Any:
        """A view without reference counts, which would slow a short step by a fifth."""
        return carray(address, (SUBSTREAMS, 2))

    @njit
    def loop(given: Any, state: Any, listed: Any, first: int, keys: Any, drawn: Any, ages: Any, measures: Any) -> Any:
        by_policy, by_step = borrowed(drawn[0].ctypes), borrowed(drawn[1].ctypes)
        for column in range(ages.shape[1]):
            slot = first + column
            _write_ages(ages, column, state.age if age is None else age(given, state))
            allowed = listed if actions is None else actions(given, state)
            if policy is None:
                action, is_allowed = allowed[0], len(allowed) == 1
            else:
                action = policy(given, state, _slot_stream(keys[0], 0, slot, by_policy))
                is_allowed = action in allowed
            if not is_allowed:
                raise Trap("chose an action that is not allowed")
            values = measure(given, state, action)
            for row in range(len(values) - 1):
                measures[row, column] = values[row + 1]
            state = step(given, state, action, _slot_stream(keys[1], COIN_GRID, slot, by_step))
        return state

    return loop


@njit(forceinline=True)
def _no_measures(given: Any, state: Any, action: Any) -> tuple[float, ...]:
    return (0.0,)  # Numba cannot index an empty tuple


def _with_measure(earlier: Any, function: Function) -> Any:
    """Numba cannot loop over functions, so each measure adds its value to those before it."""

    @njit(forceinline=True)
    def measure(given: Any, state: Any, action: Any) -> tuple[float, ...]:
        value = 1.0 * function(given, state, action)
        if not math.isfinite(value):
            raise Trap("gave a measure that is not finite")
        return (*earlier(given, state, action), value)

    return measure


@njit(forceinline=True, _nrt=False)
def _write_ages(ages: Any, column: int, answer: Any) -> None:
    each = _as_sequence(answer)
    if len(each) != len(ages):
        raise Trap("gave another number of ages")
    for source in range(len(each)):
        if not (0 <= each[source] < MAX_AGE and each[source] == int(each[source])):
            raise Trap("gave an age that is not a non-negative integer")
        ages[source, column] = each[source]


def _as_sequence(answer: Any) -> Any:
    return answer if np.ndim(answer) else (answer,)


@overload(_as_sequence)
def _as_sequence_by_type(answer: Any) -> Any:
    def alone(answer: Any) -> Any:
        return (answer,)

    def as_it_is(answer: Any) -> Any:
        return answer

    return alone if isinstance(answer, (types.Number, types.Boolean)) else as_it_is


# The random stream in Numba.


class _SlotStream(NamedTuple):
    """A `RandomStream` in one slot. `drawn` has for each substream the last slot with a draw, and its draws in it."""

    bits: np.uint64
    grid: int
    slot: int
    drawn: Integers


class _StreamType(types.NamedTuple):
    """Its Numba type, with `coin` and `pick`. As methods of all named tuples, they would hide fields of those names."""


register_model(_StreamType)(models.TupleModel)


@intrinsic
def _with_methods(typing_context: Any, stream: Any) -> Any:
    def same_value(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, stream, arguments[0])
        return arguments[0]

    return _StreamType(stream.types, _SlotStream)(stream), same_value


@njit(forceinline=True)
def _slot_stream(key: np.uint64, grid: int, slot: int, drawn: Integers) -> Any:
    return _with_methods(_SlotStream(splitmix(key, np.uint64(slot)), grid, slot, drawn))


@overload_method(_StreamType, "coin", jit_options={"forceinline": True})
def _coin(stream: Any, p: Any) -> Any:
    def coin(stream: Any, p: Any) -> Any:
        if not -ROUNDING <= p <= 1 + ROUNDING:
            raise Trap("gave a coin a probability outside [0, 1]")
        return _uniform(stream, int(p * stream.grid + 0.5)) < p

    return coin


@overload_method(_StreamType, "pick", jit_options={"forceinline": True})
def _pick(stream: Any, chances: Any) -> Any:
    def pick(stream: Any, chances: Any) -> Any:
        total = 0.0
        for weight in chances:
            total += weight if weight >= 0 else math.nan
        if not 0 < total < math.inf:
            raise Trap("gave `pick` invalid probabilities")
        drawn = _uniform(stream, min(COIN_GRID + len(chances), SUBSTREAMS - 1)) * total
        index, reached = 0, 0.0
        for weight in chances:
            reached += weight
            index += reached <= drawn
        return index

    return pick


@njit(forceinline=True)
def _uniform(stream: _SlotStream, substream: int) -> float:
    drawn = stream.drawn
    count = drawn[substream, _COUNT] + 1 if drawn[substream, _SLOT] == stream.slot else 1
    drawn[substream, _SLOT], drawn[substream, _COUNT] = stream.slot, count
    return uniform(stream.bits, np.uint64(count * SUBSTREAMS + substream))
