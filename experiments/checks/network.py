"""A network, written from its manual as a slotted system, so that the methods for each kind check the other's."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from analytic import Network, SlottedSystem, best_policy, lower_bound
from analytic.models.base import ALL
from analytic.rules import EACH, HIGHEST, Slot, ask_access
from experiments.checks.questions import MEAN_AGE, Comparison, KindChecks, Subject, above_zero, total


class Sources(NamedTuple):
    """After the slot's arrivals. Each field has an entry for each source."""

    age: tuple[int, ...]
    held: tuple[int, ...]  # the age of its packet, or -1
    channel: tuple[int, ...]


def as_slotted(network: Network) -> SlottedSystem:
    """An action is the sources that transmit. The policy must read no clock."""
    sources = range(len(network.success))
    arrivals, weights = network.arrival_probabilities.tolist(), network.given_weights
    success = [link.success.tolist() for link in network.links]
    moves = [link.transitions.tolist() for link in network.links]
    channels, buffer, scheduler = network.channels, network.buffer, network.policy

    def actions(state: Sources) -> list[tuple[int, ...]]:
        ready = [k for k in sources if state.held[k] >= 0]
        return [senders for count in range(len(ready) + 1) for senders in combinations(ready, count)]

    def policy(state: Sources, luck: Any) -> tuple[int, ...]:
        chances = np.array([success[k][state.channel[k]] for k in sources])
        kind, values = ask_access(scheduler, Slot(np.array(state.age), np.array(state.held), weights, chances, time=0))
        ready = [k for k in sources if state.held[k] >= 0]
        if kind == HIGHEST:
            best_first = sorted((k for k in ready if values[k] > 0), key=lambda k: -values[k])
            return tuple(sorted(best_first[:channels]))
        if kind == EACH:
            return tuple(k for k in ready if luck.coin(values[k]))
        drawn = luck.pick(values)
        return (drawn,) if drawn in ready else ()

    def step(state: Sources, senders: tuple[int, ...], luck: Any) -> Sources:
        ages, packets, states = [], [], []
        for k, (age, held, channel) in enumerate(zip(*state, strict=True)):
            if k in senders and len(senders) <= channels and luck.coin(success[k][channel]):
                age, held = held, -1
            ages.append(age + 1)
            kept = held + 1 if buffer and held >= 0 else -1
            packets.append(0 if luck.coin(arrivals[k]) else kept)
            states.append(luck.pick(moves[k][channel]))
        return Sources(tuple(ages), tuple(packets), tuple(states))

    count = len(sources)
    start = Sources(age=(1,) * count, held=(0,) * count, channel=(0,) * count)
    return SlottedSystem(start, step, actions, policy, weights=network.weights)


# What a network's answers are compared with.


def _as_small_system(network: Network) -> SlottedSystem | None:
    """A system's states are listed in Python, which takes too long for three sources."""
    return as_slotted(network) if len(network.success) <= 2 else None


def _comparisons(subject: Subject) -> Iterator[Comparison]:
    network, answers = subject.model, subject.answers
    if subject.source == ALL and MEAN_AGE in answers:
        least = max(best_policy(network).low, lower_bound(network))
        yield Comparison("best policy", answers, {MEAN_AGE: max(answers[MEAN_AGE], least)})
        if (network.arrival_probabilities == 1).all() and (
            system := _as_small_system(network)
        ):  # else it takes too long
            found, expected = ({MEAN_AGE: best_policy(model).value} for model in (network, system))
            yield Comparison("best policy of the slotted system", found, expected)
    ages = np.arange(1.0, math.ceil(60 * subject.mean_age))
    yield above_zero(subject.result)
    yield total(subject.result, "pmf", ages, weights=np.ones(len(ages)))


# The solvers truncate a network's ages, which limits their accuracy.
CHECKS = KindChecks(_comparisons, _as_small_system, system_run_length=20_000, min_tolerance=1e-6, has_integer_ages=True)
