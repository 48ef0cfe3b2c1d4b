"""The velocity of particles, from their interaction, the confinement and the drift."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.particles.pairs import PairForces
from aggsim.engine.particles.particle_mesh import ParticleMeshForces
from aggsim.formula import Formula
from aggsim.mesh import Mesh


class ParticleConfiguration(NamedTuple):
    """The particles' positions, with the velocity and the energy that their interaction gives."""

    positions: Array
    velocity: Array
    energy: float


@dataclass(frozen=True)
class ParticleFlow:
    """The right-hand side of ẋ = −∇W ∗ ρ − ∇V + u, for the particles of all species."""

    mesh: Mesh
    members: Sequence[slice]  # the particles of each species
    forces: ParticleMeshForces | PairForces | None
    confinements: Sequence[Sequence[Formula]]  # by [term, species]
    drifts: Sequence[Sequence[Sequence[Formula]]]  # by [term, axis, species]

    def at(self, positions: Array) -> ParticleConfiguration:
        """Return the interaction at some positions in the domain. This is the expensive part."""
        if not np.isfinite(positions.sum()):
            return ParticleConfiguration(positions, np.full(positions.shape, np.nan), np.nan)
        if self.forces is None:
            return ParticleConfiguration(positions, np.zeros(positions.shape), 0.0)
        return ParticleConfiguration(positions, *self.forces(positions))

    def velocity(self, configuration: ParticleConfiguration, t: float) -> Array:
        """Return the total velocity of each particle at a time."""
        if not (self.confinements or self.drifts):
            return configuration.velocity
        velocity, time = configuration.velocity.copy(), np.float64(t)
        for species, own in enumerate(self.members):
            point = configuration.positions[:, own]
            for formulas in self.confinements:
                velocity[:, own] -= formulas[species].with_gradient(*point, t=time)[1]
            for components in self.drifts:
                velocity[:, own] += [one[species](*point, t=time) for one in components]
        return velocity

    def confinement_energy(self, positions: Array, masses: Array, t: float) -> float:
        """Return the potential energy Σ m V."""
        return sum(
            float((masses[own] * formula(*positions[:, own], t=np.float64(t))).sum())
            for formulas in self.confinements
            for formula, own in zip(formulas, self.members, strict=True)
        )
