"""The moments of a hybrid system's age as formulas: the SHS balance equations, solved symbolically.

A node is a state and a set of ages, as in `solution`. Let v_k(node) be the expectation of (the minimum of those ages)^k
times the indicator of that state. Then v_0 is the state's stationary probability, and with d the total rate of the
state's events,

    d · v_k(node) = k · v_{k−1}(node) + Σ rate · v_k(the node one event earlier).

The k-th moment of the age is the sum of v_k over the nodes that hold the monitor alone. Each linear system is solved by
sparse Gaussian elimination over rational functions.
"""

from __future__ import annotations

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

Row = dict[int, "_Rational"]
_CONSTANT = -1  # the column of a row's constant term


def moment_of_age(table: EventTable, weights: Mapping[int, float], order: int) -> Any:
    """E[age^order] of a source picked at random in proportion to its weight."""
    given = _rationals([*table.rates, *weights.values()])
    rates, given_weights = given[: len(table.rates)], given[len(table.rates) :]
    origins, targets = table.origins.tolist(), table.targets.tolist()
    leaving = _sums(zip(origins, rates, strict=True))
    outflows = [leaving[state] for state in range(len(table.states))]

    # The probabilities are relative to that of state 0, and scaled at the end.
    entering = [step for step in zip(targets, origins, rates, strict=True) if step[0] != 0]
    stationary = _solve(outflows, entering, {0: outflows[0]})

    histories, parts = Histories(table, rates), []
    for source, weight in zip(weights, given_weights, strict=True):
        if not weight.numerator:
            continue
        history = histories.of(source)
        steps = [(step.later, step.before, step.rate) for step in history.steps if step.before != RESET]
        moments = [stationary[state] for state in history.states]
        for k in range(1, order + 1):
            growth = {node: lower.times(k) for node, lower in enumerate(moments)}
            moments = _solve([outflows[state] for state in history.states], steps, growth)
        parts.append(weight * reduce(add, moments[: len(stationary)]))
    return (reduce(add, parts) * reduce(add, stationary).inverse() * reduce(add, given_weights).inverse()).factored()


def _sums(terms: Iterable[tuple[int, _Rational]], onto: Row | None = None) -> Row:
    sums = {} if onto is None else onto
    for column, term in terms:
        sums[column] = sums[column] + term if column in sums else term
    return sums


def _solve(
    outflows: Sequence[_Rational], steps: Iterable[tuple[int, int, _Rational]], constants: Row
) -> list[_Rational]:
    """The x with outflows[i] · x[i] = constants[i] + Σ rate · x[j], over the steps (i, j, rate).

    Each unknown in turn is substituted into the rows that use it, in the order of least fill-in (Markowitz's rule).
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


@dataclass(frozen=True)
class _Rational:
    """numerator / (divisor · the product of `factors`), in lowest terms. The polynomials have integer coefficients.

    SymPy's own field cancels by greatest common divisors, one of which can take minutes. Here the denominator is kept
    as its irreducible factors, so cancelling takes a few short divisions.
    """

    numerator: Any
    divisor: int
    factors: Counter[Any]

    def __add__(self, other: Self) -> Self:
        divisor, factors = math.lcm(self.divisor, other.divisor), self.factors | other.factors
        return self._cancelled(
            self._numerator_over(divisor, factors) + other._numerator_over(divisor, factors), divisor, factors
        )

    def __sub__(self, other: Self) -> Self:
        return self + other.times(-1)

    def __mul__(self, other: Self) -> Self:
        first = self._cancelled(self.numerator, other.divisor, other.factors)
        second = self._cancelled(other.numerator, self.divisor, self.factors)
        return type(self)(
            first.numerator * second.numerator, first.divisor * second.divisor, first.factors + second.factors
        )

    def times(self, number: int) -> Self:
        return self._cancelled(self.numerator * number, self.divisor, self.factors)

    def inverse(self) -> Self:
        if not self.numerator:
            raise NoExactSolution("the rates cancel one another, so they cannot all be positive")
        divisor, factors = self.numerator.factor_list()
        numerator = math.prod(self.factors.elements(), start=self.numerator.ring(self.divisor))
        return type(self)(numerator, divisor, Counter(dict(factors)))

    def factored(self) -> Any:
        factors = (factor.as_expr() ** -power for factor, power in self.factors.items())
        return sympy.factor(sympy.Mul(self.numerator.as_expr(), sympy.Rational(1, self.divisor), *factors))

    def _numerator_over(self, divisor: int, factors: Counter[Any]) -> Any:
        return math.prod((factors - self.factors).elements(), start=self.numerator * (divisor // self.divisor))

    def _cancelled(self, numerator: Any, divisor: int, factors: Counter[Any]) -> Self:
        left = Counter(factors)
        for factor in factors:
            while left[factor] and _may_divide(factor, numerator):
                quotient, remainder = numerator.div(factor)
                if remainder:
                    break
                numerator = quotient
                left[factor] -= 1
        common = math.gcd(divisor, *numerator.values())
        return type(self)(numerator.quo_ground(common), divisor // common, +left)


def _may_divide(factor: Any, polynomial: Any) -> bool:
    """A quick necessary test at one integer point, since a polynomial division that leaves a remainder is slow."""
    divisor = _sample(factor)
    return divisor == 0 or _sample(polynomial) % divisor == 0


def _sample(polynomial: Any) -> int:
    point = range(101, 101 + 6 * polynomial.ring.ngens, 6)
    return sum(coefficient * math.prod(map(pow, point, powers)) for powers, coefficient in polynomial.items())


def _rationals(rates: Sequence[Any]) -> list[_Rational]:
    """Numbers and SymPy expressions as rational functions. A part such as exp(x) counts as a symbol of its own."""
    distinct = list(dict.fromkeys(rates))
    parts = [part for rate in distinct for part in _without_floats(sympy.sympify(rate)).as_numer_denom()]
    ring, polynomials = sympy.sring(parts)
    if not ring.gens:
        ring, polynomials = sympy.sring(parts, sympy.Dummy())
    polynomial_parts = [_Rational(polynomial, 1, Counter()) for polynomial in polynomials]
    found = {
        rate: numerator * denominator.inverse()
        for rate, numerator, denominator in zip(distinct, polynomial_parts[::2], polynomial_parts[1::2], strict=True)
    }
    return [found[rate] for rate in rates]


def _without_floats(expression: Any) -> Any:
    return expression.xreplace({number: _as_fraction(float(number)) for number in expression.atoms(sympy.Float)})


def _as_fraction(number: float) -> Any:
    """7/10 for 0.7, 1/3 for 1 / 3 and 3/10 for 1 - 0.7."""
    simple = Fraction(number).limit_denominator(100_000)
    return sympy.Rational(simple if math.isclose(simple, number, rel_tol=1e-14) else f"{number:.15g}")
