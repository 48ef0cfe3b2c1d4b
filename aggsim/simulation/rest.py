"""Whether a run has come to rest. Each species is judged on its own scale."""

import itertools

import numpy as np

from aggsim.arrays import Array, by_species
from aggsim.distances.change import share_of_change
from aggsim.engine.clock import just_before
from aggsim.engine.particles.stepper import ParticleStepper
from aggsim.engine.state import State
from aggsim.engine.timestepping.stepper import Stepper
from aggsim.equation.breakpoints import BreakpointSearch

# To tell whether formulas in t will yet disturb a state, they are followed to FORESIGHT times the
# final time. Each look costs an evaluation of the rate, so there are at most MOST_TIMES.
FORESIGHT, MOST_TIMES = 1000, 400


def is_slower_than(threshold: float, before: State, after: State, largest: Array) -> bool:
    """Whether a step's change in unit time is below a threshold.

    `largest` is each species' greatest Σρ so far.
    """
    is_whole = all(state.cells.shape[1:] == state.mesh.shape for state in (before, after))
    first, last = (state.cells if is_whole else state.densities() for state in (before, after))
    with np.errstate(all="ignore"):
        return share_of_change(first, last, largest) < threshold * after.dt


def will_be_driven(
    stepper: Stepper | ParticleStepper, threshold: float, largest: Array, final_time: float
) -> bool:
    """Whether formulas in t will yet change the present state faster than a threshold.

    `largest` is each species' greatest Σρ so far, the present one included.
    """
    breakpoints, t = stepper.model.breakpoints, stepper.state.t
    if not isinstance(breakpoints, BreakpointSearch):
        return False
    rate_at = stepper.rate_in_time()
    present = rate_at(just_before(t))  # since a switch may lie on t itself
    with np.errstate(all="ignore"):
        later = breakpoints.sample_times(t, FORESIGHT * final_time)
        changes = (rate_at(time) - present for time in itertools.islice(later, MOST_TIMES))
        return any(
            (by_species(np.abs(change)).sum(axis=1) > threshold * largest).any()
            for change in changes
        )
