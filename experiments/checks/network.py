"""The checks that are specific to networks.

The main one writes the network as a slotted system, following the manual. The two kinds of model have separate solvers
and simulators, so each checks the other.
"""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from analytic import Network, SlottedSystem, best_policy, lower_bound
from analytic.models.base import ALL
from analytic.rules import EACH, HIGHEST, Slot, ask_access
from experiments.checks.questions import MEAN_AGE, Comparison, KindChecks, SolvedCase, mass_above_zero, total_mass


class _State(NamedTuple):
    """The state after a slot's arrivals. Each field has an entry for each source."""

    age: tuple[int, ...]
    held: tuple[int, ...]  # the age of the packet in its buffer, or -1 if there is none
    channel: tuple[int, ...]  # the state of its Markov channel


def as_slotted(network: Network) -> SlottedSystem:
    """The same network as a slotted system, whose action is who transmits. The policy must not read `time`."""
    sources = range(len(network.success))
    arrivals, weights = network.arrival_probabilities.tolist(), network.given_weights
    success = [link.success.tolist() for link in network.links]
    transitions = [link.transitions.tolist() for link in network.links]
    channels, buffer, scheduler = network.channels, network.buffer, network.policy

    def actions(state: _State) -> list[tuple[int, ...]]:
        ready = [k for k in sources if state.held[k] >= 0]
        return [senders for count in range(len(ready) + 1) for senders in combinations(ready, count)]

    def policy(state: _State, luck: Any) -> tuple[int, ...]:
        probabilities = np.array([success[k][state.channel[k]] for k in sources])
        slot = Slot(np.array(state.age), np.array(state.held), weights, probabilities, time=0)
        kind, values = ask_access(scheduler, slot)
        ready = [k for k in sources if state.held[k] >= 0]
        if kind == HIGHEST:
            best_first = sorted((k for k in ready if values[k] > 0), key=lambda k: -values[k])
            return tuple(sorted(best_first[:channels]))
        if kind == EACH:
            return tuple(k for k in ready if luck.coin(values[k]))
        drawn = luck.pick(values)
        return (drawn,) if drawn in ready else ()

    def step(state: _State, senders: tuple[int, ...], luck: Any) -> _State:
        ages, packets, states = [], [], []
        for k, (age, held, channel) in enumerate(zip(*state, strict=True)):
            if k in senders and len(senders) <= channels and luck.coin(success[k][channel]):
                age, held = held, -1
            ages.append(age + 1)
            kept = held + 1 if buffer and held >= 0 else -1
            packets.append(0 if luck.coin(arrivals[k]) else kept)
            states.append(luck.pick(transitions[k][channel]))
        return _State(tuple(ages), tuple(packets), tuple(states))

    count = len(sources)
    start = _State(age=(1,) * count, held=(0,) * count, channel=(0,) * count)
    return SlottedSystem(start, step, actions, policy, weights=network.weights)


def _as_small_system(network: Network) -> SlottedSystem | None:
    """None for more than two sources: a system's states are enumerated in Python, which would take too long."""
    return as_slotted(network) if len(network.success) <= 2 else None


def _comparisons(solved: SolvedCase) -> Iterator[Comparison]:
    network, answers = solved.model, solved.answers
    if solved.source == ALL and MEAN_AGE in answers:
        # No policy can beat these bounds, so this comparison differs only if the answer is below one.
        bound = max(best_policy(network).low, lower_bound(network))
        yield Comparison("best policy", answers, {MEAN_AGE: max(answers[MEAN_AGE], bound)})
        # With random arrivals, the slotted system's MDP would take too long.
        if (network.arrival_probabilities == 1).all() and (system := _as_small_system(network)):
            found, expected = ({MEAN_AGE: best_policy(model).value} for model in (network, system))
            yield Comparison("best policy of the slotted system", found, expected)
    ages = np.arange(1.0, math.ceil(60 * solved.mean_age))
    yield mass_above_zero(solved.result)
    yield total_mass(solved.result, "pmf", ages, weights=np.ones(len(ages)))


# The solvers truncate a network's ages, which limits their accuracy.
CHECKS = KindChecks(_comparisons, _as_small_system, system_run_length=20_000, min_tolerance=1e-6, has_integer_ages=True)
