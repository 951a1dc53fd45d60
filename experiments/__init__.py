"""Everything that uses the solvers and the simulator: studies, optimisation, measurements and the command line.

cli/           the `aoi` command
specs/         models, penalties and objectives written as text
studies/       `study`: several models over a grid of parameters
optimization   `optimize`: the best value of one parameter
measurements/  `trace`, and reading measured delays
plots/         `plot`
checks/        `aoi check`: cross-checks of a solver
paper/         `aoi reproduce`: the paper's table and figures
workers        running tasks on local processes or a Dask cluster
storage        atomic writes, and versioned JSON documents
tables         tables as CSV, JSON and text
errors         failures of the machine or the cluster
"""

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
