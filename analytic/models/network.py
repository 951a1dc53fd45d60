"""The slotted network: sources that share a channel to one monitor, under a scheduling policy."""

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
    normalised_weights,
    one_or_each,
)
from analytic.models.memory import parameters_inside
from analytic.rules import Scheduler, each, highest, offer_to_numba, one_of
from analytic.validation import ROUNDING

MAX_SOURCES = 1000
MAX_CHANNEL_STATES = 100


class MarkovChannel(EqualByKey):
    """A Markov chain that makes one transition a slot. In state k a transmission succeeds with `success[k]`."""

    def __init__(self, transitions: Floats, success: Floats) -> None:
        self.transitions, self.success = transitions, success
        transitions.flags.writeable = success.flags.writeable = False

    @cached_property
    def stationary(self) -> Floats:
        """The stationary distribution of the channel's state."""
        rates = self.transitions - np.diag(self.transitions.diagonal())
        return stationary(rates - np.diag(rates.sum(axis=1)))

    def key(self) -> tuple[Any, ...]:
        return self._key

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        return "markov_channel", content(self.transitions), content(self.success)

    def __repr__(self) -> str:
        return f"markov_channel(transitions={self.transitions.tolist()}, success={self.success.tolist()})"


def markov_channel(transitions: ArrayLike, success: ArrayLike) -> MarkovChannel:
    """A channel whose success probability depends on a Markov chain. Use it as an entry of a network's `success`.

    The chain makes one transition a slot, and starts in its stationary distribution. Each source has an independent
    copy, and the policy sees the success probability of the current state.

    Args:
        transitions: The transition matrix, of up to 100 states, with a single recurrent class.
        success: The success probability of a transmission in each state.

    Returns:
        The channel.

    Examples:
        A Gilbert-Elliott channel:

        >>> bursty = markov_channel(transitions=[[0.9, 0.1], [0.3, 0.7]], success=[1, 0])
        >>> round(solve(Network([bursty])).aoi.mean(), 3)
        1.833
    """
    matrix = validation.array("transitions", transitions, 2)
    probabilities = np.array([validation.probability("success", p) for p in validation.array("success", success, 1)])
    validation.integer("the number of channel states", len(matrix), 1, MAX_CHANNEL_STATES)
    if len(probabilities) != len(matrix):
        raise ValueError(f"success has {len(probabilities)} entries, but transitions has {len(matrix)} rows")
    sums = matrix.sum(axis=1)
    if (wrong := (matrix.min(axis=1) < 0) | (np.abs(sums - 1) > ROUNDING)).any():
        raise ValueError(f"row {wrong.argmax()} of transitions must be probabilities that sum to 1")
    if len(closed_classes(matrix)) > 1:
        raise ValueError("transitions has several recurrent classes, so its stationary distribution is not unique")
    return MarkovChannel(matrix / sums[:, None], probabilities)


@dataclass(frozen=True, eq=False, repr=False)
class Network(Model):
    """Sources that share a slotted channel to one monitor, under a scheduling policy.

    In each slot new packets arrive, the ages are read, and the policy decides who transmits. After a success the
    source's next age is its packet's age plus 1; every other age grows by 1. So the least age is 1.

    Attributes:
        success: For each source, the probability that its transmission succeeds, or a `markov_channel`.
        policy: A function of the slot that returns `highest`, `one_of` or `each`; see `schedulers`. The slot has the
            arrays `ages`, `held` (the age of the packet held, or -1), `weights` and `success`, and its number, `time`.
        arrivals: The probability of a new packet in a slot, or a list with one for each source. 1 is generate-at-will.
        weights: One for each source. Source "all" is a source picked at random in proportion to them.
        channels: How many sources can transmit in one slot.
        buffer: Whether a source keeps its newest packet until it is delivered. If not, it is dropped after one slot.

    Examples:
        >>> network = Network(success=[0.9, 0.3], policy=schedulers.whittle, weights=[1, 2])
        >>> round(solve(network, source="all").aoi.mean(), 4)
        3.5997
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
        normalised_weights(self.weights, len(self.success))
        self._set("policy", parameters_inside(self.policy))
        check_function("policy", self.policy, "slot")
        offer_to_numba(highest, one_of, each)

    @cached_property
    def links(self) -> tuple[MarkovChannel, ...]:
        """Each source's channel. A constant success probability is a channel of one state."""
        constants = {entry for entry in self.success if not isinstance(entry, MarkovChannel)}
        fixed = {p: MarkovChannel(np.ones((1, 1)), np.array([p])) for p in constants}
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
        return normalised_weights(self.weights, len(self.success))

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
