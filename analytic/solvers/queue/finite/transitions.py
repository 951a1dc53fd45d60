"""From blocks of transitions, each a pattern of Kronecker factors, to the transitions themselves."""

import itertools
import operator
from array import array
from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.markov.elimination import MAX_TRANSITIONS
from analytic.solvers.queue.finite.shape import Chance, Process, Rates, too_large, value_of
from analytic.solvers.queue.finite.station import Turnovers

# What a change of content does to the phases. A content is a block of states: one for each choice of all its phases.
#
# Its processes are the arrival streams and then each hop's services, and the last one's phase varies fastest. A change
# is
# the Kronecker product of what it does to each process: a pattern of factors, each a vector or matrix of the queue's.

Processes = tuple[Process, ...]
Layout = tuple[Processes, ...]  # the services in progress at each hop


class Factor(NamedTuple):
    """A part of the queue's rates, and how far a step in its row and column moves the origin and the target."""

    part: int
    columns: int  # 0 for a vector, whose index is both row and column
    origin_stride: int
    target_stride: int


Pattern = tuple[Factor, ...]


def _strides(processes: list[Process]) -> list[int]:
    sizes = itertools.accumulate((process.order for process in reversed(processes)), operator.mul, initial=1)
    return [*sizes][-2::-1]


def inner_patterns(streams: Processes, layout: Layout) -> tuple[Pattern, ...]:
    """The changes of phase that leave a content as it is."""
    processes = [*streams, *itertools.chain(*layout)]
    strides = _strides(processes)
    phased = [(process, stride) for process, stride in zip(processes, strides, strict=True) if process.order > 1]
    patterns = []
    for moving, (process, stride) in enumerate(phased):
        factors = [Factor(other.ones, 0, step, step) for other, step in phased]
        factors[moving] = Factor(process.moves, process.order, stride, stride)
        patterns.append(tuple(factors))
    return tuple(patterns)


def change_pattern(streams: Processes, layout: Layout, stream: int | None, turnovers: Turnovers, ends: bool) -> Pattern:
    """For an arrival of `stream`, or else the end of a service. A change that `ends` the chain has a single target."""
    before = [*streams, *itertools.chain(*layout)]
    numbers = iter(range(len(streams), len(before)))
    kept = [[next(numbers) for _ in services] for services in layout]
    processes, finished = before.copy(), None
    for turnover in turnovers:
        if turnover.left is not None:
            left = kept[turnover.hop].pop(turnover.left)
            finished = left if turnover.finished else finished
        if turnover.entered is not None and turnover.service is not None:
            kept[turnover.hop].insert(turnover.entered, len(processes))
            processes.append(turnover.service)
    after = [*range(len(streams)), *itertools.chain(*kept)]
    origins = dict(enumerate(_strides(before)))
    targets = {} if ends else dict(zip(after, _strides([processes[number] for number in after]), strict=True))

    factors = []
    for number, process in enumerate(processes):
        origin, target = origins.get(number, 0), targets.get(number, 0)
        if process.start is None and number == stream:
            factors.append(Factor(process.events, process.order, origin, target))
            continue
        if number in (stream, finished):
            factors.append(Factor(process.events, 0, origin, 0))
        elif number < len(before) and process.order > 1:
            factors.append(Factor(process.ones, 0, origin, target))
        if (number == stream or number >= len(before)) and process.start is not None and target:
            factors.append(Factor(process.start, 0, 0, target))
    return tuple(factors)


_KEPT_TRANSITIONS = 50_000


class Entries(NamedTuple):
    """A sparse matrix. A negative target is one of the chain's ends."""

    origins: Integers
    targets: Integers
    rates: Floats


class _Transitions(NamedTuple):
    """Transitions without their rates. The rate of one is its `chance` times its `product`, both given by number."""

    origins: Integers
    targets: Integers
    chance: Integers
    product: Integers
    factors: Integers  # a column for each product: the places of its factors in a table's values


