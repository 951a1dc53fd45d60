"""What the releases offered still works: their names, their arguments in order, and their flags.

The tables here are those of commit 2183bff, and each surface-COMMIT.json has those of a later release.
"""

import importlib
import inspect
import json
import warnings
from pathlib import Path

import pytest
import typer.main

import analytic
import experiments
import simulate
from analytic import AccuracyWarning, NoExactSolution, PolicyError, Queue, State, erlang, exponential
from examples.harvesting import sensor
from experiments.cli import app, main

# Later releases may add arguments after these, with defaults.
CALLS = {
    "analytic.Queue": "arrivals, service, capacity, preempt=0, replace=0, loss=0, policy=None, deadline=inf",
    "analytic.State": "source, serving, newest, count, capacity, elapsed, age",
    "analytic.approximate": "distribution, order=50",
    "analytic.at_will": "threshold=0",
    "analytic.chance": "p, a, b",
    "analytic.closed_form": "queue, source=0",
    "analytic.deterministic": "value",
    "analytic.empirical": "values",
    "analytic.erlang": "mean, order",
    "analytic.exponential": "rate=None, mean=None",
    "analytic.fit": "samples, order=None, method='em'",
    "analytic.gamma": "mean, scov",
    "analytic.lognormal": "mean, scov",
    "analytic.markov_arrivals": "d0, d1",
    "analytic.matrix_exponential": "g, A, h, atom=0.0",
    "analytic.pareto": "mean, scov",
    "analytic.phase_type": "alpha, matrix",
    "analytic.policies.elapsed_threshold": "state, limit",
    "analytic.policies.priority": "state",
    "analytic.policies.self_preempt": "state",
    "analytic.solve": "queue, method='chain', source=0",
    "analytic.solve_fluid": "generator, boundary, drifts",
    "analytic.two_moment": "mean, scov",
    "analytic.uniform": "low, high",
    "analytic.weibull": "mean, scov",
    "simulate.run": (
        "queue, packets, seed=None, engine='auto', source=0, *, precision=None, max_packets=100000000, warmup=None, "
        "log=None"
    ),
    "experiments.optimize": "queue, low, high, objective='mean', *, source=0, whole=False, packets, seed=0",
    "experiments.study": "definition, out=None, workers=None, scheduler=None",
    "experiments.trace": "file, generated=None, received=None, source=None, *, decimal=None, encoding=None",
}
QUEUE = "arrivals service capacity preempt replace loss deadline policy"
STATS = "tail quantile format"
FLAGS = {
    "solve": f"{QUEUE} {STATS} method plot",
    "simulate": f"{QUEUE} {STATS} packets seed engine precision max-packets log plot",
    "optimize": f"{QUEUE} over objective source packets seed format",
    "study": "out workers scheduler",
    "fit": "column order method out plot format decimal encoding",
    "trace": f"generated received source {STATS} plot decimal encoding",
    "reproduce": "out only quick seed engine workers",
    "check": "solver save against quick case workers",
}
LATER = [json.loads(file.read_text()) for file in sorted(Path(__file__).parent.glob("surface-*.json"))]
COLUMNS = ["source", "quantity", "statistic", "at", "value", "low", "high"]
LINK = Queue(exponential(1), erlang(1, 2))


def released(part, first):
    return sorted({entry for table in (first, *(surface[part] for surface in LATER)) for entry in table.items()})


def has(thing, names):
    return [name for name in names.split() if not hasattr(thing, name)] == []


@pytest.mark.parametrize(("path", "arguments"), released("calls", CALLS))
def test_arguments_keep_their_names_order_and_defaults(path, arguments):
    module, _, name = path.rpartition(".")
    parameters = inspect.signature(getattr(importlib.import_module(module), name)).parameters
    positional = arguments.partition(", *, ")[0]
    for entry, parameter in zip(positional.split(", "), parameters.values(), strict=False):
        assert parameter.name == entry.partition("=")[0]
        assert parameter.kind == parameter.POSITIONAL_OR_KEYWORD
    defaults = dict(entry.partition("=")[::2] for entry in arguments.replace(", *", "").split(", "))
    for argument, default in defaults.items():
        assert argument in parameters
        assert not default or repr(parameters[argument].default) == default
    for argument in parameters.keys() - defaults.keys():
        assert parameters[argument].default is not inspect.Parameter.empty


