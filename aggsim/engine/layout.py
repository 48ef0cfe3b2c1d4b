"""How a grid function lies in memory.

A field has a flat row for each species, which holds the cells and a rim of ghost cells. The
neighbour along an axis is then a fixed distance away, so every stencil works on contiguous slices,
which NumPy runs about three times faster than slices of a 2D array. Axes before that of the
species count a batch of states.
"""

import itertools
import math
from types import EllipsisType
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from aggsim.grid import Array

Item = TypeVar("Item", bound=np.generic)

# The temporaries of one slab then fit in a core's L2 cache.
SLAB_CELLS = 32768


class Slab(NamedTuple):
    """Consecutive rows of the first axis, and the flat range that holds their cells."""

    rows: slice
    start: int
    stop: int


class Layout:
    """Ghost cells hold zero behind a wall, and the far side's values along a periodic axis."""

    def __init__(self, shape: tuple[int, ...], periodic: tuple[bool, ...], ghosts: int) -> None:
        self.ghosts = ghosts
        self.shape = shape
        self.periodic = periodic
        self.padded = tuple(n + 2 * self.ghosts for n in shape)
        self.size = math.prod(self.padded)
        self.strides = tuple(math.prod(self.padded[axis + 1 :]) for axis in range(len(shape)))
        self._inside: tuple[EllipsisType | slice, ...] = (
            ...,
            *[slice(self.ghosts, -self.ghosts)] * len(shape),
        )
        self._rings = [
            ((-1, n + 2 * ghosts, stride), *pair)
            for n, stride, wraps in zip(shape, self.strides, periodic, strict=True)
            for pair in [
                (np.s_[:ghosts], np.s_[n:-ghosts]),
                (np.s_[-ghosts:], np.s_[ghosts : 2 * ghosts]),
            ]
            if wraps
        ]
        self.slabs = self._cut()
        ends = [0, *(end for slab in self.slabs for end in slab[1:]), self.size]
        self._gaps = [slice(*gap) for gap in zip(ends[::2], ends[1::2], strict=True)]

    def _cut(self) -> list[Slab]:
        rows = self.shape[0]
        # Each slab recomputes a row of either neighbour, so very thin ones do not pay.
        count = 1 if len(self.shape) == 1 else max(1, min(rows // 4, self.size // SLAB_CELLS))
        cuts = [rows * part // count for part in range(count + 1)]
        rim = self.ghosts * sum(self.strides[1:])
        return [
            Slab(
                slice(first, last),
                (first + self.ghosts) * self.strides[0] + rim,
                (last + self.ghosts) * self.strides[0] - rim,
            )
            for first, last in itertools.pairwise(cuts)
        ]

    def cells(self, field: NDArray[Item]) -> NDArray[Item]:
        """A view of the real cells of a field, or of a stack of fields."""
        if len(self.padded) > 1:
            field = field.reshape(field.shape[:-1] + self.padded)
        return field[self._inside]

    def field(self, cells: Array) -> Array:
        """A new field with the given cell values."""
        field = np.zeros((*cells.shape[: -len(self.shape)], self.size))
        self.cells(field)[...] = cells
        self.wrap(field)
        return field

    def blank(self, species: int) -> Array:
        """A new field that is zero outside the slabs, and still to be filled within them."""
        field = np.empty((species, self.size))
        for gap in self._gaps:
            field[:, gap] = 0
        return field

    def wrap(self, field: Array) -> None:
        """Bring the ghost cells up to date."""
        self.wrap_rings(field)

    def wrap_rings(self, field: Array) -> None:
        for rows, ghosts, cells in self._rings:
            grid = field.reshape(rows)
            grid[:, ghosts] = grid[:, cells]

    def wall_faces(self, slab: Slab) -> list[NDArray[np.intp]]:
        """For each axis, which upper faces of the cells from `slab.start - stride` on are walls."""
        walls = []
        for n, stride, wraps in zip(self.shape, self.strides, self.periodic, strict=True):
            cells = np.arange(slab.start - stride, slab.start - stride if wraps else slab.stop)
            position = cells // stride % (n + 2 * self.ghosts) - self.ghosts
            walls.append(np.flatnonzero((position == -1) | (position == n - 1)))
        return walls
