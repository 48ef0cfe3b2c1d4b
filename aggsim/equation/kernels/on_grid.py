"""W and its gradient at the offsets x_i − x_j between cells, for the paper's equation (3.9)."""

import math

import numpy as np

from aggsim.arrays import Array, along, open_grid
from aggsim.engine.convolution.kernel import Kernel
from aggsim.equation.averaging import (
    COARSE_ACCURACY,
    FINE_ACCURACY,
    Accuracy,
    half_cell_means,
    lattice_means,
)
from aggsim.equation.interface import SchemeChoice
from aggsim.equation.kernels.potential import mean_around_origin, value_at_origin
from aggsim.equation.roughness import Roughness
from aggsim.equation.subdivision import CHUNK_POINTS, gauss_rule
from aggsim.errors import InputError
from aggsim.formula.potential import PotentialFunction
from aggsim.mesh import Mesh, describe_sample


def build_kernel(
    potential: PotentialFunction, mesh: Mesh, roughness: Roughness, scheme: SchemeChoice
) -> Kernel:
    """Return W and ∇W at the offsets between cells, times the volume of a cell.

    These are the weights Δx W′(x_i − x_j) of the paper's equation (3.9). With `kernel: averaged`,
    means of W over cells take the place of its values at points. `Kernel` describes the layout.
    Raises InputError if W is not even, or not finite.
    """
    reach = mesh.largest_offsets
    offsets: list[Array] = [
        h * np.arange(-r if axis else 0, r + 1, dtype=np.float64)
        for axis, (r, h) in enumerate(zip(reach, mesh.spacing, strict=True))
    ]
    with np.errstate(all="ignore"):
        energy, *force = _sampled_kernel(potential, offsets)
        origin = (*reach[:0:-1], 0)
        energy[origin] = value_at_origin(potential, mesh.spacing)
        if not math.isfinite(energy[origin]):
            cause = f"it is too singular at 0 to be integrated in {mesh.dimension}D"
            advice = "soften it, for instance with sqrt(r^2 + 0.01^2) for r"
            raise InputError(f"{cause}; {advice}")
        if scheme.averaged_kernel:
            # In 1D the paper's scheme has a fixed Gauss rule for the means, and keeps its bits.
            if scheme.paper_quadrature and mesh.dimension == 1 and roughness.jump is None:
                force = [_hat_averaged_slope(potential, mesh)]
            else:
                energy, *force = _averaged_kernel(potential, mesh)
            if not all(np.isfinite(part).all() for part in (energy, *force)):
                cause = "its mean over some cell is not finite, so it cannot be averaged"
                raise InputError(cause)
    for axis, component in enumerate(force):
        if mesh.wraps[axis] and mesh.cells[axis] % 2 == 0:
            # Half a period away, a cell pulls as much one way as the other.
            for end in (0, -1) if axis else (-1,):
                component[along(mesh.dimension - 1 - axis, end)] = 0
        component *= mesh.cell_volume
    energy *= mesh.cell_volume
    return Kernel(tuple(force[::-1]), energy, mesh.spacing[::-1])


