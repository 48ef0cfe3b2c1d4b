"""The particles or agents that stand for the initial data."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, Indices, Mask, along
from aggsim.config.checked import Spec
from aggsim.engine.normal_form import Velocity
from aggsim.engine.particles.space import confine_to_domain
from aggsim.equation.subdivision import Boxes
from aggsim.mesh import Mesh
from aggsim.particles import Particles
from aggsim.problem import resources
from aggsim.problem.initial.densities import initial_terms
from aggsim.problem.initial.noise import with_noise

# The lattice sites that get no particle hold at most this fraction of a species' mass.
NEGLECTED_MASS = 1e-6
# The minimum effective number of a species' particles, per cell of the grid. With fewer, narrow
# data would rest on a handful.
MIN_PER_CELL = 1 / 16
# The same with a drift or a confinement. That may spread the particles over the domain, where their
# shape functions would show if they were over two cells apart.
MIN_PER_CELL_IF_ADVECTED = 1 / 4
# The same with a repulsion, which makes the density noisy unless each cell holds several.
MIN_PER_CELL_IF_REPELLED = 1.0
# The maximum number of lattice sites along an axis of a cell, by dimension.
MAX_REFINEMENT = {1: 16, 2: 8, 3: 3}
# The lattice is not refined beyond this number of sites.
MAX_SITES = 2**22
# Nor is it refined beyond this number of particles per cell of the grid.
MAX_PER_CELL = 16
# Agents are drawn from a density that is constant on each of at least this many sites.
MIN_SITES_FOR_AGENTS = 2**14


class _LatticeData(NamedTuple):
    """One species' initial data, as masses on the sites of a lattice and as point masses."""

    on_sites: Array
    points: Array  # [axis, point]
    on_points: Array


def seed_particles(spec: Spec, mesh: Mesh, initial: Array, repels: bool) -> Particles:
    """Return a particle for each point mass, and one for each site of a lattice that holds mass.

    The lattice is the grid, or a refinement of it. `initial` is the densities on the grid, and
    `repels` says whether any W repels at short range.
    """
    parts = _initial_data_on_lattice(spec, mesh, initial, mesh)
    per_cell = MIN_PER_CELL_IF_ADVECTED if spec.has(Velocity) else MIN_PER_CELL
    per_cell = MIN_PER_CELL_IF_REPELLED if repels else per_cell
    lattice = mesh.refined(max(_refinement_factor(one.on_sites, mesh, per_cell) for one in parts))
    if lattice != mesh:
        parts = _initial_data_on_lattice(spec, mesh, initial, lattice)
    positions, masses, sites = [], [], []
    for on_sites, points, on_points in parts:
        occupied = np.flatnonzero(_is_occupied(on_sites))
        own = on_sites.take(occupied)
        centres = _centres_of_mass(on_sites / lattice.volumes, occupied, lattice)
        positions.append(np.hstack([centres, points]))
        masses.append(np.append(own * (on_sites.sum() / (own.sum() or 1)), on_points))
        sites.append(np.append(occupied, np.full(len(on_points), -1)))
    resources.require_memory(spec, mesh, particles=sum(map(len, masses)))
    return _as_particles(positions, masses, np.concatenate(sites), lattice)


def sample_agents(spec: Spec, mesh: Mesh, initial: Array, count: int, seed: int) -> Particles:
    """Return `count` equal agents of each species that has mass, drawn from its initial data."""
    lattice = mesh.refined(math.ceil((MIN_SITES_FOR_AGENTS / mesh.size) ** (1 / mesh.dimension)))
    positions, masses = [], []
    for one, parts in zip(
        spec.species, _initial_data_on_lattice(spec, mesh, initial, lattice), strict=True
    ):
        weights = np.append(parts.on_sites, parts.on_points)
        n, mass = count if weights.any() else 0, float(weights.sum())
        # The legacy generator's stream is frozen, so a seed means the same in every NumPy. The
        # last two numbers keep it apart from that of `noise`, and from those of the steps.
        random = np.random.RandomState([seed, zlib.crc32(one.name.encode()), 0, 0])
        drawn = np.searchsorted(weights.cumsum(), random.random_sample(n) * mass, side="right")
        drawn = drawn.clip(max=np.flatnonzero(weights).max(initial=0))  # against round-off
        sites = drawn.clip(max=lattice.size - 1)
        _, low, width = Boxes.of_cells(lattice.edges, lattice.widths, sites)
        own = low + width * random.random_sample((mesh.dimension, n))
        is_point = drawn >= lattice.size
        own[:, is_point] = parts.points[:, drawn[is_point] - lattice.size]
        positions.append(own)
        masses.append(np.full(n, mass / count))
    return _as_particles(positions, masses, np.full(sum(map(len, masses)), -1), mesh)


