"""The densities within each cell, as polynomials that fit the means of the cells around it.

Within a cell, positions run from -1/2 to 1/2.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.formula.operations import Range
from aggsim.mesh import Mesh

# The most that a fit misses within a cell, per unit of a difference of the means that it leaves
# out. By the order of that difference, from Taylor's series at the cell's face.
_MISS = {3: 1 / 12, 4: 1 / 120, 5: 1 / 60}
# The same for the lowest such difference in a cell beside a wall, where the fit is one-sided.
_MISS_AT_WALL = 1 / 4


class CellPolynomials:
    """The densities as a quadratic or a cubic in each cell, which keeps its mean and their sign."""

    def __init__(self, rho: Array, mesh: Mesh, signed: NDArray[np.bool_], degree: int) -> None:
        self._rho, self._mesh, self._degree = rho, mesh, degree
        terms: dict[tuple[int, ...], Array] = {}  # by the axes whose positions they multiply
        for axis in range(mesh.dimension):
            terms[axis,], second = self._differences(rho, axis)
            terms[axis, axis] = second / 2
            for other in range(axis):
                terms[other, axis] = self._differences(terms[other,], axis)[0]
        if degree == 3:
            self._add_cubic_terms(terms)
        reach = sum(np.abs(c) / 2 ** len(axes) for axes, c in terms.items())
        # Flattened where it could turn negative.
        scale = np.where(reach > 0, np.clip(0.999 * rho / reach, 0, 1), 0)
        scale[signed] = 1
        self._floor = np.where(signed, -np.inf, 0)[:, None]
        self._means = rho.reshape(len(rho), -1)
        self._terms = {axes: (scale * c).reshape(len(rho), -1) for axes, c in terms.items()}

    def _differences(self, values: Array, axis: int) -> tuple[Array, Array]:
        """Return the first and second central differences, extrapolating beside a wall."""

        def beyond(inward: Array) -> Array:
            if self._degree == 3 and len(inward) > 3:
                return 4 * (inward[:1] + inward[2:3]) - 6 * inward[1:2] - inward[3:4]
            return 3 * (inward[:1] - inward[1:2]) + inward[2:3]

        values = np.moveaxis(values, -1 - axis, 0)
        if self._mesh.wraps[axis] or len(values) < 3:
            below, above = values[-1:], values[:1]
        else:
            below, above = beyond(values), beyond(values[::-1])
        wide = np.concatenate([below, values, above])
        first, second = (wide[2:] - wide[:-2]) / 2, wide[2:] - 2 * values + wide[:-2]
        return np.moveaxis(first, 0, -1 - axis), np.moveaxis(second, 0, -1 - axis)

    def _add_cubic_terms(self, terms: dict[tuple[int, ...], Array]) -> None:
        """Add the terms of degree 3, and take out of the slopes what those put into them."""
        axes = range(self._mesh.dimension)
        for bent, sloped in itertools.product(axes, repeat=2):
            change = self._differences(terms[bent, bent], sloped)[0]
            # The means of x³ have a central difference of 5/4, and x²y has the mean slope 1/12.
            factor, slope = (change / 3, 5 / 4) if bent == sloped else (change, 1 / 12)
            terms[bent, bent, sloped] = factor
            terms[sloped,] = terms[sloped,] - slope * factor
        if len(axes) == 3:
            terms[0, 1, 2] = self._differences(terms[0, 1], 2)[0]

    def at(self, cell: NDArray[np.intp], position: Array) -> Array:
        """Return the densities by [species, point], at positions by [axis, point] in cells."""
        rho = self._means[:, cell]
        for axes, factor in self._terms.items():
            mean = 1 / 12 if axes[1:] == axes[:1] else 0
            rho += factor[:, cell] * (position[list(axes)].prod(axis=0) - mean)
        return rho

    def range_on(self, cell: NDArray[np.intp], middle: Array, width: Array) -> Range:
        """Return bounds on the densities by [species, box], in boxes that each lie in a cell."""
        centre = self.at(cell, middle)
        reach = sum(
            np.abs(factor[:, cell]) * width[list(axes)].max(axis=0) / 2
            for axes, factor in self._terms.items()
        )
        return Range(np.maximum(centre - reach, self._floor), centre + reach)

    def shift(self, shares: Array, cells: NDArray[np.intp]) -> None:
        """Raise each species in some cells by a share of the most that its polynomial may miss."""
        self._means = self._means.copy()
        miss = sum(self._miss_along(axis) for axis in range(self._mesh.dimension))
        miss = np.reshape(miss, self._means.shape)[:, cells]
        # An empty cell is known to be empty throughout.
        miss = np.minimum(miss, (self._means[:, cells] - self._floor) / 2)
        self._means[:, cells] += shares[:, None] * miss

    def _miss_along(self, axis: int) -> Array:
        """Return how far the polynomials may be off, by the next two differences along an axis."""
        values, wraps = np.moveaxis(self._rho, -1 - axis, 0), self._mesh.wraps[axis]
        count, miss = len(values), np.zeros_like(values)
        for order in (self._degree + 1, self._degree + 2):
            if wraps or count > order:
                wide = values[np.arange(count + order) % count] if wraps else values
                sizes = np.abs(np.diff(wide, order, axis=0))
                # A difference of odd order belongs to a face, so a cell takes the larger of two.
                first = np.arange(count) - np.array([[order // 2], [(order + 1) // 2]])
                size = sizes[first % count if wraps else first.clip(0, len(sizes) - 1)].max(axis=0)
                miss += _MISS[order] * size
                if not wraps and order == self._degree + 1:
                    miss[[0, -1]] += _MISS_AT_WALL * size[[0, -1]]
        return np.moveaxis(miss, 0, -1 - axis)
