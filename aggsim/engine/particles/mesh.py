"""The forces between many particles, by way of the cells of the grid.

The masses are spread over the cells, W ∗ ρ is found by FFTs, and each particle gathers its slope
with the same shares. So no particle pushes itself, and the centre of mass stays where it is.
"""

import math
from collections.abc import Sequence

import numpy as np

from aggsim.engine.convolution.fft import fast_length
from aggsim.engine.convolution.kernel import Kernels
from aggsim.engine.particles.space import in_cell_widths
from aggsim.engine.particles.stencil import Stencil
from aggsim.grid import Array, Grid, along

# The rows round a particle's cell that count: one for its shares, and two for the slope there.
RIM = 3
# The spectra of so many shapes of the mesh are kept, as the stages of a step may go back and forth.
KEPT_SHAPES = 3
# The modes that are transformed at once, which fit in the processor's cache.
SLAB_MODES = 2**15


class MeshForces:
    """The velocity −∇W ∗ ρ of particles, on a mesh that covers only the cells around them."""

    def __init__(self, kernels: Kernels, masses: Array, members: Sequence[slice], grid: Grid):
        """Take the kernels of order 4, and which of the particles each species has."""
        self._masses, self._members, self._grid = masses, members, grid
        self._present = [s for s, own in enumerate(members) if own.stop > own.start]
        acting = {pair: one for pair, one in kernels.items() if set(pair) <= set(self._present)}
        # Pairs that share a potential share its values, and its spectra.
        self._kernel_of = {pair: id(one) for pair, one in acting.items()}
        self._values = {id(one): _sharpened(one.energy, grid) for one in acting.values()}
        self._spectra: dict[tuple[int, ...], dict[int, Array]] = {}

    def __call__(self, positions: Array) -> tuple[Array, float]:
        """Return the velocity of each particle, and the interaction energy (2.1)."""
        grid, places = self._grid, in_cell_widths(positions, self._grid)
        tables, counts, sizes = [], [], []
        for row, n, wraps in zip(places, grid.cells, grid.wraps, strict=True):
            first, last = min(int(row.min()), n - 1), min(int(row.max()), n - 1)
            cells = np.arange(-1, n + 1)
            tables.append(cells % n if wraps else cells - first + RIM)
            counts.append(n if wraps else last - first + 1 + 2 * RIM)
            # Between walls no mass may feel an image of another. The outer rows hold no mass.
            sizes.append(n if wraps else fast_length(2 * (counts[-1] - RIM) + 1))
        stencils, cell_masses = {}, {}
        for species in self._present:
            own = self._members[species]
            stencils[species] = Stencil(places[:, own], tables, counts)
            cell_masses[species] = stencils[species].spread(self._masses[own])
        velocity, energy = np.zeros(positions.shape), 0.0
        for species, potential in self._convolved(cell_masses, tuple(sizes[::-1])).items():
            energy += float((potential * cell_masses[species]).sum()) / 2
            falls = [_fall(potential, -1 - k, h) for k, h in enumerate(grid.spacing)]
            velocity[:, self._members[species]] = stencils[species].gather(falls)
        return velocity, energy

    def _convolved(self, masses: dict[int, Array], shape: tuple[int, ...]) -> dict[int, Array]:
        """Return W ∗ ρ for each species that feels any, by transforms of this shape.

        After the transform along x, a few of its waves at a time go through the other axes. The
        padding of those then stays in the cache.
        """
        spectra, kept = self._spectra_of(shape), next(iter(masses.values())).shape
        waves = {s: np.moveaxis(np.fft.rfft(own, shape[-1]), -1, 0) for s, own in masses.items()}
        felt = {feels: np.empty_like(waves[feels]) for feels, _ in self._kernel_of}
        step = max(1, SLAB_MODES // math.prod(shape[:-1]))
        for start in range(0, shape[-1] // 2 + 1, step):
            slab = slice(start, start + step)
            modes = {species: own[slab] for species, own in waves.items()}
            for axis, size in enumerate(shape[:-1], 1):
                modes = {species: np.fft.fft(own, size, axis) for species, own in modes.items()}
            for species, result in felt.items():
                pairs = self._kernel_of.items()
                parts = [spectra[one][slab] * modes[t] for (s, t), one in pairs if s == species]
                total = sum(parts[1:], parts[0])
                for axis in range(len(shape) - 1, 0, -1):
                    total = np.fft.ifft(total, axis=axis)[along(axis, slice(kept[axis - 1]))]
                result[slab] = total
        return {
            species: np.fft.irfft(np.moveaxis(own, 0, -1), shape[-1])[..., : kept[-1]]
            for species, own in felt.items()
        }

    def _spectra_of(self, shape: tuple[int, ...]) -> dict[int, Array]:
        """Return each kernel's spectrum for this shape, with x first. It is real, as W is even."""
        if shape not in self._spectra:
            if len(self._spectra) == KEPT_SHAPES:
                del self._spectra[next(iter(self._spectra))]
            self._spectra[shape] = {}
            for name, values in self._values.items():
                for axis, size in enumerate(shape):
                    offsets = (np.arange(size) + size // 2) % size - size // 2
                    values = values.take(offsets + values.shape[axis] // 2, axis, mode="clip")
                self._spectra[shape][name] = np.moveaxis(np.fft.rfftn(values).real, -1, 0).copy()
        return self._spectra[shape]


def _sharpened(half: Array, grid: Grid) -> Array:
    """Return W at all offsets that the mesh needs, with 0 in the middle, given those with x ≥ 0.

    Spreading and gathering each blur W by a variance of h²/4. The factor 1 − δ²/4 along each axis
    undoes both, so a smooth W keeps the fourth order.
    """
    values = np.concatenate([np.flip(half[..., 1:]), half], axis=-1) / grid.volume
    for axis, (n, wraps) in enumerate(zip(grid.shape, grid.wraps[::-1], strict=True)):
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
    padded = potential.take(np.arange(-2, n + 2) % n, axis)
    far_below, below, above, far_above = (
        padded[along(axis, slice(k, k + n))] for k in (0, 1, 3, 4)
    )
    return np.asarray((8 * (below - above) - (far_below - far_above)) / (12 * h))
