"""Ghost cells and stencils of order 4, and the conversion between cell means and point values."""

import functools
import itertools
from types import EllipsisType

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.engine.layout import Layout
from aggsim.engine.nodes import GAUSS_OFFSET
from aggsim.mesh import Mesh
from aggsim.species import Mixture

Index = tuple[EllipsisType | slice, ...]

# The ghost cells on each side: the stencil of a face reaches three cells each way.
GHOST_CELLS = 3
# The cubic through four cells, continued over the wall: a row for each ghost, the farthest first.
_CUBIC_EXTRAPOLATION_WEIGHTS = np.array([[20.0, -45, 36, -10], [10, -20, 15, -4], [4, -6, 4, -1]])
# What the midpoint rule lacks beside a wall, h²/24 times the slope there.
_END_WEIGHTS = np.array([2, -3, 1]) / 24
# h times the derivative on a face, from the four cell means around it.
FACE_SLOPE = np.array([[1, -15, 15, -1]]) / 12
# The value on a face, from the same four means.
FACE_VALUE = np.array([[-1, 7, 7, -1]]) / 12
# The fewest cells along an axis for order 4: a fourth difference takes five.
MIN_CELLS_FOR_ORDER_4 = 5
# What leads from a cell's centre to its lower and its upper node, given the rise between them.
_OUTWARD_OPERATIONS = (np.subtract, np.add)


def stencil(weights: Array, padded: Array, first: int, count: int, stride: int) -> Array:
    """Apply each row of weights as a stencil to `count` cells of a contiguous padded array.

    The result is Σ_k weights[row, k]·padded[…, first + i + k·stride], by [row, …, i].
    """
    shape = (*padded.shape[:-1], weights.shape[1], count)
    taps = np.ndarray(shape, np.float64, padded, 8 * first, (*padded.strides[:-1], 8 * stride, 8))
    result: Array = np.einsum("rk,...ki->r...i", weights, taps)
    return result


def apply_stencil_fast(
    weights: Array, padded: Array, first: int, count: int, stride: int
) -> Array | list[Array]:
    """Return what `stencil` does but for round-off, and four times faster along the last axis."""
    if stride > 1 or 2 * count < padded.shape[-1]:
        return stencil(weights, padded, first, count, stride)
    flat, shape = padded.ravel(), (*padded.shape[:-1], count)
    return [
        np.ndarray(shape, np.float64, np.correlate(flat, row), 8 * first, padded.strides)
        for row in weights
    ]


