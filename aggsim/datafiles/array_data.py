"""Initial data in a binary file of NumPy or MATLAB: a density or point masses."""

from pathlib import Path

import numpy as np

from aggsim.arrays import Array
from aggsim.datafiles.arrays import ArrayFile, load_as_columns, require_finite
from aggsim.datafiles.columns import Columns
from aggsim.datafiles.indexing import load_oriented, require_consistent_axes
from aggsim.datafiles.picks import Picks
from aggsim.datafiles.stored_arrays import FileArray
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
        arrays = [one for one in file.numeric_arrays if one not in times.values()] or file.variables
        if "rho" in found or len(arrays) == 1:
            return load_oriented(path, found.get("rho") or arrays[0], times, mesh, picks)
    elif set(space) <= set(given):
        coordinates = {axis: found[axis] for axis in space} | times
        if "rho" in found:
            return _density_columns(path, found["rho"], coordinates, mesh, picks)
        if given == space or set(space) <= set(picks.columns):
            return _point_mass_columns(path, file, coordinates, picks)
    axes = ", ".join(space)
    raise InputError(
        f"{file.describe()}; name a density rho, alone or with {axes}, or give points as {axes} "
        "and optionally weight; or pick the arrays with `columns`"
    )


def _density_columns(
    path: Path, rho: FileArray, coordinates: dict[str, FileArray], mesh: Mesh, picks: Picks
) -> Columns:
    """Return the columns of a density that has coordinates, as vectors or from meshgrid."""
    rho.require_numbers()
    space = {axis: one for axis, one in coordinates.items() if axis != "t"}
    if all(one.shape == rho.shape for one in space.values()):
        require_consistent_axes(picks.axes or "", coordinates)
        return load_as_columns(coordinates | {"rho": rho}, picks)
    vectors = {axis: _as_axis_vector(axis, one) for axis, one in coordinates.items()}
    values = load_oriented(path, rho, _with_time_axis(vectors, rho), mesh, picks)
    nodes = [require_finite(axis, vectors[axis].load()) for axis in space]
    grids = np.meshgrid(*nodes[::-1], indexing="ij")[::-1]
    columns = {axis: grid.ravel() for axis, grid in zip(space, grids, strict=True)}
    return columns | {"rho": require_finite("rho", values.ravel())}


def _as_axis_vector(axis: str, coordinates: FileArray) -> FileArray:
    """Reduce an array from meshgrid to the vector of its coordinates, along the same axis."""
    if len(coordinates.shape) == 1:
        return coordinates
    values = require_finite(axis, coordinates.load())
    varies = [bool(np.ptp(values, axis=k).any()) for k in range(values.ndim)]
    if sum(varies) != 1:
        raise InputError(
            f"{coordinates.name} has the shape {coordinates.shape}, but is no mesh of the density"
        )
    line = values[tuple(slice(None if along else 1) for along in varies)]
    return FileArray(coordinates.name, line.shape, lambda: line)


def _with_time_axis(vectors: dict[str, FileArray], rho: FileArray) -> dict[str, FileArray]:
    """Add to open-grid coordinates the axis of time, first or last as the density has it."""
    if "t" not in vectors or (count := vectors["t"].size) == 1:
        return vectors
    space = [one.declared for axis, one in vectors.items() if axis != "t"]
    extent = len(space)
    is_open_grid = extent > 1 and all(len(shape) == extent for shape in space)
    if not is_open_grid or (rho.shape[0] == count) == (rho.shape[-1] == count):
        return vectors
    before, after = ((1,), ()) if rho.shape[0] == count else ((), (1,))
    extended = {k: v._replace(declared=before + v.declared + after) for k, v in vectors.items()}
    along = (count,) * len(before) + (1,) * extent + (count,) * len(after)
    return extended | {"t": vectors["t"]._replace(declared=along)}


def _point_mass_columns(
    path: Path, file: ArrayFile, coordinates: dict[str, FileArray], picks: Picks
) -> Columns:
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
    candidates = [one for one in others if one.shape == x.shape or set(space) <= {*one.shape}]
    if candidates and not picks.columns:
        name = candidates[0].name
        raise InputError(
            f"{file.describe()}; name a density rho, or pick it with `columns: {{rho: {name}}}`; "
            f"for points, say `columns: {{x: {x.name}}}`"
        )
    if others and not picks.columns:
        warn("unused-column", f"{path}: it is read as points, not using {others[0].name}")
    if picks.axes:
        raise InputError("`axes` is for a density, but this is read as points")
    return load_as_columns(arrays, picks)
