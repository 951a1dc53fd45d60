"""The battery: the models that `aoi check` solves. Each is small enough to solve in a moment.

A *kind* is a function that draws a model at random, and the kinds take turns. The seeds are fixed, so a case keeps its
number. Changing a draw, or the order of two draws, changes the models.
"""

from itertools import cycle
from random import Random
from typing import Any, NamedTuple

from analytic.models.base import ALL, Source

Fields = dict[str, Any]  # a model's fields, as the command line would spell them

_BASIC = range(300)
WIDER = range(300, 430)


class Case(NamedTuple):
    """One model, and the source whose age is checked. A baseline stores these fields by name."""

    number: int
    fields: Fields
    stiff: bool = False  # its rates are too far apart to simulate it, or to get more than six digits by a dense method
    source: Source = 0

    @property
    def wider(self) -> bool:
        return self.number >= WIDER.start


def battery(wider: bool, quick: bool = False) -> list[Case]:
    """The basic cases, and the wider ones if asked. `quick` keeps the first fifth of each, which has every kind."""
    parts = [_basic_cases(), _wider_cases()] if wider else [_basic_cases()]
    return [case for part in parts for case in (part[: len(part) // 5] if quick else part)]


def _basic_cases() -> list[Case]:
    rng = Random(20200420)
    kinds = zip(_BASIC, cycle(_BASIC_KINDS))
    return [Case(number, kind(rng), stiff=kind is _stiff) for number, kind in kinds]


def _wider_cases() -> list[Case]:
    cases = []
    for number, kind in zip(WIDER, cycle(WIDER_KINDS)):
        rng = Random(number)
        fields = kind(rng)
        cases.append(Case(number, fields, source=_pick(rng, *_sources(fields))))
    return cases


def _sources(fields: Fields) -> list[Source]:
    """The sources that can be checked: each by its number, and all together if the model has weights."""
    sources = fields.get("success") or fields["arrivals"]
    numbers: list[Source] = list(range(len(sources))) if isinstance(sources, list) else [0]
    return [*numbers, ALL] if "weights" in fields else numbers


# Random parameters and distributions.


def _between(rng: Random, low: float, high: float) -> float:
    """Log-uniform, rounded to three significant digits."""
    return float(f"{low * (high / low) ** rng.random():.3g}")


def _probability(rng: Random) -> float:
    """0 or 1 half of the time, and otherwise uniform."""
    return _pick(rng, 0, 1, round(rng.random(), 2), round(rng.random(), 2))


def _pick(rng: Random, *options: Any) -> Any:
    return options[int(len(options) * rng.random())]  # Python promises a stable sequence only for random()


def _ph_time(rng: Random, mean: float) -> str:
    """A phase-type distribution with about this mean."""
    a, b, c = (_between(rng, 0.7 / mean, 2 / mean) for _ in range(3))
    return _pick(
        rng,
        f"exponential(mean={mean})",
        f"erlang(mean={mean}, order={_pick(rng, 2, 3, 8)})",
        f"two_moment(mean={mean}, scov={_between(rng, 0.15, 1)})",
        f"two_moment(mean={mean}, scov={_between(rng, 1, 5)})",
        f"phase_type(alpha=[0.6, 0.4], matrix=[[{-2 * a}, {a}], [{b}, {-b - c:.4g}]])",
    )


def _poisson(rng: Random, low: float = 0.2, high: float = 2.5) -> str:
    return f"exponential(rate={_between(rng, low, high)})"


def _mmpp(rng: Random, scale: float = 1) -> str:
    """A Markov-modulated Poisson process with two phases. Its mean rate is at most 5/3 of the scale."""
    burst_rate = _between(rng, scale, 4 * scale)
    quiet_rate = _between(rng, 0.1 * scale, 0.5 * scale)
    d0 = f"[[{-burst_rate - 0.5:.4g}, 0.5], [0.25, {-quiet_rate - 0.25:.4g}]]"
    return f"markov_arrivals(d0={d0}, d1=[[{burst_rate}, 0], [0, {quiet_rate}]])"


# The basic kinds: one server, a finite buffer, and one phase-type service distribution for all sources.


def _bufferless(rng: Random) -> Fields:
    return {"arrivals": _ph_time(rng, _between(rng, 0.7, 4)), "service": _ph_time(rng, 1), "preempt": _probability(rng)}


def _single_buffer(rng: Random) -> Fields:
    return {"arrivals": _poisson(rng), "service": _ph_time(rng, 1), "capacity": 2, "replace": _probability(rng)}


def _textbook(rng: Random) -> Fields:
    """Queues with published closed forms."""
    arrivals = _poisson(rng)
    memoryless = _poisson(rng, 0.5, 2)
    general = _ph_time(rng, 1)
    return _pick(
        rng,
        {"arrivals": arrivals, "service": general, "preempt": 1},
        {"arrivals": general, "service": memoryless, "preempt": 1},
        {"arrivals": arrivals, "service": general, "capacity": 2, "replace": 1},
        {"arrivals": arrivals, "service": memoryless, "capacity": _pick(rng, 1, 2)},
        {"arrivals": [arrivals, _poisson(rng)], "service": memoryless, "preempt": 1},
    )


def _general(rng: Random) -> Fields:
    times = {"arrivals": _pick(rng, _mmpp(rng), _ph_time(rng, _between(rng, 0.7, 3))), "service": _ph_time(rng, 1)}
    rules = {"preempt": _probability(rng) / 2, "replace": _probability(rng), "loss": _pick(rng, 0, 0.1, 0.4)}
    return {**times, "capacity": _pick(rng, 1, 2, 3, 6), **rules}


def _several_sources(rng: Random) -> Fields:
    arrivals = [_ph_time(rng, _between(rng, 1.5, 5)) for _ in range(_pick(rng, 2, 2, 3))]
    fixed = {"preempt": _probability(rng), "replace": _probability(rng)}
    rules = _pick(rng, {"policy": "self_preempt"}, {"policy": "priority"}, fixed)
    return {
        "arrivals": arrivals,
        "service": _ph_time(rng, 1),
        "capacity": _pick(rng, 1, 2, 3),
        "loss": _pick(rng, 0, 0.2),
        **rules,
    }


def _stiff(rng: Random) -> Fields:
    """Rates that are many orders of magnitude apart, which exposes rounding errors."""
    unit = _between(rng, 1e-9, 1e9)
    scov = _pick(rng, 0.05, 0.5, 1, 1e3, 1e6)
    single_buffers = {"capacity": 2, "replace": 1}, {"capacity": 2, "replace": 0.5}
    rules = _pick(rng, {"preempt": 1}, {"preempt": _probability(rng)}, *single_buffers)
    return {
        "arrivals": _poisson(rng, 1e-6 / unit, 1e4 / unit),
        "service": f"two_moment(mean={unit}, scov={scov})",
        **rules,
    }


_BASIC_KINDS = (_bufferless, _single_buffer, _textbook, _general, _several_sources, _stiff)


# The wider kinds: queues that use the other fields, and slotted networks.


def _ph2_time(rng: Random, low: float, high: float) -> str:
    """A phase-type distribution of order 1 or 2, because the states multiply with the servers and hops."""
    mean = _between(rng, low, high)
    return _pick(
        rng,
        f"exponential(mean={mean})",
        f"erlang(mean={mean}, order=2)",
        f"two_moment(mean={mean}, scov={_between(rng, 1.2, 4)})",
    )


def _arrivals(rng: Random, count: int) -> list[str]:
    return [_ph2_time(rng, count, 3 * count), *(_poisson(rng, 0.3 / count, 1.5 / count) for _ in range(count - 1))]


def _rule(rng: Random) -> Fields:
    fixed = {"preempt": _probability(rng) / 2, "replace": _probability(rng)}
    return _pick(rng, fixed, fixed, {"policy": "self_preempt"}, {"policy": "priority"}, {"policy": "freshest"})


def _hop(rng: Random) -> Fields:
    return {"service": _ph2_time(rng, 0.4, 1), "capacity": _pick(rng, 1, 2), "loss": _pick(rng, 0, 0.2), **_rule(rng)}


def _heterogeneous_sources(rng: Random) -> Fields:
    count = _pick(rng, 2, 3)
    return {
        "arrivals": _arrivals(rng, count),
        "service": [_ph2_time(rng, 0.5, 2) for _ in range(count)],
        "loss": [_pick(rng, 0, 0.1, 0.4) for _ in range(count)],
        "weights": [_pick(rng, 1, 2, 5) for _ in range(count)],
        "capacity": _pick(rng, 1, 2, 3),
        **_rule(rng),
    }


def _multiserver(rng: Random) -> Fields:
    servers = _pick(rng, 2, 2, 3)
    return {
        "arrivals": _arrivals(rng, _pick(rng, 1, 2) if servers == 2 else 1),
        **_hop(rng),
        "service": _ph2_time(rng, 1.5, 4),
        "servers": servers,
        "capacity": servers + _pick(rng, 0, 1),
    }


def _tandem(rng: Random) -> Fields:
    sources, hops = _pick(rng, (1, 2), (1, 3), (2, 2))
    return {"arrivals": _arrivals(rng, sources), **_hop(rng), "then": [_hop(rng) for _ in range(hops - 1)]}


def _discipline(rng: Random) -> Fields:
    sources, discipline = _pick(rng, (1, "newest_first"), (2, "newest_first"), (2, "by_source"), (3, "by_source"))
    return {
        "arrivals": _arrivals(rng, sources),
        **_hop(rng),
        "service": _ph2_time(rng, 1, 2),
        "capacity": _pick(rng, 3, 4) if sources < 3 else 3,
        "discipline": discipline,
    }


def _retransmissions(rng: Random) -> Fields:
    retries = {"loss": _pick(rng, 0.2, 0.5), "attempts": _pick(rng, 2, 3, "inf")}
    return {"arrivals": _arrivals(rng, _pick(rng, 1, 2)), **_hop(rng), **retries}


def _refresh(rng: Random) -> Fields:
    count = _pick(rng, 2, 3)
    layout = {"capacity": _pick(rng, count, count + 1, "inf"), "policy": "freshest"}
    return {"arrivals": _arrivals(rng, count), "service": _ph2_time(rng, 1, 2), **layout}


def _periodic(rng: Random) -> Fields:
    period = _between(rng, 0.7, 2.5)
    arrivals = _pick(rng, f"deterministic({period})", f"periodic({period}, offset=0.3)")
    more = _pick(rng, {}, {"servers": 2, "capacity": 2}, {"then": [_hop(rng)]}, {"arrivals": [arrivals, _poisson(rng)]})
    return {"arrivals": arrivals, **_hop(rng), **more}


def _infinite_buffer(rng: Random) -> Fields:
    """The load stays below 0.75, so that a short simulation is accurate enough."""
    arrivals = _pick(
        rng,
        _poisson(rng, 0.3, 0.7),
        _ph2_time(rng, 1.4, 3),
        _mmpp(rng, 0.4),
        [_poisson(rng, 0.15, 0.35), _ph2_time(rng, 3, 6)],
        f"deterministic({_between(rng, 1.4, 3)})",
    )
    return {"arrivals": arrivals, "service": _ph2_time(rng, 0.7, 1), "capacity": "inf", "loss": _pick(rng, 0, 0, 0.2)}


def _pure_delay(rng: Random) -> Fields:
    arrivals = _pick(rng, _poisson(rng), [_poisson(rng), _poisson(rng)], f"periodic({_between(rng, 0.5, 2)})")
    return {"arrivals": arrivals, "service": _ph2_time(rng, 0.5, 3), "servers": "inf", "loss": _pick(rng, 0, 0.3)}


def _combined(rng: Random) -> Fields:
    first = {
        "service": [_ph2_time(rng, 1, 3), _poisson(rng, 0.5, 1)],
        "loss": [0.3, _pick(rng, 0, 0.1)],
        "attempts": 2,
        "discipline": _pick(rng, "newest_first", "by_source"),
        **_rule(rng),
    }
    last = {"service": _poisson(rng, 1, 3), "preempt": _probability(rng)}
    layout = _pick(rng, {"servers": 2, "capacity": 3}, {"capacity": 3, "then": [last]}, {"servers": 2, "then": [last]})
    return {"arrivals": [_poisson(rng, 0.3, 1), _poisson(rng, 0.3, 1)], "weights": [1, 3], **first, **layout}


def _wider_textbook(rng: Random) -> Fields:
    """Further queues with published closed forms."""
    preemptive = [{"service": _poisson(rng, 0.5, 3), "preempt": 1} for _ in range(3)]
    rules = _pick(
        rng,
        {**preemptive[0], "servers": _pick(rng, 2, 3, 4)},
        {**preemptive[0], "then": preemptive[1:]},
        {**preemptive[0], "loss": 0.3, "attempts": "inf"},
        {"arrivals": [_poisson(rng), _poisson(rng)], "service": [_ph2_time(rng, 0.5, 1), _ph2_time(rng, 1, 2)]},
    )
    return {"arrivals": _poisson(rng), **rules}


def _scheduled(rng: Random) -> Fields:
    """The more ages a state holds, the better the channels. That keeps the ages low and the state space small."""
    count = _pick(rng, 2, 2, 3)
    policy = _pick(rng, "max_age", "max_weight", "whittle")
    fading = f"markov_channel([[0.8, 0.2], [0.4, 0.6]], [0.95, {_between(rng, 0.3, 0.6)}])"
    success = [_between(rng, 0.5 if count == 2 else 0.85, 0.95) for _ in range(count)]
    arrivals = [_between(rng, 0.8, 0.95) for _ in range(count)]
    if count == 2:
        random_arrivals = {"success": [0.9, 0.85], "arrivals": arrivals, "buffer": _pick(rng, True, False)}
        more = _pick(rng, {}, {"success": [fading, 0.7]}, random_arrivals)
    else:
        more = {"channels": _pick(rng, 1, 2)}
    return {"success": success, "policy": policy, "weights": [_pick(rng, 1, 2, 3) for _ in range(count)], **more}


def _random_access(rng: Random) -> Fields:
    aloha = f"aloha(chance={_between(rng, 0.3, 0.6)}, limit={_pick(rng, 1, 1, 3)})"
    success = [_between(rng, 0.7, 1) for _ in range(2)]
    return {"success": success, "policy": _pick(rng, "randomized", aloha), "weights": [1, _pick(rng, 1, 2)]}


WIDER_KINDS = (
    _heterogeneous_sources,
    _multiserver,
    _tandem,
    _discipline,
    _retransmissions,
    _refresh,
    _periodic,
    _infinite_buffer,
    _pure_delay,
    _combined,
    _wider_textbook,
    _scheduled,
    _random_access,
)
