"""`help()` is enough to use any public function, class or result, and the examples in all docstrings run."""

import ast
import doctest
import inspect
import re
import shutil
import warnings
from functools import cache, cached_property
from pathlib import Path

import pandas as pd
import pytest

import aoilab
from aoilab import Event, HybridSystem, Network, Queue, erlang, exponential, run, solve
from examples.harvesting import sensor
from simulate import environment

ROOT = Path(__file__).parents[1]
SOURCE = sorted(file for package in ("analytic", "simulate", "experiments") for file in (ROOT / package).rglob("*.py"))
PUBLIC = {name: getattr(aoilab, name) for name in aoilab.__all__}
RULES = {
    "policies": "self_preempt priority freshest elapsed_threshold",
    "disciplines": "newest_first by_source max_age_first cyclic",
    "schedulers": "max_age max_weight whittle randomized round_robin aloha",
}
CALLABLES = {
    **{name: value for name, value in PUBLIC.items() if callable(value)},
    **{name: getattr(PUBLIC[module], name) for module, names in RULES.items() for name in names.split()},
    **{name: getattr(environment, name) for name in ("NetworkEnv", "agent_policy")},
}

QUEUE = Queue(exponential(1), erlang(1, 2))
MODELS = {
    "queue": QUEUE,
    "network": Network([0.9, 0.5]),
    "slotted system": sensor(),
    "hybrid system": HybridSystem(0, lambda state: [Event(1, 0, {"monitor": 0})]),
}
RESULTS = {
    **{f"solve, {name}": lambda model=model: solve(model) for name, model in MODELS.items()},
    **{
        f"run, {name}": lambda m=model: run(m, engine="simpy", seed=1, **{m.unit: 500})
        for name, model in MODELS.items()
    },
    "solve, mfq": lambda: solve(QUEUE, "mfq"),
    "solve, all sources": lambda: solve(QUEUE, source="all"),
    "best_policy": lambda: aoilab.best_policy(MODELS["network"]),
    "fit": lambda: aoilab.fit([1, 2, 4], method="moments"),
    "erlang": lambda: erlang(1, 2),
    "matrix_exponential": lambda: aoilab.matrix_exponential([1], [[-1]], [1]),
    "solve_fluid": lambda: aoilab.solve_fluid([[-2, 2], [1, -1]], [[-2, 2], [1, -1]], [1, -1]),
    "optimize": lambda: aoilab.optimize(lambda p: Queue(QUEUE.arrivals, QUEUE.service, preempt=p), 0, 1),
    "trace": lambda: aoilab.trace(pd.DataFrame({"sent": [0, 2, 4], "received": [1, 3, 6]})),
    "estimate": lambda: result("run, queue").aoi.mean(),
}
RESULTS |= {
    f"{name}, aoi": lambda name=name: result(name).aoi for name in RESULTS if name.startswith(("solve,", "run"))
}
# What the reference names on any result.
METHODS = """table for_source over_time pdf pmf cdf sf ppf isf moment mean var std expect representation density level
level_before summary""".split()  # noqa: SIM905
ATTRIBUTES = """aoi peak shares value low high policy model best method counts seed engine log_likelihood ks_distance
correlation g A H c sources unit""".split()  # noqa: SIM905


@cache
def result(name):
    with warnings.catch_warnings(action="ignore"):
        return RESULTS[name]()


def docstrings_with_examples(file):
    kinds = ast.Module, ast.ClassDef, ast.FunctionDef
    nodes = [node for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))) if isinstance(node, kinds)]
    return [
        (getattr(node, "name", file.stem), text) for node in nodes if ">>>" in (text := ast.get_docstring(node) or "")
    ]


def missing_parts(function):
    """What the text that `help()` shows for a function or class lacks."""
    is_class = inspect.isclass(function)
    text = (inspect.cleandoc(function.__doc__ or "") if is_class else inspect.getdoc(function)) or ""
    is_error = is_class and issubclass(function, BaseException)
    arguments = [] if is_error else [name for name in inspect.signature(function).parameters if name[0] != "_"]
    sections = ["Examples", *([] if is_class else ["Returns"])]
    return [part for part in (*arguments, *sections) if not re.search(rf"^\s*{part}:", text, re.M)]


@pytest.mark.parametrize("name", CALLABLES)
def test_a_public_name_explains_its_arguments_its_result_and_has_an_example(name):
    assert missing_parts(CALLABLES[name]) == []


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_explains_its_attributes_and_methods(name):
    value = result(name)
    text = type(value).__doc__ or ""
    assert "Examples:" in text
    for member in filter(lambda member: hasattr(value, member), METHODS + ATTRIBUTES):
        if inspect.ismethod(method := getattr(value, member)):
            assert missing_parts(method) == [], member
        else:
            lazy = inspect.getattr_static(value, member)
            assert re.search(rf"^\s*{member}:", text, re.M) or (
                isinstance(lazy, property | cached_property) and lazy.__doc__
            ), member


@pytest.mark.parametrize(
    "file", [file for file in SOURCE if b">>>" in file.read_bytes()], ids=lambda file: file.relative_to(ROOT).as_posix()
)
def test_examples_run_after_importing_aoilab(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    for name, text in docstrings_with_examples(file):
        example = doctest.DocTestParser().get_doctest(text, dict(PUBLIC), name, str(file), 0)
        assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0, name
