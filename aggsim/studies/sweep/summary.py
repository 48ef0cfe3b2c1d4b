"""summary.csv: a row for each run of a sweep."""

import contextlib
import csv
import io
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from aggsim.errors import InputError
from aggsim.storage.layout import FINISHED
from aggsim.storage.reader import open_result
from aggsim.storage.replacing import write_text
from aggsim.storage.result import Result
from aggsim.studies.accuracy.steadiness import is_steady
from aggsim.studies.escaping import spreadsheet_text
from aggsim.studies.sweep.plan import PlannedRun

# The status of a run that has not reported yet.
PENDING = "pending"


class Report(NamedTuple):
    """How one run of a sweep ended, with the final values that summary.csv lists."""

    status: str = PENDING
    seconds: float = 0.0
    final_energy: float | None = None
    peak_density: float | None = None
    second_moment: float | None = None
    time_reached: float | None = None
    reason: str = ""
    error_estimate: float | None = None
    warnings: str = ""
    steady: bool | None = None
    measures: dict[str, float] | None = None
    measure_errors: dict[str, float | None] | None = None

    @classmethod
    def of(cls, result: Result, seconds: float) -> Self:
        """Return the report of a result, from the last row of its history and its verdict."""
        last = result.history_row(-1)
        energy, peak, moment, t = (
            float(last[name]) for name in ("energy", "max_density", "second_moment", "t")
        )
        ending = (result.stop_reason, result.error_estimate, " ".join(result.warnings))
        steady = is_steady(result) if result.status == FINISHED else None
        measures = {name: float(last[name]) for name in result.spec.get("measures") or ()}
        judged = (steady, measures, result.measure_errors)
        return cls(result.status, seconds, energy, peak, moment, t, *ending, *judged)


# The columns that every summary has. Scripts may count columns, so `file` keeps its place.
COLUMNS = [*Report._fields[:7], "file", *Report._fields[7:-2], "carried_from"]


def row_of(run: PlannedRun, report: Report) -> dict[str, Any]:
    """Return a run's row of the summary, by column: varied keys, usual columns, then measures."""
    cells = report._replace(seconds=round(report.seconds, 3))._asdict()
    cells |= {"file": run.path.name, "carried_from": run.previous and run.previous.name}
    measures = {name: (report.measures or {}).get(name) for name in run.measures}
    errors = {
        column: (report.measure_errors or {}).get(name)
        for name, column in error_columns([*run.measures, *run.values], run.measures).items()
    }
    return run.values | {name: cells[name] for name in COLUMNS} | measures | errors


def error_columns(taken: Sequence[str], measures: Sequence[str]) -> dict[str, str]:
    """Return the column of each measure's error. It gives way to a name of the user's own."""
    return {
        name: f"{name}_error" if f"{name}_error" not in taken else f"{name} error"
        for name in measures
    }


class Summary:
    """The file summary.csv of a sweep in progress.

    It keeps what earlier sweeps wrote about files that are still in the folder.
    """

    def __init__(self, path: Path, runs: Sequence[PlannedRun]) -> None:
        self._path, self._runs = path, runs
        rows = [row for row in read_summary(path) if os.path.exists(path.parent / row["file"])]
        self._earlier = {row["file"]: row for row in rows}
        header = list(rows[0]) if rows else []
        # Varied keys stand before the usual columns, and measures after them.
        self._trailing = set(itertools.dropwhile(lambda name: name not in COLUMNS, header))
        self._trailing |= {name for run in runs for name in run.measures}
        self._trailing |= row_of(runs[0], Report()).keys()
        self._trailing -= {*COLUMNS, *runs[0].values}
        for run in runs:
            row = self._earlier.get(run.path.name)
            if row and self._trailing - row_of(run, Report()).keys():
                # The file may be replaced by one with other measures. The user's own columns stay.
                with contextlib.suppress(InputError):
                    names = open_result(run.path).measure_names
                    for name in (*names, *error_columns(names, names).values()):
                        row.pop(name, None)

    @property
    def holds_other_sweeps(self) -> bool:
        """Whether the summary lists files that are not runs of this sweep."""
        return bool(self._earlier.keys() - {run.path.name for run in self._runs})

    def earlier_seconds(self, run: PlannedRun) -> float:
        """Return the time that the summary already lists for a run, or 0.

        Output files hold no timings, so that equal runs give equal files.
        """
        with contextlib.suppress(KeyError, ValueError):
            return float(self._earlier[run.path.name]["seconds"].replace(",", "."))
        return 0.0

    def write(self, reports: Sequence[Report]) -> None:
        """Rewrite the file with a row for each run, followed by the rows of earlier sweeps."""
        earlier, rows = dict(self._earlier), list[dict[str, Any]]()
        for run, report in zip(self._runs, reports, strict=True):
            row = {spreadsheet_text(name): cell for name, cell in row_of(run, report).items()}
            row["steady"] = {True: "yes", False: "no", None: ""}[report.steady]
            rows.append(row | earlier.pop(run.path.name, {}) | row)
        rows += earlier.values()
        others = dict.fromkeys(name for row in rows for name in row if name not in COLUMNS)
        keys = [name for name in others if name not in self._trailing]
        header = [*keys, *COLUMNS, *(name for name in others if name in self._trailing)]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(header)
        for row in rows:
            cells = map(row.get, header)
            writer.writerow(spreadsheet_text(c) if isinstance(c, str) else c for c in cells)
        write_text(self._path, text.getvalue())


def read_summary(path: Path) -> list[dict[str, str]]:
    """Return the rows of a summary by column name, or none if it cannot be read.

    A spreadsheet may have saved it with another delimiter, or with a byte order mark.
    """
    for delimiter in ",;\t":
        with (
            contextlib.suppress(OSError, csv.Error),
            path.open(encoding="utf-8-sig", errors="replace", newline="") as file,
        ):
            rows = csv.DictReader(file, delimiter=delimiter, restval="")
            if "file" in (rows.fieldnames or ()):
                return [{key: row[key] for key in row if key} for row in rows if row["file"]]
    return []
