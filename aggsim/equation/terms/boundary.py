"""Sides of the domain through which mass enters or leaves."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from aggsim.arrays import Array, along, open_grid
from aggsim.engine.normal_form import Term
from aggsim.engine.open_form import FLUX, OPEN, VALUE, WALL, Boundary, Side
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.terms.base import BuildContext, TermKey
from aggsim.formula import Formula
from aggsim.formula.parts import POSITION_VARIABLES
from aggsim.mesh import describe_sample
from aggsim.names import BOUNDARY, SIDES, Key

# A value on a side may be negative by this fraction of its maximum in the run, which is round-off.
NEGATIVE_VALUE_RTOL = 1e-12
# The fractions of the run at which that maximum is sampled; unequally spaced, to avoid aliasing.
_SAMPLED_TIMES = np.sqrt(np.linspace(0, 1, 8))

# The boundary condition of one species on one side: its key, its kind, and its value or flux.
Rule = tuple[Key, str, Formula]


class FormulaSide(Side):
    """One side of the domain, whose values and fluxes are given by formulas."""

    def __init__(self, owner: "BoundaryKey", name: str, rules: Sequence[Rule]) -> None:
        """Take a rule for each species."""
        spec, mesh = owner.spec, owner.mesh
        normal, self.end = divmod(SIDES.index(name), 2)
        self.name, self.axis = name, mesh.dimension - 1 - normal
        self._spec, (self.keys, self.kinds, formulas) = spec, zip(*rules, strict=True)
        place = mesh.domain[normal][self.end]
        self._points = open_grid(
            [*mesh.centers[:normal], np.array([place]), *mesh.centers[normal + 1 :]]
        )
        # The faces of the side are the cells of a grid that is one cell thick.
        cells = tuple(1 if axis == normal else n for axis, n in enumerate(mesh.cells))
        faces = mesh.with_cells(cells)
        radius = " + ".join(f"{axis}^2" for axis in "xyz"[: mesh.dimension])
        r_formula = {"r": spec.formula((), f"sqrt({radius})")}
        on_side = [one.substituted(r_formula).at(**{"xyz"[normal]: place}) for one in formulas]
        self.keyed_formulas = list(zip(self.keys, on_side, strict=True))
        zero = spec.formula((), "0")

        def of_kind(kind: str) -> FormulaCoefficient:
            own = [f if k == kind else zero for f, k in zip(on_side, self.kinds, strict=True)]
            return owner.make_coefficient(own, mesh=faces)

        self._values, self._fluxes = of_kind(VALUE), of_kind(FLUX)
        self.flux_depends_on_state = self._fluxes.depends_on_state
        self._empty = np.zeros((len(rules), *faces.shape))
        self._lower_bounds = spec.mixture().lower_bounds.reshape(-1, *[1] * mesh.dimension)
        self._last: tuple[float, Array] | None = None

    def _face_means(self, coefficient: FormulaCoefficient, state: Array, t: float) -> Array:
        """Return the mean of a coefficient over each face, for a state that is constant on it."""
        if not coefficient.depends_on_position:
            return coefficient(state, t)
        dimension = len(self._points)
        nodes = np.repeat(np.expand_dims(state, -2 - dimension), 2**dimension, -2 - dimension)
        return np.asarray(coefficient.at_nodes(nodes, t).mean(axis=-2 - dimension))

    def values(self, t: float) -> Array:
        """Return the given densities by [species, face…]; 0 for a species with another rule."""
        if not self._last or (self._values.depends_on_time and self._last[0] != t):
            values = self._face_means(self._values, self._empty, t)
            self._last = t, np.maximum(values, self._lower_bounds)
        return self._last[1]

    def fluxes(self, state: Array, t: float) -> Array:
        """Return the given inflows by [species, face…]; 0 for a species with another rule."""
        return self._face_means(self._fluxes, state, t)

    def is_translation_invariant(self, axis: int) -> bool:
        """Whether the side is uniform along an axis, and supplies nothing if it lies across it."""
        if axis == self.axis:
            rows = len(self._fluxes.fields.rows if self._fluxes.fields else self._empty)
            nothing = np.zeros((rows, *self._empty.shape[1:]))
            return not (self.values(0.0).any() or self.fluxes(nothing, 0.0).any())
        return not (self._values.varies_along(axis) or self._fluxes.varies_along(axis))

    @cached_property
    def _tolerance(self) -> Array:
        """How far below 0 each species' value may lie by round-off."""
        times = _SAMPLED_TIMES * self._spec.final_time
        magnitudes = np.abs([self._face_means(self._values, self._empty, t) for t in times])
        axes = tuple(range(1, self._empty.ndim))
        largest: Array = np.nan_to_num(magnitudes, posinf=0).max(0).max(axes, keepdims=True)
        return NEGATIVE_VALUE_RTOL * largest

    def check_state(self, state: Array, t: float) -> None:
        """Raise InputError if a value is negative, or a value or a flux is not finite."""
        beside = state[along(self.axis + 1, slice(-1, None) if self.end else slice(1))]
        values = self._face_means(self._values, self._empty, t)
        is_negative = values < self._lower_bounds - self._tolerance
        for wrong, fault, advice in (
            (~np.isfinite(values + self.fluxes(beside, t)), "not finite", ""),
            (is_negative, "negative", "; set `signed: true` if that is meant"),
        ):
            if wrong.any():
                species = np.argwhere(wrong)[0, 0]
                place = f"{describe_sample(self._points, wrong[species].argmax())} and t = {t:.6g}"
                raise self._spec.error(self.keys[species], f"it is {fault} at {place}{advice}")


