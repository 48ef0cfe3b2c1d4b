"""Whether a run has come to rest. Each species is judged on its own scale."""

import itertools

import numpy as np

from aggsim.engine.clock import just_before
from aggsim.engine.integrators.error_control import OF_UNIFORM_CHANGE
from aggsim.engine.stepping import State, Stepper
from aggsim.grid import Array
from aggsim.problem.timetable import Timetable

# The share of a mass that may still move, if the run went on as long again at its last pace.
SETTLED = 1e-3
# A pattern below this share of the mass is a ripple, whose growth is judged against itself.
RIPPLE = 1e-2
# A ripple below this share of the mass may have grown from round-off.
ROUND_OFF = 1e-10
# Formulas in t are followed to so many times the final time, at no more than so many times.
FORESIGHT, MOST_TIMES = 1000, 400
_NO_MASS = 1e-300


def _by_species(rho: Array) -> Array:
    return rho.reshape(len(rho), -1)


def share_of_change(before: Array, after: Array, largest: Array) -> float:
    """Return the largest change of any species between two states, as a share of its own size.

    That size is its present mass, so that a rare species that grows is seen. A net loss counts
    against the `largest` sum that the species has had, or else none could ever have died out.
    """
    before, after = _by_species(before), _by_species(after)
    change, masses = after - before, after.sum(axis=1) + _NO_MASS
    lost = np.maximum(-change.sum(axis=1), 0)
    moved = np.abs(change).sum(axis=1) - lost
    shares = moved / masses + lost / np.maximum(largest, masses)
    first, last = (
        np.abs(rho / (rho.mean(axis=1, keepdims=True) + _NO_MASS) - 1).mean(axis=1)
        for rho in (before, after)
    )
    noise = ROUND_OFF + OF_UNIFORM_CHANGE * np.abs(change).sum(axis=1) / masses
    is_ripple = (last > noise) & (last < RIPPLE)
    growth = (last - first - ROUND_OFF * 1e-5)[is_ripple] / last[is_ripple]
    return float(max(shares.max(), growth.max(initial=0)))


class Rest:
    """Follows a run, for `stop_when_steady`. `largest` is each species' greatest mass so far."""

    def __init__(self, stepper: Stepper, largest: Array, final_time: float) -> None:
        self._stepper, self._final_time = stepper, final_time
        self._largest = largest / stepper.model.volume

    def is_slower_than(self, threshold: float, before: State, after: State) -> bool:
        """Whether a step's change in unit time is below a threshold, and will stay so."""
        is_whole = all(state.cells.shape[1:] == state.shape for state in (before, after))
        first, last = (state.cells if is_whole else state.densities() for state in (before, after))
        self._largest = np.maximum(self._largest, _by_species(last).sum(axis=1))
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
        masses = np.maximum(self._largest, _by_species(stepper.state.cells).sum(axis=1))
        with np.errstate(all="ignore"):
            later = timetable.landmarks(t, FORESIGHT * self._final_time)
            changes = (rate_at(time) - present for time in itertools.islice(later, MOST_TIMES))
            return any(
                (_by_species(np.abs(change)).sum(axis=1) > threshold * masses).any()
                for change in changes
            )