class Blocks:
    """Blocks of transitions, ready to take the numbers of any queue of their shape."""

    def __init__(self, patterns: list[Pattern]) -> None:
        self._patterns, self._rows = patterns, array("q")
        self._chances: dict[Chance, int] = {}
        self._kept: tuple[bytes, _Transitions] | None = None

    def add(self, origin: int, target: int, pattern: int, chance: Chance) -> None:
        self._rows.extend((origin, target, pattern, self._chances.setdefault(chance, len(self._chances))))

    def __len__(self) -> int:
        return len(self._rows) // 4

    def entries(self, table: Rates) -> Entries:
        """A small layout is kept for the next table that has its zeros in the same places."""
        positive, kept = table.positive.tobytes(), self._kept
        layout = kept[1] if kept and kept[0] == positive else self._lay_out(table)
        if len(layout.origins) <= _KEPT_TRANSITIONS:
            self._kept = positive, layout
        rates = np.array([value_of(chance, table.chances) for chance in self._chances])[layout.chance]
        rates *= np.multiply.reduce(table.values[layout.factors])[layout.product]
        return Entries(layout.origins, layout.targets, rates)

    def _lay_out(self, table: Rates) -> _Transitions:
        origins, targets, patterns, chances = np.asarray(self._rows, np.int64).reshape(-1, 4).T
        used, patterns = np.unique(patterns, return_inverse=True)
        factors = _padded([self._patterns[number] for number in used])
        part_starts = np.cumsum([0, *(part.size for part in table.parts)])
        sizes = np.diff(table.positive.searchsorted(part_starts))[factors[..., 0]].prod(axis=1, dtype=float)
        if (transitions := sizes[patterns].sum()) > MAX_TRANSITIONS:
            raise too_large(f"{transitions:,.0f}", MAX_TRANSITIONS, "transitions")
        origin_steps, target_steps, places = _multiplied_out(factors, table.positive, part_starts)
        sizes = sizes.astype(np.int64)
        block, product = _ranges((sizes.cumsum() - sizes)[patterns], sizes[patterns])
        origins, targets = origins[block] + origin_steps[product], targets[block] + target_steps[product]
        return _Transitions(origins, targets, chances[block], product, places)


def _padded(patterns: list[Pattern]) -> Integers:
    """Short patterns are filled up with part 0, which is the number 1."""
    lengths = np.array([len(pattern) for pattern in patterns], np.int64)
    filled = np.arange(lengths.max(initial=0)) < lengths[:, None]
    fields = np.zeros((*filled.shape, len(Factor._fields)), np.int64)
    fields[filled] = np.fromiter(itertools.chain(*itertools.chain(*patterns)), np.int64).reshape(-1, fields.shape[2])
    return fields


def _multiplied_out(factors: Integers, positive: Integers, part_starts: Integers) -> tuple[Integers, ...]:
    """The entries of all the Kronecker products, pattern after pattern: origins, targets, and the factors' places.

    A pattern starts as one entry, and each factor repeats every entry for each positive value of its part.
    """
    first = positive.searchsorted(part_starts)
    pattern = np.arange(len(factors))
    origins, targets = np.zeros((2, len(pattern)), np.int64)
    places = np.zeros((0, len(pattern)), np.int64)
    for part, columns, origin_stride, target_stride in factors.transpose(1, 2, 0):
        old, chosen = _ranges(first[part][pattern], np.diff(first)[part][pattern])
        pattern, place = pattern[old], positive[chosen]
        within, width = place - part_starts[part][pattern], columns[pattern]
        row, column = np.where(width > 0, np.divmod(within, np.maximum(width, 1)), within)
        origins = origins[old] + row * origin_stride[pattern]
        targets = targets[old] + column * target_stride[pattern]
        places = np.vstack([places[:, old], place])
    return origins, targets, places


def _ranges(starts: Integers, lengths: Integers) -> tuple[Integers, Integers]:
    """For all the members of these ranges in a row: the number of the range, and the member."""
    owner = np.repeat(np.arange(len(starts)), lengths)
    return owner, np.arange(len(owner)) + (starts - (lengths.cumsum() - lengths))[owner]
