"""How far a step of the paper's scheme may reach into a term that depends on time."""

from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array
from aggsim.equation.coefficients import FEW_TIMES

# A term's values, a row for each of some times: in every cell for `FEW_TIMES`, else in a sample.
Probe = Callable[[Array], Array]

# How far ahead a term is probed, as shares of the time gone by. Even gaps at the far end keep a
# short pulse from slipping through.
_LAGS = np.concatenate([[0], 2.0 ** np.arange(-30, -7, 0.25), np.arange(4, 129) / 512])


def time_scale(t: float) -> float:
    """Return the time gone by, but at least 1e-3, as the scale of time where nothing happens yet.

    It must not depend on the final time.
    """
    return max(t, 1e-3)


def longest_lag(probe: Probe, t: float, budget: float) -> float:
    """Return the longest lag τ for which τ times the term's change since t is within a budget."""

    def too_far(lags: Array) -> Array:
        values = probe(t + lags)
        return np.asarray(~(np.abs(values - values[0]).max(axis=1) * lags <= budget))

    lags = _LAGS * time_scale(t)
    beyond = too_far(lags)
    span = float(lags[max(1, beyond.argmax() - 1) if beyond.any() else -1])
    # What happens in a small place may lie between the sample's cells.
    while span > lags[1] and too_far(np.linspace(0, span, FEW_TIMES)).any():
        span /= 2
    return span
