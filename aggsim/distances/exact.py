"""The exact solution for W = k|x| in 1D.

The position below which lies mass m moves as X₀(m) − k(2m − M)t. Once attraction makes paths
cross, the solution is the nearest increasing function, by isotonic regression.
"""

import numpy as np

from aggsim.arrays import Array
from aggsim.mesh import Mesh
from aggsim.mesh.remapping import ON_FACE


class AbsPotentialSolution:
    """The exact solution for W = k|x| at one time, held as its cumulative mass."""

    def __init__(
        self, edges: Array, masses: Array, points: Array, point_masses: Array, travel: float
    ) -> None:
        """Move the initial data to the time t, where `travel` is k·t.

        The data are `masses`, uniform between `edges`, and `point_masses` at `points`.
        """
        cuts = np.union1d(edges, points)
        spread = np.diff(np.interp(cuts, edges, np.append(0, masses.cumsum())))
        starts, stops = np.append(cuts[:-1], points), np.append(cuts[1:], points)
        pieces = np.array([starts, stops, np.append(spread, point_masses)])
        pieces = pieces[:, pieces[2] > 0]
        left, right, weights = pieces[:, np.lexsort((pieces[1], pieces[0]))]
        below = np.append(0, weights.cumsum())
        shifts = travel * (2 * below - below[-1])
        left, right = left - shifts[:-1], right - shifts[1:]
        middles = (left + right) / 2
        widths = np.maximum(right - left, 0)
        if (np.diff(middles) < 0).any():
            from scipy.optimize import isotonic_regression

            fit = isotonic_regression(middles, weights=weights)
            sizes = np.diff(fit.blocks)
            middles, widths = fit.x, widths * np.repeat(sizes == 1, sizes)
        left = np.maximum(middles - widths / 2, np.append(-np.inf, middles[:-1]))
        right = np.minimum(middles + widths / 2, np.append(middles[1:], np.inf))
        self._positions = np.maximum.accumulate(np.column_stack([left, right]).ravel())
        self._cumulative = np.column_stack([below[:-1], below[1:]]).ravel()

    def density(self, mesh: Mesh) -> Array:
        """Return the cell means on a 1D mesh; mass that would leave it rests at its walls."""
        (edges,), x = mesh.edges, self._positions
        # A point mass within round-off of a face is moved onto it, and so into the lower cell.
        nearest = edges[np.searchsorted(mesh.centers[0], x)]
        x = np.where(np.abs(x - nearest) < ON_FACE * mesh.resolution, nearest, x)
        cumulative = np.interp(edges[1:-1], x, self._cumulative)
        masses = np.maximum(np.diff(cumulative, prepend=0, append=self._cumulative[-1]), 0)
        return np.asarray(masses / mesh.volumes)
