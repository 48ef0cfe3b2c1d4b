"""Removing the waves of two cells that particles leave in a density as an artefact.

The central differences of the mesh do not feel those waves, so beside an edge a repulsion packs the
particles into layers. A sheared lattice leaves traces of the same length.
"""

from functools import reduce

import numpy as np

from aggsim.arrays import Array
from aggsim.mesh import Mesh


def without_zigzags(masses: Array, mesh: Mesh) -> Array:
    """Return cell masses without waves of two cells, by the flux correction of Boris and Book.

    The weights ¼, ½, ¼ remove the waves. Their blur is then undone as far as that makes no new
    extreme, so a smooth density changes only at the fourth order, and an edge does not overshoot.
    """
    for axis, (n, wraps) in enumerate(zip(mesh.shape, mesh.periodic, strict=True)):
        cells = np.arange(-4, n + 4) % (n if wraps else 2 * n)
        # Beyond a wall lies the mirror image.
        rows = masses.swapaxes(0, axis).take(np.minimum(cells, 2 * n - 1 - cells), axis=0)
        rows = (rows[:-2] + 2 * rows[1:-1] + rows[2:]) / 4
        steps = rows[1:] - rows[:-1]
        across, curvatures = steps[2:-2], steps[1:] - steps[:-1]
        sign = np.sign(across)
        room = np.minimum(sign * steps[1:-3], sign * steps[3:-1])
        # A peak or a trough that bends one way over four cells is smooth, and may be sharpened.
        around = [curvatures[k : k + n + 1] for k in range(4)]
        bend = np.maximum(reduce(np.minimum, around), -reduce(np.maximum, around))
        room = np.maximum(room, np.minimum(bend, np.minimum(rows[2:-3], rows[3:-2])) / 2)
        uphill = sign * np.minimum(np.abs(across) / 4, np.maximum(room, 0))
        masses = (rows[3:-3] + uphill[:-1] - uphill[1:]).swapaxes(0, axis)
    return np.maximum(masses, 0)  # against round-off
