"""Reinforcement learning on a network: a Gymnasium environment to train in, and the trained agent as a policy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from analytic import validation
from analytic.arrays import Floats
from analytic.distributions.expectation import values_of
from analytic.models.network import Network
from analytic.rules import Access, Scheduler, Slot, highest
from simulate.network.reference import NetworkState

try:
    import gymnasium
except ModuleNotFoundError as error:
    raise ImportError('simulate.environment needs Gymnasium: in the checkout, run pip install ".[gym]"') from error

_MAX_SLOTS = 10**7  # observations are float32, which holds every age up to this exactly

__all__ = ["NetworkEnv", "agent_policy"]


class NetworkEnv(gymnasium.Env):
    """A network as a Gymnasium environment. The agent takes the place of its policy, and one step is one slot.

    The reward is minus the weighted mean of the next slot's ages, or of their penalty. After `reset(seed=s)`, the
    arrivals and channel states are those of `run(network, seed=s)`.

    Args:
        network: Its own policy is ignored.
        penalty: A function of the age to use as the cost, in place of the age itself.
        slots: The number of steps after which an episode is truncated, at most 10,000,000.
        render_mode: Must be None, as nothing is rendered.

    Attributes:
        network: As given.
        observation_space: The slot's `ages`, `held` and `success`, each with one entry for every source, joined into
            one float32 vector.
        action_space: The number of the source that transmits, or with several channels one such number for each.

    Raises:
        ValueError: An argument is invalid.

    Examples:
        >>> from simulate.environment import NetworkEnv
        >>> environment = NetworkEnv(Network([1, 1]))
        >>> observation, info = environment.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = environment.step(0)
        >>> observation[:2].tolist(), reward
        ([1.0, 2.0], -1.5)
    """

    def __init__(
        self,
        network: Network,
        penalty: Callable[[Any], Any] | None = None,
        slots: int = 1000,
        *,
        render_mode: None = None,  # `gymnasium.make` passes it on
    ) -> None:
        if render_mode is not None:
            raise ValueError(f"the environment renders nothing, so render_mode must be None, got {render_mode!r:.60}")
        if not isinstance(network, Network):
            raise ValueError(f"an environment needs a Network, got {network!r:.60}")
        if not (penalty is None or callable(penalty)):
            raise ValueError(f"penalty must be a function of the age, got {penalty!r:.60}")
        self.network, self._penalty = network, penalty
        self._slots = validation.integer("slots", slots, 1, _MAX_SLOTS)
        self._weights = np.array(network.source_weights)
        self._state: NetworkState | None = None
        sources, spaces = len(network.success), gymnasium.spaces
        low, high = np.repeat(np.array([[1, -1, 0], [self._slots + 1, self._slots, 1]], np.float32), sources, axis=1)
        self.observation_space = spaces.Box(low, high)
        several = network.channels > 1
        self.action_space = spaces.MultiDiscrete([sources] * network.channels) if several else spaces.Discrete(sources)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Floats, dict[str, Any]]:
        """Starts an episode.

        Args:
            seed: Fixes the arrivals and channel states. If None, one is drawn from the environment's generator.
            options: Ignored.

        Returns:
            The first observation, and an empty info.
        """
        super().reset(seed=seed)
        entropy = int(self.np_random.integers(2**63)) if seed is None else seed
        self._state = NetworkState(self.network, SeedSequence(entropy))
        return _observation(self._state.begin()), {}

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        """Simulates one slot.

        Args:
            action: A member of `action_space`.

        Returns:
            The next observation, the reward, `terminated` (always False), `truncated`, and an info whose `delivered`
            says for each source whether its packet was delivered.

        Raises:
            ValueError: The action is not in `action_space`.
            gymnasium.error.ResetNeeded: No episode is under way.
        """
        if self._state is None or self._state.time == self._slots:
            raise gymnasium.error.ResetNeeded("call reset before the first step of an episode")
        if not self.action_space.contains(action):
            raise ValueError(f"action {action!r:.60} is not in {self.action_space}")
        self._state.transmit(_access(action, len(self._weights)))
        delivered = self._state.delivered.copy()
        slot = self._state.begin()
        return _observation(slot), -self._cost(slot), False, slot.time == self._slots, {"delivered": delivered}

    def _cost(self, slot: Slot) -> float:
        weighted = self._weights > 0  # a source of weight 0 may starve, and its penalty overflow
        ages = slot.ages[weighted].astype(float)
        return float(self._weights[weighted] @ (ages if self._penalty is None else values_of(self._penalty, ages)))


def agent_policy(agent: Any) -> Scheduler:
    """Turns an agent for `NetworkEnv` into a network's policy, which `run` and `solve` take like any other.

    Args:
        agent: A function from an observation to an action, or an object with `predict` as in Stable-Baselines3, which
            is called with `deterministic=True`.

    Returns:
        The policy.

    Raises:
        ValueError: The agent is neither.

    Examples:
        >>> from simulate.environment import agent_policy
        >>> oldest_first = agent_policy(lambda observation: observation[:2].argmax())
        >>> run(Network([1, 1], oldest_first), slots=1000, seed=0, engine="simpy").aoi.mean().value
        1.5
    """
    if hasattr(agent, "predict"):
        return partial(trained_agent, act=partial(_predict, agent))
    if not callable(agent):
        raise ValueError(f"an agent is a function of the observation, or has predict; got {agent!r:.60}")
    return partial(trained_agent, act=agent)


def trained_agent(slot: Slot, act: Callable[[Floats], Any]) -> Access:
    """The policy itself. Messages and printed models show it by this name."""
    return _access(act(_observation(slot)), len(slot.ages))


def _predict(agent: Any, observation: Floats) -> Any:
    action, _ = agent.predict(observation, deterministic=True)
    return action


def _observation(slot: Slot) -> Floats:
    count = len(slot.ages)
    observation = np.zeros(3 * count, np.float32)
    observation[:count] = slot.ages
    observation[count : 2 * count] = slot.held
    observation[2 * count :] = slot.success
    return observation


def _access(action: Any, sources: int) -> Access:
    chosen, scores = np.array(action), np.zeros(sources)
    if chosen.dtype == bool:  # as an index it would be a mask
        chosen = chosen.astype(int)
    if np.any(chosen < 0):
        raise ValueError(f"the agent chose {action}, but sources are numbered from 0")
    scores[chosen] = 1
    return highest(scores)
