"""The record of a sweep's layout, which its pictures need, and the reading of its folder."""

import contextlib
import itertools
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aggsim.config.checked import Spec
from aggsim.config.document import Document
from aggsim.config.numbers import find_number
from aggsim.errors import AggsimError, InputError, capturing_warnings
from aggsim.storage import layout
from aggsim.storage.reader import open_result
from aggsim.storage.result import Result
from aggsim.studies.folder import FolderLayout
from aggsim.studies.sweep.plan import PlannedRun
from aggsim.studies.sweep.summary import COLUMNS, SUMMARY, is_summary, read_summary
from aggsim.studies.sweep.values import Variations, as_numbers

# Each curve's threshold takes a search for a root, so a sweep with more curves gets none.
MAX_THRESHOLD_CURVES = 12
# The file in a sweep's folder that holds its Record.
RECORD = "sweep.json"
PICTURE = "summary.png"
# The runs' own files are left out, since each is locked and resumed by itself.
LAYOUT = FolderLayout(SUMMARY, f"{RECORD}|{PICTURE}", is_summary)


class SweepRecord(NamedTuple):
    """The layout of a sweep: its title, its varied values, its files and its thresholds."""

    title: str
    variations: Variations
    files: list[str]  # in the order of the lists' product
    carry: bool = False
    thresholds: Sequence[float | None] = ()  # for each curve


def curves(variations: Variations, carry: bool) -> tuple[str, list[list[int]]]:
    """Return the key along which a sweep's curves run, and the indices of the runs on each."""
    key = list(variations)[-1 if carry else 0]
    runs, length = np.arange(math.prod(map(len, variations.values()))), len(variations[key])
    return key, (runs.reshape(-1, length) if carry else runs.reshape(length, -1).T).tolist()


def make_record(
    document: Document, variations: Variations, runs: Sequence[PlannedRun], carry: bool
) -> SweepRecord:
    """Return a sweep's record, with each curve's threshold of instability if it is a diagram."""
    title = document.stem if "title" in variations else document.tree.get("title") or document.stem
    key, members = curves(variations, carry)
    values, thresholds = as_numbers(variations[key]), []
    is_diagram = carry or (runs[0].measures and len(variations) != 2)
    if is_diagram and values and len(members) <= MAX_THRESHOLD_CURVES:
        thresholds = [
            _instability_threshold(runs[curve[0]].document, key, values) for curve in members
        ]
    return SweepRecord(title, variations, [run.path.name for run in runs], carry, thresholds)


def _instability_threshold(document: Document, key: str, values: list[float]) -> float | None:
    """Return the key's value at which the uniform state turns unstable, if one is found."""
    from aggsim.studies.stability.analysis import critical

    try:
        with capturing_warnings(lambda _: None):  # the runs give the same warnings
            find_number(Spec(document), key)  # which refuses the cells and the like at once
            return critical(document, key, min(values), max(values))
    except AggsimError:
        return None


def read_folder(folder: Path) -> tuple[SweepRecord, list[Result | None]]:
    """Return a folder's latest sweep: its record, and its results with None where unfinished."""
    rows = read_summary(folder / SUMMARY)
    if not rows:
        raise InputError(f"{folder}: this is no sweep's folder, as it has no summary.csv with runs")
    record = (
        _read_record(folder / RECORD) if (folder / RECORD).exists() else _record_from_summary(rows)
    )
    finished = {row["file"] for row in rows if row.get("status") == layout.FINISHED}
    results = [
        open_result(folder / name) if name in finished and (folder / name).exists() else None
        for name in record.files
    ]
    titles = {result.title for result in results if result}
    if not titles:
        raise InputError(f"{folder}: it holds no finished run of its latest sweep")
    title = record.title or (titles.pop() if len(titles) == 1 else folder.absolute().name)
    return record._replace(title=title), results


def _read_record(path: Path) -> SweepRecord:
    """Read a record from its JSON file, and raise InputError if that is damaged."""
    with contextlib.suppress(OSError, ValueError, TypeError, LookupError, AttributeError):
        record = SweepRecord(**json.loads(path.read_text(encoding="utf-8")))
        if sum(map(len, curves(record.variations, record.carry)[1])) == len(record.files):
            return record
    raise InputError(f"{path}: the file is damaged; the sweep's command writes it again")


def _record_from_summary(rows: list[dict[str, str]]) -> SweepRecord:
    """Reconstruct the record of a sweep from the rows of summary.csv alone."""
    columns = list(itertools.takewhile(lambda name: name not in COLUMNS, rows[0]))
    keys = [key for key in columns if rows[0][key]] or ["file"]
    files = {
        tuple(_unescaped(row[key]) for key in keys): row["file"]
        for row in rows
        if all(bool(row[key]) == (key in keys) for key in columns)
    }
    lists = [list(dict.fromkeys(values)) for values in zip(*files, strict=True)]
    variations = dict(zip(map(_unescaped, keys), lists, strict=True))
    return SweepRecord(
        "", variations, [files.get(values, "") for values in itertools.product(*lists)]
    )


def _unescaped(cell: str) -> str:
    """Return a cell without the apostrophe that guards it from spreadsheets."""
    return cell[1:] if cell.startswith(("'-", "'+", "'=", "'@")) else cell
