"""`run`: checks the arguments, picks the driver for the kind of model, applies the stopping rule, and warns."""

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
from simulate.user_functions.errors import KeptState, Restart

ENGINES = ("auto", "simpy", "compiled")
MAX_PACKETS = 10**12
_DEFAULT_LENGTH = 100_000
_STARVED_AFTER = 10**6  # packets or slots after which `precision` gives up on a source without an age

# What to write in place of a function's own random numbers, by the model's noun and the function's role.
_ADVICE = {
    ("network", "policy"): "; return one_of(chances) or each(chances), or put a generator into with_memory",
    ("queue", "policy"): "; write a random choice as chance(p, a, b), or put a generator into with_memory",
    ("queue", "discipline"): "; put a generator into with_memory",
}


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
    """Simulates a queue, a network, a slotted system or a hybrid system, and estimates its age statistics.

    A warm-up is discarded, and the rest of the run gives 95 % confidence intervals by the method of batch means. An
    `AccuracyWarning` reports each sign that they are unreliable, such as heavy traffic or correlated batches.

    The length of a run is given by `packets` for a `Queue` or a `HybridSystem`, and by `slots` for a `Network` or a
    `SlottedSystem`. `warmup`, `max_packets` and `progress` count in the same unit.

    Args:
        queue: The model, of any of the four kinds.
        packets: How many arrivals of a queue to measure, over all sources, or how many events of a hybrid system. The
            default is 100,000.
        seed: The same seed gives the same result with either engine, and gives different models common random numbers.
            If it is None, one is drawn and kept as the result's `seed`.
        engine: "simpy" for the reference engine, or "compiled" for the fast one, which "auto" also selects. The fast
            one calls the model's functions in Python, or compiles them with Numba where that pays.
        source: A source's number, or "all" for a source picked at random in proportion to the model's weights.
        precision: A relative half-width. The run is doubled until the confidence interval of the source's mean age is
            this narrow and no diagnostic finds the run too short.
        max_packets: The length that a run with `precision` does not exceed.
        warmup: The length to discard first. The default is a twentieth of the run's length before any doubling.
        log: Called repeatedly after the warm-up with three arrays: `source`, `generated` and `received`. They list the
            packets that a queue served, with NaN as the reception time of a lost one; the packets that a network
            delivered; or the resets of a hybrid system's monitors. A slotted system has no log.
        slots: How many slots of a network or a slotted system to measure. The default is 100,000.
        progress: Called repeatedly with the length done and the total length, which `precision` may raise.

    Returns:
        The result for `source`. It has the distributions `aoi` and `peak`, whose methods return an `Estimate`, and
        `for_source` gives the other sources of the same run. `help(result)` lists the rest.

    Raises:
        ValueError: An argument is invalid, the length is given in the wrong unit, or a queue's backlog outgrows what
            the simulator can hold.
        PolicyError: One of the model's functions raised an error or returned an invalid answer.

    Examples:
        An M/M/1/1 queue, whose exact mean age is 2.5:

        >>> run(Queue(exponential(1), exponential(1)), seed=1).aoi.mean()
        2.501 ± 0.021

        A network, with the mean over its sources:

        >>> run(Network([0.9, 0.5]), slots=5000, seed=1, source="all").aoi.mean()
        2.437 ± 0.099

        A slotted system whose age returns to 1 with probability 1/2:

        >>> from collections import namedtuple
        >>> Link = namedtuple("Link", "age")
        >>> link = SlottedSystem(Link(1), lambda state, action, luck: Link(1 if luck.coin(0.5) else state.age + 1))
        >>> run(link, slots=5000, seed=0, engine="simpy").aoi.mean()
        2.019 ± 0.071

        A hybrid system whose age is reset at rate 2:

        >>> resets = HybridSystem(0, lambda state: [Event(2, to=0, ages={"monitor": 0})])
        >>> run(resets, packets=5000, seed=1, engine="simpy").aoi.mean()
        0.507 ± 0.029
    """
    source = check_source(queue, source)
    length = run_length(queue, packets, slots)
    warmup = length // 20 if warmup is None else validation.integer("warmup", warmup, 0, MAX_PACKETS)
    max_length = validation.integer("max_packets", max_packets, 1, MAX_PACKETS)
    seed = validation.integer("seed", np.random.SeedSequence().generate_state(1)[0] if seed is None else seed, 0)
    if precision is not None:
        precision, length = validation.positive("precision", precision), min(length, max_length)
    validation.one_of("engine", engine, ENGINES)
    for name, callback in (("log", log), ("progress", progress)):
        if not (callback is None or callable(callback)):
            raise ValueError(f"{name} must be a function, got {callback!r:.60}")

    kind, engine = _driver_of(queue), "simpy" if engine == "simpy" else "compiled"
    unstable = list(kind.instability(queue))
    side_effects = _SideEffects(queue)
    _warn([*unstable, *side_effects.random_draws()])
    callbacks = Callbacks(log, progress, warmup + length)
    while True:
        try:
            driver = kind(queue, seed, engine, callbacks)
            driver.warm_up(warmup)
            result, messages = _measure(driver, source, length, max_length, precision, bool(unstable))
        except Restart:  # compiled code may have differed from Python, so that function stays in Python from here on
            callbacks.start_again()
        else:
            _warn(side_effects.state_changes(), KeptState)
            _warn(messages)
            return result


