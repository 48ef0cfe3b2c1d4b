"""The files of a diagram's folder, and the tables among them."""

import contextlib
import functools
import json
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from aggsim.errors import WARNING_NAMES, InputError
from aggsim.studies.escaping import spreadsheet_text
from aggsim.studies.folder import FolderLayout, StudyFolder, has_json_keys
from aggsim.studies.formats import error_column_titles

# The names of the files in the folder, apart from those of `branch_file`.
REPORT, PICTURE, CHECKPOINT = "diagram.json", "diagram.png", "checkpoint.npz"
BRANCHES, EVENTS = "branches.csv", "events.csv"
LAYOUT = FolderLayout(
    REPORT,
    rf"{PICTURE}|{CHECKPOINT}|{BRANCHES}|{EVENTS}|branch_[0-9]+\.h5",
    functools.partial(has_json_keys, {"experiment", "branches"}),
)

# A point's entry `stable` in words.
STABILITY_LABELS = {True: "stable", False: "unstable", None: "stability not known"}
# The same entry in the table of branches.
_STABLE_COLUMN = {True: "yes", False: "no", None: "unknown"}

_Measures = dict[str, float | None]
_Pair = Annotated[list[float], Field(min_length=2, max_length=2)]


class _StoredModel(BaseModel):
    """The base of the models against which diagram.json is validated, to detect damage."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class _StoredPoint(_StoredModel):
    value: float
    stable: bool | None
    event: str | None
    measures: _Measures
    domain: list[_Pair] = Field([[0, 1]], min_length=1)


class _StoredBranch(_StoredModel):
    points: list[_StoredPoint] = Field(min_length=1)
    end: str | None
    images: list[list[_Measures]]


class _StoredEvent(_StoredModel):
    kind: Literal["fold", "branch", "hopf"]
    value: float
    error: float | None
    branch: int
    frequency: float
    measures: _Measures
    measure_errors: _Measures


class _StoredDiagram(_StoredModel):
    title: str
    key: str
    experiment: str
    finished: bool
    logarithmic: bool
    measures: list[str] = Field(min_length=1)
    branches: list[_StoredBranch] = Field(min_length=1)
    events: list[_StoredEvent]
    doubts: list[Annotated[list[str], Field(min_length=2, max_length=2)]]


def branch_file(index: int) -> str:
    """Return the name of the result that holds the states of a branch."""
    return f"branch_{index}.h5"


def holds_diagram(folder: Path) -> bool:
    """Whether `aggsim bifurcation` has written into a folder."""
    return (folder / REPORT).is_file()


def read_report(folder: Path) -> dict[str, Any]:
    """Return what `--json` prints of the diagram in a folder, or raise InputError."""
    with contextlib.suppress(OSError, ValueError, LookupError, RecursionError):
        report: dict[str, Any] = json.loads((folder / REPORT).read_text(encoding="utf-8-sig"))
        _StoredDiagram.model_validate(report)
        points = [point for branch in report["branches"] for point in branch["points"]]
        names = {*report["measures"]}
        is_consistent = all(one["measures"].keys() == names for one in (*points, *report["events"]))
        if is_consistent and all(name in WARNING_NAMES for name, _ in report["doubts"]):
            return report
    raise InputError(f"{folder / REPORT}: the file is damaged; --force makes the diagram afresh")


def write_report(folder: StudyFolder, report: dict[str, Any]) -> None:
    """Write a diagram into the folder's draft, as two tables and as JSON."""
    names = report["measures"]
    points = [
        [
            *(index, number, point["value"], _STABLE_COLUMN[point["stable"]]),
            *(point["growth"], point["frequency"], point["growing"], point["event"]),
            *(point["measures"][name] for name in names),
        ]
        for index, branch in enumerate(report["branches"])
        for number, point in enumerate(branch["points"])
    ]
    columns = ["branch", "point", "value", "stable", "growth", "frequency", "growing", "event"]
    folder.write_csv(BRANCHES, [_header(columns, names), *points])
    columns = ["kind", "value", "error", "branch", "frequency", "modes"]
    events = [
        [event[column] for column in columns]
        + [event[part].get(name) for part in ("measures", "measure_errors") for name in names]
        for event in report["events"]
    ]
    header = _header(columns, [*names, *error_column_titles(names).values()])
    folder.write_csv(EVENTS, [header, *events])
    folder.write_json(REPORT, report)


def _header(columns: list[str], measures: list[str]) -> list[str]:
    """Return a table's header, in which a standard column is renamed if a measure has its name."""
    standard = [f"{name} (aggsim)" if name in measures else name for name in columns]
    return [*standard, *map(spreadsheet_text, measures)]
