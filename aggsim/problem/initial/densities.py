"""The initial densities of the paper's equation (3.5): each cell's mass over its volume.

The key `initial` is a sum of terms, whose cell masses are weighted and scaled to the total mass.
"""

from pathlib import Path

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.config.sections import GIVEN, Term
from aggsim.config.species import Species
from aggsim.config.stored import PARTICLES
from aggsim.datafiles.cell_values import unpack
from aggsim.datafiles.header import NUMBER
from aggsim.equation.quadrature import BadDensity, cell_masses, signed_masses
from aggsim.errors import InputError
from aggsim.formula import Formula
from aggsim.mesh import Mesh, describe_point
from aggsim.names import Key
from aggsim.problem.initial import shapes
from aggsim.problem.initial.files import DataFile, from_cell_means, holds_points, read_data_file
from aggsim.problem.initial.noise import with_noise

# Losing more of a term than this to the walls is worth a warning.
NOTABLE_CUT = 0.01


def initial_densities(spec: Spec, mesh: Mesh) -> tuple[Array, tuple[float, ...]]:
    """Return the initial densities by [species, cell…], and the mass of each species.

    This is the paper's equation (3.5), ρ⁰_{i+½} = ρ⁰((x_i, x_{i+1}])/Δx: the mass in a cell over
    its volume, which point masses have too. The mass of a signed species is given as ∫|ρ|.
    """
    rho, masses = np.zeros((len(spec.species), *mesh.shape)), []
    for own, species in zip(rho, spec.species, strict=True):
        mass = species.keys.mass
        _warn_of_summed_list(spec, species)
        for index, share in enumerate(term_masses(spec, species)):
            if share > 0:
                own += term_density(spec, species, index, mesh, share)
        if species.keys.noise and own.any():
            own[...] = with_noise(spec, species, own, mesh)
            own *= mass / (own.sum() * mesh.cell_volume) if isinstance(mass, float) else 1
        masses.append(
            mass if isinstance(mass, float) else float(np.abs(own).sum()) * mesh.cell_volume
        )
    if spec.keeps_mass and not any(masses):
        raise spec.error(spec.species[0].key("initial"), "there is no mass, and no reaction")
    return rho, tuple(masses)


def _warn_of_summed_list(spec: Spec, species: Species) -> None:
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


def term_masses(spec: Spec, species: Species) -> Array:
    """Return the mass of each initial term of a species; with `mass: given`, its weight."""
    weights, mass = np.array([term.weight for term in species.initial_terms]), species.keys.mass
    if not isinstance(mass, float) or mass == 0:
        return weights if mass else np.zeros_like(weights)
    if not weights.any():
        raise spec.error(species.key("initial"), "every weight is 0, so there is no mass")
    weights /= weights.max()
    return np.asarray(mass * weights / float(weights.sum()))


def term_density(spec: Spec, species: Species, index: int, mesh: Mesh, share: float) -> Array:
    """Return the density of one initial term without noise, given its entry in `term_masses`."""
    is_given = species.keys.mass == GIVEN
    return (_as_written if is_given else _scaled)(spec, species, index, mesh, share)


def _scaled(spec: Spec, species: Species, index: int, mesh: Mesh, mass: float) -> Array:
    """Return the density of one initial term, scaled to have this mass in the domain."""
    data = _term_file(spec, species, index)
    if data and data.listed_on == mesh and abs(data.mass / mass - 1) < 1e-12:
        return data.values  # an export, which scaling would only change by round-off
    return term_shares(spec, species, index, mesh, data) * (mass / mesh.cell_volume)


def _as_written(spec: Spec, species: Species, index: int, mesh: Mesh, weight: float) -> Array:
    """Return a term's unscaled density: a formula or file times `weight`, a shape of that mass."""
    term, key = species.initial_terms[index], spec.term_key(species, index)
    if term.formula is not None:
        formula = spec.formula(key, term.formula)
        masses = _formula_masses(spec, key, formula, mesh, species.is_signed)
    elif (data := _term_file(spec, species, index)) and not data.values.any():
        masses = np.zeros(mesh.shape)
    elif data and term.values is not None and data.listed_on == mesh:
        return data.values * weight  # without the round-off of going through masses
    elif data and species.is_signed:
        masses = data.masses(mesh)
    else:
        masses = _inside_shares(spec, key, term, mesh, data, "") * (data.mass if data else 1)
    return masses * (weight / mesh.cell_volume)


