"""The times at which a formula becomes infinite, as 1/(1 − t) does at t = 1.

Steps take a formula at single times, so they may pass such a *pole* and deliver finite numbers.
Interval arithmetic finds where one may lie, and the values ever closer to it show whether it does.
"""

from collections.abc import Mapping

import numpy as np

from aggsim.arrays import Array
from aggsim.formula import Formula
from aggsim.formula.evaluation import AXES
from aggsim.formula.parts import largest_parts
from aggsim.mesh import Mesh

# Each round cuts the earliest suspect intervals into 64 parts. So many rounds reach round-off.
_CUTS, ROUNDS, MOST_SUSPECTS = np.linspace(0, 1, 65), 10, 64
# Intervals overlap by this share of the time, so that a pole on a cut lies within one.
OVERLAP = 1e-15
# The search starts at this share of the run. What is infinite at t = 0 is refused at the start.
FIRST_SHARE = 1e-9
# A formula is taken at these shares of a suspect time before it, and after it.
_APPROACH = np.array([1e-6, 1e-9, 1e-12])
# At a pole its last rise is at least this share of the one before. A logarithm's are equal.
UNABATED = 0.9
# A rise below this share of the value is rounding.
ROUNDING = 1e-3
# A share of the domain or of a density at which no formula has reason to vanish.
ODD_SHARE = (5**0.5 - 1) / 2


def first_pole(
    formula: Formula, mesh: Mesh, sizes: Mapping[str, float], final_time: float
) -> float | None:
    """Return the first time of a run at which a formula grows without bound in some cell.

    `sizes` has a usual value for each density and field. A singularity that travels through the
    domain is one in space, and does not count.
    """
    state = {name: size * ODD_SHARE ** (1 + k / 7) for k, (name, size) in enumerate(sizes.items())}
    formula = formula.at(**state)
    place = [low + ODD_SHARE * (high - low) for low, high in mesh.domain]
    there = formula.at(r=float(np.linalg.norm(place)), **dict(zip(AXES, place, strict=False)))
    # The parts in t alone show a pole in a branch that is not taken at that place.
    signals = dict.fromkeys([there, *largest_parts(formula, ["t"])])
    suspects = np.unique(np.concatenate([_suspects(one, final_time) for one in signals]))
    return next((t for t in suspects.tolist() if _is_pole(formula, mesh, t, final_time)), None)


def _suspects(signal: Formula, final_time: float) -> Array:
    """Return the earliest times at which interval arithmetic cannot bound a formula in t alone."""
    # Bounds are taken on boxes in space, so t takes the place of x.
    signal = signal.renamed({"t": "x"})
    low, high = np.array([FIRST_SHARE * final_time]), np.array([final_time])
    for _ in range(ROUNDS):
        cuts = low[:, None] + (high - low)[:, None] * _CUTS
        low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        floor, ceiling = signal.bounds([low * (1 - OVERLAP)], [high * (1 + OVERLAP)]).range
        is_open = np.broadcast_to(~(np.isfinite(floor) & np.isfinite(ceiling)), low.shape)
        # Intervals that rounding has made alike count once.
        is_open = is_open & (high > low)
        low, high = low[is_open][:MOST_SUSPECTS], high[is_open][:MOST_SUSPECTS]
        if not len(low):
            break
    return np.asarray(low[np.diff(low, prepend=-np.inf) > _APPROACH[-1] * low])


def _is_pole(formula: Formula, mesh: Mesh, t: float, final_time: float) -> bool:
    """Whether the largest value of a formula in the cells rises without abating towards a time."""
    centers = mesh.points
    for times in (t * (1 - _APPROACH), t * (1 + _APPROACH)):
        if times[-1] > final_time:
            continue
        sizes = [np.abs(formula(*centers, t=time)) for time in times]
        # A cell in which the formula is undefined says nothing of its growth.
        is_defined = ~np.isnan(sizes).any(axis=0)
        far, near, nearest = (float(one.max(where=is_defined, initial=0)) for one in sizes)
        if nearest == np.inf or nearest - near > max(UNABATED * (near - far), ROUNDING * nearest):
            return True
    return False
