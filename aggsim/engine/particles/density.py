"""The cell means of the density that some particles stand for.

Counting particles into cells would speckle a smooth density. But those that were seeded on a
lattice know their neighbours, and so how the flow has stretched and turned the space round them.
Each is spread as a hat that reaches to its neighbours, and these hats fit together without gaps.
"""

import itertools

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.particles.space import confined, in_cell_widths, lengths
from aggsim.engine.particles.stencil import Indices, Stencil
from aggsim.engine.particles.zigzags import without_zigzags
from aggsim.mesh import Mesh
from aggsim.particles import Particles

# A hat that reaches further than this, in cells, is split into narrower ones. The margin spares
# that work to a lattice which has hardly changed, and costs ripples of 0.2%.
WIDE_HAT = 1.02
# A hat that has shrunk below this share of its first width is drawn as narrow as it is, so that
# mass which has gathered is as sharp as the cells allow. One with twice that share is drawn at
# least a cell wide, to hide the lattice. In between, its mass is divided between the two ways.
NARROW_HAT = 0.3
# A hat reaches at most so many times as far as its nearer neighbour. Where the flow has torn two
# neighbours apart, the gap between them then stays empty.
MOST_LOPSIDED = 2
# Two edges of a hat lean on each other if the cosine of their angle reaches this, at 60°.
LEANING = 0.5
# The narrower hats of all particles are at most so many to each particle and each cell. Only a flow
# that has drawn the lattice out into threads needs more.
MOST_PIECES = 16
# While there are too many, the hats with the most cuts get so many times fewer.
FEWER_CUTS = 1.5
# The particles whose hats are worked out at once, so that their arrays stay in the cache.
_BLOCK = 2**14


class Density:
    """The cell means on a grid, as a function of where a run's particles are."""

    def __init__(
        self,
        particles: Particles,
        mesh: Mesh,
        species: int,
        repels: bool = False,
        blurs: bool = False,
    ) -> None:
        """Find the neighbours of the particles, of which there are so many `species`.

        An interaction that `repels` evens out only what the mesh feels, so the density is then
        taken no more sharply. With `blurs`, even a point mass is a cell wide. The means then show
        any move of it, however small, which is what a comparison of two runs needs.
        """
        self._mesh, self._masses, self._repels, self._blurs = mesh, particles.masses, repels, blurs
        lattice = mesh.with_cells(particles.lattice)
        self._narrow = NARROW_HAT * mesh.cells[0] / lattice.cells[0]  # in cells
        self._parts = []
        for members in particles.members(species):
            sites = particles.sites[members]
            # Within a species, those on the lattice come first.
            middle = members.start + np.count_nonzero(sites >= 0)
            hats, points = slice(members.start, middle), slice(middle, members.stop)
            self._parts.append((hats, _neighbours(particles.sites[hats], lattice), points))
        # The cell that stands for each of the cells −1 to n: its image, or the one beside the wall.
        self._tables = [
            np.arange(-1, n + 1) % n if wraps else np.arange(-1, n + 1).clip(0, n - 1)
            for n, wraps in zip(mesh.cells, mesh.wraps, strict=True)
        ]

    def __call__(self, positions: Array) -> Array:
        """Return the densities by [species, cell…]."""
        mesh = self._mesh
        masses = np.zeros((len(self._parts), *mesh.shape))
        for own, (hats, neighbours, points) in zip(masses, self._parts, strict=True):
            if hats.stop > hats.start:
                own += self._of_hats(positions[:, hats], self._masses[hats], neighbours)
            if points.stop > points.start and self._blurs:
                own += self._spread(positions[:, points], self._masses[points], None)
            elif points.stop > points.start:
                own += mesh.deposit(positions[:, points].T, self._masses[points])
        return masses / mesh.cell_volume

    def _of_hats(self, positions: Array, masses: Array, neighbours: Indices) -> Array:
        """Return the mass in each cell of one species' particles from the lattice."""
        mesh, spacing = self._mesh, np.array(self._mesh.spacing)[:, None]
        edges = np.empty((mesh.dimension, *positions.shape))
        for start in range(0, len(masses), _BLOCK):
            block = slice(start, start + _BLOCK)
            for edge, (below, above) in zip(edges, neighbours[..., block], strict=True):
                edge[:, block] = _edge(positions, block, below, above, mesh) / spacing
        reaches, cells = np.array(list(map(lengths, edges))), np.zeros(mesh.shape)
        if not (self._blurs or self._repels):
            shares = np.clip(2 - reaches.max(axis=0) / self._narrow, 0, 1)
            if (own := np.flatnonzero(shares)).size:
                # A hat along the axes of the grid, with the variances of the slanted one.
                widths = np.sqrt(np.square(edges.take(own, axis=2)).sum(axis=0)).clip(max=1)
                cells = self._spread(positions.take(own, axis=1), (masses * shares)[own], widths)
                if not (own := np.flatnonzero(shares < 1)).size:
                    return cells
                wide = (positions, masses * (1 - shares), edges, reaches)
                positions, masses, edges, reaches = (one.take(own, axis=-1) for one in wide)
        if reaches.max() > WIDE_HAT:
            smooth = self._spread(*_split(positions, masses, edges, reaches, mesh))
        else:
            smooth = self._spread(positions, masses, None)
        return smooth if self._blurs else cells + without_zigzags(smooth, mesh)

    def _spread(self, positions: Array, masses: Array, reaches: Array | None) -> Array:
        places = in_cell_widths(positions, self._mesh)
        return Stencil(places, self._tables, self._mesh.cells, reaches).spread(masses)


