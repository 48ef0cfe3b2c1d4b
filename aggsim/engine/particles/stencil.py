"""Sharing each particle between the cell that holds it and the cells around that one."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array

Indices = NDArray[np.intp]

# The shares that are worked on at once. More would not stay in the processor's cache.
BLOCK_SHARES = 2**16
# The narrowest hat, in cells, which stands for a point.
_POINT = 1e-9
# Added to a cell's index, these find the cells below, at and above it in a table from cell −1 on.
_AROUND = np.arange(3)[:, None]


class Stencil:
    """The share of each particle in 3 cells along each axis, if its mass is spread like a hat.

    A hat that reaches one cell each way gives the quadratic spline. The mean and the variance of
    those shares are then the same wherever in its cell a particle is, so the cells pin nothing.
    """

    def __init__(
        self,
        places: Array,
        tables: Sequence[Indices],
        counts: Sequence[int],
        reaches: Array | None = None,
    ) -> None:
        """Take positions in cell widths from the lower corner, by [axis, particle].

        `tables` gives for each axis the row of the array that stands for each of the cells −1 to n,
        and `counts` the rows that it has. `reaches` are the hats' half widths, of 1 cell at most.
        """
        self._shape = tuple(counts[::-1])
        self._tables = [
            tables[0],
            *(tables[k] * math.prod(counts[:k]) for k in range(1, len(tables))),
        ]
        last = np.array([[len(table) - 3] for table in tables])
        self._count, size = places.shape[1], BLOCK_SHARES // 3 ** len(places)
        self._blocks = []
        for start in range(0, self._count, size):
            block = slice(start, start + size)
            cells = np.minimum(places[:, block].astype(np.intp), last)
            own = None if reaches is None else reaches[:, block]
            self._blocks.append((block, cells, _hat_shares(places[:, block] - cells, own)))

    def spread(self, masses: Array) -> Array:
        """Return the mass in each cell, as an array with x last."""
        cells = np.zeros(math.prod(self._shape))
        for block, index, shares in self._products():
            # Neighbours in the list are near in space, so a block reaches few of the cells.
            first = index.min() if len(self._blocks) > 1 else 0
            found = np.bincount(index.ravel() - first, (shares * masses[block]).ravel())
            cells[first : first + len(found)] += found
        return cells.reshape(self._shape)

    def gather(self, fields: Sequence[Array]) -> Array:
        """Return the mean of some fields over each particle, by [field, particle]."""
        values = np.empty((len(fields), self._count))
        for block, index, shares in self._products():
            for row, field in zip(values, fields, strict=True):
                np.einsum("cp,cp->p", field.take(index), shares, out=row[block])
        return values

    def _products(self) -> Iterator[tuple[slice, Indices, Array]]:
        """Yield each block of particles, with flat indices and shares by [cell, particle]."""
        for block, cells, along_axes in self._blocks:
            rows = [own.take(at + _AROUND) for own, at in zip(self._tables, cells, strict=True)]
            index, shares = rows[0], along_axes[:, 0]
            for axis in range(1, len(rows)):
                index = (rows[axis][:, None] + index).reshape(3 * len(index), -1)
                shares = (along_axes[:, axis, None] * shares).reshape(index.shape)
            yield block, index, shares


def _hat_shares(within: Array, reaches: Array | None) -> Array:
    """Return the shares of hats below, in and above their cells, by [3, axis, particle].

    `within` is how far through its cell each hat's peak lies, from 0 to 1.
    """
    shares = np.empty((3, *within.shape))
    shares[0], shares[2] = 1 - within, within
    outer = shares[::2]
    if reaches is not None:
        np.maximum(1 - (1 - outer) / np.maximum(reaches, _POINT), 0, out=outer)
    outer *= outer / 2
    shares[1] = 1 - shares[0] - shares[2]
    return shares
