"""Users' functions in full runs: called back, compiled, and going back to Python."""

import math
import os
import random
import signal
import subprocess
import sys
import threading
import warnings
from fractions import Fraction
from functools import partial

import numba
import numpy as np
import pytest

from analytic import (
    DROP,
    JOIN,
    PREEMPT,
    AccuracyWarning,
    Hop,
    Network,
    NoExactSolution,
    PolicyError,
    Queue,
    best_policy,
    chance,
    each,
    exponential,
    highest,
    solve,
    with_memory,
)
from simulate import run
from simulate.user_functions import call
from simulate.user_functions.errors import SlowFunction

M = exponential(1)
LIMIT = 0.5
pytestmark = pytest.mark.filterwarnings("ignore::analytic.AccuracyWarning", "error::UserWarning")
both = pytest.mark.parametrize("engine", ["simpy", "compiled"])


def queue(policy=None, **fields):
    return Queue([M, M], exponential(2), 3, policy=policy, **fields)


def outcome(model, engine, length=2000, seed=1):
    logged = []
    result = run(
        model, seed=seed, engine=engine, log=lambda *part: logged.append(np.array(part)), **{model.unit: length}
    )
    return np.hstack(logged).tolist(), repr(result.memory).partition("Generator")[0]


def assert_engines_agree(model, length=2000):
    assert outcome(model, "compiled", length) == outcome(model, "simpy", length)


def is_young(state):
    return state.elapsed < LIMIT


def with_helper(state, p=1.0, table=(1, 1)):
    return chance(p * table[state.source], PREEMPT, DROP) if is_young(state) else DROP


def test_a_short_run_compiles_nothing(eager, monkeypatch):
    monkeypatch.setattr("simulate.user_functions.choice.COMPILING_SECONDS", 1000)
    assert_engines_agree(queue(with_helper))
    assert eager() == 0


def test_new_values_need_no_new_code_but_a_new_global_does(eager, monkeypatch):
    for p in 0.3, 0.8:
        assert_engines_agree(queue(partial(with_helper, p=p, table=np.array([p, 1]))))
    assert eager() == 1
    monkeypatch.setitem(globals(), "LIMIT", 0.1)
    assert_engines_agree(queue(partial(with_helper, p=0.5, table=np.ones(2))))
    assert eager() == 2


def test_python_answers_a_rare_trap(eager):
    assert_engines_agree(
        queue(discipline=lambda packet: 2 ** -int(packet.turn % 500 > 490) + packet.place % 2 * 0.25 + packet.waited)
    )
    assert eager() == 1


def test_frequent_traps_end_the_compiled_code(eager, monkeypatch):
    monkeypatch.setattr(call, "_MAX_TRAPS", 20)
    with pytest.warns(UserWarning, match="runs in Python.*negative power"):
        assert_engines_agree(queue(lambda state: chance(2**-state.count, PREEMPT, DROP)))
    assert eager() == 0


def test_another_answer_starts_the_run_again(eager, monkeypatch):
    monkeypatch.setattr("simulate.user_functions.guard._operand_traps", lambda *_: ())
    model = queue(discipline=lambda packet: 2 ** -((packet.place + 1) * (packet.turn > 300)) + packet.place / 8)
    with pytest.warns(UserWarning, match="another answer"):
        result = run(model, 2000, 1)
    assert result.table().equals(run(model, 2000, 1, "simpy").table())


def test_a_global_that_a_callback_changes_counts_from_then_on(eager, monkeypatch):
    def change(done, total):
        monkeypatch.setitem(globals(), "LIMIT", 0.1 if total / 2 < done < total else 0.5)

    with pytest.warns(UserWarning, match="reads LIMIT, which changes"):
        result = run(queue(with_helper), 2000, 1, progress=change)
    assert result.table().equals(run(queue(with_helper), 2000, 1, "simpy", progress=change).table())