def run_length(model: Model, packets: float | None, slots: float | None, default: int = _DEFAULT_LENGTH) -> int:
    """The length of a run in the model's unit. Giving it in the other unit is an error."""
    given = {"packets": packets, "slots": slots}
    length = given.pop(model.unit)
    for other, value in given.items():
        if value is not None:
            raise ValueError(f"a {model.noun}'s run is counted in {model.unit}: give {model.unit}, not {other}")
    return validation.integer(model.unit, default if length is None else length, 1, MAX_PACKETS)


def _driver_of(model: Model) -> type[Driver[Any]]:
    """The driver for this kind of model. The imports are local so that a run loads only its own kind's code."""
    match model:
        case Queue():
            from simulate.queue import QueueDriver

            return QueueDriver
        case Network():
            from simulate.network import NetworkDriver

            return NetworkDriver
        case SlottedSystem():
            from simulate.slotted_system import SlottedDriver

            return SlottedDriver
        case HybridSystem():
            from simulate.hybrid_system import HybridDriver

            return HybridDriver
    raise ValueError(f"a {model.noun} has no simulator")


def _measure(
    driver: Driver[Any], source: Source, length: int, max_length: int, precision: float | None, unstable: bool
) -> tuple[Run, list[str]]:
    """Records `length`, and doubles the run while `precision` needs it. Returns the result and its warnings."""
    path = driver.record(length)
    while True:
        result = driver.result(source, path)
        reached = precision is None or (_is_precise(result, precision) and not unstable)
        cannot_converge = unstable or (not result.peaks and path.length >= _STARVED_AFTER)
        if reached or cannot_converge or 2 * path.length > max_length:
            break
        path = driver.record(path.length)

    messages = [] if unstable else [diagnostic.message(path.model.unit) for diagnostic in path.diagnostics]
    if not reached:
        stop = f"the run stopped at {path.length:,} {path.model.unit}"
        messages.append(f"precision {precision:g} was not reached: {stop}")
    return result, messages


def _is_precise(result: Run, precision: float) -> bool:
    mean = result.aoi.mean()
    return mean.high - mean.value <= precision * mean.value and not result.is_too_short()


def _warn(messages: Iterable[str], category: type[Warning] = AccuracyWarning) -> None:
    for message in dict.fromkeys(messages):
        warnings.warn(message, category, stacklevel=3)


class _SideEffects:
    """Warns of policies and disciplines that the seed does not control: they draw random numbers, or keep state.

    Build it before the run. It inspects the functions without calling them.
    """

    def __init__(self, model: Model) -> None:
        self._rules = [
            (f"{role} {policy_name(function)}", _ADVICE.get((model.noun, role)), Inspection(function))
            for role, function in model.functions()
            if role in ("policy", "discipline")  # in a system's other functions, side effects are an error
        ]

    def random_draws(self) -> Iterator[str]:
        for title, advice, inspection in self._rules:
            if inspection.draws:
                yield f"{title} draws its own random numbers, which the run's seed does not control{advice or ''}"

    def state_changes(self) -> Iterator[str]:
        """Compares each function with its state before the run."""
        for title, advice, inspection in self._rules:
            if variable := inspection.changed(with_process=False):
                where = "" if variable == "itself" else f" (in {variable})"
                hint = "; with_memory gives every run a fresh start" if advice else ""
                yield f"{title} has changed itself{where}, so another run will start from what it has kept{hint}"
