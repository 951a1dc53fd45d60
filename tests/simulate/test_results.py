"""A run over time, and its policy's memory."""

import pickle

import numpy as np
import pytest

from analytic import Network, Queue, deterministic, highest, periodic, with_memory
from simulate import run


def test_the_batches_of_a_queues_run_follow_its_clock():
    batches = run(Queue(periodic(2), deterministic(1)), 3200, seed=0, warmup=100).over_time()
    assert list(batches) == ["start", "end", "aoi"] and batches.start[1:].tolist() == batches.end[:-1].tolist()
    assert (batches.end - batches.start).tolist() == pytest.approx([200] * 32)
    assert batches.start[0] == pytest.approx(200, abs=2) and batches.aoi.tolist() == pytest.approx([2] * 32)


@pytest.mark.filterwarnings("ignore::analytic.AccuracyWarning")
def test_the_batches_show_a_change_and_a_source_that_starves():
    def changing(slot):
        return highest([slot.time % (5 if slot.time < 1600 else 1) == 0, slot.time < 1600])

    result = run(Network([1, 1], changing), slots=3200, warmup=0, seed=0)
    batches = result.over_time()
    assert batches.end.tolist() == list(range(100, 3201, 100))
    assert batches.aoi.drop(16).tolist() == pytest.approx([3] * 16 + [1] * 15)
    assert result.for_source("all").over_time().aoi.isna().tolist() == [False] * 16 + [True] * 16


@pytest.mark.filterwarnings("ignore::analytic.AccuracyWarning")
def test_a_cycle_stands_for_the_batches_that_it_spans():
    result = run(Network([1], lambda slot: highest([slot.time % 9 == 0])), slots=19, warmup=0, seed=0)
    assert result.over_time().aoi.tolist() == pytest.approx([5] * 19)


def test_a_run_pickles_with_its_memory_or_says_that_it_could_not():
    def counting(slot, memory):
        memory["calls"] += 1
        return highest(slot.ages)

    def reloaded(**memory):
        result = run(Network([0.5], with_memory(counting, memory)), slots=1000, warmup=0, seed=0, engine="simpy")
        assert result.memory["calls"] == 1000
        return pickle.loads(pickle.dumps(result))

    assert reloaded(calls=0).memory == {"calls": 1000}
    without = reloaded(calls=0, function=lambda: 0)
    assert np.isfinite(without.over_time().aoi).all()
    with pytest.raises(AttributeError, match="cannot be pickled"):
        _ = without.memory
    assert run(Network([0.5]), slots=1000, seed=0).memory is None
