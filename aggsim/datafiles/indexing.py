"""Which axis of an array is x, y, z or t: by the key `axes`, by its coordinates, or by default."""

import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from aggsim.arrays import Array
from aggsim.datafiles.arrays import finite
from aggsim.datafiles.picks import Picks, at_time
from aggsim.datafiles.stored_arrays import Stored
from aggsim.errors import InputError, warn
from aggsim.mesh import Mesh

# Two readings are the same if they differ by this share of the peak, as single precision does.
SAME_READING = 1e-6

Lists = Mapping[str, Stored]  # a file's list of coordinates along each axis, by x, y, z or t


def load_indexed(path: Path, array: Stored, lists: Lists, mesh: Mesh, picks: Picks) -> Array:
    """Return an array with x last, at the time that is picked.

    `lists` holds the coordinates that the file has, as a list for each axis and perhaps t. Without
    those of space, the array must fit the grid.
    """
    array.require_numbers()
    space = "xyz"[: mesh.dimension]
    lengths = dict(zip(space, mesh.cells, strict=True)) | {n: v.size for n, v in lists.items()}
    wanted = at_time(finite("t", lists["t"].load()), picks.time) if "t" in lists else None
    if wanted is not None and wanted.sum() > 1:
        raise InputError("t holds the time that is picked more than once")
    if lengths.get("t") == 1:
        del lengths["t"]  # a single time is no axis of the array
    letters = "".join(lengths)
    fitting = [o for o in _orders(letters) if array.shape == tuple(lengths[a] for a in o)]
    told = [order for order in fitting if _follows_coordinates(order, array, lists)]
    orders = [order for order in told or fitting if _follows_key(order, picks.axes)]
    if "x" not in lists and not picks.axes and not any(_space(o) == space[::-1] for o in orders):
        orders = []  # only its shape says that it is transposed, and the grid may be at fault
    if not orders:
        raise InputError(_misfit(array, lists, lengths, picks.axes, told or fitting))
    values = array.load()

    def read_as(order: str) -> Array:
        turned = values.transpose([order.index(axis) for axis in letters[::-1]])
        return turned if wanted is None or "t" not in letters else turned[wanted.argmax()]

    rho = read_as(orders[0])
    margin = SAME_READING * np.abs(rho).max()
    if others := [order for order in orders[1:] if (np.abs(read_as(order) - rho) > margin).any()]:
        warn(
            "data-file",
            f"{path}: nothing says how its array is indexed, and it is read as "
            f"({', '.join(orders[0])}); `axes: {orders[0]}` confirms that, and "
            f"`axes: {others[0]}` is for an array indexed ({', '.join(others[0])})",
        )
    return np.ascontiguousarray(rho)


def _orders(letters: str) -> list[str]:
    """List the ways to index an array, with that of a result first. Time is first or last."""
    space = _space(letters)
    orders = dict.fromkeys([space[::-1], space, *map("".join, itertools.permutations(space))])
    if "t" not in letters:
        return list(orders)
    return [timed for order in orders for timed in (f"t{order}", f"{order}t")]


def _space(order: str) -> str:
    """Return an order of axes, such as "txy", without time."""
    return order.replace("t", "")


def _follows_key(order: str, axes: str | None) -> bool:
    """Whether an order of axes agrees with the key `axes`, which may leave out time."""
    if axes is None:
        return True
    return order == axes if "t" in order and "t" in axes else _space(order) == _space(axes)


def _follows_coordinates(order: str, array: Stored, lists: Lists) -> bool:
    """Whether each list lies along its own axis of the array, as those of an open mesh do."""
    shapes = [lists[axis].declared if axis in lists else () for axis in order]
    return array.declared == array.shape and all(
        len(shape) == len(order) and shape[index] > 1 for index, shape in enumerate(shapes)
    )


def _misfit(
    array: Stored, lists: Lists, lengths: dict[str, int], axes: str | None, fitting: list[str]
) -> str:
    """Return why an array fits neither the grid nor its coordinates, with advice."""
    letters = "".join(lengths)
    order = next((o for o in _orders(letters) if _follows_key(o, axes)), letters[::-1])
    if "x" in lists and fitting:
        return f"`axes` is {axes}, but its coordinates say that it is indexed {fitting[0]}"
    whose = "that of its coordinates" if "x" in lists else "the grid's"
    cause = f"its shape is {array.shape}, but {whose} ({', '.join(order)}) is "
    cause += str(tuple(lengths[axis] for axis in order))
    if fitting:
        return f"{cause}; if it is indexed ({', '.join(fitting[0])}), say `axes: {fitting[0]}`"
    if len(array.shape) == len(letters) + 1 and "t" not in lists:
        cause += "; `time` picks one of several times, and `columns` the columns of a table"
    elif "x" not in lists and len(array.shape) == 2:
        cause += "; `columns` picks the columns of a table"
    return cause if "x" in lists else f"{cause}; a density on another grid needs its coordinates"


def require_meshes_follow(axes: str | None, meshes: Mapping[str, Stored]) -> None:
    """Refuse a key `axes` that contradicts coordinates which are given for every value."""
    for name, coordinates in meshes.items():
        if axes and name in axes and len(coordinates.shape) == len(axes):
            varies = np.ptp(coordinates.load(), axis=axes.index(name)).any()
            if not varies:
                raise InputError(
                    f"`axes` is {axes}, but {coordinates.name} varies along another axis"
                )
