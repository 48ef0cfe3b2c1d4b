"""A measured density at the start, and the smooth curve or surface through it."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import linalg

from aggsim.arrays import Array, open_grid
from aggsim.errors import InputError
from aggsim.mesh import Mesh
from aggsim.mesh.remapping import integrate_samples
from aggsim.storage.export import write_table
from aggsim.studies.fitting.series import Series, rms

# How values are joined: by straight lines, by a cubic spline, or by cubics that never overshoot.
Joining = Literal["linear", "spline", "monotone"]

# A smooth profile is written as so many samples to a cell, by dimension, since its reader joins
# them by straight lines; but as no more than that many to the gap between two measured places.
SAMPLES_PER_CELL, MOST_SAMPLES = {1: 8, 2: 4, 3: 2}, 8
# A spline swings far out beside two noisy values that are this many times nearer than others.
UNEVEN = 4.5
# The runs that measure what the noise of the start does. They do so exactly for as many places,
# and for more to about a tenth. It must be a power of 2.
PROBES = 32


class Profile:
    """A series' values at t = 0 on a lattice, with the mean of the replicates at each node."""

    def __init__(self, series: Series, mesh: Mesh) -> None:
        """Arrange the values and fill the gaps, or raise InputError if they form no lattice."""
        self._mesh, first = mesh, series.rows(series.t == 0)
        lows, lengths = np.array(mesh.domain)[:, 0], np.array(mesh.lengths)
        # In shares of the domain. Places that differ only by round-off are one.
        shares = np.round((first.points - lows) / lengths, 10)
        shares = np.where(mesh.wraps, np.round(shares % 1, 10), shares.clip(0, 1))
        self._nodes, index = zip(
            *(np.unique(x, return_inverse=True) for x in shares.T), strict=True
        )
        shape = tuple(len(axis) for axis in self._nodes[::-1])
        # Scattered points would make a lattice that is nearly all gaps.
        if not len(first) or math.prod(shape) > 2 * len(first):
            raise InputError(f"the data hold no profile of {series.name} on a lattice of points")
        flat, size = np.ravel_multi_index(index[::-1], shape), math.prod(shape)
        counts = np.bincount(flat, minlength=size).reshape(shape)

        def averaged(values: Array, joining: Joining) -> Array:
            sums = np.bincount(flat, values, size).reshape(shape)
            return self._filled(sums / np.where(counts > 0, counts, np.nan), joining)

        self.means = averaged(first.values, "spline")
        errors = np.ones(len(first)) if first.errors is None else first.errors
        # The standard error of each mean, if that of a value is as given, or else 1.
        self.errors = np.sqrt(averaged(errors**2, "linear") / np.maximum(counts, 1))

    @property
    def roughness(self) -> float:
        """The noise that would explain all the profile's bends along x. It has no more."""
        curvatures = np.diff(self.means, 2)
        # For noise alone, a second difference has 1 + 4 + 1 times the variance.
        return rms(curvatures) / math.sqrt(6) if curvatures.size else math.inf

    def write(self, path: Path, is_signed: bool) -> None:
        """Write the spline through the profile as initial data. Noise below 0 is cut off."""
        places, rho = self._sampled(self.means, "spline")
        columns = dict(zip("xyz", np.broadcast_arrays(*open_grid(places)), strict=False))
        with path.open("w", encoding="utf-8") as stream:
            write_table(columns | {"rho": rho if is_signed else np.maximum(rho, 0)}, stream)

    def cell_means(self, values: Array, joining: Joining) -> Array:
        """Return the means over the grid's cells of some values at the nodes."""
        places, rho = self._sampled(values, joining)
        return integrate_samples(rho, places, self._mesh.edges) / self._mesh.cell_volume

    def probes(self, noise: Array, joining: Joining, seed: int) -> Iterator[Array]:
        """Yield changes of the cell means that vary as this noise at the nodes would make them."""
        # A measured 0 has no noise to speak of, since the density cannot be lower.
        noise = np.minimum(noise, np.abs(self.means))
        noise = noise * np.random.default_rng(seed).choice([-1.0, 1.0], noise.shape)
        # The rows of a Hadamard matrix cancel the cross terms between neighbouring nodes.
        for row in linalg.hadamard(PROBES):
            yield self.cell_means(np.resize(row, noise.shape) * noise, joining)

    def _sampled(self, values: Array, joining: Joining) -> tuple[list[Array], Array]:
        """Return places along each axis that fill the domain, and the values joined up there."""
        mesh, places = self._mesh, []
        for axis, nodes in enumerate(self._nodes):
            ends = np.union1d(nodes, [0, 1])
            wanted = SAMPLES_PER_CELL[mesh.dimension] * mesh.cells[axis] * np.diff(ends).max()
            count = (len(ends) - 1) * min(math.ceil(wanted), MOST_SAMPLES) + 1
            shares = np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(ends)), ends)
            rows = np.moveaxis(values, -1 - axis, 0)
            joined = _join(nodes, rows, shares, mesh.wraps[axis], joining)
            values = np.moveaxis(joined, 0, -1 - axis)
            places.append(np.interp(shares, [0, 1], mesh.domain[axis]))
        return places, values

    def _filled(self, values: Array, joining: Joining) -> Array:
        """Return values in which each NaN has the mean of what the lines through it suggest."""
        while np.isnan(values).any():
            sums, counts = np.zeros((2, *values.shape))
            for axis, nodes in enumerate(self._nodes):
                lines, own, many = (np.moveaxis(a, -1 - axis, -1) for a in (values, sums, counts))
                for at in map(tuple, np.argwhere(np.isnan(lines).any(axis=-1))):
                    if (known := ~np.isnan(lines[at])).any():
                        wraps = self._mesh.wraps[axis]
                        own[at] += _join(nodes[known], lines[at][known], nodes, wraps, joining)
                        many[at] += 1
            values = np.where(np.isnan(values), sums / np.where(counts, counts, np.nan), values)
        return values


def _join(nodes: Array, values: Array, places: Array, wraps: bool, joining: Joining) -> Array:
    """Interpolate along the first axis, on a domain from 0 to 1. Beyond the nodes it is level."""
    from scipy import interpolate

    if wraps:
        nodes, values = np.r_[nodes - 1, nodes, nodes + 1], np.concatenate([values] * 3)
    if len(nodes) == 1:
        return np.repeat(values, len(places), axis=0)
    # Among uneven nodes each way of joining gives place to the next more cautious one.
    is_even = np.diff(nodes).max() <= UNEVEN * np.diff(nodes).min()
    if joining == "linear" or (joining == "monotone" and not is_even):
        curve = interpolate.make_interp_spline(nodes, values, k=1)
    elif joining == "spline" and is_even:
        curve = interpolate.CubicSpline(nodes, values, bc_type="natural")
    else:
        curve = interpolate.PchipInterpolator(nodes, values)
    return np.asarray(curve(places.clip(nodes[0], nodes[-1])))
