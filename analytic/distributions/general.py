"""Distributions of times that are not given as phase types: constant, empirical, and SciPy's.

The simulator takes them all. `solve` takes one that equals an Erlang distribution, and constant interarrival times of
one source. `approximate` and `fit` give a phase type in place of any other.
"""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import EqualByKey, Floats, content
from analytic.distributions import expectation
from analytic.results import moments_table

# The new style's names for the methods of a frozen distribution.
_NEW_NAMES = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf", "var": "variance", "std": "standard_deviation"}


class Empirical(EqualByKey):
    """The distribution that takes each of `values` with equal probability. `empirical` and `deterministic` build one.

    Attributes:
        values: A read-only array of times.

    Examples:
        >>> time = empirical([1, 3])
        >>> time.mean(), time.var(), time.moment(2), time.expect(lambda x: x > 2)
        (2.0, 1.0, 5.0, 0.5)
    """

    def __init__(self, values: Floats) -> None:
        self.values = values

    def key(self) -> tuple[Any, ...]:
        return "empirical", content(self.values)

    def moment(self, order: int) -> float:
        """The raw moment E[X^order]."""
        return float(np.mean(self.values**order))

    def mean(self) -> float:
        """The mean of the values."""
        return self.moment(1)

    def var(self) -> float:
        """The variance of the values, with their number as the divisor."""
        return float(self.values.var())

    def expect(self, function: expectation.Function) -> float:
        """E[function(X)]."""
        return float(expectation.values_of(function, self.values).mean())

    def __repr__(self) -> str:
        if len(self.values) == 1:
            return f"deterministic({self.values[0]:g})"
        return f"empirical({len(self.values):,} values of mean {self.mean():g})"

    def _repr_html_(self) -> str:
        return moments_table(repr(self), self)


