"""The exact solvers of a slotted network.

solution      `solve`: explores the chain until the ages are confirmed
state_space   the explored part of the chain, and the test for starvation
dynamics      the transitions of one slot, and what is known about a policy without exploring
optimal       `best_policy`: raises the truncation levels of the MDP until its value is confirmed
mdp           the truncated Markov decision process, solved by relative value iteration
mdp_kernels   its compiled inner loops
bound         a lower bound on the mean age under any policy
closed_forms  formulas for special cases
"""
