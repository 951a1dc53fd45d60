"""Warnings of what a model's functions do that the run's seed does not govern: draw, or keep state."""

from collections.abc import Iterator

from analytic.choices.decisions import policy_name
from analytic.inspection.inspector import Inspection
from analytic.model.fields import Model

_INSTEAD = {
    ("network", "policy"): "; return one_of(chances) or each(chances), or put a generator into with_memory",
    ("queue", "policy"): "; write a random choice as chance(p, a, b), or put a generator into with_memory",
    ("queue", "discipline"): "; put a generator into with_memory",
}


class Habits:
    """Make it before the run. No function is called."""

    def __init__(self, model: Model) -> None:
        self._seen = [
            (f"{role} {policy_name(function)}", _INSTEAD.get((model.noun, role)), Inspection(function))
            for role, function in model.functions()
            if role in ("policy", "discipline")  # a system refuses such habits in its other functions
        ]

    def drawing(self) -> Iterator[str]:
        for title, instead, seen in self._seen:
            if seen.draws:
                yield f"{title} draws its own random numbers, which the run's seed does not govern{instead or ''}"

    def changes(self) -> Iterator[str]:
        """After the run."""
        for title, instead, seen in self._seen:
            if variable := seen.changed(with_process=False):
                where = "" if variable == "itself" else f" (in {variable})"
                advice = "; with_memory gives every run a fresh start" if instead else ""
                yield f"{title} has changed itself{where}, so another run will start from what it has kept{advice}"
