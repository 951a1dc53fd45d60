"""What the solvers of networks and of slotted systems share.

stationary        the recurrent classes of a discrete-time Markov chain, and their stationary distributions
age_distribution  the distribution of an age in slots, and the truncation error of each answer about it
"""
