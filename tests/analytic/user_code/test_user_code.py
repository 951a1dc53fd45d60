"""A digest changes with anything that changes behaviour, or else says that it cannot tell. A copy is private."""

import json
import pickle
import subprocess
import sys
import textwrap
import types
from collections import namedtuple
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from analytic import AccuracyWarning, Hop, Network, Queue, erlang, exponential, lognormal, policies
from analytic.models.memory import with_memory
from analytic.user_code.copying import CannotCopy, pack, private_copy, private_model
from analytic.user_code.fingerprint import Inspection
from experiments.specs.penalties import Penalty

Fingerprint = namedtuple("Fingerprint", "digest unseen")

# Each defines f, which gives the number that stands for X.
SEEN = {
    "global": "K = X\ndef f(s): return K",
    "default": "def f(s, k=X): return k",
    "keyword default": "def f(s, *, k=X): return k",
    "closure": "def make(k): return lambda s: k\nf = make(X)",
    "attribute of a function": "def f(s): return f.k\nf.k = X",
    "comprehension": "K = X\ndef f(s): return [K for _ in range(1)][0]",
    "cached helper": "import functools\n@functools.cache\ndef g(): return X\ndef f(s): return g()",
    "recursive cached helper": """
        import functools
        K = X
        @functools.lru_cache(8)
        def g(n): return g(n - 1) if n else K
        def f(s): return g(3)""",
    "single dispatch": """
        import functools
        @functools.singledispatch
        def f(s): return X
        f.register(int, lambda s: f("s"))""",
    "wrapped": """
        import functools, math
        K = X
        @functools.wraps(math.sqrt)
        def f(s): return K""",
    "slots dataclass": """
        from dataclasses import dataclass, field
        K = X
        @dataclass(slots=True, frozen=True)
        class P:
            a: int = 0
            b: tuple = field(default_factory=tuple)
            def __call__(self, s): return K + self.a
        f = P()""",
    "value of a slot": """
        class P:
            __slots__ = ("a",)
            def __call__(self, s): return self.a
        f = P()
        f.a = X""",
    "named tuple": """
        from typing import NamedTuple
        K = X
        class P(NamedTuple):
            a: int
            def __call__(self, s): return K + self.a
        f = P(0)""",
    "class attribute": "class B: k = X\nclass P(B):\n def __call__(self, s): return self.k\nf = P()",
    "special method": "class T:\n def __getitem__(self, i): return X\nt = T()\ndef f(s): return t[0]",
    "bound method": """
        class B:
            @staticmethod
            def g(): return X
        class P(B):
            @property
            def k(self): return super().g()
            def decide(self, s): return self.k
        f = P().decide""",
    "cached property": """
        import functools
        class P:
            @functools.cached_property
            def k(self): return X
            def __call__(self, s): return self.k
        f = P()""",
    "enum": "import enum\nclass E(enum.Enum): A = X\ndef f(s): return E.A.value",
    "array": "import numpy as np\nT = np.zeros(5000)\nT[2500] = X\ndef f(s): return np.sqrt(np.sum(T) ** 2)",
    "order of a dictionary": "T = {X: 0, 3 - X: 0}\ndef f(s): return next(iter(T))",
    "set": "T = {'a', 'b', X}\ndef f(s): return 1 if 1 in T else 2",
    "containers": """
        from collections import defaultdict, deque
        from fractions import Fraction
        from types import SimpleNamespace
        T = SimpleNamespace(a=defaultdict(int, b=deque([Fraction(X)])))
        def f(s): return T.a["b"][0]""",
    "partial": "import functools, operator\nf = functools.partial(operator.add, X)",
    "method of a table": "f = {0: X}.get",
    "library imported inside": """
        def f(s):
            import numpy as np
            from math import fabs
            import scipy.special as special
            return np.abs(fabs(X)) * special.gamma(1)""",
    "neighbour": """
        import os, types
        neighbour = types.ModuleType("neighbour")
        neighbour.os, neighbour.K = os, X
        def f(s): return neighbour.K""",
    "neighbour passed around": """
        import types
        neighbour = types.ModuleType("neighbour")
        neighbour.K = X
        def f(s): return getattr(neighbour, "K")""",
    "enum with methods": """
        import enum
        class E(enum.Enum):
            A = 0, X
            def __init__(self, _, k): self.k = k
            def get(self): return self.k
        def f(s): return E.A.get()""",
    "abstract and generic": """
        import abc, typing
        T = typing.TypeVar("T")
        class B(abc.ABC, typing.Generic[T]):
            @abc.abstractmethod
            def k(self): ...
            def __call__(self, s): return self.k()
        class P(B[int]):
            def k(self): return X
        f = P()""",
    "fields of a dataclass": """
        import dataclasses
        @dataclasses.dataclass
        class P:
            a: int = 0
        p = P(X)
        def f(s): return dataclasses.astuple(dataclasses.replace(p))[0]""",
    "part of an array": """
        import numpy as np
        T = np.array([[0, 0], [X, 0]], order="F").T[::-1, 1]
        def f(s): return T[1]""",
    "table whose keys use it": """
        import dataclasses
        @dataclasses.dataclass(frozen=True)
        class P:
            a: int
            def __call__(self, s): return T.get(self, 0)
        T = {P(0): X}
        f = P(0)""",
    "hooks of a class": """
        class Meta(type):
            def __new__(meta, name, bases, body, **more): return super().__new__(meta, name, bases, body | more)
        class B(metaclass=Meta, k=X):
            def __init_subclass__(cls): cls.j = cls.k
        class P(B):
            def __call__(self, s): return self.j
        f = P()""",
    "attribute of an array": """
        import numpy as np
        class Table(np.ndarray):
            k = 0
        T = np.ones(2).view(Table)
        T.k = X
        def f(s): return T.k * T[1]""",
    "attribute of a counter": """
        from collections import Counter
        class Table(Counter):
            k = 0
        T = Table(a=1)
        T.k = X
        def f(s): return T.k * T["a"]""",
    "private attribute of an enum": """
        import enum
        class E(enum.Enum):
            A = 0
        E.A._k = X
        def f(s): return E.A._k""",
    "singleton": """
        class P:
            only = None
            def __new__(cls):
                cls.only = cls.only or super().__new__(cls)
                return cls.only
        P().k = X
        def f(s): return P().k""",
    "attributes from a table": """
        class P:
            def __init__(self): self.table = {"k": X}
            def __getattr__(self, name): return self.table[name]
        p = P()
        def f(s): return p.k""",
    "vectorized": "import numpy as np\ng = np.vectorize(lambda s: X, otypes=[int])\ng(0)\ndef f(s): return g(s)",
    "interpolation": """
        from scipy.interpolate import CubicSpline
        T = CubicSpline([0, 1], [X, 0])
        def f(s): return T(0)""",
}
UNSEEN = {
    "def f(s): return open('k').read()": "open",
    "from pathlib import Path\nP = Path('k')\ndef f(s): return P.read_text()": "pathlib",
    "import numpy as np\ndef f(s): return np.loadtxt('k')": "numpy.loadtxt",
    "from numpy import load as g\ndef f(s): return g('k')": "numpy.load",
    "import numpy as np\ndef f(s): return np.random.rand()": "numpy.random",
    "import numpy as np\ndef g(m): return m.load('k')\ndef f(s): return g(np)": "the module numpy",
    "import numpy as np\nf = np.frompyfunc(lambda s: 1, 1, 1)": "ufunc",
    "import os\ndef f(s): return os.environ['K']": "os.environ",
    "from os import environ\ndef f(s): return environ['K']": "_Environ",
    "from time import time\ndef f(s): return time()": "time.time",
    "from random import random\ndef f(s): return random()": "random.Random",
    "from scipy import stats\ndef f(s): return stats.norm.rvs()": "rvs",
    "def f(s): return eval('K')": "eval",
    "def f(s): return globals()['K']": "globals",
    "def f(s): return f.__globals__['K']": "__globals__",
    "def f(s):\n from numpy import loadtxt\n return loadtxt('k')": "numpy.loadtxt",
    "def f(s):\n import numpy as n\n return (lambda: n.loadtxt('k'))()": "numpy.loadtxt",
    "import functools\n@functools.cache\ndef g(): return open('k')\ndef f(s): return g()": "open",
    "class P:\n def g(self): return input()\n def __call__(self, s): return self.g()\nf = P()": "input",
    "f = (k for k in [1]).send": "generator",
}


