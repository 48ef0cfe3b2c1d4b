"""How a limiter chooses, freely or as it did before; and slopes that make no new extremum."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from aggsim.grid import Array

# In an implicit step, a density below this share of its peak has no slope. The step's own error
# sets the limiter's choices there, and holding a random choice would make ripples grow.
TRACE = 1e-8


class Choices:
    """How a limiter picks the smaller or the larger of two arrays."""

    def least(self, first: Array, second: Array) -> Array:
        """Return the smaller of two values in each cell."""
        return np.minimum(first, second)

    def most(self, first: Array, second: Array) -> Array:
        """Return the larger of two values in each cell."""
        return np.maximum(first, second)

    def unless_faint(self, values: Array, density: Array) -> Array:
        """Return the values as they are. Only held choices drop the slopes of faint densities."""
        return values


class HeldChoices(Choices):
    """A limiter's choices, frozen at the first densities that it met, which makes it linear.

    A limiter has corners, where an implicit step's Jacobian would not fit the rate. Call `rewind`
    before each use.
    """

    def __init__(self, rho: Array) -> None:
        self._trace = TRACE * np.abs(rho).max(axis=-1, keepdims=True)
        self._picks: list[NDArray[np.bool_]] = []
        self._replayed: Iterator[NDArray[np.bool_]] = iter(())

    def rewind(self) -> "HeldChoices":
        """Go back to the first recorded choice, and return this object."""
        self._replayed = iter(tuple(self._picks))
        return self

    def least(self, first: Array, second: Array) -> Array:
        """Return in each cell the argument that was the smaller when the choice was recorded."""
        return np.where(self._held(np.less, first, second), first, second)

    def most(self, first: Array, second: Array) -> Array:
        """Return in each cell the argument that was the larger when the choice was recorded."""
        return np.where(self._held(np.greater, first, second), first, second)

    def unless_faint(self, values: Array, density: Array) -> Array:
        """Return the values, but 0 where the recorded density was too small to have a slope."""
        return values * self._held(np.greater, np.abs(density), self._trace)

    def _held(self, test: np.ufunc, first: Array, second: Array) -> NDArray[np.bool_]:
        """Return the next recorded choice. If there is none yet, make and record it."""
        if (pick := next(self._replayed, None)) is None:
            # The first state of a batch is the one that the others are near.
            found = test(first, second)
            self._picks.append(pick := found[0] if found.ndim > 2 else found)
        return pick


def monotone_half_slope(rho: Array, stride: int, limiter: str, pick: Choices) -> Array:
    """Return the half slope δ by the limiter's usual form, which makes no new extremum.

    The result is `stride` shorter than `rho` at each end. A slope from σ can overshoot at a shock.
    Only the force of an interaction needs that form.
    """
    steps = rho[..., stride:] - rho[..., :-stride]
    below, above, level = steps[..., :-stride], steps[..., stride:], np.zeros(())
    least, most = pick.least(below, above), pick.most(below, above)
    # One of the two bounds is 0, and at an extremum both are.
    upper, lower = pick.most(least, level), pick.least(most, level)
    if limiter == "minmod":
        delta = (upper + lower) / 2
    elif limiter == "mc":
        delta = pick.least(pick.most((below + above) / 4, lower), upper)
    else:
        delta = pick.least(upper, pick.most(most, level) / 2)
        delta += pick.most(lower, pick.least(least, level) / 2)
    return pick.unless_faint(delta, rho[..., stride:-stride])
