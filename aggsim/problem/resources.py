"""What a run needs, and whether this machine has it."""

import contextlib
import math
import os
import re
import resource
import shutil
from pathlib import Path

from aggsim.errors import InputError
from aggsim.problem.grid import Grid
from aggsim.spec.checked import Spec
from aggsim.spec.document import SCHEDULES, Key

MAX_STEPS = 10**9

# Peak bytes a cell, by dimension, of a second-order run with walls.
_BYTES_PER_CELL = {1: 500, 2: 400, 3: 800}
_INTERPRETER_BYTES = 70e6
_HISTORY_ROW_BYTES = 100


def format_bytes(count: float) -> str:
    power = min(5, int(math.log10(max(count, 1))) // 3)
    return f"{count / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"


def memory_needed(grid: Grid) -> float:
    return _INTERPRETER_BYTES + grid.size * _BYTES_PER_CELL[grid.dimension]


def output_size(grid: Grid, snapshots: int, steps: float) -> float:
    return 8.0 * grid.size * snapshots + _HISTORY_ROW_BYTES * steps + 60e3


def free_memory() -> float:
    limits: list[float] = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError):
        available = re.findall(r"MemAvailable: *(\d+) kB", Path("/proc/meminfo").read_text())
        limits += [1024 * int(kilobytes) for kilobytes in available]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(limits if address_space == resource.RLIM_INFINITY else [*limits, address_space])


def free_disk(path: Path) -> float:
    folder = next(parent for parent in path.absolute().parents if os.path.isdir(parent))
    return shutil.disk_usage(folder).free


def require_memory(spec: Spec, grid: Grid, key: Key = ("grid", "cells")) -> None:
    needed, free = memory_needed(grid), free_memory()
    if needed > free:
        raise spec.error(
            key,
            f"{grid.describe_cells()} need about {format_bytes(needed)} of "
            f"memory, but {format_bytes(free)} is free",
        )


def require_room(spec: Spec, grid: Grid, output: Path | None) -> None:
    """Room for the snapshots: on the output's disk, or else in memory."""
    needed = output_size(grid, len(spec.times), 0)
    free = free_disk(output) if output else free_memory() - memory_needed(grid)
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
