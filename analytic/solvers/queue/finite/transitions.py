"""Expands the changes of configuration into transitions between states, by Kronecker products.

A configuration is a block of consecutive states, one for each combination of the phases of its processes. These are the
arrival streams, followed by the services in progress at each hop. The phase of the last process varies fastest.

The block of rates for one change is its probability times a Kronecker product, with a factor for each process. Suppose
that an arrival of the phase-type stream (τ, T), whose exit rates are κ, preempts a service (σ, S) with probability p.
The block is then p·(κτ) ⊗ (1σ). A `Pattern` lists such factors by reference, so it serves any queue of the same shape.
"""

import itertools
import operator
from array import array
from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.markov.elimination import MAX_TRANSITIONS
from analytic.solvers.queue.finite.shape import Parameters, Probability, Process, too_large, value_of
from analytic.solvers.queue.finite.station import ServiceEdits

_MAX_CACHED_TRANSITIONS = 50_000

Processes = tuple[Process, ...]
Services = tuple[Processes, ...]  # the services in progress at each hop


class _Factor(NamedTuple):
    """A vector or matrix of `Parameters.parts`. Its row moves the origin by one stride, and its column the target."""

    part: int
    columns: int  # 0 for a vector, whose index serves as both row and column
    origin_stride: int
    target_stride: int


Pattern = tuple[_Factor, ...]


def phase_patterns(streams: Processes, services: Services) -> tuple[Pattern, ...]:
    """The transitions within a configuration: the terms of the Kronecker sum of its processes' hidden rates."""
    processes = [*streams, *itertools.chain(*services)]
    strides = _strides(processes)
    phased = [(process, stride) for process, stride in zip(processes, strides, strict=True) if process.order > 1]
    patterns = []
    for moving, (process, stride) in enumerate(phased):
        factors = [_Factor(other.ones, 0, step, step) for other, step in phased]
        factors[moving] = _Factor(process.hidden, process.order, stride, stride)
        patterns.append(tuple(factors))
    return tuple(patterns)


def change_pattern(
    streams: Processes, services: Services, stream: int | None, edits: ServiceEdits, absorbs: bool
) -> Pattern:
    """For an arrival of `stream`, or else a service completion. A change that `absorbs` has a single target."""
    before = [*streams, *itertools.chain(*services)]
    numbers = iter(range(len(streams), len(before)))
    kept = [[next(numbers) for _ in at_hop] for at_hop in services]
    processes, completed = before.copy(), None
    for edit in edits:
        if edit.removed is not None:
            removed = kept[edit.hop].pop(edit.removed)
            completed = removed if edit.completed else completed
        if edit.inserted is not None and edit.service is not None:
            kept[edit.hop].insert(edit.inserted, len(processes))
            processes.append(edit.service)
    after = [*range(len(streams)), *itertools.chain(*kept)]
    origins = dict(enumerate(_strides(before)))
    targets = {} if absorbs else dict(zip(after, _strides([processes[number] for number in after]), strict=True))

    # Each process causes the change, keeps its phase, is discarded (target stride 0) or starts (origin stride 0).
    factors = []
    for number, process in enumerate(processes):
        origin, target = origins.get(number, 0), targets.get(number, 0)
        if process.initial is None and number == stream:
            factors.append(_Factor(process.events, process.order, origin, target))
            continue
        if number in (stream, completed):
            factors.append(_Factor(process.events, 0, origin, 0))
        elif number < len(before) and process.order > 1:
            factors.append(_Factor(process.ones, 0, origin, target))
        if (number == stream or number >= len(before)) and process.initial is not None and target:
            factors.append(_Factor(process.initial, 0, 0, target))
    return tuple(factors)


def _strides(processes: list[Process]) -> list[int]:
    """How far the number of a state moves when the phase of each process rises by 1."""
    sizes = itertools.accumulate((process.order for process in reversed(processes)), operator.mul, initial=1)
    return [*sizes][-2::-1]


class Entries(NamedTuple):
    """A sparse matrix in coordinate form. A negative target is an absorbing state."""

    origins: Integers
    targets: Integers
    rates: Floats


class _Layout(NamedTuple):
    """Transitions without their rates. Each rate is a probability times a product of factors, both given by index."""

    origins: Integers
    targets: Integers
    probability: Integers
    product: Integers
    factors: Integers  # a column for each product: the indices of its factors in `Parameters.values`


