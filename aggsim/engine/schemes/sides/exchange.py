"""The densities on a side whose given flux depends on them, as in Robin's condition."""

from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array

# A density is changed by this share for a derivative.
NUDGE = 1e-6
# Newton's method ends at this relative change, or after so many steps.
SETTLED, MOST_STEPS = 1e-9, 50
# A step multiplies a density by at most this. On an empty side no slope tells how far to go.
MOST_GROWTH = 1e3
# The conductance counts as at least so many times the slope of the flux. For v = exp(v)/c to have
# a solution c must exceed e, and so this leaves one for any power or exponential of the density.
LEAST_MARGIN = 3


def balanced(
    given: Callable[[Array], Array],
    near: Array,
    sizes: Array,
    supply: Array,
    conductance: Array,
    floor: Array,
) -> tuple[Array, Array]:
    """Solve supply + conductance·(v − near) = given(v) on every face, by Newton's method.

    It returns v and the fluxes. Those are read off the tangent of the last step and not from
    `given`, in which a very fast exchange would multiply the rounding of v.

    `near` is the densities that the cells suggest, and `supply` the flux at those densities.
    `sizes` is the scale of each density, and `floor` the least that it may be.

    Arrays are by [face…, unknown], and `given` takes several of them at once. Without conductance
    nothing ties a side to the cells, and v stays as it is.
    """
    count, found = near.shape[-1], near
    # The first row nudges no unknown, and each of the others nudges one.
    picks = np.eye(count + 1, count, -1).reshape(count + 1, *[1] * (near.ndim - 1), count)
    for done in range(MOST_STEPS):
        nudges = NUDGE * (sizes + np.abs(found))
        fluxes = given(found + picks * nudges)
        # By [face…, equation, unknown], with each density in units of its nudge.
        slopes = np.moveaxis(fluxes[1:] - fluxes[0], 0, -1) / nudges[..., None]
        if not done:
            # A flux that feeds itself faster than a cell conducts would have no solution.
            least = LEAST_MARGIN * np.einsum("...kk->...k", slopes)
            tied = np.maximum(conductance, least)
            weights = np.divide(1, tied, out=np.zeros(near.shape), where=conductance > 0)
        residual = (found - near + (supply - fluxes[0]) * weights) / nudges
        matrix = np.eye(count) - slopes * weights[..., None]
        if count == 1:
            step = residual / matrix[..., 0]
        else:
            try:
                step = np.linalg.solve(matrix, residual[..., None])[..., 0]
            except np.linalg.LinAlgError:  # The cells conduct less than the rounding of the flux.
                return found, fluxes[0]
        step = np.minimum(np.maximum(step, -MOST_GROWTH / NUDGE), (found - floor) / nudges)
        is_empty = step == (found - floor) / nudges
        found = np.where(is_empty, floor, found - step * nudges)
        if not (np.abs(step) > SETTLED / NUDGE).any():
            break
    return found, fluxes[0] - np.einsum("...ij,...j->...i", slopes, step) * nudges
