"""A given flow u, which carries the mass along, and so adds −u to the velocity a."""

import functools

import numpy as np

from aggsim.engine.normal_form import Term, Velocity
from aggsim.equation.laws import Law
from aggsim.equation.terms.base import NO_FIXED_RATES, LawKey
from aggsim.equation.terms.given_velocity import GivenVelocity, finite, joined
from aggsim.grid import Array, Grid
from aggsim.names import Key


class DriftKey(LawKey):
    """The key `drift`, which gives a flow u(x, t) by one formula for each axis."""

    name = "drift"
    description = "A flow: a formula for each axis."
    role, is_vector = Velocity, True

    def term(self, laws: list[Law]) -> Term:
        """Return the velocity, given a law for each axis, x first."""
        points = [self.grid.faces(axis) for axis in range(self.grid.dimension)]

        def checked(axis: int, key: Key, values: Array) -> Array:
            speed = finite(self, key, "it", values, points[axis])
            return -joined(self, key, axis, speed, "it", speed)

        def across(axis: int, t: float) -> Array:
            keyed = zip(self.keys, laws[axis].across(t, axis), strict=True)
            return np.array([checked(axis, key, values) for key, values in keyed])

        @functools.lru_cache(maxsize=1)
        def faces(t: float) -> list[Array]:
            return [across(axis, t) for axis in reversed(range(len(laws)))]

        def sampler(point: list[Array], times: Array) -> list[Array]:
            return [one(*point, t=times) for component in self.formulas for one in component]

        return GivenVelocity(faces, sampler if self.depends_on_time else None, self.grid)

    def uniform_terms(self) -> list[Term]:
        """Return the velocity on a grid of one cell, if it is constant."""
        self.require_constant([*self.spec.space, "t"], NO_FIXED_RATES)
        dimension = self.grid.dimension
        cell = type(self)(self.spec, Grid(((1.0, 2.0),) * dimension, (1,) * dimension))
        return [cell.term([cell.make_law(one, cell.grid, False) for one in cell.formulas])]


KEY = DriftKey
