"""What the library raises and warns, beyond a plain ValueError for a bad value."""


class NoExactSolution(ValueError):
    """The queue is valid, but this exact method cannot solve it. The message says what can."""


class InfiniteAge(NoExactSolution):
    """The source is never delivered, or so rarely that its age overflows."""


class PolicyError(ValueError):
    """A policy raised, or returned something that is no decision."""


class AccuracyWarning(RuntimeWarning):
    """A result is less trustworthy than it looks: digits were lost, a run was too short, a fit is poor."""
