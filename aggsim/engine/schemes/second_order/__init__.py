"""Orders 1 and 2, which follow any density, however sharp."""

from aggsim.engine.schemes.second_order.scheme import SecondOrder

__all__ = ["SecondOrder"]