def define(source, x=1):
    names = {"__name__": "users_file"}
    exec(textwrap.dedent(source).replace("X", str(x)), names)
    return names["f"]


def fingerprint(value):
    found = Inspection(value)
    return Fingerprint(found.digest, found.unseen)


@pytest.mark.parametrize("source", SEEN.values(), ids=SEEN)
def test_a_change_is_seen_and_the_code_can_be_pickled(source):
    first, again, changed = (fingerprint(define(source, x)) for x in (1, 1, 2))
    assert not first.unseen and first == again != changed
    assert [pickle.loads(pack(define(source, x)))(0) for x in (1, 2)] == [1, 2]
    copy = private_copy(define(source))
    assert fingerprint(copy) == first and copy(0) == 1


@pytest.mark.parametrize(("source", "what"), UNSEEN.items())
def test_what_reaches_outside_is_named(source, what):
    assert what in fingerprint(define(source)).unseen


@pytest.mark.parametrize(
    "model",
    [
        lambda f: Queue(exponential(1), exponential(1), policy=f),
        lambda f: Queue(exponential(1), exponential(1), discipline=f),
        lambda f: Queue(exponential(1), exponential(1), then=[Hop(exponential(1), policy=f)]),
        lambda f: Network([0.5], policy=partial(lambda slot, helpers: 0, helpers=[f])),
    ],
)
def test_every_function_of_a_model_counts(model):
    first, again, changed = (fingerprint(model(define(SEEN["global"], x))) for x in (1, 1, 2))
    assert first == again != changed and not first.unseen
    assert fingerprint(model(define("def f(s): return open('k')"))).unseen == "open"


