"""The key `diffusion`, and the term DΔρ^m for a constant D."""

import math
import re
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.normal_form import (
    Diffusion,
    Interaction,
    Pressure,
    Reaction,
    Term,
    Velocity,
    weighted_sum,
)
from aggsim.engine.schemes.split_diffusion import SplitDiffusionStep
from aggsim.equation.interface import SchemeChoice, SpeciesView
from aggsim.equation.terms.base import BuildContext, SchemeRequirements, TermKey
from aggsim.equation.terms.confinement import ConfinementKey
from aggsim.equation.terms.thin_diffusion import missed_by_links, missed_without_links, needs_links
from aggsim.equation.terms.variable_diffusion import (
    FormulaDiffusion,
    FormulaDiffusivity,
)
from aggsim.formula import Formula
from aggsim.formula.tokens import NAME_PATTERN
from aggsim.mesh import Mesh
from aggsim.names import DIFFUSION, Key


class PowerDiffusion(Diffusion):
    """Diffusion with Φ = Dρ^m: the heat equation for m = 1, and the porous medium one above."""

    energy_name = "internal_energy"
    can_split = True

    def __init__(self, species: int, section: Any, mesh: Mesh, ramp: float, may_fft: bool) -> None:
        """Take D and m from a `diffusion` section. See `SplitDiffusionStep` for the rest."""
        self.species, self.coefficient = species, float(section.coefficient)
        self.exponent: float = section.exponent
        self.is_linear = self.is_smooth = self.exponent == 1
        self._split_step = SplitDiffusionStep(self, mesh, ramp, may_fft)

    def potential(self, rho: Array) -> Array:
        """Return Φ(ρ) = Dρ^m, extended to negative ρ as an odd function."""
        # An implicit step's trial densities may be negative.
        rho = rho if self.exponent == 1 else np.abs(rho) ** (self.exponent - 1) * rho
        return self.coefficient * rho

    def diffusivity(self, rho: Array) -> Array:
        """Return Φ′(ρ) = Dm ρ^(m − 1)."""
        return self.coefficient * self.exponent * np.abs(rho) ** (self.exponent - 1)

    def enthalpy(self, rho: Array) -> Array:
        """Return H′(ρ) = Dm ρ^(m − 1)/(m − 1) for m > 1, as an odd function of ρ."""
        return np.copysign(self.diffusivity(rho), rho) / (self.exponent - 1)

    def largest_diffusivity(self, rho: Array) -> float:
        """Return Φ′ at the peak, since it grows with ρ."""
        return float(self.diffusivity(rho.max()))

    def advance(self, rho: Array, dt: float) -> Array:
        """Return the species' density after a time dt of diffusion alone."""
        return self._split_step.advance(rho, dt)

    def max_step(self, rho: Array, t: float, distance: float) -> float:
        """Return the bound on a split step, in which the mass may move by `distance`."""
        return self._split_step.max_step(rho[self.species], distance)

    def energy(self, rho: Array, t: float, weights: Array | None) -> float:
        """Return D Σ ρ log ρ for m = 1, else D/(m − 1) Σ ρ^m, without the volume of a cell."""
        rho = rho[self.species]
        if self.exponent == 1:
            is_positive = rho > 0
            rho, weights = rho[is_positive], None if weights is None else weights[is_positive]
            return self.coefficient * weighted_sum(rho * np.log(rho), weights)
        power_sum = weighted_sum(np.abs(rho) ** self.exponent, weights)
        return self.coefficient / (self.exponent - 1) * power_sum


