"""Putting the model, the method and the initial data together for the engine."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.config.stored import PARTICLES, SCHEME_KEYS, data_files_of
from aggsim.engine.held_back import untouched_walls
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Reaction
from aggsim.engine.open_form import Boundary
from aggsim.engine.plan import Plan, make_plan
from aggsim.engine.timestepping import INTEGRATORS
from aggsim.equation.breakpoints import BreakpointSearch
from aggsim.equation.terms.base import TermKey
from aggsim.equation.terms.interaction import InteractionKey
from aggsim.mesh import Mesh
from aggsim.names import SIDES, TOTAL
from aggsim.problem.initial.densities import initial_densities
from aggsim.problem.pitfalls import warn_of_pitfalls
from aggsim.problem.scheme import with_scheme
from aggsim.species import Mixture, Species


class Problem(NamedTuple):
    """All that the engine needs for a run: the model, the method, and ρ⁰ by [species, cell…]."""

    model: Model
    plan: Plan
    initial: Array
    spec: Spec  # with no key of the scheme left open


def build_problem(
    spec: Spec, mesh: Mesh, known: tuple[Array, tuple[float, ...]] | None = None
) -> Problem:
    """Return the model, the method and the initial densities of an experiment on a grid.

    It gives the warnings too. `known` holds the initial densities and their masses, if known.
    """
    if spec.keys.scheme == PARTICLES:
        key, value = ("agents", "off") if spec.keys.agents else ("scheme", "auto")
        raise spec.error((key,), f"this works on the grid alone; set `{key}: {value}`")
    model, initial, spec, _ = build_model(spec, mesh, known)
    choices = spec.keys.model_dump(include={"scheme", *SCHEME_KEYS} - {"kernel"})
    ssp_coefficient = INTEGRATORS[choices["integrator"]].ssp_coefficient
    with np.errstate(all="ignore"):
        plan = make_plan(model, **choices, ssp_coefficient=ssp_coefficient)
    return Problem(model, plan, initial, spec)


def build_model(
    spec: Spec, mesh: Mesh, known: tuple[Array, tuple[float, ...]] | None = None
) -> tuple[Model, Array, Spec, list[TermKey]]:
    """Return what all schemes share of `build_problem`: the model, ρ⁰, and the terms' keys."""
    with np.errstate(all="ignore"), spec.listening():
        keys = spec.terms_on(mesh)
        spec = with_scheme(spec, keys)
        for key in keys:
            key.spec = spec
        initial, masses = known or initial_densities(spec, mesh)
        for key in keys:
            key.check_data(initial)
        moving = [key for key in keys if key.depends_on_time]
        timed = [one for key in moving for part in key.formulas for one in part]
        terms = tuple(term for key in keys for term in key.build(keys, masses))
        model = Model(
            mesh=mesh,
            species=_mixture(spec, mesh, keys, masses),
            terms=terms,
            domain_cells=mesh.size,
            breakpoints=BreakpointSearch(timed, mesh) if timed else None,
            untouched_walls=untouched_walls(initial, mesh.periodic, _chosen_sides(spec)),
        )
        for key in moving:
            key.warn_of_poles(_usual_sizes(spec, model))
        for key in keys:
            key.give_warnings()
            if isinstance(key, InteractionKey):
                warn_of_pitfalls(spec, mesh, list(key.potentials), model)
        return model, initial, spec, keys


def _usual_sizes(spec: Spec, model: Model) -> dict[str, float]:
    """Return each species' initial mean density by name, and their sum for ρ and each field."""
    own = dict(zip((one.name for one in spec.species), model.species.scales, strict=True))
    return dict.fromkeys([TOTAL, *spec.fields.parts], float(model.species.scales.sum())) | own


def _chosen_sides(spec: Spec) -> dict[tuple[int, int], Array]:
    """Return by array axis and end which species have a rule of the user's there, as 1 or 0."""
    return {
        (spec.dimension - 1 - index // 2, index % 2): np.array(
            [one.has_rule(side) for one in spec.species], float
        )
        for index, side in enumerate(SIDES[: 2 * spec.dimension])
    }


def _mixture(spec: Spec, mesh: Mesh, keys: list[TermKey], masses: tuple[float, ...]) -> Mixture:
    """Return the species with their bounds, their scales, and what can change their masses."""
    rates = [key.formulas[0] for key in keys if issubclass(key.role, Reaction)]
    return Mixture(
        Species(
            one.name,
            is_density=not one.is_signed,
            reacts=any(own[index].program != (np.float64(0),) for own in rates),
            exchanges=one.has(Boundary),
            initial_mass=masses[index],
            scale=(masses[index] or max(masses)) / mesh.total_volume or 1.0,
        )
        for index, one in enumerate(spec.species)
    )


def input_files(spec: Spec) -> list[Path]:
    """Return the paths of the data files that an experiment reads."""
    return data_files_of(spec.as_dict())


def input_digest(spec: Spec) -> str:
    """Return a SHA-256 hash of an experiment's data files, to tell later if they have changed."""
    digest = hashlib.sha256()
    for path in input_files(spec):
        if path.is_file():
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
