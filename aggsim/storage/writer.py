"""Streaming a run into an HDF5 file.

The file grows under a hidden name and takes its own once the first step is done. So whatever was
there before stays until then, and no reader or kill ever meets a half-made file.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np

from aggsim.arrays import Array
from aggsim.mesh import Mesh
from aggsim.signals import uninterrupted
from aggsim.storage import layout
from aggsim.storage.additions import copy_additions
from aggsim.storage.layout import RecordedState
from aggsim.storage.lock import hidden_sibling
from aggsim.storage.ordered_file import OrderedFile
from aggsim.storage.reader import read_file
from aggsim.storage.recorder import MAX_PENDING_ROWS, Recorder
from aggsim.storage.replacing import put_in_place, reporting_write_errors
from aggsim.storage.result import Result

# New rows of the history are written this often, in seconds on the clock.
HISTORY_SECONDS = 2.0
# After this long without a snapshot the state is saved anyway, which bounds the work a kill loses.
CHECKPOINT_SECONDS = 180.0
# Syncing is slow, so snapshots that come quickly are saved together. They wait at most this many
# times as long as the last saving took, and no longer than the history.
SNAPSHOT_DELAY_FACTOR = 20
# Snapshots that wait are written once they take more memory than this.
_MAX_PENDING_BYTES = 2**22


class FileRecorder(Recorder):
    """A recorder that streams a run into an HDF5 file.

    The caller holds the path's writing lock, and closes the recorder.
    """

    def __init__(
        self,
        path: Path,
        mesh: Mesh,
        names: Sequence[str],
        first: RecordedState,
        spec_text: str,
        provenance: layout.Provenance,
    ) -> None:
        super().__init__()
        self._path = path
        self._draft: Path | None = hidden_sibling(path, "partial")
        with self._reporting_write_errors():
            self._draft.unlink(missing_ok=True)
            self._stream = OrderedFile(self._draft)
        self._file = h5py.File(self._stream, "w", rdcc_nbytes=0)
        _limit_cache(self._file)
        self._snapshots = layout.create(self._file, mesh, first, spec_text, provenance)
        self._history = dict(self._file[layout.HISTORY])
        self._names = names
        self._pending: list[dict[str, Array]] = []
        self._snapshot_bytes = 8 * sum(math.prod(one.shape[1:]) for one in self._snapshots.values())
        self._saved = 0  # snapshots
        self._next_slot = 0
        self._written = self._state_saved = time.monotonic()
        self._wait_seconds = 0.0

    def _reporting_write_errors(self) -> contextlib.AbstractContextManager[None]:
        """Return a context that turns a failure to write into a `RunError` on what is kept."""
        kept = "" if self._draft else "; earlier snapshots are kept, and --resume goes on"
        return reporting_write_errors(self._path, kept)

    def _commit(self) -> None:
        """Bring all changes to the file. A draft is not synced, as nobody reads it yet."""
        with self._reporting_write_errors():
            self._stream.commit(self._file.flush, sync=not self._draft)

    def copy_earlier_run(self, earlier: Result, state: RecordedState) -> None:
        """Copy an earlier run's history and snapshots up to `state`.

        Copying, unlike appending, leaves behind whatever a kill had half written.
        """
        steady_time = read_file(self._path, lambda file: file.attrs[layout.STEADY_TIME])
        self._file.attrs.modify(layout.STEADY_TIME, steady_time)
        self.copy_additions(self._path)
        for part in earlier.history_parts():
            for name, dataset in self._history.items():
                # An earlier release may not have kept all that an integrator remembers today.
                column = part[name] if name in part else np.zeros_like(part[layout.TIME])
                _append_rows(dataset, column[part[layout.TIME] <= state.t])
        together = max(1, _MAX_PENDING_BYTES // self._snapshot_bytes)
        for start in range(0, len(earlier.t), together):
            rows = slice(start, min(start + together, len(earlier.t)))
            self._store_snapshots({key: earlier.read_dataset(key, rows) for key in self._snapshots})
        if state.t > earlier.t[-1]:
            self._write_checkpoint(state)

    def copy_additions(self, path: Path) -> None:
        """Copy what the user has added to the result that this one is to replace."""
        read_file(path, lambda earlier: copy_additions(earlier, self._file))

    def add_step(self, state: RecordedState) -> None:
        """Add a state's row to the history, and write rows or a checkpoint if they are due."""
        super().add_step(state)
        if self._draft and state.dt > 0:
            self._rename_draft_to_final(self._draft)
        now = time.monotonic()
        # Checkpointing an output time would let a resumed run skip its snapshot.
        if now - self._state_saved > CHECKPOINT_SECONDS and not state.is_output:
            self._write_checkpoint(state)
        elif not state.is_output:
            self._write_if_due()

    def _write_if_due(self) -> None:
        """Write the rows and snapshots that wait, if they are many or have waited long enough."""
        limit = self._wait_seconds if self._pending else HISTORY_SECONDS
        waiting_bytes = len(self._pending) * self._snapshot_bytes
        # No more snapshots wait than are saved, so that a full disk still gets half of what fits.
        is_full = len(self._pending) >= max(1, self._saved) or waiting_bytes > _MAX_PENDING_BYTES
        is_due = time.monotonic() - self._written >= limit
        if is_full or is_due or len(self._rows) > MAX_PENDING_ROWS:
            self._write_pending()

    def store_accuracy(self, accuracy: layout.AccuracyReport) -> None:
        """Store the error estimate and the warnings of the run in the file."""
        accuracy.write(self._file)
        self._commit()

    def _rename_draft_to_final(self, draft: Path) -> None:
        """Give the draft the file's own name."""
        self._commit()
        with self._reporting_write_errors():
            put_in_place(draft, self._path)
        self._draft = None

    def _write_pending(self) -> None:
        """Write all that waits: first the history, so that it always reaches the last snapshot."""
        started = time.monotonic()
        if self._rows:
            for name, column in self._pop_pending_history().items():
                _append_rows(self._history[name], column)
            self._commit()
        if self._pending:
            waiting, self._pending = self._pending, []
            self._store_snapshots({name: _stacked_rows(waiting, name) for name in self._snapshots})
        self._written = time.monotonic()
        self._wait_seconds = min(SNAPSHOT_DELAY_FACTOR * (self._written - started), HISTORY_SECONDS)

    def add_snapshot(self, state: RecordedState, is_steady: bool = False) -> None:
        """Queue the densities of a state for writing, and note its time if it is steady."""
        if is_steady:
            self._file.attrs.modify(layout.STEADY_TIME, state.t)
            self._commit()
        arrays = layout.snapshot_rows(state, self._names)
        self._pending.append(arrays | {layout.TIME: np.array(state.t)})
        self._write_if_due()
        self._state_saved = time.monotonic()

    def _store_snapshots(self, rows: dict[str, Array]) -> None:
        """Append snapshots, given as [snapshot, ...] by dataset, and commit them."""
        for name, dataset in self._snapshots.items():
            _append_rows(dataset, rows[name])
        self._commit()
        self._saved += len(rows[layout.TIME])

    def _write_checkpoint(self, state: RecordedState) -> None:
        """Save a state between snapshots, from which the run can be resumed.

        Two slots take turns, and a slot's time is set only while its density is whole.
        """
        self._write_pending()
        group, slot = self._file[layout.CHECKPOINT], self._next_slot
        densities = layout.density_rows(state, self._names).items()
        for name, value in ((layout.TIME, math.nan), *densities, (layout.TIME, state.t)):
            group[name][slot] = value
            self._commit()
        self._next_slot = 1 - slot
        self._state_saved = time.monotonic()

    def end(self, status: str, reason: str, state: RecordedState) -> None:
        """Write all that waits, a checkpoint if the run was interrupted, and how it ended.

        A run that stops unfinished before its first step leaves an earlier file as it is.
        """
        if self._draft and self._path.exists() and status != layout.FINISHED:
            return
        self._write_pending()
        if status == layout.INTERRUPTED and not state.is_output:
            self._write_checkpoint(state)
        for name, text in ((layout.STOP_REASON, reason), (layout.STATUS, status)):
            self._file.attrs.modify(name, text)
            self._commit()
        if self._draft:
            self._rename_draft_to_final(self._draft)

    def close(self) -> None:
        """Close the file. What has not been committed is dropped, and so is a draft."""
        self._file.close()
        self._stream.close()
        if self._draft:
            self._draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _editing_in_place(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Open a closed result to change it in place, and yield it with a function that commits."""
    with (
        uninterrupted(),  # HDF5 must not meet an exception in its calls to Python
        reporting_write_errors(path),
        contextlib.closing(OrderedFile(path, is_new=False)) as stream,
        h5py.File(stream, "r+") as file,
    ):
        yield file, lambda: stream.commit(file.flush)


def store_accuracy_in_file(path: Path, accuracy: layout.AccuracyReport) -> None:
    """Replace the error estimates and warnings of a closed file. The caller holds its lock."""
    with _editing_in_place(path) as (file, commit):
        # The estimate comes last, so that a kill never leaves it without its warnings.
        for stage in (accuracy._replace(error_estimate=None), accuracy):
            stage.write(file)
            commit()


def edit_spec_text(path: Path, edit: Callable[[str], str]) -> None:
    """Apply a function to the experiment's text in a closed file that no one else is using."""
    with _editing_in_place(path) as (file, commit):
        file.attrs.modify(layout.SPEC, edit(file.attrs[layout.SPEC]))
        commit()


def _limit_cache(file: h5py.File) -> None:
    """Keep HDF5's cache of metadata small.

    HDF5 would keep every index node that it has written; appending needs only the last few.
    """
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = 2**17  # bytes
    file.id.set_mdc_config(config)


def _stacked_rows(snapshots: list[dict[str, Array]], name: str) -> Array:
    """Return one dataset's rows of some snapshots. A lone one may be huge, and is not copied."""
    return np.array([one[name] for one in snapshots]) if snapshots[1:] else snapshots[0][name][None]


def _append_rows(dataset: h5py.Dataset, rows: Array) -> None:
    """Add rows to the end of a dataset."""
    length = len(dataset)
    dataset.resize(length + len(rows), axis=0)
    dataset[length:] = rows
