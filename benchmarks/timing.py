"""One stopwatch for us and for the peers. It imports nothing that either lacks."""

import statistics
import time
from collections.abc import Callable
from typing import Any


def timed(work: Callable[[], Any], budget: float = 2.0) -> tuple[float, Any]:
    """The median of the runs that fit in the budget, and a result. The first only warms up, unless it alone is slow."""
    seconds: list[float] = []
    while sum(seconds[1:]) < budget and sum(seconds[:1]) < 10 * budget:
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:] or seconds), result
