"""Face values on a uniform mesh for coefficients that jump: a potential V, and a diffusivity D."""

import math

import numpy as np

from aggsim.arrays import Array
from aggsim.mesh import Mesh

# Drift and diffusion strike the right balance only across a slope of several cells, and of more
# cells on finer grids. So a jump of V is spread over this times n^⅓ of the n cells along an axis.
RAMP_FACTOR = 0.35


def _jump_smoothing_cells(mesh: Mesh) -> list[float]:
    """Return the number of cells over which a jump of V is smoothed, along each array axis."""
    return [RAMP_FACTOR * n ** (1 / 3) for n in mesh.shape]


def ramp_width(mesh: Mesh) -> float:
    """Return the least distance over which a jump of V is smoothed along any axis."""
    return float(np.multiply(_jump_smoothing_cells(mesh), mesh.spacing[::-1]).min())


def means_and_slopes(means: Array, mesh: Mesh, smooths: bool, extrapolates: bool) -> list[Array]:
    """Return V's cell means, and then its difference quotients across each axis, x first.

    With `smooths`, jumps are first spread into ramps. With `extrapolates` the slope continues
    through the sides, and without it is 0 there.
    """
    widths = _jump_smoothing_cells(mesh)
    halo = math.ceil(4 * max(widths)) + 2 if smooths else 1  # beyond the reach of the filter
    for axis, wraps in enumerate(mesh.periodic):
        padding = [(halo * (other == axis),) * 2 for other in range(mesh.dimension)]
        if extrapolates and not wraps:
            means = np.pad(means, padding, "reflect", reflect_type="odd")
        else:
            means = np.pad(means, padding, "wrap" if wraps else "symmetric")
    if smooths:
        from scipy.ndimage import gaussian_filter

        means = gaussian_filter(means, widths)
    inside = [slice(halo, halo + n) for n in mesh.shape]
    parts = [means[*inside]]
    for axis, h in zip(reversed(range(mesh.dimension)), mesh.spacing, strict=True):
        wider = means[*inside[:axis], halo - 1 : inside[axis].stop + 1, *inside[axis + 1 :]]
        parts.append(np.diff(wider, axis=axis) / h)
    return parts


def squared_normal_component(on_faces: Array, axis: int, mesh: Mesh) -> Array:
    """Return cos² of the angle between an array axis and the gradient of values on its faces.

    It is 1 where the values are constant.
    """
    cell_axes = range(-mesh.dimension, 0)
    squares = np.square(np.gradient(on_faces, *mesh.spacing[::-1], axis=cell_axes))
    total = squares.sum(axis=0)
    return np.asarray(np.divide(squares[axis], total, out=np.ones(total.shape), where=total > 0))