def _term_file(spec: Spec, species: Species, index: int) -> DataFile | None:
    """Return the term's file or its cell means, unscaled, if it has either."""
    term = species.initial_terms[index]
    signed = (
        species.is_signed and species.keys.mass == GIVEN
    )  # as only a density has a mass to scale
    try:
        with np.errstate(all="ignore"), spec.listening():
            if term.values is not None:
                # Beside a tolerance the grid is aggsim's choice, so the user cannot fit it.
                must_fit = spec.keys.tolerance is None
                return from_cell_means(unpack(term.values), spec.mesh, term.axes, must_fit, signed)
            if term.file is None:
                return None
            return read_data_file(Path(term.file), spec.mesh, species.name, term.picks, signed)
    except InputError as error:
        raise spec.error(spec.term_key(species, index), str(error)) from None


def term_shares(
    spec: Spec, species: Species, index: int, mesh: Mesh, data: DataFile | None = None
) -> Array:
    """Return the share of one initial term's mass in each cell. The shares sum to 1.

    `data` is the term's file, if that has been read already.
    """
    term, key = species.initial_terms[index], spec.term_key(species, index)
    if term.formula is not None:
        return formula_shares(spec, key, spec.formula(key, term.formula), mesh)
    data = data or _term_file(spec, species, index)
    shares = _inside_shares(spec, key, term, mesh, data, "; the rest is scaled up")
    return shares / float(shares.sum())


def _inside_shares(
    spec: Spec, key: Key, term: Term, mesh: Mesh, data: DataFile | None, if_cut: str
) -> Array:
    """Return the share of a file or a shape in each cell, and warn if the walls cut much off."""
    try:
        with np.errstate(all="ignore"):
            shares = data.shares(mesh) if data else _shares(term, mesh)
    except InputError as error:
        raise spec.error(key, str(error)) from None
    inside = float(shares.sum())
    if not inside > 0:
        cause = "it has no mass in the domain: it is outside, or far too small or wide"
        raise spec.error(key, cause)
    if inside < 1 - NOTABLE_CUT:
        spec.warn("cut-off", key, f"{1 - inside:.0%} of it lies outside the domain{if_cut}")
    return shares


def term_points(spec: Spec, species: Species, index: int) -> tuple[Array, Array] | None:
    """Return an initial term's point masses as positions by [point, axis] and shares, or None."""
    term = species.initial_terms[index]
    is_points = holds_points(term.file, spec.mesh, species.name, term.picks)
    data = _term_file(spec, species, index) if is_points else None
    if data and data.points is not None:
        return data.points, data.fractions
    return (np.array([term.dirac]), np.ones(1)) if term.dirac else None


def _formula_masses(
    spec: Spec, key: Key, formula: Formula, mesh: Mesh, signed: bool = False
) -> Array:
    """Return a formula's integral over each cell, as in (3.5), or raise InputError."""
    expect_smooth = spec.keys.order == 4 or spec.keys.scheme == PARTICLES
    try:
        if signed:
            masses = signed_masses(formula, mesh)
        else:
            masses = cell_masses(formula, mesh, expect_smooth, spec.keys.scheme == "paper")
    except BadDensity as error:
        advice = "; for values of either sign, set `signed: true` and `mass: given`"
        raise spec.error(key, str(error) + advice * ("is negative" in str(error))) from None
    if not np.isfinite(masses).all():
        raise spec.error(key, "its mass is not finite")
    return masses


def formula_shares(spec: Spec, key: Key, formula: Formula, mesh: Mesh) -> Array:
    """Return the share of a formula's integral that lies in each cell. The shares sum to 1."""
    masses = _formula_masses(spec, key, formula, mesh)
    if not masses.any():
        raise spec.error(key, "it is 0 on the whole domain, so there is no mass")
    masses /= masses.max()
    return masses / float(masses.sum())


def _shares(term: Term, mesh: Mesh) -> Array:
    """Return the share of a box, a Gaussian, a ball or a point mass in each cell."""
    if term.box is not None:
        return shapes.box_shares(mesh, term.box)
    if term.gaussian is not None:
        center = _inside(term.gaussian.center, mesh)
        return shapes.gaussian_shares(mesh, center, term.gaussian.sigma)
    if term.ball is not None:
        return shapes.ball_shares(mesh, _inside(term.ball.center, mesh), term.ball.radius)
    return mesh.deposit(np.array([_inside(term.dirac or [], mesh)]), np.ones(1))


def _inside(point: list[float], mesh: Mesh) -> list[float]:
    """Return a point, or raise InputError if it is outside the domain."""
    if len(mesh.outside(np.array([point]))):
        raise InputError(f"{describe_point(point)} is outside the domain")
    return point
