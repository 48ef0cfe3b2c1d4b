"""Diffusion whose coefficient D is a formula, or differs from axis to axis."""

from collections.abc import Callable, Sequence

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.open_form import VariableDiffusion
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.errors import InputError
from aggsim.formula import Formula
from aggsim.formula.parts import reciprocal
from aggsim.mesh import Mesh, describe_sample

# A density that approaches a zero of D may pass it within the scheme's error, so such a D may be
# negative by this share of its largest value. Any other D may be so by round-off alone.
OVERSHOOT, ROUND_OFF = 1e-3, 1e-12


class FormulaDiffusivity:
    """D along one axis, which is 0 where its formula is negative.

    Across a jump the resistances 1/D add up, so the harmonic mean carries the right flux there.
    """

    def __init__(
        self, formula: Formula, make_law: Callable[[Formula], FormulaCoefficient], mesh: Mesh
    ) -> None:
        self.coefficient, self._spacing = make_law(formula), mesh.spacing[::-1]
        self.is_fixed = not (self.coefficient.depends_on_state or self.coefficient.depends_on_time)
        self._resistance = make_law(reciprocal(formula)) if self.coefficient.is_rough else None
        # By axis: how squarely the flux through each face crosses a jump, from 0 to 1.
        self._across: dict[int, Array] = {}

    def in_cells(self, state: Array, t: float) -> Array:
        """Return D in each cell; where it jumps, its harmonic mean."""
        return np.maximum(
            1 / self._resistance(state, t) if self._resistance else self.coefficient(state, t), 0
        )

    def at_nodes(self, state: Array, t: float) -> Array:
        """Return D at Gauss's nodes."""
        return np.maximum(self.coefficient.at_nodes(state, t), 0)

    def on_side(self, state: Array, t: float, axis: int, end: int) -> Array:
        """Return D on a side of the domain, given the state there."""
        mean = np.maximum(self.coefficient.on_side(state, t, axis, end), 0)
        if not self._resistance:
            return mean
        harmonic = np.maximum(1 / self._resistance.on_side(state, t, axis, end), 0)
        if axis not in self._across:
            return harmonic
        across = self._across[axis][along(axis + 1, slice(-1, None) if end else slice(1))]
        return np.asarray(across * harmonic + (1 - across) * mean)

    def between_cells(self, state: Array, t: float, axis: int) -> Array:
        """Return D on the n + 1 faces across an array axis, given the state on them."""
        mean = np.maximum(self.coefficient.between_cells(state, t, axis), 0)
        if not self._resistance:
            return mean
        harmonic = np.maximum(1 / self._resistance.between_cells(state, t, axis), 0)
        if len(self._spacing) == 1:
            return harmonic
        # Along a layer the conductances add up instead. The gradient of D shows how it lies.
        slopes = np.square(np.gradient(mean, *self._spacing, axis=range(-len(self._spacing), 0)))
        steepness = slopes.sum(axis=0)
        across = np.divide(slopes[axis], steepness, out=np.ones(mean.shape), where=steepness > 0)
        self._across[axis] = across
        return np.asarray(across * harmonic + (1 - across) * mean)

    def derivatives(self, state: Array, t: float) -> Array:
        """Return the derivatives of D, by [the density that changes, cell…]."""
        return np.asarray(
            np.nan_to_num(self.coefficient.derivatives(state, t)[0], posinf=0, neginf=0)
        )

    def varies_along(self, axis: int) -> bool:
        """Whether D depends explicitly on the coordinate of an array axis."""
        return self.coefficient.varies_along(axis)


class FormulaDiffusion(VariableDiffusion):
    """The diffusion of one species, with a formula for D along each axis."""

    coefficients: Sequence[FormulaDiffusivity]

    def __init__(
        self,
        species: int,
        coefficients: Sequence[FormulaDiffusivity],
        exponent: float,
        is_ito: bool,
        mesh: Mesh,
        error: Callable[[str], InputError],
    ) -> None:
        """Take a coefficient for each array axis. `error` makes a refusal that names the key."""
        self.species, self.coefficients = species, coefficients
        self.exponent, self.is_ito = exponent, is_ito
        self._mesh, self._error = mesh, error
        self.is_rough = any(one.coefficient.is_rough for one in coefficients)
        self.is_mirror_symmetric = all(one.coefficient.is_mirror_symmetric for one in coefficients)
        self.depends_on_state = any(one.coefficient.depends_on_state for one in coefficients)
        if not all(one.is_fixed for one in coefficients):
            self.remedy = "the diffusion changes too fast, or grows without bound"

    def check_state(self, rho: Array, t: float) -> None:
        """Raise InputError, with the place and the time, if D is negative or not finite."""
        for one in dict.fromkeys(self.coefficients):
            if one.is_fixed and t > 0:
                continue
            (values,) = one.coefficient(rho, t)
            slack = OVERSHOOT if one.coefficient.depends_on_state and t > 0 else ROUND_OFF
            is_finite = np.isfinite(values)
            if is_finite.all() and values.min() >= -slack * values.max():
                continue
            worst = values.argmin() if is_finite.all() else is_finite.argmin()
            place = f"{describe_sample(self._mesh.points, worst)} and t = {t:.6g}"
            if not is_finite.all():
                raise self._error(f"it is not finite at {place}")
            cause = f"it is negative ({values.flat[worst]:.3g}) at {place}"
            raise self._error(f"{cause}, and diffusion that runs backward has no solution")
