"""Studies and `optimize` on models that a user's function builds."""

import pandas as pd
import pytest

from analytic import Event, HybridSystem, Queue, exponential
from experiments import optimize, study
from experiments.studies.study import run_study

SENDER = """
from typing import NamedTuple
from analytic import SlottedSystem

class Watched(NamedTuple):
    age: int

def sender(success, threshold):
    def step(state, send, luck):
        return Watched(1 if send and luck.coin(success) else state.age + 1)
    measures = {"sending": lambda state, send: send, "tail": lambda state, send: -2 * send}
    return SlottedSystem(Watched(1), step, [False, True], lambda state, luck: state.age >= threshold, measures=measures)
"""
STUDY = """
methods = ["exact", "simulate", "best"]
slots = 1000
replications = 3
engine = "simpy"
quantities = ["aoi"]
budget = { sending = "limit" }

[grid]
limit = [0.35]
threshold = [3, 5, 6]

[models.patient]
model = "mine.py:sender(success=0.5)"

[models.eager]
model = "mine.py:sender(success=0.5, threshold=1)"
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "mine.py").write_text(SENDER)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


@pytest.mark.filterwarnings("ignore::analytic.AccuracyWarning")
def test_a_slotted_system_under_a_budget(file, performed):
    """At threshold h a cycle has h − 1 idle slots and two of sending. Thresholds 4 and 5 spend 2/5 and 1/3."""
    table, ranking, failures = run_study(file, file.parent / "out", 1, None)
    rows = table.query("queue == 'patient' and threshold == 5").set_index(["method", "quantity", "statistic"])
    assert not failures and rows.value["exact", "measure", "sending"] == pytest.approx(1 / 3)
    simulated = rows.loc["simulate", "measure", "tail"]
    assert simulated.low < -2 / 3 < simulated.high < 0
    assert rows.value["best", "aoi", "mean"] == pytest.approx(3.55, abs=1e-6)
    assert performed.count("best") == 1
    assert ranking.model.tolist() == ["patient", "eager"] and ranking["best at"][0] == "threshold = 5"
    assert ranking["mean aoi"].tolist() == ["3.66667", "no result within the budget"]
    assert "the measure “sending”, against threshold" in (file.parent / "out/report.html").read_text()
    performed.clear()
    pd.testing.assert_frame_equal(study(file, file.parent / "out", 1), table)
    assert not performed


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sending =", "sendng =", "did you mean 'sending'"),
        ('"limit"', '"limt"', "budget: .*did you mean 'limit'"),
        ('{ sending = "limit" }', "0.3", "budget: write an upper limit"),
        ('model = "mine.py:sender(success=0.5)"', "success = 0.5", "models.patient: model must be given"),
    ],
)
def test_a_wrong_file_is_refused(file, old, new, message):
    file.write_text(STUDY.replace(old, new))
    with pytest.raises(ValueError, match=message):
        study(file)


def preemptive(rate):
    def events(busy):
        yield Event(rate, to=True, ages={"packet": 0})
        if busy:
            yield Event(1, to=False, ages={"monitor": "packet"})

    return HybridSystem(False, events)


def test_a_hybrid_system_beside_a_queue():
    models = {
        "queue": lambda rate: Queue(exponential(rate), exponential(1), preempt=1),
        "system": {"model": preemptive},
    }
    table = study({"packets": 20_000, "engine": "simpy", "grid": {"rate": [1, 2]}, "models": models}, workers=1)
    means = table.query("queue == 'system' and quantity == 'aoi' and statistic == 'mean'").set_index("method")
    assert means.value["exact"].tolist() == pytest.approx([2, 1.5])
    assert means.difference["exact"].tolist() == pytest.approx([0, 0], abs=1e-9)
    assert means.value["simulate"].tolist() == pytest.approx([2, 1.5], rel=0.05)


def test_optimize_takes_a_system():
    """The mean age is 1/λ + 1."""
    found = optimize(preemptive, 0.1, 10, lambda result: abs(result.aoi.mean() - 1.25))
    assert (found.best, found.method) == (pytest.approx(4, abs=1e-5), "exact")


def test_models_that_share_a_changing_variable_are_refused():
    shared = {}

    def system(rate):
        shared["rate"] = rate
        return HybridSystem(0, lambda state: [Event(shared["rate"], 0, {"monitor": 0})])

    with pytest.raises(ValueError, match="reads shared, which changes as further models are built"):
        study({"grid": {"rate": [1, 2]}, "models": {"m": system}}, workers=1)


def test_a_quantity_that_a_system_lacks_gives_a_warning():
    with pytest.warns(Warning, match="hybrid system has no delay"):
        study({"methods": "exact", "quantities": "delay", "grid": {"rate": 1}, "models": {"m": preemptive}}, workers=1)