class FormulaBoundary(Boundary):
    """The sides that are not walls for every species."""

    sides: Sequence[FormulaSide]

    def __init__(self, owner: "BoundaryKey") -> None:
        self.sides = [FormulaSide(owner, name, rules) for name, rules in owner.rules.items()]
        self._depends_on_time, self._fields = owner.depends_on_time, owner.fields
        # A side that never changes cannot be why the steps collapse.
        keyed = (pair for side in self.sides for pair in side.keyed_formulas)
        if changing := [
            ".".join(map(str, key)) for key, one in keyed if one.variables - POSITION_VARIABLES
        ]:
            self.remedy = (
                "a value or a flux on a side changes too fast, or grows without bound; "
                f"look at {', '.join(dict.fromkeys(changing))}"
            )

    def is_translation_invariant(self, axis: int) -> bool:
        """Whether every side is, for a state that is clear of the sides across that axis."""
        return all(side.is_translation_invariant(axis) for side in self.sides)

    def check_state(self, rho: Array, t: float) -> None:
        """Raise InputError if some side has an invalid value or flux at this time."""
        if self._depends_on_time or t == 0:
            state = self._fields.evaluate(rho, t) if self._fields else rho
            for side in self.sides:
                side.check_state(state, t)


class BoundaryKey(TermKey):
    """The key `boundary`. Its value holds each side that is no wall, with its key and its rule."""

    name = BOUNDARY
    description = "By side: wall, absorbing, open, {value: ...} or {flux: ...}."
    role, acts_by_means = Boundary, True

    @staticmethod
    def acts(value: Any) -> bool:
        """Whether any side is more than a wall."""
        return bool(value)

    @classmethod
    def sets_scale(cls, value: Any, densities: set[str]) -> bool:
        """Whether some side gives a value or a flux, beside which the scale of ρ matters."""
        return any(not isinstance(rule, str) for _, rule in value.values())

    @cached_property
    def rules(self) -> dict[str, list[Rule]]:
        """The rule of each species, for every side that is not a wall for them all."""
        given = [value or {} for value in self.values]
        sides = [side for side in SIDES if any(side in own for own in given)]
        return {side: [self._rule(*own.get(side, ((), WALL))) for own in given] for side in sides}

    def _rule(self, key: Key, rule: Any) -> Rule:
        """Parse the rule of one species on one side. An absorbing side has the value 0."""
        spec = self.spec
        if isinstance(rule, str):
            return key, rule if rule in (WALL, OPEN) else VALUE, spec.formula(key, "0")
        if rule.value is not None:
            return (*key, VALUE), VALUE, spec.formula((*key, VALUE), rule.value, self.variables)
        return (*key, FLUX), FLUX, spec.formula((*key, FLUX), rule.flux, self.state_variables)

    @cached_property
    def formulas(self) -> list[list[Formula]]:
        """The values and fluxes, by [side, species]."""
        return [[formula for *_, formula in rules] for rules in self.rules.values()]

    def keyed_formulas(self) -> list[tuple[Key, Formula]]:
        """Return each value and flux at the place of its side, with the key at which it stands."""
        return [pair for side in self._term.sides for pair in side.keyed_formulas]

    def check_data(self, rho: Array) -> None:
        """Raise InputError if some side has an invalid value or flux at the start."""
        self._term.check_state(rho, 0.0)

    @cached_property
    def _term(self) -> FormulaBoundary:
        return FormulaBoundary(self)

    def build(self, context: BuildContext) -> list[Term]:
        """Return the one term that holds all these sides."""
        return [self._term]


KEY = BoundaryKey
