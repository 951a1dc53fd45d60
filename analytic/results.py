"""The tidy table that exact, simulated and measured results share."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

# The small tables as which objects show in a notebook.

_LONGEST_CAPTION = 200


def facts_table(caption: str, facts: Mapping[str, Any]) -> str:
    """A row for each fact. All text is escaped."""
    rows = "".join(f"<tr><th>{_cell(name)}</th><td>{_cell(fact)}</td></tr>" for name, fact in facts.items())
    return f"<table><caption>{_cell(textwrap.shorten(caption, _LONGEST_CAPTION))}</caption>{rows}</table>"


def moments_table(caption: str, distribution: Any) -> str:
    return facts_table(caption, {"mean": distribution.mean(), "variance": distribution.var()})


def _cell(fact: Any) -> str:
    return f"{float(fact):.7g}" if isinstance(fact, Real) else html.escape(str(fact))


if TYPE_CHECKING:
    import pandas as pd

AGES = ("aoi", "peak")
TIMES = (*AGES, "delay", "wait")
QUANTITIES = (*TIMES, "packets", "measure")
COLUMNS = ["source", "quantity", "statistic", "at", "value", "low", "high"]
FATES = ("delivered", "stale", "dropped", "lost")

Penalty = Callable[[Any], Any]
Penalties = Penalty | Sequence[Penalty]


class Result(ABC):
    """The ages of one source. Subclasses have an attribute for each of `TIMES`, None where they lack it."""

    source: int | str
    measures: Mapping[str, Any] = MappingProxyType({})  # the long-run means of a slotted system's own measures

    @abstractmethod
    def packet_rows(self) -> Mapping[str, Any]:
        """What became of the packets, out of `generated`."""

    def statistics(
        self,
        tail: ArrayLike = (),
        quantile: ArrayLike = (),
        quantities: Sequence[str] = QUANTITIES,
        penalty: Penalties = (),
    ) -> Iterator[tuple[str, str, float, Any]]:
        """(quantity, statistic, at, a float or an estimate) for each row of the table."""
        for quantity in quantities:
            if quantity == "packets":
                yield from ((quantity, fate, math.nan, value) for fate, value in self.packet_rows().items())
            elif quantity == "measure":
                yield from ((quantity, name, math.nan, value) for name, value in self.measures.items())
            elif (distribution := getattr(self, quantity)) is not None:
                yield quantity, "mean", math.nan, distribution.mean()
                yield quantity, "variance", math.nan, distribution.var()
                for statistic, method, given in ("tail", "sf", tail), ("quantile", "ppf", quantile):
                    if len(places := np.ravel(np.asarray(given, dtype=float))):
                        values = getattr(distribution, method)(places)
                        yield from ((quantity, statistic, at, values[k]) for k, at in enumerate(places.tolist()))
                for function in _listed(penalty) if quantity in AGES else ():
                    yield quantity, penalty_statistic(function), math.nan, distribution.expect(function)

    def table(self, tail: ArrayLike = (), quantile: ArrayLike = (), penalty: Penalties = ()) -> "pd.DataFrame":
        """Means, variances, P(· > x) at each `tail`, each `quantile`, each `penalty`'s mean, fates and measures."""
        import pandas as pd

        rows = [(self.source, *key, *bounds(value)) for *key, value in self.statistics(tail, quantile, penalty=penalty)]
        return pd.DataFrame(rows, columns=COLUMNS)

    def _repr_html_(self) -> str:
        return self.table().dropna(axis=1, how="all").to_html(index=False, na_rep="")


def penalty_statistic(function: Penalty) -> str:
    """A penalty's entry in the column `statistic`. One from text has its formula for a name."""
    return f"penalty:{getattr(function, '__name__', type(function).__name__)}"


def _listed(penalty: Penalties) -> Sequence[Penalty]:
    return [penalty] if callable(penalty) else penalty


def bounds(value: Any) -> tuple[float, float, float]:
    """(value, low, high) of an estimate, or of a plain number, which has no interval."""
    if hasattr(value, "low"):
        return float(value.value), float(value.low), float(value.high)
    return float(value), math.nan, math.nan
