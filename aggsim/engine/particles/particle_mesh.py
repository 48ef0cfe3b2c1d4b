"""The forces between many particles, by the particle-mesh method.

The masses are deposited on the cells, W ∗ ρ is found by FFTs, and its gradient is interpolated to
the particles with the same weights. So there is no self-force, and the centre of mass is conserved.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.convolution.fft import Transforms, fast_length
from aggsim.engine.convolution.filters import potential_filters
from aggsim.engine.convolution.kernel import Kernel, Kernels
from aggsim.engine.convolution.passes import Convolution
from aggsim.engine.particles.assignment import MassAssignment
from aggsim.engine.threads import ThreadTeam
from aggsim.mesh import Mesh
from aggsim.particles import Particles

# The cells needed on each side of a particle's own: one for its weights, and two for the gradient.
HALO_CELLS = 3
# Convolutions are cached for this many sizes, as the stages of a step may go back and forth.
CACHED_SIZES = 3
# A 1D transform longer than this would not stay in the processor's cache, and is done in 2D.
MAX_LINE_LENGTH = 2**18
# The line is then cut into rows of at most this length, which must divide its own. Rows of a
# sixteenth of that or less would gain nothing.
MAX_ROW_LENGTH = 2**9


class ParticleMeshForces:
    """The velocity −∇W ∗ ρ of particles, from a convolution on the cells around them."""

    def __init__(self, kernels: Kernels, particles: Particles, species: int, mesh: Mesh) -> None:
        """Take the kernels of order 4, for particles of so many `species`."""
        self._members, self._mesh = particles.members(species), mesh
        self._masses = [particles.masses[own] for own in self._members]
        self._kernels = _with_potential_values(
            kernels, lambda one: _deconvolved_potential(one.energy, mesh)
        )
        self._convolution = functools.lru_cache(CACHED_SIZES)(self._make_convolution)

    def __call__(self, positions: Array) -> tuple[Array, float]:
        """Return the velocity of each particle, and the interaction energy (2.1)."""
        mesh, places = self._mesh, self._mesh.in_cell_widths(positions.T).T
        index_maps, lengths = [], []
        for row, n, wraps in zip(places, mesh.cells, mesh.wraps, strict=True):
            first, last = min(int(row.min()), n - 1), min(int(row.max()), n - 1)
            cells = np.arange(-1, n + 1)
            index_maps.append(cells % n if wraps else cells + (HALO_CELLS - first))
            # Between walls no mass may interact with a periodic image of another.
            lengths.append(n if wraps else fast_length(2 * (last - first + 1 + HALO_CELLS) + 1))
        counts, convolve = self._convolution(tuple(lengths[::-1]))
        assignments = [MassAssignment(places[:, own], index_maps, counts) for own in self._members]
        masses = np.array(list(map(MassAssignment.deposit, assignments, self._masses)))
        potentials, velocity, energy = convolve(masses), np.zeros(positions.shape), 0.0
        for s in sorted({target for target, _ in self._kernels}):
            energy += float((potentials[s] * masses[s]).sum()) / 2
            forces = [
                _negative_gradient(potentials[s], -1 - k, h) for k, h in enumerate(mesh.spacing)
            ]
            velocity[:, self._members[s]] = assignments[s].interpolate(forces)
        return velocity, energy

    def _make_convolution(
        self, lengths: tuple[int, ...]
    ) -> tuple[list[int], Callable[[Array], Array]]:
        """Return the cells along each axis that transforms of some lengths serve, x first.

        With them comes the function from masses by [species, cell…] on those cells to W ∗ ρ.
        """
        axes = zip(lengths, self._mesh.periodic, strict=True)
        shape = tuple(n if wraps else (n - 1) // 2 + HALO_CELLS for n, wraps in axes)
        counts, reach = list(shape[::-1]), tuple(n // 2 for n in lengths)
        kernels = _with_potential_values(self._kernels, lambda one: one.within(reach).energy)
        length, width = lengths[0], math.gcd(lengths[0], MAX_ROW_LENGTH)
        if len(lengths) == 1 and length > MAX_LINE_LENGTH and width > MAX_ROW_LENGTH // 16:
            # Cell a × width + b becomes cell (a, b), and the convolution is one in 2D.
            rows = length // width
            offsets = np.add.outer(width * np.arange(-(rows // 2), rows // 2 + 1), np.arange(width))
            distances = np.abs((offsets + length // 2) % length - length // 2)
            kernels = _with_potential_values(
                kernels, lambda one: one.energy.take(distances, mode="clip")
            )
            shape, lengths = (-(-shape[0] // width), width), (rows, 2 * width)
            counts = [math.prod(shape)]
        fft, every_row = Transforms(), slice(0, shape[0])
        filters = potential_filters(kernels, len(self._members), lengths, fft)
        convolution = Convolution(shape, shape[0], filters, fft, ThreadTeam(1, 0))

        def convolve(masses: Array) -> Array:
            convolution.load(every_row, [masses.reshape(-1, *shape)], 0)
            convolution.multiply(with_energy=False)
            return convolution.unload(every_row, 0).reshape(masses.shape)

        return counts, convolve


def _with_potential_values(kernels: Kernels, values: Callable[[Kernel], Array]) -> Kernels:
    """Return kernels with other values of W. Pairs that share a kernel go on sharing it."""
    distinct = {id(one): one for one in kernels.values()}
    changed = {key: Kernel((), values(one), one.spacing) for key, one in distinct.items()}
    return {pair: changed[id(one)] for pair, one in kernels.items()}


def _deconvolved_potential(half: Array, mesh: Mesh) -> Array:
    """Return W at the offsets with x ≥ 0, extended over the halo, given a kernel's `energy`.

    Deposition and interpolation each smooth W by a variance of h²/4. The factor 1 − δ²/4 along
    each axis undoes both, so a smooth W keeps the fourth order.
    """
    values = np.concatenate([np.flip(half[..., 1:]), half], axis=-1) / mesh.cell_volume
    for axis, (n, wraps) in enumerate(zip(mesh.shape, mesh.periodic, strict=True)):
        rows = np.moveaxis(values, axis, 0)
        if wraps:
            rows = rows[np.arange(-1, len(rows) + 1) % n]
        else:
            # W need not be defined beyond the domain, so it is extrapolated by a parabola.
            k = np.arange(1.0, HALO_CELLS + 2).reshape(-1, *[1] * (rows.ndim - 1))
            first, last = (
                end[0] + k * (end[0] - end[1]) + k * (k + 1) / 2 * (end[0] - 2 * end[1] + end[2])
                for end in (rows, rows[::-1])
            )
            rows = np.concatenate([first[::-1], rows, last])
        values = np.moveaxis(rows[1:-1] - np.diff(rows, 2, axis=0) / 4, 0, axis)
    return values[..., values.shape[-1] // 2 :]


def _negative_gradient(potential: Array, axis: int, h: float) -> Array:
    """Return minus a potential's derivative along an axis, by central differences of order 4."""
    axis, n = axis % potential.ndim, potential.shape[axis]
    before, after = (potential.take(rows, axis, mode="wrap") for rows in ([-2, -1], [n, n + 1]))
    padded = np.concatenate([before, potential, after], axis)
    at = {k - 2: padded[along(axis, slice(k, k + n))] for k in (0, 1, 3, 4)}
    return np.asarray((8 * (at[-1] - at[1]) - (at[-2] - at[2])) / (12 * h))
