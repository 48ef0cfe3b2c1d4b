"""Diffusion whose coefficient D is a formula, or differs from axis to axis."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from aggsim.arrays import Array, Indices
from aggsim.engine.open_form import VariableDiffusion
from aggsim.engine.schemes.rough_coefficients import squared_normal_component
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.links import LinkRule
from aggsim.errors import InputError
from aggsim.formula import Formula
from aggsim.formula.parts import reciprocal
from aggsim.mesh import Mesh, describe_sample

# A density that approaches a zero of D may pass it within the scheme's error, so a D that depends
# on the state may be negative by this fraction of its largest value.
OVERSHOOT_RTOL = 1e-3
# Any other D may be negative by this fraction, which is round-off.
NEGATIVE_D_RTOL = 1e-12

# A function that puts a formula for each row on the mesh.
CoefficientFactory = Callable[[Sequence[Formula]], FormulaCoefficient]


class FormulaDiffusivity:
    """D along one axis, which is 0 where its formula is negative.

    Across a jump the resistances 1/D add up, so the harmonic mean carries the right flux there.
    """

    def __init__(
        self,
        formula: Formula,
        on_mesh: CoefficientFactory,
        mesh: Mesh,
        on_faces: bool,
        on_links: bool,
    ) -> None:
        """`on_faces` says that the scheme takes D `between_cells`, which the sides then match.

        `on_links` says that D is there its harmonic mean between the cell centres.
        """
        self.coefficient, self._mesh, self._formula = on_mesh([formula]), mesh, formula
        self.is_rough = on_links or self.coefficient.is_rough
        self._on_links, self._link_rules = on_links, dict[tuple[int, int | None], LinkRule]()
        self.is_fixed = not (self.coefficient.depends_on_state or self.coefficient.depends_on_time)
        self._resistance = on_mesh([reciprocal(formula)]) if self.coefficient.is_rough else None
        self._is_oriented = on_faces and mesh.dimension > 1

    def in_cells(self, state: Array, t: float) -> Array:
        """Return D in each cell; where it jumps, its harmonic mean."""
        return np.maximum(
            1 / self._resistance(state, t) if self._resistance else self.coefficient(state, t), 0
        )

    def at_nodes(self, state: Array, t: float) -> Array:
        """Return D at Gauss's nodes."""
        return np.maximum(self.coefficient.at_nodes(state, t), 0)

    def on_side(self, state: Array, t: float, axis: int, end: int, cells: Array) -> Array:
        """Return D on a side of the domain, given the state there and in all the cells."""
        if rule := self._link_rule(axis, end):
            # The state is that halfway between the side and the centre of the cell beside it.
            beside = cells.take([-end], axis - self._mesh.dimension)
            return rule.harmonic_means(beside, 2 * state - beside, t)
        if not self._resistance:
            return np.maximum(self.coefficient.on_side(state, t, axis, end), 0)
        harmonic = np.maximum(1 / self._resistance.on_side(state, t, axis, end), 0)
        if not self._is_oriented:
            return harmonic
        # A jump lies as it does for `between_cells`, whose gradient takes two layers of faces.
        layers = self._states_beside_faces(cells, axis, np.array([-2, -1] if end else [0, 1]))
        inside = np.maximum(self.coefficient.on_side(np.add(*layers) / 2, t, axis, end), 0)
        weight = squared_normal_component(inside, axis, self._mesh).take(
            [end], axis - self._mesh.dimension
        )
        arithmetic = np.maximum(self.coefficient.on_side(state, t, axis, end), 0)
        return np.asarray(weight * harmonic + (1 - weight) * arithmetic)

    def between_cells(self, cells: Array, t: float, axis: int) -> Array:
        """Return D on the n + 1 faces across an array axis, given the state in the cells.

        It is the harmonic mean across a jump, and the arithmetic one along it.
        """
        below, above = self._states_beside_faces(cells, axis, slice(None))
        if rule := self._link_rule(axis):
            return rule.harmonic_means(below, above, t)
        state = (below + above) / 2
        if not self._resistance:
            return np.maximum(self.coefficient.between_cells(state, t, axis), 0)
        harmonic = np.maximum(1 / self._resistance.between_cells(state, t, axis), 0)
        if not self._is_oriented:
            return harmonic
        arithmetic = np.maximum(self.coefficient.between_cells(state, t, axis), 0)
        weight = squared_normal_component(arithmetic, axis, self._mesh)
        return np.asarray(weight * harmonic + (1 - weight) * arithmetic)

    def _link_rule(self, axis: int, end: int | None = None) -> LinkRule | None:
        """Return the rule for the links along an array axis, or for those to one of its sides.

        There is none for layers that are parallel to the axis, whose conductances add up.
        """
        if self._on_links and (axis, end) not in self._link_rules and self.varies_along(axis):
            faces = slice(None) if end is None else slice(-1, None) if end else slice(1)
            rule = LinkRule(self._formula, self.coefficient, self._mesh, axis, faces)
            self._link_rules[axis, end] = rule
        return self._link_rules.get((axis, end))

    def _states_beside_faces(
        self, cells: Array, axis: int, faces: slice | Indices
    ) -> tuple[Array, Array]:
        """Return the state in the cells below and above some of the faces across an array axis."""
        above, own = np.arange(self._mesh.shape[axis] + 1)[faces], axis - self._mesh.dimension
        mode: Literal["wrap", "clip"] = "wrap" if self._mesh.periodic[axis] else "clip"
        return cells.take(above - 1, own, mode=mode), cells.take(above, own, mode=mode)

    def derivatives(self, state: Array, t: float, by_fields: bool = False) -> Array:
        """Return the derivatives of D, by [the density that changes, cell…]."""
        slopes: Array = self.coefficient.derivatives(state, t, by_fields)[0]
        return np.nan_to_num(slopes, posinf=0, neginf=0)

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
        """Take a coefficient for each array axis. `error` makes an error that names the key."""
        self.species, self.coefficients = species, coefficients
        self.exponent, self.is_ito = exponent, is_ito
        self._mesh, self._error = mesh, error
        self.is_rough = any(one.is_rough for one in coefficients)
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
            rtol = OVERSHOOT_RTOL if one.coefficient.depends_on_state and t > 0 else NEGATIVE_D_RTOL
            is_finite = np.isfinite(values)
            if is_finite.all() and values.min() >= -rtol * values.max():
                continue
            worst = values.argmin() if is_finite.all() else is_finite.argmin()
            place = f"{describe_sample(self._mesh.points, worst)} and t = {t:.6g}"
            if not is_finite.all():
                raise self._error(f"it is not finite at {place}")
            cause = f"it is negative ({values.flat[worst]:.3g}) at {place}"
            raise self._error(f"{cause}, and diffusion that runs backward has no solution")
