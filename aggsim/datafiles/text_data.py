"""Initial data in a text file: whether it is a matrix, point masses or a density."""

import re
from pathlib import Path

import numpy as np

from aggsim.arrays import Array
from aggsim.datafiles import lattice
from aggsim.datafiles.columns import Columns, TextTable
from aggsim.datafiles.header import canonical_name
from aggsim.datafiles.indexing import load_oriented
from aggsim.datafiles.picks import UNIT_SUFFIX_PATTERN, Picks, join_abridged
from aggsim.datafiles.rows import Lines
from aggsim.datafiles.stored_arrays import FileArray
from aggsim.errors import InputError, warn
from aggsim.mesh import Mesh

# The extensions of the files that are read as text.
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
# Points have at most x, y, z and a weight, so a wider table without a header is a matrix.
_MAX_POINT_COLUMNS = 4
# Fewer rows than this lie on a lattice by chance too often for that to suggest a density.
MIN_LATTICE_ROWS = 8
# A unit of length, such as mm.
_LENGTH_UNIT = "[kcmµμun]?m"
# A title that implies a density: by a word, or by an amount per length, area or volume.
_DENSITY_TITLE = re.compile(
    rf"densit|concentration|/\s*({_LENGTH_UNIT}(\^?[23]|[²³])?|m?l)\s*[)\]]"
    rf"|\b{_LENGTH_UNIT}(\^?-[123]|⁻[¹²³])\s*[)\]]",
    re.IGNORECASE,
)


def open_table(path: Path, dimension: int) -> TextTable:
    """Find the header and the rows of a file of initial data."""
    return TextTable(Lines(path), list("xyz"[:dimension]), ["weight"], {"weight": "rho"})


def read_text_data(path: Path, table: TextTable, mesh: Mesh, picks: Picks) -> Columns | Array:
    """Return the columns of points or of a density, or else an array of the grid's cell means."""
    is_picked = bool(picks.columns) or picks.is_timed
    if not (is_picked or table.header) and (picks.axes or table.width > _MAX_POINT_COLUMNS):
        matrix = table.matrix()
        return load_oriented(path, FileArray("", matrix.shape, lambda: matrix), {}, mesh, picks)
    if picks.axes:
        why = "`columns` and `time` pick from a table"
        if table.header and not is_picked:
            why = f"line {table.header[0]} holds {join_abridged(list(map(repr, table.header[1])))}"
        raise InputError(f"`axes` is for a matrix of numbers alone, but {why}")
    if not is_picked and (profile := _density_by_title(path, table, mesh)):
        return profile
    columns = table.columns(picks)
    if "rho" not in columns:
        _warn_if_density(path, table, columns, mesh, picks)
    return columns


def _density_by_title(path: Path, table: TextTable, mesh: Mesh) -> Columns | None:
    """Read a table of the coordinates and one more column, whose title makes it a density."""
    titles, space = table.titles(), list("xyz"[: mesh.dimension])
    names = [canonical_name(UNIT_SUFFIX_PATTERN.sub("", title)) for title in titles]
    if len(names) != table.width or sorted(names[:-1]) != space:
        return None
    if names[-1] in ("rho", "weight") or not _DENSITY_TITLE.search(titles[-1]):
        return None
    numbers = {name: str(index) for index, name in enumerate([*names[:-1], "rho"], start=1)}
    columns = open_table(path, mesh.dimension).columns(Picks(numbers))
    if not lattice.lattice_nodes(columns, mesh):
        return None
    warn(
        "data-file",
        f"{path}: {titles[-1]!r} is read as a density; `columns: {{rho: {len(titles)}}}` confirms "
        f"that, and `columns: {{weight: {len(titles)}}}` reads point masses",
    )
    return columns


def _warn_if_density(
    path: Path, table: TextTable, columns: Columns, mesh: Mesh, picks: Picks
) -> None:
    """Warn of point masses that may be meant as a density, unless the file or a key says so."""
    count, names = len(columns["x"]), ",".join("xyz"[: mesh.dimension])
    if "weight" in picks.columns or (table.header and "weight" in columns):
        return
    if picks.columns and "weight" not in columns:
        # Rows of several times repeat their positions, so only the distinct ones count.
        nodes = [np.unique(columns[axis]) for axis in "xyz"[: mesh.dimension]]
        is_grid = MIN_LATTICE_ROWS <= np.prod([len(axis) for axis in nodes], dtype=float) <= count
        has_others = table.width > len(columns) + picks.is_timed
        if has_others and is_grid and min(map(len, nodes)) > 1 and lattice.is_equispaced(nodes):
            cause = "its rows lie on a grid, but are read as equal point masses"
            warn("data-file", f"{path}: {cause}; `columns` picks a density as rho")
    elif list(columns) == ["x"] and count == mesh.size and columns["x"].min() >= 0:
        advice = "give densities as .npy, or as the columns x and rho"
        warn("data-file", f"{path}: its numbers are read as positions; {advice}")
    elif "weight" in columns and count >= (3 if table.comments else MIN_LATTICE_ROWS):
        found = lattice.lattice_nodes(columns, mesh)
        # On the centres of the grid's own cells, both readings have the same shape.
        if found and lattice.mesh_with_centres(found, mesh) != mesh:
            warn(
                "data-file",
                f"{path}: its rows could be samples of a density, but are read as point masses; "
                f"head it with {names},rho or {names},weight, or pick either with `columns`",
            )
