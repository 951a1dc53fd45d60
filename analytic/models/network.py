"""Sources that share a slotted channel to one monitor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from analytic import schedulers, validation
from analytic.arrays import EqualByKey, Floats, content
from analytic.markov.chains import closed_classes, stationary
from analytic.models.base import (
    ALL,
    Function,
    Model,
    Source,
    check_function,
    for_each_source,
    is_list,
    one_or_each,
    shares_of,
)
from analytic.models.memory import parameters_inside
from analytic.rules import Scheduler, each, highest, offer_to_numba, one_of
from analytic.validation import ROUNDING

MAX_SOURCES = 1000
MAX_CHANNEL_STATES = 100


class MarkovChannel(EqualByKey):
    """Moves once a slot by the matrix `transitions`; in state k a transmission gets through with `success[k]`."""

    def __init__(self, transitions: Floats, success: Floats) -> None:
        self.transitions, self.success = transitions, success
        transitions.flags.writeable = success.flags.writeable = False

    @cached_property
    def stationary(self) -> Floats:
        """The long-run share of slots in each state."""
        moves = self.transitions - np.diag(self.transitions.diagonal())
        return stationary(moves - np.diag(moves.sum(axis=1)))

    def key(self) -> tuple[Any, ...]:
        return self._key

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        return "markov_channel", content(self.transitions), content(self.success)

    def __repr__(self) -> str:
        return f"markov_channel(transitions={self.transitions.tolist()}, success={self.success.tolist()})"


def markov_channel(transitions: ArrayLike, success: ArrayLike) -> MarkovChannel:
    """A channel that moves once a slot and has a chance of success for each state. With two it is Gilbert-Elliott."""
    matrix = validation.array("transitions", transitions, 2)
    chances = np.array([validation.probability("success", p) for p in validation.array("success", success, 1)])
    validation.integer("the number of channel states", len(matrix), 1, MAX_CHANNEL_STATES)
    if len(chances) != len(matrix):
        raise ValueError(f"success has {len(chances)} entries, but transitions has {len(matrix)} rows")
    sums = matrix.sum(axis=1)
    if (wrong := (matrix.min(axis=1) < 0) | (np.abs(sums - 1) > ROUNDING)).any():
        raise ValueError(f"row {wrong.argmax()} of transitions must be probabilities that sum to 1")
    if len(closed_classes(matrix)) > 1:
        raise ValueError("transitions has several closed classes of states, so the channel has no single steady state")
    return MarkovChannel(matrix / sums[:, None], chances)


@dataclass(frozen=True, eq=False, repr=False)
class Network(Model):
    """Sources that share a slotted channel to one monitor.

    In each slot new packets arrive, the ages are read, and the policy decides who transmits. After a success the
    source's next age is its packet's age plus 1; every other age grows by 1.

    Attributes:
        success: For each source, the chance that its transmission gets through, or a `markov_channel`.
        policy: A function of the slot that returns `highest`, `one_of` or `each`.
        arrivals: The chance of a new packet in a slot, or a list with one for each source. 1 is sampling at will.
        weights: One for each source, for source "all" and for the policy.
        channels: How many sources can transmit in one slot.
        buffer: Whether a source keeps its newest packet from slot to slot.
    """

    noun = "network"
    unit = "slots"

    success: Any
    policy: Scheduler = schedulers.max_weight
    arrivals: Any = 1
    weights: Any = 1
    channels: int = 1
    buffer: bool = True

    def __post_init__(self) -> None:
        if not is_list(self.success):
            raise ValueError(f"success must be a list with an entry for each source, got {self.success!r:.60}")
        validation.integer("the number of sources", len(self.success), 1, MAX_SOURCES)
        self._set("success", one_or_each("success", self.success, _channel))
        self._set("arrivals", one_or_each("arrivals", self.arrivals, validation.probability))
        self._set("weights", one_or_each("weights", self.weights, validation.non_negative))
        self._set("channels", validation.integer("channels", self.channels, 1, MAX_SOURCES))
        if not isinstance(self.buffer, (bool, np.bool_)):
            raise ValueError(f"buffer must be True or False, got {self.buffer!r:.60}")
        self._set("buffer", bool(self.buffer))
        for_each_source("arrivals", self.arrivals, len(self.success))
        shares_of(self.weights, len(self.success))
        self._set("policy", parameters_inside(self.policy))
        check_function("policy", self.policy, "slot")
        offer_to_numba(highest, one_of, each)

    @cached_property
    def links(self) -> tuple[MarkovChannel, ...]:
        """Each source's channel. A fixed chance is a channel of one state."""
        chances = {entry for entry in self.success if not isinstance(entry, MarkovChannel)}
        fixed = {chance: MarkovChannel(np.ones((1, 1)), np.array([chance])) for chance in chances}
        return tuple(entry if isinstance(entry, MarkovChannel) else fixed[entry] for entry in self.success)

    @property
    def arrival_probabilities(self) -> Floats:
        return np.array(for_each_source("arrivals", self.arrivals, len(self.success)))

    @property
    def given_weights(self) -> Floats:
        """Each source's weight as a policy sees it, not scaled to sum to 1."""
        return np.array(for_each_source("weights", self.weights, len(self.success)))

    @property
    def source_weights(self) -> tuple[float, ...]:
        return shares_of(self.weights, len(self.success))

    @property
    def reported_sources(self) -> tuple[Source, ...]:
        return (*range(len(self.success)), ALL)

    def functions(self) -> Iterator[tuple[str, Function]]:
        yield "policy", self.policy

    def with_functions(self, change: Callable[[Function], Function]) -> Self:
        return replace(self, policy=change(self.policy))

    def without_rule(self) -> Self:
        return replace(self, policy=schedulers.max_weight)

    def key(self) -> tuple[Any, ...]:
        sources = self.success, self.arrival_probabilities, self.given_weights
        return content(("network", sources, self.policy, self.channels, self.buffer))


def _channel(name: str, given: Any) -> float | MarkovChannel:
    return given if isinstance(given, MarkovChannel) else validation.probability(name, given)
