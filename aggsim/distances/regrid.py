"""Moving a density to another grid without losing mass or turning negative."""

import numpy as np

from aggsim.grid import Array, Grid, snap_to_faces


def regrid(rho: Array, source: Grid, target: Grid) -> Array:
    """Return the averages over the target's cells of a minmod-limited linear reconstruction.

    What lies outside `target` is dropped. Axes before those of the grid, such as the species, stay
    as they are.
    """
    pairs = zip(source.edges[::-1], target.edges[::-1], strict=True)
    for axis, (old, new) in enumerate(pairs, start=-source.dimension):
        if not np.array_equal(old, new):
            rho = np.moveaxis(_along_last_axis(np.moveaxis(rho, axis, -1), old, new), -1, axis)
    return np.ascontiguousarray(rho)


def integrate_samples(values: Array, nodes: list[Array], edges: list[Array]) -> Array:
    """Return the cell masses of a density that is multilinear between nodes, and 0 beyond them.

    `nodes` and the cells' `edges` are listed x first; `values` has x last.
    """
    for axis, (old, new) in enumerate(zip(nodes[::-1], edges[::-1], strict=True)):
        cuts = np.union1d(new, old[(new[0] < old) & (old < new[-1])])
        middles = (cuts[:-1] + cuts[1:]) / 2
        left = (np.searchsorted(old, middles) - 1).clip(0, len(old) - 2)
        share = ((middles - old[left]) / np.diff(old)[left]).clip(0, 1)
        lengths = np.diff(cuts) * ((old[0] < middles) & (middles < old[-1]))
        rows = np.moveaxis(values, axis, -1)
        pieces = (rows[..., left] * (1 - share) + rows[..., left + 1] * share) * lengths
        masses = np.add.reduceat(pieces, np.searchsorted(cuts, new[:-1]), axis=-1)
        values = np.moveaxis(masses, -1, axis)
    return np.ascontiguousarray(values)


def _along_last_axis(rho: Array, old: Array, new: Array) -> Array:
    """Return the cell averages between the `new` edges, given those between the `old` ones."""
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


def regrid_smoothly(rho: Array, source: Grid, target: Grid) -> Array:
    """Return a smooth density's averages on another grid of the same domain, to sixth order.

    Nothing is limited, so tails may turn slightly negative.
    """
    pairs = zip(source.cells[::-1], target.cells[::-1], strict=True)
    for axis, (old, new) in enumerate(pairs, start=-source.dimension):
        rows = np.moveaxis(rho, axis, -1)
        below = np.concatenate([np.zeros_like(rows[..., :1]), rows.cumsum(axis=-1)], axis=-1)
        faces, count = np.arange(new + 1) * old / new, min(8, old + 1)
        first = (faces.astype(np.intp) - count // 2 + 1).clip(0, old + 1 - count)
        # Lagrange's polynomial through the mass below the nearest faces.
        nodes, moved = np.arange(count), np.zeros((*rows.shape[:-1], new + 1))
        for node in nodes:
            others = np.delete(nodes, node)[:, None]
            moved += below[..., first + node] * ((faces - first - others) / (node - others)).prod(0)
        rho = np.moveaxis(np.diff(moved) * (new / old), -1, axis)
    return rho
