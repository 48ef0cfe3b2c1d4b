"""The kernel K of convolve(K, f) on the grid. Unlike W it need not be even."""

import functools

import numpy as np

from aggsim.arrays import Array, open_grid
from aggsim.equation.averaging import COARSE_ACCURACY, FINE_ACCURACY, half_cell_means, reflected
from aggsim.equation.roughness import roughness_of_potential
from aggsim.formula import Formula
from aggsim.mesh import Mesh

# The subcells along each axis of a cell over which K is averaged, by dimension. A jump of K is
# located to within one of them, which leaves an error of second order in their width.
SUBCELLS_BY_DIMENSION = {1: 16, 2: 2, 3: 2}
# The cells on which the integral of K is taken, by dimension.
INTEGRATION_CELLS = {1: (512,), 2: (128, 128), 3: (32, 32, 32)}
# Cutting K off at half a period matters if it has this fraction of its mean magnitude there.
TRUNCATION_THRESHOLD = 0.1
# Values of K whose sum is below this fraction of them cancel. Its means are no more accurate.
CANCELLATION_RTOL = 1e-9
# K counts as periodic if a shift by the period changes it by less than this fraction of its peak,
# which accepts a period that was typed with seven digits.
PERIODICITY_RTOL = 1e-6


@functools.lru_cache(maxsize=8)
def convolution_weights(kernel: Formula, mesh: Mesh) -> Array:
    """Return K averaged over two cells, times a cell's volume, by their offset, with x last.

    Offsets run from 1 − n to n − 1, or along a periodic axis from 0 to n − 1; there the nearest
    image counts. The weights are not finite if K cannot be integrated.
    """
    subcells = SUBCELLS_BY_DIMENSION[mesh.dimension]
    axes = zip(mesh.cells, mesh.wraps, strict=True)
    counts = [n * subcells // (2 if wraps else 1) for n, wraps in axes]
    widths = [2 * h / subcells for h in mesh.spacing]  # of a pair of subcells
    is_radial = kernel.variables <= {"r"}
    with np.errstate(all="ignore"):
        is_resolved = roughness_of_potential(kernel, mesh).is_resolved
        accuracy = COARSE_ACCURACY if is_resolved and mesh.dimension > 1 else FINE_ACCURACY
        positive = negative = half_cell_means(kernel, counts, widths, is_radial, accuracy)
        if not is_radial:
            mirrored = reflected(kernel, [-1] * mesh.dimension)
            negative = half_cell_means(mirrored, counts, widths, False, accuracy)
        means = np.concatenate([np.flip(negative), positive], axis=-1)
        for axis, wraps in enumerate(mesh.periodic):
            rows = _triangular_means(np.moveaxis(means, axis, 0), subcells, wraps)
            means = np.moveaxis(rows, 0, axis)
    return np.asarray(means * mesh.cell_volume)


def _triangular_means(means: Array, subcells: int, wraps: bool) -> Array:
    """Average the means over subcells with a triangular weight two cells wide, along axis 0."""
    if wraps:
        means = np.roll(means, -(len(means) // 2), axis=0)
    cells = means.reshape(-1, subcells, *means.shape[1:])
    rising = (np.arange(subcells) + 0.5) / subcells**2
    below, above = (np.einsum("p,cp...->c...", ramp, cells) for ramp in (rising, rising[::-1]))
    # The weight is a staircase, whose excess variance a second difference removes.
    excess = 1 / (12 * subcells**2)
    if wraps:
        sums = np.roll(below, 1, axis=0) + above
        return np.asarray(sums - excess * (np.roll(sums, 1, 0) - 2 * sums + np.roll(sums, -1, 0)))
    sums = below[:-1] + above[1:]
    sums[1:-1] -= excess * np.diff(sums, 2, axis=0)
    return np.asarray(sums)


def kernel_integral(kernel: Formula, mesh: Mesh) -> float:
    """Return the integral of K over a periodic domain, whatever its cells; 0 if K is odd."""
    weights = convolution_weights(kernel, mesh.with_cells(INTEGRATION_CELLS[mesh.dimension]))
    total = float(weights.sum())
    return 0.0 if abs(total) < CANCELLATION_RTOL * np.abs(weights).sum() else total


def is_odd(kernel: Formula, mesh: Mesh) -> bool:
    """Whether K(−x) = −K(x), at offsets from within a cell to half the domain."""
    # The ends are no round numbers, so that the samples miss the zeros and the jumps of K.
    axes = zip(mesh.spacing, mesh.cells, strict=True)
    point = open_grid([np.geomspace(0.37 * h, 0.49 * n * h, 12) for h, n in axes])
    here, opposite = kernel(*point), kernel(*(-part for part in point))
    return bool(np.abs(here + opposite).max() < CANCELLATION_RTOL * np.abs(here).max())


def is_truncated(kernel: Formula, mesh: Mesh, axis: int) -> bool:
    """Whether a periodic axis truncates K: it is not small at half the period, nor periodic."""
    half = mesh.lengths[axis] / 2

    def on_axis(positions: Array) -> Array:
        return np.asarray(kernel(*(half * positions * (k == axis) for k in range(mesh.dimension))))

    # Positions are in half periods. They start at a hundredth, since a singular K has no mean, and
    # end just past 1, where a K that stops exactly there is 0.
    samples, beyond = np.linspace(0.01, 1 + 1e-9, 200), np.array([0.05, 0.3, 0.7])
    magnitudes = np.abs([on_axis(samples), on_axis(-samples)])
    mismatch = np.abs([on_axis(1 + d) - on_axis(d - 1) for d in (beyond, -beyond)]).max()
    still_acts = magnitudes[:, -1].max() > TRUNCATION_THRESHOLD * magnitudes.mean()
    return bool(still_acts and mismatch > PERIODICITY_RTOL * magnitudes.max())
