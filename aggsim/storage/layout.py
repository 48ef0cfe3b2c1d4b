"""The layout of an output file. docs/reference/file-format.md describes it for users."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import h5py
import numpy as np

from aggsim.arrays import Array
from aggsim.config.stored import field_names, read_stored_experiment, species_names
from aggsim.mesh import Mesh
from aggsim.names import TOTAL
from aggsim.particles import Particles
from aggsim.version import __version__

# Any change to the layout raises this number. Files of a later version are refused.
FORMAT_VERSION = 4

# The attribute of the history that lists aggsim's columns, as opposed to those a user adds.
OWN_COLUMNS = "aggsim_columns"
# The columns that are taken as aggsim's in a file without that attribute.
COLUMNS_OF_VERSION_1 = (
    *("t", "dt", "mass", "min_density", "max_density", "second_moment", "center_of_mass"),
    *("energy", "interaction_energy", "confinement_energy", "internal_energy"),
)
# The values of the attribute `status`.
RUNNING, FINISHED, INTERRUPTED, FAILED = "running", "finished", "interrupted", "failed"
# The names of datasets and groups.
TIME, DENSITY, HISTORY, CHECKPOINT = "t", "rho", "history", "checkpoint"
# The dataset of the particles' positions at each time.
POSITIONS_DATASET = "particle_positions"
# The axes along which the particles and the components of a vector are counted.
PARTICLE_AXIS, VECTOR_AXIS = "particle", "axis"
# The datasets for the fields of `Particles` that are constant in time.
PARTICLE_DATA = {name: f"particle_{name}" for name in ("masses", "species", "sites")}
# The attribute of the sites that holds how many the lattice has along each axis.
LATTICE_DATASET = "lattice"
# The names of the file's attributes.
STATUS, STOP_REASON, STEADY_TIME = "status", "stop_reason", "steady_time"
FORMAT, RELEASE, SPEC = "format_version", "aggsim_version", "spec"
# The rows in one HDF5 chunk of the history, and of the snapshots' times.
_HISTORY_CHUNK_ROWS = 512
# The names of the warnings are padded to this length, so that they can change in place.
_WARNINGS_BYTES = 400
# A snapshot is cut along its first axis into chunks of about this many values, or 4 MiB.
_SNAPSHOT_CHUNK_VALUES = 2**19
# netCDF's mark for an axis that has no coordinate values.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


class Provenance(NamedTuple):
    """The FFT library and the hash of the data files, which a resumed run must have again."""

    fft_library: str
    input_digest: str


class AccuracyReport(NamedTuple):
    """A result's error estimates and warnings, stored as attributes of a fixed size."""

    error_estimate: float | None = None
    error_scale: float | None = None  # mass × spread
    warnings: tuple[str, ...] = ()
    # In the order of the experiment, or empty where there is no estimate.
    error_shares: tuple[float | None, ...] = ()  # relative to each species' mass × spread
    measure_errors: tuple[float | None, ...] = ()
    still_driven: bool = False  # whether formulas in t would change the last state again

    def attributes(self, species: int = 1, measures: int = 1) -> dict[str, Any]:
        """Return the values as HDF5 attributes, with NaN where there is no estimate.

        `species` and `measures` are the lengths of the arrays that have no estimates yet.
        """
        return {
            "error_estimate": np.array(self.error_estimate, float),
            "error_scale": np.array(self.error_scale, float),
            "warnings": np.bytes_(" ".join(self.warnings).ljust(_WARNINGS_BYTES)),
            "error_shares": np.array(self.error_shares or [None] * species, float),
            "measure_errors": np.array(self.measure_errors or [None] * measures, float),
            "still_driven": np.int8(self.still_driven),
        }

    @classmethod
    def read(cls, attributes: Mapping[str, Any]) -> "AccuracyReport":
        """Read the estimates and warnings from a file's attributes, as far as it has them."""
        known = {name: attributes[name] for name in VERDICT_ATTRIBUTES[int(attributes[FORMAT])]}

        def numbers(name: str) -> tuple[float | None, ...]:
            values = np.ravel(known.get(name, ())).tolist()
            found = tuple(None if math.isnan(value) else value for value in values)
            return () if np.isnan(values).all() else found

        (estimate,), (scale,) = (numbers(name) or (None,) for name in cls._fields[:2])
        warnings = tuple(known.get("warnings", b"").decode().split())
        errors = numbers("error_shares"), numbers("measure_errors")
        return cls(estimate, scale, warnings, *errors, bool(known.get("still_driven")))

    def write(self, file: h5py.File) -> None:
        """Store the values in place. A file of an earlier version takes what it has room for."""
        values = self.attributes()
        for name in VERDICT_ATTRIBUTES[int(file.attrs[FORMAT])]:
            file.attrs.modify(name, np.broadcast_to(values[name], file.attrs.get_id(name).shape))


# The attributes of every file, whatever its format version.
FILE_ATTRIBUTES = (FORMAT, RELEASE, SPEC, STATUS, STOP_REASON, STEADY_TIME, *Provenance._fields)
# The attributes that hold error estimates and warnings, by format version.
VERDICT_ATTRIBUTES = {
    1: (),
    2: AccuracyReport._fields[:3],
    3: AccuracyReport._fields,
    4: AccuracyReport._fields,
}

# The values for a run that has no error estimate and no warnings.
NO_ACCURACY_REPORT = AccuracyReport()


