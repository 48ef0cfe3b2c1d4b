"""A density measured at the initial time, and its interpolation onto the mesh."""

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
from aggsim.studies.fitting.series import MeasuredSeries, rms

# The interpolants: piecewise linear, a cubic spline, or monotone cubics that never overshoot.
Interpolation = Literal["linear", "spline", "monotone"]

# The samples to a cell, by dimension, in a written profile, which is read as piecewise linear.
SAMPLES_PER_CELL = {1: 8, 2: 4, 3: 2}
# No more samples than this lie between two measured places.
MAX_SAMPLES_PER_GAP = 8
# A spline overshoots far beside two noisy values that are this many times nearer than others.
MAX_SPLINE_GAP_RATIO = 4.5
# The number of runs that show the effect of noise in the initial data. They do so exactly for as
# many places, and for more to about a tenth. It must be a power of 2.
NOISE_SAMPLES = 32


class InitialProfile:
    """A series' values at t = 0 on a lattice, with the mean of the replicates at each node."""

    def __init__(self, series: MeasuredSeries, mesh: Mesh) -> None:
        """Arrange the values and fill the gaps, or raise InputError if they form no lattice."""
        self._mesh, first = mesh, series.rows(series.t == 0)
        lows, lengths = np.array(mesh.domain)[:, 0], np.array(mesh.lengths)
        # In fractions of the domain. Places that differ only by round-off are one.
        fractions = np.round((first.points - lows) / lengths, 10)
        fractions = np.where(mesh.wraps, np.round(fractions % 1, 10), fractions.clip(0, 1))
        distinct = (np.unique(x, return_inverse=True) for x in fractions.T)
        self._nodes, index = zip(*distinct, strict=True)
        shape = tuple(len(axis) for axis in self._nodes[::-1])
        # Scattered points would make a lattice that is nearly all gaps.
        if not len(first) or math.prod(shape) > 2 * len(first):
            raise InputError(f"the data hold no profile of {series.name} on a lattice of points")
        flat, size = np.ravel_multi_index(index[::-1], shape), math.prod(shape)
        counts = np.bincount(flat, minlength=size).reshape(shape)

        def averaged(values: Array, kind: Interpolation) -> Array:
            sums = np.bincount(flat, values, size).reshape(shape)
            return self._with_gaps_interpolated(sums / np.where(counts > 0, counts, np.nan), kind)

        self.means = averaged(first.values, "spline")
        errors = np.ones(len(first)) if first.errors is None else first.errors
        # The standard error of each mean, if that of a value is as given, or else 1.
        self.errors = np.sqrt(averaged(errors**2, "linear") / np.maximum(counts, 1))

    @property
    def roughness(self) -> float:
        """An upper bound on the profile's noise, from its second differences along x."""
        curvatures = np.diff(self.means, 2)
        # For noise alone, a second difference has 1 + 4 + 1 times the variance.
        return rms(curvatures) / math.sqrt(6) if curvatures.size else math.inf

    def write(self, path: Path, lower_bound: float) -> None:
        """Write the spline through the profile as initial data. It is clipped at `lower_bound`."""
        places, rho = self._interpolant_on_fine_lattice(self.means, "spline")
        columns = dict(zip("xyz", np.broadcast_arrays(*open_grid(places)), strict=False))
        with path.open("w", encoding="utf-8") as stream:
            write_table(columns | {"rho": np.maximum(rho, lower_bound)}, stream)

    def cell_means(self, values: Array, kind: Interpolation) -> Array:
        """Return the means over the mesh's cells of the interpolant of some values at the nodes."""
        places, rho = self._interpolant_on_fine_lattice(values, kind)
        return integrate_samples(rho, places, self._mesh.edges) / self._mesh.volumes

    def noise_samples(self, noise: Array, kind: Interpolation, seed: int) -> Iterator[Array]:
        """Yield perturbations of the cell means with the covariance of this noise at the nodes."""
        # A measured 0 has no noise to speak of, since the density cannot be lower.
        noise = np.minimum(noise, np.abs(self.means))
        noise = noise * np.random.default_rng(seed).choice([-1.0, 1.0], noise.shape)
        # The rows of a Hadamard matrix cancel the cross terms between neighbouring nodes.
        for row in linalg.hadamard(NOISE_SAMPLES):
            yield self.cell_means(np.resize(row, noise.shape) * noise, kind)

    def _interpolant_on_fine_lattice(
        self, values: Array, kind: Interpolation
    ) -> tuple[list[Array], Array]:
        """Return places along each axis that fill the domain, and the interpolant there."""
        mesh, places = self._mesh, []
        for axis, nodes in enumerate(self._nodes):
            ends = np.union1d(nodes, [0, 1])
            wanted = SAMPLES_PER_CELL[mesh.dimension] * mesh.cells[axis] * np.diff(ends).max()
            count = (len(ends) - 1) * min(math.ceil(wanted), MAX_SAMPLES_PER_GAP) + 1
            fractions = np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(ends)), ends)
            rows = np.moveaxis(values, -1 - axis, 0)
            sampled = _interpolate(nodes, rows, fractions, mesh.wraps[axis], kind)
            values = np.moveaxis(sampled, 0, -1 - axis)
            places.append(np.interp(fractions, [0, 1], mesh.domain[axis]))
        return places, values

    def _with_gaps_interpolated(self, values: Array, kind: Interpolation) -> Array:
        """Return values in which each NaN has the mean of the interpolants along each axis."""
        while np.isnan(values).any():
            sums, counts = np.zeros((2, *values.shape))
            for axis, nodes in enumerate(self._nodes):
                lines, own, many = (np.moveaxis(a, -1 - axis, -1) for a in (values, sums, counts))
                for at in map(tuple, np.argwhere(np.isnan(lines).any(axis=-1))):
                    if (known := ~np.isnan(lines[at])).any():
                        wraps = self._mesh.wraps[axis]
                        own[at] += _interpolate(nodes[known], lines[at][known], nodes, wraps, kind)
                        many[at] += 1
            values = np.where(np.isnan(values), sums / np.where(counts, counts, np.nan), values)
        return values


def _interpolate(
    nodes: Array, values: Array, places: Array, wraps: bool, kind: Interpolation
) -> Array:
    """Interpolate along the first axis, on a domain from 0 to 1. It is constant past the nodes."""
    from scipy import interpolate

    if wraps:
        nodes, values = np.r_[nodes - 1, nodes, nodes + 1], np.concatenate([values] * 3)
    if len(nodes) == 1:
        return np.repeat(values, len(places), axis=0)
    # On irregular nodes each interpolant falls back to the next more cautious one.
    is_regular = np.diff(nodes).max() <= MAX_SPLINE_GAP_RATIO * np.diff(nodes).min()
    if kind == "linear" or (kind == "monotone" and not is_regular):
        curve = interpolate.make_interp_spline(nodes, values, k=1)
    elif kind == "spline" and is_regular:
        curve = interpolate.CubicSpline(nodes, values, bc_type="natural")
    else:
        curve = interpolate.PchipInterpolator(nodes, values)
    return np.asarray(curve(places.clip(nodes[0], nodes[-1])))
