"""Mass assignment: the weights by which particles deposit on cells and interpolate from them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from aggsim.arrays import Array, Indices
from aggsim.mesh import Mesh

# The number of weights that are processed at once. More would not stay in the processor's cache.
BLOCK_WEIGHTS = 2**16
# The minimum half width of a shape function, in cells, which stands for a point.
_MIN_HALF_WIDTH = 1e-9
# Added to a cell's index, these find the cells below, at and above it in a map from cell −1 on.
_STENCIL_OFFSETS = np.arange(3)[:, None]


class MassAssignment:
    """The weights of particles with triangular shape functions, in 3 cells along each axis.

    A half width of one cell gives the triangular-shaped cloud, whose weights are the quadratic
    spline. Their mean and variance do not depend on where in its cell a particle is, so the grid
    does not pin it.
    """

    def __init__(
        self,
        places: Array,
        index_maps: Sequence[Indices],
        counts: Sequence[int],
        half_widths: Array | None = None,
    ) -> None:
        """Take positions in cell widths from the lower corner, by [axis, particle].

        `index_maps` gives for each axis the array index of each of the cells −1 to n, and `counts`
        the array's length. `half_widths` are those of the shape functions, of 1 cell at most.
        """
        self._shape = tuple(counts[::-1])
        self._index_maps = [one * math.prod(counts[:k]) for k, one in enumerate(index_maps)]
        last = np.array([[len(one) - 3] for one in index_maps])
        self._count, size = places.shape[1], BLOCK_WEIGHTS // 3 ** len(places)
        self._blocks = []
        for start in range(0, self._count, size):
            block = slice(start, start + size)
            cells = np.minimum(places[:, block].astype(np.intp), last)
            own = None if half_widths is None else half_widths[:, block]
            self._blocks.append((block, cells, _triangular_weights(places[:, block] - cells, own)))

    def deposit(self, masses: Array) -> Array:
        """Return the mass in each cell, as an array with x last."""
        cells = np.zeros(math.prod(self._shape))
        for block, index, weights in self._tensor_weights():
            # Neighbours in the list are near in space, so a block reaches few of the cells.
            first = index.min() if len(self._blocks) > 1 else 0
            found = np.bincount(index.ravel() - first, (weights * masses[block]).ravel())
            cells[first : first + len(found)] += found
        return cells.reshape(self._shape)

    def interpolate(self, fields: Sequence[Array]) -> Array:
        """Return the values of some fields at the particles, by [field, particle]."""
        values = np.empty((len(fields), self._count))
        for block, index, weights in self._tensor_weights():
            for row, field in zip(values, fields, strict=True):
                np.einsum("cp,cp->p", field.take(index), weights, out=row[block])
        return values

    def _tensor_weights(self) -> Iterator[tuple[slice, Indices, Array]]:
        """Yield each block of particles, with flat indices and weights by [cell, particle]."""
        for block, cells, along_axes in self._blocks:
            rows = [one.take(cells[k] + _STENCIL_OFFSETS) for k, one in enumerate(self._index_maps)]
            index, weights = rows[0], along_axes[:, 0]
            for axis in range(1, len(rows)):
                index = (rows[axis][:, None] + index).reshape(3 * len(index), -1)
                weights = (along_axes[:, axis, None] * weights).reshape(index.shape)
            yield block, index, weights


def cloud_assignment(
    positions: Array, mesh: Mesh, half_widths: Array | None = None
) -> MassAssignment:
    """Return the weights of the triangular-shaped cloud for positions by [axis, particle].

    A wall reflects the part of a cloud that lies beyond it.
    """
    index_maps = [
        np.arange(-1, n + 1) % n if wraps else np.arange(-1, n + 1).clip(0, n - 1)
        for n, wraps in zip(mesh.cells, mesh.wraps, strict=True)
    ]
    return MassAssignment(mesh.in_cell_widths(positions.T).T, index_maps, mesh.cells, half_widths)


def _triangular_weights(within: Array, half_widths: Array | None) -> Array:
    """Return the weights in the cells below, at and above each particle, by [3, axis, particle].

    `within` is how far through its cell each particle lies, from 0 to 1.
    """
    weights = np.empty((3, *within.shape))
    weights[0], weights[2] = 1 - within, within
    outer = weights[::2]
    if half_widths is not None:
        np.maximum(1 - (1 - outer) / np.maximum(half_widths, _MIN_HALF_WIDTH), 0, out=outer)
    outer *= outer / 2
    weights[1] = 1 - weights[0] - weights[2]
    return weights
