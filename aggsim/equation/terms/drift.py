"""A flow u, which carries the mass along, and so adds −u to the velocity a."""

import functools
import re
from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.normal_form import Term, Velocity
from aggsim.engine.open_form import Flow
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.terms.base import CoefficientKey
from aggsim.equation.terms.prescribed_velocity import (
    PrescribedVelocity,
    checked_finite,
    with_periodic_ends,
)
from aggsim.formula.tokens import NAME_PATTERN
from aggsim.names import Key


class FormulaFlow(Flow):
    """A flow u that depends on the state, with a coefficient for each array axis."""

    remedy = "the drift grows without bound"

    def __init__(self, coefficients: list[FormulaCoefficient]) -> None:
        self.components = coefficients
        self.is_affine = all(one.is_affine for one in coefficients)
        self.allows_window = not any(one.depends_on_position for one in coefficients)
        self.is_local = any(one.depends_on_densities for one in coefficients)


class DriftKey(CoefficientKey):
    """The key `drift`, which gives a flow u by one formula for each axis."""

    name = "drift"
    description = "A flow: a formula for each axis, which may use the densities and the fields."
    role, is_vector = Velocity, True

    @classmethod
    def sets_scale(cls, value: Any, densities: set[str]) -> bool:
        """Whether some component of the flow names a density."""
        return not densities.isdisjoint(re.findall(NAME_PATTERN, " ".join(value)))

    @property
    def variables(self) -> list[str]:
        """The names that the formulas may use: the densities, the fields, position and t."""
        return self.state_variables

    def rules_out_well_balanced(self) -> bool:
        """Whether the flow depends on the state, and so may need a viscosity to move a shock."""
        return self.depends_on_state

    def check_data(self, rho: Array) -> None:
        """Raise InputError unless a flow that depends on the densities is finite at the start."""
        for one in self.coefficients if self.depends_on_state else ():
            self.refuse_where(~np.isfinite(one(rho, 0.0)), rho, "it is not finite")

    def term(self, coefficients: list[FormulaCoefficient]) -> Term:
        """Return the velocity, given a coefficient for each axis, x first."""
        if self.depends_on_state:
            return FormulaFlow(coefficients[::-1])
        points = [self.mesh.faces(axis) for axis in range(self.mesh.dimension)]

        def checked(axis: int, key: Key, values: Array) -> Array:
            speed = checked_finite(self, key, "it", values, points[axis])
            return -with_periodic_ends(self, key, axis, speed, "it", speed)

        def across(axis: int, t: float) -> Array:
            keyed = zip(self.keys, coefficients[axis].across(t, axis), strict=True)
            return np.array([checked(axis, key, values) for key, values in keyed])

        @functools.lru_cache(maxsize=1)
        def faces(t: float) -> list[Array]:
            return [across(axis, t) for axis in reversed(range(len(coefficients)))]

        def sampler(point: list[Array], times: Array) -> list[Array]:
            return [one(*point, t=times) for component in self.formulas for one in component]

        return PrescribedVelocity(faces, sampler if self.depends_on_time else None, self.mesh)


KEY = DriftKey
