"""The leading eigenvalues of a steady state, but for the zeros of conservation and sliding.

A small matrix is solved whole. Otherwise Davidson's method grows a subspace by preconditioned
residuals. Unlike the Arnoldi iteration in SciPy it needs no exact solves, finds the repeated
eigenvalues that symmetry makes, and can start from the modes of a nearby state. A fast drift in
an empty region misleads it, and then the Arnoldi iteration takes over.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, by_species, variation
from aggsim.studies.steady.equation import smooth_noise
from aggsim.studies.steady.linear import Linearisation
from aggsim.studies.steady.newton import NotFound

Complex = NDArray[np.complex128]

# A matrix is solved whole up to so many unknowns, or the second number if modes are at hand.
MOST_WHOLE, MOST_WHOLE_WITH_GUESSES = 600, 160
# Differences of the rate leave this share of the fastest rate as noise in every eigenvalue.
NOISE = 1e-10
# Davidson's method ends once no correction would change a mode by more than the first share, or by
# the second for an eigenvalue near 0, whose sign matters. With a matrix, rounds cost little.
ACCURACY, ACCURACY_NEAR_ZERO, ACCURACY_WITH_MATRIX = 3e-5, 1e-6, 1e-8
# It goes on until so many of its eigenvalues decay, up to the most that it can afford.
DECAYING, MOST_MODES = 2, 48
# It gives up after so many rounds. Where the state has empty regions, it succeeds soon or never.
_MOST_ROUNDS, _MOST_ROUNDS_WITH_VOIDS = 120, 20
# A mode belongs to the scheme alone if it has this wiggle, lies where the state is below this share
# of its size, and its two signs cancel down to this share.
_ROUGH, _FAINT, _CANCELS = 0.05, 1e-2, 0.5
# The noise can split a repeated eigenvalue into a pair, whose frequency is below so many times it.
_LEAST_FREQUENCY = 30


class Spectrum(NamedTuple):
    """The leading eigenvalues, fastest growth first, and real modes that span their spaces."""

    values: Complex
    modes: Array  # densities by [mode, species, cell…]
    noise: float  # a growth rate below this cannot be told from 0
    slides: int = 0  # the number of zeros that are left out for sliding

    @property
    def unstable(self) -> int:
        """The number of eigenvalues that grow."""
        return int((self.values.real > self.noise).sum())


def leading(linear: Linearisation, count: int, guesses: Sequence[Array] | Array = ()) -> Spectrum:
    """Return at least `count` eigenvalues, and all that grow. `guesses` are modes to start from."""
    most = MOST_WHOLE_WITH_GUESSES if len(guesses) else MOST_WHOLE
    if linear.is_dense and linear.rho.size <= most:
        values, vectors = _sorted_eig(linear.matrix)
        noise = NOISE * linear.fastest
        wanted = max(count, int((values.real > noise).sum()) + DECAYING) + 2 * DECAYING
        # The last ones are those that have been moved from 0 to −σ.
        kept = _true_ones(linear, vectors[: len(values) - len(linear.held)], wanted)
        values, vectors = values[kept], vectors[kept]
    else:
        values, vectors, noise = _davidson(linear, count, guesses) or _arnoldi(linear, count)
    modes = np.array([linear.densities(vector) for vector in _real_parts(values, vectors)])
    is_real = np.abs(values.imag) <= _LEAST_FREQUENCY * (noise + ACCURACY * np.abs(values) / 3)
    return Spectrum(np.where(is_real, values.real, values), modes, noise, len(linear.slides))


def _sorted_eig(matrix: Array) -> tuple[Complex, Complex]:
    """Return the eigenvalues by falling real part, and the eigenvectors as rows."""
    if not np.isfinite(matrix).all():
        raise NotFound("the rate has no derivative at the steady state")
    values, vectors = np.linalg.eig(matrix)
    order = np.lexsort((-values.imag, -values.real))
    return values[order].astype(complex), vectors.T[order].astype(complex)


def _real_parts(values: Complex, vectors: Complex) -> Array:
    """Return real rows that span the eigenvectors; a conjugate pair gives two."""
    return np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)


def _voids(linear: Linearisation) -> NDArray[np.bool_]:
    """Return where a density that is not 0 everywhere is as good as 0."""
    is_empty = np.abs(linear.rho) < _FAINT * linear.sizes
    is_empty[linear.equation.signed | ~by_species(linear.rho).any(axis=1)] = False
    return is_empty


def _true_ones(
    linear: Linearisation, mixtures: Complex, count: int, basis: Array | None = None
) -> list[int]:
    """Return the indices of the first `count` modes that belong to the model and not to the scheme.

    Where a fast drift leaves a wall, the fourth order has modes that grow. They ripple from cell to
    cell in a region without mass, so a run, which keeps ρ ≥ 0, has none. A species that invades
    does so with one sign. The modes are the `mixtures` of a `basis`, or else they themselves.
    """
    is_empty = _voids(linear)

    def is_true(index: int) -> bool:
        if not is_empty.any():
            return True
        # LAPACK makes an eigenvector's largest entry real, so its real part is a large part of it.
        mode = mixtures[index].real if basis is None else mixtures[index].real @ basis
        mode = mode.reshape(is_empty.shape)
        own = mode[by_species(np.abs(mode)).max(axis=1).argmax()]
        size = float(np.abs(own).sum())
        return not (
            (mode[is_empty] ** 2).sum() > 0.9 * (mode**2).sum()
            and abs(own.sum()) < _CANCELS * size
            and max(variation(own, 4, axis) for axis in range(own.ndim)) > 16 * _ROUGH * size
        )

    return list(itertools.islice(filter(is_true, range(len(mixtures))), count))


class _Subspace:
    """An orthonormal basis of perturbations that keep the masses, and J times each."""

    def __init__(self, linear: Linearisation) -> None:
        self._linear = linear
        self.basis, self.images = np.zeros((2, 0, linear.rho.size))

    def extend(self, vectors: Array) -> int:
        """Add what is new in some rows, and return the number of directions gained."""
        lengths = np.linalg.norm(vectors, axis=1)
        vectors = vectors[lengths > 0] / lengths[lengths > 0, None]
        for _ in range(2):  # the second pass removes the round-off of the first
            vectors = self._linear.free(vectors - (vectors @ self.basis.T) @ self.basis)
            squares, mixtures = np.linalg.eigh(vectors @ vectors.T)
            is_new = squares > 1e-12
            vectors = (mixtures[:, is_new] / np.sqrt(squares[is_new])).T @ vectors
        if len(vectors):
            images = self._linear.free(np.array([self._linear.times(one) for one in vectors]))
            self.basis = np.concatenate([self.basis, vectors])
            self.images = np.concatenate([self.images, images])
        return len(vectors)

    def shrink(self, mixtures: Array) -> None:
        """Keep only the span of some combinations of the basis."""
        kept = np.linalg.qr(mixtures.T)[0].T
        self.basis, self.images = kept @ self.basis, kept @ self.images


def _davidson(
    linear: Linearisation, count: int, guesses: Sequence[Array] | Array
) -> tuple[Complex, Complex, float] | None:
    """Return the leading eigenvalues, their eigenvectors as rows and their noise, or None."""
    space, shape = _Subspace(linear), linear.rho.shape

    def add_starts(number: int) -> None:
        """Add random modes, and the waves that would grow on a uniform state."""
        starts = list(smooth_noise(shape, number, len(space.basis)) * (linear.rho + linear.sizes))
        if not linear.is_dense:
            starts += linear.approximation.fastest_waves(number + 2)
        space.extend(np.array([linear.flat(one) for one in starts]))

    if len(guesses):
        space.extend(np.array([linear.flat(one) for one in guesses]))
    add_starts(2 if len(guesses) else count)
    accuracy = ACCURACY_WITH_MATRIX if linear.is_dense else ACCURACY_NEAR_ZERO
    shift, wanted, inverse = 0.0, count, None
    has_voids = bool(_voids(linear).any())
    for _ in range(_MOST_ROUNDS_WITH_VOIDS if has_voids else _MOST_ROUNDS):
        values, mixtures = _sorted_eig(space.basis @ space.images.T)
        kept = _true_ones(linear, mixtures, 2 * wanted + 6, space.basis)
        values, mixtures = values[kept], mixtures[kept]
        noise = NOISE * linear.fastest + 3 * accuracy * shift
        growing = int((values.real > noise).sum())
        if wanted < min(growing + DECAYING, MOST_MODES):
            # A repeated eigenvalue shows only as often as there have been starts for it.
            wanted = min(growing + DECAYING, MOST_MODES)
            add_starts(wanted)
            continue
        found = min(len(values), wanted + int(values[:wanted][-1].imag > 0))  # pairs stay whole
        # The best shift lies to the right of the wanted eigenvalues by about their spread.
        spread = float(np.abs(values[: found + DECAYING] - values[0].real).max())
        best = max(values[0].real, 0) + max(spread, abs(values[0]), 1e3 * NOISE * linear.fastest)
        if inverse is None or not best / 2 < shift < 4 * best:
            shift, inverse = best, linear.inverse(best)
        own, parts = values[:found], mixtures[:found]
        residuals = _real_parts(own, parts) @ space.images
        residuals -= _real_parts(own, own[:, None] * parts) @ space.basis
        corrections = linear.free(np.array([inverse(one) for one in residuals]))
        allowed = accuracy * np.maximum(1, ACCURACY / ACCURACY_NEAR_ZERO * np.abs(own) / shift)
        is_open = np.linalg.norm(corrections, axis=1) > allowed + NOISE * linear.fastest / shift
        if len(space.basis) > 5 * found + 10 and is_open.any():
            space.shrink(_real_parts(values, mixtures)[: 2 * found + 4])
        elif not (is_open.any() and space.extend(corrections[is_open])):
            return own, parts.real @ space.basis + 1j * (parts.imag @ space.basis), noise
    return None


def _arnoldi(linear: Linearisation, count: int) -> tuple[Complex, Complex, float]:
    """Return what `_davidson` does, from the largest eigenvalues of (shift − J)⁻¹."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size = linear.rho.size
    shift = 1e-3 * linear.fastest if linear.is_dense else linear.approximation.slow
    inverse = LinearOperator((size, size), linear.resolvent(shift, ACCURACY_NEAR_ZERO), dtype=float)
    start = linear.free(linear.flat(smooth_noise(linear.rho.shape, 1)[0] * linear.rho))
    wanted = count + 2 * DECAYING
    while True:
        try:
            inverses, vectors = eigs(inverse, wanted, v0=start, tol=ACCURACY / 10, maxiter=50)
        except ArpackError:
            raise NotFound("the eigenvalues of the steady state could not be found") from None
        values, noise = shift - 1 / inverses, NOISE * linear.fastest + ACCURACY * shift
        growing = int((values.real > noise).sum())
        if growing + 2 * DECAYING <= wanted or wanted >= MOST_MODES:
            break
        wanted *= 2
    order = np.lexsort((-values.imag, -values.real))
    # Each vector is turned so that its largest entry is real, as those from LAPACK are.
    rows = np.array([one / one[np.abs(one).argmax()] for one in vectors.T[order]])
    kept = _true_ones(linear, rows, max(count + 1, growing + DECAYING))
    return values[order][kept], rows[kept], noise
