"""Initial data from files: point masses or a density, as written."""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.datafiles import lattice
from aggsim.datafiles.array_data import open_arrays, read_array_data
from aggsim.datafiles.arrays import ARRAY_SUFFIXES
from aggsim.datafiles.columns import Columns
from aggsim.datafiles.header import canonical_name
from aggsim.datafiles.picks import (
    NO_PICKS,
    UNIT_SUFFIX_PATTERN,
    Picks,
    prefixing_errors_with_file,
    time_mask,
)
from aggsim.datafiles.text_data import TEXT_SUFFIXES, open_table, read_text_data
from aggsim.engine.normal_form import weighted_sum
from aggsim.engine.schemes.quadrature import Quadrature
from aggsim.errors import InputError, capturing_warnings
from aggsim.mesh import Mesh, describe_point
from aggsim.mesh.remapping import integrate_samples
from aggsim.names import TOTAL
from aggsim.species import Species

# A value of a density that is negative by less than this fraction of the largest is taken as 0.
NEGATIVE_RTOL = 1e-12


class DataFile(NamedTuple):
    """Point masses or a density as a file has them, and how to put them on any mesh."""

    samples: Quadrature  # the weights or densities, with the rule that gives their mass
    to_cells: Callable[[Array, Mesh], Array]  # from such values to cell masses, in the rule's unit
    points: Array | None = None  # one to a row
    listed_on: Mesh | None = None  # the mesh whose cells the file lists by their coordinates

    @property
    def values(self) -> Array:
        """The file's weights or densities."""
        return self.samples.values

    @property
    def mass(self) -> float:
        """The mass of the whole file, including any that lies outside the domain."""
        return self.samples.integrate(self.values)

    @property
    def normalised(self) -> Array:
        """The file's weights or densities, scaled so that their mass is the rule's unit."""
        values = self.values / self.values.max()
        return np.asarray(values / weighted_sum(values, self.samples.weights))

    def masses(self, mesh: Mesh) -> Array:
        """Return the mass that the file puts in each cell of a mesh, without any scaling."""
        return self.to_cells(self.values, mesh) * self.samples.unit

    def fractions(self, mesh: Mesh) -> Array:
        """Return the fraction of the file's mass that lies in each cell of a mesh."""
        return self.to_cells(self.normalised, mesh)


def holds_point_masses(
    file: str | Path | None, mesh: Mesh, species: str = TOTAL, picks: Picks = NO_PICKS
) -> bool:
    """Whether a file is read as point masses. A faulty one is not; its fault is reported later."""
    if file is None or Path(file).suffix.lower() not in TEXT_SUFFIXES + ARRAY_SUFFIXES:
        return False
    with (
        contextlib.suppress(InputError),
        capturing_warnings(lambda _: None),
        np.errstate(all="ignore"),
    ):
        return read_data_file(Path(file), mesh, Species(species), picks).points is not None
    return False


def read_data_file(path: Path, mesh: Mesh, species: Species, picks: Picks = NO_PICKS) -> DataFile:
    """Read a species' initial data. An array without coordinates must fit `mesh`."""
    suffix = path.suffix.lower()
    with prefixing_errors_with_file(path):
        if suffix in (".h5", ".hdf5"):
            return _from_result(path, mesh, species, picks)
        if suffix in TEXT_SUFFIXES:
            table = open_table(path, mesh.dimension)
            own = _species_column(path, table.titles() if table.header else [], species.name, picks)
            data = read_text_data(path, table, mesh, own or picks)
            del table  # its text is as large as the file
        elif suffix in ARRAY_SUFFIXES:
            file = open_arrays(path, picks)
            titles = [one.last_name for one in file.numeric_arrays]
            if own := _species_column(path, titles, species.name, picks):
                file = open_arrays(path, own)
            data = read_array_data(path, file, mesh, own or picks)
        else:
            endings = ", ".join(TEXT_SUFFIXES + ARRAY_SUFFIXES)
            advice = "; a pickle is never loaded" if suffix in (".pkl", ".pickle") else ""
            raise InputError(f"the name must end in {endings} or .h5{advice}")
        if own and not (data["rho"] if isinstance(data, dict) else data).any():
            return _massless_data(mesh)
        if isinstance(data, dict):
            return _from_columns(data, mesh, species)
        return _from_cell_averages(_clipped_to_lower_bound(data, species), mesh)


def from_cell_means(
    values: Array, mesh: Mesh, axes: str | None, must_fit: bool, species: Species
) -> DataFile:
    """Return the initial data that the key `values` lists as cell means.

    `axes` names the array's axes, which by default have x last. Unless the values must fit the
    grid, they may be on any equal cells that fill the domain.
    """
    axes = (axes or "xyz"[: mesh.dimension][::-1]).replace("t", "")
    if not must_fit and values.ndim == mesh.dimension and values.size:
        cells = tuple(values.shape[axes.index(axis)] for axis in sorted(axes))
        mesh = mesh.with_cells(cells)
    shape = tuple(mesh.cells["xyz".index(axis)] for axis in axes)
    if values.shape != shape:
        cause = f"its shape is {values.shape}, but the grid's ({', '.join(axes)}) is {shape}"
        if values.shape == shape[::-1]:
            cause += f"; if it is indexed ({', '.join(axes[::-1])}), say `axes: {axes[::-1]}`"
        raise InputError(cause)
    rho = np.ascontiguousarray(values.transpose(np.argsort(list(axes))[::-1]))
    return _from_cell_averages(
        _clipped_to_lower_bound(rho, species) if rho.any() else rho, mesh, listed_on=mesh
    )


