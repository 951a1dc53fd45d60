"""Ready-made policies. Fix a parameter with `functools.partial`."""

from analytic.rules import JOIN, PREEMPT, REFRESH, REPLACE, Decision, State


def self_preempt(state: State) -> Decision:
    """Preempt a packet of the same source; otherwise wait, overwriting the newest waiting packet if need be."""
    return PREEMPT if state.serving == state.source else REPLACE


def priority(state: State) -> Decision:
    """Preempt a packet of the same or a higher-numbered source; otherwise wait if there is room."""
    return PREEMPT if state.source <= state.serving else JOIN


def freshest(state: State) -> Decision:
    """Overwrite the source's own waiting packet, which makes one waiting place for each source."""
    return REFRESH


def elapsed_threshold(state: State, limit: float) -> Decision:
    """Preempt a service younger than `limit`; otherwise wait, overwriting the newest waiting packet if need be."""
    return PREEMPT if state.elapsed < limit else REPLACE
