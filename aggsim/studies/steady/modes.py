"""Eigenvectors as real modes, and the spurious modes that the scheme has in empty cells."""

import itertools

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, Mask, flat_by_species, oscillation_indicator
from aggsim.studies.newton import NewtonFailure
from aggsim.studies.steady.deflation import DeflatedJacobian
from aggsim.studies.steady.norms import max_norms

ComplexArray = NDArray[np.complex128]

# A cell counts as empty where the density is below this fraction of its scale.
EMPTY_CELL_FRACTION = 1e-2
# A tail is unresolved where it is below so many times the largest undershoot of its species.
TAIL_UNDERSHOOTS = 10
# A spurious mode has an oscillation indicator above this.
SPURIOUS_MODE_OSCILLATION = 0.05


def sorted_eig(matrix: Array) -> tuple[ComplexArray, ComplexArray]:
    """Return the eigenvalues by falling real part, and the eigenvectors as rows."""
    if not np.isfinite(matrix).all():
        raise NewtonFailure("the rate has no derivative at the steady state")
    values, vectors = np.linalg.eig(matrix)
    order = np.lexsort((-values.imag, -values.real))
    return values[order].astype(complex), vectors.T[order].astype(complex)


def real_basis(values: ComplexArray, vectors: ComplexArray) -> Array:
    """Return real rows that span the eigenvectors; a conjugate pair gives two."""
    return np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)


def empty_cells(jacobian: DeflatedJacobian) -> Mask:
    """Return where a density that is not 0 everywhere is as good as 0."""
    is_empty = np.abs(jacobian.rho) < EMPTY_CELL_FRACTION * jacobian.scales
    is_empty[
        ~(jacobian.equation.species.is_density & flat_by_species(jacobian.rho).any(axis=1))
    ] = False
    return is_empty


def unresolved_tails(jacobian: DeflatedJacobian) -> Mask:
    """Return the empty cells whose density is within the scheme's own undershoot of 0.

    A drift there is too fast for the mesh. It gives the scheme a spurious mode for each cell
    along a wall, and a transient growth that an iteration cannot tell from a growing mode.
    """
    undershoots = max_norms(np.minimum(jacobian.rho, 0))
    return empty_cells(jacobian) & (np.abs(jacobian.rho) < TAIL_UNDERSHOOTS * undershoots)


def physical_modes(
    jacobian: DeflatedJacobian, vectors: ComplexArray, count: int, basis: Array | None = None
) -> list[int]:
    """Return the indices of the first `count` eigenvectors that are not spurious.

    Where a fast drift leaves a wall, the fourth order has modes that grow. They alternate in sign
    from cell to cell in a region without mass, so a run, which keeps ρ ≥ 0, has none. A species
    that invades does so with one sign. The `vectors` may be coordinates in a `basis`.
    """
    is_empty = empty_cells(jacobian)

    def is_physical(index: int) -> bool:
        if not is_empty.any():
            return True
        # LAPACK makes an eigenvector's largest entry real, so its real part is a large part of it.
        mode = vectors[index].real if basis is None else vectors[index].real @ basis
        mode = mode.reshape(is_empty.shape)
        own = mode[flat_by_species(np.abs(mode)).max(axis=1).argmax()]
        return not (
            (mode[is_empty] ** 2).sum() > 0.9 * (mode**2).sum()
            and abs(own.sum()) < np.abs(own).sum() / 2
            and oscillation_indicator(own) > SPURIOUS_MODE_OSCILLATION
        )

    return list(itertools.islice(filter(is_physical, range(len(vectors))), count))
