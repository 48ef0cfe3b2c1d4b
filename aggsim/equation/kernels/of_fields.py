"""The kernel K of convolve(K, f) on the grid. Unlike W it need not be even."""

import functools

import numpy as np

from aggsim.arrays import Array, open_grid
from aggsim.equation.averaging import COARSE, FINE, half_cell_means
from aggsim.equation.roughness import roughness_of_potential
from aggsim.formula import Formula
from aggsim.mesh import Mesh

# The pieces along each axis of a cell over which K is averaged, by dimension. A jump of K is
# placed to within one of them, which leaves an error of second order in their width.
PIECES = {1: 16, 2: 2, 3: 2}
# The cells on which the integral of K is taken, by dimension.
FINE_CELLS = {1: (512,), 2: (128, 128), 3: (32, 32, 32)}
# A kernel matters at half a period if it has this share of its mean size there.
CUT_SHARE = 0.1
# Values of K that cancel to this share of their size count as opposite. Its means are no better.
CANCELLED = 1e-9
# K counts as periodic if a shift by the period changes it by less than this share of its peak,
# which lets pass a period that was typed with seven digits.
PERIODIC = 1e-6


@functools.lru_cache(maxsize=8)
def cell_weights(kernel: Formula, mesh: Mesh) -> Array:
    """Return K averaged over two cells, times a cell's volume, by their offset, with x last.

    Offsets run from 1 − n to n − 1, or along a periodic axis from 0 to n − 1; there the nearest
    image counts. The weights are not finite if K cannot be integrated.
    """
    pieces = PIECES[mesh.dimension]
    axes = zip(mesh.cells, mesh.wraps, strict=True)
    counts = [n * pieces // (2 if wraps else 1) for n, wraps in axes]
    widths = [2 * h / pieces for h in mesh.spacing]  # of a pair of pieces
    is_radial = kernel.variables <= {"r"}
    with np.errstate(all="ignore"):
        is_tame = roughness_of_potential(kernel, mesh).is_tame
        accuracy = COARSE if is_tame and mesh.dimension > 1 else FINE
        ahead = behind = half_cell_means(kernel, counts, widths, is_radial, accuracy)
        if not is_radial:
            behind = half_cell_means(
                lambda *at: kernel(*(-x for x in at)), counts, widths, False, accuracy
            )
        means = np.concatenate([np.flip(behind), ahead], axis=-1)
        for axis, wraps in enumerate(mesh.periodic):
            means = np.moveaxis(
                _over_two_cells(np.moveaxis(means, axis, 0), pieces, wraps), 0, axis
            )
    return np.asarray(means * mesh.cell_volume)


def _over_two_cells(means: Array, pieces: int, wraps: bool) -> Array:
    """Weigh the means over pieces with a hat that is two cells wide, along the first axis."""
    if wraps:
        means = np.roll(means, -(len(means) // 2), axis=0)
    cells = means.reshape(-1, pieces, *means.shape[1:])
    rising = (np.arange(pieces) + 0.5) / pieces**2
    below, above = (np.einsum("p,cp...->c...", ramp, cells) for ramp in (rising, rising[::-1]))
    # The steps of the hat make it a little wider, which a second difference takes back.
    excess = 1 / (12 * pieces**2)
    if wraps:
        hats = np.roll(below, 1, axis=0) + above
        return np.asarray(hats - excess * (np.roll(hats, 1, 0) - 2 * hats + np.roll(hats, -1, 0)))
    hats = below[:-1] + above[1:]
    hats[1:-1] -= excess * np.diff(hats, 2, axis=0)
    return np.asarray(hats)


def kernel_integral(kernel: Formula, mesh: Mesh) -> float:
    """Return the integral of K over a periodic domain, whatever its cells; 0 if K is odd."""
    weights = cell_weights(kernel, mesh.with_cells(FINE_CELLS[mesh.dimension]))
    total = float(weights.sum())
    return 0.0 if abs(total) < CANCELLED * np.abs(weights).sum() else total


def is_odd(kernel: Formula, mesh: Mesh) -> bool:
    """Whether K(−x) = −K(x), at offsets from within a cell to half the domain."""
    # The ends are no round numbers, so that the samples miss the zeros and the jumps of K.
    axes = zip(mesh.spacing, mesh.cells, strict=True)
    point = open_grid([np.geomspace(0.37 * h, 0.49 * n * h, 12) for h, n in axes])
    here, opposite = kernel(*point), kernel(*(-part for part in point))
    return bool(np.abs(here + opposite).max() < CANCELLED * np.abs(here).max())


def is_cut(kernel: Formula, mesh: Mesh, axis: int) -> bool:
    """Whether K still acts at half the period of an axis, and is not itself periodic."""
    half = mesh.lengths[axis] / 2

    def on_axis(shares: Array) -> Array:
        return np.asarray(kernel(*(half * shares * (k == axis) for k in range(mesh.dimension))))

    # Places are in half periods. The way starts at a hundredth, since a singular K has no mean, and
    # ends just past 1, where a K that stops exactly there is 0.
    way, beyond = np.linspace(0.01, 1 + 1e-9, 200), np.array([0.05, 0.3, 0.7])
    sizes = np.abs([on_axis(way), on_axis(-way)])
    mismatch = np.abs([on_axis(1 + d) - on_axis(d - 1) for d in (beyond, -beyond)]).max()
    still_acts = sizes[:, -1].max() > CUT_SHARE * sizes.mean()
    return bool(still_acts and mismatch > PERIODIC * sizes.max())
