"""State enumeration for a slotted system: its Markov chain, or its Markov decision process, as sparse arrays.

A *field* is one number in the state, and has a truncation level. A step that takes a field's magnitude above its level
is redirected to the same state with that field clipped to the level.

`StateSpace.truncated(levels)` is the entry point. It searches breadth first from the start, and returns a `Chain`. Each
state is expanded once, and its transitions are reused at every higher level. `ScriptedDraws` finds the outcomes of a
user's random function.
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
from analytic.solvers.truncation import OutOfReach, WorkLimit, collector_paused
from analytic.user_code.purity import FIRST_CALLS, Purity

MAX_STATES = 1_000_000
_MAX_REAL_VALUES = 100_000  # distinct non-integers in the fields; more are taken to mean a continuous state space
_MAX_OUTCOMES = 100_000  # of one call of a user's function
_MAX_DRAWS = 2000  # for one outcome

# Estimates for the `WorkLimit`, and how often it is checked.
_SECONDS_PER_TRANSITION, _SECONDS_PER_DRAW = 2e-6, 2e-7
_BYTES_PER_TRANSITION, _BYTES_PER_STATE = 60, 400
_TRANSITIONS_PER_CHECK = 20_000


class Chain(NamedTuple):
    """A truncated chain or decision process. State 0 is the start.

    A *choice* is a state–action pair. The choices are sorted by state.

    Attributes:
        states: The user's state objects.
        fields: By [state, field].
        ages: By [state, source].
        origins: Each choice's state.
        policy: The probability that the system's own policy makes the choice; 1 if all actions are enumerated.
        measures: By [choice, measure].
        transitions: The sparse transition matrix, by [choice, next state].
        truncates: By [choice, field], whether the field may be clipped in the next state.
        peaks: By [choice, source], the probability that the age does not grow. The next age is taken before clipping.
        rises: Likewise, that it grows.
        falls: Likewise, that it falls.
    """

    states: list[Any]
    fields: Floats
    ages: Integers
    origins: Integers
    policy: Floats
    measures: Floats
    transitions: Any
    truncates: Any
    peaks: Floats
    rises: Floats
    falls: Floats


class StateSpace:
    """The states found so far, with their transitions under the system's policy, or else under `all_actions`.

    Attributes:
        calls: Calls the user's functions, and checks their answers.
        names: The name of each field.
        work: The limit on time and memory, which the solvers of its chains share.
    """

    def __init__(self, system: SlottedSystem, all_actions: bool) -> None:
        if any(isinstance(field, np.ndarray) for field in numbers_in(system.start)):
            raise NoExactSolution("a state with arrays in it can only be simulated; use tuples in their place")
        self.system, self.calls, self.work = system, Calls(system), WorkLimit()
        self.names = names_in(system.start)
        self.all_actions, self._draws = all_actions, ScriptedDraws()
        self._states, self._numbers = [system.start], {system.start: 0}
        self._unexpanded = [0]
        # By state, by choice and by transition. `_ends` has the index at which each choice's transitions end.
        self._fields, self._ages = array("d"), array("q")
        self._origins, self._policy, self._measures = array("i"), array("d"), array("d")
        self._ends, self._targets, self._probabilities = array("i", [0]), array("i"), array("d")
        self._real_values: set[float] = set()
        self._checked_transitions = self._checked_fields = 0
        self._purity = Purity(system.functions(), system.start)

    def _choices(self, state: Any) -> list[tuple[Any, float]]:
        """The actions to enumerate in this state, each with its probability under the policy."""
        if self.all_actions:
            return [(action, 1.0) for action in self.calls.allowed(state)]
        if self.system.policy is None:
            return [(self.calls.action(state, None), 1.0)]
        return self._draws.outcomes(self.calls.action, state)

    def successors(self, state: Any) -> list[Any]:
        """The possible next states, without truncation. They are not recorded."""
        found = []
        for action, _ in self._choices(state):
            for after, _ in self._draws.outcomes(self.calls.step, state, action):
                self.calls.check_shape(after, state, action)
                found.append(after)
        return found

    @collector_paused()
    def truncated(self, levels: Sequence[float]) -> Chain:
        """The chain with these truncation levels, one for each field. They must not fall from call to call."""
        redirects = {}
        for number in self._unexpanded:  # the list grows during the loop
            state = self._states[number]
            numbers = self.calls.numbers(state)
            if number * len(levels) == len(self._fields):  # it is seen for the first time
                self._fields.extend(numbers)
                self._ages.extend(self.calls.ages(state))
            exceeds = any(map(operator.gt, map(abs, numbers), levels))  # a quick test, which infinity passes too
            if exceeds and (clipped := _clipped(numbers, levels)) != list(numbers):
                redirects[number] = self._number(with_numbers(state, iter(clipped)))
            else:
                self._expand(number)
        self._unexpanded = list(redirects)
        self._purity.check(state)
        self._check()
        return self._chain(redirects, levels)

    def too_large(self, reason: str, fields: Sequence[int]) -> OutOfReach:
        """The error to raise, which names the fields that grow."""
        names = list(dict.fromkeys(self.names[field] for field in fields))
        growing = f"field {names[0]} grows" if len(names) == 1 else f"fields {', '.join(names):.200} grow"
        return OutOfReach(f"it {reason}, and its {growing}")

    def _number(self, state: Any) -> int:
        """The state's number. A new state is added to those that wait to be expanded."""
        count = len(self._states)
        number = self._numbers.setdefault(state, count)
        if number == count:
            self._states.append(state)
            self._unexpanded.append(number)
        return number

    def _expand(self, number: int) -> None:
        """Records the state's choices and their transitions."""
        state, step, kind = self._states[number], self.calls.step, type(self.system.start)
        choices = self._choices(state)
        if number < FIRST_CALLS:
            step(state, choices[number % len(choices)][0], ScriptedDraws())
            self._purity.check(state)
        targets, probabilities = [], []
        for action, weight in choices:
            for after, probability in self._draws.outcomes(step, state, action):
                try:
                    target = self._numbers.get(after) if type(after) is kind else None
                except TypeError:  # it holds a list, say
                    target = None
                if target is None:
                    self.calls.check_shape(after, state, action)
                    target = self._number(after)
                targets.append(target)
                probabilities.append(probability)
            self._ends.append(len(self._targets) + len(targets))
            self._origins.append(number)
            self._policy.append(weight)
            if self.system.measures:
                self._measures.extend(self.calls.measures(state, action))
        self._targets.fromlist(targets)
        self._probabilities.fromlist(probabilities)
        if len(self._targets) > self._checked_transitions + _TRANSITIONS_PER_CHECK:
            self._check()

    def _check(self) -> None:
        """Raises OutOfReach if the enumeration has passed a limit on its size, time or memory."""
        gc.collect(0)  # only what is new, which includes any garbage of the user's
        count, states = len(self._targets), len(self._states)
        seconds = (count - self._checked_transitions) * _SECONDS_PER_TRANSITION + self._draws.draws * _SECONDS_PER_DRAW
        numbers = np.array(self._fields[self._checked_fields :])
        self._real_values.update(numbers[numbers != np.floor(numbers)].tolist())
        self._checked_transitions, self._checked_fields, self._draws.draws = count, len(self._fields), 0
        if states > MAX_STATES:
            raise self.too_large(f"has more than {MAX_STATES:,} states", self._most_varied())
        if len(self._real_values) > _MAX_REAL_VALUES:
            raise self.too_large(f"takes more than {_MAX_REAL_VALUES:,} real values", self._most_varied())
        memory = count * _BYTES_PER_TRANSITION + states * _BYTES_PER_STATE
        try:
            self.work.plan_and_spend(seconds, memory, "")
        except OutOfReach:
            raise self.too_large("has too many transitions to enumerate", self._most_varied()) from None

    def _most_varied(self) -> list[int]:
        """The fields with the most distinct values, in a sample of the states."""
        sample = self._states[:: len(self._states) // 10_000 + 1]
        counts = [len(set(values)) for values in zip(*map(numbers_in, sample), strict=True)]
        return [field for field, count in enumerate(counts) if 2 * count > max(counts)]

    def _chain(self, redirects: dict[int, int], levels: Sequence[float]) -> Chain:
        """Assembles the arrays. `redirects` maps each state above the levels to its clipped state."""
        count = len(self._states)
        fields, ages = np.array(self._fields).reshape(count, -1), np.array(self._ages).reshape(count, -1)
        origins = np.array(self._origins)
        rows = np.array(self._probabilities), np.array(self._targets), np.array(self._ends)
        unclipped = csr_array(rows, (len(origins), count))
        clipped = np.arange(count)
        clipped[list(redirects)] = list(redirects.values())

        # States that were reachable only at a lower truncation level are left out.
        edges = np.repeat(origins, np.diff(unclipped.indptr)), clipped[unclipped.indices]
        kept = breadth_first_order(csr_array((unclipped.data, edges), (count, count)), 0, return_predecessors=False)
        renumbered = np.full(count, -1, np.int32)
        renumbered[kept] = np.arange(len(kept))
        choices = np.argsort(renumbered[origins], kind="stable")[np.count_nonzero(renumbered[origins] < 0) :]
        unclipped, origins = unclipped[choices], origins[choices]
        targets = renumbered[clipped[unclipped.indices]]

        # By [transition, source], and by [choice, transition].
        growth = ages.take(unclipped.indices, axis=0) - np.repeat(ages[origins], np.diff(unclipped.indptr), axis=0)
        by_choice = csr_array((unclipped.data, np.arange(unclipped.nnz), unclipped.indptr))

        return Chain(
            states=[self._states[number] for number in kept.tolist()],
            fields=fields[kept],
            ages=ages[kept],
            origins=renumbered[origins],
            policy=np.array(self._policy)[choices],
            measures=np.array(self._measures).reshape(len(self._origins), -1)[choices],
            transitions=csr_array((unclipped.data, targets, unclipped.indptr), (len(choices), len(kept))),
            truncates=unclipped @ ((np.abs(fields) > levels) & np.isfinite(fields)) > 0,
            peaks=by_choice @ (growth <= 0),
            rises=by_choice @ (growth > 0),
            falls=by_choice @ (growth < 0),
        )


def magnitude(value: float) -> float:
    """What a truncation level bounds. Infinity is a marker, as for "no packet", and is never clipped."""
    return abs(value) if math.isfinite(value) else 0


def _clipped(numbers: Sequence[float], levels: Sequence[float]) -> list[float]:
    pairs = zip(numbers, levels, strict=True)
    return [min(max(value, -level), level) if magnitude(value) else value for value, level in pairs]


class ScriptedDraws:
    """Stands in for `luck`, to enumerate every outcome of a function by a depth-first search of its random draws.

    The function is run many times, and its draws follow a script. Past the script's end each draw takes its first
    branch, and the others are put on a stack. The last on the stack is run next, so the script up to its position is
    still valid.

    Attributes:
        draws: The number of draws so far, as a measure of work.
    """

    def __init__(self) -> None:
        self.draws = 0
        self._script: list[int] = []
        self._position, self._probability = 0, 1.0
        self._pending: list[tuple[int, int, float]] = []  # a position in the script, a branch, its probability
        self._found: list[tuple[Any, float]] = []

    def outcomes(self, function: Callable[..., Any], *arguments: Any) -> list[tuple[Any, float]]:
        """Each result of `function(*arguments, luck)`, with its probability. A result may come several times."""
        found = self._found = []
        pending = self._pending = []
        script = self._script = []
        self._probability = 1.0
        arguments += (self,)
        while True:
            self._position = 0
            answer = function(*arguments)
            self.draws += self._position
            if self._probability:
                found.append((answer, self._probability))
            if not pending:
                return found
            position, branch, self._probability = pending.pop()
            script[position:] = (branch,)

    def coin(self, p: float) -> bool:
        if not 0.0 < p < 1.0:
            check_probability(p)
            return bool(p >= 1)
        position = self._position
        if position == len(self._script):
            p = float(p)
            self._defer(False, 1.0 - p)
            self._script.append(True)
            self._probability *= p
        self._position = position + 1
        return self._script[position]  # type: ignore[return-value]

    def pick(self, chances: Any) -> int:
        if self._position == len(self._script):
            given = list(map(float, chances))
            total = running_sums(given)[-1]
            first, *others = (index for index, probability in enumerate(given) if probability)
            for index in others:
                self._defer(index, given[index] / total)
            self._script.append(first)
            self._probability *= given[first] / total
        self._position += 1
        return self._script[self._position - 1]

    @property
    def rng(self) -> NoReturn:
        raise NoExactSolution("uses luck.rng, whose outcomes cannot be enumerated,")

    def _defer(self, branch: int, probability: float) -> None:
        if self._position >= _MAX_DRAWS or len(self._found) + len(self._pending) >= _MAX_OUTCOMES:
            raise NoExactSolution(f"has more than {_MAX_OUTCOMES:,} outcomes, or {_MAX_DRAWS:,} draws for one of them,")
        self._pending.append((self._position, branch, self._probability * probability))
