"""Results as CSV, with every digit kept."""

import csv
from typing import TextIO

import numpy as np

from aggsim.arrays import Array
from aggsim.names import TOTAL
from aggsim.storage.layout import density_dataset_name, field_name
from aggsim.storage.result import Result

# This many rows at a time become Python numbers, which bounds the memory of an export.
_CHUNK_ROWS = 65_536


def history_table(result: Result) -> dict[str, Array]:
    """Return the history as columns, with t and the energy first and a vector split by axis."""
    columns = {"t": result.history["t"], "energy": result.history["energy"]} | result.history
    for name in [name for name, column in columns.items() if column.ndim > 1]:
        for axis, column in zip("xyz", columns.pop(name).T, strict=False):
            label = f"{name}_{axis}"
            while label in columns:  # a measure has the name
                label += "_"
            columns[label] = column
    return columns


def snapshot_table(result: Result, index: int) -> dict[str, Array]:
    """Return the cell centres, densities and fields of one snapshot, in the grid's shape."""
    coordinates = zip("xyz", np.broadcast_arrays(*result.mesh.points), strict=False)
    names = (TOTAL, *result.species_names)
    densities = {density_dataset_name(name): result.snapshot(index, name) for name in names}
    fields = {field_name(name): result.field_snapshot(index, name) for name in result.field_names}
    return dict(coordinates) | densities | fields


def write_table(columns: dict[str, Array], stream: TextIO) -> None:
    """Write arrays of one size as the columns of a CSV file. Their last axis runs fastest."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(columns)
    for start in range(0, next(iter(columns.values())).size, _CHUNK_ROWS):
        parts = (column.flat[start : start + _CHUNK_ROWS].tolist() for column in columns.values())
        writer.writerows(zip(*parts, strict=True))
