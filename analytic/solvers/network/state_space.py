"""The chain of a network's states, grown from the first slot on by wherever the most probability flows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.errors import NoExactSolution, PolicyError
from analytic.jit import kernel
from analytic.solvers.discrete_time.stationary import ClosedClass, Mask
from analytic.solvers.network.dynamics import AGE, FAR, HELD, Decider, Dynamics, Sending, can_deliver, is_monotone
from analytic.solvers.truncation import Budget

# Numbers for states, in the order in which they are first seen.


class Numbering:
    """A hash table of equally shaped arrays of whole numbers, which takes a whole batch at a time."""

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
        if self.count + len(states) > len(self._rows):
            known = self._rows[: self.count]
            self._rows = np.zeros((2 * (self.count + len(states)), known.shape[1]), np.int32)
            self._table = np.full(2 * len(self._rows), -1, np.int32)
            self.count = 0
            self._enter(known)
        return self._enter(states.reshape(len(states), -1))

    def _enter(self, rows: Integers) -> Integers:
        numbers = np.zeros(len(rows), np.int32)
        homes = ((rows @ self._multipliers) >> 24) % len(self._table)
        self.count = _look_up(rows, homes, self._table, self._rows, self.count, numbers)
        return numbers


@kernel(lambda rows, *rest: rows.size)
def _look_up(rows: Integers, homes: Integers, table: Integers, known: Integers, count: int, numbers: Integers) -> int:
    for row in range(len(rows)):
        place = homes[row]
        while True:
            number = table[place]
            if number < 0:
                number = table[place] = count
                count += 1
                for column in range(rows.shape[1]):
                    known[number, column] = rows[row, column]
                break
            column = 0
            while column < rows.shape[1] and known[number, column] == rows[row, column]:
                column += 1
            if column == rows.shape[1]:
                break
            place = (place + 1) % len(table)
        numbers[row] = number
    return count


# Whether a source starves, so that one state may stand for all its ages from a cut on.
#
# The policy is asked about true ages only, so no cut can change its decisions. The one exception is a source that
# starves, whose age never stops growing. Once it reaches its cut it is far. If the policy tells some far ages apart, or
# lets the source deliver, the cut was too low. The built-in schedulers are monotone in each age, so their answers at
# the
# cut and at a huge age are a proof. A user's policy is asked at many more ages, which is none.

_FIRST_CUT = 16
_SEARCHED = 10_000  # ages in a row
_HUGE = 2**50
_EXTREMES = (0, 1), (_HUGE, 1), (_HUGE, _HUGE), (0, _HUGE)

# How far past their cuts the far ages are shown to be, and how much more for each of their rank.
Showing = tuple[Integers | int, int]


class FarAges:
    """`spend` is called with the number of states before the policy is asked about them."""

    def __init__(self, dynamics: Dynamics, decider: Decider, spend: Callable[[int], None]) -> None:
        self._dynamics, self._decider, self._spend = dynamics, decider, spend
        sources = len(dynamics.followed)
        self.cuts = np.full(sources, _FIRST_CUT + 2 * sources)
        self.are_met = np.zeros(sources, bool)
        self._searched: set[bytes] = set()

    def keep_above(self, served: Integers) -> None:
        """A source that still delivers at such an age is not starving, so its cut stays out of the way."""
        self.cuts = np.where(self.are_met, self.cuts, np.maximum(self.cuts, served + _FIRST_CUT))

    def raise_cuts(self, sources: Mask) -> None:
        self.cuts[sources] *= 4
        self.are_met[sources] = False

    def sending(self, states: Integers, showing: Showing = (0, 1)) -> Sending:
        ages, held = states[:, AGE].astype(np.int64), states[:, HELD]
        if self.are_met.any():
            beyond, gap = showing
            shown = np.maximum(self.cuts, held + 1) + np.reshape(beyond, (-1, 1)) + gap * (ages - FAR)
            ages = np.where(ages >= FAR, shown, ages)
        return self._decider.sending(ages, held, self._dynamics.success(states))

    def that_matter(self, states: Integers, showings: Sequence[Showing] = _EXTREMES) -> Mask:
        """By [state, source], the far ages whose cut is too low, as the policy's answers to these showings tell."""
        far = states[:, AGE] >= FAR
        if not (rows := far.any(axis=1)).any():
            return far
        states, answers = states[rows], []
        delivers = np.zeros((len(states), len(self.cuts)), bool)
        for showing in showings:
            self._spend(len(states))
            try:
                with np.errstate(all="ignore"):
                    sending = self.sending(states, showing)
            except NoExactSolution:
                raise
            except PolicyError:
                return far  # the policy may never meet these ages; if it does, a higher cut shows its fault
            outcomes = self._dynamics.outcomes(states, sending)
            np.logical_or.at(delivers, outcomes.origins, outcomes.delivered)
            answers.append(np.column_stack(sending))
        delivers &= far[rows]
        varies = np.any(np.not_equal(answers, answers[0]), axis=(0, 2))[:, None]
        far[rows] = np.where(delivers.any(axis=1, keepdims=True), delivers, far[rows] & varies)
        return far

    def search(self, states: Integers, chances: Floats) -> Mask:
        """The sources whose cut is too low, as a user's policy tells in the likely states of a closed class."""
        far = states[0, AGE] >= FAR
        key = (far * self.cuts).tobytes()
        if far.any() and not self._decider.is_batched and self._dynamics.alone is None and key not in self._searched:
            self._searched.add(key)
            beyond = np.append(1 + np.arange(_SEARCHED), np.geomspace(_SEARCHED, _HUGE, 100).astype(np.int64))
            drawn = np.random.default_rng(0).choice(states, len(beyond), p=chances)
            for part in np.split(np.arange(len(beyond)), [100, 1000]):
                if (too_low := self.that_matter(drawn[part], [(0, 1), (beyond[part], 1)])).any():
                    return too_low.max(axis=0)
        return np.zeros_like(far)

    def caveat(self, source: int) -> str:
        """What every answer must say if this source is far for ever; nothing, if that proves it to starve."""
        network = self._dynamics.network
        if self._dynamics.alone is not None or is_monotone(network, source) or not can_deliver(network, source):
            return ""
        return (
            f"source {source} is taken to starve, which is not proved: the policy was asked at ages up to "
            f"{self.cuts[source] + _SEARCHED:,} and a few beyond, and never served it"
        )


