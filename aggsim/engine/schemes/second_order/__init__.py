"""Orders 1 and 2, which follow any density, however sharp."""

from aggsim.engine.schemes.second_order.scheme import SecondOrder
from aggsim.engine.schemes.second_order.well_balanced import WellBalanced

__all__ = ["SecondOrder", "WellBalanced"]
