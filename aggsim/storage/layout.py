"""The layout of an output file. docs/reference/file-format.md describes it for users."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import h5py
import numpy as np

from aggsim.arrays import Array
from aggsim.config.stored import field_names, read_stored, species_names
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
POSITIONS = "particle_positions"
# The datasets for the fields of `Particles` that are constant in time.
PARTICLE_DATA = {name: f"particle_{name}" for name in ("masses", "species", "sites")}
# The attribute of the sites that holds how many the lattice has along each axis.
LATTICE = "lattice"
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


class Verdict(NamedTuple):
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
            "error_estimate": math.nan if self.error_estimate is None else self.error_estimate,
            "error_scale": math.nan if self.error_scale is None else self.error_scale,
            "warnings": np.bytes_(" ".join(self.warnings).ljust(_WARNINGS_BYTES)),
            "error_shares": np.array(self.error_shares or [None] * species, float),
            "measure_errors": np.array(self.measure_errors or [None] * measures, float),
            "still_driven": np.int8(self.still_driven),
        }

    @classmethod
    def read(cls, attributes: Mapping[str, Any]) -> "Verdict":
        """Read the estimates and warnings from a file's attributes, as far as it has them."""
        known = {name: attributes[name] for name in VERDICT_ATTRIBUTES[int(attributes[FORMAT])]}

        def numbers(name: str) -> tuple[float | None, ...]:
            values = np.ravel(known.get(name, ())).tolist()
            found = tuple(None if math.isnan(value) else value for value in values)
            return found if any(value is not None for value in found) else ()

        (estimate,), (scale,) = (numbers(name) or (None,) for name in cls._fields[:2])
        warnings = tuple(known.get("warnings", b"").decode().split())
        errors = numbers("error_shares"), numbers("measure_errors")
        return cls(estimate, scale, warnings, *errors, bool(known.get("still_driven")))

    def write(self, file: h5py.File) -> None:
        """Store the values in place. A file of an earlier version takes what it has room for."""
        values = self.attributes()
        for name in VERDICT_ATTRIBUTES[int(file.attrs[FORMAT])]:
            file.attrs.modify(name, np.broadcast_to(values[name], file.attrs.get_id(name).shape))


# The attributes that hold error estimates and warnings, by format version.
VERDICT_ATTRIBUTES = {1: (), 2: Verdict._fields[:3], 3: Verdict._fields, 4: Verdict._fields}

# The values for a run that has no error estimate and no warnings.
NO_VERDICT = Verdict()


class State(Protocol):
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


def density_name(species: str) -> str:
    """Return the name of the dataset of a species, `rho_NAME`, or `rho` for the total."""
    return DENSITY if species == TOTAL else f"{DENSITY}_{species}"


def field_name(field: str) -> str:
    """Return the name of the dataset of a field, `field_NAME`."""
    return f"field_{field}"


def snapshot_names(keys: Mapping[str, Any]) -> list[str]:
    """Return the datasets that make up a snapshot of an experiment: densities, then fields."""
    return [*map(density_name, (TOTAL, *species_names(keys))), *map(field_name, field_names(keys))]


def snapshot_rows(state: State, names: Sequence[str]) -> dict[str, Array]:
    """Return the densities and the fields of a state, by dataset."""
    return density_rows(state, names) | {field_name(name): c for name, c in state.fields().items()}


def density_rows(state: State, names: Sequence[str]) -> dict[str, Array]:
    """Return the total density of a state, that of each named species, and any positions."""
    rho = state.densities()
    total = {DENSITY: rho[0] if len(rho) == 1 else rho.sum(axis=0)}
    if state.particles:
        total[POSITIONS] = state.particles.positions.T
    return total | dict(zip(map(density_name, names), rho, strict=False))


def history_row(state: State) -> dict[str, Any]:
    """Return a state's row of the history by dataset: a number each, or one for each axis."""
    return {TIME: state.t, "dt": state.dt, **state.diagnostics}


