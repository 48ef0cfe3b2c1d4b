"""The particles or agents that stand for the initial data."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, along
from aggsim.config.checked import Spec
from aggsim.config.species import Species
from aggsim.engine.normal_form import Velocity
from aggsim.engine.particles.space import confined, in_cell_widths
from aggsim.mesh import Mesh
from aggsim.particles import Particles
from aggsim.problem import resources
from aggsim.problem.initial.densities import term_density, term_masses, term_points
from aggsim.problem.initial.noise import with_noise

# The sites that get no particle hold at most this share of a species' mass.
LEFT_OUT = 1e-6
# The fewest particles that carry a species' mass, divided by the cells of the grid. With fewer,
# narrow data would rest on a handful. A drift or a confinement needs more: it may spread them over
# the domain, where their hats would show if they were over two cells apart. A repulsion needs the
# most: unless it finds several in a cell, it feels each by itself and speckles the density.
PER_CELL, PER_CELL_IF_CARRIED, PER_CELL_IF_REPELLED = 1 / 16, 1 / 4, 1.0
# The limits on that: sites along a cell by dimension, sites in all, and particles for each cell.
FINEST_LATTICE, MOST_SITES, MOST_PER_CELL = {1: 16, 2: 8, 3: 3}, 2**22, 16
# Agents are drawn from a density that is uniform on each of at least so many sites.
SITES_FOR_AGENTS = 2**14


class _Parts(NamedTuple):
    """One species' initial data: the masses on a lattice, and the point masses."""

    on_sites: Array
    points: Array  # [axis, point]
    on_points: Array


def seed_particles(spec: Spec, mesh: Mesh, initial: Array, repels: bool) -> Particles:
    """Return a particle for each point mass, and one for each site of a lattice that holds mass.

    The lattice is the grid, or a refinement of it. `initial` is the densities on the grid, and
    `repels` says whether any W repels at short range.
    """
    parts = _split_all(spec, mesh, initial)
    per_cell = PER_CELL_IF_CARRIED if spec.has(Velocity) else PER_CELL
    per_cell = PER_CELL_IF_REPELLED if repels else per_cell
    lattice = _refined(mesh, max(_refinement(one.on_sites, mesh, per_cell) for one in parts))
    if lattice != mesh:
        parts = _split_all(spec, lattice, initial)
    positions, masses, sites = [], [], []
    for on_sites, points, on_points in parts:
        held = np.flatnonzero(_is_held(on_sites))
        own = on_sites.take(held)
        positions.append(np.hstack([_centres_of_mass(on_sites, held, lattice), points]))
        masses.append(np.append(own * (on_sites.sum() / (own.sum() or 1)), on_points))
        sites.append(np.append(held, np.full(len(on_points), -1)))
    resources.require_memory(spec, mesh, particles=sum(map(len, masses)))
    return _joined(positions, masses, np.concatenate(sites), lattice)


def draw_agents(spec: Spec, mesh: Mesh, initial: Array, count: int, seed: int) -> Particles:
    """Return `count` equal agents of each species that has mass, drawn from its initial data."""
    lattice = _refined(mesh, math.ceil((SITES_FOR_AGENTS / mesh.size) ** (1 / mesh.dimension)))
    corner, widths = np.array(lattice.domain)[:, :1], np.array(lattice.spacing)[:, None]
    positions, masses = [], []
    for one, parts in zip(spec.species, _split_all(spec, lattice, initial), strict=True):
        weights = np.append(parts.on_sites, parts.on_points)
        n, mass = count if weights.any() else 0, float(weights.sum())
        # The legacy generator's stream is frozen, so a seed means the same in every NumPy. The
        # last two numbers keep it apart from that of `noise`, and from those of the steps.
        random = np.random.RandomState([seed, zlib.crc32(one.name.encode()), 0, 0])
        drawn = np.searchsorted(weights.cumsum(), random.random_sample(n) * mass, side="right")
        drawn = drawn.clip(max=np.flatnonzero(weights).max(initial=0))  # against round-off
        cells = np.unravel_index(drawn.clip(max=lattice.size - 1), lattice.shape)[::-1]
        own = corner + widths * (cells + random.random_sample((mesh.dimension, n)))
        is_point = drawn >= lattice.size
        own[:, is_point] = parts.points[:, drawn[is_point] - lattice.size]
        positions.append(own)
        masses.append(np.full(n, mass / count))
    return _joined(positions, masses, np.full(sum(map(len, masses)), -1), mesh)


