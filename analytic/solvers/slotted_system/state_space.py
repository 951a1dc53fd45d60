"""The chain of a system whose fields are held at limits.

A field is each number in the state. Where a step takes one past its limit, either way, the chain goes to the same state
with that field at the limit. A state's moves are listed once, and serve every later cut.
"""

import gc
import math
import operator
from array import array
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from analytic.arrays import Floats, Integers
from analytic.errors import NoExactSolution
from analytic.models.slotted_system import (
    Calls,
    SlottedSystem,
    check_probability,
    names_in,
    numbers_in,
    running_sums,
    with_numbers,
)
from analytic.solvers.truncation import Budget, OutOfReach, collector_paused
from analytic.user_code.purity import FIRST_CALLS, Purity

# Every outcome of a function that draws from `luck`, with its chance.
#
# The function runs with a luck that follows a script. Past the script's end that takes the first branch of each draw,
# and
# notes the others, to be run later. The last noted is run first, so the script up to its place is still the same.

MAX_DRAWS = 2000
MAX_OUTCOMES = 100_000


class ScriptedDraws:
    """`draws` counts all that it has been asked, as a measure of work."""

    def __init__(self) -> None:
        self.draws = 0
        self._script: list[int] = []
        self._place, self._chance = 0, 1.0
        self._later: list[tuple[int, int, float]] = []  # a place in the script, its branch, and the chance so far
        self._found: list[tuple[Any, float]] = []

    def outcomes(self, function: Callable[..., Any], *arguments: Any) -> list[tuple[Any, float]]:
        """Each answer of `function(*arguments, luck)`, with its chance. An answer may come several times."""
        found = self._found = []
        later = self._later = []
        script = self._script = []
        self._chance = 1.0
        arguments += (self,)
        while True:
            self._place = 0
            answer = function(*arguments)
            self.draws += self._place
            if self._chance:
                found.append((answer, self._chance))
            if not later:
                return found
            place, branch, self._chance = later.pop()
            script[place:] = (branch,)

    def coin(self, p: float) -> bool:
        if not 0.0 < p < 1.0:
            check_probability(p)
            return bool(p >= 1)
        place = self._place
        if place == len(self._script):
            p = float(p)
            self._note(False, 1.0 - p)
            self._script.append(True)
            self._chance *= p
        self._place = place + 1
        return self._script[place]  # type: ignore[return-value]

    def pick(self, chances: Any) -> int:
        if self._place == len(self._script):
            given = list(map(float, chances))
            total = running_sums(given)[-1]
            first, *others = (index for index, chance in enumerate(given) if chance)
            for index in others:
                self._note(index, given[index] / total)
            self._script.append(first)
            self._chance *= given[first] / total
        self._place += 1
        return self._script[self._place - 1]

    @property
    def rng(self) -> NoReturn:
        raise NoExactSolution("uses luck.rng, whose outcomes cannot be listed,")

    def _note(self, branch: int, chance: float) -> None:
        if self._place >= MAX_DRAWS or len(self._found) + len(self._later) >= MAX_OUTCOMES:
            raise NoExactSolution(f"has more than {MAX_OUTCOMES:,} outcomes, or {MAX_DRAWS:,} draws for one of them,")
        self._later.append((self._place, branch, self._chance * chance))


MAX_STATES = 1_000_000
MAX_FRACTIONS = 100_000  # different numbers that are not whole; so many are taken to have no end
_SECONDS_A_MOVE, _SECONDS_A_DRAW = 2e-6, 2e-7
_BYTES_A_MOVE, _BYTES_A_STATE = 60, 400
_MOVES_BETWEEN_CHECKS = 20_000


