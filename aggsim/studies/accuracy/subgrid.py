"""The error of structures that are thinner than a cell, which no comparison of meshes shows.

The particle-mesh method smooths W over about a cell. If W repels more sharply than that, particles
collapse into a layer or a point where the true solution has a width, and they do so on each mesh
alike. Where such mass lies within a cell's width is unknown, and that counts as an error.
"""

import numpy as np

from aggsim.arrays import Array, Mask
from aggsim.config.checked import Spec
from aggsim.engine.particles.assignment import cloud_assignment
from aggsim.engine.particles.pairs import suits_direct_summation
from aggsim.engine.particles.space import confine_to_domain
from aggsim.equation.kernels.potential import reload_potentials
from aggsim.formula.potential import PotentialFunction
from aggsim.mesh import Mesh
from aggsim.particles import Particles
from aggsim.studies.accuracy.lengths import max_cell_width

# Cells twice as wide lower the density of a thin layer by the factor 2, and that of a resolved
# structure hardly at all. This factor is that of a layer whose standard deviation is half a cell.
THIN_DENSITY_RATIO = 1.6
# The mesh misses a repulsion that is so many times stiffer within a cell than at a cell's distance.
MISSED_STIFFNESS_RATIO = 2
# The standard deviation of the true structure, in cells, that the mesh may collapse.
HIDDEN_WIDTH = 0.3


def unresolved_particles(spec: Spec, particles: Particles, mesh: Mesh) -> Mask:
    """Mark the particles in structures thinner than a cell, if the mesh misses their repulsion."""
    found = np.zeros(len(particles.masses), bool)
    if suits_direct_summation(particles):
        return found
    entries = [one for one in reload_potentials(spec, mesh) if _repels_within(one.potential, mesh)]
    members = particles.members(len(spec.species))
    for species in {target for entry in entries for target, _ in entry.pairs}:
        own = members[species]
        fine, coarse = (
            _densities_at(particles.positions[:, own], particles.masses[own], cells)
            for cells in (mesh, mesh.refined(0.5))
        )
        found[own] = fine > THIN_DENSITY_RATIO * coarse
    return found


@np.errstate(all="ignore")
def _repels_within(potential: PotentialFunction, mesh: Mesh) -> bool:
    """Whether the stiffness −W′(r)/r of a repulsion grows much within a cell, along any axis."""
    for axis, widths in enumerate(mesh.widths):
        r = widths.max() * np.geomspace(1e-3, 1, 31)
        values = potential(*(r * (other == axis) for other in range(mesh.dimension)))
        # Differences catch a jump of W too. The second term takes off their round-off.
        stiffness = (-np.diff(values) - 1e-14 * np.abs(values[1:])) / np.diff(r**2 / 2)
        if stiffness.max() > MISSED_STIFFNESS_RATIO * max(stiffness[-1], 0):
            return True
    return False


def _densities_at(positions: Array, masses: Array, mesh: Mesh) -> Array:
    """Return the density at each particle, as the particle-mesh method sees it on a mesh."""
    clouds = cloud_assignment(positions, mesh)
    return np.asarray(clouds.interpolate([clouds.deposit(masses) / mesh.volumes])[0])


def hidden_width(mesh: Mesh) -> float:
    """Return the standard deviation that a structure may have, although the mesh collapses it."""
    return HIDDEN_WIDTH * max_cell_width(mesh)


def widened(particles: Particles, which: Mask, mesh: Mesh) -> Particles:
    """Return the particles with some split into 2d, which have the hidden width along each axis."""
    d, counts = mesh.dimension, np.where(which, 2 * mesh.dimension, 1)
    shifts = hidden_width(mesh) * d**0.5 * np.hstack([np.eye(d), -np.eye(d)])
    positions = particles.positions.repeat(counts, axis=1)
    positions[:, which.repeat(counts)] += np.tile(shifts, which.sum())
    return particles._replace(
        positions=confine_to_domain(positions, mesh),
        masses=(particles.masses / counts).repeat(counts),
        species=particles.species.repeat(counts),
        sites=particles.sites.repeat(counts),
    )
