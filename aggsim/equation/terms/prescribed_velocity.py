"""What a drift and a confinement share: a velocity on the faces, and the checks of its values."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from aggsim.arrays import Array, along, open_grid
from aggsim.engine.normal_form import Velocity
from aggsim.equation.coefficients import probed_cells
from aggsim.equation.terms.base import TermKey
from aggsim.equation.terms.look_ahead import longest_admissible_lag
from aggsim.mesh import Mesh, describe_sample
from aggsim.names import Key

# A function that returns the components of a velocity at some points, with a row for each time.
Sampler = Callable[[list[Array], Array], Sequence[Array]]


class PrescribedVelocity(Velocity):
    """A drift or a confinement, as a velocity on the faces. Without a `sampler` it is constant."""

    remedy = "the drift or the confinement changes too fast in time, or grows without bound"
    is_advective = True
    is_smooth = True  # where order 4 is chosen, since a rough velocity asks for order 2

    def __init__(
        self, faces: Callable[[float], Sequence[Array]], sampler: Sampler | None, mesh: Mesh
    ) -> None:
        self._faces, self._sampler, self._mesh = faces, sampler, mesh
        self.limits_step = sampler is not None
        self._first = faces(0.0)
        self._max_speed = max(float(np.abs(part).max()) for part in self._first)

    def on_faces(self, t: float) -> Sequence[Array]:
        """Return the velocity on the faces across each array axis, by [species, face…]."""
        return self._faces(t) if self._sampler else self._first

    def speed_bound(self, previous: float, masses: Sequence[float]) -> float:
        """Return the bound on the speed so far, plus this velocity's largest component at t = 0."""
        return previous + self._max_speed

    def max_step(self, rho: Array, t: float, distance: float) -> float:
        """Return the longest step of the paper's scheme over which the velocity changes little."""
        if not (sampler := self._sampler):
            return math.inf

        def probe(times: Array) -> Array:
            cells = probed_cells(self._mesh.cells, times)
            sampled = open_grid(
                [axis[at] for axis, at in zip(self._mesh.centers, cells, strict=True)]
            )
            point = [part.reshape(1, -1) for part in np.broadcast_arrays(*sampled)]
            return np.hstack(sampler(point, times[:, None]))

        # With this budget the step shrinks like h, even where the flow is at rest.
        return longest_admissible_lag(probe, t, 2 * distance**2 / max(self._mesh.lengths))


def checked_finite(owner: TermKey, key: Key, what: str, values: Array, point: list[Array]) -> Array:
    """Return a copy of the values at some points, or raise InputError if one is not finite."""
    if not np.isfinite(values).all():
        place = describe_sample(point, np.isfinite(values).argmin())
        raise owner.spec.error(key, f"{what} is not finite at {place}")
    return np.array(values, float)


def with_periodic_ends(
    owner: TermKey, key: Key, axis: int, speed: Array, what: str, *matching: Array
) -> Array:
    """Return a speed on the faces across an axis; if periodic, both end faces get their mean.

    Raises InputError unless one of `matching` agrees at the two ends.
    """
    mesh = owner.mesh
    if mesh.wraps[axis]:
        if not any(mesh.is_equal_at_both_ends(axis, one) for one in matching):
            cause = f"the grid is periodic, but {what} differs at the two ends of {'xyz'[axis]}"
            raise owner.spec.error(key, cause)
        first, last = (along(mesh.dimension - 1 - axis, end) for end in (0, -1))
        speed[first] = speed[last] = (speed[first] + speed[last]) / 2
    return speed
