"""Ending a run that cannot go on: its problem is ill-posed, or its step has collapsed."""

import math

import numpy as np

from aggsim.arrays import Array, species_peaks
from aggsim.config.checked import Spec
from aggsim.engine.cross_diffusion import backward_diffusion
from aggsim.engine.model import Model
from aggsim.engine.state import State
from aggsim.engine.time_loop import TimeLoop
from aggsim.errors import RunError
from aggsim.problem import resources

# The number of steps between the checks that a run is still well-posed and making progress.
CHECK_INTERVAL = 200
# The step size has collapsed if its mean since the last check is below this fraction of the
# largest such mean.
COLLAPSE_RATIO = 1e-3
# With collapsed steps the end is out of reach if more than this fraction of `MAX_STEPS` remain.
MAX_REMAINING_FRACTION = 0.1
# That fraction for implicit steps at a standstill, which are costly and have no stability bound.
MAX_REMAINING_IMPLICIT_FRACTION = 1e-3
# The solution stands still if no density changes by this fraction of its peak between two checks.
STANDSTILL_CHANGE = 0.01
# A run at a standstill gets at most so many checks to recover.
MAX_STANDSTILL_CHECKS = 15
# Steps that do change the solution may belong to a passing event, and get so many checks.
MAX_EVENT_CHECKS = 100


def why_ill_posed(spec: Spec, model: Model, rho: Array, t: float) -> str | None:
    """Return a message if the pressure acts as backward diffusion at these densities."""
    with np.errstate(all="ignore"):
        densities = backward_diffusion(model, rho, t)
    if densities is None:
        return None
    place = spec.describe_densities(densities)
    if not model.pressure:
        return (
            f"the diffusion makes the problem ill-posed at {place}: in Itô's form Dρ must grow "
            "with the density, or the grid alone would shape the result; `form: fick` has no "
            "such limit"
        )
    return (
        f"the pressure makes the problem ill-posed at {place}: it gathers mass where it should "
        "spread it, so the grid alone would shape the result; let it grow with the density, or "
        "add diffusion"
    )


class BreakdownMonitor:
    """The checks after each step that the problem is well-posed and the step size sound."""

    def __init__(self, spec: Spec, stepper: TimeLoop, first_step: float) -> None:
        self._spec, self._stepper, self._model = spec, stepper, stepper.model
        self._checked, self._longest_step = stepper.state, first_step
        self._stalled_checks = 0  # in a row

    def check(self, state: State, steps: int) -> None:
        """Raise RunError if the problem has turned ill-posed, or the step has collapsed.

        `steps` counts those that have led to `state`.
        """
        for term in self._model.terms:
            term.check_state(state.cells, state.t)
        if state.diagnostics.get("next_step"):  # Implicit steps are few, so each one counts.
            self._longest_step = max(state.dt, self._longest_step)
        is_due = steps % CHECK_INTERVAL == 0
        if (is_due or state.is_output) and (
            cause := why_ill_posed(self._spec, self._model, state.cells, state.t)
        ):
            raise RunError(f"at t = {state.t:.6g} {cause}")
        if not is_due:
            return
        before, self._checked = self._checked, state
        step = (state.t - before.t) / CHECK_INTERVAL
        left = (self._spec.keys.final_time - state.t) / step
        has_collapsed = step < COLLAPSE_RATIO * self._longest_step
        # Steps may also be too short from the start, and fail to grow.
        is_endless = left > resources.MAX_STEPS and step < (1 + 1e-6) * self._longest_step
        self._longest_step = max(step, self._longest_step)
        if not (has_collapsed or (is_endless and self._spec.keys.stop_when_steady is None)):
            self._stalled_checks = 0
            return
        self._stalled_checks += 1
        if self._stalled_checks >= self._max_checks_with_short_steps(
            before, state, left, has_collapsed
        ):
            how = "has collapsed to" if has_collapsed else "stays at"
            raise self._stepper.stall_error(
                f"the step {how} {step:.2g}, so {left:.1g} more would be needed"
            )

    def _max_checks_with_short_steps(
        self, before: State, state: State, left: float, has_collapsed: bool
    ) -> float:
        """Return after how many checks in a row short steps end the run, with so many `left`.

        A fast event in a slow run changes the solution, and then passes. Steps that change nothing
        are a stall.
        """
        is_far = left > MAX_REMAINING_FRACTION * resources.MAX_STEPS
        rho, implicit_step = state.densities(), state.diagnostics.get("next_step")
        change = species_peaks(np.abs(rho - before.densities()))
        is_moving = (change > STANDSTILL_CHANGE * species_peaks(np.abs(rho))).any()
        # The density of particles changes whenever one of them jitters.
        if not has_collapsed or (is_moving and not state.particles):
            return MAX_EVENT_CHECKS if is_far else math.inf
        # A formula in t may end the phase that it has begun, however little that changes.
        if implicit_step and not self._model.breakpoints:
            excess = left / (MAX_REMAINING_IMPLICIT_FRACTION * resources.MAX_STEPS)
            return MAX_STANDSTILL_CHECKS / excess if excess > 1 else math.inf
        if not is_far:
            return math.inf
        # Between its tries of implicit steps, `auto` takes explicit ones for a while.
        return MAX_STANDSTILL_CHECKS if implicit_step == 0 else 1
