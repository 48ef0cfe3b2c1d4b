"""The rectangular lattice on which a file samples a density, inferred from its coordinates."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from aggsim.arrays import Array
from aggsim.errors import InputError
from aggsim.mesh import Mesh, describe_point

# The error allowed in a coordinate, as a fraction of a step, since few digits may be printed.
COORDINATE_TOLERANCE = 0.05


def arrange_on_lattice(points: Array, values: Array) -> tuple[list[Array], Array]:
    """Return the nodes along each axis, and the values as an array with x last.

    `points` is [row, axis], and must hold each node of a rectangular grid once, in any order.
    """
    nodes, indices = [], []
    for name, coordinate in zip("xyz", points.T, strict=False):
        distinct = np.unique(coordinate)
        # Coordinates that differ only by round-off are one node.
        nodes.append(distinct[np.append(True, np.diff(distinct) > 1e-12 * np.ptp(distinct))])
        indices.append(np.searchsorted(nodes[-1], coordinate, "right") - 1)
        if len(nodes[-1]) < 2:
            raise InputError(f"a density needs at least two values of {name}")
    shape = tuple(map(len, nodes[::-1]))
    if math.prod(shape) > len(values):
        raise InputError(
            f"a density needs a row for each node of its grid, but its coordinates make "
            f"{' × '.join(map(str, shape[::-1]))} nodes for {len(values)} rows"
        )
    flat = np.ravel_multi_index(indices[::-1], shape)
    del indices
    if (repeated := (np.bincount(flat) > 1)[flat]).any():
        place = describe_point(points[repeated.argmax()])
        advice = "`time` picks the rows of one time"
        raise InputError(f"the density at {place} is given twice; {advice}")
    arranged = np.empty(len(values))
    arranged[flat] = values
    return nodes, arranged.reshape(shape)


def mesh_with_centres(nodes: list[Array], mesh: Mesh) -> Mesh | None:
    """Return the mesh whose cell centres are these nodes, or None if there is none.

    It is `mesh` itself, or has equal cells. Along each axis those must fill the domain, or line up
    with the cell of `mesh` that is nearest to the first node.
    """
    axes = list(zip(nodes, mesh.centers, mesh.widths, strict=True))
    if all(len(x) == len(c) and (abs(x - c) < COORDINATE_TOLERANCE * h).all() for x, c, h in axes):
        return mesh
    sides = []
    for k, (axis, centres, widths) in enumerate(axes):
        cell = np.abs(centres - axis[0]).argmin()
        h = float(widths[cell])
        first = float(mesh.edges[k][cell]) + h * round((axis[0] - centres[cell]) / h)
        for start, stop in (mesh.domain[k], (first, first + h * len(axis))):
            indices = (axis - start) / (stop - start) * len(axis) - 0.5
            if np.abs(indices - np.arange(len(axis))).max() < COORDINATE_TOLERANCE:
                sides.append((start, stop))
                break
        else:
            return None
    return dataclasses.replace(mesh, domain=tuple(sides), cells=tuple(map(len, nodes)))


def extend_to_boundary(
    nodes: list[Array], values: Array, mesh: Mesh
) -> tuple[list[Array], Array, list[Array]]:
    """Extend sampled values over a last small gap to a wall, or around a period.

    Return the new nodes, the new values, and the two ends of the data along each axis. A small gap
    is about half a step to a wall, or less than one and a half steps around a period.
    """
    longer, extent = [], []
    for k, (axis, (low, high)) in enumerate(zip(nodes, mesh.domain, strict=True)):
        rows, steps, period = np.arange(len(axis)), np.diff(axis), high - low
        inside = low - COORDINATE_TOLERANCE * steps[0] <= axis[0] and axis[-1] <= high
        if mesh.wraps[k] and inside and 0 < period - np.ptp(axis) < 1.5 * steps.max():
            axis, rows = np.r_[axis[-1] - period, axis, axis[0] + period], np.r_[-1, rows, 0]
            extent.append(np.array([low, high]))
        else:
            if 0 < axis[0] - low < (0.5 + COORDINATE_TOLERANCE) * steps[0]:
                axis, rows = np.r_[low, axis], np.r_[0, rows]
            if 0 < high - axis[-1] < (0.5 + COORDINATE_TOLERANCE) * steps[-1]:
                axis, rows = np.r_[axis, high], np.r_[rows, -1]
            extent.append(axis[[0, -1]])
        longer.append(axis)
        values = values.take(rows, axis=mesh.dimension - 1 - k)
    return longer, values, extent


def lattice_nodes(columns: Mapping[str, Array], mesh: Mesh) -> list[Array] | None:
    """Return the nodes along each axis, if the rows could be the samples of a density.

    They must fill a grid. Any points in 1D do that, so there they must be equispaced or sorted too.
    """
    points = np.column_stack([columns[name] for name in "xyz"[: mesh.dimension]])
    try:
        nodes, _ = arrange_on_lattice(points, points[:, 0])
    except InputError:
        return None
    steps = np.diff(columns["x"])
    in_order = (steps > 0).all() or (steps < 0).all()
    return nodes if mesh.dimension > 1 or in_order or is_equispaced(nodes) else None


def is_equispaced(nodes: list[Array]) -> bool:
    """Whether the nodes along each axis are evenly spaced, up to the rounding of printing."""
    return all(np.ptp(h) < 2 * COORDINATE_TOLERANCE * h.min() for h in map(np.diff, nodes))
