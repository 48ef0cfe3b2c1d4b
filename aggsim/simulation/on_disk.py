"""A run into a file: starting, replacing or resuming it."""

import contextlib
import os
import time
from pathlib import Path
from typing import NamedTuple

from aggsim.config.checked import Spec
from aggsim.errors import InputError, Interrupted
from aggsim.mesh import Mesh
from aggsim.problem import resources
from aggsim.problem.assembly import input_digest, input_files
from aggsim.problem.scheme import inherit_scheme
from aggsim.signals import deferred_signals
from aggsim.simulation.run import Progress, Simulation
from aggsim.storage import layout
from aggsim.storage.file_types import is_experiment
from aggsim.storage.lock import writing_lock
from aggsim.storage.reader import Restart, is_result, open_result, read_restart
from aggsim.storage.replacing import is_standard_output, require_not_input
from aggsim.storage.result import Result
from aggsim.storage.resuming import require_same_experiment
from aggsim.storage.writer import FileRecorder


class Outcome(NamedTuple):
    """The number of steps that a run into a file took, and its wall-clock time."""

    steps: int  # taken now, not counting a resumed run's earlier ones
    seconds: float


def check_output(spec: Spec, path: Path, may_exist: bool) -> None:
    """Raise InputError if the output is no plain file, an input or a config, or may not exist."""
    if not os.path.exists(path):
        return
    if not path.is_file() or is_standard_output(path):
        raise InputError(f"{path}: the output must be a plain file, and this is not one")
    # An earlier output may be the start of the run that replaces it.
    data = [file for file in input_files(spec) if not is_result(file)]
    require_not_input(path, [Path(spec.document.name), *data])
    if is_experiment(path):
        raise InputError(f"{path}: this file holds an experiment, and is not an HDF5 file")
    if not may_exist:
        raise InputError(f"{path}: the file exists; --force replaces it, and --resume continues it")


def resolve_symlink(path: Path) -> Path:
    """Return the file that a symbolic link leads to, or the path itself if it is no link."""
    return Path(os.path.realpath(path)) if os.path.islink(path) else path


def run_to_file(
    spec: Spec,
    path: Path,
    force: bool = False,
    resume: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    mesh: Mesh | None = None,
    keep_additions: bool = False,
) -> Outcome:
    """Run an experiment into an HDF5 file, which `force` replaces and `resume` continues.

    `mesh` stands in for the spec's own, unless a file is resumed. With `keep_additions`, what the
    user has added to a replaced result passes on to the new one.
    """
    if force and resume:
        raise InputError("--force starts afresh and --resume goes on: choose one")
    started = time.perf_counter()
    target = resolve_symlink(path)
    check_output(spec, path, may_exist=True)
    # Bad input must leave nothing behind, not even a folder, so check before taking the lock.
    simulation = None if os.path.exists(path) else Simulation(spec, threads, mesh)
    with writing_lock(target), contextlib.ExitStack() as cleanup:
        check_output(spec, path, may_exist=force or resume)
        earlier = open_result(path) if resume and path.exists() else None
        if earlier:
            spec = inherit_scheme(spec, earlier.spec)
            restart = restart_point(spec, path, earlier)
            done = restart.is_steady or restart.t == spec.keys.final_time
            if done and earlier.status == layout.FINISHED:
                return Outcome(0, time.perf_counter() - started)
            simulation = Simulation(spec, threads, earlier.mesh, restart)
        simulation = simulation or Simulation(spec, threads, mesh)
        resources.require_space_for_snapshots(
            spec, simulation.mesh, target, simulation.particle_count
        )
        provenance = layout.Provenance(simulation.fft.name, input_digest(spec))
        # HDF5 calls back into Python, and must not meet an exception there.
        with deferred_signals() as signals:
            recorder = FileRecorder(
                target,
                simulation.mesh,
                simulation.names,
                simulation.stepper.state,
                simulation.spec.as_yaml(simulation.mesh.cells),
                provenance,
            )
            cleanup.callback(recorder.close)
            if earlier:
                recorder.copy_earlier_run(earlier, simulation.stepper.state)
            elif keep_additions and is_result(target):
                recorder.copy_additions(target)
            if signals:
                raise Interrupted("interrupted before the first step", signals[0])
            if earlier and restart.is_steady:
                recorder.end(layout.FINISHED, "steady", simulation.stepper.state)
            else:
                simulation.run(recorder, progress, earlier)
            cleanup.close()
    return Outcome(simulation.steps, time.perf_counter() - started)


def restart_point(spec: Spec, path: Path, earlier: Result) -> Restart:
    """Return the state from which a file resumes; raise InputError if the experiment differs."""
    spec = inherit_scheme(spec, earlier.spec)
    # With a tolerance the file's grid was aggsim's choice, and a tighter one only leads further.
    keys = spec.as_dict(earlier.mesh.cells if spec.keys.tolerance else None)
    require_same_experiment(earlier, keys | {"tolerance": earlier.spec.get("tolerance")})
    restart = read_restart(path, earlier)
    if restart.provenance.input_digest != input_digest(spec):
        names = " or ".join(map(str, input_files(spec)))
        raise InputError(f"{path}: cannot resume: {names} has changed since the run began")
    return restart
