"""The paper's queues written as hybrid systems, whose solver is a third exact method for them."""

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
    Solver,
    Subject,
    above_zero,
    answers_of,
    result_of,
    total,
)

MFQ = "mfq"
_MAX_CAPACITY = 10


class _State(NamedTuple):
    gap: int  # the phase of the time to the next arrival
    packets: int  # their ages are "0", "1" and so on, from the one in service
    service: int  # its phase, and 0 at an idle server


def as_hybrid(queue: Queue) -> HybridSystem | None:
    """None unless one source has one short line with phase-type times, and no packet overtakes another."""
    gap, service, capacity = queue.arrivals, queue.service, queue.capacity
    if not (isinstance(gap, PhaseType) and isinstance(service, PhaseType) and capacity <= _MAX_CAPACITY):
        return None
    if queue != Queue(gap, service, capacity, queue.preempt, queue.replace) or (queue.preempt and capacity > 1):
        return None

    def arrival(rate: float, state: _State) -> Iterator[Event]:
        """The state already has the first phase of the next gap."""
        if state.packets == 0 or capacity == 1:
            taken = queue.preempt if state.packets else 1
            for phase, chance in _positive(service.alpha):
                yield Event(rate * taken * chance, state._replace(packets=1, service=phase), {"0": 0})
            yield Event(rate * (1 - taken), state)
        elif state.packets < capacity:
            yield Event(rate, state._replace(packets=state.packets + 1), {str(state.packets): 0})
        else:
            yield Event(rate * queue.replace, state, {str(state.packets - 1): 0})
            yield Event(rate * (1 - queue.replace), state)

    def delivery(rate: float, state: _State) -> Iterator[Event]:
        left = state.packets - 1
        ages = {"monitor": "0"} | {str(place): str(place + 1) for place in range(left)}
        for phase, chance in _positive(service.alpha) if left else [(0, 1.0)]:
            yield Event(rate * chance, state._replace(packets=left, service=phase), ages)

    def events(state: _State) -> Iterator[Event]:
        for phase, rate in _positive(gap.matrix[state.gap]):
            yield Event(rate, state._replace(gap=phase))
        for phase, chance in _positive(gap.alpha):
            yield from arrival(gap.exits[state.gap] * chance, state._replace(gap=phase))
        if state.packets:
            for phase, rate in _positive(service.matrix[state.service]):
                yield Event(rate, state._replace(service=phase))
            yield from delivery(service.exits[state.service], state)

    return HybridSystem(_State(int(gap.alpha.argmax()), 0, 0), events)


def _positive(row: Floats) -> list[tuple[int, float]]:
    """The phases with a positive entry, each with that entry. This leaves out a generator's diagonal."""
    return [(phase, row[phase]) for phase in np.flatnonzero(row > 0).tolist()]


# A queue that is slowed down has the same answers, once they are scaled back.

_SLOWER = 1000 / 3


def in_another_unit(solver: Solver, queue: Queue, source: Source, answers: Answers) -> Answers:
    slowed = {question: _slowed_question(question) for question in answers}
    found = answers_of(result_of(solver, _slowed_queue(queue), source), slowed.values())
    return {asked: found[slow] / _SLOWER ** _dimension(asked) for asked, slow in slowed.items() if slow in found}


def _slowed_question(question: Question) -> Question:
    return question._replace(at=question.at * _SLOWER) if question.method == "sf" and question.at else question


def _dimension(question: Question) -> int:
    """The power of time that the answer is."""
    if question.method == "sf" or question.quantity == SHARES:
        return 0
    return 2 if question.method == "var" else 1


def _slowed_queue(queue: Queue) -> Queue:
    then = [dataclasses.replace(hop, service=_slowed(hop.service)) for hop in queue.then]
    return dataclasses.replace(queue, arrivals=_slowed(queue.arrivals), service=_slowed(queue.service), then=then)


def _slowed(times: Any) -> Any:
    if isinstance(times, tuple):
        return tuple(map(_slowed, times))
    if isinstance(times, MarkovArrivals):
        return markov_arrivals(times.d0 / _SLOWER, times.d1 / _SLOWER)
    if period := period_of(times):
        return periodic(period * _SLOWER)
    return phase_type(times.alpha, times.matrix / _SLOWER)


# What a queue's answers are compared with.


def _comparisons(subject: Subject) -> Iterator[Comparison]:
    queue, source, answers = subject.model, subject.source, subject.answers
    fluid = result_of(partial(solve, method=MFQ), queue, source)
    yield Comparison(MFQ, answers, answers_of(fluid, answers), is_rough=True)
    yield Comparison("scaling of time", in_another_unit(subject.solver, queue, source, answers), answers)
    if subject.stiff:
        return
    yield above_zero(subject.result)
    if not any(map(period_of, queue.sources)):  # a period puts corners in the density, which spoil the rule
        step = 0.125  # of the trapezoid rule in log x, which converges fast
        x = subject.mean_age * np.exp(np.arange(-16, 5.5, step))
        yield total(subject.result, "pdf", x, weights=step * x)


CHECKS = KindChecks(_comparisons, as_hybrid, system_run_length=400_000, min_tolerance=0.0, has_integer_ages=False)
