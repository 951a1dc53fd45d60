"""The notice that Numba is compiling, so that a wait of some seconds does not look like a hang."""

import logging
import multiprocessing
import sys
import threading
import time
import traceback
from typing import Any

from numba.core import event

PATIENCE = 1.0  # seconds of compiling, in all, before the notice
_TEXT = (
    "compiling to machine code, which takes some seconds. It happens once after installing, "
    "and for a function of your own once in a process"
)


class Notice(event.Listener):
    """Logs it once, if standard error is a terminal. Loading compiled code from the cache does not count."""

    def __init__(self) -> None:
        self._spent = 0.0
        self._depth = 0  # compiling a function compiles those that it calls
        self._began = 0.0
        self._timer: threading.Timer | None = None
        self._given = False

    def on_start(self, _: Any) -> None:
        self._depth += 1
        if self._depth == 1 and not self._given and _is_wanted():
            self._began = time.monotonic()
            self._timer = threading.Timer(PATIENCE - self._spent, self._give)
            self._timer.start()

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if self._depth == 0 and self._timer:
            self._timer.cancel()
            self._timer = None
            self._spent += time.monotonic() - self._began

    def _give(self) -> None:
        self._given = True
        logging.getLogger("aoilab").warning(_TEXT)


def _is_wanted() -> bool:
    """Not for a user's own work with Numba; and of a study's workers, only the first gives the notice."""
    callers = {str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(None)} - {__name__}
    is_ours = any(caller.startswith(("analytic.", "simulate.")) for caller in callers)
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    is_first = multiprocessing.parent_process() is None or multiprocessing.current_process().name.endswith("-1")
    return on_terminal and is_first and is_ours


NOTICE = Notice()
event.register("numba:compile", NOTICE)
