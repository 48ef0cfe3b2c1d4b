"""How a grid function lies in memory.

A field is one flat array that holds the cells and a rim of ghost cells. The neighbour along an
axis is then a fixed distance away, so every stencil works on contiguous slices, which NumPy
runs about three times faster than slices of a 2D array.
"""

import itertools
import math
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Box = tuple[slice, ...]

GHOSTS = 2
# The temporaries of one slab then fit in a core's L2 cache.
SLAB_CELLS = 32768


class Slab(NamedTuple):
    """Consecutive rows of the first axis, and the flat range that holds their cells."""

    rows: slice
    start: int
    stop: int


def along(axis: int, index: slice | int) -> tuple[slice | int, ...]:
    """An index that picks `index` along one axis and everything along the others."""
    return (*[slice(None)] * axis, index)


class Layout:
    """Ghost cells hold zero behind a wall, and the far side's values on a periodic domain."""

    def __init__(self, shape: tuple[int, ...], periodic: bool) -> None:
        self.shape = shape
        self.periodic = periodic
        self.padded = tuple(n + 2 * GHOSTS for n in shape)
        self.size = math.prod(self.padded)
        self.strides = tuple(math.prod(self.padded[axis + 1 :]) for axis in range(len(shape)))
        self._inside: tuple[EllipsisType | slice, ...] = (
            ...,
            *[slice(GHOSTS, -GHOSTS)] * len(shape),
        )
        self.slabs = self._cut()

    def _cut(self) -> list[Slab]:
        rows = self.shape[0]
        # Each slab recomputes a row of either neighbour, so very thin ones do not pay.
        count = 1 if len(self.shape) == 1 else max(1, min(rows // 4, self.size // SLAB_CELLS))
        cuts = [rows * part // count for part in range(count + 1)]
        rim = GHOSTS * sum(self.strides[1:])
        return [
            Slab(
                slice(first, last),
                (first + GHOSTS) * self.strides[0] + rim,
                (last + GHOSTS) * self.strides[0] - rim,
            )
            for first, last in itertools.pairwise(cuts)
        ]

    def cells(self, field: Array) -> Array:
        """A view of the real cells of a field, or of a stack of fields."""
        return field.reshape(field.shape[:-1] + self.padded)[self._inside]

    def field(self, cells: Array) -> Array:
        """A new field with the given cell values."""
        field = np.zeros(self.size)
        self.cells(field)[...] = cells
        self.wrap(field)
        return field

    def wrap(self, field: Array) -> None:
        """Bring the ghost cells up to date, if the domain is periodic."""
        if not self.periodic:
            return
        grid = field.reshape(-1, *self.padded)
        for axis, n in enumerate(self.shape, start=1):
            grid[along(axis, slice(GHOSTS))] = grid[along(axis, slice(n, n + GHOSTS))]
            grid[along(axis, slice(-GHOSTS, None))] = grid[along(axis, slice(GHOSTS, 2 * GHOSTS))]

    def wall_faces(self, slab: Slab, axis: int) -> NDArray[np.intp]:
        """Which upper faces of the cells from `slab.start - stride` to `slab.stop` are walls."""
        if self.periodic:
            return np.empty(0, np.intp)
        stride = self.strides[axis]
        position = np.arange(slab.start - stride, slab.stop) // stride % self.padded[axis] - GHOSTS
        return np.flatnonzero((position == -1) | (position == self.shape[axis] - 1))
