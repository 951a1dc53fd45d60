import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from analytic import DROP, PREEMPT, AccuracyWarning, Queue, erlang, exponential
from experiments import study
from experiments.studies.study import run_study
from simulate import run

POLICY = """
from analytic import *
from neighbour import SCALE
def young(state, limit):
    return PREEMPT if state.elapsed < SCALE * limit else DROP
"""
STUDY = """
seed = 1
packets = 3000
engine = "simpy"
replications = 3
quantities = ["aoi", "packets"]
tail = [3]

[grid]
rho = [1, 2]
gap = "1 / rho"
p = { from = 0, to = 1, points = 2 }

[queues.probabilistic]
arrivals = "exponential(mean=gap)"
service = "erlang(mean=1, order=2)"
preempt = "p"

[queues."=<b>$x_$"]
arrivals = "exponential(mean=gap)"
service = "erlang(mean=1, order=2)"
policy = "mine.py:young(limit=100 * p)"
"""
PLAIN = {"arrivals": "exponential(rate=2)", "service": "erlang(mean=1, order=2)"}


@pytest.fixture
def file(aoi):
    Path("mine.py").write_text(POLICY)
    Path("neighbour.py").write_text("SCALE = 1\n")
    Path("study.toml").write_text(STUDY)
    return Path("study.toml")


def test_the_command_writes_table_manifest_and_report(aoi, file):
    assert "the same" in aoi("study study.toml --out out --workers 1").stdout
    table = pd.read_csv("out/results.csv")
    assert ",".join(table).startswith("queue,method,rho,p,gap,source,quantity,statistic,at,value,low,high,")
    assert set(table.queue) == {"probabilistic", "'=<b>$x_$"}
    marked = table.query("queue != 'probabilistic' and method == 'exact'")
    assert len(marked) == 4 and marked.value.isna().all() and marked.note.str.startswith("no exact solution").all()
    assert table.query("method == 'exact' and rho == 2").value.iloc[0] == pytest.approx(2)
    assert (table.query("queue != 'probabilistic' and method == 'simulate'").difference == 0).all()
    page = Path("out/report.html").read_text()
    assert "<b>" not in page and "&lt;b&gt;" in page and not re.search(r'(src|href)="(?!data:)', page)
    assert json.loads(Path("out/manifest.json").read_text())["seed"] == 1


def test_any_number_of_workers_and_any_line_ends_give_one_result(file):
    alone = study(file, workers=1)
    file.write_bytes(b"\xef\xbb\xbf" + STUDY.replace("\n", "\r\n").encode())
    assert alone.equals(study(file, workers=2))


def test_replications_are_independent_runs():
    row = study(
        {"seed": 2, "packets": 5000, "replications": 3, "methods": "simulate", "queues": {"q": PLAIN}}, workers=1
    ).iloc[0]
    means = [run(Queue(exponential(2), erlang(1, 2)), 5000, 2_000_000 + k).aoi.mean() for k in range(3)]
    values = [mean.value for mean in means]
    assert len(set(values)) == 3 and row.value == pytest.approx(np.mean(values))
    student = 4.302653 * np.std(values, ddof=1) / 3**0.5
    skew = np.mean(
        [mean.high + mean.low - 2 * mean.value for mean in means]
    )  # a short run's interval is skewed upwards
    assert (row.value - row.low, row.high - row.value) == pytest.approx((student, student + skew / 3))


@pytest.mark.parametrize("replications", [1, 16])
def test_paired_differences_are_tight_and_right(replications):
    queues = {"a": {**PLAIN, "preempt": 0.9}, "b": {**PLAIN, "preempt": 0.91}}
    settings = {
        "packets": 640_000 // replications,
        "replications": replications,
        "quantities": ["aoi"],
        "queues": queues,
    }
    exact, paired = study(settings, workers=1).query("queue == 'b' and statistic == 'mean'").itertuples()
    half = paired.difference_high - paired.difference
    assert abs(paired.difference - exact.difference) < 2.6 * half < paired.high - paired.value


def test_python_objects_and_log_ranges():
    def young(state, limit):
        return PREEMPT if state.elapsed < limit else DROP

    queues = {"q": {"arrivals": exponential(2), "service": erlang(1, 2), "policy": young}}
    grid = {"limit": {"from": 0.01, "to": 1, "points": 3, "log": True}}
    table = study({"packets": 5000, "methods": ["simulate"], "grid": grid, "queues": queues}, workers=1)
    assert table.limit.unique().tolist() == [0.01, 0.1, 1] and table.value.notna().all()


