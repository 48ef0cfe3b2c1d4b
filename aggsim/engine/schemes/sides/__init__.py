"""The sides of the domain that are no walls, as a source in the cells beside them."""

from aggsim.engine.schemes.sides.inflows import STIFFNESS, Interior, Sides

__all__ = ["STIFFNESS", "Interior", "Sides"]
