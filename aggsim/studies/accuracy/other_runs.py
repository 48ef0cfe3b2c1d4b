"""Running an experiment again on other meshes, for the estimate of its error."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array, oscillation_indicator
from aggsim.config.checked import Spec
from aggsim.config.stored import SCHEME_KEYS
from aggsim.engine.normal_form import Diffusion, Interaction, Pressure, Velocity
from aggsim.equation.kernels.potential import reload_potentials
from aggsim.equation.roughness import roughness_of_potential
from aggsim.errors import AggsimError, RunError
from aggsim.mesh import Mesh
from aggsim.names import SPECTRAL_COLUMN
from aggsim.problem.assembly import build_problem
from aggsim.problem.measures import Measures
from aggsim.simulation import Progress, Simulation
from aggsim.storage.result import Result
from aggsim.studies.accuracy.checks import needs_finer_mesh
from aggsim.studies.accuracy.refinement import solve_on_other_meshes
from aggsim.studies.accuracy.solution_error import (
    POINT_MASS_OSCILLATION,
    ErrorEstimate,
    FinalState,
    estimate_error,
)
from aggsim.studies.accuracy.steadiness import is_steady
from aggsim.studies.accuracy.subgrid import hidden_width, unresolved_particles, widened

# A run on a finer mesh is cheap if it takes at most so many unknowns times steps: a few seconds.
MAX_FINER_RUN_WORK = 2e6
# The fixed cost of a time step, as the number of unknowns that cost as much.
STEP_OVERHEAD = 500
# An estimate below this fraction of mass × spread is not worth a finer mesh, even if overstated.
NEGLIGIBLE_ERROR = 1e-4


def estimate_run_error(
    spec: Spec,
    result: Result,
    threads: int | None,
    progress: Progress | None,
    earlier: list[FinalState],
) -> tuple[ErrorEstimate, list[FinalState]] | None:
    """Return a run's error, with its final state and the two on other meshes that show the error.

    Those two are run here, unless the `earlier` ones serve. A failure draws a warning.
    """
    own, initial = _with_measures(spec, result), result.densities(0)
    may_collapse = _may_collapse(spec, own)
    common, common_in_measures = _subgrid_errors(spec, own, result.t[-1])
    estimates: dict[Mesh, ErrorEstimate] = {}  # by the finer of the other meshes

    def estimate_from(others: list[FinalState]) -> ErrorEstimate:
        if others[0].mesh not in estimates:
            estimates[others[0].mesh] = estimate_error(own, others, initial, may_collapse, common)
        return estimates[others[0].mesh]

    def is_conclusive(others: list[FinalState]) -> bool:
        # Under a tolerance the refinement goes on to finer meshes anyway.
        return spec.keys.tolerance is not None or not _may_be_overstated(own, estimate_from(others))

    def is_cheap(mesh: Mesh) -> bool:
        return (len(initial) * mesh.size + STEP_OVERHEAD) * 2 * result.steps <= MAX_FINER_RUN_WORK

    try:
        others = earlier
        # Cells that do not nest differ at every sharp edge, which shows as a low order.
        if (
            not _can_reuse_earlier_runs(earlier, result, own)
            or estimate_from(others).order <= 0.6 * own.order
        ):
            estimates.clear()
            rerun, axes = (
                _make_solver_for_other_meshes(spec, result, threads, progress),
                _varying_axes(initial, own.rho),
            )
            others = solve_on_other_meshes(own.mesh, rerun, is_conclusive, is_cheap, axes)
        estimate = estimate_from(others)
        _warn_of_blow_up_at_rest(spec, result, may_collapse)
        reported = map(result.history_row(-1).get, spec.measures)
        measures = Measures(spec, own.mesh, thorough=True)
        in_cut_cells = measures.reconstruction_errors(
            own.rho, result.t[-1], own.order, own.particles
        )
        within_cells = (common_in_measures + in_cut_cells).tolist()
        errors = tuple(
            None if error is None else error + abs(float(value or 0) - better) + within
            for error, value, better, within in zip(
                estimate.measure_errors, reported, own.measures, within_cells, strict=True
            )
        )
        return estimate._replace(measure_errors=errors), [own, *others]
    except (AggsimError, MemoryError) as error:
        cause = str(error).removeprefix(spec.document.name).lstrip(",: ") or "the memory ran out"
        message = f"there is no error estimate, as a run on another grid failed: {cause}"
        spec.warn("no-estimate", (), message)
        return None


def _warn_of_blow_up_at_rest(spec: Spec, result: Result, may_collapse: list[bool]) -> None:
    """Warn if a species that diffuses has come to rest in a peak as narrow as the cells.

    A point mass is right in d1, but a steady state with diffusion would be taken for a density.
    """
    for one, collapses, rho in zip(spec.species, may_collapse, result.densities(-1), strict=True):
        is_point = (
            collapses and one.has(Diffusion) and oscillation_indicator(rho) > POINT_MASS_OSCILLATION
        )
        if is_point and is_steady(result):
            cause = (
                f"{one.name} rests in a peak as narrow as the cells, so only the grid holds it "
                "steady: either the solution has blown up to a point mass, or it needs more cells"
            )
            spec.warn("unresolved", ("grid", "cells"), cause)


def _subgrid_errors(spec: Spec, own: FinalState, t: float) -> tuple[Array, Array]:
    """Return each species' error in d1, and each measure's, from particles below the mesh."""
    particles, mesh, count = own.particles, own.mesh, len(own.rho)
    if not particles or not (is_thin := unresolved_particles(spec, particles, mesh)).any():
        return np.zeros(count), np.zeros(len(own.measures))
    wide = widened(particles, is_thin, mesh)
    values = Measures(spec, mesh, thorough=True).with_interpolated_maxima(
        own.rho, t, own.order, wide
    )
    in_d1 = hidden_width(mesh) * np.bincount(particles.species, particles.masses * is_thin, count)
    return np.asarray(in_d1, float), np.nan_to_num(
        np.abs(np.subtract(values, own.measures)), posinf=0
    )


def _can_reuse_earlier_runs(earlier: list[FinalState], result: Result, own: FinalState) -> bool:
    """Whether a run's final state and two earlier ones are all smooth, and on similar meshes."""
    # The ratio admits the largest refinement, with some room for rounding the cells up.
    is_near = bool(earlier) and max(own.mesh.cells) < 4.5 * max(earlier[0].mesh.cells)
    return (is_near and result.stop_reason == "final_time") and all(
        one.order == result.spec["order"] and not one.has_point_masses for one in (own, *earlier)
    )


