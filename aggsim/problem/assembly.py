"""Putting the model, the method and the initial data together for the engine."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aggsim.engine.held_back import clear_sides
from aggsim.engine.integrators import INTEGRATORS
from aggsim.engine.kernel import Kernel
from aggsim.engine.model import Method, Model
from aggsim.engine.terms import Term
from aggsim.engine.terms.diffusion import Diffusion
from aggsim.engine.terms.interaction import Interaction, Pair
from aggsim.grid import Array, Grid
from aggsim.problem import fields
from aggsim.problem.initial import initial_densities
from aggsim.problem.kernels import build_kernel, smooth_kernel
from aggsim.problem.laws import Law
from aggsim.problem.local_terms import build_local_terms, check_laws, load_laws
from aggsim.problem.nonlinearity import build_nonlinearity
from aggsim.problem.pitfalls import warn_of_pitfalls, warn_of_point_values, warn_of_sampling
from aggsim.problem.potential import Felt, load_potentials
from aggsim.problem.roughness import Roughness, roughest, roughness_of_potential
from aggsim.problem.scheme import choose_family, choose_scheme
from aggsim.problem.timetable import Timetable, formulas_in_time
from aggsim.spec.checked import Spec
from aggsim.spec.stored import data_files_of


class Problem(NamedTuple):
    model: Model
    method: Method
    initial: Array


def build_problem(spec: Spec, grid: Grid) -> Problem:
    """Also chooses the keys of the scheme that are still open."""
    with np.errstate(all="ignore"), spec.listening():
        potentials = load_potentials(spec, grid)
        rough = {felt: roughness_of_potential(felt.potential, grid) for felt in potentials}
        of_confinement = fields.confinement_roughness(spec, grid)
        of_potential = roughest(rough.values())
        choose_family(spec, of_potential)
        laws, drifts = load_laws(spec, grid), fields.load_drifts(spec, grid)
        in_flux = [*drifts, *(law for name, law in laws.items() if name != "reaction")]
        choose_scheme(spec, of_potential, of_confinement, any(law.is_rough for law in in_flux))
        kernels = {felt: build_kernel(spec, felt, grid, rough[felt]) for felt in potentials}
        confinement = fields.build_confinement(spec, grid, of_confinement)
        initial, masses = initial_densities(spec, grid)
        check_laws(spec, laws, initial)
        terms = (
            _interaction(kernels, rough, grid),
            confinement,
            fields.build_drift(spec, grid, drifts),
            *_diffusions(spec, grid, fields.ramp_width(spec, grid, of_confinement)),
            *build_local_terms(spec, grid, laws),
            build_nonlinearity(spec, grid, kernels, masses[0]),
        )
        in_time = formulas_in_time(spec)
        model = Model(
            centers=tuple(grid.centers[::-1]),
            spacing=grid.spacing[::-1],
            periodic=grid.wraps[::-1],
            cells=grid.size,
            initial_masses=masses,
            names=tuple(spec.keys.species or ()),
            terms=tuple(filter(None, terms)),
            timetable=Timetable(in_time, grid) if in_time else None,
            clear_sides=clear_sides(initial, grid.wraps[::-1]),
        )
        warn_of_sampling(spec, rough, of_confinement)
        warn_of_point_values(spec, grid)
        warn_of_pitfalls(spec, grid, potentials, model)
        return Problem(model, _method(spec, model, laws), initial)


def _interaction(
    kernels: dict[Felt, Kernel], rough: dict[Felt, Roughness], grid: Grid
) -> Term | None:
    acting = {pair: one for felt, one in kernels.items() if one.acts() for pair in felt.pairs}

    def smooth() -> dict[Pair, Kernel]:
        made = {felt: smooth_kernel(felt.potential, grid, rough[felt]) for felt in kernels}
        return {pair: one for felt, one in made.items() for pair in felt.pairs if pair in acting}

    return Interaction(acting, smooth, grid.spacing[::-1]) if acting else None


def _diffusions(spec: Spec, grid: Grid, ramp: float) -> list[Term]:
    axes = grid.shape, grid.spacing[::-1], grid.wraps[::-1]
    return [
        Diffusion(index, keys.coefficient, keys.exponent, *axes, ramp, not spec.uses("reaction"))
        for index, one in enumerate(spec.species)
        if (keys := one.keys.diffusion) and one.diffuses
    ]


def _method(spec: Spec, model: Model, laws: dict[str, Law]) -> Method:
    keys = spec.keys
    # The paper's rules for the step know no implicit steps, and no pressure or mobility in t.
    has_rules = keys.integrator not in ("auto", "implicit") and not any(
        law.depends_on_time for name, law in laws.items() if name != "reaction"
    )
    speed = keys.wave_speed if isinstance(keys.wave_speed, float) else 0.0
    if keys.wave_speed == "lipschitz":
        speed = model.lipschitz_speed(model.initial_masses)
    return Method(
        **keys.model_dump(include={"order", "flux", "limiter", "integrator", "cfl"}),
        # Without any force there is no c to fix, and the adaptive step is the same thing.
        wave_speed=speed or None,
        ssp_coefficient=INTEGRATORS[str(keys.integrator)].ssp_coefficient,
        is_paper=keys.scheme == "paper" and has_rules,
    )


def input_files(spec: Spec) -> list[Path]:
    return data_files_of(spec.as_dict())


def input_digest(spec: Spec) -> str:
    """Tells whether the data files that a run began with have changed since."""
    digest = hashlib.sha256()
    for path in input_files(spec):
        if path.is_file():
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
