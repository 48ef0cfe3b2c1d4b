"""Reading output files, finished or not."""

import functools
import io
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import h5py
import numpy as np
import yaml

from aggsim.arrays import Array
from aggsim.config.stored import PARTICLES, read_stored_experiment
from aggsim.errors import InputError
from aggsim.names import TOTAL
from aggsim.particles import Particles
from aggsim.storage import layout
from aggsim.storage.additions import own_columns
from aggsim.storage.file_types import HDF5_SIGNATURE
from aggsim.storage.layout import FORMAT_VERSION, AccuracyReport
from aggsim.storage.result import Result

Content = TypeVar("Content")

# The largest number of attempts at reading a file that a writer keeps changing.
_MAX_READ_ATTEMPTS = 50
# This many failures on an unchanged file show damage. Its time is too coarse to show every change.
_MAX_UNCHANGED_FAILURES = 3
# A read of up to this size may be one of HDF5's own structures, which change in place.
_MAX_METADATA_READ_BYTES = 2**13
# What reading may raise if a file is damaged, or if a writer is changing it.
_READ_ERRORS = (
    *(OSError, LookupError, RuntimeError, ValueError),
    *(TypeError, AttributeError, OverflowError, yaml.YAMLError),
)


class UnreadableFile(InputError):
    """The error for a file that is missing, damaged, or no output of this aggsim."""


class _LiveFile(io.FileIO):
    """A file that is read while it may be written. It has no buffer to mix old bytes with new."""

    def readinto(self, buffer: Any) -> int:
        """Fill a buffer, reading a small block again until two readings of it agree."""
        view, start = memoryview(buffer), self.tell()
        while True:
            done = 0
            while done < len(view) and (count := super().readinto(view[done:])):
                done += count
            is_data = done > _MAX_METADATA_READ_BYTES  # which never changes once it can be reached
            if is_data or os.pread(self.fileno(), done, start) == bytes(view[:done]):
                return done
            self.seek(start)


class Restart(NamedTuple):
    """The latest state in a file, with all that is needed to resume the run from it exactly."""

    t: float
    rho: Array  # [species, ..., x]
    diagnostics: dict[str, Any]  # its row of the history
    provenance: layout.Provenance
    is_steady: bool
    particles: Particles | None = None


def read_file(path: Path, read: Callable[[h5py.File], Content]) -> Content:
    """Open an output file, and return what the function `read` takes from it.

    It takes no lock, and tries again if a writer changed the file in the meantime.
    """
    quiet = 0
    for _ in range(_MAX_READ_ATTEMPTS):
        try:
            stream = _LiveFile(path)
        except OSError as error:
            raise UnreadableFile(f"{path}: cannot be read: {error.strerror}") from None
        with stream:
            before = os.fstat(stream.fileno())
            if (start := stream.read(len(HDF5_SIGNATURE))) != HDF5_SIGNATURE:
                cause = "this is not an HDF5 file" if start else "the file is empty"
                hint = "; run it first" if path.suffix in (".yaml", ".yml") else ""
                raise UnreadableFile(f"{path}: {cause}{hint}")
            try:
                with h5py.File(stream, "r") as file:
                    _check_version(path, file)
                    return read(file)
            except InputError:
                raise
            except _READ_ERRORS as error:
                cause = "is cut short" if "truncated" in str(error) else f"is damaged ({error})"
                time.sleep(0.02)  # a writer may be in the middle of a commit
                after = os.fstat(stream.fileno())
                quiet += (before.st_mtime_ns, before.st_size) == (after.st_mtime_ns, after.st_size)
                if quiet == _MAX_UNCHANGED_FAILURES:
                    break
    raise UnreadableFile(f"{path}: the file {cause}")


