"""The initial densities of the paper's equation (3.5): each cell's mass over its volume.

The key `initial` is a sum of terms, whose cell masses are weighted and scaled to the total mass.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.config.sections import GIVEN, InitialTermSection
from aggsim.config.species import SpeciesSpec
from aggsim.config.stored import PARTICLES
from aggsim.datafiles.cell_values import unpack
from aggsim.datafiles.header import NUMBER
from aggsim.engine.particles.assignment import cloud_assignment
from aggsim.equation.quadrature import IntegrandError, cell_masses, signed_cell_integrals
from aggsim.equation.thin_features import cubature_resolves, describe_missed, thin_point
from aggsim.errors import InputError
from aggsim.formula import Formula
from aggsim.mesh import Mesh
from aggsim.names import Key
from aggsim.problem.initial.files import DataFile, from_cell_means, read_data_file
from aggsim.problem.initial.noise import with_noise
from aggsim.problem.initial.shapes import shape_fractions
from aggsim.species import Species

# The run warns if more than this fraction of a term's mass lies outside the domain.
CUT_OFF_THRESHOLD = 0.01
# The integral of initial data is known to this fraction of ∫|ρ|.
MASS_RTOL = 1e-8


def initial_densities(spec: Spec, mesh: Mesh) -> tuple[Array, tuple[float, ...]]:
    """Return the initial densities by [species, cell…], and the mass of each species.

    This is the paper's equation (3.5), ρ⁰_{i+½} = ρ⁰((x_i, x_{i+1}])/Δx: the mass in a cell over
    its volume, which point masses have too. The mass of a signed species is given as ∫|ρ|.
    """
    rho, masses = np.zeros((len(spec.species), *mesh.shape)), []
    for row, (own, species) in enumerate(zip(rho, spec.species, strict=True)):
        mass = species.keys.mass
        _warn_of_summed_list(spec, species)
        for term in initial_terms(spec, row):
            own += term.density(mesh)
        if species.keys.noise and own.any():
            own[...] = with_noise(spec, species, own, mesh).clip(spec.mixture()[row].lower_bound)
            own *= mass / mesh.integrate(own) if isinstance(mass, float) else 1
        masses.append(mass if isinstance(mass, float) else float(mesh.integrate(np.abs(own))))
    if spec.keeps_mass and not any(masses):
        raise spec.error(spec.species[0].key("initial"), "there is no mass, and no reaction")
    return rho, tuple(masses)


def _warn_of_summed_list(spec: Spec, species: SpeciesSpec) -> None:
    """Warn if `initial` lists three or more plain numbers, which are added up as constants.

    Nobody writes one constant as three, so they were meant as a value for each cell.
    """
    key = species.key("initial")
    plain = [
        term
        for index, term in enumerate(species.initial_terms)
        if NUMBER.fullmatch(term.formula or "") and spec.term_key(species, index) == (*key, index)
    ]
    if len(plain) > 2:
        cause = f"its {len(plain)} numbers are constant terms, and are added up"
        advice = "for a value in each cell, write `initial: [{values: [...]}]`"
        spec.warn("summed-list", key, f"{cause}; {advice}")


def initial_terms(spec: Spec, row: int) -> list["InitialTerm"]:
    """Return the terms of one species' initial data that have any mass."""
    species, bounds = spec.species[row], spec.mixture()[row]
    weights, mass = np.array([term.weight for term in species.initial_terms]), species.keys.mass
    if not mass:
        return []
    if isinstance(mass, float):
        if not weights.any():
            raise spec.error(species.key("initial"), "every weight is 0, so there is no mass")
        weights /= weights.max()
        # Data that are scaled to a mass must be a density, even for a species of either sign.
        weights, bounds = mass * weights / float(weights.sum()), Species(species.name)
    return [
        InitialTerm(spec, spec.term_key(species, index), term, bounds, weight, mass != GIVEN)
        for index, (term, weight) in enumerate(zip(species.initial_terms, weights, strict=True))
        if weight > 0
    ]


