"""The flux limiting of order 4, which keeps ρ ≥ 0 by limiting what leaves each cell."""

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.model import Model
from aggsim.engine.schemes.ghost_cells import GhostLayout

# The fraction of its mass that a cell may give away. It keeps a trace, so that rounding cannot take
# it below 0.
_MAX_OUTFLOW_FRACTION = 1 - 1e-14
# An outflow is divided by, so it starts from next to the smallest number instead of 0.
_MIN_OUTFLOW = 1e-300


def divergence(layout: GhostLayout, flux: Array) -> Array:
    """Return div J as a padded array, given J/h on the upper faces by [axis, species, cell]."""
    start, stop = layout.start, layout.stop
    result = np.zeros(flux.shape[1:])
    inside = result[:, start:stop]
    for faces, stride in zip(flux, layout.strides, strict=True):
        inside += faces[:, start:stop]
        inside -= faces[:, start - stride : stop - stride]
    return result


def limit_outflow(model: Model, layout: GhostLayout, rho: Array, flux: Array, dt: float) -> Array:
    """Return the fluxes, scaled so that no cell gives away more than it holds in a step.

    All outflows of a cell shrink by the same factor. A species that may be negative has no limit.
    """
    start, stop = layout.start, layout.stop
    down, up = flux.clip(0, np.inf), flux.clip(-np.inf, 0)
    leaving = np.full_like(rho, _MIN_OUTFLOW)
    for axis, stride in enumerate(layout.strides):
        leaving[:, start:stop] += down[axis, :, start - stride : stop - stride]
        leaving[:, start:stop] -= up[axis, :, start:stop]
    factor = np.divide(rho * (_MAX_OUTFLOW_FRACTION / dt), leaving, out=leaving)
    factor[~model.species.is_density] = 1
    if layout.cells(factor).min() >= 1:
        return flux
    factor.clip(0, 1, out=factor)
    layout.fill_periodic_ghosts(factor)
    for axis, stride in enumerate(layout.strides):
        down[axis, :, :-stride] *= factor[:, stride:]
    up *= factor
    up += down
    return up
