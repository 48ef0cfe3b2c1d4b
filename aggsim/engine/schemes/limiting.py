"""How a limiter chooses, freely or as it did before; and slopes that make no new extremum."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, along
from aggsim.engine.cross_diffusion import own_diffusivities
from aggsim.engine.layout import Layout
from aggsim.engine.model import Model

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


class EdgeSlopes:
    """The half slopes of the cells beside the sides, where the ghosts hold no densities.

    They are one-sided where diffusion keeps up with the flow. Elsewhere that would overshoot as a
    front comes in, so they are 0.
    """

    def __init__(self, model: Model, layout: Layout) -> None:
        self._model, self._layout = model, layout
        # For each axis, 1 in the cells at its lower end and in those at its upper; else 0.
        self._ends = np.zeros((len(layout.shape), 2, layout.size))
        for axis, wraps in enumerate(layout.periodic):
            for end in () if wraps else (0, 1):
                layout.cells(self._ends[axis, end])[along(axis, -end)] = 1

    def shares(self, rho: Array, t: float, speed: float) -> Array:
        """Return the share of its slope that a cell may take, by [axis, species, flat cell].

        It falls from 1 to 0 as the cell's Péclet number rises from 1 to 2.
        """
        found = []
        for axis, h in enumerate(self._layout.spacing):
            own = own_diffusivities(self._model, rho, t, axis)
            peclet = np.divide(speed * h, own, out=np.full(own.shape, np.inf), where=own > 0)
            found.append(self._layout.field((2 - peclet).clip(0, 1)))
        return np.array(found)

    def mended(
        self,
        delta: Array,
        around: Array,
        start: int,
        axis: int,
        shares: Array | None,
        pick: Choices,
    ) -> Array:
        """Return the half slopes of a flat range of cells, with those beside the sides put right.

        `around` holds the densities of that range and of one more cell at each end.
        """
        stride, cells = self._layout.strides[axis], np.s_[start : start + delta.shape[-1]]
        lower, upper = self._ends[axis, :, cells]
        delta = delta * (1 - lower - upper)
        if shares is None:
            return np.asarray(delta)
        rho, steps = around[..., stride:-stride], around[..., stride:] - around[..., :-stride]
        own = (
            (lower * steps[..., stride:] + upper * steps[..., :-stride])
            * shares[axis, :, cells]
            / 2
        )
        # A density must not be negative on either face.
        bounded = pick.least(pick.most(own, -rho), rho)
        return np.asarray(
            delta
            + np.where(self._model.species.lower_bounds[:, None] < 0, own, bounded)
            * (lower + upper)
        )
