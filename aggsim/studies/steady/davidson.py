"""The eigenvalues of a large Jacobian that are nearest to a shift on the right of 0.

Davidson's method grows a subspace by preconditioned residuals. Unlike the Arnoldi iteration in
SciPy it needs no exact solves, finds the repeated eigenvalues that symmetry makes, and can start
from the modes of a nearby state. A fast drift in an empty region misleads it, and then the Arnoldi
iteration takes over.
"""

from collections.abc import Sequence

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.generic_states import smooth_perturbations
from aggsim.studies.newton import NewtonFailure
from aggsim.studies.steady.deflation import DeflatedJacobian
from aggsim.studies.steady.modes import (
    ComplexArray,
    empty_cells,
    physical_modes,
    real_basis,
    sorted_eig,
)

# Finite differences leave this fraction of the fastest rate as noise in every eigenvalue.
EIGENVALUE_NOISE = 1e-10
# Davidson's method ends once no correction would change a mode by more than this fraction.
EIGENVECTOR_RTOL = 3e-5
# The tolerance is tighter for an eigenvalue near 0, whose sign matters.
EIGENVECTOR_RTOL_NEAR_ZERO = 1e-6
# It is tighter still with a dense matrix, where iterations cost little.
EIGENVECTOR_RTOL_DENSE = 1e-8
# Eigenvalues are sought until so many of them decay.
MIN_DECAYING_MODES = 2
# An iterative method seeks at most so many eigenvalues.
MAX_ITERATED_MODES = 48
# Davidson's method gives up after so many iterations.
MAX_DAVIDSON_ITERATIONS = 120
# Where the state has empty regions, it succeeds within so many iterations or never.
MAX_DAVIDSON_ITERATIONS_IN_VACUUM = 20


def nearest_eigenpairs(
    jacobian: DeflatedJacobian, count: int, guesses: Sequence[Array] | Array
) -> tuple[ComplexArray, ComplexArray, float]:
    """Return `count` eigenvalues or more, their eigenvectors as rows, and their noise."""
    return _davidson(jacobian, count, guesses) or _arnoldi(jacobian, count)


def tightest_rtol(jacobian: DeflatedJacobian) -> float:
    """Return the tolerance for a mode whose growth rate may be near 0."""
    return EIGENVECTOR_RTOL_DENSE if jacobian.is_dense else EIGENVECTOR_RTOL_NEAR_ZERO


class SearchSpace:
    """Davidson's orthonormal basis of deflated vectors, and the deflated J times each."""

    def __init__(self, jacobian: DeflatedJacobian) -> None:
        self._jacobian = jacobian
        self.basis, self.images = np.zeros((2, 0, jacobian.rho.size))

    def extend(self, vectors: Array) -> int:
        """Add what is new in some rows, and return the number of directions gained."""
        jacobian, norms = self._jacobian, np.linalg.norm(vectors, axis=1)
        vectors = vectors[norms > 0] / norms[norms > 0, None]
        for _ in range(2):  # the second pass removes the round-off of the first
            vectors = jacobian.deflate(vectors - (vectors @ self.basis.T) @ self.basis)
            squares, combinations = np.linalg.eigh(vectors @ vectors.T)
            is_new = squares > 1e-12
            vectors = (combinations[:, is_new] / np.sqrt(squares[is_new])).T @ vectors
        if len(vectors):
            images = jacobian.deflate(np.array([jacobian.times(one) for one in vectors]))
            self.basis = np.concatenate([self.basis, vectors])
            self.images = np.concatenate([self.images, images])
        return len(vectors)

    def add_starting_vectors(self, count: int) -> None:
        """Add generic perturbations, and the Fourier modes that would grow on a uniform state."""
        jacobian, seed = self._jacobian, len(self.basis)
        generic = smooth_perturbations(jacobian.mesh, len(jacobian.rho), count, seed)
        starts = list(generic * (jacobian.rho + jacobian.scales))
        if not jacobian.is_dense:
            starts += jacobian.preconditioner.fastest_growing_modes(count + 2)
        self.extend(np.array([jacobian.to_vector(one) for one in starts]))

    def restart(self, combinations: Array) -> None:
        """Keep only the span of some combinations of the basis."""
        kept = np.linalg.qr(combinations.T)[0].T
        self.basis, self.images = kept @ self.basis, kept @ self.images


