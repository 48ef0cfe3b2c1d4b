"""Slope limiters in their usual TVD form, and the freezing of any limiter's branches."""

from collections.abc import Callable, Hashable, Iterator

import numpy as np

from aggsim.arrays import Array, Mask, along
from aggsim.engine.cross_diffusion import self_diffusivities
from aggsim.engine.layout import Layout
from aggsim.engine.model import Model

# A frozen limiter gives no slope to a density below this fraction of its peak. The error of an
# implicit step sets the branches there, and freezing random ones would make oscillations grow.
MIN_SLOPED_DENSITY = 1e-8


class MinMax:
    """The branching operations from which every limiter is built. These branch freely."""

    def min(self, first: Array, second: Array) -> Array:
        """Return the smaller of two values in each cell."""
        return np.minimum(first, second)

    def max(self, first: Array, second: Array) -> Array:
        """Return the larger of two values in each cell."""
        return np.maximum(first, second)

    def without_tail_slopes(self, values: Array, density: Array) -> Array:
        """Return the values unchanged. Only a frozen limiter drops the slopes of thin tails."""
        return values


class _ReplayedMinMax(MinMax):
    """Branching operations that repeat a list of branches, and extend it where it has run out."""

    def __init__(self, branches: list[Mask], threshold: Array) -> None:
        self._branches, self._threshold = branches, threshold
        self._remaining: Iterator[Mask] = iter(tuple(branches))

    def min(self, first: Array, second: Array) -> Array:
        """Return in each cell the argument that was the smaller when the branch was recorded."""
        return np.where(self._recorded_branch(np.less, first, second), first, second)

    def max(self, first: Array, second: Array) -> Array:
        """Return in each cell the argument that was the larger when the branch was recorded."""
        return np.where(self._recorded_branch(np.greater, first, second), first, second)

    def without_tail_slopes(self, values: Array, density: Array) -> Array:
        """Return the values, but 0 where the recorded density was too small to have a slope."""
        return values * self._recorded_branch(np.greater, np.abs(density), self._threshold)

    def _recorded_branch(self, test: np.ufunc, first: Array, second: Array) -> Mask:
        if (branch := next(self._remaining, None)) is None:
            self._branches.append(branch := test(first, second))
        return branch


# A limiter on one range of cells, as a function of the padded density and the branching operations.
Limiter = Callable[[Array, MinMax], Array]


class FrozenLimiter:
    """A limiter that branches as it does for one reference density, and so is linear."""

    def __init__(self, reference: Array) -> None:
        self._reference = reference
        self._threshold = MIN_SLOPED_DENSITY * np.abs(reference).max(axis=-1, keepdims=True)
        self._branches: dict[Hashable, list[Mask]] = {}

    def apply(self, limiter: Limiter, place: Hashable, rho: Array) -> Array:
        """Return a limiter's result for a density. Its branches are cached under `place`."""
        if place not in self._branches:
            branches = self._branches[place] = []
            result = limiter(self._reference, _ReplayedMinMax(branches, self._threshold))
            if rho is self._reference:
                return result
        return limiter(rho, _ReplayedMinMax(self._branches[place], self._threshold))


def monotone_half_slope(rho: Array, stride: int, limiter: str, pick: MinMax) -> Array:
    """Return the half slope δ by the limiter's TVD form, which makes no new extremum.

    The result is `stride` shorter than `rho` at each end.
    """
    steps = rho[..., stride:] - rho[..., :-stride]
    below, above, zero = steps[..., :-stride], steps[..., stride:], np.zeros(())
    least, most = pick.min(below, above), pick.max(below, above)
    # One of the two bounds is 0, and at an extremum both are.
    upper, lower = pick.max(least, zero), pick.min(most, zero)
    if limiter == "minmod":
        delta = (upper + lower) / 2
    elif limiter == "mc":
        delta = pick.min(pick.max((below + above) / 4, lower), upper)
    else:
        delta = pick.min(upper, pick.max(most, zero) / 2)
        delta += pick.max(lower, pick.min(least, zero) / 2)
    return pick.without_tail_slopes(delta, rho[..., stride:-stride])


class BoundarySlopes:
    """The half slopes of the cells beside the sides, where the ghost cells hold no densities.

    They are one-sided where diffusion dominates advection. Elsewhere that would overshoot as a
    front comes in, so they are 0.
    """

    def __init__(self, model: Model, layout: Layout) -> None:
        self._model, self._layout = model, layout
        # For each axis, 1 in the cells at its lower end and in those at its upper; else 0.
        self._ends = np.zeros((len(layout.shape), 2, layout.size))
        for axis, wraps in enumerate(layout.periodic):
            for end in () if wraps else (0, 1):
                layout.cells(self._ends[axis, end])[along(axis, -end)] = 1

    def weights(self, rho: Array, t: float, speed: float) -> Array:
        """Return the factor on each cell's one-sided slope, by [axis, species, flat cell].

        It falls from 1 to 0 as the cell Péclet number rises from 1 to 2.
        """
        found = []
        for axis, h in enumerate(self._layout.spacing):
            own = self_diffusivities(self._model, rho, t, axis)
            peclet = np.divide(speed * h, own, out=np.full(own.shape, np.inf), where=own > 0)
            found.append(self._layout.pad((2 - peclet).clip(0, 1)))
        return np.array(found)

    def corrected(
        self,
        delta: Array,
        around: Array,
        start: int,
        axis: int,
        weights: Array | None,
        pick: MinMax,
    ) -> Array:
        """Return the half slopes of a flat range of cells, with those beside the sides replaced.

        `around` holds the densities of that range and of one more cell at each end.
        """
        stride, cells = self._layout.strides[axis], np.s_[start : start + delta.shape[-1]]
        lower, upper = self._ends[axis, :, cells]
        delta = delta * (1 - lower - upper)
        if weights is None:
            return np.asarray(delta)
        rho, steps = around[..., stride:-stride], around[..., stride:] - around[..., :-stride]
        one_sided = lower * steps[..., stride:] + upper * steps[..., :-stride]
        own = one_sided * weights[axis, :, cells] / 2
        # A density must not be negative on either face.
        bounded = pick.min(pick.max(own, -rho), rho)
        own = np.where(self._model.species.is_density[:, None], bounded, own)
        return np.asarray(delta + own * (lower + upper))
