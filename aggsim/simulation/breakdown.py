"""Ending a run that cannot go on: its problem is ill-posed, or its step has collapsed."""

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.engine.cross_diffusion import backward_diffusion
from aggsim.engine.model import Model
from aggsim.engine.particles.stepper import ParticleStepper
from aggsim.engine.state import State
from aggsim.engine.timestepping.stepper import Stepper
from aggsim.errors import RunError
from aggsim.problem import resources

# Every WATCH_STEPS steps the mean step is compared with the longest such mean so far. It has
# collapsed if it is below the share COLLAPSE of that.
WATCH_STEPS, COLLAPSE = 200, 1e-3
# A collapsed step is borne with as long as the end is within reach: the steps that are left must be
# so many times fewer than the most that a run may take.
OUT_OF_REACH = 10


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


class Watch:
    """The checks that follow each step of a run."""

    def __init__(self, spec: Spec, stepper: Stepper | ParticleStepper, first_step: float) -> None:
        self._spec, self._stepper, self._model = spec, stepper, stepper.model
        self._watched_at, self._longest_step = stepper.state.t, first_step

    def check(self, state: State, steps: int) -> None:
        """Raise RunError if the problem has turned ill-posed, or the step has collapsed.

        `steps` counts those that have led to `state`.
        """
        for term in self._model.terms:
            term.check_state(state.cells, state.t)
        is_due = steps % WATCH_STEPS == 0
        if (is_due or state.is_output) and (
            cause := why_ill_posed(self._spec, self._model, state.cells, state.t)
        ):
            raise RunError(f"at t = {state.t:.6g} {cause}")
        if not is_due:
            return
        step = (state.t - self._watched_at) / WATCH_STEPS
        left = (self._spec.keys.final_time - state.t) / step
        if left > resources.MAX_STEPS / OUT_OF_REACH and step < COLLAPSE * self._longest_step:
            raise self._stepper.stalled(
                f"the step has collapsed to {step:.2g}, so {left:.1g} more would be needed"
            )
        self._watched_at, self._longest_step = state.t, max(step, self._longest_step)