class Chain(NamedTuple):
    """State 0 is the start. A choice is a state with one of its actions; those of a state stand together.

    Attributes:
        fields: By [state, field].
        ages: By [state, source].
        origins: Each choice's state.
        chances: The chance that the system's policy makes the choice; 1 for each, where all actions are listed.
        measures: By [choice, measure].
        moves: A sparse matrix of chances, by [choice, next state].
        holds: By [choice, field], whether the field may have to be held after it.
        peaks: By [choice, source], the chance that the age does not grow. To be held is to grow.
        rises: Likewise, that it grows.
        falls: Likewise, that it falls.
    """

    states: list[Any]
    fields: Floats
    ages: Integers
    origins: Integers
    chances: Floats
    measures: Floats
    moves: Any
    holds: Any
    peaks: Floats
    rises: Floats
    falls: Floats


class Listing:
    """The states met so far, with the moves under the system's policy, or under every action if `is_free`."""

    def __init__(self, system: SlottedSystem, is_free: bool) -> None:
        if any(isinstance(field, np.ndarray) for field in numbers_in(system.start)):
            raise NoExactSolution("a state with arrays in it can only be simulated; use tuples in their place")
        self.system, self.calls, self.budget = system, Calls(system), Budget()
        self.names = names_in(system.start)
        self.is_free, self._luck = is_free, ScriptedDraws()
        self._states, self._numbers = [system.start], {system.start: 0}
        self._unlisted = [0]
        self._fields, self._ages = array("d"), array("q")
        self._origins, self._chances, self._measures = array("i"), array("d"), array("d")
        self._ends, self._targets, self._odds = array("i", [0]), array("i"), array("d")
        self._fractions: set[float] = set()
        self._checked_moves = self._checked_fields = 0
        self._purity = Purity(system.functions(), system.start)

    def _choices(self, state: Any) -> list[tuple[Any, float]]:
        """The actions to list, each with its chance."""
        if self.is_free:
            return [(action, 1.0) for action in self.calls.allowed(state)]
        if self.system.policy is None:
            return [(self.calls.action(state, None), 1.0)]
        return self._luck.outcomes(self.calls.action, state)

    def successors(self, state: Any) -> list[Any]:
        """As they truly are, with nothing held."""
        found = []
        for action, _ in self._choices(state):
            for after, _ in self._luck.outcomes(self.calls.step, state, action):
                self.calls.check_shape(after, state, action)
                found.append(after)
        return found

    @collector_paused()
    def cut(self, limits: Sequence[float]) -> Chain:
        """No limit may be lower than at the call before."""
        stand_ins = {}
        for number in self._unlisted:  # it grows meanwhile
            state = self._states[number]
            numbers = self.calls.numbers(state)
            if number * len(limits) == len(self._fields):  # it is met for the first time
                self._fields.extend(numbers)
                self._ages.extend(self.calls.ages(state))
            if any(map(operator.gt, map(abs, numbers), limits)) and (held := _held(numbers, limits)) != list(numbers):
                stand_ins[number] = self._number(with_numbers(state, iter(held)))
            else:
                self._list(number)
        self._unlisted = list(stand_ins)
        self._purity.check(state)
        self._check()
        return self._chain(stand_ins, limits)

    def too_large(self, reason: str, fields: Sequence[int]) -> OutOfReach:
        names = list(dict.fromkeys(self.names[field] for field in fields))
        growing = f"field {names[0]} grows" if len(names) == 1 else f"fields {', '.join(names):.200} grow"
        return OutOfReach(f"it {reason}, and its {growing}")

    def _number(self, state: Any) -> int:
        count = len(self._states)
        number = self._numbers.setdefault(state, count)
        if number == count:
            self._states.append(state)
            self._unlisted.append(number)
        return number

    def _list(self, number: int) -> None:
        state, step, kind = self._states[number], self.calls.step, type(self.system.start)
        choices = self._choices(state)
        if number < FIRST_CALLS:
            step(state, choices[number % len(choices)][0], ScriptedDraws())
            self._purity.check(state)
        targets, all_odds = [], []
        for action, chance in choices:
            for after, odds in self._luck.outcomes(step, state, action):
                try:
                    target = self._numbers.get(after) if type(after) is kind else None
                except TypeError:  # it holds a list, say
                    target = None
                if target is None:
                    self.calls.check_shape(after, state, action)
                    target = self._number(after)
                targets.append(target)
                all_odds.append(odds)
            self._ends.append(len(self._targets) + len(targets))
            self._origins.append(number)
            self._chances.append(chance)
            if self.system.measures:
                self._measures.extend(self.calls.measures(state, action))
        self._targets.fromlist(targets)
        self._odds.fromlist(all_odds)
        if len(self._targets) > self._checked_moves + _MOVES_BETWEEN_CHECKS:
            self._check()

    def _check(self) -> None:
        """That the work so far is within bounds."""
        gc.collect(0)  # only what is new, which includes any garbage of the user's
        moves, states = len(self._targets), len(self._states)
        seconds = (moves - self._checked_moves) * _SECONDS_A_MOVE + self._luck.draws * _SECONDS_A_DRAW
        numbers = np.array(self._fields[self._checked_fields :])
        self._fractions.update(numbers[numbers != np.floor(numbers)].tolist())
        self._checked_moves, self._checked_fields, self._luck.draws = moves, len(self._fields), 0
        if states > MAX_STATES:
            raise self.too_large(f"has more than {MAX_STATES:,} states", self._most_varied())
        if len(self._fractions) > MAX_FRACTIONS:
            raise self.too_large(f"takes more than {MAX_FRACTIONS:,} real values", self._most_varied())
        memory = moves * _BYTES_A_MOVE + states * _BYTES_A_STATE
        try:
            self.budget.plan(seconds, memory, "")
            self.budget.spend(seconds, memory, "")
        except OutOfReach:
            raise self.too_large("has too many moves to list", self._most_varied()) from None

    def _most_varied(self) -> list[int]:
        sample = self._states[:: len(self._states) // 10_000 + 1]
        counts = [len(set(values)) for values in zip(*map(numbers_in, sample), strict=True)]
        return [field for field, count in enumerate(counts) if 2 * count > max(counts)]

    def _chain(self, stand_ins: dict[int, int], limits: Sequence[float]) -> Chain:
        count = len(self._states)
        fields, ages = np.array(self._fields).reshape(count, -1), np.array(self._ages).reshape(count, -1)
        origins = np.array(self._origins)
        true = csr_array((np.array(self._odds), np.array(self._targets), np.array(self._ends)), (len(origins), count))
        held = np.arange(count)
        held[list(stand_ins)] = list(stand_ins.values())

        # States that only a lower cut led to are left out.
        links = np.repeat(origins, np.diff(true.indptr)), held[true.indices]
        kept = breadth_first_order(csr_array((true.data, links), (count, count)), 0, return_predecessors=False)
        places = np.full(count, -1, np.int32)
        places[kept] = np.arange(len(kept))
        choices = np.argsort(places[origins], kind="stable")[np.count_nonzero(places[origins] < 0) :]
        true, origins = true[choices], origins[choices]

        # By [move, source], and by [choice, move].
        growth = ages.take(true.indices, axis=0) - np.repeat(ages[origins], np.diff(true.indptr), axis=0)
        odds = csr_array((true.data, np.arange(true.nnz), true.indptr))

        return Chain(
            states=[self._states[number] for number in kept.tolist()],
            fields=fields[kept],
            ages=ages[kept],
            origins=places[origins],
            chances=np.array(self._chances)[choices],
            measures=np.array(self._measures).reshape(len(self._origins), -1)[choices],
            moves=csr_array((true.data, places[held[true.indices]], true.indptr), (len(choices), len(kept))),
            holds=true @ ((np.abs(fields) > limits) & np.isfinite(fields)) > 0,
            peaks=odds @ (growth <= 0),
            rises=odds @ (growth > 0),
            falls=odds @ (growth < 0),
        )


def size_of(value: float) -> float:
    """What a field's limit bounds. Infinity is a mark, as for "no packet", and is never held."""
    return abs(value) if math.isfinite(value) else 0


def _held(numbers: Sequence[float], limits: Sequence[float]) -> list[float]:
    pairs = zip(numbers, limits, strict=True)
    return [min(max(value, -limit), limit) if size_of(value) else value for value, limit in pairs]
