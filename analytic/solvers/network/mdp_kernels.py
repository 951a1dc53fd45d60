"""The compiled loops of a network's Markov decision process: one slot, over all its states.

`improve` and `choose` go backwards in time, by the Bellman equation. With c the cost of a state, h the relative
values and P_a the transition matrix of action a, a sweep of relative value iteration computes

    change = c + min over a of (P_a h) − h,        h ← h − h(first state) + DAMPING · change.

`advance` goes forwards, and carries a distribution over the states through one slot of a given policy.

A state of the network is a state of each source, and its index runs fastest through the last source's. A row is the
states that differ only in that source. Whole rows make their transitions together, so the inner loops read memory in
order.
"""

from typing import NamedTuple

import numpy as np

from analytic.arrays import Floats, Integers
from analytic.jit import kernel, step
from analytic.markov.elimination import SparseRates

# The aperiodicity transformation: with less than a full step, the iteration converges for a periodic schedule too.
DAMPING = 0.85
_ROUNDING = 2e-15


class Box(NamedTuple):
    """The product state space. Tables are by [source, state]; `actions` says who transmits, by [action, source]."""

    sizes: Integers
    costs: Floats
    success: Floats
    kept: Integers  # the next state without a delivery
    sent: Integers  # the next state after one
    actions: Floats


@step
def _outcomes(box: Box, action: int, states: Integers, rows: Integers, probabilities: Floats) -> int:
    """Fills in the rows that the action can lead to, with their probabilities, and returns how many there are."""
    count = 1
    rows[0] = 0
    probabilities[0] = 1.0
    for k in range(len(states)):
        success = box.success[k, states[k]] * box.actions[action, k]
        for outcome in range(count):
            before = rows[outcome] * box.sizes[k]
            rows[outcome] = before + box.kept[k, states[k]]
            if success > 0:
                rows[count + outcome] = before + box.sent[k, states[k]]
                probabilities[count + outcome] = probabilities[outcome] * success
                probabilities[outcome] *= 1 - success
        if success > 0:
            count *= 2
    return count


@step
def _next_row(states: Integers, sizes: Integers) -> None:
    k = len(states) - 1
    while k >= 0 and states[k] == sizes[k] - 1:
        states[k] = 0
        k -= 1
    if k >= 0:
        states[k] += 1


@step
def _mean_row(ahead: Floats, rows: Integers, probabilities: Floats, count: int, mean: Floats) -> None:
    row, probability = rows[0], probabilities[0]
    for state in range(len(mean)):
        mean[state] = probability * ahead[row, state]
    for outcome in range(1, count):
        row, probability = rows[outcome], probabilities[outcome]
        for state in range(len(mean)):
            mean[state] += probability * ahead[row, state]


@step
def _less(one: float, other: float) -> float:
    """Unlike `min`, this lets a loop be compiled to vector instructions."""
    return one if one < other else other


@kernel(lambda box, ahead, *rest: 4 * ahead.size * len(box.actions))
def improve(box: Box, ahead: Floats, values: Floats, improved: Floats) -> tuple[float, float]:
    """A sweep of relative value iteration. Returns the least and greatest change, which bound the optimal cost.

    `ahead` is the expectation of `values` over a slot's arrivals and channel transitions. Arrays are by [row, state].
    """
    last = len(box.sizes) - 1
    width, costs, success = box.sizes[last], box.costs[last], box.success[last]
    kept, sent = box.kept[last], box.sent[last]
    states = np.zeros(last, np.int64)
    rows, probabilities = np.zeros(2**last, np.int64), np.zeros(2**last)
    mean = np.zeros(width)
    sending, silent = np.zeros(width), np.zeros(width)  # the least values, if the last source transmits and if not
    rise, fall = np.full(width, np.inf), np.full(width, np.inf)  # the least change, and the least of its negative
    origin = values[0, 0]
    for row in range(len(values)):
        for state in range(width):
            sending[state] = silent[state] = np.inf
        for action in range(len(box.actions)):
            _mean_row(ahead, rows, probabilities, _outcomes(box, action, states, rows, probabilities), mean)
            if box.actions[action, last]:
                for state in range(width):
                    value = (1 - success[state]) * mean[kept[state]] + success[state] * mean[sent[state]]
                    sending[state] = _less(value, sending[state])
            else:
                for state in range(width):
                    silent[state] = _less(mean[state], silent[state])
        for state in range(width):
            mean[state] = _less(silent[kept[state]], sending[state])
        cost = 0.0
        for k in range(last):
            cost += box.costs[k, states[k]]
        for state in range(width):
            value = values[row, state]
            change = cost + costs[state] + mean[state] - value
            improved[row, state] = value - origin + DAMPING * change
            # A steep penalty makes the farthest states' values so large that their change is only rounding.
            noise = _ROUNDING * abs(value)
            rise[state] = _less(noise + change, rise[state])
            fall[state] = _less(noise - change, fall[state])
        _next_row(states, box.sizes)
    return rise.min(), -fall.min()


