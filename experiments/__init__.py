"""Studies, optimisation, logs, cross-checks, the paper's figures and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from experiments.measurements.logs import trace
    from experiments.optimization import optimize
    from experiments.plots.results import plot
    from experiments.studies.study import study

__all__ = ["optimize", "plot", "study", "trace"]

_HOMES = {
    "optimize": "optimization",
    "plot": "plots.results",
    "study": "studies.study",
    "trace": "measurements.logs",
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `aoi --help` does not load the numerical stack."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
