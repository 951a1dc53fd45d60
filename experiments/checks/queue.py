"""The checks that are specific to queues.

A queue is also solved by the paper's fluid-queue method (`mfq`), in another unit of time and, if it is simple enough,
as a stochastic hybrid system. That solver is a third exact method for the paper's queues.
"""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from analytic import Event, HybridSystem, Queue, markov_arrivals, periodic, phase_type, solve
from analytic.arrays import Floats
from analytic.distributions.arrivals import period_of
from analytic.distributions.phase_type import MarkovArrivals, PhaseType
from analytic.models.base import Source
from experiments.checks.questions import (
    SHARES,
    Answers,
    Comparison,
    KindChecks,
    Question,
    SolvedCase,
    Solver,
    answers_of,
    mass_above_zero,
    result_of,
    total_mass,
)

MFQ = "mfq"
_MAX_CAPACITY = 10  # of a queue that is written as a hybrid system
_TIME_SCALE = 1000 / 3


class _State(NamedTuple):
    gap: int  # the phase of the time to the next arrival
    packets: int  # in the system; their ages are named "0", "1" and so on, starting with the one in service
    service: int  # the phase of the service time, or 0 if the server is idle


def as_hybrid(queue: Queue) -> HybridSystem | None:
    """The same queue as a stochastic hybrid system, or None.

    It must be PH/PH/1/K in Kendall's notation, with one source, a small K, FCFS, and no preemption unless K = 1.
    """
    gap, service, capacity = queue.arrivals, queue.service, queue.capacity
    if not (isinstance(gap, PhaseType) and isinstance(service, PhaseType) and capacity <= _MAX_CAPACITY):
        return None
    if queue != Queue(gap, service, capacity, queue.preempt, queue.replace) or (queue.preempt and capacity > 1):
        return None

    def arrival(rate: float, state: _State) -> Iterator[Event]:
        """`state` already has the initial phase of the next interarrival time."""
        if state.packets == 0 or capacity == 1:
            admitted = queue.preempt if state.packets else 1
            for phase, probability in _positive(service.alpha):
                yield Event(rate * admitted * probability, state._replace(packets=1, service=phase), {"0": 0})
            yield Event(rate * (1 - admitted), state)
        elif state.packets < capacity:
            yield Event(rate, state._replace(packets=state.packets + 1), {str(state.packets): 0})
        else:
            yield Event(rate * queue.replace, state, {str(state.packets - 1): 0})
            yield Event(rate * (1 - queue.replace), state)

    def delivery(rate: float, state: _State) -> Iterator[Event]:
        remaining = state.packets - 1
        ages = {"monitor": "0"} | {str(place): str(place + 1) for place in range(remaining)}
        for phase, probability in _positive(service.alpha) if remaining else [(0, 1.0)]:
            yield Event(rate * probability, state._replace(packets=remaining, service=phase), ages)

    def events(state: _State) -> Iterator[Event]:
        for phase, rate in _positive(gap.matrix[state.gap]):
            yield Event(rate, state._replace(gap=phase))
        for phase, probability in _positive(gap.alpha):
            yield from arrival(gap.exits[state.gap] * probability, state._replace(gap=phase))
        if state.packets:
            for phase, rate in _positive(service.matrix[state.service]):
                yield Event(rate, state._replace(service=phase))
            yield from delivery(service.exits[state.service], state)

    return HybridSystem(_State(int(gap.alpha.argmax()), 0, 0), events)


def _positive(row: Floats) -> list[tuple[int, float]]:
    """The phases with a positive entry, each with that entry. This leaves out a generator's diagonal."""
    return [(phase, row[phase]) for phase in np.flatnonzero(row > 0).tolist()]


def _in_another_unit(solver: Solver, queue: Queue, source: Source, answers: Answers) -> Answers:
    """The answers for the queue with all times multiplied by `_TIME_SCALE`, scaled back. They should not change."""
    scaled = {question: _scaled_question(question) for question in answers}
    found = answers_of(result_of(solver, _scaled_queue(queue), source), scaled.values())
    return {asked: found[new] / _TIME_SCALE ** _dimension(asked) for asked, new in scaled.items() if new in found}


def _scaled_question(question: Question) -> Question:
    return question._replace(at=question.at * _TIME_SCALE) if question.method == "sf" and question.at else question


def _dimension(question: Question) -> int:
    """The answer's dimension, as a power of time."""
    if question.method == "sf" or question.quantity == SHARES:
        return 0
    return 2 if question.method == "var" else 1


def _scaled_queue(queue: Queue) -> Queue:
    then = [dataclasses.replace(hop, service=_scaled(hop.service)) for hop in queue.then]
    return dataclasses.replace(queue, arrivals=_scaled(queue.arrivals), service=_scaled(queue.service), then=then)


def _scaled(times: Any) -> Any:
    if isinstance(times, tuple):
        return tuple(map(_scaled, times))
    if isinstance(times, MarkovArrivals):
        return markov_arrivals(times.d0 / _TIME_SCALE, times.d1 / _TIME_SCALE)
    if period := period_of(times):
        return periodic(period * _TIME_SCALE)
    return phase_type(times.alpha, times.matrix / _TIME_SCALE)


def _comparisons(solved: SolvedCase) -> Iterator[Comparison]:
    queue, source, answers = solved.model, solved.source, solved.answers
    fluid = result_of(partial(solve, method=MFQ), queue, source)
    yield Comparison(MFQ, answers, answers_of(fluid, answers), is_dense=True)
    yield Comparison("scaling of time", _in_another_unit(solved.solver, queue, source, answers), answers)
    if solved.stiff:
        return
    yield mass_above_zero(solved.result)
    if not any(map(period_of, queue.sources)):  # a periodic source puts kinks in the density, which spoil the rule
        step = 0.125  # of the trapezoidal rule in log x, which converges fast for a smooth density
        x = solved.mean_age * np.exp(np.arange(-16, 5.5, step))
        yield total_mass(solved.result, "pdf", x, weights=step * x)


CHECKS = KindChecks(_comparisons, as_hybrid, system_run_length=400_000, min_tolerance=0.0, has_integer_ages=False)
