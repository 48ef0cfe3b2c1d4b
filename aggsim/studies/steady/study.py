"""One steady state from start to finish: the search, its errors, its warnings and its file."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aggsim.config.checked import Spec
from aggsim.engine.state import State
from aggsim.engine.threads import numpy_settings_for_stepping
from aggsim.errors import InputError, Interrupted, RunError
from aggsim.mesh import Mesh
from aggsim.problem.assembly import build_problem, input_digest
from aggsim.problem.resources import require_memory
from aggsim.signals import deferred_signals
from aggsim.simulation import check_output, resolve_symlink
from aggsim.storage import layout
from aggsim.storage.lock import writing_lock
from aggsim.storage.recorder import MemoryRecorder, Recorder
from aggsim.storage.result import Result
from aggsim.storage.writer import FileRecorder
from aggsim.studies.accuracy.checks import check_result
from aggsim.studies.accuracy.lengths import shortest_unresolved_length
from aggsim.studies.accuracy.refinement import refine
from aggsim.studies.accuracy.tolerance import MAX_LEVELS_WITHOUT_ESTIMATE, Announce, RefinementLevel
from aggsim.studies.facts import facts
from aggsim.studies.newton import NewtonFailure
from aggsim.studies.steady import accuracy
from aggsim.studies.steady.equation import SteadyEquation
from aggsim.studies.steady.rejection import UNRESOLVED
from aggsim.studies.steady.search import SteadyState, find_on_other_mesh, search

# A steady state with its eigenvalues costs about as much as so many time steps.
EQUIVALENT_TIME_STEPS = 300
# A larger relative error of the leading eigenvalue than this draws a warning.
LARGE_EIGENVALUE_ERROR = 0.05


class _SolvedMesh(NamedTuple):
    """The steady state on one mesh, with its errors, as a snapshot and as a result."""

    state: SteadyState
    errors: accuracy.SteadyStateErrors
    snapshot: State
    result: Result


def find_steady_state(
    spec: Spec, path: Path | None, force: bool = False, announce: Announce = lambda _: None
) -> dict[str, Any]:
    """Find the steady state near the initial data, write it to any `path`, and return its summary.

    Raises RunError, and writes nothing, if there is none. `announce` receives progress messages.
    """
    if path:
        _require_writable(spec, path, force)
    try:
        with numpy_settings_for_stepping():
            state, errors, snapshot, result = _solve_to_tolerance(spec, announce)
    except NewtonFailure as cause:
        raise RunError(spec.document.describe((), f"no steady state: {cause}")) from None
    if path:
        with writing_lock(resolve_symlink(path)):
            _require_writable(spec, path, force)
            write_states(
                resolve_symlink(path), state.jacobian.equation, [snapshot], result.accuracy
            )
    pairs = itertools.zip_longest(state.reported_eigenvalues.tolist(), errors.of_eigenvalues)
    eigenvalues = [
        {"growth": z.real, "frequency": abs(z.imag), "error": error} for z, error in pairs
    ]
    summary = facts(result) | {"file": path and str(path), "stable": _is_stable(state, errors)}
    return summary | {"eigenvalues": eigenvalues}


def _require_writable(spec: Spec, path: Path, force: bool) -> None:
    """Raise InputError unless a result may be written to a path."""
    check_output(spec, path, may_exist=True)
    if path.exists() and not force:
        raise InputError(f"{path}: the file exists; --force replaces it")


def _solve_to_tolerance(spec: Spec, announce: Announce) -> _SolvedMesh:
    """Return the steady state on the spec's mesh, or on one that meets its tolerance."""
    latest: _SolvedMesh | None = None
    failures = itertools.count()

    def solve(mesh: Mesh) -> RefinementLevel:
        nonlocal latest
        require_memory(spec, mesh)
        equation = SteadyEquation(build_problem(spec, mesh))
        level = RefinementLevel(equation.spec, mesh, None, EQUIVALENT_TIME_STEPS)
        try:
            if latest:
                states = [find_on_other_mesh(latest.state, equation)]
            else:
                states = accuracy.find_by_mesh_sequencing(equation) or [search(equation, announce)]
            announce("the same state on other grids, for its error")
            errors = accuracy.estimate_errors(state := states.pop(), states)
        except NewtonFailure as failure:
            may_refine = spec.keys.tolerance and next(failures) < MAX_LEVELS_WITHOUT_ESTIMATE
            if may_refine and str(failure) in (UNRESOLVED, accuracy.UNCONFIRMED):
                return level
            raise
        snapshot = equation.measured(state.jacobian.rho)
        text = equation.spec.as_yaml(mesh.cells)
        memory = MemoryRecorder(text, equation.species.names, mesh.shape, 1)
        _record_states(memory, [snapshot], layout.NO_ACCURACY_REPORT)
        latest = _SolvedMesh(state, errors, snapshot, result := memory.result())
        _warn_of_stability(state, errors)
        unresolved = shortest_unresolved_length(spec, result, with_stability=False)
        result.accuracy = check_result(spec, result, errors.estimate, unresolved)
        return level._replace(estimate=errors.estimate, unresolved=unresolved)

    refine(spec, solve, announce)
    assert latest is not None
    return latest


