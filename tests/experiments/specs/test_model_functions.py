"""A model from a function in a Python file."""

import json
from pathlib import Path

import pytest

from analytic import Network, Queue, erlang, exponential
from experiments.specs.templates import Template, read_model

CODE = """
from analytic import *

def link(rate, p=0, phases: int = 2):
    return Queue(exponential(rate), erlang(1, phases), preempt=p)

def rule(slot, power):
    return highest(slot.ages**power)

def nothing():
    pass

def broken():
    return 1 / 0
"""


@pytest.fixture(autouse=True)
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my models.py").write_text(CODE)


def test_parameters_are_given_or_are_variables():
    expected = Queue(exponential(2), erlang(1, 2), preempt=0.5)
    assert read_model("my models.py:link(2, p=1/2)").build() == expected
    template = read_model("my models.py:link(p=q/2)")
    assert template.variables == {"rate", "q"}
    assert template.build({"rate": 2, "q": 1}) == expected


def test_the_function_itself_can_be_given_from_python():
    template = Template({"model": lambda weak: Network([1, weak])})
    assert template.build({"weak": 0.3}) == Network([1, 0.3])


def test_a_spec_that_ends_with_a_file_is_still_a_spec():
    Path("mine.py").write_text(CODE)
    assert read_model("Network([1, 1], policy=mine.py:rule(power=2))").build().policy.keywords == {"power": 2}


def test_optimize_varies_a_parameter_and_keeps_an_int_an_integer(aoi):
    def best(over):
        return json.loads(aoi(f"optimize 'my models.py:link(rate=2)' --over {over} --format json").stdout)[0]

    assert best("p=0:1")["p"] == pytest.approx(2**0.5 - 1, abs=1e-6)
    assert best("phases=1:4")["phases"] == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("my models.py", "name the function"),
        ("my models.py:lnk", "link"),
        ("my models.py:link", "rate needs a value"),
        ("my models.py:link(-1)", "link: rate must be"),
        ("my models.py:link(1, speed=2)", "speed"),
        ("my models.py:nothing", "must return a model.*None"),
        ("my models.py:broken", "broken raised ZeroDivisionError"),
        ("absent.py:link", "cannot read absent.py"),
        ("SlottedSystem(1, step)", "in a Python file"),
    ],
)
def test_errors_name_their_cause(text, message):
    with pytest.raises(ValueError, match=message):
        read_model(text).build()


def test_other_fields_cannot_be_given_with_it():
    with pytest.raises(ValueError, match="loss cannot be given with model"):
        Template({"model": "my models.py:link(1)", "loss": 0.1})


def test_stored_text_cannot_name_one():
    with pytest.raises(ValueError, match="may not name a file"):
        Template({"model": "my models.py:link(1)"}, folder=None)
