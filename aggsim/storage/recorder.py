"""What a run hands its states to, and the recorder that keeps them in memory."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from aggsim.grid import Array
from aggsim.names import TOTAL
from aggsim.storage import layout
from aggsim.storage.layout import State
from aggsim.storage.result import Result
from aggsim.version import __version__

# Rows that wait as Python objects, which are ten times as large as in an array.
MOST_ROWS = 1024


class Recorder(ABC):
    def __init__(self) -> None:
        self._rows: list[dict[str, Any]] = []
        self._verdict = layout.NO_VERDICT

    def add_step(self, state: State) -> None:
        self._rows.append(layout.history_row(state))

    def judge(self, verdict: layout.Verdict) -> None:
        self._verdict = verdict

    def _take_history(self) -> dict[str, Array]:
        rows, self._rows = self._rows, []
        return {name: np.array([row[name] for row in rows], float) for name in rows[0]}

    @abstractmethod
    def add_snapshot(self, state: State, is_steady: bool = False) -> None: ...

    @abstractmethod
    def end(self, status: str, reason: str, state: State) -> None: ...


class MemoryRecorder(Recorder):
    def __init__(
        self, spec_text: str, names: Sequence[str], shape: tuple[int, ...], snapshots: int
    ) -> None:
        super().__init__()
        self._spec_text = spec_text
        self._parts: list[dict[str, Array]] = []
        self._names = names
        self._rho = {
            layout.density_name(one): np.zeros((snapshots, *shape)) for one in (TOTAL, *names)
        }
        self._times: list[float] = []
        self._ending = (layout.RUNNING, "")

    def add_step(self, state: State) -> None:
        if len(self._rows) >= MOST_ROWS:
            self._parts.append(self._take_history())
        super().add_step(state)

    def add_snapshot(self, state: State, is_steady: bool = False) -> None:
        for name, rho in layout.density_rows(state, self._names).items():
            self._rho[name][len(self._times)] = rho
        self._times.append(state.t)

    def end(self, status: str, reason: str, state: State) -> None:
        self._ending = (status, reason)

    def result(self) -> Result:
        parts = [*self._parts, self._take_history()]
        history = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return Result(
            np.array(self._times),
            len(history["t"]) - 1,
            self._spec_text,
            *self._ending,
            aggsim_version=__version__,
            path=None,
            _read=functools.partial(_snapshots_of, self._rho),
            _read_history=functools.partial(_rows_of, history),
            verdict=self._verdict,
        )


def _snapshots_of(densities: dict[str, Array], name: str, index: int | slice) -> Array:
    return np.asarray(densities[name][index])


def _rows_of(history: dict[str, Array], rows: slice) -> dict[str, Array]:
    return {name: column[rows] for name, column in history.items()}