def test_only_what_changed_runs_again(file, performed, monkeypatch):
    monkeypatch.setattr("experiments.studies.report.report", lambda *parts: "")

    def again(path=file, old="", new=""):
        path.write_text(path.read_text().replace(old, new))
        performed.clear()
        return study(file, "out", workers=1), performed.count("exact"), performed.count("simulate")

    first, *counts = again()
    assert counts == [8, 24]
    assert again(Path("mine.py"), "def young", "# a comment\ndef young")[1:] == (0, 0)
    second, *counts = again()
    assert counts == [0, 0] and second.equals(first)
    assert again(file, "seed = 1", "seed = 2")[1:] == (0, 24)
    assert again(file, 'preempt = "p"', 'preempt = "p / 2"')[1:] == (2, 6)
    assert again(Path("mine.py"), "<", ">")[1:] == (4, 12)
    assert again(Path("neighbour.py"), "1", "2")[1:] == (4, 12)
    assert again(file, "rho = [1, 2]", "rho = [1, 2, 4]")[1:] == (4, 12)


def test_a_failing_point_is_reported_and_the_rest_kept(aoi, file):
    file.write_text(STUDY.replace("to = 1,", "to = 1.5,").split('[queues."')[0])
    assert (
        "p = 1.5, gap = 1: failed: preempt must be a probability"
        in aoi("study study.toml --out out --workers 1", status=1).stderr
    )
    table = pd.read_csv("out/results.csv")
    assert table.query("p == 0").value.notna().all() and table.query("p == 1.5").value.isna().all()


def test_a_study_where_nothing_has_a_result_still_reports(tmp_path):
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        table = study({"packets": 100, "queues": {"q": {**PLAIN, "loss": 1}}, "quantities": "aoi"}, tmp_path, workers=1)
    assert table.value.isna().all() and "starved" in (tmp_path / "report.html").read_text()


def test_rows_are_paired_by_what_they_hold():
    """The baseline's second block of rows is source "all", where the other's is source 1."""
    one = {"arrivals": "exponential(1)", "service": "exponential(1)", "preempt": 1}
    two = {**one, "arrivals": ["exponential(1)", "exponential(2)"], "weights": [1, 3]}
    finished = run_study({"packets": 40_000, "quantities": "aoi", "queues": {"one": one, "two": two}}, None, 1, None)
    means = finished.table.query("queue == 'two' and statistic == 'mean'")
    exact, simulated = (means[means.method == method].set_index("source") for method in ("exact", "simulate"))
    assert exact.difference.tolist() == pytest.approx([4 - 2, np.nan, 2.5 - 2], nan_ok=True)
    assert simulated.difference["all"] == pytest.approx(0.5, abs=0.1) and np.isnan(simulated.difference[1])
    assert finished.ranking.source.tolist() == ["all", "all"]
    assert finished.ranking["against the baseline"][1] == "higher (+0.5)"


@pytest.mark.parametrize("replications", [1, 3])
def test_a_violation_that_never_occurred_still_has_a_confidence_interval(replications):
    link = {"arrivals": "exponential(1)", "service": "erlang(1, 2)"}
    queues = {"a": link, "b": {**link, "preempt": 1}}
    settings = {"packets": 20_000, "replications": replications, "tail": 20, "quantities": "aoi", "queues": queues}
    exact, simulated = study(settings, workers=1).query("queue == 'b' and statistic == 'tail'").itertuples()
    assert simulated.value == simulated.difference == 0 < exact.value < simulated.high
    assert simulated.difference_low < 0 < exact.difference < simulated.difference_high


def test_hops_and_penalties():
    line = {"arrivals": "exponential(0.5)", "service": "exponential(1)", "preempt": 1}
    line["then"] = [{"service": "exponential(mu)", "preempt": 1}, "Hop(service=exponential(3), preempt=1)"]
    settings = {"packets": 40_000, "penalty": ["x**2"], "quantities": "aoi", "grid": {"mu": 2}, "queues": {"q": line}}
    table = study(settings, workers=1).set_index(["statistic", "method"])
    mean, variance = 2 + 1 + 1 / 2 + 1 / 3, 4 + 1 + 1 / 4 + 1 / 9  # the age is a sum of four exponential times
    for statistic, value in ("mean", mean), ("penalty:x**2", variance + mean**2):
        assert table.value[statistic, "exact"] == pytest.approx(value)
        assert table.value[statistic, "simulate"] == pytest.approx(value, rel=0.06)


