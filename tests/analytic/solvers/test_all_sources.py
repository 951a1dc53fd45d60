"""Source "all": a source picked at random in proportion to its weight."""

import math

import numpy as np
import pytest

from analytic import Hop, Queue, closed_form, disciplines, erlang, exponential, policies, solve

M = exponential(1)
SLOW = exponential(0.2)
QUEUE = Queue([exponential(0.5), exponential(2), M], M, preempt=1, weights=[3, 1, 0])


def test_it_is_the_mixture_of_the_sources():
    mixture = solve(QUEUE, source="all")
    first, second = mixture.for_source(0), solve(QUEUE, source=1)
    assert mixture.aoi.mean() == pytest.approx(0.75 * 9 + 0.25 * 2.25) == closed_form(QUEUE, "all")["aoi_mean"]
    for ask in (
        lambda result: result.aoi.moment(3),
        lambda result: result.peak.sf(np.array([1, 900])),
        lambda result: result.delay.pdf(1),
        lambda result: result.wait.cdf(0),
        lambda result: result.aoi.expect(np.sqrt),
        lambda result: result.shares["dropped"],
    ):
        assert ask(mixture) == pytest.approx(0.75 * ask(first) + 0.25 * ask(second), rel=1e-12, abs=0)
    assert mixture.aoi.cdf(mixture.aoi.ppf(0.3)) == pytest.approx(0.3)
    assert set(mixture.table(1, 0.5).source) == {"all"}


def test_a_starved_source_counts_only_if_it_has_weight():
    assert solve(Queue([M, M], M, loss=[0, 1], preempt=1, weights=[1, 0]), source="all").aoi.mean() == pytest.approx(3)
    with pytest.raises(ValueError, match="infinite"):
        solve(Queue([M, M], M, loss=[0, 1]), source="all")


@pytest.mark.parametrize(
    "rules",
    [
        {"capacity": math.inf, "loss": [0, 0, 0.5, 0]},
        {"capacity": 2, "then": [Hop([M, M, erlang(2, 2), M])]},
        {"capacity": 2, "policy": policies.priority},
        {"capacity": 3, "discipline": disciplines.by_source},
    ],
)
def test_all_is_the_weighted_mean_whether_or_not_sources_are_identical(rules):
    result = solve(Queue([SLOW, SLOW, SLOW, exponential(0.1)], M, weights=[1, 2, 3, 4], **rules), source="all")
    parts = [result.for_source(source).aoi.sf(7) * (source + 1) / 10 for source in range(4)]
    assert result.aoi.sf(7) == pytest.approx(sum(parts), rel=1e-10)
