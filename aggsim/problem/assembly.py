"""Putting the model and the method together for the engine."""

import hashlib
import math
from pathlib import Path
from typing import NamedTuple

from aggsim.engine.model import Method, Model
from aggsim.problem import terms
from aggsim.problem.grid import Grid
from aggsim.problem.kernels import build_kernel
from aggsim.problem.potential import load_potential, slope_at_origin
from aggsim.spec.checked import Spec

# Of a velocity, as a share of the largest force.
ROUND_OFF = 1e-16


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
    sampled_in_1d = grid.dimension == 1 and keys.kernel == "sampled"
    if sampled_in_1d and math.isinf(slope_at_origin(potential, grid.spacing[0])):
        spec.warn(
            ("potential",),
            "its slope is unbounded at 0, which costs the sampled kernel an order; "
            "try `kernel: averaged`",
        )
    top_speed = model.lipschitz_speed(kernel)
    if ROUND_OFF * top_speed * keys.final_time > 0.01 * min(grid.spacing):
        spec.warn(
            ("potential",),
            f"its force reaches {top_speed:.1e} across the domain, so the round-off of the FFTs "
            "may move mass; use a smaller domain, or flatten W where no mass goes",
        )
    if isinstance(keys.wave_speed, float):
        speed = keys.wave_speed
    else:
        # Without any force there is no c to fix, and the adaptive step is the same thing.
        speed = top_speed if keys.wave_speed == "lipschitz" else 0.0
    method = Method(keys.order, keys.flux, keys.limiter, keys.integrator, spec.cfl, speed or None)
    return Problem(model, method)


def input_files(spec: Spec) -> list[Path]:
    names = [spec.keys.potential.table, *(term.file for term in spec.keys.initial)]
    return [Path(name) for name in names if name]


def input_digest(spec: Spec) -> str:
    """Tells whether the data files that a run began with have changed since."""
    digest = hashlib.sha256()
    for path in input_files(spec):
        if path.is_file():
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
