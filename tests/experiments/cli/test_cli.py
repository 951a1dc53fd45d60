import errno
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from experiments.cli import terminal
from experiments.errors import MachineFailure

QUEUE = "--arrivals 'exponential(rate=2)' --service 'erlang(mean=1, order=2)'"
LINK = "'Queue(exponential(rate=2), erlang(mean=1, order=2))'"
NETWORK = "'Network(success=[0.9, 0.3], policy=randomized)'"
ROOT = Path(__file__).parents[3]
COLUMNS = ["source", "quantity", "statistic", "at", "value", "low", "high"]


def test_help_shows_examples_and_loads_no_numerical_stack(aoi):
    code = (
        "import sys\nfrom experiments.cli import app\napp(['--help'], standalone_mode=False)\n"
        "sys.exit(str({'numpy', 'scipy', 'pandas', 'numba', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr.strip() == "set()"
    for command in ("solve", "simulate", "optimize", "best", "study", "fit", "trace", "reproduce", "check"):
        assert f"Example: aoi {command}" in aoi(f"{command} --help").stdout


def test_solve_in_each_format(aoi):
    line = "solve --arrivals 'exponential(rate=1/2)' --service 'erlang(1, 2)' --preempt 1 --tail 5 --quantile 0.9"
    rows = json.loads(aoi(f"{line} --format json --method mfq").stdout)
    assert rows[0] == dict(zip(COLUMNS, [0, "aoi", "mean", None, pytest.approx(3.125), None, None], strict=True))
    table = pd.read_csv(io.StringIO(aoi(f"{line} --format csv").stdout))
    assert list(table) == COLUMNS and table.value.tolist() == pytest.approx([row["value"] for row in rows])
    assert "3.125" in aoi(f"{line} --plot out/age.png").stdout and Path("out/age.png").read_bytes()[1:4] == b"PNG"


def test_simulate_with_a_policy_file_and_two_sources(aoi):
    Path("mine.py").write_text("from analytic import *\ndef rule(state, p): return chance(p, PREEMPT, DROP)\n")
    line = f"simulate {QUEUE} --arrivals 'at_will()' --packets 2e4 --seed 3 --format json"
    written, built_in = (
        aoi(f"{line} {rule}").stdout for rule in ("--policy 'mine.py:rule(p=0.4)' --plot a.svg", "--preempt 0.4")
    )
    assert written == built_in and {row["source"] for row in json.loads(written)} == {0, 1}


def test_warnings_go_to_standard_error(aoi):
    result = aoi(f"simulate {QUEUE} --packets 20 --format json")
    assert "warning: source 0 had too few deliveries" in result.stderr and json.loads(result.stdout)[0]["low"] is None


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve --arrivals 'exponentail(1)' --service 'erlang(1, 2)'", "did you mean 'exponential'"),
        ("solve --arrivals 'exponential(rte=1)' --service 'erlang(1, 2)'", "did you mean 'rate'"),
        ("solve --arrivals exponential --service 'erlang(1, 2)'", "needs its arguments"),
        ("solve --arrivals 'exponential(-1)' --service 'erlang(1, 2)'", "rate must be positive"),
        ("solve --arrivals 'exponential(nan)' --service 'erlang(1, 2)'", "rate must be positive"),
        ("solve --arrivals 'exponential(1/0)' --service 'erlang(1, 2)'", "division by zero"),
        ("solve --arrivals 'exponential(9**9**9)' --service 'erlang(1, 2)'", "cannot compute"),
        ("solve --arrivals 'exponential(1' --service 'erlang(1, 2)'", "cannot read"),
        ("""solve --arrivals 'open("x", "w").close()' --service 'erlang(1, 2)'""", "not allowed"),
        ("solve --arrivals 0.5 --service 'erlang(1, 2)'", "must be a distribution"),
        ("solve --arrivals 'exponential(1)' --service 'erlang(1)'", "order"),
        ("solve --arrivals 'exponential(1)' --service 'erlang(1, 100000)'", "limit of 1,000"),
        ("solve --arrivals 'exponential(1)' --service 'phase_type([1], [[1]])'", "no subgenerator"),
        ("solve --arrivals 'exponential(1)' --service 'lognormal(1, 2)'", "approximate"),
        ("solve --arrivals 'exponential(1)' --service gone.json", "gone.json"),
        (f"solve {QUEUE} --preempt 1.5", "probability"),
        (f"solve {QUEUE} --quantile 99", "level"),
        (f"solve {QUEUE} --plot age.xyz", "png"),
        (f"solve {QUEUE} --policy priorty", "did you mean 'priority'"),
        (f"solve {QUEUE} --policy elapsed_threshold", "limit needs a value"),
        (f"solve {QUEUE} --policy 'elapsed_threshold(limit=1)'", "simulate"),
        (f"solve {QUEUE} --policy gone.py:f", "gone.py"),
        (f"simulate {QUEUE} --packets 0", "packets"),
        (f"simulate {QUEUE} --seed -1", "seed"),
        (f"simulate {QUEUE} --engine simply", "did you mean 'simpy'"),
        (f"optimize {QUEUE} --over p", "NAME=LOW:HIGH"),
        (f"optimize {QUEUE} --over p=0:2", "probability"),
        (f"optimize {QUEUE} --over p=1:0", "low below high"),
        (f"optimize {QUEUE} --over rat=1:2", "did you mean 'rate'"),
        (f"optimize {QUEUE} --over p=0:1 --objective tail", "tail:5"),
        ("solve", "give a MODEL"),
        ("solve --service 'erlang(1, 2)'", "both --arrivals and --service"),
        (f"solve {LINK} --preempt 1", "not both"),
        ("solve gone.toml", "gone.toml: No such file"),
        (f"solve {ROOT}/examples/threshold.toml", "run it with aoi study"),
        (f"solve {ROOT}/LICENSE", "not valid TOML"),
        (f"solve {LINK} --source 1", "there is no source 1"),
        ("solve 'Queue([exponential(1)] * 2, exponential(1), loss=[0, 1])'", "source 1: with loss = 1"),
        (f"solve {LINK} --source first", "a source's number"),
        (f"solve {LINK} --penalty 'y**2'", "formula in x"),
        (f"solve {NETWORK} --method mfq", "solves no network"),
        (f"simulate {LINK} --slots 100", "counted in packets"),
        (f"simulate {NETWORK} --packets 100", "counted in slots"),
        (f"optimize {LINK} --over p=0:one", "--over: unknown name 'one'"),
        (f"optimize {LINK} --over p=0:1 --objective penalty", "penalty:x**2"),
        (f"optimize {LINK} --over p=0:1 --source 2", "there is no source 2"),
        (f"optimize {LINK} --over servers=1:1000", "limit of 200"),
        ("best 'Queue(erlang(1, 2), erlang(1, 2))'", "Poisson"),
        ("best 'Network([0.9] * 10)' --penalty 'x**2'", "limit"),
        ("check --case 300 --solver mine.py:solve", "--wider"),
        ("reproduce --only fig99", "did you mean 'fig9'"),
        ("trace gone.csv", "gone.csv: No such file"),
    ],
)
def test_bad_input_is_one_line_and_status_2(aoi, line, message):
    result = aoi(line, status=2)
    assert message in result.stderr and len(result.stderr.splitlines()) == 1 and not result.stdout
    assert not list(Path().iterdir())


