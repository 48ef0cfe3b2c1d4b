"""A stand-in for a graded mesh, to check that code does not assume equal cells."""

import math

import numpy as np

from aggsim.arrays import open_grid
from aggsim.mesh import Mesh


class UnequalMesh(Mesh):
    """A mesh whose cells widen along each axis. It has no scalar width or volume."""

    spacing = cell_volume = None

    @property
    def edges(self):
        sides = zip(self.domain, self.cells, strict=True)
        return [low + (high - low) * np.linspace(0, 1, n + 1) ** 1.7 for (low, high), n in sides]

    @property
    def widths(self):
        return [np.diff(edges) for edges in self.edges]

    @property
    def resolution(self):
        return min(widths.min() for widths in self.widths)

    @property
    def volumes(self):
        return math.prod(open_grid(self.widths))

    def integrate(self, values):
        return (values * self.volumes).sum(tuple(range(-self.dimension, 0)))

    def average(self, values):
        return self.integrate(values) / math.prod(self.lengths)
