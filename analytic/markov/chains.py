"""A chain given as a dense matrix: its closed classes, its steady state, and its times until exit."""

import numpy as np
from numpy.typing import NDArray

from analytic.arrays import Floats
from analytic.errors import InfiniteAge
from analytic.markov.elimination import SparseRates, eliminate, sparse_rates


def off_diagonal(matrix: Floats) -> Floats:
    return matrix - np.diag(matrix.diagonal())


def closed_classes(rates: Floats) -> list[NDArray[np.bool_]]:
    """A mask for each set of states that reach one another and nothing else."""
    from scipy.sparse.csgraph import connected_components

    linked = rates > 0
    count, label = connected_components(linked, connection="strong")
    leaking = set(label[(linked & (label[:, None] != label)).any(axis=1)])
    return [label == k for k in range(count) if k not in leaking]


def stationary(generator: Floats) -> Floats:
    """The stationary distribution of a generator with one closed class."""
    system = generator / (np.abs(generator).max() or 1)
    system[:, -1] = 1
    return np.maximum(np.linalg.solve(system.T, np.eye(len(system))[-1]), 0)


def inverse(rates: Floats, exits: Floats) -> Floats:
    """(−A)⁻¹ for the subgenerator A with these rates off its diagonal and these rates of exit, without subtraction."""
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


# A chain that ends by exiting, eliminated once for all its linear systems.

OUT_OF_RANGE = "deliveries are so rare that the age is past the range of floating-point numbers: in effect infinite"


def largest(values: Floats) -> float:
    """Several times as fast as `max` on a short vector, which a small queue's solve is made of."""
    return values[values.argmax()]


class AbsorbingChain:
    """A subgenerator, held as its off-diagonal rates and its rates of exit."""

    def __init__(self, moves: SparseRates, exits: Floats, affordable: bool = False) -> None:
        self.moves, self.exits = moves, exits
        factors = eliminate(moves, exits, affordable)
        if factors.pivots[factors.pivots.argmin()] < 1e-280 * max(1, largest(factors.pivots)):
            raise InfiniteAge(OUT_OF_RANGE)
        self.solve = factors.solve


def reachable_part(moves: SparseRates, exits: Floats, start: Floats) -> tuple[SparseRates, Floats]:
    """The chain in which the states that `start` never leads to exit at once, lest one of them be a trap."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    graph = csr_array((moves.rates, moves.targets, moves.first), shape=(len(start),) * 2)
    reached = np.isfinite(dijkstra(graph, indices=np.flatnonzero(start), unweighted=True, min_only=True))
    origins = moves.origins()
    kept = sparse_rates(len(start), origins, moves.targets, moves.rates * reached[origins])
    return kept, np.where(reached, exits, np.abs(exits).max() or 1)