def rows(aoi, line):
    return json.loads(aoi(f"{line} --format json").stdout)


def test_version(aoi):
    assert re.fullmatch(r"aoilab \d+\.\d+\S*\n", aoi("--version").stdout)


def test_flags_a_spec_and_a_file_are_one_model(aoi):
    Path("link.toml").write_text('arrivals = "exponential(rate=2)"\nservice = "erlang(mean=1, order=2)"\n')
    assert rows(aoi, f"solve {QUEUE}") == rows(aoi, f"solve {LINK}") == rows(aoi, "solve link.toml")


@pytest.mark.parametrize("command", ["solve", "simulate --seed 1 --packets 5e4"])
@pytest.mark.parametrize(
    ("weights", "option", "sources"),
    [
        ("None", "", [0, 1]),
        ("[3, 1]", "", [0, 1, "all"]),
        ("None", "--source all", ["all"]),
        ("[3, 1]", "--source 1", [1]),
    ],
)
def test_which_sources_a_table_lists(aoi, command, weights, option, sources):
    table = rows(aoi, f"{command} 'Queue([exponential(1)] * 2, exponential(1), weights={weights})' {option}")
    assert list(dict.fromkeys(row["source"] for row in table)) == sources


def test_a_network_with_a_penalty(aoi):
    """One source with success probability 1/2 has a geometric age, of mean 2 and mean square 6."""
    line = "'Network([0.5], max_age)' --penalty 'x**2' --source all"
    exact, simulated = (rows(aoi, f"{command} {line}") for command in ("solve", "simulate --slots 1e5 --seed 1"))
    for table, tolerance in (exact, 1e-7), (simulated, 0.05):
        ages = {row["statistic"]: row["value"] for row in table if row["quantity"] == "aoi"}
        assert (ages["mean"], ages["penalty:x**2"]) == pytest.approx((2, 6), rel=tolerance)


