"""Choosing what a convergence study measures its errors against."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.config import schema
from aggsim.config.checked import Spec
from aggsim.config.sections import GIVEN
from aggsim.distances.exact import AbsPotentialSolution
from aggsim.distances.particles import move_particles
from aggsim.engine.normal_form import Interaction
from aggsim.equation.kernels.potential import load_potentials, values_on_x_axis
from aggsim.errors import InputError
from aggsim.mesh import Mesh
from aggsim.problem.initial import densities

# The key that errors about the reference point to.
REFERENCE_KEY = ("convergence", "reference")
# How much finer than the finest run an automatic reference mesh is, by dimension.
REFERENCE_REFINEMENT = {1: 8, 2: 4, 3: 2}
# The exact solution takes its initial data as uniform within each of at least so many cells.
_QUANTILE_CELLS = 2**17


class ReferenceSolution(NamedTuple):
    """What errors are measured against: a known total density, or a run on a finer mesh."""

    description: str
    density: Callable[[Mesh], Array] | None = None  # the total at the final time, on any mesh
    finer_mesh: Mesh | None = None  # for a run of the same scheme, where no density is known


def with_cells_along_x(mesh: Mesh, count: int) -> Mesh:
    """Return the mesh with so many cells along x, and the other axes in proportion."""
    return mesh.with_cells(max(2, round(n * count / mesh.cells[0])) for n in mesh.cells)


def choose_reference(spec: Spec, mesh: Mesh, finest: int) -> ReferenceSolution:
    """Return the reference that the spec asks for; `finest` is the study's most cells along x.

    `auto` takes the first that applies of the exact solution, the particle system and a finer mesh.
    """
    choice = spec.keys.convergence.reference
    if isinstance(choice, schema.Reference):
        if choice.density is not None:
            return _from_formula(spec, choice.density)
        if (choice.cells or 0) <= finest:
            raise spec.error(
                (*REFERENCE_KEY, "cells"), f"it must be finer than the finest run, {finest}"
            )
        return _finer_run(mesh, choice.cells or 0)
    # `auto` tries them in this order.
    for name, solve in {"exact": _exact_solution, "particles": _particle_solution}.items():
        try:
            if choice in (name, "auto"):
                _require_pure_aggregation(spec)
                return solve(spec, with_cells_along_x(mesh, finest))
        except InputError as error:
            if choice == name:
                raise spec.error(REFERENCE_KEY, f"{choice} does not apply: {error}") from None
    return _finer_run(mesh, finest * REFERENCE_REFINEMENT[mesh.dimension])


def _finer_run(mesh: Mesh, cells: int) -> ReferenceSolution:
    finer = with_cells_along_x(mesh, cells)
    return ReferenceSolution(f"the same scheme on {finer.describe_cells()}", finer_mesh=finer)


def _from_formula(spec: Spec, text: str) -> ReferenceSolution:
    """Return the reference that a formula for the total density gives.

    It is scaled to the mass only where the config fixes that for all time.
    """
    key = (*REFERENCE_KEY, "density")
    formula = spec.formula(key, text, t=spec.keys.final_time)
    description = f"the {'total ' * bool(spec.keys.species)}density {' '.join(text.split())}"
    masses = [one.keys.mass for one in spec.species if isinstance(one.keys.mass, float)]
    is_density = spec.mixture().all_densities
    is_scaled = len(masses) == len(spec.species) and spec.keeps_mass

    def density(mesh: Mesh) -> Array:
        if is_scaled:
            fractions = densities.formula_mass_fractions(spec, key, formula, mesh)
            return fractions * (sum(masses) / mesh.volumes)
        return densities.formula_cell_masses(spec, key, formula, mesh, is_density) / mesh.volumes

    return ReferenceSolution(description if is_scaled else f"{description}, unscaled", density)


def _require_pure_aggregation(spec: Spec) -> None:
    """Raise InputError unless the model is one species, moved by interaction alone, with walls."""
    extras = {
        **{term.name: True for term in spec.terms if term.role is not Interaction},
        "noise": any(one.keys.noise for one in spec.species),
        "species": spec.keys.species,
        "signed values": spec.keys.signed,
        "a mass as given": spec.keys.mass == GIVEN,
        "no potential": not spec.has(Interaction),
        "a periodic domain": any(spec.mesh.wraps),
    }
    if present := [name for name, value in extras.items() if value]:
        raise InputError(f"it does not solve a model with {' and '.join(present)}")


def _split_off_point_masses(
    spec: Spec, mesh: Mesh
) -> tuple[Array, Array, list[densities.InitialTerm]]:
    """Return the initial point masses' positions [point, axis] and masses, and the other terms."""
    points, masses, continuous = [np.empty((0, mesh.dimension))], [np.empty(0)], []
    for term in densities.initial_terms(spec, 0):
        if atoms := term.points():
            points.append(atoms[0][atoms[1] > 0])
            masses.append(term.weight * atoms[1][atoms[1] > 0])
        else:
            continuous.append(term)
    return np.concatenate(points), np.concatenate(masses), continuous


def _abs_potential_coefficient(spec: Spec, mesh: Mesh) -> float:
    """Return k if W is k|x| plus a constant in 1D, or else raise InputError."""
    if mesh.dimension == 1:
        fractions = np.append(np.geomspace(1e-9, 1e-4), np.linspace(1e-4, 1, 9973))
        potential = load_potentials(spec, mesh)[0].potential
        slopes = values_on_x_axis(potential, np.ptp(mesh.centers[0]) * fractions, 1)[1]
        if np.ptp(slopes) <= 1e-10 * abs(slopes[-1]):
            return float(slopes[-1])
    raise InputError("the solution is known only for W = k*abs(x) in 1D")


def _exact_solution(spec: Spec, mesh: Mesh) -> ReferenceSolution:
    travel = _abs_potential_coefficient(spec, mesh) * spec.keys.final_time
    fine = with_cells_along_x(mesh, max(_QUANTILE_CELLS, 32 * mesh.cells[0]))
    points, point_masses, continuous = _split_off_point_masses(spec, mesh)
    masses = sum((term.weight * term.fractions(fine) for term in continuous), np.zeros(fine.shape))
    solution = AbsPotentialSolution(fine.edges[0], masses, points[:, 0], point_masses, travel)
    return ReferenceSolution("the exact solution", solution.density)


def _particle_solution(spec: Spec, mesh: Mesh) -> ReferenceSolution:
    points, masses, continuous = _split_off_point_masses(spec, mesh)
    if continuous:
        raise InputError("the initial data must be point masses only")
    with np.errstate(all="ignore"):
        potential = load_potentials(spec, mesh)[0].potential
        moved = move_particles(potential, points, masses, spec.keys.final_time, mesh)
    return ReferenceSolution(
        "the particle system", lambda mesh: mesh.deposit(*moved) / mesh.volumes
    )
