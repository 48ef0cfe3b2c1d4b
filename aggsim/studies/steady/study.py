"""One steady state from start to finish: the search, its errors, its warnings and its file."""

import contextlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from aggsim.config.checked import Spec
from aggsim.engine.state import State
from aggsim.engine.threads import engine_settings
from aggsim.errors import InputError, Interrupted, RunError
from aggsim.problem.assembly import input_digest
from aggsim.problem.resources import require_memory
from aggsim.signals import deferred_signals
from aggsim.simulation import check_output, real_target
from aggsim.storage import layout
from aggsim.storage.lock import writing_lock
from aggsim.storage.recorder import MemoryRecorder, Recorder
from aggsim.storage.writer import FileRecorder
from aggsim.studies.accuracy.lengths import shortest_unresolved
from aggsim.studies.accuracy.tolerance import first_grid
from aggsim.studies.accuracy.verdict import verdict_on
from aggsim.studies.facts import facts
from aggsim.studies.steady import accuracy
from aggsim.studies.steady.accuracy import Errors
from aggsim.studies.steady.equation import Equation
from aggsim.studies.steady.flaws import UNRESOLVED
from aggsim.studies.steady.newton import NotFound
from aggsim.studies.steady.search import Steady, carried_over, search

Tell = Callable[[str], None]

# Under a tolerance the cells are refined at most so often, and by at most this factor at a time.
MOST_REFINEMENTS, MOST_REFINEMENT = 5, 4.0
HIDDEN_WAVES = (
    "the uniform state is stable on this grid, but `aggsim stability` finds waves that grow on it; "
    "use more cells"
)


def find_steady_state(
    spec: Spec, path: Path | None, force: bool = False, tell: Tell | None = None
) -> dict[str, Any]:
    """Find the steady state near the initial data, write it to any `path`, and return its summary.

    Raises RunError, and writes nothing, if there is none. `tell` hears how far the work has come.
    """
    if path:
        _require_free(spec, path, force)
    with engine_settings():
        try:
            found, errors = _within_tolerance(spec, tell or (lambda _: None))
        except NotFound as cause:
            raise RunError(spec.document.describe((), f"no steady state: {cause}")) from None
        equation = found.linear.equation
        state, mesh = equation.measured(found.linear.rho), equation.mesh
        memory = MemoryRecorder(
            equation.spec.as_yaml(mesh.cells), equation.model.species.names, mesh.shape, 1
        )
        _record(memory, [state], layout.NO_VERDICT)
        result = memory.result()
        _warn_of_eigenvalues(found, errors)
        unresolved = shortest_unresolved(spec, result, with_waves=False)
        result.verdict = verdict_on(spec, result, errors.estimate, unresolved)
    if path:
        with writing_lock(real_target(path)):
            _require_free(spec, path, force)
            write_states(real_target(path), equation, [state], result.verdict)
    values = accuracy.listed(found)
    sizes: Sequence[float | None] = errors.eigenvalues or [None] * len(values)
    eigenvalues = [
        {
            "growth": value.real,
            "frequency": abs(value.imag),
            "error": error,
        }
        for value, error in zip(values.tolist(), sizes, strict=True)
    ]
    summary = facts(result) | {"file": path and str(path), "stable": not found.spectrum.unstable}
    return summary | {"eigenvalues": eigenvalues}


def _require_free(spec: Spec, path: Path, force: bool) -> None:
    """Raise InputError unless a result may be written to a path."""
    check_output(spec, path, may_exist=True)
    if path.exists() and not force:
        raise InputError(f"{path}: the file exists; --force replaces it")


def _within_tolerance(spec: Spec, tell: Tell) -> tuple[Steady, Errors]:
    """Return the steady state and its errors, on the spec's grid or as its tolerance needs."""
    tolerance, found = spec.keys.tolerance, None
    mesh = first_grid(spec) if tolerance else spec.mesh
    for attempt in range(MOST_REFINEMENTS + 1):
        require_memory(spec, mesh)
        equation, factor = Equation(spec, mesh), 2.0
        try:
            known = [] if found else accuracy.up_from_coarser_grids(equation)
            if found:
                found = carried_over(found, equation)
            else:
                found = known[-1] if known else search(equation, tell)
        except NotFound as failure:
            if not (tolerance and str(failure) == UNRESOLVED and attempt < MOST_REFINEMENTS):
                raise
        else:
            tell("the same state on other grids, for its error")
            estimate = (errors := accuracy.errors_of(found, known)).estimate
            if not tolerance or (estimate and estimate.error <= tolerance):
                return found, errors
            if estimate:
                # It aims at half the tolerance, so that one more grid is mostly enough.
                factor = min(
                    (2 * estimate.error / tolerance) ** (1 / estimate.order), MOST_REFINEMENT
                )
        mesh = accuracy.other_grid(mesh, factor)
    cause = f"{tolerance:g} is out of reach, even with {equation.mesh.describe_cells()}"
    raise RunError(spec.document.describe(("tolerance",), cause))


def _warn_of_eigenvalues(found: Steady, errors: Errors) -> None:
    """Give the warnings that concern the verdict on stability, or the lack of an estimate."""
    equation, key = found.linear.equation, ("grid", "cells")
    if errors.estimate is None:
        cause = "there is no error estimate, as the state is not found again on two other grids"
        equation.spec.warn("no-estimate", key, f"{cause}; use more cells")
    share = accuracy.eigenvalue_share(found, errors)
    if not errors.keeps_stability:
        cause = "another grid disagrees on whether the state is stable"
        equation.spec.warn("no-convergence", key, f"{cause}; use more cells")
    elif share > accuracy.WRONG_EIGENVALUE and math.isfinite(share):
        cause = f"the eigenvalues may be off by {min(share, 1):.0%}"
        equation.spec.warn("large-error", key, f"{cause}; use more cells")
    elif not found.spectrum.unstable and accuracy.hides_unstable_waves(equation, found.linear.rho):
        equation.spec.warn("unresolved", key, HIDDEN_WAVES)


def _numbered(states: Sequence[State]) -> list[State]:
    """Return some states as the rows of one history, with t = 0, 1, 2 and so on."""
    # A term that vanishes at one end of a range has no energy there.
    columns = dict.fromkeys((name for state in states for name in state.diagnostics), 0.0)
    return [
        state._replace(t=float(number), diagnostics=columns | state.diagnostics)
        for number, state in enumerate(states)
    ]


def _record(recorder: Recorder, states: Sequence[State], verdict: layout.Verdict) -> None:
    """Give a recorder some steady states as its snapshots, and end it."""
    for number, state in enumerate(states):
        recorder.add_step(state)
        recorder.add_snapshot(state, is_steady=number == len(states) - 1)
    recorder.judge(verdict)
    recorder.end(layout.FINISHED, "steady", state)


def write_states(
    path: Path, equation: Equation, states: Sequence[State], verdict: layout.Verdict
) -> None:
    """Write steady states as an ordinary result. The caller holds the right to write the path."""
    spec, mesh, states = equation.spec, equation.mesh, _numbered(states)
    provenance = layout.Provenance(equation.fft.name, input_digest(spec))
    # HDF5 calls back into Python, and must not meet an exception there.
    with deferred_signals() as signals:
        text, names = spec.as_yaml(mesh.cells), equation.model.species.names
        with contextlib.closing(
            FileRecorder(path, mesh, names, states[0], text, provenance)
        ) as file:
            _record(file, states, verdict)
    if signals:
        raise Interrupted("interrupted", signals[0])
