"""Two warnings about a function, and the three ways in which it goes back to Python, which never reach the user."""

from analytic.errors import AccuracyWarning


class SlowFunction(UserWarning):
    """A long run's function stays in Python."""


class ChangedItself(AccuracyWarning):
    """A function has kept something from the run."""


class Declined(Exception):
    """The function is not compiled. The text completes "it ..."."""


class Trap(Exception):
    """Compiled code has come to a case in which Python may do otherwise. The text completes "it ..."."""


class Restart(Exception):
    """Answers that the run has used may not be Python's, so the run must start again."""