def _sampled_kernel(potential: PotentialFunction, offsets: list[Array]) -> Array:
    """Return W and then the components of ∇W at the offsets, by [1 + axis, offset…].

    This samples W′ of equation (3.9). All are 0 at the origin, as that sum omits j = i.
    """
    samples = np.empty((1 + len(offsets), *map(len, offsets[::-1])))
    rows = max(1, CHUNK_POINTS // samples[0, 0].size)
    for start in range(0, len(offsets[-1]), rows):
        point = open_grid([*offsets[:-1], offsets[-1][start : start + rows]])
        here = _finite_potential_and_gradient(potential, point)
        if potential.variables - {"r"}:
            mirrored = _finite_potential_and_gradient(potential, [-part for part in point])
            _require_even(point, here[0], mirrored[0])
            # Where `where` picks a side at a kink, this restores the mean of both.
            here[1:] = (here[1:] - mirrored[1:]) / 2
        samples[:, start : start + rows] = here
    return samples


def _finite_potential_and_gradient(potential: PotentialFunction, point: list[Array]) -> Array:
    """Return W and ∇W at some points, with 0 at the origin. Raises InputError unless finite."""
    value, gradient = potential.with_gradient(*point)
    values = np.array([value, *gradient], float)
    for component in values:
        component[np.ix_(*(np.flatnonzero(part == 0) for part in point[::-1]))] = 0
    finite = np.isfinite(values)
    if not finite.all():
        what, wrong = ("its gradient", finite.all(axis=0)) if finite[0].all() else ("it", finite[0])
        advice = "it must be defined for every offset; the distance is r"
        place = describe_sample(point, wrong.argmin())
        raise InputError(f"{what} is not finite at {place}; {advice}")
    return values


def _require_even(point: list[Array], here: Array, mirrored: Array) -> None:
    """Raise InputError if W(x) and W(−x) differ by more than round-off."""
    excess = np.abs(here - mirrored) - 1e-9 * np.abs(here) - 1e-13 * np.abs(here).max()
    if excess.max() > 0:
        worst = excess.argmax()
        value = f"{here.flat[worst]:.6g} at {describe_sample(point, worst)}"
        cause = f"it must be even, W(-x) = W(x), but is {value} and {mirrored.flat[worst]:.6g}"
        raise InputError(f"{cause} opposite; the distance is r")


def fourth_order_kernel(potential: PotentialFunction, mesh: Mesh, roughness: Roughness) -> Kernel:
    """Return the kernel for order 4: the cell means of W, times (1 − δ²/24) along each axis.

    δ² is the second difference. Along an axis with walls the kernel reaches one offset further, by
    quadratic extrapolation.
    """
    with np.errstate(all="ignore"):
        half = _averaged_kernel(
            potential, mesh, False, COARSE_ACCURACY if roughness.is_resolved else FINE_ACCURACY
        )[0]
    means = np.concatenate([np.flip(half[..., 1:]), half], axis=-1)
    for axis, (n, wraps) in enumerate(zip(mesh.shape, mesh.periodic, strict=True)):
        rows = np.moveaxis(means, axis, 0)
        if wraps:
            rows = rows[np.arange(-1, len(rows) + 1) % n]
        for _ in range(0 if wraps else 2):
            first, last = (3 * (end[0] - end[1]) + end[2] for end in (rows, rows[::-1]))
            rows = np.concatenate([first[None], rows, last[None]])
        means = np.moveaxis(rows[1:-1] - np.diff(rows, 2, axis=0) / 24, 0, axis)
    return Kernel((), means[..., means.shape[-1] // 2 :] * mesh.cell_volume, mesh.spacing[::-1])


def cell_means(potential: PotentialFunction, mesh: Mesh) -> Array:
    """Return the mean of a function of position over each cell of the mesh."""
    return lattice_means(potential, [edges[:-1] for edges in mesh.edges], mesh.spacing)


def _averaged_kernel(
    potential: PotentialFunction,
    mesh: Mesh,
    slopes: bool = True,
    accuracy: Accuracy = FINE_ACCURACY,
) -> list[Array]:
    """Return the means of W over cells, then for each axis the difference quotient of its means."""
    reach = mesh.largest_offsets
    counts = [n if wraps else 2 * n for n, wraps in zip(mesh.cells, mesh.wraps, strict=True)]
    halves = half_cell_means(
        potential, counts, mesh.spacing, potential.variables <= {"r"}, accuracy
    )
    # W is even, which gives the half cells just below x = 0.
    halves = np.concatenate([np.flip(halves[..., :2]), halves], axis=-1)
    if mesh.wraps[0]:
        halves = np.concatenate([halves, np.flip(halves[..., -2:])], axis=-1)

    def over_cells(shifted: int | None) -> Array:
        """Return the cell means round the offsets, or half a cell off along the axis `shifted`."""
        means = halves
        for axis, r in enumerate(reach):
            ends = 2 * np.arange(-r if axis else 0, r + 1 + (axis == shifted)) - (axis == shifted)
            middles = ends + (counts[axis] if axis else 2)
            lower, upper = (means.take(at, -1 - axis, mode="wrap") for at in (middles - 1, middles))
            means = (lower + upper) / 2
        return means

    axes = enumerate(mesh.spacing if slopes else ())
    return [over_cells(None), *(np.diff(over_cells(k), axis=-1 - k) / h for k, h in axes)]


def _hat_averaged_slope(potential: PotentialFunction, mesh: Mesh) -> Array:
    """Return W′ in 1D, averaged with a hat of width 2h, from W's means between the offsets."""
    (h,), (reach,) = mesh.spacing, mesh.largest_offsets
    nodes, weights = gauss_rule(12)
    x = h * (np.arange(1, reach + 1) + nodes[:, None])
    if mesh.wraps[0]:
        x = np.minimum(x, mesh.lengths[0] - x)
    means = np.append(mean_around_origin(potential, [h]), (potential(x) * weights[:, None]).sum(0))
    return np.asarray(np.append(0, np.diff(means)) / h)
