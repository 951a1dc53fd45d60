"""Models of status update systems, and their exact solutions.

models/          the four kinds of model
solvers/         `solve`, `closed_form`, `formula` and `best_policy`, with a folder for each kind of model
distributions/   service times and arrival processes, and the exact distributions that the solvers return
markov/          numerical methods for Markov chains, which know nothing of queues
rules            what policies and disciplines see, and the decisions that they return
policies, disciplines, schedulers   ready-made rules
fitting          phase-type distributions from samples
user_code/       inspecting and copying a user's functions
results          the table that exact, simulated and measured results share
"""

from analytic import disciplines, policies, schedulers
from analytic.distributions.arrivals import at_will, periodic
from analytic.distributions.general import deterministic, empirical, gamma, lognormal, pareto, uniform, weibull
from analytic.distributions.matrix_exponential import matrix_exponential
from analytic.distributions.phase_type import erlang, exponential, markov_arrivals, phase_type, two_moment
from analytic.errors import AccuracyWarning, NoExactSolution, PolicyError
from analytic.fitting import approximate, fit
from analytic.models.hybrid_system import Event, HybridSystem
from analytic.models.memory import with_memory
from analytic.models.network import Network, markov_channel
from analytic.models.queue import Hop, Queue
from analytic.models.slotted_system import SlottedSystem
from analytic.rules import DROP, JOIN, PREEMPT, REFRESH, REPLACE, State, chance, each, highest, one_of
from analytic.solvers.network.bound import lower_bound
from analytic.solvers.queue.fluid import solve_fluid
from analytic.solvers.solve import best_policy, closed_form, formula, solve

__all__ = [
    "DROP",
    "JOIN",
    "PREEMPT",
    "REFRESH",
    "REPLACE",
    "AccuracyWarning",
    "Event",
    "Hop",
    "HybridSystem",
    "Network",
    "NoExactSolution",
    "PolicyError",
    "Queue",
    "SlottedSystem",
    "State",
    "approximate",
    "at_will",
    "best_policy",
    "chance",
    "closed_form",
    "deterministic",
    "disciplines",
    "each",
    "empirical",
    "erlang",
    "exponential",
    "fit",
    "formula",
    "gamma",
    "highest",
    "lognormal",
    "lower_bound",
    "markov_arrivals",
    "markov_channel",
    "matrix_exponential",
    "one_of",
    "pareto",
    "periodic",
    "phase_type",
    "policies",
    "schedulers",
    "solve",
    "solve_fluid",
    "two_moment",
    "uniform",
    "weibull",
    "with_memory",
]