def _joined(
    positions: list[Array], masses: list[Array], sites: np.ndarray, lattice: Mesh
) -> Particles:
    """Return the particles of all species in one list."""
    species = np.repeat(np.arange(len(masses)), list(map(len, masses)))
    inside = confined(np.ascontiguousarray(np.hstack(positions)), lattice)
    return Particles(inside, np.concatenate(masses), species, sites, lattice.cells)


def _refined(mesh: Mesh, times: int) -> Mesh:
    return mesh.refined(times)


def _is_held(masses: Array) -> np.ndarray:
    """Mark the sites that hold enough mass to get a particle."""
    return np.asarray(masses > LEFT_OUT * masses.mean())


def _refinement(masses: Array, mesh: Mesh, per_cell: float) -> int:
    """Return the sites along a cell that give a species so many particles for each cell."""
    if not masses.any():
        return 1
    # As many equal particles would be as coarse as these unequal ones.
    carriers = 1 / float(((masses / masses.sum()) ** 2).sum())
    root = 1 / mesh.dimension
    wanted = math.ceil((per_cell * mesh.size / carriers) ** root)
    room = min(MOST_SITES / mesh.size, MOST_PER_CELL / float(_is_held(masses).mean()))
    return max(1, min(wanted, int(room**root), FINEST_LATTICE[mesh.dimension]))


def _split_all(spec: Spec, lattice: Mesh, initial: Array) -> list[_Parts]:
    """Return each species' initial data on a lattice. The densities `initial` give its mass."""
    volume = math.prod(lattice.lengths) / initial[0].size
    # The warnings about the data were given when `initial` was made.
    with spec.holding_warnings():
        pairs = zip(spec.species, initial, strict=True)
        return [_split(spec, one, lattice, rho * volume) for one, rho in pairs]


def _split(spec: Spec, species: Species, lattice: Mesh, in_cells: Array) -> _Parts:
    """Return one species' initial data, given its masses in the cells of the grid."""
    shares = {index: share for index, share in enumerate(term_masses(spec, species)) if share > 0}
    listed = {index: term_points(spec, species, index) for index in shares}
    points, on_points = np.zeros((lattice.dimension, 0)), np.zeros(0)
    if in_cells.shape == lattice.shape and not any(listed.values()):
        return _Parts(in_cells, points, on_points)
    on_sites = np.zeros(lattice.shape)
    for index, share in shares.items():
        masses = term_density(spec, species, index, lattice, share) * lattice.cell_volume
        if found := listed[index]:
            points = np.hstack([points, found[0].T])
            on_points = np.append(on_points, found[1] * masses.sum())
        else:
            on_sites += masses
    on_sites = with_noise(spec, species, on_sites, lattice)
    if species.keys.noise and len(on_points):
        factors = with_noise(spec, species, np.ones(lattice.shape), lattice)
        cells = in_cell_widths(points, lattice).astype(np.intp)[::-1]
        on_points *= factors.take(np.ravel_multi_index(tuple(cells), lattice.shape, mode="clip"))
    scale = in_cells.sum() / (on_sites.sum() + on_points.sum() or 1)
    return _Parts(on_sites * scale, points[:, on_points > 0], on_points[on_points > 0] * scale)


def _centres_of_mass(masses: Array, held: np.ndarray, lattice: Mesh) -> Array:
    """Return the centre of mass of some sites, in each of which the density is taken as linear."""
    index, centres = np.unravel_index(held, lattice.shape)[::-1], []
    for axis, (h, wraps) in enumerate(zip(lattice.spacing, lattice.wraps, strict=True)):
        own = lattice.dimension - 1 - axis
        rows = np.arange(-1, lattice.cells[axis] + 1)
        steps = np.diff(masses.take(rows, own, mode="wrap" if wraps else "clip"), axis=own)
        below, above = (steps[along(own, side)].take(held) for side in np.s_[:-1, 1:])
        # The monotonised central slope, which is 0 beside a jump.
        steepest = 2 * np.minimum(np.abs(below), np.abs(above)) * (np.sign(below) == np.sign(above))
        slope = np.clip((below + above) / 2, -steepest, steepest)
        centres.append(lattice.centers[axis][index[axis]] + h / 12 * slope / masses.take(held))
    return np.array(centres)
