"""Putting the model, the plan and the initial data together for the engine."""

import hashlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.config.parameters import tree_uses_name
from aggsim.config.stored import PARTICLES, data_files_of
from aggsim.engine.blocked_mass import untouched_walls
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Term
from aggsim.engine.plan import WELL_BALANCED, Plan, make_plan
from aggsim.engine.timestepping import INTEGRATORS
from aggsim.equation.breakpoints import BreakpointSearch
from aggsim.equation.cache import NO_CACHE, BuildCache, Part
from aggsim.equation.terms.base import BuildContext, KeyWarning, TermKey
from aggsim.equation.terms.interaction import InteractionKey
from aggsim.mesh import Mesh
from aggsim.names import SIDES, TOTAL
from aggsim.problem.flux_choice import choose_flux
from aggsim.problem.initial.densities import initial_densities
from aggsim.problem.pitfalls import warn_of_pitfalls, warn_of_thin_measures
from aggsim.problem.scheme import resolve_scheme


class Problem(NamedTuple):
    """All that the engine needs for a run: the model, the plan, and ρ⁰ by [species, cell…]."""

    model: Model
    plan: Plan
    initial: Array
    spec: Spec  # with no key of the scheme left open


def build_problem(spec: Spec, mesh: Mesh, cache: BuildCache = NO_CACHE) -> Problem:
    """Return the model, the plan and the initial densities of an experiment on a mesh.

    It gives the warnings too. Each part whose inputs are unchanged is taken from the `cache`.
    """
    if spec.keys.scheme == PARTICLES:
        key, value = ("agents", "off") if spec.keys.agents else ("scheme", "auto")
        raise spec.error((key,), f"this works on the grid alone; set `{key}: {value}`")
    model, initial, spec, _ = build_model(spec, mesh, cache)
    choices = spec.scheme._asdict()
    del choices["kernel"]  # which the terms have used
    ssp_coefficient = INTEGRATORS[choices["integrator"]].ssp_coefficient
    with np.errstate(all="ignore"):
        plan = make_plan(model, **choices, ssp_coefficient=ssp_coefficient)
    return Problem(model, plan, initial, spec)


def build_model(
    spec: Spec, mesh: Mesh, cache: BuildCache = NO_CACHE
) -> tuple[Model, Array, Spec, list[TermKey]]:
    """Return what particles share with the other schemes: the model, ρ⁰, the spec, its keys."""

    def reuse(name: Hashable, inputs: object, make: Callable[..., Part], *arguments: Any) -> Part:
        return cache.reuse((name, mesh.cells), inputs, lambda: make(*arguments))

    with np.errstate(all="ignore"), spec.capturing_warnings():
        # A key is equal to itself alone, so it stands for its inputs in those of the later parts.
        shared = _inputs_of_every_key(spec, mesh)
        fresh = spec.terms_on(mesh, cache)
        keys = [reuse(key.name, (shared, key.inputs), lambda one: one, key) for key in fresh]
        given_flux, spec = spec.scheme.flux, resolve_scheme(spec, keys)
        data = cache.is_enabled and _inputs_of_initial_data(spec, mesh)
        initial, masses = cache.reuse(
            ("initial", mesh.cells), data, lambda: initial_densities(spec, mesh), is_data=True
        )
        if given_flux == WELL_BALANCED or (given_flux, spec.scheme.scheme) == (None, "auto"):
            spec = spec.with_defaults({}, flux=choose_flux(spec, keys, masses))
        for key in keys:
            reuse((key.name, "check"), (key, data), key.check_data, initial)
        terms: list[Term] = []
        for key in keys:
            others = tuple(other for other in keys if isinstance(other, key.uses_keys))
            context = BuildContext(spec.scheme, others, masses if key.uses_masses else ())
            terms += reuse((key.name, "terms"), (key, context), key.build, context)
        timed = [key for key in keys if key.depends_on_time]
        formulas = [one for key in timed for part in key.formulas for one in part]
        model = Model(
            mesh=mesh,
            species=spec.mixture(masses, mesh),
            terms=tuple(terms),
            domain_cells=mesh.size,
            breakpoints=reuse("times", timed, BreakpointSearch, formulas, mesh) if timed else None,
            untouched_walls=untouched_walls(
                initial, mesh.periodic, _sides_with_explicit_rule(spec)
            ),
        )
        # The generators of warnings run only if their lists are not in the cache.
        for key in timed:
            poles = key.pole_warnings(_initial_mean_densities(spec, model))
            for warning in reuse((key.name, "poles"), (key, masses), list[KeyWarning], poles):
                spec.warn(*warning)
        for key in keys:
            found = key.all_warnings(spec.scheme)
            for warning in reuse(
                (key.name, "warnings"), (key, spec.scheme), list[KeyWarning], found
            ):
                spec.warn(*warning)
            if isinstance(key, InteractionKey):
                warn_of_pitfalls(spec, list(key.potentials), model)
        warn_of_thin_measures(spec, mesh)
        return model, initial, spec, keys


def _inputs_of_every_key(spec: Spec, mesh: Mesh) -> object:
    """Return what any term's key may read of the experiment, beside its own `inputs`."""
    acting = [[one.has(key.role) and key.name for key in spec.terms] for one in spec.species]
    return mesh, spec.final_time, spec.scheme, acting


def _inputs_of_initial_data(spec: Spec, mesh: Mesh) -> object:
    """Return all that the initial densities on a mesh depend on."""
    keys = [one.keys.model_dump(include={"initial", "mass", "noise"}) for one in spec.species]
    used = {
        name: value for name, value in spec.keys.parameters.items() if tree_uses_name(keys, name)
    }
    return keys, used, spec.mesh, mesh, spec.scheme


def _initial_mean_densities(spec: Spec, model: Model) -> dict[str, float]:
    """Return each species' initial mean density by name, and their sum for ρ and each field."""
    own = {one.name: one.scale for one in model.species}
    return dict.fromkeys([TOTAL, *spec.fields.parts], sum(own.values())) | own


def _sides_with_explicit_rule(spec: Spec) -> dict[tuple[int, int], Array]:
    """Return by array axis and end which species have a rule of the user's there, as 1 or 0."""
    return {
        (spec.dimension - 1 - index // 2, index % 2): np.array(
            [one.has_rule(side) for one in spec.species], float
        )
        for index, side in enumerate(SIDES[: 2 * spec.dimension])
    }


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
