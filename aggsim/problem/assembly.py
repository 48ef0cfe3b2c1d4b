"""Putting the model, the method and the initial data together for the engine."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.config.stored import PARTICLES, data_files_of
from aggsim.engine.held_back import clear_sides
from aggsim.engine.model import Method, Model
from aggsim.engine.normal_form import Mobility, Pressure, Reaction
from aggsim.engine.timestepping import INTEGRATORS
from aggsim.equation.terms.base import TermKey
from aggsim.equation.terms.interaction import InteractionKey
from aggsim.equation.timetable import Timetable
from aggsim.mesh import Mesh
from aggsim.names import SIDES, TOTAL
from aggsim.problem.initial.densities import initial_densities
from aggsim.problem.pitfalls import warn_of_pitfalls
from aggsim.problem.scheme import choose_scheme


class Problem(NamedTuple):
    """All that the engine needs for a run: the model, the method, and ρ⁰ by [species, cell…]."""

    model: Model
    method: Method
    initial: Array


def build_problem(
    spec: Spec, mesh: Mesh, known: tuple[Array, tuple[float, ...]] | None = None
) -> Problem:
    """Return the model, the method and the initial densities of an experiment on a grid.

    It also fills in those keys of the scheme that are still open in `spec`, and gives the warnings.
    `known` holds the initial densities and their masses, if they have been made before.
    """
    if spec.keys.scheme == PARTICLES:
        key, value = ("agents", "off") if spec.keys.agents else ("scheme", "auto")
        raise spec.error((key,), f"this works on the grid alone; set `{key}: {value}`")
    model, initial, _ = build_model(spec, mesh, known)
    with np.errstate(all="ignore"):
        return Problem(model, _method(spec, model), initial)


def build_model(
    spec: Spec, mesh: Mesh, known: tuple[Array, tuple[float, ...]] | None = None
) -> tuple[Model, Array, list[TermKey]]:
    """Return what all schemes share of `build_problem`: the model, ρ⁰, and the terms' keys."""
    with np.errstate(all="ignore"), spec.listening():
        keys = spec.terms_on(mesh)
        choose_scheme(spec, keys)
        initial, masses = known or initial_densities(spec, mesh)
        for key in keys:
            key.check_data(initial)
        moving = [key for key in keys if key.depends_on_time]
        timed = [one for key in moving for part in key.formulas for one in part]
        terms = tuple(term for key in keys for term in key.build(keys, masses))
        signed = tuple(one.is_signed for one in spec.species)
        model = Model(
            centers=tuple(mesh.centers[::-1]),
            spacing=mesh.spacing[::-1],
            periodic=mesh.periodic,
            cells=mesh.size,
            initial_masses=masses,
            names=tuple(spec.keys.species or ()),
            terms=terms,
            timetable=Timetable(timed, mesh) if timed else None,
            clear_sides=clear_sides(initial, mesh.periodic, _chosen_sides(spec)),
            signed=signed if any(signed) else (),
            reacting=_reacting(spec, keys),
        )
        for key in moving:
            key.warn_of_poles(_usual_sizes(spec, model))
        for key in keys:
            key.give_warnings()
            if isinstance(key, InteractionKey):
                warn_of_pitfalls(spec, mesh, list(key.potentials), model)
        return model, initial, keys


def _usual_sizes(spec: Spec, model: Model) -> dict[str, float]:
    """Return each species' initial mean density by name, and their sum for ρ and each field."""
    own = dict(zip((one.name for one in spec.species), model.first_densities, strict=True))
    return dict.fromkeys([TOTAL, *spec.fields.parts], float(model.first_densities.sum())) | own


def _chosen_sides(spec: Spec) -> dict[tuple[int, int], Array]:
    """Return by array axis and end which species have a rule of the user's there, as 1 or 0."""
    return {
        (spec.dimension - 1 - index // 2, index % 2): np.array(
            [one.has_rule(side) for one in spec.species], float
        )
        for index, side in enumerate(SIDES[: 2 * spec.dimension])
    }


def _reacting(spec: Spec, keys: list[TermKey]) -> tuple[bool, ...]:
    """Return whether each species has a reaction that is not simply 0."""
    rates = [key.formulas[0] for key in keys if issubclass(key.role, Reaction)]
    species = range(len(spec.species))
    return tuple(any(own[index].program != (np.float64(0),) for own in rates) for index in species)


def _method(spec: Spec, model: Model) -> Method:
    """Return the engine's settings for the scheme that has been chosen."""
    keys = spec.keys
    # The paper's rules for the step know no implicit steps, no pressure or mobility in t, and
    # nothing beyond the normal form.
    has_rules = keys.integrator not in ("auto", "implicit") and not any(
        term.depends_on_time for term in spec.terms if issubclass(term.role, Pressure | Mobility)
    )
    has_rules &= not (model.sides or model.uneven or model.fields or model.flow or model.signed)
    speed = keys.wave_speed if isinstance(keys.wave_speed, float) else 0.0
    if keys.wave_speed == "lipschitz":
        speed = model.lipschitz_speed(model.initial_masses)
    return Method(
        **keys.model_dump(include={"order", "flux", "limiter", "integrator", "cfl"}),
        # Without any force there is no c to fix, and the adaptive step is the same thing.
        wave_speed=speed or None,
        ssp_coefficient=INTEGRATORS[str(keys.integrator)].ssp_coefficient,
        is_paper=keys.scheme == "paper" and has_rules,
        keeps_bits=keys.scheme == "paper",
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