def test_nothing_runs_compiled_beside_a_function_with_side_effects(eager):
    def model():
        def policy(state):
            asked.append(state)
            limit[0] = 0 if len(asked) in (500, 501) else 1
            return JOIN

        asked, limit = [], np.ones(1)
        return asked, queue(policy, discipline=lambda packet: packet.place * limit[0])

    (mine, one), (theirs, other) = model(), model()
    with pytest.warns(SlowFunction, match="policy policy"):
        assert outcome(one, "compiled") == outcome(other, "simpy")
    assert mine == theirs


def looking_ahead(slot):
    """Equal sources tie, but for the order of the sum."""
    costs = np.empty(len(slot.ages))
    for source in range(len(costs)):
        ages = np.minimum(slot.ages, 9 if slot.time % 200 > 190 else 1000) * 0.1
        ages[source] = 0
        costs[source] = ages.sum()
    return highest(1 / costs)


def test_python_answers_where_the_last_bit_decides(eager):
    assert_engines_agree(Network([0.8] * 12, looking_ahead))
    assert eager() == 1


def test_a_last_bit_that_the_engine_cannot_check_stays_in_python(eager):
    with pytest.warns(SlowFunction, match="uses log, whose last bit"):
        assert_engines_agree(queue(discipline=lambda packet: np.log(packet.place + 1)))


def test_a_long_run_says_in_one_line_why_it_stays_in_python(eager):
    with pytest.warns(UserWarning, match="policy <lambda> runs in Python.*Fraction") as caught:
        assert_engines_agree(queue(lambda state: chance(float(Fraction(1, state.count)), PREEMPT, DROP)))
    assert ["\n" in str(each.message) for each in caught if each.category is SlowFunction] == [False]


def test_a_function_under_njit_keeps_numbas_meaning(eager):
    assert_engines_agree(queue(numba.njit(lambda state: chance(2**-state.source, PREEMPT, DROP))))
    assert eager() == 1


def test_the_best_scheduler_compiles(eager):
    assert_engines_agree(best_policy(Network([0.9, 0.8])).model, 500)
    assert eager() == 1


def test_a_built_in_rule_is_loaded_from_disk(eager):
    code = "from analytic import *; from simulate import run; run(Network([1, 1]), slots=10**5)"
    watched = (
        "from numba.core import event\nwith event.install_recorder('numba:compile') as seen:\n"
        f" {code}\nfrom simulate.user_functions.choice import _HISTORIES\n"
        "assert not seen.buffer and all(history.code for history in _HISTORIES.values())"
    )
    run(Network([1, 1]), slots=10**5)
    subprocess.run([sys.executable, "-c", watched], check=True)


@both
@pytest.mark.parametrize(
    "policy",
    [
        lambda state: chance(1 / (state.count - 1), PREEMPT, DROP),
        lambda state: PREEMPT if state.elapsed < 1 else None,
        lambda state: 3,
        lambda state: chance(state.elapsed, PREEMPT, DROP),
    ],
)
def test_a_wrong_policy_is_named_with_its_state(policy, engine):
    with pytest.raises(PolicyError, match=r"<lambda> (raised|returned).*State\(source=0.*elapsed="):
        run(Queue(M, M, policy=policy), 2000, 0, engine)


def test_a_late_fault_in_compiled_code_is_pythons_error(eager):
    with pytest.raises(PolicyError, match=r"probability outside \[0, 1\] at ages.*in slot 1501"):
        run(Network([1, 1], lambda slot: each(slot.time / 1500)), slots=2000)
    assert eager() == 1


@pytest.mark.parametrize("model", [Network([1], lambda slot: highest(1)), queue(lambda state: DROP)])
def test_ctrl_c_comes_through_a_callback(model, monkeypatch):
    monkeypatch.setattr("simulate.user_functions.choice.COMPILING_SECONDS", math.inf)
    run(model, **{model.unit: 100})
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        run(model, **{model.unit: 10**7})


# Policies that remember


