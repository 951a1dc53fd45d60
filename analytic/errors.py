"""What the library raises and warns, beyond a plain ValueError for a bad value."""


class NoExactSolution(ValueError):
    """The model is valid, but this exact method cannot solve it. The message says what to use instead.

    Examples:
        >>> try:
        ...     solve(Queue(exponential(rate=1), uniform(0, 2)))
        ... except NoExactSolution:
        ...     print("not phase-type: simulate it with run")
        not phase-type: simulate it with run
    """


class InfiniteAge(NoExactSolution):
    """The source is never delivered, or so rarely that its age overflows."""


class OnlyBounded(NoExactSolution):
    """The model is too large for the optimal policy. `bound` is a lower bound on the mean age of any policy."""

    def __init__(self, message: str, bound: float = 0.0) -> None:  # unpickling gives only the message
        super().__init__(message)
        self.bound = bound


class PolicyError(ValueError):
    """A user's policy, discipline or step raised an exception, or returned an invalid value.

    The message names the function and the state. An exception of the user's own is its `__cause__`.

    Examples:
        >>> try:
        ...     solve(Queue(exponential(rate=1), exponential(rate=1), policy=lambda state: 1 / 0))
        ... except PolicyError as error:
        ...     print(repr(error.__cause__))
        ZeroDivisionError('division by zero')
    """


class AccuracyWarning(RuntimeWarning):
    """A result may be less accurate than it looks.

    For example, a truncation error could not be bounded, digits were lost, a run was too short, or a fit is poor.

    Examples:
        Turn the warning into an exception, so that no such number goes unnoticed:

        >>> import warnings
        >>> try:
        ...     with warnings.catch_warnings(action="error", category=AccuracyWarning):
        ...         run(Network([0.01]), slots=300, seed=1, engine="simpy")
        ... except AccuracyWarning:
        ...     print("too short")
        too short
    """
