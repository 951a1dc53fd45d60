"""Studies, optimisation, logs, cross-checks, the paper's figures and the command line."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from experiments.measurements.logs import trace
    from experiments.optimization import optimize
    from experiments.plots.results import plot
    from experiments.studies.study import study

__all__ = ["optimize", "plot", "study", "trace"]


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `aoi --help` loads no numerical library."""
    match name:
        case "optimize":
            from experiments.optimization import optimize

            return optimize
        case "plot":
            from experiments.plots.results import plot

            return plot
        case "study":
            from experiments.studies.study import study

            return study
        case "trace":
            from experiments.measurements.logs import trace

            return trace
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