class GhostLayout(Layout):
    """A layout with three ghost cells, which continue the function smoothly behind a wall.

    That keeps the order there. With `mirrors` they reflect it, which is as smooth if the
    equation is mirror symmetric, and keeps a cosine from exciting other modes.
    """

    def __init__(self, mesh: Mesh, mirrors: bool = False) -> None:
        super().__init__(mesh, GHOST_CELLS)
        shape, periodic = self.shape, self.periodic
        self.mirrors = mirrors
        self.walled = [axis for axis, wraps in enumerate(periodic) if not wraps]
        self.start, self.stop = self.slabs[0].start, self.slabs[-1].stop
        # On a line whose ghosts are plain copies, the cell that each place of a padded array holds.
        self._copied: NDArray[np.intp] | None = None
        if len(shape) == 1 and shape[0] >= GHOST_CELLS and (periodic[0] or mirrors):
            places = np.arange(-GHOST_CELLS, shape[0] + GHOST_CELLS)
            reflected = np.minimum(np.maximum(places, -1 - places), 2 * shape[0] - 1 - places)
            self._copied = places % shape[0] if periodic[0] else reflected

    def pad(self, cells: Array) -> Array:
        """Return a new padded array with the given cell values, and its ghost cells filled."""
        return super().pad(cells) if self._copied is None else cells.take(self._copied, -1)

    def fill_ghosts(self, padded: Array) -> None:
        """Fill the ghost cells in place: periodically, by reflection or by a cubic."""
        if self._copied is not None:
            padded[...] = self.pad(self.cells(padded))
            return
        self.fill_periodic_ghosts(padded)
        for axis in self.walled:
            rows = padded.reshape(-1, self.padded_shape[axis], self.strides[axis])
            for side in (rows, rows[:, ::-1]):
                if self.mirrors:
                    side[:, :GHOST_CELLS] = side[:, 2 * GHOST_CELLS - 1 : GHOST_CELLS - 1 : -1]
                else:
                    np.matmul(
                        _CUBIC_EXTRAPOLATION_WEIGHTS,
                        side[:, GHOST_CELLS : GHOST_CELLS + 4],
                        out=side[:, :GHOST_CELLS],
                    )

    def plus_laplacian(self, padded: Array, factor: float, skip: int | None = None) -> Array:
        """Return the cells of a padded array, plus a multiple of its discrete Laplacian.

        The axis `skip` is left out. A factor of −1/24 turns cell means into point values, and 1/24
        turns them back.
        """
        start, stop = self.start, self.stop
        strides = [stride for axis, stride in enumerate(self.strides) if axis != skip]
        result = padded * (1 - 2 * factor * len(strides))
        for stride in strides:
            below = padded[:, start - stride : stop - stride]
            around = below + padded[:, start + stride : stop + stride]
            around *= factor
            result[:, start:stop] += around
        return self.cells(result)

    def point_values(self, rho: Array) -> Array:
        """Return the values at the cells' centres to fourth order, given padded cell means."""
        return self.plus_laplacian(rho, -1 / 24)

    def at_nodes(self, rho: Array, rows: Mixture) -> Array:
        """Return the densities at the Gauss nodes, by [state…, node, species, cell…].

        They lie on the plane with the cell's mean and its centred slopes. The mean of a function
        over them is then of fourth order, and exact if it is linear. Slopes are cut where they
        would make a density negative, so an empty cell is empty at every node. That spares
        the `rows` that may be negative.
        """
        # All rows as one, ghosts and all, since NumPy is three times quicker on contiguous arrays.
        flat = rho.ravel()
        # Just under the density, so that rounding cannot make a node negative.
        bound = np.abs(flat) * ((1 - 1e-15) / len(self.shape))
        if not rows.all_densities:
            bound.reshape(rho.shape)[..., ~rows.is_density, :] = np.inf
        lowest, rise = -bound, np.zeros(flat.shape)
        nodes = np.empty((2 ** len(self.shape), len(flat)))
        found = [flat]
        for stride in self.strides:
            np.subtract(flat[2 * stride :], flat[: -2 * stride], out=rise[stride:-stride])
            rise *= GAUSS_OFFSET / 2
            np.minimum(np.maximum(rise, lowest, out=rise), bound, out=rise)
            targets = iter(nodes) if stride == 1 else itertools.repeat(None)
            found = [
                side(node, rise, next(targets)) for node in found for side in _OUTWARD_OPERATIONS
            ]
        nodes = nodes.reshape(-1, *rho.shape)
        return self.cells(np.moveaxis(nodes, 0, -3) if rho.ndim > 2 else nodes)

    def mean_over_nodes(self, values: Array) -> Array:
        """Return the cell means of values by [state…, node, species, cell…]."""
        dimension = len(self.shape)
        if dimension == 1:
            sums: Array = values[..., 0, :, :] + values[..., 1, :, :]
        else:
            sums = np.add.reduce(values, -2 - dimension)
        sums *= 0.5**dimension
        return sums

    @functools.cached_property
    def weights(self) -> Array:
        """The weights of the cells' centres in a fourth-order quadrature, in cell volumes."""
        weights = np.ones(self.shape)
        for axis in self.walled:
            factors = np.ones(self.shape[axis])
            factors[:3] += _END_WEIGHTS
            factors[:-4:-1] += _END_WEIGHTS
            np.moveaxis(weights, axis, -1)[...] *= factors
        return weights

    @functools.cached_property
    def extended_shape(self) -> tuple[int, ...]:
        """The shape of the mesh with one more cell behind each wall."""
        return tuple(n + 2 * (axis in self.walled) for axis, n in enumerate(self.shape))

    @functools.cached_property
    def interior(self) -> Index:
        """The index that picks the real cells from an array of `extended_shape`."""
        return (..., *(slice(None) if wraps else slice(1, -1) for wraps in self.periodic))

    @functools.cached_property
    def _wall_layer_indices(self) -> list[list[Index]]:
        """Four indices for each axis with walls, each of which picks a layer at both walls.

        They are the first and the second cells of the plain mesh, then the added and the first
        cells of the extended one.
        """
        found: list[list[Index]] = []
        for axis in self.walled:
            n = self.shape[axis]
            before, after = self.interior[: axis + 1], self.interior[axis + 2 :]
            whole = (slice(None),) * len(after)
            plain = [(..., ends, *whole) for ends in (np.s_[:: n - 1], np.s_[1 : n - 1 : n - 3])]
            extended = [(*before, ends, *after) for ends in (np.s_[:: n + 1], np.s_[1 :: n - 1])]
            found.append([*plain, *extended])
        return found

    def with_wall_dipoles(self, rho: Array) -> Array:
        """Return the cells of a padded array with a dipole across each wall, in `extended_shape`.

        A sum over cells misses h²ρ/12 times the slope of W at a wall. The dipole makes that up, so
        that the convolution is of fourth order.
        """
        cells = self.cells(rho)
        if not self.walled:
            return cells
        extended = np.zeros((*rho.shape[:-1], *self.extended_shape))
        extended[self.interior] = cells
        for outer, second, ghosts, edges in self._wall_layer_indices:
            dipole = cells[outer] / 8 - cells[second] / 24
            extended[ghosts] += dipole
            extended[edges] -= dipole
        return extended