@pytest.mark.parametrize(
    "source",
    [
        "class D(stats.rv_continuous):\n def _cdf(self, x): return x ** X\nf = D(a=0, b=1)()",
        "class D(stats.rv_continuous):\n k = 1\n def _cdf(self, x): return x**self.k\nf = D(a=0, b=1)()\nf.dist.k = X",
        "f = stats.rv_histogram(([1, X], [0, 1, 2]), density=False)",
        "f = stats.rv_discrete(values=([1, 2 + X], [0.5, 0.5]))",
        "f = stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=2 + X * 1e-12)])",
        "f = stats.make_distribution(stats.gamma)(a=X) * 2",
    ],
)
def test_scipy_distributions_are_told_apart(source):
    queues = [Queue(exponential(1), define(f"from scipy import stats\n{source}", x)) for x in (1, 1, 2)]
    queues[1].service.draw(2, np.random.default_rng(1))  # use leaves no trace
    first, again, changed = map(fingerprint, queues)
    assert not first.unseen and first == again != changed


def test_equal_models_have_one_digest():
    assert fingerprint(Queue(exponential(2), erlang(1, 2), 1)) == fingerprint(Queue(exponential(2.0), erlang(1.0, 2)))
    assert fingerprint(Network([0.5, 1], weights=1)) == fingerprint(Network((0.5, 1.0), weights=1.0))
    alike = stats.gamma(2, scale=0.5), stats.gamma(a=2.0, loc=0, scale=0.5)
    assert len({fingerprint(Queue(exponential(1), service)) for service in alike}) == 1


def digests():
    services = lognormal(1, 2), stats.weibull_min(2), stats.Uniform(a=0, b=2), erlang(1, 2)
    models = [Queue(exponential(1), service, policy=policies.priority) for service in services]
    values = [*models, Network([0.5]), Penalty("x**2"), *map(define, SEEN.values())]
    return [fingerprint(value).digest for value in values]


def test_digests_are_the_same_in_another_process():
    code = f"import json, runpy; print(json.dumps(runpy.run_path({__file__!r})['digests']()))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, cwd=Path(__file__).parents[3])
    assert json.loads(done.stdout) == digests()


def test_a_copy_loaded_in_this_process_leaves_the_users_class_alone():
    policy = define(SEEN["slots dataclass"])
    pickle.loads(pack(policy))
    names = type(policy).__call__.__globals__
    assert names["f"] is policy


# Each f counts its calls.
LEARNERS = {
    "global": "n = 0\ndef f(s):\n global n\n n += 1\n return n",
    "closure that two functions share": """
        def make():
            n = 0
            def add():
                nonlocal n
                n += 1
            return lambda s: add() or n
        f = make()""",
    "class attribute": "class P:\n n = 0\n def __call__(self, s):\n  P.n += 1\n  return self.n\nf = P()",
    "attribute of itself": "def f(s):\n f.n += 1\n return f.n\nf.n = 0",
    "default": "def f(s, seen=[]):\n seen.append(s)\n return len(seen)",
    "log that a helper reads": "LOG = []\ndef g(): return len(LOG)\ndef f(s):\n LOG.append(s)\n return g()",
    "two views of an array": "import numpy as np\nA = np.zeros(4)\nB = A[2:]\ndef f(s):\n A[3] += 1\n return B[1]",
    "imported module": "import tally\ndef f(s):\n tally.add()\n return tally.n",
    "imported inside": "def f(s):\n import tally\n tally.add()\n from tally import n\n return n",
}


@pytest.fixture(params=["project", "site-packages"])
def tally(request, monkeypatch):
    module = types.ModuleType("tally")
    module.__file__ = f"{request.param}/tally.py"
    exec("import threading\nlock = threading.Lock()\nn = 0\ndef add():\n global n\n n += 1", vars(module))
    monkeypatch.setitem(sys.modules, "tally", module)


@pytest.mark.parametrize("source", LEARNERS.values(), ids=LEARNERS)
def test_a_copy_learns_by_itself(source, tally):
    original = define(source)
    inspection = Inspection(original)
    copies = [private_copy(original), private_copy(original, lenient=True), pickle.loads(pack(original))]
    assert [[copy(0), copy(0)] for copy in copies] == [[1, 2]] * 3
    assert not inspection.changed()
    assert original(0) == 1 and inspection.changed()
    assert [copy(0) for copy in copies] == [3] * 3


