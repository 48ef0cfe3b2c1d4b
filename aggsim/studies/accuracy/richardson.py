"""Richardson extrapolation: an error from the differences between results on two or three meshes.

One rule gives the order of convergence. With three meshes it is the observed order, kept between
MIN_ORDER and the order of the scheme. Two meshes show no order, so half the scheme's is assumed.
"""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from aggsim.arrays import Array
from aggsim.mesh import Mesh

Values = TypeVar("Values", float, Array)

# A lower observed order is raised to this, since the estimate has no bound as the order nears 0.
MIN_ORDER = 0.5


def width_ratio(mesh: Mesh, other: Mesh) -> float:
    """Return how many times wider the cells of `other` are, on the axis where they differ most."""
    ratios = np.divide(mesh.cells, other.cells)
    return float(ratios[np.abs(np.log(ratios)).argmax()])


def two_mesh_error(difference: Values, mesh: Mesh, other: Mesh, scheme_order: int) -> Values:
    """Return the signed error of values on `mesh`, given those values less the ones on `other`."""
    return difference / (1 - float(width_ratio(mesh, other) ** (scheme_order / 2)))


class ExtrapolatedError(NamedTuple):
    """The error of one quantity, as three meshes estimate it."""

    value: float
    order: float  # of convergence, within what the scheme can do
    converges: bool
    coarse_difference: float = 0.0  # the distance between the two coarser results

    def relative_to(self, scale: float) -> "ExtrapolatedError":
        """Return the error divided by a scale, or 0 if the scale is 0."""
        value, coarse = (x / scale if scale else 0.0 for x in (self.value, self.coarse_difference))
        return self._replace(value=value, coarse_difference=coarse)


class MeshTriple(NamedTuple):
    """Three meshes, the finest first, from whose results an error is extrapolated."""

    widths: tuple[float, ...]  # of their cells, relative to those of the finest
    own: int  # the index of the mesh whose error is sought
    scheme_order: float

    def observed_order(self, ratio: float) -> float:
        """Return the p at which errors h^p give a coarse difference `ratio` times the fine one."""
        _, middle, widest = self.widths
        # Bisection, over more than the range of orders that any scheme has.
        low, high = 1e-3, 8.0
        for _ in range(20):
            p = (low + high) / 2
            low, high = (p, high) if widest**p - middle**p < ratio * (middle**p - 1) else (low, p)
        return p

    def error_from_distances(self, distances: Iterable[float], noise: float) -> ExtrapolatedError:
        """Return the error of a solution, from the distances between those on successive meshes.

        The distance between the two finer ones comes first. Distances below `noise` show no order.
        """
        fine, coarse = map(float, distances)
        noise += 1e-300
        observed = self.observed_order((coarse + noise) / (fine + noise))
        order = min(max(observed, MIN_ORDER), self.scheme_order)
        error = fine / (self.widths[1] ** order - 1) + sum((fine, coarse)[: self.own])
        # With an order of 0.1 or less the differences hardly fall, which is no convergence.
        return ExtrapolatedError(error, order, observed > 0.1, coarse)

    def error_from_values(self, values: tuple[float, ...], density_order: float) -> float:
        """Return the error of a number, from its three values and the density's observed order.

        Unlike a distance, a number can agree on two meshes by chance, or oscillate.
        """
        fine, coarse = values[0] - values[1], values[1] - values[2]
        _, middle, widest = self.widths
        # The coarse difference bounds the error from below, even if the number superconverges.
        best = self.scheme_order + 1 if self.scheme_order > 2 else density_order + 0.5
        lower_bound = abs(coarse) / (widest**best - middle**best)
        if fine * coarse > 0:
            order = min(max(self.observed_order(coarse / fine), MIN_ORDER), self.scheme_order)
        else:
            order = min(density_order, 2)
        of_finest = max(abs(fine) / (middle**order - 1), lower_bound)
        return float(of_finest + abs(values[self.own] - values[0]))