def _may_be_overstated(own: FinalState, estimate: ErrorEstimate) -> bool:
    """Whether a finer mesh might show an error to be far smaller than coarser meshes say.

    If a smooth solution shows less than half of order 4, the coarsest mesh does not resolve it, and
    the estimate may be a hundred times too large.
    """
    is_slow = own.order == 4 and not own.has_point_masses and estimate.order < 2
    is_significant = estimate.error > NEGLIGIBLE_ERROR * estimate.scale > 0
    return (is_slow and is_significant) or needs_finer_mesh(estimate)


def _with_measures(spec: Spec, result: Result) -> FinalState:
    """Return the end of a run with the user's measures, their maxima sought between the centres."""
    state = FinalState.of(result)
    measures = Measures(spec, result.mesh, thorough=True).with_interpolated_maxima(
        state.rho, result.t[-1], state.order, state.particles
    )
    return state._replace(measures=tuple(measures))


def _make_solver_for_other_meshes(
    spec: Spec, result: Result, threads: int | None, progress: Progress | None
) -> Callable[[Mesh], FinalState]:
    """Return a function that repeats a run on another mesh, and returns its final state.

    It falls back from order 4 when the run did, and takes Fourier modes only if the run ended in
    them, so that both have the same kind of error.
    """
    end, fallback, steps = float(result.t[-1]), _fallback_time(result), itertools.count()
    changes = {name: result.spec[name] for name in ("scheme", *SCHEME_KEYS)}
    changes |= {"final_time": end, "stop_when_steady": None, "measures": None}
    changes["output.times"] = [fallback if fallback < end * (1 - 1e-9) else 0]
    quiet = Spec(spec.document.changed(changes), [])

    def limit_steps(_: float) -> bool | None:
        # The estimate must not cost many times the run; short runs get a fixed allowance.
        if next(steps) > 20 * result.steps + 20_000:
            raise RunError("it takes far more steps than the run itself")
        return progress(end) if progress else None

    def final_state(mesh: Mesh) -> FinalState:
        problem = None
        if not result.has_particles:
            problem = build_problem(quiet, mesh)
            plan = dataclasses.replace(
                problem.plan,
                fallback_time=fallback,
                coarsening=max(result.mesh.cells) / max(mesh.cells),
                spectral=problem.plan.spectral
                and bool(result.history_row(-1).get(SPECTRAL_COLUMN)),
            )
            problem = problem._replace(plan=plan)
        run = Simulation(quiet, threads, mesh, problem=problem)
        return _with_measures(spec, run.in_memory(limit_steps))

    return final_state


def _fallback_time(result: Result) -> float:
    """Return the last time at order 4: 0 if the run had no such step, and ∞ if it ended so."""
    last = 0.0
    for part in result.history_parts() if result.spec["order"] == 4 else ():
        last = float(part["t"].max(where=part["order"] == 4, initial=last))
    return last if last < result.t[-1] else math.inf


def _may_collapse(spec: Spec, own: FinalState) -> list[bool]:
    """Whether each species can form point masses or jumps.

    One can if it moves and does not diffuse, or if W is singular enough to beat diffusion.
    """
    diffuses = [one.has(Diffusion) for one in spec.species]
    moves = [one.has(Interaction, Velocity, Pressure) for one in spec.species]
    found = [moving and not diffusing for moving, diffusing in zip(moves, diffuses, strict=True)]
    if not (any(diffuses) and own.has_point_masses):
        return found
    with np.errstate(all="ignore"):
        for entry in reload_potentials(spec, own.mesh):
            # A power of about 0 or less: W is at least as singular as a logarithm.
            if roughness_of_potential(entry.potential, own.mesh).power <= 0.01:
                for target, _ in entry.pairs:
                    found[target] = True
    return found


def _varying_axes(initial: Array, final: Array) -> list[bool]:
    """Whether any density varies along each axis, x first, at the start or at the end."""
    ends = np.array([initial, final])
    peaks = np.abs(ends).max(axis=tuple(range(2, ends.ndim)), keepdims=True)
    axes = range(-1, 1 - ends.ndim, -1)
    return [bool((np.ptp(ends, axis, keepdims=True) > 1e-6 * peaks).any()) for axis in axes]
