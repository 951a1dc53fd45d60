import functools
import math
import pickle
import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import analytic
from analytic import Hop, Network, Queue, State, disciplines, erlang, exponential, policies, schedulers
from experiments.specs.penalties import Penalty
from experiments.specs.templates import Template, read_model

MODELS = (Path(__file__).parent / "models.txt").read_text().splitlines()
PYTHON = {"analytic": analytic, "functools": functools, "math": math, "inf": math.inf}
PYTHON |= {name: getattr(analytic, name) for name in analytic.__all__} | {"partial": functools.partial}
LINK = "exponential(1), exponential(2)"
MINE = """
from analytic import *
def rule(state, p): return chance(p, PREEMPT, DROP)
def order(packet, sign=1): return sign * packet.place
def labelled(state, label): return DROP
"""
FIT = '{"format": "aoilab-fit", "version": 1, "branches": [{"weight": 1, "order": 2, "rate": 2}]}'


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in Path("my-lab"), Path("my lab (2)"):
        folder.mkdir()
        (folder / "mine.py").write_text(MINE)
        (folder / "link.json").write_text(FIT)


@pytest.mark.parametrize("text", MODELS)
def test_a_spec_means_what_python_means(text):
    template = read_model(text)
    assert template.build() == eval(text, PYTHON)
    assert pickle.loads(pickle.dumps(template)).build() == template.build()
    assert not template.variables


@pytest.mark.parametrize("text", MODELS)
def test_options_give_the_same_model(text):
    words = shlex.split(read_model(text).options())
    flags = {flag[2:]: value for flag, value in zip(words[::2], words[1::2], strict=False)}
    assert (Template(flags) if flags else read_model(words[0])).build() == read_model(text).build()


def test_short_names():
    aloha = functools.partial(schedulers.aloha, chance=0.1)
    assert read_model("Network([1] * 2, aloha(0.1), buffer=false)").build() == Network([1, 1], aloha, buffer=False)
    queue = read_model("Queue([exponential(1)] * 2, exponential(2), 3, policy=freshest, discipline=cyclic([0, 1]))")
    assert (queue.build().policy, queue.build().discipline.keywords) == (policies.freshest, {"pattern": (0, 1)})


@pytest.mark.parametrize("spelling", ["my-lab/{}", "'my lab (2)/{}'"])
def test_files_at_any_hop(files, spelling):
    fit, rule, order = map(spelling.format, ["link.json", "mine.py:rule(p=q)", "mine.py:order(-1)"])
    template = read_model(f"Queue([{fit}, {fit}], {fit}, policy={rule}, then=[Hop({fit}, 3, discipline={order})])")
    queue = template.build({"q": 0.25})
    assert queue.policy(State(0, 0, -1, 1, 1, 0, 0)).preempt == 0.25
    assert queue.then[0].discipline.keywords == {"sign": -1}
    assert queue.then[0].service.mean() == queue.sources[1].mean() == 1
    assert queue.policy.func.__globals__ is queue.then[0].discipline.func.__globals__


def test_text_given_to_a_policy_stays_text(files):
    fields = {"arrivals": "exponential(1)", "service": "exponential(1)", "policy": "my-lab/mine.py:labelled('a.json')"}
    assert Template(fields).build().policy.keywords == {"label": "a.json"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_toml_file_finds_its_files_beside_it(files, encoding):
    Path("my-lab/line.toml").write_text(
        'arrivals = ["exponential(1)", "exponential(2)"]\nservice = "link.json"\nloss = [0.1, "1/5"]\nattempts = inf\n'
        '[[then]]\nservice = "erlang(1, 3)"\ncapacity = 2\ndiscipline = "newest_first"\n'
        '[[then]]\nservice = "exponential(3)"\npolicy = "mine.py:rule(0.5)"\n',
        encoding=encoding,
    )
    queue = read_model("my-lab/line.toml").build()
    assert (queue.loss, queue.attempts, len(queue.hops)) == ((0.1, 0.2), math.inf, 3)
    assert queue.then[0] == Hop(erlang(1, 3), 2, discipline=disciplines.newest_first)


@pytest.mark.parametrize(
    "fields",
    [
        {"policy": "my-lab/mine.py:rule(1)"},
        {"discipline": "partial(my-lab/mine.py:order)"},
        {"then": [{"service": "exponential(1)", "policy": "my-lab/mine.py:rule(1)"}]},
        {"then": "[Hop(exponential(1), discipline='my-lab/mine\\x2epy:order')]"},
        {"service": "approximate(my-lab/link.json)"},
    ],
)
def test_without_a_folder_no_file_is_read(files, fields):
    fields = {"arrivals": "exponential(1)", "service": "exponential(1)", **fields}
    Template(fields).build()
    with pytest.raises(ValueError, match="may not name a file"):
        Template(fields, folder=None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Que(exponential(1))", "choose from: Queue, Network"),
        ("link", "neither a TOML file nor a spec"),
        ("Queue(exponential(1))", "service must be given"),
        ("Network(policy=whittle)", "success must be given"),
        ("Network([1], success=[1])", "given success twice"),
        (f"Queue({LINK}, server=2)", "did you mean 'servers'"),
        (f"Queue({LINK}, policy=whittle)", "whittle is a network's policy"),
        (f"Queue({LINK}, policy=disciplines.by_source)", "is a discipline"),
        (f"Queue({LINK}, policy=mine.py)", "name the function too"),
        (f"Queue({LINK}, policy=3)", "FILE.py:function"),
        (f"Queue({LINK}, discipline=newest)", "did you mean 'newest_first'"),
        (f"Queue({LINK}, discipline=cyclic)", "needs its argument pattern"),
        (f"Queue({LINK}, servers=3, capacity=2)", "below servers"),
        (f"Queue({LINK}, loss=[0.1, 0.2])", "list of 2"),
        (f"Queue({LINK}, then=[Hop(erlang(1, 0))])", "then: service: erlang: order"),
        (f"Queue({LINK}, then=[exponential(1)])", "list of hops"),
        (f"Queue({LINK}, **{{}})", "not allowed"),
        ("Network([1], aloha)", "chance needs a value"),
        ("Network([1], aloha(chanse=1))", "did you mean 'chance'"),
        ("Network([1], freshest)", "a queue's policy"),
        ("Network([0.9] * 10**12)", "past the limit"),
        ("Network([[[0.9] * 1000] * 1000] * 1000)", "past the limit"),
        ("Network([] * 10**30)", "past the limit"),
        ("Network([0.9] * 1.5)", "number of a list's copies must be .* of at least 0, got 1.5"),
        ("Network([0.9] / 2)", "must be a number"),
        ("Network([0.9^2])", r"write a power as \*\*"),
        ("Network([p for p in [1]])", "not allowed"),
        ("Network([__import__('os').getcwd()])", "not allowed"),
        ("Network([1], os.getcwd)", "unknown policy"),
        (f"Network([{'-' * 200}1])", "nested too deeply"),
    ],
)
def test_each_mistake_has_its_message(text, message):
    with pytest.raises(ValueError, match=message):
        read_model(text).build()


