"""The models of the cross-check: seeded, and each spelled as the command line would."""

from itertools import cycle
from random import Random
from typing import NamedTuple

from analytic.model.fields import ALL, Source
from experiments.checks import basic_queues, wider_models
from experiments.checks.draws import Fields, pick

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
    kinds = zip(BASIC, cycle(basic_queues.BASIC_KINDS))
    return [Case(number, kind(rng), stiff=kind is basic_queues.stiff) for number, kind in kinds]


def _wider_cases() -> list[Case]:
    cases = []
    for number, kind in zip(WIDER, cycle(wider_models.WIDER_KINDS)):
        rng = Random(number)
        fields = kind(rng)
        cases.append(Case(number, fields, source=pick(rng, *_sources(fields))))
    return cases


def _sources(fields: Fields) -> list[Source]:
    senders = fields.get("success") or fields["arrivals"]
    numbers: list[Source] = list(range(len(senders))) if isinstance(senders, list) else [0]
    return [*numbers, ALL] if "weights" in fields else numbers
