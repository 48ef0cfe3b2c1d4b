"""Running an experiment again on other grids, for the estimate of its error."""

import dataclasses
import itertools
import math

import numpy as np

from aggsim.config.checked import Spec
from aggsim.config.stored import SCHEME_KEYS
from aggsim.engine.normal_form import Diffusion, Interaction, Pressure, Velocity
from aggsim.equation.kernels.potential import reload_potentials
from aggsim.equation.roughness import roughness_of_potential
from aggsim.errors import AggsimError, RunError
from aggsim.mesh import Mesh
from aggsim.names import IN_MODES
from aggsim.problem.assembly import build_problem
from aggsim.problem.measures import Measures
from aggsim.simulation import Progress, Simulation
from aggsim.storage.result import Result
from aggsim.studies.accuracy.three_grids import (
    Estimate,
    Solution,
    estimate_error,
    other_grids,
)
from aggsim.studies.accuracy.verdict import is_in_doubt

# A finer grid settles a doubt if it takes at most so many unknowns times steps: a few seconds.
CHEAP_WORK = 2e6
# What a step costs beside its cells, in unknowns.
STEP_WORK = 500
# An estimate below this share of mass × spread is not worth a finer grid, even if it is too large.
NEGLIGIBLE = 1e-4


def estimate(
    spec: Spec,
    result: Result,
    threads: int | None,
    progress: Progress | None,
    others: list[Solution] | None = None,
) -> tuple[Estimate, list[Solution]] | None:
    """Return the estimate, with this solution and two others. `others` are two at hand already.

    Coarser grids may be too coarse to say anything of this one. A finer one then does, if it is
    cheap. Under a tolerance the search goes on to finer grids anyway.
    """
    own, initial = _measured(spec, result), result.densities(0)
    rerun, may_collapse = _Rerun(spec, result, threads, progress), _may_collapse(spec, own)
    try:
        others = others or [rerun.on(mesh) for mesh in other_grids(own.mesh)]
        found = estimate_error(own, others, initial, may_collapse)
        is_open = spec.keys.tolerance is None and others[0].mesh.size < own.mesh.size
        is_unsure = is_in_doubt(found) or _is_short_of_its_order(own, found)
        if is_open and is_unsure and (finer := _cheap_finer_grid(result)):
            others = [rerun.on(finer), others[0]]
            found = estimate_error(own, others, initial, may_collapse)
        reported = map(result.history_row(-1).get, spec.measures)
        doubts = Measures(spec, own.mesh, thorough=True).doubts_within_cells(
            own.rho, result.t[-1], own.order, own.particles
        )
        errors = tuple(
            None if error is None else error + abs(float(value or 0) - better) + doubt
            for error, value, better, doubt in zip(
                found.measure_errors, reported, own.measures, doubts, strict=True
            )
        )
        return found._replace(measure_errors=errors), [own, *others]
    except (AggsimError, MemoryError) as error:
        cause = str(error).removeprefix(spec.document.name).lstrip(",: ") or "the memory ran out"
        message = f"there is no error estimate, as a run on another grid failed: {cause}"
        spec.warn("no-estimate", (), message)
        return None


def _is_short_of_its_order(own: Solution, found: Estimate) -> bool:
    """Whether a smooth solution shows less than half of order 4.

    The coarsest grid then cannot hold it, and the estimate may be a hundred times too large.
    """
    return own.order == 4 and not own.is_pointed and found.order < 2 and found.share > NEGLIGIBLE


def _measured(spec: Spec, result: Result) -> Solution:
    """Return the end of a run with the user's measures, their maxima sought between the centres."""
    found = Solution.of(result)
    measures = Measures(spec, result.mesh, thorough=True).between_centres(
        found.rho, result.t[-1], found.order, found.particles
    )
    return found._replace(measures=tuple(measures))


class _Rerun:
    """The experiment as it was run, to be repeated on other grids with no output but its end."""

    def __init__(
        self, spec: Spec, result: Result, threads: int | None, progress: Progress | None
    ) -> None:
        self._spec, self._result, self._threads, self._progress = spec, result, threads, progress
        self._end, self._hand_over = float(result.t[-1]), _time_of_hand_over(result)
        changes = {name: result.spec[name] for name in ("scheme", *SCHEME_KEYS)}
        changes |= {"final_time": self._end, "stop_when_steady": None, "measures": None}
        is_early = self._hand_over < self._end * (1 - 1e-9)
        changes["output.times"] = [self._hand_over if is_early else 0]
        self._quiet = Spec(spec.document.changed(changes), [])
        self._steps = itertools.count()

    def on(self, mesh: Mesh) -> Solution:
        """Return the solution on another grid.

        It changes its order when the run did, and takes Fourier modes only if the run ended in
        them, so that both have the same kind of error.
        """
        coarsening = max(self._result.mesh.cells) / max(mesh.cells)
        in_modes = bool(self._result.history_row(-1).get(IN_MODES))
        problem = None
        if not self._result.has_particles:
            problem = build_problem(self._quiet, mesh)
            plan = dataclasses.replace(
                problem.plan,
                fallback_time=self._hand_over,
                coarsening=coarsening,
                spectral=problem.plan.spectral and in_modes,
            )
            problem = problem._replace(plan=plan)
        run = Simulation(self._quiet, self._threads, mesh, problem=problem)
        return _measured(self._spec, run.in_memory(self._watch))

    def _watch(self, _: float) -> bool | None:
        # The estimate must not cost many times the run; short runs get a fixed allowance.
        if next(self._steps) > 20 * self._result.steps + 20_000:
            raise RunError("it takes far more steps than the run itself")
        return self._progress(self._end) if self._progress else None


def _time_of_hand_over(result: Result) -> float:
    """Return the last time at order 4: 0 if the run had no such step, and ∞ if it ended so."""
    last = 0.0
    for part in result.history_parts() if result.spec["order"] == 4 else ():
        last = float(part["t"].max(where=part["order"] == 4, initial=last))
    return last if last < result.t[-1] else math.inf


def _may_collapse(spec: Spec, own: Solution) -> list[bool]:
    """Whether each species can form point masses or jumps.

    One can if it moves and does not diffuse, or if W is singular enough to beat diffusion.
    """
    spreads = [one.has(Diffusion) for one in spec.species]
    moves = [one.has(Interaction, Velocity, Pressure) for one in spec.species]
    found = [moving and not spreading for moving, spreading in zip(moves, spreads, strict=True)]
    if not (any(spreads) and own.is_pointed):
        return found
    with np.errstate(all="ignore"):
        for felt in reload_potentials(spec, own.mesh):
            # A power of about 0 or less: W is at least as singular as a logarithm.
            if roughness_of_potential(felt.potential, own.mesh).power <= 0.01:
                for feels, _ in felt.pairs:
                    found[feels] = True
    return found


def _cheap_finer_grid(result: Result) -> Mesh | None:
    """Return a grid twice as fine along each axis on which a density varies, if it is cheap."""
    ends = np.array([result.densities(0), result.densities(-1)])
    peaks = np.abs(ends).max(axis=tuple(range(2, ends.ndim)), keepdims=True)
    axes = range(-1, 1 - ends.ndim, -1)
    varies = [(np.ptp(ends, axis, keepdims=True) > 1e-6 * peaks).any() for axis in axes]
    finer = result.mesh.refined([2 if one or not any(varies) else 1 for one in varies])
    work = (ends.shape[1] * finer.size + STEP_WORK) * 2 * result.steps
    return finer if work <= CHEAP_WORK else None
