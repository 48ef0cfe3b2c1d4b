"""The initial densities of the paper's equation (3.5): each cell's mass over its volume.

The key `initial` is a sum of terms, whose cell masses are weighted and scaled to the total mass.
"""

from functools import cached_property
from pathlib import Path

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.config.sections import GIVEN
from aggsim.config.species import Species as SpeciesKeys
from aggsim.config.stored import PARTICLES
from aggsim.datafiles.cell_values import unpack
from aggsim.datafiles.header import NUMBER
from aggsim.equation.quadrature import BadDensity, cell_masses, signed_masses
from aggsim.errors import InputError
from aggsim.formula import Formula
from aggsim.mesh import Mesh
from aggsim.names import TOTAL, Key
from aggsim.problem.initial.files import DataFile, from_cell_means, holds_points, read_data_file
from aggsim.problem.initial.noise import with_noise
from aggsim.problem.initial.shapes import shape_fractions
from aggsim.species import Species

# The run warns if more than this fraction of a term's mass lies outside the domain.
CUT_OFF_THRESHOLD = 0.01


def initial_densities(spec: Spec, mesh: Mesh) -> tuple[Array, tuple[float, ...]]:
    """Return the initial densities by [species, cell…], and the mass of each species.

    This is the paper's equation (3.5), ρ⁰_{i+½} = ρ⁰((x_i, x_{i+1}])/Δx: the mass in a cell over
    its volume, which point masses have too. The mass of a signed species is given as ∫|ρ|.
    """
    rho, masses = np.zeros((len(spec.species), *mesh.shape)), []
    for own, species in zip(rho, spec.species, strict=True):
        mass = species.keys.mass
        _warn_of_summed_list(spec, species)
        for index, term_mass in enumerate(term_masses(spec, species)):
            if term_mass > 0:
                own += InitialTerm(spec, species, index).density(mesh, term_mass)
        if species.keys.noise and own.any():
            own[...] = np.maximum(
                with_noise(spec, species, own, mesh), _bounds(species).lower_bound
            )
            own *= mass / mesh.integrate(own) if isinstance(mass, float) else 1
        masses.append(mass if isinstance(mass, float) else float(mesh.integrate(np.abs(own))))
    if spec.keeps_mass and not any(masses):
        raise spec.error(spec.species[0].key("initial"), "there is no mass, and no reaction")
    return rho, tuple(masses)


def _bounds(species: SpeciesKeys) -> Species:
    """Return a species with its name and bounds, which are known before its initial data are."""
    return Species(species.name, is_density=not species.is_signed)


def _warn_of_summed_list(spec: Spec, species: SpeciesKeys) -> None:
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


def term_masses(spec: Spec, species: SpeciesKeys) -> Array:
    """Return the mass of each initial term of a species; with `mass: given`, its weight."""
    weights, mass = np.array([term.weight for term in species.initial_terms]), species.keys.mass
    if not isinstance(mass, float) or mass == 0:
        return weights if mass else np.zeros_like(weights)
    if not weights.any():
        raise spec.error(species.key("initial"), "every weight is 0, so there is no mass")
    weights /= weights.max()
    return np.asarray(mass * weights / float(weights.sum()))


