"""The queues of the cross-check: seeded, and each spelled as the command line would."""

import random
from collections.abc import Callable
from typing import Any, NamedTuple

SIZE = 300


class Case(NamedTuple):
    number: int
    fields: dict[str, Any]
    stiff: bool  # too stiff to simulate, or to expect more than six digits of a dense method


def battery() -> list[Case]:
    """The kinds take turns, so that any first part of the battery has them all."""
    rng = random.Random(20200420)
    kinds: list[Callable[[random.Random], dict[str, Any]]] = [
        _bufferless,
        _single_buffer,
        _textbook,
        _general,
        _sources,
        _stiff,
    ]
    return [Case(k, kinds[k % len(kinds)](rng), kinds[k % len(kinds)] is _stiff) for k in range(SIZE)]


def _between(rng: random.Random, low: float, high: float) -> float:
    """Evenly on a log scale, to three digits."""
    return float(f"{low * (high / low) ** rng.random():.3g}")


def _chance(rng: random.Random) -> float:
    return [0, 1, round(rng.random(), 2), round(rng.random(), 2)][int(4 * rng.random())]


def _pick(rng: random.Random, *options: Any) -> Any:
    return options[int(len(options) * rng.random())]  # of Python's generator, only random() is promised never to change


def _time(rng: random.Random, mean: float) -> str:
    a, b, c = (_between(rng, 0.7 / mean, 2 / mean) for _ in range(3))
    return _pick(
        rng,
        f"exponential(mean={mean})",
        f"erlang(mean={mean}, order={_pick(rng, 2, 3, 8)})",
        f"two_moment(mean={mean}, scov={_between(rng, 0.15, 1)})",
        f"two_moment(mean={mean}, scov={_between(rng, 1, 5)})",
        f"phase_type(alpha=[0.6, 0.4], matrix=[[{-2 * a}, {a}], [{b}, {-b - c:.4g}]])",
    )


def _poisson(rng: random.Random, low: float = 0.2, high: float = 2.5) -> str:
    return f"exponential(rate={_between(rng, low, high)})"


def _bufferless(rng: random.Random) -> dict[str, Any]:
    return {"arrivals": _time(rng, _between(rng, 0.7, 4)), "service": _time(rng, 1), "preempt": _chance(rng)}


def _single_buffer(rng: random.Random) -> dict[str, Any]:
    return {"arrivals": _poisson(rng), "service": _time(rng, 1), "capacity": 2, "replace": _chance(rng)}


def _textbook(rng: random.Random) -> dict[str, Any]:
    poisson, memoryless, general = _poisson(rng), _poisson(rng, 0.5, 2), _time(rng, 1)
    return _pick(
        rng,
        {"arrivals": poisson, "service": general, "preempt": 1},
        {"arrivals": general, "service": memoryless, "preempt": 1},
        {"arrivals": poisson, "service": general, "capacity": 2, "replace": 1},
        {"arrivals": poisson, "service": memoryless, "capacity": _pick(rng, 1, 2)},
        {"arrivals": [poisson, _poisson(rng)], "service": memoryless, "preempt": 1},
    )


def _general(rng: random.Random) -> dict[str, Any]:
    burst, lull = _between(rng, 1, 4), _between(rng, 0.1, 0.5)
    bursty = (
        f"markov_arrivals(d0=[[{-burst - 0.5:.4g}, 0.5], [0.25, {-lull - 0.25:.4g}]], d1=[[{burst}, 0], [0, {lull}]])"
    )
    laws = {"arrivals": _pick(rng, bursty, _time(rng, _between(rng, 0.7, 3))), "service": _time(rng, 1)}
    rules = {"preempt": _chance(rng) / 2, "replace": _chance(rng), "loss": _pick(rng, 0, 0.1, 0.4)}
    return {**laws, "capacity": _pick(rng, 1, 2, 3, 6), **rules}


def _sources(rng: random.Random) -> dict[str, Any]:
    arrivals = [_time(rng, _between(rng, 1.5, 5)) for _ in range(_pick(rng, 2, 2, 3))]
    rules = _pick(
        rng, {"policy": "self_preempt"}, {"policy": "priority"}, {"preempt": _chance(rng), "replace": _chance(rng)}
    )
    return {
        "arrivals": arrivals,
        "service": _time(rng, 1),
        "capacity": _pick(rng, 1, 2, 3),
        "loss": _pick(rng, 0, 0.2),
        **rules,
    }


def _stiff(rng: random.Random) -> dict[str, Any]:
    unit, scov = _between(rng, 1e-9, 1e9), _pick(rng, 0.05, 0.5, 1, 1e3, 1e6)
    rules = _pick(
        rng, {"preempt": 1}, {"preempt": _chance(rng)}, {"capacity": 2, "replace": 1}, {"capacity": 2, "replace": 0.5}
    )
    return {
        "arrivals": _poisson(rng, 1e-6 / unit, 1e4 / unit),
        "service": f"two_moment(mean={unit}, scov={scov})",
        **rules,
    }
