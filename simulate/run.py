"""A simulation from end to end: its arguments, the choice of engine, the stopping rule and the warnings."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from analytic import validation
from analytic.errors import AccuracyWarning
from analytic.models.base import Model, Source, check_source
from analytic.models.hybrid_system import HybridSystem
from analytic.models.network import Network
from analytic.models.queue import Queue
from analytic.models.slotted_system import SlottedSystem
from analytic.rules import policy_name
from analytic.user_code.fingerprint import Inspection
from simulate.driver import Callbacks, Driver, Log, Progress
from simulate.results import Run
from simulate.user_functions.errors import ChangedItself, Restart

ENGINES = ("auto", "simpy", "compiled")
MAX_PACKETS = 10**12
DEFAULT_LENGTH = 100_000
_PATIENCE = 10**6  # packets or slots after which `precision` gives up on a source without an age


def run(
    queue: Model,
    packets: int | None = None,
    seed: int | None = None,
    engine: str = "auto",
    source: Source = 0,
    *,
    precision: float | None = None,
    max_packets: int = 100_000_000,
    warmup: int | None = None,
    log: Log | None = None,
    slots: int | None = None,
    progress: Progress | None = None,
) -> Run:
    """Simulate a model of any kind. Whatever makes the result doubtful is told in an AccuracyWarning.

    Args:
        packets: A queue's arrivals to measure, over all sources; by default 100,000.
        seed: The same seed gives the same result, with either engine. Without one, the result tells which was drawn.
        engine: "simpy", or "compiled", which is what "auto" takes. It runs the model's functions in Python, or through
            Numba where that repays.
        source: A number, or "all" for the mixture by the model's weights.
        precision: Double the run until the interval of the source's mean age is within this share of it, either side,
            and nothing says that the run is too short.
        max_packets: Where doubling stops; for a network, in slots.
        warmup: Arrivals or slots to discard first; by default a twentieth of the run.
        log: Called with (source, generated, received) arrays of the served packets; a lost one is received at NaN.
        slots: A network's slots to measure; by default 100,000.
        progress: Called with the packets or slots done and their total, which `precision` may raise.
    """
    source = check_source(queue, source)
    length = run_length(queue, packets, slots)
    warmup = length // 20 if warmup is None else validation.integer("warmup", warmup, 0, MAX_PACKETS)
    longest = validation.integer("max_packets", max_packets, 1, MAX_PACKETS)
    seed = validation.integer("seed", np.random.SeedSequence().generate_state(1)[0] if seed is None else seed, 0)
    if precision is not None:
        precision, length = validation.positive("precision", precision), min(length, longest)
    validation.one_of("engine", engine, ENGINES)
    for name, callback in (("log", log), ("progress", progress)):
        if not (callback is None or callable(callback)):
            raise ValueError(f"{name} must be a function, got {callback!r:.60}")

    kind, engine = _driver_of(queue), "simpy" if engine == "simpy" else "compiled"
    unstable = list(kind.instability(queue))
    habits = Habits(queue)
    _warn([*unstable, *habits.drawing()])
    callbacks = Callbacks(log, progress, warmup + length)
    while True:
        try:
            driver = kind(queue, seed, engine, callbacks)
            driver.warm_up(warmup)
            result, messages = _measure(driver, source, length, longest, precision, bool(unstable))
        except Restart:  # the function in doubt now stays in Python
            callbacks.start_again()
        else:
            _warn(habits.changes(), ChangedItself)
            _warn(messages)
            return result


def run_length(model: Model, packets: float | None, slots: float | None, default: int = DEFAULT_LENGTH) -> int:
    """Whichever of the two the model counts in."""
    given = {"packets": packets, "slots": slots}
    length = given.pop(model.unit)
    for other, value in given.items():
        if value is not None:
            raise ValueError(f"a {model.noun}'s run is counted in {model.unit}: give {model.unit}, not {other}")
    return validation.integer(model.unit, default if length is None else length, 1, MAX_PACKETS)


def _driver_of(model: Model) -> type[Driver[Any]]:
    """The subclass of `Driver` for this kind of model."""
    match model:
        case Queue():
            from simulate.queue import QueueDriver

            return QueueDriver
        case Network():
            from simulate.network import NetworkDriver

            return NetworkDriver
        case SlottedSystem():
            from simulate.slotted_system import SystemDriver

            return SystemDriver
        case HybridSystem():
            from simulate.hybrid_system import HybridDriver

            return HybridDriver
    raise ValueError(f"a {model.noun} has no simulator")


def _measure(
    driver: Driver[Any], source: Source, length: int, longest: int, precision: float | None, unstable: bool
) -> tuple[Run, list[str]]:
    """The result, and what to warn of."""
    observed = driver.record(length)
    while True:
        result = driver.result(source, observed)
        reached = precision is None or (_is_precise(result, precision) and not unstable)
        is_hopeless = unstable or (not result.peaks and observed.length >= _PATIENCE)
        if reached or is_hopeless or 2 * observed.length > longest:
            break
        observed = driver.record(observed.length)

    messages = [] if unstable else [doubt.message(observed.model.unit) for doubt in observed.doubts]
    if not reached:
        stop = f"the run stopped at {observed.length:,} {observed.model.unit}"
        messages.append(f"precision {precision:g} was not reached: {stop}")
    return result, messages


def _is_precise(result: Run, precision: float) -> bool:
    mean = result.aoi.mean()
    return mean.high - mean.value <= precision * mean.value and not result.is_too_short()


def _warn(messages: Iterable[str], category: type[Warning] = AccuracyWarning) -> None:
    for message in dict.fromkeys(messages):
        warnings.warn(message, category, stacklevel=3)


# Warnings of what a model's functions do that the run's seed does not govern: draw, or keep state.

_INSTEAD = {
    ("network", "policy"): "; return one_of(chances) or each(chances), or put a generator into with_memory",
    ("queue", "policy"): "; write a random choice as chance(p, a, b), or put a generator into with_memory",
    ("queue", "discipline"): "; put a generator into with_memory",
}


class Habits:
    """Make it before the run. No function is called."""

    def __init__(self, model: Model) -> None:
        self._seen = [
            (f"{role} {policy_name(function)}", _INSTEAD.get((model.noun, role)), Inspection(function))
            for role, function in model.functions()
            if role in ("policy", "discipline")  # a system refuses such habits in its other functions
        ]

    def drawing(self) -> Iterator[str]:
        for title, instead, seen in self._seen:
            if seen.draws:
                yield f"{title} draws its own random numbers, which the run's seed does not govern{instead or ''}"

    def changes(self) -> Iterator[str]:
        """After the run."""
        for title, instead, seen in self._seen:
            if variable := seen.changed(with_process=False):
                where = "" if variable == "itself" else f" (in {variable})"
                advice = "; with_memory gives every run a fresh start" if instead else ""
                yield f"{title} has changed itself{where}, so another run will start from what it has kept{advice}"
