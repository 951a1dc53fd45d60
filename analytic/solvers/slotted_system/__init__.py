"""The exact solvers of a user's slotted system. Each file builds on those above it.

state_space  enumerates the states and transitions up to given truncation levels, as a `Chain`
truncation   chooses those levels, and raises them
solution     `solve`: the occupation measure of a policy, and the ages that it gives
mdp          the optimal policy of one `Chain`: policy iteration, and column generation under a budget
optimal      `best_policy`: confirms the optimal value, and turns the policy into a function
"""
