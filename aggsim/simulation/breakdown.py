"""Ending a run that cannot go on: its problem is ill-posed, or its step has collapsed."""

import numpy as np

from aggsim.arrays import Array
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
# A run goes on with a collapsed step size as long as at most this fraction of `MAX_STEPS` remain.
MAX_REMAINING_FRACTION = 0.1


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
        self._checked_at, self._longest_step = stepper.state.t, first_step

    def check(self, state: State, steps: int) -> None:
        """Raise RunError if the problem has turned ill-posed, or the step has collapsed.

        `steps` counts those that have led to `state`.
        """
        for term in self._model.terms:
            term.check_state(state.cells, state.t)
        is_due = steps % CHECK_INTERVAL == 0
        if (is_due or state.is_output) and (
            cause := why_ill_posed(self._spec, self._model, state.cells, state.t)
        ):
            raise RunError(f"at t = {state.t:.6g} {cause}")
        if not is_due:
            return
        step = (state.t - self._checked_at) / CHECK_INTERVAL
        left = (self._spec.keys.final_time - state.t) / step
        is_far = left > resources.MAX_STEPS * MAX_REMAINING_FRACTION
        if is_far and step < COLLAPSE_RATIO * self._longest_step:
            raise self._stepper.stalled(
                f"the step has collapsed to {step:.2g}, so {left:.1g} more would be needed"
            )
        self._checked_at, self._longest_step = state.t, max(step, self._longest_step)
