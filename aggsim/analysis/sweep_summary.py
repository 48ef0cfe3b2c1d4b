"""summary.csv: a row for each run of a sweep."""

import contextlib
import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from aggsim.analysis.escaping import spreadsheet_text
from aggsim.analysis.sweep_plan import PlannedRun
from aggsim.storage.replacing import write_text

PENDING = "pending"


class Report(NamedTuple):
    status: str = PENDING
    seconds: float = 0.0
    final_energy: float | None = None
    peak_density: float | None = None
    second_moment: float | None = None
    time_reached: float | None = None
    reason: str = ""


def write_summary(path: Path, runs: Sequence[PlannedRun], reports: Sequence[Report]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(spreadsheet_text, runs[0].values), *Report._fields, "file"])
    for run, report in zip(runs, reports, strict=True):
        cells = [
            *run.values.values(),
            *report._replace(seconds=round(report.seconds, 3)),
            run.path.name,
        ]
        writer.writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in cells)
    write_text(path, text.getvalue())


def earlier_seconds(path: Path) -> dict[str, float]:
    """By file name. Output files hold no timings, so that equal runs give equal files."""
    # A spreadsheet may have saved the summary its own way; then only the timings are lost.
    with (
        contextlib.suppress(OSError, ValueError, KeyError, TypeError, csv.Error),
        path.open(encoding="utf-8-sig", newline="") as file,
    ):
        return {row["file"]: float(row["seconds"]) for row in csv.DictReader(file)}
    return {}