def _neighbours(sites: Indices, lattice: Mesh) -> Indices:
    """Return each particle's neighbours by [axis, below or above, particle]; −1 for none."""
    found = np.empty((lattice.dimension, 2, len(sites)), np.intp)
    if len(sites):
        seated = np.full(lattice.shape, -1)
        seated.flat[sites] = np.arange(len(sites))
        for axis, wraps in enumerate(lattice.wraps):
            for side, shift in enumerate((1, -1)):
                beside = np.roll(seated, shift, -1 - axis)
                if not wraps:
                    np.moveaxis(beside, -1 - axis, 0)[-side] = -1
                found[axis, side] = beside.take(sites)
    return found


def _edge(positions: Array, block: slice, below: Indices, above: Indices, mesh: Mesh) -> Array:
    """Return what one step along an axis of the lattice has become, for a block of particles."""
    own = positions[:, block]
    back = mesh.shortest(own - positions.take(below, axis=1)) * (below >= 0)
    ahead = mesh.shortest(positions.take(above, axis=1) - own) * (above >= 0)
    back, ahead = np.where(below < 0, ahead, back), np.where(above < 0, back, ahead)
    edge = (back + ahead) / 2
    allowed, length = MOST_LOPSIDED * np.minimum(lengths(back), lengths(ahead)), lengths(edge)
    edge *= np.divide(allowed, length, out=np.ones(len(length)), where=length > allowed)
    return edge


def _split(
    positions: Array, masses: Array, edges: Array, reaches: Array, mesh: Mesh
) -> tuple[Array, Array, Array]:
    """Write each hat as a sum of hats within a cell, and return their positions, masses and widths.

    Along each of its edges, a hat is the sum of 2n − 1 that are n times narrower. `edges` is by
    [edge, axis, particle] in cell widths, and `reaches` holds their lengths.
    """
    cuts = np.ceil(np.maximum(reaches / WIDE_HAT, 1))
    while (2 * cuts - 1).prod(axis=0).sum() > MOST_PIECES * (len(masses) + mesh.size):
        np.minimum(cuts, cuts.max() // FEWER_CUTS, out=cuts)
    # A piece is as wide along every axis, and so too wide along some edges. There the pieces stand
    # closer, so that their sum keeps its variance, and no seam shows where n changes.
    whole = np.maximum(reaches, 1)
    narrowing = np.maximum(1 - (whole / cuts).max(axis=0) ** 2, 0)
    for i, j in itertools.combinations(range(len(edges)), 2):
        # Across edges that lean on each other, nothing would make up for a narrower piece.
        cosine = np.abs((edges[i] * edges[j]).sum(axis=0)) / (whole[i] * whole[j])
        narrowing *= np.maximum(1 - cosine / LEANING, 0)
    widths = np.sqrt(1 - narrowing)
    closer = np.sqrt(np.clip((1 - (widths / whole) ** 2) / (1 - cuts**-2 + (cuts == 1)), 0, 1))
    strides = edges * (closer / cuts)[:, None] * np.array(mesh.spacing)[:, None]
    parents = np.arange(len(masses))
    for stride, own in zip(strides, cuts, strict=True):
        n = own[parents]
        pieces = (2 * n - 1).astype(np.intp)
        # From −(n − 1) to n − 1 within each hat.
        steps = np.arange(pieces.sum()) - np.repeat(pieces.cumsum() - n, pieces)
        parents, n = np.repeat(parents, pieces), np.repeat(n, pieces)
        masses = np.repeat(masses, pieces) * (n - np.abs(steps)) / n**2
        positions = np.repeat(positions, pieces, axis=1)
        positions += steps * stride.take(parents, axis=1)
    return confined(positions, mesh), masses, widths[None, parents]
