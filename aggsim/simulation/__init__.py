"""One run, from a checked experiment to its result."""

from aggsim.simulation.on_disk import (
    Outcome,
    check_output,
    resolve_symlink,
    restart_point,
    run_to_file,
)
from aggsim.simulation.run import Progress, Simulation, run_in_memory

__all__ = [
    "Outcome",
    "Progress",
    "Simulation",
    "check_output",
    "resolve_symlink",
    "restart_point",
    "run_in_memory",
    "run_to_file",
]