@pytest.mark.parametrize(("command", "flags"), released("flags", FLAGS))
def test_flags(command, flags):
    options = {
        option for parameter in typer.main.get_command(app).commands[command].params for option in parameter.opts
    }
    assert {f"--{flag}" for flag in flags.split()} <= options
    assert callable(main)


def test_names_and_errors():
    assert has(analytic, "DROP JOIN REPLACE REFRESH PREEMPT policies disciplines schedulers")
    assert has(simulate, "Estimate")
    assert issubclass(NoExactSolution, ValueError)
    assert issubclass(PolicyError, ValueError)
    assert issubclass(AccuracyWarning, RuntimeWarning)
    assert analytic.policies.priority(State(0, 1, -1, 1, 1, 0.0, 0.0)) == analytic.PREEMPT


def test_a_queue_shows_its_fields_as_given():
    assert (LINK.capacity, LINK.preempt, LINK.replace, LINK.loss, LINK.policy) == (1, 0, 0, 0, None)
    assert has(LINK.service, "alpha matrix")
    assert has(LINK.arrivals, "alpha matrix")


def test_results():
    exact, sample = analytic.solve(LINK), simulate.run(LINK, seed=0)
    for result in (exact, sample):
        assert has(result, "aoi peak delay wait shares table")
        assert has(result.aoi, "cdf sf ppf isf moment mean var std")
        assert list(result.table(tail=[1], quantile=[0.5])) == COLUMNS
    assert has(exact.aoi, "pdf")
    assert has(sample, "counts seed engine packets for_source")
    assert has(sample.aoi.mean() - sample.aoi.mean(), "value low high")
    assert sample.packets == 100_000
    assert has(experiments.optimize(lambda p: Queue(LINK.arrivals, LINK.service, preempt=p), 0, 1), "best value method")
    assert has(analytic.fit([1, 2, 4], method="moments"), "log_likelihood ks_distance correlation")
    assert has(analytic.matrix_exponential([1], [[-1]], [1]), "representation")
    fluid = analytic.solve_fluid([[-2, 2], [1, -1]], [[-2, 2], [1, -1]], [1, -1])
    assert has(fluid, "g A H c density level level_before")


def test_results_of_a_network():
    network = analytic.Network([0.9, 0.5])
    exact, sample = analytic.solve(network, source="all"), simulate.run(network, seed=0, source="all")
    for result in (exact, sample):
        assert has(result, "aoi peak delay wait shares table for_source")
        assert has(result.aoi, "pmf cdf sf ppf isf moment mean var std expect")
        assert list(result.shares) == ["delivered", "dropped", "sending"]
        assert list(result.table(tail=[1], quantile=[0.5], penalty=[abs])) == COLUMNS
    assert has(sample, "counts seed engine packets slots")
    assert (sample.slots, sample.engine) == (100_000, "compiled")
    assert has(analytic.best_policy(network), "value low high policy model")


def test_results_of_a_system():
    system = sensor()
    exact, sample = analytic.solve(system), simulate.run(system, slots=5000, seed=0, engine="simpy")
    for result in (exact, sample):
        assert has(result, "aoi peak shares measures table for_source")
        assert has(result.aoi, "pmf cdf sf ppf isf moment mean var std expect")
        assert list(result.measures) == ["sending"]
    assert has(sample, "counts seed engine slots memory")
    assert list(sample.over_time()) == ["start", "end", "aoi"]
    assert has(analytic.best_policy(system, budget={"sending": 0.2}), "value low high policy model")


def test_what_a_function_sees():
    seen = set()

    def policy(slot):
        seen.add(slot._fields)
        return analytic.highest(slot.ages)

    def discipline(packet):
        seen.add(packet._fields)
        return 0

    with warnings.catch_warnings(action="ignore"):
        simulate.run(analytic.Network([1], policy), slots=50, seed=0, engine="simpy")
        simulate.run(Queue(exponential(5), exponential(1), 4, discipline=discipline), 50, seed=0, engine="simpy")
    assert seen == {("ages", "held", "weights", "success", "time"), ("source", "place", "waited", "age", "turn")}


def test_trace(tmp_path):
    (tmp_path / "log.csv").write_text("sent,received\n0,1\n2,3\n4,6\n")
    assert has(experiments.trace(tmp_path / "log.csv"), "sources unit summary table")
