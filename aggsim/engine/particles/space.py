"""Positions in a domain whose sides are walls or periodic."""

import numpy as np

from aggsim.arrays import Array
from aggsim.mesh import Mesh


def lengths(vectors: Array) -> Array:
    """Return the Euclidean norms of vectors by [axis, vector]."""
    if len(vectors) == 1:
        return np.asarray(np.abs(vectors[0]))
    return np.asarray(np.sqrt(np.einsum("kp,kp->p", vectors, vectors)))


def confine_to_domain(positions: Array, mesh: Mesh) -> Array:
    """Clip positions at the walls, and wrap them around periodic axes, in place.

    One that is in the domain keeps its bits.
    """
    for row, (low, high), wraps in zip(positions, mesh.domain, mesh.wraps, strict=True):
        if wraps:
            outside = (row < low) | (row > high)
            row[outside] = low + (row[outside] - low) % (high - low)
        np.clip(row, low, high, out=row)
    return positions


def reflected(positions: Array, mesh: Mesh) -> tuple[Array, Array]:
    """Return positions reflected into the domain, and −1 where that reverses an axis, else 1."""
    inside, signs = positions.copy(), np.ones(positions.shape)
    for row, sign, (low, high), wraps in zip(inside, signs, mesh.domain, mesh.wraps, strict=True):
        if not wraps:
            outside = np.flatnonzero((row < low) | (row > high))
            bounces, rest = np.divmod(row[outside] - low, high - low)
            sign[outside] = 1 - 2 * (bounces % 2)
            row[outside] = np.where(bounces % 2, high - rest, low + rest)
    return confine_to_domain(inside, mesh), signs
