"""A flux-corrected filter for the odd–even oscillations that particles leave in a density.

The central differences of the particle-mesh force do not see that mode, so beside an edge a
repulsion packs the particles into layers. A sheared lattice leaves traces of the same wavelength.
"""

from functools import reduce

import numpy as np

from aggsim.arrays import Array
from aggsim.mesh import Mesh


def filter_odd_even(masses: Array, mesh: Mesh) -> Array:
    """Return cell masses without the odd–even mode, by Boris and Book's flux-corrected transport.

    The weights ¼, ½, ¼ remove the mode. An antidiffusive flux then undoes their smoothing as far as
    that makes no new extremum, so a smooth density changes only at the fourth order, and an edge
    does not overshoot.
    """
    for axis, (n, wraps) in enumerate(zip(mesh.shape, mesh.periodic, strict=True)):
        cells = np.arange(-4, n + 4) % (n if wraps else 2 * n)
        # Beyond a wall lies the mirror image.
        rows = masses.swapaxes(0, axis).take(np.minimum(cells, 2 * n - 1 - cells), axis=0)
        rows = (rows[:-2] + 2 * rows[1:-1] + rows[2:]) / 4
        jumps = rows[1:] - rows[:-1]
        across, curvatures = jumps[2:-2], jumps[1:] - jumps[:-1]
        sign = np.sign(across)
        limit = np.minimum(sign * jumps[1:-3], sign * jumps[3:-1])
        # An extremum whose curvature has one sign over four cells is smooth, and may be sharpened.
        around = [curvatures[k : k + n + 1] for k in range(4)]
        curvature = np.maximum(reduce(np.minimum, around), -reduce(np.maximum, around))
        limit = np.maximum(limit, np.minimum(curvature, np.minimum(rows[2:-3], rows[3:-2])) / 2)
        antidiffusion = sign * np.minimum(np.abs(across) / 4, np.maximum(limit, 0))
        masses = (rows[3:-3] + antidiffusion[:-1] - antidiffusion[1:]).swapaxes(0, axis)
    return np.maximum(masses, 0)  # against round-off
