"""Runs that start from measured densities, whose noise then reaches the fitted numbers too."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from aggsim.config.checked import Spec
from aggsim.distances.regrid import integrate_samples
from aggsim.errors import InputError
from aggsim.grid import Array, Grid, mesh
from aggsim.names import TOTAL
from aggsim.storage.export import write_table
from aggsim.studies.fitting.prediction import Trial
from aggsim.studies.fitting.search import Search
from aggsim.studies.fitting.series import Series, rms, spans
from aggsim.studies.fitting.uncertainty import Linearisation

# The runs that measure what the noise of the start does. They do so exactly for as many places,
# and for more to about a tenth. It must be a power of 2.
PROBES = 32
# A probe adds this share of the noise, so that the model answers linearly.
PROBE_SHARE = 0.01


class Profile(NamedTuple):
    """A density at t = 0 on a lattice, with the mean of the replicates at each node."""

    nodes: list[Array]  # along each axis, x first
    means: Array  # with x last
    variances: Array  # of the means
    source: NDArray[np.intp]  # for each node, the flat index of the node where it was measured

    @classmethod
    def of(cls, series: Series, grid: Grid, errors: Array | None = None) -> "Profile":
        """Arrange a series' values at t = 0, and let the nearest fill gaps and reach the sides.

        `errors` are those of these values. Raises InputError if they lie on no lattice.
        """
        first = series.rows(series.t == 0)
        lows, lengths = np.array(grid.domain)[:, 0], np.array(grid.lengths)
        points = np.where(grid.wraps, lows + (first.points - lows) % lengths, first.points)
        # Places that differ by round-off, from each other or from a side, are one.
        shares = np.round((points - lows) / lengths, 10)
        points = np.where(shares < 1, lows + shares * lengths, np.array(grid.domain)[:, 1])
        points = np.where(grid.wraps & (shares == 1), lows, points)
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
                own = np.r_[own[-1] - high + low, own, own[0] + high - low]
                rows = np.r_[-1, rows, 0]
            if own[0] > low:
                own, rows = np.r_[low, own], np.r_[0, rows]
            if own[-1] < high:
                own, rows = np.r_[own, high], np.r_[rows, -1]
            longer.append(own)
            source = source.take(rows, axis=grid.dimension - 1 - axis)
        spreads = np.ones(len(first)) if errors is None else errors**2
        means = np.bincount(flat, first.values, size)[source] / counts[source]
        variances = np.bincount(flat, spreads, size)[source] / counts[source] ** 2
        return cls(longer, means, variances, source)

    def write(self, path: Path, grid: Grid, is_signed: bool) -> None:
        """Write the profile as a file of initial data. Noise below 0 is cut off."""
        from scipy.interpolate import interpn

        # Nodes beyond a periodic side only serve to find the values on it.
        pairs = zip(self.nodes, grid.domain, strict=True)
        places = np.broadcast_arrays(*mesh([np.unique(own.clip(*ends)) for own, ends in pairs]))
        rho = interpn(self.nodes[::-1], self.means, np.stack(places[::-1], axis=-1))
        columns = dict(zip("xyz", places, strict=False))
        with path.open("w", encoding="utf-8") as stream:
            write_table(columns | {"rho": rho if is_signed else np.maximum(rho, 0)}, stream)

    @property
    def roughness(self) -> float:
        """The noise that would explain all the profile's bends along x. It has no more."""
        bends = np.diff(self.means, 2)
        # For noise alone, a second difference has 1 + 4 + 1 times the variance.
        return rms(bends) / math.sqrt(6) if bends.size else math.inf

    def probes(self, grid: Grid, noise: Array, seed: int) -> Iterator[Array]:
        """Yield small changes of the cell means, which vary as the noise at the nodes does."""
        # A measured 0 has no noise to speak of, since the density cannot be lower.
        noise = PROBE_SHARE * np.minimum(noise, np.abs(self.means))
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], self.source.max() + 1)[self.source]
        # The rows of a Hadamard matrix cancel the cross terms between neighbouring nodes.
        for row in linalg.hadamard(PROBES):
            change = row[self.source % PROBES] * signs * noise
            yield integrate_samples(change, self.nodes, grid.edges) / grid.volume


def density_of(data: list[Series], species: str, spec: Spec) -> Series | None:
    """Return the measured density of a species, if there is one. A lone species is the total."""
    names = (species, TOTAL) if len(spec.species) == 1 else (species,)
    return next((series for series in data if series.species in names), None)


def covariance_from_start(
    search: Search, linear: Linearisation, spec: Spec, started: list[str]
) -> Array | float:
    """Return the covariance of the best values that the noise of measured initial data causes.

    `started` names the species that start so. Their noise is that of their standard errors, or
    else the scatter round the fit, as far as the profile is rough enough to have it.
    """
    probes: dict[int, Iterator[Array]] = {}
    for series, span in zip(search.data, spans(search.data), strict=True):
        first, weight = series.t == 0, search.weights[span].max()
        for index, one in enumerate(spec.species):
            is_own = one.name in started and density_of(search.data, one.name, spec) is series
            if not (is_own and first.any() and weight and series.cells is None):
                continue
            errors = np.full(len(series), 1 / weight) if series.errors is None else series.errors
            profile = Profile.of(series, spec.grid, errors[first])
            noise = np.sqrt(profile.variances * linear.variances[span][0])
            noise = np.minimum(noise, profile.roughness) if series.errors is None else noise
            probes[index] = profile.probes(spec.grid, noise, seed=index)
    if not probes:
        return 0.0
    nudges = np.zeros((PROBES, len(spec.species), *spec.grid.shape))
    for index, changes in probes.items():
        nudges[:, index] = list(changes)
    runs = search.run([Trial(tuple(search.values), nudge=nudge) for nudge in nudges])
    misses = [search.weights * (run.values - search.best.values) for run in runs if run]
    moves = [np.sum(linear.response * miss, axis=1) / PROBE_SHARE for miss in misses]
    return np.mean([np.outer(move, move) for move in moves], axis=0) if moves else 0.0
