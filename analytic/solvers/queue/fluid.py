"""The stationary distribution of a Markov fluid queue, GMFQ(Q, Q̃, R). Nothing here is specific to the age.

The state is a level x ≥ 0 and one of n phases. The phase is a Markov chain with the generator Q while the level is
positive, and Q̃ while it is zero. In phase i the level changes at the drift rᵢ ≠ 0, but never falls below zero.
R = diag(r), and b of the drifts are positive.

Let the row f(x) be the joint density of level and phase, and the row c the probability mass at level zero. They satisfy

    f′(x)·R = f(x)·Q,    f(0)·R = c·Q̃,    ∫ f(x)·1 dx + c·1 = 1,

and cᵢ = 0 where rᵢ > 0. The solution is f(x) = g·exp(Ax)·H, with g of size b, A of size b × b and H of size b × n.

1. The rows of H span the stable left invariant subspace of Q·R⁻¹, so that H·Q·R⁻¹ = A·H.
2. The boundary equations and the normalisation are then a linear system for g and c.

This is Algorithm 1 of the paper by Akar, Doğan and Atay, whose Lemma 2 and Theorem 1 are also used here.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from analytic import validation
from analytic.arrays import Floats
from analytic.distributions.matrix_exponential import MatrixExponential, exponential_of
from analytic.markov.chains import closed_classes, stationary
from analytic.validation import ROUNDING


def solve_fluid(generator: ArrayLike, boundary: ArrayLike, drifts: ArrayLike) -> "FluidSolution":
    """The stationary distribution of a Markov fluid queue with an unlimited buffer.

    A Markov chain, the phase, sets the rate at which a level rises or falls. The level never falls below zero. The
    method is Algorithm 1 of Akar, Doğan and Atay.

    Args:
        generator: Q, the generator of the phase while the level is positive.
        boundary: Q̃, its generator while the level is zero. Only the rows of negative drift are used.
        drifts: The non-zero drift of each phase, with signs in any order, as a vector or as the diagonal matrix R.

    Returns:
        The joint distribution of level and phase: `g`, `A`, `H` and `c`, with the methods `density`, `level` and
        `level_before`.

    Raises:
        ValueError: A matrix is not a generator, a drift is zero, the queue is unstable, or its stationary distribution
            is not unique.

    Examples:
        An on-off source fills the buffer in phase 0, and lets it drain in phase 1:

        >>> Q = [[-2, 2], [1, -1]]
        >>> fluid = solve_fluid(Q, Q, [1, -1])
        >>> round(fluid.level().mean(), 4), round(fluid.level().sf(2), 4)
        (0.6667, 0.0902)
    """
    r = _drifts(drifts)
    Q, Q_tilde = _generator("generator", generator, r != 0), _generator("boundary", boundary, r < 0)
    for members in closed_classes(Q):
        if (drift := stationary(Q[np.ix_(members, members)]) @ r[members]) > -1e-14 * np.abs(r[members]).max():
            raise ValueError(f"the fluid queue is unstable: its mean drift is {drift:.3g}, and must be negative")
    return steady_state(Q, Q_tilde, r)


@dataclass(frozen=True, eq=False)
class FluidSolution:
    """The stationary distribution of a Markov fluid queue, as `solve_fluid` returns it.

    The joint density of level and phase is g·exp(Ax)·H. There are n phases, numbered from 0 in the order given, and b
    of them have a positive drift. g, A and H are unique only up to a change of basis.

    Attributes:
        g: A vector of size b.
        A: A b × b matrix whose eigenvalues have negative real parts.
        H: A b × n matrix.
        c: For each phase, the probability of being in it at level zero.
        Q: The generator of the phase while the level is positive.

    Examples:
        >>> Q = [[-2, 2], [1, -1]]
        >>> fluid = solve_fluid(Q, Q, [1, -1])
        >>> fluid.A.round(6).tolist(), fluid.c.round(4).tolist()
        ([[-1.0]], [0.0, 0.3333])
    """

    g: Floats
    A: Floats
    H: Floats
    c: Floats
    Q: Floats

    def density(self, x: ArrayLike) -> Floats:
        """The joint density of level and phase, without the mass `c` at level zero.

        Args:
            x: A level, or an array of levels. Below zero the density is 0.

        Returns:
            An array of the shape of `x`, with a further last axis for the phase.

        Examples:
            >>> Q = [[-2, 2], [1, -1]]
            >>> fluid = solve_fluid(Q, Q, [1, -1])
            >>> fluid.density(1).round(4).tolist()
            [0.1226, 0.1226]
        """
        levels = validation.points(x)
        values = exponential_of(self.g, self.A, self.H).at(np.maximum(levels, 0).ravel()).T
        return values.reshape(*levels.shape, -1) * (levels >= 0)[..., None]

    def level(self, phases: Sequence[int] | None = None) -> MatrixExponential:
        """The distribution of the level, given that the phase is in a set.

        Args:
            phases: The numbers of the phases in the set. By default all.

        Returns:
            A matrix-exponential distribution, which includes the atom at zero.

        Examples:
            >>> Q = [[-2, 2], [1, -1]]
            >>> fluid = solve_fluid(Q, Q, [1, -1])
            >>> round(fluid.level().cdf(0), 4), round(fluid.level([1]).mean(), 4)
            (0.3333, 0.5)
        """
        selected = slice(None) if phases is None else list(phases)
        return MatrixExponential(self.g, self.A, self.H[:, selected].sum(axis=1), float(self.c[selected].sum()))

    def level_before(self, origins: Sequence[int], targets: Sequence[int]) -> MatrixExponential:
        """The distribution of the level just before a transition from one set of phases to another.

        Its density is proportional to Σ fᵢ(x)·Qᵢⱼ over the origins i and the targets j (the paper's Theorem 1).

        Args:
            origins: The phases that the transition leaves. They must have no mass at level zero.
            targets: The phases that it enters. None may be an origin.

        Returns:
            A matrix-exponential distribution.

        Raises:
            ValueError: The sets overlap, an origin has mass at zero, or no such transition exists.

        Examples:
            The level at the end of a rise:

            >>> Q = [[-2, 2], [1, -1]]
            >>> fluid = solve_fluid(Q, Q, [1, -1])
            >>> round(fluid.level_before([0], [1]).mean(), 4)
            1.0
        """
        origins, targets = list(origins), list(targets)
        if set(origins) & set(targets) or (self.c[origins] > ROUNDING).any():
            raise ValueError("the origins must have no mass at level zero, and must not be among the targets")
        eta = self.Q[np.ix_(origins, targets)].sum(axis=1)
        if not eta.any():
            raise ValueError("no transition leads from the origins to the targets")
        return MatrixExponential(self.g, self.A, self.H[:, origins] @ eta)


def steady_state(Q: Floats, Q_tilde: Floats, r: Floats) -> FluidSolution:
    """Algorithm 1 without input checks, so that Q may have matrix-exponential blocks, with entries of any sign."""
    falling, b = r < 0, int(np.count_nonzero(r > 0))

    A, H = _stable_part(Q / r, r, b)

    # Step 2. The boundary equations sum to zero, so the normalisation replaces the last one.
    system = np.vstack([H * r, -Q_tilde[falling]])
    system[:, -1] = np.concatenate([-np.linalg.solve(A, H.sum(axis=1)), np.ones(len(r) - b)])
    try:
        unknowns = np.linalg.solve(system.T, np.eye(len(r))[-1])
    except np.linalg.LinAlgError:
        raise ValueError("the fluid queue has no unique stationary distribution: it depends on the start") from None

    c = np.zeros(len(r))
    c[falling] = unknowns[b:]
    return FluidSolution(unknowns[:b], A, H, c, Q)


def _stable_part(QR: Floats, r: Floats, b: int) -> tuple[Floats, Floats]:
    """Step 1: A and H, with H·Q·R⁻¹ = A·H.

    R·1 is a null vector of Q·R⁻¹, so the Householder reflection of Lemma 2 deflates the zero eigenvalue exactly,
    whatever sign rounding would have given it. With one negative drift, the remaining block is A. With more, the
    ordered real Schur form of that block puts its b leftmost eigenvalues last.
    """
    from scipy.linalg import lapack, schur

    u = r.copy()
    norm = np.linalg.norm(r)
    u[0] -= norm if r[0] < 0.9 * norm else -norm  # the paper's sign, unless that would cause cancellation
    w = 2 * u / (u @ u)
    reflected = QR - np.outer(w, u @ QR)
    A, H = (reflected - np.outer(reflected @ u, w))[1:, 1:], (np.eye(len(r)) - np.outer(w, u))[1:]
    if b in (0, len(A)):
        return A[:b, :b], H[:b]
    T, P = schur(A)
    anti_stable = T.diagonal() > np.sort(T.diagonal())[b - 1]
    T, P, *_, failed = lapack.dtrsen(anti_stable, T, P, job="N")
    if failed or anti_stable.sum() != len(A) - b:
        raise ValueError("rounding has mixed the stable eigenvalues of the fluid queue with the others")
    return T[-b:, -b:], P.T[-b:] @ H


def _drifts(drifts: ArrayLike) -> Floats:
    r = validation.array("drifts", drifts, 2 if np.ndim(drifts) == 2 else 1)
    if r.ndim == 2:
        if (r != np.diag(r.diagonal())).any():
            raise ValueError("a matrix of drifts must be diagonal")
        r = r.diagonal().copy()
    if not r.all():
        raise ValueError(f"every drift must be non-zero, but that of phase {np.abs(r).argmin()} is zero")
    return r


def _generator(name: str, matrix: ArrayLike, used: np.ndarray) -> Floats:
    """Checks the rows that are `used`."""
    Q = validation.array(name, matrix, 2)
    if len(Q) != len(used):
        raise ValueError(f"{name} has {len(Q)} rows, but there are {len(used)} drifts")
    if (wrong := used & (np.abs(Q.sum(axis=1)) > ROUNDING * np.abs(Q).sum(axis=1))).any():
        raise ValueError(f"{name} is not a generator: row {wrong.argmax()} does not sum to 0")
    if (wrong := used & (Q - np.diag(Q.diagonal()) < 0).any(axis=1)).any():
        raise ValueError(f"{name} is not a generator: row {wrong.argmax()} has a negative entry off the diagonal")
    return Q
