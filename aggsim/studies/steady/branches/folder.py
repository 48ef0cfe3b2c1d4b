"""The files of a diagram's folder, and the tables among them."""

import contextlib
import csv
import io
import json
from pathlib import Path
from typing import Any

from aggsim.errors import InputError
from aggsim.storage.replacing import write_text
from aggsim.studies.escaping import spreadsheet_text

REPORT, PICTURE, CHECKPOINT = "diagram.json", "diagram.png", "checkpoint.npz"
BRANCHES, EVENTS = "branches.csv", "events.csv"
KINDS = ("fold", "branch", "hopf")


def branch_file(index: int) -> str:
    """Return the name of the result that holds the states of a branch."""
    return f"branch_{index}.h5"


def holds_diagram(folder: Path) -> bool:
    """Whether `aggsim bifurcation` has written into a folder."""
    return (folder / REPORT).is_file()


def read_report(folder: Path) -> dict[str, Any]:
    """Return what `--json` prints of the diagram in a folder, or raise InputError."""
    with contextlib.suppress(OSError, ValueError, TypeError, LookupError, RecursionError):
        report: dict[str, Any] = json.loads((folder / REPORT).read_text(encoding="utf-8-sig"))
        points = [point for branch in report["branches"] for point in branch["points"]]
        names = report["measures"]
        numbers = [
            number
            for one in (*points, *report["events"])
            for number in (one["value"], *(one["measures"][name] or 0 for name in names))
        ]
        texts = [report["title"], report["key"], report["experiment"], *names]
        is_typed = all(isinstance(text, str) for text in texts) and all(
            isinstance(number, int | float) for number in (*numbers, *report["range"])
        )
        has_marks = all(isinstance(one["stable"], bool) for one in points) and all(
            event["kind"] in KINDS for event in report["events"]
        )
        if is_typed and has_marks and names and all(one["points"] for one in report["branches"]):
            return report | {"finished": bool(report["finished"])}
    raise InputError(f"{folder / REPORT}: the file is damaged; --force makes the diagram afresh")


def write_report(folder: Path, report: dict[str, Any]) -> None:
    """Write a diagram as two tables, and then as JSON."""
    names = report["measures"]
    points = [
        [
            *(index, number, point["value"], "yes" if point["stable"] else "no"),
            *(point["growth"], point["frequency"], point["growing"], point["event"]),
            *(point["measures"][name] for name in names),
        ]
        for index, branch in enumerate(report["branches"])
        for number, point in enumerate(branch["points"])
    ]
    columns = ["branch", "point", "value", "stable", "growth", "frequency", "growing", "event"]
    _write_table(folder / BRANCHES, columns, names, points)
    columns = ["kind", "value", "error", "branch", "frequency", "modes"]
    events = [
        [event[column] for column in columns]
        + [event[part].get(name) for part in ("measures", "measure_errors") for name in names]
        for event in report["events"]
    ]
    errors = [
        f"{name}_error" if f"{name}_error" not in names else f"{name} error" for name in names
    ]
    _write_table(folder / EVENTS, columns, [*names, *errors], events)
    write_text(folder / REPORT, json.dumps(report, indent=1) + "\n")


def _write_table(
    path: Path, columns: list[str], measures: list[str], rows: list[list[Any]]
) -> None:
    """Write a CSV file. A column of ours gives way to a measure of the same name."""
    header = [f"{name} (aggsim)" if name in measures else name for name in columns]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([[*header, *map(spreadsheet_text, measures)], *rows])
    write_text(path, text.getvalue())