_BATCH_ENTRIES = 500_000
_LONG_WAIT = 64  # slots

# Seconds: for a batch, for a state, for each source of each move, and for a question to a user's policy.
_A_BATCH, _A_STATE, _AN_ENTRY, _A_QUESTION = 2.5e-4, 1e-6, 1e-7, 2e-5


class Moves(NamedTuple):
    origins: Integers
    targets: Integers
    chances: Floats


class Exploration:
    """State 0 is the moment before the first slot. A state is open until its moves are known.

    Attributes:
        sending: By [state, source], the chance of a transmission.
        delivering: The same for a delivery.
        asked: How many states have had their moves found.
    """

    def __init__(self, dynamics: Dynamics, budget: Budget) -> None:
        self.dynamics, self._budget, self._decider = dynamics, budget, Decider(dynamics.network)
        self.far = FarAges(dynamics, self._decider, self._spend)
        self._sources = sources = len(dynamics.followed)
        self.asked = self._batches = 0
        self._numbering = Numbering((3, sources))
        self._numbering.numbers(np.zeros((1, 3, sources), np.int32))
        first = dynamics.first()
        self._moves = [Moves(first.origins, self._numbering.numbers(first.states), first.chances)]
        self._move_count, self._branching = 0, len(first.chances) * sources
        self._is_open, self._flow = np.zeros(1, bool), np.zeros(1)
        self.sending, self.delivering = np.zeros((2, 1, sources))
        self._make_room()

    @property
    def states(self) -> Integers:
        return self._numbering.states

    @property
    def is_open(self) -> Mask:
        return self._is_open[: self._numbering.count]

    @property
    def memory(self) -> float:
        """About the most bytes that it takes to hold the chain and solve it."""
        return 50 * self._move_count + (90 + 60 * self._sources) * self._numbering.count

    def matrix(self) -> Any:
        """The chances of the moves, as a sparse matrix."""
        from scipy.sparse import csr_array

        moves = self._all_moves()
        return csr_array((moves.chances, (moves.origins, moves.targets)), shape=(len(self.states),) * 2)

    def grow(self, inflow: Floats, threshold: float) -> None:
        """Follow the probability that flows into each open state, for as long as it is at least `threshold`."""
        self._flow[:] = 0
        self._flow[: len(inflow)] = inflow
        waiting = np.flatnonzero(inflow >= threshold)
        too_low = np.zeros(self._sources, bool)
        enough = 3 * self._budget.spent + 0.1  # so that a chain that is too large shows it early
        while len(waiting) and self._budget.spent < enough:
            size = max(_BATCH_ENTRIES // (self._branching * self._sources), 1)
            waiting = self._with_older(waiting, size)
            batch, waiting = waiting[:size], waiting[size:]
            self._spend(len(batch), self._branching)
            blocking = self.far.that_matter(self.states[batch])
            too_low |= blocking.any(axis=0)
            if len(batch := batch[~blocking.any(axis=1)]):
                waiting = np.append(waiting, self._expand(batch, threshold))
        self._decider.finish()
        self._raise_cuts(too_low)

    def finds_service(self, closed: ClosedClass) -> bool:
        """Whether a source that starves in this class turns out not to. The chain must then be solved again."""
        too_low = self.far.search(self.states[closed.states], closed.chances)
        self._raise_cuts(too_low)
        return bool(too_low.any())

    def _with_older(self, waiting: Integers, most: int) -> Integers:
        """These open states; and if they hold one age, after a long wait, those up to as long a wait older."""
        # A user's policy might fail in states that never occur.
        may_look_ahead = self._decider.is_batched or self.dynamics.alone is not None
        if self.dynamics.clocks > 1 or not may_look_ahead or 2 * len(waiting) > most:
            return waiting
        states, source = self.states[waiting], self.dynamics.followed.argmax()
        youngest = states[:, AGE, source].min()
        if youngest < _LONG_WAIT or self.far.are_met[source]:
            return waiting
        older = np.repeat(states[None], min(youngest, most // len(waiting)), axis=0)
        older[:, :, AGE, source] += np.arange(len(older), dtype=np.int32)[:, None]
        numbers = np.unique(self._numbering.numbers(older.reshape(-1, *states.shape[1:])))
        self._make_room()
        return numbers[self._is_open[numbers]]

    def _expand(self, batch: Integers, threshold: float) -> Integers:
        """Find the states' moves. Returns the open states whose flow has thereby reached the threshold."""
        states = self.states[batch]
        sending = self.far.sending(states)
        outcomes = self.dynamics.outcomes(states, sending)
        self.sending[batch] = sending.chances * (states[:, HELD] >= 0)
        self.delivering[batch] = 0
        ways, sources = np.nonzero(outcomes.delivered)
        np.add.at(self.delivering, (batch[outcomes.origins[ways]], sources), outcomes.chances[ways])
        self.far.keep_above((states[:, AGE] * (self.delivering[batch] > 0)).max(axis=0))

        found = self.dynamics.successors(states, outcomes, self.far.cuts)
        self.far.are_met |= found.states[:, AGE].max(axis=0) >= FAR
        self._branching = max(len(found.chances) // len(batch), 1)
        moves = Moves(batch[found.origins].astype(np.int32), self._numbering.numbers(found.states), found.chances)
        self._moves.append(moves)
        self._move_count += len(moves.chances)
        self._make_room()
        self._is_open[batch] = False
        self.asked += len(batch)
        entering = self._is_open[moves.targets] & (self._flow[moves.targets] < threshold)
        targets = moves.targets[entering]
        np.add.at(self._flow, targets, (self._flow[moves.origins] * moves.chances)[entering])
        return np.unique(targets[self._flow[targets] >= threshold])

    def _raise_cuts(self, sources: Mask) -> None:
        """The states from which those ages became far are open again, so nothing leads to the far ones any more."""
        if not sources.any():
            return
        moves = self._all_moves()
        far = self.states[:, AGE][:, sources].max(axis=1) >= FAR
        self._is_open[moves.origins[far[moves.targets]]] = True
        self._is_open[np.flatnonzero(far)] = True
        self._moves = [Moves(*(column[~self._is_open[moves.origins]] for column in moves))]
        self.far.raise_cuts(sources)

    def _all_moves(self) -> Moves:
        self._moves = [Moves(*map(np.concatenate, zip(*self._moves, strict=True)))]
        return self._moves[0]

    def _make_room(self) -> None:
        if self._numbering.count > len(self._flow):
            more = 2 * self._numbering.count - len(self._flow)
            self._is_open = np.append(self._is_open, np.ones(more, bool))
            self._flow = np.append(self._flow, np.zeros(more))
            self.sending = np.pad(self.sending, ((0, more), (0, 0)))
            self.delivering = np.pad(self.delivering, ((0, more), (0, 0)))

    def _spend(self, states: int, branching: int = 1) -> None:
        """Counts a batch of so many states."""
        self._batches += 1
        question = 0 if self._decider.is_batched else _A_QUESTION
        each = _A_STATE + _AN_ENTRY * branching * self._sources + question
        cause = f"more than {self.asked:,} of its states matter"
        if self._batches * _A_BATCH > self._budget.spent / 2:
            cause = f"its ages spread over more than {self._batches:,} slots, or may be infinite"
        self._budget.spend(_A_BATCH + states * each, self.memory, cause)
