"""The balance equations of a hybrid system, solved in symbols.

Let v_k be the mean of the k-th power of a place's least age, counted only while the system is in the place's state.
Then v_0 is the state's share of the time, and with d the rate of all the state's events,

    d · v_k(place) = k · v_{k−1}(place) + Σ rate · v_k(the place one event earlier).
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from operator import add
from typing import Any, Self

import sympy

from analytic.errors import NoExactSolution
from analytic.models.hybrid_system import EventTable
from analytic.solvers.hybrid_system.solution import RESET, Histories

# Quotients of polynomials.
#
# SymPy's own field cancels by greatest common divisors, one of which can take minutes. Here a denominator is kept as
# its
# irreducible factors, so cancelling is a few short divisions.


@dataclass(frozen=True)
class Quotient:
    """top / (whole · the product of `factors`), in lowest terms. The polynomials have whole coefficients."""

    top: Any
    whole: int
    factors: Counter[Any]

    def __add__(self, other: Self) -> Self:
        whole, factors = math.lcm(self.whole, other.whole), self.factors | other.factors
        return self._cancelled(self._top_over(whole, factors) + other._top_over(whole, factors), whole, factors)

    def __sub__(self, other: Self) -> Self:
        return self + other.times(-1)

    def __mul__(self, other: Self) -> Self:
        first = self._cancelled(self.top, other.whole, other.factors)
        second = self._cancelled(other.top, self.whole, self.factors)
        return type(self)(first.top * second.top, first.whole * second.whole, first.factors + second.factors)

    def times(self, number: int) -> Self:
        return self._cancelled(self.top * number, self.whole, self.factors)

    def inverse(self) -> Self:
        if not self.top:
            raise NoExactSolution("the rates cancel one another, so they cannot all be positive")
        whole, factors = self.top.factor_list()
        top = math.prod(self.factors.elements(), start=self.top.ring(self.whole))
        return type(self)(top, whole, Counter(dict(factors)))

    def factored(self) -> Any:
        factors = (factor.as_expr() ** -power for factor, power in self.factors.items())
        return sympy.factor(sympy.Mul(self.top.as_expr(), sympy.Rational(1, self.whole), *factors))

    def _top_over(self, whole: int, factors: Counter[Any]) -> Any:
        return math.prod((factors - self.factors).elements(), start=self.top * (whole // self.whole))

    def _cancelled(self, top: Any, whole: int, factors: Counter[Any]) -> Self:
        left = Counter(factors)
        for factor in factors:
            while left[factor] and _may_divide(factor, top):
                quotient, remainder = top.div(factor)
                if remainder:
                    break
                top = quotient
                left[factor] -= 1
        common = math.gcd(whole, *top.values())
        return type(self)(top.quo_ground(common), whole // common, +left)


def _may_divide(factor: Any, polynomial: Any) -> bool:
    """A division that fails is slow, and nearly always shows in the values at one point."""
    divisor = _sample(factor)
    return divisor == 0 or _sample(polynomial) % divisor == 0


def _sample(polynomial: Any) -> int:
    point = range(101, 101 + 6 * polynomial.ring.ngens, 6)
    return sum(coefficient * math.prod(map(pow, point, powers)) for powers, coefficient in polynomial.items())


def quotients(rates: Sequence[Any]) -> list[Quotient]:
    """Numbers and SymPy expressions. A part such as exp(x) counts as a symbol of its own."""
    distinct = list(dict.fromkeys(rates))
    parts = [part for rate in distinct for part in _without_floats(sympy.sympify(rate)).as_numer_denom()]
    ring, polynomials = sympy.sring(parts)
    if not ring.gens:
        ring, polynomials = sympy.sring(parts, sympy.Dummy())
    wholes = [Quotient(polynomial, 1, Counter()) for polynomial in polynomials]
    found = {
        rate: top * bottom.inverse() for rate, top, bottom in zip(distinct, wholes[::2], wholes[1::2], strict=True)
    }
    return [found[rate] for rate in rates]


def _without_floats(expression: Any) -> Any:
    return expression.xreplace({number: _meant(float(number)) for number in expression.atoms(sympy.Float)})


def _meant(number: float) -> Any:
    """7/10 for 0.7, 1/3 for 1 / 3 and 3/10 for 1 - 0.7."""
    simple = Fraction(number).limit_denominator(100_000)
    return sympy.Rational(simple if math.isclose(simple, number, rel_tol=1e-14) else f"{number:.15g}")


Row = dict[int, Quotient]
_CONSTANT = -1  # the column of a row's constant term


def moment_of_age(table: EventTable, weights: Mapping[int, float], order: int) -> Any:
    """Of a source picked in proportion to its weight."""
    given = quotients([*table.rates, *weights.values()])
    rates, given_weights = given[: len(table.rates)], given[len(table.rates) :]
    origins, targets = table.origins.tolist(), table.targets.tolist()
    leaving = _sums(zip(origins, rates, strict=True))
    outflows = [leaving[state] for state in range(len(table.states))]

    # The shares are relative to that of state 0, and scaled at the end.
    entering = [step for step in zip(targets, origins, rates, strict=True) if step[0] != 0]
    shares = _solve(outflows, entering, {0: outflows[0]})

    histories, parts = Histories(table, rates), []
    for source, weight in zip(weights, given_weights, strict=True):
        if not weight.top:
            continue
        history = histories.of(source)
        steps = [(step.later, step.before, step.rate) for step in history.steps if step.before != RESET]
        moments = [shares[state] for state in history.states]
        for k in range(1, order + 1):
            growth = {place: lower.times(k) for place, lower in enumerate(moments)}
            moments = _solve([outflows[state] for state in history.states], steps, growth)
        parts.append(weight * reduce(add, moments[: len(shares)]))
    return (reduce(add, parts) * reduce(add, shares).inverse() * reduce(add, given_weights).inverse()).factored()


def _sums(terms: Iterable[tuple[int, Quotient]], onto: Row | None = None) -> Row:
    sums = {} if onto is None else onto
    for column, term in terms:
        sums[column] = sums[column] + term if column in sums else term
    return sums


def _solve(outflows: Sequence[Quotient], steps: Iterable[tuple[int, int, Quotient]], constants: Row) -> list[Quotient]:
    """The x with outflows[i] · x[i] = constants[i] + Σ rate · x[j], over the steps (i, j, rate).

    Each unknown in turn is put into the rows that use it. The one that makes the fewest new terms goes first.
    """
    rows: list[Row] = [{_CONSTANT: constants[i]} if i in constants else {} for i in range(len(outflows))]
    users: dict[int, set[int]] = {column: set() for column in range(_CONSTANT, len(rows))}
    for i, j, rate in steps:
        _sums([(j, rate)], onto=rows[i])
        users[j].add(i)
    waiting, order = set(range(len(rows))), []
    while waiting:
        i = min(waiting, key=lambda i: (len(rows[i]) - 1) * len(users[i]))
        waiting.remove(i)
        order.append(i)
        scale = (outflows[i] - rows[i].pop(i) if i in rows[i] else outflows[i]).inverse()
        rows[i] = {j: rate * scale for j, rate in rows[i].items()}
        users[i].discard(i)
        for j in rows[i]:
            users[j] = (users[j] | users[i]) - {i}
        for user in users[i] & waiting:
            rate = rows[user].pop(i)
            _sums(((j, rate * term) for j, term in rows[i].items()), onto=rows[user])
    values: Row = {}
    for i in reversed(order):
        values[i] = reduce(add, (term if j == _CONSTANT else term * values[j] for j, term in rows[i].items()))
    return [values[i] for i in range(len(rows))]
