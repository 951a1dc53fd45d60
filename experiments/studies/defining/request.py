"""The methods of a study, and what it asks of them at each point."""

from collections.abc import Sequence
from dataclasses import dataclass

from analytic.results import QUANTITIES
from analytic.results import Penalty as PenaltyFunction

SIMULATE, BEST = "simulate", "best"
SOLVERS = {"exact": "chain", "mfq": "mfq"}
METHODS = (*SOLVERS, SIMULATE, BEST)


@dataclass(frozen=True)
class Request:
    """What to compute at each point."""

    seed: int = 0
    packets: int = 100_000
    engine: str = "auto"
    tail: Sequence[float] = ()
    quantile: Sequence[float] = ()
    quantities: Sequence[str] = QUANTITIES
    second_moment: bool = False
    slots: int = 100_000
    penalty: Sequence[PenaltyFunction] = ()