def test_best_gives_the_optimum_or_past_its_limit_the_bound(aoi):
    (found,) = rows(aoi, f"best {NETWORK}")
    assert found["method"] == "best"
    assert found["low"] <= 3.292564814 <= found["high"] < found["low"] + 1e-5
    result = aoi("best 'Network([1] * 20)' --format json --plot map.png")
    (bound,) = json.loads(result.stdout)
    assert (bound["method"], bound["value"]) == ("bound", pytest.approx(10.5))
    assert "no map is drawn" in result.stderr


def test_only_the_table_rounds_an_estimate(aoi):
    line = f"simulate {LINK} --seed 1 --packets 1e5"
    shown = re.search(r"aoi +mean +(\d\.\d{3,4}) ± 0\.0+\d\d ", aoi(line).stdout)[1]
    value = rows(aoi, line)[0]["value"]
    assert float(shown) == pytest.approx(value, abs=5e-4)
    assert len(repr(value)) > 12


@pytest.mark.parametrize(("is_tty", "delay", "shown"), [(True, 0, True), (True, 1e6, False), (False, 0, False)])
def test_a_bar_shows_only_for_long_work_on_a_terminal(monkeypatch, is_tty, delay, shown):
    screen = io.StringIO()
    screen.isatty = lambda: is_tty
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(terminal, "_BAR_DELAY", delay)
    with terminal.progress_bar("working") as advance:
        advance(1, 4)
    assert ("25%" in screen.getvalue()) == bool(screen.getvalue()) == shown


def in_a_process(*arguments, **streams):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.run([sys.executable, *arguments], env=environment, stderr=subprocess.PIPE, text=True, **streams)


def test_a_small_solve_loads_no_slow_library():
    model = "Queue(exponential(1), erlang(1, 4), capacity=2)"
    line = "-X", "importtime", "-m", "experiments", "solve", model, "--tail", "5", "--quantile", "0.99"
    result = in_a_process(*line, stdout=subprocess.DEVNULL, check=True)
    loaded = {entry.rpartition("|")[2].strip() for entry in result.stderr.splitlines()}
    assert "analytic" in loaded
    assert not loaded & {"numba", "simpy", "scipy.stats", "simulate", "matplotlib"}


@pytest.mark.parametrize("modules", ["experiments.optimization", "experiments.workers, experiments.studies.jobs"])
def test_optimize_and_a_worker_import_no_slow_library(modules):
    result = in_a_process("-c", f"import sys, {modules}; print(*sys.modules)", stdout=subprocess.PIPE, check=True)
    assert not {"pandas", "joblib", "matplotlib", "numba", "jinja2"} & set(result.stdout.split())


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("arguments", [["--help"], ["solve", LINK.strip("'"), "--format", "csv"]])
def test_a_full_disk_under_standard_output_is_status_3(arguments):
    with Path("/dev/full").open("w") as full:
        result = in_a_process("-m", "experiments", *arguments, stdout=full)
    assert (result.returncode, result.stderr) == (3, "error: No space left on device\n")


@pytest.mark.parametrize(
    "failure", [MemoryError(), MachineFailure("the scheduler is gone"), OSError(errno.ENOSPC, "No space left", "a.png")]
)
def test_a_machine_failure_is_status_3(aoi, monkeypatch, failure):
    def fail(*arguments):
        raise failure

    monkeypatch.setattr("analytic.solve", fail)
    assert len(aoi(f"solve {LINK}", status=3).stderr.splitlines()) == 1


@pytest.mark.parametrize("command", ["", "check", "reproduce"])
def test_the_help_gives_a_flag_no_value(aoi, command):
    text = aoi(f"{command} --help").stdout
    assert "--help" in text
    assert "bool" not in text.lower()
