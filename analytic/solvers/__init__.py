"""The exact solvers. Start at `solve`, which picks the folder for the kind of model.

queue/  network/  slotted_system/  hybrid_system/   the solvers of each kind
discrete_time/   stationary distributions and age distributions, shared by the two slotted kinds
solution         what `solve` returns
optimal          the cost that `best_policy` minimises, and what it returns
truncation       how an infinite state space is truncated, and the error controlled
"""
