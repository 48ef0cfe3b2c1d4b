"""The times at which a formula becomes infinite, as 1/(1 − t) does at t = 1.

Steps take a formula at single times, so they may pass such a *pole* and deliver finite numbers.
Interval arithmetic finds where one may lie, and the values ever closer to it show whether it does.
"""

from collections.abc import Mapping

import numpy as np

from aggsim.arrays import Array
from aggsim.equation.breakpoints import subdivide
from aggsim.formula import Formula
from aggsim.formula.evaluation import AXES
from aggsim.formula.parts import largest_subformulas
from aggsim.mesh import Mesh

# The number of rounds of `subdivide`, after which the intervals are as short as round-off.
SEARCH_ROUNDS = 10
# The largest number of intervals, the earliest, that one round hands to the next.
MAX_CANDIDATES = 64
# Intervals overlap by this fraction of the time, so that a pole on a cut lies within one.
INTERVAL_PADDING_RTOL = 1e-15
# The search starts at this fraction of the run. What is infinite at t = 0 is refused at the start.
START_FRACTION = 1e-9
# A formula is evaluated at these relative distances from a candidate time, before it and after it.
_RELATIVE_OFFSETS = np.array([1e-6, 1e-9, 1e-12])
# Towards a pole, the last increase of those values is at least this fraction of the one before.
# For a logarithm the two are equal.
MIN_GROWTH_RATIO = 0.9
# An increase below this fraction of the value is attributed to round-off.
GROWTH_RTOL = 1e-3
# An irrational fraction of the domain or of a density, at which no formula has reason to vanish.
GENERIC_FRACTION = (5**0.5 - 1) / 2


def first_pole(
    formula: Formula, mesh: Mesh, scales: Mapping[str, float], final_time: float
) -> float | None:
    """Return the first time of a run at which a formula grows without bound in some cell.

    `scales` has a typical value for each density and field. A singularity that travels through the
    domain is one in space, and does not count.
    """
    state = {name: scales[name] * GENERIC_FRACTION ** (1 + k / 7) for k, name in enumerate(scales)}
    formula = formula.at(**state)
    place = [low + GENERIC_FRACTION * (high - low) for low, high in mesh.domain]
    there = formula.at(r=float(np.linalg.norm(place)), **dict(zip(AXES, place, strict=False)))
    # The parts in t alone show a pole in a branch that is not taken at that place.
    signals = dict.fromkeys([there, *largest_subformulas(formula, ["t"])])
    candidates = np.unique(np.concatenate([_candidate_times(one, final_time) for one in signals]))
    return next((t for t in candidates.tolist() if _is_pole(formula, mesh, t, final_time)), None)


def _candidate_times(signal: Formula, final_time: float) -> Array:
    """Return the earliest times at which interval arithmetic cannot bound a formula in t alone."""
    # Bounds are taken on boxes in space, so t takes the place of x.
    signal = signal.renamed({"t": "x"})
    low, high = np.array([START_FRACTION * final_time]), np.array([final_time])
    for _ in range(SEARCH_ROUNDS):
        low, high = subdivide(low, high)
        floor, ceiling = signal.bounds(
            [low * (1 - INTERVAL_PADDING_RTOL)], [high * (1 + INTERVAL_PADDING_RTOL)]
        ).range
        is_unbounded = np.broadcast_to(~(np.isfinite(floor) & np.isfinite(ceiling)), low.shape)
        # Intervals that rounding has made alike count once.
        is_unbounded = is_unbounded & (high > low)
        low, high = low[is_unbounded][:MAX_CANDIDATES], high[is_unbounded][:MAX_CANDIDATES]
        if not len(low):
            break
    return np.asarray(low[np.diff(low, prepend=-np.inf) > _RELATIVE_OFFSETS[-1] * low])


def _is_pole(formula: Formula, mesh: Mesh, t: float, final_time: float) -> bool:
    """Whether the largest value of a formula in the cells grows without bound towards a time."""
    centers = mesh.points
    for times in (t * (1 - _RELATIVE_OFFSETS), t * (1 + _RELATIVE_OFFSETS)):
        if times[-1] > final_time:
            continue
        magnitudes = [np.abs(formula(*centers, t=time)) for time in times]
        # A cell in which the formula is undefined says nothing of its growth.
        is_defined = ~np.isnan(magnitudes).any(axis=0)
        far, near, nearest = (float(one.max(where=is_defined, initial=0)) for one in magnitudes)
        min_growth = max(MIN_GROWTH_RATIO * (near - far), GROWTH_RTOL * nearest)
        if nearest == np.inf or nearest - near > min_growth:
            return True
    return False