class Blocks:
    """A sparse rate matrix as a list of blocks, which can be evaluated for any queue of one shape.

    `patterns` is the state space's own list, which grows as the blocks are added.
    """

    def __init__(self, patterns: list[Pattern]) -> None:
        self._patterns, self._rows = patterns, array("q")
        self._probabilities: dict[Probability, int] = {}
        self._cached: tuple[bytes, _Layout] | None = None

    def add(self, origin: int, target: int, pattern: int, probability: Probability) -> None:
        """`origin` and `target` are the first states of two configurations, and `pattern` indexes the patterns."""
        index = self._probabilities.setdefault(probability, len(self._probabilities))
        self._rows.extend((origin, target, pattern, index))

    def __len__(self) -> int:
        return len(self._rows) // 4

    def entries(self, parameters: Parameters) -> Entries:
        """The matrix for these parameters. A small layout is cached for parameters with the same zeros."""
        positive, cached = parameters.positive.tobytes(), self._cached
        layout = cached[1] if cached and cached[0] == positive else self._lay_out(parameters)
        if len(layout.origins) <= _MAX_CACHED_TRANSITIONS:
            self._cached = positive, layout
        rates = np.array([value_of(each, parameters.probabilities) for each in self._probabilities])[layout.probability]
        rates *= np.multiply.reduce(parameters.values[layout.factors])[layout.product]
        return Entries(layout.origins, layout.targets, rates)

    def _lay_out(self, parameters: Parameters) -> _Layout:
        origins, targets, patterns, probabilities = np.asarray(self._rows, np.int64).reshape(-1, 4).T
        used, patterns = np.unique(patterns, return_inverse=True)
        factors = _padded([self._patterns[number] for number in used])
        part_starts = np.cumsum([0, *(part.size for part in parameters.parts)])
        sizes = np.diff(parameters.positive.searchsorted(part_starts))[factors[..., 0]].prod(axis=1, dtype=float)
        if (transitions := sizes[patterns].sum()) > MAX_TRANSITIONS:
            raise too_large(f"{transitions:,.0f}", MAX_TRANSITIONS, "transitions")
        origin_steps, target_steps, indices = _kronecker_entries(factors, parameters.positive, part_starts)
        sizes = sizes.astype(np.int64)
        block, product = _ranges((sizes.cumsum() - sizes)[patterns], sizes[patterns])
        origins, targets = origins[block] + origin_steps[product], targets[block] + target_steps[product]
        return _Layout(origins, targets, probabilities[block], product, indices)


def _padded(patterns: list[Pattern]) -> Integers:
    """An array by [pattern, factor, field of `_Factor`]. Short patterns are padded with part 0, the number 1."""
    lengths = np.array([len(pattern) for pattern in patterns], np.int64)
    filled = np.arange(lengths.max(initial=0)) < lengths[:, None]
    fields = np.zeros((*filled.shape, len(_Factor._fields)), np.int64)
    fields[filled] = np.fromiter(itertools.chain(*itertools.chain(*patterns)), np.int64).reshape(-1, fields.shape[2])
    return fields


def _kronecker_entries(factors: Integers, positive: Integers, part_starts: Integers) -> tuple[Integers, ...]:
    """The non-zero entries of each pattern in turn: origins, targets, and the indices of their factors.

    A pattern starts as one entry, and each factor repeats every entry once for each positive value of its part.
    """
    first = positive.searchsorted(part_starts)
    pattern = np.arange(len(factors))
    origins, targets = np.zeros((2, len(pattern)), np.int64)
    indices = np.zeros((0, len(pattern)), np.int64)
    for part, columns, origin_stride, target_stride in factors.transpose(1, 2, 0):
        old, chosen = _ranges(first[part][pattern], np.diff(first)[part][pattern])
        pattern, index = pattern[old], positive[chosen]
        within, width = index - part_starts[part][pattern], columns[pattern]
        row, column = np.where(width > 0, np.divmod(within, np.maximum(width, 1)), within)
        origins = origins[old] + row * origin_stride[pattern]
        targets = targets[old] + column * target_stride[pattern]
        indices = np.vstack([indices[:, old], index])
    return origins, targets, indices


def _ranges(starts: Integers, lengths: Integers) -> tuple[Integers, Integers]:
    """Concatenates integer ranges. Returns, for each element, the number of its range and its value."""
    owner = np.repeat(np.arange(len(starts)), lengths)
    return owner, np.arange(len(owner)) + (starts - (lengths.cumsum() - lengths))[owner]
