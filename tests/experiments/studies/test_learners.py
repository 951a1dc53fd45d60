"""No replication of a study, and no trial of `optimize`, starts from what another has learnt."""

import importlib
import random
import sys
from functools import partial

import numpy as np
import pytest

from analytic import Network, each, highest, with_memory
from experiments import optimize, study
from simulate import run

pytestmark = pytest.mark.filterwarnings("ignore::analytic.AccuracyWarning")

# Alone on a perfect channel, it sends in every fourth of its first 2,000 slots, and from then on in each.
LEARNER = """
from analytic import highest
{extra}
asked = 0
def policy(slot):
    global asked
    asked += 1
    return highest((slot.ages >= 4) | (asked > 2000))
"""
INSIDE = "def policy(slot):\n    import learner\n    return learner.policy(slot)"
SETTINGS = {"methods": "simulate", "slots": 1000, "replications": 5, "quantities": "aoi"}


def mean_age(policy, success=(1,)):
    table = study({**SETTINGS, "networks": {"n": {"success": success, "policy": policy}}}, workers=1)
    return table.query("source == 'all' and statistic == 'mean'").iloc[0]


@pytest.fixture
def load(tmp_path, monkeypatch):
    def load(source, folder="project"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "learner.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path / folder)
        return importlib.import_module("learner")

    yield load
    sys.modules.pop("learner", None)


@pytest.mark.parametrize(
    ("extra", "folder", "is_imported_inside"),
    [("notes = open(__file__ + '.txt', 'w')", "project", False), ("", "site-packages", False), ("", "project", True)],
)
def test_each_replication_starts_untrained(load, extra, folder, is_imported_inside):
    learner, names = load(LEARNER.format(extra=extra), folder), {}
    exec(INSIDE, names)
    for _ in range(2):
        mean = mean_age(names["policy"] if is_imported_inside else learner.policy)
        assert mean.value == pytest.approx(2.5, abs=0.01) and "changed itself" not in mean.note
    assert learner.asked == 0


def test_a_learner_that_writes_a_log_starts_untrained(load):
    source = LEARNER.format(extra="notes = open(__file__ + '.txt', 'w')")
    learner = load(source.replace("asked += 1", "asked += 1; notes.write('.')"))
    mean = mean_age(learner.policy)
    learner.notes.close()
    assert mean.value == pytest.approx(2.5, abs=0.01) and learner.asked == 0 and "share" not in mean.note


# Each sends in every fourth slot. The flag says whether its runs share something that could carry state.
STATELESS = {
    "lock": ("import threading\nL = [threading.Lock()]", "4 + L[0].locked()", False),
    "text": ("T = open(__file__)", "4 + T.seek(0)", False),
    "connection": ("import sqlite3\nD = sqlite3.connect(':memory:')", "D.execute('select 4').fetchone()[0]", True),
    "import_module": ("import importlib\nK = 4", "importlib.import_module('learner').K", True),
    "sys.modules": ("import sys\nK = 4", "sys.modules[__name__].K", True),
}


@pytest.mark.parametrize(("head", "four", "shares"), STATELESS.values(), ids=STATELESS)
def test_a_policy_without_state_runs_whatever_it_uses(load, head, four, shares):
    policy = f"def policy(slot): return highest(slot.ages >= 0 * slot.time + {four})"  # no solver follows the time
    module = load(f"from analytic import highest\n{head}\n{policy}")
    mean = mean_age(module.policy)
    assert mean.value == pytest.approx(2.5, abs=0.01) and ("runs share it" in mean.note) == shares
    assert optimize(lambda k: Network([1 / k], module.policy), 1, 2, whole=True, slots=1000).best == 1


def test_a_learner_that_is_found_by_its_name_is_refused(load):
    load(LEARNER.format(extra=""))

    def policy(slot):
        return importlib.import_module("learner").policy(slot)

    table = study({**SETTINGS, "networks": {"n": {"success": [1], "policy": policy}}}, workers=1)
    assert table.value.isna().all() and "keeps state and uses what it finds through" in table.note[0]


def test_a_library_that_learns_gives_a_warning(tmp_path, monkeypatch):
    package = tmp_path / "site-packages/agents"
    (package / "tools").mkdir(parents=True)
    (package / "tools/__init__.py").touch()
    (package / "__init__.py").write_text("asked = [0]\ndef limit(step):\n asked[0] += step\n return 4")
    monkeypatch.syspath_prepend(package.parent)
    limit = importlib.import_module("agents").limit
    notes = [mean_age(lambda slot, step=step: highest(slot.ages >= limit(step))).note for step in (0, 1)]
    del sys.modules["agents"]
    assert ["changed a variable of the library agents" in note for note in notes] == [False, True]


def test_each_replication_gets_its_own_random_numbers():
    """Nothing else is random, so with the same numbers all five would give one value."""

    def randomising(rng):
        return lambda slot: highest(np.array([rng.random() < 0.5]))

    for generator in np.random.default_rng, np.random.RandomState, random.Random:
        mean = mean_age(randomising(generator(1)))
        assert mean.value - mean.low > 0.02 and mean.low < 2 < mean.high
        assert mean_age(randomising(generator(1))).value == mean.value


def explores(slot, memory, rate):
    wins, tries, rng = memory
    wins += slot.delivered
    tries += slot.sent
    return highest(rng.random(2) if rng.random() < rate else slot.ages * np.sqrt(wins / tries))


def test_a_memory_starts_anew_and_its_runs_are_stored(tmp_path, performed, monkeypatch):
    monkeypatch.setattr("experiments.studies.report.report", lambda *parts: "")

    def rule():
        return with_memory(explores, (np.ones(2), np.ones(2), np.random.default_rng()))

    for _ in range(2):
        networks = {"n": {"success": [0.9, 0.3], "policy": rule()}}
        table = study({**SETTINGS, "grid": {"rate": 0.1}, "networks": networks}, tmp_path, workers=1)
    network = Network([0.9, 0.3], partial(rule(), rate=0.1))
    assert table.value[0] == pytest.approx(
        np.mean([run(network, slots=1000, seed=k).aoi.mean().value for k in range(5)])
    )
    assert len(performed) == 5 and not table.note.str.contains("random").any()


def test_each_trial_starts_untrained():
    """Untrained, it sends with the given probability, and trained always. So trained trials would all tie."""
    asked = [0]

    def learner(slot, offset):
        asked[0] += 1
        return each(np.array([1.0 if asked[0] > 1500 else 1 / (1 + abs(offset - 3))]))

    found = optimize(lambda offset: Network([1], partial(learner, offset=offset)), 1, 5, whole=True, slots=1000)
    assert (found.best, asked) == (3, [0])


def test_a_learner_that_cannot_be_copied_is_refused():
    turns = (k % 2 for k in range(10**9))

    def policy(slot):
        return highest(np.arange(2) == next(turns))

    with pytest.raises(ValueError, match=r"each trial needs its own copy.*generator \(in turns\)"):
        optimize(lambda p: Network([p, 1], policy), 0.5, 1, slots=1000)
    with pytest.raises(ValueError, match=r"network n uses .*generator \(in turns\).*cannot be sent"):
        mean_age(policy, [1, 1])


def test_a_slow_policy_is_reported_once_and_stays_out_of_the_table(monkeypatch):
    monkeypatch.setattr("simulate.user_functions.choice.COMPILING_SECONDS", 0)
    with pytest.warns(UserWarning, match="runs in Python") as caught:
        mean = mean_age(lambda slot: highest(slot.ages + len(sys.argv)))
    assert len(caught) == 1 and not mean.note
