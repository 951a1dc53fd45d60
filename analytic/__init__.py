"""The model of a status-update queue, and its exact solution."""

from analytic import policies
from analytic.decisions import DROP, JOIN, PREEMPT, REPLACE, State, chance
from analytic.errors import AccuracyWarning, NoExactSolution, PolicyError
from analytic.exponential_form import matrix_exponential
from analytic.fitting import approximate, fit
from analytic.laws import at_will, deterministic, empirical, gamma, lognormal, pareto, uniform, weibull
from analytic.phases import erlang, exponential, markov_arrivals, phase_type, two_moment
from analytic.queues import Queue
from analytic.solvers import solve
from analytic.solvers.closed_forms import closed_form
from analytic.solvers.fluid import solve_fluid

__all__ = [
    "DROP",
    "JOIN",
    "PREEMPT",
    "REPLACE",
    "AccuracyWarning",
    "NoExactSolution",
    "PolicyError",
    "Queue",
    "State",
    "approximate",
    "at_will",
    "chance",
    "closed_form",
    "deterministic",
    "empirical",
    "erlang",
    "exponential",
    "fit",
    "gamma",
    "lognormal",
    "markov_arrivals",
    "matrix_exponential",
    "pareto",
    "phase_type",
    "policies",
    "solve",
    "solve_fluid",
    "two_moment",
    "uniform",
    "weibull",
]
