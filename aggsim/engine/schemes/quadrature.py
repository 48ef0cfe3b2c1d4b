"""Point values of the densities, with the weights that integrate them to a scheme's order."""

from typing import NamedTuple

from aggsim.arrays import Array
from aggsim.engine.normal_form import weighted_sum
from aggsim.engine.schemes.ghost_cells import GhostLayout
from aggsim.mesh import Mesh


class Quadrature(NamedTuple):
    """Values at the cell centres, and a rule for the integral of any function of them.

    The integral of f is `unit` × Σ `weights` × f. Weights of None are all 1.
    """

    values: Array  # by [species, cell…]
    weights: Array | None
    unit: float

    @classmethod
    def of(cls, mesh: Mesh, means: Array, order: int = 2) -> "Quadrature":
        """Return the rule of order 4 for some cell means, or else the midpoint rule."""
        if order < 4:
            return cls.with_weights(mesh, means, None)
        layout = GhostLayout(mesh)
        return cls.with_weights(mesh, layout.point_values(layout.pad(means)), layout.weights)

    @classmethod
    def with_weights(cls, mesh: Mesh, values: Array, weights: Array | None) -> "Quadrature":
        """Return the rule with these weights, which are in units of the mean cell volume."""
        return cls(values, weights, mesh.cell_volume)

    def integrate(self, values: Array) -> float:
        """Return the integral of a function, given its values at the cell centres."""
        return self.unit * weighted_sum(values, self.weights)
