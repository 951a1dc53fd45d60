"""The explored part of a network's Markov chain. It grows from the first slot, where the most probability flows.

The chain holds true ages, so truncating it cannot change the policy's decisions. The exception is a source that
*starves*: it stops delivering, and its age grows for ever. Its ages from a truncation level on are lumped into one.
That is valid if the policy treats all those ages alike and never lets the source deliver. Otherwise the level is
raised.

The built-in schedulers are monotone in each age, so their decisions at the level and at a huge age prove starvation. A
user's policy is called at many more ages. That is no proof, so the results carry a warning.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.errors import NoExactSolution, PolicyError
from analytic.jit import kernel
from analytic.solvers.discrete_time.stationary import Mask, RecurrentClass
from analytic.solvers.network.dynamics import (
    AGE,
    HELD,
    HUGE_AGE,
    LUMPED,
    Dynamics,
    PolicyCaller,
    Sending,
    can_deliver,
    is_monotone,
)
from analytic.solvers.truncation import WorkLimit

# Ages to try in place of the lumped ones: an offset from the truncation level, and a further step for each rank.
_Probe = tuple[Integers | int, int]

_FIRST_LEVEL = 16
_PROBED_AGES = 10_000  # consecutive ages above the level, at which a user's policy is called
_EXTREME_PROBES = (0, 1), (HUGE_AGE, 1), (HUGE_AGE, HUGE_AGE), (0, HUGE_AGE)
_BATCH_ENTRIES = 500_000
_LONG_WAIT = 64  # slots

# Estimates for the `WorkLimit`. An entry is one source in one transition, and a call is one of a user's policy.
_SECONDS_PER_BATCH, _SECONDS_PER_STATE, _SECONDS_PER_ENTRY, _SECONDS_PER_CALL = 2.5e-4, 1e-6, 1e-7, 2e-5


class _StateIndex:
    """Numbers states in the order in which they are first seen. It is a hash table that takes a batch at a time."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._rows = np.zeros((0, int(np.prod(shape))), np.int32)
        self._multipliers = np.random.default_rng(0).integers(2**62, size=self._rows.shape[1])
        self._table = np.zeros(0, np.int32)
        self.count = 0

    @property
    def states(self) -> Integers:
        return self._rows[: self.count].reshape(-1, *self._shape)

    def numbers(self, states: Integers) -> Integers:
        """The number of each state. New states are added."""
        if self.count + len(states) > len(self._rows):
            known = self._rows[: self.count]
            self._rows = np.zeros((2 * (self.count + len(states)), known.shape[1]), np.int32)
            self._table = np.full(2 * len(self._rows), -1, np.int32)
            self.count = 0
            self._enter(known)
        return self._enter(states.reshape(len(states), -1))

    def _enter(self, rows: Integers) -> Integers:
        numbers = np.zeros(len(rows), np.int32)
        hashes = ((rows @ self._multipliers) >> 24) % len(self._table)
        self.count = _look_up(rows, hashes, self._table, self._rows, self.count, numbers)
        return numbers


@kernel(lambda rows, *rest: rows.size)
def _look_up(rows: Integers, hashes: Integers, table: Integers, known: Integers, count: int, numbers: Integers) -> int:
    """Finds or inserts each row by linear probing, and fills in `numbers`. Returns the new count of known rows."""
    for row in range(len(rows)):
        bucket = hashes[row]
        while True:
            number = table[bucket]
            if number < 0:
                number = table[bucket] = count
                count += 1
                for column in range(rows.shape[1]):
                    known[number, column] = rows[row, column]
                break
            column = 0
            while column < rows.shape[1] and known[number, column] == rows[row, column]:
                column += 1
            if column == rows.shape[1]:
                break
            bucket = (bucket + 1) % len(table)
        numbers[row] = number
    return count


