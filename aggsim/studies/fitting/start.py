"""Runs that start from measured densities, whose noise then reaches the fitted numbers too."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import linalg

from aggsim.distances.regrid import integrate_samples
from aggsim.errors import InputError
from aggsim.grid import Array, Grid, mesh
from aggsim.storage.export import write_table
from aggsim.studies.fitting.series import Series

# The runs that measure what the noise of the start does. They do so exactly for as many places,
# and for more to about a tenth. It must be a power of 2.
PROBES = 32
# A probe adds this share of the noise, so that the model answers linearly.
PROBE_SHARE = 0.01


class Profile(NamedTuple):
    """A density at t = 0 on a lattice, with the mean of the replicates at each node."""

    nodes: list[Array]  # along each axis, x first
    means: Array  # with x last
    variances: Array  # of the means, if each value has the variance 1 over its weight squared
    source: Array  # for each node, the flat index of the node where it was measured

    @classmethod
    def of(cls, series: Series, grid: Grid, weights: Array | None = None) -> "Profile":
        """Arrange a series' values at t = 0, and let the nearest fill gaps and reach the sides.

        `weights` are those of these values. Raises InputError if they lie on no lattice.
        """
        first = series.rows(series.t == 0)
        lows, lengths = np.array(grid.domain)[:, 0], np.array(grid.lengths)
        points = np.where(grid.wraps, lows + (first.points - lows) % lengths, first.points)
        nodes, index = zip(*(np.unique(x, return_inverse=True) for x in points.T), strict=True)
        shape = tuple(len(axis) for axis in nodes[::-1])
        # Scattered points would make a lattice that is nearly all gaps.
        if not len(first) or math.prod(shape) > 2 * len(first):
            raise InputError(f"the data hold no profile of {series.name} on a lattice of points")
        flat, size = np.ravel_multi_index(index[::-1], shape), math.prod(shape)
        counts = np.bincount(flat, minlength=size)
        source = np.arange(size).reshape(shape)
        if not counts.all():
            from scipy import ndimage

            gaps = counts.reshape(shape) == 0
            source = source[*ndimage.distance_transform_edt(gaps, None, False, True)]
        longer = []
        for axis, (own, (low, high)) in enumerate(zip(nodes, grid.domain, strict=True)):
            rows = np.arange(len(own))
            if grid.wraps[axis]:
                own, rows = (
                    np.r_[own[-1] - high + low, own, own[0] + high - low],
                    np.r_[-1, rows, 0],
                )
            if own[0] > low + 1e-9 * (high - low):  # beyond round-off
                own, rows = np.r_[low, own], np.r_[0, rows]
            if own[-1] < high - 1e-9 * (high - low):
                own, rows = np.r_[own, high], np.r_[rows, -1]
            longer.append(own)
            source = source.take(rows, axis=grid.dimension - 1 - axis)
        spreads = np.ones(len(first)) if weights is None else weights**-2.0
        means = np.bincount(flat, first.values, size)[source] / counts[source]
        variances = np.bincount(flat, spreads, size)[source] / counts[source] ** 2
        return cls(longer, means, variances, source)

    def write(self, path: Path, grid: Grid, is_signed: bool) -> None:
        """Write the profile as a file of initial data. Noise below 0 is cut off."""
        from scipy.interpolate import RegularGridInterpolator

        # Nodes beyond a periodic side only served to find the values on it.
        nodes = [
            np.unique(own.clip(*ends)) for own, ends in zip(self.nodes, grid.domain, strict=True)
        ]
        places = np.broadcast_arrays(*mesh(nodes))
        between = RegularGridInterpolator(
            self.nodes[::-1], self.means, bounds_error=False, fill_value=None
        )
        rho = between(tuple(places[::-1]))
        columns = dict(zip("xyz", places, strict=False))
        with path.open("w", encoding="utf-8") as stream:
            write_table(columns | {"rho": rho if is_signed else np.maximum(rho, 0)}, stream)

    def probes(self, grid: Grid, variance: float, seed: int) -> list[Array]:
        """Return small changes of the cell means, whose mean square is the noise's, scaled down.

        `variance` is that of a weighted value.
        """
        # A measured 0 has no noise to speak of, since the density cannot be lower.
        noise = np.minimum(np.sqrt(variance * self.variances), np.abs(self.means))
        random = np.random.default_rng(seed)
        signs = random.choice([-1.0, 1.0], int(self.source.max()) + 1)[self.source]
        # The rows of a Hadamard matrix cancel the cross terms between neighbouring nodes.
        patterns = linalg.hadamard(PROBES)[:, self.source % PROBES] * signs * noise * PROBE_SHARE
        return [integrate_samples(one, self.nodes, grid.edges) / grid.volume for one in patterns]
