"""Absorbing chains, and the closed classes, stationary distribution and inverse of a small dense rate matrix."""

import numpy as np
from numpy.typing import NDArray

from analytic.arrays import Floats
from analytic.errors import InfiniteAge
from analytic.markov.elimination import SparseRates, eliminate, sparse_rates

OUT_OF_RANGE = "deliveries are so rare that the age is past the range of floating-point numbers: in effect infinite"


class AbsorbingChain:
    """A subgenerator A, factorised once by GTH elimination for all its linear systems.

    Attributes:
        transitions: The off-diagonal rates.
        exits: Each state's rate of absorption.
        solve: Multiplies a vector by (−A)⁻¹.
    """

    def __init__(self, transitions: SparseRates, exits: Floats, affordable: bool = False) -> None:
        self.transitions, self.exits = transitions, exits
        factors = eliminate(transitions, exits, affordable)
        if factors.pivots[factors.pivots.argmin()] < 1e-280 * max(1, largest(factors.pivots)):
            raise InfiniteAge(OUT_OF_RANGE)
        self.solve = factors.solve


def reachable_part(transitions: SparseRates, exits: Floats, start: Floats) -> tuple[SparseRates, Floats]:
    """The same chain, except that states unreachable from `start` exit at once.

    A closed class among them would make the subgenerator singular, though it cannot affect any result.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    graph = csr_array((transitions.rates, transitions.targets, transitions.first), shape=(len(start),) * 2)
    reached = np.isfinite(dijkstra(graph, indices=np.flatnonzero(start), unweighted=True, min_only=True))
    origins = transitions.origins()
    kept = sparse_rates(len(start), origins, transitions.targets, transitions.rates * reached[origins])
    return kept, np.where(reached, exits, np.abs(exits).max() or 1)


def largest(values: Floats) -> float:
    """Several times as fast as `max` on a short vector, and a small queue's solve consists of such calls."""
    return values[values.argmax()]


def off_diagonal(matrix: Floats) -> Floats:
    return matrix - np.diag(matrix.diagonal())


def closed_classes(rates: Floats) -> list[NDArray[np.bool_]]:
    """A mask for each closed communicating class: a set of states that reach one another and no other state."""
    from scipy.sparse.csgraph import connected_components

    adjacent = rates > 0
    count, label = connected_components(adjacent, connection="strong")
    transient = set(label[(adjacent & (label[:, None] != label)).any(axis=1)])
    return [label == k for k in range(count) if k not in transient]


def stationary(generator: Floats) -> Floats:
    """The stationary distribution of a generator with one closed class, by a dense LU solve.

    Small probabilities have only absolute accuracy. `elimination.stationary` gives them relative accuracy.
    """
    system = generator / (np.abs(generator).max() or 1)
    system[:, -1] = 1
    return np.maximum(np.linalg.solve(system.T, np.eye(len(system))[-1]), 0)


def inverse(rates: Floats, exits: Floats) -> Floats:
    """The fundamental matrix (−A)⁻¹ of the subgenerator A with these off-diagonal rates and these exit rates.

    It is GTH elimination by blocks: recursive Schur complements, without subtraction. Leading axes index many chains.
    """
    if exits.shape[-1] == 1:
        return 1 / exits[..., None]
    low, high = slice(exits.shape[-1] // 2), slice(exits.shape[-1] // 2, None)
    across, back = rates[..., low, high], rates[..., high, low]
    first = inverse(rates[..., low, low], exits[..., low] + across.sum(axis=-1))
    onward, through = first @ across, back @ first
    second = inverse(
        rates[..., high, high] + back @ onward, exits[..., high] + (through @ exits[..., low, None])[..., 0]
    )
    result = np.empty(rates.shape, rates.dtype)
    result[..., high, high] = second
    result[..., high, low] = second @ through
    result[..., low, high] = onward @ second
    result[..., low, low] = first + onward @ result[..., high, low]
    return result
