"""Putting the model and the method together for the engine."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from aggsim.engine.model import Method, Model
from aggsim.problem import terms
from aggsim.problem.grid import Grid
from aggsim.problem.kernels import build_kernel
from aggsim.problem.pitfalls import warn_of_pitfalls
from aggsim.problem.potential import load_potential
from aggsim.spec.checked import Spec


class Problem(NamedTuple):
    model: Model
    method: Method


def grid_of(spec: Spec) -> Grid:
    return Grid.from_keys(spec.keys.grid.model_dump())


def build_problem(spec: Spec, grid: Grid) -> Problem:
    keys = spec.keys
    potential = load_potential(spec, grid)
    kernel = build_kernel(spec, potential, grid)
    model = Model(
        centers=tuple(grid.centers[::-1]),
        spacing=grid.spacing[::-1],
        periodic=grid.periodic,
        mass=keys.mass,
        kernel=kernel,
        confinement=terms.build_confinement(spec, grid),
        diffusion=terms.build_diffusion(spec, grid),
        nonlinearity=terms.build_nonlinearity(spec, grid, potential, kernel),
    )
    warn_of_pitfalls(spec, grid, potential, model)
    if isinstance(keys.wave_speed, float):
        speed = keys.wave_speed
    else:
        # Without any force there is no c to fix, and the adaptive step is the same thing.
        speed = model.lipschitz_speed(kernel) if keys.wave_speed == "lipschitz" else 0.0
    method = Method(keys.order, keys.flux, keys.limiter, keys.integrator, spec.cfl, speed or None)
    return Problem(model, method)


def input_files(spec: Spec) -> list[Path]:
    return data_files_of(spec.as_dict())


def data_files_of(keys: Mapping[str, Any]) -> list[Path]:
    """The files that an experiment in its stored form reads."""
    parts = [keys["potential"], *(keys["initial"] if isinstance(keys["initial"], list) else [])]
    names = (part.get("table") or part.get("file") for part in parts if isinstance(part, dict))
    return [Path(name) for name in names if name]


def input_digest(spec: Spec) -> str:
    """Tells whether the data files that a run began with have changed since."""
    digest = hashlib.sha256()
    for path in input_files(spec):
        if path.is_file():
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
