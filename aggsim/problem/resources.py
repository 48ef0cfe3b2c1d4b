"""What a run needs, and whether this machine has it."""

import math
from pathlib import Path

from aggsim.config.checked import Spec
from aggsim.config.document import SCHEDULES
from aggsim.engine.normal_form import (
    Diffusion,
    Pressure,
    Reaction,
)
from aggsim.engine.timestepping.preconditioner import MOST_UNKNOWNS
from aggsim.errors import InputError
from aggsim.grid import Grid
from aggsim.host import free_disk, free_memory
from aggsim.names import Key

MAX_STEPS = 10**9

# Peak bytes a cell, ghosts included, by dimension, of a second-order run with walls.
_BYTES_PER_CELL = {1: 500, 2: 400, 3: 830}
# What implicit steps add for a cell and a pair of species, without and with a sparse factorisation.
_IMPLICIT_BYTES, _SPARSE_BYTES = 450, 4000
_LINE_BYTES = 2200  # for the batch that gives the Jacobian, and its band
_INTERPRETER_BYTES = 90e6
# Asking the system takes longer than a small run's step.
_TRIFLE_BYTES = 1e7
_HISTORY_ROW_BYTES = 100


def format_bytes(count: float) -> str:
    power = min(5, int(math.log10(max(count, 1))) // 3)
    return f"{count / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"


def memory_needed(spec: Spec, grid: Grid) -> float:
    species, dimension = len(spec.species), grid.dimension
    # Each pair has spectra of its own, for the energy and for each axis, and may have kernels.
    pairs: int = (species**2 - 1) * 12 * 2**dimension * (dimension + 1)
    if _may_step_implicitly(spec):
        is_sparse = species * grid.size <= MOST_UNKNOWNS[dimension]
        each = _LINE_BYTES if dimension == 1 else _SPARSE_BYTES if is_sparse else _IMPLICIT_BYTES
        pairs += species**2 * each
    cells = math.prod(n + 4 for n in grid.cells)
    return _INTERPRETER_BYTES + cells * (species * _BYTES_PER_CELL[dimension] + pairs)


def _may_step_implicitly(spec: Spec) -> bool:
    keys = spec.keys
    chooses = keys.integrator == "auto" or (keys.integrator is None and keys.scheme != "paper")
    return keys.integrator == "implicit" or (chooses and spec.has(Diffusion, Pressure, Reaction))


def output_size(spec: Spec, grid: Grid, steps: float) -> float:
    each = 8.0 * grid.size * len(spec.times) + _HISTORY_ROW_BYTES * steps + 60e3
    return each * (1 + len(spec.keys.species or ()))


def require_memory(spec: Spec, grid: Grid, key: Key = ("grid", "cells")) -> None:
    needed = memory_needed(spec, grid)
    if needed > _INTERPRETER_BYTES + _TRIFLE_BYTES and needed > (free := free_memory()):
        remedy = "; `integrator: ssprk52` needs less" if _may_step_implicitly(spec) else ""
        raise spec.error(
            key,
            f"{grid.describe_cells()} need about {format_bytes(needed)} of "
            f"memory, but {format_bytes(free)} is free{remedy}",
        )


def require_room(spec: Spec, grid: Grid, output: Path | None) -> None:
    """Room for the snapshots: on the output's disk, or else in memory."""
    needed = output_size(spec, grid, 0)
    if needed < _TRIFLE_BYTES and not output:
        return
    free = free_disk(output) if output else free_memory() - memory_needed(spec, grid)
    if needed > free:
        raise spec.error(
            ("output", *spec.keys.output.given(*SCHEDULES)),
            f"{len(spec.times)} snapshots need {format_bytes(needed)} of "
            f"{'disk' if output else 'memory'}, but {format_bytes(max(free, 0))} is free",
        )


def too_many_steps(spec: Spec, steps: float, step: float) -> InputError:
    return spec.error(
        ("final_time",),
        f"reaching it takes about {steps:.2g} steps of {step:.3g}, past the limit of "
        f"{MAX_STEPS:.0e}; check final_time, cfl, wave_speed and the size of the potential",
    )
