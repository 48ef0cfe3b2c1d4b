"""The search for growing modes that an iteration near one shift has missed.

Such an iteration finds the eigenvalues nearest to its shift, so a fast oscillation can hide behind
slow decay. The Cayley transform (σ + J)/(σ − J) maps exactly the growing eigenvalues outside the
unit circle, whatever their frequency. A product F of such transforms, with shifts σ from the
slowest rate to the fastest, also maps all plainly decaying ones near 0.

The Arnoldi iteration on F either finds an eigenvalue outside the circle, or shows that there is
none. After m steps from a vector w it has a polynomial p with ‖p(F) w‖ = 1. A mode with the
eigenvalue μ then has at most the amplitude 1/|p(μ)| in w, while white noise gives each about 1.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, Mask
from aggsim.engine.jacobian.banded import Solve
from aggsim.engine.jacobian.krylov import KrylovSolver, NoConvergence
from aggsim.studies.steady.deflation import DeflatedJacobian

# Neighbouring shifts differ by at most this factor. F then shrinks real decaying modes fivefold.
SHIFT_RATIO = 8
# A mode is absent if its amplitude in white noise is below this. An oscillation has two phases, so
# the chance of missing one is the square of this, and F amplifies a real mode by far more.
ABSENT_AMPLITUDE = 0.02
# The Arnoldi iteration gives up after so many steps.
MAX_ARNOLDI_STEPS = 120
# The search ends once it has found so many modes.
MAX_MISSED_MODES = 48
# A Ritz pair with a relative residual below this is taken for a sign of a mode.
DETECTION_RTOL = 1e-2


class MissedModes(NamedTuple):
    """The outcome of the search."""

    basis: Array  # orthonormal rows, which span an invariant subspace together with the known ones
    is_complete: bool  # whether it was shown that no further mode grows


class _CayleyProduct:
    """The product F for the Jacobian with an invariant subspace deflated."""

    def __init__(
        self, jacobian: DeflatedJacobian, known: Array, support: Mask, slowest: float
    ) -> None:
        self._jacobian, self.known, self._support = jacobian, known, support
        # The Jacobian's own estimate is that of the mean state, so a power iteration checks it.
        fastest, vector = jacobian.max_rate / 2, self.white_noise()
        for _ in range(2):
            vector = self.times_jacobian(vector / np.linalg.norm(vector))
        fastest = max(fastest, float(np.linalg.norm(vector)), slowest)
        count = max(1, math.ceil(math.log(fastest / slowest, SHIFT_RATIO)))
        shifts = np.geomspace(fastest, slowest, 2 * count + 1)[1::2].tolist()
        self._factors = [(shift, jacobian.approximate_resolvent(shift)) for shift in shifts]

    def deflate(self, vector: Array) -> Array:
        """Remove the known modes from a vector, and its values outside the support."""
        vector = vector * self._support
        return np.asarray(vector - (self.known @ vector) @ self.known)

    def white_noise(self) -> Array:
        """Return fixed noise. It changes with the known modes, so that a repeated one shows."""
        noise = np.random.RandomState(len(self.known)).standard_normal(self.known.shape[1])
        return self.deflate(np.asarray(noise))

    def times_jacobian(self, vector: Array) -> Array:
        """Return the deflated J times a vector."""
        return self.deflate(self._jacobian.times(vector))

    def times(self, vector: Array, tolerance: float) -> Array:
        """Return F times a vector, with about this absolute error, or raise NoConvergence."""
        for shift, inverse in self._factors:
            vector = 2 * shift * self._solve(shift, inverse, vector, tolerance / shift) - vector
        return self.deflate(vector)

    def _solve(self, shift: float, inverse: Solve, target: Array, tolerance: float) -> Array:
        """Return (shift − J)⁻¹ times a vector, given an approximate `inverse`."""
        guess = self.deflate(inverse(target))
        if self._jacobian.is_dense and self._support.all():
            return guess

        def preconditioned(x: Array) -> Array:
            return self.deflate(inverse(shift * x - self.times_jacobian(x)))

        with contextlib.suppress(NoConvergence):
            return KrylovSolver(len(target)).solve(preconditioned, guess, tolerance)
        # A shift among growing eigenvalues makes the system indefinite, and that solver stalls.
        from scipy.sparse.linalg import LinearOperator, gmres

        operator = LinearOperator((len(target),) * 2, preconditioned, dtype=float)
        found, failure = gmres(operator, guess, rtol=0, atol=tolerance, restart=150, maxiter=2)
        if failure:
            raise NoConvergence
        return np.asarray(found)


def find_missed_modes(
    jacobian: DeflatedJacobian, known: Array, growths: Array, support: Mask, rtol: float
) -> MissedModes:
    """Return the modes that grow, or that decay more slowly than all the known ones that do.

    The rows `known` span eigenvectors with these `growths`, of which the last must be negative.
    Only the unknowns in the `support` are perturbed. The new modes have the accuracy `rtol`.
    """
    known = np.concatenate([jacobian.neutral_modes, known]) * support
    squares, combinations = np.linalg.eigh(known @ known.T)
    is_independent = squares > 1e-10  # the two halves of a conjugate pair repeat each other
    known = (combinations[:, is_independent] / np.sqrt(squares[is_independent])).T @ known
    product = _CayleyProduct(jacobian, known, support, -growths[-1])
    leading = growths[growths < 0][0]
    try:
        while len(product.known) < len(known) + MAX_MISSED_MODES:
            # Mostly there is nothing to find, which solves of low accuracy suffice to show.
            signs = _arnoldi(product, product.white_noise(), leading, None)
            if not len(signs):
                return MissedModes(product.known[len(known) :], True)
            modes = _arnoldi(product, signs.sum(axis=0), leading, rtol)
            product.known = np.concatenate([product.known, modes])
    except NoConvergence:
        pass
    return MissedModes(product.known[len(known) :], False)


def _arnoldi(product: _CayleyProduct, start: Array, leading: float, rtol: float | None) -> Array:
    """Return orthonormal rows that span dominant modes of F, or raise NoConvergence.

    With `rtol` they are that accurate. Without it they are rough, and only those that grow faster
    than at the rate `leading` count: there are no rows if no such mode is present in `start`.
    """
    norm = float(np.linalg.norm(start))
    basis = np.empty((MAX_ARNOLDI_STEPS + 1, len(start)))
    hessenberg = np.zeros((MAX_ARNOLDI_STEPS + 1, MAX_ARNOLDI_STEPS))
    basis[0], amplitude = start / norm, norm
    for m in range(1, MAX_ARNOLDI_STEPS + 1):
        # A mode that is present makes up at least this fraction of the basis, and must survive.
        tolerance = rtol or min(ABSENT_AMPLITUDE / amplitude, DETECTION_RTOL / 3)
        vector = product.times(basis[m - 1], tolerance)
        for _ in range(2):  # the second pass removes the round-off of the first
            hessenberg[:m, m - 1] += (overlaps := basis[:m] @ vector)
            vector -= overlaps @ basis[:m]
        hessenberg[m, m - 1] = length = np.linalg.norm(vector)
        if not 0 < length < np.inf:
            break
        basis[m] = product.deflate(vector / length)
        values, vectors = np.linalg.eig(hessenberg[:m, :m])
        moduli, residuals = np.abs(values), length * np.abs(vectors[-1])
        is_converged = residuals <= (rtol or DETECTION_RTOL) * np.maximum(moduli, 1)
        is_wanted = moduli >= min(moduli.max(), 1)
        if not rtol and moduli.max() < 1:
            amplitude = min(amplitude, norm * _amplitude_bound(values, hessenberg))
            if not is_converged[is_wanted].all() and amplitude > ABSENT_AMPLITUDE:
                continue
            mode = vectors[:, moduli.argmax()]
            parts = (part @ basis[:m] for part in (mode.real, mode.imag))
            if sum(part @ product.times_jacobian(part) for part in parts) < 0.99 * leading:
                if amplitude <= ABSENT_AMPLITUDE:
                    return basis[:0]
                continue
        if is_converged[is_wanted].all():
            kept = is_converged if rtol else is_wanted
            real = np.where(values.imag < 0, vectors.imag, vectors.real)[:, kept]
            return np.asarray(np.linalg.qr(real)[0].T @ basis[:m])
    raise NoConvergence


def _amplitude_bound(ritz_values: Array, hessenberg: Array) -> float:
    """Return the maximum of 1/|p| outside the unit circle, if p has all its roots inside it."""
    angles = np.concatenate([np.linspace(0, np.pi, 64), np.angle(ritz_values)])
    distances = np.abs(np.exp(1j * angles)[:, None] - ritz_values)
    return float(np.prod(hessenberg.diagonal(-1)[: len(ritz_values)] / distances, axis=1).max())
