"""Simulates the models of `analytic`, and estimates the age statistics of a sample path.

- `run` is the entry point: it checks the arguments, picks the driver, decides when to stop, and warns.
- `driver` advances any engine through the warm-up and the batches.
- `results` holds what `run` returns.
- `queue`, `network`, `slotted_system` and `hybrid_system` each hold one kind of model's driver and two engines: a
  reference engine in SimPy, and a compiled one that gives the same sample path.
- `statistics` turns a sample path into estimates with confidence intervals, and diagnoses runs that are too short.
- `splitmix` is the random number generator of the two slotted kinds.
- `user_functions` lets the compiled engines call a user's function.
- `environment` offers a network as a Gymnasium environment.
"""

from simulate.run import run
from simulate.statistics.estimates import Estimate

__all__ = ["Estimate", "run"]
