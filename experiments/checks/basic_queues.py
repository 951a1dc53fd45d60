"""Kinds of queue with one server, one finite buffer, and phase-type times that all sources share."""

from random import Random

from experiments.checks.draws import Fields, between, bursty, chance, pick, poisson, time


def _bufferless(rng: Random) -> Fields:
    return {"arrivals": time(rng, between(rng, 0.7, 4)), "service": time(rng, 1), "preempt": chance(rng)}


def _single_buffer(rng: Random) -> Fields:
    return {"arrivals": poisson(rng), "service": time(rng, 1), "capacity": 2, "replace": chance(rng)}


def _textbook(rng: Random) -> Fields:
    arrivals = poisson(rng)
    memoryless = poisson(rng, 0.5, 2)
    general = time(rng, 1)
    return pick(
        rng,
        {"arrivals": arrivals, "service": general, "preempt": 1},
        {"arrivals": general, "service": memoryless, "preempt": 1},
        {"arrivals": arrivals, "service": general, "capacity": 2, "replace": 1},
        {"arrivals": arrivals, "service": memoryless, "capacity": pick(rng, 1, 2)},
        {"arrivals": [arrivals, poisson(rng)], "service": memoryless, "preempt": 1},
    )


def _general(rng: Random) -> Fields:
    times = {"arrivals": pick(rng, bursty(rng), time(rng, between(rng, 0.7, 3))), "service": time(rng, 1)}
    rules = {"preempt": chance(rng) / 2, "replace": chance(rng), "loss": pick(rng, 0, 0.1, 0.4)}
    return {**times, "capacity": pick(rng, 1, 2, 3, 6), **rules}


def _several_sources(rng: Random) -> Fields:
    arrivals = [time(rng, between(rng, 1.5, 5)) for _ in range(pick(rng, 2, 2, 3))]
    rules = pick(
        rng, {"policy": "self_preempt"}, {"policy": "priority"}, {"preempt": chance(rng), "replace": chance(rng)}
    )
    return {
        "arrivals": arrivals,
        "service": time(rng, 1),
        "capacity": pick(rng, 1, 2, 3),
        "loss": pick(rng, 0, 0.2),
        **rules,
    }


def stiff(rng: Random) -> Fields:
    unit = between(rng, 1e-9, 1e9)
    scov = pick(rng, 0.05, 0.5, 1, 1e3, 1e6)
    rules = pick(
        rng, {"preempt": 1}, {"preempt": chance(rng)}, {"capacity": 2, "replace": 1}, {"capacity": 2, "replace": 0.5}
    )
    return {
        "arrivals": poisson(rng, 1e-6 / unit, 1e4 / unit),
        "service": f"two_moment(mean={unit}, scov={scov})",
        **rules,
    }


BASIC_KINDS = (_bufferless, _single_buffer, _textbook, _general, _several_sources, stiff)