def _from_result(path: Path, mesh: Mesh, species: Species, picks: Picks) -> DataFile:
    """Return a snapshot of an earlier result as initial data: the last, unless a time is picked."""
    from aggsim.storage.reader import open_result

    result = open_result(path)
    if result.mesh.dimension != mesh.dimension:
        raise InputError(f"{path} is {result.mesh.dimension}D, but the domain is {mesh.dimension}D")
    if picks.axes or picks.columns.keys() - {"rho"}:
        raise InputError("a result names its own axes; only `time` and columns.rho apply to it")
    names, name = result.species_names, species.name
    if choice := picks.columns.get("rho"):
        name = choice if choice in names else choice.removeprefix("rho_")
    if (names or choice) and name not in (*names, TOTAL):
        raise InputError(f"{path} has no species {name}, only {', '.join(names or [TOTAL])}")
    index = -1 if picks.time is None else int(time_mask(result.t, picks.time).argmax())
    rho = result.snapshot(index, name if names else TOTAL)
    if all(one.is_density for one in result.mixture if one.name == name or name == TOTAL):
        rho = np.maximum(rho, 0)  # a steady state is stored with any undershoot of its scheme
    return (
        _from_cell_averages(_clipped_to_lower_bound(rho, species), result.mesh)
        if rho.any()
        else _massless_data(mesh)
    )


def _species_column(path: Path, titles: list[str], species: str, picks: Picks) -> Picks | None:
    """Return picks for a species' own density, if the file has some named rho_NAME."""
    names = [UNIT_SUFFIX_PATTERN.sub("", title) for title in titles]
    names = [re.sub(f"(?i)^(rho)[ -](?={re.escape(species)}$)", r"\1_", name) for name in names]
    found = [name[4:] for name in names if name.lower().startswith("rho_")]
    if species == TOTAL or not found or not picks.not_picked(["rho"]):
        return None
    if "weight" in map(canonical_name, names):
        return None
    own = [name for name in found if name == species]
    own = own or [name for name in found if name.lower() == species.lower()]
    if len(own) != 1:
        cause = f"{path} needs one rho_{species}; its species are {', '.join(found)}"
        raise InputError(f"{cause}. `columns` picks any other as rho")
    pairs = zip(titles, names, strict=True)
    title = next(title for title, name in pairs if name[:4].lower() + name[4:] == f"rho_{own[0]}")
    return picks._replace(columns={**picks.columns, "rho": title})


def _massless_data(mesh: Mesh) -> DataFile:
    """Return initial data without any mass, as for a species that has died out."""
    return _from_cell_averages(np.zeros(mesh.shape), mesh)


def _from_columns(columns: Columns, mesh: Mesh, species: Species) -> DataFile:
    """Return the point masses, cell means or samples of a density that some columns list.

    The columns are taken out of the mapping, so that a large file is not held twice.
    """
    points = np.column_stack([columns.pop(name) for name in "xyz"[: mesh.dimension]])
    if "rho" not in columns:
        if len(outside := mesh.outside(points)):
            raise InputError(f"the point {describe_point(outside[0])} is outside the domain")
        given = columns.pop("weight") if "weight" in columns else np.ones(len(points))
        weights = _clipped_to_lower_bound(given, species, points, "weight")
        return DataFile(Quadrature(weights, None, 1.0), lambda m, on: on.deposit(points, m), points)
    if "weight" in columns:
        cause = "it has both weight, for points, and rho, for a density; pick one with `columns`"
        raise InputError(cause)
    nodes, rho = lattice.arrange_on_lattice(
        points, _clipped_to_lower_bound(columns.pop("rho"), species, points, "density")
    )
    if source := lattice.mesh_with_centres(nodes, mesh):
        return _from_cell_averages(rho, source, listed_on=source)
    nodes, rho, extent = lattice.extend_to_boundary(nodes, rho, mesh)
    magnitudes = rho if species.is_density else np.abs(rho)
    unit = float(integrate_samples(magnitudes, nodes, extent).sum() / magnitudes.sum())
    samples = Quadrature(rho, None, unit)
    return DataFile(samples, lambda values, on: integrate_samples(values, nodes, on.edges) / unit)


def _from_cell_averages(rho: Array, source: Mesh, listed_on: Mesh | None = None) -> DataFile:
    """Return initial data from cell means on a mesh, to be remapped conservatively."""
    samples = Quadrature.of(source, rho)

    def to_cells(values: Array, target: Mesh) -> Array:
        return source.transfer(values, target) * (target.volumes / samples.unit)

    return DataFile(samples, to_cells, listed_on=listed_on)


def _clipped_to_lower_bound(
    values: Array, species: Species, points: Array | None = None, what: str = "value"
) -> Array:
    """Return values clipped of round-off below a species' bound. Raises InputError for worse."""
    negative = values < species.lower_bound - NEGATIVE_RTOL * max(values.max(), 0)
    for fault, wrong in (("not finite", ~np.isfinite(values)), ("negative", negative)):
        if wrong.any():
            index = np.argwhere(wrong)[0].tolist()
            place = index if points is None else describe_point(points[index[0]])
            raise InputError(f"the {what} at {place} is {fault}")
    if not values.any():
        raise InputError("it holds no mass")
    return np.maximum(values, species.lower_bound)
