"""What can be asked of any model exactly: its distributions, its closed forms and its best policy."""

import ctypes
import math
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any

from analytic import validation
from analytic.errors import NoExactSolution
from analytic.models.base import ALL, Model, Source, check_model, check_source, for_each_source
from analytic.models.hybrid_system import HybridSystem
from analytic.models.memory import refuse_memory
from analytic.models.network import Network
from analytic.models.queue import Queue
from analytic.models.slotted_system import SlottedSystem
from analytic.results import Penalty
from analytic.solvers.optimal import Best, Cost
from analytic.solvers.solution import Solution
from analytic.user_code.copying import private_model

METHODS = ("chain", "mfq")


def solve(queue: Model, method: str = "chain", source: Source = 0) -> Solution:
    """The exact steady-state distributions of one source's ages. `for_source` on the result gives another's.

    Args:
        queue: A model of any kind.
        method: "chain" solves every Markovian model; "mfq" is the paper's algorithm, for the paper's two queues.
        source: A source's number, or "all" for one picked at random in proportion to the weights.

    Raises:
        NoExactSolution: The method cannot solve this model. The message says what can.
    """
    source = check_source(queue, source)
    validation.one_of("method", method, METHODS)
    refuse_memory(queue.functions())
    # Other sources and far tails are solved later, when the user's variables may have other values.
    model = private_model(queue, lenient=True)
    if method != "chain" and not isinstance(model, Queue):
        raise NoExactSolution(f'method "{method}" solves no {model.noun}; use method "chain"')
    match model:
        case Queue():
            from analytic.solvers.queue.solve import solve_queue

            return solve_queue(model, method, source)
        case Network():
            from analytic.solvers.network.solution import solve_network

            return solve_network(model, source)
        case SlottedSystem():
            from analytic.solvers.slotted_system.solution import solve_system

            return solve_system(model, source)
        case HybridSystem():
            from analytic.solvers.hybrid_system.solution import solve_hybrid_system

            return solve_hybrid_system(model, source)
    raise NoExactSolution(f"a {model.noun} has no exact solver; simulate it")


def closed_form(queue: Model, source: Source = 0) -> dict[str, float]:
    """Those of `aoi_mean`, `aoi_second_moment` and `peak_mean` for which a formula is known; often none.

    A moment that diverges is infinite. An unstable queue has no formula.
    """
    chosen = check_source(queue, source)
    match queue:
        case Queue():
            from analytic.solvers.queue.closed_forms import queue_means

            means_of = partial(queue_means, queue)
        case Network():
            from analytic.solvers.network.closed_forms import random_access

            means_of = partial(random_access, queue)
        case _:
            return {}
    if chosen != ALL:
        return {name: float(value) for name, value in means_of(chosen).items()}
    parts = [(weight, means_of(index)) for index, weight in enumerate(queue.source_weights) if weight]
    known = [name for name in parts[0][1] if all(name in means for _, means in parts)]
    return {name: math.fsum(weight * means[name] for weight, means in parts) for name in known}


def best_policy(model: Model, penalty: Penalty | None = None, *, budget: Mapping[str, float] | None = None) -> Best:
    """The least weighted mean age that any policy reaches, and such a policy. The model's own rule is ignored.

    Args:
        model: A network, a slotted system, or a queue with one Poisson source and capacity 1.
        penalty: A function of the age that never falls. Its mean then takes the place of the age's.
        budget: For a slotted system, the most that the mean of each named measure may be.

    Raises:
        NoExactSolution: The model is of another kind, or too large; for a network the message then has its bound.
    """
    check_model(model)
    if penalty is not None and not callable(penalty):
        raise ValueError(f"penalty must be a function of the age, such as lambda x: x**2, got {penalty!r:.60}")
    if budget is not None and not isinstance(budget, Mapping):
        raise ValueError(f'budget must map measures to limits, as in {{"sending": 0.3}}, got {budget!r:.60}')
    limits = {name: validation.number(f"the budget on {name}", limit) for name, limit in (budget or {}).items()}
    match model:
        case SlottedSystem():
            from analytic.solvers.slotted_system.optimal import best_for_system

            return best_for_system(model, Cost(penalty), limits)
        case Queue() | Network() if limits:
            raise ValueError(f"a {model.noun} has no measures to keep a budget on; write it as a SlottedSystem")
        case Queue():
            from analytic.solvers.queue.optimal import best_for_queue

            return best_for_queue(model, Cost(penalty))
        case Network():
            from analytic.solvers.network.optimal import best_for_network

            return best_for_network(model, Cost(penalty))
    raise NoExactSolution(f"a {model.noun} has no decisions to make; use optimize to choose its parameters")


# A moment of a hybrid system's age as a formula in the symbols of its rates.

MAX_SECONDS = 20
MAX_MOMENT = 100


def formula(system: HybridSystem, source: Source = 0, moment: int = 1) -> Any:
    """E[age^moment] as a factored SymPy expression. It holds wherever all the rates are positive.

    A float in a rate is read as the fraction that it stands for: 0.7 as 7/10.

    Raises:
        NoExactSolution: The age is infinite, or the formula was not found within 20 seconds.
    """
    from analytic.solvers.hybrid_system.symbolic import moment_of_age

    if not isinstance(system, HybridSystem):
        raise ValueError(f"formula takes a HybridSystem, got {system!r:.60}")
    source = check_source(system, source)
    moment = validation.integer("moment", moment, 0, MAX_MOMENT)
    given = for_each_source("weights", system.weights, len(system.monitors))
    weights = dict(enumerate(given)) if source == ALL else {source: 1.0}
    try:
        return _within(MAX_SECONDS, lambda: moment_of_age(system.table, weights, moment))
    except TimeoutError:
        raise NoExactSolution(
            f"the system is too large for a formula: none was found in {MAX_SECONDS} seconds; give numbers for some "
            "of the symbols, or for all and use solve"
        ) from None


def _within(seconds: float, work: Callable[[], Any]) -> Any:
    """Nothing tells how long SymPy will take to factor. So it works in a thread, which is interrupted as by Ctrl-C."""
    with ThreadPoolExecutor(1) as pool:
        thread = ctypes.c_ulong(pool.submit(threading.get_ident).result())
        answer = pool.submit(work)
        try:
            return answer.result(seconds)
        finally:
            while not answer.done():
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(KeyboardInterrupt))
                wait([answer], timeout=1)