def sampling(slot, memory):
    counts, rng = memory
    scores = slot.ages * 1.0
    for source in range(len(scores)):
        counts[0, source] += slot.sent[source]
        counts[1, source] += slot.delivered[source]
        scores[source] *= rng.normal((1 + counts[1, source]) / (1 + counts[0, source]), 0.1)
    slot.ages[0] = 0  # its own copy
    return highest(scores)


LEARNER = Network([0.9, 0.4], with_memory(sampling, (np.zeros((2, 2)), np.random.default_rng())), arrivals=0.7)


def test_a_learner_compiles_with_its_generator(eager):
    assert_engines_agree(LEARNER)
    assert eager() == 1


@both
def test_every_run_starts_afresh_and_gets_feedback_on_the_slot_before(engine):
    first, again, other = (run(LEARNER, seed=seed, engine=engine, slots=300, warmup=0) for seed in (1, 1, 2))
    assert first.memory[0].tolist() == again.memory[0].tolist() and not LEARNER.policy.memory[0].any()
    assert first.memory[1].random() == again.memory[1].random() != other.memory[1].random()
    shorter = run(LEARNER, seed=1, engine=engine, slots=299, warmup=0).counts
    assert first.memory[0][:, 0].tolist() == [shorter["sending"], shorter["delivered"]]


def every(question, seen, period):
    seen[0] += 1
    return PREEMPT if seen[0] % period == 0 else DROP


def at_random(packet, memory):
    return memory["rng"].random()


def test_each_rule_of_a_queue_has_its_own_memory():
    policy, discipline = with_memory(every, [0]), with_memory(at_random, {"rng": np.random.default_rng(0)})
    hop = Hop(M, 4, discipline=discipline)
    model = queue(partial(policy, period=3), then=[Hop(M, policy=partial(policy, period=2)), hop])
    assert_engines_agree(model)
    alone = run(queue(partial(policy, period=3)), 2000, 1).memory
    assert run(model, 2000, 1).memory == alone and alone[0] > 500


def test_a_trap_after_the_memory_has_changed_starts_the_run_again(eager):
    def late(state, seen):
        seen[0] += 1
        return chance(2 ** -int(seen[0] == 700), PREEMPT, DROP)

    with pytest.warns(UserWarning, match="late runs in Python"):
        assert_engines_agree(queue(with_memory(late, np.zeros(1))))


@pytest.mark.parametrize("model", [LEARNER, queue(discipline=with_memory(at_random, {}))])
def test_no_exact_method_takes_a_memory(model):
    with pytest.raises(NoExactSolution, match="has a memory"):
        solve(model)


@pytest.mark.parametrize(
    ("function", "memory", "words"),
    [
        (is_young, [], "second argument"),
        (None, [], "needs a function"),
        (at_random, 0, "in place"),
        (at_random, [threading.Lock()], "cannot be copied"),
    ],
)
def test_bad_memories(function, memory, words):
    with pytest.raises(ValueError, match=words):
        with_memory(function, memory)


def warnings_of(model, engine="compiled"):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(model, engine=engine, **{model.unit: 500})
    return " ".join(str(each.message) for each in caught if issubclass(each.category, AccuracyWarning))


def test_a_plain_policy_that_keeps_state_is_the_users_own_and_is_warned_of(eager):
    mine, theirs = np.zeros(1), np.zeros(1)
    with pytest.warns(UserWarning, match="changes an array that outlives the call"):
        called_back = outcome(queue(partial(every, seen=mine, period=3)), "compiled")
    assert called_back == outcome(queue(partial(every, seen=theirs, period=3)), "simpy")
    assert mine == theirs > 500
    messages = warnings_of(queue(partial(every, seen=mine, period=3)))
    assert "policy every has changed itself" in messages and "with_memory" in messages


def test_own_random_numbers_are_warned_of_but_not_those_of_a_memory():
    messages = warnings_of(queue(lambda state: PREEMPT if random.random() < 0.5 else DROP))
    assert "own random numbers" in messages and "chance(p, a, b)" in messages and "changed itself" not in messages
    assert "policy" not in warnings_of(LEARNER)