def test_networks_share_one_best_policy(performed, tmp_path):
    networks = {name: {"success": [0.9, "p"], "policy": name} for name in ("randomized", "whittle")}
    settings = {
        "methods": ["exact", "simulate", "best"],
        "slots": 5000,
        "engine": "simpy",
        "grid": {"p": 0.3},
        "networks": networks,
    }
    table, ranking, _ = run_study({**settings, "quantities": ["aoi", "packets"]}, tmp_path, 1, None)
    best = table[table.method == "best"]
    assert performed.count("best") == 1 and best.source.tolist() == ["all", "all"]
    assert best.value.tolist() == pytest.approx([3.292564814] * 2) and "sending" in set(table.statistic)
    assert ranking.model.tolist() == ["whittle", "randomized"]
    assert ranking["gap to the best"][1] == f"{100 * (4.146723120 / 3.292564814 - 1):.2f} % above 3.29256"
    assert "lies above the best policy" in (tmp_path / "report.html").read_text()


def test_a_network_has_no_delay():
    with pytest.raises(ValueError, match="no delay or wait"):
        study({"quantities": "delay", "networks": {"n": {"success": [0.5]}}})


def test_past_its_limit_the_best_policy_is_replaced_by_the_lower_bound():
    settings = {"methods": ["simulate", "best"], "networks": {"n": {"success": [0.5] * 12}}}
    settings |= {"slots": 20_000, "engine": "simpy"}
    table, ranking, failures = run_study({**settings, "quantities": "aoi"}, None, 1, None)
    (bound,) = table[table.method == "best"].itertuples()
    assert (bound.value, bound.low, bound.high) == pytest.approx((12.5, 12.5, np.inf)) and not failures
    assert bound.note.startswith("lower bound: ") and "above the lower bound 12.5" in ranking["gap to the best"][0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replications", "replicatons", "unknown key 'replicatons'; did you mean 'replications'"),
        ("preempt =", "prempt =", "probabilistic: unknown field of a queue 'prempt'; did you mean 'preempt'"),
        ("points", "point", "grid.p: unknown key 'point'; did you mean 'points'"),
        ("mean=gap", "mean=gapp", "did you mean 'gap'"),
        ("young(", "yuong(", "did you mean 'young'"),
        ("limit=", "limt=", "did you mean 'limit'"),
        ("seed = 1", 'seed = 1\nbaseline = "probablistic"', "did you mean 'probabilistic'"),
        ("seed = 1", 'seed = 1\nmethods = ["simulated"]', "did you mean 'simulate'"),
        ("packets = 3000", 'packets = "many"', "packets must be a number"),
        ("rho = [1, 2]", "rho = []", "grid.rho"),
        ("rho = [1, 2]", "value = [1]\nrho = [1]", "grid.value: that name is reserved"),
        ("points = 2", "points = 100000", "past the limit"),
        ("points = 2", "points = 1000000000000", "past the limit"),
        ("[grid]", "[grid]\nquantile = [0.9]", "quantile is under [grid]"),
        ('"1 / rho"', '"1 / rate"\nrate = "1 / gap"', "in a cycle"),
        ("rho = [1, 2]", 'rho = [1]\n"µ" = [1]\n"μ" = [2]', "that name is the same as µ"),
        ("seed = 1", 'penalty = ["y**2"]', "penalty: a penalty is a formula in x"),
        ("[queues.probabilistic]", "[networks.probabilistic]", "networks.probabilistic: success must be given"),
        ('preempt = "p"', "success = [0.5]", "write the heading as [networks.probabilistic]"),
        ('preempt = "p"', "[networks.probabilistic]\nsuccess = [0.5]", "a queue and a network have that name"),
        ("[grid]", "[grid", "not valid TOML"),
    ],
)
def test_a_wrong_file_is_refused_before_any_work(aoi, file, old, new, message):
    file.write_text(STUDY.replace(old, new))
    assert message in aoi("study study.toml --out out", status=2).stderr and not Path("out").exists()