@dataclass
class InitialTerm:
    """One term of a species' initial data: a formula, a shape, a file or listed values."""

    spec: Spec
    key: Key
    section: InitialTermSection
    species: Species  # with the bounds that the term's values must keep
    weight: float  # the term's mass if it is scaled, and else a factor on it as written
    is_scaled: bool

    def density(self, mesh: Mesh) -> Array:
        """Return the term's density without noise, scaled to its mass or else as written."""
        data, weight = self._data, self.weight
        if data and data.listed_on == mesh:
            # Cell means that need no remapping are spared the round-off of going through masses.
            if self.is_scaled and abs(data.mass / weight - 1) < 1e-12:
                return data.values
            if not self.is_scaled and self.section.values is not None:
                return data.values * weight
        masses = self.fractions(mesh) if self.is_scaled else self._masses_as_written(mesh)
        if self.spec.scheme.scheme == "auto" and (points := self.points()):
            # Moving a point mass to its cell's centre is an error of first order, which changes
            # erratically from mesh to mesh. A cloud keeps the centre of mass, and adds the variance
            # h²/4 wherever the point lies, so that Richardson extrapolation sees it.
            masses = cloud_assignment(points[0].T, mesh).deposit(points[1] * masses.sum())
        return masses * (weight / mesh.volumes)

    def fractions(self, mesh: Mesh) -> Array:
        """Return the fraction of the term's mass in each cell. The fractions sum to 1."""
        spec, key, text = self.spec, self.key, self.section.formula
        if text is not None:
            return formula_mass_fractions(spec, key, spec.formula(key, text), mesh)
        inside = self._mass_fractions_in_domain(mesh)
        return inside / float(inside.sum())

    def points(self) -> tuple[Array, Array] | None:
        """Return its point masses as positions by [point, axis] and mass fractions, or None."""
        if (data := self._data) and data.points is not None:
            return data.points, data.normalised
        return (np.array([self.section.dirac]), np.ones(1)) if self.section.dirac else None

    @cached_property
    def _data(self) -> DataFile | None:
        """The term's file or its listed cell means, unscaled, if it has either."""
        spec, term, species = self.spec, self.section, self.species
        try:
            with np.errstate(all="ignore"), spec.capturing_warnings():
                if term.values is not None:
                    # Beside a tolerance the grid is aggsim's choice, so the user cannot fit it.
                    values, must_fit = unpack(term.values), spec.keys.tolerance is None
                    return from_cell_means(values, spec.mesh, term.axes, must_fit, species)
                if term.file is None:
                    return None
                return read_data_file(Path(term.file), spec.mesh, species, term.picks)
        except InputError as error:
            raise spec.error(self.key, str(error)) from None

    def _masses_as_written(self, mesh: Mesh) -> Array:
        """Return the cell masses of a formula or a file as it stands, or of a shape of mass 1."""
        spec, key, text, data = self.spec, self.key, self.section.formula, self._data
        if text is not None:
            return formula_cell_masses(
                spec, key, spec.formula(key, text), mesh, self.species.is_density
            )
        if data and not (self.species.is_density and data.values.any()):
            return data.masses(mesh)
        return self._mass_fractions_in_domain(mesh) * (data.mass if data else 1)

    @np.errstate(all="ignore")
    def _mass_fractions_in_domain(self, mesh: Mesh) -> Array:
        """Return the fraction of a file or a shape in each cell. Warns if walls cut much off."""
        spec, key, data = self.spec, self.key, self._data
        try:
            fractions = data.fractions(mesh) if data else shape_fractions(self.section, mesh)
        except InputError as error:
            raise spec.error(key, str(error)) from None
        inside = float(fractions.sum())
        if not inside > 0:
            cause = "it has no mass in the domain: it is outside, or far too small or wide"
            raise spec.error(key, cause)
        if inside < 1 - CUT_OFF_THRESHOLD:
            cause = f"{1 - inside:.0%} of it lies outside the domain"
            spec.warn("cut-off", key, cause + "; the rest is scaled up" * self.is_scaled)
        return fractions


def formula_cell_masses(
    spec: Spec, key: Key, formula: Formula, mesh: Mesh, is_density: bool = True
) -> Array:
    """Return a formula's integral over each cell, as in (3.5), or raise InputError."""
    expect_smooth = spec.scheme.order == 4 or spec.scheme.scheme == PARTICLES

    def warn_if_thin(width: float) -> None:
        point = thin_point(formula, mesh)
        if point is not None and not cubature_resolves(formula, point, width):
            spec.warn("unresolved", key, describe_missed(point))

    try:
        if is_density:
            masses = cell_masses(
                formula, mesh, expect_smooth, spec.scheme.paper_quadrature, warn_if_thin
            )
        else:
            masses = signed_cell_integrals(formula, mesh, warn_if_thin)
    except IntegrandError as error:
        advice = "; for values of either sign, set `signed: true` and `mass: given`"
        raise spec.error(key, str(error) + advice * ("is negative" in str(error))) from None
    if not np.isfinite(masses).all():
        raise spec.error(key, "its mass is not finite")
    return masses


def formula_mass_fractions(spec: Spec, key: Key, formula: Formula, mesh: Mesh) -> Array:
    """Return the fraction of a density's integral that lies in each cell. They sum to 1."""
    masses = formula_cell_masses(spec, key, formula, mesh)
    if not masses.any():
        raise spec.error(key, "it is 0 on the whole domain, so there is no mass")
    masses /= masses.max()
    return masses / float(masses.sum())