@kernel(lambda box, ahead, choices: 4 * ahead.size * len(box.actions))
def choose(box: Box, ahead: Floats, choices: Integers) -> None:
    """Fills in the actions that give the least values in `improve`, which would take twice as long if it kept them."""
    last = len(box.sizes) - 1
    width = box.sizes[last]
    states = np.zeros(last, np.int64)
    rows, probabilities = np.zeros(2**last, np.int64), np.zeros(2**last)
    mean, least = np.zeros(width), np.zeros(width)
    for row in range(len(choices)):
        for action in range(len(box.actions)):
            _mean_row(ahead, rows, probabilities, _outcomes(box, action, states, rows, probabilities), mean)
            for state in range(width):
                success = box.success[last, state] * box.actions[action, last]
                value = (1 - success) * mean[box.kept[last, state]] + success * mean[box.sent[last, state]]
                if action == 0 or value < least[state]:
                    least[state] = value
                    choices[row, state] = action
        _next_row(states, box.sizes)


@kernel(lambda box, choices, *rest: 4 * choices.size * len(box.actions))
def advance(box: Box, choices: Integers, mass: Floats, moved: Floats) -> None:
    """Adds to `moved` the distribution `mass` after the transmissions. All arrays are by [row, state]."""
    last = len(box.sizes) - 1
    width = box.sizes[last]
    states = np.zeros(last, np.int64)
    rows, probabilities = np.zeros(2**last, np.int64), np.zeros(2**last)
    mixed = np.zeros((len(box.actions), width))
    used = np.zeros(len(box.actions), np.bool_)
    for row in range(len(mass)):
        for state in range(width):
            if mass[row, state] > 0:
                action = choices[row, state]
                success = box.success[last, state] * box.actions[action, last]
                mixed[action, box.kept[last, state]] += (1 - success) * mass[row, state]
                mixed[action, box.sent[last, state]] += success * mass[row, state]
                used[action] = True
        for action in range(len(box.actions)):
            if used[action]:
                for outcome in range(_outcomes(box, action, states, rows, probabilities)):
                    target, probability = rows[outcome], probabilities[outcome]
                    for state in range(width):
                        moved[target, state] += probability * mixed[action, state]
                mixed[action] = 0.0
                used[action] = False
        _next_row(states, box.sizes)


@kernel(lambda matrix, given, result: 4 * given.size)
def mix(matrix: SparseRates, given: Floats, result: Floats) -> None:
    """Multiplies the middle one of three axes by a sparse matrix."""
    for outer in range(given.shape[0]):
        for state in range(given.shape[1]):
            for inner in range(given.shape[2]):
                result[outer, state, inner] = 0.0
            for entry in range(matrix.first[state], matrix.first[state + 1]):
                target, probability = matrix.targets[entry], matrix.rates[entry]
                for inner in range(given.shape[2]):
                    result[outer, state, inner] += probability * given[outer, target, inner]
