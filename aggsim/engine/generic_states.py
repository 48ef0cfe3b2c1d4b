"""Fixed smooth states without any symmetry, at which no identity of the rate holds by chance."""

import numpy as np

from aggsim.arrays import Array
from aggsim.mesh import Mesh


def smooth_perturbations(mesh: Mesh, species: int, count: int, seed: int = 0) -> Array:
    """Return `count` fixed sums of long Fourier modes within ±1, by [sum, species, cell…]."""
    # The legacy generator's stream is frozen, so a seed means the same in every NumPy.
    sums = np.random.RandomState(seed).standard_normal((count, species, *[7] * mesh.dimension))
    for centers, (low, high) in zip(mesh.centers[::-1], mesh.domain[::-1], strict=True):
        angles = np.outer(np.arange(4), 2 * np.pi * (centers - low) / (high - low))
        sums = np.tensordot(sums, np.concatenate([np.cos(angles), np.sin(angles[1:])]), (2, 0))
    return np.asarray(sums / np.abs(sums).max(axis=tuple(range(2, sums.ndim)), keepdims=True))


def generic_states(mesh: Mesh, ceilings: Array, count: int) -> Array:
    """Return `count` fixed, smooth, positive states, with each species a little below a ceiling."""
    return ceilings * (0.7 + 0.25 * smooth_perturbations(mesh, len(ceilings), count))