def test_a_models_functions_share_in_the_copy_what_they_shared():
    counts = [0]

    def policy(state):
        counts[0] += 1

    queue = private_model(Queue(exponential(1), exponential(1), 3, policy=policy, discipline=lambda packet: counts[0]))
    queue.policy(None)
    assert (queue.discipline(None), queue.hops[0].discipline(None), counts) == (1, 1, [0])
    assert queue.policy.__code__ is policy.__code__


def test_built_in_rules_and_plain_records_stay_themselves():
    network = Network([0.5])
    assert private_model(network) is network
    copy = private_copy((partial(policies.elapsed_threshold, limit=1), Fingerprint("", "")))
    assert copy[0].func is policies.elapsed_threshold and type(copy[1]) is Fingerprint


def test_a_log_is_no_part_of_a_function():
    log = [0]
    logs = lambda s: log.append(s)  # noqa: E731
    inspection = Inspection(logs)
    private_copy(logs)(1)
    private_copy(logs, lenient=True)(2)
    assert log == [0, 2] and not inspection.changed()


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import os\nlog = open(os.devnull, 'r+')\ndef f(s): return log.write('x')", r"an open file \(in log"),
        ("ones = (1 for _ in range(9))\ndef f(s): return next(ones)", "type generator"),
        ("import importlib\ndef f(s): return importlib.import_module('math').floor(1)", "import_module"),
    ],
)
def test_what_cannot_be_copied_is_named_or_shared(source, cause):
    with pytest.raises(CannotCopy, match=cause):
        private_copy(define(source))
    assert private_copy(define(source), lenient=True)(0) == 1


def test_a_copy_has_what_a_pickle_leaves_out():
    source = """
        class P:
            def __getstate__(self): return {"k": 0}
            def __call__(self, s): return self.k
        f = P()
        f.k = X"""
    assert private_copy(define(source))(0) == 1


def test_a_copy_finds_variables_by_name():
    assert private_copy(define("K0 = X\ndef f(s): return globals()[f'K{s}']"))(0) == 1
    with pytest.warns(AccuracyWarning, match="by name.*cannot be copied.*change nothing"):
        assert private_copy(define("K0 = [X]\ndef f(s): return globals()[f'K{s}']"), lenient=True)(0) == [1]


def test_a_lenient_copy_that_fails_warns():
    original = define("T = []\nfor _ in range(20_000): T = [T]\ndef f(s): return len(T)")
    with pytest.warns(AccuracyWarning, match="cannot be copied.*change nothing"):
        assert private_copy(original, lenient=True) is original


@pytest.mark.parametrize(
    ("source", "draws"),
    [
        ("def f(s): return np.random.rand()", True),
        ("def f(s):\n from random import choice\n return choice(s)", True),
        ("def f(s, rng=np.random.default_rng(0)): return rng.random()", True),
        ("from scipy import stats\ndef f(s): return stats.norm.rvs()", True),
        ("class P:\n def __call__(self, s): return self.g.random()\nf = P()\nf.g = np.random.default_rng()", True),
        ("from scipy import stats\nN = stats.norm()\ndef f(s): return N.cdf(s)", False),
        ("def f(s, rng): return np.sqrt(rng.random())", False),
        (
            "class P:\n def __init__(self): self.g = np.random.default_rng(0); self.w = self.g.random()\n"
            " def __call__(self, s): return self.w\nf = P()",
            False,
        ),
    ],
)
def test_random_numbers_of_its_own_are_found_without_a_call(source, draws):
    assert bool(Inspection(define(f"import numpy as np\n{source}")).draws) == draws


def test_a_copy_draws_from_the_processs_generators():
    source = "from random import random\nfrom numpy.random import rand\ndef f(s): return random(), rand()"
    packed = pack(define(source))
    assert not {*pickle.loads(packed)(0)} & {*pickle.loads(packed)(0)}


def test_a_memory_counts_except_for_the_state_of_its_generators():
    def rule(start):
        return with_memory(lambda slot, memory: 0, (np.full(2, start), np.random.default_rng()))

    first, again, changed = (Inspection(rule(start)) for start in (1, 1, 2))
    assert first.digest == again.digest != changed.digest and not first.unseen and not first.draws


@pytest.mark.parametrize("draw", ["np.random.rand()", "random.random()", "random.choice([0, 1])", "stats.norm.rvs()"])
def test_a_draw_from_the_process_is_distinguished_from_a_change(draw):
    function = define(f"import random, numpy as np\nfrom scipy import stats\ndef f(s): return {draw}")
    inspection = Inspection(function)
    function(0)
    assert inspection.changed() == "the process's random numbers" and not inspection.changed(with_process=False)
