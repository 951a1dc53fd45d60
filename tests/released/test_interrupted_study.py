"""A study that was killed at commit 738c1e2 opens, and finishes with that release's table."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd

from experiments import study

STORED = Path(__file__).parent / "stored" / "interrupted"


def stored_runs(folder):
    with closing(sqlite3.connect(folder / "finished.sqlite")) as db:
        return dict(db.execute("SELECT key, outcome FROM outcomes"))


def test_it_finishes_with_the_same_table(tmp_path):
    for name in "before", "after":
        shutil.copytree(STORED, tmp_path / name, ignore=shutil.ignore_patterns("*.csv"))
    study(STORED / "study.toml", tmp_path / "after", workers=1)
    found, released = (pd.read_csv(folder / "results.csv") for folder in (tmp_path / "after", STORED))
    pd.testing.assert_frame_equal(found, released, rtol=1e-9)
    before = stored_runs(tmp_path / "before")
    assert len(before) == 5
    assert before.items() < stored_runs(tmp_path / "after").items()
