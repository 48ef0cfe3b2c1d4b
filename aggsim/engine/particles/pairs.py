"""The forces between few particles, by direct summation as in the paper's equation (1.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, Indices
from aggsim.engine.convolution.kernel import Pair
from aggsim.engine.particles.space import confine_to_domain, lengths
from aggsim.formula.potential import PotentialFunction
from aggsim.mesh import Mesh
from aggsim.particles import Particles

# Up to this many point masses or agents, forces are summed over all pairs: a few ms each time.
MAX_DIRECT_PARTICLES = 500


def suits_direct_summation(particles: Particles) -> bool:
    """Whether the particles are all point masses or agents, and few enough to sum over pairs."""
    return len(particles.masses) <= MAX_DIRECT_PARTICLES and bool((particles.sites < 0).all())


class PairPotential(NamedTuple):
    """A potential W, with the pairs (target species, source species) that use it."""

    potential: PotentialFunction
    pairs: Sequence[Pair]
    at_origin: float  # W(0), or its mean over a cell if that is infinite
    is_sticky: bool  # whether its attraction does not vanish at 0, so that particles merge


class PairForces:
    """The velocity −Σ m_j ∇W(x_i − x_j) of point masses. Those in one place exert no force."""

    def __init__(
        self, potentials: Sequence[PairPotential], particles: Particles, count: int, mesh: Mesh
    ) -> None:
        """List the pairs of particles that each potential joins, among `count` species."""
        self._mesh, self._masses, self._species = mesh, particles.masses, particles.species
        masses, species = particles.masses, particles.species
        first, second = np.triu_indices(len(masses), 1)
        self._pairs, self._self_energy = [], 0.0
        for one in potentials:
            couples = np.zeros((count, count))
            couples[*zip(*one.pairs, strict=True)] = 1
            # The mass by which the first of two particles is moved, and that for the second.
            on_first = couples[species[first], species[second]] * masses[second]
            on_second = couples[species[second], species[first]] * masses[first]
            acts = on_first + on_second > 0
            self._pairs.append((one, first[acts], second[acts], on_first[acts], on_second[acts]))
            self_pairs = float((couples[species, species] * masses**2).sum())
            self._self_energy += one.at_origin * self_pairs

    def __call__(self, positions: Array) -> tuple[Array, float]:
        """Return the velocity of each particle, and the interaction energy (2.1)."""
        mesh, masses = self._mesh, self._masses
        velocity, energy = np.zeros(positions.shape), self._self_energy
        for one, first, second, on_first, on_second in self._pairs:
            offsets = mesh.wrap_to_minimum_image(
                positions.take(first, axis=1) - positions.take(second, axis=1)
            )
            values, gradient = one.potential.with_gradient(*offsets)
            apart = offsets.any(axis=0)
            if one.is_sticky:
                # If W(0) is −∞, no pair may lie below its cell mean, or merging would cost energy.
                is_near = lengths(offsets) < mesh.resolution
                values = np.where(is_near, np.maximum(values, one.at_origin), values)
            weights = on_first * masses[first] + on_second * masses[second]
            energy += float((np.where(apart, values, one.at_origin) * weights).sum())
            for axis, slope in enumerate(gradient):
                acts = apart
                if mesh.wraps[axis]:
                    # Half a period away, a particle pulls as much one way as the other.
                    acts = apart & (2 * np.abs(offsets[axis]) != mesh.lengths[axis])
                slope = np.where(acts, slope, 0)
                velocity[axis] += np.bincount(second, slope * on_second, len(masses))
                velocity[axis] -= np.bincount(first, slope * on_first, len(masses))
        # Merged particles get one velocity, which round-off in their sums would not give them.
        return velocity.take(self._cluster_labels(positions), axis=1), energy / 2

    def _cluster_labels(self, positions: Array) -> Indices:
        """Return for each particle the first one of its species that is in the same place."""
        keys = np.vstack([positions, self._species])
        order = np.lexsort(keys)
        is_new = np.append(True, np.diff(keys[:, order]).any(axis=0))
        labels = np.empty_like(order)
        labels[order] = order[is_new][is_new.cumsum() - 1]
        return labels

    def merged(self, positions: Array, time: float) -> Array:
        """Return the positions after merging the particles that would collide within a time.

        Each group goes to its centre of mass, which their mutual attraction conserves.
        The array that was given is returned if nothing merges.
        """
        mesh, labels = self._mesh, self._cluster_labels(positions)
        masses = np.bincount(labels, self._masses, len(labels))
        moved = positions
        for one, first, second, _, _ in self._pairs:
            if not one.is_sticky:
                continue
            is_pair = (masses[first] > 0) & (masses[second] > 0)
            is_pair &= self._species[first] == self._species[second]
            first, second = first[is_pair], second[is_pair]
            offsets = mesh.wrap_to_minimum_image(positions[:, first] - positions[:, second])
            pull = (np.array(one.potential.with_gradient(*offsets)[1]) * offsets).sum(axis=0)
            collides = pull * (masses[first] + masses[second]) * time >= lengths(offsets) ** 2
            for i, j in zip(first[collides], second[collides], strict=True):
                i, j = labels[i], labels[j]
                if i != j:
                    moved = moved.copy()
                    masses[i] += masses[j]
                    shift = mesh.wrap_to_minimum_image(moved[:, [j]] - moved[:, [i]]) * (
                        masses[j] / masses[i]
                    )
                    labels[labels == j] = i
                    moved[:, labels == i] = confine_to_domain(moved[:, [i]] + shift, mesh)
        return moved