def _davidson(
    jacobian: DeflatedJacobian, count: int, guesses: Sequence[Array] | Array
) -> tuple[ComplexArray, ComplexArray, float] | None:
    """Return the leading eigenvalues, their eigenvectors as rows and their noise, or None."""
    space, base_noise = SearchSpace(jacobian), EIGENVALUE_NOISE * jacobian.max_rate
    if len(guesses):
        space.extend(np.array([jacobian.to_vector(one) for one in guesses]))
    space.add_starting_vectors(2 if len(guesses) else count)
    rtol = tightest_rtol(jacobian)
    shift, wanted, inverse, has_vacuum = 0.0, count, None, empty_cells(jacobian).any()
    for _ in range(MAX_DAVIDSON_ITERATIONS_IN_VACUUM if has_vacuum else MAX_DAVIDSON_ITERATIONS):
        values, ritz_vectors = sorted_eig(space.basis @ space.images.T)
        kept = physical_modes(jacobian, ritz_vectors, 2 * wanted + 6, space.basis)
        values, ritz_vectors = values[kept], ritz_vectors[kept]
        noise = base_noise + 3 * rtol * shift
        needed = min(int((values.real > -noise).sum()) + MIN_DECAYING_MODES, MAX_ITERATED_MODES)
        if wanted < needed:
            # A repeated eigenvalue shows only as often as there have been starts for it.
            space.add_starting_vectors(wanted := needed)
            continue
        found = min(len(values), wanted + int(values[:wanted][-1].imag > 0))  # pairs stay whole
        # The best shift lies to the right of the wanted eigenvalues by about their spread.
        spread = float(np.abs(values[: found + MIN_DECAYING_MODES] - values[0].real).max())
        best = max(values[0].real, 0) + max(spread, abs(values[0]), 1e3 * base_noise)
        if inverse is None or not best / 2 < shift < 4 * best:
            shift, inverse = best, jacobian.approximate_resolvent(best)
        leading, vectors = values[:found], ritz_vectors[:found]
        residuals = real_basis(leading, vectors) @ space.images
        residuals -= real_basis(leading, leading[:, None] * vectors) @ space.basis
        corrections = jacobian.deflate(np.array([inverse(one) for one in residuals]))
        slack = EIGENVECTOR_RTOL / EIGENVECTOR_RTOL_NEAR_ZERO * np.abs(leading) / shift
        allowed = rtol * np.maximum(1, slack) + base_noise / shift
        unconverged = corrections[np.linalg.norm(corrections, axis=1) > allowed]
        if len(unconverged) and len(space.basis) > 5 * found + 10:
            space.restart(real_basis(values, ritz_vectors)[: 2 * found + 4])
        elif not (len(unconverged) and space.extend(unconverged)):
            return leading, vectors.real @ space.basis + 1j * (vectors.imag @ space.basis), noise
    return None


def _arnoldi(jacobian: DeflatedJacobian, count: int) -> tuple[ComplexArray, ComplexArray, float]:
    """Return the leading eigenvalues, eigenvectors and noise, by shift-and-invert Arnoldi."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    rho, wanted = jacobian.rho, count + 2 * MIN_DECAYING_MODES
    shift = 1e-3 * jacobian.max_rate if jacobian.is_dense else jacobian.preconditioner.slow_rate
    resolvent = jacobian.resolvent(shift, EIGENVECTOR_RTOL_NEAR_ZERO)
    operator = LinearOperator((rho.size, rho.size), resolvent, dtype=float)
    generic = smooth_perturbations(jacobian.mesh, len(rho), 1)[0] * rho
    start = jacobian.deflate(jacobian.to_vector(generic))
    noise = EIGENVALUE_NOISE * jacobian.max_rate + EIGENVECTOR_RTOL * shift
    while True:
        try:
            found, vectors = eigs(operator, wanted, v0=start, tol=EIGENVECTOR_RTOL / 10, maxiter=50)
        except ArpackError:
            raise NewtonFailure("the eigenvalues of the steady state could not be found") from None
        values = shift - 1 / found
        growing = int((values.real > noise).sum())
        if growing + 2 * MIN_DECAYING_MODES <= wanted or wanted >= MAX_ITERATED_MODES:
            break
        wanted *= 2
    order = np.lexsort((-values.imag, -values.real))
    # Each vector is rotated so that its largest entry is real, as those from LAPACK are.
    rows = np.array([one / one[np.abs(one).argmax()] for one in vectors.T[order]])
    kept = physical_modes(jacobian, rows, max(count + 1, growing + MIN_DECAYING_MODES))
    return values[order][kept], rows[kept], noise
