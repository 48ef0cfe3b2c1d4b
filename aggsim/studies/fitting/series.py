"""The measurements of one quantity, and how a result serves as measurements."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from aggsim.arrays import Array
from aggsim.errors import InputError
from aggsim.mesh import Mesh
from aggsim.names import TOTAL
from aggsim.storage.layout import density_dataset_name
from aggsim.storage.result import Result


@dataclass(frozen=True)
class MeasuredSeries:
    """The measured values of one density or one measure, each with its time and its place."""

    name: str  # rho, rho_NAME, or that of a measure
    species: str | None  # whose density it is, with rho for the total; None for a measure
    t: Array
    points: Array  # by [value, axis]; a measure has no axes
    values: Array
    errors: Array | None = None  # the standard errors, if they are known
    cells: Mesh | None = None  # if the values are means over all these cells, at each time

    def __len__(self) -> int:
        return len(self.values)

    def rows(self, which: Any) -> Self:
        """Return the series of those values that an index or a mask picks."""
        picked = {name: getattr(self, name)[which] for name in ("t", "points", "values")}
        errors = None if self.errors is None else self.errors[which]
        return dataclasses.replace(self, errors=errors, **picked)

    def sorted_by_time_and_position(self) -> Self:
        """Return the series by time and then by place, so that the order of rows has no effect."""
        ties = [self.values] if self.errors is None else [self.errors, self.values]
        return self.rows(np.lexsort([*ties, *self.points.T, self.t]))

    @property
    def scale(self) -> float:
        """The root mean square of the values, or 1 if they are all 0."""
        return rms(self.values) or 1.0


def rms(values: Array) -> float:
    """Return the root mean square of some numbers, and 0 of none."""
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else 0.0


def series_slices(data: list[MeasuredSeries]) -> list[slice]:
    """Return the slice that each series takes in the concatenated values of all."""
    ends = np.cumsum([len(series) for series in data]).tolist()
    return [slice(end - len(series), end) for series, end in zip(data, ends, strict=True)]


def series_of_result(result: Result, species: list[str], dimension: int) -> list[MeasuredSeries]:
    """Return the snapshots of a result as measurements, for a model with these named species.

    If either has no named species, the total densities are compared.
    """
    mesh = result.mesh
    if mesh.dimension != dimension:
        raise InputError(f"{result.name} is {mesh.dimension}D, but the domain is {dimension}D")
    names = [name for name in species if name in result.species_names]
    if species and result.species_names and not names:
        theirs, ours = ", ".join(result.species_names), ", ".join(species)
        raise InputError(f"{result.name} has the species {theirs}, but the model has {ours}")
    centres = np.column_stack([axis.ravel() for axis in np.broadcast_arrays(*mesh.points)])
    t, points = np.repeat(result.t, mesh.size), np.tile(centres, (len(result.t), 1))
    densities = {name: result.species[name] for name in names} or {TOTAL: result.rho}
    return [
        MeasuredSeries(density_dataset_name(name), name, t, points, rho.ravel(), cells=mesh)
        for name, rho in densities.items()
    ]
