"""Two warnings about a user's function, and three internal exceptions by which compiled code falls back to Python.

They have a module of their own so that they can be caught without importing Numba, which is slow to load.
"""

from analytic.errors import AccuracyWarning


class SlowFunction(UserWarning):
    """A function could not be compiled, and the run is long enough for that to matter."""


class KeptState(AccuracyWarning):
    """A function has kept state from the run, so the next run will not start from the same point."""


class Declined(Exception):
    """At compile time: the function stays in Python. The text completes "it ..."."""


class Trap(Exception):
    """At run time: compiled code has reached a case in which Python may differ. The text completes "it ..."."""


class Restart(Exception):
    """The run may have used answers that are not Python's, so it must start again with the same seed."""
