"""Simulation of the model in `analytic`, and the age statistics of a sample path."""

from simulate.estimates import Estimate
from simulate.runs import run

__all__ = ["Estimate", "run"]
