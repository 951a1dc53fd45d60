"""Kinds of model that use the further fields, and networks. Each is small enough to solve in a moment."""

from itertools import cycle
from random import Random
from typing import Any, NamedTuple

from analytic.models.base import ALL, Source

# Random parts of the battery's models, as specs. Any change here changes its queues.

Fields = dict[str, Any]


def between(rng: Random, low: float, high: float) -> float:
    """Evenly on a log scale, to three digits."""
    return float(f"{low * (high / low) ** rng.random():.3g}")


def chance(rng: Random) -> float:
    return pick(rng, 0, 1, round(rng.random(), 2), round(rng.random(), 2))


def pick(rng: Random, *options: Any) -> Any:
    return options[int(len(options) * rng.random())]  # of Python's generator, only random() is promised never to change


def time(rng: Random, mean: float) -> str:
    a, b, c = (between(rng, 0.7 / mean, 2 / mean) for _ in range(3))
    return pick(
        rng,
        f"exponential(mean={mean})",
        f"erlang(mean={mean}, order={pick(rng, 2, 3, 8)})",
        f"two_moment(mean={mean}, scov={between(rng, 0.15, 1)})",
        f"two_moment(mean={mean}, scov={between(rng, 1, 5)})",
        f"phase_type(alpha=[0.6, 0.4], matrix=[[{-2 * a}, {a}], [{b}, {-b - c:.4g}]])",
    )


def poisson(rng: Random, low: float = 0.2, high: float = 2.5) -> str:
    return f"exponential(rate={between(rng, low, high)})"


def bursty(rng: Random, scale: float = 1) -> str:
    """Its mean rate is at most 5/3 of the scale."""
    burst = between(rng, scale, 4 * scale)
    lull = between(rng, 0.1 * scale, 0.5 * scale)
    d0 = f"[[{-burst - 0.5:.4g}, 0.5], [0.25, {-lull - 0.25:.4g}]]"
    return f"markov_arrivals(d0={d0}, d1=[[{burst}, 0], [0, {lull}]])"


# Kinds of queue with one server, one finite buffer, and phase-type times that all sources share.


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


def _time(rng: Random, low: float, high: float) -> str:
    """Of one or two phases, as several servers and hops multiply their numbers."""
    mean = between(rng, low, high)
    return pick(
        rng,
        f"exponential(mean={mean})",
        f"erlang(mean={mean}, order=2)",
        f"two_moment(mean={mean}, scov={between(rng, 1.2, 4)})",
    )


def _senders(rng: Random, count: int) -> list[str]:
    return [_time(rng, count, 3 * count), *(poisson(rng, 0.3 / count, 1.5 / count) for _ in range(count - 1))]


def _rule(rng: Random) -> Fields:
    chances = {"preempt": chance(rng) / 2, "replace": chance(rng)}
    return pick(rng, chances, chances, {"policy": "self_preempt"}, {"policy": "priority"}, {"policy": "freshest"})


def _hop(rng: Random) -> Fields:
    return {"service": _time(rng, 0.4, 1), "capacity": pick(rng, 1, 2), "loss": pick(rng, 0, 0.2), **_rule(rng)}


def _unlike_sources(rng: Random) -> Fields:
    count = pick(rng, 2, 3)
    return {
        "arrivals": _senders(rng, count),
        "service": [_time(rng, 0.5, 2) for _ in range(count)],
        "loss": [pick(rng, 0, 0.1, 0.4) for _ in range(count)],
        "weights": [pick(rng, 1, 2, 5) for _ in range(count)],
        "capacity": pick(rng, 1, 2, 3),
        **_rule(rng),
    }


def _servers(rng: Random) -> Fields:
    servers = pick(rng, 2, 2, 3)
    return {
        "arrivals": _senders(rng, pick(rng, 1, 2) if servers == 2 else 1),
        **_hop(rng),
        "service": _time(rng, 1.5, 4),
        "servers": servers,
        "capacity": servers + pick(rng, 0, 1),
    }


def _hops(rng: Random) -> Fields:
    sources, hops = pick(rng, (1, 2), (1, 3), (2, 2))
    return {"arrivals": _senders(rng, sources), **_hop(rng), "then": [_hop(rng) for _ in range(hops - 1)]}


def _discipline(rng: Random) -> Fields:
    sources, discipline = pick(rng, (1, "newest_first"), (2, "newest_first"), (2, "by_source"), (3, "by_source"))
    return {
        "arrivals": _senders(rng, sources),
        **_hop(rng),
        "service": _time(rng, 1, 2),
        "capacity": pick(rng, 3, 4) if sources < 3 else 3,
        "discipline": discipline,
    }


def _attempts(rng: Random) -> Fields:
    retries = {"loss": pick(rng, 0.2, 0.5), "attempts": pick(rng, 2, 3, "inf")}
    return {"arrivals": _senders(rng, pick(rng, 1, 2)), **_hop(rng), **retries}


def _refresh(rng: Random) -> Fields:
    count = pick(rng, 2, 3)
    room = {"capacity": pick(rng, count, count + 1, "inf"), "policy": "freshest"}
    return {"arrivals": _senders(rng, count), "service": _time(rng, 1, 2), **room}


def _periodic(rng: Random) -> Fields:
    period = between(rng, 0.7, 2.5)
    arrivals = pick(rng, f"deterministic({period})", f"periodic({period}, offset=0.3)")
    more = pick(rng, {}, {"servers": 2, "capacity": 2}, {"then": [_hop(rng)]}, {"arrivals": [arrivals, poisson(rng)]})
    return {"arrivals": arrivals, **_hop(rng), **more}


