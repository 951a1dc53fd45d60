"""A network as a Gymnasium environment."""

import importlib
import sys
import warnings

import numpy as np
import pytest
from numpy.random import SeedSequence

from analytic import Network, PolicyError, markov_channel, schedulers, solve
from simulate import run
from simulate.network.compiled import CompiledNetwork

gymnasium = pytest.importorskip("gymnasium")
from gymnasium.utils.env_checker import check_env  # noqa: E402

from simulate.environment import NetworkEnv, agent_policy  # noqa: E402

SUCCESS = [0.9, 0.4, markov_channel([[0.9, 0.1], [0.3, 0.7]], [1, 0.2])]


def oldest(observation):
    return np.argmax(observation[: len(observation) // 3])


def two_in_turn(observation):
    return [oldest(observation), 1]


@pytest.mark.parametrize("channels", [1, 2])
def test_gymnasium_accepts_it(channels):
    with warnings.catch_warnings(action="error"):
        check_env(NetworkEnv(Network(SUCCESS, arrivals=0.5, channels=channels)), skip_render_check=True)


@pytest.mark.parametrize(("agent", "channels"), [(oldest, 1), (two_in_turn, 2)])
def test_it_has_the_simulators_deliveries(agent, channels):
    network = Network(SUCCESS, agent_policy(agent), arrivals=0.6, channels=channels)
    environment, deliveries = NetworkEnv(network, slots=200), []
    observation, _ = environment.reset(seed=5)
    for slot in range(200):
        observation, _, _, truncated, info = environment.step(agent(observation))
        deliveries += [(source, slot, observation[source]) for source in np.flatnonzero(info["delivered"])]
        assert observation in environment.observation_space and truncated == (slot == 199)
    assert deliveries == list(zip(*CompiledNetwork(network, SeedSequence(5)).advance(200)[:3], strict=True))


@pytest.mark.parametrize(("penalty", "rewards"), [(None, [-1.25, -1.75]), (lambda x: x**2, [-1.75, -3.25])])
def test_the_reward_is_minus_the_weighted_cost(penalty, rewards):
    environment = NetworkEnv(Network([1, 1], weights=[3, 1]), penalty)
    environment.reset(seed=0)
    assert [environment.step(action)[1] for action in (0, 1)] == rewards


def test_an_agent_is_solved_like_any_policy():
    class Trained:
        def predict(self, observation, deterministic=False):
            return (oldest(observation) if deterministic else 0), None

    ours, same = (solve(Network([0.9, 0.8], policy)) for policy in (agent_policy(Trained()), schedulers.max_age))
    assert ours.aoi.mean() == pytest.approx(same.aoi.mean())


def test_bad_actions_are_refused():
    environment = NetworkEnv(Network([1, 1]), slots=1)
    with pytest.raises(gymnasium.error.ResetNeeded):
        environment.step(0)
    environment.reset()
    for action in -1, 2, 0.5:
        with pytest.raises(ValueError, match="is not in Discrete"):
            environment.step(action)
        with pytest.raises(PolicyError, match="trained_agent raised"):
            run(Network([1, 1], agent_policy(lambda _, action=action: action)), slots=10, engine="simpy")


def test_a_boolean_action_is_a_sources_number():
    environment = NetworkEnv(Network([1, 1]))
    environment.reset(seed=0)
    assert [environment.step(action)[4]["delivered"].tolist() for action in (True, False)] == [[0, 1], [1, 0]]


def test_gymnasium_makes_it():
    spec = gymnasium.envs.registration.EnvSpec("Network-v0", entry_point=NetworkEnv)
    assert gymnasium.make(spec, network=Network([1, 1]), render_mode=None).reset(seed=0)[0].shape == (6,)
    with pytest.raises(ValueError, match="renders nothing"):
        NetworkEnv(Network([1, 1]), render_mode="human")


def test_without_gymnasium_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    monkeypatch.delitem(sys.modules, "simulate.environment")
    with pytest.raises(ImportError, match=r"pip install .*\[gym\]"):
        importlib.import_module("simulate.environment")
