"""Choosing the forces and the steps of a run of particles, and starting it."""

import numpy as np

from aggsim.config.checked import Spec
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Interaction
from aggsim.engine.particles.density import ParticleDensity
from aggsim.engine.particles.flow import ParticleFlow
from aggsim.engine.particles.pairs import PairForces, PairPotential, suits_direct_summation
from aggsim.engine.particles.particle_mesh import ParticleMeshForces
from aggsim.engine.particles.stepper import ParticleStepper
from aggsim.engine.particles.steps import Brownian, RungeKutta
from aggsim.equation.kernels.potential import PotentialEntry, slope_at_origin, value_at_origin
from aggsim.equation.roughness import Roughness
from aggsim.equation.terms.confinement import ConfinementKey
from aggsim.equation.terms.drift import DriftKey
from aggsim.equation.terms.interaction import InteractionKey
from aggsim.errors import RunError
from aggsim.mesh import Mesh
from aggsim.particles import Particles
from aggsim.problem.assembly import build_model
from aggsim.problem.particles.seeding import sample_agents, seed_particles
from aggsim.storage.reader import Restart

# The error allowed in a step, relative to the distance moved, times the cells along an axis. The
# error in time then falls like h^(3/2), and stays below that of the particle-mesh forces.
STEP_TOLERANCE = 0.1
# The same for point masses with directly summed forces, where the steps cause the only error.
DIRECT_STEP_TOLERANCE = 0.003


def start_particles(spec: Spec, mesh: Mesh, restart: Restart | None) -> ParticleStepper:
    """Return the stepper of an experiment with particles or agents, at its start or a `restart`."""
    model, initial, spec, keys = build_model(spec, mesh)
    interactions = [key for key in keys if isinstance(key, InteractionKey)]
    potentials = {entry: own for key in interactions for entry, own in key.potentials.items()}
    agents, count = spec.keys.agents, len(spec.species)
    with np.errstate(all="ignore"):
        repels = any(_is_repulsive_nearby(entry, mesh) for entry in potentials)
        if restart and restart.particles:
            particles = restart.particles
        elif agents:
            particles = sample_agents(spec, mesh, initial, agents.count, agents.seed)
        else:
            particles = seed_particles(spec, mesh, initial, repels)
        _warn_of_stuck_points(spec, particles, list(potentials), model)
        flow = ParticleFlow(
            mesh,
            particles.members(count),
            _choose_force_method(model, particles, potentials),
            [key.formulas[0] for key in keys if isinstance(key, ConfinementKey)],
            [key.formulas for key in keys if isinstance(key, DriftKey)],
        )
    narrow = [entry.key for entry, roughness in potentials.items() if roughness.narrow]
    if narrow and agents and isinstance(flow.forces, ParticleMeshForces):
        # Agents have no error estimate that would show what the cells smooth away.
        cause = "it changes within one cell, and these agents feel only its mean over a cell"
        spec.warn("narrow", narrow[0], f"{cause}; use more cells")
    method: Brownian | RungeKutta
    if agents and model.diffusions:
        method = Brownian(flow, model.linear_diffusivities.tolist(), agents.seed)
    else:
        is_exact = (particles.sites < 0).all() and not isinstance(flow.forces, ParticleMeshForces)
        tolerance = DIRECT_STEP_TOLERANCE if is_exact else STEP_TOLERANCE
        method = RungeKutta(flow, tolerance / max(mesh.cells))
    t, memory = (restart.t, restart.diagnostics) if restart else (0.0, None)
    density = ParticleDensity(particles, mesh, count, repels)
    exact = None if agents or t > 0 else initial
    try:
        return ParticleStepper(model, flow, method, density, particles, t, memory, exact)
    except RunError as error:
        raise spec.error((), str(error)) from None


def _is_repulsive_nearby(entry: PotentialEntry, mesh: Mesh) -> bool:
    """Whether W repels in some direction along an axis, a cell away."""
    offsets = np.diag([widths.min() for widths in mesh.widths])
    return bool((np.diagonal(entry.potential.with_gradient(*offsets)[1]) < 0).any())


def _choose_force_method(
    model: Model, particles: Particles, potentials: dict[PotentialEntry, Roughness]
) -> ParticleMeshForces | PairForces | None:
    """Return direct summation where that is cheap and valid, and else the particle-mesh method."""
    if not (interactions := model.in_role(Interaction)):
        return None
    count, mesh, h = len(model.species), model.mesh, model.mesh.resolution
    if suits_direct_summation(particles):
        slopes = {
            entry: slope_at_origin(entry.potential, h, mesh.dimension) for entry in potentials
        }
        # A jump of W has no slope to sum. And noise brings two agents arbitrarily near, where an
        # unbounded force would throw them across the domain.
        jumps = any(own.jump is not None for own in potentials.values())
        if not (jumps or (model.diffusions and np.isinf(list(slopes.values())).any())):
            smallest_cell = [float(widths.min()) for widths in mesh.widths]
            exact = [
                PairPotential(w, pairs, value_at_origin(w, smallest_cell), slope > 0)
                for (_, w, pairs), slope in slopes.items()
            ]
            return PairForces(exact, particles, count, mesh)
    return ParticleMeshForces(interactions[0].smooth_kernels(), particles, count, mesh)


def _warn_of_stuck_points(
    spec: Spec, particles: Particles, potentials: list[PotentialEntry], model: Model
) -> None:
    """Warn if a point mass should spread under its own repulsion, which one particle cannot."""
    members, noisy = particles.members(len(spec.species)), {t.species for t in model.diffusions}
    h, dimension = model.mesh.resolution, model.mesh.dimension
    for key, potential, pairs in potentials:
        for species in {target for target, source in pairs if target == source} - noisy:
            own = members[species]
            points = particles.positions[:, own][:, particles.sites[own] < 0]
            if not points.size or slope_at_origin(potential, h, dimension) >= 0:
                continue
            # An agent is meant to be one point, but those in one place would never separate.
            if not spec.keys.agents or np.unique(points, axis=1).size < points.size:
                cause = "a point mass should spread under this repulsion, but stays whole"
                spec.warn("stuck-dirac", key, f"{cause}; start from a small `ball` in its place")
                return
