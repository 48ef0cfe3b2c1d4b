"""Choosing what a convergence study measures its errors against."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.config import schema
from aggsim.config.checked import Spec
from aggsim.config.sections import GIVEN
from aggsim.distances.exact import KinkSolution
from aggsim.distances.particles import move_particles
from aggsim.engine.normal_form import Interaction
from aggsim.equation.kernels.potential import along_x, load_potentials
from aggsim.equation.quadrature import BadDensity, cell_masses, signed_masses
from aggsim.errors import InputError
from aggsim.formula.potential import Potential
from aggsim.mesh import Mesh
from aggsim.problem.initial.densities import formula_shares, term_masses, term_points, term_shares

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
    if choice == "auto":
        for solve in _SOLVERS.values():
            with contextlib.suppress(InputError):
                return solve(spec, with_cells_along_x(mesh, finest))
        return _finer_run(mesh, finest * REFERENCE_REFINEMENT[mesh.dimension])
    try:
        return _SOLVERS[choice](spec, with_cells_along_x(mesh, finest))
    except InputError as error:
        raise spec.error(REFERENCE_KEY, f"{choice} does not apply: {error}") from None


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

    def as_written(mesh: Mesh) -> Array:
        try:
            is_signed = any(one.is_signed for one in spec.species)
            rho = (signed_masses if is_signed else cell_masses)(formula, mesh) / mesh.volumes
        except BadDensity as error:
            raise spec.error(key, str(error)) from None
        if not np.isfinite(rho).all():
            raise spec.error(key, "its mass is not finite")
        return rho

    if len(masses) < len(spec.species) or not spec.keeps_mass:
        return ReferenceSolution(f"{description}, unscaled", as_written)
    return ReferenceSolution(
        description,
        lambda mesh: formula_shares(spec, key, formula, mesh) * (sum(masses) / mesh.volumes),
    )


def _require_pure_aggregation(spec: Spec, mesh: Mesh) -> None:
    """Raise InputError unless the model is one species, moved by interaction alone, with walls."""
    extras = {
        **{term.name: True for term in spec.terms if term.role is not Interaction},
        "noise": any(one.keys.noise for one in spec.species),
        "species": spec.keys.species,
        "signed values": spec.keys.signed,
        "a mass as given": spec.keys.mass == GIVEN,
        "no potential": not spec.has(Interaction),
        "a periodic domain": any(mesh.wraps),
    }
    if present := [name for name, value in extras.items() if value]:
        raise InputError(f"it does not solve a model with {' and '.join(present)}")


def _split_terms(spec: Spec, mesh: Mesh) -> tuple[Array, Array, dict[int, float]]:
    """Return the initial points [point, axis], their masses, and other terms' masses by index."""
    points, masses, continuous = [np.empty((0, mesh.dimension))], [np.empty(0)], {}
    for index, mass in enumerate(term_masses(spec, spec.species[0])):
        if mass > 0 and (atoms := term_points(spec, spec.species[0], index)):
            points.append(atoms[0][atoms[1] > 0])
            masses.append(mass * atoms[1][atoms[1] > 0])
        elif mass > 0:
            continuous[index] = float(mass)
    return np.concatenate(points), np.concatenate(masses), continuous


def _kink_strength(potential: Potential, mesh: Mesh) -> float | None:
    """Return k if the potential is k|x| plus a constant, and else None."""
    fractions = np.append(np.geomspace(1e-9, 1e-4), np.linspace(1e-4, 1, 9973))
    slopes = along_x(potential, np.ptp(mesh.centers[0]) * fractions, 1)[1]
    return float(slopes[-1]) if np.ptp(slopes) <= 1e-10 * abs(slopes[-1]) else None


def _exact_solution(spec: Spec, mesh: Mesh) -> ReferenceSolution:
    _require_pure_aggregation(spec, mesh)
    strength = None
    if mesh.dimension == 1:
        strength = _kink_strength(load_potentials(spec, mesh)[0].potential, mesh)
    if strength is None:
        raise InputError("the solution is known only for W = k*abs(x) in 1D")
    fine = with_cells_along_x(mesh, max(_QUANTILE_CELLS, 32 * mesh.cells[0]))
    points, point_masses, continuous = _split_terms(spec, mesh)
    masses = np.zeros(fine.shape)
    for index, mass in continuous.items():
        masses += mass * term_shares(spec, spec.species[0], index, fine)
    travel = strength * spec.keys.final_time
    solution = KinkSolution(fine.edges[0], masses, points[:, 0], point_masses, travel)
    return ReferenceSolution("the exact solution", solution.density)


def _particle_solution(spec: Spec, mesh: Mesh) -> ReferenceSolution:
    _require_pure_aggregation(spec, mesh)
    points, masses, continuous = _split_terms(spec, mesh)
    if continuous:
        raise InputError("the initial data must be point masses only")
    with np.errstate(all="ignore"):
        potential = load_potentials(spec, mesh)[0].potential
        moved = move_particles(potential, points, masses, spec.keys.final_time, mesh)
    return ReferenceSolution(
        "the particle system", lambda mesh: mesh.deposit(*moved) / mesh.volumes
    )


# The references that need no run, in the order in which `auto` tries them.
_SOLVERS = {"exact": _exact_solution, "particles": _particle_solution}
