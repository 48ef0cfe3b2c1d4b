"""Norms of states by [species, cell…]. A value for each species broadcasts against the state."""

import numpy as np

from aggsim.arrays import Array
from aggsim.mesh import Mesh

# A change below this fraction of a state's scale is negligible: a state that varies by less is
# uniform, and two states that differ by less are the same.
NEGLIGIBLE_CHANGE = 1e-6


def means(mesh: Mesh, rho: Array) -> Array:
    """Return each species' mean over the domain."""
    return np.reshape(mesh.average(rho), (-1, *[1] * mesh.dimension))


def rms(mesh: Mesh, rho: Array) -> Array:
    """Return each species' root mean square over the domain."""
    return np.sqrt(means(mesh, rho**2))


def max_norms(rho: Array) -> Array:
    """Return each species' largest absolute value."""
    return np.asarray(np.abs(rho).max(axis=tuple(range(1, rho.ndim)), keepdims=True))


def relative_norm(mesh: Mesh, change: Array, scales: Array) -> float:
    """Return the root mean square over the domain and the species, each relative to its scale."""
    return float(np.sqrt(np.mean(mesh.average((change / scales) ** 2))))


def euclidean_units(mesh: Mesh, scales: Array) -> Array:
    """Return a unit for each species and cell, in which `relative_norm` is the Euclidean norm."""
    return np.asarray(scales * np.sqrt(len(scales) * mesh.total_volume / mesh.volumes))
