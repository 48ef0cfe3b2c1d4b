"""Whether a run has come to rest. Each species is judged on its own scale."""

import itertools

import numpy as np

from aggsim.distances.change import by_species, share_of_change
from aggsim.engine.clock import just_before
from aggsim.engine.timestepping.stepper import State, Stepper
from aggsim.equation.timetable import Timetable
from aggsim.grid import Array

# To tell whether formulas in t will yet disturb a state, they are followed to FORESIGHT times the
# final time. Each look costs an evaluation of the rate, so there are at most MOST_TIMES.
FORESIGHT, MOST_TIMES = 1000, 400


class SteadyStateTest:
    """The test of whether a run has reached a steady state, for `stop_when_steady`."""

    def __init__(self, stepper: Stepper, largest: Array, final_time: float) -> None:
        """Start following a run; `largest` is each species' greatest mass so far."""
        self._stepper, self._final_time = stepper, final_time
        self._largest = largest / stepper.model.volume

    def is_slower_than(self, threshold: float, before: State, after: State) -> bool:
        """Whether a step's change in unit time is below a threshold, and will stay so."""
        is_whole = all(state.cells.shape[1:] == state.shape for state in (before, after))
        first, last = (state.cells if is_whole else state.densities() for state in (before, after))
        self._largest = np.maximum(self._largest, by_species(last).sum(axis=1))
        with np.errstate(all="ignore"):
            is_slow = share_of_change(first, last, self._largest) < threshold * after.dt
        return is_slow and not self.will_be_driven(threshold)

    def will_be_driven(self, threshold: float) -> bool:
        """Whether formulas in t will yet change the present state faster than a threshold."""
        stepper, timetable = self._stepper, self._stepper.model.timetable
        if not isinstance(timetable, Timetable):
            return False
        rate_at = stepper.rate_in_time()
        t = stepper.state.t
        present = rate_at(just_before(t))  # since a switch may lie on t itself
        masses = np.maximum(self._largest, by_species(stepper.state.cells).sum(axis=1))
        with np.errstate(all="ignore"):
            later = timetable.landmarks(t, FORESIGHT * self._final_time)
            changes = (rate_at(time) - present for time in itertools.islice(later, MOST_TIMES))
            return any(
                (by_species(np.abs(change)).sum(axis=1) > threshold * masses).any()
                for change in changes
            )
