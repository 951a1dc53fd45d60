"""Two policies that read a clock: the time that the packet in service has had."""

from analytic import DROP, PREEMPT


def young_only(state, limit):
    return PREEMPT if state.elapsed < limit else DROP


def old_only(state, limit):
    return PREEMPT if state.elapsed > limit else DROP
