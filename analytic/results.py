"""The table that exact, simulated and measured results share, and how objects show in a notebook."""

import html
import inspect
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd

AGES = ("aoi", "peak")
TIMES = (*AGES, "delay", "wait")
QUANTITIES = (*TIMES, "packets", "measure")
COLUMNS = ["source", "quantity", "statistic", "at", "value", "low", "high"]
FATES = ("delivered", "stale", "dropped", "lost")
_LONGEST_CAPTION = 200

Penalty = Callable[[Any], Any]
Penalties = Penalty | Sequence[Penalty]


class Result(ABC):
    """The ages of one source. Subclasses have an attribute for each of `TIMES`, None where they lack it."""

    source: int | str
    measures: Mapping[str, Any] = MappingProxyType({})  # the time averages of a slotted system's own measures

    @abstractmethod
    def packet_rows(self) -> Mapping[str, Any]:
        """How many packets were `generated` and met each fate: counts, or fractions of those generated."""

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
                    if len(points := np.ravel(np.asarray(given, dtype=float))):
                        values = getattr(distribution, method)(points)
                        yield from ((quantity, statistic, at, values[k]) for k, at in enumerate(points.tolist()))
                for function in _listed(penalty) if quantity in AGES else ():
                    yield quantity, penalty_statistic(function), math.nan, distribution.expect(function)

    def table(self, tail: ArrayLike = (), quantile: ArrayLike = (), penalty: Penalties = ()) -> "pd.DataFrame":
        """This source's statistics as a table, with one number in each row.

        It always has the mean and variance of each quantity, the fates of the packets, and the measures.

        Args:
            tail: The points x at which to give the violation probability P(quantity > x).
            quantile: The levels, in [0, 1], at which to give quantiles.
            penalty: A function of the age, or a list of them, whose means are given for the age and the peak age.

        Returns:
            A DataFrame with the columns `source`, `quantity`, `statistic`, `at`, `value`, `low` and `high`. `at` is the
            x of a tail or the level of a quantile. `low` and `high` are the 95 % confidence interval of an estimate.

        Examples:
            >>> table = solve(Queue(exponential(rate=1), exponential(rate=1), preempt=1)).table(tail=[5])
            >>> table.query("quantity == 'aoi'")[["statistic", "at", "value"]].round(4)
              statistic   at   value
            0      mean  NaN  2.0000
            1  variance  NaN  2.0000
            2      tail  5.0  0.0404
        """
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


def facts_table(caption: str, facts: Mapping[str, Any]) -> str:
    """The HTML table that an object shows in a notebook, with a row for each fact. All text is escaped."""
    rows = "".join(f"<tr><th>{_cell(name)}</th><td>{_cell(fact)}</td></tr>" for name, fact in facts.items())
    return f"<table><caption>{_cell(textwrap.shorten(caption, _LONGEST_CAPTION))}</caption>{rows}</table>"


def moments_table(caption: str, distribution: Any) -> str:
    return facts_table(caption, {"mean": distribution.mean(), "variance": distribution.var()})


def _cell(fact: Any) -> str:
    return f"{float(fact):.7g}" if isinstance(fact, Real) else html.escape(str(fact))


def append_docstring(subclass: type, base: type) -> None:
    """`help(result)` shows only the docstring of the result's own class, so that gets the general description too."""
    subclass.__doc__ = "\n\n".join(inspect.cleandoc(text) for text in (subclass.__doc__, base.__doc__) if text)
