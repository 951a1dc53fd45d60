"""Runs independent tasks in this process, on local processes (joblib), or on a Dask cluster.

A task is a function and its argument, serialised together with the user's code that they use. So any process can run
it, and each task works on its own copy. A Dask worker must have the same software versions as this process.
"""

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

if TYPE_CHECKING:
    from distributed import Client

ProgressCallback = Callable[[int, int], None]  # a progress callback, called with (done, total)
_Completed = Iterator[tuple[int, Any]]  # (index, result) of each task, in the order of completion

_PROCESS_LOCK = threading.RLock()  # warning filters and BLAS settings are per process, and Dask workers have threads
_MAX_SUBMITTED = 2000  # tasks at a time; more would only fill the scheduler's memory
_CONNECT_SECONDS = 10  # to wait for the scheduler to answer
_FIRST_WORKER_SECONDS = 600  # to wait for a first worker to join
_NEW_WORKER_SECONDS = 30  # to wait for another worker after all have died
_ADVICE = "install the same versions everywhere"
_cached_versions = cache(numerical_versions)  # a worker checks them for every task


def run_tasks(
    function: Callable[[Any], Any], arguments: Sequence[Any], workers: int | None = None, scheduler: str | None = None
) -> _Completed:
    """Apply a function to each argument in parallel, and yield (index, result) in the order of completion.

    Every task runs on a fresh copy with one BLAS thread, so its result does not depend on where or when it ran. On a
    cluster, the result of a task that kills its workers is a `Crash`.

    Args:
        function: Called once with each argument.
        arguments: One for each task.
        workers: The number of local processes; by default one for each core. With one, tasks run in this process.
        scheduler: The address of a Dask scheduler, to use in place of local processes.

    Raises:
        MachineFailure: A local worker died, or the cluster lost its scheduler or all its workers.
    """
    import joblib  # slow to import, and neither `optimize` nor a Dask worker needs it

    workers = joblib.cpu_count() if workers is None else validation.integer("workers", workers, 1, 1024)

    def serialise(index: int) -> bytes:
        try:
            return pack((index, function, arguments[index]))
        except CannotCopy as error:
            raise ValueError(f"a function {error}, so it cannot be sent to a worker") from None

    tasks = map(serialise, range(len(arguments)))
    if scheduler and arguments:
        yield from _on_cluster(serialise, len(arguments), scheduler)
    elif min(workers, len(arguments)) <= 1:
        yield from map(_run_task, tasks)
    else:
        yield from _on_processes(tasks, min(workers, len(arguments)))


def _run_task(task: bytes) -> tuple[int, Any]:
    """Deserialise a task, run it, and return (index, result)."""
    index, function, argument = pickle.loads(task)
    with _PROCESS_LOCK, _thread_pools().limit(limits=1):
        return index, function(argument)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  # the controller finds only a BLAS that is already loaded
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _on_processes(tasks: Iterable[bytes], workers: int) -> _Completed:
    import joblib

    parallel = joblib.Parallel(
        workers, return_as="generator_unordered", batch_size=1, initializer=_exit_with_parent, initargs=(os.getpid(),)
    )
    try:
        results = parallel(map(joblib.delayed(_run_task), tasks))
        try:
            for result in results:  # noqa: UP028  # `yield from` would close it before the filter below is set
                yield result
        finally:
            with warnings.catch_warnings(action="ignore"):  # joblib warns of cancelled tasks
                results.close()
    except BrokenExecutor:
        raise MachineFailure("a worker process died, perhaps for lack of memory; try fewer --workers") from None


