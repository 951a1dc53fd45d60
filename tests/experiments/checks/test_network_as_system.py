"""Fields of a network that the battery does not reach with two sources mean the same in its slotted system."""

from functools import partial

import pytest

from analytic import Network, markov_channel, schedulers, solve
from experiments.checks.network import as_slotted

FADING = markov_channel([[0.8, 0.2], [0.6, 0.4]], [0.99, 0.6])


@pytest.mark.parametrize(
    "network",
    [
        Network([FADING, 0.95], weights=[1, 2]),
        Network([0.7], arrivals=0.6),
        Network([0.95, 0.9], schedulers.max_age, arrivals=[0.9, 1], buffer=False),
        Network([0.95, 0.9], partial(schedulers.aloha, chance=0.9), channels=2),
    ],
    ids=repr,
)
def test_both_solvers_agree(network):
    exact, written = (solve(model, source="all") for model in (network, as_slotted(network)))
    for quantity in ("aoi", "peak"):
        one, other = getattr(exact, quantity), getattr(written, quantity)
        assert [other.mean(), other.sf(4)] == pytest.approx([one.mean(), one.sf(4)], rel=1e-6)
