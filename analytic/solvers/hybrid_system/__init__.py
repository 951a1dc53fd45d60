"""The exact ages of a stochastic hybrid system.

solution   the distributions, as the time to absorption of the time-reversed chain
symbolic   the moments as formulas, from the balance equations of the same chain
"""
