"""Real processes that are killed midway: a study, its local workers, and a Dask cluster on loopback."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import dask
import pytest
from distributed import Client, LocalCluster

import experiments.workers
from experiments import study
from experiments.errors import Crash, MachineFailure
from experiments.studies.study import run_study
from experiments.tables import csv_text
from experiments.workers import run_tasks

# A run prints a mark as it begins. Its helper cannot be pickled by name.
POLICY = """
import functools
from analytic import DROP, PREEMPT

begun = []

@functools.cache
def doubled(limit):
    return 2 * limit

def young(state, limit):
    if not begun:
        begun.append(True)
        print(end=".", flush=True)
    return PREEMPT if state.elapsed < doubled(limit) else DROP
"""
STUDY = """
methods = ["simulate"]
engine = "simpy"
quantities = ["aoi"]
packets = 6000
replications = 8

[grid]
limit = [0.25, 0.5]

[queues.q]
arrivals = "exponential(rate=2)"
service = "erlang(mean=1, order=2)"
policy = "mine.py:young"
"""
RUNS = 16


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "mine.py").write_text(POLICY)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def undisturbed(file):
    return csv_text(study(file, workers=1))


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("experiments.studies.report.report", lambda *parts: "")


@pytest.fixture
def start(tmp_path):
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        started.append(subprocess.Popen(command, cwd=tmp_path, start_new_session=True, **pipes))
        return started[-1]

    # A test run in the background ignores Ctrl-C, and its children would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield start
    signal.signal(signal.SIGINT, inherited)
    for process in started:
        with process, suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def after(runs, action):
    """A progress callback that acts once, when so many runs are done."""
    return lambda done, total: action() if done == runs else None


@pytest.mark.parametrize(("stop", "workers"), [(signal.SIGINT, 1), (signal.SIGKILL, 2)])
def test_a_stopped_study_resumes(file, undisturbed, start, tmp_path, performed, stop, workers):
    first = start("experiments", "study", file, "--out", "out", "--workers", workers)
    for _ in range(8):
        assert first.stdout.read(1) == b"."
    first.send_signal(stop)
    first.stdout.read()  # it ends only when the workers have gone too
    assert first.wait(60) != 0 and not (tmp_path / "out/results.csv").exists()
    assert csv_text(study(file, tmp_path / "out", workers=1)) == undisturbed and len(performed) <= RUNS - 3


def test_a_dead_local_worker_is_a_failure_of_the_machine():
    with pytest.raises(MachineFailure, match="a worker process died"):
        list(run_tasks(os._exit, [1, 1], workers=2))


def test_only_the_task_that_kills_a_worker_of_several_threads_fails():
    def work(task):
        time.sleep(0.1)
        return os._exit(1) if task == 0 else task

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=3, **loopback) as local,
    ):
        results = dict(run_tasks(work, range(4), scheduler=local.scheduler_address))
    assert isinstance(results.pop(0), Crash) and results == {1: 1, 2: 2, 3: 3}


def test_a_cluster_through_its_failures(file, undisturbed, start, tmp_path, performed, monkeypatch, capfd):
    """One cluster serves all the cases, as each of its processes takes seconds to start."""
    monkeypatch.setattr(experiments.workers, "_MAX_SUBMITTED", 2)
    monkeypatch.setattr(experiments.workers, "_NEW_WORKER_SECONDS", 0)
    note = tmp_path / "scheduler.json"
    quiet = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", note
    scheduler = start("distributed.cli.dask_scheduler", "--port", 0, *quiet)

    def worker(*options):
        process = start("distributed.cli.dask_worker", "--nthreads", 1, "--no-nanny", *quiet, *options)
        with Client(scheduler_file=note, set_as_default=False, timeout=120) as client:
            while process.pid not in client.run(os.getpid, on_error="ignore").values():
                assert process.poll() is None
                time.sleep(0.1)
        return process

    first, second = worker(), worker()
    address = json.loads(note.read_text())["address"]
    assert csv_text(run_study(file, None, None, address, after(3, first.kill)).table) == undisturbed

    joiners = []
    with pytest.raises(ValueError, match=r"has scipy 0\.1 .* install the same versions"):
        join = after(1, lambda: joiners.append(worker("--preload", "import scipy; scipy.__version__ = '0.1'")))
        run_study(file, None, None, address, join)
    with pytest.raises(ValueError, match=r"has scipy 0\.1"):
        run_study(file, None, None, address, after(1, pytest.fail))
    joiners[0].kill()

    with pytest.raises(MachineFailure, match="every worker"):
        run_study(file, tmp_path / "out", None, address, after(2, second.kill))

    worker()
    monkeypatch.setattr(experiments.workers, "_CONNECT_SECONDS", 1)
    capfd.readouterr()
    with pytest.raises(MachineFailure, match="lost the Dask scheduler"):
        run_study(file, tmp_path / "out", None, address, after(7, scheduler.kill))
    with pytest.raises(MachineFailure, match="no Dask scheduler answers"):
        run_study(file, None, None, address)
    assert "Traceback" not in capfd.readouterr().err
    assert csv_text(study(file, tmp_path / "out", workers=1)) == undisturbed and len(performed) <= RUNS - 7