class ScipyDistribution(EqualByKey):
    """One interface for every kind of SciPy distribution: frozen or not, continuous or discrete, old style or new.

    It has the methods of a frozen distribution, such as `pdf`, `cdf`, `sf`, `ppf`, `isf` and `std`, and every other
    method of the original. Its `moment`, `var` and `expect` also detect divergence.

    Attributes:
        original: The SciPy object.

    Examples:
        >>> time = pareto(mean=1, scov=1)
        >>> round(time.mean(), 6), round(time.var(), 6), time.moment(3)
        (1.0, 1.0, inf)
    """

    def __init__(self, original: Any, name: str = "") -> None:
        if callable(original) and hasattr(original, "freeze"):
            if original.shapes:
                raise ValueError(f"the SciPy distribution {original.name} needs its parameters: {original.shapes}")
            original = original.freeze()
        self.original = original
        self._name = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "original":
            raise AttributeError(name)
        return getattr(self.original, _NEW_NAMES.get(name, name) if _is_new_style(self.original) else name)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """That many independent samples."""
        if _is_new_style(self.original):
            return np.asarray(self.original.sample(count, rng=rng), dtype=float)
        if self.is_discrete and self._family is not None:
            # SciPy would round a fractional shift away.
            return self._unshifted.rvs(size=count, random_state=rng) + float(self._parameters[1])
        return np.asarray(self.original.rvs(size=count, random_state=rng), dtype=float)

    def mean(self) -> float:
        """The mean, which is infinite where it diverges."""
        return self._mean

    def moment(self, order: int) -> float:
        """The raw moment E[X^order], which is infinite where it diverges."""
        if order >= self.tail_index * (1 - 1e-9):
            return math.inf
        if order > 4:  # SciPy integrates most of these numerically, and can be far off
            return self.expect(lambda x: x**order)
        with warnings.catch_warnings(action="ignore"):
            return float(np.real(self.original.mean() if order == 1 else self.original.moment(order)))

    def var(self) -> float:
        """The variance, which is infinite where it diverges."""
        if self.tail_index * (1 - 1e-9) <= 2:
            return math.inf
        with warnings.catch_warnings(action="ignore"):
            return float(self.__getattr__("var")())

    def expect(self, func: Callable[[Any], Any] | None = None, *limits: Any, **options: Any) -> float:
        """E[func(X)], accurate in any unit of time. Without `func`, or with further arguments, it is SciPy's own."""
        if func is None or limits or options:
            return float(self.original.expect(func, *limits, **options))
        if not self.is_discrete:
            return expectation.by_quantiles(func, self)
        if hasattr(self._family, "xk"):
            return expectation.weighted(func, self.atoms(len(self._family.pk)), self._family.pk)
        least, greatest = map(float, self.support())
        return expectation.on_lattice(func, self._lattice_pmf, least, self.mean(), greatest)

    def atoms(self, most: int) -> Floats:
        """The values of a discrete distribution, in increasing order. Of one on a lattice, only the first `most`."""
        if hasattr(self._family, "xk"):
            return np.asarray(self._family.xk + self._parameters[1], dtype=float)
        least, greatest = map(float, self.support())
        return least + np.arange(int(min(greatest - least + 1, most)))

    @cached_property
    def is_discrete(self) -> bool:
        if _is_new_style(self.original):
            # All of these have a `pmf`, which recurses without end in SciPy 1.17's transformed distributions.
            at_median, beside_it = self.pdf(self.ppf(0.5) + np.array([0, 0.5]))
            return bool(at_median == math.inf and beside_it == 0)
        return hasattr(self._family or self.original, "pmf")

    @cached_property
    def tail_index(self) -> float:
        """The order from which moments diverge, from the log-log slope of the far density. Infinite for light tails."""
        if self.support()[1] < math.inf:
            return math.inf
        decades = np.arange(4.0, 101, 4)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if self.is_discrete:
                logs = np.log(self._lattice_pmf(10**decades))
            else:
                logs = self.logpdf(float(self.isf(1e-6)) * 10**decades)
        subnormal = (logs < -700) & (logs > -746)  # where the logarithm of a plain density has lost its digits
        logs = logs[np.logical_and.accumulate(np.isfinite(logs) & ~subnormal)]
        return float(logs[-2] - logs[-1]) / (4 * math.log(10)) - 1 if len(logs) > 1 else math.inf

    def key(self) -> tuple[Any, ...]:
        return self._key

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, EqualByKey) and is_scipy(other) and not callable(other):
            other = ScipyDistribution(other)
        return super().__eq__(other)

    __hash__ = EqualByKey.__hash__

    def _repr_html_(self) -> str:
        return moments_table(repr(self), self)

    def __repr__(self) -> str:
        if self._name:
            return self._name
        if self._family is None:
            return " ".join(str(self.original).split())
        named = (f"{name}={value}" for name, value in self.original.kwds.items())
        is_table = type(self._family).__name__ in ("rv_histogram", "rv_sample")
        name = type(self._family).__name__ if is_table else self._family.name
        return f"{name}({', '.join([*map(str, self.original.args), *named])})"

    @cached_property
    def _mean(self) -> float:
        return self.moment(1)

    @property
    def _family(self) -> Any:
        """What an old-style distribution was frozen from."""
        return getattr(self.original, "dist", None)

    @property
    def _parameters(self) -> tuple[tuple[float, ...], float, float]:
        """Shapes, shift and scale."""
        return self._family._parse_args(*self.original.args, **self.original.kwds)

    @cached_property
    def _unshifted(self) -> Any:
        """An old-style discrete distribution without its `loc`. Its shapes stay as given, since one may be a list."""
        named = {name: value for name, value in self.original.kwds.items() if name != "loc"}
        count = len(self._family.shapes.split(",")) if self._family.shapes else 0
        return self._family(*self.original.args[:count], **named)

    def _lattice_pmf(self, steps: Floats) -> Floats:
        """The probability of the least value plus each of these integers."""
        if self._family is None:
            return self.original.pmf(self.support()[0] + steps)
        return self._unshifted.pmf(self._unshifted.support()[0] + steps)

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        if self._family is None:
            # The new style has no list of parameters, and its text can leave out digits or a user's own formulas.
            return "scipy", repr(self), self.mean(), content(self.ppf(np.linspace(0.001, 0.999, 63)))
        settings = self._family._updated_ctor_param()
        del settings["seed"], settings["badvalue"]
        shapes, shift, scale = self._parameters
        return "scipy", type(self._family), content(settings), tuple(map(float, (*shapes, shift, scale)))


def is_scipy(given: Any) -> bool:
    """Whether it has the methods of a SciPy distribution, old style or new."""
    names = ("sample", "icdf") if _is_new_style(given) else ("rvs", "ppf")
    return all(hasattr(given, name) for name in (*names, "support", "mean")) and not isinstance(given, type)


def _is_new_style(given: Any) -> bool:
    return hasattr(given, "icdf") and not hasattr(given, "rvs")


def deterministic(value: float) -> Empirical:
    """A constant time: D in Kendall's notation. `solve` takes it only as the interarrival time of one source.

    Args:
        value: The time, which is positive.

    Returns:
        A distribution with that one value.

    Examples:
        >>> round(solve(Queue(deterministic(2), exponential(1), preempt=1)).aoi.mean(), 6)
        2.0
    """
    return empirical([validation.positive("value", value)])


