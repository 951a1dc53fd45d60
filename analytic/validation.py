"""Checks of values from users. Each returns the value in its working type or raises a ValueError that names it."""

import difflib
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from analytic.arrays import Floats

# A relative error below this in a sum, such as a row of probabilities, is taken to be rounding.
ROUNDING = 1e-9


def number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):
        raise ValueError(f"{name} must be a number, got {value!r:.60}")
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for a floating-point number") from None


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if not 0 < result < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    if not 1e-100 <= result <= 1e100:
        raise ValueError(f"{name} must lie between 1e-100 and 1e100, got {value}")
    return result


def non_negative(name: str, value: Any) -> float:
    result = number(name, value)
    if not 0 <= result < math.inf:
        raise ValueError(f"{name} must be zero or positive, and finite, got {value}")
    return result


def probability(name: str, value: Any) -> float:
    result = number(name, value)
    if not -1e-15 <= result <= 1 + 1e-15:
        raise ValueError(f"{name} must be a probability in [0, 1], got {value}")
    return min(max(result, 0.0), 1.0)


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not number(name, value).is_integer() or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value}")
    if value > most:
        raise ValueError(f"{name} {int(value):,} is past the limit of {int(most):,}")
    return int(value)


def array(name: str, value: Any, dimensions: int) -> Floats:
    """A finite, non-empty vector or square matrix, as a copy."""
    shape = "a list of numbers" if dimensions == 1 else "a square table of numbers"
    try:
        given = np.asarray(value)
        result = given.astype(float) if given.dtype.kind in "iufO" else None
    except (TypeError, ValueError, OverflowError):
        result = None
    if result is None or result.ndim != dimensions or result.size == 0 or len(set(result.shape)) > 1:
        raise ValueError(f"{name} must be {shape}")
    if not np.isfinite(result).all():
        raise ValueError(f"{name} holds a NaN or an infinity")
    return result


def levels(value: Any) -> Floats:
    """Probabilities at which to take quantiles."""
    result = np.asarray(value, dtype=float)
    if not ((result >= 0) & (result <= 1)).all():
        raise ValueError(f"a quantile's level must lie in [0, 1], got {value}")
    return result


def points(value: Any) -> Floats:
    """Points at which to evaluate a distribution."""
    result = np.asarray(value, dtype=float)
    if np.isnan(result).any():
        raise ValueError("a distribution cannot be evaluated at NaN")
    return result


def one_of(kind: str, name: Any, known: Iterable[str]) -> str:
    """The name, if known; otherwise the error suggests the nearest known one."""
    choices = list(known)
    if isinstance(name, str) and name in choices:
        return name
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from: {', '.join(choices) or '(none)'}"
    raise ValueError(f"unknown {kind} {name!r:.60}; {hint}")
