"""A long study on one worker and on two, start-up included."""

from benchmarks.harness import Bench, fresh, table

STUDY = {
    "methods": ["simulate"],
    "packets": 5_000_000,
    "replications": 16,
    "grid": {"p": [0, 0.25, 0.5, 0.75, 1]},
    "queues": {"q": {"arrivals": "exponential(rate=1)", "service": "erlang(mean=1, order=4)", "preempt": "p"}},
}


def main(bench: Bench) -> None:
    one, two = (fresh("from experiments import study", f"study({STUDY}, workers={workers})")[0] for workers in (1, 2))
    table(
        ["study", "one worker (s)", "two workers (s)", "times as fast"],
        [["80 runs of 5,000,000 packets", one, two, one / two]],
    )