def create(
    file: h5py.File,
    mesh: Mesh,
    names: Sequence[str],
    first: State,
    spec_text: str,
    provenance: Provenance,
) -> None:
    """Lay out a new file, with all its attributes, coordinates and empty datasets.

    Everything is made here, so datasets need only grow, which is safe from kills. `names` are those
    of the species, and the state `first` shows which columns the history has.
    """
    file.attrs.update({FORMAT: FORMAT_VERSION, RELEASE: __version__, SPEC: spec_text})
    file.attrs.update({STATUS: RUNNING, STOP_REASON: "none yet", STEADY_TIME: math.nan})
    keys = read_stored(spec_text)
    counts = (max(1, len(part)) for part in (names, keys.get("measures") or ()))
    file.attrs.update(provenance._asdict() | NO_VERDICT.attributes(*counts))
    space: list[h5py.Dataset] = []
    for name, centers in zip("xyz", mesh.centers, strict=False):
        space.insert(0, file.create_dataset(name, data=centers))
        file[name].make_scale(name)

    rows = max(1, _SNAPSHOT_CHUNK_VALUES // math.prod(mesh.shape[1:]))
    rows = math.ceil(mesh.shape[0] / math.ceil(mesh.shape[0] / rows))  # in equal chunks
    chunks = (1, rows, *mesh.shape[1:])
    for group, slots in ((file, 0), (file.create_group(CHECKPOINT), 2)):
        times = _create_time_series(group, TIME, slots, (), (slots or _HISTORY_CHUNK_ROWS,))
        times.make_scale(TIME)
        times[:] = np.nan
        # A run resumes from the densities alone.
        for name in map(density_name, (TOTAL, *names)) if slots else snapshot_names(keys):
            _attach_scales(
                _create_time_series(group, name, slots, mesh.shape, chunks), times, *space
            )

    axis = file.create_dataset("axis", (mesh.dimension,), "f4")
    axis.make_scale(f"{_BARE_DIMENSION}{mesh.dimension:10d}")
    if first.particles:
        _create_particles(file, first.particles, axis)
    history = file.create_group(HISTORY)
    for name, value in history_row(first).items():
        row = np.shape(value)
        dataset = _create_time_series(history, name, 0, row, (_HISTORY_CHUNK_ROWS, *row))
        if name == TIME:
            dataset.make_scale(TIME)
        else:
            _attach_scales(dataset, history[TIME], axis)


def _create_particles(file: h5py.File, particles: Particles, axis: h5py.Dataset) -> None:
    """Write the constant data of some particles, and make the datasets for their positions."""
    dimension, count = particles.positions.shape
    each = file.create_dataset("particle", (count,), "f4")
    each.make_scale(f"{_BARE_DIMENSION}{count:10d}")
    for field, name in PARTICLE_DATA.items():
        _attach_scales(file.create_dataset(name, data=getattr(particles, field)), each)
    file[PARTICLE_DATA["sites"]].attrs[LATTICE] = particles.lattice
    rows = math.ceil(count / math.ceil(count * dimension / _SNAPSHOT_CHUNK_VALUES))
    for group, slots in ((file, 0), (file[CHECKPOINT], 2)):
        positions = _create_time_series(
            group, POSITIONS, slots, (count, dimension), (1, rows, dimension)
        )
        _attach_scales(positions, group[TIME], each, axis)


def _create_time_series(
    group: h5py.Group, name: str, length: int, row: tuple[int, ...], chunks: tuple[int, ...]
) -> h5py.Dataset:
    """Create a dataset of `length` rows of the shape `row`. One of length 0 can grow."""
    largest = (length or None, *row)
    return group.create_dataset(name, (length, *row), "f8", maxshape=largest, chunks=chunks)


def _attach_scales(dataset: h5py.Dataset, *scales: h5py.Dataset) -> None:
    """Attach coordinates to the axes of a dataset, in order, for netCDF's readers."""
    for dimension, scale in zip(dataset.dims, scales, strict=False):
        dimension.attach_scale(scale)