def _as_particles(
    positions: list[Array], masses: list[Array], sites: Indices, lattice: Mesh
) -> Particles:
    """Return the particles of all species in one list."""
    species = np.repeat(np.arange(len(masses)), list(map(len, masses)))
    inside = confine_to_domain(np.ascontiguousarray(np.hstack(positions)), lattice)
    return Particles(inside, np.concatenate(masses), species, sites, lattice.cells)


def _is_occupied(masses: Array) -> Mask:
    """Mark the sites that hold enough mass to get a particle."""
    return np.asarray(masses > NEGLECTED_MASS * masses.sum() / masses.size)


def _refinement_factor(masses: Array, mesh: Mesh, per_cell: float) -> int:
    """Return the lattice's refinement factor that gives a species `per_cell` particles a cell."""
    if not masses.any():
        return 1
    # The effective sample size: as many equal particles would be as coarse as these unequal ones.
    effective_count = 1 / float(((masses / masses.sum()) ** 2).sum())
    root = 1 / mesh.dimension
    wanted = math.ceil((per_cell * mesh.size / effective_count) ** root)
    max_factor = min(MAX_SITES / mesh.size, MAX_PER_CELL / float(_is_occupied(masses).mean()))
    return max(1, min(wanted, int(max_factor**root), MAX_REFINEMENT[mesh.dimension]))


def _initial_data_on_lattice(
    spec: Spec, mesh: Mesh, initial: Array, lattice: Mesh
) -> list[_LatticeData]:
    """Return each species' initial data on a lattice, given the densities on the mesh."""
    # The warnings about the data were given when `initial` was made.
    with spec.holding_warnings():
        in_cells = enumerate(initial * mesh.volumes)
        return [_species_on_lattice(spec, row, lattice, masses) for row, masses in in_cells]


def _species_on_lattice(spec: Spec, row: int, lattice: Mesh, in_cells: Array) -> _LatticeData:
    """Return one species' initial data on a lattice, given its masses in the cells of the grid."""
    species, terms = spec.species[row], initial_terms(spec, row)
    points, on_points = np.zeros((lattice.dimension, 0)), np.zeros(0)
    if in_cells.shape == lattice.shape and not any(term.points() for term in terms):
        return _LatticeData(in_cells, points, on_points)
    smooth = np.zeros(lattice.shape)
    for term in terms:
        rho = term.density(lattice)
        if found := term.points():
            points = np.hstack([points, found[0].T])
            on_points = np.append(on_points, found[1] * lattice.integrate(rho))
        else:
            smooth += rho
    on_sites = with_noise(spec, species, smooth, lattice).clip(0) * lattice.volumes
    if species.keys.noise and len(on_points):
        factors = with_noise(spec, species, np.ones(lattice.shape), lattice).clip(0)
        axes = zip(lattice.edges[::-1], points[::-1], strict=True)
        on_points *= factors[*(np.searchsorted(edges[1:-1], x, "right") for edges, x in axes)]
    scale, has_mass = in_cells.sum() / (on_sites.sum() + on_points.sum() or 1), on_points > 0
    return _LatticeData(on_sites * scale, points[:, has_mass], on_points[has_mass] * scale)


def _centres_of_mass(rho: Array, sites: Indices, lattice: Mesh) -> Array:
    """Return the centre of mass of some sites, in each of which the density is taken as linear."""
    index, centres = np.unravel_index(sites, lattice.shape)[::-1], []
    for axis, (i, h, wraps) in enumerate(zip(index, lattice.widths, lattice.wraps, strict=True)):
        own, rows = lattice.dimension - 1 - axis, np.arange(-1, len(h) + 1)
        rows = rows % len(h) if wraps else rows.clip(0, len(h) - 1)
        jumps = np.diff(rho.take(rows, own), axis=own)
        below, above = (jumps[along(own, side)].take(sites) for side in np.s_[:-1, 1:])
        central = (below + above) * (h / (h + (h[rows[:-2]] + h[rows[2:]]) / 2))[i]
        # The monotonised central limiter on the rise across the site, which is 0 beside a jump.
        limit = 2 * np.minimum(np.abs(below), np.abs(above)) * (np.sign(below) == np.sign(above))
        rise = np.clip(central, -limit, limit)
        centres.append(lattice.centers[axis][i] + h[i] / 12 * rise / rho.take(sites))
    return np.array(centres)
