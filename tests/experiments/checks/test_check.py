import hashlib
import json
import shlex
from pathlib import Path

import pytest

from experiments.checks import check as checks
from experiments.checks.battery import WIDER, WIDER_KINDS, battery

STORED = Path(__file__).parents[2] / "released" / "stored"
BASELINE_2 = Path(__file__).parent / "baseline-2.json"
SOLVERS = """
import dataclasses
from types import SimpleNamespace

from scipy import stats

from analytic import solve


def paper_only(queue):
    return solve(queue, "mfq")


def swapped(queue):
    return None if queue.policy else solve(dataclasses.replace(queue, preempt=1 - queue.preempt))


def peak_for_aoi(queue):
    return SimpleNamespace(aoi=solve(queue).peak)


def mean_off(queue):
    return SimpleNamespace(aoi=SimpleNamespace(mean=lambda: solve(queue).aoi.mean() + 1e-6))


def wrong_tail(queue):
    aoi = solve(queue).aoi
    return SimpleNamespace(aoi=stats.gamma(aoi.mean() ** 2 / aoi.var(), scale=aoi.var() / aoi.mean()))


def not_a_number(queue):
    return SimpleNamespace(aoi=SimpleNamespace(mean=lambda: float("nan")))


def crashes(queue):
    return 1 / 0


def one_server(queue):
    return solve(dataclasses.replace(queue, servers=1))


def declines(queue):
    return None
"""


@pytest.fixture(autouse=True)
def small_battery(aoi, monkeypatch):
    kept = {0, 1, 2, 3, 5, 301, 302}
    monkeypatch.setattr(checks, "battery", lambda *parts: [case for case in battery(*parts) if case.number in kept])
    monkeypatch.setattr("experiments.checks.comparisons.BASIC_RUN", 100_000)
    monkeypatch.setattr("experiments.checks.comparisons.WIDER_RUN", 100_000)
    Path("solvers.py").write_text(SOLVERS)


def test_a_correct_solver_may_decline(aoi):
    report = aoi("check --solver solvers.py:paper_only --workers 1").stdout
    assert "ok   chain" in report and "declined 0" not in report


@pytest.mark.parametrize("fault", ["swapped", "peak_for_aoi", "mean_off", "wrong_tail", "not_a_number", "crashes"])
def test_planted_faults_are_caught_and_their_commands_reproduce_them(aoi, fault):
    lines = [
        line.strip() for line in aoi(f"check --solver solvers.py:{fault} --workers 1", status=1).stdout.splitlines()
    ]
    failure = lines[next(k for k, line in enumerate(lines) if line.startswith("FAIL")) :]
    aoi(next(line for line in failure if line.startswith("aoi check")).removeprefix("aoi "), status=1)
    for line in [line for line in failure if line.startswith("aoi solve")][:1]:
        aoi(line.removeprefix("aoi "))


def test_a_solver_that_declines_every_model_fails(aoi):
    aoi("check --solver solvers.py:declines --workers 1", status=1)


def test_a_baseline_detects_a_change(aoi):
    aoi("check --save base.json --workers 1")
    assert "ok   baseline" in aoi("check --against base.json --case 1").stdout
    baseline = json.loads(Path("base.json").read_text())
    baseline["cases"][1]["values"][0][-1] *= 1 + 1e-8
    Path("base.json").write_text(json.dumps(baseline))
    assert "FAIL baseline: 1 of" in aoi("check --against base.json --case 1 --save base.json", status=1).stdout
    assert json.loads(Path("base.json").read_text()) == baseline


def test_format_1_still_opens(aoi, monkeypatch):
    monkeypatch.setattr(checks, "battery", battery)
    assert "ok   baseline" in aoi(f"check --case 4 --against {shlex.quote(str(STORED / 'baseline-1.json'))}").stdout


def test_other_files_are_neither_read_nor_overwritten(aoi):
    assert "not an aoilab baseline" in aoi("check --against solvers.py", status=2).stderr
    aoi("check --save solvers.py", status=2)
    assert Path("solvers.py").read_text() == SOLVERS
    Path("new.json").write_text('{"format": "aoilab-baseline", "version": 99}')
    assert "upgrade" in aoi("check --against new.json", status=2).stderr


def test_the_basic_cases_keep_their_numbers_and_queues():
    cases = json.dumps([[case.number, case.fields, case.stiff] for case in battery(wider=False)])
    assert hashlib.sha256(cases.encode()).hexdigest()[:16] == "bd72448df412de7e"


@pytest.mark.parametrize("number", WIDER[: len(WIDER_KINDS)])
def test_each_wider_kind_passes(aoi, monkeypatch, number):
    monkeypatch.setattr(checks, "battery", battery)
    assert "ok   simulation" in aoi(f"check --case {number}").stdout


def test_a_solver_gets_the_wider_models_only_if_it_asks(aoi):
    line = f"check --solver solvers.py:one_server --against {shlex.quote(str(BASELINE_2))} --workers 1"
    assert "solved 5 of 5" in aoi(line).stdout
    report = aoi(f"{line} --wider", status=1).stdout
    assert "FAIL simulation" in report
    assert "aoi check --case 301 --solver solvers.py:one_server --wider" in report


def test_format_2_still_opens(aoi):
    assert "ok   baseline" in aoi(f"check --against {shlex.quote(str(BASELINE_2))} --workers 1").stdout


@pytest.mark.parametrize("rule", [{"policy": "solvers.py:declines"}, {"discipline": "solvers.py:declines"}])
def test_a_baseline_cannot_name_code(aoi, rule):
    baseline = json.loads(BASELINE_2.read_text())
    baseline["cases"][0]["fields"]["then"] = [{"service": "exponential(1)", **rule}]
    Path("base.json").write_text(json.dumps(baseline))
    assert "may not name a file" in aoi("check --against base.json", status=2).stderr


@pytest.mark.parametrize(("number", "noun"), [(0, "hybrid system"), (429, "slotted system")])
def test_a_model_is_checked_against_the_same_one_written_as_a_system(aoi, monkeypatch, number, noun):
    monkeypatch.setattr(checks, "battery", battery)
    report = aoi(f"check --case {number} --workers 1").stdout
    assert f"ok   {noun}" in report
    assert f"ok   simulation of the {noun}" in report
