"""The sides of the domain that are no walls, as a source in the cells beside them."""

from aggsim.engine.schemes.sides.inflows import (
    BOUNDARY_STIFFNESS,
    BoundaryFlux,
    InteriorValues,
    Sides,
)

__all__ = ["BOUNDARY_STIFFNESS", "BoundaryFlux", "InteriorValues", "Sides"]
