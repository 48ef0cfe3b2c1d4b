"""The memory, disk space and steps that a run needs, and whether they are available."""

import math
from pathlib import Path

from aggsim.config.checked import Spec
from aggsim.config.document import OUTPUT_SCHEDULE_KEYS
from aggsim.config.stored import PARTICLES
from aggsim.engine.jacobian.neighbours import MAX_SPARSE_UNKNOWNS
from aggsim.engine.normal_form import Diffusion, Pressure, Reaction
from aggsim.errors import InputError
from aggsim.host import free_disk, free_memory
from aggsim.mesh import Mesh
from aggsim.names import Key

# A run that would take more steps than this is refused as a mistake.
MAX_STEPS = 10**9

# The peak bytes per cell, ghost cells included, by dimension, of a second-order run with walls.
_BYTES_PER_CELL = {1: 500, 2: 400, 3: 830}
# The bytes that implicit steps add for each cell and pair of species, with an iterative solver.
_IMPLICIT_BYTES = 450
# The same with a sparse factorisation.
_SPARSE_BYTES = 4000
# The same in 1D, for the batch of states that gives the Jacobian, and for its band.
_LINE_BYTES = 2200
# The peak bytes per particle or agent, by dimension.
_BYTES_PER_PARTICLE = {1: 300, 2: 600, 3: 1000}
# The bytes that Python and the libraries take before there is any mesh.
_INTERPRETER_BYTES = 90e6
# A smaller need of memory is not checked: asking the system takes longer than a small run's step.
_NEGLIGIBLE_BYTES = 1e7
# The bytes that each step adds to the history.
_HISTORY_ROW_BYTES = 100


def format_bytes(count: float) -> str:
    """Return a number of bytes as text with three digits and a decimal unit, such as "1.5 GB"."""
    power = min(5, int(math.log10(max(count, 1))) // 3)
    return f"{count / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"


def memory_needed(spec: Spec, mesh: Mesh, particles: int | None = None) -> float:
    """Return an estimate of a run's peak memory in bytes, without its snapshots.

    Until the number of `particles` is known, each species is taken to have one in each cell.
    """
    species, dimension = len(spec.species), mesh.dimension
    # Each pair has spectra of its own, for the energy and for each axis, and may have kernels.
    pairs: int = (species**2 - 1) * 12 * 2**dimension * (dimension + 1)
    if _may_step_implicitly(spec):
        is_sparse = species * mesh.size <= MAX_SPARSE_UNKNOWNS[dimension]
        beyond_1d = _SPARSE_BYTES if is_sparse else _IMPLICIT_BYTES
        pairs += species**2 * (_LINE_BYTES if dimension == 1 else beyond_1d)
    # A nonlocal part has a spectrum on twice the cells along each axis, and buffers of that size.
    pairs += len(spec.fields.parts) * (40 << dimension)
    cells = math.prod(n + 4 for n in mesh.cells)
    on_grid = _INTERPRETER_BYTES + cells * (species * _BYTES_PER_CELL[dimension] + pairs)
    return on_grid + _particle_count(spec, mesh, particles) * _BYTES_PER_PARTICLE[dimension]


def _particle_count(spec: Spec, mesh: Mesh, known: int | None) -> int:
    """Return the number of a run's particles or agents, or a guess if it is not `known`."""
    each = spec.keys.agents.count if spec.keys.agents else mesh.size
    return known or (each * len(spec.species) if spec.keys.scheme == PARTICLES else 0)


def _may_step_implicitly(spec: Spec) -> bool:
    """Whether the run takes implicit steps, or may choose to."""
    keys = spec.keys
    chooses = keys.integrator == "auto" or (keys.integrator is None and keys.scheme != "paper")
    return keys.integrator == "implicit" or (chooses and spec.has(Diffusion, Pressure, Reaction))


def estimated_output_bytes(
    spec: Spec, mesh: Mesh, steps: float, particles: int | None = None
) -> float:
    """Return an estimate of the bytes in the snapshots and history of a run of so many steps."""
    # A density takes 8 bytes a cell, and 60 kB is allowed for all that does not grow.
    each = 8.0 * mesh.size * len(spec.times) + _HISTORY_ROW_BYTES * steps + 60e3
    # A particle has its positions, and three numbers that stay.
    own = 8.0 * _particle_count(spec, mesh, particles) * (mesh.dimension * len(spec.times) + 3)
    return each * (1 + len(spec.keys.species or ()) + len(spec.fields.formulas)) + own


def require_memory(
    spec: Spec, mesh: Mesh, key: Key = ("grid", "cells"), particles: int | None = None
) -> None:
    """Raise InputError, naming `key`, if a run on this grid needs more memory than is free."""
    needed = memory_needed(spec, mesh, particles)
    if needed > _INTERPRETER_BYTES + _NEGLIGIBLE_BYTES and needed > (free := free_memory()):
        remedy = "; `integrator: ssprk52` needs less" if _may_step_implicitly(spec) else ""
        what = mesh.describe_cells()
        if (agents := spec.keys.agents) and agents.count > mesh.size:
            key, what = ("agents", "count"), f"{agents.count} agents"
        cause = f"{what} need about {format_bytes(needed)} of memory"
        raise spec.error(key, f"{cause}, but {format_bytes(free)} is free{remedy}")


def require_space_for_snapshots(
    spec: Spec, mesh: Mesh, output: Path | None, particles: int | None = None
) -> None:
    """Raise InputError unless the snapshots fit on the output's disk, or without one in memory."""
    needed = estimated_output_bytes(spec, mesh, 0, particles)
    if needed < _NEGLIGIBLE_BYTES and not output:
        return
    free = free_disk(output) if output else free_memory() - memory_needed(spec, mesh, particles)
    if needed > free:
        raise spec.error(
            ("output", *spec.keys.output.given(*OUTPUT_SCHEDULE_KEYS)),
            f"{len(spec.times)} snapshots need {format_bytes(needed)} of "
            f"{'disk' if output else 'memory'}, but {format_bytes(max(free, 0))} is free",
        )


def too_many_steps(spec: Spec, steps: float, step: float) -> InputError:
    """Return the error for a run that would need more than `MAX_STEPS` steps."""
    return spec.error(
        ("final_time",),
        f"reaching it takes about {steps:.2g} steps of {step:.3g}, past the limit of "
        f"{MAX_STEPS:.0e}; check final_time, cfl, wave_speed and the size of the potential",
    )
