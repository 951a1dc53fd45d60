"""Ready-made policies for a `Queue`: each decides the fate of an arrival that finds every server busy.

Pass one as `policy=`, and fix a parameter with `functools.partial`.
"""

from analytic.rules import JOIN, PREEMPT, REFRESH, REPLACE, Decision, State


def self_preempt(state: State) -> Decision:
    """Self-preemption: an arrival preempts only a packet of its own source.

    Args:
        state: The queue as the arriving packet finds it.

    Returns:
        PREEMPT if the packet in service is from the same source, and otherwise REPLACE.

    Examples:
        >>> queue = Queue([exponential(rate=1)] * 2, exponential(rate=2), capacity=2, policy=policies.self_preempt)
        >>> [round(solve(queue, source=k).aoi.mean(), 3) for k in (0, 1)]
        [1.661, 1.661]
    """
    return PREEMPT if state.serving == state.source else REPLACE


def priority(state: State) -> Decision:
    """Preemptive priority, in which source 0 has the highest priority.

    Args:
        state: The queue as the arriving packet finds it.

    Returns:
        PREEMPT if the packet in service is from the same or a higher-numbered source, and otherwise JOIN.

    Examples:
        >>> queue = Queue([exponential(rate=1)] * 2, exponential(rate=2), capacity=2, policy=policies.priority)
        >>> [round(solve(queue, source=k).aoi.mean(), 3) for k in (0, 1)]
        [1.5, 2.333]
    """
    return PREEMPT if state.source <= state.serving else JOIN


def freshest(state: State) -> Decision:
    """An arrival overwrites the waiting packet of its own source, so each source has one waiting place.

    Args:
        state: The queue as the arriving packet finds it.

    Returns:
        REFRESH, always.

    Examples:
        >>> queue = Queue([exponential(rate=1)] * 2, exponential(rate=2), capacity=3, policy=policies.freshest)
        >>> [round(solve(queue, source=k).aoi.mean(), 3) for k in (0, 1)]
        [1.882, 1.882]
    """
    return REFRESH


def elapsed_threshold(state: State, limit: float) -> Decision:
    """Preempt only a service that began recently. It reads a clock, so it can only be simulated.

    Args:
        state: The queue as the arriving packet finds it.
        limit: The time in service from which a packet is no longer preempted.

    Returns:
        PREEMPT if the service has lasted less than `limit`, and otherwise REPLACE.

    Examples:
        >>> state = State(source=0, serving=0, newest=-1, count=1, capacity=1, elapsed=0.3, age=1.5)
        >>> policies.elapsed_threshold(state, limit=0.5) == PREEMPT
        True
    """
    return PREEMPT if state.elapsed < limit else REPLACE
