"""The rightmost eigenvalues of a steady state, apart from the zeros of its neutral modes.

A small matrix gets a dense solve. Otherwise `davidson` finds the eigenvalues near 0, and `cayley`
searches the rest of the right half-plane.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.studies.steady import davidson
from aggsim.studies.steady.cayley import find_missed_modes
from aggsim.studies.steady.davidson import EIGENVALUE_NOISE, EIGENVECTOR_RTOL, MIN_DECAYING_MODES
from aggsim.studies.steady.deflation import DeflatedJacobian
from aggsim.studies.steady.modes import (
    ComplexArray,
    physical_modes,
    real_basis,
    sorted_eig,
    unresolved_tails,
)

# A dense solve finds all eigenvalues for up to so many unknowns.
MAX_DENSE_EIG_UNKNOWNS = 600
# That limit is lower given the modes of a nearby state, as Davidson's method is then quick.
MAX_DENSE_EIG_UNKNOWNS_WITH_GUESSES = 160
# It is lower still in 2D and 3D, where each column of the matrix costs an evaluation of the rate.
MAX_DENSE_EIG_UNKNOWNS_BY_PRODUCTS = 100
# It is higher where the iterative methods may have missed a mode; a solve then takes seconds.
MAX_DENSE_EIG_UNKNOWNS_AS_LAST_RESORT = 1000
# Noise can split a repeated eigenvalue into a pair, whose frequency is below so many times it.
MAX_NOISE_SPLITTING = 30


class Eigenpairs(NamedTuple):
    """The leading eigenvalues, fastest growth first, and real modes that span their eigenspaces."""

    values: ComplexArray
    modes: Array  # densities by [mode, species, cell…]
    noise: float  # a growth rate below this cannot be distinguished from 0
    translations: int = 0  # the number of zeros that are left out for translation modes
    is_complete: bool = True  # whether it was shown that no other eigenvalue grows

    @property
    def growing(self) -> int:
        """The number of eigenvalues that grow."""
        return int((self.values.real > self.noise).sum())

    @property
    def stable(self) -> bool | None:
        """Whether no eigenvalue grows on this mesh, or None if that is not known."""
        return False if self.growing else self.is_complete or None


def leading_eigenpairs(
    jacobian: DeflatedJacobian,
    count: int,
    guesses: Sequence[Array] | Array = (),
    nearest_only: bool = False,
) -> Eigenpairs:
    """Return at least `count` eigenvalues, and all that grow. `guesses` are modes to start from.

    With `nearest_only`, a large problem is spared the search for modes far from 0.
    """
    limit = MAX_DENSE_EIG_UNKNOWNS_WITH_GUESSES if len(guesses) else MAX_DENSE_EIG_UNKNOWNS
    if jacobian.rho.size <= (limit if jacobian.is_dense else MAX_DENSE_EIG_UNKNOWNS_BY_PRODUCTS):
        return _full_spectrum(jacobian, count)
    nearest = davidson.nearest_eigenpairs(jacobian, count, guesses)
    if nearest_only:
        return _as_eigenpairs(jacobian, *nearest, is_complete=False)
    found = _with_missed_modes(jacobian, *nearest)
    if not found.is_complete and jacobian.rho.size <= MAX_DENSE_EIG_UNKNOWNS_AS_LAST_RESORT:
        return _full_spectrum(jacobian, count)
    return found


def _full_spectrum(jacobian: DeflatedJacobian, count: int) -> Eigenpairs:
    """Return the leading ones of all the eigenvalues, from a dense solve."""
    values, vectors = sorted_eig(jacobian.matrix)
    noise = EIGENVALUE_NOISE * jacobian.max_rate
    wanted = max(count, int((values.real > noise).sum()) + MIN_DECAYING_MODES)
    # The last ones are those that deflation has moved from 0 far to the left.
    candidates = vectors[: len(values) - len(jacobian.neutral_modes)]
    kept = physical_modes(jacobian, candidates, wanted + 2 * MIN_DECAYING_MODES)
    return _as_eigenpairs(jacobian, values[kept], vectors[kept], noise, is_complete=True)


def _as_eigenpairs(
    jacobian: DeflatedJacobian,
    values: ComplexArray,
    vectors: ComplexArray,
    noise: float,
    is_complete: bool,
) -> Eigenpairs:
    """Return eigenvalues and their eigenvectors, which are flat rows, in the reported form."""
    modes = np.array([jacobian.to_densities(vector) for vector in real_basis(values, vectors)])
    errors = noise + EIGENVECTOR_RTOL * np.abs(values) / 3
    values = np.where(np.abs(values.imag) <= MAX_NOISE_SPLITTING * errors, values.real, values)
    return Eigenpairs(values, modes, noise, len(jacobian.translation_modes), is_complete)


def _with_missed_modes(
    jacobian: DeflatedJacobian, values: ComplexArray, vectors: ComplexArray, noise: float
) -> Eigenpairs:
    """Return some eigenpairs near 0 together with any others that lie further right."""
    if values[-1].real >= -noise:  # as there are more that grow, or are 0, than are ever sought
        return _as_eigenpairs(jacobian, values, vectors, noise, is_complete=False)
    known = np.concatenate([vectors.real, vectors.imag[values.imag != 0]])
    rtol = davidson.tightest_rtol(jacobian)
    support = ~unresolved_tails(jacobian).ravel()
    missed, is_complete = find_missed_modes(jacobian, known, values.real, support, rtol)
    if not len(missed):
        return _as_eigenpairs(jacobian, values, vectors, noise, is_complete)
    space = davidson.SearchSpace(jacobian)
    space.extend(np.concatenate([known, missed]))
    found, ritz_vectors = sorted_eig(space.basis @ space.images.T)
    wanted = max(len(values), int((found.real > noise).sum()) + MIN_DECAYING_MODES)
    kept = physical_modes(jacobian, ritz_vectors, wanted + 1, space.basis)
    kept = kept[: wanted + int(found[kept][:wanted][-1].imag > 0)]  # pairs stay whole
    noise = max(noise, 3 * rtol * float(np.abs(found[kept]).max()))
    vectors = ritz_vectors[kept] @ space.basis
    return _as_eigenpairs(jacobian, found[kept], vectors, noise, is_complete)
