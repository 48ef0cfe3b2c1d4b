"""The order of an array's axes x, y, z and t: from the key `axes`, its coordinates, or default."""

import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from aggsim.arrays import Array
from aggsim.datafiles.arrays import require_finite
from aggsim.datafiles.picks import Picks, time_mask
from aggsim.datafiles.stored_arrays import FileArray
from aggsim.errors import InputError, warn
from aggsim.mesh import Mesh

# Two axis orders give the same density if they differ by at most this fraction of its peak.
TRANSPOSE_TOLERANCE = 1e-6

# A file's coordinates along each axis, by x, y, z or t.
Coordinates = Mapping[str, FileArray]


def load_oriented(
    path: Path, array: FileArray, vectors: Coordinates, mesh: Mesh, picks: Picks
) -> Array:
    """Return an array with x last, at the time that is picked.

    `vectors` holds the coordinates that the file has, for each axis and perhaps t. Without
    those of space, the array must fit the grid.
    """
    array.require_numbers()
    space = "xyz"[: mesh.dimension]
    lengths = dict(zip(space, mesh.cells, strict=True)) | {n: v.size for n, v in vectors.items()}
    times = vectors.get("t")
    wanted = time_mask(require_finite("t", times.load()), picks.time) if times else None
    if wanted is not None and wanted.sum() > 1:
        raise InputError("t holds the time that is picked more than once")
    if lengths.get("t") == 1:
        del lengths["t"]  # a single time is no axis of the array
    letters = "".join(lengths)
    fitting = [o for o in _axis_orders(letters) if array.shape == tuple(lengths[a] for a in o)]
    implied = [order for order in fitting if _agrees_with_coordinates(order, array, vectors)]
    orders = [order for order in implied or fitting if _agrees_with_axes_key(order, picks.axes)]
    if "x" not in vectors and not picks.axes and space[::-1] not in map(_without_time_axis, orders):
        orders = []  # only its shape says that it is transposed, and the grid may be at fault
    if not orders:
        raise InputError(
            _describe_shape_mismatch(array, vectors, lengths, picks.axes, implied or fitting)
        )
    values = array.load()

    def read_as(order: str) -> Array:
        transposed = values.transpose([order.index(axis) for axis in letters[::-1]])
        return transposed if wanted is None or "t" not in letters else transposed[wanted.argmax()]

    rho = read_as(orders[0])
    margin = TRANSPOSE_TOLERANCE * np.abs(rho).max()
    if others := [order for order in orders[1:] if (np.abs(read_as(order) - rho) > margin).any()]:
        warn(
            "data-file",
            f"{path}: nothing says how its array is indexed, and it is read as "
            f"({', '.join(orders[0])}); `axes: {orders[0]}` confirms that, and "
            f"`axes: {others[0]}` is for an array indexed ({', '.join(others[0])})",
        )
    return np.ascontiguousarray(rho)


def _axis_orders(letters: str) -> list[str]:
    """List the ways to index an array, with that of a result first. Time is first or last."""
    space = _without_time_axis(letters)
    orders = dict.fromkeys([space[::-1], space, *map("".join, itertools.permutations(space))])
    if "t" not in letters:
        return list(orders)
    return [timed for order in orders for timed in (f"t{order}", f"{order}t")]


def _without_time_axis(order: str) -> str:
    """Return an order of axes, such as "txy", without time."""
    return order.replace("t", "")


def _agrees_with_axes_key(order: str, axes: str | None) -> bool:
    """Whether an order of axes agrees with the key `axes`, which may leave out time."""
    if axes is None:
        return True
    return (
        order == axes
        if "t" in order and "t" in axes
        else _without_time_axis(order) == _without_time_axis(axes)
    )


def _agrees_with_coordinates(order: str, array: FileArray, vectors: Coordinates) -> bool:
    """Whether each vector lies along its own axis of the array, as those of `np.ogrid` do."""
    shapes = [vectors[axis].declared if axis in vectors else () for axis in order]
    return array.declared == array.shape and all(
        len(shape) == len(order) and shape[index] > 1 for index, shape in enumerate(shapes)
    )


def _describe_shape_mismatch(
    array: FileArray, given: Coordinates, lengths: dict[str, int], axes: str | None, fits: list[str]
) -> str:
    """Return why an array fits neither the grid nor its coordinates, with advice."""
    letters = "".join(lengths)
    order = next(
        (o for o in _axis_orders(letters) if _agrees_with_axes_key(o, axes)), letters[::-1]
    )
    if "x" in given and fits:
        return f"`axes` is {axes}, but its coordinates say that it is indexed {fits[0]}"
    whose = "that of its coordinates" if "x" in given else "the grid's"
    cause = f"its shape is {array.shape}, but {whose} ({', '.join(order)}) is "
    cause += str(tuple(lengths[axis] for axis in order))
    if fits:
        return f"{cause}; if it is indexed ({', '.join(fits[0])}), say `axes: {fits[0]}`"
    if len(array.shape) == len(letters) + 1 and "t" not in given:
        cause += "; `time` picks one of several times, and `columns` the columns of a table"
    elif "x" not in given and len(array.shape) == 2:
        cause += "; `columns` picks the columns of a table"
    return cause if "x" in given else f"{cause}; a density on another grid needs its coordinates"


def require_consistent_axes(axes: str, grids: Coordinates) -> None:
    """Raise InputError if the key `axes` contradicts coordinates that come from meshgrid."""
    for name, coordinates in grids.items():
        is_full = name in axes and len(coordinates.shape) == len(axes)
        if is_full and not np.ptp(coordinates.load(), axis=axes.index(name)).any():
            raise InputError(f"`axes` is {axes}, but {coordinates.name} varies along another axis")
