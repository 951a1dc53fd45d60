"""A solver's calls of a user's function mean what they mean in Python, or the function is refused."""

import dataclasses
import functools
import itertools
import logging
import math
import os
import random
import struct
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from analytic import DROP, PREEMPT, NoExactSolution, PolicyError, erlang
from analytic.rules import State, ask
from analytic.user_code.purity import CheckedFunction


def answers(policy):
    questions = CheckedFunction("policy", policy, ask, {"elapsed": (1e-9, 1e9), "age": (2e-9, 2e9)})
    found = [questions.answer(State(source, 0, -1, 1, 1, 0.0, 0.0)) for source in (0, 1)]
    questions.finish()
    return found


def when(test):
    return lambda state: PREEMPT if test(state) else DROP


def matches(state):
    match state:
        case State(source=0):
            return True


def matches_a_sequence(state):
    match state:
        case (0, *_):
            return True


def unpacks(state):
    source, *_ = state
    return source == 0


@functools.cache
def is_first(source):
    return source == 0


def counts_locally(state):
    total = 0

    def add():
        nonlocal total
        total += 1

    add()
    table = {}
    table[state.source] = total
    return 0 in table


LOG = []


def logs(state):
    LOG.append(state.source)
    logging.getLogger(__name__).debug("asked")
    return state.source == 0


@dataclasses.dataclass
class Lazy:
    first: int

    @functools.cached_property
    def chosen(self):
        return {self.first}

    def __call__(self, state):
        return state.source in self.chosen


NORMAL, ERLANG, TABLE = stats.norm(), erlang(1, 2), pd.DataFrame({"first": [True, False]})


@pytest.mark.parametrize(
    "test",
    [
        matches,
        matches_a_sequence,
        unpacks,
        counts_locally,
        logs,
        Lazy(0),
        lambda state: state[0] == 0 and len(state) == 7,
        lambda state: isinstance(state, State) and type(state) is State and state[:2] == (0, 0),
        lambda state: state._replace(serving=state.source).serving == 0,
        lambda state: state._asdict()["source"] == 0,
        lambda state: is_first(state.source),
        lambda state: NORMAL.cdf(state.source) < 0.6 and ERLANG.sf(state.source) > 0.9,
        lambda state: TABLE["first"][state.source],
        lambda state, table=np.array([1, math.nan]): np.isfinite(table[state.source]),  # noqa: B008
    ],
)
def test_plain_python_keeps_its_meaning(test):
    assert answers(when(test)) == [PREEMPT, DROP]


def test_a_cached_policy_is_asked_itself():
    assert answers(functools.cache(when(matches))) == [PREEMPT, DROP]


def swallows(state):
    try:
        return state.age > 1e12
    except BaseException:
        return False


def matches_a_clock(state):
    match state:
        case State(age=float()):
            return True


@pytest.mark.parametrize(
    "test",
    [
        swallows,
        matches_a_clock,
        lambda state: state[-1],
        lambda state: math.sqrt(state.age - 1),
        lambda state: 2 * state.age == 7,
        lambda state: state.elapsed == state.age,
        lambda state: hash(state) == 1,
        lambda state: "0.5" in f"{state}",
        lambda state: math.isinf(state.age),
        lambda state: np.isinf(state.age),
        lambda state: np.array(state).sum() < 0,
        lambda state: isinstance(state.age, int),
        lambda state: state.age.is_integer(),
        lambda state: struct.pack("d", state.age) == b"",
        lambda state: state.age in {0.5},
    ],
)
def test_every_use_of_a_clock_is_refused(test):
    with pytest.raises(NoExactSolution, match=r"reads state\.(age|elapsed).*simulate"):
        answers(when(test))


def test_a_clock_recognised_by_its_type_is_refused():
    with pytest.raises(NoExactSolution, match="varying"):
        answers(when(lambda state: type(state.age) is float))


def with_nonlocal():
    calls = 0

    def test(state):
        nonlocal calls
        calls += 1
        return calls % 5000 == 0

    return test


CALLS, COUNTS, SEEN = 0, np.zeros(1), []


def with_global(state):
    global CALLS
    CALLS += 1
    return CALLS % 5000 == 0


def with_array(state):
    COUNTS[0] += state.source
    return COUNTS[0] > 5000


def with_list(state):
    SEEN.append(1)
    return len(SEEN) > 5000


def with_default(state, calls={"so far": 0}):  # noqa: B006
    calls["so far"] += 1
    return calls["so far"] > 5000


def with_attribute(state):
    with_attribute.calls = getattr(with_attribute, "calls", 0) + 1
    return with_attribute.calls > 5000


def with_import(state):
    from random import random

    return random() < 1e-9


@dataclasses.dataclass(slots=True)
class Counter:
    calls: int = 0

    def __call__(self, state):
        self.calls += 1
        return self.calls > 5000


class Shared:
    calls = 0

    def test(self, state):
        type(self).calls += 1
        return self.calls > 5000


def drawing(iterator):
    return lambda state: next(iterator) > 5000


def tossing(coin):
    return lambda state: coin.random() < 1e-9


@pytest.mark.parametrize(
    "test",
    [
        with_nonlocal(),
        with_global,
        with_array,
        with_list,
        with_default,
        with_attribute,
        with_import,
        Counter(),
        Shared().test,
        functools.partial(with_default, calls={"so far": 0}),
        drawing(itertools.count()),
        drawing(itertools.cycle(range(9000))),
        drawing(iter(range(9000))),
        drawing(k for k in range(9000)),
        tossing(random.Random(0)),
        tossing(random.SystemRandom()),
        tossing(np.random.default_rng(0)),
        tossing(np.random.RandomState(0)),
        tossing(random),
        tossing(np.random),
        lambda state: np.random.default_rng().random() < 1e-9,
        lambda state: NORMAL.rvs() > 9,
        lambda state: stats.norm.rvs() > 9,
        lambda state: time.time() < 0,
        lambda state: os.urandom(8) == bytes(8),
    ],
)
def test_memory_and_own_random_numbers_are_refused_though_no_answer_shows_them(test):
    with pytest.raises(NoExactSolution, match=r"no exact solution; simulate.*chance") as refusal:
        answers(when(test))
    assert isinstance(refusal.value, PolicyError)
