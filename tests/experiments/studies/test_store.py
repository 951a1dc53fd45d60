"""A study's folder: what is reused, what is left alone, and files of every version."""

import errno
import importlib
import json
import shutil
import sqlite3
import sys
import warnings
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from experiments import storage, study
from experiments.errors import MachineFailure
from experiments.studies.jobs import Key, Status
from experiments.studies.store import Store

STORED = Path(__file__).parent / "stored"
FOLDERS = [STORED / f"study-{version}" for version in range(1, storage.VERSIONS["study"] + 1)]
LINK = {"arrivals": "exponential(2)", "service": "exponential(1)"}
PREEMPTING, DROPPING = 1.5, 13 / 6
DECIDE = "from analytic import DROP, PREEMPT\ndef decide(state):\n    return PREEMPT if {} else DROP\n"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("experiments.studies.report.report", lambda *parts: "")


def mean_age(policy, workers=1):
    queues = {"q": {**LINK, "policy": policy}, "other": LINK}
    return study({"methods": "exact", "quantities": "aoi", "queues": queues}, "out", workers).value[0]


def texts(path):
    with closing(sqlite3.connect(path)) as db:
        return dict(db.execute("SELECT key, outcome FROM outcomes"))


def test_data_that_is_read_at_import_counts(performed):
    Path("mine.py").write_text("ON = int(open('on').read())\n" + DECIDE.format("ON"))
    for text, expected, runs in ("1", PREEMPTING, 2), ("1", PREEMPTING, 2), ("0", DROPPING, 3):
        Path("on").write_text(text)
        assert mean_age("mine.py:decide") == pytest.approx(expected) and len(performed) == runs


def test_a_policy_that_reads_a_file_is_run_again_with_a_notice(performed):
    Path("mine.py").write_text(DECIDE.format("int(open('on').read())"))
    for text, expected, runs in ("1", PREEMPTING, 2), ("0", DROPPING, 3):
        Path("on").write_text(text)
        with pytest.warns(UserWarning, match="queue q uses open, .* run again"):
            assert mean_age("mine.py:decide") == pytest.approx(expected) and len(performed) == runs
    assert json.loads(Path("out/manifest.json").read_text())["fingerprints"]["q"] is None


def test_workers_run_an_imported_module_as_it_is_in_memory(tmp_path, monkeypatch):
    Path("imported.py").write_text("ON = 1\n" + DECIDE.format("ON"))
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("imported")
    try:
        module.ON = 0
        assert mean_age(module.decide, workers=2) == pytest.approx(DROPPING)
    finally:
        del sys.modules["imported"]


def test_a_policy_that_cannot_be_serialised_gets_a_message():
    Path("mine.py").write_text("import threading\nLOCK = threading.Lock()\n" + DECIDE.format("LOCK"))
    with (
        pytest.raises(ValueError, match=r"queue q uses .* lock .*in LOCK.* cannot be sent to a worker"),
        warnings.catch_warnings(action="ignore"),
    ):
        mean_age("mine.py:decide")


def test_the_source_digest_covers_every_package(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "__file__", str(tmp_path / "experiments/storage.py"))
    digests = set()
    for name in ("analytic/a.py", "simulate/b/c.py", "experiments/studies/jobs.py", "experiments/specs/penalties.py"):
        Path(name).parent.mkdir(parents=True)
        for text in "12":
            Path(name).write_text(text)
            digests.add(storage._source_digest.__wrapped__())
    assert len(digests) == 8


def test_files_of_others_are_not_overwritten(performed):
    Path("out").mkdir()
    Path("out/report.html").write_text("mine")
    with pytest.raises(ValueError, match="not written by this study"):
        mean_age("priority")
    assert [path.read_text() for path in Path("out").iterdir()] == ["mine"] and not performed
    with closing(Store(Path("busy"))), pytest.raises(ValueError, match="another study is running"):
        Store(Path("busy"))
    Path("busy/results.csv").write_text("mine")
    with pytest.raises(ValueError, match="not written by this study"):
        Store(Path("busy"))


def test_a_full_disk_keeps_what_was_finished(performed, monkeypatch):
    grid = {"p": {"from": 0, "to": 1, "points": 30}}
    settings = {"methods": "exact", "grid": grid, "queues": {"q": {**LINK, "preempt": "p"}}}
    connect = sqlite3.connect

    def size_limited(*arguments, **options):
        db = connect(*arguments, **options)
        db.execute("PRAGMA max_page_count = 10")
        return db

    with monkeypatch.context() as patch, pytest.raises(MachineFailure, match="the disk is full"):
        patch.setattr(sqlite3, "connect", size_limited)
        study(settings, "out", workers=1)
    assert 1 < len(performed) < 30

    def no_room(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(MachineFailure, match="the disk is full"):
        patch.setattr(Path, "write_bytes", no_room)
        study(settings, "out", workers=1)
    assert study(settings, "out", workers=1).value.notna().all() and len(performed) == 31


@pytest.mark.parametrize("file", [FOLDERS[0] / "finished.sqlite", STORED.parents[2] / "released/stored/study-1.sqlite"])
def test_version_1_is_migrated_completely(file):
    shutil.copy(file, "finished.sqlite")
    before = {key: json.loads(text) for key, text in texts("finished.sqlite").items()}
    for _ in ("migrating", "reading again"):
        with closing(Store(Path())) as store:
            outcomes = store.outcomes(before)
        assert outcomes.keys() == before.keys()
        for key, old in before.items():
            status, rows, notes, _ = outcomes[key]
            assert [list(row.key[:3]) for row in rows] == [names[:3] for names in old["keys"]]
            assert repr([[row.value, row.low, row.high] for row in rows]) == repr(old["numbers"])
            assert [row.noise for row in rows if row.noise] == old["noise"]
            assert old["notes"] == (notes if rows else [f"{status}: {notes[0]}"])


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_of_each_version_opens_and_is_run_again(folder):
    shutil.copytree(folder, "out")
    assert storage.load_document(Path("out/manifest.json"), "study")["study"]["packets"] == 3000
    keys = texts("out/finished.sqlite")
    with closing(Store(Path("out"))) as store:
        outcomes = list(store.outcomes(keys).values())
    assert sorted(outcome.status for outcome in outcomes) == [Status.DONE] * 3 + [Status.NOT_EXACT]
    assert {outcome.rows[0].key for outcome in outcomes if outcome.rows} == {Key(0, "aoi", "mean")}
    with warnings.catch_warnings(action="error"):
        table = study(STORED / "study.toml", "out", workers=1)
    assert table.value.tolist() == pytest.approx(pd.read_csv(folder / "results.csv").value.tolist(), nan_ok=True)
    assert texts("out/finished.sqlite").keys() >= keys.keys()


def test_a_later_version_is_refused_and_left_alone():
    shutil.copy(FOLDERS[-1] / "finished.sqlite", "finished.sqlite")
    with closing(sqlite3.connect("finished.sqlite")) as db:
        db.execute("PRAGMA user_version = 99")
    before = Path("finished.sqlite").read_bytes()
    with pytest.raises(ValueError, match="upgrade aoilab"):
        Store(Path())
    assert Path("finished.sqlite").read_bytes() == before