def empirical(values: ArrayLike) -> Empirical:
    """The empirical distribution of measured times. The simulator draws from them independently, with replacement.

    For `solve`, use `fit(values)` in its place.

    Args:
        values: The times: none negative, and not all zero.

    Returns:
        A distribution with `mean`, `var`, `moment` and `expect`.

    Examples:
        >>> empirical([1, 2, 6]).mean()
        3.0
    """
    checked = validation.array("values", values, 1)
    if checked.min() < 0 or checked.max() == 0:
        raise ValueError("values must be times: none negative and not all zero")
    checked.flags.writeable = False
    return Empirical(checked)


def gamma(mean: float, scov: float) -> ScipyDistribution:
    """The gamma distribution of shape 1/scov. `solve` takes it where the shape is an integer, as an Erlang.

    Args:
        mean: The mean.
        scov: The squared coefficient of variation, variance/mean².

    Returns:
        A distribution of times, with the methods of a frozen SciPy distribution.

    Examples:
        >>> round(float(gamma(mean=1, scov=0.5).sf(3)), 4)
        0.0174
    """
    return _with_mean("gamma", mean, scov, "gamma", 1 / validation.positive("scov", scov))


def lognormal(mean: float, scov: float) -> ScipyDistribution:
    """The lognormal distribution, by the mean and scov of the time itself, not of its logarithm.

    Args:
        mean: The mean.
        scov: The squared coefficient of variation, variance/mean².

    Returns:
        A distribution of times, with the methods of a frozen SciPy distribution.

    Examples:
        >>> round(float(lognormal(mean=1, scov=0.5).sf(3)), 4)
        0.0205
    """
    return _with_mean("lognormal", mean, scov, "lognorm", math.sqrt(math.log1p(validation.positive("scov", scov))))


def pareto(mean: float, scov: float) -> ScipyDistribution:
    """The Pareto distribution of type I and shape 1 + √(1 + 1/scov). Moments of that order or higher are infinite.

    Args:
        mean: The mean.
        scov: The squared coefficient of variation, variance/mean².

    Returns:
        A distribution of times, with the methods of a frozen SciPy distribution.

    Examples:
        >>> round(float(pareto(mean=1, scov=0.5).sf(3)), 4)
        0.0143
    """
    return _with_mean("pareto", mean, scov, "pareto", 1 + math.sqrt(1 + 1 / validation.positive("scov", scov)))


def weibull(mean: float, scov: float) -> ScipyDistribution:
    """The Weibull distribution, whose shape is found numerically from the scov.

    Args:
        mean: The mean.
        scov: The squared coefficient of variation, variance/mean². From 1e-8 to 1e12.

    Returns:
        A distribution of times, with the methods of a frozen SciPy distribution.

    Examples:
        >>> round(float(weibull(mean=1, scov=0.5).sf(3)), 4)
        0.0148
    """
    from scipy.optimize import brentq

    if not 1e-8 <= validation.positive("scov", scov) <= 1e12:
        raise ValueError(f"weibull's scov must lie between 1e-8 and 1e12, got {scov}")
    inverse = brentq(lambda t: math.lgamma(1 + 2 * t) - 2 * math.lgamma(1 + t) - math.log1p(scov), 0, 50, xtol=1e-15)
    return _with_mean("weibull", mean, scov, "weibull_min", 1 / inverse)


def uniform(low: float, high: float) -> ScipyDistribution:
    """The continuous uniform distribution on [low, high].

    Args:
        low: The least time, which may be 0.
        high: The greatest time, above `low`.

    Returns:
        A distribution of times, with the methods of a frozen SciPy distribution.

    Examples:
        >>> uniform(1, 3).mean()
        2.0
    """
    from scipy import stats

    if validation.non_negative("low", low) >= validation.positive("high", high):
        raise ValueError(f"low must be below high, got {low} and {high}")
    return ScipyDistribution(stats.uniform(low, high - low), f"uniform(low={low:g}, high={high:g})")


def _with_mean(name: str, mean: float, scov: float, scipy_name: str, shape: float) -> ScipyDistribution:
    """The SciPy distribution of that name and shape, scaled to the mean."""
    from scipy import stats

    family = getattr(stats, scipy_name)
    scale = validation.positive("mean", mean) / family.mean(shape)
    return ScipyDistribution(family(shape, scale=scale), f"{name}(mean={mean:g}, scov={scov:g})")
