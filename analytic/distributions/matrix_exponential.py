"""Matrix-exponential distributions: densities g·exp(Ax)·h, as for phase types, but with entries of either sign.

Lemma 1 is that of the paper by Akar, Doğan and Atay.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import Floats
from analytic.distributions.exact import ExactDistribution
from analytic.markov.transient import Squaring


class MatrixExponential(ExactDistribution):
    """A matrix-exponential distribution, with the density g·exp(Ax)·h at x > 0. `matrix_exponential` builds one.

    Attributes:
        g: The row vector, scaled so that the total probability is 1.
        A: The matrix, whose eigenvalues have negative real parts.
        h: The column vector.
        atom: P(X = 0).
    """

    def __init__(self, g: ArrayLike, A: ArrayLike, h: ArrayLike, atom: float = 0.0) -> None:
        from scipy.linalg import lu_factor, lu_solve

        self.A, self.h = np.asarray(A, dtype=float), np.asarray(h, dtype=float)
        self._factors = lu_factor(-self.A)
        self._v = lu_solve(self._factors, self.h)
        total = float(np.asarray(g) @ self._v) + atom
        if total == 0 or not np.isfinite(total):
            raise ValueError("the density has no finite, non-zero mass")
        self.g, self.atom = np.asarray(g) / total, atom / total

    def representation(self) -> tuple[Floats, Floats]:
        """The same distribution in the form of a phase type, as in Lemma 1 of the paper.

        Returns:
            The vector σ and the matrix S for which the density is −σ·exp(Sx)·S·1. Their entries may have either sign.

        Examples:
            >>> sigma, S = matrix_exponential([1], [[-2]], [1]).representation()
            >>> sigma.tolist(), S.tolist()
            ([1.0], [[-2.0]])
        """
        # The lemma needs a matrix M with M·1 = v = −A⁻¹h. The paper's has v on its diagonal, and is nearly singular
        # where an entry of v is zero but for rounding. This one has v's largest entry all along its diagonal, and
        # makes up the rest in that entry's column.
        v = self._v
        k = np.abs(v).argmax()
        M = v[k] * np.eye(len(v))
        M[:, k] += v - v[k]
        return self.g @ M, np.linalg.solve(M, self.A @ M)

    def moment_ratios(self, order: int) -> list[float]:
        from scipy.linalg import lu_solve

        ratios, vector = [], self._v
        for k in range(1, order + 1):
            vector = k * lu_solve(self._factors, vector)
            ratios.append(float(self.g @ vector))
            vector = vector / (ratios[-1] or 1)
        return ratios

    def curves(self, x: Floats) -> Floats:
        tail, density = self._exponential.at(x)
        return np.array([np.where(x == 0, self.atom, 1 - tail), tail, density])

    @cached_property
    def _exponential(self) -> Squaring:
        return exponential_of(self.g, self.A, np.column_stack([self._v, self.h]))


def matrix_exponential(g: ArrayLike, A: ArrayLike, h: ArrayLike, atom: float = 0.0) -> MatrixExponential:
    """The distribution with density proportional to g·exp(Ax)·h + atom·δ(x).

    That this is never negative is not checked. The result cannot be used as a time in a queue.

    Args:
        g: A row vector.
        A: A square matrix. Every eigenvalue must have a negative real part.
        h: A column vector, given as a flat list.
        atom: The mass at zero, on the same scale as the integral of g·exp(Ax)·h.

    Returns:
        An exact distribution, scaled to total probability 1. Its `representation()` is the pair (σ, S) of Lemma 1.

    Raises:
        ValueError: If the sizes differ, A is not stable, or the total mass is zero.

    Examples:
        >>> time = matrix_exponential([1, 0], [[-1, 1], [0, -1]], [0, 1])  # the density is x·exp(−x)
        >>> round(time.mean(), 6), round(time.pdf(1), 4)
        (2.0, 0.3679)
    """
    row, matrix, column = validation.array("g", g, 1), validation.array("A", A, 2), validation.array("h", h, 1)
    if not len(row) == len(matrix) == len(column):
        raise ValueError("g, A and h must be of one size")
    if np.linalg.eigvals(matrix).real.max() >= 0:
        raise ValueError("A must be stable: every eigenvalue needs a negative real part")
    return MatrixExponential(row, matrix, column, validation.non_negative("atom", atom))


def exponential_of(start: Floats, matrix: Floats, columns: Floats) -> Squaring:
    """start · exp(matrix·x) · columns for any real matrix, by scaling and squaring."""
    rate = float(np.abs(matrix).sum(axis=1).max(initial=0)) or 1.0
    return Squaring(start, np.eye(len(matrix)) + matrix / rate, rate, columns, stochastic=False)
