"""A progress bar on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

PATIENCE = 1.0  # seconds of work before a bar appears


@contextmanager
def progress_bar(description: str, counted: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Only long work on a terminal gets one, and it leaves no trace. `counted` adds "done/total" to the percentage."""
    columns = [*Progress.get_default_columns(), *([MofNCompleteColumn()] if counted else [])]
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(description, total=None)
    due = time.monotonic() + PATIENCE
    on_terminal = sys.stderr.isatty()

    def advance(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        if on_terminal and done < total and time.monotonic() >= due:
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
