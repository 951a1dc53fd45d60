"""The steady state of a Markov fluid queue, GMFQ(Q, Q̃, R). Nothing here knows of the age of information.

The phase moves by the generator Q while the level is positive and by Q̃ while it is zero, and the level changes at
the phase's drift. Of the n phases, b have a positive drift. The joint density of level and phase is g·exp(Ax)·H, with
g of size b, A b × b and H b × n, and c is the mass at level zero.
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


@dataclass(frozen=True, eq=False)
class FluidSolution:
    """The paper's g, A, H and c, with the phases in the caller's order."""

    g: Floats
    A: Floats
    H: Floats
    c: Floats
    Q: Floats

    def density(self, x: ArrayLike) -> Floats:
        """The joint density at levels x > 0. The last axis is the phase."""
        levels = validation.points(x)
        values = exponential_of(self.g, self.A, self.H).at(np.maximum(levels, 0).ravel()).T
        return values.reshape(*levels.shape, -1) * (levels >= 0)[..., None]

    def level(self, phases: Sequence[int] | None = None) -> MatrixExponential:
        """The level's distribution, given that the phase is one of `phases` (by default any)."""
        chosen = slice(None) if phases is None else list(phases)
        return MatrixExponential(self.g, self.A, self.H[:, chosen].sum(axis=1), float(self.c[chosen].sum()))

    def level_before(self, origins: Sequence[int], targets: Sequence[int]) -> MatrixExponential:
        """Theorem 1: the level just before a jump from one of `origins`, which hold no mass at zero, to `targets`."""
        origins, targets = list(origins), list(targets)
        if set(origins) & set(targets) or (self.c[origins] > ROUNDING).any():
            raise ValueError("the origins must hold no mass at level zero, and must not be among the targets")
        eta = self.Q[np.ix_(origins, targets)].sum(axis=1)
        if not eta.any():
            raise ValueError("no transition leads from the origins to the targets")
        return MatrixExponential(self.g, self.A, self.H[:, origins] @ eta)


def solve_fluid(generator: ArrayLike, boundary: ArrayLike, drifts: ArrayLike) -> FluidSolution:
    """Algorithm 1 of the paper.

    Args:
        generator: Q, which moves the phase while the level is positive.
        boundary: Q̃, which moves it while the level is zero. Only its rows of negative drift are used.
        drifts: The non-zero drift of each phase, in any order, as a vector or as the diagonal matrix R.

    Raises:
        ValueError: A matrix is no generator, a drift is zero, or the queue is unstable.
    """
    r = _drifts(drifts)
    Q, Q_tilde = _generator("generator", generator, r != 0), _generator("boundary", boundary, r < 0)
    for members in closed_classes(Q):
        if (drift := stationary(Q[np.ix_(members, members)]) @ r[members]) > -1e-14 * np.abs(r[members]).max():
            raise ValueError(f"the fluid queue is unstable: its mean drift is {drift:.3g}, and must be negative")
    return steady_state(Q, Q_tilde, r)


def steady_state(Q: Floats, Q_tilde: Floats, r: Floats) -> FluidSolution:
    """Algorithm 1 without checks of its input, so that blocks of Q may be matrix-exponential, of any sign."""
    falling, b = r < 0, int(np.count_nonzero(r > 0))

    A, H = _stable_part(Q / r, r, b)

    # Step 2. The balance equations sum to zero, so the last one gives its place to the normalisation.
    system = np.vstack([H * r, -Q_tilde[falling]])
    system[:, -1] = np.concatenate([-np.linalg.solve(A, H.sum(axis=1)), np.ones(len(r) - b)])
    try:
        unknowns = np.linalg.solve(system.T, np.eye(len(r))[-1])
    except np.linalg.LinAlgError:
        raise ValueError("the fluid queue has no single steady state: where it settles depends on its start") from None

    c = np.zeros(len(r))
    c[falling] = unknowns[b:]
    return FluidSolution(unknowns[:b], A, H, c, Q)


def _stable_part(QR: Floats, r: Floats, b: int) -> tuple[Floats, Floats]:
    """Step 1: A and H, with H·Q·R⁻¹ = A·H.

    R·1 is a null vector of Q·R⁻¹, so Lemma 2's reflection moves the zero eigenvalue to the anti-stable block exactly,
    whatever sign rounding would have given it. With one negative drift the rest is stable, and that is all. Otherwise
    the ordered Schur form of the rest puts its b leftmost eigenvalues last.
    """
    from scipy.linalg import lapack, schur

    u = r.copy()
    norm = np.linalg.norm(r)
    u[0] -= norm if r[0] < 0.9 * norm else -norm  # the other sign only where the paper's would cancel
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
    Q = validation.array(name, matrix, 2)
    if len(Q) != len(used):
        raise ValueError(f"{name} has {len(Q)} rows, but there are {len(used)} drifts")
    if (wrong := used & (np.abs(Q.sum(axis=1)) > ROUNDING * np.abs(Q).sum(axis=1))).any():
        raise ValueError(f"{name} is no generator: row {wrong.argmax()} does not sum to 0")
    if (wrong := used & (Q - np.diag(Q.diagonal()) < 0).any(axis=1)).any():
        raise ValueError(f"{name} is no generator: row {wrong.argmax()} has a negative entry off the diagonal")
    return Q
