"""The arguments of `run`, its doubling and restarts, and the pickling of its results."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from analytic import DROP, Hop, PolicyError, Queue, exponential, highest, lognormal
from analytic.models.network import Network
from simulate import run
from simulate.queue.lindley import RecursionEngine
from simulate.user_functions.errors import Restart

QUEUE = Queue(exponential(1), exponential(1), 2, loss=0.1)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (QUEUE, {"slots": 1000}, "give packets"),
        (Network([0.5]), {"packets": 1000}, "give slots"),
        (QUEUE, {"source": "every"}, '"all"'),
        (QUEUE, {"progress": True}, "progress must be a function"),
    ],
)
def test_bad_arguments(model, options, words):
    with pytest.raises(ValueError, match=words):
        run(model, **options)


@pytest.mark.filterwarnings("ignore::analytic.AccuracyWarning")
@pytest.mark.parametrize("packets", [1, 2, 5, 40])
@pytest.mark.parametrize("source", [0, "all"])
def test_the_shortest_runs_have_a_table_without_intervals(packets, source):
    table = run(Queue([exponential(1)] * 2, exponential(1), 2), packets, 0, source=source).table(1, 0.5, np.sqrt)
    assert len(table) == 23 and table.low.isna().all()


def test_doubling_gives_the_run_of_that_length():
    steps = []
    doubled = run(QUEUE, 64_000, 0, precision=0.003, progress=lambda *step: steps.append(step))
    direct = run(QUEUE, doubled.packets, 0, warmup=3200)
    assert doubled.packets > 200_000 and steps == sorted(set(steps)) and steps[-1] == (doubled.packets,) * 2
    columns = ["value", "low", "high"]
    np.testing.assert_allclose(doubled.table(4, 0.9)[columns], direct.table(4, 0.9)[columns], rtol=2e-3)


def restart_once(monkeypatch, spoil):
    """Makes the compiled engine restart once in mid-run, perhaps after packets that Python would not give."""
    advance, calls = RecursionEngine.advance, []

    def failing(engine, arrivals):
        calls.append(arrivals)
        if len(calls) == 10:
            raise Restart
        departures = advance(engine, arrivals)
        return departures._replace(service=departures.service + spoil * (len(calls) < 10))

    monkeypatch.setattr(RecursionEngine, "advance", failing)


def test_a_restart_logs_each_packet_once(monkeypatch):
    expected, logged, steps = [], [], []
    run(QUEUE, 3000, 0, log=lambda *columns: expected.append(np.array(columns)))
    restart_once(monkeypatch, 0)
    run(QUEUE, 3000, 0, log=lambda *columns: logged.append(np.array(columns)), progress=lambda n, _: steps.append(n))
    np.testing.assert_array_equal(np.hstack(logged), np.hstack(expected))
    assert steps == sorted(set(steps))


def test_a_log_that_got_wrong_packets_is_an_error(monkeypatch):
    restart_once(monkeypatch, 1)
    with pytest.raises(PolicyError, match="other packets"):
        run(QUEUE, 3000, 0, log=lambda *columns: None)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "model",
    [
        Queue([exponential(0.3)] * 2, lognormal(1, 4), 2, policy=lambda state: DROP),
        Queue([exponential(0.3)] * 2, exponential(1), then=[Hop(lognormal(1, 4), 3, discipline=lambda packet: 0)]),
        Network([0.9, 0.5], lambda slot: highest(slot.ages)),
    ],
)
def test_a_result_pickles_without_the_users_functions(model):
    result = run(model, seed=1)
    result.aoi.mean()
    copy = pickle.loads(pickle.dumps(result))
    assert copy.for_source(1).table(5, 0.9).equals(result.for_source(1).table(5, 0.9))


def test_importing_loads_no_engine():
    code = "import sys, simulate; sys.exit(bool({'numba', 'simpy', 'pandas'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