def _exit_with_parent(parent: int) -> None:
    """End this worker when its parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()


def _on_cluster(serialise: Callable[[int], bytes], count: int, scheduler: str) -> _Completed:
    """Yield (index, result) for `count` tasks. If a worker dies, Dask runs its tasks again on another."""
    try:
        import distributed
    except ImportError:
        raise ValueError('a scheduler needs Dask: in the checkout, run pip install ".[cluster]"') from None
    with _without_dask_logs():
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError:
            raise MachineFailure(f"no Dask scheduler answers at {scheduler}") from None
        try:
            _check_workers(client, scheduler)
            yield from _with_retries(client, serialise, count, scheduler)
        except MachineFailure:
            raise
        except (OSError, CancelledError):
            raise MachineFailure(f"lost the Dask scheduler at {scheduler}") from None
        finally:
            client.close()


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """Dask logs pages of tracebacks for failures that this module reports in one line."""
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
    if not _has_worker_within(client, _FIRST_WORKER_SECONDS):
        raise MachineFailure(f"no worker has joined the scheduler at {scheduler} in {_FIRST_WORKER_SECONDS} seconds")
    for worker, mismatch in client.run(_version_mismatch, numerical_versions(), on_error="return").items():
        if mismatch and not isinstance(mismatch, OSError):  # an OSError means that the worker has just died
            problem = mismatch if isinstance(mismatch, str) else "lacks this version of aoilab"
            raise ValueError(f"worker {worker} {problem}; {_ADVICE}")


def _has_worker_within(client: "Client", seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while True:
        if client.status != "running":
            raise ConnectionError
        if client.nthreads(callback_timeout=6 * _CONNECT_SECONDS):
            return True
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)


def _with_retries(client: "Client", serialise: Callable[[int], bytes], count: int, scheduler: str) -> _Completed:
    """Dask counts a worker's death against all its tasks. If it gives up on several, each is retried alone."""
    crashed = []
    for index, result in _submit_and_collect(client, ((k, serialise(k)) for k in range(count)), scheduler):
        if isinstance(result, Crash):
            crashed.append((index, result))
        else:
            yield index, result
    if len(crashed) == 1:
        yield from crashed
    else:
        for index, _ in crashed:
            yield from _submit_and_collect(client, iter([(index, serialise(index))]), scheduler)


def _submit_and_collect(client: "Client", waiting: Iterator[tuple[int, bytes]], scheduler: str) -> _Completed:
    """Keep the scheduler supplied with tasks, yield each result, and check every second that a worker is left."""
    from distributed import KilledWorker, as_completed

    ours = numerical_versions()
    running = as_completed(loop=client.loop)
    indices: dict[Any, int] = {}  # of the unfinished tasks, by the keys of their futures
    checked = time.monotonic()
    while True:
        for index, task in islice(waiting, _MAX_SUBMITTED - len(indices)):
            if client.status != "running":
                raise ConnectionError
            future = client.submit(_run_if_same_versions, task, ours, pure=False)
            indices[future.key] = index
            running.add(future)
        if not indices:
            return
        while not running.has_ready():
            time.sleep(0.01)
            if time.monotonic() > checked + 1:
                if not _has_worker_within(client, _NEW_WORKER_SECONDS):
                    raise MachineFailure(f"every worker of the scheduler at {scheduler} has died")
                checked = time.monotonic()
        future = next(running)
        try:
            result = future.result(timeout=_CONNECT_SECONDS)
        except TimeoutError:  # its worker died before the result was fetched
            running.add(future)
            continue
        except KilledWorker:
            result = indices[future.key], Crash("it killed every worker that tried it")
        except (ImportError, AttributeError) as error:
            raise ValueError(f"a worker lacks code that the study uses ({error}); {_ADVICE}") from None
        del indices[future.key]
        yield result


def _run_if_same_versions(task: bytes, ours: dict[str, str]) -> tuple[int, Any]:
    """The versions are checked for every task, because a worker may join at any time."""
    if mismatch := _version_mismatch(ours):
        from distributed import get_worker

        raise ValueError(f"worker {get_worker().address} {mismatch}; {_ADVICE}")
    return _run_task(task)


def _version_mismatch(ours: dict[str, str]) -> str:
    """Runs on a worker, and says how its software differs from the client's. Empty if it does not."""
    theirs = _cached_versions()
    name = next((name for name in ours if theirs.get(name) != ours[name]), None)
    if name == "source":
        return "has a different copy of aoilab's code"
    return f"has {name} {theirs.get(name)}, where this process has {ours[name]}" if name else ""