class _LumpedAges:
    """The level from which each source's ages are lumped, and the tests of whether that is valid.

    `spend` is called with the number of states before the policy is called in them.

    Attributes:
        levels: By source.
        are_reached: By source, whether some explored state has its age lumped at the present level.
    """

    def __init__(self, dynamics: Dynamics, caller: PolicyCaller, spend: Callable[[int], None]) -> None:
        self._dynamics, self._caller, self._spend = dynamics, caller, spend
        sources = len(dynamics.tracked)
        self.levels = np.full(sources, _FIRST_LEVEL + 2 * sources)
        self.are_reached = np.zeros(sources, bool)
        self._searched: set[bytes] = set()

    def keep_above(self, served: Integers) -> None:
        """Keeps the levels not yet reached above `served`, the ages at which the sources can still deliver."""
        self.levels = np.where(self.are_reached, self.levels, np.maximum(self.levels, served + _FIRST_LEVEL))

    def raise_levels(self, sources: Mask) -> None:
        self.levels[sources] *= 4
        self.are_reached[sources] = False

    def sending(self, states: Integers, probe: _Probe = (0, 1)) -> Sending:
        """The policy's decisions, with the probe's ages in place of the lumped ones."""
        ages, held = states[:, AGE].astype(np.int64), states[:, HELD]
        if self.are_reached.any():
            offset, gap = probe
            shown = np.maximum(self.levels, held + 1) + np.reshape(offset, (-1, 1)) + gap * (ages - LUMPED)
            ages = np.where(ages >= LUMPED, shown, ages)
        return self._caller.sending(ages, held, self._dynamics.success(states))

    def wrongly_lumped(self, states: Integers, probes: Sequence[_Probe] = _EXTREME_PROBES) -> Mask:
        """By [state, source], the lumped ages at which the source delivers, or the decision depends on the probe."""
        lumped = states[:, AGE] >= LUMPED
        if not (rows := lumped.any(axis=1)).any():
            return lumped
        states, answers = states[rows], []
        delivers = np.zeros((len(states), len(self.levels)), bool)
        for probe in probes:
            self._spend(len(states))
            try:
                with np.errstate(all="ignore"):
                    sending = self.sending(states, probe)
            except NoExactSolution:
                raise
            except PolicyError:
                return lumped  # these ages may never occur; if they do, a higher level shows the fault
            outcomes = self._dynamics.outcomes(states, sending)
            np.logical_or.at(delivers, outcomes.origins, outcomes.delivered)
            answers.append(np.column_stack(sending))
        delivers &= lumped[rows]
        varies = np.any(np.not_equal(answers, answers[0]), axis=(0, 2))[:, None]
        lumped[rows] = np.where(delivers.any(axis=1, keepdims=True), delivers, lumped[rows] & varies)
        return lumped

    def search(self, states: Integers, probabilities: Floats) -> Mask:
        """The sources whose level is too low, found by probing a user's policy in a sample of a class's states."""
        lumped = states[0, AGE] >= LUMPED
        key = (lumped * self.levels).tobytes()
        if lumped.any() and not self._caller.is_batched and self._dynamics.alone is None and key not in self._searched:
            self._searched.add(key)
            offset = np.append(1 + np.arange(_PROBED_AGES), np.geomspace(_PROBED_AGES, HUGE_AGE, 100).astype(np.int64))
            drawn = np.random.default_rng(0).choice(states, len(offset), p=probabilities)
            for part in np.split(np.arange(len(offset)), [100, 1000]):
                if (too_low := self.wrongly_lumped(drawn[part], [(0, 1), (offset[part], 1)])).any():
                    return too_low.max(axis=0)
        return np.zeros_like(lumped)

    def caveat(self, source: int) -> str:
        """The warning for every answer if this source's age stays lumped. It is empty if that proves starvation."""
        network = self._dynamics.network
        if self._dynamics.alone is not None or is_monotone(network, source) or not can_deliver(network, source):
            return ""
        return (
            f"source {source} is taken to starve, which is not proved: the policy was asked at ages up to "
            f"{self.levels[source] + _PROBED_AGES:,} and a few beyond, and never served it"
        )


