"""The deposition of particles on the cells, with shape functions that deform with the flow.

Counting particles into cells would make a smooth density noisy. But those that were seeded on a
lattice know their neighbours, and so the local deformation. Each has a triangular shape function
that extends to its neighbours, and together these form a partition of unity.
"""

import itertools

import numpy as np

from aggsim.arrays import Array, Indices
from aggsim.engine.particles.assignment import cloud_assignment
from aggsim.engine.particles.flux_correction import filter_odd_even
from aggsim.engine.particles.space import confine_to_domain, lengths
from aggsim.mesh import Mesh
from aggsim.particles import Particles

# A shape function whose half width exceeds this, in cells, is split into narrower ones. The margin
# spares that work for a lattice that has hardly deformed, and costs oscillations of 0.2%.
MAX_HALF_WIDTH = 1.02
# A shape function that has shrunk below this fraction of its initial width is deposited with its
# true width, so that concentrated mass is as sharp as the cells allow. From twice that fraction on
# it is at least a cell wide, which hides the lattice. In between, the two are blended.
COLLAPSE_THRESHOLD = 0.3
# A shape function extends at most this many times as far as its nearer neighbour. Where the flow
# has torn two neighbours apart, the gap between them then stays empty.
MAX_ASYMMETRY = 2
# A shape function counts as fully sheared if the cosine of the angle between two of its lattice
# vectors reaches this, at 60°.
SHEAR_COSINE = 0.5
# Splitting makes at most this many subparticles for each particle and each cell. Only a flow that
# has drawn the lattice out into filaments needs more.
MAX_SUBPARTICLES = 16
# While there are too many subparticles, the finest splitting is coarsened by this factor.
SPLIT_REDUCTION = 1.5
# The number of particles whose lattice vectors are computed at once, so as to stay in the cache.
_BLOCK_PARTICLES = 2**14


class ParticleDensity:
    """The cell means of the density on a mesh, as a function of the particles' positions."""

    def __init__(
        self,
        particles: Particles,
        mesh: Mesh,
        species: int,
        repels: bool = False,
        smooth_points: bool = False,
    ) -> None:
        """Find the neighbours of the particles, of which there are so many `species`.

        An interaction that `repels` smooths the density only on the scale of the cells, so no shape
        function is then narrower. With `smooth_points`, even a point mass is a cell wide. The means
        then show any displacement of it, however small, as a comparison of two runs needs.
        """
        self._mesh, self._masses, self._repels, self._smooth_points = (
            mesh,
            particles.masses,
            repels,
            smooth_points,
        )
        lattice = mesh.with_cells(particles.lattice)
        self._collapsed_width = COLLAPSE_THRESHOLD * mesh.cells[0] / lattice.cells[0]  # in cells
        self._parts = []
        for members in particles.members(species):
            # Within a species, those on the lattice come first.
            middle = members.start + np.count_nonzero(particles.sites[members] >= 0)
            seeded, points = slice(members.start, middle), slice(middle, members.stop)
            neighbours = _lattice_neighbours(particles.sites[seeded], lattice)
            self._parts.append((seeded, neighbours, points))

    def __call__(self, positions: Array) -> Array:
        """Return the densities by [species, cell…]."""
        mesh = self._mesh
        masses = np.zeros((len(self._parts), *mesh.shape))
        for own, (seeded, neighbours, points) in zip(masses, self._parts, strict=True):
            if seeded.stop > seeded.start:
                own += self._deposit_lattice_particles(
                    positions[:, seeded], self._masses[seeded], neighbours
                )
            if points.stop > points.start and self._smooth_points:
                own += self._deposit(positions[:, points], self._masses[points], None)
            elif points.stop > points.start:
                own += mesh.deposit(positions[:, points].T, self._masses[points])
        return masses / mesh.cell_volume

    def _deposit_lattice_particles(
        self, positions: Array, masses: Array, neighbours: Indices
    ) -> Array:
        """Return the mass in each cell, of one species' particles that were seeded on a lattice."""
        mesh, spacing = self._mesh, np.array(self._mesh.spacing)[:, None]
        vectors = np.empty((mesh.dimension, *positions.shape))
        for start in range(0, len(masses), _BLOCK_PARTICLES):
            block = slice(start, start + _BLOCK_PARTICLES)
            for vector, (below, above) in zip(vectors, neighbours[..., block], strict=True):
                vector[:, block] = (
                    _deformed_lattice_vector(positions, block, below, above, mesh) / spacing
                )
        extents, cells = np.array(list(map(lengths, vectors))), np.zeros(mesh.shape)
        if not (self._smooth_points or self._repels):
            blend = np.clip(2 - extents.max(axis=0) / self._collapsed_width, 0, 1)
            if (own := np.flatnonzero(blend)).size:
                # An axis-aligned shape function, with the variances of the sheared one.
                widths = np.sqrt(np.square(vectors.take(own, axis=2)).sum(axis=0)).clip(max=1)
                cells = self._deposit(positions.take(own, axis=1), (masses * blend)[own], widths)
                if not (own := np.flatnonzero(blend < 1)).size:
                    return cells
                wide = (positions, masses * (1 - blend), vectors, extents)
                positions, masses, vectors, extents = (one.take(own, axis=-1) for one in wide)
        if extents.max() > MAX_HALF_WIDTH:
            smooth = self._deposit(*_split_particles(positions, masses, vectors, extents, mesh))
        else:
            smooth = self._deposit(positions, masses, None)
        return smooth if self._smooth_points else cells + filter_odd_even(smooth, mesh)

    def _deposit(self, positions: Array, masses: Array, extents: Array | None) -> Array:
        return cloud_assignment(positions, self._mesh, extents).deposit(masses)


