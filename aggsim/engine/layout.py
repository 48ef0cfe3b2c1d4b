"""How the schemes store a function on a uniform mesh in memory.

A *padded* array has a flat row for each species, which holds the cells and a halo of ghost cells.
The neighbour along an axis is then a fixed stride away, so every stencil works on contiguous
slices, which NumPy runs about three times faster than slices of a 2D array. Axes before that of the
species count a batch of states.
"""

import math
from itertools import pairwise
from types import EllipsisType
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.mesh import Mesh

Item = TypeVar("Item", bound=np.generic)

# The cells in a slab, so that its temporaries fit in a core's L2 cache.
SLAB_CELLS = 32768


def cell_volume(mesh: Mesh) -> float:
    """Return the volume of a cell as the schemes round it, with the factors in array order."""
    return math.prod(mesh.spacing[::-1])


class Slab(NamedTuple):
    """A cache block: consecutive rows of the first axis, and the flat range of their cells."""

    rows: slice
    start: int
    stop: int


class Layout:
    """The map between arrays of cells and padded arrays, which are flat and have ghost cells.

    Ghost cells hold zero behind a wall, and the far side's values along a periodic axis. The next
    cell along axis k lies `strides[k]` further on.
    """

    def __init__(self, mesh: Mesh, ghosts: int) -> None:
        self.ghosts = ghosts
        self.shape = shape = mesh.shape
        self.periodic = periodic = mesh.periodic
        self.spacing = mesh.spacing[::-1]
        self.cell_volume = cell_volume(mesh)
        self.padded_shape = tuple(n + 2 * ghosts for n in shape)
        self.size = math.prod(self.padded_shape)
        self.strides = tuple(math.prod(self.padded_shape[axis + 1 :]) for axis in range(len(shape)))
        inside = [slice(ghosts, -ghosts)] * len(shape)
        self._inside: tuple[EllipsisType | slice, ...] = (..., *inside)
        # For each side of a periodic axis: a shape with that axis second, the ghosts, their source.
        self._copies: list[tuple[tuple[int, int, int], slice, slice]] = []
        for n, stride, wraps in zip(shape, self.strides, periodic, strict=True):
            if wraps:
                rows = (-1, n + 2 * ghosts, stride)
                self._copies.append((rows, np.s_[:ghosts], np.s_[n:-ghosts]))
                self._copies.append((rows, np.s_[-ghosts:], np.s_[ghosts : 2 * ghosts]))
        self.slabs = self._split_into_slabs()
        ends = [0, *(end for slab in self.slabs for end in slab[1:]), self.size]
        self._gaps = [slice(*gap) for gap in zip(ends[::2], ends[1::2], strict=True)]

    def _split_into_slabs(self) -> list[Slab]:
        """Return the slabs into which the mesh is cut, each of about SLAB_CELLS cells or more."""
        rows, row = self.shape[0], self.strides[0]
        # Each slab recomputes a row of either neighbour, so very thin ones do not pay.
        count = 1 if len(self.shape) == 1 else max(1, min(rows // 4, self.size // SLAB_CELLS))
        cuts = [rows * part // count for part in range(count + 1)]
        halo = self.ghosts * sum(self.strides[1:])
        start, stop = self.ghosts * row + halo, self.ghosts * row - halo
        return [Slab(slice(i, j), i * row + start, j * row + stop) for i, j in pairwise(cuts)]

    def cells(self, padded: NDArray[Item]) -> NDArray[Item]:
        """Return a view of a padded array without its ghost cells, by [..., cell…]."""
        if len(self.padded_shape) > 1:
            padded = padded.reshape(padded.shape[:-1] + self.padded_shape)
        return padded[self._inside]

    def pad(self, cells: Array) -> Array:
        """Return a new padded array with the given cell values, and its ghost cells filled."""
        padded = np.zeros((*cells.shape[: -len(self.shape)], self.size))
        self.cells(padded)[...] = cells
        self.fill_ghosts(padded)
        return padded

    def new_padded_array(self, species: int) -> Array:
        """Return a new padded array that is zero outside the slabs, and uninitialised within."""
        padded = np.empty((species, self.size))
        for gap in self._gaps:
            padded[:, gap] = 0
        return padded

    def fill_ghosts(self, padded: Array) -> None:
        """Fill the ghost cells of a padded array from its real cells, in place."""
        self.fill_periodic_ghosts(padded)

    def fill_periodic_ghosts(self, padded: Array) -> None:
        """Copy the far side's cells into the ghost cells along each periodic axis, in place."""
        for rows, ghosts, cells in self._copies:
            mesh = padded.reshape(rows)
            mesh[:, ghosts] = mesh[:, cells]

    def wall_faces(self, slab: Slab) -> list[NDArray[np.intp]]:
        """Return, for each axis, the indices of the faces of a slab that are walls.

        They count the upper faces of the cells from `slab.start - stride` on.
        """
        walls = []
        for n, stride, wraps in zip(self.shape, self.strides, self.periodic, strict=True):
            cells = np.arange(slab.start - stride, slab.start - stride if wraps else slab.stop)
            position = cells // stride % (n + 2 * self.ghosts) - self.ghosts
            walls.append(np.flatnonzero((position == -1) | (position == n - 1)))
        return walls
