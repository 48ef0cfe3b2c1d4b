"""Whether a run has reached a steady state. Each species is judged on its own scale."""

import itertools

import numpy as np

from aggsim.arrays import Array
from aggsim.distances.change import relative_change
from aggsim.engine.state import State
from aggsim.engine.time_loop import TimeLoop
from aggsim.equation.breakpoints import BreakpointSearch

# To tell whether formulas in t will yet disturb a state, they are followed to this multiple of the
# final time.
HORIZON_FACTOR = 1000
# The largest number of times that are sampled, since each costs an evaluation of the rate.
MAX_SAMPLED_TIMES = 400


def is_slower_than(threshold: float, before: State, after: State, max_norms: Array) -> bool:
    """Whether a step's relative change per unit time is below a threshold.

    `max_norms` has each species' largest L1 norm so far.
    """
    is_whole = all(state.cells.shape[1:] == state.mesh.shape for state in (before, after))
    first, last = (state.cells if is_whole else state.densities() for state in (before, after))
    with np.errstate(all="ignore"):
        return relative_change(first, last, max_norms, after.mesh) < threshold * after.dt


def will_be_driven(
    stepper: TimeLoop, threshold: float, max_norms: Array, final_time: float
) -> bool:
    """Whether formulas in t will yet change the present state faster than a threshold.

    `max_norms` has each species' largest L1 norm so far, the present one included.
    """
    breakpoints, t = stepper.model.breakpoints, stepper.state.t
    if not isinstance(breakpoints, BreakpointSearch):
        return False
    change_at = stepper.forcing_change()
    with np.errstate(all="ignore"):
        later = breakpoints.sample_times(t, HORIZON_FACTOR * final_time)
        times = itertools.islice(later, MAX_SAMPLED_TIMES)
        return any((change_at(time) > threshold * max_norms).any() for time in times)
