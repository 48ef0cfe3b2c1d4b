"""A run with its error estimate, on the experiment's mesh or on one that meets a tolerance."""

import math
import time
from collections.abc import Callable
from pathlib import Path

from aggsim.config.checked import Spec
from aggsim.errors import Interrupted
from aggsim.mesh import Mesh
from aggsim.problem.scheme import inherit_scheme
from aggsim.simulation import Outcome, Progress, resolve_symlink, run_in_memory, run_to_file
from aggsim.storage.layout import AccuracyReport
from aggsim.storage.lock import writing_lock
from aggsim.storage.reader import open_result, read_file
from aggsim.storage.result import Result
from aggsim.storage.writer import store_accuracy_in_file
from aggsim.studies.accuracy.checks import check_result
from aggsim.studies.accuracy.lengths import shortest_unresolved_length
from aggsim.studies.accuracy.other_runs import estimate_run_error
from aggsim.studies.accuracy.refinement import refine
from aggsim.studies.accuracy.solution_error import FinalState
from aggsim.studies.accuracy.tolerance import Announce, RefinementLevel, ToleranceOutOfReach


def run_and_estimate(
    spec: Spec,
    path: Path,
    force: bool = False,
    resume: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    estimate: bool = True,
    announce: Announce | None = None,
    keep_additions: bool = False,
) -> Outcome:
    """Run an experiment into a file, and add its error estimate and warnings to that.

    With a tolerance, runs on finer meshes replace the file until it is met. The file is finished
    and on disk before the estimate starts. The user's additions to it are kept, unless `force` is
    given without `keep_additions`.
    """
    started, steps = time.perf_counter(), list[int]()

    def run(spec: Spec, mesh: Mesh) -> Result | None:
        flags = (True, False) if steps else (force, resume)
        keep = keep_additions or bool(steps)
        steps.append(run_to_file(spec, path, *flags, threads, progress, mesh, keep).steps)
        result = open_result(path)
        is_due = _wants_estimate(spec, estimate) and not _has_estimate(spec, result)
        can_add = is_due and (_can_store_estimate(path) or spec.keys.tolerance)
        return result if steps[-1] or can_add else None

    def store(result: Result, accuracy: AccuracyReport) -> None:
        with writing_lock(resolve_symlink(path)):
            now = open_result(path)
            is_same = (now.spec_text, now.steps) == (result.spec_text, result.steps)
            if is_same and accuracy != now.accuracy and _can_store_estimate(path):
                store_accuracy_in_file(resolve_symlink(path), accuracy)

    refine(spec, _estimating_solver(spec, run, store, estimate, threads, progress), announce)
    return Outcome(steps[-1], time.perf_counter() - started)


def _wants_estimate(spec: Spec, is_asked: bool) -> bool:
    """Whether a run's error is to be estimated."""
    # Agents are one sample of a random system, and have no limit on finer meshes.
    return (is_asked and not spec.keys.agents) or spec.keys.tolerance is not None


def _has_estimate(spec: Spec, result: Result) -> bool:
    """Whether a result already has an error estimate that serves the present tolerance."""
    asked, earlier = spec.keys.tolerance, result.spec.get("tolerance") or math.inf
    is_open = asked is not None and (asked < earlier or "tolerance" in result.warnings)
    return result.error_estimate is not None and not is_open


def _can_store_estimate(path: Path) -> bool:
    """Whether a file has the attributes for an estimate, which one of format version 1 lacks."""
    return read_file(path, lambda file: AccuracyReport._fields[0] in file.attrs)


def estimate_in_memory(
    spec: Spec, threads: int | None = None, progress: Progress | None = None, estimate: bool = True
) -> Result:
    """Run an experiment without a file, and return the result with its estimate and warnings."""
    kept: dict[str, Result] = {}

    def store(result: Result, accuracy: AccuracyReport) -> None:
        kept["last"], result.accuracy = result, accuracy

    def run(spec: Spec, mesh: Mesh) -> Result:
        return run_in_memory(spec, threads, mesh, progress)

    refine(spec, _estimating_solver(spec, run, store, estimate, threads, progress))
    return kept["last"]


def _estimating_solver(
    spec: Spec,
    run: Callable[[Spec, Mesh], Result | None],
    store: Callable[[Result, AccuracyReport], None],
    is_estimate_asked: bool,
    threads: int | None,
    progress: Progress | None,
) -> Callable[[Mesh], RefinementLevel | None]:
    """Return a function that runs on one mesh, stores the errors and warnings, and returns them.

    `run` returns None if an earlier run has left nothing to add.
    """
    is_wanted = _wants_estimate(spec, is_estimate_asked)
    earlier: list[FinalState] = []  # the last two final states, if they converged

    def solve(mesh: Mesh) -> RefinementLevel | None:
        nonlocal spec, earlier
        if (result := run(spec, mesh)) is None:
            return None
        # The scheme is chosen on the first mesh, and stays for the finer ones.
        spec = inherit_scheme(spec, result.spec)
        try:
            found = is_wanted and estimate_run_error(spec, result, threads, progress, earlier)
        except Interrupted as stop:
            stop.message = "the result is whole, but its error estimate was interrupted"
            raise
        estimate, states = found or (None, [])
        earlier = states[:2] if estimate and estimate.converges else []
        unresolved = shortest_unresolved_length(spec, result, with_stability=is_wanted)
        is_sharp = bool(states) and states[0].has_point_masses
        level = RefinementLevel(spec, result.mesh, estimate, result.steps, unresolved, is_sharp)
        accuracy = check_result(spec, result, estimate, unresolved)
        if not level.meets_tolerance:
            accuracy = accuracy._replace(warnings=(*accuracy.warnings, "tolerance"))
        store(result, accuracy)
        if not (estimate or level.meets_tolerance):
            raise ToleranceOutOfReach("without an error estimate no grid can be chosen")
        return level

    return solve
