"""Running parcels of work on a Dask cluster whose workers have the same software as this process."""

import logging
import os
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING, Any

from analytic import validation
from analytic.user_code.copying import CannotCopy, pack
from experiments.errors import Crash, MachineFailure
from experiments.storage import numerical_versions

# Independent pieces of work, on local processes or on a cluster.

Advance = Callable[[int, int], None]  # how long work tells its progress: it is called with (done, total)


# A piece of work, packed with the user's code, so that any process can carry it out on a fresh copy.

_ONE_AT_A_TIME = threading.RLock()  # warnings and BLAS settings belong to the process, and Dask workers have threads


def carry_out(parcel: bytes) -> tuple[int, Any]:
    """(index, function(piece)), of a parcel."""
    index, function, piece = pickle.loads(parcel)
    with _ONE_AT_A_TIME, _thread_pools().limit(limits=1):
        return index, function(piece)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


if TYPE_CHECKING:
    from distributed import Client

_IN_FLIGHT = 2000  # more would only fill the scheduler's memory
# Seconds to wait: for the scheduler to answer, for a first worker, and for another once all have died.
CONNECTING, JOINING, REPLACING = 10, 600, 30
_ADVICE = "install the same versions everywhere"


def on_cluster(parcel: Callable[[int], bytes], count: int, scheduler: str) -> Iterator[tuple[int, Any]]:
    """The result of each of `count` parcels as it finishes. Dask repeats elsewhere the work of a worker that dies."""
    try:
        import distributed
    except ImportError:
        raise ValueError('a scheduler needs Dask: in the checkout, run pip install ".[cluster]"') from None
    with _without_dask_logs():
        try:
            client = distributed.Client(scheduler, timeout=CONNECTING, set_as_default=False)
        except OSError:
            raise MachineFailure(f"no Dask scheduler answers at {scheduler}") from None
        try:
            _check_workers(client, scheduler)
            yield from _results(client, parcel, count, scheduler)
        except MachineFailure:
            raise
        except (OSError, CancelledError):
            raise MachineFailure(f"lost the Dask scheduler at {scheduler}") from None
        finally:
            client.close()


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """Dask logs pages of tracebacks for the failures that become one message here."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado", "asyncio")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _check_workers(client: "Client", scheduler: str) -> None:
    if not _has_worker_within(client, JOINING):
        raise MachineFailure(f"no worker has joined the scheduler at {scheduler} in {JOINING} seconds")
    for worker, difference in client.run(_difference, numerical_versions(), on_error="return").items():
        if difference and not isinstance(difference, OSError):  # after an OSError the worker has just died
            lack = difference if isinstance(difference, str) else "lacks this version of aoilab"
            raise ValueError(f"worker {worker} {lack}; {_ADVICE}")


def _has_worker_within(client: "Client", seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while True:
        if client.status != "running":
            raise ConnectionError
        if client.nthreads(callback_timeout=6 * CONNECTING):
            return True
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)


def _results(client: "Client", parcel: Callable[[int], bytes], count: int, scheduler: str) -> Iterator[tuple[int, Any]]:
    """Dask blames every task of a worker that dies. So if it gives up on several, each is tried again alone."""
    blamed = []
    for index, result in _attempts(client, ((k, parcel(k)) for k in range(count)), scheduler):
        if isinstance(result, Crash):
            blamed.append((index, result))
        else:
            yield index, result
    if len(blamed) == 1:
        yield from blamed
    else:
        for index, _ in blamed:
            yield from _attempts(client, iter([(index, parcel(index))]), scheduler)


def _attempts(client: "Client", waiting: Iterator[tuple[int, bytes]], scheduler: str) -> Iterator[tuple[int, Any]]:
    from distributed import KilledWorker, as_completed

    ours = numerical_versions()
    running = as_completed(loop=client.loop)
    indices: dict[Any, int] = {}  # by each future's key
    checked = time.monotonic()
    while True:
        for index, parcel in islice(waiting, _IN_FLIGHT - len(indices)):
            if client.status != "running":
                raise ConnectionError
            future = client.submit(_carry_out_if_alike, parcel, ours, pure=False)
            indices[future.key] = index
            running.add(future)
        if not indices:
            return
        while not running.has_ready():
            time.sleep(0.01)
            if time.monotonic() > checked + 1:
                if not _has_worker_within(client, REPLACING):
                    raise MachineFailure(f"every worker of the scheduler at {scheduler} has died")
                checked = time.monotonic()
        future = next(running)
        try:
            result = future.result(timeout=CONNECTING)
        except TimeoutError:  # its worker died before the result was fetched
            running.add(future)
            continue
        except KilledWorker:
            result = indices[future.key], Crash("it killed every worker that tried it")
        except (ImportError, AttributeError) as error:
            raise ValueError(f"a worker lacks code that the study uses ({error}); {_ADVICE}") from None
        del indices[future.key]
        yield result


def _carry_out_if_alike(parcel: bytes, ours: dict[str, str]) -> tuple[int, Any]:
    """Each parcel is checked, because a worker may join at any time."""
    if difference := _difference(ours):
        from distributed import get_worker

        raise ValueError(f"worker {get_worker().address} {difference}; {_ADVICE}")
    return carry_out(parcel)


_workers_versions = cache(numerical_versions)


def _difference(ours: dict[str, str]) -> str:
    """Runs on a worker, and says how its software differs from the client's."""
    theirs = _workers_versions()
    name = next((name for name in ours if theirs.get(name) != ours[name]), None)
    if name == "source":
        return "has another copy of aoilab's code"
    return f"has {name} {theirs.get(name)}, where this process has {ours[name]}" if name else ""


# Running independent pieces of work here, on the local cores, or on a Dask cluster.


def spread(
    function: Callable[[Any], Any],
    pieces: Sequence[Any],
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[tuple[int, Any]]:
    """(index, function(piece)) as each finishes.

    Every piece runs on a fresh copy with one BLAS thread, so its result does not depend on where or when it ran.

    Raises:
        MachineFailure: A local worker died, or the cluster lost its scheduler or all its workers.
    """
    import joblib  # slow to import, and neither `optimize` nor a Dask worker needs it

    workers = joblib.cpu_count() if workers is None else validation.integer("workers", workers, 1, 1024)

    def parcel(index: int) -> bytes:
        try:
            return pack((index, function, pieces[index]))
        except CannotCopy as error:
            raise ValueError(f"a function {error}, so it cannot be sent to a worker") from None

    parcels = map(parcel, range(len(pieces)))
    if scheduler and pieces:
        yield from on_cluster(parcel, len(pieces), scheduler)
    elif min(workers, len(pieces)) <= 1:
        yield from map(carry_out, parcels)
    else:
        yield from _on_processes(parcels, min(workers, len(pieces)))


def _on_processes(parcels: Iterable[bytes], workers: int) -> Iterator[tuple[int, Any]]:
    import joblib

    parallel = joblib.Parallel(
        workers, return_as="generator_unordered", batch_size=1, initializer=_follow, initargs=(os.getpid(),)
    )
    try:
        results = parallel(map(joblib.delayed(carry_out), parcels))
        try:
            for result in results:  # noqa: UP028  # `yield from` would close them before the filter below is set
                yield result
        finally:
            with warnings.catch_warnings(action="ignore"):  # joblib's advice about work that was cancelled
                results.close()
    except BrokenExecutor:
        raise MachineFailure("a worker process died, perhaps for lack of memory; try fewer --workers") from None


def _follow(parent: int) -> None:
    """End this worker when its parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()