class _Transitions(NamedTuple):
    origins: Integers
    targets: Integers
    probabilities: Floats


class StateSpace:
    """The states found so far, and the transitions of those that have been expanded. The others are the frontier.

    State 0 is the moment before the first slot.

    Attributes:
        sending: By [state, source], the probability of a transmission.
        delivering: By [state, source], the probability of a delivery.
        expanded: How many states have been expanded.
    """

    def __init__(self, dynamics: Dynamics, work: WorkLimit) -> None:
        self.dynamics, self._work, self._caller = dynamics, work, PolicyCaller(dynamics.network)
        self.lumped = _LumpedAges(dynamics, self._caller, self._spend)
        self._sources = sources = len(dynamics.tracked)
        self.expanded = self._batches = 0
        self._index = _StateIndex((3, sources))
        self._index.numbers(np.zeros((1, 3, sources), np.int32))
        first = dynamics.first()
        self._transitions = [_Transitions(first.origins, self._index.numbers(first.states), first.probabilities)]
        self._transition_count, self._branching = 0, len(first.probabilities) * sources
        self._is_frontier, self._flow = np.zeros(1, bool), np.zeros(1)
        self.sending, self.delivering = np.zeros((2, 1, sources))
        self._make_room()

    @property
    def states(self) -> Integers:
        return self._index.states

    @property
    def is_frontier(self) -> Mask:
        return self._is_frontier[: self._index.count]

    @property
    def memory(self) -> float:
        """An estimate of the most bytes that it takes to hold the chain and solve it."""
        return 50 * self._transition_count + (90 + 60 * self._sources) * self._index.count

    def matrix(self) -> Any:
        """The sparse transition matrix."""
        from scipy.sparse import csr_array

        origins, targets, probabilities = self._all_transitions()
        return csr_array((probabilities, (origins, targets)), shape=(len(self.states),) * 2)

    def grow(self, inflow: Floats, threshold: float) -> None:
        """Expands the frontier states whose `inflow` is at least `threshold`, and so on with their successors."""
        self._flow[:] = 0
        self._flow[: len(inflow)] = inflow
        waiting = np.flatnonzero(inflow >= threshold)
        too_low = np.zeros(self._sources, bool)
        enough = 3 * self._work.spent + 0.1  # so that a chain that is too large shows it early
        while len(waiting) and self._work.spent < enough:
            size = max(_BATCH_ENTRIES // (self._branching * self._sources), 1)
            waiting = self._with_look_ahead(waiting, size)
            batch, waiting = waiting[:size], waiting[size:]
            self._spend(len(batch), self._branching)
            blocking = self.lumped.wrongly_lumped(self.states[batch])
            too_low |= blocking.any(axis=0)
            if len(batch := batch[~blocking.any(axis=1)]):
                waiting = np.append(waiting, self._expand(batch, threshold))
        self._caller.finish()
        self._raise_levels(too_low)

    def refutes_starvation(self, recurrent: RecurrentClass) -> bool:
        """Whether a source that seems to starve in this class does not. The chain must then be solved again."""
        too_low = self.lumped.search(self.states[recurrent.states], recurrent.distribution)
        self._raise_levels(too_low)
        return bool(too_low.any())

    def _with_look_ahead(self, waiting: Integers, most: int) -> Integers:
        """These frontier states, and copies with up to twice the age, if they hold a single age that is high.

        Without them, a long wait would take one batch for each slot.
        """
        # A user's policy might fail in states that never occur.
        may_look_ahead = self._caller.is_batched or self.dynamics.alone is not None
        if self.dynamics.age_count > 1 or not may_look_ahead or 2 * len(waiting) > most:
            return waiting
        states, source = self.states[waiting], self.dynamics.tracked.argmax()
        youngest = states[:, AGE, source].min()
        if youngest < _LONG_WAIT or self.lumped.are_reached[source]:
            return waiting
        older = np.repeat(states[None], min(youngest, most // len(waiting)), axis=0)
        older[:, :, AGE, source] += np.arange(len(older), dtype=np.int32)[:, None]
        numbers = np.unique(self._index.numbers(older.reshape(-1, *states.shape[1:])))
        self._make_room()
        return numbers[self._is_frontier[numbers]]

    def _expand(self, batch: Integers, threshold: float) -> Integers:
        """Finds the states' transitions. Returns the frontier states whose inflow has thereby reached the threshold."""
        states = self.states[batch]
        sending = self.lumped.sending(states)
        outcomes = self.dynamics.outcomes(states, sending)
        self.sending[batch] = sending.probabilities * (states[:, HELD] >= 0)
        self.delivering[batch] = 0
        rows, sources = np.nonzero(outcomes.delivered)
        np.add.at(self.delivering, (batch[outcomes.origins[rows]], sources), outcomes.probabilities[rows])
        self.lumped.keep_above((states[:, AGE] * (self.delivering[batch] > 0)).max(axis=0))

        found = self.dynamics.successors(states, outcomes, self.lumped.levels)
        self.lumped.are_reached |= found.states[:, AGE].max(axis=0) >= LUMPED
        self._branching = max(len(found.probabilities) // len(batch), 1)
        origins = batch[found.origins].astype(np.int32)
        new = _Transitions(origins, self._index.numbers(found.states), found.probabilities)
        self._transitions.append(new)
        self._transition_count += len(new.probabilities)
        self._make_room()
        self._is_frontier[batch] = False
        self.expanded += len(batch)
        entering = self._is_frontier[new.targets] & (self._flow[new.targets] < threshold)
        targets = new.targets[entering]
        np.add.at(self._flow, targets, (self._flow[new.origins] * new.probabilities)[entering])
        return np.unique(targets[self._flow[targets] >= threshold])

    def _raise_levels(self, sources: Mask) -> None:
        """Raises these sources' levels. The states that led to their lumped ages return to the frontier."""
        if not sources.any():
            return
        known = self._all_transitions()
        lumped = self.states[:, AGE][:, sources].max(axis=1) >= LUMPED
        self._is_frontier[known.origins[lumped[known.targets]]] = True
        self._is_frontier[np.flatnonzero(lumped)] = True
        self._transitions = [_Transitions(*(column[~self._is_frontier[known.origins]] for column in known))]
        self.lumped.raise_levels(sources)

    def _all_transitions(self) -> _Transitions:
        self._transitions = [_Transitions(*map(np.concatenate, zip(*self._transitions, strict=True)))]
        return self._transitions[0]

    def _make_room(self) -> None:
        if self._index.count > len(self._flow):
            more = 2 * self._index.count - len(self._flow)
            self._is_frontier = np.append(self._is_frontier, np.ones(more, bool))
            self._flow = np.append(self._flow, np.zeros(more))
            self.sending = np.pad(self.sending, ((0, more), (0, 0)))
            self.delivering = np.pad(self.delivering, ((0, more), (0, 0)))

    def _spend(self, states: int, branching: int = 1) -> None:
        """Counts the work for a batch of so many states, each with `branching` successors."""
        self._batches += 1
        call = 0 if self._caller.is_batched else _SECONDS_PER_CALL
        each = _SECONDS_PER_STATE + _SECONDS_PER_ENTRY * branching * self._sources + call
        cause = f"more than {self.expanded:,} of its states matter"
        if self._batches * _SECONDS_PER_BATCH > self._work.spent / 2:
            cause = f"its ages spread over more than {self._batches:,} slots, or may be infinite"
        self._work.spend(_SECONDS_PER_BATCH + states * each, self.memory, cause)