PIECES = "Queue( Network( Hop( erlang( aloha partial( cyclic( [ ] ) , 1 0.5 x * - ** = policy= then= ' . inf None"


@given(st.sampled_from(MODELS), st.data())
def test_a_damaged_spec_is_a_model_or_a_value_error(text, data):
    start = data.draw(st.integers(0, len(text)))
    damaged = text[:start] + data.draw(st.sampled_from(PIECES.split())) + text[start + data.draw(st.integers(0, 9)) :]
    try:
        assert isinstance(read_model(damaged).build(), (Queue, Network))
    except ValueError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize(
    ("text", "name", "expected", "is_integer"),
    [
        (f"Queue({LINK})", "servers", f"Queue({LINK}, servers=2)", True),
        (f"Queue({LINK}, attempts=n + 1)", "n", f"Queue({LINK}, attempts=3)", True),
        ("Queue(exponential(1), erlang(1, 3))", "rate", "Queue(exponential(2), erlang(1, 3))", False),
        ("Queue(erlang(1, 3), exponential(mean=1))", "mean", "Queue(erlang(1, 3), exponential(mean=2))", False),
        ("Queue(exponential(µ), erlang(1, 3))", "µ", "Queue(exponential(2), erlang(1, 3))", False),
        ("Network([1] * 3)", "channels", "Network([1] * 3, channels=2)", True),
        ("Network([1] * n)", "n", "Network([1, 1])", True),
        ("Network([1], aloha(0.5))", "limit", "Network([1], aloha(0.5, 2))", False),
    ],
)
def test_vary(text, name, expected, is_integer):
    template = read_model(text)
    template.vary(name)
    assert template.build({name: 2}) == read_model(expected).build()
    assert template.is_integer(name) == is_integer


@pytest.mark.parametrize("name", ["rate", "servers"])
def test_an_ambiguous_name_is_refused(name):
    with pytest.raises(ValueError, match=f"write {name}={name} in the one to vary"):
        read_model(f"Queue({LINK}, then=[Hop(erlang(1, 2), servers=2)])").vary(name)


def test_python_values():
    hop = Hop(exponential(3))
    fields = {
        "arrivals": [exponential(1)],
        "service": erlang(1, 2),
        "policy": policies.elapsed_threshold,
        "then": [hop],
    }
    policy = functools.partial(policies.elapsed_threshold, limit=2)
    assert Template(fields).build({"limit": 2}) == Queue(exponential(1), erlang(1, 2), policy=policy, then=[hop])


@pytest.mark.parametrize(
    "text", ["x**2", "exp(0.1*x) - 1", "2**-x", "x > 2", "(x > 1) - (x > 2)", "max(x - 2, 0)", "3", "x if x < 3 else 9"]
)
def test_a_penalty_means_what_python_means(text):
    penalty, ages = pickle.loads(pickle.dumps(Penalty(text))), [1, 2, 3, 70]
    expected = [float(eval(text, {"x": x, "exp": math.exp})) for x in ages]
    assert penalty(np.array(ages)).tolist() == pytest.approx(expected)
    assert penalty(3) == pytest.approx(expected[2])
    assert penalty.__name__ == text
    assert penalty == Penalty(text)


@pytest.mark.parametrize("text", ["y**2", "x^2", "x.real", "open(x)", "exp(x, x)", "[x]", "'x'", "", "1 < x < 2", 2])
def test_bad_penalties(text):
    with pytest.raises(ValueError):
        Penalty(text)