def _is_stable(state: SteadyState, errors: accuracy.SteadyStateErrors) -> bool | None:
    """Whether a state is stable, or None if the eigenvalues and their errors leave that open."""
    growths = state.reported_eigenvalues.real
    margins = np.array(errors.of_eigenvalues or [state.eigenpairs.noise])
    if (growths > margins).any():
        return False
    return state.eigenpairs.stable if growths[0] < -margins[0] else None


def _warn_of_stability(state: SteadyState, errors: accuracy.SteadyStateErrors) -> None:
    """Warn if a state's stability is uncertain, or if it has no error estimate."""
    equation, rho, key = state.jacobian.equation, state.jacobian.rho, ("grid", "cells")
    if errors.estimate is None:
        cause = "there is no error estimate, as the state is found on only one other grid"
        equation.spec.warn("no-estimate", key, f"{cause}; use more cells")
    if state.eigenpairs.stable is None:
        cause = f"{accuracy.UNDECIDED_SEARCH}; a run from this state with some `noise` shows it"
        equation.spec.warn("stability-unknown", key, cause)
    elif _is_stable(state, errors) is None:
        cause = (
            "the largest growth rate is 0 within its error, so stability is not known; more cells "
            "decide it, unless the state is neutral, as a pattern is that may rotate"
        )
        equation.spec.warn("stability-unknown", key, cause)
    if not errors.agrees_on_stability:
        cause = "another grid disagrees on whether the state is stable"
        equation.spec.warn("no-convergence", key, f"{cause}; use more cells")
    elif LARGE_EIGENVALUE_ERROR < errors.relative_eigenvalue_error < math.inf:
        cause = f"the eigenvalues may be off by {min(errors.relative_eigenvalue_error, 1):.0%}"
        equation.spec.warn("large-error", key, f"{cause}; use more cells")
    elif not state.eigenpairs.growing and accuracy.has_unresolved_instability(equation, rho):
        equation.spec.warn("unresolved", key, accuracy.UNRESOLVED_INSTABILITY)


def _as_history(states: Sequence[State]) -> list[State]:
    """Return some states as the rows of one history, with t = 0, 1, 2 and so on."""
    # A term that vanishes at one end of a range has no energy there.
    columns = dict.fromkeys((name for state in states for name in state.diagnostics), 0.0)
    return [
        state._replace(t=float(number), diagnostics=columns | state.diagnostics)
        for number, state in enumerate(states)
    ]


def _record_states(
    recorder: Recorder, states: Sequence[State], verdict: layout.AccuracyReport
) -> None:
    """Give a recorder some steady states as its snapshots, and end it."""
    for number, state in enumerate(states):
        recorder.add_step(state)
        recorder.add_snapshot(state, is_steady=number == len(states) - 1)
    recorder.store_accuracy(verdict)
    recorder.end(layout.FINISHED, "steady", state)


def write_states(
    path: Path,
    equation: SteadyEquation,
    states: Sequence[State],
    verdict: layout.AccuracyReport,
    earlier: Path | None = None,
) -> None:
    """Write steady states as an ordinary result, with the user's additions to an `earlier` one.

    The caller holds the right to write the path.
    """
    spec, mesh, states = equation.spec, equation.mesh, _as_history(states)
    provenance = layout.Provenance(equation.system.fft.name, input_digest(spec))
    # HDF5 calls back into Python, and must not meet an exception there.
    with deferred_signals() as signals:
        text, names = spec.as_yaml(mesh.cells), equation.species.names
        file = FileRecorder(path, mesh, names, states[0], text, provenance)
        with contextlib.closing(file):
            if earlier:
                file.copy_additions(earlier)
            _record_states(file, states, verdict)
    if signals:
        raise Interrupted("interrupted", signals[0])
