"""The checks that are particular to a hybrid system: rarely entered states, and ages that are never reset.

A run may be too short to show either, so both are worked out from the table of events.
"""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from operator import and_, or_

import numpy as np

from analytic.errors import NoExactSolution
from analytic.markov.elimination import eliminate, sparse_rates, stationary
from analytic.models.hybrid_system import EventTable, Update
from simulate.statistics.diagnostics import Diagnostic, SamplePath

_ENOUGH_SOJOURNS = 50
_LONG_SOJOURN = 20  # in mean ages. Shorter ones are just the far end of an ordinary queue or battery.


def rare_states(path: SamplePath) -> Iterator[Diagnostic]:
    """Finds states that are entered too rarely for this run, and last long enough to move the mean age.

    A state counts as missed if a run of this length is expected to enter it only a few times, or if this run had under
    half of the expected events in it. The stationary distribution gives both expectations.
    """
    table: EventTable = path.model.table
    visits, states = path.visits, len(table.states)
    origins, targets, rates = table.origins, table.targets, table.numeric_rates()
    try:
        probabilities = stationary(sparse_rates(states, origins, targets, rates))
    except NoExactSolution:
        return
    duration = path.length / (probabilities[origins] @ rates)
    expected = duration * probabilities[origins] * rates  # the expected count of each event
    is_rare = np.bincount(targets, expected * (origins != targets)) < _ENOUGH_SOJOURNS
    missed = is_rare | (visits < np.bincount(origins, expected) / 2)
    missed[visits.argmax()] = False
    probability = probabilities[missed].sum()
    if probability < 1e-200:
        return

    staying, leaving = missed[origins] & missed[targets], missed[origins] & ~missed[targets]
    exits = np.bincount(origins, rates * leaving) + ~missed
    within = eliminate(sparse_rates(states, origins, targets, rates * staying), exits, affordable=True)
    added_age = probabilities * within.solve(missed * 1.0)  # to the mean, if no age is reset in those states
    means = path.means("aoi")
    age, sojourn = float(means[means > 0].min(initial=np.inf)), added_age.sum() / probability
    sojourns = duration * probability / sojourn
    if sojourns < _ENOUGH_SOJOURNS and sojourn > _LONG_SOJOURN * age and added_age.sum() > age / math.sqrt(path.length):
        text = (
            f"the run saw too little of state {table.states[added_age.argmax()]}, which is entered rarely but lasts "
            "long, so the intervals may be far off"
        )
        yield Diagnostic(text, path.length * _ENOUGH_SOJOURNS / sojourns, explains_correlation=True)


def never_reset(table: EventTable, sources: int) -> np.ndarray:
    """Which monitors have no mean age, because their age dates from time 0 for ever, or does so again and again.

    Call such an age *unreset*. Sets of unreset ages, held as bit masks, are propagated forwards along the events: first
    those that are always unreset in a state, then those that are at times. The minimum of several ages counts as
    unreset if each of them can be so in that state, even if they never are together.
    """
    everything = (1 << len(table.names)) - 1
    always = _fixed_point(table, [everything] * len(table.states), and_)
    at_times = _fixed_point(table, always, or_) if any(always) else always
    somewhere = reduce(or_, at_times)
    return np.array([somewhere >> source & 1 for source in range(sources)], bool)


def _fixed_point(table: EventTable, start: list[int], merge: Callable[[int, int], int]) -> list[int]:
    """Merges each state's unreset ages with those that each event brings to it, until nothing changes."""
    unreset, targets = list(start), table.targets.tolist()
    first = np.searchsorted(table.origins, np.arange(len(unreset) + 1)).tolist()
    waiting = set(range(len(unreset)))
    while waiting:
        state = waiting.pop()
        for event in range(first[state], first[state + 1]):
            target = targets[event]
            merged = merge(unreset[target], _after(unreset[state], table.updates[event]))
            if merged != unreset[target]:
                unreset[target] = merged
                waiting.add(target)
    return unreset


def _after(unreset: int, update: Update) -> int:
    """The unreset ages after an event."""
    after = unreset
    for age, others in update:
        after &= ~(1 << age)
        if others and all(unreset >> other & 1 for other in others):
            after |= 1 << age
    return after
