"""Initial data in a binary file of NumPy or MATLAB: which of its arrays mean what."""

from pathlib import Path

import numpy as np

from aggsim.arrays import Array
from aggsim.datafiles.arrays import ArrayFile, as_columns, finite
from aggsim.datafiles.columns import Columns
from aggsim.datafiles.indexing import load_indexed, require_meshes_follow
from aggsim.datafiles.picks import Picks
from aggsim.datafiles.stored_arrays import Stored
from aggsim.errors import InputError, warn
from aggsim.mesh import Mesh


def open_arrays(path: Path, picks: Picks) -> ArrayFile:
    """List the arrays of a file of initial data."""
    return ArrayFile(path, picks, ["rho", "x"])


def read_array_data(path: Path, file: ArrayFile, mesh: Mesh, picks: Picks) -> Columns | Array:
    """Read initial data from a binary file of arrays.

    It is `Columns` if the file has coordinates, and else an array of the grid's cell means.
    """
    space = list("xyz"[: mesh.dimension])
    found = file.find(["rho", *"xyz"])
    # In a workspace, lone numbers with these names are parameters or the variables of a loop.
    if any(one.size > 1 for name, one in found.items() if name != "t"):
        found = {n: one for n, one in found.items() if one.size > 1 or n in ("t", *picks.columns)}
    times = {"t": found["t"]} if "t" in found else {}
    given = [axis for axis in "xyz" if axis in found]
    if not given:
        arrays = [one for one in file.large if one not in times.values()] or file.variables
        if "rho" in found or len(arrays) == 1:
            return load_indexed(path, found.get("rho") or arrays[0], times, mesh, picks)
    elif set(space) <= set(given):
        coordinates = {axis: found[axis] for axis in space} | times
        if "rho" in found:
            return _density(path, found["rho"], coordinates, mesh, picks)
        if given == space or set(space) <= set(picks.columns):
            return _points(path, file, coordinates, picks)
    axes = ", ".join(space)
    raise InputError(
        f"{file.describe()}; name a density rho, alone or with {axes}, or give points as {axes} "
        "and optionally weight; or pick the arrays with `columns`"
    )


def _density(
    path: Path, rho: Stored, coordinates: dict[str, Stored], mesh: Mesh, picks: Picks
) -> Columns:
    """Return the columns of a density that comes with its coordinates, as lists or as meshes."""
    rho.require_numbers()
    space = {axis: one for axis, one in coordinates.items() if axis != "t"}
    if all(one.shape == rho.shape for one in space.values()):
        require_meshes_follow(picks.axes, coordinates)
        return as_columns(coordinates | {"rho": rho}, picks)
    lists = {axis: _as_list(axis, one) for axis, one in coordinates.items()}
    values = load_indexed(path, rho, _with_directions(lists, rho), mesh, picks)
    nodes = [finite(axis, lists[axis].load()) for axis in space]
    meshes = np.meshgrid(*nodes[::-1], indexing="ij")[::-1]
    columns = {axis: coordinates.ravel() for axis, coordinates in zip(space, meshes, strict=True)}
    return columns | {"rho": finite("rho", values.ravel())}


def _as_list(axis: str, coordinates: Stored) -> Stored:
    """Reduce a mesh to its list of coordinates, which keeps the direction that the mesh has."""
    if len(coordinates.shape) == 1:
        return coordinates
    values = finite(axis, coordinates.load())
    varies = [bool(np.ptp(values, axis=k).any()) for k in range(values.ndim)]
    if sum(varies) != 1:
        raise InputError(
            f"{coordinates.name} has the shape {coordinates.shape}, but is no mesh of the density"
        )
    line = values[tuple(slice(None if along else 1) for along in varies)]
    return Stored(coordinates.name, line.shape, lambda: line)


def _with_directions(lists: dict[str, Stored], rho: Stored) -> dict[str, Stored]:
    """Give meshes of space the axis of time that the density has before or after theirs."""
    if "t" not in lists or (count := lists["t"].size) == 1:
        return lists
    space = [one.declared for axis, one in lists.items() if axis != "t"]
    extent = len(space)
    is_open_mesh = extent > 1 and all(len(shape) == extent for shape in space)
    if not is_open_mesh or (rho.shape[0] == count) == (rho.shape[-1] == count):
        return lists
    before, after = ((1,), ()) if rho.shape[0] == count else ((), (1,))
    turned = {axis: v._replace(declared=before + v.declared + after) for axis, v in lists.items()}
    along = (count,) * len(before) + (1,) * extent + (count,) * len(after)
    return turned | {"t": lists["t"]._replace(declared=along)}


def _points(path: Path, file: ArrayFile, coordinates: dict[str, Stored], picks: Picks) -> Columns:
    """Return the columns of point masses, unless another array may be meant as their density."""
    x, arrays = coordinates["x"], dict(coordinates)
    if weight := file.find(["weight"]).get("weight"):
        if weight.size == 1 < x.size and "weight" not in picks.columns:
            warn("unused-column", f"{path}: not using {weight.name}, which is a single number")
        else:
            arrays["weight"] = weight
    # An array with a value for each point, or for each node of their grid, may be their density.
    space = [one.size for axis, one in coordinates.items() if axis != "t"]
    used = [one.name for one in arrays.values()]
    others = [one for one in file.variables if one.name not in used and one.size > 1]
    doubtful = [one for one in others if one.shape == x.shape or set(space) <= {*one.shape}]
    if doubtful and not picks.columns:
        name = doubtful[0].name
        raise InputError(
            f"{file.describe()}; name a density rho, or pick it with `columns: {{rho: {name}}}`; "
            f"for points, say `columns: {{x: {x.name}}}`"
        )
    if others and not picks.columns:
        warn("unused-column", f"{path}: it is read as points, not using {others[0].name}")
    if picks.axes:
        raise InputError("`axes` is for a density, but this is read as points")
    return as_columns(arrays, picks)
