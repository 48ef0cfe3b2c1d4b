"""The relative change between two states, by which a run is judged to be steady."""

import numpy as np

from aggsim.arrays import Array
from aggsim.mesh import Mesh
from aggsim.particles import Particles

# A run is steady if, at its last rate, it would change by less than this in as long a time again.
STEADY_TOLERANCE = 1e-3
# A relative departure from the uniform state below this counts as a small perturbation.
MAX_PERTURBATION_AMPLITUDE = 1e-2
# A perturbation of a smaller relative amplitude than this may have grown from round-off.
MIN_PERTURBATION_AMPLITUDE = 1e-10
# An implicit step perturbs the state by up to this fraction of the step's own change.
IMPLICIT_STEP_NOISE = 1e-5
# The round-off in a relative amplitude, which is not counted as growth.
_AMPLITUDE_ROUND_OFF = 1e-15
# Added to a mass before dividing by it, since a species may be absent.
_TINY_MASS = 1e-300


def relative_change(before: Array, after: Array, max_norms: Array, mesh: Mesh) -> float:
    """Return the largest relative L1 change of any species between two states [species, cell…].

    The change is relative to the species' present L1 norm, so that the growth of a rare species is
    seen. A net loss is relative to its largest norm so far, in `max_norms`, or else a species that
    dies out would never be steady. The growth of a small perturbation of a uniform state is
    relative to the perturbation's amplitude, so that an instability is seen early.
    """
    magnitude = np.abs(after)
    change, norms = mesh.integrate(np.abs(after - before)), mesh.integrate(magnitude) + _TINY_MASS
    lost = np.maximum(mesh.integrate(np.abs(before) - magnitude), 0)
    relative = (change - lost) / norms + lost / np.maximum(max_norms, norms)
    first, last = _perturbation_amplitudes(before, mesh), _perturbation_amplitudes(after, mesh)
    noise = MIN_PERTURBATION_AMPLITUDE + IMPLICIT_STEP_NOISE * change / norms
    is_small = (last > noise) & (last < MAX_PERTURBATION_AMPLITUDE)
    growth = (last - first - _AMPLITUDE_ROUND_OFF)[is_small] / last[is_small]
    return float(max(relative.max(), growth.max(initial=0)))


def _perturbation_amplitudes(rho: Array, mesh: Mesh) -> Array:
    """Return each species' mean relative departure from its own mean over the domain."""
    means = mesh.average(rho).reshape(-1, *[1] * mesh.dimension)
    return np.asarray(mesh.average(np.abs(rho / (means + _TINY_MASS) - 1)))


def relative_displacement(before: Particles, after: Particles, mesh: Mesh) -> float:
    """Return the largest mean displacement of a species' particles, over the domain's length.

    The cell means do not show a point mass that moves within its cell.
    """
    distances = np.linalg.norm(
        mesh.wrap_to_minimum_image(after.positions - before.positions), axis=0
    )
    moved, masses = (np.bincount(after.species, after.masses * one) for one in (distances, 1))
    return float((moved / (masses + _TINY_MASS)).max()) / max(mesh.lengths)
