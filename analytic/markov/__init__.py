"""Numerics of Markov chains. Nothing here depends on a kind of model.

Linear systems and stationary distributions:
    elimination           sparse rate matrices, and GTH elimination, which never subtracts
    elimination_kernels   its sparse and dense inner loops
    chains                absorbing chains, and the closed classes and inverses of small dense matrices

The distribution of a time to absorption:
    transient             uniformisation, or scaling and squaring, whichever suits each point

A chain that also jumps once a period:
    transition_function   exp(At) and its integrals within one period
    periodic_chain        the chain over many periods, from a start at a jump or within a period
"""