class InitialTerm:
    """One term of a species' initial data: a formula, a shape, a file or listed values."""

    def __init__(self, spec: Spec, species: SpeciesKeys, index: int) -> None:
        self._spec, self._key = spec, spec.term_key(species, index)
        self._term, self._is_scaled = species.initial_terms[index], species.keys.mass != GIVEN
        # Data that are scaled to a mass must be a density, even for a species of either sign.
        self._species = Species(species.name) if self._is_scaled else _bounds(species)

    def density(self, mesh: Mesh, mass: float) -> Array:
        """Return the term's density without noise, given its entry in `term_masses`."""
        if not self._is_scaled:
            return self._unscaled_density(mesh, mass)
        if (data := self._data) and data.listed_on == mesh and abs(data.mass / mass - 1) < 1e-12:
            return data.values  # an export, which scaling would only change by round-off
        return self.fractions(mesh) * (mass / mesh.volumes)

    def fractions(self, mesh: Mesh) -> Array:
        """Return the fraction of the term's mass in each cell. The fractions sum to 1."""
        spec, key, text = self._spec, self._key, self._term.formula
        if text is not None:
            return formula_shares(spec, key, spec.formula(key, text), mesh)
        inside = self._fractions_inside(mesh, "; the rest is scaled up")
        return inside / float(inside.sum())

    def points(self) -> tuple[Array, Array] | None:
        """Return its point masses as positions by [point, axis] and mass fractions, or None."""
        term = self._term
        is_points = holds_points(term.file, self._spec.mesh, self._species.name, term.picks)
        if is_points and (data := self._data) and data.points is not None:
            return data.points, data.normalised
        return (np.array([term.dirac]), np.ones(1)) if term.dirac else None

    @cached_property
    def _data(self) -> DataFile | None:
        """The term's file or its listed cell means, unscaled, if it has either."""
        spec, term, species = self._spec, self._term, self._species
        try:
            with np.errstate(all="ignore"), spec.listening():
                if term.values is not None:
                    # Beside a tolerance the grid is aggsim's choice, so the user cannot fit it.
                    values, must_fit = unpack(term.values), spec.keys.tolerance is None
                    return from_cell_means(values, spec.mesh, term.axes, must_fit, species)
                if term.file is None:
                    return None
                return read_data_file(Path(term.file), spec.mesh, species, term.picks)
        except InputError as error:
            raise spec.error(self._key, str(error)) from None

    def _unscaled_density(self, mesh: Mesh, weight: float) -> Array:
        """Return the density as written: a formula or file times `weight`, a shape of that mass."""
        spec, key, term, data = self._spec, self._key, self._term, self._data
        if term.formula is not None:
            masses = _formula_masses(
                spec, key, spec.formula(key, term.formula), mesh, self._species
            )
        elif data and not data.values.any():
            masses = np.zeros(mesh.shape)
        elif data and term.values is not None and data.listed_on == mesh:
            return data.values * weight  # without the round-off of going through masses
        elif data and not self._species.is_density:
            masses = data.masses(mesh)
        else:
            masses = self._fractions_inside(mesh, "") * (data.mass if data else 1)
        return masses * (weight / mesh.volumes)

    def _fractions_inside(self, mesh: Mesh, if_cut: str) -> Array:
        """Return the fraction of a file or a shape in each cell. Warns if walls cut much off."""
        spec, key, data = self._spec, self._key, self._data
        try:
            with np.errstate(all="ignore"):
                fractions = data.fractions(mesh) if data else shape_fractions(self._term, mesh)
        except InputError as error:
            raise spec.error(key, str(error)) from None
        inside = float(fractions.sum())
        if not inside > 0:
            cause = "it has no mass in the domain: it is outside, or far too small or wide"
            raise spec.error(key, cause)
        if inside < 1 - CUT_OFF_THRESHOLD:
            spec.warn("cut-off", key, f"{1 - inside:.0%} of it lies outside the domain{if_cut}")
        return fractions


def term_shares(spec: Spec, species: SpeciesKeys, index: int, mesh: Mesh) -> Array:
    """Return the fraction of one initial term's mass in each cell."""
    return InitialTerm(spec, species, index).fractions(mesh)


def term_points(spec: Spec, species: SpeciesKeys, index: int) -> tuple[Array, Array] | None:
    """Return the positions and mass fractions of one initial term's point masses, or None."""
    return InitialTerm(spec, species, index).points()


def _formula_masses(spec: Spec, key: Key, formula: Formula, mesh: Mesh, species: Species) -> Array:
    """Return a formula's integral over each cell, as in (3.5), or raise InputError."""
    expect_smooth = spec.keys.order == 4 or spec.keys.scheme == PARTICLES
    try:
        if species.is_density:
            masses = cell_masses(formula, mesh, expect_smooth, spec.keys.scheme == "paper")
        else:
            masses = signed_masses(formula, mesh)
    except BadDensity as error:
        advice = "; for values of either sign, set `signed: true` and `mass: given`"
        raise spec.error(key, str(error) + advice * ("is negative" in str(error))) from None
    if not np.isfinite(masses).all():
        raise spec.error(key, "its mass is not finite")
    return masses


def formula_shares(spec: Spec, key: Key, formula: Formula, mesh: Mesh) -> Array:
    """Return the fraction of a density's integral that lies in each cell. They sum to 1."""
    masses = _formula_masses(spec, key, formula, mesh, Species(TOTAL))
    if not masses.any():
        raise spec.error(key, "it is 0 on the whole domain, so there is no mass")
    masses /= masses.max()
    return masses / float(masses.sum())