def read_rows(dataset: h5py.Dataset, index: int | slice) -> Array:
    """Return one row or a range of rows of a dataset, and raise if any of it is missing.

    HDF5 gives zeros for a chunk that its index lacks, as when a writer is splitting the index. So a
    chunk of zeros has to prove that it is in the file.
    """
    rows = index if isinstance(index, slice) else slice(index, index + 1)
    start, values = rows.start or 0, dataset[rows]
    if len(values) < rows.stop - start:
        raise ValueError(f"{dataset.name} has lost rows")
    if dataset.chunks and values.size and not values.all():
        box = (slice(start, rows.stop), *(slice(0, length) for length in dataset.shape[1:]))
        for part in dataset.iter_chunks(box):
            if not values[slice(part[0].start - start, part[0].stop - start), *part[1:]].any():
                sizes = zip(part, dataset.chunks, strict=True)
                dataset.id.read_direct_chunk([cut.start // size * size for cut, size in sizes])
                if dataset[part].any():
                    raise ValueError(f"{dataset.name} changed while it was read")
    return np.asarray(values if isinstance(index, slice) else values[0])


def _check_version(path: Path, file: h5py.File) -> None:
    """Refuse a file that aggsim did not write, or whose format is later than this release's."""
    if not {layout.FORMAT, layout.RELEASE} <= set(file.attrs):
        raise UnreadableFile(f"{path}: this HDF5 file was not written by aggsim")
    if (version := int(file.attrs[layout.FORMAT])) > FORMAT_VERSION:
        raise UnreadableFile(
            f"{path}: it has format version {version}, from aggsim {file.attrs['aggsim_version']}; "
            f"this aggsim reads up to version {FORMAT_VERSION}, so upgrade it"
        )


def is_result(path: Path) -> bool:
    """Whether a file is an output of aggsim that this release can open."""
    try:
        return os.path.isfile(path) and read_file(path, lambda _: True)
    except UnreadableFile:
        return False


def open_result(path: Path) -> Result:
    """Return the result in a file. Snapshots and the history are read when they are asked for."""
    return read_file(path, lambda file: _read_result(path, file))


def _read_result(path: Path, file: h5py.File) -> Result:
    """Return the result in an open file, as far as all its datasets reach."""
    spec_text, status = str(file.attrs[layout.SPEC]), str(file.attrs[layout.STATUS])
    if status not in (layout.RUNNING, layout.FINISHED, layout.INTERRUPTED, layout.FAILED):
        raise ValueError(f"its status is {status!r}")
    # A kill can leave some datasets one commit ahead of the others.
    keys = read_stored_experiment(spec_text)
    has_particles = keys["scheme"] == PARTICLES
    datasets = [layout.TIME, *layout.snapshot_names(keys)]
    datasets += [layout.POSITIONS_DATASET] if has_particles else []
    snapshots = min(len(file[name]) for name in datasets)
    rows = min(map(len, own_columns(file[layout.HISTORY]).values()))
    if not snapshots or not rows:
        raise UnreadableFile(f"{path}: the file holds no snapshot")

    def on_demand(read: Callable[..., Content]) -> Callable[..., Content]:
        return functools.partial(_read_same_run, path.absolute(), spec_text, read)

    result = Result(
        t=read_rows(file[layout.TIME], slice(snapshots)),
        steps=rows - 1,
        spec_text=spec_text,
        status=status,
        stop_reason=str(file.attrs.get(layout.STOP_REASON, "")),
        aggsim_version=str(file.attrs[layout.RELEASE]),
        path=path,
        read_dataset=on_demand(_read_snapshots),
        _read_history=on_demand(_read_history_rows),
        accuracy=AccuracyReport.read(file.attrs),
        _read_particles=on_demand(_particles) if has_particles else None,
    )
    if file[layout.DENSITY].shape[1:] != result.mesh.shape:
        raise ValueError("its densities do not fit its grid")
    return result


def _read_same_run(path: Path, spec_text: str, read: Callable[..., Content], *args: Any) -> Content:
    """Return `read(file, *args)`, unless the file no longer holds the experiment `spec_text`."""

    def checked(file: h5py.File) -> Content:
        if file.attrs[layout.SPEC] != spec_text:
            raise InputError(f"{path}: another run has replaced the file; load it again")
        return read(file, *args)

    return read_file(path, checked)


def _read_snapshots(file: h5py.File, name: str, index: int | slice) -> Array:
    """Return one snapshot or a range of them from the dataset `name` of an open file."""
    return read_rows(file[name], index)


def _particles(group: h5py.Group, index: int) -> Particles:
    """Return the particles of a snapshot of an open file, or of a slot of its checkpoint."""
    data = {field: group.file[name] for field, name in layout.PARTICLE_DATA.items()}
    return Particles(
        positions=np.ascontiguousarray(read_rows(group[layout.POSITIONS_DATASET], index).T),
        lattice=tuple(data["sites"].attrs[layout.LATTICE_DATASET].tolist()),
        **{field: dataset[:] for field, dataset in data.items()},
    )


def _read_history_rows(file: h5py.File, rows: int | slice) -> dict[str, Array]:
    """Return one row or some rows of each column of the history of an open file."""
    columns = own_columns(file[layout.HISTORY])
    return {name: read_rows(column, rows) for name, column in columns.items()}


def read_restart(path: Path, result: Result) -> Restart:
    """Return the state to resume from: the last snapshot, or a checkpoint if that is later."""

    def read(file: h5py.File) -> Restart:
        times = np.nan_to_num(file[layout.CHECKPOINT][layout.TIME][:], nan=-1)
        group, index = file, len(result.t) - 1
        if times.max() > result.t[-1]:
            group, index = file[layout.CHECKPOINT], int(times.argmax())
        t, columns = float(group[layout.TIME][index]), file[layout.HISTORY]
        row = int(np.searchsorted(read_rows(columns[layout.TIME], slice(result.steps + 1)), t))
        datasets = map(layout.density_dataset_name, result.species_names or [TOTAL])
        return Restart(
            t,
            np.array([read_rows(group[name], index) for name in datasets]),
            _read_history_rows(file, row),
            layout.Provenance(*(str(file.attrs[name]) for name in layout.Provenance._fields)),
            bool(file.attrs[layout.STEADY_TIME] == result.t[-1]),
            _particles(group, index) if result.has_particles else None,
        )

    return read_file(path, read)
