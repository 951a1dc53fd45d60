"""Kinds of model that use the further fields, and networks. Each is small enough to solve in a moment."""

from random import Random

from experiments.checks.draws import Fields, between, bursty, chance, pick, poisson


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
