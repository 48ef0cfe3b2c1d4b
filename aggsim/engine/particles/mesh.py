"""The forces between many particles, by way of the cells of the grid.

The masses are spread over the cells, W ∗ ρ is found by FFTs, and each particle gathers its slope
with the same shares. So no particle pushes itself, and the centre of mass stays where it is.
"""

import functools
from collections.abc import Sequence

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.convolution.fft import fast_length
from aggsim.engine.convolution.kernel import Kernels
from aggsim.engine.particles.slabs import SlabConvolution
from aggsim.engine.particles.space import in_cell_widths
from aggsim.engine.particles.stencil import Stencil
from aggsim.mesh import Mesh

# The rows round a particle's cell that count: one for its shares, and two for the slope there.
RIM = 3
# The spectra of so many shapes of the mesh are kept, as the stages of a step may go back and forth.
KEPT_SHAPES = 3


class MeshForces:
    """The velocity −∇W ∗ ρ of particles, on a mesh that covers only the cells around them."""

    def __init__(self, kernels: Kernels, masses: Array, members: Sequence[slice], mesh: Mesh):
        """Take the kernels of order 4, and which of the particles each species has."""
        self._masses, self._members, self._mesh = masses, members, mesh
        self._present = [s for s, own in enumerate(members) if own.stop > own.start]
        acting = {pair: one for pair, one in kernels.items() if set(pair) <= set(self._present)}
        # Pairs that share a potential share its values, and its spectra.
        kernel_of = {pair: id(one) for pair, one in acting.items()}
        distinct = {id(one): one for one in acting.values()}
        values = {name: _sharpened(one.energy, mesh) for name, one in distinct.items()}
        self._convolution = functools.lru_cache(KEPT_SHAPES)(
            functools.partial(SlabConvolution, values, kernel_of)
        )

    def __call__(self, positions: Array) -> tuple[Array, float]:
        """Return the velocity of each particle, and the interaction energy (2.1)."""
        mesh, places = self._mesh, in_cell_widths(positions, self._mesh)
        tables, counts, sizes = [], [], []
        for row, n, wraps in zip(places, mesh.cells, mesh.wraps, strict=True):
            first, last = min(int(row.min()), n - 1), min(int(row.max()), n - 1)
            shift = RIM - first
            tables.append(
                np.arange(-1, n + 1) % n if wraps else np.arange(shift - 1, shift + n + 1)
            )
            counts.append(n if wraps else last - first + 1 + 2 * RIM)
            # Between walls no mass may feel an image of another. The outer rows hold no mass.
            sizes.append(n if wraps else fast_length(2 * (counts[-1] - RIM) + 1))
        stencils, cell_masses = {}, {}
        for species in self._present:
            own = self._members[species]
            stencils[species] = Stencil(places[:, own], tables, counts)
            cell_masses[species] = stencils[species].spread(self._masses[own])
        velocity, energy = np.zeros(positions.shape), 0.0
        for species, potential in self._convolution(tuple(sizes[::-1]))(cell_masses).items():
            energy += float((potential * cell_masses[species]).sum()) / 2
            falls = [_fall(potential, -1 - k, h) for k, h in enumerate(mesh.spacing)]
            velocity[:, self._members[species]] = stencils[species].gather(falls)
        return velocity, energy


def _sharpened(half: Array, mesh: Mesh) -> Array:
    """Return W at all offsets that the mesh needs, with 0 in the middle, given those with x ≥ 0.

    Spreading and gathering each blur W by a variance of h²/4. The factor 1 − δ²/4 along each axis
    undoes both, so a smooth W keeps the fourth order.
    """
    values = np.concatenate([np.flip(half[..., 1:]), half], axis=-1) / mesh.cell_volume
    for axis, (n, wraps) in enumerate(zip(mesh.shape, mesh.periodic, strict=True)):
        rows = np.moveaxis(values, axis, 0)
        if wraps:
            rows = rows[np.arange(-1, len(rows) + 1) % n]
        else:
            # W need not be defined beyond the domain, so a parabola carries it over the rim.
            k = np.arange(1.0, RIM + 2).reshape(-1, *[1] * (rows.ndim - 1))
            first, last = (
                end[0] + k * (end[0] - end[1]) + k * (k + 1) / 2 * (end[0] - 2 * end[1] + end[2])
                for end in (rows, rows[::-1])
            )
            rows = np.concatenate([first[::-1], rows, last])
        values = np.moveaxis(rows[1:-1] - np.diff(rows, 2, axis=0) / 4, 0, axis)
    return values


def _fall(potential: Array, axis: int, h: float) -> Array:
    """Return minus the slope along an axis, by the central difference of order 4."""
    axis, n = axis % potential.ndim, potential.shape[axis]
    before, after = (potential.take(rows, axis, mode="wrap") for rows in ([-2, -1], [n, n + 1]))
    padded = np.concatenate([before, potential, after], axis)
    far_below, below, above, far_above = (
        padded[along(axis, slice(k, k + n))] for k in (0, 1, 3, 4)
    )
    return np.asarray((8 * (below - above) - (far_below - far_above)) / (12 * h))
