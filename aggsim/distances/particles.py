"""The particle system, equation (1.2) of the paper: ẋ_i = −Σ_{j≠i} m_j ∇W(x_i − x_j).

Particles that meet merge into one, at their centre of mass.
"""

import itertools

import numpy as np

from aggsim.arrays import Array
from aggsim.errors import InputError
from aggsim.formula.potential import PotentialFunction
from aggsim.mesh import Mesh

# Each evaluation sums over all pairs, and each merger restarts the solver, so many are slow.
MAX_PARTICLES = 200
# Particles have met when they are this fraction of the domain's length apart.
_COLLISION_DISTANCE = 1e-8
# A system that needs more evaluations than this is too stiff for the explicit solver.
_MAX_EVALUATIONS = 500_000


def move_particles(
    potential: PotentialFunction, points: Array, masses: Array, final_time: float, mesh: Mesh
) -> tuple[Array, Array]:
    """Integrate (1.2), and return the final positions [particle, axis] and masses [particle].

    Raises InputError if the particles do not solve the equation, or cannot be followed.
    """
    from scipy.integrate import solve_ivp

    if len(points) > MAX_PARTICLES:
        raise InputError(f"there are {len(points)} particles, and the limit is {MAX_PARTICLES}")
    if _has_non_lipschitz_repulsion(potential, mesh):
        raise InputError("the potential repels so sharply at 0 that a point mass spreads")
    contact, calls = _COLLISION_DISTANCE * max(mesh.lengths), itertools.count()

    def offsets(flat: Array) -> Array:
        coordinates = flat.reshape(-1, mesh.dimension).T
        return coordinates[:, :, None] - coordinates[:, None, :]

    def velocities(_: float, flat: Array) -> Array:
        if next(calls) > _MAX_EVALUATIONS:
            raise InputError("the particle system is too stiff to integrate")
        between = offsets(flat)
        forces = np.where(between.any(axis=0), potential.with_gradient(*between)[1], 0)
        return np.asarray(-(forces * masses).sum(axis=-1).T.ravel())

    def gap(_: float, flat: Array) -> float:
        distances = np.linalg.norm(offsets(flat), axis=0)
        return float(distances[np.triu_indices(len(masses), 1)].min()) - contact

    gap.terminal = True  # type: ignore[attr-defined]
    t = 0.0
    points, masses = _merge_close_particles(points, masses, 2 * contact)
    while t < final_time and len(masses) > 1:
        span, start = (t, final_time), points.ravel()
        # Both tolerances are far below the distance at which particles touch.
        path = solve_ivp(velocities, span, start, events=gap, rtol=1e-11, atol=1e-3 * contact)
        if not path.success:
            raise InputError("the particle system is too singular to integrate")
        if len(mesh.outside(path.y.T.reshape(-1, mesh.dimension))):
            raise InputError("a particle reaches a wall")
        t = float(path.t[-1])
        points, masses = _merge_close_particles(
            path.y[:, -1].reshape(points.shape), masses, 2 * contact
        )
    return points, masses


def _merge_close_particles(points: Array, masses: Array, distance: float) -> tuple[Array, Array]:
    """Replace each cluster of particles within `distance` by one at its centre of mass."""
    from scipy.sparse.csgraph import connected_components

    while True:
        near = np.linalg.norm(points[:, None] - points[None, :], axis=-1) <= distance
        count, groups = connected_components(near)
        if count == len(masses):
            return points, masses
        moments = np.array([np.bincount(groups, masses * axis) for axis in points.T])
        masses = np.asarray(np.bincount(groups, masses), float)
        points = (moments / masses).T


def _has_non_lipschitz_repulsion(potential: PotentialFunction, mesh: Mesh) -> bool:
    """Whether, in some direction, the repulsion vanishes at 0 more slowly than linearly."""
    directions = np.array(
        [d for d in itertools.product((-1, 0, 1), repeat=mesh.dimension) if any(d)]
    ).T
    near, nearer = (
        (np.array(potential.with_gradient(*(directions * step))[1]) * directions).sum(axis=0) / step
        for step in (1e-3 * mesh.resolution, 1e-5 * mesh.resolution)
    )
    # For a smooth W, force over distance is the same at both; 1.2 leaves a margin.
    return bool((nearer < -1.2 * np.abs(near)).any())
