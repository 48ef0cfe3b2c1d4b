"""The Euler step of order 4, which keeps ρ ≥ 0 by limiting what leaves each cell."""

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.model import Model
from aggsim.engine.schemes.ghost_cells import GhostLayout

# The share of its mass that a cell may give away. It keeps a trace, so that rounding cannot take it
# below 0.
_MOST_GIVEN = 1 - 1e-14
# An outflow is divided by, so it starts from next to the smallest number instead of 0.
_NO_OUTFLOW = 1e-300


def divergence(layout: GhostLayout, flux: Array) -> Array:
    """Return div J as a field, given J/h on the upper faces by [axis, species, cell]."""
    start, stop = layout.start, layout.stop
    result = np.zeros(flux.shape[1:])
    inside = result[:, start:stop]
    for faces, stride in zip(flux, layout.strides, strict=True):
        inside += faces[:, start:stop]
        inside -= faces[:, start - stride : stop - stride]
    return result


def limit_outflow(model: Model, layout: GhostLayout, rho: Array, flux: Array, dt: float) -> Array:
    """Return the fluxes, scaled so that no cell gives away more than it holds in a step.

    All outflows of a cell shrink by the same factor. A signed species has no such limit.
    """
    start, stop = layout.start, layout.stop
    down, up = flux.clip(0, np.inf), flux.clip(-np.inf, 0)
    leaving = np.full_like(rho, _NO_OUTFLOW)
    for axis, stride in enumerate(layout.strides):
        leaving[:, start:stop] += down[axis, :, start - stride : stop - stride]
        leaving[:, start:stop] -= up[axis, :, start:stop]
    share = np.divide(rho * (_MOST_GIVEN / dt), leaving, out=leaving)
    if not model.species.all_densities:
        share[model.species.lower_bounds < 0] = 1
    if layout.cells(share).min() >= 1:
        return flux
    share.clip(0, 1, out=share)
    layout.wrap_periodic(share)
    for axis, stride in enumerate(layout.strides):
        down[axis, :, :-stride] *= share[:, stride:]
    up *= share
    up += down
    return up
