"""The solution at one time, as a stepper hands it to the recorder and to the measures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aggsim.arrays import Array, Box
from aggsim.engine.schemes.quadrature import Quadrature
from aggsim.mesh import Mesh
from aggsim.particles import Particles


class State(NamedTuple):
    """The solution at one time. Its arrays are never written to again."""

    t: float
    dt: float  # of the step that led here
    is_output: bool
    diagnostics: dict[str, Any]
    mesh: Mesh
    box: Box
    cells: Array  # each species' density within the box; it is zero outside
    quadrature: Quadrature | None = None  # if the scheme is of order 4
    particles: Particles | None = None  # if the run has any; `cells` is then their density
    fields: Callable[[], dict[str, Array]] = dict  # gives the cell means of the fields by name

    def densities(self) -> Array:
        """Return the cell means on the whole grid, by [species, cell…]."""
        rho = np.zeros((len(self.cells), *self.mesh.shape))
        rho[:, *self.box] = self.cells
        return rho

    def samples(self) -> Quadrature:
        """Return the densities at the cell centres, with a rule as accurate as the scheme."""
        return self.quadrature or Quadrature.of(self.mesh, self.densities())
