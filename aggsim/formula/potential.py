"""The interface that a potential has, whether it is given by a formula, a force or a table."""

from typing import Protocol

from aggsim.arrays import Array


class PotentialFunction(Protocol):
    """A function of position, such as W or V."""

    @property
    def variables(self) -> set[str]:
        """The names of the variables on which the function depends."""

    def __call__(self, *point: Array) -> Array:
        """Return the values at some points, given as one array for each coordinate."""

    def with_gradient(self, *point: Array) -> tuple[Array, list[Array]]:
        """Return the values at some points, and the derivative along each axis, x first."""
