"""A polynomial reconstruction of the densities in each cell, from the means of the cells around it.

It works in a cell's reference coordinates, which run from −1/2 to 1/2. Its stencils are those of
equal cells, so where the widths vary smoothly it is of second order whatever its degree.
"""

import itertools

import numpy as np

from aggsim.arrays import Array, Indices
from aggsim.formula.operations import Interval
from aggsim.mesh import Mesh
from aggsim.species import Mixture

# The maximum error of the reconstruction in a cell, per unit of a difference of the means that it
# neglects. By the order of that difference, from the Taylor series at the cell's face.
_ERROR_CONSTANTS = {3: 1 / 12, 4: 1 / 120, 5: 1 / 60}
# The same for the lowest such difference in a cell beside a wall, where the stencil is one-sided.
_ERROR_CONSTANT_AT_WALL = 1 / 4


class CellPolynomials:
    """A quadratic or cubic in each cell, with the cell's mean and within its species' bounds."""

    def __init__(self, rho: Array, mesh: Mesh, species: Mixture, degree: int) -> None:
        self._rho, self._mesh, self._degree = rho, mesh, degree
        terms: dict[tuple[int, ...], Array] = {}  # by the axes whose positions they multiply
        for axis in range(mesh.dimension):
            terms[axis,], second = self._central_differences(rho, axis)
            terms[axis, axis] = second / 2
            for other in range(axis):
                terms[other, axis] = self._central_differences(terms[other,], axis)[0]
        if degree == 3:
            self._add_cubic_terms(terms)
        deviation = sum(np.abs(c) / 2 ** len(axes) for axes, c in terms.items())
        # The scaling limiter flattens a density where it could turn negative.
        scale = np.where(deviation > 0, np.clip(0.999 * rho / deviation, 0, 1), 0)
        scale[~species.is_density] = 1
        self._lower_bounds = species.lower_bounds[:, None]
        self._means = rho.reshape(len(rho), -1)
        self._terms = {axes: (scale * c).reshape(len(rho), -1) for axes, c in terms.items()}

    def _central_differences(self, values: Array, axis: int) -> tuple[Array, Array]:
        """Return the first and second central differences, extrapolating beside a wall."""

        def ghost_cell(inward: Array) -> Array:
            if self._degree == 3 and len(inward) > 3:
                return 4 * (inward[:1] + inward[2:3]) - 6 * inward[1:2] - inward[3:4]
            return 3 * (inward[:1] - inward[1:2]) + inward[2:3]

        values = np.moveaxis(values, -1 - axis, 0)
        if self._mesh.wraps[axis] or len(values) < 3:
            below, above = values[-1:], values[:1]
        else:
            below, above = ghost_cell(values), ghost_cell(values[::-1])
        padded = np.concatenate([below, values, above])
        first, second = (padded[2:] - padded[:-2]) / 2, padded[2:] - 2 * values + padded[:-2]
        return np.moveaxis(first, 0, -1 - axis), np.moveaxis(second, 0, -1 - axis)

    def _add_cubic_terms(self, terms: dict[tuple[int, ...], Array]) -> None:
        """Add the terms of degree 3, and remove their contribution from the slopes."""
        axes = range(self._mesh.dimension)
        for squared, linear in itertools.product(axes, repeat=2):
            change = self._central_differences(terms[squared, squared], linear)[0]
            # The means of x³ have a central difference of 5/4, and x²y has the mean slope 1/12.
            factor, slope = (change / 3, 5 / 4) if squared == linear else (change, 1 / 12)
            terms[squared, squared, linear] = factor
            terms[linear,] = terms[linear,] - slope * factor
        if len(axes) == 3:
            terms[0, 1, 2] = self._central_differences(terms[0, 1], 2)[0]

    def at(self, cell: Indices, position: Array) -> Array:
        """Return the densities by [species, point], at positions by [axis, point] in cells."""
        rho = self._means[:, cell]
        for axes, factor in self._terms.items():
            mean = 1 / 12 if axes[1:] == axes[:1] else 0
            rho += factor[:, cell] * (position[list(axes)].prod(axis=0) - mean)
        return rho

    def bounds_on_boxes(self, cell: Indices, middle: Array, width: Array) -> Interval:
        """Return bounds on the densities by [species, box], in boxes that each lie in a cell."""
        centre = self.at(cell, middle)
        deviation = sum(
            np.abs(factor[:, cell]) * width[list(axes)].max(axis=0) / 2
            for axes, factor in self._terms.items()
        )
        return Interval(np.maximum(centre - deviation, self._lower_bounds), centre + deviation)

    def perturb(self, multiples: Array, cells: Indices) -> None:
        """Shift each species in some cells by a multiple of its polynomial's error bound."""
        self._means = self._means.copy()
        error = sum(self._error_bound(axis) for axis in range(self._mesh.dimension))
        error = np.reshape(error, self._means.shape)[:, cells]
        # An empty cell is known to be empty throughout.
        error = np.minimum(error, (self._means[:, cells] - self._lower_bounds) / 2)
        self._means[:, cells] += multiples[:, None] * error

    def _error_bound(self, axis: int) -> Array:
        """Return the polynomials' error bound along an axis, from the next two differences."""
        values, wraps = np.moveaxis(self._rho, -1 - axis, 0), self._mesh.wraps[axis]
        count, error = len(values), np.zeros_like(values)
        for order in (self._degree + 1, self._degree + 2):
            if wraps or count > order:
                padded = values[np.arange(count + order) % count] if wraps else values
                sizes = np.abs(np.diff(padded, order, axis=0))
                # A difference of odd order belongs to a face, so a cell takes the larger of two.
                first = np.arange(count) - np.array([[order // 2], [(order + 1) // 2]])
                size = sizes[first % count if wraps else first.clip(0, len(sizes) - 1)].max(axis=0)
                error += _ERROR_CONSTANTS[order] * size
                if not wraps and order == self._degree + 1:
                    error[[0, -1]] += _ERROR_CONSTANT_AT_WALL * size[[0, -1]]
        return np.moveaxis(error, 0, -1 - axis)
