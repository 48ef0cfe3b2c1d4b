"""Conservative remapping: the cell means of a function between new edges, given its old values."""

import numpy as np

from aggsim.arrays import Array

# A point this near a face, in cell widths, is on it, so that round-off does not pick its cell.
ON_FACE = 1e-9


def snap_to_faces(positions: Array) -> Array:
    """Return positions in cell widths, with those within `ON_FACE` of a face moved onto it."""
    return np.where(np.abs(positions - positions.round()) < ON_FACE, positions.round(), positions)


def remap(rho: Array, old: Array, new: Array) -> Array:
    """Return the means of a minmod-limited linear reconstruction, along the last axis."""
    width = (old[-1] - old[0]) / (len(old) - 1)
    steps = np.diff(rho, prepend=rho[..., :1], append=rho[..., -1:])
    left, right = steps[..., :-1], steps[..., 1:]
    slope = np.clip(0, np.minimum(left, right), np.maximum(left, right))  # minmod

    # In units of old cells. Snapping keeps round-off from moving slivers of a point mass.
    faces = snap_to_faces((new - old[0]) / width)
    inner = np.arange(len(old))
    cuts = np.union1d(faces, inner[(faces[0] < inner) & (inner < faces[-1])])
    middles = (cuts[:-1] + cuts[1:]) / 2
    cell = np.floor(middles).astype(np.intp).clip(0, len(old) - 2)
    lengths = np.diff(cuts) * ((middles > 0) & (middles < len(old) - 1))
    pieces = (rho[..., cell] + slope[..., cell] * (middles - cell - 0.5).clip(-0.5, 0.5)) * lengths
    masses: Array = np.add.reduceat(pieces, np.searchsorted(cuts, faces[:-1]), axis=-1)
    return np.asarray(masses * (width * (len(new) - 1) / (new[-1] - new[0])))


def remap_sixth_order(rho: Array, old: Array, new: Array) -> Array:
    """Return the means of a reconstruction of sixth order, along the last axis.

    It interpolates the cumulative mass, by Lagrange's polynomial through the nearest faces.
    """
    given, wanted = len(old) - 1, len(new) - 1
    below = np.concatenate([np.zeros_like(rho[..., :1]), rho.cumsum(axis=-1)], axis=-1)
    faces, count = np.arange(wanted + 1) * given / wanted, min(8, given + 1)
    first = (faces.astype(np.intp) - count // 2 + 1).clip(0, given + 1 - count)
    nodes, moved = np.arange(count), np.zeros((*rho.shape[:-1], wanted + 1))
    for node in nodes:
        others = np.delete(nodes, node)[:, None]
        moved += below[..., first + node] * ((faces - first - others) / (node - others)).prod(0)
    return np.diff(moved) * (wanted / given)


def integrate_samples(values: Array, nodes: list[Array], edges: list[Array]) -> Array:
    """Return the cell masses of a density that is multilinear between nodes, and 0 beyond them.

    `nodes` and the cells' `edges` are listed x first; `values` has x last.
    """
    for axis, (old, new) in enumerate(zip(nodes[::-1], edges[::-1], strict=True)):
        cuts = np.union1d(new, old[(new[0] < old) & (old < new[-1])])
        middles = (cuts[:-1] + cuts[1:]) / 2
        left = (np.searchsorted(old, middles) - 1).clip(0, len(old) - 2)
        fraction = ((middles - old[left]) / np.diff(old)[left]).clip(0, 1)
        lengths = np.diff(cuts) * ((old[0] < middles) & (middles < old[-1]))
        rows = np.moveaxis(values, axis, -1)
        pieces = (rows[..., left] * (1 - fraction) + rows[..., left + 1] * fraction) * lengths
        masses = np.add.reduceat(pieces, np.searchsorted(cuts, new[:-1]), axis=-1)
        values = np.moveaxis(masses, -1, axis)
    return np.ascontiguousarray(values)
