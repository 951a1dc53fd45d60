"""Distributions of times, and arrival processes.

What a model is built from:
    phase_type           phase-type distributions and Markovian arrival processes, which the exact solvers accept
    general              all other distributions: constant, empirical, and SciPy's
    arrivals             periodic and at-will sources, and the checks of what a user gives as a time or as arrivals

What a solver returns:
    exact                `ExactDistribution`, which derives SciPy's methods from a subclass's curves and moments
    absorption           the time to absorption of a Markov chain, which may jump once a period
    matrix_exponential   densities g·exp(Ax)·h with entries of either sign

For both:
    expectation          E[f(X)] for a user's function f, and whether it diverges
"""