def _unlimited(rng: Random) -> Fields:
    """The load stays below 0.75, which a short run can measure."""
    arrivals = pick(
        rng,
        poisson(rng, 0.3, 0.7),
        _time(rng, 1.4, 3),
        bursty(rng, 0.4),
        [poisson(rng, 0.15, 0.35), _time(rng, 3, 6)],
        f"deterministic({between(rng, 1.4, 3)})",
    )
    return {"arrivals": arrivals, "service": _time(rng, 0.7, 1), "capacity": "inf", "loss": pick(rng, 0, 0, 0.2)}


def _pure_delay(rng: Random) -> Fields:
    arrivals = pick(rng, poisson(rng), [poisson(rng), poisson(rng)], f"periodic({between(rng, 0.5, 2)})")
    return {"arrivals": arrivals, "service": _time(rng, 0.5, 3), "servers": "inf", "loss": pick(rng, 0, 0.3)}


def _combined(rng: Random) -> Fields:
    first = {
        "service": [_time(rng, 1, 3), poisson(rng, 0.5, 1)],
        "loss": [0.3, pick(rng, 0, 0.1)],
        "attempts": 2,
        "discipline": pick(rng, "newest_first", "by_source"),
        **_rule(rng),
    }
    last = {"service": poisson(rng, 1, 3), "preempt": chance(rng)}
    room = pick(rng, {"servers": 2, "capacity": 3}, {"capacity": 3, "then": [last]}, {"servers": 2, "then": [last]})
    return {"arrivals": [poisson(rng, 0.3, 1), poisson(rng, 0.3, 1)], "weights": [1, 3], **first, **room}


def _wider_textbook(rng: Random) -> Fields:
    preemptive = [{"service": poisson(rng, 0.5, 3), "preempt": 1} for _ in range(3)]
    rules = pick(
        rng,
        {**preemptive[0], "servers": pick(rng, 2, 3, 4)},
        {**preemptive[0], "then": preemptive[1:]},
        {**preemptive[0], "loss": 0.3, "attempts": "inf"},
        {"arrivals": [poisson(rng), poisson(rng)], "service": [_time(rng, 0.5, 1), _time(rng, 1, 2)]},
    )
    return {"arrivals": poisson(rng), **rules}


def _scheduled(rng: Random) -> Fields:
    """The more ages a state has, the better the channels, which keeps the ages low and the states few."""
    count = pick(rng, 2, 2, 3)
    policy = pick(rng, "max_age", "max_weight", "whittle")
    fading = f"markov_channel([[0.8, 0.2], [0.4, 0.6]], [0.95, {between(rng, 0.3, 0.6)}])"
    success = [between(rng, 0.5 if count == 2 else 0.85, 0.95) for _ in range(count)]
    arrivals = [between(rng, 0.8, 0.95) for _ in range(count)]
    if count == 2:
        random = {"success": [0.9, 0.85], "arrivals": arrivals, "buffer": pick(rng, True, False)}
        more = pick(rng, {}, {"success": [fading, 0.7]}, random)
    else:
        more = {"channels": pick(rng, 1, 2)}
    return {"success": success, "policy": policy, "weights": [pick(rng, 1, 2, 3) for _ in range(count)], **more}


def _random_access(rng: Random) -> Fields:
    aloha = f"aloha(chance={between(rng, 0.3, 0.6)}, limit={pick(rng, 1, 1, 3)})"
    success = [between(rng, 0.7, 1) for _ in range(2)]
    return {"success": success, "policy": pick(rng, "randomized", aloha), "weights": [1, pick(rng, 1, 2)]}


WIDER_KINDS = (
    _unlike_sources,
    _servers,
    _hops,
    _discipline,
    _attempts,
    _refresh,
    _periodic,
    _unlimited,
    _pure_delay,
    _combined,
    _wider_textbook,
    _scheduled,
    _random_access,
)


# The models of the cross-check: seeded, and each spelled as the command line would.

BASIC = range(300)
WIDER = range(300, 430)


class Case(NamedTuple):
    number: int
    fields: Fields
    stiff: bool = False  # too stiff to simulate, or to expect more than six digits of a dense method
    source: Source = 0

    @property
    def wider(self) -> bool:
        return self.number >= WIDER.start


def battery(wider: bool, quick: bool = False) -> list[Case]:
    """The kinds take turns, so that the first fifth of each part, which `quick` keeps, has them all."""
    parts = [_basic_cases(), _wider_cases()] if wider else [_basic_cases()]
    return [case for part in parts for case in (part[: len(part) // 5] if quick else part)]


def _basic_cases() -> list[Case]:
    rng = Random(20200420)
    kinds = zip(BASIC, cycle(BASIC_KINDS))
    return [Case(number, kind(rng), stiff=kind is stiff) for number, kind in kinds]


def _wider_cases() -> list[Case]:
    cases = []
    for number, kind in zip(WIDER, cycle(WIDER_KINDS)):
        rng = Random(number)
        fields = kind(rng)
        cases.append(Case(number, fields, source=pick(rng, *_sources(fields))))
    return cases


def _sources(fields: Fields) -> list[Source]:
    senders = fields.get("success") or fields["arrivals"]
    numbers: list[Source] = list(range(len(senders))) if isinstance(senders, list) else [0]
    return [*numbers, ALL] if "weights" in fields else numbers