def _lattice_neighbours(sites: Indices, lattice: Mesh) -> Indices:
    """Return each particle's neighbours by [axis, below or above, particle]; −1 for none."""
    found = np.empty((lattice.dimension, 2, len(sites)), np.intp)
    occupant = np.full(lattice.shape, -1)
    occupant.flat[sites] = np.arange(len(sites))
    for axis, wraps in enumerate(lattice.wraps):
        for side, shift in enumerate((1, -1)):
            beside = np.roll(occupant, shift, -1 - axis)
            if not wraps:
                np.moveaxis(beside, -1 - axis, 0)[-side] = -1
            found[axis, side] = beside.take(sites)
    return found


def _deformed_lattice_vector(
    positions: Array, block: slice, below: Indices, above: Indices, mesh: Mesh
) -> Array:
    """Return the deformed lattice vector along one axis, for a block of particles."""
    own = positions[:, block]
    back = mesh.wrap_to_minimum_image(own - positions.take(below, axis=1)) * (below >= 0)
    ahead = mesh.wrap_to_minimum_image(positions.take(above, axis=1) - own) * (above >= 0)
    back, ahead = np.where(below < 0, ahead, back), np.where(above < 0, back, ahead)
    vector = (back + ahead) / 2
    allowed, length = MAX_ASYMMETRY * np.minimum(lengths(back), lengths(ahead)), lengths(vector)
    vector *= np.divide(allowed, length, out=np.ones(len(length)), where=length > allowed)
    return vector


def _split_particles(
    positions: Array, masses: Array, vectors: Array, extents: Array, mesh: Mesh
) -> tuple[Array, Array, Array]:
    """Split particles into ones no wider than a cell; return their positions, masses and widths.

    Along each lattice vector, a triangular function is the sum of 2n − 1 that are n times narrower.
    `vectors` is by [vector, axis, particle] in cell widths, and `extents` holds their lengths.
    """
    splits = np.ceil(np.maximum(extents / MAX_HALF_WIDTH, 1))
    while (2 * splits - 1).prod(axis=0).sum() > MAX_SUBPARTICLES * (len(masses) + mesh.size):
        np.minimum(splits, splits.max() // SPLIT_REDUCTION, out=splits)
    # A subparticle has one width for all axes, which is too much along some vectors. There they
    # stand closer, so that their sum keeps its variance, and is continuous where n changes.
    full = np.maximum(extents, 1)
    narrowing = np.maximum(1 - (full / splits).max(axis=0) ** 2, 0)
    for i, j in itertools.combinations(range(len(vectors)), 2):
        # Across a sheared particle, nothing would make up for narrower subparticles.
        cosine = np.abs((vectors[i] * vectors[j]).sum(axis=0)) / (full[i] * full[j])
        narrowing *= np.maximum(1 - cosine / SHEAR_COSINE, 0)
    widths = np.sqrt(1 - narrowing)
    variance_ratio = (1 - (widths / full) ** 2) / (1 - splits**-2 + (splits == 1))
    contraction = np.sqrt(np.clip(variance_ratio, 0, 1))
    strides = vectors * (contraction / splits)[:, None] * np.array(mesh.spacing)[:, None]
    parents = np.arange(len(masses))
    for stride, own in zip(strides, splits, strict=True):
        n = own[parents]
        counts = (2 * n - 1).astype(np.intp)
        # From −(n − 1) to n − 1 within each particle.
        steps = np.arange(counts.sum()) - np.repeat(counts.cumsum() - n, counts)
        parents, n = np.repeat(parents, counts), np.repeat(n, counts)
        masses = np.repeat(masses, counts) * (n - np.abs(steps)) / n**2
        positions = np.repeat(positions, counts, axis=1)
        positions += steps * stride.take(parents, axis=1)
    return confine_to_domain(positions, mesh), masses, widths[None, parents]