class DiffusionKey(TermKey):
    """The key `diffusion`, whose value has a `coefficient`, an `exponent` and a `form`."""

    name = DIFFUSION
    description = "Adds DΔρ^m. D may be a formula, or a list with one for each axis."
    role, energy_name = Diffusion, PowerDiffusion.energy_name
    uses_keys = (ConfinementKey,)

    @staticmethod
    def acts(value: Any) -> bool:
        """Whether the diffusion coefficient is anything but 0."""
        return any(_coefficients_by_axis(value))

    @classmethod
    def sets_scale(cls, value: Any, densities: set[str]) -> bool:
        """Whether the coefficient names a density."""
        texts = (part for part in _coefficients_by_axis(value) if isinstance(part, str))
        return not densities.isdisjoint(re.findall(NAME_PATTERN, " ".join(texts)))

    @cached_property
    def _variable_coefficients(self) -> dict[int, list[Formula]]:
        """D along each axis, x first, for the species whose D is not just one number."""
        spec, found = self.spec, {}
        for index, (key, value) in enumerate(zip(self.keys, self.values, strict=True)):
            if not value or not self.acts(value) or isinstance(value.coefficient, float):
                continue
            key, parts = spec.as_typed((*key, "coefficient")), _coefficients_by_axis(value)
            if len(parts) not in (1, spec.dimension):
                raise spec.error(key, f"{len(parts)} given, but the domain is {spec.dimension}D")
            formulas = [spec.formula(key, str(part), self.state_variables) for part in parts]
            found[index] = formulas * (spec.dimension // len(parts))
        return found

    @cached_property
    def formulas(self) -> list[list[Formula]]:
        """The variable coefficients by [axis, species], with 0 for the other species."""
        if not self._variable_coefficients:
            return []
        absent = [self.spec.formula((self.name,), "0")] * self.spec.dimension
        by_species = [
            self._variable_coefficients.get(index, absent) for index in range(len(self.values))
        ]
        return [list(component) for component in zip(*by_species, strict=True)]

    @cached_property
    def _barriers(self) -> set[Formula]:
        """The coefficients with a thin layer of low D, if the scheme may take them on links."""
        scheme, end = self.spec.scheme, self.spec.final_time
        if scheme.paper_quadrature or scheme.order == 4:
            return set()
        formulas = {one for by_axis in self._variable_coefficients.values() for one in by_axis}
        return {f for f in formulas if needs_links(f, self.make_coefficient([f]), self.mesh, end)}

    @cached_property
    def _variable_terms(self) -> list[FormulaDiffusion]:
        """A term for each species with a variable D. Axes that share D share the work."""
        terms, on_mesh = [], self.make_coefficient
        for index, formulas in self._variable_coefficients.items():
            value: Any = self.values[index]
            is_ito, error = value.form == "ito", partial(self.spec.error, self.keys[index])
            # Only Fick's form at order 2 takes D on the faces.
            on_faces = not is_ito and self.spec.scheme.order != 4
            made = {
                f: FormulaDiffusivity(
                    f, on_mesh, self.mesh, on_faces, on_faces and f in self._barriers
                )
                for f in {*formulas}
            }
            by_axis = [made[formula] for formula in reversed(formulas)]
            terms.append(FormulaDiffusion(index, by_axis, value.exponent, is_ito, self.mesh, error))
        return terms

    def check_data(self, rho: Array) -> None:
        """Raise InputError if D is negative or not finite at the start."""
        for term in self._variable_terms:
            term.check_state(rho, 0.0)

    def requirements(self) -> SchemeRequirements:
        """Ask for order 2 if D is rough in space, since the density then has a kink or a jump."""
        return SchemeRequirements(second_order=any(term.is_rough for term in self._variable_terms))

    def rules_out_well_balanced(self) -> bool:
        """Whether some variable D is in Itô's form, or has an exponent above 1."""
        sections: list[Any] = [self.values[index] for index in self._variable_coefficients]
        return any(one.form == "ito" or one.exponent != 1 for one in sections)

    def missed_features(self, scheme: SchemeChoice) -> Iterator[tuple[Key, Array]]:
        """Yield the thin features of D that neither the links nor its means carry."""
        mesh, end = self.mesh, self.spec.final_time
        for term in self._variable_terms:
            is_advected = self.spec.species[term.species].has(Interaction, Velocity, Pressure)
            for formula in dict.fromkeys(self._variable_coefficients[term.species]):
                if formula in self._barriers and not term.is_ito:
                    missed = missed_by_links(formula, mesh, end, is_advected)
                else:
                    missed = missed_without_links(formula, mesh, end, term.is_ito)
                yield from ((self.keys[term.species], point) for point in missed)

    def is_gradient_flow(self) -> bool:
        """Whether D is one number, so that diffusion is the internal energy's gradient flow."""
        return not self._variable_coefficients

    def build(self, context: BuildContext) -> list[Term]:
        """Return a term for each species that diffuses."""
        confinements = (key for key in context.others if isinstance(key, ConfinementKey))
        ramp = min((key.ramp_width(context.scheme) for key in confinements), default=math.inf)
        # FFTs leave round-off in empty cells, which a reaction could amplify.
        constant_terms = [
            PowerDiffusion(index, value, self.mesh, ramp, may_fft=not self.spec.has(Reaction))
            for index, value in enumerate(self.values)
            if value and self.acts(value) and index not in self._variable_coefficients
        ]
        return [*constant_terms, *self._variable_terms]


def _coefficients_by_axis(value: Any) -> list[float | str]:
    """Return the coefficients that the value of the key lists, be it one or one for each axis."""
    return value.coefficient if isinstance(value.coefficient, list) else [value.coefficient]


def diffuses_linearly(species: SpeciesView) -> bool:
    """Whether a species diffuses with m = 1, and so fills all space at once."""
    value = species.given.get(DiffusionKey)
    return value is not None and DiffusionKey.acts(value) and value.exponent == 1


KEY = DiffusionKey
