import pytest

from analytic import Queue, deterministic, erlang, exponential, solve, two_moment
from experiments.checks.queue import as_hybrid

M, SMOOTH, BURSTY = exponential(rate=0.8), erlang(1, 3), two_moment(1.5, 4)


@pytest.mark.parametrize(
    "queue",
    [Queue(BURSTY, SMOOTH, preempt=0.4), Queue(M, BURSTY, capacity=2, replace=0.7), Queue(SMOOTH, BURSTY, capacity=4)],
)
def test_the_hybrid_system_has_the_queues_ages(queue):
    found, expected = solve(as_hybrid(queue)), solve(queue)
    assert found.aoi.sf([1, 9]) == pytest.approx(expected.aoi.sf([1, 9]), rel=1e-10)
    assert found.peak.var() == pytest.approx(expected.peak.var(), rel=1e-10)


def test_other_queues_are_declined():
    others = {"loss": 0.1}, {"servers": 2}, {"capacity": 2, "preempt": 0.5}, {"service": deterministic(1)}
    assert not any(as_hybrid(Queue(**{"arrivals": M, "service": M} | fields)) for fields in others)
