"""summary.csv: a row for each run of a sweep."""

import contextlib
import csv
import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from aggsim.errors import InputError
from aggsim.storage.layout import FINISHED
from aggsim.storage.reader import open_result
from aggsim.storage.result import Result
from aggsim.studies.accuracy.steadiness import is_steady
from aggsim.studies.escaping import spreadsheet_text
from aggsim.studies.folder import StudyFolder
from aggsim.studies.formats import error_column_titles
from aggsim.studies.sweep.plan import PlannedRun

# The name of the table in a sweep's folder.
SUMMARY = "summary.csv"
# The status of a run that has not reported yet.
PENDING = "pending"


class RunReport(NamedTuple):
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
    measures: Mapping[str, float] = {}
    measure_errors: Mapping[str, float | None] = {}

    @classmethod
    def of(cls, result: Result, seconds: float) -> Self:
        """Return the report of a result, from its last diagnostics and its error estimates."""
        last = result.history_row(-1)
        energy, peak, moment, t = (
            float(last[name]) for name in ("energy", "max_density", "second_moment", "t")
        )
        ending = (result.stop_reason, result.error_estimate, " ".join(result.warnings))
        steady = is_steady(result) if result.status == FINISHED else None
        measures = {name: float(last[name]) for name in result.spec.get("measures") or ()}
        assessment = (steady, measures, result.measure_errors)
        return cls(result.status, seconds, energy, peak, moment, t, *ending, *assessment)


# The columns that every summary has. Scripts may count columns, so `file` keeps its place.
COLUMNS = [*RunReport._fields[:7], "file", *RunReport._fields[7:-2], "carried_from"]


def summary_row(run: PlannedRun, report: RunReport) -> dict[str, Any]:
    """Return a run's row of the summary, by column: varied keys, usual columns, then measures."""
    cells = report._replace(seconds=round(report.seconds, 3))._asdict()
    cells |= {"file": run.path.name, "carried_from": run.previous and run.previous.name}
    measures = {name: report.measures.get(name) for name in run.measures}
    errors = {
        column: report.measure_errors.get(name)
        for name, column in error_column_titles(run.measures, [*run.values]).items()
    }
    return run.values | {name: cells[name] for name in COLUMNS} | measures | errors


class Summary:
    """The file summary.csv of a sweep in progress.

    It keeps what earlier sweeps wrote about files that are still in the folder.
    """

    def __init__(self, folder: StudyFolder, runs: Sequence[PlannedRun]) -> None:
        self._folder, self._runs = folder, runs
        rows = read_summary(folder.path / SUMMARY)
        rows = [row for row in rows if os.path.exists(folder.path / row["file"])]
        self._earlier = {row["file"]: row for row in rows}
        if rows and len(self._earlier) == _count_rows(folder.path / SUMMARY):
            folder.adopt(SUMMARY)  # the user's columns pass on, and no row is left out
        header = list(rows[0]) if rows else []
        # Varied keys stand before the usual columns, and measures after them.
        self._trailing = set(itertools.dropwhile(lambda name: name not in COLUMNS, header))
        self._trailing |= {name for run in runs for name in run.measures}
        self._trailing |= summary_row(runs[0], RunReport()).keys()
        self._trailing -= {*COLUMNS, *runs[0].values}
        for run in runs:
            row = self._earlier.get(run.path.name)
            if row and self._trailing - summary_row(run, RunReport()).keys():
                # The file may be replaced by one with other measures. The user's own columns stay.
                with contextlib.suppress(InputError):
                    names = open_result(run.path).measure_names
                    for name in (*names, *error_column_titles(names).values()):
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

    def write(self, reports: Sequence[RunReport]) -> None:
        """Commit the file with a row for each run, followed by the rows of earlier sweeps."""
        earlier, rows = dict(self._earlier), list[dict[str, Any]]()
        for run, report in zip(self._runs, reports, strict=True):
            row = {spreadsheet_text(name): cell for name, cell in summary_row(run, report).items()}
            row["steady"] = {True: "yes", False: "no", None: ""}[report.steady]
            rows.append(row | earlier.pop(run.path.name, {}) | row)
        rows += earlier.values()
        others = dict.fromkeys(name for row in rows for name in row if name not in COLUMNS)
        keys = [name for name in others if name not in self._trailing]
        header = [*keys, *COLUMNS, *(name for name in others if name in self._trailing)]
        cells = (
            [spreadsheet_text(c) if isinstance(c, str) else c for c in map(row.get, header)]
            for row in rows
        )
        self._folder.write_csv(SUMMARY, [header, *cells])
        self._folder.commit()


def _count_rows(path: Path) -> int:
    """Return the number of lines below a table's header that have anything in their cells."""
    return sum(bool(line.strip(b",;\t ")) for line in path.read_bytes().splitlines()) - 1


def is_summary(path: Path) -> bool:
    """Whether a table has the columns of a sweep's summary, of which a user may delete a few."""
    return any(3 * len(row.keys() & COLUMNS) > len(COLUMNS) for row in read_summary(path))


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
