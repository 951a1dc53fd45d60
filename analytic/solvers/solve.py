"""The public exact methods. Each checks its arguments, and imports the solver for the kind of model when called."""

import ctypes
import math
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any

from analytic import validation
from analytic.errors import NoExactSolution
from analytic.models.base import ALL, Model, Source, check_model, check_source, for_each_source, positive_weights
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
MAX_SECONDS = 20  # of work on a formula
MAX_MOMENT = 100


def solve(queue: Model, method: str = "chain", source: Source = 0) -> Solution:
    """The exact stationary distributions of the age and the peak age of one source.

    A queue needs phase-type times, and rules that read no clock. A slotted model is truncated where its state space is
    infinite, and an AccuracyWarning says if the truncation error could not be made small.

    Args:
        queue: A Queue, Network, SlottedSystem or HybridSystem.
        method: "chain" solves the model's Markov chain. "mfq" is the Markov fluid queue algorithm of Akar, Doğan and
            Atay, for their PH/PH/1/1 and M/PH/1/2 queues.
        source: A source's number, or "all" for a source picked at random in proportion to the weights.

    Returns:
        A `Solution`. Its `aoi` and `peak` are distributions with SciPy's methods, such as `mean`, `sf` and `ppf`. It
        also has `table()`, and `for_source()` for the other sources.

    Raises:
        NoExactSolution: The method cannot solve this model. The message says what to use instead.

    Examples:
        >>> result = solve(Queue(exponential(rate=0.5), erlang(mean=1, order=2), preempt=1))
        >>> round(result.aoi.mean(), 4), round(result.aoi.sf(5), 4), round(result.peak.ppf(0.99), 4)
        (3.125, 0.1617, 11.4885)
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
    """The moments of the age for which the literature has a formula, computed without any solver.

    Some formulas hold for general service times, which `solve` does not take.

    Args:
        queue: A model of any kind. Only some queues and networks have formulas, and no unstable queue has.
        source: A source's number, or "all" for a source picked at random in proportion to the weights.

    Returns:
        Those of `aoi_mean`, `aoi_second_moment` and `peak_mean` that have a formula, by name; often none. A moment that
        diverges is infinite.

    Examples:
        >>> import math
        >>> round(closed_form(Queue(exponential(rate=0.5), exponential(rate=1), capacity=math.inf))["aoi_mean"], 4)
        3.5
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
    parts = [(weight, means_of(index)) for index, weight in positive_weights(queue).items()]
    known = [name for name in parts[0][1] if all(name in means for _, means in parts)]
    return {name: math.fsum(weight * means[name] for weight, means in parts) for name in known}


def best_policy(model: Model, penalty: Penalty | None = None, *, budget: Mapping[str, float] | None = None) -> Best:
    """The policy that minimises the weighted mean age, found by solving an average-cost Markov decision process.

    Args:
        model: A network, a slotted system, or a queue with one Poisson source and capacity 1, for which the policy says
            when to preempt. The model's own policy is ignored.
        penalty: A non-decreasing function of the age, whose mean is minimised in place of the mean age.
        budget: For a slotted system, an upper limit on the time average of each named measure. The optimal policy of
            this constrained problem may be randomised.

    Returns:
        A `Best`: the optimal `value`, with `low` and `high` for its numerical error; an optimal `policy`; and `model`,
        the same model under that policy.

    Raises:
        NoExactSolution: The model is of another kind, or too large. For a network the message then has a lower bound.
        ValueError: No policy keeps the budget.

    Examples:
        >>> best = best_policy(Network([0.9, 0.3]))
        >>> round(best.value, 3), round(solve(best.model, source="all").aoi.mean(), 3)
        (3.293, 3.293)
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


def formula(system: HybridSystem, source: Source = 0, moment: int = 1) -> Any:
    """A moment of a hybrid system's age, as a formula in the symbols of its rates.

    Args:
        system: A HybridSystem whose rates may be SymPy expressions. A float is read as a fraction: 0.7 as 7/10.
        source: A source's number, or "all" for a source picked at random in proportion to the weights.
        moment: The k of E[age^k].

    Returns:
        A factored SymPy expression, which holds wherever all the rates are positive.

    Raises:
        NoExactSolution: The age is infinite, or the formula was not found within 20 seconds.

    Examples:
        >>> from sympy import symbols
        >>> lam, mu = symbols("lam mu", positive=True)
        >>> def events(busy):
        ...     yield Event(lam, to=True, ages={"packet": 0})
        ...     if busy:
        ...         yield Event(mu, to=False, ages={"monitor": "packet"})
        >>> formula(HybridSystem(start=False, events=events))
        (lam + mu)/(lam*mu)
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
    """SymPy's time to factor cannot be predicted, so the work runs in a thread that is interrupted as by Ctrl-C."""
    with ThreadPoolExecutor(1) as pool:
        thread = ctypes.c_ulong(pool.submit(threading.get_ident).result())
        answer = pool.submit(work)
        try:
            return answer.result(seconds)
        finally:
            while not answer.done():
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(KeyboardInterrupt))
                wait([answer], timeout=1)
