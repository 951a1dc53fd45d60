"""States of a hybrid system that are entered too rarely for a run to show them, and last long enough to matter."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from operator import and_, or_

import numpy as np

from analytic.errors import NoExactSolution
from analytic.markov.elimination import eliminate, sparse_rates, stationary
from analytic.models.hybrid_system import EventTable, Update
from simulate.statistics.diagnostics import Doubt, Observed

_ENOUGH_STAYS = 50
_LONG = 20  # mean ages. Shorter stays are the ordinary far end of a queue or a battery.


def missed_states(observed: Observed) -> Iterator[Doubt]:
    """A state is missed if a run this long seldom enters it, or if this run gave it under half of its events."""
    table: EventTable = observed.model.table
    visits, states = observed.visits, len(table.states)
    origins, targets, rates = table.origins, table.targets, table.numeric_rates()
    try:
        shares = stationary(sparse_rates(states, origins, targets, rates))
    except NoExactSolution:
        return
    duration = observed.length / (shares[origins] @ rates)
    expected = duration * shares[origins] * rates  # how often each event should happen
    is_seldom = np.bincount(targets, expected * (origins != targets)) < _ENOUGH_STAYS
    missed = is_seldom | (visits < np.bincount(origins, expected) / 2)
    missed[visits.argmax()] = False
    share = shares[missed].sum()
    if share < 1e-200:
        return

    staying, leaving = missed[origins] & missed[targets], missed[origins] & ~missed[targets]
    exits = np.bincount(origins, rates * leaving) + ~missed
    within = eliminate(sparse_rates(states, origins, targets, rates * staying), exits, affordable=True)
    added_age = shares * within.solve(missed * 1.0)  # to the mean, at worst: if no age is reset in those states
    means = observed.means("aoi")
    age, stay = float(means[means > 0].min(initial=np.inf)), added_age.sum() / share
    stays = duration * share / stay
    if stays < _ENOUGH_STAYS and stay > _LONG * age and added_age.sum() > age / math.sqrt(observed.length):
        text = (
            f"the run saw too little of state {table.states[added_age.argmax()]}, which is entered rarely but lasts "
            "long, so the intervals may be far off"
        )
        yield Doubt(text, observed.length * _ENOUGH_STAYS / stays, explains_correlation=True)


# Ages of a hybrid system that have no mean, found forwards from its events. A run may be too short to show them.
#
# An age is *stale* while it dates from the start. A set of ages is the bits of a number.


def never_reset(table: EventTable, sources: int) -> np.ndarray:
    """Which monitors are stale for ever, or again and again. The least of such ages is taken to be one too."""
    everything = (1 << len(table.names)) - 1
    always = _settled(table, [everything] * len(table.states), and_)
    at_times = _settled(table, always, or_) if any(always) else always
    somewhere = reduce(or_, at_times)
    return np.array([somewhere >> source & 1 for source in range(sources)], bool)


def _settled(table: EventTable, start: list[int], merge: Callable[[int, int], int]) -> list[int]:
    """Each state's stale ages, merged with those that each event brings to it until nothing changes."""
    stale, targets = list(start), table.targets.tolist()
    first = np.searchsorted(table.origins, np.arange(len(stale) + 1)).tolist()
    waiting = set(range(len(stale)))
    while waiting:
        state = waiting.pop()
        for event in range(first[state], first[state + 1]):
            target = targets[event]
            merged = merge(stale[target], _after(stale[state], table.updates[event]))
            if merged != stale[target]:
                stale[target] = merged
                waiting.add(target)
    return stale


def _after(stale: int, update: Update) -> int:
    after = stale
    for age, others in update:
        after &= ~(1 << age)
        if others and all(stale >> other & 1 for other in others):
            after |= 1 << age
    return after