class RecordedState(Protocol):
    """The interface of the solution at one time, as a recorder needs it."""

    @property
    def t(self) -> float:
        """The time of the state."""

    @property
    def dt(self) -> float:
        """The length of the step that led to the state, or 0 at the start."""

    @property
    def is_output(self) -> bool:
        """Whether a snapshot is due at this time."""

    @property
    def diagnostics(self) -> Mapping[str, float | tuple[float, ...]]:
        """The mass, the energy and the other entries of the state's row of the history."""

    @property
    def particles(self) -> Particles | None:
        """The particles or agents, if the run has any."""

    @property
    def fields(self) -> Callable[[], dict[str, Array]]:
        """The function that gives the cell means of the fields by name."""

    def densities(self) -> Array:
        """Return the cell means on the whole grid, as [species, ..., x]."""


def density_dataset_name(species: str) -> str:
    """Return the name of the dataset of a species, `rho_NAME`, or `rho` for the total."""
    return DENSITY if species == TOTAL else f"{DENSITY}_{species}"


def field_name(field: str) -> str:
    """Return the name of the dataset of a field, `field_NAME`."""
    return f"field_{field}"


def snapshot_names(keys: Mapping[str, Any]) -> list[str]:
    """Return the datasets that make up a snapshot of an experiment: densities, then fields."""
    return [
        *map(density_dataset_name, (TOTAL, *species_names(keys))),
        *map(field_name, field_names(keys)),
    ]


def snapshot_rows(state: RecordedState, names: Sequence[str]) -> dict[str, Array]:
    """Return the densities and the fields of a state, by dataset."""
    return density_rows(state, names) | {field_name(name): c for name, c in state.fields().items()}


def density_rows(state: RecordedState, names: Sequence[str]) -> dict[str, Array]:
    """Return the total density of a state, that of each named species, and any positions."""
    rho = state.densities()
    total = {DENSITY: rho[0] if len(rho) == 1 else rho.sum(axis=0)}
    if state.particles:
        total[POSITIONS_DATASET] = state.particles.positions.T
    return total | dict(zip(map(density_dataset_name, names), rho, strict=False))


def history_row(state: RecordedState) -> dict[str, Any]:
    """Return a state's row of the history by dataset: a number each, or one for each axis."""
    return {TIME: state.t, "dt": state.dt, **state.diagnostics}


def create(
    file: h5py.File, mesh: Mesh, first: RecordedState, spec_text: str, provenance: Provenance
) -> dict[str, h5py.Dataset]:
    """Lay out a new file, and return by name the datasets that take a row for each snapshot.

    Everything is made here, so datasets need only grow, which is safe from kills. The state `first`
    shows which columns the history has.
    """
    file.attrs.update({FORMAT: FORMAT_VERSION, RELEASE: __version__, SPEC: spec_text})
    file.attrs.update({STATUS: RUNNING, STOP_REASON: "none yet", STEADY_TIME: math.nan})
    keys = read_stored_experiment(spec_text)
    names = species_names(keys)
    counts = (max(1, len(part)) for part in (names, keys.get("measures") or ()))
    file.attrs.update(provenance._asdict() | NO_ACCURACY_REPORT.attributes(*counts))
    space: list[h5py.Dataset] = []
    for name, centers in zip("xyz", mesh.centers, strict=False):
        space.insert(0, file.create_dataset(name, data=centers))
        file[name].make_scale(name)
    axis = _create_bare_axis(file, VECTOR_AXIS, mesh.dimension)

    # The axes of a row of each dataset. A run resumes without the fields.
    checkpoint = dict.fromkeys(map(density_dataset_name, (TOTAL, *names)), space)
    if first.particles:
        each = _create_bare_axis(file, PARTICLE_AXIS, len(first.particles.masses))
        for field, name in PARTICLE_DATA.items():
            data = getattr(first.particles, field)
            file.create_dataset(name, data=data).dims[0].attach_scale(each)
        file[PARTICLE_DATA["sites"]].attrs[LATTICE_DATASET] = first.particles.lattice
        checkpoint[POSITIONS_DATASET] = [each, axis]
    snapshot = dict.fromkeys(snapshot_names(keys), space) | checkpoint
    for path, slots, datasets in (("/", 0, snapshot), (CHECKPOINT, 2, checkpoint)):
        group = file.require_group(path)
        _create_time_series(group, TIME, slots, [], slots or _HISTORY_CHUNK_ROWS)
        group[TIME][:] = np.nan
        for name, axes in datasets.items():
            _create_time_series(group, name, slots, axes, 1)

    history = file.create_group(HISTORY)
    for name, value in history_row(first).items():
        _create_time_series(history, name, 0, [axis] * np.ndim(value), _HISTORY_CHUNK_ROWS)
    history.attrs[OWN_COLUMNS] = " ".join(history)
    return {name: file[name] for name in (*snapshot, TIME)}


def _create_bare_axis(file: h5py.File, name: str, length: int) -> h5py.Dataset:
    """Create an axis that has a length but no coordinate values."""
    axis = file.create_dataset(name, (length,), "f4")
    axis.make_scale(f"{_BARE_DIMENSION}{length:10d}")
    return axis


def _create_time_series(
    group: h5py.Group, name: str, length: int, axes: list[h5py.Dataset], chunk_rows: int
) -> None:
    """Create a dataset of `length` rows, each of which spans `axes`. One of length 0 can grow.

    It is tied to those axes and to the group's times, which come first, for netCDF's readers.
    """
    row = [len(axis) for axis in axes]
    chunk = row.copy()
    if row:
        longest = max(1, _SNAPSHOT_CHUNK_VALUES // math.prod(row[1:]))
        chunk[0] = math.ceil(row[0] / math.ceil(row[0] / longest))  # in equal chunks
    largest, chunks = (length or None, *row), (chunk_rows, *chunk)
    dataset = group.create_dataset(name, (length, *row), "f8", maxshape=largest, chunks=chunks)
    if name == TIME:
        dataset.make_scale(TIME)
    else:
        for dimension, scale in zip(dataset.dims, [group[TIME], *axes], strict=True):
            dimension.attach_scale(scale)
