"""The densities on a side whose given flux depends on them, as in Robin's condition."""

from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array

# The increment of a finite difference, relative to a density's scale.
FINITE_DIFFERENCE_STEP = 1e-6
# Newton's method ends at this relative change.
NEWTON_RTOL = 1e-9
# It gives up after so many iterations.
MAX_ITERATIONS = 50
# An iteration multiplies a density by at most this. On an empty side no slope tells how far to go.
MAX_GROWTH_FACTOR = 1e3
# The conductance counts as at least so many times the slope of the flux. For v = exp(v)/c to have
# a solution c must exceed e, and so this leaves one for any power or exponential of the density.
MIN_CONDUCTANCE_PER_SLOPE = 3


def solve_robin(
    given: Callable[[Array], Array],
    near: Array,
    scales: Array,
    supply: Array,
    conductance: Array,
    lower_bounds: Array,
) -> tuple[Array, Array]:
    """Solve supply + conductance·(v − near) = given(v) on every face, by Newton's method.

    It returns v and the fluxes. Those are read off the tangent of the last step and not from
    `given`, in which a very fast exchange would multiply the rounding of v.

    `near` is the densities extrapolated from the cells, and `supply` the flux at those densities.
    `scales` is the scale of each density, and `lower_bounds` the least that it may be.

    Arrays are by [face…, unknown], and `given` takes several of them at once. Without conductance
    nothing couples a side to the cells, and v stays as it is.
    """
    count, found = near.shape[-1], near
    # The first row perturbs no unknown, and each of the others perturbs one.
    picks = np.eye(count + 1, count, -1).reshape(count + 1, *[1] * (near.ndim - 1), count)
    for done in range(MAX_ITERATIONS):
        increments = FINITE_DIFFERENCE_STEP * (scales + np.abs(found))
        fluxes = given(found + picks * increments)
        # By [face…, equation, unknown], with each density in units of its increment.
        slopes = np.moveaxis(fluxes[1:] - fluxes[0], 0, -1) / increments[..., None]
        if not done:
            # A flux that feeds itself faster than a cell conducts would have no solution.
            least = MIN_CONDUCTANCE_PER_SLOPE * np.einsum("...kk->...k", slopes)
            tied = np.maximum(conductance, least)
            weights = np.divide(1, tied, out=np.zeros(near.shape), where=conductance > 0)
        residual = (found - near + (supply - fluxes[0]) * weights) / increments
        matrix = np.eye(count) - slopes * weights[..., None]
        if count == 1:
            step = residual / matrix[..., 0]
        else:
            try:
                step = np.linalg.solve(matrix, residual[..., None])[..., 0]
            except np.linalg.LinAlgError:  # The cells conduct less than the rounding of the flux.
                return found, fluxes[0]
        step = np.minimum(
            np.maximum(step, -MAX_GROWTH_FACTOR / FINITE_DIFFERENCE_STEP),
            (found - lower_bounds) / increments,
        )
        is_empty = step == (found - lower_bounds) / increments
        found = np.where(is_empty, lower_bounds, found - step * increments)
        if not (np.abs(step) > NEWTON_RTOL / FINITE_DIFFERENCE_STEP).any():
            break
    return found, fluxes[0] - np.einsum("...ij,...j->...i", slopes, step) * increments
