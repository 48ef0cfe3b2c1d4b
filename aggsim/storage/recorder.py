"""The base class of recorders, which store a run's states, and the one that uses memory."""

import collections
import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.particles import Particles
from aggsim.storage import layout
from aggsim.storage.layout import RecordedState
from aggsim.storage.result import Result
from aggsim.version import __version__

# The limit on rows of the history kept as Python objects, which take ten times an array's memory.
MAX_PENDING_ROWS = 1024


class Recorder(ABC):
    """The receiver of a run's states, which keeps its history, its snapshots and how it ended."""

    def __init__(self) -> None:
        self._rows: list[dict[str, Any]] = []
        self._verdict = layout.NO_ACCURACY_REPORT

    def add_step(self, state: RecordedState) -> None:
        """Add a state's row of diagnostics to the history."""
        self._rows.append(layout.history_row(state))

    def store_accuracy(self, accuracy: layout.AccuracyReport) -> None:
        """Keep the error estimate and the warnings of the run."""
        self._verdict = accuracy

    def _pop_pending_history(self) -> dict[str, Array]:
        """Return the pending rows as columns by name, and forget them."""
        rows, self._rows = self._rows, []
        return {name: np.array([row[name] for row in rows], float) for name in rows[0]}

    @abstractmethod
    def add_snapshot(self, state: RecordedState, is_steady: bool = False) -> None:
        """Keep the densities of a state; `is_steady` says that the run stops there as steady."""

    @abstractmethod
    def end(self, status: str, reason: str, state: RecordedState) -> None:
        """Record the status with which the run ended at a state, and the reason."""


class MemoryRecorder(Recorder):
    """A recorder that keeps a run in arrays, with room for a given number of snapshots."""

    def __init__(
        self, spec_text: str, names: Sequence[str], shape: tuple[int, ...], snapshots: int
    ) -> None:
        super().__init__()
        self._spec_text = spec_text
        self._parts: list[dict[str, Array]] = []
        self._names = names
        self._rho: dict[str, Array] = collections.defaultdict(lambda: np.zeros((snapshots, *shape)))
        self._times: list[float] = []
        self._particles: list[Particles] = []
        self._ending = (layout.RUNNING, "")

    def add_step(self, state: RecordedState) -> None:
        """Add a state's row to the history, packing earlier rows into arrays if they are many."""
        if len(self._rows) >= MAX_PENDING_ROWS:
            self._parts.append(self._pop_pending_history())
        super().add_step(state)

    def add_snapshot(self, state: RecordedState, is_steady: bool = False) -> None:
        """Copy the densities and the fields of a state into the next free snapshot."""
        for name, rho in layout.snapshot_rows(state, self._names).items():
            if name != layout.POSITIONS_DATASET:
                self._rho[name][len(self._times)] = rho
        self._particles += [state.particles] if state.particles else []
        self._times.append(state.t)

    def end(self, status: str, reason: str, state: RecordedState) -> None:
        """Keep the status with which the run ended, and the reason."""
        self._ending = (status, reason)

    def result(self) -> Result:
        """Return all that has been recorded as a `Result`. Call it once, after the run."""
        parts = [*self._parts, self._pop_pending_history()]
        history = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return Result(
            np.array(self._times),
            len(history["t"]) - 1,
            self._spec_text,
            *self._ending,
            aggsim_version=__version__,
            path=None,
            read_dataset=functools.partial(_read_from_memory, dict(self._rho)),
            _read_history=functools.partial(_history_rows, history),
            accuracy=self._verdict,
            _read_particles=self._particles.__getitem__ if self._particles else None,
        )


def _read_from_memory(densities: dict[str, Array], name: str, index: int | slice) -> Array:
    """Return the array of one density at a snapshot, or at a slice of snapshots."""
    return np.asarray(densities[name][index])


def _history_rows(history: dict[str, Array], rows: slice) -> dict[str, Array]:
    """Return some rows of each column of a history in memory."""
    return {name: column[rows] for name, column in history.items()}
