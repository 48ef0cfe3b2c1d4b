"""Order 4, for smooth densities."""

from aggsim.engine.schemes.fourth_order.scheme import FourthOrder

__all__ = ["FourthOrder"]
