"""The bound that a time-dependent term puts on the step size of the paper's scheme."""

from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array
from aggsim.equation.coefficients import MAX_FULL_PROBES

# A function that returns a term's values in the `probed_cells`, with a row for each of some times.
Probe = Callable[[Array], Array]

# How far ahead a term is probed, as fractions of the elapsed time. Equal gaps at the far end keep
# a short pulse from slipping through.
_TRIAL_LAGS = np.concatenate([[0], 2.0 ** np.arange(-30, -7, 0.25), np.arange(4, 129) / 512])


def time_scale(t: float) -> float:
    """Return the elapsed time, but at least 1e-3, as the time scale of a term that has no other.

    It must not depend on the final time.
    """
    return max(t, 1e-3)


def longest_admissible_lag(probe: Probe, t: float, budget: float) -> float:
    """Return the longest lag τ for which τ times the term's change since t is within a budget."""

    def too_far(lags: Array) -> Array:
        values = probe(t + lags)
        return np.asarray(~(np.abs(values - values[0]).max(axis=1) * lags <= budget))

    lags = _TRIAL_LAGS * time_scale(t)
    beyond = too_far(lags)
    span = float(lags[max(1, beyond.argmax() - 1) if beyond.any() else -1])
    # What happens in a small place may lie between the sample's cells.
    while span > lags[1] and too_far(np.linspace(0, span, MAX_FULL_PROBES)).any():
        span /= 2
    return span
